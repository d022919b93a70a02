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
from ssrjax._fit.results import Fit
from ssrjax._intervals.interval import Estimate
from ssrjax._io.dataset import Dataset
from ssrjax._report.checks import MEANINGS, Check, check_one, flag_many
from ssrjax._report.choice import Choice, choose
from ssrjax._report.request import Request, Samples
from ssrjax._systems.system import System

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
    """For one data set, unless the method is nonparametric."""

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
    choice = choose(request, [samples])
    return of_fit(data, choice, choice.request.fit(samples), thorough)


def of_fit(data: Dataset, choice: Choice, fit: Fit, thorough: bool) -> Analysis:
    request = choice.request
    calls: list[Callable[[], Any]] = [
        lambda: check_one(request, fit, thorough),
        lambda: request.estimate({}, fit),
        choice.failure_range,
    ]
    # A bootstrap is no stage, so JAX's cache alone keeps it, and it must be traced by itself.
    (checks, warnings), found, ranges = [call() for call in calls] if request.method in BOOTSTRAP else overlapped(calls)
    rows = _rows(request, found)
    warnings += [found.caution] * bool(found.caution)
    if found.failed is not None and (failed := int(np.max(np.asarray(found.failed)))):
        warnings.append(f"{failed:,} of the {request.resamples:,} resamples could not be fitted, and were left out.")
    for row, (low, high) in zip(rows, ranges, strict=False):
        row["failure_range"] = [low, high]
        if high > 3 * low:
            warnings.append(
                f"For {row['system']}, families that fit about as well give 1 - R from {low:.3g} to {high:.3g}. "
                "The bounds do not allow for that."
            )
    return Analysis(data, choice, rows, warnings, checks, fit)


def _by_group(data: Dataset, request: Request) -> Analysis:
    batches, parametric = list(data.batches()), request.method != "nonparametric"
    choice = choose(request, [samples for _, samples in batches]) if parametric else Choice(request, [])
    request, labels, count = choice.request, data.groups or (), len(request.systems)
    rows: list[Row] = [{}] * (len(labels) * count)
    tallies = {role: side.tallies(labels) for role, side in data.observations.items()}
    cautions = set[str]()
    for groups, samples in batches:
        fit = request.fit(samples) if parametric else None
        found = request.estimate(samples, fit)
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
