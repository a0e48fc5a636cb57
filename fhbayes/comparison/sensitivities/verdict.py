"""The findings of a sensitivity analysis in plain sentences."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fhbayes.comparison.sensitivities.assumptions import (
    count_rows,
    open_choices,
    ranking_findings,
    refit_advice,
)
from fhbayes.comparison.sensitivities.changes import (
    BEYOND_NOISE,
    NOISE_OF,
    UNCHANGED,
    Criteria,
    beyond_noise,
    change_size,
    secure_places,
    typical_noise,
)
from fhbayes.comparison.sensitivities.evidence import WIDER
from fhbayes.comparison.sensitivities.pairs import (
    CLEAR_GAIN,
    Pair,
    family_name,
    ignores_sampling,
    is_own_model,
    is_posterior,
)
from fhbayes.comparison.sensitivities.structures import StructureChoice
from fhbayes.comparison.sensitivities.unit_errors import (
    error_findings,
    fit_findings,
    misfit_advice,
    noting,
)
from fhbayes.data.ids import id_text, ids_of, shown_ids, with_names
from fhbayes.errors import area_name
from fhbayes.model import Model
from fhbayes.model.indicator_records import OWN_SPREAD, WIDENED
from fhbayes.model.sampling import declared_samplings, sampling_of
from fhbayes.model.structures import VARIANCE
from fhbayes.model.unit_records import WEIGHTS_MATTER

if TYPE_CHECKING:
    from fhbayes.comparison.sensitivities.result import Sensitivity

_MOST_NAMED = 6
_LIMITS = {
    "delta": (
        "The skewness is at or near its limit",
        "the effects may be more skewed than that allows",
    ),
    "df": (
        "The degrees of freedom are near their limit of 2",
        "the tails may be heavier still, and A is poorly determined",
    ),
}


def findings(analysis: Sensitivity) -> dict[str, str]:
    """Return the sentences of each topic on which there is something to say."""
    topics = {
        "Assumptions": ranking_findings(analysis),
        "Families": _families(analysis) + _limits(analysis) + _unreliable(analysis),
        "Areas": _areas(analysis),
        "Decisions": _decisions(analysis),
        "Unit errors": error_findings(analysis),
        "Fit of the indicator": fit_findings(analysis),
        "Estimator of A": _estimators(analysis),
        "Sampling variances": _sampling(analysis),
        "Structure": _structure(analysis),
        "Left out": _left_out(analysis),
        "What to report": [
            *(*_first_steps(analysis), *_advice(analysis), *_outliers_first(analysis)),
            *open_choices(analysis),
        ],
    }
    return {topic: " ".join(sentences) for topic, sentences in topics.items() if sentences}


def listing(words: Iterable[object]) -> str:
    """Join words as a sentence does.

    Examples
    --------
    >>> listing(["a", "b", "c"])
    'a, b and c'
    >>> listing(["Clay County, Iowa", "Clay County, Texas"])
    'Clay County, Iowa; and Clay County, Texas'
    """
    *rest, last = map(area_name, words)
    comma, final = ("; ", "; and ") if any(", " in word for word in rest) else (", ", " and ")
    return comma.join(rest) + final + last if rest else last


def _families(analysis: Sensitivity) -> list[str]:
    evidence = analysis.evidence
    if not analysis.family_pairs:
        return [
            "These fits do not show whether normality matters. That takes two converged fits that "
            "differ only in the family (the distribution) of the area effects."
        ]
    if (leader := evidence.leader) is None:
        needed = "reliable scores" if _has_posteriors(analysis) else "converged posteriors"
        return [f"Which family fits best was not tested: that takes two {needed}."]
    if evidence.rejects_normal:
        sentences = _lead(analysis, leader) + _rivals(analysis, leader) + _kind(analysis, leader)
    elif evidence.favoured is None:
        sentences = _undecided(analysis)
    else:
        sentences = [
            f"The data favour normal effects: the best others, {_effects(analysis, leader)}, "
            f"{_gain(analysis, leader)} in leave-one-out log score."
        ]
    if evidence.is_borderline:
        sentences.append(
            "This conclusion is borderline: another seed could change it, and more draws may "
            "settle it."
        )
    return sentences


def _undecided(analysis: Sensitivity) -> list[str]:
    evidence, m = analysis.evidence, int(analysis.data.sampled.sum())
    gains = listing(f"{_effects(analysis, x)} {_gain(analysis, x)}" for x in evidence.ranking.index)
    sentences = [
        f"The data cannot tell the families apart: with {count_rows(m, analysis.data.ids)}, "
        f"{gains} against normal ones in leave-one-out log score. It takes a gain of "
        f"{CLEAR_GAIN:g} to show a difference."
    ]
    if "mcse" in evidence.gains:
        noise = max(BEYOND_NOISE * evidence.gains["mcse"][evidence.ranking.index].max(), 0.1)
        sentences.append(f"Monte Carlo noise alone can move a gain by about {noise:.1f}.")
    return [*sentences, "None of this is proof of normality."]


def _lead(analysis: Sensitivity, leader: str) -> list[str]:
    best, effects = analysis.evidence.gains.loc[leader], _effects(analysis, leader)
    if analysis.evidence.favoured is None:
        opening = (
            "The data speak against normal effects, but do not single out another family: "
            f"{effects} {_gain(analysis, leader)} in leave-one-out log score."
        )
    else:
        opening = (
            f"The data favour {effects} over normal ones, by {best['gain']:.1f} (standard error "
            f"{best['se']:.1f}) in leave-one-out log score."
        )
    if best["area_gain"] > best["gain"] / 4:
        area = shown_ids(analysis.data)[id_text(analysis.data.ids).get_loc(str(best["area"]))]
        return [
            opening,
            f"Of that, {best['area_gain']:.1f} comes from area {area_name(area)} alone, so check "
            "its data first.",
        ]
    uncertain = ["The gain comes from a few areas, so it is uncertain."]
    return [opening, *(uncertain if best["gain"] < 2 * best["se"] else [])]


def _rivals(analysis: Sensitivity, leader: str) -> list[str]:
    """Name the families that tie with the leader, and the best of those that do not."""
    ranking, ties, sentences = analysis.evidence.ranking, analysis.evidence.ties, []
    if ties:
        tied = listing(f"{_effects(analysis, x)} (gain {ranking[x]:z.1f})" for x in ties)
        sentences.append(
            f"{_capital(tied)} tie with them, since it takes a lead of {CLEAR_GAIN:g} to tell two "
            "families apart."
        )
    if len(rest := ranking.drop([leader, *ties])):
        sentences.append(
            f"{_capital(_effects(analysis, rest.index[0]))} "
            f"{'come next' if ties else 'are the runner-up'}, "
            f"{ranking[leader] - rest.iloc[0]:.1f} behind."
        )
    return sentences


def _kind(analysis: Sensitivity, leader: str) -> list[str]:
    evidence, transform = analysis.evidence, analysis.data.transform
    subject = "So the effects" + (f" on the {transform} scale" if transform else "")
    if evidence.kind == "skewed":
        side = "right" if evidence.forms[leader].side > 0 else "left"
        return [f"{subject} are skewed, with a long tail to the {side}."]
    if evidence.kind == "heavy-tailed":
        return [f"{subject} have heavy tails, with no clear sign of asymmetry."]
    if leader not in evidence.forms:
        return []
    if np.isnan(evidence.skew_gain + evidence.tail_gain):
        return ["Heavy tails were not tested against skew: that takes a posterior with each."]
    gain, area_gain = evidence.gains.loc[leader, ["gain", "area_gain"]]
    if evidence.needs_wider:
        why = "Since no family here has both heavy tails and skew, these"
    elif area_gain > gain / 2:
        why = "Since one outlier could as well come from a long tail on one side, these"
    else:
        why = "So these"
    return [f"{why} fits do not settle whether the effects are skewed or only heavy-tailed."]


def _limits(analysis: Sensitivity) -> list[str]:
    """Name the shapes at their limits, and the wider family."""
    evidence, sentences = analysis.evidence, []
    forms = {x: evidence.forms[x] for x in evidence.ranking.index if x in evidence.forms}
    contenders = [evidence.leader, *evidence.ties]
    for shape, (wording, excess) in _LIMITS.items():
        stuck = [
            f"{_effects(analysis, label)} (median {shape} = {form.at_limit[shape]:.3g})"
            for label, form in forms.items()
            # Few degrees of freedom in a fit that lost may only be its way to mimic skew.
            if shape in form.at_limit and (shape != "df" or label in contenders)
        ]
        if stuck:
            sentences.append(f"{wording} under {listing(stuck)}, so {excess}.")
    if evidence.needs_wider:
        sentences.append(
            "The wider family 'skew-t', which has both heavy tails and skew, may fit better, but "
            "no converged fit here has it."
        )
    return sentences


def _unreliable(analysis: Sensitivity) -> list[str]:
    evidence, sentences = analysis.evidence, []
    counts = evidence.gains["unreliable"]
    leading = [evidence.leader, *evidence.ties] if evidence.leader else []
    ids = analysis.data.ids
    if rough := [f"{count_rows(counts[x], ids)} under {x}" for x in leading if counts[x]]:
        sentences.append(f"The score is unreliable (high Pareto k) for {listing(rough)}.")
    for _, label in analysis.family_pairs:
        if label in evidence.unranked:
            why = f"its scores of {counts[label]:,} areas are unreliable (high Pareto k)"
        elif label not in counts and is_posterior(analysis.fits[label]):
            why = "it has no log-likelihood for each area"
        else:
            continue
        sentences.append(f"The fit {label} is not ranked, since {why}.")
    return sentences


def _effects(analysis: Sensitivity, label: str) -> str:
    """Name a fit's effects, with its label where the family does not identify it."""
    fit = analysis.fits[label]
    names = [family_name(analysis.fits[other]) for other in analysis.evidence.gains.index]
    unclear = is_own_model(fit.method) or names.count(family_name(fit)) > 1
    return f"{family_name(fit)} effects" + (f" ({label})" if unclear else "")


