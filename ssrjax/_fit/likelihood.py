"""The log-likelihood, as a sum of one term for each sample, with closed-form powers profiled out."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ssrjax._core.arrays import added
from ssrjax._core.derivatives import lanewise, series
from ssrjax._core.pytree import Pytree, static
from ssrjax._distributions.base import Distribution
from ssrjax._distributions.closed import Closed, as_closed
from ssrjax._distributions.location import Laplace
from ssrjax._distributions.minima import GUMBEL_STD
from ssrjax._execute.rows import max_rows, sum_rows
from ssrjax._fit.axis import Axis
from ssrjax._fit.distances import Ranked
from ssrjax._fit.layout import Layout, Side
from ssrjax._fit.medians import Rounded, widths
from ssrjax._math import elementary, in_range
from ssrjax._math import logspace as ls
from ssrjax._samples.data import Data


class Sums(NamedTuple):
    """With the law's hazard multiplied by c, the log-likelihood is rates + failures log c - c exp(log_hazard)."""

    failures: Array
    rates: Array
    log_hazard: Array

    @property
    def log_factor(self) -> Array:
        """The best log c."""
        return elementary.log(self.failures) - self.log_hazard

    @property
    def best(self) -> Array:
        """The log-likelihood at that c."""
        return self.rates + self.failures * (self.log_factor - 1)


Summands = tuple[list[Array], list[Array]]
"""Arrays to be summed over their rows, and some with one value for each lane."""


class ByRow(Pytree):
    """A term that reads all its rows for each law."""

    data: Data

    def summands(self, law: Any) -> Summands:
        raise NotImplementedError

    def from_sums(self, *values: Array) -> Array:
        """The term, from the sums and then the other arrays."""
        raise NotImplementedError

    def summed(self, law: Distribution) -> list[Array]:
        rows, others = self.summands(law)
        return [sum_rows(each)[0] for each in rows] + others

    def __call__(self, law: Distribution) -> Array:
        return self.from_sums(*self.summed(law))


class Plain(ByRow):
    """Any family, under any censoring."""

    def summands(self, law: Distribution) -> Summands:
        return [self.data.weighted(self.data.pointwise(law))], []

    def from_sums(self, *values: Array) -> Array:
        return values[0]


class _Profiled(Pytree):
    def sums(self, law: Closed) -> Sums:
        raise NotImplementedError


class _ProfiledByRow(ByRow, _Profiled):
    def as_sums(self, *values: Array) -> Sums:
        raise NotImplementedError

    def sums(self, law: Closed) -> Sums:
        return self.as_sums(*self.summed(law))

    def from_sums(self, *values: Array) -> Array:
        return self.as_sums(*values).best


class Profiled(_ProfiledByRow):
    """A closed family, at the best power for its baseline."""

    def summands(self, law: Distribution) -> Summands:
        data, x, law = self.data, self.data.lower, as_closed(law)
        logs = law.hazard_sign * law.score_at(x)
        if data.entry is not None:
            logs = ls.logsubexp(logs, law.hazard_sign * law.score_at(data.entry))
        logs += 0 if data.counts is None else ls.log(data.counts)
        rates = data.weighted(law.log_hazard_rate(jnp.where(data.exact, x, law.interior_point(x))), data.exact)
        low, high = law.support()
        outside = (data.least(data.ends[1]) < low) | (data.greatest(x) > high)
        top = max_rows(lax.stop_gradient(logs))[0]
        top = jnp.where(jnp.isfinite(top), top, 0)
        return [rates, elementary.exp(logs - top)], [top, outside.astype(x.dtype)]

    def as_sums(self, *values: Array) -> Sums:
        rates, hazard, top, outside = values
        return Sums(self.data.count(self.data.exact), jnp.where(outside > 0, -jnp.inf, rates), top + ls.log(hazard))


