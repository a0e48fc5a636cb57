"""The options that commands share."""

from __future__ import annotations

import contextlib
import functools
import inspect
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast, get_type_hints

import typer

from fhbayes.cli.output import PREFACE
from fhbayes.errors import DataError

if TYPE_CHECKING:
    from fhbayes.data import AreaData, UnitData


def text_option(metavar: str, description: str) -> Any:
    """Describe an option that takes a word."""
    return typer.Option(metavar=metavar, help=description, show_default=False)


Methods = Annotated[
    str | None, text_option("NAMES", "Methods, separated by commas, such as reml,mix,bayes-t.")
]
Level = Annotated[float, typer.Option(metavar="FRACTION", help="The intervals' confidence level.")]
Seed = Annotated[
    int | None, typer.Option(metavar="N", min=0, help="The same seed gives the same numbers.")
]
Out = Annotated[Path | None, text_option("FOLDER", "The folder to write the results to.")]
Adjustment = Annotated[
    str | None,
    text_option(
        "NAME", "How benchmarking adjusts: by ratio (the default), difference or variance."
    ),
]
CVLimits = Annotated[
    str,
    typer.Option(metavar="A,B", help="The largest CVs that are rated 'reliable', and 'caution'."),
]
Suppress = Annotated[bool, typer.Option("--suppress", help="Blank unreliable figures.")]
Keep = Annotated[str | None, text_option("COLUMNS", "Columns of the input to copy into the table.")]
Decimals = Annotated[int | None, text_option("N", "The number of decimals to show.")]
TARGET = "a number, 'direct', a column, or a file with each region and its target."

_REPEATED = (
    *("formula", "indicator", "variance", "se", "moe", "lower", "upper", "cv_percent"),
    *("n", "df", "transform", "sampling"),
)
"""The options that may differ between the indicators of one release."""
_RELATIONS = ("region", "time", "error_correlation", "neighbours")
_ERRORS = ("variance", "se", "moe", "moe_level", "lower", "upper", "ci_level", "cv_percent")
_AREA_LEVEL = (*_ERRORS, "percent", "n", "df", "covariate_variances", *_RELATIONS)
_SCALE = ("transform", "smooth")
_UNIT_LEVEL = (
    *("population", "center", "survey_weights", "strata", "clusters", "fpc", "lonely"),
    *("replicate_weights", "replicate_method", "replicate_scale", "replicate_center"),
    *("indicator", "line", "shift", "power", "counts", "population_excludes_sample"),
)
_EITHER = ("label", "size", "sampling", "sheet", "decimal", "encoding", "separator", "missing")


