"""A large batch has forms of its own for sums and elementary functions. They must give what the plain ones give."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special, stats

import ssrjax as ssr
from ssrjax._core.backends import ACCELERATOR, CPU, CPU_IN_CALLERS_PROGRAM, tracing_for
from ssrjax._core.lanes import computed_once
from ssrjax._execute.rows import max_rows, sum_rows
from tests.distributions.test_conformance import LAWS, logs
from tests.support import close

pytestmark = pytest.mark.optimised


def test_computed_once_changes_no_value():
    x = np.array([0, -0.0, 1e-300, -3, 1.7e308, np.inf, -np.inf, np.nan])
    found = jax.jit(computed_once)(x)
    np.testing.assert_array_equal(found, x)
    assert np.signbit(found[1])


@pytest.mark.parametrize("backend", [None, CPU, CPU_IN_CALLERS_PROGRAM, ACCELERATOR])
def test_sums_and_maxima_of_any_number_of_rows(backend):
    def each(x):
        return sum_rows(x), sum_rows(x, -x, x * x), max_rows(x, -x)

    tables = [np.random.default_rng(rows).integers(-99, 99, (rows, 3)).astype(float) for rows in (1, 30, 37, 300, 2003)]
    for x, found in zip(tables, jax.jit(tracing_for(backend)(lambda xs: list(map(each, xs))))(tables), strict=True):
        total, squares = x.sum(0), (x * x).sum(0)
        close(np.concatenate(found), [total, total, -total, squares, x.max(0), -x.min(0)], 0)


@pytest.mark.slow
@pytest.mark.parametrize("law", LAWS, ids=lambda law: type(law).__name__)
def test_every_family_keeps_its_tails(law):
    sizes = 10 ** np.linspace(-300, 300, 201)
    x = np.r_[sizes, -sizes, np.linspace(-5, 12, 171), 0, np.inf, -np.inf, np.nan]
    np.testing.assert_allclose(jax.jit(tracing_for(CPU)(logs))(law, x), jax.jit(logs)(law, x), 1e-11, 1e-300)


def normal_against_uniform(scale):
    return ssr.failure_probability(ssr.Normal(loc=1.0, scale=scale), ssr.Uniform(low=0.0, high=0.9))


def test_integrals_easy_and_hard():
    scale = np.random.default_rng(0).permutation(np.geomspace(0.005, 30, 3000))

    def primitive(z):
        return stats.norm.pdf(z) * (1 + z * np.sqrt(np.pi / 2) * special.erfcx(-z / 2**0.5))

    expected = scale / 0.9 * (primitive(-0.1 / scale) - primitive(-1 / scale))
    close(normal_against_uniform(scale), expected, 1e-9)
    close(jax.jit(jax.vmap(normal_against_uniform))(scale), expected, 1e-9)


def test_a_second_derivative_through_a_callers_scan():
    """That is where JAX loses custom rules."""
    rates = np.linspace(0.5, 2, 10_000)

    def total(a, b):
        def step(carry, factor):
            laws = ssr.Exponential(rate=rates * factor * b), ssr.Exponential(rate=1.0)
            return carry + a * ssr.reliability(*laws).sum(), None

        return lax.scan(step, 0.0, np.array([1.0, 2.0]))[0]

    expected = -sum((rates * factor / (1 + rates * factor * 1.5) ** 2).sum() for factor in (1, 2))
    close(jax.jvp(functools.partial(jax.grad(total), 1.0), (1.5,), (1.0,))[1], expected, 1e-12)


def test_bad_lanes_leave_the_others_and_their_gradients_untouched():
    """A fitted scale is proportional to the data, so by Euler's theorem it is the sum of x times its slope in x."""
    x = np.random.default_rng(0).weibull(2.0, (1009, 30))  # a prime count, so that no chunk divides it
    spoilt, bad = x.copy(), [0, 500, 1008]
    spoilt[0, 3], spoilt[500], spoilt[1008, 0] = np.nan, 1.0, -1.0
    good, fit = ~np.isin(np.arange(len(x)), bad), ssr.fit_sample(spoilt, ssr.Weibull)
    assert list(fit.status[np.array(bad)]) == [ssr.Status.NOT_FINITE, ssr.Status.CONSTANT, ssr.Status.OUTSIDE_SUPPORT]
    scale = np.asarray(fit.parameters["scale"])
    assert np.isnan(scale[bad]).all() and (fit.converged == good).all()
    close(scale[good], ssr.fit_sample(x, ssr.Weibull).parameters["scale"][good], 0)
    slope = jax.jit(jax.grad(lambda x: jnp.sum(ssr.fit_sample(x, ssr.Weibull).parameters["scale"], where=good)))(spoilt)
    close((slope * x).sum(1)[good], scale[good], 1e-12)