def _gain(analysis: Sensitivity, label: str) -> str:
    gain, se = analysis.evidence.gains.loc[label, ["gain", "se"]]
    return f"{'lose' if round(gain, 1) < 0 else 'gain'} {abs(gain):.1f} (standard error {se:.1f})"


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]


def _areas(analysis: Sensitivity) -> list[str]:
    if not analysis.family_pairs:
        return []
    table = analysis.areas
    flagged = _flagged(table)
    if flagged.empty:
        opening = "No area is sensitive to the family."
    else:
        verb = "is" if len(flagged) == 1 else "are"
        opening = f"{_share(flagged, table)} {verb} sensitive to the family: {_ids(flagged)}."
    changes = analysis.changes.query("varied == 'family'")
    moves = _shifts(changes)
    if (changes["shift"] == 0).all():
        moves = "Only bootstraps were compared, whose estimates do not depend on the family."
    return [
        *(opening, moves, _lengths(changes), *_limits_in_noise(changes, analysis.criteria)),
        *(*_outlying(table), *_borderline(table)),
    ]


def _decisions(analysis: Sensitivity) -> list[str]:
    if not analysis.family_pairs or len(analysis.criteria.reasons) == 2:
        return []
    if not _has_posteriors(analysis):
        return [
            "The decisions were not put to the test: a bootstrap's family moves intervals but "
            "not estimates, and there is no pair of converged posteriors."
        ]
    sentences = []
    for column, change in _decision_phrases(analysis.criteria).items():
        changed = _flagged(analysis.areas, column)
        if changed.empty:
            sentences.append(f"No area {change[0]} by more than Monte Carlo noise.")
        else:
            subject = f"{_named(changed)} {change[len(changed) > 1]}"
            sentences.append(f"{_capital(subject)} with the family.")
    return sentences if analysis.criteria.top is None else [*sentences, _secure(analysis)]


