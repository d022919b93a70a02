"""`ssrjax evaluate`."""

from typing import Any

import ssrjax
from ssrjax._cli import output
from ssrjax._cli.laws import build, describe
from ssrjax._cli.settings import configure
from ssrjax._report import wording
from ssrjax._report.analysis import about

_KEYS = (
    "reliability",
    "failure_probability",
    "log_reliability",
    "log_failure_probability",
    "reliability_index",
    "error",
)


def run(sides: tuple[object, object], systems: list[ssrjax.System], json: bool) -> None:
    configure()
    strength, stress = build(sides[0], "--strength"), build(sides[1], "--stress")
    results: list[dict[str, Any]] = []
    for system in systems:
        found = ssrjax.evaluate(strength, stress, system)
        if not found.converged:
            raise ValueError(f"There is no result for {system}: {ssrjax.Status(int(found.status)).message}.")
        results.append(about(system) | {key: float(getattr(found, key)) for key in _KEYS})
    if json:
        output.print_json({"strength": describe(strength), "stress": describe(stress), "results": results})
        return
    rows = [
        [
            row["system"],
            wording.probability(row["reliability"], row["failure_probability"]),
            _small(row),
            f"{row['reliability_index']:.4f}",
            f"{row['error']:.0e}",
        ]
        for row in results
    ]
    header = ["system", "R", "1 - R", "index", "rel. error"]
    output.print_blocks(f"strength: {strength}\nstress: {stress}", (header, rows), wording.loading(systems[0]))


def _small(row: dict[str, Any]) -> str:
    """The failure probability, which is not to read as 0 if it has only underflowed."""
    value, log = row["failure_probability"], row["log_failure_probability"]
    return f"exp({log:.6g})" if value == 0 and log > -float("inf") else f"{value:.6g}"
