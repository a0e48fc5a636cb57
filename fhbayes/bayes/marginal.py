"""The PyMC models of area-level and of unit-level data, with the area effects integrated out.

NUTS sees only the coefficients, the effects' spread and their shapes, and sees them through a
change of variables that leaves the posterior as it is but makes it nearly spherical:

- The coefficients are centred and scaled by their approximate law given the spread. This removes
  the funnel between the two, which is sharpest when an area has no sampling error.
- The spread is that of the bulk of the effects, which, unlike σ, hardly depends on ν.
- If a family is bounded below, areas without sampling error set a least σ. The spread is
  then counted from there, and NUTS never meets the edge.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.linalg

from fhbayes.arrays import Array
from fhbayes.bayes.nuts import Sampler
from fhbayes.bayes.pilot import RULE_TOLERANCE, RULES, Given, Pilot, rule_error
from fhbayes.bayes.scaled import Scaled, ScaledMeasured, Standard
from fhbayes.bayes.summary import Chains
from fhbayes.bayes.symbolic import (
    PYTENSOR,
    graph_building,
    log_variance_prior,
    pm,
    pt,
    shape_data,
    shape_variables,
    variance_data,
)
from fhbayes.effects import BuiltinFamily
from fhbayes.effects.mixtures import Rule, Tensor
from fhbayes.model.measured import add_covariate_law, integrate_covariates

N_CHECKS = 2
"""How many draws to check. These models are written in stable form, and are refitted often."""

_RANKS = {"y": 1, "clipped_y": 1, "D": 1, "Xt": 2, "root": 2, "target": 1, "typical": 0, "bend": 0}


def add_model(
    family: BuiltinFamily,
    rule: Rule,
    *,
    y: Tensor,
    clipped_y: Tensor,
    D: Tensor,
    Xt: Tensor,
    root: Tensor,
    target: Tensor,
    typical: Tensor,
    bend: Tensor,
    n_measured: int = 0,
) -> None:
    """Add the parameters, their priors and the likelihood to the open model.

    `n_measured` covariates have errors, which move each residual and add to its variance.
    """
    rough = D + pm.Data("blur", np.ones(2)) if n_measured else D
    z, a = pm.Flat("z", shape=Xt.shape[0]), pm.Flat("a")
    shapes = shape_variables(family)

    # `bend` turns a prior's polynomial tail into an exponential one.
    soft, core = pt.softplus(a), family.core_scale(PYTENSOR, shapes)
    spread = typical * soft * pt.exp(bend * soft)
    log_jacobian = bend * soft + pt.log((1 + bend * soft) * pt.sigmoid(a) / core)

    bounded = family.lower_bound is not None
    guide = pt.switch(pt.eq(rough, 0).sum() > 0, typical, spread) if bounded else spread
    weighted = Xt / (guide * guide + rough)
    precision = (weighted * Xt).sum(axis=1) + (root * root).sum(axis=0)
    pull = (weighted * clipped_y).sum(axis=1) + target @ root
    b = pm.Deterministic("b", pull / precision + z / pt.sqrt(precision))
    log_jacobian -= pt.log(precision).sum() / 2

    r, miss = y - (b[:, None] * Xt).sum(axis=0), root @ b - target
    if n_measured:
        shift, variance = _covariate_errors(b, n_measured)
        r, D = r - shift, D + variance
    least = pt.maximum((r / family.lower_bound * pt.eq(D, 0)).max(), 0) if bounded else 0
    sigma = pm.Deterministic("sigma", least + spread / core)
    density, _ = family.components(PYTENSOR, shapes, rule).marginal(PYTENSOR, r, sigma, D)
    pm.Potential("likelihood", density.sum())
    pm.Potential("prior", log_variance_prior(sigma) - (miss * miss).sum() / 2 + log_jacobian)


def _covariate_errors(b: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Return the mean and the variance of what k covariates' errors leave in the residuals.

    The model matrix already holds their predictions under a rough fit, which are taken off again.
    The data whose names start with "own" are those of the sampled areas.
    """

    def data(names: Iterable[str], ndim: int, prefix: str = "") -> dict[str, Tensor]:
        return {name: pm.Data(prefix + name, np.ones((2,) * ndim)) for name in names}

    def each(*stems: str) -> list[str]:
        return [f"{stem}{i}" for stem in stems for i in range(k)]

    every, own = (data(["Z"], 2, x) | data(each("x", "C"), 1, x) for x in ("", "own_"))
    roots = [f"L{i}_{j}" for i in range(k) for j in range(i + 1)]
    fit = data(["step", *roots, *each("s")], 0) | data(each("G", "to_s", "shift"), 1)
    law = add_covariate_law(pm, every | fit, k)
    for name, value in law.items():
        pm.Deterministic(name, value)
    s = [fit[f"s{i}"] + (b * fit[f"to_s{i}"]).sum() for i in range(k)]
    _, shift, variance = integrate_covariates(law, own, s)
    return shift - sum(s[i] * fit[f"shift{i}"] for i in range(k)), variance


