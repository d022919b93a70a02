import json

import numpy as np
import pytest

from tests.support import close


def test_the_example(run):
    document = json.loads(run("fit", "--example", "carbon-fibre", "--json"))
    assert document["strength"]["family"] == "inverse-weibull" and document["format_version"] == 1
    result = document["results"][1]
    assert (result["system"], result["method"]) == ("3-of-5", "rstar")
    found = [
        document["strength"]["shape"],
        *(result[key] for key in ("reliability", "lower", "upper", "failure_probability")),
    ]
    close(found, [5.260588, 0.799968, 0.723027, 0.855716, 0.200032], 0, 1e-6)
    assert all(text in run("fit", "--example", "carbon-fibre") for text in ("0.910125", "0.723027", "common stress"))


def test_a_file(run, tmp_path):
    (tmp_path / "data.csv").write_text("strength,stress\n2,1\n4,1\n6,\n")
    options = [
        "--family",
        "weibull",
        "--fixed",
        "shape=1",
        "--method",
        "wald",
        "--system",
        "series(2)",
        "--loading",
        "separate",
    ]
    close(json.loads(run("fit", tmp_path / "data.csv", *options, "--json"))["results"][0]["reliability"], 0.64, 1e-13)


def test_evaluate(run):
    args = ["evaluate", "--strength", "normal(mean=30, std=3)", "--stress", "Normal(loc=-10, scale=4)"]
    close(json.loads(run(*args, "--json"))["results"][0]["reliability_index"], 8, 1e-13)
    assert "1 - 6.22e-16" in run(*args)
    parts = ["--strength", "b=exponential(rate=2)", "--strength", "a=exponential(rate=1)", "--system", "series(a, b)"]
    found = json.loads(run("evaluate", *parts, "--stress", "discrete([0.5], [1])", "--json"))
    close(found["results"][0]["reliability"], np.exp(-1.5), 1e-13)


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["fit"], "either a FILE"),
        (["fit", "no such file.csv"], "Cannot read"),
        (["fit", "--example", "carbon-fibre", "--family", "weibul"], "Did you mean 'weibull'"),
        (["fit", "--example", "carbon-fibre", "--system", "4-of-3"], "s = 4 > k = 3"),
        (["evaluate", "--strength", "math.exp(1)", "--stress", "x"], "only distributions"),
        (
            ["evaluate", "--strength", "weibull(8, 400)", "--stress", "exponential(rate=1)"],
            "weibull(shape=..., scale=...)",
        ),
        (["evaluate", "--strength", "weibull(shape=8", "--stress", "x"], "write it like"),
    ],
)
def test_errors_go_to_stderr(run, args, message):
    assert message in run(*args, status=1)


def test_a_redistributed_load_and_a_service_life(run):
    laws = "--strength", "exponential(rate=1)", "--stress", "exponential(rate=1)"
    pair = json.loads(run("evaluate", *laws, "--system", "1-of-2", "--loading", "redistributed", "--json"))["results"][
        0
    ]
    close(pair["reliability"], 1 / 3 + 2 * (1 / 3 - 1 / 4), 1e-9)
    life = json.loads(run("evaluate", *laws, "--rate", 2, "--time", 3, "--json"))["results"][0]
    close([life["reliability"], life["rate"], life["time"]], [-np.expm1(-6) / 6, 2, 3], 1e-9)
    needed = json.loads(run("design", *laws, "--rate", 2, "--time", 3, "--reliability", life["reliability"], "--json"))
    close(needed["results"][0]["value"], 1, 1e-7)
    assert "both --rate and --time" in run("evaluate", *laws, "--rate", 2, status=1)
    assert "--rate must be positive" in run("evaluate", *laws, "--rate", -2, "--time", 3, status=1)
    assert "must be positive" in run(
        "evaluate", *laws, "--system", "1-of-2", "--loading", "redistributed", "--shares", "1,0", status=1
    )


@pytest.mark.slow
def test_a_design_on_a_logit_bound(run):
    options = "--example", "carbon-fibre", "--system", "1-of-1", "--method", "logit", "--json"
    bound = json.loads(run("fit", *options, "--side", "lower"))["results"][0]["lower"]
    close(json.loads(run("design", *options, "--reliability", bound))["results"][0]["value"], 1, 1e-6)
