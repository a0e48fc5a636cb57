"""From survey records to direct estimates with their sampling variances."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from fhbayes.arrays import Array
from fhbayes.data.area import AreaData, SampleFacts
from fhbayes.data.formula import quoted
from fhbayes.data.survey_design import SurveyDesign, check_names, read_weights
from fhbayes.data.unit_design import UnitDesign
from fhbayes.errors import DataError, DataWarning, warn
from fhbayes.reading.cells import name_key

if TYPE_CHECKING:
    from fhbayes.data.records import UnitData


class DirectEstimates(NamedTuple):
    """The areas' means with their variances, (..., n_areas), NaN without a sample.

    Where `df` is 0 the design gives no variance, and `usable` has a pooled one instead.
    """

    means: Array
    variances: Array
    usable: Array
    df: Array


def direct_estimates(
    design: UnitDesign,
    y: Array,
    survey: SurveyDesign | None = None,
    *,
    weights: Array | None = None,
    pooled: bool = False,
) -> DirectEstimates:
    """Estimate the areas' means of `y`, (..., n_units), under the `survey` design if there is one.

    Without one, each area counts as a stratum. With weights v that add up to 1 in it, the variance
    is k·n/(n − 1)·Σ v²(y − ȳ)², which for equal weights is k·s²/n. The pooled variance is k times
    the variance within all areas, over the area's effective size.
    """
    grouping, n = design.grouping, design.n
    means = grouping.means(y)
    deviations = y - means[..., grouping.area]
    spread = np.sum(deviations**2, axis=-1, keepdims=True) / (y.shape[-1] - design.m)
    shares = 1 / n[grouping.area]
    if (weights := weights if survey is None else survey.weights) is not None:
        shares = weights / grouping.sums(weights)[grouping.area]
        means = means + grouping.sums(shares * deviations)
        deviations = y - means[..., grouping.area]
    if survey is None:
        df, common = np.maximum(n - 1, 0), design.k * spread * grouping.sums(shares**2)
        own = design.k * grouping.sums((shares * deviations) ** 2) * n / np.maximum(df, 1)
        own = np.where(df > 0, own, common)
    else:
        sizes = np.apply_along_axis(survey.effective_sizes, -1, y)
        df, common = survey.df, design.k * spread / np.maximum(sizes, 1)
        own = np.apply_along_axis(survey.variances, -1, deviations)
    own = common if pooled else own
    usable = own if survey is None else np.where((df > 0) & (own > 0), own, common) * (design.k > 0)
    means, own, usable = (np.where(design.sampled, x, np.nan) for x in (means, own, usable))
    return DirectEstimates(means, own, usable, df)


def aggregate(
    data: UnitData, formula: str | None, weights: str | None, pooled: bool, **options: Any
) -> AreaData:
    """Do the work of `UnitData.to_area_data`."""
    design, survey, own_weights = data.design, data.survey, None
    if weights is not None:
        if not (isinstance(weights, int) and data.records.has(weights)):
            check_names("weights", weights)
        own_weights = read_weights(data.records, weights)
        if (
            survey is not None
            and survey.replicates is not None
            and weights != survey.columns.weights
        ):
            raise DataError(
                f"The replicate weights belong to the weights {survey.columns.weights!r}, so "
                f"{weights!r} cannot replace them. Build the data with that column's replicates."
            )
        survey = survey and replace(survey, weights=own_weights)
    if data.census is not None:
        data = data.linear(data.linearised(data.y, own_weights))
    direct = direct_estimates(design, data.y, survey, weights=own_weights, pooled=pooled)
    varying = np.ptp(design.X_population, axis=0) > 0
    covariates = {
        design.names[j].replace("`", ""): design.X_population[:, j] for j in np.flatnonzero(varying)
    }
    response = _unused(data.response or "y", covariates)
    columns = {response: direct.means}

    def column(name: str, values: Array) -> str:
        columns[name := _unused(name, covariates | columns)] = values
        return name

    facts = _facts(data, survey, own_weights)
    variances = direct.variances
    if options["smooth"] and not pooled:
        variances = np.where(direct.df > 0, variances, np.nan)
    options |= {"variance": column("variance", variances), "n": column("n", design.n)}
    size = column("N", design.N) if np.isfinite(design.N).all() else None
    if not pooled:
        df = column("df", direct.df)
        if (
            data.is_binary
            and options["transform"] in (None, "arcsin")
            and options["smooth"] != "gvf"
        ):
            options["n"] = column("effective_n", facts.effective_n)
            if options["transform"] is None and options["smooth"] is None:
                options |= {"sampling": "binomial", "size": size}
                facts = facts._replace(successes=design.grouping.sums(data.y))
        elif options["smooth"] is None:
            options |= {"df": df, "size": size}
        if survey is not None and survey.replicates is not None and survey.cluster is None:
            warn(
                "Replicate weights do not say which records share a cluster, so the degrees of "
                "freedom count records and may be too many. Give clusters too, if you have them.",
                DataWarning,
            )
    if formula is None:
        intercept = "1" if design.X_population[0, ~varying].any() else "0"
        formula = f"{quoted(response)} ~ " + " + ".join([intercept, *map(quoted, covariates)])
    columns |= covariates
    taken = set(map(name_key, [*columns, "area", data.options["area"]]))
    carried = {k: x.array for k, x in data.area_columns.items() if name_key(k) not in taken}
    if data.labels is not None:
        label = data.options["label"]
        same = [name for name in carried if name_key(name) == name_key(label)]
        options["label"] = same[0] if same else _unused("label", columns | carried)
        carried[options["label"]] = data.labels
    table = pd.DataFrame(columns | carried, data.ids)
    return AreaData.from_records(table, formula, facts, **options)


def _facts(data: UnitData, survey: SurveyDesign | None, weights: Array | None) -> SampleFacts:
    if survey is not None:
        bias, left = survey.variance_bias, data.design.k
        if survey.columns.fpc is None:  # The variances are then those of sampling with replacement.
            bias = bias / np.where(left > 0, left, 1.0)
        return SampleFacts(data.n, survey.effective_sizes(data.y), bias, survey.totals)
    weights = np.ones(len(data.y)) if weights is None else weights
    totals, squares = data.design.grouping.sums(np.array([weights, weights**2]))
    effective = np.divide(totals**2, squares, out=np.zeros_like(totals), where=data.sampled)
    return SampleFacts(data.n, effective, np.ones(len(totals)), totals)


def _unused(name: str, taken: dict[str, Array]) -> str:
    return _unused(name + "_", taken) if name in taken else name
