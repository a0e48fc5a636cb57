"""Sparse symmetric matrices that share a pattern, factorised many at a time.

Stacks of vectors are (n_matrices, n, n_columns), with their rows in the order of elimination.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fhbayes import kernels
from fhbayes.arrays import Array
from fhbayes.limits import check_limit

MOST_ENTRIES = 40_000_000
"""Of one factor. A map of about 250,000 areas has this many under `SAR`."""


class Entries(NamedTuple):
    """A sparse matrix, or a batch of them, as its rows, columns and values (n_matrices, n)."""

    i: Array
    j: Array
    values: Array

    @classmethod
    def of(cls, i: Array, j: Array, values: Array | float = 1.0) -> Entries:
        """Give the arrays the types that the kernels are compiled for."""
        values = np.array(np.atleast_2d(values * np.ones(len(i))), order="C")
        return cls(np.array(i, np.uint32), np.array(j, np.uint32), values)

    def add_to(self, out: Array, x: Array, factors: Array | float = 1.0) -> Array:
        """Add the product with a stack, times a factor for each matrix, to `out`."""
        x = np.require(x, float, ["C", "W"])
        kernels.sparse.add_product(out, *self, factors * np.ones(len(out)), x)
        return out

    def forms(self, x: Array) -> Array:
        """Return x'Mx for each column of a stack, (n_matrices, n_columns)."""
        return kernels.sparse.quadratic(self.i, self.j, self.values[0], np.ascontiguousarray(x))


class Term(NamedTuple):
    """A symmetric matrix on a pattern: its entries, and the places of those in its lower half."""

    entries: Entries
    places: Array
    lower: Array
    doubled: Array


class Pattern:
    """The pattern of a factor, under an ordering that keeps it sparse.

    Parameters
    ----------
    size : int
    pairs : iterable of (rows, columns)
        Where the matrices may have entries.
    last : sequence of int
        Rows to eliminate last, in this order. There is no pivoting, so a zero on the diagonal
        must come after the rows that fill it.

    Attributes
    ----------
    rank : (size,) array
        The place of each row in the order of elimination.
    work : float
        The multiplications of one factorisation, roughly.
    """

    def __init__(
        self, size: int, pairs: Iterable[tuple[Array, Array]], last: Sequence[int] | Array = ()
    ) -> None:
        i, j = (np.concatenate([np.arange(size), *side]) for side in zip(*pairs, strict=True))
        graph = sparse.csr_array((np.ones(2 * len(i)), (np.r_[i, j], np.r_[j, i])), (size, size))
        order = _minimum_degree(graph, np.array(last, dtype=int))
        self.size, self.rank, graph = size, np.argsort(order), graph[order][:, order]
        by_rows = graph.indptr.astype(np.int64), graph.indices.astype(np.int64)
        parent, counts = kernels.sparse.column_counts(*by_rows)
        remedy = "Give each area fewer neighbours, or fit the map in parts."
        check_limit(counts.sum(), MOST_ENTRIES, "The factor would have {} entries", remedy)
        self.heads, self.rows = np.r_[0, counts.cumsum()], np.empty(counts.sum(), np.uint32)
        kernels.sparse.factor_rows(*by_rows, parent, self.heads, self.rows)
        begins = np.r_[True, (parent[:-1] != np.arange(1, size)) | (np.diff(counts) != -1)]
        self.layout = self.heads, self.rows, np.r_[np.flatnonzero(begins), size], begins.cumsum()
        self.work = float(counts @ counts)
        self._keys = np.repeat(np.arange(size), counts) * size + self.rows

    def places(self, i: Array, j: Array) -> Array:
        """Find entries in a factor's storage; `i` and `j` are in the order of elimination."""
        keys = np.minimum(i, j).astype(np.int64) * self.size + np.maximum(i, j)
        return np.searchsorted(self._keys, keys).astype(np.uint32)

    def term(self, matrix: Any, offset: int = 0) -> Term:
        """Lay out a symmetric sparse matrix whose first row is the row `offset`."""
        given = matrix.tocoo()
        i, j = self.rank[given.row + offset], self.rank[given.col + offset]
        i, j, values = i[i >= j], j[i >= j], given.data[i >= j].astype(float)
        whole = Entries.of(self.rank[given.row + offset], self.rank[given.col + offset], given.data)
        return Term(whole, self.places(i, j), values[None], values * (1 + (i > j)))

    def factorise(self, n_matrices: int, parts: Iterable[tuple[Array, Array, Any]]) -> Factors:
        """Factorise sums of parts: places, their values (n_matrices or 1, n), and factors."""
        matrices, ones = np.zeros((n_matrices, len(self.rows))), np.ones(n_matrices)
        for places, values, factors in parts:
            kernels.sparse.add_entries(matrices, places, values, factors * ones)
        kernels.sparse.factorise(*self.layout, matrices)
        return Factors(self, matrices)


@dataclass(frozen=True, eq=False)
class Factors:
    """The LDL' factors of some matrices of one pattern."""

    pattern: Pattern
    values: Array

    @property
    def log_determinant(self) -> Array:
        """The log of the size of each determinant."""
        return np.log(np.abs(self.values[:, self.pattern.heads[:-1]])).sum(axis=1)

    def solve(self, stack: Array) -> Array:
        """Overwrite a stack with the solutions, and return it."""
        kernels.sparse.substitute(self.pattern.heads, self.pattern.rows, self.values, stack)
        return stack

    def woodbury(self, precision: Entries, loadings: Entries, y: Array) -> tuple[Array, Array]:
        """Return S⁻¹(y − Zx) and x = H⁻¹Z'S⁻¹y, given S⁻¹ and Z; these are the factors of H."""
        (_, m, c), r, n = y.shape, len(self.values), self.pattern.size
        # The allocator keeps one block for the next call; two it would return to the system.
        block = np.empty(r * (m + n) * c)
        weighted, state = block[: r * m * c].reshape(r, m, c), block[r * m * c :].reshape(r, n, c)
        factor = self.pattern.heads, self.pattern.rows, self.values
        y = np.require(y, float, ["C", "W"])
        kernels.sparse.woodbury(factor, precision, loadings, y, weighted, state)
        return weighted, state

    @cached_property
    def inverse(self) -> Array:
        """The entries of each inverse on the pattern."""
        return kernels.sparse.invert(*self.pattern.layout, self.values)

    def trace(self, term: Term) -> Array:
        """Return the trace of each inverse times a term."""
        return np.einsum("re,e->r", self.inverse.take(term.places, axis=1), term.doubled)


def _minimum_degree(graph: Any, last: Array) -> Array:
    """Order the rows by SuperLU's multiple minimum degree, which is slow on nearly full ones."""
    from scipy.sparse.linalg import spilu

    full = np.setdiff1d(np.flatnonzero(np.diff(graph.indptr) > 10 * graph.shape[0] ** 0.5), last)
    rest = np.setdiff1d(np.arange(graph.shape[0]), np.r_[full, last])
    part = graph if len(rest) == graph.shape[0] else graph[rest][:, rest]
    part = (part + sparse.diags_array(1e3 * part.sum(axis=1))).tocsc()
    part.indices, part.indptr = part.indices.astype(np.intc), part.indptr.astype(np.intc)
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    ranks = spilu(part, drop_tol=1.0, fill_factor=1, diag_pivot_thresh=0, **options).perm_c
    return np.r_[rest[np.argsort(ranks)], full, last]
