"""Choosing the families by AIC."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np

from ssrjax._diagnostics.compare import PLAUSIBLE
from ssrjax._distributions.gamma import Gamma
from ssrjax._distributions.location import LogNormal, Normal
from ssrjax._distributions.maxima import Gumbel, InverseWeibull
from ssrjax._distributions.minima import Weibull
from ssrjax._fit.fit import fit_sample
from ssrjax._reliability.evaluate import evaluate
from ssrjax._report.request import Request, Samples

CANDIDATES = (Weibull, LogNormal, Normal, Gamma, Gumbel, InverseWeibull)


class Candidate(NamedTuple):
    side: str
    """"strength", "stress", or "both" if they share parameters."""
    family: Any
    aic: float
    """Summed over the data sets that every family in the running could fit. NaN if this one is not in it."""
    laws: dict[str, Any]


class Choice(NamedTuple):
    request: Request
    """With the best families."""
    candidates: list[Candidate]

    def excess(self, candidate: Candidate) -> float:
        return candidate.aic - np.nanmin([other.aic for other in self.candidates if other.side == candidate.side])

    def failure_range(self) -> list[list[float]]:
        """For one data set: each system's least and greatest failure probability among the plausible families."""
        if not self.candidates:
            return []
        plausible = [candidate for candidate in self.candidates if self.excess(candidate) <= PLAUSIBLE]
        sides = [list(group) for _, group in itertools.groupby(plausible, lambda candidate: candidate.side)]
        failures = []
        for combination in itertools.product(*sides):
            laws = {"stress": self.request.known_stress} | {r: law for c in combination for r, law in c.laws.items()}
            failures.append(evaluate(laws["strength"], laws["stress"], self.request.systems).failure_probability)
        return np.stack([np.min(failures, 0), np.max(failures, 0)], -1).tolist()


def choose(request: Request, batches: list[Samples]) -> Choice:
    """One family for each side serves all the data sets, so that their answers can be compared."""
    if None not in request.families:
        return Choice(request, [])
    roles = list(batches[0])
    options = [CANDIDATES if family is None else [family] for family in request.families]
    if request.shared:
        sides = {"both": [f for f in CANDIDATES if {*request.shared} <= {field.name for field in f._fields()}]}
        if not sides["both"]:
            raise ValueError(f"None of the families to choose from has the shared parameters {request.shared}.")
    else:
        sides = {role: list(families) for role, families in zip(roles, options, strict=False)}
    candidates = [c for side, families in sides.items() for c in _rank(request, batches, side, families)]
    best = {c.side: c.family for c in sorted((c for c in candidates if c.aic == c.aic), key=lambda c: -c.aic)}
    strength = best.get("both") or best["strength"]
    return Choice(dataclasses.replace(request, families=(strength, best.get("stress", strength))), candidates)


def _rank(request: Request, batches: list[Samples], side: str, families: list[Any]) -> list[Candidate]:
    found, errors = {}, []
    for i, family in enumerate(families):
        try:
            found[i] = [_fit(request, samples, side, family) for samples in batches]
        except ValueError as error:
            errors.append(error)
    if not found:  # every family failed, as for bad data
        raise errors[0]
    aics = {i: np.concatenate([np.ravel(aic) for aic, _ in each]) for i, each in found.items()}
    most = max(np.isfinite(aic).sum() for aic in aics.values())
    running = {i: aic for i, aic in aics.items() if np.isfinite(aic).sum() == most}
    common = np.isfinite(list(running.values())).all(0)
    return [
        Candidate(side, family, float(running[i][common].sum()), found[i][0][1])
        if i in running
        else Candidate(side, family, np.nan, {})
        for i, family in enumerate(families)
    ]


def _fit(request: Request, samples: Samples, side: str, family: Any) -> tuple[Any, dict[str, Any]]:
    if side == "both":
        both = dataclasses.replace(request, families=(family, family)).fit(samples)
        return both.aic, {"strength": both.strength, "stress": both.stress}
    if not isinstance(samples[side], dict):
        one = fit_sample(samples[side], family)
        return one.aic, {side: one.distribution}
    fits = {label: fit_sample(sample, family) for label, sample in samples[side].items()}
    return sum(each.aic for each in fits.values()), {side: {label: each.distribution for label, each in fits.items()}}
