"""Posteriors under the package's structures, against textbook models and brute force."""

import runpy
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fhbayes as fb
from tests.bayes.oracle import assert_mean, mean_error
from tests.docs.pages import ROOT
from tests.related import STRUCTURES, adjacency, area_data, table

slow, thorough = pytest.mark.slow, pytest.mark.thorough


def textbook(name, frame, df=None):
    area, W = frame["area"].to_numpy(), adjacency(frame["area"].max() + 1)
    given = {"neighbours": W[np.ix_(area, area)]}
    if name == "regions":
        given = {"region": frame["region"].to_numpy()}
    if name == "rao-yu":
        given = {"area": area, "period": frame["time"].to_numpy() - 2010}
    build = runpy.run_path(str(ROOT / "models" / f"{name.replace('-', '_')}.py"))["build"]
    return fb.Bayes(model=partial(build, **given, df=df), draws=2000)


def assert_same_posterior(ours, theirs, names):
    assert ours.converged
    assert theirs.converged
    for name in names:
        a, b = (fit.idata["posterior"][name].values for fit in (ours, theirs))
        a, b = (np.log(x) if "variance" in name else x for x in (a, b))
        for power in (1, 2):
            own, other = ((x - a.mean(axis=(0, 1))) ** power for x in (a, b))
            assert_mean(other, own.mean(axis=(0, 1)), other_error=mean_error(own))


@pytest.mark.parametrize(
    ("name", "df"),
    [
        pytest.param(name, df, marks=slow if (name, df) == ("bym2", 4.0) else thorough)
        for name in ("regions", "sar", "bym2", "rao-yu")
        for df in (None, 4.0)
    ],
)
def test_the_textbook_model_has_the_same_posterior(name, df):
    frame = table(name, 15 if name == "rao-yu" else 30)
    method = fb.Bayes(fb.StudentT(df) if df else fb.Normal(), structure=STRUCTURES[name])
    ours, theirs = (fb.fit(area_data(frame), x, rng=1) for x in (method, textbook(name, frame, df)))
    assert_same_posterior(ours, theirs, ["theta", "beta", *ours.model.ranges])


@pytest.mark.parametrize(
    ("name", "lags"),
    [
        ("sar", None),
        *(pytest.param(name, None, marks=thorough) for name in STRUCTURES if name != "sar"),
        pytest.param("rao-yu", (0.4, 0.1), marks=thorough),
    ],
)
def test_nuts_under_nearly_normal_effects_agrees_with_quadrature(name, lags):
    data = area_data(table(name, 15), error_correlation=lags)
    exact, sampled = (
        fb.fit(data, fb.Bayes(family, structure=STRUCTURES[name]), rng=1)
        for family in (fb.Normal(), fb.StudentT(500))
    )
    assert (exact.diagnostics["exact"], sampled.diagnostics["exact"]) == (True, False)
    assert_same_posterior(exact, sampled, ["theta", "beta", *exact.model.ranges])
    scores = [fb.pointwise_loo(fit)["elpd"] for fit in (exact, sampled)]
    assert np.median(np.abs(scores[0] - scores[1])) < 0.03


def ring(formula):
    """Twelve areas in a circle, whose effects follow their neighbours' closely."""
    frame = table("sar", 12)
    frame["y"] += 3 * np.sin(frame["area"] / 2)
    return area_data(
        frame, formula, neighbours={i: [(i - 1) % 12, (i + 1) % 12] for i in range(12)}
    )


@slow
def test_sar_converges_where_rho_may_be_near_one():
    data, method = ring("y ~ x"), fb.Bayes("t", structure=fb.SAR())
    for fit in (fb.fit(data, method, rng=seed) for seed in range(4)):
        assert fit.converged
        assert fit.parameters.at["rho", "upper"] > 0.9


@slow
@pytest.mark.parametrize(
    ("formula", "sd"),
    [("y ~ x", 10.0), ("y ~ 1", 0.1), ("y ~ 0 + C(region)", 10.0), ("y ~ 0 + x", 10.0)],
)
def test_the_level_of_a_connected_map_is_parted_from_the_intercept(formula, sd):
    data = ring(formula)
    # Under a flat prior the intercept has next to no variance to compare.
    priors = fb.Priors(coefficients=fb.priors.NormalCoefficients(1.0, sd))
    exact, sampled = (
        fb.fit(data, fb.Bayes(family, priors=priors, structure=fb.SAR()), rng=1)
        for family in (fb.Normal(), fb.StudentT(500))
    )
    assert_same_posterior(exact, sampled, ["theta", "beta", *exact.model.ranges])


