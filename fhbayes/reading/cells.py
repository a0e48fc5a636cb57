"""What the text of a cell means: a name, a label, a number or a missing value."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fhbayes.arrays import Array

TEXT = pd.StringDtype("pyarrow")

MISSING_LABELS = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "<NA>")
_MISSING_NUMBERS = (
    *("", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "<na>"),
    *(".", "..", "...", ":", "-", "--", "–", "—"),
    *("n", "(x)", "**", "***"),  # US Census
)
# Signs that some offices print for a small value, such as "#", "(Z)" and "<5", are not among these.
_WITHHELD = (
    r"\*{1,4}|[†‡§¶]+|[/•·^]|[-–—]{3}|\.{4}|\.\.[cs]|[:.] ?[a-z]{1,2}|[cfsux]|n[./]? ?[acdpr]\.?"
    r"|dsu?|dn[ac]|lne|nsd|k\. ?a\.|s\. ?o\.|n\.y\.a\.|s/d|sin datos|geheim|secret|: ?@[a-z]"
    r"|(?:n/?a|[-–—])[*†]+|\[(?:[cuwxz]|n/?a)\]|\((?:[bcdns*]|n[/]?[ar])\)"
    r"|[(\[]?(?:(?:data|estimates?|values?) )?"
    r"(?:supp(?:ressed)?|withheld|confidential|censored|redacted|masked|missing|unavailable|unreliable"
    r"|unstable|suppressed (?:for|due to|because) [a-z ]{1,60}"
    r"|no (?:data|estimate|value)(?: available)?|insufficient (?:data|sample(?: size)?)"
    r"|too few(?: cases)?|too unreliable(?: to be published)?|sample too small"
    r"|not (?:available|applicable|reported|reportable|published|shown|collected|calculated"
    r"|disclosed|reliable|for publication))[)\].*]?(?: \([^()]{1,40}\))?"
)
# A status flag. Letters that may multiply a number, as in 3k, 3 m and 3 bn, are none.
_FLAG = (
    r"(?: ?(?:[*†‡§¶^!#]+|[(\[](?:[a-z]{1,2}|note \d+|unreliable|provisional|revised)[)\]])"
    r"| (?:b[cdefipruz]{0,2}|[acdefinprsuvz][cdefinprsuvz]{0,2}))+$"
)
_ATTACHED_FLAG = r"([.,]\d+)[a-fpru]$|(\d\d)[epru]$"
_LEADING_FLAG = r"^[*†‡^]{1,2} ?([-+$]?\d)"
_RAISED = "[⁰¹²³⁴-⁹₀-₉①-⑳]"
_LOGICAL = (
    *(("false", "true"), ("f", "t")),
    *(("falsch", "wahr"), ("faux", "vrai"), ("falso", "verdadero"), ("onwaar", "waar")),
)

CENSUS_CONTROLLED = -555555555
"""The US Census code, also written *****, for a margin of error of zero."""
CENSUS_UNAVAILABLE = (-222222222, -333333333, -666666666, -888888888, -999999999)

_INVISIBLE = "[\x00\x1a\u200b\u200e\u200f\ufeff]"
_UNIT = "^[$€£¥] ?| ?[%$€£]$"
_PREFIX = r"""[A-Z]{0,3}\p{Sc}|USD|EUR|GBP|CHF|CAD|AUD|INR|BRL|Rs\.?|kr\.?|'|="|[a-z] """
_SPACED_DIGITS = r"[+-]?\d{1,3}(?:[ '’]\d{3})+(?:[.,]\d*)?"


def _number_pattern(point: str, group: str) -> str:
    # Groups of two before the last are the Indian way: 12,34,567.
    groups = rf"(?:(?:[{group}]\d{{3}})*|(?:[{group}]\d\d)+)[{group}]\d{{3}}"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}{groups})"
    return rf"[+-]?(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:e[+-]?\d+)?"


_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_ANY_NUMBER = re.compile(rf"(?:±|\+/-|[$€£¥])? ?(?:{'|'.join(_PATTERNS.values())})[%$€£]?")


class Percentage(float):
    """A workbook's number that is shown in percent: 0.125 for 12.5%."""


class StaleZero(float):
    """The stored 0 of a formula, in a workbook that asks to be recalculated."""


class Uncalculated(str):
    """The text of a workbook's formula that was saved without its result."""


