"""The diagnostics of Lyu & Welsh (2022, section 5) for a fit of the nested error model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

import fhbayes
from fhbayes.arrays import Array
from fhbayes.data import Target, UnitData, require_units
from fhbayes.data.ids import shown_ids, with_labels
from fhbayes.errors import DataError, Unavailable, name_areas
from fhbayes.frequentist.eblup import UnitEBLUP
from fhbayes.outline import Displayed, Heading, Outline, handed_out, hands_out
from fhbayes.publishing.transforms import describe_transforms, transform_table
from fhbayes.results import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RISKY_MISSES = 1.5
"""An area is at risk if its interval is expected to miss this many times as often as it should."""

_NO_RISK = (
    "The areas at risk of undercoverage cannot be listed. That needs a plain mean from a simple "
    "random sample of each area, but these records have an indicator, a transform, clusters or "
    "unequal weights. Use fb.audit to check the coverage."
)
_NO_CENSUS = "This needs records with an indicator or a transform. Give fb.UnitData one."


@hands_out("areas", "errors")
@dataclass(frozen=True, eq=False, repr=False)
class UnitDiagnostics(Displayed):
    """The effects and errors of a nested error fit, and the areas at risk of undercoverage.

    Attributes
    ----------
    areas : DataFrame
        Indexed by id: any `label`; `n`; the predicted `effect` with its `effect_se`;
        `standardised_effect`, which is the effect over σ_α; `design_coverage`; and `at_risk`. The
        last two are left out for records with an indicator, a transform, clusters or unequal
        weights.
    errors : Series
        Each record's residual less the effects of its area and any cluster, over σ_e; by area.
    level : float
    data : UnitData or None
    """

    areas: pd.DataFrame
    errors: pd.Series
    level: float
    data: UnitData | None = None

    @handed_out
    def transforms(self) -> pd.DataFrame:
        """For an indicator: no transform, the log, the shifted log and Box-Cox, best first.

        `delta_aic` is the distance from the best, by the restricted likelihood of the response
        itself. `skewness` and `excess_kurtosis` are those of the residuals within areas. `p_value`
        tests whether the model, with independent normal errors, reproduces the indicator in the
        records. `in_use` marks the fit's own scale.
        """
        if self.data is None or self.data.census is None:
            raise Unavailable(_NO_CENSUS)
        return transform_table(self.data)

    @handed_out
    def covariates(self) -> pd.DataFrame:
        """For an indicator: each covariate in the records and in the census of the same areas.

        The columns are `sample_mean` and `population_mean`; `distance`, the largest gap between
        the distribution functions at the deciles; its `p_value`; and `differs`.
        """
        if (data := self.data) is None or data.census is None:
            raise Unavailable(_NO_CENSUS)
        return data.census.compare(data.design, data.survey, data.records)

    @property
    def at_risk(self) -> pd.Index:
        """The ids of the areas at risk of undercoverage."""
        if "at_risk" not in self.areas:
            raise Unavailable(_NO_RISK)
        return self.areas.index[self.areas["at_risk"]]

    def plot(self, kind: str = "unit_risk", *, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw "unit_risk", "unit_transform", or a QQ plot: "unit_effects" or "unit_errors"."""
        return fhbayes.report.plot(self, kind, ax=ax, **options)

    def describe(self) -> str:
        """Say in plain words which areas are at risk, and what to do."""
        if "at_risk" not in self.areas:
            return _NO_RISK
        limit = 1 - RISKY_MISSES * (1 - self.level)
        risk = (
            f"over repeated samples of this population, the {100 * self.level:g}% interval is "
            f"expected to cover less than {100 * limit:.4g}% of the time"
        )
        if self.at_risk.empty:
            return f"No area is at risk, in the sense that {risk}."
        ids = self.at_risk if self.data is None else shown_ids(self.data, self.at_risk)
        return (
            f"In {name_areas(ids)}, the area effect is extreme for so small a sample: "
            f"{risk}. The method 'fixed-composite' does not shrink, and has no such bias."
        )

    def _outline(self) -> Outline:
        shape = (
            f"The errors have the skewness {self.errors.skew():.2f} and the excess kurtosis "
            f"{self.errors.kurt():.2f}; both are 0 for normal ones."
        )
        if self.data is not None and self.data.census is not None:
            table = self.covariates
            verdict = "No covariate differs clearly between the survey and the census."
            if len(differing := table.index[table["differs"]]):
                verdict = f"The survey and the census differ in {', '.join(differing)}."
            found = [shape, *describe_transforms(self.transforms), verdict]
            blocks = [found, Heading("Transforms"), self.transforms]
            # The covariates have units of their own, so each mean gets its own decimals.
            table = table.astype(dict.fromkeys(["sample_mean", "population_mean"], object))
            blocks += [Heading("Covariates"), table] * bool(len(table))
            return Outline("Unit-level diagnostics", blocks)
        if "at_risk" not in self.areas:
            return Outline("Unit-level diagnostics", [shape, _NO_RISK])
        flagged = self.areas.loc[self.at_risk]
        flagged = flagged.filter(["label", "n", "standardised_effect", "design_coverage"])
        return Outline("Unit-level diagnostics", [self.describe(), flagged, shape])


