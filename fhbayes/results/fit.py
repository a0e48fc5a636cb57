"""The result of one method on one data set, and what a method must offer."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import fhbayes
from fhbayes import registry, storage
from fhbayes.arrays import Array, read_only
from fhbayes.data import Data
from fhbayes.data.ids import with_labels
from fhbayes.data.relations import relations_of
from fhbayes.errors import DataError, check_count, name_areas
from fhbayes.model import Model, model_of
from fhbayes.model.sampling import in_range
from fhbayes.outline import fresh, handed_out, hands_out
from fhbayes.reading import Source
from fhbayes.results.combinations import (
    Columns,
    Weights,
    aggregate_table,
    change_table,
    combination_table,
    combine,
)
from fhbayes.results.intervals import implied_variance, normal_interval
from fhbayes.results.posterior_draws import count_draws, evenly_spaced, in_blocks, theta_blocks
from fhbayes.results.prediction import prediction_table
from fhbayes.streams import Seed, root_seed, stream

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@runtime_checkable
class Method(Protocol):
    """Any object with this `fit` works in `fit`, `compare`, `simulate` and `audit`.

    A method may also have:

    ``structure``, ``effects``
        The model that it assumes: a `Structure`, or None for independent effects, and a family.
        Checks, audits and the report then use that model, at the values in `Fit.parameters`.
    ``sampling``
        The sampling models that it allows for, such as "estimated", or "known" if it ignores them
        on purpose. Without this, a fit to estimated variances or to counts warns.
    ``fit_batch(batch, *, level) -> BatchFit``
        Fits many responses at once, which makes studies faster.
    ``draw(fit, n_draws, rng) -> array (n_draws, n_areas)``
        Joint draws of the area means, for `Fit.draws`.
    ``combine(fit, weights, rng) -> dict``
        The columns of `Fit.linear_combination`, for a matrix of weights.
    """

    def fit(self, data: Data, *, level: float, rng: np.random.Generator) -> Fit:
        """Fit `data`, or raise `DataError` if the data rule the method out."""
        ...


PARAMETER_COLUMNS = ["estimate", "se", "lower", "upper"]
_AREA_COLUMNS = pd.Index(
    ["direct", "direct_se", "estimate", "mse", "se", "lower", "upper", "cv", "shrinkage"]
)
NO_MSE = "no MSE; se is that of a normal interval of the same length"
_STORED = (
    *("estimate", "mse", "se", "lower", "upper", "level", "shrinkage", "parameters"),
    *("diagnostics", "idata", "method", "seed"),
)


def parameter_table(rows: Mapping[str, Sequence[float]]) -> pd.DataFrame:
    """Build `Fit.parameters` from a mapping of name to (estimate, se, lower, upper)."""
    values = np.array(list(rows.values()), dtype=float).reshape(len(rows), 4)
    return pd.DataFrame(values, pd.Index(list(rows), name="parameter"), PARAMETER_COLUMNS)


def coefficient_rows(
    names: Sequence[str], beta: Array, se: Array, level: float
) -> dict[str, Sequence[float]]:
    """Return the rows of `parameter_table` for coefficients with normal intervals."""
    table = np.column_stack([beta, se, *normal_interval(beta, se, level)])
    return dict(zip(names, table.tolist(), strict=True))


def in_order(values: ArrayLike, ids: pd.Index) -> ArrayLike:
    """Put a Series that is indexed by the ids into their order. All else is read by position."""
    if not isinstance(values, pd.Series) or isinstance(values.index, pd.RangeIndex):
        return values
    is_by_id = len(values) == len(ids) and ids.isin(values.index).all()
    return values.reindex(ids) if is_by_id else values


def run_method(method: Method, data: Data, level: float, rng: np.random.Generator) -> Fit:
    """Return the fit of a method, which may be the user's own, and check that it is one."""
    fit, name = method.fit(data, level=level, rng=rng), type(method).__name__
    if not isinstance(fit, Fit):
        raise TypeError(f"{name}.fit must return an fb.Fit, not {type(fit)}.")
    if not math.isclose(fit.level, level, rel_tol=0, abs_tol=1e-8):
        raise DataError(
            f"{name}.fit was asked for the level {level:g}, but returned a fit at {fit.level:g}. "
            "Pass it on, as in fb.Fit(..., level=level)."
        )
    return fit


