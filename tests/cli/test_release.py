"""The release: its numbers against the library's and plain sums, its words, and its recipe."""

import hashlib
import html
import shlex
import shutil
from copy import copy
from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fhbayes as fb
from fhbayes.cli import main
from fhbayes.cli.output import portable_names
from fhbayes.comparison.sensitivities.refits import alternatives, refit_table
from fhbayes.comparison.sensitivities.verdict import recommended
from fhbayes.model.unit_records import WEIGHTS_MATTER
from fhbayes.report import style
from tests import related
from tests.districts import area_data, districts
from tests.report import results

TABLE = districts().assign(
    name=["=1+1", *(f"Town {i}" for i in range(1, 24))], z=lambda t: t["y"] - 9
)
Y = ["--area", "area", "--formula", "y ~ x", "--se", "se"]
Z = ["--formula", "z ~ x", "--se", "se"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("d.csv", index=False)


def release(*words, file="d.csv"):
    return main(["release", file, "--method", "reml", *words, "--out", "out"])


def sheet(name, folder="out"):
    path = f"{folder}/release.xlsx"
    return pd.read_excel(path, name, header=3, dtype={"Area": str}, engine="openpyxl")


def page():
    return html.unescape(Path("out/report.html").read_text(encoding="utf-8"))


def weighted(values, table=TABLE):
    sums = pd.DataFrame({"a": np.asarray(values) * table["n"], "b": table["n"]})
    sums = sums.groupby(table["region"], sort=False).sum()
    return [sums["a"].sum() / sums["b"].sum(), *(sums["a"] / sums["b"])]


def test_two_indicators_get_their_sheets_totals_and_advice():
    words = ["--label", "name", "--name", "=In/come", "--name", "Gap", "--title", "Rates"]
    assert release(*Y, *Z, *words, "--by", "region", "--weights", "n", "--suppress") == 0
    book = openpyxl.load_workbook("out/release.xlsx")
    assert book.sheetnames == ["Summary", "=In come", "Gap", "Totals", "Notes"]
    assert (book["Gap"]["A1"].value, book["Gap"].auto_filter.ref) == ("Rates: Gap", "A4:L28")
    assert all(cell.data_type != "f" for each in book for row in each for cell in row)
    totals, long = sheet("Totals"), pd.read_csv("out/release.csv")
    for name, tab, response in (("=In/come", "=In come", "y"), ("Gap", "Gap", "z")):
        fit, found = fb.fit(area_data(TABLE, f"{response} ~ x")), sheet(tab)
        shown = fit.se / abs(fit.estimate) <= 0.333
        assert list(found["Area"] + found["Name"]) == list(TABLE["area"] + TABLE["name"])
        assert_allclose(found["Upper 95% limit"], np.where(shown, fit.upper, np.nan))
        own = totals[totals["Indicator"] == name]
        assert list(own["Region"]) == ["All areas", "Nörd", "Süd", "West"]
        assert_allclose(own["Estimate"], weighted(fit.estimate))
        assert_allclose(own["Survey alone"], weighted(TABLE[response]))
    assert_allclose(long.query("indicator == 'Gap'")["estimate"], found["Estimate"])
    advice = f"Do not publish the {(~shown).sum()} rated unreliable"
    assert page().index(advice) < page().index("<h2>Totals") < page().index("EBLUP")
    assert advice in book["Gap"]["A2"].value
    assert '"decimals":2}' in page()
    assert not any(f"{x:.2f}," in page() for x in TABLE["z"][~shown] if round(x, 2) != round(x, 1))


def test_the_recipe_repeats_a_benchmarked_run_elsewhere(tmp_path, monkeypatch):
    (tmp_path / "t.csv").write_text("region,rate\nWest,11.5\nSüd,11.25\nNörd,11\n", "utf-8")
    (work := tmp_path / "work").mkdir()
    monkeypatch.chdir(work)
    words = [f"--mean={tmp_path / 't.csv'}", "--by", "region", "--weights", "n", "--method", "pb"]
    assert main(["release", tmp_path / "d.csv", *Y, *words, "--out", tmp_path / "out"]) == 0
    shutil.move(tmp_path / "out", "first")
    assert_allclose(sheet("Totals", "first")["Estimate"][1:], [11, 11.25, 11.5])
    notes = dict(openpyxl.load_workbook("first/release.xlsx")["Notes"].values)
    for name in ("d.csv", "t.csv"):
        shutil.move(tmp_path / name, name)
    assert main(shlex.split(notes["Command"])[1:]) == 0
    for name in ("release.csv", "report.html"):
        assert Path("out", name).read_bytes() == Path("first", name).read_bytes()
    assert tmp_path.name not in page() + str(notes)
    assert f"{hashlib.sha256(Path('t.csv').read_bytes()).hexdigest()}  t.csv" in page()


def test_files_of_one_name_are_told_apart(tmp_path):
    paths = [tmp_path.parent / "d.csv", Path("d.csv"), tmp_path / "maps" / "a.json"]
    assert [portable_names(paths)[path] for path in paths] == ["3-d.csv", "d.csv", "maps/a.json"]


def test_sums_of_percentages_are_numbers_of_people_and_gaps_are_said():
    table = TABLE.assign(y=TABLE["y"].mask(TABLE.index == 0), x=TABLE["x"] + 9 * (TABLE.index == 0))
    table.to_csv("d.csv", index=False)
    assert release(*Y, "--percent", "--sums", "--weights", "n", "--by", "region") == 0
    totals, areas = sheet("Totals"), sheet("y")
    assert totals["Estimate"][0] == pytest.approx(areas["Estimate"] @ table["n"] / 100)
    assert list(totals["Survey alone"].isna()) == [True, True, False, False]
    assert list(areas.loc[0, ["Reliability", "Remarks"]]) == ["caution", "not surveyed"]
    assert "no similar area to go by for area 01001." in page()
    assert "“Not surveyed” marks" in page()


def test_a_doubt_about_the_data_reaches_the_reader():
    TABLE.assign(**TABLE[["y", "se"]].mul(TABLE.index != 3, axis=0)).to_csv("d.csv", index=False)
    assert release(*Y) == 0
    assert "About the data: Column 'se' has a zero variance" in page()
    assert "Totals" not in openpyxl.load_workbook("out/release.xlsx").sheetnames


@pytest.mark.slow
def test_a_panel_has_totals_for_each_period():
    (table := related.table("rao-yu", 12, gaps=False).assign(n=5)).to_csv("d.csv", index=False)
    words = [*Y[:4], "--variance", "D", "--time", "time", "--by", "region", "--weights", "n"]
    assert release(*words, "--method", "rao-yu") == 0
    areas = sheet("y").assign(Region=table["region"].astype(str).to_numpy())
    totals = sheet("Totals").astype({"Region": str}).set_index(["Region", "Period"])
    expected = areas.groupby(["Region", "Period"])["Estimate"].mean()
    assert_allclose(totals["Estimate"][expected.index], expected)
    assert len(totals) == len(expected) + 5
    assert "its own results in other periods" in page()
    last = totals.loc[("All areas", 2014), "Estimate"]
    assert f"In 2014, the figure for all areas together is {last:.2f} " in page()
    assert 'id="figure-series-1"' in page()
    assert "a fresh sample in every period" in page()
    assert release(*words, "--method", "rao-yu", "--error-correlation", "0.3") == 0
    assert "a fresh sample in every period" not in page()


@pytest.mark.slow
def test_a_scale_that_fits_better_reaches_the_reader(monkeypatch):
    def quick(data, **options):
        methods = {k: k for k in ("reml", "pb", "pb-t")}
        comparison = fb.compare(data, methods, rng=1)
        refits = refit_table(comparison, alternatives(data, None, None))
        return replace(fb.sensitivity(comparison), refits=refits)

    monkeypatch.setattr("fhbayes.publishing.release.sensitivity", quick)
    rng, table = np.random.default_rng(0), districts(60)
    table["y"] = np.exp(2 * table["x"] + rng.normal(0, 0.3, 60))
    table.assign(se=0.15 * table["y"]).to_csv("d.csv", index=False)
    for words, is_told in ((["--transform", "none"], True), (["--transform", "log"], False)):
        assert main(["release", "d.csv", *Y, *words, "--out", "out"]) == 0
        assert ("But first have them made again" in page()) == is_told
        assert ("with that model (--transform log)" in page()) == is_told


def test_the_workbook_has_room_for_large_sums_and_each_indicator_is_accounted_for(capsys):
    TABLE.assign(n=TABLE["n"] * 1e10).to_csv("d.csv", index=False)
    words = ["--formula", "z ~ 1", "--se", "se", "--sums", "--weights", "n"]
    assert release(*Y, *words) == 0
    totals = openpyxl.load_workbook("out/release.xlsx")["Totals"]
    assert totals.column_dimensions["D"].width > len(f"{totals['D5'].value:,.0f}")
    assert totals["A2"].alignment.wrap_text
    printed = " ".join(capsys.readouterr().out.split())
    assert all(f"ids; {columns}, se as" in printed for columns in ("y, x", "z"))
    assert all(f"found in {kind} areas" in printed for kind in ("similar", "other"))


@pytest.mark.slow
def test_by_default_the_verdict_chooses_and_the_other_model_stands_beside_it():
    comparison = results.outlier()
    comparison.data.frame.to_csv("d.csv", index=False)
    words = ["--area", "area", "--formula", comparison.data.formula, "--se", "se", "--seed", "1"]
    words += ["--mean", "direct", "--weights", "n", "--out", "out"]
    assert main(["release", "d.csv", *words]) == 0
    found = pd.read_csv("out/release.csv")
    assert f"effects ({found['method'][0]}), with bayes-normal beside them" in page()
    assert found["estimate"][6] == pytest.approx(found["direct"][6], rel=0.05)
    normal = fb.benchmark(comparison.fits["bayes-normal"], mean="direct", weights="n")
    assert_allclose(found["other_lower"], np.where(found["sensitive"], normal.lower, np.nan))
    assert sheet("y")["Remarks"][6] == "check the data, depends on the model"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (Z[:2], "--se is given once"),
        ([*Z, "--name", "a"], "--name once for each"),
        (["--formula", "y ~ 1"], "same name"),
        (["--se", "se"], "given 2 times, for 1"),
        (["--by", "region"], "Give weights"),
        (["--totals-by", "state", "--weights", "n"], "no column 'state'"),
        (["--adjustment", "ratio"], "Add --mean"),
        (["--mean", "1", "--total", "1"], "exactly one"),
        (["--keep", "town"], "no column 'town'"),
        (["--method", "reml", "--draws", "9"], "Leave out --method"),
    ],
    ids=range(10),
)
def test_bad_input_is_refused_before_any_model_is_fitted(words, message, capsys, monkeypatch):
    monkeypatch.delattr("fhbayes.publishing.release.sensitivity")
    assert main(["release", "d.csv", *Y, *words, "--out", "out"]) == 2
    assert message in capsys.readouterr().err
    assert not Path("out").exists()


