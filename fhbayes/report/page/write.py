"""Put the report together."""

from __future__ import annotations

import html
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from fhbayes import files
from fhbayes.comparison import Comparison, Sensitivity, analysis_of
from fhbayes.comparison.presets import known_twins
from fhbayes.comparison.sensitivities.pairs import ignores_sampling, is_posterior
from fhbayes.effects import Normal
from fhbayes.errors import DataError
from fhbayes.progress import progress
from fhbayes.report import outlines
from fhbayes.report.display import blocks_html
from fhbayes.report.page import figures, sections
from fhbayes.report.page.recipe import python_recipe
from fhbayes.report.page.sections import cited, table_data
from fhbayes.report.plots.selection import choose_fits, reported_fit
from fhbayes.results import Fit
from fhbayes.studies import Audit, auditing


def write_html(
    result: Fit | Comparison | Sensitivity,
    path: str | Path,
    *,
    title: str | None = None,
    audit: Audit | bool | None = None,
    geojson: Any = None,
    key: str | None = None,
    command: str | None = None,
) -> Path:
    """Write the report: one HTML file that needs no network. The verdict comes first.

    Parameters
    ----------
    result : Fit, Comparison or Sensitivity
        The verdict on a comparison comes from the fits that it holds. A fit is reported as a
        comparison of one method.
    path : str or Path
    title : str, optional
    audit : Audit or True, optional
        Adds the result of `fhbayes.audit`; True audits the methods of the report, but for
        those that need a sampler or assume non-normal effects, which take far longer.
    geojson : path, text, mapping or GeoDataFrame, optional
        Adds a map.
    key : str, optional
        The property of `geojson` that holds the areas' ids; by default it is found.
    command : str, optional
        What makes the report again. By default, Python code that does.
    """
    path = Path(path)
    if path.suffix.lower() not in (".html", ".htm"):
        raise DataError(f"The report's name must end in .html, as report.html does; got {path}.")
    if isinstance(result, Fit):
        seed = 0 if result.seed is None else result.seed
        result = Comparison(result.data, choose_fits(result), {}, result.level, seed)
    if not isinstance(result, Comparison | Sensitivity):
        raise DataError(
            f"Expected a Fit, a Comparison or a Sensitivity, not {type(result).__name__}. Take one "
            "from fb.fit, fb.compare or fb.sensitivity; an audit is added with audit=."
        )
    if audit is False:
        audit = None
    if not isinstance(audit, Audit | bool | None):
        raise DataError(
            f"audit must be True or the result of fb.audit, not {type(audit).__name__}."
        )
    analysis = analysis_of(result)
    comparison = analysis.comparison
    if audit is True:
        audit = audit_methods(comparison)
    with progress("Writing the report"):
        maps = []
        if geojson is not None:
            label = reported_fit(result)[0]
            words = figures.MAP[0], figures.MAP[1].format(label)
            maps = [figures.draw(result, "map", words, geojson=geojson, key=key, method=label)]
        plots = dict(figures.PLOTS)
        if result is comparison:
            del plots["ranks"]
        checks = figures.draw_all(result, figures.UNIT_PLOTS)
        methods = sections.methods(analysis)
        audit_blocks = list(outlines.outline(audit).blocks) if audit else []
        page = template("report.html").render(
            title=title or sections.title(result),
            subtitle=outlines.describe_data(analysis.data, comparison.level),
            cautions=outlines.cautions(comparison),
            findings=sections.findings(analysis, audit),
            figures=figures.draw_all(result, plots) + maps,
            summary=sections.summary(analysis),
            parameters=sections.parameters(comparison),
            table=table_data(analysis),
            table_note=sections.table_note(analysis),
            diagnostics=sections.diagnostics(analysis),
            diagnostic_figures=checks or figures.draw_all(result, figures.AREA_PLOTS),
            audit=audit_blocks,
            audit_figures=figures.draw_all(audit, figures.AUDIT_PLOTS) if audit else [],
            methods=methods + sections.reading(analysis.data),
            references=cited(html.unescape(blocks_html(methods))),
            command=command or python_recipe(result, path.name, audit),
            version=version("fhbayes"),
            libraries=libraries(comparison.fits.values()),
        )
    files.write_text(path, page)
    return path


def audit_methods(comparison: Comparison) -> Audit:
    """Audit the methods that are quick to simulate, or else the default ones."""
    data = comparison.data
    quick = {
        label: fit.method
        for label, fit in comparison.fits.items()
        if fit.method is not None
        and not ignores_sampling(fit.method, data)
        and fit.model.family in (None, Normal())
        and (
            not is_posterior(fit)
            or (not fit.model.assumed and "bayes-normal" in fit.model.sampling.audited)
        )
    }
    methods = quick | known_twins({"reml": "reml"}, data) if quick else None
    return auditing.audit(data, methods, level=comparison.level, rng=comparison.seed)


def template(name: str) -> jinja2.Template:
    """Load one of the pages in this folder."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["blocks"] = lambda blocks: Markup(blocks_html(blocks))
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment.get_template(name)


def libraries(fits: Iterable[Fit]) -> str:
    """List the versions on which the numbers of these fits depend."""
    sampled = any(map(is_posterior, fits))
    names = ["numpy", "scipy", *(["pymc", "nutpie"] if sampled else [])]
    return "".join(f", {name} {version(name)}" for name in names)
