"""The EBLUP under the package's structures, against R and dense algebra."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import fhbayes as fb
from tests.related import STRUCTURES, TRUTH, Dense, area_data, fitted, table
from tests.shared import shared_json, shared_path

pytestmark = pytest.mark.filterwarnings("ignore::fhbayes.BoundaryWarning")
NAMES = {"A": "effect_variance", "rho": "rho", "A_time": "time_variance", "rho_time": "rho_time"}


def eblup(name, frame, estimator="reml", lags=None, **options):
    method = fb.EBLUP(estimator, structure=STRUCTURES[name], **options)
    return fb.fit(area_data(frame, error_correlation=lags), method, rng=1)


@pytest.mark.filterwarnings("ignore::fhbayes.DataWarning", "ignore:.*second maximum")
@pytest.mark.parametrize(
    ("file", "case"),
    [
        (file, case)
        for file, count in {"spatial": 6, "rao_yu": 4, "spatio_temporal": 3}.items()
        for case in range(count)
    ],
)
def test_the_reference_values_are_met(file, case):
    spec = shared_json("reference_2", f"{file}.json")["cases"][case]
    options = {name: spec.get(name) for name in ("area", "variance", "time")}
    if "neighbours" in spec:
        options["neighbours"] = shared_path("data", spec["neighbours"])
    for result in spec["results"]:
        structure = fb.SAR() if file == "spatial" else fb.RaoYu()
        if file == "spatio_temporal":
            structure = fb.RaoYu(fb.SAR(), rho_time=0.0 if result["model"] == "S" else None)
        if "rho_time_max" in result:  # Where sae2 stops at its own limit.
            structure = fb.RaoYu(rho_time=result["rho_time_max"])
        lag, rtol = result.get("sampling_lag1_correlation") or None, result["rtol"]
        path = shared_path("data", spec["dataset"])
        data = fb.AreaData(path, spec["formula"], error_correlation=lag, **options)
        fit = fb.fit(data, fb.EBLUP(result["method"], structure=structure))
        rows, p = fit.parameters, len(result["beta"])
        for key, name in NAMES.items():
            if key in result and name in rows.index:
                assert rows.at[name, "estimate"] == pytest.approx(result[key], rel=rtol, abs=0)
        assert_allclose(rows["estimate"].iloc[:p], result["beta"], rtol)
        assert_allclose(rows["se"].iloc[:p], result["se_beta"], rtol)
        assert_allclose(fit.estimate, result["eblup"], rtol)
        # sae2 leaves the bias of ML out of its MSE. The dense test below has that term.
        same = (file, result["method"]) != ("rao_yu", "ml") and "rho_time_max" not in result
        if "mse" in result and same:
            assert_allclose(fit.mse, result["mse"], rtol)


@pytest.mark.parametrize("estimator", ["reml", "ml"])
@pytest.mark.parametrize(
    ("name", "lags"), [*((name, ()) for name in STRUCTURES), ("rao-yu", (0.4, 0.1))]
)
def test_the_fit_is_the_dense_one_with_islands_gaps_and_unsampled_areas(name, lags, estimator):
    frame = table(name, 30 if "rao-yu" in name else 90)
    fit, restricted = eblup(name, frame, estimator, lags or None), estimator == "reml"
    dense = fitted(name, frame, fit, lags)
    assert not fit.diagnostics["notes"]
    for step in 1e-5 * np.eye(len(dense.values)):
        ahead, behind = (dense.moved(x).log_likelihood(restricted) for x in (step, -step))
        assert abs(ahead - behind) < 1e-9
    plain = dense.log_likelihood(False) - len(dense.y) * np.log(2 * np.pi) / 2
    assert fb.diagnose(fit).measures["log_likelihood"] == pytest.approx(plain)
    mse = dense.mse(restricted)
    assert_allclose(fit.estimate, dense.estimate, 1e-9)
    assert_allclose(fit.mse, np.diag(mse), 1e-5)
    weights = np.random.default_rng(1).normal(size=(3, len(frame)))
    assert_allclose(
        fit.linear_combination(weights)["mse"], np.diag(weights @ mse @ weights.T), 1e-5
    )


@pytest.mark.parametrize("name", ["sar", "bym2", "rao-yu"])
def test_no_start_finds_a_higher_maximum_in_small_data(name):
    for seed in range(4):
        frame = table(name, 9, seed, gaps=False)
        dense = fitted(name, frame, fit := eblup(name, frame))
        ranges = np.array(list(fit.model.ranges.values())).clip(-0.999, 50)
        ranges[ranges == 1] = 0.999
        ranges[1, 0] += 1e-4 * (name == "bym2")  # A bounded parameter stays this far inside.

        def loss(x, frame=frame, names=tuple(dense.values)):
            return -Dense(name, frame, dict(zip(names, x, strict=True))).log_likelihood()

        starts = np.random.default_rng(seed).uniform(*ranges.clip(max=3).T, (4, len(ranges)))
        best = min(minimize(loss, start, bounds=ranges).fun for start in starts)
        assert dense.log_likelihood() > -best - 1e-7


@settings(max_examples=8)
@given(st.sampled_from(list(STRUCTURES)), st.floats(-6, 6), st.floats(-100, 100), st.integers(0, 9))
def test_units_offset_and_row_order_do_not_matter(name, power, offset, seed):
    frame, unit = table(name, 18), 10**power
    other = frame.assign(y=unit * (frame["y"] + offset), D=unit**2 * frame["D"])
    before = eblup(name, frame).areas
    after = eblup(name, other.sample(frac=1, random_state=seed)).areas.loc[before.index]
    assert_allclose(after["estimate"] / unit - offset, before["estimate"], atol=1e-5)
    assert_allclose(after["se"] / unit, before["se"], 1e-5)


@pytest.mark.filterwarnings("ignore::fhbayes.DataWarning", "ignore:.*second maximum")
@pytest.mark.parametrize("name", STRUCTURES)
def test_data_without_effects_give_a_warning_and_the_regression(name):
    frame = table(name)
    frame["y"] = 3 + frame["x"] + (frame["y"] - frame["truth"]) / 10
    with pytest.warns(fb.BoundaryWarning, match=f"{STRUCTURES[name].name} effects"):
        fit = eblup(name, frame)
    plain = fb.fit(area_data(frame), fb.EBLUP(mse="blup"))
    assert_allclose(fit.estimate, plain.estimate)
    assert np.all((plain.mse <= fit.mse) & (fit.mse < frame["D"].max()))


@pytest.mark.parametrize("seed", [3, 12])
def test_a_ridge_towards_the_end_of_rho_is_followed(seed):
    with pytest.warns(fb.BoundaryWarning, match="rho"):
        fit = eblup("sar", frame := table("sar", 9, seed, gaps=False))
    assert abs(fit.parameters.at["rho", "estimate"]) > 0.999
    assert_allclose(fit.estimate, fitted("sar", frame, fit).estimate, atol=1e-6)
    assert np.all((fit.mse > 0) & np.isfinite(fit.mse))


def test_a_ridge_that_ends_below_an_inner_maximum_is_only_named():
    with pytest.warns(fb.FHBayesWarning, match="second maximum.*rho = 1,"):
        fit = eblup("rao-yu-sar", frame := table("rao-yu-sar", 9, 7, gaps=False))
    dense = fitted("rao-yu-sar", frame, fit)
    end = {"effect_variance": 6.5e-7, "rho": 0.9998, "time_variance": 0.41, "rho_time": 0.89}
    assert 0 < dense.log_likelihood() - Dense(dense.name, frame, end).log_likelihood() < 1.92


def test_a_variance_of_0_is_left_if_any_correlation_makes_it_rise():
    frame = table("rao-yu-sar", 18)
    dense = fitted("rao-yu-sar", frame, eblup("rao-yu-sar", frame))
    for rho in (-0.99, -0.9, 0, 0.9, 0.99):
        for A in (0, 1e-5, 1e-3):
            other = Dense(dense.name, frame, dense.values | {"effect_variance": A, "rho": rho})
            assert other.log_likelihood() < dense.log_likelihood()


def test_a_smooth_surface_takes_rho_to_its_end_with_a_usable_answer():
    frame = table("sar", 60, gaps=False).sort_values("area").assign(D=0.01)
    frame["y"] = 1 + (frame["area"] // 3).where(frame["area"] < 57, 0) * 50.0
    frame.loc[frame["area"] == 59, "y"] = np.nan
    fit = eblup("sar", frame)
    assert fit.parameters.at["rho", "estimate"] > 0.99
    assert (fit.mse > 0).all()
    assert_allclose(fit.mse[fit.data.sampled], 0.01, 0.01)


def test_an_unsampled_area_borrows_from_its_neighbours():
    frame = table("sar")
    raised = frame.assign(y=frame["y"] + 3 * frame["area"].isin([1, 3, 5, 7]))
    moves = [
        fb.fit(area_data(raised), method).areas["estimate"]
        - fb.fit(area_data(frame), method).areas["estimate"]
        for method in ("sar", "reml")
    ]
    assert moves[0][4] > 1 + moves[1][4]


@pytest.mark.parametrize("name", ["sar", "bym2", "regions"])
def test_random_signs_give_nearly_the_exact_mse(name, monkeypatch):
    frame = table(name, 650)
    monkeypatch.setattr("fhbayes.model.correlated.MOST_EXACT", 650)
    exact = eblup(name, frame).mse
    monkeypatch.setattr("fhbayes.model.correlated.MOST_EXACT", 2)
    found = eblup(name, frame).mse
    assert not np.array_equal(found, exact)
    assert_allclose(found, exact, 0.02)


def test_one_step_of_scoring_gives_the_bootstrap_of_full_refits(monkeypatch):
    frame, size = table("sar", 150), 300
    full = eblup("sar", frame, mse=fb.BootstrapMSE(size))
    monkeypatch.setattr("fhbayes.frequentist.correlated.MOST_REFITTED", 0)
    quick = eblup("sar", frame, mse=fb.BootstrapMSE(size))
    noise = np.sqrt(2 / size)
    assert np.abs(quick.mse / full.mse - 1).max() < noise  # They share their resamples.
    assert np.abs(full.mse / eblup("sar", frame).mse - 1).max() < 4.5 * noise


@pytest.mark.parametrize("name", ["regions", "sar", "rao-yu"])
def test_intervals_cover_under_their_own_structure(name):
    data, structure = area_data(table(name, 20 if name == "rao-yu" else 60)), STRUCTURES[name]
    values = {key: TRUTH[key] for key in structure.parameters}
    scenario = fb.Scenario.from_data(data, 1.5, structure=structure, parameters=values)
    rows = fb.simulate(scenario, [name, "reml"], n_replicates=100, rng=1).summary()
    assert abs(rows.at[0, "coverage"] - 0.95) < 0.005 + 3 * rows.at[0, "coverage_mcse"]
    assert rows.at[0, "length"] < rows.at[1, "length"]


def test_a_transform_and_estimated_variances_go_with_a_structure():
    frame = table("sar")
    rates = frame.assign(y=np.exp(frame["y"]), D=frame["D"] * np.exp(2 * frame["y"]))
    plain, logged = eblup("sar", frame), fb.fit(area_data(rates, transform="log"), "sar")
    assert_allclose(np.log(logged.upper), plain.upper, 1e-6)
    few, many = (fb.fit(area_data(frame, df=df), "sar") for df in (4, 1e7))
    pd.testing.assert_frame_equal(many.areas, plain.areas, rtol=1e-3)
    assert np.mean(few.upper - few.lower) > np.mean(plain.upper - plain.lower)


@pytest.mark.parametrize(
    ("method", "keyword"), [("sar", "neighbours="), ("regions", "region="), ("rao-yu", "time=")]
)
def test_a_structure_names_the_keyword_that_the_data_lack(method, keyword):
    with pytest.raises(fb.DataError, match=keyword):
        fb.fit(fb.datasets.load("milk"), method)


def test_a_second_maximum_that_is_nearly_as_high_is_warned_of():
    path, options = shared_path("data", "cps_state_poverty.csv"), {"area": "area", "se": "se"}
    data = fb.AreaData(path, "y ~ C(time)", time="time", error_correlation=0.28, **options)
    with pytest.warns(fb.FHBayesWarning, match="second maximum.*rho_time = 0.68"):
        rho = fb.fit(data, "rao-yu").parameters.loc["rho_time"]
    assert rho["estimate"] < -0.5 < 0.68 < rho["upper"]


def test_a_bootstrap_estimates_its_shape_under_correlated_errors(monkeypatch):
    frame, seen = table("rao-yu", 8), []
    monkeypatch.setattr(
        fb.StudentT, "estimate", lambda _, *given: seen.append(given) or fb.StudentT(5)
    )
    method = fb.EBLUP(interval=fb.Bootstrap(effects=fb.StudentT(), n_resamples=100))
    fit = fb.fit(area_data(frame, error_correlation=0.3), method, rng=1)
    (residuals, A, D), kept = seen[0], frame.dropna(subset="y")
    intercept, slope = fit.parameters["estimate"].iloc[:2]
    assert_allclose(residuals, kept["y"] - intercept - slope * kept["x"])
    assert_allclose([A, *D], [fit.effect_variance, *kept["D"]])


@pytest.mark.parametrize(("name", "seed"), [("sar", 3), ("rao-yu", 0)])
def test_an_audit_fits_the_other_parameters_again_at_each_effect_variance(name, seed):
    frame, method = table(name, 9, seed, gaps=False), fb.EBLUP(structure=STRUCTURES[name])
    options = {"effect_variances": [0.5, 3.0], "effects": "normal", "n_replicates": 2}
    scenarios = fb.audit(area_data(frame), [method], rng=1, **options).scenarios
    for values in scenarios[["effect_variance", *method.structure.parameters]].to_dict("records"):
        dense = Dense(name, frame, values)
        for step in 1e-3 * np.eye(len(values))[1:]:
            assert all(
                dense.moved(x).log_likelihood() < dense.log_likelihood() for x in (step, -step)
            )
