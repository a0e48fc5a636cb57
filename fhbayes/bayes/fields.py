"""The PyMC model of a structure of fields, for any family and any area-level sampling model.

NUTS samples the fields themselves. Each node is first centred and scaled by a rough normal law:
the one that its own data and its own prior variance give, once the fields before it are known.
That leaves the posterior as it is, but spares it a funnel both where the data are precise and
where a variance is near 0. Sparse matrices enter as lists of their entries.

As the ρ of SAR nears 1, the data cannot tell the field's level from the intercept, which makes
another funnel. So the field is sampled with the intercept in it, and the two are parted afterwards.

Effects that each belong to one direct estimate are integrated out instead, and drawn afterwards,
as under independent effects. On a large map their shape would otherwise hardly move.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse

from fhbayes.arrays import Array, chunks
from fhbayes.bayes.correlated import JointPosterior, check_draws
from fhbayes.bayes.counts import count_targets
from fhbayes.bayes.engine import Posterior, bridge
from fhbayes.bayes.general import GeneralPosterior, counted
from fhbayes.bayes.summary import LATENT, Chains, summarise
from fhbayes.data import AreaData, Data
from fhbayes.effects import BuiltinFamily, Normal, StudentT
from fhbayes.effects.mixtures import Rule, Tensor
from fhbayes.errors import DataError, Unavailable
from fhbayes.model import Model, Sampling, sampling_of
from fhbayes.model.counts import Counts
from fhbayes.model.fields import Field
from fhbayes.model.known_variances import KnownVariances
from fhbayes.results.posterior_draws import draw_effects

_LEAST_GROUP = 30
"""In LOO, a node of an intrinsic field is integrated out if its sum to 0 has this many nodes."""

_MOST_PARTED = 1000
"""A larger map determines ρ well, and parting off the intercept only doubles the time."""


class _Pilot(NamedTuple):
    """A normal model near the posterior: its estimates and variances, and its mode.

    `b` and `root` are the mean and a root of the covariance of the standard coefficients.
    """

    y: Array
    D: Array
    b: Array
    root: Array
    shrinkage: Array


class _Intercept(NamedTuple):
    """A free variable for the intercept, and its prior's precision and precision times mean."""

    z: Tensor
    precision: float
    pull: Tensor


