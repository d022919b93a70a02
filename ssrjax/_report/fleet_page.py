"""The page for a fit to groups."""

from functools import partial
from typing import Any

import jax
import numpy as np

from ssrjax import plot
from ssrjax._core.formatting import TextTable
from ssrjax._core.status import Status
from ssrjax._fit.fleet.grouped import GroupedFit
from ssrjax._report.markup import cautions, document, picture, table, tag
from ssrjax._report.model_page import FAMILIES, Bounding, bounds_columns, bounds_of
from ssrjax._report.worst import WORST, which_shown, worst_first
from ssrjax._targets.interval import Estimate
from ssrjax._targets.question import Question


def fleet_page(fit: GroupedFit, question: Question, asked: dict[str, Any], options: Bounding) -> str:
    """`asked` has the arguments that made the question."""
    found, (method, level, side, seed, _) = jax.device_get(bounds_of(fit, asked, options)), options
    if found.complement is None:
        raise ValueError("A report is of a reliability, so its model must return a problem, and not a number.")
    bounds = f"Bounds: {100 * level:.6g}%, {side}, by {found.method}."
    parts = [tag("p", f"R is the probability that the system holds. {bounds} {FAMILIES}")]
    for index, name in enumerate(question.names()[:6]):
        own = jax.tree.map(lambda x, i=index: x[:, i], found) if question.listed else found
        codes, counts = np.unique(own.status[own.status != 0], return_counts=True)
        doubts = [
            f"{n:,} groups have no bounds: {Status(int(code)).message}." for code, n in zip(codes, counts, strict=True)
        ]
        parts += [tag("h2", name), *cautions(doubts + [own.caution] * bool(own.caution))]
        parts += [tag("p", which_shown(WORST, len(own.value))), table(_worst(own))]
        parts += [picture("Each group's failure probability.", partial(plot.groups, own))]
    parts += [tag("h2", "Model"), *(tag("p", line) for line in repr(fit).splitlines())]
    call = f"ssrjax.report(fit, model, {method=}, {level=}, {side=}, {seed=})"
    return document("Stress-strength reliability", {}, parts, call, found.value.dtype.name)


def _worst(found: Estimate) -> TextTable:
    assert found.groups is not None
    rows = worst_first(found.failure.value, WORST)
    columns = {"group": list(map(str, found.groups[rows])), **bounds_columns(found, rows)}
    if found.own is not None:
        columns["on its own, at most"] = bounds_columns(found.own, rows)["1 - R at most"]
    columns["status"] = [Status(int(code)).message for code in found.status[rows]]
    return TextTable(list(columns), list(map(list, zip(*columns.values(), strict=True))))
