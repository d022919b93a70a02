"""A GPU differentiates the likelihood row by row. That must give the derivatives of the total."""

import jax
import numpy as np
import pytest

import ssrjax as ssr
from ssrjax._core.backends import ACCELERATOR, tracing_for
from ssrjax._fit.maximum import build_objective
from ssrjax._fit.posing import Given, Settings, pose
from ssrjax._fit.row_expansion import expansion
from tests.support import close

X, Y = np.random.default_rng(0).weibull(3.0, (2, 37))
CENSORED, COLUMN = ssr.Sample(X, censored=Y > 1, counts=np.arange(37) % 3), ssr.Sample(X, covariates={"t": Y})
CASES = {
    "censored": ([(CENSORED, ssr.LogNormal)], {}),
    "profiled": ([(CENSORED, ssr.BurrXII)], {}),
    "late entry": ([(ssr.Sample(X, entry=X / 2), ssr.Weibull)], {}),
    "regression": ([(COLUMN, ssr.Weibull)], {"regress": ["t"]}),
    "three coordinates": ([(COLUMN, ssr.Normal)], {"regress": ["t"]}),
    "two kinds of term": ([(X, ssr.Weibull), (Y, ssr.Normal)], {}),
    "shared": ([(X, ssr.LogNormal), (Y, ssr.LogNormal)], {"shared": "sigma"}),
    "paired": ([(X, ssr.Exponential), (Y, ssr.Exponential)], {"copula": ssr.Copula.clayton(1.0)}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_it_agrees_with_differences_of_the_value(name):
    sides, options = CASES[name]
    roles = ["strength", "stress"] if len(sides) > 1 else [""]
    entries = [Given.of(role, None, *side) for role, side in zip(roles, sides, strict=True)]
    posed = pose(entries, Settings(None, None, None, "likelihood", None)._replace(**options))
    objective, start = jax.jit(build_objective, static_argnums=0)(
        posed.layout, posed.given, [sample.kernel_data() for sample in posed.samples]
    )
    point, steps = start + 0.1, 1e-4 * np.eye(len(start))
    found = jax.jit(tracing_for(ACCELERATOR)(expansion))(objective, point)

    value = jax.jit(objective.value)
    close(found.value, value(point), 1e-13)
    close(found.gradient, [(value(point + a) - value(point - a)) / 2e-4 for a in steps], 1e-6, 1e-8)
    second = [
        [sum(i * j * value(point + i * a + j * b) for i in (1, -1) for j in (1, -1)) for a in steps] for b in steps
    ]
    close(found.hessian, np.array(second) / 4e-8, 1e-5, 1e-6)
