"""Running a study file, alone or as one of several processes."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import jax

import ssrjax
from ssrjax._cli.study_file import read_studies
from ssrjax._core.formatting import printable

_HEARTBEAT_SECONDS = 30


def run_file(file: Path, out: Path, replications: int | None) -> None:
    for name, arguments in read_studies(file, replications).items():
        folder = out / name
        table = ssrjax.study(**arguments, checkpoint=folder / "checkpoint.json")
        if jax.process_index() == 0:
            table.to_json(folder / "results.json")
            table.to_csv(folder / "results.csv")
            table.to_latex(folder / "results.tex")
            print(f"{name}\n{table}\n" if name else table, flush=True)


@contextlib.contextmanager
def cluster(detect: bool, coordinator: str | None, processes: int | None, process_id: int | None) -> Iterator[None]:
    by_hand = coordinator is not None or processes is not None or process_id is not None
    if not (by_hand or detect):
        yield
        return
    if by_hand and (coordinator is None or processes is None or process_id is None or not 0 <= process_id < processes):
        raise ValueError("Give --coordinator HOST:PORT, --processes N and --process-id, from 0 to N - 1, together.")
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow a SIGTERM
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            cluster_detection_method="deactivate" if by_hand else None,
            coordinator_bind_address=coordinator,  # or it would listen on every interface
            heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
        )
    except ValueError as error:
        raise ValueError(f"Cannot join a job ({error}) Give --coordinator, --processes and --process-id.") from None
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError, OSError) as error:
        print(f"error: process {jax.process_index()} stopped: {printable(str(error))}", file=sys.stderr, flush=True)
        os._exit(1)  # an orderly exit would wait for processes that may be gone
