"""Whether related effects predict better than independent ones, and which fit to report then."""

from __future__ import annotations

from typing import TYPE_CHECKING

from fhbayes.comparison.sensitivities.pairs import (
    CLEAR_GAIN,
    family_name,
    family_of,
    ignores_sampling,
    is_posterior,
)
from fhbayes.effects import Normal

if TYPE_CHECKING:
    from fhbayes.comparison.sensitivities.result import Sensitivity


class StructureChoice:
    """The evidence on the structures of an analysis.

    Posteriors are judged by their leave-one-out scores. Other fits are judged by AIC, half of which
    is on the scale of such a score, and decide only where no posterior has a structure.
    """

    def __init__(self, analysis: Sensitivity) -> None:
        self.analysis, self.fits, self.gains = analysis, analysis.fits, analysis.structure_gains
        self.falls = {}
        for reference, label in analysis.structure_pairs:
            models = self.fits[reference].model, self.fits[label].model
            if not is_posterior(self.fits[label]) and all(x.has_residuals for x in models):
                before, after = (model.residuals.criteria()["aic"] for model in models)
                self.falls[label] = before - after

    @property
    def gains_clearly(self) -> bool:
        """Whether some structure is clearly ahead of independent effects."""
        gains = self.gains["gain"] if len(self.gains) else [x / 2 for x in self.falls.values()]
        return max(gains, default=0.0) >= CLEAR_GAIN

    def evidence(self) -> list[str]:
        """Say what each structure gains."""
        scores = [
            f"{label} {'loses' if round(x.gain, 1) < 0 else 'gains'} {abs(x.gain):.1f} (standard "
            f"error {x.se:.1f}) against {x.reference}"
            for label, x in self.gains.iterrows()
        ]
        falls = [
            f"{'falls' if fall > 0 else 'rises'} by {abs(fall):.1f} under {label}"
            for label, fall in self.falls.items()
        ]
        if not (scores or falls):
            return []
        verdict = "favour" if self.gains_clearly else "show no clear need for"
        sentences = [f"The data {verdict} related effects."]
        sentences += [f"In leave-one-out log score, {'; '.join(scores)}."] * bool(scores)
        sentences += [f"AIC {'; and '.join(falls)}."] * bool(falls)
        if len(self.gains) and (rough := self.gains["unreliable"].iloc[0]):
            sentences.append(f"In the best gain, {rough:,} scores are unreliable (high Pareto k).")
        return sentences

    def winner(self) -> str | None:
        """Return the label of the fit to report, if it has a structure."""
        best = self._best() if self.gains_clearly else None
        unfit = best is None or ignores_sampling(self.fits[best].method, self.analysis.data)
        return None if unfit else best

    def advice(self) -> list[str]:
        """Name the fit to report, if it has a structure."""
        if (best := self.winner()) is None:
            return []
        sentences = [f"Report the intervals under related effects ({best})."]
        if is_posterior(self.fits[best]):
            needs = getattr(self.fits[best].model.structure, "needs", None)
            sentences += [
                f"The nearest frequentist method is {label}."
                for label, fall in self.falls.items()
                if fall >= 2 * CLEAR_GAIN
                and getattr(self.fits[label].model.structure, "needs", ()) == needs
            ][:1]
        return sentences + self.next_step()

    def next_step(self) -> list[str]:
        """Suggest a family and a structure together, if each gains and no fit has both."""
        analysis, leader = self.analysis, self.analysis.evidence.leader
        tried = any(not self.fits[x].model.is_independent for _, x in analysis.family_pairs)
        if tried or not (self.gains_clearly and len(self.gains)):
            return []
        if not (leader and analysis.evidence.rejects_normal):
            return ["No other family was tried under that structure."]
        structure = self.fits[self.gains.index[0]].model.structure
        return [
            f"Since {family_name(self.fits[leader])} effects gain too, try both together: "
            f"fb.Bayes(fb.{family_of(self.fits[leader])!r}, structure=fb.{structure!r})."
        ]

    def _best(self) -> str | None:
        """Return the best fit, if it has a structure. Another family must gain clearly."""
        if not len(self.gains):
            return max(self.falls, key=self.falls.__getitem__)
        evidence = self.analysis.evidence
        steps = {
            label: (row.reference, row.gain)
            for table in (evidence.gains.drop(index=list(evidence.unranked)), self.gains)
            for label, row in table.iterrows()
        }

        def total(label: str) -> float:
            return steps[label][1] + total(steps[label][0]) if label in steps else 0.0

        best = max(
            steps, key=lambda x: total(x) - CLEAR_GAIN * (family_of(self.fits[x]) != Normal())
        )
        return None if self.fits[best].model.is_independent else best
