import csv
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from python_calamine import CalamineWorkbook

import fhbayes as fb
from fhbayes.report.tables import csv_text, latex_text, markdown_text, write_table

FORMULAS = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1+1", "\t=1+1", "a;=1+1", "a\r=1+1"]


@pytest.mark.parametrize("separator", ",;\t")
def test_no_cell_of_a_csv_starts_a_formula_under_any_separator(separator):
    text = csv_text(pd.DataFrame({"=name": FORMULAS}))
    cells = [cell for row in csv.reader(io.StringIO(text), delimiter=separator) for cell in row]
    assert not [cell for cell in cells if cell.strip()[:1] in tuple("=+-@")]


def test_csv_keeps_every_digit_and_ordinary_text(tmp_path):
    table = pd.DataFrame(
        {"x": [0.1 + 0.2, -1e-300, np.nan], "flag": [True, False, True]},
        pd.Index(["01001", 'São "P", SP', "-5"], name="area"),
    )
    path = write_table(table, tmp_path / "t.csv")
    read = pd.read_csv(path, dtype={"area": str}, converters={"x": lambda x: float(x or "nan")})
    read = read.set_index("area")
    pd.testing.assert_frame_equal(read, table, check_exact=True)
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")


def test_excel_holds_text_as_text_and_numbers_as_numbers(tmp_path):
    table = pd.DataFrame({"=name": ["=1+1", "#N/A", "a\x07b"], "x": [1.25, np.nan, np.inf]})
    sheet = openpyxl.load_workbook(write_table(table, tmp_path / "t.xlsx", decimals=1)).active
    assert list(sheet.values) == [("=name", "x"), ("=1+1", 1.25), ("#N/A", None), ("ab", "inf")]
    assert {cell.data_type for cell in sheet["A"]} == {"s"}
    assert sheet["B2"].number_format == "0.0"


def test_another_library_reads_a_workbook_back_as_it_was(tmp_path):
    texts = [
        "A_x0042_C",
        "_x005F_",
        "<r>a</r>",
        " Đà Nẵng ",
        "a\nb",
        "01001",
        "http://x",
        *FORMULAS,
    ]
    ids = 10**17 + np.arange(len(texts)) * 7
    table = pd.DataFrame(
        {"_x0041_": texts, "n": 3, "x": -1 / 8, "flag": True}, pd.Index(ids, name="id")
    )
    path = write_table(table, tmp_path / "t.xlsx", title="A_x0042_C", notes=["=1"])
    book = CalamineWorkbook.from_path(path)
    assert book.get_sheet_by_name("Table").to_python() == [
        ["id", *table],
        *([str(area), text, 3, -1 / 8, True] for area, text in zip(ids, texts, strict=True)),
    ]
    assert book.get_sheet_by_name("Notes").to_python() == [["A_x0042_C"], ["=1"]]
    assert openpyxl.load_workbook(path).active["B2"].value == texts[0]


@pytest.mark.parametrize(
    ("shape", "cell", "message"),
    [((2**20, 1), 0, "rows"), ((1, 16_385), 0, "columns"), ((1, 1), "x" * 32_768, "characters")],
    ids=["rows", "columns", "characters"],
)
def test_more_than_excel_holds_is_refused(tmp_path, shape, cell, message):
    with pytest.raises(fb.DataError, match=f"Excel holds [0-9,]+ {message}"):
        write_table(pd.DataFrame(np.full(shape, cell)), tmp_path / "t.xlsx")
    assert not list(tmp_path.iterdir())


def test_latex_escapes_every_special_character():
    text = latex_text(pd.DataFrame({"a_b": [r"\input{x} 5% $ # ~ ^ &", "[1]\nb"], "x": [-1.5, 2]}))
    assert r"\textbackslash{}input\{x\} 5\% \$ \# \textasciitilde{} \textasciicircum{}" in text
    assert r"\& & $-$1.500 \\" in text
    assert r"{[}1{]} b & 2.000 \\" in text
    assert r"a\_b & x \\" in text


def test_a_long_latex_table_breaks_across_pages():
    text = latex_text(pd.DataFrame({"x": range(100)}), title="Long")
    assert text.count(r"\begin{longtable}{r}") == text.count(r"\endhead") == 1
    assert r"\begin{table}" not in text


def test_markdown_cells_cannot_add_columns_links_or_html():
    text = markdown_text(pd.DataFrame({"cv_gain": ["a|b", "[x](y)", "<i>_z_"]}))
    assert text.splitlines()[::2] == ["| cv_gain |", r"| a\|b |", r"| &lt;i&gt;\_z\_ |"]
    assert r"\[x\](y)" in text


def test_an_unknown_ending_is_refused(tmp_path):
    with pytest.raises(fb.DataError, match=r"\.csv, \.xlsx"):
        write_table(pd.DataFrame({"x": [1]}), tmp_path / "t.ods")
    assert not list(tmp_path.iterdir())
