"""The quantiles of weighted draws."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from ssrjax._core.arrays import without_slopes
from ssrjax._targets.interval import INVERSES

_LEAST_EFFECTIVE = 50
_WINDOW = 0.4
"""A bound averages the quantiles within this share of its tail's probability, which smooths it in the data."""


def effective_size(log_weights: Array) -> Array:
    """Kish's, along the last axis."""
    weights = jnp.exp(log_weights - log_weights.max(-1, keepdims=True))
    return weights.sum(-1) ** 2 / (weights**2).sum(-1)


def are_enough(weights: Array) -> Array:
    """Whether draws with these weights, which sum to 1, are worth enough even ones to give a bound."""
    return _LEAST_EFFECTIVE * (weights**2).sum() < 1


def lower_bound(psi: Array, weights: Array, miss: Array) -> Array:
    """A draw whose ψ is not known counts as the worst."""
    psi = jnp.where(jnp.isnan(psi), -jnp.inf, psi)
    order = jnp.argsort(psi)
    psi, reached = psi[order], jnp.cumsum(weights[order])
    rise = jnp.clip(0.5 + (reached - miss) / (2 * _WINDOW * jnp.minimum(miss, 1 - miss)), 0, 1)
    shares = jnp.diff(rise**2 * (3 - 2 * rise), prepend=0)
    finite = jnp.isfinite(psi)
    average = (shares * jnp.where(finite, psi, 0)).sum()
    return jnp.where(((shares > 0) & ~finite).any(), psi[jnp.argmax(reached >= miss)], average)


def shortest(psi: Array, weights: Array, miss: Array, transform: str) -> Array:
    """The ends of the interval that leaves out `miss` and is shortest on the quantity's own scale.

    Its length is flat near the least, so a ripple in the draws would move it far. The lengths are therefore those of
    smoothed quantiles, and the ends are averaged over the splits of `miss` that are nearly as short.
    """
    order = jnp.argsort(psi)
    psi, weights = jnp.clip(psi[order], -1e30, 1e30), weights[order]
    reached, splits = jnp.cumsum(weights) - weights / 2, miss * np.linspace(0, 1, 65, dtype=psi.dtype)
    below = jnp.stack([splits, 1 - splits[::-1]])
    ends = jnp.interp(below, reached, psi)
    smooth = _smoothed(*without_slopes((ends, below, reached, psi)))
    sign = jnp.where((ends[0, 32] > 0) & (transform == "logit"), -1, 1)  # near 1, the digits are in the complement
    lengths = jnp.abs(jnp.diff(INVERSES[transform](sign * smooth), axis=0)[0])
    return (ends * jax.nn.softmax(-600 * lengths / lengths.min())).sum(1)


def _smoothed(ends: Array, below: Array, reached: Array, psi: Array) -> Array:
    """Each quantile's mean over nearby normal scores. It may move only a little, so that a gap between modes stays."""
    steps = np.linspace(-2, 2, 17, dtype=psi.dtype)
    shares = np.exp(-(steps**2) / 2)
    nearby = jnp.interp(ndtr(ndtri(below)[..., None] + steps / 4), reached, psi)
    most = (ends[1, 32] - ends[0, 32]) / 100
    return ends + jnp.clip((nearby * (shares / shares.sum())).sum(-1) - ends, -most, most)
