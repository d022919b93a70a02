"""Running statistics, which merge in any grouping without cancellation, overflow or underflow."""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssrjax._core.arrays import is_concrete
from ssrjax._core.types import AnyArray


class Tally(NamedTuple):
    counts: AnyArray
    """(..., flags): how often each flag was set. The first marks the replications that `moments` describe."""
    moments: AnyArray
    """(..., quantities, 5): the mean, a unit, and the 2nd to 4th central moments in that unit."""

    @staticmethod
    def empty(shape: tuple[int, ...], flags: int, quantities: int) -> "Tally":
        return Tally(np.zeros((*shape, flags), np.int64), np.zeros((*shape, quantities, 5)))


def observe(values: Array, flags: Array) -> Tally:
    """Tally the last axis of values (..., quantities, replications) and flags (..., flags, replications)."""
    counts, used = flags.sum(-1), flags[..., :1, :]
    size = jnp.maximum(counts[..., :1], 1).astype(values.dtype)
    mean = jnp.where(used, values, 0).sum(-1) / size
    gaps = jnp.where(used, values - mean[..., None], 0)
    unit = lax.stop_gradient(jnp.abs(gaps).max(-1))
    scaled = gaps * (1 / jnp.where(unit > 0, unit, 1))[..., None]
    return Tally(counts, jnp.stack([mean, unit, *((scaled**power).sum(-1) / size for power in (2, 3, 4))], -1))


def pool(*tallies: Tally) -> Tally:
    """Merge tallies along their first axes: on the host and in float64, unless they are traced."""
    xp: ModuleType = np if is_concrete(tallies) else jnp
    counts, moments = (xp.concatenate(parts) for parts in zip(*tallies, strict=True))
    used = counts[..., :1] > 0
    weights = (counts[..., :1] / xp.maximum(counts[..., :1].sum(0), 1)).astype(moments.dtype)
    means, units, second, third, fourth = (xp.where(used, moments[..., i], 0) for i in range(5))
    with np.errstate(invalid="ignore"):  # the length of a one-sided interval may be infinite
        mean = (weights * means).sum(0)
        gaps = xp.where(used, means - mean, 0)
        unit = xp.maximum(units, xp.abs(gaps)).max(0)
        unit = unit if xp is np else lax.stop_gradient(unit)
        ratio, gaps = (x / xp.where(unit > 0, unit, 1) for x in (units, gaps))
        second, third, fourth = second * ratio**2, third * ratio**3, fourth * ratio**4
        about_mean = (
            second + gaps**2,
            third + gaps * (3 * second + gaps**2),
            fourth + gaps * (4 * third + gaps * (6 * second + gaps**2)),
        )
        return Tally(counts.sum(0), xp.stack([mean, unit, *((weights * x).sum(0) for x in about_mean)], -1))
