"""Expectations over a standard law, in log space, with an error estimate and derivatives of any order.

1. Probes far into both tails find the range of scores that matters.
2. That range is cut into panels, also at each break. The panel with the largest error is split until
   the error is small or a fixed budget is spent, so all shapes are static.
3. Derivatives are those of the same rule on the final panels, which move with the breaks.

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
from jax.custom_derivatives import SymbolicZero
from numpy.polynomial import legendre

from ssrjax._numerics import logspace as ls
from ssrjax._numerics.arrays import is_eager, is_wide
from ssrjax._numerics.batch import any_lane, loop
from ssrjax._numerics.standard import Standard

POINTS = 24
"""Points in a panel: the Gauss nodes and the two ends."""
_FIRST_PANELS = 6
_FEW = 16
"""Most integrals need no more panels than this, so the rest of the budget is read only if it is in use."""
_DEPTHS = np.array([1.0, 4, 10, 22, 40, 80, 200, 600, 4e3, 1e5, 1e9, 1e30])
_LEFT, _RIGHT = 1, 2  # bits of Mesh.broken


def _tables() -> tuple[Any, ...]:
    nodes, weights = legendre.leggauss(POINTS - 2)
    ends = legendre.legvander([-1, 1], POINTS - 3) @ np.linalg.inv(legendre.legvander(nodes, POINTS - 3))
    misses = np.hstack([-np.eye(2)[:, :1], ends, -np.eye(2)[:, 1:]]) / 8
    u = np.concatenate([[0], (nodes + 1) / 2, [1]])
    v = 1 - u
    # Nodes crowd towards a break like u**4, which smooths any power-law behaviour there.
    places = np.stack([u, u**4, 1 - v**4, u**4 * (35 - 84 * u + 70 * u**2 - 20 * u**3)])
    slopes = np.stack([np.ones_like(u), 4 * u**3, 4 * v**3, 140 * (u * v) ** 3])
    return places, slopes, np.concatenate([[0], weights / 2, [0]]), misses


_PLACES, _SLOPES, _WEIGHTS, _MISSES = _tables()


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
        return self.log_abs + jnp.log(self.ratio)


class _Mesh(NamedTuple):
    left: Array
    right: Array
    broken: Array
    """Which of a panel's ends lie on a break."""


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
    mesh: _Mesh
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
        ratio=_differentiable(result.ratio, weighed, breaks, (span, panels.mesh, panels.used, share))
    )


_standard_logpdf = jax.jit(lambda standard, t: standard.logpdf(t))


def _weigh(fn: Integrand, logpdf: Callable[[Array], Array], t: Array) -> tuple[Values, Array]:
    return fn(t), logpdf(t)


@jax.jit
def _probes(span: _Range, grid: Array, breaks: Array | None) -> Array:
    even = span.low + (span.high - span.low) * np.linspace(0, 1, len(grid), dtype=grid.dtype)
    t = jnp.where(span.rounds == 0, grid, even)
    return t if breaks is None else jnp.sort(jnp.concatenate([t, jnp.clip(breaks, span.low, span.high)]))


@jax.jit
def _narrow(span: _Range, t: Array, f: Array, w: Array) -> _Range:
    """Keep the cells between probes that may matter. Go on while that shrinks the range much."""
    width = jnp.log(jnp.diff(t))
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


def _sort(x: Array) -> Array:
    """For values that are not NaN. Comparing all pairs of a few is quicker than XLA's sort."""
    if len(x) > 16:
        return jnp.sort(x)
    earlier = np.tri(len(x), k=-1, dtype=bool)
    ranks = jnp.where(earlier, x <= x[:, None], x < x[:, None]).sum(1, dtype=jnp.int32)
    return jnp.where(ranks == np.arange(len(x), dtype=np.int32)[:, None], x, 0).sum(1)


def _sorted_within(points: Array, span: _Range) -> Array:
    """The points within the range, in order, then the range's upper end in place of the others."""
    return _sort(jnp.where((points > span.low) & (points < span.high), points, span.high))


