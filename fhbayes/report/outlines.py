"""What fits, comparisons and sensitivity analyses say about themselves."""

from __future__ import annotations

from collections.abc import Mapping
from functools import singledispatch

import numpy as np
import pandas as pd

from fhbayes.comparison import Comparison, Sensitivity, analysis_of
from fhbayes.comparison.presets import method_label
from fhbayes.comparison.sensitivities.changes import NOISE_OF, UNCHANGED, change_size
from fhbayes.comparison.sensitivities.pairs import is_posterior
from fhbayes.data import Data
from fhbayes.data.ids import with_names
from fhbayes.model import sampling_of
from fhbayes.outline import Block, Caution, Displayed, Heading, Outline
from fhbayes.report.numbers import (
    decimals_for,
    decimals_of_estimates,
    format_number,
    format_numbers,
)
from fhbayes.results import Fit

_SHOWN_AREAS = 10
_UNCONVERGED = "did not converge. Do not use its numbers; fit it again with more draws."


@singledispatch
def outline(result: object) -> Outline:
    """Return the outline of a result. A result of a new type derives from `Displayed`."""
    raise TypeError(f"There is no display for {type(result).__name__}.")


@outline.register
def _(result: Outline) -> Outline:
    return result


@outline.register
def _(result: Displayed) -> Outline:
    return result._outline()


@outline.register
def _(fit: Fit) -> Outline:
    blocks: list[Block] = [describe_data(fit.data, fit.level), describe_method(fit.method)]
    if not fit.converged:
        blocks.append(Caution(f"This fit {_UNCONVERGED}"))
    blocks += [list(fit.diagnostics.get("notes", ())), parameter_rows(fit)]
    if priors := prior_points(fit):
        blocks += [Heading("Priors"), priors]
    label = "fit" if fit.method is None else method_label(fit.method)
    blocks += [sampler_rows({label: fit}), Heading("Areas"), _area_rows(fit), _rest(fit.areas)]
    return Outline("Fit" if fit.method is None else f"Fit: {label}", blocks)


@outline.register
def _(comparison: Comparison) -> Outline:
    analysis = analysis_of(comparison)
    blocks: list[Block] = [describe_data(comparison.data, comparison.level), *cautions(comparison)]
    blocks += [*method_blocks(comparison), sampler_rows(comparison.fits)]
    blocks += [Heading("Verdict"), list(analysis.findings.values())]
    return Outline(f"Comparison of {counted(len(comparison.fits), 'method')}", blocks)


@outline.register
def _(analysis: Sensitivity) -> Outline:
    comparison = analysis.comparison
    blocks: list[Block] = [describe_data(analysis.data, comparison.level), *cautions(comparison)]
    blocks += [Heading("Verdict"), list(analysis.findings.values()), *change_blocks(analysis)]
    if analysis.family_pairs:
        areas = analysis.areas
        flagged = areas[areas["sensitive"] | areas["outlying"] | areas["borderline"]]
        if len(flagged):
            blocks += [Heading("Flagged areas"), _flagged_rows(flagged)]
            blocks.append(_rest(flagged))
    return Outline("Sensitivity to non-normal area effects", blocks)


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, in the plural where it needs one."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def describe_data(data: Data, level: float) -> str:
    """Name the model, the size of the data and the level in one line."""
    size, remarks = sampling_of(data).size()
    if n_unsampled := int(np.sum(~data.sampled)):
        remarks.append(f"{n_unsampled:,} not sampled")
    size += f" ({', '.join(remarks)})" if remarks else ""
    scale = f" on the {data.transform} scale" if data.transform else ""
    return f"{data.formula}{scale}; {size}; {100 * level:g}% intervals."


def describe_method(method: object) -> str:
    """Return a method's sentence about itself, if it has one."""
    return method.describe() if hasattr(method, "describe") else ""


def cautions(comparison: Comparison) -> list[Block]:
    """Point out the fits that did not converge, and the methods that were refused."""
    texts = [f"{label} {_UNCONVERGED}" for label in comparison.unconverged]
    texts += [f"{label} was left out. {reason}" for label, reason in comparison.refused.items()]
    return [Caution(text) for text in texts]


def method_blocks(comparison: Comparison, rows: list[str] | None = None) -> list[Block]:
    """Tabulate `Comparison.summary`, or some of its `rows`, and explain its columns."""
    summary = comparison.summary().loc[rows or list(comparison.fits)]
    decimals = decimals_of_estimates(summary["mean_se"])
    columns = {
        "A": summary["effect_variance"],
        "shrinkage": format_numbers(summary["mean_shrinkage"], 2),
        "se": format_numbers(summary["mean_se"], decimals),
        "CV %": format_numbers(100 * summary["median_cv"], 1),
        "length": format_numbers(summary["mean_length"], decimals),
        "vs direct": format_numbers(summary["length_ratio"], 2),
    }
    if comparison.unconverged:
        columns["converged"] = ["yes" if converged else "NO" for converged in summary["converged"]]
    labels: dict[str, list[str]] = {}
    for label, fit in comparison.fits.items():
        for note in fit.diagnostics.get("notes", ()):
            labels.setdefault(note, []).append(label)
    notes = [f"{', '.join(names)}: {note}." for note, names in labels.items()]
    transform = comparison.data.transform
    key = (
        f"A is the variance of the area effects{f' on the {transform} scale' if transform else ''}"
        ", and shrinkage the weight of the regression estimate. The CV is the median over the "
        "sampled areas; shrinkage, se and the length of the interval are means."
    )
    models = [fit.model for fit in comparison.fits.values()]
    if not all(model.structure is None or model.is_independent for model in models):
        key += (
            " With related effects, A is the parameter effect_variance, which need not be the"
            " variance of any one effect. Shrinkage is then the weight of everything but the area's"
            " own direct estimate."
        )
    return [pd.DataFrame(columns, summary.index), notes, key]


