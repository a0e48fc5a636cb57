"""Neighbours, regions and periods, in the forms in which people have them."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

import fhbayes as fb
from tests.shared import shared_path

IDS = ["01", "02", "03", "04", "05", "10"]
TABLE = pd.DataFrame({"id": IDS, "y": [1.0, 2, 4, 3, 6, 5], "se": 0.5})
# Four squares that meet at a corner, one beside them, and an island.
CORNERS = [(0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (5, 5)]
W = 1.0 * (np.abs(np.array(CORNERS)[:, None] - CORNERS).sum(axis=2) == 1)
LISTED = {area: [IDS[j] for j in np.flatnonzero(row)] for area, row in zip(IDS, W, strict=True)}
EDGES = pd.DataFrame([(a, b) for a in IDS for b in LISTED[a] or [""]], columns=["from", "to"])


def read(neighbours, table=TABLE):
    data = fb.AreaData(table, "y ~ 1", area="id", se="se", neighbours=neighbours)
    return data.relations.neighbours.toarray()


def outlines():
    rings = [[[x, y], [x + 1, y], [x + 1, y + 1], [x, y + 1], [x, y]] for x, y in CORNERS]
    features = [
        {"properties": {"GEOID": area}, "geometry": {"type": "Polygon", "coordinates": [ring]}}
        for area, ring in zip(IDS, rings, strict=True)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features[::-1]})


def gal():
    lines = (f"{area} {len(rest)}\n{' '.join(rest)}\n" for area, rest in reversed(LISTED.items()))
    return "0 6 map id\n" + "".join(lines)


FILES = {
    "both.csv": EDGES.to_csv(index=False),
    "once.csv": EDGES[EDGES["from"] > EDGES["to"]].to_csv(index=False),
    "bare.csv": EDGES.to_csv(index=False, header=False),
    "numbers.csv": EDGES.map(lambda x: x.lstrip("0")).to_csv(index=False, sep=";"),
    "square.csv": pd.DataFrame(W, IDS, IDS).iloc[::-1].to_csv(index_label="id"),
    "row names.csv": EDGES.to_csv(),
    "corner.csv": pd.DataFrame(W, IDS, IDS).iloc[::-1].to_csv(),
    "prefixed.csv": pd.DataFrame(W, IDS, IDS).add_prefix("X").iloc[::-1].to_csv(),
    "unnamed.csv": pd.DataFrame(W, IDS, range(1, 7)).add_prefix("V").to_csv(),
    "map.gal": gal(),
    "map.geojson": outlines(),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_of_neighbours_is_matched_by_id(name, tmp_path):
    (tmp_path / name).write_text(FILES[name])
    order = [3, 0, 5, 1, 4, 2]
    assert_array_equal(read(tmp_path / name, TABLE.iloc[order]), W[np.ix_(order, order)])


@pytest.mark.parametrize(
    "neighbours",
    [
        EDGES,
        LISTED,
        W,
        sparse.csr_matrix(W),
        SimpleNamespace(neighbors=LISTED, weights={k: [1.0] * len(x) for k, x in LISTED.items()}),
        json.loads(outlines()),
    ],
    ids=["edges", "mapping", "array", "sparse", "weights object", "outlines"],
)
def test_neighbours_may_be_objects(neighbours):
    assert_array_equal(read(neighbours), W)


def test_ids_that_do_not_match_are_named():
    with pytest.warns(fb.DataWarning, match=r"do not name area '05'.*name area '50'"):
        read(EDGES.replace("05", "50"))
    with pytest.raises(fb.DataError, match=r"do not name 6 areas.*such as 'c01'"):
        read("c" + EDGES)


@pytest.mark.parametrize(
    ("neighbours", "message"),
    [
        (W[:5, :5], "shape .5, 5., but there are 6"),
        (EDGES.assign(weight=-1), "'01' and '02' have the weight -1"),
        (0 * W, "No two areas"),
        (3, "must be an edge list"),
        (pd.DataFrame(W > 0, IDS, IDS).stack().reset_index(), "list every pair"),
        (pd.DataFrame({"id": IDS, "all": map(",".join, LISTED.values())}), "several ids in one"),
        (pd.DataFrame([[int(x) for x in np.roll(IDS, k)[:3]] for k in range(6)]), "not clear"),
    ],
)
def test_faulty_neighbours_are_refused(neighbours, message):
    with pytest.raises(fb.DataError, match=message):
        read(neighbours)


def test_a_gal_file_that_is_cut_short_is_refused(tmp_path):
    (tmp_path / "map.gal").write_text(gal().rsplit("01 2", 1)[0])
    with pytest.raises(fb.DataError, match="lists 5 areas"):
        read(tmp_path / "map.gal")


@pytest.mark.filterwarnings("ignore::fhbayes.DataWarning")
def test_real_outlines_give_nearly_the_published_neighbours():
    path, options = shared_path("data", "nc_sids.csv"), {"area": "area", "variance": "D"}
    drawn, listed = (
        fb.AreaData(
            path, "y ~ 1", neighbours=shared_path("data", x), **options
        ).relations.neighbours
        for x in ("nc_counties.geojson", "us_county_neighbours.csv")
    )
    # The published list also counts counties that meet at a corner or across water.
    assert drawn.multiply(listed).nnz == drawn.nnz > 0.9 * listed.nnz


def panel(periods, **options):
    table = pd.DataFrame({"id": np.repeat(["a", "b"], 3), "t": [*periods] * 2})
    table = table.assign(y=TABLE["y"], se=0.5, **options.pop("columns", {}))
    return fb.AreaData(table, "y ~ 1", area="id", se="se", time="t", **options)


@pytest.mark.parametrize(
    "periods",
    [
        [2013, 2010, 2011],
        [2016, 2010, 2012],
        ["2020Q3", "2019Q4", "2020Q1"],
        ["2013/14", "2010/11", "2011/12"],
        ["2020-02", "2019-11", "2019-12"],
        pd.to_datetime(["2013-06-30", "2010-07-01", "2011-06-30"]),
        ["wave 11", "wave 8", "wave 9"],
    ],
)
def test_periods_keep_their_order_and_their_gaps(periods):
    data = panel(periods)
    assert data.relations.period.tolist() == [3, 0, 1] * 2
    assert data.ids.names == ["area", "time"]


@pytest.mark.parametrize(
    ("periods", "options", "message"),
    [
        ([2010, 2011, 2011], {}, "'a' in 2011"),
        (["spring", "summer", "autumn"], {}, "column 't'.*scale of time"),
        ([2010, 2011, 20120], {}, "Column 't' spans"),
        ([1, 2, 3], {"error_correlation": 0.8}, "further lags"),
        ([1, 2, 3], {"error_correlation": 1.2}, "between -1 and 1"),
        ([1, 2, 3], {"region": "r", "columns": {"r": [*"xxyzzz"]}}, "'r' changes over time.*'a'"),
        ([1, 2, 3], {"region": "r", "columns": {"r": [*"xxxXXX"]}}, "both 'x' and 'X'"),
    ],
)
def test_a_faulty_panel_is_refused(periods, options, message):
    with pytest.raises(fb.DataError, match=message):
        panel(periods, **options)


def test_a_period_far_from_the_others_is_doubted():
    table = TABLE.assign(id="a", t=[2010, 2011, 2012, 2103, 2014, 2015])
    with pytest.warns(fb.DataWarning, match="'2015' and '2103' lie 88 steps apart"):
        fb.AreaData(table, "y ~ 1", area="id", se="se", time="t")
