"""How much each component matters to a system."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.arrays import is_concrete, nan_unless, show
from ssrjax._core.compiling import stage
from ssrjax._core.entry import entry
from ssrjax._core.pytree import static
from ssrjax._core.result import Result
from ssrjax._distributions.copula import Copula
from ssrjax._integrate.panels import AT_ONCE
from ssrjax._problems.evaluate import refusal
from ssrjax._problems.kinds import Against, Subject, as_problem, stress_and_system
from ssrjax._reliability.arguments import Names, as_systems
from ssrjax._reliability.problem import Approach, Problem, Statement, over_problems
from ssrjax._systems.system import Label, System


class Importance(Result):
    """Both measures have a last axis that follows `components`.

    A component is critical when the others leave the system's fate to it.
    """

    birnbaum: Array
    """The chance that it is critical: R if it always held, less R if it always failed."""
    criticality: Array
    """The chance that it is critical and has failed, given that the system has. NaN if that never fails."""
    status: Array
    components: tuple[Label, ...] = static()

    def frame_columns(self) -> dict[str, Any]:
        labels = np.array(self.components, object)
        return {"component": labels, "birnbaum": self.birnbaum, "criticality": self.criticality}

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.birnbaum) != 1:
            return f"Importance(birnbaum={show(self.birnbaum)}, criticality={show(self.criticality)})"
        room = max(9, *(len(str(label)) for label in self.components))
        rows = zip(self.components, self.birnbaum.tolist(), self.criticality.tolist(), strict=True)
        lines = [f"{label!s:{room}}  {first:12.6g}  {second:12.6g}" for label, first, second in rows]
        return "\n".join([f"{'component':{room}}  {'Birnbaum':>12}  {'criticality':>12}", *lines])


@stage()
def _lane(problem: Problem) -> tuple[Array, ...]:
    logs, whole = problem.criticality()
    status = whole.status(problem.valid())
    birnbaum, joint = jnp.broadcast_to(logs.reshape(2, -1), (2, problem.system.structure.size))
    found = (nan_unless(jnp.exp(x), status == 0) for x in (birnbaum, joint - whole.tails.lower))
    return *found, status, whole.error


@entry("computing the importances")
def importance(
    strength: Subject,
    stress: Against = None,
    system: System | None = None,
    *,
    shared: Names = None,
    copula: Copula | None = None,
    key: Array | None = None,
) -> Importance:
    """Birnbaum and criticality importance of each component. The arguments are those of `evaluate`.

    The components of a limit state are its margins, and each figure is sampled to about 1%. For the importance of its
    variables, see `form`.

    Returns:
        An `Importance`, whose arrays have the batch's shape and then an axis over the components.

    Examples:
        >>> importance(Exponential(rate=1.0), Exponential(rate=1.0), series("pump", parallel("a", "b")))
        component      Birnbaum   criticality
        pump           0.666667      0.428571
        a              0.166667      0.142857
        b              0.166667      0.142857
    """
    stress, systems = stress_and_system(strength, stress, system)
    (one, *_), listed = as_systems(systems)
    if listed:
        raise ValueError("importance takes one system, since its last axis runs over that system's components.")
    problem = as_problem(Statement(strength, stress, one, shared, copula, Approach.of(key, None)))
    width = 4 * max(problem.width(), AT_ONCE)  # it takes an integral even where the probability has a closed form
    birnbaum, criticality, status, error = over_problems(_lane, problem.for_computing(), width)
    if is_concrete(status) and not status.ndim and np.asarray(status):
        raise refusal(np.asarray(status), error)
    return Importance(birnbaum, criticality, status, problem.system.components)
