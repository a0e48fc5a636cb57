"""Survey records that follow the nested error model on some scale, for an indicator of a census."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betainc, ndtri

from fhbayes.arrays import Array
from fhbayes.data import UnitData
from fhbayes.effects import Family, sample_family
from fhbayes.errors import DataWarning, name_areas, warn
from fhbayes.model.census_prediction import Draws, simulate_indicators
from fhbayes.model.indicator_misfit import Misfit
from fhbayes.model.sampling import AreaMeans, Sampling
from fhbayes.model.unit_records import UnitRecords

MISFIT = "the model does not reproduce the indicator in the records"
ODD_ERRORS = "the records' errors depart from the model in shape or in spread"
WIDENED = "the MSEs and intervals are widened"
TOO_SHORT = "the intervals may be too short"
OWN_SPREAD = "the intervals allow for each area to have its own spread of values"
ONE_SPREAD = "the intervals assume one error variance for all areas, and are too short if it varies"
EXTRAPOLATES = "the model extrapolates far beyond the sample"
TRENDS = "the area effects are correlated with the areas' covariate means"
"""Parts of a fit's notes, by which the verdict knows what was found."""

BIASED = "the estimates of areas with few records or none are biased"
CENTRE = "center=True (--center on a command)"

_TREND_LEVEL = 0.001
_FAR = 10.0
"""A census unit is far out if its median is this many times the largest response of the records."""


@dataclass(frozen=True, eq=False)
class IndicatorRecords(UnitRecords):
    """T(y_ij) = x_ij'β + u_i + e_ij. The true value is the indicator of all units in the area."""

    compared = (
        *("direct", "reml", "pb", "bayes-normal", "bayes-t", "bayes-skew"),
        *("bayes-t-errors", "bayes-skew-errors"),
    )
    audited = ("direct", "reml")
    estimators = ("aml", "ml")
    error_shapes = ("t", "skew")
    simulated = (
        "Each replicate draws independent normal errors for the records and for the census, on the "
        "fitted scale. So the audit does not show what a wrong transform, clusters or other errors "
        "do; a design-based study (fb.DesignScenario) does."
    )

    pymc_term = Sampling.pymc_term

    @property
    def bounds(self) -> tuple[float, float]:  # type: ignore[override]
        """The range of the indicator."""
        return self.data.indicator.bounds

    @property
    def adds_up(self) -> bool:
        return self.data.indicator.is_additive

    def doubt_sums(self) -> None:
        if not self.adds_up:
            warn(
                f"The {self.data.indicator.describe()} is not a mean over units, or is not known "
                "to be one, so this mean or sum of the areas' values is not the value of a larger "
                "area. For that, call aggregate(by) without weights, on a model-based fit that is "
                "not benchmarked.",
                DataWarning,
            )

    def describe(self) -> str:
        data, options = self.data, self.data.options
        added = "population_excludes_sample" in options
        estimated = " and the ".join(data.estimated_scale)
        return (
            f"{super().describe()} The model holds for {data.scale.describe()}"
            + f"; the {estimated} came from REML, and then counted as known" * bool(estimated)
            + f". The target is each area's {data.indicator.describe()}, with "
            + (
                "the records as observed and every other unit"
                if added
                else "every unit of the population"
            )
            + " predicted (Molina & Rao 2010)."
            + " The line is 60% of the survey's weighted median, and counts as fixed."
            * (data.indicator.order is not None and "line" not in options)
        )

    def size(self) -> tuple[str, list[str]]:
        return f"the {self.data.indicator.describe()}, from {super().size()[0]}", []

    def normal_approximation(self) -> UnitRecords:
        return UnitRecords(self.data.linear(clusters=False))

    def area_means(self, beta: Array, values: Mapping[str, float]) -> AreaMeans:
        """The likelihood is that of the response itself, so that scales can be compared."""
        means = self.normal_approximation().area_means(beta, values)
        jacobian = self.data.scale.log_jacobian(self.data.y)
        return means._replace(log_likelihood=means.log_likelihood + jacobian)

    def record_errors(self, beta: Array, effects: Array, values: Mapping[str, float]) -> Array:
        return self.normal_approximation().record_errors(beta, effects, values)

    def settings(self) -> dict[str, Any]:
        return {
            "n_units": len(self.data.y),
            "design": [self.data.sampling, *self.data.numbers()[1:]],
        }

    def simulate(
        self,
        beta: Array,
        effects: Array,
        values: Mapping[str, float],
        errors: Family,
        rng: np.random.Generator,
    ) -> tuple[Array, Array]:
        data, design, sd = self.data, self.data.design, np.sqrt(values["error_variance"])
        t = design.X @ beta + effects[:, design.grouping.area]
        y = data.scale.inverse(t + sd * sample_family(errors, t.shape, rng))
        if data.power is not None:  # A record at the end of the range could not be transformed.
            y = np.where(y + data.shift > 0, y, (data.y.min() - data.shift) / 2)
        draws = Draws(np.tile(beta, (len(y), 1)), effects, np.full(len(y), sd), y, errors)
        return y, simulate_indicators(data, [data.indicator], draws, rng)[0]

    def scale_rows(self, level: float) -> dict[str, list[float]]:
        """Return the rows of `Fit.parameters` for a power or a shift that was estimated."""
        data, rows = self.data, {}
        for name in data.estimated_scale:
            lower, upper = data.scale.interval(
                data.design, data.y, name, data.estimated_scale, level
            )
            se = (upper - lower) / 2 / ndtri((1 + level) / 2)
            rows[name + "_" * (name in data.design.names)] = [getattr(data, name), se, lower, upper]
        return rows