@functools.partial(jax.jit, static_argnums=(2, 3))
def _first_panels(span: _Range, breaks: Array, signed: bool, inexact: bool) -> _Panels:
    low, high, outputs = span.low[None], span.high[None], span.omitted.size
    cuts = low + (high - low) * (np.arange(1, _FIRST_PANELS, dtype=low.dtype) / _FIRST_PANELS)
    if breaks.size:
        cuts = _sorted_within(jnp.concatenate([cuts, breaks]), span)
        cuts = _sort(jnp.where(jnp.diff(cuts, prepend=low) > 0, cuts, high))
    budget = 64 + 4 * (min(4 * breaks.size, 256) + breaks.size // 4 + min(outputs, 32))
    ends, spare = jnp.concatenate([low, cuts, high]), budget - len(cuts) - 1
    broken = (ends[:, None] == breaks).any(1).astype(jnp.int32)
    left, right = (jnp.concatenate([x, jnp.broadcast_to(high, spare)]) for x in (ends[:-1], ends[1:]))
    mesh = _Mesh(left, right, jnp.pad(_LEFT * broken[:-1] + _RIGHT * broken[1:], (0, spare)))
    zeros = jnp.zeros((outputs, budget), low.dtype)
    sums = _Sums(zeros - jnp.inf, zeros - jnp.inf, zeros if signed else None, zeros if inexact else None)
    used = 1 + (cuts < high).sum(dtype=jnp.int32)
    return _Panels(mesh, sums, used, jnp.int32(0), jnp.int32(0), jnp.array(True))


def _spread(mesh: _Mesh, table: Any) -> Array:
    """Each panel's row of a table, times the panel's width."""
    rows, kind = table.astype(mesh.left.dtype), mesh.broken[:, None]
    row = jnp.where(kind < 2, jnp.where(kind == 0, rows[0], rows[1]), jnp.where(kind == 2, rows[2], rows[3]))
    return (mesh.right - mesh.left)[:, None] * row


def _by_panel(tree: Any) -> Any:
    return jax.tree.map(lambda x: x.reshape(*x.shape[:-1], -1, POINTS), tree)


@jax.jit
def _next_pair(panels: _Panels) -> tuple[_Mesh, Array]:
    """The next two of the first panels, or once those are measured, the two halves of the worst."""
    split = panels.measured >= panels.used
    waiting = jnp.minimum(panels.measured + jnp.arange(2, dtype=jnp.int32), panels.used - 1)
    left, right, broken = (x[jnp.where(split, panels.worst, waiting)] for x in panels.mesh)
    cut = left + (right - left) * jnp.where(broken == _LEFT, 0.25, jnp.where(broken == _RIGHT, 0.75, 0.5))
    first, second = (split & side for side in np.eye(2, dtype=bool))
    broken &= jnp.where(first, _LEFT, jnp.where(second, _RIGHT, _LEFT | _RIGHT)).astype(broken.dtype)
    pair = _Mesh(jnp.where(second, cut, left), jnp.where(first, cut, right), broken)
    return pair, (pair.left[:, None] + _spread(pair, _PLACES)).ravel()


def _measure(mesh: _Mesh, values: Values, density: Array) -> _Sums:
    slope = _spread(mesh, _SLOPES)
    weights, misses = _WEIGHTS.astype(slope.dtype), _MISSES.astype(slope.dtype)
    # An end on a break may belong to the other side of a jump, so it says nothing of this panel.
    logs = jnp.where(slope > 0, values.log_abs + density, -jnp.inf)
    peak = logs.max(-1)
    level = jnp.where(peak == -jnp.inf, 0, peak)
    size = jnp.exp(logs - level[..., None]) * slope
    signed = size if values.sign is None else size * values.sign
    mass = (size * weights).sum(-1)
    miss = jnp.abs((signed * misses[0]).sum(-1)) + jnp.abs((signed * misses[1]).sum(-1))
    # Where the rule has not begun to converge, only a bound will do: a peak may lie between its nodes.
    bound = peak + jnp.abs(jnp.diff(jnp.maximum(density, -1e35))).max(-1) + jnp.log(mesh.right - mesh.left)
    error = jnp.where(peak == -jnp.inf, -jnp.inf, jnp.where(miss < 1e-3 * mass, level + jnp.log(miss), bound))

    def mean(x: Array | None) -> Array | None:
        return None if x is None else jnp.where(size > 0, size * weights * x, 0).sum(-1) / (mass + (mass == 0))

    return _Sums(level + jnp.log(mass), error, mean(values.sign), mean(values.error))


@jax.jit
def _record(panels: _Panels, pair: _Mesh, values: Values, density: Array, tighten: Array) -> _Panels:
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
    excess = error[:, :count] - (jnp.where(total == -jnp.inf, -1e35, total) + jnp.log(aim) + aim / 2)[:, None]
    unmet = (jnp.exp(jnp.minimum(excess, 1)).sum(1) > 1).any()
    return unmet, jnp.where(excess == excess.max(), jnp.arange(count, dtype=jnp.int32), 0).max()  # quicker than argmax


@jax.jit
def _summary(sums: _Sums, omitted: Array | None) -> tuple[Integral, Array]:
    """The result, and each panel's share of it."""
    total = ls.logsumexp(sums.mass, 1)
    level = jnp.where(total == -jnp.inf, -1e35, total)
    share = jnp.exp(sums.mass - level[:, None])
    error = ls.logsumexp(sums.error, 1)
    error = ls.softplus((error if omitted is None else ls.logaddexp(error, omitted)) - level)
    if sums.inner_error is not None:
        error += jnp.where(share > 0, share * sums.inner_error, 0).sum(1)
    # Not a constant 1: under vmap, a custom derivative must be batched just as its value is.
    ratio = jnp.where(jnp.isnan(total), total, 1) if sums.sign is None else (share * sums.sign).sum(1)
    return Integral(total, ratio, error), share


@jax.custom_jvp
def _differentiable(ratio: Array, weighed: Any, breaks: Array, layout: tuple[Any, ...]) -> Array:
    """`ratio`, with the derivatives of `_resum`, which is traced only if they are asked for."""
    return ratio


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _differentiable_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    leaves, structure = jax.tree.flatten(primals[1:3])
    pushes = {i: t for i, t in enumerate(jax.tree.leaves(tangents[1:3])) if type(t) is not SymbolicZero}

    def resum(moving: dict[int, Array]) -> Array:
        weighed, breaks = jax.tree.unflatten(structure, [moving.get(i, leaf) for i, leaf in enumerate(leaves)])
        return _resum(weighed, breaks, *primals[3])

    return _differentiable(*primals), jax.jvp(resum, ({i: leaves[i] for i in pushes},), (pushes,))[1]


def _move(mesh: _Mesh, moving: Array) -> _Mesh:
    """The same panels, stretched evenly between the sorted points `moving` so as to carry their derivatives."""
    if len(moving) == 2:  # the range's ends alone
        return mesh
    still = lax.stop_gradient(moving)
    motion = moving - still

    t = jnp.stack([mesh.left, mesh.right])
    after = jnp.clip(jnp.searchsorted(still, t, side="left", method="compare_all"), 1, len(still) - 1)
    # Of breaks that coincide, the first stands for all.
    before = jnp.searchsorted(still, still[after - 1], side="left", method="compare_all")
    fraction = (t - still[before]) / (still[after] - still[before])
    left, right = t + motion[before] * (1 - fraction) + motion[after] * fraction
    return _Mesh(left, right, mesh.broken)


def _resum(weighed: Any, breaks: Array, span: _Range, mesh: _Mesh, used: Array, share: Array) -> Array:
    """`Integral.ratio` once more, differentiably, four panels at a time.

    Each panel's share is known, so the blocks simply add, and reverse mode needs no first pass over them.
    """
    # An empty panel may lie where the integrand has no finite derivative: the fullest one stands in.
    full, total = share.max(0) > 1e-25, share.sum(1, keepdims=True)
    mesh = jax.tree.map(lambda x: jnp.where(full, x, x[jnp.argmax(share.max(0))]), mesh)
    share = jnp.where(full, share / (total + (total == 0)), 0)
    moving = jnp.concatenate([span.low[None], _sorted_within(breaks, span), span.high[None]])

    def block(panels: _Mesh, share: Array, _: Array) -> Array:
        panels = _move(panels, moving)
        t = (panels.left[:, None] + _spread(panels, _PLACES[:, 1:-1])).ravel()
        weights = _spread(panels, (_SLOPES * _WEIGHTS)[:, 1:-1])
        values, density = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], *weights.shape), weighed(t))
        logs = jnp.where((weights > 0) & (share.T > 0)[..., None], values.log_abs + density, -jnp.inf)
        peak = lax.stop_gradient(logs.max(-1, keepdims=True))
        size = jnp.exp(logs - jnp.where(peak == -jnp.inf, 0, peak)) * weights
        mass = lax.stop_gradient(size.sum(-1))
        return (share.T * (size if values.sign is None else size * values.sign).sum(-1) / (mass + (mass == 0))).sum(1)

    def over(add: Callable[..., Array], size: int, *panels: Any) -> Array:
        """The sum of `add` over runs of panels, of which the unused are skipped."""

        def run(piece: Any) -> Array:
            return lax.cond(any_lane(piece[2][0] < used), jax.checkpoint(add), lambda *_: 0 * total[:, 0], *piece)

        return lax.map(run, jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), panels)).sum(0)

    panels = mesh, share.T, jnp.arange(len(full))
    if len(full) <= 128:
        return over(block, 4, *panels)
    spare = -len(full) % 64  # most of a large budget is never used, so it is skipped in long runs
    mesh = jax.tree.map(lambda x: jnp.pad(x, (0, spare), mode="edge"), mesh)
    panels = mesh, jnp.pad(share.T, ((0, spare), (0, 0))), jnp.arange(len(full) + spare)
    return over(functools.partial(over, block, 4), 64, *panels)
