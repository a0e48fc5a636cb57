"""The engine for records with an indicator, a transform, or errors that are not normal.

The parameters and the effects are drawn first, on the model's scale. The population is then
simulated once for each draw, as in Molina, Nandram & Rao (2014).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from fhbayes.arrays import Array, chunks
from fhbayes.bayes.engine import BayesEngine, Posterior, bridge
from fhbayes.bayes.general import GeneralPosterior
from fhbayes.bayes.nested_error import NestedErrorPosterior
from fhbayes.bayes.priors import Priors
from fhbayes.bayes.scaled import ScaledUnits
from fhbayes.bayes.summary import summarise
from fhbayes.bayes.unit_errors import ErrorModel
from fhbayes.data import UnitData, require_units
from fhbayes.effects import BuiltinFamily, Normal
from fhbayes.errors import DataError, DataWarning, name_areas, warn
from fhbayes.model import Model
from fhbayes.model.census_prediction import Draws, simulate_indicators
from fhbayes.model.indicator_misfit import Misfit
from fhbayes.model.indicator_records import IndicatorRecords, fit_notes
from fhbayes.model.unit_records import linear_fit_notes
from fhbayes.results import Fit
from fhbayes.results.combinations import summarise_pooled
from fhbayes.results.intervals import implied_variance
from fhbayes.results.posterior_draws import HELD_CELLS, can_hold

_OTHER_ERRORS = 50
"""So many errors stand for those of an area's unsampled units in its mean."""

_DOMINANT = 0.5
"""The draws do not settle a variance if one of them makes up more than this share of it."""


class _EffectPosterior(NestedErrorPosterior):
    """The posterior under normal errors, with the effects in the place of the areas' means."""

    def _means(
        self,
        data: UnitData,
        scaled: ScaledUnits,
        draws: Any,
        r: Array,
        u: Array,
        new: Array,
        rng: Any,
    ) -> Array:
        effects = np.empty((len(r), len(data.ids)))
        effects[:, data.sampled], effects[:, ~data.sampled] = u, new
        return scaled.unit * effects


