import numpy as np
import pandas as pd
import pytest

import fhbayes as fb
from tests.districts import area_data, districts

COLUMNS = ["estimate", "mse", "se", "lower", "upper"]
pytestmark = pytest.mark.filterwarnings("ignore:The regression is extrapolated")


def assert_alike(found, expected):
    assert list(found.index) == list(expected.index)
    np.testing.assert_allclose(found, expected[COLUMNS], rtol=1e-6)


def test_a_new_area_gets_the_regression_with_its_error():
    fit = fb.fit(area_data(formula="y ~ scale(x)"))
    X, A = np.column_stack([np.ones(24), districts()["x"]]), fit.effect_variance
    covariance = np.linalg.inv(X.T / (A + fit.data.D) @ X)
    beta, new = covariance @ X.T @ (fit.data.y / (A + fit.data.D)), np.array([[1, 1.0], [1, 2.5]])
    found = fit.predict(pd.DataFrame({"x": new[:, 1]}))
    assert list(found) == list(fit.linear_combination(np.ones(24)))
    np.testing.assert_allclose(found["estimate"], new @ beta)
    np.testing.assert_allclose(found["mse"], A + np.diag(new @ covariance @ new.T))


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({"transform": "log", "label": "region"}, "reml"),
        ({"df": "n - 1", "n": "n"}, "reml"),
        ({"sampling": "binomial", "n": "n", "percent": True, "size": "N", "se": None}, "reml"),
        ({"covariate_variances": {"x": "v"}}, "ybarra-lohr"),
        ({"region": "group"}, "regions"),
        pytest.param({}, fb.Bayes(exact=True), marks=pytest.mark.slow),
    ],
)
def test_it_is_as_if_the_areas_had_been_in_the_data(options, method, tmp_path):
    table = districts(30).assign(N=1000, v=0.01, group=np.arange(30) % 5)
    table["y"] += 2 * table["group"]
    table.loc[27:, "y"] = np.nan
    table[27:].drop(columns=["y", "se", "n"]).to_csv(tmp_path / "new.csv", index=False)
    whole, part = (fb.fit(area_data(x, **options), method, rng=1) for x in (table, table[:27]))
    for fit in (part, whole):
        assert_alike(fit.predict(tmp_path / "new.csv"), whole.areas[27:])


def test_a_later_period_is_a_forecast():
    table = districts(60).assign(area=np.arange(60) % 12, year=2019 + np.arange(60) // 12)
    table["y"] += table["area"] / 2
    table.loc[48:, "y"] = np.nan
    whole, part = (
        fb.fit(area_data(x, "y ~ x", time="year"), "rao-yu") for x in (table, table[:48])
    )
    assert_alike(part.predict(table[48:]), whole.areas[48:])


@pytest.mark.parametrize(
    "options", [{}, {"indicator": "head-count", "transform": "log"}, {"size": "N"}]
)
def test_records_take_a_population(options):
    rng = np.random.default_rng(0)
    units = pd.DataFrame({"area": np.repeat(np.arange(12), 30), "x": rng.uniform(size=360)})
    units["y"] = np.exp(
        units["x"] + rng.normal(0, 0.3, 12)[units["area"]] + rng.normal(0, 0.3, 360)
    )
    sample, known = units[:300:4], units.drop(columns="y")
    if "size" in options:
        known = known.groupby("area", as_index=False).mean().assign(N=30)
    whole, part = (
        fb.fit(fb.UnitData(sample, "y ~ x", area="area", population=x, **options), rng=1)
        for x in (known, known.query("area < 10"))
    )
    assert_alike(part.predict(known.query("area >= 10")), whole.areas[10:])


def test_what_cannot_be_predicted_is_refused_and_extrapolation_is_named():
    fit, new = fb.fit(area_data()), pd.DataFrame({"area": ["far"], "x": [9.0], "region": "West"})
    with pytest.warns(fb.DataWarning, match="area 'far'; there, x is above"):
        fit.predict(new)
    ids = fit.data.ids
    line = area_data(neighbours=pd.DataFrame({"from": ids[1:], "to": ids[:-1]}))
    for source, table, message in (
        (fit, new.drop(columns="x"), "no column 'x'"),
        (fit, new.assign(x=np.nan), "'x'.*'far'"),
        (fit, new.assign(region="Ost"), "'Ost' does not occur"),
        (fit, new.assign(area="01001"), "has a sample for area '01001'"),
        (fb.fit(fit.data, "direct"), new, "no model"),
        (fb.benchmark(fit, total=280.0, n_resamples=20), new, "unbenchmarked"),
        (fb.fit(line, "sar"), new, "neighbours"),
    ):
        with pytest.raises(fb.DataError, match=message):
            source.predict(table)
