"""An area-level design and its responses, in the form that the kernels take."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import scipy.linalg

from fhbayes import kernels
from fhbayes.arrays import Array
from fhbayes.data import AreaData, Data, Design
from fhbayes.data.design import graded_rotation, negligible
from fhbayes.data.factor import Factor
from fhbayes.errors import DataError
from fhbayes.model.counts import are_counts, warn_of_approximation
from fhbayes.model.estimated_variances import moderated
from fhbayes.model.measured import warn_of_exact_covariates
from fhbayes.model.sampling import has_covariate_errors

_T = TypeVar("_T")

_SPECTRAL_AREAS = 400
"""Past this many areas, the weighted sums beat the m×m contrasts even in a bootstrap."""
_WIDE = 1e5
"""A ratio of sampling variances past which ordinary algebra would lose digits."""
_NEAR_ZERO = 1e-9
"""Weights of 1/A cancel in tr P, which keeps seven digits down to this fraction of `span[0]`."""


class Spectrum(NamedTuple):
    """A design in the form of `kernels.spectral`, with contrasts KU."""

    eigenvalues: Array
    rotation: Array
    """(KU, X)', which takes y to its contrasts z and its least squares coefficients."""
    coupling: Array
    """X'DKU. The coefficients at A are those of least squares, less this times z/(A + λ)."""


class AreaPlan:
    """What all frequentist fits on one design share.

    Attributes
    ----------
    D : (m,) array
        The sampling variances of the sampled areas.
    X, X_all : (p, m) and (p, n_areas) arrays
        The transposed model matrix, of the sampled areas and of all, in an orthonormal basis.
    factor : Factor or None
        The same model with a factor of many levels set apart, which the kernels then work on.
    to_beta : (p, p) array
        From coefficients of that basis to those of the user's model matrix.
    inverse_D : (n_areas,) array
        1/D: infinite for a census, and 0 for an area without a direct estimate.
    census : (m,) array of bool
        Where D = 0. `census_rank` is the rank of those rows of the model matrix.
    negligible : (m,) array of bool
        Where D is positive, but of rounding size.
    span : (float, float)
        The smallest positive D and the largest. Areas that are far more precise than the rest do
        not count if the covariates can fit them exactly: the residual likelihood depends only on
        contrasts, and every contrast has the variance of one of the other areas in it.
    zero : float
        What stands for A = 0 in formulas: with a census, or with areas as precise as that, a
        value small enough to give the limit.
    almost_zero : float
        A value of A that is nothing beside the typical D, yet dwarfs a D of rounding size. It is 0
        if no D is negligible.
    """

    def __init__(self, design: Design, ids: pd.Index) -> None:
        self.ids, self.sampled, self.basis = ids, design.sampled, design.basis
        self.m, self.p = design.m, design.p
        self.model_matrix, self.names = design.X, design.names
        self.D = design.D[design.sampled]
        with np.errstate(divide="ignore"):
            self.inverse_D = np.where(design.sampled, 1 / np.abs(design.D), 0.0)
        self.census = self.D == 0
        self.n_census = int(self.census.sum())
        positive = self.D[~self.census] if self.n_census < self.m else np.ones(1)
        self.span = (float(positive.min()), float(positive.max()))
        self.typical_D = float(np.median(self.D)) or float(np.median(positive))
        self.zero = 1e-18 * self.span[0] if self.n_census else 0.0
        self.is_wide = self.n_census > 0 or self.span[1] > _WIDE * self.span[0]
        self.is_steep = self.span[0] < _NEAR_ZERO * self.span[1] or (
            self.n_census > 0 and self.span[0] < 1e-3 * self.typical_D
        )
        self.negligible = negligible(self.D) if self.is_wide else np.zeros(self.m, dtype=bool)
        share = self.D.max(where=self.negligible, initial=0.0) / self.typical_D
        self.almost_zero = min(math.sqrt(share), 1e-10) * self.typical_D
        self._rounded_design = None
        if self.negligible.any():
            self._rounded_design = replace(design, D=np.where(negligible(design.D), 0.0, design.D))

        self._set_basis(design.Q)
        self.to_beta = design.basis.to_beta @ self.rotation
        self.census_rank = 0
        if self.n_census:
            self.census_rank = int(np.linalg.matrix_rank(self.X[:, self.census], tol=1e-11))
            self.X[self.census_rank :, self.census] = 0.0
        self.factor = Factor.find(design.X, self.X_all, self.sampled, self.D)
        self.cache: dict[Any, Any] = {}

    def kernel_design(self) -> tuple[Array, Array, kernels.Levels | None]:
        """Return D, X and the levels for one call of a kernel."""
        if (factor := self.factor) is None:
            return self.D, self.X, None
        return self.D, factor.X, kernels.Levels.of(factor.labels, factor.n_levels, len(factor.X))

    def _set_basis(self, Q: Array) -> None:
        """Where D varies widely, turn the basis so that precise areas load on its first columns.

        X'V⁻¹X is then graded, and its Cholesky factor is accurate however far the weights differ.
        """
        self.rotation = np.eye(self.p)
        if self.is_steep:
            self.rotation, turned, pivots = graded_rotation(self.basis.Q.T, self.D)
            others = np.delete(self.D, pivots)
            least = float(others.min(where=others > 0, initial=self.span[1]))
            if self.D.min() < _NEAR_ZERO * least and self.span[0] < 1e-3 * least:
                self.span, self.zero = (least, self.span[1]), 1e-18 * least
        elif self.is_wide:
            weighted = self.basis.Q.T / np.sqrt(self.D + 1e-18 * self.span[0])
            self.rotation = scipy.linalg.qr(weighted, mode="economic", pivoting=True)[0]
        self.X_all = self.rotation.T @ Q.T
        if self.is_steep:
            self.X_all[:, self.sampled] = turned
        self.X = self.X_all if self.m == len(Q) else self.X_all.compress(self.sampled, axis=1)

    @cached_property
    def rounded(self) -> AreaPlan:
        """The plan with the `negligible` variances set to 0, of which there must be some."""
        assert self._rounded_design is not None
        return AreaPlan(self._rounded_design, self.ids)

    @cached_property
    def spectrum(self) -> Spectrum | None:
        """The spectral form, where it is both faster than the weighted sums and as exact."""
        if self.is_wide or self.m > _SPECTRAL_AREAS:
            return None
        complement = np.linalg.qr(self.X.T, mode="complete")[0][:, self.p :]
        eigenvalues, vectors = np.linalg.eigh(complement.T * self.D @ complement)
        contrasts = complement @ vectors
        return Spectrum(
            eigenvalues,
            np.ascontiguousarray(np.vstack([contrasts.T, self.X])),
            self.X * self.D @ contrasts,
        )

    @cached_property
    def leverages(self) -> Array:
        """The least squares leverage of every area."""
        return np.einsum("ji,ji->i", self.X_all, self.X_all)

    @property
    def sampled_ids(self) -> pd.Index:
        """The ids of the areas that have a direct estimate."""
        return self.ids[self.sampled]

    def is_zero(self, A: Array) -> Array:
        """Mark the estimates of A that are 0, or stand for it."""
        return (A == 0) | (self.almost_zero == A)

    def shrinkage(self, A: Array, areas: slice = slice(None)) -> Array:
        """Return B_i = D_i/(A + D_i), (len(A), n_areas); it is 1 without a direct estimate."""
        return shrinkage(np.maximum(A, self.zero)[:, None], self.inverse_D[areas])

    def responses(self, y: Array, *, batched: bool = False) -> Responses:
        """Prepare rows of direct estimates, (n, n_areas)."""
        y = y if self.m == len(self.ids) else y[:, self.sampled]
        offset, residuals = self.basis.least_squares(y)
        return Responses(self, np.ascontiguousarray(residuals), offset @ self.rotation, batched)