class FieldPosterior(GeneralPosterior):
    """Area-level data and a structure of the package, where no quadrature gives the posterior."""

    @staticmethod
    def takes(model: Model) -> bool:
        has_term = type(model.sampling).pymc_term is not Sampling.pymc_term
        suits = has_term and not (model.sampling.has_records or model.is_diagonal or model.assumed)
        return suits and hasattr(model.structure, "fields")

    def most_refits(self, data: Data) -> int:
        return 3000 // len(data.ids)

    def to_pymc(self, data: Data, left_out: int = -1, rule: Rule | None = None) -> Any:
        """Build the model. With a `rule`, the last field is integrated out, and not in `theta`."""
        from fhbayes.bayes.symbolic import PYTENSOR, graph_building, pm, shape_variables

        fields = self._fields(data)
        scaled, pilot = self._standard(data), self._pilot(data)
        X, p = np.asarray(data.design.X), len(pilot.b)
        X, offset = X @ scaled.to_slopes.T, X @ scaled.to_beta(np.zeros(p))
        constant, root, intercept = np.linalg.lstsq(X, np.ones(len(X)))[0], pilot.root, None
        if is_parted := any(map(_is_parted, fields)) and np.abs(X @ constant - 1).max() < 1e-9:
            # Turn the first axis into that of a constant, and keep its variable for the intercept.
            root = root @ np.linalg.qr(np.linalg.solve(root, constant)[:, None], "complete")[0]
            root[:, 0] = 0.0
        with graph_building(), pm.Model() as model:
            b = pilot.b + root @ (free := pm.Flat("beta_standard", shape=p))
            if is_parted:
                along = (prior_root := scaled.prior_root[-p:]) @ constant
                pull = (along * (scaled.prior_target[-p:] - prior_root @ b)).sum()
                intercept = _Intercept((np.eye(p)[0] * free).sum(), along @ along, pull)
            shapes = shape_variables(self.family, self.priors)
            share = next((field.share[0] for field in fields if field.share), None)
            core = self.family.core_scale(PYTENSOR, shapes)
            values, prior, spread = self._parameters(scaled, core, share)
            residuals, effects = pilot.y - offset - X @ b, 0.0
            for f, field in enumerate(fields[:-1] if rule else fields):
                noise = pilot.D + sum(
                    spread**2 if x.has_family else _persistent_variance(x, values)
                    for x in fields[f + 1 :]
                )
                weights = _sums(1 / noise, field.node, field.size) + 1e-12 / scaled.unit**2
                rough = _sums((residuals - effects) / noise, field.node, field.size) / weights
                family, own = (self.family, shapes) if field.has_family else (Normal(), {})
                held = intercept if _is_parted(field) else None
                term = _Term(f, field, family, values, own, rough, 1 / weights, held)
                effects, prior = effects + term.x[field.node], prior + term.log_density
                if held is not None:
                    b, residuals = b + constant * term.intercept, residuals - term.intercept
            beta, of_beta = self._coefficients(scaled, b)
            pm.Potential("prior", prior + of_beta)
            if rule is None:
                self._observe(data, beta, effects, left_out)
                return model
            r = residuals - effects
            pm.Deterministic("theta", pilot.y - r)
            sigma, D = pm.math.sqrt(fields[-1].scale(values)), PYTENSOR.asarray(pilot.D)
            density, _ = self.family.components(PYTENSOR, shapes, rule).marginal(
                PYTENSOR, r, sigma, D
            )
            pm.Potential("likelihood", (counted(data, left_out) * density).sum())
        return model

    def posterior(self, data: Data, level: float, rng: np.random.Generator) -> Posterior:
        if self.exact:
            raise DataError("This model has to be sampled. Leave out exact=True.")
        run, sampling = self._run(data, rng), sampling_of(data)
        eta, density = self._left_out(data, run.draws)
        draws = {name: x for name, x in run.draws.items() if not name.startswith(LATENT)}
        if isinstance(sampling, Counts):
            draws["theta"], table = count_targets(sampling, eta, level, rng)
            run.diagnostics["link"] = sampling.link.name
        else:
            table = summarise(draws["theta"], level)
        run.diagnostics.update(priors=self.describe_priors(self._standard(data)), exact=False)
        table = np.vstack([table, self._pilot(data).shrinkage])
        return Posterior(table, replace(run, draws=draws), density)

    def left_out_density(self, data: Data, position: int, rng: np.random.Generator) -> float:
        runs = (self._run(data, rng, left_out).converged() for left_out in (position, -1))
        column = data.sampled[:position].sum()
        return bridge(*(self._left_out(data, run.draws)[1][:, column] for run in runs))

    def _fields(self, data: Data) -> list[Field]:
        check_draws(self.chains * self.draws, data)
        self._check_density()
        fields: list[Field] = cast(Any, self.structure).fields(data)
        if self.family.lower_bound is not None and any(x.has_family and x.rho for x in fields):
            raise Unavailable(
                f"The innovations of SAR cannot be {self.family.label}, since that law has a lower "
                "bound. Skew-normal innovations are the nearest that work, or BYM2."
            )
        return fields

    def _pilot(self, data: Data) -> _Pilot:
        """Find the mode under normal effects. Counts are made linear about it, in a few rounds."""
        sampling, scaled = sampling_of(data), self._standard(data)
        rough = cast(AreaData, sampling.normal_approximation().data)
        for _ in range(4 if isinstance(sampling, Counts) else 1):
            used, mode = rough, JointPosterior(rough, self.structure, self.priors).at_mode()
            if isinstance(sampling, Counts):
                mean = sampling.link.mean(mode.theta)
                weights = np.where(data.sampled, sampling.n * sampling.link.variance(mean), np.nan)
                step = np.clip(sampling.n * (data.y - mean) / weights, -30, 30)
                rough = rough.as_normal(mode.theta + step, 1 / weights)
        from_beta, start = np.linalg.inv(scaled.to_slopes.T), scaled.to_beta(0 * mode.beta)
        y = np.where(data.sampled, used.y, mode.theta)
        D = np.where(data.sampled, used.D, 1e12 * scaled.unit**2)
        return _Pilot(y, D, from_beta @ (mode.beta - start), from_beta @ mode.root, mode.shrinkage)

    def _left_out(self, data: Data, draws: Mapping[str, Array]) -> tuple[Array, Array]:
        """Return the linear predictors, and each estimate's log density given all else.

        What belongs to the row alone is integrated out, which keeps the weights of LOO tame.
        """
        fields, sampling, n_draws = self._fields(data), sampling_of(data), len(draws["beta"])
        eta, density = draws["beta"] @ data.design.X.T, np.empty((n_draws, data.sampled.sum()))
        for rows in chunks(n_draws, len(data.ids), 2**17):
            some = {name: x[rows] if x.ndim > 1 else x[rows, None] for name, x in draws.items()}
            shift, variance, own = np.zeros(1), 1e-12 * some["effect_variance"], None
            for f, field in enumerate(fields):
                eta[rows] += (x := some[f"{LATENT}field_{f}"])[:, field.node]
                if len(set(field.node)) < len(field.node):
                    continue
                exact = field.has_family and field.rho is None and sampling.has_normal_errors
                if exact and self.family != Normal():
                    own, shift = (self.shapes(some), field.scale(some)), shift - x[:, field.node]
                else:
                    gap, spread = _conditional(f, field, self.family, some)
                    shift, variance = shift + gap[:, field.node], variance + spread[:, field.node]
            r, D = sampling.given_others(eta[rows], eta[rows] + shift, variance)
            if own is None:
                density[rows] = sampling.log_predictive(r, D)
            else:
                density[rows] = self.family.marginal_logpdf_at(own[0], r, own[1], D)
        return eta, density

    def _run(self, data: Data, rng: np.random.Generator, left_out: int = -1) -> Chains:
        from fhbayes.bayes.marginal import widen_rule
        from fhbayes.bayes.nuts import Sampler

        def sample(rule: Rule | None) -> Chains:
            sampler = Sampler(self.to_pymc(data, left_out, rule), n_checks=2, slow_mixing=True)
            return sampler.run({}, draws=self.draws, chains=self.chains, rng=rng)

        *others, last = self._fields(data)
        is_own = last.has_family and last.is_independent and len(set(last.node)) == len(last.node)
        is_plain = type(sampling_of(data)) is KnownVariances and self.family.lower_bound is None
        if not (is_own and is_plain):
            return self._with_scales(sample(None), [*others, last], rng)
        data, used = cast(AreaData, data), counted(data, left_out) > 0

        def given(draws: dict[str, Array]) -> tuple[Array, Array, Array]:
            return (data.y - draws["theta"])[:, used], np.sqrt(last.scale(draws)), data.D[used]

        run, rule = widen_rule(self.family, given, sample)
        draws, shapes = run.draws, self.shapes(run.draws)
        (r, sigma, D), own = given(draws), np.empty_like(draws["theta"])
        own[:, used] = draw_effects(self.family, shapes, r, sigma, D, rule, rng).effects
        columns = {name: x[:, None] for name, x in shapes.items()}
        own[:, ~used] = sigma[:, None] * self.family.sample_at(columns, own[:, ~used].shape, rng)
        draws["theta"] = np.where(used & (data.D == 0), data.y, draws["theta"] + own)
        draws[f"{LATENT}field_{len(others)}"] = own[:, np.argsort(last.node)]
        return run

    def _with_scales(self, run: Chains, fields: list[Field], rng: np.random.Generator) -> Chains:
        """Draw the variances given which t innovations are normal, as LOO needs them."""
        for f, field in enumerate(fields):
            if field.has_family and field.rho and isinstance(self.family, StudentT):
                draws = {name: x if x.ndim > 1 else x[:, None] for name, x in run.draws.items()}
                x, df = draws[f"{LATENT}field_{f}"], self.family.df or draws["df"]
                innovations = x - draws[field.rho] * (x @ field.lag.T)
                squares = (df - 2) * field.scale(draws) + innovations**2
                run.draws[f"{LATENT}variance_{f}"] = squares / rng.chisquare(df + 1, x.shape)
        return run


