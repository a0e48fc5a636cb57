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
from fhbayes.errors import area_name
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
            "maps": [] if geojson is None else _maps(release, j, geojson, key),
            "totals": _totals(release),
            "about_totals": plain_words.about_totals(release),
            "technical": _technical(release),
        }
        for j, release in enumerate(releases, start=1)
    ]
    technical = "".join(blocks_html(each["technical"]) for each in indicators)  # type: ignore[arg-type]
    data = releases[0].fit.data
    table = sections.area_keys(data) | {"methods": list(map(_areas, releases)), "shown": 0}
    page = template("release.html").render(
        title=publication.title,
        subtitle=f"Estimates for {outlines.counted(len(data.ids.unique(0)), 'area')}.",
        indicators=indicators,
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
    grey = "Grey areas have no figure" + " that is fit to publish" * layout["suppress"]
    words = {
        "estimate": (name, f"The colour is the estimate. {grey}."),
        "reliability": (f"{name}: reliability", "How far each estimate can be relied on."),
    }
    return [
        figures.draw(
            release.fit, "map", text, column=column, suppress=layout["suppress"], **options
        ).named(f"map-{column}-{number}")
        for column, text in words.items()
    ]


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
    columns.insert(3, sections.text_column("reliability", flags, flags.cat.codes))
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
    blocks += [Heading("Notes on the table"), notes]
    return [*blocks, *sections.diagnostics(alone), *sections.reading(fit.data)]
