"""Direct estimates whose covariates are survey estimates too, with known variances.

The error of a covariate is normal, and independent of all other errors. Given the exact covariates,
the true values of the others are multivariate normal. A flat law in its place would add a free
parameter with each area, and the slopes would not converge to the true ones.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from fhbayes.arrays import Array
from fhbayes.data import AreaData, Data
from fhbayes.effects import Family
from fhbayes.effects.mixtures import Tensor
from fhbayes.errors import DataError, warn
from fhbayes.model.known_variances import KnownVariances
from fhbayes.model.model import model_of
from fhbayes.model.sampling import (
    AreaMeans,
    Precision,
    PyMCTerm,
    Sampling,
    declared_samplings,
    has_covariate_errors,
    sampling_of,
)

_MOST_STEPS = 200


@dataclass(frozen=True, eq=False)
class CovariateLaw:
    """The k covariates with errors in all n areas, standardised, and a fit of their true values.

    Attributes
    ----------
    columns : (k,) array of int
        Their places in the model matrix.
    scale : (k,) array
    Z : (q, n) array
        A basis of a constant and the exact covariates, with ZZ' = nI.
    values, variances : (k, n) arrays
        The covariates less their least squares fit to Z, and their error variances, over `scale`.
    slopes, covariance : (k, q) and (k, k) arrays
        The estimated law of the true `values`, N(slopes·Z_i, covariance).
    shift, spread : (n, k) and (n, k, k) arrays
        Under that law, the mean and the covariance of true less observed values, given the latter.
    """

    columns: Array
    scale: Array
    Z: Array
    values: Array
    variances: Array
    slopes: Array
    covariance: Array
    shift: Array
    spread: Array

    @classmethod
    def of(cls, data: AreaData) -> Self:
        """Fit the law by the EM algorithm, with a slight penalty that keeps it nonsingular."""
        X, C = data.X, cast(Array, data.C)
        n, noisy = len(X), C.any(axis=0)
        exact = X[:, ~noisy] - X[:, ~noisy].mean(axis=0)
        exact = exact[:, np.ptp(exact, axis=0) > 0]
        exact = np.column_stack([np.full(n, n**-0.5), exact / np.linalg.norm(exact, axis=0)])
        basis, sizes, _ = np.linalg.svd(exact, full_matrices=False)
        Z, x = np.sqrt(n) * basis[:, sizes > 1e-10].T, X[:, noisy] - X[:, noisy].mean(axis=0)
        x -= Z.T @ (Z @ x) / n
        scale = np.sqrt(np.maximum(np.mean(x**2, axis=0), np.median(C[:, noisy], axis=0)))
        scale = np.where(scale > 0, scale, np.sqrt(C[:, noisy].max(axis=0)))
        x, C, one = x / scale, C[:, noisy] / scale**2, np.eye(noisy.sum())
        slopes, covariance = np.zeros((len(one), len(Z))), (x.T @ x + one) / n
        for _ in range(_MOST_STEPS):
            gain = C[:, :, None] * np.linalg.inv(covariance + C[:, :, None] * one)
            shift, spread = np.einsum("ijk,ik->ij", gain, Z.T @ slopes.T - x), gain @ covariance
            before, slopes = covariance, (Z @ (x + shift)).T / n
            rest = x + shift - Z.T @ slopes.T
            covariance = (rest.T @ rest + spread.sum(axis=0) + 0.1 * one) / n
            if np.abs(covariance - before).max() < 1e-5:
                break
        return cls(np.flatnonzero(noisy), scale, Z, x.T, C.T, slopes, covariance, shift, spread)

    def regression_errors(self, beta: Array) -> tuple[Array, Array]:
        """Return the mean and the variance of (x_i − x̂_i)'β, (..., n), for rows of β."""
        s = beta[..., self.columns] * self.scale
        squares = (s[..., :, None] * s[..., None, :]).reshape(*s.shape[:-1], -1)
        variances = squares @ self.spread.reshape(len(self.shift), -1).T
        return s @ self.shift.T, np.maximum(variances, 0.0)

    def constants(self) -> dict[str, Any]:
        """Return the numbers that `add_covariate_law` reads."""
        found = self.of_areas(slice(None)) | {"step": self.Z.shape[1] ** -0.5}
        for i, row in enumerate(np.linalg.cholesky(self.covariance)):
            found |= {f"G{i}": self.slopes[i]} | {f"L{i}_{j}": row[j] for j in range(i + 1)}
        return found

    def of_areas(self, areas: Array | slice) -> dict[str, Any]:
        """Return the numbers that `integrate_covariates` reads."""
        found = {"Z": self.Z[:, areas]}
        for i, (x, C) in enumerate(zip(self.values, self.variances, strict=True)):
            found |= {f"x{i}": x[areas], f"C{i}": C[areas]}
        return found


