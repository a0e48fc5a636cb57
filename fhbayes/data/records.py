"""Unit-level data: survey records, with what is known of their population."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fhbayes.arrays import Array, read_only
from fhbayes.data.area import AreaData
from fhbayes.data.area_columns import area_columns, no_area_column
from fhbayes.data.census import Census, doubt_covariates
from fhbayes.data.clusters import Clusters
from fhbayes.data.direct_estimates import DirectEstimates, aggregate, direct_estimates
from fhbayes.data.formula import quoted
from fhbayes.data.ids import read_labels
from fhbayes.data.indicators import Indicator, IndicatorLike, weighted_median
from fhbayes.data.model_matrix import ModelFormula
from fhbayes.data.paired_tables import pair_tables
from fhbayes.data.population import Patterns, blaming_population, centre, describe_population
from fhbayes.data.reading_account import Reading
from fhbayes.data.survey_design import DesignColumns, SurveyDesign, listed
from fhbayes.data.unit_design import NO_SPREAD, Grouping, Statistics, UnitDesign
from fhbayes.data.unit_options import (
    CENSUS_OPTIONS,
    LINE_SHARE,
    TARGET_OPTIONS,
    check_domain,
    check_line,
    check_population,
    doubt_target,
    target_options,
)
from fhbayes.data.unit_scale import UnitScale
from fhbayes.errors import DataError, Unavailable, name_areas
from fhbayes.reading import Missing, Source, Table, Where, read_table


@dataclass(frozen=True, eq=False, init=False, repr=False)
class UnitData:
    """Survey records and their population, checked and immutable, for the nested error model.

    Parameters
    ----------
    sample : DataFrame or path
        One row a sampled unit; a file may be of any kind that `AreaData` reads.
    formula : str
        Such as ``"y ~ x + C(kind)"``. As in R, it is code: do not take one from a stranger.
    area : str
        The column of area ids, in both tables. 1 and "1" are the same area.
    label : str, optional
        The column of the areas' names, as for `AreaData`: in `population`, or else in `sample`.
    population : DataFrame or path, optional
        With `size`, one row an area, with the covariates' means under the covariates' names.
        Without it, one row a unit of the population, the sampled ones included. Its areas are
        those of the results, in its order. If it is left out, the sample's means stand in.
    size : str, optional
        The column of the areas' numbers of units: in `population`, or else in `sample`. Where
        the sizes are not known, they count as infinite.
    center : bool
        Split each covariate that varies within areas into its population mean, ``x (between)``,
        and the deviation from that, ``x (within)``.
    weights, strata : str, optional
        The columns of survey weights and of strata.
    clusters, fpc : str or list of str, optional
        One column for each stage of sampling: the clusters, whose labels are read within strata;
        and the number of them that there were to draw from, or the sampling fraction.
    lonely : {"fail", "remove", "certainty", "adjust", "average"}, optional
        What a stratum with one cluster adds to a variance, as in R's survey package.
    replicate_weights : str or list of str, optional
        The columns of replicate weights, or what their names start with.
    replicate_method : {"jk1", "jk2", "bootstrap", "brr", "fay", "sdr"}, optional
    replicate_scale : float or list of float, optional
        The factor on the replicates' squared deviations, in place of that of the method.
    replicate_center : {"mean", "estimate"}, optional
        Take deviations from the replicates' mean (the default), or from the full-sample estimate.
    sampling : {"binomial"}, optional
        Fit a logistic model to a response of 0 and 1. Without it the model is linear.
    indicator : str or callable
        What is estimated in each area: "mean", "head-count", "poverty-gap", "severity", "gini",
        "quintile-share", "median", a percentile such as "q10", or a function of an array of the
        area's values. All but a plain mean need the population's units, and predict each of them.
    line : float, optional
        The poverty line. By default, 60% of the weighted median of the records.
    transform : {"log", "box-cox", "none"}, optional
        The scale of the model. Results are in the units of the response. With "none", a mean too
        is predicted from every unit of the population.
    shift : float or "estimate", optional
        What is added to the response before it is transformed.
    power : float or "estimate", optional
        The power of Box-Cox. By default it is estimated, by REML.
    counts : str, optional
        The population's column with the number of units that have each row's covariates.
    population_excludes_sample : bool
        The population lists only the units that were not sampled, so the records are added to it.
    sheet : str or int, optional
        The sheet of the sample's workbook. By default, the one with the columns.
    decimal, encoding, separator : str, optional
        Needed only where a file leaves them open; the error then says so.
    where, missing : optional
        As for `AreaData`. They hold for the population too, as far as it has their columns.

    Attributes
    ----------
    ids : Index
    y : (n_units,) array
        The response of each record.
    response : str or None
        Its column; None if the left side of the formula is an expression.
    options : mapping
        The keywords that describe the model and the design, as given.
    survey : SurveyDesign or None
        The design, if any of its columns was given.
    patterns : Patterns or None
        The covariates of the population's units, which only a logistic model keeps.
    census : Census or None
        The same, for an indicator or a transform.
    line : float or None
        The poverty line of such data. It stays as it is under `with_response` and `take`.

    Raises
    ------
    DataError
        For bad input; the message names the column, the area and the remedy.

    Examples
    --------
    >>> sample = pd.DataFrame({"town": [1, 1, 2, 2, 2], "y": [3.0, 4.0, 5.0, 7.0, 9.0]})
    >>> towns = pd.DataFrame({"town": ["1", "2", "3"], "N": [40, 3, 25]})
    >>> data = UnitData(sample, "y ~ 1", area="town", population=towns, size="N")
    >>> data
    UnitData('y ~ 1': 5 units, 3 areas, 2 sampled, 1 coefficient)
    >>> data.direct
    array([3.5, 7. , nan])
    """

    formula: str
    ids: pd.Index
    design: UnitDesign
    y: Array
    response: str | None
    options: Mapping[str, Any]
    survey: SurveyDesign | None
    patterns: Patterns | None
    _sample: Table
    _population: Table | None
    _rows: Array | None
    _replaced: bool
    census: Census | None = None
    line: float | None = None

    smooth = None

    def __init__(
        self,
        sample: Source,
        formula: str,
        *,
        area: str,
        label: str | None = None,
        population: Source | None = None,
        size: str | None = None,
        center: bool = False,
        weights: str | None = None,
        strata: str | None = None,
        clusters: str | Sequence[str] | None = None,
        fpc: str | Sequence[str] | None = None,
        lonely: str | None = None,
        replicate_weights: str | Sequence[str] | None = None,
        replicate_method: str | None = None,
        replicate_scale: float | Sequence[float] | None = None,
        replicate_center: str | None = None,
        sampling: str | None = None,
        indicator: IndicatorLike = "mean",
        line: float | None = None,
        transform: str | None = None,
        shift: float | str | None = None,
        power: float | str | None = None,
        counts: str | None = None,
        population_excludes_sample: bool = False,
        sheet: str | int | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        separator: str | None = None,
        where: Where | None = None,
        missing: Missing | None = None,
    ) -> None:
        if area is None:
            raise DataError("Unit-level data need the column of area ids: give area (--area).")
        if not isinstance(sampling, str | None) or sampling not in (None, "binomial"):
            raise DataError(f"For records, sampling can only be 'binomial'; got {sampling!r}.")
        replicates = (replicate_weights, replicate_method, replicate_scale, replicate_center)
        given: tuple[Any, ...] = (weights, strata, clusters, fpc, lonely, *replicates)
        survey = DesignColumns(*(x if np.ndim(x) == 0 else np.asarray(x).tolist() for x in given))
        target = target_options(indicator, line, transform, shift, power)
        target |= {
            "counts": counts,
            "population_excludes_sample": bool(population_excludes_sample) or None,
        }
        model = ModelFormula(formula)
        reading: dict[str, Any] = {"decimal": decimal, "encoding": encoding, "separator": separator}
        columns = [*model.columns, size if population is None else None, *survey.names]
        own: dict[str, Any] = {"sheet": sheet, "where": where, "missing": missing}
        records = read_table(sample, columns, key=area, **own, **reading)
        table = None
        if population is not None:
            with blaming_population():
                columns = [*model.covariates, counts] if size is None else [size]
                table = read_table(population, columns, key=area, **reading)
        options = {"area": area, "size": size, "center": bool(center)}
        further = asdict(survey) | {"sampling": sampling, "label": label} | target
        options |= {name: value for name, value in further.items() if value is not None}
        vars(self).update(_model_fields(model, *pair_tables(records, table), options))
        _ = self.labels  # A wrong column is refused now, and not after a long fit.

    @cached_property
    def labels(self) -> Array | None:
        """The areas' names, if `label` was given."""
        if (label := self.options.get("label")) is None:
            return None
        return read_labels(
            self.area_table(label) if isinstance(label, str) else self._sample, label
        )

    @property
    def sampling(self) -> str:
        """The registry's word for the sampling model of these records."""
        if self.options.get("sampling") == "binomial":
            return "binomial-units"
        if self.census is not None:
            return "indicator-units"
        return "clustered-units" if self.is_clustered else "units"

    @property
    def indicator(self) -> Indicator:
        """What is estimated in each area."""
        line = np.nan if self.line is None else self.line
        return Indicator.of(self.options.get("indicator", "mean"), line)

    @property
    def transform(self) -> str | None:
        """The name of the model's scale, if that is not the scale of the response."""
        return None if (name := self.options.get("transform")) == "none" else name

    @cached_property
    def scale(self) -> UnitScale:
        """The model's scale, with its `power` and its `shift` as given or estimated."""
        powers = {"log": 0.0, "box-cox": self.options.get("power", "estimate")}
        shift = self.options.get("shift", 0.0)
        return UnitScale.fitted(self.design, self.y, powers.get(self.transform or ""), shift)

    @property
    def estimated_scale(self) -> list[str]:
        """Which of "power" and "shift" are estimated."""
        given = {"power": "estimate" if self.transform == "box-cox" else None, **self.options}
        return [name for name in ("power", "shift") if given.get(name) == "estimate"]

    @property
    def power(self) -> float | None:
        """The power of the transform: 0 for the logarithm, and None without one."""
        return self.scale.power

    @property
    def shift(self) -> float:
        """What is added to the response before it is transformed."""
        return self.scale.shift

    def linear(self, y: Array | None = None, *, clusters: bool = True) -> UnitData:
        """Return plain records of the transformed response, or of `y`, for their areas' means."""
        options = {k: x for k, x in self.options.items() if k not in TARGET_OPTIONS}
        survey, y = self.survey, read_only(self.scale.forward(self.y) if y is None else y)
        if survey is not None and not clusters:
            survey = replace(survey, columns=DesignColumns(survey.columns.weights))
        return self._with(y=y, options=options, survey=survey, census=None, _replaced=True)

    def linearised(self, y: Array, weights: Array | None = None) -> Array:
        """Turn responses, (..., n_units), into values whose areas' means are direct estimates."""
        if self.census is None:
            return y
        if weights is None and "_linearised" in vars(self) and (np.atleast_2d(y) == self.y).all():
            return np.broadcast_to(vars(self)["_linearised"], y.shape)
        if weights is None and self.survey is not None:
            weights = self.survey.weights
        return np.apply_along_axis(self.indicator.linearised, -1, y, self.design.grouping, weights)

    def with_indicator(self, indicator: IndicatorLike) -> UnitData:
        """Return the same data with another indicator, which is predicted from every unit."""
        options = {**self.options, "indicator": indicator}
        if Indicator.of(indicator).kind == "mean":
            options.setdefault("transform", "none")
        if self.census is None:
            model = ModelFormula(self.formula)
            return self._with(**_model_fields(model, self.records, self._population, options))
        other = self._with(options=options, scale=self.scale)
        check_line(other.indicator, options)
        return other

    def with_transform(
        self, transform: str, *, shift: float | str | None = None, power: float | str | None = None
    ) -> UnitData:
        """Return the same data on another scale, without reading the population again."""
        data = self.with_indicator("mean") if self.census is None else self
        new = target_options("mean", None, transform or "none", shift, power)
        options = {k: x for k, x in data.options.items() if k not in ("shift", "power")}
        options |= {k: x for k, x in new.items() if x is not None}
        check_domain(data.y, data.records, data.response or "y", options)
        check_line(data.indicator, options)
        return data._with(options=options)

    @cached_property
    def is_clustered(self) -> bool:
        """Whether any two records share both an area and a cluster."""
        if self.survey is None or (cluster := self.survey.cluster) is None:
            return False
        return not pd.Index(cluster.astype(np.int64) * len(self.ids) + self.survey.area).is_unique

    @cached_property
    def clusters(self) -> Clusters:
        """The clusters of the first stage within the areas, with their shares of the population."""
        if self.survey is None or not self.is_clustered:
            raise Unavailable("No two of these records share a cluster.")
        listed = self.options["size"] is None and not self.options.keys() & CENSUS_OPTIONS
        census = self._population if listed else None
        return Clusters.of(self.design, self.survey, self.records, census)

    @cached_property
    def by_cluster(self) -> UnitData:
        """The same records, with the clusters in the place of the areas."""
        design = self.clusters.design
        if not design.summarise(self.y[None]).squares[0] > 0:
            raise DataError(NO_SPREAD.replace("areas", "clusters"))
        return self._with(design=design, ids=pd.RangeIndex(design.m), survey=None, labels=None)

    @property
    def is_binary(self) -> bool:
        """Whether the response is 0 or 1 in every record."""
        return bool(((self.y == 0) | (self.y == 1)).all())

    @property
    def n(self) -> Array:
        """The sample size of each area."""
        return self.design.n

    @property
    def N(self) -> Array:
        """The population size of each area; infinite where it is not known."""
        return self.design.N

    @property
    def sampled(self) -> Array:
        """Whether each area has a sample."""
        return self.design.sampled

    @property
    def direct(self) -> Array:
        """Each area's sample mean or indicator, under any survey weights; NaN without a sample."""
        return self._direct[0]

    @property
    def direct_se(self) -> Array:
        """The standard error of that under the design; a pooled one where the design gives none."""
        return self._direct[1]

    @cached_property
    def statistics(self) -> Statistics:
        """The model's sufficient statistics, as a batch of one."""
        statistics = self.design.summarise(self.y[None])
        if not statistics.squares[0] > 0:
            raise DataError(NO_SPREAD)
        return statistics

    @property
    def notes(self) -> list[str]:
        """What every model-based result from these data should be read with."""
        if self._population is None and self.design.p_within:
            return ["the MSE ignores that covariate means come from the sample"]
        if "population_excludes_sample" in self.options and (count := np.isinf(self.N).sum()):
            return [f"the records stand in for the population of {count:,} area(s)"]
        return []

    @property
    def records(self) -> Table:
        """The sample's columns, to be read by name."""
        table = self._sample
        if self._rows is not None:
            table = replace(table, cells=table.cells.iloc[self._rows])
        return (
            table.with_column(self.response, self.y) if self._replaced and self.response else table
        )

    @property
    def reading(self) -> Reading:
        """The account of how the tables were read: header, rows left out, types and gaps."""
        numeric = [self.response, self.options.get("weights"), self.options["size"]]
        return Reading(self._sample, self.formula, numeric, self._population)

    @property
    def table(self) -> Table | None:
        """The population's columns, if it has one row an area."""
        return None if self.options["size"] is None else self._population

    @property
    def area_columns(self) -> pd.DataFrame:
        """The columns of the population and the sample that have one value an area, by id."""
        without = (self.response, self.options.get("weights"), *listed(self.options.get("fpc")))
        without += (self.options.get("counts"),)
        return area_columns(self._sample, self._population, self.ids, without).copy()

    def area_table(self, column: str) -> Table:
        """Return a table with one row an area that has `column`, or say why there is none."""
        if self.table is not None and self.table.has(column):
            return self.table
        source = self._population or self._sample
        table = replace(source, cells=self.area_columns, key=None, from_file=False)
        if table.has(column):
            return table
        raise no_area_column(column, self._sample, self._population)

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the sample, with all its columns."""
        return self.records.frame

    @property
    def population(self) -> pd.DataFrame | None:
        """A copy of the population table, if one was given."""
        return None if self._population is None else self._population.frame

    @property
    def model_scale(self) -> UnitData:
        """These data as they are. Methods apply any transform themselves; see `linear`."""
        return self

    def to_original_scale(self, values: ArrayLike) -> Array:
        """Return `values` as they are, since results are on the original scale."""
        return np.asarray(values, dtype=float)

    def with_response(self, y: ArrayLike) -> UnitData:
        """Return the same design with another response: one value a record, in their order."""
        try:
            values = read_only(y)
        except (TypeError, ValueError) as error:
            raise DataError(f"y must hold numbers: {error}.") from None
        if values.shape != self.y.shape:
            raise DataError(f"y has the shape {values.shape}, but there are {len(self.y)} records.")
        if (bad := ~np.isfinite(values)).any():
            areas = self.ids[np.unique(self.design.grouping.area[bad])]
            raise DataError(f"y is not finite for records of {name_areas(areas)}. Fill them in.")
        check_domain(
            values, self._sample if self._rows is None else self.records, "y", self.options
        )
        kept = {name: x for name, x in vars(self).items() if name in ("is_clustered", "clusters")}
        return self._with(y=values, _replaced=True, **kept)

    def with_formula(self, formula: str) -> UnitData:
        """Return the same records and population with other covariates."""
        model = ModelFormula(formula)
        other = self._with(**_model_fields(model, self.records, self._population, self.options))
        if not np.array_equal(other.y, self.y):
            raise DataError(f"The formula {formula!r} must keep the response of {self.formula!r}.")
        return other

    def with_population(self, table: Table) -> UnitData:
        """Return the same records in another population, without the areas' names."""
        options = {name: x for name, x in self.options.items() if name != "label"}
        fields = _model_fields(ModelFormula(self.formula), self.records, table, options)
        return self._with(**fields | {"line": self.line})

    def direct_estimates(self, y: Array) -> DirectEstimates:
        """Return the direct estimates that other responses, (..., n_units), would give."""
        return direct_estimates(self.design, self.linearised(y), self.survey)

    def take(self, rows: Array) -> UnitData:
        """Return the records at the positions `rows`, as a sample of the same population."""
        design = self.design
        grouping = Grouping.of(design.grouping.area[rows], len(self.ids))
        if self._population is None:
            raise DataError("Only data with a population table can be subsampled. Give one.")
        if self.census is not None and "population_excludes_sample" in self.options:
            raise DataError("A population that excludes the sample cannot be subsampled.")
        taken = self._with(
            design=UnitDesign.of(
                design.X[rows], design.X_population, design.names, grouping, self.N
            ),
            y=read_only(self.y[rows]),
            _rows=rows if self._rows is None else self._rows[rows],
        )
        # Some of the records are no sample of the design, so a lone cluster is no fault here.
        options = {**self.options, "lonely": "adjust"}
        return taken._with(survey=self.survey and _survey(taken.records, options, grouping))

    def to_area_data(
        self,
        formula: str | None = None,
        *,
        weights: str | None = None,
        pooled: bool = False,
        transform: str | None = None,
        smooth: str | None = None,
    ) -> AreaData:
        """Sum the records up as direct estimates with their sampling variances.

        The variances are those of the design, and carry their degrees of freedom, so that methods
        allow for their error. Without a design, each area counts as a stratum. A response of 0
        and 1 gives binomial data, and so does a head count. Any other indicator gives its direct
        estimates. Columns with one value an area, such as names, are carried along.

        Parameters
        ----------
        formula : str, optional
            The area-level model, in the columns of the result's `frame`. By default, the
            response on the population means of this model's columns.
        weights : str, optional
            The sample's column of survey weights. By default those of the design, if any.
        pooled : bool
            Take the variance within areas from all of them together, and treat it as known.
        transform, smooth : str, optional
            As in `AreaData`.

        Examples
        --------
        >>> import fhbayes as fb
        >>> fb.datasets.load("crops").to_area_data(pooled=True).frame.columns.tolist()
        ['corn_hec', 'variance', 'n', 'N', 'corn_pix', 'soy_pix', 'name']
        """
        return aggregate(self, formula, weights, pooled, transform=transform, smooth=smooth)

    def keywords(self) -> dict[str, str]:
        """Return, as Python code, the keywords that build these data from their table."""
        tables = {} if self._population is None else {"population": "population"}
        tables |= {name: repr(value) for name, value in self._sample.account.options.items()}
        given = {k: x for k, x in self.options.items() if x is not None and x is not False}
        return tables | {
            k: self.indicator.name if callable(x) else repr(x) for k, x in given.items()
        }

    def numbers(self) -> list[Array]:
        """Return all the numbers that a fit depends on."""
        design = self.design
        numbers = [self.y, design.X, design.grouping.area, design.X_population, design.N]
        if self.survey is not None:
            numbers += [self.survey.weights, *(x for stage in self.survey.stages for x in stage)]
        if (census := self.census) is not None:
            target = [
                self.indicator.describe(),
                self.scale.describe(),
                "population_excludes_sample" in self.options,
            ]
            numbers += [
                census.X,
                census.area,
                census.sizes,
                np.frombuffer(repr(target).encode(), np.uint8),
            ]
        return [*numbers, *(self.patterns or ())]

    def to_state(self) -> dict[str, Any]:
        """Return what `from_state` needs, for storage."""
        design, further = self.design, dict[str, Any]()
        if self.patterns is not None:
            further["patterns"] = self.patterns._asdict()
        if self.census is not None:
            further["census"] = {f.name: getattr(self.census, f.name) for f in fields(Census)}
            further["line"] = self.line
            if self.indicator.kind == "own":  # The function itself is not saved.
                further["linearised"] = np.array(self.linearised(self.y))
        return {
            "formula": self.formula,
            "ids": self.ids,
            "y": self.y,
            "response": self.response,
            "options": dict(self.options),
            "sample": self.records,
            "population": self._population,
            "X": design.X,
            "X_population": design.X_population,
            "names": design.names,
            "area": design.grouping.area,
            "N": design.N,
        } | further

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> UnitData:
        """Rebuild stored data, without evaluating the formula."""
        grouping = Grouping.of(state["area"], len(state["ids"]))
        X, means, names, N = (state[key] for key in ("X", "X_population", "names", "N"))
        data = object.__new__(cls)
        vars(data).update(
            {key: state[key] for key in ("formula", "ids", "response", "options")},
            design=UnitDesign.of(X, means, names, grouping, N),
            y=read_only(state["y"]),
            survey=_survey(state["sample"], state["options"], grouping),
            patterns=Patterns(**state["patterns"]) if "patterns" in state else None,
            census=Census(**state["census"]) if "census" in state else None,
            line=state.get("line"),
            _sample=state["sample"],
            _population=state["population"],
            _rows=None,
            _replaced=False,
        )
        if "linearised" in state:
            vars(data)["_linearised"] = state["linearised"]
        return data

    def __repr__(self) -> str:
        p, target = self.design.p, "" if self.census is None else f"; {self.indicator.describe()}"
        return (
            f"UnitData({self.formula!r}: {len(self.y):,} units, {len(self.ids):,} areas, "
            f"{self.design.m:,} sampled, {p} coefficient{'s' if p > 1 else ''}{target})"
            f"{self.reading.below()}"
        )

    @cached_property
    def _direct(self) -> tuple[Array, Array]:
        direct = self.direct_estimates(self.y)
        return read_only(direct.means), read_only(np.sqrt(direct.usable))

    def _with(self, **changes: Any) -> UnitData:
        other = object.__new__(type(self))
        vars(other).update(
            {field.name: getattr(self, field.name) for field in fields(self)}, **changes
        )
        return other


