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


def quintile_share(y):
    low, high = np.quantile(y, [0.2, 0.8], method="averaged_inverted_cdf")
    return y[y > high].mean() / y[y <= low].mean()


DEFINITIONS = {
    "mean": np.mean,
    "head-count": lambda y: np.mean(y < LINE),
    "poverty-gap": lambda y: np.mean((y < LINE) * (LINE - y) / LINE),
    "severity": lambda y: np.mean((y < LINE) * ((LINE - y) / LINE) ** 2),
    "gini": gini,
    "quintile-share": quintile_share,
    "median": np.median,
    "q10": lambda y: np.quantile(y, 0.1),
}


def matrix(table):
    """Return the model matrix of `FORMULA`."""
    kinds = [table["kind"] == kind for kind in ("farm", "town")]
    return pd.DataFrame(
        np.column_stack([np.ones(len(table)), table["school"], *kinds]),
        columns=["Intercept", "school", "C(kind)[T.farm]", "C(kind)[T.town]"],
    )


def conditional_law(fit, units, sample, forward=np.log):
    """Return the units' means, the areas' variances and the errors' sd, given the sample."""
    values = fit.parameters["estimate"]
    beta = values[matrix(units).columns].to_numpy()
    A, variance = values["effect_variance"], values["error_variance"]
    residuals = (forward(sample["income"]) - matrix(sample).to_numpy() @ beta).groupby(
        sample["area"]
    )
    areas = units["area"].unique()
    gamma = (A / (A + variance / residuals.size())).reindex(areas, fill_value=0)
    effects = gamma * residuals.mean().reindex(areas, fill_value=0)
    means = matrix(units).to_numpy() @ beta + effects[units["area"]].to_numpy()
    return means, A * (1 - gamma.to_numpy()), np.sqrt(variance)
