"""Checks of a fitted model, and the warnings that follow from them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ssrjax._core.compiling import overlapped
from ssrjax._diagnostics.goodness import goodness_of_fit, shared_test
from ssrjax._diagnostics.screening import RARER, screen
from ssrjax._distributions.dependent import family_name
from ssrjax._fit.layout import Side
from ssrjax._fit.posing import data_width
from ssrjax._fit.results import Fitted
from ssrjax._report.request import Request

SIGNIFICANT = 0.01
_SURELY_BAD = 6.0
_SURELY_FINE = (3.0, 1.0, 0.7)
"""For complete data, an Anderson-Darling distance outside these needs no bootstrap to be judged at that level."""
_SUSPECT = (6.0, 3.0, 1.5)
"""Roughly the distances that one sample in a thousand passes, with none, one or more parameters fitted to it alone."""


class Check(NamedTuple):
    name: str
    statistic: float
    p_value: float
    """NaN if it was not computed."""
    passed: bool


def _samples(fit: Fitted) -> list[tuple[int, Side]]:
    return [(i, side) for i, side in enumerate(fit.layout.sides) if side.has_values]


def _family(fit: Fitted, index: int) -> str:
    return family_name(fit.given[index])


def check_one(
    request: Request, fit: Fitted, thorough: bool, factors: Sequence[float] | None = None
) -> tuple[list[Check], list[str]]:
    """The checks of one fit, and its warnings. If `thorough`, p-values are found even where the verdict is plain.

    `factors` multiply each system's strengths.
    """
    if fit.layout.borrows:
        return [], ["No test of fit allows for what the groups have in common, so judge the family by the pictures."]
    calls: list[Callable[[], Any]] = [lambda: screen(fit, request.systems, factors), lambda: shared_test(fit)[0]]
    screened, shared = overlapped(calls)
    distances, beyond = map(np.asarray, screened)
    checks, warnings, tests = [], list(filter(None, [fit.extrapolation()])), {}
    complete = np.array([side.is_complete and side.is_plain for _, side in _samples(fit)], bool)
    for side in (side for side in fit.layout.sides if side.kind and not side.has_values):
        warnings.append(f"Only a summary of the {side.name} was given, so nothing shows that it is normal.")
    size = data_width(fit.samples)
    if (thorough and size <= 20_000 and len(distances)) or (
        ((distances > _by_freedom(fit, _SURELY_FINE)) | ~complete) & (distances < _SURELY_BAD)
    ).any():
        try:
            tests = goodness_of_fit(request.key, fit, resamples=999 if size <= 20_000 else 199).ad
        except ValueError as error:
            warnings.append(f"The fit was checked only roughly. {str(error).split(':')[0]} by resampling these data.")
    for (index, side), distance, suspect in zip(
        _samples(fit), distances.tolist(), _by_freedom(fit, _SUSPECT), strict=True
    ):
        p_value = float(tests[side.name].p_value) if tests else np.nan
        passed = p_value > SIGNIFICANT if tests else distance < suspect
        checks.append(Check(f"{side.name}, Anderson-Darling", distance, p_value, passed))
        if not passed:
            warnings.append(
                f"{_family(fit, index)} fits the {side.name} badly (Anderson-Darling {distance:.3g}, "
                f"p {f'= {p_value:.2g}' if tests else '< 0.01'}), so the bounds may mislead. Try another family. "
                "Coarsely rounded values also look like a misfit: give those as intervals."
            )
    if shared:
        statistic, p_value = float(shared.statistic), float(shared.p_value)
        checks.append(Check("shared parameters, likelihood ratio", statistic, p_value, not p_value <= SIGNIFICANT))
        if not checks[-1].passed:
            warnings.append(f"The data speak against sharing {' and '.join(request.shared)} (p = {p_value:.2g}).")
    for column, role in enumerate(("strength", "stress")):
        if names := [
            str(system) for system, share in zip(request.systems, beyond[:, column], strict=True) if share > 0.5
        ]:
            warnings.append(
                f"For {', '.join(names)}, the answer rests on the {role}'s {('lower', 'upper')[column]} tail, far "
                f"beyond the data: failures come mostly from values over {RARER} times rarer than any observed. The "
                "bounds assume that the family is right there, which these data cannot check."
            )
    return checks, warnings


def _by_freedom(fit: Fitted, limits: tuple[float, ...]) -> list[float]:
    own = [sum(len(fit.layout.parameters[j].owners) == 1 for j in fit.layout.owned(i)) for i, _ in _samples(fit)]
    return [limits[min(count, 2)] for count in own]


def flag_many(request: Request, fit: Fitted) -> dict[str, np.ndarray | np.bool_]:
    """For a batch: each warning by its short name, and where it applies, shaped (data sets, systems or 1)."""
    distances, beyond = map(np.asarray, screen(fit, request.systems))
    flags = {"misfit": (distances > _by_freedom(fit, _SUSPECT)).any(-1, keepdims=True), "tail": (beyond > 0.5).any(-1)}
    if fit.layout.is_regression:
        flags["extrapolation"] = np.asarray(fit.extrapolated)[:, None]
    if not fit.layout.borrows and (shared := shared_test(fit)[0]):
        flags["shared"] = np.asarray(shared.p_value)[:, None] <= SIGNIFICANT / 10
    return flags


MEANINGS = {
    "misfit": "a family fits its sample badly",
    "tail": "the answer rests on a tail far beyond the data",
    "extrapolation": "the condition is beyond those that were tested",
    "shared": "the data speak against the shared parameters",
}
