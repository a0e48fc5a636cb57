"""The data on a standard scale, where neither units nor covariates matter.

With f the least squares fit and c² = max(RSS/(m − p), median D), the model is fitted to
(y − f)/c, D/c² and an orthogonal basis X with X'X = mI.

For records, the least squares fit is taken off, and the rest is divided by c, where c² is the
larger of the mean square of the areas' residual means and the median of σ̂_e²/n_i. The errors' sd
is `tau` times its within-area estimate, and has the prior 1/tau. Given tau, the area means are Fay-
Herriot observations with the variances tau²·D, and the within-area contrasts act as a prior on b.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from fhbayes.arrays import Array, chunks
from fhbayes.bayes.priors import NormalCoefficients, Priors
from fhbayes.data import Design, Statistics, UnitData, UnitDesign
from fhbayes.errors import DataError
from fhbayes.model.measured import CovariateLaw, integrate_covariates

COEFFICIENT_SD = 10.0
_ROW_FIELDS = ("y", "D", "unit", "least_squares", "prior_root", "prior_target")


@dataclass(frozen=True, eq=False)
class Scaled:
    """Responses on one design, standardised each by itself. `rows` picks some, or one.

    Attributes
    ----------
    y, D : (n_rows, m) arrays
        The sampled areas.
    X : (m, p) array
    unit : (n_rows,) array
        The scale c, in the units of the data.
    least_squares : (n_rows, p) array
        The coefficients of f in the design's basis.
    prior_root, prior_target : (n_rows, p, p) and (n_rows, p) arrays
        The coefficients b have the log prior −‖root·b − target‖²/2.
    df : (m,) array, optional
        For estimated variances: the true ones are scaled inverse χ², with the means `D`.
    """

    design: Design
    priors: Priors
    X: Array
    y: Array
    D: Array
    unit: Array
    least_squares: Array
    prior_root: Array
    prior_target: Array
    df: Array | None = None

    @classmethod
    def of(cls, design: Design, y: Array, priors: Priors) -> Scaled:
        """Standardise responses (n_rows, n_areas)."""
        m, p, D = design.m, design.p, design.D[design.sampled]
        # One product a row, so that no number depends on which other rows there are.
        stacked = np.ascontiguousarray(y[:, None, design.sampled])
        fitted, residuals = (x[:, 0] for x in design.basis.least_squares(stacked))
        unit = np.sqrt(np.maximum((residuals**2).sum(axis=1) / (m - p), np.median(D)))
        unit = np.where(unit > 0, unit, math.sqrt(D.max()) or 1.0)
        root, target = _coefficient_prior(design, priors, fitted, unit)
        X, c = math.sqrt(m) * design.basis.Q, unit[:, None]
        return cls(design, priors, X, residuals / c, D / c**2, unit, fitted, root, target)

    def rows(self, index: int | slice | Array | None) -> Scaled:
        """Return some rows; an integer drops the arrays' first axis, and None restores it."""
        return replace(self, **{name: getattr(self, name)[index] for name in _ROW_FIELDS})

    def with_area(self, position: int, y: float, D: float) -> Scaled:
        """Append an unsampled area's direct estimate, leaving the scale and the priors alone."""
        residual = (y - self.least_squares @ self.design.Q[position]) / self.unit
        return replace(
            self,
            X=np.vstack([self.X, self.all_X[position]]),
            y=np.column_stack([self.y, residual]),
            D=np.column_stack([self.D, D / self.unit**2]),
        )

    @property
    def all_X(self) -> Array:
        """The rows of `X` for all areas, sampled or not."""
        return math.sqrt(self.design.m) * self.design.Q

    @property
    def fitted(self) -> Array:
        """The least squares fit f of all areas."""
        return (self.least_squares[..., None, :] @ self.design.Q.T)[..., 0, :]

    def to_beta(self, b: Array) -> Array:
        """Turn one row's draws of b, (n_draws, p), into coefficients of the user's covariates."""
        in_basis = self.least_squares + self.unit * math.sqrt(self.design.m) * b
        return in_basis @ self.design.basis.to_beta.T

    @property
    def to_slopes(self) -> Array:
        """The matrix by which `to_beta` multiplies b."""
        return self.unit * math.sqrt(self.design.m) * self.design.basis.to_beta.T

    def given(self, draws: dict[str, Array]) -> tuple[Array, Array, Array]:
        """Return each draw's residuals, its σ, and the sampling variances, for one row."""
        return (
            (self.y[:, None] - self.X @ draws["b"].T).T,
            draws["sigma"],
            draws.get("true_D", self.D),
        )

    def variances(self, draws: dict[str, Array]) -> dict[str, Array]:
        """Return one row's draws of the variances, in the units of the data."""
        return {"effect_variance": (self.unit * draws["sigma"]) ** 2}

    def within_data(self) -> dict[str, Any]:
        """Return what the sampler needs to know of records within the areas: nothing."""
        return {}

    def describe_coefficient_prior(self) -> str:
        """Say what one row's prior on the coefficients is, in the units of the data."""
        if (given := self.priors.coefficients) is not None:
            return coefficient_law(given.mean, given.sd)
        if self.priors.flat_coefficients:
            return "beta ~ flat"
        to_beta = self.design.basis.to_beta
        width = COEFFICIENT_SD * self.unit * math.sqrt(self.design.m)
        law = coefficient_law(to_beta @ self.least_squares, width * np.linalg.norm(to_beta, axis=1))
        return f"{law}, all but flat: centred and correlated as the least squares fit"


