"""The report's text, tables and references."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd

from fhbayes.arrays import Array
from fhbayes.comparison import Comparison, Sensitivity
from fhbayes.comparison.sensitivities.changes import (
    BEYOND_NOISE,
    BORDERLINE,
    NOISE_OF,
    UNCHANGED,
    change_size,
)
from fhbayes.comparison.sensitivities.pairs import CLEAR_GAIN
from fhbayes.comparison.sensitivities.verdict import listing, recommended
from fhbayes.data import Data
from fhbayes.data.ids import labels_of
from fhbayes.errors import DataError, Unavailable, period_name
from fhbayes.model import sampling_of
from fhbayes.model.structures import INDEPENDENT, structure_name
from fhbayes.outline import Block, Heading
from fhbayes.publishing import diagnose, diagnose_units
from fhbayes.report import outlines, style
from fhbayes.report.numbers import decimals_of_estimates, format_numbers
from fhbayes.report.outlines import flag_words
from fhbayes.report.page.figures import repeats
from fhbayes.report.page.recipe import benchmarks
from fhbayes.report.plots import selection
from fhbayes.results import Fit
from fhbayes.studies import Audit


def title(result: Comparison | Sensitivity) -> str:
    """Return the default title."""
    if isinstance(result, Sensitivity):
        return "Which conclusions rest on normal area effects?"
    return f"Small area estimates by {outlines.counted(len(result.fits), 'method')}"


def findings(analysis: Sensitivity, audit: Audit | None) -> dict[str, str]:
    """Return the verdict by topic, with an audit's recommendation before the closing advice."""
    *facts, advice = analysis.findings.items()
    return dict([*facts, *([("Audit", audit.recommendation)] if audit else []), advice])


def summary(analysis: Sensitivity) -> list[Block]:
    """Sum up the methods, and the changes between them."""
    groups = selection.same_results(analysis.fits)
    methods = outlines.method_blocks(analysis.comparison, list(groups))
    return [*methods, " ".join(repeats(groups)), *outlines.change_blocks(analysis)]


def parameters(comparison: Comparison) -> list[Block]:
    """Tabulate the parameters of each fit, with its priors."""
    blocks: list[Block] = []
    for label, fit in comparison.fits.items():
        if len(fit.parameters):
            blocks.append(Heading(label + ("" if fit.converged else " (not converged)")))
            blocks.append(outlines.parameter_rows(fit))
            blocks.append([f"Prior of {point}" for point in outlines.prior_points(fit)])
    return blocks


def table_note(analysis: Sensitivity) -> str:
    """Explain the columns of changes in the table of areas, if it has them."""
    if not analysis.family_pairs:
        return ""
    return (
        "The flag, shift, length ratio and overlap are the same under every method: they give the "
        "largest change from normal effects to another family. A change that is smaller than the "
        "column shift noise or length noise may be Monte Carlo noise alone."
    )


def diagnostics(analysis: Sensitivity) -> list[Block]:
    """Show the convergence checks, the leave-one-out scores and the checks of the model."""
    blocks: list[Block] = []
    if len(samplers := outlines.sampler_rows(analysis.fits)):
        blocks += [Heading("Convergence"), samplers]
    scored = [x for x in (analysis.evidence.gains, analysis.structure_gains) if len(x)]
    if scored:
        gains = pd.concat(scored)
        columns = {
            "reference": gains["reference"],
            "gain": format_numbers(gains["gain"], 1),
            "se": format_numbers(gains["se"], 1),
            "unreliable areas": gains["unreliable"],
        }
        key = (
            "The gain is in the log predictive density of each area when it is left out, summed "
            "over the areas. An area is unreliable where importance sampling fails for it (a "
            "high Pareto k) and it was not refitted."
        )
        blocks += [Heading("Leave-one-out comparison"), pd.DataFrame(columns), key]
    checked = dict([selection.lead_fit(analysis)])
    for label, fit in analysis.fits.items():
        seen = [structure_name(each.model.structure or INDEPENDENT) for each in checked.values()]
        if structure_name(fit.model.structure or INDEPENDENT) not in seen:
            checked[label] = fit
    for label, fit in checked.items():
        blocks += [Heading(f"Checks of the model ({label})"), *checks(fit)]
    return blocks


