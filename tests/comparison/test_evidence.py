"""What the verdict says of the families: ties, limits, the wider family and a user's own model."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fhbayes as fb
from fhbayes.comparison.sensitivities.evidence import Evidence, Form, LooScore
from fhbayes.comparison.sensitivities.pairs import family_pairs
from tests.report import results

FORMS = {"t": Form(0, True, {}), "skew": Form(1, False, {}), "skew-t": Form(1, True, {})}


def evidence(t=None, skew=None, wide=None, *, area_gain=0.0, mcse=0.0, **forms):
    gains = pd.Series({"t": t, "skew": skew, "skew-t": wide}, dtype=float).dropna()
    columns = {"reference": "normal", "gain": gains, "area_gain": area_gain, "mcse": mcse}
    return Evidence(pd.DataFrame(columns), FORMS | {k[:-5]: x for k, x in forms.items()})


@pytest.mark.parametrize(
    ("gains", "favoured", "kind", "ties"),
    [
        ((0.4, 0.6), None, None, ["t"]),
        ((-5, -6), "normal", None, ["skew"]),
        ((30, 0.5), "t", "heavy-tailed", []),
        ((30, 8, 30.9), "t", "heavy-tailed", ["skew-t"]),
        ((30, 8, 31.1), None, None, ["t"]),
        ((30, 8, 34.1), "skew-t", "skewed", []),
        ((30, 8), "t", None, []),  # Skew-t might do better.
        ((5, 3, 5), "t", None, ["skew-t", "skew"]),
        ((2, 5, 5.5), None, None, ["skew-t", "t"]),
        ((2, 9, 9.5), "skew", "skewed", ["skew-t"]),
        ((30,), "t", None, []),
        ((None, 30), "skew", None, []),
    ],
)
def test_a_kind_is_named_only_against_its_rival(gains, favoured, kind, ties):
    found = evidence(*gains)
    assert (found.favoured, found.kind, found.ties) == (favoured, kind, ties)


def test_one_outlier_shows_neither_skew_nor_two_heavy_tails():
    found = evidence(10, 3.5, area_gain=pd.Series({"t": 7, "skew": 3}))
    assert (found.favoured, found.kind, found.needs_wider) == ("t", None, False)


def test_a_shape_at_its_limit_calls_for_the_wider_family():
    stuck = Form(-1, False, {"delta": -0.995})
    assert not evidence(0, 9).needs_wider
    assert evidence(0, 9, skew_form=stuck).needs_wider
    assert not evidence(0, 9, 9, skew_form=stuck).needs_wider


def test_a_conclusion_within_the_noise_is_borderline():
    assert evidence(3.8, 0, mcse=0.15).is_borderline
    assert evidence(30, 8, 33.8, mcse=0.15).is_borderline
    assert not evidence(3.6, 0, mcse=0.15).is_borderline


def test_gains_over_another_reference_are_not_ranked_together():
    gains = evidence(9, 8).gains.assign(reference=["normal", "normal, other prior"])
    assert Evidence(gains, FORMS).runner_up is None


def test_the_noise_of_a_score_is_its_spread_over_seeds():
    data = fb.AreaData.from_arrays(np.sqrt(2) * stats.norm.ppf(np.linspace(0.02, 0.98, 30)), 1.0)
    fits = [fb.fit(data, fb.Bayes(exact=True, draws=250), rng=seed) for seed in range(40)]
    scores = [LooScore.of(fit, refit=False) for fit in fits]
    spread = np.std([score.elpd.sum() for score in scores], ddof=1)
    # A standard deviation on 39 degrees of freedom errs by 11%.
    assert spread / np.mean([score.mcse for score in scores]) == pytest.approx(1, abs=0.4)


def test_milk_names_both_families_and_tries_no_wider_one():
    result = results.milk()
    assert "bayes-skew-t" not in result.fits
    assert all(name in result.findings["Families"] for name in ("Student-t", "skew-normal"))


def test_unreliable_scores_of_all_leading_fits_take_one_sentence():
    result = results.milk()
    gains = result.evidence.gains.loc[["bayes-t", "bayes-skew"]]
    gains = gains.assign(gain=[10.0, 9.5], mcse=0.0, unreliable=[1, 2])
    verdict = fb.Sensitivity.from_state(result.to_state() | {"gains": gains}).verdict
    assert "for 1 area under bayes-t and 2 areas under bayes-skew." in verdict
    assert verdict.count("Pareto k") == 1


@pytest.mark.slow
def test_log_normal_effects_are_called_skewed(tmp_path):
    """The effects and errors are their laws' quantiles, so the sample is as skewed as its law."""
    m = 200
    grid = (np.arange(m) + 0.5) / m
    errors = np.random.default_rng(1).permutation(stats.norm.ppf(grid))
    data = fb.AreaData.from_arrays(0.5 * errors - stats.lognorm(1).ppf(grid), 0.25)
    result = results.quietly(fb.sensitivity, data, estimators=[], draws=300, n_resamples=100, rng=1)
    assert (result.evidence.favoured, result.evidence.kind) == ("bayes-skew-t", "skewed")
    for words in (
        "long tail to the left",
        "runner-up",
        "its limit",
        "skew-normal effects (median delta = -",
    ):
        assert words in result.findings["Families"]
    assert "(bayes-skew-t)" in result.findings["What to report"]
    assert fb.load(result.save(tmp_path / "saved")).verdict == result.verdict

    narrow = {label: fit for label, fit in result.fits.items() if label != "bayes-skew-t"}
    failed = results.unconverged(result.comparison, "bayes-skew-t")
    for comparison in (replace(result.comparison, fits=narrow), failed):
        assert fb.Sensitivity(comparison).evidence.kind != "heavy-tailed"
        assert "The wider family 'skew-t'" in comparison.verdict


