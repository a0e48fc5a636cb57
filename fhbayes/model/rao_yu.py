"""The structure of a panel: a lasting effect of each area, and an autoregression over time."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from fhbayes import registry
from fhbayes.data.relations import Relations
from fhbayes.errors import DataError
from fhbayes.limits import MAX_ROWS, check_limit
from fhbayes.model.fields import Field, FieldStructure
from fhbayes.model.spatial import SpatialStructure
from fhbayes.model.structures import resolve_structure


@dataclass(frozen=True, repr=False)
class RaoYu(FieldStructure):
    """Each effect is a lasting one of the area plus a stationary AR(1) series (Rao & Yu 1994).

    The data need `time`. The parameters are `effect_variance`, that of the lasting effects, to
    which the family applies; `time_variance`, that of the series' innovations; and `rho_time`,
    its correlation from one period to the next.

    Parameters
    ----------
    space : SAR, BYM2 or Regions, optional
        The structure of the lasting effects, which adds its own parameter. With `SAR` this is the
        model of Marhuenda, Molina & Morales (2013). By default they are independent.
    rho_time : float, optional
        A fixed value, such as 0 for periods that share the lasting effect alone.
    """

    space: SpatialStructure | None = None
    rho_time: float | None = None

    def __post_init__(self) -> None:
        vars(self).update(space=resolve_structure(self.space))
        if not isinstance(self.space, SpatialStructure | None):
            raise DataError(
                f"The space of RaoYu must be fb.SAR(), fb.BYM2() or fb.Regions(); got {self.space}."
            )
        if not (self.rho_time is None or abs(np.array(self.rho_time, float)) < 1):
            raise DataError(f"rho_time must be between -1 and 1; got {self.rho_time!r}.")

    def __repr__(self) -> str:
        return registry.spelled(self)

    @property
    def name(self) -> str:  # type: ignore[override]
        """A label for tables."""
        fixed = "" if self.rho_time is None else f"-rho{self.rho_time:g}"
        return "rao-yu" + (f"-{self.space.name}" if self.space else "") + fixed

    @property
    def needs(self) -> tuple[str, ...]:  # type: ignore[override]
        """What the structure reads of the data's relations."""
        return ("period", *(self.space.needs if self.space else ()))

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """The range of each parameter beside `effect_variance`."""
        own = {"time_variance": (0.0, math.inf)}
        own |= {"rho_time": (-1.0, 1.0)} if self.rho_time is None else {}
        return dict(getattr(self.space, "parameters", {})) | own

    def describe(self) -> str:
        lasting = "The lasting effects are independent, with the variance A."
        if self.space is not None:
            lasting = self.space.describe().replace("area effect", "lasting effect", 1)
        rho = "rho_time" if self.rho_time is None else f"{self.rho_time:g}"
        return (
            "As in Rao & Yu (1994), an area's effect in a period is a lasting effect plus a "
            f"stationary normal AR(1) series, with the correlation {rho} and innovations of the "
            f"variance time_variance. {lasting}"
        )

    def build(self, relations: Relations) -> list[Field]:
        area, period = np.asarray(relations.area), np.asarray(relations.period)
        first, last = np.full(area.max() + 1, period.max()), np.zeros(area.max() + 1, int)
        np.minimum.at(first, area, period)
        np.maximum.at(last, area, period)
        # A series also has nodes for the periods that its area skips.
        heads = np.r_[0, np.cumsum(last - first + 1)]
        remedy = "Number the periods 1, 2, 3, ..., or fit fewer areas."
        check_limit(heads[-1], MAX_ROWS, "With their gaps, the series have {} periods", remedy)
        starts = np.isin(np.arange(heads[-1]), heads)
        lag = sparse.diags_array(1.0 * ~starts[1:], offsets=-1, format="csr")
        nodes = heads[area] + period - first[area]
        series = Field.independent(nodes, variance="time_variance", lag=lag, starts=starts)
        fixed: dict[str, Any] = {"rho": "rho_time"}
        if self.rho_time is not None:
            fixed = {"root": series.whitening(self.rho_time).tocsr(), "lag": None, "starts": None}
        lasting = [Field.independent(np.arange(len(first)), has_family=True)]
        lasting = self.space.on_areas(relations) if self.space else lasting
        return [*(replace(x, node=x.node[area]) for x in lasting), replace(series, **fixed)]
