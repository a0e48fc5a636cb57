"""The workbook of a release: a summary, a sheet for each indicator, the totals and the notes."""

from __future__ import annotations

import io
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from xlsxwriter import Workbook

from fhbayes.publishing.release import Release
from fhbayes.report import plain_words
from fhbayes.report.columns import Column, columns_of, printable
from fhbayes.report.plain_words import Publication
from fhbayes.report.tables import cells_of, check_sheet_size, write_cell

HEADER_ROW = 3
_OWN_SHEETS = ("Summary", "Totals", "Notes", "History")  # Excel keeps the last for itself.
_LONGEST_NAME = 31
_TEXT_WIDTH = 100
_WRAPPED, _WRAPPED_WIDTH = ("remarks", "reason"), 24
_FIGURES = ("estimate", "lower", "upper", "se", "direct")
_OTHERS = ("other_estimate", "other_lower", "other_upper")
_FILLS = {"caution": "#fff2cc", "unreliable": "#f8d7c4"}


def headers(level: float) -> dict[str, str]:
    """Return the heading of each column of a release."""
    lower, upper = (f"{end} {100 * level:g}% limit" for end in ("Lower", "Upper"))
    return {
        **{"indicator": "Indicator", "region": "Region", "area": "Area", "time": "Period"},
        **{"label": "Name", "n_areas": "Number of areas", "estimate": "Estimate"},
        **{"lower": lower, "upper": upper, "se": "Standard error", "cv": "Relative error"},
        **{"reliability": "Reliability", "remarks": "Remarks", "direct": "Survey alone"},
        "reason": "Reason for the rating",
        "direct_cv": "Relative error, survey alone",
        "other_estimate": "Estimate, other model",
        **{"other_lower": f"{lower}, other model", "other_upper": f"{upper}, other model"},
    }


def write_release_workbook(publication: Publication, path: Path) -> None:
    """Write the workbook. Numbers keep every digit, and are shown rounded."""
    content, releases = io.BytesIO(), publication.releases
    book = _Book(content, publication)
    book.text("Summary", _summary(publication))
    for release, name in zip(releases, sheet_names(x.request.name for x in releases), strict=True):
        table = _areas(release)
        digits = [plain_words.decimals(release)] * len(table)
        book.table(name, release.request.name, plain_words.advice(release), table, digits)
    if totalled := [(x, x.totals) for x in releases if x.totals is not None]:
        totals = pd.concat({x.request.name: table for x, table in totalled}, names=["indicator"])
        totals = totals.drop(columns="direct_se")
        digits = [n for x, table in totalled for n in [plain_words.decimals(x, table)] * len(table)]
        notes = {plain_words.about_totals(x) for x, _ in totalled}
        note = notes.pop() if len(notes) == 1 else "See the sheet Notes on each indicator's totals."
        book.table("Totals", "Totals", note, totals, digits)
    book.text("Notes", _notes(publication))
    book.book.close()
    path.write_bytes(content.getvalue())


def sheet_names(names: Iterable[str]) -> list[str]:
    """Turn names into distinct ones that Excel allows.

    Examples
    --------
    >>> sheet_names(["In/out", "in:out", "Notes"])
    ['In out', 'in out 2', 'Notes 2']
    """
    taken = list(_OWN_SHEETS)
    for name in names:
        stem = " ".join(re.sub(r"[][:*?/\\]", " ", printable(name)).split())
        found, number = stem[:_LONGEST_NAME].strip("' ") or "Estimates", 1
        while found.lower() in map(str.lower, taken):
            number += 1
            found = f"{stem[: _LONGEST_NAME - 4]} {number}".strip("' ")
        taken.append(found)
    return taken[len(_OWN_SHEETS) :]


def _areas(release: Release) -> pd.DataFrame:
    reasons = release.areas["reason"].str.replace("CV above", "relative error above")
    table = release.areas.assign(remarks=plain_words.remarks(release), reason=reasons)
    figures = ["estimate", "lower", "upper", "reliability", "remarks", "se", "cv"]
    figures += [
        "direct",
        "direct_cv",
        *(name for name in _OTHERS if name in table and table[name].notna().any()),
    ]
    return table[[*table.columns[: table.columns.get_loc("estimate")], *figures, "reason"]]


def _summary(publication: Publication) -> list[tuple[str, str | None]]:
    rows: list[tuple[str, str | None]] = []
    for release in publication.releases:
        rows += [(release.request.name, None), ("What to publish", plain_words.advice(release))]
        rows += _under("Results", plain_words.results(release))
        rows += _under("Why", plain_words.reasons(release))
        cautions = plain_words.cautions(release) + plain_words.data_cautions(publication)
        rows += _under("Before you publish", cautions)
    return [*rows, ("How to read the tables", None), *plain_words.glossary(publication).items()]


def _notes(publication: Publication) -> list[tuple[str, str | None]]:
    rows: list[tuple[str, str | None]] = []
    for release in publication.releases:
        rows += [(release.request.name, None), *_under("Method", release.publication.notes)]
        rows += _under("Totals", [plain_words.about_totals(release)])
        rows += release.analysis.findings.items() if release.analysis else ()
    recipe = publication.recipe
    rows += [("Make it again", None), ("Command", recipe.command), ("Versions", recipe.versions)]
    rows += _under("Files", [f"{name}, SHA-256 {digest}" for name, digest in recipe.files.items()])
    return rows + _under("Warnings", publication.other_warnings)


