"""Files whose columns have names and types: those of Stata, SPSS, SAS, R, Parquet and Arrow."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fhbayes.errors import DataError
from fhbayes.limits import check_file_size, check_table_size
from fhbayes.reading.account import Account
from fhbayes.reading.cells import name_key
from fhbayes.reading.selection import Request
from fhbayes.reading.table import Table

_STATA_MONTHS = {"%tm": 1, "%tq": 3, "%th": 6}


def with_index(frame: pd.DataFrame, wanted: Sequence[Any]) -> pd.DataFrame:
    """Copy `frame`, with the levels of its index that are asked for as columns.

    An index without a name answers to "", as R's row names do.
    """
    # From version 3, pandas copies on writing, which spares the memory of a large census.
    frame = frame.copy(deep=frame.size < 2**25 or int(pd.__version__.split(".")[0]) < 3)
    for level, name in enumerate(frame.index.names):
        if (name := "" if name is None else name) in wanted and name not in frame.columns:
            frame[name] = frame.index.get_level_values(level)
    return frame


def _table(frame: pd.DataFrame, request: Request, account: Account, labels: Any = None) -> Table:
    check_table_size(*frame.shape)
    cells = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
    return Table(cells, request.key, True, account=account, value_labels=labels or {})


def read_parquet(content: bytes, request: Request) -> Table:
    """Read a Parquet file. A stored index counts as columns."""
    from pyarrow import parquet

    with parquet.ParquetFile(pa.BufferReader(content)) as file:
        layout = file.metadata
        check_table_size(layout.num_rows, layout.num_columns)
        groups = range(layout.num_row_groups)
        check_file_size(sum(layout.row_group(group).total_byte_size for group in groups))
        return _from_arrow(file.read(), request, "Parquet")


def read_arrow(content: bytes, request: Request) -> Table:
    """Read an Arrow, or Feather, file."""
    return _from_arrow(pa.ipc.open_file(content).read_all(), request, "Arrow")


def _from_arrow(table: Any, request: Request, kind: str) -> Table:
    frame = table.to_pandas()
    named = [name for name in frame.index.names if name is not None]
    return _table(with_index(frame, [*named, *request.wanted]), request, Account(kind=kind))


def read_statistical(content: bytes, request: Request, *, reader: str, kind: str) -> Table:
    """Read a file of Stata, SPSS or SAS with one of pyreadstat's readers.

    The codes that the file declares missing are so. Value labels are set beside the codes.
    """
    import pyreadstat

    read = getattr(pyreadstat, reader)
    options = {"encoding": request.encoding} if request.encoding and reader != "read_por" else {}
    layout = read(io.BytesIO(content), metadataonly=True, **options)[1]
    check_table_size(layout.number_rows or 0, layout.number_columns)
    frame, about = read(io.BytesIO(content), dates_as_pandas_datetime=True, **options)
    for name, cells in frame.items():
        if about.readstat_variable_types[name] == "string":
            continue
        if cells.dtype == object and pd.api.types.infer_dtype(cells) != "time":
            frame[name] = cells = pd.to_numeric(cells)  # Whole numbers with a gap.
        # A year is a number, but a month or a quarter counts from 1960.
        if months := _STATA_MONTHS.get((about.original_variable_types[name] or "")[:3]):
            frame[name] = (months * cells.to_numpy(float) - 120).astype("M8[M]").astype("M8[s]")
    labels = {
        name: {code: label for code, label in given.items() if not isinstance(code, str)}
        for name, given in about.variable_value_labels.items()
        if frame[name].dtype.kind in "iuf"
    }
    return _table(frame, request, Account(kind=kind), labels)


def read_r(content: bytes, request: Request) -> Table:
    """Read the data frame of an .rds file, or one of those in an .RData file."""
    import rdata

    is_workspace = content.startswith(b"RD")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # rdata warns of every class that it has no type for.
        parsed = rdata.parser.parse_data(content, extension=".rda" if is_workspace else ".rds")
        encoding = request.encoding or parsed.extra.encoding or "utf-8"
        reader = rdata.conversion.SimpleConverter({}, default_encoding=encoding)
        objects = _pairs(parsed.object, reader) if is_workspace else [("", parsed.object)]
        frames = {
            name: each
            for name, each in objects
            if "data.frame" in list(_attribute(each, "class", reader, ()))
        }
        if not frames:
            raise DataError("The R file holds no data frame. Save the table with saveRDS.")

        def count(name: str) -> int:
            columns = ["", *_attribute(frames[name], "names", reader, ())]
            return len(set(map(name_key, request.wanted)) & set(map(name_key, columns)))

        name = request.choose(list(frames), count, "data frame")
        return _r_frame(frames[name], reader, request, f"R data frame {name}".strip())


def _pairs(node: Any, reader: Any) -> Iterator[tuple[str, Any]]:
    """Yield the names and the objects of one of R's pair lists."""
    while node is not None and node.info.type.name == "LIST":
        yield str(reader.convert(node.tag)), node.value[0]
        node = node.value[1]


