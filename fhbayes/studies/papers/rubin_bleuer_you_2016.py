"""Rubin-Bleuer and You (2016): positive estimators of A, and the estimators of their MSE."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from fhbayes.frequentist import EBLUP, BootstrapMSE
from fhbayes.results import Method
from fhbayes.streams import stream
from fhbayes.studies.papers.cells import Cell, Chart, PaperRun, cell
from fhbayes.studies.scenario import Scenario
from fhbayes.studies.study import By, Given, Study

SAMPLE_SIZES = (3, 5, 7, 10, 15)
BETA = (5, 4, 3, 2, 1)
ESTIMATORS = {"REML": "reml", "AM.LL": "am-ll", "AR.YL": "ar-yl", "AM.YL": "am-yl", "MIX": "mix"}
# The paper's text points to its (4.5) for M_et_al, but it also says that M_et_al coincides with
# the Taylor MSE under REML by definition, which is true of (4.4). The tables show both.
MIX_MSES = {"RB_Y1": "split", "RB_Y2": "taylor", "M_et_al": "zero", "M_et_al (4.5)": "pt"}
TABLES = {100: ("6.2", "6.3"), 45: ("6.4", "6.5"), 15: ("6.7", "6.8")}
"""For each m, the table of all replicates and that of the replicates with a zero REML estimate."""
N_REPLICATES, N_REPLICATES_FOR_MSE, N_RESAMPLES = 10_000, 50_000, 500

REASONS = {
    "repeated": "The paper's column repeats the one for the corrected bootstrap.",
    "own table": "The paper's own Table 6.4b averages 162 for this setting.",
    "capped": (
        "At m = 15 the printed moments are those of estimates capped near 5; ours have no cap."
    ),
    "few areas": (
        "At m = 15 the paper's estimates of A seem capped near 5, and each cell depends much on "
        "the unpublished covariates. That may not be the whole cause."
    ),
    "covariates": (
        "Probably the covariates: the paper's are not published, and its value is within the range "
        "that other draws of them give, while mcse holds ours fixed."
    ),
}

_Rows: TypeAlias = dict[tuple[Any, ...], dict[str, Any]]


def scenario(m: int, seed: int, effect_variance: float = 1.0) -> Scenario:
    """Return the design with m areas, whose covariates are drawn once from `seed`."""
    covariates = np.arange(2, 6) + stream(seed, "covariates", m).standard_normal((m, 4))
    n = np.repeat(SAMPLE_SIZES, m // len(SAMPLE_SIZES))
    X = np.column_stack([np.ones(m), covariates])
    return Scenario(50 / n, effect_variance, X=X, beta=BETA, groups=[f"{k / 50:g}" for k in n])


def mse_estimators(name: str, *, bootstrap: bool = True) -> dict[str, Any]:
    """Return the estimators of the MSE that the paper pairs with one estimator of A."""
    taylor = MIX_MSES if name == "MIX" else {"Taylor": "zero" if name == "REML" else "taylor"}
    resampled = {
        "PB": BootstrapMSE(N_RESAMPLES, corrected=True),
        "Naive PB": BootstrapMSE(N_RESAMPLES),
    }
    return taylor | resampled if bootstrap else dict(taylor)


def reproduce(run: PaperRun) -> Iterator[Cell | Chart]:
    """Yield Tables 6.1 to 6.8."""
    scenarios = {m: scenario(m, run.seed) for m in sorted(TABLES)}
    predictors = {name: EBLUP(estimator) for name, estimator in ESTIMATORS.items()}
    methods: dict[str, Method] = {
        f"{name} {label}": EBLUP(estimator, mse=mse)
        for name, estimator in ESTIMATORS.items()
        for label, mse in mse_estimators(name).items()
    }
    truth = run.simulate("true MSE", scenarios, predictors, n_replicates=N_REPLICATES_FOR_MSE)
    study = run.simulate("MSE estimators", scenarios, methods, n_replicates=N_REPLICATES)
    yield from _distribution_of_estimates(study)
    for m in TABLES:
        yield from _mse_tables(m, truth, study)
        if m == 45:
            yield from _smaller_effect_variances(run)


def _rows(study: Study, by: By = None, given: Given = None) -> _Rows:
    keys = ["scenario", "method"] + ([by] if by else [])
    rows = study.summary(by, given=given).set_index(keys)
    areas = study.summary("area", given=given)
    # The paper's root relative MSE is √(E(mse − MSE)²/MSE), with the MSE under the root. It keeps
    # the relative Monte Carlo error of the measure that has no unit.
    areas["rrmse"] = areas["mse_relative_rmse"] * np.sqrt(areas["mse"])
    rows["rrmse"] = areas.groupby(keys)["rrmse"].mean()
    rows["rrmse_mcse"] = rows["rrmse"] * rows["mse_relative_rmse_mcse"] / rows["mse_relative_rmse"]
    return rows.to_dict("index")


def _distribution_of_estimates(study: Study) -> Iterator[Cell]:
    overall, given_zero = _rows(study), _rows(study, given="reml_zero")
    for name in ESTIMATORS:
        for m in sorted(TABLES):
            where, key = ("Table 6.1", f"{name}, m={m}"), (m, f"{name} PB")
            yield from _moments(where, "", overall[key])
            yield cell(*where, "zero REML", overall[m, "REML PB"], "zero_share", 100)
            if name != "REML":
                yield from _moments(where, "conditional ", given_zero[key])


def _moments(where: tuple[str, str], prefix: str, row: dict[str, Any]) -> Iterator[Cell]:
    bias = cell(*where, f"{prefix}mean", row, "effect_variance_bias")
    sd = cell(*where, f"{prefix}variance", row, "effect_variance_sd")
    yield bias._replace(ours=1 + bias.ours)
    yield sd._replace(ours=sd.ours**2, mcse=2 * sd.ours * sd.mcse)


def _mse_tables(m: int, truth: Study, study: Study) -> Iterator[Cell]:
    both = {"ARB": "mse_relative_bias", "RRMSE": "rrmse"}
    for number, given in zip(TABLES[m], (None, "reml_zero"), strict=True):
        true_rows, rows = _rows(truth, "group", given), _rows(study, "group", given)  # type: ignore[arg-type]
        measures = {"ARB": both["ARB"]} if given else both
        for (size, name, ratio), true_row in true_rows.items():
            if size != m:
                continue
            part = "" if given else "b" if name == "MIX" else "a"
            where = (f"Table {number}{part}", f"{name}, {ratio}")
            yield cell(*where, "MSE", true_row, "mse", 100)
            for label in mse_estimators(name):
                row = rows[m, f"{name} {label}", ratio]
                for heading, measure in measures.items():
                    yield cell(*where, f"{label} {heading}", row, measure, 100)


def _smaller_effect_variances(run: PaperRun) -> Iterator[Cell]:
    scenarios = {f"A={A:g}": scenario(45, run.seed, A) for A in (1, 0.2, 0.1)}
    methods = {label: EBLUP("mix", mse=mse) for label, mse in MIX_MSES.items()}
    study = run.simulate(
        "Table 6.6", scenarios, methods | {"REML": "reml"}, n_replicates=N_REPLICATES
    )
    overall, given_zero = _rows(study), _rows(study, given="reml_zero")
    for setting in scenarios:
        where = ("Table 6.6", setting)
        yield cell(*where, "zero REML", overall[setting, "REML"], "zero_share", 100)
        yield cell(*where, "MSE", overall[setting, "RB_Y2"], "mse", 100)
        for label in MIX_MSES:
            row, conditional = overall[setting, label], given_zero[setting, label]
            yield cell(*where, f"{label} ARB", row, "mse_relative_bias", 100)
            yield cell(*where, f"{label} conditional ARB", conditional, "mse_relative_bias", 100)
            yield cell(*where, f"{label} RRMSE", row, "rrmse", 100)
