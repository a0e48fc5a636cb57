"""Posteriors of indicators, and of records whose errors are not normal."""

import numpy as np
import pytest
from scipy import special, stats

import fhbayes as fb
from tests import households
from tests.households import LINE

pytestmark = pytest.mark.filterwarnings("ignore::fhbayes.DataWarning")

UNITS = households.census()
SAMPLE = households.survey(UNITS)
SKEWED = stats.skewnorm(
    3, -stats.skewnorm.mean(3) / stats.skewnorm.std(3), 1 / stats.skewnorm.std(3)
)
LAWS = {
    "normal": (None, stats.norm(), lambda z: -z * z / 2),
    "t": (fb.StudentT(4), stats.t(4, scale=0.5**0.5), lambda z: -2.5 * np.log1p(z * z / 2)),
    "skew": (
        fb.SkewNormal(3),
        SKEWED,
        lambda z: special.log_ndtr(3 * (x := (z - SKEWED.args[1]) / SKEWED.args[2])) - x * x / 2,
    ),
}


def metropolis(log_density, n_chains=200, n_steps=300):
    """Return the end of each chain: flat priors on β and A, and on the log of the errors' sd."""
    rng, area, t = np.random.default_rng(1), SAMPLE["area"].to_numpy(), np.log(SAMPLE["income"])
    X, Z, t = households.matrix(SAMPLE).to_numpy(), np.eye(17)[area], t.to_numpy()
    to_level = np.linalg.inv(X.T @ X)
    beta, u = np.tile(to_level @ X.T @ t, (n_chains, 1)), rng.normal(0, 0.2, (n_chains, 17))
    sd = np.full((n_chains, 1), 0.4)

    def likelihood(beta, u, sd):
        return (log_density((t - beta @ X.T - u[:, area]) / sd) - np.log(sd)) @ Z

    def accepted(gain):
        return np.log(rng.random(gain.shape)) < gain

    now = likelihood(beta, u, sd)
    for _ in range(n_steps):
        A = (u**2).sum(axis=1, keepdims=True) / rng.chisquare(15, sd.shape)
        move = rng.normal(u.mean(axis=1, keepdims=True), np.sqrt(A / 17))
        beta[:, :1], u = beta[:, :1] + move, u - move
        new = likelihood(beta, other := u + rng.normal(0, 0.2, u.shape), sd)
        keep = accepted(new - now + (u**2 - other**2) / (2 * A))
        u, now = np.where(keep, other, u), np.where(keep, new, now)
        steps = 0.35 * rng.multivariate_normal(np.zeros(4), to_level, n_chains)
        other = beta + steps, sd * np.exp(rng.normal(0, 0.05, sd.shape))
        new = likelihood(other[0], u, other[1])
        keep = accepted((new - now).sum(axis=1, keepdims=True))
        beta, sd, now = (np.where(keep, *x) for x in ((other[0], beta), (other[1], sd), (new, now)))
    return beta, np.hstack([u, rng.normal(0, np.sqrt(A), (n_chains, 3))]), A, sd


@pytest.mark.parametrize(
    "name", ["normal", *(pytest.param(x, marks=pytest.mark.slow) for x in ("t", "skew"))]
)
def test_the_head_count_is_that_of_a_plain_sampler(name):
    errors, law, log_density = LAWS[name]
    method = fb.Bayes(priors="flat-variance", errors=errors, exact=errors is None)
    fit = fb.fit(households.data(), method, rng=1)
    beta, u, A, sd = metropolis(log_density)
    z = (np.log(LINE) - beta @ households.matrix(UNITS).to_numpy().T - u[:, UNITS["area"]]) / sd
    grid = np.linspace(-9, 9, 2001)
    chances = np.interp(z, grid, law.cdf(grid)).reshape(len(z), 20, 60)
    shares, both = chances.mean(axis=2), np.sqrt(1 / len(z) + 1 / 1000)
    assert (abs(fit.estimate - shares.mean(axis=0)) < 4 * both * fit.se).all()
    squares = (shares - fit.estimate) ** 2 + (chances * (1 - chances)).mean(axis=2) / 60
    ratios = (squares / fit.mse).mean(axis=1)
    assert abs(ratios.mean() - 1) < 4 * both * ratios.std()
    for row, draws in (("effect_variance", A), ("error_variance", sd**2), ("school", beta[:, 1])):
        assert abs(fit.parameters["estimate"][row] - draws.mean()) < 4 * both * draws.std()


