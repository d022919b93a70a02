"""A fleet's tables, pictures and reports."""

import csv
import io
import json

import numpy as np
import pandas as pd
import pytest
from pyarrow import parquet
from scipy import stats

import ssrjax as ssr
from ssrjax.plot._axes import figure
from tests.support import close

MEANS = np.random.default_rng(0).permutation(np.arange(2.0, 122))
NAMES = np.array([f"lot {i:03}" for i in range(119)] + ["=<b>$x$"], object)
TABLE = pd.DataFrame({"lot": np.tile(NAMES, 2), "strength": np.r_[MEANS / 2, 1.5 * MEANS]})
WORST = list(NAMES[np.argsort(MEANS)])
MODEL = "--by", "lot", "--family", "exponential", "--known-stress", "exponential(rate=1)"


@pytest.fixture
def tests(tmp_path):
    TABLE.to_parquet(path := tmp_path / "tests.parquet")
    return path


def fitted(table=TABLE):
    return ssr.fit(ssr.Sample("strength", by="lot", data=table), ssr.Exponential(rate=1.0), ssr.Exponential)


@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_a_file_gets_every_group_and_the_screen_the_worst(run, tests, tmp_path, kind):
    for _ in range(2):  # it replaces its own file
        text = run("fit", tests, *MODEL, "--out", out := tmp_path / f"bounds.{kind}")
    found = pd.read_parquet(out) if kind == "parquet" else pd.read_csv(out)
    assert list(found.group) == [*NAMES[:-1], "'" * (kind == "csv") + NAMES[-1]]
    close(found.lower, 1 / (1 + stats.chi2.ppf(0.975, 4) / 4 / MEANS), 1e-9)
    assert [name for name in WORST if name in text] == WORST[:20] and "20 of 120 groups" in text
    if kind == "parquet":
        assert parquet.read_metadata(out).metadata[b"ssrjax table"] == b"format_version 1"


def test_the_worst_come_first_with_each_of_their_systems(run, tests):
    systems = "--system", "1-of-1", "--system", "3-of-5"
    rows = json.loads(run("fit", tests, *MODEL, *systems, "--worst", 3, "--json"))["results"]
    assert [(row["group"], row["system"]) for row in rows] == [(x, y) for x in WORST[:3] for y in systems[1::2]]
    rows = list(csv.DictReader(io.StringIO(run("fit", tests, *MODEL, "--worst", 500, "--csv", quiet=False))))
    close([row["failure_probability"] for row in rows], 1 / (1 + np.sort(MEANS)), 1e-12)


def test_no_other_file_is_replaced(run, tests, tmp_path):
    TABLE.to_csv(other := tmp_path / "tests.csv")
    for path in (tests, other):
        before = path.read_bytes()
        assert "left as it is" in run("fit", tests, *MODEL, "--out", path, status=1) and path.read_bytes() == before
    assert ".csv or a .parquet" in run("fit", tests, *MODEL, "--out", tmp_path / "out.xlsx", status=1)
    assert "goes with --by" in run("fit", tests, *MODEL[2:], "--worst", 3, status=1)


def test_a_report_lists_the_worst_hundred_and_keeps_their_names_as_text(run, tests, tmp_path):
    run("fit", tests, *MODEL, "--report", tmp_path / "out.html")
    for page in (tmp_path / "out.html").read_text("utf-8"), ssr.report(fitted(), [None, ssr.series(2)]):
        bounds = page.partition("<h2>Model")[0]
        places = [bounds.find(name) for name in WORST if name.startswith("lot")]
        assert "100 of 120 groups" in bounds and "<b>" not in page and "<img" in page
        assert places[:95] == sorted(places[:95]) and min(places[:95]) > 0 and max(places[-19:]) == -1


def test_the_picture_ranks_the_groups_that_have_bounds():
    table = pd.DataFrame({"lot": ["$a$", "b", "c", "d"], "strength": [3.0, 1.0, -1.0, 9.0]})
    ax = ssr.plot.groups(ssr.estimate(fitted(table)), ax=figure().subplots())
    assert [label.get_text() for label in ax.get_xticklabels()] == ["d", r"\$a\$", "b"]
    close(ax.lines[0].get_ydata(), [1 / 10, 1 / 4, 1 / 2], 1e-12)
    with pytest.raises(ValueError, match="one system"):
        ssr.plot.groups(ssr.estimate(fitted(table), [None, None]))


