"""Sums and maxima down the rows of a chunk, several at a time, in the form that each backend runs best."""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ssrjax._core.backends import CPU_IN_CALLERS_PROGRAM, traced_for
from ssrjax._core.entry import custom_jvp

_UNROLLED, _GROUP = 64, 8
"""XLA's CPU compiler fills the vector units with lanes only if it can unroll the loop over rows.

So more rows than the first of these, counting each term's, are taken in groups of the second.
"""
_IN_ONE_THREAD = 31
"""With more rows, XLA shares a lane's sum among threads, and stores the terms first."""


@custom_jvp
def sum_rows(*terms: Array) -> Array:
    """Each term's sum over axis 0, stacked. The terms have one shape and type."""
    return _reduce(jnp.add, 0, terms)


@functools.partial(sum_rows.defjvp, symbolic_zeros=True)
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Plain sums, whose transposes are plain broadcasts."""
    sums = sum_rows(*primals)
    return sums, jnp.stack([jnp.zeros_like(sums[0]) if isinstance(t, SymbolicZero) else t.sum(0) for t in tangents])


def max_rows(*terms: Array) -> Array:
    """Each term's greatest value over axis 0, stacked. It need not keep a NaN."""
    return _reduce(jnp.maximum, -np.inf, terms)


def _reduce(join: Callable[[Array, Array], Array], empty: float, terms: Sequence[Array]) -> Array:
    backend = traced_for.value
    plain = functools.partial(jnp.max, axis=0, initial=empty) if empty else functools.partial(jnp.sum, axis=0)

    def grouped(rows: Array) -> Array:
        if backend is None or len(rows) <= min(max(_UNROLLED // len(terms), 2 * _GROUP), 32):
            return plain(rows)
        size = next((size for size in range(_GROUP, 4, -1) if len(rows) % size == 0), _GROUP)
        whole = len(rows) // size * size
        groups = plain(rows[:whole].reshape(size, -1, *rows.shape[1:]))
        total = join(groups[0], plain(groups[1:]))  # with two uses, the groups' loop is not merged into this one
        return total if whole == len(rows) else join(total, plain(rows[whole:]))

    if backend and not backend.is_cpu:
        return jnp.stack(_by_lane(join, empty, terms))
    if backend == CPU_IN_CALLERS_PROGRAM or len(terms) == 1:
        return jnp.stack(list(map(grouped, terms)))
    # One loop for all the terms compiles and runs more quickly. Unlike `stack`, a choice by index is fused into it.
    index = np.arange(len(terms)).reshape(-1, *[1] * (terms[0].ndim - 1))
    chosen = terms[0][:, None]
    for i, term in enumerate(terms[1:], 1):
        chosen = jnp.where(index == i, term[:, None], chosen)
    return grouped(chosen)


def _by_lane(join: Callable[[Array, Array], Array], empty: float, terms: Sequence[Array]) -> list[Array]:
    """A GPU's form, in which one thread runs down a lane's rows for all the terms at once.

    It is one reduction with several results, so a lone term gets a spare one. With one result, XLA would give each
    thread four lanes, which is up to four times slower, or lay the rows along memory and transpose them at each use.
    """
    (rows, *lanes), start = terms[0].shape, np.array(empty, terms[0].dtype)
    if rows > _IN_ONE_THREAD:
        groups = -(-rows // _IN_ONE_THREAD)
        spare = [(0, -rows % groups, 0)] + [(0, 0, 0)] * len(lanes)
        terms = _by_lane(
            join, empty, [lax.pad(x, start, spare).reshape(-(-rows // groups), groups, *lanes) for x in terms]
        )
    several = [*terms, jnp.zeros_like(terms[0])][: max(len(terms), 2)]
    found = lax.reduce(several, [start] * len(several), lambda a, b: list(map(join, a, b)), (0,))
    return lax.optimization_barrier(found)[: len(terms)]  # or XLA would read the rows again for each use
