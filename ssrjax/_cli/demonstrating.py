"""`ssrjax demonstrate`."""

from typing import Any

import numpy as np

import ssrjax
from ssrjax._cli import output
from ssrjax._cli.laws import describe
from ssrjax._core.formatting import number
from ssrjax._report import wording
from ssrjax._report.analysis import about
from ssrjax._report.request import Request


def _assumed(request: Request) -> str:
    family = f"The strength is taken to be {wording.family(request.families[0])}"
    known = f", with {request.fixed} known" * bool(request.fixed)
    return f"{family}{known}. Bounds: {100 * request.level:.10g}%, one-sided.\n{wording.loading(request.systems[0])}"


def bound(request: Request, data: ssrjax.Dataset | None, units: int, load: float, failures: int, json: bool) -> None:
    doubts = list(data.warnings) if data else []
    if data is None:
        sample = ssrjax.Sample.from_intervals([load, -np.inf], [np.inf, load], counts=[units - failures, failures])
        account = f"{units - failures:,} of {units:,} units survived the load {load:g}."
    else:
        side = data.observations["strength"]
        if not side.states_outcome and not side.kind:
            data.observations["strength"] = side._replace(upper=side.upper + np.inf)
            doubts.append("The file does not say which units failed, so every one was taken to have survived its load.")
        sample, account = data.strength, data.account()
    assert request.known_stress
    options: Any = {"fixed": request.fixed, "level": request.level}
    found = ssrjax.demonstrate(sample, request.known_stress, request.families[0], request.systems, **options)
    ends = zip(request.systems, found.lower.tolist(), found.failure.upper.tolist(), strict=True)
    rows = [about(system) | {"lower": low, "failure_upper": high, "level": request.level} for system, low, high in ends]
    if json:
        read = {"notes": list(data.notes), "data": output.tallies(data)} if data else {}
        return output.print_json({"stress": describe(request.known_stress), "results": rows, "warnings": doubts} | read)
    cells = [
        [r["system"], wording.probability(r["lower"], r["failure_upper"]), number(r["failure_upper"])] for r in rows
    ]
    results = ["system", "R at least", "1 - R at most"], cells
    return output.print_blocks(account, results, _assumed(request), output.cautions(doubts))


def plan(
    request: Request, target: float, units: list[int] | None, load: list[float] | None, failures: int, json: bool
) -> None:
    assert request.known_stress
    options: Any = {"failure_probability": target, "fixed": request.fixed, "level": request.level, "failures": failures}
    rows = []
    for system in request.systems:
        for given in units or load or ():
            options["units" if units else "load"] = given
            found = ssrjax.plan_demonstration(request.known_stress, request.families[0], system, **options)
            test = {"units": int(found.units), "load": float(found.load), "failures": failures, "level": request.level}
            rows.append(about(system) | test | {"failure_probability": target, "strength": describe(found.strength)})
    if json:
        return output.print_json({"stress": describe(request.known_stress), "results": rows})
    cells = [[row["system"], f"{row['units']:,}", f"{row['load']:.7g}"] for row in rows]
    passed = (
        f"Each test shows 1 - R of at most {target:g}, if {f'at most {failures}' if failures else 'none'} of its units "
        "fail."
    )
    return output.print_blocks((["system", "units", "load"], cells), f"{passed}\n{_assumed(request)}")
