"""Open a table in memory, or a file of any supported kind, as a `Table`."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, Protocol, TypeAlias

import pandas as pd
import pyarrow as pa

from fhbayes.errors import DataError, DataWarning, warn
from fhbayes.limits import MAX_FILE_BYTES, check_file_size, check_table_size
from fhbayes.reading import typed_files, workbooks
from fhbayes.reading.delimited import read_delimited
from fhbayes.reading.layout import Sheet, cut_table, without_totals
from fhbayes.reading.selection import Missing, Request, Where, keep_rows, with_labels, with_missing
from fhbayes.reading.table import Table


class ArrowTable(Protocol):
    """A table of polars, of Arrow, or of any library that shares its columns as Arrow does."""

    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...


Source: TypeAlias = pd.DataFrame | ArrowTable | str | os.PathLike[str]
Reader: TypeAlias = Callable[[bytes, Request], Table | Sheet]


def _statistical(reader: str, kind: str) -> tuple[str, Reader]:
    return kind, partial(typed_files.read_statistical, reader=reader, kind=kind)


_FORMATS: dict[bytes, tuple[str, Reader]] = {
    rb"\xd0\xcf\x11\xe0": ("an old (.xls) workbook without a password", workbooks.read_xls),
    rb"PAR1": ("Parquet", typed_files.read_parquet),
    rb"ARROW1\0": ("Arrow", typed_files.read_arrow),
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": _statistical("read_dta", "Stata data"),
    rb"\$FL[23]": _statistical("read_sav", "SPSS data"),
    rb"\0{12}\xc2\xea\x81\x60": _statistical("read_sas7bdat", "SAS data"),
    rb"HEADER RECORD\*{7}LIB": _statistical("read_xport", "SAS transport data"),
    rb".{0,200}SPSS PORT FILE": _statistical("read_por", "SPSS portable data"),
    rb"RD[ABX][23]\r?\n|X\n\0\0\0[\2\3]|A\r?\n[23]\r?\n\d{6}": ("R data", typed_files.read_r),
}
"""By the pattern of a file's first bytes: the name of its format, and its reader."""

_PACKED: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_UNSUPPORTED = {
    rb"%PDF": "a PDF",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar": "an archive other than zip, which must be unpacked first",
    rb"(?i)(?:\xef\xbb\xbf)?\s*<(?:!doctype|html|\?xml|table)": "a web page or XML",
    rb'(?:\xef\xbb\xbf)?\s*\[?\s*\{\s*"[^"]*"\s*:': "JSON",
}
_NO_TABLES = re.compile(
    r"(?:^|/)(?:__MACOSX/|\.|read.?me[^/]*\.(?:txt|md)$)"
    r"|(?:/|\.(?:pdf|html?|docx?|png|jpe?g|do|dct|sps|sas|r|frq|frw|map))$",
    re.I,
)
_DEEPEST = 3
_MOST_MEMBERS = 100


def read_table(
    source: Source,
    columns: Iterable[str | None] = (),
    *,
    key: str | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    where: Where | None = None,
    missing: Missing | None = None,
) -> Table:
    """Open a table in memory, a text file, a workbook, or a statistical package's data file.

    Parameters
    ----------
    source : DataFrame or path
    columns : iterable of str
        The columns that must be there. They also tell the header from the titles above it.
    key : str, optional
        The column of area ids.
    sheet, decimal, encoding, separator : optional
        As for `AreaData`. Each is worked out from the file unless it is given.
    where, missing : optional
        As for `AreaData`.
    """
    settings = {"sheet": sheet, "decimal": decimal, "encoding": encoding, "separator": separator}
    request = Request.of(columns, key, where, missing, **settings)
    if isinstance(source, str | os.PathLike):
        table = _read_file(Path(source).expanduser(), request)
    else:
        table = Table(typed_files.with_index(_as_frame(source), request.wanted), key)
    account = replace(table.account, asked=tuple(request.wanted), options=request.options)
    table = replace(table, decimal=decimal, account=account)
    table.require(request.wanted)
    if not len(table):
        raise DataError("The table has no rows.")
    table = with_missing(table, request)
    if table.value_labels:
        table = with_labels(table)
    if request.where:
        table = keep_rows(table, request.where)
        table = without_totals(table) if table.account.header else table
    for doubt in table.account.doubts:
        warn(doubt, DataWarning)
    return table


def _as_frame(source: Any) -> pd.DataFrame:
    frame = source
    if not isinstance(source, pd.DataFrame | pd.Series):
        with _reading("The table", "Arrow"):
            if hasattr(source, "to_pandas"):
                frame = source.to_pandas()
            elif hasattr(source, "__arrow_c_stream__"):
                frame = pa.table(source).to_pandas()
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            "Expected a pandas, polars or Arrow DataFrame or the path of a file, not "
            f"{type(source).__name__}.{' Call its collect() first.' * hasattr(source, 'collect')}"
        )
    check_table_size(len(frame))
    return frame


