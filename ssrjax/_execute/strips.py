"""Filling a large, cheap table on a CPU, where XLA would spend most of the time in page faults.

Strips take turns in two buffers. One is copied into an array that has huge pages while the next is computed.
"""

import functools
import math
from collections.abc import Callable, Hashable

import jax
import numpy as np
from jax import Array

from ssrjax._core.arrays import aligned, is_eager
from ssrjax._core.backends import CPU
from ssrjax._core.types import AnyArray
from ssrjax._execute.devices import Placement, batch_options

_STRIP = 2**18
"""Values in a strip."""


def suits_strips(x: AnyArray, size: int) -> bool:
    """Whether a table of `size` values from x should be made `in_strips`."""
    if size <= 16 * _STRIP or not is_eager(x):
        return False
    placement = Placement.of(x)
    return placement.backend.is_cpu and not placement.is_spread


def in_strips(
    fn: Callable[..., Array], static: tuple[Hashable, ...], x: AnyArray, shape: tuple[int, ...], axis: int
) -> Array:
    """fn(x, *static) in that shape. fn takes a row (axis 0) or a column (axis 1) of x's values, and fills that axis."""
    values, width, placement = np.ravel(np.asarray(x)), math.prod(shape) // np.size(x), Placement.of(x)
    length = min(len(values), max(1, _STRIP // width))
    table, *buffers = (aligned((n, width) if axis else (width, n), values.dtype) for n in (len(values), length, length))
    starts = np.minimum(np.arange(0, len(values), length), len(values) - length)  # the last overlaps the one before

    def compute(i: int) -> None:
        part = np.expand_dims(values[starts[i] :][:length], axis)
        buffers[i % 2] = _compiled_refill()(fn, static, buffers[i % 2], part)

    with jax.default_device(placement.workers[0]):
        compute(0)
        for i, start in enumerate(starts):
            if i + 1 < len(starts):
                compute(i + 1)
            table.swapaxes(0, 1 - axis)[start:][:length] = np.asarray(buffers[i % 2]).swapaxes(0, 1 - axis)
    return placement.hand_back(table.reshape(shape))


@functools.cache
def _compiled_refill() -> jax.stages.Wrapped:
    options = batch_options(CPU, threaded=True)  # since another core is copying
    return jax.jit(_refill, static_argnums=(0, 1), donate_argnums=2, keep_unused=True, compiler_options=options)


def _refill(fn: Callable[..., Array], static: tuple[Hashable, ...], spent: Array, part: Array) -> Array:
    return fn(part, *static)