def _under(topic: str, points: Iterable[str]) -> list[tuple[str, str | None]]:
    return [("" if j else topic, point) for j, point in enumerate(points) if point]


class _Book:
    """A workbook whose sheets share a title and a look."""

    def __init__(self, content: io.BytesIO, publication: Publication) -> None:
        self.book = Workbook(content, {"in_memory": True, "use_zip64": True})
        self.book.set_properties({"title": printable(publication.title)})
        self._title, self._headers = publication.title, headers(publication.level)
        self._formats: dict[tuple[Any, ...], Any] = {}

    def text(self, name: str, rows: Iterable[tuple[str, str | None]]) -> None:
        """Add a sheet of topics with their paragraphs. A topic without one is a heading."""
        sheet, i = self._sheet(name, self._title), 1
        sheet.hide_gridlines(2)
        sheet.set_column(0, 0, 22)
        sheet.set_column(1, 1, _TEXT_WIDTH)
        for topic, text in rows:
            if text is None:
                i += 1
                self._write(sheet, i, 0, topic, bold=True, font_size=12, font_color="#0072b2")
            else:
                self._write(sheet, i, 0, topic, bold=True, valign="top")
                self._write(sheet, i, 1, text, text_wrap=True, valign="top")
                sheet.set_row(i, _height(text, _TEXT_WIDTH))
            i += 1

    def table(
        self, name: str, title: str, note: str, table: pd.DataFrame, digits: list[int]
    ) -> None:
        """Add a sheet with a table that filters; `digits` has the decimals of each row."""
        check_sheet_size(table, HEADER_ROW)
        sheet = self._sheet(name, title if title == self._title else f"{self._title}: {title}")
        columns = columns_of(table, None)
        head = {
            "bold": True,
            "text_wrap": True,
            "valign": "top",
            "bg_color": "#e8eef3",
            "bottom": 1,
        }
        widths: list[int] = []
        for j, column in enumerate(columns):
            heading = self._headers.get(column.name, column.name)
            side = {"align": "right" if column.is_numeric else "left", "indent": 1}
            self._write(sheet, HEADER_ROW, j, heading, **head, **side)
            words = [*map(len, heading.split()), len(heading) * 2 // 5]  # It has three lines.
            widths.append(max(_longest(column, max(digits)), *words) + 4)
            sheet.set_column(j, j, widths[-1])
            for i, value in cells_of(column):
                look = _look(column.name, value, digits[i - 1])
                self._write(sheet, HEADER_ROW + i, j, value, **look, **side)
        # The note wraps within the columns that are in view when the sheet opens.
        last = min(int(np.searchsorted(np.cumsum(widths), _TEXT_WIDTH)), len(columns) - 1)
        sheet.merge_range(1, 0, 1, last, "")
        self._write(sheet, 1, 0, note, text_wrap=True, valign="top")
        sheet.set_row(1, _height(note, sum(widths[: last + 1])))
        sheet.ignore_errors({"number_stored_as_text": "A1:XFD1048576"})
        sheet.set_row(HEADER_ROW, 48)
        sheet.autofilter(HEADER_ROW, 0, HEADER_ROW + len(table), len(columns) - 1)
        sheet.freeze_panes(HEADER_ROW + 1, table.index.nlevels + ("label" in table))
        sheet.repeat_rows(HEADER_ROW)

    def _sheet(self, name: str, title: str) -> Any:
        sheet = self.book.add_worksheet(name)
        sheet.set_landscape()
        sheet.fit_to_pages(1, 0)
        sheet.set_footer("&C&P / &N")
        self._write(sheet, 0, 0, title, bold=True, font_size=14)
        return sheet

    def _write(self, sheet: Any, i: int, j: int, value: Any, **look: Any) -> None:
        write_cell(sheet, i, j, value, self._format, look)

    def _format(self, look: Mapping[str, Any]) -> Any:
        if (key := tuple(look.items())) not in self._formats:
            self._formats[key] = self.book.add_format(look)
        return self._formats[key]


def _height(text: str, width: int) -> int:
    """Return the points that a row needs for this text; Excel allows 409."""
    return min(15 * (1 + len(text) // width) + 3, 409)


def _longest(column: Column, digits: int) -> int:
    """Return the characters that a column needs. Excel hides a number that does not fit."""
    if column.name in (*_FIGURES, *_OTHERS):
        return len(f"-{column.values.abs().max():,.{digits}f}")
    if column.is_numeric:
        return 7 if column.name in ("cv", "direct_cv", "n_areas") else 11
    return min(max(map(len, column.texts())), _WRAPPED_WIDTH if column.name in _WRAPPED else 66)


def _look(name: str, value: Any, digits: int) -> dict[str, Any]:
    if name in _WRAPPED:
        return {"text_wrap": True}
    if name in (*_FIGURES, *_OTHERS):
        return {"num_format": f"#,##{0:.{digits}f}"}
    if name in ("cv", "direct_cv"):
        return {"num_format": "0.0%"}
    return {"bg_color": _FILLS[value]} if name == "reliability" and value in _FILLS else {}