def fit_notes(
    data: UnitData, beta: Array, sd: float, misfits: Sequence[Misfit], *, widened: bool = False
) -> list[list[str]]:
    """Warn once of what makes some indicators doubtful, and return the notes of each."""
    far, trends, notes = _far_out(data, beta, sd), effect_trend(data, beta).any(), []
    for misfit in misfits:
        fault = MISFIT if misfit.is_clear else ODD_ERRORS
        found = {
            f"the response is shifted by {data.shift:.6g} before the transform": (
                "shift" in data.estimated_scale
            ),
            f"{fault}, so {WIDENED if widened else TOO_SHORT}": misfit.is_possible,
            (OWN_SPREAD if widened else ONE_SPREAD): misfit.is_presumed,
            f"{TRENDS}, so {BIASED}; fit again with {CENTRE}": trends,
            f"{EXTRAPOLATES} in {len(far):,} area(s)": (
                len(far) and misfit.indicator.needs_upper_tail
            ),
        }
        notes.append([note for note, applies in found.items() if applies])
    if doubted := [x for x in misfits if x.is_possible and (x.is_clear or not widened)]:
        remedy = (
            "The MSEs and the intervals are widened to allow for that, on average over areas."
            if widened
            else "These intervals may be too short; those of 'reml' are widened."
        )
        warn(
            f"For {_names(doubted)}, {MISFIT if any(x.is_clear for x in doubted) else ODD_ERRORS}, "
            f"so the estimates may be biased. {remedy} fb.diagnose_units compares the transforms.",
            DataWarning,
        )
    if trends and not data.sampled.all():
        warn(
            f"In these data, {TRENDS}. The model assumes that they are not, which biases the "
            f"estimates of the {np.sum(~data.sampled):,} area(s) without a sample. Give {CENTRE} "
            "and fit again, or add those means to the formula.",
            DataWarning,
        )
    if len(far) and (distorted := [x for x in misfits if x.indicator.needs_upper_tail]):
        warn(
            f"In {name_areas(far)}, the model gives some units of the population over {_FAR:g} "
            f"times the largest response in the sample, which distorts {_names(distorted)}. "
            "Take the logarithm of skewed covariates, or choose another transform.",
            DataWarning,
        )
    return notes


def _names(misfits: Sequence[Misfit]) -> str:
    return ", ".join(repr(misfit.indicator.name) for misfit in misfits)


def effect_trend(data: UnitData, beta: Array) -> Array:
    """Regress the areas' mean residuals on their mean regression values (after Mundlak 1978).

    Return the line's value for every area, or zeros unless its slope is clearly not 0.
    """
    design, used = data.design, data.sampled
    if data.options["center"] or not design.p_within or (df := design.m - 2) < 1:
        return np.zeros(len(used))
    residuals = design.grouping.means(data.scale.forward(data.y) - design.X @ beta)[used]
    means = design.X_population @ beta
    means -= means[used].mean()
    x, y = means[used], residuals - residuals.mean()
    explained = (x @ y) ** 2 / ((x @ x) * (y @ y) or np.inf)
    if betainc(df / 2, 0.5, max(1 - explained, 0.0)) >= _TREND_LEVEL:
        return np.zeros(len(used))
    return residuals.mean() + means * (x @ y) / (x @ x)


def _far_out(data: UnitData, beta: Array, sd: float) -> pd.Index:
    """Return the areas with units that the model puts far above all the records."""
    if (census := data.census) is None or data.power is None:
        return data.ids[:0]
    limit = data.scale.forward(np.array(_FAR * (data.y.max() + data.shift) - data.shift))
    # Under a negative power, an error of a few standard deviations can reach infinity.
    is_far = census.times(beta) + 3 * sd * (data.power < 0) > limit
    return data.ids[np.unique(census.area[is_far])]
