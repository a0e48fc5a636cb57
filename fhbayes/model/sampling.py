"""What a sampling model offers: how the observations scatter about the areas' true values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fhbayes import registry
from fhbayes.arrays import Array
from fhbayes.data import AreaData, Data, UnitData
from fhbayes.data.relations import relations_of
from fhbayes.data.survey_design import DesignColumns, SurveyDesign
from fhbayes.effects import Family
from fhbayes.errors import DataError, Unavailable


class Precision(NamedTuple):
    """What tells precise areas from noisy ones: a value an area, NaN without a sample."""

    values: Array
    symbol: str
    label: str


class AreaMeans(NamedTuple):
    """The data as normal observations of the m sampled areas, at given parameters.

    Attributes
    ----------
    residuals, variances : (m,) arrays
        The observations less their regression values, and their sampling variances.
    X : (m, p) array
    within : (k, p) array
        Further rows of weight 1 that inform the coefficients, but not the effects.
    log_likelihood : float
        What the data add to the log-likelihood beside these observations.
    n_observations : int
    scores : (m,) array, optional
        Residuals that are standard normal under the model, where `residuals` are far from normal.
    """

    residuals: Array
    variances: Array
    X: Array
    within: Array
    log_likelihood: float
    n_observations: int
    scores: Array | None = None


class PyMCTerm(NamedTuple):
    """A sampling model's part of a PyMC model: two tensors with one value an area.

    Attributes
    ----------
    theta
        The areas' true values, in the units of the data: any link has been undone.
    log_likelihood
        The log density of each area's data. Without a sample, it may be any finite number.
    rest
        Where the areas' errors are correlated, each density is that given the others, and this is
        what the joint density has beyond their sum.
    """

    theta: Any
    log_likelihood: Any
    rest: Any = 0.0


@dataclass(frozen=True, eq=False)
class Sampling:
    """The sampling model of some data. A subclass overrides what it offers.

    Attributes
    ----------
    parameters : tuple of str
        Its own rows in `Fit.parameters`.
    compared, audited, estimators : tuple of str
        The presets that `compare` and `audit` run by default, and those that `sensitivity` sets
        against REML.
    error_shapes : tuple of str
        The families of the records' errors that `sensitivity` sets against normal ones.
    bounds : (float, float)
        The range of the areas' true values, within which all results are kept.
    has_records : bool
        Whether the observations are single units, which have `record_errors`.
    has_normal_errors : bool
        Whether `log_predictive` is a normal density.
    simulated : str
        What an audit says of the sampling that it simulates.
    known : str
        What a method with ``sampling="known"`` treats, and how.
    """

    data: Data

    parameters: ClassVar[tuple[str, ...]] = ()
    compared: ClassVar[tuple[str, ...]] = ("direct", "bayes-normal", "bayes-t", "bayes-skew")
    audited: ClassVar[tuple[str, ...]] = ("direct", "bayes-normal")
    estimators: ClassVar[tuple[str, ...]] = ()
    error_shapes: ClassVar[tuple[str, ...]] = ()
    bounds: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    has_records: ClassVar[bool] = False
    has_normal_errors: ClassVar[bool] = False
    simulated: ClassVar[str] = ""
    known: ClassVar[str] = "the sampling variances as known"

    def describe(self) -> str:
        """Say how the data arise from the regression and the effects, for a methods section."""
        return "The model is not known."

    def size(self) -> tuple[str, list[str]]:
        """Return the size of the data in a phrase, and any remarks on it."""
        return relations_of(self.data).size(len(self.data.ids)), []

    def precision(self) -> Precision:
        """Return the quantity by which areas are grouped in studies and placed in plots."""
        raise self.lacks("measure of the areas' precision")

    @property
    def adds_up(self) -> bool:
        """Whether the value of several areas together is a weighted mean of their own."""
        return True

    def doubt_sums(self) -> None:
        """Warn of a weighted mean of the areas' values, unless the target `adds_up`."""

    def exact_areas(self) -> Array:
        """Mark the areas whose sampling variance maximum likelihood takes for 0."""
        return np.zeros_like(self.data.sampled)

    def count_range(self) -> tuple[Array, Array] | None:
        """Return the least and the greatest true values, where these are counts over `data.N`."""
        return None

    def survey(self) -> SurveyDesign | None:
        """Return the design of the records, simple if none is given; None without records."""
        if not isinstance(data := self.data, UnitData):
            return None
        area, n_areas = data.design.grouping.area, len(data.ids)
        return data.survey or SurveyDesign.of(data.records, DesignColumns(), area, n_areas)

    def without(self, left_out: Array) -> Data:
        """Return the data less some areas, and less any coefficient that they alone inform."""
        raise self.lacks("way to leave areas out")

    def area_means(self, beta: Array, values: Mapping[str, float]) -> AreaMeans:
        """Return the data as normal observations, for residuals and the likelihood."""
        raise self.lacks("normal residuals")

    def effects(self, estimate: Array, beta: Array) -> Array:
        """Return the effects of the sampled areas that a method's estimates imply."""
        raise self.lacks("effects that follow from the estimates alone")

    def record_errors(self, beta: Array, effects: Array, values: Mapping[str, float]) -> Array:
        """Return the standardised error of each record, given the effects of all areas."""
        raise self.lacks("errors of single records")

    def means(self, beta: Array, effects: Array) -> Array:
        """Return the sampled areas' means for rows of coefficients and of their effects."""
        raise self.lacks("predictive draws")

    def observe(self, means: Array, rng: np.random.Generator) -> Array:
        """Draw direct estimates about each row of the sampled areas' `means`."""
        raise self.lacks("predictive draws")

    def simulate(
        self,
        beta: Array,
        effects: Array,
        values: Mapping[str, float],
        errors: Family,
        rng: np.random.Generator,
    ) -> tuple[Array, Array]:
        """Draw a response and the areas' true values for each row of `effects`, (n, n_areas)."""
        raise self.lacks("simulation")

    def replicates(
        self,
        beta: Array,
        effects: Array,
        values: Mapping[str, float],
        errors: Family,
        rng: np.random.Generator,
    ) -> Iterable[tuple[Data, Array, Array]]:
        """Repeat the whole survey: give designs, each with its rows of what `simulate` draws."""
        return [(self.data, *self.simulate(beta, effects, values, errors, rng))]

    def normal_approximation(self) -> Sampling:
        """Return `KnownVariances` or `UnitRecords` of rough data on the scale of the link.

        They have the same covariates, and set the scale of the default priors. For shares they
        would be the empirical logits with their variances.
        """
        raise self.lacks("scale for the priors of a Bayesian model")

    def pymc_term(self, pm: Any, beta: Any, effects: Any) -> PyMCTerm:
        """Relate the data to the coefficients and to the effects of all areas, through any link.

        `pm` is PyMC, with a model open. Add each of the `parameters` to it as a deterministic.
        """
        raise self.lacks("PyMC term")

    def given_others(self, eta: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Describe each sampled area where its linear predictor alone is N(mean, variance).

        The arguments are (n_draws, n_areas), and the other areas are at `eta`. The two results are
        for `log_predictive`; under normal errors they are a residual and its variance.
        """
        sampled = self.data.sampled
        return mean[:, sampled], np.broadcast_to(variance, mean.shape)[:, sampled]

    def log_predictive(self, centre: Array, variance: Array) -> Array:
        """Return the log density of each sampled area's data from what `given_others` gave."""
        raise self.lacks("predictive density")

    def check(self, values: Mapping[str, float]) -> None:
        """Refuse values of its own `parameters` at which nothing can be simulated."""

    def settings(self) -> dict[str, Any]:
        """Return all of the design that decides simulated data. It identifies checkpoints."""
        return {"design": [self.data.sampling, *self.data.numbers()]}

    def stream_parts(self, values: Mapping[str, float]) -> list[Any]:
        """Return what names the random streams of a scenario. Seeded results depend on it."""
        return [" ".join(f"{value:.6g}" for value in values.values()), len(self.data.y)]

    def lacks(self, what: str) -> Unavailable:
        """Return the error for something that this sampling model does not offer."""
        return Unavailable(f"The sampling model of these data has no {what}.")


def sampling_of(data: Data) -> Sampling:
    """Return the sampling model that the data name."""
    return _kind(data.sampling)(data)


def in_range(values: Array, data: Data) -> Array:
    """Clip estimates, ends of intervals or draws to the `bounds` of the data's sampling model."""
    low, high = bounds_of(data)
    return values if low == -np.inf else np.clip(values, low, high)


def bounds_of(data: Data) -> tuple[float, float]:
    """Return the `bounds` of the data's sampling model, in the unit of the results."""
    low, high = sampling_of(data).bounds
    return low, high * unit_of(data)


def range_of(data: Data) -> tuple[float, float]:
    """Return the range of the results: that of the estimates' transform, or else `bounds_of`."""
    if isinstance(data, AreaData) and data.transform and (scale := data.recipe.scale):
        return scale.bounds
    return bounds_of(data)


def unit_of(data: Data) -> float:
    """Return 100 if results are in percent while the sampling model counts shares; else 1."""
    return data.unit if isinstance(data, AreaData) else 1.0


@cache
def _kind(word: str) -> type[Sampling]:
    return registry.find(word, "sampling") or Sampling


def check_sampling(sampling: str | None) -> str | None:
    """Return a method's setting `sampling`, or refuse it."""
    if sampling not in (None, "known"):
        raise DataError(
            "A method's sampling must be None, to follow the data, or 'known', to treat their "
            f"variances as known; got {sampling!r}. Other sampling models are options of the data."
        )
    return sampling


def can_be_ignored(data: Data) -> bool:
    """Tell whether a method could take these data for estimates with known variances, wrongly."""
    return isinstance(data, AreaData) and data.sampling != "known"


def declared_samplings(method: object) -> set[str]:
    """Return the words in a method's attribute `sampling`, which may list several."""
    return set(map(str, np.ravel(np.array(getattr(method, "sampling", None), dtype=object))))


def has_covariate_errors(data: Data) -> bool:
    """Tell whether some covariates of these data are measured with error."""
    return data.sampling == "measured"


def exact_covariates(data: Data) -> Data:
    """Return the data without any errors of their covariates."""
    return data.with_exact_covariates() if isinstance(data, AreaData) else data


def as_treated(
    data: Data, sampling: str | None, *, measured: bool = False, correlated: bool = False
) -> Data:
    """Return the data as a method with this setting of `sampling` sees them.

    It sees errors of the covariates only if it says, by `measured`, that it allows for them;
    and a correlation of the sampling errors likewise.
    """
    if sampling is None:
        if isinstance(data, AreaData) and not correlated:
            data = data.with_independent_errors()
        return data if measured else exact_covariates(data)
    if not isinstance(data, AreaData):
        raise Unavailable(
            "sampling='known' is for area-level data. Leave it out, or fit data.to_area_data()."
        )
    return data.with_known_variances()


def describe_treatment(sampling: str | None) -> str:
    """Return what a method's description says of its setting `sampling`."""
    return " The direct estimates are treated as normal, with known variances." * bool(sampling)