def _read_file(path: Path, request: Request) -> Table:
    if not path.is_file():
        fault = "is not a file" if path.exists() else "does not exist"
        raise DataError(f"{path} {fault}. Give the path of a table, such as a CSV or Excel file.")
    with _reading(path.name, "a file"):
        check_file_size(path.stat().st_size)
        content = path.read_bytes()
    return _open(content, path.name, request, 0)


def _open(content: bytes, name: str, request: Request, depth: int) -> Table:
    """Read a file's content in the format that its first bytes show."""

    def shown(patterns: Iterable[bytes]) -> bytes | None:
        return next((each for each in patterns if re.match(each, content[:300], re.DOTALL)), None)

    if depth > _DEEPEST:
        raise DataError(f"{name} is packed more than {_DEEPEST} times. Unpack it.")
    if found := shown(_PACKED):
        with _reading(name, "a compressed file"), _PACKED[found](io.BytesIO(content)) as stream:
            content = b"".join(_blocks(stream))
        return _open(content, name, request, depth + 1)
    if found := shown(_UNSUPPORTED):
        raise DataError(f"{name} is {_UNSUPPORTED[found]}. Save the table as CSV or .xlsx.")
    if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with _reading(name, "a workbook or a zip file"):
            archive = zipfile.ZipFile(io.BytesIO(content))
            check_file_size(sum(member.file_size for member in archive.infolist()))
        members = archive.namelist()
        if "xl/workbook.bin" in members:
            raise DataError(f"{name} is a binary workbook. Save the table as CSV or .xlsx.")
        if "[Content_Types].xml" in members:
            kind, read = "an Excel workbook (.xlsx)", workbooks.read_xlsx
        elif "content.xml" in members:
            kind, read = "an OpenDocument spreadsheet", workbooks.read_ods
        else:
            return _open_member(archive, name, request, depth)
        return _read(content, name, request, kind, read)
    found = shown(_FORMATS)
    if request.sheet is not None and not (found and found.startswith((rb"\xd0", b"RD"))):
        raise DataError(f"{name} is not a workbook, so it has no sheet {request.sheet!r}.")
    if found:
        return _read(content, name, request, *_FORMATS[found])
    options = {"encoding": request.encoding, "separator": request.separator}
    return _named(read_delimited(content, request.wanted, **options), name, request)


def _blocks(stream: Any) -> Iterator[bytes]:
    size = 0
    while block := stream.read(min(2**24, MAX_FILE_BYTES + 1 - size)):
        check_file_size(size := size + len(block))
        yield block


def _read(content: bytes, name: str, request: Request, kind: str, read: Reader) -> Table:
    with _reading(name, kind):
        found = read(content, request)
    return _named(found, name, request)


def _named(found: Table | Sheet, name: str, request: Request) -> Table:
    if isinstance(found, Sheet):
        found = cut_table(found, request.wanted, request.key, request.marks)
    return replace(found, account=replace(found.account, source=name))


def _open_member(archive: zipfile.ZipFile, name: str, request: Request, depth: int) -> Table:
    """Read the file in a zip that has the columns. `sheet` names a file, or else a sheet in it."""
    members = [member for member in archive.namelist() if not _NO_TABLES.search(member)]
    if not 0 < len(members) <= _MOST_MEMBERS:
        raise DataError(f"{name} holds {len(members):,} tables. Unpack it, and give one of them.")
    asked = str(request.sheet).strip().casefold()
    chosen = [x for x in members if asked in (x.casefold(), PurePosixPath(x).name.casefold())]
    inner = replace(request, sheet=None) if chosen else request
    tables: dict[str, Table] = {}

    def opened(member: str) -> Table:
        if member not in tables:
            with _reading(name, "a zip file"):
                content = archive.read(member)
            tables[member] = _open(content, f"{member} in {name}", inner, depth + 1)
        return tables[member]

    def count(member: str) -> int:
        with suppress(DataError):
            return sum(map(opened(member).has, request.wanted))
        # A faulty file may be the one that is meant, so it must not give way to another unseen.
        with suppress(Exception):
            head = archive.read(member)[:100_000].lower()
            return sum(str(column).lower().encode() in head for column in request.wanted)
        return -1

    member = replace(request, sheet=None).choose(chosen or members, count, "file")
    table = opened(member)
    try:
        table.require(request.wanted)
    except DataError as error:
        raise DataError(f"In {member} of {name}: {error}") from None
    return table


@contextmanager
def _reading(name: str, kind: str) -> Iterator[None]:
    """Turn the many errors that libraries raise for a damaged file into one `DataError`."""
    try:
        yield
    except (DataError, MemoryError, ImportError):
        raise
    except Exception as error:
        raise DataError(
            f"{name} cannot be read as {kind}: {str(error).rstrip('.')[:200]}. Check that it is "
            "complete and readable, or save the table as CSV."
        ) from error
