"""Estimated sampling variances: their moderation, and every method on it."""

import runpy
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import brentq
from scipy.special import logsumexp

import fhbayes as fb
from benchmarks.bayes_calibration import ranks, uniformity
from fhbayes.comparison.presets import presets
from fhbayes.frequentist.estimated import _OwnVariances
from fhbayes.frequentist.estimators import ESTIMATORS
from fhbayes.frequentist.plan import plan_for
from fhbayes.model.estimated_variances import EstimatedVariances, moderated
from fhbayes.results import Batch
from tests import schools
from tests.bayes.oracle import assert_mean, mean_error
from tests.own_parts import Decay

pytestmark = pytest.mark.filterwarnings("ignore::fhbayes.BoundaryWarning")

TEXTBOOK = Path(__file__).parents[2] / "models" / "estimated_variances.py"


def table(m=16, seed=1, prior_df=5, sd=1.0):
    rng = np.random.default_rng(seed)
    n, x = rng.integers(2, 7, m), rng.normal(size=m)
    D = 3 / n * prior_df / rng.chisquare(prior_df, m)
    y = 20 + x + sd * rng.normal(size=m) + np.sqrt(D) * rng.normal(size=m)
    return pd.DataFrame({"y": y, "x": x, "n": n, "v": D * rng.chisquare(n - 1) / (n - 1)})


def build(frame, formula="y ~ x", **options):
    return fb.AreaData(frame, formula, variance="v", **{"n": "n", "df": "n - 1"} | options)


def awkward():
    """A census, an area of one unit, one whose variance is 0 by chance, and one without sample."""
    frame = table(sd=3.0).assign(N=50)
    frame.loc[0, "N"] = frame.at[0, "n"]
    frame.loc[1, ["n", "v"]] = 1, np.nan
    frame.loc[2, "v"], frame.loc[3, "y"] = 0.0, np.nan
    return build(frame, size="N")


def assert_near(samples, expected, allowance=0.0):
    error = np.std(samples, ddof=1) / np.sqrt(len(samples))
    assert abs(np.mean(samples) - expected) < 4 * error + allowance


@pytest.mark.parametrize(("m", "prior_df"), [(16, 5), (200, 8), (30, 1000), (40, 1)])
def test_the_prior_maximises_the_likelihood(m, prior_df):
    frame = table(m, prior_df=prior_df)
    v, df, n = frame["v"].to_numpy(), frame["n"].to_numpy() - 1, frame["n"].to_numpy()
    c, nu = runpy.run_path(TEXTBOOK)["variance_prior"](v, df, n)
    data = build(frame)
    assert fb.fit(data).diagnostics["variance_prior_df"] == pytest.approx(nu, rel=1e-3)
    mean = stats.invgamma((nu + df) / 2, scale=(nu * c / n + df * v) / 2).mean()
    np.testing.assert_allclose(moderated(data).D, mean, rtol=1e-3)


def test_without_sizes_the_degrees_of_freedom_stand_in():
    frame = table(1000).assign(df=lambda x: x["n"] - 1)
    np.testing.assert_allclose(
        moderated(build(frame, n=None, df="df")).D, moderated(build(frame)).D
    )


@pytest.mark.parametrize("df", [1e9, np.inf])
@pytest.mark.parametrize(
    "method",
    [
        *("direct", "pt", *ESTIMATORS),
        fb.EBLUP(mse="jackknife"),
        fb.EBLUP(interval=fb.SecondOrder()),
    ],
    ids=str,
)
def test_many_degrees_of_freedom_give_the_known_variance_answer(method, df):
    known = fb.AreaData(table(), "y ~ x", variance="v")
    fits = [fb.fit(data, method) for data in (build(table(), df=df), known)]
    pd.testing.assert_frame_equal(fits[0].areas, fits[1].areas, rtol=1e-5)
    combined = [fit.linear_combination({0: 1, 1: -2}) for fit in fits]
    pd.testing.assert_frame_equal(*combined, rtol=1e-5)


