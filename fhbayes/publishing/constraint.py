"""The totals that estimates must add up to, and the adjustment that makes them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from fhbayes.arrays import Array
from fhbayes.data import Data
from fhbayes.data.by_area import area_labels, area_numbers, area_weights
from fhbayes.data.ids import id_text
from fhbayes.data.survey_design import SurveyDesign
from fhbayes.errors import DataError, DataWarning, name_areas, period_name, warn
from fhbayes.model import sampling_of
from fhbayes.reading.cells import as_text

ADJUSTMENTS = ("ratio", "difference", "variance")
MOST_ROUNDS = 30
"""Shares move in rounds that keep them in range. One round does, unless the gap is very wide."""


@dataclass(frozen=True, eq=False)
class Constraint:
    """Σ w_i·θ_i = target, in each region.

    Attributes
    ----------
    regions : tuple of str
    region : (n_areas,) array of int
        Each area's position in `regions`.
    weights : (n_areas,) array
    targets : (n_regions,) array
    adjustment : {"ratio", "difference", "variance"}
    internal : bool
        Whether the targets are the survey's own direct estimates, and so not exact.
    direct_weights : (n_areas,) array or None
        The weights of the direct estimates in such targets, if unsampled areas make them differ
        from `weights`.
    direct_variances : (n_regions,) array or None
        The design-based variances of the targets that have such weights; 0 where there is none.
    of_shares : bool
        Whether the ratio adjustment moves shares p in proportion to p(1 − p), to keep their range.
    whole : float
        The top of that range: 100 for percentages.
    groups : str
        What the regions are, in the plural.
    keywords : str
        The call of `benchmark` that asked for it, as Python code for a report's recipe.
    """

    regions: tuple[str, ...]
    region: Array
    weights: Array
    targets: Array
    adjustment: str
    internal: bool
    direct_weights: Array | None = None
    direct_variances: Array | None = None
    of_shares: bool = False
    whole: float = 1.0
    groups: str = "regions"
    keywords: str = ""

    @classmethod
    def of(
        cls, data: Data, total: Any, mean: Any, weights: Any, by: Any, adjustment: str
    ) -> Constraint:
        """Check the arguments of `benchmark`."""
        if adjustment not in ADJUSTMENTS:
            raise DataError(f"adjustment must be {', '.join(ADJUSTMENTS)}; got {adjustment!r}.")
        if (total is None) == (mean is None):
            raise DataError("Give exactly one of total and mean: the figure to add up to.")
        labels = np.full(len(data.ids), "all") if by is None else area_labels(by, data)
        target = total if mean is None else mean
        region, names = pd.factorize(_within_periods(labels, data, target))
        regions = tuple(map(str, names))
        w = area_weights(data, weights, needed=mean is not None)
        sums = np.bincount(region, w)
        if (sums == 0).any():
            raise DataError(f"Every weight in region {regions[np.argmin(sums)]!r} is 0.")
        w = w if mean is None else w / sums[region]
        internal = isinstance(target, str) and target == "direct"
        groups = "regions"
        if data.ids.nlevels > 1 and len(names) > len(set(labels)):
            groups = "periods" if by is None else "pairs of a region and a period"
        if not internal:
            targets = _given_targets(target, data, regions, region)
            return cls(regions, region, w, targets, adjustment, internal, groups=groups)
        a = variances = None
        if (absent := ~data.sampled & (w > 0)).any():
            survey = sampling_of(data).survey()
            a = _direct_weights(data, survey, region, w, weights is not None)
            if survey is not None:
                gapped = np.bincount(region, absent) > 0
                y = getattr(data, "linearised", np.asarray)(data.y)
                variances = gapped * _design_variances(survey, y, region, a)
        targets = np.bincount(region, (w if a is None else a) * np.nan_to_num(data.direct))
        return cls(regions, region, w, targets, adjustment, internal, a, variances, groups=groups)

    def aggregate(self, values: Array, areas: slice | None = None) -> Array:
        """Return Σ w_i·θ_i by region, (..., n_regions), for `values` of all or of some `areas`."""
        matrix = self._matrix if areas is None else self._matrix[:, areas]
        return (matrix @ np.nan_to_num(values).T).T

    def adjust(self, values: Array, se: Array) -> Array:
        """Move `values`, (..., n_areas), onto the targets. Areas whose `se` is 0 stay put."""
        for _ in range(MOST_ROUNDS):
            shares = self.shares(values, se)
            steps = self.steps(self.aggregate(values), self.aggregate(shares), se)
            values = values + shares * steps[..., self.region]
            if not self.fall_short(steps):
                break
        return values

    def fall_short(self, steps: Array) -> bool:
        """Tell whether some of these `steps` were cut to keep shares in range."""
        return self.of_shares and bool((np.abs(steps) == 1).any())

    def shares(self, values: Array, se: Array) -> Array:
        """Return what each area's part of its region's gap is in proportion to.

        That is its value (ratio), 1 (difference) or its MSE (variance); and 0 if it is exact.
        """
        ratio = values * (1 - values / self.whole) if self.of_shares else values
        parts = {"ratio": ratio, "difference": np.ones(len(se)), "variance": se**2}
        return np.where(se > 0, parts[self.adjustment], 0.0)

    def responses(self, values: Array, se: Array) -> Array:
        """Return how far each area moves for each unit of its region's gap."""
        shares = self.shares(values, se)
        capacity = self.aggregate(shares)[self.region]
        return np.divide(shares, capacity, out=np.zeros(len(se)), where=capacity != 0)

    def steps(self, sums: Array, capacity: Array, se: Array) -> Array:
        """Return each region's gap per share, given the aggregates of the values and the shares."""
        gaps = self.targets - sums
        fixed = self.aggregate(se > 0) == 0
        self.refuse(
            fixed & ~(np.abs(gaps) <= 1e-12 * np.abs(self.targets)),
            "all estimates are exact (variance 0), yet they miss the target. Correct the target.",
        )
        if self.of_shares:
            steps = np.divide(gaps, capacity, out=np.zeros_like(gaps), where=capacity > 0)
            return np.clip(steps, -1, 1)
        if self.adjustment == "ratio":
            self.refuse(
                ~fixed & ~(capacity * (capacity + gaps) > 0),
                "no positive ratio is sure to reach the target, as the sum of the estimates may "
                "be 0 or of the other sign. Use the adjustment 'difference' or 'variance'.",
            )
        return gaps / np.where(fixed, np.inf, capacity)

    def refuse(self, regions: Array, reason: str) -> None:
        """Raise for the first of the marked `regions`, (..., n_regions), if there is one."""
        if (marked := np.atleast_2d(regions).any(axis=0)).any():
            raise DataError(f"In {self.place(int(np.argmax(marked)))}, {reason}")

    def place(self, position: int) -> str:
        """Name a region in a message."""
        return f"region {self.regions[position]!r}" if len(self.regions) > 1 else "these data"

    def describe(self) -> str:
        """Say in a phrase what the estimates were benchmarked to."""
        kind = "direct estimate" if self.internal else "target"
        count = len(self.regions)
        goal = f"the {kind}s of {count:,} {self.groups}" if count > 1 else f"the overall {kind}"
        scale = " for shares" * self.of_shares
        return f"benchmarked to {goal} by the {self.adjustment} adjustment{scale}"

    @cached_property
    def _matrix(self) -> csr_array:
        cells = (self.weights, (self.region, np.arange(len(self.region))))
        return csr_array(cells, shape=(len(self.regions), len(self.region)))


