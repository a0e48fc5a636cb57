"""Fit one method, or several to the same data."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from fhbayes.comparison.presets import (
    MethodLike,
    Methods,
    method_label,
    resolve_method,
    resolve_methods,
)
from fhbayes.comparison.result import Comparison
from fhbayes.data import Data, UnitData, require_units
from fhbayes.data.indicators import NAMES, Indicator, IndicatorLike
from fhbayes.data.relations import relations_of
from fhbayes.errors import DataError, RefusedWarning, check_level, warn
from fhbayes.model.measured import takes_covariates_for_exact, warn_of_exact_covariates
from fhbayes.model.sampling import can_be_ignored, declared_samplings
from fhbayes.progress import progress
from fhbayes.results import Fit, Method
from fhbayes.results.backtransform import transform_back
from fhbayes.results.fit import run_method
from fhbayes.streams import Seed, root_seed, stream

T = TypeVar("T")


def fit(data: Data, method: MethodLike = "reml", *, level: float = 0.95, rng: Seed = None) -> Fit:
    """Fit one method.

    Parameters
    ----------
    data : AreaData or UnitData
    method : str or Method
        A preset's name, or a method such as ``EBLUP("ml")`` or ``Bayes(StudentT())``.
    level : float
        The level of the intervals.
    rng : int or Generator, optional
        The same seed gives the same numbers, here and in `compare`.

    Raises
    ------
    DataError
        If the data rule the method out.

    Examples
    --------
    >>> import fhbayes as fb
    >>> round(fb.fit(fb.datasets.load("milk"), "reml").effect_variance, 8)
    0.01855033
    """
    check_data(data)
    if isinstance(method, list | tuple | set | Mapping) and not hasattr(method, "fit"):
        raise DataError("fb.fit takes one method. For several, use fb.compare(data, methods).")
    method, level, seed = resolve_method(method, data), check_level(level), root_seed(rng)
    modelled = data.model_scale
    result = run_method(method, modelled, level, stream(seed, "method")).with_origin(method, seed)
    note = ""
    if takes_covariates_for_exact(method, data):
        if "known" not in declared_samplings(method):
            note = warn_of_exact_covariates(method_label(method))
    elif _ignores_sampling(method, data):
        warn(
            f"The data's sampling model is {data.sampling!r}, but {method_label(method)} does not "
            "declare it, and so is taken to treat the variances as known: its intervals may be too "
            f"short. Give it the attribute sampling = {data.sampling!r} if it allows for that, or "
            "sampling = 'known' if it is not meant to."
        )
        note = "treats the variances as known"
    if added := [note] * bool(note) + _warn_of_ignored_correlation(result, method):
        notes = [*result.diagnostics.get("notes", []), *added]
        vars(result)["diagnostics"] = {**result.diagnostics, "notes": notes}
    return result if modelled is data else transform_back(result, data)


def indicators(
    data: UnitData,
    names: Iterable[IndicatorLike] | Mapping[str, IndicatorLike] | IndicatorLike | None = None,
    method: MethodLike = "reml",
    *,
    level: float = 0.95,
    rng: Seed = None,
) -> dict[str, Fit]:
    """Estimate several indicators from one fit and one simulation of the population.

    Each result is that of `fit` on ``data.with_indicator(name)``, with the same seed.

    Parameters
    ----------
    data : UnitData
        Its population must list or count the units. Its transform and its line apply to all.
    names : list or mapping, optional
        Indicators as in `UnitData`; a mapping labels them. By default "mean", "head-count",
        "poverty-gap", "severity", "gini", "quintile-share", "median", and the data's own.
    method, level, rng
        As in `fit`.

    Examples
    --------
    >>> import fhbayes as fb
    >>> sample = fb.datasets.load("crops").frame
    >>> data = fb.UnitData(sample, "corn_hec ~ corn_pix", area="area", population=sample, line=100)
    >>> list(fb.indicators(data, ["head-count", "q25"], rng=1))
    ['head-count', 'q25']
    """
    check_data(data)
    data, level, seed = require_units(data, "fb.indicators"), check_level(level), root_seed(rng)
    if names is None:
        names = dict(zip(NAMES, NAMES, strict=True))
        names.setdefault(data.indicator.name, data.options.get("indicator", "mean"))
    if not isinstance(names, Mapping):
        listed = (
            list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
        )
        names = {x if isinstance(x, str) else Indicator.of(x).name: x for x in listed}
        if len(names) < len(listed):
            raise DataError("Two indicators have the same name. Give a mapping from label to each.")
    if not names:
        raise DataError("No indicator was given. Name at least one, such as 'head-count'.")
    if data.census is None:
        data = data.with_indicator("mean")
    every = [data.with_indicator(each) for each in names.values()]
    method = resolve_method(method, data)
    if not hasattr(method, "fit_indicators"):
        return {k: fit(x, method, level=level, rng=seed) for k, x in zip(names, every, strict=True)}
    fits = method.fit_indicators(every, level=level, rng=stream(seed, "method"))
    return {k: x.with_origin(method, seed) for k, x in zip(names, fits, strict=True)}


def _warn_of_ignored_correlation(result: Fit, method: Method) -> list[str]:
    """Warn if one of our methods takes correlated sampling errors for independent; give a note."""
    if not (relations_of(result.data).error_correlation and hasattr(method, "assumes")):
        return []
    if "known" in declared_samplings(method) or relations_of(result.model.data).error_correlation:
        return []
    warn(
        f"{method_label(method)} treats the sampling errors as independent between periods, so the "
        "errors of changes are wrong. 'reml', 'pb', 'rao-yu' and 'bayes-normal' allow for their "
        "correlation."
    )
    return ["ignores the correlation of the sampling errors"]


def _ignores_sampling(method: Method, data: Data) -> bool:
    """Tell whether a user's method says nothing of a sampling model that it should allow for."""
    if hasattr(method, "assumes") or not can_be_ignored(data):
        return False
    return not {"known", data.sampling} & declared_samplings(method)


