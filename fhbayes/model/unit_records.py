"""Survey records with errors of one variance: the nested error model (Battese et al. 1988)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fhbayes.arrays import Array, chunks
from fhbayes.data import UnitData
from fhbayes.data.survey_design import SurveyDesign
from fhbayes.effects import Family, Normal, sample_family
from fhbayes.errors import DataError, DataWarning, warn
from fhbayes.model.sampling import AreaMeans, Precision, PyMCTerm, Sampling

MOST_DRAWN = 1000
"""At most this many errors stand for the unsampled units of an area, scaled to their variance."""

WEIGHTS_MATTER = "the weights predict the residuals, so it may be biased"
_TELLING = 2.8
"""The score beyond which the weights predict the residuals. Two such tests have the level 1%."""


@dataclass(frozen=True, eq=False)
class UnitRecords(Sampling):
    """y_ij = x_ij'β + u_i + e_ij. The true value is the mean of all units in the area."""

    data: UnitData

    parameters = ("error_variance",)
    has_records = True
    compared: ClassVar[tuple[str, ...]] = (
        *("direct", "reml", "sam-lw", "clp-lw", "clp-pr", "fixed-composite", "fixed-synthetic"),
        *("bayes-normal", "bayes-t", "bayes-skew"),
    )
    audited: ClassVar[tuple[str, ...]] = (
        "direct",
        "reml",
        "mix",
        "pb",
        "sam-lw",
        "clp-lw",
        "clp-pr",
        "fixed-composite",
    )
    estimators: ClassVar[tuple[str, ...]] = ("aml", "mix", "ml")
    simulated = (
        "Each replicate draws independent errors for the same sampled units. If they come in "
        "clusters, the audit sees that only when the data name them (clusters)."
    )

    def describe(self) -> str:
        data = self.data
        weights = " EBLUPs use the survey weights (You & Rao 2002); Bayesian fits do not."
        return (
            f"The nested error model of Battese, Harter & Fuller (1988) was fitted to "
            f"{len(data.y):,} units in {data.sampled.sum():,} areas, with the formula "
            f"{data.formula}. Each unit is a regression value plus the effect of its area, plus "
            "an error of its own."
        ) + weights * bool(data.survey and data.survey.is_weighted)

    def size(self) -> tuple[str, list[str]]:
        return f"{len(self.data.y):,} units in {super().size()[0]}", []

    def precision(self) -> Precision:
        return Precision(np.where(self.data.sampled, self.data.n, np.nan), "n", "Sample size nᵢ")

    def area_means(self, beta: Array, values: Mapping[str, float]) -> AreaMeans:
        """Split the likelihood into that of the area means and that of the deviations."""
        design, variance = self.data.design, values["error_variance"]
        sampled, area, n = design.sampled, design.grouping.area, design.n[design.sampled]
        units = self.data.y - design.X @ beta
        means = design.grouping.means(units)
        within = (design.X - design.X_sample[area]) / np.sqrt(variance)
        twice = (len(units) - len(n)) * np.log(2 * np.pi * variance) + np.log(n).sum()
        twice += np.sum((units - means[area]) ** 2) / variance
        X = design.X_sample[sampled]
        return AreaMeans(means[sampled], variance / n, X, within, -twice / 2, len(units))

    def record_errors(self, beta: Array, effects: Array, values: Mapping[str, float]) -> Array:
        design = self.data.design
        errors = self.data.y - design.X @ beta - effects[design.grouping.area]
        return errors / np.sqrt(values["error_variance"])

    def check(self, values: Mapping[str, float]) -> None:
        if values["error_variance"] == 0:
            raise DataError("error_variance must be above 0, as no model can be fitted without it.")

    def settings(self) -> dict[str, Any]:
        design = self.data.design
        arrays = [design.X, design.X_population, design.grouping.area, design.N]
        return {"n_units": len(design.X), "design": arrays}

    def stream_parts(self, values: Mapping[str, float]) -> list[Any]:
        return [f"{values['effect_variance'] / values['error_variance']:.6g}", self.data.n.tolist()]

    def simulate(
        self,
        beta: Array,
        effects: Array,
        values: Mapping[str, float],
        errors: Family,
        rng: np.random.Generator,
    ) -> tuple[Array, Array]:
        design, sd = self.data.design, np.sqrt(values["error_variance"])
        sampled = sd * sample_family(errors, (len(effects), len(design.X)), rng)
        y = design.X @ beta + effects[:, design.grouping.area] + sampled
        truth = design.X_population @ beta + effects
        truth += (1 - design.k) * design.grouping.means(sampled)
        truth += sd * np.sqrt(design.k / design.N) * self._other_errors(errors, len(y), rng)
        if (enumerated := design.k == 0).any():
            truth[:, enumerated] = design.grouping.means(y)[:, enumerated]
        return y, truth

    def normal_approximation(self) -> Sampling:
        return UnitRecords(self.data)

    def pymc_term(self, pm: Any, beta: Any, effects: Any) -> PyMCTerm:
        design, (errors, variance, density) = self.data.design, self.pymc_errors(pm, beta, effects)
        others = np.sqrt(design.k / design.N) * pm.Normal("other_errors", shape=len(design.n))
        X_all = np.where((design.k == 0)[:, None], design.X_sample, design.X_population)
        theta = (X_all * beta).sum(axis=1) + effects + (1 - design.k) * errors
        return PyMCTerm(theta + variance**0.5 * others, density)

    def pymc_errors(self, pm: Any, beta: Any, effects: Any) -> tuple[Any, Any, Any]:
        """Return the areas' mean errors, the error variance, and each area's log density.

        They use each area's sums of squares. The log of the error variance has a flat prior.
        """
        design, statistics = self.data.design, self.data.statistics
        grouping, start = design.grouping, design.to_beta @ statistics.start[0]
        ratio = pm.math.exp(pm.Flat("error_standard") * np.sqrt(2 / design.df_within))
        variance = ratio * statistics.squares[0] / design.df_within
        variance = pm.Deterministic("error_variance", variance)
        residuals, shift = self.data.y - design.X @ start, beta - start
        X, within = (design.X - design.X_sample[grouping.area]).T, grouping.deviations(residuals)
        products = np.stack([grouping.sums(X * column) for column in X])
        pull = (shift[:, None, None] * products).sum(axis=0) - 2 * grouping.sums(X * within)
        errors = grouping.means(residuals) - (design.X_sample * shift).sum(axis=1) - effects
        squares = grouping.sums(within**2) + (shift[:, None] * pull).sum(axis=0)
        twice = design.n * (pm.math.log(2 * np.pi * variance) + errors**2 / variance)
        return errors, variance, -(twice + squares / variance) / 2

    def _other_errors(self, errors: Family, n_rows: int, rng: np.random.Generator) -> Array:
        """Draw the sum of the errors of each area's unsampled units, scaled to variance 1."""
        if errors == Normal():
            return rng.standard_normal((n_rows, len(self.data.ids)))
        counts = np.clip(self.data.N - self.data.n, 1, MOST_DRAWN).astype(int)
        starts, sums = np.cumsum(counts) - counts, np.empty((n_rows, len(counts)))
        for rows in chunks(n_rows, counts.sum()):
            drawn = sample_family(errors, (rows.stop - rows.start, counts.sum()), rng)
            sums[rows] = np.add.reduceat(drawn, starts, axis=1)
        return sums / np.sqrt(counts)