def change_blocks(analysis: Sensitivity) -> list[Block]:
    """Tabulate `Sensitivity.summary`, and explain its columns."""
    if (summary := analysis.summary()).empty:
        return []
    for name, noise in NOISE_OF.items():
        cells = format_numbers(summary[name], 2), format_numbers(summary.pop(noise), 2)
        summary[name] = [
            f"{x} ({bound})" if float(bound.replace(",", "")) else x
            for x, bound in zip(*cells, strict=True)
        ]
    summary["overlap"] = format_numbers(summary["overlap"], 2)
    criteria = analysis.criteria
    key = (
        "Each row has the largest change in any area. The shift is that of the estimate, in "
        "standard errors of the reference, and the overlap is the share of their span that the two "
        "intervals have in common. A number in brackets is the change that Monte Carlo noise alone "
        "can make; a smaller one means nothing. The last two columns count areas. An area is "
        f"sensitive beyond a shift of {criteria.max_shift:g} or a change in length of "
        f"{criteria.max_length_change:.0%}, and borderline if another seed could change that."
    )
    blocks: list[Block] = []
    if len(ranking := analysis.assumptions.dropna(axis=1, how="all")) > 1:
        sizes = {k: format_numbers(x, 2) for k, x in ranking.select_dtypes(float).items()}
        shown = ranking.drop(columns="reference").assign(**sizes).rename(columns=_spaced)
        meaning = "Shifts are in standard errors, and changes in length are fractions."
        meaning += " A positive delta aic means a worse fit." * ("delta_aic" in ranking)
        blocks = [Heading("Assumptions, by how much they change"), shown, meaning]
    return [*blocks, Heading("Changes from the reference"), summary.rename(columns=_spaced), key]


def sampler_rows(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Tabulate the convergence checks of the fits that have them."""
    rows = {
        label: {
            "worst R-hat": format_number(fit.diagnostics.get("rhat", np.nan), 3),
            "least ESS": format_number(fit.diagnostics.get("ess", np.nan), 0),
            "divergences": format_number(fit.diagnostics.get("divergences", np.nan), 0),
            "converged": "yes" if fit.converged else "NO",
        }
        for label, fit in fits.items()
        if is_posterior(fit) or "rhat" in fit.diagnostics
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("posterior")


def prior_points(fit: Fit) -> list[str]:
    """List the priors of a Bayesian fit."""
    return [f"{name}: {prior}" for name, prior in fit.diagnostics.get("priors", {}).items()]


def parameter_rows(fit: Fit) -> pd.DataFrame:
    """Round each row of `Fit.parameters` to the precision of its standard error."""
    rows = []
    for _, row in fit.parameters.iterrows():
        decimals = decimals_for(row["se"] if row.get("se", 0) > 0 else row)
        rows.append(format_numbers(row, decimals))
    return pd.DataFrame(rows, fit.parameters.index, fit.parameters.columns)


def flag_words(areas: pd.DataFrame) -> list[str]:
    """Put the flags of `Sensitivity.areas` into a few words an area."""
    return [
        ", ".join(
            [f"sensitive ({area.reason})"] * area.sensitive
            + ["outlying"] * area.outlying
            + ["borderline"] * area.borderline
        )
        for area in areas.itertuples()
    ]


def _area_rows(fit: Fit) -> pd.DataFrame:
    areas = fit.areas.head(_SHOWN_AREAS)
    table = _rounded(areas, ["direct", "direct_se", "estimate", "se", "lower", "upper"])
    return table.assign(**{name: format_numbers(areas[name], 3) for name in ("cv", "shrinkage")})


def _flagged_rows(flagged: pd.DataFrame) -> pd.DataFrame:
    size = change_size(flagged).to_numpy()
    areas = flagged.iloc[
        np.lexsort([-size, ~flagged["sensitive"], ~flagged["outlying"]])[:_SHOWN_AREAS]
    ]
    table = _rounded(areas, ["direct", "estimate", "se"])
    for name in UNCHANGED:
        table[_spaced(name)] = format_numbers(areas[name], 2)
    return table.assign(flag=flag_words(areas))


def _rounded(areas: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    decimals = decimals_of_estimates(areas["se"] if (areas["se"] > 0).any() else areas["estimate"])
    ids = with_names(areas.index, areas.get("label")).set_names(areas.index.names)
    return pd.DataFrame({n: format_numbers(areas[n], decimals) for n in names}, ids)


def _rest(areas: pd.DataFrame) -> str:
    if len(areas) <= _SHOWN_AREAS:
        return ""
    return f"These are {_SHOWN_AREAS} of {len(areas):,}; the table of areas has them all."


def _spaced(name: str) -> str:
    return name.replace("_", " ")
