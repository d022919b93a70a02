"""A Monte Carlo study of estimators: from what users pass to a table."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ssrjax._core.arrays import float_type, is_concrete, is_eager
from ssrjax._core.backends import tracing_for
from ssrjax._core.checks import check_count
from ssrjax._core.entry import entry, usual_promotion
from ssrjax._core.files import PathLike
from ssrjax._distributions.copula import Copula
from ssrjax._execute.devices import Placement
from ssrjax._problems.evaluate import evaluate
from ssrjax._problems.kinds import Stated
from ssrjax._reliability.arguments import Laws, Systems, as_systems
from ssrjax._simulation import judge, processes
from ssrjax._simulation.censoring import Censoring
from ssrjax._simulation.checkpoint import Checkpoint
from ssrjax._simulation.grid import Grid, check_censoring, digest, draw, draw_pairs
from ssrjax._simulation.progress import progress_bar
from ssrjax._simulation.record import Outline, Record
from ssrjax._simulation.results import Study
from ssrjax._simulation.rounds import Job, Runner, check_total, key_data, run_traced
from ssrjax._simulation.tally import Tally
from ssrjax._systems.system import System


@usual_promotion()
def study(
    key: Array,
    estimator: judge.Estimator | Mapping[str, judge.Estimator],
    strength: Laws,
    stress: Laws | Callable[..., Stated],
    system: Systems = None,
    *,
    n: int | Sequence[int],
    m: int | Sequence[int] | None = None,
    replications: int = 10_000,
    truth: judge.Truth | Mapping[str, judge.Truth] | None = None,
    censoring: Censoring | Sequence[Censoring | None] | None = None,
    sampler: judge.Sampler | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    chunk_size: int | None = None,
    copula: Copula | None = None,
) -> Study:
    """How an estimator does on samples drawn from known laws.

    The laws' batch shape is the grid. A replication's draws depend only on the key, its cell and its index.
    An eager call uses every device, and under `jax.distributed` every process, each of which must make it.

    Args:
        key: One random key.
        estimator: A JAX function of (key, x, y), for one replication. It returns an `Estimate`, an array, or a dict of
            those. A dict of such functions shares the same draws.
        strength: The true laws, as for `evaluate`, with `stress`. Shared loads reach the estimator as they are. Or give
            a dict or a list of laws here, and a model of them as `stress`: the estimator then gets a sample of each, by
            keyword or in order.
        system: What the estimator estimates the reliability of. A list of systems adds a last axis.
        n: With `m`, the sizes of the strength and stress samples, or of the first sample and the others. m is n by
            default. Lists are paired, and add an axis after the grid's.
        replications: For each cell.
        truth: For another quantity: its value, which broadcasts to the grid's shape and then the estimate's; a function
            of one cell's (strength, stress); or a dict of those by name. It may also be a model, as for `estimate`.
        censoring: One scheme for both samples, or a pair in which None is a complete sample.
        sampler: A JAX function of (key, strength, stress, n, m), for one cell, that returns (x, y).
        checkpoint: A file that the study saves itself to, and resumes from if it exists.
        progress: Whether to show a bar. By default, only on a terminal.
        chunk_size: How many replications one device runs together. Lower it to use less memory.
        copula: How the strength depends on the stress. The truth allows for it, and the samples are pairs.

    Returns:
        A `Study`. Each statistic has the grid's shape, then any axis of sizes, and then the estimate's own.

    Examples:
        >>> def estimator(key, x, y):
        ...     return estimate(fit(x, y, Exponential), method="exact")
        >>> table = study(jax.random.key(0), estimator, Exponential(rate=1.0), Exponential(rate=4.0), n=5)
        >>> print(f"{table.coverage:.2f}")
        0.95
    """
    words, (systems, _), (sizes, listed) = key_data(key), as_systems(system), _sizes(n, m)
    grid = Grid.of_laws(strength) if callable(stress) else Grid.of(strength, stress, systems[0])
    model: Any = stress if callable(stress) else None
    if judge.states_problem(truth, grid):
        model, truth = truth, None
    total = check_total(replications, "replications", math.prod(grid.shape) * len(sizes))
    if sampler is not None and (censoring is not None or not callable(sampler)):
        raise ValueError("sampler must be a function of (key, strength, stress, n, m), and does its own censoring.")
    schemes = check_censoring(censoring, grid)
    drawing = sampler or functools.partial(draw, schemes)
    if copula is not None:
        if not isinstance(copula, Copula) or copula.batch_shape or any(schemes) or len(grid.laws) != 2:
            raise ValueError("copula must be one Copula, such as Copula.clayton(2.0), and its pairs are not censored.")
        drawing = sampler or functools.partial(draw_pairs, copula)
    eager = is_eager((words, grid.laws))
    # These become the kernel of a large batch.
    with (
        entry("preparing the study", progress is not False),
        tracing_for(Placement.of(grid.laws).backend if eager else None),
    ):
        programs = [judge.trace(estimator, drawing, grid, *size, [sampler]) for size in sizes]
    outputs, *others = (judge.outputs(program, truth) for program in programs)
    if any(other != outputs for other in others):
        raise ValueError("The estimator must return the same names, shapes and methods at every sample size.")
    exact = functools.partial(judge.of_model, model, grid, system, copula, key)
    if model is None:
        exact = functools.partial(evaluate, strength, stress, system, copula=copula)  # type: ignore[arg-type]
    values, complements = judge.truths(outputs, truth, grid, exact)

    jobs = [
        Job(Partial(judge.judged, program), (grid.laws, values, complements), words, np.array(size, np.uint32))
        for program, size in zip(programs, sizes, strict=True)
    ]
    chunk = None if chunk_size is None else check_count(chunk_size, "chunk_size")
    widths = [max(*size, values.shape[1]) for size in sizes]
    parameters, shape = grid.parameters(), (*grid.shape, len(sizes), values.shape[1])
    labels, precision = tuple(map(_label, systems)), float_type(grid.laws).name
    record = Record(
        Tally.empty(shape, len(judge.FLAGS), len(judge.QUANTITIES)),
        np.zeros(shape[:-1], np.int64),
        values.reshape(*grid.shape, -1),
        (np if is_concrete(grid.laws) else jnp).stack(list(parameters.values()), -1),
        Outline(total, sizes, listed, grid.families(), tuple(parameters), labels, outputs, precision),
    )
    if is_eager(jobs):
        identity = {"key": words.tolist(), "grid": list(grid.shape), "parameters": digest(grid.laws)}
        processes.agree((identity, record.outline, chunk, checkpoint is None))
        runners = [Runner(job, total, width, chunk) for job, width in zip(jobs, widths, strict=True)]
        return Study(_run(record, runners, identity, checkpoint, progress))
    if checkpoint is not None:
        raise ValueError("A study under jit, vmap or grad cannot keep a checkpoint. Call it eagerly.")
    tallies = [run_traced(job, total, width, chunk) for job, width in zip(jobs, widths, strict=True)]
    tally = jax.tree.map(lambda *x: jnp.stack(x, 1).reshape(shape + x[0].shape[2:]), *tallies)
    return Study(record._replace(tally=tally, done=record.done + total))


def _sizes(n: int | Sequence[int], m: int | Sequence[int] | None) -> tuple[tuple[tuple[int, int], ...], bool]:
    sides, listed = [], False
    for name, given in (("n", n), ("m", n if m is None else m)):
        many = isinstance(given, list | tuple | range) or np.ndim(given) > 0
        sides.append([check_count(size, name) for size in (given if many and isinstance(given, Iterable) else [given])])
        listed |= many
    counts = [len(side) for side in sides]
    if 0 in counts or (counts[0] != counts[1] and 1 not in counts):
        raise ValueError(f"Lists of n and m are paired, so they need one length, not {counts[0]} and {counts[1]}.")
    return tuple(zip(*(side * (max(counts) // len(side)) for side in sides), strict=True)), listed


def _label(system: System) -> str:
    loading = {"common": "", "separate": ", separate stresses", "redistributed": ", redistributed"}[system.loading]
    loading += f" in shares {list(system.shares)}" if system.shares else ""
    return f"{system}{loading}" + (f", largest of {system.stresses}" if system.stresses > 1 else "")


def _run(
    record: Record, runners: list[Runner], identity: dict[str, object], path: PathLike | None, progress: bool | None
) -> Record:
    total, checkpoint = record.outline.replications, None if path is None else Checkpoint(path, identity, runners)
    record = checkpoint.resume(record) if checkpoint else record
    if (record.done == total).all():
        return record
    with progress_bar(progress, int(record.done.sum()), total * record.done.size) as show:
        for size, runner in enumerate(runners):
            if (record.at_size(size)[0] < total).any():
                runner.program()
        for size, runner in enumerate(runners):
            for cells in runner.advance(*record.at_size(size), total):
                show(int(record.done.sum()))
                if checkpoint:
                    checkpoint.after_round(record, size, cells)
    if checkpoint:
        checkpoint.save(record)
    return record