@pytest.mark.slow
def test_a_stress_file_for_all_groups_counts_once_in_the_choice(run, tmp_path):
    rng = np.random.default_rng(0)
    pd.DataFrame({"lot": np.arange(400) % 40, "strength": rng.normal(50, 2, 400)}).to_csv(
        tmp_path / "x.csv", index=False
    )
    pd.DataFrame({"stress": (y := rng.normal(30, 3, 12))}).to_csv(tmp_path / "y.csv", index=False)
    found = json.loads(run("fit", tmp_path / "x.csv", tmp_path / "y.csv", "--by", "lot", "--method", "logit", "--json"))
    aic = {row["family"]: row["aic"] for row in found["families"] if row["side"] == "stress"}
    close(aic["normal"], 4 - 2 * stats.norm(*stats.norm.fit(y)).logpdf(y).sum(), 1e-9)
    close(aic["gumbel"], 4 - 2 * stats.gumbel_r(*stats.gumbel_r.fit(y)).logpdf(y).sum(), 1e-7)


def test_a_partitioned_folder_is_one_table(run, tmp_path):
    table = pd.DataFrame({"lot": ["007", "7", "007", "7"], "rig": list("aabb"), "strength": [1.0, 9.0, 3.0, 11.0]})
    table.to_parquet(folder := tmp_path / "tests", partition_cols=["lot", "rig"])
    (folder / "_SUCCESS").touch()
    rows = json.loads(run("fit", folder, *MODEL, "--ignore", "rig", "--json"))["results"]
    assert [row["group"] for row in rows] == ["007", "7"]
    close([row["reliability"] for row in rows], [2 / 3, 10 / 11], 1e-12)

    part = next((folder / "lot=7").rglob("*.parquet"))
    table[["strength"]].assign(censored=True).to_parquet(part)
    assert "does not have the same columns" in run("fit", folder, *MODEL, status=1)
    part.write_bytes(part.read_bytes()[:-9])
    assert part.name in run("fit", folder, *MODEL, status=1)
    (tmp_path / "empty").mkdir()
    assert "no Parquet files" in run("fit", tmp_path / "empty", *MODEL, status=1)


@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_long_serial_numbers_stay_apart(tmp_path, kind):
    serials = [10**17 + 1, 10**17 + 2]
    table, path = (
        pd.DataFrame({"serial": serials * 2, "strength": [4.0, 9, 6, 7], "stress": [1.0, 2, 3, 1.5]}),
        tmp_path / kind,
    )
    getattr(table, f"to_{kind}")(path, index=False)
    assert ssr.read_data(path, by="serial").groups == tuple(map(str, serials))
    assert list(ssr.fit_sample(ssr.Sample("strength", by="serial", data=table), ssr.Exponential).groups) == serials


@pytest.mark.slow
def test_random_lots_are_ranked_by_their_shrunken_estimates_beside_their_own_bounds(run, tmp_path):
    rng = np.random.default_rng(1)
    lots = np.repeat(list("abcdef"), [1, 2, 3, 5, 8, 4])
    table = pd.DataFrame({"lot": lots, "strength": 100 + np.repeat(rng.normal(0, 4, 6), [1, 2, 3, 5, 8, 4])})
    table["strength"] += rng.normal(0, 2, len(table))
    table.to_parquet(path := tmp_path / "lots.parquet")
    model = "--by", "lot", "--family", "normal", "--known-stress", "normal(loc=88, scale=2)", "--random", "loc"
    fit = ssr.fit(
        ssr.Sample("strength", by="lot", data=table), ssr.Normal(loc=88.0, scale=2.0), ssr.Normal, random="loc"
    )
    expected, whole = ssr.estimate(fit).failure, ssr.estimate(fit.population).failure
    found, order = json.loads(run("fit", path, *model, "--worst", 3, "--json")), np.argsort(-expected.value)[:3]
    assert [row["group"] for row in found["results"]] == list(fit.groups[order])
    bounds = [[row[key] for row in found["results"]] for key in ("failure_upper", "own_failure_upper")]
    close(bounds, [expected.upper[order], expected.own.upper[order]], 1e-6)
    close(
        [found["population"][0]["failure_upper"], found["common"]["strength.loc.spread"]],
        [whole.upper, *fit.spread.values()],
        1e-6,
    )
    text = run("fit", path, *model, "--report", report := tmp_path / "lots.html")
    assert all("on its own" in x and "not yet seen" in x for x in (text, report.read_text()))


def test_common_and_random_go_with_groups(run, tests):
    assert "go with --by" in run("fit", tests, "--common", "shape", status=1)
