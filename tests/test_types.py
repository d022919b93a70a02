"""A user's type checker must accept ordinary calls, and catch a law in the place of an array."""

import re
from pathlib import Path

import pytest

PROGRAM = """
import numpy as np
import ssrjax as ssr

law, x = ssr.Weibull(shape=8, scale=[380.0, 400.0]), np.ones(3)
fit = ssr.fit(x, [1.0, 2.0], (ssr.Weibull, law), fixed={"shape": 2.0})
ssr.estimate(fit, [ssr.series(2), lambda strength, stress: 0.5], level=0.9).failure.upper.max()
ssr.reliability({"a": law, "b": law}, law, ssr.series("a", "b")) + law.cdf(1.0)
law.cdf(law)  # wrong
ssr.Weibull(shape=law, scale=1.0)  # wrong
ssr.reliability(x, law)  # wrong
ssr.estimate(law)  # wrong
ssr.Sample(law)  # wrong
fit.loglik.upper  # wrong
"""


@pytest.mark.slow
def test_mypy_finds_the_wrong_lines_and_no_others(monkeypatch):
    api = pytest.importorskip("mypy.api")
    monkeypatch.chdir(Path(__file__).parent.parent)
    report = api.run(["--config-file", "", "--ignore-missing-imports", "--follow-imports", "silent", "-c", PROGRAM])[0]
    wrong = {number for number, line in enumerate(PROGRAM.splitlines(), 1) if line.endswith("# wrong")}
    assert set(map(int, re.findall(r"<string>:(\d+): error", report))) == wrong, report
