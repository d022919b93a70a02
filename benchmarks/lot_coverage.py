"""How often the bounds of a fit with random lots miss: python -m benchmarks.lot_coverage [REPLICATIONS]

The lots are Weibull with a shape of 12, and have 2 to 10 values each. Each bound is on a first percentile, and is one
end of a two-sided 95% interval. It is unsafe if its lower end is above the truth.
"""

import sys

import jax
import numpy as np
from scipy import optimize, stats

import ssrjax as ssr

SHAPE = 12.0
CASES = [(4, 0.08), (4, 0.3), (25, 0.08)]


def percentile(law):
    return law.ppf(0.01)


def of_population(spread):
    effects, weights = np.polynomial.hermite_e.hermegauss(200)

    def share(x):
        return np.average(stats.weibull_min.cdf(x, SHAPE, scale=np.exp(spread * effects)), weights=weights)

    return optimize.brentq(lambda x: share(x) - 0.01, 0.01, 2)


def bounds(values, by, truth):
    """A bound on a percentile misses just when that on the share below the true one does, which is quicker to find."""
    fit = ssr.fit_sample(ssr.Sample(values, by=by), ssr.Weibull, random="scale")
    groups = ssr.estimate(fit, percentile, transform="log")
    whole = ssr.estimate(fit.population, lambda law: law.sf(truth))
    return jax.device_get([(found.lower, found.upper) for found in (whole, groups, groups.own)])


def cell(ends, truth, counted=True):
    """A bound that is missing counts as a miss."""
    (lower, upper), counted = ends, np.broadcast_to(counted, np.shape(ends[0]))
    covered = (lower <= truth) & (truth <= upper)
    return f"{covered[counted].mean():.1%} ({1 - (lower <= truth)[counted].mean():.1%})"


def main(replications):
    print("| Lots | Spread | The population | A lot | The weakest 5% of lots | Those, on their own |")
    print("| --- " * 6 + "|")
    rng = np.random.default_rng(0)
    for count, spread in CASES:
        by = np.repeat(np.arange(count), np.resize([6, 2, 10, 4, 8], count))
        effects = rng.normal(size=(replications, count))
        values = rng.weibull(SHAPE, (replications, len(by))) * np.exp(spread * effects)[:, by]
        truth = of_population(spread)
        found = [bounds(table, by, truth) for table in values]
        whole, groups, own = jax.tree.map(lambda *x: np.stack(x), *found)
        truths, weak = np.exp(spread * effects) * stats.weibull_min.ppf(0.01, SHAPE), effects < stats.norm.ppf(0.05)
        cells = (
            cell(whole, 0.99),
            cell(groups, truths),
            cell(groups, truths, weak),
            cell(own, truths, weak),
        )
        print(f"| {count} | {spread} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    ssr.configure()
    main(int(sys.argv[1]) if sys.argv[1:] else 600)