@dataclass(frozen=True, eq=False)
class IndicatorPosterior(BayesEngine[UnitData]):
    """Independent effects of any family, and `errors` of any that has a density on all numbers."""

    errors: BuiltinFamily | None = None

    @staticmethod
    def takes(model: Model) -> bool:
        return (
            type(model.sampling) is IndicatorRecords and model.is_independent and not model.assumed
        )

    def tail_powers(self, data: UnitData) -> dict[str, float]:
        return self._as(NestedErrorPosterior).tail_powers(data)

    def to_pymc(self, data: UnitData) -> Any:
        """Return the model of the records on their transformed scale."""
        if self.errors is None:
            return self._as(GeneralPosterior).to_pymc(data.linear(clusters=False))
        return self._error_model(data.linear(clusters=False)).to_pymc()

    def posterior(self, data: UnitData, level: float, rng: np.random.Generator) -> Posterior:
        return self.posteriors([data], level, rng)[0]

    def posteriors(
        self, every: Sequence[UnitData], level: float, rng: np.random.Generator
    ) -> list[Posterior]:
        """Fit data that differ in the indicator alone, from one simulation."""
        data = every[0]
        found, draws = self._parameters(data, level, rng, scored=True)
        notes = found.chains.diagnostics["notes"]
        if data.is_clustered:
            notes.append("ignores the clusters")
            warn(
                "With an indicator, a transform or errors that are not normal, a Bayesian fit "
                "ignores the clusters, so its intervals are likely to be too short. The methods "
                "'reml' and 'pb' allow for them.",
                DataWarning,
            )
        rows, tested = found.parameters(data, level), [dict[str, Any](notes=[])]
        if data.census is not None:
            rows |= IndicatorRecords(data).scale_rows(level)
            tested = self._tested(every, draws)
        results, wilds = [], {}
        for each, theta, own in zip(every, self._targets(every, draws, rng), tested, strict=True):
            table, wild = self._summary(each, theta, level)
            own["notes"] = notes + own["notes"]
            if wild.any():
                wilds[each.indicator.name] = wild
                own["without_moments"] = np.flatnonzero(wild).tolist()
                own["notes"].append(
                    f"no posterior mean or variance in {wild.sum():,} area(s): the median is shown"
                )
            drawn = found.chains.draws | {"theta": theta}
            if not each.indicator.is_additive:  # For `pool`.
                drawn["area_effect"] = draws.effects
            chains = replace(found.chains, draws=drawn, diagnostics=found.chains.diagnostics | own)
            table = np.vstack([table, found.table[4]])
            results.append(replace(found, table=table, chains=chains, exact_rows=dict(rows)))
        if wilds:
            warn(
                f"For {', '.join(map(repr, wilds))}, there is no posterior mean or variance in "
                f"{name_areas(data.ids[np.any(list(wilds.values()), axis=0)])}, because of heavy "
                "tails on the transformed scale or of a divisor near 0. The estimate is the median "
                "there, and the se that of a normal interval of the same length. Medians do not "
                "add up."
            )
        return results

    def pool(self, fit: Fit, regions: Array, rng: np.random.Generator) -> dict[str, Array]:
        """Simulate the units of each larger area together, at each draw of the posterior."""
        data, errors = require_units(fit.data, "This method"), self.errors or Normal()
        assert fit.idata is not None
        posterior = fit.idata["posterior"]
        drawn = {name: np.concatenate(np.asarray(posterior[name])) for name in posterior.data_vars}
        shapes = {shape.name: drawn[f"error_{shape.name}"] for shape in errors.free}
        sd = np.sqrt(drawn["error_variance"])
        draws = Draws(drawn["beta"], drawn["area_effect"], sd, data.y[None], errors, shapes)
        (values,) = simulate_indicators(data, [data.indicator], draws, rng, regions)
        return summarise_pooled(fit, regions, values)

    def _tested(self, every: Sequence[UnitData], draws: Draws) -> list[dict[str, Any]]:
        """Test each indicator in the records, and return its entries of `Fit.diagnostics`."""
        data, design = every[0], every[0].design

        def predictive(k: int, rng: np.random.Generator) -> Array:
            rows = rng.integers(len(draws.sd), size=k)
            fitted = draws.beta[rows] @ design.X.T + draws.effects[rows][:, design.grouping.area]
            return fitted + draws.sd[rows, None] * draws.noise(rows, len(data.y), rng)

        indicators = [each.indicator for each in every]
        misfits = Misfit.of(data, indicators, predictive=predictive if self.errors else None)
        notes = fit_notes(data, draws.beta.mean(axis=0), float(np.median(draws.sd)), misfits)
        pairs = zip(notes, misfits, strict=True)
        return [{"notes": own, "misfit_p_value": misfit.p_value} for own, misfit in pairs]

    def refit(
        self, data: UnitData, level: float, rng: np.random.Generator, powers: dict[str, float]
    ) -> tuple[Array, dict[str, float]]:
        engine = replace(self, exact=self.errors is None and self.family == Normal())
        found, draws = engine._parameters(data, level, rng, scored=False)
        scalars = {k: x for k, x in found.chains.converged().draws.items() if x.ndim == 1}
        estimates = {
            k: float((np.median if powers.get(k, -4) >= -3 else np.mean)(x))
            for k, x in scalars.items()
        }
        return self._summary(data, self._targets([data], draws, rng)[0], level)[0], estimates

    def left_out_density(self, data: UnitData, position: int, rng: np.random.Generator) -> float:
        linear = data.linear(clusters=False)
        if self.errors is None:
            return self._as(NestedErrorPosterior).left_out_density(linear, position, rng)
        others = linear.take(np.flatnonzero(data.design.grouping.area != position))
        models = self._error_model(others), self._error_model(linear)
        runs = (model.sample(self.draws, self.chains, rng).converged() for model in models)
        return bridge(*(models[1].log_density(run.draws, position) for run in runs))

    def _as(self, kind: Any) -> Any:
        return kind(*(getattr(self, field.name) for field in fields(BayesEngine)))

    def _error_model(self, linear: UnitData) -> ErrorModel:
        assert self.errors is not None
        return ErrorModel.of(linear, self.family, self.errors, self.priors)

    def _parameters(
        self, data: UnitData, level: float, rng: np.random.Generator, *, scored: bool
    ) -> tuple[Posterior, Draws]:
        """Return the posterior of all but the targets, and its draws as a simulation takes them."""
        if not can_hold(self.draws * self.chains, len(data.ids)):
            raise DataError(
                f"This fit holds the draws of all {len(data.ids):,} areas, which allows "
                f"{HELD_CELLS // len(data.ids):,} draws in all chains together. Ask for fewer."
            )
        linear, shapes = data.linear(clusters=False), {}
        if self.errors is None:
            found = self._as(_EffectPosterior).posterior(linear, level, rng)
        else:
            found = self._with_errors(model := self._error_model(linear), rng, scored=scored)
            shapes = model.error_shapes(found.chains.draws)
        drawn = found.chains.draws
        sd, errors = np.sqrt(drawn["error_variance"]), self.errors or Normal()
        return found, Draws(drawn["beta"], drawn["theta"], sd, data.y[None], errors, shapes)

    def _with_errors(
        self, model: ErrorModel, rng: np.random.Generator, *, scored: bool
    ) -> Posterior:
        run, data = model.sample(self.draws, self.chains, rng), model.data
        drawn, sampled = run.draws, np.flatnonzero(data.sampled).tolist()
        A = drawn["effect_variance"][:, None]
        shapes = {k: x[:, None] for k, x in self.shapes(drawn).items()}
        drawn["theta"] = np.sqrt(A) * self.family.sample_at(shapes, (len(A), len(data.ids)), rng)
        drawn["theta"][:, sampled] = drawn.pop("effect")
        priors = {
            f"error_{x.name}": f"error_{Priors().describe_shape(x)}" for x in model.errors.free
        }
        run.diagnostics.update(priors=self.describe_priors(model.scaled) | priors, exact=False)
        run.diagnostics["notes"] += linear_fit_notes(data)
        shrinkage = np.mean(1 / (1 + data.n * A / drawn["error_variance"][:, None]), axis=0)
        scores = np.column_stack([model.log_density(drawn, i) for i in sampled]) if scored else None
        return Posterior(np.tile(shrinkage, (5, 1)), run, scores)

    def _targets(self, every: Sequence[UnitData], draws: Draws, rng: np.random.Generator) -> Array:
        data, design = every[0], every[0].design
        if data.census is not None:
            return simulate_indicators(data, [each.indicator for each in every], draws, rng)
        residuals = design.grouping.means(data.y) - draws.beta @ design.X_sample.T
        means = (
            draws.beta @ design.X_population.T
            + design.k * draws.effects
            + (1 - design.k) * residuals
        )
        counts = np.clip(design.N - design.n, 1, _OTHER_ERRORS).astype(int)
        for rows in chunks(len(means), counts.sum()):
            sums = np.add.reduceat(
                draws.noise(rows, counts.sum(), rng), np.cumsum(counts) - counts, axis=1
            )
            means[rows] += draws.sd[rows, None] * np.sqrt(design.k / design.N / counts) * sums
        return np.where(design.k == 0, data.direct, means)[None]

    def _summary(self, data: UnitData, theta: Array, level: float) -> tuple[Array, Array]:
        """Summarise the draws, and mark the areas that get a median for want of moments."""
        indicator, table = data.indicator, summarise(theta, level)
        explodes = data.power is not None and data.power < 1
        wild = np.full(len(data.ids), explodes and not (self.errors or Normal()).light_tails)
        wild &= indicator.needs_upper_tail
        if indicator.order is None and not (
            self.family.has_variance and (self.family.light_tails or not explodes)
        ):
            wild |= ~data.sampled
        if explodes and indicator.order is None:
            # The posterior of a variance has a heavy tail too, which shows when the data are few.
            squares = (theta - table[0]) ** 2
            wild |= squares.max(axis=0) > _DOMINANT * squares.sum(axis=0)
        wild &= indicator.kind != "gini"
        wild |= indicator.is_unbounded(theta).any(axis=0)
        table[0, wild] = np.median(theta[:, wild], axis=0)
        table[1, wild] = implied_variance(table[2, wild], table[3, wild], level)
        table[2:] = indicator.loosened(table[2], table[3])
        return table, wild
