"""A LaTeX table that fits the page: smaller, with wrapped text, or in several parts."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from fhbayes.report.columns import Column
from fhbayes.report.latex_letters import width_of

Escape: TypeAlias = Callable[[str], str]

LONG_TABLE_ROWS = 40
TEXT_WIDTH = 345
"""In points, that of LaTeX's article class on A4 or letter paper."""

# Points to the em, with a margin for the classes of 11 and 12 points; then the gap between columns.
_NORMAL, _SMALL = (10.6, 12.0), (9.0, 6.0)
_INDENT = 18
_WRAPPED = 13.0
_BREAKS = re.compile(r"(?<=[ _/])(?=\S)")


@dataclass(frozen=True)
class _Set:
    """A column as it is set: its headings from the top, its cells, and its width in em.

    `added_lines` counts, for each cell, the lines that wrapping adds.
    """

    spans: tuple[str, ...]
    heading: str
    cells: list[str]
    width: float
    alignment: str
    added_lines: Sequence[int] = ()


@dataclass(frozen=True)
class Page:
    """What surrounds a table, already escaped: `caption` is the whole command, with any label."""

    caption: str | None
    notes: Sequence[str]
    width: float | None


def lay_out(
    columns: Sequence[Column],
    panels: Mapping[str | None, list[int]],
    n_keys: int,
    text: Escape,
    page: Page,
) -> list[str]:
    """Return the lines of a table. Each part of a wide one repeats the first `n_keys` columns."""
    parts, small = [[_set(column, text) for column in columns]], False
    if page.width is not None and _width(parts[0], *_NORMAL) > page.width - _INDENT:
        parts, small = _narrowed(columns, n_keys, text, page.width), True
    bodies = [(part, list(_rows(part, panels, text))) for part in parts]
    size = [r"\footnotesize\setlength{\tabcolsep}{3pt}"] * small
    notes = [rf"\par\noindent{{\footnotesize\raggedright {note}\par}}" for note in page.notes]
    n_lines = max(len(rows) + _added_lines(part) for part, rows in bodies)
    if n_lines > LONG_TABLE_ROWS:
        lines = [x for k, body in enumerate(bodies) for x in _long(*body, text, page.caption, k)]
        lines = [r"\begingroup", *size, *lines, r"\endgroup"] if small else lines
        return [r"% Needs \usepackage{booktabs,longtable}", *lines, *notes]
    lines, on_page = [r"% Needs \usepackage{booktabs}"], max(1, LONG_TABLE_ROWS // (n_lines + 5))
    for first in range(0, len(bodies), on_page):
        block: list[str] = []
        for part, rows in bodies[first : first + on_page]:
            block += [r"\par\medskip\noindent"] * bool(
                block or first or (small and not page.caption)
            )
            block += [rf"\begin{{tabular}}{{{_alignment(part)}}}", *_head(part, text), *rows]
            block += [r"\bottomrule", r"\end{tabular}"]
        block = [r"\begingroup", *size, *block, r"\par\endgroup"] if small else block
        if notes and first + on_page >= len(bodies):
            block += [r"\par\smallskip", *notes]
        if page.caption:
            caption = _CONTINUED + r"\par" if first else page.caption
            block = [
                r"\begin{table}",
                r"\centering",
                caption,
                r"\smallskip",
                *block,
                r"\end{table}",
            ]
        lines += block
    return lines


_CONTINUED = r"\tablename~\thetable\ (continued)"


def _added_lines(part: Sequence[_Set]) -> int:
    return sum(map(max, itertools.zip_longest(*(x.added_lines for x in part), fillvalue=0)))


def _long(
    part: Sequence[_Set], rows: list[str], text: Escape, caption: str | None, number: int
) -> list[str]:
    head = _head(part, text)
    if caption and number:
        caption = rf"\caption*{{{_CONTINUED}}}"
    first = [rf"{caption} \\"] * bool(caption) + [*head, r"\endfirsthead"]
    body = [*first, *head, r"\endhead", r"\bottomrule", r"\endfoot", *rows]
    start = [r"\addtocounter{table}{-1}"] * bool(number)
    return [*start, rf"\begin{{longtable}}{{{_alignment(part)}}}", *body, r"\end{longtable}"]


def _narrowed(
    columns: Sequence[Column], n_keys: int, text: Escape, width: float
) -> list[list[_Set]]:
    """Stack the words of headings; if need be wrap long text too, and then split the columns."""
    for most in (float("inf"), 1.6 * _WRAPPED, _WRAPPED):
        narrow = [_set(column, text, most) for column in columns]
        if _width(narrow, *_SMALL) <= width:
            return [narrow]
    while n_keys and _width(narrow[:n_keys], *_SMALL) > 0.6 * width:
        n_keys -= 1
    keys, parts = narrow[:n_keys], list[list[_Set]]()
    for _, members in itertools.groupby(narrow[n_keys:], key=lambda each: each.spans or id(each)):
        group = list(members)
        # Columns under one heading stay together if they can.
        whole = _width([*keys, *group], *_SMALL) <= width
        for piece in [group] if whole else [[each] for each in group]:
            if not parts or _width([*parts[-1], *piece], *_SMALL) > width:
                parts.append(list(keys))
            parts[-1] += piece
    return parts or [narrow]


def _set(column: Column, text: Escape, most: float | None = None) -> _Set:
    """Set a column. With `most`, its heading is stacked, and text is wrapped at that width."""
    *spans, heading = list(filter(None, column.headings)) or [""]
    shown, cells = column.texts(short=True), _cells(column, text)
    is_text = not (column.is_numeric or column.has_errors)
    widths = {cell: width_of(cell) + 0.45 * cell.startswith("-") for cell in set(shown)}
    width, alignment = max(widths.values(), default=0.0), "l" if is_text else "r"
    if column.has_errors:  # Values and errors each line up, so the widest of both count.
        width = sum(
            max(map(width_of, x)) for x in zip(*(c.partition(" ") for c in shown), strict=True)
        )
        width += 0.45 * any(cell.startswith("-") for cell in shown)
    if most is None:
        return _Set(tuple(spans), text(heading), cells, max(width, width_of(heading)), alignment)
    added: list[int] = []
    if is_text and width > most:
        box = rf"\parbox[t]{{{most:.1f}em}}{{\raggedright\strut %s\strut}}"
        wide = {x: box % breakable(x, text) for x in widths if widths[x] > most}
        cells, width = [wide.get(x, cell) for x, cell in zip(shown, cells, strict=True)], most
        added = [len(_lines(x, most)) - 1 if x in wide else 0 for x in shown]
    lines = _lines(heading, width)
    written = r" \\ ".join(map(text, lines))
    if len(lines) > 1:
        written = rf"\begin{{tabular}}[b]{{@{{}}{alignment}@{{}}}}{written}\end{{tabular}}"
    width = max(width, *map(width_of, lines))
    return _Set(tuple(spans), written, cells, width, alignment, added)


def _words(content: str) -> list[str]:
    """Split text where a line may end. A formula stays whole."""
    words = [content] if "$" in content else _BREAKS.split(content)
    return [x for word in words for x in ([word] if "$" in word else _cut(word))]


def _cut(word: str) -> list[str]:
    return re.findall(r".{1,10}[\u0300-\u036f]*", word) if width_of(word) > _WRAPPED else [word]


def breakable(content: str, text: Escape) -> str:
    """Escape text, and let a line end within its long words, such as paths."""
    if "$" in content:
        return text(content)
    return " ".join(
        r"\allowbreak{}".join(map(text, _words(word))) if width_of(word) > _WRAPPED else text(word)
        for word in content.split()
    )


def _lines(heading: str, width: float) -> list[str]:
    words, lines = _words(heading), [""]
    width = max(width, *map(width_of, words))
    for word in words:
        if lines[-1] and width_of((lines[-1] + word).strip()) > width:
            lines.append("")
        lines[-1] += word
    return [line.strip() for line in lines]


def _width(part: Sequence[_Set], em: float, gap: float) -> float:
    total = 0.0
    for spans, group in itertools.groupby(part, key=lambda each: each.spans):
        own = sum(em * each.width + gap for each in group)
        total += max([own, *(em * width_of(heading) + gap for heading in spans)])
    return total


def _alignment(part: Sequence[_Set]) -> str:
    return "".join(each.alignment for each in part)


def _rows(
    part: Sequence[_Set], panels: Mapping[str | None, list[int]], text: Escape
) -> Iterator[str]:
    for k, (heading, members) in enumerate(panels.items()):
        if heading is not None:
            yield from [r"\addlinespace"] * bool(k)
            yield rf"\multicolumn{{{len(part)}}}{{l}}{{\textit{{{text(heading)}}}}} \\*"
        yield from (" & ".join(each.cells[i] for each in part) + r" \\" for i in members)


def _head(part: Sequence[_Set], text: Escape) -> list[str]:
    """Give a row for each level. Neighbours that share a heading have it once, over a rule."""
    depth, lines = max((len(each.spans) for each in part), default=0), [r"\toprule"]
    padded = [replace(x, spans=("",) * (depth - len(x.spans)) + x.spans) for x in part]
    for level in range(1, depth + 1):
        cells, rules, start = [], [], 1
        for above, group in itertools.groupby(each.spans[:level] for each in padded):
            width = len(list(group))
            if above[-1]:
                cells.append(rf"\multicolumn{{{width}}}{{c}}{{{text(above[-1])}}}")
                rules.append(rf"\cmidrule(lr){{{start}-{start + width - 1}}}")
            else:
                cells += [""] * width
            start += width
        lines += [" & ".join(cells) + r" \\", " ".join(rules)]
    return [*lines, " & ".join(each.heading for each in part) + r" \\", r"\midrule"]


def _cells(column: Column, text: Escape) -> list[str]:
    cells = column.texts(short=True)
    if column.has_errors:
        # A short error is padded to the width of the longest, so that the values line up.
        errors = [cell.partition(" ")[2] for cell in cells]
        widest = max(errors, key=len)
        gaps = [widest[1 : 1 + len(widest) - len(error)] if error else "" for error in errors]
        cells = [
            cell.replace(" ", rf" \phantom{{{gap}}}") if gap else cell
            for cell, gap in zip(cells, gaps, strict=True)
        ]
    elif not column.is_numeric:
        return list(map({cell: text(cell) for cell in set(cells)}.__getitem__, cells))
    return [f"$-${cell[1:]}" if cell.startswith("-") else cell for cell in cells]
