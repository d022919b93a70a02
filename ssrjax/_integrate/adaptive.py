"""The careful rule: Gauss panels, cut at each break, of which the worst is split until the error is small.

The budget of panels is fixed, so all shapes are static. A panel's error is judged by how well the polynomial through
its Gauss nodes predicts the integrand at its two ends, so a step in a monotone integrand cannot hide.

The stages never see the integrand, only its values. On concrete values Python drives them, so a new integrand
compiles nothing but itself.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssrjax._core.compiling import stage
from ssrjax._core.lanes import any_lane, stored
from ssrjax._integrate.integrand import Integral, Values, Weighed, aimed_error
from ssrjax._integrate.panels import (
    LEFT,
    MISSES,
    PLACES,
    POINTS,
    RIGHT,
    SLOPES,
    WEIGHTS,
    Mesh,
    Rule,
    sort_few,
    sorted_within,
    spread,
)
from ssrjax._integrate.span import Span
from ssrjax._math import elementary
from ssrjax._math import logspace as ls
from ssrjax._solve.driver import loop

_FIRST_PANELS = 6
_FEW = 16
"""Most integrals need no more panels than this, so the rest of the budget is read only if it is in use."""


class _Sums(NamedTuple):
    """For each output and panel: logs of the absolute integral and of its error, and two means."""

    mass: Array
    error: Array
    sign: Array | None
    inner_error: Array | None


class _Panels(NamedTuple):
    mesh: Mesh
    sums: _Sums
    used: Array
    measured: Array
    worst: Array
    active: Array


def panel_budget(breaks: int, outputs: int) -> int:
    return 64 + 4 * (min(4 * breaks, 256) + breaks // 4 + min(outputs, 32))


def refine(
    weighed: Weighed, span: Span, breaks: Array, like: Values, monotone: bool, tighten: float
) -> tuple[Integral, Rule]:
    """The integral, and the rule that gave it. `like` shows which fields the integrand's values have."""

    def split(panels: _Panels) -> _Panels:
        pair, t = _next_pair(panels)
        return _record(panels, pair, *weighed(t), float(tighten))

    panels = loop(split, _first_panels(span, breaks, like.sign is not None, like.error is not None))
    result, share = _summary(panels.sums, None if monotone else span.omitted)
    return result, Rule(panels.mesh, panels.used, share)


@stage(2, 3)
def _first_panels(span: Span, breaks: Array, signed: bool, inexact: bool) -> _Panels:
    low, high, outputs = span.low[None], span.high[None], span.omitted.size
    cuts = low + (high - low) * (np.arange(1, _FIRST_PANELS, dtype=low.dtype) / _FIRST_PANELS)
    if breaks.size:
        cuts = sorted_within(jnp.concatenate([cuts, breaks]), span.low, span.high)
        cuts = sort_few(jnp.where(jnp.diff(cuts, prepend=low) > 0, cuts, high))
    budget = panel_budget(breaks.size, outputs)
    ends, spare = jnp.concatenate([low, cuts, high]), budget - len(cuts) - 1
    broken = (ends[:, None] == breaks).any(1).astype(jnp.int32)
    left, right = (jnp.concatenate([x, jnp.broadcast_to(high, spare)]) for x in (ends[:-1], ends[1:]))
    mesh = Mesh(left, right, jnp.pad(LEFT * broken[:-1] + RIGHT * broken[1:], (0, spare)))
    zeros = jnp.zeros((outputs, budget), low.dtype)
    sums = _Sums(zeros - jnp.inf, zeros - jnp.inf, zeros if signed else None, zeros if inexact else None)
    used = 1 + (cuts < high).sum(dtype=jnp.int32)
    return _Panels(mesh, sums, used, jnp.int32(0), jnp.int32(0), jnp.array(True))


@stage()
def _next_pair(panels: _Panels) -> tuple[Mesh, Array]:
    """The next two of the first panels, or once those are measured, the two halves of the worst."""
    split = panels.measured >= panels.used
    waiting = jnp.minimum(panels.measured + jnp.arange(2, dtype=jnp.int32), panels.used - 1)
    left, right, broken = (x[jnp.where(split, panels.worst, waiting)] for x in panels.mesh)
    cut = left + (right - left) * jnp.where(broken == LEFT, 0.25, jnp.where(broken == RIGHT, 0.75, 0.5))
    first, second = (split & side for side in np.eye(2, dtype=bool))
    broken &= jnp.where(first, LEFT, jnp.where(second, RIGHT, LEFT | RIGHT)).astype(broken.dtype)
    pair = Mesh(jnp.where(second, cut, left), jnp.where(first, cut, right), broken)
    return pair, stored(pair.left[:, None] + spread(pair, PLACES)).ravel()


