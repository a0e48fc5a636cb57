"""The sensitivity analysis on real fits."""

import numpy as np
import pandas as pd
import pytest

import fhbayes as fb
from fhbayes.comparison.sensitivities.changes import Criteria, Noise
from tests.report import results

UNDECIDED = "The data cannot tell the families apart"


def normal_data(m, seed, outlier=0.0):
    """Effects and errors of variance 1; area 0 is moved by `outlier`."""
    y = np.random.default_rng(seed).normal(0, np.sqrt(2), m)
    y[0] += outlier
    return fb.AreaData.from_arrays(y, 1.0)


def test_a_planted_outlier_is_flagged_and_named():
    result = results.quietly(fb.sensitivity, normal_data(30, seed=1, outlier=12), rng=1)
    outlier = result.areas.loc[0]
    assert outlier["sensitive"]
    assert not outlier["borderline"]
    assert list(result.areas.query("outlying").index) == [0]
    assert outlier["shift"] == result.areas["shift"].max() > 0.5
    assert result.evidence.favoured == "bayes-t"
    assert "The data favour Student-t effects" in result.verdict
    assert "area 0" in result.findings["Families"]
    assert "(bayes-t)" in result.findings["What to report"]


@pytest.mark.parametrize("m", [8, 15])
def test_an_outlier_that_no_family_shrinks_is_flagged_as_outlying(m):
    result = results.quietly(fb.sensitivity, normal_data(m, seed=1, outlier=20), rng=1)
    assert list(result.areas.query("outlying").index) == [0]
    assert abs(result.areas.at[0, "shift"]) < 0.5
    assert "Outlying under the normal model: area 0." in result.verdict
    assert "check the data of the outlying area." in result.findings["What to report"]
    assert result.areas["outlying"].equals(fb.diagnose(result.fits["reml"]).areas["outlying"])


@pytest.mark.slow
def test_fifteen_normal_areas_cannot_tell_the_families_apart():
    verdicts = [
        results.quietly(fb.sensitivity, normal_data(15, seed), rng=seed).verdict
        for seed in range(10)
    ]
    assert sum(UNDECIDED in verdict for verdict in verdicts) >= 9


def test_two_seeds_on_milk_flag_the_same_areas_but_for_borderline_ones():
    one, two = results.milk(), fb.sensitivity(fb.datasets.load("milk"), rng=2)
    n_flagged = 0
    for criteria in ({}, {"threshold": 1.0, "top": 10}, {"max_shift": 0.1, "threshold": 0.78}):
        a, b = (fb.sensitivity(result.comparison, **criteria).areas for result in (one, two))
        clear = ~(a["borderline"] | b["borderline"])
        pd.testing.assert_series_equal(a["sensitive"][clear], b["sensitive"][clear])
        n_flagged += a["sensitive"].sum()
    assert n_flagged > 0


def test_a_new_seed_alone_makes_no_decision_change():
    """The same model under two labels, with lines drawn right through its estimates."""
    data = fb.datasets.load("milk")
    twin = fb.Bayes(fb.StudentT(1e6), draws=500)
    fits = {"normal": results.milk().fits["bayes-normal"], "twin": fb.fit(data, twin, rng=7)}
    comparison = fb.Comparison(data, fits, {}, 0.95, 1)
    between = (fits["normal"].estimate + fits["twin"].estimate) / 2
    flagged = [
        fb.Sensitivity(comparison, Criteria(threshold=line)).areas["changes_side"].iloc[i]
        for i, line in enumerate(between)
    ]
    # Every one of these areas changes sides. Noise of 2 errors each way has a chance of 0.5%.
    assert sum(flagged) <= 2


def test_the_stated_noise_is_the_spread_over_seeds():
    data = normal_data(15, seed=4)
    for method in (results.bootstrap(fb.StudentT(5), 2000), fb.Bayes(fb.SkewNormal(), draws=250)):
        fits = [results.quietly(fb.fit, data, method, rng=seed) for seed in range(12)]
        noises = [Noise.of(fit) for fit in fits]
        lengths = np.log([fit.upper - fit.lower for fit in fits])
        stated = np.mean([noise.length**2 for noise in noises])
        # 165 degrees of freedom give a standard deviation 5.5% of error.
        assert np.sqrt(lengths.var(axis=0, ddof=1).mean() / stated) == pytest.approx(1, abs=0.25)
    spread = np.var([fit.estimate for fit in fits], axis=0, ddof=1).mean()
    # Averaging conditional means, not draws, can only make the estimate steadier than stated.
    assert np.sqrt(spread / np.mean([noise.estimate**2 for noise in noises])) < 1.25


def test_the_noise_of_a_bootstrap_mse_is_the_spread_over_seeds():
    data, method = normal_data(30, seed=4), fb.EBLUP("am-ll", mse=fb.BootstrapMSE(200))
    fits = [fb.fit(data, method, rng=seed) for seed in range(12)]
    spread = np.log([fit.upper - fit.lower for fit in fits]).var(axis=0, ddof=1).mean() ** 0.5
    # 330 degrees of freedom give a standard deviation 4% of error.
    assert spread / Noise.of(fits[0]).length.mean() == pytest.approx(1, abs=0.2)


