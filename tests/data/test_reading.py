import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fhbayes as fb
from fhbayes import limits
from fhbayes.reading import read_table
from tests.districts import area_data, assert_same_data, districts

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = districts().to_csv(index=False, lineterminator="\n")
HEADER, BODY = CLEAN.split("\n", 1)


@pytest.fixture
def write(tmp_path):
    def write(text, encoding="utf-8", name="data.csv"):
        (tmp_path / name).write_bytes(text.encode(encoding) if isinstance(text, str) else text)
        return tmp_path / name

    return write


def numbers(write, cells, separator=";", **options):
    rows = [f'a{i}{separator}"{cell}"' for i, cell in enumerate(cells)]
    path = write("\n".join([f"area{separator}y", *rows]))
    return read_table(path, ["y"], key="area", **options).numbers("y").tolist()


FORMS = {
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": districts().to_csv(index=False, decimal=","),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned with spaces": districts().to_string(index=False),
    "spaces after separators": CLEAN.replace(",", ", "),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "blank rows": CLEAN.replace("\n", "\n\n,,,,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "titles": f"Table 3; rates, by area\nExported,2024-05-01\n\n{CLEAN}",
    "Excel's sep line": f"sep=,\n{CLEAN}",
    "comments": f"# made by a script\n{HEADER}\n# first part\n{BODY}",
    "footnotes": f"{CLEAN}Source: Survey, 2022, table 1\n* rough figures only\nSee also,,,,,\n",
    "a footnote in prose": f"{CLEAN}\nAll figures are provisional.,,,,,\n",
    "a row of units": f"{HEADER}\n,%,%,index,,persons\n{BODY}",
    "a row of dashes": f"{HEADER}\n,-,-,-,,-\n{BODY}",
    "Census labels": f"{HEADER}\nGeography,Estimate!!Rate,Error!!Rate,Tax,Region,Size\n{BODY}",
    "a header in capitals": f"{HEADER.upper().replace(',', ' , ')}\n{BODY}",
    "very long cells": districts().assign(shape=["1 2, " * 30_000] + [""] * 23).to_csv(),
    "R's row names": districts().to_csv(),
    "a decomposed accent": CLEAN.replace("Süd", unicodedata.normalize("NFD", "Süd"), 1),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_of_csv_gives_the_same_data(write, form):
    assert_same_data(area_data(write(FORMS[form])), area_data())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16", "utf-16-be", "utf-32"])
def test_usual_encodings_are_recognised(write, encoding):
    data = area_data(write(CLEAN, encoding))
    assert set(data.frame["region"]) == {"Nörd", "Süd", "West"}


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Москва", "cp1251"), ("Białystok", "cp1250"), ("東京都", "cp932"), ("Zürich", "mac_roman")],
)
def test_other_code_pages_must_be_named(write, name, encoding):
    path = write(CLEAN.replace("Nörd", name).replace("Süd", "Sud"), encoding)
    with pytest.raises(fb.DataError, match="encoding="):
        area_data(path)
    assert name in set(area_data(path, encoding=encoding).frame["region"])


@pytest.mark.parametrize("kind", ["xlsx", "dta", "parquet"])
def test_binary_formats_give_the_same_data(tmp_path, kind):
    path, table = tmp_path / f"data.{kind}", districts()
    if kind == "xlsx":
        table.to_excel(path, index=False, startrow=2, startcol=1)
    elif kind == "dta":
        table.astype({"region": "category"}).to_stata(path, write_index=False, version=118)
    else:
        table.set_index("area").to_parquet(path)
    assert_same_data(area_data(path), area_data())
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(fb.DataError, match="cannot be read"):
        area_data(path)


def test_the_sheet_with_the_columns_is_found_and_two_such_need_a_choice(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"note": ["see the next sheets"]}).to_excel(book, sheet_name="Notes")
        districts().to_excel(book, sheet_name="2022", index=False)
        districts(seed=1).assign(z=1).to_excel(book, sheet_name="2023", index=False)
    with pytest.raises(fb.DataError, match=r"'2022', '2023'.*sheet="):
        area_data(path)
    assert_same_data(area_data(path, sheet=2), area_data())
    assert_same_data(area_data(path, sheet="2023"), area_data(districts(seed=1)))
    assert read_table(path, ["y", "z"]).has("z")
    with pytest.raises(fb.DataError, match="no sheet 'Data'"):
        area_data(path, sheet="Data")