def _is_parted(field: Field) -> bool:
    """Tell if a field is one of SAR whose level is sampled together with the intercept."""
    return field.lag is not None and field.starts is None and field.size <= _MOST_PARTED


def _sums(values: Tensor, places: Array, size: int) -> Tensor:
    """Add up the values that share a place."""
    from fhbayes.bayes.symbolic import pt, scattered

    values = pt.as_tensor(values)
    return values if np.array_equal(places, np.arange(size)) else scattered(values, places, size)


def _persistent_variance(field: Field, values: Mapping[str, Tensor]) -> Tensor:
    """Return, roughly, the variance of independent values whose mean varies as a series' does."""
    if field.starts is None:
        return field.scale(values)
    rho, length = values[str(field.rho)], field.size / field.starts.sum()
    return field.scale(values) / ((1 - rho) ** 2 * (1 - 1 / length) + (1 - rho * rho) / length)


class _Term:
    """Adds one field to the open model, given rough ~ N(field, D).

    With an `intercept`, the rough values hold that too, and it is parted off.

    Attributes
    ----------
    x, log_density : tensors
        The field, and the log density of its free variables.
    intercept : tensor
        The constant that was parted off, if any.
    """

    def __init__(
        self,
        number: int,
        field: Field,
        family: BuiltinFamily,
        values: Mapping[str, Tensor],
        shapes: Mapping[str, Tensor],
        rough: Tensor,
        D: Tensor,
        intercept: _Intercept | None,
    ) -> None:
        from fhbayes.bayes.latent import standardised_effects
        from fhbayes.bayes.symbolic import PYTENSOR, pm, pt

        self.number, self.field, self.values = number, field, values
        self.rho, sigma = values.get(field.rho or "", 0.0), pt.sqrt(field.scale(values))
        spread = sigma * family.core_scale(PYTENSOR, shapes)
        if field.is_independent:
            x, density, law = standardised_effects(
                family, shapes, sigma, spread, rough, D, self._free
            )
            density = density.sum()
        else:
            x, jacobian = self._nodes(rough, D, spread, has_intercept=intercept is not None)
            if intercept is not None:
                self.intercept, sd = self._part(x, spread, intercept)
                x, jacobian = x - self.intercept, jacobian + pt.log(sd)
            density, law = self._prior(x, family, shapes, sigma)
            density += jacobian
        recorded = {"field": x}
        if law is not None and family != Normal():
            recorded |= {"mean": pt.as_tensor(law.mean), "variance": law.variance}
        for name, value in recorded.items():
            pm.Deterministic(f"{LATENT}{name}_{number}", value)
        self.x, self.log_density = x, density

    def _free(self, name: str) -> Tensor:
        from fhbayes.bayes.symbolic import pm

        return pm.Flat(f"{name}_{self.number}", shape=self.field.size)

    def _part(self, x: Tensor, spread: Tensor, intercept: _Intercept) -> tuple[Tensor, Tensor]:
        """Return the intercept in x and its sd, by its law given x under normal innovations."""
        from fhbayes.bayes.symbolic import pt, sparse_product

        lag = self.field.lag
        of_ones, of_x = 1 - self.rho * lag.sum(axis=1), x - self.rho * sparse_product(lag, x)
        variance = 1 / ((of_ones * of_ones).sum() / (spread * spread) + intercept.precision)
        mean = variance * ((of_ones * of_x).sum() / (spread * spread) + intercept.pull)
        return mean + pt.sqrt(variance) * intercept.z, pt.sqrt(variance)

    def _nodes(
        self, rough: Tensor, D: Tensor, spread: Tensor, *, has_intercept: bool
    ) -> tuple[Tensor, Tensor]:
        """Return related nodes, and the log Jacobian of their free variables."""
        from fhbayes.bayes.symbolic import pt, sparse_product

        field, diagonal = self.field, self.field.powers[0].diagonal()
        if field.lag is not None:
            diagonal = diagonal + self.rho * self.rho * field.powers[2].diagonal()
        kept = 1 / (diagonal / (spread * spread) + 1 / D)
        noise = pt.sqrt(kept) * self._free("effects")
        x, jacobian, sums = kept * rough / D + noise, pt.log(kept).sum() / 2, field.groups
        if field.starts is not None or has_intercept:
            starts = np.arange(field.size) == 0 if field.starts is None else field.starts
            series = starts.cumsum() - 1
            sums = sparse.csr_array((np.ones(field.size), (series, np.arange(field.size))))
        if sums is None:
            return x, jacobian
        # A single sum stands twice, as PyTensor takes a vector of length 1 for a scalar.
        sums = sparse.vstack([sums] * (copies := 1 + (sums.shape[0] == 1)))
        weights = 1 / D if field.groups is None else np.ones(field.size)
        added = partial(sparse_product, sums)
        total = added(pt.as_tensor(weights))
        sd = pt.sqrt(added(weights * weights * kept)) / total
        z = added(weights * noise) / total / sd
        if field.groups is not None:
            # The mean of the nodes is 0, so its free variable needs a law of its own.
            level, change = 0.0, -z * z / 2 - pt.log(sd)
        else:
            # The level is centred and scaled as one more node. An intercept leaves it to the data.
            prior = np.inf if has_intercept else _persistent_variance(field, self.values)
            variance = 1 / (sums.sum(axis=1) / prior + total)
            level = variance * added(rough * weights) + pt.sqrt(variance) * z
            change = pt.log(variance) / 2 - pt.log(sd)
        shift = sparse_product(sums.T, level - added(weights * x) / total)
        return x + shift / copies, jacobian + change.sum() / copies

    def _prior(
        self, x: Tensor, family: BuiltinFamily, shapes: Mapping[str, Tensor], sigma: Tensor
    ) -> tuple[Tensor, Any]:
        """Return the log density of related nodes, and any normal law of their innovations."""
        from fhbayes.bayes.latent import latent_law
        from fhbayes.bayes.symbolic import PYTENSOR, pt, sparse_product

        field, rho, density = self.field, self.rho, 0.0
        innovations = sparse_product(field.root, x)
        if field.lag is not None:
            innovations -= rho * sparse_product(field.lag, x)
            density = _log_determinant(field, rho) / 2
        if field.starts is not None:
            innovations *= pt.sqrt(1 - rho * rho * field.starts)
        scaling = (field.size - (0 if field.groups is None else field.groups.shape[0])) * pt.log(
            sigma
        )
        if family == Normal():
            return density - (innovations * innovations).sum() / (2 * sigma * sigma) - scaling, None
        if isinstance(family, StudentT):
            # Sampled scales would make a funnel at each outlier. They are drawn for LOO alone.
            density += family.log_density(PYTENSOR, shapes, innovations / sigma).sum()
            return density - scaling, None
        if (law := latent_law(family, shapes, sigma, innovations, 0.0, self._free)) is None:
            own = family.log_density(PYTENSOR, shapes, innovations / sigma)
            return density + own.sum() - scaling, None
        squares = (innovations - law.mean) ** 2 / law.variance
        return density + (law.log_density - (squares + pt.log(law.variance)) / 2).sum(), law


