"""What the verdict says of an indicator: the shape of the records' errors, and the model's fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

from fhbayes.comparison.sensitivities.evidence import LooScore, gains_table
from fhbayes.comparison.sensitivities.pairs import CLEAR_GAIN
from fhbayes.model.indicator_records import (
    BIASED,
    CENTRE,
    EXTRAPOLATES,
    MISFIT,
    ONE_SPREAD,
    OWN_SPREAD,
    TOO_SHORT,
    TRENDS,
    WIDENED,
)

if TYPE_CHECKING:
    import pandas as pd

    from fhbayes.comparison.sensitivities.result import Sensitivity


def noting(analysis: Sensitivity, phrase: str) -> list[str]:
    """Return the labels of the converged fits whose notes have this phrase."""
    return [
        label
        for label, fit in analysis.fits.items()
        if fit.converged and any(phrase in note for note in fit.diagnostics.get("notes", ()))
    ]


def _gains(analysis: Sensitivity) -> pd.DataFrame:
    fits = analysis.fits
    return gains_table(
        fits, analysis.error_pairs, lambda label: LooScore.of(fits[label], refit=False)
    )


def error_findings(analysis: Sensitivity) -> list[str]:
    """Say what other errors gain, and how far they move the estimates."""
    fits, sentences = analysis.fits, []
    for label, row in _gains(analysis).iterrows():
        own = analysis.changes.query("varied == 'errors' and method == @label")
        slight = ", too little to show a difference" * bool(abs(row["gain"]) < CLEAR_GAIN)
        verb = "gain" if row["gain"] >= 0 else "lose"
        sentences.append(
            f"{fits[str(label)].method.errors.label.capitalize()} errors ({label}) {verb} "  # type: ignore[union-attr]
            f"{abs(row['gain']):.1f} (standard error {row['se']:.1f}) against normal ones in "
            f"leave-one-out log score{slight}. "
            f"They move the estimates by up to {own['shift'].abs().max():.2f} standard errors, and "
            f"{own['sensitive'].sum():,} of {len(own):,} areas are sensitive to them."
        )
    return sentences


def fit_findings(analysis: Sensitivity) -> list[str]:
    """Warn where the records speak against the model in a way that bears on the indicator."""
    sentences = []
    if biased := noting(analysis, MISFIT):
        sentences.append(
            f"Under {', '.join(biased)}, {MISFIT}, so those estimates are biased; another "
            "transform may do better."
        )
    if short := noting(analysis, TOO_SHORT):
        sentences.append(
            f"The intervals of {', '.join(short)} rest on a model that the records contradict, and "
            "may cover far less often than stated. No family of area effects mends that."
        )
    if widened := noting(analysis, WIDENED):
        sentences.append(
            f"The intervals of {', '.join(widened)} are widened by the misfit in the records. "
            "They can still fall short in an unusual area, above all in one without a sample."
        )
    if assuming := noting(analysis, ONE_SPREAD):
        sentences.append(
            f"Under {', '.join(assuming)}, {ONE_SPREAD}. The records can seldom show that."
        )
    if noting(analysis, TRENDS):
        sentences.append(f"In these data, {TRENDS}, so {BIASED}. Fit again with {CENTRE}.")
    if far := noting(analysis, EXTRAPOLATES):
        sentences.append(f"Under {', '.join(far)}, {EXTRAPOLATES}, which distorts the indicator.")
    return sentences


def misfit_advice(analysis: Sensitivity) -> list[str]:
    """Say what to report, if the intervals under normal errors are in doubt."""
    short, widened = noting(analysis, TOO_SHORT), noting(analysis, WIDENED)
    if not short and not widened:
        own = noting(analysis, OWN_SPREAD)[:1]
        return [f"Report {label}, under which {OWN_SPREAD}." for label in own]
    which = widened[0] if widened else "reml, which is missing here"
    centre = "fit again with center=True, and " * bool(noting(analysis, TRENDS))
    advice = [
        f"First {centre}compare the transforms with fb.diagnose_units. Then report the widened "
        f"intervals ({which}), and say that the model fits the records only roughly."
    ]
    gains = _gains(analysis).iterrows()
    if better := [k for k, row in gains if row["gain"] >= CLEAR_GAIN and k not in short]:
        advice.append(
            f"Or report {better[0]}, which fits the records better and passes their checks."
        )
    return advice