@dataclass(frozen=True)
class DataOptions:
    """A data set as a command or a study file describes it."""

    file: Annotated[Path, typer.Argument(help="A table: text, a workbook, or a data file.")]
    formula: Annotated[str, text_option("TEXT", "The model, such as 'y ~ x + C(region)'.")]
    area: Annotated[str | None, text_option("COLUMN", "Area ids.")] = None
    label: Annotated[str | None, text_option("COLUMN", "Area names, to show beside ids.")] = None
    variance: Annotated[str | None, text_option("COLUMN", "Sampling variances.")] = None
    se: Annotated[str | None, text_option("COLUMN", "Standard errors.")] = None
    moe: Annotated[str | None, text_option("COLUMN", "Margins of error.")] = None
    moe_level: Annotated[
        float | None, text_option("FRACTION", "The level of --moe: 0.9 for US Census data.")
    ] = None
    lower: Annotated[str | None, text_option("COLUMN", "Lower confidence limits.")] = None
    upper: Annotated[str | None, text_option("COLUMN", "Upper confidence limits.")] = None
    ci_level: Annotated[
        float | None, text_option("FRACTION", "The confidence level of --lower and --upper.")
    ] = None
    cv_percent: Annotated[
        str | None, text_option("COLUMN", "Coefficients of variation, in percent.")
    ] = None
    percent: Annotated[
        bool, typer.Option("--percent", help="The shares run from 0 to 100, and so do the results.")
    ] = False
    n: Annotated[
        str | None, text_option("COLUMN", "Sample sizes; effective ones for arcsin and binomial.")
    ] = None
    transform: Annotated[
        str | None,
        text_option(
            "NAME", "The model's scale: log, logit or arcsin; for records, log or box-cox."
        ),
    ] = None
    smooth: Annotated[
        str | None,
        text_option("NAME", "Smooth the sampling variances with the sizes --n: gvf or binomial."),
    ] = None
    df: Annotated[
        str | None,
        text_option("COLUMN", "The variances' degrees of freedom: a column, a number or 'n - 1'."),
    ] = None
    sampling: Annotated[
        str | None,
        text_option("NAME", "binomial for shares of --n trials or 0/1 records; poisson for rates."),
    ] = None
    covariate_variances: Annotated[
        str | None, text_option("PAIRS", "The covariates' sampling variances, as in x=var_x,z=vz.")
    ] = None
    region: Annotated[
        str | None,
        text_option("COLUMN", "The region of each area, for models with region effects."),
    ] = None
    time: Annotated[
        str | None, text_option("COLUMN", "The periods, if areas have several rows.")
    ] = None
    error_correlation: Annotated[
        str | None, text_option("VALUES", "The correlation of sampling errors at lags 1, 2, ...")
    ] = None
    neighbours: Annotated[
        Path | None, text_option("FILE", "Neighbours: an edge list, a GAL file or GeoJSON.")
    ] = None
    unit_level: Annotated[
        bool,
        typer.Option(
            "--unit-level", help="The file has a row for each sampled unit, not each area."
        ),
    ] = False
    population: Annotated[
        Path | None,
        text_option(
            "FILE", "Unit level: a row for each unit, or with --size the means of each area."
        ),
    ] = None
    size: Annotated[
        str | None, text_option("COLUMN", "The areas' population sizes, in FILE or --population.")
    ] = None
    center: Annotated[
        bool,
        typer.Option(
            "--center", help="Unit level: split each covariate into its area mean and the rest."
        ),
    ] = False
    indicator: Annotated[
        str | None, text_option("NAME", "Unit level: what to estimate, such as head-count or gini.")
    ] = None
    line: Annotated[
        float | None, text_option("VALUE", "The poverty line; by default 60% of the median.")
    ] = None
    shift: Annotated[
        str | None, text_option("VALUE", "What to add before --transform: a number, or estimate.")
    ] = None
    power: Annotated[
        str | None, text_option("VALUE", "The power of box-cox; by default it is estimated.")
    ] = None
    counts: Annotated[
        str | None, text_option("COLUMN", "The number of units in each row of --population.")
    ] = None
    population_excludes_sample: Annotated[
        bool,
        typer.Option("--population-excludes-sample", help="--population has only unsampled units."),
    ] = False
    survey_weights: Annotated[str | None, text_option("COLUMN", "Design: survey weights.")] = None
    strata: Annotated[str | None, text_option("COLUMN", "Design: strata.")] = None
    clusters: Annotated[
        str | None, text_option("COLUMNS", "Design: clusters, with a column for each stage.")
    ] = None
    fpc: Annotated[
        str | None,
        text_option("COLUMNS", "Design: finite population corrections, one for each stage."),
    ] = None
    lonely: Annotated[
        str | None,
        text_option(
            "NAME", "For a stratum with one cluster: fail, adjust, average, remove or certainty."
        ),
    ] = None
    replicate_weights: Annotated[
        str | None, text_option("COLUMNS", "Replicate weights, or what their names start with.")
    ] = None
    replicate_method: Annotated[
        str | None, text_option("NAME", "jk1, jk2, bootstrap, brr, fay or sdr.")
    ] = None
    replicate_scale: Annotated[
        str | None, text_option("VALUES", "The factor on the replicates' squared deviations.")
    ] = None
    replicate_center: Annotated[
        str | None, text_option("NAME", "Centre the replicates on their mean, or the estimate.")
    ] = None
    to_area_data: Annotated[
        bool,
        typer.Option(
            "--to-area-data", help="Compute direct estimates from the records, and model those."
        ),
    ] = False
    pooled: Annotated[
        bool,
        typer.Option("--pooled", help="With --to-area-data: use one variance within all areas."),
    ] = False
    where: Annotated[
        list[str] | None,
        text_option("COLUMN=VALUE", "Keep only the rows with this value; repeatable."),
    ] = None
    missing: Annotated[
        list[str] | None, text_option("TEXT", "A code for a missing value, such as -9; repeatable.")
    ] = None
    sheet: Annotated[
        str | None, text_option("NAME", "A workbook's sheet (or its number), or a file in a zip.")
    ] = None
    decimal: Annotated[str | None, text_option("MARK", "The decimal mark: . or ,")] = None
    encoding: Annotated[str | None, text_option("NAME", "The encoding, such as cp1251.")] = None
    separator: Annotated[
        str | None, text_option("MARK", "The character between cells, or tab or space.")
    ] = None

    @property
    def files(self) -> list[Path]:
        """The files that are read, which no result may replace."""
        paths = (self.file, self.population, self.neighbours)
        return [Path(path) for path in paths if path is not None]

    def load(self) -> AreaData | UnitData:
        """Read the data, and say how. The formula may hold only columns and listed functions."""
        read = self._read()
        brief = textwrap.fill(read.reading.brief(), 100, break_on_hyphens=False)
        if brief not in PREFACE.get():  # Several indicators read different columns.
            PREFACE.set(f"{PREFACE.get()}\n{brief}".strip())
        if not self.to_area_data:
            return read
        return cast("UnitData", read).to_area_data(**self._given((*_SCALE, "pooled")))

    def _read(self) -> AreaData | UnitData:
        from fhbayes.data import AreaData, check_formula

        check_formula(self.formula)
        if not self.to_area_data:
            self._refuse(("pooled",), "goes with --to-area-data.")
        if not (self.unit_level or self.to_area_data) and self.population is None:
            self._refuse(_UNIT_LEVEL, "is for unit-level data. Add --population or --unit-level.")
            options = self._given(_AREA_LEVEL + _SCALE + _EITHER)
            with contextlib.suppress(KeyError, ValueError):
                options["df"] = float(options["df"])
            if isinstance(lags := self.error_correlation, str):
                options["error_correlation"] = split_numbers(lags, "--error-correlation")
            if self.covariate_variances is not None:
                options["covariate_variances"] = _covariate_pairs(self.covariate_variances)
            return AreaData(self.file, self.formula, area=self.area, where=self._where(), **options)

        from fhbayes.data import UnitData

        self._refuse(_AREA_LEVEL, "is for area-level data, but FILE is read as one row a unit.")
        if self.area is None:
            raise DataError("Unit-level data need --area, the column of each unit's area.")
        if not self.to_area_data:
            self._refuse(
                ("smooth",), "is for area-level data. Add --to-area-data, or leave it out."
            )
        options = self._given(_UNIT_LEVEL + _EITHER + ("transform",) * (not self.to_area_data))
        for name in options.keys() & {"shift", "power"}:
            with contextlib.suppress(ValueError):
                options[name] = float(options[name])
        options["weights"] = options.pop("survey_weights", None)
        for name in options.keys() & {"clusters", "fpc", "replicate_weights"}:
            options[name] = split_list(options[name]) if "," in options[name] else options[name]
        if self.replicate_scale is not None:
            scales = split_numbers(self.replicate_scale, "--replicate-scale")
            options["replicate_scale"] = scales[0] if len(scales) == 1 else scales
        return UnitData(self.file, self.formula, area=self.area, where=self._where(), **options)

    def _where(self) -> dict[str, list[str]]:
        """Read --where. Values that are given for the same column are alternatives."""
        where: dict[str, list[str]] = {}
        for condition in self.where or ():
            column, sign, value = condition.partition("=")
            if not sign:
                raise DataError(f"--where takes COLUMN=VALUE, as in year=2022; got {condition!r}.")
            where.setdefault(column.strip(), []).append(value.removeprefix("="))
        return where

    def check_area_weights(self, weights: str | None, *, has_target: bool) -> None:
        """Refuse the --weights of benchmarking where they seem to stand for --survey-weights."""
        from fhbayes.reading import read_table

        records = self.unit_level or self.to_area_data or self.population is not None
        if not records or weights is None or weights == self.size or self.survey_weights:
            return
        reading = self._given(("decimal", "encoding", "separator"))
        population = self.population if has_target else None
        if population and read_table(population, key=self.area, **reading).has(weights):
            return
        if read_table(self.file, key=self.area, sheet=self.sheet, **reading).has(weights):
            raise DataError(
                f"--weights gives the areas' weights in benchmarking, but {weights!r} is a column "
                f"of the records. For survey weights, write --survey-weights {weights}. For the "
                f"areas' population sizes, write --size {weights}."
            )

    def _given(self, names: tuple[str, ...]) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in names}
        if values.get("transform") == "none":  # The ranking of scales has this name for it.
            del values["transform"]
        return {k: value for k, value in values.items() if value is not None and value is not False}

    def _refuse(self, names: tuple[str, ...], reason: str) -> None:
        for name in self._given(names):
            raise DataError(f"--{name.replace('_', '-')} {reason}")


