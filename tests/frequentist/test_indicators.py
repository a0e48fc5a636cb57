"""The empirical best predictor of an indicator, beside plain simulation and quadrature."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import fhbayes as fb
from tests import households
from tests.households import DEFINITIONS, LINE
from tests.shared import shared_path

UNITS = households.census()
SAMPLE = households.survey(UNITS)
QUICK = fb.EBLUP("reml", mse=fb.BootstrapMSE(20))
COLUMNS = ["estimate", "se", "lower", "upper"]
quiet = pytest.mark.filterwarnings("ignore::fhbayes.FHBayesWarning")


def simulated_incomes(fit, units, sample, size):
    means, variances, sd = households.conditional_law(fit, units, sample)
    rng = np.random.default_rng(1)
    effects = rng.normal(0, np.sqrt(variances), (size, len(variances)))[:, units["area"]]
    return np.exp(means + effects + rng.normal(0, sd, effects.shape))


@pytest.mark.parametrize("excludes", [False, True])
def test_every_indicator_is_the_mean_of_a_plain_simulation(excludes):
    units = UNITS.drop(SAMPLE.index) if excludes else UNITS
    data = households.data(units, SAMPLE, population_excludes_sample=excludes)
    definitions = DEFINITIONS | {"own": np.std}
    names = {name: name for name in DEFINITIONS} | {"own": np.std}
    fits = fb.indicators(data, names, QUICK, rng=1)
    incomes = simulated_incomes(fits["mean"], units, SAMPLE, 1000)
    for area in (0, 19):
        known = SAMPLE["income"][(SAMPLE["area"] == area) & excludes]
        rows = [np.append(y, known) for y in incomes[:, units["area"] == area]]
        for name, definition in definitions.items():
            values = np.array([definition(y) for y in rows])
            error = values.std() * np.sqrt(1 / len(values) + 1 / 512)
            assert abs(fits[name].estimate[area] - values.mean()) < 4 * error, name


@quiet
@pytest.mark.parametrize("power", [0.0, 0.3, 1.0, 1.6])
def test_means_over_units_equal_adaptive_quadrature(power):
    shift, own = 500.0, np.flatnonzero(UNITS["area"] == 19)
    data = households.data(transform="box-cox", power=power, shift=shift)
    fits = fb.indicators(data, list(DEFINITIONS)[:4], QUICK, rng=1)
    means, variances, sd = households.conditional_law(
        fits["mean"], UNITS, SAMPLE, lambda y: special.boxcox(y + shift, power)
    )
    law = stats.norm(means[own], np.sqrt(sd**2 + variances[19]))

    def below(y):  # What the transform cannot reach counts as the least income.
        return law.cdf(special.boxcox(y + shift, power)).mean()

    expected = {
        "mean": integrate.quad(lambda y: 1 - below(y), -shift, 3e5, points=[0, 2e4])[0] - shift,
        "head-count": below(LINE),
        "poverty-gap": integrate.quad(below, -shift, LINE)[0] / LINE,
        "severity": integrate.quad(lambda y: 2 * (LINE - y) * below(y), -shift, LINE)[0] / LINE**2,
    }
    for name, value in expected.items():
        assert fits[name].estimate[19] == pytest.approx(value, rel=1e-5), name


def test_the_mse_is_that_of_a_plain_bootstrap():
    data, rng, size = households.data(), np.random.default_rng(2), 400
    fit = fb.fit(data, fb.EBLUP("reml", mse=fb.BootstrapMSE(2000)), rng=1)
    values, X = fit.parameters["estimate"], households.matrix(UNITS)
    fitted, area, rows = X.to_numpy() @ values[X.columns], UNITS["area"].to_numpy(), SAMPLE.index
    X, Z, squares = X.to_numpy(), np.eye(20)[area[rows]], []
    n, ratios = Z.sum(axis=0), np.append(0, np.geomspace(0.01, 3, 60))
    inverses = np.linalg.inv(np.eye(len(rows)) + ratios[:, None, None] * (Z @ Z.T))
    information = X[rows].T @ inverses @ X[rows]
    to_beta = np.linalg.solve(information, X[rows].T @ inverses)
    P = inverses - inverses @ X[rows] @ to_beta
    penalty = np.linalg.slogdet(information)[1] - np.linalg.slogdet(inverses)[1]
    for _ in range(size):
        means = fitted + rng.normal(0, np.sqrt(values["effect_variance"]), 20)[area]
        logs, t = rng.normal(means, np.sqrt(values["error_variance"]), (2, len(area)))
        variances = P @ t[rows] @ t[rows] / (len(rows) - 4)
        k = np.argmin((len(rows) - 4) * np.log(variances) + penalty)
        mean, kept = X @ to_beta[k] @ t[rows], ratios[k] / (1 + n * ratios[k])
        mean += (kept * ((t - mean)[rows] @ Z))[area]
        shares = stats.norm.cdf(np.log(LINE), mean, np.sqrt(variances[k] * (1 + kept[area])))
        squares.append((np.bincount(area, shares - (logs < np.log(LINE))) / 60) ** 2)
    for areas in (slice(17), slice(17, 20)):
        relative = (np.array(squares) / fit.mse)[:, areas].mean(axis=1)
        assert abs(relative.mean() - 1) < 4 * relative.std() * np.sqrt(1 / size + 1 / 2000)


@quiet
@pytest.mark.thorough
def test_intervals_cover_where_the_model_holds_and_are_seldom_doubted():
    covered, doubted, plain = [], [], fb.EBLUP("reml", interval=fb.Bootstrap(1000))
    for seed in range(80):
        units = households.census(seed, size=200)
        fits = fb.indicators(households.data(units), ["head-count", "gini"], plain, rng=seed)
        doubted.append(any("may be too short" in x for x in fits["gini"].diagnostics["notes"]))
        truths = [
            units.groupby("area")["income"].agg(lambda y, k=k: DEFINITIONS[k](y)) for k in fits
        ]
        pairs = zip(truths, fits.values(), strict=True)
        covered.append([truth.between(fit.lower, fit.upper).mean() for truth, fit in pairs])
    # A head count moves in steps, and a sample that is part of the census tells a little of it.
    assert (abs(np.mean(covered, axis=0) - 0.95) < 0.01 + 4 * stats.sem(covered)).all()
    assert stats.binomtest(sum(doubted), len(doubted), 0.04, "greater").pvalue > 0.001


@quiet
@pytest.mark.slow
def test_the_gini_coefficient_is_covered_where_a_small_survey_cannot_show_the_misfit():
    schools = pd.read_csv(shared_path("data", "apipop.csv"))
    truth, covered = schools.groupby("cname")["api00"].agg(households.gini), []
    options = {"area": "cname", "population": schools, "indicator": "gini"}
    for seed in range(12):
        data = fb.UnitData(schools.sample(200, random_state=seed), "api00 ~ meals + ell", **options)
        areas = fb.fit(data, rng=seed).areas.loc[truth.index]
        covered.append(truth.between(areas["lower"], areas["upper"]).mean())
    assert np.mean(covered) > 0.9 - 2 * stats.sem(covered)


def test_skewed_errors_bias_the_model_and_the_default_allows_for_it():
    units = households.census(n_areas=40, size=400, errors=lambda rng, n: -rng.exponential(1.5, n))
    data = households.data(units, households.survey(units, 40), indicator="gini")
    truth = units.groupby("area")["income"].agg(households.gini)
    with pytest.warns(fb.DataWarning, match="does not reproduce.*are widened"):
        default = fb.fit(data, rng=1)
    with pytest.warns(fb.DataWarning, match="may be too short"):
        plain = fb.fit(data, fb.EBLUP("reml", mse="bootstrap"), rng=1)
    np.testing.assert_array_equal(default.estimate, plain.estimate)
    assert truth.between(plain.lower, plain.upper).mean() < 0.2
    assert truth.between(default.lower, default.upper).mean() > 0.85
    assert 0.5 < default.mse.mean() / np.mean((default.estimate - truth) ** 2) < 2


def test_stand_ins_give_a_large_area_its_own_mean_and_spread():
    units = households.census(n_areas=8, size=6000)
    data = households.data(units, households.survey(units, 200, 1))
    names = {"built in": "q10", "every unit": DEFINITIONS["q10"]}
    method = fb.EBLUP("reml", mse=fb.BootstrapMSE(150))
    few, every = fb.indicators(data, names, method, rng=1).values()
    assert (abs(few.estimate - every.estimate) < 0.1 * every.se).all()
    np.testing.assert_allclose(few.se, every.se, rtol=4 / np.sqrt(150))


def test_several_indicators_are_those_of_single_fits():
    data = households.data()
    for name, fit in fb.indicators(data, ["head-count", "gini"], rng=3).items():
        pd.testing.assert_frame_equal(fit.areas, fb.fit(data.with_indicator(name), rng=3).areas)


def test_counts_of_patterns_are_the_same_census():
    counted = UNITS.value_counts(["area", "school", "kind"], sort=False).reset_index()
    both = households.data(), households.data(population=counted, counts="count")
    listed, counted = (fb.indicators(x, ["severity", "gini"], QUICK, rng=1) for x in both)
    for name, fit in listed.items():
        np.testing.assert_allclose(counted[name].areas[COLUMNS], fit.areas[COLUMNS], rtol=1e-7)


@quiet
@settings(max_examples=6)
@given(st.sampled_from([1e-6, 0.3, 1e7]), st.sampled_from(["none", "log", "box-cox"]))
def test_the_currency_and_the_order_of_the_census_do_not_matter(factor, transform):
    sample = SAMPLE.assign(income=factor * SAMPLE["income"])
    units = UNITS.sample(frac=1, random_state=1).sort_values("area", kind="stable")
    scaled = households.data(units, sample, transform=transform, line=factor * LINE)
    units = {"poverty-gap": 1, "gini": 1, "median": factor}
    fits = fb.indicators(scaled, list(units), QUICK, rng=1)
    for name, fit in fb.indicators(
        households.data(transform=transform), list(units), QUICK, rng=1
    ).items():
        np.testing.assert_allclose(
            fits[name].areas[COLUMNS] / units[name], fit.areas[COLUMNS], 1e-4
        )


def test_a_shift_undoes_an_offset():
    lowered = households.data(
        sample=SAMPLE.assign(income=SAMPLE["income"] - 8000), shift=8000, line=1000
    )
    fits = [fb.fit(data, rng=1).areas[COLUMNS] for data in (lowered, households.data())]
    np.testing.assert_allclose(*fits, rtol=1e-7)


def test_an_area_that_is_sampled_whole_is_known():
    sample = pd.concat([UNITS.query("area == 0"), SAMPLE.query("area > 0")])
    counted = UNITS.assign(count=1 * ~UNITS.index.isin(sample.index))
    data = households.data(counted, sample, counts="count", population_excludes_sample=True)
    for name, fit in fb.indicators(data, ["head-count", "gini"], rng=1).items():
        value = DEFINITIONS[name](sample["income"][:60])
        np.testing.assert_allclose(fit.areas[COLUMNS].iloc[0], [value, 0, value, value])


@quiet
def test_clusters_lengthen_the_intervals():
    units = UNITS.assign(village=np.arange(len(UNITS)) // 6)
    units["income"] *= np.exp(np.random.default_rng(1).normal(0, 0.4, 200))[units["village"]]
    sample = units[units["village"] % 10 < 3]
    both = (households.data(units, sample, clusters=x) for x in (None, "village"))
    plain, clustered = (fb.fit(data, "pb", rng=1) for data in both)
    assert "clusters enter the bootstrap" in " ".join(clustered.diagnostics["notes"])
    truth = units.groupby("area")["income"].agg(DEFINITIONS["head-count"])
    assert truth.between(clustered.lower, clustered.upper).mean() >= 0.8
    assert np.mean(clustered.upper - clustered.lower) > 1.1 * np.mean(plain.upper - plain.lower)


@pytest.mark.parametrize(("name", "size"), [("gini", 400), ("median", 60), ("head-count", 60)])
def test_a_larger_area_gets_the_indicator_of_all_its_units(name, size):
    units = households.census(size=size)
    sample = households.survey(units)
    fit = fb.fit(households.data(units, sample, indicator=name), QUICK, rng=1)
    row = fit.aggregate("region").iloc[0]
    incomes = simulated_incomes(fit, units, sample, 200)[:, units["region"] == 0]
    ranks = np.linspace(-1, 1, 2 * incomes.shape[1] + 1)[1::2]
    gini = np.sort(incomes) @ ranks / incomes.sum(axis=1)
    values = gini if name == "gini" else np.array([DEFINITIONS[name](y) for y in incomes])
    # The simulation takes the parameters as known, so its spread is a lower bound.
    assert abs(row["estimate"] - values.mean()) < 4 * stats.sem(values) + 0.2 * row["se"]
    assert 0.8 * values.std() < row["se"] < 3 * values.std()
    if name == "gini":
        assert row["estimate"] > fit.estimate[::3].mean() + 0.5 * row["se"]


def test_other_sums_of_a_gini_coefficient_come_with_a_warning():
    fit = fb.fit(households.data(indicator="gini"), QUICK, rng=1)
    pd.testing.assert_frame_equal(fit.aggregate("region", "N"), fit.aggregate("region"))
    alone = fit.aggregate(np.minimum(np.arange(20), 1)).iloc[0]
    np.testing.assert_array_equal(alone[COLUMNS], fit.areas[COLUMNS].iloc[0])
    with pytest.warns(fb.DataWarning, match="not a mean over units"):
        mean = fit.aggregate(weights=np.arange(20))
    assert mean["estimate"].item() == pytest.approx(np.average(fit.estimate, weights=range(20)))
    with pytest.warns(fb.DataWarning, match="not a mean over units"):
        adjusted = fb.benchmark(fit, mean=0.24, n_resamples=20)
    with pytest.warns(fb.DataWarning, match="not a mean over units"):
        assert adjusted.aggregate()["estimate"].item() == pytest.approx(0.24)


def test_effects_that_follow_the_covariates_are_named_and_centring_mends_them():
    units = households.census(n_areas=40)
    units["income"] *= np.exp(0.25 * (units.groupby("area")["school"].transform("mean") - 8.5))
    sample, truth = households.survey(units, 20, 12), units.groupby("area")["income"].median()
    with pytest.warns(fb.DataWarning, match="12 area.*without a sample. Give center=True"):
        plain = fb.fit(households.data(units, sample, indicator="median"), QUICK, rng=1)
    centred = fb.fit(households.data(units, sample, indicator="median", center=True), QUICK, rng=1)
    assert not centred.diagnostics["notes"]
    errors = [np.log(fit.estimate / truth)[28:].pow(2).mean() for fit in (plain, centred)]
    assert errors[1] < errors[0]
    means = households.matrix(units).groupby(units["area"]).transform("mean").to_numpy()
    units[["a", "b", "c"]] = means[:, 1:]
    options = {"area": "area", "population": units, "indicator": "median", "transform": "log"}
    by_hand = fb.UnitData(units.loc[sample.index], households.FORMULA + "+ a + b + c", **options)
    np.testing.assert_allclose(fb.fit(by_hand, QUICK, rng=1).estimate, centred.estimate, 1e-6)


@quiet
def test_the_default_mse_and_interval_allow_for_the_bias_from_such_effects():
    units = households.census(n_areas=40)
    level = units.groupby("area")["school"].transform("mean")
    units["income"] *= np.exp(0.25 * (level - 8.5))
    units = units.loc[level.sort_values(ascending=False, kind="stable").index]
    units["area"] = np.arange(len(units)) // 60  # The poorest areas come last, and have no sample.
    data = households.data(units, households.survey(units, 20, 8), indicator="mean")
    fit, plain = (fb.fit(data, x, rng=1).areas[32:] for x in ("reml", "pb"))
    truth = units.groupby("area")["income"].mean()[32:]
    assert not truth.between(plain["lower"], plain["upper"]).all()
    assert truth.between(fit["lower"], fit["upper"]).all()
    assert 0.5 < fit["mse"].mean() / (fit["estimate"] - truth).pow(2).mean() < 2


@quiet
def test_a_ratio_whose_divisor_nears_zero_gets_a_median_and_a_robust_error():
    fit = fb.fit(households.data(indicator="quintile-share", transform=None), rng=1)
    assert "the ratio has no mean" in " ".join(fit.diagnostics["notes"])
    assert (fit.estimate < 20).all()
    np.testing.assert_allclose(fit.upper - fit.lower, 2 * 1.96 * fit.se, rtol=1e-4)
