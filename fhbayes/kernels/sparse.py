"""The LDL' factorisation of sparse symmetric matrices of one pattern, and what follows from it.

A factor is stored by columns, each beginning with its pivot. A supernode is a run of columns that
share their rows below the run, so that its arithmetic is dense. No library with wheels offers the
selected inverse, which is why this is written here.

Stacks of vectors are (n_matrices, n, n_columns). A first axis of length 1 serves every matrix.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from fhbayes.arrays import Array
from fhbayes.kernels.compile import entry, inlined, routine


@entry
def column_counts(starts: Array, columns: Array) -> tuple[Array, Array]:
    """Return the elimination tree and the factor's column lengths, from a pattern by rows."""
    n = len(starts) - 1
    parent, counts, seen = np.full(n, -1), np.ones(n, np.int64), np.full(n, -1)
    for i in range(n):
        seen[i] = i
        for j in columns[starts[i] : starts[i + 1]]:
            while j < i and seen[j] != i:
                if parent[j] < 0:
                    parent[j] = i
                counts[j] += 1
                seen[j] = i
                j = parent[j]
    return parent, counts


@entry
def factor_rows(starts: Array, columns: Array, parent: Array, heads: Array, rows: Array) -> None:
    """Fill in the `rows` of the factor's entries; its columns begin at `heads`."""
    free, seen = heads.copy(), np.full(len(parent), -1)
    for i in range(len(parent)):
        seen[i], rows[free[i]] = i, i
        free[i] += 1
        for j in columns[starts[i] : starts[i + 1]]:
            while j < i and seen[j] != i:
                seen[j], rows[free[j]] = i, i
                free[j] += 1
                j = parent[j]


@inlined
def _place(heads: Array, rows: Array, owner: Array, below: Array, q: int, back: Array) -> None:
    """Find the rows ``below[q:]`` in the column ``below[q]``, counted from its end.

    That is the same for all columns of a supernode, so it is found once for each.
    """
    if q and owner[below[q]] == owner[below[q - 1]]:
        return
    at, end = heads[below[q]], heads[below[q] + 1]
    for i in range(q, len(below)):
        while rows[at] != below[i]:
            at += 1
        back[i] = end - at


@inlined
def _add(target: Array, factor: float, source: Array) -> None:
    for i in range(len(source)):
        target[i] += factor * source[i]


@inlined
def _add_columns(
    target: Array, heads: Array, L: Array, first: int, end: int, size: int, sign: float
) -> None:
    """Add the last `size` rows of some columns, each times its pivot and its first such row."""
    for k in range(first, end - 2, 3):  # Three at a time, which spares loads and stores.
        x = L[heads[k + 1] - size : heads[k + 1]]
        y = L[heads[k + 2] - size : heads[k + 2]]
        z = L[heads[k + 3] - size : heads[k + 3]]
        a, b, c = x[0] * L[heads[k]], y[0] * L[heads[k + 1]], z[0] * L[heads[k + 2]]
        for i in range(size):
            target[i] += sign * (a * x[i] + b * y[i] + c * z[i])
    for k in range(end - (end - first) % 3, end):
        x = L[heads[k + 1] - size : heads[k + 1]]
        _add(target, sign * x[0] * L[heads[k]], x)


@entry
def factorise(heads: Array, rows: Array, runs: Array, owner: Array, matrices: Array) -> None:
    """Replace each row of `matrices` by its factor. The supernodes begin at the columns `runs`."""
    work, back = np.empty(len(owner)), np.empty(len(owner), np.int64)
    for r in range(len(matrices)):
        _factorise(heads, rows, runs, owner, matrices[r], work, back)


@routine
def _factorise(
    heads: Array, rows: Array, runs: Array, owner: Array, L: Array, work: Array, back: Array
) -> None:
    for s in range(len(runs) - 1):
        first, end = runs[s], runs[s + 1]
        for j in range(first, end):
            column = L[heads[j] : heads[j + 1]]
            _add_columns(column, heads, L, first, j, len(column), -1.0)
            inverse = 1 / column[0]
            for i in range(1, len(column)):
                column[i] *= inverse
        below = rows[heads[end - 1] + 1 : heads[end]]
        for q in range(len(below)):
            _place(heads, rows, owner, below, q, back)
            size, stop, places = len(below) - q, heads[below[q] + 1], back[q:]
            update = L[heads[end] - size : heads[end]]
            factor = update[0] * L[heads[end - 1]]
            if end - first > 1:
                for i in range(size):
                    work[i] = factor * update[i]
                _add_columns(work, heads, L, first, end - 1, size, 1.0)
                update, factor = work[:size], 1.0
            for i in range(size):
                L[np.uint64(stop - places[i])] -= factor * update[i]


@entry
def invert(heads: Array, rows: Array, runs: Array, owner: Array, factors: Array) -> Array:
    """Return the entries of each inverse on the factor's pattern (Takahashi, Fagan & Chen 1973)."""
    longest, inverses = np.max(heads[1:] - heads[:-1]), np.empty_like(factors)
    front, back = np.empty((longest, longest)), np.empty(longest, np.int64)
    for r in range(len(factors)):
        _invert(heads, rows, runs, owner, factors[r], inverses[r], front, back)
    return inverses


