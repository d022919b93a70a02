"""Elementwise inversion of increasing functions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssrjax._core.arrays import Numeric, is_wide


def _rank(x: Array) -> Array:
    """A float's place in the order of all floats."""
    bits = lax.bitcast_convert_type(jnp.abs(x), jnp.int64 if is_wide(x) else jnp.int32)
    return jnp.where(x < 0, -bits, bits)


def _unrank(rank: Array, dtype: Numeric) -> Array:
    x = lax.bitcast_convert_type(jnp.abs(rank), dtype)
    return jnp.where(rank < 0, -x, x)


def _middle(low: Array, high: Array) -> Array:
    return (low >> 1) + (high >> 1) + (low & high & 1)


def first_reaching(fn: Callable[[Array], Array], target: Array) -> Array:
    """The least float x with fn(x) >= target, for a step function. It has no derivative."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = _middle(*bracket)
        reached = fn(_unrank(middle, target.dtype)) >= target
        return jnp.where(reached, bracket[0], middle), jnp.where(reached, middle, bracket[1])

    top = _rank(jnp.full_like(lax.stop_gradient(target), jnp.inf))
    x = _unrank(lax.fori_loop(0, 8 * target.dtype.itemsize, halve, (-top, top))[1], target.dtype)
    return jnp.where(jnp.abs(x) < jnp.finfo(x.dtype).tiny, 0, x)


def invert(
    fn: Callable[[Array], Array], target: Array, low: Numeric, high: Numeric, guess: Numeric, origin: float = 0.0
) -> Array:
    """Solve fn(x) = target between `low` and `high`, which may be infinite. `target` has the result's shape.

    Newton's method, with bisection of the floats' bit patterns whenever it stalls: that needs no scale
    and ends within a bounded count. Derivatives are implicit. The accuracy is relative to the distance
    from `origin`, so put that outside the range of an x that needs no more digits near 0.
    """
    if origin:
        return origin + invert(lambda u: fn(origin + u), target, low - origin, high - origin, guess - origin)
    dtype, info = target.dtype, jnp.finfo(target.dtype)

    def solve(residual: Callable[[Array], Array], x: Array) -> Array:
        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            x, below, above, last, done, count = state
            value, slope = jax.jvp(residual, (x,), (jnp.ones_like(x),))
            below, above = jnp.where(value < 0, _rank(x), below), jnp.where(value < 0, above, _rank(x))
            move = value / slope
            newton = x - move
            trusted = (slope > 0) & jnp.isfinite(slope) & jnp.isfinite(move)
            close = trusted & (jnp.abs(value) <= info.eps**0.7 * jnp.maximum(1, jnp.abs(target)))
            close &= jnp.abs(move) <= info.eps**0.6 * jnp.abs(x)
            close |= trusted & (jnp.abs(move) <= info.eps * jnp.abs(x))
            inside = trusted & (_rank(newton) > below) & (_rank(newton) < above)
            use = close | (inside & (jnp.abs(move) < last / 2) & (count < 60))
            middle = _middle(below, above)
            new = jnp.where(value == 0, x, jnp.where(use, newton, _unrank(middle, dtype)))
            new = jnp.where(jnp.isnan(value), jnp.nan, new)
            finished = close | (middle == below) | (value == 0) | jnp.isnan(value)
            last = jnp.where(use, jnp.abs(move), jnp.inf)
            return jnp.where(done, x, new), below, above, last, done | finished, count + 1

        below, above = (_rank(jnp.zeros_like(x) + jnp.asarray(end, dtype)) for end in (low, high))
        x = jnp.where((x > low) & (x < high), x, _unrank(_middle(below, above), dtype))
        state: tuple[Array, ...] = (x, below, above, jnp.full_like(x, jnp.inf), jnp.zeros_like(x, bool), jnp.array(0))
        return lax.while_loop(lambda s: ~s[4].all() & (s[5] < 130), step, state)[0]

    def divide(linear: Callable[[Array], Array], y: Array) -> Array:
        slope = linear(jnp.ones_like(y))
        return y / jnp.where(slope == 0, 1, slope)  # flat only where x has rounded onto an edge

    start = lax.stop_gradient(jnp.zeros_like(target) + jnp.asarray(guess, dtype))
    return lax.custom_root(lambda x: fn(x) - target, start, solve, divide)
