"""Ids in scripts that matplotlib's own font lacks."""

import io
import warnings

import pytest
from matplotlib import font_manager
from matplotlib.figure import Figure

import fhbayes as fb
from fhbayes.report import fonts, style
from tests.districts import area_data, districts


def fitted(letter):
    table = districts(8)
    return fb.fit(area_data(table.assign(area=letter + table["area"]), "y ~ 1"), "direct")


def test_a_font_that_has_the_letters_is_found():
    # matplotlib ships the STIX fonts, which have this letter, and its default font does not.
    with warnings.catch_warnings(action="error"):
        ax = fitted("の").plot(ax=Figure().add_subplot())
        ax.figure.savefig(io.BytesIO(), format="png")


def test_a_font_installed_after_matplotlib_made_its_list_is_found(monkeypatch):
    manager = font_manager.fontManager
    new = font_manager.findfont("STIXGeneral")
    monkeypatch.setattr(manager, "ttflist", [x for x in manager.ttflist if "DejaVu" in x.name])
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [new])
    monkeypatch.setattr(fonts, "_installed", fonts._installed.__wrapped__)
    with warnings.catch_warnings(action="error"):
        ax = fitted("の").plot(ax=Figure().add_subplot())
    assert "STIXGeneral" in ax.xaxis.label.get_fontfamily()


def test_a_missing_font_is_named_once():
    with pytest.warns(Warning, match="Noto Sans Tangut") as caught, style.detached():
        fitted("\U00018800\U00018801").plot().figure.savefig(io.BytesIO(), format="png")
    assert len(caught) == 1
