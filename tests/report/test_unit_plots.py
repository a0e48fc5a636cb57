import numpy as np
import pytest
from matplotlib.figure import Figure

import fhbayes as fb
from tests.cluster_oracle import census, unit_data
from tests.unit_oracle import Dense, survey


@pytest.fixture(scope="module")
def planted():
    """Weak effects, but for a small area ('$0$') and a large one ('1') that are equally far out."""
    sample, units = survey([6, 400, *[20] * 38], [300] + [4000] + [300] * 38, effect_sd=0.4)
    for table in (sample, units):
        table["y"] += 4.0 * (table["area"] < 2)
        table["area"] = table["area"].astype(str).replace("0", "$0$")
    data = fb.UnitData(sample, "y ~ x + z", area="area", population=units)
    return fb.fit(data, "reml"), Dense(sample, units)


def test_an_extreme_effect_is_a_risk_only_with_a_small_sample(planted):
    checks = fb.diagnose_units(planted[0])
    assert checks.areas["design_coverage"].idxmin() == "$0$"
    assert "1" not in checks.at_risk
    assert "'$0$'" in repr(checks)


def test_the_errors_are_the_conditional_residuals(planted):
    fit, dense = planted
    *beta, A, error_variance = fit.parameters["estimate"]
    expected = np.linalg.solve(dense.V((A, error_variance)), dense.y - dense.X @ beta)
    np.testing.assert_allclose(fb.diagnose_units(fit).errors, np.sqrt(error_variance) * expected)


@pytest.mark.parametrize("preset", ["sam-lw", "clp-lw"])
def test_design_coverage_is_that_of_repeated_samples(planted, preset):
    """Draw an area's unsampled units given its sample, sample it again, and count."""
    fit, rng, size = fb.fit(planted[0].data, preset), np.random.default_rng(1), 40_000
    area = fb.diagnose_units(fit).areas.iloc[0]
    n, N, B = 6, 300, fit.shrinkage[0]
    error_sd = np.sqrt(fit.parameters.at["error_variance", "estimate"])
    effects = rng.normal(area["effect"], area["effect_se"], size)
    others = rng.normal(effects, error_sd / np.sqrt(N - n))
    truth = (n * area["effect"] / (1 - B) + (N - n) * others) / N
    means = rng.normal(truth, error_sd * np.sqrt(1 / n - 1 / N))
    estimates = (1 - B) * means + (preset == "sam-lw") * n / N * B * means
    covered = np.abs(estimates - truth) < fit.upper[0] - fit.estimate[0]
    assert abs(area["design_coverage"] - covered.mean()) < 4 * covered.std() / np.sqrt(size)


@pytest.mark.parametrize("kind", ["unit_effects", "unit_risk"])
def test_the_plots_of_areas_draw_each_and_mark_those_at_risk(planted, kind):
    fit = planted[0]
    ax = fit.plot(kind, ax=Figure().add_subplot())
    ax.figure.draw_without_rendering()
    points = {line.get_label(): len(line.get_xdata()) for line in ax.lines}
    n_risky = len(fb.diagnose_units(fit).at_risk)
    assert (points["at risk of undercoverage"], points["area"]) == (n_risky, 40 - n_risky)
    assert (r"\$0\$" in [text.get_text() for text in ax.texts]) == (kind == "unit_risk")


def test_the_plot_of_many_errors_keeps_the_extremes():
    sample, _ = survey([500] * 10)
    checks = fb.diagnose_units(fb.fit(fb.UnitData(sample, "y ~ x", area="area")))
    drawn = checks.plot("unit_errors", ax=Figure().add_subplot()).lines[-1].get_ydata()
    assert len(drawn) <= 2000
    assert (drawn[0], drawn[-1]) == (checks.errors.min(), checks.errors.max())


def test_the_outlying_segment_of_hardin_county_is_named():
    ax = fb.fit(fb.datasets.load("crops")).plot("unit_errors", ax=Figure().add_subplot())
    assert [text.get_text() for text in ax.texts] == ["area 12"]


@pytest.mark.parametrize(("name", "method"), [("crops", "fixed-composite"), ("milk", "reml")])
def test_other_fits_are_refused(name, method):
    with pytest.raises(fb.DataError, match=r"random area effects|unit-level data"):
        fb.diagnose_units(fb.fit(fb.datasets.load(name), method))


@pytest.fixture(scope="module")
def clustered():
    data = unit_data(census(m=20), clusters="c", weights="w")
    return fb.compare(data, ["direct", "reml", "mix"])


def test_a_clustered_fit_has_the_plots_of_effects_and_errors(clustered):
    for kind in ("unit_effects", "unit_errors"):
        assert clustered.plot(kind, ax=Figure().add_subplot()).lines
    with pytest.raises(fb.DataError, match="simple random sample"):
        clustered.plot("unit_risk", ax=Figure().add_subplot())


def test_long_direct_intervals_are_cut_off_and_marked(clustered):
    ax = clustered.plot("intervals", ax=Figure().add_subplot())
    (bottom, top), direct, model = ax.get_ylim(), clustered.fits["direct"], clustered.fits["mix"]
    assert bottom < model.lower.min() < model.upper.max() < top
    assert top - bottom < 2 * (model.upper.max() - model.lower.min())
    arrows = [x for line in ax.lines if not line.get_clip_on() for x in line.get_xdata()]
    assert len(arrows) == (direct.lower < bottom).sum() + (direct.upper > top).sum() > 0
    assert "cut off" in ax.get_ylabel()
    for result in (direct, fb.fit(fb.datasets.load("milk"))):
        assert "cut off" not in result.plot("intervals", ax=Figure().add_subplot()).get_ylabel()


def test_a_shared_note_is_given_once_and_no_structure_is_mentioned(clustered):
    text = " ".join(repr(clustered).split())
    assert text.count("unweighted fit") == 1
    assert "reml, mix: this model is an unweighted fit by design" in text
    assert "With related effects" not in text
