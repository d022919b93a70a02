"""The methods of the literature, from study files, and the pictures that papers draw."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import ssrjax as ssr
from ssrjax.plot._axes import figure
from tests.support import close

EXAMPLE = Path(__file__).parents[2] / "docs" / "studies" / "adaptive-progressive.toml"
EXPONENTIAL = 'strength = "exponential(rate=1)"\nstress = "exponential(rate=2)"\nreplications = 400\n'


@pytest.fixture
def study(run, tmp_path):
    def call(text, **options):
        (tmp_path / "study.toml").write_text(text)
        printed = run("study", tmp_path / "study.toml", "--out", tmp_path / "out", **options)
        return printed if options else ssr.load(tmp_path / "out" / "results.json")

    return call


@pytest.mark.slow
def test_the_example_writes_its_table(study, tmp_path):
    table = study(EXAMPLE.read_text().replace("replications = 2000", "replications = 100"))
    for name in ("likelihood", "spacings", "bayes"):
        assert (
            not table[name].failed.any()
            and (abs(table[name].bias) < 0.03).all()
            and (table[name].coverage > 0.87).all()
        )
    assert (table["linex"].mean < table["bayes"].mean).all() and (table["entropy"].mean < table["bayes"].mean).all()
    assert (tmp_path / "out" / "results.tex").read_text().count("spacings &") == 4


@pytest.mark.slow
def test_records_first_failures_the_umvue_pivots_and_delta(study):
    table = study(f"""{EXPONENTIAL}n = 5
censoring.strength = {{ scheme = "records" }}
censoring.stress = {{ scheme = "first-failure", removed = [1, 0, 1], group_size = 3 }}
estimators.unbiased = {{ family = "exponential", method = "umvue" }}
estimators.exact = {{ family = "exponential", method = "exact" }}
estimators.pivots = {{ family = "exponential", method = "generalized", draws = 500 }}
estimators.delta = {{ family = "exponential", method = "point", parameter = "delta" }}
""")
    assert abs(table["unbiased"].bias) < 3 * table["unbiased"].mcse.bias
    close(table["pivots"].length, table["exact"].length, 0.02)
    close([table["delta"].truth, table["delta"].mean], [2, 2 * 3 / 2], 0.15)  # the mean of F(10, 6) is 3 / 2


@pytest.mark.slow
def test_a_copula_and_dependent_parts(study, tmp_path):
    table = study(
        f'{EXPONENTIAL}n = 40\ncopula = {{ fgm = 1 }}\nestimators.mine = {{ family = "exponential", method = "point" }}'
    )
    close(table["mine"].truth, 2 / 3 + 1 / 30, 1e-9)  # E[sf (1 - cdf (1 - 2 cdf of the stress))], term by term
    assert abs(table["mine"].bias) < 0.01
    (tmp_path / "out" / "checkpoint.json").unlink()
    joint = "marshall-olkin(rates=[1, 1], shock=1)"
    table = study(f"""{EXPONENTIAL.replace("exponential(rate=1)", joint)}n = 60
systems = "2-of-2"
estimators.joint = {{ family = "{joint}", method = "point" }}
estimators.known = {{ family = "exponential", known_strength = "{joint}", method = "point" }}
estimators.pooled = {{ family = "exponential", method = "point" }}
""")
    close([table[name].mean for name in ("joint", "known", "pooled")], [[2 / 5], [2 / 5], [2 / 6]], 0.025)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('censoring.stress = { scheme = "adaptive-progressive", removed = [9, 9], limit = 1 }', "removes more units"),
        ('censoring.stress = { scheme = "hybrid", limit = 1 }', "'failures' is missing"),
        ('estimators.b = { family = "exponential", method = "linex" }', "'a' is missing"),
        ('estimators.b = { family = "exponential", criterion = "spacing" }', "Did you mean 'spacings'"),
        ("copula = { clayton = -1 }", "theta above 0"),
    ],
)
def test_errors_name_their_cause(study, text, message):
    assert message in study(f'{EXPONENTIAL}n = 5\nestimators.a = {{ family = "exponential" }}\n{text}', status=1)


def test_the_four_pictures_of_a_fit():
    x = np.sort(np.random.default_rng(0).exponential(2, 40))
    fit, law, shares = ssr.fit_sample(x, ssr.Exponential), stats.expon(0, x.mean()), (np.arange(40) + 0.5) / 40
    drawn = {name: getattr(ssr.plot, name)(fit, ax=figure().subplots()) for name in ("histogram", "cdf", "pp", "qq")}
    heights, edges, _ = drawn["histogram"].patches[0].get_data()
    close(heights, np.histogram(x, edges, density=True)[0], 1e-10)
    grid, density = drawn["histogram"].lines[0].get_data()
    close(density, law.pdf(grid), 1e-10)
    close(drawn["cdf"].lines[0].get_ydata(), np.arange(41) / 40, 1e-10)
    close(drawn["pp"].lines[0].get_data(), [law.cdf(x), shares], 1e-10)
    close(drawn["qq"].lines[0].get_data(), [law.ppf(shares), x], 1e-10)


def test_curves_of_known_laws():
    rates = np.linspace(0.5, 3, 6)
    ax = ssr.plot.against_parameter(
        rates, ssr.Exponential(rate=1.0), ssr.Exponential(rate=rates), ax=figure().subplots()
    )
    close(ax.lines[0].get_ydata(), rates / (1 + rates), 1e-12)
    k, r = ssr.plot.against_k(lambda k: k - 1, [1.0], closure="min", ax=figure().subplots()).lines[0].get_data()
    close(r, 2 / (k + 1), 1e-12)
