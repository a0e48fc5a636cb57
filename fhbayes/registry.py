"""The stable names of the package's classes, and the one way to list an object's settings.

Saved folders, study files, checkpoints, random streams, the report's recipe and the pairing of
fits all go through this module. A name that stands here is kept for good, wherever its class
moves. A name in a file is only ever looked up here, so no file can choose code to run.
"""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import importlib
import inspect
import json
import re
from collections.abc import Mapping, Set
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

_DEEPEST = 8

Kind: TypeAlias = Literal["sampling", "structure", "family", "method", "option", "data", "result"]


class Entry(NamedTuple):
    """Where a class is defined, and what it is called.

    Attributes
    ----------
    kind : str
        A part of a model, a method, or an option of one: these are described by their `settings`.
        Data and results are stored by `to_state` and `from_state`, or else by their fields.
    module : str
    words : str
        What stands for the class in an argument or on a command line, the usual word first.
    always : str
        The fields that every description names. Any other is named only where it departs from
        its default, so that a new field changes no stored file and no seeded result. Leave this
        empty for a new class, and never add to it.
    """

    kind: Kind
    module: str
    words: str = ""
    always: str = ""


_FAMILIES, _PRIORS = "fhbayes.effects.families", "fhbayes.bayes.priors"
_SETTINGS = "fhbayes.frequentist.settings"
_SHAPES = "df delta probability weight ratio offset"

