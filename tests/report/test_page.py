"""The HTML report as a file."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import fhbayes as fb
from fhbayes.comparison.presets import presets
from fhbayes.report.page.recipe import python_recipe
from fhbayes.report.page.sections import cited
from tests.report import results
from tests.report.results import page

COMMON = {"intervals", "sensitivity", "lengths", "shrinkage", "weights", "likelihood", "effects"}


def figures(text):
    return set(re.findall(r'<figure id="figure-(\w+)"', text))


def test_the_verdict_comes_first_and_every_section_follows():
    text = page("milk")
    sections = re.findall(r'<section id="(\w+)"', text)
    assert sections == ["verdict", "plots", "summary", "areas", "diagnostics", "methods", "again"]
    assert all(finding in html.unescape(text) for finding in results.milk().findings.values())
    assert figures(text) == COMMON | {"ranks", "qq"}
    assert "Fay, R. E. and Herriot, R. A. (1979)" in text


@pytest.mark.parametrize("name", ["awkward", "transformed", "units", "many"])
def test_every_kind_of_data_gets_all_its_plots(name):
    assert figures(page(name)) >= COMMON | ({"unit_risk"} if name == "units" else {"qq"})


def test_the_file_is_self_contained_and_small_with_many_areas():
    addresses = re.findall(r'(?:src|href)="([^"]*)"', page("many"))
    assert all(address.startswith(("data:", "#")) for address in addresses)
    assert len(page("many")) < 4e6


def test_the_report_of_the_direct_estimates_alone(tmp_path):
    before = pyplot.get_fignums()
    path = fb.compare(fb.datasets.load("milk"), ["direct"]).to_html(tmp_path / "new" / "a.html")
    assert "do not show whether normality matters" in path.read_text(encoding="utf-8")
    assert pyplot.get_fignums() == before


def test_a_loaded_comparison_with_the_users_own_parts_has_its_report(tmp_path):
    methods = {"reml": "reml", "own h": fb.EBLUP(fb.AdjustedML(np.sqrt)), "mine": results.Halfway()}
    methods |= {"pb": "pb", "pb-own": results.bootstrap(results.Uniform())}
    comparison = fb.compare(fb.datasets.load("milk"), methods, rng=1)
    loaded = fb.load(comparison.save(tmp_path / "saved"))
    assert loaded.verdict == comparison.verdict
    assert figures(loaded.to_html(tmp_path / "a.html").read_text("utf-8")) >= COMMON - {"effects"}


def test_an_audit_a_map_and_a_title_are_added_when_asked_for(tmp_path):
    data = fb.datasets.load("milk")
    audit = fb.audit(data, ["direct", "reml"], n_replicates=50, rng=1)
    options = {"audit": audit, "geojson": results.squares(data.ids), "title": "<Milk>"}
    text = fb.compare(data, ["direct"]).to_html(tmp_path / "a.html", **options).read_text("utf-8")
    assert audit.recommendation in html.unescape(text)
    assert figures(text) >= {"map", "coverage", "groups", "effect"}
    assert "extreme coverage %" in text
    assert "<h1>&lt;Milk&gt;</h1>" in text


def test_a_failure_leaves_the_former_file_and_a_table_is_never_replaced(tmp_path):
    for name, options in (("a.html", {"geojson": "absent"}), ("milk.csv", {})):
        (tmp_path / name).write_text("mine")
        with pytest.raises(fb.DataError):
            results.transformed().to_html(tmp_path / name, **options)
        assert (tmp_path / name).read_text() == "mine"


@pytest.mark.parametrize("name", ["transformed", "units"])
def test_the_recipe_makes_the_result_again(name):
    result = fb.sensitivity(getattr(results, name)(), top=3, max_shift=0.2)
    code, _ = python_recipe(result, "a.html").rsplit("\n", 1)
    names = {"table": result.data.frame, "population": getattr(result.data, "population", None)}
    results.quietly(exec, code, names)
    pd.testing.assert_frame_equal(names["result"].comparison.areas, result.comparison.areas)
    assert names["result"].criteria == result.criteria


@pytest.mark.parametrize(
    "target",
    [
        {"mean": "direct", "weights": "n", "by": "major_area"},
        {"total": pd.Series([7.0, 8, 13, 13], [1, 2, 3, 4]), "by": "major_area", "n_resamples": 30},
        {"mean": np.float64(1), "weights": np.arange(1, 44), "adjustment": "variance", "rng": 4},
    ],
)
def test_the_recipe_repeats_the_benchmarking(target, tmp_path):
    fitted = fb.compare(fb.datasets.load("milk"), ["reml"], rng=1)
    result = fb.load(results.quietly(fb.benchmark, fitted, **target).save(tmp_path / "saved"))
    names = {"table": result.data.frame}
    results.quietly(exec, python_recipe(result, "a.html").rsplit("\n", 1)[0], names)
    pd.testing.assert_frame_equal(names["result"].areas, result.areas)


def test_every_citation_of_a_built_in_method_has_its_reference():
    intervals = (fb.DoubleBootstrap(), fb.SecondOrder())
    mses = ("split", "zero", "blup", "cox", "bootstrap", "bootstrap-corrected", "jackknife")
    methods = [*presets().values(), fb.EBLUP(fb.GeneralizedML(2, 0, 0))]
    methods += [fb.EBLUP(interval=interval) for interval in intervals]
    methods += [fb.EBLUP("mix", mse=mse) for mse in mses]
    for method in methods:
        years = set(re.findall(r"\b(?:19|20)\d\d[ab]?\b", method.describe()))
        found = {re.search(r"\((\w+)\)", reference)[1] for reference in cited(method.describe())}
        assert found == years, method.describe()


@pytest.mark.parametrize("kind", ["fitted", "benchmarked", "by hand"])
def test_a_single_fit_gets_a_report(tmp_path, kind):
    fit = fb.fit(fb.datasets.load("milk"), "reml", rng=1)
    if kind == "benchmarked":
        fit = fb.benchmark(fit, mean="direct", weights="n")
    elif kind == "by hand":
        fit = fb.Fit(fit.data, fit.estimate, fit.mse)
    page = fb.report.write_html(fit, tmp_path / "fit.html").read_text("utf-8")
    assert "Small area estimates by 1 method" in page
    assert ("benchmarked to" in page) == (kind == "benchmarked")


def test_what_has_no_report_is_refused(tmp_path):
    fit = fb.fit(fb.datasets.load("milk"), "reml", rng=1)
    with pytest.raises(fb.DataError, match="not AreaData"):
        fb.report.write_html(fit.data, tmp_path / "fit.html")
    with pytest.raises(fb.DataError, match="audit must be"):
        fb.report.write_html(fit, tmp_path / "fit.html", audit=fit)
