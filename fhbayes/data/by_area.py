"""A user's numbers and labels for each area: a column's name, a mapping by id, or a sequence."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fhbayes.arrays import Array
from fhbayes.data.base import Data
from fhbayes.data.ids import id_text, without_row_labels
from fhbayes.errors import DataError, area_name, name_areas
from fhbayes.reading import Table
from fhbayes.reading.cells import as_text


def area_values(
    values: Any, ids: pd.Index, name: str, *, fill: float = np.nan, gaps: bool = False
) -> Array:
    """Return one finite number an area, from a sequence in order or a mapping by id.

    Ids match as text, so 1 finds "1". Areas that a mapping leaves out get `fill`. With `gaps`, a
    missing value is allowed, and stays NaN.
    """
    if isinstance(values, Mapping | pd.Series):
        given = pd.Series(values)
        keys = id_text(given.index)
        positions = id_text(ids).get_indexer(keys)
        if (positions < 0).any():
            example = ids[:1].tolist()[0] if ids.nlevels > 1 else str(ids[0])
            raise DataError(
                f"The {name} name {name_areas(given.index[positions < 0])}, which the data lack. "
                f"Use the ids of the data, such as {example!r}."
            )
        if keys.has_duplicates:
            raise DataError(f"The {name} repeat {name_areas(keys[keys.duplicated()])}; keep one.")
        row = np.full(len(ids), fill)
        row[positions] = pd.to_numeric(given, errors="coerce")
        missing = np.ones(len(ids), bool)
        missing[positions] = given.isna()
    elif (shape := np.array(values, dtype=object).shape) == (len(ids),):
        row = pd.to_numeric(pd.Series(values), errors="coerce").to_numpy(float)
        missing = pd.Series(values).isna().to_numpy()
    else:
        raise DataError(
            f"The {name} have the shape {shape}, but there are {len(ids)} areas. "
            "Give one number an area, or a mapping from id to number."
        )
    if (bad := ~np.isfinite(row) & ~(gaps & missing)).any():
        raise DataError(f"The {name} have no number for {name_areas(ids[bad])}. Fill them in.")
    return row


def area_table(data: Data, column: str) -> Table:
    """Return the table with one row an area in which to look for `column`."""
    if find := getattr(data, "area_table", None):
        return find(column)
    if (table := data.table) is None:
        raise DataError(
            f"These data have no table with one row an area to hold the column {column!r}. "
            "For benchmarking, give a mapping from area id to value instead."
        )
    return table


def area_numbers(values: Any, data: Data, name: str) -> Array:
    """Return one finite number an area. `name` is what messages call them."""
    if isinstance(values, str):
        return area_table(data, values).complete_numbers(values)
    return area_values(without_row_labels(values, data), data.ids, name)


def area_labels(values: Any, data: Data, *, keep_integers: bool = False) -> Array:
    """Return the region of each area, as text unless it is an integer that is to be kept."""
    values = without_row_labels(values, data)
    if isinstance(values, str):
        labels = area_table(data, values).raw(values)
    elif isinstance(values, Mapping | pd.Series):
        by_id = {area_name(area): label for area, label in values.items()}
        rows = zip(map(area_name, data.ids), map(str, data.ids.get_level_values(0)), strict=True)
        labels = pd.Series([by_id.get(row, by_id.get(area)) for row, area in rows], dtype=object)
    elif np.shape(values) == (len(data.ids),):
        labels = pd.Series(values)
    else:
        raise DataError("by must be a column's name, a mapping from id, or one label an area.")
    text = as_text(labels).to_numpy(object)
    if (text == "").any():
        raise DataError(f"There is no region for {name_areas(data.ids[text == ''])}. Fill it in.")
    is_kept = keep_integers and pd.api.types.infer_dtype(labels) == "integer"
    return labels.to_numpy(int) if is_kept else text


def area_weights(data: Data, weights: Any, *, needed: bool) -> Array:
    """Return the weights of a sum: by default the population sizes, or 1 unless `needed`."""
    if weights is None:
        sizes = data.N
        if sizes is not None and np.isfinite(sizes).all():
            return np.asarray(sizes, dtype=float)
        if needed or sizes is not None:
            raise DataError("Give weights, such as the column of the areas' population sizes.")
        return np.ones(len(data.ids))
    w = area_numbers(weights, data, "weights")
    if (w < 0).any():
        raise DataError(f"The weight of {name_areas(data.ids[w < 0])} is negative. Correct it.")
    return w
