"""The global maximum of a likelihood in a structure's few parameters, and its profiles.

A scan finds the peaks, and Newton's method climbs them. All responses and all starts move side by
side, so that the sparse kernels get them as one batch. The coordinates are those of `Correlated`,
but with the logit of a bounded parameter's place.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtri, expit, logit

from fhbayes.arrays import Array, chunks
from fhbayes.frequentist.likelihoods import NamedLikelihood
from fhbayes.model.correlated import EDGE, Correlated, Marginal

_VARIANCE_NODES = np.array([0.002, 0.03, 0.2, 0.6, 1.1, 1.7, 2.3, 3, 3.7, 4.5, 5.5, 7, 9, 12, 16])
_BOUNDED_NODES = (
    np.array([0.002, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 0.998]),
    np.array([0.002, 0.1, 0.35, 0.65, 0.9, 0.998]),
    np.array([0.05, 0.5, 0.85, 0.99]),
)
"""The places of the scan, ever coarser. The coarser scans take every second or third variance."""

_COARSE, _COARSEST = 150, 500
"""With more sampled areas than these the likelihood is smoother, and the scan coarser."""

_N_STARTS = 3
_LONGEST_STEP, _PLAIN_STEPS, _MOST_STEPS = 2.0, 30, 300
_LEAST_LOG = -36.0
EXACT, ROUGH = 1e-17, 1e-5
"""Tolerances of the squared Newton step in standard errors: for a fit, and for a resample."""


@dataclass(frozen=True, eq=False)
class Surface:
    """One likelihood of some responses.

    Attributes
    ----------
    y : (n_rows, m) array
        Their least squares residuals.
    D : (n_rows, m) array, optional
        Sampling variances of each row's own.
    """

    design: Correlated
    likelihood: NamedLikelihood
    y: Array
    D: Array | None = None

    @cached_property
    def bounds(self) -> Array:
        """The lowest and the highest coordinates, (2, k)."""
        bounds = self.coordinates(self.design.bounds.T)
        bounds[0, 0] = 1e-9 * self.likelihood.times_A
        return bounds

    def coordinates(self, point: Array) -> Array:
        """Turn the design's coordinates into those of the search."""
        return np.where(self.design.is_variance, point, logit(np.clip(point, 1e-9, 1 - 1e-9)))

    def point(self, x: Array) -> Array:
        """Undo `coordinates`."""
        places = np.clip(expit(x), *self.design.bounds.T)
        return np.where(self.design.is_variance, x, places)

    def heights(self, law: Marginal) -> Array:
        """Return the log-likelihoods, (r, c)."""
        adjustment = np.log(law.values[:, :1]) if self.likelihood.times_A else 0.0
        return law.log_likelihood(self.likelihood.restricted) + adjustment

    def scores(self, law: Marginal) -> Array:
        """Return their gradients in the parameters, (r, k, c)."""
        scores = law.score(self.likelihood.restricted)
        if self.likelihood.times_A:
            scores[:, 0] += 1 / law.values[:, :1]
        return scores

    def maximise(self, tolerance: float = EXACT) -> tuple[Array, Array, Array]:
        """Return each row's parameters at the global maximum, and whether its search ended.

        The third array has the other maxima of the first row that a test at 5% would not reject.
        """
        design, (rows, starts) = self.design, self._starts()
        found = [rows, *self.climb(starts, rows, tolerance=tolerance)]
        rows, starts = self._exits(found[1][_highest(found[0], found[2])])
        if rows.size:
            more = [rows, *self.climb(starts, rows, tolerance=tolerance)]
            found = [np.concatenate(both) for both in zip(found, more, strict=True)]
        rows, x, heights, ended = found
        point, best = self.point(x), _highest(rows, heights)
        # A parameter that has no effect gets the middle of its range.
        point[design.covariance.idle(design.values(point))] = 0.5
        rival = (rows == 0) & ended & (heights > heights[best[0]] - chdtri(1, 0.05) / 2)
        rival &= np.abs(point - point[best[0]]).max(axis=1) > 0.01
        return design.values(point[best]), ended[best], design.values(point[rival])

    def _exits(self, x: Array) -> tuple[Array, Array]:
        """Return the rows and the coordinates from which a variance of 0 would rise after all.

        At 0 its correlation has no effect on the height, but it has on the slope.
        """
        rows, idle = np.nonzero(self.design.covariance.idle(self.design.values(self.point(x))))
        nodes = logit(np.r_[EDGE, _BOUNDED_NODES[0], 1 - EDGE])
        rows, idle = rows.repeat(len(nodes)), idle.repeat(len(nodes))
        starts = x[rows]
        starts[np.arange(len(rows)), idle] = np.resize(nodes, len(rows))
        slopes = self._evaluate(starts, rows, np.zeros(starts.shape, bool))[1]
        rising = (self.design.is_variance & (starts == 0) & (slopes > 1e-6)).any(axis=1)
        return rows[rising], starts[rising]

    def _starts(self) -> tuple[Array, Array]:
        """Scan a grid, and return the rows and the coordinates of each row's best peaks."""
        from scipy.ndimage import maximum_filter

        design, k, m = self.design, len(self.design.names), self.y.shape[1]
        coarse = int(k > 2 or m > _COARSE) + (
            m > _COARSEST and (k > 3 or design.covariance.work > 3e5)
        )
        # No variance is looked for far above that of the residuals, though a climb may go there.
        reach = np.log1p(np.mean(self.y**2, axis=1) * 10 / design.typical_D) + 1 + coarse / 2
        variances = _VARIANCE_NODES[:: 1 + coarse]
        variances = variances[variances <= reach.max()]
        axes = [variances if each else _BOUNDED_NODES[coarse] for each in design.is_variance]
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        points = grid.reshape(-1, k)
        heights, values = np.empty((len(points), len(self.y))), design.values(points)
        for rows in chunks(len(self.y), m):
            y = np.ascontiguousarray(self.y[rows].T)[None]
            for part in design.chunks(len(points), y.shape[2]):
                heights[part, rows] = self.heights(design.at(values[part], y))
        heights[points[:, design.is_variance].max(axis=1)[:, None] > reach] = -np.inf
        heights[np.isnan(heights)] = -np.inf
        around = maximum_filter(heights.reshape(*grid.shape[:-1], -1), (*[3] * k, 1))
        top, columns = heights.max(axis=0), np.arange(len(self.y))
        peaks = np.where(heights >= around.reshape(heights.shape), heights, -np.inf)
        best, chosen = np.argsort(-peaks, axis=0, kind="stable")[:_N_STARTS], heights == np.inf
        chosen[best, columns] = peaks[best, columns] > top - 20 - m / 50
        chosen[best[0], columns] = True
        # A ridge, too narrow for the grid, can rise towards the end of a range as A falls to 0.
        for each in points[:, ~design.is_variance].T:
            for end in _BOUNDED_NODES[coarse][[0, -1]]:
                face = np.where((each == end)[:, None], heights, -np.inf)
                chosen[face.argmax(axis=0), columns] |= face.max(axis=0) > top - 0.25 - coarse
        nodes, owners = np.nonzero(chosen)
        return owners, self.coordinates(points[nodes])

    def _evaluate(self, x: Array, rows: Array, logged: Array) -> tuple[Array, Array]:
        """Return the heights and the gradients at coordinates (r, k), one row of `y` each."""
        design, x = self.design, np.where(logged, np.exp(x), x)
        point = np.where(design.is_variance, x, expit(x))
        heights, gradients, values = np.empty(len(x)), np.empty_like(x), design.values(point)
        for part in design.chunks(len(x)):
            D = None if self.D is None else self.D[rows[part]]
            law = design.at(values[part], self.y[rows[part], :, None], D)
            heights[part], gradients[part] = self.heights(law)[:, 0], self.scores(law)[..., 0]
        slopes = design.slopes(point) * np.where(design.is_variance, 1.0, point * (1 - point))
        return heights, gradients * slopes * np.where(logged, x, 1.0)

    def climb(
        self, x: Array, rows: Array, held: Array | None = None, tolerance: float = EXACT
    ) -> tuple[Array, Array, Array]:
        """Return the local maxima near `x`, their heights, and whether each search ended.

        `held` marks coordinates that stay fixed. A search that creeps is on a ridge along which a
        variance falls as a correlation nears 1. That is straight in the variance's logarithm, and
        the search goes on there.
        """
        none = np.zeros(x.shape, bool)
        held = none if held is None else held
        x, heights, ended = self._ascend(x, rows, held, none, tolerance, _PLAIN_STEPS)
        if (at := np.flatnonzero(~ended)).size:
            logged = self.design.is_variance & ~held[at] & (x[at] > 0)
            start = np.log(x[at], out=x[at], where=logged)
            found, heights[at], ended[at] = self._ascend(
                start, rows[at], held[at], logged, tolerance, _MOST_STEPS
            )
            x[at] = np.where(logged, np.exp(found) * (found > _LEAST_LOG), found)
        return np.clip(x, *self.bounds), heights, ended

    def _ascend(
        self, x: Array, rows: Array, held: Array, logged: Array, tolerance: float, n_steps: int
    ) -> tuple[Array, Array, Array]:
        """Take Newton steps, with the coordinates that are `logged` given as logarithms.

        The Hessian is a difference of gradients, and is kept once the steps are short.
        """
        (n, k), plain = x.shape, self.bounds[:, None]
        lows, highs = np.where(logged, np.log(np.maximum(plain, 1e-300)).clip(_LEAST_LOG), plain)
        x = np.clip(x, lows, highs)
        heights, gradients = self._evaluate(x, rows, logged)
        hessians, stale, gain = np.empty((n, k, k)), np.ones(n, bool), np.full(n, np.inf)
        moving, reach = np.ones(n, bool), np.full(n, _LONGEST_STEP)
        for _ in range(n_steps):
            if (at := np.flatnonzero(moving & stale)).size:
                hessians[at] = self._curvature(x[at], gradients[at], rows[at], logged[at])
            at = np.flatnonzero(moving)
            outward = 1.0 * (x[at] >= highs[at]) - (x[at] <= lows[at])
            fixed = held[at] | (outward * gradients[at] > 0)
            for _ in range(k):
                step = _newton(hessians[at], gradients[at], fixed)
                if not (blocked := outward * step > 0).any():
                    break
                fixed |= blocked
            expected = np.einsum("rk,rk->r", step, gradients[at])
            # Close to the top, rounding errors end the progress.
            stalled = (expected < 1e-9) & (expected > gain[at] / 2)
            moving[at] = going = (expected > tolerance) & ~stalled & (reach[at] > 1e-9)
            if not going.any():
                break
            at, step, expected = at[going], step[going], expected[going]
            low, high = lows[at], highs[at]
            with np.errstate(divide="ignore", invalid="ignore"):
                room = np.where(step > 0, high - x[at], low - x[at]) / step
            share = np.minimum(reach[at] / np.abs(step).max(axis=1), 1.0)
            share = np.minimum(share, np.where(step == 0, np.inf, room).min(axis=1) * (1 + 1e-9))
            trial = np.clip(x[at] + share[:, None] * step, low, high)
            found, slopes = self._evaluate(trial, rows[at], logged[at])
            # A tiny rise is lost in rounding, but the slope along the step still shows it.
            level = np.abs(np.einsum("rk,rk->r", step, slopes)) < 1.5 * expected
            good = (found > heights[at]) | (level & (share * expected < 1e-6))
            length, up = share * np.abs(step).max(axis=1), at[good]
            reach[at] = np.where(good, np.minimum(2 * reach[at], _LONGEST_STEP), length / 4)
            x[up], heights[up], gradients[up] = trial[good], found[good], slopes[good]
            stale[at] = good & ((length > 0.06) | (expected > gain[at] / 100))
            gain[at] = np.where(good & (share == 1), expected, np.inf)
        return x, heights, ~moving | ((gain < 1e-6) & (n_steps == _MOST_STEPS))

    def _curvature(self, x: Array, gradients: Array, rows: Array, logged: Array) -> Array:
        """Return the negative Hessians, (r, k, k)."""
        (r, k), variance = x.shape, self.design.is_variance & ~logged
        steps = np.where(variance, 1e-4 * np.clip(x, 0.01, 1.0), np.where(x > 0, -1e-4, 1e-4))
        moved = (x[:, None] + steps[:, :, None] * np.eye(k)).reshape(-1, k)
        ahead = self._evaluate(moved, rows.repeat(k), logged.repeat(k, 0))[1].reshape(r, k, k)
        hessians = (gradients[:, None] - ahead) / steps[:, :, None]
        return (hessians + hessians.mT) / 2

    def profile_interval(self, point: Array, level: float) -> Array:
        """Return the design's coordinates, (2, k), at which each profile of one row is rejected."""
        from scipy.optimize.elementwise import find_root

        k, first = len(point), np.zeros(1, int)
        [peak], [top], _ = self.climb(self.coordinates(point)[None], first, tolerance=ROUGH**2)
        which, warm = np.tile(np.arange(k), 2), np.tile(peak, (2 * k, 1))

        def excess(x: Array, end: Array) -> Array:
            held = np.tile(which[end, None] == np.arange(k), (2, 1))
            starts = np.where(held, np.tile(x, 2)[:, None], np.r_[warm[end], [peak] * len(x)])
            found, heights, _ = self.climb(starts, first.repeat(len(held)), held, ROUGH)
            warm[end] = found[heights.reshape(2, -1).argmax(0) * len(x) + np.arange(len(x))]
            fall = np.maximum(top - heights.reshape(2, -1).max(axis=0), 0.0)
            return np.sqrt(2 * fall) - np.sqrt(chdtri(1, 1 - level))

        # Far larger variances would be lost in rounding, beside the sampling variances.
        above = np.where(self.design.is_variance, np.clip(16 - peak, 5, 15), 15)
        reach = np.clip([peak - 15, peak + above], *self.bounds).ravel()
        brackets = np.sort([peak[which], reach], axis=0)
        tolerances = {"xatol": 1e-5, "fatol": 2e-5}
        found = find_root(excess, brackets, args=(np.arange(2 * k),), tolerances=tolerances)
        return self.point(np.where(found.success, found.x, self.bounds.ravel()).reshape(2, k))


def _highest(rows: Array, heights: Array) -> Array:
    """Return the position of each row's greatest height."""
    order = np.lexsort([-heights, rows])
    return order[np.unique(rows[order], return_index=True)[1]]


def _newton(hessians: Array, gradients: Array, fixed: Array) -> Array:
    """Return steps uphill in the free coordinates, whatever the signs of the curvature."""
    size = np.sqrt(np.abs(np.einsum("rkk->rk", hessians)))
    scale = ~fixed / np.maximum(size, 1e-7 + 1e-6 * size.max(axis=1, keepdims=True))
    sizes, axes = np.linalg.eigh(scale[:, :, None] * hessians * scale[:, None])
    along = np.einsum("rkj,rk->rj", axes, scale * gradients) / np.maximum(np.abs(sizes), 1e-6)
    return scale * np.einsum("rkj,rj->rk", axes, along)