def test_a_new_seed_alone_is_no_finding_even_without_limits():
    """The twins' effects are normal in all but name, so every change is noise."""
    data, twin, n_findings = normal_data(100, seed=2), fb.StudentT(1e6), 0
    for seed in range(10):
        fits = {
            "pb": fb.fit(data, results.bootstrap(fb.Normal(), 1000), rng=2 * seed),
            "twin": fb.fit(data, results.bootstrap(twin, 1000), rng=2 * seed + 1),
        }
        result = fb.sensitivity(fb.Comparison(data, fits, {}, 0.95, 1), max_length_change=0)
        assert (result.areas["length_ratio"] - 1).abs().max() > 0.05
        assert "limit on lengths lies within the noise" in result.verdict
        n_findings += result.areas["sensitive"].any() or "by up to" in result.verdict
    # At a rate of 1%, more than two have a chance of 1 in 9,000.
    assert n_findings <= 2


def test_on_milk_the_outlier_moves_but_the_lengths_are_noise():
    result = results.milk()
    assert "standard errors (area 11)" in result.findings["Areas"]
    assert "No interval's length differs by more than Monte Carlo noise" in result.findings["Areas"]
    summary = result.summary()
    assert abs(summary.at["bayes-t", "shift"]) > summary.at["bayes-t", "shift_noise"] > 0
    assert summary.at["aml", "shift_noise"] == summary.at["aml", "length_noise"] == 0


def test_milk_has_its_tables_and_a_verdict():
    result = results.milk()
    assert result.areas.index.equals(result.data.ids)
    assert result.areas["sensitive"].dtype == result.areas["borderline"].dtype == bool
    assert set(result.changes["method"]) == {
        *("bayes-t", "bayes-skew", "pb-t", "pb-skew"),
        *("aml", "mix", "pt"),
    }
    assert result.areas["in_top"].sum() == 10
    assert (
        result.areas["rank"].between(result.areas["rank_lower"], result.areas["rank_upper"]).all()
    )
    assert UNDECIDED in result.verdict
    assert list(result.findings) == [
        *("Assumptions", "Families", "Areas", "Decisions", "Estimator of A", "What to report")
    ]


def test_the_fits_are_those_of_compare():
    alone = fb.compare(fb.datasets.load("milk"), ["pb", "bayes-normal"], rng=1)
    for label, fit in alone.fits.items():
        pd.testing.assert_frame_equal(fit.areas, results.milk().fits[label].areas)


def test_the_gain_is_that_of_loo():
    result = results.milk()
    elpd = result.comparison.loo()["elpd"]
    gains = result.evidence.gains["gain"]
    np.testing.assert_allclose(gains, elpd[gains.index] - elpd["bayes-normal"], atol=0.1)


@pytest.mark.parametrize("label", ["bayes-t", "bayes-normal"])
def test_no_verdict_rests_on_an_unconverged_fit(label):
    result = fb.sensitivity(results.unconverged(results.milk().comparison, label))
    assert not result.areas["sensitive"].any()
    assert label not in {*result.changes["method"], *result.changes["reference"]}
    assert label not in result.evidence.gains.index
    assert [topic for topic, text in result.findings.items() if label in text] == ["Left out"]
    assert "Student-t and skew-normal effects lead to much the same." not in result.verdict
    assert "first try more draws" in result.findings["What to report"]


def test_a_zero_variance_is_reported_under_the_estimator():
    methods = {name: name for name in ("reml", "aml", "pb")}
    methods["pb-t"] = results.bootstrap(fb.StudentT(5))
    comparison = results.quietly(fb.compare, fb.datasets.load("eight_schools"), methods, rng=1)
    result = fb.sensitivity(comparison)
    assert result.estimator_areas["sensitive"].any()
    assert not result.areas["sensitive"].any()
    assert "estimated as 0 by reml" in result.verdict
    assert "Avoid reml" in result.verdict


def test_a_users_family_gets_a_bootstrap_but_no_posterior():
    data = fb.datasets.load("milk")
    result = fb.sensitivity(data, families=results.Uniform(), estimators=[], draws=500, rng=1)
    assert result.family_pairs == [("pb", "pb-Uniform")]
    assert "Uniform effects" in result.verdict


@pytest.mark.parametrize("name", ["awkward", "transformed", "units"])
def test_every_kind_of_data_gets_finite_measures(name):
    comparison = getattr(results, name)()
    middle = float(np.nanmedian(comparison.data.direct))
    areas = fb.sensitivity(comparison, threshold=middle, top=3).areas
    assert areas.index.equals(comparison.data.ids)
    assert np.isfinite(areas.drop(columns=["direct", "reason"]).to_numpy(float)).all()


def test_a_saved_analysis_gives_the_same_answer(tmp_path):
    loaded = fb.load(results.milk().save(tmp_path / "saved"))
    assert loaded.verdict == results.milk().verdict
    pd.testing.assert_frame_equal(loaded.areas, results.milk().areas)


@pytest.mark.parametrize("name", ["direct", "pb", "bayes-t"])
def test_a_method_that_would_be_left_unpaired_is_no_estimator(name):
    with pytest.raises(fb.DataError, match=f"{name} differs from reml in more than"):
        fb.sensitivity(fb.datasets.load("milk"), estimators=["aml", name])


def test_an_analysis_can_be_asked_another_question():
    again = fb.sensitivity(results.milk(), top=3)
    assert again.comparison is results.milk().comparison
    assert again.areas["in_top"].sum() == 3
