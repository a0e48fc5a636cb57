"""The built manual, opened from disk with no network."""

import subprocess
import sys

import pytest

from tests.docs.pages import NOTEBOOKS, ROOT


@pytest.mark.slow
def test_notebooks_formulas_and_search_work_offline(browser, tmp_path):
    pytest.importorskip("mkdocs")
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "-qd", tmp_path], cwd=ROOT, check=True)
    page, faults = browser.new_page(offline=True), []
    page.on("pageerror", lambda error: faults.append(error))

    def failed(request):
        # Leaving a page cancels any of its fonts that are still loading.
        if not (request.url.startswith("file:") and request.failure == "net::ERR_ABORTED"):
            faults.append(request.url)

    page.on("requestfailed", failed)

    for path in NOTEBOOKS:
        page.goto((tmp_path / "notebooks" / f"{path.stem}.html").as_uri())
        assert page.locator(".output img").first.evaluate("image => image.naturalWidth") > 100
        assert (tmp_path / "notebooks" / path.name).read_bytes() == path.read_bytes()

    page.goto((tmp_path / "reference" / "methods.html").as_uri())
    above, below = (x.bounding_box() for x in page.locator("mfrac").first.locator("> *").all())
    assert above["y"] + above["height"] <= below["y"]
    assert "$" not in page.inner_text("[role=main]")

    assert page.locator("#rtd-search-form").bounding_box()["y"] > 0
    page.locator("#rtd-search-form [name=q]").fill("Satterthwaite's approximation")
    page.keyboard.press("Enter")
    page.locator("article a", has_text=" › ").first.click()  # a section, named with its page
    assert "Satterthwaite" in page.inner_text("[role=main]")

    page.goto((tmp_path / "search.html").as_uri())
    for words, guide in [("fb.audit", "how-to/audit"), ("Satterthw", "reference/")]:
        page.fill("#mkdocs-search-query", words)
        page.locator(f"article a[href*='{guide}']").first.wait_for(timeout=20_000)
    assert faults == []
