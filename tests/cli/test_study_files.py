import re
from pathlib import Path

import jax
import numpy as np
import pytest

import ssrjax as ssr
from tests.support import close

FILE = """
seed = 5
replications = 200
strength = "exponential(rate=[1, 2])"
stress = "exponential(rate=2)"
systems = ["2-of-3"]
n = 8
censoring.strength = { scheme = "type-ii", failures = 6 }

[estimators.mine]
family = "exponential"
method = "logit"
level = 0.9
"""


def test_a_file_gives_what_the_library_does(run, tmp_path):
    def estimator(key, x, y):
        return ssr.estimate(ssr.fit(x, y, ssr.Exponential), systems, method="logit", level=0.9)

    systems, path, out = [ssr.s_out_of_k(2, 3)], tmp_path / "study.toml", tmp_path / "out"
    laws = ssr.Exponential(rate=np.array([1.0, 2.0])), ssr.Exponential(rate=2.0)
    censoring = ssr.Censoring.type_ii(6), None
    expected = ssr.study(jax.random.key(5), estimator, *laws, systems, n=8, replications=200, censoring=censoring)
    path.write_text(FILE)
    printed = run("study", path, "--out", out)
    found = ssr.Study.load(out / "results.json")
    close([found["mine"].mse, found["mine"].length], [expected.mse, expected.length], 1e-10)
    assert (out / "results.csv").read_text() == found.to_csv() and (out / "results.tex").read_text() == found.to_latex()
    path.write_text(FILE, "utf-16", newline="\r\n")
    assert run("study", path, "--out", out) == printed == f"{found}\n"
    assert "checkpoint.json is from another" in run("study", path, "--out", out, "--replications", 9, status=1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replications", "replicatons", "Did you mean 'replications'?"),
        ("level", "Levl", "Did you mean 'level'?"),
        ("failures", "failure", "Did you mean 'failures'?"),
        ('"logit"', '"logitt"', "'logit'"),
        ('"logit"', '"point"', "does not apply"),
        ("n = 8", "", "'n' is missing"),
        ("n = 8", "n = true", "whole number"),
        ("n = 8", "n = ", "not valid TOML"),
        ("seed = 5", "format_version = 2", "format_version 2"),
        ("seed = 5", 'studies."../up".n = 3', "name becomes a folder"),
        ('"exponential(rate=2)"', '"print(1)"', "stress"),
    ],
)
def test_mistakes_are_named(run, tmp_path, old, new, message):
    (path := tmp_path / "study.toml").write_text(FILE.replace(old, new))
    assert message in run("study", path, "--out", tmp_path / "out", status=1)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
@pytest.mark.optimised
def test_the_other_kinds_of_estimator(run, tmp_path):
    (path := tmp_path / "study.toml").write_text("""
        replications = 400
        strength = "weibull(shape=2, scale=2)"
        stress = "weibull(shape=2, scale=1)"
        n = 20
        [estimators]
        ranks = { method = "nonparametric" }
        bayes = { family = "weibull", fixed = { shape = 2 }, method = "hpd" }
        resampled = { family = "weibull", fixed = { shape = 2 }, method = "percentile", resamples = 199 }
        shape = { family = "weibull", shared = "shape", method = "wald", parameter = "stress.shape" }
    """)
    run("study", path, "--out", tmp_path)
    rows = ssr.Study.load(tmp_path / "results.json").rows()
    close([row["truth"] for row in rows], [0.8, 0.8, 0.8, 2], 1e-12)
    assert all(row["coverage"] > 0.9 and abs(row["bias"]) < 0.1 * row["truth"] and not row["failed"] for row in rows)


def test_a_study_inherits_the_censoring_of_the_side_that_it_does_not_set(run, tmp_path):
    own, common = 'censoring.stress = { scheme = "type-ii", failures = 7 }\n', re.search("censoring.*\n", FILE)[0]
    studies = {"inherits": own, "spelt": own + common, "without": own + "censoring.strength = {}\n"}
    (path := tmp_path / "study.toml").write_text(FILE + "".join(f"[studies.{k}]\n{v}" for k, v in studies.items()))
    run("study", path, "--out", tmp_path)
    inherits, spelt, without = ((tmp_path / name / "results.csv").read_text() for name in studies)
    assert inherits == spelt != without

    stored = (Path(__file__).parents[1] / "simulation/stored/checkpoint-1.json").read_bytes()
    (tmp_path / "inherits/checkpoint.json").write_bytes(stored)
    assert "ignored the top level's censoring.strength" in run("study", path, "--out", tmp_path, status=1)
    assert (tmp_path / "inherits/checkpoint.json").read_bytes() == stored
