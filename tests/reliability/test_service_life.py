"""Service lives, against the reference cases, nested quadrature, and load histories."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import ssrjax as ssr
from tests.structural.cases import REFERENCE, law
from tests.support import close, differences, single

STRENGTH, LOAD = ssr.LogNormal(mu=4.6, sigma=0.1), ssr.Gumbel(loc=40.0, scale=5.0)


def exact(pieces):
    """For STRENGTH and LOAD at a rate of 1. In each piece the share left runs evenly: (length, first, last)."""
    z, (nodes, weights) = np.arange(-12, 8, 0.05), np.polynomial.legendre.leggauss(200)
    levels = [np.exp(4.6 + 0.1 * z)[:, None] * (a + (b - a) * (nodes + 1) / 2) for _, a, b in pieces]
    exposure = sum(
        piece[0] / 2 * stats.gumbel_r.sf(x, 40, 5) @ weights for piece, x in zip(pieces, levels, strict=True)
    )
    return 0.05 * stats.norm.pdf(z) @ -np.expm1(-exposure)


@pytest.mark.parametrize("case", REFERENCE["service_life"])
def test_the_reference_cases(case):
    laws, system = (law(case["strength"]), law(case["stress"])), ssr.s_out_of_k(case["s"], case["k"])
    degradation = (lambda t: 1 - case["loss"] * t) if case["loss"] else None
    life = ssr.service_life(*laws, system, rate=case["rate"], degradation=degradation)
    close(life.cdf(case["time"]), case["failure_probability"], 1e-10)
    close(ssr.failure_probability(life, case["time"]), case["failure_probability"], 1e-10)
    assert life.cdf(0.0) == life.sf(np.inf) == 0


def test_a_bundle_against_its_load_histories():
    rng, count = np.random.default_rng(0), 100_000
    capacity = (np.sort(rng.lognormal(4.3, 0.1, (count, 3))) * [3, 2, 1]).max(1, keepdims=True) / 3
    times, loads = rng.exponential(2, (count, 40)).cumsum(1), rng.gumbel(40, 5, (count, 40))
    share = ((times <= 20) & (loads >= capacity * (1 - 0.005 * times))).any(1).mean()
    system = ssr.parallel(3).with_loading("redistributed")
    life = ssr.service_life(
        ssr.LogNormal(mu=4.3, sigma=0.1), LOAD, system, rate=0.5, degradation=lambda t: 1 - 0.005 * t
    )
    assert abs(life.cdf(20.0) - share) < 3 * np.sqrt(share / count)


@pytest.mark.slow
def test_steps_kinks_and_the_end_of_all_strength():
    def life(*shape):
        repair, loss = jnp.array(shape)
        return ssr.service_life(STRENGTH, LOAD, rate=1.0, degradation=lambda t: 1 - loss * (t % repair))

    close(life(30.0, 0.005).cdf(50.0), exact([(30, 1, 0.85), (20, 1, 0.9)]), 1e-9)
    close(life(1e3, 0.1).sf(12.0), (1 - exact([(10, 1, 0)])) * np.exp(-2), 1e-9)


@pytest.mark.slow
def test_a_brief_dip_is_seen():
    life = ssr.service_life(STRENGTH, LOAD, rate=1.0, degradation=lambda t: 1 - 0.5 * (abs(t - 23.7) < 0.05))
    close(life.cdf(50.0), exact([(49.9, 1, 1), (0.1, 0.5, 0.5)]), 1e-9)


@pytest.mark.slow
def test_quantiles_and_the_hazard():
    life = ssr.service_life(STRENGTH, LOAD, rate=1.0, degradation=lambda t: 1 - 0.003 * t)

    def cdf(t):
        return exact([(t[0], 1, 1 - 0.003 * t[0])])

    close(life.ppf(cdf([50])), 50, 1e-9)
    close(life.hazard(50.0), differences(cdf, [50])[0] / (1 - cdf([50])), 1e-8)


@pytest.mark.slow
def test_gradients_in_a_batch_and_in_float32():
    def log_cdf(x):
        return ssr.service_life(*single((STRENGTH, LOAD)), rate=x[0], degradation=lambda t: 1 - x[1] * t).logcdf(x[2])

    x = np.array([[1, 0.003, 50], [20, 0.01, 10]])
    found = jax.jit(jax.vmap(jax.grad(log_cdf)))(single(x))
    assert found.dtype == np.float32
    close(found, [differences(lambda x: np.log(exact([(x[0] * x[2], 1, 1 - x[1] * x[2])])), row) for row in x], 2e-3)


def test_a_design_for_a_life():
    def model(mu):
        return ssr.service_life(ssr.LogNormal(mu=mu, sigma=0.1), LOAD, rate=1.0), 50.0

    close(ssr.solve_design(model, 4.0, failure_probability=exact([(50, 1, 1)])).parameters, 4.6, 1e-8)


def test_a_fixed_load_breaks_a_weak_part_when_it_first_comes():
    life = ssr.service_life(STRENGTH, ssr.Discrete([90.0], [1.0]), rate=0.3)
    weak = integrate.quad(stats.lognorm(0.1, scale=np.exp(4.6)).pdf, 40, 90)[0]
    close(life.cdf(2.0), weak * -np.expm1(-0.6), 1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rate": -1.0}, "rate finite and at least 0"),
        ({"degradation": 0.003}, "must be a function"),
        ({"degradation": lambda t: 1 / t}, "must be finite, but is inf at the time 0"),
        ({"degradation": lambda t: jnp.sqrt(1 - t / 20)}, "must be finite, but is nan at the time 20"),
        ({"system": ssr.parallel(2).with_loading("separate")}, "common stress"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        ssr.service_life(STRENGTH, LOAD, **{"rate": 1.0} | options).cdf(50.0)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_float32_flags_a_narrow_strength_that_weakens_to_its_load(wrap):
    def chance(scale):
        strength, load = ssr.Normal(loc=np.float32(100), scale=scale), ssr.Normal(loc=np.float32(50), scale=scale)
        return ssr.service_life(strength, load, rate=np.float32(1), degradation=lambda t: 1 - t / 128).cdf(
            np.float32(64)
        )

    wide, narrow = wrap(chance)(np.array([1, 1e-3], np.float32))
    times, strengths = (np.arange(20_000) + 0.5) * 64 / 20_000, np.linspace(92, 108, 321)
    exposure = 64 * stats.norm.sf(strengths[:, None] * (1 - times / 128), 50).mean(1)
    assert wide == pytest.approx(np.trapezoid(-np.expm1(-exposure) * stats.norm.pdf(strengths, 100), strengths), 2e-3)
    assert np.isnan(narrow)
