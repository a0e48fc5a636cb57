"""Leave-one-area-out cross-validation by PSIS (Vehtari, Gelman & Gabry, 2017).

The log-likelihood has the area's own effect integrated out, which keeps the importance weights
tame. An area whose weights are still unreliable is refitted.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from fhbayes.arrays import Array, chunks
from fhbayes.bayes.general import marginal_engine
from fhbayes.bayes.method import Bayes
from fhbayes.bayes.summary import sampled_fit
from fhbayes.errors import ConvergenceWarning, DataError, name_areas, warn
from fhbayes.inference_data import has_group, psis_loo
from fhbayes.progress import progress
from fhbayes.results import Fit
from fhbayes.results.posterior_draws import OnDemand, count_draws
from fhbayes.streams import Seed, root_seed, stream


def pointwise_loo(fit: Fit, *, refit: bool = True, rng: Seed = None) -> pd.DataFrame:
    """Estimate how well a Bayesian model predicts each area's direct estimate from the others.

    Parameters
    ----------
    fit : Fit
    refit : bool
        Refit without each area whose Pareto k is too high, up to the 100 highest; or fewer,
        3,000 over the number of areas, where a structure is sampled by NUTS.
    rng : int or Generator, optional
        For the refits; by default the fit's own seed.

    Returns
    -------
    DataFrame
        One row a sampled area: `elpd`, the log predictive density on the model's scale; `p_loo`,
        how much better the area is fitted than predicted; `pareto_k`; `high_k`, whether k is above
        min(0.7, 1 − 1/log₁₀ of the draws); and `refitted`.

    Examples
    --------
    >>> import fhbayes as fb
    >>> fit = fb.fit(fb.datasets.load("milk"), fb.Bayes(exact=True), rng=1)
    >>> fb.pointwise_loo(fit).columns.tolist()
    ['elpd', 'p_loo', 'pareto_k', 'high_k', 'refitted']
    """
    fit = sampled_fit(fit, "LOO")
    n_draws = count_draws(fit.idata)
    positions, scores = np.flatnonzero(fit.data.sampled), []
    with progress("Leaving out each area", len(positions)) as advance:
        for part in log_likelihood_blocks(fit):
            scores.append([*psis_loo(part), np.logaddexp.reduce(part, axis=(0, 1))])
            advance(part.shape[2])
    elpd, k, fitted = np.concatenate(scores, axis=1)
    high = ~(k <= min(0.7, 1 - 1 / math.log10(n_draws)))
    refitted, ids = np.zeros_like(high), fit.data.ids[positions]
    reason = "Use refit=True."
    if refit and high.any():
        most = (
            fit.method.engine(fit.data).most_refits(fit.data)
            if isinstance(fit.method, Bayes)
            else 1
        )
        worst = np.argsort(-np.nan_to_num(k, nan=np.inf))[: min(high.sum(), most)]
        seed = root_seed(fit.seed if rng is None else rng)
        reason = f"At most {most} areas are refitted under this model."
        with progress("Refitting for LOO", len(worst)) as advance:
            for j in worst:
                generator = stream(seed, "loo", int(positions[j]))
                try:
                    elpd[j] = _refit(fit, int(positions[j]), generator)
                    refitted[j] = True
                except DataError as error:
                    reason = f"A refit failed: {error}"
                advance()
    if (doubtful := high & ~refitted).any():
        warn(
            f"LOO is unreliable for {name_areas(ids[doubtful])}, where Pareto k is high under "
            f"{getattr(fit.method, 'name', 'this model')}. {reason}",
            ConvergenceWarning,
        )
    p_loo = fitted - math.log(n_draws) - elpd
    columns = {"elpd": elpd, "p_loo": p_loo, "pareto_k": k, "high_k": high, "refitted": refitted}
    return pd.DataFrame(columns, ids)


def log_likelihood_blocks(fit: Fit) -> Iterator[Array]:
    """Yield the pointwise log-likelihood, (chain, draw, area), by blocks of the sampled areas."""
    if (on_demand := OnDemand.stored_in(fit.idata)) is None:
        if not has_group(fit.idata, "log_likelihood"):
            raise DataError("LOO needs the pointwise log-likelihood, which this fit does not have.")
        values = np.asarray(fit.idata["log_likelihood"]["y"])
        for part in chunks(values.shape[2], values[..., 0].size, 2**22):
            yield values[..., part]
        return
    rest = marginal_engine(fit.model.sampling).rest_of_density(fit, on_demand.unit)
    chains = fit.idata["posterior"].sizes["chain"]
    for areas, values in on_demand.log_likelihoods():
        yield (values + rest(areas)).reshape(chains, -1, values.shape[1])


def compare_loo(fits: Mapping[str, Fit], *, refit: bool = True, rng: Seed = None) -> pd.DataFrame:
    """Rank the Bayesian fits among `fits` by how well they predict an area that is left out.

    Returns
    -------
    DataFrame
        One row a method, best first: `elpd` and its `se`; `elpd_diff`, its difference from the
        best, and `se_diff`, the standard error of that paired difference; `p_loo`;
        `max_pareto_k`; `n_high_k`, the areas with a high k; and `n_refitted`, those of them that
        were refitted, and so are reliable.
    """
    bayesian = {label: x for label, x in fits.items() if (x.model_scale or x).idata is not None}
    if not bayesian:
        raise DataError(
            "LOO compares Bayesian fits, and there is none. Add one, such as 'bayes-t'."
        )
    if not any(fit.converged for fit in bayesian.values()):
        raise DataError("No Bayesian fit converged, so LOO has nothing to compare. Add draws.")
    seen = {label: fit.model.data.sampling for label, fit in bayesian.items() if fit.converged}
    own = bayesian[next(iter(seen))].data.sampling
    scored, tables = own if own in seen.values() else next(iter(seen.values())), {}
    for label, fit in bayesian.items():
        if not fit.converged:
            warn(f"{label} did not converge, and is left out of LOO.", ConvergenceWarning)
        elif seen[label] != scored:
            warn(
                f"{label} has another sampling model, so its score is on another scale. It is left "
                "out of LOO; fb.pointwise_loo scores it alone."
            )
        else:
            tables[label] = pointwise_loo(fit, refit=refit, rng=rng)
    ranked = sorted(tables, key=lambda label: -tables[label]["elpd"].sum())
    rows = {label: _summarise(tables[label], tables[ranked[0]]) for label in ranked}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")


def _summarise(table: pd.DataFrame, best: pd.DataFrame) -> dict[str, float]:
    elpd, difference, root_m = table["elpd"], table["elpd"] - best["elpd"], math.sqrt(len(table))
    return {
        "elpd": elpd.sum(),
        "se": root_m * elpd.std(),
        "elpd_diff": difference.sum(),
        "se_diff": root_m * difference.std(),
        "p_loo": table["p_loo"].sum(),
        "max_pareto_k": table["pareto_k"].max(),
        "n_high_k": int(table["high_k"].sum()),
        "n_refitted": int(table["refitted"].sum()),
    }


def _refit(fit: Fit, position: int, rng: np.random.Generator) -> float:
    if not isinstance(fit.method, Bayes):
        raise DataError(
            "This fit does not keep its method, so it cannot be refitted without an area. Fit "
            "again with fb.Bayes, or pass refit=False."
        )
    return fit.method.engine(fit.data).left_out_density(fit.model.data, position, rng)
