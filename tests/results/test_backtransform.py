import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit

import fhbayes as fb
from tests.districts import area_data, districts
from tests.shared import reference, shared_path

SCALES = {
    "log": (np.log, np.exp),
    "logit": (logit, expit),
    "arcsin": (lambda p: np.arcsin(np.sqrt(p)), lambda a: np.sin(np.clip(a, 0, np.pi / 2)) ** 2),
}


def shares(transform, **options):
    table = districts().assign(y=lambda t: t.y / 40, se=lambda t: t.se / 40)
    table.loc[4, "y"], table.loc[5, "se"] = np.nan, 0.0
    return area_data(table, transform=transform, **options)


@pytest.mark.parametrize("transform", SCALES)
def test_variances_are_carried_over_by_the_delta_method(transform):
    data, forward = shares(transform), SCALES[transform][0]
    slope = (forward(data.direct + 1e-6) - forward(data.direct - 1e-6)) / 2e-6
    np.testing.assert_allclose(data.y, forward(data.direct))
    np.testing.assert_allclose(data.D, (slope * data.direct_se) ** 2, rtol=1e-7)
    assert data.model_scale.transform is None
    np.testing.assert_array_equal(data.with_response(data.direct).y, data.y)


@pytest.mark.parametrize("transform", SCALES)
def test_direct_and_exact_estimates_come_back_as_they_were(transform):
    data = shares(transform)
    direct, reml = fb.fit(data, "direct"), fb.fit(data, "reml")
    np.testing.assert_array_equal(direct.estimate, data.direct)
    np.testing.assert_allclose(direct.se, data.direct_se)
    assert reml.estimate[5] == reml.lower[5] == reml.upper[5] == data.direct[5]
    assert reml.mse[5] == 0


@pytest.mark.parametrize("transform", SCALES)
def test_estimate_and_mse_agree_with_adaptive_quadrature(transform):
    fit, inverse = fb.fit(shares(transform), "reml"), SCALES[transform][1]
    inner = fit.model_scale
    for i in (0, 4):
        law = stats.norm(inner.estimate[i], inner.se[i])
        span = {"lb": law.ppf(1e-15), "ub": law.isf(1e-15), "epsabs": 1e-14}
        mse = law.expect(lambda t, i=i: (inverse(t) - fit.estimate[i]) ** 2, **span)
        assert fit.mse[i] == pytest.approx(mse, rel=1e-6)
        if transform != "arcsin":
            assert fit.estimate[i] == pytest.approx(law.expect(inverse, **span), rel=1e-8)
    np.testing.assert_allclose(
        [fit.lower, fit.upper], inverse(np.array([inner.lower, inner.upper]))
    )
    np.testing.assert_allclose(fit.draws(5, rng=1), inverse(inner.draws(5, rng=1)))


def test_a_bayesian_fit_is_transformed_back_draw_by_draw():
    fit = fb.fit(shares("logit"), fb.Bayes(exact=True), rng=1)
    draws = expit(np.asarray(fit.idata["posterior"]["theta"])).reshape(-1, 24)
    np.testing.assert_allclose(fit.estimate, draws.mean(axis=0))
    np.testing.assert_allclose(fit.mse, draws.var(axis=0), atol=1e-20)


def test_intervals_stay_in_range_at_proportions_of_0_and_1():
    table = pd.DataFrame({"y": [0, 0, 0.1, 0.5, 0.9, 1, 1], "n": [3, 8, 10, 4, 10, 2, 9]})
    data = fb.AreaData(table, "y ~ 1", n="n", transform="arcsin")
    np.testing.assert_allclose(data.D, 1 / (4 * table.n))
    for fit in fb.compare(data, ["direct", "reml", "pb"], rng=1).fits.values():
        assert ((fit.lower >= 0) & (fit.lower < fit.upper) & (fit.upper <= 1)).all()
        assert ((fit.lower <= fit.estimate) & (fit.estimate <= fit.upper)).all()


@pytest.mark.parametrize(
    ("transform", "value", "remedy"),
    [
        ("log", 0.0, "above 0"),
        ("log", -1.0, "above 0"),
        ("logit", 1.0, "arcsin"),
        ("arcsin", 12.0, "percent=True"),
        ("arcsin", 0.0, "effective sample sizes"),
    ],
)
def test_values_outside_the_domain_are_refused(transform, value, remedy):
    table = districts().assign(y=lambda t: np.r_[value, t.y[1:] / 40], se=0.02)
    with pytest.raises(fb.DataError, match=f"'01001'.*{remedy}"):
        area_data(table, transform=transform)


