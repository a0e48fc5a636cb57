"""The engine for independent effects, and its case of direct estimates with known variances."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Generic, TypeVar, cast

import numpy as np
import pandas as pd

from fhbayes.arrays import Array, chunks
from fhbayes.bayes.engine import (
    NUMERICAL_ERRORS,
    BayesEngine,
    DataT,
    Posterior,
    bridge,
    check_tail,
    tail_power,
)
from fhbayes.bayes.exact import batch_table, grids, single_tables, variance_medians
from fhbayes.bayes.importance import sample_weighted
from fhbayes.bayes.priors import Priors
from fhbayes.bayes.scaled import Scaled, ScaledUnits
from fhbayes.bayes.summary import Chains, Held, summarise_areas
from fhbayes.data import AreaData, Design
from fhbayes.data.design import negligible
from fhbayes.effects import BuiltinFamily, Normal
from fhbayes.effects.mixtures import Rule
from fhbayes.errors import DataError, name_areas
from fhbayes.model import Model
from fhbayes.model.known_variances import KnownVariances
from fhbayes.results import Batch, BatchFit, Fit, tail_probabilities
from fhbayes.results.batch import Failures
from fhbayes.results.posterior_draws import OnDemand, can_hold, draw_effects

ScaledT = TypeVar("ScaledT", Scaled, ScaledUnits)
Draws = dict[str, Array]


class MarginalEngine(BayesEngine[DataT], Generic[DataT, ScaledT]):
    """Independent effects are integrated out, and then drawn given the other parameters."""

    @staticmethod
    @abstractmethod
    def standardise(data: DataT, priors: Priors) -> ScaledT:
        """Put the data's response on the standard scale."""

    @staticmethod
    @abstractmethod
    def rest_of_density(fit: Fit, unit: float) -> Callable[[slice], Array | float]:
        """Return what turns the log density of some areas' residuals into that of their data."""

    @abstractmethod
    def _exact(
        self, data: DataT, scaled: ScaledT, level: float, rng: np.random.Generator
    ) -> Posterior:
        """Return the posterior under normal effects, with draws on the standard scale."""

    @abstractmethod
    def _means(
        self,
        data: DataT,
        scaled: ScaledT,
        draws: Draws,
        r: Array,
        u: Array,
        new: Array,
        rng: np.random.Generator,
    ) -> Array:
        """Return the area means, given the residuals and the effects with and without a sample."""

    @abstractmethod
    def _area_arrays(self, data: DataT, scaled: ScaledT) -> dict[str, Array]:
        """Describe the areas as `OnDemand` takes them."""

    @abstractmethod
    def _within(self, data: DataT, scaled: ScaledT, draws: Draws) -> Array | float:
        """Return `rest_of_density` for all areas, at draws on the standard scale."""

    def posterior(self, data: DataT, level: float, rng: np.random.Generator) -> Posterior:
        scaled = self._prepare(data)
        exact = self._exact(data, scaled, level, rng) if self.exact else None
        run, rule = (exact.chains, Rule()) if exact else self._sample(scaled, rng)
        areas = self._areas(data, scaled, run.draws, rule, rng, shrinkage=not exact)
        table = exact.table if exact else self._summary(areas, data, level)
        shapes, rows = self.shapes(run.draws), exact.exact_rows if exact else {}
        draws = {"beta": scaled.to_beta(run.draws["b"]), **scaled.variances(run.draws), **shapes}
        run.diagnostics.update(priors=self.describe_priors(scaled), exact=self.exact)
        if isinstance(areas, OnDemand):
            return Posterior(table, replace(run, draws=draws), None, areas, rows)
        theta, (_, log_likelihood, probability, _) = areas
        log_likelihood += self._within(data, scaled, run.draws)
        if probability is not None:
            draws["effect_probability"] = everywhere = np.empty_like(theta)
            everywhere[:, data.sampled] = probability
            everywhere[:, ~data.sampled] = self.family.effect_probability(shapes).reshape(-1, 1)
        return Posterior(
            table, replace(run, draws={"theta": theta} | draws), log_likelihood, None, rows
        )

    def refit(
        self, data: DataT, level: float, rng: np.random.Generator, powers: dict[str, float]
    ) -> tuple[Array, dict[str, float]]:
        scaled = self._prepare(data)
        draws, rule = self._converged_draws(scaled, rng)
        areas = self._areas(data, scaled, draws, rule, rng, shrinkage=False)
        variance = (np.mean if powers["effect_variance"] < -3 else np.median)(draws["sigma"] ** 2)
        table = self._summary(areas, data, level)
        return table, {"effect_variance": float(scaled.unit**2 * variance)}

    def _summary(self, areas: Held | OnDemand, data: DataT, level: float) -> Array:
        return summarise_areas(areas, data.sampled, level, moments=self.family.has_variance)

    def _prepare(self, data: DataT) -> ScaledT:
        return self.standardise(data, self.priors)

    def _sample(self, scaled: ScaledT, rng: np.random.Generator) -> tuple[Chains, Rule]:
        from fhbayes.bayes.marginal import sample_marginal

        return sample_marginal(self.family, scaled, self.draws, self.chains, rng)

    def _converged_draws(self, scaled: ScaledT, rng: np.random.Generator) -> tuple[Draws, Rule]:
        run, rule = self._sample(scaled, rng)
        return run.converged().draws, rule

    def _areas(
        self,
        data: DataT,
        scaled: ScaledT,
        draws: Draws,
        rule: Rule,
        rng: np.random.Generator,
        *,
        shrinkage: bool,
    ) -> Held | OnDemand:
        """Draw all area means, or prepare to if they are too many to hold."""
        family, shapes = self.family, self.shapes(draws)
        if not can_hold(len(draws["b"]), len(data.ids)):
            arrays = self._area_arrays(data, scaled)
            return OnDemand.of(family, rule, draws, rng, float(scaled.unit), **arrays)
        r, sigma, D = scaled.given(draws)
        effects = draw_effects(family, shapes, r, sigma, D, rule, rng, shrinkage=shrinkage)
        new = np.empty((len(r), len(data.ids) - r.shape[1]))
        if new.size:
            columns = {name: x[:, None] for name, x in shapes.items()}
            new = sigma[:, None] * family.sample_at(columns, new.shape, rng)
        return Held(self._means(data, scaled, draws, r, effects.effects, new, rng), effects)


