"""Expectations over a standard law, in log space, with an error estimate and derivatives of any order.

1. Probes far into both tails find the range of scores that matters.
2. That range is cut into panels, also at each break. The panel with the largest error is split until
   the error is small or a fixed budget is spent, so all shapes are static.
3. Derivatives come from `resummation`.

Each panel has a Gauss rule. Its error is judged by how well the polynomial through the Gauss nodes
predicts the integrand at the panel's two ends, so a step in a monotone integrand cannot hide.

The work is a chain of jitted stages that never see the integrand, only its values. Under `jit` they are
one program. On concrete values Python drives them, so a new integrand compiles nothing but itself.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssrjax._core.arrays import is_eager, is_wide
from ssrjax._core.lanes import any_lane, stored
from ssrjax._integrate.panels import (
    LEFT,
    MISSES,
    PLACES,
    POINTS,
    RIGHT,
    SLOPES,
    WEIGHTS,
    Mesh,
    sort_few,
    sorted_within,
    spread,
)
from ssrjax._integrate.resummation import differentiable
from ssrjax._math import elementary
from ssrjax._math import logspace as ls
from ssrjax._math.standard import Standard
from ssrjax._solve.driver import loop

_FIRST_PANELS = 6
_FEW = 16
"""Most integrals need no more panels than this, so the rest of the budget is read only if it is in use."""
_DEPTHS = np.array([1.0, 4, 10, 22, 40, 80, 200, 600, 4e3, 1e5, 1e9, 1e30])


class Values(NamedTuple):
    """An integrand's m outputs at n scores, each of shape (m, n)."""

    log_abs: Array
    sign: Array | None = None
    error: Array | None = None
    """The values' own relative error, if they are integrals themselves."""


class Integral(NamedTuple):
    """m expectations, each equal to ratio * exp(log_abs). Only `ratio` carries derivatives."""

    log_abs: Array
    """The log of the expected absolute value."""
    ratio: Array
    error: Array
    """The estimated error of `log_abs`: a relative error, while it is small."""

    @property
    def log(self) -> Array:
        return self.log_abs + elementary.log(self.ratio)


class _Sums(NamedTuple):
    """For each output and panel: logs of the absolute integral and of its error, and two means."""

    mass: Array
    error: Array
    sign: Array | None
    inner_error: Array | None


Integrand = Callable[[Array], Values]
"""A function of an array of points. It must be a pytree, such as a `jax.tree_util.Partial`, holding all its arrays."""


class _Range(NamedTuple):
    low: Array
    high: Array
    omitted: Array
    """The log of the integrand's size at the outermost probes."""
    rounds: Array
    active: Array


class _Panels(NamedTuple):
    mesh: Mesh
    sums: _Sums
    used: Array
    measured: Array
    worst: Array
    active: Array


def tolerance(log_abs: Array) -> Array:
    """The error that a result may have. A log far below 0 cannot be more exact than its own rounding."""
    info, wide = jnp.finfo(log_abs.dtype), is_wide(log_abs)
    depth = jnp.where(jnp.isfinite(log_abs), jnp.abs(log_abs), 0)
    if not wide:
        return 1e-3 * jnp.maximum(1, depth)
    return jnp.where(log_abs < np.log(info.tiny), 1e-9 * depth, 1e-9)


def _aim(log_abs: Array, tighten: Array) -> Array:
    depth = jnp.where(jnp.isfinite(log_abs), jnp.abs(log_abs), 0)
    eps = jnp.finfo(log_abs.dtype).eps
    if not is_wide(log_abs):
        return 2e-5 + 10 * eps * depth
    return jnp.maximum(jnp.maximum(2e-10 / tighten, 1e-13), 50 * eps * depth)


