"""What `mkdocs build --strict` does not check."""

import re
import tomllib

import pytest

import fhbayes as fb
from tests.docs.pages import NOTEBOOKS, README, ROOT, name


def read(path):
    return (ROOT / path).read_text(encoding="utf-8")


@pytest.mark.parametrize("module", [fb, fb.report], ids=lambda module: module.__name__)
def test_the_api_reference_lists_each_public_name_once(module):
    pattern = rf"^::: {re.escape(module.__name__)}\.(\w+)$"
    listed = re.findall(pattern, read("docs/reference/api.md"), re.MULTILINE)
    assert sorted(listed) == sorted(module.__all__)


@pytest.mark.parametrize("page", [README, ROOT / "CONTRIBUTING.md"], ids=name)
def test_the_links_of_a_page_outside_the_site_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", read(page))
    assert targets
    assert [target for target in targets if not (ROOT / target).exists()] == []


def test_the_home_page_lists_the_notebooks():
    listed = re.findall(r"notebooks/([\w-]+)\.md", read("docs/index.md"))
    assert listed == [path.stem for path in NOTEBOOKS]


def test_the_references_include_all_that_a_report_can_cite():
    listed = read("docs/references.md").splitlines()
    cited = read("fhbayes/report/page/references.txt").splitlines()
    assert [work for work in cited if f"- {work}" not in listed] == []


def test_the_citation_has_the_version_of_the_package():
    version = tomllib.loads(read("pyproject.toml"))["project"]["version"]
    assert f"version: {version}" in read("CITATION.cff").splitlines()