def diagnose_units(fit: Fit) -> UnitDiagnostics:
    """Check a fit of the nested error model, and flag the areas at risk of undercoverage.

    A model-based interval holds its level on average over areas. In one fixed population,
    shrinkage biases the areas whose effects are far out, the more so the smaller their samples.
    `design_coverage` is the coverage that the fit's own interval can be expected to have over
    repeated samples of the area, given what the sample says of its effect.

    Effects and errors are the best linear predictions at the fit's parameters, without survey
    weights. With clusters or unequal weights only they are given, and no coverage. The same goes
    for an indicator, which also gets a comparison of the transforms, and of the covariates in the
    survey and the census. A logistic fit is refused.

    Examples
    --------
    >>> import fhbayes as fb
    >>> checks = fb.diagnose_units(fb.fit(fb.datasets.load("crops"), "clp-pr"))
    >>> checks.areas["standardised_effect"].idxmin()
    '11'
    """
    if not isinstance(fit, Fit):
        raise DataError(f"diagnose_units takes one Fit, not a {type(fit).__name__}.")
    data, model = require_units(fit.data, "diagnose_units"), fit.model
    if model.data.sampling == "binomial-units":
        raise Unavailable(
            "These diagnostics check the normal errors of a linear model, and this fit is logistic "
            "(sampling='binomial'), so it has none. Use fb.diagnose to compare it with the direct "
            "estimates, and fb.audit for the coverage."
        )
    if model.data is not data or not (model.is_independent and model.has_residuals):
        raise Unavailable(
            "These diagnostics need a unit-level fit with independent random area effects that "
            "have a variance, such as 'reml' or 'sam-lw'."
        )
    if not fit.converged:
        raise DataError("The fit did not converge, so it is not diagnosed. Take more draws.")
    design, residuals = data.design, model.residuals
    A, error_variance = model.values["effect_variance"], model.values["error_variance"]
    means, effects, B = np.zeros(len(design.n)), np.zeros(len(design.n)), np.ones(len(design.n))
    means[data.sampled], effects[data.sampled] = residuals.values, residuals.effects
    B[data.sampled] = residuals.sampling_variances / residuals.variances
    areas = {
        "n": design.n,
        "effect": effects,
        "effect_se": np.sqrt(A * B),
        "standardised_effect": effects / np.sqrt(A or np.inf),
    }
    if not (data.census or data.is_clustered or (data.survey and data.survey.is_weighted)):
        areas["design_coverage"] = coverage = _design_coverage(fit, means, B, A, error_variance)
        areas["at_risk"] = 1 - coverage > RISKY_MISSES * (1 - fit.level)
    errors = model.sampling.record_errors(model.beta, effects, model.values)
    errors = pd.Series(errors, data.ids[design.grouping.area], name="error")
    return UnitDiagnostics(
        with_labels(pd.DataFrame(areas, data.ids), data), errors, fit.level, data
    )


def _design_coverage(fit: Fit, means: Array, B: Array, A: float, error_variance: float) -> Array:
    """Average an interval's coverage, given the area's mean residual ρ, over the posterior of ρ.

    The predictor gives the weight w to the sample's mean residual, so its error has the mean
    −(1 − w)·ρ and the variance w²·k·σ_e²/n. The parameters are taken as known.
    """
    design = require_units(fit.data, "diagnose_units").design
    whole = Target.area_mean(design)
    target = fit.method.target(design) if isinstance(fit.method, UnitEBLUP) else whole
    lost = target.weight * B
    rho = (1 - whole.weight * B) * means
    rho_variance = whole.weight**2 * A * B + whole.noise * error_variance
    sampling_variance = design.k * error_variance / np.maximum(design.n, 1)
    sd = np.sqrt((1 - lost) ** 2 * sampling_variance + lost**2 * rho_variance)
    below, above = fit.lower - fit.estimate - lost * rho, fit.upper - fit.estimate - lost * rho
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(sd > 0, ndtr(above / sd) - ndtr(below / sd), (below <= 0) & (above >= 0))