@pytest.mark.filterwarnings("ignore::fhbayes.BoundaryWarning")
@pytest.mark.parametrize(
    ("transform", "mean", "A", "D"),
    [("log", 10.0, 0.25, 0.25), ("logit", -2.0, 0.3, 0.3), ("arcsin", 0.5, 0.01, 0.01)],
)
def test_intervals_cover_and_the_naive_bias_is_gone(transform, mean, A, D):
    rng, (forward, inverse), m = np.random.default_rng(0), SCALES[transform], 200
    level = inverse(np.full(m, mean))
    se = np.sqrt(D) * 2e-6 / (forward(level + 1e-6) - forward(level - 1e-6))
    data = fb.AreaData(
        pd.DataFrame({"y": level, "e": se}), "y ~ 1", moe="e", moe_level=0.6827, transform=transform
    )
    rows = []
    for _ in range(200):
        theta = rng.normal(mean, np.sqrt(A), m)
        fit = fb.fit(data.with_response(inverse(rng.normal(theta, np.sqrt(data.D)))), "reml")
        truth, naive = inverse(theta), inverse(fit.model_scale.estimate)
        covered = (fit.lower <= truth) & (truth <= fit.upper)
        errors = [(each - truth).mean() / level[0] for each in (fit.estimate, naive)]
        rows.append([covered.mean() - 0.95, *errors])
    means, ses = np.mean(rows, axis=0), stats.sem(rows)
    # Coverage and bias are right only up to terms of order 1/m.
    assert (np.abs(means[:2]) < 4 * ses[:2] + 1 / m).all()
    assert means[2] < -4 * ses[2]


@pytest.mark.parametrize("name", ["milk", "eusilca", "eusilca_out_of_sample"])
def test_agreement_with_emdi(name):
    for result in reference(name)["extra"]["transformed"]:
        arcsin, way = result["transformation"] == "arcsin", result["backtransformation"]
        data = fb.AreaData(
            shared_path("data", f"{name}.csv"),
            result["formula"],
            area="area",
            transform=result["transformation"],
            **({"variance": "var_mtmed", "n": "n"} if arcsin else {"variance": "D"}),
        )
        fit, rtol = fb.fit(data, result["method"]), result["rtol"]
        inner, theirs = fit.model_scale, np.array(result["eblup"], dtype=float)
        assert fit.effect_variance == pytest.approx(result["A"], rel=rtol)
        np.testing.assert_allclose(fit.parameters["estimate"].iloc[:-1], result["beta"], rtol=rtol)
        used = ~np.isnan(theirs)
        if way == "bc_crude":
            used &= data.sampled | (result["method"] == "reml")  # See the last test.
            np.testing.assert_allclose(fit.estimate[used], theirs[used], rtol=rtol)
            # emdi's MSE is the first term of the lognormal variance.
            first_term = fit.mse * inner.mse / np.expm1(inner.mse)
            np.testing.assert_allclose(first_term[used], np.array(result["mse"])[used], rtol=rtol)
        elif way == "bc":
            used &= data.sampled
            np.testing.assert_allclose(fit.estimate[used], theirs[used], rtol=rtol)
        elif way == "naive":
            used &= (inner.estimate > 0) & (inner.estimate < np.pi / 2)
            naive = data.to_original_scale(inner.estimate)
            np.testing.assert_allclose(naive[used], theirs[used], rtol=rtol)
        else:
            used &= data.sampled
            slud_maiti = np.exp(inner.estimate + fit.effect_variance * fit.shrinkage / 2)
            np.testing.assert_allclose(slud_maiti[used], theirs[used], rtol=rtol)


def test_unsampled_areas_agree_with_emdi():
    spec = reference("eusilca_out_of_sample")
    data = fb.AreaData(
        shared_path("data", spec["dataset"]), spec["formula"], area="area", variance="D"
    )
    for result in spec["extra"]["out_of_sample"]:
        fit = fb.fit(data, result["method"])
        areas = fit.areas.loc[result["areas"]]
        np.testing.assert_allclose(areas["estimate"], result["prediction"], rtol=result["rtol"])
        if result["mse"] is not None:
            # emdi adds the bias of the estimate of A, which is 0 for REML and negative for ML.
            mse = areas["mse"] + fit.diagnostics["effect_variance_bias"]
            np.testing.assert_allclose(mse, result["mse"], rtol=result["rtol"])


@pytest.mark.filterwarnings("error")
def test_an_overflow_is_refused_unless_the_direct_estimate_stands():
    table = districts()
    table.loc[3, ["y", "x"]] = np.nan, 1e4
    table.loc[4, "se"] = 500.0
    data = area_data(table, transform="log")
    assert fb.fit(data, "direct").se[4] == 500
    with pytest.raises(fb.DataError, match="'01007' overflows"):
        fb.fit(data, "mix")
