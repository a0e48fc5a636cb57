"""A study described in a TOML file."""

from __future__ import annotations

import inspect
import tomllib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from fhbayes import registry
from fhbayes.data import AreaData, UnitData, check_formula
from fhbayes.effects import resolve_family
from fhbayes.errors import DataError, check_level
from fhbayes.limits import check_limit
from fhbayes.studies.design_based import DesignScenario
from fhbayes.studies.grids import crossed
from fhbayes.studies.scenario import Scenario, UnitScenario, design_of

VERSION = 1
MOST_BYTES = 2**24

_KEYS = ("version", "n_replicates", "level", "seed", "keep_replicates", "methods", "scenarios")
_AREA_KEYS = (
    *("sampling_variances", "n_areas", "effect_variance", "effects", "errors"),
    *("X", "beta", "df", "mean", "groups", "data", "structure", "parameters"),
)


@dataclass(frozen=True)
class StudyFile:
    """The arguments of `simulate` that a file gives, and the files that were read for them."""

    arguments: dict[str, Any]
    files: list[Path]


def read_study(path: str | Path) -> StudyFile:
    """Read a study file. Paths in it are relative to its folder."""
    path = Path(path)
    if not path.is_file():
        raise DataError(f"There is no study file {path}. Check the path.")
    check_limit(path.stat().st_size, MOST_BYTES, "The study file holds {} bytes", "Shorten it.")
    try:
        return _read(tomllib.loads(path.read_text(encoding="utf-8-sig")), path)
    except (tomllib.TOMLDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise DataError(f"{path} is not TOML in UTF-8: {error}.") from None
    except DataError as error:
        raise DataError(f"In {path}: {error}") from None


def _read(document: dict[str, Any], path: Path) -> StudyFile:
    check_keys(document, _KEYS, "the top level")
    if document.get("version", VERSION) not in range(1, VERSION + 1):
        given = document["version"]
        raise DataError(f"version is {given!r}, and this fhbayes reads {VERSION} or earlier.")
    tables = document.get("scenarios")
    tables = [tables] if isinstance(tables, dict) else tables
    if not tables or not isinstance(tables, list) or not all(isinstance(t, dict) for t in tables):
        raise DataError("there is no scenario. Add a [[scenarios]] table.")
    scenarios: dict[str, Any] = {}
    for table in tables:
        for label, scenario in _scenarios(table, path.parent).items():
            if scenarios.setdefault(label, scenario) is not scenario:
                raise DataError(f"two scenarios are called {label!r}. Give each table a name.")

    methods, own_counts = _methods(document.get("methods"))
    n_replicates = document.get("n_replicates", 1000)
    if own_counts:
        n_replicates = dict.fromkeys(methods, n_replicates) | own_counts
    keep = document.get("keep_replicates", False)
    if not isinstance(keep, bool):
        raise DataError(f"keep_replicates must be true or false; got {keep!r}.")
    build(methods, next(iter(scenarios.values())))
    arguments = {
        "scenarios": scenarios,
        "methods": partial(build, methods),
        "n_replicates": n_replicates,
        "level": call(check_level, {"level": document.get("level", 0.95)}),
        "rng": document.get("seed"),
        "keep_replicates": keep,
    }
    return StudyFile(arguments, [path, *_files_named(tables, path.parent)])


def _methods(given: Any) -> tuple[Any, dict[str, Any]]:
    """Split the methods from the numbers of replicates that some of them have."""
    if not given or not isinstance(given, list | dict):
        raise DataError('methods must be a list, such as ["reml", "mix"], or a [methods] table.')
    if isinstance(given, list):
        return given, {}
    methods, counts = {}, {}
    for label, spec in given.items():
        if isinstance(spec, dict):
            if "n_replicates" in spec:
                counts[label] = spec.pop("n_replicates")
            if "type" not in spec:
                check_keys(spec, ("preset", "type", "n_replicates"), f"the method {label!r}")
                spec = spec.get("preset", label)
        methods[label] = spec
    return methods, counts


def _scenarios(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    settings = {
        key: family(value) if key in ("effects", "errors") else value
        for key, value in table.items()
        if key != "name"
    }
    if "structure" in settings:
        settings["structure"] = build(settings["structure"])
    if settings.get("kind", "area") == "area":
        check_keys(table, ("name", "kind", *_AREA_KEYS), "[[scenarios]]")
        settings.pop("kind", None)
        found = _area_scenarios(settings, folder)
    else:
        found = scenarios_from_table(settings, folder)
    if (name := table.get("name")) is None:
        return found
    return {
        str(name) if len(found) == 1 else f"{name}, {label}": scenario
        for label, scenario in found.items()
    }


def _area_scenarios(settings: dict[str, Any], folder: Path) -> dict[str, Any]:
    if "data" in settings:
        data = _load(settings.pop("data"), folder)
        if both := sorted(settings.keys() & {"sampling_variances", "X", "n_areas"}):
            raise DataError(f"a scenario takes its design from data, so remove {both[0]}.")
        if data.sampling != "known":
            grid = crossed(settings | {"data": data})
            return {label: call(Scenario.from_data, chosen) for label, chosen in grid}
        settings |= design_of(data)
    for key in ("sampling_variances", "effect_variance"):
        if key not in settings:
            raise DataError(f"a scenario has no {key}. Add it.")
    return call(Scenario.grid, settings)


def _load(options: Any, folder: Path) -> AreaData:
    texts = ("file", "formula")
    if not isinstance(options, dict) or not all(isinstance(options.get(k), str) for k in texts):
        raise DataError(
            'data must be a table, as in { file = "a.csv", formula = "y ~ x", se = "se" }.'
        )
    if (summing := options.get("to_area_data", False)) is not False:
        summing = {} if summing is True else summing
        check_keys(summing, ("formula", "pooled", "transform", "smooth"), "to_area_data")
        check_formula(str(summing.get("formula", options["formula"])))
        return call(_records(options, folder).to_area_data, summing)
    check_formula(options["formula"])
    keywords = {key: value for key, value in options.items() if key not in ("file", "to_area_data")}
    if isinstance(keywords.get("neighbours"), str):
        keywords["neighbours"] = folder / keywords["neighbours"]
    return call(AreaData, keywords | {"source": folder / options["file"]})


def _records(options: Any, folder: Path) -> UnitData:
    keywords = _with_paths(options, folder, "file")
    keywords["sample"] = keywords.pop("file")
    return call(UnitData, {key: x for key, x in keywords.items() if key != "to_area_data"})


def _files_named(value: Any, folder: Path) -> list[Path]:
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return [file for item in items for file in _files_named(item, folder)]
    could_be_path = isinstance(value, str) and "~" not in value[1:]  # which a formula has
    return [folder / value] if could_be_path and (folder / value).is_file() else []


_MODEL_KEYS = (
    *("data", "sample_sizes", "population_sizes", "effect_variance", "error_variance"),
    *("effects", "errors", "beta", "groups", "structure", "parameters"),
)


def scenarios_from_table(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Build the scenarios of a table of the kind "unit-model" or "unit-design"."""
    settings = dict(table)
    kind = settings.pop("kind")
    if kind == "unit-design":
        return {kind: call(DesignScenario, _with_paths(settings, folder, "population"))}
    if kind != "unit-model":
        raise DataError(f"there is no kind {kind!r}. Choose from: area, unit-model, unit-design.")
    check_keys(settings, _MODEL_KEYS, "a unit-model scenario")
    make: Any = UnitScenario.from_sizes
    if "data" in settings:
        if isinstance(settings["data"], dict) and "to_area_data" in settings["data"]:
            raise DataError('to_area_data needs a scenario of kind = "area". Remove it here.')
        settings["data"], make = _records(settings["data"], folder), UnitScenario
    return {label: call(make, chosen) for label, chosen in crossed(settings)}


def _with_paths(options: Any, folder: Path, file_key: str) -> dict[str, Any]:
    """Check a table that names data, and resolve its files against `folder`."""
    needed = (file_key, "formula", "area")
    if not isinstance(options, dict) or not all(isinstance(options.get(k), str) for k in needed):
        raise DataError(f"unit-level data need the keys {', '.join(needed)}, each with text.")
    check_formula(options["formula"])
    return options | {
        key: folder / str(options[key]) for key in ("file", "population") if key in options
    }


SCENARIOS_OWN = "scenario"
"""As a method's `effects` or `structure`, this stands for that of the scenario."""


def build(spec: Any, scenario: Any = None) -> Any:
    """Turn each table that has a `type` into that object. Nothing in `spec` is run as code.

    Examples
    --------
    >>> build({"type": "Bootstrap", "effects": "laplace"}).effects
    Laplace()
    """
    if isinstance(spec, list):
        return [build(item, scenario) for item in spec]
    if not isinstance(spec, dict):
        return spec
    arguments = {
        name: _ARGUMENTS.get(name, build)(value, scenario)
        for name, value in spec.items()
        if name != "type"
    }
    return call(_class_named(spec["type"]), arguments) if "type" in spec else arguments


def family(spec: Any, scenario: Any = None) -> Any:
    """Build a family, or a list or a table of them. A name such as "t(5)" will do."""
    if spec == SCENARIOS_OWN:
        if not hasattr(scenario, "effects"):
            raise DataError(
                f'effects = "{SCENARIOS_OWN}" is for methods, in scenarios with effects.'
            )
        return scenario.effects
    if isinstance(spec, list):
        return [family(item) for item in spec]
    if isinstance(spec, dict) and "type" not in spec:
        return {name: family(item) for name, item in spec.items()}
    return resolve_family(build(spec))


def _structure(spec: Any, scenario: Any) -> Any:
    return getattr(scenario, "structure", None) if spec == SCENARIOS_OWN else build(spec)


_ARGUMENTS: dict[str, Callable[[Any, Any], Any]] = {"effects": family, "structure": _structure}


def call(function: Callable[..., Any], arguments: Mapping[str, Any]) -> Any:
    """Call `function` with a table's keys; report a wrong key or kind of value as bad input."""
    parameters = inspect.signature(function).parameters
    if not any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        check_keys(arguments, parameters, function.__name__)
    try:
        return function(**arguments)
    except DataError:
        raise
    except (TypeError, ValueError) as error:
        raise DataError(f"{function.__name__} cannot take these values: {error}.") from None


def check_keys(table: Any, known: Collection[str], where: str) -> None:
    """Refuse what is not a table, and a key that is not `known`, which is likely a typing error."""
    if not isinstance(table, Mapping):
        raise DataError(f"{where} must be a table; got {table!r}.")
    for key in table:
        if key not in known:
            raise DataError(f"{where} has no key {key!r}. Its keys are: {', '.join(known)}.")


def _class_named(name: Any) -> type:
    if (found := registry.find(str(name), *registry.SETTING_KINDS)) is not None:
        return found
    raise DataError(
        f"There is no type {name!r}. Name a method, structure, family or prior of fhbayes, "
        'such as "EBLUP", "Bootstrap", "Bayes", "Normal" or "StudentT".'
    )
