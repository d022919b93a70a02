"""Building systems at random and counting those that fail: a check that shares no formula with `evaluate`."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from ssrjax._core.arrays import cast, is_eager, nan_unless, no_slope, without_slopes
from ssrjax._core.derivatives import only_slopes, with_lazy_slopes
from ssrjax._core.entry import usual_promotion
from ssrjax._core.status import Status, first_fault
from ssrjax._core.types import AnyArray, ArrayLike, PyTree
from ssrjax._distributions import gamma_ratio
from ssrjax._distributions.copula import Copula
from ssrjax._math.logspace import Tails
from ssrjax._problems.kinds import Against, Subject, as_problem, stress_and_system
from ssrjax._reliability.arguments import Systems, as_systems
from ssrjax._reliability.problem import Approach, Problem, Statement
from ssrjax._simulation import processes
from ssrjax._simulation.grid import digest
from ssrjax._simulation.progress import progress_bar
from ssrjax._simulation.rounds import Job, Runner, check_total, key_data, run_traced
from ssrjax._simulation.tally import Tally
from ssrjax._targets.interval import IS_UPPER, Bounds, Estimate, assemble, check_level, gather, levels


@usual_promotion()
def simulate(
    key: Array,
    strength: Subject,
    stress: Against = None,
    system: Systems = None,
    *,
    trials: int = 1_000_000,
    level: ArrayLike = 0.95,
    side: str = "two-sided",
    progress: bool | None = None,
    copula: Copula | None = None,
) -> Estimate:
    """The share of randomly drawn systems that hold, with its standard error and a Clopper-Pearson interval.

    It takes any problem that `evaluate` does, and runs where `study` does. A failure probability p needs
    about 100 / p trials to be known within a tenth. A count has no derivative of its own, so the result
    is given that of its expectation, `reliability`.

    Args:
        key: One random key.
        strength: As for `evaluate`, and so are `stress`, `system` and `copula`.
        trials: For each problem of a batch.
        level: With `side`, it sets the interval, as in `estimate`.
        progress: Whether to show a bar. By default, only on a terminal.

    Returns:
        An `Estimate` of the batch's shape, with a last axis for a list of systems.

    Examples:
        >>> r = simulate(jax.random.key(0), Exponential(rate=1.0), Exponential(rate=2.0), s_out_of_k(2, 3))
        >>> print(f"{r.value:.2f}")
        0.70
    """
    stress, system = stress_and_system(strength, stress, system)
    words, (systems, listed), estimates = key_data(key), as_systems(system), []
    for item in systems:
        problem = as_problem(Statement(strength, stress, item, None, copula, Approach.of(key, None))).for_computing()
        shape, dtype = problem.batch_shape, problem.dtype
        miss, total = check_level(level, side, dtype), check_total(trials, "trials", math.prod(shape))
        cells, common = problem.broadcast().split()
        cells = jax.tree.map(lambda x, shape=shape: x.reshape(math.prod(shape), *x.shape[len(shape) :]), cells)
        job = Job(Partial(_trial, without_slopes(common)), lax.stop_gradient(cells), words, np.zeros(0, np.uint32))
        used, failures = _count(job, total, problem, progress)
        counts = cast((used - failures, failures), dtype)
        found = _interval(side, *counts, used == total, miss)
        found = with_lazy_slopes(found, Partial(_with_slope, found, cells, common))
        estimates.append(jax.tree.map(lambda x, shape=shape: x.reshape(shape), found))
    return gather(estimates, listed, "")


def _count(job: Job, total: int, problem: Problem, progress: bool | None) -> tuple[AnyArray, AnyArray]:
    """For each cell, the trials whose draws were all numbers, and the failures among them."""
    width = problem.trial_width()
    if is_eager(job):
        processes.agree((job.key.tolist(), digest(job.cells), repr(problem.system), total))
        done, tally = np.zeros(job.size, np.int64), Tally.empty((job.size, 1), 2, 0)
        with progress_bar(progress, 0, total * job.size) as show:
            for _ in Runner(job, total, width).advance(done, tally, total):
                show(int(done.sum()))
    else:
        tally = run_traced(job, total, width)
    return tally.counts[:, 0, 0], tally.counts[:, 0, 1]


def _trial(common: dict[str, PyTree], key: Array, cell: Problem) -> tuple[Array, Array]:
    return jnp.zeros((1, 0), cell.dtype), jnp.stack(cell._replace(**common).trial(key))[None]


@functools.partial(jax.jit, static_argnums=0)
def _interval(side: str, held: Array, failed: Array, sound: Array, miss: Array) -> Estimate:
    wanted = Tails(*(x[:, None] for x in levels(miss, side)))
    upper = np.array(IS_UPPER[side], held.dtype)[:, None]
    a, b = held + upper, failed + 1 - upper  # a bound on R is a quantile of Beta(a, b)
    ends = jnp.log(a) - jnp.log(b) + gamma_ratio.quantile(jnp.maximum(a, 1), jnp.maximum(b, 1), wanted)
    total, status = held + failed, first_fault((~sound | jnp.isnan(wanted.lower[0]), Status.INVALID_PARAMETER))
    se = nan_unless(jnp.sqrt(held / total * (failed / total) / total), sound)
    found = assemble(Bounds(jnp.log(held) - jnp.log(failed), se, ends, status), miss, "clopper-pearson", side, se=se)
    value, complement = (nan_unless(count / total, sound) for count in (held, failed))
    return found._replace(value=value, complement=(complement, found.failure.lower, found.failure.upper))


def _zeros_with_slopes(cells: Problem, common: dict[str, PyTree]) -> Array:
    """Their derivative is that of R."""

    def exact(cell: Problem) -> Array:
        found = cell._replace(**common).outcome()
        failing, holding = found.tails
        value = jnp.where(failing < holding, -jnp.exp(failing), jnp.exp(holding))
        return nan_unless(value, found.accurate)

    return only_slopes(jax.vmap(exact)(cells))


def _with_slope(found: Estimate, cells: Problem, common: dict[str, PyTree]) -> Estimate:
    zero, failure = _zeros_with_slopes(cells, common), found.failure
    value, lower, upper = (x + zero for x in (found.value, found.lower, found.upper))
    complement = tuple(x - zero for x in (failure.value, failure.lower, failure.upper))
    return found._replace(value=value, lower=lower, upper=upper, se=no_slope(found.se, zero), complement=complement)
