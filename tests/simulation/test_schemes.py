"""Schemes of testing, against a direct simulation of each test."""

import jax
import numpy as np
import pytest
from scipy import stats

import ssrjax as ssr
from tests.support import close

LAW, EXACT, KEY = ssr.Weibull(shape=1.5, scale=2.0), stats.weibull_min(1.5, 0, 2), jax.random.key(0)
PLAN, PLAIN, C = [3, 0, 2, 0, 2], [0, 0, 0, 0, 7], ssr.Censoring


def run_test(generator, plan, limit, rule, group=1):
    """Units on a rig. Returns the failures, and each other unit's value when it left."""
    rig, failures, left = sorted(2 * generator.weibull(1.5, (12, group)).min(1)), [], []
    while rig:
        done = len(failures) >= len(plan)
        if (rule == "first" and not done and rig[0] > limit) or (done and (rule != "last" or rig[0] > limit)):
            left += [limit if not done else max(failures[-1], limit * (rule == "last"))] * len(rig)
            break
        failures.append(rig.pop(0))
        if len(failures) < len(plan) and not (rule == "adaptive" and failures[-1] > limit):
            for _ in range(plan[len(failures) - 1]):
                rig.pop(generator.integers(len(rig)))
                left.append(failures[-1])
    return failures, left * group + failures * (group - 1)


SCHEMES = [
    (C.hybrid(5, 1.3), PLAIN, "first", 1),
    (C.hybrid(5, 1.3, stop="last"), PLAIN, "last", 1),
    (C.progressive_hybrid(PLAN, 1.3), PLAN, "first", 1),
    (C.progressive_hybrid(PLAN, 1.3, stop="last"), PLAN, "last", 1),
    (C.adaptive_progressive(PLAN, 1.3), PLAN, "adaptive", 1),
    (C.first_failure(PLAN, 3), PLAN, "plain", 3),
]


def summaries(sample):
    """The number of failures, the last of them, and the total value on test."""
    lower, upper, counts = (np.asarray(x) for x in (sample.lower, sample.upper, sample.counts))
    failed = counts * (lower == upper)
    return failed.sum(-1), (lower * (failed > 0)).max(-1), (counts * lower).sum(-1)


@pytest.mark.parametrize(("scheme", "plan", "rule", "group"), SCHEMES, ids=lambda x: repr(x)[:40])
def test_draws_are_those_of_the_test_itself(scheme, plan, rule, group):
    generator = np.random.default_rng(0)
    tests = [run_test(generator, plan, 1.3, rule, group) for _ in range(4000)]
    direct = np.transpose([(len(x), max(x, default=0), sum(x) + sum(left)) for x, left in tests])
    drawn = jax.jit(jax.vmap(lambda key: scheme.draw(key, LAW, 12)))(jax.random.split(KEY, 4000))
    assert (drawn.counts.sum(-1) == 12 * group).all()
    for ours, theirs in zip(summaries(drawn), direct, strict=True):
        assert stats.ks_2samp(ours, theirs, method="asymp").pvalue > 1e-3
    for x, left in tests[:30]:
        if x:
            close(scheme.observed(x, n=12).log_likelihood(LAW), EXACT.logpdf(x).sum() + EXACT.logsf(left).sum(), 1e-11)


@pytest.mark.parametrize("kind", ["upper", "lower"])
def test_records_are_those_of_a_long_sequence(kind):
    best = (np.maximum if kind == "upper" else np.minimum).accumulate(EXACT.rvs((1000, 3000), random_state=0), 1)
    second = [found[1] for row in best if len(found := row[np.append(True, np.diff(row) != 0)]) > 1]
    drawn = jax.vmap(lambda key: C.records(kind).draw(key, LAW, 3))(jax.random.split(KEY, 4000))
    assert stats.ks_2samp(drawn.lower[:, 1], second).pvalue > 1e-3


@pytest.mark.slow
def test_the_bootstrap_keeps_the_scheme_and_so_does_a_saved_fit(tmp_path):
    scheme = C.progressive_hybrid([20, 0, 0, 0, 0, 0, 0, 0, 0, 10], 0.9)
    ssr.fit_sample(scheme.observed([0.1, 0.2, 0.25, 0.4, 0.55, 0.6, 0.8]), ssr.Exponential).save(tmp_path / "fit.json")
    fit = ssr.load(tmp_path / "fit.json")
    drawn = jax.vmap(lambda key: scheme.draw(key, fit.distribution, 40))(jax.random.split(KEY, 20_000))
    failures, _, total = summaries(drawn)
    found = ssr.bootstrap(KEY, fit, lambda law: law.rate, transform="log", interval="percentile", resamples=20_000)
    close([found.lower, found.upper], np.quantile((failures / total)[failures > 0], [0.025, 0.975]), 0.04)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: C.adaptive_progressive(PLAN, 1.0).draw(KEY, LAW, 10), "removes more units than there are"),
        (lambda: C.first_failure(PLAN, 2).draw(KEY, LAW, 10), "removes more units than there are"),
        (lambda: C.hybrid(11, 1.0).draw(KEY, LAW, 10), "at least that many units"),
        (lambda: C.adaptive_progressive(PLAN, 1.0).observed([0.1, 0.2]), "too few"),
        (lambda: C.hybrid(3, 1.0).observed([0.1, 1.2], n=5), "past the point"),
        (lambda: C.hybrid(3, 1.0).observed([0.3, 0.2], n=5), "rising order"),
        (lambda: C.hybrid(3, fraction=0.2).observed([0.3], n=5), "not a fraction"),
    ],
)
def test_errors_name_their_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()