ENTRIES: dict[str, Entry] = {
    "KnownVariances": Entry("sampling", "fhbayes.model.known_variances", "known"),
    "EstimatedVariances": Entry("sampling", "fhbayes.model.estimated_variances", "estimated"),
    "CorrelatedErrors": Entry("sampling", "fhbayes.model.known_variances", "correlated"),
    "MeasuredCovariates": Entry("sampling", "fhbayes.model.measured", "measured"),
    "UnitRecords": Entry("sampling", "fhbayes.model.unit_records", "units"),
    "BinaryRecords": Entry("sampling", "fhbayes.model.binary_records", "binomial-units"),
    "ClusteredUnits": Entry("sampling", "fhbayes.model.clustered_units", "clustered-units"),
    "IndicatorRecords": Entry("sampling", "fhbayes.model.indicator_records", "indicator-units"),
    "BinomialShares": Entry("sampling", "fhbayes.model.counts", "binomial"),
    "PoissonRates": Entry("sampling", "fhbayes.model.counts", "poisson"),
    "Independent": Entry("structure", "fhbayes.model.structures", "independent"),
    "Regions": Entry("structure", "fhbayes.model.spatial", "regions"),
    "SAR": Entry("structure", "fhbayes.model.spatial", "sar"),
    "BYM2": Entry("structure", "fhbayes.model.spatial", "bym2"),
    "RaoYu": Entry("structure", "fhbayes.model.rao_yu", "rao-yu"),
    "Normal": Entry("family", _FAMILIES, "normal"),
    "StudentT": Entry("family", _FAMILIES, "t student-t", "df"),
    "SkewNormal": Entry("family", _FAMILIES, "skew skew-normal", "shape"),
    "SkewT": Entry("family", _FAMILIES, "skew-t", "df shape"),
    "Exponential": Entry("family", _FAMILIES, "exponential"),
    "Laplace": Entry("family", _FAMILIES, "laplace"),
    "NormalMixture": Entry("family", _FAMILIES, "mixture normal-mixture", "weights means sds"),
    "SpikeAndSlab": Entry("family", _FAMILIES, "spike spike-and-slab", "probability"),
    "Horseshoe": Entry("family", "fhbayes.effects.horseshoe", "horseshoe"),
    "Direct": Entry("method", "fhbayes.frequentist.direct"),
    "SampleMean": Entry("method", "fhbayes.frequentist.direct"),
    "EBLUP": Entry("method", "fhbayes.frequentist.eblup", "", "estimator mse interval test_level"),
    "CountEBLUP": Entry(
        "method", "fhbayes.frequentist.eblup", "", "estimator mse interval test_level"
    ),
    "DirectCount": Entry("method", "fhbayes.frequentist.direct"),
    "UnitEBLUP": Entry(
        "method", "fhbayes.frequentist.eblup", "", "estimator predictor mse interval"
    ),
    "LogisticEBP": Entry("method", "fhbayes.frequentist.eblup"),
    "IndicatorEBP": Entry("method", "fhbayes.frequentist.indicators"),
    "FixedEffects": Entry("method", "fhbayes.frequentist.direct", "", "predictor"),
    "RobustPredictor": Entry("method", "fhbayes.frequentist.reweighted"),
    "ObservedBest": Entry("method", "fhbayes.frequentist.reweighted"),
    "YbarraLohr": Entry("method", "fhbayes.frequentist.ybarra_lohr"),
    "AreaLevel": Entry("method", "fhbayes.comparison.presets", "", "method weights pooled"),
    "Bayes": Entry("method", "fhbayes.bayes.method", "", "effects priors draws chains model exact"),
    "Bootstrap": Entry("option", _SETTINGS, "", "n_resamples effects shortest"),
    "DoubleBootstrap": Entry("option", _SETTINGS, "", "n_resamples effects n_inner"),
    "BootstrapMSE": Entry("option", _SETTINGS, "", "n_resamples effects corrected"),
    "SecondOrder": Entry("option", _SETTINGS),
    "FAB": Entry("option", _SETTINGS),
    "RobustEB": Entry("option", _SETTINGS),
    "AdjustedML": Entry(
        "option", "fhbayes.frequentist.likelihoods", "", "h restricted log with_design"
    ),
    "GeneralizedML": Entry("option", "fhbayes.frequentist.likelihoods", "", "c1 c2 c3"),
    "Mix": Entry("option", "fhbayes.frequentist.estimators", "", "adjusted"),
    "Priors": Entry("option", _PRIORS, "", f"effect_variance coefficients {_SHAPES}"),
    "Beta": Entry("option", _PRIORS, "", "a b"),
    "FlatSD": Entry("option", _PRIORS),
    "FlatVariance": Entry("option", _PRIORS),
    "Gamma": Entry("option", _PRIORS, "", "shape rate"),
    "HalfCauchy": Entry("option", _PRIORS, "", "scale"),
    "HalfNormal": Entry("option", _PRIORS, "", "scale"),
    "InverseGamma": Entry("option", _PRIORS, "", "shape scale"),
    "NormalCoefficients": Entry("option", _PRIORS, "", "mean sd"),
    "AreaData": Entry("data", "fhbayes.data.area"),
    "UnitData": Entry("data", "fhbayes.data.records"),
    "LostData": Entry("data", "fhbayes.data.base"),
    "Design": Entry("data", "fhbayes.data.design"),
    "Relations": Entry("data", "fhbayes.data.relations"),
    "Table": Entry("data", "fhbayes.reading.table"),
    "Scenario": Entry("data", "fhbayes.studies.scenario"),
    "Constraint": Entry("data", "fhbayes.publishing.constraint"),
    "DensityFamily": Entry("data", "fhbayes.effects.density"),
    "Placeholder": Entry("data", "fhbayes.storage.objects"),
    "Fit": Entry("result", "fhbayes.results.fit"),
    "Residuals": Entry("result", "fhbayes.model.residuals"),
    "PreliminaryTest": Entry("result", "fhbayes.frequentist.pretest"),
    "BenchmarkedFit": Entry("result", "fhbayes.publishing.benchmarking"),
    "Comparison": Entry("result", "fhbayes.comparison.result"),
    "Sensitivity": Entry("result", "fhbayes.comparison.sensitivities.result"),
    "Study": Entry("result", "fhbayes.studies.study"),
    "Audit": Entry("result", "fhbayes.studies.auditing"),
}

SETTING_KINDS: tuple[Kind, ...] = ("structure", "family", "method", "option")
"""The kinds that a study file may name. None of their constructors opens a file or runs code."""

EFFORT = frozenset({"draws", "chains", "exact", "n_resamples"})
"""The settings that say how well a method is computed, and not what it is."""


def load(name: str) -> Any:
    """Return the class that has this name."""
    return getattr(importlib.import_module(ENTRIES[name].module), name)


def find(word: str, *kinds: Kind) -> Any:
    """Return the class of one of these kinds that has this name or word, in any case; or None.

    Examples
    --------
    >>> find("student-t", "family") is find("studentt", "family") is load("StudentT")
    True
    """
    for name, entry in ENTRIES.items():
        if entry.kind in kinds and word.lower() in (name.lower(), *entry.words.split()):
            return load(name)
    return None


def words(kind: Kind) -> dict[str, str]:
    """Return the usual word of each part of this kind, by its name."""
    return {name: entry.words.split()[0] for name, entry in ENTRIES.items() if entry.kind == kind}


