"""Estimates for areas that a fit's data do not hold."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import pandas as pd

import fhbayes
from fhbayes import registry
from fhbayes.data.new_areas import with_new_areas
from fhbayes.errors import ConvergenceWarning, DataError, DataWarning, Unavailable, warn
from fhbayes.reading import Source
from fhbayes.results.combinations import seed_of
from fhbayes.results.extrapolation import extrapolation, extrapolation_note, uses_model
from fhbayes.streams import Seed

if TYPE_CHECKING:
    from fhbayes.results.fit import Fit

_COLUMNS = ["estimate", "mse", "se", "lower", "upper"]
_IN_DATA = "Add the new areas to the data, without direct estimates, and fit again."


def prediction_table(fit: Fit, source: Source, rng: Seed) -> pd.DataFrame:
    """Return the table of `Fit.predict`."""
    if hasattr(fit, "unbenchmarked"):
        raise Unavailable(
            "The targets of a benchmarked fit cover its own areas only. Use "
            "fit.unbenchmarked.predict, or add the new areas to the data before you benchmark."
        )
    if fit.method is None or not uses_model(fit):
        raise Unavailable("This fit has no model to predict from. Use a method such as 'reml'.")
    structure = fit.model.structure
    needs = getattr(structure, "needs", ())
    if "neighbours" in needs or not (structure is None or registry.name_of(structure)):
        raise Unavailable(
            f"This fit's structure must know how new areas relate to the others. {_IN_DATA} "
            "Any list of neighbours must include them."
        )
    data, rows, ids = with_new_areas(fit.data, source, in_regions="region" in needs)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fhbayes.FHBayesWarning)  # The fit itself has given them.
        warnings.simplefilter("default", ConvergenceWarning)
        wider = fhbayes.fit(data, fit.method, level=fit.level, rng=seed_of(fit, rng))
    if not wider.converged:
        raise DataError("The fit with the new areas did not converge. Fit with more draws.")
    table = wider.areas[_COLUMNS].iloc[rows].set_axis(ids)
    if table["estimate"].isna().any():
        raise Unavailable("This method estimates no area without a sample. Use one such as 'reml'.")
    if note := extrapolation_note(ids, extrapolation(wider)[rows]):
        warn(note, DataWarning)
    return table
