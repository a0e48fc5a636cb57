"""The EBLUP with effects of areas and clusters, and the clusters' shares."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fhbayes as fb
from fhbayes.model import Model
from fhbayes.results import Batch
from tests.cluster_oracle import ENUMERATED, Dense, census, unit_data
from tests.shared import shared_path

pytestmark = pytest.mark.filterwarnings("ignore::fhbayes.BoundaryWarning")
NAMES = ["effect_variance", "cluster_variance", "error_variance"]


def variances(fit):
    return fit.parameters.loc[NAMES, "estimate"].to_numpy()


@pytest.mark.parametrize("sds", [(1.5, 1, 1), (0, 1, 1), (1, 0, 1), (0, 0, 1)])
@pytest.mark.parametrize("estimator", ["reml", "ml", "am-ll", "ar-ll", "ar-yl"])
def test_the_estimates_maximise_the_dense_likelihood(estimator, sds):
    table = census(1, sds=sds)
    fit, dense = fb.fit(unit_data(table, clusters="c"), estimator), Dense(table)
    psi = variances(fit)
    assert dense.criterion(psi, estimator) >= dense.maximum(estimator)[1] - 1e-8
    assert fit.diagnostics["log_likelihood"] == pytest.approx(dense.criterion(psi, "ml"))
    assert fb.diagnose(fit).measures["log_likelihood"] == pytest.approx(dense.criterion(psi, "ml"))
    np.testing.assert_allclose(fit.estimate, dense.blup(psi) @ dense.y)
    errors = np.append(np.diag(dense.gls(psi)[1]), np.diag(dense.inverse_information(psi)))
    np.testing.assert_allclose(fit.parameters["se"] ** 2, errors)


@pytest.mark.parametrize("predictor", ["sam", "clp"])
@pytest.mark.parametrize("estimator", ["reml", "ml", "ar-ll"])
def test_the_mses_are_the_dense_ones(estimator, predictor):
    table = census()
    data, dense = unit_data(table, clusters="c"), Dense(table, predictor)
    fits = {
        mse: fb.fit(data, fb.UnitEBLUP(estimator, predictor=predictor, mse=mse))
        for mse in ("cox", "blup", "taylor")
    }
    psi = variances(fits["cox"])
    np.testing.assert_allclose(fits["cox"].estimate, dense.blup(psi) @ dense.y)
    np.testing.assert_allclose(fits["cox"].mse, dense.mse(dense.best(psi), psi), atol=1e-10)
    np.testing.assert_allclose(fits["blup"].mse, dense.mse(dense.blup(psi), psi), atol=1e-10)
    np.testing.assert_allclose(fits["taylor"].mse, dense.taylor(psi, estimator), 1e-5, 1e-8)


def test_the_large_area_mse_is_that_without_shrinkage():
    data, dense = unit_data(table := census(), clusters="c"), Dense(table)
    fit = fb.fit(data, "sam-lw")
    psi = variances(fit) + 1e5 * np.eye(3)[0]
    expected = dense.mse(dense.best(psi), psi)[data.sampled]
    np.testing.assert_allclose(fit.mse[data.sampled], expected, 1e-4, 1e-7)


def test_the_profile_likelihood_falls_by_half_the_chi_squared_point():
    fit, dense = fb.fit(unit_data(table := census(), clusters="c"), "reml"), Dense(table)
    least = dense.maximum("reml")[1] - stats.chi2.ppf(0.95, 1) / 2
    for j, name in enumerate(NAMES[:2]):
        for end in fit.parameters.loc[name, ["lower", "upper"]]:
            height = dense.maximum("reml", {j: end})[1]
            assert height == pytest.approx(least, abs=1e-5) if end else height > least


def test_the_fit_is_that_of_lme4():
    """lmer(api00 ~ meals + ell + (1 | cnum) + (1 | cnum:dnum), apiclus2), lme4 1.1-31."""
    path = shared_path("data", "apiclus2.csv")
    fit = fb.fit(fb.UnitData(path, "api00 ~ meals + ell", area="cnum", clusters="dnum"), "reml")
    expected = [774.71022989, -1.23226449, -2.58001447, 579.358636, 6766.831030, 1577.579534]
    np.testing.assert_allclose(fit.parameters["estimate"], expected, rtol=1e-5)


def test_a_small_error_variance_leaves_the_fit_of_the_clusters_means():
    rng, cluster = np.random.default_rng(0), np.arange(120) // 3
    means = pd.DataFrame({"a": np.arange(40) // 4, "c": np.arange(40)})
    means["y"] = rng.normal(size=10)[means["a"]] + rng.normal(size=40)
    records = means.iloc[cluster].assign(y=lambda x: x["y"] + 1e-6 * rng.normal(size=120))
    fit = fb.fit(fb.UnitData(records, "y ~ 1", area="a", clusters="c"), "reml")
    expected = fb.fit(fb.UnitData(means, "y ~ 1", area="a"), "reml").parameters["estimate"]
    np.testing.assert_allclose(fit.parameters["estimate"][:3], expected, rtol=1e-4)


def test_mix_falls_back_where_reml_gives_zero():
    tables = (unit_data(census(seed, sds=(0, 1, 1)), clusters="c") for seed in range(20))
    data = next(data for data in tables if fb.fit(data, "reml").effect_variance == 0)
    np.testing.assert_allclose(variances(fb.fit(data, "mix")), variances(fb.fit(data, "am-ll")))


def test_simulated_data_have_the_dense_covariances():
    data, dense, psi = unit_data(table := census(), clusters="c"), Dense(table), np.array([1, 3, 2])
    values = dict.fromkeys(data.design.names, 0.0) | dict(zip(NAMES, psi, strict=True))
    y, truth = Model.of(data).at(values).simulate(20_000, np.random.default_rng(0))
    for L in (dense.blup(psi), np.zeros_like(dense.blup(psi))):
        found = np.mean((y @ L.T - truth) ** 2, axis=0)
        np.testing.assert_allclose(found, dense.mse(L, psi), 4.5 * np.sqrt(2 / 20_000), 1e-12)


def test_the_bootstrap_agrees_with_refits_of_simulated_records():
    data = unit_data(census(), clusters="c")
    fit = fb.fit(data, fb.UnitEBLUP(mse=fb.BootstrapMSE(2000)), rng=1)
    y, truth = fit.model.simulate(2000, np.random.default_rng(2))
    squares = (fb.UnitEBLUP().fit_batch(Batch(data, y, None), level=0.95).estimate - truth) ** 2
    assert (abs(fit.mse - squares.mean(0)) <= 4.5 * np.sqrt(2 / 2000) * squares.std(0)).all()


@pytest.mark.parametrize("method", ["reml", "sam-lw", fb.EBLUP("reml", interval=fb.Bootstrap(60))])
def test_units_do_not_matter_and_an_enumerated_area_is_exact(method):
    data = unit_data(census(), clusters="c")
    fit, other = (fb.fit(x, method, rng=1) for x in (data, data.with_response(1e6 * data.y + 1e9)))
    np.testing.assert_allclose((other.upper - 1e9) / 1e6, fit.upper, rtol=1e-5)
    assert fit.lower[ENUMERATED] == fit.upper[ENUMERATED] == data.direct[ENUMERATED]


def test_the_weights_give_the_sizes_of_clusters_where_the_population_does_not():
    sizes, taken = np.array([2, 10, 4, 30]), np.array([2, 2, 2, 3])
    cluster = np.repeat(np.arange(4), taken)
    sample = pd.DataFrame({"a": cluster // 2, "c": cluster, "w": 7 * (sizes / taken)[cluster]})
    sample["y"] = np.sin(np.arange(9))
    areas = pd.DataFrame({"a": [0, 1], "N": [20, 34]})
    options = {"population": areas, "size": "N", "weights": "w", "clusters": "c"}
    data = fb.UnitData(sample, "y ~ 1", area="a", **options)
    np.testing.assert_allclose(data.clusters.shares, [2 / 20, 10 / 20, 4 / 34, 30 / 34])
    np.testing.assert_allclose(
        data.clusters.others, [8 * (4 + 16) / (2 + 4) / 20**2, 0], atol=1e-12
    )
    assert "the clusters' shares of the areas are assumed" in fb.fit(data).diagnostics["notes"]


def test_a_population_whose_clusters_are_not_the_sample_s_is_refused():
    table = census()
    for labels in (table["c"] + 100, table["c"].to_numpy()[::-1]):
        options = {"population": table.assign(c=labels), "clusters": "c"}
        with pytest.raises(fb.DataError, match=r"'c'.*remove that column"):
            fb.fit(fb.UnitData(table[table["drawn"]], "y ~ x", area="a", **options))


def test_variances_that_cannot_be_told_apart():
    table = census().assign(unit=lambda table: table.index, copy=lambda table: table["a"])
    with pytest.raises(fb.DataError, match="leave clusters out"):
        fb.fit(unit_data(table, clusters="copy"), "reml")
    single, plain = fb.fit(unit_data(table, clusters="unit")), fb.fit(unit_data(table))
    np.testing.assert_array_equal(single.mse, plain.mse)
    assert "one record a cluster" in single.diagnostics["notes"][0]
    table["y"] = table["c"] ** 2.0
    with pytest.raises(fb.DataError, match="exactly within clusters"):
        fb.fit(unit_data(table, clusters="c"))


@pytest.mark.parametrize("design", [{"clusters": "c"}, {"weights": "w"}])
def test_unit_diagnostics_give_effects_and_errors_but_no_coverage(design):
    fit, dense = fb.fit(unit_data(census(), **design), "mix"), Dense(census())
    values = fit.model.values
    psi = np.array([values.get(f"{x}_variance", 0.0) for x in ("effect", "cluster", "error")])
    assert (psi[1] > 0) == ("clusters" in design)
    inverse, Z = np.linalg.inv(dense.V(psi)), np.arange(9)[:, None] == dense.area
    pulls, checks = inverse @ (dense.y - dense.X @ fit.model.beta), fb.diagnose_units(fit)
    np.testing.assert_allclose(checks.errors, np.sqrt(psi[2]) * pulls)
    np.testing.assert_allclose(checks.areas["effect"], psi[0] * Z @ pulls)
    variances = psi[0] - psi[0] ** 2 * np.diag(Z @ inverse @ Z.T)
    np.testing.assert_allclose(checks.areas["effect_se"] ** 2, variances)
    assert "design_coverage" not in checks.areas
    assert "cannot be listed" in repr(checks)
    with pytest.raises(fb.DataError, match="simple random sample"):
        _ = checks.at_risk
