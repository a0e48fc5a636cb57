"""Tables in LaTeX and Markdown. Text stays text, unless it is marked as mathematics on request."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Literal, TypeAlias

import pandas as pd

from fhbayes.errors import DataError, warn
from fhbayes.report.columns import Column, Decimals, columns_of, printable
from fhbayes.report.latex_layout import Escape, Page, breakable, lay_out
from fhbayes.report.latex_letters import SYMBOLS, escape, foreign_letters

Math: TypeAlias = bool | Literal["all"]

_MARKDOWN = str.maketrans(
    {sign: f"\\{sign}" for sign in "\\`*[]|"}
    | {"&": "&amp;", "<": "&lt;", ">": "&gt;", "$": "&#36;", "~": "&#126;"}
)
# In a formula, LaTeX needs symbols by name, and Markdown no sign of a tag or a column.
_LATEX_MATH = {ord(sign): f"{{{name}}}" for sign, name in SYMBOLS.items()}
_MARKDOWN_MATH = str.maketrans({"<": r"\lt ", ">": r"\gt ", "|": r"\vert "})


def latex_text(
    table: pd.DataFrame,
    *,
    decimals: Decimals = None,
    title: str | None = None,
    notes: Sequence[str] = (),
    label: str | None = None,
    panels: str | None = None,
    math: Math = False,
    width: float | None = None,
) -> str:
    r"""Return a table for ``\input``. It needs booktabs, and longtable beyond 40 lines.

    With a `width` in points, a table that is wider is set smaller, and if need be in parts.
    """
    prose, text = _escapes(escape, _latex_math, math)
    columns, parts = _panels(columns_of(table, decimals), panels, len(table))
    key = _latex_label(label, title)
    caption = rf"\caption{{{prose(title)}}}{key}" if title else None
    page = Page(caption, [breakable(note, prose) for note in map(str, notes)], width)
    # The index names the rows, or else the first columns of text do.
    n_keys = sum(name not in (None, panels) for name in table.index.names)
    n_keys = n_keys or next((j for j, c in enumerate(columns) if c.is_numeric or c.has_errors), 0)
    source = "\n".join([*lay_out(columns, parts, max(n_keys, 1), text, page), ""])
    if letters := foreign_letters(source):
        advice = (
            f"pdfLaTeX has no font for {', '.join(map(repr, letters[:3]))} in this table. Compile "
            r"with LuaLaTeX or XeLaTeX, with \usepackage{fontspec} and a \setmainfont that has "
            "such letters, as the Noto fonts do."
        )
        warn(advice)
        source = source.replace("\n", f"\n% {advice}\n", 1)
    return source


def markdown_text(
    table: pd.DataFrame,
    *,
    decimals: Decimals = None,
    title: str | None = None,
    notes: Sequence[str] = (),
    panels: str | None = None,
    math: Math = False,
) -> str:
    """Return a table as Markdown.

    Examples
    --------
    >>> print(markdown_text(pd.DataFrame({"area": ["<b>"], "estimate": [1.23456]})))
    | area | estimate |
    | :-- | --: |
    | &lt;b&gt; | 1.235 |
    """
    prose, text = _escapes(_markdown, _markdown_math, math)
    columns, parts = _panels(columns_of(table, decimals), panels, len(table))
    texts = (map(str if c.is_numeric else text, c.texts(short=True)) for c in columns)
    cells = list(zip(*texts, strict=True))
    rows: list[Sequence[str]] = [[text(column.name) for column in columns]]
    rows.append(["--:" if c.is_numeric or c.has_errors else ":--" for c in columns])
    for heading, members in parts.items():
        if heading:
            rows.append([f"*{text(heading)}*", *[""] * (len(columns) - 1)])
        rows += [cells[i] for i in members]
    body = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    caption = [f"**{prose(title)}**"] if title else []
    return "\n\n".join([*caption, body, *map(prose, notes)]) + "\n"


def _panels(
    columns: list[Column], name: str | None, n_rows: int
) -> tuple[list[Column], dict[str | None, list[int]]]:
    """Take out the column that heads the panels, and list the rows under each of its values."""
    if name is None:
        return columns, {None: list(range(n_rows))}
    names = [column.name for column in columns]
    if name not in names or len(names) < 2:
        raise DataError(f"panels must name one of several columns, from {names}; got {name!r}.")
    parts: dict[str | None, list[int]] = {}
    for i, heading in enumerate(columns.pop(names.index(name)).texts()):
        parts.setdefault(heading, []).append(i)
    return columns, parts


def _latex_label(label: str | None, title: str | None) -> str:
    if label is None:
        return ""
    if not title or not re.fullmatch(r"[\w:./-]+", str(label), re.ASCII):
        raise DataError(
            "A label needs a title, which gives the table its number, and may hold only letters, "
            f"digits and : . / _ -, as in 'tab:coverage'; got {label!r}."
        )
    return rf"\label{{{label}}}"


def _escapes(plain: Escape, formula: Escape, math: Math) -> tuple[Escape, Escape]:
    """Return how to write the title and the notes, and how to write headings and cells."""
    if math not in (False, True, "all"):
        raise DataError(f"math must be False, True or 'all'; got {math!r}.")

    def as_text(text: str) -> str:
        return plain(_one_line(text))

    def with_math(text: str) -> str:
        parts = re.split(r"(?<!\\)\$", _one_line(text))
        if len(parts) % 2 == 0 or not all(parts[1::2]):
            raise DataError(
                f"The dollar signs of {text!r} do not enclose formulas in pairs. With math, write "
                r"a formula as $...$, and a dollar sign as \$."
            )
        return "".join(
            f"${formula(part)}$" if k % 2 else plain(part.replace(r"\$", "$"))
            for k, part in enumerate(parts)
        )

    return with_math if math else as_text, with_math if math == "all" else as_text


def _one_line(text: str) -> str:
    return " ".join(printable(text).split())


def _latex_math(formula: str) -> str:
    return re.sub(r"(?<!\\)[%#]", r"\\\g<0>", formula).translate(_LATEX_MATH)


def _markdown(text: str) -> str:
    # An underscore inside a word is no emphasis, and column names read better without escapes.
    return re.sub(r"(?<![^\W_])_|_(?![^\W_])", r"\\_", text.translate(_MARKDOWN))


def _markdown_math(formula: str) -> str:
    return formula.replace(r"\|", r"\Vert ").translate(_MARKDOWN_MATH).strip()
