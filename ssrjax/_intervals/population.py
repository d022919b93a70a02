"""Draws from a density, for one problem.

A small population is reweighted towards the density, by tempering where it is far off, until its mean and covariance
settle. Those shape a heavy-tailed proposal, which is drawn on a randomly shifted lattice. If the weights of those draws
are uneven, as along a curved ridge, the draws are resampled and moved by Metropolis steps until they forget their
start. Each draw is a row.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from ssrjax._core.arrays import is_eager, without_slopes
from ssrjax._core.compiling import stage
from ssrjax._core.derivatives import recalled
from ssrjax._intervals.priors import Density
from ssrjax._intervals.weighted import lattice
from ssrjax._math import linalg
from ssrjax._math import logspace as ls
from ssrjax._solve.driver import loop

_WIDTH = 0.85
"""Of the proposal, which is Student's t with four degrees of freedom along each axis, in standard deviations."""
_MOST_ROUNDS, _MOST_MOVES = 100, 2048
_EVEN = 0.4
"""Weights are even enough if their effective size is this share of their number."""
_FORGOTTEN = 0.02
"""Moved draws are done when they have this little correlation with their start, and their moments stop drifting."""


class Frame(NamedTuple):
    centre: Array
    root: Array
    calm: Array
    """For how many rounds it has hardly changed."""
    rounds: Array
    active: Array


class Population(NamedTuple):
    at: Array
    log_weights: Array
    effective_size: Array
    best_loglik: Array
    is_mixed: Array


@stage(2, busy=True)
def _proposed(key: Array, frame: Frame, count: int) -> tuple[Array, Array, Array]:
    """The draws, the same in the frame's own terms, and their log density."""
    size, dtype = len(frame.centre), frame.centre.dtype
    shift = jax.random.uniform(jax.random.fold_in(key, frame.rounds), (size, 1), dtype)
    u = (lattice(jnp.arange(count, dtype=np.uint32), count, size, frame.centre) + shift) % 1
    height = 2 * jnp.sqrt(jnp.maximum(u * (1 - u), 1e-12))
    t = jnp.sign(u - 0.5) * 2 * jnp.sqrt(jnp.maximum(jnp.cos(jnp.arccos(jnp.minimum(height, 1)) / 3) / height - 1, 0))
    z = _WIDTH * t
    return (frame.centre[:, None] + linalg.apply(frame.root[..., None], z)).T, z, -2.5 * jnp.log1p(t**2 / 4).sum(0)


def _effective_size(log_weights: Array) -> Array:
    weights = jnp.exp(log_weights - log_weights.max(-1, keepdims=True))
    return weights.sum(-1) ** 2 / (weights**2).sum(-1)


@stage(busy=True)
def _adapted(frame: Frame, z: Array, log_density: Array, log_proposal: Array) -> Frame:
    log_weights, size = log_density - log_proposal, len(z)
    possible = (log_weights > -jnp.inf).sum()
    tempered = np.geomspace(1, 1e-12, 25, dtype=z.dtype)[:, None] * log_weights
    sizes = _effective_size(tempered)
    weights = jax.nn.softmax(tempered[jnp.argmax((sizes >= 0.15 * possible).at[-1].set(True))])
    mean = (weights * z).sum(1)
    gaps = z - mean[:, None]
    covariance = (weights * gaps[:, None] * gaps).sum(-1) + 1e-3 * jnp.eye(size, dtype=z.dtype)
    # If next to no draw is possible, look further afield.
    mean, factor = ls.select(
        possible > 4 * size,
        (mean, linalg.semidefinite_root(covariance, 1e-6)[0]),
        (jnp.zeros_like(mean), 2 * jnp.eye(size, dtype=z.dtype)),
    )
    is_calm = (jnp.abs(mean).max() < 0.4) & (jnp.abs(jnp.log(linalg.diagonal(factor))).max() < 0.3)
    calm = jnp.where(is_calm, frame.calm + jnp.where(sizes[0] > 0.55 * z.shape[1], 3, 1), 0).astype(frame.calm.dtype)
    centre, root = frame.centre + linalg.apply(frame.root, mean), linalg.product(frame.root, factor)
    return ls.select(
        frame.active, Frame(centre, root, calm, frame.rounds + 1, (calm < 3) & (frame.rounds < _MOST_ROUNDS)), frame
    )


def settled_frame(key: Array, density: Density, root: Array, active: Array) -> Frame:
    density, root = without_slopes((density, root))

    def adapt(frame: Frame) -> Frame:
        at, z, log_proposal = _proposed(key, frame, 512 if len(root) <= 6 else 2048)
        return _adapted(frame, z, density.at_draws(at)[0], log_proposal)

    zero = np.zeros((), np.int32)
    return loop(adapt, Frame(np.zeros(len(root), root.dtype), root, zero, zero, active))  # type: ignore[arg-type]


