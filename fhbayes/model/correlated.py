"""The algebra of correlated normal effects, which the frequentist and Bayesian engines share.

The notation is that of `covariances`, with W = V⁻¹ and P = W − WX(X'WX)⁻¹X'W. Coefficients are
those of the design's orthonormal basis.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from fhbayes.arrays import Array, chunks
from fhbayes.data import AreaData
from fhbayes.data.ids import text_order
from fhbayes.limits import check_limit
from fhbayes.model.covariances import Covariance, DenseCovariance
from fhbayes.model.structures import Structure

MOST_PARAMETERS = 4
MOST_EXACT = 600
"""The second-order terms are exact while no more areas than this are joined to each other."""

_N_PROBES = 32
EDGE = 1e-4
"""A bounded parameter stays this share of its range from either end."""


class Correlated:
    """A structure on one design, with coordinates in which its parameters are alike.

    A variance v has the coordinate log(1 + v/s), with s a tenth of the typical sampling variance:
    0 is then a boundary, and large values are on a log scale. A bounded parameter has its place
    in its range, from 0 to 1.

    Attributes
    ----------
    names : list of str
        The parameters, `effect_variance` first.
    is_variance : (k,) array of bool
    bounds : (k, 2) array
        Of the coordinates.
    D : (m,) array
        The sampling variances.
    """

    def __init__(self, data: AreaData, structure: Structure) -> None:
        self.data, self.structure, self.covariance = data, structure, Covariance.of(structure, data)
        self.names, self.is_variance = self.covariance.names, self.covariance.is_variance
        check_limit(
            len(self.names), MOST_PARAMETERS, "The structure has {} parameters", "Fix some."
        )
        self.D = D = data.D[data.sampled]
        spread = float(np.mean(self.residuals(np.nan_to_num(data.y[None])) ** 2))
        self.typical_D = float(np.median(D[D > 0])) if D.any() else float(np.nanvar(data.y)) or 1.0
        self.least_D = self.covariance.floor * max(self.typical_D, spread / 100)
        self._low, high = np.array(list(self.covariance.ranges.values())).T
        self._width = np.where(self.is_variance, self.typical_D / 10, high - self._low)
        self.bounds = np.where(self.is_variance[:, None], [0.0, 60.0], [EDGE, 1 - EDGE])

    def residuals(self, y: Array) -> Array:
        """Return the least squares residuals of the sampled areas, for responses (n_rows, n)."""
        stacked = np.ascontiguousarray(y[:, None, self.data.sampled])
        return self.data.design.basis.least_squares(stacked)[1][:, 0]

    def values(self, point: Array) -> Array:
        """Turn coordinates, (..., k), into parameters."""
        return self._low + self._width * np.where(self.is_variance, np.expm1(point), point)

    def point(self, values: Array) -> Array:
        """Turn parameters, (..., k), into coordinates."""
        scaled = (values - self._low) / self._width
        return np.where(self.is_variance, np.log1p(scaled), scaled)

    def slopes(self, point: Array) -> Array:
        """Return the derivative of each parameter in its coordinate."""
        return self._width * np.where(self.is_variance, np.exp(point), 1.0)

    def at(self, values: Array, y: Array, D: Array | None = None) -> Marginal:
        """Return the model at the parameters (r, k), for a stack of responses (r or 1, m, c).

        `D` holds other sampling variances, (r or 1, m).
        """
        return Marginal(self, values, y, self.D[None] if D is None else D)

    def chunks(self, n_points: int, n_responses: int = 1) -> Iterator[slice]:
        """Cut points into batches whose arrays stay in the processor's cache."""
        columns = 4 * len(self.data.ids) * (self.data.design.p + n_responses)
        return chunks(n_points, self.covariance.cells + columns, 2**19)

    def probes(self) -> Iterator[Array]:
        """Yield stacks z for which the sums of z ∘ Mz along the rows are the diagonal of M.

        That is exact for any M that joins only the areas that V joins, if they are few: areas of
        different blocks can share a column. Otherwise z holds `random_signs`.
        """
        blocks, n = self.covariance.blocks, len(self.data.ids)
        sizes, colour = np.bincount(blocks), np.empty(n, int)
        if sizes.max() > MOST_EXACT and not isinstance(self.covariance, DenseCovariance):
            yield random_signs(self.data.ids, _N_PROBES)[None]
            return
        colour[np.argsort(blocks, kind="stable")] = np.arange(n)
        colour -= (np.cumsum(sizes) - sizes)[blocks]
        for part in chunks(sizes.max(), n, max(2**17, self.covariance.cells)):
            yield 1.0 * (colour[None, :, None] == np.arange(part.start, part.stop))


