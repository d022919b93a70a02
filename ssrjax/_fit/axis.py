"""Unconstrained coordinates for the free parameters, centred on a point and free of units."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssrjax._core.pytree import Pytree, static
from ssrjax._distributions.law import Points
from ssrjax._fit.data import Data
from ssrjax._fit.layout import Layout, Parameter
from ssrjax._math import elementary
from ssrjax._math import logspace as ls


class Axis(Pytree):
    """One parameter's coordinate.

    A support's edge cannot pass the data, so it is the extreme observation less the square of its
    coordinate. A maximum at that bound is then an ordinary stationary point, at 0.
    """

    origin: Array
    """The parameter's value at coordinate 0."""
    unit: Array | None
    parameter: Parameter = static()

    @staticmethod
    def around(
        layout: Layout, parameter: Parameter, value: Array, data: Sequence[Data | None], points: Sequence[Points | None]
    ) -> "Axis":
        if not parameter.edge and parameter.link != "location":
            return Axis(value, None, parameter)
        owners = [i for i, _ in parameter.owners]
        spreads = layout.by_owner(parameter, [each.moments()[1] for i in owners if (each := points[i])])
        unit = lax.stop_gradient(spreads.mean(0))
        if not parameter.edge:
            return Axis(value, unit, parameter)
        samples = [sample for i in owners if (sample := data[i])]
        if parameter.edge < 0:
            bound = jnp.stack([sample.least(sample.ends[1]) for sample in samples]).min(0)
        else:
            bound = jnp.stack([sample.greatest(sample.lower) for sample in samples]).max(0)
        if parameter.link != "location":
            unit = lax.stop_gradient(jnp.minimum(unit / jnp.abs(bound), 1))
        return Axis(bound, unit, parameter)

    def value(self, coordinate: Array) -> Array:
        return self._moved(self.parameter.edge * coordinate**2 if self.parameter.edge else coordinate)

    def _moved(self, change: Array) -> Array:
        change = change if self.unit is None else change * self.unit
        if self.parameter.link == "log":
            return self.origin * elementary.exp(change)
        if self.parameter.link == "logit":
            return self.origin / (self.origin + (1 - self.origin) * elementary.exp(-change))
        return self.origin + change

    def edge_unit(self) -> Array:
        """How far an edge is from its bound, for each unit of its coordinate's square."""
        return jax.jvp(self._moved, (jnp.zeros_like(self.origin),), (jnp.ones_like(self.origin),))[1]

    def coordinate(self, value: Array) -> Array:
        """The inverse of `value`. An edge that is past its bound gets 0."""
        if self.parameter.link == "log":
            change = ls.log_ratio(value, self.origin)
        elif self.parameter.link == "logit":
            change = jax.scipy.special.logit(value) - jax.scipy.special.logit(self.origin)
        else:
            change = value - self.origin
        change = change if self.unit is None else change / self.unit
        if not self.parameter.edge:
            return change
        inside = self.parameter.edge * change > 0
        return jnp.where(inside, jnp.sqrt(jnp.where(inside, self.parameter.edge * change, 1)), 0)

    def locate(self, value: Array, changes: Array) -> tuple[Array, Array]:
        """An estimate's coordinate, and its row of the covariance's root in that coordinate.

        The axis must have been laid around this value.
        """
        centre = self.coordinate(value) if self.parameter.edge else jnp.zeros_like(value)
        slope = jax.jvp(self.value, (centre,), (jnp.ones_like(centre),))[1]
        if self.parameter.edge:  # at its bound the slope is 0, and the standard error is 2 unit variance
            unit = self.edge_unit()
            slope = jnp.where(centre == 0, 2 * unit * lax.sqrt(jnp.sqrt(((changes / unit) ** 2).sum(0)) / 2), slope)
        return centre, changes / slope

    def resolution(self) -> Array:
        """A few of the smallest steps that change the parameter."""
        eps = 4 * jnp.finfo(self.origin.dtype).eps
        if self.parameter.link in ("log", "logit"):
            return jnp.full_like(self.origin, eps)
        return eps * (1 + jnp.abs(lax.stop_gradient(self.origin)) / (1 if self.unit is None else self.unit))
