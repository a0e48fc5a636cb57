"""Error, coverage and length where the covariates are measured with error.

python -m benchmarks.measured [SAMPLES]
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import fhbayes as fb
from benchmarks.timing import ROOT, print_table

COUNTIES = ROOT.parent / "shared" / "data" / "nc_counties_2022.csv"
METHODS: dict[str, Any] = {
    "reml": "reml",
    "ybarra-lohr": "ybarra-lohr",
    "bayes-normal": fb.Bayes(draws=500, chains=2),
}
SLOPE = 1.5


def model(m: int, A: float, rng: np.random.Generator) -> pd.DataFrame:
    """Draw true values from the model, with a skewed covariate, which Bayes does not assume."""
    x = (rng.gamma(4, size=m) - 4) / 2
    D, C = np.resize([0.3, 0.6, 1, 2, 4], m), np.resize([0, 0.25, 1.25], m)
    return pd.DataFrame({"y": SLOPE * x + rng.normal(0, A**0.5, m), "D": D, "x": x, "var_x": C})


def counties(factor: float, rng: np.random.Generator) -> pd.DataFrame:
    """Take the published estimates for true values, with `factor` times their variances."""
    table = pd.read_csv(COUNTIES).drop(columns=["uninsured", "var_uninsured"])
    return table.assign(**{name: factor * table[name] for name in table.filter(regex="^D$|^var_")})


def score(population: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Survey the population once, leaving a fifth of the areas out, and score each method."""
    variances = {name[4:]: name for name in population.filter(like="var_")}
    sample, truth = population.copy(), population["y"].to_numpy()
    for name, column in (variances | {"y": "D"}).items():
        sample[name] = rng.normal(sample[name], np.sqrt(sample[column]))
    new = rng.permutation(len(sample)) < len(sample) // 5
    sample.loc[new, "y"] = np.nan
    formula = f"y ~ {' + '.join(variances)}"
    data = fb.AreaData(sample, formula, variance="D", covariate_variances=variances)
    noise = sum(population[v] / population[v].mean() for v in variances.values()).to_numpy()
    noisy, rows = noise >= np.quantile(noise, 0.7), {}
    for label, fit in fb.compare(data, METHODS, rng=rng).fits.items():
        covered = (fit.lower <= truth) & (truth <= fit.upper)
        slope = fit.parameters.reindex(["x"]).iloc[0]
        groups = {"sampled": ~new, "noisy": ~new & noisy, "new": new, "new, noisy": new & noisy}
        rows[label] = pd.Series(
            {
                "squares": np.mean((fit.estimate - truth)[~new] ** 2),
                "length": np.mean((fit.upper - fit.lower)[~new]),
                **{k: covered[x].mean() if x.any() else np.nan for k, x in groups.items()},
                "slope": slope["lower"] <= SLOPE <= slope["upper"] if "x" in sample else np.nan,
                "converged": fit.converged,
            },
            dtype=float,
        )
    return pd.DataFrame(rows).T


def main(n_samples: int = 60) -> None:
    """Print the table of docs/benchmarks/related-effects.md."""
    warnings.simplefilter("ignore", fb.FHBayesWarning)
    populations: dict[str, Callable[[np.random.Generator], pd.DataFrame]] = {
        "Model, 30 areas, A = 1": partial(model, 30, 1.0),
        "Model, 120 areas, A = 0.25": partial(model, 120, 0.25),
    }
    if COUNTIES.exists():
        populations |= {"Counties": partial(counties, 1), "Counties, × 4": partial(counties, 4)}
    shares, rows, errors = ["sampled", "noisy", "new", "new, noisy", "slope"], [], []
    for name, population in populations.items():
        rng = np.random.default_rng(1)
        scores = pd.concat([score(population(rng), rng) for _ in range(n_samples)])
        by_method = scores.groupby(level=0, sort=False)
        errors.append(by_method.sem()[shares])
        for label, x in by_method.mean().iterrows():
            cells = ["" if np.isnan(x[k]) else f"{100 * x[k]:.1f}" for k in shares]
            lost = n_samples - int(by_method.sum().at[label, "converged"])
            sizes = [f"{x['squares'] ** 0.5:.2f}", f"{x['length']:.2f}"]
            rows.append([name, f"`{label}`", *sizes, *cells, lost])
    header = ["Population", "Method", "RMSE", "Length", *shares, "failed"]
    print_table(f"Coverage (%) of 95% intervals in {n_samples} samples", header, rows)
    print("\nLargest standard errors:", (100 * pd.concat(errors).max()).round(1).to_dict())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