@pytest.mark.parametrize("mse", ["bootstrap", "bootstrap-corrected"])
def test_so_does_the_bootstrap(mse):
    estimated, known = build(table(), df=1e9), fb.AreaData(table(), "y ~ x", variance="v")
    method = fb.EBLUP("ar-ll", mse=mse, interval=fb.Bootstrap(300))

    def summary(data, seed):
        fit = fb.fit(data, method, rng=seed)
        return fit.mse.mean(), np.mean(fit.upper - fit.lower)

    gaps = np.array([np.subtract(summary(estimated, k), summary(known, k)) for k in range(20)])
    for column in gaps.T:
        assert_near(column, 0.0)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_resample_is_fitted_at_its_own_variances(name):
    rng, data = np.random.default_rng(2), fb.AreaData(table(), "y ~ x", variance="v")
    D = data.D * rng.chisquare(4, (12, 16)) / 4
    y = rng.normal(size=D.shape) * np.sqrt(D + np.linspace(0, 1, 12)[:, None])
    found = ESTIMATORS[name].solve(
        _OwnVariances(plan_for(data), y, np.zeros((12, 2)), False, variances=D)
    )
    alone = [fb.AreaData.from_arrays(*row, data.X) for row in zip(y, D, strict=True)]
    expected = [fb.fit(each, fb.EBLUP(name)).effect_variance for each in alone]
    np.testing.assert_allclose(found.A, expected, rtol=1e-3, atol=1e-5)


def test_g4_is_the_variance_that_the_factor_gives_the_prediction():
    """Differentiate the shrinkage numerically, with A at the root of its expected score."""
    data = build(table(sd=3.0))
    law, fit = EstimatedVariances(data).law, fb.fit(data)
    A, D = fit.effect_variance, moderated(data).D
    moved = D + 1e-6 * law.prior_df[0] * law.factor / data.n / (law.df[0] - 2)
    other = brentq(lambda a: np.sum((A + D - a - moved) / (a + moved) ** 2), 0, 2 * A, xtol=1e-15)
    slope = (moved / (other + moved) - D / (A + D)) / 1e-6
    # The information for log c is the variance of the score, (ν + ν₀)/2 times a beta variable.
    information = np.sum((law.df / 2) ** 2 * stats.beta(data.df / 2, law.prior_df / 2).var())
    g4 = (A + D) * slope**2 / information
    np.testing.assert_allclose(fit.mse - fb.fit(moderated(data)).mse, 2 * g4, rtol=1e-4)


def test_intervals_and_mses_hold_where_known_variances_fail():
    methods = {"known": fb.EBLUP(sampling="known"), "direct": "direct", "reml": "reml"}
    methods["pb"] = fb.EBLUP("ar-ll", interval=fb.Bootstrap(400))
    study = fb.simulate(fb.Scenario([1.0] * 40, 2.0, df=2), methods, n_replicates=120, rng=1)
    rows = study.summary().set_index("method")
    assert rows.at["known", "coverage"] < 0.88
    assert rows.at["known", "mse_relative_bias"] < -0.15
    # Only the direct interval is exact; the others are allowed a point of bias.
    for name, allowance in {"direct": 0.0, "reml": 0.01, "pb": 0.01}.items():
        row = rows.loc[name]
        assert abs(row["coverage"] - 0.95) < 4 * row["coverage_mcse"] + allowance
    assert abs(rows.at["reml", "mse_relative_bias"]) < 4 * rows.at["reml", "mse_relative_bias_mcse"]


def test_the_direct_interval_is_students():
    data = build(table())
    lower, upper = stats.t(data.df, data.y, data.direct_se).interval(0.9)
    fit = fb.fit(data, "direct", level=0.9)
    np.testing.assert_allclose([fit.lower, fit.upper], [lower, upper])


# A census makes the likelihoods of ml and am-yl unbounded, whatever the other variances are.
AREA_PRESETS = [
    name
    for name, method in presets().items()
    if type(method) is fb.EBLUP and not method.structure and name not in ("ml", "am-yl")
]


@pytest.mark.parametrize(
    "method",
    [
        *AREA_PRESETS,
        "bayes-normal",
        fb.EBLUP("ar-ll", interval=fb.DoubleBootstrap(40, n_inner=20)),
        pytest.param(fb.EBLUP(structure=Decay(np.arange(16))), id="structure"),
    ],
    ids=str,
)
def test_only_a_census_is_exact(method):
    data = awkward()
    fit = fb.fit(data, method, rng=1)
    assert (fit.estimate[0], fit.se[0]) == (data.y[0], 0)
    assert fit.lower[0] == pytest.approx(fit.upper[0])
    assert (fit.se[1:] > 0.1).all()
    assert (fit.upper - fit.lower > 0.4)[1:].all()
    assert np.isfinite(fit.draws(50)).all()


def test_a_transform_moderates_on_its_own_scale():
    frame = table()
    logs = frame.assign(y=np.log(frame["y"]), v=frame["v"] / frame["y"] ** 2)
    fit, expected = fb.fit(build(frame, transform="log")), fb.fit(build(logs))
    np.testing.assert_allclose(fit.upper, np.exp(expected.upper))