def add_covariate_law(pm: Any, constants: Mapping[str, Tensor], k: int) -> dict[str, Tensor]:
    """Add the law of the true covariates, and the density of the observed ones, to the open model.

    The covariance LL' has a Wishart prior on k + 2 degrees of freedom, which vanishes where it is
    singular (Chung et al. 2015), and the slopes have N(0, 10²). The free variables are steps from
    the fit in `constants`. Returns the law's parameters.
    """
    step, law, L, prior = constants["step"], {}, {}, 0.0
    for i in range(k):
        G = constants[f"G{i}"] + step * pm.Flat(f"g{i}", shape=constants["Z"].shape[0])
        law[f"slopes{i}"], prior = G, prior - (G * G).sum() / 200
        for j in range(i + 1):
            start, move = constants[f"L{i}_{j}"], step * pm.Flat(f"l{i}_{j}")
            L[i, j] = start * pm.math.exp(move) if i == j else start + move
            prior += (k + 2 - i) * (i == j) * move - L[i, j] * L[i, j] / 2
            law[f"covariance{i}_{j}"] = sum(L[i, h] * L[j, h] for h in range(j + 1))
    parts, _, _ = integrate_covariates(law, constants, [0.0] * k)
    pm.Potential(
        "covariates", prior - sum((pm.math.log(V) + r * r / V).sum() for r, V in parts) / 2
    )
    return law


def integrate_covariates(
    law: Mapping[str, Tensor], areas: Mapping[str, Tensor], s: Sequence[Tensor]
) -> tuple[list[tuple[Tensor, Tensor]], Tensor, Tensor]:
    """Condition s'(x − x̂) on the observed covariates one by one, in all `areas` side by side.

    This is Gaussian elimination in plain arithmetic, so that NumPy and PyTensor share it. It gives
    each covariate's residual given those before, with its variance; then the mean and the variance.
    """
    k, Z = len(s), areas["Z"]
    C = [areas[f"C{i}"] for i in range(k)]
    r = [areas[f"x{i}"] - (law[f"slopes{i}"][..., None] * Z).sum(axis=-2) for i in range(k)]
    P = {(i, j): law[f"covariance{i}_{j}"] for i in range(k) for j in range(i + 1)}
    P |= {(j, j): P[j, j] + C[j] for j in range(k)} | {(k, j): -s[j] * C[j] for j in range(k)}
    P[k, k], r = sum(s[j] * s[j] * C[j] for j in range(k)), [*r, 0.0]
    for j in range(k):
        for i in range(j + 1, k + 1):
            gain = P[i, j] / P[j, j]
            r[i] = r[i] - gain * r[j]
            P |= {(i, h): P[i, h] - gain * P[h, j] for h in range(j + 1, i + 1)}
    return [(r[j], P[j, j]) for j in range(k)], -r[k], P[k, k]


