"""A family that the data choose, and the fit that keeps every candidate."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.arrays import is_concrete, is_on_device, show, without_slopes
from ssrjax._core.entry import usual_promotion
from ssrjax._core.files import Kind, PathLike, write
from ssrjax._core.formatting import table
from ssrjax._core.pytree import static
from ssrjax._core.result import Result
from ssrjax._core.types import AnyArray
from ssrjax._distributions.base import Distribution
from ssrjax._distributions.dependent import family_name
from ssrjax._distributions.location import LogNormal, Normal
from ssrjax._distributions.maxima import Gumbel, InverseWeibull
from ssrjax._distributions.minima import Weibull
from ssrjax._distributions.mixture import Mixture
from ssrjax._fit import storage
from ssrjax._fit.planning import Family, template
from ssrjax._fit.results import Fitted
from ssrjax._fit.variants import Variants
from ssrjax._samples.sample import Covariates

Other = TypeVar("Other")
_GAP = 6.0
"""For a one-sided 95% bound, how far above the least AIC a plausible candidate may be.

At 5, a Weibull strength against a fixed load misses 6% of the time, and at 4 more. Choosing both sides needs no more.
"""


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class OneOf:
    """In place of a family: let the data choose, and have the bounds allow for each family that they leave plausible.

    The default candidates are `Weibull`, `LogNormal`, `Normal`, `Gumbel` and `InverseWeibull`.

    Examples:
        >>> fit_sample([412.0, 455.0, 431.0, 468.0, 397.0, 444.0, 426.0, 459.0], OneOf()).families
        'Weibull'
    """

    families: tuple[Family, ...]

    def __init__(self, *families: Family) -> None:
        for family in families:
            template(family)
        default = Weibull, LogNormal, Normal, Gumbel, InverseWeibull
        object.__setattr__(self, "families", tuple(dict.fromkeys(families)) or default)

    def __repr__(self) -> str:
        return f"OneOf({', '.join(map(family_name, self.families))})"


class ChosenFit(Result):
    """The result of a fit with `OneOf`. Each lane of a batch chooses for itself.

    `estimate`, `bootstrap`, `report` and the designs take it as they do any fit, and allow for the choice.
    """

    variants: tuple[Variants, ...]
    aics: AnyArray
    """With a last axis over the `candidates`. It is NaN for one that could not be fitted."""
    over_best: AnyArray
    status: AnyArray
    candidates: tuple[tuple[str, ...], ...] = static()
    """For each, the family of each side that was fitted."""

    @staticmethod
    def of(groups: list[Variants], candidates: list[tuple[str, ...]]) -> "ChosenFit":
        xp = jnp if is_on_device([group.maxima for group in groups]) else np
        aics = xp.concatenate([2 * len(g.base.layout.parameters) - 2 * xp.asarray(g.maxima.loglik) for g in groups], -1)
        codes = xp.concatenate([xp.asarray(group.maxima.status) for group in groups], -1)
        aics = xp.where(codes == 0, aics, np.nan)
        status = xp.where((codes == 0).any(-1), 0, codes[..., 0])
        least = xp.where(codes == 0, aics, np.inf).min(-1, keepdims=True)
        return ChosenFit(tuple(groups), aics, without_slopes(aics - least), status, tuple(candidates))

    @property
    def _xp(self) -> Any:
        return jnp if is_on_device(self.over_best) else np

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.status)

    @property
    def base(self) -> Fitted:
        return self.variants[0].base

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the candidates, as "Weibull / Gumbel"."""
        return tuple(map(" / ".join, self.candidates))

    @property
    def best_index(self) -> AnyArray:
        return self._xp.argmin(self._xp.where(self.over_best >= 0, self.over_best, np.inf), -1)

    @property
    def families(self) -> Any:
        """The name of the candidate of least AIC. For a batch it is an array of names."""
        return np.array(self.names, object)[np.asarray(self.best_index)]

    @property
    def aic(self) -> AnyArray:
        return self._of_best(self.aics)

    @property
    def loglik(self) -> AnyArray:
        return self._of_best(self._xp.concatenate([self._xp.asarray(g.maxima.loglik) for g in self.variants], -1))

    @property
    def best_status(self) -> AnyArray:
        """That of the best candidate, which may have failed in a lane if the ranking is that of several."""
        return self._of_best(self._xp.concatenate([self._xp.asarray(g.maxima.status) for g in self.variants], -1))

    @usual_promotion()
    def _of_best(self, values: AnyArray) -> AnyArray:
        return self._xp.take_along_axis(values, self.best_index[..., None], -1)[..., 0]

    @usual_promotion()
    def plausible(self, miss: AnyArray | float = 0.05) -> AnyArray:
        """Which candidates a bound allows for, if it leaves out this probability. The best is always among them."""
        xp = self._xp if is_concrete(miss) else jnp
        # The chance that the true candidate is so far behind falls as exp(-gap / 2).
        gap = _GAP + 2 * (math.log(0.05) - xp.log(xp.clip(without_slopes(miss), 1e-30, 0.5)))
        return (self.over_best <= gap) | (np.arange(len(self.candidates)) == self.best_index[..., None])

    def spans(self) -> list[tuple[Variants, slice]]:
        """Each group, with its place among the candidates."""
        ends = itertools.accumulate(len(group.forms) for group in self.variants)
        return [(group, slice(end - len(group.forms), end)) for group, end in zip(self.variants, ends, strict=True)]

    def _located(self, index: int) -> tuple[Variants, int]:
        return next((group, index - span.start) for group, span in self.spans() if index < span.stop)

    def candidate(self, index: int) -> Fitted:
        """Its fit, in the form that shares its programs with the others."""
        return Variants.one(*self._located(index))

    def named(self, index: int) -> Fitted:
        """Its fit, as if its families had been named."""
        return Variants.named(*self._located(index))

    @property
    def best(self) -> Fitted:
        """The ordinary fit of least AIC, for one concrete data set. Its own bounds do not allow for the choice."""
        if self.batch_shape or not is_concrete(self):
            raise ValueError("Each data set of a batch or a trace has its own best family: see families.")
        return self.named(int(self.best_index))

    @property
    def parameters(self) -> dict[str, Array]:
        """Those of `best`, as are `standard_errors` and `coefficients`."""
        return self.best.parameters

    @property
    def standard_errors(self) -> dict[str, Array]:
        return self.best.standard_errors

    @property
    def coefficients(self) -> dict[str, Array]:
        return self.best.coefficients

    @property
    def strength(self) -> Any:
        """The law of least AIC. In a batch or a trace, it is one law that stands for each lane's own family."""
        return self._law("strength")

    @property
    def stress(self) -> Any:
        return self._law("stress")

    @property
    def distribution(self) -> Distribution:
        return self._law("distribution")

    def leaders(self) -> list[tuple[Fitted, AnyArray]]:
        """For each group, the variant that is nearest to each lane's best, and whether it is the best."""
        best = self.best_index
        places = [(group, best - span.start) for group, span in self.spans()]
        return [(g.one(self._xp.clip(i, 0, len(g.forms) - 1)), (i >= 0) & (i < len(g.forms))) for g, i in places]

    @usual_promotion()
    def _law(self, role: str) -> Any:
        if not self.batch_shape and is_concrete(self):
            return getattr(self.best, role)
        fits, flags = zip(*self.leaders(), strict=True)
        if len(fits) == 1 or not any(side.kind for side in self.base.layout.sides if side.role in (role, "")):
            return getattr(fits[0], role)
        # A group that is not the best may have failed, and its NaN would spoil the others.
        usable = [
            jnp.where(flag[..., None], f.estimates, jnp.nan_to_num(f.estimates, nan=1.0))
            for f, flag in zip(fits, flags, strict=True)
        ]
        laws = [getattr(fit._replace(estimates=values), role) for fit, values in zip(fits, usable, strict=True)]
        weights = tuple(jnp.asarray(flag, self.aics.dtype) for flag in flags)
        return jax.tree.map(
            lambda *parts: Mixture.without_checks(parts=parts, weights=weights),
            *laws,
            is_leaf=lambda node: isinstance(node, Distribution),
        )

    def changed(self, change: Callable[[Fitted], Fitted], inputs: object) -> Self:
        groups = [group.changed(change, inputs) for group in self.variants]
        shape, xp = groups[0].base.batch_shape, self._xp
        aics, over_best = (xp.broadcast_to(x, (*shape, x.shape[-1])) for x in (self.aics, self.over_best))
        return self._replace(
            variants=tuple(groups), aics=aics, over_best=over_best, status=xp.broadcast_to(self.status, shape)
        )

    def moved_to(self, condition: dict[str, Any]) -> Self:
        return self.changed(lambda fit: fit.moved_to(condition), condition)

    def at(self, condition: Covariates = None, /, **covariates: Any) -> Self:
        """A regression at a value of each covariate, as for any fit."""
        fit = self.moved_to(self.base.as_condition(condition, covariates))
        if doubt := fit.base.extrapolation():
            warnings.warn(doubt, stacklevel=2)
        return fit

    @property
    def extrapolated(self) -> Array:
        return self.base.extrapolated

    def save(self, path: PathLike) -> None:
        """Write this fit, with its data and every candidate, as JSON that `ssrjax.load` reads back whole."""
        write(path, storage.encode(self.described()), Kind.FIT)

    def described(self) -> dict[str, Any]:
        groups = [storage.described(vars(g.base), g.maxima._asdict()) | {"forms": g.forms} for g in self.variants]
        return {"precision": groups[0]["precision"], "groups": groups, "candidates": self.candidates}

    def frame_columns(self) -> dict[str, Any]:
        """One fit has a row for each candidate, and a batch has one for each data set."""
        if self.batch_shape:
            return {"families": self.families, "loglik": self.loglik, "aic": self.aic}
        return {"families": self.names, "aic": self.aics, "over_best": self.over_best, "plausible": self.plausible()}

    def __repr__(self) -> str:
        if not is_concrete(self) or not hasattr(self.status, "shape"):
            return f"ChosenFit({len(self.candidates)} candidates)"
        if self.batch_shape or not self.converged:
            names, counts = np.unique(np.ravel(self.families)[np.ravel(self.converged)], return_counts=True)
            head = f"ChosenFit of {self.status.size:,} data sets, {counts.sum():,} converged"
            return "\n".join([head, *(f"  {name}: {count:,}" for name, count in zip(names, counts, strict=True))])
        order = [i for i in np.argsort(self.over_best) if self.plausible()[i]]
        rows = [[self.names[i], show(self.aics[i]), f"{self.over_best[i]:.2f}"] for i in order]
        return f"{self.best}\n\n{table(['plausible families', 'AIC', 'over best'], rows)}"


def best_of(fit: Other | ChosenFit) -> Other | Fitted:
    """For what describes one model, and gives no bounds."""
    return fit.best if isinstance(fit, ChosenFit) else fit
