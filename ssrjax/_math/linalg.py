"""Linear algebra for many small matrices, with the matrix axes first and any batch axes last.

`jnp.linalg` is slower at these sizes, and its batched CPU solves can hang in JAX 0.10.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def identity(size: int, like: Array) -> Array:
    """The identity matrix, broadcast over the batch axes of the vector `like`."""
    eye = jnp.eye(size, dtype=like.dtype).reshape(size, size, *[1] * (like.ndim - 1))
    return jnp.broadcast_to(eye, (size, size, *like.shape[1:]))


def inverse_root(matrix: Array) -> tuple[Array, Array]:
    """Return `root`, with root @ root.T the inverse of a symmetric matrix, and its smallest relative pivot.

    The matrix is positive definite if that pivot is positive. If it is not, the pivots' magnitudes
    stand in for them, so that root @ root.T still turns a gradient into a descent direction.
    """
    size = len(matrix)
    info = jnp.finfo(matrix.dtype)
    if size == 1:
        return lax.rsqrt(jnp.maximum(jnp.abs(matrix), info.tiny**0.5)), jnp.sign(matrix[0, 0])
    root, diagonal = identity(size, matrix[0]), [jnp.abs(matrix[i, i]) for i in range(size)]
    columns, least = [], jnp.ones_like(matrix[0, 0])
    for i in range(size):
        pivot = matrix[0, 0]
        least = jnp.minimum(least, pivot / jnp.maximum(diagonal[i], info.tiny))
        pivot = jnp.maximum(jnp.abs(pivot), info.eps * diagonal[i] + info.tiny**0.5)
        columns.append(root[:, 0] * lax.rsqrt(pivot))
        row = matrix[0, 1:] / pivot
        matrix, root = matrix[1:, 1:] - matrix[1:, :1] * row, root[:, 1:] - root[:, :1] * row
    return jnp.stack(columns, 1), least


def apply(matrix: Array, vector: Array) -> Array:
    """matrix @ vector."""
    return (matrix * vector).sum(1)


def product(left: Array, right: Array) -> Array:
    """left @ right."""
    return (left[:, :, None] * right).sum(1)


def diagonal(matrix: Array) -> Array:
    return matrix.reshape(-1, *matrix.shape[2:])[:: len(matrix) + 1]


def transpose(matrix: Array) -> Array:
    return jnp.swapaxes(matrix, 0, 1)


def _triangulate(matrix: Array) -> list[Array]:
    """The rows of an upper triangular form, by elimination with partial pivoting, less their zeros."""
    rows = []
    for _ in range(len(matrix)):
        index = jnp.arange(len(matrix)).reshape(-1, *[1] * (matrix.ndim - 1))
        chosen = index == jnp.argmax(jnp.abs(matrix[:, 0]), 0)
        row = jnp.where(chosen, matrix, 0).sum(0)
        rest = jnp.where(chosen, matrix[0], matrix)[1:]
        matrix = rest[:, 1:] - rest[:, :1] * (row[1:] / row[0])
        rows.append(row)
    return rows


def log_abs_det(matrix: Array) -> Array:
    size = len(matrix)
    if size > 4:
        return jnp.log(jnp.abs(jnp.stack([row[0] for row in _triangulate(matrix)]))).sum(0)

    @functools.cache
    def minor(columns: tuple[int, ...]) -> Any:  # cofactors, which XLA fuses into one kernel
        row = size - len(columns)
        terms = [(-1) ** i * matrix[row, j] * minor(columns[:i] + columns[i + 1 :]) for i, j in enumerate(columns)]
        return sum(terms) if columns else 1

    return jnp.log(jnp.abs(minor(tuple(range(size)))))


def _eliminated(matrix: Array) -> Array:
    """The inverse by Gauss-Jordan elimination, as a loop, so that the program does not grow with the size."""
    size = len(matrix)
    index = jnp.arange(size).reshape(-1, *[1] * (matrix.ndim - 1))

    def eliminate(i: Array, rows: Array) -> Array:
        chosen = index == jnp.argmax(jnp.where(index[:, 0] >= i, jnp.abs(rows[:, i]), -1), 0)
        row = jnp.where(chosen, rows, 0).sum(0)
        row, rows = row / row[i], jnp.where(chosen, rows[i], rows)
        return jnp.where(index == i, row, rows - rows[:, i, None] * row)

    return lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, identity(size, matrix[0])], 1))[:, size:]


def inverse(matrix: Array) -> Array:
    size = len(matrix)
    if size > 3:
        return _eliminated(matrix)
    solved: list[Array] = []
    for row in reversed(_triangulate(jnp.concatenate([matrix, identity(size, matrix[0])], 1))):
        known = sum(row[1 + j] * other for j, other in enumerate(solved))
        solved.insert(0, (row[-size:] - known) / row[0])
    return jnp.stack(solved)
