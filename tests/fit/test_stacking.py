"""Like samples are fitted as one stack. That must give what SciPy does, in the order of the fit's own parameters."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import ssrjax as ssr
from tests.support import close, differences

RNG = np.random.default_rng(0)
DATA = {
    name: scale * RNG.weibull(3, size)
    for name, scale, size in zip("abcd", (4, 6, 5, 7), (12, 200, 31, 18), strict=True)
}
LOADS = RNG.lognormal(0, 0.3, 25)
SYSTEM = ssr.parse_system("series(a, b, parallel(c, d))")
SCIPY = {
    ssr.Weibull: lambda x, shape, scale: stats.weibull_min.logpdf(x, shape, scale=scale),
    ssr.LogLogistic: lambda x, shape, scale: stats.fisk.logpdf(x, shape, scale=scale),
}


@pytest.mark.parametrize("shared", [None, "strength.shape", "shape"])
def test_estimates_and_their_covariance(shared):
    families = dict(zip(DATA, [ssr.Weibull, ssr.LogLogistic] * 2, strict=True))  # so that no stack is in order
    fit = ssr.fit(DATA, LOADS, (families, ssr.Weibull), shared=shared)
    sides = {f"strength.{name}": (x, families[name]) for name, x in DATA.items()} | {"stress": (LOADS, ssr.Weibull)}

    def loglik(values):
        p = dict(zip(fit.parameters, values, strict=True))
        return sum(
            SCIPY[family](x, p.get(f"{side}.shape", p.get("shape")), p[f"{side}.scale"]).sum()
            for side, (x, family) in sides.items()
        )

    best = np.array(list(fit.parameters.values()))
    close(fit.loglik, loglik(best), 1e-12)
    close(differences(loglik, best, 1e-3) * best, 0, 0, 1e-6)
    close(fit.covariance, np.linalg.inv(-differences(lambda p: differences(loglik, p, 1e-3), best, 1e-3)), 1e-6, 1e-9)


def test_a_batch_with_held_values_and_a_bad_lane():
    x = RNG.normal(10, 2, (3, 5, 20))
    x[1, 2, 7], known = np.nan, np.linspace(1, 3, 5)
    fit = ssr.fit(
        dict(zip("abc", x, strict=True)),
        ssr.Normal(loc=0.0, scale=1.0),
        ssr.Normal,
        fixed={"a.scale": known, "b.scale": 2.0},
    )
    good = np.arange(5) != 2
    assert fit.status[2] == ssr.Status.NOT_FINITE and fit.converged[good].all()
    close([fit.strength[name].loc[good] for name in "abc"], x.mean(-1)[:, good], 1e-12)
    errors = [fit.standard_errors[f"strength.{name}.loc"][good] for name in "abc"]
    close(errors, np.stack([known, 2 + 0 * known, x[2].std(-1)])[:, good] / 20**0.5, 1e-10)


@pytest.mark.slow
def test_the_gradient_in_one_parts_data():
    def shape(x):
        return ssr.fit(DATA | {"a": x}, LOADS, ssr.Weibull, shared="shape").stress.shape

    close(jax.jit(jax.grad(shape))(DATA["a"]), differences(shape, DATA["a"], 1e-3), 1e-6, 1e-10)


def test_a_profile_bound_through_a_stack():
    fit = ssr.fit(DATA, ssr.Discrete([0.05], [1.0]), ssr.Exponential)
    bound = float(ssr.estimate(fit, SYSTEM, method="profile", side="lower").failure.upper)
    sizes, best = np.array([len(x) for x in DATA.values()]), -np.log([x.mean() for x in DATA.values()])

    def failure(logs):
        a, b, c, d = -np.expm1(-0.05 * np.exp(logs))
        return 1 - (1 - a) * (1 - b) * (1 - c * d)

    def deviance(logs):
        return 2 * sizes @ (np.expm1(logs - best) - (logs - best))

    on_bound = {"type": "eq", "fun": lambda logs: np.log(failure(logs) / bound)}
    close(optimize.minimize(deviance, best + 0.1, constraints=on_bound, tol=1e-13).fun, stats.norm.isf(0.05) ** 2, 1e-6)
