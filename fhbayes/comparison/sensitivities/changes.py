"""What changes between two fits, and whether the change exceeds Monte Carlo noise."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import ndtri

from fhbayes.arrays import Array, chunks
from fhbayes.comparison.sensitivities.noise import Noise
from fhbayes.comparison.sensitivities.pairs import is_posterior
from fhbayes.errors import DataError, check_count
from fhbayes.results import Fit, tail_probabilities
from fhbayes.results.posterior_draws import count_draws, most_joint_draws

BEYOND_NOISE = 2.0
"""An estimate is on one side of a line only beyond this many Monte Carlo standard errors."""

FALSE_ALARM = 0.01
"""The chance that noise alone takes a measure past its bound in any area, for one pair of fits."""

BORDERLINE = 3.0
"""Within this many Monte Carlo standard errors of counting, a new seed could change the flag."""

UNCHANGED = {"shift": 0.0, "length_ratio": 1.0, "overlap": 1.0}
"""The measures of a change, and their values where there is none."""

NOISE_OF = {"shift": "shift_noise", "length_ratio": "length_noise"}
"""The column that says how far noise alone can take each measure from no change."""

# Closer than this, in standard errors, two values differ by rounding alone.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Criteria:
    """What makes an area sensitive; `fhbayes.sensitivity` explains the fields."""

    threshold: float | None = None
    top: int | None = None
    lowest: bool = False
    max_shift: float = 0.5
    max_length_change: float = 0.5

    def check(self, ids: pd.Index) -> None:
        """Refuse values that make no sense for these areas."""
        n_areas = max(map(len, rivals(ids)))
        if self.threshold is not None and not (
            isinstance(self.threshold, Real) and np.isfinite(self.threshold)
        ):
            raise DataError(
                "threshold must be one finite number, in the units of the direct estimates; "
                f"got {self.threshold!r}."
            )
        if self.top is not None and check_count(self.top, "top") >= n_areas:
            raise DataError(f"top must be below the number of areas, {n_areas}; got {self.top}.")
        for name in ("max_shift", "max_length_change"):
            limit = getattr(self, name)
            if not (isinstance(limit, Real) and float(limit) >= 0):
                raise DataError(f"{name} must be a number of at least 0; got {limit!r}.")

    @property
    def reasons(self) -> list[str]:
        """The kinds of change that are looked for."""
        decisions = [name for name in ("threshold", "top") if getattr(self, name) is not None]
        return ["estimate", "length", *decisions]

    def merit(self, values: Array) -> Array:
        """Turn values so that the first in rank is the greatest, and a missing one the least."""
        return np.where(np.isnan(values), -np.inf, -values if self.lowest else values)


def rivals(ids: pd.Index) -> list[Array]:
    """Return the rows that are ranked together: all of them, or in a panel those of each period."""
    if ids.nlevels == 1:
        return [np.arange(len(ids))]
    return list(pd.Series(0, ids).groupby(level=1).indices.values())


def measure(reference: Fit, fit: Fit) -> pd.DataFrame:
    """Return each area's `shift`, `length_ratio` and `overlap` from `reference` to `fit`.

    The shift is in standard errors of `reference`. The overlap is the length that the two
    intervals share, over the length that they span. An area that both fits know exactly has
    not changed.
    """
    shared = np.minimum(fit.upper, reference.upper) - np.maximum(fit.lower, reference.lower)
    span = np.maximum(fit.upper, reference.upper) - np.minimum(fit.lower, reference.lower)
    exact = (reference.se == 0) & (fit.se == 0)
    parts = {
        "shift": (fit.estimate - reference.estimate, reference.se),
        "length_ratio": (fit.upper - fit.lower, reference.upper - reference.lower),
        "overlap": (np.maximum(shared, 0), span),
    }
    columns = {
        name: np.where(exact, same, _ratio(*parts[name], same)) for name, same in UNCHANGED.items()
    }
    return pd.DataFrame(columns, fit.data.ids)


def change_size(measures: pd.DataFrame) -> pd.Series:
    """Combine shift and length ratio into one number, to list the largest changes first."""
    return np.hypot(measures["shift"], measures["length_ratio"] - 1)


def noise_bounds(fits: tuple[Fit, Fit], noises: tuple[Noise, Noise]) -> pd.DataFrame:
    """Return `shift_noise` and `length_noise`, the changes that noise alone can make.

    The largest of many changes is well above 2 standard errors, so these are Bonferroni bounds
    over the areas. An area's own error rests on few batches, and is raised to the median area's.
    """
    z = -ndtri(FALSE_ALARM / (2 * len(fits[0].estimate)))
    shift, length = (z * _at_least_median(errors) for errors in _errors(fits, noises))
    before, after = (fit.upper - fit.lower for fit in fits)
    length = np.abs(np.expm1(np.where(after < before, -length, length)))
    return pd.DataFrame({"shift_noise": shift, "length_noise": length}, fits[0].data.ids)


def beyond_noise(changes: pd.DataFrame, name: str) -> pd.Series:
    """Tell in which rows the measure `name` has changed by more than noise alone can explain."""
    return (changes[name] - UNCHANGED[name]).abs() > changes[NOISE_OF[name]].clip(lower=_ROUNDING)


def typical_noise(changes: pd.DataFrame, name: str) -> float:
    """Return the bound on the noise of the measure `name` in the noisiest pair's median area."""
    return float(changes.groupby("method")[NOISE_OF[name]].median().max())


