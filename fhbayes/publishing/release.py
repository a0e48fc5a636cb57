"""What a release holds for one indicator: the fit to publish, its flags and its regional totals."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fhbayes.comparison import Sensitivity, fit, sensitivity
from fhbayes.comparison.presets import method_label
from fhbayes.comparison.sensitivities.verdict import recommended
from fhbayes.data import Data
from fhbayes.data.by_area import area_labels, area_weights
from fhbayes.errors import DataError
from fhbayes.model.sampling import sampling_of
from fhbayes.publishing.benchmarking import benchmark
from fhbayes.publishing.constraint import Constraint
from fhbayes.publishing.diagnostics import diagnose
from fhbayes.publishing.table import RELIABILITY, PublicationTable, publication_table, rated_cv
from fhbayes.results import Fit

ALL_AREAS = "All areas"
_RANGE = ["estimate", "lower", "upper"]
_OWN_COLUMNS = ["indicator", "outlying", "remarks", "sensitive", *(f"other_{x}" for x in _RANGE)]
"""A kept column of the data is renamed if it has one of these names."""


@dataclass(frozen=True, eq=False)
class IndicatorRequest:
    """One indicator as it was asked for. Making one checks all that can be checked without a fit.

    Attributes
    ----------
    layout : mapping
        The keywords of `publication_table`.
    benchmarking : mapping
        Those of `benchmark`; empty for none.
    by, weights : str or None
        The columns of the regions that get a total, and of the areas' weights in it.
    sums : bool
        Whether a total is a weighted sum, and not a weighted mean.
    adds_up : bool
        False if the data cannot give the indicator of a larger area.
    """

    name: str
    data: Data
    level: float
    layout: Mapping[str, Any]
    benchmarking: Mapping[str, Any] = field(default_factory=dict)
    by: str | None = None
    weights: str | None = None
    sums: bool = False
    adds_up: bool = True

    def __post_init__(self) -> None:
        _ = self.direct
        if self.benchmarking:
            Constraint.of(self.data, **self.benchmarking)
        if self.by is not None:
            area_labels(self.by, self.data)
        if self.has_totals and not self.adds_up:
            raise DataError(
                f"The areas' values of {self.name} do not add up to that of a region. Leave out "
                "the totals, or leave out --to-area-data."
            )
        if self.has_totals:
            area_weights(self.data, self.weights, needed=not self.sums)

    @cached_property
    def direct(self) -> pd.DataFrame:
        """The table that the survey alone would give."""
        alone = fit(self.data, "direct", level=self.level, rng=0)
        return publication_table(alone, **{**self.layout, "suppress": False}).table

    @property
    def has_totals(self) -> bool:
        """Whether totals were asked for, or the areas' sizes allow one for all areas."""
        sized = self.data.N is not None and bool(np.isfinite(self.data.N).all())
        return (
            (sized and self.adds_up) or self.sums or self.by is not None or self.weights is not None
        )

    @property
    def counts_percent(self) -> bool:
        """Whether sums of percentages are turned into numbers of units; a target's are not."""
        percent = getattr(getattr(self.data, "recipe", None), "percent", False)
        return self.sums and percent and self.benchmarking.get("total") is None

    def adjusted(self, fitted: Fit) -> Fit:
        """Benchmark a fit, if that was asked for."""
        return benchmark(fitted, **self.benchmarking) if self.benchmarking else fitted


@dataclass(frozen=True, eq=False)
class Release:
    """The figures of one indicator; `make_release` makes them.

    Attributes
    ----------
    method : str
        The label of the fit that is published.
    fit : Fit
        After any benchmarking.
    analysis : Sensitivity or None
        The analysis that chose the method, unless the user did.
    areas : DataFrame
        The table of `publication`, and then `outlying`. After an analysis `sensitive` follows, and
        for such areas the figures of the family that changes them most, as in `other_estimate`.
    totals : DataFrame or None
        For all areas and each region: `n_areas`, the figures, `reliability`, `direct` and
        `direct_se`, which takes the areas' sampling errors for independent.
    """

    request: IndicatorRequest
    method: str
    fit: Fit
    analysis: Sensitivity | None
    publication: PublicationTable
    areas: pd.DataFrame
    totals: pd.DataFrame | None


