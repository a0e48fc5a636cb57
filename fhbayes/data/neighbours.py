"""Neighbours in the forms in which people have them, matched to the areas by id."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from fhbayes.arrays import Array
from fhbayes.errors import DataError, DataWarning, name_areas, warn
from fhbayes.limits import check_file_size, check_limit
from fhbayes.reading import Table, read_table
from fhbayes.reading.cells import as_text, matches, name_key
from fhbayes.reading.geojson import id_finder, match_areas, read_features

MOST_EDGES = 5_000_000
_FORMS = (
    "an edge list with two columns of ids, a GAL file, GeoJSON outlines, a libpysal object, a "
    "mapping from id to neighbours, or a square matrix"
)
_ROW_NUMBER = r"0|[1-9]\d*"
_START_WORDS = {"from", "focal", "source", "origin", "i"}
_END_WORDS = {"to", "neighbor", "neighbour", "target", "destination", "j"}


class _Edges(NamedTuple):
    """The ids at the two ends of each edge, its weight, and the ids of any areas without one."""

    start: list[Any]
    end: list[Any]
    weights: Array
    others: Iterable[Any] = ()


def read_neighbours(source: Any, ids: pd.Index, reading: Mapping[str, Any] | None = None) -> Any:
    """Return the weight of each area's neighbours as a sparse matrix, in the order of `ids`.

    The map is cut down to these areas. No area is its own neighbour. Where a table leaves its
    encoding or decimal mark open, those of the data's own `reading` hold for it.
    """
    if _is_geojson(source):
        edges = _shared_borders(source, ids)
    elif sparse.issparse(source) or isinstance(source, np.ndarray):
        edges = _by_position(source, ids)
    elif isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".gal":
        edges = _by_id(_read_gal(Path(source).expanduser()))
    elif isinstance(source, Mapping):
        edges = _by_id(source)
    elif isinstance(listed := getattr(source, "neighbors", None), Mapping):
        edges = _by_id(listed, getattr(source, "weights", None))
    elif isinstance(source, str | os.PathLike) or hasattr(source, "columns"):
        try:
            edges = _from_table(source, ids, {})
        except DataError:
            given = {k: x for k, x in (reading or {}).items() if k in ("decimal", "encoding")}
            if not given:
                raise
            edges = _from_table(source, ids, given)
    else:
        raise DataError(f"neighbours must be {_FORMS}; got a {type(source).__name__}.")
    return _matrix(edges, ids)


def _matrix(edges: _Edges, ids: pd.Index) -> Any:
    remedy = "Keep each area's nearest neighbours only."
    check_limit(len(edges.start), MOST_EDGES, "There are {} pairs of neighbours", remedy)
    if (bad := ~(np.isfinite(edges.weights) & (edges.weights >= 0))).any():
        j = int(np.argmax(bad))
        weight = "no weight" if np.isnan(edges.weights[j]) else f"the weight {edges.weights[j]:g}"
        raise DataError(
            f"The neighbours {str(edges.start[j])!r} and {str(edges.end[j])!r} have {weight}. "
            "Give each pair a positive weight, or 0 to drop it."
        )
    codes, named = pd.Index([*edges.start, *edges.end, *edges.others], dtype=object).factorize()
    found = _positions(named, ids)
    _check_ids(named, found, ids)
    start, end = found[codes[: 2 * len(edges.start)]].reshape(2, -1)
    pairs = pd.DataFrame({"start": start, "end": end, "weight": edges.weights})
    pairs = pairs[(start >= 0) & (end >= 0) & (start != end)].drop_duplicates()
    if (twice := pairs.duplicated(["start", "end"])).any():
        first, second = (str(ids[pairs[side][twice].iloc[0]]) for side in ("start", "end"))
        raise DataError(
            f"The neighbours {first!r} and {second!r} are listed with two weights. Keep one."
        )
    if not len(pairs := pairs[pairs["weight"] > 0]):
        raise DataError(
            "No two areas of the data are neighbours. Check the ids; outlines must share their "
            "borders, which simplifying each polygon by itself destroys."
        )
    return sparse.csr_array((pairs["weight"], (pairs["start"], pairs["end"])), (len(ids),) * 2)


def _positions(named: Iterable[Any], ids: pd.Index) -> Array:
    return np.array(list(map(id_finder(ids), named)), dtype=np.intp)


def _check_ids(named: pd.Index, found: Array, ids: pd.Index) -> None:
    """Name the ids that only one side has, and refuse neighbours that belong to other ids."""
    absent, unknown = ids.delete(found[found >= 0]), named[found < 0]
    counted = set(map(str, named)) == set(map(str, range(len(ids))))
    if len(absent) and (counted or 2 * len(absent) > len(ids)):
        seen = f"ids such as {str(named[0])!r}" if len(named) else "no ids"
        raise DataError(
            f"The neighbours do not name {name_areas(absent)} of the data; they have "
            f"{'row numbers from 0' if counted else seen}. Give both the same ids."
        )
    texts = []
    if len(absent):
        texts.append(
            f"The neighbours do not name {name_areas(absent)}, taken to have none. That is right "
            "for an island; otherwise correct the id."
        )
    if len(unknown):
        texts.append(
            f"The neighbours name {name_areas(unknown)}, which the data lack, so the map is cut "
            "down to the areas of the data. To estimate such an area, add a row for it with its "
            "covariates and no direct estimate."
        )
    if texts:
        warn(" ".join(texts), DataWarning)


def _by_position(matrix: Any, ids: pd.Index) -> _Edges:
    if matrix.shape != (len(ids), len(ids)) or matrix.dtype.kind not in "biuf":
        raise DataError(
            f"The matrix of neighbours has the shape {matrix.shape}, but there are {len(ids):,} "
            "areas. Give it a row and a column of numbers for each, in the order of the data. An "
            "edge list goes in a DataFrame."
        )
    edges = sparse.coo_array(sparse.csr_array(matrix, dtype=float))
    return _Edges(list(ids[edges.row]), list(ids[edges.col]), edges.data, ids)


def _by_id(listed: Mapping[Any, Any], weights: Mapping[Any, Any] | None = None) -> _Edges:
    start, end, sizes = list[Any](), list[Any](), list[float]()
    for area, others in listed.items():
        if isinstance(others, str) or not isinstance(others, Iterable):
            raise DataError(f"The neighbours of {name_areas([area])} must be a list of ids.")
        own = others.values() if isinstance(others, Mapping) else None
        others = list(others)
        start += [area] * len(others)
        end += others
        sizes += own or ([1.0] * len(others) if weights is None else weights[area])
    return _Edges(start, end, np.array(sizes, dtype=float), listed)


def _read_gal(path: Path) -> dict[str, list[str]]:
    """Read GeoDa's format: a header, then for each area its id, a count, and that many ids."""
    try:
        check_file_size(path.stat().st_size)
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read the GAL file {path}: {error.strerror}.") from None
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")
    header, *lines = [line.split() for line in text.splitlines() if line.strip()] or [[""]]
    listed, rest = dict[str, list[str]](), iter(lines)
    for area, *count in rest:
        others = [] if count == ["0"] else next(rest, [])
        if count != [str(len(others))] or area in listed:
            raise DataError(
                f"{path.name} is not a sound GAL file at {name_areas([area])}. Each area needs one "
                "line with its id and a count, and one with that many ids. Ids hold no spaces."
            )
        listed[area] = others
    if str(len(listed)) != header[len(header) > 1]:
        raise DataError(
            f"{path.name} lists {len(listed):,} areas, which its first line does not say. Check "
            "that it is a complete GAL file."
        )
    return listed


