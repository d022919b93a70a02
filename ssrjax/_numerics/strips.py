"""Filling a large, cheap table on a CPU, where XLA would spend most of the time in page faults.

Strips reuse one stretch of memory, and are copied into an array that has huge pages.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ssrjax._numerics.arrays import is_eager
from ssrjax._numerics.devices import gathered

_STRIP = 2**19
"""Values in a strip."""
_AHEAD = 3


def suits_strips(x: Any, size: int) -> bool:
    """Whether a table of `size` values from x should be made `in_strips`."""
    return size > 8 * _STRIP and jax.default_backend() == "cpu" and is_eager(x)


def in_strips(fn: Callable[[Any], Array], x: Any, shape: tuple[int, ...], axis: int) -> Array:
    """fn(x) in the given shape. fn takes a row (axis 0) or a column (axis 1) of x's values, and fills that axis."""
    values, width = np.ravel(np.asarray(x)), math.prod(shape) // np.size(x)
    length = min(len(values), max(1, _STRIP // width))
    table = gathered(lambda rows: fn(np.expand_dims(values[rows], axis)), len(values), length, _AHEAD, 1 - axis)
    return jax.device_put(table.reshape(shape))
