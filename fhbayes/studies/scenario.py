"""Scenarios that simulate a model."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fhbayes import registry
from fhbayes.arrays import Array, read_only
from fhbayes.comparison import resolve_method
from fhbayes.data import AreaData, Data, UnitData, require_units
from fhbayes.data.by_area import area_values
from fhbayes.data.relations import relations_of
from fhbayes.effects import Family, Normal
from fhbayes.errors import DataError, DataWarning, Unavailable, check_count, name_areas
from fhbayes.limits import check_table_size
from fhbayes.model import Model, Structure, resolve_structure, sampling_of
from fhbayes.model.estimated_variances import EstimatedVariances
from fhbayes.model.sampling import unit_of
from fhbayes.model.structures import INDEPENDENT, VARIANCE, sample_effects, structure_name
from fhbayes.registry import digest
from fhbayes.results import Batch
from fhbayes.studies.blocks import Replicates
from fhbayes.studies.grids import as_numbers, check_family, check_variance, crossed, group_by_size

_NORMAL = Normal()


class ModelScenario:
    """Any `Model` at its true values. `Scenario` and `UnitScenario` are ways to build one.

    Attributes
    ----------
    model : Model
        What is simulated. Its `values` are the true parameters.
    unit : float
        What the simulated values are multiplied by when they are scored: 100 for counts that were
        given in percent.
    """

    model: Model
    data: Data
    effect_variance: float
    effects: Family
    errors: Family
    beta: Any
    groups: Any
    structure: Any
    mean: Any
    unit: float
    _true: dict[str, float]

    def __init__(
        self,
        data: Data,
        effect_variance: float,
        effects: Family = _NORMAL,
        *,
        errors: Family = _NORMAL,
        beta: Any = None,
        groups: Any = None,
        structure: Structure | str | None = None,
        parameters: Mapping[str, float] | None = None,
        mean: Any = None,
    ) -> None:
        structure, names = resolve_structure(structure), data.design.names
        model = Model.of(data.model_scale, structure, check_family(effects, "effects"))
        beta = as_numbers(np.zeros(len(names)) if beta is None else beta, "beta")
        if beta.shape != (len(names),) or not np.isfinite(beta).all():
            raise DataError(f"beta needs a finite number for each of {', '.join(names)}.")
        if mean is not None:
            if beta.any():
                raise DataError("mean takes the place of the regression, so leave beta out.")
            mean = read_only(area_values(mean, data.ids, "true means"))
        true = _true_values(model, effect_variance, {} if parameters is None else parameters)
        vars(self).update(
            {name: true[name] for name in ("effect_variance", *model.sampling.parameters)},
            model=model.at(dict(zip(names, beta.tolist(), strict=True)) | true),
            data=model.data,
            effects=model.family,
            errors=check_family(errors, "errors"),
            structure=structure,
            beta=beta,
            mean=mean,
            groups=area_groups(groups, data),
            unit=unit_of(data),
            _true=true,
        )

    def settings(self) -> dict[str, Any]:
        """Return all that decides the replicates."""
        found = {"n_areas": len(self.data.ids)} | self.model.sampling.settings() | self._true
        found |= {"effects": self.effects, "errors": self.errors, "beta": self.beta}
        if self.mean is not None:
            found["mean"] = self.mean
        if self.unit != 1:
            found["unit"] = self.unit
        if registry.name_of(self.structure):
            found |= {"structure": self.structure, "relations": relations_of(self.data).numbers()}
        elif self.structure is not None:
            # The covariance also stands for what the structure reads in the data.
            G = self.model.covariance()
            rounded = np.round(G / (np.abs(G).max() or 1.0), 6) + 0.0
            found |= {"structure": structure_name(self.structure), "covariance": rounded}
        return found

    @cached_property
    def stream_key(self) -> str:
        """The name of the random streams, which a change of units or of β leaves as it is."""
        first, *rest = self.model.sampling.stream_parts(self._true)
        if self.structure is not None:
            bounded = [name for name, ends in self.model.ranges.items() if ends != VARIANCE]
            rest += [structure_name(self.structure), *(f"{self._true[k]:.6g}" for k in bounded)]
        return digest([first, self.effects, self.errors, *rest])

    def draw(self, n_replicates: int, rng: np.random.Generator) -> list[Replicates]:
        """Draw the areas' true values, and a response for each set of them."""
        model = self.model
        structure = INDEPENDENT if self.structure is None else self.structure
        own = {name: self._true[name] for name in model.ranges}
        others = {name: self._true[name] for name in model.sampling.parameters}
        effects = sample_effects(structure, self.data, own, self.effects, n_replicates, rng)
        sd = np.sqrt(model.effect_variances())
        standardised = np.divide(effects, sd, out=np.zeros_like(effects), where=sd > 0)
        shifted = effects if self.mean is None else effects + self.mean
        parts, first = [], 0
        for data, y, truth in model.sampling.replicates(
            model.beta, shifted, others, self.errors, rng
        ):
            parts.append(Replicates(data, y, truth, effects=standardised[first : first + len(y)]))
            first += len(y)
        return parts

    def reml_is_zero(self, batch: Batch) -> Array:
        """Mark the replicates whose REML estimate of the variance of independent effects is 0."""
        return reml_is_zero(batch)

    def __repr__(self) -> str:
        settings = self.settings().items()
        shown = {k: f"{x:.0f}" if k[:2] == "n_" else f"{x:g}" for k, x in settings if _is_number(x)}
        shown["effects"] = repr(self.effects)
        if self.errors != _NORMAL or self.model.sampling.has_records:
            shown["errors"] = repr(self.errors)
        if self.structure is not None:
            shown["structure"] = structure_name(self.structure)
        return f"{type(self).__name__}({', '.join(f'{k}={x}' for k, x in shown.items())})"


