"""Does each interval hold its level on the user's own design?"""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri, stdtr

from fhbayes import registry
from fhbayes.comparison import fit, resolve_methods
from fhbayes.comparison.presets import (
    AreaLevel,
    MethodLike,
    known_twins,
    presets,
    structured_presets,
)
from fhbayes.comparison.sensitivities.pairs import ignores_sampling
from fhbayes.data import AreaData, Data
from fhbayes.effects import Exponential, Family, Normal, StudentT
from fhbayes.errors import DataError, FHBayesWarning, Unavailable, check_count, check_level
from fhbayes.frequentist import variance_interval
from fhbayes.frequentist.correlated import profiled_parameters
from fhbayes.frequentist.likelihoods import ML, REML
from fhbayes.frequentist.unit_parameters import wald_interval
from fhbayes.model import Model, Structure, model_of, sampling_of
from fhbayes.model.measured import MeasuredCovariates
from fhbayes.model.sampling import has_covariate_errors
from fhbayes.model.structures import VARIANCE, structure_name
from fhbayes.outline import Outline
from fhbayes.results import Fit, Method
from fhbayes.streams import Seed
from fhbayes.studies.checkpoint import Checkpoint
from fhbayes.studies.grids import check_family, check_variance, crossed, labelled
from fhbayes.studies.measures import EFFECT_RANGES
from fhbayes.studies.scenario import ModelScenario, Scenario
from fhbayes.studies.simulation import StudyMethods, methods_for, simulate
from fhbayes.studies.study import Study, coverage_columns

EFFECTS: Mapping[str, Family] = {
    "normal": Normal(),
    "t(5)": StudentT(5),
    "exponential": Exponential(),
}

FALSE_ALARM = 0.01
"""The most chance, over all scenarios and groups, that an acceptable interval is said to fail."""
FALSE_PASS = 0.05
"""The most chance that an interval is said to hold although some coverage is not acceptable."""
TIE = 0.01
"""Mean lengths that differ by a smaller share are named as equally good."""

EXTREME = list(EFFECT_RANGES)[-1]
"""The range of the standardised true effect in which an area counts as extreme."""

NON_NORMAL = ("bayes-t", "bayes-skew")
MOST_COEFFICIENTS = 30
"""With more, a replicate of those two takes seconds, so a default audit leaves them out."""

_OWN = ("tolerance", "simulated", "variances_known")