def test_numeric_ids_in_a_workbook_are_text_as_they_are_shown(tmp_path):
    book = openpyxl.Workbook()
    for row in [("area", "y"), (1001, 1.234), (1003.0, "2,5"), (7, 3)]:
        book.active.append(row)
    book.active["A2"].number_format = "00000"
    book.save(tmp_path / "book.xlsx")
    table = read_table(tmp_path / "book.xlsx", ["y"], key="area")
    assert list(table.ids) == ["01001", "1003", "7"]
    assert table.numbers("y").tolist() == [1.234, 2.5, 3]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234.5", "2,000", "7"], [1234.5, 2000, 7]),
        (["1.234,5", "2.000", "7"], [1234.5, 2000, 7]),
        (["0,125", "1,234"], [0.125, 1.234]),
        (["1,234,567", "2,000"], [1234567, 2000]),
        (["1 234,5", "12\u00a0000", "1'500"], [1234.5, 12000, 1500]),
        (["±1.5", "+/-2.25", "−3.5", "1E-3"], [1.5, 2.25, -3.5, 0.001]),
        (["12.5%", "7 %"], [12.5, 7]),
        (["$1,200.50", "$30"], [1200.5, 30]),
    ],
)
def test_numbers_as_people_write_them(write, cells, expected):
    assert numbers(write, cells) == expected


@pytest.mark.parametrize(
    ("cells", "separator"),
    [(["1,234", "5,678"], ","), (["1.234", "5.678"], ";"), (["1.733", "534"], ",")],
)
def test_an_ambiguous_number_names_the_option_that_settles_it(write, cells, separator):
    with pytest.raises(fb.DataError, match=rf"'{cells[0]}' is ambiguous.*'a0'.*decimal="):
        numbers(write, cells, separator)
    readings = {numbers(write, cells, separator, decimal=mark)[0] for mark in ".,"}
    assert max(readings) == pytest.approx(1000 * min(readings))


@pytest.mark.parametrize("typo", ["12,5", "12..5", "12.5²", "12.5%", "inf", "#DIV/0!", "250,000+"])
def test_one_odd_cell_is_refused_and_changes_no_other(write, typo):
    with pytest.raises(fb.DataError, match="'a2'"):
        numbers(write, ["11.464", "5.505", typo, "9.658"], ",")


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5))
def test_floats_are_read_to_the_last_digit(values):
    table = read_table(pd.DataFrame({"y": [repr(value) for value in values]}), decimal=".")
    assert table.coded_numbers("y").tolist() == values


def test_a_total_row_is_left_out_with_a_warning(write):
    with pytest.warns(fb.DataWarning, match="Row 26.*total"):
        assert_same_data(area_data(write(f"{CLEAN}Total,280,20,40,,5000\n")), area_data())


def test_a_footnote_that_might_be_an_area_is_left_out_with_a_warning(write):
    with pytest.warns(fb.DataWarning, match="Row 26 .'Neusiedl am See'.*footnotes"):
        assert_same_data(area_data(write(f"{CLEAN}Neusiedl am See,,,,,\n")), area_data())


