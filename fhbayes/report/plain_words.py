"""What a release says to a reader who is no statistician, in its report and in its workbook."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fhbayes.comparison.sensitivities.assumptions import rival_refits
from fhbayes.comparison.sensitivities.pairs import family_of
from fhbayes.comparison.sensitivities.unit_errors import misfit_advice
from fhbayes.comparison.sensitivities.verdict import listing
from fhbayes.data.ids import labels_of
from fhbayes.data.model_matrix import ModelFormula
from fhbayes.data.relations import one_period, relations_of
from fhbayes.effects import Normal
from fhbayes.errors import area_name, period_name
from fhbayes.model import sampling_of
from fhbayes.model.indicator_records import OWN_SPREAD, TOO_SHORT, TRENDS, WIDENED
from fhbayes.model.residuals import CLEAR_AIC
from fhbayes.model.unit_records import WEIGHTS_MATTER
from fhbayes.publishing.release import ALL_AREAS, Release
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
_HARMLESS = ("You & Rao", "no sign that", "gave way to NUTS", OWN_SPREAD)
"""A fit's note with one of these phrases only describes the method, and is no cause for doubt."""
REMARKS = {
    "outlying": "check the data",
    "sensitive": "depends on the model",
    "unsampled": "not surveyed",
}
_MEANINGS = {
    "outlying": "marks a survey result that is far from those of similar areas",
    "sensitive": (
        "marks a figure that another version of the model changes noticeably; the workbook has "
        "that version's figures under “other model”"
    ),
    "unsampled": "marks an estimate that rests on the model alone",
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
    sentences = [f"Of the {n:,} estimates, publish the {good:,} rated reliable."]
    if good == n:
        sentences = [f"Publish all {n:,} estimates: each of them is reliable."]
    if not good:
        sentences = [f"None of the {n:,} estimates is reliable enough to publish as it is."]
    if fair:
        sentences.append(
            f"Publish the {fair:,} rated “caution” with a warning of their uncertainty."
        )
    if poor:
        blank = "; the figures are left blank" * release.request.layout["suppress"]
        sentences.append(f"Do not publish the {poor:,} rated unreliable{blank}.")
    if absent:
        sentences.append(f"There is no estimate for {absent:,}.")
    if any(row.delta_aic < -CLEAR_AIC for _, row in _rivals(release)):
        sentences.append("But first have them made again, since another model fits clearly better.")
    return " ".join(sentences)


def results(release: Release) -> list[str]:
    """Give the overall figure, and the extremes of the reliable estimates, in the last period."""
    sentences, areas, totals = [], release.areas, release.totals
    latest, period = one_period(release.fit.data)
    when = "The" if period is None else f"In {period_name(period)}, the"
    if totals is not None:
        whole = totals.iloc[0 if period is None else list(totals.index).index((ALL_AREAS, period))]
        estimate, lower, upper = (
            format_number(whole[name], decimals(release, totals))
            for name in ("estimate", "lower", "upper")
        )
        kind = "sum" if release.request.sums else "figure"
        span = f" (likely range {lower} to {upper})" * (lower != upper)
        if pd.notna(whole["estimate"]):
            sentences.append(f"{when} {kind} for all areas together is {estimate}{span}.")
    reliable = areas["estimate"].where((areas["reliability"] == "reliable") & latest).to_numpy()
    if np.isfinite(reliable).sum() > 1:
        ends = [np.nanargmin(reliable), np.nanargmax(reliable)]
        low, high = (
            f"{format_number(reliable[j], decimals(release))} in {name}"
            for j, name in zip(ends, _names(release, ends, dated=False), strict=True)
        )
        sentences.append(f"{when} reliable estimates run from {low} to {high}.")
    return sentences


def reasons(release: Release) -> list[str]:
    """Say where the estimates come from, what they gain, and why their method was chosen."""
    if is_direct(getattr(release.fit, "unbenchmarked", release.fit)):
        points = ["These are the survey's own results for each area. No model was used."]
    else:
        needs = getattr(release.fit.model.structure, "needs", ())
        related = [words for need, words in _SOURCES.items() if need in needs]
        data = release.fit.data
        alike = set(ModelFormula(data.formula).covariates) - {getattr(data.table, "time", None)}
        others = f"what the survey found in {'similar' if alike else 'other'} areas"
        sources = listing([others, *related])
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
        "Each estimate comes with a likely range for the true value. In a typical surveyed area, "
        f"this range is {size} that of the survey alone. The survey alone gives "
        f"{counted(before, 'reliable estimate')}, and the model {after:,}."
    )


