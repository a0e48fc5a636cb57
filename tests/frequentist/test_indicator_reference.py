"""The empirical best predictor beside R's sae and emdi."""

from functools import cache

import numpy as np
import pytest

import fhbayes as fb
from tests.shared import shared_json, shared_path

pytestmark = pytest.mark.filterwarnings("ignore::fhbayes.FHBayesWarning")

RESULTS = [(0, 0), *((1, k) for k in range(5))]
QUICK = fb.EBLUP("reml", mse=fb.BootstrapMSE(20))


@cache
def fitted(case, result):
    case = shared_json("reference_2", "ebp.json")["cases"][case]
    result = case["results"][result]
    options = {"transform": result["transformation"], "weights": result["weight"]}
    options |= {"shift": result.get("shift"), "power": result.get("lambda")}
    if case["sampled_units"] == "kept":
        options |= {"counts": "count", "population_excludes_sample": True}
    data = fb.UnitData(
        shared_path("data", case["dataset"]),
        case["formula"],
        area=case["area"],
        population=shared_path("data", case["population"]),
        line=case["threshold"],
        **options,
    )
    names = sorted({*result["estimate"], "severity"})
    return case, result, fb.indicators(data, names, QUICK, rng=1)


def estimates(fit, case):
    return fit.areas["estimate"].rename(str)[case["areas"]]


@pytest.mark.parametrize("which", RESULTS, ids=str)
def test_parameters_and_means_over_units_are_exact(which):
    case, result, fits = fitted(*which)
    exact, values = result["exact"], fits["mean"].parameters["estimate"]
    beta = values.iloc[: len(exact["beta"])]
    if which[0]:  # The formula's parser puts factors last.
        beta = beta.iloc[np.argsort(~beta.index.str.contains("Intercept|gender"), kind="stable")]
    np.testing.assert_allclose(beta, exact["beta"], exact["rtol"])
    variances = values[["effect_variance", "error_variance"]]
    np.testing.assert_allclose(variances, [exact["A"], exact["sigma2_e"]], exact["rtol"])
    for name in ("mean", "head_count", "poverty_gap", "severity"):
        np.testing.assert_allclose(estimates(fits[name], case), exact[name], exact["rtol"])


@pytest.mark.parametrize("which", RESULTS[1:], ids=str)
def test_simulated_indicators_agree_within_monte_carlo_error(which):
    case, result, fits = fitted(*which)
    names = result["estimate"].keys() - result["exact"].keys()
    if result["transformation"] == "none":
        names.remove("quintile_share")  # Its divisor comes near 0, so that it has no mean.
    assert len(names) >= 6
    for name in names:
        z = (estimates(fits[name], case) - result["estimate"][name]) / result["mc_se"][name]
        assert z.abs().max() < 4.5, name


def test_the_estimated_power_and_the_default_line():
    case, _, fits = fitted(1, 1)
    data = fits["mean"].data
    power = data.with_transform("box-cox").power
    assert power == pytest.approx(case["extra"]["exact_lambda"], rel=1e-5)
    default = fb.UnitData(
        data.frame, data.formula, area="area", population=data.population, indicator="head-count"
    )
    assert default.line == pytest.approx(case["threshold"], rel=1e-6)


def test_a_census_that_excludes_the_sample_gets_the_records_added():
    case, _, fits = fitted(0, 0)
    sizes = dict(zip(fits["mean"].data.ids.astype(str), fits["mean"].data.N, strict=True))
    assert [sizes[area] for area in case["areas"]] == case["extra"]["N"]
