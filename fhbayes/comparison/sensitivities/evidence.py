"""Which family predicts best, which tie with it, and what that shows of the effects' shape."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from fhbayes.bayes import pointwise_loo
from fhbayes.bayes.loo import log_likelihood_blocks
from fhbayes.comparison.sensitivities.changes import BEYOND_NOISE
from fhbayes.comparison.sensitivities.noise import batch_error
from fhbayes.comparison.sensitivities.pairs import (
    CLEAR_GAIN,
    Pair,
    family_of,
    is_own_model,
    is_posterior,
)
from fhbayes.effects import BuiltinFamily, DensityFamily
from fhbayes.errors import ConvergenceWarning, DataError, area_name
from fhbayes.outline import handed_out, hands_out
from fhbayes.results import Fit

SLIGHT_GAIN = 1.0
"""A needless shape gains this much in about one data set of 20.

Its gain is about half a χ² on one degree of freedom, less the 1 that it costs to estimate it.
"""

WIDER = "bayes-skew-t"
"""The label of the fit that is added where `Evidence.needs_wider`."""

MOST_AREAS_TO_REFIT = 500
"""With more areas a refit is slow, and one area's score is a small part of the sum."""

_AT_LIMIT: dict[str, Callable[[float], bool]] = {
    "delta": lambda median: abs(median) > 0.98,
    "df": lambda median: median < 2.5,
}
_COLUMNS = ["reference", "gain", "se", "area", "area_gain", "unreliable", "mcse"]


class LooScore(NamedTuple):
    """Each area's log density when left out, whether it is reliable, and the sum's noise."""

    elpd: pd.Series
    reliable: pd.Series
    mcse: float

    @classmethod
    def of(cls, fit: Fit, *, refit: bool) -> LooScore:
        """Score a posterior.

        To first order the sum errs by the mean, over the draws, of all areas' normalised
        importance weights. That misses much of the error of an area whose Pareto k is above 0.5,
        since its weights have no variance. As a rule of thumb it adds a tenth of its `p_loo`,
        unless k is so high that any seed would have it refitted.
        """
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # The verdict says so.
            table = pointwise_loo(
                fit, refit=refit and fit.data.sampled.sum() <= MOST_AREAS_TO_REFIT
            )
        refitted, weights, start = table["refitted"].to_numpy(), np.zeros(1), 0
        for block in log_likelihood_blocks(fit.model_scale or fit):
            part = block.reshape(-1, block.shape[2])[:, ~refitted[start : start + block.shape[2]]]
            weights = weights + len(part) * softmax(-part, axis=0).sum(axis=1)
            start += block.shape[2]
        reliable = table["refitted"] | ~table["high_k"]
        rough = (table["pareto_k"] > 0.5) & ~(refitted & (table["pareto_k"] > 1))
        errors = [*batch_error(weights[:, None]), *table["p_loo"][rough] / 10]
        return cls(table["elpd"], reliable, float(np.linalg.norm(errors)))


def gains_table(
    fits: Mapping[str, Fit], pairs: list[Pair], score: Callable[[str], LooScore]
) -> pd.DataFrame:
    """Return `Evidence.gains` for the pairs of posteriors among `pairs`."""
    rows = {}
    for reference, label in pairs:
        if not is_posterior(fits[label]):
            continue
        try:
            after = score(label)
        except DataError:  # A user's model may have no log-likelihood. The verdict says so.
            continue
        before = score(reference)
        gain = after.elpd - before.elpd
        rows[label] = (
            *(reference, gain.sum(), gain.std() * np.sqrt(len(gain))),
            *(_plain_id(gain.idxmax()), gain.max(), (~(before.reliable & after.reliable)).sum()),
            np.hypot(before.mcse, after.mcse),
        )
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="method"), _COLUMNS)
    return table.sort_values("gain", ascending=False, kind="stable")


def _plain_id(area: object) -> object:
    return area_name(area) if isinstance(area, tuple) else area


class Form(NamedTuple):
    """How a fitted family departs from the normal.

    Attributes
    ----------
    side : int
        1 for a long right tail, −1 for a long left one, and 0 if it is symmetric.
    heavy : bool
        Whether it allows for heavy tails on both sides.
    at_limit : dict
        The posterior median of each shape that has run to the end of its range.
    """

    side: int
    heavy: bool
    at_limit: dict[str, float]

    @classmethod
    def of(cls, fit: Fit) -> Form | None:
        """Describe a posterior's family; None for a mixture or a user's own, which may do both."""
        family = family_of(fit)
        if not isinstance(family, BuiltinFamily) or isinstance(family, DensityFamily):
            return None
        draws = (fit.model_scale or fit).idata["posterior"]  # type: ignore[index]
        medians = {x.name: float(np.median(draws[x.name])) for x in family.free if x.name in draws}
        if (delta := (family.given | medians).get("delta")) is not None:
            side = int(np.sign(delta))
        elif family.lower_bound is not None:
            side = 1
        elif family.symmetric or family.spike:
            side = 0
        else:
            return None
        at_limit = {k: x for k, x in medians.items() if k in _AT_LIMIT and _AT_LIMIT[k](x)}
        return cls(side, not family.light_tails, at_limit)

    @property
    def is_wide(self) -> bool:
        """Whether it has both heavy tails and skew, as the skew-t family has."""
        return self.heavy and self.side != 0