@dataclass(frozen=True, eq=False)
class MeasuredCovariates(KnownVariances):
    """θ_i = x_i'β + u_i, where the data hold x̂_i = x_i + η_i and the variances `data.C` of η_i."""

    compared = ("direct", "reml", "ybarra-lohr", "bayes-normal", "bayes-t", "bayes-skew")
    audited = ("direct", "ybarra-lohr")
    estimators = ()
    known = "the covariates as exact"
    simulated = (
        "Each replicate draws the true covariates from their law given the data, and then their "
        "estimates, anew. A method with sampling=known takes those for exact. The Bayesian methods "
        "need NUTS for each replicate, and are audited only if named."
    )

    @cached_property
    def law(self) -> CovariateLaw:
        """The law of the true covariates."""
        return CovariateLaw.of(self.data)

    @cached_property
    def _rest(self) -> KnownVariances:
        """The sampling model of the direct estimates, whose variances may be estimated."""
        return cast(KnownVariances, sampling_of(self.data.with_exact_covariates()))

    def describe(self) -> str:
        names = np.array(self.data.design.names)[cast(Array, self.data.C).any(axis=0)]
        return (
            f"{self._rest.describe()} The regression is on the true values of {', '.join(names)}, "
            "of which the data hold estimates with independent errors of known variance (Ybarra & "
            "Lohr 2008). A Bayesian fit takes the true values to be normal, given the other "
            "covariates."
        )

    def size(self) -> tuple[str, list[str]]:
        phrase, remarks = self._rest.size()
        return phrase, [*remarks, "covariates measured with error"]

    def precision(self) -> Precision:
        return self._rest.precision()

    def exact_areas(self) -> Array:
        return self._rest.exact_areas()

    def without(self, left_out: Array) -> AreaData:
        return self._rest.without(left_out)

    def area_means(self, beta: Array, values: Mapping[str, float]) -> AreaMeans:
        means, C = self._rest.area_means(beta, values), cast(Array, self.data.C)
        return means._replace(variances=means.variances + C[self.data.sampled] @ beta**2)

    def effects(self, estimate: Array, beta: Array) -> Array:
        """Refuse, as an estimate also corrects the covariates."""
        return Sampling.effects(self, estimate, beta)

    def settings(self) -> dict[str, Any]:
        return self._rest.settings() | {"covariate_variances": self.data.C}

    def stream_parts(self, values: Mapping[str, float]) -> list[Any]:
        return [*self._rest.stream_parts(values), "measured"]

    def simulate(
        self,
        beta: Array,
        effects: Array,
        values: Mapping[str, float],
        errors: Family,
        rng: np.random.Generator,
    ) -> tuple[Array, Array]:
        """Hold the observed covariates, and draw the true ones given them."""
        shift, variances = self.law.regression_errors(beta)
        unseen = shift + np.sqrt(variances) * rng.standard_normal(effects.shape)
        return self._rest.simulate(beta, effects + unseen, values, errors, rng)

    def replicates(
        self,
        beta: Array,
        effects: Array,
        values: Mapping[str, float],
        errors: Family,
        rng: np.random.Generator,
    ) -> Iterator[tuple[Data, Array, Array]]:
        data, law = self.data, self.law
        variances, axes = np.linalg.eigh(law.spread)
        root = axes * np.sqrt(np.maximum(variances, 0))[:, None] @ axes.swapaxes(1, 2)
        for row in effects:
            z, X = rng.standard_normal((2, *law.shift.shape)), data.X.copy()
            true = (law.shift + np.einsum("ijk,ik->ij", root, z[0])) * law.scale
            X[:, law.columns] += true + np.sqrt(law.variances.T) * law.scale * z[1]
            shifted = (row + true @ beta[law.columns])[None]
            [(rest, y, truth)] = self._rest.replicates(beta, shifted, values, errors, rng)
            yield data.with_variances(cast(AreaData, rest).D).with_covariates(X), y, truth

    def sampling_errors(self, n: int, rng: np.random.Generator) -> Array:
        return self._rest.sampling_errors(n, rng)

    def normal_approximation(self) -> Sampling:
        return self._rest.normal_approximation()

    def pymc_term(self, pm: Any, beta: Any, effects: Any) -> PyMCTerm:
        law, constants = self.law, self.law.constants()
        s = [beta[j] * scale for j, scale in zip(law.columns, law.scale, strict=True)]
        _, shift, variances = integrate_covariates(
            add_covariate_law(pm, constants, len(s)), constants, s
        )
        z = pm.Normal("covariate_innovations", shape=len(self.data.ids))
        # The root of 0, as in an area whose covariates are exact, has no gradient.
        unseen = shift + pm.math.sqrt(pm.math.maximum(variances, 1e-200)) * z
        return self._rest.pymc_term(pm, beta, effects + unseen)


def takes_covariates_for_exact(method: object, data: Data) -> bool:
    """Tell whether a method ignores errors that the covariates of these data have."""
    if not has_covariate_errors(data):
        return False
    if not hasattr(method, "assumes"):
        return data.sampling not in declared_samplings(method)
    try:
        return not has_covariate_errors(model_of(method, data).data)
    except DataError:  # It cannot fit these data at all.
        return False


def warn_of_exact_covariates(subject: str) -> str:
    """Say that something ignores the errors of the covariates; return the same as a fit's note."""
    warn(
        f"{subject} takes the covariates for exact, though they have sampling errors. Its slopes "
        "are biased, and its intervals too short where those errors are large. 'ybarra-lohr' and "
        "'bayes-normal' allow for them."
    )
    return "covariates treated as exact"
