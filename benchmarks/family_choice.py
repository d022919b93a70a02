"""How often a 95% bound that allows for the choice of family is on the unsafe side, and what that caution costs.

A bound is the widest of the plausible families' own. So wherever the true family is plausible and its own bound holds,
so does that one, and only the other data sets need every family's.
"""

import argparse
import itertools

import jax
import numpy as np

import ssrjax as ssr

FAMILIES, SIZES, BLOCK = ssr.OneOf().families, (10, 25, 100), 20


def padded(values):
    width = 32 if values.shape[1] <= 32 else values.shape[1]
    spare = ((0, 0), (0, width - values.shape[1]))
    return ssr.Sample(np.pad(values, spare, mode="edge"), counts=np.arange(width) < values.shape[1])


def bounds(x, y, truth=None):
    """Of the failure probability, in blocks of one size. With `truth`, they are those of that candidate alone."""
    found = []
    for start in range(0, len(x), BLOCK):
        rows = np.minimum(np.arange(start, start + BLOCK), len(x) - 1)
        fit = ssr.fit(padded(x[rows]), padded(y[rows]) if isinstance(y, np.ndarray) else y, ssr.OneOf())
        index = truth and fit.names.index(truth)
        own = fit.variants[0].one(np.full(BLOCK, index)) if truth else fit
        found.append((ssr.estimate(own, side="lower").failure.upper, fit.plausible()[:, index or 0]))
    return [np.concatenate(each)[: len(x)] for each in zip(*found, strict=True)]


def setting(strength, stress):
    """The strength scatters by 10% and the stress by 15%, and they fail once in 10,000."""
    law = strength.from_moments(mean=1.0, std=0.1)
    if stress is None:
        return law, ssr.Discrete([float(law.ppf(1e-4))], [1.0])

    def model(mean):
        return law, stress.from_moments(mean=mean, std=0.15 * mean)

    return model(float(ssr.solve_design(model, 0.4, failure_probability=1e-4, bounds=(0.01, 1)).parameters))


def cell(key, laws, n, replications, costs):
    x, y = (
        np.asarray(law.sample(own, (replications, n))) for law, own in zip(laws, jax.random.split(key), strict=True)
    )
    is_fixed = isinstance(laws[1], ssr.Discrete)

    def data(rows):
        return x[rows], laws[1] if is_fixed else y[rows]

    known, plausible = bounds(*data(slice(None)), " / ".join(type(law).__name__ for law in laws[: 2 - is_fixed]))
    rest = np.flatnonzero(~((known >= 1e-4) & plausible) | (np.arange(replications) < costs))
    ours = bounds(*data(rest))[0] if len(rest) else np.zeros(0)
    text = f"{100 * np.sum(ours < 1e-4) / replications:.1f}"
    text += f" ({np.nanmedian(ours[:costs] / known[:costs]):.2g})" if costs else ""
    return text + f" [{np.isnan(ours).sum()} of {len(ours)}]" * bool(np.isnan(ours).any())


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.family_choice", description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="multiplies the replications")
    scale = parser.parse_args().scale
    ssr.configure()
    for row, (stress, strength) in enumerate(itertools.product((None, *FAMILIES), FAMILIES)):
        is_worst = (strength, stress) == (ssr.Weibull, ssr.InverseWeibull)
        replications = int(scale * (4000 if stress is None else 2000 if is_worst else 200))
        costs = 400 if stress is None else 40 if is_worst or strength is stress else 0
        laws, keys = setting(strength, stress), jax.random.split(jax.random.key(row), len(SIZES))
        cells = [cell(key, laws, n, replications, costs) for key, n in zip(keys, SIZES, strict=True)]
        names = strength.__name__, stress.__name__ if stress else "A fixed load"
        print("|", " | ".join([*names, f"{replications:,}", *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
