"""The covariance of direct estimates with related effects: sparse for fields, and else dense.

With G the covariance of the effects of all n areas and S that of the sampling errors, the m
sampled estimates have the covariance V = G + S, cut down to them. B = I − GV⁻¹ takes the effects
to the errors of the best predictor. G_k is the derivative of G in the k-th parameter.

Everything comes in batches of r points of the parameters, with vectors as stacks (r, n, c).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse

from fhbayes.arrays import Array
from fhbayes.data import Data
from fhbayes.data.relations import relations_of
from fhbayes.effects import Normal
from fhbayes.errors import DataError
from fhbayes.limits import check_limit
from fhbayes.model import structures
from fhbayes.model.fields import Field, Stack, kept, slope
from fhbayes.model.sparse import Entries
from fhbayes.model.structures import VARIANCE, Structure

MOST_DENSE = 3500
"""The most areas under a user's structure, where time grows with the cube of their number."""

_STEP = 1e-3


class Covariance(ABC):
    """A structure on some data, ready to be evaluated.

    Attributes
    ----------
    names : list of str
        The parameters, `effect_variance` first.
    floor : float
        Sampling variances must be at least this share of the scale of the data.
    cells, work : float
        The memory and the multiplications that one point takes, roughly.
    """

    floor: float
    cells: int
    work: float

    def __init__(self, structure: Structure, data: Data) -> None:
        self.structure, self.data, self.sampled = structure, data, data.sampled
        self.ranges = structures.ranges(structure)
        self.names, self.relations = list(self.ranges), relations_of(data)
        self.is_variance = np.array([ends == VARIANCE for ends in self.ranges.values()])

    @staticmethod
    def of(structure: Structure, data: Data) -> Covariance:
        """Choose the algebra that suits the structure."""
        return (SparseCovariance if hasattr(structure, "fields") else DenseCovariance)(
            structure, data
        )

    @abstractmethod
    def at(self, values: Array, D: Array) -> CovarianceLaws:
        """Evaluate it at the parameters (r, k) and the sampling variances (r or 1, m)."""

    @property
    @abstractmethod
    def blocks(self) -> Array:
        """A number for each area, which is the same wherever V may join two areas."""

    def idle(self, values: Array) -> Array:
        """Mark the bounded parameters, (r, k), that have no effect, since a variance is 0."""
        return np.outer(~values[:, self.is_variance].any(axis=1), ~self.is_variance)

    def everywhere(self, stack: Array) -> Array:
        """Give a stack of the sampled areas rows of 0 for the others."""
        if self.sampled.all():
            return stack
        spread = np.zeros((len(stack), len(self.sampled), stack.shape[2]))
        spread[:, self.sampled] = stack
        return spread

    def cut(self, stack: Array) -> Array:
        """Keep the rows of the sampled areas."""
        return stack if self.sampled.all() else stack[:, self.sampled]


class CovarianceLaws(ABC):
    """The law of the direct estimates at r points of the parameters.

    Attributes
    ----------
    log_determinant : (r,) array
        log|V|.
    """

    log_determinant: Array

    @abstractmethod
    def solve(self, y: Array) -> tuple[Array, Array]:
        """Return V⁻¹y for a stack of the sampled areas, and a state that is linear in y too."""

    @abstractmethod
    def effects(self, state: Array) -> Array:
        """Return GV⁻¹y, the predicted effects of all areas, from the state that `solve` gave."""

    @abstractmethod
    def forms(self, state: Array) -> Array:
        """Return y'V⁻¹G_kV⁻¹y for each parameter and column, (r, k, c)."""

    @abstractmethod
    def traces(self) -> Array:
        """Return tr(V⁻¹G_k), (r, k)."""

    @abstractmethod
    def g1(self) -> Array:
        """Return the diagonal of BG, the variance of the effects given the data, (r, n)."""

    @abstractmethod
    def shrinkage(self) -> Array:
        """Return the diagonal of B for the sampled areas, (r, m)."""

    # The rest serve a batch of one point.

    @abstractmethod
    def precisions(self) -> Array:
        """Return the diagonal of V⁻¹, (m,)."""

    @abstractmethod
    def conditional(self, z: Array) -> tuple[Array, Array]:
        """Return BGz and B'z for a stack of all areas."""

    @abstractmethod
    def derivatives(self, z: Array) -> Array:
        """Return G_kz for every parameter, as a stack (k, n, c)."""

    @abstractmethod
    def sum_derivatives(self, z: Array) -> Array:
        """Return Σ G_kz_k, (1, n, c), for a stack with a layer for each parameter."""

    @abstractmethod
    def curvature(self, z: Array, J: Array) -> Array:
        """Return Σ J_kl·G_kl·z/2, with the second derivatives of G."""

    @abstractmethod
    def draw_errors(self, size: int, rng: np.random.Generator) -> Array:
        """Draw from the normal law with the covariance BG, (size, n)."""