def _from_table(source: Any, ids: pd.Index, options: Mapping[str, Any]) -> _Edges:
    """Read an edge list, or a square table with ids along both sides."""
    table = read_table(source, **options)
    names = table.cells.columns
    # R puts an X before a name that starts with a digit, and calls unnamed columns V1, V2, ...
    shared = max((_positions(x, ids) >= 0).sum() for x in (names, _without_x(names)))
    unnamed = list(names[-len(table) :]) == [f"V{j + 1}" for j in range(len(table))]
    if len(names) > 3 and (unnamed or 2 * shared > max(len(names), len(ids))):
        if table.account.has_row_names:
            table = read_table(source, [""], **options)
        return _from_square(table, ids, unnamed)
    return _from_pairs(table, ids)


def _without_x(names: pd.Index) -> pd.Index:
    return names.map(lambda name: re.sub(r"^X(?=\d)", "", str(name)))


def _from_square(table: Table, ids: pd.Index, unnamed: bool) -> _Edges:
    cells, names = table.cells, table.cells.columns
    rows = pd.Index(cells.index if len(names) == len(cells) else as_text(cells.iloc[:, 0]))
    names = names[len(names) > len(cells) :]
    if table.from_file and len(names) == cells.shape[1]:
        raise DataError("A square table of neighbours needs the ids in its first column too.")
    matrix = np.column_stack([table.numbers(name) for name in names])
    if unnamed or (_positions(names, ids) < 0).all():
        names = rows if unnamed else _without_x(names)
    i, j = np.nonzero(np.nan_to_num(matrix))
    return _Edges(list(rows[i]), list(names[j]), matrix[i, j], names)


