"""Fitting every candidate of a `OneOf`."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ssrjax._core.arrays import is_concrete, without_slopes
from ssrjax._core.types import AnyArray
from ssrjax._distributions.dependent import family_name
from ssrjax._distributions.location import Normal
from ssrjax._distributions.location_scale import FORMS, LocationScale
from ssrjax._fit.faults import explain
from ssrjax._fit.one_of import ChosenFit, OneOf
from ssrjax._fit.planning import template
from ssrjax._fit.posing import Given, Settings, pose
from ssrjax._fit.results import Fitted
from ssrjax._fit.variants import Forms, Maxima, Variants, for_each, with_forms
from ssrjax._reliability.arguments import as_names
from ssrjax._samples.inputs import module_for
from ssrjax._samples.sample import Sample

_MOST_CANDIDATES = 400


def chooses(entries: Sequence[Given]) -> bool:
    return any(isinstance(entry.family, OneOf) and isinstance(entry.data, Sample) for entry in entries)


def fit_choice(result: type[Fitted], entries: list[Given], settings: Settings) -> ChosenFit:
    """A role's components take one family. With shared parameters, so do both roles."""
    fitted = [entry for entry in entries if isinstance(entry.data, Sample)]
    options = {entry.role: _options(entry, fitted, settings) for entry in fitted if isinstance(entry.family, OneOf)}
    _check(options, fitted, settings)
    is_tied = bool(as_names(settings.shared, "shared"))
    picks = [dict(zip(options, each, strict=True)) for each in itertools.product(*options.values())]
    picks = [pick for pick in picks if not is_tied or len(set(pick.values())) == 1]
    if not 0 < len(picks) <= _MOST_CANDIDATES:
        raise ValueError(f"OneOf leaves {len(picks):,} candidates, but there must be from 1 to {_MOST_CANDIDATES}.")
    kinds: dict[tuple[Any, ...], list[dict[str, Any]]] = {}
    for pick in picks:  # those that can be one program
        kinds.setdefault(
            tuple(None if family in FORMS and not is_tied else family for family in pick.values()), []
        ).append(pick)
    groups = [_variants(result, entries, settings, each, not is_tied) for each in kinds.values()]
    names = [_names(fitted, pick) for each in kinds.values() for pick in each]
    chosen = ChosenFit.of(groups, names)
    if not chosen.batch_shape and is_concrete(chosen) and np.asarray(chosen.status):
        raise ValueError(f"No family could be fitted. {explain(chosen.named(0), settings.optimizer is not None)}")
    return chosen


def _options(entry: Given, fitted: list[Given], settings: Settings) -> list[Any]:
    families, shared = list(entry.family.families), as_names(settings.shared, "shared")
    if Normal in families and any(not other.data.kind.has_values for other in fitted if other.role == entry.role):
        raise ValueError(f"A summary of the {entry.role or 'sample'} cannot tell families apart. Name Normal for it.")
    if not (families := [f for f in families if all(map(template(f)[0].entries_matching, shared))]):
        raise ValueError(f"None of the families to choose from has the shared parameters {list(shared)}.")
    return families


def _check(options: dict[str, list[Any]], fitted: list[Given], settings: Settings) -> None:
    if settings.copula is not None:
        raise ValueError("A copula is fitted together with named families, and not with OneOf.")
    if settings.criterion != "likelihood":
        raise ValueError(
            f'OneOf ranks families by their likelihood, and not by {settings.criterion!r}. Use "likelihood".'
        )
    named = tuple(f"{entry.role}." for entry in fitted if entry.role not in options)
    regressed = list(settings.regress) if isinstance(settings.regress, dict) else []
    if stray := [name for name in (*as_names(settings.fixed, "fixed"), *regressed) if not name.startswith(named)]:
        raise ValueError(
            f"{stray[0]!r} names a parameter, but those of OneOf's families differ. Give regress a list of covariates "
            'alone, and name only parameters of a side whose family is given, as in "stress.scale".'
        )
    if any(
        entry.role in options and entry.family != next(e.family for e in fitted if e.role == entry.role)
        for entry in fitted
    ):
        raise ValueError("OneOf chooses one family for all of a side's components, so give it for the whole side.")
    if named and as_names(settings.shared, "shared"):
        raise ValueError("shared= needs OneOf on both sides, or on neither.")


def _names(fitted: list[Given], pick: dict[str, Any]) -> tuple[str, ...]:
    return tuple({entry.role: family_name(pick.get(entry.role, entry.family)) for entry in fitted}.values())


def _stand_in(sample: Sample) -> LocationScale:
    """Its unit is a power of 2 near the largest value, so that its location has no unit."""
    lower, counts = without_slopes((sample.lower, sample.counts))
    xp = module_for(lower, counts)
    sizes = xp.abs(xp.asarray(xp.where(xp.isinf(lower), sample.upper, lower) if sample.kind.has_intervals else lower))
    largest = xp.where(xp.isfinite(sizes) & (True if counts is None else counts > 0), sizes, 0).max(-1, initial=0)
    unit = xp.exp2(xp.floor(xp.log2(xp.where(largest > 0, largest, 1))))
    unit = unit.astype(lower.dtype) if np.issubdtype(lower.dtype, np.floating) else unit
    return LocationScale.without_checks(loc=0.0, scale=1.0, skew=0.0, logged=0.0, unit=without_slopes(unit))


def _variants(
    result: type[Fitted], entries: list[Given], settings: Settings, picks: list[dict[str, Any]], stand_in: bool
) -> Variants:
    def with_family(entry: Given) -> Given:
        if entry.role not in picks[0] or not isinstance(entry.data, Sample):
            return entry
        family = picks[0][entry.role]
        return entry._replace(family=_stand_in(entry.data) if stand_in and family in FORMS else family)

    posed = pose(list(map(with_family, entries)), settings)
    forms: Forms = tuple(tuple(FORMS.get(pick.get(entry.role), (0, 0)) for entry in entries) for pick in picks)  # type: ignore[arg-type]

    def fit(index: AnyArray | int) -> Fitted:
        return posed._replace(given=with_forms(posed.given, forms, index)).solved(result, settings.optimizer)

    maxima = for_each(len(picks), lambda index: Maxima.of(fit(index)), posed, len(posed.batch_shape))
    first = jax.tree.map(lambda x: x[(slice(None),) * len(posed.batch_shape) + (0, ...)], maxima)
    return Variants(posed.with_maximum(result, *first), maxima, forms)


def fit_batch(result: type[Fitted], entries: list[Given], settings: Settings) -> Any:
    """For data with no groups. If one concrete data set has no fit, that is an error."""
    if chooses(entries):
        return fit_choice(result, entries, settings)
    fitted = pose(entries, settings).solved(result, settings.optimizer)
    if not fitted.batch_shape and is_concrete(fitted.status) and np.asarray(fitted.status):
        raise ValueError(explain(fitted, settings.optimizer is not None))
    return fitted
