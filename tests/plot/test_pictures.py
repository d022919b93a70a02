"""Each picture is read back from its axes."""

import io
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, stats

import ssrjax as ssr
from ssrjax.plot._empirical import positions
from tests.support import close

X, Y = np.random.default_rng(0).exponential([[3], [1]], (2, 12))
DELTA, F = X.mean() / Y.mean(), stats.f(24, 24)
INF = np.inf


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.savefig(io.BytesIO(), format="png", dpi=30)


@pytest.fixture(scope="module")
def fit():
    return ssr.fit(X, Y, ssr.Exponential)


def test_overlap(ax):
    parts = {r"$\frac{": ssr.Normal(loc=9.0, scale=1.0)}
    assert ssr.plot.overlap(parts, ssr.Normal(loc=5.0, scale=2.0), unit="$^", ax=ax) is ax
    for line, law in zip(ax.lines, (stats.norm(9, 1), stats.norm(5, 2)), strict=True):
        close(line.get_ydata(), law.pdf(line.get_xdata()), 1e-10)


def test_a_probability_plot_with_censoring(ax):
    sample = ssr.Sample([1.0, 2, 3, 4], censored=[0, 1, 0, 1], counts=[1, 1, 1, 2])
    ssr.plot.probability(ssr.fit_sample(sample, ssr.Exponential), ax=ax)
    line, points, censored = ax.lines
    close(line.get_ydata(), np.log(np.asarray(line.get_xdata()) * 2 / 14), 0, 1e-9)
    close(points.get_xydata(), np.transpose([[1, 3], np.log(-np.log([0.9, (0.8 + 0.8 * 2 / 3) / 2]))]), 1e-12)
    close(censored.get_xdata(), [2, 4], 0)


def test_positions_for_intervals_maximise_the_likelihood():
    lower, upper = np.array([-INF, 1, 2, 1, 4, 3]), np.array([2, 2, 4, 4, INF, 4.0])
    x, share = positions(lower, upper, np.array([1, 2, 3, 1, 2, 1.0]))
    # With p by 2, q by 4 and the rest later, the likelihood is p³ q⁴ (p + q)(1 - p - q)².
    close([x, share], [[2, 4], [0.8 * 3 / 7, 0.8]], 1e-5)


def test_against_s(ax, fit):
    ssr.plot.against_s(fit, 2, ax=ax)
    close(ax.lines[0].get_ydata(), [1 - 2 / (1 + DELTA) / (2 + DELTA), DELTA / (2 + DELTA)], 1e-12)
    low = DELTA * F.ppf(0.025)
    close(ax.collections[0].get_paths()[0].vertices[:, 1].min(), low / (2 + low), 1e-9)


def test_against_delta_and_k(ax):
    ssr.plot.against_delta([(1, 1)], closure="min", ax=ax)
    ssr.plot.against_k(2, [1.0], closure="max", ax=ax)
    (delta, first), (k, second) = (np.asarray(line.get_xydata()).T for line in ax.lines)
    close([*first, *second], [*(delta / (1 + delta)), *((k - 1) / (k + 1))], 1e-12)


def test_profile(ax, fit):
    failure, deviance = ssr.plot.profile(fit, ax=ax).lines[0].get_data()
    close(deviance, stats.norm.ppf(F.cdf((1 / failure - 1) / DELTA)) ** 2, 0.01, 0.01)


def test_a_one_sided_profile_marks_its_own_bound(ax, fit):
    ssr.plot.profile(fit, level=0.9, side="lower", ax=ax)
    (bound,) = (line for line in ax.lines if line.get_label() == "90% upper bound")
    close(bound.get_xdata()[0], 1 / (1 + DELTA * F.ppf(0.1)), 1e-9)
    close([text.xy[1] for text in ax.texts], stats.norm.ppf([0.8, 0.95, 0.99]) ** 2, 1e-12)


@pytest.mark.slow
def test_bootstrap_and_posterior(ax, fit):
    ssr.plot.bootstrap(jax.random.key(0), fit, ax=ax)
    heights, edges, _ = ax.patches[0].get_data()
    close(np.cumsum(heights * np.diff(np.log10(edges))), F.sf((1 / edges[1:] - 1) / DELTA), 0, 0.02)
    failure, heights = ssr.plot.posterior(ssr.posterior(fit), ax=ax).lines[1].get_data()
    mass = integrate.cumulative_trapezoid(heights, -np.log10(failure))
    close(mass, F.cdf((1 / failure[1:] - 1) / DELTA), 0, 1e-3)


def test_a_study(ax):
    table = ssr.Study.load(Path(__file__).parents[1] / "simulation" / "stored" / "results-1.json")
    ssr.plot.study(table, "mse", against="n", ax=ax)
    drawn = sorted(y for bars in ax.containers for y in bars[0].get_ydata())
    close(drawn, sorted(row["mse"] for row in table.rows()), 0)


def test_a_batch_is_refused(ax):
    with pytest.raises(ValueError, match="batch of shape"):
        ssr.plot.overlap(ssr.Exponential(rate=np.ones(2)), ssr.Exponential(rate=1.0), ax=ax)


def plane():
    laws = {"$^": ssr.Normal(loc=10.0, scale=0.6), "load": ssr.Normal(loc=6.0, scale=0.8), "fixed": 1.0}
    return ssr.LimitState(lambda v: v["$^"] - v["fixed"] * v["load"], laws)


def test_design_point(ax):
    ssr.plot.design_point(plane(), ax=ax)
    close([line.get_xydata()[0] for line in ax.lines], [[6, 10], [8.56, 8.56]], 1e-6)
    close(*ax.collections[-1].get_paths()[0].vertices.T, 1e-9)
    with pytest.raises(ValueError, match="two of the random variables"):
        ssr.plot.design_point(plane(), variables=["load", "fixed"], ax=ax)


def test_importance_factors(ax):
    ssr.plot.importance(ssr.form(plane()), ax=ax)
    close([bar.get_width() for bar in ax.patches], [0.64, 0.36], 1e-6)


def test_cost(ax):
    def model(mean):
        return ssr.Exponential(rate=1 / mean), ssr.Exponential(rate=1.0)

    designs = [ssr.optimize_design(lambda mean: mean, model, 5.0, failure_probability=p) for p in (0.1, 0.01)]
    close(ssr.plot.cost(designs, ax=ax).lines[0].get_xydata(), [[0.01, 99], [0.1, 9]], 1e-5)


def test_against_time(ax):
    life = ssr.service_life(ssr.Exponential(rate=1.0), ssr.Exponential(rate=1.0), rate=2.0)
    t, failure = ssr.plot.against_time(life, 3.0, ax=ax).lines[0].get_data()
    close(failure, 1 + np.expm1(-2 * t) / (2 * t), 1e-8)


@pytest.mark.slow
def test_against_time_from_a_fit(ax, fit):
    ssr.plot.against_time(fit, [1.0, 5.0], rate=2.0, ax=ax)
    exact = [integrate.quad(lambda u, t=t: -np.expm1(-2 * t * u**DELTA), 0, 1)[0] for t in (1, 5)]
    close(ax.lines[0].get_ydata(), exact, 1e-7)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.min() < exact[0] < exact[1] < band.max()


def test_capacity(ax):
    ssr.plot.capacity(ssr.Uniform(low=0.0, high=1.0), [1, 2], ax=ax)
    close(ax.lines[0].get_ydata(), [0.5, 6**-0.5], 1e-3)  # two parts fail with 3 y², up to y = 1/2
    close(ax.lines[1].get_ydata(), [0.25] * 2, 1e-6)
