"""Design-based studies: one population, sampled again and again."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from fhbayes.arrays import Array, read_only
from fhbayes.data import UnitData
from fhbayes.data.model_matrix import ModelFormula
from fhbayes.data.survey_design import DesignColumns, crossed_codes, label_codes
from fhbayes.data.unit_options import CENSUS_OPTIONS, TARGET_OPTIONS
from fhbayes.errors import DataError, FHBayesWarning, check_count, name_areas
from fhbayes.reading import Source, Table
from fhbayes.results import Batch
from fhbayes.results.combinations import area_values
from fhbayes.studies.blocks import Replicates
from fhbayes.studies.grids import group_by_size
from fhbayes.studies.scenario import area_groups, reml_is_zero

MOST_TRIES = 50
"""A design is refused if the model can be fitted to none of this many samples."""

SampleFunction: TypeAlias = Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame]

_WEIGHTS, _FPC = "survey_weight", ["fpc_stage_1", "fpc_stage_2"]


@dataclass(frozen=True, eq=False, init=False, repr=False)
class DesignScenario:
    """A fixed population, from which each replicate draws a new sample.

    The methods are judged against the population's own area means or indicators. No model is
    assumed to be true.

    A sample that cannot be fitted, as when it misses a category, counts as a failure of every
    method. For ``summary(by="effect")``, an area's effect is its mean residual from the least
    squares regression in the whole population, standardised over the areas.

    By default each area is sampled at random without replacement. With `strata` or `clusters`,
    each sample carries its design: these two, the weights and the finite population corrections.
    For any other design, give a function as `design`.

    Parameters
    ----------
    population : DataFrame or path
        One row a unit, with the response and the covariates.
    formula, area, center
        The model that the methods fit, as in `UnitData`.
    sample_sizes : int, float, mapping or sequence
        A number for every area (or all its units, if it has fewer); a fraction of each area,
        rounded up; a mapping from id to number, where areas left out are not sampled; or one
        number an area, in the order in which they first appear. With `strata` these are the
        numbers of each stratum, and with `clusters` they count clusters.
    strata : str or False, optional
        The column of strata. False draws from the whole population at once, as `clusters` does
        when it is given alone.
    clusters : str, optional
        The column of clusters, which are drawn with equal probabilities in each stratum.
    units_per_cluster : int or float, optional
        A second stage: the number, or the fraction, of units to draw in each chosen cluster. By
        default all are taken.
    design : callable, optional
        In place of `sample_sizes`: ``design(population, rng)`` returns one sample as a DataFrame.
        `strata`, `clusters`, `weights` and the other design keywords of `UnitData` then name its
        columns. It is quickest if the rows keep their index.
    groups : sequence, optional
        A label an area, for ``summary(by="group")``. By default areas go by their sample size, or
        by their population size where the sample size varies.
    **options
        Further keywords of `UnitData`, such as `sampling`, `indicator` and `sheet`. A poverty line
        that is left out is that of the whole population, in every sample.

    Attributes
    ----------
    census : UnitData
        The whole population as a sample. Its `direct` holds the true values.
    data : UnitData
        One of the samples.
    sample_varies : bool
        Whether the areas' sample sizes may differ between replicates.

    Examples
    --------
    >>> import fhbayes as fb
    >>> segments = fb.datasets.load("crops").frame
    >>> fb.DesignScenario(segments, "corn_hec ~ corn_pix", area="area", sample_sizes=2)
    DesignScenario('corn_hec ~ corn_pix': 21 of 37 units, in 12 areas)
    >>> simple = fb.DesignScenario(
    ...     segments, "corn_hec ~ corn_pix", area="area", sample_sizes=25, strata=False
    ... )
    >>> simple.data.frame["survey_weight"].unique()
    array([1.48])
    """

    census: UnitData
    data: UnitData
    sample_sizes: Array | None
    groups: Any
    sample_varies: bool
    _design: _Stages | SampleFunction | None
    _columns: Mapping[str, Any]
    _frame: pd.DataFrame
    _effects: Array

    effect_variance = None

    def __init__(
        self,
        population: Source,
        formula: str,
        *,
        area: str,
        sample_sizes: Any = None,
        center: bool = False,
        groups: Any = None,
        strata: str | Literal[False] | None = None,
        clusters: Any = None,
        units_per_cluster: float | None = None,
        design: SampleFunction | None = None,
        **options: Any,
    ) -> None:
        columns = {"strata": strata or None, "clusters": clusters}
        columns |= {f.name: options.pop(f.name) for f in fields(DesignColumns) if f.name in options}
        columns = {name: value for name, value in columns.items() if value is not None}
        _check_arguments(sample_sizes, units_per_cluster, design, columns)
        if given := sorted(name for name in CENSUS_OPTIONS if options.get(name)):
            raise DataError(f"Samples are drawn from a list of all units, so leave {given[0]} out.")
        census = UnitData(
            population, formula, area=area, population=population, center=center, **options
        )
        n, drawing = None, design
        if design is None and strata is None and clusters is None:
            n = _sample_sizes(sample_sizes, census.n, census.ids)
        elif design is None:
            drawing = _Stages.of(census, columns, sample_sizes, units_per_cluster)  # type: ignore[assignment]
            columns |= {"weights": _WEIGHTS, "fpc": _FPC[: 1 + (units_per_cluster is not None)]}
        varies = drawing is not None and not (design is None and strata == area and not clusters)
        vars(self).update(census=census, sample_sizes=n, sample_varies=varies)
        vars(self).update(_design=drawing, _columns=columns, _frame=design and census.frame)
        vars(self).update(_effects=_population_effects(census)[None])
        if groups is None and varies:
            groups = group_by_size(census.N, "N")
        for first in self.draw(MOST_TRIES, np.random.default_rng(0)):
            if not isinstance(first, DataError):
                vars(self).update(data=first.data, groups=area_groups(groups, first.data))
                return
        raise DataError(f"No sample of these sizes could be fitted; larger ones may be. {first}")

    def settings(self) -> dict[str, Any]:
        """Return all that decides the replicates."""
        design = self.census.design
        found: dict[str, Any] = {
            "n_areas": len(design.n),
            "n_units": len(self.data.y),
            "sample_sizes": self.sample_sizes,
            "population": [self.census.y, design.X, design.grouping.area],
        }
        if self._design is not None:
            del found["sample_sizes"]
            # The first sample also stands for the columns that a function reads.
            found["design"] = [self._design, dict(self._columns), self.data.numbers()]
        if "sampling" in self.census.options:
            found["sampling"] = self.census.options["sampling"]
        if self.census.census is not None:
            found["target"] = {k: x for k, x in self.census.options.items() if k in TARGET_OPTIONS}
        return found

    @property
    def stream_key(self) -> str:
        """The name of the random streams. Models of one population see the same samples."""
        n = self._design.drawn if isinstance(self._design, _Stages) else self.sample_sizes
        return f"{self.census.n.tolist()} {'function' if n is None else n.tolist()}"

    def draw(self, n_replicates: int, rng: np.random.Generator) -> Iterator[Replicates | DataError]:
        """Draw samples one at a time, as each has its own covariates."""
        for _ in range(n_replicates):
            try:
                data = self._sample(rng)
            except DataError as error:
                yield error
            else:
                truth = self.census.direct[None]
                yield Replicates(data, data.y[None], truth, effects=self._effects)

    def reml_is_zero(self, batch: Batch) -> Array:
        """Mark the replicates whose REML estimate of the effect variance is 0."""
        return reml_is_zero(batch)

    def __repr__(self) -> str:
        return (
            f"DesignScenario({self.census.formula!r}: {len(self.data.y):,} of "
            f"{len(self.census.y):,} units, in {len(self.census.ids):,} areas)"
        )

    def _sample(self, rng: np.random.Generator) -> UnitData:
        census, design = self.census, self._design
        if design is None:
            return census.take(_at_random(census.design.grouping.area, self.sample_sizes, rng))
        if isinstance(design, _Stages):
            rows, columns = design.draw(rng)
            cells = census.records.cells.iloc[rows].assign(**columns)
            return self._with_design(rows, replace(census.records, cells=cells))
        sample = design(self._frame.copy(), rng)
        if not isinstance(sample, pd.DataFrame):
            raise TypeError(f"design must return a DataFrame, not {type(sample).__name__}.")
        if (found := self._rows_of(sample)) is not None:
            return self._with_design(found, Table(sample, census.options["area"]))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FHBayesWarning)
            options = {**census.options, **self._columns, "line": census.line}
            return UnitData(sample, census.formula, population=self._frame, **options)

    def _rows_of(self, sample: pd.DataFrame) -> Array | None:
        """Find the sample in the population, unless its index or a value of the model changed."""
        frame, census = self._frame, self.census
        if not (len(sample) and frame.index.is_unique and sample.index.is_unique):
            return None
        rows = frame.index.get_indexer(sample.index)
        used = [census.options["area"], *ModelFormula(census.formula).columns]
        same = (rows >= 0).all() and all(
            name in sample and name in frame and sample[name].equals(frame[name].iloc[rows])
            for name in used
        )
        return rows if same else None

    def _with_design(self, rows: Array, records: Table) -> UnitData:
        """Return these rows of the census as a survey, without evaluating the formula again."""
        state = self.census.to_state()
        state |= {name: state[name][rows] for name in ("y", "X", "area")}
        state["options"] |= self._columns
        state.pop("linearised", None)
        return UnitData.from_state(state | {"sample": records})


class _Stages(NamedTuple):
    """Clusters drawn at random in strata, and units in them. A unit may be its own cluster.

    Attributes
    ----------
    cluster : (n_units,) array of int
    stratum : (n_clusters,) array of int
    drawn : (n_strata,) array of int
    taken : (n_clusters,) array of int, or None for all units
    """

    cluster: Array
    stratum: Array
    drawn: Array
    taken: Array | None

    @classmethod
    def of(
        cls, census: UnitData, columns: Mapping[str, Any], sample_sizes: Any, units: Any
    ) -> _Stages:
        records, stratum, names = census.records, np.zeros(len(census.y), int), pd.Index(["all"])
        if "strata" in columns:
            stratum = label_codes(records, columns["strata"])
            first = np.unique(stratum, return_index=True)[1]
            names = pd.Index(records.labels(columns["strata"]).iloc[first])
        cluster = first = np.arange(len(stratum))
        if "clusters" in columns:
            cluster, first = crossed_codes(stratum, label_codes(records, columns["clusters"]))
        drawn = _sample_sizes(sample_sizes, np.bincount(stratum[first]), names, "strata")
        if units is not None and not (isinstance(units, float) and 0 < units < 1):
            units = check_count(units, "units_per_cluster")
        taken = None if units is None else _numbers_of(units, np.bincount(cluster)).astype(int)
        return cls(cluster, stratum[first], drawn, taken)

    def draw(self, rng: np.random.Generator) -> tuple[Array, dict[str, Array]]:
        """Return the rows of one sample, and its columns of weights and of corrections."""
        chosen = np.zeros(len(self.stratum), bool)
        chosen[_at_random(self.stratum, self.drawn, rng)] = True
        rows = np.flatnonzero(chosen[self.cluster])
        if self.taken is not None:
            rows = rows[_at_random(self.cluster[rows], self.taken * chosen, rng)]
        cluster = self.cluster[rows]
        columns = {_FPC[0]: np.bincount(self.stratum)[self.stratum[cluster]]}
        weights = columns[_FPC[0]] / self.drawn[self.stratum[cluster]]
        if self.taken is not None:
            columns[_FPC[1]] = np.bincount(self.cluster)[cluster]
            weights *= columns[_FPC[1]] / self.taken[cluster]
        return rows, {_WEIGHTS: weights, **columns}


def _population_effects(census: UnitData) -> Array:
    """Return the areas' mean residuals with mean 0 and variance 1; zeros if they are rounding."""
    X, y = census.design.X, census.scale.forward(census.y)
    X = X / np.linalg.norm(X, axis=0)
    residuals = y - X @ np.linalg.lstsq(X, y, rcond=None)[0]
    effects = np.bincount(census.design.grouping.area, residuals) / census.n
    if effects.std() <= 1e-12 * np.abs(y).max():
        return np.zeros_like(effects)
    return (effects - effects.mean()) / effects.std()


