"""What a release says to a reader who is no statistician, in its report and in its workbook."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fhbayes.comparison.sensitivities.pairs import family_of
from fhbayes.comparison.sensitivities.unit_errors import misfit_advice
from fhbayes.comparison.sensitivities.verdict import listing
from fhbayes.data.ids import labels_of
from fhbayes.effects import Normal
from fhbayes.errors import area_name
from fhbayes.model.indicator_records import TOO_SHORT, WIDENED
from fhbayes.model.unit_records import WEIGHTS_MATTER
from fhbayes.publishing.release import Release
from fhbayes.publishing.table import EXTRAPOLATED, RELIABILITY
from fhbayes.report.numbers import decimals_for, format_number
from fhbayes.report.outlines import counted
from fhbayes.report.plots.selection import is_direct
from fhbayes.results import normal_quantile

_MOST_NAMED = 5
_SHAPES = {
    "heavy-tailed": "allows for a few areas that are very unlike the rest",
    "skewed": "allows for areas that stand out in one direction more than in the other",
}
_SOURCES = {
    "neighbours": "the areas next to it",
    "region": "the other areas of its region",
    "period": "its own results in other periods",
}
REMARKS = {
    "outlying": "check the data",
    "sensitive": "depends on the model",
    "unsampled": "not surveyed",
}


@dataclass(frozen=True)
class Recipe:
    """What repeats a run: its command, the SHA-256 of each file that it read, and the versions."""

    command: str
    files: dict[str, str]
    versions: str


@dataclass(frozen=True)
class Publication:
    """A whole run: the indicators, and the warnings that came with the data or with the fits."""

    title: str
    releases: Sequence[Release]
    recipe: Recipe
    data_warnings: Sequence[str] = ()
    other_warnings: Sequence[str] = ()

    @property
    def level(self) -> float:
        """The level of the intervals."""
        return self.releases[0].request.level


def decimals(release: Release, table: pd.DataFrame | None = None) -> int:
    """Return the decimals that were asked for, or those that show two digits of the error."""
    if (asked := release.publication.decimals) is not None:
        return asked
    table = release.fit.areas if table is None else table
    errors = table["se"][table["se"] > 1e-9 * table["estimate"].abs()]
    return decimals_for(errors, 2) if len(errors) else decimals_for(table["estimate"], 4)


def advice(release: Release) -> str:
    """Say which estimates to publish."""
    fit, hold = release.fit, "Do not publish these figures yet."
    if getattr(fit, "effect_variance", None) == 0 and fit.model.is_independent:
        return (
            f"{hold} This method gave the areas' own survey results no weight, so its ranges may "
            "be too narrow and its ratings too good. Have them made again without --method."
        )
    if _is_noted(release, TOO_SHORT):
        return (
            f"{hold} The survey's records contradict the model, so its ranges may be too narrow "
            "and its ratings too good. Have them made again without --method."
        )
    counts = release.areas["reliability"].value_counts()
    n, (good, fair, poor, absent) = len(release.areas), counts[list(RELIABILITY)].tolist()
    if good == n:
        return f"Publish all {n:,} estimates: each of them is reliable."
    sentences = [f"Of the {n:,} estimates, publish the {good:,} rated reliable."]
    if not good:
        sentences = [f"None of the {n:,} estimates is reliable enough to publish as it is."]
    if fair:
        sentences.append(f"Publish the {fair:,} rated caution only with a warning.")
    if poor:
        blank = "; the figures are left blank" * release.request.layout["suppress"]
        sentences.append(f"Do not publish the {poor:,} rated unreliable{blank}.")
    if absent:
        sentences.append(f"There is no estimate for {absent:,}.")
    return " ".join(sentences)


def results(release: Release) -> list[str]:
    """Give the overall figure, and the lowest and the highest of the reliable estimates."""
    sentences, areas, totals = [], release.areas, release.totals
    if totals is not None and totals.index.nlevels == 1 and totals["estimate"].notna().iloc[0]:
        estimate, lower, upper = (
            format_number(totals[name].iloc[0], decimals(release, totals))
            for name in ("estimate", "lower", "upper")
        )
        kind = "sum" if release.request.sums else "figure"
        span = f" (likely range {lower} to {upper})" * (lower != upper)
        sentences.append(f"The {kind} for all areas together is {estimate}{span}.")
    reliable = areas["estimate"].where(areas["reliability"] == "reliable").to_numpy()
    if np.isfinite(reliable).sum() > 1:
        low, high = (
            f"{format_number(reliable[j], decimals(release))} in {_names(release, [j])[0]}"
            for j in (np.nanargmin(reliable), np.nanargmax(reliable))
        )
        sentences.append(f"The reliable estimates run from {low} to {high}.")
    return sentences


def reasons(release: Release) -> list[str]:
    """Say where the estimates come from, what they gain, and why their method was chosen."""
    if is_direct(getattr(release.fit, "unbenchmarked", release.fit)):
        points = ["These are the survey's own results for each area. No model was used."]
    else:
        needs = getattr(release.fit.model.structure, "needs", ())
        related = [words for need, words in _SOURCES.items() if need in needs]
        sources = listing(["what the survey found in similar areas", *related])
        points = [
            f"Each estimate combines the area's own survey result with {sources}. The less "
            "precise its own result, the more it leans on this statistical model.",
            _gain(release),
            _choice(release),
        ]
    if (constraint := getattr(release.fit, "constraint", None)) is not None:
        target = "the survey's own figure" if constraint.internal else "the figure that was given"
        by = release.request.benchmarking["by"]
        where = "all areas together" if by is None else f"each region (column {by})"
        points.append(f"The estimates were then adjusted to agree with {target} for {where}.")
    return [point for point in points if point]


def _gain(release: Release) -> str:
    direct, fit = release.request.direct, release.fit
    lengths = (direct["upper"] - direct["lower"]).to_numpy()
    if not (usable := lengths > 0).any():
        return ""
    change = np.median((fit.upper - fit.lower)[usable] / lengths[usable]) - 1
    size = f"{abs(change):.0%} {'wider' if change > 0 else 'narrower'} than"
    size = "as wide as" if abs(change) < 0.005 else size
    before, after = ((x["reliability"] == "reliable").sum() for x in (direct, release.areas))
    return (
        f"The typical area's likely range is {size} that of the survey alone. The survey alone "
        f"gives {counted(before, 'reliable estimate')}, and the model {after:,}."
    )


def _choice(release: Release) -> str:
    if (analysis := release.analysis) is None:
        return f"The method ({release.method}) was named in advance, and not compared with others."
    if not release.fit.model.is_independent:
        feature = "draws on related areas or periods"
    elif family_of(release.fit) not in (None, Normal()):
        feature = _SHAPES.get(analysis.evidence.kind or "", "allows for unusual areas")
    elif misfit_advice(analysis):
        return f"The method ({release.method}) was chosen with regard to the doubts listed below."
    elif analysis.evidence.leader is None:
        return (
            "The test of which version of the model predicts best could not be completed, so the "
            f"standard one ({release.method}) is used."
        )
    else:
        return (
            "Several versions of the model were tested on how well they predict an area that is "
            f"left out. None did clearly better than the standard one ({release.method}), so that "
            "is used."
        )
    return (
        "Several versions of the model were tested on how well they fit the survey's results. The "
        f"one used here ({release.method}) {feature}, and did clearly better than the standard one."
    )


def cautions(release: Release) -> list[str]:
    """Say what to look into before the figures go out."""
    areas, data, analysis = release.areas, release.fit.data, release.analysis
    lists = {
        "Not fit to publish, as the estimate is too uncertain": (
            areas["reliability"] == "unreliable"
        ),
        "Check the data, as the survey's result is far from that of similar areas": (
            areas["outlying"]
        ),
        "The estimate or its range depends noticeably on the version of the model, so the "
        "workbook gives the other version's beside it": areas.get("sensitive", False),
        "Not surveyed, so that the estimate rests on the model alone": (
            ~data.sampled & areas["estimate"].notna()
        ),
        "Unlike any surveyed area, so that the error may be larger than the range shows": (
            areas["reason"].str.contains(EXTRAPOLATED)
        ),
    }
    points = [f"{text}: {_areas(release, rows)}." for text, rows in lists.items() if np.any(rows)]
    if analysis is not None and analysis.comparison.unconverged:
        points.append(
            "Some versions of the model could not be computed reliably, so the choice among them "
            "is provisional. A longer run (--draws) may change it."
        )
    notes = release.fit.diagnostics.get("notes", ())
    if _is_noted(release, WIDENED):
        points.append(
            "The model fits the survey's records only roughly, so the estimates may be too high or "
            "too low. The ranges were widened for that; say so when you publish."
        )
    if _is_noted(release, WEIGHTS_MATTER):
        points.append(
            "The survey's weights matter here, and this method does not use them, so the estimates "
            "may be too high or too low. Have them compared with a method that does (--method pb)."
        )
    if notes := [note for note in notes if note != release.fit.diagnostics.get("benchmark")]:
        points.append(f"For a statistician: {'; '.join(notes)}.")
    return points


def _is_noted(release: Release, phrase: str) -> bool:
    return any(phrase in note for note in release.fit.diagnostics.get("notes", ()))


def data_cautions(publication: Publication) -> list[str]:
    """Pass on what looked wrong in the files."""
    return [f"About the data: {text}" for text in publication.data_warnings]


def _areas(release: Release, marked: Any) -> str:
    rows = np.flatnonzero(marked)
    if len(rows) <= _MOST_NAMED:
        return listing(_names(release, rows))
    noun = "areas" if release.fit.data.ids.nlevels == 1 else "estimates"
    return f"{len(rows):,} {noun}, among them {listing(_names(release, rows[:3]))}"


def _names(release: Release, rows: Any) -> list[str]:
    """Name areas as a sentence does: "Marin (20)", or without a name "area 20"."""
    ids, labels = release.fit.data.ids[rows], labels_of(release.fit.data)
    areas = list(map(str, ids.get_level_values(0)))
    names = [""] * len(ids) if labels is None else labels[rows]
    words = [
        f"{name} ({area})" if name not in ("", area) else "area " * area.isdigit() + area
        for area, name in zip(areas, names, strict=True)
    ]
    periods = ids.get_level_values(1) if ids.nlevels > 1 else ()
    return list(map(area_name, zip(words, periods, strict=True))) if len(periods) else words


def remarks(release: Release) -> list[str]:
    """Put each area's flags, other than its reliability, into a few words."""
    flags = release.areas.assign(unsampled=~release.fit.data.sampled)
    flags = flags.reindex(columns=list(REMARKS), fill_value=False).to_numpy(bool)
    words = np.array(list(REMARKS.values()))
    return [", ".join(words[row]) for row in flags]


