"""Covariates that are measured with error: the data, ybarra-lohr, and the posterior."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats
from scipy.special import logsumexp

import fhbayes as fb
from fhbayes.bayes.nuts import Sampler
from fhbayes.cli import main
from fhbayes.model.estimated_variances import moderated
from tests.bayes.oracle import assert_mean, mean_error
from tests.own_parts import Decay
from tests.shared import shared_json, shared_path

TEXTBOOK = Path(__file__).parents[2] / "models" / "measurement_error.py"
ERRORS = {"x": "var_x", "z": "var_z"}
quiet = pytest.mark.filterwarnings("ignore::fhbayes.FHBayesWarning")


def table(m=24, seed=1, sd=2.0, noise=0.2):
    """Area 0 has no sample, and every third area has an exact x."""
    rng = np.random.default_rng(seed)
    w, x, z = rng.normal(size=(3, m))
    z += x / 2 + w / 2
    D, var_x, var_z = (
        rng.uniform(0.5, 2, m),
        noise * np.resize([2, 0, 1], m),
        rng.uniform(0, 0.3, m),
    )
    y = rng.normal(20 + 2 * x - z + w, np.sqrt(sd**2 + D))
    y[0], x, z = np.nan, rng.normal(x, np.sqrt(var_x)), rng.normal(z, np.sqrt(var_z))
    return pd.DataFrame({"y": y, "D": D, "w": w, "x": x, "z": z, "var_x": var_x, "var_z": var_z})


def build(frame, formula="y ~ x + z + w", **options):
    return fb.AreaData(frame, formula, variance="D", **{"covariate_variances": ERRORS} | options)


def assert_near(samples, expected):
    error = np.std(samples, axis=0, ddof=1) / np.sqrt(len(samples))
    np.testing.assert_array_less(np.abs(np.mean(samples, axis=0) - expected), 4.5 * error + 1e-12)


def dense_parameters(y, X, D, C):
    (m, p), w = X.shape, np.ones(len(y))
    for _ in range(500):
        s, q = linalg.eigh(np.diag(w @ C), X.T * w @ X)
        kept = 1 - s > 1 / m
        beta = q[:, kept] / (1 - s[kept]) @ q[:, kept].T @ (X.T * w @ y)
        A = max(0.0, np.sum((y - X @ beta) ** 2 - D - C @ beta**2) / (m - p))
        before, w = w, 1 / (A + D + C @ beta**2)
        if np.abs(w / before - 1).max() < 1e-12:
            return beta, A
    raise AssertionError("The oracle did not converge.")


def dense(data):
    """Return β, A, the predictions and their jackknife, from the formulas of the papers."""
    X, C, D, y = data.X, data.C, data.D, data.y

    def fit(rows):
        beta, A = dense_parameters(y[rows], X[rows], D[rows], C[rows])
        spread = A + C @ beta**2
        gamma = np.nan_to_num(spread / (spread + D))
        return beta, A, gamma * np.nan_to_num(y) + (1 - gamma) * (X @ beta), (1 - gamma) * spread

    rows = np.flatnonzero(data.sampled)
    beta, A, estimate, g1 = fit(rows)
    others = [fit(rows[rows != j])[2:] for j in rows]
    total = sum((their - estimate) ** 2 - (their_g1 - g1) for their, their_g1 in others)
    return beta, A, estimate, g1 + (len(rows) - 1) / len(rows) * total


@pytest.mark.parametrize("number", range(3))
def test_ybarra_lohr_gives_the_reference_values(number):
    case = shared_json("reference_2", "measurement_error.json")["cases"][number]
    errors = {column[4:]: column for column in case["covariate_variances"]}
    path = shared_path("data", case["dataset"])
    fit = fb.fit(
        build(path, case["formula"], area="area", covariate_variances=errors), "ybarra-lohr"
    )
    beta = fit.parameters.iloc[:-1]
    ours = {
        "A": fit.effect_variance,
        "beta": beta["estimate"],
        "eblup": fit.estimate,
        "mse": fit.mse,
    }
    for result in case["results"]:
        for name in ours.keys() & result.keys():
            np.testing.assert_allclose(ours[name], result[name], rtol=result["rtol"])
    g1 = case["extra"]["g1"]
    np.testing.assert_allclose((1 - fit.shrinkage) * fit.data.D, g1["g1"], rtol=g1["rtol"])
    assert (beta["se"] > case["results"][0]["se_beta"]).all()
    np.testing.assert_allclose(fit.se**2, fit.mse)


@quiet
@pytest.mark.parametrize("case", ["usual", "census", "zero", "all noise"])
def test_ybarra_lohr_equals_the_dense_formulas(case):
    frame = table()
    if case == "census":
        frame.loc[[1, 2], "D"] = 0.0
    frame["D"] *= 20 if case == "zero" else 1
    frame["var_x"] += 5 * (case == "all noise")
    fit, (beta, A, estimate, mse) = fb.fit(data := build(frame), "ybarra-lohr"), dense(data)
    np.testing.assert_allclose(fit.parameters["estimate"], [*beta, A], rtol=1e-7)
    np.testing.assert_allclose(fit.estimate, estimate, rtol=1e-8)
    np.testing.assert_allclose(fit.mse[mse >= 0], mse[mse >= 0], rtol=1e-6, atol=1e-12)
    assert (A == 0) == fit.diagnostics["boundary"] == (case == "zero")
    assert ("a covariate is all noise" in fit.diagnostics["notes"]) == (case == "all noise")


@quiet
@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(-6, 6), st.integers(-6, 6), st.floats(-1e4, 1e4), st.permutations(range(24)))
def test_units_offsets_and_the_order_of_rows_change_nothing(power, other, offset, order):
    frame, c, k = table(), 10.0**power, 10.0**other
    moved = frame.assign(y=c * (frame["y"] + offset), D=c**2 * frame["D"])
    moved = moved.assign(x=k * (frame["x"] + offset), var_x=k**2 * frame["var_x"]).iloc[order]
    one, two = (fb.fit(build(x), "ybarra-lohr").areas.sort_index() for x in (frame, moved))
    np.testing.assert_allclose(two["estimate"] / c - offset, one["estimate"], rtol=1e-7)
    np.testing.assert_allclose(two["se"] / c, one["se"], rtol=1e-6)


def test_a_zero_variance_and_a_negative_jackknife_warn_and_leave_usable_intervals():
    frame = table()
    for factor in np.geomspace(8, 1, 30):  # Just past the boundary, refits have a larger g1.
        data = build(frame.assign(D=factor * frame["D"]))
        if dense_parameters(*(x[1:] for x in (data.y, data.X, data.D, data.C)))[1] > 0:
            break
        last = data
    negative = dense(last)[3] < 0
    assert negative.any()
    with pytest.warns(fb.BoundaryWarning), pytest.warns(fb.NegativeMSEWarning, match="jackknife"):
        fit = fb.fit(last, "ybarra-lohr")
    assert (fit.mse > 0).all()
    np.testing.assert_allclose(fit.se[negative] ** 2, fit.mse[negative])
    least = fit.parameters.at["effect_variance", "se"]
    assert (fit.se**2 > np.nan_to_num(least * last.D / (least + last.D), nan=least)).all()


@quiet
def test_an_area_alone_in_its_category_keeps_its_direct_estimate():
    frame = table().assign(group=lambda x: x.index == 4)
    fit = fb.fit(build(frame, "y ~ x + C(group)"), "ybarra-lohr")
    assert fit.estimate[4] == pytest.approx(frame.at[4, "y"])
    assert np.isfinite(fit.areas[["se", "lower", "upper"]]).all(axis=None)


@quiet
@pytest.mark.slow
def test_the_intervals_of_areas_and_slopes_cover():
    data = build(table(150), "y ~ x", covariate_variances={"x": "var_x"})
    scenario, rng = fb.Scenario.from_data(data, 2.0, beta=[0, 2]), np.random.default_rng(1)
    rows = []
    for drawn, y, truth in scenario.draw(150, rng):
        fit = fb.fit(drawn.with_response(y[0]), "ybarra-lohr")
        z = (fit.parameters.at["x", "estimate"] - 2) / fit.parameters.at["x", "se"]
        rows.append([np.mean((fit.lower < truth[0]) & (truth[0] < fit.upper)), z, z**2])
    assert_near(rows, [0.95, 0, 1])


def test_a_simulation_draws_the_errors_of_the_covariates_anew():
    data = build(table().assign(D=0.0), "y ~ x")
    drawn = fb.Scenario.from_data(data, 0.0, beta=[0, 1]).draw(600, np.random.default_rng(1))
    errors = np.array([each.X[:, 1] - truth[0] for each, _, truth in drawn])
    assert_near(errors**2, data.C[:, 1])
    np.testing.assert_array_equal(drawn[0].data.frame["x"], drawn[0].data.X[:, 1])


def test_joint_draws_have_the_standard_errors_and_share_the_coefficients():
    frame = table(40)
    frame.loc[:9, "y"] = np.nan
    fit = fb.fit(build(frame), "ybarra-lohr", rng=1)
    assert_near((fit.draws() - fit.estimate) ** 2, fit.se**2)
    total = fit.linear_combination(dict.fromkeys(range(10), 1.0)).iloc[0]
    assert total["mse"] > 1.1 * fit.mse[:10].sum()


def exact_fit(frame, method):
    return fb.fit(build(frame, covariate_variances=None), method, rng=1)


@quiet
@pytest.mark.parametrize(
    "method",
    ["reml", "robust", fb.Bayes(exact=True), fb.EBLUP(structure=Decay(np.arange(24)))],
    ids=["reml", "robust", "exact", "structure"],
)
def test_a_method_that_cannot_allow_for_the_errors_says_so(method):
    with pytest.warns(fb.FHBayesWarning) as caught:
        comparison = fb.compare(build(table()), {"own": method, "direct": "direct"}, rng=1)
    assert sum("takes the covariates for exact" in str(x.message) for x in caught) == 1
    notes = comparison.summary()["note"].str.contains("covariates treated as exact")
    assert notes.tolist() == [True, False]
    np.testing.assert_array_equal(comparison.fits["own"].se, exact_fit(table(), method).se)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", [fb.EBLUP(), fb.YbarraLohr(), fb.Bayes(exact=True)], ids=repr)
def test_sampling_known_ignores_the_errors_without_a_warning(method):
    fit = fb.fit(build(table()), replace(method, sampling="known"), rng=1)
    np.testing.assert_array_equal(fit.se, exact_fit(table(), method).se)


def test_estimated_variances_are_moderated_with_a_warning():
    data = build(table(), df=4)
    with pytest.warns(fb.FHBayesWarning, match="moderated sampling variances for known"):
        fit = fb.fit(data, "ybarra-lohr")
    same = fb.fit(build(table().assign(D=moderated(data).D)), "ybarra-lohr")
    np.testing.assert_allclose(fit.se, same.se)
    plain = build(table(), df=4, covariate_variances=None)
    np.testing.assert_array_equal(fb.fit(data, "direct").upper, fb.fit(plain, "direct").upper)
    [(drawn, *_)] = fb.Scenario.from_data(data, 1.0).draw(1, np.random.default_rng(1))
    assert (drawn.D != data.D).all()
    assert (drawn.X[:, 2] != data.X[:, 2]).all()


def test_a_transform_changes_the_response_alone():
    frame = table()
    logged = frame.assign(y=np.log(frame["y"]), D=frame["D"] / frame["y"] ** 2)
    fit, inner = (fb.fit(x, "ybarra-lohr") for x in (build(frame, transform="log"), build(logged)))
    np.testing.assert_allclose(fit.upper, np.exp(inner.upper))
    np.testing.assert_allclose(fit.estimate, np.exp(inner.estimate + inner.se**2 / 2))


def test_the_errors_follow_formulas_folders_recipes_and_commands(tmp_path, capsys):
    data = build(frame := table())
    plain = data.with_formula("y ~ w")
    assert (plain.sampling, plain.C) == ("known", None)
    loaded = fb.load(fb.fit(plain).save(tmp_path / "fit")).data.with_formula("y ~ w + Z")
    np.testing.assert_array_equal(loaded.C, np.outer(frame["var_z"], [0, 0, 1]))
    assert data.keywords()["covariate_variances"] == repr(ERRORS)
    term = build(frame, "y ~ I(z + 9)", covariate_variances={"I(z+9)": "var_z"})
    np.testing.assert_array_equal(term.C[:, 1], frame["var_z"])

    frame.to_csv(tmp_path / "a.csv", index=False)
    command = ["publish", tmp_path / "a.csv", "--formula", data.formula, "--variance", "D"]
    command += ["--methods", "ybarra-lohr", "--out", tmp_path / "out", "--covariate-variances"]
    assert main([*command, "x:var_x"]) != 0
    assert "x=var_x,z=var_z" in capsys.readouterr().err
    assert main([*command, "x=var_x, z=var_z"]) == 0
    written = pd.read_csv(min((tmp_path / "out").glob("*.csv")))
    np.testing.assert_allclose(written["estimate"], dense(data)[2], rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariate_variances": ["var_x"]}, "must map each covariate"),
        ({"covariate_variances": {"x": "varx2"}}, "no column 'varx2'"),
        ({"covariate_variances": {"xx": "var_x"}}, "no column 'xx'"),
        ({"covariate_variances": {"x": "x"}}, "both a covariate and its variance"),
        ({"covariate_variances": {"y": "D"}}, "names the response"),
        ({"covariate_variances": {"x": "var_x", "X": "D"}}, "twice"),
        ({"covariate_variances": {"x": "w"}}, "Column 'w' has a missing, negative"),
        ({"covariate_variances": {"x": "y"}}, "Column 'y' has a missing.* area '0'"),
        ({"formula": "y ~ x * w"}, "it is in x, x:w"),
        ({"formula": "y ~ I(x**2)"}, "must enter the formula once"),
        ({"formula": "p ~ x", "sampling": "binomial", "n": "n"}, "transform='arcsin'"),
        ({"area": "n", "time": "t", "error_correlation": 0.2}, "both covariate_variances and"),
    ],
)
def test_bad_input_is_refused(options, message):
    frame = table().assign(p=0.5, n=np.arange(24) // 2 + 50, t=np.arange(24) % 2)
    with pytest.raises(fb.DataError, match=message):
        build(frame, **options)


def test_suspect_variances_warn():
    with pytest.warns(fb.DataWarning, match="all noise"):
        build(table(noise=5))
    with pytest.warns(fb.DataWarning, match="no covariate of the formula"):
        assert build(table(), "y ~ w").sampling == "known"


class Posterior:
    """Weighted draws under normal effects, from the joint normal law of (x̂, ẑ, y) in each area."""

    def __init__(self, data, rng, size=12_000):
        X, s, self.data = data.X, data.sampled, data
        self.ols, squares = np.linalg.lstsq(X[s], data.y[s], rcond=None)[:2]
        self.unit = np.sqrt(max(squares[0] / (s.sum() - 4), np.median(data.D[s])))
        self.to_beta = self.unit * np.sqrt(s.sum()) * np.linalg.inv(np.linalg.qr(X[s], mode="r"))
        self.W = np.sqrt(len(X)) * np.linalg.qr(X[:, [0, 3]])[0]
        self.fitted = self.W @ self.W.T @ X[:, 1:3] / len(X)
        self.scale = np.sqrt(np.mean((X[:, 1:3] - self.fitted) ** 2, axis=0))
        centre, shape = np.zeros(12), 0.05 * np.eye(12)
        for n in (3000, 3000, 3000, 3000, size):
            proposal = stats.multivariate_t(centre, shape, df=8, seed=rng)
            logs = self.evaluate(points := proposal.rvs(n)) - proposal.logpdf(points)
            self.w = np.exp(logs - logsumexp(logs))
            centre, shape = self.w @ points, np.cov(points.T, aweights=self.w) + 1e-3 * np.eye(12)
        assert 1 / np.sum(self.w**2) > size / 10

    def evaluate(self, t):
        data, L = self.data, np.zeros((len(t), 2, 2))
        self.beta, sigma = self.ols + t[:, :4] @ self.to_beta.T, np.exp(t[:, 4])
        self.A, slopes = (self.unit * sigma) ** 2, self.beta[:, 1:3]
        L[:, 0, 0], L[:, 1, 1], L[:, 1, 0] = np.exp(t[:, 5]), np.exp(t[:, 6]), t[:, 7]
        S = L @ L.swapaxes(1, 2)
        # The Wishart density on 4 degrees of freedom, and the Jacobian of the Cholesky factor.
        prior = np.linalg.slogdet(S)[1] / 2 - S[:, 0, 0] / 2 - S[:, 1, 1] / 2 + t[:, 5:7] @ [3, 2]
        prior += 2 * t[:, 4] - sigma - np.sum(t[:, [0, 1, 2, 3, 8, 9, 10, 11]] ** 2, axis=1) / 200
        S = S * np.outer(self.scale, self.scale)
        mean = self.fitted + self.W @ t[:, 8:].reshape(-1, 2, 2) * self.scale
        V, r = S[:, None] + data.C[:, 1:3, None] * np.eye(2), data.X[:, 1:3] - mean
        inverse, cross = np.linalg.inv(V), np.einsum("nij,nj->ni", S, slopes)
        gain = np.einsum("naij,nj->nai", inverse, cross)
        centre = self.beta[:, [0, 3]] @ data.X[:, [0, 3]].T + np.einsum("nai,ni->na", mean, slopes)
        centre += np.sum(gain * r, axis=2)
        spread = self.A[:, None] + np.einsum("nai,ni->na", slopes[:, None] - gain, cross)
        self.densities = stats.norm.logpdf(data.y, centre, np.sqrt(spread + data.D))
        gamma = np.nan_to_num(spread / (spread + data.D))
        self.theta = centre + gamma * np.nan_to_num(data.y - centre)
        self.variance = (1 - gamma) * spread
        own = np.log(np.linalg.det(V)) + np.einsum("nai,naij,naj->na", r, inverse, r)
        return prior - own.sum(axis=1) / 2 + np.nansum(self.densities, axis=1)

    def mean(self, values):
        """Return the means and their standard errors."""
        return (mean := self.w @ values), np.sqrt(self.w**2 @ (values - mean) ** 2)


@pytest.mark.slow
def test_the_posterior_and_its_loo_equal_dense_importance_sampling():
    data = build(table(30, sd=1.0))
    fit, oracle = fb.fit(data, "bayes-normal", rng=1), Posterior(data, np.random.default_rng(1))
    assert (fit.converged, fit.diagnostics["route"]) == (True, "loops")
    draws = {name: x.values for name, x in fit.idata["posterior"].data_vars.items()}
    squares = (oracle.theta - fit.estimate) ** 2 + oracle.variance
    beta = fit.model.beta
    for ours, theirs in [
        (draws["theta"], oracle.theta),
        ((draws["theta"] - fit.estimate) ** 2, squares),
        (draws["beta"], oracle.beta),
        ((draws["beta"] - beta) ** 2, (oracle.beta - beta) ** 2),
        (draws["effect_variance"], oracle.A),
        (fit.idata["log_likelihood"]["y"].values, oracle.densities[:, 1:]),
    ]:
        mean, error = oracle.mean(theirs)
        assert_mean(ours, mean, other_error=error)

    # The ratio 1/p(y_i) has a light tail only in areas that are predicted well.
    ratios, errors = oracle.mean(np.exp(-oracle.densities[:, 1:]))
    loo = fb.pointwise_loo(fit, refit=False)
    easy = loo["p_loo"].to_numpy() < 0.1
    own = mean_error(np.exp(-fit.idata["log_likelihood"]["y"].values))
    gaps = np.abs(np.exp(-loo["elpd"]) - ratios) / np.hypot(errors, own)
    assert easy.sum() > 10
    assert (gaps[easy] < 4.5).all()
    # A refit scales the priors by the other areas alone, which moves its density by about 0.01.
    i = int(np.flatnonzero(easy)[0])
    refit = fb.Bayes().engine(data).left_out_density(data, i + 1, np.random.default_rng(1))
    assert refit == pytest.approx(-np.log(ratios[i]), abs=0.04)
    assert np.isfinite(fb.predictive_check(fit)).all(axis=None)


def assert_same_posterior(theirs, fit):
    ours = fit.idata["posterior"]["theta"].values
    for power in (1, 2):
        one, other = ((x - fit.estimate) ** power for x in (theirs.reshape(ours.shape), ours))
        assert_mean(one, other.mean(axis=(0, 1)), other_error=mean_error(other))
    assert fit.converged


@pytest.mark.thorough
@pytest.mark.parametrize("effects", ["normal", "t", "skew"])
def test_each_family_gives_its_textbook_posterior(effects):
    data, textbook = build(table(21, sd=1.0).iloc[1:]), runpy.run_path(TEXTBOOK)["build"]
    own = fb.Bayes(model=lambda y, X, D: textbook(y, X, D, data.C, effects), sampling="known")
    theirs, ours = fb.compare(data, [own, f"bayes-{effects}"], rng=1).fits.values()
    assert_same_posterior(theirs.idata["posterior"]["theta"].values, ours)


@quiet
@pytest.mark.thorough
def test_with_estimated_variances_the_posterior_is_that_of_its_pymc_model():
    data = build(table(20, sd=1.0), "y ~ x + w", df=4)
    fit, rng = fb.fit(data, "bayes-normal", rng=1), np.random.default_rng(1)
    run = Sampler(fit.model.to_pymc()).run({}, draws=1000, chains=4, rng=rng)
    assert_same_posterior(run.draws["theta"], fit)
    loo = fb.pointwise_loo(fit, refit=False).sort_values("p_loo")
    refit = fb.Bayes().engine(data).left_out_density(data, loo.index[0], rng)
    assert refit == pytest.approx(loo["elpd"].iloc[0], abs=0.05)
