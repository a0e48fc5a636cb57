"""The command that goes from a file to a workbook and a report for readers."""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import fhbayes as fb
from fhbayes.cli.analyses import GeoJSON, GeoJSONKey, Title, read_limits, read_outlines, read_target
from fhbayes.cli.options import (
    TARGET,
    Adjustment,
    CVLimits,
    DataOptions,
    Decimals,
    Keep,
    Level,
    Seed,
    Suppress,
    for_each,
    split_list,
    takes_several,
    text_option,
)
from fhbayes.cli.output import check_output, command_line, output_folder, portable_names, show
from fhbayes.errors import DataError, FHBayesWarning

if TYPE_CHECKING:
    from fhbayes.report.plain_words import Publication


@takes_several
def release(
    sources: list[DataOptions],
    out: Annotated[Path, text_option("FOLDER", "The folder to write the results to.")],
    name: Annotated[
        list[str] | None,
        text_option("TEXT", "The indicator's name for readers; one for each indicator."),
    ] = None,
    title: Title = None,
    method: Annotated[
        str | None,
        text_option("NAME", "The method to publish. By default a sensitivity analysis chooses it."),
    ] = None,
    draws: Annotated[
        int | None, text_option("N", "The draws in each chain of the analysis; 1000 by default.")
    ] = None,
    level: Level = 0.95,
    by: Annotated[
        str | None,
        text_option("COLUMN", "The regions that get a total, and any benchmarking target."),
    ] = None,
    totals_by: Annotated[
        str | None, text_option("COLUMN", "Regions for the totals, if not those of --by.")
    ] = None,
    weights: Annotated[
        list[str] | None, text_option("COLUMN", "The areas' weights, such as their populations.")
    ] = None,
    sums: Annotated[
        bool, typer.Option("--sums", help="Give the totals as weighted sums, not weighted means.")
    ] = False,
    total: Annotated[
        list[str] | None, text_option("TARGET", f"Benchmark the sum to {TARGET}")
    ] = None,
    mean: Annotated[list[str] | None, text_option("TARGET", "Benchmark the mean instead.")] = None,
    adjustment: Adjustment = None,
    cv_limits: CVLimits = "0.166,0.333",
    suppress: Suppress = False,
    keep: Keep = None,
    decimals: Decimals = None,
    geojson: GeoJSON = None,
    geojson_key: GeoJSONKey = None,
    seed: Seed = None,
) -> None:
    """Write a workbook and a short report for readers who are no statisticians.

    It publishes the method that a sensitivity analysis recommends, unless --method names one, and
    writes report.html, release.xlsx and release.csv. For several indicators, repeat --formula or
    --indicator, and whichever other options differ between them.
    """
    from fhbayes.publishing.release import IndicatorRequest, make_release
    from fhbayes.report.page.write import libraries
    from fhbayes.report.plain_words import Publication, Recipe
    from fhbayes.streams import root_seed

    check_output(out)
    if method is not None and draws is not None:
        raise DataError("--draws is for the analysis that chooses a method. Leave out --method.")
    if adjustment is not None and not (total or mean):
        raise DataError("--adjustment is for benchmarking. Add --mean or --total.")
    if len(name or sources) != len(sources):
        raise DataError(f"There are {len(sources)} indicator(s). Give --name once for each.")
    layout = {"cv_limits": read_limits(cv_limits), "suppress": suppress, "decimals": decimals}
    layout["keep"] = split_list(keep) or ()
    own = for_each({"name": name, "weights": weights, "total": total, "mean": mean}, len(sources))
    requests, seed, inputs = [], root_seed(seed), sources[0].files + ([geojson] if geojson else [])
    with _noting() as about_data:
        loaded = [source.load() for source in sources]
        outlines = read_outlines(geojson, geojson_key, loaded[0])
    with _noting() as others:
        for source, data, given in zip(sources, loaded, own, strict=True):
            targets = {k: read_target(given[k], by, source) for k in ("total", "mean")}
            asked = [given[k] for k in targets if given[k] is not None]
            inputs += [Path(x) for x in asked if Path(x).suffix and Path(x).is_file()]
            source.check_area_weights(
                given["weights"], has_target=bool(asked) or bool(by or totals_by)
            )
            how = {"weights": given["weights"], "by": by, "adjustment": adjustment or "ratio"}
            requests.append(
                IndicatorRequest(
                    given["name"] or _name(source),
                    data,
                    level,
                    layout,
                    benchmarking=targets | how if asked else {},
                    by=totals_by or by,
                    weights=given["weights"],
                    sums=sums or given["total"] is not None,
                    adds_up=_adds_up(source),
                )
            )
        if len({request.name for request in requests}) < len(requests):
            raise DataError("Two indicators have the same name. Give each its own with --name.")
        names = portable_names(inputs)
        digests = {names[path]: _digest(path) for path in inputs}
        releases = [make_release(request, method, seed=seed, draws=draws) for request in requests]
    versions = f"fhbayes {fb.__version__}{libraries(each.fit for each in releases)}"
    publication = Publication(
        title or (requests[0].name if name and len(name) == 1 else "Small area estimates"),
        releases,
        Recipe(command_line(seed, inputs), digests, versions),
        _without_paths(about_data, names),
        _without_paths([text for text in others if text not in about_data], names),
    )
    with output_folder(out, inputs=inputs) as folder:
        _write(publication, folder, outlines, geojson_key)
    show(f"{_in_brief(publication)}\n\nWrote report.html, release.xlsx and release.csv to {out}")


