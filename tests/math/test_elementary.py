import jax
import mpmath as mp
import numpy as np
import pytest

from ssrjax._core.backends import ACCELERATOR, CPU, tracing_for
from ssrjax._math import elementary, logspace
from tests.support import close

pytestmark = pytest.mark.optimised
INFO, RNG = np.finfo(float), np.random.default_rng(0)
SMALL = RNG.choice([-1, 1], 300) * 10 ** RNG.uniform(-300, 0, 300)
NEAR = RNG.uniform(-0.99, 2, 600)
POWERS = np.r_[SMALL, NEAR, RNG.uniform(-708, 709, 600), -708.39, 709.44, 709.78, np.log(2) / 2, -np.log(2) / 2]
POSITIVE = np.r_[np.exp(POWERS), INFO.tiny, INFO.max, 0.5**0.5, 2**0.5]


@pytest.mark.parametrize(
    ("name", "x"), [("exp", POWERS), ("expm1", POWERS), ("log", POSITIVE), ("log1p", np.r_[SMALL, NEAR, POSITIVE[:-4]])]
)
def test_right_to_a_few_roundings_over_the_whole_range(name, x):
    with mp.workdps(40):
        close(
            jax.jit(getattr(elementary, f"arithmetic_{name}"))(x),
            list(map(getattr(mp, name), x.tolist())),
            6 * INFO.eps,
        )


@pytest.mark.parametrize(
    ("name", "x"),
    [
        ("exp", [0, -746, -1e308, 709.79, 711, 1e308]),
        ("expm1", [0, -40, -746, -1e308, 709.79, 1e308]),
        ("log", [0, -0.0, 1, -1, -1e-300]),
        ("log1p", [0, -1, -2, 1e-300]),
    ],
)
def test_limits_are_exact(name, x):
    x = np.array([*x, np.inf, -np.inf, np.nan, -np.nan])
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(jax.jit(getattr(elementary, f"arithmetic_{name}"))(x), getattr(np, name)(x))


def test_a_probability_never_passes_one():
    x = -(10 ** np.linspace(-20, 3, 100_000))
    assert np.max(elementary.arithmetic_exp(x)) == 1 and np.min(elementary.arithmetic_expm1(x)) == -1


@pytest.mark.parametrize("backend", [None, CPU, ACCELERATOR])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_log_ratio_is_exact_to_rounding_over_the_whole_range(dtype, backend):
    log_ratio = jax.jit(tracing_for(backend)(logspace.log_ratio))
    x, y = np.meshgrid(*[np.array([-1, 0, 1e-30, 0.5, 3, 1e30, np.inf, np.nan], dtype)] * 2)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(log_ratio(x, y), np.log(x) - np.log(y), 1e-6)
    info, rng = np.finfo(dtype), np.random.default_rng(1)
    x, y = np.exp(rng.uniform(np.log(info.tiny) + 1, np.log(info.max) - 1, (2, 400))).astype(dtype)
    x[:200] = y[:200] * rng.uniform(0.4, 2.5, 200)
    with mp.workdps(40):
        close(
            log_ratio(x, y),
            [mp.log(mp.mpf(a) / b) for a, b in zip(x.tolist(), y.tolist(), strict=True)],
            4 * info.eps,
        )


def test_log1mexp_in_a_large_batch():
    x = -np.r_[np.abs(SMALL), np.abs(NEAR), RNG.uniform(0, 708, 300), np.log(2)]
    log1mexp = jax.jit(elementary.arithmetic_log1mexp)
    with mp.workdps(340):
        close(log1mexp(x), [mp.log(-mp.expm1(each)) for each in x.tolist()], 6 * INFO.eps)
    np.testing.assert_array_equal(log1mexp(np.array([0, 1e-17, -np.inf, np.nan])), [-np.inf, -np.inf, 0, np.nan])
