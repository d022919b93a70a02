"""The zero of a function of one variable, or else its nearest approach to zero, without derivatives.

The search starts at 0 and follows the function down, by rational interpolation while that works and
otherwise by widening or halving the unexplored gaps beside the best point. Once the sign has changed it
keeps a bracket. So it crosses plateaus, turns back from NaN, and finds an interior extreme.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.arrays import is_wide
from ssrjax._math.logspace import select
from ssrjax._solve.driver import loop

_FIRST_STEP = 0.25
_MAX_STEPS = 400
_HUGE = 1e30


class Probe(NamedTuple):
    value: Array
    """NaN where the function is not defined."""
    error: Array
    extra: Any


class Nearest(NamedTuple):
    """A search's state. Its result is `x`, `best` and `crossed`."""

    x: Array
    best: Probe
    crossed: Array
    """Whether both signs were seen."""
    trial: Array
    past: tuple[Array, ...]
    """The last two points with finite values, and those values."""
    flat: tuple[Array, Array]
    """The ends of the stretch on which the function ties with its best."""
    walls: tuple[Array, Array]
    """The nearest worse points on each side. Once `crossed`, the bracket: its end of the first sign comes first."""
    sign: Array
    moves: tuple[Array, Array]
    steps: Array
    active: Array


def nearest_zero(
    fn: Callable[[Array], Probe], low: Array, high: Array, active: Array, blank: Any, eager: bool = False
) -> Nearest:
    """Search from 0, within low <= 0 <= high, for one lane. `blank` is like a probe's `extra`."""
    zero: Any = np.zeros((), low.dtype)
    nan, inf = np.full_like(zero, np.nan), np.full_like(zero, np.inf)
    start: Any = (
        zero,
        Probe(nan, zero, blank),
        np.False_,
        zero,
        (nan,) * 4,
        (zero, zero),
        (np.full_like(inf, -inf), inf),
    )
    state = Nearest(*start, zero, (inf, inf), np.int32(0), active)  # type: ignore[call-arg]
    return loop(lambda state: _advance(state, fn(state.trial), low, high), state, eager)


def _interpolate(x: Array, value: Array, x1: Array, x2: Array, value1: Array, value2: Array) -> Array:
    """The step from x to the zero of the hyperbola through three points, or of the line through two."""
    first, second = (x - x1) / (value - value1), (x - x2) / (value - value2)
    bent = first - (second - first) * value1 / (value2 - value1)
    return -value * jnp.where(jnp.isfinite(bent) & (bent * first > 0), bent, first)


def _explore(flat: Any, walls: Any, low: Array, high: Array) -> tuple[Array, Array]:
    """A point in a gap beside the best stretch, and whether there is any gap left."""
    (left, right), (before, after) = flat, walls
    left_open, right_open = jnp.isinf(before) & (left > low), jnp.isinf(after) & (right < high)
    end = jnp.where(leftward := left_open & (~right_open | (-left < right)), left, right)
    wider = end + jnp.where(leftward, -1, 1) * jnp.maximum(_FIRST_STEP, jnp.abs(end))
    gaps = jnp.where(jnp.isinf(before), 0, left - before), jnp.where(jnp.isinf(after), 0, after - right)
    within = jnp.where(gaps[0] > gaps[1], left - 0.4 * gaps[0], right + 0.4 * gaps[1])
    room = jnp.maximum(*gaps) > 64 * jnp.finfo(left.dtype).eps * (1 + jnp.abs(within))
    return jnp.where(left_open | right_open, wider, within), left_open | right_open | room


@jax.jit
def _advance(state: Nearest, probe: Probe, low: Array, high: Array) -> Nearest:
    x, eps, first = state.trial, jnp.finfo(low.dtype).eps, state.steps == 0
    value, least = jnp.clip(probe.value, -_HUGE, _HUGE), jnp.minimum(jnp.abs(state.best.value), _HUGE)
    sign = jnp.where(first, jnp.sign(value), state.sign)
    crossing = value * sign < 0
    crossed = state.crossed | crossing
    noise = jnp.where(crossed, 0, jnp.minimum(probe.error + state.best.error + 256 * eps, 1e-3 * least))
    better, tied = first | (jnp.abs(value) < least - noise), jnp.abs(jnp.abs(value) - least) <= noise

    (left, right), (before, after), rightward = state.flat, state.walls, x > state.flat[1]
    flat = select(better, (x, x), select(tied, (jnp.minimum(left, x), jnp.maximum(right, x)), state.flat))
    passed = select(rightward, (right, after), (before, left))
    walls = select(first | tied, state.walls, select(better, passed, select(rightward, (before, x), (x, after))))
    bracket = select(value * sign > 0, (x, after), (before, x))
    walls = select(state.crossed, bracket, select(crossing, (jnp.where(rightward, right, left), x), walls))

    finite = jnp.isfinite(probe.value)
    move = _interpolate(x, probe.value, *state.past)
    reach = 5 + 2 * jnp.abs(x)
    aim = x + jnp.clip(move, -reach, reach)
    inside = (aim > jnp.minimum(*walls)) & (aim < jnp.maximum(*walls))
    fresh = (jnp.clip(aim, low, high) < flat[0]) | (jnp.clip(aim, low, high) > flat[1])
    trusted = inside & jnp.where(crossed, jnp.abs(move) < state.moves[1] / 2, fresh & (better | (state.steps == 1)))
    other, room = select(crossed, ((walls[0] + walls[1]) / 2, True), _explore(flat, walls, low, high))
    trial = jnp.clip(jnp.where(trusted, aim, other), low, high)

    resolution = 2 * eps * jnp.maximum(1, jnp.abs(x))
    hit = jnp.abs(value) <= (1e-11 if is_wide(x) else 1e-5)
    closed = crossed & (jnp.abs(walls[0] - walls[1]) <= resolution)
    going = ~(hit | closed | jnp.isnan(sign)) & (trusted | room) & (state.steps < _MAX_STEPS)
    past = select(finite, (x, state.past[0], probe.value, state.past[2]), state.past)
    moves = jnp.abs(trial - x), state.moves[0]
    x, probe = select(state.active & (better | hit | (crossed & tied)), (x, probe), (state.x, state.best))
    crossed = jnp.where(state.active, crossed, state.crossed)
    return Nearest(x, probe, crossed, trial, past, flat, walls, sign, moves, state.steps + 1, state.active & going)
