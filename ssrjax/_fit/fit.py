"""Fitting by maximum likelihood: from what users pass to the batch path, and back."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, overload

import jax
import numpy as np
import optax

from ssrjax._core.checks import check_choice
from ssrjax._core.methods import CRITERIA
from ssrjax._core.types import ArrayLike
from ssrjax._distributions.base import Distribution
from ssrjax._distributions.conversion import SciPyLaw
from ssrjax._distributions.copula import Copula
from ssrjax._distributions.joint import Exchangeable
from ssrjax._distributions.joint_base import Joint
from ssrjax._distributions.minima import Exponential
from ssrjax._distributions.shocks import MarshallOlkin
from ssrjax._fit.choosing import fit_batch
from ssrjax._fit.fleet.by_group import is_grouped
from ssrjax._fit.fleet.fitting import fit_groups
from ssrjax._fit.one_of import ChosenFit, OneOf
from ssrjax._fit.planning import Family, Fixed, Regress
from ssrjax._fit.posing import Given, Settings, is_law
from ssrjax._fit.results import Fit, Fitted, SampleFit
from ssrjax._reliability.arguments import Names
from ssrjax._reliability.effects import LoadEffects
from ssrjax._samples.sample import Sample, SampleLike, as_sample
from ssrjax._samples.systems import WholeSystems
from ssrjax._solve.newton import Optimizer

SideData: TypeAlias = (
    SampleLike | Distribution | Joint | LoadEffects | SciPyLaw | Mapping[Any, SampleLike | Distribution | SciPyLaw]
)
"""A side's observations, or its law if that is known; or those by component."""
Families: TypeAlias = Family | Mapping[Any, Family] | Sequence[Family | Mapping[Any, Family]]
Choices: TypeAlias = OneOf | tuple[OneOf, OneOf | Family] | tuple[Family, OneOf]


@overload
def fit(  # type: ignore[overload-overlap]  # a SciPy law may be of any type
    strength: SideData,
    stress: SideData,
    family: Choices,
    *,
    shared: Names = None,
    fixed: Fixed = None,
    regress: Regress = None,
    optimizer: Optimizer = None,
) -> ChosenFit: ...
@overload
def fit(
    strength: SideData,
    stress: SideData,
    family: Families,
    *,
    shared: Names = None,
    fixed: Fixed = None,
    regress: Regress = None,
    criterion: str = "likelihood",
    optimizer: Optimizer = None,
    copula: Copula | None = None,
    common: Names = None,
    random: Names = None,
) -> Fit: ...
def fit(
    strength: SideData,
    stress: SideData,
    family: Families | Choices,
    *,
    shared: Names = None,
    fixed: Fixed = None,
    regress: Regress = None,
    criterion: str = "likelihood",
    optimizer: optax.GradientTransformation | None = None,
    copula: Copula | None = None,
    common: Names = None,
    random: Names = None,
) -> Fit | ChosenFit:
    """Fit the strength's and the stress's laws by maximum likelihood.

    Leading axes of the data are a batch of independent problems. One problem with bad data or no maximum
    raises ValueError. In a batch or under a trace, its lane is NaN, with `converged` false and a `status`.

    Args:
        strength: An array or a `Sample`; a law, joint or not, if it is known; or a dict of those by component.
        stress: The same, or `LoadEffects`.
        family: A family such as `Weibull`, or a pair for strength and stress, of which each may be a dict by component.
            A distribution is a template and a starting point, as wrapped families need. With `OneOf` the data choose,
            and the result is a `ChosenFit`.
        shared: Parameters with one value on all sides. Nothing is shared unless asked.
        fixed: Known values, such as {"shape": 2.0} or {"stress.shape": 2.0}; or names alone, to keep the template's
            values, such as "baseline".
        regress: Parameters that depend on the samples' covariates, such as {"strength.scale": ["temperature"]}. A list
            alone is for the strength's location or scale. Take the result to a condition with its `at`.
        criterion: In place of "likelihood": "spacings", "least-squares", "weighted-least-squares", "cramer-von-mises"
            or "anderson-darling". These take complete or right-censored data.
        optimizer: An Optax optimiser whose steps can settle, such as `optax.lbfgs()` or `optax.adam(0.05)`, in place of
            the safeguarded Newton default.
        copula: The data are pairs, row by row, and the parameter of this copula is fitted too, from its value here.
        common: For samples with `by=`, the parameters that have one value in all the groups.
        random: For those too, the scale or the location, if its values in the groups are drawn from one normal law. For
            a scale, that is of its log. The other parameters of its law are then common.

    Returns:
        A `Fit`, whose arrays lead with the batch's axes. Data of shape (..., n) have the batch shape (...). If a
        sample has groups, it is a `GroupedFit`, and with `common` or `random` a `FleetFit`.

    Examples:
        >>> x, y = datasets.carbon_fibre()
        >>> print(f"{fit(x, y, InverseWeibull, shared='shape').strength.shape:.6f}")
        5.260588
    """
    pair = family if isinstance(family, tuple | list) else (family, family)
    if len(pair) != 2:
        raise ValueError(f"family must be one family, or a pair for strength and stress, but has {len(pair)} entries.")
    entries = []
    for role, given, families in zip(("strength", "stress"), (strength, stress), pair, strict=True):
        if isinstance(given, Mapping) and not given:
            raise ValueError(f"{role} is an empty dict: it needs data for each component.")
        for label, data in given.items() if isinstance(given, Mapping) else [(None, given)]:
            if isinstance(families, Mapping) and label not in families and not is_law(data):
                raise ValueError(f"family has no entry for the {role}{'' if label is None else f' of {label!r}'}.")
            entries.append((role, label, data, families.get(label) if isinstance(families, Mapping) else families))
    return _fit(Fit, entries, Settings(shared, fixed, regress, criterion, optimizer, copula, common, random))


