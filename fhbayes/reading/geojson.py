"""The polygons of a GeoJSON file (RFC 7946), and the areas that they belong to."""

from __future__ import annotations

import json
import pathlib
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from fhbayes.arrays import Array
from fhbayes.errors import DataError, DataWarning, name_areas, warn

MAX_BYTES = 500 * 2**20
_TYPESET = str.maketrans("‐–—‘’", "---''")
_COUNTER = re.compile(r"(?:object|cartodb|row|ogc_f|f|o|g)_?id(?:_\d)?|index|row|rownum", re.I)


def read_features(geojson: Any) -> list[Mapping[str, Any]]:
    """Return the features with polygons, from a path, text, mapping or ``__geo_interface__``."""
    geojson = getattr(geojson, "__geo_interface__", geojson)
    if isinstance(geojson, str | pathlib.Path):
        geojson = _read(geojson)
    features = geojson.get("features") if isinstance(geojson, Mapping) else None
    if not (
        isinstance(features, list | tuple)
        and features
        and all(isinstance(feature, Mapping) for feature in features)
        and all(isinstance(feature.get("properties") or {}, Mapping) for feature in features)
    ):
        raise DataError(
            "Outlines must be a GeoJSON FeatureCollection with one feature an area. "
            "Convert TopoJSON or a shapefile to GeoJSON first."
        )
    if not (outlined := [feature for feature in features if rings(feature.get("geometry"))]):
        raise DataError("The GeoJSON has no polygon for any area. Give the areas' outlines.")
    return outlined


def match_areas(features: list[Mapping[str, Any]], ids: pd.Index, key: str | None) -> Array:
    """Return the position in `ids` of each feature's area, or -1 where the data lack it.

    The ids are in the property `key`; without it, in whichever property, or the features' own
    `id`, names the most areas. Areas without a feature are warned of.
    """
    values = _candidates(features)
    if key is not None:
        asked = {"id": ["id", "properties.id"], "feature.id": ["id"]}.get(key, [key])
        asked = ["id"] if key == "properties.id" and key not in values else asked
        if not values.keys() & asked:
            raise DataError(
                f"The GeoJSON has no property {key!r}. Choose from: {', '.join(values)}."
            )
        values = {name: values[name] for name in asked if name in values}
    find = id_finder(ids)
    matches = {name: np.array(list(map(find, each))) for name, each in values.items()}
    found = {name: len(set(positions) - {-1}) for name, positions in matches.items()}
    tops = (name for name in found if found[name] == max(found.values()))
    best, *tied = sorted(tops, key=lambda name: _COUNTER.fullmatch(name) is not None)
    if len(values) > 1 and _counts_rows(best, values[best]):
        # Where ids are small numbers, a counter names nearly all areas, and all of them wrongly.
        tied += [
            name
            for name, each in values.items()
            if 2 * found[name] >= found[best] > found[name]
            and len(set(map(str, each))) >= 0.8 * len(each)
            and not _counts_rows(name, each)
        ]
    if found[best] == 0:
        raise DataError(
            f"No feature of the GeoJSON has an id of the data, such as {str(ids[0])!r}, under "
            f"{', '.join(matches)}. Give the data the column of these ids as area, or name the "
            "property that holds the data's ids as the key."
        )
    if rivals := [name for name in tied if _disagree(matches[name], matches[best])]:
        own = {best, rivals[0]} == {"id", "properties.id"}
        raise DataError(
            f"Both {best!r} and {rivals[0]!r} of the GeoJSON could hold the ids of the data, and "
            "they disagree. Name the right one as the key"
            f"{' (feature.id or properties.id)' * own}, or remove the other from the file."
        )
    from_zero = str(values[best][0]) == "0" and matches[best][0] < 0  # As GeoPandas numbers them.
    if key is None and (_COUNTER.fullmatch(best) or (from_zero and _counts_rows("", values[best]))):
        warn(
            f"Only {best!r} of the GeoJSON has the ids of the data, but it counts the features, so "
            "areas may get the wrong polygons. Name it as the key if it does hold the ids.",
            DataWarning,
        )
    if len(absent := ids.delete(matches[best][matches[best] >= 0])):
        warn(f"The map lacks {name_areas(absent)}: no polygon has that {best!r}.", DataWarning)
    return matches[best]


