import runpy
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import fhbayes as fb
from fhbayes.bayes import nuts
from fhbayes.bayes.loops.emit import machine_code
from fhbayes.bayes.symbolic import pm, pt, pytensor
from tests.bayes.oracle import (
    NormalPosterior,
    assert_mean,
    brute_force,
    mean_error,
    simulated,
    without,
)

MODELS = Path(__file__).resolve().parents[2] / "models"
PRESETS = {"normal": "bayes-normal", "student_t": "bayes-t", "skew_normal": "bayes-skew"}
DATA = simulated(m=12, A=0.5, unsampled=1)


def builder(name):
    return runpy.run_path(str(MODELS / f"{name}.py"))["build"]


@pytest.mark.parametrize("name", PRESETS)
def test_each_textbook_model_gives_the_packaged_posterior(name):
    comparison = fb.compare(DATA, [fb.Bayes(model=builder(name)), PRESETS[name]], rng=1)
    textbook, packaged = (fit.idata["posterior"] for fit in comparison.fits.values())
    for variable in packaged.data_vars:
        centre = packaged[variable].values.mean(axis=(0, 1))
        for power in (1, 2):
            own, ours = ((x[variable].values - centre) ** power for x in (textbook, packaged))
            assert_mean(own, ours.mean(axis=(0, 1)), other_error=mean_error(ours))
    assert not comparison.unconverged
    assert {fit.diagnostics["route"] for fit in comparison.fits.values()} == {"loops"}
    assert comparison.fits["bayes-model"].parameters.index[2] == "effect_variance"


def test_refits_of_an_own_model_share_its_machine_code():
    method = fb.Bayes(model=builder("normal"))
    fb.fit(DATA, method, rng=1)
    before = machine_code.cache_info()
    other = DATA.with_response(1.1 * DATA.y[::-1][np.r_[1:12, 0]])
    theta = fb.fit(other, method, rng=1).idata["posterior"]["theta"]
    assert machine_code.cache_info()[:2] == (before.hits + 1, before.misses)
    assert_mean(theta, NormalPosterior(other).estimate)


def test_loo_of_an_own_model_refits_the_worst_area(monkeypatch):
    monkeypatch.setattr("fhbayes.bayes.engine.BayesEngine.most_refits", lambda *_: 1)
    data, method = simulated(m=30, A=2), fb.Bayes(model=builder("normal"))
    with pytest.warns(fb.ConvergenceWarning, match="At most 1 area"):
        table = fb.pointwise_loo(fb.fit(data, method, rng=1))
    [i] = np.flatnonzero(table["refitted"])
    expected = NormalPosterior(without(data, i)).log_predictive(i, data.y[i], data.D[i])
    assert i == table["pareto_k"].argmax()
    assert abs(table["elpd"].iloc[i] - expected) < 4.5 * brute_force(data, i, method)[1]


def marginalised(y, X, D, *, named=False):
    """Normal effects with A = 2, integrated out: theta is drawn given y, and so knows it."""
    sampled = np.flatnonzero(~np.isnan(y))
    gain = np.nan_to_num(2 / (2 + D))
    with pm.Model() as model:
        direct = pm.Data("direct", y[sampled])
        mu = X @ pm.Normal("beta", 0, 100, shape=X.shape[1])
        noise = np.sqrt(2 * (1 - gain)) * pm.Normal("z", shape=len(y))
        pull = (np.eye(len(y)) * gain)[:, sampled] @ (direct - mu[sampled])
        pm.Deterministic("theta", mu + pull + noise)
        law = mu[sampled], np.sqrt(2 + D[sampled])
        if named:
            density = pm.Deterministic("log_likelihood", pm.logp(pm.Normal.dist(*law), direct))
            pm.Potential("y", density.sum())
        else:
            pm.Normal("y", *law, observed=direct)
    return model


