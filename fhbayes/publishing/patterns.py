"""Do the residuals bend, or fan out, along the regression, a covariate or the sample size?"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtr

from fhbayes.arrays import Array
from fhbayes.errors import DataError
from fhbayes.model import Model

FITTED, SIZE, VARIANCE = "regression estimate", "sample size", "sampling variance"
_COLUMNS = ["trend_share", "trend_p_value", "spread_ratio", "spread_p_value"]
_LEAST_AREAS = 12
_LEAST_SHARE = 0.02
_LEAST_RATIO = 1.5
"""A smaller share, or a ratio nearer to 1, is not worth a change of model, however significant."""


def residual_axes(model: Model) -> dict[str, Array]:
    """Return what the residuals are set against, each with one value a sampled area."""
    data = model.data
    X = _covariates(model)
    axes = {FITTED: X @ model.beta}
    axes |= {k: x for k, x in zip(data.design.names, X.T, strict=True) if len(np.unique(x)) > 2}
    n = getattr(data, "n", None)
    if n is not None and np.isfinite(n[data.sampled]).all():
        return axes | {SIZE: n[data.sampled]}
    return axes | {VARIANCE: model.residuals.sampling_variances}


def _covariates(model: Model) -> Array:
    design = model.data.design
    return getattr(design, "X_sample", design.X)[model.data.sampled]


def pattern_table(model: Model) -> pd.DataFrame:
    """Measure a trend and a change of spread along each of the `residual_axes`.

    The trend is the score test of one more covariate: the square of a covariate or of the
    regression estimate, or the rank of the size. The spread is tested by the rank correlation with
    the absolute residuals, which heavy tails do not upset.
    """
    rows = {}
    if model.has_residuals:
        z = model.residuals.standardised
        used = ~np.isnan(z)
        if used.sum() >= _LEAST_AREAS and np.ptp(z[used]) > 1e-6:
            trend = _trend_test(model)
            for name, x in residual_axes(model).items():
                if np.ptp(x[used]) > 1e-9 * np.abs(x).max():
                    added = _ranks(x) if name in (SIZE, VARIANCE) else (x - x.mean()) ** 2
                    rows[name] = (*trend(added), *_spread(x[used], z[used]))
    return pd.DataFrame.from_dict(rows, "index", float, _COLUMNS).rename_axis("against")


def _trend_test(model: Model) -> Callable[[Array], tuple[float, float]]:
    """Return what gives the share of the residuals' squares that a column explains, with its p."""
    residuals, X = model.residuals, _covariates(model)
    z, root = np.nan_to_num(residuals.standardised), residuals.variances**-0.5
    free = np.sqrt(np.maximum(1 - residuals.leverages, 0))
    X = root[:, None] * np.column_stack([np.ones(len(z)), X - X.mean(axis=0)])
    left, sizes, _ = np.linalg.svd(X / np.linalg.norm(X, axis=0).clip(1e-300), full_matrices=False)
    basis = left[:, sizes > 1e-10]
    try:
        correlate = model.residual_correlation()
    except DataError:  # A saved fit does not hold a structure of the user's own.
        return lambda _: (np.nan, np.nan)

    def test(added: Array) -> tuple[float, float]:
        whole = root * (added - added.mean())
        new = whole - basis @ (basis.T @ whole)
        if new @ new <= 1e-12 * (whole @ whole):  # The model has this column already.
            return np.nan, np.nan
        weights = free * new
        square = (weights @ z) ** 2 / (weights @ correlate(weights[:, None])[:, 0])
        return min(square / np.sum((free * z) ** 2), 1.0), 2 * ndtr(-np.sqrt(square))

    return test


def _ranks(x: Array) -> Array:
    return pd.Series(x).rank().to_numpy() - (len(x) + 1) / 2


def _spread(x: Array, z: Array) -> tuple[float, float]:
    """Return the mean absolute residual in the top third of `x` over the bottom third, and a p."""
    size, (low, high) = np.abs(z), np.quantile(x, [1 / 3, 2 / 3])
    a, b = _ranks(x), _ranks(size)
    statistic = a @ b * np.sqrt((len(x) - 1) / (a @ a) / (b @ b or 1.0))
    return size[x >= high].mean() / (size[x <= low].mean() or np.nan), 2 * ndtr(-abs(statistic))


def pattern_notes(table: pd.DataFrame, level: float) -> tuple[list[str], bool]:
    """Name the patterns that are both significant and large; tell if a transform may mend one."""
    if table.empty:
        return [], False
    bound = level / table.filter(like="p_value").count().sum()
    trends = table["trend_share"][table["trend_p_value"] < bound].sort_values(ascending=False)
    ratios = table["spread_ratio"][table["spread_p_value"] < bound]
    ratios = ratios.sort_values(key=lambda x: np.abs(np.log(x)), ascending=False)
    is_significant = bool(len(trends) or len(ratios))
    trends = trends[trends >= _LEAST_SHARE]
    ratios = ratios[np.abs(np.log(ratios)) >= np.log(_LEAST_RATIO)]
    notes, sizes = [], [SIZE, VARIANCE]
    if len(bends := trends.drop(sizes, errors="ignore")):
        name = bends.drop(FITTED, errors="ignore").index[:1]
        along, remedy = f"the {FITTED}", "adding an interaction, or the square of a covariate"
        if len(name):
            along, remedy = name[0], f"adding the square or the logarithm of {name[0]}"
        notes.append(
            f"The residuals follow a curve in {along}: a squared term would explain "
            f"{bends[name[0] if len(name) else FITTED]:.0%} of their variance. Try {remedy}."
        )
    notes += [
        f"The residuals have a trend in the {name}, which explains {share:.0%} of their variance. "
        "So the regression is biased for the least precise areas. Add a measure of the areas' size "
        "as a covariate, or smooth the sampling variances if they rise and fall with the estimates."
        for name, share in trends.filter(sizes).items()
    ]
    fans = ratios.drop(sizes, errors="ignore")
    for name, ratio in [*fans.head(1).items(), *ratios.filter(sizes).items()]:
        cause = "The sampling variances may be wrong, or the" if name in sizes else "The"
        notes.append(
            f"The residuals are {ratio:.2f} times as large in the top third of "
            f"{'the ' * (name in (*sizes, FITTED))}{name} as in the bottom third. {cause} effects "
            "may not have the same variance in all areas, so intervals are too short where the "
            "residuals are larger."
        )
    if not notes:
        where = f"the regression estimate, the covariates or the {table.index[-1]}"
        if table.index[-1] not in sizes:
            where = "the regression estimate or the covariates"
        found = (
            "significant but too small to matter" if is_significant else "no larger than by chance"
        )
        notes.append(f"Any trend or change of spread along {where} is {found}.")
    return notes, bool(len(bends) or len(fans))