def _log_determinant(field: Field, rho: Tensor) -> Tensor:
    """Return log|R'R| as a tensor.

    That of SAR is Σ log(1 − ρλ)² over the eigenvalues λ of the weights. A sum over a few fixed
    values of λ, with weights fitted to exact determinants, follows it to about 1e-7 an area.
    """
    from fhbayes.bayes.symbolic import pt

    if field.starts is not None:
        return float(field.starts.sum()) * pt.log1p(-(rho**2))
    grid, nodes = np.tanh(np.linspace(-4.7, 4.7, 95)), np.tanh(np.linspace(-5.5, 5.5, 36))
    exact = np.concatenate([field.log_determinant(part)[0] for part in np.array_split(grid, 19)])
    nodes = np.r_[-1.0, nodes, 1.0]
    weights = np.linalg.lstsq(np.log1p(-np.outer(grid, nodes)), exact, rcond=1e-12)[0]
    return (weights * pt.log1p(-rho * nodes)).sum()


def _conditional(
    f: int, field: Field, family: BuiltinFamily, draws: Mapping[str, Array]
) -> tuple[Array, Array]:
    """Return the normal law of each node given the others: its mean less the node, and variance."""
    x, rho = draws[f"{LATENT}field_{f}"], draws.get(field.rho or "", 0.0)
    mean, variance = draws.get(f"{LATENT}mean_{f}", 0.0), draws.get(f"{LATENT}variance_{f}")
    if variance is None and field.has_family and family != Normal():
        return 0 * x, 0 * x  # No latent variable makes this family normal.
    lag = sparse.csr_array(field.root.shape) if field.lag is None else field.lag
    weights = np.ones(field.root.shape[0]) / (field.scale(draws) if variance is None else variance)
    if field.starts is not None:
        weights = weights * (1 - rho**2 * field.starts)
    miss = weights * (x @ field.root.T - rho * (x @ lag.T) - mean)
    spread = 1 / (weights @ field.root.power(2) + rho**2 * (weights @ lag.power(2)))
    if field.groups is not None:
        sizes = field.groups.T @ field.groups.sum(axis=1)
        spread *= (sizes == 0) | (sizes >= _LEAST_GROUP)
    return -spread * (miss @ field.root - rho * (miss @ lag)), spread
