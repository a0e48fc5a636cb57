"""What is done with the fit of an indicator: diagnostics, studies, maps, saving and commands."""

import numpy as np
import pandas as pd
import pytest

import fhbayes as fb
from fhbayes.cli import main
from tests import households
from tests.households import DEFINITIONS, FORMULA, LINE

pytestmark = pytest.mark.filterwarnings("ignore::fhbayes.FHBayesWarning")

UNITS = households.census()
QUICK = fb.EBLUP("reml", mse=fb.BootstrapMSE(20))


def test_the_diagnostics_point_from_a_wrong_transform_to_the_right_one():
    data = households.data(sample=households.survey(UNITS, 40), transform=None, indicator="gini")
    checks = fb.diagnose_units(fb.fit(data, QUICK, rng=1))
    table = checks.transforms
    assert table.loc["none", "in_use"]
    assert table.loc["none", "p_value"] < 0.001 < table.loc["log", "p_value"]
    assert table.loc["log", "delta_aic"] < 10 < 100 < table.loc["none", "delta_aic"]
    assert "Fit again with transform=" in " ".join(str(checks).split())
    assert not checks.covariates["differs"].any()
    curve = checks.plot("unit_transform").lines[0]
    assert curve.get_xdata()[np.argmax(curve.get_ydata())] == table.loc["box-cox", "power"]


def test_the_verdict_warns_of_a_model_that_the_records_contradict():
    data = households.data(sample=households.survey(UNITS, 40), transform=None)
    methods = {"reml": "reml", "exact": fb.Bayes(exact=True)}
    wrong, right = (
        fb.compare(x, methods, rng=1).verdict for x in (data, data.with_transform("log"))
    )
    assert "The intervals of exact rest on a model that the records contradict" in wrong
    assert "report the widened intervals (reml)" in wrong
    assert "contradict" not in right


def test_the_verdict_prefers_intervals_of_inequality_that_allow_for_a_misfit():
    data = households.data(sample=households.survey(UNITS, 40), indicator="gini")
    methods = {"exact": fb.Bayes(exact=True, draws=100), "reml": "reml"}
    verdict = " ".join(fb.compare(data, methods, rng=1).verdict.split())
    assert "Under exact, the intervals assume one error variance for all areas" in verdict
    assert "Report reml, under which the intervals allow for each area" in verdict


@pytest.mark.slow
def test_the_verdict_and_the_release_ask_for_centring(tmp_path, capsys):
    level = UNITS.groupby("area")["school"].transform("mean")
    units = UNITS.assign(income=UNITS["income"] * np.exp(0.5 * (level - 8.5)))
    sample = households.survey(units, 40)
    comparison = fb.compare(households.data(units, sample, transform=None), ["reml"], rng=1)
    assert "First fit again with center=True" in comparison.verdict
    sample.to_csv(survey := tmp_path / "survey.csv", index=False)
    units.to_csv(census := tmp_path / "census.csv", index=False)
    words = ["release", survey, "--formula", FORMULA, "--area", "area", "--population", census]
    assert main([*words, "--transform", "log", "--method", "reml", "--out", tmp_path / "out"]) == 0
    assert "release made again with --center" in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize("name", ["head-count", "gini"])
def test_a_design_based_study_is_judged_by_the_population_s_own_indicator(name):
    options = {"indicator": name, "transform": "log", "line": LINE}
    scenario = fb.DesignScenario(UNITS, FORMULA, area="area", sample_sizes=12, **options)
    truth = UNITS.groupby("area")["income"].agg(DEFINITIONS[name])
    np.testing.assert_allclose(scenario.census.direct, truth)
    study = fb.simulate(scenario, {"direct": "direct", "ebp": QUICK}, n_replicates=5, rng=1)
    errors = study.summary().set_index("method")["mse"]
    assert errors["ebp"] < errors["direct"]


def test_a_map_shows_the_indicator():
    fit = fb.fit(households.data(), QUICK, rng=1)
    squares = [[[[i, 0], [i + 1, 0], [i + 1, 1], [i, 1], [i, 0]]] for i in range(20)]
    features = [
        {"type": "Feature", "id": i, "geometry": {"type": "Polygon", "coordinates": x}}
        for i, x in enumerate(squares)
    ]
    ax = fit.plot("map", geojson={"type": "FeatureCollection", "features": features})
    (shown,) = (x.get_array() for x in ax.collections if x.get_array() is not None)
    np.testing.assert_allclose(np.sort(shown), np.sort(fit.estimate))
    assert fit.plot("intervals").get_ylabel().startswith("head-count of income")


def test_a_saved_fit_of_an_own_function_still_gives_its_tables_and_report(tmp_path):
    fit = fb.fit(households.data(indicator=np.std), QUICK, rng=1)
    copy = fb.load(fit.save(tmp_path / "fit"))
    pd.testing.assert_frame_equal(fb.publication_table(copy).table, fb.publication_table(fit).table)
    assert "function std" in copy.to_html(tmp_path / "fit.html").read_text(encoding="utf-8")
    with pytest.raises(fb.DataError, match="your own code"):
        copy.aggregate("region")


def test_one_command_writes_all_indicators_to_a_workbook(tmp_path):
    households.survey(UNITS).to_csv(survey := tmp_path / "survey.csv", index=False)
    UNITS.drop(columns="income").to_csv(census := tmp_path / "census.csv", index=False)
    words = ["indicators", survey, "--formula", FORMULA, "--area", "area", "--seed", 1]
    words += ["--transform", "log", "--line", LINE, "--out", tmp_path / "out"]
    assert main(words) == 2
    assert main([*words, "--population", census]) == 0
    table = pd.read_csv(tmp_path / "out" / "indicators.csv")
    fits = fb.indicators(households.data(), rng=1)
    assert list(table["indicator"].unique()) == list(fits)
    expected = np.concatenate([fit.estimate for fit in fits.values()])
    np.testing.assert_allclose(table["estimate"], expected, rtol=1e-5)
    cells = pd.read_excel(tmp_path / "out" / "indicators.xlsx", header=None, engine="openpyxl")
    assert (cells[0] == "gini").sum() == 20
