"""Refits of the EBLUP on another scale, with other covariates, or with smoothed variances."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd

from fhbayes.comparison import fitting
from fhbayes.comparison.formulas import compare_formulas, quietly, rival_formulas, rival_scales
from fhbayes.comparison.result import Comparison
from fhbayes.comparison.sensitivities.changes import measure, noise_bounds
from fhbayes.comparison.sensitivities.noise import Noise
from fhbayes.data import Data
from fhbayes.data.ids import id_columns
from fhbayes.data.scales import Transforms, on_scale, scale_name, scale_names, with_other_smoothing
from fhbayes.errors import DataError, RefusedWarning, warn
from fhbayes.model.sampling import has_covariate_errors

Alternative = tuple[str, str, Data, float]
"""What is varied, a name for it, the data then, and their AIC less that of the data as given."""


def alternatives(
    data: Data, transforms: Transforms | None, formulas: str | Iterable[str] | None
) -> list[Alternative]:
    """Return the data under the scales and formulas given, or by default the best rival of each."""
    own = scale_name(data)
    if transforms is None:
        scales = rival_scales(data).head(1).to_dict()
    else:
        names = [name for name in scale_names(data, transforms) if name != own]
        scales = {x: _aic_gap(data, [data.formula], [own, x], (data.formula, x)) for x in names}
    if formulas is None:
        others = rival_formulas(data).head(1).to_dict()
    else:
        listed = [formulas] if isinstance(formulas, str) else formulas
        others = {
            x: _aic_gap(data, [data.formula, x], None, x) for x in listed if x != data.formula
        }
    found = [("scale", x, on_scale(data, x), gap) for x, gap in scales.items()]
    found += [("covariates", x, data.with_formula(x), gap) for x, gap in others.items()]
    if (other := with_other_smoothing(data)) is not None:
        found.append(("sampling", "smoothed" if other.smooth else "unsmoothed", other, np.nan))
    return found


def _aic_gap(data: Data, formulas: list[str], scales: list[str] | None, other: object) -> float:
    with suppress(DataError), quietly():
        aic = compare_formulas(data, formulas, scales)["aic"]
        if other in aic.index:
            return aic[other] - aic.drop(other).item()
    return np.nan


def refit_table(comparison: Comparison, others: list[Alternative]) -> pd.DataFrame | None:
    """Fit each alternative as the data were fitted; return the table `Sensitivity.refits`."""
    label = "ybarra-lohr" if has_covariate_errors(comparison.data) else "reml"
    if not others or (reference := comparison.fits.get(label)) is None:
        return None
    noise, tables = Noise.of(reference), {}
    for varied, name, data, gap in others:
        method = "reml" if not has_covariate_errors(data) else label
        try:
            with quietly():
                fit = fitting.fit(data, method, level=comparison.level, rng=comparison.seed)
        except DataError as error:
            warn(f"The refit with {name!r} was left out. {error}", RefusedWarning)
            continue
        bounds = noise_bounds((reference, fit), (noise, Noise.of(fit)))
        tables[varied, label, name] = measure(reference, fit).join(bounds).assign(delta_aic=gap)
    keys = ["varied", "reference", "alternative", *id_columns(comparison.data.ids)]
    return pd.concat(tables, names=keys).reset_index() if tables else None
