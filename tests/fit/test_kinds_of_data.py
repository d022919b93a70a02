"""Late entry, records, summaries, and a share that cannot fail."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import ssrjax as ssr
from tests.support import close, differences, reference, single

CASES, KEY = reference("inference"), jax.random.key(0)
WEAK = ssr.Defective(ssr.Weibull(shape=1.0, scale=1.0), fraction=0.1)


def check(fit, case):
    close(list(fit.parameters.values()), list(case["parameters"].values()), 1e-9)
    close(fit.loglik, case["loglik"], 1e-11)


def late(case, values=None):
    sample = ssr.Sample(case["values"] if values is None else values, censored=case["censored"], entry=case["entry"])
    return ssr.fit_sample(sample, getattr(ssr, case["family"]))


@pytest.mark.parametrize("case", CASES["entry"], ids=lambda case: case["name"])
def test_late_entry(case):
    check(late(case), case)


def test_late_entry_has_derivatives_and_works_in_float32():
    case = CASES["entry"][1]
    x = np.array(case["values"])
    close(
        jax.grad(lambda x: late(case, x).distribution.shape)(x),
        differences(lambda x: late(case, x).distribution.shape, x),
        1e-6,
    )
    close(late(case, single(x)).distribution.shape, case["parameters"]["shape"], 1e-4)


def test_one_proof_load_is_a_truncated_law_and_a_resample_passes_it_too():
    x = 300 + np.random.default_rng(1).exponential(50, 40)
    fit = ssr.fit_sample(ssr.Sample(x, entry=300.0), ssr.Exponential)
    close(fit.distribution.rate, 1 / (x - 300).mean(), 1e-12)
    exact = fit.distribution.rate * stats.gamma.ppf([0.025, 0.975], 40) / 40
    found = ssr.estimate(fit, lambda law: law.rate, transform="log")
    close([found.lower, found.upper], exact, 1e-4)
    found = ssr.bootstrap(KEY, fit, lambda law: law.rate, transform="log", interval="studentized")
    close([found.lower, found.upper], exact, 0.015)


def test_a_bound_that_late_entries_leave_open_is_the_end_of_the_range():
    x = 300 * stats.pareto.ppf((np.arange(20) + 0.5) / 21.5, 8)  # nearly the limit in which the shape tends to 0
    found = ssr.estimate(ssr.fit_sample(ssr.Sample(x, entry=300.0), ssr.Weibull), lambda law: law.sf(250.0))
    assert found.lower == 0 < found.value < found.upper < 1


def test_pointwise_terms_may_each_have_a_law():
    lower, upper, entry = np.array([[2.0, 3.0, -np.inf, 1.0], [2.0, np.inf, 4.0, 1.0], [1.0, 0.0, 2.0, 0.5]])
    sample, scales = ssr.Sample.from_intervals(lower, upper, entry=entry, counts=[1, 2, 1, 0]), np.arange(2.0, 6)
    law = stats.weibull_min(1.5, 0, scales)
    wanted = np.log([law.pdf(2)[0], law.sf(3)[1], (law.cdf(4) - law.cdf(2))[2], 1]) - law.logsf(entry)
    found = sample.log_likelihood(ssr.Weibull(shape=1.5, scale=scales), pointwise=True)
    close(found, wanted * [1, 2, 1, 0], 1e-12)
    one = ssr.Weibull(shape=1.5, scale=2.0)
    close(sample.log_likelihood(one, pointwise=True).sum(), sample.log_likelihood(one), 1e-12)


@pytest.mark.parametrize("case", CASES["records"])
def test_records(case):
    check(ssr.fit_sample(ssr.Sample.records(case["values"]), ssr.Weibull), case)
    mirrored = ssr.fit_sample(ssr.Sample.records(1 / np.array(case["values"]), kind="lower"), ssr.InverseWeibull)
    close(mirrored.distribution.shape, case["parameters"]["shape"], 1e-9)


def test_records_of_any_family_and_their_exact_interval():
    x, y, law = np.array([1.0, 1.8, 2.1, 3.5]), np.array([0.2, 0.5, 1.4]), stats.norm(1, 2)
    wanted = (law.logpdf(-x) - law.logcdf(-x)).sum() + law.logcdf(-x[-1])
    close(ssr.Sample.records(-x, kind="lower").log_likelihood(ssr.Normal(loc=1, scale=2)), wanted, 1e-12)
    fit = ssr.fit(ssr.Sample.records(x), ssr.Sample.records(y), ssr.Exponential)
    delta = (3 / 1.4) / (4 / 3.5) * stats.f.ppf([0.025, 0.975], 6, 8)
    for found, rtol in ((ssr.estimate(fit), 1e-9), (ssr.bootstrap(KEY, fit, interval="studentized"), 0.03)):
        close([found.lower, found.upper], delta / (1 + delta), rtol)


@pytest.mark.parametrize("case", CASES["summary"])
def test_summaries(case):
    x, y = (
        ssr.Sample.from_summary(mean=side["mean"], std=side["sd"], n=side["n"])
        for side in (case["strength"], case["stress"])
    )
    close(ssr.estimate(ssr.fit(x, y, ssr.Normal)).failure.value, case["failure_probability"], 1e-10)


def test_a_summary_gives_what_its_values_give():
    values = np.random.default_rng(2).normal([[50], [40]], [[4], [2]], (2, 9))
    x, y = (ssr.Sample.from_summary(mean=side.mean(), std=side.std(ddof=1), n=9) for side in values)
    fits = ssr.fit(x, y, ssr.Normal), ssr.fit(*values, ssr.Normal)
    close(*([fit.loglik, fit.bic, (found := ssr.estimate(fit)).lower, found.upper] for fit in fits), 1e-7)
    resampled = ssr.bootstrap(KEY, fits[0], lambda x, y: x.loc, transform="identity", interval="studentized")
    close([resampled.lower, resampled.upper], stats.t.interval(0.95, 8, values[0].mean(), stats.sem(values[0])), 4e-3)
    batch = jax.jit(lambda n: ssr.fit_sample(ssr.Sample.from_summary(mean=1.0, std=2.0, n=n), ssr.Normal))(
        np.array([4, 1])
    )
    close(batch.distribution.scale[0], 3**0.5, 1e-12)
    assert batch.converged.tolist() == [True, False]


@pytest.mark.parametrize("case", CASES["limited_failure"], ids=lambda case: case["name"])
def test_a_defective_share(case):
    check(ssr.fit_sample(ssr.Sample(case["values"], censored=case["censored"], counts=case["counts"]), WEAK), case)


def test_a_defective_law():
    base, stress = stats.weibull_min(3, 0, 2), stats.lognorm(0.3)
    law = ssr.Defective(ssr.Weibull(shape=3, scale=2), fraction=0.7)
    close(law.ppf([1e-9, 0.35, 0.69, 0.71]), [*base.ppf(np.array([1e-9, 0.35, 0.69]) / 0.7), np.inf], 1e-12)
    close([law.sf(99), law.cdf(np.inf), law.mean(), law.pdf(1.0)], [0.3, 1, np.inf, 0.7 * base.pdf(1)], 1e-12)
    close(np.isinf(law.sample(KEY, 10_000)).mean(), 0.3, 0.05)
    wanted = integrate.quad(lambda y: (0.7 * base.cdf(y)) ** 2 * stress.pdf(y), 0, 20, epsabs=0, epsrel=1e-12)[0]
    close(ssr.failure_probability(law, ssr.LogNormal(mu=0, sigma=0.3), ssr.parallel(2)), wanted, 1e-9)


SUMMARY = ssr.Sample.from_summary(mean=5.0, std=1.0, n=8)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ssr.Sample([3.0, 4.0], entry=[1.0, 5.0]), "entry is above its value: entry has 5.0 at index 1"),
        (lambda: ssr.Sample.from_intervals([1.0], [2.0], entry=3.0), "entry is above"),
        (lambda: ssr.Sample([3.0, 4.0], entry=[1.0, np.nan]), "give -inf"),
        (lambda: ssr.Sample.records([1.0, 3.0, 2.0]), "above the one before, but values has 2.0 at index 2"),
        (lambda: ssr.Sample.from_summary(mean=1.0, std=0.0, n=5), "std must be positive"),
        (lambda: ssr.Sample.from_summary(mean=1.0, std=1.0, n=2.5), "n must be a whole number"),
        (lambda: ssr.fit_sample(SUMMARY, ssr.Weibull), "Normal alone"),
        (lambda: SUMMARY.log_likelihood(ssr.Logistic(loc=0, scale=1)), "Normal alone"),
        (lambda: ssr.nonparametric(SUMMARY, [1.0, 2.0]), "own value"),
        (lambda: ssr.nonparametric(ssr.Sample([3.0, 4.0], entry=1.0), [1.0, 2.0]), "own value"),
        (lambda: ssr.goodness_of_fit(KEY, ssr.fit(SUMMARY, SUMMARY, ssr.Normal)), "a summary says nothing"),
        (
            lambda: ssr.fit_sample(ssr.Sample([1.0, 2.0, 3.0], censored=[1, 0, 0], counts=[1, 1, 1]), WEAK),
            "its base alone",
        ),
    ],
)
def test_errors_name_their_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_an_entry_above_its_value_spoils_only_its_lane():
    fit = ssr.fit_sample(ssr.Sample([[3.0, 5.0]] * 2, entry=[[1.0, 1.0], [1.0, 6.0]]), ssr.Exponential)
    assert fit.status.tolist() == [0, ssr.Status.BAD_ENTRY]
    close(fit.distribution.rate[0], 1 / 3, 1e-12)
