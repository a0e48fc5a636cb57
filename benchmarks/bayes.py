"""Bayesian refits beside the textbook model under `pm.sample`, first fits, and 3,144 counties."""

from __future__ import annotations

import json
import logging
import resource
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import fhbayes as fb
from benchmarks.timing import ROOT, best_time, duration, peak_memory, print_table, run_module
from fhbayes.inference_data import arviz, group
from fhbayes.results import Batch

M = 15
METHODS = {
    "Student-t": fb.Bayes(fb.StudentT()),
    "skew-normal": fb.Bayes(fb.SkewNormal()),
    "normal, exact": fb.Bayes(exact=True),
}
COMPARED = ("Student-t", "skew-normal", "normal, exact")
COUNTIES = ROOT.parent / "shared" / "data" / "us_counties_2022.csv"


def cpu_seconds() -> float:
    """Count this process and its finished children, which run the chains of `pm.sample`."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def response(seed: int) -> np.ndarray:
    """Draw direct estimates with A = D = 1."""
    return np.random.default_rng(seed).normal(0, np.sqrt(2), M)


def textbook(effects: str, y: np.ndarray, seed: int) -> Any:
    """Sample the non-centred model as a PyMC user writes it, with the same priors as ours."""
    import pymc as pm

    scale = max(y.std(ddof=1), 1.0)
    with pm.Model():
        y_, scale_ = pm.Data("y_", y - y.mean()), pm.Data("scale", scale)
        mean, sigma = scale_ * pm.Normal("b", 0, 10), scale_ * pm.Gamma("sigma", 2, 1)
        if effects == "Student-t":
            df = 2 + pm.Gamma("excess_df", 2, 0.1)
            z = pm.StudentT("z", nu=df, shape=M) * pm.math.sqrt(1 - 2 / df)
        elif effects == "skew-normal":
            delta = pm.Uniform("delta", -1, 1)
            raw = pm.SkewNormal("z", alpha=delta / pm.math.sqrt(1 - delta**2), shape=M)
            z = (raw - delta * np.sqrt(2 / np.pi)) / pm.math.sqrt(1 - 2 / np.pi * delta**2)
        else:
            z = pm.Normal("z", shape=M)
        pm.Normal("y", pm.Deterministic("theta", mean + sigma * z), 1, observed=y_)
        return pm.sample(random_seed=seed, progressbar=False)


def rate(sample: Callable[[int], Any], seeds: range) -> dict[str, float]:
    """Refit once for each seed, after one fit that compiles, and count effective draws of θ."""
    sample(0)
    start = cpu_seconds()
    results = [sample(seed) for seed in seeds]
    seconds, draws, divergences = cpu_seconds() - start, 0.0, 0.0
    for idata in results:
        draws += float(arviz().ess(group(idata, "posterior")[["theta"]])["theta"].min())
        if "sample_stats" in idata:
            divergences += float(idata["sample_stats"]["diverging"].sum())
    return {"seconds": seconds / len(seeds), "rate": draws / seconds, "divergences": divergences}


def refits(effects: str) -> dict[str, Any]:
    """Time our first fit in this new process, our refits, and the textbook model's."""
    data = fb.AreaData.from_arrays(response(0), np.ones(M))

    def ours(seed: int, method: fb.Bayes = METHODS[effects]) -> Any:
        return fb.fit(data.with_response(response(seed)), method, rng=seed).idata

    start = cpu_seconds()
    ours(0)
    first = cpu_seconds() - start
    measured = {effects: rate(ours, range(1, 11))}
    if METHODS[effects].exact:
        longer = partial(ours, method=fb.Bayes(exact=True, draws=10_000))
        measured[f"{effects}, 40,000 draws"] = rate(longer, range(1, 4))
    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore")
    peer = rate(lambda seed: textbook(effects, response(seed), seed), range(1, 3))
    y = np.array([response(seed) for seed in range(1000 if effects == "normal, exact" else 5)])
    batch = Batch(data, y, np.random.default_rng)
    in_batch = best_time(lambda: METHODS[effects].fit_batch(batch, level=0.95), least=1, budget=0.5)
    return {"first": first, "ours": measured, "peer": peer, "batch": in_batch / len(y)}


def counties() -> dict[str, Any]:
    """Fit t effects to all US counties."""
    formula = "y ~ unemployed + no_diploma + age65 + minority + no_internet"
    data = fb.AreaData(COUNTIES, formula, area="area", variance="D")
    start = cpu_seconds()
    fit = fb.fit(data, "bayes-t", rng=1)
    return {"seconds": cpu_seconds() - start, "memory": peak_memory(), **fit.diagnostics}


def main() -> None:
    rows = []
    for effects in COMPARED:
        found = run_module("bayes", effects)
        peer = found["peer"]
        for label, ours in found["ours"].items():
            seconds = found["first"], found["batch"], ours["seconds"], peer["seconds"]
            rates = [f"{x['rate']:,.0f}" for x in (ours, peer)]
            ratios = [f"{ours['rate'] / peer['rate']:,.0f}×"]
            divergences = f"{ours['divergences']:.0f} / {peer['divergences']:.0f}"
            rows.append([label, *map(duration, seconds), *rates, *ratios, divergences])
    header = [
        "effects",
        "first fit",
        "in a study",
        "refit",
        "textbook refit",
        "ESS/s",
        "textbook ESS/s",
    ]
    print_table(
        f"Refits at m = {M}, A = D (CPU time; ESS of the worst-mixing θ)",
        [*header, "ratio", "divergences, ours / textbook"],
        rows,
    )
    if COUNTIES.exists():
        found = run_module("bayes", "counties")
        row = [duration(found["seconds"]), f"{found['memory']:.0f} MB", f"{found['rhat']:.3f}"]
        header = ["CPU time", "peak memory", "R-hat", "divergences"]
        print_table("t effects, 3,144 counties", header, [[*row, found["divergences"]]])


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        print(json.dumps(counties() if sys.argv[1] == "counties" else refits(sys.argv[1])))