def integrate(
    fn: Integrand,
    standard: Standard,
    breaks: Array,
    *,
    monotone: bool,
    depth: float = np.inf,
    tighten: float = 1,
    logpdf: Callable[[Array], Array] | None = None,
) -> Integral:
    """The expectation of `fn(T)`, for T from `standard`.

    Args:
        breaks: Scores at which `fn` is not smooth, with their derivatives. Infinite ones are ignored.
        monotone: Whether `fn` is. If so the range is found from true bounds; if not, the breaks are
            probed too, and should include any narrow feature.
        depth: Probabilities beyond exp(-depth) are not probed; what the range leaves out counts as error.
        tighten: The factor by which the caller will amplify the error.
        logpdf: A density, as a pytree, to use in place of the standard's. Its tails must be no heavier.
    """
    weighed = jax.tree_util.Partial(_weigh, fn, logpdf or jax.tree_util.Partial(_standard_logpdf, standard))
    if eager := is_eager((weighed, breaks)):
        breaks = np.append(breaks, np.full(-breaks.size % 4 if breaks.size else 4, np.inf, breaks.dtype))  # type: ignore[assignment]
    frozen, still = (weighed, breaks) if eager else lax.stop_gradient((weighed, breaks))
    left, right = standard.reach(np.unique(np.minimum(_DEPTHS, depth)))
    grid = np.concatenate([left[::-1], [0], right]).astype(breaks.dtype)
    probed = None if monotone else still

    def zoom(span: _Range) -> _Range:
        t = _probes(span, grid, probed)
        values, density = frozen(t)
        return _narrow(span, t, values.log_abs, density)

    def refine(panels: _Panels) -> _Panels:
        pair, t = _next_pair(panels)
        return _record(panels, pair, *frozen(t), float(tighten))

    points = jax.ShapeDtypeStruct((len(grid) + (0 if monotone else breaks.size),), grid.dtype)
    outputs, sign, error = (frozen(np.zeros(points.shape, grid.dtype)) if eager else jax.eval_shape(frozen, points))[0]
    start: Any = grid[0], grid[-1], np.zeros(outputs.shape[0], grid.dtype), np.int32(0), np.True_
    span = loop(zoom, _Range(*start), eager)
    panels = loop(refine, _first_panels(span, still, sign is not None, error is not None), eager)
    result, share = _summary(panels.sums, None if monotone else span.omitted)
    return result._replace(
        ratio=differentiable(result.ratio, weighed, breaks, (span.low, span.high, panels.mesh, panels.used, share))
    )


_standard_logpdf = jax.jit(lambda standard, t: standard.logpdf(t))


def _weigh(fn: Integrand, logpdf: Callable[[Array], Array], t: Array) -> tuple[Values, Array]:
    values = fn(t)
    return values._replace(log_abs=stored(values.log_abs)), logpdf(t)


@jax.jit
def _probes(span: _Range, grid: Array, breaks: Array | None) -> Array:
    even = span.low + (span.high - span.low) * np.linspace(0, 1, len(grid), dtype=grid.dtype)
    t = stored(jnp.where(span.rounds == 0, grid, even))
    return t if breaks is None else jnp.sort(jnp.concatenate([t, jnp.clip(breaks, span.low, span.high)]))


@jax.jit
def _narrow(span: _Range, t: Array, f: Array, w: Array) -> _Range:
    """Keep the cells between probes that may matter. Go on while that shrinks the range much."""
    width = elementary.log(jnp.diff(t))
    densest = jnp.where((t[:-1] < 0) & (t[1:] > 0), 0, jnp.maximum(w[:-1], w[1:]))
    most = jnp.maximum(f[:, :-1], f[:, 1:]) + densest + width
    least = jnp.minimum(f[:, :-1], f[:, 1:]) + jnp.minimum(w[:-1], w[1:]) + width
    floor = jnp.where(jnp.isnan(least), -jnp.inf, least).max(1, keepdims=True)
    slack = (30 if is_wide(t) else 17) + 8 * jnp.finfo(t.dtype).eps * jnp.abs(floor)
    kept = (~(most <= floor - slack) & (width > -jnp.inf)).any(0)
    low, high = jnp.where(kept, t[:-1], span.high).min(), jnp.where(kept, t[1:], span.low).max()
    found, first = high > low, span.rounds == 0
    low, high = jnp.where(found, low, -1), jnp.where(found, high, 1)  # an integrand that is zero everywhere
    shrank = first | (high - low < (span.high - span.low) / 3)
    pad = (high - low) / 128  # so that a break on a probe is strictly inside
    omitted = jnp.where(first, jnp.maximum(f[:, 0] + w[0], f[:, -1] + w[-1]) + 6, span.omitted)
    padded = jnp.maximum(low - pad, span.low), jnp.minimum(high + pad, span.high)
    low, high = ls.select(span.active, padded, (span.low, span.high))
    return _Range(low, high, omitted, span.rounds + 1, span.active & found & shrank & (span.rounds < 40))