@pytest.mark.parametrize("method", [fb.EBLUP("mix"), fb.Bayes(exact=True)], ids=str)
def test_known_ignores_the_estimation_without_a_warning(method):
    purposely = replace(method, sampling="known")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = fb.fit(build(table()), purposely, rng=1)
    known = fb.fit(fb.AreaData(table(), "y ~ x", variance="v"), method, rng=1)
    pd.testing.assert_frame_equal(fit.areas, known.areas)
    assert (fit.data.sampling, fit.model.data.sampling) == ("estimated", "known")
    assert purposely.name.endswith("sampling=known")
    with pytest.raises(fb.DataError, match="None"):
        replace(method, sampling="estimated")


def test_a_method_that_cannot_allow_for_it_moderates_and_warns():
    data, method = build(table()), fb.Bayes(exact=True)
    with pytest.warns(fb.FHBayesWarning, match="moderated"):
        fit = fb.fit(data, method, rng=1)
    assert "moderated variances treated as known" in fit.diagnostics["notes"]
    np.testing.assert_array_equal(fit.mse, fb.fit(moderated(data), method, rng=1).mse)


@pytest.mark.parametrize("tool", [fb.variance_estimates, fb.likelihood_curve, fb.preliminary_test])
def test_so_do_the_tools_for_the_effect_variance(tool):
    with pytest.warns(fb.FHBayesWarning, match="moderated"):
        found = tool(build(table()))
    assert repr(found) == repr(tool(moderated(build(table()))))


def test_a_users_method_warns_unless_it_declares_the_sampling():
    class Mine:
        def fit(self, data, *, level, rng):
            return fb.Fit(data, data.y, data.D, level=level)

    with pytest.warns(fb.FHBayesWarning, match="treat the variances as known"):
        assert fb.fit(build(table()), Mine()).diagnostics["notes"]
    for Mine.sampling in ("known", "estimated", ("binomial", "estimated")):
        assert fb.fit(build(table()), Mine()).diagnostics == {}


def grid_posterior(data):
    """Return the weights of a grid of (mean, σ, θ_i) for each area, by brute force."""
    law, y = EstimatedVariances(data).law, data.y
    scale = np.sqrt(max(y.var(ddof=1), np.median(law.variances)))
    mean, sigma = y.mean() + scale * np.linspace(-4, 4, 65), scale * np.linspace(0.02, 5, 125)
    z = np.linspace(-7, 7, 281)
    theta = mean[:, None, None] + sigma[:, None] * z
    prior = stats.norm.pdf(mean, y.mean(), 10 * scale)[:, None] * stats.gamma.pdf(sigma / scale, 2)
    terms = [
        stats.t.pdf(0, d, scale=np.sqrt(s / d)) * (1 + (theta - x) ** 2 / s) ** (-(d + 1) / 2)
        for x, d, s in zip(y, *law.df, *law.squares, strict=True)
    ]
    terms = np.array(terms) * (stats.norm.pdf(z) * (z[1] - z[0]))
    return prior, terms, theta, sigma


def test_nuts_and_gibbs_give_the_posterior_of_quadrature():
    frame = table(6, prior_df=1.5, seed=3)
    data = build(frame, "y ~ 1")
    prior, terms, theta, _ = grid_posterior(data)
    marginal = terms.sum(axis=-1)
    joint = prior * marginal.prod(axis=0)
    weights = terms * (joint / joint.sum() / marginal)[..., None]
    mean = (weights * theta).sum(axis=(1, 2, 3))
    variance = (weights * theta**2).sum(axis=(1, 2, 3)) - mean**2

    fit = fb.fit(data, "bayes-normal", rng=1)
    assert fit.diagnostics["route"] == "loops"
    draws = fit.idata["posterior"]["theta"].values
    assert_mean(draws, mean)
    assert_mean((draws - mean) ** 2, variance)

    batch = Batch(data, np.tile(data.y, (30, 1)), np.random.default_rng)
    refits = fb.Bayes().fit_batch(batch, level=0.95)
    for area in range(6):
        assert_near(refits.estimate[:, area], mean[area])
        assert_near(refits.mse[:, area], variance[area])


def test_a_left_out_area_has_the_density_of_quadrature():
    data = build(table(6, prior_df=1.5, seed=3), "y ~ 1")
    _, terms, theta, sigma = grid_posterior(data)
    prior = stats.norm.pdf(theta[:, :, 140], 20, 3) * stats.gamma.pdf(sigma, 2, scale=0.5)
    logs = np.log(terms.sum(axis=-1))
    others = np.log(prior) + logs[1:].sum(axis=0)
    priors = fb.Priors(fb.priors.Gamma(2, 2), coefficients=fb.priors.NormalCoefficients(20, 3))
    engine = fb.Bayes(priors=priors).engine(data)
    found = [engine.left_out_density(data, 0, np.random.default_rng(k)) for k in range(20)]
    assert_near(found, logsumexp(others + logs[0]) - logsumexp(others), allowance=0.002)


