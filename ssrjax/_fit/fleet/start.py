"""Which groups can take part in a joint fit, and where its search begins."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssrjax._core.arrays import added, without_slopes
from ssrjax._core.compiling import stage
from ssrjax._core.status import Status, first_fault
from ssrjax._core.types import AnyArray
from ssrjax._fit.axis import Axis
from ssrjax._fit.fleet.fleet import Chart, Fleet, Members
from ssrjax._fit.fleet.lots import Common, Guess, Lots
from ssrjax._fit.fleet.roles import Roles
from ssrjax._fit.layout import leaf, linked
from ssrjax._fit.maximum import all_points, input_status
from ssrjax._fit.posing import data_width
from ssrjax._fit.results import Fitted
from ssrjax._math import linalg


class _Rough(NamedTuple):
    """What a group's moments say of every parameter."""

    values: Array
    units: Array
    informative: Array
    status: Array
    status_alone: Array
    """With its random effects as its own."""


def _rough(fit: Fitted, _: None, roles: Roles) -> _Rough:
    layout, data, untidy = fit.layout, fit.kernel_data(), [each and each.kernel_data() for each in fit.samples]
    points, zeros = all_points(layout, fit.given, data), jnp.zeros_like(fit.loglik)
    laws = [law.start_near(own) if own else law for law, own in zip(fit.given, points, strict=True)]
    values = [zeros + leaf(laws[p.owners[0][0]], p.owners[0][1]) for p in layout.parameters]
    units = [Axis.around(layout, p, x, data, points).unit for p, x in zip(layout.parameters, values, strict=True)]
    counts = [rows.informative() for side, rows in enumerate(data) if rows and side not in roles.repeated]
    return _Rough(
        jnp.stack([linked(p.link, x) for p, x in zip(layout.parameters, values, strict=True)]),
        jnp.stack([zeros + (1 if unit is None else unit) for unit in units]),
        jnp.stack(counts).min(0),
        input_status(layout, fit.given, untidy, roles.own),
        input_status(layout, fit.given, untidy, roles.local),
    )


def _mean(values: Sequence[Array], weights: Sequence[AnyArray]) -> Array:
    """Over all the batches' lanes."""
    sums = (jnp.where(w[:, None] > 0, w[:, None] * x, 0).sum(0) for x, w in zip(values, weights, strict=True))
    return added(sums) / added(jnp.sum(w) for w in weights)


@stage()
def _from_moments(roles: Roles, rough: list[_Rough], real: list[AnyArray]) -> tuple[Chart, list[Members]]:
    """A group of one value says nothing of a scatter."""
    usable = [flags & (x.status == 0) & jnp.isfinite(x.values).all(1) for x, flags in zip(rough, real, strict=True)]
    weights = [flags * jnp.maximum(x.informative - 1, 1e-9) for x, flags in zip(rough, usable, strict=True)]
    common, local = (jnp.array(each, jnp.int32) for each in (roles.common, roles.local))
    origin = _mean([x.values[:, common] for x in rough], weights)
    unit = jnp.exp(_mean([jnp.log(x.units[:, common]) for x in rough], weights))
    guesses = (
        Guess(x.values[:, local], x.units[:, local] / jnp.sqrt(jnp.maximum(x.informative, 1))[:, None]) for x in rough
    )
    return Chart(origin, unit, unit[:0]), list(map(Members, guesses, usable))


def _modes(lots: Lots, active: Array) -> tuple[Guess, Array]:
    """The errors hold only for groups that are left to themselves."""
    x, local, found = lots.mode(active)
    if not len(x):
        return lots.guess, found
    errors = lots.guess.error * jax.lax.rsqrt(linalg.diagonal(local.hessian))
    return Guess(jnp.stack(lots.local_values(list(x))[0]), errors), found


@stage()
def _from_modes(
    roles: Roles, first: Chart, members: list[Members], modes: list[tuple[Guess, Array]]
) -> tuple[Chart, list[Members], Array, Common]:
    count, dtype = len(roles.random), first.origin.dtype
    weights = [(own.counted & found).astype(dtype) for own, (_, found) in zip(members, modes, strict=True)]
    values = [guess.value[:, :count] for guess, _ in modes]
    centres, errors = _mean(values, weights), jnp.exp(_mean([jnp.log(x.error[:, :count]) for x, _ in modes], weights))
    ratios = jnp.maximum(0.7 * jnp.sqrt(_mean([((x - centres) / errors) ** 2 for x in values], weights)), 0.5)
    units = errors * jnp.sqrt(1 + ratios**2)
    coordinates = Chart(jnp.append(first.origin, centres), jnp.append(first.unit, units), errors)

    def improved(own: Members, guess: Guess, found: Array) -> Members:
        vague = Guess(own.guess.value.at[:, :count].set(centres), own.guess.error.at[:, :count].set(10 * units))
        return own._replace(guess=jax.tree.map(lambda x, y: jnp.where(found[:, None], x, y), guess, vague))

    y = jnp.append(0 * coordinates.origin, jnp.arcsinh(ratios))
    return (
        coordinates,
        [improved(own, *mode) for own, mode in zip(members, modes, strict=True)],
        y,
        coordinates.common(y),
    )


@stage()
def _taking_part(rough: _Rough, members: Members, found: Array) -> tuple[Array, Members]:
    status = first_fault((rough.status != 0, rough.status), (~found, Status.NO_MAXIMUM))
    return status, members._replace(counted=members.counted & found)


@stage()
def _alone(roles: Roles, coordinates: Chart) -> Common:
    zeros = jnp.zeros(len(roles.random), coordinates.origin.dtype)
    return Common(coordinates.origin, zeros, zeros + jnp.inf)


def assemble(roles: Roles, batches: Sequence[Fitted], real: list[AnyArray]) -> tuple[Fleet, Array, list[Array]]:
    """The fleet, a start for its search, and how many units inform each lane. `real` is false for a repeated lane."""
    still = without_slopes(batches)
    rough = [fit.over_batch(_rough, (), roles, data_width(fit.samples), data=True, one_off=True) for fit in still]

    def fleet_of(fits: Sequence[Fitted], codes: Sequence[Array], members: Sequence[Members]) -> Fleet:
        return Fleet(roles, [fit._replace(status=x) for fit, x in zip(fits, codes, strict=True)], members, coordinates)

    coordinates, members = _from_moments(roles, rough, real)
    modes = fleet_of(still, [x.status_alone for x in rough], members).each(_modes, _alone(roles, coordinates))
    coordinates, members, y, common = _from_modes(roles, coordinates, members, modes)
    modes = fleet_of(still, [x.status for x in rough], members).each(_modes, common)
    codes, final = zip(*map(_taking_part, rough, members, (found for _, found in modes)), strict=True)
    return fleet_of(batches, codes, final), y, [x.informative for x in rough]
