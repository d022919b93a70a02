"""From a data set to rows of results."""

import collections
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ssrjax._core.compiling import overlapped
from ssrjax._core.methods import BOOTSTRAP
from ssrjax._core.status import Status
from ssrjax._core.waiting import doing
from ssrjax._fit.fleet.together import FleetFit
from ssrjax._fit.one_of import ChosenFit
from ssrjax._fit.results import Fit
from ssrjax._io.dataset import Dataset
from ssrjax._report.checks import MEANINGS, Check, check_one, flag_many
from ssrjax._report.choice import Choice, choose
from ssrjax._report.request import Request, Samples
from ssrjax._systems.system import System
from ssrjax._targets.interval import Estimate

Row = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Analysis:
    data: Dataset
    choice: Choice
    rows: list[Row]
    """One for each system, and with groups for each of those."""
    warnings: list[str]
    checks: list[Check] = dataclasses.field(default_factory=list)
    fit: Fit | None = None
    """For one data set, unless the method is nonparametric. If the families were chosen, it is that of the best."""
    chosen: ChosenFit | None = None
    together: FleetFit | None = None
    population: list[Row] = dataclasses.field(default_factory=list)
    """For groups that were fitted together: the fit, and if it has a population, that one's row for each system."""

    @property
    def request(self) -> Request:
        return self.choice.request


def about(system: System) -> Row:
    row: Row = {"system": str(system), "loading": system.loading, "stresses": system.stresses}
    row |= {"shares": list(system.shares)} if system.shares else {}
    return row | dict(zip(("rate", "time", "loss"), system.service or (), strict=False))


def _rows(request: Request, found: Estimate) -> list[Row]:
    """For each data set and then each system."""
    failure = found.failure
    arrays = {"reliability": found.value, "lower": found.lower, "upper": found.upper, "se": found.se}
    arrays |= {"failure_probability": failure.value, "failure_lower": failure.lower, "failure_upper": failure.upper}
    if found.among:
        own = found.best
        arrays |= {f"{end}_families": names for end, names in found.deciding.items()}
        arrays |= {"best_lower": own.lower, "best_upper": own.upper}
        arrays |= {"best_failure_lower": own.failure.lower, "best_failure_upper": own.failure.upper}
    if alone := found.own:
        arrays |= {"own_lower": alone.lower, "own_upper": alone.upper, "own_failure_probability": alone.failure.value}
        arrays |= {"own_failure_lower": alone.failure.lower, "own_failure_upper": alone.failure.upper}
    columns = [np.ravel(array).tolist() for array in arrays.values()]
    systems, interval = list(map(about, request.systems)), {"level": request.level, "side": request.side}
    return [
        systems[i % len(systems)] | dict(zip(arrays, numbers, strict=True)) | {"method": found.method} | interval
        for i, numbers in enumerate(zip(*columns, strict=True))
    ]


def whole(data: Dataset) -> Samples:
    return {role: data.sample_of(role) for role in data.observations}


@doing("analysing the data")
def analyse(data: Dataset, request: Request, thorough: bool) -> Analysis:
    found = _by_group(data, request) if data.groups else _of_one(data, request, thorough)
    return dataclasses.replace(found, warnings=[*data.warnings, *found.warnings])


def _of_one(data: Dataset, request: Request, thorough: bool) -> Analysis:
    samples = whole(data)
    if request.method == "nonparametric":
        return Analysis(data, Choice(request, []), _rows(request, request.estimate(samples, None)), [])
    return of_fit(data, request, request.fit(samples), thorough)


def ranked(
    request: Request, fits: list[Any], counts: list[int], repeated: list[str]
) -> tuple[Choice, list[Any], list[Any]]:
    """The choice, the fits to take bounds from, and those of the best families, to check and to show."""
    if not isinstance(fits[0], ChosenFit):
        return Choice(request, []), fits, fits
    choice, fits = choose(request, fits, counts, repeated)
    return choice, fits, [fit.named(int(np.ravel(fit.best_index)[0])) for fit in fits]


