"""The short rule must know when it is not enough, on every route: alone, in a batch, under jit and within a solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import ssrjax as ssr
from tests.support import close

STRESS = ssr.Normal(loc=0.0, scale=1.0)


class Kinked(ssr.Distribution):
    """A user's family that does not say that its hazard jumps at `loc`."""

    loc: float = ssr.parameter("location")
    jump: float = ssr.parameter("positive")

    def support(self):
        return -20.0, jnp.inf

    def logsf(self, x):
        return -(x + 20) / 20 - self.jump * jnp.maximum(x - self.loc, 0)


def kinked_reliability(loc, jump):
    before, after = 0.05, 0.05 + jump
    left = np.exp(before**2 / 2 - 1) * stats.norm.cdf(loc + before)
    return left + np.exp(after**2 / 2 - 1 + jump * loc) * stats.norm.sf(loc + after)


@pytest.mark.parametrize("route", ["eager batch", "jit", "large jit"])
def test_a_kink_of_any_size_that_nobody_declared(route):
    rng = np.random.default_rng(0)
    count = 2000 if route != "jit" else 40
    loc, jump = rng.uniform(-2, 2, count), 10 ** rng.uniform(-11, 0, count)

    def run(loc, jump):
        return ssr.reliability(Kinked(loc=loc, jump=jump), STRESS)

    close((jax.jit(run) if "jit" in route else run)(loc, jump), kinked_reliability(loc, jump), 1e-9)


def test_a_few_sharp_lanes_among_many_smooth_ones():
    width = np.ones((50, 40))
    width[3, 5], width[17, 0], width[49, 39] = 1e-3, 1e-6, 1e-2
    found = ssr.failure_probability(ssr.Scaled(ssr.Normal(loc=3.0, scale=width), 1.0), STRESS)
    close(found, stats.norm.sf(3 / np.hypot(1, width)), 1e-10)


@pytest.mark.parametrize("shape", [0.02, 0.7, 40.0, 1e6])
def test_a_gamma_stress_of_any_shape(shape):
    found = ssr.reliability(ssr.Exponential(rate=3 / shape), ssr.Scaled(ssr.Gamma(shape=shape, scale=0.5), 2.0))
    close(found, np.exp(-shape * np.log1p(3 / shape)), 1e-10)


def test_an_edge_that_the_stress_reaches():
    found = ssr.failure_probability(ssr.Weibull(shape=0.5, scale=30.0), ssr.Normal(loc=1.0, scale=1.0))
    exact = integrate.quad(lambda u: 2 * u * -np.expm1(-u / 30**0.5) * stats.norm.pdf(u * u, 1), 0, 4, epsrel=1e-13)
    close(found, exact[0], 1e-10)


@pytest.mark.slow
def test_solvers_go_on_to_the_careful_rule():
    """The strengths are a thousand times narrower than the stress. `Scaled` hides their closed form."""
    x = np.random.default_rng(0).normal(3, 1e-3, 15)
    found, exact = (ssr.estimate(ssr.fit(x, law, ssr.Normal)).failure for law in (ssr.Scaled(STRESS, 1.0), STRESS))
    close([found.lower, found.upper], [exact.lower, exact.upper], 1e-7)

    def model(loc):
        return ssr.Normal(loc=loc, scale=1e-3), ssr.Scaled(STRESS, 1.0)

    design = ssr.optimize_design(lambda loc: loc, model, 1.0, failure_probability=1e-4)
    close(design.parameters, stats.norm.isf(1e-4) * np.hypot(1, 1e-3), 1e-7)
