"""Weighted draws from a density, for one problem.

They come from the proposal of `frames`. If their weights are uneven, as along a curved ridge, they are resampled and
moved by Metropolis steps until they forget their start. Each draw is a row.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from ssrjax._bayes.frames import Frame, log_proposal, proposed
from ssrjax._bayes.priors import Density
from ssrjax._core.arrays import without_slopes
from ssrjax._core.compiling import stage
from ssrjax._core.derivatives import with_lazy_slopes
from ssrjax._execute.threefry import fold_in, split, uniform
from ssrjax._math import logspace as ls
from ssrjax._solve.driver import loop
from ssrjax._targets.weighted import effective_size

_MOST_MOVES = 2048
_FRESH = 0.25
_EVEN = 0.4
"""Weights are even enough if their effective size is this share of their number."""
_FORGOTTEN = 0.02
"""Moved draws are done when they have this little correlation with their start, and their moments stop drifting."""


class Population(NamedTuple):
    at: Array
    log_weights: Array
    effective_size: Array
    best_loglik: Array
    is_mixed: Array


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


@stage(optimise=True)
def _begin_walk(at: Array, logs: tuple[Array, Array], frames: Frame, active: Array) -> _Walk:
    log_weights = logs[0] - log_proposal(frames, at)
    uneven = active & (effective_size(log_weights) < _EVEN * len(at))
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


@stage(optimise=True)
def _trial(key: Array, walk: _Walk, frames: Frame, root: Array) -> tuple[Array, Array]:
    """A place for each draw to move to, and the log of the ratio that it must beat.

    Most step along the difference of two other draws (ter Braak, 2006). The rest are fresh, and can change modes.
    """
    (count, size), (pair_key, fresh_key, key) = walk.at.shape, split(fold_in(key, walk.steps), 3)
    first, second = (jnp.roll(walk.at, n, 0) for n in jax.random.randint(pair_key, (2,), 1, count))
    u = uniform(key, (count, size + 3), walk.at.dtype)
    jitter = (root * (u[:, None, 3:] - 0.5)).sum(-1) / 50
    near = walk.at + 2.5 / size**0.5 * 30 ** -u[:, :1] * (first - second) + jitter
    fresh, is_fresh = proposed(fresh_key, frames, count), u[:, 2] < _FRESH
    there, here = log_proposal(frames, jnp.concatenate([fresh, walk.at])).reshape(2, -1)
    return jnp.where(is_fresh[:, None], fresh, near), jnp.log(u[:, 1]) + jnp.where(is_fresh, there - here, 0)


@stage(optimise=True)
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


@stage(optimise=True)
def _pruned(walk: _Walk) -> Population:
    """A draw of no weight is put where the best one is, where all is easy to compute."""
    kept, best = walk.log_weights > walk.log_weights.max() - 25, jnp.argmax(walk.logs[0])
    size = effective_size(walk.log_weights) * (1 - walk.memory) / (1 + walk.memory)
    at, log_weights = jnp.where(kept[:, None], walk.at, walk.at[best]), jnp.where(kept, walk.log_weights, -jnp.inf)
    return Population(at, log_weights, size, walk.logs[1].max(), walk.is_mixed)


def _moving_weights(density: Density, found: Population) -> Array:
    logs = density.at_draws(found.at)[0]
    return found.log_weights + (logs - lax.stop_gradient(logs))


def population(key: Array, density: Density, frames: Frame, root: Array, count: int, active: Array) -> Population:
    """The draws have no derivatives. Their weights carry those of the density. `root` is the main frame's."""
    still = without_slopes(density)
    at = proposed(key, frames, count)

    def move(walk: _Walk) -> _Walk:
        trial, threshold = _trial(key, walk, frames, root)
        return _moved(walk, trial, threshold, still.at_draws(trial))

    found = _pruned(loop(move, _begin_walk(at, still.at_draws(at), frames, active)))
    return found._replace(log_weights=with_lazy_slopes(found.log_weights, Partial(_moving_weights, density, found)))
