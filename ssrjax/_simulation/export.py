"""A study's rows as plain text, CSV and LaTeX. Names that users chose stay text in each."""

import math
import re
from decimal import Decimal
from typing import Any

from ssrjax._core.formatting import printable, table
from ssrjax._simulation.record import Outline
from ssrjax._simulation.statistics import OF_INTERVALS

Rows = list[dict[str, Any]]
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",  # which after the end of a row would start an option
        "*": "{*}",
    }
)


def measured(value: float, error: float) -> str:
    """A value to two digits of its error, which follows in parentheses: 0.1234(56), or 1.23(56)e-09."""
    if not (math.isfinite(value) and 0 < error < math.inf) or error < 1e-9 * abs(value):
        return "" if math.isnan(value) else f"{value:.6g}"
    size = math.floor(math.log10(max(abs(value), error)))
    power = 0 if size >= -4 and error < 99.5 else size
    value, error = (float(Decimal(x).scaleb(-power)) for x in (value, error))
    places = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{places}f}({error * 10**places:.0f})" + (f"e{power:+03d}" if power else "")


def _cells(rows: Rows, outline: Outline) -> tuple[list[str], list[list[str]], int]:
    """The header and the rows that people read, and how many of the first columns are text."""
    words = ["estimator", "quantity"] if outline.outputs[0].name is not None else ["quantity"]
    keys = [name for name in outline.parameters if len({str(row[name]) for row in rows}) > 1] + ["n", "m", "truth"]
    given = any(output.quantity == "given" for output in outline.outputs)
    found = ["mean", "bias", "variance", "mse"] if given else ["bias", "mse"]
    found += OF_INTERVALS if any(output.method for output in outline.outputs) else ()
    body = [
        [printable(row[name], keep="") for name in words]
        + [_plain(row[name]) for name in keys]
        + [measured(row[name], row[f"{name}_mcse"]) for name in found]
        + [str(row["failed"])]
        for row in rows
    ]
    return [printable(name, keep="") for name in (*words, *keys, *found, "failed")], body, len(words)


def _plain(value: float) -> str:
    """Six digits, or more where those would read as 1."""
    text = f"{value:.6g}"
    return str(value) if isinstance(value, int) or (text == "1" and value != 1) else text


def plain_text(rows: Rows, outline: Outline) -> str:
    return table(*_cells(rows, outline))


def latex_text(rows: Rows, outline: Outline) -> str:
    header, body, words = _cells(rows, outline)

    def number(text: str) -> str:
        return "$" + re.sub(r"e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", text).replace("inf", r"\infty") + "$"

    def line(row: list[str], words: int) -> str:
        cells = [text.translate(_LATEX) for text in row[:words]]
        return " & ".join(cells + [text and number(text) for text in row[words:]]) + r" \\"

    start = rf"\begin{{tabular}}{{{'l' * words}{'r' * (len(header) - words)}}}"
    lines = [start, r"\hline", line(header, len(header)), r"\hline", *(line(row, words) for row in body), r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""])
