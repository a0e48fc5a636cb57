"""What an estimator of the effect variance A offers, and those that maximise a likelihood."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real

import numpy as np
from numpy.polynomial import chebyshev

from fhbayes import kernels
from fhbayes.arrays import Array
from fhbayes.data.design import NEGLIGIBLE_RULE
from fhbayes.errors import DataError, DataWarning, name_areas, warn
from fhbayes.frequentist.plan import AreaPlan, Responses, remember
from fhbayes.kernels import Criterion


@dataclass(frozen=True, eq=False)
class AreaEstimates:
    """The estimates of A for a batch of responses.

    Attributes
    ----------
    A : (n,) array
    failures : dict
        The reason for each row that has no estimate; `A` is a harmless filler there.
    second_branch : (n,) array of bool, optional
        For a combined estimator, the rows in which it left REML.
    caution : str, optional
        What the user must be told about how the data were read.
    """

    A: Array
    failures: dict[int, str] = field(default_factory=dict)
    second_branch: Array | None = None
    caution: str | None = None

    def checked(self, context: str = "") -> AreaEstimates:
        """Return these estimates, or raise the first failure.

        A refit gives its `context`, and does not repeat the warning of the fit that it serves.
        """
        if self.caution and not context:
            warn(self.caution, DataWarning)
        if self.failures:
            raise DataError(context + next(iter(self.failures.values())))
        return self


@dataclass(frozen=True, eq=False)
class Traces:
    """The sums over areas that second-order formulas use, at each of n values of A.

    `S1` and `S2` are Σ(A + D_i)⁻¹ and Σ(A + D_i)⁻², and `fitted` is tr(V⁻¹ − P).
    """

    plan: AreaPlan
    A: Array
    S1: Array
    S2: Array
    fitted: Array


class Estimator(ABC):
    """An estimator of A, with its variance and bias to second order."""

    @property
    @abstractmethod
    def name(self) -> str:
        """A short name for tables and messages."""

    @abstractmethod
    def describe(self) -> str:
        """Name the estimator in a phrase, with its source."""

    @abstractmethod
    def _solve(self, responses: Responses) -> AreaEstimates: ...

    def solve(self, responses: Responses) -> AreaEstimates:
        """Estimate A for each row, once however many methods ask."""
        return remember(responses.cache, self, lambda: self._solve(responses))

    def variance(self, traces: Traces) -> Array:
        """Return Var(Â): 2/S2 for every likelihood estimator (Datta & Lahiri 2000)."""
        return 2 / traces.S2

    def bias(self, traces: Traces, estimates: AreaEstimates | None = None) -> Array:
        """Return the bias of Â that the `taylor` MSE corrects for."""
        return 0 * traces.S2

    def branch(self, estimates: AreaEstimates) -> Estimator:
        """Return the estimator that gave the first row its value."""
        return self

    def criterion(self, plan: AreaPlan) -> Criterion | None:
        """Return the likelihood that the estimator maximises, if it has one."""
        return None


_FLAT = 1e-6
"""An exponent of A this close to 0 is taken for 0."""


class Likelihood(Estimator):
    """The global maximum of the residual likelihood times an adjustment factor h(A)."""

    @abstractmethod
    def criterion(self, plan: AreaPlan) -> Criterion:
        """Return the adjusted likelihood."""

    def _exponents(self, criterion: Criterion) -> tuple[float, float]:
        """Return the powers of A that the factors free of the design follow near 0 and far out."""
        return criterion.power, criterion.power

    def _solve(self, responses: Responses) -> AreaEstimates:
        plan = responses.plan
        if not (plan.negligible.any() and self.criterion(plan).profile > 0):
            return self._maximise(responses)
        # The profile likelihood has a peak at A = 0 that grows without bound as one D shrinks.
        estimates = self._maximise(responses.rounded())
        caution = (
            f"The sampling variance of {name_areas(plan.sampled_ids[plan.negligible])} is of "
            f"rounding size ({NEGLIGIBLE_RULE}), so {self.name} counts it as 0."
        )
        failures = {row: f"{caution} {reason}" for row, reason in estimates.failures.items()}
        advice = " Write 0 there to confirm this, or use 'reml', which needs no such rule."
        return AreaEstimates(estimates.A, failures, caution=caution + advice)

    def _maximise(self, responses: Responses) -> AreaEstimates:
        plan = responses.plan
        criterion = self.criterion(plan)
        near, far = self._exponents(criterion)
        if far - _determinant_power(criterion, plan.m, plan.p) > -_FLAT:
            raise DataError(
                f"Too few areas for {self.name}: with {plan.m} sampled areas and {plan.p} "
                "coefficient(s) its likelihood is unbounded or flat as the effect variance grows, "
                f"so it has no maximum. {self._needs(plan)}"
            )
        if near < -_FLAT:
            raise DataError(
                f"The likelihood of {self.name} is unbounded as the effect variance goes to 0, "
                "because its adjustment factor is. Use a factor that stays finite there."
            )
        if near - _determinant_power(criterion, plan.n_census, plan.census_rank) > -_FLAT:
            return AreaEstimates(responses.maximise(criterion))
        bounded = ~responses.fits_census
        A = np.full(len(responses), plan.typical_D)
        if bounded.any():
            A[bounded] = responses.take(bounded).maximise(criterion)
        reason = (
            f"The likelihood of {self.name} is unbounded as the effect variance goes to 0, because "
            f"the covariates fit {name_areas(plan.sampled_ids[plan.census])} exactly and the "
            "sampling variance there is 0. Smooth the variances so that they are positive, or use "
            "another estimator, such as 'fh'."
        )
        return AreaEstimates(A, dict.fromkeys(np.flatnonzero(~bounded).tolist(), reason))

    def _needs(self, plan: AreaPlan) -> str:
        return "Add areas, remove covariates, or use a weaker adjustment."

    def bias(self, traces: Traces, estimates: AreaEstimates | None = None) -> Array:
        """Return 2·(d log h/dA)/S2 (Lahiri & Li 2009, section 2), to order 1/m."""
        criterion = self.criterion(traces.plan)
        trace_P = traces.S1 - traces.fitted
        slope = (1 - criterion.restricted) * trace_P - criterion.profile * traces.S1
        return (slope + 2 * self._free_slope(criterion, traces)) / traces.S2

    def _free_slope(self, criterion: Criterion, traces: Traces) -> Array | float:
        """Return the derivative in A of the log of the factors that are free of the design."""
        return criterion.power / traces.A if criterion.power else 0.0


def _determinant_power(criterion: Criterion, n_areas: int, rank: int) -> float:
    """Return k such that the determinants follow A⁻ᵏ when A dwarfs the D of `n_areas` areas."""
    return (criterion.profile * n_areas + criterion.restricted * (n_areas - rank)) / 2


@dataclass(frozen=True)
class NamedLikelihood(Likelihood):
    """The profile or the residual likelihood, plain or with one of two published adjustments."""

    label: str
    description: str
    restricted: bool
    times_A: bool = False
    times_arctan: bool = False

    @property
    def name(self) -> str:
        return self.label

    def describe(self) -> str:
        return self.description

    def criterion(self, plan: AreaPlan) -> Criterion:
        return Criterion(
            profile=float(not self.restricted),
            restricted=float(self.restricted),
            power=float(self.times_A),
            arctan=self.times_arctan / plan.m,
        )

    def _needs(self, plan: AreaPlan) -> str:
        least = 3 + plan.p * self.restricted
        rule = "m >= p + 3" if self.restricted else "m >= 3"
        return f"It needs at least {least} areas ({rule}). Add areas, or use 'ar-yl'."


@dataclass(frozen=True)
class GeneralizedML(Likelihood):
    """The generalized maximum likelihood estimator of Lahiri & Li (2009).

    It maximises the residual likelihood times A^(c1/2)·|V|^(c2/2m)·|X'V⁻¹X|^(c3/2).
    (0, 0, 0) is REML, (0, 0, 1) is ML, (2, 0, 0) is `ar-ll` and (2, 0, 1) is `am-ll`.
    A positive `c1` keeps the estimate positive.

    Examples
    --------
    >>> import fhbayes as fb
    >>> method = fb.EBLUP(fb.GeneralizedML(1, 0, 0))
    >>> fb.fit(fb.datasets.load("milk"), method).effect_variance > 0.01855
    True
    """

    c1: float = 0.0
    c2: float = 0.0
    c3: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, Real) or not math.isfinite(value):
                raise DataError(f"{name} must be a finite number; got {value!r}.")

    @property
    def name(self) -> str:
        return f"gml({self.c1:g}, {self.c2:g}, {self.c3:g})"

    def describe(self) -> str:
        constants = f"c1 = {self.c1:g}, c2 = {self.c2:g}, c3 = {self.c3:g}"
        return f"generalized maximum likelihood with {constants} (Lahiri & Li 2009)"

    def criterion(self, plan: AreaPlan) -> Criterion:
        return Criterion(
            profile=float(self.c3 - self.c2 / plan.m),
            restricted=float(1 - self.c3),
            power=float(self.c1 / 2),
        )


ML = NamedLikelihood("ml", "maximum likelihood", restricted=False)
REML = NamedLikelihood("reml", "restricted maximum likelihood (REML)", restricted=True)

LIKELIHOODS = (
    ML,
    REML,
    NamedLikelihood(
        "am-ll", "adjusted maximum likelihood (Li & Lahiri 2010)", restricted=False, times_A=True
    ),
    NamedLikelihood("ar-ll", "adjusted REML (Li & Lahiri 2010)", restricted=True, times_A=True),
    NamedLikelihood(
        "am-yl",
        "adjusted maximum likelihood (Yoshimori & Lahiri 2014a)",
        restricted=False,
        times_arctan=True,
    ),
    NamedLikelihood(
        "ar-yl", "adjusted REML (Yoshimori & Lahiri 2014a)", restricted=True, times_arctan=True
    ),
)

_NODES = chebyshev.chebpts1(16)

_REACH = (1e-9, 1e15)
"""h is tabulated from this multiple of the smallest D to this multiple of the largest."""


@dataclass(frozen=True)
class AdjustedML(Likelihood):
    """The maximum of a likelihood times your own factor h(A) (Lahiri & Li 2009).

    `h` is tabulated once a design, to about 13 digits, so it runs at the kernel's speed and its
    derivative, which the bias needs, comes for free.

    Parameters
    ----------
    h : callable
        Takes one float A, in the squared units of the data, and returns a positive float. It
        must be smooth, and free of the direct estimates.
    restricted : bool
        Adjust the residual likelihood; if False, the profile likelihood.
    log : bool
        `h` returns log h(A). Use this where h itself would overflow or underflow.
    with_design : bool
        Call ``h(A, X, D)``, with the model matrix and the variances of the sampled areas.

    Examples
    --------
    >>> import fhbayes as fb
    >>> milk = fb.datasets.load("milk")
    >>> own = fb.fit(milk, fb.EBLUP(fb.AdjustedML(lambda A: A)))
    >>> round(own.effect_variance / fb.fit(milk, "ar-ll").effect_variance, 9)
    1.0
    """

    h: Callable[..., float]
    _: KW_ONLY
    restricted: bool = True
    log: bool = False
    with_design: bool = False

    def __post_init__(self) -> None:
        if not callable(self.h):
            raise DataError(f"h must be a function of A, such as lambda A: A; got {self.h!r}.")

    @property
    def name(self) -> str:
        return "adjusted-reml" if self.restricted else "adjusted-ml"

    def describe(self) -> str:
        likelihood = "REML" if self.restricted else "maximum likelihood"
        return f"{likelihood} with a user's adjustment factor (Lahiri & Li 2009)"

    def criterion(self, plan: AreaPlan) -> Criterion:
        return remember(plan.cache, self, lambda: self._tabulate(plan))

    def _tabulate(self, plan: AreaPlan) -> Criterion:
        start = math.log(_REACH[0] * plan.span[0])
        n_panels = math.ceil(math.log(_REACH[1] * plan.span[1]) - start)
        points = np.exp(start + np.arange(n_panels)[:, None] + (_NODES + 1) / 2)
        design = (plan.model_matrix[plan.sampled], plan.D.copy()) if self.with_design else ()
        with np.errstate(all="ignore"):
            values = np.array([[self._log_h(A, design) for A in row] for row in points])
        finite = np.flatnonzero(np.isfinite(values).all(axis=1))
        if not finite.size or np.ptp(finite) >= finite.size:
            raise DataError(
                "The adjustment factor h(A) must be positive and finite for A > 0. If it "
                "overflows or underflows, give its logarithm, with log=True."
            )
        series = chebyshev.chebfit(_NODES, values[finite].T, _NODES.size - 1).T
        table = np.zeros_like(series)
        for row, coefficients in zip(table, series, strict=True):
            powers = chebyshev.cheb2poly(coefficients)
            row[-powers.size :] = powers[::-1]
        return Criterion(
            profile=float(not self.restricted),
            restricted=float(self.restricted),
            table_start=start + float(finite[0]),
            table=table,
        )

    def _log_h(self, A: float, design: tuple[Array, ...]) -> float:
        try:
            value = float(self.h(A, *design))
        except OverflowError:
            return math.inf
        if value < 0 and not self.log:
            raise DataError(
                f"The adjustment factor is negative at A = {A:.3g}. It must be positive; if h "
                "returns a logarithm, pass log=True."
            )
        return value if self.log else float(np.log(value))

    def _maximise(self, responses: Responses) -> AreaEstimates:
        estimates = super()._maximise(responses)
        low, high = _ends(self.criterion(responses.plan))
        outside = (high < estimates.A) | ((estimates.A > 0) & (low > 1.001 * estimates.A))
        reason = (
            f"The maximum lies outside {low:.3g} to {high:.3g}, where h(A) could be computed. "
            "Give the logarithm of h, with log=True."
        )
        failures = dict.fromkeys(np.flatnonzero(outside).tolist(), reason) | estimates.failures
        return AreaEstimates(estimates.A, failures)

    def _exponents(self, criterion: Criterion) -> tuple[float, float]:
        near, far = (_elasticity(criterion, A) for A in _ends(criterion))
        return near, far

    def _free_slope(self, criterion: Criterion, traces: Traces) -> Array:
        points = np.maximum(traces.A, 100 * _REACH[0] * traces.plan.span[0])
        return np.array([_elasticity(criterion, A) for A in points]) / points


def _ends(criterion: Criterion) -> tuple[float, float]:
    return math.exp(criterion.table_start), math.exp(criterion.table_start + len(criterion.table))


def _elasticity(criterion: Criterion, A: float) -> float:
    return kernels.log_adjustment(criterion.table, criterion.table_start, A)[1]