def _attribute(thing: Any, name: str, reader: Any, default: Any = None) -> Any:
    found = dict(_pairs(thing.attributes, reader)).get(name)
    return default if found is None else reader.convert(found)


def _r_frame(frame: Any, reader: Any, request: Request, kind: str) -> Table:
    columns, labels, account = [], {}, Account(kind=kind)
    for name, column in zip(_attribute(frame, "names", reader, ()), frame.value, strict=True):
        shape = list(_attribute(column, "dim", reader, ()))
        if column.info.type.name not in ("LGL", "INT", "REAL", "STR") or np.prod(shape[1:]) > 1:
            account = account.noting(f"Column {str(name)!r} is no plain vector, and was left out.")
            continue
        about = {key: reader.convert(each) for key, each in _pairs(column.attributes, reader)}
        columns.append(_r_column(reader.convert(column), about).rename(str(name)))
        key = "labels" if "labels" in about else "value.labels"  # Of haven, and of foreign.
        if key in about and columns[-1].dtype.kind in "iuf":
            named = dict(_pairs(column.attributes, reader))[key]
            texts = map(str, _attribute(named, "names", reader, ()))
            codes = pd.to_numeric(np.ravel(reader.convert(named)), errors="coerce")
            labels[str(name)] = dict(zip(codes.tolist(), texts, strict=True))
    table = pd.concat(columns, axis=1)
    row_names = _attribute(frame, "row.names", reader)
    named = not np.ma.is_masked(row_names)
    if "" in request.wanted:
        table.insert(0, "", np.asarray(row_names) if named else np.arange(len(table)) + 1)
    elif named and np.asarray(row_names).dtype.kind == "U":
        account = Account(kind=kind, notes=account.notes, has_row_names=True)
    return _table(table, request, account, labels)


def _r_column(values: Any, about: Mapping[str, Any]) -> pd.Series:
    """Give a vector the type that its class says."""
    classes = set(about.get("class", ()))
    values = np.ma.ravel(values if isinstance(values, np.ndarray) else np.asarray(values))
    if "integer64" in classes:  # Its whole numbers are stored in the bits of floats.
        whole = np.asarray(values, dtype=float).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    cells = pd.Series(values.astype(float) if np.ma.is_masked(values) else values.data)
    if cells.dtype.kind == "f":  # NumPy would warn of each sum with one of haven's tagged NAs.
        cells = cells.mask(cells.isna())
    if "factor" in classes:
        levels = pd.Series(list(about["levels"]), dtype=object)
        named = pd.Categorical(levels, levels.dropna().unique(), "ordered" in classes)
        return pd.Series(named.take(cells.fillna(0).astype(int) - 1, allow_fill=True))
    if classes & {"Date", "POSIXct"}:
        return pd.to_datetime(cells, unit="D" if "Date" in classes else "s", errors="coerce")
    if "haven_labelled_spss" in classes:
        cells = cells.mask(cells.isin(np.ravel(about.get("na_values", []))))
        cells = cells.mask(cells.between(*about["na_range"])) if "na_range" in about else cells
    return cells
