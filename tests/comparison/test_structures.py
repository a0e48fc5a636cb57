"""What a sensitivity analysis says of related effects."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fhbayes as fb
from fhbayes.comparison.sensitivities.changes import Criteria, decision_table
from fhbayes.comparison.sensitivities.refits import alternatives, refit_table
from fhbayes.report import style
from tests.related import area_data, table

pytestmark = pytest.mark.filterwarnings("ignore::fhbayes.BoundaryWarning")
EXACT = {"bayes-normal": fb.Bayes(exact=True)}


def test_a_panel_is_advised_to_use_its_time(tmp_path):
    methods = {"reml": "reml", "rao-yu": "rao-yu", **EXACT, "bayes-rao-yu": "bayes-rao-yu"}
    comparison = fb.compare(area_data(table("rao-yu", 20)), methods, rng=1)
    analysis, fits = fb.sensitivity(comparison, max_shift=0.2), comparison.fits
    assert analysis.structure_pairs == [("bayes-normal", "bayes-rao-yu"), ("reml", "rao-yu")]
    rows = analysis.changes.query("method == 'rao-yu'").set_index(["area", "time"])
    assert rows.index.equals(comparison.data.ids)
    assert_allclose(
        rows["shift"], (fits["rao-yu"].estimate - fits["reml"].estimate) / fits["reml"].se
    )
    assert analysis.structure_areas["sensitive"][rows["sensitive"]].all()
    gain = analysis.structure_gains.at["bayes-rao-yu", "gain"]
    assert gain == pytest.approx(-comparison.loo().at["bayes-normal", "elpd_diff"])
    assert analysis.findings["Structure"].startswith("The data favour related effects.")
    assert " in 201" in analysis.findings["Structure"]
    assert "related effects (bayes-rao-yu). The nearest frequentist" in analysis.verdict
    assert fb.load(analysis.save(tmp_path / "saved")).verdict == analysis.verdict
    page = analysis.to_html(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "What related effects change" in page
    assert '"periods":["201' in page
    assert f"of {len(comparison.data.ids)} estimates" in analysis.findings["Structure"]
    with style.detached():
        drawn = [text.get_text() for text in analysis.plot("series").get_legend().texts]
    assert "bayes-rao-yu" in drawn


def test_a_needless_structure_is_not_advised():
    comparison = fb.compare(area_data(table("independent", 60)), ["reml", "sar", "regions"])
    assert "no clear need for related effects" in comparison.verdict
    assert "under related effects" not in comparison.verdict


def test_without_posteriors_aic_decides():
    frame = table("independent", 100)
    frame["y"] += 2.0 * (-1) ** frame["region"]
    comparison = fb.compare(area_data(frame), ["reml", "sar", "regions"])
    aic = [fb.diagnose(comparison.fits[x]).measures["aic"] for x in ("reml", "regions")]
    assert f"falls by {aic[0] - aic[1]:.1f} under regions" in comparison.verdict
    assert "under related effects (regions)" in comparison.verdict


def test_a_scale_that_was_judged_under_independent_effects_does_not_overrule_a_structure():
    frame = table("independent", 100, gaps=False)
    frame["y"] = np.exp((frame["y"] + 2.0 * (-1) ** frame["region"]) / 3)
    data = area_data(frame.assign(D=(frame["y"] / 5) ** 2 + 0.3))
    refits = refit_table(fb.compare(data, ["reml"]), alternatives(data, ["log"], []))
    plain, related = (
        fb.Sensitivity(fb.compare(data, methods), Criteria(max_shift=0.05), refits=refits)
        for methods in (["reml", "mix"], ["reml", "regions"])
    )
    assert "first run this analysis again" in plain.verdict
    assert "Related effects may already explain that" in related.verdict
    assert "first run this analysis again" not in related.verdict


def test_the_default_analysis_and_audit_take_the_structures_that_the_data_allow():
    data = area_data(table("sar", 15), neighbours=None)
    analysis = fb.sensitivity(data, families="laplace", estimators=[], n_resamples=40, rng=1)
    assert [pair.method for pair in analysis.structure_pairs] == ["bayes-regions", "regions"]
    audit = fb.audit(data, effect_variances=[1], effects="normal", n_replicates=2, rng=1)
    assert "regions" in audit.methods
    assert "independent or regions" in audit.simulated


def test_the_areas_of_a_panel_are_ranked_within_each_period():
    comparison = fb.compare(area_data(table("rao-yu", 12)), ["rao-yu", "pb"], rng=1)
    fit = comparison.fits["rao-yu"]
    rows = decision_table(fit, Criteria(top=3))
    expected = fit.areas["estimate"].groupby(level="time").rank(ascending=False)
    assert rows["rank"].tolist() == expected.tolist()
    assert_allclose(rows["share_top"].groupby(level="time").sum(), 3)
    labels = comparison.plot("ranks", methods="pb").get_xticklabels()
    assert {label.get_text()[-4:] for label in labels} == {"2014"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fhbayes.FHBayesWarning")
def test_a_structure_is_not_credited_with_ignoring_the_errors_of_covariates():
    data = area_data(table("sar").assign(v=0.2), covariate_variances={"x": "v"})
    comparison = fb.compare(data, ["reml", "sar", "bayes-normal", "bayes-bym2"], rng=1)
    assert fb.sensitivity(comparison).structure_pairs == [("reml", "sar")]
