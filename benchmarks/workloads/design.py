"""Required strengths beside a loop of brentq, and the cost of a gradient in 200 parameters."""

import math

import jax
import numpy as np
from scipy import integrate, optimize

import ssrjax as ssr
from benchmarks.race import Race, Runner
from benchmarks.workloads import integral

SHAPE, SIGMA = 8.0, 0.2


def by_quad(scale):
    offset = math.log(scale)

    def integrand(z):
        return math.exp(-z * z / 2) * -math.expm1(-math.exp(min(SHAPE * (SIGMA * z - offset), 50)))

    return integrate.quad(integrand, -9, 15, epsabs=0, epsrel=1e-9)[0] / math.sqrt(2 * math.pi)


def by_openturns(scale):
    return integral.with_openturns([SHAPE], [scale], [SIGMA])[0]


def with_brentq(failure, targets):
    def solve(target):
        return optimize.brentq(lambda u: math.log(failure(math.exp(u)) / target), -4.6, 4.6, xtol=1e-11)

    return np.exp([solve(target) for target in targets])


def with_ssrjax(targets):
    def model(scale):
        return ssr.Weibull(shape=SHAPE, scale=scale), ssr.LogNormal(mu=0.0, sigma=SIGMA)

    return ssr.solve_design(model, 1.0, failure_probability=targets).parameters


def races(scale):
    targets = np.geomspace(1e-2, 1e-15, int(1000 * scale))
    some = np.random.default_rng(0).permutation(targets)
    peers = [
        Runner("brentq over SciPy's quad", lambda: with_brentq(by_quad, some), 20),
        Runner("brentq over OpenTURNS", lambda: with_brentq(by_openturns, some[:50]), 20, 50 / len(some)),
    ]
    yield Race(f"{len(some):,} required strengths", lambda: with_ssrjax(some), peers, 5)

    def risk(areas):
        parts = [
            ssr.Weibull(shape=shape, scale=400 * areas[i]) for i, shape in enumerate(np.linspace(5, 25, len(areas)))
        ]
        return ssr.log_failure_probability(parts, ssr.LogNormal(mu=5.0, sigma=0.15), ssr.series(len(areas)))

    areas, value, both = jax.numpy.full(200, 2.0), jax.jit(risk), jax.jit(jax.value_and_grad(risk))
    peer = Runner("ssrjax, the value alone", lambda: value(areas)[None], 1 / 5)
    yield Race("A gradient in 200 parts' sizes", lambda: both(areas)[0][None], [peer], 20)