@dataclass(frozen=True, eq=False, repr=False)
class Audit(Study):
    """A `Study` of the user's own design, with a verdict on each method; `audit` makes one.

    Attributes
    ----------
    tolerance : float or None
        How far below the level a coverage may lie. None stands for half of 1 − level.
    simulated : str
        Which models were simulated, in words.
    variances_known : tuple of str
        The methods that treat as known the variances of data that do not say so. One of them is
        recommended only if no other method holds its level.
    """

    tolerance: float | None = None
    simulated: str = ""
    variances_known: tuple[str, ...] = ()

    @property
    def acceptable_coverage(self) -> float:
        """The lowest coverage that counts as holding the level: the level less the tolerance."""
        return self.level - _check_tolerance(self.tolerance, self.level)

    def verdicts(self) -> pd.DataFrame:
        """Give each method's worst coverage, its length, and whether it holds its level.

        The worst is taken over scenarios and groups of areas, and `length` is the mean over
        scenarios. A failed fit counts as a miss. The `verdict` is "holds" if every coverage, of a
        group or of all areas, is above `acceptable_coverage` by more than Monte Carlo error
        explains; "fails" if one is below it by more than that, allowing for their number
        (Bonferroni); and otherwise "undecided". `holds_level` is true for "holds" alone.

        `average_coverage` is that of all sampled areas, and `extreme_coverage` that of those whose
        true effect is above 3 standard deviations in size. Both pool the successful fits of all
        scenarios, and neither enters the verdict.
        """
        overall = self.summary().assign(group="all areas")
        cells = pd.concat([self.summary("group"), overall], ignore_index=True)
        rows = [
            {"method": method} | self._worst(own) | _length(overall[overall["method"] == method])
            for method, own in cells.groupby("method", sort=False)
        ]
        table = pd.DataFrame(rows)
        verdict, best = table.pop("verdict"), None
        holding = list(table.loc[verdict == "holds", "method"])
        for method in [x for x in holding if x not in self.variances_known] or holding:
            if best is None or self._is_shorter(method, best):
                best = method
        table = table.assign(
            holds_level=verdict == "holds", recommended=table["method"] == best, verdict=verdict
        )
        return table.join(self._average_and_extreme(overall), on="method")

    @property
    def recommended(self) -> str | None:
        """The label of the shortest interval that is shown to hold its level, or None."""
        return next(iter(self.verdicts().query("recommended")["method"]), None)

    @property
    def recommendation(self) -> str:
        """The verdict in plain words."""
        table = self.verdicts().set_index("method")
        measured = MeasuredCovariates.simulated in self.simulated
        treated = MeasuredCovariates.known if measured else "the variances as known"
        sentences = [
            f"Treating {treated} falls short ({label}). {_describe_worst(row)}"
            for label, row in table.iterrows()
            if label in self.variances_known and row["verdict"] == "fails"
        ]
        return " ".join([self._advice(table), *sentences, *self._describe_extremes(table)])

    def _average_and_extreme(self, overall: pd.DataFrame) -> pd.DataFrame:
        ranges = self.summary("effect") if self.has_effects else None
        rows = {}
        for method, own in overall.groupby("method", sort=False):
            row = [*_pooled(own, own["n_replicates"], random=False), np.nan, np.nan]
            if ranges is not None:
                own = ranges[(ranges["method"] == method) & (ranges["effect"] == EXTREME)]
                row[2:] = _pooled(own, own["n_intervals"], random=True)
            rows[method] = row
        names = [f"{x}_coverage{end}" for x in ("average", "extreme") for end in ("", "_mcse")]
        return pd.DataFrame.from_dict(rows, orient="index", columns=names)

    def _describe_extremes(self, table: pd.DataFrame) -> list[str]:
        if not self.has_effects:
            return ["Extreme areas were not recorded by fhbayes 0.1.0; run the audit again."]
        chosen = "recommended" if table["recommended"].any() else "worst_coverage"
        row = table.loc[table[chosen].idxmax()]
        which = "" if chosen == "recommended" else ", whose worst coverage is the highest,"
        if np.isnan(row["extreme_coverage_mcse"]):
            return []
        lowest = table["extreme_coverage"] + ndtri(FALSE_PASS) * table["extreme_coverage_mcse"]
        safe = table.index[lowest > self.acceptable_coverage]
        bar = f"at least {100 * self.acceptable_coverage:g}% of them"
        return [
            f"On average {row.name}{which} covers {row['average_coverage']:.1%}. Of the extreme "
            f"areas, whose true effect is {EXTREME} standard deviations in size, it covers "
            f"{row['extreme_coverage']:.1%} (standard error {row['extreme_coverage_mcse']:.1%}).",
            f"Shown to cover {bar}: {', '.join(safe)}."
            if len(safe)
            else f"No method is shown to cover {bar}.",
        ]

    def _advice(self, table: pd.DataFrame) -> str:
        level = f"{100 * self.level:g}%"
        bar = f"a coverage of at least {100 * self.acceptable_coverage:g}%"
        undecided = table.index[table["verdict"] == "undecided"]
        if not table["recommended"].any():
            if len(undecided):
                return (
                    f"No method is yet shown to hold its {level} level, which takes {bar} in every "
                    f"scenario and group of areas. Undecided: {', '.join(undecided)}. To decide, "
                    "run more replicates."
                )
            closest = table["worst_coverage"].idxmax()
            return (
                f"None of these methods holds its {level} level, which takes {bar} in every "
                f"scenario and group of areas. The closest is {closest}. "
                f"{_describe_worst(table.loc[closest])}"
            )
        best = table["recommended"].idxmax()
        sentences = [
            f"Use {best}: it has the shortest interval that is shown to hold its {level} level, "
            f"with {bar} in every scenario and group of areas. {_describe_worst(table.loc[best])}"
        ]
        close = (table["length"] / table.at[best, "length"] - 1).abs() < TIE
        if len(names := table.index[close & table["holds_level"]].drop(best)):
            sentences.append(f"As good, and within {TIE:.0%} of its length: {', '.join(names)}.")
        shorter = table["verdict"][[self._is_shorter(method, best) for method in table.index]]
        if len(names := shorter.index[shorter == "undecided"]):
            sentences.append(
                f"Shorter, but undecided: {', '.join(names)}. To decide, run more replicates."
            )
        if len(names := shorter.index[shorter == "fails"]):
            sentences.append(f"Shorter, but below the level: {', '.join(names)}.")
        return " ".join(sentences)

    def to_state(self) -> dict[str, Any]:
        """Return what `save` stores."""
        return super().to_state() | {name: getattr(self, name) for name in _OWN}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        """Undo `to_state`."""
        own = {name: state[name] for name in _OWN if name in state}
        return replace(super().from_state(state), **own)

    def _is_shorter(self, method: str, other: str) -> bool:
        return bool(self.difference(method, other)["length"].mean(skipna=False) < 0)

    def _worst(self, cells: pd.DataFrame) -> dict[str, Any]:
        n = cells["n_replicates"] + cells["failures"]
        fitted = cells["n_replicates"] / n
        coverage = (cells["coverage"] * fitted).where(fitted > 0, 0.0)
        variance = (cells["coverage_mcse"] * fitted) ** 2
        variance += (cells["coverage"] * cells["failures_mcse"] / n) ** 2
        mcse = np.sqrt(variance.fillna(0.0))
        bar, varies = self.acceptable_coverage, mcse > 1e-12
        z = (coverage - bar) / mcse
        # Replicates that all agree give no standard error; Markov's inequality bounds their chance.
        too_low = stdtr(n - 1, z).where(varies, ((1 - bar) / (1 - coverage.clip(upper=bar))) ** n)
        too_high = stdtr(n - 1, -z).where(varies, (bar / coverage.clip(lower=bar)) ** n)
        # A short run may not have met the rare data sets in which nearly all intervals miss.
        too_high = np.maximum(too_high, bar**n)
        verdict = "holds" if (too_high[coverage.notna()] < FALSE_PASS).all() else "undecided"
        if ((too_low < FALSE_ALARM / coverage.count()) | (fitted == 0)).any():
            verdict = "fails"
        worst = coverage.idxmin()
        return {
            "worst_coverage": coverage[worst],
            "worst_coverage_mcse": mcse[worst],
            "worst_scenario": cells.at[worst, "scenario"],
            "worst_group": cells.at[worst, "group"],
            "verdict": verdict,
        }

    def _outline(self) -> Outline:
        rows = self.verdicts().set_index("method")
        table = coverage_columns(rows, "worst_coverage").assign(
            length=rows["length"],
            verdict=rows["verdict"],
            where=rows["worst_scenario"].astype(str) + "; " + rows["worst_group"].astype(str),
        )
        blocks = [*self._introduction(), table]
        if rows["extreme_coverage"].notna().any():
            parts = [coverage_columns(rows, f"{x}_coverage") for x in ("average", "extreme")]
            blocks.append(pd.concat(parts, axis=1))
        blocks.append(self.recommendation)
        blocks += [self.simulated] * bool(self.simulated)
        related = [k for k, method in presets().items() if getattr(method, "structure", None)]
        named = tuple(x for x in self.methods if x not in (*self.variances_known, *related))
        if any(named == registry.load(k).audited for k in registry.words("sampling")):
            blocks.append(
                "bayes-t and bayes-skew were not audited. They are slow for counts, estimated "
                f"variances, records or over {MOST_COEFFICIENTS} coefficients. To audit them, name "
                "them among the methods."
            )
        return Outline("Audit of coverage", blocks)