def about_totals(release: Release) -> str:
    """Say what the totals are, and whether they agree with the survey's own."""
    request, totals = release.request, release.totals
    if totals is None:
        return ""
    weights = (
        f"weight (column {request.weights})"
        if request.weights
        else ("population" if request.data.N is not None else None)
    )
    if request.sums:
        text = "Each figure is the sum of the areas' estimates"
        text += f", each multiplied by its {weights}" * bool(weights)
        text += " and divided by 100" * request.counts_percent + "."
    else:
        text = f"Each figure combines the areas in proportion to their {weights}."
    margin = normal_quantile(request.level) * totals["direct_se"] + 1e-9 * totals["direct"].abs()
    apart = ((totals["estimate"] - totals["direct"]).abs() > margin)[totals["direct"].notna()]
    if apart.sum() > 2 * (1 - request.level) * len(apart) and not request.benchmarking:
        text += (
            f" In {counted(apart.sum(), 'row')} the figure is further from the survey's own than "
            "chance explains, so the ranges may be too narrow. Before you publish these totals, "
            "have the estimates adjusted (benchmarked) to the survey's figures."
        )
    return text


def glossary(publication: Publication) -> dict[str, str]:
    """Explain the words of the tables."""
    low, high = (f"{100 * x:g}%" for x in publication.releases[0].request.layout["cv_limits"])
    return {
        "Estimate": "The best figure for the area.",
        "Likely range": (
            f"From the lower to the upper limit of a {100 * publication.level:g}% interval. If the "
            f"model is right, about {100 * publication.level:g}% of these ranges hold the true "
            "value, though fewer do among very unusual areas. Where two ranges overlap widely, "
            "the order of the two areas is not settled."
        ),
        "Standard error": "The typical size of the estimate's error.",
        "Relative error": "The standard error as a share of the estimate, also known as the CV.",
        "Reliability": (
            f"Reliable with a relative error of up to {low}, caution up to {high}, and unreliable "
            "above that. An area that is unlike any surveyed one is at best rated caution. The "
            "workbook gives the reason for each rating."
        ),
        "Survey alone": "The survey's own result, without the model: the direct estimate.",
    }
