"""The HTML report in headless Chromium, opened from a local file."""

import io
import json
import re
from contextlib import contextmanager

import numpy as np
import pytest
from matplotlib.image import imread

import fhbayes as fb
from fhbayes.cli import main
from tests.districts import districts
from tests.report import results

PHONE, DESKTOP = 360, 1280


@contextmanager
def opened(browser, tmp_path, name, width=DESKTOP):
    """Open a report offline; on leaving, check that it gave no error and asked for no file."""
    path = tmp_path / "report.html"
    if name is not None:
        path.write_text(results.page(name), encoding="utf-8")
    page = browser.new_page(viewport={"width": width, "height": 800}, offline=True)
    errors, requests = [], []
    page.on("pageerror", errors.append)
    page.on("console", lambda message: errors.append(message.text))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    yield page
    page.close()
    assert errors == []
    assert {url for url in requests if not url.startswith("data:")} == {path.as_uri()}


def listed(page):
    return page.locator("#area-table tr.area > th").all_inner_texts()


def column(page, name):
    """Return the cells under a heading of the table of areas."""
    place = page.locator("#area-table thead th").all_text_contents().index(name) + 1
    return page.locator(f"#area-table tr.area > :nth-child({place})").all_text_contents()


def assert_shows(page, fit):
    cells = column(page, "estimate")
    decimals = len(cells[0].partition(".")[2])
    assert [float(cell) for cell in cells] == list(fit.estimate[:50].round(decimals))


def test_the_table_sorts_filters_and_switches_method(browser, tmp_path):
    fits = results.milk().fits
    with opened(browser, tmp_path, "milk") as page:
        assert listed(page) == list(fits["reml"].data.ids)
        page.select_option("#method", label="direct")
        estimate = page.get_by_role("button", name="estimate")
        estimate.click()
        ordered = fits["direct"].areas["estimate"]
        assert ordered[listed(page)].is_monotonic_increasing
        estimate.click()
        assert ordered[listed(page)].is_monotonic_decreasing
        page.fill("#filter", "4")
        assert sorted(listed(page)) == sorted(area for area in ordered.index if "4" in area)
        page.fill("#filter", "")
        page.check("#flagged")
        areas = results.milk().areas
        flagged = areas[["sensitive", "borderline", "outlying"]].any(axis=1)
        assert set(listed(page)) == set(areas.index[flagged])


def test_an_area_opens_to_its_intervals_and_ids_stay_text(browser, tmp_path):
    comparison = results.awkward()
    with opened(browser, tmp_path, "awkward") as page:
        assert listed(page)[: len(results.AWKWARD_IDS)] == results.AWKWARD_IDS
        assert page.evaluate("window.hit") is None
        page.locator("tr.area").nth(2).click()
        assert page.locator(".bars .track").count() == len(comparison.fits)
        assert f"{comparison.fits['reml'].estimate[2]:.2f}"[:-1] in page.inner_text(".bars")


def test_many_areas_come_in_pages(browser, tmp_path):
    with opened(browser, tmp_path, "many") as page:
        page.click("#next")
        assert listed(page) == [str(area) for area in range(50, 100)]
        assert page.inner_text("#count") == "Areas 51 to 100 of 3,144"


@pytest.mark.parametrize("name", ["milk", "awkward"])
def test_at_phone_width_nothing_spills_and_the_verdict_is_in_view(browser, tmp_path, name):
    with opened(browser, tmp_path, name, PHONE) as page:
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE
        assert page.locator("#verdict dl").bounding_box()["y"] < 600
        assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")


def test_small_numbers_show_no_false_zeros(browser, tmp_path):
    with opened(browser, tmp_path, "tiny") as page:
        cells = page.locator("#area-table tr.area").first.locator("td").all_inner_texts()
    assert cells[:2] == ["1.23e-6", "8.4e-7"]


def test_after_back_the_method_that_is_named_is_the_one_shown(browser, tmp_path):
    with opened(browser, tmp_path, "milk") as page:
        page.select_option("#method", label="direct")
        page.goto("about:blank")
        page.go_back()
        named = page.locator("#method option:checked").text_content()
        assert page.inner_text("#shown") == f"Method: {named}"
        assert_shows(page, results.milk().fits[named.split()[0]])


def test_methods_with_the_same_results_are_shown_once(browser, tmp_path):
    fits = results.milk().fits
    assert np.allclose(fits["mix"].upper, fits["reml"].upper, rtol=1e-9)
    with opened(browser, tmp_path, "milk") as page:
        options = page.locator("#method option").all_text_contents()
        assert options[:3] == ["direct", "reml = mix = pt", "aml"]
        page.locator("tr.area").first.click()
        assert page.locator(".bars .track").count() == len(options) == len(fits) - 2
        assert "mix" not in page.locator("#summary table").first.inner_text()
        assert "mix and pt are the same as those of reml" in page.inner_text("#figure-lengths")


