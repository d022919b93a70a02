import json

import numpy as np
import pytest

from ssrjax._io.table import read_samples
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
        (["evaluate", "--strength", "weibull(8, 400)", "--stress", "x"], "weibull(shape=..., scale=...)"),
        (["evaluate", "--strength", "weibull(shape=8", "--stress", "x"], "write it like"),
    ],
)
def test_errors_go_to_stderr(run, args, message):
    assert message in run(*args, status=1)


@pytest.mark.parametrize(
    "content",
    [
        b"strength,stress\n1.5,2\n3,\n",
        b"\xef\xbb\xbfStress , STRENGTH\r\n2, 1.5\r\n\r\n,3\r\n,\r\n",
        "Lot 7, bolts\n\nid;strength (N/mm²);stress (N/mm²)\n1;1,5;2\n2;3;\n".encode("cp1252"),
        'strength\tstress\n"1.5"\t2e0\n3\n'.encode("utf-16"),
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    (tmp_path / "data.csv").write_bytes(content)
    assert [column.tolist() for column in read_samples(tmp_path / "data.csv")] == [[1.5, 3], [2]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2\n3,4\n", "needs a header"),
        ("strength,stress\n1,2\n3,n/a\n", "row 3, column stress: 'n/a'"),
        ("strength,stress\n1,2\n,4\n5,6\n", "row 3, column strength: the cell is empty"),
        ("strength,stress\n1,5,2,5\n", "more cells"),
        ('strength,stress\n"1,234",900\n', "thousands"),
        ("strength;stress\n1,5;2.5\n", "decimal mark"),
        ("strength (MPa),stress (ksi)\n1,2\n", "different units"),
        ("strength,stress,censored\n1,2,1\n", "every row as one failure"),
        ("strength,stress\n1,\n", "stress column is empty"),
    ],
)
def test_a_doubtful_file_is_refused(tmp_path, content, message):
    (tmp_path / "data.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        read_samples(tmp_path / "data.csv")
