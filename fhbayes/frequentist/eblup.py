"""The empirical best linear unbiased predictors, written once over their engines."""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from fhbayes import registry
from fhbayes.arrays import Array
from fhbayes.data import Data, Target, UnitDesign, require_units
from fhbayes.effects import Family, Normal
from fhbayes.errors import DataError, NegativeMSEWarning, Unavailable, check_level, name_areas, warn
from fhbayes.frequentist.clustered import ClusteredEngine
from fhbayes.frequentist.correlated import CorrelatedEngine, checked_estimator
from fhbayes.frequentist.counts import CountEngine, describe_count_form, has_count_form
from fhbayes.frequentist.engine import Engine
from fhbayes.frequentist.estimated import EstimatedEngine
from fhbayes.frequentist.estimators import (
    ESTIMATORS,
    Combined,
    EstimatorLike,
    Own,
    resolve_estimator,
)
from fhbayes.frequentist.independent import IndependentEngine
from fhbayes.frequentist.likelihoods import Estimator
from fhbayes.frequentist.logistic import PENALTIES, LogisticEngine
from fhbayes.frequentist.nested_error import NestedErrorEngine
from fhbayes.frequentist.own_interval import (
    OwnInterval,
    check_interval,
    describe_interval,
    interval_name,
    is_own,
    with_own_interval,
)
from fhbayes.frequentist.settings import (
    BOOTSTRAP_MSES,
    MSE_DESCRIPTIONS,
    Bootstrap,
    BootstrapMSE,
    DoubleBootstrap,
    Interval,
    check_choice,
    mse_name,
)
from fhbayes.frequentist.unit_estimates import UNIT_LIKELIHOODS
from fhbayes.frequentist.unit_weights import WeightedEngine
from fhbayes.model import Model, Structure, resolve_structure, sampling_of
from fhbayes.model.binary_records import BinaryRecords
from fhbayes.model.counts import are_counts, warn_of_approximation
from fhbayes.model.sampling import as_treated, check_sampling, describe_treatment
from fhbayes.model.structures import structure_name
from fhbayes.results import Batch, BatchFit, Failures, Fit, Method
from fhbayes.results.batch import fit_in_turn
from fhbayes.results.combinations import combine_draws
from fhbayes.streams import root_seed

_PREDICTORS = {
    "sam": (Target.area_mean, "the finite population mean"),
    "clp": (Target.linear_predictor, "the conditional linear predictor"),
}

_UNIT_MSES = {
    "taylor": "the second-order formula of Prasad & Rao (1990) and Datta & Lahiri (2000)",
    "lw": "the large-area formula of Lyu & Welsh (2022)",
    **{name: MSE_DESCRIPTIONS[name] for name in ("blup", "cox", *BOOTSTRAP_MSES)},
}


