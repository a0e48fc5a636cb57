"""Record the cells in which `fb.reproduce` differs from a paper, and by how much.

`python -m benchmarks.paper_gaps PAPER` rewrites that paper's file of gaps. Run it only after a
change that is meant to move those cells: the file is what shows a change that is not.
"""

import re
import sys
from importlib import resources

import numpy as np
import pandas as pd

import fhbayes as fb
from fhbayes.studies import papers
from fhbayes.studies.reproduction import STANDARD_ERRORS, published

KEYS = ["table", "row", "column"]
FIRST_SEED = 101
RUNS = {"chen-li-2026": (1, 3), "rubin-bleuer-you-2016": (0.05, 9), "lyu-welsh-2022": (1, 3)}
"""The scale and the number of runs. Each seed also draws any covariates anew."""

CAUSES = {
    "chen-li-2026": [
        ("boundary", "Table 1", ".*", r"RE\*?"),
        ("never zero", "Table 1", ".*", r"AR\*"),
        ("floor", "Table [34]", ".*", "PB-RE .*"),
        ("prasad-rao", "Table [34]", ".*", "PR .*"),
        ("repeated", "Table 3", ".*, G3", ".*"),
        ("tails", "Table 2", "t, .*", ".* RMSE"),
    ],
    "rubin-bleuer-you-2016": [
        ("repeated", r"Table 6\.7a", r"AR\.YL, .*", "Naive PB ARB"),
        ("own table", r"Table 6\.6", "A=1", "MSE"),
        ("capped", r"Table 6\.1", ".*, m=15", "mean|variance"),
        ("few areas", r"Table 6\.[78].?", ".*", ".*"),
    ],
    "lyu-welsh-2022": [
        ("prasad-rao", "Table [12]", ".*", "Clp-PR .*"),
        ("order", "Table 1", "area (2|4|9|10)", ".*"),
    ],
}
"""The cells that each of a paper's `REASONS` can affect."""


def gaps(paper, tables):
    """List the cells that differ on average over the runs, or that vary with the covariates."""
    scale, n_runs = RUNS[paper]
    runs = pd.concat(tables).groupby(KEYS, sort=False)
    cells = published(paper).set_index(KEYS)
    cells["expected_gap"] = runs["ours"].mean() - cells["published"]
    cells["mcse"] = runs["mcse"].mean()
    cells["spread"] = np.maximum(runs["ours"].std(), cells["mcse"])
    gap = cells["expected_gap"].abs() - cells["rounding"]
    # The paper's run and the mean of ours both have an error.
    recurs = gap > 2.5 * cells["mcse"] * np.sqrt(scale + 1 / n_runs)
    is_clear = gap > STANDARD_ERRORS * cells["spread"] * np.sqrt(1 + 1 / n_runs)
    varies = (paper == "rubin-bleuer-you-2016") & (cells["spread"] > 1.2 * cells["mcse"])
    reasons = {}
    for key in cells.index:
        matching = [name for name, *x in CAUSES[paper] if all(map(re.fullmatch, x, key))]
        if varies[key] and not is_clear[key] and matching[:1] in ([], ["few areas"]):
            reasons[key] = "covariates"
        elif matching and (recurs[key] or matching == ["tails"]):
            reasons[key] = matching[0]
        elif is_clear[key] and (recurs[key] or varies[key]):
            reasons[key] = "unknown"
    listed = cells.loc[list(reasons), ["expected_gap", "spread"]]
    listed.insert(0, "reason", list(reasons.values()))
    return listed


def write(paper, tables):
    path = resources.files(papers) / "published" / f"{paper}-gaps.csv"
    gaps(paper, tables).to_csv(path, float_format="%.4g", lineterminator="\n")


if __name__ == "__main__":
    scale, n_runs = RUNS[paper := sys.argv[1]]
    seeds = range(FIRST_SEED, FIRST_SEED + n_runs)
    write(paper, [fb.reproduce(paper, scale=scale, rng=seed).table for seed in seeds])
