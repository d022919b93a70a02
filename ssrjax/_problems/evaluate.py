"""The public ways to ask for a system's probability."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.arrays import is_concrete, is_wide, nan_unless, passing_nan, show
from ssrjax._core.compiling import stage
from ssrjax._core.entry import entry
from ssrjax._core.result import Result
from ssrjax._core.rounding import WAY_OUT
from ssrjax._core.status import Status
from ssrjax._core.traced import opaque_jit
from ssrjax._core.types import AnyArray, Flags
from ssrjax._distributions.base import Distribution
from ssrjax._distributions.closed import as_closed
from ssrjax._distributions.copula import Copula
from ssrjax._execute.batch import map_problems
from ssrjax._math.logspace import Tails
from ssrjax._math.special import normal_score
from ssrjax._problems.kinds import Against, Subject, as_problem, stress_and_system
from ssrjax._reliability.arguments import Names, Systems, as_systems
from ssrjax._reliability.closed_form import s_of_k
from ssrjax._reliability.pairs import CommonStress
from ssrjax._reliability.problem import Approach, Outcome, Problem, Statement, over_problems
from ssrjax._reliability.resolution import is_unresolved
from ssrjax._systems.system import System


class Evaluation(Result):
    """A system's probability in every form. Where `status` is not `Status.OK`, the logs are NaN."""

    reliability: Array
    failure_probability: Array
    log_reliability: Array
    log_failure_probability: Array
    reliability_index: Array
    error: Array
    """The estimated relative error of the smaller probability, from quadrature: 0 for a closed form."""
    status: Array

    def frame_columns(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("status", "labels")}

    def __repr__(self) -> str:
        names = ("reliability", "failure_probability", "reliability_index", "error", "status")
        return f"Evaluation({', '.join(f'{name}={show(getattr(self, name))}' for name in names)})"


def _lane(problem: Problem) -> tuple[Outcome, Flags]:
    return problem.outcome(), problem.valid()


def _outcomes(problem: Problem) -> tuple[Outcome, Flags]:
    problem = problem.for_computing()
    return over_problems(_lane, problem, problem.width())


@stage(0)
def _curve_lane(counts: tuple[tuple[int, int], ...], problem: CommonStress, _: None) -> tuple[Outcome, Array]:
    (strength, stress), (s, k) = map(as_closed, problem.pairs[0]), np.array(counts).T
    tails = s_of_k(stress.log_power_over(strength), strength.hazard_sign > 0, s, k)
    error = jnp.where(is_unresolved(problem.strengths, problem.stresses), jnp.inf, jnp.zeros_like(tails.lower))
    return Outcome(tails, error), jnp.broadcast_to(problem.valid(), s.shape)


def _curve(statement: Statement, systems: list[System]) -> tuple[Outcome, Flags] | None:
    """Many s-out-of-k systems in closed form as one program, not one each. None if that does not apply."""
    plain = all(item.structure.need and (item.loading, item.stresses) == ("common", 1) for item in systems)
    if len(systems) < 4 or not plain or not isinstance(statement.strength, Distribution):
        return None
    problem = as_problem(statement).for_computing()
    if not isinstance(problem, CommonStress) or not problem.closed[0]:
        return None
    counts = tuple((item.structure.need, item.structure.size) for item in systems)
    return map_problems(_curve_lane, (counts,), problem.broadcast(), None, problem.batch_shape, len(counts))


@opaque_jit(static_argnums=(1, 2), as_stage=True)
def _finish(results: list[tuple[Outcome, Flags]], listed: bool, name: str | None) -> Any:
    each = [(found.tails, found.error, found.status(valid)) for found, valid in results]
    tails, error, status = jax.tree.map(lambda *x: jnp.stack(x, -1), *each) if listed else each[0]
    logs = Tails(*(nan_unless(x, status == 0) for x in tails))
    # A probability that certainly underflows is exactly 0, however rough its log.
    vanishes = (status == Status.INACCURATE) & (jnp.minimum(*tails) + error < math.log(jnp.finfo(error.dtype).tiny))
    failure, success = (nan_unless(passing_nan(jnp.exp, x), (status == 0) | vanishes) for x in tails)
    index = passing_nan(normal_score, logs.swapped()) if name in (None, "reliability_index") else success
    evaluation = Evaluation(success, failure, logs.upper, logs.lower, index, error, status)
    return evaluation if name is None else (getattr(evaluation, name), status, error)


@entry("computing the probability")
def _run(name: str | None, strength: Subject, stress: Against, system: Systems, *options: Any) -> Any:
    (stress, system), (shared, copula, key, approximation) = stress_and_system(strength, stress, system), options
    systems, listed = as_systems(system)
    statement = Statement(strength, stress, systems[0], shared, copula, Approach.of(key, approximation))
    curve = _curve(statement, systems)
    each = [curve] if curve else [_outcomes(as_problem(statement._replace(system=item))) for item in systems]
    result = _finish(each, listed and not curve, name)
    if name is None:
        return result
    value, status, error = result
    if is_concrete(result) and value.ndim == listed and np.isnan(value).any():
        raise refusal(np.max(status), error)
    return value


def evaluated(problems: list[Problem], listed: bool) -> Evaluation:
    return _finish(list(map(_outcomes, problems)), listed, None)