class SparseCovariance(Covariance):
    """A structure of fields, by the Cholesky factor of their precision given the data.

    As in lme4 (Bates et al. 2015), each field is divided by its standard deviation λ, which may
    then be 0. With Z taking nodes to areas, the system is H = R'R + λZ'S⁻¹Zλ.
    """

    floor = 1e-6

    def __init__(self, structure: Any, data: Data) -> None:
        super().__init__(structure, data)
        key = (SparseCovariance, structure, data.sampled.tobytes())
        vars(self).update(kept(data, key, lambda: self._lay_out(structure.fields(data))))
        self.cells = 2 * len(self.stack.pattern.rows)
        self.work = self.stack.pattern.work + 100.0 * int(self.stack.pattern.size)

    stack: Stack
    inverse: Entries
    """The inverse of the errors' correlation matrix."""
    places: dict[tuple[int, int], tuple[Array, Array, Array]]
    """For two fields, the places that the entries of `inverse` join, those of them that are
    stored, and the places of each row's two nodes."""
    error_constant: float

    def _lay_out(self, fields: list[Field]) -> dict[str, Any]:
        inverse, rows = self.relations.error_power(self.sampled, -1).tocoo(), self.sampled.nonzero()
        i, j, all_rows = rows[0][inverse.row], rows[0][inverse.col], np.arange(len(self.sampled))
        joined = self.relations.error_correlation or not hasattr(self.structure, "stack")
        pairs = np.r_[i, all_rows], np.r_[j, all_rows]
        stack = Stack(fields, pairs) if joined else self.structure.stack(self.data)  # type: ignore[attr-defined]
        find, places = stack.pattern.places, {}
        for f, a in enumerate(stack.nodes):
            for g, b in enumerate(stack.nodes[: f + 1]):
                stored = np.flatnonzero((a[i] >= b[j]) | (f != g))
                places[f, g] = find(a[i], b[j]), stored, find(a, b)
        return {
            "stack": stack,
            "inverse": Entries.of(inverse.row, inverse.col, inverse.data),
            "places": places,
            "error_constant": self.relations.error_log_determinant(self.sampled),
        }

    @cached_property
    def loadings(self) -> list[tuple[Entries, Entries]]:
        """Z and Z' of each field."""
        rows = np.arange(len(self.sampled))
        return [(Entries.of(rows, nodes), Entries.of(nodes, rows)) for nodes in self.stack.nodes]

    @cached_property
    def sampled_nodes(self) -> tuple[Array, Array]:
        """The places of Z's entries for the sampled areas alone, field by field."""
        nodes = np.array(self.stack.nodes)[:, self.sampled]
        return Entries.of(np.indices(nodes.shape)[1].ravel(), nodes.ravel())[:2]

    def at(self, values: Array, D: Array) -> CovarianceLaws:
        return _SparseLaws(self, values, D)

    @cached_property
    def blocks(self) -> Array:
        from scipy.sparse.csgraph import connected_components

        pattern = self.stack.pattern
        graph = sparse.csc_array((np.ones(len(pattern.rows)), pattern.rows, pattern.heads))
        return connected_components(graph, directed=False)[1][self.stack.nodes[0]]

    def idle(self, values: Array) -> Array:
        idle = np.zeros(values.shape, bool)
        for field in self.stack.fields:
            for name in filter(None, [field.rho, field.share and field.share[0]]):
                idle[:, self.names.index(name)] = values[:, self.names.index(field.variance)] == 0
        return idle


