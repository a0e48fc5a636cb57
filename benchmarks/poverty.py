"""The head count with its bootstrap MSE beside the Python peers, and on very large censuses."""

from __future__ import annotations

import json
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import fhbayes as fb
from benchmarks import eusilca
from benchmarks.timing import (
    PEER_PYTHON,
    best_time,
    duration,
    peak_memory,
    print_table,
    run_module,
)

N_RESAMPLES, N_SIMULATIONS = 50, 50
"""The defaults of emdi. fhbayes needs no simulations for a head count."""

OPTIONS = {"area": "area", "indicator": "head-count", "transform": "log", "line": eusilca.LINE}


def beside_peers() -> None:
    sample, census = eusilca.tables()
    census = census.drop(columns="income")

    def work(method: object) -> fb.Fit:
        data = fb.UnitData(sample, eusilca.FORMULA, population=census, **OPTIONS)
        return fb.fit(data, method, rng=1)

    method = fb.EBLUP("reml", mse=fb.BootstrapMSE(N_RESAMPLES))
    ours, mean = best_time(lambda: work(method)), f"{work(method).estimate.mean():.4f}"
    rows = [["fhbayes, from the two tables", duration(ours), "1", mean]]
    seconds = best_time(lambda: work("reml"))
    rows.append(["fhbayes, the default call", duration(seconds), f"{seconds / ours:.1f}×", mean])
    with tempfile.TemporaryDirectory() as folder:
        sample.to_csv(records := Path(folder) / "sample.csv", index=False)
        census.to_csv(units := Path(folder) / "census.csv", index=False)
        for peer in ("svy_sae", "samplics") if PEER_PYTHON.exists() else ():
            arguments = records, units, eusilca.LINE, N_RESAMPLES, N_SIMULATIONS
            if found := run_module("poverty_peers", peer, *arguments, peer=True):
                times = duration(found["seconds"]), f"{found['seconds'] / ours:,.0f}×"
                rows.append([peer.replace("_", "-"), *times, f"{found['mean']:.4f}"])
    header = ["", "CPU time", "÷ fhbayes", "Mean head count"]
    print_table(f"The head count with an MSE from {N_RESAMPLES} resamples", header, rows)


def large_tables(n_units: int, n_covariates: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Draw a census of 200 areas, whose rows are in no order, and 5,000 records from it."""
    rng, names = np.random.default_rng(1), [f"x{j}" for j in range(n_covariates)]
    census = pd.DataFrame(rng.standard_normal((n_covariates, n_units)).T, columns=names, copy=False)
    census["area"] = rng.integers(200, size=n_units)
    sample = census.head(5000)
    logs = 9.8 + 0.1 * sample[names].sum(axis=1) + rng.normal(0, 0.2, 200)[sample["area"]]
    return sample.assign(income=np.exp(logs + rng.normal(0, 0.4, len(logs)))), census


def large(n_units: int, n_covariates: int) -> dict[str, float]:
    """Time one census; this runs in a process of its own, for its peak memory."""
    formula = "income ~ " + " + ".join(f"x{j}" for j in range(n_covariates))
    for size in (5000, n_units):  # The first loads the kernels.
        sample, census = large_tables(size, n_covariates)
        times = [time.process_time()]
        data = fb.UnitData(sample, formula, population=census, **OPTIONS)
        for name in ("head-count", "gini"):
            times.append(time.process_time())
            fb.fit(data.with_indicator(name), rng=1)
        times.append(time.process_time())
    return dict(zip(("read", "head-count", "gini"), np.diff(times), strict=True)) | {
        "memory": peak_memory()
    }


def growth() -> None:
    rows = []
    for n_units, n_covariates in ((10**6, 14), (3 * 10**6, 14), (10**7, 14)):
        *times, memory = run_module("poverty", n_units, n_covariates).values()
        rows.append([f"{n_units:,}", n_covariates, *map(duration, times), f"{memory:,.0f} MB"])
    header = ["Census rows", "Covariates", "UnitData", "Head count", "Gini", "Peak memory"]
    print_table("Large censuses, with the default MSE and interval", header, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fb.FHBayesWarning)
    if sys.argv[1:]:
        print(json.dumps(large(*map(int, sys.argv[1:]))))
    else:
        beside_peers() if eusilca.CENSUS.exists() else print(eusilca.MISSING)
        growth()