def _check_tolerance(tolerance: float | None, level: float) -> float:
    """Return the tolerance; by default that of Bradley's (1978) liberal criterion."""
    if tolerance is None:
        return min(1 - level, level) / 2
    if not isinstance(tolerance, numbers.Real) or not 0 <= float(tolerance) < level:
        raise DataError(
            f"tolerance must be a fraction from 0 up to the level, such as 0.02 for two "
            f"percentage points; got {tolerance!r}."
        )
    return float(tolerance)


def _length(rows: pd.DataFrame) -> dict[str, Any]:
    return {
        "length": rows["length"].mean(skipna=False),
        "length_mcse": np.linalg.norm(rows["length_mcse"]) / len(rows),
        "failures": rows["failures"].sum(),
    }


def _pooled(rows: pd.DataFrame, counts: pd.Series, *, random: bool) -> tuple[float, float]:
    """Average the coverages of independent scenarios by their `counts`, with the standard error.

    Counts of rare areas are `random`, about Poisson, which adds to the error where the scenarios
    differ. A scenario with too few areas for an error gets the largest that a share can have.
    """
    rows, n = rows[counts > 0], counts[counts > 0]
    if rows.empty:
        return np.nan, np.nan
    coverage = (n * rows["coverage"]).sum() / n.sum()
    variances = (n * rows["coverage_mcse"].fillna(0.5)) ** 2
    variances += random * n * (rows["coverage"] - coverage) ** 2
    return coverage, np.sqrt(variances.sum()) / n.sum()


