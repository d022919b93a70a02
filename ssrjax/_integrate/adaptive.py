"""An integral's second loop, the careful rule: it splits the worst of its Gauss panels until the error is small.

The budget of panels is fixed, so all shapes are static. A panel's error is judged by how well the polynomial through
its Gauss nodes predicts the integrand at its two ends, so a step in a monotone integrand cannot hide. The first panels
are cut at each break, and their errors are infinite until they have been split.

The stages never see the integrand, only its values. On concrete values Python drives them, so a new integrand
compiles nothing but itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.backends import large_on_gpu
from ssrjax._core.compiling import stage
from ssrjax._core.lanes import materialised
from ssrjax._core.types import Flags
from ssrjax._integrate.integrand import Aim, Sum, Values, Weighed, aimed_error
from ssrjax._integrate.panels import EVEN, LEFT, MISSES, PLACES, POINTS, RIGHT, SLOPES, WEIGHTS, Rule, per_point, spread
from ssrjax._math import elementary
from ssrjax._math import logspace as ls
from ssrjax._math.reductions import reduce_together
from ssrjax._solve.driver import loop

_FEW_CUTS = 16


class _Panels(NamedTuple):
    mesh: Array
    sums: Array
    """For each output and panel: the logs of the absolute integral and of its error, and the means of `Values`."""
    used: Array
    worst: Array
    active: Array


def panel_budget(breaks: int, outputs: int) -> int:
    return 64 + 2 * breaks + 4 * (min(4 * breaks, 256) + min(outputs, 32))


def refine(
    like: Values, active: Flags, weighed: Weighed, low: Array, high: Array, bulk: Array, breaks: Array, aim: Aim
) -> tuple[Sum, Rule]:
    """The integral, and the rule that gave it. `like` shows which fields the integrand's values have.

    `bulk` is that of `Probed`. The first cuts of a monotone integrand are made there.
    """

    def split(panels: _Panels) -> _Panels:
        halves, t = _halves(panels, preferred)
        return _record(panels, halves, *weighed(t), aim.tighten)

    signed, inexact = like.sign is not None, like.error is not None
    shape = 2 + signed + inexact, len(like.log_abs), panel_budget(breaks.size, len(like.log_abs))
    first, preferred = _first_panels(aim.monotone, shape, low, high, bulk, breaks, active)
    return _summary(signed, inexact, loop(split, first))


def _sorted_cuts(cuts: Array, high: Array) -> Array:
    """Comparing all pairs of a few is quicker than XLA's sort. Of many, the repeats give way to `high`."""
    if len(cuts) > _FEW_CUTS:
        cuts = jnp.sort(cuts)
        return jnp.sort(jnp.where(jnp.diff(cuts, append=high[None]) > 0, cuts, high))
    earlier = np.tri(len(cuts), k=-1, dtype=bool)
    ranks = jnp.where(earlier, cuts <= cuts[:, None], cuts < cuts[:, None]).sum(1, dtype=jnp.int32)
    return jnp.where(ranks == np.arange(len(cuts), dtype=np.int32)[:, None], cuts, 0).sum(1)


def _first_cuts(monotone: bool, low: Array, high: Array, bulk: Array) -> tuple[Array, Array]:
    """The left ends of the first panels, and where to split them. A NaN in `bulk` does no harm."""
    if not monotone:
        return low + (high - low) * np.arange(3, dtype=low.dtype) / 3, bulk[:0]
    centre = jnp.fmin(jnp.fmax(bulk[1], low + (high - low) / 16), high - (high - low) / 16)
    inner = jnp.fmax(bulk[0], (low + centre) / 2), jnp.fmin(bulk[2], (centre + high) / 2)
    return jnp.stack([low, centre]), jnp.stack(inner)


@stage(0, 1)
def _first_panels(
    monotone: bool, shape: tuple[int, int, int], low: Array, high: Array, bulk: Array, breaks: Array, active: Flags
) -> tuple[_Panels, Array]:
    """Also where to split them."""
    cuts, preferred = _first_cuts(monotone, low, high, bulk)
    if breaks.size:
        cuts = _sorted_cuts(jnp.concatenate([cuts, jnp.where((breaks > low) & (breaks < high), breaks, high)]), high)
    ends = jnp.concatenate([cuts, jnp.broadcast_to(high, shape[2] + 1 - len(cuts))])
    broken = (ends[:, None] == breaks).any(1).astype(low.dtype)
    mesh = jnp.stack([ends[:-1], ends[1:], LEFT * broken[:-1] + RIGHT * broken[1:]])
    field = np.arange(shape[0])[:, None, None]
    sums = jnp.where((field == 1) & (ends[1:] > ends[:-1]), jnp.inf, np.where(field < 2, -np.inf, 0).astype(low.dtype))
    sums, used = jnp.broadcast_to(sums, shape), (cuts < high).sum(dtype=jnp.int32)
    return _Panels(mesh, sums, used, used - 1, jnp.asarray(active)), preferred


