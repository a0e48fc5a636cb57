"""Fit the methods that a sensitivity analysis needs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

from fhbayes.bayes import Bayes
from fhbayes.comparison.fitting import check_data, compare
from fhbayes.comparison.presets import (
    MethodLike,
    known_twins,
    method_label,
    resolve_method,
    resolve_methods,
    structured_presets,
)
from fhbayes.comparison.result import Comparison
from fhbayes.comparison.sensitivities.changes import Criteria
from fhbayes.comparison.sensitivities.evidence import WIDER
from fhbayes.comparison.sensitivities.pairs import differ_in_estimator, is_own_model
from fhbayes.comparison.sensitivities.refits import alternatives, refit_table
from fhbayes.comparison.sensitivities.result import Sensitivity
from fhbayes.data import Data
from fhbayes.data.scales import Transforms
from fhbayes.effects import BuiltinFamily, Family, MixtureFamily, Normal, SkewT, resolve_family
from fhbayes.errors import DataError, RefusedWarning, warn
from fhbayes.frequentist import EBLUP, Bootstrap
from fhbayes.model import sampling_of
from fhbayes.model.sampling import has_covariate_errors
from fhbayes.streams import Seed

Rival: TypeAlias = str | Family | Bayes
Families: TypeAlias = Rival | Iterable[Rival] | Mapping[str, Rival]


def sensitivity(
    data: Data | Comparison | Sensitivity,
    *,
    threshold: float | None = None,
    top: int | None = None,
    lowest: bool = False,
    max_shift: float = 0.5,
    max_length_change: float = 0.5,
    families: Families | None = None,
    estimators: str | Iterable[str] | None = None,
    transforms: Transforms | None = None,
    formulas: str | Iterable[str] | None = None,
    draws: int | None = None,
    n_resamples: int | None = None,
    level: float | None = None,
    rng: Seed = None,
) -> Sensitivity:
    """Rank the assumptions by how much they change, and find what rests on normal area effects.

    Each family is fitted twice, by its posterior and by a bootstrap interval, and measured
    against the same method under normal effects. Other estimators of A are measured against
    REML and reported apart. So is, for data with estimated variances or counts, what treating
    the sampling variances as known changes; and, for data with regions, neighbours or periods,
    what related effects change. The EBLUP is also fitted on another scale, with other covariates
    and, if the data have `n` but no `df`, with the variances smoothed or not. A change counts only
    beyond Monte Carlo noise.

    Parameters
    ----------
    data : AreaData, UnitData, Comparison or Sensitivity
        Of a result, the fits that it holds are used; the options from `families` on are then
        left out.
    threshold : float, optional
        An area is sensitive if its estimate changes sides of this value.
    top : int, optional
        An area is sensitive if it enters or leaves this many highest estimates.
    lowest : bool
        Rank from the lowest estimate.
    max_shift : float
        An area is sensitive if its estimate moves by more than this many standard errors.
    max_length_change : float
        An area is sensitive if its interval grows or shrinks by more than this fraction.
    families : list or mapping, optional
        The families to set against normal effects, by name or as objects; a mapping labels
        them. By default "t" and "skew", with their shapes estimated; the posterior under
        "skew-t" is then added if a shape reaches its limit, or if both heavy tails and skew gain.
        A PyMC model of your own, ``fb.Bayes(model=...)``, may stand among them.
    estimators : list of str, optional
        The EBLUPs to set against "reml". By default "aml", "mix" and "pt"; "ml" replaces "pt"
        for unit-level data.
    transforms, formulas : list of str, optional
        The scales, as in `compare_formulas`, and the formulas to set against those of the data. By
        default, the other scale of lowest AIC, and the formula less its least useful term. An
        empty list varies none.
    draws, n_resamples : int, optional
        The draws in each chain (1,000) and the bootstrap's resamples (2,000). More leave fewer
        areas borderline.
    level : float, optional
        The level of the intervals, 0.95 by default.
    rng : int or Generator, optional
        With the same seed, the fits are those of `compare`.

    Raises
    ------
    DataError
        If no two converged fits differ in the family alone, or in the structure alone.

    Examples
    --------
    >>> import fhbayes as fb
    >>> heavy = fb.EBLUP("ar-ll", interval=fb.Bootstrap(effects=fb.StudentT(5)))
    >>> comparison = fb.compare(fb.datasets.load("milk"), {"pb": "pb", "pb-t": heavy}, rng=1)
    >>> int(fb.sensitivity(comparison).areas["sensitive"].sum())
    0
    """
    criteria = Criteria(threshold, top, bool(lowest), max_shift, max_length_change)
    fitting = {"families": families, "estimators": estimators, "draws": draws}
    fitting |= {"n_resamples": n_resamples, "level": level, "rng": rng}  # type: ignore[dict-item]
    fitting |= {"transforms": transforms, "formulas": formulas}  # type: ignore[dict-item]
    given: dict[str, Any] = {name: value for name, value in fitting.items() if value is not None}
    fits_defaults = families is None and not isinstance(data, Comparison | Sensitivity)
    refits = None
    if isinstance(data, Sensitivity):
        refits, data = data.refits, data.comparison
    if isinstance(data, Comparison):
        if given:
            raise DataError(
                f"A comparison is analysed with the fits that it already has, so leave out "
                f"{', '.join(given)}. To fit anew, give its .data."
            )
        criteria.check(data.data.ids)
        comparison = data
    else:
        check_data(data)
        criteria.check(data.ids)
        shared = {name: given.pop(name) for name in ("level", "rng") if name in given}
        others = alternatives(data, given.pop("transforms", None), given.pop("formulas", None))
        comparison = compare(data, _methods(data, **given), **shared)
        refits = refit_table(comparison, others)
    result = Sensitivity(comparison, criteria, refit=True, refits=refits)
    if not (result.family_pairs or result.structure_pairs or result.error_pairs):
        refusals = [f"{label}: {why}" for label, why in comparison.refused.items()]
        refusals += [f"{label} did not converge." for label in comparison.unconverged]
        advice = " ".join(refusals) or "Give fb.sensitivity the data, and it fits such pairs."
        raise DataError(f"No two converged fits differ in the family alone. {advice}")
    return widened(result) if fits_defaults else result


def widened(analysis: Sensitivity) -> Sensitivity:
    """Add the posterior under skew-t effects, if the evidence calls for it.

    It has the settings of the leading posterior, and the seed of the comparison.
    """
    evidence, old = analysis.evidence, analysis.comparison
    if not evidence.needs_wider:
        return analysis
    leading: Any = analysis.fits[str(evidence.leader)].method
    method = replace(leading, effects=SkewT())
    try:
        added = compare(old.data, {WIDER: method}, level=old.level, rng=old.seed)
        comparison = replace(old, fits={**old.fits, **added.fits})
    except DataError as error:
        comparison = replace(old, refused={**old.refused, WIDER: str(error)})
    result = replace(analysis, comparison=comparison)
    result._scores.update(analysis._scores)  # Their refits are slow.
    return result


def _methods(
    data: Data,
    families: Families = ("t", "skew"),
    estimators: str | Iterable[str] | None = None,
    draws: int = Bayes().draws,
    n_resamples: int = Bootstrap().n_resamples,
) -> dict[str, MethodLike]:
    if estimators is None:
        estimators = sampling_of(data).estimators
    estimators = [estimators] if isinstance(estimators, str) else list(estimators)
    methods: dict[str, MethodLike] = {"direct": "direct", "reml": "reml"}
    for label, method in resolve_methods(estimators, data).items() if estimators else ():
        if not differ_in_estimator(method, resolve_method("reml", data)):
            raise DataError(
                f"{label} differs from reml in more than the estimator of A, so it cannot be "
                "among the estimators. Use ones such as 'aml', 'mix' and 'ml'."
            )
        methods[label] = method
    laws: dict[str, Family | Bayes] = {"normal": Normal(), **_by_name(families)}
    for name, law in laws.items():
        if isinstance(law, Bayes) or not getattr(law, "has_variance", True):
            continue
        interval = Bootstrap(n_resamples, effects=law)
        methods["pb" if name == "normal" else f"pb-{name}"] = EBLUP("ar-ll", interval=interval)
    # A user's family that can only be sampled has a bootstrap interval but no posterior.
    for name, law in laws.items():
        if isinstance(law, Bayes):
            methods[f"bayes-{name}"] = _as_rival(law, data)
        elif isinstance(law, BuiltinFamily | MixtureFamily):
            methods[f"bayes-{name}"] = Bayes(law, draws=draws)
        elif hasattr(law, "logpdf"):
            try:
                methods[f"bayes-{name}"] = Bayes(law, draws=draws)
            except DataError as error:
                warn(f"{name} gets a bootstrap interval but no posterior. {error}", RefusedWarning)
    for name in sampling_of(data).error_shapes:
        methods[f"bayes-{name}-errors"] = Bayes(errors=name, draws=draws)
    for name in structured_presets(data):
        preset = resolve_method(name)
        methods[name] = replace(preset, draws=draws) if isinstance(preset, Bayes) else name
    usual = {label: methods[label] for label in ("reml", "pb", "bayes-normal")}
    if has_covariate_errors(data):
        # No bootstrap allows for those errors, so one is kept only where there is no posterior.
        posteriors = {label.replace("bayes", "pb", 1) for label in methods if label[:5] == "bayes"}
        if not (lacking := [x for x in methods if x[:3] == "pb-" and x not in posteriors]):
            del methods["pb"]
        methods = {k: x for k, x in methods.items() if k[:3] != "pb-" or k in lacking}
        methods["ybarra-lohr"] = "ybarra-lohr"
        usual = {label: methods[label] for label in ("ybarra-lohr", "bayes-normal")}
    return methods | known_twins(usual, data)


def _as_rival(own: Bayes, data: Data) -> Bayes:
    """Refuse a user's model that would differ from the normal fit in its sampling model too."""
    if data.sampling != "known":
        raise DataError(
            "A PyMC model of your own takes area-level data with known variances, so on these "
            "data it would differ from bayes-normal in more than the effects. Give the direct "
            "estimates and their variances alone, as an fb.AreaData without df or sampling."
        )
    return own