def _choice(release: Release) -> str:
    if (analysis := release.analysis) is None:
        return (
            f"The method ({release.method}) was chosen beforehand, and not tested against others."
        )
    if not release.fit.model.is_independent:
        feature = "draws on related areas or periods"
    elif family_of(release.fit) not in (None, Normal()):
        feature = _SHAPES.get(analysis.evidence.kind or "", "allows for unusual areas")
    elif misfit_advice(analysis):
        return (
            f"The method ({release.method}) was chosen because it allows for faults of the model."
        )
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
        "The estimate is too uncertain to publish for {}.": areas["reliability"] == "unreliable",
        "Check the data for {}. There the survey's result is far from that of similar areas.": (
            areas["outlying"]
        ),
        "Another version of the model gives a noticeably different estimate or range for {}. The "
        "workbook has the figures of both.": areas.get("sensitive", False),
        "The survey has no result for {}. There the estimate rests on the model alone.": (
            ~data.sampled & areas["estimate"].notna()
        ),
        "The survey has no similar area to go by for {}. There the error may be much larger than "
        "the range shows.": areas["reason"].str.contains(EXTRAPOLATED),
    }
    points = _other_models(release)
    points += [text.format(_areas(release, rows)) for text, rows in lists.items() if np.any(rows)]
    in_time = "period" in getattr(release.fit.model.structure, "needs", ())
    if in_time and not relations_of(data).error_correlation:
        remedy = "; then have the release made again with --error-correlation"
        points.append(
            "The ranges assume that the survey draws a fresh sample in every period. If it returns "
            "to the same respondents, they are too narrow"
            f"{remedy * sampling_of(data).has_normal_errors}."
        )
    if analysis is not None and analysis.comparison.unconverged:
        points.append(
            "Some versions of the model could not be computed reliably, so the choice among them "
            "is provisional. A longer run (--draws) may change it."
        )
    if _is_noted(release, TRENDS):
        points.append(
            "The model understates or overstates the differences between areas, so the estimates "
            "of areas with few survey records or none may be far too high or too low. Have the "
            "release made again with --center, which corrects that."
        )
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
    told = (*_HARMLESS, WIDENED, WEIGHTS_MATTER, TOO_SHORT, TRENDS)
    if notes := [note for note in fit_notes(release) if not any(phrase in note for phrase in told)]:
        points.append(f"Have a statistician read this note on the fit: “{'; '.join(notes)}”.")
    return points


def _rivals(release: Release) -> list[tuple[Any, pd.Series]]:
    """Return the `rival_refits`. Their effects are independent, so they judge no other model."""
    if release.analysis is None or not release.fit.model.is_independent:
        return []
    return list(rival_refits(release.analysis).iterrows())


def _other_models(release: Release) -> list[str]:
    """Name the scale or the formula that fits at least as well, and changes some estimates."""
    points = []
    for name, row in _rivals(release):
        scale = "without a transform" if row.alternative == "none" else row.alternative
        other = f"The model on another scale ({scale})"
        if name == "covariates":
            other = "The model with one predictor fewer"
        changes = f"noticeably changes {counted(row.n_changed, 'estimate')}"
        if row.delta_aic < -CLEAR_AIC:
            value = row.alternative.replace("shifted log", "log --shift estimate")
            option = f"--transform {value}" if name == "scale" else f"--formula '{value}'"
            points.append(
                f"{other} fits the survey clearly better, and {changes}. Have the release made "
                f"again with that model ({option})."
            )
        else:
            points.append(
                f"{other} fits the survey about as well, and {changes}. Say that the figures "
                "depend on this choice."
            )
    return points


def fit_notes(release: Release) -> list[str]:
    """Return the notes that the method left on the fit, without that of any benchmarking."""
    diagnostics = release.fit.diagnostics
    return [note for note in diagnostics.get("notes", ()) if note != diagnostics.get("benchmark")]


def _is_noted(release: Release, phrase: str) -> bool:
    return any(phrase in note for note in fit_notes(release))


def data_cautions(publication: Publication) -> list[str]:
    """Pass on what looked wrong in the files."""
    return [f"About the data: {text}" for text in publication.data_warnings]


def _areas(release: Release, marked: Any) -> str:
    """Name the marked areas, or of many the three that depend most on the model."""
    table = release.areas.reindex(columns=["estimate", "other_estimate", "se"])
    gaps = ((table["other_estimate"] - table["estimate"]).abs() / table["se"]).fillna(0)
    rows = np.flatnonzero(marked)
    rows = rows[np.argsort(-gaps.to_numpy()[rows], kind="stable")]
    if len(rows) <= _MOST_NAMED:
        return listing(_names(release, rows))
    noun = "areas" if release.fit.data.ids.nlevels == 1 else "cases"
    return f"{len(rows):,} {noun}, among them {listing(_names(release, rows[:3]))}"


def _names(release: Release, rows: Any, *, dated: bool = True) -> list[str]:
    """Name areas as a sentence does: "Marin (20)", or without a name "area 20"."""
    ids, labels = release.fit.data.ids[rows], labels_of(release.fit.data)
    areas = list(map(str, ids.get_level_values(0)))
    names = [""] * len(ids) if labels is None else labels[rows]
    words = [
        f"{name} ({area})" if name not in ("", area) else "area " * area.isdigit() + area
        for area, name in zip(areas, names, strict=True)
    ]
    periods = ids.get_level_values(1) if ids.nlevels > 1 and dated else ()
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
    used = " ".join({words for each in publication.releases for words in remarks(each)})
    explained = [f"“{x.capitalize()}” {_MEANINGS[k]}." for k, x in REMARKS.items() if x in used]
    return {
        "Estimate": "The figure to publish for the area, with the limits of its likely range.",
        "Likely range": (
            f"From the lower to the upper limit of a {100 * publication.level:g}% interval. If the "
            f"model is right, about {100 * publication.level:g}% of these ranges hold the true "
            "value. Fewer do among very unusual areas, and often among those that were not "
            "surveyed. Where two ranges overlap widely, the order of the two areas is not settled."
        ),
        "Standard error": "The typical size of the estimate's error.",
        "Relative error": "The standard error as a share of the estimate, also known as the CV.",
        "Reliability": (
            f"The rating is “reliable” for a relative error of up to {low}, “caution” up to "
            f"{high}, and “unreliable” above that. An area that is unlike any surveyed one is "
            "rated “caution” at best. The workbook gives the reason for each lower rating."
        ),
        "Survey alone": "The survey's own result, without the model: the direct estimate.",
    } | ({"Remarks": " ".join(explained)} if explained else {})
