"""Where a posterior lies: a centre and a spread for each of its modes, and a heavy-tailed proposal around those.

From each start, a small population is reweighted towards the density, by tempering where it is far off, until its mean
and covariance settle. A prior can add modes in two ways. It may be a mixture, so each choice of parts has a start. And
it may disagree with the data, so there is then a second start at the prior's own centre. A shallow mode
between the two would draw neither, so further starts are held within windows along the way. Each draw is a row.
"""

import itertools
import math
import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssrjax._bayes.priors import Density, Priors, rough_values
from ssrjax._core.arrays import without_slopes
from ssrjax._core.compiling import stage
from ssrjax._core.lanes import materialised
from ssrjax._execute.threefry import fold_in, uniform
from ssrjax._math import linalg
from ssrjax._math import logspace as ls
from ssrjax._math.korobov import lattice
from ssrjax._solve.driver import in_turn, loop
from ssrjax._targets.weighted import effective_size

_WIDTH = 0.85
"""Of the proposal, which is Student's t with four degrees of freedom along each axis, in standard deviations."""
_MOST_ROUNDS, _MOST_CHOICES = 100, 128
_WINDOWS, _MOST_WINDOWED = 4, 8
"""The windows for each choice of parts, and the most choices that have them."""
STEADY_ENOUGH = 3
_DISAGREEMENT = 4.0
"""A prior disagrees with the data if its log density is this much lower at their estimate than at its own centre."""
_EVENNESS = 0.8
"""A mode's share of the draws is its mass to this power, since a small and distant one can set the spread."""


class Frame(NamedTuple):
    centre: Array
    root: Array
    log_mass: Array
    """Of the density around it, roughly."""
    steady_rounds: Array
    """For how many rounds it has hardly changed. It has settled at `STEADY_ENOUGH`."""
    rounds: Array
    active: Array


def _choices(priors: Priors) -> tuple[Priors, Array]:
    """The priors with each mixture cut to one part, for every choice of parts down axis 0, and its log probability."""
    mixtures: dict[tuple[int, str], dict[str, Array]] = {}
    for i, prior in enumerate(priors):
        for name, value, _ in prior.parameter_entries() if prior else ():
            if match := re.fullmatch(r"(.*weights)\.\d+", name):
                mixtures.setdefault((i, match[1]), {})[name] = jnp.asarray(value)
    if (count := math.prod(map(len, mixtures.values()))) > _MOST_CHOICES:
        raise ValueError(f"The priors' mixtures have {count:,} choices of parts, past the limit of {_MOST_CHOICES}.")
    each, logs = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *np.shape(x))), list(priors)), np.zeros(count, int)
    chosen = np.array(list(itertools.product(*mixtures.values()))).T
    for ((i, _), weights), names in zip(mixtures.items(), chosen, strict=True):
        each[i] = each[i].with_entries({name: jnp.asarray(names == name, w.dtype) for name, w in weights.items()})
        logs = logs + ls.log(jnp.stack([weights[name] for name in names]))
    return tuple(each), jnp.asarray(logs)


def _at_the_priors(density: Density) -> tuple[Array, Array, Array]:
    """A narrow start in each coordinate whose prior disagrees, which leaves the others room. Also whether any does."""
    scores = jnp.array([-0.5, 0, 0.5], density.origin.dtype)
    at = materialised(density.coordinates(materialised(rough_values(density.fit, density.priors, scores))))
    logs = density.log_priors(*density.values(jnp.stack([at[:, 1], jnp.zeros(len(at), at.dtype)], 1)))
    disagrees = jnp.isfinite(at).all(1) & (logs[:, 1] < logs[:, 0] - _DISAGREEMENT)
    spreads = jnp.where(disagrees, (at[:, 2] - at[:, 0]) / 4, 1)
    return jnp.where(disagrees, at[:, 1], 0), jnp.diag(spreads), disagrees.any()


class _Start(NamedTuple):
    priors: Priors
    middle: Array
    tightness: Array
    """Of a normal window on the density, for each coordinate. It is 0 for none."""
    frame: Frame


@stage()
def _starts(density: Density, root: Array, active: Array) -> _Start:
    """Down axis 0: a start at the estimate for each choice of parts, then one at its priors, and then the windows."""
    priors, logs = _choices(density.priors)
    centres, roots, needed = jax.vmap(lambda p: _at_the_priors(density._replace(priors=p)), axis_size=len(logs))(priors)
    zeros, free = jnp.zeros(len(logs), np.int32), jnp.zeros_like(centres)
    far = Frame(centres, roots, logs.astype(root.dtype), zeros, zeros, active & needed)
    near = far._replace(centre=free, root=jnp.broadcast_to(root, roots.shape), active=jnp.full(len(logs), active))
    starts = [_Start(priors, free, free, near), _Start(priors, free, free, far)]
    if any(density.priors) and len(logs) <= _MOST_WINDOWED:
        tightness = jnp.where(centres != 0, 2 * _WINDOWS / jnp.abs(centres), 0)
        for middle in (centres * (i + 1) / _WINDOWS for i in range(_WINDOWS)):
            starts.append(_Start(priors, middle, tightness, far._replace(centre=middle)))
    return jax.tree.map(lambda *x: jnp.concatenate(x), *starts)


