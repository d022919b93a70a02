"""`ssrjax fit`."""

from pathlib import Path
from typing import Any, NamedTuple

import ssrjax
from ssrjax._cells.options import ROLES
from ssrjax._cli import output
from ssrjax._cli.laws import build, describe, family_name, find_family
from ssrjax._cli.settings import configure
from ssrjax._cli.syntax import ModelOptions
from ssrjax._cli.table_files import write_table
from ssrjax._core.files import Kind, write
from ssrjax._io.observations import Observations
from ssrjax._report import wording
from ssrjax._report.analysis import Analysis, analyse
from ssrjax._report.request import Request
from ssrjax._report.worst import which_shown, worst_of

_BESIDE_A_FILE = 20
"""How many groups are printed if a file gets them all."""


def build_request(
    data: ssrjax.Dataset | None,
    model: ModelOptions,
    systems: list[ssrjax.System],
    prior: list[float] | None,
    **options: Any,
) -> Request:
    configure()
    strength, stress = (
        ssrjax.OneOf() if f is None else find_family(f, "--family") if isinstance(f, str) else build(f, "--family")
        for f in model.families
    )
    sides = data.observations if data else {}
    summarised = [role for role, side in sides.items() if side.kind == "summary"]
    strength, stress = (
        ssrjax.Normal if role in summarised and (model.is_default or isinstance(f, ssrjax.OneOf)) else f
        for role, f in zip(ROLES, (strength, stress), strict=True)
    )
    options |= {"regress": model.regression.regress or None, "condition": _condition(model.regression.at, sides)}
    known = build(model.known_stress, "--known-stress") if model.known_stress is not None else None
    if known is not None and not isinstance(known, ssrjax.Distribution):
        raise ValueError('--known-stress must be a number or one law, such as "gumbel(loc=90, scale=8)".')
    if prior:
        options["prior"] = ssrjax.GammaPrior(shape=[prior[0], prior[-2]], rate=[prior[1], prior[-1]])
    return Request(
        (strength, strength if known else stress), model.shared, model.fixed or None, known, systems, **options
    )


def _condition(at: dict[str, str], sides: dict[str, Observations]) -> dict[str, float | str]:
    labels = {name for side in sides.values() for name, values in side.covariates.items() if values.dtype == object}
    found: dict[str, float | str] = {}
    for name, text in at.items():
        try:
            found[name] = text if name in labels else float(text)
        except ValueError:
            raise ValueError(f"--at {name} must be a number, with a decimal point, but is {text!r}.") from None
    return found


class Outputs(NamedTuple):
    form: str
    worst: int | None
    table: Path | None
    report: Path | None
    save: Path | None


def run(data: ssrjax.Dataset, request: Request, outputs: Outputs, command: str) -> None:
    form, worst, table, report, save = outputs
    whole, groups = analyse(data, request, thorough=report is not None), len(data.groups or ())
    if table is not None:
        write_table(table, (_flat(row, whole) for row in whole.rows))
        worst = worst or (_BESIDE_A_FILE if form == "text" and groups > _BESIDE_A_FILE else None)
    analysis = worst_of(whole, worst) if worst else whole
    if form == "json":
        output.print_json(_document(analysis))
    elif form == "csv":
        output.print_csv([_flat(row, analysis) for row in analysis.rows])
        output.print_aside(data.notes, analysis.warnings)
    else:
        assumed = f"{wording.method(analysis)}\n{wording.loading(request.systems[0])}"
        model = wording.families(analysis), analysis.fit or wording.model(analysis)
        output.print_blocks(
            data.account(),
            *model,
            worst and which_shown(worst, groups),
            wording.results(analysis),
            *wording.deciding(analysis),
            *wording.in_common(analysis),
            assumed,
            output.cautions(analysis.warnings),
        )
    if save is not None and analysis.fit:
        (analysis.chosen or analysis.fit).save(save)
    if report is not None:
        from ssrjax._report.page import page

        write(report, page(whole, command, outputs.worst), Kind.REPORT)


def _flat(row: dict[str, Any], analysis: Analysis) -> dict[str, Any]:
    flat = {key: value for key, value in row.items() if key not in ("parameters", "failure_range", "data")}
    fitted = describe(analysis.fit.parameters) if analysis.fit else {}
    tallies = row.get("data") or output.tallies(analysis.data)
    read = {f"{role}_{key}": tally[key] for role, tally in tallies.items() for key in ("failures", "survivors")}
    return flat | {"warnings": " ".join(row.get("warnings", analysis.warnings))} | row.get("parameters", fitted) | read


def _document(analysis: Analysis) -> dict[str, Any]:
    fit, request = analysis.fit, analysis.request
    document: dict[str, Any] = {"strength": None, "stress": None}
    if fit:
        document = {"strength": describe(fit.strength), "stress": describe(fit.stress)}
        document |= {
            "standard_errors": describe(fit.standard_errors),
            "loglik": float(fit.loglik),
            "aic": float(fit.aic),
        }
    elif request.method != "nonparametric":
        document = {role: {"family": _name(family)} for role, family in zip(document, request.families, strict=True)}
        document["stress"] = describe(request.known_stress) or document["stress"]
    if request.condition:
        document |= {"at": request.condition} | ({"coefficients": describe(fit.coefficients)} if fit else {})
    if candidates := analysis.choice.candidates:
        document["families"] = [
            {"side": c.side, "family": wording.option_name(c.family), "aic": c.aic} for c in candidates
        ]
    if analysis.together:
        document |= {"common": wording.common_values(analysis.together), "population": analysis.population}
    checks = [check._asdict() for check in analysis.checks]
    return document | {
        "results": analysis.rows,
        "checks": checks,
        "warnings": analysis.warnings,
        "notes": list(analysis.data.notes),
        "data": output.tallies(analysis.data),
    }


def _name(family: object) -> str:
    return family_name(family if isinstance(family, type) else type(family))