def reml_is_zero(batch: Batch) -> Array:
    """Mark the rows where the preset "reml" of these data estimates the effect variance as 0."""
    reml: Any = resolve_method("reml", batch.data)
    return reml.effect_variances(batch) == 0


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _true_values(model: Model, A: float, given: Mapping[str, float]) -> dict[str, float]:
    """Check the true value of each parameter beside the coefficients."""
    ranges = model.ranges | dict.fromkeys(model.sampling.parameters, VARIANCE)
    if not isinstance(given, Mapping) or set(given) != set(list(ranges)[1:]):
        raise DataError(
            "parameters must map each further parameter of the model to its true value. The model "
            f"has {', '.join(list(ranges)[1:]) or 'none'}; got {given!r}."
        )
    if both := ranges.keys() & set(model.data.design.names):
        raise DataError(f"The covariate {both.pop()!r} has the name of a parameter. Rename it.")
    true = {"effect_variance": check_variance(A)}
    for name in list(ranges)[1:]:
        (low, high), value = ranges[name], given[name]
        if (low, high) != VARIANCE and not (_is_number(value) and low < value < high):
            raise DataError(f"{name} must lie between {low:g} and {high:g}; got {value!r}.")
        true[name] = check_variance(value, name) if (low, high) == VARIANCE else float(value)
    model.sampling.check(true)
    return true


