"""Data with further areas, which have covariates but no sample."""

from __future__ import annotations

import ast
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fhbayes.arrays import Array, read_only
from fhbayes.data.area import AreaData, SampleFacts
from fhbayes.data.base import Data
from fhbayes.data.covariate_errors import covariate_errors
from fhbayes.data.design import Design
from fhbayes.data.ids import id_text
from fhbayes.data.model_matrix import ModelFormula
from fhbayes.data.records import UnitData
from fhbayes.data.relations import Relations, as_panel
from fhbayes.errors import DataError, name_areas
from fhbayes.reading import Source, Table, read_table
from fhbayes.reading.cells import as_text

_READING = ("decimal", "encoding", "separator")


def with_new_areas(data: Data, source: Source, *, in_regions: bool) -> tuple[Data, Array, pd.Index]:
    """Return the data with the areas of `source`, their positions there, and their own ids.

    An area that the data hold without a sample gives way to the new one. Any neighbours are
    dropped, and so are the regions unless `in_regions`.
    """
    if isinstance(data, AreaData):
        return _with_rows(data, source, in_regions)
    if isinstance(data, UnitData):
        return _with_population(data, source)
    raise DataError("Only a fit to fb.AreaData or fb.UnitData can predict new areas.")


def _read(source: Source, like: Table, columns: list[Any], key: str | None) -> Table:
    options = {k: x for k, x in like.account.options.items() if k in _READING}
    table = read_table(source, columns, **options)
    if key is not None and table.has(key):
        return read_table(source, columns, key=key, **options)
    return table


def _kept(data: Data, new: pd.Index) -> Array:
    """Mark the data's ids that are not among the `new` ones, of which none may have a sample."""
    known = id_text(data.ids).isin(id_text(new))
    if (taken := known & data.sampled).any():
        raise DataError(
            f"The fit has a sample for {name_areas(data.ids[taken])}, and its estimate is in "
            "fit.areas. Leave such rows out of the table, or give them new ids."
        )
    return ~known


def _stacked(old: Table, kept: Array, new: Table, columns: list[Any], ids: pd.Index) -> Table:
    """Put the new table's `columns` below the old one's, with `ids` for its areas."""
    cells = {}
    for name in dict.fromkeys(filter(None, columns)):
        parts = [old.column(name)[kept], new.column(name)]
        if len({part.dtype.kind in "iuf" for part in parts}) > 1:
            parts = [as_text(part) for part in parts]
        cells[name] = pd.concat(parts, ignore_index=True)
    areas = old.ids.get_level_values(0)[kept].astype(str).append(ids.astype(str))
    frame = pd.DataFrame(cells, pd.RangeIndex(len(areas)))
    return Table(frame.assign(**{old.key or "area": areas}), old.key or "area", time=old.time)


def _with_rows(data: AreaData, source: Source, in_regions: bool) -> tuple[Data, Array, pd.Index]:
    model, old, relations = ModelFormula(data.formula), data.table, data.relations
    region = ast.literal_eval(relations.keywords.get("region", "None")) if in_regions else None
    size = None if data.N is None else data.recipe.size
    errors = dict(data.covariate_variances or {}) if data.C is not None else {}
    columns = [*model.covariates, old.time, region, size, *errors.values()]
    named = old.key or "area"
    new = _read(source, old, [*columns, old.time and old.key], named if data.facts else old.key)
    new = as_panel(new, old.time)
    new.check_unique_ids()
    ids, kept = "new " + new.ids.get_level_values(0).astype(str), np.ones(len(old), bool)
    if new.key or old.time:
        ids, kept = new.ids.get_level_values(0), _kept(data, new.ids)
    table = _stacked(old, kept, new, columns, ids)

    def longer(values: Array | None, fill: Any = np.nan) -> Any:
        if values is None:
            return None
        return read_only(np.append(values[kept], np.broadcast_to(fill, len(new))), values.dtype)

    X = np.vstack([data.X[kept], model.model_matrix(new, model.model_matrix(old)).X])
    design = Design.of(X, longer(data.D), longer(data.sampled, False), data.design.names)
    sizes = np.nan if size is None else new.complete_numbers(size)
    if np.any(empty := np.less_equal(sizes, 0)):
        raise DataError(f"Column {size!r} is not positive for {new.where(empty)}. Correct it.")
    fills = {"y": np.nan, "direct": np.nan, "direct_se": np.nan, "n": 0, "df": 0, "usable": False}
    arrays = {name: longer(getattr(data, name), fill) for name, fill in fills.items()}
    table = replace(table, cells=table.cells.assign(**{data._response: arrays["direct"]}))
    extended = data._with(
        **arrays,
        N=longer(data.N, sizes),
        facts=data.facts and SampleFacts(*(longer(each, 0) for each in data.facts)),
        C=covariate_errors(errors, data.formula, table, design),
        relations=Relations.of(table, region, relations.error_correlation or None),
        ids=table.ids,
        design=design,
        label=None,
        _table=table,
    )
    vars(extended).pop("labels", None)
    return extended, np.arange(kept.sum(), len(table)), new.ids


def _with_population(data: UnitData, source: Source) -> tuple[Data, Array, pd.Index]:
    if (old := data._population) is None:
        raise DataError(
            "These records have no population table, so their fit predicts no other areas. Give "
            "fb.UnitData a population with all areas, sampled or not."
        )
    key = data.options["area"]
    new = _read(source, old, [key], key)
    if data.options["size"] is None:
        needed = [*ModelFormula(data.formula).covariates, data.options.get("counts")]
    else:
        needed = [data.options["size"]]
    new.require(filter(None, needed))
    shared = [name for name in old.cells.columns if isinstance(name, str) and new.has(name)]
    ids = new.ids.unique()
    kept = id_text(old.ids).isin(id_text(data.ids[_kept(data, ids)]))
    extended = data.with_population(_stacked(old, kept, new, shared, new.ids))
    return extended, id_text(extended.ids).get_indexer(id_text(ids)), ids
