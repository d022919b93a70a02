"""An integral's derivatives, of any order: those of the sum over its chosen nodes, which move with the breaks."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssrjax._core.derivatives import sparse_jvp
from ssrjax._core.entry import custom_jvp
from ssrjax._core.lanes import any_lane
from ssrjax._integrate.integrand import Weighed
from ssrjax._integrate.panels import Mesh, Rule, nodes_and_weights, sorted_within
from ssrjax._integrate.span import Span
from ssrjax._math import elementary

_AT_ONCE = 32
"""A mesh of up to this many panels is summed without a loop."""
_Run = tuple[Mesh, Array, Array]
"""Some panels, their shares and their places in the mesh."""


@custom_jvp
def with_derivatives(ratio: Array, weighed: Weighed, breaks: Array, span: Span, rule: Rule) -> Array:
    """`ratio`, with the derivatives of `_sum`, which is traced only if they are asked for."""
    return ratio


@functools.partial(with_derivatives.defjvp, symbolic_zeros=True)
def _with_derivatives_jvp(
    primals: tuple[Array, Weighed, Array, Span, Rule], tangents: tuple[object, ...]
) -> tuple[Array, Array]:
    slope = sparse_jvp(lambda weighed, breaks: _sum(weighed, breaks, *primals[3:]), primals[1:3], tangents[1:3])[1]
    return with_derivatives(*primals), slope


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


def _sum(weighed: Weighed, breaks: Array, span: Span, rule: Rule) -> Array:
    """`Integral.ratio` once more, differentiably.

    Each panel's share is known, so the blocks simply add, and reverse mode needs no first pass over them.
    """
    mesh, used, share = rule
    # An empty panel may lie where the integrand has no finite derivative: the fullest one stands in.
    full, total = share.max(0) > 1e-25, share.sum(1, keepdims=True)
    mesh = jax.tree.map(lambda x: jnp.where(full, x, x[jnp.argmax(share.max(0))]), mesh)
    share = jnp.where(full, share / (total + (total == 0)), 0)
    inner = sorted_within(breaks, span.low, span.high) if breaks.size else breaks
    moving = jnp.concatenate([span.low[None], inner, span.high[None]])

    def block(panels: Mesh, share: Array, _: Array) -> Array:
        t, weights = nodes_and_weights(_move(panels, moving))
        values, density = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], *t.shape), weighed(t.ravel()))
        logs = jnp.where((weights > 0) & (share.T > 0)[..., None], values.log_abs + density, -jnp.inf)
        peak = lax.stop_gradient(logs.max(-1, keepdims=True))
        size = elementary.exp(logs - jnp.where(peak == -jnp.inf, 0, peak)) * weights
        mass = lax.stop_gradient(size.sum(-1))
        return (share.T * (size if values.sign is None else size * values.sign).sum(-1) / (mass + (mass == 0))).sum(1)

    def over(add: Callable[..., Array], size: int, *panels: Mesh | Array) -> Array:
        """The sum of `add` over runs of panels, of which the unused are skipped."""

        def run(piece: _Run) -> Array:
            return lax.cond(any_lane(piece[2][0] < used), jax.checkpoint(add), lambda *_: 0 * total[:, 0], *piece)

        return lax.map(run, jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), panels)).sum(0)

    panels = mesh, share.T, jnp.arange(len(full))
    if len(full) <= _AT_ONCE:
        return block(*panels)
    if len(full) <= 128:
        return over(block, 4, *panels)
    spare = -len(full) % 64  # most of a large budget is never used, so it is skipped in long runs
    mesh = jax.tree.map(lambda x: jnp.pad(x, (0, spare), mode="edge"), mesh)
    panels = mesh, jnp.pad(share.T, ((0, spare), (0, 0))), jnp.arange(len(full) + spare)
    return over(functools.partial(over, block, 4), 64, *panels)
