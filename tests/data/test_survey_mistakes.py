"""Slips with counts, units, names, answers and designs. Any warning on honest data is an error."""

import numpy as np
import pandas as pd
import pytest

import fhbayes as fb

pytestmark = pytest.mark.filterwarnings("error::fhbayes.DataWarning")


def events(seed=0, m=40, sizes=(200, 50_000), rate=0.01):
    rng = np.random.default_rng(seed)
    n = np.exp(rng.uniform(*np.log(sizes), m)).round()
    return rng.poisson(n * rate * rng.lognormal(0, 0.3, m)), n


def rates(y, n, sampling="poisson"):
    return fb.AreaData(pd.DataFrame({"y": y, "n": n}), "y ~ 1", n="n", sampling=sampling)


@pytest.mark.parametrize(
    "case", [{}, {"sizes": (900, 1100)}, {"sizes": (2, 200), "rate": 1}, {"rate": 1e-4}, {"m": 5}]
)
def test_counts_given_as_rates(case):
    with pytest.warns(fb.DataWarning, match="may hold counts.*Divide counts by 'n'"):
        rates(*events(**case))


@pytest.mark.parametrize("base", [100, 1000, 100_000])
@pytest.mark.parametrize("digits", [2, 12])
def test_rates_given_for_a_base(base, digits):
    k, n = events()
    with pytest.warns(fb.DataWarning, match=f"may be given per {base:,}:"):
        rates((base * k / n).round(digits), n)


def test_rounded_rates_of_large_areas_and_small_percentages():
    k, n = events(sizes=(2e6, 3e7))
    with pytest.warns(fb.DataWarning, match="per 100,000"):
        rates((1e5 * k / n).round(1), n)
    k, n = events(sizes=(2000, 9000), rate=0.002)
    with pytest.warns(fb.DataWarning, match="per 100:"):
        rates(100 * k / n, n, "binomial")


@pytest.mark.parametrize("seed", range(5))
def test_honest_rates_pass(seed):
    k, n = events(seed)
    rates(k / n, n)
    rates((k / n).round(3), n.round(-2))
    rates((1e3 * k / n).round(), n / 1e3)
    rates((1e5 * k / n).round(), n / 1e5)
    rates(k, np.ones(len(k)))
    rates((k / n).round(2), np.full(len(k), 10_000), "binomial")


def census(seed=0):
    rng = np.random.default_rng(seed)
    a = np.repeat(np.arange(12), 300)
    table = pd.DataFrame({"a": a, "name": [f"Town {i}" for i in a], "region": a % 3})
    table["percent"] = (100 * rng.beta(1, 2, len(a))).round()
    table["income"] = rng.lognormal(8, 1.5, len(a))
    table["rare"] = 1.0 * (rng.random(len(a)) < 0.05)
    table["centred"] = rng.normal(size=len(a))
    table["y"] = table["percent"] / 20 + rng.normal(size=12)[a] + rng.normal(size=len(a))
    return table.sample(frac=1, random_state=rng)


def drawn(table, n=90, weights=None):
    """Leave area 0 out, and give the sample none of the areas' own columns."""
    table = table.query("a > 0")
    chances = np.ones(len(table)) if weights is None else np.asarray(table.eval(weights))
    rows = np.argsort(np.random.default_rng(n).exponential(1 / chances))[:n]
    return table.iloc[rows].drop(columns=["name", "region"])


def records(sample, population, formula="y ~ percent", means=False, **options):
    if means:
        population = population.groupby("a").mean(numeric_only=True).assign(N=300).reset_index()
        options["size"] = "N"
    return fb.UnitData(sample, formula, area="a", population=population, **options)


@pytest.mark.parametrize("means", [False, True])
@pytest.mark.parametrize(
    "slip",
    [
        *("percent = percent / 100", "percent = percent * 100", "percent = percent + 1900"),
        *("income = income / 1000", "income = income * 1000", "rare = rare * 100"),
    ],
)
def test_a_population_in_other_units(slip, means):
    table, column = census(), slip.split()[0]
    with pytest.warns(fb.DataWarning, match=f"covariate '{column}' runs from .* its units"):
        records(drawn(table), table.eval(slip), f"y ~ {column}", means)


@pytest.mark.parametrize("means", [False, True])
@pytest.mark.parametrize("weights", [None, "income", "1 + 30 * rare", "1 + percent**2"])
def test_honest_samples_pass_even_if_they_favour_some_units(weights, means):
    for seed in range(3):
        table = census(seed)
        records(drawn(table, 200, weights), table, "y ~ percent + income + rare + centred", means)


