"""The check that an argument is an ordinary fit."""

from ssrjax._core.result import Result
from ssrjax._fit.results import Fitted


def check_fit(fit: object) -> Fitted:
    if isinstance(fit, Result) and hasattr(type(fit), "group"):
        raise ValueError("This is for one data set or a plain batch, and not for groups. Give fit.group(label).")
    if isinstance(fit, Result) and hasattr(type(fit), "best"):
        raise ValueError("This cannot allow for the choice that OneOf makes. Name the family, or give fit.best.")
    if not isinstance(fit, Fitted):
        raise ValueError(f"fit must be the result of ssrjax.fit or ssrjax.fit_sample, but is {type(fit).__name__}.")
    return fit


def check_alone(fit: object, operation: str) -> None:
    """For an operation that takes a fit's own data for all of its likelihood."""
    if any(isinstance(each, Fitted) and each.layout.borrows for each in (fit, getattr(fit, "base", None))):
        raise ValueError(
            f"{operation} cannot allow for what the groups of a fit with common= or random= have in common. For "
            "bounds, use ssrjax.estimate."
        )