@stage()
def _halves(panels: _Panels, preferred: Array) -> tuple[Array, Array]:
    """The mesh of the worst panel's two halves, and their points."""
    left, right, broken = panels.mesh[:, panels.worst]
    cut = left + (right - left) * jnp.where(broken == LEFT, 0.25, jnp.where(broken == RIGHT, 0.75, 0.5))
    for place in preferred:
        cut = jnp.where((broken == 0) & (left < place) & (place < right), place, cut)
    on_right = jnp.where(broken >= RIGHT, RIGHT, 0 * broken)
    halves = materialised(jnp.stack([left, cut, cut, right, broken - on_right, on_right]).reshape(3, 2))
    return halves, materialised(per_point(halves[0]) + spread(halves, PLACES[:EVEN]))


def _by_panel(x: Array) -> Array:
    return x.reshape(*x.shape[:-1], 2, POINTS)


def _measure(mesh: Array, values: Values, density: Array) -> Array:
    """Some panels' `sums`."""
    slope = materialised(spread(mesh, SLOPES[:EVEN]))
    # An end on a break may belong to the other side of a jump, so it says nothing of this panel.
    logs = jnp.where(slope > 0, values.log_abs + density, -jnp.inf)
    peak, step = _by_panel(logs).max(-1), jnp.abs(jnp.diff(_by_panel(jnp.maximum(density, -1e35)))).max(-1)
    level = jnp.where(peak == -jnp.inf, 0, peak)
    size, slope, values = jax.tree.map(_by_panel, (elementary.exp(logs - per_point(level)), slope, values))
    size *= slope
    signed, weighted = size if values.sign is None else size * values.sign, size * WEIGHTS.astype(size.dtype)
    mass, left, right = (x.sum(-1) for x in (weighted, *(signed * row.astype(size.dtype) for row in MISSES)))
    totals = [jnp.where(size > 0, weighted * x, 0).sum(-1) for x in values[1:] if x is not None]
    miss = jnp.abs(left) + jnp.abs(right)
    # Where the rule has not begun to converge, only a bound will do: a peak may lie between its nodes.
    converges = miss < 1e-3 * mass
    error = level + jnp.where(converges, 0, step) + elementary.log(jnp.where(converges, miss, mesh[1] - mesh[0]))
    means = [total / (mass + (mass == 0)) for total in totals]
    return jnp.stack([level + elementary.log(mass), jnp.where(peak == -jnp.inf, peak, error), *means])


def _stored(old: Array, places: Array, new: Array) -> Array:
    """With two places along the last axis replaced. A place past the end is dropped."""
    slots = np.arange(old.shape[-1], dtype=np.int32)
    if not large_on_gpu():  # a CPU has the panels in its cache, and its scatter is slow
        return jnp.where(slots == places[0], new[..., :1], jnp.where(slots == places[1], new[..., 1:], old))
    # Flat, or XLA would transpose the panels for the scatter.
    starts = np.arange(0, old.size, len(slots), dtype=np.int32)[:, None]
    flat = jnp.where(
        places < len(slots), starts + places, old.size + np.arange(new.size, dtype=np.int32).reshape(-1, 2)
    )
    return old.ravel().at[flat.ravel()].set(new.ravel(), mode="drop", unique_indices=True).reshape(old.shape)


@stage()
def _record(panels: _Panels, halves: Array, values: Values, density: Array, tighten: Array | float) -> _Panels:
    """Store the measured halves, and decide whether to go on and what to split."""
    slots = np.arange(panels.mesh.shape[1], dtype=np.int32)
    measured = materialised(_measure(halves, values, density))
    places = jnp.where(panels.active, jnp.stack([panels.worst, panels.used]), len(slots))
    mesh, sums = _stored(panels.mesh, places, halves), _stored(panels.sums, places, measured)
    # No panel may have more than its part of the error that the greatest one alone could bear.
    _, (greatest, error) = reduce_together((), (sums[0], sums[1]))
    used, aim = panels.used + panels.active, aimed_error(greatest, tighten)
    allowed = (
        jnp.where(greatest == -jnp.inf, -1e35, greatest) + elementary.log(4 * aim / used.astype(aim.dtype)) + aim / 2
    )
    errors = sums[1, 0] if len(error) == 1 else (sums[1] - allowed[:, None]).max(0)
    is_worst = errors == (error[0] if len(error) == 1 else errors.max())
    worst = jnp.where(is_worst, slots, 0).max()  # quicker than argmax
    return _Panels(mesh, sums, used, worst, panels.active & (error > allowed).any() & (used < len(slots)))


@stage(0, 1)
def _summary(signed: bool, inexact: bool, panels: _Panels) -> tuple[Sum, Rule]:
    logs, fields = panels.sums[:2], panels.sums[2:]
    peaks = jnp.stack([jnp.where(jnp.isfinite(peak), peak, 0) for peak in reduce_together((), list(logs))[1]])
    mass, errors = elementary.exp(logs - peaks[..., None])
    (size, error, *means), _ = reduce_together([mass, errors, *(jnp.where(mass > 0, mass * x, 0) for x in fields)])
    total, divisor = peaks[0] + elementary.log(size), size + (size == 0)
    error = ls.softplus(peaks[1] + elementary.log(error) - jnp.where(size == 0, -1e35, total))
    result = Sum(total, means[0] / divisor if signed else None, error + (means[-1] / divisor if inexact else 0))
    return result, Rule(panels.mesh, mass / divisor[:, None], panels.used)
