"""The one search along a line, for the zero of a rising function. Quantiles, shapes, bounds and designs all use it.

The caller proposes each move: Newton's or Halley's if it has derivatives, and otherwise the one from `Past`.
`Bracket` takes the move while that makes progress, and else halves the bracket, so the search always ends.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ssrjax._core.arrays import is_wide
from ssrjax._math.logspace import select


def midpoint(low: Array, high: Array) -> Array:
    return (low + high) / 2


def middle_float(low: Array, high: Array) -> Array:
    """The float with as many between it and each end. Halving by this needs no scale, and the ends may be infinite."""
    integer = jnp.int64 if is_wide(low) else jnp.int32
    first, last = (jnp.where(x < 0, -1, 1) * lax.bitcast_convert_type(jnp.abs(x), integer) for x in (low, high))
    rank = ((first >> 1) + (last >> 1) + (first & last & 1)).astype(integer)
    x = lax.bitcast_convert_type(jnp.abs(rank), low.dtype)
    return jnp.where(rank < 0, -x, x)


class Bracket(NamedTuple):
    """The zero lies between `low` and `high`, which may be infinite."""

    low: Array
    high: Array
    last: Array
    earlier: Array
    """The lengths of the last two moves."""

    @staticmethod
    def of(low: Array, high: Array) -> "Bracket":
        return Bracket(low, high, jnp.full_like(low, jnp.inf), jnp.full_like(low, jnp.inf))

    def narrowed(self, x: Array, above: Array) -> "Bracket":
        """After a trial at x, which lay above the zero or did not."""
        return self._replace(low=jnp.where(above, self.low, x), high=jnp.where(above, x, self.high))

    def step(self, x: Array, move: Array, halve: Callable[[Array, Array], Array] = midpoint) -> tuple[Array, "Bracket"]:
        """The next trial. It is x + move if that is within the bracket, and the moves halve in every two steps.

        Until the bracket has a finite middle, any move within it will do. A move may be NaN.
        """
        aim, middle = x + move, halve(self.low, self.high)
        inside = ((aim > self.low) & (aim < self.high)) | (aim == x)
        trial = jnp.where(inside & ((jnp.abs(move) <= self.earlier / 2) | ~jnp.isfinite(middle)), aim, middle)
        return trial, self._replace(last=jnp.abs(trial - x), earlier=self.last)


class Past(NamedTuple):
    """The last two trials with finite values, the later one first. They are NaN until there are any."""

    x: Array
    value: Array
    earlier_x: Array
    earlier_value: Array

    @staticmethod
    def of(x: Array, value: Array) -> "Past":
        return Past(x, value, jnp.full_like(x, jnp.nan), jnp.full_like(x, jnp.nan))

    def after(self, x: Array, value: Array) -> "Past":
        return select(jnp.isfinite(value), Past(x, value, self.x, self.value), self)

    def move(self, x: Array, value: Array) -> Array:
        """From x to the zero of the hyperbola through all three trials, or of the line through the last two."""
        first, second = (x - self.x) / (value - self.value), (x - self.earlier_x) / (value - self.earlier_value)
        bent = first - (second - first) * self.value / (self.earlier_value - self.value)
        return -value * jnp.where(jnp.isfinite(bent) & (bent * first > 0), bent, first)

    def move_towards_zero(self, x: Array, value: Array, slope: Array | float, reach: Array) -> Array:
        """`move`, but no longer than `reach`. Where the trials do not show the function rising, `slope` is assumed."""
        move = self.move(x, value)
        return jnp.clip(jnp.where(jnp.isfinite(move) & (move * value < 0), move, -value / slope), -reach, reach)