class _Predictor(ABC):
    """How an EBLUP of any model fits and draws. The first of `_engines` that takes it does so."""

    estimator: EstimatorLike
    mse: str | BootstrapMSE
    interval: Interval | OwnInterval
    _engines: ClassVar[tuple[Any, ...]]

    @abstractmethod
    def _refusal(self, data: Data) -> str:
        """Say why no engine takes these data, and what would work."""

    @property
    def _interval(self) -> Interval:
        """The interval that the engine computes. A user's own starts from the normal one."""
        return self.interval if isinstance(self.interval, Interval) else None

    @property
    def _effects(self) -> Family:
        return getattr(self._interval, "effects", getattr(self.mse, "effects", Normal()))

    def _treatment(self, data: Data) -> str | None:
        """Return the setting `sampling` that is in effect on these data."""
        return None

    @property
    def _takes_correlation(self) -> bool:
        """Whether the method allows for sampling errors that are correlated over time."""
        return False

    def assumes(self, data: Data) -> Model:
        """Return the model, with the family of the bootstrap if there is one."""
        data = as_treated(data, self._treatment(data), correlated=self._takes_correlation)
        return Model.of(data, getattr(self, "structure", None), self._effects)

    def fit(self, data: Data, *, level: float, rng: np.random.Generator) -> Fit:
        """Fit one data set; see `fhbayes.fit`."""
        if is_own(self.interval):
            plain = replace(self, interval=None)  # type: ignore[type-var]
            fit = plain.fit(data, level=level, rng=rng).with_origin(plain, root_seed(rng))
            return with_own_interval(fit, self.interval, rng)
        engine = self._engine(Batch.of(data, rng))
        columns, zero_share = self._first_row(engine, level, data.ids)
        shrinkage, parameters, diagnostics = engine.report(level)
        if self._treatment(data) != getattr(self, "sampling", None):
            diagnostics["notes"].append(warn_of_approximation(getattr(self, "name", "The EBLUP")))
        if zero_share is not None:
            diagnostics["bootstrap_zero_share"] = float(zero_share[0])
        if n_negative := np.count_nonzero(columns["mse"] < 0):
            diagnostics["notes"].append(f"negative MSE in {n_negative} area(s)")
        return Fit(
            data,
            **columns,
            level=level,
            shrinkage=shrinkage,
            parameters=parameters,
            diagnostics=diagnostics,
        )

    def fit_batch(self, batch: Batch, *, level: float) -> BatchFit:
        """Fit many responses at once."""
        if is_own(self.interval):
            return fit_in_turn(self, batch, level=level)
        failures = Failures()
        with failures.recording(*range(len(batch.y))):
            engine = self._engine(batch)
            columns, zero_share = self._evaluate(engine, level)
            others = dict(engine.parameters)
            return BatchFit(
                *(columns[name] for name in ("estimate", "mse", "lower", "upper")),
                effect_variance=others.pop("effect_variance"),
                parameters=others,
                bootstrap_zero_share=zero_share,
                failures=engine.failures,
            )
        return BatchFit(*np.full((4, len(batch.y), len(batch.data.ids)), np.nan), failures=failures)

    def effect_variances(self, batch: Batch) -> Array:
        """Return each response's estimate of the effect variance, without MSEs or intervals."""
        return self._engine(batch).parameters["effect_variance"]

    def draw(self, fit: Fit, n_draws: int, rng: np.random.Generator) -> Array:
        """Add bootstrap prediction errors to the estimates; see `Fit.draws`.

        Under a bootstrap interval they are its pivots, so the draws have its quantiles. Otherwise
        each area's errors are scaled to its standard error.
        """
        se = None if isinstance(self.interval, Bootstrap | DoubleBootstrap) else fit.se
        draws = self._engine(Batch.of(fit.data, rng)).draw_errors(n_draws, self._effects, se)
        draws += fit.estimate
        return draws

    def _engine(self, batch: Batch, weights: Array | None = None) -> Engine:
        model = self.assumes(batch.data)
        for engine in self._engines:
            if engine.takes(model):
                return engine(self, batch.seen_as(model.data), weights)
        raise Unavailable(self._refusal(batch.data))

    def _evaluate(self, engine: Engine, level: float) -> tuple[dict[str, Any], Array | None]:
        mse = engine.mse(self.mse)
        negative = mse < 0
        se = np.sqrt(
            np.where(negative, engine.blup_mse(engine.fitted), mse) if negative.any() else mse
        )
        lower, upper, zero_share = engine.interval(self._interval, se, level)
        columns = {
            "estimate": engine.estimate,
            "mse": mse,
            "se": se,
            "lower": lower,
            "upper": upper,
        }
        return columns, zero_share

    def _first_row(
        self, engine: Engine, level: float, ids: pd.Index | None = None
    ) -> tuple[dict[str, Any], Array | None]:
        engine.check()
        columns, zero_share = self._evaluate(engine, level)
        engine.check()
        if (negative := columns["mse"][0] < 0).any():
            where = "a combination" if ids is None else name_areas(ids[negative])
            warn(
                f"The {mse_name(self.mse)!r} MSE of {resolve_estimator(self.estimator).name} is "
                f"negative for {where}. The mse column keeps that value; se and a normal interval "
                "use g1 + g2 there. mse='bootstrap' is never negative.",
                NegativeMSEWarning,
            )
        return {name: values[0] for name, values in columns.items()}, zero_share


