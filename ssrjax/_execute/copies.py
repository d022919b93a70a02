"""A result's own copy of the data that it came from, which the caller could otherwise change."""

from concurrent.futures import Future, ThreadPoolExecutor

import jax
import numpy as np

from ssrjax._core.arrays import aligned, broadcast, cast, distinct, is_eager
from ssrjax._core.types import AnyArray, DType, Numeric, PyTree
from ssrjax._execute.devices import Placement

_LARGE = 2**20
"""In values."""
_SHARE = 1 / 8
"""Of an accelerator's free memory."""


def snapshot(tree: PyTree, dtype: DType) -> PyTree:
    """`cast`, with NumPy arrays copied.

    A large batch that one accelerator has room for is copied there. That is quicker than a copy on the host, and spares
    each later step from sending it.
    """
    large = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, np.ndarray) and leaf.size > _LARGE]
    size = sum(leaf.size for leaf in large) * np.dtype(dtype).itemsize
    if any(leaf.ndim > 1 for leaf in large) and is_eager(tree) and size < _SHARE * Placement.of(tree).free_bytes():
        return jax.block_until_ready(jax.device_put(cast(tree, dtype)))

    def copy(leaf: np.ndarray) -> np.ndarray:
        own = aligned(distinct(leaf).shape, dtype)
        with np.errstate(over="ignore"):
            own[...] = distinct(leaf)
        return broadcast(own, leaf.shape)

    def start(leaf: Numeric) -> AnyArray | Future[np.ndarray]:
        if not isinstance(leaf, np.ndarray):
            return cast(leaf, dtype)
        return pool.submit(copy, leaf) if leaf.size > _LARGE else copy(leaf)

    with ThreadPoolExecutor() as pool:
        return jax.tree.map(lambda x: x.result() if isinstance(x, Future) else x, jax.tree.map(start, tree))
