"""How the families of a `OneOf` rank, over one data set or many."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ssrjax._diagnostics.ranking import over_best
from ssrjax._distributions.dependent import family_name
from ssrjax._fit.fleet.one_choice import pooled_aics, ranked_by, side_aics
from ssrjax._fit.one_of import ChosenFit, OneOf
from ssrjax._report.request import Request


class Candidate(NamedTuple):
    side: str
    """"strength", "stress", or "both" if they share parameters."""
    family: str
    aic: float
    """Summed over the data sets that every family in the running could fit. NaN if this one is not in it."""
    over_best: float


class Choice(NamedTuple):
    request: Request
    """With the best families."""
    candidates: list[Candidate]


def choose(
    request: Request, fits: list[ChosenFit], counts: list[int], repeated: list[str]
) -> tuple[Choice, list[ChosenFit]]:
    """Ranks over each fit's first `counts` lanes, which all have the same samples in the `repeated` roles."""
    names, sides = fits[0].candidates, fits[0].base.layout.sides
    again = [i for i, side in enumerate(sides) if side.role in repeated]
    aic, counted = pooled_aics(fits, counts, again)
    gaps, best = np.asarray(over_best(aic)), int(np.nanargmin(aic))
    roles = list(dict.fromkeys(side.role for side in sides if side.kind))
    if request.shared or len(roles) == 1:
        roles, own = ["both" if request.shared else roles[0]], [aic[best]]
    else:
        each_fit = (np.reshape(side_aics(fit.named(best)), (-1, len(sides))) for fit in fits)
        by_lane = np.concatenate([aics[:count] for aics, count in zip(each_fit, counts, strict=True)])
        each = by_lane[counted].sum(0)
        each[again] /= max(counted.sum(), 1)
        own = [each[[side.role == role for side in sides]].sum() for role in roles]
    candidates = [
        Candidate(role, name[i], float(own[i] + gap), float(gap))
        for i, role in enumerate(roles)
        for name, gap in zip(names, gaps, strict=True)
        if request.shared or name[:i] + name[i + 1 :] == names[best][:i] + names[best][i + 1 :]
    ]
    families = tuple(
        next(f for f in given.families if family_name(f) == name) if isinstance(given, OneOf) else given
        for given, name in zip(request.families, (names[best][0], names[best][-1]), strict=True)
    )
    ranked = [ranked_by(fit, aic) for fit in fits]
    return Choice(dataclasses.replace(request, families=families), candidates), ranked  # type: ignore[arg-type]
