"""An analysis in words and tables, as the terminal and the report both show it."""

import math
import re

import numpy as np

from ssrjax._core.arrays import show
from ssrjax._core.formatting import TextTable, number
from ssrjax._core.methods import BOOTSTRAP, POSTERIOR
from ssrjax._distributions.dependent import family_name
from ssrjax._fit.fleet.together import FleetFit
from ssrjax._report.analysis import Analysis, Row
from ssrjax._report.checks import Check
from ssrjax._systems.system import System

CHOICE = (
    "The bounds allow for every family that the data leave plausible. If you know the families from\n"
    "elsewhere, name them for a narrower bound, as in --family weibull or --family weibull,gumbel."
)


def probability(value: float, complement: float) -> str:
    """A probability, with enough digits that one near 1 does not read as 1."""
    if 0 < complement < 1e-10:
        return f"1 - {complement:.3g}"
    if 0 < complement < 1e-4:
        return f"{value:.{2 - math.floor(math.log10(complement))}f}"
    return number(value)


def loading(system: System) -> str:
    text = "Each part meets a separate stress" if system.loading == "separate" else "All parts meet a common stress"
    text += f", the largest of {system.stresses}" if system.stresses > 1 else ""
    if system.loading != "redistributed":
        text += ". A failed part's load does not move to the others."
    else:
        shares = system.shares and f"in the shares {', '.join(map(number, system.shares))}"
        text += f". A failed part's load is redistributed: the survivors carry the total {shares or 'equally'}."
    if system.service:
        rate, time, loss = map(number, system.service)
        text += f"\nR is the chance of lasting a time of {time}, with loads at a rate of {rate}."
        text += f" Each unit of time takes {loss} of the first strength." if system.service[2] else ""
    return text


def method(analysis: Analysis) -> str:
    request, name = analysis.request, analysis.rows[0]["method"]
    if name in BOOTSTRAP:
        name += f", from {request.resamples:,} {request.resampling} resamples with seed {request.seed}"
    if name in POSTERIOR:
        name += f", from the posterior with {request.prior or 'the default prior'}; R is its mean"
    return f"Bounds: {100 * request.level:.10g}%, {request.side}, by {name}."


def family(item: object) -> str:
    return item if isinstance(item, str) else family_name(item)


def model(analysis: Analysis) -> str:
    request = analysis.request
    if request.method == "nonparametric":
        return "No family is assumed."
    strength, stress = map(family, request.families)
    stress = f"the known stress {request.known_stress}" if request.known_stress else f"{stress} stress"
    text = f"{strength} strength against {stress}" + ", chosen by AIC" * bool(analysis.choice.candidates)
    text += f", sharing {' and '.join(request.shared)}" * bool(request.shared)
    text += f", with {request.fixed} fixed" * bool(request.fixed)
    text += f", with {' and '.join(request.common)} common to the groups" * bool(request.common)
    text += f", with {' and '.join(request.random)} random between the groups" * bool(request.random)
    at = " and ".join(f"{name} = {show(value)}" for name, value in request.condition.items())
    return f"{text}{f', by regression at {at}' * bool(at)}."


def _bounds(rows: list[Row]) -> TextTable:
    pairs = [("reliability", "failure_probability"), ("lower", "failure_upper"), ("upper", "failure_lower")]
    header = ["system", "R", "lower", "upper", "1 - R", "1 - R at most"]
    own = ["own_failure_upper"] if "own_failure_upper" in rows[0] else []
    cells = [
        [row["system"], *(probability(row[a], row[b]) for a, b in pairs)]
        + [number(row[key]) for key in ("failure_probability", "failure_upper", *own)]
        for row in rows
    ]
    return TextTable(header + ["on its own, at most"] * len(own), cells)


def results(analysis: Analysis) -> TextTable:
    header, rows, _ = table = _bounds(analysis.rows)
    if not analysis.data.groups:
        return table
    sizes = [name for name in "nm" if name in analysis.rows[0]]
    rows = [
        [
            row["group"],
            cells[0],
            *(str(row[name]) for name in sizes),
            *cells[1:],
            ", ".join([row["status"], *row["warnings"]]),
        ]
        for row, cells in zip(analysis.rows, rows, strict=True)
    ]
    return TextTable(["group", header[0], *sizes, *header[1:], "status"], rows, 2)


def in_common(analysis: Analysis) -> list[str | TextTable]:
    """What groups that were fitted together have in common, and the bounds for a new one."""
    if analysis.together is None:
        return []
    rows = [[name, f"{value:.7g}"] for name, value in common_values(analysis.together).items()]
    table = TextTable(["for all the groups", "estimate"], rows)
    if not analysis.population:
        return [table]
    return [table, "For parts that each come from a group not yet seen:", _bounds(analysis.population)]


def common_values(fit: FleetFit) -> dict[str, float]:
    lane, parameters = int(np.argmin(fit.status)), fit.parameters | fit.coefficients
    values = {name: float(parameters[name][lane]) for name in fit.common if name in parameters}
    return values | {f"{name}.spread": float(value) for name, value in fit.spread.items()}


def families(analysis: Analysis) -> TextTable:
    choice = analysis.choice
    ranked = sorted(choice.candidates, key=lambda c: (c.side, math.isnan(c.aic), c.aic))
    rows = [
        [
            c.side,
            c.family,
            *(("failed", "") if math.isnan(c.aic) else (f"{c.aic:.2f}", f"{c.over_best:.2f}")),
        ]
        for c in ranked
    ]
    return TextTable(["side", "family", "AIC", "over best"], rows, 2)


def deciding(analysis: Analysis) -> list[str | TextTable]:
    """What the choice of families does to the bounds, if there was one."""
    if not analysis.choice.candidates:
        return []
    ends = [end for end in ("lower", "upper") if f"{end}_families" in analysis.rows[0]]
    other = {"lower": "upper", "upper": "lower"}
    rows = [
        [
            *([row["group"]] if "group" in row else []),
            row["system"],
            end,
            row[f"{end}_families"],
            *(probability(row[f"{key}{end}"], row[f"{key}failure_{other[end]}"]) for key in ("", "best_")),
        ]
        for row in analysis.rows
        for end in ends
        if row.get("converged", True) and ("group" not in row or row[end] != row[f"best_{end}"])
    ]
    header = [*["group"] * bool(analysis.data.groups), "system", "bound", "set by", "R", "by the best alone"]
    return [TextTable(header, rows, len(header) - 2), CHOICE]


def option_name(family: str) -> str:
    """As the command line spells a family."""
    return re.sub(r"(?<=[a-z])(?<!Log)(?=[A-Z])", "-", family).lower()


def checks(found: list[Check]) -> TextTable:
    rows = [[c.name, number(c.statistic, 3), number(c.p_value, 2), "passes" if c.passed else "FAILS"] for c in found]
    return TextTable(["check", "statistic", "p", "at 1%"], rows)
