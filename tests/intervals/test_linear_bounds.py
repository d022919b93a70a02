"""The fast bounds for a shared shape equal the general ones, which a function in place of a system still takes."""

import jax
import numpy as np
import pytest

import ssrjax as ssr
from tests.support import close, differences


def delta(strength, stress):
    if hasattr(strength, "loc"):
        return jax.numpy.exp((stress.loc - strength.loc) / strength.scale)
    return (strength.scale / stress.scale) ** strength.shape


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "shared", "method"),
    [(ssr.Weibull, "shape", "rstar"), (ssr.Gumbel, "scale", "rstar"), (ssr.Weibull, "shape", "profile")],
)
def test_tiny_samples_far_apart_at_any_level(family, shared, method):
    rng = np.random.default_rng(0)
    x, y = rng.weibull(2, (2, 300, 10)) * [10 ** rng.uniform(-0.5, 0.7, (300, 1)), np.ones((300, 1))]
    counts = np.arange(10) < rng.integers(2, 11, (2, 300, 1))
    censored = (np.arange(10) > 6) if method == "profile" else None
    fit = ssr.fit(
        ssr.Sample(x, counts=counts[0], censored=censored), ssr.Sample(y, counts=counts[1]), family, shared=shared
    )
    for level in (0.5, 0.95, 0.999):
        fast = ssr.estimate(fit, method=method, level=level)
        slow = ssr.estimate(fit, delta, method=method, level=level, transform="log")
        ends = np.log([fast.lower / fast.failure.upper, fast.upper / fast.failure.lower])
        expected = np.log([slow.lower, slow.upper]) if family is ssr.Weibull else -np.log([slow.upper, slow.lower])
        known = np.isfinite(expected)
        assert fast.converged.all() and known.mean() > 0.98
        close(ends[known], expected[known], 1e-5, 1e-5)


@pytest.mark.slow
def test_the_gradient_in_the_data():
    @jax.jit
    def lower(data):
        return ssr.estimate(ssr.fit(data[:4], data[4:], ssr.InverseWeibull, shared="shape"), ssr.parallel(2)).lower

    data = np.array([2.0, 3.1, 2.6, 4.2, 1.1, 1.9, 1.4])
    close(jax.grad(lower)(data), differences(lower, data, 1e-3), 1e-5)