def _model_fields(
    model: ModelFormula, records: Table, table: Table | None, options: Mapping[str, Any]
) -> dict[str, Any]:
    """Evaluate a formula on the two tables, and return the fields of a `UnitData`."""
    y = model.response_values(records)
    records.check_complete(model.response or model.columns[0], np.isnan(y))
    logistic = options.get("sampling") == "binomial"
    if logistic and (other := (y != 0) & (y != 1)).any():
        name = quoted(model.response or "y")
        event = f"{name} == {y.max():g}" if len(np.unique(y)) == 2 else f"{name} > {np.median(y):g}"
        raise DataError(
            f"sampling='binomial' needs a response of 0 and 1, but it is {y[other][0]:g} for "
            f"{records.where(other)}. Recode it, as I({event}) does on the left of the formula, "
            "or leave sampling out."
        )
    predicts_units = check_population(options, has_units=table is not None and not options["size"])
    check_domain(y, records, model.response or model.columns[0], options)
    matrix = model.model_matrix(records)
    known = describe_population(table, options, records, model, matrix)
    X, means, names = matrix.X, known.means, matrix.names
    if options["center"]:
        X, means, names = centre(matrix, known)
    design = UnitDesign.of(X, means, names, known.grouping, known.N)
    survey, line, patterns = _survey(records, options, known.grouping), None, None
    census = known.units(matrix, centred=options["center"]) if logistic or predicts_units else None
    if census is not None and logistic:
        if "population_excludes_sample" in options:
            census = census.with_rows(X, known.grouping.area, np.ones(len(X), int), len(known.ids))
        patterns, census = Patterns.of(census), None
    elif census is not None:
        weights = np.ones(len(y)) if survey is None else survey.weights
        line = options.get("line", LINE_SHARE * weighted_median(y, weights))
        check_line(Indicator.of(options.get("indicator", "mean"), line), options)
        doubt_target(y, model.text, options)
        doubt_covariates(census.compare(design, survey, records), survey)
    return {
        "formula": model.text,
        "ids": known.ids,
        "design": design,
        "y": read_only(y),
        "response": model.response,
        "options": options,
        "survey": survey,
        "patterns": patterns,
        "census": census,
        "line": line,
        "_sample": records,
        "_population": table,
        "_rows": None,
        "_replaced": False,
    }


def _survey(records: Table, options: Mapping[str, Any], areas: Grouping) -> SurveyDesign | None:
    columns = DesignColumns(**{f.name: options.get(f.name) for f in fields(DesignColumns)})
    return (
        SurveyDesign.of(records, columns, areas.area, len(areas.counts)) if columns.names else None
    )


def require_units(data: object, method: str) -> UnitData:
    """Return `data` if it is unit-level; else refuse it on behalf of `method`."""
    if not isinstance(data, UnitData):
        raise Unavailable(
            f"{method} needs unit-level data, and these are area estimates. Give survey records "
            "as fb.UnitData, or choose an area-level method such as 'reml'."
        )
    return data
