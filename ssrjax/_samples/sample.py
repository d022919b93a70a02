"""Test data, censored or not."""

import functools
from collections.abc import Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.arrays import (
    as_real,
    broadcast,
    cast,
    first_where,
    for_checking,
    is_concrete,
    is_on_device,
    nan_unless,
    no_slope_where,
    promote,
    split_mask,
)
from ssrjax._core.checks import check_choice
from ssrjax._core.entry import usual_promotion
from ssrjax._core.pytree import Pytree, static
from ssrjax._core.tables import check_order
from ssrjax._core.types import AnyArray, ArrayLike, PyTree
from ssrjax._distributions.base import Distribution
from ssrjax._distributions.conversion import as_distribution
from ssrjax._execute.devices import Placement
from ssrjax._samples import inputs
from ssrjax._samples.censored import Intervals, RightCensored
from ssrjax._samples.complete import Complete
from ssrjax._samples.data import Data, SampleKind
from ssrjax._samples.grouping import Grouping, labelled, sorted_by
from ssrjax._samples.inputs import Levels, module_for
from ssrjax._samples.progressive import Progressive
from ssrjax._samples.records import LowerRecords, UpperRecords
from ssrjax._samples.stopping import Stopping
from ssrjax._samples.summary import Summary

Covariates: TypeAlias = Mapping[str, Any] | Any
"""Columns by name, or a data frame of them."""


