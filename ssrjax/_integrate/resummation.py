"""An integral's derivatives, of any order: those of its rule on the final panels, which move with the breaks."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssrjax._core.derivatives import sparse_jvp
from ssrjax._core.lanes import any_lane
from ssrjax._integrate.panels import PLACES, SLOPES, WEIGHTS, Mesh, sorted_within, spread
from ssrjax._math import elementary


@jax.custom_jvp
def differentiable(ratio: Array, weighed: Any, breaks: Array, layout: tuple[Any, ...]) -> Array:
    """`ratio`, with the derivatives of `_resum`, which is traced only if they are asked for."""
    return ratio


@functools.partial(differentiable.defjvp, symbolic_zeros=True)
def _differentiable_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    slope = sparse_jvp(lambda weighed, breaks: _resum(weighed, breaks, *primals[3]), primals[1:3], tangents[1:3])[1]
    return differentiable(*primals), slope


def _move(mesh: Mesh, moving: Array) -> Mesh:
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
    return Mesh(left, right, mesh.broken)


def _resum(weighed: Any, breaks: Array, low: Array, high: Array, mesh: Mesh, used: Array, share: Array) -> Array:
    """`Integral.ratio` once more, differentiably, four panels at a time.

    Each panel's share is known, so the blocks simply add, and reverse mode needs no first pass over them.
    """
    # An empty panel may lie where the integrand has no finite derivative: the fullest one stands in.
    full, total = share.max(0) > 1e-25, share.sum(1, keepdims=True)
    mesh = jax.tree.map(lambda x: jnp.where(full, x, x[jnp.argmax(share.max(0))]), mesh)
    share = jnp.where(full, share / (total + (total == 0)), 0)
    moving = jnp.concatenate([low[None], sorted_within(breaks, low, high), high[None]])

    def block(panels: Mesh, share: Array, _: Array) -> Array:
        panels = _move(panels, moving)
        t = (panels.left[:, None] + spread(panels, PLACES[:, 1:-1])).ravel()
        weights = spread(panels, (SLOPES * WEIGHTS)[:, 1:-1])
        values, density = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], *weights.shape), weighed(t))
        logs = jnp.where((weights > 0) & (share.T > 0)[..., None], values.log_abs + density, -jnp.inf)
        peak = lax.stop_gradient(logs.max(-1, keepdims=True))
        size = elementary.exp(logs - jnp.where(peak == -jnp.inf, 0, peak)) * weights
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