def coefficient_law(means: object, sds: object) -> str:
    """Write a normal prior on the coefficients."""
    return f"beta ~ Normal(mean {_listed(means)}, sd {_listed(sds)})"


def given_coefficient_prior(
    given: NormalCoefficients, names: Sequence[str], to_beta: Array, start: Array
) -> tuple[Array, Array]:
    """Return the root and the target of a user's prior on β = start + to_beta @ b."""
    if {np.size(given.mean), np.size(given.sd)} - {1, len(names)}:
        raise DataError(
            f"The model has {len(names)} coefficient(s) ({', '.join(names)}), so their prior needs "
            f"that many means and sds, or one for all; got {given!r}."
        )
    sd = np.broadcast_to(given.sd, len(names))
    return to_beta / sd[:, None], (np.array(given.mean) - start) / sd


def _coefficient_prior(
    design: Design, priors: Priors, fitted: Array, unit: Array
) -> tuple[Array, Array]:
    n_rows, p = fitted.shape
    if priors.coefficients is None:
        root = np.eye(p) * (0.0 if priors.flat_coefficients else 1 / COEFFICIENT_SD)
        return np.broadcast_to(root, (n_rows, p, p)), np.zeros((n_rows, p))
    to_beta = design.basis.to_beta
    scaled, start = math.sqrt(design.m) * unit[:, None, None] * to_beta, fitted[:, None] @ to_beta.T
    return given_coefficient_prior(priors.coefficients, design.names, scaled, start[:, 0])


def _listed(values: object, most: int = 6) -> str:
    numbers = np.atleast_1d(np.array(values))
    text = ", ".join(f"{x:.4g}" for x in numbers[:most]) + ", ..." * (len(numbers) > most)
    return text if len(numbers) == 1 else f"[{text}]"


@dataclass(frozen=True, eq=False, kw_only=True)
class ScaledMeasured(Scaled):
    """One response, with the `law` of the covariates and the `positions` of its areas there."""

    law: CovariateLaw
    positions: Array

    def slopes(self, b: Array) -> Array:
        """Return the slopes of the standardised covariates with errors, (..., k)."""
        return self.to_beta(b)[..., self.law.columns] * self.law.scale / self.unit

    def unseen(self, draws: dict[str, Array], areas: Array) -> tuple[Array, Array]:
        """Return the mean and the variance of (x − x̂)'β, (n_draws, len(areas))."""
        law, s = self.law, self.slopes(draws["b"]).T[..., None]
        values = {name: x[:, None] if x.ndim == 1 else x for name, x in draws.items()}
        shift, variance = np.empty((2, len(draws["b"]), len(areas)))
        for part in chunks(len(areas), len(shift), 2**16):
            found = integrate_covariates(values, law.of_areas(areas[part]), list(s))
            shift[:, part], variance[:, part] = found[1:]
        return shift, np.maximum(variance, 0.0)

    def given(self, draws: dict[str, Array]) -> tuple[Array, Array, Array]:
        (r, sigma, D), (shift, variance) = super().given(draws), self.unseen(draws, self.positions)
        return r - shift, sigma, D + variance

    def calibrated(self) -> Scaled:
        """Return the regression on the best predictions of the covariates, at the fitted law."""
        (start, matrix), shift = self._slope_map(), self.law.shift[self.positions]
        own = {name: getattr(self, name) for name in Scaled.__dataclass_fields__}
        return Scaled(**own | {"X": self.X + shift @ matrix.T, "y": self.y - shift @ start})

    def covariate_data(self, origin: Array, rotation: Array) -> dict[str, Any]:
        """Return the data of the PyMC model, whose b stands for origin + rotation·b."""
        law, rows, matrix = self.law, self.positions, rotation.T @ self._slope_map()[1]
        blur = law.regression_errors(self.to_beta(origin))[1][rows] / self.unit**2
        data = (
            law.constants()
            | {f"own_{name}": x for name, x in law.of_areas(rows).items()}
            | {"blur": blur}
        )
        for i, start in enumerate(self.slopes(origin)):
            data |= {f"s{i}": start, f"to_s{i}": matrix[:, i], f"shift{i}": law.shift[rows, i]}
        return data

    def _slope_map(self) -> tuple[Array, Array]:
        matrix = self.to_slopes[:, self.law.columns] * self.law.scale / self.unit
        return self.slopes(np.zeros(self.design.p)), matrix


