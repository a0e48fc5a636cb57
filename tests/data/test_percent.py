"""Shares in percent give the results of the same shares from 0 to 1, times 100."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import fhbayes as fb
from tests.districts import districts

pytestmark = pytest.mark.filterwarnings(
    "error::fhbayes.DataWarning", "ignore::fhbayes.BoundaryWarning"
)

TABLE = districts().assign(N=5000)
TABLE.loc[5, ["y", "se"]] = np.nan
TABLE[["y", "se"]] *= 3
MODELS = {
    "logit": {"se": "se", "transform": "logit"},
    "arcsin": {"n": "n", "transform": "arcsin"},
    "log": {"se": "se", "transform": "log"},
    "smoothed": {"n": "n", "smooth": "binomial"},
    "smoothed logit": {"n": "n", "smooth": "binomial", "transform": "logit"},
    "estimated logit": {"se": "se", "df": 20, "transform": "logit"},
    "binomial": {"n": "n", "sampling": "binomial"},
    "actual shares": {"n": "n", "sampling": "binomial", "size": "N"},
    "poisson": {"n": "n", "sampling": "poisson"},
}
FIGURES = ["direct", "direct_se", "estimate", "se", "lower", "upper", "target", "before", "after"]


def pair(model):
    shares = TABLE.assign(y=TABLE["y"] / 100, se=TABLE["se"] / 100)
    options = {"area": "area", **MODELS[model]}
    return fb.AreaData(TABLE, "y ~ x", percent=True, **options), fb.AreaData(
        shares, "y ~ x", **options
    )


def assert_scaled(percent, shares):
    factors = dict.fromkeys([*FIGURES, "length", "bias", "interval_score"], 100) | {"mse": 100**2}
    scaled = shares.assign(**{k: x * shares[k] for k, x in factors.items() if k in shares})
    pd.testing.assert_frame_equal(percent, scaled, rtol=1e-5)


@pytest.mark.parametrize("model", MODELS)
def test_fits_and_all_that_follows_from_them(model, tmp_path):
    data = pair(model)
    assert data[0].direct[0] == TABLE["y"][0]
    fits = [fb.fit(each, "reml", rng=1) for each in data]
    assert_scaled(*(fit.areas for fit in fits))
    assert_scaled(*(fb.fit(each, "direct").areas for each in data))
    np.testing.assert_allclose(fits[0].draws(20), 100 * fits[1].draws(20), rtol=1e-5)
    assert_scaled(*(fb.publication_table(fit).table for fit in fits))
    np.testing.assert_allclose(*(fb.diagnose(fit).areas["error"] for fit in fits), rtol=1e-5)
    assert_scaled(fb.load(fits[0].save(tmp_path / "fit")).areas, fits[1].areas)
    moved = [each.with_response(0.9 * each.direct) for each in data]
    assert_scaled(*(fb.fit(each, "reml").areas for each in moved))
    again = {name: eval(code) for name, code in data[0].keywords().items()}
    np.testing.assert_array_equal(fb.AreaData(TABLE, "y ~ x", **again).y, data[0].y)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["logit", "actual shares"])
def test_sums_benchmarks_and_plots(model, tmp_path):
    fits = [fb.fit(each, "reml", rng=1) for each in pair(model)]
    weights = np.full(24, 1 / 24)
    assert_scaled(*(fit.linear_combination(weights) for fit in fits))
    goals = [{"mean": x, "weights": "N", "n_resamples": 50} for x in (34, 0.34)]
    moved = [fb.benchmark(fit, **goal) for fit, goal in zip(fits, goals, strict=True)]
    assert_scaled(*(fit.totals for fit in moved))
    assert_scaled(fb.load(moved[0].save(tmp_path / "fit")).areas, moved[1].areas)
    np.testing.assert_allclose(moved[0].draws(20), 100 * moved[1].draws(20), rtol=1e-5)
    for kind in ("intervals", "shrinkage"):
        axes = [fit.plot(kind, ax=Figure().add_subplot()) for fit in fits]
        assert axes[0].dataLim.extents.max() > 40 > axes[1].dataLim.extents.max()


@pytest.mark.slow
def test_an_audit_of_counts_is_in_percent():
    options = {"n_replicates": 5, "effect_variances": [0.1], "effects": ["normal"], "rng": 1}
    audits = [fb.audit(each, ["direct", "reml"], **options) for each in pair("binomial")]
    columns = ["coverage", "length", "bias", "mse", "interval_score"]
    assert_scaled(*(audit.summary()[columns] for audit in audits))


def test_values_that_are_no_percentages():
    options = {"se": "se", "transform": "logit"}
    with pytest.raises(fb.DataError, match="give percent=True"):
        fb.AreaData(TABLE, "y ~ x", **options)
    with pytest.raises(fb.DataError, match="run from 0 to 100"):
        fb.AreaData(TABLE.assign(y=10 * TABLE["y"]), "y ~ x", percent=True, **options)
    with pytest.warns(fb.DataWarning, match="leave percent out"):
        fb.AreaData(pair("logit")[1].frame, "y ~ x", percent=True, **options)