@pytest.mark.slow
@pytest.mark.parametrize("effects", ["normal", "t", "skew"])
def test_each_family_gives_its_textbook_posterior(effects):
    data, textbook = build(table(12)), runpy.run_path(TEXTBOOK)["build"]
    own = fb.Bayes(model=lambda y, X, D: textbook(y, X, D, data.df, data.n, effects))
    fits = fb.compare(data, [replace(own, sampling="known"), f"bayes-{effects}"], rng=1).fits
    theirs, ours = (fit.idata["posterior"]["theta"].values for fit in fits.values())
    for power in (1, 2):
        one, other = ((x - ours.mean(axis=(0, 1))) ** power for x in (theirs, ours))
        assert_mean(one, other.mean(axis=(0, 1)), other_error=mean_error(other))
    assert fits[f"bayes-{effects}"].converged


def test_predictive_checks_draw_t_errors():
    data = build(table())
    fit, law = fb.fit(data, "bayes-normal", rng=1), EstimatedVariances(data).law
    errors = fb.posterior_predictive(fit, new_effects=False).to_numpy() - fit.draws()
    uniform = stats.t.cdf(errors / np.sqrt(law.squares / law.df), law.df)
    assert stats.kstest(uniform.ravel(), "uniform").pvalue > 1e-4
    assert np.isfinite(fb.predictive_check(fit, "prior")).all(axis=None)


@pytest.mark.thorough
@pytest.mark.parametrize("family", ["normal", "t", "skew-normal"])
def test_the_posterior_is_calibrated(family):
    assert uniformity(ranks(family, 100, seed=1, df=2.0, chains=2)).min() > 1e-4


def test_a_scenario_draws_chi_squared_estimates_of_its_variances(tmp_path):
    scenario = fb.Scenario([4, 1, 1, 2], 1.0, df=[3, 3, 8, 0])
    parts = scenario.draw(600, np.random.default_rng(1))
    v = np.array([part.data.D for part in parts])
    uniform = stats.chi2.cdf(v[:, :3] / [4, 1, 1] * [3, 3, 8], [3, 3, 8])
    assert stats.kstest(uniform.ravel(), "uniform").pvalue > 1e-4
    study = fb.simulate(fb.Scenario.grid([4, 1], 1, df=[2, 5], n_areas=6), "reml", n_replicates=4)
    assert fb.load(study.save(tmp_path / "study")).summary().equals(study.summary())
    for df in (0, -1, [1, 2], np.nan):
        with pytest.raises(fb.DataError, match="df must"):
            fb.Scenario([4, 1, 1, 2], 1.0, df=df)


@pytest.mark.skipif(not schools.FILE.exists(), reason="needs the California schools")
def test_an_audit_finds_that_known_variances_fall_short():
    data = schools.survey("clustered", np.random.default_rng(1))[0].to_area_data()
    methods = {"known": fb.EBLUP("mix", sampling="known"), "bayes": fb.Bayes(chains=1)}
    options = {"effect_variances": [1000], "effects": "normal", "n_replicates": 100}
    verdicts = fb.audit(data, methods, rng=1, **options).verdicts().set_index("method")["verdict"]
    assert verdicts["known"] == "fails" != verdicts["bayes"]


@pytest.mark.skipif(not schools.FILE.exists(), reason="needs the California schools")
def test_a_design_without_fpc_is_moderated_as_one_with_it():
    sample, population = schools.draw("stratified", np.random.default_rng(1)), schools.population()
    sample["N"] = sample["county"].map(population["county"].value_counts())
    options = {"area": "county", "population": population, **schools.COLUMNS["stratified"]}
    one, other = (
        moderated(fb.UnitData(sample, "api00 ~ 1", fpc=fpc, **options).to_area_data()).D
        for fpc in (None, "N")
    )
    np.testing.assert_allclose(one, other, rtol=1e-6)


def test_the_bias_of_an_adjusted_estimate_leaves_a_credible_mse():
    table = pd.DataFrame({"y": 0.1 * np.sin(np.arange(30)), "v": np.linspace(0.5, 4, 30)})
    data = fb.AreaData(table, "y ~ 1", variance="v", df=3)
    with pytest.warns(fb.NegativeMSEWarning):
        fb.fit(data, fb.EBLUP("ar-ll", sampling="known"))
    mse, blup = (fb.fit(data, fb.EBLUP("ar-ll", mse=name)).mse for name in ("taylor", "blup"))
    assert mse == pytest.approx(blup / 2)