def name_key(name: object) -> str:
    """Reduce a column's name to what counts in a match: not case, spaces or underscores.

    Examples
    --------
    >>> name_key(" Poverty  Rate") == name_key("poverty_rate")
    True
    """
    folded = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(r"[\s_]+", " ", re.sub(_INVISIBLE, "", folded)).strip()


def is_number(cell: str) -> bool:
    """Tell whether one cell is a number under either decimal mark."""
    plain = unicodedata.normalize("NFKC", cell).lower().replace("−", "-")
    plain = re.sub(_LEADING_FLAG, r"\1", plain[:100])
    plain = re.sub(_ATTACHED_FLAG, r"\1\2", re.sub(_FLAG, "", plain))
    return _ANY_NUMBER.fullmatch(re.sub("[ '’]", "", plain)) is not None


def is_placeholder(cell: str) -> bool:
    """Tell whether one cell is empty or holds a sign that stands for a number."""
    plain = unicodedata.normalize("NFKC", cell).lower()
    return plain in (*_MISSING_NUMBERS, "*****") or re.fullmatch(_WITHHELD, plain) is not None


def as_text(values: pd.Series) -> pd.Series:
    """Return cells as trimmed text: 1, 1.0 and " 1" give "1", and a missing value gives ""."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        labels = as_text(pd.Series([*values.cat.categories, ""], dtype=object))
        return labels.take(values.cat.codes).set_axis(values.index)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu":
        return _series(pa.array(values).cast(pa.large_string()).fill_null(""), values)
    if not isinstance(values.dtype, pd.StringDtype):
        values = values.astype(object).where(values.notna(), "")
        values = pd.Series([_cell_text(value) for value in values], values.index, dtype=TEXT)
    text = pa.array(values.array, pa.large_string()).fill_null("")
    if pc.all(pc.ascii_is_printable(text)).as_py():
        return _series(pc.ascii_trim(text, " "), values)
    return replaced(_series(text, values), _INVISIBLE, "").str.normalize("NFC").str.strip()


def _series(text: Any, like: pd.Series) -> pd.Series:
    return pd.Series(pd.arrays.ArrowStringArray(text), like.index, TEXT, like.name)


def _cell_text(value: object) -> str:
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def matches(text: pd.Series, pattern: str) -> Array:
    """Mark the cells that are `pattern` as a whole. Only 0 to 9 count as digits.

    This asks Arrow itself: pandas picks an engine by its version, and the engines disagree.
    """
    found = pc.match_substring_regex(pa.array(text.array), f"(?s)^(?:{pattern})$")
    return np.array(found, dtype=bool)


def replaced(text: pd.Series, pattern: str, by: str) -> pd.Series:
    """Replace each match of `pattern` in the cells, by the same engine as `matches`."""
    return _series(pc.replace_substring_regex(pa.array(text.array), pattern, by), text)


@dataclass(frozen=True)
class Numerals:
    """A column of cells, read as numbers under each decimal mark.

    Attributes
    ----------
    values : dict
        For "." and ",", the numbers that the cells are under that mark; else NaN.
    missing : array of bool
        The cells that are empty or say that there is no value.
    withheld : array of bool
        Those of them with a mark or a word of suppression, which could also name a category.
    flagged, with_unit : array of bool
        The cells from which a status flag, or a sign of percent or currency, was taken off.
    """

    values: dict[str, Array]
    missing: Array
    withheld: Array
    flagged: Array
    with_unit: Array

    @classmethod
    def of(cls, cells: pd.Series) -> Numerals:
        """Read `cells`. Those that already are numbers, as in a workbook, stay as they are."""
        withheld = flagged = with_unit = np.zeros(len(cells), dtype=bool)
        if pd.api.types.is_numeric_dtype(cells) and not pd.api.types.is_complex_dtype(cells):
            numbers = cells.to_numpy(float, na_value=np.nan)
            return cls({".": numbers, ",": numbers}, np.isnan(numbers), *[withheld] * 3)
        text = as_text(cells)
        if matches(text, r"-?\d+(?:\.\d+)?").all():
            point, missing = np.asarray(pa.array(text.array).cast(pa.float64())), withheld
        else:
            codes, distinct = pd.factorize(text)
            digits, *marks = _bare_digits(pd.Series(distinct), np.bincount(codes))
            text, (withheld, flagged, with_unit) = digits.take(codes), (x[codes] for x in marks)
            point = _parse(digits, ".")[codes]
            missing = withheld | digits.isin(_MISSING_NUMBERS).to_numpy(bool)[codes]
        comma = _parse(text, ",")
        if not isinstance(cells.dtype, pd.StringDtype):
            typed = np.array([not isinstance(cell, str) for cell in cells], dtype=bool)
            comma = np.where(typed, point, comma)
        return cls({".": point, ",": comma}, missing, withheld, flagged, with_unit)

    @property
    def unreadable(self) -> Array:
        """The cells that are neither numbers nor missing."""
        return np.isnan(self.values["."]) & np.isnan(self.values[","]) & ~self.missing

    @property
    def ambiguous(self) -> Array:
        """The cells, such as 1,234, whose value depends on the decimal mark."""
        point, comma = self.values["."], self.values[","]
        return (point < comma) | (point > comma)

    def needing(self, mark: str) -> Array:
        """The cells that are numbers under `mark` alone."""
        other = "," if mark == "." else "."
        return ~np.isnan(self.values[mark]) & np.isnan(self.values[other])


def _bare_digits(text: pd.Series, counts: Array) -> tuple[pd.Series, Array, Array, Array]:
    """Take off what decorates numbers: ±, flags, spaces between groups, and their usual unit.

    Also mark the cells that are withheld, that had a flag, and that had the unit.
    """
    # NFKC would turn a footnote's raised digit into one more digit of the number.
    text = text.str.replace(_RAISED, "?", regex=True).str.replace("([ᵃᵇᶜᵈᵉᶠ])", r" \1", regex=True)
    text = text.str.normalize("NFKC").str.lower().str.replace("−", "-")
    text = text.str.replace(r"^(?:±|\+/?-) ?", "", regex=True)
    withheld = matches(text, _WITHHELD) & ~text.isin(_MISSING_NUMBERS).to_numpy(bool)
    bare = replaced(replaced(text, _FLAG, ""), _ATTACHED_FLAG, r"\1\2")
    bare = replaced(bare, _LEADING_FLAG, r"\1")
    flagged = matches(bare, r".*\d ?[%$€£]?") & (bare != text).to_numpy(bool)
    text = text.mask(flagged, bare)
    with_unit = text.str.contains(_UNIT).to_numpy(bool)
    without = ~with_unit & matches(text, r"[-+]?[\d.,' ’]*[1-9][\d.,' ’]*(?:e[-+]?\d+)?")
    without &= ~text.isin(list(map(str, (CENSUS_CONTROLLED, *CENSUS_UNAVAILABLE)))).to_numpy(bool)
    if counts[with_unit].sum() > counts[without].sum():
        # Among percentages, 0.2 may be 0.2% or 20%. Only a zero is the same in any unit.
        text = text.str.replace(_UNIT, "", regex=True).mask(without, "?")
    else:
        with_unit = np.zeros_like(with_unit)
    if (spaced := matches(text, _SPACED_DIGITS)).any():
        text = text.mask(spaced, text.str.replace("[ '’]", "", regex=True))
    return text.mask(text == "*****", str(CENSUS_CONTROLLED)), withheld, flagged, with_unit


def _parse(text: pd.Series, mark: str) -> Array:
    valid = matches(text, _PATTERNS[mark])
    digits = pc.replace_substring(
        pc.filter(pa.array(text.array), valid), "," if mark == "." else ".", ""
    )
    numbers = np.full(len(text), np.nan)
    numbers[valid] = pc.replace_substring(digits, ",", ".").cast(pa.float64())
    return numbers


def logical_values(cells: pd.Series) -> Array | None:
    """Return TRUE and FALSE as 1 and 0, and NaN where missing; or None if the cells are others."""
    text = as_text(cells).str.lower()
    given = set(text.unique()) - set(_MISSING_NUMBERS)
    for no, yes in _LOGICAL:
        if given and given <= {no, yes} and given != {"f"}:
            return np.select([(text == word).to_numpy(bool) for word in (no, yes)], [0, 1], np.nan)
    return None


def holds_amounts(cells: pd.Series, numerals: Numerals) -> bool:
    """Tell a column of amounts, however marred, from one of categories."""
    words = numerals.unreadable
    plain = ~(words | numerals.missing | numerals.flagged | numerals.with_unit)
    given = ~numerals.missing | numerals.withheld
    if 2 * plain.sum() >= given.sum():
        return True
    text = as_text(cells)
    if _are_amounts(text[plain]):  # However many cells say "<5" or the like.
        return True
    # Of the cells that are neither empty nor withheld, most must be a number with some suffix.
    pattern = r"^[(\[$€£¥~]? ?([-−+]?\d[\d.,]*)([^\d]*|(?: \d{3})+)$"
    parts = text[~numerals.missing].str.extract(pattern).dropna()
    if 2 * len(parts) <= (~numerals.missing).sum():
        return False
    if _are_amounts(parts[0]):
        return True
    # A few numbers may be codes, as in "1 a" and "2nd", or doses beside a "control".
    if numerals.flagged[given].all() and parts[1].nunique() > 1:
        return False
    lettered = numerals.withheld & (text.str.len() == 1) & text.str.isalpha()
    return not lettered.any() and all(map(is_number, text[words].unique()))


def _are_amounts(numerals: pd.Series) -> bool:
    """Tell whether numbers are too many to be codes, unless they count 1, 2, 3, ..."""
    numbers = pd.to_numeric(numerals.astype(object), errors="coerce").unique()
    counted = len(numbers) <= 5 or np.array_equal(np.sort(numbers), np.arange(len(numbers)) + 1)
    return not counted or numerals.nunique() > len(numbers) + 5


def resemble_amounts(levels: pd.Series) -> bool:
    """Tell whether categories may be amounts: marred, after a currency or before a letter."""
    text = as_text(levels)
    # Many decimal numbers, each within the same words.
    around = replaced(text, r"^(\D*)\d+[.,]\d+", r"\1#")
    if around.value_counts().max() > max(5, len(text) / 2):
        return True
    prefixed = matches(text, rf"(?:{_PREFIX}) ?[-−]?\d[\d.,' ]*\"?")
    if 2 * prefixed.sum() > len(text):
        return _are_amounts(replaced(text[prefixed], r"^[^\d]*|\"", ""))
    lettered = matches(text, r"[-−]?\d+(?:[.,]\d+)? ?[(\[]?[A-Za-z]{1,3}[)\]]?")
    if 2 * (lettered & ~matches(text, r"(?i)\d+(?:st|nd|rd|th)")).sum() > len(text):
        numbers = replaced(text[lettered], r"\D+$", "")
        return numbers.nunique() > 5 or not matches(numbers, r"\d+").all()
    numerals = Numerals.of(text)
    words = numerals.unreadable | numerals.missing
    if not 0 < 2 * words.sum() < len(text):
        return False
    fractions = matches(text[~words], r".*\d[.,]\d.*").all()
    return bool(numerals.missing.any() or fractions) or _are_amounts(text[~words])


_PAIRED = r"(?:[-−]?\d[\d.,]*\d|[-−]?\d)(?: ?%)?"
_PAIRS = {
    "limits": rf"^[(\[]? ?({_PAIRED})(?: ?(?:[-–—;~à]|to|bis) ?|, ?| )({_PAIRED}) ?[)\]]?[*†‡]*$",
    "error": rf"^({_PAIRED}[*†‡]*) ?(?:[(\[]|±|\+/-) ?±?({_PAIRED})[)\]]?[*†‡]*$",
    "interval": rf"^({_PAIRED}[*†‡]*) ?([(\[] ?[-−]?\d[^()]*[)\]])[*†‡]*$",
}


def split_pairs(cells: pd.Series, kind: str) -> tuple[pd.Series, pd.Series] | None:
    """Split cells of "limits", such as "(20.7, 24.9)", or with an "error", such as "22.8 (1.07)".

    A cell with an "interval", such as "22.8 (20.7-24.9)", gives its estimate and its limits.
    Any other cell goes into both parts. If there is no pair, return None.

    Examples
    --------
    >>> [part.tolist() for part in split_pairs(pd.Series(["-1.5--0.5", "2 to 3", "*"]), "limits")]
    [['-1.5', '2', '*'], ['-0.5', '3', '*']]
    """
    text = as_text(cells)
    parts = text.where(text.str.len() < 100, "").str.extract(_PAIRS[kind])
    return (parts[0].fillna(text), parts[1].fillna(text)) if parts[0].notna().any() else None


def without_brackets(cells: pd.Series) -> pd.Series:
    """Take the brackets off errors and limits. Around other numbers they may mean a minus."""
    if cells.dtype.kind in "biuf" or not matches(text := as_text(cells), r".*[(\[)\]（].*").any():
        return cells
    inner = r"^[(\[（]? ?((?:±|\+/-|[-−$€£])? ?\d[\d.,' ]*%?)[,;]? ?[)\]）]?( ?[*†‡]*)$"
    bare = replaced(text, inner, r"\1\2")
    return cells.astype(object).mask((bare != text).to_numpy(bool), bare)
