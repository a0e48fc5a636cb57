"""The periods of a panel, as steps on an even scale of time."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from fhbayes.arrays import Array
from fhbayes.errors import DataError, DataWarning, warn
from fhbayes.limits import check_limit

MOST_PERIODS = 1000

_YEAR = r"(?P<year>(?:1[89]|2[01])\d\d)"
_CALENDARS = (
    (4, rf"{_YEAR}[ ._-]?q(?P<part>[1-4])"),
    (4, rf"q(?P<part>[1-4])[ ./_-]?{_YEAR}"),
    (4, rf"{_YEAR}\.?(?P<part>[1-4])"),
    (2, rf"{_YEAR}[ ._-]?[hs](?P<part>[12])"),
    (12, rf"{_YEAR}[ /_-]?m?(?P<part>0[1-9]|1[0-2])"),
    (12, rf"{_YEAR}[ _-]?m(?P<part>[1-9]|0[1-9]|1[0-2])"),
)
"""Labels of parts of a year, each with the number of parts that a year has."""

_SPAN = re.compile(rf"\D*{_YEAR} ?(?:[/–-]|to) ?(?P<end>\d\d|\d{{4}})")
_COUNTED = re.compile(r"(\D*)(\d{1,9})(\D*)")


def period_steps(periods: pd.Series, column: str) -> Array:
    """Count the steps from the first period to each row's.

    The step is the longest that divides all the gaps, so a survey in every other year has the
    steps 0, 1, 2, ..., and a year that was skipped leaves a gap.

    Examples
    --------
    >>> period_steps(pd.Series(["2019Q4", "2020Q1", "2020Q3"]), "quarter").tolist()
    [0, 1, 3]
    """
    codes, labels = pd.factorize(periods)
    places = _places(pd.Series(labels))
    if places is None and isinstance(kind := periods.dtype, pd.CategoricalDtype) and kind.ordered:
        places = kind.categories.get_indexer(labels)
    if places is None:
        raise DataError(
            f"The periods in column {column!r}, such as {str(labels[-1])!r}, cannot be put on a "
            "scale of time. Write them all as years or other whole numbers, as dates like "
            "2019-06-30, or as labels like 2019Q2."
        )
    if (twice := pd.Series(places).duplicated(keep=False)).any():
        twins = " and ".join(repr(str(label)) for label in np.asarray(labels)[twice][:2])
        raise DataError(f"In column {column!r}, {twins} are the same period. Spell them alike.")
    steps = places - places.min()
    steps //= np.gcd.reduce(steps) or 1
    remedy = "Look for a mistyped period, or number the periods 1, 2, 3, ..."
    check_limit(steps.max() + 1, MOST_PERIODS, f"Column {column!r} spans {{}} periods", remedy)
    if len(steps) > 1 and np.diff(np.sort(steps)).min() >= 28:
        warn(
            f"The periods in column {column!r}, such as {str(labels[-1])!r}, lie 28 steps or more "
            "apart, and the steps between them count as periods without data. If they are a "
            "spreadsheet's numbers for dates, write dates like 2019-06-30, or number them 1, 2, 3.",
            DataWarning,
        )
    elif len(steps) > 3 and 2 * (gaps := np.diff(np.sort(steps))).max() > steps.max() + 10:
        ordered = np.asarray(labels)[np.argsort(steps)][gaps.argmax() :]
        warn(
            f"In column {column!r}, the periods {str(ordered[0])!r} and {str(ordered[1])!r} lie "
            f"{gaps.max()} steps apart, with none between. Check that neither is mistyped.",
            DataWarning,
        )
    return steps[codes]


def _places(labels: pd.Series) -> Array | None:
    """Return a whole number for each of the distinct labels, or None if they are not understood."""
    if isinstance(labels.dtype, pd.PeriodDtype):
        return labels.array.asi8
    texts = [str(label).strip().casefold().removesuffix(".0") for label in labels]
    if labels.dtype.kind == "M" or all(re.match(rf"{_YEAR}([-/]?\d\d){{2}}\b", x) for x in texts):
        return _dates(pd.to_datetime(pd.Series(texts), format="ISO8601", errors="coerce"))
    spans = [found for text in texts if (found := _SPAN.fullmatch(text))]
    lengths = {(int(span["end"]) - int(span["year"])) % 100 for span in spans}
    if len(spans) == len(texts) and len(lengths) == 1:
        return np.array([int(span["year"]) for span in spans])
    for parts, pattern in _CALENDARS:
        matches = [found for text in texts if (found := re.fullmatch(pattern, text))]
        if len(matches) == len(texts):
            return np.array([parts * int(x["year"]) + int(x["part"]) for x in matches])
    numbers = pd.to_numeric(pd.Series(texts), errors="coerce").to_numpy(float)
    for parts in (1, 2, 4, 12):
        if (np.abs(scaled := parts * numbers) < 1e15).all() and np.allclose(
            scaled, scaled.round(), rtol=0, atol=0.01
        ):
            return scaled.round().astype(np.int64)
    counted = [found for text in texts if (found := _COUNTED.fullmatch(text))]
    if len(counted) == len(texts) and len({(x[1], x[3]) for x in counted}) == 1:
        return np.array([int(x[2]) for x in counted])
    return None


def _dates(dates: pd.Series) -> Array | None:
    """Count years if each date is in a year of its own, else months likewise, else days."""
    if dates.isna().any():
        return None
    years = dates.dt.year.to_numpy(np.int64)
    months = 12 * years + dates.dt.month.to_numpy(np.int64)
    if len(set(years)) == len(dates) and np.diff(np.sort(months)).min(initial=12) > 9:
        return years
    return months if len(set(months)) == len(dates) else (dates - dates.min()).dt.days.to_numpy()
