from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest

import fhbayes as fb
from tests.districts import area_data, districts
from tests.shared import shared_path


@pytest.fixture(scope="module")
def direct():
    table = pd.DataFrame(
        {
            "area": ["=1+1", "<b>x</b>", "01001", "R&D_5%", "none", "unsampled"],
            "y": [10, -10, 10, 10, 0, np.nan],
            "se": [1, 2, 3, 4, 0, np.nan],
        }
    )
    with pytest.warns(fb.DataWarning, match="zero variance"):
        return fb.fit(area_data(table, "y ~ 1"), "direct")


def test_flags_follow_the_limits(direct):
    flags = fb.publication_table(direct, cv_limits=(0.2, 0.3)).table["reliability"]
    assert list(flags) == [*["reliable"] * 2, "caution", *["unreliable"] * 2, "no estimate"]
    for limits in ((20, 30), ("0.2", "0.3"), 0.2):
        with pytest.raises(fb.DataError, match="fractions"):
            fb.publication_table(direct, cv_limits=limits)


def test_suppression_blanks_only_unreliable_figures_and_leaves_the_fit(direct):
    table = fb.publication_table(direct, suppress=True).table
    figures = table[["estimate", "se", "lower", "upper", "direct"]]
    assert list(figures.notna().sum(axis=1)) == [5, 5, 5, 0, 0, 0]
    assert direct.areas["estimate"].iloc[3] == 10


def test_ids_stay_text_in_every_format(direct, tmp_path):
    table = fb.publication_table(direct, title="=2+2 & more", decimals=1)
    lines = table.to_csv(tmp_path / "t.csv").read_text().splitlines()
    assert lines[1] == "'=1+1,10.0,1.0,8.0,12.0,0.100,reliable,10.0,0.100,"
    book = openpyxl.load_workbook(table.to_excel(tmp_path / "t.xlsx"))
    ids = [row[0] for row in book["Table"].iter_rows(min_row=2)]
    assert [cell.value for cell in ids] == list(direct.data.ids)
    assert {cell.data_type for cell in [*ids, book["Notes"]["A1"]]} == {"s"}
    assert book["Table"]["D2"].value == pytest.approx(direct.lower[0], rel=1e-14)
    latex = table.to_latex(tmp_path / "t.tex").read_text()
    assert r"\textless{}b\textgreater{}x" in latex
    assert r"R\&D\_5\% & 10.0" in latex
    assert "<b>x" not in table._repr_html_()


def test_the_written_figures_add_up_and_the_notes_say_to_what(tmp_path):
    fit = fb.benchmark(fb.fit(area_data(), rng=1), total=280.0)
    table = fb.publication_table(fit, keep=["region", "se"])
    written = pd.read_csv(table.to_csv(tmp_path / "t.csv"), dtype={"area": str})
    assert written["estimate"].sum() == pytest.approx(280, rel=1e-12)
    assert list(written.columns[:4]) == ["area", "region", "se_input", "estimate"]
    assert list(written["region"]) == list(districts().region)
    assert "benchmarked to the overall target" in " ".join(table.notes)


def test_an_unconverged_fit_is_never_published():
    comparison = fb.compare(area_data(), ["direct", "reml"])
    good = comparison.fits["reml"]
    bad = fb.Fit(good.data, good.estimate, good.mse, diagnostics={"converged": False})
    with pytest.raises(fb.DataError, match="did not converge"):
        fb.publication_table(bad)
    with pytest.warns(fb.RefusedWarning, match="bad was left out"):
        table = fb.publication_table(replace(comparison, fits={**comparison.fits, "bad": bad}))
    assert table.summary().sum(axis=1).to_dict() == {"direct": 24, "reml": 24}


@pytest.mark.parametrize("kind", ["to_csv", "to_latex"])
def test_an_edit_is_written_only_when_it_is_handed_back(tmp_path, kind):
    def written(publication):
        return getattr(publication, kind)(tmp_path / "table").read_text("utf-8")

    publication = fb.publication_table(fb.fit(area_data()))
    before, table = written(publication), publication.table
    table["error"] = table.pop("se")
    edited = publication.with_table(table)
    del table["error"]
    assert written(publication) == before
    assert "error" in written(edited)


def test_every_flag_but_reliable_has_its_reason(direct):
    assert list(fb.publication_table(direct, cv_limits=(0.2, 0.3)).table["reason"]) == [
        *("", "", "CV above 20%", "CV above 30%", "no variation in the sample", "no sample")
    ]


def test_the_district_with_twice_the_sampled_maximum_is_not_reliable():
    source = shared_path("data", "eusilca_out_of_sample.csv")
    data = fb.AreaData(source, "y ~ cash + self_empl", area="area", variance="D")
    published = fb.publication_table(fb.fit(data))
    row = published.table.iloc[data.frame["self_empl"].argmax()]
    assert row["cv"] < 0.166
    assert row["reliability"] == "caution"
    assert row["reason"].startswith("extrapolation: self_empl is above")
    assert row.name in " ".join(published.notes)
    assert not published.table["reason"][data.sampled].any()


@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (1e7, 1), (0, 1e-9)])
def test_extrapolation_is_by_range_or_by_combination_in_any_unit(offset, unit):
    table = districts(60)
    table["z"] = table["x"] + np.random.default_rng(1).normal(0, 0.1, 60)
    table.loc[:3, "y"] = np.nan
    table.loc[:4, ["x", "z"]] = [[1.5, 1.5], [6, 6], [2.7, 0.5], [-0.8, -0.8], [1.0, 1.0]]
    table[["x", "z"]] = offset + unit * table[["x", "z"]]
    comparison = fb.compare(area_data(table, "y ~ x + z"), ["direct", "reml"])
    found = fb.publication_table(comparison, cv_limits=(1, 2)).table
    assert (
        list(found.loc["reml", "reliability"]) == ["reliable", *["caution"] * 3] + ["reliable"] * 56
    )
    for row, word in {1: "above", 2: "combination", 3: "below"}.items():
        assert word in found.loc["reml", "reason"].iloc[row]
    assert set(found.loc["direct", "reason"]) == {"", "no sample"}


@pytest.mark.parametrize(("se", "flag"), [(0.5, "reliable"), (20, "caution")])
def test_a_remote_sampled_area_is_flagged_only_if_its_own_data_say_little(se, flag):
    table = districts(60)
    table.loc[0, ["x", "y", "se"]] = 9, 26, se
    assert fb.publication_table(fb.fit(area_data(table))).table["reliability"].iloc[0] == flag


def test_records_are_judged_by_the_means_of_the_population():
    crops = fb.datasets.load("crops")
    counties = crops.population.iloc[[*range(12), 0, 0]].assign(area=range(1, 15))
    counties.iloc[-1, counties.columns.get_loc("corn_pix")] = 450.0
    options = {"area": "area", "population": counties, "size": crops.options["size"]}
    fit = fb.fit(fb.UnitData(crops.frame, crops.formula, **options))
    assert list(fb.publication_table(fit).table["reliability"][-2:]) == ["reliable", "caution"]
