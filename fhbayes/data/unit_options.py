"""Checks of the keywords of `UnitData` that say what is estimated, and on which scale."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

from fhbayes.arrays import Array
from fhbayes.data.indicators import Indicator, IndicatorLike
from fhbayes.errors import DataError, DataWarning, warn
from fhbayes.reading import Table

TARGET_OPTIONS = frozenset({"indicator", "line", "transform", "shift", "power"})
CENSUS_OPTIONS = frozenset({"counts", "population_excludes_sample"})

LINE_SHARE = 0.6
"""The default poverty line is this share of the median, as in the EU's statistics."""

_TRANSFORMS = ("log", "box-cox", "none")
_LARGEST_POWER = 3.0


def target_options(
    indicator: IndicatorLike, line: Any, transform: Any, shift: Any, power: Any
) -> dict[str, Any]:
    """Return the keywords in their plain form, with None for each default."""
    name = Indicator.of(indicator).name
    if transform is not None:
        given, transform = transform, re.sub("[ ._]", "-", str(transform).strip().lower())
        if transform not in _TRANSFORMS:
            raise DataError(
                f"For records, transform must be 'log', 'box-cox' or 'none'; got {given!r}. For "
                "a shifted logarithm, give transform='log' and shift='estimate'. To "
                "transform the direct estimates, use to_area_data (--to-area-data on a command)."
            )
    if shift is not None and transform in (None, "none"):
        raise DataError("shift goes with transform='log' or 'box-cox'. Add one, or leave it out.")
    if power is not None and transform != "box-cox":
        raise DataError("power goes with transform='box-cox'. Add that, or leave it out.")
    if not isinstance(power := _number(power, "power"), str | None) and abs(power) > _LARGEST_POWER:
        raise DataError(
            f"power must lie from {-_LARGEST_POWER:g} to {_LARGEST_POWER:g}; got {power:g}."
        )
    return {
        "indicator": indicator if callable(indicator) else None if name == "mean" else name,
        "line": _number(line, "line"),
        "transform": transform,
        "shift": _number(shift, "shift"),
        "power": power,
    }


def _number(value: Any, name: str) -> float | str | None:
    if value is None or (isinstance(value, str) and value == "estimate" and name != "line"):
        return value
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        other = "left out" if name == "line" else "'estimate'"
        raise DataError(f"{name} must be one finite number, or {other}; got {value!r:.60}.")
    return float(value)


def check_population(options: Mapping[str, Any], *, has_units: bool) -> bool:
    """Tell whether every unit is to be predicted; refuse a population or a model that cannot."""
    needs = [name for name in ("indicator", "transform") if name in options]
    if needs and "sampling" in options:
        raise DataError(
            f"sampling='binomial' estimates the share of ones, so leave {needs[0]} out. For a head "
            "count from a model of incomes, leave sampling out."
        )
    if not has_units and (given := needs + sorted(CENSUS_OPTIONS & options.keys())):
        raise DataError(
            f"{given[0]} needs the covariates of the population's units, not their means. Give a "
            "population (--population) with one row a unit, or with counts, and leave size out. "
            "Without one, to_area_data (--to-area-data) gives direct estimates to transform."
        )
    return bool(needs)


def check_line(indicator: Indicator, options: Mapping[str, Any]) -> None:
    """Refuse a poverty line that the indicator or the transform cannot use."""
    shift = options.get("shift", 0.0)
    least = max(0.0, 0.0 if isinstance(shift, str) else -shift)
    if indicator.order is not None and not indicator.line > least:
        source = "" if "line" in options else ", which is 60% of the median"
        raise DataError(
            f"The poverty line is {indicator.line:g}{source}, and must be above {least:g}. Give "
            "one as line (--line on a command), in the units of the response."
        )


def doubt_target(y: Array, formula: str, options: Mapping[str, Any]) -> None:
    """Warn of a response that is transformed in the formula, or of a line in other units."""
    if re.match(r"\s*(np\.)?(log\w*|sqrt)\(", formula):
        warn(
            f"The indicator and the line refer to {formula.partition('~')[0].strip()} itself. For "
            "results in the original units, put the plain column on the left of the formula, and "
            "give transform='log' or 'box-cox'.",
            DataWarning,
        )
    elif "line" in options and not y.min() < options["line"] <= y.max():
        warn(
            f"The poverty line is {options['line']:,g}, but the records run from {y.min():,g} to "
            f"{y.max():,g}, so the model extrapolates. Check that the line is in the units of the "
            "response, and for the same period.",
            DataWarning,
        )


def check_domain(y: Array, records: Table, column: str, options: Mapping[str, Any]) -> None:
    """Refuse a response that is not positive once it is shifted, if it is to be transformed."""
    transform, shift = options.get("transform", "none"), options.get("shift", 0.0)
    if transform != "none" and shift != "estimate" and (outside := y + shift <= 0).any():
        raise DataError(
            f"The {transform} transform needs values above {0 - shift:g}, but {column!r} has "
            f"{outside.sum():,} that are not, down to {y.min():g}: see {records.where(outside)}. "
            "No record is dropped. Give shift='estimate' (--shift estimate on a command), or a "
            f"shift above {0 - y.min():g}, which is added before the transform and taken off after."
        )
