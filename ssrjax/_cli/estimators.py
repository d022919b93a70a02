"""The estimators that a study file can name."""

import functools
from collections.abc import Callable
from typing import Any

from jax import Array

import ssrjax
from ssrjax._cli.laws import find_family, parse_law
from ssrjax._cli.study_schema import EstimatorTable, PriorTable, checked, needed
from ssrjax._core.checks import check_choice
from ssrjax._core.methods import BOOTSTRAP, LIKELIHOOD, POSTERIOR
from ssrjax._fit.fit import SideData
from ssrjax._systems.system import System

_MODEL = ("family", "shared", "fixed", "plug_in")
_INTERVAL = ("level", "side")
_KEYS = {
    "point": (*_MODEL, "parameter"),
    **dict.fromkeys(LIKELIHOOD, (*_MODEL, "parameter", *_INTERVAL)),
    **dict.fromkeys(BOOTSTRAP, (*_MODEL, "parameter", *_INTERVAL, "resamples", "kind")),
    "posterior-mean": (*_MODEL, "prior"),
    **dict.fromkeys(POSTERIOR, (*_MODEL, "prior", *_INTERVAL)),
    "nonparametric": _INTERVAL,
}
"""What each method takes."""
_OPTIONS = ("level", "side", "resamples", "kind")


def build_estimator(
    tables: dict[str, object], place: str, systems: list[System], laws: dict[str, Any]
) -> tuple[Any, Any]:
    """One estimator that returns all those of a file, and the truths of those that are not of R."""
    each, truth = {}, {}
    for name, items in tables.items():
        own = f"[estimators.{name}] of {place}"
        table = checked(items, EstimatorTable, own)
        method = table.method
        check_choice(method, f"method in {own}", _KEYS)
        if stray := [
            key
            for key in table.__struct_fields__
            if getattr(table, key) is not None and key not in ("method", *_KEYS[method])
        ]:
            raise ValueError(f"{stray[0]} in {own} does not apply to the method {method!r}.")
        model = None if method == "nonparametric" else _Recipe(table, own)
        if model and table.parameter is not None:
            truth[name] = model.parameter(table.parameter, laws, own)
        each[name] = _estimator(table, own, model, truth.get(name, systems))
    if not each:
        raise ValueError(f"There is no estimator in {place}. Add a table such as [estimators.mine].")

    def estimator(key: Array, x: SideData, y: SideData) -> dict[str, object]:
        fits: dict[str, ssrjax.Fit] = {}
        return {name: fn(key, x, y, fits) for name, fn in each.items()}

    return estimator, truth


class _Recipe:
    """How an estimator fits its data."""

    def __init__(self, table: EstimatorTable, place: str) -> None:
        def names(given: str | list[str] | None) -> list[str]:
            return [given] if isinstance(given, str) else given or []

        texts, argument = names(needed(table.family, "family", place)), f"family in {place}"
        families = [(parse_law if "(" in text else find_family)(text, argument) for text in texts]
        self.families = families * 2 if len(families) == 1 else families
        self.shared, self.plug_in = names(table.shared), names(table.plug_in)
        self.fixed: Any = _dotted(table.fixed, place) if isinstance(table.fixed, dict) else names(table.fixed)
        self.text = repr((texts, self.shared, self.fixed))
        if self.plug_in and self.fixed and isinstance(self.fixed, list):
            raise ValueError(f"With plug_in, fixed in {place} must give values, as in {{ shape = 2 }}.")

    def fit(self, x: SideData, y: SideData, fits: dict[str, ssrjax.Fit]) -> ssrjax.Fit:
        """`fits` holds this replication's fits so far, which estimators with one model share."""
        if self.text not in fits:
            fits[self.text] = ssrjax.fit(x, y, self.families, shared=self.shared, fixed=self.fixed or None)
        if not self.plug_in:
            return fits[self.text]
        found = fits[self.text].parameters
        for name in self.plug_in:
            check_choice(name, "plug_in", found)
        fixed = (self.fixed or {}) | {name: found[name] for name in self.plug_in}
        return ssrjax.fit(x, y, self.families, shared=[name for name in self.shared if name not in fixed], fixed=fixed)

    def parameter(self, name: str, laws: dict[str, Any], place: str) -> "_Parameter":
        known = {
            f"{role}.{entry.name}": _Parameter(side, entry.name, entry.domain.link == "log")
            for side, ((role, law), family) in enumerate(zip(laws.items(), self.families, strict=False))
            if type(law) in (family, type(family))
            for entry in law.parameter_entries()
        }
        if not known:
            raise ValueError(f"parameter in {place} has a true value only if the fitted family is the true one.")
        check_choice(name, f"parameter in {place}", known)
        return known[name]


class _Parameter:
    """A function of (strength, stress), true or fitted."""

    def __init__(self, side: int, name: str, positive: bool) -> None:
        self.side, self.name, self.transform = side, name, "log" if positive else "identity"

    def __call__(self, *laws: Any) -> Any:
        return next(entry.value for entry in laws[self.side].parameter_entries() if entry.name == self.name)


def _dotted(items: dict[str, object], place: str, prefix: str = "") -> dict[str, float]:
    """TOML reads `stress.shape = 2` as a table within a table."""
    flat: dict[str, float] = {}
    for name, value in items.items():
        if isinstance(value, dict):
            flat |= _dotted(value, place, f"{prefix}{name}.")
        else:
            flat[prefix + name] = checked(value, float, f"fixed.{prefix}{name} in {place}")
    return flat


def _estimator(table: EstimatorTable, place: str, model: _Recipe | None, target: Any) -> Callable[..., Any]:
    options, method = {key: value for key in _OPTIONS if (value := getattr(table, key)) is not None}, table.method
    if model is None:
        return lambda key, x, y, fits: ssrjax.nonparametric(x, y, target, **options)
    prior = None
    if table.prior is not None:
        given = checked(table.prior, PriorTable, f"prior in {place}")
        prior = ssrjax.GammaPrior(shape=given.shape, rate=given.rate)
    if isinstance(target, _Parameter):
        options["transform"] = target.transform
    return functools.partial(_apply, method, model, target, prior, options)


def _apply(
    method: str,
    model: _Recipe,
    target: Any,
    prior: ssrjax.GammaPrior | None,
    options: Any,
    key: Array,
    x: SideData,
    y: SideData,
    fits: dict[str, ssrjax.Fit],
) -> Any:
    fit = model.fit(x, y, fits)
    if method == "point":
        if isinstance(target, _Parameter):
            return target(fit.strength, fit.stress)
        return ssrjax.reliability(
            fit.strength, fit.stress, target, shared=None if isinstance(x, dict) else model.shared
        )
    if method in LIKELIHOOD:
        return ssrjax.estimate(fit, target, method=method, **options)
    if "prior" not in _KEYS[method]:
        return ssrjax.bootstrap(key, fit, target, interval=method, **{"resamples": 999} | options)
    posterior = ssrjax.posterior(fit, target, prior=prior)
    return posterior.mean if method == "posterior-mean" else posterior.interval(kind=method, **options)