class _SparseLaws(CovarianceLaws):
    def __init__(self, covariance: SparseCovariance, values: Array, D: Array) -> None:
        self.covariance, self.stack, self.r, self.D = covariance, covariance.stack, len(values), D
        self.named = named = dict(zip(covariance.names, values.T, strict=True))
        fields, (i, j, entries), sd = self.stack.fields, covariance.inverse, np.sqrt(D)
        # At this floor a variance is as good as 0, and its derivatives are still exact.
        least = 1e-60 * D.min(axis=1)
        self.scales = [np.sqrt(np.maximum(field.scale(named), least)) for field in fields]
        self.rhos = [named.get(field.rho or "", np.zeros(self.r)) for field in fields]
        self.precision = Entries(i, j, entries / (sd.take(i, axis=1) * sd.take(j, axis=1)))
        parts = list(self.stack.parts(self.rhos))
        for (f, g), (places, stored, _) in covariance.places.items():
            entries = self.precision.values.take(stored, axis=1)
            parts.append((places[stored], entries, self.scales[f] * self.scales[g]))
        self.factors = self.stack.pattern.factorise(self.r, parts)
        self.own = {f: x.log_determinant(self.rhos[f]) for f, x in enumerate(fields) if x.rho}
        self.log_determinant = self.factors.log_determinant + np.log(D).sum(axis=1)
        self.log_determinant += covariance.error_constant - self.stack.constant
        self.log_determinant -= sum(value for value, _ in self.own.values())

    def _weigh(self, y: Array) -> Array:
        """Return S⁻¹y."""
        if len(self.precision.i) == y.shape[1]:
            return y * self.precision.values[..., None]
        return self.precision.add_to(np.zeros((max(len(y), len(self.D)), *y.shape[1:])), y)

    def _onto_nodes(self, z: Array, scales: Any) -> Array:
        stack = np.zeros((self.r, self.stack.pattern.size, z.shape[2]))
        for (_, transposed), scale in zip(self.covariance.loadings, scales, strict=True):
            transposed.add_to(stack, z, scale)
        return stack

    def _onto_rows(self, stack: Array, scales: Any) -> Array:
        z = np.zeros((self.r, len(self.covariance.sampled), stack.shape[2]))
        for (loading, _), scale in zip(self.covariance.loadings, scales, strict=True):
            loading.add_to(z, stack, scale)
        return z

    def solve(self, y: Array) -> tuple[Array, Array]:
        rows, nodes = self.covariance.sampled_nodes
        scales = np.repeat(np.array(self.scales).T, y.shape[1], axis=1)
        return self.factors.woodbury(self.precision, Entries(rows, nodes, scales), y)

    def effects(self, state: Array) -> Array:
        return self._onto_rows(state, self.scales)

    @cached_property
    def _chain(self) -> Array:
        """The derivatives of each field's variance and ρ in the parameters, (r, k, fields, 2)."""
        names, fields = self.covariance.names, self.stack.fields
        chain = np.zeros((self.r, len(names), len(fields), 2))
        for f, field in enumerate(fields):
            chain[:, names.index(field.variance), f, 0] = field.scale(
                self.named | {field.variance: 1.0}
            )
            if field.share is not None:
                sign = 1 if field.share[1] else -1
                chain[:, names.index(field.share[0]), f, 0] = sign * self.named[field.variance]
            if field.rho is not None:
                chain[:, names.index(field.rho), f, 1] = 1.0
        return chain

    def forms(self, state: Array) -> Array:
        own = np.zeros((self.r, len(self.rhos), 2, state.shape[2]))
        for f, terms in enumerate(self.stack.terms):
            rho, variance = self.rhos[f][:, None], self.scales[f][:, None] ** 2
            for power, form in enumerate(term.entries.forms(state) for term in terms):
                own[:, f, 0] += rho**power * form / variance
                own[:, f, 1] -= power * rho ** max(power - 1, 0) * form
        return np.einsum("rkfj,rfjc->rkc", self._chain, own)

    def traces(self) -> Array:
        own, entries = np.zeros((self.r, len(self.rhos), 2)), self.precision.values
        for (f, g), (places, *_) in self.covariance.places.items():
            trace = (self.factors.inverse.take(places, axis=1) * entries).sum(axis=1)
            own[:, f, 0] += trace * self.scales[g] / self.scales[f]
            own[:, g, 0] += trace * self.scales[f] / self.scales[g] * (f != g)
        for f, (_, prior_slope) in self.own.items():
            own[:, f, 1] = slope(self.factors, self.stack.terms[f], self.rhos[f]) - prior_slope()
        return np.einsum("rkfj,rfj->rk", self._chain, own)

    def g1(self) -> Array:
        parts = (
            ((1 + (f != g)) * self.scales[f] * self.scales[g])[:, None]
            * self.factors.inverse.take(places, axis=1)
            for (f, g), (*_, places) in self.covariance.places.items()
        )
        return np.maximum(sum(parts), 0.0)

    def _local(self, r: int) -> tuple[Any, Any]:
        """Return S⁻¹, and BG wherever that has entries, as sparse matrices."""
        (i, j, entries), half = self.precision, 0.0
        for (f, g), (places, *_) in self.covariance.places.items():
            factor = self.scales[f][r] * self.scales[g][r] / (1 + (f == g))
            half += factor * self.factors.inverse[r, places]
        local = sparse.csr_array((half, (i, j)))
        return sparse.csr_array((entries[r % len(entries)], (i, j))), local + local.T

    def shrinkage(self) -> Array:
        if not self.covariance.relations.error_correlation:
            return 1 - self.covariance.cut(self.g1()) / self.D
        return 1 - np.array([a.multiply(b).sum(axis=1) for a, b in map(self._local, range(self.r))])

    def precisions(self) -> Array:
        if not self.covariance.relations.error_correlation:
            return (self.shrinkage() / self.D)[0]
        weights, local = self._local(0)
        return weights.diagonal() - (weights @ local).multiply(weights).sum(axis=1)

    def conditional(self, z: Array) -> tuple[Array, Array]:
        product = self.effects(self.factors.solve(self._onto_nodes(z, self.scales)))
        return product, z - self.covariance.everywhere(self._weigh(self.covariance.cut(product)))

    @cached_property
    def _values(self) -> dict[str, float]:
        return {name: float(each[0]) for name, each in self.named.items()}

    @cached_property
    def _prior(self) -> Callable[[Array], Array]:
        return self.stack.prior(self._values).solve

    def _turn(self, stack: Array) -> Array:
        """Multiply each field by −(R'R)⁻¹ times the derivative of R'R in its ρ."""
        turned = np.zeros_like(stack)
        for f in self.own:
            self.stack.terms[f][1].entries.add_to(turned, stack, -1.0)
            self.stack.terms[f][2].entries.add_to(turned, stack, -2 * self.rhos[f])
        return self._prior(turned) if self.own else turned

    @cached_property
    def _weights(self) -> Array:
        """What G_k takes of each field's correlation and of its derivative, (k, 2, fields)."""
        variances = np.array([[1.0, scale[0] ** 2] for scale in self.scales])
        return (self._chain[0] * variances).transpose(0, 2, 1)

    def derivatives(self, z: Array) -> Array:
        plain = self._prior(self._onto_nodes(z, np.ones(len(self.rhos))))
        turned = self._turn(plain)
        return np.concatenate(
            [self._onto_rows(plain, a) + self._onto_rows(turned, b) for a, b in self._weights]
        )

    def sum_derivatives(self, z: Array) -> Array:
        plain, turned = (
            reduce(np.add, map(self._onto_nodes, z[:, None], weights))
            for weights in self._weights.swapaxes(0, 1)
        )
        if self.own:
            turned = self._turn(self._prior(turned))
        return self._onto_rows(self._prior(plain) + turned, np.ones(len(self.rhos)))

    def curvature(self, z: Array, J: Array) -> Array:
        """Count a spatial ρ alone: the MSE of Rao & Yu (1994) has no such term for a series."""
        total, names = np.zeros_like(z), self.covariance.names
        for f, field in enumerate(self.stack.fields):
            if field.rho is None or field.starts is not None:
                continue
            a, rho = names.index(field.variance), names.index(field.rho)
            only = np.eye(len(self.rhos))[f]
            turned = self._turn(plain := self._prior(self._onto_nodes(z, only)))
            square = self.stack.terms[f][2].entries.add_to(np.zeros_like(plain), plain)
            second = self.scales[f][0] ** 2 * (self._turn(turned) - self._prior(square))
            total += self._onto_rows(J[a, rho] * turned + J[rho, rho] * second, only)
        return total

    def draw_errors(self, size: int, rng: np.random.Generator) -> Array:
        covariance, effects = self.covariance, self.stack.sample(self._values, Normal(), size, rng)
        errors = rng.standard_normal((size, self.D.shape[1]))
        errors = np.sqrt(self.D) * covariance.relations.correlate(errors, covariance.sampled)
        state = self.solve((effects[:, covariance.sampled] + errors).T[None])[1]
        return effects - self.effects(state)[0].T