@overload
def fit_sample(
    sample: SampleLike, family: OneOf, *, regress: Regress = None, optimizer: Optimizer = None
) -> ChosenFit: ...
@overload
def fit_sample(
    sample: SampleLike,
    family: Family,
    *,
    fixed: Fixed = None,
    regress: Regress = None,
    criterion: str = "likelihood",
    optimizer: Optimizer = None,
    common: Names = None,
    random: Names = None,
) -> SampleFit: ...
def fit_sample(
    sample: SampleLike,
    family: Family | OneOf,
    *,
    fixed: Fixed = None,
    regress: Regress = None,
    criterion: str = "likelihood",
    optimizer: optax.GradientTransformation | None = None,
    common: Names = None,
    random: Names = None,
) -> SampleFit | ChosenFit:
    """Fit one law to one sample, or to a batch of them. The arguments are those of `fit`.

    Args:
        sample: An array of shape (..., n), or a `Sample`.

    Returns:
        A `SampleFit`, whose arrays lead with the batch's axes; with `OneOf`, a `ChosenFit`; or for a sample
        with groups, a `GroupedFit` or a `FleetFit`.

    Examples:
        >>> print(f"{fit_sample([1.0, 2.0, 3.0], Exponential).distribution.rate:.4f}")
        0.5000
    """
    return _fit(
        SampleFit,
        [("", None, sample, family)],
        Settings(None, fixed, regress, criterion, optimizer, None, common, random),
    )


