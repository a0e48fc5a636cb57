"""Numbers that are no amounts, but codes for a value that is missing."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np

from fhbayes.arrays import Array
from fhbayes.reading.cells import CENSUS_CONTROLLED, CENSUS_UNAVAILABLE

_CENSUS = np.array([CENSUS_CONTROLLED, *CENSUS_UNAVAILABLE], dtype=float)
_LONG_CODE = re.compile(r"9{2,}\d?(?:\.9+)?|6{3,}|7{3,}|8{3,}")
_NEGATIVE_CODE = re.compile(
    rf"[1-9]|66|77|88|9\d|9\.9+|(\d)\1{{2,}}(?:\.\1+)?|{_LONG_CODE.pattern}"
)
_SCALE_CODES = (7, 8, 9, 77, 88, 97, 98, 99, 999)
_NO_ANSWER = re.compile(
    r"refus|declin|prefer not|(?:do|does|did)(?: not|n.?t) (?:know|answer|apply|remember)|unknown"
    r"|\b(?:no|not|without) (?:answer|response|reply|data|information|stated|known|ascertained"
    r"|applicable|available|asked|answered|reported|specified|collected|recorded|in universe)"
    r"|non.?response|missing|can.?t (?:say|remember)|out of (?:scope|universe)"
    r"|inapplicable|suppress|withheld|skip|\b(?:dk|n\.?/?a|n\.?i\.?u|iap)\b"
    r"|verweiger|keine angabe|weiß nicht|weiss nicht|trifft nicht zu|ne sait pas|sans objet"
    r"|non.r[ée]ponse|no (?:sabe|contesta|responde|aplica)|sin (?:respuesta|dato)"
    r"|não (?:sabe|respondeu)|ignorado"
    r"|weet niet|onbekend|non (?:sa|risponde)\b",
    re.IGNORECASE,
)


def with_exact_census_codes(values: Array) -> Array:
    """Return a copy in which US Census codes that single precision has rounded are exact again."""
    values = values.copy()
    if (low := values < -1e7).any():
        near = np.abs(values[low, None] / _CENSUS - 1) < 1e-6
        if near.any(axis=1).all():  # Beside real amounts of that size, a match could be chance.
            values[low] = _CENSUS[near.argmax(axis=1)]
    return values


def is_no_answer(label: str) -> bool:
    """Tell whether a value label, such as "Refused", says that there is no value."""
    return _NO_ANSWER.search(label) is not None


def labelled_apart(values: Array, labels: Mapping[float, str]) -> list[float]:
    """List the labelled codes among amounts that may be no amounts themselves.

    A zero is an amount, and so is a code that its label repeats, as "90 or older" does. So are the
    points of a scale, whose lowest one has a label too. `suspect_codes` finds the rest.
    """
    amounts = values[~np.isin(values, list(labels)) & ~np.isnan(values)]
    if len(np.unique(amounts)) <= len(labels):  # These are categories, of which some lack a label.
        return []
    low, high, known = amounts.min(), amounts.max(), suspect_codes(values)
    is_scale = np.nanmin(values) in labels and high - low <= 100
    return [
        code
        for code, label in labels.items()
        if (code < 0 <= low or not (is_scale and low - 1 <= code <= high + 1))
        and code not in (0, *known)
        and f"{code:.12g}" not in re.findall(r"-?\d+(?:\.\d+)?", label.replace(",", ""))
    ]


def suspect_codes(values: Array) -> list[float]:
    """List the values, such as a lone -9 among rates, that look like codes for no answer.

    Examples
    --------
    >>> suspect_codes(np.array([22.8, 9.7, -9, 15.8, 23.6, 21.4, 20.8]))
    [-9.0]
    >>> suspect_codes(np.array([28.0, 8, -3, 7, -1, 1, 18, 12]))
    []
    >>> suspect_codes(np.array([0.0, 1, 1, 9, 0, 0, 8]))
    [8.0, 9.0]
    """
    values = values[~np.isnan(values)]
    if not len(values):
        return []
    if (low := values.min()) < 0 and _is_code(-low, _NEGATIVE_CODE):
        codes, others = np.unique(values[values < 0]), values[values >= 0]
        alike = len(codes) <= 4 and all(_is_code(-code, _NEGATIVE_CODE) for code in codes)
        if alike and (low <= -99 or _stand_apart(codes, others, len(values))):
            return codes.tolist()
    if (high := values.max()) in _SCALE_CODES and (values % 1 == 0).all():
        # Answers of 0 and 1, or on a short scale, have codes just below a power of ten.
        far = np.isin(values, _SCALE_CODES) & (values > high / 3)
        scale = np.unique(values[~far])
        longest = 2 if high < 10 else 11
        is_scale = 1 < len(scale) <= longest and np.ptp(scale) < len(scale)
        if is_scale and scale[0] in (0, 1) and 2 * far.sum() < len(values):
            return np.unique(values[far]).tolist()
    if high >= 99 and _is_code(high, _LONG_CODE):
        # The more values there are, the less likely is a wide gap below the highest.
        far = values > high / (2 if (values < high / 2).sum() >= 20 else 3)
        codes = np.unique(values[far])
        alike = len(codes) <= 4 and all(_is_code(code, _LONG_CODE) for code in codes)
        if alike and len(np.unique(values[~far])) >= 5:
            return codes.tolist()
    return []


def _is_code(size: float, pattern: re.Pattern[str]) -> bool:
    return pattern.fullmatch(f"{size:.{12 if size % 1 == 0 else 7}g}") is not None


def _stand_apart(codes: Array, others: Array, n_values: int) -> bool:
    """Tell whether small negative whole numbers are unlike a continuation of the other values."""
    distinct = np.unique(others)
    if len(others) < max(5, n_values / 2) or len(distinct) < 2:
        return False
    if len(distinct) >= 5 and (distinct % 1 != 0).mean() > 0.5:
        # A value that is rounded to one decimal is whole by chance, but then lies near the rest.
        coarse = np.allclose(distinct, distinct.round(1), rtol=1e-6)
        return not (coarse and distinct[0] < 0.5 and codes[0] > -distinct.std() / 2 > -2)
    gap, spacing = distinct[0] - codes[-1], np.median(np.diff(distinct))
    return bool(gap > 3 * spacing or (len(distinct) >= 20 and others.std() > -30 * codes[0]))