class Sample(Pytree):
    """Observations along the last axis. Any leading axes are a batch of independent data sets.

    A plain array is a complete sample, so this is needed only to say more. An observation is left out if a NumPy mask
    hides any of its columns.

    Args:
        censored: True where the unit was still intact at that value (right censoring).
        counts: How many units each value stands for. A count of 0 is padding, whose value is ignored: that
            is how data sets of different sizes share a batch.
        entry: The proof load, or the age, that each unit had to pass to be in the sample at all. It is -inf for none.
        covariates: Each unit's conditions by name, for `regress=`. Numbers are quantities, and texts are categories.
        by: Each row's label, or several columns of them. The groups may have any sizes, and their rows any order. A
            fit then has a lane for each group.
        data: A data frame. Each other argument may then name one of its columns, and `covariates` or `by` a list.

    Examples:
        >>> Sample([3.0, 7.0, 15.0], censored=[False, False, True], counts=[4, 6, 70])
        Sample(80 units, 70 censored)
    """

    lower: AnyArray
    upper: AnyArray | None
    counts: AnyArray | None
    kind: SampleKind = static()
    entry: AnyArray | None = None
    covariates: dict[str, AnyArray] | None = None
    categories: tuple[tuple[str, Levels], ...] = static(default=())
    stopping: Stopping | None = static(default=None)
    limit: AnyArray | None = None
    grouping: Grouping | None = static(default=None)

    @usual_promotion()
    def __init__(
        self,
        values: ArrayLike,
        *,
        censored: ArrayLike | None = None,
        counts: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        covariates: Covariates = None,
        by: Any = None,
        data: Any = None,
    ) -> None:
        given = {"values": values, "censored": censored, "counts": counts, "entry": entry}
        columns = self._take(given, covariates, by, data)
        lower, upper = columns["values"], None if entry is None else columns["values"]
        if (flags := columns.get("censored")) is not None:
            if is_concrete(flags) and (bad := ((seen := for_checking(flags)) != 0) & (seen != 1)).any():
                raise ValueError(f"censored must be True or False, but has {first_where(flags, bad)}.")
            xp = module_for(flags, lower)
            upper = xp.where(flags == 1, np.inf, xp.where(flags == 0, lower, np.nan))
        self._fill(lower, upper, Complete() if upper is None else RightCensored())

    def _take(self, given: dict[str, Any], covariates: Covariates, by: Any, frame: Any) -> dict[str, AnyArray]:
        """The columns as arrays. Those that any kind of sample may have are also kept."""
        columns = {name: inputs.column_of(frame, column, name) for name, column in given.items()}
        named, categories = inputs.named_columns(frame, covariates), {}
        check_order(every := columns | {f"The covariate {name!r}": column for name, column in named.items()})
        for name, column in named.items():
            if inputs.is_category(column, called := f"The covariate {name!r}"):
                column, categories[name] = inputs.as_codes(column, called)
            columns[called] = column
        arrays = inputs.unmasked(columns)
        if by is not None:
            shape = np.broadcast_shapes(*map(np.shape, arrays.values()))
            arrays, grouping = sorted_by(arrays, *labelled(by, frame, every, shape))
            self._set(grouping=grouping)
        own = {name: arrays[f"The covariate {name!r}"] for name in named} or None
        self._set(counts=arrays.get("counts"), entry=arrays.get("entry"), covariates=own)
        self._set(categories=tuple(sorted(categories.items())))
        return arrays

    def _fill(self, lower: AnyArray, upper: AnyArray | None, kind: SampleKind) -> "Sample":
        self._set(lower=lower, upper=upper, kind=kind)
        if isinstance(self.counts, jax.core.Tracer) and jnp.issubdtype(self.counts.dtype, jnp.floating):
            self._set(counts=no_slope_where(self.counts, self.counts == 0))
        shape = np.broadcast_shapes(*map(np.shape, jax.tree.leaves(self)))
        self._set(**vars(jax.tree.map(lambda x: broadcast(x, shape), self)))
        if len(shape) == 1 and is_concrete(self) and not self.grouping:
            self._check()
        return self

    def _check(self) -> None:
        lower, weights = np.asarray(self.lower), np.asarray(1 if self.counts is None else self.counts)
        if (bad := ~((weights >= 0) & (weights < np.inf))).any():
            raise ValueError(f"A count cannot be negative or not finite, but counts has {first_where(weights, bad)}.")
        if self.kind.has_intervals and (bad := (lower > np.asarray(self.upper)) & (weights > 0)).any():
            raise ValueError(f"An interval has lower > upper: lower is {first_where(lower, bad)}. Are they swapped?")
        if self.entry is None or not self.kind.has_units:
            return
        if (bad := np.isnan(self.entry) & (weights > 0)).any():
            raise ValueError(f"entry has {first_where(self.entry, bad)}. For a unit with no late entry, give -inf.")
        if (bad := (np.asarray(self.entry) > lower) & (weights > 0)).any():
            raise ValueError(
                f"A unit's entry is above its value: entry has {first_where(self.entry, bad)}, and the value is "
                f"{lower[bad][0]}. A unit is seen only after its entry, and both are measured from the same origin."
            )

    @classmethod
    @usual_promotion()
    def from_intervals(
        cls,
        lower: ArrayLike,
        upper: ArrayLike,
        *,
        counts: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        covariates: Covariates = None,
        by: Any = None,
        data: Any = None,
    ) -> "Sample":
        """Units that failed above `lower` and by `upper`. An open end is ±inf; equal ends are an exact value."""
        sample = cls.without_checks()
        given = {"lower": lower, "upper": upper, "counts": counts, "entry": entry}
        columns = sample._take(given, covariates, by, data)
        low, high = columns["lower"], columns["upper"]
        if (start := sample.entry) is not None:  # a unit that had failed by `upper` did so after its entry
            low = module_for(low, high, start).where((low < start) & (start < high) & (high < np.inf), start, low)
        return sample._fill(low, high, Intervals())

    @classmethod
    @usual_promotion()
    def from_summary(cls, *, mean: ArrayLike, std: ArrayLike, n: ArrayLike) -> "Sample":
        """A complete sample of which only these are known. `std` has the divisor n - 1. Only `Normal` can be fitted.

        Examples:
            >>> print(f"{fit_sample(Sample.from_summary(mean=50.0, std=2.0, n=4), Normal).distribution.scale:.6f}")
            1.732051
        """
        check_order(named := {"mean": mean, "std": std, "n": n})
        given = {name: as_real(value, name) for name, value in named.items()}
        xp = jnp if is_on_device(given) else np
        centre, spread, size = xp.broadcast_arrays(*promote(*given.values()))
        whole = (size >= 2) & (size == xp.round(size))
        rules = {
            "mean must be finite": (centre, xp.isfinite(centre)),
            "std must be positive and finite": (spread, (spread > 0) & (spread < np.inf)),
            "n must be a whole number of at least 2": (size, whole),
        }
        for rule, (value, holds) in rules.items():
            if xp is np and not centre.ndim and not holds:
                raise ValueError(f"A summary's {rule}, but is {value}.")
        gap = xp.where(spread >= 0, spread, np.nan) * xp.sqrt(1 - 1 / xp.maximum(size, 2))
        counts = xp.where(whole, size / 2, -1)[..., None]
        return cls.without_checks(counts=counts)._fill(xp.stack([centre - gap, centre + gap], -1), None, Summary())

    @classmethod
    @usual_promotion()
    def records(cls, values: ArrayLike, *, kind: str = "upper") -> "Sample":
        """The successive records of a sequence, in order: each the largest so far, or if "lower" the least."""
        check_choice(kind, "kind", ("upper", "lower"))
        if split_mask(values)[1] is not None:
            raise ValueError("Records cannot have masked entries: each is the one that the next had to beat.")
        array = promote(inputs.observations(values, "values"))[0]
        xp, sign = module_for(array), 1 if kind == "upper" else -1
        previous = xp.concatenate([xp.full_like(array[..., :1], -sign * np.inf), array[..., :-1]], -1)
        if array.ndim == 1 and xp is np and (bad := sign * np.asarray(array) <= sign * previous).any():
            raise ValueError(
                f"Each {kind} record must be {'above' if sign > 0 else 'below'} the one before, but values has "
                f"{first_where(array, bad)}. Give the records alone, in the order in which they were set."
            )
        return cls.without_checks(counts=None, entry=previous)._fill(
            array, None, UpperRecords() if sign > 0 else LowerRecords()
        )

    @classmethod
    @usual_promotion()
    def progressive(cls, values: ArrayLike, removed: ArrayLike) -> "Sample":
        """Progressive type II censoring: at each failure, in rising order, `removed` intact units leave the test."""
        if any(split_mask(given)[1] is not None for given in (values, removed)):
            raise ValueError(
                "A progressive sample cannot have masked entries: each failure is part of the test's plan."
            )
        check_order({"values": values, "removed": removed})
        values = inputs.observations(values, "values")
        removed = inputs.alongside(removed, values, "removed")
        xp = module_for(values, removed)
        values, removed = xp.broadcast_arrays(values, removed)
        falls = values < xp.concatenate([values[..., :1], values[..., :-1]], -1)
        removed = removed.astype(np.int32) if removed.dtype.kind in "ub" else removed
        whole = (removed >= 0) & (removed == xp.round(removed))
        if values.ndim == 1 and xp is np:
            if falls.any():
                raise ValueError(
                    f"Progressive failures must be in rising order, but values has {first_where(values, falls)}."
                )
            if not whole.all():
                raise ValueError(
                    f"removed must be whole counts, none negative, but has {first_where(removed, ~whole)}."
                )
        counts = xp.concatenate([xp.ones_like(removed), xp.where(whole, removed, -1)], -1)
        upper = xp.concatenate([xp.where(falls, -np.inf, values), values + np.inf], -1)
        return cls.without_checks(counts=counts)._fill(xp.concatenate([values, values], -1), upper, Progressive())

    @classmethod
    def pooled(cls, matrix: ArrayLike) -> "Sample":
        """The strengths of n systems by k parts, on the last two axes, as one sample."""
        plain, mask = split_mask(matrix)
        values = as_real(plain, "matrix")
        if isinstance(values, float) or values.ndim < 2:
            raise ValueError(
                f"matrix must have systems and parts as its last two axes, but has shape {np.shape(values)}."
            )
        shape = (*values.shape[:-2], values.shape[-2] * values.shape[-1])
        return cls(values.reshape(shape), counts=None if mask is None else ~mask.reshape(shape) * 1)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.lower)[:-1]

    @usual_promotion()
    def log_likelihood(self, distribution: Distribution, *, pointwise: bool = False) -> Array:
        """The log-likelihood of each data set, as a sampler or an optimiser of your own needs it.

        Args:
            pointwise: Give each row's term, which is multiplied by its count, and not their sum. The law's batch
                shape then broadcasts against the rows too, so each may have a law of its own.
        """
        law = as_distribution(distribution, "distribution")
        as_sample(self, "The sample")
        self.kind.check_family(law)
        sample, law = self.promoted(law)
        return law.unless_rounded_away(_log_likelihood(sample, law, pointwise))

    def promoted(self, *others: PyTree) -> PyTree:
        """This, without its covariates, and other pytrees in one float type, which the counts have no say in."""
        lower, _, *rest = promote(self.lower, self.upper, *others)
        return cast(self._replace(covariates=None, categories=()), lower.dtype), *rest

    def with_batch_shape(self, shape: tuple[int, ...]) -> "Sample":
        return jax.tree.map(lambda x: broadcast(x, (*shape, x.shape[-1])), self)

    def padded(self) -> "Sample":
        """One concrete data set, padded to a power of 2 so that a new size seldom compiles a new program."""
        size = self.lower.shape[-1]
        if self.batch_shape or size > 2**14 or not is_concrete(self) or not self.kind.is_independent:
            return self
        spare = (0, max(128, 1 << (size - 1).bit_length()) - size)
        counts = np.pad(np.ones(size, self.lower.dtype) if self.counts is None else self.counts, spare)
        padded = jax.tree.map(lambda x: np.pad(x, spare, mode="edge"), self)._replace(counts=counts)
        placement = Placement.of(self)
        return placement.hand_back(padded) if placement.committed else padded

    def of_groups(self, groups: np.ndarray, width: int) -> "Sample":
        """A batch with a lane for each of these, by their places among the labels."""
        grouping = self.grouping
        assert grouping
        batch = jax.tree.map(lambda x: grouping.padded(x, groups, width), self._replace(grouping=None))
        own = np.arange(width) < grouping.sizes[groups, None]
        return batch._replace(counts=own if batch.counts is None else module_for(self).where(own, batch.counts, 0))

    def kernel_data(self) -> Data:
        """The form for computing, for one data set or within a kernel: the observations must be first."""
        return Data.without_checks(**{field.name: getattr(self, field.name) for field in Data.declared_fields()})

    def __repr__(self) -> str:
        if not is_concrete(self) or not hasattr(self.lower, "shape") or self.batch_shape:
            return f"Sample(shape={np.shape(self.lower)})"
        counts = np.ones(self.lower.shape) if self.counts is None else np.asarray(self.counts)
        text = self.kind.counted(counts.sum())
        if self.upper is not None:
            text += f", {counts[np.asarray(self.lower != self.upper)].sum():.10g} censored"
            text += "" if self.entry is None else ", with late entry"
        return f"Sample({text}{f', in {self.grouping.labels.count:,} groups' if self.grouping else ''})"


