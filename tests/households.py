"""A small simulated census with incomes, and a survey drawn from it."""

import numpy as np
import pandas as pd

import fhbayes as fb

FORMULA = "income ~ school + C(kind)"
LINE = 9000.0


def census(seed=0, n_areas=20, size=60, errors=lambda rng, n: rng.standard_normal(n)):
    """Draw incomes that follow the nested error model on the log scale."""
    rng, area = np.random.default_rng(seed), np.repeat(np.arange(n_areas), size)
    school = rng.poisson(rng.uniform(6, 11, n_areas)[area])
    kind = rng.choice(["farm", "town", "city"], len(area))
    logs = 8.8 + 0.06 * school + 0.2 * (kind == "city") + rng.normal(0, 0.2, n_areas)[area]
    income = np.exp(logs + 0.4 * errors(rng, len(area)))
    columns = {"region": area % 3, "N": size, "school": school, "kind": kind, "income": income}
    return pd.DataFrame({"area": area} | columns)


def survey(units, n=12, unsampled=3, seed=0):
    """Draw `n` units in every area but the last few."""
    sampled = units[units["area"] <= units["area"].max() - unsampled]
    return sampled.groupby("area").sample(n, random_state=seed)


def data(units=None, sample=None, **options):
    """Join the two. By default the target is the head count, on the log scale."""
    units = census() if units is None else units
    options = {"indicator": "head-count", "transform": "log", "line": LINE} | options
    options.setdefault("population", units.drop(columns="income"))
    return fb.UnitData(survey(units) if sample is None else sample, FORMULA, area="area", **options)


def gini(y):
    """Half the mean absolute difference over the mean, from all pairs."""
    y = np.asarray(y)
    return np.abs(y[:, None] - y).mean() / (2 * y.mean())
