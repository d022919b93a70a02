"""Coordinates for design parameters that are free of units: logarithmic, but able to pass through zero."""

from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssrjax._core.arrays import as_real, first_where, is_concrete, is_wide
from ssrjax._core.pytree import Pytree
from ssrjax._core.types import AnyArray, ArrayLike, PyTree

Limits: TypeAlias = tuple[ArrayLike | None, ArrayLike | None] | None


def span(x: Array) -> float:
    """A search covers sizes from the start's over this to the start's times this."""
    return 1e30 if is_wide(x) else 1e12


class Coordinates(Pytree):
    """x = knee sinh(u + constant), with u = 0 at the start. Well above the knee, u is the log of x."""

    start: Array
    knee: Array
    low: Array
    high: Array

    @staticmethod
    def of(start: Array, low: Array, high: Array, share: Array | float) -> "Coordinates":
        """The knee is `share` times the start. A start of 0 takes its size from the bounds, or else as 1."""
        start, low, high = lax.stop_gradient((jnp.clip(start, low, high), low, high))
        ends = jnp.maximum(*(jnp.where(jnp.isinf(end), 0, jnp.abs(end)) for end in (low, high)))
        size = jnp.where(start != 0, jnp.abs(start), jnp.where(ends > 0, ends, 1))
        knee = jnp.maximum(share * size, 4 * jnp.finfo(start.dtype).tiny)
        # A bound of 0 is seldom a valid law, so it is only approached.
        near = size / span(start) ** 0.5
        inner = jnp.where((low == 0) & (high > 0), near, low), jnp.where((high == 0) & (low < 0), -near, high)
        largest = jnp.minimum(size * span(start), jnp.finfo(start.dtype).max / 16)
        low, high = jnp.maximum(inner[0], -largest), jnp.minimum(inner[1], largest)
        return Coordinates(jnp.clip(start, low, high), knee, low, high)

    def value(self, u: Array) -> Array:
        larger = (jnp.hypot(self.start, self.knee) + jnp.abs(self.start)) / 2
        sign = jnp.where(self.start < 0, -1, 1)
        x = sign * (larger * jnp.exp(sign * u) - self.knee / (4 * larger) * jnp.exp(-sign * u) * self.knee)
        return lax.stop_gradient(jnp.clip(x, self.low, self.high)) + (x - lax.stop_gradient(x))

    def limits(self) -> tuple[Array, Array]:
        """The coordinates of the bounds, rounded outwards."""
        low, centre, high = (jnp.arcsinh(x / self.knee) for x in (self.low, self.start, self.high))
        eps = 4 * jnp.finfo(centre.dtype).eps
        return low - centre - eps * (abs(low) + abs(centre)), high - centre + eps * (abs(high) + abs(centre))


def usable(start: Array, low: Array, high: Array) -> Array:
    return (jnp.isfinite(start) & (low <= high) & (low < jnp.inf) & (high > -jnp.inf)).all()


def as_tree(tree: PyTree, name: str) -> PyTree:
    """A pytree of real arrays. Lists stay lists, as they do for `jax.grad`."""
    return jax.tree.map(lambda leaf: as_real(leaf, name), tree)


def pair(bounds: Sequence[PyTree] | None) -> tuple[PyTree, PyTree]:
    if bounds is None:
        return None, None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (low, high), with None for no bound, but is {bounds!r:.80}.")
    return bounds[0], bounds[1]


def check_start(start: AnyArray, low: AnyArray, high: AnyArray) -> None:
    """For one problem."""
    if is_concrete(start) and (bad := ~np.isfinite(start)).any():
        raise ValueError(f"start must be finite, but has {first_where(start, bad)}.")
    if is_concrete((low, high)):
        low, high = np.asarray(low), np.asarray(high)
        if (bad := ~((low <= high) & (low < np.inf) & (high > -np.inf))).any():
            raise ValueError(
                f"bounds must have low <= high and allow a finite value, but low is {first_where(low, bad)} "
                f"and high is {first_where(high, bad)}."
            )
