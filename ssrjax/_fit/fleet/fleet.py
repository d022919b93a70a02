"""All the groups together, as one likelihood of what they have in common."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.arrays import added, without_slopes
from ssrjax._core.compiling import stage
from ssrjax._core.pytree import Pytree
from ssrjax._core.types import AnyArray, PyTree, Tree
from ssrjax._fit.fleet.lots import Common, Guess, Lots, eliminated
from ssrjax._fit.fleet.roles import Roles
from ssrjax._fit.posing import data_width
from ssrjax._fit.results import Fitted
from ssrjax._math import linalg
from ssrjax._solve.newton import Local, expand, jacobian


class Chart(NamedTuple):
    """From y to the common parameters, the centres and the spreads.

    A spread is a typical group's own error times sinh y. That is linear through 0, and a log where the groups differ.
    """

    origin: Array
    unit: Array
    errors: Array

    def common(self, y: Array) -> Common:
        origin, unit, errors = (x.reshape(-1, *[1] * (y.ndim - 1)) for x in self)
        values, count = origin + unit * y[: len(origin)], len(origin) - len(errors)
        return Common(values[:count], values[count:], errors * jnp.sinh(y[len(origin) :]))


class Members(NamedTuple):
    """For each lane of a batch."""

    guess: Guess
    counted: AnyArray
    """False for a group that cannot be fitted, and for a lane that only repeats a group."""


class Fleet(Pytree):
    roles: Roles
    batches: Sequence[Fitted]
    """They have data, and no estimates yet. A lane's status says whether it takes part."""
    members: Sequence[Members]
    coordinates: Chart

    def count(self) -> Array:
        return _counted([each.counted for each in self.members], self.coordinates.origin)

    def each(self, kernel: Callable[..., Tree], common: Common, *rest: PyTree, passes: int = 4) -> list[Tree]:
        """kernel(lots, active, *rest) for each batch."""
        shared = self.roles, common, self.count(), rest
        return [
            fit.over_batch(
                _on_lots, (kernel,), shared, passes * data_width(fit.samples), data=True, extra=own.guess, one_off=True
            )
            for fit, own in zip(self.batches, self.members, strict=True)
        ]

    def total(self, kernel: Callable[..., Tree], y: Array, *rest: PyTree) -> Tree:
        """The sum over the groups."""
        parts = self.each(kernel, _common(self.coordinates, y), *rest, passes=16)
        return _summed(parts, [each.counted for each in self.members])

    def expansion(self, y: Array, integrated: AnyArray) -> Local:
        """Minus the log-likelihood. The own parameters are at their maxima, or if that is 1, are integrated out."""
        return self.total(_expansion, y, self.coordinates, y, integrated)

    def log_integral(self, y: Array) -> Array:
        """Of the likelihood, over all the local parameters."""
        return self.total(_log_integral, y)


_common = stage()(Chart.common)


@stage()
def _counted(flags: list[AnyArray], like: Array) -> Array:
    return added(jnp.sum(each, dtype=like.dtype) for each in flags)


@stage()
def _summed(parts: list[Tree], flags: list[AnyArray]) -> Tree:
    def total(*each: Array) -> Array:
        return added(jnp.where(own, x.T, 0).sum(-1).T for x, own in zip(each, flags, strict=True))

    return jax.tree.map(total, *parts)


def _on_lots(
    kernel: Callable[..., Tree], fit: Fitted, guess: Guess, shared: tuple[Roles, Common, Array, PyTree]
) -> Tree:
    roles, common, count, rest = shared
    lots = Lots(roles, fit.given, fit.kernel_data(), guess, Common(*(x[:, None] for x in common)), 1 / count)
    return kernel(lots, fit.status == 0, *rest)


def _log_integral(lots: Lots, active: Array) -> Array:
    x, local, found = lots.mode(active)
    return jnp.where(found, lots.log_marginal(x, local.hessian) + lots.log_volume(local.hessian), jnp.nan)


def _expansion(lots: Lots, active: Array, coordinates: Chart, y: Array, integrated: Array) -> Local:
    """A group's own parameters meet no other group's, so the Hessian is an arrow, and each eliminates its own."""
    (x, local, found), size, count = lots.mode(active), len(y), len(lots.roles.random)

    def moved(v: Array) -> tuple[Lots, Array]:
        at = jnp.concatenate([without_slopes(x[:count]), x[count:] + v[size:]])
        return lots._replace(common=coordinates.common(y[:, None] + v[:size])), at

    origin = jnp.zeros((size + len(x) - count, len(active)), y.dtype)
    value, gradient, hessian, _ = expand(lambda v: -Lots.log_marginal(*moved(v), local.hessian), origin)
    if lots.roles.own:
        follow = eliminated(hessian, size)[1]
        hessian = hessian[:size, :size] + linalg.product(hessian[:size, size:], follow)

        def log_volume(step: Array) -> Array:
            there, at = moved(jnp.concatenate([step, linalg.apply(follow, step)]))
            return there.log_volume(expand(there.value, at).hessian)

        volume, slopes = jacobian(log_volume, origin[:size])
        value, gradient = value - integrated * volume, gradient[:size] - integrated * slopes
    return Local(jnp.where(found, value, np.nan), gradient, hessian)
