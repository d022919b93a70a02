"""An analysis as one self-contained HTML page. All text is escaped, and the page can run no script."""

import base64
import functools
import html
import io
import math
from collections.abc import Callable, Iterator
from importlib import metadata

import numpy as np
from matplotlib.axes import Axes

from ssrjax import __version__, plot
from ssrjax._core.formatting import printable
from ssrjax._core.methods import BOOTSTRAP, POSTERIOR
from ssrjax._core.waiting import doing
from ssrjax._io.observations import Observations
from ssrjax._report import wording
from ssrjax._report.analysis import Analysis, Row
from ssrjax._report.wording import TextTable
from ssrjax._systems.system import System
from ssrjax.plot._axes import BLUE, ORANGE, figure
from ssrjax.plot._uncertainty import mark_bounds

_LISTED = 5000
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 62rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem } h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #d5dae1 }
.table { overflow-x: auto; margin: 1rem 0 } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .75rem; border-bottom: 1px solid #e4e8ed; text-align: right; white-space: nowrap }
.text { text-align: left; white-space: normal }
.warning { background: #fff5e0; border-left: 4px solid #b96a00; padding: .5rem .75rem }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(24rem, 100%), 1fr)); gap: 1rem }
figure { margin: 0; break-inside: avoid } img { width: 100% } figcaption, .small { font-size: .875rem; color: #4a5565 }
pre { background: #f3f5f8; padding: .75rem; white-space: pre-wrap; overflow-wrap: anywhere }
"""


def _text(text: object) -> str:
    return html.escape(printable(str(text), keep=""))


def _tag(name: str, text: object, style: str = "") -> str:
    return f"<{name}{f' class={style}' if style else ''}>{_text(text)}</{name}>"


def _table(table: TextTable) -> str:
    def line(name: str, cells: list[str]) -> str:
        return f"<tr>{''.join(_tag(name, cell, 'text' * (i < table.left)) for i, cell in enumerate(cells))}</tr>"

    body = "\n".join(line("td", row) for row in table.rows)
    return f"<div class=table><table><thead>{line('th', table.header)}</thead><tbody>{body}</tbody></table></div>"


def _figure(caption: str, draw: Callable[[Axes], object]) -> str:
    canvas, buffer = figure(), io.BytesIO()
    try:
        draw(canvas.subplots())
    except ValueError as error:  # a picture that cannot be drawn is no reason to lose the results
        return _tag("p", f"Not drawn: {caption} {error}", "small")
    canvas.savefig(buffer, format="png", dpi=150)
    source = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
    return f'<figure><img alt="{_text(caption)}" src="{source}">{_tag("figcaption", caption)}</figure>'


def _figures(analysis: Analysis) -> Iterator[str]:
    request, fit, unit = analysis.request, analysis.fit, analysis.data.unit
    for index, system in enumerate(request.systems[:6] if analysis.data.groups else []):
        rows = analysis.rows[index :: len(request.systems)]
        yield _figure(f"{system}: each group's failure probability.", lambda ax, rows=rows: _groups(rows, ax))  # type: ignore[misc]
    if analysis.data.groups:
        return
    if fit is None:
        yield _figure("The two samples.", lambda ax: _samples(analysis, ax))
        return
    yield _figure(
        "The fitted densities. A part fails where they overlap.", lambda ax: plot.overlap(fit, unit=unit, ax=ax)
    )
    for name in [side.name for side in fit.layout.sides if side.kind]:
        caption = f"The {name} against its fitted law. Points near the line fit well."
        yield _figure(caption, lambda ax, name=name: plot.probability(fit, name, unit=unit, ax=ax))  # type: ignore[misc]

    def uncertainty(system: System, row: Row, ax: Axes) -> None:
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
        caption = f"{system}: how well the data determine its failure probability."
        yield _figure(caption, functools.partial(uncertainty, system, row))


def _groups(rows: list[Row], ax: Axes) -> None:
    rows = sorted((row for row in rows if row["converged"]), key=lambda row: row["failure_probability"])
    value, low, high = (np.array([row[f"failure_{key}"] for row in rows]) for key in ("probability", "lower", "upper"))
    rank = np.arange(1, len(rows) + 1)
    ax.vlines(rank, low, high, color=BLUE, alpha=0.35, label="bounds")
    ax.plot(rank, value, ".", color=BLUE, label="estimate")
    if len(rows) <= 30:
        ax.set_xticks(rank, [printable(row["group"], keep="")[:14] for row in rows], rotation=90, parse_math=False)
    ax.set(xlabel="groups, from the safest", ylabel="1 − R", yscale="log" if (value > 0).any() else "linear")
    ax.legend(frameon=False)


def _samples(analysis: Analysis, ax: Axes) -> None:
    for (role, side), colour in zip(analysis.data.observations.items(), (BLUE, ORANGE), strict=True):
        ax.ecdf(side.lower, weights=side.counts, color=colour, label=role)
    ax.set_ylabel("share at or below")
    ax.legend(frameon=False)


def _values(role: str, side: Observations) -> str:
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

    rows = [
        [str(side.rows[i]), *(texts[i] for texts in side.labels.values()), value(side.lower[i], side.upper[i])]
        + ([] if side.counts is None else [f"{side.counts[i]:.0f}"])
        for i in range(min(len(side.rows), _LISTED))
    ]
    header = ["row", *("group" if key == "by" else key for key in side.labels), role] + ["count"] * (
        side.counts is not None
    )
    title = f"The {role}, as read" + f" (the first {_LISTED:,} of {len(side.rows):,} rows)" * (len(side.rows) > _LISTED)
    return f"<details>{_tag('summary', title)}{_table(TextTable(header, rows, 0))}</details>"


def _model(analysis: Analysis) -> Iterator[str]:
    yield _tag("p", wording.model(analysis))
    if fit := analysis.fit:
        errors = fit.standard_errors
        rows = [[name, f"{value:.7g}", f"{errors[name]:.3g}"] for name, value in fit.parameters.items()]
        yield _table(TextTable(["parameter", "estimate", "standard error"], rows))
        yield _tag("p", f"Fitted by maximum likelihood: log-likelihood {fit.loglik:.7g}, AIC {fit.aic:.7g}.")
    if analysis.choice.candidates:
        yield _table(wording.families(analysis))


@doing("drawing the report")
def page(analysis: Analysis, command: str) -> str:
    data = analysis.data
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("jax", "numpy"))
    parts = [
        _tag("h1", "Stress-strength reliability"),
        _tag("p", " and ".join(data.digests), "small"),
        _tag("h2", "Bounds"),
        _tag("p", f"R is the probability that the system holds. {wording.method(analysis)}"),
        *(_tag("p", line) for line in wording.loading(analysis.request.systems[0]).splitlines()),
        *(_tag("p", f"Warning: {text}", "warning") for text in analysis.warnings),
        _table(wording.results(analysis)),
        _tag("h2", "Model"),
        *_model(analysis),
        *([_tag("h2", "Checks"), _table(wording.checks(analysis))] if analysis.checks else []),
        _tag("h2", "Plots"),
        f"<div class=figures>{''.join(_figures(analysis))}</div>",
        _tag("h2", "Data"),
        *(_tag("p", line) for line in data.account().splitlines()),
        *(_values(role, side) for role, side in data.observations.items()),
        _tag("h2", "To reproduce this"),
        _tag("pre", command),
        *(_tag("p", f"SHA-256 of {name}: {digest}", "small") for name, digest in data.digests.items()),
        _tag("p", f"ssrjax {__version__}, {versions}, in float64.", "small"),
    ]
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"{_tag('title', 'Reliability: ' + ' and '.join(data.digests))}<style>{_STYLE}</style>"
    )
    return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n' + "\n".join(parts) + "\n</body></html>\n"
