"""The commands and their arguments."""

import os
import re
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import ssrjax
from ssrjax._cli import output
from ssrjax._cli.laws import describe, find_family, parse_law
from ssrjax._cli.studies import cluster, run_file
from ssrjax._io.table import read_samples
from ssrjax._numerics.arrays import check_choice
from ssrjax._numerics.text import printable, table

app = typer.Typer(
    help="Stress-strength reliability: will this system hold?",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Systems = Annotated[
    list[str] | None,
    typer.Option(
        help='Such as 3-of-5, bridge or "series(pump, 2-of(a, b, c))". Repeat for several. Default: one part.'
    ),
]
Loading = Annotated[str, typer.Option(help="common: all parts meet one stress. separate: each draws its own.")]
Stresses = Annotated[int, typer.Option(help="Each stress is the largest of this many.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON in place of the table.")]


def main(args: list[str] | None = None) -> None:
    try:
        app(args, prog_name="ssrjax")
    except (ValueError, OSError) as error:
        print(f"error: {printable(str(error))}", file=sys.stderr)
        sys.exit(1)


def _configure() -> None:
    """Compiled code is kept in the user's own cache folder, if that can be written."""
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    try:
        home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
        path = Path(folder or Path(home, "ssrjax"))
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        ssrjax.configure(cache_dir=path if os.access(path, os.W_OK) else None)
    except (OSError, RuntimeError):
        ssrjax.configure()


def _systems(texts: list[str], loading: str, stresses: int) -> list[ssrjax.System]:
    return [ssrjax.parse_system(text).with_loading(loading, stresses=stresses) for text in texts]


def _about(system: ssrjax.System) -> dict[str, Any]:
    return {"system": str(system), "loading": system.loading, "stresses": system.stresses}


def _loading_text(loading: str, stresses: int) -> str:
    text = "All parts meet a common stress" if loading == "common" else "Each part meets a separate stress"
    text += f", the largest of {stresses}" if stresses > 1 else ""
    return f"{text}. A failed part's load does not move to the others."


@app.command()
def fit(
    file: Annotated[Path | None, typer.Argument(help='A CSV file with the columns "strength" and "stress".')] = None,
    example: Annotated[str | None, typer.Option(help="carbon-fibre: a published analysis, in place of a file.")] = None,
    family: Annotated[
        str | None, typer.Option(help="Such as inverse-weibull, or a pair: weibull,lognormal. Default: weibull.")
    ] = None,
    shared: Annotated[list[str] | None, typer.Option(help="A parameter that both sides share, such as shape.")] = None,
    fixed: Annotated[list[str] | None, typer.Option(help="A known parameter, such as shape=2.")] = None,
    system: Systems = None,
    loading: Loading = "common",
    stresses: Stresses = 1,
    method: Annotated[str, typer.Option(help="auto, exact, rstar, profile, logit or wald.")] = "auto",
    level: Annotated[float, typer.Option(help="The confidence level.")] = 0.95,
    side: Annotated[str, typer.Option(help="two-sided, or lower or upper for one bound on R.")] = "two-sided",
    json: Json = False,
) -> None:
    """Fit strength and stress to data, and give each system's reliability with an interval."""
    if (file is None) == (example is None):
        raise ValueError("Give either a FILE or --example carbon-fibre.")
    if file is None:
        check_choice(example, "--example", ["carbon-fibre"])
        if family is None:
            family, shared = "inverse-weibull", shared or ["shape"]
        system = system or ["1-of-3", "3-of-5"]
    families = tuple(find_family(name, "--family") for name in (family or "weibull").split(","))
    systems = _systems(system or ["1-of-1"], loading, stresses)
    data = ssrjax.datasets.carbon_fibre() if file is None else read_samples(file)
    _configure()
    names = [name.strip() for item in shared or [] for name in item.split(",")]
    fitted = ssrjax.fit(
        *data, families * (2 if len(families) == 1 else 1), shared=names, fixed=dict(map(_assignment, fixed or []))
    )
    found = ssrjax.estimate(fitted, systems, method=method, level=level, side=side)
    columns = {"reliability": found.value, "lower": found.lower, "upper": found.upper, "se": found.se}
    columns |= {
        "failure_probability": found.failure.value,
        "failure_lower": found.failure.lower,
        "failure_upper": found.failure.upper,
    }
    results: list[dict[str, Any]] = [
        _about(item)
        | {key: values.tolist()[i] for key, values in columns.items()}
        | {"method": found.method, "level": level, "side": side}
        for i, item in enumerate(systems)
    ]
    if json:
        laws = {"strength": describe(fitted.strength), "stress": describe(fitted.stress)}
        summary = {
            "standard_errors": describe(fitted.standard_errors),
            "loglik": float(fitted.loglik),
            "aic": float(fitted.aic),
        }
        print(output.as_json(laws | summary | {"results": results}))
        return
    pairs = [("reliability", "failure_probability"), ("lower", "failure_upper"), ("upper", "failure_lower")]
    rows = [
        [
            row["system"],
            *(output.probability(row[a], row[b]) for a, b in pairs),
            f"{row['failure_probability']:.6g}",
            f"{row['failure_upper']:.6g}",
        ]
        for row in results
    ]
    print(f"{fitted}\n\n{table(['system', 'R', 'lower', 'upper', '1 - R', '1 - R at most'], rows)}\n")
    print(f"Bounds: {100 * level:g}%, {side}, by {found.method}.\n{_loading_text(loading, stresses)}")


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise ValueError(f"--fixed takes NAME=VALUE, such as shape=2, but is {text!r}.") from None


def _side(texts: list[str], argument: str) -> Any:
    """One law, a list of them, or a dict from NAME=LAW."""
    named = [re.fullmatch(r"\s*(\w[\w.-]*)\s*=(.*)", text, re.DOTALL) for text in texts]
    if not any(named):
        laws = [parse_law(text, argument) for text in texts]
        return laws[0] if len(laws) == 1 else laws
    by_name = {int(m[1]) if m[1].isdecimal() else m[1]: parse_law(m[2], argument) for m in named if m}
    if len(by_name) < len(texts):
        raise ValueError(f"Name each {argument} once, as in pump=weibull(shape=8, scale=400), or name none.")
    return by_name


@app.command()
def evaluate(
    strength: Annotated[
        list[str],
        typer.Option(
            help='Such as "weibull(shape=8, scale=400)" or "normal(mean=5, std=1)". For unlike parts, repeat NAME=LAW.'
        ),
    ],
    stress: Annotated[list[str], typer.Option(help="The same. Under separate loading, it may be repeated too.")],
    system: Systems = None,
    loading: Loading = "common",
    stresses: Stresses = 1,
    json: Json = False,
) -> None:
    """Give each system's reliability, from the laws of strength and stress."""
    _configure()
    laws = _side(strength, "--strength"), _side(stress, "--stress")
    systems = _systems(system or ["1-of-1"], loading, stresses)
    results: list[dict[str, Any]] = []
    for item in systems:
        found = ssrjax.evaluate(*laws, item)
        if not found.converged:
            raise ValueError(f"There is no result for {item}: {ssrjax.Status(int(found.status)).message}.")
        keys = (
            "reliability",
            "failure_probability",
            "log_reliability",
            "log_failure_probability",
            "reliability_index",
            "error",
        )
        results.append(_about(item) | {key: float(getattr(found, key)) for key in keys})
    if json:
        print(output.as_json({"strength": describe(laws[0]), "stress": describe(laws[1]), "results": results}))
        return
    rows = [
        [
            row["system"],
            output.probability(row["reliability"], row["failure_probability"]),
            _small(row),
            f"{row['reliability_index']:.4f}",
            f"{row['error']:.0e}",
        ]
        for row in results
    ]
    header = ["system", "R", "1 - R", "index", "rel. error"]
    print(f"strength: {laws[0]}\nstress: {laws[1]}\n\n{table(header, rows)}\n")
    print(_loading_text(loading, stresses))


def _small(row: dict[str, Any]) -> str:
    """The failure probability, which is not to read as 0 if it has only underflowed."""
    value, log = row["failure_probability"], row["log_failure_probability"]
    return f"exp({log:.6g})" if value == 0 and log > -float("inf") else f"{value:.6g}"


@app.command()
def study(
    file: Annotated[Path, typer.Argument(help="A study file, in TOML.")],
    out: Annotated[Path, typer.Option(help="The folder for the results. A study that was cut short there resumes.")],
    replications: Annotated[int | None, typer.Option(help="In place of the file's number.")] = None,
    distributed: Annotated[
        bool, typer.Option("--distributed", help="Join the other processes of a Slurm or Open MPI job.")
    ] = False,
    coordinator: Annotated[str | None, typer.Option(help="To join by hand: HOST:PORT of process 0.")] = None,
    processes: Annotated[int | None, typer.Option(help="With --coordinator: how many processes there are.")] = None,
    process_id: Annotated[int | None, typer.Option(help="With --coordinator: this one's number, from 0.")] = None,
) -> None:
    """Test estimators by Monte Carlo, and write the table as CSV, JSON and LaTeX."""
    _configure()
    with cluster(distributed, coordinator, processes, process_id):
        run_file(file, out, replications)
