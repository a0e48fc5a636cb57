import functools
import re

import numpy as np
import pandas as pd
import pytest

import fhbayes as fb
from fhbayes.studies.papers import rubin_bleuer_you_2016
from fhbayes.studies.papers.cells import Cell, cell
from fhbayes.studies.reproduction import (
    NO_KNOWN_REASON,
    UNEXPECTED_GAP,
    judge,
    known_gaps,
    published,
)
from tests.shared import shared_path
from tests.studies.helpers import assert_as_expected

SCALES = {
    "chen-li-2026": 0.1,
    "rubin-bleuer-you-2016": 0.002,
    "molina-rao-datta-2015": 0.05,
    "lahiri-li-2009": 0.1,
}
NO_GAPS = known_gaps("lahiri-li-2009")
RUBIN_BLEUER_YOU = ["1", "2a", "2b", "3", "4a", "4b", "5", "6", "7a", "7b", "8"]


@functools.cache
def reproduction(paper):
    return fb.reproduce(paper, scale=SCALES[paper], rng=1)


def cells(paper):
    return reproduction(paper).table.set_index(["table", "row", "column"]).sort_index()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("paper", "tables", "figures"),
    [
        ("chen-li-2026", [1, 2, 3, 4], [1]),
        ("rubin-bleuer-you-2016", [f"6.{k}" for k in RUBIN_BLEUER_YOU], []),
        ("molina-rao-datta-2015", [], [f"7.{k}" for k in range(1, 11)]),
        ("lahiri-li-2009", [1], [1, 2]),
    ],
)
def test_every_table_figure_and_published_cell_is_there(paper, tables, figures):
    result = reproduction(paper)
    table = result.table
    assert list(table) == [
        "table",
        "row",
        "column",
        "published",
        "ours",
        "mcse",
        "status",
        "reason",
        "expected_gap",
    ]
    assert [name for name in table["table"].unique() if "Table" in name] == [
        f"Table {k}" for k in tables
    ]
    assert [name for name in result.charts if "Figure" in name] == [f"Figure {k}" for k in figures]
    assert table["published"].count() == len(published(paper))
    assert table["ours"].notna().mean() > 0.95
    assert result.summary().to_numpy().sum() == len(table)
    assert_as_expected(table)


@pytest.mark.parametrize("paper", ["chen-li-2026", "rubin-bleuer-you-2016", "lyu-welsh-2022"])
def test_each_published_row_is_a_line_of_its_table_in_the_same_order(paper):
    text = shared_path("papers", f"{paper}.txt").read_text(encoding="utf-8")
    headings = r"^ *(Table [\d.]+[ab]?)(?::.*| *)$"
    _, *parts = re.split(headings, text.replace("<0.001", "0"), flags=re.M)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    if paper == "lyu-welsh-2022":  # The text has the second table above its heading.
        sections["Table 2"] = sections["Table 1"].partition("The simulation results")[2]
    for name, table in published(paper).groupby("table", sort=False):
        lines = (
            "".join(f" {float(x):g} " for x in re.findall(r"-?\d+\.?\d*", line))
            for line in sections[name].splitlines()
        )
        for row, numbers in table.groupby("row", sort=False)["published"]:
            wanted = "".join(f" {x:g} " for x in numbers)
            if name == "Table 6.6":  # The row's own value of A is its second column.
                first, rest = wanted.split("  ", 1)
                wanted = f"{first}  {row.removeprefix('A=')}  {rest}"
            if row == "mean":  # This row is not printed: it averages the others.
                others = table[table["row"] != row].groupby("column", sort=False)["published"]
                assert (
                    abs(others.mean().array - numbers) <= table["rounding"][numbers.index]
                ).all()
            else:
                assert any(wanted in line for line in lines), (name, row)


def test_rubin_bleuer_you_table_6_1_agrees_with_45_and_100_areas():
    paper, name = rubin_bleuer_you_2016, "rubin-bleuer-you-2016"
    scenarios = {m: paper.scenario(m, 1) for m in paper.TABLES}
    methods = {f"{label} PB": fb.EBLUP(x) for label, x in paper.ESTIMATORS.items()}
    study = fb.simulate(scenarios, methods, n_replicates=1000, rng=1)
    found = pd.DataFrame(paper._distribution_of_estimates(study))
    table = judge(found, published(name), NO_GAPS, 0.1, 1000)
    assert_as_expected(table[~table["row"].str.endswith("m=15")])
    assert table.set_index(["row", "column"]).at[("AM.LL, m=15", "variance"), "status"] == "differs"


def test_a_change_in_our_own_result_is_not_explained_away():
    name, table = "chen-li-2026", reproduction("chen-li-2026").table
    assert_as_expected(table)
    found = table.iloc[:, :3].assign(
        ours=table["ours"], mcse=table["mcse"], n_trials=np.nan, whole=100
    )
    changed = found["column"].isin(["PR length", "PB-AR length"])
    found.loc[changed, "ours"] *= 1.5
    reasons = judge(found, published(name), known_gaps(name), 0.1, 100)["reason"][changed]
    assert reasons.isin([NO_KNOWN_REASON, UNEXPECTED_GAP]).mean() > 0.9
    assert (reasons == UNEXPECTED_GAP).sum() > 15  # Of the 20 Prasad-Rao lengths.


