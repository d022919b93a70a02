"""Sums and maxima down the rows of a chunk, several at a time, in the form that each backend runs best."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ssrjax._core.arrays import is_wide
from ssrjax._core.entry import custom_jvp
from ssrjax._core.types import Tree
from ssrjax._execute.backends import CPU_IN_CALLERS_PROGRAM, traced_for

_UNROLLED, _GROUP = 64, 8
"""XLA's CPU compiler fills the vector units with lanes only if it can unroll the loop over rows.

So more rows than the first of these, counting each term's, are taken in groups of the second.
"""


@custom_jvp
def sum_rows(*terms: Array) -> Array:
    """Each term's sum over axis 0, stacked. The terms have one shape and type."""
    return _reduce(jnp.add, 0, terms)


@functools.partial(sum_rows.defjvp, symbolic_zeros=True)
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Plain sums, whose transposes are plain broadcasts."""
    sums = sum_rows(*primals)
    return sums, jnp.stack([jnp.zeros_like(sums[0]) if isinstance(t, SymbolicZero) else t.sum(0) for t in tangents])


def sum_each_row(fn: Callable[[Tree], Sequence[Array]], rows: Tree) -> Array:
    """sum_rows(*fn(rows)), for terms that share a costly step, such as an exponential. fn treats each row alike.

    On a GPU, XLA would store that step's float64 results. Written out row by row, they stay in a lane's registers.
    """
    backend, first = traced_for.value, jax.tree.leaves(rows)[0]
    if backend is None or backend.is_cpu or not is_wide(first) or len(first) > _UNROLLED:
        return sum_rows(*fn(rows))

    def add(totals: list[Array], row: Tree) -> tuple[list[Array], None]:
        return [total + term for total, term in zip(totals, fn(row), strict=True)], None

    zeros = [jnp.zeros(term.shape[1:], term.dtype) for term in jax.eval_shape(fn, rows)]
    # Without the barrier, each use of the sums would read the rows again.
    return jnp.stack(lax.optimization_barrier(lax.scan(add, zeros, rows, unroll=True)[0]))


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
        return jnp.stack(list(map(plain, terms)))
    if backend == CPU_IN_CALLERS_PROGRAM or len(terms) == 1:
        return jnp.stack(list(map(grouped, terms)))
    # One loop for all the terms compiles and runs more quickly. Unlike `stack`, a choice by index is fused into it.
    index = np.arange(len(terms)).reshape(-1, *[1] * (terms[0].ndim - 1))
    chosen = terms[0][:, None]
    for i, term in enumerate(terms[1:], 1):
        chosen = jnp.where(index == i, term[:, None], chosen)
    return grouped(chosen)