def _at_random(group: Array, n: Any, rng: np.random.Generator) -> Array:
    """Return the positions of n[g] members of each group g, drawn without replacement."""
    N = np.bincount(group, minlength=len(n))
    shuffled = np.argsort(group + rng.random(len(group)) / 2)
    return np.sort(shuffled[np.arange(len(group)) < np.repeat(np.cumsum(N) - N + n, N)])


def _check_arguments(
    sample_sizes: Any, units: Any, design: Any, columns: Mapping[str, Any]
) -> None:
    if (sample_sizes is None) == (design is None) or not (design is None or callable(design)):
        raise DataError(
            "Give exactly one of sample_sizes and design, a function of the population and a "
            "generator that returns one sample."
        )
    if units is not None and (design is not None or "clusters" not in columns):
        raise DataError("units_per_cluster goes with sample_sizes and clusters. Leave it out.")
    if design is not None:
        DesignColumns(**columns)
    elif own := sorted(columns.keys() - {"strata", "clusters", "lonely"}):
        raise DataError(
            f"The samples get their weights and corrections from sample_sizes, so leave {own[0]} "
            "out. It is for the columns of samples that a function draws: see design."
        )
    elif not isinstance(columns.get("clusters", ""), str):
        raise DataError("clusters must be one column. For further stages, give design, a function.")


