"""The engine for survey records under the nested error model.

The predictors move with the coefficients and scale with σ_e, so the bootstrap draws samples with
b = 0 and σ_e = 1. With normal errors the sufficient statistics can be drawn directly, and a
resample costs the same however many units there are.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fhbayes.arrays import Array, chunks
from fhbayes.data import Statistics, require_units
from fhbayes.effects import Family
from fhbayes.errors import BoundaryWarning, warn
from fhbayes.frequentist.engine import FLOOR, Account, Engine, Refits, Tile
from fhbayes.frequentist.unit_estimates import (
    UNIT_LIKELIHOODS,
    UnitEstimates,
    batch_estimates,
    batch_statistics,
    blup_mse,
    check_estimator,
    cox_mse,
    estimate_units,
    log_likelihood,
    lyu_welsh_mse,
    predict,
    rows_without_spread,
    taylor_mse,
    unit_shrinkage,
)
from fhbayes.frequentist.unit_parameters import interval_name, nested_error_parameters
from fhbayes.model import Model
from fhbayes.model.unit_records import UnitRecords, linear_fit_notes
from fhbayes.progress import progress
from fhbayes.results import Batch

if TYPE_CHECKING:
    from fhbayes.frequentist.eblup import UnitEBLUP

_CHUNK_CELLS = 2**17


class NestedErrorEngine(Engine):
    """The model of Battese, Harter & Fuller (1988). Its targets are the areas alone."""

    least_pivots = 1
    weighted = False

    @staticmethod
    def takes(model: Model) -> bool:
        return type(model.sampling) is UnitRecords and model.is_independent

    def __init__(self, method: UnitEBLUP, batch: Batch, weights: None = None) -> None:
        self.data = require_units(batch.data, "The EBLUP of the nested error model")
        design = self.design = self.data.design
        self.n = design.n
        self.estimator, self.target = method.estimator, method.target(design)
        check_estimator(design, self.estimator)
        # The interval's bootstrap goes on with the generator where that of the MSE left it.
        self.stream = cache(lambda row: batch.stream(row))
        self.statistics, self.fitted = (
            batch_statistics(batch),
            batch_estimates(batch, self.estimator),
        )
        self.failures = rows_without_spread(self.statistics)
        self.parameters = {"effect_variance": self.fitted.effect_variance}
        self.estimate = predict(design, self.target, self.statistics, self.fitted)
        if (enumerated := self.target.weight == 0).any():
            self.estimate[:, enumerated] = design.grouping.means(batch.y)[:, enumerated]

    def refitted(self, y: Array) -> tuple[Array, Array, UnitEstimates]:
        """Fit other responses; return the predictions, their coefficients, and the variances."""
        statistics = self.design.summarise(y)
        found = estimate_units(self.design, statistics, self.estimator)
        estimate, b = self._predict(y, statistics, found)
        return estimate, statistics.start + b, found

    def _predict(
        self, y: Array, statistics: Statistics, fitted: UnitEstimates
    ) -> tuple[Array, Array]:
        return predict(self.design, self.target, statistics, fitted), fitted.b

    def blup_mse(self, fitted: UnitEstimates) -> Array:
        return self._in_chunks(blup_mse, fitted)

    def closed_form(self, name: str) -> Array:
        taylor = partial(taylor_mse, likelihood=UNIT_LIKELIHOODS[self.estimator])
        formula = {"lw": lyu_welsh_mse, "blup": blup_mse, "cox": cox_mse}.get(name)
        return self._in_chunks(formula or taylor, self.fitted)

    def _in_chunks(self, formula: Callable[..., Array], fitted: UnitEstimates) -> Array:
        mse = np.empty((len(fitted.ratio), len(self.design.n)))
        for rows in chunks(len(mse), self.design.Q_sample.size):
            mse[rows] = formula(self.design, self.target, fitted[rows])
        return mse

    @cached_property
    def _floor(self) -> float:
        """What stands for a zero ratio σ_α²/σ_e²: `FLOOR` times the median of 1/n_i."""
        return FLOOR * float(np.median(1 / self.design.n[self.design.sampled]))

    @cached_property
    def _floored(self) -> UnitEstimates:
        if self.fitted.ratio.all():
            return self.fitted
        return estimate_units(self.design, self.statistics, self.estimator, floor=self._floor)

    def pivot_scale(self) -> tuple[Array, Array]:
        return self.estimate, cox_mse(self.design, self.target, self._floored, self.n)

    def refit(self, row: int, size: int, effects: Family, *, floor: bool) -> Refits:
        design, target, rng, one = self.design, self.target, self.stream(row), slice(row, row + 1)
        fitted, least = (self._floored[one], self._floor) if floor else (self.fitted[one], 0.0)
        family, variance = self.family(one, effects), fitted.error_variance[0]
        n_areas, error_sd = len(design.n), 1 / np.sqrt(np.maximum(design.n, 1))

        def tiles() -> Iterator[Tile]:
            with progress("Bootstrap", size) as advance:
                for rows in chunks(size, n_areas + design.p**2, _CHUNK_CELLS):
                    k = rows.stop - rows.start
                    alpha = np.sqrt(fitted.ratio[0]) * family.sample((k, n_areas), rng)
                    means = alpha + error_sd * rng.standard_normal((k, n_areas))
                    statistics = Statistics(
                        np.zeros((k, design.p)),
                        means[:, design.sampled],
                        rng.standard_normal((k, design.p_within)),
                        rng.chisquare(design.df_within, k),
                    )
                    truth = target.value(statistics.start, means, alpha)
                    truth += np.sqrt(target.noise) * rng.standard_normal((k, n_areas))
                    found = estimate_units(design, statistics, self.estimator, floor=least)
                    errors = truth - predict(design, target, statistics, found)
                    yield self._tile(refits, errors, found, variance, least)
                    advance(k)

        refits = Refits(size, tiles())
        return refits

    def _tile(
        self, refits: Refits, errors: Array, found: UnitEstimates, variance: float, least: float
    ) -> Tile:
        """Scale some resamples to the fit's error variance, and enter them in `refits`."""
        errors *= np.sqrt(variance) * (self.target.weight > 0)
        found = replace(found, error_variance=variance * found.error_variance)
        refits.n_zeros += int(np.count_nonzero(found.ratio == least))
        refits.parameters += [] if least else [found]
        return slice(None), errors.T, cox_mse(self.design, self.target, found, self.n).T

    def shown(self) -> UnitEstimates:
        """Return the estimates with the coefficients that the predictor uses."""
        return self.fitted

    def family(self, one: slice, effects: Family) -> Family:
        """Return `effects` with any shape that was left out estimated from the mean residuals."""
        if getattr(effects, "is_fixed", True):
            return effects
        design, fitted = self.design, self._floored[one]
        residuals = design.mean_residuals(self.statistics[one], fitted.b)[0, design.sampled]
        D = fitted.error_variance[0] / design.n[design.sampled]
        return effects.estimate(residuals, float(fitted.effect_variance[0]), D)  # type: ignore[attr-defined]

    def report(self, level: float) -> Account:
        design, fitted = self.design, self.fitted
        notes = linear_fit_notes(self.data, weighted=self.weighted)
        height = log_likelihood(design, fitted)[0]
        diagnostics = unit_diagnostics(
            self.estimator, fitted.ratio[0], fitted.fell_back[0], height, notes
        )
        diagnostics |= {"weighted": True} if self.weighted else {}
        table = partial(
            nested_error_parameters, design, self.statistics, self.shown(), level, self.estimator
        )
        return unit_shrinkage(design, fitted.ratio, self.n)[0], table, diagnostics


def unit_diagnostics(
    estimator: str,
    ratio: float,
    fell_back: bool,
    height: float,
    notes: list[str],
    parts: str = "units",
) -> dict[str, Any]:
    """Return the diagnostics of a fit to records, and warn if its effect variance is 0."""
    branch = "reml" if estimator == "mix" else estimator
    if fell_back:
        branch = "am-ll"
        notes.append("REML is 0, so am-ll is used")
    if ratio == 0:
        notes.append("effect variance is 0")
        warn(
            f"The {estimator} estimate of the effect variance is 0, on the boundary: the "
            f"{parts} that are not sampled get the regression estimate alone. The methods 'mix', "
            "'aml' and 'pb' keep the variance positive.",
            BoundaryWarning,
        )
    return {
        "estimator": estimator,
        "boundary": bool(ratio == 0),
        "branch": branch,
        "effect_variance_interval": interval_name(estimator),
        "log_likelihood": float(height),
        "notes": notes,
    }
