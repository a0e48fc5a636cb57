"""Which estimates rest on the regression where no sampled area can check it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fhbayes.arrays import Array
from fhbayes.errors import name_areas

if TYPE_CHECKING:
    import pandas as pd

    from fhbayes.results.fit import Fit

MARGIN = 0.1
"""How far past the sampled range an unsampled area may lie, as a share of that range."""
SAMPLED_MARGIN = 0.5
"""The same for a sampled area, which has some data of its own, against the range of the others."""
_LEAST_AREAS = 10
"""The range of fewer areas says too little to set one of them apart from the others."""


def extrapolation(fit: Fit) -> Array:
    """Say for each area why its estimate is an extrapolation; the text is empty if it is none.

    An unsampled area is one if a column of the model matrix lies outside the range of the sampled
    areas, or if the columns together are further from their centre than in any sampled area. A
    sampled area is one if it lies far outside the range of the others, and the model gives it over
    half of its precision. For records, the columns are the areas' population means.
    """
    data, reasons = fit.data, np.full(len(fit.estimate), "", object)
    design = getattr(data, "design", None)
    if design is None or not uses_model(fit):
        return reasons
    X, sampled = getattr(design, "X_population", design.X), data.sampled
    if len(X) != len(sampled):
        return reasons
    ordered = np.sort(X[sampled], axis=0)
    rows = np.flatnonzero(~sampled)
    reasons[rows[_are_remote(X[rows], X[sampled])]] = "its covariates form an unusual combination"
    _mark_outside(reasons, X, rows, design.names, ordered[0], ordered[-1], MARGIN)
    if len(ordered) >= _LEAST_AREAS:
        rows = np.flatnonzero(sampled & (2 * fit.se**2 < data.direct_se**2))
        low = np.where(X[rows] == ordered[0], ordered[1], ordered[0])
        high = np.where(X[rows] == ordered[-1], ordered[-2], ordered[-1])
        _mark_outside(reasons, X, rows, design.names, low, high, SAMPLED_MARGIN)
    reasons[np.isnan(fit.estimate)] = ""
    return reasons


def extrapolation_note(ids: pd.Index, reasons: Array) -> str:
    """Name the areas that have a reason from `extrapolation`; the text is empty if none has."""
    if not (remote := reasons != "").any():
        return ""
    return (
        f"The regression is extrapolated to {name_areas(ids[remote])}; "
        f"{'in the first' if remote.sum() > 1 else 'there'}, {reasons[remote][0]}. The standard "
        "error does not allow for the regression being wrong in such an area."
    )


def uses_model(fit: Fit) -> bool:
    """Tell whether a fit is more than the direct estimates."""
    return bool(len(fit.parameters)) or not (fit.shrinkage[fit.data.sampled] == 0).all()


def _mark_outside(
    reasons: Array,
    X: Array,
    rows: Array,
    names: Sequence[str],
    low: Array,
    high: Array,
    margin: float,
) -> None:
    """Name, in `reasons`, the column in which each of the `rows` is furthest out of range."""
    span = high - low + 1e-9 * np.abs(high) + 1e-300
    with np.errstate(over="ignore"):
        above, below = (X[rows] - high) / span, (low - X[rows]) / span
    gaps = np.maximum(above, below)
    for i in np.flatnonzero(gaps.max(axis=1) > margin):
        j = gaps[i].argmax()
        side = "above" if above[i, j] > 0 else "below"
        reasons[rows[i]] = f"{names[j]} is {side} the range of the other sampled areas"


def _are_remote(new: Array, known: Array) -> Array:
    """Mark the rows of `new` whose leverage exceeds that of each `known` row, were it left out."""
    if not len(new):
        return np.zeros(0, bool)
    if (np.ptp(known, axis=0) == 0).any():  # With an intercept, an offset must not matter.
        centre = known.mean(axis=0)
        new, known = (np.column_stack([np.ones(len(x)), x - centre]) for x in (new, known))
    scale = np.linalg.norm(known, axis=0)
    scale[scale == 0] = 1.0
    left, sizes, right = np.linalg.svd(known / scale, full_matrices=False)
    kept = sizes > 1e-10 * sizes[0]
    own = np.sum(left[:, kept] ** 2, axis=1)
    free = own[own < 1 - 1e-8]  # An area that alone fixes a coefficient would hide all others.
    leverages = np.sum((new / scale @ right[kept].T / sizes[kept]) ** 2, axis=1)
    limit = np.max(free / (1 - free)) if len(free) else np.inf
    return leverages > limit * (1 + 1e-6)