@hands_out("diagnostics")
@dataclass(frozen=True, eq=False, init=False, repr=False)
class Fit:
    """The result of one method on one data set, of the same shape for every method.

    Users read `areas`, `parameters` and `diagnostics`. Each reading gives a fresh copy, so an
    edit never changes the fit. Authors of a method build one.

    Parameters
    ----------
    data : AreaData or UnitData
    estimate, mse : array_like
        One value an area, in the order of the data, or a Series indexed by their ids. A method that
        has no MSE leaves it out, and gives `lower` and `upper`. The column `mse` is then NaN.
    level : float
        The level of the intervals.
    se : array_like, optional
        By default √mse; without an MSE, that of a normal interval of the same length.
    lower, upper : array_like, optional
        By default estimate ± z·se.
    shrinkage : array_like, optional
        The weight B_i of the regression estimate.
    parameters : DataFrame, mapping or callable, optional
        A table, a mapping of name to (estimate, se, lower, upper), or a function that returns
        the table when it is first asked for.
    diagnostics : mapping, optional
        Plain values. ``converged=False`` keeps the fit out of studies and verdicts.
    idata : optional
        ArviZ's object, with the area means as ``theta``. A large fit of `Bayes` leaves them out,
        and `draws` makes them on demand.

    Attributes
    ----------
    method, seed
        What `fhbayes.fit` needs to make this fit again.
    model_scale : Fit or None
        Where the data are transformed, the fit before it was transformed back.
    """

    data: Data
    level: float
    estimate: Array
    mse: Array
    se: Array
    lower: Array
    upper: Array
    shrinkage: Array
    diagnostics: Mapping[str, Any]
    idata: Any
    method: Method | None
    seed: int | None
    model_scale: Fit | None
    _parameters: Any

    def __init__(
        self,
        data: Data,
        estimate: ArrayLike,
        mse: ArrayLike | None = None,
        *,
        level: float = 0.95,
        se: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        shrinkage: ArrayLike | None = None,
        parameters: pd.DataFrame
        | Mapping[str, Sequence[float]]
        | Callable[[], pd.DataFrame]
        | None = None,
        diagnostics: Mapping[str, Any] | None = None,
        idata: Any = None,
        method: Method | None = None,
        seed: int | None = None,
        model_scale: Fit | None = None,
    ) -> None:
        def column(name: str, values: ArrayLike) -> Array:
            array = read_only(in_order(values, data.ids))
            if array.shape != data.sampled.shape:
                raise DataError(
                    f"{name} has the shape {array.shape}, but there are {len(data.ids)} areas. "
                    "Give one value for each area, sampled or not."
                )
            return array

        def bounded(name: str, values: ArrayLike) -> Array:
            return column(name, in_range(np.asarray(in_order(values, data.ids)), data))

        estimate = bounded("estimate", estimate)
        diagnostics = dict(diagnostics or {})
        if mse is None and se is None and (lower is None or upper is None):
            raise DataError("A fit needs mse or se, or else both lower and upper.")
        if mse is None:
            mse = np.full(len(estimate), np.nan) if se is None else column("se", se) ** 2
        mse = column("mse", mse)
        if se is None and lower is not None and upper is not None and np.isnan(mse).all():
            lower, upper = column("lower", lower), column("upper", upper)
            if (crossed := lower > upper).any():
                raise DataError(
                    f"lower is above upper for {name_areas(data.ids[crossed])}. Swap them."
                )
            se = np.sqrt(implied_variance(lower, upper, level))
            diagnostics["notes"] = list(dict.fromkeys([*diagnostics.get("notes", ()), NO_MSE]))
        se = column("se", np.sqrt(mse) if se is None else se)
        if model_scale is not None and np.isnan(model_scale.mse).all():
            mse = model_scale.mse
        if lower is None or upper is None:
            lower, upper = normal_interval(estimate, se, level)
        if shrinkage is None:
            shrinkage = np.full(len(estimate), np.nan)
        vars(self).update(
            data=data,
            level=level,
            estimate=estimate,
            mse=mse,
            se=se,
            lower=bounded("lower", lower),
            upper=bounded("upper", upper),
            shrinkage=column("shrinkage", shrinkage),
            diagnostics=fresh(diagnostics),
            idata=idata,
            method=method,
            seed=seed,
            model_scale=model_scale,
            _parameters=fresh(parameters),
        )

    @handed_out
    def areas(self) -> pd.DataFrame:
        """One row an area, indexed by id, in the order of the data; any names are in `label`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            cv = np.where(self.se == 0, 0.0, self.se / np.abs(self.estimate))
        columns = (self.data.direct, self.data.direct_se, self.estimate, self.mse, self.se)
        values = np.array((*columns, self.lower, self.upper, cv, self.shrinkage))
        table = pd.DataFrame(values.T, self.data.ids.view(), _AREA_COLUMNS, copy=False)
        table["sampled"] = self.data.sampled.copy()
        return with_labels(table, self.data)

    @handed_out
    def parameters(self) -> pd.DataFrame:
        """The coefficients in design order, then `effect_variance`, then the rest."""
        source = self._parameters
        if isinstance(source, pd.DataFrame):
            return source
        return source() if callable(source) else parameter_table(source or {})

    @cached_property
    def model(self) -> Model:
        """The fitted model: its sampling model, structure and family, at `parameters`.

        Checks, audits, plots and the report ask it. If the method declares no model, this is the
        one with independent normal effects, and is marked as `assumed`.
        """
        return model_of(self.method, self.data.model_scale).at(
            self.parameters["estimate"].to_dict()
        )

    @property
    def effect_variance(self) -> float:
        """The estimate of A, the variance of the area effects, on the model's scale."""
        if "effect_variance" not in (table := self.parameters).index:
            hint = " Its global_scale is in `parameters`." * ("global_scale" in table.index)
            raise AttributeError(f"This method has no effect variance.{hint}")
        return float(table.at["effect_variance", "estimate"])

    @property
    def converged(self) -> bool:
        """False if a sampler failed its convergence checks."""
        return bool(self.diagnostics.get("converged", True))

    def draws(self, n_draws: int = 4000, *, rng: Seed = None) -> Array:
        """Draw all area means jointly from the method's account of their uncertainty.

        A Bayesian fit gives posterior draws, at most as many as it holds. An EBLUP gives its
        estimate plus bootstrap prediction errors. Other methods give independent normal values.

        Returns
        -------
        (n_draws, n_areas) array
        """
        n_draws = check_count(n_draws, "n_draws")
        if self.model_scale is None and self.idata is None:
            generator = self._generator(rng, "draws")
            if self.method is not None and hasattr(self.method, "draw"):
                return in_range(self.method.draw(self, n_draws, generator), self.data)
            noise = generator.standard_normal((n_draws, len(self.se)))
            if self.model.structure is None:  # Direct estimates have their sampling errors.
                sampled = self.data.sampled
                noise[:, sampled] = relations_of(self.data).correlate(noise[:, sampled], sampled)
            return in_range(self.estimate + self.se * noise, self.data)
        if (idata := (self.model_scale or self).idata) is not None:
            n_draws = min(n_draws, count_draws(idata))
        draws = np.empty((n_draws, len(self.estimate)))
        for areas, block in Fit.draw_blocks(self, n_draws, rng=rng):
            draws[:, areas] = block
        return draws

    def draw_blocks(
        self, n_draws: int = 4000, *, rng: Seed = None
    ) -> Iterator[tuple[slice, Array]]:
        """Yield the columns of `draws` by blocks of areas, in the order of the data.

        A Bayesian fit then needs the memory of one block only, however many areas it has.

        Yields
        ------
        areas : slice
            The positions of the block's areas.
        draws : (n_draws, k) array
            Their draws. Row j of every block belongs to the same joint draw.

        Examples
        --------
        >>> import fhbayes as fb
        >>> fit = fb.fit(fb.datasets.load("milk"), "reml", rng=1)
        >>> [(areas, draws.shape) for areas, draws in fit.draw_blocks(500)]
        [(slice(0, 43, None), (500, 43))]
        """
        n_draws = check_count(n_draws, "n_draws")
        if self.model_scale is not None:
            blocks = self.model_scale.draw_blocks(n_draws, rng=rng)
            return ((areas, _transformed_back(draws, self.data)) for areas, draws in blocks)
        if self.idata is None:
            return in_blocks(self.draws(n_draws, rng=rng))
        rows = evenly_spaced(count_draws(self.idata), n_draws)
        return (
            (areas, in_range(theta[rows], self.data)) for areas, theta in theta_blocks(self.idata)
        )

    def linear_combination(self, weights: Weights, *, rng: Seed = None) -> pd.DataFrame:
        """Estimate Σ c_i·θ_i, such as a difference of two areas or a weighted total.

        Parameters
        ----------
        weights : mapping, Series, array_like or DataFrame
            A mapping or Series of id to weight, where areas left out weigh 0; or one weight an
            area, such as a column of the data's table. For several combinations: a mapping of
            name to any of these, or a DataFrame with one column each.
        rng : int or Generator, optional
            By default the fit's own seed.

        Returns
        -------
        DataFrame
            One row a combination: `estimate`, `mse`, `se`, `lower`, `upper`.
        """
        return combination_table(self, weights, rng)

    def aggregate(
        self, by: Any = None, weights: Any = None, total: bool = False, *, rng: Seed = None
    ) -> pd.DataFrame:
        """Estimate the weighted means of larger areas; in a panel, for each period.

        An indicator that is no mean over units, such as a Gini coefficient or a median, is
        predicted from all the units of each larger area instead. With `total`, or with weights
        other than the population sizes, the areas' values are combined, with a warning.

        Parameters
        ----------
        by : str, mapping or array_like, optional
            The larger area that holds each one: a column, a mapping from id, or one label an
            area. By default all areas form one.
        weights : str, mapping or array_like, optional
            By default the population sizes, if the data have them, or else 1 in a `total`.
        total : bool
            Give the weighted sums, and not the means.
        rng : int or Generator, optional
            By default the fit's own seed.

        Returns
        -------
        DataFrame
            One row a larger area, with the columns of `linear_combination`.

        Examples
        --------
        >>> import fhbayes as fb
        >>> fb.fit(fb.datasets.load("milk"), "reml").aggregate("major_area", "n").shape
        (4, 5)
        """
        return aggregate_table(self, by, weights, total, rng)

    def change(self, start: object, end: object, *, rng: Seed = None) -> pd.DataFrame:
        """Estimate each area's change from the period `start` to the period `end` of a panel.

        Its error allows for all that the two estimates share: the coefficients, a lasting effect,
        and any correlation of the sampling errors. An area that lacks one of the two estimates is
        left out, with a warning.

        Returns
        -------
        DataFrame
            One row an area, with the columns of `linear_combination`.
        """
        return change_table(self, start, end, rng)

    def predict(self, table: Source, *, rng: Seed = None) -> pd.DataFrame:
        """Estimate new areas, which have covariates but no sample.

        The method is fitted again with these areas as unsampled ones, so the results are those
        that they would have had in the data. A warning names any that are extrapolations.

        Parameters
        ----------
        table : DataFrame or path
            One row an area, with the covariates, and with the columns that the data named as
            `area`, `time`, `size` and `covariate_variances`; under `Regions`, also `region`. For
            records, it has the form of their `population`.
        rng : int or Generator, optional
            By default the fit's own seed.

        Returns
        -------
        DataFrame
            One row a new area, with the columns of `linear_combination`.

        Examples
        --------
        >>> import fhbayes as fb
        >>> new = pd.DataFrame({"area": ["A", "B"], "major_area": [1, 4]})
        >>> fb.fit(fb.datasets.load("milk"), "reml").predict(new)["estimate"].round(3).tolist()
        [0.968, 0.727]
        """
        return prediction_table(self, table, rng)

    def _combined(self, matrix: Array, seed: int) -> Columns:
        return combine(self, matrix, seed)

    def _pooled(self, regions: Array, seed: int) -> Columns | None:
        """Estimate an indicator from all units of each larger area, if the method can."""
        pool = getattr(self.method, "pool", None)
        return pool and pool(self, regions, stream(seed, "pool"))

    def with_origin(self, method: Method | None, seed: int | None) -> Fit:
        """Return this fit with a record of the method and the seed that made it."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), method=method, seed=seed)
        vars(other).pop("model", None)
        return other

    def plot(self, kind: str = "intervals", *, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw a plot of this fit; by default, its intervals beside the direct ones."""
        return fhbayes.report.plot(self, kind, ax=ax, **options)

    def to_html(self, path: str | Path, **options: Any) -> Path:
        """Write the report, one self-contained HTML file; see `fhbayes.report.write_html`."""
        return fhbayes.report.write_html(self, path, **options)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> Path:
        """Write the fit and its data to `folder`, for `fhbayes.load`."""
        return storage.save(self, folder, overwrite=overwrite)

    def to_state(self) -> dict[str, Any]:
        """Return what `save` stores."""
        inner = self.model_scale and {name: getattr(self.model_scale, name) for name in _STORED}
        state = {name: getattr(self, name) for name in ("data", *_STORED)} | {"model_scale": inner}
        # A structure of the user's own is not saved, so what the checks need of it is.
        with suppress(DataError):
            if self.model.structure is not None and not registry.name_of(self.model.structure):
                state["residuals"] = self.model.residuals
        return state

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Fit:
        """Undo `to_state`."""
        data, inner = state["data"], state["model_scale"]
        inner = inner and Fit(data.model_scale, **inner)
        fit = Fit(data, **{name: state[name] for name in _STORED}, model_scale=inner)
        if "residuals" in state:
            vars(fit.model)["residuals"] = state["residuals"]
        return fit

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the tables, which are quickly made again, and any function that makes one."""
        state = {key: value for key, value in vars(self).items() if key not in ("areas", "model")}
        return state | {"_parameters": self.parameters}

    def __repr__(self) -> str:
        return fhbayes.report.as_text(self)

    def _repr_html_(self) -> str:
        return fhbayes.report.as_html(self)

    def _generator(self, rng: Seed, purpose: str) -> np.random.Generator:
        return stream(root_seed(self.seed if rng is None else rng), purpose)


def _transformed_back(draws: Array, data: Data) -> Array:
    """Keep the draws finite: under heavy tails one may overflow, and spoil even a weight of 0."""
    with np.errstate(over="ignore"):
        return np.nan_to_num(data.to_original_scale(draws), nan=np.nan, posinf=1e150)
