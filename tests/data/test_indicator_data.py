"""Records with an indicator or a transform: definitions, the scale, the census and bad input."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import fhbayes as fb
from tests import households
from tests.households import DEFINITIONS

UNITS = households.census()
SAMPLE = households.survey(UNITS)


@pytest.mark.parametrize("name", DEFINITIONS)
@pytest.mark.parametrize("n", [10, 13])
def test_a_direct_estimate_is_the_indicator_of_the_records(name, n):
    sample = households.survey(UNITS, n)
    expected = sample.groupby("area")["income"].agg(lambda y: DEFINITIONS[name](y.to_numpy()))
    np.testing.assert_allclose(households.data(sample=sample, indicator=name).direct[:17], expected)


@pytest.mark.parametrize("name", ["head-count", "poverty-gap", "gini"])
def test_weights_count_as_repeated_records(name):
    sample = SAMPLE.assign(w=1 + np.arange(len(SAMPLE)) % 3)
    repeated = sample.loc[sample.index.repeat(sample["w"])]
    data = households.data(sample=sample, indicator=name, weights="w", line=None)
    assert data.line == pytest.approx(0.6 * repeated["income"].median())
    same = households.data(sample=repeated, indicator=name, line=data.line)
    np.testing.assert_allclose(data.direct, same.direct, atol=1e-12)


@pytest.mark.parametrize("name", ["gini", "median"])
def test_a_direct_standard_error_is_the_spread_over_samples(name):
    units = households.census(n_areas=1, size=20_000)
    copies = pd.concat(units.sample(150, random_state=k).assign(area=k) for k in range(300))
    population = pd.concat([copies] * 20).drop(columns="income")
    data = households.data(sample=copies, population=population, indicator=name)
    ratio = np.sqrt(np.mean(data.direct_se**2) / 0.95) / data.direct.std()
    assert ratio == pytest.approx(1, abs=4 / np.sqrt(2 * 300))


def dense_criterion(y, power, shift):
    """Return the restricted log-likelihood of the transform over its geometric mean slope."""
    t = special.boxcox(y + shift, power) / np.exp((power - 1) * np.log(y + shift).mean())
    X, area = households.matrix(SAMPLE).to_numpy(), SAMPLE["area"].to_numpy()
    values, axes = np.linalg.eigh(1.0 * (area[:, None] == area))
    X, t = axes.T @ X, axes.T @ t

    def deviance(log_ratio):
        w = 1 / (1 + np.exp(log_ratio) * values)
        r = t - X @ np.linalg.solve(X.T * w @ X, X.T * w @ t)
        return (len(t) - 4) * np.log(w @ r**2) + np.linalg.slogdet(X.T * w @ X)[1] - np.log(w).sum()

    return -optimize.minimize_scalar(deviance, bounds=(-8, 4)).fun / 2


def test_an_estimated_power_or_shift_maximises_the_dense_likelihood():
    y = SAMPLE["income"].to_numpy()
    best = optimize.minimize_scalar(lambda x: -dense_criterion(y, x, 0), bounds=(-1, 2))
    data = households.data(transform="box-cox")
    assert data.power == pytest.approx(best.x, abs=1e-4)
    row = fb.fit(data, fb.EBLUP("reml", mse=fb.BootstrapMSE(20)), rng=1).parameters.loc["power"]
    for end in row[["lower", "upper"]]:
        assert -best.fun - dense_criterion(y, end, 0) == pytest.approx(1.92, abs=0.01)
    y = y - 6000
    best = optimize.minimize_scalar(lambda x: -dense_criterion(y, 0, x), bounds=(10 - y.min(), 3e4))
    data = households.data(sample=SAMPLE.assign(income=y), shift="estimate")
    assert data.shift == pytest.approx(best.x, rel=1e-3)


@pytest.mark.parametrize("income", [0.0, -250.0])
def test_incomes_of_zero_or_below_get_a_message_or_a_stated_shift(income):
    sample = SAMPLE.assign(income=np.where(np.arange(len(SAMPLE)) == 40, income, SAMPLE["income"]))
    with pytest.raises(fb.DataError, match=r"'income' has 1 that are not.*3.*shift='estimate'"):
        households.data(sample=sample)
    data = households.data(sample=sample, shift="estimate")
    assert data.shift > -income
    assert f"shifted by {data.shift:.6g}" in fb.fit(data, rng=1).diagnostics["notes"][0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"indicator": "theil"}, "no indicator 'theil'.*head-count"),
        ({"indicator": "q100"}, "no indicator 'q100'"),
        ({"transform": "sqrt"}, "must be 'log', 'box-cox' or 'none'"),
        ({"transform": None, "shift": 3}, "shift goes with"),
        ({"power": 0.5}, "power goes with"),
        ({"transform": "box-cox", "power": 9}, "power must lie"),
        ({"shift": "auto"}, "shift must be one finite number, or 'estimate'"),
        ({"line": np.nan}, "line must be one finite number"),
        ({"line": 0}, "must be above 0"),
        ({"population": None}, "covariates of the population's units"),
        ({"population": UNITS.groupby("area").head(1), "size": "N"}, "not their means"),
        ({"population": UNITS.drop(columns="school")}, "population.*school"),
        ({"population": UNITS.query("area != 4")}, "4"),
        ({"population": UNITS.replace({"kind": {"farm": "Farm"}})}, "population.*Farm"),
        ({"population": UNITS.assign(school=UNITS["school"].mask(UNITS.index == 70))}, "school"),
        ({"population": UNITS.assign(kind=UNITS["kind"].str.title())}, "sample has .*'farm'"),
        ({"transform": "log.shift"}, "shift='estimate'"),
        ({"population": UNITS.assign(count=-1), "counts": "count"}, "'count'"),
        ({"population": UNITS.assign(count=1.5), "counts": "count"}, "'count'"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(fb.DataError, match=message):
        households.data(**options)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda y: y[:2], "one number"),
        (lambda y: np.nan, "not finite.*area '0'.*Under Box-Cox that includes 0"),
        (lambda y, threshold: 0, r"one argument.*takes \(y, threshold\)"),
    ],
)
def test_a_bad_function_is_named(function, message):
    with pytest.raises(fb.DataError, match=message):
        fb.fit(households.data(indicator=function), rng=1)


@pytest.mark.filterwarnings("ignore:The covariate")
@pytest.mark.parametrize(
    ("changed", "name"),
    [
        (UNITS.assign(school=UNITS["school"] + 3), "school"),
        (UNITS.assign(school=UNITS["school"] + 4 * (-1) ** UNITS.index), "school"),
        (UNITS.replace({"kind": {"farm": "town"}}), "kind"),
        (UNITS.replace({"kind": {"city": "town"}}), "kind"),
    ],
)
def test_a_covariate_that_differs_in_the_census_is_named(changed, name):
    sample = households.survey(UNITS, 40)
    with pytest.warns(fb.DataWarning, match=f"differ in.*{name}"):
        households.data(sample=sample, population=changed.drop(columns="income"))


@pytest.mark.filterwarnings("ignore:The covariate")
@pytest.mark.filterwarnings("error:The sample and")
@pytest.mark.parametrize("factor", [12, 1 / 12])
def test_an_amount_that_few_units_have_is_found_in_other_units(factor):
    units, rng = households.census(size=300), np.random.default_rng(0)
    units["school"] = rng.uniform(50, 150, len(units)) * (rng.random(len(units)) < 0.04)
    sample = households.survey(units, 150)
    households.data(units, sample)
    with pytest.warns(fb.DataWarning, match="differ in.*school"):
        households.data(units.assign(school=factor * units["school"]), sample)


@pytest.mark.filterwarnings("error")
def test_a_sample_that_favours_some_areas_raises_no_alarm():
    units = households.census(size=300)
    order = units.groupby("area")["school"].transform("mean").rank(pct=True)
    for seed in range(20):
        sample = units[np.random.default_rng(seed).random(len(units)) < 0.3 * order**3]
        assert households.data(units, sample).n.sum() == len(sample)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("offset", "kind"), [(0.1, np.float32), (1e6 + 0.1, float)])
def test_a_large_census_is_read_in_chunks_and_rounded_only_if_that_is_harmless(
    offset, kind, monkeypatch
):
    units, method = UNITS.assign(school=UNITS["school"] + offset), fb.EBLUP("reml", mse="bootstrap")
    whole = households.data(units, indicator="mean")
    monkeypatch.setattr("fhbayes.data.population.NARROW_CELLS", 100)
    monkeypatch.setattr("fhbayes.data.population._CHUNK_CELLS", 1000)
    parts = households.data(units, indicator="mean")
    assert parts.census.X.dtype == kind
    fits = [fb.fit(data, method, rng=1) for data in (whole, parts)]
    np.testing.assert_allclose(fits[0].estimate, fits[1].estimate, rtol=1e-6)
    pd.testing.assert_frame_equal(*(fb.diagnose_units(x).covariates for x in fits), rtol=1e-5)


def test_a_column_of_counts_that_was_not_named_is_pointed_out():
    with pytest.warns(fb.DataWarning, match="give counts='count'"):
        households.data(population=UNITS.assign(count=2))


def test_a_logarithm_in_the_formula_or_a_line_in_other_units_is_pointed_out():
    with pytest.warns(fb.DataWarning, match=r"refer to log\(income\) itself"):
        fb.UnitData(SAMPLE, "log(income) ~ school", area="area", population=UNITS, indicator="gini")
    with pytest.warns(fb.DataWarning, match="line is 750, but the records run"):
        households.data(line=750)