class _Walk(NamedTuple):
    at: Array
    logs: tuple[Array, Array]
    start: Array
    log_weights: Array
    memory: Array
    """The greatest correlation of a coordinate with its start."""
    moments: Array
    next_look: Array
    """These three are renewed each time that the steps have doubled."""
    steps: Array
    is_mixed: Array
    active: Array


def resampled_rows(weights: Array) -> Array:
    """As many indices as there are weights, each about as often as its weight says."""
    reached = jnp.cumsum(weights)
    return jnp.searchsorted(reached, (jnp.arange(len(weights), dtype=weights.dtype) + 0.5) / len(weights) * reached[-1])


@stage(busy=True)
def _begin_walk(at: Array, logs: tuple[Array, Array], log_proposal: Array, active: Array) -> _Walk:
    log_weights = logs[0] - log_proposal
    uneven = active & (_effective_size(log_weights) < _EVEN * len(at))
    rows = jnp.where(uneven, resampled_rows(jax.nn.softmax(log_weights)), jnp.arange(len(at)))
    at, logs = jax.tree.map(lambda x: x[rows], (at, logs))
    zero = jnp.zeros((), at.dtype)
    return _Walk(
        at,
        logs,
        at,
        jnp.where(uneven, 0, log_weights),
        zero,
        jnp.full_like(at[:2], jnp.inf),
        jnp.int32(32),
        jnp.int32(0),
        ~uneven,
        uneven,
    )


@stage(busy=True)
def _trial(key: Array, walk: _Walk, root: Array) -> tuple[Array, Array]:
    """A step along the difference of two other draws (ter Braak, 2006), and the log of the ratio that it must beat."""
    (count, size), (pair_key, key) = walk.at.shape, jax.random.split(jax.random.fold_in(key, walk.steps))
    first, second = (jnp.roll(walk.at, n, 0) for n in jax.random.randint(pair_key, (2,), 1, count))
    u = jax.random.uniform(key, (count, size + 2), walk.at.dtype)
    jitter = (root * (u[:, None, 2:] - 0.5)).sum(-1) / 50
    return walk.at + 2.5 / size**0.5 * 30 ** -u[:, :1] * (first - second) + jitter, jnp.log(u[:, 1])


@stage(busy=True)
def _moved(walk: _Walk, trial: Array, threshold: Array, logs: tuple[Array, Array]) -> _Walk:
    taken = walk.active & (logs[0] - walk.logs[0] > threshold)
    at, steps = jnp.where(taken[:, None], trial, walk.at), walk.steps + 1
    moments, then = jnp.stack([at.mean(0), at.std(0)]), walk.start - walk.start.mean(0)
    memory = ((at - moments[0]) * then).mean(0) / (moments[1] * then.std(0))
    noise, is_due = len(at) ** -0.5, walk.active & (steps == walk.next_look)
    memory, drift = jnp.nan_to_num(memory.max()).clip(0), (jnp.abs(moments - walk.moments) / moments[1]).max()
    is_settled = is_due & (memory < _FORGOTTEN + 2 * noise) & (drift < 4 * noise)
    walk = ls.select(is_due, walk._replace(memory=memory, moments=moments, next_look=2 * steps), walk)
    return walk._replace(
        at=at,
        logs=ls.select(taken, logs, walk.logs),
        steps=steps,
        is_mixed=walk.is_mixed | is_settled,
        active=walk.active & ~is_settled & (steps < _MOST_MOVES),
    )


@stage(busy=True)
def _pruned(walk: _Walk) -> tuple[Population, Array]:
    """A draw of no weight is put where the best one is, where all is easy to compute. Also the log densities."""
    kept, best = walk.log_weights > walk.log_weights.max() - 25, jnp.argmax(walk.logs[0])
    size = _effective_size(walk.log_weights) * (1 - walk.memory) / (1 + walk.memory)
    at, log_weights = jnp.where(kept[:, None], walk.at, walk.at[best]), jnp.where(kept, walk.log_weights, -jnp.inf)
    return Population(at, log_weights, size, walk.logs[1].max(), walk.is_mixed), jnp.where(
        kept, walk.logs[0], walk.logs[0][best]
    )


def _log_density(density: Density, at: Array) -> Array:
    return density.at_draws(at)[0]


def population(key: Array, density: Density, frame: Frame, count: int, active: Array) -> Population:
    """The draws have no derivatives. Their weights carry those of the density."""
    still = without_slopes(density)
    at, _, log_proposal = _proposed(key, frame, count)

    def move(walk: _Walk) -> _Walk:
        trial, threshold = _trial(key, walk, frame.root)
        return _moved(walk, trial, threshold, still.at_draws(trial))

    found, logs = _pruned(loop(move, _begin_walk(at, still.at_draws(at), log_proposal, active)))
    if is_eager(density):
        return found
    moving = recalled(logs, Partial(_log_density, density, found.at))
    return found._replace(log_weights=found.log_weights + (moving - lax.stop_gradient(moving)))