def _secure(analysis: Sensitivity) -> str:
    places = [
        secure_places(analysis.fits[label], analysis.decision_table(label)["share_top"])
        for label in analysis.ranked
    ]
    surely, perhaps = (np.all(places, axis=0) & analysis.areas[["in_top"]].to_numpy()).sum(axis=0)
    count = f"{surely or 'no'} area{'s' if surely > 1 else ''}"
    if perhaps > surely:
        count += (
            f", and within Monte Carlo noise of that for {perhaps - surely}{' more' * bool(surely)}"
        )
    return f"Judged by the rank intervals under every family, a place there is secure for {count}."


def _decision_phrases(criteria: Criteria) -> dict[str, tuple[str, str]]:
    """Return what an area does, and what several do, in each column of decisions."""
    phrases = {}
    if criteria.threshold is not None:
        line = f"sides of the threshold {criteria.threshold:,.10g}"
        phrases["changes_side"] = (f"changes {line}", f"change {line}")
    if criteria.top is not None:
        group = f"the {'bottom' if criteria.lowest else 'top'} {criteria.top}"
        phrases["changes_top"] = (f"enters or leaves {group}", f"enter or leave {group}")
    return phrases


def _estimators(analysis: Sensitivity) -> list[str]:
    sentences = []
    if at_zero := _at_zero(analysis):
        verb = "puts" if len(at_zero) == 1 else "put"
        sentences.append(
            f"The variance A of the area effects is estimated as 0 by {listing(at_zero)}, which "
            f"then {verb} no weight on an area's own data."
        )
    if not analysis.estimator_pairs:
        return sentences
    table = analysis.estimator_areas
    choice = f"The choice of the estimator of A ({_against(analysis.estimator_pairs)})"
    if (flagged := _flagged(table)).empty:
        return [*sentences, f"{choice} matters in no area."]
    return [*sentences, f"{choice} matters in {_share(flagged, table)}: {_ids(flagged)}."]