def shrinkage(A: Array, inverse_D: Array) -> Array:
    """Return D/(A + D), in a form that holds for D = 0 and for an infinite D."""
    B = A * inverse_D
    B += 1.0
    return np.reciprocal(B, out=B)


@dataclass(eq=False)
class Responses:
    """Rows of direct estimates on one design, as ``offset @ plan.X + centred``.

    `batched` picks the spectral form. It is a matter of purpose and not of the number of rows,
    so that cutting a batch into pieces changes no result.
    """

    plan: AreaPlan
    centred: Array
    offset: Array
    batched: bool
    cache: dict[Any, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.centred)

    def take(self, rows: Array | slice) -> Responses:
        """Return some of the rows."""
        return Responses(self.plan, self.centred[rows], self.offset[rows], self.batched)

    def rounded(self) -> Responses:
        """Return the same rows on `AreaPlan.rounded`."""
        plan = self.plan.rounded
        offset = self.offset @ (self.plan.rotation.T @ plan.rotation)
        return Responses(plan, self.centred, offset, self.batched)

    @property
    def D(self) -> Array:
        """The sampling variances: (m,) for all rows alike, or (n, m)."""
        return self.plan.D

    @property
    def y(self) -> Array:
        """The direct estimates of the sampled areas."""
        return self.offset @ self.plan.X + self.centred

    def maximise(self, criterion: kernels.Criterion) -> Array:
        """Return the global maximiser of `criterion` for each row."""
        plan = self.plan
        lowest = np.zeros(len(self))
        if plan.zero or criterion.table.size:
            # Terms in 1/A cancel here, unless a misfit of the census areas outweighs them all.
            lowest += plan.span[0] * np.where(self.fits_census, _NEAR_ZERO, 1e-30)
        A = np.full(len(self), np.nan)
        if (spectrum := self._spectrum) is not None:
            A = kernels.maximise_simple(
                plan.D,
                spectrum.eigenvalues,
                self._rotated,
                self.centred,
                criterion,
                lowest[0],
                plan.span,
            )
        if (open_rows := np.isnan(A)).any():
            rows = slice(None) if open_rows.all() else open_rows
            A[open_rows] = self._search(rows, criterion, lowest[open_rows])
        return A

    def _search(self, rows: Array | slice, criterion: kernels.Criterion, lowest: Array) -> Array:
        plan = self.plan
        Y = self.centred[rows]
        return kernels.maximise(*plan.kernel_design(), Y, criterion, lowest, plan.span)

    def _quadratic_form(self, Y: Array, A: Array) -> Array:
        return kernels.gls(*self.plan.kernel_design(), Y, A, True)[1]

    def coefficients(self, A: Array) -> Array:
        """Return the generalized least squares coefficients of the centred rows, (n, p)."""
        plan = self.plan
        if (spectrum := self._spectrum) is None:
            A = np.maximum(A, plan.zero)
            beta = kernels.gls(*plan.kernel_design(), self.centred, A, False)[0]
            if plan.factor is None:
                return beta
            return kernels.product(plan.factor.to_basis.T.copy(), beta.T.copy()).T
        weighted = spectrum.eigenvalues[:, None] + A
        np.divide(self._rotated[: -plan.p], weighted, out=weighted)
        return (self._rotated[-plan.p :] - kernels.product(spectrum.coupling, weighted)).T

    def profile(self, criterion: kernels.Criterion, A: Array) -> tuple[Array, Array]:
        """Return the first row's criterion, up to a constant, and its derivative at each `A`."""
        D, X, levels = self.plan.kernel_design()
        return kernels.profile(D, X, self.centred[0], criterion, A, levels)

    @property
    def _spectrum(self) -> Spectrum | None:
        return self.plan.spectrum if self.batched else None

    @cached_property
    def _rotated(self) -> Array:
        assert self._spectrum is not None
        return kernels.product(self._spectrum.rotation, np.ascontiguousarray(self.centred.T))

    @cached_property
    def test_statistic(self) -> Array:
        """y'Py at A = 0, which is infinite where the covariates miss a census value."""
        plan, Y, A = self.plan, self.centred, np.full(len(self), self.plan.zero)
        if plan.is_steep:
            # The largest weights would magnify the rounding errors of the residuals. A second
            # fit, to the residuals of the first, leaves errors that are smaller in proportion.
            rounding = 1e-14 * np.abs(Y).max(axis=1, keepdims=True)
            Y = Y - self.coefficients(A) @ plan.X
            Y[np.abs(Y) <= rounding] = 0.0
        form = self._quadratic_form(Y, A)
        return np.where(self.fits_census, form, np.inf) if plan.n_census else form

    @cached_property
    def fits_census(self) -> Array:
        """Whether the covariates can fit the areas with D = 0 exactly, up to rounding."""
        plan = self.plan
        if plan.n_census == plan.census_rank:
            return np.ones(len(self), dtype=bool)
        span = np.linalg.qr(plan.X[: plan.census_rank, plan.census].T)[0]
        values = self.centred[:, plan.census]
        misfit = np.abs(values - values @ span @ span.T).max(axis=1)
        return misfit <= 1e-14 * np.abs(self.y).max(axis=1) + 1e-12 * np.abs(values).max(axis=1)


