"""The structures of space: areas within regions, and areas beside their neighbours."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from types import MappingProxyType

import numpy as np
from scipy import sparse

from fhbayes.data.relations import Relations
from fhbayes.model.fields import Field, FieldStructure, Stack


class SpatialStructure(FieldStructure):
    """A structure of the areas alone. In a panel, each period has effects of its own."""

    @abstractmethod
    def on_areas(self, relations: Relations) -> list[Field]:
        """Return the fields, with a node for each distinct area."""

    def build(self, relations: Relations) -> list[Field]:
        fields = self.on_areas(relations)
        if relations.period is None:
            return fields
        periods, position = np.unique(relations.period, return_inverse=True)
        rows = position * len(fields[0].node) + np.asarray(relations.area)
        fields = [field.repeated(len(periods)) for field in fields]
        return [replace(field, node=field.node[rows]) for field in fields]


@dataclass(frozen=True)
class Regions(SpatialStructure):
    """Each effect is that of the area's region plus one of its own (Torabi & Rao 2014).

    The data need `region`. The parameters are `effect_variance`, within regions, and
    `region_variance`. The family of effects applies to the area's own.

    Examples
    --------
    >>> import fhbayes as fb
    >>> table = fb.datasets.load("milk").frame
    >>> data = fb.AreaData(table, "y ~ 1", area="area", se="se", region="major_area")
    >>> fb.fit(data, fb.EBLUP(structure=fb.Regions())).parameters.index[1:].tolist()
    ['effect_variance', 'region_variance']
    """

    name, needs = "regions", ("region",)
    parameters = MappingProxyType({"region_variance": (0.0, math.inf)})

    def describe(self) -> str:
        return (
            "Each area effect is the sum of a normal effect of its region, with the variance "
            "region_variance, and an independent effect of its own, with the variance A (Torabi & "
            "Rao 2014)."
        )

    def on_areas(self, relations: Relations) -> list[Field]:
        assert relations.region is not None
        region = relations.region[np.unique(np.asarray(relations.area), return_index=True)[1]]
        own = Field.independent(np.arange(len(region)), has_family=True)
        return [Field.independent(region, variance="region_variance"), own]


@dataclass(frozen=True)
class SAR(SpatialStructure):
    """Each effect is ρ times the mean of its neighbours' effects, plus an innovation.

    This is the simultaneous autoregression of Petrucci & Salvati (2006) and Pratesi & Salvati
    (2008). The data need `neighbours`, whose weights are scaled to sum to 1 for each area. The
    parameters are `effect_variance`, that of the innovations, and `rho`. The family of effects
    applies to the innovations. An area without neighbours has its innovation as its effect.
    """

    name, needs = "sar", ("neighbours",)
    parameters = MappingProxyType({"rho": (-1.0, 1.0)})

    def describe(self) -> str:
        return (
            "The area effects follow a simultaneous autoregression (Pratesi & Salvati 2008): each "
            "is rho times the weighted mean of the effects of its neighbours, plus an independent "
            "innovation with the variance A."
        )

    def on_areas(self, relations: Relations) -> list[Field]:
        totals = relations.neighbours.sum(axis=1)
        lag = sparse.diags_array(1 / np.where(totals, totals, 1.0)) @ relations.neighbours
        nodes = np.arange(len(totals))
        return [Field.independent(nodes, rho="rho", lag=lag.tocsr(), has_family=True)]


@dataclass(frozen=True)
class BYM2(SpatialStructure):
    """Each effect is a smooth spatial part plus an independent one (Riebler et al. 2016).

    The data need `neighbours`. The parameters are `effect_variance`, the typical variance of an
    effect, and `spatial_share`, the share of it that is smooth. The family of effects applies to
    the independent part. Weights count only if they are symmetric.

    The smooth part is an intrinsic conditional autoregression (Besag, York & Mollié 1991). As in
    Freni-Sterrantino, Ventrucci & Rue (2018), it sums to 0 and is scaled on each connected part
    of the map, and is independent for an area without neighbours.
    """

    name, needs = "bym2", ("neighbours",)
    parameters = MappingProxyType({"spatial_share": (0.0, 1.0)})

    def describe(self) -> str:
        return (
            "The area effects follow the BYM2 model (Riebler et al. 2016): of their variance A, "
            "the share spatial_share belongs to a scaled intrinsic conditional autoregression on "
            "the neighbours, and the rest to independent effects."
        )

    def on_areas(self, relations: Relations) -> list[Field]:
        from scipy.sparse.csgraph import connected_components

        weights = relations.neighbours
        if abs(weights - weights.T).max() > 1e-9 * weights.max():
            weights = 1.0 * (weights + weights.T > 0)
        edges, nodes = sparse.triu(weights, format="coo"), np.arange(weights.shape[0])
        part = connected_components(weights, directed=False)[1]
        sizes, identity = np.bincount(part), sparse.eye_array(len(nodes), format="csr")
        steps = sparse.diags_array(np.sqrt(edges.data / edges.data.mean()))
        root = steps @ (identity[edges.row] - identity[edges.col])
        root = sparse.vstack([root, identity[np.flatnonzero(sizes[part] == 1)]], format="csr")
        groups = sparse.csr_array((np.ones(len(nodes)), (part, nodes)))[np.flatnonzero(sizes > 1)]
        smooth = Field(nodes, root, share=("spatial_share", True), groups=groups)
        variances = Stack([replace(smooth, share=None)], (nodes, nodes)).variances(
            {"effect_variance": 1.0}
        )
        typical = np.exp(np.bincount(part, np.log(variances)) / sizes)
        return [
            replace(smooth, root=(root @ sparse.diags_array(np.sqrt(typical[part]))).tocsr()),
            Field.independent(nodes, share=("spatial_share", False), has_family=True),
        ]