def _sampling(analysis: Sensitivity) -> list[str]:
    if not (pairs := analysis.sampling_pairs):
        return []
    table, changes = analysis.sampling_areas, analysis.changes.query("varied == 'sampling'")
    flagged, ratios = _flagged(table), changes["length_ratio"][lambda x: np.isfinite(x)]
    where = "no area" if flagged.empty else f"{_share(flagged, table)}: {_ids(flagged)}"
    labels = listing(pair.reference for pair in pairs)
    return [
        f"Treating {sampling_of(analysis.data).known} (in {labels}) matters in {where}.",
        _shifts(changes),
        _lengths(changes),
        f"The median interval is then {ratios.median():.0%} as long.",
        "Those fits ignore what is known about the sampling errors, and are for comparison only.",
    ]


def _structure(analysis: Sensitivity) -> list[str]:
    if not (pairs := analysis.structure_pairs):
        return []
    table, changes = analysis.structure_areas, analysis.changes.query("varied == 'structure'")
    flagged, ratios = _flagged(table), changes.groupby("method", sort=False)["length_ratio"]
    where = "no area" if flagged.empty else f"{_share(flagged, table)}: {_ids(flagged)}"
    lengths = listing(f"{ratio:.0%} under {label}" for label, ratio in ratios.median().items())
    return [
        *StructureChoice(analysis).evidence(),
        f"The choice of related or independent effects ({_against(pairs)}) matters in {where}.",
        _shifts(changes),
        f"Against independent effects, the median interval's length is {lengths}.",
    ]


def _left_out(analysis: Sensitivity) -> list[str]:
    sentences = []
    if failed := analysis.comparison.unconverged:
        sentences.append(f"The verdict does not use {listing(failed)}, which did not converge.")
    if refused := list(analysis.comparison.refused):
        sentences.append(f"The verdict does not use {listing(refused)}, which could not be fitted.")
    return sentences


