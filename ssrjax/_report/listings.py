"""A fit's data and its estimates, as the pages list them."""

import math
from collections.abc import Iterator

import numpy as np

from ssrjax._core.formatting import TextTable
from ssrjax._fit import regression
from ssrjax._fit.results import Fitted
from ssrjax._io.observations import Observations
from ssrjax._report.markup import LISTED, listing, table, tag


def observed(fit: Fitted, unit: str | None) -> dict[str, Observations]:
    return {side.sample_name: _observations(fit, i, unit) for i, side in enumerate(fit.layout.sides) if side.kind}


def _observations(fit: Fitted, index: int, unit: str | None) -> Observations:
    sample = fit.samples[index]
    assert sample
    data = sample.kernel_data()
    lower, upper, counts = (np.asarray(x, float) for x in (*data.ends, data.weights))
    rows, source = np.flatnonzero(counts > 0), "the fit"
    if not sample.kind.has_values:
        n, mean = counts.sum(keepdims=True), lower.mean(keepdims=True)
        spread = lower.std(keepdims=True) * np.sqrt(n / (n - 1))
        return Observations(mean, mean, n, rows[:1] + 1, {}, unit, source, "summary", spread)
    kind = "" if sample.kind.has_units else sample.kind.name
    covariates = regression.as_given(fit.layout, index, sample, fit.origin) if fit.origin else {}
    return Observations(
        lower[rows], upper[rows], None if (counts[rows] == 1).all() else counts[rows], rows + 1, {}, unit, source, kind,
        entry=None if kind or sample.entry is None else np.asarray(sample.entry, float)[rows],
        covariates={name: values[rows] for name, values in covariates.items()},
    )  # fmt: skip


def values_listing(role: str, side: Observations) -> str:
    def value(lower: float, upper: float) -> str:
        low, high = f"{lower:.15g}", f"{upper:.15g}"
        return (
            low
            if lower == upper
            else f"> {low}"
            if upper == math.inf
            else f"≤ {high}"
            if lower == -math.inf
            else f"{low} to {high}"
        )

    columns = side.columns()
    if "lower" in columns:  # the two ends become one column, in their place
        columns["lower"] = [*map(value, side.lower[:LISTED], columns.pop("upper")[:LISTED])]
    return listing(f"The {role}, as read", {role if name == "lower" else name: x for name, x in columns.items()})


def estimates_table(fit: Fitted) -> Iterator[str]:
    rows = [[name, f"{value:.7g}", f"{error:.3g}"] for name, (value, error) in fit.estimate_rows().items()]
    yield table(TextTable(["parameter", "estimate", "standard error"], rows))
    yield tag(
        "p",
        f"Fitted by {fit.layout.criterion.replace('likelihood', 'maximum likelihood')}: log-likelihood "
        f"{fit.loglik:.7g}, AIC {fit.aic:.7g}.",
    )
