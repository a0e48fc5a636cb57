"""The short report of a release: plain words first, and the technical part last."""

from __future__ import annotations

import html
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from fhbayes import files
from fhbayes.comparison import Comparison, analysis_of
from fhbayes.data.ids import labels_of
from fhbayes.data.relations import one_period
from fhbayes.errors import area_name, period_name
from fhbayes.outline import Block, Heading
from fhbayes.publishing.release import Release
from fhbayes.publishing.table import RELIABILITY
from fhbayes.report import outlines, plain_words
from fhbayes.report.columns import columns_of
from fhbayes.report.display import blocks_html
from fhbayes.report.numbers import format_numbers
from fhbayes.report.page import figures, sections
from fhbayes.report.page.write import libraries, template
from fhbayes.report.plain_words import Publication

MOST_TOTALS = 120
"""The report shows so many totals of an indicator; the workbook has them all."""

_KEYS = ("area", "period")
_COLUMNS = {
    "estimate": "estimate",
    "lower": "lower limit",
    "upper": "upper limit",
    "direct": "survey alone",
}


def write_release_html(
    publication: Publication, path: Path, *, geojson: Any = None, key: str | None = None
) -> None:
    """Write the report, with maps if there are outlines."""
    releases = publication.releases
    indicators = [
        {
            "name": release.request.name,
            "advice": plain_words.advice(release),
            "results": " ".join(plain_words.results(release)),
            "reasons": plain_words.reasons(release),
            "cautions": plain_words.cautions(release),
            "totals": _totals(release),
            "about_totals": plain_words.about_totals(release),
            "technical": _technical(release),
        }
        for release in releases
    ]
    maps, series = [], []
    for j, release in enumerate(releases, start=1):
        maps += [] if geojson is None else _maps(release, j, geojson, key)
        series += _series(release, j)
    technical = "".join(blocks_html(each["technical"]) for each in indicators)  # type: ignore[arg-type]
    data = releases[0].fit.data
    sizes = map(outlines.counted, [len(data.ids.unique(k)) for k in range(data.ids.nlevels)], _KEYS)
    table = sections.area_keys(data) | {"methods": list(map(_areas, releases)), "shown": 0}
    page = template("release.html").render(
        title=publication.title,
        subtitle=f"Estimates for {' in '.join(sizes)}.",
        indicators=indicators,
        maps=maps,
        series=series,
        data_cautions=plain_words.data_cautions(publication),
        most_totals=MOST_TOTALS,
        table=table | {"direct": [], "changes": [], "flags": None, "opens": False},
        glossary=plain_words.glossary(publication),
        references=sections.cited(html.unescape(technical)),
        warnings=list(publication.other_warnings),
        recipe=publication.recipe,
        version=version("fhbayes"),
        libraries=libraries(release.fit for release in releases),
    )
    files.write_text(path, page)


def _maps(release: Release, number: int, geojson: Any, key: str | None) -> list[figures.Figure]:
    name, layout = release.request.name, release.request.layout
    options = {"geojson": geojson, "key": key, "cv_limits": layout["cv_limits"], "label": name}
    if (period := one_period(release.fit.data)[1]) is not None:
        name = f"{name}, {period_name(period)}"
    grey = "Any grey area has no figure" + " that is fit to publish" * layout["suppress"]
    # The captions repeat the legends, which are too small to read on a phone.
    words = {
        "estimate": (name, f"The estimates run from dark purple (low) to yellow (high). {grey}."),
        "reliability": (
            f"{name}: reliability",
            "Light blue is rated “reliable”, orange “caution” and dark red “unreliable”.",
        ),
    }
    return [
        figures.draw(
            release.fit, "map", text, column=column, suppress=layout["suppress"], **options
        ).named(f"map-{column}-{number}")
        for column, text in words.items()
    ]


def _series(release: Release, number: int) -> list[figures.Figure]:
    """Draw some areas of a panel, unless that might show a figure that is suppressed."""
    if release.areas.index.nlevels == 1 or release.areas["estimate"].isna().any():
        return []
    name = release.request.name
    caption = (
        "Some of the areas, from the most precisely surveyed to the least. The line is the "
        "estimate, and the band its likely range. The grey points and bars are the survey alone."
    )
    drawn = figures.draw(release.fit, "series", (name, caption), label=name)
    return [drawn.named(f"series-{number}")]


def _totals(release: Release) -> list[dict[str, str]]:
    if (totals := release.totals) is None:
        return []
    digits = plain_words.decimals(release, totals)
    shown = totals.assign(**{name: format_numbers(totals[name], digits) for name in _COLUMNS})
    shown = shown.assign(n_areas=format_numbers(totals["n_areas"], 0))
    return shown.assign(name=list(map(area_name, totals.index))).to_dict("records")


def _areas(release: Release) -> dict[str, Any]:
    areas, digits = release.areas, plain_words.decimals(release)
    columns = sections.number_columns(areas, dict.fromkeys(_COLUMNS, digits))
    for column, name in zip(columns, _COLUMNS.values(), strict=True):
        column["name"] = name
    flags, remarks = areas["reliability"], plain_words.remarks(release)
    columns.insert(1, sections.text_column("reliability", flags, flags.cat.codes))
    columns += [sections.text_column("remarks", remarks)] * any(remarks)
    labelled = labels_of(release.fit.data) is not None
    kept = areas.columns[labelled : areas.columns.get_loc("estimate")]
    # The space keeps a kept column's name apart from those of the table's own.
    columns[:0] = [
        sections.text_column(f"{x.name} ", x.texts())
        for x in columns_of(areas[kept].rename_axis([None] * areas.index.nlevels), None)
    ]
    flagged = (flags != RELIABILITY[0]).to_numpy() | np.array(remarks).astype(bool)
    return {"label": release.request.name, "columns": columns, "flagged": flagged.tolist()}


def _technical(release: Release) -> list[Block]:
    fit, label, analysis = release.fit, release.method, release.analysis
    alone = analysis_of(Comparison(fit.data, {label: fit}, {}, fit.level, fit.seed or 0))
    blocks: list[Block] = [outlines.describe_data(fit.data, fit.level)]
    if analysis is not None:
        blocks += [Heading("The choice of method"), *outlines.cautions(analysis.comparison)]
        blocks.append([f"{topic}: {text}" for topic, text in analysis.findings.items()])
        blocks += sections.summary(analysis)
    blocks += [
        Heading("The method"),
        *sections.methods(alone),
        *sections.parameters(alone.comparison)[1:],
    ]
    told = ("Model: ", outlines.describe_method(fit.method) or "Model: ")
    notes = [note for note in release.publication.notes if not note.startswith(told)]
    notes += [f"Note on the fit: {note}." for note in plain_words.fit_notes(release)]
    blocks += [Heading("Notes on the table"), notes]
    return [*blocks, *sections.diagnostics(alone), *sections.reading(fit.data)]
