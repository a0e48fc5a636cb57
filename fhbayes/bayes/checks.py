"""Prior and posterior predictive checks of area-level models."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TypeGuard, cast

import numpy as np
import pandas as pd

from fhbayes.arrays import Array, chunks
from fhbayes.bayes.method import Bayes
from fhbayes.bayes.scaled import Scaled
from fhbayes.bayes.summary import flat_draws, sampled_fit
from fhbayes.data import AreaData, Data
from fhbayes.errors import DataError, Unavailable, check_count, check_level
from fhbayes.model import sampling_of
from fhbayes.model.correlated import EDGE
from fhbayes.model.counts import Counts
from fhbayes.model.estimated_variances import moderated
from fhbayes.model.known_variances import KnownVariances
from fhbayes.model.structures import VARIANCE
from fhbayes.results import Fit, Method, tail_probabilities
from fhbayes.results.posterior_draws import can_hold, count_draws, evenly_spaced, most_joint_draws
from fhbayes.streams import Seed, root_seed, stream


def prior_predictive(
    data: AreaData, method: Bayes | None = None, n_draws: int = 1000, *, rng: Seed = None
) -> pd.DataFrame:
    """Draw sets of direct estimates from a model's priors, to see what they deem possible.

    Returns
    -------
    DataFrame
        One row a draw and one column a sampled area, in the units of the data.

    Examples
    --------
    >>> import fhbayes as fb
    >>> fb.prior_predictive(fb.datasets.load("milk"), fb.Bayes(fb.StudentT()), 200, rng=1).shape
    (200, 43)
    """
    generator, n_draws = stream(root_seed(rng), "prior"), check_count(n_draws, "n_draws")
    method = Bayes() if method is None else method
    _check_area_level(data, method)
    return _table(data, n_draws, _from_prior(data.model_scale, method, n_draws, generator))


def posterior_predictive(fit: Fit, *, new_effects: bool = True, rng: Seed = None) -> pd.DataFrame:
    """Draw one set of direct estimates for each posterior draw.

    Where draws × areas is above 2²⁶, evenly spaced draws are taken, as many as stay below it.

    Parameters
    ----------
    fit : Fit
    new_effects : bool
        Draw new area effects from the fitted family, which tests that family. If False, only the
        sampling errors are new, and the draws stay close to the data under any model.
    rng : int or Generator, optional
        By default the fit's own seed.

    Returns
    -------
    DataFrame
        One row a draw and one column a sampled area, in the units of the data.
    """
    model = sampled_fit(fit, "A posterior predictive check")
    generator = stream(root_seed(fit.seed if rng is None else rng), "posterior")
    n_draws = min(count_draws(model.idata), most_joint_draws(len(fit.estimate)))
    return _table(fit.data, n_draws, _from_posterior(model, new_effects, n_draws, generator))


def predictive_check(
    fit: Fit, kind: str = "posterior", *, level: float = 0.95, rng: Seed = None
) -> pd.DataFrame:
    """Set features of the data beside those of data replicated from the model.

    The features are those of the standardised residuals from a weighted regression, with the
    posterior median of the effect variance: their `sd`, `skewness`, `kurtosis` (excess), `minimum`
    and `maximum`. Replicates have new area effects, where the model's family is known. Shares
    and rates are taken on the scale of their link, with half an event added.

    Parameters
    ----------
    fit : Fit
    kind : {"posterior", "prior"}
    level : float
        The level of the replicates' interval.
    rng : int or Generator, optional
        By default the fit's own seed.

    Returns
    -------
    DataFrame
        One row a feature: `observed`, the replicates' `median`, `lower` and `upper`, and `p_value`,
        the share of replicates at least as large. One near 0 or 1 is a misfit.

    Examples
    --------
    >>> import fhbayes as fb
    >>> fit = fb.fit(fb.datasets.load("milk"), fb.Bayes(exact=True), rng=1)
    >>> bool(0.05 < fb.predictive_check(fit).at["sd", "p_value"] < 0.95)
    True
    """
    if kind not in ("posterior", "prior"):
        raise DataError(f"kind must be 'posterior' or 'prior'; got {kind!r}.")
    model, level = sampled_fit(fit, "A predictive check"), check_level(level)
    data = _check_area_level(model.data, model.method)
    generator = stream(root_seed(fit.seed if rng is None else rng), kind)
    if kind == "prior":
        replicates = _from_prior(data, model.method, 4000, generator)
    elif _is_packaged(model.method):
        replicates = _from_posterior(model, True, count_draws(model.idata), generator)
    else:
        replicates = _from_posterior(model, False, most_joint_draws(len(data.ids)), generator)
    if isinstance(sampling := sampling_of(data), Counts):
        replicates = (
            sampling.link.empirical(y, sampling.n[sampling.data.sampled])[0] for y in replicates
        )
    data = _linear(data)
    D = data.D[data.sampled]
    known = "effect_variance" in model.idata["posterior"]
    A = np.median(flat_draws(model, "effect_variance")) if known else D.mean()
    weights = 1 / np.sqrt(A + D)
    Q, _ = np.linalg.qr(data.design.basis.Q * weights[:, None])
    tables = [_features(np.vstack([data.y[data.sampled], y]), data, weights, Q) for y in replicates]
    observed, replicated = tables[0].iloc[0], pd.concat([table.iloc[1:] for table in tables])
    low, high = tail_probabilities(level)
    columns = {
        "observed": observed,
        "median": replicated.median(),
        "lower": replicated.quantile(low),
        "upper": replicated.quantile(high),
        "p_value": (replicated >= observed).mean(),
    }
    return pd.DataFrame(columns).rename_axis("feature")


def _features(y: Array, data: AreaData, weights: Array, Q: Array) -> pd.DataFrame:
    z = data.design.basis.least_squares(y)[1] * weights
    z -= (z @ Q) @ Q.T
    sd = np.sqrt(np.mean(z * z, axis=1))
    unit = z / np.maximum(sd, 1e-300)[:, None]
    square = unit * unit
    shape = {"skewness": (square * unit).mean(1), "kurtosis": (square * square).mean(1) - 3}
    return pd.DataFrame({"sd": sd, **shape, "minimum": z.min(axis=1), "maximum": z.max(axis=1)})


def _from_prior(
    data: AreaData, method: Method | None, n_draws: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield replicates of the direct estimates, some draws at a time."""
    if not _is_packaged(method):
        raise DataError(
            "Prior predictive draws need an fb.Bayes with built-in priors, such as "
            "fb.Bayes(fb.StudentT()). For a model of your own, use pm.sample_prior_predictive."
        )
    data = _check_area_level(data, method)
    linear, priors = _linear(data), method.priors
    scaled = Scaled.of(linear.design, linear.y[None], priors).rows(0)
    sigma = priors.effect_variance.draw(float(scaled.unit), n_draws, rng)
    shapes = {shape.name: priors.on(shape).draw(n_draws, rng) for shape in method.family.free}
    noise = rng.standard_normal((n_draws, data.design.p))
    b = np.linalg.solve(scaled.prior_root, (scaled.prior_target + noise).T).T
    draws = {"beta": scaled.to_beta(b), "effect_variance": sigma**2}
    for name, (low, high) in list(method.assumes(data).ranges.items())[1:]:
        if (low, high) == VARIANCE:
            draws[name] = priors.effect_variance.draw(float(scaled.unit), n_draws, rng) ** 2
        else:
            draws[name] = low + (high - low) * rng.uniform(EDGE, 1 - EDGE, n_draws)
    yield from _replicates(method, data, draws | shapes, rng)


