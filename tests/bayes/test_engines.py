"""New families, sampling models and structures, each defined here, reach the right posterior."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import interpolate, special, stats

import fhbayes as fb
from fhbayes import registry
from fhbayes.bayes import correlated
from fhbayes.effects import BuiltinFamily
from fhbayes.effects.base import Shape
from fhbayes.effects.mixtures import NUMPY, NormalComponents
from fhbayes.errors import Unavailable
from fhbayes.model.known_variances import KnownVariances
from fhbayes.model.sampling import PyMCTerm, Sampling
from fhbayes.results import Batch
from tests.bayes.oracle import NormalPosterior, assert_mean, default_priors, mean_error, simulated


class Disguised:
    def covariance(self, data, effect_variance):
        return effect_variance * np.eye(len(data.ids))


class DisguisedWithTerm(Disguised):
    def pymc_term(self, data, innovations, effect_variance):
        return effect_variance**0.5 * innovations


class Chain:
    parameters = {"rho": (-1, 1)}  # noqa: RUF012

    def covariance(self, data, effect_variance, rho):
        place = np.arange(len(data.ids))
        return effect_variance * rho ** np.abs(place - place[:, None])


class Groups:
    parameters = {"group_variance": (0, np.inf)}  # noqa: RUF012

    def covariance(self, data, effect_variance, group_variance):
        group = np.arange(len(data.ids)) // 4
        return effect_variance * np.eye(len(group)) + group_variance * (group == group[:, None])


class Idle(Disguised):
    parameters = {"a": (0, 1), "b": (2, 4), "c": (-1, 1)}  # noqa: RUF012

    def covariance(self, data, effect_variance, **others):
        return super().covariance(data, effect_variance)


@dataclass(frozen=True)
class TwoPeaks(BuiltinFamily):
    gap: float | None = None
    label = "two-peaked"
    shapes = (Shape("gap", 0.0, 0.9, (2.0, 2.0)),)

    def _sample(self, size, rng, gap):
        return gap * rng.choice([-1, 1], size) + np.sqrt(1 - gap**2) * rng.standard_normal(size)

    def _components(self, xp, rule, gap):
        return NormalComponents(np.log([0.5, 0.5]), 1 - gap * gap, gap * np.array([-1.0, 1.0]))


class Counts(Sampling):
    """Poisson counts with a log link."""

    def normal_approximation(self):
        y = self.data.y + 0.5
        return KnownVariances(fb.AreaData.from_arrays(np.log(y), 1 / y, self.data.X))

    def pymc_term(self, pm, beta, effects):
        y, eta = np.nan_to_num(self.data.y), self.data.X @ beta + effects
        return PyMCTerm(pm.math.exp(eta), y * eta - pm.math.exp(eta) - special.gammaln(y + 1))


@pytest.fixture
def register(monkeypatch):
    def add(cls, kind, word):
        monkeypatch.setitem(registry.ENTRIES, cls.__name__, registry.Entry(kind, __name__, word))

    return add


def sampled_as(word, data):
    other = object.__new__(type("Other", (fb.AreaData,), {"sampling": word}))
    vars(other).update(vars(data))
    return other


def sample(model):
    from fhbayes.bayes.nuts import Sampler

    run = Sampler(model).run({}, draws=1000, chains=4, rng=np.random.default_rng(1))
    return {name: x.reshape(4, 1000, *x.shape[1:]) for name, x in run.draws.items()}


def test_a_new_family_is_one_class_and_one_line(register):
    register(TwoPeaks, "family", "peaks")
    assert fb.Bayes("peaks(0.5)").name == "bayes-peaks(0.5)"
    with pytest.raises(fb.DataError, match=r"gap must be a number above 0 and at most 0\.9"):
        TwoPeaks(2)
    data = simulated(m=8, slope=False, A=3)
    fit = fb.fit(data, fb.Bayes("peaks"), rng=1)
    assert fit.diagnostics["priors"]["gap"] == "gap ~ Beta(2, 2) on (0, 0.9)"
    scale, mean, covariance = default_priors(data.y, data.X, data.D)
    axes = mean + scale * np.linspace(-5, 5, 61), scale * np.linspace(0.02, 6, 100)
    mu, sigma, gap = (x[..., None] for x in np.meshgrid(*axes, np.arange(0.025, 0.9, 0.05)))
    sd = np.sqrt(sigma**2 * (1 - gap**2) + data.D)
    weights = sum(stats.norm.pdf(data.y, mu + s * gap * sigma, sd) for s in (-1, 1))
    weights = weights.prod(-1, keepdims=True) * stats.norm.pdf(mu, mean, covariance**0.5)
    weights *= stats.gamma.pdf(sigma, 2, scale=scale) * gap * (0.9 - gap)
    for name, x in {"gap": gap, "effect_variance": sigma**2}.items():
        assert_mean(fit.idata["posterior"][name], np.average(x, weights=weights))


@pytest.mark.parametrize("family", ["t(4)", "skew(3)", "skew-t(5, 2)", "laplace", "exponential"])
def test_the_density_of_the_innovations_is_the_familys(family):
    family, z = fb.Bayes(family).family, np.linspace(-0.9, 8, 12)
    np.testing.assert_allclose(family.log_density(NUMPY, {}, z), family.logpdf(z), atol=1e-4)


def test_a_new_sampling_model_with_a_link_matches_quadrature(register):
    register(Counts, "sampling", "counts")
    y = np.array([0.0, 3, 1, 6, 2, 9, 4, 2])
    data = fb.AreaData.from_arrays(y, y + 0.5)
    data = sampled_as("counts", data)
    fit = fb.Bayes().fit(data, level=0.95, rng=np.random.default_rng(1))
    scale, mean, covariance = default_priors(np.log(y + 0.5), data.X, 1 / (y + 0.5))
    mu, sigma = np.meshgrid(np.linspace(-3, 4, 71), np.arange(0.025, 4, 0.05))
    z = np.linspace(-6, 6, 161)
    rate = np.exp(mu[..., None] + sigma[..., None] * z)[:, :, None]
    joint = np.exp(y[:, None] * np.log(rate) - rate - z**2 / 2)
    weights = joint.sum(-1).prod(-1) * stats.norm.pdf(mu, mean, covariance**0.5)
    weights *= stats.gamma.pdf(sigma, 2, scale=scale)
    expected = np.tensordot(weights, (joint * rate).sum(-1) / joint.sum(-1)) / weights.sum()
    assert_mean(fit.idata["posterior"]["theta"], expected)


def test_a_sampling_model_without_a_term_is_refused():
    data = sampled_as("unheard-of", simulated())
    with pytest.raises(Unavailable, match="no PyMC term"):
        fb.Bayes().engine(data)


def test_the_pymc_model_of_direct_estimates_has_the_presets_posterior():
    data = simulated(A=0.5, unsampled=2)
    data = fb.AreaData.from_arrays(1000 + 50 * data.y, 2500 * data.D, data.X)
    fit = fb.fit(data, fb.Bayes(exact=True), rng=1)
    draws = sample(fit.model.to_pymc())
    assert_mean(draws["theta"], fit.estimate)
    assert_mean((draws["theta"] - fit.estimate) ** 2, fit.mse)
    assert_mean(draws["effect_variance"], fit.effect_variance)


def test_the_pymc_model_of_records_has_the_presets_posterior():
    fit = fb.fit(fb.datasets.load("crops"), fb.Bayes(exact=True), rng=1)
    draws = sample(fit.model.to_pymc())
    assert_mean(draws["theta"], fit.estimate)
    assert_mean((draws["theta"] - fit.estimate) ** 2, fit.mse)


@pytest.mark.parametrize("family", ["t", "exponential"])
def test_a_structure_under_another_family_matches_the_marginal_model(family):
    data = simulated(A=0.5, unsampled=1)
    fit = fb.fit(data, fb.Bayes(family, structure=DisguisedWithTerm()), rng=1)
    theta = fb.fit(data, fb.Bayes(family), rng=2).idata["posterior"]["theta"]
    expected, error = np.mean(np.asarray(theta), (0, 1)), mean_error(theta)
    assert_mean(fit.idata["posterior"]["theta"], expected, other_error=error)


def test_what_a_structure_rules_out_is_refused():
    data, method = simulated(), fb.Bayes(structure=Disguised())
    assert method.name == "bayes-normal(Disguised)"
    assert "Disguised" in method.describe()
    with pytest.raises(Unavailable, match="fit normal effects, the nearest"):
        fb.fit(data, fb.Bayes("t", structure=Disguised()))
    with pytest.raises(fb.DataError, match="improper"):
        fb.fit(simulated(m=8), fb.Bayes(structure=Groups(), priors="flat-variance"))
    fit = fb.fit(data, method, rng=1)
    for new_effects in (False, True):
        assert fb.posterior_predictive(fit, new_effects=new_effects).shape == (4000, 15)


@pytest.mark.parametrize(("structure", "error"), [(Disguised(), 1e-3), (Idle(), 2e-2)])
def test_independent_effects_in_disguise_have_the_exact_posterior(structure, error):
    data = simulated(census=1, unsampled=2)
    fit = fb.fit(data, fb.Bayes(structure=structure), rng=1)
    exact = fb.fit(data, fb.Bayes(exact=True), rng=1)
    for name in ("estimate", "mse", "lower", "upper", "shrinkage"):
        np.testing.assert_allclose(getattr(fit, name), getattr(exact, name), error, error)
    np.testing.assert_allclose(fit.parameters[:2], exact.parameters[:2], error, error)
    np.testing.assert_allclose(fit.parameters.iloc[2], exact.parameters.iloc[2], 10 * error)
    assert (fit.estimate[1], fit.mse[1]) == (data.y[1], 0)


def dense(data, structure, **values):
    """Return the log-likelihood, and the mean and covariance of θ, with β integrated out."""
    s = data.sampled
    _, mean, covariance = default_priors(data.y[s], data.X[s], data.D[s])
    K = data.X @ covariance @ data.X.T + structure.covariance(data, **values)
    V, r = K[np.ix_(s, s)] + np.diag(data.D[s]), (data.y - data.X @ mean)[s]
    gain = np.linalg.solve(V, K[s]).T
    log_likelihood = -(np.linalg.slogdet(V)[1] + r @ np.linalg.solve(V, r)) / 2
    return log_likelihood, data.X @ mean + gain @ r, K - gain @ K[s]


@pytest.mark.parametrize("structure", [Chain(), Groups()])
def test_two_parameters_match_plain_quadrature(structure):
    data, [name] = simulated(m=16, census=1, unsampled=1), structure.parameters
    s = data.sampled
    scale = default_priors(data.y[s], data.X[s], data.D[s])[0]
    # Midpoints in coordinates that crowd the nodes where the density changes fast.
    t = np.arange(0.01, 1, 0.02)
    sds = 8 * scale * t**3
    prior = stats.gamma.logpdf(sds, 2, scale=scale) + 2 * np.log(t)
    others, other_prior = sds**2, prior
    if name == "rho":
        others, other_prior = -np.cos(np.pi * t), np.log(np.sin(np.pi * t))
    laws = [dense(data, structure, effect_variance=x**2, **{name: y}) for x in sds for y in others]
    heights, means, covariances = map(np.array, zip(*laws, strict=True))
    weights = special.softmax(heights.reshape(50, 50) + prior[:, None] + other_prior)
    mean = weights.ravel() @ means
    covariance = np.tensordot(weights.ravel(), covariances, 1)
    covariance += np.cov(means.T, aweights=weights.ravel(), ddof=0)
    fit = fb.fit(data, fb.Bayes(structure=structure), rng=1)
    np.testing.assert_allclose(fit.estimate, mean, atol=3e-3)
    np.testing.assert_allclose(fit.mse, np.diag(covariance), rtol=5e-3, atol=1e-9)
    row, margin = fit.parameters.loc[name], weights.sum(axis=0)
    assert abs(row["estimate"] - margin @ others) < 0.02 * row["se"]
    distribution = interpolate.CubicSpline(t + 0.01, np.cumsum(margin))
    ends = row[["lower", "upper"]].to_numpy()
    places = np.arccos(-ends) / np.pi if name == "rho" else (ends**0.5 / scale / 8) ** (1 / 3)
    below = distribution(places)
    np.testing.assert_allclose(below, [0.025, 0.975], atol=5e-3)
    centred = np.asarray(fit.idata["posterior"]["theta"]) - mean
    assert_mean(centred[..., 2:] * centred[..., [-2]], covariance[-2, 2:])


def test_the_log_likelihood_is_that_of_an_area_given_the_others(monkeypatch):
    monkeypatch.setattr(correlated._Lattice, "spread", lambda self, nodes, rng: self.points[nodes])
    data = simulated()
    fit = fb.fit(data, fb.Bayes(structure=Chain()), rng=1)
    draw = fit.idata["posterior"].isel(chain=1, draw=7)
    V = Chain().covariance(data, float(draw["effect_variance"]), float(draw["rho"]))
    V, r = V + np.diag(data.D), data.y - data.X @ np.asarray(draw["beta"])
    whole, rest = (stats.multivariate_normal.logpdf(r[i:], cov=V[i:, i:]) for i in (0, 1))
    assert float(fit.idata["log_likelihood"]["y"][1, 7, 0]) == pytest.approx(whole - rest)


def test_the_left_out_density_under_a_structure_is_the_predictive_one():
    data = simulated(outlier=5)
    priors = fb.Priors(fb.priors.Gamma(2, 1), fb.priors.NormalCoefficients(0, 3))
    others = fb.AreaData.from_arrays(np.append(np.nan, data.y[1:]), data.D, data.X)
    oracle = NormalPosterior(others, stats.gamma(2).logpdf, (np.zeros(2), 9 * np.eye(2)))
    engine = fb.Bayes(priors=priors, structure=Disguised()).engine(data)
    found = engine.left_out_density(data, 0, np.random.default_rng(1))
    assert found == pytest.approx(oracle.log_predictive(0, data.y[0], data.D[0]), abs=1e-3)


def test_a_batch_under_a_structure_is_close_to_its_single_fit():
    data, method = simulated(unsampled=1), fb.Bayes(structure=Chain())
    fit = fb.fit(data, method, rng=1)
    batch = method.fit_batch(Batch.of(data, np.random.default_rng(1)), level=0.95)
    np.testing.assert_array_less(np.abs(batch.upper[0] - fit.upper), 0.02 * fit.se)
    assert batch.parameters["rho"][0] == pytest.approx(
        fit.parameters.at["rho", "estimate"], abs=0.01
    )
