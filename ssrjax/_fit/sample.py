"""Test data, censored or not."""

import warnings
from types import ModuleType
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.arrays import as_real, broadcast, first_where, is_concrete, nan_unless, promote, split_mask
from ssrjax._core.entry import usual_promotion
from ssrjax._core.pytree import Pytree, static
from ssrjax._core.types import AnyArray, ArrayLike, PyTree
from ssrjax._distributions.base import Distribution
from ssrjax._distributions.conversion import as_distribution
from ssrjax._fit.data import Data


class Sample(Pytree):
    """Observations along the last axis. Any leading axes are a batch of independent data sets.

    A plain array is a complete sample, so this is needed only for censoring or counts. An observation is left
    out if a NumPy mask hides its value, its flag or its count.

    Args:
        censored: True where the unit was still intact at that value (right censoring).
        counts: How many units each value stands for. A count of 0 is padding, whose value is ignored: that
            is how data sets of different sizes share a batch.

    >>> Sample([3.0, 7.0, 15.0], censored=[False, False, True], counts=[4, 6, 70])
    Sample(80 units, 70 censored)
    """

    lower: AnyArray
    upper: AnyArray | None
    counts: AnyArray | None
    kind: str = static()
    """"complete", "right", "progressive" or "interval"."""

    @usual_promotion()
    def __init__(
        self, values: ArrayLike, *, censored: ArrayLike | None = None, counts: ArrayLike | None = None
    ) -> None:
        (values, *given), counts = _unmasked({"values": values, "censored": censored}, counts)
        upper = None
        for flags in given:
            if is_concrete(flags) and (bad := ~np.isin(flags, (0, 1))).any():
                raise ValueError(f"censored must be True or False, but has {first_where(flags, bad)}.")
            upper = _module(flags, values).where(
                flags == 1, np.inf, _module(flags, values).where(flags == 0, values, np.nan)
            )
        self._fill(values, upper, counts, "complete" if censored is None else "right")

    def _fill(self, lower: AnyArray, upper: AnyArray | None, counts: ArrayLike | None, kind: str) -> None:
        counts = None if counts is None else _alongside(counts, lower, "counts")
        shape = np.broadcast_shapes(*map(np.shape, jax.tree.leaves((lower, upper, counts))))
        lower, upper, counts = jax.tree.map(lambda x: broadcast(x, shape), (lower, upper, counts))
        self._set(lower=lower, upper=upper, counts=counts, kind=kind)
        if len(shape) == 1 and is_concrete(self):
            weights = np.ones(shape) if counts is None else np.asarray(counts)
            if (bad := ~((weights >= 0) & (weights < np.inf))).any():
                raise ValueError(
                    f"A count cannot be negative or not finite, but counts has {first_where(weights, bad)}."
                )
            if kind == "interval" and (bad := (np.asarray(lower) > np.asarray(upper)) & (weights > 0)).any():
                raise ValueError(
                    f"An interval has lower > upper: lower is {first_where(lower, bad)}. Are they swapped?"
                )

    @classmethod
    def from_intervals(cls, lower: ArrayLike, upper: ArrayLike, *, counts: ArrayLike | None = None) -> "Sample":
        """Units that failed above `lower` and by `upper`. An open end is ±inf; equal ends are an exact value."""
        (lower, upper), counts = _unmasked({"lower": lower, "upper": upper}, counts)
        sample = cls.without_checks()
        sample._fill(lower, upper, counts, "interval")
        return sample

    @classmethod
    @usual_promotion()
    def progressive(cls, values: ArrayLike, removed: ArrayLike) -> "Sample":
        """Progressive type II censoring: at each failure, in rising order, `removed` intact units leave the test."""
        if any(split_mask(given)[1] is not None for given in (values, removed)):
            raise ValueError(
                "A progressive sample cannot have masked entries: each failure is part of the test's plan."
            )
        values = _observations(values, "values")
        removed = _alongside(removed, values, "removed")
        xp = _module(values, removed)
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
        sample = cls.without_checks()
        sample._fill(xp.concatenate([values, values], -1), upper, counts, "progressive")
        return sample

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
    def log_likelihood(self, distribution: Distribution) -> Array:
        """The log-likelihood of each data set, as a sampler or an optimiser of your own needs it."""
        return _log_likelihood(*self._promoted(as_distribution(distribution, "distribution")))

    def _promoted(self, *others: PyTree) -> PyTree:
        """This and other pytrees in one float type, which the counts have no say in."""
        lower, upper, *rest = promote(self.lower, self.upper, *others)
        counts = None if self.counts is None else self.counts.astype(lower.dtype)
        return self._replace(lower=lower, upper=upper, counts=counts), *rest

    def with_batch_shape(self, shape: tuple[int, ...]) -> "Sample":
        return jax.tree.map(lambda x: broadcast(x, (*shape, x.shape[-1])), self)

    def padded(self) -> "Sample":
        """One concrete data set, padded to a power of 2 so that a new size seldom compiles a new program."""
        size = self.lower.shape[-1]
        if self.batch_shape or size > 2**14 or not is_concrete(self):
            return self
        spare = (0, max(128, 1 << (size - 1).bit_length()) - size)
        counts = np.pad(np.ones(size, self.lower.dtype) if self.counts is None else self.counts, spare)
        return jax.tree.map(lambda x: np.pad(x, spare, mode="edge"), self)._replace(counts=counts)

    def kernel_data(self) -> Data:
        """The form for computing, for one data set or within a kernel: the observations must be first."""
        return Data.without_checks(lower=self.lower, upper=self.upper, counts=self.counts, kind=self.kind)

    def __repr__(self) -> str:
        if not is_concrete(self) or not hasattr(self.lower, "shape") or self.batch_shape:
            return f"Sample(shape={np.shape(self.lower)})"
        counts = np.ones(self.lower.shape) if self.counts is None else np.asarray(self.counts)
        censored = "" if self.upper is None else f", {counts[np.asarray(self.lower != self.upper)].sum():.10g} censored"
        return f"Sample({counts.sum():.10g} units{censored})"