@functools.partial(jax.jit, static_argnums=2)
def _log_likelihood(sample: Sample, law: Distribution, pointwise: bool) -> Array:
    try:
        shape = np.broadcast_shapes(sample.lower.shape, law.batch_shape + (1,) * (not pointwise))
    except ValueError:
        raise ValueError(
            f"The law has batch shape {law.batch_shape}, which does not match the sample's {sample.lower.shape}. For a "
            "law that differs by row, give pointwise=True."
        ) from None
    data = jax.tree.map(lambda x: jnp.moveaxis(jnp.broadcast_to(x, shape), -1, 0), sample.kernel_data())
    tidy, sound = data.tidied(), data.malformed() == 0
    if pointwise:
        law = jax.tree.map(lambda x: jnp.moveaxis(x, len(shape) - 1, 0), law.with_batch_shape(shape))
    law, _, fault = law.with_faults_apart()
    if not pointwise:
        return nan_unless(tidy.total(tidy.pointwise(law)), ~law.is_rounded_away() & sound) + fault
    terms = nan_unless(tidy.pointwise(law), ~law.is_rounded_away()) + fault
    return jnp.moveaxis(nan_unless(tidy.weighted(terms), sound), 0, -1)


SampleLike: TypeAlias = Sample | ArrayLike
"""A plain array is a complete sample."""


def as_sample(data: SampleLike, name: str, *, grouped: bool = False) -> Sample:
    """`grouped` says whether the caller keeps groups apart."""
    if isinstance(data, Sample):
        if data.grouping and not grouped:
            raise ValueError(f"{name} has groups, which this would pool. Give one group's rows, or a padded batch.")
        return data
    columns = inputs.unmasked({name: data})
    return Sample.without_checks(lower=columns[name], upper=None, counts=columns.get("counts"), kind=Complete())
