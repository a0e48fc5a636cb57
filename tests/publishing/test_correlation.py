"""The tests of residuals among neighbours, within regions and over time."""

from types import SimpleNamespace

import numpy as np
import pytest

import fhbayes as fb
from fhbayes.publishing.correlation import correlation_tests
from tests.related import STRUCTURES, adjacency, area_data, fitted, table
from tests.shared import shared_path

pytestmark = pytest.mark.filterwarnings("ignore::fhbayes.BoundaryWarning")


def related_rows(frame, test):
    area, time, region = (frame[name].to_numpy() for name in ("area", "time", "region"))
    if test == "time_correlation":
        rank = frame.groupby("area")["time"].rank().to_numpy()
        return (area[:, None] == area) * (abs(rank[:, None] - rank) == 1.0)
    near = adjacency(area.max() + 1)[np.ix_(area, area)]
    same = (region[:, None] == region) - np.eye(len(area))
    return (near if test == "moran" else same) * (time[:, None] == time)


@pytest.mark.parametrize("name", ["independent", "regions", "rao-yu"])
def test_statistics_and_p_values_match_a_simulation_of_the_dense_model(name):
    frame = table(name, 24)
    fit = fb.fit(area_data(frame), fb.EBLUP(structure=STRUCTURES.get(name)))
    dense, tests, size = fitted(name, frame, fit), fb.diagnose(fit).tests, 20_000
    y = np.random.default_rng(1).multivariate_normal(0 * dense.y, dense.V, size)
    z = np.vstack([dense.y, y]) @ dense.P / np.sqrt(np.diag(dense.P))
    z -= z.mean(axis=1, keepdims=True)
    for test in ["moran", "region_correlation", "time_correlation"][: 2 + (name == "rao-yu")]:
        K = related_rows(frame.dropna(), test)
        K = K / np.maximum(K.sum(axis=1, keepdims=True), 1)
        observed, *simulated = len(K) / K.sum() * (z @ K * z).sum(axis=1) / (z * z).sum(axis=1)
        assert tests.at[test, "statistic"] == pytest.approx(observed)
        # Three moments give a p-value in the tail, where it decides, to about a tenth of itself.
        model = SimpleNamespace(has_residuals=True, data=fit.data)
        model.residual_correlation = fit.model.residual_correlation
        model.residuals = SimpleNamespace(standardised=z[1 + np.argsort(simulated)[-size // 20]])
        p_value = correlation_tests(model)[test][2]
        assert abs(p_value - 0.05) < 0.005 + 3 * np.sqrt(0.05 * 0.95 / size)


def test_random_signs_give_nearly_the_exact_p_value(monkeypatch):
    fit = fb.fit(area_data(table("independent", 200)), "reml")
    exact = fb.diagnose(fit).tests.at["moran", "p_value"]
    monkeypatch.setattr("fhbayes.publishing.correlation.MOST_EXACT", 0)
    found = fb.diagnose(fit).tests.at["moran", "p_value"]
    assert 0 < abs(found - exact) < 4 * 0.4 / np.sqrt(128)


@pytest.mark.parametrize(
    ("name", "where"),
    [("regions", "within regions"), ("sar", "among neighbours"), ("rao-yu", "from period to")],
)
def test_a_correlation_names_its_structure_which_then_removes_it(name, where):
    data = area_data(table(name, 30 if name == "rao-yu" else 150))
    before, after = (fb.diagnose(fb.fit(data, method)) for method in ("reml", name))
    assert any(f"alike {where}" in note and repr(name) in note for note in before.notes)
    assert not any(repr(name) in note for note in after.notes)
    test = {"regions": "region_correlation", "sar": "moran", "rao-yu": "time_correlation"}[name]
    assert before.tests.at[test, "p_value"] < 0.001 < after.tests.at[test, "p_value"]


def test_regions_in_the_formula_leave_no_correlation_within_them():
    fit = fb.fit(area_data(table("regions"), "y ~ x + C(region)"), "reml")
    assert fb.diagnose(fit).tests.at["region_correlation", "p_value"] > 0.05


@pytest.mark.filterwarnings("ignore::fhbayes.DataWarning")
def test_the_counties_are_pointed_to_a_spatial_model():
    neighbours = shared_path("data", "us_county_neighbours.csv")
    path, formula = shared_path("data", "us_counties_2022.csv"), "y ~ unemployed + no_diploma"
    data = fb.AreaData(path, formula, area="area", variance="D", neighbours=neighbours)
    checks = fb.diagnose(fb.fit(data, "reml"))
    assert checks.tests.at["moran", "p_value"] < 1e-10
    assert "'sar' or 'bayes-bym2'" in " ".join(checks.notes)