@dataclass(frozen=True, eq=False)
class ScaledUnits:
    """One response, standardised.

    Attributes
    ----------
    y, D : (m,) arrays
    X : (m, p) array
    unit : float
        The scale c, in the units of the data.
    error_sd : float
        The within-area estimate of σ_e, over c.
    prior_root, prior_target : (p_within + p, p) and (p_within + p,) arrays
        At tau = 1, the contrasts and then the prior give b the log density −‖root·b − target‖²/2.
    """

    design: UnitDesign
    statistics: Statistics
    priors: Priors
    X: Array
    y: Array
    D: Array
    unit: float
    error_sd: float
    prior_root: Array
    prior_target: Array

    @classmethod
    def of(cls, data: UnitData, priors: Priors, unit: float | None = None) -> ScaledUnits:
        """Standardise the data's response, by its own scale unless `unit` is given."""
        design, statistics = data.design, data.statistics
        means, variance = statistics.means[0], statistics.squares[0] / design.df_within
        D = variance / design.n[design.sampled]
        unit = unit or math.sqrt(max(means @ means / design.df_between, np.median(D)))
        error_sd = math.sqrt(variance) / unit
        within = np.eye(design.p_within, design.p) * design.within_scale[:, None] / error_sd
        root, target = np.zeros((design.p, design.p)), np.zeros(design.p)
        if priors.coefficients is not None:
            root, target = given_coefficient_prior(
                priors.coefficients, design.names, unit * design.to_beta, _start(design, statistics)
            )
        return cls(
            design,
            statistics,
            priors,
            X=design.Q_sample[design.sampled],
            y=means / unit,
            D=D / unit**2,
            unit=unit,
            error_sd=error_sd,
            prior_root=np.vstack([within, root]),
            prior_target=np.append(statistics.contrasts[0] / math.sqrt(variance), target),
        )

    @property
    def is_contrast(self) -> Array:
        """Which rows of `prior_root` are contrasts, whose weight falls as 1/tau."""
        return np.arange(len(self.prior_root)) < self.design.p_within

    def given(self, draws: dict[str, Array]) -> tuple[Array, Array, Array]:
        """Return each draw's mean residuals, its σ_α, and the residuals' sampling variances."""
        return self.y - draws["b"] @ self.X.T, draws["sigma"], draws["tau"][:, None] ** 2 * self.D

    def variances(self, draws: dict[str, Array]) -> dict[str, Array]:
        """Return the draws of the variances, in the units of the data."""
        return {
            "effect_variance": (self.unit * draws["sigma"]) ** 2,
            "error_variance": (self.unit * self.error_sd * draws["tau"]) ** 2,
        }

    def within_data(self) -> dict[str, Any]:
        """Return what the sampler needs to know of the records within the areas."""
        return {
            "is_contrast": self.is_contrast.astype(float),
            "df_within": float(self.design.df_within),
            "n_contrasts": float(self.design.p_within),
        }

    def to_beta(self, b: Array) -> Array:
        """Turn draws of b, (n_draws, p), into coefficients of the user's covariates."""
        return _start(self.design, self.statistics) + self.unit * b @ self.design.to_beta.T

    @property
    def to_slopes(self) -> Array:
        """The matrix by which `to_beta` multiplies b."""
        return self.unit * self.design.to_beta.T

    def from_beta(self, beta: Array) -> Array:
        """Undo `to_beta`."""
        shift = beta - _start(self.design, self.statistics)
        return np.linalg.solve(self.unit * self.design.to_beta, shift.T).T

    def describe_coefficient_prior(self) -> str:
        """Say what the prior on the coefficients is."""
        given = self.priors.coefficients
        return "beta ~ flat" if given is None else coefficient_law(given.mean, given.sd)


def _start(design: UnitDesign, statistics: Statistics) -> Array:
    return design.to_beta @ statistics.start[0]


Standard: TypeAlias = Scaled | ScaledUnits
"""One response of either kind, standardised."""
