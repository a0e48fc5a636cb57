"""Does the model reproduce an indicator in the records themselves, and if not, by how much?

The records are simulated anew with each area's mean, the slopes and the sum of squares held at
their observed values. Under normal errors these statistics are sufficient, so the test needs no
estimate of a parameter, and holds for area effects of any shape.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from fhbayes.arrays import Array, chunks
from fhbayes.data import UnitData
from fhbayes.data.indicators import Indicator
from fhbayes.data.unit_design import Grouping
from fhbayes.model.census_prediction import evaluate, quick_normal
from fhbayes.streams import stream

TEST_LEVEL = 0.01

_N_REPLICATES = 200
_LEAST_AREAS = 4


@dataclass(frozen=True, eq=False)
class Misfit:
    """An indicator of each area's records, beside its values in the replicates.

    Attributes
    ----------
    observed, expected, variances : (n_areas,) arrays
        The variance is 0 for an area that tells nothing, such as one without a sample.
    p_value : float
    odd_errors : bool
        Whether the errors differ clearly from the replicates' in skewness, in kurtosis, or in how
        their spread varies between areas.
    """

    indicator: Indicator
    observed: Array
    expected: Array
    variances: Array
    p_value: float
    odd_errors: bool

    @classmethod
    def of(
        cls,
        data: UnitData,
        indicators: Sequence[Indicator],
        noise: Callable[[int, np.random.Generator], Array] | None = None,
        *,
        rescale: bool = True,
    ) -> list[Misfit]:
        """Test each indicator. ``noise(k, rng)`` draws k rows of the records' errors."""
        design, rng, t = data.design, stream(0, "misfit"), data.scale.forward(data.y)
        grouping, n = design.grouping, len(t)

        def unexplained(rows: Array) -> Array:
            rows = rows - (grouping.sums(rows) / np.maximum(design.n, 1))[:, grouping.area]
            return rows - rows @ design.within @ design.within.T

        residuals = unexplained(t[None] - t.mean())
        values = np.zeros((len(indicators), 1 + _N_REPLICATES, len(design.n)))
        shapes = np.empty((4, 1 + _N_REPLICATES))
        for rows in chunks(1 + _N_REPLICATES, n):
            k = rows.stop - rows.start
            drawn = unexplained(noise(k, rng) if noise else quick_normal((k, n), rng))
            if rescale:
                drawn *= np.linalg.norm(residuals) / np.linalg.norm(drawn, axis=1, keepdims=True)
            drawn[: int(rows.start == 0)] = residuals
            shapes[:, rows] = _shapes(drawn, grouping)
            drawn += t - residuals
            drawn[: int(rows.start == 0)] = t
            for i, records in enumerate(grouping.members()):
                if len(records) > 1:
                    values[:, rows, i] = evaluate(
                        indicators, data.scale, drawn[:, records], drawn[:1, :0]
                    )
        values[np.broadcast_to(~np.isfinite(values).all(axis=1, keepdims=True), values.shape)] = 0.0
        others, own = shapes[:, 1:], shapes[:, 0]
        odd = own > np.maximum(others.max(axis=1), others.mean(axis=1) + 3.2 * others.std(axis=1))
        return [
            cls(
                each,
                x[0],
                x[1:].mean(axis=0),
                x.var(axis=0) * (np.ptp(x, axis=0) > 1e-9 * np.abs(x[0])),
                _p_value(x),
                bool(odd.any()),
            )
            for each, x in zip(indicators, values, strict=True)
        ]

    @property
    def is_clear(self) -> bool:
        """Whether the test rejects the model."""
        return self.p_value < TEST_LEVEL

    @property
    def is_possible(self) -> bool:
        """Whether the model is shown to be wrong in a way that can bias the indicator."""
        enough = bool(np.count_nonzero(self.variances) >= _LEAST_AREAS)
        return enough and (self.is_clear or self.odd_errors)

    def errors(self, values: Array, rng: np.random.Generator) -> Array:
        """Draw how far the truth lies from each of the model's `values`, (n_draws, n_areas).

        The gaps between the observed and the expected indicators follow a Fay-Herriot model with
        a common mean and flat priors. Each area's is relative to the `_size` of its indicator.
        """
        used, size = self.variances > 0, self._size(self.expected)
        gaps, D = ((self.observed - self.expected) / size)[used], (self.variances / size**2)[used]
        top = np.sqrt(4 * np.mean(gaps**2) + D.min())
        A = (top * np.geomspace(1e-3, 1, 120)[:, None]) ** 2
        w = 1 / (A + D)
        total, mean = w.sum(axis=1), (w @ gaps) / w.sum(axis=1)
        twice = np.sum(np.log(w) - w * (gaps - mean[:, None]) ** 2, axis=1) + np.log(
            A[:, 0] / total
        )
        chances = np.exp((twice - twice.max()) / 2)
        k = rng.choice(len(A), len(values), p=chances / chances.sum())
        common = (mean[k] + rng.standard_normal(len(k)) / np.sqrt(total[k]))[:, None]
        pull, own = np.zeros(values.shape), np.zeros(len(used))
        pull[:, used], own[used] = (A * w)[k], gaps
        relative = common + pull * (own - common)
        relative += np.sqrt(A[k] * (1 - pull)) * rng.standard_normal(values.shape)
        return relative * self._size(values)

    def _size(self, values: Array) -> Array:
        """Return what a gap is taken to be in proportion to, at these values of the indicator."""
        typical = np.abs(self.expected[self.variances > 0]).mean() or 1.0
        if self.indicator.order is not None:
            spread = values * (1 - values) if self.indicator.order == 0 else values
            return np.sqrt(np.maximum(spread, 0.0) + typical / 10)
        return (
            np.ones_like(values) if self.indicator.kind == "own" else np.abs(values) + typical / 10
        )


def _shapes(residuals: Array, grouping: Grouping) -> Array:
    """Return each row's skewness with both signs, its log kurtosis, and a Levene statistic."""
    squares, n = residuals * residuals, grouping.counts
    variance, sizes = squares.mean(axis=1), grouping.sums(np.abs(residuals))
    skewness = np.vecdot(squares, residuals) / variance**1.5
    gaps = sizes - sizes.sum(axis=1, keepdims=True) * (share := np.sqrt(n * (n - 1))) / share.sum()
    levene = (gaps**2 / np.maximum(n, 1)).sum(axis=1) / variance
    return np.array(
        [skewness, -skewness, np.log(np.vecdot(squares, squares) / variance**2), np.cbrt(levene)]
    )


def _p_value(values: Array) -> float:
    """Test the first row's normal scores for a mean, a trend with the level, and a spread."""
    from scipy.stats import rankdata

    values = values[:, np.ptp(values, axis=0) > 1e-9 * np.abs(values[0])]
    if values.shape[1] < _LEAST_AREAS:
        return 1.0
    scores, level = (
        ndtri((rankdata(values, axis=0) - 0.5) / len(values)),
        rankdata(values.mean(axis=0)),
    )
    statistics = np.array(
        [scores.sum(axis=1), scores @ (level - level.mean()), np.cbrt((scores**2).sum(axis=1))]
    )
    z = (statistics[:, 0] - statistics[:, 1:].mean(axis=1)) / (statistics[:, 1:].std(axis=1) + 1e-9)
    return float(min(5 * ndtr(-max(abs(z[0]), abs(z[1]), z[2])), 1.0))
