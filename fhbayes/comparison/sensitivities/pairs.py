"""The fits that differ in one thing."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import is_dataclass
from typing import Any, NamedTuple

from fhbayes import registry
from fhbayes.bayes import Bayes
from fhbayes.data import Data
from fhbayes.effects import Normal
from fhbayes.model.measured import takes_covariates_for_exact
from fhbayes.registry import digest
from fhbayes.results import Fit

# These estimators of the MSE are part of a combined estimator of A.
_OWN_MSE = {"pt", "split", "zero"}


class Pair(NamedTuple):
    """The labels of a fit and of the one that it is measured against."""

    reference: str
    method: str


def family_pairs(fits: Mapping[str, Fit]) -> list[Pair]:
    """Pair each fit under non-normal effects with the same method under normal ones.

    A user's own PyMC model is paired with the default normal posterior. Posteriors come first,
    since only they move the estimates.
    """
    pairs = _allowing_for_sampling(fits, _pairs(fits, "effects", Normal()) + _own_pairs(fits))
    return sorted(pairs, key=lambda pair: not is_posterior(fits[pair.method]))


def estimator_pairs(fits: Mapping[str, Fit]) -> list[Pair]:
    """Pair each fit under another estimator of A with the same method under REML."""
    return _allowing_for_sampling(fits, _pairs(fits, "estimator", "reml"))


def structure_pairs(fits: Mapping[str, Fit]) -> list[Pair]:
    """Pair each fit under a structure with the same method under independent effects.

    Posteriors come first, as for the families.
    """
    # A structure may have to take covariates for exact, and is then measured against its like.
    keys = {
        label: f"{_split(x.method, 'structure')[1]} {ignores_sampling(x.method, x.data)}"
        for label, x in fits.items()
        if x.converged
    }
    related = [label for label in keys if getattr(fits[label].method, "structure", None)]
    pairs = _allowing_for_sampling(fits, _against_others(keys, related))
    return sorted(pairs, key=lambda pair: not is_posterior(fits[pair.method]))


def error_pairs(fits: Mapping[str, Fit]) -> list[Pair]:
    """Pair each posterior whose records have other errors with the same under normal errors."""
    parts = {
        k: _split(x.method, "errors")
        for k, x in fits.items()
        if x.converged and isinstance(x.method, Bayes)
    }
    normal = {rest: label for label, (errors, rest) in reversed(parts.items()) if not errors}
    return [
        Pair(normal[rest], k) for k, (errors, rest) in parts.items() if errors and rest in normal
    ]


def sampling_pairs(fits: Mapping[str, Fit]) -> list[Pair]:
    """Pair each fit that treats the variances as known with the same method that does not.

    Posteriors come first, as for the families.
    """
    keys = {label: _split(x.method, "sampling")[1] for label, x in fits.items() if x.converged}
    known = [label for label in keys if ignores_sampling(fits[label].method, fits[label].data)]
    pairs = _against_others(keys, known)
    return sorted(pairs, key=lambda pair: not is_posterior(fits[pair.method]))


def _against_others(keys: Mapping[str, str], labels: list[str]) -> list[Pair]:
    """Pair each of `labels` with the first other label that has the same key."""
    references = {keys[label]: label for label in reversed([*keys]) if label not in labels}
    return [Pair(references[keys[label]], label) for label in labels if keys[label] in references]


def ignores_sampling(method: object, data: Data) -> bool:
    """Tell whether a method treats variances as known, or covariates as exact, against the data."""
    if takes_covariates_for_exact(method, data):
        return True
    chosen = [value for value in _split(method, "sampling")[0] if isinstance(value, str)]
    return "known" in chosen and data.sampling != "known"


def _allowing_for_sampling(fits: Mapping[str, Fit], pairs: list[Pair]) -> list[Pair]:
    """Leave out the pairs that treat the variances as known, unless there are no others."""
    kept = [x for x in pairs if not ignores_sampling(fits[x.method].method, fits[x.method].data)]
    return kept or pairs


def differ_in_estimator(method: object, reference: object) -> bool:
    """Tell whether two methods differ in nothing but the estimator of A."""
    return _split(method, "estimator")[1] == _split(reference, "estimator")[1]


def is_own_model(method: object) -> bool:
    """Tell whether a method is a PyMC model that the user wrote."""
    return isinstance(method, Bayes) and method.model is not None


def family_of(fit: Fit) -> object:
    """Return the family that a fit assumes, or None for a user's own PyMC model."""
    if is_own_model(fit.method):
        return None
    return dict(_settings(fit.method)).get("effects", fit.model.family)


def family_name(fit: Fit) -> str:
    """Name the family that a fit assumes, as in "Student-t effects"."""
    if (family := family_of(fit)) is None:
        return "user-defined"
    return str(getattr(family, "label", getattr(family, "name", type(family).__name__)))


def is_posterior(fit: Fit) -> bool:
    """Tell whether a fit holds posterior draws."""
    return (fit.model_scale or fit).idata is not None


def _pairs(fits: Mapping[str, Fit], setting: str, usual: object) -> list[Pair]:
    references: dict[str, str] = {}
    others: dict[str, str] = {}
    for label, fit in fits.items():
        values, rest = _split(fit.method, setting)
        if not (fit.converged and values):
            continue
        if all(value == usual for value in values):
            references.setdefault(rest, label)
        else:
            others[label] = rest
    return [Pair(references[rest], label) for label, rest in others.items() if rest in references]


def _own_pairs(fits: Mapping[str, Fit]) -> list[Pair]:
    """Pair each own model with the normal posterior that treats the sampling as it does."""
    usual = [_settings(Bayes(sampling=sampling)) for sampling in (None, "known")]
    converged = {label: fit for label, fit in fits.items() if fit.converged}
    references = {
        fit.model.data.sampling: label
        for label, fit in reversed(converged.items())
        if isinstance(fit.method, Bayes) and _settings(fit.method) in usual
    }
    return [
        Pair(references[fit.model.data.sampling], label)
        for label, fit in converged.items()
        if is_own_model(fit.method) and fit.model.data.sampling in references
    ]


def _split(method: object, setting: str) -> tuple[list[Any], str]:
    """Return a method's values of one setting, and a key that stands for all its others."""
    settings = _settings(method)
    rest = [(name, value) for name, value in settings if name != setting]
    return [value for name, value in settings if name == setting], repr(rest)


def _settings(value: Any, name: str = "") -> list[tuple[str, Any]]:
    """Flatten a method into (name, value) pairs, those of the settings inside it included."""
    if name == "mse" and isinstance(value, str) and value in _OWN_MSE:
        return [(name, "taylor")]
    if name == "structure":  # Its repr may leave out what it holds.
        return [(name, digest(value))]
    if name in ("effects", "errors", "estimator") or not is_dataclass(value):
        return [(name, value)]
    inner = {k: x for k, x in registry.settings(value).items() if k not in registry.EFFORT}
    nested = [item for key, each in inner.items() for item in _settings(each, key)]
    return [(name, type(value).__name__), *nested]


CLEAR_GAIN = 4.0
"""A smaller difference in the leave-one-out log score shows nothing.

The standard error is no guide here: among near-equal models it is far too small, and with one
gross outlier it is as large as the difference, however large that is.
"""
