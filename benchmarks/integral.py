"""Failure probabilities of a Weibull strength under a lognormal stress, from about 1e-2 to 1e-12."""

import numpy as np
import openturns as ot
from scipy import integrate
from timing import race

import ssrjax as ssr

COUNT = 100_000


def integrand(z, shape, scale, sigma):
    """Over the stress's normal score, where a general rule does best."""
    with np.errstate(over="ignore"):
        return np.exp(-z * z / 2) / np.sqrt(2 * np.pi) * -np.expm1(-np.exp(shape * (sigma * z - np.log(scale))))


def with_tanhsinh(*parameters):
    pieces = zip(*(np.array_split(x, len(x) // 500) for x in parameters), strict=True)  # its fastest batch size
    return np.concatenate(
        [integrate.tanhsinh(integrand, -np.inf, np.inf, args=piece, minlevel=5, rtol=1e-9).integral for piece in pieces]
    )


def with_openturns(*parameters):
    formula = ot.SymbolicFunction(
        ["z", "k", "c", "s"], ["exp(-z * z / 2) / sqrt(2 * pi_) * -expm1(-exp(k * (s * z - log(c))))"]
    )
    rule, span = (ot.GaussKronrod(100, 1e-20, ot.GaussKronrodRule(ot.GaussKronrodRule.G11K23)), ot.Interval(-9, 15))
    return np.array(
        [rule.integrate(ot.ParametricFunction(formula, [1, 2, 3], row), span)[0] for row in np.transpose(parameters)]
    )


def with_ssrjax(shape, scale, sigma):
    return ssr.failure_probability(ssr.Weibull(shape=shape, scale=scale), ssr.LogNormal(mu=0.0, sigma=sigma))


def main():
    ssr.configure()
    rng = np.random.default_rng(0)
    shape, sigma = rng.uniform(4, 20, COUNT), rng.uniform(0.05, 0.3, COUNT)
    parameters = shape, np.exp(rng.uniform(5, 27, COUNT) / shape + shape * sigma**2 / 2), sigma

    def first(count):
        return [x[:count] for x in parameters]

    runners = {
        "ssrjax": (lambda: with_ssrjax(*parameters), COUNT),
        "SciPy tanhsinh, minlevel=5": (lambda: with_tanhsinh(*first(20_000)), 20_000),
        "OpenTURNS Gauss-Kronrod loop": (lambda: with_openturns(*first(300)), 300),
    }
    results = race(f"{COUNT:,} Weibull-against-lognormal failure probabilities", COUNT, runners, rounds=4)
    z = np.arange(-9, 16, 0.02)[:, None]  # a trapezoid rule this fine is exact for so smooth an integrand
    truth = np.concatenate(
        [0.02 * integrand(z, *(x[i : i + 1000] for x in parameters)).sum(0) for i in range(0, 20_000, 1000)]
    )
    for name, result in results.items():
        error = np.abs(result[: len(truth)] / truth[: len(result)] - 1).max()
        print(f"  {name:34} worst relative error {error:.0e}")
        assert error < 1e-9 or name != "ssrjax"


if __name__ == "__main__":
    main()