def own_normal(y, X, D):
    import pymc as pm

    with pm.Model() as model:
        theta = pm.Deterministic("theta", 0.5 * pm.Normal("z", shape=len(y)))
        seen = ~np.isnan(y)
        pm.Normal("y", theta[seen], np.sqrt(D[seen]), observed=y[seen])
    return model


@pytest.mark.slow
def test_an_own_model_is_set_beside_the_normal_fit(tmp_path):
    """Its posterior is normal, with mean y/5, and an area left out is N(0, 1.25)."""
    y = stats.norm.ppf(np.linspace(0.1, 0.9, 12))
    families = {"mine": fb.Bayes(model=own_normal)}
    result = results.quietly(
        fb.sensitivity, fb.AreaData.from_arrays(y, 1.0), families=families, rng=1
    )
    assert result.family_pairs == [("bayes-normal", "bayes-mine")]
    normal, areas = result.fits["bayes-normal"], result.areas
    assert (
        abs(areas["shift"] - (y / 5 - normal.estimate) / normal.se) < areas["shift_noise"]
    ).all()
    gain = stats.norm.logpdf(y, 0, np.sqrt(1.25)).sum() - fb.pointwise_loo(normal)["elpd"].sum()
    row = result.evidence.gains.loc["bayes-mine"]
    assert row["gain"] == pytest.approx(gain, abs=4 * row["mcse"])
    assert "user-defined effects (bayes-mine)" in result.findings["Families"]
    assert fb.load(result.save(tmp_path / "saved")).verdict == result.verdict

    rough = result.evidence.gains.assign(gain=50.0, unreliable=6)
    state = result.to_state() | {"gains": rough}
    assert "bayes-mine is not ranked" in fb.Sensitivity.from_state(state).verdict
    assert fb.Sensitivity.from_state(state).evidence.favoured is None


def test_an_own_model_is_paired_with_the_default_normal_posterior_alone():
    data = fb.datasets.load("milk")
    methods = {"other": fb.Bayes(priors="half-normal"), "own": fb.Bayes(model=own_normal)}
    methods["usual"] = fb.Bayes(exact=True)
    fits = {k: fb.Fit(data, data.direct, data.D, method=x) for k, x in methods.items()}
    assert family_pairs(fits) == [("usual", "own")]


@pytest.mark.parametrize(
    ("name", "family", "message"),
    [
        ("crops", fb.Bayes(model=own_normal), "area-level data with known variances"),
        ("milk", fb.Bayes("t"), "Give the family itself"),
    ],
)
def test_a_model_that_cannot_be_paired_is_refused(name, family, message):
    with pytest.raises(fb.DataError, match=message):
        fb.sensitivity(fb.datasets.load(name), families=family)
