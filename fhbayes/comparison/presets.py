"""Methods by name, and area-level methods on unit-level data."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np

from fhbayes.arrays import Array
from fhbayes.bayes import Bayes
from fhbayes.data import AreaData, Data, require_units
from fhbayes.effects import Horseshoe, Normal, SkewNormal, SkewT, StudentT
from fhbayes.errors import DataError, Unavailable
from fhbayes.frequentist import (
    EBLUP,
    FAB,
    Bootstrap,
    Direct,
    ObservedBest,
    RobustEB,
    RobustPredictor,
    YbarraLohr,
)
from fhbayes.frequentist.direct import FixedEffects
from fhbayes.frequentist.eblup import UnitEBLUP
from fhbayes.frequentist.estimators import ESTIMATORS
from fhbayes.model import BYM2, SAR, Model, RaoYu, Regions, model_of, sampling_of
from fhbayes.model.counts import are_counts
from fhbayes.model.sampling import as_treated
from fhbayes.results import Batch, BatchFit, Failures, Fit, Method, fit_batch
from fhbayes.streams import root_seed, stream


@dataclass(frozen=True)
class AreaLevel:
    """Sum the records up by `UnitData.to_area_data`, and fit an area-level method to that.

    Parameters
    ----------
    method : str or Method
        A preset's name or a method, for area-level data.
    weights : str, optional
        The sample's column of survey weights.
    pooled : bool
        Take the variance within areas from all of them together.

    Examples
    --------
    >>> import fhbayes as fb
    >>> methods = ["mix", fb.AreaLevel("mix", pooled=True)]
    >>> list(fb.compare(fb.datasets.load("crops"), methods).fits)
    ['mix', 'area-mix']
    """

    method: str | Method = "reml"
    _: KW_ONLY
    weights: str | None = None
    pooled: bool = False

    def __post_init__(self) -> None:
        self._resolve()

    @property
    def name(self) -> str:
        """A label for tables."""
        return f"area-{method_label(self.method)}"

    def assumes(self, data: Data) -> Model:
        """Return the area-level method's model of the summed records."""
        areas = self._areas(data)
        return model_of(self._resolve(areas), areas)

    def describe(self) -> str:
        """Say what the method does, in a sentence for a report."""
        means = "direct estimates" if self.weights is None else f"means weighted by {self.weights}"
        inner = getattr(self._resolve(), "describe", lambda: "a method of the user's own.")()
        return (
            f"On the areas' {means}, with {'pooled' if self.pooled else 'their own'} variances: "
            f"{inner[0].lower()}{inner[1:]}"
        )

    def fit(self, data: Data, *, level: float, rng: np.random.Generator) -> Fit:
        """Fit unit-level data; see `fhbayes.fit`."""
        return _on(data, self._fit_areas(data, level, rng))

    def fit_batch(self, batch: Batch, *, level: float) -> BatchFit:
        """Fit many responses. Each has variances of its own, and so is a batch of one."""
        fits, n_areas = [], len(batch.data.ids)
        for row, y in enumerate(batch.y):
            key, failures = ("area level", self.weights, self.pooled, row), Failures()
            with failures.recording(0):
                if key not in batch.cache:
                    areas = self._areas(batch.data.with_response(y))
                    batch.cache[key] = Batch(areas, areas.y[None], partial(_stream, batch, row))
                own = batch.cache[key]
                fits.append(fit_batch(self._resolve(own.data), own, level=level))
            if failures:
                fits.append(BatchFit(*np.full((4, 1, n_areas), np.nan), failures=failures))
        return BatchFit.join(fits)

    def draw(self, fit: Fit, n_draws: int, rng: np.random.Generator) -> Array:
        """Draw the area means jointly, as the area-level method does."""
        inner = self._fit_areas(fit.data, fit.level, stream(root_seed(fit.seed), "method"))
        return inner.with_origin(self._resolve(inner.data), fit.seed).draws(n_draws, rng=rng)

    def inner_fit(self, fit: Fit) -> Fit:
        """Return a fit of this method as that of the area-level method to the summed records."""
        areas = self._areas(fit.data)
        return _on(areas, fit).with_origin(self._resolve(areas), fit.seed)

    def _resolve(self, areas: Data | None = None) -> Method:
        return resolve_method(self.method, areas)

    def _fit_areas(self, data: Data, level: float, rng: np.random.Generator) -> Fit:
        areas = self._areas(data)
        return self._resolve(areas).fit(areas, level=level, rng=rng)

    def _areas(self, data: Data) -> AreaData:
        units = require_units(data, f"The method {self.name!r}")
        return units.to_area_data(weights=self.weights, pooled=self.pooled)


def _on(data: Data, fit: Fit) -> Fit:
    """Return the same results for another form of the same data."""
    names = ("level", "se", "lower", "upper", "shrinkage", "parameters", "diagnostics", "idata")
    return Fit(data, fit.estimate, fit.mse, **{name: getattr(fit, name) for name in names})


def _stream(batch: Batch, row: int, _: int) -> np.random.Generator:
    return batch.stream(row)


MethodLike: TypeAlias = str | Method
Methods: TypeAlias = MethodLike | Iterable[MethodLike] | Mapping[str, MethodLike] | None

_PAIRINGS = {"reml-pt": "reml", "mix-pt": "mix"}
"""The estimators that Molina, Rao & Datta (2015) pair with the preliminary test's MSE."""