def of_fit(data: Dataset, request: Request, fitted: Fit | ChosenFit, thorough: bool) -> Analysis:
    choice, (fitted,), (fit,) = ranked(request, [fitted], [1], [])
    request = choice.request
    calls: list[Callable[[], Any]] = [lambda: check_one(request, fit, thorough), lambda: request.estimate({}, fitted)]
    # A bootstrap is no stage, so JAX's cache alone keeps it, and it must be traced by itself.
    (checks, warnings), found = [call() for call in calls] if request.method in BOOTSTRAP else overlapped(calls)
    rows = _rows(request, found)
    warnings += [found.caution] * bool(found.caution)
    if found.failed is not None and (failed := int(np.max(np.asarray(found.failed)))):
        warnings.append(f"{failed:,} of the {request.resamples:,} resamples could not be fitted, and were left out.")
    for i, row in enumerate(rows if found.among else ()):
        row["failure_range"] = [float(np.asarray(end)[i]) for end in found.among.failure_range]
    return Analysis(data, choice, rows, warnings, checks, fit, fitted if isinstance(fitted, ChosenFit) else None)


def _by_group(data: Dataset, request: Request) -> Analysis:
    samples = {role: data.grouped(role) for role in data.observations}
    fit, choice, flags = None, Choice(request, []), dict[str, np.ndarray]()
    if request.method != "nonparametric":
        fit, repeated = request.fit(samples), [role for role, sample in samples.items() if not sample.grouping]
        choice, _, bests = ranked(request, list(fit.batches), list(map(len, fit.split.members)), repeated)
        request, samples = choice.request, {}
        flags = jax.device_get(fit.split.joined(fit.split.each(lambda i: flag_many(request, bests[i]))))
    found = request.estimate(samples, fit)
    rows = _of_groups(data, request, found, jax.device_get(list(fit.parameters.items())) if fit else [], flags)
    seen = collections.Counter(name for row in rows for name in row["warnings"])
    warnings = [f'In {n:,} of {len(rows):,} rows, marked "{name}", {MEANINGS[name]}.' for name, n in seen.items()]
    if failed := sum(not row["converged"] for row in rows):
        warnings.insert(0, f"{failed:,} of {len(rows):,} rows have no bounds: see their status.")
    analysis = Analysis(data, choice, rows, warnings + [found.caution] * bool(found.caution))
    if not isinstance(fit, FleetFit):
        return analysis
    try:
        population = _rows(request, request.estimate({}, fit.of_new_group)) if fit.of_new_group else []
    except ValueError as error:  # the groups' own results are still worth having
        population = []
        analysis.warnings.append(f"A group not yet seen has no bounds. {error}")
    return dataclasses.replace(analysis, together=fit, population=population)


def _of_groups(
    data: Dataset, request: Request, found: Estimate, parameters: list[tuple[str, Any]], flags: dict[str, np.ndarray]
) -> list[Row]:
    labels, codes, rows = data.groups or (), np.asarray(found.status), _rows(request, found)
    tallies, statuses = {role: data.tallies(role) for role in data.observations}, list(Status)
    columns = {name: values.tolist() for name, values in parameters}
    marks = {name: (flag & (codes == 0)).ravel().tolist() for name, flag in flags.items()}
    for i, code in enumerate(codes.ravel().tolist()):
        group = i // len(request.systems)
        rows[i] = {
            "group": labels[group],
            **{name: each[group]["units"] for name, each in zip("nm", tallies.values(), strict=False)},
            **rows[i],
            "converged": not code,
            "status": statuses[code].message,
            "warnings": [name for name in MEANINGS if name in marks and marks[name][i]],
            "parameters": {name: values[group] for name, values in columns.items()},
            "data": {role: each[group] for role, each in tallies.items()},
        }
    return rows
