"""Tables as CSV, Excel, LaTeX and Markdown files, in which the user's text stays text."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fhbayes.errors import DataError
from fhbayes.files import atomic_file, write_text
from fhbayes.report.columns import Column, Decimals, columns_of, printable
from fhbayes.report.latex_layout import TEXT_WIDTH
from fhbayes.report.typeset import Math, latex_text, markdown_text

EXCEL_ROWS = 1_048_576
EXCEL_CHARACTERS = 32_767

# Excel splits at semicolons in many locales, so a formula may also start after one.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")
_NUMBER = re.compile(r"[-+]?\d+\.?\d*(?:e[-+]?\d+)?")


def csv_text(table: pd.DataFrame, *, decimals: Decimals = None) -> str:
    """Return a table as CSV. Text that a spreadsheet would run gets an apostrophe before it.

    Examples
    --------
    >>> print(csv_text(pd.DataFrame({"area": ["=1+1", "01001"], "estimate": [-0.5, 2.0]})))
    area,estimate
    '=1+1,-0.5
    01001,2.0
    """
    columns = columns_of(table, decimals)
    cells = [c.texts() if c.is_numeric else map(_inert, c.texts()) for c in columns]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_inert(column.name) for column in columns)
    writer.writerows(zip(*cells, strict=True))
    return text.getvalue()


def _inert(text: str) -> str:
    return text if _NUMBER.fullmatch(text) else _FORMULA_START.sub(r"\1'", text.replace("\r", "\n"))


def write_workbook(
    table: pd.DataFrame, path: Path, *, decimals: Decimals, title: str | None, notes: Sequence[str]
) -> None:
    """Write the table to a first sheet, and its title and notes to a second.

    Numbers are not rounded; `decimals` sets how they are shown.
    """
    from xlsxwriter import Workbook

    check_sheet_size(table)
    content = io.BytesIO()
    book = Workbook(content, {"in_memory": True, "use_zip64": True})
    sheet, bold = book.add_worksheet("Table"), book.add_format({"bold": True})
    quoted = book.add_format({"quote_prefix": True})
    sheet.freeze_panes(1, 0)
    for j, column in enumerate(columns_of(table, decimals)):
        sample = replace(column, values=column.values.iloc[:500]).texts(short=True)
        sheet.set_column(j, j, min(60, max(map(len, [column.name, *sample])) + 3))
        _write_text(sheet, 0, j, column.name, bold)
        digits = column.decimals
        shown = None if digits is None else book.add_format({"num_format": f"{0:.{digits}f}"})
        for i, value in cells_of(column):
            if isinstance(value, str):
                _write_text(sheet, i, j, value, quoted if _FORMULA_START.match(value) else None)
            else:
                sheet.write(i, j, value, shown if isinstance(value, float) else None)
    if remarks := [line for line in (title, *notes) if line]:
        about = book.add_worksheet("Notes")
        for i, line in enumerate(map(printable, remarks)):
            _write_text(about, i, 0, line, quoted if _FORMULA_START.match(line) else None)
    book.close()
    path.write_bytes(content.getvalue())


def check_sheet_size(table: pd.DataFrame, above: int = 0) -> None:
    """Refuse a table that is too large for a sheet with so many rows `above` its header."""
    n_columns = table.shape[1] + sum(name is not None for name in table.index.names)
    n_rows = above + 1 + len(table)
    for count, most, what in ((n_rows, EXCEL_ROWS, "rows"), (n_columns, 16_384, "columns")):
        if count > most:
            raise DataError(f"Excel holds {most:,} {what}, not {count:,}. Write CSV instead.")


def write_cell(
    sheet: Any, i: int, j: int, value: Any, style: Callable[[Any], Any], look: dict[str, Any]
) -> None:
    """Write a number, or text that stays text. `style` turns a `look` into the book's format."""
    if not isinstance(value, str):
        sheet.write(i, j, value, style(look))
    elif text := printable(value):
        quoted = {"quote_prefix": True} if _FORMULA_START.match(text) else {}
        _write_text(sheet, i, j, text, style(look | quoted))


