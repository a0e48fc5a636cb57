"""LaTeX tables, compiled by pdflatex with nothing but the two packages that they name."""

import re
import shutil
import subprocess
import unicodedata

import numpy as np
import pandas as pd
import pytest

import fhbayes as fb
from fhbayes.cli import main
from fhbayes.report import write_table
from fhbayes.report.latex_letters import escape, foreign_letters

needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")

NAMES = ["Dąbrowa", "Đà Nẵng", "Thừa Thiên Huế", "Þórshöfn", "Iași", "Ħamrun", "«Côte d'Or»"]


def compiled(folder, options="a4paper", preamble=""):
    """Compile all the tables below a folder; check that each fits its page and has its letters."""
    inputs = "".join(rf"\input{{{path}}}\clearpage" for path in sorted(folder.rglob("*.tex")))
    (folder / "paper.ltx").write_text(
        rf"\documentclass[{options}]{{article}}\usepackage{{booktabs,longtable}}{preamble}"
        rf"\begin{{document}}\listoftables\clearpage{inputs}\end{{document}}"
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.ltx"]
    for _ in range(2):
        done = subprocess.run(command, cwd=folder, capture_output=True)
        assert done.returncode == 0, done.stdout[-2000:]
    log = (folder / "paper.log").read_text("latin-1")
    assert not re.findall(r"Overfull.*\n.*|Missing character.*|Float too large.*", log)


@pytest.mark.slow
@needs_latex
def test_the_tables_of_the_commands_fit_an_a4_page(tmp_path):
    table = fb.datasets.load("milk").frame
    table["area"] = [f"{name} {k}" for k, name in enumerate(np.resize(NAMES, len(table)))]
    table.to_csv(path := tmp_path / "a_long_name_for_the_file_that_holds_the_estimates.csv")
    words = [str(path), "--formula", "y ~ C(major_area)", "--area", "area", "--se", "se"]
    words += ["--methods", "direct,reml,pt", "--seed", "1", "--out"]
    main(["audit", *words, str(tmp_path / "audit"), "--n-replicates", "20", "--journal"])
    main(["publish", *words, str(tmp_path / "table"), "--title", NAMES[1], "--formats", "tex"])
    assert r"-{}-formula \textquotesingle{}y" in (tmp_path / "table/publication.tex").read_text()
    compiled(tmp_path)


@pytest.mark.slow
@needs_latex
@pytest.mark.parametrize("size", ["10pt", "12pt"])
def test_wide_tables_of_any_shape_fit_and_keep_every_cell(tmp_path, size):
    rng = np.random.default_rng(0)
    for k, (n_rows, n_columns) in enumerate([(3, 4), (5, 7), (8, 9), (38, 25), (60, 25)]):
        names = [f"mean_{'relative_' * (j % 3)}error {j}" for j in range(n_columns)]
        cells = rng.choice(9 * 10**5, (n_rows, n_columns), replace=False) + 10**5
        table = pd.DataFrame(cells * rng.choice([-1, 1], cells.shape), columns=names)
        table.index = pd.Index(
            np.resize([*NAMES, "WOLLONGONG " * k, "W" * 10 * k], n_rows), name="id"
        )
        title = "A title" if k % 2 == 0 else None
        text = write_table(
            table, tmp_path / f"{k}.tex", title=title, notes=["a/b_" * 60]
        ).read_text()
        assert all(text.count(str(cell)) == 1 for cell in cells.flat)
    compiled(tmp_path, f"a4paper,{size}")


@pytest.mark.slow
@needs_latex
@pytest.mark.parametrize("preamble", ["", r"\usepackage[T1]{fontenc}"])
def test_every_letter_that_is_not_warned_of_compiles(tmp_path, preamble):
    signs = [
        chr(code) for code in range(0x21, 0x2300) if unicodedata.category(chr(code))[0] in "LNPS"
    ]
    known = [sign for sign in signs if not foreign_letters(escape(sign))]
    assert set("".join(NAMES).replace(" ", "")) <= set(known)
    write_table(pd.DataFrame({"letter": known}), tmp_path / "letters.tex", title=" ".join(NAMES))
    compiled(tmp_path, preamble=preamble)


@pytest.mark.parametrize("name", ["Москва", "東京都", "Αθήνα"])
def test_other_scripts_are_kept_with_a_word_on_how_to_compile_them(tmp_path, name):
    with pytest.warns(fb.FHBayesWarning, match="LuaLaTeX") as caught:
        text = write_table(pd.DataFrame({"area": [name] * 2}), tmp_path / "t.tex").read_text(
            "utf-8"
        )
    assert len(caught) == 1
    assert f"{name} \\\\" in text
    assert text.splitlines()[1].startswith("% pdfLaTeX has no font")


def test_without_a_width_a_table_is_left_whole(tmp_path):
    table = pd.DataFrame(np.ones((2, 40)))
    for width, n_parts in ((None, 1), (2000, 1), (345, 2)):
        text = write_table(table, tmp_path / "t.tex", width=width).read_text()
        assert text.count(r"\toprule") == n_parts
