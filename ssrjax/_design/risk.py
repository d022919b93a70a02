"""A design's failure probability, or its upper confidence bound, as a function of the design's parameters."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.arrays import (
    Numeric,
    as_real,
    cast,
    first_where,
    float_type,
    is_concrete,
    is_eager,
    promote,
    spoil,
)
from ssrjax._core.pytree import Pytree, static
from ssrjax._core.status import Status, first_fault
from ssrjax._core.traced import Traced
from ssrjax._distributions.base import Distribution
from ssrjax._fit.results import Fitted
from ssrjax._intervals.estimate import choose_method, find_bounds
from ssrjax._intervals.interval import check_level, normal_scores
from ssrjax._intervals.target import Target, by_roles, lane_shapes
from ssrjax._reliability.model import Model, build_model
from ssrjax._reliability.probability import outcome, width
from ssrjax._systems.system import System

_STRAIGHT = 30.0


class Odds(NamedTuple):
    logit: Array
    """Of the failure probability. Unless `status` is OK, it is good only for steering."""
    error: Array
    status: Array


class Evidence(Pytree):
    """The fit that a design rests on, and the bound that is to meet the target."""

    fit: Fitted
    miss: Array
    z: Array
    method: str = static()

    @staticmethod
    def of(fit: Any, level: Numeric, method: str | None) -> "Evidence | None":
        if fit is None:
            if level is not None or method is not None:
                raise ValueError("level and method describe a confidence bound, so they need fit=.")
            return None
        if not isinstance(fit, Fitted):
            raise ValueError(f"fit must be the result of ssrjax.fit or ssrjax.fit_sample, but is {type(fit).__name__}.")
        method = choose_method("auto" if method is None else method, fit._layout, [Target(fit._layout, "logit")])
        fit = fit._replace(
            _samples=tuple(s._padded() if s and method not in ("wald", "logit") else None for s in fit._samples),
            _given=tuple(law._broadcast(fit.batch_shape) for law in fit._given),
        )
        if method == "wald":
            raise ValueError('A "wald" bound on a small probability is far too low to design on. Use "logit".')
        miss = check_level(0.95 if level is None else level, "lower", fit.loglik.dtype)
        return Evidence(fit, miss, normal_scores(miss, "lower"), method)

    def lane(self, index: Array) -> "Evidence":
        """One data set's, as a kernel's chunk of one lane."""
        fit = _pick(self.fit, self.fit.batch_shape, index)
        return self._replace(
            fit=jax.tree.map(lambda x: x[..., None], fit._replace(_given=None))._replace(_given=fit._given)
        )


def _pick(tree: Any, shape: tuple[int, ...], index: Array) -> Any:
    """One lane of the batch axes `shape`, which lead every leaf."""
    if not shape:
        return tree
    return jax.tree.map(lambda x: jnp.asarray(x).reshape(math.prod(shape), *x.shape[len(shape) :])[index], tree)


def indices(shape: tuple[int, ...]) -> Any:
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


class Risk(Pytree):
    """A user's model of one system. It is traced for one design, and may still return a batch of laws."""

    model: Traced
    system: System
    shape: tuple[int, ...] = static()
    width: int = static()
    dtype: Any = static()

    @staticmethod
    def of(
        model: Callable[..., Any],
        example: Any,
        system: System,
        shared: Any,
        evidence: Evidence | None,
        part: bool = False,
    ) -> "Risk":
        """If `part`, the model may name components that the system lacks."""
        if not callable(model):
            raise ValueError(f"model must be a function that returns (strength, stress), but is {model!r:.80}.")
        seen: list[Model] = []

        def build(parameters: Any, *laws: Distribution) -> Model:
            sides = model(parameters, *(by_roles(evidence.fit._layout, laws) if evidence else ()))
            if not isinstance(sides, tuple | list) or len(sides) != 2:
                raise ValueError(f"model must return a pair (strength, stress), but returned {type(sides).__name__}.")
            if part:
                sides = [_among(side, system) for side in sides]
            seen.append(promote(build_model(sides[0], sides[1], system, shared), parameters)[0])
            return seen[0].broadcast()

        laws = lane_shapes(evidence.fit) if evidence else ()
        traced = Traced.of(build, example, *laws, sources=[model])
        return Risk(traced, system._unlabelled(), seen[0].batch_shape, width(seen[0], system), float_type(seen[0]))

    def __call__(self, parameters: Any, index: Array, evidence: Evidence | None) -> Odds:
        """For the model's lane `index`, and one lane of evidence."""
        if evidence is None:
            return self.known(parameters, index)
        return _bound(_DesignTarget(evidence.fit._layout, "logit", self, parameters, index), evidence)

    def known(self, parameters: Any, index: Array, *laws: Distribution) -> Odds:
        model, valid = _model(self, parameters, index, laws)
        run = outcome if is_eager(model) else _outcome  # eagerly it goes stage by stage, which compiles far less
        return _odds(run(model, self.system), valid)