def _candidates(features: list[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """List the features' own ids, and each property. If both are "id", one is "properties.id"."""
    properties = [feature.get("properties") or {} for feature in features]
    names = dict.fromkeys(name for each in properties for name in each)
    values = {str(name): [each.get(name) for each in properties] for name in names}
    own = [feature.get("id") for feature in features]
    if "id" in values and any(each is not None for each in own):
        values["properties.id"] = values.pop("id")
    return {"id": own} | values


def _counts_rows(name: str, values: list[Any]) -> bool:
    """Tell whether a property has the name of a counter, or numbers the features in their order."""
    texts = [str(value).removesuffix(".0") for value in values]
    if not all(text.isdecimal() and len(text) < 10 for text in texts):
        return False
    numbers = np.array(texts, dtype=int)
    in_order = numbers[0] <= 1 and (np.diff(numbers) > 0).all() and numbers[-1] <= 1.1 * len(texts)
    return bool(in_order or _COUNTER.fullmatch(name))


def _disagree(first: Array, second: Array) -> bool:
    return bool(((first != second) & (first >= 0)).any())


def rings(geometry: Mapping[str, Any] | None) -> list[Array]:
    """Return a geometry's rings as (n, 2) arrays: outlines anticlockwise, and holes clockwise."""
    try:
        return [
            _turned(np.array([point[:2] for point in ring], dtype=float), anticlockwise=j == 0)
            for polygon in _polygons(geometry)
            for j, ring in enumerate(polygon)
            if len(ring) > 2
        ]
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        raise DataError(
            "A polygon of the GeoJSON is not a list of rings of [x, y] points. Export it again."
        ) from None


def _read(source: str | pathlib.Path) -> Any:
    is_text = isinstance(source, str) and source.lstrip().startswith("{")
    path = pathlib.Path("The text" if is_text else source)
    try:
        if is_text:
            return json.loads(str(source))
        if path.stat().st_size > MAX_BYTES:
            raise DataError(f"{path} is over {MAX_BYTES >> 20} MB. Simplify its outlines first.")
        return json.loads(path.read_bytes())
    except OSError as error:
        raise DataError(f"Cannot read the GeoJSON file {path}: {error.strerror}.") from None
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        raise DataError(f"{path} is not GeoJSON ({error}). Export it as such.") from None


def id_finder(ids: pd.Index) -> Callable[[object], int]:
    """Return a lookup of ids that, failing an exact match, takes 1001 and "01001" as one."""
    exact = {str(area): position for position, area in enumerate(ids)}
    loose = {_bare(area): position for area, position in exact.items()}
    loose = loose if len(loose) == len(exact) else {}
    return lambda value: -1 if value is None else exact.get(str(value), loose.get(_bare(value), -1))


def _bare(value: object) -> str:
    text = " ".join(unicodedata.normalize("NFKC", str(value)).split()).removesuffix(".0")
    text = text.translate(_TYPESET)
    return text.lstrip("0") if text.isdigit() else text.casefold()


def _polygons(geometry: Mapping[str, Any] | None) -> Iterator[Any]:
    if geometry is None:
        return
    match geometry["type"]:
        case "Polygon":
            yield geometry["coordinates"]
        case "MultiPolygon":
            yield from geometry["coordinates"]
        case "GeometryCollection":
            for part in geometry["geometries"]:
                yield from _polygons(part)


def _turned(ring: Array, anticlockwise: bool) -> Array:
    if not np.isfinite(ring).all():
        raise ValueError("A coordinate is no number.")
    x, y = (ring - ring[0]).T
    return ring if (x[:-1] @ y[1:] >= x[1:] @ y[:-1]) == anticlockwise else ring[::-1]
