"""The zero of a function of one variable, or else its nearest approach to zero, without derivatives.

The search starts at 0 and follows the function down, by rational interpolation while that works and
otherwise by widening or halving the unexplored gaps beside the best point. Once the sign has changed,
`scalar` closes in on the zero. So it crosses plateaus, turns back from NaN, and finds an interior extreme.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.arrays import is_wide
from ssrjax._core.compiling import stage
from ssrjax._core.types import PyTree
from ssrjax._math.logspace import select
from ssrjax._solve.driver import loop
from ssrjax._solve.scalar import Bracket, Past

_FIRST_STEP = 0.25
_MAX_STEPS = 400
_HUGE = 1e30


class Probe(NamedTuple):
    value: Array
    """NaN where the function is not defined."""
    error: Array
    extra: PyTree


class Nearest(NamedTuple):
    """A search's state. Its result is `x`, `best` and `crossed`."""

    x: Array
    best: Probe
    crossed: Array
    """Whether both signs were seen."""
    trial: Array
    past: Past
    flat: tuple[Array, Array]
    """The ends of the stretch on which the function ties with its best."""
    walls: tuple[Array, Array]
    """The nearest worse points on each side."""
    bracket: Bracket
    """It has a meaning once `crossed`."""
    sign: Array
    """Of the first value."""
    rising: Array
    """Whether the function rises through the bracket."""
    steps: Array
    active: Array


def nearest_zero(
    fn: Callable[[Array], Probe], low: Array, high: Array, active: Array, blank: PyTree, enough: float = 0.0
) -> Nearest:
    """Search from 0, within low <= 0 <= high, for one lane. `blank` is like a probe's `extra`.

    For a noisy function, `enough` says how small a value ends the search.
    """
    zero, nan, least, most = (np.full((), x, low.dtype) for x in (0, np.nan, -np.inf, np.inf))
    best, past, bracket = Probe._make([nan, zero, blank]), Past._make([nan] * 4), Bracket._make([least, *[most] * 3])
    start = [zero, best, np.False_, zero, past, (zero, zero), (least, most), bracket, zero, np.False_, np.int32(0)]
    return loop(lambda state: _advance(state, fn(state.trial), low, high, enough), Nearest._make([*start, active]))


def _explore(flat: tuple[Array, Array], walls: tuple[Array, Array], low: Array, high: Array) -> tuple[Array, Array]:
    """A point in a gap beside the best stretch, and whether there is any gap left."""
    (left, right), (before, after) = flat, walls
    left_open, right_open = jnp.isinf(before) & (left > low), jnp.isinf(after) & (right < high)
    end = jnp.where(leftward := left_open & (~right_open | (-left < right)), left, right)
    wider = end + jnp.where(leftward, -1, 1) * jnp.maximum(_FIRST_STEP, jnp.abs(end))
    gaps = jnp.where(jnp.isinf(before), 0, left - before), jnp.where(jnp.isinf(after), 0, after - right)
    within = jnp.where(gaps[0] > gaps[1], left - 0.4 * gaps[0], right + 0.4 * gaps[1])
    room = jnp.maximum(*gaps) > 64 * jnp.finfo(left.dtype).eps * (1 + jnp.abs(within))
    return jnp.where(left_open | right_open, wider, within), left_open | right_open | room


@stage()
def _advance(state: Nearest, probe: Probe, low: Array, high: Array, enough: float) -> Nearest:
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

    rising = jnp.where(state.crossed, state.rising, rightward == (value > 0))
    low_end, high_end = select(rightward, (right, x), (x, left))
    opened = state.bracket._replace(low=low_end, high=high_end)
    # A NaN within the bracket is taken to have the second sign.
    positive = (value * sign > 0) == (sign > 0)
    bracket = select(state.crossed, state.bracket.narrowed(x, positive == rising), opened)

    reach = 5 + 2 * jnp.abs(x)
    move = jnp.clip(state.past.move(x, probe.value), -reach, reach)
    closing, bracket = bracket.step(x, move)
    aim = jnp.clip(x + move, low, high)
    trusted = (x + move > walls[0]) & (x + move < walls[1]) & ((aim < flat[0]) | (aim > flat[1]))
    trusted &= better | (state.steps == 1)
    elsewhere, room = _explore(flat, walls, low, high)
    trial = jnp.where(crossed, closing, jnp.where(trusted, aim, jnp.clip(elsewhere, low, high)))
    bracket = bracket._replace(last=jnp.abs(trial - x))

    hit = jnp.abs(value) <= (1e-11 if is_wide(x) else 1e-5) + enough
    still_open = bracket.high - bracket.low > 2 * eps * jnp.maximum(1, jnp.abs(x))
    going = ~(hit | jnp.isnan(sign)) & jnp.where(crossed, still_open, trusted | room) & (state.steps < _MAX_STEPS)
    past = state.past.after(x, probe.value)
    x, probe = select(state.active & (better | hit | (crossed & tied)), (x, probe), (state.x, state.best))
    crossed = jnp.where(state.active, crossed, state.crossed)
    return Nearest(
        x, probe, crossed, trial, past, flat, walls, bracket, sign, rising, state.steps + 1, state.active & going
    )
