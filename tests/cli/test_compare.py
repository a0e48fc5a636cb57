"""The commands `compare` and `sensitivity`."""

import html
import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest

import fhbayes as fb
from fhbayes.cli import main
from tests.report import results

MILK = [fb.datasets.path("milk"), "--formula", "y ~ C(major_area)", "--area", "area", "--se", "se"]


def read(path):
    return pd.read_csv(path, dtype={"area": str})


def test_compare_writes_the_tables_and_a_report_whose_command_repeats_it(tmp_path, capsys):
    out = tmp_path / "my results"
    assert main(["compare", *MILK, "--methods", "reml,pb", "--level", "0.9", "--out", out]) == 0
    printed = capsys.readouterr()
    assert re.search(r"reml +0\.0186", printed.out)
    assert printed.err == ""
    before = {path.name: path.read_bytes() for path in out.iterdir()}
    assert set(before) == {"areas.csv", "parameters.csv", "report.html"}

    command = re.search(r"<code>(.*)</code>", before["report.html"].decode())[1]
    _, *words = shlex.split(html.unescape(command))
    expected = fb.compare(fb.datasets.load("milk"), ["reml", "pb"], level=0.9, rng=int(words[-1]))
    pd.testing.assert_frame_equal(read(out / "areas.csv"), expected.areas, check_dtype=False)
    pd.testing.assert_frame_equal(
        read(out / "parameters.csv"), expected.parameters, check_dtype=False
    )
    assert main(words) == 0
    assert {path.name: path.read_bytes() for path in out.iterdir()} == before


def test_without_out_nothing_is_written(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["compare", *MILK, "--methods", "reml"]) == 0
    assert "Add --out" in capsys.readouterr().out
    assert not any(tmp_path.iterdir())


def test_an_unconverged_fit_is_marked_in_everything_written(tmp_path, monkeypatch, capsys):
    comparison = results.unconverged(results.transformed(), "bayes-normal")
    monkeypatch.setattr(fb, "compare", lambda *_, **__: comparison)
    assert main(["compare", *MILK, "--out", tmp_path]) == 0
    for name in ("areas.csv", "parameters.csv"):
        assert set(read(tmp_path / name).query("not converged")["method"]) == {"bayes-normal"}
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all("bayes-normal did not converge" in text for text in (page, capsys.readouterr().out))


def test_the_audit_is_of_the_methods_compared(capsys):
    assert main(["compare", *MILK, "--methods", "direct,fh", "--audit", "--seed", "1"]) == 0
    audit = capsys.readouterr().out.split("\nAudit")[1]
    assert "fh" in audit.split()
    assert "aml" not in audit.split()


def test_sensitivity_writes_what_the_function_gives(tmp_path, capsys):
    geojson = tmp_path / "areas.geojson"
    geojson.write_text(json.dumps(results.squares(range(1, 44))))
    options = ["--threshold", "1", "--top", "10", "--families", "skew", "--estimators", "aml"]
    out = tmp_path / "out"
    assert (
        main(["sensitivity", *MILK, *options, "--seed", "1", "--geojson", geojson, "--out", out])
        == 0
    )
    assert "cannot tell the families apart" in " ".join(capsys.readouterr().out.split())
    changes, expected = read(out / "changes.csv"), results.milk().changes
    assert list(changes["method"].unique()) == ["bayes-skew", "pb-skew", "aml"]
    expected = expected[expected["method"].isin(changes["method"])]
    for name in ("shift", "length_ratio", "sensitive", "borderline"):
        np.testing.assert_allclose(changes[name], expected[name], rtol=1e-12)
    assert len(read(out / "sensitivity.csv")) == len(read(out / "decisions.csv")) / 2 == 43
    assert 'id="figure-map"' in (out / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["compare", "--methods", "rmel"], "no method 'rmel'"),
        (["compare", "--level", "95"], "level must be a fraction"),
        (["compare", "--geojson", "absent.json"], "Cannot read the GeoJSON"),
        (["compare", "--geojson-key", "id"], "needs --geojson"),
        (["sensitivity", "--top", "43"], "top must be below"),
        (["sensitivity", "--families", "cauchy"], "cauchy"),
    ],
)
def test_bad_options_get_one_line_and_write_nothing(words, message, tmp_path, capsys):
    assert main([*words, *MILK, "--out", tmp_path / "out"]) == 2
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1
    assert not any(tmp_path.iterdir())


def test_diagnose_ranks_scales_searches_and_draws_the_residuals(tmp_path, capsys):
    assert main(["diagnose", *MILK, "--transforms", "log", "--stepwise", "--out", tmp_path]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "too short" in printed
    assert f"Formula 1 is {MILK[2]}" in printed
    assert "Wrote formulas.csv, measures.csv" in printed
    expected = fb.compare_formulas(fb.datasets.load("milk"), MILK[2], ["none", "log"])
    found = read(tmp_path / "formulas.csv").set_index(["formula", "transform"])
    np.testing.assert_allclose(found["aic"], expected["aic"][found.index])
    assert len(found) == 2
    assert (tmp_path / "residuals.png").read_bytes().startswith(b"\x89PNG")
    assert "sampling variance" in set(read(tmp_path / "patterns.csv")["against"])


def test_scores_on_different_areas_are_said_to_be_so(tmp_path, capsys):
    table = fb.datasets.load("milk").frame.assign(truth=lambda t: t["y"] + 0.1)
    table.assign(y=table["y"].mask(table.index < 3)).to_csv(tmp_path / "d.csv", index=False)
    words = [*MILK[1:], "--methods", "direct,reml", "--truth", "truth"]
    assert main(["compare", tmp_path / "d.csv", *words]) == 0
    assert "scored on different areas" in capsys.readouterr().out


def test_compare_scores_and_predicts(tmp_path, capsys):
    (new := tmp_path / "new.csv").write_text("area,major_area\nA,1\nB,4\n")
    words = ["--methods", "direct,reml", "--truth", "y", "--predict", new, "--out", tmp_path]
    assert main(["compare", *MILK, *words]) == 0
    assert "rmse" in capsys.readouterr().out
    assert list(read(tmp_path / "scores.csv")["rmse"] > 0) == [False, True]
    beta = fb.fit(fb.datasets.load("milk")).parameters["estimate"].to_numpy()
    found = read(tmp_path / "predictions.csv").set_index("area")["estimate"]
    assert found.to_dict() == pytest.approx({"A": beta[0], "B": beta[0] + beta[3]})
