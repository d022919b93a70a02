"""Failure probabilities of a Weibull strength under a lognormal stress, from about 1e-2 to 1e-12."""

import numpy as np
from scipy import integrate

import ssrjax as ssr
from benchmarks.race import Race, Runner

LEVEL = 7
"""The least at which tanhsinh holds 1e-9 on these cases. Below it, it reports success with larger errors."""


def integrand(z, shape, scale, sigma):
    """Over the stress's normal score, where a general rule does best."""
    with np.errstate(over="ignore"):
        return np.exp(-z * z / 2) / np.sqrt(2 * np.pi) * -np.expm1(-np.exp(shape * (sigma * z - np.log(scale))))


def with_tanhsinh(*parameters):
    pieces = zip(*(np.array_split(x, len(x) // 250) for x in parameters), strict=True)  # its fastest batch size
    return np.concatenate(
        [integrate.tanhsinh(integrand, -7, 13, args=piece, minlevel=LEVEL, rtol=1e-9).integral for piece in pieces]
    )


def with_openturns(*parameters):
    import openturns as ot  # not above, since the GPU's race uses this file without it

    formula = ot.SymbolicFunction(
        ["z", "k", "c", "s"], ["exp(-z * z / 2) / sqrt(2 * pi_) * -expm1(-exp(k * (s * z - log(c))))"]
    )
    rule, span = (ot.GaussKronrod(100, 1e-20, ot.GaussKronrodRule(ot.GaussKronrodRule.G11K23)), ot.Interval(-9, 15))
    return np.array(
        [rule.integrate(ot.ParametricFunction(formula, [1, 2, 3], row), span)[0] for row in np.transpose(parameters)]
    )


def with_ssrjax(shape, scale, sigma):
    return ssr.failure_probability(ssr.Weibull(shape=shape, scale=scale), ssr.LogNormal(mu=0.0, sigma=sigma))


def cases(count):
    rng = np.random.default_rng(0)
    shape, sigma = rng.uniform(4, 20, count), rng.uniform(0.05, 0.3, count)
    return np.array([shape, np.exp(rng.uniform(5, 27, count) / shape + shape * sigma**2 / 2), sigma])


def races(scale):
    parameters = cases(count := int(1e5 * scale))

    def errors(*answers):
        z = np.arange(-9, 16, 0.02)[:, None]  # a trapezoid rule this fine is exact for so smooth an integrand
        truth = np.concatenate([0.02 * integrand(z, *part).sum(0) for part in np.split(parameters[:, :10_000], 20, 1)])
        worst = [np.abs(answer[: len(truth)] / truth[: len(answer)] - 1).max() for answer in answers]
        return "Worst relative errors: " + ", ".join(f"{error:.0e}" for error in worst)

    peers = [
        Runner("SciPy's tanhsinh, batched", lambda: with_tanhsinh(*parameters[:, :5000]), 10, 5000 / count, 1e-9),
        Runner(
            "a loop of OpenTURNS' Gauss-Kronrod", lambda: with_openturns(*parameters[:, :300]), 100, 300 / count, 1e-9
        ),
    ]
    yield Race(
        f"{count:,} Weibull-against-lognormal failure probabilities", lambda: with_ssrjax(*parameters), peers, 4, errors
    )
