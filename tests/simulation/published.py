"""How far the study files' results lie from the papers' tables, as recomputed independently, in standard errors."""

from pathlib import Path

import numpy as np

import ssrjax as ssr
from ssrjax._cli.study_file import read_studies
from tests.support import reference

FILES = Path(__file__).parents[2] / "docs" / "studies"


def run(file, name, replications, rows):
    """One study of a file, at those of its sample sizes that `rows` picks."""
    arguments = read_studies(FILES / file, replications)[name].arguments
    return ssr.study(**arguments | {key: [arguments[key][row] for row in rows] for key in "nm" if arguments[key]})


def score(table, statistic, index, expected):
    value, error = (np.asarray(getattr(source, statistic))[index] for source in (table, table.mcse))
    return (value - expected[0]) / np.hypot(error, expected[1])


def shawky_khan(rows=range(5)):
    table, scores = run("shawky-khan.toml", "", 10_000, rows), []
    pairs = [(3, 1.5), (2.5, 1.5), (2, 1.5), (1.5, 1.5), (1.5, 2), (1.5, 2.5), (1.5, 3)]
    for cell in reference("tables")["shawky_khan"]:
        if (row := cell["n"] // 5 - 2) in rows:
            index = pairs.index((cell["alpha"], cell["beta"])), rows.index(row), cell["s"] // 2
            for name in ("paper", "wald"):
                pairs_by_name = (cell[name] | {"bias": cell["bias"], "mse": cell["mse"]}).items()
                scores += [score(table[name], key.replace("mean_l", "l"), index, pair) for key, pair in pairs_by_name]
    return scores


def pandit_kantu(number, rows, replications):
    table = run("pandit-kantu.toml", f"table-{number}", replications, rows)
    cells = [cell for cell in reference("tables")["pandit_kantu"] if cell["table"] == number]
    return [
        score(table[name], statistic, (place, system), pair)
        for place, row in enumerate(rows)
        for system, label in enumerate(("Rp", "Rs"))
        for name, expected in cells[row][label].items()
        for statistic, pair in expected.items()
    ]