def _uniform(key: Array, count: int, size: int, like: Array) -> Array:
    shift = uniform(key, (size, 1), like.dtype)
    return (lattice(jnp.arange(count, dtype=np.uint32), count, size, like) + shift) % 1


def _standard(u: Array) -> Array:
    """The proposal's quantiles, in a frame's own terms."""
    height = 2 * jnp.sqrt(jnp.maximum(u * (1 - u), 1e-12))
    square = jnp.cos(jnp.arccos(jnp.minimum(height, 1)) / 3) / height - 1
    return _WIDTH * jnp.sign(u - 0.5) * 2 * jnp.sqrt(jnp.maximum(square, 0))


def _log_around(z: Array, root: Array) -> Array:
    return -2.5 * jnp.log1p((z / _WIDTH) ** 2 / 4).sum(0) - linalg.log_abs_det(root)


@stage(optimise=True)
def _trials(key: Array, frame: Frame) -> tuple[Array, Array]:
    """A round's draws, and the same in the frame's own terms."""
    size = len(frame.centre)
    z = _standard(_uniform(fold_in(key, frame.rounds + 1), 512 if size <= 6 else 2048, size, frame.centre))
    return (frame.centre[:, None] + linalg.apply(frame.root[..., None], z)).T, z


@stage(optimise=True)
def _adapted(frame: Frame, z: Array, log_density: Array, at: Array, middle: Array, tightness: Array) -> Frame:
    log_density -= (((at - middle) * tightness) ** 2).sum(1) / 2
    log_weights, size = log_density - _log_around(z, frame.root), len(z)
    possible = (log_weights > -jnp.inf).sum()
    tempered = np.geomspace(1, 1e-12, 25, dtype=z.dtype)[:, None] * log_weights
    sizes = effective_size(tempered)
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
    is_steady = (jnp.abs(mean).max() < 0.4) & (jnp.abs(jnp.log(linalg.diagonal(factor))).max() < 0.3)
    steady_rounds = jnp.where(
        is_steady, frame.steady_rounds + jnp.where(sizes[0] > 0.55 * z.shape[1], STEADY_ENOUGH, 1), 0
    ).astype(frame.steady_rounds.dtype)
    centre, root = frame.centre + linalg.apply(frame.root, mean), linalg.product(frame.root, factor)
    active = (steady_rounds < STEADY_ENOUGH) & (frame.rounds < _MOST_ROUNDS)
    log_mass = frame.log_mass + jnp.where(active, 0, ls.logsumexp(log_weights))
    return ls.select(frame.active, Frame(centre, root, log_mass, steady_rounds, frame.rounds + 1, active), frame)


def settled(key: Array, density: Density, root: Array, active: Array) -> tuple[Frame, Frame]:
    """The frames down axis 0, and the one with the most mass. `root` is a guess at that of the covariance."""
    density, root = without_slopes((density, root))

    def settle(start: _Start) -> Frame:
        def adapt(frame: Frame) -> Frame:
            at, z = _trials(key, frame)
            return _adapted(
                frame, z, density._replace(priors=start.priors).at_draws(at)[0], at, start.middle, start.tightness
            )

        return loop(adapt, start.frame)

    return _ranked(in_turn(settle, _starts(density, root, active)))


@stage()
def _ranked(frames: Frame) -> tuple[Frame, Frame]:
    """A frame that was not needed, or that found nothing, becomes a copy of the main one with no mass."""
    is_used = (frames.rounds > 0) & jnp.isfinite(frames.log_mass) & jnp.isfinite(frames.root).all((1, 2))
    log_mass = jnp.where(is_used, frames.log_mass, -jnp.inf)
    best = jnp.argmax(log_mass)
    rows = jnp.where(is_used, jnp.arange(len(is_used)), best)
    frames = jax.tree.map(lambda x: x[rows], frames)._replace(log_mass=jnp.where(is_used.any(), log_mass, 0))
    return frames, jax.tree.map(lambda x: x[best], frames)


def _log_shares(frames: Frame) -> Array:
    return jax.nn.log_softmax(_EVENNESS * frames.log_mass)


@stage(2, optimise=True)
def proposed(key: Array, frames: Frame, count: int) -> Array:
    """Draws around all the frames, on a randomly shifted lattice."""
    u = _uniform(fold_in(key, 0), count, frames.centre.shape[1] + 1, frames.centre)
    chosen = (u[-1] >= jnp.cumsum(jnp.exp(_log_shares(frames)))[:-1, None]).sum(0)
    return frames.centre[chosen] + linalg.apply(jnp.moveaxis(frames.root[chosen], 0, -1), _standard(u[:-1])).T


def log_proposal(frames: Frame, at: Array) -> Array:
    """The log density of `proposed`, less a constant."""

    def under(frame: Frame) -> Array:
        return _log_around(linalg.apply(linalg.inverse(frame.root)[..., None], (at - frame.centre).T), frame.root)

    return ls.logsumexp(_log_shares(frames)[:, None] + lax.map(under, frames), 0)
