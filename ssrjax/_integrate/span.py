"""The range of scores that matters to an integral, found by probes far into both tails."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.arrays import is_wide
from ssrjax._core.compiling import stage
from ssrjax._core.lanes import stored
from ssrjax._integrate.integrand import Weighed
from ssrjax._math import elementary
from ssrjax._math import logspace as ls
from ssrjax._math.standard import Standard
from ssrjax._solve.driver import loop

_DEPTHS = np.array([1.0, 4, 10, 22, 40, 80, 200, 600, 4e3, 1e5, 1e9, 1e30])


class Span(NamedTuple):
    low: Array
    high: Array
    omitted: Array
    """For each output, the log of the integrand's size at the outermost probes."""
    rounds: Array
    active: Array


def first_probes(standard: Standard, depth: float) -> np.ndarray:
    """Scores out to where a probability of exp(-depth) lies beyond them."""
    left, right = standard.reach(np.unique(np.minimum(_DEPTHS, depth)))
    return np.concatenate([left[::-1], [0], right])


def find_span(weighed: Weighed, grid: np.ndarray, breaks: Array | None, outputs: int) -> Span:
    """Probe at `grid`, and then evenly within what is left. `breaks`, if given, are probed too."""

    def zoom(span: Span) -> Span:
        t = _probes(span, grid, breaks)
        values, density = weighed(t)
        return _narrow(span, t, values.log_abs, density)

    start = Span._make([grid[0], grid[-1], np.zeros(outputs, grid.dtype), np.int32(0), np.True_])
    return loop(zoom, start)


@stage()
def _probes(span: Span, grid: np.ndarray, breaks: Array | None) -> Array:
    even = span.low + (span.high - span.low) * np.linspace(0, 1, len(grid), dtype=grid.dtype)
    t = stored(jnp.where(span.rounds == 0, grid, even))
    return t if breaks is None else jnp.sort(jnp.concatenate([t, jnp.clip(breaks, span.low, span.high)]))


@stage()
def _narrow(span: Span, t: Array, f: Array, w: Array) -> Span:
    """Keep the cells between probes that may matter. Go on while that shrinks the range much."""
    width = elementary.log(jnp.diff(t))
    densest = jnp.where((t[:-1] < 0) & (t[1:] > 0), 0, jnp.maximum(w[:-1], w[1:]))
    most = jnp.maximum(f[:, :-1], f[:, 1:]) + densest + width
    least = jnp.minimum(f[:, :-1], f[:, 1:]) + jnp.minimum(w[:-1], w[1:]) + width
    floor = jnp.where(jnp.isnan(least), -jnp.inf, least).max(1, keepdims=True)
    slack = (30 if is_wide(t) else 17) + 8 * jnp.finfo(t.dtype).eps * jnp.abs(floor)
    matters = (~(most <= floor - slack) & (width > -jnp.inf)).any(0)
    low, high = jnp.where(matters, t[:-1], span.high).min(), jnp.where(matters, t[1:], span.low).max()
    found, first = high > low, span.rounds == 0
    low, high = jnp.where(found, low, -1), jnp.where(found, high, 1)  # an integrand that is zero everywhere
    shrank = first | (high - low < (span.high - span.low) / 3)
    pad = (high - low) / 128  # so that a break on a probe is strictly inside
    omitted = jnp.where(first, jnp.maximum(f[:, 0] + w[0], f[:, -1] + w[-1]) + 6, span.omitted)
    padded = jnp.maximum(low - pad, span.low), jnp.minimum(high + pad, span.high)
    low, high = ls.select(span.active, padded, (span.low, span.high))
    return Span(low, high, omitted, span.rounds + 1, span.active & found & shrank & (span.rounds < 40))