def compare(
    data: Data, methods: Methods = None, *, level: float = 0.95, rng: Seed = None
) -> Comparison:
    """Fit several methods to the same data.

    A method that the data rule out, or that runs out of memory, is warned of and listed in
    `Comparison.refused`.

    Parameters
    ----------
    data : AreaData or UnitData
    methods : list or mapping, optional
        Names and methods, or a mapping from label to either. By default, the presets.
    level : float
        The level of the intervals.
    rng : int or Generator, optional
        A method's numbers depend on the seed alone, not on its label or on the other methods.

    Raises
    ------
    DataError
        If the data rule out every method.

    Examples
    --------
    >>> import fhbayes as fb
    >>> comparison = fb.compare(fb.datasets.load("milk"), ["direct", "reml", "pb"], rng=1)
    >>> comparison.areas.shape
    (129, 12)
    """
    check_data(data)
    resolved, level, seed = resolve_methods(methods, data), check_level(level), root_seed(rng)
    fits, refused = collect(
        "Comparing methods", resolved, lambda method: fit(data, method, level=level, rng=seed)
    )
    return Comparison(data, fits, refused, level, seed)


def collect(
    description: str, inputs: Mapping[str, Any], work: Callable[[Any], T]
) -> tuple[dict[str, T], dict[str, str]]:
    """Do `work` for each label; return the results, and the reason for each that was refused."""
    done: dict[str, T] = {}
    refused: dict[str, str] = {}
    with progress(description, len(inputs)) as advance:
        for label, each in inputs.items():
            try:
                done[label] = work(each)
            except DataError as error:
                refused[label] = str(error)
            except MemoryError:
                refused[label] = (
                    "It ran out of memory. Free some memory, or ask for fewer draws or resamples."
                )
            advance()
    if not done:
        labels = {why: [k for k in refused if refused[k] == why] for why in refused.values()}
        reasons = " ".join(f"{', '.join(names)}: {why}" for why, names in labels.items())
        raise DataError(f"The data rule out every method. {reasons}")
    for label, reason in refused.items():
        warn(f"{label} was left out. {reason}", RefusedWarning)
    return done, refused


def check_data(data: object) -> None:
    """Refuse what is not a data object."""
    if hasattr(data, "with_response"):
        return
    remedy = "Wrap a table first, as in fb.AreaData(table, 'y ~ x', area='area', se='se')."
    if isinstance(data, Fit | Comparison):
        remedy = f"Pass its data, as in {'fit' if isinstance(data, Fit) else 'comparison'}.data."
    raise DataError(f"Expected fb.AreaData or fb.UnitData, not {type(data).__name__}. {remedy}")
