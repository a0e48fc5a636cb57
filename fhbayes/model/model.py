"""The model that a method assumes, which everything above the methods asks."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from fhbayes.arrays import Array
from fhbayes.data import Data
from fhbayes.data.relations import relations_of
from fhbayes.effects import BuiltinFamily, Family, Normal
from fhbayes.errors import DataError, Unavailable
from fhbayes.model import structures
from fhbayes.model.covariances import Covariance, CovarianceLaws
from fhbayes.model.residuals import Residuals
from fhbayes.model.sampling import AreaMeans, Sampling, sampling_of
from fhbayes.model.structures import INDEPENDENT, Structure

_NORMAL = Normal()


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A sampling model, a structure and a family, with values of their parameters.

    `Fit.model` is one. What a model does not offer raises a `DataError` that says so.

    Attributes
    ----------
    sampling : Sampling
        How the data scatter about the areas' true values. It holds the data, on the model's scale.
    structure : Structure or None
        How the effects are related; None for a method without random effects.
    family : Family or None
        The shape of the effects; None where it is not known.
    values : mapping
        The coefficients and the other parameters, by name.
    assumed : bool
        True if the method declares no model, so that this one is only assumed for its checks.
    """

    sampling: Sampling
    structure: Structure | None = INDEPENDENT
    family: Family | None = _NORMAL
    values: Mapping[str, float] = field(default_factory=dict)
    assumed: bool = False
    pymc_builder: Callable[[], Any] | None = None

    @classmethod
    def of(cls, data: Data, structure: Structure | None = None, family: Family = _NORMAL) -> Self:
        """Join the sampling model of `data` to a structure, by default the independent one."""
        return cls(sampling_of(data), INDEPENDENT if structure is None else structure, family)

    @classmethod
    def without_effects(cls, data: Data) -> Self:
        """Return the model of a method that has no random effects."""
        return cls(sampling_of(data), None, None)

    def at(self, values: Mapping[str, float]) -> Self:
        """Return the same model with these values of its parameters."""
        return replace(self, values=dict(values))

    @property
    def data(self) -> Data:
        """The data, on the model's scale."""
        return self.sampling.data

    @property
    def is_independent(self) -> bool:
        """Whether the effects are independent, with one variance."""
        return isinstance(self.structure, structures.Independent)

    @property
    def is_diagonal(self) -> bool:
        """Whether the effects are independent, and the sampling errors too."""
        return self.is_independent and not relations_of(self.data).error_correlation

    @property
    def has_variance(self) -> bool:
        """False under a family, such as the horseshoe, whose effects have no variance."""
        return getattr(self.family, "has_variance", True)

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The range of each parameter of the structure, `effect_variance` first."""
        return structures.ranges(self._structure)

    @property
    def beta(self) -> Array:
        """The coefficients, in the order of the design."""
        return np.array(list(self._values(*self.data.design.names).values()))

    def describe(self) -> str:
        """Describe the sampling model and the structure, for a methods section."""
        if self.structure is None:
            return ""
        name = structures.structure_name(self.structure)
        own = self.structure.describe() if hasattr(self.structure, "describe") else ""
        own = own or f"The area effects are related by a structure of the user's own ({name})."
        if not self.has_variance:
            own = "The area effects are independent, with a global scale and no finite variance."
        return f"{self.sampling.describe()} {own}"

    def covariance(self) -> Array:
        """Return the covariance matrix of all effects, or its diagonal if they are independent."""
        return structures.covariance(self._structure, self.data, self._values(*self.ranges))

    def effect_variances(self) -> Array:
        """Return the variance of each area's effect."""
        return structures.variances(self._structure, self.data, self._values(*self.ranges))

    @cached_property
    def residuals(self) -> Residuals:
        """The residuals, influence and likelihood of the normal model at these values."""
        means, G, laws = self._linear()
        n_variances = len(self.ranges) + len(self.sampling.parameters)
        return Residuals.of(means, G, n_variances, laws, self.data.sampled)

    def residual_correlation(self) -> Callable[[Array], Array]:
        """Return what multiplies columns by the correlations of the standardised residuals."""
        means, _, laws = self._linear()
        return self.residuals.correlation(means.X, laws)

    def _linear(self) -> tuple[AreaMeans, Array, CovarianceLaws | None]:
        """Return the observations, their effects' variances, and any law that is not diagonal."""
        G, values = self.effect_variances(), self._values(*self.ranges, *self.sampling.parameters)
        if self.is_diagonal:
            return self.sampling.area_means(self.beta, values), G[self.data.sampled], None
        # Counts are made linear as if the effects were independent, with their typical variance.
        means = self.sampling.area_means(self.beta, values | {"effect_variance": float(G.mean())})
        covariance = Covariance.of(self._structure, self.data)
        point = np.array([list(self._values(*self.ranges).values())])
        least = covariance.floor * (np.median(means.variances) + np.median(G) / 100 or 1.0)
        laws = covariance.at(point, np.maximum(means.variances, least)[None])
        return means, G[self.data.sampled], laws

    @property
    def has_residuals(self) -> bool:
        """Whether `residuals` are available."""
        try:
            return self.residuals is not None
        except DataError:
            return False

    def standardised_effects(self, estimate: Array) -> Array:
        """Return the predicted effects of the sampled areas over their standard deviations.

        They come from a method's estimates where the sampling model allows, since under heavy
        tails they are not linear in the data. Otherwise they are the best linear predictions.
        """
        try:
            effects = self.sampling.effects(estimate, self.beta)
        except Unavailable:
            effects = self.residuals.effects
        sd = np.sqrt(self.residuals.effect_variances)
        return np.divide(effects, sd, out=np.zeros_like(sd), where=sd > 0)

    def fitted_family(self) -> Family:
        """Return the family, with any shape that it leaves out estimated from the residuals."""
        if self.family is None:
            raise Unavailable("This method names no family of effects.")
        if not isinstance(self.family, BuiltinFamily) or self.family.is_fixed:
            return self.family
        if not self.is_independent:
            raise Unavailable(
                f"The shape of {self.family.label} effects is estimated only where they are "
                "independent. Give the shape, as in fb.StudentT(5)."
            )
        A, residuals = self.values["effect_variance"], self.residuals
        return self.family.estimate(residuals.values, A, residuals.sampling_variances)

    def simulate(
        self, size: int, rng: np.random.Generator, errors: Family = _NORMAL
    ) -> tuple[Array, Array]:
        """Draw responses, (size, len(data.y)), and the areas' true values, (size, n_areas)."""
        return self.sampling.simulate(*self._truth(size, rng), errors, rng)

    def _truth(self, size: int, rng: np.random.Generator) -> tuple[Array, Array, dict[str, float]]:
        values, family = self._values(*self.ranges), self.fitted_family()
        effects = structures.sample_effects(self._structure, self.data, values, family, size, rng)
        return self.beta, effects, self._values(*self.sampling.parameters)

    def to_pymc(self) -> Any:
        """Return the `pm.Model` of a Bayesian fit, with its priors and the area means `theta`."""
        if self.pymc_builder is None:
            raise Unavailable("Only a Bayesian fit has a PyMC model. Fit one, such as 'bayes-t'.")
        return self.pymc_builder()

    def __repr__(self) -> str:
        structure = None if self.structure is None else structures.structure_name(self.structure)
        parts = f"sampling={self.data.sampling!r}, structure={structure!r}, family={self.family!r}"
        return f"Model({parts}{', assumed=True' * self.assumed})"

    @property
    def _structure(self) -> Structure:
        if self.structure is None:
            raise Unavailable("This method has no random area effects.")
        return self.structure

    def _values(self, *names: str) -> dict[str, float]:
        if "effect_variance" in names and not self.has_variance:
            raise Unavailable(
                "The effects of this model have no variance. Use a fit whose effects have one, "
                "such as 'reml' or 'bayes-t'."
            )
        if missing := [name for name in names if name not in self.values]:
            raise Unavailable(f"This fit has no estimate of the parameter {missing[0]!r}.")
        return {name: self.values[name] for name in names}


def model_of(method: object, data: Data) -> Model:
    """Return the model that a method declares for `data`, without values.

    The package's methods have ``assumes(data)``. A user's declares its model by the attributes
    `structure`, which is None for independent effects, and `effects`.
    """
    if callable(assumes := getattr(method, "assumes", None)):
        return assumes(data)
    structure, family = getattr(method, "structure", ""), getattr(method, "effects", None)
    family = family if isinstance(family, Family) else _NORMAL
    if structure is None or isinstance(structure, Structure):
        return Model.of(data, structure, family)
    return replace(Model.of(data, None, family), assumed=True)