def _numbers_of(number: float, N: Array) -> Array:
    # Rounding first keeps 0.07 × 100 from being rounded up to 8.
    return np.ceil(np.round(number * N, 6)) if 0 < number < 1 else np.minimum(number, N)


def _sample_sizes(given: Any, N: Array, ids: pd.Index, kind: str = "areas") -> Array:
    if isinstance(given, numbers.Real):
        n = _numbers_of(float(given), N)
    else:
        try:
            n = area_values(given, ids, "sample_sizes", fill=0.0)
        except DataError:
            if kind == "areas":
                raise
            n = np.full(len(ids), np.nan)
    if kind != "areas" and not ((n >= 1) & (n <= N) & (n % 1 == 0)).all():
        sizes = ", ".join(f"{name} has {size:,}" for name, size in zip(ids[:5], N, strict=False))
        raise DataError(
            f"sample_sizes must give each of the {len(ids):,} strata a whole number from 1 to its "
            f"size ({sizes}), or one number or fraction for all; got {given!r:.80}."
        )
    if (bad := ~((n >= 0) & (n <= N) & (n % 1 == 0))).any():
        raise DataError(
            f"sample_sizes asks for {n[bad][0]:g} of {N[bad][0]:,} units: see "
            f"{name_areas(ids[bad])}. Give whole numbers from 0 to the area's size, or one "
            "fraction below 1 for all areas."
        )
    return read_only(n, np.intp)
