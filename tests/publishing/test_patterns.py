import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fhbayes as fb
from tests.districts import area_data, districts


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
        (lambda x, n, u: x**2 + u, "bend along x"),
        (lambda x, n, u: x + n / 300 + u, "drift with the sample size"),
        (lambda x, n, u: u * (0.3 + x), "in the top third of"),
    ],
)
def test_a_planted_pattern_is_named(mean, words):
    assert words in checked(300, mean)[1]


def test_patterns_are_rarely_found_where_there_are_none():
    heavy = stats.t(4)
    notes = [checked(60, lambda x, n, u: x + u, seed, effects=heavy)[1] for seed in range(40)]
    assert sum("within chance" not in text for text in notes) <= stats.binom.isf(1e-3, 40, 0.05)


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