@pytest.mark.slow
def test_the_skewness_of_many_errors_keeps_its_prior_and_has_a_narrow_plateau():
    from fhbayes.bayes.symbolic import pm, pytensor
    from fhbayes.bayes.unit_errors import _shape_variables

    with pm.Model() as model:
        delta = _shape_variables(fb.SkewNormal(), 2000)["delta"]
    outputs = [model.logp(), *model.replace_rvs_by_values([delta])]
    at = pytensor.function(model.value_vars, outputs, mode="FAST_COMPILE")
    free = np.linspace(-4, 4, 801)
    log_density, values = np.array([at(x) for x in free]).T
    uniform = np.gradient(values, free) / 2
    np.testing.assert_allclose(np.exp(log_density), uniform, rtol=0.01)
    assert np.ptp(free[abs(values) < 0.45]) < 0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fhbayes.FHBayesWarning")
def test_horseshoe_effects_have_a_global_scale_and_no_variance():
    fit = fb.fit(households.data(), fb.Bayes("horseshoe"), rng=1)
    assert "effect_variance" not in fit.parameters.index
    mean = fit.idata["posterior"]["global_scale"].values.mean()
    assert fit.parameters.at["global_scale", "estimate"] == pytest.approx(mean)


@pytest.mark.slow
def test_a_mean_that_does_not_exist_is_replaced_openly():
    with pytest.warns(fb.FHBayesWarning, match="'mean', there is no posterior mean.*'17'"):
        fits = fb.indicators(households.data(), ["mean", "head-count"], "bayes-t", rng=1)
    draws = fits["mean"].draws()
    np.testing.assert_allclose(fits["mean"].estimate[17:], np.median(draws[:, 17:], axis=0))
    np.testing.assert_allclose(fits["mean"].estimate[:17], draws[:, :17].mean(axis=0))
    assert "without_moments" not in fits["head-count"].diagnostics


def test_a_larger_area_is_simulated_as_one_and_survives_saving(tmp_path):
    fit = fb.fit(households.data(indicator="gini"), fb.Bayes(exact=True, draws=250), rng=1)
    row = fb.load(fit.save(tmp_path / "fit")).aggregate("region").iloc[1]
    own = UNITS[UNITS["region"] == 1]
    drawn = {name: np.concatenate(x.values) for name, x in fit.idata["posterior"].items()}
    X = households.matrix(own)[fit.parameters.index[:4]].to_numpy()
    means = drawn["beta"] @ X.T + drawn["area_effect"][:, own["area"]]
    logs = np.random.default_rng(1).normal(means, np.sqrt(drawn["error_variance"])[:, None])
    values = np.array([households.gini(y) for y in np.exp(logs[::3])])
    assert abs(row["estimate"] - values.mean()) < 4 * stats.sem(values)
    assert row["se"] == pytest.approx(values.std(), rel=4 / np.sqrt(2 * len(values)))


@pytest.mark.thorough
def test_heavy_tailed_errors_are_found_and_the_verdict_says_so():
    units = households.census(n_areas=30, size=200, errors=lambda rng, n: rng.standard_t(3, n) / 2)
    data = households.data(units, households.survey(units, 25))
    comparison = fb.compare(data, ["reml", "bayes-normal", "bayes-t-errors"], rng=1)
    row = comparison.fits["bayes-t-errors"].parameters.loc["error_df"]
    assert abs(row["estimate"] - 3) < 4 * row["se"]
    truth = units.groupby("area")["income"].agg(households.DEFINITIONS["head-count"])
    errors = {k: (x.estimate - truth)[:27].pow(2).mean() for k, x in comparison.fits.items()}
    assert errors["bayes-t-errors"] < errors["bayes-normal"]
    verdict = " ".join(str(fb.sensitivity(comparison)).split())
    assert "Student-t errors (bayes-t-errors) gain" in verdict
    assert "The intervals of bayes-normal rest on a model that the records contradict" in verdict
    assert "Or report bayes-t-errors" in verdict


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"errors": "horseshoe"}, "errors must have a variance"),
        ({"errors": "t", "exact": True}, "Leave out exact"),
    ],
)
def test_errors_that_cannot_be_fitted_are_refused(options, message):
    with pytest.raises(fb.DataError, match=message):
        fb.Bayes(**options)
    with pytest.raises(fb.DataError, match="errors is for a linear model of survey records"):
        fb.fit(fb.datasets.load("milk"), "bayes-t-errors")