def _within_periods(labels: Array, data: Data, target: Any) -> Array:
    """In a panel, make each region and period a group, if the target has a figure for each."""
    if data.ids.nlevels == 1:
        return labels
    periods = np.array([period_name(each) for each in data.ids.get_level_values(1)], dtype=object)
    crossed = periods if (labels == "all").all() else labels + " in " + periods
    if len(set(crossed)) == len(set(labels)):
        return labels
    if isinstance(target, str):
        return crossed
    if isinstance(target, Mapping | pd.Series) and set(crossed) & set(_keys(pd.Series(target))):
        return crossed
    warn(
        "Each target is taken to cover all periods together. For one a period, give a column of "
        "targets, or a mapping from period, or from (region, period), to number.",
        DataWarning,
    )
    return labels


def _keys(targets: pd.Series) -> pd.Index:
    index = targets.index
    if index.nlevels > 1:
        return id_text(index)
    return pd.Index(as_text(index.to_series())).map(period_name)


def _direct_weights(
    data: Data, survey: SurveyDesign | None, region: Array, w: Array, given: bool
) -> Array:
    """Weigh the areas' direct estimates so that they add up to each region's own.

    A region with unsampled areas takes the weighted mean of its records, times the sum
    of `w`. Each unit counts w_i/N_i, which is the same for all if `w` are the population sizes.
    """
    totals, N, absent = None, data.N, ~data.sampled & (w > 0)
    if survey is not None:
        totals = survey.totals
    elif (facts := getattr(data, "facts", None)) is not None and (given or N is not None):
        totals = facts.weight_totals
    if totals is None:
        raise DataError(
            f"There is no direct estimate for {name_areas(data.ids[absent])}, so these estimates "
            "give no target that includes them. Start from the survey's records (fb.UnitData) with "
            "the population sizes as weights, give the target as a number, or give such areas the "
            "weight 0."
        )
    a = totals * (w / N if N is not None and np.isfinite(N).all() else w > 0)
    if (empty := absent & (np.bincount(region, a) == 0)[region]).any():
        raise DataError(
            f"The region of {name_areas(data.ids[empty])} has no sample at all, and so no direct "
            "estimate. Merge it with another, or give the targets as numbers."
        )
    gapped = (np.bincount(region, absent) > 0)[region]
    return np.where(gapped, a * (np.bincount(region, w) / np.bincount(region, a))[region], w)