@pytest.mark.slow
def test_print_names_the_method_and_says_what_it_leaves_out(browser, tmp_path):
    with opened(browser, tmp_path, "many") as page:
        assert not page.is_visible("#cut")
        page.emulate_media(media="print")
        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        assert re.fullmatch(r"Method: pb .*\sAreas 1 to 50 of 3,144.", page.inner_text("#shown"))
        assert page.is_visible("#cut")
        page.evaluate("filter.value = '12'; dispatchEvent(new Event('beforeprint'))")
        assert page.locator("tr.area").count() == sum("12" in str(i) for i in range(3144)) > 50
        assert "chosen from 3,144" in page.inner_text("#shown")
        assert not page.is_visible("#cut")
        page.emulate_media(media="screen")
        page.evaluate("dispatchEvent(new Event('afterprint'))")
        assert len(listed(page)) == 50
        page.click("#all")
        assert len(listed(page)) > 50
        page.fill("#filter", "00312")
        assert listed(page) == ["312"]
        page.fill("#filter", "312")
        assert listed(page)[:3] == ["312", "1312", "2312"]


@pytest.mark.parametrize("figure", ["intervals", "ranks"])
def test_on_a_phone_the_axis_stays_while_the_plot_scrolls(browser, tmp_path, figure):
    with opened(browser, tmp_path, "milk", PHONE) as page:
        window, views = page.locator(f"#figure-{figure} .scroll"), []
        for distance in (0, 250):
            window.evaluate(f"(box) => box.scrollTo({distance}, 0)")
            views.append(imread(io.BytesIO(window.screenshot()))[40:160, :, :3])
    axis, rest = np.hsplit(abs(views[1] - views[0]), [30])
    assert (views[1][:, :30] < 0.5).any()
    assert (axis.max(), rest.max() > 0.5) == (0, True)


@pytest.mark.slow
def test_the_table_and_the_map_follow_the_verdict_and_sort_by_size(browser, tmp_path):
    with opened(browser, tmp_path, "outlier") as page:
        assert "Report the intervals under Student-t" in page.inner_text("#verdict")
        assert page.inner_text("#shown") == "Method: bayes-t (recommended)"
        assert_shows(page, results.outlier().fits["bayes-t"])
        assert "under bayes-t" in page.inner_text("#figure-map")
        page.get_by_role("button", name="shift", exact=True).click()
        shifts = np.array(column(page, "shift"), float)
        assert shifts.min() < 0 < shifts.max()
        assert (np.diff(abs(shifts)) <= 0).all()
        page.get_by_role("button", name="flag").click()
        kinds = [flag.split(" ")[0] for flag in column(page, "flag")]
        assert kinds == sorted(kinds, key=["sensitive", "borderline", ""].index)
        assert {"sensitive", "borderline"} <= set(kinds)
        page.fill("#filter", "607")
        assert listed(page) == ["0607"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "figures"),
    [
        ("outlier", {"map", "coverage", "groups"}),
        ("units", {"unit_effects", "unit_risk"}),
        ("panel", {"series", "map"}),
        ("failed", {"intervals"}),
    ],
)
def test_every_kind_of_report_works_on_a_phone(browser, tmp_path, name, figures):
    with opened(browser, tmp_path, name, PHONE) as page:
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE
        for figure in figures:
            assert page.locator(f"#figure-{figure} img").evaluate("(x) => x.naturalWidth") > 0
        for link in page.locator("nav a").all():
            assert page.locator(link.get_attribute("href")).count() == 1
        fit = getattr(results, name)().fits[page.inner_text("#shown").split()[1]]
        assert fit.converged
        assert_shows(page, fit)
        page.locator("tr.area th").first.click()
        assert ("(not converged)" in page.inner_text(".bars")) == (name == "failed")
        assert page.locator("#verdict .caution").count() == (name == "failed")
        if name == "panel":
            page.fill("#filter", "rio 11")
            assert listed(page) == ["11"] * 5
            assert sorted(column(page, "period")) == [str(year) for year in range(2010, 2015)]


@pytest.mark.slow
def test_a_release_switches_indicator_finds_names_and_keeps_text_as_text(browser, tmp_path):
    names = results.AWKWARD_IDS + [f"Town {i}" for i in range(16)]
    table = districts().assign(name=names, z=lambda t: t["y"] - 8)
    table.to_csv(file := tmp_path / "d.csv", index=False)
    (outlines := tmp_path / "d.json").write_text(json.dumps(results.squares(table["area"])))
    words = ["release", file, "--area", "area", "--label", "name", "--method", "reml"]
    words += ["--formula", "y ~ x", "--se", "se", "--name", names[1], "--geojson", outlines]
    words += ["--formula", "z ~ x", "--se", "se", "--name", names[3], "--keep", "region"]
    assert main([*words, "--by", "region", "--weights", "n", "--out", tmp_path]) == 0
    fit = fb.fit(fb.AreaData(table, "z ~ x", area="area", se="se"))
    flags = fb.publication_table(fit).table["reliability"]
    with opened(browser, tmp_path, None, PHONE) as page:
        assert page.evaluate("window.hit") is None
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE
        assert page.evaluate("[...document.images].filter((x) => x.naturalWidth).length") == 4
        assert column(page, "name") == names
        options = page.locator("#again code span")
        assert {len(x.evaluate("(x) => [...x.getClientRects()]")) for x in options.all()} == {1}
        for event, is_open in (("beforeprint", True), ("afterprint", False)):
            page.evaluate(f"dispatchEvent(new Event('{event}'))")
            assert page.get_by_text("The method", exact=True).first.is_visible() == is_open
        page.select_option("#method", label=names[3])
        assert_shows(page, fit)
        page.check("#flagged")
        assert listed(page) == list(flags.index[flags != "reliable"]) != []
        page.uncheck("#flagged")
        page.fill("#filter", "東京")
        assert listed(page) == [table["area"][6]]