def _from_pairs(table: Table, ids: pd.Index) -> _Edges:
    cells, names = table.cells, table.cells.columns
    weight = next((name for name in names if name_key(name) in ("weight", "weights")), None)
    columns = {j: as_text(cells.iloc[:, j]) for j, name in enumerate(names) if name != weight}
    if len(columns) < 2:
        raise DataError(f"neighbours must be {_FORMS}. This table has too few columns.")
    sides = _id_columns(columns, names, ids)
    # Weights may differ by direction, which the names tell where they can; else the order does.
    sides.sort(key=lambda j: _place_in_edge(names[j]))
    start, end = (columns[j].tolist() for j in sides)
    weights = np.ones(len(start)) if weight is None else table.numbers(weight)
    if table.from_file and (_positions(names[sides], ids) >= 0).any():
        if len(names) > 2:
            raise DataError("The edge list has no header. Add one, such as from,to,weight.")
        start, end, weights = [names[0], *start], [names[1], *end], np.ones(len(start) + 1)
    # A row with one id names an island.
    whole = np.array([bool(a and b) for a, b in zip(start, end, strict=True)])
    alone = [a or b for a, b in zip(start, end, strict=True) if bool(a) != bool(b)]
    start, end = (np.array(side, dtype=object)[whole].tolist() for side in (start, end))
    pairs = set(zip(start, end, strict=True))
    if weight is not None and any(a != b and (b, a) in pairs for a, b in pairs):
        return _Edges(start, end, weights[whole], alone)
    _check_pairs(pairs, ids, weighted=weight is not None)
    return _Edges(start + end, end + start, np.tile(weights[whole], 2), alone)


def _check_pairs(pairs: set[tuple[str, str]], ids: pd.Index, *, weighted: bool) -> None:
    """Refuse two columns of ids that are no list of neighbouring pairs."""
    named, find = sorted({area for pair in pairs for area in pair}), id_finder(ids)
    for area in named:
        if find(area) < 0 and all(find(part) >= 0 for part in re.split(r"[,;] ?|(?<=\d) ", area)):
            raise DataError(
                f"The neighbours have several ids in one cell, as in {area[:60]!r}. Give each pair "
                "of neighbours a row of its own."
            )
    listed = (pair in pairs or pair[::-1] in pairs for pair in combinations(named, 2))
    if not weighted and len(named) > 5 and all(listed):
        raise DataError(
            "The neighbours list every pair of areas. Keep only the pairs that are neighbours, or "
            "give the name 'weight' to a column that is 0 for the others."
        )


def _place_in_edge(column: Any) -> int:
    """Return −1 for a name such as "from", 1 for one such as "to", and else 0."""
    words = set(re.findall(r"[a-z]+|\d+", name_key(column)))
    return bool(words & _END_WORDS) - bool(words & _START_WORDS)


def _id_columns(columns: Mapping[int, pd.Series], names: pd.Index, ids: pd.Index) -> list[int]:
    """Choose the two columns that are most nearly made of the data's ids."""
    if len(columns) == 2:
        return list(columns)
    scores = {}
    for j, cells in columns.items():
        distinct = cells.unique()
        shared = len(set(_positions(distinct, ids)) - {-1})
        # A column that counts the rows is no end of an edge, though it may hold every id.
        counts_rows = len(ids) < len(distinct) == len(cells) and matches(cells, _ROW_NUMBER).all()
        scores[j] = 0 if counts_rows else shared
    first, second, third = sorted(scores, key=lambda j: -scores[j])[:3]
    if 2 * scores[third] >= scores[second]:
        raise DataError(
            f"It is not clear which of the columns {', '.join(map(repr, names[:8]))} hold the "
            f"ids of the neighbours, such as {str(ids[0])!r}. Give each pair of neighbours a row, "
            "with two ids and any weight."
        )
    sides = sorted((first, second))
    for j in columns.keys() - sides:
        if len(columns) == 3 and pd.to_numeric(columns[j], errors="coerce").notna().all():
            warn(
                f"Column {names[j]!r} of the neighbours is not used. If it holds their weights, "
                "name it 'weight'.",
                DataWarning,
            )
    return sides


def _is_geojson(source: Any) -> bool:
    if isinstance(source, str | os.PathLike):
        text = str(source).strip().lower()
        return text.startswith("{") or text.endswith((".geojson", ".json"))
    is_collection = isinstance(source, Mapping) and isinstance(source.get("type"), str)
    return is_collection or hasattr(source, "__geo_interface__")


def _shared_borders(source: Any, ids: pd.Index) -> _Edges:
    """Join the areas that share a stretch of border. A corner alone does not count."""
    import shapely
    from shapely.geometry import shape

    features = read_features(source)
    found = match_areas(features, ids, None)
    try:
        outlines = [shape(features[j]["geometry"]) for j in np.flatnonzero(found >= 0)]
    except (shapely.errors.ShapelyError, TypeError, ValueError) as error:
        raise DataError(f"A polygon of the GeoJSON is faulty ({error}). Export it again.") from None
    shapes, found = shapely.make_valid(outlines), found[found >= 0]
    # Borders that were rounded apart, by up to this much, still meet.
    slack = 1e-5 * np.sqrt(np.median(shapely.area(shapes)))
    grown = shapely.buffer(shapes, slack, quad_segs=1)
    i, j = shapely.STRtree(grown).query(grown, "intersects")
    i, j = i[i < j], j[i < j]
    shared = shapely.area(shapely.intersection(grown[i], grown[j])) > 100 * slack**2
    start, end = (list(ids[found[side[shared]]]) for side in (i, j))
    return _Edges(start + end, end + start, np.ones(2 * len(start)), ids)