def _from_posterior(
    fit: Fit, new_effects: bool, n_draws: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield replicates of the direct estimates for at most `n_draws` draws, some at a time."""
    data, method = _check_area_level(fit.data, fit.method), fit.method
    if not new_effects:
        theta = fit.draws(n_draws)
        for rows in _some_draws(len(theta), data):
            yield sampling_of(data).observe(theta[rows, data.sampled], rng)
        return
    if not _is_packaged(method):
        raise DataError(
            "The effects of your own model cannot be drawn anew: use new_effects=False."
        )
    kept = evenly_spaced(count_draws(fit.idata), n_draws)
    scale = "effect_variance" if method.family.has_variance else "global_scale"
    names = ("beta", scale, *list(fit.model.ranges)[1:], *(x.name for x in method.family.free))
    draws = {name: flat_draws(fit, name)[kept] for name in names}
    draws.setdefault("effect_variance", draws[scale] ** 2)
    yield from _replicates(method, data, draws, rng)


def _some_draws(n_draws: int, data: AreaData) -> Iterable[slice]:
    return [slice(None)] if can_hold(n_draws, len(data.ids)) else chunks(n_draws, len(data.ids))


def _linear(data: AreaData) -> AreaData:
    """Return the data with known variances, and for counts on the scale of the link."""
    if isinstance(sampling := sampling_of(data), Counts):
        return cast(AreaData, sampling.normal_approximation().data)
    return moderated(data)


def _replicates(
    method: Bayes, data: AreaData, draws: dict[str, Array], rng: np.random.Generator
) -> Iterator[Array]:
    """Yield direct estimates with new effects for draws of the parameters, some at a time."""
    engine, sampling = method.engine(data), sampling_of(data)
    for rows in _some_draws(len(draws["beta"]), data):
        some = {name: x[rows] for name, x in draws.items()}
        yield sampling.observe(engine.replicate_means(data, some, rng), rng)


def _table(data: Data, n_draws: int, replicates: Iterable[Array]) -> pd.DataFrame:
    values, filled = np.empty((n_draws, data.sampled.sum())), 0
    for y in replicates:
        values[filled : filled + len(y)] = data.to_original_scale(y)
        filled += len(y)
    index = pd.RangeIndex(n_draws, name="draw")
    return pd.DataFrame(values, index, data.ids[data.sampled], copy=False)


def _is_packaged(method: object) -> TypeGuard[Bayes]:
    return isinstance(method, Bayes) and method.model is None


def _check_area_level(data: Data, method: Method | None) -> AreaData:
    """Return the data as the method sees them, if they are area-level data."""
    if isinstance(data, AreaData) and isinstance(method, Bayes):
        data = method.assumes(data).data
    if not isinstance(data, Data) or not isinstance(
        sampling := sampling_of(data), KnownVariances | Counts
    ):
        raise Unavailable(
            "Predictive checks need area-level data, an fb.AreaData. For "
            "records, make area estimates first with data.to_area_data()."
        )
    return sampling.data
