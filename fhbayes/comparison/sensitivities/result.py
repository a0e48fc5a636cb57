"""The result of a sensitivity analysis."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import fhbayes
from fhbayes import storage
from fhbayes.comparison.sensitivities.assumptions import assumption_table
from fhbayes.comparison.sensitivities.changes import (
    NOISE_OF,
    UNCHANGED,
    Criteria,
    decision_table,
    flags,
    margins,
    measure,
    noise_bounds,
)
from fhbayes.comparison.sensitivities.evidence import Evidence, LooScore, gains_table
from fhbayes.comparison.sensitivities.noise import Noise
from fhbayes.comparison.sensitivities.pairs import (
    Pair,
    error_pairs,
    estimator_pairs,
    family_pairs,
    is_posterior,
    sampling_pairs,
    structure_pairs,
)
from fhbayes.comparison.sensitivities.verdict import findings
from fhbayes.data.ids import id_columns, with_labels
from fhbayes.errors import DataError
from fhbayes.outline import Displayed, handed_out, hands_out
from fhbayes.results import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from fhbayes.comparison.result import Comparison

VARIED = {
    "family": "family_pairs",
    "errors": "error_pairs",
    "estimator": "estimator_pairs",
    "sampling": "sampling_pairs",
    "structure": "structure_pairs",
}
"""What two fits may differ in, and the attribute of a `Sensitivity` that lists such pairs."""

_PAIR_KEYS = ["varied", "reference", "method"]
_MEASURES = [*UNCHANGED, *NOISE_OF.values()]


@hands_out("refits")
@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Displayed):
    """Which conclusions rest on which assumptions; `sensitivity` makes one.

    Fits that did not converge play no part in any of its tables or in its verdict.

    Attributes
    ----------
    comparison : Comparison
        The fits behind it.
    criteria : Criteria
        The `threshold`, `top`, `lowest`, `max_shift` and `max_length_change` that were asked for.
    refit : bool
        Whether `evidence` refits an area that importance sampling cannot leave out reliably.
    refits : DataFrame or None
        What another scale, formula or smoothing does to the EBLUP, in one row for each area under
        each: `varied`, `reference`, `alternative`, the measures of `changes`, and `delta_aic`.
    """

    comparison: Comparison
    criteria: Criteria = field(default_factory=Criteria)
    refit: bool = False
    refits: pd.DataFrame | None = None

    @property
    def data(self) -> Any:
        """The data of the fits."""
        return self.comparison.data

    @property
    def fits(self) -> Mapping[str, Fit]:
        """The `Fit` of each label."""
        return self.comparison.fits

    @handed_out
    def family_pairs(self) -> list[Pair]:
        """The labels, (reference, method), of the fits that differ in the family alone."""
        return family_pairs(self.fits)

    @handed_out
    def estimator_pairs(self) -> list[Pair]:
        """The labels, (reference, method), of the fits that differ in the estimator of A alone."""
        return estimator_pairs(self.fits)

    @handed_out
    def error_pairs(self) -> list[Pair]:
        """The labels, (reference, method), of the posteriors that differ in the records' errors."""
        return error_pairs(self.fits)

    @handed_out
    def sampling_pairs(self) -> list[Pair]:
        """The labels, (reference, method), where the second treats the variances as known."""
        return sampling_pairs(self.fits)

    @handed_out
    def structure_pairs(self) -> list[Pair]:
        """The labels, (reference, method), where the second has related effects."""
        return structure_pairs(self.fits)

    @handed_out
    def areas(self) -> pd.DataFrame:
        """What a change of family does to each area, indexed by id.

        `estimate`, `se`, `lower` and `upper` are those under normal effects. `shift`,
        `length_ratio` and `overlap` are the furthest from no change over the families;
        within `shift_noise` and `length_noise`, the first two may be Monte Carlo noise alone.
        `sensitive` is true where a change counts, and `reason` says which; `borderline`, where
        another seed could say otherwise; and `outlying`, where `fhbayes.diagnose` says so.

        A threshold adds `above` and `changes_side`. A top adds `in_top`, `changes_top`, `rank`,
        and the widest `rank_lower` and `rank_upper`.
        """
        table = self._by_area(self.family_pairs, "family", self.ranked)
        table.insert(len(table.columns) - len(NOISE_OF), "outlying", _outlying(self.fits))
        return table

    @handed_out
    def estimator_areas(self) -> pd.DataFrame:
        """The table `areas` for a change of the estimator of A from REML, without `outlying`."""
        references = [pair.reference for pair in self.estimator_pairs[:1]]
        return self._by_area(self.estimator_pairs, "estimator of A", references)

    @handed_out
    def sampling_areas(self) -> pd.DataFrame:
        """The table `areas` for treating the sampling variances as known, without `outlying`."""
        references = [pair.reference for pair in self.sampling_pairs[:1]]
        return self._by_area(self.sampling_pairs, "sampling model", references)

    @handed_out
    def structure_areas(self) -> pd.DataFrame:
        """The table `areas` for related effects in place of independent ones, less `outlying`."""
        references = [pair.reference for pair in self.structure_pairs[:1]]
        return self._by_area(self.structure_pairs, "structure", references)

    @handed_out
    def changes(self) -> pd.DataFrame:
        """The long table: one row for each area under each pair of fits."""
        tables = {
            (varied, *pair): with_labels(
                _with_flags(self._measures[pair], self._margins[pair]), self.data
            )
            for varied in VARIED
            for pair in self._pairs_of(varied)
        }
        if not tables:
            return pd.DataFrame(columns=[*_PAIR_KEYS, *id_columns(self.data.ids)])
        return pd.concat(tables, names=[*_PAIR_KEYS, *id_columns(self.data.ids)]).reset_index()

    @handed_out
    def assumptions(self) -> pd.DataFrame:
        """All that was varied, in one row each, the one that changes most first.

        A row shows the `alternative` that changes most from its `reference`. `n_changed` counts
        the areas past `max_shift` or `max_length_change`, beyond Monte Carlo noise. `mean_shift`
        and `max_shift` are absolute, in standard errors, and `mean_length_change` is a fraction.
        For a scale or a formula, `delta_aic` is below 0 if it fits better than the one in use.
        """
        return assumption_table(self)

    @property
    def ranked(self) -> list[str]:
        """The labels in `decisions`: the posteriors that differ in the family, else bootstraps."""
        pairs = [pair for pair in self.family_pairs if is_posterior(self.fits[pair.method])]
        return list(dict.fromkeys(label for pair in pairs or self.family_pairs for label in pair))

    @handed_out
    def decisions(self) -> pd.DataFrame:
        """The long table of `rank`, `rank_lower` and `rank_upper` under each family.

        A top adds `share_top` and a threshold `share_above`, the shares of joint draws in which
        the area is in the top or above the threshold.
        """
        _require(self.family_pairs, "family")
        tables = {label: self.decision_table(label) for label in self.ranked}
        return pd.concat(tables, names=["method", *id_columns(self.data.ids)]).reset_index()

    def decision_table(self, label: str) -> pd.DataFrame:
        """Return the columns of `decisions` for any one fit, indexed by id."""
        if label not in self._decision_tables:
            self._decision_tables[label] = decision_table(self.fits[label], self.criteria)
        return self._decision_tables[label].copy()

    @handed_out
    def evidence(self) -> Evidence:
        """How well each family predicts an area that was left out."""
        return Evidence.of(self.fits, gains_table(self.fits, self.family_pairs, self._score))

    @handed_out
    def structure_gains(self) -> pd.DataFrame:
        """How well each structure predicts an area that was left out, as in `Evidence.gains`."""
        return gains_table(self.fits, self.structure_pairs, self._score)

    @handed_out
    def findings(self) -> dict[str, str]:
        """The sentences of the verdict, by topic."""
        return findings(self)

    @property
    def verdict(self) -> str:
        """Whether the data tell the families apart, what is sensitive, and what to report."""
        return " ".join(self.findings.values())

    def summary(self) -> pd.DataFrame:
        """Sum up each pair of fits in one row, indexed by the label of the fit that departs.

        `shift`, `length_ratio` and `overlap` are the furthest from no change over the areas;
        `sensitive` and `borderline` count areas. `shift_noise` and `length_noise` are what Monte
        Carlo noise alone can do to the two changes that are shown.
        """
        rows = {}
        for (varied, reference, method), changes in self.changes.groupby(_PAIR_KEYS, sort=False):
            largest = _furthest({name: changes[name].to_numpy()[:, None] for name in _MEASURES})
            taken = varied == "structure" and method in rows
            rows[f"{method} against {reference}" if taken else method] = {
                "varied": varied,
                "reference": reference,
                **{name: largest[name].item() for name in UNCHANGED},
                **changes[["sensitive", "borderline"]].sum(),
                **{name: largest[name].item() for name in NOISE_OF.values()},
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")

    def plot(self, kind: str = "sensitivity", *, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw each area's shift and length ratio, or any `kind` that `Comparison.plot` takes."""
        return fhbayes.report.plot(self, kind, ax=ax, **options)

    def to_html(self, path: str | Path, **options: Any) -> Path:
        """Write the report, one self-contained HTML file; see `fhbayes.report.write_html`."""
        return fhbayes.report.write_html(self, path, **options)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> Path:
        """Write the fits, their data and the criteria to `folder`, for `fhbayes.load`."""
        return storage.save(self, folder, overwrite=overwrite)

    def to_state(self) -> dict[str, Any]:
        """Return what `save` stores. The scores are kept, so that loading refits nothing."""
        state = {"comparison": self.comparison, "criteria": asdict(self.criteria)}
        state["gains"] = self.evidence.gains
        if self.refits is not None:
            state["refits"] = self.refits
        return state | ({"structure_gains": self.structure_gains} if self.structure_pairs else {})

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Sensitivity:
        """Rebuild an analysis from `to_state`."""
        analysis = cls(
            state["comparison"], Criteria(**state["criteria"]), True, state.get("refits")
        )
        vars(analysis)["evidence"] = Evidence.of(analysis.fits, state["gains"])
        if "structure_gains" in state:
            vars(analysis)["structure_gains"] = state["structure_gains"]
        return analysis

    def _pairs_of(self, varied: str) -> list[Pair]:
        return getattr(self, VARIED[varied])

    def _score(self, label: str) -> LooScore:
        if label not in self._scores:
            self._scores[label] = LooScore.of(self.fits[label], refit=self.refit)
        return self._scores[label]

    @cached_property
    def _scores(self) -> dict[str, LooScore]:
        return {}

    @cached_property
    def _measures(self) -> dict[Pair, pd.DataFrame]:
        return {
            pair: measure(*fits).join(noise_bounds(fits, noises))
            for pair, (fits, noises) in self._paired.items()
        }

    @cached_property
    def _margins(self) -> dict[Pair, pd.DataFrame]:
        return {pair: margins(*both, self.criteria) for pair, both in self._paired.items()}

    @cached_property
    def _paired(self) -> dict[Pair, tuple[tuple[Fit, Fit], tuple[Noise, Noise]]]:
        pairs = [pair for varied in VARIED for pair in self._pairs_of(varied)]
        noise = {label: Noise.of(self.fits[label]) for label in set().union(*pairs)}
        return {Pair(a, b): ((self.fits[a], self.fits[b]), (noise[a], noise[b])) for a, b in pairs}

    @cached_property
    def _decision_tables(self) -> dict[str, pd.DataFrame]:
        return {}

    def _by_area(self, pairs: list[Pair], varied: str, ranked: list[str]) -> pd.DataFrame:
        _require(pairs, varied)
        reference = self.fits[pairs[0].reference]
        table = reference.areas[["direct", "estimate", "se", "lower", "upper"]].copy()
        largest = _furthest({n: np.array([self._measures[x][n] for x in pairs]) for n in _MEASURES})
        table = table.assign(**largest)
        widest = np.max([self._margins[pair] for pair in pairs], axis=0)
        margin = pd.DataFrame(widest, table.index, self.criteria.reasons)
        if self.criteria.threshold is not None:
            table["above"] = reference.estimate > self.criteria.threshold
            table["changes_side"] = margin["threshold"] > 0
        if self.criteria.top is not None:
            ranks = [self.decision_table(label) for label in ranked]
            table["in_top"] = ranks[0]["rank"] <= self.criteria.top
            table["changes_top"] = margin["top"] > 0
            table["rank"] = ranks[0]["rank"]
            table["rank_lower"] = np.min([rank["rank_lower"] for rank in ranks], axis=0)
            table["rank_upper"] = np.max([rank["rank_upper"] for rank in ranks], axis=0)
        return with_labels(_with_flags(table, margin), self.data)


def _require(pairs: list[Pair], varied: str) -> None:
    if not pairs:
        raise DataError(
            f"No two converged fits differ in the {varied} alone. "
            "Give fb.sensitivity the data, and it fits such pairs where the data allow."
        )


def _outlying(fits: Mapping[str, Fit]) -> np.ndarray:
    """Flag the outlying areas of the first converged fit that has a positive effect variance."""
    sampled = next(iter(fits.values())).data.sampled
    outlying = np.zeros_like(sampled)
    for fit in fits.values():
        usable = fit.converged and getattr(fit, "effect_variance", 0) > 0
        if usable and fit.model.has_residuals:
            outlying[sampled] = fit.model.residuals.outlying
            break
    return outlying


def _with_flags(table: pd.DataFrame, margin: pd.DataFrame) -> pd.DataFrame:
    """Add the flags after the measures, and before the bounds on their noise."""
    bounds = list(NOISE_OF.values())
    return table.drop(columns=bounds).join([flags(margin), table[bounds]])


def _furthest(measures: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Pick, along the first axis, each measure at its furthest from no change, with its noise."""
    picked = {}
    for name, same in UNCHANGED.items():
        where = np.nan_to_num(np.abs(measures[name] - same), nan=-1).argmax(axis=0)[None]
        for column in {name, NOISE_OF.get(name, name)}:
            picked[column] = np.take_along_axis(measures[column], where, axis=0)[0]
    return picked