@pytest.mark.parametrize("name", ["NA", "#7", "Neusiedl am See"])
def test_an_unsampled_last_area_is_no_footnote(write, name):
    path = write(f"area,y,se\nWiener Neustadt,1.5,0.5\nLinz,2.5,0.5\n{name},,\n")
    assert list(area_data(path, "y ~ 1").ids) == ["Wiener Neustadt", "Linz", name]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        (f"{HEADER}\n", "no rows"),
        (CLEAN.replace("01005,", "01005,1,", 1), "Row 4 has more cells"),
        (CLEAN.replace("01005,", '"01005,', 1), "Line 4 .* quote"),
        (CLEAN.replace("01005,", ",", 1), "no area id .* row 4"),
        (CLEAN.replace(",n\n", ",y\n", 1), "could be any of 'y' and 'y'"),
        (CLEAN.replace("West", "WEST", 1), "'WEST' and 'West'.*'01005'"),
        (CLEAN.replace("West", "<b>West</b>", 1), "differ only in spelling"),
        (bytes(range(256)) * 20, "not a CSV"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), r"old \(.xls\)"),
    ],
    ids=range(10),
)
def test_a_broken_file_is_refused_with_the_cause(write, text, message):
    with pytest.raises(fb.DataError, match=message):
        area_data(write(text))


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    for path, fault in ((tmp_path / "absent.csv", "does not exist"), (tmp_path, "is not a file")):
        with pytest.raises(fb.DataError, match=fault):
            area_data(path)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(fb.DataError, match="limit is 1,073,741,824"):
        area_data(tmp_path / "huge.csv")


def test_too_many_rows_are_refused_before_they_are_parsed(write):
    with pytest.raises(fb.DataError, match="rows; the limit is 10,000,000"):
        area_data(write(b"1\n" * (limits.MAX_ROWS + 1000)))


def test_census_codes(write):
    rows = ["a,1.5,*****", "b,2.5,-555555555", "c,-,**", "d,-999999999,-999999999", "e,(X),(X)"]
    rows += ["f,3.5,±1.645", "g,4.5,-333333333", 'h,"250,000+",***']
    with pytest.warns(fb.DataWarning, match="no margin of error is available for areas 'g', 'h'"):
        data = area_data(write("\n".join(["area,y,m", *rows])), "y ~ 1", moe="m", moe_level=0.9)
    np.testing.assert_allclose(data.D, [0, 0, np.nan, np.nan, np.nan, 1, np.nan, np.nan], rtol=2e-4)


def test_the_frame_has_numbers_and_keeps_codes_as_typed(write):
    text = districts().assign(state="01").to_csv(index=False, sep=";", decimal=",")
    frame = area_data(write(text)).frame
    pd.testing.assert_frame_equal(frame, districts().assign(state="01"))


def test_a_row_that_lost_a_cell_is_warned_of(write):
    lines = CLEAN.splitlines()
    lines[4] = lines[4].rsplit(",", 1)[0]
    with pytest.warns(fb.DataWarning, match="fewer cells.*row 5"):
        assert_same_data(area_data(write("\n".join(lines))), area_data())
    assert area_data(write(f"{HEADER},remark\n{BODY}")).frame["remark"].isna().all()


def test_a_formula_without_its_result_is_not_an_empty_cell(tmp_path):
    districts().to_excel(tmp_path / "d.xlsx", index=False)
    book = openpyxl.load_workbook(tmp_path / "d.xlsx")
    book.active["B3"].value, book.active["B3"].number_format = None, "0.0"
    book.save(tmp_path / "d.xlsx")
    assert area_data(tmp_path / "d.xlsx").design.m == 23
    book.active["B5"] = "=D5*2"
    book.save(tmp_path / "d.xlsx")
    with pytest.raises(fb.DataError, match=r"'=D5\*2' is not a number.*'01007'"):
        area_data(tmp_path / "d.xlsx")


def test_a_sentence_right_below_the_rows_is_not_left_out_in_silence(write):
    path = write("area,y,se\nA,1.5,0.5\nB,2.5,0.5\nThe islands off the northern coast,,\n")
    with pytest.warns(fb.DataWarning, match="The islands"):
        area_data(path, "y ~ 1")