def _design_variances(survey: SurveyDesign, y: Array, region: Array, a: Array) -> Array:
    """Return the design-based variance of each region's Σ a_i·ȳ_i, as that of a domain's mean."""
    domains = survey.in_domains(region, a)
    means = np.bincount(domains.area, domains.shares * y, domains.n_areas)
    variances = domains.variances(y - means[domains.area]) * (domains.df > 0)
    return variances * np.bincount(region, a) ** 2


def _given_targets(target: Any, data: Data, regions: tuple[str, ...], region: Array) -> Array:
    if isinstance(target, str):
        repeated = area_numbers(target, data, "targets")
        targets = repeated[np.unique(region, return_index=True)[1]]
        if (differs := repeated != targets[region]).any():
            raise DataError(
                f"Column {target!r} must repeat the target for every area of a region, but "
                f"differs for {name_areas(data.ids[differs])}."
            )
        return targets
    if isinstance(target, Mapping | pd.Series):
        given = pd.Series(target)
        keys = _keys(given)
        odd = {
            "lack": [name for name in regions if name not in keys],
            "repeat": list(keys[keys.duplicated()]),
            "name the unknown": [key for key in keys if key not in regions],
        }
        for fault, names in odd.items():
            if names:
                raise DataError(
                    f"The targets {fault} region {names[0]!r}. Give one for each value of `by`."
                )
        values = given.set_axis(keys)[list(regions)]
    elif np.ndim(target) == 0 and len(regions) == 1:
        values = pd.Series([target])
    else:
        raise DataError(
            "Give one number as the target; or, with `by`, a mapping from region to number, "
            "a column's name or 'direct'."
        )
    targets = pd.to_numeric(values, errors="coerce").to_numpy(float)
    if not np.isfinite(targets).all():
        raise DataError(f"The target '{values[~np.isfinite(targets)].iloc[0]}' is not a number.")
    return targets
