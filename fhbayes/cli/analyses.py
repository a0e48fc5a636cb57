"""The commands that analyse one data set: compare, sensitivity, diagnose, publish, indicators."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import fhbayes as fb
from fhbayes.cli.options import (
    TARGET,
    Adjustment,
    CVLimits,
    DataOptions,
    Decimals,
    Keep,
    Level,
    Methods,
    Out,
    Seed,
    Suppress,
    split_list,
    takes_data,
    text_option,
)
from fhbayes.cli.output import check_output, command_line, output_folder, show
from fhbayes.errors import DataError, Unavailable

if TYPE_CHECKING:
    import pandas as pd

    from fhbayes.comparison import Comparison, Sensitivity
    from fhbayes.data import Data
    from fhbayes.outline import Outline


Title = Annotated[str | None, text_option("TEXT", "The title of the report.")]
WithAudit = Annotated[
    bool, typer.Option("--audit", help="Also simulate whether the intervals cover on this design.")
]
GeoJSON = Annotated[Path | None, text_option("FILE", "The areas' outlines, for a map.")]
GeoJSONKey = Annotated[
    str | None,
    text_option("PROPERTY", "The property of --geojson that holds the ids; found by default."),
]
_UNEVEN_SCORES = (
    "These methods were scored on different areas, since not all of them estimate those without a "
    "sample. Compare them by rmse_ratio, which is the RMSE over that of the direct estimates in "
    "the sampled areas alone."
)


def read_outlines(geojson: Path | None, key: str | None, data: Data) -> dict[str, Any] | None:
    """Read --geojson, and check that it has the areas of the data."""
    from fhbayes.reading.geojson import match_areas, read_features

    if geojson is None:
        if key:
            raise DataError("--geojson-key needs --geojson, the file of outlines.")
        return None
    features = read_features(geojson)
    match_areas(features, data.ids.unique(0), key)
    return {"features": features}


class Report:
    """The data of a command and the report asked for, both checked before any long work."""

    def __init__(
        self,
        source: DataOptions,
        out: Path | None,
        title: str | None,
        audit: bool,
        geojson: Path | None,
        key: str | None,
    ) -> None:
        if out is None and (title or geojson):
            raise DataError("--title and --geojson are for the report. Add --out FOLDER.")
        check_output(out)
        self.data = source.load()
        self._out, self._audit = out, audit
        self.inputs = source.files + ([geojson] if geojson else [])
        outlines = read_outlines(geojson, key, self.data)
        self._options: dict[str, Any] = {"title": title, "key": key, "geojson": outlines}

    def deliver(
        self,
        result: Comparison | Sensitivity,
        tables: Mapping[str, pd.DataFrame] | None = None,
        shown: Iterable[Outline] = (),
    ) -> None:
        """Print the result and what is `shown`; with --out, write the tables and the report."""
        from fhbayes import report
        from fhbayes.comparison import analysis_of

        comparison, audit = analysis_of(result).comparison, None
        show(report.as_text(result))
        for outline in shown:
            show(f"\n{report.as_text(outline)}")
        if self._audit:
            from fhbayes.report.page.write import audit_methods

            audit = audit_methods(comparison)
            show(f"\n{report.as_text(audit)}")
        if self._out is None:
            show(f"\nSeed {comparison.seed}. Add --out FOLDER to write the tables and the report.")
            return
        long = {"areas": comparison.areas, "parameters": comparison.parameters}
        if failed := comparison.unconverged:
            long = {k: t.assign(converged=~t["method"].isin(failed)) for k, t in long.items()}
        tables = {**long, **(tables or {})}
        with output_folder(self._out, inputs=self.inputs) as folder:
            for name, table in tables.items():
                report.write_table(table, folder / f"{name}.csv")
            command = command_line(comparison.seed)
            result.to_html(folder / "report.html", audit=audit, command=command, **self._options)
        names = ", ".join(f"{name}.csv" for name in tables)
        show(f"\nWrote {names} and report.html to {self._out}")


@takes_data
def compare(
    source: DataOptions,
    methods: Methods = None,
    level: Level = 0.95,
    seed: Seed = None,
    out: Out = None,
    title: Title = None,
    audit: WithAudit = False,
    geojson: GeoJSON = None,
    geojson_key: GeoJSONKey = None,
    truth: Annotated[
        str | None, text_option("COLUMN", "Score each method against these true values.")
    ] = None,
    predict: Annotated[
        Path | None, text_option("FILE", "Estimate these new areas from their covariates.")
    ] = None,
) -> None:
    """Fit several methods to the same data, side by side.

    Prints a summary and a verdict. With --out, also writes areas.csv, parameters.csv and
    report.html; with --truth scores.csv; and with --predict predictions.csv.
    """
    import pandas as pd

    from fhbayes.comparison.fitting import collect
    from fhbayes.comparison.truth import true_values
    from fhbayes.outline import Outline
    from fhbayes.results.extrapolation import uses_model

    report, tables, shown = Report(source, out, title, audit, geojson, geojson_key), {}, []
    known = None if truth is None else true_values(report.data, truth)
    comparison = fb.compare(report.data, split_list(methods), level=level, rng=seed)
    if known is not None:
        tables["scores"] = scores = comparison.score(known)
        uneven = [_UNEVEN_SCORES] * (scores["n_areas"].nunique() > 1)
        shown.append(Outline("Scores", [scores, *uneven]))
    if predict is not None:
        report.inputs.append(predict)
        fits = {k: fit for k, fit in comparison.fits.items() if uses_model(fit)} or comparison.fits
        parts = collect("Predicting", fits, lambda fit: fit.predict(predict))[0]
        tables["predictions"] = pd.concat(parts, names=["method"])
        shown.append(Outline("Predictions", [tables["predictions"]]))
    report.deliver(comparison, tables, shown)


@takes_data
def sensitivity(
    source: DataOptions,
    threshold: Annotated[
        float | None, text_option("VALUE", "Flag the areas that change sides of this value.")
    ] = None,
    top: Annotated[
        int | None, text_option("K", "Flag the areas that enter or leave the K highest.")
    ] = None,
    lowest: Annotated[bool, typer.Option("--lowest", help="Rank from the lowest.")] = False,
    max_shift: Annotated[
        float,
        typer.Option(metavar="SES", help="Flag the estimates that move by more standard errors."),
    ] = 0.5,
    max_length_change: Annotated[
        float,
        typer.Option(metavar="FRACTION", help="Flag the intervals whose length changes by more."),
    ] = 0.5,
    families: Annotated[
        str | None,
        text_option(
            "NAMES", "Distributions of effects to compare with the normal; t,skew by default."
        ),
    ] = None,
    estimators: Annotated[
        str | None,
        text_option("NAMES", "Variance estimators to compare with REML; aml,mix,pt by default."),
    ] = None,
    transforms: Annotated[
        str | None,
        text_option("NAMES", "Transforms to compare with the one in use, such as none,log,logit."),
    ] = None,
    against: Annotated[
        list[str] | None, text_option("FORMULA", "A formula to compare with --formula; repeatable.")
    ] = None,
    draws: Annotated[
        int | None, text_option("N", "The draws in each chain; 1000 by default.")
    ] = None,
    n_resamples: Annotated[
        int | None, text_option("N", "Bootstrap resamples; 2000 by default.")
    ] = None,
    level: Level = 0.95,
    seed: Seed = None,
    out: Out = None,
    title: Title = None,
    audit: WithAudit = False,
    geojson: GeoJSON = None,
    geojson_key: GeoJSONKey = None,
) -> None:
    """Rank the assumptions, and find which conclusions rest on normal area effects.

    Without --families, skew-t effects are added where t and skew-normal ones may not suffice.

    Prints a verdict and the sensitive areas. With --out, also writes the files of `compare`,
    sensitivity.csv with a row for each area, changes.csv, assumptions.csv and refits.csv. With
    --threshold or --top, it adds decisions.csv.
    """
    report = Report(source, out, title, audit, geojson, geojson_key)
    result = fb.sensitivity(
        report.data,
        threshold=threshold,
        top=top,
        lowest=lowest,
        max_shift=max_shift,
        max_length_change=max_length_change,
        families=split_list(families),
        estimators=split_list(estimators),
        transforms=split_list(transforms),
        formulas=against or None,
        draws=draws,
        n_resamples=n_resamples,
        level=level,
        rng=seed,
    )
    tables = {"sensitivity": result.areas, "changes": result.changes}
    tables["assumptions"] = result.assumptions
    if result.refits is not None:
        tables["refits"] = result.refits
    if threshold is not None or top is not None:
        tables["decisions"] = result.decisions
    report.deliver(result, tables)


_FILES = {"residuals": "areas", "tests": "tests", "measures": "measures", "patterns": "patterns"}
_RANKING = (
    "The first row has the lowest AIC, and each delta is the distance from the best. A model that "
    "is over 10 behind fits clearly worse."
)


@takes_data
def diagnose(
    source: DataOptions,
    methods: Methods = "reml",
    against: Annotated[
        list[str] | None,
        text_option("FORMULA", "Rank this formula beside --formula by AIC and BIC; repeatable."),
    ] = None,
    transforms: Annotated[
        str | None,
        text_option(
            "NAMES", "Rank these transforms beside the one in use, such as none,log,logit."
        ),
    ] = None,
    stepwise: Annotated[
        bool, typer.Option("--stepwise", help="Search among the formulas' terms by AIC.")
    ] = False,
    seed: Seed = None,
    out: Out = None,
) -> None:
    """Check a model: residuals, outliers, goodness of fit and the gain in CV.

    It fits reml unless --methods names others. With --out, it writes residuals.csv, residuals.png,
    tests.csv, measures.csv and patterns.csv. Unit-level data add unit_areas.csv, and an indicator
    adds unit_transforms.csv and unit_covariates.csv. The options --against, --transforms and
    --stepwise add formulas.csv.
    """
    import pandas as pd

    from fhbayes import report
    from fhbayes.comparison.fitting import collect
    from fhbayes.comparison.formulas import AFTER_SELECTION
    from fhbayes.data import check_formula
    from fhbayes.data.scales import scale_name
    from fhbayes.outline import Outline

    check_output(out)
    for formula in against or ():
        check_formula(formula)
    data = source.load()
    formulas, scales = None, transforms and [scale_name(data), *(split_list(transforms) or ())]
    if against or scales or stepwise:
        listed = [data.formula, *(against or ())]
        formulas = fb.compare_formulas(data, listed, scales or None, stepwise)
    fits = fb.compare(data, split_list(methods), rng=seed).fits
    found = collect("Diagnosing", fits, fb.diagnose)[0]
    tables = {
        name: {label: pd.DataFrame(getattr(each, part)) for label, each in found.items()}
        for name, part in _FILES.items()
    }
    outlines = [Outline(f"Diagnostics of {k}", each._outline().blocks) for k, each in found.items()]
    for label in found:
        if not fits[label].model.sampling.has_records:
            continue
        with contextlib.suppress(Unavailable):
            units = fb.diagnose_units(fits[label])
            tables.setdefault("unit_areas", {})[label] = units.areas
            outlines.append(Outline(f"Unit-level diagnostics of {label}", units._outline().blocks))
            tables.setdefault("unit_transforms", {})[label] = units.transforms
            tables.setdefault("unit_covariates", {})[label] = units.covariates
    if formulas is not None:
        ranking = formulas[["delta_aic", "delta_bic"]].map("{:,.1f}".format)
        ranking["n_parameters"] = formulas["n_parameters"]
        # Formulas are too long for a table's rows, so those refer to them by number.
        numbers, texts = (rows := ranking.reset_index())["formula"].factorize()
        rows = rows.assign(formula=numbers + 1).set_index(ranking.index.names)
        listed = [f"Formula {j} is {text}" for j, text in enumerate(texts, start=1)]
        blocks = [rows, listed, _RANKING, AFTER_SELECTION * stepwise]
        outlines.append(Outline("Formulas, by maximum likelihood", blocks))
    text = "\n\n".join(map(report.as_text, outlines))
    if out is not None:
        with output_folder(out, inputs=source.files) as folder:
            for name, parts in tables.items():
                report.write_table(pd.concat(parts, names=["method"]), folder / f"{name}.csv")
            if formulas is not None:
                report.write_table(formulas, folder / "formulas.csv")
            if drawn := [fits[label] for label in found if fits[label].model.has_residuals]:
                from fhbayes.report.plots.residuals import residual_panels

                residual_panels(drawn[0]).savefig(folder / "residuals.png", dpi=130)
            text += f"\n\nWrote {', '.join(sorted(x.name for x in folder.iterdir()))} to {out}"
    show(text)


_WRITERS = {"csv": "to_csv", "xlsx": "to_excel", "tex": "to_latex"}


@takes_data
def publish(
    source: DataOptions,
    methods: Methods = "reml",
    level: Level = 0.95,
    total: Annotated[str | None, text_option("TARGET", f"Benchmark the sum to {TARGET}")] = None,
    mean: Annotated[str | None, text_option("TARGET", "Benchmark the mean instead.")] = None,
    weights: Annotated[
        str | None, text_option("COLUMN", "The areas' weights in the sum or mean.")
    ] = None,
    by: Annotated[
        str | None, text_option("COLUMN", "Benchmark within each of these regions.")
    ] = None,
    adjustment: Adjustment = None,
    cv_limits: CVLimits = "0.166,0.333",
    suppress: Suppress = False,
    keep: Keep = None,
    decimals: Decimals = None,
    title: Annotated[str | None, text_option("TEXT", "The table's title.")] = None,
    formats: Annotated[
        str, typer.Option(metavar="NAMES", help="Which of the three files to write.")
    ] = "csv,xlsx,tex",
    seed: Seed = None,
    out: Out = None,
) -> None:
    """Write a publication table, benchmarked if you wish, with reliability flags.

    It fits reml unless --methods names others, and writes publication.csv, .xlsx and .tex.
    """
    from fhbayes import report
    from fhbayes.outline import Outline

    check_output(out)
    kinds, limits = split_list(formats) or [""], read_limits(cv_limits)
    if not set(kinds) <= set(_WRITERS):
        raise DataError(f"--formats takes {', '.join(_WRITERS)}; got {formats!r}.")
    benchmarking: dict[str, Any] = {"total": total, "mean": mean, "weights": weights, "by": by}
    data = source.load()
    source.check_area_weights(weights, has_target=bool(total or mean))
    comparison = fb.compare(data, split_list(methods), level=level, rng=seed)
    if adjustment is not None or any(value is not None for value in benchmarking.values()):
        benchmarking |= {
            "total": read_target(total, by, source),
            "mean": read_target(mean, by, source),
        }
        comparison = fb.benchmark(comparison, **benchmarking, adjustment=adjustment or "ratio")
    alone = len(comparison.fits) == 1 and not comparison.refused
    table = fb.publication_table(
        next(iter(comparison.fits.values())) if alone else comparison,
        cv_limits=limits,
        suppress=suppress,
        keep=split_list(keep) or (),
        decimals=decimals,
        title=title,
    )
    if out is None:
        show(report.as_text(table))
        return
    inputs = [*source.files, *(Path(word) for word in (total, mean) if word)]
    made_by = f"Made by: {command_line(comparison.seed, inputs)}"
    table = replace(table, notes=(*table.notes, made_by))
    with output_folder(out, inputs=inputs) as folder:
        for kind in kinds:
            getattr(table, _WRITERS[kind])(folder / f"publication.{kind}")
    written = f"Wrote {', '.join(f'publication.{kind}' for kind in kinds)} to {out}."
    blocks = [table.summary(), list(table.notes[:-1]), written]
    show(report.as_text(Outline(title or "Publication table", blocks)))


@takes_data
def indicators(
    source: DataOptions,
    names: Annotated[
        str | None, text_option("NAMES", "Such as head-count,gini,q10; by default the usual seven.")
    ] = None,
    method: Annotated[str, typer.Option(metavar="NAME", help="The method.")] = "reml",
    level: Level = 0.95,
    keep: Keep = None,
    title: Annotated[str | None, text_option("TEXT", "The table's title.")] = None,
    seed: Seed = None,
    out: Out = None,
) -> None:
    """Estimate indicators of poverty and inequality from a survey and a census.

    With --out, writes indicators.xlsx and indicators.csv, with a row for each indicator and area.
    """
    import pandas as pd

    from fhbayes import report
    from fhbayes.data import require_units
    from fhbayes.outline import Outline

    check_output(out)
    if source.population is None or source.to_area_data:
        raise DataError("Indicators need survey records, and --population, the census file.")
    data, kept = require_units(source.load(), "This command"), split_list(keep) or ()
    for column in kept:  # A slip shows before the simulation, which can take minutes.
        data.area_table(column)
    fits = fb.indicators(data, split_list(names), method, level=level, rng=seed)
    parts = {k: fb.publication_table(x, keep=kept, title=title) for k, x in fits.items()}
    notes = [f"{name}: {' '.join(part.notes)}" for name, part in parts.items()]
    notes.append(f"Made by: {command_line(next(iter(fits.values())).seed)}")
    long = pd.concat({name: part.table for name, part in parts.items()}, names=["indicator"])
    table = replace(next(iter(parts.values())), table=long, notes=tuple(notes))
    medians = (
        long[["estimate", "se"]].groupby("indicator", sort=False).median().add_prefix("median ")
    )
    noted: dict[str, list[str]] = {}
    for name, fit in fits.items():
        for note in fit.diagnostics.get("notes", ()):
            noted.setdefault(note, []).append(name)
    remarks = [f"{', '.join(labels)}: {note}." for note, labels in noted.items()]
    written = "Add --out FOLDER to write the areas' figures."
    if out is not None:
        with output_folder(out, inputs=source.files) as folder:
            table.to_excel(folder / "indicators.xlsx")
            table.to_csv(folder / "indicators.csv")
        written = f"Wrote indicators.xlsx and indicators.csv to {out}."
    blocks = [medians.join(table.summary()), remarks, written]
    show(report.as_text(Outline(title or "Indicators", blocks)))


def read_limits(text: str) -> tuple[float, float]:
    """Read the value of --cv-limits."""
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        raise DataError(f"--cv-limits takes two fractions, as in 0.2,0.3; got {text!r}.") from None
    return low, high


def read_target(text: str | None, by: str | None, source: DataOptions) -> Any:
    """Read the value of --total or --mean."""
    import pandas as pd

    from fhbayes.reading import read_table

    if text is None or text == "direct":
        return text
    try:
        return float(text)
    except ValueError:
        if not Path(text).suffix or not Path(text).is_file():
            return text
    if by is None:
        raise DataError(f"A file of targets, such as {text}, needs --by: the column of regions.")
    table = read_table(text, key=by, decimal=source.decimal)
    others = [name for j, name in enumerate(table.cells.columns) if j != table.position(by)]
    if len(others) != 1:
        raise DataError(f"{text} must have two columns: {by!r} and the targets.")
    return pd.Series(table.complete_numbers(others[0]), table.ids)
