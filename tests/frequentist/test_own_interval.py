"""An interval of the user's own, in an EBLUP or as a method without an MSE."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import ndtri

import fhbayes as fb
from fhbayes.results import Batch, fit_batch
from tests.own_parts import Decay
from tests.test_conformance import EXAMPLES, N_AREAS, write

pytestmark = pytest.mark.filterwarnings("ignore::fhbayes.FHBayesWarning")


def lopsided(fit, *, level, rng):
    return fit.lower, fit.upper + fit.se


def by_draws(fit, *, level, rng):
    return np.quantile(fit.draws(200), [(1 - level) / 2, (1 + level) / 2], axis=0)


class NoMSE:
    """The direct interval, with nothing but its ends."""

    def fit(self, data, *, level, rng):
        lower, upper = stats.norm.interval(level, data.y, np.sqrt(data.D))
        return fb.Fit(data, data.y, lower=lower, upper=upper, level=level)


class BatchedNoMSE(NoMSE):
    def fit_batch(self, batch, *, level):
        ends = stats.norm.interval(level, batch.y, np.sqrt(batch.data.D))
        return fb.BatchFit(batch.y, None, *ends)


@pytest.mark.parametrize("sampling", [*EXAMPLES, "structure"])
def test_it_changes_only_the_ends_under_every_model(sampling, tmp_path):
    options = {"structure": Decay(np.arange(N_AREAS))} if sampling == "structure" else {}
    options |= {"mse": fb.BootstrapMSE(20)} if sampling == "binomial-units" else {}
    data = write(sampling.replace("structure", "known"), tmp_path)[0]
    methods = [fb.EBLUP(**options), fb.EBLUP(interval=lopsided, **options)]
    (_, plain), (label, own) = fb.compare(data, methods, rng=1).fits.items()
    assert label.endswith(" lopsided")
    assert "user's own (lopsided)" in own.method.describe()
    expected, top = plain.areas, 1 if "binomial" in sampling else np.inf
    if sampling == "indicator-units":  # Its default is a bootstrap interval, not the normal one.
        half, top = ndtri(0.975) * plain.se, 1
        expected["lower"], expected["upper"] = (
            (plain.estimate - half).clip(0),
            plain.estimate + half,
        )
    expected["upper"] = np.minimum(expected["upper"] + plain.se, top)
    pd.testing.assert_frame_equal(own.areas, expected, rtol=1e-7)
    pd.testing.assert_frame_equal(own.parameters, plain.parameters)


def test_it_can_draw_from_the_fit_and_follows_the_seed():
    milk, method = fb.datasets.load("milk"), fb.EBLUP(interval=by_draws)
    first, again, other = (fb.fit(milk, method, rng=seed).lower for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).all()


def test_a_study_scores_it_like_the_built_in_interval():
    def normal(fit, *, level, rng):
        return stats.norm.interval(level, fit.estimate, fit.se)

    methods = {"plain": "mix", "own": fb.EBLUP("mix", interval=normal)}
    study = fb.simulate(fb.Scenario(np.linspace(0.5, 2, 10), 1.0), methods, n_replicates=20, rng=1)
    plain, own = study.summary()[["coverage", "length", "mse", "effect_variance_bias"]].to_numpy()
    np.testing.assert_allclose(own, plain, rtol=1e-6)


@pytest.mark.parametrize(
    ("ends", "message"),
    [
        (lambda fit: None, "must return two arrays"),
        (lambda fit: np.column_stack([fit.lower, fit.upper]), "each of the 43 areas"),
        (lambda fit: (fit.upper, fit.lower), "lower end above its upper end for 43 areas"),
        (lambda fit: ([np.nan, *fit.lower[1:]], fit.upper), "not finite for area '1'"),
    ],
)
def test_bad_ends_are_refused(ends, message):
    with pytest.raises(fb.DataError, match=message):
        fb.fit(fb.datasets.load("milk"), fb.EBLUP(interval=lambda fit, level, rng: ends(fit)))


@pytest.mark.parametrize("interval", ["fab", fb.FAB, lambda fit: None])
def test_what_is_no_interval_is_refused_with_the_signature(interval):
    with pytest.raises(fb.DataError, match=r"interval\(fit, \*, level, rng\)"):
        fb.EBLUP(interval=interval)


@pytest.mark.slow
def test_both_are_compared_saved_and_reported(tmp_path):
    milk = fb.datasets.load("milk")
    methods = {"ends": NoMSE(), "direct": "direct", "own": fb.EBLUP(interval=lopsided)}
    comparison = fb.compare(milk, methods, rng=1)
    ends, direct, _ = comparison.fits.values()
    assert np.isnan(ends.mse).all()
    np.testing.assert_allclose(ends.se, direct.se)
    assert comparison.summary().at["ends", "note"].startswith("no MSE")
    loaded = fb.load(comparison.save(tmp_path / "saved"))
    pd.testing.assert_frame_equal(loaded.areas, comparison.areas)
    pd.testing.assert_frame_equal(loaded.summary(), comparison.summary())
    np.testing.assert_array_equal(loaded.fits["own"].draws(3), comparison.fits["own"].draws(3))
    with pytest.raises(fb.DataError, match="lopsided is your own code"):
        fb.fit(milk, loaded.fits["own"].method)
    page = comparison.to_html(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "no MSE" in page
    assert "interval=lopsided" in page


def test_a_transform_makes_up_no_mse():
    data = fb.AreaData(fb.datasets.load("milk").frame, "y ~ 1", se="se", transform="log")
    fit, direct = fb.fit(data, NoMSE()), fb.fit(data, "direct")
    assert np.isnan(fit.mse).all()
    assert np.isfinite(fit.se).all()
    np.testing.assert_allclose([fit.lower, fit.upper], [direct.lower, direct.upper])


@pytest.mark.parametrize("method", [NoMSE(), BatchedNoMSE()])
def test_a_batch_without_an_mse_has_nan_for_it(method):
    milk = fb.datasets.load("milk")
    fits = fit_batch(method, Batch(milk, np.array([milk.y] * 2), lambda row: None), level=0.95)
    assert not fits.failures
    assert np.isnan(fits.mse).sum() == 2 * 43


def test_a_fit_needs_an_mse_or_both_ends():
    milk = fb.datasets.load("milk")
    with pytest.raises(fb.DataError, match="both lower and upper"):
        fb.Fit(milk, milk.y, lower=milk.y)
    with pytest.raises(fb.DataError, match="lower is above upper"):
        fb.Fit(milk, milk.y, lower=milk.y + 1, upper=milk.y)
    np.testing.assert_allclose(fb.Fit(milk, milk.y, se=milk.direct_se).mse, milk.D)


def test_a_study_and_an_audit_score_a_method_without_an_mse(tmp_path):
    methods = {"direct": "direct", "ends": NoMSE(), "batched": BatchedNoMSE()}
    study = fb.simulate(fb.Scenario(np.linspace(0.5, 2, 10), 1.0), methods, n_replicates=20, rng=1)
    summary = fb.load(study.save(tmp_path / "study")).summary()
    scores = summary[["coverage", "coverage_mcse", "length", "mse", "failures"]].to_numpy()
    np.testing.assert_allclose(scores[1:], [scores[0]] * 2)
    assert summary["mse_relative_bias"].isna().tolist() == [False, True, True]
    audit = fb.audit(fb.datasets.load("milk"), methods, n_replicates=8, rng=1)
    assert audit.summary()["failures"].eq(0).all()
