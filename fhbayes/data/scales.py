"""The scales on which some data can be modelled, by name, and their Jacobians."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from typing import TypeAlias

import numpy as np

from fhbayes.arrays import Array
from fhbayes.data.area import AreaData
from fhbayes.data.base import Data
from fhbayes.data.records import UnitData
from fhbayes.errors import DataError

Transforms: TypeAlias = str | Iterable[str | None]

_AREA_SCALES = ("none", "log", "logit", "arcsin")
_UNIT_SCALES = ("none", "log", "shifted log", "box-cox")


def scale_name(data: Data) -> str:
    """Name the scale of the data, as `on_scale` takes it."""
    shifted = isinstance(data, UnitData) and data.transform == "log" and data.shift != 0
    return "shifted log" if shifted else data.transform or "none"


def on_scale(data: Data, name: str) -> Data:
    """Return the same data under the transform of this name."""
    if name == scale_name(data):
        return data
    if isinstance(data, AreaData):
        return data.with_variance_options(transform=None if name == "none" else name)
    if not isinstance(data, UnitData):
        raise DataError("Only fb.AreaData and fb.UnitData can be put on another scale.")
    shifts = {"shifted log": "estimate", "box-cox": None if data.y.min() > 0 else "estimate"}
    return data.with_transform(name.removeprefix("shifted "), shift=shifts.get(name))


def scale_names(data: Data, transforms: Transforms) -> list[str]:
    """Check a user's list of transforms, in which None is "none"."""
    is_one = isinstance(transforms, str) or not isinstance(transforms, Iterable)
    names = ["none" if x is None else x for x in ([transforms] if is_one else transforms)]
    known = _UNIT_SCALES if isinstance(data, UnitData) else _AREA_SCALES
    if unknown := [name for name in names if name not in known]:
        raise DataError(
            f"These data have no transform {unknown[0]!r}. Choose from: {', '.join(known)}."
        )
    return list(dict.fromkeys(map(str, names)))


def usual_scales(data: Data) -> tuple[str, ...]:
    """Name the scales that are tried unasked. The values of the data may rule some out."""
    if isinstance(data, AreaData):
        # With `n`, the arcsin would also replace the sampling variances.
        return _AREA_SCALES[: -1 if data.n is not None and not data.smooth else None]
    return _UNIT_SCALES if isinstance(data, UnitData) and data.census is not None else ()


def with_other_smoothing(data: Data) -> Data | None:
    """Smooth variances that are taken as known, or leave them unsmoothed, if the data allow."""
    has_sizes = isinstance(data, AreaData) and data.n is not None and data.df is None
    if isinstance(data, AreaData) and has_sizes and (data.smooth or not data.recipe.from_sizes):
        with suppress(DataError):
            return data.with_variance_options(smooth=None if data.smooth else "gvf")
    return None


def transformed(data: Data) -> tuple[Data, float, int]:
    """Return the data on the model's scale; for records, the log Jacobian and its parameters."""
    if isinstance(data, UnitData) and data.census is not None:
        return data.linear(), data.scale.log_jacobian(data.y), len(data.estimated_scale)
    return data.model_scale, 0.0, 0


def log_slopes(data: Data) -> Array:
    """Return the log slope of the transform at each direct estimate; 0 where there is none."""
    if not isinstance(data, AreaData) or data.transform is None or not data.recipe.scale:
        return np.zeros(len(data.ids))
    with np.errstate(divide="ignore"):
        slopes = -np.log(data.recipe.scale.unit_variance(data.direct)) / 2
    return np.where(data.sampled, slopes, 0.0)
