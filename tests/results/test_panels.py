"""Changes, larger areas, benchmarks and plots of a panel."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fhbayes as fb
from fhbayes.report import style
from tests.related import area_data, errors, fitted, table

LAGS = (0.4, 0.1)
FRAME = table("rao-yu").assign(N=lambda x: 10 + x["area"])
WHOLE = table("rao-yu", 12, gaps=False).assign(N=lambda x: 10 + x["area"])


@pytest.fixture(scope="module")
def fit():
    return fb.fit(area_data(FRAME, error_correlation=LAGS), "rao-yu", rng=1)


def contrasts(frame, areas, start, end):
    own = np.array(areas)[:, None] == frame["area"].to_numpy()
    return own * (1.0 * (frame["time"] == end) - (frame["time"] == start)).to_numpy()


def test_a_change_has_the_dense_error_and_names_the_areas_without_one(fit):
    with pytest.warns(fb.DataWarning, match="no change for area '3'"):
        change = fit.change(2011, "2014")
    dense, C = fitted("rao-yu", FRAME, fit, LAGS), contrasts(FRAME, change.index, 2011, 2014)
    assert len(change) == 29
    assert_allclose(change["estimate"], C @ dense.estimate)
    assert_allclose(change["mse"], np.diag(C @ dense.mse() @ C.T), 1e-5)
    one = fit.linear_combination({(5, 2014): 1, ("5", "2011"): -1})
    assert_allclose(one.iloc[0], change.loc[5])


@pytest.mark.parametrize("benchmarked", [False, True])
def test_a_direct_change_allows_for_the_correlation_of_its_errors(benchmarked):
    data = area_data(WHOLE, error_correlation=LAGS)
    C = contrasts(WHOLE, WHOLE["area"].unique(), 2011, 2012)
    if benchmarked:  # The change of the total is then the direct one.
        C, fit = C.sum(axis=0)[None], fb.benchmark(fb.fit(data, "rao-yu"), total="direct")
    found = fit.linear_combination(C) if benchmarked else fb.fit(data, "direct").change(2011, 2012)
    assert_allclose(found["mse"], np.diag(C @ errors(WHOLE, LAGS) @ C.T))


def test_a_posterior_change_is_that_of_the_draws():
    fit = fb.fit(area_data(WHOLE), "bayes-rao-yu", rng=1)
    change = fit.change(2010, 2011)
    draws = fit.draws() @ contrasts(WHOLE, change.index, 2010, 2011).T
    assert_allclose(change["lower"], np.quantile(draws, 0.025, axis=0))


def test_larger_areas_are_weighted_means_in_each_period(fit):
    means, totals = fit.aggregate("region", "N"), fit.aggregate("region", "N", total=True)
    weights = (FRAME["N"] * (FRAME["region"] == 0) * (FRAME["time"] == 2012)).to_numpy()
    assert_allclose(totals.loc[(0, 2012)], fit.linear_combination(weights).iloc[0])
    assert_allclose(means.loc[(0, 2012)], fit.linear_combination(weights / weights.sum()).iloc[0])
    by_id = fit.aggregate(dict(zip(FRAME["area"], FRAME["region"], strict=True)), "N")
    pd.testing.assert_frame_equal(by_id, means)
    assert fit.aggregate("time", "N").index.nlevels == 1


@pytest.mark.filterwarnings("ignore:.*(boundary|second maximum)")
def test_each_period_is_benchmarked_by_itself():
    fit = fb.fit(area_data(WHOLE), "rao-yu", rng=1)
    sums = WHOLE.groupby(["region", "time"])["y"].sum()
    for options in ({"total": "direct"}, {"total": sums, "n_resamples": 20}):
        found = fb.benchmark(fit, by="region", adjustment="difference", **options).estimate
        assert_allclose(WHOLE.assign(y=found).groupby(["region", "time"])["y"].sum(), sums)
    with pytest.warns(fb.DataWarning, match="all periods together"):
        fb.benchmark(fit, total=fit.estimate.sum(), n_resamples=20)


@pytest.mark.parametrize(
    ("periods", "message"), [((2010, 2020), "no period '2020'.*2014"), ((2012, 2012), "different")]
)
def test_wrong_periods_are_refused(fit, periods, message):
    with pytest.raises(fb.DataError, match=message):
        fit.change(*periods)


def test_what_needs_a_panel_says_so():
    fit = fb.fit(fb.datasets.load("milk"), "reml")
    for call in (lambda: fit.change(1, 2), lambda: fit.plot("series")):
        with pytest.raises(fb.DataError, match="needs a panel"):
            call()


def test_a_series_is_drawn_in_the_order_of_time(fit):
    with style.detached():
        ax = fit.plot("series", areas=[3, 1])
    lines = [line for line in ax.lines if line.get_linewidth() == 1.4]
    own = fit.areas.loc[1].sort_index()
    assert_allclose(lines[1].get_ydata(), own["estimate"])
    assert_allclose(np.diff(lines[1].get_xdata()), np.diff(own.index))
    assert [text.get_text() for text in ax.texts] == ["3", "1"]


def test_a_map_shows_one_period(fit):
    def square(x):
        ring = [[x, 0], [x + 1, 0], [x + 1, 1], [x, 1], [x, 0]]
        return {"id": x, "geometry": {"type": "Polygon", "coordinates": [ring]}}

    outlines = {"type": "FeatureCollection", "features": [square(x) for x in range(30)]}
    for time, shown in ((None, 2014), ("2013", 2013)):
        with style.detached():
            ax = fit.plot("map", geojson=outlines, time=time)
        expected = fit.areas["estimate"].xs(shown, level="time").sort_index()
        assert_allclose(ax.collections[0].get_array(), expected)


def test_tables_keep_the_period_in_a_column_of_its_own(fit, tmp_path):
    publication = fb.publication_table(fit)
    assert publication.summary().sum(axis=1).to_dict() == {"areas": len(FRAME)}
    written = pd.read_csv(publication.to_csv(tmp_path / "a.csv"))
    assert written[["area", "time"]].equals(FRAME[["area", "time"]])
    assert "related areas" in publication.notes[-1]


def test_a_fit_that_cannot_take_correlated_errors_says_so():
    with pytest.warns(fb.FHBayesWarning, match="independent between periods"):
        fit = fb.fit(area_data(WHOLE, error_correlation=LAGS), fb.Bayes("spike"), rng=1)
    assert "ignores the correlation of the sampling errors" in fit.diagnostics["notes"]