def cells_of(column: Column) -> Iterator[tuple[int, Any]]:
    """Yield each row with its number or text. Excel keeps 15 digits, so longer ids are text."""
    values, given = column.values.tolist(), column.values.notna()
    too_long = any(isinstance(value, Integral) and abs(int(value)) >= 10**15 for value in values)
    for i, (value, is_given) in enumerate(zip(values, given, strict=True), start=1):
        value = value.item() if isinstance(value, np.number | np.bool_) else value
        is_number = not too_long if isinstance(value, int) else isinstance(value, float)
        if is_given:
            yield i, value if is_number and math.isfinite(value) else printable(value)


def _write_text(sheet: Any, i: int, j: int, text: str, style: Any) -> None:
    if (length := len(text.encode("utf-16-le", "replace")) // 2) > EXCEL_CHARACTERS:
        raise DataError(
            f"A cell of Excel holds {EXCEL_CHARACTERS:,} characters, but {text[:20]!r}... in row "
            f"{i + 1} has {length:,}. Shorten it, or write CSV instead."
        )
    if text.startswith("<r>") and text.endswith("</r>"):  # XlsxWriter would take it for markup.
        sheet.write_rich_string(i, j, text[0], text[1], text[2:])
    else:
        sheet.write_string(i, j, text, style)


__all__ = ["FORMATS", "csv_text", "latex_text", "markdown_text", "write_table"]

FORMATS = ("csv", "xlsx", "tex", "md")


def write_table(
    table: pd.DataFrame,
    path: str | Path,
    *,
    decimals: Decimals = None,
    title: str | None = None,
    notes: Sequence[str] = (),
    kind: str | None = None,
    label: str | None = None,
    panels: str | None = None,
    math: Math = False,
    width: float | None = TEXT_WIDTH,
) -> Path:
    """Write a table atomically. Its index is written if it has a name.

    Parameters
    ----------
    table : DataFrame
        If its columns are a MultiIndex, LaTeX shows the upper levels as spanning headings. The
        other formats join the levels into one name.
    path : path
    decimals : int or mapping, optional
        The decimals of all columns of floats, or of each by name. By default CSV and Excel keep
        every digit, and LaTeX and Markdown show about four.
    title, notes : optional
        Text above and below the table. CSV has neither, so that programs can read it.
    kind : {"csv", "xlsx", "tex", "md"}, optional
        By default, the ending of `path`.
    label : str, optional
        The key by which LaTeX refers to the table, such as "tab:coverage". It needs a `title`.
    panels : str, optional
        A column or a level of the index. In LaTeX and Markdown each of its values heads a panel
        of rows, in place of the column.
    math : bool or "all"
        True typesets ``$...$`` in the title and the notes as mathematics, in LaTeX and Markdown;
        "all" does so in headings and cells too. By default a dollar sign is a dollar sign.
    width : float or None
        The width of LaTeX's text, in points. A wider table is set smaller, and if need be in parts
        that each repeat the columns that name the rows. With None it is left as it is.
    """
    if not isinstance(table, pd.DataFrame):
        raise DataError(
            f"Expected a DataFrame, not {type(table).__name__}. Pass one of a result's tables, "
            "such as fit.areas."
        )
    path = Path(path)
    kind = kind or path.suffix.lower().removeprefix(".")
    if kind not in FORMATS:
        raise DataError(f"{path.name} must end in one of {', '.join(f'.{f}' for f in FORMATS)}.")
    if width is not None and not (isinstance(width, Real) and width > 0):
        raise DataError(f"width must be a positive number of points, or None; got {width!r}.")
    if kind == "xlsx":
        with atomic_file(path) as scratch:
            write_workbook(table, scratch, decimals=decimals, title=title, notes=notes)
        return path
    if kind == "csv":
        text = csv_text(table, decimals=decimals)
        # Without the byte order mark, Excel takes UTF-8 for the local code page.
        return write_text(path, text, encoding="utf-8" if text.isascii() else "utf-8-sig")
    typeset = partial(latex_text, label=label, width=width) if kind == "tex" else markdown_text
    text = typeset(table, decimals=decimals, title=title, notes=notes, panels=panels, math=math)
    return write_text(path, text)
