"""The result of a simulation study."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias

import numpy as np
import pandas as pd

import fhbayes
from fhbayes import storage
from fhbayes.arrays import Array
from fhbayes.errors import DataError, FHBayesWarning, Unavailable, warn
from fhbayes.outline import Block, Caution, Displayed, Outline, hands_out
from fhbayes.studies.blocks import AREA_COLUMNS, REPLICATE_COLUMNS
from fhbayes.studies.measures import MEASURES, RANGE_MEASURES
from fhbayes.studies.scoring import CONDITIONS, MOST_PAIRED, Score

if TYPE_CHECKING:
    from matplotlib.axes import Axes

By: TypeAlias = Literal["group", "area", "effect"] | None
Given: TypeAlias = Literal["reml_zero"] | None

_BY = (None, "group", "area", "effect")


@hands_out("methods", "n_replicates")
@dataclass(frozen=True, eq=False, repr=False)
class Study(Displayed):
    """The measures of every method in every scenario; `simulate` makes one.

    Attributes
    ----------
    methods : mapping
        Each method as text, by label.
    n_replicates : mapping
        The data sets that each method was given in each scenario.
    level : float
    seed : int
        The `rng` that makes this study again.
    """

    methods: Mapping[str, str]
    n_replicates: Mapping[str, int]
    level: float
    seed: int
    _scores: tuple[Score, ...] = field(repr=False)

    def summary(self, by: By = None, *, given: Given = None) -> pd.DataFrame:
        """Tabulate the measures, each beside its Monte Carlo standard error `<measure>_mcse`.

        Parameters
        ----------
        by : {None, "group", "area", "effect"}
            One row for each scenario and method, and for each group or area if asked. Without
            `by`, averages run over the areas that have a direct estimate in each replicate.
            "effect" divides those areas by the absolute size of their true effect in that
            replicate: "0 to 1", "1 to 2", "2 to 3" and "above 3" standard deviations.
            `n_intervals` then counts the intervals behind each row.
        given : {None, "reml_zero"}
            Use only the replicates whose REML estimate of the effect variance is 0.

        Returns
        -------
        DataFrame
            Shares and relative measures are fractions. `n_replicates` counts the fits that the
            measures rest on, and `failures` the others. A measure that a method does not have,
            such as `zero_share` for `direct`, is NaN.

        Examples
        --------
        >>> import fhbayes as fb
        >>> study = fb.simulate(fb.Scenario([1.0] * 50, 1.0, "t(3)"), ["reml"], rng=1)
        >>> study.summary(by="effect")[["effect", "n_intervals", "coverage"]].round(2)
            effect  n_intervals  coverage
        0   0 to 1        40994      0.98
        1   1 to 2         6944      0.83
        2   2 to 3         1350      0.55
        3  above 3          712      0.35
        """
        _check_choice(by, "by", _BY)
        c = _check_choice(given, "given", CONDITIONS)

        def table(score: Score) -> pd.DataFrame:
            keys, cells = _rows(score, list(self.methods), by)
            n, failures = (score.arrays[name][c] for name in ("successes", "failures"))
            counts = {
                "n_replicates": n,
                "failures": failures,
                "failures_mcse": np.sqrt(failures * n / np.maximum(failures + n, 1)),
            }
            keys |= {name: np.repeat(values, len(cells)) for name, values in counts.items()}
            if by == "effect":
                keys["n_intervals"] = score.arrays["intervals"][c].ravel()
            value, mcse = (score.arrays[name][c][..., cells] for name in ("value", "mcse"))
            return _table(keys, value, mcse, by)

        return self._stack(table, by)

    def difference(
        self, method: str, baseline: str, by: By = None, *, given: Given = None
    ) -> pd.DataFrame:
        """Subtract the measures of `baseline` from those of `method`, with paired errors.

        Both measures are taken over the replicates that both methods fitted, which the last
        column, `n_replicates`, counts. A difference is then usually known far better than either
        of its terms. If one method had fewer replicates or some fits failed, it is not the
        difference of the two rows of `summary`. `by` and `given` are as in `summary`.

        Examples
        --------
        >>> import fhbayes as fb
        >>> study = fb.simulate(fb.Scenario([1] * 15, 0.1), ["reml", "mix"], rng=1)
        >>> paired = study.difference("mix", "reml").iloc[0]
        >>> bool(paired["mse"] > 3 * paired["mse_mcse"])
        True
        """
        _check_choice(by, "by", _BY)
        c = _check_choice(given, "given", CONDITIONS)
        a = _check_choice(method, "method", tuple(self.methods))
        b = _check_choice(baseline, "baseline", tuple(self.methods))

        def table(score: Score) -> pd.DataFrame:
            keys, cells = _rows(score, [method], by)
            keys = {"scenario": None, "method": None, "baseline": baseline} | keys
            value, mcse = score.arrays["value"][c], score.arrays["difference_mcse"][c, a, b]
            if cells[-1] >= mcse.shape[-1]:
                raise DataError(
                    "This study has no differences by area, which are kept while the number of "
                    f"methods squared times that of areas is at most {MOST_PAIRED:,}. Run these "
                    f"two methods alone with rng={self.seed}, or use by='group'."
                )
            paired = score.arrays.get("difference")
            gaps = value[a] - value[b] if paired is None else paired[c, a, b]
            n = score.n_shared(c, a, b)
            rows = _table(keys, gaps[None, :, cells], mcse[None, :, cells], by)
            return rows.assign(n_replicates=np.nan if n is None else n)

        if unpaired := sum(score.n_shared(c, a, b) is None for score in self._scores):
            warn(
                f"In {unpaired} scenario(s), {method} and {baseline} may not have fitted the same "
                "replicates, and this study has no sums over those that they share: it was run by "
                "an earlier fhbayes, or is too large. The rows whose n_replicates is NaN are "
                "unpaired differences of the two summaries, and can mislead. To pair them, run "
                f"these two methods again with rng={self.seed} and no old checkpoint.",
                FHBayesWarning,
            )
        return self._stack(table, by)

    @property
    def scenarios(self) -> pd.DataFrame:
        """One row a scenario: its label and its settings, to merge with a `summary`."""
        return pd.DataFrame(
            {"scenario": score.facts["label"]} | score.facts["settings"] for score in self._scores
        )

    @property
    def failures(self) -> pd.DataFrame:
        """The fits that failed: `scenario`, `method`, `reason`, `count`."""
        rows = [
            (score.facts["label"], method, reason, count)
            for score in self._scores
            for method, reasons in zip(self.methods, score.facts["reasons"], strict=True)
            for reason, count in reasons
        ]
        return pd.DataFrame(rows, columns=["scenario", "method", "reason", "count"])

    @property
    def has_replicates(self) -> bool:
        """Whether the study was run with ``keep_replicates=True``."""
        return "areas.0" in self._scores[0].arrays

    @property
    def has_effects(self) -> bool:
        """Whether ``summary(by="effect")`` is available for every scenario."""
        return all("intervals" in score.arrays for score in self._scores)

    def replicates(self, scenario: Any = None, method: str | None = None) -> pd.DataFrame:
        """Return every fit of every area beside the truth, or those of one scenario or method.

        The study must have been run with ``keep_replicates=True``. Each further parameter that a
        method estimates, such as `rho`, has a column. Where the areas' sample sizes differ
        between replicates, `n` holds them. `effect` is the standardised true effect, with its sign.
        """
        if not self.has_replicates:
            raise DataError(
                "The study did not keep its replicates. Run it again with keep_replicates=True."
            )
        _check_choice(method, "method", (None, *self.methods))
        _check_choice(scenario, "scenario", (None, *(s.facts["label"] for s in self._scores)))
        tables = [
            _replicate_table(score, j, label)
            for score in self._scores
            for j, label in enumerate(self.methods)
            if scenario in (None, score.facts["label"]) and method in (None, label)
        ]
        return pd.concat(tables, ignore_index=True)

    def describe_failures(self) -> str:
        """Say how many fits failed and why; an empty string if none did."""
        sentences = []
        for method, rows in self.failures.groupby("method", sort=False):
            reason = rows.groupby("reason")["count"].sum().idxmax()
            tried = self.n_replicates[method] * len(self._scores)
            sentences.append(
                f"{method} failed in {rows['count'].sum():,} of {tried:,} replicates, which its "
                f"measures leave out. The most frequent reason: {reason.rstrip('.')}."
            )
        return " ".join(sentences)

    def plot(self, kind: str = "coverage", *, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw "coverage" against length, coverage by "groups" or by "effect", or a "zip" plot."""
        return fhbayes.report.plot(self, kind, ax=ax, **options)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> Path:
        """Write the study to `folder`, for `fhbayes.load`."""
        return storage.save(self, folder, overwrite=overwrite)

    def to_state(self) -> dict[str, Any]:
        """Return what `save` stores."""
        return {
            "methods": dict(self.methods),
            "n_replicates": dict(self.n_replicates),
            "level": self.level,
            "seed": self.seed,
            "measures": list(MEASURES),
            "scenarios": [{"facts": s.facts, "arrays": s.arrays} for s in self._scores],
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        """Undo `to_state`."""
        if list(state["measures"]) != list(MEASURES):
            raise DataError("The saved study has measures that this fhbayes lacks. Upgrade it.")
        scores = tuple(Score(**scenario) for scenario in state["scenarios"])
        return cls(state["methods"], state["n_replicates"], state["level"], state["seed"], scores)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Share the study, which cannot be edited and may hold gigabytes of replicates."""
        return self

    def _stack(self, table: Callable[[Score], pd.DataFrame], by: By) -> pd.DataFrame:
        scores = [score for score in self._scores if by != "effect" or "intervals" in score.arrays]
        if len(scores) < len(self._scores):
            lacking = [s.facts["label"] for s in self._scores if "intervals" not in s.arrays]
            message = (
                f"The true effects were not recorded in {len(lacking)} of {len(self._scores)} "
                f"scenario(s) (first: {lacking[0]!r}), so these have no rows by effect. If fhbayes "
                f"0.1.0 ran or began the study, run it again with rng={self.seed} and no old "
                "checkpoint. A scenario of your own must give Replicates(..., effects=)."
            )
            if not scores:
                raise Unavailable(message)
            warn(message)
        return pd.concat(map(table, scores), ignore_index=True)

    def _introduction(self) -> list[Block]:
        fewest, most = min(self.n_replicates.values()), max(self.n_replicates.values())
        count = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
        where = "1 scenario" if len(self._scores) == 1 else f"each of {len(self._scores)} scenarios"
        text = f"{100 * self.level:g}% intervals; {count} replicates in {where}; seed {self.seed}."
        failures = self.describe_failures()
        return [text, Caution(failures)] if failures else [text]

    def _outline(self) -> Outline:
        keys = ["scenario", "method"] if len(self._scores) > 1 else ["method"]
        rows = self.summary().set_index(keys)
        others = rows[["length", "interval_score", "mse", "failures"]]
        table = coverage_columns(rows, "coverage").join(others.rename(columns=_heading))
        return Outline("Simulation study", [*self._introduction(), table])


def coverage_columns(rows: pd.DataFrame, name: str) -> pd.DataFrame:
    """Show a coverage and its Monte Carlo error in per cent."""
    columns = {f"{_heading(name)} %": rows[name], "± se": rows[f"{name}_mcse"]}
    return 100 * pd.DataFrame(columns)


def _heading(column: str) -> str:
    return column.replace("_", " ")


def _check_choice(value: Any, name: str, choices: tuple[Any, ...]) -> int:
    if (not np.isscalar(value) and value is not None) or value not in choices:
        raise DataError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return choices.index(value)


def _rows(score: Score, methods: list[str], by: By) -> tuple[dict[str, Any], Array]:
    """Return the columns that name the rows of a table, and the cells of one method's rows."""
    n_pools, ranges = len(score.facts["sizes"]), score.facts.get("effect_ranges", [])
    names: dict[str, Any] = {}
    if by is None:
        cells = np.arange(1)
    elif by == "effect":
        names = {"effect": ranges}
        cells = np.arange(-len(ranges), 0)
    elif by == "group":
        cells = np.arange(1, n_pools)
        names = {"group": score.facts["groups"], "n_areas": score.facts["sizes"][1:]}
    else:
        cells = n_pools + np.arange(len(score.facts["ids"]))
        names = _id_columns(score) | {"group": _group_of_each_area(score)}
    if by in ("group", "area") and "sampling_variance" in score.arrays:
        names["sampling_variance"] = score.arrays["sampling_variance"][cells].tolist()
    keys = {"scenario": score.facts["label"], "method": [m for m in methods for _ in cells]}
    keys |= {name: values * len(methods) for name, values in names.items()}
    return keys, len(ranges) + cells


def _id_columns(score: Score) -> dict[str, list[Any]]:
    return {"area": score.facts["ids"]} | score.facts.get("levels", {})


def _group_of_each_area(score: Score) -> list[Any]:
    n_sampled, *sizes = score.facts["sizes"]
    codes = np.repeat(np.arange(len(sizes)), sizes)[np.argsort(score.facts["members"][n_sampled:])]
    return [score.facts["groups"][code] for code in codes]


def _table(keys: dict[str, Any], value: Array, mcse: Array, by: By) -> pd.DataFrame:
    """Lay (method, measure, cell) arrays out with a row for each method and cell."""
    columns = dict(keys)
    for name in RANGE_MEASURES if by == "effect" else MEASURES:
        k = MEASURES.index(name)
        columns[name], columns[f"{name}_mcse"] = value[:, k].ravel(), mcse[:, k].ravel()
    return pd.DataFrame(columns)


def _replicate_table(score: Score, j: int, method: str) -> pd.DataFrame:
    areas, scalars = score.arrays[f"areas.{j}"], score.arrays[f"replicates.{j}"]
    n, _, m = areas.shape
    columns = {
        "scenario": score.facts["label"],
        "method": method,
        "replicate": np.repeat(np.arange(n), m),
    }
    columns |= {name: values * n for name, values in _id_columns(score).items()}
    if (sizes := score.arrays.get(f"sizes.{j}")) is not None:
        columns["n"] = sizes.ravel()
    columns |= {name: areas[:, k].ravel() for k, name in enumerate(AREA_COLUMNS)}
    columns |= {name: np.repeat(scalars[:, k], m) for k, name in enumerate(REPLICATE_COLUMNS)}
    if "intervals" in score.arrays:
        columns["effect"] = score.arrays[f"effects.{j}"].ravel()
    for key, values in score.arrays.items():
        if (name := key.removeprefix(f"parameters.{j}.")) != key:
            columns[f"parameter_{name}" if name in columns else name] = np.repeat(values, m)
    return pd.DataFrame(columns | {flag: columns[flag] == 1 for flag in ("reml_zero", "failed")})