class FayHerriotPosterior(MarginalEngine[AreaData, Scaled]):
    """Direct estimates with known variances, and independent effects of any family."""

    @staticmethod
    def takes(model: Model) -> bool:
        return type(model.sampling) is KnownVariances and model.is_independent and not model.assumed

    @staticmethod
    def standardise(data: AreaData, priors: Priors) -> Scaled:
        return Scaled.of(data.design, data.y[None], priors).rows(0)

    @staticmethod
    def rest_of_density(fit: Fit, unit: float) -> Callable[[slice], float]:
        return lambda areas: -math.log(unit)

    def importance_obstacle(self) -> str:
        return ""

    def tail_powers(self, data: AreaData) -> dict[str, float]:
        check_tail(self.family, self.priors, data.design.m, data.design.p)
        return {
            "effect_variance": tail_power(self.family, self.priors, data.design.m, data.design.p)
        }

    def fit_at_once(self, batch: Batch, level: float, powers: dict[str, float]) -> BatchFit | None:
        """Compute the posteriors together: exactly under normal effects, else by weighting."""
        if self.family != Normal() and self.sampler == "nuts":
            return None
        data, failures, n_rows = cast(AreaData, batch.data), Failures(), len(batch.y)
        scaled, has_mean = (
            Scaled.of(data.design, batch.y, self.priors),
            powers["effect_variance"] < -3,
        )
        table, variance = np.full((4, *batch.y.shape), np.nan), np.full(n_rows, np.nan)
        exact = (scaled.D[0] == 0) | negligible(scaled.D[0])
        for row in range(n_rows) if exact.any() else ():
            with failures.recording(row):
                check_census(self.family, scaled.rows(row), data.ids)
        usable = np.setdiff1d(np.arange(n_rows), list(failures))
        for part in chunks(len(usable), 100 * (len(data.ids) + data.design.p**2), 2**18):
            if self.family != Normal():
                fits = self._weighted_fits(batch, scaled, usable[part], level, powers, failures)
                for row, own, A in fits:
                    table[:, row], variance[row] = own, A
                continue
            for within, grid in grids(scaled.rows(usable[part])):
                rows = usable[part][within]
                table[:, rows] = batch_table(grid, batch.y[rows], level)
                A = grid.variance_moments()[0] if has_mean else variance_medians(grid)
                variance[rows] = A * scaled.unit[rows] ** 2
        return BatchFit(*table, effect_variance=variance, failures=failures)

    def left_out_density(self, data: AreaData, position: int, rng: np.random.Generator) -> float:
        """Take the ratio of the marginal likelihoods with and without the area.

        The other areas alone scale the default priors. A plain average over a refit's draws would
        miss the large variances that alone explain an outlier.
        """
        others = data.sampled & (np.arange(len(data.y)) != position)
        design = Design.of(data.X, data.D, others, data.design.names)
        check_tail(self.family, self.priors, design.m, design.p)
        without = Scaled.of(design, data.y[None], self.priors)
        check_census(self.family, without.rows(0), data.ids)
        whole = without.with_area(position, data.y[position], data.D[position])
        log_unit = math.log(without.unit[0])
        if self.family == Normal():
            [(_, before)], [(_, after)] = grids(without), grids(whole)
            return float(after.log_evidence[0] - before.log_evidence[0]) - log_unit

        engine = replace(self, sampler=self.sampler or "importance")

        def densities(scaled: Scaled) -> Array:
            draws, _ = engine._converged_draws(scaled.rows(0), rng)
            r, A = whole.y[0, -1] - draws["b"] @ whole.X[-1], draws["sigma"] ** 2
            return self.family.marginal_logpdf_at(self.shapes(draws), r, A, whole.D[0, -1])

        return bridge(densities(without), densities(whole)) - log_unit

    def _weighted_fits(
        self,
        batch: Batch,
        scaled: Scaled,
        rows: Array,
        level: float,
        powers: dict[str, float],
        failures: Failures,
    ) -> Iterator[tuple[int, Array, Array | float]]:
        """Yield each row with its table and its A. If its weights fail, it is refitted by NUTS."""
        rngs, tail = [batch.stream(row) for row in rows.tolist()], tail_probabilities(level)[0]
        wanted, nuts = self.chains * self.draws // 4, replace(self, sampler="nuts")
        for j, found in sample_weighted(self.family, scaled.rows(rows), wanted, rngs):
            row = int(rows[j])
            if not isinstance(found, str):
                A = found.effect_variance(has_mean=powers["effect_variance"] < -3)
                yield row, found.areas(batch.y[row], tail, rngs[j]), A
                continue
            with failures.recording(row, errors=NUMERICAL_ERRORS):
                data = cast(AreaData, batch.data).with_response(batch.y[row])
                table, estimates = nuts.refit(data, level, batch.stream(row), powers)
                yield row, table[:4], estimates["effect_variance"]

    def _sample(self, scaled: Scaled, rng: np.random.Generator) -> tuple[Chains, Rule]:
        if self.sampler != "importance":
            return super()._sample(scaled, rng)
        [(_, found)] = sample_weighted(
            self.family, scaled.rows(None), self.chains * self.draws, [rng]
        )
        if not isinstance(found, str):
            return found.resampled(self.chains, self.draws, rng), found.rule
        run, rule = super()._sample(scaled, rng)
        run.diagnostics["sampler_reason"] = found
        run.diagnostics["notes"].append("importance sampling gave way to NUTS")
        return run, rule

    def _prepare(self, data: AreaData) -> Scaled:
        check_census(self.family, scaled := self.standardise(data, self.priors), data.ids)
        return scaled

    def _exact(
        self, data: AreaData, scaled: Scaled, level: float, rng: np.random.Generator
    ) -> Posterior:
        [(_, grid)] = grids(scaled.rows(None))
        table, rows = single_tables(grid, fine := grid.refined(), data.y, level)
        run = Chains.independent(fine.draw(self.chains * self.draws, rng))
        return Posterior(table, run, exact_rows=rows)

    def _within(self, data: AreaData, scaled: Scaled, draws: Draws) -> float:
        return -math.log(scaled.unit)

    def _means(
        self,
        data: AreaData,
        scaled: Scaled,
        draws: Draws,
        r: Array,
        u: Array,
        new: Array,
        rng: np.random.Generator,
    ) -> Array:
        # θ = y − e keeps its digits under a large offset, and is exactly y where D = 0.
        sampled, theta = data.sampled, np.subtract(u, r, out=r)
        theta *= scaled.unit * (scaled.D > 0)
        theta += data.y[sampled]
        if sampled.all():
            return theta
        predicted, full = (
            draws["b"] @ scaled.all_X[~sampled].T + new,
            np.empty((len(r), len(sampled))),
        )
        full[:, sampled], full[:, ~sampled] = (
            theta,
            scaled.fitted[~sampled] + scaled.unit * predicted,
        )
        return full

    def _area_arrays(self, data: AreaData, scaled: Scaled) -> dict[str, Array]:
        y, X, sampled, census = data.y, scaled.all_X, data.sampled, data.D == 0
        residuals, D = np.full((2, len(y)), np.nan)
        residuals[sampled], D[sampled] = scaled.y, scaled.D
        return {
            "y": residuals,
            "D": D,
            "X": X,
            "Q": X,
            "effect_weight": np.ones(len(y)),
            "noise": np.zeros(len(y)),
            "origin": np.where(sampled, y - scaled.unit * residuals * ~census, scaled.fitted),
            "scale": scaled.unit * (D != 0),
        }


def check_census(family: BuiltinFamily, scaled: Scaled, ids: pd.Index) -> None:
    """Refuse one row's areas with D = 0 if they let the likelihood grow too fast as σ → 0."""
    census = (scaled.D == 0) | negligible(scaled.D)
    if not census.any():
        return
    areas = name_areas(ids[scaled.design.sampled][census])
    if family.has_point_mass:
        raise DataError(
            f"{family.label.capitalize()} effects need positive sampling variances, but that of "
            f"{areas} is 0, so its estimate has no density. Smooth the variances, or choose other "
            "effects."
        )
    X, y = scaled.X[census], scaled.y[census]
    solution, _, rank, _ = np.linalg.lstsq(X, y, rcond=1e-10)
    fits_exactly = np.abs(y - X @ solution).max() < 1e-9
    power = scaled.priors.effect_variance.kernel(1.0).power_at_zero - (len(y) - rank)
    if fits_exactly and power <= -1:
        raise DataError(
            f"The posterior would be improper: the sampling variance of {areas} is 0, and the "
            "covariates fit those estimates exactly, which drives the effect variance to 0. Smooth "
            "the variances, or choose the prior 'inverse-gamma'."
        )