@jax.jit
def _log_likelihood(sample: Sample, law: Distribution) -> Array:
    sample = sample.with_batch_shape(np.broadcast_shapes(sample.batch_shape, law.batch_shape))
    data = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), sample.kernel_data())
    tidy = data.tidied()
    return nan_unless(tidy.total(tidy.pointwise(law)), law.parameters_in_range() & (data.malformed() == 0))


def _module(*arrays: object) -> ModuleType:
    return jnp if any(isinstance(array, jax.Array) for array in arrays) and not is_concrete(arrays) else np


def _down_the_column(given: object) -> object:
    """A data frame of one column is that column."""
    return np.asarray(given)[:, 0] if len(getattr(given, "columns", ())) == 1 else given


def _observations(values: object, name: str) -> AnyArray:
    try:
        array = as_real(_down_the_column(values), name)
    except ValueError as error:
        hint = (
            " Pad data sets of different sizes, and give the padding a count of 0."
            if "rectangular" in str(error)
            else ""
        )
        raise ValueError(f"{error}{hint}") from None
    if isinstance(array, float) or array.ndim == 0:
        raise ValueError(f"{name} must be an array of observations, but is the single number {array}.")
    if array.ndim == 2 and (hasattr(values, "columns") or array.shape[0] > array.shape[1] == 1):
        warnings.warn(
            f"{name} has shape {array.shape}, so each row is a data set of its own. If the observations run down a "
            "column, pass that column or the transpose; for systems by parts, use Sample.pooled.",
            stacklevel=2,
        )
    return array


def _unmasked(columns: dict[str, object], counts: object) -> tuple[list[AnyArray], AnyArray | None]:
    """The observations and the columns beside them, without any NumPy masks. A masked row becomes padding."""
    arrays: dict[str, AnyArray] = {}
    hidden = []
    for name, given in (columns | {"counts": counts}).items():
        if given is not None or not arrays:
            plain, mask = split_mask(given)
            first = next(iter(arrays.values()), None)
            array = _observations(plain, name) if first is None else _alongside(plain, first, name)
            arrays[name] = array if mask is None else np.where(mask, np.zeros((), array.dtype), array)
            hidden += [] if mask is None else [mask]
    weights = arrays.get("counts")
    for mask in hidden:
        weights = _module(weights).where(mask, 0, 1 if weights is None else weights)
    return [arrays[name] for name in columns if name in arrays], weights


def _alongside(given: object, values: AnyArray, name: str) -> AnyArray:
    given = as_real(_down_the_column(given), name)
    given = np.asarray(given) if isinstance(given, float) else given
    try:
        if np.broadcast_shapes(given.shape, values.shape)[-1] == values.shape[-1]:
            return given
    except ValueError:
        pass
    raise ValueError(f"{name} has shape {given.shape}, which does not match the observations' {values.shape}.")


SampleLike: TypeAlias = Sample | ArrayLike
"""A plain array is a complete sample."""


def as_sample(data: SampleLike, name: str) -> Sample:
    if isinstance(data, Sample):
        return data
    (values,), counts = _unmasked({name: data}, None)
    return Sample.without_checks(lower=values, upper=None, counts=counts, kind="complete")