@thorough
@pytest.mark.filterwarnings("ignore::fhbayes.DataWarning")
def test_integrating_skewed_effects_out_leaves_the_posterior_as_it_is():
    frame, method = table("regions"), fb.Bayes("skew", structure=fb.Regions())
    frame.loc[0, "D"] = 0.0
    integrated = fb.fit(area_data(frame), method, rng=1)
    assert (integrated.estimate[0], integrated.se[0]) == (frame.at[0, "y"], 0)
    assert np.isfinite(fb.pointwise_loo(integrated, refit=False)["elpd"]).all()
    # Estimated variances have their effects sampled, and on so many degrees of freedom are known.
    frame.loc[0, "D"] = 1e-6
    sampled = fb.fit(area_data(frame, df=1e6), method, rng=1)
    assert_same_posterior(integrated, sampled, ["beta", "delta", *sampled.model.ranges])
    theta, other = (
        fit.idata["posterior"]["theta"].values[..., 1:] for fit in (integrated, sampled)
    )
    assert_mean(theta, other.mean(axis=(0, 1)), other_error=mean_error(other))


@slow
def test_t_innovations_converge_beside_outliers():
    frame = table("sar", 90)
    frame.loc[frame.dropna().index[:3], "y"] += [14, -12, 16]
    fit = fb.fit(area_data(frame), fb.Bayes("t", structure=fb.SAR()), rng=1)
    assert fit.converged
    assert fit.parameters.at["df", "estimate"] < 5


@pytest.mark.parametrize(
    ("name", "effects"),
    [
        *((name, "normal") for name in ("regions", "bym2", "rao-yu")),
        *(pytest.param(name, "t(3)", marks=thorough) for name in ("sar", "bym2")),
    ],
)
def test_loo_is_the_density_of_a_fit_without_the_area(name, effects):
    frame = table(name, 15)
    # The default prior's scale comes from the data, so it would move with the area.
    priors = fb.Priors(effect_variance=fb.priors.HalfNormal(1.0))
    method = fb.Bayes(effects, priors=priors, structure=STRUCTURES[name])
    scores = fb.pointwise_loo(fb.fit(area_data(frame), method, rng=1))["elpd"]
    for row in frame.dropna().index[:3]:
        y, D = frame.loc[row, ["y", "D"]]
        without = fb.fit(area_data(frame.assign(y=frame["y"].drop(row))), method, rng=1)
        density = np.exp(-((y - without.draws()[:, row]) ** 2) / (2 * D)) / np.sqrt(2 * np.pi * D)
        error = 2 * density.std() / np.sqrt(len(density))  # LOO has as much noise again.
        assert abs(np.exp(scores[without.data.ids[row]]) - density.mean()) < 4 * error


@pytest.mark.parametrize("sampling", ["poisson", pytest.param("binomial", marks=thorough)])
@slow
def test_large_counts_under_bym2_agree_with_the_normal_model_on_their_link(sampling):
    frame = table("bym2", 24).assign(n=1e5)
    eta = frame["y"] / 3 - 5
    mean = np.exp(eta) if sampling == "poisson" else 1 / (1 + np.exp(-eta))
    variance = mean * (1 - mean * (sampling == "binomial")) / frame["n"]
    counts = fb.fit(area_data(frame.assign(y=mean), sampling=sampling, n="n"), "bayes-bym2", rng=1)
    scale = "log" if sampling == "poisson" else "logit"
    normal = fb.fit(
        area_data(frame.assign(y=mean, D=variance), transform=scale), "bayes-bym2", rng=1
    )
    assert_same_posterior(counts, normal.model_scale, ["beta", *counts.model.ranges])
    sampled = counts.data.sampled
    assert_allclose(counts.se[sampled], normal.se[sampled], 0.1)


def test_replicates_have_the_covariance_of_the_structure():
    frame = table("regions", 20, gaps=False).sort_values("area")
    fit = fb.fit(area_data(frame), fb.Bayes(structure=fb.Regions(), draws=300), rng=1)
    posterior = fit.idata["posterior"]
    means = posterior["beta"].values.reshape(-1, 2) @ fit.data.X.T
    effects = fb.posterior_predictive(fit).to_numpy() - means
    effects /= np.sqrt(posterior["region_variance"].values.reshape(-1, 1))
    for other, expected in ((1, 1.0), (5, 0.0)):
        products = effects[:, 0] * effects[:, other]
        assert abs(products.mean() - expected) < 4 * products.std() / np.sqrt(len(products))
    assert fb.predictive_check(fit)["p_value"].between(0.001, 0.999).all()
    assert np.isfinite(fb.prior_predictive(fit.data, fb.Bayes(structure=fb.SAR()), 20)).all(
        axis=None
    )
