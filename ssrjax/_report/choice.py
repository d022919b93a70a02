"""The families that an analysis chooses from, for each side, and what follows from their ranking."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ssrjax._core.arrays import added
from ssrjax._diagnostics.ranking import PLAUSIBLE, over_best, pooled, try_each
from ssrjax._distributions.base import Distribution
from ssrjax._distributions.gamma import Gamma
from ssrjax._distributions.location import LogNormal, Normal
from ssrjax._distributions.maxima import Gumbel, InverseWeibull
from ssrjax._distributions.minima import Weibull
from ssrjax._fit.fit import fit_sample
from ssrjax._fit.planning import Family
from ssrjax._fit.results import SampleFit
from ssrjax._fit.sample import Sample
from ssrjax._reliability.evaluate import evaluate
from ssrjax._reliability.model import ByPart
from ssrjax._report.request import Request, Samples

CANDIDATES = (Weibull, LogNormal, Normal, Gamma, Gumbel, InverseWeibull)


class Candidate(NamedTuple):
    side: str
    """"strength", "stress", or "both" if they share parameters."""
    family: Family
    aic: float
    """Summed over the data sets that every family in the running could fit. NaN if this one is not in it."""
    over_best: float
    laws: dict[str, ByPart[Distribution]]


class Choice(NamedTuple):
    request: Request
    """With the best families."""
    candidates: list[Candidate]

    def failure_range(self) -> list[list[float]]:
        """For one data set: each system's least and greatest failure probability among the plausible families."""
        if not self.candidates:
            return []
        plausible = [candidate for candidate in self.candidates if candidate.over_best <= PLAUSIBLE]
        sides = [list(group) for _, group in itertools.groupby(plausible, lambda candidate: candidate.side)]

        def failure(combination: tuple[Candidate, ...]) -> np.ndarray:
            laws = {role: law for candidate in combination for role, law in candidate.laws.items()}
            return np.asarray(
                evaluate(
                    laws["strength"], self.request.known_stress or laws["stress"], self.request.systems
                ).failure_probability
            )

        failures = list(map(failure, itertools.product(*sides)))
        return np.stack([np.min(failures, 0), np.max(failures, 0)], -1).tolist()


def choose(request: Request, batches: list[Samples]) -> Choice:
    """One family for each side serves all the data sets, so that their answers can be compared."""
    if None not in request.families:
        return Choice(request, [])
    roles = list(batches[0])
    options = [CANDIDATES if family is None else [family] for family in request.families]
    if request.shared:
        sides = {"both": [f for f in CANDIDATES if {*request.shared} <= {field.name for field in f.declared_fields()}]}
        if not sides["both"]:
            raise ValueError(f"None of the families to choose from has the shared parameters {request.shared}.")
    else:
        sides = {role: list(families) for role, families in zip(roles, options, strict=False)}
    batches = [_of_one_kind(samples) for samples in batches] if not request.shared else batches
    candidates = [c for side, families in sides.items() for c in _rank(request, batches, side, families)]
    best = {c.side: c.family for c in sorted((c for c in candidates if c.aic == c.aic), key=lambda c: -c.aic)}
    strength = best.get("both") or best["strength"]
    return Choice(dataclasses.replace(request, families=(strength, best.get("stress", strength))), candidates)


def _of_one_kind(samples: Samples) -> Samples:
    """If one sample is right-censored, the complete ones in that form too, so that each family is compiled once."""

    def is_sample(node: object) -> bool:
        return isinstance(node, Sample)

    if "right" not in [sample.kind for sample in jax.tree.leaves(samples, is_sample)]:
        return samples
    return jax.tree.map(
        lambda s: s._replace(upper=s.lower, kind="right") if s.kind == "complete" else s, samples, is_leaf=is_sample
    )


def _rank(request: Request, batches: list[Samples], side: str, families: Sequence[Family]) -> list[Candidate]:
    tried = try_each(lambda family: [_fit(request, samples, side, family) for samples in batches], families)
    found = {i: each for i, each in enumerate(tried) if not isinstance(each, ValueError)}
    if not found:  # every family failed, as for bad data
        raise next(error for error in tried if isinstance(error, ValueError))
    aic = np.full(len(families), np.nan)
    aic[list(found)] = pooled(np.stack([np.concatenate([np.ravel(x) for x, _ in each]) for each in found.values()], 1))
    rows = enumerate(zip(families, aic.tolist(), over_best(aic).tolist(), strict=True))
    return [Candidate(side, *row, found[i][0][1] if i in found else {}) for i, row in rows]


def _fit(
    request: Request, samples: Samples, side: str, family: Family
) -> tuple[Array, dict[str, ByPart[Distribution]]]:
    if side == "both":
        both = dataclasses.replace(request, families=(family, family)).fit(samples)
        return both.aic, {"strength": both.strength, "stress": both.stress}

    def fit(sample: Sample) -> SampleFit:
        return request.in_service(fit_sample(sample, family, regress=request.regress if side == "strength" else None))

    if not isinstance(samples[side], dict):
        one = fit(samples[side])
        return one.aic, {side: one.distribution}
    fits = {label: fit(sample) for label, sample in samples[side].items()}
    return added(each.aic for each in fits.values()), {side: {label: each.distribution for label, each in fits.items()}}
