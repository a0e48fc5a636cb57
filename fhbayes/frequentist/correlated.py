"""The engine for related effects, or for sampling errors that are correlated over time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from fhbayes.arrays import Array, chunks
from fhbayes.data import AreaData
from fhbayes.effects import Family, Normal
from fhbayes.errors import BoundaryWarning, DataError, DataWarning, Unavailable, name_areas, warn
from fhbayes.frequentist.engine import FLOOR, Account, Engine, Refits, Tile
from fhbayes.frequentist.estimated import widened
from fhbayes.frequentist.estimators import ESTIMATORS, Mix, resolve_estimator
from fhbayes.frequentist.likelihoods import REML, Estimator, NamedLikelihood
from fhbayes.frequentist.own_interval import interval_name, is_own
from fhbayes.frequentist.plan import remember
from fhbayes.frequentist.settings import BOOTSTRAP_MSES, Bootstrap, Interval, mse_name
from fhbayes.frequentist.surface import EXACT, ROUGH, Surface
from fhbayes.model import INDEPENDENT, Model, sampling_of
from fhbayes.model.correlated import Correlated, Marginal
from fhbayes.model.estimated_variances import EstimatedVariances, moderated
from fhbayes.model.known_variances import CorrelatedErrors, KnownVariances
from fhbayes.model.structures import sample_effects, structure_name
from fhbayes.progress import progress
from fhbayes.results import Batch, Failures, coefficient_rows, normal_interval, parameter_table

if TYPE_CHECKING:
    from fhbayes.frequentist.eblup import EBLUP

_ESTIMATORS = ("reml", "ml", "am-ll", "ar-ll", "mix")
_MSES = ("taylor", "blup", "cox", *BOOTSTRAP_MSES)
_WALD = "Wald, with variances on a shifted log scale"
_PROFILE = "profile of the residual likelihood"
_MOST_PROFILED = 300, 2000
"""With more sampled areas or rows a profile is slow, and the likelihood nearly a parabola."""

MOST_REFITTED = 1000
"""With more sampled areas, and known variances, a resample is refitted by one step of scoring."""


class _Values(NamedTuple):
    """The parameters of some rows, (n_rows, k), with any sampling variances of their own."""

    values: Array
    D: Array | None = None


class CorrelatedEngine(Engine):
    """The Fay-Herriot model with a structure. Estimated variances are moderated."""

    @staticmethod
    def takes(model: Model) -> bool:
        return type(model.sampling) in (KnownVariances, CorrelatedErrors, EstimatedVariances)

    def __init__(self, method: EBLUP, batch: Batch, weights: Array | None = None) -> None:
        assert isinstance(batch.data, AreaData)
        self.data, self.stream, self.weights = batch.data, batch.stream, weights
        self.model, self.estimator = method.assumes(self.data), checked_estimator(method)
        self.law = getattr(self.model.sampling, "law", None)
        structure = method.structure or INDEPENDENT
        self.design, self.y = Correlated(moderated(self.data), structure), batch.y
        self.residuals = self.design.residuals(batch.y)
        key = (Correlated, structure, self.estimator)
        values, self.fell_back, failures, self.rivals = remember(
            batch.cache, key, lambda: self._solve(self.residuals)
        )
        self.fitted, self.failures = _Values(values), Failures(failures)
        self.parameters = dict(zip(self.design.names, values.T, strict=True))
        self._first = self.design.at(values[:1], self.residuals[:1, :, None])
        self.estimate = self._predict(self.fitted, self.y)[0]

    def _solve(
        self, y: Array, D: Array | None = None, tolerance: float = EXACT
    ) -> tuple[Array, Array, Failures, Array]:
        """Return each row's parameters, whether MIX left REML, the failures, and rival maxima.

        The last are those of the first row.
        """
        failures, is_mix, rivals = Failures(), isinstance(self.estimator, Mix), []

        def maximise(likelihood: Estimator, rows: Array) -> Array:
            surface = _surface(self.design, likelihood, y[rows], D if D is None else D[rows])
            found, ended, others = surface.maximise(tolerance)
            rivals.extend([others] * int(rows[0] == 0))
            reason = (
                f"The search for the maximum of {likelihood.name} did not converge. The data may "
                "not tell the parameters apart; use a simpler structure."
            )
            failures.update(dict.fromkeys(rows[~ended].tolist(), reason))
            return found

        values = maximise(REML if is_mix else self.estimator, np.arange(len(y)))
        if (rows := np.flatnonzero(fell_back := (values[:, 0] == 0) & is_mix)).size:
            with failures.recording(*rows.tolist()):
                values[rows] = maximise(ESTIMATORS["am-ll"], rows)
        return values, fell_back, failures, rivals[-1]

    def _laws(self, fitted: _Values, y: Array) -> Iterator[tuple[slice, Marginal]]:
        for rows in self.design.chunks(len(y)):
            D = None if fitted.D is None else fitted.D[rows]
            yield rows, self.design.at(fitted.values[rows], y[rows, :, None], D)

    def _predict(self, fitted: _Values, y: Array) -> Array:
        """Return the predictions and g1, (2, n_rows, n_targets)."""
        if fitted is self.fitted and len(y) == 1:
            return self._targets(self._first, y)
        laws = self._laws(fitted, self.design.residuals(y))
        return np.concatenate([self._targets(law, y[rows]) for rows, law in laws], axis=1)

    def _targets(self, law: Marginal, y: Array) -> Array:
        """Predict from the rows `y`, whose residuals `law` holds, one a point or all at one."""
        design = self.data.design
        start = np.where(design.sampled, y, 0.0)
        if not design.sampled.all():
            offset = design.basis.least_squares(y[:, design.sampled])[0]
            start[:, ~design.sampled] = offset @ design.Q[~design.sampled].T
        estimate = self._combine(start + law.correction(law.coefficients).mT.reshape(y.shape))
        return np.array(np.broadcast_arrays(estimate, law.g1(self.weights)))

    def _combine(self, values: Array) -> Array:
        return values if self.weights is None else values @ self.weights.T

    def blup_mse(self, fitted: _Values) -> Array:
        laws = self._laws(fitted, np.zeros((len(fitted.values), self.data.design.m)))
        return np.concatenate([law.g1(self.weights) + law.g2(self.weights) for _, law in laws])

    def closed_form(self, name: str) -> Array:
        if name != "taylor":
            return (
                self.blup_mse(self.fitted)
                if name == "blup"
                else self._predict(self.fitted, self.y)[1]
            )
        at, y = self.design.at, self.residuals[:, None, :, None]
        others = (
            at(values[None], own) for values, own in zip(self.fitted.values[1:], y[1:], strict=True)
        )
        return np.array([self._taylor(self._first), *map(self._taylor, others)])

    def _taylor(self, law: Marginal) -> Array:
        """Return the second-order MSE.

        Where the data hardly determine a parameter, the expansion fails: g4 and the bias grow as
        1/A. So their sum may not exceed g3 by more than half of g1 + g2, either way.
        """
        # MIX is REML to second order, and so has no bias to correct.
        likelihood = REML if isinstance(self.estimator, Mix) else self.estimator
        adjustment = -law.absorbed[0] / 2 * (not likelihood.restricted)
        if likelihood.times_A:
            adjustment[0] += 1 / law.values[0, 0]
        first = (law.g1(self.weights) + law.g2(self.weights))[0]
        g3, g4, bias = law.second_order(adjustment, self.weights)
        limit = np.maximum(g3, 0.0) + first / 2
        mse = first + 2 * np.maximum(g3, 0.0) - np.clip(g4 + bias, -limit, limit)
        if self.law is not None:
            error = law.variance_error(self.law.prior_share[0], self.weights)
            mse += 2 * self.law.factor_variance[0] * np.maximum(error, 0.0)
        return mse

    def interval(
        self, settings: Interval, se: Array, level: float
    ) -> tuple[Array, Array, Array | None]:
        lower, upper, zero_share = super().interval(settings, se, level)
        if self.law is None or isinstance(settings, Bootstrap):
            return lower, upper, zero_share
        B = np.concatenate([law.shrinkage() for _, law in self._laws(self.fitted, self.residuals)])
        ends = widened(lower, upper, se, level, self.law, self.design.data.D, B, self.weights)
        return *ends, None

    def _floored(self, fitted: _Values) -> _Values:
        values = fitted.values.copy()
        values[values[:, 0] == 0, 0] = FLOOR * self.design.typical_D
        return fitted._replace(values=values)

    def pivot_scale(self) -> tuple[Array, Array]:
        centre, g1 = self._predict(self._floored(self.fitted), self.y)
        return centre, g1

    def refit(self, row: int, size: int, effects: Family, *, floor: bool) -> Refits:
        data, rng, design = self.data, self.stream(row), self.design
        values = (self._floored(self.fitted) if floor else self.fitted).values[row]
        named = dict(zip(design.names, values.tolist(), strict=True))
        if self.model.is_independent and not getattr(effects, "is_fixed", True):
            beta = self._beta(row, design.at(values[None], self.residuals[row][None, :, None]))
            residuals = (self.y[row] - data.X @ beta)[data.sampled]
            effects = effects.estimate(residuals, values[0], design.D)  # type: ignore[attr-defined]
        family = replace(self.model, family=effects).fitted_family()

        def tiles() -> Iterator[Tile]:
            with progress("Bootstrap", size) as advance:
                for rows in chunks(size, len(data.ids), 2**22):
                    k = rows.stop - rows.start
                    # The mean only shifts θ*, y* and θ̂* alike, so it is left out.
                    truth = sample_effects(design.structure, data, named, family, k, rng)
                    y, (true_D, D) = truth.copy(), self._variances(k, rng)
                    errors = KnownVariances(data).unit_errors(Normal(), k, rng)
                    y[:, data.sampled] += np.sqrt(true_D) * errors[:, data.sampled]
                    found, (predicted, g1) = self._refit(values, y, D, floor)
                    refits.n_zeros += int(np.count_nonzero(found.values[:, 0] == 0))
                    refits.parameters.append(found)
                    yield slice(None), (self._combine(truth) - predicted).T, g1.T
                    advance(k)

        refits = Refits(size, tiles())
        return refits

    def _variances(self, size: int, rng: np.random.Generator) -> tuple[Array, Array | None]:
        """Draw the true sampling variances of resamples, and the moderated estimates of them."""
        if (law := self.law) is None:
            return self.design.D, None
        return (D := law.draw(size, rng)), law.model.moderate(law.model.estimates(D, rng)).variances

    def _refit(self, truth: Array, y: Array, D: Array | None, floor: bool) -> tuple[_Values, Array]:
        """Return the parameters of resamples, and their predictions and g1."""
        design, residuals = self.design, self.design.residuals(y)
        if D is not None or len(design.D) <= MOST_REFITTED:
            values, _, failures, _ = self._solve(residuals, D, ROUGH)
            if failures:
                raise DataError(f"A bootstrap refit failed. {failures[min(failures)]}")
            found = _Values(values, D)
            return found, self._predict(self._floored(found) if floor else found, y)
        found = _Values(self._one_step(truth, residuals))
        used = (self._floored(found) if floor else found).values
        points, cell = np.unique(used, axis=0, return_inverse=True)
        targets = np.empty((2, len(y), self.estimate.shape[1]))
        for j, point in enumerate(points):
            rows = np.flatnonzero(cell.ravel() == j)
            targets[:, rows] = self._targets(
                design.at(point[None], residuals[rows].T[None]), y[rows]
            )
        return found, targets

    def _one_step(self, truth: Array, y: Array) -> Array:
        """Take one step of Fisher's scoring from the truth, rounded to a lattice.

        With many areas that step is as good as the maximum. Resamples in one cell of the lattice
        share a factorisation, and the rounding adds 4% to the variance of the step.
        """
        design = self.design
        surface = _surface(design, REML if isinstance(self.estimator, Mix) else self.estimator, y)
        law, point = design.at(truth[None], y.T[None]), design.point(truth)
        J = law.parameter_covariance / np.outer(slopes := design.slopes(point), slopes)
        sizes, axes = np.linalg.eigh(J)
        root = axes * np.sqrt(np.maximum(sizes, 0.0))
        steps = 0.7 * np.round(surface.scores(law)[0].T * slopes @ root / 0.7) @ root.T
        return design.values(np.clip(point + steps, *surface.point(surface.bounds)))

    def report(self, level: float) -> Account:
        design, values, name = self.design, self.fitted.values[0], self.estimator.name
        law, point = self._first, design.point(values)
        ends = np.abs(point[:, None] - design.bounds).min(axis=1) < 1e-9
        notes = ["REML is 0, so am-ll is used"] * bool(self.fell_back[0])
        for j in np.flatnonzero(ends):
            label = design.names[j] if j else "effect variance"
            notes.append(
                f"{label} is {'0' if design.is_variance[j] else 'at the end of its range'}"
            )
            warn(
                f"In the {name} fit with {structure_name(design.structure)} effects, "
                f"{'' if j else 'the '}{notes[-1]}, on the boundary, where the closed forms of "
                "the MSE are less reliable. Compare it with the Bayesian fit, or with a simpler "
                "structure.",
                BoundaryWarning,
            )
        notes += self._warn_of_rivals()
        diagnostics = {
            "estimator": name,
            "boundary": bool(values[0] == 0),
            "branch": "am-ll" if self.fell_back[0] else name.replace("mix", "reml"),
            "effect_variance_interval": _PROFILE if _is_profiled(design) else _WALD,
            "notes": notes,
        }
        to_beta = self.data.design.basis.to_beta
        beta = self._beta(0, law)
        se = np.sqrt(np.diag(to_beta @ law.coefficient_covariance[0] @ to_beta.T))
        rows = coefficient_rows(self.data.design.names, beta, se, level)
        for name in compress(design.names, law.is_absorbed):
            notes.append(f"{name} cannot be estimated")
            warn(
                f"The parameter {name} cannot be estimated, since the formula already fits the "
                "effects that it describes. Remove that term from the formula, or from the "
                "structure.",
                DataWarning,
            )
        table = partial(_parameter_table, rows, law, self.rivals, level)
        return law.shrinkage()[0], table, diagnostics

    def _beta(self, row: int, law: Marginal) -> Array:
        """Return the coefficients of a row, whose residuals `law` holds."""
        basis = self.data.design.basis
        offset = basis.least_squares(self.y[row, self.data.sampled])[0]
        return basis.to_beta @ (offset + law.coefficients[0, :, 0])

    def _warn_of_rivals(self) -> list[str]:
        """Warn if another maximum is nearly as high and gives other estimates; return a note."""
        if not len(self.rivals):
            return []
        y = np.broadcast_to(self.y[0], (len(self.rivals), self.y.shape[1]))
        with np.errstate(divide="ignore", invalid="ignore"):
            se = np.sqrt(self._first.g1(self.weights) + self._first.g2(self.weights))
            shifts = np.abs(self._predict(_Values(self.rivals), y)[0] - self.estimate[0]) / se
        shifts = np.where(np.isfinite(shifts), shifts, 0.0).max(axis=1)
        if shifts.max() < 0.5:
            return []
        named = zip(self.design.names, self.rivals[shifts.argmax()], strict=True)
        warn(
            f"The likelihood under {structure_name(self.design.structure)} effects has a second "
            f"maximum that is nearly as high, at {', '.join(f'{k} = {x:.2g}' for k, x in named)}. "
            f"Estimates there differ by up to {shifts.max():.1f} standard errors, which these "
            "intervals do not allow for. Report the Bayesian fit, which weighs both."
        )
        return ["the likelihood has two maxima"]


def _is_profiled(design: Correlated) -> bool:
    areas = design.data.ids[design.data.sampled].get_level_values(0)
    return areas.nunique() <= _MOST_PROFILED[0] and len(areas) <= _MOST_PROFILED[1]


def _parameter_table(
    rows: dict[str, Any], law: Marginal, rivals: Array, level: float
) -> pd.DataFrame:
    """Add the structure's parameters, with their intervals, to the rows of the coefficients."""
    design, values = law.design, law.values[0]
    point, se = design.point(values), np.sqrt(np.abs(np.diag(law.parameter_covariance)))
    se[se == 0] = np.inf  # The data say nothing of this parameter.
    if _is_profiled(design):
        ends = _surface(design, REML, law.y[..., 0]).profile_interval(point, level)
    else:
        ends = np.clip(normal_interval(point, se / design.slopes(point), level), *design.bounds.T)
    lower, upper = design.values(ends)
    upper[design.is_variance & (ends[1] == design.bounds[:, 1])] = np.inf
    lower, upper = np.min([lower, values, *rivals], 0), np.max([upper, values, *rivals], 0)
    table = np.column_stack([values, se, lower, upper])
    return parameter_table(rows | dict(zip(design.names, table.tolist(), strict=True)))