@routine
def _invert(
    heads: Array, rows: Array, runs: Array, owner: Array, L: Array, S: Array, F: Array, back: Array
) -> None:
    for s in range(len(runs) - 2, -1, -1):
        first, end = runs[s], runs[s + 1]
        width, below = end - first, rows[heads[end - 1] + 1 : heads[end]]
        for q in range(len(below)):
            _place(heads, rows, owner, below, q, back)
            stop, places, a = heads[below[q] + 1], back[q:], np.uint64(width + q)
            for i in range(len(below) - q):
                b = a + np.uint64(i)
                F[a, b] = F[b, a] = S[np.uint64(stop - places[i])]
        for j in range(width - 1, -1, -1):
            head, stop = heads[first + j], heads[first + j + 1]
            column, found, diagonal = L[head + 1 : stop], S[head + 1 : stop], 1 / L[head]
            for c in range(len(column)):
                known, total = F[j + 1 + c, j + 1 :], 0.0
                for i in range(len(column)):
                    total -= known[i] * column[i]
                found[c] = F[j, j + 1 + c] = F[j + 1 + c, j] = total
                diagonal -= total * column[c]
            S[head] = F[j, j] = diagonal


@entry
def substitute(heads: Array, rows: Array, factors: Array, stack: Array) -> None:
    """Solve the factorised systems in place."""
    for r in range(len(stack)):
        _substitute(heads, rows, factors[r % len(factors)], stack[r])


@routine
def _substitute(heads: Array, rows: Array, L: Array, x: Array) -> None:
    n, width = x.shape
    if width < 8:  # So few columns would not fill a vector register.
        for c in range(0, width - 1, 2):
            _substitute_pair(heads, rows, L, x, np.uint64(c), np.uint64(c + 1), 1.0)
        if width % 2:
            _substitute_pair(heads, rows, L, x, np.uint64(width - 1), np.uint64(width - 1), 0.0)
        return
    for j in range(n):
        for p in range(heads[j] + 1, heads[j + 1]):
            _add(x[rows[p]], -L[p], x[j])
    for j in range(n - 1, -1, -1):
        own, inverse = x[j], 1 / L[heads[j]]
        for c in range(width):
            own[c] *= inverse
        for p in range(heads[j] + 1, heads[j + 1]):
            _add(own, -L[p], x[rows[p]])


@routine
def _substitute_pair(
    heads: Array, rows: Array, L: Array, x: Array, a: Any, b: Any, distinct: float
) -> None:
    """Solve for the columns `a` and `b`, which may be one column if `distinct` is 0."""
    for j in range(len(x)):
        first, second = x[j, a], distinct * x[j, b]
        for p in range(np.uint64(heads[j] + 1), np.uint64(heads[j + 1])):
            x[rows[p], a] -= L[p] * first
            x[rows[p], b] -= L[p] * second
    for j in range(len(x) - 1, -1, -1):
        first, second = x[j, a] / L[heads[j]], x[j, b] / L[heads[j]]
        for p in range(np.uint64(heads[j] + 1), np.uint64(heads[j + 1])):
            first -= L[p] * x[rows[p], a]
            second -= L[p] * x[rows[p], b]
        x[j, a], x[j, b] = first, second


@entry
def add_entries(matrices: Array, places: Array, entries: Array, factors: Array) -> None:
    """Add a row of `entries`, times one of `factors`, to each matrix at the `places`."""
    for r in range(len(matrices)):
        matrix, own, factor = matrices[r], entries[r % len(entries)], factors[r]
        for e in range(len(places)):
            matrix[places[e]] += factor * own[e]


@entry
def add_product(out: Array, i: Array, j: Array, entries: Array, factors: Array, x: Array) -> None:
    """Add factor·M·x to a stack, where the sparse M has a row of `entries` at the places (i, j)."""
    for r in range(len(out)):
        _add_product(out[r], i, j, entries[r % len(entries)], factors[r], x[r % len(x)])


@routine
def _add_product(out: Array, i: Array, j: Array, entries: Array, factor: float, x: Array) -> None:
    for e in range(len(i)):
        weight, a, b = factor * entries[e], i[e], j[e]
        for c in range(out.shape[1]):
            out[a, c] += weight * x[b, c]


@entry
def woodbury(
    factor: tuple[Array, Array, Array],
    precision: tuple[Array, Array, Array],
    loadings: tuple[Array, Array, Array],
    y: Array,
    weighted: Array,
    state: Array,
) -> None:
    """Set `state` to x = H⁻¹Z'S⁻¹y, and `weighted` to S⁻¹(y − Zx), one matrix after the other.

    The `factor` of H is as for `substitute`; S⁻¹ and Z are as M in `add_product`.
    """
    (heads, rows, L), (i, j, S), (a, b, Z) = factor, precision, loadings
    left = np.empty(weighted.shape[1:])
    for r in range(len(state)):
        own, x, w, source = S[r % len(S)], state[r], weighted[r], y[r % len(y)]
        left.fill(0.0)
        x.fill(0.0)
        _add_product(left, i, j, own, 1.0, source)
        _add_product(x, b, a, Z[r], 1.0, left)
        _substitute(heads, rows, L[r], x)
        left.fill(0.0)
        _add(left.reshape(-1), 1.0, source.reshape(-1))
        _add_product(left, a, b, Z[r], -1.0, x)
        w.fill(0.0)
        _add_product(w, i, j, own, 1.0, left)


@entry
def quadratic(i: Array, j: Array, entries: Array, x: Array) -> Array:
    """Return x'Mx for each column of a stack, where M has the `entries` at the places (i, j)."""
    forms = np.empty((len(x), x.shape[2]))
    for r in range(len(x)):
        for c in range(x.shape[2]):
            total = 0.0
            for e in range(len(i)):
                total += entries[e] * x[r, i[e], c] * x[r, j[e], c]
            forms[r, c] = total
    return forms
