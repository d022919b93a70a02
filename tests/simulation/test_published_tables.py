"""The study files in docs/studies give the papers' tables, as recomputed independently."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import ssrjax as ssr
from ssrjax._cli.study_file import read_studies
from tests.support import close, reference

FILES = Path(__file__).parents[2] / "docs" / "studies"
pytestmark = pytest.mark.slow


def run(file, name, replications, sizes=slice(None)):
    arguments = read_studies(FILES / file, replications)[name]
    return ssr.study(**arguments | {key: arguments[key][sizes] for key in "nm" if arguments[key]})


def score(table, statistic, index, expected):
    value, error = (np.asarray(getattr(source, statistic))[index] for source in (table, table.mcse))
    return (value - expected[0]) / np.hypot(error, expected[1])


def check(scores):
    assert np.abs(scores).max() < 4.2 and np.sqrt(np.mean(np.square(scores))) < 1.8


def test_shawky_and_khan():
    table, scores = run("shawky-khan.toml", "", 10_000), []
    pairs = [(3, 1.5), (2.5, 1.5), (2, 1.5), (1.5, 1.5), (1.5, 2), (1.5, 2.5), (1.5, 3)]
    for cell in reference("tables")["shawky_khan"]:
        index = pairs.index((cell["alpha"], cell["beta"])), cell["n"] // 5 - 2, cell["s"] // 2
        for name in ("paper", "wald"):
            expected = cell[name] | {"bias": cell["bias"], "mse": cell["mse"]}
            scores += [score(table[name], key.replace("mean_l", "l"), index, pair) for key, pair in expected.items()]
    assert len(scores) == 700 and not table["paper"].failed.any()
    check(scores)


@pytest.mark.parametrize("number", [1, 2, 3, 4, 5])
def test_pandit_and_kantu(number):
    """One row of each table, since each row compiles. `benchmarks/published_tables.py` checks them all."""
    row = number % 4
    table = run("pandit-kantu.toml", f"table-{number}", 5000, slice(row, row + 1))
    cell = [cell for cell in reference("tables")["pandit_kantu"] if cell["table"] == number][row]
    check(
        [
            score(table[name], statistic, (0, system), pair)
            for system, label in enumerate(("Rp", "Rs"))
            for name, expected in cell[label].items()
            for statistic, pair in expected.items()
        ]
    )


@pytest.mark.parametrize(("name", "powers"), [("exponential", (1, 1.2)), ("weibull", (2, 3))])
def test_the_main_papers_curves(name, powers):
    table, n = run("unified-family.toml", name, 10_000, slice(1)), 200
    for estimator, a in zip(("a1", "a2"), powers, strict=True):
        assert abs(score(table[estimator], "variance", 0, (n**2 * a**2 / (n - 1) ** 2 / (n - 2), 0))) < 4
    # The estimate of δ is δ times an F variable, over which the squared error of R(s, 20) is summed.
    factor = np.append(1, stats.f(2 * n, 2 * n).ppf((np.arange(20_000) + 0.5) / 20_000))[:, None]
    j = np.arange(20, 0, -1)
    curve = 1 - np.cumprod(j / (j + factor * powers[1] / powers[0]), 1)[:, ::-1]
    close(table["R"].truth[0, :20], curve[0], 1e-12)
    check(score(table["R"], "mse", (0, slice(20)), (np.mean((curve[1:] - curve[0]) ** 2, 0), 0)))
