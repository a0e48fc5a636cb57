"""How near some fits come to true values that are known."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fhbayes.arrays import Array
from fhbayes.data import Data
from fhbayes.data.by_area import area_table, area_values
from fhbayes.data.ids import without_row_labels
from fhbayes.errors import DataError
from fhbayes.results import Fit


def true_values(data: Data, column: Any) -> Array:
    """Return one true value an area, NaN where none is given."""
    if isinstance(column, str):
        truth = area_table(data, column).numbers(column)
    else:
        truth = area_values(without_row_labels(column, data), data.ids, "true values", gaps=True)
    if np.isnan(truth).all():
        raise DataError("No area has a true value. Give a column of numbers.")
    return truth


def score_table(data: Data, fits: Mapping[str, Fit], column: Any, areas: str) -> pd.DataFrame:
    """Return the table of `Comparison.score`."""
    choices = {
        "all": np.ones_like(data.sampled),
        "sampled": data.sampled,
        "unsampled": ~data.sampled,
    }
    if not isinstance(areas, str) or areas not in choices:
        raise DataError(f"areas must be 'all', 'sampled' or 'unsampled'; got {areas!r}.")
    truth = pd.Series(np.where(choices[areas], true_values(data, column), np.nan))
    if not truth.count():
        raise DataError(f"No {areas} area has a true value. Score the others.")
    direct, rows = (data.direct - truth) ** 2, {}
    for label, fit in fits.items():
        errors = (fit.estimate - truth).dropna()
        lower, upper, true = (pd.Series(x)[errors.index] for x in (fit.lower, fit.upper, truth))
        both = errors.index.intersection(direct.dropna().index)
        rows[label] = {
            "rmse": np.sqrt((errors**2).mean()),
            "coverage": true.between(lower, upper).mean(),
            "length": (upper - lower).mean(),
            "bias": errors.mean(),
            "n_areas": len(errors),
            "rmse_ratio": np.sqrt((errors[both] ** 2).sum() / (direct[both].sum() or np.nan)),
            "converged": fit.converged,
        }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("method")
