"""Maps from GeoJSON."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import fhbayes as fb
from fhbayes.report import style
from tests.report import results
from tests.report.results import squares

IDS = ["01001", "01003", "01005", "01007"]


@pytest.fixture(scope="module")
def fit():
    table = pd.DataFrame({"id": IDS, "y": [1.0, 4.0, 9.0, 16.0], "se": 1.0})
    return fb.fit(fb.AreaData(table, "y ~ 1", area="id", se="se"), "direct")


def draw(fit, geojson, **options):
    return fit.plot("map", ax=Figure().add_subplot(), geojson=geojson, **options)


def values(ax):
    return ax.collections[0].get_array().filled(np.nan)


def test_polygons_are_matched_by_id_whatever_their_order_and_type(fit, tmp_path):
    path = tmp_path / "areas.geojson"
    path.write_text(json.dumps(squares([1007, 99, 1001, 1005, 1003])), encoding="utf-8-sig")
    np.testing.assert_array_equal(values(draw(fit, path)), [16, np.nan, 1, 9, 4])
    np.testing.assert_array_equal(values(draw(fit, squares(IDS), column="se")), 1)


def test_an_area_without_a_polygon_is_warned_of(fit):
    with pytest.warns(fb.DataWarning, match="lacks area '01007'"):
        draw(fit, squares(IDS[:3]))
    geojson = squares(IDS)
    geojson["features"][1]["geometry"] = None
    with pytest.warns(fb.DataWarning, match="lacks area '01003'"):
        np.testing.assert_array_equal(values(draw(fit, geojson)), [1, 9, 16])


def test_maps_can_share_a_scale(fit):
    shapes = draw(fit, squares(IDS), limits=(2, 20)).collections[0]
    assert (shapes.get_clim(), shapes.colorbar.extend) == ((2, 20), "min")


def test_json_text_is_read(fit):
    np.testing.assert_array_equal(values(draw(fit, json.dumps(squares(IDS)))), [1, 4, 9, 16])


def test_two_candidate_keys_must_be_settled(fit):
    geojson = squares(IDS)
    for feature, other in zip(geojson["features"], IDS[::-1], strict=True):
        feature["id"] = other
    with pytest.raises(fb.DataError, match="Both 'id' and 'name'"):
        draw(fit, geojson)
    np.testing.assert_array_equal(values(draw(fit, geojson, key="id")), [16, 9, 4, 1])


def test_a_hole_stays_empty_whichever_way_its_ring_runs(fit):
    geojson = squares(IDS)
    outer = geojson["features"][0]["geometry"]["coordinates"][0]
    hole = (0.25 + np.array(outer) / 2).tolist()
    geojson["features"][0]["geometry"] = {"type": "MultiPolygon", "coordinates": [[outer, hole]]}
    ax = draw(fit, geojson)
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1]
    (x, y), (x_edge, y_edge) = ax.transData.transform([(0.5, 0.5), (0.12, 0.5)]).astype(int)
    assert pixels[y, x].min() == 255 > pixels[y_edge, x_edge].min()


def test_land_across_the_date_line_is_drawn_in_one_piece(fit):
    geojson = squares(IDS)
    for feature, east in zip(geojson["features"], [178, 179, -180, -179], strict=True):
        ring = np.array([[0, 0], [0.9, 0], [0.9, 1], [0, 1], [0, 0]]) + np.array([east, 60])
        feature["geometry"]["coordinates"] = [ring.tolist()]
    ax = draw(fit, geojson)
    assert np.ptp(ax.get_xlim()) < 5
    assert ax.get_aspect() == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize(
    ("geojson", "options", "message"),
    [
        ("absent.geojson", {}, "Cannot read"),
        (__file__, {}, "is not GeoJSON"),
        ({"type": "Topology"}, {}, "FeatureCollection"),
        ('{"features": [', {}, "The text is not GeoJSON"),
        ({"features": [{"properties": ["a"]}]}, {}, "FeatureCollection"),
        (squares("wxyz"), {}, "No feature of the GeoJSON has an id of the data"),
        (squares(IDS), {"key": "fips"}, "no property 'fips'"),
        (squares(IDS), {"column": "height"}, "no column 'height'"),
        ({"features": [{"id": area, "geometry": None} for area in IDS]}, {}, "no polygon"),
        ({"features": [{"id": a, "geometry": {"type": "Polygon"}} for a in IDS]}, {}, "rings"),
    ],
)
def test_bad_maps_are_refused(fit, geojson, options, message):
    with pytest.raises(fb.DataError, match=message):
        draw(fit, geojson, **options)


def test_a_features_own_id_is_not_hidden_by_a_property_of_that_name(fit):
    geojson = squares(list("abcd"))
    for k, (feature, area) in enumerate(zip(geojson["features"], IDS[::-1], strict=True)):
        feature["id"], feature["properties"]["id"] = area, k
    for key in (None, "id", "feature.id"):
        np.testing.assert_array_equal(values(draw(fit, geojson, key=key)), [16, 9, 4, 1])
    for feature, area in zip(geojson["features"], IDS, strict=True):
        feature["properties"]["id"] = area
    with pytest.raises(fb.DataError, match=r"feature\.id or properties\.id"):
        draw(fit, geojson)
    np.testing.assert_array_equal(values(draw(fit, geojson, key="properties.id")), [1, 4, 9, 16])


def test_a_counter_of_rows_does_not_win_as_the_key():
    table = pd.DataFrame({"id": [1, 2, 3, 4], "y": [1.0, 4.0, 9.0, 16.0], "se": 1.0})
    fit = fb.fit(fb.AreaData(table, "y ~ 1", area="id", se="se"), "direct")
    geojson = squares([3, 1, 7, 2])
    for k, feature in enumerate(geojson["features"], start=1):
        feature["properties"]["OBJECTID"] = k
    with pytest.raises(fb.DataError, match="Both 'OBJECTID' and 'name'"):
        draw(fit, geojson)
    for feature in geojson["features"]:
        del feature["properties"]["name"]
    with pytest.warns(fb.DataWarning, match="counts the features"):
        draw(fit, geojson)
    for k, feature in enumerate(geojson["features"]):
        feature.update(id=str(k), properties={})
    with pytest.warns(fb.DataWarning) as caught:
        draw(fit, geojson)
    assert "counts the features" in str(caught[0].message)


@pytest.mark.parametrize("ends", [(-5, 5), (170, 180)], ids=["Greenwich", "the whole country"])
def test_a_polygon_without_an_area_does_not_hide_the_map(fit, ends):
    geojson = squares([*IDS, "other"])
    spans = [(178, 179), (179, 180), (-180, -179), (-179, -178), ends]
    for feature, (west, east) in zip(geojson["features"], spans, strict=True):
        feature["geometry"]["coordinates"] = [[[west, 60], [east, 60], [east, 61], [west, 61]]]
    ax = draw(fit, geojson)
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    x, y = ax.transData.transform((178.5, 60.5)).astype(int)
    assert np.ptp(np.asarray(canvas.buffer_rgba())[::-1][y, x, :3]) > 50
    assert max(np.ptp(path.vertices[:, 0]) for path in ax.collections[0].get_paths()) == 10


@pytest.mark.slow
def test_the_map_of_one_fit_of_an_analysis_outlines_the_sensitive_areas():
    analysis = fb.sensitivity(results.outlier())
    with style.detached():
        ax = analysis.plot("map", geojson=results.squares(analysis.data.ids), method="bayes-t")
    assert list(ax.collections[0].get_array()) == list(analysis.fits["bayes-t"].estimate)
    assert len(ax.collections[1].get_paths()) == analysis.areas["sensitive"].sum() > 0
