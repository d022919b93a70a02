"""Each sample size compiles, so these take a few. `benchmarks/published_tables.py` checks them all."""

import numpy as np
import pytest
from scipy import stats

from tests.simulation.published import pandit_kantu, run, score, shawky_khan
from tests.support import close

pytestmark = [pytest.mark.slow, pytest.mark.optimised]


def check(scores, count):
    assert len(scores) == count and np.abs(scores).max() < 4 and np.mean(np.square(scores)) < 4


def test_shawky_and_khan():
    check(shawky_khan([0, 4]), 280)


@pytest.mark.parametrize(("number", "row"), [(1, 0), (4, 3)])
def test_pandit_and_kantu(number, row):
    check(pandit_kantu(number, [row], 5000), 12)


@pytest.mark.parametrize(("name", "powers"), [("exponential", (1, 1.2)), ("weibull", (2, 3))])
def test_the_main_papers_curves(name, powers):
    table, n = run("unified-family.toml", name, 10_000, [0]), 200
    for estimator, a in zip(("a1", "a2"), powers, strict=True):
        assert abs(score(table[estimator], "variance", 0, (n**2 * a**2 / (n - 1) ** 2 / (n - 2), 0))) < 4
    # The estimate of δ is δ times an F variable, over which the squared error of R(s, 20) is summed.
    factor = np.append(1, stats.f(2 * n, 2 * n).ppf((np.arange(20_000) + 0.5) / 20_000))[:, None]
    j = np.arange(20, 0, -1)
    curve = 1 - np.cumprod(j / (j + factor * powers[1] / powers[0]), 1)[:, ::-1]
    close(table["R"].truth[0, :20], curve[0], 1e-12)
    check(score(table["R"], "mse", (0, slice(20)), (np.mean((curve[1:] - curve[0]) ** 2, 0), 0)), 20)