def test_chen_li_agrees_and_differs_where_it_is_known_to():
    table = cells("chen-li-2026")
    assert table.loc[("Table 3", "t, G1", "PB-AR length"), "published"] == 4.26
    assert table.loc[("Table 1", "t, m=10", "AR*"), "published"] == 0
    adjusted = table.query("column.str.startswith('PB-AR') and not row.str.endswith('G3')")
    assert (adjusted["status"] == "agrees").mean() > 0.9
    for key, reason in {
        ("Table 1", "exp, m=10", "RE"): "optimiser",
        ("Table 3", "t, G1", "PR length"): "Prasad-Rao",
    }.items():
        assert table.loc[key, "status"] == "differs"
        assert reason in table.loc[key, "reason"]


def test_a_figures_cells_are_those_of_the_study():
    result, table = reproduction("molina-rao-datta-2015"), cells("molina-rao-datta-2015")
    method = fb.EBLUP("reml", mse="pt", test_level=0.3)
    row = fb.simulate(fb.Scenario([1] * 15, 0.2), method, n_replicates=500, rng=1).summary().iloc[0]
    cell = table.loc["Figure 7.9", "A=0.2", "PT, α=0.3"]
    assert (cell["ours"], cell["mcse"]) == (100 * row["coverage"], 100 * row["coverage_mcse"])
    assert result.figures["Figure 7.9"].axes[0].get_xscale() == "log"


def test_lahiri_li_findings():
    ours = cells("lahiri-li-2009")["ours"]
    assert ours["Table 1", "eight_schools", "REML"] == 0 < ours["Table 1", "eight_schools", "AR"]
    assert ours["Table 1", "milk", "REML"] == pytest.approx(0.01855033)
    assert ours["Intervals", "eight_schools", "Cox, FH: mean length"] == 0
    lengths = ours["Intervals", "milk"]
    assert lengths["Bootstrap, AM: mean length"] > lengths["Cox, FH: mean length"]
    points = reproduction("lahiri-li-2009").charts["Figure 2"].points
    assert (points.query("panel == 'eight_schools' and series == 'REML'")["y"] == 1).all()


def test_a_status_comes_from_both_errors_and_the_rounding():
    found = [
        Cell("T", "a", "within", 10.5, 0.1),
        Cell("T", "a", "beyond", 10.6, 0.1),
        Cell("T", "b", "beyond", 9.4, 0.1),
        Cell("T", "a", "too few", np.nan, np.nan),
        Cell("T", "a", "none in 20", 0.0, 0.0, n_trials=20),
        Cell("T", "a", "extra", 1.0),
    ]
    printed = pd.DataFrame(found[:-1]).iloc[:, :3].assign(published=10.0, rounding=0.05)
    gaps = printed.iloc[[1], :3].assign(reason="Known.", expected_gap=0.7, spread=0.1)
    table = judge(pd.DataFrame(found), printed, gaps, 1.0, 10_000)
    assert table["status"].tolist() == [
        "agrees",
        "differs",
        "differs",
        "undecided",
        "agrees",
        "unpublished",
    ]
    assert table["reason"].tolist() == ["", "Known.", NO_KNOWN_REASON, "", "", ""]
    assert "differs" not in set(judge(pd.DataFrame(found), printed, NO_GAPS, 1.0, 5)["status"])


@pytest.mark.parametrize(
    ("paper", "scale", "message"),
    [
        ("chen-li", 1, "chen-li-2026"),
        ("chen-li-2026", 0, "positive"),
        ("chen-li-2026", 1e30, "limit"),
    ],
)
def test_bad_arguments_are_refused(paper, scale, message):
    with pytest.raises(fb.DataError, match=message):
        fb.reproduce(paper, scale=scale)


def test_a_short_run_that_never_misses_agrees_with_a_printed_fraction():
    values = {"coverage": 1.0, "coverage_mcse": 0.0, "n_replicates": 10}
    found = pd.DataFrame([cell("T", "a", "Cvge", values, "coverage")])
    printed = found.iloc[:, :3].assign(published=0.96, rounding=0.0005)
    assert judge(found, printed, NO_GAPS, 0.01, 10)["status"].tolist() == ["agrees"]


def test_rubin_bleuer_you_rrmse_has_the_mse_under_the_root():
    scenario = rubin_bleuer_you_2016.scenario(45, 1)
    method = {"RB_Y2": fb.EBLUP("mix")}
    study = fb.simulate(scenario, method, n_replicates=20, rng=1, keep_replicates=True)
    fits = study.replicates()
    true = ((fits["estimate"] - fits["truth"]) ** 2).groupby(fits["area"]).transform("mean")
    expected = np.sqrt(((fits["mse"] - true) ** 2 / true).groupby(fits["area"]).mean()).mean()
    ours = cells("rubin-bleuer-you-2016").loc[("Table 6.6", "A=1", "RB_Y2 RRMSE"), "ours"]
    assert ours == pytest.approx(100 * expected)
