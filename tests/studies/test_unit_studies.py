import numpy as np
import pandas as pd
import pytest
from scipy.special import fdtri

import fhbayes as fb
from fhbayes.studies.papers import lyu_welsh_2022 as paper
from fhbayes.studies.study_file import read_study
from tests.shared import shared_path
from tests.studies.helpers import assert_as_expected
from tests.unit_oracle import survey, unit_data

RLEN = "length_absolute_relative_bias"


@pytest.mark.parametrize("errors", [fb.Normal(), fb.Exponential()], ids=repr)
def test_a_model_based_replicate_has_the_moments_of_a_whole_population(errors):
    n, N = np.array([0, 1, 3, 4, 6]), np.array([2, 3, 5000, 4, 9])
    data = unit_data(n, N, "y ~ x")
    scenario = fb.UnitScenario(data, 2.0, 9.0, errors=errors, beta=[1, 3])
    [(_, y, truth)] = scenario.draw(4000, np.random.default_rng(1))
    noise = truth - data.design.X_population @ [1, 3]
    miss = data.design.grouping.means(y - data.design.X @ [1, 3]) - noise
    for values, expected in [
        (noise, 0),
        (noise**2, 2 + 9 / N),
        (miss[:, 1:] ** 2, 9 * (1 / n[1:] - 1 / N[1:])),
    ]:
        error = values.std(axis=0) / np.sqrt(4000)
        assert (np.abs(values.mean(axis=0) - expected) <= 4 * error + 1e-12).all()


def test_design_based_samples_are_simple_random_samples():
    _, units = survey([0] * 5, [4, 6, 10, 3, 5])
    sizes = {0: 2, "1": 1, 2: 7, 3: 3}
    scenario = fb.DesignScenario(units, "y ~ 1", area="area", sample_sizes=sizes)
    drawn = list(scenario.draw(600, np.random.default_rng(1)))
    np.testing.assert_allclose(drawn[0].truth[0], units.groupby("area")["y"].mean())
    assert all(part.data.n.tolist() == [2, 1, 7, 3, 0] for part in drawn)
    included = np.mean([units["y"].isin(part.y[0]) for part in drawn], axis=0)
    expected = np.array([2 / 4, 1 / 6, 7 / 10, 1, 0])[units["area"]]
    assert (np.abs(included - expected) <= 4 * np.sqrt(expected * (1 - expected) / 600)).all()


@pytest.mark.parametrize(
    ("sizes", "expected"), [(5, [4, 5, 5]), (0.07, [1, 7, 2]), ([2, 0, 15], [2, 0, 15])]
)
def test_the_forms_of_sample_sizes(sizes, expected):
    _, units = survey([0] * 3, [4, 100, 15])
    scenario = fb.DesignScenario(units, "y ~ 1", area="area", sample_sizes=sizes)
    assert scenario.data.n.tolist() == expected


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda u: fb.DesignScenario(u, "y ~ 1", area="area", sample_sizes={1: 99}), "area '1'"),
        (lambda u: fb.DesignScenario(u, "y ~ 1", area="area", sample_sizes=1), "one unit"),
        (lambda u: fb.UnitScenario.from_sizes([3, 3, 3], 2, 1, 1), "larger than the population"),
        (lambda u: fb.UnitScenario.from_sizes([3, 2.5], 9, 1, 1), "whole number"),
        (lambda u: fb.UnitScenario.from_sizes([3, 3], 9, 1, 0), "error_variance"),
        (lambda u: fb.UnitScenario.from_sizes([3, 3], 9, 1, 1, beta=[1, 2]), "Intercept"),
        (lambda u: fb.UnitScenario(fb.datasets.load("milk"), 1, 1), "unit-level data"),
    ],
)
def test_bad_scenarios_are_refused(make, message):
    with pytest.raises(fb.DataError, match=message):
        make(survey([0] * 3, [4, 9, 15])[1])


def test_an_enumerated_area_is_always_covered():
    _, units = survey([0] * 6, [4, 9, 15, 20, 12, 30])
    design_based = fb.DesignScenario(units, "y ~ x", area="area", sample_sizes=4)
    scenarios = {"design": design_based, "model": fb.UnitScenario(design_based.data, 1, 4)}
    methods = ["direct", "reml", "sam-lw", "fixed-composite", "bayes-normal"]
    rows = fb.simulate(scenarios, methods, n_replicates=6, rng=1).summary("area").query("area == 0")
    assert len(rows) == 10
    assert (rows[["coverage", "length", "mse", "failures"]] == [1, 0, 0, 0]).all(axis=None)


@pytest.mark.parametrize(
    ("table", "coverage", "rlen"),
    [
        ("Table 1", [0.973, 0.960, 0.953], [0.13, 0.09, 0.07]),
        ("Table 2", [0.952, 0.950, 0.982], [0.02, 0.02, 0.23]),
    ],
)
def test_the_model_based_tables_agree_with_an_independent_implementation(table, coverage, rlen):
    scenario = paper.model_based(paper.TABLES[table][0], 1)
    rows = fb.simulate(scenario, paper.METHODS, n_replicates=2000, rng=1).summary()
    for measure, expected, rounding in (("coverage", coverage, 5e-4), (RLEN, rlen, 5e-3)):
        # The other implementation ran 1,000 replicates.
        tolerance = 4 * np.sqrt(3) * rows[f"{measure}_mcse"] + rounding
        assert ((rows[measure] - expected).abs() < tolerance).all()


