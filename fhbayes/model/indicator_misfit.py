"""Does the model reproduce an indicator in the records themselves, and if not, by how much?

The records are simulated anew with each area's mean, the slopes and the sum of squares held at
their observed values. Under normal errors these statistics are sufficient, so the test needs no
estimate of a parameter, and holds for area effects of any shape.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.special import ndtr, ndtri

from fhbayes.arrays import Array, chunks
from fhbayes.data import UnitData
from fhbayes.data.indicators import Indicator
from fhbayes.data.unit_design import Grouping, UnitDesign
from fhbayes.model.census_prediction import evaluate, quick_normal
from fhbayes.streams import stream

TEST_LEVEL = 0.01

_N_REPLICATES = 200
_LEAST_AREAS = 4
_FAR = 3.2
"""A statistic is odd beyond all replicates, and beyond this many of their standard deviations."""

Replicator: TypeAlias = Callable[[int, np.random.Generator], Array]
"""Draws so many rows, with one value a record."""


@dataclass(frozen=True, eq=False)
class Misfit:
    """An indicator of each area's records, beside its values in the replicates.

    Attributes
    ----------
    observed, expected, variances : (n_areas,) arrays
        The variance is 0 for an area that tells nothing, such as one without a sample.
    p_value : float
    odd_errors : bool
        Whether the errors differ clearly from the replicates' in skewness or in kurtosis, or in
        how their spread or their slope on the regression varies between areas.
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
        *,
        noise: Replicator | None = None,
        predictive: Replicator | None = None,
    ) -> list[Misfit]:
        """Test each indicator, under independent normal errors unless `noise` draws others.

        Errors that are not normal have no sufficient statistics. For them, `predictive` draws the
        whole records from the posterior, on the model's scale.
        """
        design, rng, t = data.design, stream(0, "misfit"), data.scale.forward(data.y)
        grouping, n = design.grouping, len(t)
        residuals = within_residuals(design, t - t.mean())
        fitted = grouping.deviations(t - residuals) * (design.p_within > 0)
        values = np.zeros((len(indicators), 1 + _N_REPLICATES, len(design.n)))
        shapes, members = [], list(grouping.members())
        for rows in chunks(1 + _N_REPLICATES, n):
            k = rows.stop - rows.start
            if predictive:
                drawn = predictive(k, rng)
                errors = within_residuals(design, drawn - t.mean())
            else:
                drawn = noise(k, rng) if noise else quick_normal((k, n), rng)
                errors = within_residuals(design, drawn)
                errors *= np.linalg.norm(residuals) / np.linalg.norm(errors, axis=1, keepdims=True)
                drawn = errors + (t - residuals)
            if rows.start == 0:
                drawn[0], errors[0] = t, residuals
            shapes.append(_shapes(errors, fitted, grouping))
            for i, records in enumerate(members):
                if len(records) > 1:
                    values[:, rows, i] = evaluate(indicators, data.scale, drawn[:, records])
        values[np.broadcast_to(~np.isfinite(values).all(axis=1, keepdims=True), values.shape)] = 0.0
        own, others = np.split(np.hstack(shapes), [1], axis=1)
        limits = np.maximum(others.max(axis=1), others.mean(axis=1) + _FAR * others.std(axis=1))
        odd = bool((own[:, 0] > limits + 1e-9).any())
        return [
            cls(each, x[0], x[1:].mean(axis=0), x.var(axis=0) * _varies(x), _p_value(x), odd)
            for each, x in zip(indicators, values, strict=True)
        ]

    @property
    def is_clear(self) -> bool:
        """Whether the test rejects the model."""
        return self.p_value < TEST_LEVEL

    @property
    def is_possible(self) -> bool:
        """Whether the model is shown to be wrong in a way that can bias the indicator."""
        return self._has_areas and (self.is_clear or self.odd_errors)

    @property
    def is_presumed(self) -> bool:
        """Whether a misfit is allowed for, although none is shown.

        A measure of inequality rests wholly on the spread within an area, which the model takes
        from all areas together. With a few hundred records the tests miss a misfit that matters.
        """
        is_inequality = self.indicator.kind in ("gini", "quintile-share")
        return is_inequality and self._has_areas and not self.is_possible

    @property
    def _has_areas(self) -> bool:
        return bool(np.count_nonzero(self.variances) >= _LEAST_AREAS)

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


def within_residuals(design: UnitDesign, t: Array) -> Array:
    """Return the residuals of (..., n_units) responses from least squares with fixed areas."""
    t = t - (design.grouping.sums(t) / np.maximum(design.n, 1))[..., design.grouping.area]
    return t - t @ design.within @ design.within.T


def _shapes(errors: Array, fitted: Array, grouping: Grouping) -> Array:
    """Return statistics of each row that are large if the model is wrong, and nearly normal.

    They are the skewness with both signs and the log kurtosis; and, with outliers pulled in, how
    much the areas differ in their mean absolute error (Levene's test) and in its slope on `fitted`.
    """
    squares, n = errors * errors, grouping.counts
    variance = squares.mean(axis=1)
    skewness = np.vecdot(squares, errors) / variance**1.5 / errors.shape[1]
    kurtosis = np.log(np.vecdot(squares, squares) / variance**2)
    errors = np.clip(errors / (2.5 * np.abs(errors).mean(axis=1, keepdims=True)), -1, 1)
    sizes, share = grouping.sums(np.abs(errors)), np.sqrt(n * (n - 1))
    gaps = sizes - sizes.sum(axis=1, keepdims=True) * share / share.sum()
    slopes = grouping.sums(errors * fitted) ** 2 / np.maximum(grouping.sums(fitted**2), 1e-300)
    between = np.array([gaps**2 / np.maximum(n, 1), slopes]).sum(axis=2) / errors.var(axis=1)
    return np.array([skewness, -skewness, kurtosis, *np.cbrt(between)])


def _varies(values: Array) -> Array:
    return np.ptp(values, axis=0) > 1e-9 * np.abs(values[0])


def _p_value(values: Array) -> float:
    """Test the first row's normal scores for a mean, a trend with the level, and a spread."""
    from scipy.stats import rankdata

    values = values[:, _varies(values)]
    if values.shape[1] < _LEAST_AREAS:
        return 1.0
    scores = ndtri((rankdata(values, axis=0) - 0.5) / len(values))
    level = rankdata(values.mean(axis=0))
    statistics = np.array(
        [scores.sum(axis=1), scores @ (level - level.mean()), np.cbrt((scores**2).sum(axis=1))]
    )
    z = (statistics[:, 0] - statistics[:, 1:].mean(axis=1)) / (statistics[:, 1:].std(axis=1) + 1e-9)
    return float(min(5 * ndtr(-max(abs(z[0]), abs(z[1]), z[2])), 1.0))