def build_model(
    family: BuiltinFamily,
    rule: Rule,
    records: bool = False,
    estimated: bool = False,
    n_measured: int = 0,
) -> Any:
    """Return the model of area-level data; for `records`, with the errors' spread unknown.

    With `estimated` variances, the true ones are parameters too.
    """
    with graph_building(), pm.Model() as model:
        data = {name: pm.Data(name, np.ones((2,) * rank)) for name, rank in _RANKS.items()}
        if estimated:
            # This is the log of a scaled inverse χ² variable over its scale, whose sd is √(2/df).
            df = pm.Data("error_df", np.ones(2))
            log_ratio = pm.Flat("w", shape=df.shape[0]) * pt.sqrt(2 / df)
            pm.Potential("variances", -(df * (log_ratio + pt.expm1(-log_ratio))).sum() / 2)
            data["D"] = pm.Deterministic("true_D", data["D"] * (1 - 2 / df) * pt.exp(log_ratio))
        if not records:
            add_model(family, rule, **data, n_measured=n_measured)
            return model
        is_contrast = pm.Data("is_contrast", np.ones(2))
        df, n_contrasts = pm.Data("df_within", 1.0), pm.Data("n_contrasts", 1.0)
        # The within-area residuals alone give log tau the sd 1/√(2·df).
        log_tau = pm.Flat("t") / pt.sqrt(2 * df)
        tau = pm.Deterministic("tau", pt.exp(log_tau))
        weight = 1 + is_contrast * (1 / tau - 1)
        data |= {
            "D": data["D"] * tau * tau,
            "root": data["root"] * weight[:, None],
            "target": data["target"] * weight,
        }
        add_model(family, rule, **data)
        pm.Potential("within", -(df + n_contrasts) * log_tau - df * pt.expm1(-2 * log_tau) / 2)
    return model


@lru_cache(maxsize=64)
def sampler(
    family: BuiltinFamily,
    rule: Rule,
    records: bool = False,
    estimated: bool = False,
    n_measured: int = 0,
) -> Sampler:
    """Compile the model once; it serves data of any size, and every prior."""
    return Sampler(build_model(family, rule, records, estimated, n_measured), n_checks=N_CHECKS)


def model_data(family: BuiltinFamily, scaled: Standard) -> tuple[dict[str, Any], Array, Array]:
    """Return one row's data, and the `origin` and `rotation` that turn the model's b into ours."""
    X, D, root = scaled.X, scaled.D, scaled.prior_root
    origin, clipped_y, variance, rotation = Pilot.of(family, scaled)
    y, typical = scaled.y - X @ origin, np.sqrt(variance + np.median(D))
    kernel = scaled.priors.effect_variance.kernel(float(scaled.unit))
    data = {
        "y": y,
        "clipped_y": clipped_y - X @ origin,
        "D": D,
        "Xt": (X @ rotation).T,
        "root": root @ rotation,
        "target": scaled.prior_target - root @ origin,
        "typical": typical,
        "bend": 0.3 if np.isfinite(kernel.power_at_infinity) else 0.0,
    }
    return data | variance_data(kernel) | shape_data(family, scaled.priors), origin, rotation


def sample_marginal(
    family: BuiltinFamily, scaled: Standard, draws: int, chains: int, rng: np.random.Generator
) -> tuple[Chains, Rule]:
    """Sample `b`, `sigma`, any `tau` or `true_D` and the shapes, widening the rule as needed."""
    measured = scaled if isinstance(scaled, ScaledMeasured) else None
    data, origin, rotation = model_data(family, measured.calibrated() if measured else scaled)
    if within := scaled.within_data():
        Xt, root, axes = data["Xt"], data["root"], record_axes(data)
        data, rotation = data | {"Xt": axes.T @ Xt, "root": root @ axes} | within, rotation @ axes
    kind: tuple[Any, ...] = (bool(within),)
    if isinstance(scaled, Scaled) and scaled.df is not None:
        data, kind = data | {"error_df": scaled.df}, (False, True)
    if measured:
        data |= measured.covariate_data(origin, rotation)
        kind = (False, measured.df is not None, len(measured.law.columns))

    def sample(rule: Rule) -> Chains:
        return sampler(family, rule, *kind).run(data, draws=draws, chains=chains, rng=rng)

    return sample_by_rules(family, scaled, sample, origin, rotation)


def record_axes(data: dict[str, Any]) -> Array:
    """Return axes that part what the contrasts say of b from what the area means say."""
    between = (data["Xt"] / (data["typical"] ** 2 + data["D"])) @ data["Xt"].T
    return scipy.linalg.eigh(between, between + data["root"].T @ data["root"])[1]


def sample_by_rules(
    family: BuiltinFamily,
    scaled: Standard,
    sample: Callable[[Rule], Chains],
    origin: Array,
    rotation: Array,
) -> tuple[Chains, Rule]:
    """Sample as `widen_rule` does, and turn the model's b into ours."""

    def turned(rule: Rule) -> Chains:
        run = sample(rule)
        run.draws["b"] = origin + run.draws["b"] @ rotation.T
        return run

    return widen_rule(family, scaled.given, turned)


def widen_rule(
    family: BuiltinFamily, given: Given, sample: Callable[[Rule], Chains]
) -> tuple[Chains, Rule]:
    """Sample with ever wider rules until one suffices."""
    for rule in RULES:
        run = sample(rule)
        if not family.needs_rule:
            return run, rule
        if (error := rule_error(family, given, run.draws, rule)) <= RULE_TOLERANCE:
            return run, rule
    run.diagnostics["converged"] = False
    note = f"not converged (quadrature error {error:.2g} in a far tail)"
    run.diagnostics["notes"].insert(0, note)
    return run, rule
