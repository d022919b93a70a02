"""`ssrjax basis`."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ssrjax._basis.basis import Basis, quiet_basis
from ssrjax._cli import output
from ssrjax._cli.settings import configure
from ssrjax._core.files import Kind, write
from ssrjax._core.formatting import number
from ssrjax._io.conditions import BATCH
from ssrjax._io.dataset import Dataset, as_sample


def _groups(data: Dataset) -> Iterator[tuple[str, Any, np.ndarray | None]]:
    """Each one's label, sample and batches."""
    side = data.observations["strength"]
    batches, labels = side.covariates.get(BATCH), np.array(list(side.labels.get("by", [""] * len(side.rows))), object)
    for group in data.groups or [""]:
        rows = labels == group
        yield group, as_sample(side._replace(covariates={}), rows, None), None if batches is None else batches[rows]


def run(
    data: Dataset, contents: list[float], level: float, method: str, form: str, report: Path | None, command: str
) -> None:
    configure()
    if method == "anova" and BATCH not in data.observations["strength"].covariates:
        raise ValueError("--method anova needs at least two batches. Name their column with --batch.")
    results, doubts, rows = list[tuple[str, Basis]](), list(data.warnings), list[dict[str, Any]]()
    for group, sample, batches in _groups(data):
        for content in contents:
            row = ({"group": group} if data.groups else {}) | {"content": content, "level": level}
            try:
                results.append((group, found := quiet_basis(sample, content, level, method, batches)))
                rows.append(row | _row(found))
            except ValueError as error:
                if not data.groups:
                    raise
                doubts.append(f"The group {group} has no value. {error}")
                rows.append(
                    row
                    | {"value": np.nan, "method": "", "n": int(sample.kernel_data().count()), "warnings": [str(error)]}
                )
    data = dataclasses.replace(data, warnings=tuple(dict.fromkeys(doubts)))
    doubts += [f"{group}{': ' * bool(group)}{text}" for group, found in results for text in found.warnings]
    _print(data, results, rows, list(dict.fromkeys(doubts)), form)
    if report is not None:
        from ssrjax._report.basis_page import basis_page

        write(report, basis_page(results, data, data.unit, command), Kind.REPORT)


def _row(found: Basis) -> dict[str, Any]:
    values, _, flagged = found.rows()
    checks = [{"name": name} | {k: x.item() for k, x in test._asdict().items()} for name, test in found.checks.items()]
    return {
        "value": float(found.value),
        "method": found.method,
        "n": int(found.sample.kernel_data().count()),
        "warnings": found.warnings,
        "by_method": {name: float(value) for name, value in found.by_method.items()},
        "checks": checks,
        "outliers": values[flagged].tolist(),
    }


def _print(
    data: Dataset, results: list[tuple[str, Basis]], rows: list[dict[str, Any]], doubts: list[str], form: str
) -> None:
    keys = ["group"] * bool(data.groups) + ["method", "content", "level", "n", "value"]
    if form == "json":
        output.print_json(
            {"results": rows, "warnings": doubts, "notes": list(data.notes), "data": output.tallies(data)}
        )
    elif form == "csv":
        output.print_csv([{key: row[key] for key in keys} | {"warnings": " ".join(row["warnings"])} for row in rows])
        output.print_aside(data.notes, doubts)
    else:
        cells = [[number(row[key]) if isinstance(row[key], float) else str(row[key]) for key in keys] for row in rows]
        details: list[object] = []
        if not data.groups:
            methods = [
                [name, *(number(row["by_method"][name]) for row in rows)] for name, *_ in results[0][1].tables()[0].rows
            ]
            details = [
                results[0][1].tables()[1],
                (["by each method", *(number(row["content"]) for row in rows)], methods),
            ]
        pooled = (
            "" if BATCH in data.observations["strength"].covariates else "No batches were given, so all are pooled."
        )
        output.print_blocks(data.account(), *details, (keys, cells, len(keys) - 4), pooled, output.cautions(doubts))