def _name(source: DataOptions) -> str:
    response = source.formula.partition("~")[0].strip().strip("`")
    return response if source.indicator is None else f"{response}: {source.indicator}"


def _adds_up(source: DataOptions) -> bool:
    """Tell whether totals can be had. Summed-up records no longer give a larger area's Gini."""
    from fhbayes.data.indicators import Indicator

    indicator = Indicator.of(source.indicator or "mean")
    return not source.to_area_data or indicator.kind == "mean" or indicator.order is not None


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def _noting() -> Iterator[list[str]]:
    """Keep the package's warnings for the report, and show them as usual."""
    noted: list[str] = []
    usual = warnings.showwarning

    def note(message: Warning | str, category: type[Warning], *rest: Any) -> None:
        if issubclass(category, FHBayesWarning) and str(message) not in noted:
            noted.append(str(message))
        usual(message, category, *rest)

    with warnings.catch_warnings():
        warnings.showwarning = note  # type: ignore[assignment]
        yield noted


def _without_paths(texts: list[str], names: dict[Path, str]) -> list[str]:
    for path, name in names.items():
        texts = [text.replace(str(path), name) for text in texts]
    return texts


def _write(publication: Publication, folder: Path, outlines: Any, key: str | None) -> None:
    import pandas as pd

    from fhbayes.progress import progress
    from fhbayes.report import write_table
    from fhbayes.report.page.release import write_release_html
    from fhbayes.report.workbook import write_release_workbook

    tables = {(x.request.name, x.method): x.areas for x in publication.releases}
    with progress("Writing the release"):
        write_table(pd.concat(tables, names=["indicator", "method"]), folder / "release.csv")
        write_release_workbook(publication, folder / "release.xlsx")
        write_release_html(publication, folder / "report.html", geojson=outlines, key=key)


def _in_brief(publication: Publication) -> str:
    from fhbayes.outline import Block, Heading, Outline
    from fhbayes.report import as_text, plain_words

    blocks: list[Block] = []
    for each in publication.releases:
        blocks += [Heading(each.request.name)] * (each.request.name != publication.title)
        blocks += [" ".join([plain_words.advice(each), *plain_words.results(each)])]
        blocks.append(plain_words.reasons(each))
        if cautions := plain_words.cautions(each):
            blocks += ["Before you publish:", cautions]
    return as_text(Outline(publication.title, blocks))
