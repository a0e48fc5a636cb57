"""Direct estimates with normal errors of known variance (Fay & Herriot 1979)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fhbayes.arrays import Array
from fhbayes.data import AreaData
from fhbayes.data.design import RANK_TOLERANCE, negligible
from fhbayes.effects import Family, sample_family
from fhbayes.errors import DataError, Unavailable, name_areas
from fhbayes.model.sampling import AreaMeans, Precision, PyMCTerm, Sampling


@dataclass(frozen=True, eq=False)
class KnownVariances(Sampling):
    """y_i = θ_i + e_i, where e_i has the variance D_i."""

    data: AreaData

    compared: ClassVar[tuple[str, ...]] = (
        *("direct", "reml", "aml", "mix", "pt", "pb"),
        *("bayes-normal", "bayes-t", "bayes-skew"),
    )
    audited: ClassVar[tuple[str, ...]] = (
        "direct",
        "reml",
        "aml",
        "mix",
        "pt",
        "pb",
        "bayes-normal",
    )
    estimators: ClassVar[tuple[str, ...]] = ("aml", "mix", "pt")
    has_normal_errors = True
    simulated = (
        "The sampling variances count as known, so the audit cannot see errors in them: if they "
        "come from small samples, give the data their degrees of freedom (df)."
    )

    def describe(self) -> str:
        data = self.data
        return (
            "The area-level model of Fay & Herriot (1979) was fitted to the direct estimates of "
            f"{data.sampled.sum():,} areas, with the formula {data.formula}. Each direct estimate "
            "is the area's mean plus a normal sampling error of known variance, and each mean is "
            f"a regression value plus an area effect.{self._describe_correlation()}"
        )

    def _describe_correlation(self) -> str:
        values = enumerate(self.data.relations.error_correlation, start=1)
        lags = ", ".join(f"{value:g} at lag {lag}" for lag, value in values)
        return lags and f" An area's sampling errors have the correlation {lags}, and 0 beyond."

    def size(self) -> tuple[str, list[str]]:
        n_exact = int(np.sum(self.data.D == 0))
        return super().size()[0], [f"{n_exact:,} without sampling error"] * bool(n_exact)

    def precision(self) -> Precision:
        return Precision(self.data.D, "D", "Sampling variance Dᵢ")

    def exact_areas(self) -> Array:
        exact, D = self.data.sampled.copy(), self.data.D[self.data.sampled]
        exact[self.data.sampled] = (D == 0) | negligible(D)
        return exact

    def without(self, left_out: Array) -> AreaData:
        data = self.data
        if not (kept := data.sampled & ~left_out).any():
            raise DataError("No area is left. Check the sampling variances.")
        basis, sizes, _ = np.linalg.svd(data.design.Q[kept], full_matrices=False)
        return AreaData.from_arrays(data.y[kept], data.D[kept], basis[:, sizes > RANK_TOLERANCE])

    def area_means(self, beta: Array, values: Mapping[str, float]) -> AreaMeans:
        data, design = self.data, self.data.design
        residuals, D = (data.y - data.X @ beta)[data.sampled], data.D[data.sampled]
        return AreaMeans(residuals, D, design.basis.Q, np.empty((0, design.p)), 0.0, design.m)

    def effects(self, estimate: Array, beta: Array) -> Array:
        return (estimate - self.data.X @ beta)[self.data.sampled]

    def settings(self) -> dict[str, Any]:
        return {"sampling_variances": self.data.D, "X": self.data.X}

    def stream_parts(self, values: Mapping[str, float]) -> list[Any]:
        variances = np.append(self.data.D, values["effect_variance"])
        return [" ".join(f"{ratio:.6g}" for ratio in variances / (np.nanmax(variances) or 1.0))]

    def simulate(
        self,
        beta: Array,
        effects: Array,
        values: Mapping[str, float],
        errors: Family,
        rng: np.random.Generator,
    ) -> tuple[Array, Array]:
        truth = self.data.X @ beta + effects
        return truth + np.sqrt(self.data.D) * self.unit_errors(errors, len(truth), rng), truth

    def unit_errors(self, errors: Family, n: int, rng: np.random.Generator) -> Array:
        """Draw n rows of errors of variance 1 for all areas, with any correlation over time."""
        z, sampled = sample_family(errors, (n, len(self.data.ids)), rng), self.data.sampled
        z[:, sampled] = self._correlate(z[:, sampled])
        return z

    def _correlate(self, z: Array) -> Array:
        return self.data.relations.correlate(z, self.data.sampled)

    def sampling_errors(self, n: int, rng: np.random.Generator) -> Array:
        """Draw n rows of errors for the sampled areas."""
        D = self.data.D[self.data.sampled]
        return np.sqrt(D) * self._correlate(rng.standard_normal((n, len(D))))

    def means(self, beta: Array, effects: Array) -> Array:
        return beta @ self.data.X[self.data.sampled].T + effects

    def observe(self, means: Array, rng: np.random.Generator) -> Array:
        return means + self.sampling_errors(len(means), rng)

    def normal_approximation(self) -> Sampling:
        return KnownVariances(self.data)

    def pymc_term(self, pm: Any, beta: Any, effects: Any) -> PyMCTerm:
        data = self.data
        if (exact := data.D == 0).any():
            raise Unavailable(
                f"The sampling variance of {name_areas(data.ids[exact])} is 0, which a PyMC model "
                "of the effects themselves does not allow. Smooth the variances, or fit normal or "
                "independent effects."
            )
        theta = (data.X * beta).sum(axis=1) + effects
        y, D = np.nan_to_num(data.y), np.where(data.sampled, data.D, np.inf)
        constant = np.log(2 * np.pi * D, where=data.sampled, out=np.zeros_like(D))
        if not data.relations.error_correlation:
            return PyMCTerm(theta, -(constant + (1 / D) * (theta - y) ** 2) / 2)
        inverse, rows = data.relations.error_power(data.sampled, -1).tocoo(), data.sampled.nonzero()
        z, own, (i, j) = (
            (y - theta) / np.sqrt(D),
            np.ones(len(y)),
            rows[0][np.array(inverse.coords)],
        )
        pull = (0 * z)[i].inc(inverse.data * z[j])
        own[data.sampled] = inverse.diagonal()
        density = (np.log(own) - constant - pull**2 / own) / 2
        return PyMCTerm(theta, density, (pull**2 / own - z * pull).sum() / 2)

    def given_others(self, eta: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        data, (mean, variance) = self.data, super().given_others(eta, mean, variance)
        y, sd, eta = data.y[data.sampled], np.sqrt(data.D[data.sampled]), eta[:, data.sampled]
        inverse = data.relations.error_power(data.sampled, -1)
        unexplained = y - eta
        if data.relations.error_correlation:
            unexplained = sd * ((unexplained / sd) @ inverse) / inverse.diagonal()
        return unexplained + eta - mean, variance + sd**2 / inverse.diagonal()

    def log_predictive(self, centre: Array, variance: Array) -> Array:
        return -(np.log(2 * np.pi * variance) + centre**2 / variance) / 2


class CorrelatedErrors(KnownVariances):
    """A panel whose sampling errors have a given correlation between periods."""

    compared = ("direct", "reml", "aml", "mix", "pb", "bayes-normal", "bayes-t", "bayes-skew")
    audited = ("direct", "reml", "aml", "mix", "pb", "bayes-normal")
    estimators = ("aml", "mix")