def test_the_paper_s_sizes_and_mixture():
    n = paper.sample_sizes(np.array(paper.TABLES["Table 1"][1]))
    assert n.tolist() == [20, 26, 41, 43, 25, 28, 28, 30, 30, 34, 35, 37, 38, 38, 44]
    draws = 8 * paper.law("mixture", 64).sample(100_000, np.random.default_rng(1))
    # Its narrow component is N(0.5, 1) with weight 0.3; the wide one adds 0.7 × 0.0835.
    assert np.mean(np.abs(draws - 0.5) < 1) == pytest.approx(0.3 * 0.6827 + 0.0585, abs=0.006)


@pytest.mark.slow
def test_reproduce_covers_all_settings_and_finds_the_undercovered_areas():
    result = fb.reproduce("lyu-welsh-2022", scale=0.1, rng=1)
    table = result.table.set_index(["table", "row", "column"]).sort_index()
    assert table["published"].count() == 2 * 16 * 6
    assert_as_expected(table)
    assert table.loc["48 settings"].index.get_level_values("row").nunique() == 48
    assert table.at[("Table 2", "mean", "Clp-PR Rlen"), "status"] == "differs"
    for name in paper.DESIGN_TABLES:
        extreme, others = (table.loc[name, row] for row in ("extreme effects", "other areas"))
        ours, error = extreme["ours"], 4 * extreme["mcse"]
        assert ours["Clp-LW Cvge"] + error["Clp-LW Cvge"] < 0.95 < others["ours"]["Clp-LW Cvge"]
        assert ours["Composite Cvge"] + error["Composite Cvge"] > 0.95


def test_a_design_based_study_of_the_schools():
    """Shrinkage halves the error; the areas that it undercovers are those that are flagged."""
    schools = fb.DesignScenario(
        shared_path("data", "apipop.csv"), "api00 ~ meals + ell", area="cnum", sample_sizes=0.25
    )
    study = fb.simulate(schools, ["direct", "reml", "fixed-composite"], n_replicates=200, rng=1)
    mse = study.summary().set_index("method")["mse"]
    assert mse["reml"] < 0.6 * mse["direct"]
    coverage = study.summary("area").pivot(index="area", columns="method", values="coverage")
    samples = schools.draw(30, np.random.default_rng(2))
    flags = pd.concat([fb.diagnose_units(fb.fit(s.data)).areas["at_risk"] for s in samples], axis=1)
    flagged, low = flags.mean(axis=1), coverage["reml"] < 0.9
    assert flagged[low].mean() > 4 * flagged[~low].mean()
    assert coverage.loc[low, "fixed-composite"].mean() > coverage.loc[low, "reml"].mean()


def test_an_audit_spans_the_plausible_variances():
    crops = fb.datasets.load("crops")
    result = fb.audit(crops, ["sam-lw", "mix"], effects=[fb.Normal()], n_replicates=20, rng=1)
    tried, X, y = result.scenarios["effect_variance"], crops.design.X, crops.y
    Z = np.eye(len(crops.ids))[crops.design.grouping.area]

    def squares(X, root):
        X, z = np.linalg.solve(root, X), np.linalg.solve(root, y)
        return np.sum((z - X @ np.linalg.lstsq(X, z, rcond=None)[0]) ** 2)

    # The largest variance is the one at which Wald's F statistic falls to its 2.5% point.
    df = len(crops.ids) - 1, len(y) - len(crops.ids) - 2
    within = squares(np.hstack([X[:, 1:], Z]), np.eye(len(y))) / df[1]
    total = squares(X, np.linalg.cholesky(np.eye(len(y)) + tried.max() / within * Z @ Z.T))
    assert (total / within - df[1]) / df[0] == pytest.approx(fdtri(*df, 0.025))
    assert tried.min() == 0
    assert result.verdicts()["method"].tolist() == ["sam-lw", "mix"]


def test_a_study_file_takes_both_kinds(tmp_path):
    sample, units = survey([3, 4, 5, 6])
    sample.to_csv(tmp_path / "sample.csv")
    units.to_csv(tmp_path / "units.csv")
    (tmp_path / "study.toml").write_text("""
        methods = ["sam-lw"]
        n_replicates = 4
        [[scenarios]]
        kind = "unit-model"
        sample_sizes = [2, 4, 8]
        population_sizes = 50
        effect_variance = [1, 2]
        error_variance = 4
        [[scenarios]]
        name = "own"
        kind = "unit-model"
        data = { file = "sample.csv", formula = "y ~ x", area = "area", population = "units.csv" }
        effect_variance = 1
        error_variance = 4
        errors = "Laplace"
        [[scenarios]]
        kind = "unit-design"
        population = "units.csv"
        formula = "y ~ x"
        area = "area"
        sample_sizes = 3
    """)
    summary = fb.simulate(**read_study(tmp_path / "study.toml").arguments).summary()
    assert summary["scenario"].tolist() == ["A=1", "A=2", "own", "unit-design"]
    assert summary["failures"].sum() == 0


def test_a_sample_that_misses_a_category_is_a_counted_failure():
    rng = np.random.default_rng(1)
    units = pd.DataFrame({"area": np.repeat(range(8), 10), "y": rng.normal(size=80)})
    units["rare"] = (units.index == 0).astype(float)
    scenario = fb.DesignScenario(units, "y ~ rare", area="area", sample_sizes=5)
    counts = {"sam-lw": 100, "direct": 30}
    with pytest.warns(fb.RefusedWarning, match="'rare'"):
        table = fb.simulate(scenario, list(counts), n_replicates=counts, rng=1).summary()
    assert (table["n_replicates"] + table["failures"]).tolist() == [100, 30]
    assert abs(table["failures"][0] - 50) < 4 * 5
    assert table["coverage"].notna().all()
    with pytest.raises(fb.DataError, match="larger ones"):
        fb.DesignScenario(units, "y ~ rare", area="area", sample_sizes=1)
