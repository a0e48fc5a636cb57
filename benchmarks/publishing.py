"""Reading and publishing: time, memory, and how transforms and benchmarking do in simulation."""

from __future__ import annotations

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import sem

import fhbayes as fb
from benchmarks.timing import (
    ONE_THREAD,
    ROOT,
    best_time,
    duration,
    peak_memory,
    print_table,
    run_module,
)

COUNTIES = ROOT.parent / "shared" / "data" / "us_counties_2022_published.csv"
MODEL = [
    *("--formula", "EP_POV150 ~ EP_UNEMP + EP_NOHSDP + EP_AGE65 + EP_MINRTY + EP_NOINT"),
    *("--area", "FIPS", "--moe", "MP_POV150", "--moe-level", "0.9", "--seed", "1"),
]
PRESETS = ["--methods", "direct,reml,aml,mix,pt,pb"]
BY_STATE = ["--mean", "direct", "--by", "STATE", "--weights", "E_TOTPOP"]
N_REPLICATES, N_AREAS = 400, 60


def command_time(words: list[str]) -> tuple[float, float]:
    """Return the CPU and wall seconds of one `fhbayes publish` in a new process."""

    def used() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "fhbayes", "publish", COUNTIES, *MODEL, "--out", out]
        cpu, wall = used(), time.perf_counter()
        subprocess.run(
            command + words, check=True, capture_output=True, env=os.environ | ONE_THREAD
        )
        return used() - cpu, time.perf_counter() - wall


def counties() -> None:
    if not COUNTIES.exists():
        print(f"\n{COUNTIES.name} is absent, so the command is not timed.")
        return
    command_time(["--methods", "pb", "--formats", "csv"])  # Fills the cache of compiled kernels.
    runs = {
        "reml": [],
        "reml, benchmarked by state": BY_STATE,
        "pb": ["--methods", "pb"],
        "six presets": PRESETS,
        "six presets, CSV only": [*PRESETS, "--formats", "csv"],
    }
    rows = [(name, *map(duration, command_time(words))) for name, words in runs.items()]
    options = {"area": "FIPS", "moe": "MP_POV150", "moe_level": 0.9}
    seconds = best_time(lambda: fb.AreaData(COUNTIES, MODEL[1], **options))
    print(f"\nReading the file into AreaData takes {duration(seconds)}.")
    print_table("3,144 counties to CSV, Excel and LaTeX", ["Run", "CPU", "Wall"], rows)


def read_once(reader: str, path: str) -> None:
    """Print the CPU time and peak memory of going from a file to a model matrix."""
    from formulaic import model_matrix

    formula, build = "y ~ x + C(region)", fb.AreaData
    start = time.process_time()
    if reader == "fhbayes":
        build(path, formula, area="area", se="se")
    else:
        model_matrix(formula, pd.read_csv(path, dtype={"area": str}))
    print(json.dumps([time.process_time() - start, peak_memory()]))


def reading() -> None:
    rng, rows = np.random.default_rng(0), []
    for m in (10_000, 1_000_000):
        columns = {name: rng.uniform(0.5, 9, m).round(4) for name in ("y", "se", "x")}
        table = pd.DataFrame(columns | {"region": rng.choice(["north", "south", "west"], m)})
        with tempfile.TemporaryDirectory() as folder:
            table.rename_axis("area").to_csv(path := Path(folder, "areas.csv"))
            ours, theirs = (run_module("publishing", who, path) for who in ("fhbayes", "pandas"))
        times = (duration(ours[0]), duration(theirs[0]), f"{ours[0] / theirs[0]:.1f}")
        rows.append((f"{m:,}", *times, f"{ours[1]:.0f} MB", f"{theirs[1]:.0f} MB"))
    header = ["Areas", "AreaData", "pandas + formulaic", "Ratio", "Our peak", "Their peak"]
    print_table("From a CSV file to a model matrix (CPU)", header, rows)


