"""The coverage of 95% intervals after a stepwise search: `python -m benchmarks.selection`."""

import warnings

import numpy as np
import pandas as pd

import fhbayes as fb

N_SAMPLED, N_REPLICATES = 30, 100
NAMES = [f"x{j}" for j in range(10)]


def replicate(rng):
    """Half of the areas have a sample, A = D = 1, and only x0 matters."""
    table = pd.DataFrame(rng.normal(size=(2 * N_SAMPLED, len(NAMES))), columns=NAMES)
    truth = table["x0"] + rng.normal(size=len(table))
    table["y"] = (truth + rng.normal(size=len(table)))[:N_SAMPLED]
    data = fb.AreaData(table.assign(se=1.0), f"y ~ {' + '.join(NAMES)}", se="se")
    chosen, row = fb.compare_formulas(data, data.formula, stepwise=True).index[0], {}
    for name, formula in {"true": "y ~ x0", "chosen": chosen}.items():
        fit = fb.fit(data.with_formula(formula), "aml")
        covered = truth.between(fit.lower, fit.upper)
        row[f"{name} formula, sampled"] = covered[data.sampled].mean()
        row[f"{name} formula, unsampled"] = covered[~data.sampled].mean()
    return row


if __name__ == "__main__":
    warnings.simplefilter("ignore", fb.FHBayesWarning)
    rng = np.random.default_rng(1)
    print(pd.DataFrame(replicate(rng) for _ in range(N_REPLICATES)).agg(["mean", "sem"]).T.round(3))
