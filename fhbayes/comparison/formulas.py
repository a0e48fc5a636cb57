"""Rank formulas and transforms by their maximum likelihood, and search among the terms."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import TypeAlias

import numpy as np
import pandas as pd

from fhbayes.arrays import Array
from fhbayes.comparison import fitting
from fhbayes.data import Data
from fhbayes.data.ids import shown_ids
from fhbayes.data.model_matrix import ModelFormula
from fhbayes.data.scales import (
    Transforms,
    log_slopes,
    on_scale,
    scale_name,
    scale_names,
    transformed,
    usual_scales,
)
from fhbayes.errors import (
    BoundaryWarning,
    DataError,
    DataWarning,
    FHBayesWarning,
    RefusedWarning,
    name_areas,
    warn,
)
from fhbayes.model import sampling_of
from fhbayes.model.residuals import information_criteria

Term: TypeAlias = tuple[str, ...]

AFTER_SELECTION = (
    "Intervals treat the formula as fixed in advance. After a search among many terms they are too "
    "short, most of all for unsampled areas, and the chosen coefficients look too significant."
)


def compare_formulas(
    data: Data,
    formulas: Iterable[str],
    transforms: Transforms | None = None,
    stepwise: bool = False,
) -> pd.DataFrame:
    """Rank formulas and transforms for the same response by AIC, each fitted by maximum likelihood.

    The effects are taken as normal and independent. An area with sampling variance 0 can make a
    likelihood grow without bound. If that happens under any formula, all are ranked on the other
    areas, with a warning. So they are where a share of 0 or 1 has no density under the arcsin.

    Parameters
    ----------
    data : AreaData or UnitData
    formulas : str or list of str
    transforms : list of str, optional
        The scales on which to fit each formula: "none", "log", "logit" or "arcsin"; for records,
        "none", "log", "shifted log" or "box-cox". Each likelihood then includes the Jacobian, so
        that all are of the untransformed response. One that the data rule out is left out, with
        a warning. By default, only the scale of `data` is used.
    stepwise : bool
        From each formula, drop or add one term at a time for as long as AIC falls, and list each
        step. The terms are those of all the `formulas`, and an interaction keeps its main effects.
        Later intervals ignore the search, so they are too short if it had many terms to choose
        from, most of all in unsampled areas.

    Returns
    -------
    DataFrame
        By formula, or by formula and transform, best first: `n_parameters`, `effect_variance`,
        `log_likelihood`, `aic`, `bic`, `delta_aic` and `delta_bic`, the distances to the best, and
        `n_areas`, the number of areas in the likelihood.

    Examples
    --------
    >>> import fhbayes as fb
    >>> fb.compare_formulas(fb.datasets.load("milk"), ["y ~ 1", "y ~ C(major_area)"]).index[0]
    'y ~ C(major_area)'
    """
    fitting.check_data(data)
    formulas = [formulas] if isinstance(formulas, str) else list(formulas)
    if not formulas:
        raise DataError("No formula was given. List at least one, such as 'y ~ 1'.")
    scales = {"": data} if transforms is None else _on_scales(data, transforms)
    models: dict[tuple[str, str], Data] = {}
    for name, each in scales.items():
        for formula in formulas:
            with _ranking(formula):
                models[formula, name] = with_formula(each, formula)
    edge = np.zeros_like(data.sampled)
    if transforms is not None:
        edge |= np.any([np.isinf(log_slopes(each)) for each in scales.values()], axis=0)
    try:
        table = _table(models, edge, stepwise)
    except DataError:
        if not (exact := sampling_of(data).exact_areas()).any():
            raise
        where = name_areas(shown_ids(data)[exact])
        try:
            table = _table(models, edge | exact, stepwise)
        except DataError as error:
            raise DataError(f"Without {where}, of sampling variance 0: {error}") from None
        warn(
            f"The sampling variance of {where} is 0 or of rounding size, which leaves the "
            "likelihood without a maximum. All formulas are therefore ranked on the other "
            f"{table['n_areas'].iloc[0]:,} sampled areas.",
            DataWarning,
        )
    if edge.any():
        warn(
            f"The share of {name_areas(shown_ids(data)[edge])} lies at an end of its range, where "
            "the arcsin scale has no finite density. All scales are ranked on the other areas.",
            DataWarning,
        )
    table = table.rename_axis(["formula", "transform"]).sort_values("aic", kind="stable")
    deltas = {f"delta_{c}": table[c] - table[c].min() for c in ("aic", "bic")}
    table = table.drop(columns="n_areas").assign(**deltas, n_areas=table["n_areas"])
    return table.droplevel("transform") if transforms is None else table


def with_formula(data: Data, formula: str) -> Data:
    """Return the data under `formula`, without evaluating their own again."""
    return data if formula == data.formula else data.with_formula(formula)


def rival_scales(data: Data) -> pd.Series:
    """Return the AIC of each other usual scale that the data allow, less their own; best first."""
    own = scale_name(data)
    with suppress(DataError), quietly():
        if len(scales := _on_scales(data, [own, *usual_scales(data)])) > 1:
            aic = compare_formulas(data, data.formula, list(scales))["aic"].droplevel("formula")
            return aic.drop(own) - aic[own]
    return pd.Series(dtype=float)


def rival_formulas(data: Data) -> pd.Series:
    """Return the AIC of the formula less each of its terms, less its own; best first."""
    with suppress(DataError), quietly():
        model = ModelFormula(data.formula)
        rivals = [x for x in map(model.with_terms, _steps(model.terms, model.terms)) if x]
        if rivals:
            aic = compare_formulas(data, [data.formula, *rivals])["aic"]
            return aic.drop(data.formula) - aic[data.formula]
    return pd.Series(dtype=float)


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the package's warnings about a model that the user did not ask for."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FHBayesWarning)
        yield


def _on_scales(data: Data, transforms: Transforms) -> dict[str, Data]:
    scales, refusals = {}, []
    for name in scale_names(data, transforms):
        try:
            scales[name] = on_scale(data, name)
        except DataError as error:
            refusals.append(f"The transform {name!r} was left out. {error}")
    if not scales:
        raise DataError(" ".join(refusals) or "No transform was given. List one, such as 'log'.")
    for refusal in refusals:
        warn(refusal, RefusedWarning)
    return scales


@contextmanager
def _ranking(formula: str) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"{formula!r} cannot be ranked by AIC. {error}") from None


def _table(models: Mapping[tuple[str, str], Data], left_out: Array, stepwise: bool) -> pd.DataFrame:
    """Score the models, by formula and scale, and those that a search reaches from them."""
    rows = {key: _criteria(data, left_out, bool(key[1])) for key, data in models.items()}
    if stepwise:
        parsed = {formula: ModelFormula(formula) for formula, _ in models}
        spelt = {frozenset(term): term for model in parsed.values() for term in model.terms}
        scope = list(spelt.values())
        terms = {k: [spelt[frozenset(term)] for term in x.terms] for k, x in parsed.items()}
        texts = {parsed[k].with_terms([x for x in scope if x in terms[k]]): k for k in parsed}
        tried = dict(rows)
        for (formula, scale), data in models.items():
            current, model, best = terms[formula], parsed[formula], (formula, scale)
            while True:
                start = best
                for step in _steps(current, scope):
                    text = model.with_terms(step)
                    if (key := (texts.get(text, text), scale)) not in tried:
                        try:
                            other = data.with_formula(text)
                        except DataError:  # The terms are collinear, too many, or none.
                            continue
                        tried[key] = _criteria(other, left_out, bool(scale))
                    if tried[key]["aic"] < tried[best]["aic"] - 1e-8:
                        best, current = key, step
                if best == start:
                    break
                rows[best] = tried[best]
    return pd.DataFrame.from_dict(rows, "index")


def _steps(terms: list[Term], scope: list[Term]) -> list[list[Term]]:
    """List the models with one term fewer or more, in which interactions keep their parts."""
    steps = []
    for term in scope:
        if term in terms:
            allowed = not any(set(term) < set(other) for other in terms)
        else:
            allowed = all(other in terms for other in scope if set(other) < set(term))
        if allowed:
            steps.append([other for other in scope if (other in terms) != (other == term)])
    return steps


def _criteria(data: Data, left_out: Array, untransformed: bool) -> dict[str, float]:
    """Fit by maximum likelihood. That of records is always of the untransformed response."""
    with _ranking(data.formula), warnings.catch_warnings():
        warnings.simplefilter("ignore", BoundaryWarning)  # The table shows the zero.
        model, jacobian, n_scale = transformed(data)
        if untransformed:
            jacobian += log_slopes(data)[~left_out].sum()
        if left_out.any():
            model = sampling_of(model).without(left_out)
        fit = fitting.fit(model, "ml", rng=0)
    if fit.model.has_residuals or "log_likelihood" not in fit.diagnostics:
        found = fit.model.residuals
        k, n, height = found.n_parameters, found.n_observations, found.log_likelihood
    else:
        k, n, height = len(fit.parameters), len(model.y), fit.diagnostics["log_likelihood"]
    sizes = {"n_parameters": k + n_scale, "effect_variance": fit.effect_variance}
    scores = information_criteria(height + jacobian, k + n_scale, n)
    return sizes | scores | {"n_areas": int(model.sampled.sum())}
