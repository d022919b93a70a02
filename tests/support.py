"""Independent references for the tests."""

import itertools
import json
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np

import ssrjax as ssr


def reference(name):
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())


def close(actual, expected, rtol, atol=0.0):
    """Unlike NumPy's, NaN never passes."""
    np.testing.assert_allclose(np.asarray(actual, float), np.asarray(expected, float), rtol, atol, equal_nan=False)


def single(tree):
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), tree)


def differences(fn, x, step=1e-5):
    """The Jacobian by fourth-order central differences, with x's axis last."""
    x = np.asarray(x, float)

    def along(h):
        at = [np.asarray(fn(x + n * h)) for n in (-2, -1, 1, 2)]
        return (at[0] - 8 * at[1] + 8 * at[2] - at[3]) / (12 * h.sum())

    return np.stack([along(h) for h in np.diag(step * np.where(x == 0, 1, np.abs(x)))], -1)


def enumerate_reliability(works, chances):
    """The chance that works(state) over all 2**k states. Each entry of `chances` may be an array."""
    states = (state for state in itertools.product((False, True), repeat=len(chances)) if works(state))
    return sum(math.prod(p if up else 1 - p for p, up in zip(chances, state, strict=True)) for state in states)


class Perks(ssr.Distribution):
    """A user's own family, with as little as one must write."""

    rate: float = ssr.parameter("positive")

    def support(self):
        return 0.0, jnp.inf

    def logsf(self, x):
        return -jnp.log1p(jnp.expm1(self.rate * x) / 2)


def _ordered(law, x, rank):
    chances = [exact_cdf(part, x) for part in law.parts] * (law.count // len(law.parts))
    return enumerate_reliability(lambda state: sum(state) >= rank, chances)


def _truncated(d, x):
    low, high = exact_cdf(d.base, d.low), exact_cdf(d.base, d.high)
    return (exact_cdf(d.base, x) - low) / (high - low)


_CDF = {
    "Exponential": lambda d, x: 1 - mp.exp(-d.rate * x),
    "Rayleigh": lambda d, x: 1 - mp.exp(-(x**2) / 2 / d.scale**2),
    "Weibull": lambda d, x: 1 - mp.exp(-((x / d.scale) ** d.shape)),
    "Pareto": lambda d, x: 1 - (d.scale / x) ** d.shape,
    "Lomax": lambda d, x: 1 - (1 + x / d.scale) ** -d.shape,
    "BurrXII": lambda d, x: 1 - (1 + (x / d.scale) ** d.c) ** -d.d,
    "Kumaraswamy": lambda d, x: 1 - (1 - x**d.a) ** d.b,
    "Gompertz": lambda d, x: 1 - mp.exp(-d.shape * mp.expm1(x / d.scale)),
    "Chen": lambda d, x: 1 - mp.exp(-d.rate * mp.expm1(x**d.shape)),
    "GumbelMin": lambda d, x: 1 - mp.exp(-mp.exp((x - d.loc) / d.scale)),
    "InverseWeibull": lambda d, x: mp.exp(-((x / d.scale) ** -d.shape)),
    "Gumbel": lambda d, x: mp.exp(-mp.exp((d.loc - x) / d.scale)),
    "PowerFunction": lambda d, x: (x / d.scale) ** d.shape,
    "GeneralizedExponential": lambda d, x: (1 - mp.exp(-d.rate * x)) ** d.shape,
    "Normal": lambda d, x: mp.ncdf(x, d.loc, d.scale),
    "LogNormal": lambda d, x: mp.ncdf(mp.log(x), d.mu, d.sigma),
    "Gamma": lambda d, x: mp.gammainc(d.shape, 0, x / d.scale, regularized=True),
    "Laplace": lambda d, x: mp.exp((x - d.loc) / d.scale) / 2 if x < d.loc else 1 - mp.exp((d.loc - x) / d.scale) / 2,
    "Logistic": lambda d, x: 1 / (1 + mp.exp((d.loc - x) / d.scale)),
    "LogLogistic": lambda d, x: 1 / (1 + (x / d.scale) ** -d.shape),
    "Uniform": lambda d, x: (x - d.low) / (d.high - d.low),
    "Perks": lambda d, x: 1 - 2 / (1 + mp.exp(d.rate * x)),
    "ProportionalHazard": lambda d, x: 1 - (1 - exact_cdf(d.baseline, x)) ** d.power,
    "ProportionalReversedHazard": lambda d, x: exact_cdf(d.baseline, x) ** d.power,
    "Shifted": lambda d, x: exact_cdf(d.base, x - d.loc),
    "Scaled": lambda d, x: exact_cdf(d.base, x / d.factor),
    "Truncated": _truncated,
    "Mixture": lambda d, x: sum(w * exact_cdf(p, x) for w, p in zip(d.weights, d.parts, strict=True)) / sum(d.weights),
    "Minimum": lambda d, x: _ordered(d, x, 1),
    "Maximum": lambda d, x: _ordered(d, x, d.count),
    "OrderStatistic": lambda d, x: _ordered(d, x, d.rank),
}


def exact_cdf(law, x):
    """The textbook cdf in mpmath, inside the support, for a law whose leaves are mpmath numbers."""
    return _CDF[type(law).__name__](law, mp.mpf(x))


def exactly(law):
    return jax.tree.map(lambda leaf: mp.mpf(float(leaf)), law)
