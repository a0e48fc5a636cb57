"""Bias, error and coverage of the head count and the Gini coefficient on repeated samples.

python -m benchmarks.poverty_study [SAMPLES [CSV]]
python -m benchmarks.poverty_study schools

Each sample is drawn at random within the districts, with the sample sizes of emdi's own sample.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import fhbayes as fb
from benchmarks import eusilca
from benchmarks.timing import print_table
from fhbayes.model.indicator_records import TOO_SHORT, WIDENED

TRANSFORMS: dict[str, dict[str, Any]] = {
    "none": {},
    "log": {"transform": "log"},
    "shifted log": {"transform": "log", "shift": "estimate"},
    "Box-Cox": {"transform": "box-cox"},
    "Box-Cox, centred": {"transform": "box-cox", "center": True},
}
SHORT: dict[str, Any] = {"draws": 1000, "chains": 1}
QUICK = {
    "reml": "reml",
    "reml, not widened": fb.EBLUP("reml", mse="bootstrap"),
    "bayes-normal": fb.Bayes(exact=True, **SHORT),
    "bayes-t": fb.Bayes("t", **SHORT),
    "bayes-skew": fb.Bayes("skew", **SHORT),
}
SLOW = {
    "bayes-t-errors": ("bayes-t-errors", 0.1),
    "bayes-skew-errors": ("bayes-skew-errors", 0.05),
}
"""These run on a share of the samples, and without centring.

They sample every area's effect, so with a single chain some R-hat is often too high by chance.
"""


def gini(y: pd.Series) -> float:
    """Return half the mean absolute difference over the mean."""
    return np.abs(np.subtract.outer(y.to_numpy(), y.to_numpy())).mean() / (2 * y.mean())


def fits(n_samples: int) -> Iterator[pd.DataFrame]:
    """Yield the areas of each converged fit, beside their true values."""
    first, census = eusilca.tables()
    sizes, incomes = first["area"].value_counts(), census.groupby("area")["income"]
    truths = {"head-count": incomes.agg(lambda y: np.mean(y < eusilca.LINE))}
    truths["gini"] = incomes.agg(gini)
    # A few households have no income, and a logarithm needs a shift wherever one may be drawn.
    least = {"shift": 1.0} if census["income"].min() <= 0 else {}
    for number in range(n_samples):
        shuffled = census.sample(frac=1, random_state=number)
        sample = shuffled[shuffled.groupby("area").cumcount() < shuffled["area"].map(sizes)]
        for scale, options in TRANSFORMS.items():
            given = {"population": census, "line": eusilca.LINE} | (options and least | options)
            data = fb.UnitData(sample, eusilca.FORMULA, area="area", **given)
            slow = {k: x for k, (x, share) in SLOW.items() if number < share * n_samples}
            methods = QUICK if "center" in options else QUICK | slow
            for label, method in methods.items():
                for name, fit in fb.indicators(data, truths.keys(), method, rng=number).items():
                    notes = " ".join(fit.diagnostics["notes"])
                    keys = {"indicator": name, "transform": scale, "method": label}
                    keys |= {"sample": number, "warns": TOO_SHORT in notes or WIDENED in notes}
                    if fit.converged:
                        yield fit.areas.assign(truth=truths[name], **keys)


def measures(rows: pd.DataFrame) -> list[str]:
    """Give the bias, RMSE, length and coverage, times 100; the samples give the last its se."""
    errors = 100 * (rows["estimate"] - rows["truth"])
    covered = 100 * rows["truth"].between(rows["lower"], rows["upper"])
    shares = covered.groupby(rows["sample"].to_numpy()).mean()
    rmse = np.sqrt(np.mean(errors**2))
    length, coverage = 100 * np.mean(rows["upper"] - rows["lower"]), shares.mean()
    return [
        f"{errors.mean():+.1f}",
        f"{rmse:.1f}",
        f"{length:.0f}",
        f"{coverage:.0f}" + f" ({shares.sem():.1f})" * (len(shares) > 1),
    ]


def report(found: pd.DataFrame) -> None:
    header = ["Transform", "Method", "Sampled: bias", "RMSE", "length", "coverage"]
    header += ["Unsampled: bias", "RMSE", "length", "coverage", "Warns"]
    for name, table in found.groupby("indicator", sort=False):
        rows = []
        for keys, own in table.groupby(["transform", "method"], sort=False):
            warns = own.groupby("sample")["warns"].first()
            parts = measures(own[own["sampled"]]) + measures(own[~own["sampled"]])
            rows.append([*keys, *parts, f"{warns.sum()} of {len(warns)}"])
        print_table(f"{name}, times 100", header, rows)


def main(n_samples: str = "20", file: str = "") -> None:
    if not eusilca.CENSUS.exists():
        print(eusilca.MISSING)
        return
    warnings.simplefilter("ignore", fb.FHBayesWarning)
    found = pd.concat(fits(int(n_samples)))
    if file:
        found.to_csv(file)
    report(found)


def schools() -> None:
    """Sample the scores of California's schools at random, 40 times at each of two sizes."""
    warnings.simplefilter("ignore", fb.FHBayesWarning)
    population, rows = pd.read_csv(eusilca.CENSUS.with_name("apipop.csv")), []
    methods = {label: QUICK[label] for label in ("reml", "reml, not widened")}
    for target in ({"indicator": "head-count", "line": 600}, {"indicator": "gini"}):
        for size in (200, 500):
            design = {"area": "cname", "sample_sizes": size, "strata": False}
            scenario = fb.DesignScenario(population, "api00 ~ meals + ell", **design, **target)
            found = fb.simulate(scenario, methods, n_replicates=40, rng=1).summary().itertuples()
            cells = [
                f"{100 * x.coverage:.0f} ({100 * x.coverage_mcse:.1f}), {100 * x.length:.1f}"
                for x in found
            ]
            rows.append([target["indicator"], size, *cells])
    print_table("Coverage, and length", ["Indicator", "Schools", *methods], rows)


if __name__ == "__main__":
    schools() if sys.argv[1:] == ["schools"] else main(*sys.argv[1:])
