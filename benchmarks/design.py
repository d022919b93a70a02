"""Required strengths beside a loop of brentq, and the cost of a gradient in 200 parameters."""

import math

import integral
import numpy as np
from scipy import integrate, optimize
from timing import race

import ssrjax as ssr

COUNT = 1000
SHAPE, SIGMA = 8.0, 0.2


def by_quad(scale):
    offset = math.log(scale)

    def integrand(z):
        return math.exp(-z * z / 2) * -math.expm1(-math.exp(min(SHAPE * (SIGMA * z - offset), 50)))

    return integrate.quad(integrand, -9, 15, epsabs=0, epsrel=1e-9)[0] / math.sqrt(2 * math.pi)


def by_openturns(scale):
    return integral.with_openturns([SHAPE], [scale], [SIGMA])[0]


def with_brentq(failure, targets):
    def solve(target):
        return optimize.brentq(lambda u: math.log(failure(math.exp(u)) / target), -4.6, 4.6, xtol=1e-11)

    return np.exp([solve(target) for target in targets])


def with_ssrjax(targets):
    def model(scale):
        return ssr.Weibull(shape=SHAPE, scale=scale), ssr.LogNormal(mu=0.0, sigma=SIGMA)

    return ssr.solve_design(model, 1.0, failure_probability=targets).parameters


def main():
    ssr.configure()
    t = np.geomspace(1e-2, 1e-15, COUNT)
    runners = {
        "ssrjax": (lambda: with_ssrjax(t), COUNT),
        "quad": (lambda: with_brentq(by_quad, t), COUNT),
        "ot": (lambda: with_brentq(by_openturns, t), COUNT),
    }
    for r in race("solves", COUNT, runners, 3).values():
        print(r[::333])


if __name__ == "__main__":
    main()