def linear_fit_notes(data: UnitData, *, weighted: bool = False, random: bool = True) -> list[str]:
    """Warn of what a linear fit leaves out of account, and return the notes for its row.

    `weighted` says that the fit uses the survey weights, and `random` that its effects are random.
    """
    notes, survey = list(data.notes), data.survey
    if data.is_binary:
        notes.append("linear model for a 0/1 response")
        warn(
            "The response is 0 or 1, and this model is linear, so its estimates and intervals can "
            'leave the range from 0 to 1. For a logistic model, fit "bayes-normal" to records with '
            'sampling="binomial" (--sampling binomial on a command).',
            DataWarning,
        )
    if survey is None:
        return notes
    if survey.cluster is not None and not data.is_clustered:
        notes.append("one record a cluster, so cluster effects count as errors")
    elif survey.cluster is not None and not random:
        notes.append("ignores the clusters")
        warn(
            "The fixed-effects estimator ignores the clusters, so its intervals are likely to be "
            "too short. The methods 'reml', 'pb' and 'bayes-normal' allow for them.",
            DataWarning,
        )
    elif data.is_clustered and not data.clusters.counted:
        notes.append("the clusters' shares of the areas are assumed")
    if survey.is_weighted and weighted:
        notes.append("survey weights as in You & Rao (2002)")
    elif survey.is_weighted:
        unweighted = "this model is an unweighted fit by design"
        if max(_weight_scores(data, survey)[: 1 + random]) <= _TELLING:
            notes.append(f"{unweighted}, and a test found no sign that the survey weights matter")
        else:
            notes.append(f"{unweighted}, but {WEIGHTS_MATTER}")
            warn(
                "The survey weights predict the residuals, and this fit does not use them, so it "
                "may be biased. Add the variables that the weights depend on to the formula, or "
                "fit data.to_area_data(), whose direct estimates are weighted.",
                DataWarning,
            )
    return notes


def _weight_scores(data: UnitData, survey: SurveyDesign) -> list[float]:
    """Test the log weight as a further covariate, within areas and then between them.

    Each score is a sum of products over its own root sum of squares, by clusters or by areas.
    """
    design, both = data.design, np.array([np.log(survey.weights), data.y])
    within = design.grouping.deviations(both).T, design.within, survey.stages[0].cluster
    means = design.grouping.means(both).T[design.sampled]
    scores = []
    for values, X, groups in (within, (means, design.Q_sample[design.sampled], range(design.m))):
        logs, residuals = (values - X @ np.linalg.lstsq(X, values)[0]).T
        products = np.bincount(groups, logs * residuals * (np.abs(logs).max() > 1e-8))
        scores.append(float(abs(products.sum()) / (np.linalg.norm(products) or 1.0)))
    return scores