def _cell(values: list[float]) -> str:
    return f"{100 * np.mean(values):.1f} ({100 * sem(values):.1f})"


def _coverage(fit: fb.Fit, truth: np.ndarray) -> float:
    return float(np.mean((fit.lower <= truth) & (truth <= fit.upper)))


def transforms() -> None:
    """Draw surveys as they arise, so that the model holds only roughly on the transformed scale."""
    rng = np.random.default_rng(1)
    x, n = rng.normal(size=N_AREAS), np.resize([15, 30, 60, 120], N_AREAS)

    def incomes() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        truth = np.exp(10 + 0.3 * x + rng.normal(0, 0.25, N_AREAS))
        samples = [rng.gamma(1.5, mean / 1.5, size) for mean, size in zip(truth, n, strict=True)]
        return truth, np.array([s.mean() for s in samples]), np.array([sem(s) for s in samples])

    def shares() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        truth = expit(-0.8 + 0.3 * x + rng.normal(0, 0.4, N_AREAS))
        p = rng.binomial(n, truth) / n
        return truth, p, np.sqrt(p * (1 - p) / (n - 1))

    designs: dict[str, tuple[Callable, dict[str, str]]] = {
        "log": (incomes, {"transform": "log"}),
        "log, gvf": (incomes, {"transform": "log", "smooth": "gvf"}),
        "logit": (shares, {"transform": "logit"}),
        "logit, binomial": (shares, {"transform": "logit", "smooth": "binomial"}),
        "arcsin": (shares, {"transform": "arcsin"}),
    }
    rows = []
    for name, (survey, options) in designs.items():
        results = []
        while len(results) < N_REPLICATES:
            truth, y, se = survey()
            if name.startswith("logit") and not (se > 0).all():
                continue  # The logit refuses a proportion of 0 or 1.
            table = pd.DataFrame({"y": y, "se": se, "x": x, "n": n})
            fit = fb.fit(fb.AreaData(table, "y ~ x", se="se", n="n", **options), "reml", rng=0)
            naive = fit.data.to_original_scale(fit.model_scale.estimate)
            biases = [(each - truth).sum() / truth.sum() for each in (naive, fit.estimate)]
            errors = fit.mse.mean(), np.mean((fit.estimate - truth) ** 2)
            results.append([_coverage(fit, truth), *biases, *errors])
        *cells, estimated, actual = np.transpose(results)
        rows.append((name, *map(_cell, cells), f"{estimated.mean() / actual.mean():.2f}"))
    header = ["Scale", "Coverage %", "Naive bias %", "Our bias %", "Estimated / true MSE"]
    print_table("Back-transformed 95% intervals of reml (standard errors)", header, rows)


def benchmarking() -> None:
    rng = np.random.default_rng(2)
    data = fb.AreaData.from_arrays(np.ones(N_AREAS), np.resize([0.5, 1, 2], N_AREAS))
    region, weights = np.arange(N_AREAS) // 5, rng.uniform(1, 5, N_AREAS)
    results: dict[tuple[str, str], list[list[float]]] = {}
    for seed in range(N_REPLICATES):
        truth = rng.normal(20, 1, N_AREAS)
        fit = fb.fit(data.with_response(rng.normal(truth, np.sqrt(data.D))), "reml", rng=seed)
        fits = {("none", "none"): fit}
        targets = {"exact": pd.Series(np.bincount(region, weights * truth)), "direct": "direct"}
        for kind, total in targets.items():
            for way in ("ratio", "difference", "variance"):
                options = {"weights": weights, "by": region, "adjustment": way}
                fits[kind, way] = fb.benchmark(fit, total=total, **options)
        for (kind, way), each in fits.items():
            goal = np.bincount(region, weights * (fit.data.y if kind == "direct" else truth))
            miss = np.abs(np.bincount(region, weights * each.estimate) / goal - 1).max()
            errors = each.mse.mean(), np.mean((each.estimate - truth) ** 2)
            results.setdefault((kind, way), []).append([_coverage(each, truth), *errors, miss])
    rows = []
    for key, values in results.items():
        coverage, estimated, actual, miss = np.transpose(values)
        mses = f"{actual.mean():.3f}", f"{estimated.mean():.3f}"
        rows.append((*key, _cell(coverage), *mses, f"{miss.max():.0e}"))
    header = ["Target", "Adjustment", "Coverage %", "True MSE", "Estimated MSE", "Largest miss"]
    print_table("Benchmarked 95% intervals of reml (standard errors)", header, rows)