def takes_data(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options of `DataOptions`; it gets them as its first argument."""
    return _with_options(command, lambda values: DataOptions(**values))


def takes_several(command: Callable[..., None]) -> Callable[..., None]:
    """Do the same for a command whose first argument is a list, with one for each indicator."""

    def sources(values: dict[str, Any]) -> list[DataOptions]:
        count = max(len(values["formula"]), len(values["indicator"] or ()))
        responses = {formula.partition("~")[0].strip() for formula in values["formula"]}
        for name in _ERRORS if len(responses) > 1 else ():
            if name in _REPEATED and len(values[name] or ()) == 1:
                raise DataError(
                    f"Each response has its own errors, but --{name.replace('_', '-')} is given "
                    "once. Give it once for each --formula."
                )
        each = for_each({name: values[name] for name in _REPEATED}, count)
        return [DataOptions(**values | own) for own in each]

    return _with_options(command, sources, _REPEATED)


def for_each(options: dict[str, list[str] | None], count: int) -> list[dict[str, Any]]:
    """Deal repeated options out to `count` indicators. Among several, "none" leaves one out.

    Examples
    --------
    >>> for_each({"se": ["a"], "transform": ["log", "none"]}, 2)
    [{'se': 'a', 'transform': 'log'}, {'se': 'a', 'transform': None}]
    """
    dealt: list[dict[str, Any]] = [{} for _ in range(count)]
    for name, given in options.items():
        if given and len(given) not in (1, count):
            raise DataError(
                f"--{name.replace('_', '-')} is given {len(given)} times, for {count} "
                "indicator(s). Give it once for all, or once for each --formula or --indicator."
            )
        for j, own in enumerate(dealt):
            value = given[j % len(given)] if given else None
            own[name] = None if value == "none" and len(given or ()) > 1 else value
    return dealt


def _with_options(
    command: Callable[..., None], build: Callable[[Any], Any], repeated: tuple[str, ...] = ()
) -> Callable[..., None]:
    hints = get_type_hints(DataOptions, include_extras=True)
    for name in repeated:
        option = hints[name].__metadata__[0]
        hints[name] = Annotated[list[str] | None, text_option(option.metavar, option.help)]
    shared = [
        each.replace(annotation=hints[name])
        for name, each in inspect.signature(DataOptions).parameters.items()
    ]
    _, *own = inspect.signature(command, eval_str=True).parameters.values()
    parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in shared + own]

    @functools.wraps(command)
    def with_data(**values: Any) -> None:
        source = build({each.name: values.pop(each.name) for each in fields(DataOptions)})
        command(source, **values)

    del with_data.__wrapped__
    with_data.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_data.__annotations__ = {each.name: each.annotation for each in parameters}
    return with_data


def split_list(text: str | None) -> list[str] | None:
    """Split an option's value at its commas.

    Examples
    --------
    >>> split_list("reml, mix")
    ['reml', 'mix']
    """
    return None if text is None else [word.strip() for word in text.split(",") if word.strip()]


def _covariate_pairs(text: str) -> dict[str, str]:
    pairs = [[side.strip() for side in word.rsplit("=", 1)] for word in split_list(text) or ()]
    found = {pair[0]: pair[-1] for pair in pairs if len(pair) == 2 and all(pair)}
    if not 0 < len(found) == len(pairs):
        raise DataError(
            "--covariate-variances takes each covariate once, with the column of its variance, as "
            f"in x=var_x,z=var_z; got {text!r}."
        )
    return found


def split_numbers(text: str, option: str) -> list[float]:
    """Read the numbers that an option lists."""
    try:
        return [float(word) for word in split_list(text) or ()]
    except ValueError:
        raise DataError(f"{option} takes numbers separated by commas; got {text!r}.") from None