def random_signs(ids: pd.Index, count: int) -> Array:
    """Return columns z for which z'Mz sums to about the trace of M (Hutchinson 1989).

    The ids decide the signs, so that the order of the rows does not matter.
    """
    signs = np.empty((len(ids), count))
    signs[text_order(ids)] = 2 * np.random.default_rng(0).integers(2, size=signs.shape) - 1
    return signs / np.sqrt(count)


class Marginal:
    """The law of some responses at r points of the parameters.

    The responses are a stack (r or 1, m, c) of the sampled areas alone, less any regression.

    Attributes
    ----------
    exactness : (r or 1, n) array
        A sampling variance below the design's floor is raised to it. This is the ratio of the two,
        by which that area's shrinkage and MSE are scaled back; otherwise it is 1.
    information, moments : (r, p, p) and (r, p, c) arrays
        X'WX and X'Wy.
    """

    def __init__(self, design: Correlated, values: Array, y: Array, D: Array) -> None:
        self.design, self.values, self.y, self.X = design, values, y, design.data.design.basis.Q
        self.D = np.maximum(D, design.least_D)
        self.laws, (m, p) = design.covariance.at(values, self.D), self.X.shape
        self.exactness = np.ones((len(D), len(design.data.ids)))
        self.exactness[:, design.data.sampled] = D / self.D
        columns = np.concatenate([np.broadcast_to(self.X, (len(y), m, p)), y], axis=2)
        self._weighted, self._state = self.laws.solve(columns)
        self.WX, products = self._weighted[..., :p], self.X.T @ self._weighted
        self.information, self.moments = products[..., :p], products[..., p:]

    @cached_property
    def coefficient_covariance(self) -> Array:
        """(X'WX)⁻¹."""
        return np.linalg.inv(self.information)

    @cached_property
    def coefficients(self) -> Array:
        """The generalized least squares coefficients, (r, p, c)."""
        return self.coefficient_covariance @ self.moments

    @property
    def Wy(self) -> Array:
        """The responses times W."""
        return self._weighted[..., self.X.shape[1] :]

    @cached_property
    def squares(self) -> Array:
        """y'Wy, (r, c)."""
        return np.einsum("...ic,...ic->...c", self.y, self.Wy)

    def log_likelihood(self, restricted: bool) -> Array:
        """Return the profile or the residual log-likelihood, (r, c), up to a constant."""
        logs = self.laws.log_determinant + restricted * np.linalg.slogdet(self.information)[1]
        return ((self.moments * self.coefficients).sum(axis=1) - self.squares - logs[:, None]) / 2

    def score(self, restricted: bool) -> Array:
        """Return the gradient of `log_likelihood` in the parameters, (r, k, c)."""
        p = self.X.shape[1]
        forms = self.laws.forms(self._state[..., p:] - self._state[..., :p] @ self.coefficients)
        return (forms - (self.laws.traces() - restricted * self.absorbed)[..., None]) / 2

    @cached_property
    def absorbed(self) -> Array:
        """tr((W − P)G_k), (r, k): twice what the residual likelihood adds to the score."""
        sizes, axes = np.linalg.eigh(self.coefficient_covariance)
        roots = axes * np.sqrt(np.abs(sizes))[:, None]
        return self.laws.forms(self._state[..., : self.X.shape[1]] @ roots).sum(axis=2)

    @cached_property
    def left(self) -> tuple[Array, Array]:
        """BX and By for all areas, where y counts as 0 without a sample.

        Given the coefficients b, the mean of θ is y − By + BXb.
        """
        design, effects = self.design, self.laws.effects(self._state)
        BX = design.data.design.Q - effects[..., : self.X.shape[1]]
        By = design.covariance.everywhere(self.y) - effects[..., self.X.shape[1] :]
        return self.exactness[..., None] * BX, self.exactness[..., None] * By

    def correction(self, b: Array) -> Array:
        """Return the mean of θ given the coefficients (r, p, c), less y where there is one."""
        return self.left[0] @ b - self.left[1]

    def shrinkage(self) -> Array:
        """Return the diagonal of B, (r, n): the weight of all but the area's own estimate."""
        shrinkage = np.ones((len(self.values), len(self.design.data.ids)))
        shrinkage[:, self.design.data.sampled] = self.laws.shrinkage()
        return self.exactness * shrinkage

    def g1(self, weights: Array | None = None) -> Array:
        """Return the MSE of each target if all parameters were known, (r, n_targets).

        The targets are the areas, or the combinations in the rows of `weights`.
        """
        if weights is None:
            return self.exactness * self.laws.g1()
        parts = [(z * self.laws.conditional(z)[0]).sum(axis=1) for z in self._targets(weights)]
        return np.maximum(np.concatenate(parts, axis=1), 0.0)

    def g2(self, weights: Array | None = None) -> Array:
        """Return what estimating the coefficients adds."""
        d = self.left[0] if weights is None else weights @ self.left[0]
        return np.einsum("rip,rip->ri", d @ self.coefficient_covariance, d)

    def _targets(self, weights: Array) -> Iterator[Array]:
        for part in chunks(len(weights), len(self.values) * weights.shape[1]):
            yield np.sqrt(self.exactness[..., None]) * weights[part].T

    # The rest serve a batch of one point.

    def _W(self, z: Array) -> Array:
        """Multiply a stack of all areas, with any number of layers, by W."""
        own = self.design.covariance
        return np.concatenate([own.everywhere(self.laws.solve(own.cut(x[None]))[0]) for x in z])

    @property
    def is_absorbed(self) -> Array:
        """Mark the variances whose effects lie in the span of the covariates."""
        return self.design.is_variance & (self.absorbed[0] > (1 - 1e-7) * self.laws.traces()[0])

    @cached_property
    def parameter_covariance(self) -> Array:
        """The inverse of the residual likelihood's information; 0 for what it says nothing of."""
        design, derivatives, C = self.design, self.laws.derivatives, self.coefficient_covariance[0]
        WX = design.covariance.everywhere(self.WX)
        GWX = derivatives(WX)
        inner = WX.mT @ GWX @ C
        twice = np.einsum("kab,lba->kl", inner, inner) - 2 * _products(GWX @ C, self._W(GWX))
        for z in design.probes():
            z = z * design.data.sampled[:, None]
            twice += _products(derivatives(self._W(z)), self._W(derivatives(z)))
        information = (twice + twice.T) / 4
        size = np.sqrt(np.abs(np.diag(information)))
        # A parameter has no information where the variance that it acts on is 0.
        blind = size * design.slopes(design.point(self.values[0])) < 1e-8
        size[blind | self.is_absorbed | design.covariance.idle(self.values)[0]] = np.inf
        scale = np.outer(size, size)
        sizes, axes = np.linalg.eigh(information / scale)
        known = sizes > 1e-10 * sizes.max()
        return axes[:, known] / sizes[known] @ axes[:, known].T / scale

    def second_order(self, adjustment: Array, weights: Array | None = None) -> Array:
        """Return g3, g4 and the bias of g1, (3, n_targets), of Singh, Shukla & Kundu (2005).

        `adjustment` is the gradient of what the likelihood that was maximised has beyond the
        residual one.
        """
        laws, J = self.laws, self.parameter_covariance

        def terms(b: Array) -> Iterator[Array]:
            slopes = laws.derivatives(b)
            yield laws.sum_derivatives(np.tensordot(J, self._W(slopes), 1))
            yield laws.curvature(b, J)
            yield np.tensordot(J @ adjustment, slopes, 1)[None]

        return self._diagonals(terms, weights)

    def variance_error(self, shares: Array, weights: Array | None = None) -> Array:
        """Return the variance of the predictions' slope in δ, where each D_i grows by shares_i·δ.

        The slope includes the fall of the parameters' estimates, which makes up for that growth.
        """
        own, derivatives, sd = self.design.covariance, self.laws.derivatives, np.sqrt(self.D[0])
        S = own.relations.error_correlations(own.sampled) * sd * sd[:, None]
        change = (S * shares + S * shares[:, None]) / 2

        def grown(z: Array) -> Array:
            return own.everywhere((change @ own.cut(z)[0])[None])

        probes = (z * own.sampled[:, None] for z in self.design.probes())
        traces = sum(_products(derivatives(self._W(z)), self._W(grown(z)))[:, 0] for z in probes)
        fall = self.parameter_covariance @ traces / 2

        def product(z: Array) -> Array:
            b = self.laws.conditional(z)[1]
            x = self._W(grown(z - b) + np.tensordot(fall, derivatives(b), 1)[None])
            return grown(x) + self._B(np.tensordot(fall, derivatives(x), 1)[None] - grown(x))

        if weights is None:
            return self.exactness[0] * sum((z * product(z))[0].sum(1) for z in self.design.probes())
        return np.concatenate([(z * product(z))[0].sum(0) for z in self._targets(weights)])

    def _B(self, z: Array) -> Array:
        return z - self.laws.effects(self.laws.solve(self.design.covariance.cut(z))[1])

    def _diagonals(self, terms: object, weights: Array | None) -> Array:
        """Return the diagonals of BMB' for the matrices M whose products `terms` yields."""
        assert callable(terms)
        found = []
        for z in self.design.probes() if weights is None else self._targets(weights):
            b = self.laws.conditional(z)[1]
            if weights is None:
                found.append([(z * self._B(x) if x.any() else x)[0].sum(1) for x in terms(b)])
            else:
                found.append([(b * x)[0].sum(axis=0) for x in terms(b)])
        return self.exactness * np.sum(found, axis=0) if weights is None else np.hstack(found)


def _products(a: Array, b: Array) -> Array:
    """Return the sum of the products of each layer of one stack with each of another."""
    return a.reshape(len(a), -1) @ b.reshape(len(b), -1).T
