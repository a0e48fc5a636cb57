"""Are the residuals alike among neighbours, within regions, or from one period to the next?

Each statistic is Moran's (1950) I of the standardised residuals z, I = (n/S)·z'Kz/z'z. A row of K
averages the rows that are related to that one, and S is the sum of K. The residuals are correlated
even if the model holds, by the fitted coefficients and by any structure. So the p-value is the
chance under the fitted model that z'(K − I·S/n)z > 0, from three moments of that quadratic form
(Imhof 1961; Tiefelsdorf 2002). It is one-sided.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from scipy.special import chdtr, chdtrc

from fhbayes.arrays import Array
from fhbayes.comparison.presets import presets, structured_presets
from fhbayes.data import Data
from fhbayes.data.relations import relations_of
from fhbayes.errors import DataError
from fhbayes.model import Model
from fhbayes.model.correlated import MOST_EXACT, random_signs

Rows: TypeAlias = dict[str, tuple[float, float, float]]

_N_PROBES = 128
_LEAST_RELATED = 4
_KINDS = {
    "moran": ("neighbours", "among neighbours", "Moran's I", "a spatial structure"),
    "region_correlation": ("region", "within regions", "correlation", "effects of the regions"),
    "time_correlation": ("period", "from period to period", "correlation", "a structure in time"),
}
"""For each test: what it needs of the data, where it looks, its statistic, and the remedy."""


def correlation_tests(model: Model) -> Rows:
    """Test the residuals along each relation that the data have."""
    if not model.has_residuals:
        return {}
    z = model.residuals.standardised
    used = ~np.isnan(z)
    if not (averages := dict(_averages(model.data, used))) or np.ptp(z[used]) < 1e-6:
        return {}
    try:
        correlate = model.residual_correlation()
    except DataError:  # A saved fit does not hold a structure of the user's own.
        return {}

    def centred(columns: Array) -> Array:
        return used[:, None] * (columns - columns[used].mean(axis=0))

    ids = model.data.ids[model.data.sampled]
    probes = np.eye(len(z)) if len(z) <= MOST_EXACT else random_signs(ids, _N_PROBES)
    z, rows = centred(np.nan_to_num(z)[:, None])[:, 0], {}
    for name, K in averages.items():
        if (total := np.sum(K @ np.ones(len(z)))) > _LEAST_RELATED - 0.5:
            ratio = z @ (K @ z) / (z @ z)
            form = (K + K.T) / 2 - ratio * aslinearoperator(sparse.eye_array(len(z)))
            p_value = _positive(form, lambda x: centred(correlate(centred(x))), probes)
            rows[name] = (ratio * used.sum() / total, np.nan, p_value)
    return rows


def _averages(data: Data, used: Array) -> Iterator[tuple[str, Any]]:
    """Yield the name of each test with its K, among the `used` ones of the sampled rows."""
    relations = relations_of(data)
    if relations.area is None:
        return
    area, rows = relations.area[data.sampled], np.arange(len(used))
    period = 0 * area if relations.period is None else relations.period[data.sampled]

    def places(codes: Array, size: int) -> Any:
        cells = (rows, period * size + codes)
        return sparse.csr_array((1.0 * used, cells), (len(rows), size * (period.max() + 1)))

    pairs = {}
    if (neighbours := relations.neighbours) is not None:
        Z, copies = places(area, neighbours.shape[0]), sparse.eye_array(period.max() + 1)
        pairs["moran"] = aslinearoperator(Z @ sparse.kron(copies, neighbours) @ Z.T)
    if relations.region is not None:
        # As a product, since a large region has too many pairs to list.
        Z = aslinearoperator(places(relations.region[data.sampled], relations.region.max() + 1))
        pairs["region_correlation"] = Z @ Z.T - aslinearoperator(sparse.diags_array(1.0 * used))
    if relations.period is not None:
        order = rows[used][np.lexsort([period[used], area[used]])]
        same = area[order[1:]] == area[order[:-1]]
        cells = (order[:-1][same], order[1:][same])
        half = sparse.csr_array((np.ones(same.sum()), cells), (len(rows), len(rows)))
        pairs["time_correlation"] = aslinearoperator(half + half.T)
    for name, related in pairs.items():
        sums = related @ np.ones(len(rows))
        yield name, aslinearoperator(sparse.diags_array(1 / np.where(sums, sums, 1.0))) @ related


def _positive(form: Any, covariance: Callable[[Array], Array], probes: Array) -> float:
    """Return the chance that z'·form·z > 0 for normal z, by a χ² of the same three moments."""
    product, traces = probes, []
    for _ in range(3):
        product = form @ covariance(product)
        traces.append(np.vdot(probes, product))
    mean, second, third = traces
    if second < 1e-12:  # The formula leaves the statistic no freedom.
        return 1.0
    df = second**3 / max(third**2, 1e-8 * second**3)
    gap = mean * np.sqrt(df / second)
    return float(chdtrc(df, max(df - gap, 0)) if third > 0 else chdtr(df, max(df + gap, 0)))


def correlation_notes(model: Model, data: Data, tests: pd.DataFrame, level: float) -> list[str]:
    """Say what the tests show, and which structure to try."""
    fitted, notes, quiet = getattr(model.structure, "needs", ()), [], []
    found = {k: kind for k, kind in _KINDS.items() if k in tests.index}
    alike = {kind[0] for k, kind in found.items() if tests.at[k, "p_value"] < level}
    for name, (need, where, statistic, remedy) in found.items():
        if need not in alike:
            quiet.append(where)
            continue
        size = f"{statistic} {tests.at[name, 'statistic']:.2f}"
        if need in fitted:
            opening = f"Residuals are more alike {where} than even this structure implies."
            notes.append(f"{opening} Look for a covariate that is missing.")
        elif need != "period" and "period" in fitted:
            space = "SAR" if need == "neighbours" else "Regions"
            notes.append(
                f"Residuals are alike {where} ({size}). Try fb.RaoYu(space=fb.{space}()), or look "
                "for a covariate that changes over time."
            )
        else:
            methods = " or ".join(map(repr, _presets_for(need, data)))
            notes.append(f"Residuals are alike {where} ({size}). Try {remedy}: {methods}.")
        if need == "period" and not relations_of(data).error_correlation:
            notes[-1] += " If the periods share part of their sample, give error_correlation."
    if quiet:
        notes.append(f"There is no sign of a further correlation {' or '.join(quiet)}.")
    return notes


def _presets_for(need: str, data: Data) -> list[str]:
    methods: Mapping[str, Any] = presets()
    return [name for name in structured_presets(data) if need in methods[name].structure.needs]