def name_of(value: object) -> str | None:
    """Return the name of an object's class, or None for a class of the user's own.

    A user's subclass of data or of a result goes by the name of the class that it extends. One of
    a method or a part does not, since its code is what matters.
    """
    for cls in type(value).__mro__:
        entry = ENTRIES.get(cls.__name__)
        if entry is not None and entry.module == cls.__module__:
            return cls.__name__ if cls is type(value) or entry.kind in ("data", "result") else None
    return None


def settings(value: Any, *, changed: bool = False) -> dict[str, Any]:
    """Return the fields that describe a dataclass; with `changed`, those not at their default.

    Examples
    --------
    >>> import fhbayes as fb
    >>> settings(fb.EBLUP("ml")), settings(fb.EBLUP("ml"), changed=True)
    ({'estimator': 'ml', 'mse': 'taylor', 'interval': None, 'test_level': 0.2}, {'estimator': 'ml'})
    """
    found = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.compare}
    ours = [cls for cls in type(value).__mro__ if cls.__name__ in ENTRIES]
    if not changed and not (ours and ENTRIES[ours[0].__name__].kind in SETTING_KINDS):
        return found
    given = defaults(type(value) if changed else ours[0])
    if changed:
        found = {name: each for name, each in found.items() if name in given}
    always = [] if changed else ENTRIES[ours[0].__name__].always.split()
    return {
        name: each
        for name, each in found.items()
        if name in always or name not in given or not _same(each, given[name])
    }


def spelled(value: Any) -> str:
    """Write a dataclass as a call with its `settings`. Methods use this as their repr."""
    keywords = (f"{name}={each!r}" for name, each in settings(value).items())
    return f"{type(value).__qualname__}({', '.join(keywords)})"


@functools.cache
def defaults(cls: type) -> dict[str, Any]:
    """Return the arguments of a class, each with its default or else `inspect.Parameter.empty`."""
    return {name: each.default for name, each in inspect.signature(cls).parameters.items()}


def _same(value: object, default: object) -> bool:
    alike = type(value) is type(default) or {type(value), type(default)} == {int, float}
    return value is default or (alike and (value == default) is True)


def digest(value: Any) -> str:
    """Return a short hash of what `value` holds, whatever its address in memory."""
    return _hash(json.dumps(describe(value), sort_keys=True).encode())


def describe(value: Any, depth: int = 0) -> Any:
    """Reduce any object to JSON values. Arrays, tables and code become hashes.

    Examples
    --------
    >>> import fhbayes as fb
    >>> describe(fb.StudentT(5.0))
    {'type': 'StudentT', 'df': 5}
    """
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return int(value) if value.is_integer() and abs(value) < 2**53 else repr(value)
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, np.ndarray) and value.dtype != object:
        return f"{value.shape} {_hash(np.ascontiguousarray(value).tobytes())}"
    if depth > _DEEPEST:
        return type(value).__qualname__
    parts = _parts(value)
    if isinstance(parts, Mapping):
        return {str(describe(key)): describe(part, depth + 1) for key, part in parts.items()}
    return parts if isinstance(parts, str) else [describe(part, depth + 1) for part in parts]


def as_text(value: Any) -> str:
    """Return the repr of `value` without memory addresses."""
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def _parts(value: Any) -> Any:
    if isinstance(value, Mapping | list | tuple):
        return value
    if isinstance(value, Set):
        return sorted(map(as_text, value))
    if isinstance(value, pd.DataFrame):
        return dict(value.items())
    if isinstance(value, np.ndarray | pd.Series | pd.Index | pd.Categorical):
        array = np.asarray(value)
        return _hash(repr(array.tolist()).encode()) if array.dtype == object else [array]
    if isinstance(value, FunctionType):
        captured = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, captured]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, CodeType):
        return [_hash(value.co_code), value.co_consts, value.co_names]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, type | ModuleType):
        return value.__name__
    return _attributes(value) or as_text(value)


def _attributes(value: Any) -> dict[str, Any] | None:
    if dataclasses.is_dataclass(value):
        return {"type": type(value).__name__} | settings(value)
    return {"type": type(value).__name__} | vars(value) if hasattr(value, "__dict__") else None


def _hash(content: bytes) -> str:
    return hashlib.blake2b(content, digest_size=16).hexdigest()
