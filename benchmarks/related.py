"""Related effects: coverage where they are real, where they are not, and on held-out state-years.

python -m benchmarks.related [space] [time]
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import fhbayes as fb
from benchmarks.structures import DATA, states, weights
from benchmarks.timing import print_table

SPATIAL: dict[str, Any] = {
    "reml": "reml",
    "sar": "sar",
    "sar, bootstrap": fb.EBLUP("ar-ll", interval=fb.Bootstrap(100), structure=fb.SAR()),
    "bayes-bym2": fb.Bayes(structure=fb.BYM2(), draws=250),
}
FORMULA = "y ~ unemployed + no_diploma"


def percent(shares: pd.Series) -> str:
    """Write the mean of independent shares, with its standard error."""
    return f"{100 * shares.mean():.1f} ({100 * shares.sem():.1f})"


def autoregression(rho: float, W: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw SAR effects whose variance is 1 on average."""
    root = np.linalg.inv(np.eye(len(W)) - rho * W)
    return root @ rng.normal(size=len(W)) / np.sqrt(np.mean((root**2).sum(axis=1)))


def survey(
    table: pd.DataFrame, neighbours: Any, truth: np.ndarray, rng: np.random.Generator
) -> pd.DataFrame:
    """Survey four fifths of the areas, and score each method.

    A district is an area with all that lie within two steps of it.
    """
    new = rng.permutation(len(table)) < len(table) // 5
    y = np.where(new, np.nan, rng.normal(truth, np.sqrt(table["D"])))
    data = fb.AreaData(table.assign(y=y), FORMULA, variance="D", neighbours=neighbours)
    step = neighbours + sparse.eye_array(len(table))
    districts = weights(1.0 * (step @ step > 0)).toarray()[::10]
    rows = {}
    for label, fit in fb.compare(data, SPATIAL, rng=rng).fits.items():
        covered, means = (fit.lower <= truth) & (truth <= fit.upper), districts @ truth
        joint = fit.linear_combination(districts)
        rows[label] = {
            "squares": np.mean((fit.estimate - truth) ** 2),
            "length": np.mean(fit.upper - fit.lower),
            "sampled": covered[~new].mean(),
            "unsampled": covered[new].mean(),
            "districts": np.mean((joint["lower"] <= means) & (means <= joint["upper"])),
        }
    return pd.DataFrame(rows).T


def space(n_samples: int = 100) -> None:
    """On the map of North Carolina, with sampling variances about as large as that of the effects.

    The last population is the published poverty rates themselves, taken for true.
    """
    table = pd.read_csv(DATA / "nc_counties_2022.csv")
    edges = DATA / "us_county_neighbours.csv"
    real = fb.AreaData(table, FORMULA, area="area", variance="D", neighbours=edges)
    neighbours, plain = real.relations.neighbours, fb.fit(real, "reml")
    mean = real.X @ plain.parameters["estimate"].to_numpy()[:-1]
    sd, W = np.std(real.y - mean), weights(neighbours).toarray()
    table["D"] *= sd**2 / table["D"].median()

    def simulated(rho: float, rng: np.random.Generator) -> np.ndarray:
        return mean + sd * autoregression(rho, W, rng)

    truths: dict[str, Callable[[np.random.Generator], np.ndarray]] = {
        "Independent": partial(simulated, 0.0),
        "SAR, ρ = 0.5": partial(simulated, 0.5),
        "SAR, ρ = 0.9": partial(simulated, 0.9),
        "Published rates": lambda _: real.y,
    }
    rows, shares = [], ["sampled", "unsampled", "districts"]
    for name, truth in truths.items():
        rng = np.random.default_rng(1)
        scores = pd.concat(survey(table, neighbours, truth(rng), rng) for _ in range(n_samples))
        base = scores.loc[["reml"]].mean()
        for label, own in scores.groupby(level=0, sort=False):
            ratios = own.mean() / base
            sizes = [f"{ratios['squares'] ** 0.5:.2f}", f"{ratios['length']:.2f}"]
            rows.append([name, f"`{label}`", *sizes, *(percent(own[k]) for k in shares)])
    header = ["Truth", "Method", "RMSE", "Length", "Sampled", "Unsampled", "Districts"]
    print_table(f"Coverage (%) of 95% intervals in {n_samples} samples", header, rows)


def time(n_folds: int = 10) -> None:
    """Hold out each state's direct estimate of one year at a time, and predict it."""
    table = pd.read_csv(DATA / "cps_state_poverty.csv")
    rng, z = np.random.default_rng(1), 1.959964
    fold = table.groupby("area")["time"].transform(lambda x: rng.permutation(len(x))) % n_folds
    rows = []
    for label in ("reml", "rao-yu", "bayes-rao-yu"):
        estimate, mse = np.empty((2, len(table)))
        for out in (fold.to_numpy() == k for k in range(n_folds)):
            fit = fb.fit(states(table.assign(y=table["y"].mask(out))), label, rng=1)
            estimate[out], mse[out] = fit.estimate[out], fit.mse[out]
        error, variance = table["y"] - estimate, mse + table["D"]
        score = -(np.log(2 * np.pi * variance) + error**2 / variance) / 2
        covered = (error.abs() <= z * np.sqrt(variance)).groupby(table["area"]).mean()
        sizes = [np.mean(error**2) ** 0.5, np.mean(2 * z * np.sqrt(mse)), score.mean()]
        rows.append([f"`{label}`", *(f"{x:.2f}" for x in sizes), percent(covered)])
    header = ["Method", "RMSE", "Length", "Log score", "Coverage (%)"]
    print_table(f"{len(table)} state-years, each held out once", header, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fb.FHBayesWarning)
    if not DATA.is_dir():
        print("The folder ../shared, with the data, is absent.")
    for part in sys.argv[1:] or ["space", "time"] * DATA.is_dir():
        {"space": space, "time": time}[part]()
