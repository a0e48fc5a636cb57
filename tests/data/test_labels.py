"""The areas' names, which go beside their ids and change no number."""

import numpy as np
import pandas as pd
import pytest

import fhbayes as fb
from fhbayes.report import style
from tests import related

MILK = fb.datasets.load("milk").frame.assign(name=lambda t: "Town " + t["area"].astype(str))


def milk(table=MILK, **options):
    return fb.AreaData(table, "y ~ C(major_area)", area="area", se="se", **options)


def test_names_reach_tables_text_and_plots_and_survive_saving(tmp_path):
    table = MILK.sample(frac=1, random_state=1)
    fit = fb.fit(milk(table, label="name", transform="log"), rng=1)
    plain = fb.fit(milk(table, transform="log"), rng=1).areas
    pd.testing.assert_frame_equal(fit.areas.drop(columns="label"), plain)
    loaded = fb.load(fit.save(tmp_path / "fit"))
    benchmarked = fb.benchmark(fit, mean="direct", weights="n")
    for areas in (loaded.areas, fb.publication_table(benchmarked).table):
        assert list(areas.iloc[:, 0]) == list(areas["label"]) == [f"Town {x}" for x in areas.index]
    assert loaded.data.keywords()["label"] == "'name'"
    assert "{0} Town {0}".format(table["area"].iloc[0]) in repr(fit)
    with style.detached():
        ticks = {tick.get_text() for tick in fit.plot().get_xticklabels()}
    assert ticks == {f"{x} Town {x}" for x in table["area"]}


def test_the_verdict_names_areas():
    table = MILK.assign(y=MILK["y"] + 2 * (MILK.index == 6))
    heavy = fb.EBLUP("ar-ll", interval=fb.Bootstrap(200, fb.StudentT(3)))
    methods = {"pb": fb.EBLUP("ar-ll", interval=fb.Bootstrap(200)), "pb-t": heavy}
    analysis = fb.sensitivity(fb.compare(milk(table, label="name"), methods, rng=1))
    assert "Outlying under the normal model: area 7 Town 7." in analysis.verdict
    assert list(analysis.areas["label"]) == list(analysis.changes["label"]) == list(MILK["name"])


@pytest.mark.parametrize("where", ["population", "sample"])
def test_records_take_names_from_either_table(where, tmp_path):
    rng = np.random.default_rng(1)
    sample = pd.DataFrame({"a": np.repeat([3, 1, 2, 4], 5), "y": rng.normal(size=20)})
    tables = {"sample": sample.assign(y=sample["y"] + 3 * sample["a"])}
    tables["population"] = pd.DataFrame({"a": [5, 4, 3, 2, 1], "N": 50})
    tables[where]["town"] = "T" + tables[where]["a"].astype(str)
    data = fb.UnitData(formula="y ~ 1", area="a", size="N", label="Town", **tables)
    names = ["T5" * (where == "population"), "T4", "T3", "T2", "T1"]
    for each in (data, data.to_area_data(pooled=True)):
        fit = fb.load(fb.fit(each).save(tmp_path / "fit", overwrite=True))
        assert list(fit.areas["label"]) == names


def test_a_panel_names_each_series():
    table = related.table("rao-yu", 12).assign(name=lambda t: "T" + t["area"].astype(str))
    data = fb.AreaData(table, "y ~ x", area="area", time="time", variance="D", label="name")
    with style.detached():
        ax = fb.fit(data).plot("series", areas=[3, 1])
    assert [text.get_text() for text in ax.texts] == ["3 T3", "1 T1"]


@pytest.mark.parametrize(("label", "message"), [("nmae", "no column 'nmae'"), (["a"], "must name")])
def test_a_wrong_label_is_refused_at_once(label, message):
    with pytest.raises(fb.DataError, match=message):
        milk(label=label)
