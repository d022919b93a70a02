"""The page for any model: of several fits, of a posterior, or of laws that are all known."""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from ssrjax import plot
from ssrjax._bayes.posterior import Posterior
from ssrjax._bayes.sampled import SampledPosterior, sample_posterior
from ssrjax._core.arrays import is_concrete
from ssrjax._core.formatting import TextTable, number
from ssrjax._core.methods import BOOTSTRAP, POSTERIOR
from ssrjax._distributions.dependent import family_name
from ssrjax._fit.checking import check_fit
from ssrjax._fit.one_of import ChosenFit, best_of
from ssrjax._fit.results import Fitted
from ssrjax._fit.several import AnyFit
from ssrjax._intervals.bootstrap import bootstrap
from ssrjax._intervals.estimate import estimate
from ssrjax._problems.evaluate import evaluated, refusal
from ssrjax._problems.kinds import Stated, from_model
from ssrjax._reliability.arguments import NO_SYSTEM
from ssrjax._reliability.effects import LoadEffects
from ssrjax._reliability.life import ServiceLife
from ssrjax._reliability.problem import Approach, Statement
from ssrjax._reliability.service import InService
from ssrjax._report import wording
from ssrjax._report.checks import check_one
from ssrjax._report.listings import estimates_table, observed, values_listing
from ssrjax._report.markup import cautions, document, picture, table, tag
from ssrjax._report.request import Request
from ssrjax._report.wording import probability
from ssrjax._structural.form import form
from ssrjax._structural.state import LimitState
from ssrjax._targets.interval import Estimate
from ssrjax._targets.model import ModelTarget, with_fitted
from ssrjax._targets.question import Question, strength_and_stress
from ssrjax._targets.target import SystemTarget

FAMILIES = "The bounds assume that each family is right in its tails, far beyond the data, which these cannot check."


class Bounding(NamedTuple):
    method: str
    level: float
    side: str
    seed: int
    unit: str | None

    @property
    def request(self) -> Request:
        """For the checks of a fit."""
        return Request((None, None), ["the parameters"], None, None, [], seed=self.seed)


def _key_and_rest(asked: dict[str, Any], options: Bounding) -> tuple[Any, dict[str, Any]]:
    rest = {name: value for name, value in asked.items() if name != "key"}
    return options.request.key if asked["key"] is None else asked["key"], rest


def _sampled(fit: Any, asked: dict[str, Any], options: Bounding) -> SampledPosterior:
    key, rest = _key_and_rest(asked, options)
    return sample_posterior(key, fit, **rest)


def bounds_of(fit: Any, asked: dict[str, Any], options: Bounding) -> Estimate:
    (method, level, side, *_), (key, rest) = options, _key_and_rest(asked, options)
    if method in POSTERIOR:
        return _sampled(fit, asked, options).interval(level=level, kind=method, side=side)
    if method in BOOTSTRAP:
        return bootstrap(key, fit, interval=method, level=level, side=side, **rest)
    return estimate(fit, method=method, level=level, side=side, **asked)


def of_fits(given: AnyFit, question: Question, asked: dict[str, Any], options: Bounding) -> str:
    """`asked` has the arguments that made the question."""
    fit, (method, level, side, seed, _) = check_fit(best_of(given)), options
    if method in POSTERIOR:
        return of_posterior(_sampled(given, asked, options), options)
    found = bounds_of(given, asked, options)
    if found.complement is None or not all(isinstance(x, SystemTarget | ModelTarget) for x in question.targets(fit)):
        raise ValueError("A report is of a reliability, so its model must return a problem, and not a number.")
    laws = fit.layout.laws(fit.given, list(fit.estimates))
    stated = [(*fit.passed_to(fn or strength_and_stress, laws), system) for fn, system in question.pairs]
    problems = [(result, with_fitted(question.statement(system), copula)) for result, copula, system in stated]
    notes = [FAMILIES]
    if isinstance(given, ChosenFit):
        setting = ", ".join(dict.fromkeys(np.ravel(list(found.deciding.values()))))
        notes += [f"They allow for every family that the data leave plausible, and are set by {setting}."]
    figures = _shares(found)
    parts = [*_bounds(found, question.names(), notes), *_models(problems)]
    figures += [x for problem in problems[:6] for x in _pictures(*problem, options.unit)]
    call = f"ssrjax.report(fit, model, {method=}, {level=}, {side=}, {seed=}{_key_text(question.approach)})"
    return _with_data(parts, figures, fit, options, call)


def of_posterior(posterior: Posterior | SampledPosterior, options: Bounding) -> str:
    fit, kind = check_fit(posterior.fit), "hpd" if options.method == "hpd" else "equal-tailed"
    found = posterior.interval(level=options.level, kind=kind, side=options.side)
    if found.complement is None:
        raise ValueError("A report is of a reliability, but this posterior is of another quantity.")
    if isinstance(posterior, SampledPosterior):
        pairs = zip(fit.layout.parameters, posterior.priors or (), strict=True)
        priors = "; ".join(f"{parameter.name} is {prior or 'flat'}" for parameter, prior in pairs)
    else:
        priors = f"{posterior.priors}, on the powers"
    notes = ["These are credible bounds, and R is the posterior's mean.", f"Priors: {priors}.", FAMILIES]
    draw = partial(plot.posterior, posterior, level=options.level, side=options.side, kind=kind)
    figures = [] if posterior.listed else [picture("The posterior of the failure probability.", draw), *_shares(found)]
    call = f"ssrjax.report(posterior, method={kind!r}, level={options.level}, side={options.side!r})"
    return _with_data([*_bounds(found, posterior.names, notes), tag("h2", "Model")], figures, fit, options, call)


