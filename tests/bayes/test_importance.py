"""Importance sampling against quadrature and against NUTS, and who uses which."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fhbayes as fb
from benchmarks.bayes_calibration import ranks, uniformity
from benchmarks.bayes_importance import (
    FAMILIES,
    effective_sizes,
    repeated,
    replicates,
    study_coverage,
)
from fhbayes.bayes import importance, marginal
from fhbayes.results import Batch
from fhbayes.streams import stream
from tests.bayes.oracle import NormalPosterior, assert_mean, mean_error, simulated
from tests.shared import shared_json, shared_path

COLUMNS = ("estimate", "mse", "lower", "upper", "effect_variance")


def weighted(family="t", **options):
    return fb.Bayes(family, sampler="importance", **options)


def assert_seeds_agree(values, expected, other_error=0.0):
    """Check the mean over 40 seeds. A correct sampler fails once in 100,000 values."""
    error = np.hypot(stats.sem(values), other_error)
    np.testing.assert_array_less(np.abs(values.mean(axis=0) - expected), 5.1 * error)


@pytest.fixture
def no_nuts(monkeypatch):
    monkeypatch.setattr(marginal, "sample_marginal", lambda *_: pytest.fail("NUTS was run."))


@pytest.mark.parametrize(
    ("case", "prior"),
    [
        ({"census": 2, "unsampled": 3}, None),
        ({"m": 200, "A": 0.0}, None),
        ({"m": 200, "A": 0.0}, "half-cauchy"),
        ({"A": 0.1}, "inverse-gamma"),
        ({"A": 1e6}, "flat-variance"),
        ({"outlier": 20}, fb.Priors(fb.priors.HalfNormal(0.2), fb.priors.NormalCoefficients(9, 1))),
    ],
    ids=str,
)
def test_a_fit_with_normal_effects_matches_the_exact_one(case, prior, no_nuts):
    data = simulated(**case)
    fit = fb.fit(data, weighted("normal", priors=prior), rng=1)
    exact, noisy = fb.fit(data, fb.Bayes(priors=prior, exact=True), rng=1), data.D != 0
    posterior, some = fit.idata["posterior"], np.flatnonzero(noisy)[-15:]
    theta = np.asarray(posterior["theta"])[..., some]
    assert_mean(theta, exact.estimate[some])
    assert_mean((theta - exact.estimate[some]) ** 2, exact.mse[some])
    assert_mean(posterior["beta"], exact.parameters["estimate"].to_numpy()[:2])
    assert_mean(posterior["effect_variance"], exact.effect_variance)
    np.testing.assert_array_equal(fit.upper[~noisy], data.y[~noisy])
    assert fit.diagnostics["sampler"] == "importance"
    assert fit.diagnostics["pareto_k"] < 0.7


@pytest.mark.parametrize(
    ("name", "prior"),
    [("two_maxima_far_global", "inverse-gamma"), ("interior_local_zero_global", "gamma")],
)
def test_a_second_mode_is_not_missed(name, prior):
    formula = shared_json("hard_cases", "expected.json")[f"{name}.csv"]["formula"]
    data = fb.AreaData(shared_path("hard_cases", f"{name}.csv"), formula, area="area", variance="D")
    fits = repeated(data, fb.Bayes(fb.SkewNormal(0), priors=prior), 40)
    exact = fb.fit(data, fb.Bayes(priors=prior, exact=True), rng=1)
    assert_seeds_agree(fits.mse, exact.mse)
    # No single replicate may be further off than 1,000 independent draws would be.
    assert (np.abs(fits.estimate - exact.estimate) < 5 * np.sqrt(exact.mse / 1000)).all()


def test_a_posterior_beyond_the_coordinates_goes_to_nuts():
    fit = fb.fit(simulated(), weighted("normal", priors=fb.priors.HalfNormal(1e-7)), rng=1)
    assert "reaches the sampler's limit" in fit.diagnostics["sampler_reason"]


def test_a_study_s_table_matches_quadrature(no_nuts):
    data = simulated(census=2, unsampled=3)
    fits, noisy = repeated(data, fb.Bayes(fb.SkewNormal(0)), 40), data.D != 0
    oracle = NormalPosterior(data)
    assert_seeds_agree(fits.estimate[:, noisy], oracle.estimate[noisy])
    assert_seeds_agree(fits.mse[:, noisy], oracle.mse[noisy])
    assert_seeds_agree(fits.effect_variance, oracle.effect_variance)
    for ends, probability in ((fits.lower, 0.025), (fits.upper, 0.975)):
        assert_seeds_agree(np.array([oracle.cdf(x)[noisy] for x in ends]), probability)
        assert (ends[:, ~noisy] == data.y[~noisy]).all()
    assert not fits.mse[:, ~noisy].any()


@pytest.mark.parametrize(
    "family", ["t", "skew", *(pytest.param(x, marks=pytest.mark.slow) for x in FAMILIES[2:])]
)
def test_each_family_agrees_with_nuts(family):
    data = simulated(2, m=9, outlier=4, unsampled=1)
    nuts, fits = fb.fit(data, fb.Bayes(family), rng=1), repeated(data, fb.Bayes(family), 40)
    theta, A = (np.asarray(nuts.idata["posterior"][x]) for x in ("theta", "effect_variance"))
    assert nuts.diagnostics["sampler"] == "nuts"
    assert_seeds_agree(fits.estimate, nuts.estimate, mean_error(theta))
    assert_seeds_agree(fits.effect_variance, A.mean(), mean_error(A))
    for ends, probability in ((fits.lower, 0.025), (fits.upper, 0.975)):
        assert_mean(theta < ends.mean(axis=0), probability, other_error=0.001)
    single = fb.fit(data, weighted(family), rng=1).idata["posterior"]
    for name in (shape.name for shape in nuts.method.family.free):
        theirs = nuts.idata["posterior"][name]
        assert_mean(single[name], float(theirs.mean()), other_error=mean_error(theirs))


def test_many_areas_are_drawn_in_parts_to_the_same_table(monkeypatch):
    data = simulated(outlier=3, census=1)
    whole = repeated(data, fb.Bayes("t"), 1)
    monkeypatch.setattr(importance, "_AREA_CELLS", 7000)
    parts = repeated(data, fb.Bayes("t"), 1)
    for name in COLUMNS:
        np.testing.assert_array_equal(getattr(parts, name), getattr(whole, name))


def test_without_a_posterior_mean_a_study_gives_the_median_of_the_variance():
    data = simulated(m=5)
    ours, exact = (
        repeated(data, fb.Bayes(family, priors="flat-variance"), n).effect_variance
        for family, n in ((fb.SkewNormal(0), 40), (fb.Normal(), 1))
    )
    assert_seeds_agree(ours, exact[0])


def test_a_far_outlier_gets_a_wider_quadrature(no_nuts):
    data, family = simulated(m=30, outlier=300, slope=False), fb.StudentT(30)
    posterior = (fit := fb.fit(data, weighted(family), rng=1)).idata["posterior"]
    r, A = data.y[0] - posterior["beta"].values[0, :, 0], posterior["effect_variance"].values[0]
    used = fit.idata["log_likelihood"]["y"].values[0, :, 0]
    assert np.abs(used - family.marginal_logpdf(r, A, data.D[0])).mean() < marginal.RULE_TOLERANCE


@pytest.mark.parametrize("family", ["t", "skew"])
@pytest.mark.parametrize(("m", "A", "outlier"), [(200, 0.1, 0), (15, 1.0, 20)])
def test_hard_replicates_reach_their_effective_size(family, m, A, outlier):
    assert effective_sizes(replicates(m, A, family, 8, outlier), family).min() >= 1000


@pytest.mark.slow
@pytest.mark.parametrize("family", ["t", "skew-normal"])
def test_simulation_based_calibration(family):
    assert uniformity(ranks(family, 150, 1, draws=250, chains=2, sampler="importance")).min() > 1e-4
    coverage, error = study_coverage(family, 1000, 0.8, seed=1)
    assert abs(coverage - 0.8) < 4 * error


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(-12, 12), st.floats(-1e4, 1e4), st.sampled_from(["t", "skew"]))
def test_units_and_offsets_change_nothing(power, offset, family):
    data, unit = simulated(), 10.0**power
    moved = fb.AreaData.from_arrays(unit * (data.y + offset), unit**2 * data.D, data.X)
    ours, theirs = (repeated(x, fb.Bayes(family), 1) for x in (data, moved))
    np.testing.assert_allclose(theirs.estimate / unit - offset, ours.estimate, atol=1e-3)
    np.testing.assert_allclose(theirs.mse / unit**2, ours.mse, rtol=1e-2)


@pytest.mark.parametrize("family", ["t", "mixture"])
def test_a_row_does_not_depend_on_the_others(family):
    batch, method = replicates(15, 1.0, "t", 12), fb.Bayes(family)
    whole = method.fit_batch(batch, level=0.9)
    for row in (0, 11):
        alone = Batch(batch.data, batch.y[[row]], lambda _, row=row: batch.stream(row))
        found = method.fit_batch(alone, level=0.9)
        for name in COLUMNS:
            np.testing.assert_array_equal(getattr(found, name)[0], getattr(whole, name)[row])


@pytest.mark.parametrize(("limit", "value"), [("PARETO_LIMIT", -9), ("MOST_PARAMETERS", 3)])
def test_a_fit_that_fails_its_checks_is_made_by_nuts(limit, value, monkeypatch):
    monkeypatch.setattr(importance, limit, value)
    data = simulated()
    fit = fb.fit(data, weighted(), rng=1)
    assert fit.converged
    assert fit.diagnostics["sampler"] == "nuts"
    assert "importance sampling gave way to NUTS" in fit.diagnostics["notes"]
    assert ("Pareto k" if value < 0 else "4 parameters") in fit.diagnostics["sampler_reason"]
    ours, nuts = (repeated(data, fb.Bayes("t", sampler=x), 1) for x in (None, "nuts"))
    for name in COLUMNS:
        np.testing.assert_array_equal(getattr(ours, name), getattr(nuts, name))
    assert list(repeated(data, fb.Bayes("t", draws=10), 1).failures) == [0]


def test_studies_audits_and_loo_refits_need_no_nuts(no_nuts):
    data = simulated(outlier=12)
    study = fb.simulate(fb.Scenario([1.0] * 10, 1.0), ["bayes-t"], n_replicates=4, rng=1)
    audit = fb.audit(data, ["bayes-skew"], n_replicates=4, rng=1)
    assert study.failures.empty
    assert audit.failures.empty
    fit = fb.fit(data, weighted(fb.SkewNormal(0)), rng=1)
    table = fb.pointwise_loo(fit.with_origin(fb.Bayes(fb.SkewNormal(0)), 1))
    assert table["refitted"].iloc[0]


def test_a_loo_refit_matches_quadrature(no_nuts):
    data = simulated(outlier=6)
    engines = (fb.Bayes(x).engine(data) for x in (fb.SkewNormal(0), fb.Normal()))
    ours, exact = (
        np.array([x.left_out_density(data, 0, stream(seed)) for seed in range(n)])
        for x, n in zip(engines, (40, 1), strict=True)
    )
    assert_seeds_agree(ours, exact[0])


def test_exact_overrides_the_sampler():
    data = fb.datasets.load("crops")
    plain = fb.fit(data, fb.Bayes(exact=True), rng=1)
    for sampler in ("nuts", "importance"):
        fit = fb.fit(data, fb.Bayes(exact=True, sampler=sampler), rng=1)
        assert fit.areas.equals(plain.areas)


def test_other_models_take_it_or_say_why_not():
    data, n = simulated(), np.full(15, 40)
    estimated = data.with_variances(data.D, np.full(15, 4.0))
    table = pd.DataFrame({"y": np.arange(5, 20) / 40, "n": n})
    counts = fb.AreaData(table, "y ~ 1", n="n", sampling="binomial")
    assert fb.fit(counts, weighted("normal"), rng=1).diagnostics["sampler"] == "importance"
    assert fb.fit(estimated, weighted(sampling="known"), rng=1).converged
    for given_data, reason in [
        (fb.datasets.load("crops"), "needs area-level data"),
        (estimated, "each estimated variance"),
        (counts, "it needs normal effects"),
    ]:
        with pytest.raises(fb.DataError, match=f"sampler='importance'.*{reason}"):
            fb.fit(given_data, weighted())
    with pytest.raises(fb.DataError, match="sampler must be 'nuts', 'importance' or None"):
        fb.Bayes(sampler="gibbs")


def test_a_fit_is_saved_compared_and_flagged_like_any_other(tmp_path):
    data = simulated(unsampled=1)
    comparison = fb.compare(data, ["bayes-t", weighted()], rng=1)
    fit = fb.load(comparison.save(tmp_path / "saved")).fits["bayes-t-importance"]
    assert fit.method == weighted()
    assert "importance sampling" in fit.method.describe()
    assert len(comparison.loo()) == 2
    with pytest.warns(fb.ConvergenceWarning, match="effective sample size"):
        assert not fb.fit(data, weighted(draws=20), rng=1).converged
