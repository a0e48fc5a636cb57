"""Fonts for ids in scripts that matplotlib's own font lacks."""

from __future__ import annotations

import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import TYPE_CHECKING, Any

from fhbayes.errors import warn

if TYPE_CHECKING:
    from matplotlib.artist import Artist

_EAST_ASIAN = ("CJK", "HIRAGANA", "KATAKANA", "HANGUL", "IDEOGRAPHIC", "FULLWIDTH", "HALFWIDTH")
_LAST_RESORT = "Last Resort High-Efficiency"


@contextmanager
def without_glyph_warnings() -> Iterator[None]:
    """Silence matplotlib, which warns of each missing letter whenever a figure is drawn."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+ .*missing from|Matplotlib currently does not")
        yield


def add_fonts(drawing: Artist) -> None:
    """Let the texts of a plot fall back on installed fonts. Say once if one is still needed."""
    from matplotlib import font_manager
    from matplotlib.text import Text

    texts: list[Any] = drawing.findobj(Text)
    letters = {x for text in texts for x in text.get_text() if ord(x) > 0x17F and x.isprintable()}
    for family in texts[0].get_fontfamily() if letters else ():
        path = font_manager.findfont(font_manager.FontProperties(family=[family]))
        letters = {x for x in letters if ord(x) not in _characters(path)}
    if not letters:
        return
    families = []
    while letters:
        found = {
            name: {x for x in letters if ord(x) in _characters(at)} for name, at in _installed()
        }
        if not found or not found[best := max(found, key=lambda name: len(found[name]))]:
            break
        families.append(best)
        letters -= found[best]
    if letters:
        _ask_for_font(sorted(letters))
        # Newer versions draw a sign for the script instead, in silence if it is asked for.
        families += [_LAST_RESORT] * (_LAST_RESORT in font_manager.get_font_names())
    for text in texts:
        text.set_fontfamily([*text.get_fontfamily(), *families])


def _ask_for_font(letters: list[str]) -> None:
    scripts = (unicodedata.name(x, "SYMBOLS").replace("-", " ").split()[0] for x in letters)
    needed = dict.fromkeys("CJK" if name in _EAST_ASIAN else name.title() for name in scripts)
    fonts = ", ".join(f"Noto Sans {name}" for name in list(needed)[:10])
    warn(
        f"No installed font has {', '.join(map(repr, letters[:3]))}, so the plot shows boxes for "
        f"such letters. Install one that does, such as {fonts}, and start Python again."
    )


@cache
def _installed() -> list[tuple[str, str]]:
    """List each family with its plainest file, those without serifs first."""
    from matplotlib import font_manager

    manager = font_manager.fontManager
    # matplotlib keeps its list on disk, and so misses a font that was installed since.
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with suppress(Exception):
            manager.addfont(path)
    plain: dict[str, str] = {}
    for font in sorted(
        manager.ttflist, key=lambda x: ("Sans" not in x.name, x.name, x.weight != 400)
    ):
        if font.style == "normal" and not font.name.startswith(("cm", "Last Resort", "STIXNon")):
            plain.setdefault(font.name, font.fname)
    return list(plain.items())


@cache
def _characters(path: str) -> frozenset[int]:
    from matplotlib.ft2font import FT2Font

    try:
        return frozenset(FT2Font(str(path)).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()
