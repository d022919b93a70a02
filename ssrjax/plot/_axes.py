"""What all the pictures share."""

from collections.abc import Mapping
from typing import Any

from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ssrjax._core.formatting import printable
from ssrjax._fit.checking import check_fit
from ssrjax._fit.fleet.grouped import GroupedFit
from ssrjax._fit.one_of import ChosenFit
from ssrjax._fit.results import Fitted

BLUE, ORANGE, GREY = "#0b63a8", "#d55e00", "#6b7280"
_SIZE = (5.6, 3.8)


def figure() -> Figure:
    """One that pyplot does not know of, and so needs no screen."""
    return Figure(figsize=_SIZE, layout="constrained")


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=_SIZE, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def log_x(ax: Axes) -> None:
    """A logarithmic axis, with plain numbers if it is short."""
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    if high < 200 * low:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6) if high < 6 * low else ticker.LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))


def literal(text: object) -> str:
    """A user's text, which Matplotlib is not to read as mathematics, or hide for a leading underscore."""
    text = printable(str(text), keep="")[:60].replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def with_unit(name: str, unit: str | None) -> str:
    return literal(f"{name} ({unit})" if unit else name)


def single(item: object, name: str, kind: type = Fitted) -> None:
    if isinstance(item, ChosenFit | GroupedFit):
        check_fit(item)
    if not isinstance(item, kind):
        raise ValueError(
            f"{name} must be a {'fit' if kind is Fitted else kind.__name__}, but is {type(item).__name__}."
        )
    if getattr(item, "batch_shape", ()):
        raise ValueError(f"A picture shows one problem, but {name} is a batch of shape {item.batch_shape}.")  # type: ignore[attr-defined]


def bars(shares: Mapping[Any, float], label: str, ax: Axes | None) -> Axes:
    """From the greatest share down."""
    names, ax = sorted(shares, key=lambda name: -shares[name]), axes(ax)
    ax.bar_label(ax.barh(range(len(names)), [shares[name] for name in names], color=BLUE), fmt="{:.1%}", padding=3)
    ax.set_yticks(range(len(names)), map(literal, names))
    ax.invert_yaxis()
    ax.xaxis.set_major_formatter(ticker.PercentFormatter(1))
    ax.set(xlabel=label)
    ax.margins(x=0.15)
    return ax