@functools.partial(jax.jit, static_argnums=(2, 3))
def _first_panels(span: _Range, breaks: Array, signed: bool, inexact: bool) -> _Panels:
    low, high, outputs = span.low[None], span.high[None], span.omitted.size
    cuts = low + (high - low) * (np.arange(1, _FIRST_PANELS, dtype=low.dtype) / _FIRST_PANELS)
    if breaks.size:
        cuts = sorted_within(jnp.concatenate([cuts, breaks]), span.low, span.high)
        cuts = sort_few(jnp.where(jnp.diff(cuts, prepend=low) > 0, cuts, high))
    budget = 64 + 4 * (min(4 * breaks.size, 256) + breaks.size // 4 + min(outputs, 32))
    ends, spare = jnp.concatenate([low, cuts, high]), budget - len(cuts) - 1
    broken = (ends[:, None] == breaks).any(1).astype(jnp.int32)
    left, right = (jnp.concatenate([x, jnp.broadcast_to(high, spare)]) for x in (ends[:-1], ends[1:]))
    mesh = Mesh(left, right, jnp.pad(LEFT * broken[:-1] + RIGHT * broken[1:], (0, spare)))
    zeros = jnp.zeros((outputs, budget), low.dtype)
    sums = _Sums(zeros - jnp.inf, zeros - jnp.inf, zeros if signed else None, zeros if inexact else None)
    used = 1 + (cuts < high).sum(dtype=jnp.int32)
    return _Panels(mesh, sums, used, jnp.int32(0), jnp.int32(0), jnp.array(True))


def _by_panel(tree: Any) -> Any:
    return jax.tree.map(lambda x: x.reshape(*x.shape[:-1], -1, POINTS), tree)


@jax.jit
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


@jax.jit
def _record(panels: _Panels, pair: Mesh, values: Values, density: Array, tighten: Array) -> _Panels:
    """Store a measured pair, and decide whether to go on and what to split."""
    mesh, sums, used, measured, worst, active = panels
    budget, split = len(mesh.left), measured >= used
    slots = jnp.where(split, jnp.stack([worst, used]), measured + np.arange(2, dtype=np.int32))
    slots = jnp.where(active & (split | (slots < used)), slots, budget)
    new = pair, _measure(pair, *_by_panel((values, density)))
    mesh, sums = jax.tree.map(lambda old, new: old.at[..., slots].set(new, mode="drop"), (mesh, sums), new)
    used += split & active
    measured = jnp.minimum(measured + 2, used)
    stage = any_lane(active & (measured >= used)) * (1 + any_lane(active & (used > _FEW)).astype(np.int32))
    judges = (functools.partial(_judge, count) for count in (_FEW, budget))
    unmet, worst = lax.switch(stage, [lambda *_: (active, worst), *judges], sums.mass, sums.error, tighten)
    return _Panels(mesh, sums, used, measured, worst, active & ((unmet & (used < budget)) | (measured < used)))


def _judge(count: int, mass: Array, error: Array, tighten: Array) -> tuple[Array, Array]:
    """Whether the first `count` panels miss the aim, and which has the largest error."""
    total = ls.logsumexp(mass[:, :count], 1)
    aim = _aim(total, tighten)
    excess = error[:, :count] - (jnp.where(total == -jnp.inf, -1e35, total) + elementary.log(aim) + aim / 2)[:, None]
    unmet = (elementary.exp(jnp.minimum(excess, 1)).sum(1) > 1).any()
    return unmet, jnp.where(excess == excess.max(), jnp.arange(count, dtype=jnp.int32), 0).max()  # quicker than argmax


@jax.jit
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