_OWN_LABELS = {*_PAIRINGS, "pb-t", "pb-skew"}
"""Given as objects, these methods keep their own labels, as "reml mse=pt" does."""


@cache
def presets() -> dict[str, Method]:
    """Return every method that has a name. An estimator of A names its EBLUP."""
    named: dict[str, Method] = {
        "direct": Direct(),
        "reml": EBLUP("reml"),
        "aml": EBLUP("am-ll"),
        "mix": EBLUP("mix"),
        "pt": EBLUP("pt", mse="pt"),
        **{name: EBLUP(estimator, mse="pt") for name, estimator in _PAIRINGS.items()},
        "pb": EBLUP("ar-ll", interval=Bootstrap()),
        "pb-t": EBLUP("ar-ll", interval=Bootstrap(effects=StudentT())),
        "pb-skew": EBLUP("ar-ll", interval=Bootstrap(effects=SkewNormal())),
        "fab": EBLUP("ar-ll", interval=FAB()),
        "robust-eb": EBLUP("ar-ll", interval=RobustEB()),
        "robust": RobustPredictor(),
        "obp": ObservedBest(),
        "ybarra-lohr": YbarraLohr(),
        "bayes-normal": Bayes(Normal()),
        "bayes-t": Bayes(StudentT()),
        "bayes-skew": Bayes(SkewNormal()),
        "bayes-skew-t": Bayes(SkewT()),
        "bayes-horseshoe": Bayes(Horseshoe()),
        "bayes-t-errors": Bayes(errors=StudentT()),
        "bayes-skew-errors": Bayes(errors=SkewNormal()),
        "regions": EBLUP(structure=Regions()),
        "sar": EBLUP(structure=SAR()),
        "rao-yu": EBLUP(structure=RaoYu()),
        "bayes-regions": Bayes(structure=Regions()),
        "bayes-bym2": Bayes(structure=BYM2()),
        "bayes-rao-yu": Bayes(structure=RaoYu()),
        "sam-lw": UnitEBLUP(predictor="sam", mse="lw"),
        "clp-lw": UnitEBLUP(predictor="clp", mse="lw"),
        "clp-pr": UnitEBLUP(predictor="clp", mse="taylor"),
        "fixed-composite": FixedEffects("composite"),
        "fixed-synthetic": FixedEffects("synthetic"),
        "area-reml": AreaLevel(EBLUP("reml"), pooled=True),
    }
    return named | {name: EBLUP(name) for name in ESTIMATORS if name not in named}


def resolve_method(method: MethodLike, data: Data | None = None) -> Method:
    """Return the method that a preset's name stands for, or a method as it is.

    A method may have a ``counterpart(data)``: on records, an `EBLUP` becomes a `UnitEBLUP`.
    """
    if isinstance(method, str):
        if (preset := presets().get(method.strip().lower())) is None:
            raise DataError(f"There is no method {method!r}. Choose from: {', '.join(presets())}.")
        method = preset
    if isinstance(method, type) or not callable(getattr(method, "fit", None)):
        raise DataError(
            f"{method!r} is not a method. Give a preset's name, such as 'reml', or an object "
            "with fit(data, *, level, rng), such as fb.EBLUP('ml'). A function that builds a "
            "PyMC model goes in fb.Bayes(model=...)."
        )
    counterpart = getattr(method, "counterpart", None)
    return method if data is None or counterpart is None else counterpart(data)


def structured_presets(data: Data) -> list[str]:
    """Name the presets whose structure the data allow. Counts get the Bayesian ones alone."""
    return [
        name
        for name, method in presets().items()
        if (structure := getattr(method, "structure", None)) and structure.suits(data)
        if isinstance(method, Bayes) or not are_counts(data)
    ]


def resolve_methods(methods: Methods, data: Data) -> dict[str, Method]:
    """Return methods by label, in order. None stands for the presets that suit `data`."""
    if methods is None:
        methods = (*sampling_of(data).compared, *structured_presets(data))
    if isinstance(methods, Mapping):
        pairs = [(str(label), method) for label, method in methods.items()]
    else:
        single = isinstance(methods, str) or not isinstance(methods, Iterable)
        listed: list = [methods] if single else list(methods)  # type: ignore[arg-type]
        pairs = [(method_label(method), method) for method in listed]
    if not pairs:
        raise DataError("No method was given. Name at least one, such as 'reml'.")
    resolved: dict[str, Method] = {}
    for label, method in pairs:
        if label in resolved:
            raise DataError(
                f"Two methods have the label {label!r}. List each once, or give a mapping from "
                "label to method."
            )
        resolved[label] = resolve_method(method, data)
    return resolved


def known_twins(methods: Mapping[str, MethodLike], data: Data) -> dict[str, Method]:
    """Return the same methods with ``sampling="known"``; none if that changes nothing on `data`."""
    try:
        if as_treated(data, "known") is data:
            return {}
    except Unavailable:
        return {}
    resolved: dict[str, Any] = {label: resolve_method(each) for label, each in methods.items()}
    return {f"{k} sampling=known": replace(each, sampling="known") for k, each in resolved.items()}


def method_label(method: MethodLike) -> str:
    """Label a method by its preset's name, else by its own `name`, else by its class."""
    if isinstance(method, str):
        return method.strip().lower()
    for name, preset in presets().items():
        if preset == method and name not in _OWN_LABELS:
            return name
    return str(getattr(method, "name", type(method).__name__))
