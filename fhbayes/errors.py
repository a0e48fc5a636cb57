"""The package's error and its warnings."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterable
from numbers import Real
from types import FrameType


class DataError(ValueError):
    """The input is bad, or the data rule a method out. The message gives cause and remedy."""


class Unavailable(DataError):
    """The model does not offer what was asked of it. No other model's answer stands in."""


class FHBayesWarning(UserWarning):
    """The base of every warning that fhbayes gives."""


class DataWarning(FHBayesWarning):
    """The data can be fitted, but look like a mistake."""


class BoundaryWarning(FHBayesWarning):
    """The variance of the area effects is estimated as zero."""


class NegativeMSEWarning(FHBayesWarning):
    """A bias-corrected estimate of the MSE came out negative."""


class ConvergenceWarning(FHBayesWarning):
    """A sampler or a numerical rule did not reach the accuracy that it should."""


class RefusedWarning(FHBayesWarning):
    """The data rule out one method of a comparison; the others still ran."""


def warn(message: str, category: type[FHBayesWarning] = FHBayesWarning) -> None:
    """Give a warning that points at the user's line, however deep in the package it arises."""
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("fhbayes."):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


def name_areas(ids: Iterable[object], most: int = 5) -> str:
    """Name areas in a message.

    Examples
    --------
    >>> name_areas(["01001"])
    "area '01001'"
    >>> name_areas(range(7), most=2)
    "7 areas ('0', '1', ...)"
    >>> name_areas([("01", 2019)])
    "area '01' in 2019"
    """
    listed = list(ids)
    shown = ", ".join(map(_quoted, listed[:most]))
    if len(listed) > most:
        return f"{len(listed):,} areas ({shown}, ...)"
    return f"area {shown}" if len(listed) == 1 else f"areas {shown}"


def area_name(area: object, write: Callable[[object], str] = str) -> str:
    """Write an id as text. That of a panel's row is a pair of area and period.

    Examples
    --------
    >>> area_name(("Ohio", 2019))
    'Ohio in 2019'
    """
    if isinstance(area, tuple) and len(area) == 2:
        return f"{write(area[0])} in {period_name(area[1])}"
    return write(area)


def period_name(period: object) -> str:
    """Write a period as text, and a date without its time of day."""
    return str(period).removesuffix(" 00:00:00")


def _quoted(area: object) -> str:
    return area_name(area, lambda part: repr(str(part)))


def check_level(level: float, name: str = "level") -> float:
    """Return `level` as a float, or refuse one that is not strictly between 0 and 1."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise DataError(f"{name} must be a fraction between 0 and 1, such as 0.95; got {level!r}.")
    return float(level)


def check_count(count: int, name: str, least: int = 1) -> int:
    """Return `count` as an int, or refuse one that is not a whole number of at least `least`."""
    if isinstance(count, bool) or not hasattr(count, "__index__") or count < least:
        raise DataError(f"{name} must be a whole number of at least {least}; got {count!r}.")
    return int(count)
