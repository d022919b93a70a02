"""From what a user asks of a fit to its targets."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.arrays import cast, is_concrete
from ssrjax._core.checks import check_choice
from ssrjax._core.traced import Traced
from ssrjax._core.types import ArrayLike
from ssrjax._distributions.base import Distribution
from ssrjax._distributions.copula import Copula
from ssrjax._distributions.dependent import copula_among
from ssrjax._distributions.maxima import InverseWeibull
from ssrjax._distributions.minima import Exponential, Rayleigh, Weibull
from ssrjax._fit.checking import check_fit
from ssrjax._fit.results import Fit, Fitted, SampleFit
from ssrjax._problems.kinds import Stated, as_problem, is_stated
from ssrjax._reliability.arguments import Laws, as_systems, paired, per_component
from ssrjax._reliability.problem import Approach, Problem, Statement
from ssrjax._systems.system import System
from ssrjax._targets.model import ModelTarget, TracedModel, lane_shapes, problem_from, with_fitted
from ssrjax._targets.target import FunctionTarget, SystemTarget, Target

Quantity: TypeAlias = System | Callable[..., ArrayLike | Stated] | None
Estimand: TypeAlias = Quantity | Sequence[Quantity]
"""What is estimated: a system's reliability, a model's, or a function of the fitted laws; or a list of those."""

TRANSFORMS = ("logit", "log", "identity")


class Question(NamedTuple):
    pairs: list[tuple[Callable[..., Any] | None, Any]]
    """Each target's function, if it has one, and its system."""
    listed: bool
    transform: str
    copula: Copula | None
    approach: Approach | None

    @staticmethod
    def of(
        model: Estimand,
        system: Estimand = None,
        transform: str = "logit",
        copula: Copula | None = None,
        key: Array | None = None,
        approximation: str | None = None,
    ) -> "Question":
        """Either of the first two may stand alone."""
        check_choice(transform, "transform", TRANSFORMS)
        if copula is not None and (not isinstance(copula, Copula) or copula.batch_shape):
            raise ValueError(f"copula must be one Copula, such as Copula.clayton(2.0), but is {copula!r:.60}.")
        model, system = (system, None) if model is None else (model, system)
        models, systems = (list(x) if isinstance(x, list | tuple) and x else [x] for x in (model, system))
        if system is not None and (not all(map(callable, models)) or min(len(models), len(systems)) > 1):
            raise ValueError(
                "system= goes with a model, which is a function of the laws. Only one of them may be a list."
            )
        pairs = [(fn, own) if callable(fn) else (None, fn) for fn, own in paired(models, systems)]
        listed = any(isinstance(x, list | tuple) for x in (model, system))
        return Question(pairs, listed, transform, copula, Approach.of(key, approximation))

    def targets(self, fit: Fitted) -> list[Target]:
        check_fit(fit).check_condition()
        return [self._target(fit, *pair) for pair in self.pairs]

    def names(self) -> tuple[str, ...]:
        """Of the targets, for a report."""
        functions = (getattr(fn, "__name__", "the model").replace("<lambda>", "the model") for fn, _ in self.pairs)
        return tuple(
            name if system is None and fn else str(as_systems(system)[0][0])
            for name, (fn, system) in zip(functions, self.pairs, strict=True)
        )

    def statement(self, system: object) -> Statement:
        """It lacks the laws."""
        return Statement(None, None, as_systems(system)[0][0], None, self.copula, self.approach)

    def _target(self, fit: Fitted, fn: Callable[..., Any] | None, system: object) -> Target:
        if fn is None and isinstance(fit, SampleFit):
            raise ValueError("A fit of one sample has no stress, so give a function of its distribution, not a system.")
        if fn is None and isinstance(fit, Fit):
            self._check_probability()
            return _of_system(fit, self.statement(system))
        seen: list[Problem] = []

        def call(*laws: Distribution) -> Array | Problem:
            value, copula = fit.passed_to(fn or strength_and_stress, laws)
            if is_stated(value):
                seen.append(problem_from(value, copula, self.statement(system), laws))
                return seen[-1].by_method(None)
            if np.shape(value):
                raise ValueError(
                    f"The function must return one number, not shape {np.shape(value)}. Give a list of functions."
                )
            return jnp.asarray(value, fit.loglik.dtype)

        traced = Traced.of(call, *lane_shapes(fit), sources=[fn])
        if not seen:
            if system is not None or self.copula is not None:
                raise ValueError(
                    "system= and copula= are for a model that returns a problem, but this returns a number."
                )
            return FunctionTarget(fit.layout, self.transform, traced)
        self._check_probability()
        if shape := seen[0].batch_shape:
            raise ValueError(f"The model must return one problem, not a batch of shape {shape}. Give a list of models.")
        return ModelTarget(fit.layout, "logit", TracedModel.of(traced, seen[0], self.approach))

    def _check_probability(self) -> None:
        if self.transform != "logit":
            raise ValueError(
                f"transform={self.transform!r} is for a function of your own; a system's R is a probability."
            )


def strength_and_stress(strength: Laws, stress: Laws, copula: Copula | None = None) -> Stated:
    """The model of a fit that is given none."""
    return (strength, stress) if copula is None else (strength, stress, copula)


def as_targets(fit: Fitted, system: Estimand) -> tuple[list[Target], bool]:
    """Also whether they came as a list."""
    question = Question.of(system)
    return question.targets(fit), question.listed


def _of_system(fit: Fit, rest: Statement) -> SystemTarget:
    layout, system = fit.layout, rest.system
    sides = [layout.by_role(role, range(len(layout.sides))) for role in ("strength", "stress")]
    if isinstance(sides[1], dict) and system.loading != "separate":
        raise ValueError('The fit has a stress for each component, so use system.with_loading("separate").')
    strengths = tuple(per_component(sides[0], system, "The fit's strength"))
    stresses = tuple(per_component(sides[1], system, "The fit's stress"))
    laws = lane_shapes(fit)
    strength, stress = layout.by_roles(laws)
    problem = as_problem(with_fitted(rest._replace(strength=strength, stress=stress), copula_among(laws)))
    closed = tuple(pair in layout.closed for pair in paired(strengths, stresses))
    bare: Any = problem._replace(strengths=(), stresses=(), closed=closed, system=problem.system.unlabelled())
    bare = bare._replace(copula=None) if copula_among(laws) else cast(bare, fit.loglik.dtype)
    exponent = None if system.is_ordinal else _exponent(fit)
    return SystemTarget(layout, "logit", system.unlabelled(), bare, strengths, stresses, exponent)


def _exponent(fit: Fit) -> float | None:
    law = fit.given[0]
    if fit.layout.searched or not fit.layout.closed:
        return None
    if isinstance(law, Weibull | InverseWeibull):
        return float(shapes[0]) if is_concrete(law.shape) and len(shapes := np.unique(law.shape)) == 1 else None
    return 1.0 if isinstance(law, Exponential) else 2.0 if isinstance(law, Rayleigh) else None
