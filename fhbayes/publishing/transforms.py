"""Which transform of a survey's response comes nearest to the nested error model."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from fhbayes.data import UnitData
from fhbayes.errors import DataError
from fhbayes.model.indicator_misfit import TEST_LEVEL, Misfit, within_residuals
from fhbayes.model.residuals import CLEAR_AIC


def transform_table(data: UnitData) -> pd.DataFrame:
    """Set the data's own scale beside the usual ones that the response allows, best first."""
    shift = data.options.get("shift", None if data.y.min() > 0 else "estimate")
    usual: dict[str, tuple[str, Any]] = {"none": ("none", None), "log": ("log", None)}
    usual |= {"shifted log": ("log", "estimate"), "box-cox": ("box-cox", shift)}
    scales = {}
    for name, (transform, added) in usual.items():
        with suppress(DataError):
            scales[name] = data.with_transform(transform, shift=added)
    own = next((name for name, each in scales.items() if each.scale == data.scale), "as given")
    rows = {name: _row(each) for name, each in (scales | {own: data}).items()}
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("transform")
    table["delta_aic"] -= table["delta_aic"].min()
    return table.assign(in_use=table.index == own).sort_values("delta_aic")


def _row(data: UnitData) -> dict[str, float]:
    design, t = data.design, data.scale.forward(data.y)
    n = design.n[design.grouping.area]
    errors = pd.Series(within_residuals(design, t - t.mean())[n > 1])
    errors /= np.sqrt(1 - 1 / n[n > 1])
    p_value = np.nan
    with suppress(DataError):  # A saved fit does not keep a user's function.
        p_value = Misfit.of(data, [data.indicator])[0].p_value
    return {
        "power": 1.0 if data.power is None else data.power,
        "shift": data.shift,
        "delta_aic": 2 * (len(data.estimated_scale) - data.scale.log_likelihood(design, data.y)),
        "skewness": errors.skew(),
        "excess_kurtosis": errors.kurt(),
        "p_value": p_value,
    }


def describe_transforms(table: pd.DataFrame) -> list[str]:
    """Say what a `transform_table` shows."""
    own, best = table[table["in_use"]].iloc[0], table.iloc[0]
    sentences = [f"No other transform is clearly better than the one in use ({own.name})."]
    if own["delta_aic"] > CLEAR_AIC:
        call = f"transform={str(best.name).removeprefix('shifted ')!r}"
        call += f", shift={best['shift']:.6g}" * bool(best["shift"])
        sentences = [
            f"The transform in use ({own.name}) is {own['delta_aic']:,.0f} points of AIC behind "
            f"the best. Fit again with {call}."
        ]
    if own["p_value"] < TEST_LEVEL:
        passing = ", ".join(table.index[table["p_value"] >= TEST_LEVEL])
        sentences.append(
            "Under the transform in use, the model does not reproduce the indicator in the "
            "records. "
            + (
                f"The test finds no such fault under: {passing}."
                if passing
                else "No other transform mends that, so try other covariates."
            )
        )
    return sentences
