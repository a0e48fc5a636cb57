"""Structures whose effects are sums of Gaussian Markov random fields, and so have sparse algebra.

A field x has a value at each of its nodes, and each row of the data takes that of one node. Its
innovations R·x are independent with one variance, so its precision is R'R over that variance.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from fhbayes.arrays import Array, chunks
from fhbayes.data import Data
from fhbayes.data.relations import UNRELATED, Relations, relations_of
from fhbayes.effects import Family, Normal, sample_family
from fhbayes.errors import Unavailable
from fhbayes.limits import MAX_CELLS, check_limit
from fhbayes.model.sparse import Factors, Pattern, Term

_T = TypeVar("_T")
_NEEDS = {
    "region": "several regions (region=, or --region)",
    "period": "several periods (time=, or --time)",
    "neighbours": "neighbours (neighbours=, or --neighbours)",
}


@dataclass(frozen=True, eq=False)
class Field:
    """One Markov random field, with R = root − ρ·lag.

    Attributes
    ----------
    node : (n_rows,) array of int
    root : sparse array
        The identity, or for an intrinsic field a row of differences for each pair of neighbours.
    variance : str
        The parameter that is the variance of the innovations.
    share : (str, bool), optional
        A parameter that splits that variance, and whether this field gets the share or the rest.
    rho : str, optional
        The parameter ρ.
    lag : sparse array, optional
    starts : (size,) array of bool, optional
        The first nodes of stationary series, whose rows of R are multiplied by √(1 − ρ²).
    groups : sparse array, optional
        A row of ones for each set of nodes whose values sum to 0.
    has_family : bool
        Whether the innovations follow the model's family. Otherwise they are normal.
    """

    node: Array
    root: Any
    variance: str = "effect_variance"
    share: tuple[str, bool] | None = None
    rho: str | None = None
    lag: Any = None
    starts: Array | None = None
    groups: Any = None
    has_family: bool = False

    @classmethod
    def independent(cls, node: Array, **settings: Any) -> Field:
        """Return a field whose `root` is the identity."""
        return cls(node, sparse.eye_array(int(node.max()) + 1, format="csr"), **settings)

    @property
    def size(self) -> int:
        """The number of nodes."""
        return self.root.shape[1]

    @property
    def is_independent(self) -> bool:
        """Whether the nodes are their own innovations."""
        return self.lag is None and self.groups is None and self.root.nnz == self.size

    def repeated(self, copies: int) -> Field:
        """Return independent copies of this field as one, with the rows of each in turn."""
        blocks = {
            name: sparse.kron(sparse.eye_array(copies), matrix, format="csr")
            for name in ("root", "lag", "groups")
            if (matrix := getattr(self, name)) is not None
        }
        node = (self.size * np.arange(copies)[:, None] + self.node).ravel()
        return replace(self, node=node, **blocks)

    def scale(self, values: Mapping[str, Any]) -> Any:
        """Return the variance of the innovations; the values may be arrays or tensors."""
        if self.share is None:
            return values[self.variance]
        share = values[self.share[0]]
        return values[self.variance] * (share if self.share[1] else 1 - share)

    def whitening(self, rho: float) -> Any:
        """Return R."""
        if self.lag is None:
            return self.root
        first = 0 if self.starts is None else self.starts * (1 - np.sqrt(1 - rho**2))
        return self.root - rho * self.lag - sparse.diags_array(first * np.ones(self.size))

    @cached_property
    def powers(self) -> list[Any]:
        """The matrices that make up R'R, as the coefficients of 1, ρ and ρ²."""
        if (lag := self.lag) is None:
            return [self.root.T @ self.root]
        first = 0 if self.starts is None else sparse.diags_array(1.0 * self.starts)
        return [self.root, -(lag + lag.T), lag.T @ lag - first]

    def log_determinant(self, rho: Array) -> tuple[Array, Callable[[], Array]]:
        """Return log|R'R| less its value at ρ = 0, and a function that gives its slope."""
        if self.starts is not None:
            count = self.starts.sum()
            return count * np.log1p(-(rho**2)), lambda: -2 * count * rho / (1 - rho**2)
        (pattern, terms, times), (x, each) = self._pencil, np.unique(rho, return_inverse=True)
        factors = pattern.factorise(len(x), polynomial(terms, x))
        return times * factors.log_determinant[each], lambda: times * slope(factors, terms, x)[each]

    @cached_property
    def _pencil(self) -> tuple[Pattern, list[Term], int]:
        """R'R; or, where the weights allow, a far sparser matrix with the determinant of R."""
        lag, powers, times = self.lag, self.powers, 1
        degree, total = np.diff(lag.indptr), np.asarray(lag.sum(axis=1))
        scaled = sparse.diags_array(degree / np.maximum(total, 1e-300)) @ lag
        if abs(scaled - scaled.T).max() < 1e-13:
            powers, times = [self.root, -lag.multiply(lag.T).sqrt()], 2
        pattern = Pattern(self.size, [each.tocoo().coords for each in powers])
        return pattern, [pattern.term(each) for each in powers], times


