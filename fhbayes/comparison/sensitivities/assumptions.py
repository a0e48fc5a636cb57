"""Refits on other scales, covariates and variances, and the ranking of all that was varied."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fhbayes.comparison import fitting
from fhbayes.comparison.formulas import (
    CLEAR_AIC,
    Transforms,
    compare_formulas,
    on_scale,
    quietly,
    rival_formulas,
    rival_scales,
    scale_name,
    scale_names,
)
from fhbayes.comparison.sensitivities.changes import beyond_noise, measure, noise_bounds
from fhbayes.comparison.sensitivities.noise import Noise
from fhbayes.data import AreaData, Data
from fhbayes.data.ids import id_columns
from fhbayes.errors import DataError, RefusedWarning, warn
from fhbayes.model.sampling import has_covariate_errors

if TYPE_CHECKING:
    from fhbayes.comparison.result import Comparison
    from fhbayes.comparison.sensitivities.result import Sensitivity

NAMES = {
    "scale": "scale",
    "covariates": "covariates",
    "sampling": "sampling variances",
    "structure": "structure",
    "family": "family",
    "errors": "unit errors",
    "estimator": "estimator",
}
"""What may be varied, and its row in `Sensitivity.assumptions`."""

_COLUMNS = ["alternative", "reference", "n_changed", "mean_shift", "max_shift"]
_COLUMNS += ["mean_length_change", "delta_aic"]

Alternative = tuple[str, str, Data, float]
"""What is varied, a name for it, the data then, and their AIC less that of the data as given."""


def alternatives(
    data: Data, transforms: Transforms | None, formulas: str | Iterable[str] | None
) -> list[Alternative]:
    """Return the data under the scales and formulas given, or by default the best rival of each."""
    own = scale_name(data)
    if transforms is None:
        scales = rival_scales(data).head(1).to_dict()
    else:
        names = [name for name in scale_names(data, transforms) if name != own]
        scales = {x: _aic_gap(data, [data.formula], [own, x], (data.formula, x)) for x in names}
    if formulas is None:
        others = rival_formulas(data).head(1).to_dict()
    else:
        listed = [formulas] if isinstance(formulas, str) else formulas
        others = {
            x: _aic_gap(data, [data.formula, x], None, x) for x in listed if x != data.formula
        }
    found = [("scale", x, on_scale(data, x), gap) for x, gap in scales.items()]
    found += [("covariates", x, data.with_formula(x), gap) for x, gap in others.items()]
    return [*found, *_smoothed(data)]  # type: ignore[list-item]


def _aic_gap(data: Data, formulas: list[str], scales: list[str] | None, other: object) -> float:
    with suppress(DataError), quietly():
        aic = compare_formulas(data, formulas, scales)["aic"]
        if other in aic.index:
            return aic[other] - aic.drop(other).item()
    return np.nan


def _smoothed(data: Data) -> Iterator[Alternative]:
    """Smooth variances that are taken as known, or leave them unsmoothed, if the data allow."""
    if not isinstance(data, AreaData) or data.n is None or data.df is not None:
        return
    if data.smooth or not data.recipe.from_sizes:
        with suppress(DataError):
            other = data.with_variance_options(smooth=None if data.smooth else "gvf")
            yield "sampling", "unsmoothed" if data.smooth else "smoothed", other, np.nan


def refit_table(comparison: Comparison, others: list[Alternative]) -> pd.DataFrame | None:
    """Fit each alternative as the data were fitted; return the table `Sensitivity.refits`."""
    label = "ybarra-lohr" if has_covariate_errors(comparison.data) else "reml"
    if not others or (reference := comparison.fits.get(label)) is None:
        return None
    noise, tables = Noise.of(reference), {}
    for varied, name, data, gap in others:
        method = "reml" if not has_covariate_errors(data) else label
        try:
            with quietly():
                fit = fitting.fit(data, method, level=comparison.level, rng=comparison.seed)
        except DataError as error:
            warn(f"The refit with {name!r} was left out. {error}", RefusedWarning)
            continue
        bounds = noise_bounds((reference, fit), (noise, Noise.of(fit)))
        tables[varied, label, name] = measure(reference, fit).join(bounds).assign(delta_aic=gap)
    keys = ["varied", "reference", "alternative", *id_columns(comparison.data.ids)]
    return pd.concat(tables, names=keys).reset_index() if tables else None


def assumption_table(analysis: Sensitivity) -> pd.DataFrame:
    """Return the table `Sensitivity.assumptions`."""
    criteria, rows = analysis.criteria, []
    paired = analysis.changes.rename(columns={"method": "alternative"}).assign(delta_aic=np.nan)
    for table in (paired, analysis.refits):
        if table is None:
            continue
        for (varied, *labels), x in table.groupby(["varied", *_COLUMNS[:2]], sort=False):
            shift, length = x["shift"].abs(), (x["length_ratio"] - 1).abs()
            moved = (shift > criteria.max_shift) & beyond_noise(x, "shift")
            moved |= (length > criteria.max_length_change) & beyond_noise(x, "length_ratio")
            sizes = [shift.mean(), shift.max(), length.mean(), x["delta_aic"].iloc[0]]
            rows.append([NAMES[varied], *labels, moved.sum(), *sizes])
    table = pd.DataFrame(rows, columns=["assumption", *_COLUMNS])
    if has_covariate_errors(analysis.data):
        ignoring = table["alternative"].isin(pair.method for pair in analysis.sampling_pairs)
        table.loc[ignoring, "assumption"] = "sampling model"
    size = np.hypot(*table[["mean_shift", "mean_length_change"]].to_numpy(float).T)
    table = table.iloc[np.lexsort([-size, -table["n_changed"].to_numpy(int)])]
    return table.drop_duplicates("assumption").set_index("assumption")


def ranking_findings(analysis: Sensitivity) -> list[str]:
    """Rank what was varied, say what the data make of each refit, and name what was not varied."""
    table, criteria = analysis.assumptions, analysis.criteria
    if len(table) < 2:
        return []
    steps = [
        f"{name} ({row.alternative}), {row.n_changed:,} area{'s' * (row.n_changed != 1)}"
        for name, row in table.iterrows()
    ]
    change = (
        f"moves by over {criteria.max_shift:g} standard errors, or whose interval's length changes "
        f"by over {criteria.max_length_change:.0%}"
    )
    sentences = [f"Ranked by the areas whose estimate {change}: {'; '.join(steps)}."]
    if not table["n_changed"].any():
        sentences = [
            f"No area has an estimate that {change}. By the size of the changes, the assumptions "
            f"rank: {', '.join(table.index)}."
        ]
    for name, row in table.dropna(subset="delta_aic").iterrows():
        gap = row.delta_aic
        verdict = "fits about as well"
        if abs(gap) > CLEAR_AIC:
            verdict = (
                f"fits clearly {'worse, so that change is no concern' if gap > 0 else 'better'}"
            )
        sentences.append(f"{_subject(name, row.alternative)} {verdict} (AIC {gap:+z,.0f}).")
    if fixed := [name for name in ("scale", "covariates") if name not in table.index]:
        sentences.append(f"Not varied: the {' and the '.join(fixed)}.")
    return sentences


def refit_advice(analysis: Sensitivity) -> list[str]:
    """Name the refit that the data clearly prefer, if it changes any area."""
    table = analysis.assumptions
    better = table[(table["delta_aic"] < -CLEAR_AIC) & (table["n_changed"] > 0)]
    return [
        f"{_subject(name, row.alternative)} fits clearly better and changes {row.n_changed:,} "
        f"area{'s' * (row.n_changed != 1)}, so first run this analysis again with it."
        for name, row in better.sort_values("delta_aic").head(1).iterrows()
    ]


def _subject(assumption: object, name: str) -> str:
    if assumption == "covariates":
        return f"The formula {name}"
    return f"The {'untransformed' if name == 'none' else name} scale"