@dataclass(frozen=True, eq=False, repr=False)
class Scenario(ModelScenario):
    """A Fay-Herriot model to simulate: θ = Xβ + √A·u and y = θ + √D·e.

    Parameters
    ----------
    sampling_variances : array_like
        D: one variance (not a standard error) an area.
    effect_variance : float
        A, the variance of the area effects. It may be 0.
    effects : Family or str
        The law of u, with its shape given: ``fb.StudentT(5)``, or its name "t(5)".
    X : (n_areas, p) array_like, optional
        The whole model matrix. By default, an intercept.
    beta : (p,) array_like, optional
        By default zeros.
    errors : Family
        The law of e. The methods assume that it is normal.
    groups : sequence, optional
        A label an area, for ``summary(by="group")``. By default each distinct D is a group,
        or each fifth of the areas where there are more than ten distinct values.
    sampled : array_like of bool, optional
        False for an area without a direct estimate, whose D is then ignored.
    ids : sequence, optional
        The areas' names. By default 0, 1, 2 and so on. A MultiIndex names rows by area and time.
    structure : Structure or str, optional
        How the effects are related. By default they are independent.
    parameters : mapping, optional
        The true value of each further parameter of the structure, as in ``{"rho": 0.5}``.
    df : float or array_like, optional
        Degrees of freedom, one number or one an area. `sampling_variances` are then the true ones,
        and the methods get estimates of them, D·χ²(df)/df, which each replicate draws anew.
    mean : array_like or mapping, optional
        The true mean of each area before its effect, in place of Xβ. The methods still fit X, so
        this shows what a wrong regression does.
    source : AreaData, optional
        Set by `from_data`: the real data, which the structure and the methods see as long as
        D, X and the ids are theirs.

    Examples
    --------
    >>> import fhbayes as fb
    >>> fb.Scenario([4, 0.6, 0.5, 0.4, 0.2] * 2, 1.0, fb.StudentT(5))
    Scenario(n_areas=10, effect_variance=1, effects=StudentT(df=5...))
    """

    sampling_variances: Any
    effect_variance: float
    effects: Family = _NORMAL
    X: Any = None
    beta: Any = None
    _: KW_ONLY
    errors: Family = _NORMAL
    groups: Any = None
    sampled: Any = None
    ids: Any = None
    # `settings` describes these. Left out of comparisons, they change no stored digest.
    structure: Any = field(default=None, compare=False)
    parameters: Mapping[str, float] | None = field(default=None, compare=False)
    df: Any = field(default=None, compare=False)
    mean: Any = field(default=None, compare=False)
    source: AreaData | None = field(default=None, compare=False)
    data: AreaData = field(init=False)

    def __post_init__(self) -> None:
        D = as_numbers(self.sampling_variances, "sampling_variances")
        if D.ndim != 1 or not D.size:
            raise DataError("sampling_variances must list one variance an area, as in [1.0] * 15.")
        for name in ("groups", "sampled", "ids"):
            if (given := getattr(self, name)) is not None and np.shape(given) != D.shape:
                raise DataError(f"{name} must have one value for each of the {len(D)} areas.")
        ids = self.ids
        if not isinstance(ids, pd.MultiIndex):
            ids = pd.Index(range(len(D)) if ids is None else ids, name="area")
        if not ids.is_unique:
            raise DataError(f"ids repeats {name_areas(ids[ids.duplicated()])}. Name each once.")
        if self.sampled is not None and not np.isin(self.sampled, (0, 1)).all():
            raise DataError("sampled must be True or False for each area.")
        sampled = read_only(np.ones(len(D)) if self.sampled is None else self.sampled, bool)
        if (bad := sampled & ~(np.isfinite(D) & (D >= 0))).any():
            raise DataError(
                f"sampling_variances is negative, missing or infinite for {name_areas(ids[bad])}. "
                "Give a variance of at least 0, or mark the area in `sampled`."
            )
        D = read_only(np.where(sampled, D, np.nan))
        X, beta = _regression(self.X, self.beta, len(D))
        data = self.source
        if data is None or not (
            data.ids.equals(ids)
            and np.array_equal(data.X, X)
            and np.array_equal(data.D, D, equal_nan=True)
        ):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DataWarning)
                data = AreaData.from_arrays(np.sqrt(D), D, None if self.X is None else X)
            data = AreaData.from_state(data.to_state() | {"ids": ids})
        vars(self).update(sampling_variances=D, X=X, sampled=sampled, ids=ids)
        options = {k: getattr(self, k) for k in ("errors", "groups", "structure", "parameters")}
        options["mean"] = self.mean
        if self.df is not None:
            options["groups"] = area_groups(self.groups, data)
            data = data.model_scale.with_variances(D, _degrees_of_freedom(self.df, sampled))
        super().__init__(data, self.effect_variance, self.effects, beta=beta, **options)
        if self.df is not None:
            vars(self).update(model=replace(self.model, sampling=EstimatedVariances(data, D)))

    @classmethod
    def from_data(
        cls, data: Data, effect_variance: float, effects: Family = _NORMAL, **options: Any
    ) -> ModelScenario:
        """Simulate on the design of real data of any kind, on the model's scale.

        The structure and the methods see these data, with their ids and their table.
        `parameters` also takes those of the sampling model, such as `error_variance`.
        """
        if data.sampling != "known":
            return ModelScenario(data, effect_variance, effects, **options)
        return cls(effect_variance=effect_variance, effects=effects, **design_of(data) | options)

    @classmethod
    def grid(
        cls,
        sampling_variances: ArrayLike | Mapping[str, ArrayLike],
        effect_variance: float | Iterable[float] | Mapping[str, float],
        effects: Family | Iterable[Family] | Mapping[str, Family] = _NORMAL,
        *,
        n_areas: int | Iterable[int] | None = None,
        **options: Any,
    ) -> dict[str, Scenario]:
        """Cross settings into a mapping from label to scenario, for `simulate`.

        Any argument of `Scenario` varies when it is a mapping from name to value.
        `effect_variance`, `effects`, `errors`, `structure` and `n_areas` also vary when they are
        lists, and so does each of the `parameters`, as in ``{"rho": [0.2, 0.8]}``.
        `n_areas` repeats each of the sampling variances, and of `df` or `mean`, equally often.

        Examples
        --------
        >>> import fhbayes as fb
        >>> list(fb.Scenario.grid([4, 1], [0.1, 1], {"t5": fb.StudentT(5)}, n_areas=[10, 20]))
        ['m=10, A=0.1, t5', 'm=10, A=1, t5', 'm=20, A=0.1, t5', 'm=20, A=1, t5']
        """
        settings = {
            "sampling_variances": sampling_variances,
            "n_areas": n_areas,
            "effect_variance": effect_variance,
            "effects": effects,
        } | options
        scenarios = {}
        for label, chosen in crossed(settings):
            if (m := chosen.pop("n_areas")) is not None:
                chosen["sampling_variances"] = _repeat(chosen["sampling_variances"], m)
                for name in ("df", "mean"):
                    if np.ndim(chosen.get(name, 0)):
                        chosen[name] = _repeat(chosen[name], m)
            scenarios[label] = cls(**chosen)
        return scenarios

    def to_state(self) -> dict[str, Any]:
        """Return the arguments that rebuild this scenario."""
        return {each.name: getattr(self, each.name) for each in fields(self) if each.init}


