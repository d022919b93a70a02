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


def ranked(request: Request, fits: list[Any], repeated: list[str]) -> tuple[Choice, list[Any], list[Any]]:
    """The choice, the fits to take bounds from, and those of the best families, to check and to show."""
    if not isinstance(fits[0], ChosenFit):
        return Choice(request, []), fits, fits
    choice, fits = choose(request, fits, repeated)
    return choice, fits, [fit.named(int(np.ravel(fit.best_index)[0])) for fit in fits]


def of_fit(data: Dataset, request: Request, fitted: Fit | ChosenFit, thorough: bool) -> Analysis:
    choice, (fitted,), (fit,) = ranked(request, [fitted], [])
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
    batches, parametric = list(data.batches()), request.method != "nonparametric"
    fits = [request.fit(samples) if parametric else None for _, samples in batches]
    repeated = [role for role, side in data.observations.items() if "by" not in side.labels]
    choice, fits, bests = ranked(request, fits, repeated)
    request, labels, count = choice.request, data.groups or (), len(request.systems)
    rows: list[Row] = [{}] * (len(labels) * count)
    tallies = {role: side.tallies(labels) for role, side in data.observations.items()}
    cautions = set[str]()
    for (groups, samples), fitted, fit in zip(batches, fits, bests, strict=True):
        found = request.estimate(samples, fitted)
        codes, cautions = np.asarray(found.status), cautions | {found.caution}
        flags = {
            n: np.broadcast_to(x, codes.shape) & (codes == 0)
            for n, x in (flag_many(request, fit) if fit else {}).items()
        }
        sizes = {"nm"[i]: sample.counts.sum(-1).astype(np.int64) for i, sample in enumerate(samples.values())}
        columns = jax.tree.map(lambda x: np.asarray(x).tolist(), [sizes, fit.parameters if fit else {}])
        names = list(fit.parameters) if fit else []
        for i, row in enumerate(_rows(request, found)):
            lane, system = divmod(i, count)
            status = Status(codes[lane, system])
            rows[groups[lane] * count + system] = {
                "group": labels[groups[lane]],
                **{name: columns[0][name][lane] for name in sizes},
                **row,
                "converged": not status,
                "status": status.message,
                "warnings": [name for name, flag in flags.items() if flag[lane, system]],
                "parameters": {name: columns[1][name][lane] for name in names},
                "data": {role: each[groups[lane]] for role, each in tallies.items()},
            }
    seen = collections.Counter(name for row in rows for name in row["warnings"])
    warnings = [f'In {n:,} of {len(rows):,} rows, marked "{name}", {MEANINGS[name]}.' for name, n in seen.items()]
    if failed := sum(not row["converged"] for row in rows):
        warnings.insert(0, f"{failed:,} of {len(rows):,} rows have no bounds: see their status.")
    return Analysis(data, choice, rows, warnings + sorted(cautions - {""}))
