"""What a family must offer, what the built-in ones share, and their names."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, Protocol, Self, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import digamma, expit, log_expit, polygamma

from fhbayes import registry
from fhbayes.arrays import Array, chunks
from fhbayes.effects.mixtures import NUMPY, Backend, Components, Rule, Tensor
from fhbayes.errors import DataError, warn


@dataclass(frozen=True)
class Shape:
    """A shape parameter.

    Attributes
    ----------
    name : str
    lower, upper : float
        Its range; without `upper` it is unbounded above.
    prior : (float, float)
        If it is bounded, the two constants of a beta law stretched over its range; if not, the
        shape and the rate of a gamma law for its excess over `lower`.
    """

    name: str
    lower: float
    upper: float | None
    prior: tuple[float, float]

    @property
    def limits(self) -> tuple[float, float, str]:
        """The values that a user may give: above the first, up to the second, and in words."""
        if self.upper is None:
            return self.lower, np.finfo(float).max, f"above {self.lower:g}"
        return self.lower, self.upper, f"above {self.lower:g} and at most {self.upper:g}"

    def from_standard(self, standard: Tensor, rate: Tensor) -> Tensor:
        """Map a beta variable, or a gamma variable of rate 1, to the parameter."""
        if self.upper is None:
            return self.lower + standard / rate
        return self.lower + (self.upper - self.lower) * standard

    @property
    def real_moments(self) -> tuple[float, float]:
        """The prior mean and standard deviation of the argument of `from_real`."""
        a, b = self.prior
        if self.upper is None:
            return digamma(a), np.sqrt(polygamma(1, a))
        return digamma(a) - digamma(b), np.sqrt(polygamma(1, [a, b]).sum())

    def from_real(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Map any real number into the range; also return its log prior, up to a constant."""
        a, b = self.prior
        if self.upper is None:
            return self.from_standard(np.exp(x), b), a * x - np.exp(x)
        return self.from_standard(expit(x), b), a * log_expit(x) + b * log_expit(-x)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Draw from the prior."""
        a, b = self.prior
        standard = rng.gamma(a, size=size) if self.upper is None else rng.beta(a, b, size)
        return self.from_standard(standard, b)


DF = Shape("df", 2.0, None, (2.0, 0.1))
DELTA = Shape("delta", -1.0, 1.0, (1.0, 1.0))
PROBABILITY = Shape("probability", 0.0, 1.0, (2.0, 2.0))
WEIGHT = Shape("weight", 0.0, 1.0, (2.0, 6.0))
RATIO = Shape("ratio", 1.0, None, (2.0, 1.0))
OFFSET = Shape("offset", -6.0, 6.0, (4.0, 4.0))


def posterior_mode(
    shapes: Sequence[Shape], log_likelihood: Callable[[dict[str, float]], float]
) -> dict[str, float]:
    """Maximise a likelihood penalised by the shapes' priors, on the log or logit scale."""
    from scipy.optimize import minimize
    from scipy.stats import qmc

    def unpack(point: Array) -> tuple[dict[str, float], float]:
        pairs = {shape.name: shape.from_real(x) for shape, x in zip(shapes, point, strict=True)}
        values = {name: float(value) for name, (value, _) in pairs.items()}
        return values, sum(penalty for _, penalty in pairs.values())

    def loss(point: Array) -> float:
        values, log_prior = unpack(point)
        return -log_likelihood(values) - log_prior

    # The likelihood of a skewness is flat at 0 and may have a mode on each side: scan first.
    scan = 8 * qmc.Sobol(len(shapes), scramble=False).random_base2(3 + len(shapes)) - 4
    best = minimize(loss, min(scan, key=loss), method="L-BFGS-B", bounds=[(-9, 9)] * len(shapes))
    return unpack(best.x)[0]


def as_number(value: object) -> float:
    """Return a real number as a float, and anything else as NaN, which fails every comparison."""
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan


Size: TypeAlias = int | tuple[int, ...]
Values: TypeAlias = Mapping[str, Tensor]


