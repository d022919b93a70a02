"""A fit with a lane for each group of a long table."""

import warnings
from collections.abc import Mapping
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from ssrjax._core.arrays import is_concrete, show
from ssrjax._core.checks import brief
from ssrjax._core.documents import pack
from ssrjax._core.files import Kind, PathLike, write
from ssrjax._core.pytree import static
from ssrjax._core.result import Result
from ssrjax._core.status import Status
from ssrjax._core.types import AnyArray
from ssrjax._distributions.base import Distribution
from ssrjax._distributions.copula import Copula
from ssrjax._fit import storage
from ssrjax._fit.faults import explain
from ssrjax._fit.fleet.split import Split, some_lanes
from ssrjax._fit.one_of import ChosenFit, best_of
from ssrjax._fit.results import Fitted
from ssrjax._samples.sample import Covariates


class GroupedFit(Result):
    """The result of a fit to samples with `by=`. Its arrays have a lane for each of `groups`.

    With `OneOf`, one ranking of the families serves all the groups, and the parameters are those of the best.
    """

    batches: tuple[Fitted | ChosenFit, ...]
    status: AnyArray
    split: Split = static()

    @staticmethod
    def of(split: Split, batches: list[Any]) -> "GroupedFit":
        status = split.joined([each.best_status if isinstance(each, ChosenFit) else each.status for each in batches])
        return GroupedFit(tuple(batches), status, split, labels=split.labels)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return (self.split.labels.count,)

    def _each(self, name: str) -> Any:
        def best(fit: Fitted | ChosenFit) -> Fitted | ChosenFit:
            return fit.named(int(fit.best_index[0])) if isinstance(fit, ChosenFit) and is_concrete(fit) else fit

        each = [getattr(best(batch), name) for batch in self.batches]
        found = self.split.joined(each)
        return {key: found[key] for key in each[0]} if isinstance(found, dict) else found  # JAX sorts the keys

    @property
    def parameters(self) -> dict[str, Array]:
        return self._each("parameters")

    @property
    def standard_errors(self) -> dict[str, Array]:
        return self._each("standard_errors")

    @property
    def covariance(self) -> Array:
        return self._each("covariance")

    @property
    def coefficients(self) -> dict[str, Array]:
        return self._each("coefficients")

    @property
    def loglik(self) -> Array:
        return self._each("loglik")

    @property
    def aic(self) -> Array:
        return self._each("aic")

    @property
    def bic(self) -> Array:
        return self._each("bic")

    @property
    def strength(self) -> Any:
        return self._each("strength")

    @property
    def stress(self) -> Any:
        return self._each("stress")

    @property
    def distribution(self) -> Distribution:
        return self._each("distribution")

    @property
    def copula(self) -> Copula | None:
        return self._each("copula")

    @property
    def delta(self) -> Array:
        return self._each("delta")

    @property
    def extrapolated(self) -> Array:
        return self._each("extrapolated")

    @property
    def families(self) -> str | None:
        """After `OneOf`, the name of the candidate of least AIC over all the groups."""
        return first.families[0] if isinstance(first := self.batches[0], ChosenFit) else None

    def of_groups(self, groups: np.ndarray) -> Fitted | ChosenFit:
        """A plain batch of groups that are all in one of `batches`, by their places among the labels."""
        index = self.split.batches[groups[0]]
        batch, lanes = self.batches[index], self.split.lanes[index]
        return batch if np.array_equal(groups, lanes) else some_lanes(batch, len(lanes), self.split.places[groups])

    def group(self, label: object) -> Fitted | ChosenFit:
        """One group's fit, as for one data set: to print, to plot, to report or to design on."""
        places = self.split.labels.places
        if label not in places:
            raise ValueError(f"There is no group {brief(label)}. The first are {brief(list(places)[:3])}.")
        index = self.split.batches[place := places[label]]
        fit = some_lanes(self.batches[index], len(self.split.lanes[index]), self.split.places[place])
        if is_concrete(self.status) and self.status[place]:
            best = best_of(fit)
            why = f"In it, {Status(int(best.status)).message}." if best.layout.borrows else explain(best, False)
            raise ValueError(f"The group {brief(label)} has no fit. {why}")
        return jax.device_put(fit)

    def at(self, condition: Covariates = None, /, **covariates: Any) -> Self:
        """A regression at a value of each covariate, which may be an array with one for each group."""
        moved = self.moved_to(_base(self.batches[0]).as_condition(condition, covariates))
        if doubt := next(filter(None, (_base(fit).extrapolation() for fit in moved.batches)), ""):
            warnings.warn(doubt, stacklevel=2)
        return moved

    def moved_to(self, condition: Mapping[str, Any]) -> Self:
        """`at`, without its warning."""
        count, pairs = self.split.labels.count, zip(self.batches, self.split.lanes, strict=True)
        moved = [
            fit.moved_to({name: for_lanes(x, name, count, lanes) for name, x in condition.items()})
            for fit, lanes in pairs
        ]
        return self._replace(batches=tuple(moved), status=GroupedFit.of(self.split, moved).status)

    def save(self, path: PathLike) -> None:
        """Write this fit, with its data and its labels, as JSON that `ssrjax.load` reads back whole."""
        write(path, storage.encode(self.described()), Kind.FIT)

    def described(self) -> dict[str, Any]:
        bodies = [each.described() for each in self.batches]
        first = self.batches[0]
        body = {"precision": bodies[0]["precision"], "batches": bodies, "batch_of_group": self.split.batches.tolist()}
        body |= {"widths": self.split.widths, "is_large": self.split.is_large}
        body["labels"] = storage.described_labels(self.split.labels)
        body["over_best"] = pack(first.over_best[0]) if isinstance(first, ChosenFit) else None
        return body

    def frame_columns(self) -> dict[str, Any]:
        errors = {f"{name}.se": error for name, error in self.standard_errors.items()}
        return self.parameters | errors | {"loglik": self.loglik, "aic": self.aic}

    def __repr__(self) -> str:
        head = f"{type(self).__name__} of {self.split.labels.count:,} groups"
        if not is_concrete(self) or not hasattr(self.status, "shape"):
            return head
        head += f", {int(np.sum(self.converged)):,} converged"
        head += f", as {self.families}" if self.families else ""
        return "\n".join([head, *(f"  {name} = {show(value)}" for name, value in self.parameters.items())])


def _base(fit: Fitted | ChosenFit) -> Fitted:
    return fit.base if isinstance(fit, ChosenFit) else fit


def for_lanes(value: Any, name: str, count: int, lanes: np.ndarray) -> Any:
    """One value for all the groups, or those of some from an array with one for each."""
    if np.shape(value) not in ((), (count,)):
        raise ValueError(f"{name} has shape {np.shape(value)}. Give one value, or one for each of {count:,} groups.")
    return some_lanes(np.asarray(value) if is_concrete(value) else value, count, lanes) if np.ndim(value) else value
