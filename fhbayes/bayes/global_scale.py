"""Report a fit whose effects have no variance.

The engines scale every family by σ, and call σ² the effect variance. Here σ gets its own name.
"""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from fhbayes.bayes.engine import Posterior, check_names
from fhbayes.bayes.summary import parameter_rows
from fhbayes.data import Data
from fhbayes.errors import name_areas, warn

NAME = "global_scale"


def with_global_scale(
    posterior: Posterior, powers: dict[str, float], data: Data, level: float
) -> tuple[Posterior, dict[str, float]]:
    """Replace the effect variance by the global scale, in the draws, rows and tail powers."""
    check_names(data.design.names, [NAME])
    run, old = posterior.chains, "effect_variance"
    draws = {(NAME if k == old else k): np.sqrt(x) if k == old else x for k, x in run.draws.items()}
    priors = run.diagnostics["priors"]
    priors[NAME] = re.sub(r"^A", f"{NAME}^2", priors.pop(old).replace("sqrt(A)", NAME))
    if not data.sampled.all():
        run.diagnostics["notes"].append("unsampled areas have no posterior mean: medians are shown")
        warn(
            "Under effects without a variance, an area without a sample has no posterior mean or "
            f"variance. For {name_areas(data.ids[~data.sampled])} the estimate is therefore the "
            "median, and the se is that of a normal interval of the same length."
        )
    # A tail power is that of a parameter's square root.
    powers = {(NAME if k == old else k): 2 * x + 1 if k == old else x for k, x in powers.items()}
    rows = {(NAME if k == old else k): x for k, x in posterior.exact_rows.items()}
    if rows:
        rows |= parameter_rows({NAME: draws[NAME]}, level)
    return replace(posterior, chains=replace(run, draws=draws), exact_rows=rows), powers
