"""Matching the areas' ids between tables and Series, as people mean them."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from fhbayes.arrays import Array, read_only
from fhbayes.data.base import Data
from fhbayes.errors import DataError, area_name, period_name
from fhbayes.reading import Table
from fhbayes.reading.cells import as_text


def id_text(ids: pd.Index) -> pd.Index:
    """Return ids as they are matched: as text, so that 1 finds "1"."""
    flat = ids.to_flat_index()
    return flat.map(area_name) if len(flat) and isinstance(flat[0], tuple) else flat.astype(str)


def text_order(ids: pd.Index) -> Array:
    """Return an order of the rows that the ids alone decide, also in a panel."""
    return np.argsort(np.array(list(map(str, ids.tolist()))))


def read_labels(table: Table, column: str) -> Array:
    """Return the areas' names in a column as text, which is empty where one is missing."""
    if not isinstance(column, str):
        raise DataError(f"label must name the column of the areas' names; got {column!r}.")
    return read_only(as_text(table.raw(column)).to_numpy(object), object)


def labels_of(data: Data) -> Array | None:
    """Return the name of each of the data's rows, if the data have a `label`."""
    return getattr(data, "labels", None)


def with_labels(table: pd.DataFrame, data: Data) -> pd.DataFrame:
    """Put any names, as the first column `label`, into a table with a row for each of the ids."""
    if (labels := labels_of(data)) is not None:
        table.insert(0, "label", labels.copy())
    return table


def with_names(ids: pd.Index, labels: Iterable[str] | None) -> pd.Index:
    """Return ids as they are shown: each followed by its name, if there are names.

    Examples
    --------
    >>> list(with_names(pd.Index([1001, 1003]), ["Autauga", ""]))
    ['1001 Autauga', '1003']
    """
    if labels is None:
        return ids
    pairs = zip(map(str, ids.get_level_values(0)), labels, strict=True)
    areas = pd.Index([area if name in ("", area) else f"{area} {name}" for area, name in pairs])
    return pd.MultiIndex.from_arrays([areas, ids.get_level_values(1)]) if ids.nlevels > 1 else areas


def shown_ids(data: Data, ids: pd.Index | None = None) -> pd.Index:
    """Return some of the data's ids, or all of them, `with_names`."""
    if (labels := labels_of(data)) is not None and ids is not None:
        labels = labels[data.ids.get_indexer(ids)]
    return with_names(data.ids if ids is None else ids, labels)


def id_columns(ids: pd.Index) -> list[str]:
    """Return the columns that hold the ids in a long table."""
    return ["area", "time"][: ids.nlevels]


def ids_of(table: pd.DataFrame) -> pd.Index:
    """Return the ids of the rows of a long table."""
    return table.set_index([name for name in ("area", "time") if name in table]).index


def in_period(ids: pd.Index, period: object) -> Array:
    """Mark the rows of a panel that belong to a period, which matches as text."""
    codes, periods = ids.get_level_values(1).factorize(sort=True)
    names = [period_name(each).removesuffix(".0") for each in periods]
    if (name := period_name(period).removesuffix(".0")) not in names:
        shown = names if len(names) <= 12 else [*names[:3], "...", *names[-3:]]
        raise DataError(f"There is no period {name!r}. The data have {', '.join(shown)}.")
    return codes == names.index(name)


def without_row_labels(values: Any, data: Data) -> Any:
    """Return a Series that is indexed by the table's rows as an array, and all else as it is.

    Ids such as 0, 1, 2, ... in another order look just like row numbers. A Series that could
    be read either way is refused, unless it bears the name of a column.
    """
    if not isinstance(values, pd.Series) or (table := data.table) is None:
        return values
    numbers = pd.RangeIndex(len(table))
    rows = numbers if table.from_file else table.cells.index
    follows_rows = values.index.equals(rows) and values.index.names == rows.names
    if not follows_rows and not (values.index.equals(numbers) and values.index.name is None):
        return values
    labels, ids = id_text(values.index), id_text(data.ids)
    # `isin` on text would take a Python call for every id.
    if labels.equals(ids) or (ids.unique().get_indexer(labels) < 0).any():
        return values.to_numpy() if follows_rows else values
    if follows_rows and table.has(values.name):
        return values.to_numpy()
    raise DataError(
        "The index of this Series could hold row numbers or area ids, which are in another order. "
        "Pass series.to_numpy() for values in the order of the rows, or "
        "series.rename_axis('area') for values by id."
    )


def in_order_of_areas(values: Any, data: Data) -> Any:
    """Sort a Series that is indexed by all the ids as the data are; return all else as it is."""
    values = without_row_labels(values, data)
    if isinstance(values, pd.Series) and len(values) == len(data.ids):
        labels = id_text(values.index)
        if labels.is_unique and ((positions := labels.get_indexer(id_text(data.ids))) >= 0).all():
            return values.iloc[positions]
    return values


_WHOLE_NUMBER = re.compile(r"0*(\d+?)(?:\.0+)?")


def distinct_areas(table: Table) -> tuple[Array, pd.Index]:
    """Return the position of each row's area, and the areas in the order in which they come."""
    if _is_numeric(table.ids) and table.ids.is_unique:
        return np.arange(len(table)), table.ids
    codes, ids = table.ids.factorize()
    if not _is_numeric(ids):
        merged, _ = _text(ids).factorize()
        codes, ids = merged[codes], ids[~pd.Index(merged).duplicated()]
    return codes, ids.rename("area")


def find_areas(sample: Table, ids: pd.Index) -> tuple[Array, pd.Index, Array]:
    """Return the `distinct_areas` of the records, and their positions in `ids`; −1 if absent.

    1, 1.0 and "1" are one area. So is "01", provided that no table tells "01" from "1".
    """
    codes, sampled = distinct_areas(sample)
    known, wanted = ids, sampled
    if not (_is_numeric(known) and _is_numeric(wanted)):
        known, wanted = _text(known), _text(wanted)
    positions = known.get_indexer(wanted)
    if (positions < 0).any():
        known, wanted = known.map(_bare_number), wanted.map(_bare_number)
        if known.is_unique and wanted.is_unique:
            positions = known.get_indexer(wanted)
    return codes, sampled, positions


def match_areas(sample: Table, ids: pd.Index) -> Array:
    """Return the position in `ids` of each record's area, or refuse the areas that it lacks."""
    codes, sampled, positions = find_areas(sample, ids)
    if (positions < 0).any():
        known = {str(area).casefold(): str(area) for area in ids[:20_000]}
        close = difflib.get_close_matches(str(sampled[positions < 0][0]).casefold(), known, 1)
        example = known[close[0]] if close else str(ids[0])
        raise DataError(
            f"The sample has {sample.where(positions[codes] < 0)}, which the population table "
            f"lacks in column {sample.key!r}; its ids look like {example!r}. Add the missing "
            "areas to the population table, or spell the ids alike."
        )
    return positions[codes]


def _is_numeric(ids: pd.Index) -> bool:
    return ids.dtype.kind in "iuf"


def _text(ids: pd.Index) -> pd.Index:
    return pd.Index(as_text(pd.Series(ids)))


def _bare_number(area: object) -> str:
    whole = _WHOLE_NUMBER.fullmatch(str(area))
    return whole[1] if whole else str(area)