def fit_joint(
    matrix: SampleLike,
    stress: SideData,
    family: Joint | Sequence[Any],
    *,
    censored: ArrayLike | None = None,
    shared: Names = None,
    fixed: Fixed = None,
) -> Fit:
    """Fit dependent strengths, and the stress, by maximum likelihood. The other arguments are those of `fit`.

    Args:
        matrix: The strengths, of shape (..., systems, parts). It may be a `Sample` of such values.
        family: A joint law as the template, or a pair of that and the stress's family. By default the stress has the
            family of the parts.
        censored: Of the same shape, and true where a part was still intact at that value.

    Returns:
        A `Fit`, whose `strength` is the joint law.

    Examples:
        >>> lot = MarshallOlkin(rates=[1.0, 1.0], shock=1.0)
        >>> list(fit_joint(lot.sample(jax.random.key(0), 40), Exponential(rate=9.0), lot).parameters)
        ['strength.rates.0', 'strength.rates.1', 'strength.shock']
    """
    joint, *other = family if isinstance(family, tuple | list) else [family]
    if not isinstance(joint, Joint):
        raise ValueError(
            "family must be a joint law to start from, such as Clayton(Weibull(shape=1, scale=1), theta=1, size=3), "
            f"but is {joint!r:.60}."
        )
    sample = _by_system(matrix, censored, joint.component_count())
    if isinstance(joint, Exchangeable):
        if not joint.marginal.has_no_atoms or joint.size < 2:
            raise ValueError("fit_joint needs two or more parts, with a continuous marginal.")
        other = other or [joint.marginal]
    elif not other and not isinstance(joint, MarshallOlkin) and not is_law(stress):
        raise ValueError(f"Give the stress's family too, as in family=({type(joint).__name__}(...), Weibull).")
    return fit(sample, stress, [joint, *(other or [Exponential])], shared=shared, fixed=fixed)


def _by_system(matrix: SampleLike, censored: ArrayLike | None, size: int) -> Sample:
    if isinstance(matrix, Sample) and censored is not None:
        raise ValueError("A Sample has its own censoring. Give censored= with a plain matrix.")
    if not isinstance(matrix, Sample):
        Sample.pooled(matrix)  # which checks its shape
        if censored is not None and np.shape(censored) != np.shape(matrix):
            raise ValueError(f"censored has shape {np.shape(censored)}, but matrix has {np.shape(matrix)}.")
        matrix = Sample(matrix, censored=censored)
    shape = np.shape(as_sample(matrix, "matrix").lower)
    if any(x is not None for x in (matrix.counts, matrix.entry, matrix.covariates)) or matrix.kind.has_intervals:
        raise ValueError("fit_joint needs every part's strength, or a value that it outlasted, and none masked.")
    if len(shape) < 2 or shape[-1] != size:
        raise ValueError(f"matrix has shape {shape}, but its last axis must run over the {size} parts.")
    return jax.tree.map(lambda x: x.reshape(*shape[:-2], shape[-2] * size), matrix)._replace(kind=WholeSystems())


def check_optimizer(optimizer: object) -> None:
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(f"optimizer must be an Optax optimiser such as optax.lbfgs(), but is {optimizer!r}.")
    if optimizer is not None:
        _check_update(optimizer)


@functools.lru_cache(16)  # tracing a line search takes longer than a warm fit
def _check_update(optimizer: optax.GradientTransformation) -> None:
    def step(x: jax.Array) -> object:
        extra = {"value": x.sum(), "grad": x, "value_fn": lambda x: x.sum()}
        return optax.with_extra_args_support(optimizer).update(x, optimizer.init(x), x, **extra)

    try:
        jax.eval_shape(step, np.ones(2))
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError(
            "This optimizer cannot be used. It must step a plain vector, from its gradient and at most the extra "
            f"arguments value, grad and value_fn, but it raised: {error}"
        ) from error


def _fit(result: type[Fitted], entries: list[Any], settings: Settings) -> Any:
    check_optimizer(settings.optimizer)
    check_choice(settings.criterion, "criterion", CRITERIA)
    entries = [Given.of(*entry) for entry in entries]
    if any(is_grouped(entry.data) for entry in entries):
        return fit_groups(result, entries, settings)
    if settings.joins_groups:
        raise ValueError("common= and random= are for groups. Give each row's label, as in Sample(values, by=lots).")
    return fit_batch(result, entries, settings)