def test_a_map_shows_reliability_and_leaves_out_what_is_suppressed():
    fit = fb.fit(area_data(TABLE, "z ~ x"))
    cv, options = fit.se / abs(fit.estimate), {"geojson": results.squares(TABLE["area"])}
    with style.detached():
        rated = fit.plot("map", column="reliability", cv_limits=(0.2, 0.3), **options)
        cut = fit.plot("map", suppress=True, **options)
    codes = (cv > 0.2).astype(int) + (cv > 0.3)
    assert list(rated.collections[0].get_array()) == list(codes)
    assert rated.get_legend().texts[2].get_text() == f"unreliable ({(codes == 2).sum()})"
    assert list(cut.collections[0].get_array().mask) == list(cv > 0.333)
    assert len(set(codes)) == 3
    with style.detached(), pytest.warns(fb.FHBayesWarning, match="lacks"):
        part = fit.plot("map", column="reliability", geojson=results.squares(TABLE["area"][:15]))
    assert part.get_legend().texts[0].get_text() == f"reliable ({(cv[:15] <= 0.166).sum()})"


@pytest.mark.parametrize("gap", [0, 4])
def test_totals_that_miss_the_surveys_own_are_warned_of(gap):
    rng, table = np.random.default_rng(0), districts(300).assign(se=3.0)
    table["y"] = 20 + gap / 2 * (table["region"] == "West") + rng.normal(0, np.sqrt(10), 300)
    table.to_csv("d.csv", index=False)
    assert release(*Y, "--by", "region", "--weights", "n") == 0
    assert ("than chance explains" in page()) == (gap > 0)


@pytest.mark.slow
def test_a_fit_that_ignores_weights_which_matter_is_not_the_one_chosen():
    fits = {k: results.milk().fits[k] for k in ("pb", "pb-t", "bayes-normal", "bayes-t")}
    assert (
        recommended(fb.sensitivity(replace(results.milk().comparison, fits=fits))) == "bayes-normal"
    )
    fits["bayes-normal"] = noted = copy(fits["bayes-normal"])
    vars(noted)["diagnostics"] = noted.diagnostics | {"notes": [WEIGHTS_MATTER]}
    assert recommended(fb.sensitivity(replace(results.milk().comparison, fits=fits))) == "pb"


def test_figures_that_rest_on_no_effect_variance_are_held_back():
    TABLE.assign(se=10 * TABLE["se"], y=TABLE["y"] + 100).to_csv("d.csv", index=False)
    assert release(*Y) == 0
    assert "Do not publish these figures yet." in page()
    assert "Publish all" not in page()
