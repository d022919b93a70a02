import jax
import numpy as np
import pytest
from scipy import stats

import ssrjax as ssr
from tests.support import close, single

KEY, STRESS = jax.random.key(0), ssr.Exponential(rate=2.0)
STRENGTH = ssr.Weibull(shape=2.0, scale=np.array([0.5, 1.0]))
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("strength", "stress", "system"),
    [
        (STRENGTH, STRESS, [ssr.s_out_of_k(2, 3), ssr.bridge()]),
        (ssr.MarshallOlkin(rates=[1.0, 2.0, 3.0], shock=0.5), STRESS, ssr.s_out_of_k(2, 3)),
        pytest.param(STRENGTH, STRESS, ssr.s_out_of_k(2, 3).with_loading("separate", stresses=3), marks=slow),
        pytest.param(STRENGTH, STRESS, ssr.parallel(2).with_loading("common", stresses=150), marks=slow),
        pytest.param(ssr.Geometric(p=0.3), ssr.Geometric(p=0.5), ssr.series(2), marks=slow),
        pytest.param(ssr.Clayton(STRENGTH, theta=2.0, size=3), STRESS, ssr.s_out_of_k(2, 3), marks=slow),
        pytest.param(
            {"a": STRENGTH, "b": ssr.Normal(loc=0.5, scale=0.2), "c": STRESS},
            STRESS,
            ssr.parse_system("parallel(series(a, b), series(a, c))"),
            marks=slow,
        ),
    ],
)
def test_it_agrees_with_evaluation(strength, stress, system):
    found = ssr.simulate(KEY, strength, stress, system, trials=200_000)
    expected = ssr.reliability(strength, stress, system)
    assert (abs(found.value - expected) < 4 * np.sqrt(expected * (1 - expected) / 200_000)).all()
    close(found.se, np.sqrt(found.value * found.failure.value / 200_000), 1e-12)


def test_the_interval_is_clopper_and_pearsons():
    found = ssr.simulate(KEY, ssr.Exponential(rate=np.array([1e-12, 1.0, 1e12])), STRESS, trials=500, level=0.9)
    for held, *bounds in zip(np.rint(found.value * 500).astype(int), found.lower, found.upper, strict=True):
        close(bounds, stats.binomtest(int(held), 500).proportion_ci(0.9), 1e-8)
    assert found.value[0] == 1 and found.value[2] == 0 and found.converged.all()


def test_transformations_and_single_precision():
    def held(rate):
        return ssr.simulate(KEY, ssr.Exponential(rate=rate), STRESS, trials=500).value

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(held)))(np.array([1.0, 2.0]))
    close(values, [held(1.0), held(2.0)], 1e-14)
    close(slopes, [-2 / 9, -2 / 16], 1e-12)
    found = ssr.simulate(KEY, *single((ssr.Exponential(rate=np.array([1.0, np.nan])), STRESS)), trials=500)
    assert found.value.dtype == np.float32 and abs(found.value[0] - 2 / 3) < 4 * found.se[0]
    assert np.isnan(found.value[1]) and found.converged.tolist() == [True, False]