@dataclass(frozen=True, repr=False)
class EBLUP(_Predictor):
    """The empirical best linear unbiased predictor of the Fay-Herriot model.

    Parameters
    ----------
    estimator : str or estimator
        Of the effect variance: "reml", "ml", "pr", "fh", "am-ll", "ar-ll", "am-yl", "ar-yl",
        "mix", "pt" or "pt-aml"; a `GeneralizedML`, `AdjustedML` or `Mix`; or your own
        `VarianceEstimator`.
    mse : str or BootstrapMSE
        "taylor", "split", "zero", "pt", "blup", "cox", "bootstrap", "bootstrap-corrected" or
        "jackknife".
    interval : Bootstrap, DoubleBootstrap, SecondOrder, FAB, RobustEB or callable, optional
        By default, estimate ± z·√mse. A function of your own, ``interval(fit, *, level, rng)``,
        gets the fit with those intervals and returns the lower and the upper ends of all areas.
    test_level : float
        The level of the preliminary test, where the estimator or the MSE uses one.
    structure : structure, optional
        How the effects of the areas are related: `Regions`, `SAR`, `BYM2`, `RaoYu` or your own. By
        default they are independent. A structure takes the estimators "reml", "ml", "am-ll",
        "ar-ll" and "mix"; the MSEs "taylor", "blup", "cox" and the bootstraps; and the normal
        interval, `Bootstrap` or your own.
    sampling : {"known"}, optional
        Treat the direct estimates as normal with the known variances `data.D`, even where the data
        say that those are estimated, or that the estimates are counts. This is for comparisons.

    Examples
    --------
    >>> import fhbayes as fb
    >>> fit = fb.fit(fb.datasets.load("milk"), fb.EBLUP("fh", mse="taylor"))
    >>> fit.areas[["direct", "estimate", "se"]].head(2).round(3)
          direct  estimate     se
    area
    1      1.099     1.018  0.113
    2      1.075     1.045  0.073
    """

    estimator: EstimatorLike = "reml"
    _: KW_ONLY
    mse: str | BootstrapMSE = "taylor"
    interval: Interval | OwnInterval = None
    test_level: float = 0.2
    structure: Structure | None = None
    sampling: str | None = None

    _engines = (IndependentEngine, EstimatedEngine, CountEngine, CorrelatedEngine)
    __repr__ = registry.spelled

    def __post_init__(self) -> None:
        vars(self).update(structure=resolve_structure(self.structure))
        check_sampling(self.sampling)
        check_level(self.test_level, "test_level")
        _check_pairing(self.mse, self._estimator)
        check_interval(
            self.interval,
            Interval,
            "interval must be None (the normal interval), fb.Bootstrap(), fb.DoubleBootstrap(), "
            "fb.SecondOrder(), fb.FAB(), fb.RobustEB()",
        )

    @property
    def _estimator(self) -> Estimator:
        return resolve_estimator(self.estimator, self.test_level)

    @property
    def name(self) -> str:
        """A label for tables: the estimator, then what departs from the defaults."""
        parts = [self._estimator.name]
        if self.structure is not None:
            parts.append(structure_name(self.structure))
        if self.mse != "taylor":
            parts.append(f"mse={mse_name(self.mse)}")
        if self.interval is not None:
            parts.append(interval_name(self.interval))
        if self.test_level != 0.2:
            parts.append(f"test_level={self.test_level:g}")
        if self.sampling is not None:
            parts.append(f"sampling={self.sampling}")
        return " ".join(parts)

    def describe(self) -> str:
        """Describe the method in a sentence, with its sources."""
        interval = describe_interval(self.interval)
        text = (
            f"The EBLUP of Fay & Herriot (1979), with the effect variance from "
            f"{self._estimator.describe()}; the MSE from {MSE_DESCRIPTIONS[mse_name(self.mse)]}; "
            f"and {interval}."
        )
        if self.mse == "pt" and self._estimator.name == "pt":
            text += (
                " Molina, Rao & Datta define that MSE for the REML EBLUP, not for this estimator; "
                "their pairing is the method reml-pt."
            )
        if self.structure is not None:
            text += (
                f" The area effects have the structure {structure_name(self.structure)}, and the "
                "closed forms of the MSE follow Singh, Shukla & Kundu (2005)."
            )
        return text + describe_treatment(self.sampling)

    def combine(self, fit: Fit, weights: Array, rng: np.random.Generator) -> dict[str, Array]:
        """Estimate linear combinations of the areas; see `Fit.linear_combination`."""
        if CountEngine.takes(fit.model):
            return combine_draws(fit, weights, root_seed(rng), centred=True)
        return self._first_row(self._engine(Batch.of(fit.data, rng), weights), fit.level)[0]

    def counterpart(self, data: Data) -> Method:
        """Return the `UnitEBLUP` of these settings for survey records, if there is one.

        Otherwise the method comes back as it is, and refuses records when it is fitted.
        """
        if type(self) is EBLUP and are_counts(data):
            return CountEBLUP(**registry.settings(self))
        if type(self) is EBLUP and data.sampling == "binomial-units" and self.structure is None:
            with suppress(DataError):
                mse = "bootstrap" if self.mse == "taylor" else self.mse
                return LogisticEBP(self.estimator, mse=mse, interval=self.interval)  # type: ignore[arg-type]
        if type(self) is EBLUP and data.sampling == "indicator-units":
            return _for_indicator(self, registry.settings(self))
        if type(self) is EBLUP and sampling_of(data).has_records:
            with suppress(DataError):
                return self._on_records()
        return self

    def _treatment(self, data: Data) -> str | None:
        return "known" if are_counts(data) and not has_count_form(self) else self.sampling

    @property
    def _takes_correlation(self) -> bool:
        with suppress(Unavailable):
            return bool(self.structure or checked_estimator(self))
        return False

    def _on_records(self) -> UnitEBLUP:
        if self.sampling is not None:
            raise DataError("The unit-level model has no setting sampling.")
        if self.structure is not None:
            raise DataError("The unit-level model has independent effects, and takes no structure.")
        return UnitEBLUP(self.estimator, mse=self.mse, interval=self.interval)  # type: ignore[arg-type]

    def _refusal(self, data: Data) -> str:
        if data.sampling in _NO_FORM:
            return _NO_FORM[data.sampling]
        if not sampling_of(data).has_records:
            return (
                f"The EBLUP cannot fit data whose sampling model is {data.sampling!r}. Give "
                "direct estimates with known variances, as fb.AreaData."
            )
        reason = "For records, use fb.UnitEBLUP."
        try:
            self._on_records()
        except DataError as error:
            reason = str(error)
        return (
            f"{reason} The method {self.name!r} needs area-level data; to fit it to the areas' "
            "sample means, use fb.AreaLevel(method) or data.to_area_data()."
        )