_plans: WeakKeyDictionary[Design, AreaPlan] = WeakKeyDictionary()


def plan_for(data: Data) -> AreaPlan:
    """Return the plan of the data's design, made once. Estimated variances are moderated."""
    if not isinstance(data, AreaData):
        remedy = "Pass the data, such as fit.data."
        if hasattr(data, "to_area_data"):
            remedy = "Reduce the records with data.to_area_data(), or use a unit-level method."
        raise DataError(
            f"Expected area-level data (fb.AreaData), not {type(data).__name__}. {remedy}"
        )
    if (data := moderated(data)).design not in _plans:
        _plans[data.design] = AreaPlan(data.design, data.ids)
    return _plans[data.design]


def responses_of(data: Data) -> Responses:
    """Return the data's own direct estimates as a batch of one."""
    responses = plan_for(data).responses(data.y[None])
    if are_counts(data):
        warn_of_approximation("This function of the effect variance")
    if has_covariate_errors(data):
        warn_of_exact_covariates("This function of the effect variance")
    return responses


def remember(cache: dict[Any, Any], key: object, compute: Callable[[], _T]) -> _T:
    """Return `compute()`, from `cache` if it is there. A key that has no hash is not kept."""
    try:
        known = key in cache
    except TypeError:
        return compute()
    if not known:
        cache[key] = compute()
    return cache[key]