def checks(fit: Fit) -> list[Block]:
    """Show the checks of one fit's model, or say why there are none."""
    try:
        blocks = list(outlines.outline(diagnose(fit)).blocks)
        with suppress(Unavailable):
            blocks += [Heading("Effects and errors"), *outlines.outline(diagnose_units(fit)).blocks]
    except DataError as error:
        return [str(error)]
    return blocks


def methods(analysis: Sensitivity) -> list[Block]:
    """Describe the model, each method and the analysis, for the methods section of a paper."""
    described = [
        f"{label}: {outlines.describe_method(fit.method) or 'a method supplied by the user.'}"
        for label, fit in analysis.fits.items()
    ]
    benchmarked = [f"The estimates were then {phrase}." for phrase in benchmarks(analysis.fits)]
    models = [*_models(analysis), _preparation(analysis.data)]
    return [*models, described, *benchmarked, _analysis(analysis)]


def reading(data: Data) -> list[Block]:
    """Tell how the data's file was read: in brief, and then for each column that is used."""
    if (account := getattr(data, "reading", None)) is None or not (brief := account.brief()):
        return []
    columns = account.columns
    used = columns[columns.pop("used")].rename(columns={"read_as": "read as"})
    return [Heading("How the data were read"), brief, used]


def _models(analysis: Sensitivity) -> list[str]:
    """Describe each model that the fits declare; where there are several, say whose it is."""
    labels: dict[str, list[str]] = {}
    for label, fit in analysis.fits.items():
        if not fit.model.assumed and (text := fit.model.describe()):
            labels.setdefault(text, []).append(label)
    named = [f"For {listing(names)}: {text}" for text, names in labels.items()]
    return named if len(labels) > 1 else list(labels)


def _preparation(data: Data) -> str:
    text = ""
    if smooth := data.smooth:
        text += f" The sampling variances were smoothed first ({smooth})."
    if data.transform:
        text += f" The model holds on the {data.transform} scale; results are transformed back."
    if not data.sampled.all():
        text += " Areas without a direct estimate are predicted by the model."
    return text.strip()


def _analysis(analysis: Sensitivity) -> str:
    if analysis.changes.empty:
        return ""
    criteria = analysis.criteria
    changes = [
        f"moves its estimate by more than {criteria.max_shift:g} standard errors",
        f"changes the length of its interval by more than {criteria.max_length_change:.0%}",
    ]
    if criteria.threshold is not None:
        changes.append(f"moves its estimate across {criteria.threshold:,.10g}")
    if criteria.top is not None:
        end = "lowest" if criteria.lowest else "highest"
        changes.append(f"moves it into or out of the {criteria.top} {end}")
    text = (
        "An area counts as sensitive if a change of family (or, reported apart, of the estimator "
        f"of A) {', or '.join(changes)}, and the change exceeds Monte Carlo noise: a Bonferroni "
        f"bound over the areas for shifts and lengths, and {BEYOND_NOISE:g} standard errors for "
        f"decisions. It is borderline within {BORDERLINE:g} standard errors of counting."
    )
    if analysis.sampling_pairs:
        text += f" The same rule measures what treating {sampling_of(analysis.data).known} changes."
    if analysis.structure_pairs:
        text += " The same rule measures what related effects change."
    if len(analysis.evidence.gains) or len(analysis.structure_gains):
        text += (
            " Posteriors were compared by leaving out one area at a time (Vehtari, Gelman & Gabry "
            f"2017); a difference below {CLEAR_GAIN:g} in the summed log predictive density was "
            "counted as no difference."
        )
    return text