class CountEBLUP(EBLUP):
    """An `EBLUP` on shares or rates. It differs only in what it says of itself."""

    def describe(self) -> str:
        """Describe the method in a sentence, with its sources."""
        if self.sampling is None and has_count_form(self):
            return describe_count_form(self)
        return super().describe() + describe_treatment(None if self.sampling else "known")

    def counterpart(self, data: Data) -> Method:
        """Return the method of these settings for other data."""
        return EBLUP(**registry.settings(self)).counterpart(data)


@dataclass(frozen=True)
class UnitEBLUP(_Predictor):
    """The EBLUP of the nested error model (Battese, Harter & Fuller 1988; Lyu & Welsh 2022).

    Parameters
    ----------
    estimator : str
        Of the two variances: "reml", "ml", "am-ll", "ar-ll", "am-yl", "ar-yl" or "mix".
    predictor : {"sam", "clp"}
        Predict the area's finite population mean, or its conditional linear predictor.
    mse : str or BootstrapMSE
        "taylor" (Prasad-Rao), "lw" (Lyu-Welsh), "blup", "cox", "bootstrap" or
        "bootstrap-corrected".
    interval : Bootstrap or callable, optional
        By default, estimate ± z·√mse. A function of your own works as in `EBLUP`.

    Examples
    --------
    >>> import fhbayes as fb
    >>> fit = fb.fit(fb.datasets.load("crops"), fb.UnitEBLUP("reml", mse="lw"))
    >>> fit.parameters["estimate"].tail(2).round(2).to_dict()
    {'effect_variance': 63.31, 'error_variance': 297.71}
    """

    estimator: str = "reml"
    _: KW_ONLY
    predictor: str = "sam"
    mse: str | BootstrapMSE = "taylor"
    interval: Bootstrap | OwnInterval | None = None

    _engines = (
        WeightedEngine,
        ClusteredEngine,
        NestedErrorEngine,
    )

    def __post_init__(self) -> None:
        check_choice(self.estimator, "estimator", UNIT_LIKELIHOODS)
        check_choice(self.predictor, "predictor", _PREDICTORS)
        check_choice(mse_name(self.mse), "MSE", _UNIT_MSES)
        check_interval(
            self.interval,
            Bootstrap | None,
            "For the unit-level model, interval must be None (the normal interval), fb.Bootstrap()",
        )

    @property
    def name(self) -> str:
        """A label for tables: the estimator, then what departs from the defaults."""
        parts = [self.estimator, "clp" * (self.predictor == "clp")]
        parts.append(f"mse={mse_name(self.mse)}" * (self.mse != "taylor"))
        parts.append(interval_name(self.interval))
        return " ".join(filter(None, parts))

    def describe(self) -> str:
        """Describe the method in a sentence, with its sources."""
        interval = describe_interval(self.interval)
        return (
            f"The EBLUP of {_PREDICTORS[self.predictor][1]} under the nested error model (Battese, "
            f"Harter & Fuller 1988), with the variances from "
            f"{ESTIMATORS[self.estimator].describe()}; the MSE from "
            f"{_UNIT_MSES[mse_name(self.mse)]}; and {interval}."
        )

    def counterpart(self, data: Data) -> Method:
        """Return the empirical best predictor of these settings, if the data have an indicator."""
        if (
            type(self) is not UnitEBLUP
            or data.sampling != "indicator-units"
            or self.predictor != "sam"
        ):
            return self
        return _for_indicator(self, {k: getattr(self, k) for k in ("estimator", "mse", "interval")})

    def target(self, design: UnitDesign) -> Target:
        """Return what this method predicts."""
        return _PREDICTORS[self.predictor][0](design)

    def _refusal(self, data: Data) -> str:
        require_units(data, "The EBLUP of the nested error model")
        if data.sampling in _NO_FORM:
            return _NO_FORM[data.sampling]
        return f"The nested error EBLUP cannot fit records of the sampling model {data.sampling!r}."