def _measure(mesh: Mesh, values: Values, density: Array) -> _Sums:
    slope = stored(spread(mesh, SLOPES))
    weights, misses = WEIGHTS.astype(slope.dtype), MISSES.astype(slope.dtype)
    # An end on a break may belong to the other side of a jump, so it says nothing of this panel.
    logs = jnp.where(slope > 0, values.log_abs + density, -jnp.inf)
    peak = logs.max(-1)
    level = jnp.where(peak == -jnp.inf, 0, peak)
    size = elementary.exp(logs - level[..., None]) * slope
    signed = size if values.sign is None else size * values.sign
    mass = (size * weights).sum(-1)
    miss = stored(jnp.abs((signed * misses[0]).sum(-1)) + jnp.abs((signed * misses[1]).sum(-1)))
    # Where the rule has not begun to converge, only a bound will do: a peak may lie between its nodes.
    bound = (
        peak + stored(jnp.abs(jnp.diff(jnp.maximum(density, -1e35))).max(-1)) + elementary.log(mesh.right - mesh.left)
    )
    error = jnp.where(peak == -jnp.inf, -jnp.inf, jnp.where(miss < 1e-3 * mass, level + elementary.log(miss), bound))

    def mean(x: Array | None) -> Array | None:
        return None if x is None else jnp.where(size > 0, size * weights * x, 0).sum(-1) / (mass + (mass == 0))

    return _Sums(level + elementary.log(mass), error, mean(values.sign), mean(values.error))


@stage()
def _record(panels: _Panels, pair: Mesh, values: Values, density: Array, tighten: Array | float) -> _Panels:
    """Store a measured pair, and decide whether to go on and what to split."""
    mesh, sums, used, measured, worst, active = panels
    budget, split = len(mesh.left), measured >= used
    slots = jnp.where(split, jnp.stack([worst, used]), measured + np.arange(2, dtype=np.int32))
    slots = jnp.where(active & (split | (slots < used)), slots, budget)
    by_panel = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], -1, POINTS), (values, density))
    new = pair, _measure(pair, *by_panel)
    mesh, sums = jax.tree.map(lambda old, new: old.at[..., slots].set(new, mode="drop"), (mesh, sums), new)
    used += split & active
    measured = jnp.minimum(measured + 2, used)
    judge = any_lane(active & (measured >= used)) * (1 + any_lane(active & (used > _FEW)).astype(np.int32))
    judges = (functools.partial(_judge, count) for count in (_FEW, budget))
    unmet, worst = lax.switch(judge, [lambda *_: (active, worst), *judges], sums.mass, sums.error, tighten)
    return _Panels(mesh, sums, used, measured, worst, active & ((unmet & (used < budget)) | (measured < used)))


def _judge(count: int, mass: Array, error: Array, tighten: Array) -> tuple[Array, Array]:
    """Whether the first `count` panels miss the aim, and which has the largest error."""
    total = ls.logsumexp(mass[:, :count], 1)
    aim = aimed_error(total, tighten)
    excess = error[:, :count] - (jnp.where(total == -jnp.inf, -1e35, total) + elementary.log(aim) + aim / 2)[:, None]
    unmet = (elementary.exp(jnp.minimum(excess, 1)).sum(1) > 1).any()
    return unmet, jnp.where(excess == excess.max(), jnp.arange(count, dtype=jnp.int32), 0).max()  # quicker than argmax


@stage()
def _summary(sums: _Sums, omitted: Array | None) -> tuple[Integral, Array]:
    """The result, and each panel's share of it."""
    total = ls.logsumexp(sums.mass, 1)
    level = jnp.where(total == -jnp.inf, -1e35, total)
    share = elementary.exp(sums.mass - level[:, None])
    error = ls.logsumexp(sums.error, 1)
    error = ls.softplus((error if omitted is None else ls.logaddexp(error, omitted)) - level)
    if sums.inner_error is not None:
        error += jnp.where(share > 0, share * sums.inner_error, 0).sum(1)
    # Not a constant 1: under vmap, a custom derivative must be batched just as its value is.
    ratio = jnp.where(jnp.isnan(total), total, 1) if sums.sign is None else (share * sums.sign).sum(1)
    return Integral(total, ratio, error), share