def aggregates() -> None:
    """Set the estimated MSEs of sums and contrasts beside the true ones, after benchmarking."""
    rng = np.random.default_rng(3)
    data = fb.AreaData.from_arrays(np.ones(N_AREAS), np.resize([0.5, 1, 2], N_AREAS))
    region, sizes = np.arange(N_AREAS) // 5, rng.uniform(1, 5, N_AREAS)
    W, unit = (region == np.arange(12)[:, None]) * sizes, np.eye(N_AREAS)
    kinds = {
        "a region": W,
        "two regions": W[::2] + W[1::2],
        "three areas of a region": W * (np.arange(N_AREAS) % 5 < 3),
        "a contrast within a region": unit[::5] - unit[1::5],
        "a contrast across regions": unit[:-5:5] - unit[5::5],
    }
    results: dict[str, list[list[float]]] = {name: [] for name in kinds}
    for seed in range(N_REPLICATES):
        truth = rng.normal(20, 1, N_AREAS)
        fit = fb.fit(data.with_response(rng.normal(truth, np.sqrt(data.D))), "reml", rng=seed)
        fit = fb.benchmark(fit, total="direct", weights=sizes, by=region)
        for name, weights in kinds.items():
            found, true = fit.linear_combination(weights), weights @ truth
            covered = (found["lower"] <= true) & (true <= found["upper"])
            squares = (found["estimate"] - true) ** 2
            results[name].append([covered.mean(), found["mse"].mean(), squares.mean()])
    rows = []
    for name, values in results.items():
        coverage, estimated, actual = np.transpose(values)
        rows.append((name, _cell(coverage), f"{estimated.mean() / actual.mean():.2f}"))
    header = ["Combination", "Coverage %", "Estimated / true MSE"]
    print_table("Combinations after benchmarking to the direct estimates", header, rows)


def state_means() -> None:
    """Time the means of 51 states, asked for one at a time, from fits on the log scale."""
    rng, rows = np.random.default_rng(4), []
    for m in (3_144, 85_000):
        x, se, state = rng.normal(size=m), rng.uniform(0.05, 0.4, m), rng.integers(51, size=m)
        y = np.exp(2 + 0.3 * x + rng.normal(0, np.hypot(0.2, se)))
        table = pd.DataFrame({"y": y, "se": y * se, "x": x, "size": rng.uniform(1, 9, m)})
        fit = fb.fit(fb.AreaData(table, "y ~ x", se="se", transform="log"), "reml", rng=1)
        weights = pd.get_dummies(state).mul(table["size"], axis=0)
        weights /= weights.sum()
        fits = {"benchmarked": fb.benchmark(fit, mean="direct", weights="size", by=state)}
        for name, each in (fits | {"as fitted": fit} if m < 10_000 else fits).items():
            start = time.process_time()
            for _, column in weights.items():
                each.linear_combination(column)
            rows.append((f"{m:,}", name, duration(time.process_time() - start)))
    print_table("The means of 51 states, in 51 calls", ["Areas", "Fit", "CPU"], rows)


def main() -> None:
    counties()
    reading()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fb.FHBayesWarning)
        transforms()
        benchmarking()
        aggregates()
        state_means()


if __name__ == "__main__":
    read_once(*sys.argv[1:]) if sys.argv[1:] else main()