def recommended(analysis: Sensitivity) -> str | None:
    """Return the label of the fit that "What to report" names; None if it names none.

    Of several under normal effects it is the first, unless that ignores survey weights that matter.
    """
    if misfit_advice(analysis):
        return next(iter(noting(analysis, WIDENED) + noting(analysis, OWN_SPREAD)), None)
    if (best := StructureChoice(analysis).winner()) is not None:
        return best
    if not (pairs := analysis.family_pairs):
        return None
    if ignores_sampling(analysis.fits[pairs[0].reference].method, analysis.data):
        return None
    evidence = analysis.evidence
    if evidence.rejects_normal and evidence.leader:
        return evidence.leader
    biased = noting(analysis, WEIGHTS_MATTER)
    return min((pair.reference for pair in pairs), key=lambda label: label in biased)


def _advice(analysis: Sensitivity) -> list[str]:
    if advice := misfit_advice(analysis):
        return advice
    choice = StructureChoice(analysis)
    return choice.advice() or [*_family_advice(analysis), *choice.next_step()]


def _family_advice(analysis: Sensitivity) -> list[str]:
    if not analysis.family_pairs:
        zero = ["Do not report intervals that rest on A = 0."] if _at_zero(analysis) else []
        return [*zero, "Run a sensitivity analysis before you report any of these intervals."]
    reference = analysis.family_pairs[0].reference
    if ignores_sampling(method := analysis.fits[reference].method, analysis.data):
        remedy = "Compare 'bayes-normal' with 'bayes-t' and 'bayes-skew', which do not."
        if "known" in declared_samplings(method):
            remedy = "Fit them again without sampling='known'."
        return [
            f"Do not report {reference} or the fits set against it, which treat "
            f"{sampling_of(analysis.data).known}. {remedy}"
        ]
    evidence, any_flagged = analysis.evidence, analysis.areas["sensitive"].any()
    if evidence.rejects_normal and (leader := evidence.leader):
        name, reference = family_name(analysis.fits[leader]), evidence.gains.at[leader, "reference"]
        beside = f", with {reference} beside them for the sensitive areas" if any_flagged else ""
        sentences = [f"Report the intervals under {name} effects ({leader}){beside}."]
        if ties := evidence.ties:
            fit = "fits" if len(ties) == 1 else "fit"
            sentences.append(f"Say that {listing(ties)} {fit} the data about as well.")
        return sentences
    normal = dict.fromkeys(pair.reference for pair in analysis.family_pairs)
    usual = f"Report the intervals under normal effects ({' or '.join(normal)})"
    if any_flagged:
        sentences = [f"{usual}; for the sensitive areas, give those of the other families too."]
    else:
        tried = [pair.method for pair in analysis.family_pairs if pair.method in analysis.ranked]
        names = dict.fromkeys(family_name(analysis.fits[label]) for label in tried)
        same = "much the same" + ("" if _has_posteriors(analysis) else " bootstrap intervals")
        sentences = [f"{usual}, and say that {listing(names)} effects lead to {same}."]
    if at_zero := _at_zero(analysis):
        sentences.append(f"Avoid {listing(at_zero)} here.")
    return sentences


def _first_steps(analysis: Sensitivity) -> list[str]:
    """Name what is missing, and may change the advice that follows."""
    evidence, sentences = analysis.evidence, refit_advice(analysis)
    if evidence.needs_wider and WIDER not in {*analysis.fits, *analysis.comparison.refused}:
        sentences.append(
            f"First add the method {WIDER}, or run the default sensitivity analysis, which does: "
            "it may change this advice."
        )
    if evidence.unranked:
        sentences.append(
            f"This advice does not rest on {listing(evidence.unranked)}. To rank a model of your "
            "own, give it a log_likelihood with the effects integrated out."
        )
    if analysis.comparison.unconverged:
        sentences.append(
            "This advice may change once every fit has converged, so first try more draws."
        )
    return sentences


def _outliers_first(analysis: Sensitivity) -> list[str]:
    if analysis.family_pairs and len(outlying := _flagged(analysis.areas, "outlying")):
        return [f"Before you do, check the data of the outlying {_noun(outlying)}."]
    return []


def _has_posteriors(analysis: Sensitivity) -> bool:
    return any(is_posterior(analysis.fits[label]) for label in analysis.ranked)


def _at_zero(analysis: Sensitivity) -> list[str]:
    return [
        label
        for label, fit in analysis.fits.items()
        if fit.converged and getattr(fit, "effect_variance", None) == 0
        if fit.model.structure is None or not any(_variances(fit.model))
    ]


