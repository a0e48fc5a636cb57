"""Workbooks, archives and the files of statistical packages, as their own libraries write them."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import rdata
import xlsxwriter
from rdata.conversion import (
    ConverterFromPythonToR,
    convert_python_to_r_data,
    convert_python_to_r_object,
)

import fhbayes as fb
from fhbayes import limits
from fhbayes.reading import read_table, sources
from tests.districts import area_data, assert_same_data, districts

pytestmark = pytest.mark.filterwarnings("error::fhbayes.DataWarning")

TABLE = districts().astype({"area": object, "region": object})
CSV = TABLE.to_csv(index=False).encode()
ROWS = [list(TABLE), *TABLE.to_numpy().tolist()]


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def write_xls(path, rows=ROWS, edit=None):
    book = pytest.importorskip("xlwt").Workbook()
    sheet = book.add_sheet("Data", cell_overwrite_ok=True)
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            sheet.write(i, j, value)
    if edit:
        edit(sheet)
    book.save(str(path))


def write_ods(path, table=TABLE):
    pytest.importorskip("odf")
    table.to_excel(path, engine="odf", index=False, startrow=1)


WRITERS = {
    "csv.gz": lambda path: path.write_bytes(gzip.compress(CSV)),
    "csv.bz2": lambda path: path.write_bytes(bz2.compress(CSV)),
    "csv.xz": lambda path: path.write_bytes(lzma.compress(CSV)),
    "zip": lambda path: zipped(
        path, {"a/notes.txt": "Read me", "__MACOSX/._t.csv": CSV, "a/t.csv": CSV, "b.pdf": "%PDF"}
    ),
    "xls": write_xls,
    "ods": write_ods,
    "sav": lambda path: pyreadstat.write_sav(TABLE, str(path)),
    "zsav": lambda path: pyreadstat.write_sav(TABLE, str(path), compress=True),
    "xpt": lambda path: pyreadstat.write_xport(TABLE, str(path)),
    "114.dta": lambda path: TABLE.to_stata(path, write_index=False, version=114),
    "117.dta": lambda path: TABLE.to_stata(path, write_index=False, version=117),
    "119.dta": lambda path: TABLE.to_stata(path, version=119, convert_strl=["area"]),
    "rds": lambda path: rdata.write_rds(path, TABLE),
    "rda": lambda path: rdata.write_rda(path, {"k": 3, "other": TABLE[["x"]], "d": TABLE}),
    "feather": TABLE.to_feather,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_format_gives_the_same_data_under_any_name(tmp_path, kind):
    WRITERS[kind](path := tmp_path / f"data.{kind}")
    data = area_data(path.rename(path := tmp_path / "download"))
    assert_same_data(data, area_data())
    assert set(data.frame["region"]) == {"Nörd", "Süd", "West"}
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 5])
    with pytest.raises(fb.DataError):
        area_data(path)


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        (TABLE.to_json(), "JSON"),
        (TABLE.to_json(orient="records", indent=2), "JSON"),
        (TABLE.to_html(), "a web page or XML"),
        ("%PDF-1.7\n", "a PDF"),
    ],
    ids=["columns", "records", "html", "pdf"],
)
def test_a_format_that_is_not_read_is_named(tmp_path, text, kind):
    (path := tmp_path / "d.csv").write_text(text, encoding="utf-8")
    with pytest.raises(fb.DataError, match=f"is {kind}. Save the table as CSV"):
        area_data(path)


def test_tables_of_arrow_and_polars():
    assert_same_data(area_data(pa.Table.from_pandas(TABLE)), area_data())
    polars = pytest.importorskip("polars")
    frame = polars.from_pandas(TABLE).cast({"region": polars.Categorical})
    assert_same_data(area_data(frame), area_data())
    with pytest.raises(fb.DataError, match="collect"):
        area_data(frame.lazy())


def test_two_tables_in_one_file_need_a_choice(tmp_path):
    other = districts(seed=1).astype({"area": object, "region": object})
    rdata.write_rda(tmp_path / "d.rda", {"old.csv": TABLE, "new.csv": other})
    zipped(tmp_path / "d.zip", {"old.csv": CSV, "new.csv": other.to_csv()})
    for path in tmp_path.iterdir():
        with pytest.raises(fb.DataError, match=r"'old\.csv', 'new\.csv'.*sheet="):
            area_data(path)
        assert_same_data(area_data(path, sheet="new.csv"), area_data(other))
    faulty = {"old.csv": CSV, "new.csv": CSV.replace(b"01005", b'"01005')}
    with pytest.raises(fb.DataError, match="sheet="):
        area_data(zipped(tmp_path / "d.zip", faulty))


def test_a_small_file_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    for module in (limits, sources):
        monkeypatch.setattr(module, "MAX_FILE_BYTES", 5000)
    (tmp_path / "d.gz").write_bytes(gzip.compress(CSV * 50))
    for path in (tmp_path / "d.gz", zipped(tmp_path / "d.zip", {"t.csv": CSV * 50})):
        with pytest.raises(fb.DataError, match="limit is 5,000"):
            area_data(path)


def workbook(path, formula_columns, results=False, rows=range(1, 25), mode="auto"):
    """Write the table with XlsxWriter, with formulas in some cells."""
    with xlsxwriter.Workbook(path) as book:
        book.set_calc_mode(mode)
        sheet = book.add_worksheet()
        for i, row in enumerate(ROWS):
            for j, value in enumerate(row):
                if i in rows and ROWS[0][j] in formula_columns:
                    sheet.write_formula(i, j, f"=Z{i}", None, value if results else 0)
                else:
                    sheet.write(i, j, value)
    return path


@pytest.mark.parametrize("column", ["se", "x", "region", "area"])
@pytest.mark.parametrize("rows", [range(1, 25), [1], [24]], ids=str)
def test_formulas_that_were_never_calculated_are_refused(tmp_path, column, rows):
    with pytest.raises(fb.DataError, match=f"'{column}'.*never calculated"):
        area_data(workbook(tmp_path / "d.xlsx", [column], rows=rows))


def test_a_workbook_that_is_only_calculated_on_request_is_no_exception(tmp_path):
    with pytest.raises(fb.DataError, match="never calculated"):
        area_data(workbook(tmp_path / "d.xlsx", ["se"], mode="manual"))


def test_formulas_with_results_or_in_unused_columns_do_no_harm(tmp_path):
    assert_same_data(area_data(workbook(tmp_path / "d.xlsx", ["n"])), area_data())
    assert_same_data(area_data(workbook(tmp_path / "d.xlsx", list(TABLE), True)), area_data())


def test_a_zero_among_calculated_formulas_is_doubted(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "d.xlsx") as book:
        sheet = book.add_worksheet()
        for i, row in enumerate(ROWS):
            sheet.write_row(i, 0, row)
        sheet.write_formula(1, 3, "=Z1", None, ROWS[1][3])
        sheet.write_formula(2, 3, "=Z2")
    with pytest.warns(fb.DataWarning, match="'x' has a formula with the result 0 for area '01003'"):
        area_data(path)


@pytest.mark.parametrize("row", [2, 9, 25])
def test_a_row_of_nothing_but_formulas_does_not_vanish(tmp_path, row):
    book = openpyxl.Workbook()
    for i, cells in enumerate(ROWS, start=1):
        book.active.append(["=Z1"] * 6 if i == row else cells)
    book.save(tmp_path / "d.xlsx")
    with pytest.raises(fb.DataError, match=f"never calculated: see row {row}"):
        area_data(tmp_path / "d.xlsx")


def test_an_old_workbook_shows_its_errors_and_leading_zeros(tmp_path):
    code = pytest.importorskip("xlwt").easyxf(num_format_str="00000")
    write_xls(path := tmp_path / "d.xls", edit=lambda sheet: sheet.write(1, 0, 1001, code))
    assert_same_data(area_data(path), area_data())
    write_xls(path, edit=lambda sheet: sheet.row(3).set_cell_error(1, "#DIV/0!"))
    with pytest.raises(fb.DataError, match=r"#DIV/0!.*'01005'"):
        area_data(path)


def test_a_formula_without_a_result_in_an_old_workbook_is_refused(tmp_path):
    formula = pytest.importorskip("xlwt").Formula("4*3")
    write_xls(path := tmp_path / "d.xls", edit=lambda sheet: sheet.write(3, 1, formula))
    with pytest.raises(fb.DataError, match=r"never calculated.*'01005'"):
        area_data(path)


def test_programs_and_codebooks_in_a_zip_are_no_tables(tmp_path):
    text = TABLE.to_csv(index=False)
    zipped(path := tmp_path / "d.zip", {"KE.CSV": text, "KE.FRQ": text, "KE.DO": text})
    assert_same_data(area_data(path), area_data())


def test_a_tagged_missing_value_of_r_is_a_plain_one(tmp_path):
    y = TABLE["y"].to_numpy().copy()
    y[3:4].view(np.uint64)[:] = 0x7FF00061000007A2  # haven's tagged_na("a")
    rdata.write_rds(path := tmp_path / "d.rds", TABLE.assign(y=y))
    with np.errstate(invalid="raise"):
        assert np.isnan(2 * read_table(path).numbers("y")).sum() == 1


@pytest.mark.parametrize(
    ("settings", "shown", "expected"),
    [
        ({"valuetype": "float", "value": 1001}, "01001", "01001"),
        ({"valuetype": "string", "stringvalue": "", "formula": "of:=1/0"}, "#DIV/0!", "#DIV/0!"),
        ({"valuetype": "percentage", "value": 0.125}, "12.5%", 0.125),
        ({"formula": "of:=[.A1]>2"}, None, "=[.A1]>2"),
    ],
)
def test_the_cells_of_an_open_document_are_as_shown(tmp_path, settings, shown, expected):
    pytest.importorskip("odf")
    from odf import opendocument, table, text

    write_ods(path := tmp_path / "d.ods")
    book = opendocument.load(path)
    row, cell = book.getElementsByType(table.TableRow)[4], table.TableCell(**settings)
    if shown:
        cell.addElement(text.P(text=shown))
    row.insertBefore(cell, old := row.childNodes[1])
    row.removeChild(old)
    book.save(path)
    assert read_table(path, ["y"]).cells.loc[5, "y"] == expected


def test_cells_that_are_shown_in_percent_count_as_shown(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["area", "y", "se", "cv"])
    for row in TABLE.itertuples():
        book.active.append([row.area, row.y / 100, row.se / 100, row.se / row.y])
        for cell in book.active[book.active.max_row][1:]:
            cell.number_format = "0.0%"
    book.save(path := tmp_path / "d.xlsx")
    for options in ({}, {"cv_percent": "cv"}):
        data = area_data(path, "y ~ 1", percent=True, **options)
        assert_same_data(data, area_data(formula="y ~ 1"))
    np.testing.assert_allclose(area_data(path, "y ~ 1").y, TABLE["y"] / 100)


RNG = np.random.default_rng(3)
SURVEY = pd.DataFrame(
    {
        "town": np.resize([101, 102, 103, 104], 40),
        "income": RNG.integers(900, 5000, 40).astype(float),
        "age": RNG.integers(18, 90, 40),
        "kind": np.resize([1, 2, 3], 40),
        "poor": RNG.integers(0, 2, 40),
    }
)
TOWNS = dict(zip(range(101, 106), ["Ayr", "Bude", "Cork", "Deal", "Ely"], strict=True))
KINDS = {1: "owner", 2: "tenant", 3: "lodger"}


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    def labelled(table=SURVEY, name="sample", **labels):
        path = tmp_path / f"{name}.{request.param}"
        write = getattr(pyreadstat, f"write_{request.param}")
        write(table, str(path), variable_value_labels=labels)
        return path

    return labelled


def records(source, formula="income ~ age", **options):
    return fb.UnitData(source, formula, area="town", **options)


@pytest.mark.parametrize("column", ["income", "age"])
@pytest.mark.parametrize(
    ("code", "label"),
    [(-9, "Refused"), (98, "Don't know"), (0, "Not applicable"), (97, "Keine Angabe")],
)
def test_a_code_that_is_labelled_as_no_answer_is_no_amount(labelled, column, code, label):
    table = SURVEY.assign(**{column: SURVEY[column].mask(SURVEY.index == 6, code)})
    with pytest.raises(fb.DataError, match=rf"'{column}' has the labelled code {code} .*row 7"):
        records(labelled(table, **{column: {code: label}}))


@pytest.mark.parametrize(("attribute", "code"), [("labels", -9.0), ("value.labels", "-9")])
def test_r_s_labels_of_haven_and_of_foreign_mark_no_answer(tmp_path, attribute, code):
    def attach(vector, name, value):
        vector.attributes = ConverterFromPythonToR().convert_to_r_attributes({name: None})
        vector.attributes.value = (value, vector.attributes.value[1])
        vector.info.attributes = True
        return vector

    table = SURVEY.assign(income=SURVEY["income"].mask(SURVEY.index == 6, -9))
    content, vector = convert_python_to_r_data(table), convert_python_to_r_object
    labels = attach(vector(code), "names", vector("Refused"))
    attach(content.object.value[list(table).index("income")], attribute, labels)
    rdata.unparser.unparse_file(path := tmp_path / "d.rds", content)
    with pytest.raises(fb.DataError, match=r"'income' has the labelled code -9 \('Refused'\)"):
        records(path)


def test_a_label_in_any_language_within_the_amounts_is_doubted(labelled):
    table = SURVEY.assign(income=SURVEY["income"].mask(SURVEY.index == 6, 998))
    with pytest.warns(fb.DataWarning, match="998 .'nie wiem'"):
        records(labelled(table, income={998: "nie wiem"}))
    scale = SURVEY.assign(age=np.resize(range(1, 8), 40))
    assert records(labelled(scale, age={1: "left", 4: "centre", 7: "right"})).design.p == 2


def test_other_labels_on_amounts_are_doubted_unless_they_repeat_the_code(labelled):
    top = int(SURVEY["age"].max())
    harmless = {top: f"{top} or older", -9: "Refused"}
    assert records(labelled(age=harmless)).design.p == 2
    table = SURVEY.assign(age=SURVEY["age"].replace(top, 120))
    with pytest.warns(fb.DataWarning, match="120 .'Ei vastausta'"):
        records(labelled(table, age={120: "Ei vastausta"}))


def test_missing_takes_a_code_or_its_label(labelled):
    path = labelled(TABLE.assign(y=TABLE["y"].mask(TABLE.index == 2, -8)), y={-8: "Refused"})
    for missing in (-8, "refused"):
        assert np.flatnonzero(~area_data(path, missing=missing).sampled).tolist() == [2]


def test_repeated_labels_neither_merge_codes_nor_touch_other_columns(labelled):
    expected = records(SURVEY, "income ~ C(kind)").design.X
    for labels in ({"kind": KINDS, "poor": {0: "?", 1: "?"}}, {"kind": KINDS | {3: "owner"}}):
        np.testing.assert_array_equal(
            records(labelled(**labels), "income ~ kind").design.X, expected
        )
    assert list(records(labelled(town=TOWNS | {102: "Ayr"})).ids) == ["101", "102", "103", "104"]
    with pytest.warns(fb.DataWarning, match=r"none for the code 3.*C\(kind\)"):
        records(labelled(kind={1: "owner", 2: "tenant"}), "income ~ kind")


def test_a_labelled_response_of_zero_and_one_is_a_number(labelled):
    data = records(labelled(poor={0: "No", 1: "Yes", 9: "Refused"}), "poor ~ age")
    np.testing.assert_array_equal(data.y, SURVEY["poor"])
    with pytest.raises(fb.DataError, match=r"I\(poor == 'Yes'\)"):
        records(
            labelled(SURVEY.assign(poor=2 - SURVEY["poor"]), poor={1: "Yes", 2: "No"}), "poor ~ 1"
        )


def test_a_refusal_in_a_labelled_response_is_named(labelled):
    table = SURVEY.assign(poor=SURVEY["poor"].mask(SURVEY.index == 6, 9))
    with pytest.raises(fb.DataError, match=r"labelled code 9 \('Refused'\).*row 7"):
        records(labelled(table, poor={0: "No", 1: "Yes", 9: "Refused"}), "poor ~ 1")
    with pytest.warns(fb.DataWarning, match="'poor' has 9 for"):
        records(table, "poor ~ 1")


def test_a_formula_that_asks_for_numbers_gets_the_codes(labelled):
    path, scale = labelled(kind=KINDS), labelled(name="scale", kind={1: "bad", 2: "2", 3: "3"})
    for source, formula in [
        *((path, x) for x in ("income ~ as.numeric(kind)", "I(kind > 1) ~ I(kind == 3)")),
        (scale, "kind ~ age"),
    ]:
        data, expected = records(source, formula), records(SURVEY, formula)
        np.testing.assert_array_equal(data.y, expected.y)
        np.testing.assert_array_equal(data.design.X, expected.design.X)


@pytest.mark.parametrize("sides", ["sample", "population", "both", "names"])
def test_labels_in_one_table_match_the_codes_of_the_other(labelled, sides):
    census, labels = pd.concat([SURVEY] * 3), {"town": TOWNS, "kind": KINDS}
    expected = records(SURVEY, "income ~ C(kind)", population=census)
    sample = SURVEY if sides == "population" else labelled(**labels)
    population = {
        "sample": census,
        "population": labelled(census, "census", town=TOWNS),
        "both": labelled(
            census, "other", town={k: x.upper() for k, x in TOWNS.items()}, kind=KINDS
        ),
        "names": census.assign(town=census["town"].map(TOWNS)),
    }[sides]
    data = records(sample, "income ~ C(kind)", population=population)
    np.testing.assert_array_equal(data.design.X_population, expected.design.X_population)
    np.testing.assert_array_equal(data.direct, expected.direct)
    assert str(data.ids[0]) == {"sample": "101", "both": "AYR"}.get(sides, "Ayr")


def test_where_takes_a_code_or_its_label(labelled):
    for value in (2, "Tenant"):
        data = records(labelled(kind=KINDS), where={"kind": value})
        np.testing.assert_array_equal(data.y, SURVEY["income"][SURVEY["kind"] == 2])


def test_codes_that_a_file_declares_missing_are_missing(tmp_path):
    table = TABLE.assign(y=TABLE["y"].mask(TABLE.index == 2, 97))
    pyreadstat.write_sav(
        table, str(tmp_path / "d.sav"), missing_ranges={"y": [{"lo": 90, "hi": 99}]}
    )
    table = TABLE.assign(y=TABLE["y"].astype(object).mask(TABLE.index == 2, "a"))
    options = {
        "missing_user_values": {"y": ["a"]},
        "variable_value_labels": {"y": {"a": "Refused"}},
    }
    pyreadstat.write_dta(table, str(tmp_path / "d.dta"), **options)
    for path in tmp_path.iterdir():
        assert np.flatnonzero(~area_data(path).sampled).tolist() == [2]


def test_a_year_of_stata_is_a_number_and_a_quarter_is_a_date(tmp_path):
    years = np.resize([2019, 2020, 2022], 24)
    dates = pd.to_datetime([f"{year}-04-01" for year in years])
    table, kinds = (
        TABLE.assign(year=dates, quarter=dates, day=dates),
        {"year": "ty", "quarter": "tq", "day": "td"},
    )
    table.to_stata(path := tmp_path / "d.dta", convert_dates=kinds, version=118)
    data = area_data(path, "y ~ year")
    np.testing.assert_array_equal(data.X[:, 1], years)
    assert data.frame["quarter"].tolist() == data.frame["day"].tolist() == dates.tolist()


def test_factors_logicals_and_row_names_of_r(tmp_path):
    levels = ["West", "Nörd", "Süd"]
    table = TABLE.assign(region=pd.Categorical(TABLE["region"], levels), big=TABLE["n"] > 200)
    rdata.write_rds(
        path := tmp_path / "d.rds", table.set_index(pd.Index(table.pop("area"), object))
    )
    with pytest.raises(fb.DataError, match="area=''"):
        area_data(path)
    formula = "y ~ region + big"
    assert_same_data(
        area_data(path, formula, area=""), area_data(table.assign(area=TABLE["area"]), formula)
    )
