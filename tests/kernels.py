"""The main kernels, each as a function of one array, for the checks that they suit a GPU."""

import functools

import jax
import jax.numpy as jnp

import ssrjax as ssr

SYSTEM = ssr.s_out_of_k(3, 5)
SHAPE = (2, 8192, 30)
"""Of the argument: strengths and stresses, data sets, values. So many take the form that each device has for them."""


def _fit(data):
    return ssr.fit(*data, ssr.Weibull, shared="shape")


def _laws(data):
    return ssr.Weibull(shape=data[0, :, 0], scale=2.0), ssr.LogNormal(mu=0.0, sigma=data[1, :, 0])


def _study(data):
    def estimator(key, x, y):
        return ssr.estimate(_fit((x, y)), SYSTEM, method="wald")

    laws = (ssr.Weibull(shape=2.0, scale=side[:4, 0]) for side in data)
    return ssr.study(jax.random.key(0), estimator, *laws, SYSTEM, n=30, replications=100_000).mse


def _design(data, search):
    def model(scale):
        return ssr.Weibull(shape=8.0, scale=scale), ssr.LogNormal(mu=0.0, sigma=0.2)

    return search(model, 1.0, SYSTEM, failure_probability=1e-6 * data[0, :, 0], bounds=(0.1, 100.0)).parameters


KERNELS = {
    "grid": lambda data: ssr.r_sk(data[..., None], jnp.arange(1, 21), 20, closure="min"),
    "integral": lambda data: ssr.log_failure_probability(*_laws(data), ssr.bridge()),
    "fit": lambda data: _fit(data).loglik,
    "censored-fit": lambda data: ssr.fit_sample(ssr.Sample(data[0], censored=data[1] > 1), ssr.LogNormal).loglik,
    "wald": lambda data: ssr.estimate(_fit(data), SYSTEM, method="wald").lower,
    "exact": lambda data: ssr.estimate(ssr.fit(*data, ssr.Exponential), SYSTEM, method="exact").lower,
    "profile": lambda data: ssr.estimate(_fit(data), SYSTEM, method="profile").lower,
    "rstar": lambda data: ssr.estimate(_fit(data), SYSTEM, method="rstar").lower,
    "bootstrap": lambda data: ssr.bootstrap(jax.random.key(0), _fit(data[:, 0]), SYSTEM, resamples=999).lower,
    "posterior": lambda data: ssr.posterior(_fit(data), SYSTEM).mean,
    "nonparametric": lambda data: ssr.nonparametric(*data, SYSTEM).lower,
    "study": _study,
    "simulate": lambda data: ssr.simulate(jax.random.key(0), *_laws(data), SYSTEM).value,
    "solve": lambda data: _design(data, ssr.solve_design),
    "optimize": lambda data: _design(data, functools.partial(ssr.optimize_design, jnp.square)),
}


def with_gradient(kernel):
    """The value and the gradient in one program."""
    return jax.jit(jax.value_and_grad(lambda data: kernel(data).sum()))
