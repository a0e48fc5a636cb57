"""Chen and Li (2026): REML, adjusted REML and bootstrap intervals under non-normal effects."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from fhbayes.effects import Exponential, Family, StudentT
from fhbayes.frequentist import EBLUP, Bootstrap
from fhbayes.results import Method
from fhbayes.studies.papers.cells import Cell, Chart, PaperRun, cell, points, with_cells
from fhbayes.studies.scenario import Scenario

SAMPLING_VARIANCES = (4.0, 0.6, 0.5, 0.4, 0.2)
FAMILIES: dict[str, Family] = {"t": StudentT(5), "exp": Exponential()}
ESTIMATORS = {"PR": "pr", "RE": "reml", "AR": "ar-ll"}
INTERVAL_TABLES = {10: "Table 3", 15: "Table 4"}
N_REPLICATES = N_RESAMPLES = 1000

REASONS = {
    "boundary": (
        "The paper finds almost no REML estimate of 0, though the likelihood often has its maximum "
        "there; its optimiser probably stops short of the boundary."
    ),
    "never zero": "The adjusted likelihood is 0 at A = 0, so its maximum never is.",
    "floor": (
        "Our zero REML estimates are replaced by the floor 0.01. The paper's tiny positive ones "
        "escape it, which makes its pivots and its intervals longer."
    ),
    "prasad-rao": (
        "The printed lengths of 9 to 13 and their coverage do not follow from the Prasad-Rao MSE."
    ),
    "repeated": "The paper's rows for G3 repeat those for G2.",
    "tails": (
        "Under t with 5 degrees of freedom the squared error of an estimate of A has no finite "
        "variance, so its mean is erratic and its standard error too small."
    ),
}


def methods(effects: Family) -> dict[str, Method]:
    """Return the two normal intervals and the three bootstraps, which know the true family."""
    bootstrap = Bootstrap(N_RESAMPLES, effects)
    named: dict[str, Method] = {name: EBLUP(ESTIMATORS[name]) for name in ("PR", "RE")}
    return named | {f"PB-{name}": EBLUP(e, interval=bootstrap) for name, e in ESTIMATORS.items()}


def reproduce(run: PaperRun) -> Iterator[Cell | Chart]:
    """Yield Tables 1 to 4 and Figure 1."""
    summaries = []
    for family, effects in FAMILIES.items():
        scenarios = Scenario.grid(SAMPLING_VARIANCES, 1.0, effects, n_areas=list(INTERVAL_TABLES))
        study = run.simulate(family, scenarios, methods(effects), n_replicates=N_REPLICATES)
        summary = study.summary("group").merge(
            study.scenarios, on="scenario", suffixes=("", "_all")
        )
        summaries.append(summary.assign(family=family, setting=family + ", " + summary["scenario"]))
    rows = pd.concat(summaries)
    rows["number"] = [1 + SAMPLING_VARIANCES.index(round(D, 6)) for D in rows["sampling_variance"]]
    rows = rows.sort_values(["family", "n_areas_all", "number"], ascending=[False, True, True])
    bootstraps = rows[rows["method"].str.startswith("PB-")]
    bootstraps = bootstraps.assign(estimator=bootstraps["method"].str.removeprefix("PB-"))

    fits = bootstraps[bootstraps["number"] == 1].to_dict("records")
    for table, columns, factor in (
        ("Table 1", {"": "zero_share", "*": "bootstrap_zero_share"}, 100),
        ("Table 2", {" bias": "effect_variance_bias", " RMSE": "effect_variance_rmse"}, 1),
    ):
        for row in fits:
            for suffix, measure in columns.items():
                yield cell(table, row["setting"], row["estimator"] + suffix, row, measure, factor)
    for m, table in INTERVAL_TABLES.items():
        for row in rows[rows["n_areas_all"] == m].to_dict("records"):
            name = f"{row['family']}, G{row['number']}"
            yield cell(table, name, f"{row['method']} coverage", row, "coverage", 100)
            yield cell(table, name, f"{row['method']} length", row, "length")

    roles = {"x": "number", "series": "estimator", "panel": "setting"}
    chart = Chart(
        "Figure 1",
        "Mean squared prediction error of the EBLUP",
        points(bootstraps, "mse", 1, **{role: bootstraps[name] for role, name in roles.items()}),
        x_label="Group (D = 4, 0.6, 0.5, 0.4, 0.2)",
        y_label="MSPE",
    )
    yield from with_cells(chart, "group")
