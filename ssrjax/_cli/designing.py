"""`ssrjax design`."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jax import Array

import ssrjax
from ssrjax._cli import output
from ssrjax._cli.laws import build, describe, find_family
from ssrjax._cli.settings import configure
from ssrjax._cli.syntax import UNKNOWN, Call
from ssrjax._core.waiting import doing
from ssrjax._distributions.conversion import as_distribution
from ssrjax._distributions.joint_base import Joint
from ssrjax._fit.one_of import ChosenFit
from ssrjax._reliability.arguments import Laws
from ssrjax._report import wording
from ssrjax._report.analysis import Row, about, ranked, whole
from ssrjax._report.checks import check_one
from ssrjax._report.request import Request

_FACTOR = "factor on the strength"


def _unknowns(parsed: object, name: str = "value") -> Iterator[str]:
    if parsed is UNKNOWN:
        yield name
    elif isinstance(parsed, Call):
        yield from _unknowns(parsed.args)
        yield from _unknowns(parsed.options)
    elif isinstance(parsed, dict | list):
        for key, item in parsed.items() if isinstance(parsed, dict) else ((name, item) for item in parsed):
            yield from _unknowns(item, str(key))


def _completed(parsed: object) -> object:
    """A law that lacks just one parameter, with that as the unknown."""
    if not isinstance(parsed, Call) or parsed.args:
        return parsed
    for names in ({field.name for field in find_family(parsed.family, "").declared_fields()}, {"mean", "std"}):
        if parsed.options.keys() < names and len(lacking := names - parsed.options.keys()) == 1:
            return parsed._replace(options=parsed.options | {lacking.pop(): UNKNOWN})
    return parsed


def _scaled(strength: Laws, factor: Array | float) -> Laws:
    if isinstance(strength, dict):
        return {label: _scaled_law(law, factor) for label, law in strength.items()}
    if isinstance(strength, list):
        return [_scaled_law(law, factor) for law in strength]
    return _scaled_law(strength, factor)


def _scaled_law(strength: object, factor: Array | float) -> ssrjax.Distribution:
    if isinstance(strength, Joint):
        raise ValueError("For dependent strengths, mark the unknown with ?.")
    return ssrjax.Scaled(as_distribution(strength, "--strength"), factor)


def from_laws(
    sides: tuple[object, object], systems: list[ssrjax.System], target: float, start: float | None, json: bool
) -> None:
    configure()
    if not any(_unknowns(list(sides))):
        sides = _completed(sides[0]), sides[1]
    name = next(_unknowns(list(sides)), _FACTOR)

    def model(x: Array | float) -> tuple[Laws, Laws]:
        strength, stress = build(sides[0], "--strength", unknown=x), build(sides[1], "--stress", unknown=x)
        return _scaled(strength, x) if name == _FACTOR else strength, stress

    if start is None:
        start = 1.0
        for value in (-1e9, 1e9, 0.5, 1.0):  # the last that is valid
            with contextlib.suppress(ValueError):
                start = model(value) and value
    model(start)  # a fault in a law is best told with its values
    with doing("designing"):
        results = [
            _row(system, ssrjax.solve_design(model, start, system, failure_probability=target), name, model)
            for system in systems
        ]
    _print(results, json, {}, [], [wording.loading(systems[0])])


def from_data(data: ssrjax.Dataset, request: Request, target: float, json: bool) -> None:
    def model(factor: Array, strength: Laws, stress: Laws) -> tuple[Laws, Laws]:
        return _scaled(strength, factor), stress

    with doing("designing"):
        _, (fitted,), (fit,) = ranked(request, [request.fit(whole(data))], [1], [])
        results = list[Row]()
        for system in request.systems:
            designs = _designs(model, fitted, system, request, target)
            name, design = max(designs.items(), key=lambda item: float(item[1].parameters))
            row = _row(system, design, _FACTOR, lambda x: model(x, fit.strength, fit.stress))
            chosen = {"families": name, "best_value": float(next(iter(designs.values())).parameters)} if name else {}
            results.append(row | {"method": design.method, "level": request.level} | chosen)
        warnings = [*data.warnings, *check_one(request, fit, False, [row["value"] for row in results])[1]]
        warnings += filter(None, [design.caution])
    method = "Every strength is taken to grow by the factor. "
    method += f"Bounds: {100 * request.level:.10g}%, one-sided, by {design.method}."
    if isinstance(fitted, ChosenFit):
        method += "\n" + wording.CHOICE
    extra = {"warnings": warnings, "notes": list(data.notes), "data": output.tallies(data)}
    _print(
        results,
        json,
        extra,
        [data.account(), fit],
        [f"{method}\n{wording.loading(request.systems[0])}", output.cautions(warnings)],
    )


def _designs(
    model: Any, fit: ssrjax.Fit | ChosenFit, system: ssrjax.System, request: Request, target: float
) -> dict[str, ssrjax.Design]:
    """That of each plausible choice of families, the best first. The largest factor meets the target for them all."""
    fits: dict[str, Any] = {"": fit}
    if isinstance(fit, ChosenFit):
        plausible = fit.plausible(1 - request.level)
        fits = {fit.names[i]: fit.candidate(i) for i in np.argsort(fit.over_best).tolist() if plausible[i]}
    options: Any = {"failure_probability": target, "level": request.level, "method": request.method}
    return {name: ssrjax.solve_design(model, 1.0, system, fit=own, **options) for name, own in fits.items()}


def _row(system: ssrjax.System, design: ssrjax.Design, name: str, model: Any) -> Row:
    value, failure = float(design.parameters), float(design.failure_probability)
    strength, stress = model(value)
    found = {"parameter": name, "value": value, "reliability": 1 - failure, "failure_probability": failure}
    return about(system) | found | {"strength": strength, "stress": stress}


def _print(
    results: list[Row], json: bool, extra: Mapping[str, object], before: list[object], after: list[object]
) -> None:
    if json:
        output.print_json({"results": describe(results), **extra})
        return
    header = ["system", results[0]["parameter"], "1 - R at most" if "level" in results[0] else "1 - R"]
    rows = [[row["system"], f"{row['value']:.7g}", f"{row['failure_probability']:.6g}"] for row in results]
    if "families" in results[0]:
        header += ["set by", "factor by the best alone"]
        rows = [[*cells, row["families"], f"{row['best_value']:.7g}"] for cells, row in zip(rows, results, strict=True)]
    output.print_blocks(*before, (header, rows), *after)