def margins(fits: tuple[Fit, Fit], noises: tuple[Noise, Noise], criteria: Criteria) -> pd.DataFrame:
    """Return how far each kind of change is past counting, in Monte Carlo standard errors.

    One row an area and one column for each of `criteria.reasons`. A change counts where its
    margin is positive; without noise, margins are infinite.
    """
    change = measure(*fits).join(noise_bounds(fits, noises))
    shift, ratio = change["shift"].to_numpy(), change["length_ratio"].to_numpy()
    shift_error, length_error = _errors(fits, noises)
    columns = {
        "estimate": _past_limit(
            np.abs(shift), criteria.max_shift, change["shift_noise"].to_numpy(), shift_error
        ),
        "length": _past_limit(
            np.abs(ratio - 1),
            criteria.max_length_change,
            change["length_noise"].to_numpy(),
            np.nan_to_num(ratio, posinf=0) * length_error,
        ),
    }
    both = list(zip(fits, noises, strict=True))
    if criteria.threshold is not None:
        columns["threshold"] = _past_crossing(*(_side(*one, criteria.threshold) for one in both))
    if criteria.top is not None:
        columns["top"] = _past_crossing(*(_lead(*one, criteria) for one in both))
    return pd.DataFrame(columns, change.index).fillna(-np.inf)


def flags(margin: pd.DataFrame) -> pd.DataFrame:
    """Turn `margins` into `sensitive`, `borderline` and the `reason`."""
    widest = margin.max(axis=1)
    reasons = [", ".join(margin.columns[row]) for row in margin.to_numpy() > 0]
    return pd.DataFrame(
        {"sensitive": widest > 0, "borderline": widest.abs() < BORDERLINE, "reason": reasons}
    )


def _errors(fits: tuple[Fit, Fit], noises: tuple[Noise, Noise]) -> tuple[Array, Array]:
    """Return the Monte Carlo standard errors of the shift and of the log of the length ratio."""
    shift = _ratio(np.hypot(noises[0].estimate, noises[1].estimate), fits[0].se, 0)
    return shift, np.hypot(noises[0].length, noises[1].length)


def _at_least_median(errors: Array) -> Array:
    noisy = np.isfinite(errors) & (errors > 0)
    return np.where(noisy, np.maximum(errors, np.median(errors[noisy]) if noisy.any() else 0), 0)