class DenseCovariance(Covariance):
    """A structure that gives its covariance matrix. Its derivatives are finite differences."""

    floor = 1e-9

    def __init__(self, structure: Structure, data: Data) -> None:
        super().__init__(structure, data)
        remedy = "Fit them in parts, or with a structure of the package."
        check_limit(len(data.ids), MOST_DENSE, "There are {} areas with related effects", remedy)
        n = len(data.ids)
        self.cells, self.work = (3 + len(self.names)) * n * n, n**3 / 10
        self._low, self._high = np.array(list(self.ranges.values())).T
        places = np.linspace(0.6, 0.7, len(self.names))
        middle = np.where(self.is_variance, places, self._low + places * (self._high - self._low))
        G, doubled = self.matrix(middle), self.matrix(middle * (1 + self.is_variance))
        if np.abs(doubled - 2 * G).max() > 1e-6 * np.abs(G).max():
            raise DataError(
                f"The covariance of the structure {structures.structure_name(structure)} must be "
                "a sum of terms that are each in proportion to one variance. Give any parameter "
                "that is not a variance a finite range."
            )

    def at(self, values: Array, D: Array) -> CovarianceLaws:
        return _DenseLaws(self, values, D)

    @property
    def blocks(self) -> Array:
        return np.zeros(len(self.sampled), int)

    def matrix(self, values: Array) -> Array:
        """Return G at one point."""
        named = dict(zip(self.names, values.tolist(), strict=True))
        G = structures.covariance(self.structure, self.data, named)
        return np.diag(G) if G.ndim == 1 else G

    def steps(self, values: Array, share: float, scale: float) -> Array:
        """Return the steps of finite differences as rows, (k, k).

        G is linear in a variance, so any step of about the `scale` will do there. Other steps
        shrink towards the ends of the range, where G may change fast.
        """
        room = np.minimum(values - self._low, self._high - values)
        return np.diag(np.where(self.is_variance, values + scale, share * room))

    def derivative(self, values: Array, step: Array, G: Array | None = None) -> Array:
        """Differentiate G along one of the `steps`; `G` is its value here, if that is known."""
        if not step[self.is_variance].any():
            return (self.matrix(values + step) - self.matrix(values - step)) / step.sum() / 2
        G = self.matrix(values) if G is None else G
        if values[0] > 0 and self.is_variance.sum() == 1:
            return G / values[0]
        return (self.matrix(values + step) - G) / step.sum()