@runtime_checkable
class Family(Protocol):
    """A law with mean 0 and variance 1. Any object with `sample` is one."""

    def sample(self, size: Size, rng: np.random.Generator) -> Array:
        """Draw an array of independent values."""
        ...


@runtime_checkable
class MixtureFamily(Family, Protocol):
    """A family that `Bayes` can fit too, because it is a finite mixture of normal laws."""

    def normal_mixture(self) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        """Return the components' weights, means and standard deviations."""
        ...


class BuiltinFamily(ABC):
    """The base of the built-in families, each of which is a mixture of simple components.

    Methods that take `values` work for shapes other than the family's own, such as posterior
    draws: they map the name of each shape that is left out to a number or a tensor.

    A new family is a frozen dataclass with a field for each of its `shapes`, which is None where
    the shape is left out, and with `_sample` and `_components`.

    Attributes
    ----------
    source : str
        The paper that a report cites for it, if any.
    needs_rule : bool
        Whether its components are the nodes of a `Rule`.
    light_tails : bool
        Whether a mean of squares, and not a median, gives the sampler its first scale.
    symmetric : bool
        Whether −z has the law of z.
    lower_bound : float or None
        The least value, if there is one.
    spike : bool
        Whether its first component is a point mass at 0.
    has_variance : bool
        False for a family that cannot be standardised, whose scale is then not √A.
    width : int
        About how many components it has without a rule, for the size of blocks.
    limits : mapping
        For a field that is not limited by a shape's range: the two ends, and their wording.
    """

    label: ClassVar[str]
    source: ClassVar[str] = ""
    shapes: ClassVar[tuple[Shape, ...]] = ()
    needs_rule: ClassVar[bool] = False
    light_tails: ClassVar[bool] = False
    symmetric: ClassVar[bool] = False
    lower_bound: ClassVar[float | None] = None
    spike: ClassVar[bool] = False
    has_variance: ClassVar[bool] = True
    width: ClassVar[int] = 2
    limits: ClassVar[Mapping[str, tuple[float, float, str]]] = {}

    def __post_init__(self) -> None:
        limits = {shape.name: shape.limits for shape in self.shapes} | dict(self.limits)
        for name, (low, high, wanted) in limits.items():
            if (value := getattr(self, name, None)) is None:
                continue
            if not low < as_number(value) <= high:
                raise DataError(
                    f"{type(self).__name__}: {name} must be a number {wanted}; got {value!r}. "
                    "Leave it out to have it estimated."
                )
            object.__setattr__(self, name, float(value))

    @property
    def given(self) -> dict[str, float]:
        """The values of the shapes that are fixed."""
        values = {shape.name: getattr(self, shape.name, None) for shape in self.shapes}
        return {name: value for name, value in values.items() if value is not None}

    @property
    def has_point_mass(self) -> bool:
        """Whether some effects are exactly 0."""
        return self.spike and not (self.is_fixed and self.effect_probability({}) == 1)

    @property
    def free(self) -> tuple[Shape, ...]:
        """The shapes that are left out."""
        return tuple(shape for shape in self.shapes if shape.name not in self.given)

    @property
    def is_fixed(self) -> bool:
        """Whether no shape is left out."""
        return not self.free

    def sample(self, size: Size, rng: np.random.Generator) -> Array:
        """Draw an array of independent values with mean 0 and variance 1."""
        self._require_fixed()
        return self.sample_at({}, size, np.random.default_rng(rng))

    def logpdf(self, z: ArrayLike) -> Array:
        """Return the log density of the family itself."""
        return self.marginal_logpdf(z, 1.0, 0.0)

    def marginal_logpdf(self, r: ArrayLike, A: ArrayLike, D: ArrayLike) -> Array:
        """Return the log density of an effect of variance `A` plus a normal error of variance `D`.

        The arguments broadcast. Either variance may be 0, but not both.
        """
        self._require_fixed()
        return self.marginal_logpdf_at({}, r, A, D)

    def estimate(self, residuals: ArrayLike, A: float, D: ArrayLike) -> Self:
        """Return the family with the shapes that it leaves out estimated from y − Xβ.

        The estimate maximises the marginal likelihood, penalised by the default priors of
        `Bayes`, which keep it off the boundary when there are few areas.
        """
        if self.is_fixed:
            return self
        r, variances = np.broadcast_arrays(NUMPY.asarray(residuals), NUMPY.asarray(D))
        if not (np.isfinite(r).all() and np.isfinite(variances).all()):
            raise DataError(
                "The residuals and variances must be finite: leave out unsampled areas."
            )

        def log_likelihood(values: Values) -> float:
            return float(self.marginal_logpdf_at(values, r, A, variances).sum())

        return self.at(posterior_mode(self.free, log_likelihood))

    def at(self, values: Mapping[str, float]) -> Self:
        """Return the family with `values` for the shapes that it leaves out.

        Examples
        --------
        >>> import fhbayes as fb
        >>> round(fb.SkewNormal().at({"delta": 0.6}).shape, 2)
        0.75
        """
        chosen = {shape.name: float(values[shape.name]) for shape in self.free}
        return self._with(self.given | chosen) if chosen else self

    def sample_at(self, values: Values, size: Size, rng: np.random.Generator) -> Array:
        """Draw from the family; `values` broadcast against `size`."""
        return self._sample(size, rng, **self.given, **values)

    def components(self, xp: Backend, values: Values, rule: Rule) -> Components:
        """Return the family as a finite mixture."""
        shapes = {name: xp.asarray(x)[..., None] for name, x in {**self.given, **values}.items()}
        return self._components(xp, rule, **shapes)

    def effect_probability(self, values: Values) -> Array:
        """Return the probability that an effect is not in the `spike`."""
        return np.exp(self.components(NUMPY, values, Rule()).log_weight[..., 1:]).sum(-1)

    def log_density(self, xp: Backend, values: Values, z: Tensor) -> Tensor:
        """Return the log density at `z`, within the support, in a form that has a gradient."""
        parts = self.components(xp, values, Rule(96, 2.0))
        return parts.marginal(xp, z, xp.asarray(1.0), xp.asarray(0.0))[0]

    def core_scale(self, xp: Backend, values: Values) -> Tensor:
        """Return the spread of the bulk of the law, which heavy tails leave far below 1."""
        return xp.asarray(1.0)

    def covering_rule(self, values: Values, distance: Array) -> Rule:
        """Return a rule that is accurate `distance` standard deviations from the mean."""
        return Rule(nodes=1)

    def marginal_logpdf_at(self, values: Values, r: ArrayLike, A: ArrayLike, D: ArrayLike) -> Array:
        """Return `marginal_logpdf` at `values`, which broadcast against the other arguments."""
        columns = np.broadcast_arrays(*map(NUMPY.asarray, (r, A, D, *values.values())))
        x, effect, error, *rest = (column.ravel() for column in columns)
        if not ((effect >= 0) & (error >= 0) & (effect + error > 0)).all():
            raise DataError("The variances A and D must be at least 0, and not both 0.")
        sigma = np.sqrt(np.maximum(effect, 1e-24 * error))
        finite = np.isfinite(x)
        result = np.where(np.isnan(x), np.nan, -np.inf)
        x = np.where(finite, x, 0.0)
        shapes = dict(zip(values, rest, strict=True))
        rule = self.covering_rule(shapes, np.abs(x) / sigma) if len(x) else Rule()
        for rows in chunks(len(x), rule.nodes, 2**16):
            part = {
                name: column[rows] if np.ndim(values[name]) else values[name]
                for name, column in shapes.items()
            }
            density, _ = self.components(NUMPY, part, rule).marginal(
                NUMPY, x[rows], sigma[rows], error[rows]
            )
            # Outside the support, the limit D → 0 leaves a huge negative number for −∞.
            inside = finite[rows] & ((error[rows] > 0) | (density > -1e15))
            result[rows] = np.where(inside, density, result[rows])
        return result.reshape(columns[0].shape)[()]

    @abstractmethod
    def _sample(self, size: Size, rng: np.random.Generator, **shapes: Tensor) -> Array: ...

    @abstractmethod
    def _components(self, xp: Backend, rule: Rule, **shapes: Tensor) -> Components: ...

    def _with(self, shapes: dict[str, float]) -> Self:
        """Return the member of this family that has these shapes."""
        return type(self)(**shapes)

    def _require_fixed(self) -> None:
        if not self.is_fixed:
            raise DataError(
                f"{self!r} leaves its shape out, so it has no fixed distribution. Give the shape, "
                "or use the family where the shape is estimated: in fb.Bayes or in a bootstrap."
            )


