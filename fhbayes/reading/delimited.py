"""Text files: their encoding, their separator and their cells."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice, zip_longest

import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from fhbayes.errors import DataError
from fhbayes.limits import MAX_COLUMNS, MAX_FILE_BYTES, check_table_size
from fhbayes.reading.cells import TEXT
from fhbayes.reading.layout import EDGE_ROWS, Sheet, find_header

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_AS_R_QUOTES = re.compile(rb'(?:"[^"\r\n]*"[^"\r\n])*"[^"\r\n]*"\r?\n"')
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Read as Windows-1252, other code pages give long runs of accents, or signs inside words.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0]{4}|\ufffd|[^\W\d][ƒ†‡ˆ‰‹›•˜™Ÿ¡-¬®-³µ¶¸¹¼-¿÷×‚„][^\W\d]"
    r"|[ƒˆ˜£¥³¹¿][^\x00-\x7f\xa0]"
)
_ENCODING_REMEDY = (
    "Name it, as in encoding='cp1251' (--encoding on a command), or save the file as UTF-8."
)


def read_delimited(
    content: bytes, wanted: Sequence[str], *, encoding: str | None, separator: str | None
) -> Sheet:
    """Return the cells of a text file, indexed by line.

    A cell that a short row lacks is NA, and an empty one is "".
    """
    content, encoding = _as_utf8(content, encoding)
    n_lines = max(content.count(b"\n"), content.count(b"\r"))
    check_table_size(n_lines - EDGE_ROWS)
    with _long_cells():
        separator = _checked(separator) if separator else _find_separator(content, wanted)
        n_lines += not content.endswith((b"\n", b"\r"))
        grid = _read_regular(content, separator, n_lines)
        comments: list[int] = []
        if grid is None:
            grid = _read_ragged(content, separator, comments)
    return Sheet(
        grid,
        f"{encoding} text, separated by {_SEPARATORS.get(separator, repr(separator))}",
        point_is_usual=separator in ", ",
        quoted=_AS_R_QUOTES.match(content[:100_000]) is not None,
        comments=comments,
    )


@contextmanager
def _long_cells() -> Iterator[None]:
    """Lift the csv module's limit on a cell, which the outline of one county can exceed."""
    former = csv.field_size_limit(MAX_FILE_BYTES)
    try:
        yield
    finally:
        csv.field_size_limit(former)


def _checked(separator: str) -> str:
    mark = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator, separator)
    if len(mark) != 1 or mark in '"\r\n':
        raise DataError(f"separator must be one character, 'tab' or 'space'; got {separator!r}.")
    return mark


def _read_regular(content: bytes, separator: str, n_lines: int) -> pd.DataFrame | None:
    """Read quickly a file that has one row a line, all of one width; or else return None."""
    width = len(next(_numbered_rows(content, separator), (0, []))[1])
    if width < 2 or separator == " " or not separator.isascii() or b' "' in content:
        return None
    check_table_size(n_lines - EDGE_ROWS, width)
    names = [str(j) for j in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(content),
            arrow_csv.ReadOptions(column_names=names, use_threads=False),
            arrow_csv.ParseOptions(
                delimiter=separator, newlines_in_values=True, ignore_empty_lines=False
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != n_lines:
        return None
    grid = table.to_pandas(types_mapper=lambda _: TEXT)
    return grid.set_axis(range(width), axis=1).set_axis(pd.RangeIndex(1, n_lines + 1))


def _read_ragged(content: bytes, separator: str, comments: list[int]) -> pd.DataFrame:
    rows, blocks, n_rows, n_columns = _numbered_rows(content, separator, comments), [], 0, 0
    while block := list(islice(rows, 5_000)):
        lines, cells = zip(*block, strict=True)
        n_rows, n_columns = n_rows + len(lines), max(n_columns, *map(len, cells))
        check_table_size(n_rows, n_columns)
        columns = [pd.array(column, dtype=TEXT) for column in zip_longest(*cells)]
        blocks.append(pd.DataFrame(dict(enumerate(columns)), index=pd.Index(lines)))
    return pd.concat(blocks) if blocks else pd.DataFrame()


def _as_utf8(content: bytes, encoding: str | None) -> tuple[bytes, str]:
    named = encoding or _evident_encoding(content)
    try:
        text = content.decode(named or "utf-8")
    except LookupError:
        raise DataError(f"There is no encoding {encoding!r}. {_ENCODING_REMEDY}") from None
    except UnicodeError:
        if named:
            raise DataError(f"The file's encoding is not {named}. {_ENCODING_REMEDY}") from None
        text, named = content.decode("cp1252", errors="replace"), "Windows-1252"
        if (odd := _NOT_WESTERN.search(text)) and not _is_binary(text):
            raise DataError(
                "The file's encoding is neither UTF-8 nor Western European: line "
                f"{text.count(chr(10), 0, odd.start()) + 1} would have {odd.group()!r}. "
                + _ENCODING_REMEDY
            ) from None
    if _is_binary(text):
        raise DataError(
            "This is not a CSV file, a workbook, or a data file of Stata, SPSS, SAS, R or Parquet. "
            "Save it as one."
        )
    return text.removeprefix("\ufeff").encode(), (named or "utf-8").replace("utf", "UTF")


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:400]
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start::2].count(0) > len(head) / 4 > 8 * head[1 - start :: 2].count(0):
            return encoding
    return None


def _is_binary(text: str) -> bool:
    head = text[:2000]
    return len(re.findall("[\x01-\x08\x0e-\x19]", head)) > len(head) / 50


def _find_separator(content: bytes, wanted: Sequence[str]) -> str:
    """Rate each separator by the wanted names that it finds, then by how many columns."""
    scores = {}
    for mark in _SEPARATORS:
        rows: list[list[str]] = []
        with suppress(DataError):
            rows.extend(
                r[:MAX_COLUMNS] for _, r in islice(_numbered_rows(content, mark), EDGE_ROWS)
            )
        hits, width = find_header(rows, wanted)[1]
        if hits == len(wanted) > 1:
            return mark
        # Any prose splits at spaces, so they count only where nothing else gives columns.
        scores[mark] = hits, width > 1 and mark != " ", width
    return max(scores, key=scores.__getitem__)


def _numbered_rows(
    content: bytes, separator: str, comments: list[int] | None = None
) -> Iterator[tuple[int, list[str]]]:
    """Yield each row with its line, and add the lines that are comments to `comments`."""
    lines = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", newline=None)
    trimmed = (f"{line.strip()}\n" for line in lines) if separator == " " else lines
    reader = csv.reader(trimmed, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            # A quote that is never closed swallows the rows below it into one cell.
            if reader.line_num > line and any(_holds_rows(c, separator, len(row)) for c in row):
                raise csv.Error
            if row and not (len(row) == 1 and row[0].startswith("#")):
                yield line, row
            elif row and comments is not None:
                comments.append(line)
            line = reader.line_num + 1
    except csv.Error:
        raise DataError(
            f"Line {line} has a cell that does not end, most likely because a quote is not closed. "
            "Close or remove the quote."
        ) from None


def _holds_rows(cell: str, separator: str, width: int) -> bool:
    later = cell.split("\n")[1:]
    numbers = re.compile(rf"{re.escape(separator)}\s*[-+]?\d")
    return any(line.count(separator) >= width - 1 and numbers.search(line) for line in later)