class Linear(_Profiled):
    """`Profiled`, where the log hazard is linear in z = x or log x: a step then costs one exponential a value.

    The law's carrier must be `centre`, the observation of greatest hazard, so that nothing overflows.
    """

    z: Array
    """Measured from `centre`, and in units of `reach` so that its powers stay in range."""
    reach: Array | None
    """None for log x, which has no unit."""
    counts: Array | None
    centre: Array
    failures: Array
    z_total: Array
    log_jacobian: Array
    spread: Array
    """The standard deviation of z, from which the search starts."""
    known: tuple[Array, ...] = ()
    """The total hazard and its first derivatives, if the term will be asked about only one slope and has them."""

    @staticmethod
    def of(data: Data, law: Closed) -> "Linear":
        x = data.lower
        centre = data.extent()[law.hazard_sign > 0]
        failures, counts, logged = data.count(data.exact), data.counts, law.hazard_linear_in == "log x"
        if logged and data.upper is not None:  # a unit censored at 0 says nothing
            x, counts = jnp.where(x > 0, x, centre), jnp.where(x > 0, data.weights, 0)
        z = ls.positive_log_ratio(x, centre) if logged else x - centre
        reach = None
        if not logged:
            reach = lax.stop_gradient(jnp.abs(z).max(0))
            reach = jnp.where(reach > 0, reach, 1)
            z /= reach
        still = lax.stop_gradient(z)
        if counts is None and data.upper is None:
            size, (total, squares) = len(z), sum_rows(z, still * still)
            first = lax.stop_gradient(total)
        else:  # for the start, a heap of units at one censoring point counts as no more than the failures
            capped = lax.stop_gradient(jnp.minimum(data.weights if counts is None else counts, failures))
            total, size, first, squares = sum_rows(
                data.weighted(z, data.exact), capped, capped * still, capped * still**2
            )
        spread = lax.stop_gradient(jnp.sqrt(size * squares - first**2) / size)
        if reach is None:
            return Linear(z, None, counts, centre, failures, total, total + failures * elementary.log(centre), spread)
        return Linear(z, reach, counts, centre, failures, total * reach, 0 * total, spread)

    def start(self, law: Closed) -> Closed:
        spread = jnp.where(self.spread > 0, self.spread, 1) / GUMBEL_STD
        baseline = 1 / spread if self.reach is None else spread * self.reach
        return law.with_entries({law.power_parameter: self.centre, law.baseline_names()[0]: baseline})

    def without_units(self, law: Closed) -> tuple["Linear", Array]:
        """This term, less a constant, and the law's slope, with z as the unit."""
        if self.reach is None:
            return self, _slope(law)
        return self._replace(reach=None, z_total=self.z_total / self.reach), _slope(law) * self.reach

    def total_hazard(self, slope: Array) -> Array:
        return _total_hazard((self.z, self.counts), slope if self.reach is None else slope * self.reach, self.known)

    def hazard_series(self, slope: Array, order: int) -> Array:
        """What `known` would be at this slope, for a term without units."""
        return sum_rows(*series(functools.partial(_hazards, self.z, self.counts), slope, order))

    def expanded_at(self, slope: Array, order: int) -> "Linear":
        """This term, knowing its total hazard's derivatives at the slope from one pass over the rows."""
        still = lax.stop_gradient(self)
        series = still.hazard_series(lax.stop_gradient(slope if self.reach is None else slope * self.reach), order)
        return self._replace(known=tuple(series))

    def at_slope(self, slope: Array) -> Sums:
        rates = self.failures * in_range.log(jnp.abs(slope)) + slope * self.z_total - self.log_jacobian
        return Sums(self.failures, rates, in_range.log(self.total_hazard(slope)))

    def sums(self, law: Closed) -> Sums:
        return self.at_slope(_slope(law))

    def __call__(self, law: Distribution) -> Array:
        return self.sums(as_closed(law)).best


