"""The panels of an integral, and the nodes on each."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

POINTS = 24
"""Points in a panel: the Gauss nodes and the two ends."""
NODES = POINTS - 2
LEFT, RIGHT = 1, 2  # bits of Mesh.broken
EVEN = 4
"""In place of those bits: the panel is a stretch of the short rule, whose nodes are evenly spaced."""


def _tables() -> tuple[np.ndarray, ...]:
    nodes, weights = legendre.leggauss(POINTS - 2)
    ends = legendre.legvander([-1, 1], POINTS - 3) @ np.linalg.inv(legendre.legvander(nodes, POINTS - 3))
    misses = np.hstack([-np.eye(2)[:, :1], ends, -np.eye(2)[:, 1:]]) / 8
    u = np.concatenate([[0], (nodes + 1) / 2, [1]])
    v = 1 - u
    # Nodes crowd towards a break like u**4, which smooths any power-law behaviour there.
    places = np.stack([u, u**4, 1 - v**4, u**4 * (35 - 84 * u + 70 * u**2 - 20 * u**3)])
    slopes = np.stack([np.ones_like(u), 4 * u**3, 4 * v**3, 140 * (u * v) ** 3])
    return places, slopes, np.concatenate([[0], weights / 2, [0]]), misses


PLACES, SLOPES, WEIGHTS, MISSES = _tables()


class Mesh(NamedTuple):
    left: Array
    right: Array
    broken: Array
    """Which of a panel's ends lie on a break."""


class Rule(NamedTuple):
    """The nodes that were chosen for an integral."""

    mesh: Mesh
    used: Array
    """How many of the mesh's panels are in use."""
    share: Array
    """For each output, each panel's share of the integral."""


def spread(mesh: Mesh, table: np.ndarray) -> Array:
    """Each panel's row of a table, times the panel's width."""
    rows, kind = table.astype(mesh.left.dtype), mesh.broken[:, None]
    row = jnp.where(kind < 2, jnp.where(kind == 0, rows[0], rows[1]), jnp.where(kind == 2, rows[2], rows[3]))
    return (mesh.right - mesh.left)[:, None] * row


def nodes_and_weights(mesh: Mesh) -> tuple[Array, Array]:
    """Each has a row for each panel."""
    even, width = mesh.broken[:, None] == EVEN, (mesh.right - mesh.left)[:, None]
    offsets = width * ((np.arange(NODES) + 0.5) / NODES).astype(width.dtype)
    return (
        mesh.left[:, None] + jnp.where(even, offsets, spread(mesh, PLACES[:, 1:-1])),
        jnp.where(even, width / NODES, spread(mesh, (SLOPES * WEIGHTS)[:, 1:-1])),
    )


def sort_few(x: Array) -> Array:
    """For values that are not NaN. Comparing all pairs of a few is quicker than XLA's sort."""
    if len(x) > 16:
        return jnp.sort(x)
    earlier = np.tri(len(x), k=-1, dtype=bool)
    ranks = jnp.where(earlier, x <= x[:, None], x < x[:, None]).sum(1, dtype=jnp.int32)
    return jnp.where(ranks == np.arange(len(x), dtype=np.int32)[:, None], x, 0).sum(1)


def sorted_within(points: Array, low: Array, high: Array) -> Array:
    """The points within the range, in order, then the range's upper end in place of the others."""
    return sort_few(jnp.where((points > low) & (points < high), points, high))