def _variances(model: Model) -> list[float]:
    return [model.values.get(name, 0.0) for name, ends in model.ranges.items() if ends == VARIANCE]


def _flagged(table: pd.DataFrame, column: str = "sensitive") -> pd.Index:
    """Return the ids where `column` is true, the largest change first."""
    size = change_size(table).set_axis(with_names(table.index, table.get("label")))
    size = size[table[column].to_numpy()]
    return size.sort_values(ascending=False, kind="stable").index


def _shifts(changes: pd.DataFrame) -> str:
    size, area, noise = _largest(changes, "shift")
    if area is None:
        bound = f", which can reach about {noise:.2f} standard errors" if noise else ""
        return f"No estimate moves by more than Monte Carlo noise{bound}."
    bound = f", where Monte Carlo noise alone can reach {noise:.2f}" if noise else ""
    return f"Estimates move by up to {size:.2f} standard errors (area {area}){bound}."


def _lengths(changes: pd.DataFrame) -> str:
    size, area, noise = _largest(changes, "length_ratio")
    if area is None:
        bound = f", which can reach about {noise:.0%}" if noise else ""
        return f"No interval's length differs by more than Monte Carlo noise{bound}."
    if f"{size:.0%}" == f"{noise:.0%}":
        return f"No interval's length differs by much more than Monte Carlo noise, of {noise:.0%}."
    bound = f", where Monte Carlo noise alone can reach {noise:.0%}" if noise else ""
    return f"Intervals change in length by up to {size:.0%} (area {area}){bound}."


def _largest(changes: pd.DataFrame, name: str) -> tuple[float, object, float]:
    """Return the largest change that exceeds its noise, with its area and that noise.

    If there is none, the area is None, and the noise is the typical one.
    """
    real = changes[beyond_noise(changes, name)]
    if real.empty:
        return 0.0, None, typical_noise(changes, name)
    size = (real[name] - UNCHANGED[name]).abs()
    row = real.loc[[size.idxmax()]]
    area = with_names(ids_of(row), row.get("label"))[0]
    return size.max(), area_name(area), row[NOISE_OF[name]].item()


def _limits_in_noise(changes: pd.DataFrame, criteria: Criteria) -> list[str]:
    limits = {
        "shifts": criteria.max_shift < typical_noise(changes, "shift"),
        "lengths": criteria.max_length_change < typical_noise(changes, "length_ratio"),
    }
    if not (low := [name for name, is_low in limits.items() if is_low]):
        return []
    return [
        f"The limit on {' and on '.join(low)} lies within the noise, so some changes beyond it may "
        "go unflagged; more draws and resamples would show them."
    ]


def _outlying(table: pd.DataFrame) -> list[str]:
    if (outlying := _flagged(table, "outlying")).empty:
        return []
    return [f"Outlying under the normal model: {_named(outlying)}."]


def _borderline(table: pd.DataFrame) -> list[str]:
    if (close := _flagged(table, "borderline")).empty:
        return []
    return [f"Borderline, so that another seed could change the answer: {_named(close)}."]


def _against(pairs: list[Pair]) -> str:
    references = dict.fromkeys(pair.reference for pair in pairs)
    return f"{listing(pair.method for pair in pairs)} against {listing(references)}"


def _share(ids: pd.Index, table: pd.DataFrame) -> str:
    return f"{len(ids):,} of {count_rows(len(table), table.index)}"


def _named(ids: pd.Index) -> str:
    if len(ids) > _MOST_NAMED:
        return f"{count_rows(len(ids), ids)} ({_ids(ids)})"
    return f"{_noun(ids)} {_ids(ids)}"


def _noun(ids: pd.Index) -> str:
    return "area" if len(ids) == 1 else "areas"


def _ids(ids: pd.Index) -> str:
    if len(ids) > _MOST_NAMED:
        return listing([*ids[: _MOST_NAMED - 1], f"{len(ids) - _MOST_NAMED + 1:,} more"])
    return listing(ids)