_NO_LOGISTIC_FORM = (
    "This method has no logistic form. For records with sampling='binomial', the nearest that work "
    "are 'reml', 'ml', 'aml', 'mix' and 'pb', with independent effects and a bootstrap MSE."
)
NO_INDICATOR_FORM = (
    "This method has no form for an indicator or a transformed response. The nearest that work are "
    "'reml', 'ml', 'aml', 'mix' and 'pb', with independent effects and a bootstrap MSE."
)
_NO_FORM = {"binomial-units": _NO_LOGISTIC_FORM, "indicator-units": NO_INDICATOR_FORM}


def _for_indicator(method: Method, settings: dict[str, Any]) -> Method:
    try:
        return registry.load("IndicatorEBP")(**settings)
    except DataError:
        return method


@dataclass(frozen=True)
class LogisticEBP(_Predictor):
    """The empirical best predictor of the logistic model: an `EBLUP` on binomial records."""

    estimator: str = "reml"
    _: KW_ONLY
    mse: str | BootstrapMSE = "bootstrap"
    interval: Bootstrap | OwnInterval | None = None

    _engines = (LogisticEngine,)

    def __post_init__(self) -> None:
        known = isinstance(self.estimator, str) and self.estimator in PENALTIES
        known &= mse_name(self.mse) == "bootstrap"
        if not (known and isinstance(self._interval, Bootstrap | None)):
            raise Unavailable(_NO_LOGISTIC_FORM)

    @property
    def name(self) -> str:
        """A label for tables."""
        return f"{self.estimator} {interval_name(self.interval)}".rstrip()

    def describe(self) -> str:
        """Describe the method in a sentence, with its sources."""
        interval = describe_interval(self.interval)
        estimator = ESTIMATORS[self.estimator].describe()
        if self.estimator not in ("reml", "ml"):
            estimator += ", where the adjustment is the areas' share of the variance in log odds"
        return (
            "The empirical best predictor of the logistic mixed model (Jiang & Lahiri 2001), by "
            f"adaptive quadrature, with the variances from {estimator}; the MSE from the "
            f"parametric bootstrap; and {interval}, cut back to the possible shares."
        )

    def draw(self, fit: Fit, n_draws: int, rng: np.random.Generator) -> Array:
        """Cut the draws of an EBLUP back to the shares that the records allow."""
        least, most = BinaryRecords(fit.data).possible(fit.data.y[:, None])  # type: ignore[arg-type]
        return np.clip(super().draw(fit, n_draws, rng), least.T, most.T)

    def _refusal(self, data: Data) -> str:
        return "The logistic model needs records of 0 and 1, as fb.UnitData(sampling='binomial')."


def _check_pairing(mse: str | BootstrapMSE, estimator: Estimator) -> None:
    """Refuse an MSE that is unknown, or not defined for `estimator`."""
    if isinstance(mse, BootstrapMSE):
        return
    if not isinstance(mse, str) or mse not in MSE_DESCRIPTIONS:
        raise DataError(
            f"There is no MSE estimator {mse!r}. Choose from {', '.join(MSE_DESCRIPTIONS)}, or "
            "give fb.BootstrapMSE()."
        )
    if mse == "split" and not isinstance(estimator, Combined):
        raise DataError(
            f"The 'split' MSE follows the branch that a combined estimator (mix, pt, pt-aml) took, "
            f"and {estimator.name} has no branches. Use mse='taylor'."
        )
    lacks_variance = isinstance(estimator, Own) and not hasattr(estimator.estimator, "variance")
    if lacks_variance and mse in ("taylor", "zero", "pt"):
        raise DataError(
            f"The {mse!r} MSE needs the variance of the estimator, and {estimator.name} has no "
            "variance(A, X, D). Add it, or use mse='bootstrap', 'jackknife' or 'blup'."
        )