def design_of(data: Data) -> dict[str, Any]:
    """Return the arguments of `Scenario` that data with known variances give."""
    own = {"sampled": data.sampled, "ids": data.ids, "source": data}
    return sampling_of(data).settings() | own


def _regression(X: Any, beta: Any, m: int) -> tuple[Array, Array]:
    X = as_numbers(np.ones((m, 1)) if X is None else X, "X")
    X = X[:, None] if X.ndim == 1 else X
    if X.ndim != 2 or len(X) != m:
        raise DataError(f"X has the shape {X.shape}, but there are {m} areas. Give a row an area.")
    p = X.shape[1]
    beta = as_numbers(np.zeros(p) if beta is None else beta, "beta").reshape(-1)
    if len(beta) != p:
        raise DataError(f"beta has {len(beta)} values, but X has {p} column(s). Give one for each.")
    if not (np.isfinite(X).all() and np.isfinite(beta).all()):
        raise DataError("X or beta has a missing or infinite value. Fill it in.")
    return X, beta


def _degrees_of_freedom(given: Any, sampled: Array) -> Array:
    df = as_numbers(given, "df")
    if df.shape in ((), sampled.shape):
        df = np.where(sampled, df, 0.0)
        if (df >= 0).all() and df.any():
            return df
    raise DataError(
        f"df must be one positive number, or one number for each of the {len(sampled)} areas, with "
        "0 for an area whose variance cannot be estimated."
    )