def polynomial(terms: list[Term], rho: Array) -> list[tuple[Array, Array, Array]]:
    """Return the parts of Σ ρ^k·terms[k], for `Pattern.factorise`."""
    return [(term.places, term.lower, rho**power) for power, term in enumerate(terms)]


def slope(factors: Factors, terms: list[Term], rho: Array) -> Any:
    """Return the derivative of the log determinants in the ρ of a `polynomial` among the parts."""
    return sum(k * rho ** (k - 1) * factors.trace(terms[k]) for k in range(1, len(terms)))


class Stack:
    """Some fields as one sparse system, with a Lagrange multiplier for each sum that is 0.

    The pattern has room for the data: `rows` are the pairs of rows that their precision joins.

    Attributes
    ----------
    nodes : list of (n_rows,) arrays
        The node of each row in each field, in the order of elimination.
    spans : list of arrays
        All the nodes of each field, likewise.
    terms : list of lists
        Each field's `powers`.
    """

    def __init__(self, fields: list[Field], rows: tuple[Array, Array]) -> None:
        self.fields, self.rows = fields, rows
        offsets = np.cumsum([0, *(field.size for field in fields)])
        blocks = [(0, x.size) if x.groups is None else x.groups for x in fields]
        sums = sparse.block_diag([sparse.csr_array(block) for block in blocks], format="csr")
        border = sparse.block_array([[None, sums.T], [sums, None]]) if sums.nnz else sums[:, :0]
        nodes = [field.node + offset for field, offset in zip(fields, offsets, strict=False)]
        pairs = [border.tocoo().coords, *((a[rows[0]], b[rows[1]]) for a in nodes for b in nodes)]
        for field, offset in zip(fields, offsets, strict=False):
            pairs += [np.add(each.tocoo().coords, offset) for each in field.powers]
        # A sum's multiplier goes before one of its nodes: without that one, the rest are proper.
        size = offsets[-1] + sums.shape[0]
        last = np.r_[offsets[-1] : size, sums.indices[sums.indptr[:-1]]]
        self.pattern = pattern = Pattern(size, pairs, last)
        self.border = pattern.term(border)
        self.nodes = [pattern.rank[each] for each in nodes]
        self.spans = np.split(pattern.rank, offsets[1:])[:-1]
        self.terms = [
            [pattern.term(each, offset) for each in field.powers]
            for field, offset in zip(fields, offsets, strict=False)
        ]

    def parts(self, rhos: list[Array]) -> Iterator[tuple[Array, Array, Any]]:
        """Yield the parts of the fields' own precision, at variances of 1."""
        yield self.border.places, self.border.lower, 1.0
        for terms, rho in zip(self.terms, rhos, strict=True):
            yield from polynomial(terms, rho)

    def prior(self, values: Mapping[str, float]) -> Factors:
        """Factorise the fields' own precision, at variances of 1."""
        rhos = [np.array([values.get(field.rho or "", 0.0)]) for field in self.fields]
        return self.pattern.factorise(1, self.parts(rhos))

    @cached_property
    def constant(self) -> float:
        """The log determinant of `prior` where every ρ is 0."""
        return float(self.prior({}).log_determinant[0])

    def variances(self, values: Mapping[str, float]) -> Array:
        """Return the variance of each row's effect."""
        diagonal = self.prior(values).inverse[0, self.pattern.heads[:-1]]
        parts = zip(self.fields, self.nodes, strict=True)
        return np.sum([field.scale(values) * diagonal[nodes] for field, nodes in parts], axis=0)

    def times(self, values: Mapping[str, float], z: Array) -> Array:
        """Multiply columns, (n_rows, k), by the covariance of the effects."""
        stack = np.zeros((1, self.pattern.size, z.shape[1]))
        for field, nodes in zip(self.fields, self.nodes, strict=True):
            np.add.at(stack[0], nodes, field.scale(values) * z)
        return self._effects(self.prior(values).solve(stack))

    def sample(
        self, values: Mapping[str, float], family: Family, size: int, rng: np.random.Generator
    ) -> Array:
        """Draw effects, (size, n_rows): each field is (R'R)⁻¹R' times its innovations."""
        prior, effects = self.prior(values), np.empty((size, len(self.nodes[0])))
        roots = [field.whitening(values.get(field.rho or "", 0.0)) for field in self.fields]
        for rows in chunks(size, self.pattern.size):
            stack = np.zeros((1, self.pattern.size, count := rows.stop - rows.start))
            for field, span, root in zip(self.fields, self.spans, roots, strict=True):
                law = family if field.has_family else Normal()
                innovations = sample_family(law, (count, root.shape[0]), rng)
                stack[0, span] = np.sqrt(field.scale(values)) * (root.T @ innovations.T)
            effects[rows] = self._effects(prior.solve(stack)).T
        return effects

    def _effects(self, stack: Array) -> Array:
        return sum(stack[0, nodes] for nodes in self.nodes)  # type: ignore[return-value]


