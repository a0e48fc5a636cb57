"""How far a Bayesian method's intervals move over a set of priors."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fhbayes.bayes import Bayes, Priors
from fhbayes.bayes.priors import NAMED_PRIORS, PriorsLike, VariancePrior
from fhbayes.comparison.fitting import compare
from fhbayes.comparison.presets import MethodLike, resolve_method
from fhbayes.comparison.result import Comparison
from fhbayes.data import Data
from fhbayes.data.ids import shown_ids
from fhbayes.effects import Normal
from fhbayes.errors import DataError, area_name
from fhbayes.model.sampling import has_covariate_errors
from fhbayes.outline import Caution, Displayed, Outline, handed_out
from fhbayes.results import Fit
from fhbayes.streams import Seed

REFERENCE = "reference"


@dataclass(frozen=True, eq=False, repr=False)
class PriorSensitivity(Displayed):
    """One model fitted under several priors; `prior_sensitivity` makes one.

    A shift is the larger move of an interval's two ends, as a fraction of the length of the
    interval under the reference prior.

    Attributes
    ----------
    comparison : Comparison
        The fits by prior, the method's own first, as ``"reference"``. It plots and saves as any
        other, and `comparison.refused` lists the priors whose posterior would be improper.
    """

    comparison: Comparison

    @handed_out
    def shifts(self) -> pd.DataFrame:
        """One row an area, and one column a prior whose fit converged."""
        fits = {label: fit for label, fit in self.comparison.fits.items() if fit.converged}
        base = fits[REFERENCE]
        moves = {
            label: _relative(
                np.maximum(abs(fit.lower - base.lower), abs(fit.upper - base.upper)), base
            )
            for label, fit in fits.items()
        }
        return pd.DataFrame(moves, base.data.ids).rename_axis(columns="prior")

    @handed_out
    def areas(self) -> pd.DataFrame:
        """The reference `estimate`, `lower` and `upper`, and each area's extremes over the priors.

        These are `lowest` and `highest`, the ends of the union of its intervals; `max_shift`; and
        the `prior` that causes it.
        """
        fits = [self.comparison.fits[label] for label in self.shifts]
        table = fits[0].areas[["estimate", "lower", "upper"]]
        return table.assign(
            lowest=np.min([fit.lower for fit in fits], axis=0),
            highest=np.max([fit.upper for fit in fits], axis=0),
            max_shift=self.shifts.max(axis=1),
            prior=self.shifts.idxmax(axis=1),
        )

    def summary(self) -> pd.DataFrame:
        """One row a prior: `effect_variance`, mean `length_ratio`, `mean_shift` and `max_shift`."""
        fits, rows = self.comparison.fits, {}
        base = fits[REFERENCE]
        scale = "effect_variance" if hasattr(base, "effect_variance") else "global_scale"
        for label, shift in self.shifts.items():
            fit = fits[label]
            excess = _relative((fit.upper - fit.lower) - (base.upper - base.lower), base)
            rows[label] = {
                scale: fit.parameters.at[scale, "estimate"],
                "length_ratio": 1 + excess.mean(),
                "mean_shift": shift.mean(),
                "max_shift": shift.max(),
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("prior")

    def _outline(self) -> Outline:
        comparison, worst = self.comparison, self.areas["max_shift"].idxmax()
        base = comparison.fits[REFERENCE]
        area = area_name(shown_ids(base.data)[base.data.ids.get_loc(worst)])
        text = (
            f"The largest move of an interval's end is {self.areas.at[worst, 'max_shift']:.0%} of "
            f"its length, in area {area} under the prior {self.areas.at[worst, 'prior']}."
        )
        if not base.diagnostics["exact"]:
            text += " Monte Carlo noise alone moves an end by a few percent of the length."
        priors = [
            f"{label}: {'; '.join(_changed_priors(fit, base))}"
            for label, fit in comparison.fits.items()
        ]
        left_out = dict(comparison.refused)
        left_out |= dict.fromkeys(comparison.unconverged, "The sampler did not converge.")
        cautions = [Caution(f"{label} was left out. {why}") for label, why in left_out.items()]
        return Outline("Prior sensitivity", [text, self.summary(), priors, *cautions])


def prior_sensitivity(
    data: Data,
    method: MethodLike = "bayes-normal",
    priors: Iterable[PriorsLike] | Mapping[str, PriorsLike] | None = None,
    *,
    level: float = 0.95,
    rng: Seed = None,
) -> PriorSensitivity:
    """Fit a Bayesian method under its own priors and under others, and measure what moves.

    Normal effects are computed exactly, so that their shifts hold no sampling noise.

    Parameters
    ----------
    data : AreaData or UnitData
    method : str or Bayes
    priors : list or mapping, optional
        The other priors, or a mapping from label to each. A prior on the effect variance, or its
        name, replaces that one alone. By default, all the named ones.
    level : float
    rng : int or Generator, optional

    Examples
    --------
    >>> import fhbayes as fb
    >>> result = fb.prior_sensitivity(fb.datasets.load("eight_schools"), rng=1)
    >>> result.areas["prior"].iloc[0]
    'inverse-gamma'
    """
    own = resolve_method(method, data)
    if not isinstance(own, Bayes) or own.model is not None:
        raise DataError(
            "Prior sensitivity needs a Bayesian method with built-in priors: 'bayes-t'."
        )
    own = replace(own, exact=isinstance(own.family, Normal) and not has_covariate_errors(data))
    methods = {REFERENCE: own}
    for label, prior in _labelled(priors, own):
        if label in methods:
            raise DataError(
                f"Two priors have the label {label!r}. Give a mapping of label to prior."
            )
        alone = isinstance(prior, str | VariancePrior)
        whole = Priors.of({**vars(own.priors), "effect_variance": prior} if alone else prior)
        methods[label] = replace(own, priors=whole)
    comparison = compare(data, methods, level=level, rng=rng)
    if REFERENCE not in comparison.fits or REFERENCE in comparison.unconverged:
        reason = comparison.refused.get(REFERENCE, "The sampler did not converge; add draws.")
        raise DataError(f"The method cannot be fitted under its own priors. {reason}")
    return PriorSensitivity(comparison)


def _labelled(priors: Any, own: Bayes) -> list[tuple[str, PriorsLike]]:
    if priors is None:
        return [(name, x) for name, x in NAMED_PRIORS.items() if x != own.priors.effect_variance]
    if isinstance(priors, Mapping):
        return [(str(label), prior) for label, prior in priors.items()]
    listed = (
        list(priors) if isinstance(priors, Iterable) and not isinstance(priors, str) else [priors]
    )
    return [
        (str(prior) if isinstance(prior, str | VariancePrior) else f"priors {number}", prior)
        for number, prior in enumerate(listed, start=1)
    ]


def _relative(values: np.ndarray, base: Fit) -> np.ndarray:
    """Divide by the lengths of the reference intervals; a point interval never moves."""
    length = base.upper - base.lower
    return np.divide(values, length, out=np.zeros_like(values), where=length > 0)


def _changed_priors(fit: Fit, base: Fit) -> list[str]:
    theirs, ours = fit.diagnostics["priors"], base.diagnostics["priors"]
    return [
        text
        for name, text in theirs.items()
        if name in ("effect_variance", "global_scale") or text != ours[name]
    ]