def _resolved(family: Rival) -> Family | Bayes:
    if not isinstance(family, Bayes):
        return resolve_family(family)
    if not is_own_model(family):
        raise DataError(
            "Among the families, fb.Bayes stands only for a model of your own, with model=. "
            "Give the family itself, such as fb.StudentT(4), or use fb.compare."
        )
    return family


def _by_name(families: Families) -> dict[str, Family | Bayes]:
    """Return the non-normal families under the names that their fits' labels end in."""
    if isinstance(families, Mapping):
        named = [(str(name), _resolved(family)) for name, family in families.items()]
    else:
        single = isinstance(families, str) or not isinstance(families, Iterable)
        listed: list[Any] = [families] if single else list(families)  # type: ignore[arg-type]
        pairs = zip(listed, map(_resolved, listed), strict=True)
        named = [(_name(x if isinstance(x, str) else family), family) for x, family in pairs]
    named = [(name, family) for name, family in named if family != Normal()]
    if not named:
        raise DataError("Name at least one family that is not normal, such as 't'.")
    if len({"normal", *dict(named)}) <= len(named):
        raise DataError(
            "Two families have the same name. List each once, or give a mapping from name to "
            "family."
        )
    return dict(named)


def _name(family: Rival) -> str:
    if isinstance(family, str):
        return family.strip().lower()
    if isinstance(family, Bayes):
        return "model"
    if not isinstance(family, BuiltinFamily):
        return type(family).__name__
    return method_label(Bayes(family)).removeprefix("bayes-")
