"""Shared loads, against the reference cases and against the one normal stress that normal loads add up to."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssrjax as ssr
from tests.structural.cases import NORMAL, REFERENCE, law
from tests.support import close, single

STRENGTH, SYSTEM = ssr.Normal(loc=19.0, scale=2.0), ssr.s_out_of_k(2, 3)
LOADS = [ssr.Normal(loc=4.0, scale=1.0), ssr.Normal(loc=3.0, scale=2.0)]


def summed(factor=1.0):
    return ssr.LoadEffects(lambda p: factor * (p[0] + p[1]), LOADS)


def exact(mean=19.0, factor=1.0):
    z = np.arange(-12, 30, 0.05)
    p = jax.scipy.stats.norm.cdf(factor * (7 + 5**0.5 * z), mean, 2)
    return 0.05 * stats.norm.pdf(z) @ (p**2 * (3 - 2 * p))


@pytest.mark.parametrize("case", REFERENCE["load_effects"])
def test_the_reference_cases(case):
    influence, strengths = np.array(case["influence"]), list(map(law, case["strengths"]))
    loads = ssr.LoadEffects(lambda p: jnp.abs(influence @ jnp.stack(p)), list(map(law, case["loads"])))
    found = ssr.failure_probability(strengths, loads, ssr.s_out_of_k(case["s"], len(strengths)))
    close(found, case["failure_probability"], 1e-7)


def test_three_loads_with_atoms_and_parts():
    rare = ssr.Mixture([ssr.Normal(loc=1.0, scale=1.0), ssr.Normal(loc=5.0, scale=1.0)], [0.9, 0.1])
    loads = {"a": rare, "b": LOADS[1], "c": ssr.Discrete([0.0, 2.0], [0.7, 0.3])}
    found = ssr.failure_probability(STRENGTH, ssr.LoadEffects(lambda p: sum(p.values()), loads))
    close(found, [0.9, 0.1] @ stats.norm.sf(np.array([[15, 13], [11, 9]]) / 3) @ [0.7, 0.3], 1e-6)


def test_a_batch_in_float32_reaches_past_underflow():
    means = np.array([19.0, 10.0, -30.0, 90.0])
    found = ssr.failure_probability(*single((ssr.Normal(loc=means, scale=2.0), summed())), SYSTEM)
    assert found.dtype == np.float32
    close(found, [exact(mean) for mean in means], 1e-3, 1e-38)


def test_gradients_in_what_the_effects_close_over():
    factors = jnp.array([1.0, 1.3])
    slopes = jax.jit(jax.vmap(jax.grad(lambda c: ssr.failure_probability(STRENGTH, summed(c), SYSTEM))))(factors)
    close(slopes, jax.vmap(jax.grad(exact, 1), (None, 0))(19.0, factors), 1e-6)


@pytest.mark.slow
def test_importance_bounds_and_design_are_those_of_the_one_stress():
    sample = stats.norm(19, 2).rvs(30, random_state=0)

    def analyses(stress):
        fit = ssr.fit(sample, stress(1.0), ssr.Normal)
        design = ssr.solve_design(lambda c: (STRENGTH, stress(c)), 1.0, SYSTEM, failure_probability=1e-6)
        bound = ssr.estimate(fit, SYSTEM, method="logit").failure.upper
        return [*ssr.importance(STRENGTH, stress(1.0), SYSTEM).birnbaum, bound, design.parameters]

    close(analyses(summed), analyses(lambda c: ssr.Normal(loc=7 * c, scale=5**0.5 * c)), 1e-6)


def test_what_cannot_be_integrated_is_refused():
    with pytest.raises(ValueError, match=r"(?s)4 loads.*LimitState\(margin"):
        ssr.LoadEffects(sum, [NORMAL] * 4)
    with pytest.raises(ValueError, match="independent, continuous strengths"):
        ssr.reliability(ssr.Equicorrelated(marginal=STRENGTH, size=3, rho=0.3), summed(), SYSTEM)
    with pytest.raises(ValueError, match="must have no loading"):
        ssr.reliability(STRENGTH, summed(), SYSTEM.with_loading("separate"))
    with pytest.raises(ValueError, match="Give m=0"):
        ssr.plan_test(jax.random.key(0), STRENGTH, summed(), failure_probability=1e-3)
    with pytest.raises(ValueError, match="may be NaN"):
        ssr.reliability(STRENGTH, ssr.LoadEffects(lambda p: jnp.sqrt(p[0]), [NORMAL]))