def of_problem(stated: Stated, question: Question, options: Bounding) -> str:
    if any(fn for fn, _ in question.pairs):
        raise ValueError("A problem whose laws are known takes a system, and no model.")
    statements = [question.statement(system) for _, system in question.pairs]
    problems = [from_model(stated, rest) for rest in statements]
    if any(problem.batch_shape for problem in problems) or not is_concrete(problems):
        raise ValueError("A report is for one problem, outside jit, vmap and grad.")
    found = evaluated(problems, True)
    if (code := np.max(found.status)) != 0:
        raise refusal(code, found.error)
    columns = np.transpose([found.reliability, found.failure_probability, found.reliability_index, found.error])
    rows = [
        [str(problem.system), probability(r, q), number(q), number(index), number(error, 2)]
        for problem, (r, q, index, error) in zip(problems, columns.tolist(), strict=True)
    ]
    parts = [
        tag("h2", "Probability"),
        tag("p", "R is the probability that the system holds. Every law is taken as known."),
        table(TextTable(["system", "R", "1 - R", "reliability index", "relative error of the arithmetic"], rows)),
        *_models([(stated, rest) for rest in statements]),
        *_figures([x for rest in statements[:6] for x in _pictures(stated, rest, options.unit)]),
    ]
    call = f"ssrjax.report(problem, system{_key_text(question.approach)})"
    return document("Stress-strength reliability", {}, parts, call, found.error.dtype.name)


def _shares(found: Estimate) -> list[str]:
    caption = "Each fit's share of the variance. The greatest is the test to extend."
    return [picture(caption, partial(plot.shares, found))] if found.shares and not np.ndim(found.value) else []


def _key_text(approach: Approach | None) -> str:
    if approach is None or approach.key is None:
        return f", approximation={approach.name!r}" if approach else ""
    return f", key=jax.random.wrap_key_data(np.uint32({jax.random.key_data(approach.key).tolist()}))"


def bounds_columns(found: Estimate, rows: np.ndarray | slice = np.s_[:]) -> dict[str, list[str]]:
    """The cells of those rows, under their headings."""
    r, q = (
        [np.ravel(x)[rows].tolist() for x in (each.value, each.lower, each.upper)] for each in (found, found.failure)
    )
    return {
        "R": list(map(probability, r[0], q[0])),
        "lower": list(map(probability, r[1], q[2])),
        "upper": list(map(probability, r[2], q[1])),
        "1 - R": list(map(number, q[0])),
        "1 - R at most": list(map(number, q[2])),
    }


def _bounds(found: Estimate, names: Sequence[str], notes: list[str]) -> Iterator[str]:
    yield tag("h2", "Bounds")
    level = 100 * float(np.ravel(found.level)[0])
    yield tag(
        "p", f"R is the probability that the system holds. Bounds: {level:.6g}%, {found.side}, by {found.method}."
    )
    yield from (tag("p", note) for note in notes)
    yield from cautions([found.caution] * bool(found.caution))
    columns = bounds_columns(found)
    for name, share in found.named_shares().items():
        columns[f"share of {name}"] = [f"{x:.0%}" for x in np.ravel(share)]
    yield table(TextTable(["system", *columns], list(map(list, zip(names, *columns.values(), strict=True)))))


def _models(problems: list[tuple[Any, Statement]]) -> Iterator[str]:
    yield tag("h2", "Model")
    for stated, rest in problems:
        problem = from_model(stated, rest)
        lines = repr(stated).splitlines() if isinstance(stated, LimitState) else [wording.loading(problem.system)]
        yield from (tag("p", line) for line in (f"{problem.system}:", *problem.description().splitlines(), *lines))


def _pictures(stated: Any, rest: Statement, unit: str | None) -> Iterator[str]:
    problem = from_model(stated, rest)
    if isinstance(stated, LimitState):
        system = None if rest.system is NO_SYSTEM else rest.system
        yield picture("Where it fails, in the plane of two variables.", partial(plot.design_point, stated, system))
        yield picture("The variables' importance, by FORM.", lambda ax: plot.importance(form(stated, system), ax=ax))
    elif isinstance(problem, InService) and isinstance(stated[0], ServiceLife):
        yield picture(
            "The probability of failure by each time.", partial(plot.against_time, stated[0], problem.service.time)
        )
    elif not isinstance(stated[1], LoadEffects):
        yield picture("The densities. A part fails where they overlap.", partial(plot.overlap, *stated[:2], unit=unit))


def _figures(figures: list[str]) -> list[str]:
    return [tag("h2", "Plots"), f"<div class=figures>{''.join(figures)}</div>"] * bool(figures)


def _with_data(parts: list[str], figures: list[str], fit: Fitted, options: Bounding, call: str) -> str:
    checks, warnings = check_one(options.request, fit, True)
    sides = [(side.sample_name, law) for side, law in zip(fit.layout.sides, fit.given, strict=True) if side.kind]
    for name in (side.sample_name for side in fit.layout.sides if side.has_values):
        caption = f"The {name} against its fitted law. Points near the line fit well."
        figures = [*figures, picture(caption, partial(plot.probability, fit, name, unit=options.unit))]
    parts = [
        parts[0],
        *cautions(warnings),
        *parts[1:],
        tag("p", f"Fitted families: {', '.join(f'{family_name(law)} for the {name}' for name, law in sides)}."),
        *estimates_table(fit),
        *([tag("h2", "Checks"), table(wording.checks(checks))] if checks else []),
        *_figures(figures),
        tag("h2", "Data"),
        *itertools.starmap(values_listing, observed(fit, options.unit).items()),
    ]
    return document("Stress-strength reliability", {}, parts, call, fit.loglik.dtype.name)