def _describe_worst(row: pd.Series) -> str:
    return (
        f"Its worst coverage is {row['worst_coverage']:.1%} (standard error "
        f"{row['worst_coverage_mcse']:.1%}), for {row['worst_group']} with {row['worst_scenario']}."
    )


def audit(
    data: Data,
    methods: StudyMethods = None,
    *,
    effect_variances: ArrayLike | None = None,
    effects: Family | Iterable[Family] | Mapping[str, Family] | None = None,
    n_replicates: int | Mapping[str, int] | None = None,
    level: float = 0.95,
    tolerance: float | None = None,
    rng: Seed = None,
    n_jobs: int = 1,
    client: Any = None,
    checkpoint: str | Path | None = None,
    keep_replicates: bool = False,
) -> Audit:
    """Simulate on the design of `data`, and say which intervals hold their level.

    Each structure of the effects that one of the methods declares is simulated, with its other
    parameters at their REML estimates. Every method is judged under all of them.

    Parameters
    ----------
    data : AreaData or UnitData
        Transformed data are audited on the model's scale.
    methods : list or mapping, optional
        By default, the presets that are quick on these data. Those include "bayes-t" and
        "bayes-skew" for direct estimates with known variances. Data with estimated variances or
        counts add "reml" with the variances treated as known, and data with regions, neighbours or
        periods add "regions", "sar" or "rao-yu".
    effect_variances : list of float, optional
        The true values of A to try. By default `plausible_effect_variances`.
    effects : list or mapping of families, optional
        By default normal, heavy-tailed (t with 5 degrees of freedom) and skewed (exponential).
    n_replicates : int or mapping, optional
        For each scenario. By default 20,000 divided by the number of areas, within 50 to 1,000:
        each replicate of a large design tests many intervals.
    tolerance : float, optional
        How far below `level` a coverage may lie and still count as holding it. By default half of
        1 − level, so that a 95% interval must cover 92.5% in every scenario and group of areas.
    level, rng, n_jobs, client, checkpoint, keep_replicates
        As in `simulate`.

    Examples
    --------
    >>> import fhbayes as fb
    >>> result = fb.audit(fb.datasets.load("milk"), ["direct", "pt"], rng=1)
    >>> result.recommended
    'direct'
    """
    if not isinstance(data, Data):
        raise DataError(f"audit needs fb.AreaData or fb.UnitData, not {type(data).__name__}.")
    if tolerance is not None:
        tolerance = _check_tolerance(tolerance, check_level(level))
    if n_replicates is None:
        n_replicates = int(np.clip(20_000 // len(data.ids), 50, 1000))
    for count in n_replicates.values() if isinstance(n_replicates, Mapping) else [n_replicates]:
        check_count(count, "n_replicates of an audit", least=2)
    if methods is None:
        methods = _default_methods(data, n_replicates, checkpoint)
    methods = list(methods) if isinstance(methods, Iterator) else methods
    families = _by_name(EFFECTS if effects is None else effects)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FHBayesWarning)
        if callable(methods) and not hasattr(methods, "fit"):
            first, *_ = _scenarios(data, None, effect_variances, families).values()
            resolved = methods_for(methods, first)
        else:
            resolved = resolve_methods(methods, data.model_scale)
        structures, assumed = _declared_structures(resolved, data.model_scale)
        scenarios = {
            label if list(structures.values()) == [None] else f"{name}, {label}": scenario
            for name, structure in structures.items()
            for label, scenario in _scenarios(data, structure, effect_variances, families).items()
        }
    study = simulate(
        scenarios,
        methods,
        n_replicates=n_replicates,
        level=level,
        rng=rng,
        n_jobs=n_jobs,
        client=client,
        checkpoint=checkpoint,
        keep_replicates=keep_replicates,
    )
    parts = {field.name: getattr(study, field.name) for field in fields(study)}
    simulated = f"The simulated models have {' or '.join(structures)} area effects."
    simulated = f"{simulated} {sampling_of(data).simulated}".strip()
    if assumed:
        simulated += f" No model is declared by {', '.join(assumed)}, so one was assumed."
    known = tuple(label for label, method in resolved.items() if ignores_sampling(method, data))
    return Audit(**parts, tolerance=tolerance, simulated=simulated, variances_known=known)


def _default_methods(
    data: Data, n_replicates: int | Mapping[str, int], checkpoint: str | Path | None
) -> dict[str, MethodLike]:
    """Return the quick presets. What was written for the shorter list of 0.1.0 keeps that list."""
    names = sampling_of(data).audited
    if data.sampling == "known" and len(data.design.names) <= MOST_COEFFICIENTS:
        saved = None if checkpoint is None else Checkpoint(checkpoint).read()
        begun = saved and any(len(x.facts["reasons"]) == len(names) for x in saved.scores)
        counted = isinstance(n_replicates, Mapping) and set(n_replicates) == set(names)
        names += () if begun or counted else NON_NORMAL
    names += tuple(x for x in structured_presets(data) if not x.startswith("bayes"))
    return {**{name: name for name in names}, **known_twins({"reml": "reml"}, data)}


def _declared_structures(
    methods: Mapping[str, Method], data: Data
) -> tuple[dict[str, Structure | None], list[str]]:
    """Return the distinct structures by name, and the methods whose model is only assumed."""
    distinct: dict[str, Any] = {}
    assumed, summed = [], []
    for label, method in methods.items():
        with suppress(DataError):  # The study counts the failures of a method that cannot be used.
            model = model_of(method, data)
            assumed += [label] * model.assumed
            if model.structure is not None:
                distinct.setdefault(registry.digest(model.structure), model)
                summed += [label] * (isinstance(method, AreaLevel) and not model.is_independent)
    if summed:
        raise Unavailable(
            f"Records cannot be simulated with the related effects of {', '.join(summed)}. Audit "
            "data.to_area_data() instead, with the method that fb.AreaLevel wraps."
        )
    named: dict[str, Structure | None] = {}
    for k, model in enumerate(distinct.values(), 1):
        name = structure_name(model.structure)
        named[f"{name} {k}" if name in named else name] = (
            None if model.is_independent else model.structure
        )
    return named or {"independent": None}, assumed


def _scenarios(
    data: Data, structure: Structure | None, variances: Any, families: Mapping[str, Family]
) -> dict[str, ModelScenario]:
    """Cross effect variances with families, at the fitted values of all else.

    A structure's parameters are fitted again at each A, since they trade off against it.
    """
    model = Model.of(data.model_scale, structure)
    others = [*list(model.ranges)[1:], *model.sampling.parameters]
    # Where there is an exact interval the model is linear, and its coefficients change nothing.
    exact = _EXACT_INTERVALS.get(data.sampling) if structure is None else None
    if variances is None or others or not exact:
        fitted = _reference_fit(data, structure)
        model = model.at(fitted.model.values)
        if variances is None:
            ends = fitted.parameters.loc["effect_variance", ["lower", "upper"]]
            variances = _plausible(model, *(exact(data) if exact else ends))
    options: dict[str, Any] = {"structure": structure, "beta": None if exact else model.beta}
    first, variances = next(iter(families.values())), np.ravel(variances).tolist()
    scenarios, likelihood = {}, REML
    if structure is not None and not model.sampling.has_normal_errors:
        # Near a correlation of 1, REML lets the effects' level and the intercept go anywhere. That
        # would take all counts to 0.
        options["beta"], likelihood = _reference_fit(data, None).model.beta, ML
    for label, chosen in crossed({"effect_variance": variances, "effects": families}):
        A = check_variance(chosen["effect_variance"])
        parameters = {name: model.values[name] for name in others}
        if len(model.ranges) > 1 and not model.sampling.has_records:
            parameters |= profiled_parameters(fitted.model, A, likelihood)
        varies = any(parameters.get(k) for k, ends in model.ranges.items() if ends == VARIANCE)
        if A > 0 or varies or chosen["effects"] is first:  # Else the family makes no difference.
            scenarios[label] = Scenario.from_data(data, **chosen, parameters=parameters, **options)
    return scenarios


def plausible_effect_variances(data: AreaData) -> list[float]:
    """Spread values of A around its REML estimate, through its 95% Q-profile interval."""
    fitted, exact = _reference_fit(data, None), _EXACT_INTERVALS.get(data.sampling)
    ends = exact(data) if exact else fitted.parameters.loc["effect_variance", ["lower", "upper"]]
    return _plausible(fitted.model, *ends)


_EXACT_INTERVALS: dict[str, Callable[[Any], Any]] = {
    "known": variance_interval,
    "estimated": variance_interval,
    "units": lambda data: wald_interval(data.design, data.statistics, 0.95),
}
"""For the variance of independent effects. Any other model takes the interval of its fit."""


def _reference_fit(data: Data, structure: Structure | None) -> Fit:
    """Fit by REML, or where the sampling model has no such fit, by a method of its own."""
    name = "reml" if "reml" in sampling_of(data).audited else "bayes-normal"
    if has_covariate_errors(data):
        name = "ybarra-lohr" if structure is None else "reml"
    preset: Any = presets()[name]
    method = name if structure is None else replace(preset, structure=structure)
    if structure is not None and model_of(method, data).sampling.bounds != sampling_of(data).bounds:
        # The method has no form for counts, but the scenario needs values on the link's scale.
        data = sampling_of(data).normal_approximation().data
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FHBayesWarning)
        return fit(data, method, rng=0)


