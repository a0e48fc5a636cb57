import numpy as np
import pandas as pd
import pytest

import fhbayes as fb
from fhbayes.comparison.sensitivities import analysis
from tests.districts import area_data, districts

pytestmark = pytest.mark.filterwarnings("ignore::fhbayes.FHBayesWarning")


@pytest.fixture(autouse=True)
def without_posteriors(monkeypatch):
    """Sampling would take most of the time, and the refits do not depend on it."""
    usual = analysis._methods
    monkeypatch.setattr(
        analysis,
        "_methods",
        lambda *a, **k: {label: x for label, x in usual(*a, **k).items() if "bayes" not in label},
    )


def analysed(data, **options):
    return fb.sensitivity(data, families=["t(5)"], n_resamples=200, rng=1, **options)


def lognormal():
    rng, table = np.random.default_rng(0), districts(150)
    table["z"] = rng.normal(size=150)
    theta = np.exp(1 + table["x"] + rng.normal(0, 0.15, 150))
    table["se"] = theta * rng.uniform(0.5, 1.5, 150) / np.sqrt(table["n"])
    return table.assign(y=rng.normal(theta, table["se"]))


def test_the_ranking_counts_what_separate_fits_change(tmp_path):
    table, formula = lognormal(), "y ~ x + z"
    result = analysed(area_data(table, formula, n="n"))
    found, base = result.assumptions, result.fits["reml"]
    for name, other in {
        "scale": area_data(table, formula, transform="log"),
        "covariates": area_data(table, "y ~ x"),
        "sampling variances": area_data(table, formula, n="n", smooth="gvf"),
    }.items():
        fit = fb.fit(other)
        shift = np.abs(fit.estimate - base.estimate) / base.se
        ratio = (fit.upper - fit.lower) / (base.upper - base.lower)
        assert found.at[name, "n_changed"] == np.sum((shift > 0.5) | (np.abs(ratio - 1) > 0.5))
        assert found.at[name, "mean_shift"] == pytest.approx(shift.mean())
    assert len(found) == 5
    assert set(found.index[:2]) == {"scale", "sampling variances"}
    assert found["n_changed"].is_monotonic_decreasing
    step = f"scale (log) changes {found.at['scale', 'n_changed']} areas"
    assert step in result.findings["Assumptions"]
    assert result.findings["What to report"].startswith("The log scale fits clearly better")
    loaded = fb.load(result.save(tmp_path / "saved"))
    pd.testing.assert_frame_equal(loaded.assumptions, found)
    stricter = fb.sensitivity(loaded, max_shift=0.1).assumptions
    assert stricter.at["scale", "n_changed"] > found.at["scale", "n_changed"]


def test_an_alternative_that_the_data_reject_is_no_reason_to_refit():
    result = analysed(area_data(lognormal(), "y ~ x", transform="log"), formulas="y ~ z")
    assert set(result.assumptions["alternative"][:2]) == {"y ~ z", "none"}
    assert result.findings["Assumptions"].count("fits clearly worse") == 2
    assert result.findings["What to report"].startswith("Report")


def test_empty_lists_vary_nothing_and_a_wrong_name_is_refused():
    result = analysed(area_data(), transforms=[], formulas=[])
    assert result.refits is None
    assert "Not varied: the scale and the covariates." in result.verdict
    with pytest.raises(fb.DataError, match="no column 'w'"):
        analysed(area_data(), formulas="y ~ w")
    with pytest.raises(fb.DataError, match="strictly between 0 and 1"):
        analysed(area_data(), transforms="logit")


def test_a_choice_that_the_data_leave_open_is_to_be_reported():
    result = analysed(
        area_data(formula="y ~ x"), transforms=[], formulas="y ~ x + n", max_shift=0.01
    )
    assert abs(result.assumptions.at["covariates", "delta_aic"]) < 10
    assert "the results depend on that choice" in result.findings["What to report"]
