"""Filling a large, cheap table on a CPU, where XLA would spend most of the time in page faults.

Strips take turns in two buffers, and are copied into an array that has huge pages.
"""

import collections
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import Array

from ssrjax._core.arrays import aligned, is_eager
from ssrjax._core.settings import known_options
from ssrjax._execute.devices import ONE_THREAD, gathered

_STRIP = 2**18
"""Values in a strip."""


def suits_strips(x: Any, size: int) -> bool:
    """Whether a table of `size` values from x should be made `in_strips`."""
    return size > 16 * _STRIP and jax.default_backend() == "cpu" and is_eager(x)


def in_strips(
    fn: Callable[..., Array], static: tuple[Hashable, ...], x: Any, shape: tuple[int, ...], axis: int
) -> Array:
    """fn(x, *static) in that shape. fn takes a row (axis 0) or a column (axis 1) of x's values, and fills that axis."""
    values, width = np.ravel(np.asarray(x)), math.prod(shape) // np.size(x)
    length = min(len(values), max(1, _STRIP // width))
    strips = collections.deque(aligned((length, width) if axis else (width, length), values.dtype) for _ in range(2))

    def launch(rows: slice) -> Array:
        strips.append(_compiled_refill()(fn, static, strips.popleft(), np.expand_dims(values[rows], axis)))
        return strips[-1]

    return jax.device_put(gathered(launch, len(values), length, 1 - axis).reshape(shape))


@functools.cache
def _compiled_refill() -> Any:
    options = known_options(ONE_THREAD)  # since another core is copying
    return jax.jit(_refill, static_argnums=(0, 1), donate_argnums=2, keep_unused=True, compiler_options=options)


def _refill(fn: Callable[..., Array], static: tuple[Hashable, ...], spent: Array, part: Array) -> Array:
    return fn(part, *static)