def sample_family(family: Family, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Draw from a family, which may be the user's own."""
    values = np.asarray(family.sample(shape, rng), dtype=float)
    if values.shape != shape or not np.isfinite(values).all():
        raise DataError(f"{family!r}.sample must return finite values of the shape it is given.")
    return values


def require_variance(family: Family, user: str) -> Family:
    """Return `family`, or refuse it if it cannot be scaled to the variance that `user` states."""
    if isinstance(family, BuiltinFamily) and not family.has_variance:
        raise DataError(
            f"{user} draws with a stated variance, but the {family.label} has no variance. For "
            "heavy tails use fb.StudentT(3), and for a few large effects fb.SpikeAndSlab(0.1)."
        )
    return family


def check_standardised(family: Family) -> None:
    """Warn if the draws of a user's family clearly do not have mean 0 and variance 1."""
    try:
        z = sample_family(family, (100, 200), np.random.default_rng(0))
    except DataError:  # Whatever draws from the family will say so.
        return

    def exceeds_zero(x: Array) -> bool:
        return bool(x.mean() > 0.02 + 6 * x.std() / np.sqrt(x.size))

    # Very heavy tails hide a large variance in its own error, unless the squares are capped.
    if any(map(exceeds_zero, (z, -z, z * z - 1, 1 - z * z, np.minimum(z * z, 100) - 1))):
        warn(
            f"The draws of {type(family).__name__} have mean {z.mean():.2f} and variance "
            f"{z.var():.2f}, but a family must have mean 0 and variance 1, or the effects will "
            "not have the variance that is stated. Subtract the mean in its method sample, and "
            "divide by the standard deviation."
        )


def _needs_table(family: Any, by_density: bool) -> bool:
    """Tell whether an object is to be read by its method logpdf."""
    if isinstance(family, type | BuiltinFamily | MixtureFamily) or not hasattr(family, "logpdf"):
        return False
    # SciPy's random variables have a method sample, but neither our arguments nor our scale.
    return by_density or not isinstance(family, Family) or type(family).__module__[:6] == "scipy."


def resolve_family(family: str | Family, *, by_density: bool = False) -> Family:
    """Return the family that a name or a density stands for, or a family as it is.

    A family that has both draws and a density is read by its draws, unless `by_density` is set.

    Examples
    --------
    >>> resolve_family("t(5)"), resolve_family("skew")
    (StudentT(df=5.0), SkewNormal(shape=None))
    """
    if _needs_table(family, by_density):
        return registry.load("DensityFamily")(family)
    if isinstance(family, Family) and not isinstance(family, type):
        if not isinstance(family, BuiltinFamily):
            check_standardised(family)
        return family
    match = re.fullmatch(r"([a-z-]+) *(?:\((.*)\))?", str(family).strip().lower())
    if match is None or (kind := registry.find(match[1], "family")) is None:
        raise DataError(
            f"{family!r} is not a family. Give one such as fb.StudentT(5), or a name: "
            f"{', '.join(registry.words('family').values())}. Shapes go in brackets, as in 't(5)'. "
            "For a law of your own, give a frozen law of scipy.stats, or fb.DensityFamily(logpdf) "
            "with a log density that is written in NumPy. A PyMC model goes in fb.Bayes(model=...)."
        )
    try:
        return kind(*(float(x) for x in match[2].split(",")) if match[2] else ())
    except DataError:
        raise
    except (TypeError, ValueError):
        raise DataError(
            f"{family!r} has shapes that the family does not take. Write, for example, 't(5)', "
            "'skew(3)', 'skew-t(5, 3)' or 'spike(0.2)'."
        ) from None
