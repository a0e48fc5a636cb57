import json
import re

import pytest

from tests.docs.pages import NOTEBOOKS, name

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=name)


@each_notebook
def test_it_is_committed_with_the_clean_outputs_of_one_run(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))

    assert "".join(cells[-1]["source"]).startswith("## Exercises")

    outputs = [output for cell in code for output in cell["outputs"]]
    assert "error" not in [output["output_type"] for output in outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    texts = [output.get("text") or output["data"]["text/plain"] for output in outputs]
    assert re.findall(r"\S+\.py:\d+", "".join(map("".join, texts))) == []


@pytest.mark.slow
@each_notebook
def test_it_runs_at_a_small_size(path, tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.setenv("FHBAYES_NOTEBOOK_SCALE", "0.03")
    monkeypatch.delenv("MPLBACKEND")  # so that the kernel draws the figures

    notebook = nbformat.read(path, as_version=4)
    n_figures = count_figures(notebook)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    assert count_figures(notebook) == n_figures


def count_figures(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)