_kept: WeakKeyDictionary[Relations, dict[Any, Any]] = WeakKeyDictionary()


def kept(data: Data, key: object, build: Callable[[], _T]) -> _T:
    """Return what `build` gives, once for all data that share their relations."""
    if (relations := relations_of(data)) is UNRELATED:
        return build()
    if key not in (found := _kept.setdefault(relations, {})):
        found[key] = build()
    return found[key]


class FieldStructure(ABC):
    """A `Structure` that is made of fields. A subclass says which, and what it needs."""

    name: ClassVar[str]
    needs: ClassVar[tuple[str, ...]]
    """The attributes of the data's `Relations` that the structure reads."""

    @abstractmethod
    def describe(self) -> str:
        """Describe the structure in a sentence or two, with its sources."""

    @abstractmethod
    def build(self, relations: Relations) -> list[Field]:
        """Return the fields, with a node for each row. The one with the most nodes comes last."""

    def suits(self, data: Data) -> bool:
        """Tell whether the data have all that the structure needs: not just one region, say."""
        given = (getattr(relations_of(data), name) for name in self.needs)
        return all(each is not None and each.max() > 0 for each in given)

    def fields(self, data: Data) -> list[Field]:
        """Return the fields on these data, or say what the data lack."""
        if not self.suits(data):
            needs = " and ".join(_NEEDS[name] for name in self.needs)
            raise Unavailable(
                f"The structure {self.name} needs area-level data with {needs}. Give that to "
                "fb.AreaData or to the command, or use independent effects. A scenario takes such "
                "data by Scenario.from_data."
            )
        return kept(data, self, lambda: self.build(relations_of(data)))

    def stack(self, data: Data) -> Stack:
        """Return the fields as one system, without room for correlated errors."""
        rows = np.arange(len(data.ids))
        return kept(data, (self, Stack), lambda: Stack(self.fields(data), (rows, rows)))

    def covariance(self, data: Data, **values: float) -> Array:
        """Return the covariance matrix of all effects. It is dense; no fit needs it."""
        n = len(data.ids)
        check_limit(n * n, MAX_CELLS, "The covariance matrix has {} cells", "Do without it.")
        return self.stack(data).times(values, np.eye(n))

    def sample(
        self, data: Data, family: Family, size: int, rng: np.random.Generator, **values: float
    ) -> Array:
        """Draw the effects of all areas, (size, n_areas)."""
        return self.stack(data).sample(values, family, size, rng)