def make_release(
    request: IndicatorRequest, method: str | None, *, seed: int, draws: int | None
) -> Release:
    """Fit `method`, or else the one that a sensitivity analysis recommends, and lay it out."""
    analysis = None
    if method is not None:
        label, fitted = (
            method_label(method),
            fit(request.data, method, level=request.level, rng=seed),
        )
    else:
        try:
            analysis = sensitivity(request.data, draws=draws, level=request.level, rng=seed)
            if (advised := recommended(analysis)) is None:
                raise DataError(analysis.findings["What to report"])
        except DataError as error:
            raise DataError(
                f"No method could be chosen for {request.name}. {error} Raise --draws, or name "
                "one with --method."
            ) from error
        label, fitted = advised, analysis.fits[advised]
    published = request.adjusted(fitted)
    publication = publication_table(published, **request.layout)
    areas = publication.table.rename(columns={name: f"{name}_input" for name in _OWN_COLUMNS})
    areas["outlying"] = _outlying(fitted, analysis)
    if analysis is not None:
        others = _others(request, analysis, label)
        others.loc[areas["estimate"].isna(), others.columns[1:]] = np.nan
        areas = areas.join(others)
    totals = _totals(request, published) if request.has_totals else None
    return Release(request, label, published, analysis, publication, areas, totals)


def _outlying(fitted: Fit, analysis: Sensitivity | None) -> Any:
    if analysis is not None and analysis.family_pairs:
        return analysis.areas["outlying"].to_numpy()
    with suppress(DataError):
        return diagnose(fitted).areas["outlying"].to_numpy(bool)
    return False


def _others(request: IndicatorRequest, analysis: Sensitivity, label: str) -> pd.DataFrame:
    """Set the furthest other family beside each area that is sensitive to the family."""
    ids, own = request.data.ids, analysis.fits[label]
    changes, furthest = analysis.changes, np.full(len(ids), -1.0)
    values = np.full((len(ids), len(_RANGE)), np.nan)
    for pair in analysis.family_pairs + analysis.error_pairs:
        rows = changes[(changes["reference"] == pair[0]) & (changes["method"] == pair[1])]
        if label not in pair or not rows["sensitive"].any():
            continue
        other = analysis.fits[pair[pair[0] == label]]
        distance = np.maximum(abs(other.lower - own.lower), abs(other.upper - own.upper))
        further = rows["sensitive"].to_numpy(bool) & (distance > furthest)
        furthest[further] = distance[further]
        values[further] = request.adjusted(other).areas[_RANGE].to_numpy()[further]
    table = pd.DataFrame(values, ids, [f"other_{name}" for name in _RANGE])
    table.insert(0, "sensitive", furthest >= 0)
    return table


def _totals(request: IndicatorRequest, published: Fit) -> pd.DataFrame:
    levels = [None] if request.by is None else [None, request.by]
    totals = pd.concat([_totals_by(request, published, by) for by in levels])
    figures = totals["estimate"].to_numpy(), totals["se"].to_numpy()
    totals["cv"] = rated_cv(*figures, None)
    rated = rated_cv(*figures, None if request.sums else request.data)
    codes = np.searchsorted(request.layout["cv_limits"], rated)
    totals["reliability"] = pd.Categorical.from_codes(codes, RELIABILITY)
    numbers = [*_RANGE, "se", "direct", "direct_se"]
    if request.counts_percent:
        totals[numbers] /= 100
    if request.layout["suppress"]:
        totals.loc[totals["reliability"] == "unreliable", numbers] = np.nan
    return totals[["n_areas", *_RANGE, "se", "cv", "reliability", "direct", "direct_se"]]


def _totals_by(request: IndicatorRequest, published: Fit, by: str | None) -> pd.DataFrame:
    data = request.data
    table = published.aggregate(by, request.weights, request.sums)
    keys = [np.full(len(data.ids), ALL_AREAS) if by is None else area_labels(by, data)]
    keys += [data.ids.get_level_values(level) for level in range(1, data.ids.nlevels)]
    w = area_weights(data, request.weights, needed=not request.sums)
    parts = {"n_areas": 1, "w": w, "direct": w * data.direct, "gaps": ~data.sampled & (w > 0)}
    parts["variance"] = (w * data.direct_se) ** 2
    sums = pd.DataFrame(parts).groupby(keys, sort=False).sum()
    whole = (sums["gaps"] == 0) & sampling_of(data).adds_up
    scale = whole.where(whole).astype(float) / (1 if request.sums else sums["w"])
    table = table.set_axis(sums.index).assign(
        n_areas=sums["n_areas"],
        direct=scale * sums["direct"],
        direct_se=scale * np.sqrt(sums["variance"]),
    )
    return table.rename_axis(["region", "time"][: len(keys)])
