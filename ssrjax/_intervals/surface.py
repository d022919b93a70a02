"""A fit's likelihood around its maximum, in coordinates w that are whitened there.

Arrays have the axes (coordinate or observation, start, bound, lane). Nothing here depends on what is estimated, so one
compiled expansion serves every system, every design and both likelihood methods.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ssrjax._core.arrays import added
from ssrjax._core.compiling import stage
from ssrjax._core.pytree import Pytree
from ssrjax._distributions.base import Distribution
from ssrjax._fit.axis import Axis
from ssrjax._fit.data import Data
from ssrjax._fit.layout import Layout
from ssrjax._fit.maximum import all_points
from ssrjax._fit.results import Fitted
from ssrjax._math import linalg
from ssrjax._solve.newton import Local, expand, jacobian

Moves = dict[str, Array]
"""How some fields of a sample move with each coordinate."""


class Whitening(Pytree):
    """The map from w to the laws."""

    layout: Layout
    given: tuple[Distribution, ...]
    axes: tuple[Axis, ...]
    centre: Array
    root: Array

    def laws(self, w: Array) -> tuple[Distribution, ...]:
        coordinates = self.centre + linalg.apply(self.root, w)
        return self.layout.laws(self.given, [axis.value(x) for axis, x in zip(self.axes, coordinates, strict=True)])

    def resolution(self) -> Array:
        """The smallest change in w that the laws can feel."""
        spreads = jnp.sqrt((self.root**2).sum(1))
        return jnp.stack([axis.resolution() / spread for axis, spread in zip(self.axes, spreads, strict=True)]).max(0)


class Surface(Pytree):
    whitening: Whitening
    data: list[Data | None]
    best: list[Array | None]
    """Each row's log-likelihood at the estimate."""

    def half_deviance(self, w: Array) -> Array:
        # Differences are taken row by row, which keeps the rounding small for a large sample.
        rows = zip(self.data, self.best, self.whitening.laws(w), strict=True)
        return added(data.total(best - data.pointwise(law)) for data, best, law in rows if data and best is not None)

    def size(self) -> Array:
        """How large the terms of the deviance are."""
        rows = zip(self.data, self.best, strict=True)
        return added(data.total(jnp.abs(best)) for data, best in rows if data and best is not None)


@stage()
def surface_of(fit: Fitted) -> Surface:
    layout, data, values = fit._layout, fit._data(), fit._values
    points = all_points(layout, fit._given, data)
    axes = tuple(Axis.around(p, value, data, points) for p, value in zip(layout.parameters, values, strict=True))
    located = [axis.locate(value, row) for axis, value, row in zip(axes, values, fit._root, strict=True)]
    centre, root = (jnp.stack(items)[..., None, None, :] for items in zip(*located, strict=True))
    data = jax.tree.map(lambda x: x[:, None, None], data)
    best = [rows and rows.pointwise(law) for rows, law in zip(data, layout.laws(fit._given, values), strict=True)]
    return Surface(Whitening(layout, fit._given, axes, centre, root), data, best)


@stage()
def deviance_at(surface: Surface, w: Array) -> Local:
    """Half the deviance."""
    return expand(surface.half_deviance, w)


@stage()
def canonical_at(surface: Surface, moves: list[Moves | None], w: Array) -> tuple[Array, Array]:
    """A local canonical parameter φ, and its Jacobian. φ is the log-likelihood's slope along the samples' moves."""

    def canonical(w: Array) -> Array:
        rows = zip(surface.data, surface.whitening.laws(w), moves, strict=True)
        return added(_slope(data, law, own) for data, law, own in rows if data and own)

    return jacobian(canonical, w)


@stage()
def sample_moves(surface: Surface) -> list[Moves | None]:
    return [data and _moves(surface.whitening, side, data) for side, data in enumerate(surface.data)]


def _moves(whitening: Whitening, side: int, data: Data) -> Moves:
    """How a sample is taken to move with each coordinate.

    Complete data move at fixed cdf values (Fraser, Reid and Wu), and so do data censored at given ranks.
    Under other censoring the number of failures varies too, so it is the rows' counts that move, along
    their scores (Severini's empirical form of Skovgaard's correction). A share of 1 / (1 + failures) of the
    first kind keeps that from being singular when there are very few distinct rows.
    """
    zero = jnp.zeros_like(whitening.centre)

    def at_fixed_cdf(x: Array) -> Array:
        along_w = jacobian(lambda w: whitening.laws(w)[side]._to_score(x), zero)[1]
        along_x = jax.jvp(whitening.laws(zero)[side]._to_score, (x,), (jnp.ones_like(x),))[1]
        return jnp.where(along_x > 0, -along_w / jnp.where(along_x > 0, along_x, 1), 0)

    if data.kind in ("complete", "progressive"):
        return {"lower": at_fixed_cdf(data.lower)}
    share = jnp.where(data.count(~data.exact) > 0, 1 / (1 + data.informative()), 1)
    scores = jacobian(lambda w: data.pointwise(whitening.laws(w)[side]), zero)[1]
    moves = {
        name: share * at_fixed_cdf(getattr(data, name)) for name in ("lower", "upper")[: 1 + (data.kind == "interval")]
    }
    return moves | {"counts": (1 - share) * (scores - (jax.vmap(data.total)(scores) / data.count())[:, None])}


def _slope(data: Data, law: Distribution, moves: Moves) -> Array:
    def along(name: str) -> Array:
        if name == "counts":
            return data.pointwise(law)
        ends = getattr(data, name)
        return jax.jvp(lambda x: data._replace(**{name: x}).pointwise(law), (ends,), (jnp.ones_like(ends),))[1]

    return jax.vmap(data.total)(added(along(name) * move for name, move in moves.items()))