def _plausible(model: Model, lower: float, upper: float) -> list[float]:
    """Return values of A that span what the data allow, not only their estimate.

    Four values run geometrically through the interval, and the estimate takes the place of the
    nearer inner one. An interval that starts at 0 adds 0, and the four then start at 1/30 of the
    top. The top is at least two standard errors of an estimate made at A = 0.
    """
    estimate, D = model.values["effect_variance"], np.empty(0)
    with suppress(Unavailable):
        D = model.sampling.area_means(model.beta, model.values).variances
    lower, upper = (float(end) if 0 < end < np.inf else 0.0 for end in (lower, upper))
    D, lower = D[D > 0], min(lower, estimate)
    top = max(upper, estimate, 2 * np.sqrt(2 / np.sum(D**-2.0)) if D.size else 0.0)
    if top == 0:
        return [0.0]
    values = np.geomspace(lower or top / 30, top, 4)
    if values[0] < estimate < top:
        values[1 + np.argmin(np.abs(np.log(values[1:3] / estimate)))] = estimate
    return sorted({*values.tolist(), lower, estimate})


def _by_name(effects: Any) -> Mapping[str, Family]:
    several = isinstance(effects, Iterable) and not isinstance(effects, str)
    pairs = labelled("effects", effects if several else [effects])
    return {name: check_family(family, "effects") for name, family in pairs}
