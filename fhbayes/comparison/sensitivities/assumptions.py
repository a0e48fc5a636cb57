"""The ranking of all that a sensitivity analysis has varied, by how much it changes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fhbayes.comparison.sensitivities.changes import beyond_noise
from fhbayes.comparison.sensitivities.structures import StructureChoice
from fhbayes.model.residuals import CLEAR_AIC
from fhbayes.model.sampling import has_covariate_errors

if TYPE_CHECKING:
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
        f"{name} ({'no transform' if row.alternative == 'none' else row.alternative}) changes "
        + count_rows(row.n_changed, analysis.data.ids)
        for name, row in table.iterrows()
    ]
    change = (
        f"moves an estimate by over {criteria.max_shift:g} standard errors, or changes the length "
        f"of its interval by over {criteria.max_length_change:.0%}"
    )
    sentences = [
        "Each assumption was replaced by an alternative in turn. It counts as changing an area if "
        f"it {change}. The assumptions that change the most come first: {'; '.join(steps)}."
    ]
    if not table["n_changed"].any():
        sentences = [
            f"No alternative to the model's assumptions {change}. From the largest changes to the "
            f"smallest, the assumptions are: {', '.join(table.index)}."
        ]
    for name, row in table.dropna(subset="delta_aic").iterrows():
        gap = row.delta_aic
        verdict = "fits about as well"
        if abs(gap) > CLEAR_AIC:
            verdict = (
                f"fits clearly {'worse, so that change is no concern' if gap > 0 else 'better'}"
            )
        sentences.append(f"{_subject(name, row.alternative)} {verdict} (AIC {gap:+z,.0f}).")
    if analysis.structure_pairs and table["delta_aic"].notna().any():
        sentences.append("These values of AIC are for independent effects.")
    if fixed := [name for name in ("scale", "covariates") if name not in table.index]:
        sentences.append(f"Not varied: the {' and the '.join(fixed)}.")
    return sentences


def rival_refits(analysis: Sensitivity) -> pd.DataFrame:
    """Return the `assumptions` whose refit changes areas and is not clearly worse, best first."""
    table = analysis.assumptions
    rivals = (table["delta_aic"] <= CLEAR_AIC) & (table["n_changed"] > 0)
    return table[rivals].sort_values("delta_aic")


def refit_advice(analysis: Sensitivity) -> list[str]:
    """Name the refit that the data clearly prefer, if it changes any area."""
    better = rival_refits(analysis)[lambda x: x["delta_aic"] < -CLEAR_AIC]
    advice = ", so first run this analysis again with it."
    if StructureChoice(analysis).gains_clearly:
        advice = " under independent effects. Related effects may already explain that."
    return [
        f"{_subject(name, row.alternative)} fits clearly better and changes "
        f"{count_rows(row.n_changed, analysis.data.ids)}{advice}"
        for name, row in better.head(1).iterrows()
    ]


def open_choices(analysis: Sensitivity) -> list[str]:
    """Name the refits that change some areas, and that the data cannot tell from the fit."""
    tied = rival_refits(analysis)[lambda x: x["delta_aic"] >= -CLEAR_AIC]
    return [
        f"{_subject(name, row.alternative)} fits about as well and changes "
        f"{count_rows(row.n_changed, analysis.data.ids)}, so say that the results depend on that "
        "choice."
        for name, row in tied.iterrows()
    ]


def count_rows(count: int, ids: pd.Index) -> str:
    """Count areas in words, or in a panel, which has several for an area, estimates."""
    return f"{count:,} {'area' if ids.nlevels == 1 else 'estimate'}{'' if count == 1 else 's'}"


def _subject(assumption: object, name: str) -> str:
    if assumption == "covariates":
        return f"The formula {name}"
    return f"The {'untransformed' if name == 'none' else name} scale"