def _past_limit(change: Array, limit: float, bound: Array, error: Array) -> Array:
    return _ratio(change - np.maximum(max(limit, _ROUNDING), bound), error, -np.inf)


def _past_crossing(before: Array, after: Array) -> Array:
    """An area has crossed a line if the two fits put it clearly on opposite sides.

    One that a formula puts right on the line, marked by NaN, has no side to change.
    """
    return np.maximum(np.minimum(before, -after), np.minimum(-before, after)) - BEYOND_NOISE


def _side(fit: Fit, noise: Noise, threshold: float) -> Array:
    """Return how far each estimate lies above the threshold, in Monte Carlo standard errors."""
    return _ratio(fit.estimate - threshold, noise.estimate, np.nan)


def _lead(fit: Fit, noise: Noise, criteria: Criteria) -> Array:
    """Return each area's lead over the nearest one across the edge of the top, in their noise."""
    merit = criteria.merit(fit.estimate)
    rival = np.arange(len(merit))
    for rows in rivals(fit.data.ids):
        order = rows[np.argsort(-merit[rows], kind="stable")]
        inside, outside = np.split(order, [criteria.top or 0])
        if len(outside):
            rival[outside], rival[inside] = inside[-1], outside[0]
    with np.errstate(invalid="ignore"):
        lead = merit - merit[rival]
    # Estimates can tie, as all do when A is 0 and there is no covariate.
    lead[np.abs(lead) <= _ROUNDING * fit.se] = 0
    return _ratio(lead, np.hypot(noise.estimate, noise.estimate[rival]), np.nan)


def _ratio(above: Array, below: Array, zero_by_zero: float) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((above == 0) & (below == 0), zero_by_zero, above / below)


_DRAWS = 4000


def decision_table(fit: Fit, criteria: Criteria) -> pd.DataFrame:
    """Return each area's `rank` with its interval, and the chance of each decision.

    The rank is that of the estimate. Its interval, `share_top` and `share_above` come from
    joint draws of all area means: 4,000, or fewer for very many areas. Tied values share the
    better rank. In a panel, each period is ranked by itself.
    """
    draws = fit.draws(_n_joint_draws(fit))
    ranks = np.empty(draws.shape, dtype=np.int32)
    rank = pd.Series(criteria.merit(fit.estimate))
    for own in rivals(fit.data.ids):
        positions = np.arange(1, len(own) + 1, dtype=np.int32)
        for rows in chunks(*draws.shape):
            order = np.argsort(-criteria.merit(draws[rows][:, own]), axis=1)
            np.put_along_axis(ranks[rows], own[order], positions, axis=1)
        rank[own] = rank[own].rank(method="min", ascending=False)
    lower, upper = np.quantile(ranks, tail_probabilities(fit.level), axis=0, method="inverted_cdf")
    columns = {"rank": rank.to_numpy(int), "rank_lower": lower, "rank_upper": upper}
    table = pd.DataFrame(columns, fit.data.ids).astype(int)
    if criteria.top is not None:
        table["share_top"] = (ranks <= criteria.top).mean(axis=0)
    if criteria.threshold is not None:
        table["share_above"] = (draws > criteria.threshold).mean(axis=0)
    return table


def secure_places(fit: Fit, share_top: pd.Series) -> pd.DataFrame:
    """Tell whose rank interval lies in the top: `surely`, and `perhaps` under another seed."""
    tail = tail_probabilities(fit.level)[0]
    noise = BEYOND_NOISE * np.sqrt(tail * (1 - tail) / _n_joint_draws(fit))
    outside = 1 - share_top
    return pd.DataFrame(
        {"surely": outside <= max(tail - noise, 0), "perhaps": outside <= tail + noise}
    )


def _n_joint_draws(fit: Fit) -> int:
    held = count_draws((fit.model_scale or fit).idata) if is_posterior(fit) else _DRAWS
    return min(_DRAWS, held, most_joint_draws(len(fit.estimate)))
