"""What a structure offers: how the effects of the areas are related."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from fhbayes import registry
from fhbayes.arrays import Array
from fhbayes.data import Data
from fhbayes.effects import Family, sample_family
from fhbayes.errors import DataError
from fhbayes.model.fields import Field, FieldStructure

VARIANCE = (0.0, math.inf)
"""The range of a parameter that is a variance, in the squared units of the data."""


@runtime_checkable
class Structure(Protocol):
    """Any object with this `covariance` can be the `structure` of `EBLUP`, `Bayes` and `Scenario`.

    A structure may also have:

    ``parameters``
        A mapping from the name of each parameter beside `effect_variance` to its range: two finite
        numbers, which are not reached, or ``(0, np.inf)`` for a variance, in which the
        covariance is linear.
    ``name``, ``describe()``
        Its label in tables, and its sentence in the report.
    ``sample(data, family, size, rng, effect_variance, ...) -> array (size, n_areas)``
        Draws effects whose innovations follow `family`. Without it, independent values of the
        family are multiplied by the symmetric square root of the covariance.
    ``pymc_term(data, innovations, effect_variance, ...) -> tensor (n_areas,)``
        The effects as a PyTensor function of independent standardised innovations, one an area.
        `Bayes` needs it for any family but the normal.
    """

    def covariance(self, data: Any, *values: Any, **named: Any) -> Any:
        """Return the covariance matrix of the effects of all areas, sampled or not.

        It is called as ``covariance(data, effect_variance=..., ...)``, with a number for each
        parameter. The matrix may be dense or sparse; a vector stands for a diagonal matrix.
        """
        ...


@dataclass(frozen=True)
class Independent:
    """Independent effects of one variance."""

    name = "independent"

    def describe(self) -> str:
        """Describe the structure in a sentence."""
        return "The area effects are independent, with the variance A."

    def covariance(self, data: Data, effect_variance: float) -> Array:
        """Return the diagonal of the covariance matrix."""
        return np.full(len(data.ids), effect_variance)

    def pymc_term(self, data: Data, innovations: Any, effect_variance: Any) -> Any:
        """Return the effects as a PyTensor variable."""
        return effect_variance**0.5 * innovations

    def fields(self, data: Data) -> list[Field]:
        """Return the effects as one field, for data whose sampling errors are correlated."""
        return [Field.independent(np.arange(len(data.ids)), has_family=True)]


INDEPENDENT = Independent()


def resolve_structure(structure: Structure | str | None) -> Structure | None:
    """Check a method's or a scenario's `structure`. None stands for independent effects."""
    if isinstance(structure, str) and (named := registry.find(structure.strip(), "structure")):
        structure = named()
    if structure is None or isinstance(structure, Independent):
        return None
    if isinstance(structure, type | str) or not isinstance(structure, Structure):
        raise DataError(
            f"{structure!r} is not a structure. Give an object with a method covariance(data, "
            f"effect_variance, ...), or a name: {', '.join(registry.words('structure').values())}."
        )
    ranges(structure)
    return structure


def ranges(structure: Structure) -> dict[str, tuple[float, float]]:
    """Return the range of each of a structure's parameters, `effect_variance` first."""
    given = getattr(structure, "parameters", {})
    try:
        found = {str(name): (float(low), float(high)) for name, (low, high) in given.items()}
    except (AttributeError, TypeError, ValueError):
        found = {"": (math.nan, math.nan)}
    bad = [ends for ends in found.values() if not -math.inf < ends[0] < ends[1] < math.inf]
    if set(bad) - {VARIANCE} or found.get("effect_variance", VARIANCE) != VARIANCE:
        raise DataError(
            f"The parameters of the structure {structure_name(structure)} must map each name to "
            f"two rising finite numbers, or to (0, np.inf) for a variance; got {given!r}."
        )
    return {"effect_variance": VARIANCE} | found


def structure_name(structure: Structure) -> str:
    """Return a structure's label."""
    return str(getattr(structure, "name", type(structure).__name__))


def covariance(structure: Structure, data: Data, values: Mapping[str, float]) -> Array:
    """Return a structure's covariance at `values`, checked: a dense matrix, or its diagonal."""
    G, n = structure.covariance(data, **values), len(data.ids)
    G = np.asarray(G.toarray() if hasattr(G, "toarray") else G, dtype=float)
    if G.shape not in ((n,), (n, n)) or not np.isfinite(G).all():
        raise DataError(
            f"The covariance of the structure {structure_name(structure)} at {dict(values)} must "
            f"be a finite {n} × {n} matrix, with a row for each area, sampled or not. It has the "
            f"shape {G.shape}{'' if np.isfinite(G).all() else ', and is not finite'}."
        )
    return G


def variances(structure: Structure, data: Data, values: Mapping[str, float]) -> Array:
    """Return the variance of each area's effect."""
    if isinstance(structure, FieldStructure):
        return structure.stack(data).variances(values)
    G = covariance(structure, data, values)
    return G if G.ndim == 1 else G.diagonal().copy()


def rank(structure: Structure, data: Data, values: Mapping[str, float]) -> int:
    """Return the rank of the covariance of the sampled areas' effects, or a lower bound."""
    sampled = data.sampled
    if isinstance(structure, FieldStructure):
        return max(
            len(set(field.node[sampled])) - (0 if field.groups is None else field.groups.shape[0])
            for field in structure.fields(data)
            if field.scale(values) > 0
        )
    G = covariance(structure, data, values)[sampled]
    return int(np.count_nonzero(G) if G.ndim == 1 else np.linalg.matrix_rank(G[:, sampled]))


def sample_effects(
    structure: Structure,
    data: Data,
    values: Mapping[str, float],
    family: Family,
    size: int,
    rng: np.random.Generator,
) -> Array:
    """Draw the effects of all areas, (size, n_areas)."""
    if hasattr(structure, "sample"):
        return np.asarray(structure.sample(data, family, size, rng, **values), dtype=float)
    G = covariance(structure, data, values)
    z = sample_family(family, (size, len(G)), rng)
    return np.sqrt(G) * z if G.ndim == 1 else z @ square_root(G)


def square_root(G: Array) -> Array:
    """Return the symmetric root of a covariance, which does not depend on the order of the rows."""
    eigenvalues, vectors = np.linalg.eigh(G)
    return vectors * np.sqrt(np.maximum(eigenvalues, 0)) @ vectors.T