def table_data(analysis: Sensitivity) -> dict[str, Any]:
    """Return what the table of areas shows: the direct estimates, each method and the changes.

    It opens on the method that the verdict recommends. Methods with the same results are one.
    """
    fits, pairs = analysis.fits, analysis.family_pairs
    (shown, fit), advised = selection.reported_fit(analysis), recommended(analysis)
    decimals = decimals_of_estimates(fit.se)
    by_method = dict.fromkeys(("estimate", "se", "lower", "upper"), decimals) | {"cv": 3}
    groups, looks = selection.same_results(fits), style.looks(fits)
    methods = [
        {
            "label": " = ".join(labels)
            + " (not converged)" * (not fits[first].converged)
            + " (recommended)" * (advised in labels),
            "colour": looks[first].color,
            "columns": number_columns(fits[first].areas, by_method),
        }
        for first, labels in groups.items()
    ]
    return area_keys(analysis.data) | {
        "direct": number_columns(fit.areas, {"direct": decimals, "direct_se": decimals}),
        "methods": methods,
        "flags": _flags(analysis.areas) if pairs else None,
        "changes": _changes(analysis.areas) if pairs else [],
        "shown": next(j for j, labels in enumerate(groups.values()) if shown in labels),
    }


def area_keys(data: Data) -> dict[str, Any]:
    """Return the ids, and any names and periods, for the table of areas."""
    ids, names = data.ids, labels_of(data)
    return {
        "ids": list(map(str, ids.get_level_values(0))),
        "names": None if names is None else list(names),
        "periods": list(map(period_name, ids.get_level_values(1))) if ids.nlevels > 1 else None,
    }


def text_column(name: str, values: Iterable[str], sizes: Any = None) -> dict[str, Any]:
    """Return a column of words. With `sizes` it sorts by those, from the largest."""
    column = {"name": name, "values": list(values), "decimals": None}
    return column if sizes is None else column | {"sizes": _cells(np.asarray(sizes, float), 4)}


def number_columns(table: pd.DataFrame, decimals: dict[str, int]) -> list[dict[str, Any]]:
    """Return the columns that `decimals` names, rounded."""
    return [
        {"name": k.replace("_", " "), "values": _cells(table[k].to_numpy(float), n), "decimals": n}
        for k, n in decimals.items()
    ]


def _cells(values: Array, decimals: int) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.round(decimals).tolist()]


def _flags(areas: pd.DataFrame) -> dict[str, Any]:
    gravity = areas[["sensitive", "outlying", "borderline"]].to_numpy() @ [4, 2, 1]
    size = change_size(areas).fillna(0).rank(pct=True).to_numpy() / 2
    # Every sensitive area comes first, in the order of its change, whatever its other flags.
    return text_column("flag", flag_words(areas), np.minimum(gravity, 4) + size)


def _changes(areas: pd.DataFrame) -> list[dict[str, Any]]:
    decimals = dict.fromkeys([*UNCHANGED, *NOISE_OF.values()], 2)
    decimals |= {name: 0 for name in ("rank", "rank_lower", "rank_upper") if name in areas}
    columns = number_columns(areas, decimals)
    for column, (name, same) in zip(columns, UNCHANGED.items(), strict=False):
        column["sizes"] = _cells(abs(areas[name].to_numpy(float) - same), 4)
    return columns


def references() -> list[str]:
    """Return every reference, in alphabetical order."""
    return files(__package__).joinpath("references.txt").read_text(encoding="utf-8").splitlines()


def cited(text: str) -> list[str]:
    """Return the references that `text` cites by authors and year.

    Examples
    --------
    >>> [reference[:30] for reference in cited("as in Fay and Herriot (1979)")]
    ['Fay, R. E. and Herriot, R. A. ']
    """
    return [reference for reference in references() if re.search(citation(reference), text)]


def citation(reference: str) -> str:
    """Return a pattern for the usual ways to cite `reference`."""
    authors, year = re.split(r" \((\d{4}[a-z]?)\)", reference)[:2]
    surnames = re.findall(r"[A-Z][a-z][\w-]*", authors)
    return r"(?:,| &| and) ".join(surnames) + rf",? \(?{year}\b"