@hands_out("gains")
@dataclass(frozen=True, eq=False)
class Evidence:
    """How well each family predicts an area that was left out, against normal effects.

    Attributes
    ----------
    gains : DataFrame
        One row a posterior, best first: its `reference`; the `gain` in the summed log predictive
        density, and its `se`; the `area` that gains most, and that `area_gain`; the number of
        areas whose score is `unreliable`; and the Monte Carlo standard error of the gain, `mcse`.
    forms : mapping
        The `Form` of each family that is known to be symmetric or to be skewed.
    unranked : tuple of str
        The user's own models with too many unreliable areas to be judged. Such scores are too
        high, as they are where a model's likelihood is conditional on the area's effect.
    """

    gains: pd.DataFrame
    forms: Mapping[str, Form] = field(default_factory=dict)
    unranked: tuple[str, ...] = ()

    @classmethod
    def of(cls, fits: Mapping[str, Fit], gains: pd.DataFrame) -> Evidence:
        """Join a `gains_table` to the fits that it scores."""
        forms = {label: form for label in gains.index if (form := Form.of(fits[label]))}
        most = max(2, next(iter(fits.values())).data.sampled.sum() / 10)
        rough = gains.index[gains["unreliable"] > most]
        return cls(gains, forms, tuple(x for x in rough if is_own_model(fits[x].method)))

    @handed_out
    def ranking(self) -> pd.Series:
        """The gains that can be compared, best first: those with the best one's reference."""
        gains = self.gains.drop(index=list(self.unranked))
        gains = gains.sort_values("gain", ascending=False, kind="stable")
        return gains["gain"][gains["reference"] == next(iter(gains["reference"]), None)]

    @property
    def rejects_normal(self) -> bool:
        """Whether some family is clearly ahead of normal effects."""
        return bool(self.ranking.max() >= CLEAR_GAIN)

    @property
    def leader(self) -> str | None:
        """The best fit with non-normal effects. Skew-t must lead by `SLIGHT_GAIN` to be it."""
        ranking = self.ranking
        if ranking.empty:
            return None
        handicap = SLIGHT_GAIN * ranking.index.isin(self._gains(lambda form: form.is_wide).index)
        return str((ranking - handicap).idxmax())

    @property
    def ties(self) -> list[str]:
        """The other fits with non-normal effects that the leader is not clearly ahead of."""
        ranking, leader = self.ranking, self.leader
        return [
            x for x in ranking.index if x != leader and ranking[leader] - ranking[x] < CLEAR_GAIN
        ]

    @property
    def runner_up(self) -> str | None:
        """The best fit with non-normal effects after the leader, whether it ties or not."""
        leader = self.leader
        return next((label for label in self.ranking.index if label != leader), None)

    @property
    def favoured(self) -> str | None:
        """The label of the fit that the data favour, or None if they cannot tell.

        A skewed family is not favoured while a symmetric one ties with it.
        """
        if (leader := self.leader) is None:
            return None
        if self.ranking.max() <= -CLEAR_GAIN:
            return str(self.gains.at[leader, "reference"])
        is_skewed = leader in self.forms and self.forms[leader].side != 0
        in_doubt = is_skewed and self.skew_gain < CLEAR_GAIN
        return None if in_doubt or self.ranking[leader] < CLEAR_GAIN else leader

    @property
    def skew_gain(self) -> float:
        """The lead of the best skewed family over the best symmetric one, normal included."""
        skewed, symmetric = self._gains(lambda x: x.side != 0), self._gains(lambda x: x.side == 0)
        return float(skewed.max() - max([0, *symmetric]))

    @property
    def tail_gain(self) -> float:
        """The lead of the best symmetric heavy-tailed family over all that have light tails."""
        heavy, light = (
            self._gains(lambda x: x.heavy and not x.side),
            self._gains(lambda x: not x.heavy),
        )
        return float(heavy.max() - max([0, *light]))

    @property
    def kind(self) -> str | None:
        """What the data show the effects to be: "skewed", "heavy-tailed", or None.

        It takes a skewed and a symmetric heavy-tailed family to tell. Skewed effects may have a
        heavy tail as well. Heavy tails are not named if most of their gain is one area's, since
        that outlier may as well belong to one long tail.
        """
        form = self.forms.get(favoured := self.favoured or "")
        if form is None or np.isnan(self.skew_gain + self.tail_gain):
            return None
        if form.side:
            return "skewed"
        gain, area_gain = self.gains.loc[favoured, ["gain", "area_gain"]]
        is_shown = self.tail_gain >= CLEAR_GAIN and area_gain <= gain / 2
        return "heavy-tailed" if is_shown and not self.needs_wider else None

    @property
    def needs_wider(self) -> bool:
        """Whether a family with both heavy tails and skew is missing, and might do better.

        It might if a shape is at its limit, or if normal effects are rejected and each of the two
        features gains something. A gain from one outlier is no sign of skew.
        """
        if len(self._gains(lambda form: form.is_wide)):
            return False
        if len(self._gains(lambda form: bool(form.at_limit))):
            return True
        skewed, heavy = self._gains(lambda x: x.side != 0), self._gains(lambda x: x.heavy)
        skewed = skewed - self.gains["area_gain"][skewed.index]
        return bool(self.rejects_normal and skewed.max() >= SLIGHT_GAIN <= heavy.max())

    @property
    def is_borderline(self) -> bool:
        """Whether Monte Carlo noise in one gain could change what the data are said to show."""
        gains, found = self.gains, self._conclusion()
        for label, error in gains.get("mcse", pd.Series()).items():  # Old folders have none.
            for step in (-BEYOND_NOISE * error, BEYOND_NOISE * error):
                moved = gains.assign(gain=gains["gain"] + step * (gains.index == label))
                if replace(self, gains=moved)._conclusion() != found:
                    return True
        return False

    def _conclusion(self) -> tuple[bool, bool, str | None]:
        return self.rejects_normal, self.favoured is None, self.kind

    def _gains(self, wanted: Callable[[Form], bool]) -> pd.Series:
        ranking = self.ranking
        return ranking[ranking.index.isin([x for x, form in self.forms.items() if wanted(form)])]
