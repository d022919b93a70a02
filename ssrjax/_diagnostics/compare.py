"""How much the answer owes to the choice of family."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.arrays import is_concrete, show
from ssrjax._core.entry import entry
from ssrjax._core.extras import frame_of
from ssrjax._core.pytree import Pytree, static
from ssrjax._diagnostics.ranking import is_plausible, over_best, try_each
from ssrjax._distributions.copula import Copula
from ssrjax._distributions.dependent import family_name
from ssrjax._fit.fit import Families, SideData, fit
from ssrjax._fit.planning import Regress
from ssrjax._fit.results import Fit
from ssrjax._problems.evaluate import evaluate
from ssrjax._reliability.arguments import Names, as_systems
from ssrjax._systems.system import System


class Comparison(Pytree):
    """Families side by side. Each array's last axis follows `names`, and is NaN for a family that failed."""

    fits: tuple[Fit | None, ...]
    aic: Array
    failure_probability: Array
    names: tuple[str, ...] = static()
    errors: tuple[str | None, ...] = static()
    """Why a family could not be used, if that was an error."""

    @property
    def ranking(self) -> Array:
        """Indices into `names`, from the least AIC to the greatest, and then those that failed."""
        return jnp.argsort(self.aic, -1)

    @property
    def plausible(self) -> Array:
        """Whether the AIC is within 4 of the best."""
        return jnp.asarray(is_plausible(self.aic))

    @property
    def failure_range(self) -> tuple[Array, Array]:
        """The least and the greatest failure probability among the plausible families."""
        values = jnp.where(self.plausible, self.failure_probability, jnp.nan)
        unknown = (self.plausible & jnp.isnan(values)).any(-1)
        return jnp.where(unknown, jnp.nan, jnp.nanmin(values, -1)), jnp.where(unknown, jnp.nan, jnp.nanmax(values, -1))

    @property
    def best(self) -> Fit:
        """The fit of least AIC, for one concrete data set."""
        if self.aic.ndim > 1 or not is_concrete(self.aic):
            raise ValueError("Each data set of a batch or a trace has its own best family: use ranking.")
        return self.fits[int(self.ranking[0])]  # type: ignore[return-value]

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each family. It needs the `frames` extra."""
        columns: dict[str, Any] = {"family": self.names, "aic": self.aic, "over_best": over_best(self.aic)}
        columns |= {"plausible": self.plausible, "failure_probability": self.failure_probability, "error": self.errors}
        labels = next(filter(None, self.fits)).labels
        return frame_of(labels.before(columns) if labels else columns)

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.aic) != 1:
            return f"Comparison(names={self.names}, aic={show(self.aic)})"
        room, aic = max(6, *map(len, self.names)), np.asarray(self.aic)
        lines = [f"{'family':{room}}  {'AIC':>11}  {'over best':>9}  {'1 - R':>10}"]
        for i in self.ranking.tolist():
            note = "plausible" if self.plausible[i] else ""
            row = f"{aic[i]:11.2f}  {over_best(aic)[i]:9.2f}  {self.failure_probability[i]:10.3g}  {note}"
            lines.append(f"{self.names[i]:{room}}  {f'failed: {self.errors[i]}' if self.errors[i] else row}".rstrip())
        low, high = self.failure_range
        return "\n".join([*lines, "", f"Among the plausible families, 1 - R runs from {low:.3g} to {high:.3g}."])


@entry("comparing the families")
def compare(
    strength: SideData,
    stress: SideData,
    families: Sequence[Families],
    system: System | None = None,
    *,
    shared: Names = None,
    regress: Regress = None,
    at: Mapping[str, Any] | None = None,
    copula: Copula | None = None,
) -> Comparison:
    """Fit each family, rank them by AIC, and give each one's failure probability.

    A family that cannot be fitted is reported and does not stop the others. The data are those of `fit`.

    Args:
        strength: As for `fit`, and so is `stress`.
        families: Each is what `fit` takes: a family, a template, or a pair for strength and stress.
        system: One system, or None for one component.
        shared: As in `fit`, for every family, and so is `regress`.
        at: For a regression, the value of each covariate at which the system serves.
        copula: As in `evaluate`.

    Returns:
        A `Comparison`, whose arrays have the batch's shape and then an axis over the families.

    Examples:
        >>> compare([1.0, 2.0, 3.0, 4.0, 5.0], [0.5, 0.6, 0.8, 1.0, 1.1], [Exponential]).names
        ('Exponential',)
    """
    if not isinstance(families, list | tuple) or not families:
        raise ValueError(f"families must be a list of one or more families, but is {families!r}.")
    (one, *_), listed = as_systems(system)
    if listed:
        raise ValueError("compare takes one system, since its last axis runs over the families.")
    tried = try_each(lambda family: fit(strength, stress, family, shared=shared, regress=regress), families)
    fits = [
        None if isinstance(each, ValueError) else each.at(at) if regress or at is not None else each for each in tried
    ]
    errors = [str(each) if isinstance(each, ValueError) else None for each in tried]
    names, good = tuple(map(_name, families)), [each for each in fits if each is not None]
    if not good:
        raise ValueError(f"No family could be fitted. {names[0]}: {errors[0]}")
    missing = jnp.full_like(good[0].loglik, jnp.nan)
    aic = jnp.stack([each.aic if each else missing for each in fits], -1)
    failure = [
        evaluate(each.strength, each.stress, one, copula=copula).failure_probability if each else missing
        for each in fits
    ]
    return Comparison(tuple(fits), aic, jnp.stack(failure, -1), names, tuple(errors))


def _name(family: Families) -> str:
    if isinstance(family, tuple | list):
        return " / ".join(map(_name, family))
    return family_name(family)
