"""A long table with a label in each row. Each group must get what it would get alone."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import optimize, stats

import ssrjax as ssr
from ssrjax._core import labels
from tests.support import close

KEY, SYSTEM, LOAD = jax.random.key(0), ssr.s_out_of_k(3, 5), ssr.Exponential(rate=4.0)
RNG = np.random.default_rng(0)
SIZES = {"pin": 5, "bolt": 7, "shaft": 150, "cable": 4, "rivet": 200}
NAMES = sorted(SIZES)
PARTS = RNG.permutation(np.repeat(list(SIZES), list(SIZES.values())))
TABLE = pd.DataFrame({"part": PARTS, "load": RNG.weibull(3.0, len(PARTS)) * [len(name) for name in PARTS]})
TABLE = TABLE.assign(runout=np.arange(len(PARTS)) % 7 == 3, heat=RNG.normal(size=len(PARTS)))
STRESS = pd.DataFrame({"name": RNG.permutation(np.repeat(NAMES, [3, 8, 5, 6, 4])), "load": RNG.weibull(3.0, 26)})


@pytest.fixture(autouse=True)
def _two_batches(monkeypatch):
    """As if the table were so large that its small groups were worth a program of their own."""
    monkeypatch.setattr(labels, "_ONE_BATCH", 0)
    monkeypatch.setattr(labels, "_MOST_LANES", 1)


def rows(name, column="load"):
    return TABLE[column][TABLE.part == name].to_numpy()


def stresses(name):
    return STRESS.load[STRESS.name == name].to_numpy()


def strength(**options):
    return ssr.Sample("load", by="part", data=TABLE, **options)


def exponential():
    return ssr.fit(strength(), ssr.Sample("load", by="name", data=STRESS), ssr.Exponential)


def weibull_by_scipy(x, censored):
    def score(shape):
        return 1 / shape + np.log(x[~censored]).mean() - (x**shape * np.log(x)).sum() / (x**shape).sum()

    shape = optimize.brentq(score, 0.1, 60, xtol=1e-14)
    return shape, ((x**shape).sum() / (~censored).sum()) ** (1 / shape)


def test_censored_groups_of_unequal_sizes():
    fit = ssr.fit_sample(strength(censored="runout"), ssr.Weibull)
    assert len(fit.batches) == 2 and list(fit.groups) == NAMES and fit.batch_shape == (5,)
    expected = np.array([weibull_by_scipy(rows(name), rows(name, "runout")) for name in NAMES])
    close([fit.distribution.shape, fit.distribution.scale], expected.T, 1e-10)
    close(fit.bic - fit.aic, [2 * np.log(SIZES[name]) - 4 for name in NAMES], 1e-11)
    frame = fit.to_frame()
    assert list(frame.columns[:3]) == ["part", "shape", "scale"] and list(frame.part) == NAMES
    assert "5 groups, 5 converged" in repr(fit) and "366 units" in repr(strength()) and "5 groups" in repr(strength())
    close(fit.group("pin").distribution.shape, expected[2, 0], 1e-10)
    assert "from Sample(5 units" in repr(fit.group("pin"))


def test_counts_and_late_entry():
    counts, entry = np.arange(len(TABLE)) % 3 + 1, TABLE.load / 2
    fit = ssr.fit_sample(strength(counts=counts, entry=entry), ssr.Exponential)
    own = [name == PARTS for name in NAMES]
    close(fit.parameters["rate"], [counts[i].sum() / (counts * entry)[i].sum() for i in own], 1e-12)


def test_a_regression_in_each_group():
    fit = ssr.fit_sample(strength(covariates=["heat"]), ssr.Normal, regress=["heat"])
    lines = np.array([np.polyfit(rows(name, "heat"), rows(name), 1) for name in NAMES])
    close(fit.coefficients["loc.heat"], lines[:, 0], 1e-9)
    heats = np.array([rows(name, "heat")[0] for name in NAMES])
    close(fit.at(heat=heats).distribution.loc, lines[:, 0] * heats + lines[:, 1], 1e-9)
    with pytest.warns(UserWarning, match="heat"):
        close(fit.at(heat=9.0).distribution.loc, lines[:, 0] * 9 + lines[:, 1], 1e-9)


def test_a_grouped_stress_is_matched_by_label_and_its_exact_bounds_are_fishers():
    found = ssr.estimate(exponential(), [None, SYSTEM])
    ratios = np.array([stresses(name).mean() / rows(name).mean() for name in NAMES])
    factors = stats.f.ppf(0.975, [2 * SIZES[name] for name in NAMES], [2 * len(stresses(name)) for name in NAMES])
    assert found.method == "exact" and list(found.groups) == list(found.failure.groups) == NAMES
    close(found.lower[:, 0], 1 / (1 + ratios * factors), 1e-10)
    frame = found.to_frame()
    assert list(frame.part) == list(np.repeat(NAMES, 2))
    close(frame.lower, found.lower.ravel(), 0)


@pytest.mark.parametrize("side", [0, 1])
def test_a_label_on_one_side_only_is_named(side):
    samples = [ssr.Sample(np.arange(1.0, 5), by=["a", "a", "b", "b"]), ssr.Sample([1.0, 2.0], by=["a", "a"])]
    with pytest.raises(ValueError, match=f"{('strength', 'stress')[side]} has groups that .* lacks: 'b'"):
        ssr.fit(*samples[:: 1 - 2 * side], ssr.Exponential)


def test_one_stress_may_serve_all_the_groups_or_each_have_its_own():
    means, rates = np.array([rows(name).mean() for name in NAMES]), np.arange(1.0, 6)
    for stress, mean in ((STRESS.load, STRESS.load.mean()), (LOAD, 1 / 4), (ssr.Exponential(rate=rates), 1 / rates)):
        close(ssr.estimate(ssr.fit(strength(), stress, ssr.Exponential)).value, means / (means + mean), 1e-12)
    with pytest.raises(ValueError, match=r"stress is a batch of shape \(4,\)"):
        ssr.fit(strength(), ssr.Exponential(rate=rates[:4]), ssr.Exponential)
    scales = ssr.fit_sample(strength(), ssr.Weibull, fixed={"shape": rates}).distribution.scale
    close(scales, [np.mean(rows(name) ** k) ** (1 / k) for name, k in zip(NAMES, rates, strict=True)], 1e-12)


def test_fits_whose_groups_were_batched_differently_go_together():
    loads = ssr.Sample(np.r_[STRESS.load, np.tile(stresses("pin"), 40)], by=[*STRESS.name, *["pin"] * 200])
    fits = {"part": ssr.fit_sample(strength(), ssr.Exponential), "load": ssr.fit_sample(loads, ssr.Exponential)}
    found = ssr.estimate(fits, lambda part, load: (part, load), method="logit")
    close(found.value, [1 / (1 + stresses(name).mean() / rows(name).mean()) for name in NAMES], 1e-12)
    counts = [len(stresses(name)) * (41 if name == "pin" else 1) for name in NAMES]
    close(found.shares["load"], [SIZES[name] / (SIZES[name] + m) for name, m in zip(NAMES, counts, strict=True)], 1e-9)


METHODS = {
    "rstar": (lambda fit: ssr.estimate(fit, method="rstar"), 3e-3),
    "posterior": (lambda fit: ssr.posterior(fit).interval(), 1e-8),
    "bootstrap": (lambda fit: ssr.bootstrap(KEY, fit, interval="studentized", resamples=20_000), 0.03),
    "pivots": (lambda fit: ssr.generalized_interval(KEY, fit, draws=20_000), 0.03),
    "sampled": (lambda fit: ssr.sample_posterior(KEY, fit).interval(), 0.03),
}


@pytest.mark.parametrize(
    "name", [x if x in ("rstar", "posterior") else pytest.param(x, marks=pytest.mark.slow) for x in METHODS]
)
def test_each_method_comes_near_the_exact_bounds(name):
    method, tolerance = METHODS[name]
    found = method(exponential())
    assert list(found.to_frame().part) == NAMES
    close(found.lower, ssr.estimate(exponential()).lower, tolerance)


def test_estimates_without_a_family():
    found = ssr.nonparametric(strength(), STRESS.load)
    close(found.value, [(rows(name)[:, None] > STRESS.load.to_numpy()).mean() for name in NAMES], 1e-12)
    assert list(found.groups) == NAMES


def test_each_groups_own_ranking_of_families():
    frame = ssr.compare(strength(), LOAD, [ssr.Exponential]).to_frame()
    assert list(frame.part) == NAMES
    close(frame.aic, [2 + 2 * SIZES[name] * (1 + np.log(rows(name).mean())) for name in NAMES], 1e-12)


def test_a_bad_group_gets_its_status_and_the_rest_go_on():
    values = [1.0, 2.0, np.nan, 1.0, 3.0, -1.0, 2.0, 1.0, 2.0, 1.0, 2.0]
    sample = ssr.Sample(values, by=list("aabbcddeeff"), counts=[1] * 8 + [-1, 0, 0])
    fit = ssr.fit_sample(sample, ssr.Weibull)
    names = ["OK", "NOT_FINITE", "CONSTANT", "OUTSIDE_SUPPORT", "BAD_COUNT", "EMPTY"]
    assert [ssr.Status(int(code)).name for code in fit.status] == names
    close(fit.distribution.shape[0], weibull_by_scipy(np.array([1.0, 2.0]), np.zeros(2, bool))[0], 1e-10)
    with pytest.raises(ValueError, match=r"'d' has no fit.*-1"):
        fit.group("d")
    with pytest.raises(ValueError, match="no group 'z'"):
        fit.group("z")


def test_under_jit_vmap_and_grad_and_in_float32():
    def means(x):
        return 1 / ssr.fit_sample(ssr.Sample(x, by=PARTS), ssr.Exponential).parameters["rate"]

    x, expected = TABLE.load.to_numpy(), np.array([rows(name).mean() for name in NAMES])
    close(jax.jit(jax.vmap(means))(np.stack([x, 2 * x])), [expected, 2 * expected], 1e-12)
    close(jax.jit(jax.grad(lambda x: means(x).sum()))(x), [1 / SIZES[name] for name in PARTS], 1e-11)
    assert means(x.astype(np.float32)).dtype == np.float32
    fit = jax.jit(lambda sample: ssr.fit_sample(sample, ssr.Exponential))(strength())
    close(1 / fit.distribution.rate, expected, 1e-12)
    with pytest.raises(ValueError, match="labels cannot be traced"):
        jax.jit(lambda by: ssr.Sample(x, by=by).lower)(jnp.zeros(len(x)))


def test_new_sizes_of_a_small_table_seldom_compile(compilations, monkeypatch):
    monkeypatch.undo()

    def means(sizes):
        by = np.repeat(np.arange(len(sizes)), sizes)
        return 1 / ssr.fit_sample(ssr.Sample(by + 1.0, by=by), ssr.Exponential).distribution.rate

    means(RNG.integers(3, 16, 66))
    compilations.clear()
    close(means(RNG.integers(2, 17, 77)), np.arange(1, 78), 1e-12)
    assert len(compilations) <= 1  # that of the division above


@pytest.mark.parametrize(
    ("by", "expected"),
    [
        ([10, 9, 10], [9, 10]),
        (np.array([2.5, -1, 2.5]), [-1, 2.5]),
        (pd.Series(["z", "a", "z"], dtype=pd.CategoricalDtype(["z", "q", "a"])), ["a", "z"]),
        (pa.chunked_array([["é"], ["b", "é"]]).dictionary_encode(), ["b", "é"]),
        (np.array(["2026-02", "2025-01", "2026-02"], "datetime64[M]"), list(np.array(["2025-01", "2026-02"], "M8[M]"))),
        ({"lot": [2, 2, 2], "rig": ["b", "a", "b"]}, [(2, "a"), (2, "b")]),
        ([np.array([2, 1, 2]), np.array(["a", "b", "a"])], [(1, "b"), (2, "a")]),
    ],
)
def test_labels_of_any_kind_are_sorted_and_saved(by, expected, tmp_path):
    fit = ssr.fit_sample(ssr.Sample([1.0, 8.0, 3.0], by=by), ssr.Exponential)
    fit.save(tmp_path / "fit.json")
    for each in (fit, ssr.load(tmp_path / "fit.json")):
        assert list(each.groups) == expected
        close(each.distribution.rate, [1 / 8, 1 / 2], 1e-14)
        close(each.group(expected[1]).distribution.rate, 1 / 2, 1e-14)


def test_several_columns_of_a_table():
    table = pa.table({"x": [1.0, 2.0, 4.0, 6.0], "lot": [2, 1, 2, 2], "status": ["a", "b", "b", "a"]})
    frame = ssr.fit_sample(ssr.Sample("x", by=["lot", "status"], data=table), ssr.Exponential).to_frame()
    assert frame[["lot", "group.status"]].to_numpy().tolist() == [[1, "b"], [2, "a"], [2, "b"]]
    close(frame.rate, [1 / 2, 1 / 3.5, 1 / 4], 1e-14)


@pytest.mark.parametrize(
    ("by", "message"),
    [
        *((by, "no label at index 1") for by in (["a", None, "b"], ["a", np.nan, "b"], np.array(["a", "", "b"]))),
        *(
            (by, "no label at index 1")
            for by in (np.array([1, np.nan, 2]), pd.array([1, None, 2]), pa.array([1, None, 2]))
        ),
        (np.ma.array([1, 2, 3], mask=[0, 1, 0]), "no label at index 1"),
        (np.array(["2026", "NaT", "2026"], "M8[Y]"), "no label at index 1"),
        (["a", 1, "b"], "mix int and str"),
        (["a", "b"], "there are 3 rows"),
        ("part", "give its frame as data="),
        (pd.Series(list("abc"), [2, 1, 0]), "in another order"),
    ],
)
def test_bad_labels_are_refused(by, message):
    with pytest.raises(ValueError, match=message):
        ssr.Sample(pd.Series([1.0, 2.0, 3.0]), by=by)


def test_labels_that_json_cannot_hold_are_not_saved(tmp_path):
    fit = ssr.fit_sample(
        ssr.Sample([1.0, 8.0, 3.0], by=[datetime.date(2026, 1, day) for day in (2, 1, 2)]), ssr.Exponential
    )
    with pytest.raises(ValueError, match="make them texts"):
        fit.save(tmp_path / "fit.json")


@pytest.mark.parametrize(
    "call",
    [
        lambda: ssr.basis(strength()),
        lambda: ssr.demonstrate(strength(), LOAD, ssr.Exponential),
        lambda: strength().log_likelihood(LOAD),
        lambda: ssr.solve_design(lambda a, x, y: (x, y), 1.0, failure_probability=0.1, fit=exponential()),
        lambda: ssr.plot.probability(exponential()),
    ],
)
def test_nothing_pools_the_groups_in_silence(call):
    with pytest.raises(ValueError, match="groups"):
        call()


@pytest.mark.slow
def test_the_groups_share_one_choice_in_which_a_common_stress_counts_once(tmp_path):
    families = {
        "LogNormal": lambda x: stats.lognorm(*stats.lognorm.fit(x, floc=0)),
        "Normal": lambda x: stats.norm(*stats.norm.fit(x)),
    }

    def aic(name, x):
        return 4 - 2 * families[name](x).logpdf(x).sum()

    fit = ssr.fit(strength(), STRESS.load, ssr.OneOf(ssr.LogNormal, ssr.Normal))
    expected = np.array(
        [sum(aic(a, rows(name)) for name in NAMES) + aic(b, STRESS.load) for a in families for b in families]
    )
    fit.save(tmp_path / "fit.json")
    for each in (fit, ssr.load(tmp_path / "fit.json")):
        close(each.group("pin").over_best, expected - expected.min(), 1e-8, 1e-8)
    assert fit.families.startswith("Normal / ")
    close(fit.parameters["strength.loc"], [rows(name).mean() for name in NAMES], 1e-9)
    found = ssr.estimate(fit, method="logit")
    close(found.lower[2], ssr.estimate(fit.group("pin"), method="logit").lower, 1e-8)
