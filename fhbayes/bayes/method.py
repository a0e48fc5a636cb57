"""The specification of a Bayesian method. It imports nothing heavy until it is fitted."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fhbayes import registry
from fhbayes.arrays import Array
from fhbayes.bayes.area import FayHerriotPosterior
from fhbayes.bayes.clustered import ClusteredPosterior
from fhbayes.bayes.correlated import CorrelatedPosterior
from fhbayes.bayes.counts import CountPosterior
from fhbayes.bayes.engine import NUMERICAL_ERRORS, BayesEngine, Posterior, check_names
from fhbayes.bayes.estimated import EstimatedPosterior
from fhbayes.bayes.fields import FieldPosterior
from fhbayes.bayes.general import GeneralPosterior
from fhbayes.bayes.global_scale import with_global_scale
from fhbayes.bayes.indicators import IndicatorPosterior
from fhbayes.bayes.logistic import LogisticPosterior
from fhbayes.bayes.measured import MeasuredPosterior
from fhbayes.bayes.nested_error import NestedErrorPosterior
from fhbayes.bayes.own import OwnPosterior
from fhbayes.bayes.priors import NAMED_PRIORS, Gamma, Priors, PriorsLike
from fhbayes.data import Data, UnitData
from fhbayes.data.relations import relations_of
from fhbayes.effects import (
    BuiltinFamily,
    DensityFamily,
    Family,
    MixtureFamily,
    Normal,
    NormalMixture,
    resolve_family,
)
from fhbayes.errors import ConvergenceWarning, DataError, Unavailable, check_count, warn
from fhbayes.model import INDEPENDENT, Model, Structure, resolve_structure
from fhbayes.model.counts import are_counts, warn_of_approximation
from fhbayes.model.estimated_variances import moderated, warn_of_moderation
from fhbayes.model.fields import FieldStructure
from fhbayes.model.sampling import (
    as_treated,
    check_sampling,
    describe_treatment,
    has_covariate_errors,
)
from fhbayes.model.structures import ranges, structure_name
from fhbayes.results import Batch, BatchFit, Fit
from fhbayes.results.batch import Failures
from fhbayes.results.posterior_draws import can_hold

ENGINES: tuple[type[BayesEngine[Any]], ...] = (
    FayHerriotPosterior,
    EstimatedPosterior,
    MeasuredPosterior,
    NestedErrorPosterior,
    ClusteredPosterior,
    IndicatorPosterior,
    CountPosterior,
    CorrelatedPosterior,
    LogisticPosterior,
    OwnPosterior,
    FieldPosterior,
    GeneralPosterior,
)
"""The first that takes a model fits it."""

SAMPLERS = ("nuts", "importance")

MOST_CELLS = 2**28
"""The limit on chains × draws × (coefficients + 1), which every fit must hold."""

_NORMAL = Normal()
_COLUMNS = ("estimate", "mse", "lower", "upper", "shrinkage")


@dataclass(frozen=True, init=False, repr=False)
class Bayes:
    """A hierarchical Bayes model, sampled with the area effects integrated out.

    Parameters
    ----------
    effects : family or str
        The law of the area effects, or its name, such as ``"t"``.
        A shape that is left out gets a prior. An object with a method ``logpdf``, such as a frozen
        law of `scipy.stats`, stands for its `DensityFamily`.
    priors : Priors, prior, str or mapping, optional
        A `Priors`, or a mapping of its fields; a single prior, or its name, is the one on the
        effect variance.
    draws, chains : int
        The number of draws kept in each chain, and of chains.
    model : callable, optional
        Your own PyMC model, in place of `effects` and `priors`: ``model(y, X, D)`` returns a
        ``pm.Model`` with a variable ``theta``, one value an area.
    exact : bool
        For normal effects, compute the posterior by quadrature instead of sampling it.
        Simulations do so in any case.
    structure : structure, optional
        How the effects of the areas are related: `Regions`, `SAR`, `BYM2`, `RaoYu` or your own,
        which needs a ``pymc_term`` for any family but the normal. By default they are independent.
    sampling : {"known"}, optional
        Treat the direct estimates as normal with the known variances `data.D`, even where the data
        say that those are estimated, or that the estimates are counts. This is for comparisons.
    sampler : {"nuts", "importance"}, optional
        By default a single fit uses NUTS, while studies, audits and the refits of LOO use adaptive
        importance sampling where the model allows it. A fit whose importance weights fail their
        checks is made by NUTS. `exact` overrides both.
    errors : family or str, optional
        The law of the errors of survey records, such as ``"t"`` or ``"skew"``; by default normal.
        A shape that is left out gets its default prior, and a row such as `error_df`.

    Examples
    --------
    >>> import fhbayes as fb
    >>> fit = fb.fit(fb.datasets.load("milk"), fb.Bayes(exact=True), rng=1)
    >>> round(fit.effect_variance, 4)
    0.0212
    """

    effects: Family
    priors: Priors
    draws: int
    chains: int
    model: Callable[..., Any] | None
    exact: bool
    structure: Structure | None
    sampling: str | None
    sampler: str | None
    errors: BuiltinFamily | None = None

    __repr__ = registry.spelled

    def __init__(
        self,
        effects: Family | str = _NORMAL,
        *,
        priors: PriorsLike = None,
        draws: int = 1000,
        chains: int = 4,
        model: Callable[..., Any] | None = None,
        exact: bool = False,
        structure: Structure | str | None = None,
        sampling: str | None = None,
        sampler: str | None = None,
        errors: Family | str | None = None,
    ) -> None:
        if not (sampler is None or (isinstance(sampler, str) and sampler in SAMPLERS)):
            raise DataError(f"sampler must be 'nuts', 'importance' or None; got {sampler!r}.")
        vars(self).update(
            effects=resolve_family(effects, by_density=True),
            priors=Priors.of(priors),
            draws=check_count(draws, "draws", 4),
            chains=check_count(chains, "chains"),
            model=model,
            exact=bool(exact),
            structure=resolve_structure(structure),
            sampling=check_sampling(sampling),
            sampler=sampler,
            errors=_error_family(errors),
        )
        self._check()

    @property
    def family(self) -> BuiltinFamily:
        """The effects as a built-in family; a user's own is read as a normal mixture."""
        if isinstance(self.effects, BuiltinFamily):
            return self.effects
        if not isinstance(self.effects, MixtureFamily):
            raise DataError(
                f"Bayes cannot fit {type(self.effects).__name__} effects: it integrates the "
                "effects out, which draws alone do not allow. Give the family a method "
                "logpdf(z), or normal_mixture() that returns weights, means and sds, or write the "
                "model in PyMC and pass it as fb.Bayes(model=...)."
            )
        return NormalMixture(*self.effects.normal_mixture())  # type: ignore[arg-type]

    @property
    def _shown(self) -> BuiltinFamily:
        """The family as labels name it. This needs no code of the user's, which may be gone."""
        return self.effects if isinstance(self.effects, BuiltinFamily) else NormalMixture()

    @property
    def _sampler(self) -> str | None:
        """The setting `sampler` that is in effect."""
        return None if self.exact else self.sampler

    def assumes(self, data: Data) -> Model:
        """Return the model. That of a user's PyMC model is not known, and so only assumed."""
        measured = self.structure is None and not self._without_variances(data)
        correlated = self.structure is not None or not (
            self.model or self._is_peaked or (measured and has_covariate_errors(data))
        )
        data = as_treated(data, self._treatment(data), measured=measured, correlated=correlated)
        if self._without_variances(data):
            data = moderated(data)
        model = Model.of(data, self.structure, self.effects)
        model = replace(model, pymc_builder=partial(self._to_pymc, data))
        return model if self.model is None else replace(model, family=None, assumed=True)

    @property
    def name(self) -> str:
        """A label for tables, such as ``bayes-laplace`` or ``bayes-normal(half-cauchy)``."""
        treatment = f" sampling={self.sampling}" * bool(self.sampling)
        if self.model is not None:
            return "bayes-model" + treatment
        details = [f"{x:g}" for x in vars(self._shown).values() if isinstance(x, float)]
        details += [structure_name(self.structure)] if self.structure else []
        details += [f"errors={self.errors!r}"] if self.errors else []
        if self.priors != Priors():
            named = (name for name, prior in NAMED_PRIORS.items() if self.priors == Priors(prior))
            details.append(next(named, "own priors"))
        known = registry.words("family").items()
        words = (word for name, word in known if isinstance(self._shown, registry.load(name)))
        name = f"bayes-{next(words, self._shown.label)}" + "-exact" * self.exact
        name += "-importance" * (self._sampler == "importance")
        return name + (f"({', '.join(details)})" if details else "") + treatment

    def describe(self) -> str:
        """Say in a sentence what the method is."""
        how = f"sampled by NUTS (Hoffman & Gelman, 2014) in {self.chains} chains of {self.draws:,}"
        if self.model is not None:
            return f"The user's own PyMC model, {how} draws."
        how = "computed by quadrature" if self.exact else f"{how} draws"
        if self._sampler == "importance":
            how = (
                f"from {self.chains * self.draws:,} draws by adaptive importance sampling, or by "
                "NUTS (Hoffman & Gelman, 2014) if the weights fail their checks"
            )
        if self.structure and self._shown == _NORMAL and not self.exact:
            how = f"computed by quadrature if the sampling variances are known, and else {how}"
        fixed = [f"{k} {x:g}" for k, x in vars(self._shown).items() if isinstance(x, float)]
        effects = f"{self._shown.label} area effects" + (f" ({', '.join(fixed)})" if fixed else "")
        effects += f" ({self._shown.source})" if self._shown.source else ""
        effects += f" and the structure {structure_name(self.structure)}" if self.structure else ""
        effects += f" and {self.errors.label} errors of the records" if self.errors else ""
        return (
            f"Hierarchical Bayes with {effects}: posterior means and equal-tailed credible "
            f"intervals, {how}.{describe_treatment(self.sampling)}"
        )

    def engine(self, data: Data) -> BayesEngine[Any]:
        """Return the first engine that takes the model of `data`, or say why none does."""
        model = self.assumes(data)
        if isinstance(self.structure, FieldStructure):
            self.structure.fields(data)
        if not self.family.has_variance and (
            not model.is_independent or LogisticPosterior.takes(model)
        ):
            raise Unavailable(
                f"{self.family.label.capitalize()} effects are fitted only where they can be "
                "integrated out: as independent effects, under normal errors. Student-t effects "
                "are the nearest that work here."
            )
        kind = next((kind for kind in ENGINES if kind.takes(model)), None)
        if self.errors is not None:
            if kind not in (NestedErrorPosterior, ClusteredPosterior, IndicatorPosterior):
                raise Unavailable(
                    "errors is for a linear model of survey records (fb.UnitData) with independent "
                    "effects. Leave it out."
                )
            kind = IndicatorPosterior
        if kind:
            engine = self._start(kind)
            if self._sampler == "importance" and (obstacle := engine.importance_obstacle()):
                raise Unavailable(
                    f"This model cannot be fitted with sampler='importance': {obstacle}. "
                    "Leave sampler out."
                )
            return engine
        if self.model is not None:
            raise Unavailable(
                "fb.Bayes(model=...) takes area-level data with known variances. Wrap it as "
                "fb.AreaLevel(fb.Bayes(model=...)), or adapt models/nested_error.py and run it "
                "yourself."
            )
        if not GeneralPosterior.takes(replace(model, structure=INDEPENDENT)):
            related = not model.is_independent
            what = "PyMC term, which a Bayesian fit needs"
            raise model.sampling.lacks(what + " unless its effects are independent" * related)
        normal = CorrelatedPosterior.takes(replace(model, family=_NORMAL))
        raise Unavailable(
            f"The structure {structure_name(self.structure or INDEPENDENT)} has no method "
            f"pymc_term, which {self.family.label} effects need with these data. Give it one, or "
            f"fit {'normal' if normal else 'independent'} effects, the nearest model that works."
        )

    def fit(self, data: Data, *, level: float, rng: np.random.Generator) -> Fit:
        """Fit `data`, or raise `DataError` if the data rule the model out."""
        given, data = data, self.assumes(data).data
        engine, powers = self._prepared(data)
        return self._as_fit(given, engine, engine.posterior(data, level, rng), powers, level, rng)

    def fit_indicators(
        self, every: Sequence[UnitData], *, level: float, rng: np.random.Generator
    ) -> list[Fit]:
        """Fit data that differ in the indicator alone, from one posterior and one simulation."""
        engine, powers = self._prepared(every[0])
        assert isinstance(engine, IndicatorPosterior)
        pairs = zip(every, engine.posteriors(every, level, rng), strict=True)
        return [self._as_fit(data, engine, found, powers, level, rng) for data, found in pairs]

    def pool(self, fit: Fit, regions: Array, rng: np.random.Generator) -> dict[str, Array]:
        """Predict an indicator of larger areas from all their units; see `Fit.aggregate`."""
        return self._start(IndicatorPosterior).pool(fit, regions, rng)

    def _prepared(self, data: Data) -> tuple[BayesEngine[Any], dict[str, float]]:
        """Return the engine and its `tail_powers`, once the model has passed its checks."""
        engine, n_draws, names = self.engine(data), self.chains * self.draws, data.design.names
        check_names(names, [*(x.name for x in self.family.free), *[*ranges(engine.structure)][1:]])
        if n_draws * (len(names) + 1) > MOST_CELLS:
            raise DataError(
                f"{n_draws:,} draws of {len(names) + 1:,} parameters are more than the "
                f"{MOST_CELLS:,} values that a fit may hold. Ask for fewer draws or chains."
            )
        return engine, engine.tail_powers(data)

    def _as_fit(
        self,
        given: Data,
        engine: BayesEngine[Any],
        posterior: Posterior,
        powers: dict[str, float],
        level: float,
        rng: np.random.Generator,
    ) -> Fit:
        data = self.assumes(given).data
        replicates = engine.replicates(data, posterior, rng)
        if not self.family.has_variance:
            posterior, powers = with_global_scale(posterior, powers, data, level)
        parameters, diagnostics = posterior.parameters(data, level), posterior.chains.diagnostics
        if self._treatment(given) != self.sampling:
            diagnostics["notes"].append(warn_of_approximation(self.name))
        if not diagnostics["converged"]:
            warn(
                f"{self.name} has {diagnostics['notes'][0]}, even with longer chains or smaller "
                "steps. Do not use this fit. Ask for more draws, or choose a more informative "
                "prior.",
                ConvergenceWarning,
            )
        if not self.sampling and (subject := self._without_variances(given)):
            diagnostics["notes"] += warn_of_moderation(given, subject)
        if isinstance(family := self.family, DensityFamily):
            diagnostics["notes"] += family.warn_of_limits(posterior.chains.draws)
        for name, power in powers.items():
            if power >= -5:
                parameters[name][1] = math.inf
            if power >= -3:
                parameters[name][0] = float(np.median(posterior.chains.draws[name]))
                symbol, words = (
                    ("A", "the effect variance") if name == "effect_variance" else (name, name)
                )
                diagnostics["notes"].append(f"{symbol} has no posterior mean: its median is shown")
                warn(
                    f"Under {self.priors.effect_variance!r} {words} has no posterior mean, so its "
                    "median is shown. Intervals are valid, but the se of a coefficient or of an "
                    "unsampled area may not exist. The default prior avoids this."
                )
        columns = dict(zip(_COLUMNS, posterior.table, strict=False))
        idata = posterior.idata(data, self.chains, replicates)
        return Fit(
            given,
            level=level,
            **columns,
            parameters=parameters,
            diagnostics=diagnostics,
            idata=idata,
        )

    def fit_batch(self, batch: Batch, *, level: float) -> BatchFit:
        """Fit many responses on one design, keeping no draws. Normal effects need no sampler."""
        batch = batch.seen_as(self.assumes(batch.data).data)
        engine, n_rows, failures = self.engine(batch.data), len(batch.y), Failures()
        powers = engine.tail_powers(batch.data)
        if together := engine.fit_at_once(batch, level, powers):
            return self._scored(together)
        columns = np.full((4, n_rows, len(batch.data.ids)), np.nan)
        values: dict[str, Array] = {}
        for row, y in enumerate(batch.y):
            with failures.recording(row, errors=NUMERICAL_ERRORS):
                data = batch.data.with_response(y)
                table, estimates = engine.refit(data, level, batch.stream(row), powers)
                columns[:, row] = table[:4]
                for name, value in estimates.items():
                    values.setdefault(name, np.full(n_rows, np.nan))[row] = value
        A = values.pop("effect_variance", None if self.model else np.full(n_rows, np.nan))
        fits = BatchFit(*columns, effect_variance=A, parameters=values, failures=failures)
        return self._scored(fits)

    def _scored(self, fits: BatchFit) -> BatchFit:
        """Keep the square of a global scale from being scored as an estimate of A."""
        return fits if self.family.has_variance else replace(fits, effect_variance=None)

    def _without_variances(self, data: Data) -> str:
        """Name what, if anything, keeps this method from sampling the true sampling variances."""
        obstacles = {
            "A PyMC model of your own": self.model is not None,
            "Bayes(exact=True)": self.exact,
            "A Bayesian model with a structure of your own": self._has_own_structure,
            "A Bayesian model of correlated errors": bool(relations_of(data).error_correlation),
            "A Bayesian fit of so many areas": not can_hold(
                self.draws * self.chains, len(data.ids)
            ),
        }
        return next((subject for subject, applies in obstacles.items() if applies), "")

    def _treatment(self, data: Data) -> str | None:
        """Return the setting `sampling` that is in effect on these data."""
        lacks_form = self.model or self._has_own_structure or self._is_peaked
        return "known" if are_counts(data) and lacks_form else self.sampling

    @property
    def _is_peaked(self) -> bool:
        return self._shown.has_point_mass or not self._shown.has_variance

    @property
    def _has_own_structure(self) -> bool:
        return self.structure is not None and not hasattr(self.structure, "fields")

    def _start(self, kind: Any) -> Any:
        settings = self.priors, self.draws, self.chains, self.exact, self.model, self._sampler
        errors = {"errors": self.errors} if kind is IndicatorPosterior else {}
        return kind(self.family, self.structure or INDEPENDENT, *settings, **errors)

    def _to_pymc(self, data: Data) -> Any:
        if self.errors is not None or IndicatorPosterior.takes(self.assumes(data)):
            return self._start(IndicatorPosterior).to_pymc(data)
        for kind in (LogisticPosterior, FieldPosterior):
            if kind.takes(self.assumes(data)):
                return self._start(kind).to_pymc(data)
        return self._start(GeneralPosterior if self.model is None else OwnPosterior).to_pymc(data)

    def _check(self) -> None:
        family = self.family
        if self.model is not None:
            if not _takes_y_X_D(self.model):
                raise DataError(
                    "model must be a function that takes y, X and D and returns a pm.Model; got "
                    f"{self.model!r:.60}. The files in models/ are examples."
                )
            if self.priors != Priors() or self.exact or family != _NORMAL or self.structure:
                raise DataError(
                    "A model of your own states its effects and priors itself. Leave out "
                    "effects, priors, structure and exact."
                )
        if self.errors is not None and (self.exact or self.model or not _is_smooth(family)):
            raise DataError(
                "With errors that are not normal, the area effects are sampled. Leave out exact "
                "and model, and choose effects such as 'normal', 't' or 'skew'."
            )
        if self.exact and family != _NORMAL:
            raise DataError(
                f"exact=True needs normal effects; {family.label} effects have to be sampled."
            )
        used = {"effect_variance", "coefficients", *(shape.name for shape in family.free)}
        for name, prior in vars(self.priors).items():
            if prior is not None and name not in used:
                raise DataError(
                    f"There is a prior on {name}, but {family!r} has no such shape to estimate. "
                    "Remove the prior, or give the family no value for that shape."
                )
        for shape in family.free:
            if shape.upper is not None and isinstance(vars(self.priors).get(shape.name), Gamma):
                raise DataError(
                    f"The shape {shape.name} of {family!r} has a finite range, so a gamma prior "
                    "does not suit it. Remove the prior."
                )


def _is_smooth(family: BuiltinFamily) -> bool:
    return family.has_variance and not family.spike and family.lower_bound is None


def _error_family(errors: Family | str | None) -> BuiltinFamily | None:
    """Return the family of the records' errors, or None for normal ones."""
    if errors is None or (family := resolve_family(errors, by_density=True)) == _NORMAL:
        return None
    if not (isinstance(family, BuiltinFamily) and _is_smooth(family)):
        raise DataError(
            f"errors must have a variance, and a density on all numbers; got {family!r:.60}. "
            "Choose 't', 'skew', 'skew-t', 'laplace' or 'mixture'."
        )
    return family


def _takes_y_X_D(model: Any) -> bool:
    try:
        inspect.signature(model).bind("y", "X", "D")
    except TypeError:
        return False
    except ValueError:  # Compiled functions may hide their signature.
        pass
    return True
