import itertools

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import ssrjax as ssr
from tests.support import close, differences, single

UNIT, SYSTEM = ssr.Exponential(rate=1.0), ssr.series(0, ssr.parallel(1, 2))
JOINT = {
    "MarshallOlkin": lambda p: ssr.MarshallOlkin(rates=[1.0, 2.0, 0.5], shock=p),
    "FGM": lambda p: ssr.FGM(UNIT, alpha=p, size=3),
    "Clayton": lambda p: ssr.Clayton(UNIT, theta=4 * p, size=3),
    "Equicorrelated": lambda p: ssr.Equicorrelated(UNIT, rho=p, size=3),
}


@pytest.mark.parametrize("name", JOINT)
@pytest.mark.slow
def test_draws_gradient_and_float32_agree_with_the_probability(name):
    def value(p, cast=lambda laws: laws):
        return ssr.reliability(*cast((JOINT[name](p[0]), ssr.Exponential(rate=2.0))), SYSTEM)

    x = np.asarray(JOINT[name](0.45).sample(jax.random.key(0), 200_000))
    holds = -np.expm1(-2 * np.minimum(x[:, 0], x[:, 1:].max(1)))
    close(value([0.45]), holds.mean(), 0, 4 * stats.sem(holds))
    close(jax.jit(jax.grad(value))(np.array([0.45])), differences(value, [0.45], 1e-3), 1e-7)
    close(value([0.45], single), value([0.45]), 1e-4)


def at_level(law, system, level):
    return ssr.log_failure_probability(law, ssr.Discrete([level], [1.0]), system)


@pytest.mark.parametrize("theta", [0.01, 1.0, 40.0])
def test_clayton_against_its_copula(theta):
    for level in (1e-12, 0.5, 20.0):
        with mp.workdps(80):
            q = -mp.expm1(-mp.mpf(level))
            one, two, three = ((n * q ** -mp.mpf(theta) - n + 1) ** (-1 / mp.mpf(theta)) for n in (1, 2, 3))
            close(at_level(ssr.Clayton(UNIT, theta=theta, size=3), SYSTEM, level), mp.log(one + two - three), 1e-9)


@pytest.mark.parametrize(("k", "end"), list(itertools.product([2, 4], [0, 1])))
def test_fgm_holds_in_both_tails_at_the_ends_of_its_range(k, end):
    alpha = [-1 / (2**k - 1 - k), 1 / (k - 1)][end]
    for level in (1e-4, 1.0, 25.0):
        with mp.workdps(120):
            p = mp.exp(-mp.mpf(level))
            survival = [p**j * (1 + mp.mpf(alpha) * (p**j - 1 + j * (1 - p))) for j in range(k + 1)]
            all_fail = sum((-1) ** j * mp.binomial(k, j) * survival[j] for j in range(k + 1))
            law = ssr.FGM(UNIT, alpha=alpha, size=k)
            close(at_level(law, ssr.parallel(k), level), mp.log(all_fail), 1e-11)
            close(at_level(law, ssr.series(k), level), mp.log(1 - survival[k]), 1e-11)


@pytest.mark.parametrize("rho", [0.0, 0.5, 0.999])
@pytest.mark.slow
def test_equicorrelated_normals_are_independent_ones_under_a_wider_stress(rho):
    joint = ssr.Equicorrelated(ssr.Normal(loc=8.0, scale=1.0), rho=rho, size=3)
    expected = ssr.failure_probability(
        ssr.Normal(loc=8.0, scale=np.sqrt(1 - rho)), ssr.Normal(loc=0.0, scale=np.sqrt(1 + rho)), SYSTEM
    )
    close(ssr.failure_probability(joint, ssr.Normal(loc=0.0, scale=1.0), SYSTEM), expected, 1e-10)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ssr.FGM(UNIT, alpha=0.51, size=3), "-0.25 to 0.5"),
        (lambda: ssr.FGM(UNIT, alpha=-0.26, size=3), "-0.25 to 0.5"),
        (lambda: ssr.Clayton(UNIT, theta=0.0, size=3), "theta positive"),
        (lambda: ssr.Equicorrelated(UNIT, rho=-0.1, size=3), "rho at least 0"),
        (lambda: ssr.MarshallOlkin(rates=[1.0, 0.0], shock=0.0), "plus the shock"),
        (lambda: ssr.reliability(JOINT["FGM"](0.1), UNIT, SYSTEM.with_loading("separate")), "common stress"),
        (lambda: ssr.reliability(JOINT["FGM"](0.1), UNIT, ssr.series(4)), "size 3"),
        (lambda: ssr.importance(JOINT["FGM"](0.1), UNIT, SYSTEM), "independent"),
    ],
)
def test_what_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