def _among(side: Any, system: System) -> Any:
    return (
        {label: law for label, law in side.items() if label in system.components} if isinstance(side, Mapping) else side
    )


_outcome = jax.jit(outcome)


@jax.jit
def _model(risk: Risk, parameters: Any, index: Array, laws: Sequence[Distribution]) -> tuple[Model, Array]:
    model = _pick(risk.model(parameters, *laws), risk.shape, index)
    return model, model.valid()


@jax.jit
def _odds(result: Any, valid: Array) -> Odds:
    logit = result.tails.logit
    rough = result.error < 0.01 * jnp.abs(logit)
    status = first_fault((~valid, Status.INVALID_PARAMETER), (~result.accurate, Status.INACCURATE))
    return Odds(spoil(logit, valid & (result.accurate | rough)), jax.lax.stop_gradient(result.error), status)


class _DesignTarget(Target):
    risk: Risk
    parameters: Any
    index: Array

    def one(self, laws: Sequence[Distribution]) -> tuple[Array, Array]:
        odds = self.risk.known(self.parameters, self.index, *laws)
        return -odds.logit, odds.status == 0

    def width(self, laws: Sequence[Distribution]) -> int:
        return self.risk.width


@jax.jit
def _bound(target: _DesignTarget, evidence: Evidence) -> Odds:
    bounds = find_bounds(evidence.method, "lower", evidence.fit, None, target, evidence.miss, evidence.z)
    end, status = bounds.ends[0, 0], bounds.status[0]
    # Far from the answer the likelihood's bound may not be found. The linear one then shows the way.
    linear = jax.lax.stop_gradient(bounds.psi + evidence.z * bounds.se)[0]
    status = first_fault((status != 0, status), (jnp.isnan(end), Status.NO_BOUND))
    return Odds(-jnp.where(jnp.isnan(end), linear, end), jnp.zeros_like(end), status)


def gap(logit: Array, target: Array) -> Array:
    """How far the odds of failure are above the target's. Far off, where they grow exponentially, it is their log."""
    difference = logit - (jnp.log(target) - jnp.log1p(-target))
    finite = jnp.where(jnp.isinf(difference), 0, difference)
    return jnp.where(jnp.isinf(difference), difference, _STRAIGHT * jnp.arcsinh(finite / _STRAIGHT))


def as_target(value: Numeric) -> Numeric:
    return as_real(value, "failure_probability")


def check_target(target: Numeric, dtype: Any) -> None:
    """For one problem."""
    if is_concrete(target):
        if (bad := ~((np.asarray(target) > 0) & (np.asarray(target) < 1))).any():
            raise ValueError(
                f"failure_probability must be between 0 and 1, such as 1e-6, but has {first_where(target, bad)}."
            )
        if (bad := ~attainable(cast(np.asarray(target), dtype))).any():
            raise ValueError(f"failure_probability has {first_where(target, bad)}, which rounds to 0 or 1 in {dtype}.")


def attainable(target: Any) -> Any:
    return (target >= np.finfo(target.dtype).tiny) & (target < 1)
