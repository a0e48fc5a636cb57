"""The cells of a workbook's sheet, as they are shown in it.

Three things that a cell's bare value would hide are kept: the leading zeros of a code, an error
such as #DIV/0!, and a formula that has no result.
"""

from __future__ import annotations

import html
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import Any

import pandas as pd

from fhbayes.limits import check_table_size
from fhbayes.reading.cells import Percentage, StaleZero, Uncalculated
from fhbayes.reading.layout import EDGE_ROWS, Sheet, count_found
from fhbayes.reading.selection import Request

Rows = Iterable[Sequence[Any]]

_STALE = re.compile(rb'fullCalcOnLoad="(?:1|true)"|calcOnSave="(?:0|false)"')


def read_xlsx(content: bytes, request: Request) -> Sheet:
    """Read a sheet of an Excel workbook."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = [name for name in archive.namelist() if name.lower().endswith(".xml")]
        has_formulas = any(re.search(rb"<(?:\w+:)?f[ >/]", archive.read(x)) for x in parts)
        settings = b"".join(archive.read(x) for x in parts if x.lower().endswith("workbook.xml"))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        sheets = _xlsx_sheets(content, computed=True)
        title = _choose(list(sheets), lambda name: sheets[name].values, request)
        rows, blanks = {}, set()
        for number, cells in enumerate(sheets[title].iter_rows(), start=1):
            if any(cell.value is not None for cell in cells):
                rows[number] = [_as_shown(cell.value, cell.number_format) for cell in cells]
                check_table_size(len(rows), len(cells))
            if has_formulas:  # A formula whose result is empty text has another type.
                blanks |= {(number, j) for j, cell in enumerate(cells) if _has_no_result(cell)}
        if has_formulas:
            stale = _STALE.search(settings) is not None
            _show_formulas(rows, blanks, _xlsx_sheets(content, computed=False)[title], stale)
    return _sheet(dict(sorted(rows.items())), f"sheet {title!r} of an Excel workbook")


def _xlsx_sheets(content: bytes, *, computed: bool) -> dict[str, Any]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
    for each in book.worksheets:
        each.reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
    return {each.title: each for each in book.worksheets}


def _has_no_result(cell: Any) -> bool:
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "coordinate")


def _show_formulas(
    rows: dict[int, list[Any]], blanks: set[tuple[int, int]], sheet: Any, stale: bool
) -> None:
    """Put in the text of formulas that were never worked out, lest they pass for values.

    A library that cannot calculate stores no result; or it stores 0, and marks the workbook as
    `stale`. A column in which some formula has another result may have been given all its
    results, so a 0 in it is only doubted.
    """
    formulas = {
        (number, j): str(getattr(cell.value, "text", cell.value))
        for number, cells in enumerate(sheet.iter_rows(), start=1)
        for j, cell in enumerate(cells)
        if cell.data_type == "f"
    }
    stored = {(i, j): rows[i][j] for i, j in formulas if i in rows and (i, j) not in blanks}
    zero = {place for place, x in stored.items() if x is not False and not str(x).strip("0.")}
    calculated = {j for (i, j), x in stored.items() if (i, j) not in zero and x is not None}
    for (i, j), text in formulas.items():
        if (i, j) in blanks or (stale and (i, j) in zero and j not in calculated):
            row = rows.setdefault(i, [])
            row += [None] * (j + 1 - len(row))
            row[j] = Uncalculated(text)
        elif stale and (i, j) in zero:
            rows[i][j] = StaleZero()


def read_xls(content: bytes, request: Request) -> Sheet:
    """Read a sheet of a workbook of Excel 97 to 2003."""
    import xlrd

    book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())
    by_xlwt = b"\x5c\0\x70\0None " in content[:4096]  # It stores empty text for any formula.

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_TEXT and not cell.value and by_xlwt:
            return Uncalculated("=...")
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            shown = book.format_map.get(book.xf_list[cell.xf_index].format_key)
            return _as_shown(cell.value, shown and shown.format_str)
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(title: str) -> Rows:
        return (list(map(value, row)) for row in book.sheet_by_name(title).get_rows())

    title = _choose(book.sheet_names(), rows, request)
    return _sheet(dict(enumerate(rows(title), start=1)), f"sheet {title!r} of an Excel workbook")


_ODS_CELL = re.compile(r"<table:table-cell\b([^>]*?)(?:/>|>(.*?)</table:table-cell>)", re.DOTALL)
_FORMULA, _PERCENTAGE = "\ue000", "\ue001"


def read_ods(content: bytes, request: Request) -> Sheet:
    """Read a sheet of an OpenDocument spreadsheet."""
    from python_calamine import CalamineWorkbook

    marked = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as given, zipfile.ZipFile(marked, "w") as copy:
        for name in ("mimetype", "META-INF/manifest.xml"):
            copy.writestr(name, given.read(name))
        copy.writestr("content.xml", _ODS_CELL.sub(_as_text, given.read("content.xml").decode()))
    book = CalamineWorkbook.from_filelike(io.BytesIO(marked.getvalue()))

    def value(cell: Any) -> Any:
        if isinstance(cell, str) and cell.startswith((_FORMULA, _PERCENTAGE)):
            return Uncalculated(cell[1:]) if cell[0] == _FORMULA else Percentage(cell[1:])
        return cell

    def rows(title: str) -> Rows:
        with warnings.catch_warnings():
            # Merged cells are not used, and older versions lack the keyword that says so.
            warnings.filterwarnings("ignore", ".*load_merged_cells", DeprecationWarning)
            sheet = book.get_sheet_by_name(title)
        check_table_size(sheet.total_height, sheet.total_width)
        return (list(map(value, row)) for row in sheet.to_python(skip_empty_area=False))

    title = _choose(book.sheet_names, rows, request)
    kind = f"sheet {title!r} of an OpenDocument spreadsheet"
    return _sheet(dict(enumerate(rows(title), start=1)), kind)


def _as_text(cell: re.Match[str]) -> str:
    """Rewrite as text a cell that calamine, which reads values alone, would get wrong."""
    settings = dict(re.findall(r'([\w:-]+)="([^"]*)"', cell[1]))
    paragraph = re.sub(
        r"<office:annotation\b.*?</office:annotation>", "", cell[2] or "", flags=re.S
    )
    kind, shown = settings.get("office:value-type"), re.sub("<[^>]*>", "", paragraph).strip()
    if kind is None and not shown and "table:formula" in settings:
        shown = _FORMULA + html.escape(html.unescape(settings["table:formula"]).removeprefix("of:"))
    elif kind == "percentage":
        shown = _PERCENTAGE + settings["office:value"]
    elif not re.fullmatch(r"0\d+|#[A-Z/0]+[!?]?|Err:\d+", shown) or kind == "date":
        return cell[0]
    span = settings.get("table:number-columns-repeated", "1")
    return (
        f'<table:table-cell table:number-columns-repeated="{span}" office:value-type="string">'
        f"<text:p>{shown}</text:p></table:table-cell>"
    )


def _as_shown(value: Any, number_format: str | None) -> Any:
    """Return a cell's value. A code that is shown with leading zeros keeps them."""
    if type(value) not in (int, float) or number_format in (None, "General"):
        return value
    if re.fullmatch("00+", str(number_format)) and value % 1 == 0:
        return str(int(value)).zfill(len(str(number_format)))
    return Percentage(value) if "%" in re.sub(r'"[^"]*"|[\\_].', "", str(number_format)) else value


def _choose(titles: Sequence[str], rows: Callable[[str], Rows], request: Request) -> str:
    def count(title: str) -> int:
        head = islice(rows(title), EDGE_ROWS)
        text = [["" if x is None else str(x).strip() for x in row] for row in head]
        return count_found(text, request.wanted, request.key)

    return request.choose(titles, count, "sheet")


def _sheet(rows: dict[int, Any], kind: str) -> Sheet:
    width = max(map(len, rows.values()), default=0)
    check_table_size(len(rows), width)
    padded = [row + [None] * (width - len(row)) for row in rows.values()]
    return Sheet(pd.DataFrame(padded, index=list(rows), dtype=object), kind)
