"""Running a study file, alone or as one of several processes."""

from pathlib import Path

import jax

import ssrjax
from ssrjax._cli.study_file import read_studies


def run_file(file: Path, out: Path, replications: int | None) -> None:
    for name, arguments in read_studies(file, replications).items():
        folder = out / name
        table = ssrjax.study(**arguments, checkpoint=folder / "checkpoint.json")
        if jax.process_index() == 0:
            table.to_json(folder / "results.json")
            table.to_csv(folder / "results.csv")
            table.to_latex(folder / "results.tex")
            print(f"{name}\n{table}\n" if name else table, flush=True)