def _repeat(sampling_variances: Any, n_areas: int) -> Array:
    pattern = as_numbers(sampling_variances, "sampling_variances").reshape(-1)
    if not pattern.size or check_count(n_areas, "n_areas") % pattern.size:
        raise DataError(
            f"n_areas={n_areas} cannot be shared equally among {pattern.size} sampling variances. "
            "Give a multiple of their number."
        )
    check_table_size(n_areas)
    return np.repeat(pattern, n_areas // pattern.size)


@dataclass(frozen=True, eq=False, repr=False)
class UnitScenario(ModelScenario):
    """A nested error model to simulate, y = Xβ + α + e, on the design of unit-level data.

    Each replicate draws new effects and errors for the whole population, and the methods are
    judged against its area means. The covariates and the sampled units stay as they are.

    Parameters
    ----------
    data : UnitData
        The design. Its response plays no part.
    effect_variance, error_variance : float
        σ_α², which may be 0, and σ_e².
    effects, errors : Family
        The laws of α and e, with their shapes given.
    beta : (p,) array_like, optional
        By default zeros.
    groups : sequence, optional
        A label an area, for ``summary(by="group")``. By default areas go by their sample size.
    structure, parameters
        As in `Scenario`.

    Examples
    --------
    >>> import fhbayes as fb
    >>> scenario = fb.UnitScenario(fb.datasets.load("crops"), 60, 300)
    >>> study = fb.simulate(scenario, ["direct", "sam-lw"], n_replicates=50, rng=1)
    >>> study.summary("area").shape[0]
    24
    """

    data: UnitData
    effect_variance: float
    error_variance: float
    effects: Family = _NORMAL
    _: KW_ONLY
    errors: Family = _NORMAL
    beta: Any = None
    groups: Any = None
    structure: Any = field(default=None, compare=False)
    parameters: Mapping[str, float] | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        options = {k: getattr(self, k) for k in ("errors", "beta", "groups", "structure")}
        options["parameters"] = {**(self.parameters or {}), "error_variance": self.error_variance}
        data = require_units(self.data, "A UnitScenario")
        super().__init__(data, self.effect_variance, self.effects, **options)

    @classmethod
    def from_sizes(
        cls,
        sample_sizes: ArrayLike,
        population_sizes: ArrayLike,
        effect_variance: float,
        error_variance: float,
        effects: Family = _NORMAL,
        **options: Any,
    ) -> UnitScenario:
        """Build a scenario without covariates, from each area's n_i and N_i.

        Examples
        --------
        >>> UnitScenario.from_sizes([2, 5, 20] * 5, 100, 1.0, 4.0)
        UnitScenario(n_areas=15, n_units=135, effect_variance=1, error_variance=4, ...)
        """
        n = as_numbers(sample_sizes, "sample_sizes")
        N = as_numbers(population_sizes, "population_sizes")
        if n.ndim != 1 or N.shape not in ((), n.shape) or not ((n >= 0) & (n % 1 == 0)).all():
            raise DataError(
                "sample_sizes must list a whole number for each area, and population_sizes one "
                "number for each or for all."
            )
        check_table_size(int(n.sum()))
        sample = pd.DataFrame({"area": np.repeat(np.arange(len(n)), n.astype(int)), "y": 0.0})
        population = pd.DataFrame({"area": np.arange(len(n)), "N": np.broadcast_to(N, n.shape)})
        data = UnitData(sample, "y ~ 1", area="area", population=population, size="N")
        return cls(data, effect_variance, error_variance, effects, **options)


def area_groups(groups: Any, data: Data) -> Any:
    """Return the user's groups, checked, or else group the areas by their precision."""
    if groups is None:
        try:
            return group_by_size(*sampling_of(data).precision()[:2])
        except Unavailable:
            return np.where(data.sampled, "sampled", "unsampled")
    if np.shape(groups) != data.ids.shape:
        raise DataError(f"groups must have one value for each of the {len(data.ids)} areas.")
    return groups