def refusal(status: AnyArray, error: Array) -> ValueError:
    hint = "" if is_wide(error) else " Try float64: call ssrjax.configure() first."
    if status == Status.INVALID_PARAMETER:
        return ValueError(f"A parameter of the strength or the stress is outside its range in {error.dtype}.{hint}")
    if status != Status.INACCURATE:
        return ValueError(
            f"The limit state has no probability: {Status(int(status)).message}. rare_event or form says more."
        )
    if not is_wide(error) and np.isinf(error).any():
        return ValueError(f"float32 is too coarse to tell this strength from this stress.{WAY_OUT}")
    return ValueError(
        f"The integral missed its tolerance: its estimated relative error is {np.max(error):.2g}. The laws may "
        f"differ by less than {error.dtype} can resolve, or have too many steps; or a function of loads may be NaN, or "
        f"too rough, and need a LimitState.{hint}"
    )


def evaluate(
    strength: Subject,
    stress: Against = None,
    system: Systems = None,
    *,
    shared: Names = None,
    copula: Copula | None = None,
    key: Array | None = None,
    approximation: str | None = None,
) -> Evaluation:
    """The probability that a system holds, in every form, with its estimated error and a status.

    Unlike `reliability`, it reports a missed tolerance in `status` and does not raise. The shapes of all the laws'
    parameters broadcast to a batch.

    Args:
        strength: One distribution for like components, a list or a mapping with one for each, or a joint law. It may
            also be a `ServiceLife`, or a `LimitState`.
        stress: One distribution, or `LoadEffects`. Under separate loading, also a list or a mapping. For a life it is
            the time to be lasted, and a limit state has none.
        system: None for one component. A list of systems adds a last axis.
        shared: Parameters that the stress takes from the strength. A shared baseline proves the closed
            form also under `jit` and `grad`.
        copula: How each strength depends on the stress, such as `Copula.clayton(2.0)`. By default it does not.
        key: For a limit state: sample its true probability with this key, to about 1%.
        approximation: For a limit state, in place of `key`: "form" or "sorm".

    Returns:
        An `Evaluation`, whose arrays have the batch's shape.

    Examples:
        >>> print(f"{evaluate(Exponential(rate=1.0), Exponential(rate=2.0), s_out_of_k(2, 3)).reliability:.6f}")
        0.700000
    """
    return _run(None, strength, stress, system, shared, copula, key, approximation)


def reliability(
    strength: Subject,
    stress: Against = None,
    system: Systems = None,
    *,
    shared: Names = None,
    copula: Copula | None = None,
    key: Array | None = None,
    approximation: str | None = None,
) -> Array:
    """R, the probability that the system holds. The arguments are those of `evaluate`.

    Returns:
        An array of the batch's shape, with a last axis for a list of systems.

    Examples:
        >>> print(f"{reliability(Exponential(rate=1.0), Exponential(rate=2.0), s_out_of_k(2, 3)):.6f}")
        0.700000
    """
    return _run("reliability", strength, stress, system, shared, copula, key, approximation)


def failure_probability(
    strength: Subject,
    stress: Against = None,
    system: Systems = None,
    *,
    shared: Names = None,
    copula: Copula | None = None,
    key: Array | None = None,
    approximation: str | None = None,
) -> Array:
    """1 - R, at full relative accuracy. The arguments are those of `evaluate`.

    Returns:
        An array of the batch's shape, with a last axis for a list of systems.

    Examples:
        >>> print(f"{failure_probability(Exponential(rate=1.0), Exponential(rate=2.0), s_out_of_k(2, 3)):.6f}")
        0.300000
    """
    return _run("failure_probability", strength, stress, system, shared, copula, key, approximation)


def log_reliability(
    strength: Subject,
    stress: Against = None,
    system: Systems = None,
    *,
    shared: Names = None,
    copula: Copula | None = None,
    key: Array | None = None,
    approximation: str | None = None,
) -> Array:
    """log R, also where R underflows. The arguments are those of `evaluate`.

    Returns:
        An array of the batch's shape, with a last axis for a list of systems.

    Examples:
        >>> print(f"{log_reliability(Exponential(rate=1.0), Exponential(rate=2.0), s_out_of_k(2, 3)):.6f}")
        -0.356675
    """
    return _run("log_reliability", strength, stress, system, shared, copula, key, approximation)


def log_failure_probability(
    strength: Subject,
    stress: Against = None,
    system: Systems = None,
    *,
    shared: Names = None,
    copula: Copula | None = None,
    key: Array | None = None,
    approximation: str | None = None,
) -> Array:
    """log(1 - R), also where 1 - R underflows. The arguments are those of `evaluate`.

    Returns:
        An array of the batch's shape, with a last axis for a list of systems.

    Examples:
        >>> print(f"{log_failure_probability(Exponential(rate=1.0), Exponential(rate=2.0), s_out_of_k(2, 3)):.6f}")
        -1.203973
    """
    return _run("log_failure_probability", strength, stress, system, shared, copula, key, approximation)


def reliability_index(
    strength: Subject,
    stress: Against = None,
    system: Systems = None,
    *,
    shared: Names = None,
    copula: Copula | None = None,
    key: Array | None = None,
    approximation: str | None = None,
) -> Array:
    """β, with Φ(β) = R. The arguments are those of `evaluate`.

    Returns:
        An array of the batch's shape, with a last axis for a list of systems.

    Examples:
        >>> print(f"{reliability_index(Exponential(rate=1.0), Exponential(rate=2.0), s_out_of_k(2, 3)):.6f}")
        0.524401
    """
    return _run("reliability_index", strength, stress, system, shared, copula, key, approximation)
