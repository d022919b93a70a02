"""An analysis as one self-contained HTML page."""

from collections.abc import Iterator
from functools import partial
from typing import cast

import numpy as np
from matplotlib.axes import Axes

from ssrjax import plot
from ssrjax._core.formatting import printable
from ssrjax._core.methods import BOOTSTRAP, POSTERIOR
from ssrjax._core.waiting import doing
from ssrjax._fit.regression import covariate_names
from ssrjax._fit.results import Fit
from ssrjax._report import wording
from ssrjax._report.analysis import Analysis, Row
from ssrjax._report.listings import estimates_table, values_listing
from ssrjax._report.markup import cautions, document, picture, table, tag
from ssrjax._report.worst import WORST, which_shown, worst_of
from ssrjax._systems.system import System
from ssrjax.plot._axes import BLUE, ORANGE
from ssrjax.plot._groups import ranked
from ssrjax.plot._uncertainty import mark_bounds


def _figures(analysis: Analysis) -> Iterator[str]:
    request, fit, unit = analysis.request, analysis.fit, analysis.data.unit
    for index, system in enumerate(request.systems[:6] if analysis.data.groups else []):
        rows = analysis.rows[index :: len(request.systems)]
        yield picture(f"{system}: each group's failure probability.", partial(_groups, rows))
    if analysis.data.groups:
        return
    if fit is None:
        yield picture("The two samples.", partial(_samples, analysis))
        return
    yield picture("The fitted densities. A part fails where they overlap.", partial(plot.overlap, fit, unit=unit))
    for index, side in enumerate(fit.layout.sides):
        if side.has_values:
            caption = f"The {side.name} against its fitted law. Points near the line fit well."
            yield picture(caption, partial(plot.probability, fit, side.name, unit=unit))
        for name in covariate_names(fit.layout, index)[:4]:
            caption = f"The {side.name} against {name}, with the fitted quantiles."
            yield picture(caption, partial(plot.trend, fit, name, side.name, unit=unit))
            caption = f"The {side.name}'s residuals against {name}. A curve or a funnel speaks against the model."
            yield picture(caption, partial(plot.residuals, fit, name, side.name))

    def uncertainty(fit: Fit, system: System, row: Row, ax: Axes) -> None:
        level, side = request.level, request.side
        if request.method in BOOTSTRAP:
            plot.bootstrap(request.key, fit, system, resamples=request.resamples, kind=request.resampling, ax=ax)
            mark_bounds(ax, row["failure_lower"], row["failure_upper"], level, side)
        elif request.method in POSTERIOR:
            plot.posterior(request.posterior(fit, system), level=level, side=side, kind=request.method, ax=ax)
        else:
            plot.profile(fit, system, method=request.method, level=level, side=side, ax=ax)
        ax.set_title(printable(str(system), keep="")[:60], parse_math=False)

    for system, row in zip(request.systems[:6], analysis.rows, strict=False):
        caption, own = f"{system}: how well the data determine its failure probability.", fit
        if chosen := analysis.chosen:
            name = row.get("lower_families") or row["upper_families"]
            caption += f" This is for {name}, which sets the bound."
            own = cast(Fit, chosen.candidate(chosen.names.index(name)))
        yield picture(caption, partial(uncertainty, own, system, row))


def _groups(rows: list[Row], ax: Axes) -> None:
    rows = [row for row in rows if row["converged"]]
    numbers = np.array([[row[f"failure_{key}"] for row in rows] for key in ("probability", "lower", "upper")])
    ranked([row["group"] for row in rows], numbers, ax)


def _samples(analysis: Analysis, ax: Axes) -> None:
    for (role, side), colour in zip(analysis.data.observations.items(), (BLUE, ORANGE), strict=True):
        ax.ecdf(side.lower, weights=side.counts, color=colour, label=role)
    ax.set_ylabel("share at or below")
    ax.legend(frameon=False)


def _model(analysis: Analysis) -> Iterator[str]:
    yield tag("p", wording.model(analysis))
    if fit := analysis.fit:
        yield from estimates_table(fit)
    if analysis.choice.candidates:
        yield table(wording.families(analysis))


@doing("drawing the report")
def page(analysis: Analysis, command: str, worst: int | None = None) -> str:
    """Of many groups, the tables have only the `worst`. The pictures have them all."""
    data = analysis.data
    shown = worst_of(analysis, worst or WORST) if data.groups and (worst or len(data.groups) > WORST) else analysis
    parts = [
        tag("h2", "Bounds"),
        tag("p", f"R is the probability that the system holds. {wording.method(analysis)}"),
        *(tag("p", line) for line in wording.loading(analysis.request.systems[0]).splitlines()),
        *cautions(analysis.warnings),
        *([] if shown is analysis else [tag("p", which_shown(worst or WORST, len(data.groups or ())))]),
        table(wording.results(shown)),
        *(tag("p", " ".join(x.split())) if isinstance(x, str) else table(x) for x in wording.deciding(shown) if x[1]),
        *(tag("p", x) if isinstance(x, str) else table(x) for x in wording.in_common(analysis)),
        tag("h2", "Model"),
        *_model(analysis),
        *([tag("h2", "Checks"), table(wording.checks(analysis.checks))] if analysis.checks else []),
        tag("h2", "Plots"),
        f"<div class=figures>{''.join(_figures(analysis))}</div>",
        tag("h2", "Data"),
        *(tag("p", line) for line in data.account().splitlines()),
        *(values_listing(role, side) for role, side in data.observations.items()),
    ]
    precision = analysis.fit.loglik.dtype.name if analysis.fit else "float64"
    return document("Stress-strength reliability", data.digests, parts, command, precision)