@pytest.mark.parametrize("summed", [False, True])
def test_names_and_regions_come_from_a_census(summed, tmp_path):
    table = census()
    table.to_csv(tmp_path / "census.csv", index=False)
    sample = drawn(table).eval("coast = a > 5")
    data = records(sample, tmp_path / "census.csv")
    fit = fb.fit(data.to_area_data() if summed else data, "reml")
    targets = table.groupby("region")["y"].mean()
    fit.save(tmp_path / "fit")
    for each in (fit, fb.load(tmp_path / "fit")):
        kept = fb.publication_table(each, keep=["name", "coast"]).table
        assert kept["name"].to_dict() == {str(a): f"Town {a}" for a in range(12)}
        assert kept["coast"].dropna().to_dict() == {str(a): a > 5 for a in range(1, 12)}
        moved = fb.benchmark(each, mean=targets, by="region", adjustment="difference")
        moved = moved.areas["estimate"]
        np.testing.assert_allclose(moved.groupby(moved.index.astype(int) % 3).mean(), targets)


def test_a_column_that_varies_within_areas_is_refused():
    table = census()
    table.iloc[-1, table.columns.get_loc("name")] = "Elsewhere"
    fit = fb.fit(records(drawn(table).eval("w = 1 + a"), table, weights="w"))
    with pytest.raises(fb.DataError, match=f"several values in area '{table['a'].iloc[-1]}'"):
        fb.publication_table(fit, keep="name")
    with pytest.raises(fb.DataError, match="--survey-weights"):
        fb.benchmark(fit, mean=2, weights="w")
    assert not {"name", "w"} & set(fit.data.to_area_data().frame)


@pytest.mark.parametrize(("yes", "no"), [("Yes", "No"), ("poor", "other"), (2, 1)])
def test_the_remedy_for_a_response_of_answers_works(yes, no, tmp_path):
    table, path = census(), tmp_path / "sample.csv"
    sample = drawn(table)
    sample.assign(low=np.where(sample["y"] < 1, yes, no)).to_csv(path, index=False)
    with pytest.raises(fb.DataError) as error:
        records(path, table, "low ~ percent", sampling="binomial")
    left = f"I(low == {yes!r})"
    assert left in str(error.value)
    data = records(path, table, f"{left} ~ percent", sampling="binomial")
    np.testing.assert_array_equal(data.y, sample["y"] < 1)
    with pytest.raises(fb.DataError, match="this fit is logistic"):
        fb.diagnose_units(fb.fit(data, "direct"))


def test_a_comparison_hides_no_gap_and_no_misspelling():
    table = census()
    sample = drawn(table).reset_index(drop=True)
    sample["low"] = np.where(sample["y"] < 1, "Yes", "No")
    with pytest.raises(fb.DataError, match=r"'yes', which no record has.*'No', 'Yes'"):
        records(sample, table, "I(low == 'yes') ~ 1")
    sample.loc[7, ["low", "y"]] = np.nan
    for left in ("I(low == 'Yes')", "I(y < 1)"):
        with pytest.raises(fb.DataError, match=r"has no value .*\(row 7 "):
            records(sample, table, f"{left} ~ 1")


@pytest.mark.parametrize("keyword", ["weights", "strata", "clusters", "fpc", "replicate_weights"])
def test_the_design_is_given_by_the_names_of_columns(keyword):
    table = census()
    sample = drawn(table)
    for given in (757, 0.1, True, [757, 5], [], sample["income"]):
        with pytest.raises(fb.DataError, match=f"{keyword} must be the name of a column"):
            records(sample, table, **{keyword: given})


@pytest.mark.parametrize(
    ("keyword", "value"), [("weights", np.nan), ("weights", 0), ("clusters", np.nan)]
)
def test_a_fault_in_a_dataframe_of_records_is_located(keyword, value):
    table = census()
    sample = drawn(table).assign(d=np.arange(1.0, 91))
    sample.loc[sample.index[4], "d"] = value
    with pytest.raises(fb.DataError, match=f"row {sample.index[4]} by the index"):
        records(sample, table, **{keyword: "d"})
    with pytest.raises(fb.DataError, match="row 4 counted from 0"):
        records(sample.set_index("a"), table, **{keyword: "d"})
