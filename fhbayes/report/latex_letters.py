"""Text as LaTeX prints it, with no package and under any engine; and how wide it comes out."""

from __future__ import annotations

import re
import unicodedata
from functools import cache

_GREEK = dict(
    zip(
        "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ",
        "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma "  # noqa: SIM905
        "tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega".split(),
        strict=True,
    )
)
SYMBOLS = (
    {"−": "-", "≤": r"\leq", "≥": r"\geq", "√": r"\surd", "≈": r"\approx", "≠": r"\neq"}
    | {"∞": r"\infty", "∑": r"\Sigma", "′": "'", "ᵢ": "_i", "⁰": "^0", "⁻": "^-"}
    | {digit: f"_{i}" for i, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")}
    | {digit: f"^{i}" for i, digit in enumerate("⁴⁵⁶⁷⁸⁹", start=4)}
    | {letter: f"\\{name}" for letter, name in _GREEK.items()}
)
"""What stands for each sign in a formula."""

# LaTeX's default font lacks these, but it can borrow them from the encoding T1.
_BORROWED = dict(
    zip(
        'ĐđÐðÞþŊŋ«»‹›„‚"',
        "DJ dj DH dh TH th NG ng guillemotleft guillemotright guilsinglleft guilsinglright "  # noqa: SIM905
        "quotedblbase quotesinglbase textquotedbl".split(),
        strict=True,
    )
)
_SIGNS = (
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {sign: f"{{{sign}}}" for sign in "[]*`"}  # At the start of a row, \\ would take [ and *.
    | {sign: rf"\UseTextSymbol{{T1}}{{\{name}}}" for sign, name in _BORROWED.items()}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "Â": r"\^{A}",
        "ħ": r"\makebox[0pt][l]{\={}}h",
        "Ħ": r"\makebox[0pt][l]{\rule[1.15ex]{.75em}{.04em}}H",
        "ʻ": "{`}",
        "ʼ": "{'}",
    }
)
_NATIVE = set("ßæÆœŒøØłŁıĳĲ¡¿£§¶©®°±²³¹¼½¾×÷µ·ªº¢¥¬€‰™–—‘’“”…†‡•←→↑↓№")
_ABOVE = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c",
        "`'^~=u.\"rHv",
        strict=True,
    )
)
_BELOW = {"\u0323": r"\d", "\u0327": r"\c", "\u0331": r"\b", "\u0326": r"\textcommabelow"}
_BELOW["\u0328"] = r"\UseTextAccent{T1}{\k}"
_HOOK, _HORN = "\u0309", "\u031b"

_WIDTHS = {
    sign: width
    for signs, width in {
        "il.,:;!'`[]|": 0.28,
        " -fj": 0.34,
        "Irst()": 0.4,
        "cez_": 0.45,
        '0123456789ago/*$\\{}~^"?J': 0.52,
        "bdhknpquvxyS": 0.56,
        "mM%": 0.92,
        "W—…": 1.03,
    }.items()
    for sign in signs
} | dict.fromkeys("0123456789", 0.5)


def escape(text: str) -> str:
    r"""Write text so that it prints as it is.

    Examples
    --------
    >>> print(escape("Łódź: --seed 5%"))
    Łódź: -{}-seed 5\%
    """
    text = unicodedata.normalize("NFC", text)
    # A quote that is no apostrophe stays straight, so that a command can be typed again.
    parts = re.split(r"(?<!\w)'|'(?!\w)", text)
    written = ("".join(_letter(x) or x for x in _PIECES.findall(part)) for part in parts)
    return re.sub(r"(?<=-)(?=-)|(?<=,)(?=,)", "{}", r"\textquotesingle{}".join(written))


_PIECES = re.compile(r"[\u0370-\u03ff\u1f00-\u1fff]{3,}|.[\u0300-\u036f]*", re.DOTALL)
"""A letter with its accents; or a word of Greek, whose letters are no symbols of a formula."""


def foreign_letters(source: str) -> list[str]:
    """List the letters of escaped text that pdfLaTeX has no font for."""
    pieces = dict.fromkeys(_PIECES.findall(re.sub(r"[ -~\n]+(?![\u0300-\u036f])", " ", source)))
    return [piece for piece in pieces if _letter(piece) is None]


@cache
def _letter(piece: str) -> str | None:
    if piece in _SIGNS:
        return _SIGNS[piece]
    if piece in SYMBOLS:
        return f"${SYMBOLS[piece]}$"
    if piece.isascii() or piece in _NATIVE:
        return piece
    if unicodedata.category(piece[0]) == "Cf":  # Such as a soft hyphen, which is not seen.
        return "{}"
    base, *marks = list(unicodedata.normalize("NFD", piece))
    known = {*_ABOVE, *_BELOW, _HOOK, _HORN}
    if not (
        marks and set(marks) <= known and (base.isascii() or base in "æÆøØ") and base.isalpha()
    ):
        return None
    if len(piece) == len(marks) == 1 and ord(piece) < 0x180 and marks != ["\u0328"]:
        return piece
    return _composed(base, marks)


def _composed(base: str, marks: list[str]) -> str:
    """Build a letter from accents. A second one above, as in Vietnamese, is raised."""
    above = [mark for mark in marks if mark in _ABOVE or mark == _HOOK]
    letter = rf"\{base}" if base in "ij" and above else base
    lift = 0.6 * base.isupper()
    if above and above[0] != _HOOK:
        letter, lift = rf"\{_ABOVE[above.pop(0)]}{{{letter}}}", lift + 0.55
    for mark in marks:
        letter = rf"{_BELOW[mark]}{{{letter}}}" if mark in _BELOW else letter
    for mark in above:
        accent = r"\kern.12em{'}" if mark == _HOOK else rf"\{_ABOVE[mark]}{{}}"
        shift = rf"\kern{(width_of(base) - 0.52) / 2:.2f}em"
        letter = rf"\makebox[0pt][l]{{{shift}\raisebox{{{lift:.2f}ex}}{{{accent}}}}}{letter}"
    if _HORN in marks:
        height = 0.3 if base.isupper() else -0.3
        letter += rf"\makebox[.08em][r]{{\raisebox{{{height}ex}}{{{{'}}}}\kern-.06em}}"
    return f"{{{letter}}}"


def width_of(text: str) -> float:
    """Estimate the width of text in Computer Modern, in em, and rather too large than too small."""
    letters = text if text.isascii() else unicodedata.normalize("NFD", text)
    return sum(_WIDTHS.get(x) or _other_width(x) for x in letters)


def _other_width(letter: str) -> float:
    if unicodedata.combining(letter):
        return 0.0
    return 1.0 if unicodedata.east_asian_width(letter) in "WF" else 0.78