def profiled_parameters(
    model: Model, effect_variance: float, likelihood: NamedLikelihood
) -> dict[str, float]:
    """Return the structure's other parameters that fit best at this effect variance."""
    assert isinstance(model.data, AreaData)
    assert model.structure is not None
    design = Correlated(moderated(model.data), model.structure)
    surface = Surface(design, likelihood, design.residuals(model.data.y[None]))
    fitted = design.point(np.array([effect_variance, *(model.values[x] for x in design.names[1:])]))
    starts = surface.coordinates(np.array([fitted, np.where(design.is_variance, fitted, 0.5)]))
    held = np.tile(np.arange(len(fitted)) == 0, (2, 1))
    found, heights, _ = surface.climb(starts, np.zeros(2, int), held)
    values = design.values(surface.point(found[int(heights[1] > heights[0] + 1e-6)]))
    return dict(zip(design.names[1:], values[1:].tolist(), strict=True))


def checked_estimator(method: EBLUP) -> NamedLikelihood | Mix:
    """Return the method's estimator, or refuse a setting that needs independent effects."""
    estimator = resolve_estimator(method.estimator)
    known = estimator in [ESTIMATORS[name] for name in _ESTIMATORS]
    for allowed, what, choices in (
        (known, f"estimator {estimator.name!r}", _ESTIMATORS),
        (mse_name(method.mse) in _MSES, f"MSE {method.mse!r}", _MSES),
        (
            isinstance(method.interval, Bootstrap | None) or is_own(method.interval),
            f"{interval_name(method.interval)} interval",
            ("None", "fb.Bootstrap()"),
        ),
    ):
        if not allowed:
            raise Unavailable(
                f"The {what} needs independent effects and errors. Otherwise, choose from: "
                f"{', '.join(choices)}."
            )
    assert isinstance(estimator, NamedLikelihood | Mix)
    return estimator


def _surface(
    design: Correlated, likelihood: Estimator, y: Array, D: Array | None = None
) -> Surface:
    """Return a likelihood's surface, or refuse a design on which it may have no maximum."""
    assert isinstance(likelihood, NamedLikelihood)
    m, p = design.data.design.basis.Q.shape
    if likelihood.times_A and m < 3 + p * likelihood.restricted:
        raise DataError(
            f"Too few areas for {likelihood.name}: it needs at least "
            f"{3 + p * likelihood.restricted} sampled areas. Add areas, or use 'reml'."
        )
    exact = sampling_of(design.data).exact_areas()
    if not likelihood.restricted and exact.sum() > likelihood.times_A:
        raise DataError(
            f"The likelihood of {likelihood.name} can be unbounded, because the sampling variance "
            f"of {name_areas(design.data.ids[exact])} is 0. Use 'reml' or 'ar-ll'."
        )
    return Surface(design, likelihood, y, D)
