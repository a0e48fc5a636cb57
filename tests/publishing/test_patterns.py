from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fhbayes as fb
from tests.districts import area_data, districts
from tests.report import results


def checked(m, mean, seed=0, sd=0.3, effects=None, **options):
    rng = np.random.default_rng(seed)
    x, n = rng.uniform(0, 2, m), rng.integers(20, 400, m)
    u = rng.standard_normal(m) if effects is None else effects.rvs(m, rng) - effects.mean()
    table = pd.DataFrame({"x": x, "n": n, "se": 0.5 / np.sqrt(n)})
    table["y"] = rng.normal(mean(x, n, sd * u), table["se"])
    found = fb.diagnose(fb.fit(fb.AreaData(table, "y ~ x", se="se", n="n", **options)))
    return found, " ".join(found.notes)


def test_a_trend_is_the_score_test_of_one_more_covariate():
    fit = fb.fit(area_data(districts(60), n="n"))
    X, y, V = fit.data.X, fit.data.y, fit.effect_variance + fit.data.D

    def squares(X):
        return np.linalg.lstsq(X / np.sqrt(V)[:, None], y / np.sqrt(V))[1].item()

    found = fb.diagnose(fit).patterns
    for name, added in {"x": X[:, 1] ** 2, "sample size": stats.rankdata(fit.data.n)}.items():
        fall = squares(X) - squares(np.column_stack([X, added]))
        assert found.at[name, "trend_share"] == pytest.approx(fall / squares(X))
        assert found.at[name, "trend_p_value"] == pytest.approx(stats.chi2.sf(fall, 1))
    rho = stats.spearmanr(X[:, 1], fb.diagnose(fit).areas["residual"].abs()).statistic
    assert found.at["x", "spread_p_value"] == pytest.approx(2 * stats.norm.sf(abs(rho) * 59**0.5))


@pytest.mark.parametrize(
    ("mean", "words"),
    [
        (lambda x, n, u: x**2 + u, "follow a curve in x"),
        (lambda x, n, u: x + n / 300 + u, "a trend in the sample size"),
        (lambda x, n, u: u * (0.3 + x), "in the top third of"),
    ],
)
def test_a_planted_pattern_is_named(mean, words):
    assert words in checked(300, mean)[1]


def test_patterns_are_rarely_found_where_there_are_none():
    heavy = stats.t(4)
    notes = [checked(60, lambda x, n, u: x + u, seed, effects=heavy)[1] for seed in range(40)]
    assert sum("than by chance" not in text for text in notes) <= stats.binom.isf(1e-3, 40, 0.05)


def test_a_transform_is_suggested_only_if_it_fits_better():
    def skewed(x, n, u):
        return np.exp(1 + x + u)

    assert "The log transform lowers AIC" in checked(300, skewed)[1]
    assert "transform" not in checked(300, skewed, transform="log")[1]
    notes = checked(300, skewed, effects=stats.expon(), transform="log")[1]
    assert "skewed to the right" in notes
    assert "No other transform fits clearly better (tried: none)" in notes


def test_with_thousands_of_areas_sizes_decide_and_brown_reassures_nobody():
    found, notes = checked(
        4000, lambda x, n, u: x + 0.1 * x**2 + u, effects=stats.gamma(36, 0, 1 / 6)
    )
    assert found.tests.at["shapiro_wilk", "p_value"] < 0.01
    assert "from normal ones, but by little (skewness 0." in notes
    assert "significant but too small to matter" in notes
    assert "no evidence for the model" in notes


def test_the_slope_that_shrinkage_gives_is_that_of_a_true_model():
    measures = checked(4000, lambda x, n, u: u, sd=0.05)[0].measures
    assert measures["bias_slope"] > 1.3
    assert measures["bias_slope"] == pytest.approx(measures["bias_slope_expected"], abs=0.03)


def test_names_stand_beside_ids_and_an_extrapolation_is_noted():
    table = districts().assign(name=[f"Town {i}" for i in range(24)])
    table.loc[3, "y"] += 20
    table.loc[5, ["y", "x"]] = np.nan, 9
    fit = fb.fit(area_data(table, label="name"))
    found = fb.diagnose(fit)
    notes = " ".join(found.notes)
    assert list(found.areas["label"]) == list(table["name"])
    assert "towards the regression: area '01007 Town 3'" in notes
    assert "extrapolated to area '01011 Town 5'; there, x is above" in notes
    assert "01007  Town 3" in repr(found)
    assert "'01011 Town 5'" in " ".join(fb.publication_table(fit).notes)
    assert [text.get_text() for text in fit.plot("residuals").texts] == ["01007 Town 3"]
    share = found.patterns.at["x", "trend_share"]
    assert f" {100 * share:.1f}% " in repr(found)


def test_aic_under_a_transform_is_said_to_be_on_that_scale():
    assert "BIC here are on the log scale" in checked(30, lambda x, n, u: 9, transform="log")[1]


@pytest.mark.slow
def test_the_verdict_names_the_area_that_a_gain_comes_from():
    table = results.outlier().data.frame.assign(name=lambda t: "Town " + t["area"].astype(str))
    data = fb.AreaData(table, "y ~ C(major_area)", area="area", se="se", label="name")
    verdict = replace(results.outlier(), data=data).verdict
    assert "comes from area 0607 Town 0607 alone" in verdict


@pytest.mark.slow
def test_a_fit_with_heavy_tails_is_not_told_that_it_shrinks_outliers():
    normal, heavy = (" ".join(fb.diagnose(x).notes) for x in results.outlier().fits.values())
    assert "shrunk too far" in normal
    assert "Outlying: area '0607'" in heavy
    assert "sensitivity analysis" not in heavy


def test_the_plot_shows_each_residual_at_its_own_value():
    table = districts()
    table.loc[3, "y"] = np.nan
    fit, kept = fb.fit(area_data(table, n="n")), table.dropna()
    residuals = fb.diagnose(fit).areas["residual"].dropna()
    for against, column in {"size": "n", "x": "x", "se": "se"}.items():
        points = fit.plot("residuals", against=against).lines[1].get_xydata()
        np.testing.assert_allclose(points, np.column_stack([kept[column], residuals]))
    with pytest.raises(fb.DataError, match="no column 'nothing'"):
        fit.plot("residuals", against="nothing")