class LinearByRow(_ProfiledByRow):
    """`Linear`, for a carrier that differs by row. That moves each row's z, as in an accelerated life test."""

    level: Linear

    def summands(self, law: Distribution) -> Summands:
        law = as_closed(law)
        level, carrier, slope = self.level, getattr(law, law.power_parameter), _slope(law)
        if level.reach is None:
            z = level.z - elementary.log(carrier / level.centre)
        else:
            z = level.z * level.reach - (carrier - level.centre)
        logs = slope * z if level.counts is None else jnp.where(level.counts > 0, slope * z, -jnp.inf)
        top = max_rows(lax.stop_gradient(logs))[0]
        hazards = elementary.exp(logs - top) * (1 if level.counts is None else level.counts)
        return [self.data.weighted(z, self.data.exact), hazards], [top, slope]

    def as_sums(self, *values: Array) -> Sums:
        (z_total, hazard, top, slope), level = values, self.level
        rates = level.failures * in_range.log(jnp.abs(slope)) + slope * z_total
        return Sums(level.failures, rates - level.log_jacobian, top + elementary.log(hazard))


def _slope(law: Closed) -> Array:
    """Of the log hazard, in z."""
    return -jnp.asarray(law.power_gain())


def _hazards(z: Array, counts: Array | None, slope: Array) -> Array:
    hazards = elementary.exp(slope * z)
    return hazards if counts is None else hazards * counts


_total_hazard = lanewise(lambda data, slope: sum_rows(_hazards(data[0], data[1], slope))[0])


def term(side: Side, law: Distribution, data: Data | None) -> ByRow | Linear | Ranked | Rounded | None:
    if data is None:
        return None
    if side.criterion != "likelihood":
        return Ranked.of(data, side.criterion)
    if isinstance(law, Laplace) and "loc" in side.regressed:
        return Rounded(data, widths(data.lower)[-1])
    if not side.profiled:
        return Plain(data)
    assert isinstance(law, Closed)
    if side.is_late or not law.hazard_linear_in:
        return Profiled(data)
    return LinearByRow(data, Linear.of(data, law)) if side.regressed else Linear.of(data, law)


def row_logliks(
    layout: Layout, given: Sequence[Distribution], data: Sequence[Data | None], values: Array
) -> list[Array]:
    """For each sample, each row's log-likelihood at these values of the free parameters."""
    return [rows.pointwise(law) for rows, law in zip(data, layout.row_laws(given, values, data), strict=True) if rows]


class Objective(Pytree):
    """Minus the log-likelihood over `size`, as a function of the coordinates that are not profiled out."""

    terms: tuple[Any, ...]
    given: tuple[Distribution, ...]
    axes: tuple[Axis, ...]
    size: Array
    layout: Layout = static()

    @property
    def rows(self) -> int:
        return max((len(term.data.lower) for term in self.terms if hasattr(term, "data")), default=1)

    def _values(self, coordinates: Array) -> list[Array]:
        """All the free parameters, with each profiled power left at its axis's origin."""
        values = [axis.origin for axis in self.axes]
        searched = self.layout.searched
        for index, own in zip(searched, self.layout.split(coordinates, self.layout.counts(searched)), strict=True):
            values[index] = self.axes[index].value(own)
        return values

    def _row_laws(self, values: list[Array]) -> tuple[Any, ...]:
        return self.layout.row_laws(self.given, values, [getattr(term, "data", None) for term in self.terms])

    def laws(self, coordinates: Array) -> tuple[Any, ...]:
        return self._row_laws(self._values(coordinates))

    def value(self, coordinates: Array) -> Array:
        pairs = zip(self.terms, self.laws(coordinates), strict=True)
        return -added(self.layout.over_parts(term(law)) for term, law in pairs if term is not None) / self.size

    def parameters(self, coordinates: Array, excess: Array) -> Array:
        """All the free parameters, with each profiled power exp(excess) times its best value."""
        layout, values = self.layout, self._values(coordinates)
        laws, by_row = list(layout.laws(self.given, values)), self._row_laws(values)
        extra = iter(layout.split(excess, [side.count for side in layout.sides if side.profiled]))
        for i, term in enumerate(self.terms):
            if isinstance(term, _Profiled):
                laws[i] = as_closed(laws[i]).with_power_times(term.sums(by_row[i]).log_factor + next(extra))
        found = zip(layout.values(laws), values, self.axes, strict=True)
        return layout.joined(
            [jnp.broadcast_to(old if axis.parameter.slope else new, axis.origin.shape) for new, old, axis in found]
        )
