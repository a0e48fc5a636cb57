"""Area-level data: a direct estimate, its sampling variance and covariates for each area."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fhbayes.arrays import Array, read_only
from fhbayes.data.aggregate_rows import warn_of_aggregates
from fhbayes.data.covariate_errors import checked_mapping, covariate_errors
from fhbayes.data.design import Design
from fhbayes.data.ids import in_order_of_areas, read_labels
from fhbayes.data.model_matrix import ModelFormula, refuse_unseen_levels
from fhbayes.data.plausibility import warn_of_mistakes, warn_of_small_samples
from fhbayes.data.reading_account import Reading
from fhbayes.data.relations import UNRELATED, Relations, as_panel
from fhbayes.data.spelling import check_spelling
from fhbayes.data.transforms import Transform
from fhbayes.data.variances import (
    COUNTS,
    VarianceRecipe,
    count_variances,
    model_variances,
    read_survey,
    with_usable_variances,
)
from fhbayes.errors import DataError, DataWarning, name_areas, warn
from fhbayes.limits import check_magnitudes, check_model_size
from fhbayes.reading import Missing, Source, Table, Where, read_table


class SampleFacts(NamedTuple):
    """What the records behind the direct estimates say of each area's sample.

    Attributes
    ----------
    n_records, effective_n : (n_areas,) arrays
        Its size, and that of a simple random sample as precise.
    variance_bias : (n_areas,) array
        The expectation of the estimated variance over the true one.
    weight_totals : (n_areas,) array
        The sum of its survey weights.
    successes : (n_areas,) array, optional
        For a response of 0 and 1, the number of ones among its records.
    """

    n_records: Array
    effective_n: Array
    variance_bias: Array
    weight_totals: Array
    successes: Array | None = None


@dataclass(frozen=True, eq=False, init=False, repr=False)
class AreaData:
    """Direct estimates with their sampling variances and covariates, checked and immutable.

    Parameters
    ----------
    source : DataFrame or path
        One row an area; a file may be text, a workbook, or data of Stata, SPSS, SAS, R or Parquet.
        An area without a direct estimate counts as unsampled, and gets a regression estimate.
    formula : str
        Such as ``"y ~ x + C(region)"``. As in R, it is code: do not take one from a stranger.
    area : str, optional
        The column of ids. By default a DataFrame's index, or a file's rows counted from 1.
    label : str, optional
        The column of the areas' names. Tables of results get them as `label`, and plots, verdicts
        and reports show them beside the ids.
    variance, se, moe, cv_percent : str, optional
        Exactly one, or else limits: the column of sampling variances, standard errors, margins of
        error, or coefficients of variation in percent.
    lower, upper : str, optional
        The columns of confidence limits. Name one column twice if it has both, as "20.7-24.9".
    moe_level, ci_level : float, optional
        The confidence level of `moe` (0.9 for US Census data), and that of the limits.
    percent : bool
        The estimates and their errors are shares from 0 to 100. So are the results.
    n : str, optional
        The column of sample sizes. With ``smooth="binomial"``, or the arcsin transform and no
        `smooth`, these are effective sample sizes, and the variances come from them alone.
    transform : {"log", "logit", "arcsin"}, optional
        The scale on which the model holds. Results come back on the original scale.
    smooth : {"gvf", "binomial"}, optional
        Replace the variances by a fitted power of `n`, or, for proportions, by p(1 − p)/n with
        p from a logistic regression on the covariates.
    df : str or float, optional
        The degrees of freedom of the estimated variances: a column, one number, or a column less
        one, as in ``"n - 1"``. Methods then allow for their error. 0 marks an unusable variance.
    sampling : {"binomial", "poisson"}, optional
        The response is a share of `n` (effective) trials, or a rate for the exposure `n`. No
        column of errors is needed.
    size : str, optional
        The column of population sizes. The target is then the area's actual share or mean.
    covariate_variances : mapping, optional
        For covariates that are survey estimates themselves, the column of each one's sampling
        variance, as in ``{"x": "var_x"}``. "ybarra-lohr" and `Bayes` then allow for their errors.
    region : str, optional
        The column of the larger area that holds each one, for `Regions`.
    time : str, optional
        The column of periods, for `RaoYu`: years or other numbers, dates, or labels such as
        "2019Q1". Results are then indexed by (area, time). Periods may be missing.
    error_correlation : float or sequence of float, optional
        With `time`: the correlation of an area's sampling errors at the lags 1, 2, ...
    neighbours : optional
        For `SAR` and `BYM2`: an edge list (a file or DataFrame with two columns of ids, and
        optionally `weight`), a GAL file, GeoJSON outlines, a libpysal object, a mapping from id
        to neighbours, or a square matrix in the order of the areas.
    where : mapping, optional
        Keep only the rows with this value, or one in this list, in each of these columns.
    missing : str, list or mapping, optional
        Further cells that mean "no value", such as -9: in all columns, or by column.
    sheet : str or int, optional
        A workbook's sheet, by name or counted from 1; or the name of a file in a zip, or of a data
        frame in an .RData file. By default, the one with the columns.
    decimal, encoding, separator : str, optional
        Needed only where a file leaves them open; the error then says so.

    Attributes
    ----------
    ids : Index
    labels : array of str or None
    direct, direct_se : array
        On the original scale, and NaN where an area is not sampled.
    y, D : array
        The direct estimates and their sampling variances on the model's scale.
    n, df, N : array or None
        The sample sizes, the degrees of freedom and the population sizes.
    C : array or None
        With `covariate_variances`: the error variance of each cell of `X`.
    usable : array of bool or None
        With `df`: where `D` is the area's own estimate, and not a typical variance in its place.
    facts : SampleFacts or None
        Only for data that come from `UnitData.to_area_data`.
    relations : Relations
        The rows' regions, periods and neighbours.

    Raises
    ------
    DataError
        For bad input; the message names the column, the area and the remedy.

    Examples
    --------
    >>> table = pd.DataFrame({"y": [3.1, 4.0, 5.2, None], "se": [0.5, 0.4, 0.6, None]})
    >>> AreaData(table, "y ~ 1", se="se")
    AreaData('y ~ 1': 4 areas, 3 sampled, 1 coefficient)
    """

    formula: str
    ids: pd.Index
    design: Design
    y: Array
    direct: Array
    direct_se: Array
    n: Array | None
    recipe: VarianceRecipe
    _table: Table | None
    _response: str
    _replaced: bool

    df: Array | None = None
    usable: Array | None = None
    N: Array | None = None
    facts: SampleFacts | None = None
    relations: Relations = UNRELATED
    C: Array | None = None
    covariate_variances: Mapping[str, str] | None = None
    label: str | None = None

    def __init__(
        self,
        source: Source,
        formula: str,
        *,
        area: str | None = None,
        label: str | None = None,
        variance: str | None = None,
        se: str | None = None,
        moe: str | None = None,
        moe_level: float | None = None,
        lower: str | None = None,
        upper: str | None = None,
        ci_level: float | None = None,
        cv_percent: str | None = None,
        percent: bool = False,
        n: str | None = None,
        transform: str | None = None,
        smooth: str | None = None,
        df: str | float | None = None,
        sampling: str | None = None,
        size: str | None = None,
        covariate_variances: Mapping[str, str] | None = None,
        region: str | None = None,
        time: str | None = None,
        error_correlation: float | Sequence[float] | None = None,
        neighbours: Any = None,
        where: Where | None = None,
        missing: Missing | None = None,
        sheet: str | int | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        separator: str | None = None,
    ) -> None:
        first = (variance, se, moe, moe_level, n, transform, smooth, df, sampling, size)
        recipe = VarianceRecipe(*first, lower, upper, ci_level, cv_percent, percent)
        reading = {"sheet": sheet, "decimal": decimal, "encoding": encoding, "separator": separator}
        reading |= {"where": where, "missing": missing}  # type: ignore[dict-item]
        self._read(source, formula, area, recipe, reading, time)
        relations = Relations.of(self.table, region, error_correlation, neighbours)
        relations.check_errors(self.sampled, recipe.sampling)
        vars(self).update(relations=relations, label=label)
        _ = self.labels  # A wrong column is refused now, and not after a long fit.
        if given := checked_mapping(covariate_variances, self.sampling):
            C = covariate_errors(given, formula, self.table, self.design)
            vars(self).update(covariate_variances=given, C=C)
            if C is None:
                warn("covariate_variances gives no covariate of the formula an error.", DataWarning)

    @classmethod
    def from_records(
        cls, table: pd.DataFrame, formula: str, facts: SampleFacts, **options: Any
    ) -> AreaData:
        """Build the data of `UnitData.to_area_data`, which knows more than its table shows."""
        data = cls._of(facts=facts, label=options.pop("label", None))
        data._read(table, formula, None, VarianceRecipe(**options), {})
        return data

    def _read(
        self,
        source: Source,
        formula: str,
        area: str | None,
        recipe: VarianceRecipe,
        reading: Mapping[str, Any],
        time: str | None = None,
    ) -> None:
        model = ModelFormula(formula)
        if model.response is None:
            raise DataError(
                "The left side of the formula must be a column, as the errors belong to its "
                "scale. To fit on another, use transform='log', 'logit' or 'arcsin'."
            )
        columns = [*model.columns, recipe.column, recipe.upper, recipe.n, time]
        table = as_panel(read_table(source, columns, key=area, **reading), time)
        table.check_unique_ids()
        if time is not None:
            check_spelling(table)
        self._fill(table, model.response, recipe, partial(_design, model, table))
        vars(self).update(formula=formula)

    def _fill(
        self,
        table: Table,
        response: str,
        recipe: VarianceRecipe,
        design_of: Callable[[Array, Array], Design],
    ) -> None:
        """Set the estimates and their variances. `design_of` takes these, and which are sampled."""
        scale, smooth = recipe.scale, recipe.smooth
        survey = read_survey(table, response, recipe)
        y = survey.direct
        if scale is not None:
            y = scale.apply(y, table.where, response)
        design = design_of(survey.variance, survey.sampled)
        D = model_variances(survey, recipe, table, design.basis.Q)
        if survey.df is not None:
            sizes = survey.n if self.facts is None else self.facts.effective_n
            D, usable = with_usable_variances(D, survey, sizes)
            vars(self).update(usable=read_only(usable, bool))
        design = replace(design, D=read_only(np.where(survey.sampled, D, np.nan)))
        check_magnitudes(y, design.D, table.where)
        warn_of_mistakes(table, response, recipe, survey, design, y)
        if self.facts is None:
            warn_of_small_samples(recipe, survey)
            warn_of_aggregates(table, y, design.D)
        direct_se = _original_se(design.D, survey.direct, scale)
        if smooth is None and recipe.sampling is None and survey.df is None:
            direct_se = np.where(np.isnan(survey.variance), direct_se, np.sqrt(survey.variance))
        vars(self).update(
            ids=table.ids,
            design=design,
            y=read_only(y),
            direct=read_only(survey.direct),
            direct_se=read_only(direct_se),
            n=None if survey.n is None else read_only(survey.n),
            df=None if survey.df is None else read_only(survey.df),
            N=None if survey.N is None else read_only(survey.N),
            recipe=recipe,
            _table=table,
            _response=response,
            _replaced=False,
        )
        if recipe.sampling is not None and survey.N is not None:
            vars(self).update(self._with_variances(design.D * self.unsampled_share))

    @classmethod
    def from_arrays(
        cls, y: ArrayLike, sampling_variances: ArrayLike, X: ArrayLike | None = None
    ) -> AreaData:
        """Build data from arrays, with the ids 0, 1, 2, ...

        Parameters
        ----------
        y : (n_areas,) array_like
            The direct estimates; NaN for an unsampled area.
        sampling_variances : (n_areas,) array_like or float
        X : (n_areas, p) array_like, optional
            The whole model matrix: no intercept is added. By default, an intercept alone.
        """
        direct = _floats(y, "y")
        size = direct.size
        D = _floats(sampling_variances, "sampling_variances")
        matrix = np.ones((size, 1)) if X is None else _floats(X, "X")
        matrix = matrix[:, None] if matrix.ndim == 1 else matrix
        if direct.ndim != 1 or D.shape not in ((), (size,)) or matrix.shape[:-1] != (size,):
            raise DataError(
                f"y, sampling_variances and X have the shapes {direct.shape}, {D.shape} and "
                f"{matrix.shape}. Each needs one row an area."
            )
        check_model_size(*matrix.shape)
        ids, sampled = pd.RangeIndex(size, name="area"), ~np.isnan(direct)
        for fault, rows in {
            "y is infinite": np.isinf(direct),
            "The sampling variance is negative or missing": sampled & ~(np.isfinite(D) & (D >= 0)),
            "X is not finite": ~np.isfinite(matrix).all(axis=1),
        }.items():
            if rows.any():
                raise DataError(f"{fault} for {name_areas(ids[rows])}. Correct it.")
        names = ["Intercept"] if X is None else [f"x{j}" for j in range(matrix.shape[1])]
        design = Design.of(matrix, D, sampled, names)
        check_magnitudes(direct, design.D, lambda rows: name_areas(ids[rows]))
        return cls._of(
            formula="y ~ 1" if X is None else f"y ~ 0 + {' + '.join(names)}",
            ids=ids,
            design=design,
            y=direct,
            direct=direct,
            direct_se=read_only(np.sqrt(design.D)),
            n=None,
            recipe=VarianceRecipe(variance="D"),
            _table=None,
            _response="y",
            _replaced=False,
        )

    @cached_property
    def labels(self) -> Array | None:
        """The areas' names, if `label` was given."""
        return None if self.label is None else read_labels(self.table, self.label)

    @property
    def X(self) -> Array:
        """The model matrix of all areas."""
        return self.design.X

    @property
    def D(self) -> Array:
        """The sampling variances on the model's scale; NaN where an area is not sampled."""
        return self.design.D

    @property
    def sampled(self) -> Array:
        """Whether each area has a direct estimate."""
        return self.design.sampled

    @property
    def n_observed(self) -> Array:
        """For shares and rates, the units or the exposure really observed; 0 without a sample."""
        n = self.n if self.facts is None else self.facts.n_records
        return np.where(self.sampled, np.nan if n is None else n, 0.0)

    @property
    def unsampled_share(self) -> Array:
        """For shares and rates, the finite population correction; 1 without `N`."""
        return np.maximum(1 - self.n_observed / (np.inf if self.N is None else self.N), 0.0)

    @property
    def sampling(self) -> str:
        """The registry's word for the sampling model of these data."""
        if self.C is not None:
            return "measured"
        known = "correlated" if self.relations.error_correlation else "known"
        return self.recipe.sampling or (known if self.df is None else "estimated")

    @property
    def transform(self) -> str | None:
        """The name of the model's scale, if it is not the original one."""
        return self.recipe.transform

    @property
    def smooth(self) -> str | None:
        """How the sampling variances were smoothed, if they were."""
        return self.recipe.smooth

    @property
    def unit(self) -> float:
        """100 if results are in percent while the sampling model counts shares or rates; else 1."""
        return self.recipe.whole if self.recipe.sampling else 1.0

    @property
    def reading(self) -> Reading:
        """The account of how the table was read: its header, rows left out, types and gaps."""
        recipe = self.recipe
        errors = [recipe.column, recipe.upper, self._response]
        sizes = [recipe.n, recipe.size, recipe.df]
        return Reading(self._table or self.table, self.formula, errors + sizes)

    @property
    def table(self) -> Table:
        """The source's columns, to be read by name."""
        if self._table is None:
            named = zip(self.design.names, self.X.T, strict=True)
            covariates = {name: column for name, column in named if name != "Intercept"}
            return Table(pd.DataFrame({"y": self.direct, "D": self.D} | covariates))
        return (
            self._table.with_column(self._response, self.direct) if self._replaced else self._table
        )

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the table that the data came from, with all its columns."""
        return self.table.frame

    @cached_property
    def _untransformed(self) -> AreaData:
        recipe = VarianceRecipe(variance="D")
        recipe = replace(self.recipe, percent=False) if self.transform is None else recipe
        se = read_only(np.sqrt(self.D))
        return self._with(direct=self.y, direct_se=se, recipe=recipe, _replaced=True)

    @property
    def model_scale(self) -> AreaData:
        """These data as the methods see them: `y` and `D` as direct estimates, untransformed."""
        return self if self.transform is None and self.unit == 1 else self._untransformed

    def with_known_variances(self, design: Design | None = None) -> AreaData:
        """Return the same estimates as normal ones with known variances: `D`, or a `design`'s.

        Only with a `design` is any correlation of the errors kept. The covariates count as exact.
        """
        if self.sampling == "known" and design is None:
            return self
        recipe = VarianceRecipe(variance="D", transform=self.transform, percent=self.recipe.percent)
        known = self.with_exact_covariates()._with(recipe=recipe, df=None, usable=None, N=None)
        if self.unit != 1:
            known = known._with(y=self.direct, **known._with_variances(self.direct_se**2))
        return known.with_independent_errors() if design is None else known._with(design=design)

    def with_independent_errors(self) -> AreaData:
        """Return the same data without any correlation of their sampling errors."""
        if not self.relations.error_correlation:
            return self
        return self._with(relations=self.relations.with_independent_errors())

    def with_exact_covariates(self) -> AreaData:
        """Return the same data without any errors of the covariates."""
        return self if self.C is None else self._with(C=None, covariate_variances=None)

    def with_covariates(self, X: Array) -> AreaData:
        """Return a simulation's copy with other estimates of the covariates that have errors."""
        table, names = self.table, self.design.names
        for j in np.flatnonzero((X != self.X).any(axis=0)):
            table = table.with_column(names[j], X[:, j]) if table.has(names[j]) else table
        return self._with(design=Design.of(X, self.D, self.sampled, names), _table=table)

    def with_variances(self, D: Array, df: Array | None = None) -> AreaData:
        """Return a simulation's copy with other variances; given `df`, they are estimates."""
        se = read_only(_original_se(D, self.direct, self.recipe.scale))
        estimated = {} if df is None else {"df": read_only(df), "usable": read_only(df > 0, bool)}
        return self._with(design=replace(self.design, D=read_only(D)), direct_se=se, **estimated)

    def as_normal(self, y: Array, D: Array) -> AreaData:
        """Return other estimates of these areas, on any scale, with the known variances `D`."""
        known = self.with_known_variances()
        return known._with(y=y, direct=y, **known._with_variances(D))

    def without_successes(self) -> AreaData:
        """Forget the count among the records, which does not belong to any other response."""
        return self._with(facts=self.facts and self.facts._replace(successes=None))

    def _with_variances(self, D: Array) -> dict[str, Any]:
        se = read_only(self.unit * np.sqrt(D))
        return {"design": replace(self.design, D=read_only(D)), "direct_se": se}

    def to_original_scale(self, values: ArrayLike) -> Array:
        """Map values of θ, such as draws or ends of intervals, back from the model's scale."""
        values = np.asarray(values, dtype=float)
        return values if (scale := self.recipe.scale) is None else scale.inverse(values)

    def with_response(self, y: ArrayLike) -> AreaData:
        """Return the same design with other direct estimates, given on the original scale.

        `y` has one value an area, in the order of the data or as a Series indexed by id. Those
        of unsampled areas are ignored.
        """
        values = _floats(in_order_of_areas(y, self), "y")
        if values.shape != self.sampled.shape:
            raise DataError(f"y has the shape {values.shape}, but there are {len(self.ids)} areas.")
        if (bad := self.sampled & ~np.isfinite(values)).any():
            raise DataError(
                f"y has no finite value for {name_areas(self.ids[bad])}. To change which areas "
                "are sampled, build new data."
            )
        direct = read_only(np.where(self.sampled, values, np.nan))
        if self.sampling in COUNTS and self.n is not None:
            Q, rates = self.design.basis.Q, self.sampling == "poisson"
            shares = direct if self.unit == 1 else read_only(direct / self.unit)
            D = count_variances(shares, self.n, Q, rates, lambda r: name_areas(self.ids[r]))
            renewed = self._with_variances(D * self.unsampled_share)
            data = self if np.array_equal(shares, self.y, True) else self.without_successes()
            return data._with(y=shares, direct=direct, _replaced=True, **renewed)
        if (scale := self.recipe.scale) is None:
            return self._with(y=direct, direct=direct, _replaced=True)
        model = scale.apply(direct, lambda r: name_areas(self.ids[r]), "y")
        se = read_only(_original_se(self.D, direct, scale))
        return self._with(y=read_only(model), direct=direct, direct_se=se, _replaced=True)

    def with_formula(self, formula: str) -> AreaData:
        """Return the same direct estimates and variances with other covariates."""
        model, table = ModelFormula(formula), self.table
        if table.position(model.response or formula) != table.position(self._response):
            raise DataError(f"The formula {formula!r} must keep the response {self._response!r}.")
        design = _design(model, table, self.D, self.sampled)
        C = covariate_errors(self.covariate_variances or {}, formula, table, design)
        return self._with(formula=formula, design=design, _table=table, C=C)

    def with_variance_options(self, **options: Any) -> AreaData:
        """Return the data that the same table gives with another `transform` or `smooth`."""
        other, recipe = self._with(), replace(self.recipe, **options)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # The table has had its warnings.
            other._fill(self.table, self._response, recipe, lambda *_: self.design)
        return other

    def keywords(self) -> dict[str, str]:
        """Return, as Python code, the keywords that build these data from their table."""
        options = {"area": self.table.key, "label": self.label, **asdict(self.recipe)}
        options |= self.table.account.options
        options["covariate_variances"] = self.C is not None and self.covariate_variances
        written = {name: repr(x) for name, x in options.items() if x or x == ""}
        return written | dict(self.relations.keywords)

    def numbers(self) -> list[Array]:
        """Return all the numbers that a fit depends on."""
        further = [] if self.sampling == "known" else [self.df, self.n, self.N, *(self.facts or ())]
        further += [*self.relations.numbers(), self.C]
        return [self.direct, self.y, self.X, self.D, *(x for x in further if x is not None)]

    def to_state(self) -> dict[str, Any]:
        """Return what `from_state` needs, for storage."""
        state = {name: getattr(self, name) for name in (*_STORED, "df", "usable", "N")}
        return state | {
            "recipe": asdict(self.recipe),
            "facts": self.facts and tuple(self.facts),
            "relations": None if self.relations is UNRELATED else self.relations,
            "table": None if self._table is None else self.table,
            "response": self._response,
            **({} if self.label is None else {"label": self.label}),
            **{name: getattr(self, name) for name in _MEASURED if self.covariate_variances},
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> AreaData:
        """Rebuild stored data, without evaluating the formula."""
        return cls._of(
            **{name: state[name] for name in _STORED},
            **{name: state.get(name) for name in _MEASURED},
            label=state.get("label"),
            df=state.get("df"),
            usable=state.get("usable"),
            N=state.get("N"),
            facts=state.get("facts") and SampleFacts(*state["facts"]),
            relations=state.get("relations") or UNRELATED,
            recipe=VarianceRecipe(**state["recipe"]),
            _table=state["table"],
            _response=state["response"],
            _replaced=False,
        )

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        p = self.design.p
        facts = [self.relations.size(len(self)), f"{self.design.m:,} sampled"]
        facts.append(f"{p} coefficient{'s' if p > 1 else ''}")
        facts += [f"{self.transform} scale"] if self.transform else []
        facts += ["in percent"] if self.recipe.percent else []
        facts += [f"{self.smooth} variances"] if self.smooth else []
        facts += [] if self.sampling == "known" else [_SAMPLINGS.get(self.sampling, self.sampling)]
        facts += self.relations.remarks()
        return f"AreaData({self.formula!r}: {', '.join(facts)}){self.reading.below()}"

    @classmethod
    def _of(cls, **fields: Any) -> AreaData:
        data = object.__new__(cls)
        vars(data).update(fields)
        return data

    def _with(self, **changes: Any) -> AreaData:
        other = self._of(**(vars(self) | changes))
        vars(other).pop("_untransformed", None)
        return other


_SAMPLINGS = {"estimated": "estimated variances", "correlated": "correlated errors"}
_SAMPLINGS["measured"] = "covariates measured with error"
_MEASURED = ("C", "covariate_variances")
_STORED = ("formula", "ids", "design", "y", "direct", "direct_se", "n")


def _design(model: ModelFormula, table: Table, D: Array, sampled: Array) -> Design:
    matrix = model.model_matrix(table)
    if sampled.sum() > len(matrix.names):
        for column, values in matrix.categories.items():
            refuse_unseen_levels(values, ~values.isin(values[sampled]).to_numpy(), column, table)
    return Design.of(matrix.X, D, sampled, matrix.names)


def _original_se(D: Array, direct: Array, scale: Transform | None) -> Array:
    return np.sqrt(D if scale is None else D * scale.unit_variance(direct))


def _floats(values: ArrayLike, name: str) -> Array:
    try:
        return read_only(values)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must hold numbers: {error}.") from None