class _DenseLaws(CovarianceLaws):
    def __init__(self, covariance: DenseCovariance, values: Array, D: Array) -> None:
        self.covariance, self.values, self.scale = covariance, values, float(np.median(D))
        self.G, sd = np.array([covariance.matrix(point) for point in values]), np.sqrt(D)
        correlations = covariance.relations.error_correlations(covariance.sampled).toarray()
        self.S = sd[:, :, None] * correlations * sd[:, None]
        self.W, self.log_determinant = self._sampled(self.G) + self.S, np.empty(len(values))
        for r, V in enumerate(self.W):
            root, fault = scipy.linalg.lapack.dpotrf(V, lower=True)
            if fault or np.abs(V - V.T).max() > 1e-6 * V.max():
                raise DataError(
                    "The covariance of the structure "
                    f"{structures.structure_name(covariance.structure)} is not symmetric and "
                    f"positive definite where {', '.join(covariance.names)} are "
                    f"{values[r].tolist()}. Correct it, or narrow the ranges of its parameters."
                )
            inverse = scipy.linalg.lapack.dtrtri(root, lower=True)[0]
            self.W[r], self.log_determinant[r] = (
                inverse.T @ inverse,
                2 * np.log(root.diagonal()).sum(),
            )

    def _sampled(self, matrices: Array) -> Array:
        sampled = self.covariance.sampled
        return matrices if sampled.all() else matrices[..., sampled, :][..., sampled]

    @cached_property
    def _derivatives(self) -> Array:
        own = self.covariance
        return np.array(
            [
                [own.derivative(x, step, G) for step in own.steps(x, _STEP / 100, self.scale)]
                for x, G in zip(self.values, self.G, strict=True)
            ]
        )

    @cached_property
    def _B(self) -> Array:
        sampled = self.covariance.sampled
        columns = -self.G[:, :, sampled] @ self.W
        columns[:, sampled] = self.S @ self.W  # This form of the same rows has no cancellation.
        B = np.tile(np.eye(len(sampled)), (len(self.G), 1, 1))
        B[:, :, sampled] = columns
        return B

    def solve(self, y: Array) -> tuple[Array, Array]:
        return (weighted := self.W @ y), weighted

    def effects(self, state: Array) -> Array:
        return self.G @ self.covariance.everywhere(state)

    def forms(self, state: Array) -> Array:
        return np.einsum("rkic,ric->rkc", self._sampled(self._derivatives) @ state[:, None], state)

    def traces(self) -> Array:
        return np.einsum("rkij,rij->rk", self._sampled(self._derivatives), self.W)

    def g1(self) -> Array:
        return np.maximum(np.einsum("rij,rij->ri", self._B, self.G), 0.0)

    def shrinkage(self) -> Array:
        return (self.S * self.W).sum(axis=2)

    def precisions(self) -> Array:
        return self.W[0].diagonal()

    def conditional(self, z: Array) -> tuple[Array, Array]:
        return self.G @ (spread := self._B.mT @ z), spread

    def derivatives(self, z: Array) -> Array:
        return self._derivatives[0] @ z

    def sum_derivatives(self, z: Array) -> Array:
        return self.derivatives(z).sum(axis=0, keepdims=True)

    def curvature(self, z: Array, J: Array) -> Array:
        own, x, total = self.covariance, self.values[0], np.zeros_like(self.G[0])
        steps = own.steps(x, _STEP, self.scale)
        for j in np.flatnonzero(~own.is_variance):
            for k, step in enumerate(steps):
                ahead, behind = (own.derivative(x + sign * steps[j], step) for sign in (1, -1))
                # The loop meets a variance and a bounded parameter in one order only.
                total += (1 + own.is_variance[k]) * J[j, k] * (ahead - behind) / steps[j, j] / 4
        return total @ z

    def draw_errors(self, size: int, rng: np.random.Generator) -> Array:
        root = structures.square_root(self._B[0] @ self.G[0])
        return rng.standard_normal((size, len(root))) @ root
