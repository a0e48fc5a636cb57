import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import fhbayes as fb
from tests.districts import area_data, districts

SCALES = {
    "none": (lambda y: y, np.ones_like),
    "log": (np.log, lambda y: 1 / y),
    "logit": (lambda y: special.logit(y / 100), lambda y: 100 / (y * (100 - y))),
    "arcsin": (lambda y: np.arcsin(np.sqrt(y / 100)), lambda y: 0.5 / np.sqrt(y * (100 - y))),
}


def highest(table, columns, name="none"):
    """Maximise the density of the untransformed estimates, with the delta method's variances."""
    y, X = table["y"].to_numpy(), np.column_stack([np.ones(len(table)), table[list(columns)]])
    z, slope = (f(y) for f in SCALES[name])

    def loss(log_A):
        sd = np.sqrt(np.exp(log_A) + (slope * table["se"].to_numpy()) ** 2)
        beta = np.linalg.lstsq(X / sd[:, None], z / sd)[0]
        return -np.sum(stats.norm.logpdf(z, X @ beta, sd) + np.log(slope))

    return -optimize.minimize_scalar(loss, bounds=(-20, 5), options={"xatol": 1e-9}).fun


@pytest.mark.parametrize("own", [None, "logit"])
def test_every_scale_has_the_likelihood_of_the_untransformed_estimates(own):
    table = districts(40)
    table.loc[3, "y"] = np.nan
    data = area_data(table, "y ~ x", percent=True, transform=own)
    found = fb.compare_formulas(data, ["y ~ x"], list(SCALES)).loc["y ~ x", "log_likelihood"]
    for name in SCALES:
        assert found[name] == pytest.approx(highest(table.dropna(), ["x"], name), abs=1e-6)


@pytest.mark.parametrize("truth", ["none", "log"])
@pytest.mark.parametrize("unit", [1e-3, 1e4])
def test_the_true_scale_wins_in_any_unit(truth, unit):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 2, 200)
    eta = x + rng.normal(0, 0.3, 200)
    theta = np.exp(eta) if truth == "log" else 1.5 + 1.2 * eta
    table = pd.DataFrame({"x": x, "y": unit * rng.normal(theta, 0.05), "se": 0.05 * unit})
    found = fb.compare_formulas(fb.AreaData(table, "y ~ x", se="se"), "y ~ x", [None, "log"])
    assert found.index[0] == ("y ~ x", truth)
    assert found["delta_aic"].iloc[1] > 10


def test_a_scale_that_the_data_rule_out_is_named():
    with pytest.warns(fb.RefusedWarning, match=r"'logit' was left out.*between 0 and 1"):
        assert len(fb.compare_formulas(area_data(), "y ~ x", ["log", "logit"])) == 1
    with pytest.raises(fb.DataError, match=r"no transform 'sqrt'.*none, log"):
        fb.compare_formulas(area_data(), "y ~ x", "sqrt")
    counts = fb.AreaData(districts(), "y ~ x", n="n", sampling="poisson")
    with pytest.raises(fb.DataError, match="a scale and variances of its own"):
        fb.compare_formulas(counts, "y ~ x", ["log"])


@pytest.mark.filterwarnings("ignore:.*zero variance")
def test_a_share_of_zero_is_left_out_of_every_scale():
    table = districts(40)
    table.loc[0, "y"] = 0
    options = {"formula": "y ~ x", "percent": True, "n": "n"}
    with pytest.warns(fb.DataWarning, match="'01001' lies at an end"):
        found = fb.compare_formulas(area_data(table, **options), "y ~ x", ["none", "arcsin"])
    expected = fb.compare_formulas(area_data(table[1:], **options), "y ~ x", ["none", "arcsin"])
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


def test_records_have_the_lognormal_density():
    sample = fb.datasets.load("crops").frame
    data = fb.UnitData(sample, "corn_hec ~ corn_pix", area="area", population=sample)
    found = fb.compare_formulas(data, data.formula, ["none", "log", "box-cox"]).loc[data.formula]
    logs = fb.UnitData(sample, "log(corn_hec) ~ corn_pix", area="area", population=sample)
    *beta, A, error = fb.fit(logs, "ml").parameters["estimate"]
    same = sample["area"].to_numpy()[:, None] == sample["area"].to_numpy()
    law = stats.multivariate_normal(logs.design.X @ beta, A * same + error * np.eye(len(same)))
    assert found.at["log", "log_likelihood"] == pytest.approx(law.logpdf(logs.y) - logs.y.sum())
    assert found["n_parameters"].to_dict() == {"none": 4, "log": 4, "box-cox": 5}


@pytest.mark.parametrize("start", [[], ["y ~ 1"]])
def test_a_stepwise_search_finds_the_best_subset(start):
    table, names = districts(60), ["x", "a b", "c", "d"]
    table[names[1:]] = np.random.default_rng(1).normal(size=(60, 3))
    table["y"] += table["a b"]
    formulas = ["y ~ x + `a b` + c + d", *start]
    found = fb.compare_formulas(area_data(table), formulas, stepwise=True)
    subsets = [c for k in range(5) for c in itertools.combinations(names, k)]
    best = min(2 * (len(c) + 2 - highest(table, c)) for c in subsets)
    assert found["aic"].iloc[0] == pytest.approx(best)
    assert set(formulas) < set(found.index)
    assert not found["aic"].round(8).duplicated().any()


def test_an_interaction_keeps_its_main_effects():
    table = districts(60).assign(z=np.random.default_rng(1).normal(size=60))
    table["y"] = 8 + table["y"] - 2 * table["x"] + 3 * table["x"] * table["z"]
    formula = "y ~ x * z + I(n / 100) + C(region)"
    found = fb.compare_formulas(area_data(table), [formula, "y ~ 1"], stepwise=True)
    assert "x:z" in found.index[0]
    for text in found.index.drop(formula):
        terms = set(text[4:].split(" + "))
        assert "x:z" not in terms or {"x", "z"} <= terms