@pytest.mark.parametrize("named", [False, True])
def test_loo_takes_the_models_own_likelihood(named):
    method = fb.Bayes(model=partial(marginalised, named=named))
    fit, (y, X, D) = (
        fb.fit(DATA, method, rng=1),
        (x[DATA.sampled] for x in (DATA.y, DATA.X, DATA.D)),
    )
    precision = np.linalg.inv(np.diag(2 + D) + 100**2 * X @ X.T)
    expected = stats.norm.logpdf(
        precision @ y / precision.diagonal(), 0, precision.diagonal() ** -0.5
    )
    density = np.asarray(fit.idata["log_likelihood"]["y"])
    errors = mean_error(np.exp(expected - density))
    assert (abs(fb.pointwise_loo(fit)["elpd"] - expected) < 4.5 * errors).all()
    assert "log_likelihood" not in fit.idata["posterior"]
    last = np.flatnonzero(DATA.sampled)[-1]
    refit = method.engine(DATA).left_out_density(DATA, last, np.random.default_rng(1))
    assert abs(refit - expected[-1]) < 4.5 * errors[-1]


def test_a_study_compiles_a_model_once_if_y_is_its_data(monkeypatch):
    calls, compile_loops = [], nuts._compile_loops
    monkeypatch.setattr(nuts, "_compile_loops", lambda *x: calls.append(x) or compile_loops(*x))
    method = fb.Bayes(model=partial(marginalised))
    scenario = fb.Scenario.from_data(DATA, effect_variance=2.0)
    assert not len(fb.simulate(scenario, [method], n_replicates=3, rng=1).failures)
    other = DATA.with_response(DATA.y + np.arange(12))
    reused = fb.fit(other, method, rng=1).areas
    assert len(calls) == 1
    assert reused.equals(fb.fit(other, fb.Bayes(model=partial(marginalised)), rng=1).areas)
    fb.fit(fb.AreaData.from_arrays(DATA.y, 2 * DATA.D, DATA.X), method, rng=1)
    assert len(calls) == 3  # D is a constant of this model, so other variances compile again.


def no_theta(y, X, D):
    with pm.Model() as model:
        pm.Normal("mu")
    return model


def short_theta(y, X, D):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("theta", shape=3), observed=y[:3])
    return model


def no_likelihood(y, X, D):
    with pm.Model() as model:
        pm.Normal("theta", shape=len(y))
    return model


def theta_from_D(y, X, D):
    """NaN for an area without a direct estimate, while the likelihood stays finite."""
    with pm.Model() as model:
        mu = pm.Normal("mu")
        pm.Deterministic("theta", mu * D)
        pm.Normal("y", mu, observed=y[~np.isnan(y)])
    return model


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fb.Bayes(model="normal.py"), "must be a function"),
        (lambda: fb.Bayes(model=lambda data: None), "takes y, X and D"),
        (lambda: fb.fit(DATA, fb.Bayes(model=no_likelihood)), "observes no data"),
        (lambda: fb.fit(DATA, fb.Bayes(model=theta_from_D)), "not a finite number for area.*NaN"),
        (lambda: fb.Bayes(fb.StudentT(), model=no_theta), "Leave out"),
        (lambda: fb.fit(DATA, fb.Bayes(model=lambda y, X, D: None)), "must return a pm.Model"),
        (lambda: fb.fit(DATA, fb.Bayes(model=no_theta)), "no variable named 'theta'"),
        (lambda: fb.fit(DATA, fb.Bayes(model=short_theta)), "there are 12 areas"),
        (lambda: fb.fit(simulated(census=1), fb.Bayes(model=builder("normal"))), "0 for area '1'"),
    ],
)
def test_bad_models_are_refused(make, message):
    with pytest.raises(fb.DataError, match=message):
        make()


@pytest.mark.slow
def test_a_model_with_other_operations_is_compiled_by_nutpie():
    def random_walk(y, X, D):
        with pm.Model() as model:
            theta = pm.Deterministic("theta", pt.cumsum(pm.Normal("steps", shape=len(y))))
            pm.Normal("y", theta, pytensor.shared(np.sqrt(D)), observed=y)
        return model

    data = simulated(m=5)
    K = np.minimum.outer(np.r_[1:6], np.r_[1:6])
    fit = fb.fit(data, fb.Bayes(model=random_walk), rng=1)
    assert_mean(fit.idata["posterior"]["theta"], K @ np.linalg.solve(K + np.diag(data.D), data.y))
    assert fit.diagnostics["route"] == "nutpie"
    assert "do not cover" in fit.diagnostics["route_reason"]


@pytest.mark.thorough
@pytest.mark.parametrize("name", PRESETS)
def test_each_file_runs_alone(name, tmp_path):
    output = subprocess.check_output(
        [sys.executable, MODELS / f"{name}.py"], cwd=tmp_path, text=True
    )
    assert "effect_variance" in output
    assert "not converged" not in output
