"""Finding the table in a sheet: its header, and the titles, labels and notes around it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import dropwhile
from typing import NamedTuple

import numpy as np
import pandas as pd

from fhbayes.arrays import Array
from fhbayes.errors import DataError
from fhbayes.reading.account import Account
from fhbayes.reading.cells import (
    Uncalculated,
    as_text,
    is_number,
    is_placeholder,
    matches,
    name_key,
)
from fhbayes.reading.table import Table

EDGE_ROWS = 200
"""Titles and footnotes are looked for within this many rows of the top and the bottom."""

_NOTE = re.compile(
    r"(?:(?:foot)?notes?|(?:data )?sources?|quellen?|fuente|fonte|bron|notas?|anmerkung)\b ?[:.]"
    r"|[#*†‡©¹²³]+\s*[^\W\d].*\s|```|[-_=]{3,}$",
    re.IGNORECASE,
)
_CAPTION = re.compile(r"[^\W\d][^:：]{1,40}[:：]|\(?\w{1,2}\) |\(\d+ rows\)|[#*†‡]+$")
"""The start of a note in any language, such as "Källa:" or "(a)", if no area's row starts so."""
_TOTAL = re.compile(
    r"(?:(?:grand )?totals?|sum|all areas|gesamt|insgesamt|summe|totaal|totale|totalt):?",
    re.IGNORECASE,
)

Row = Sequence[str]


class Sheet(NamedTuple):
    """All the cells of a text file or a workbook's sheet, indexed by the number of their row.

    `quoted` says that a text file starts as R writes one: quoted names, then a quoted cell.
    """

    grid: pd.DataFrame
    kind: str
    point_is_usual: bool = True
    quoted: bool = False
    comments: Sequence[int] = ()


class Header(NamedTuple):
    """The positions of the rows that name the columns, the names, and the columns of numbers."""

    rows: range
    names: list[str]
    numeric: list[int]
    doubt: str | None


def find_header(rows: Sequence[Row], wanted: Sequence[str]) -> tuple[int, tuple[int, int]]:
    """Return the header's position, and a score by which to choose among readings of a file.

    The header is the first row with the most of the `wanted` names. Where no row has any, it
    is the first row that is as full as rows usually are, but for the cell above any row names.
    """
    keys, hits = _keys(wanted), []
    widths = np.array([sum(map(bool, row)) for row in rows])
    if not widths.any():
        return 0, (0, 0)
    for row in rows:
        hits.append(len(keys & set(map(name_key, row))) if keys else 0)
        if hits[-1] == len(keys):
            break
    usual = int(np.median(widths[widths > 0]))
    full = [all(row[1:]) and len(row) >= max(usual, 3) for row in rows]
    position = int(np.argmax(hits) if any(hits) else np.argmax((widths >= usual) | full))
    return position, (max(hits), min(usual, int(widths[position])))


def count_found(rows: Sequence[Row], wanted: Sequence[str], key: str | None) -> int:
    """Count the `wanted` columns of a sheet that starts with `rows`."""
    width = max(map(len, rows), default=0)
    rows = [[*row, *[""] * (width - len(row))] for row in rows if any(row)]
    names = _header(rows, wanted, key, ()).names if rows else []
    return len(_keys(wanted) & set(map(name_key, names))) + ("" in wanted)


def cut_table(sheet: Sheet, wanted: Sequence[str], key: str | None, marks: Sequence[str]) -> Table:
    """Return the data rows of a sheet under their header. `marks` are cells without a value."""
    grid, account = sheet.grid, Account(kind=sheet.kind).without(sheet.comments, "comments")
    text = pd.DataFrame({j: _shown(cells) for j, cells in grid.items()})
    filled = (text != "").to_numpy(bool)
    if not filled.any():
        raise DataError("The file is empty. Check that the export or download finished.")
    if not (filled.any(axis=1).all() and filled.any(axis=0).all()):
        text = text.loc[filled.any(axis=1), filled.any(axis=0)]
    rows = _rows(text.iloc[: EDGE_ROWS + 60])
    if _lacks_first_name(sheet, text, rows, wanted, key):
        rows[0] = ["", *rows[0][:-1]]
        account = account.noting("The first cell of each row is its row name, as R writes them.")
    header = _header(rows, wanted, key, marks)
    names, start, stop = header.names, header.rows.start, header.rows.stop
    account = replace(account, header=tuple(text.index[start:stop].tolist()))
    account = account.without(text.index[:start].tolist(), "above the header")
    if header.doubt:
        account = account.doubting(f"Row {text.index[stop - 1]} {header.doubt}")

    body, id_column = text.iloc[stop:], _position(names, key)
    end, doubt = _start_of_notes(body, header.numeric, id_column, marks)
    body, account = body.iloc[:end], account.without(body.index[end:].tolist(), "footnotes", doubt)
    body, account = _without_totals(body, id_column, account)
    if _numbers_the_columns(body, id_column or 0):
        doubt = f"Row {body.index[0]} numbers the columns, and is no area; it was left out."
        body, account = (
            body.iloc[1:],
            account.without(body.index[:1].tolist(), "column numbers", doubt),
        )
    if body.empty:
        raise DataError("The file has a header but no rows of data below it.")
    _check_overflow(body, names)
    named = [j for j, name in enumerate(names) if name or (j == 0 and "" in wanted)]
    if unnamed := len(names) - len(named):
        account = account.noting(f"{unnamed:,} column(s) without a name were left out.")
    cells = grid.loc[body.index, body.columns[named]].set_axis([names[j] for j in named], axis=1)
    if isinstance(cells.dtypes.iloc[-1], pd.StringDtype):
        cells, account = _padded(cells, account)
    account = replace(account, has_row_names=named[0] > 0)
    return Table(cells, key, True, point_is_usual=sheet.point_is_usual, account=account)


def without_totals(table: Table) -> Table:
    """Leave out the totals that come first or last once the other rows are gone."""
    text = pd.DataFrame({j: _shown(cells) for j, (_, cells) in enumerate(table.cells.items())})
    id_column = None if table.key is None else table.position(table.key)
    text, account = _without_totals(text, id_column, table.account)
    return replace(table, cells=table.cells.loc[text.index], account=account)


def _shown(cells: pd.Series) -> pd.Series:
    """Return cells as text. A formula stands for a number, so that its row is one of data."""
    if cells.dtype == object:
        shown = [0 if isinstance(cell, Uncalculated) else cell for cell in cells]
        cells = pd.Series(shown, cells.index, dtype=object)
    return as_text(cells)


def _keys(wanted: Sequence[str]) -> set[str]:
    return {name_key(name) for name in wanted} - {""}


def _rows(text: pd.DataFrame) -> list[list[str]]:
    return text.to_numpy(object).tolist()


def _position(names: Row, key: str | None) -> int | None:
    keys = list(map(name_key, names))
    return keys.index(name_key(key)) if key is not None and name_key(key) in keys else None


def _is_mark(cell: str, marks: Sequence[str]) -> bool:
    return is_placeholder(cell) or cell.casefold() in marks


def _lacks_first_name(
    sheet: Sheet, text: pd.DataFrame, rows: Sequence[Row], wanted: Sequence[str], key: str | None
) -> bool:
    """Tell whether each row starts with a row name, for which R's write.table writes no header.

    A header that lacks its last name looks the same, and so does a stray separator in each row.
    """
    last = sheet.grid[text.columns[-1]].loc[text.index]
    if last.dtype == object or not pd.isna(last.iloc[0]) or last.iloc[1:].isna().any():
        return False
    if len(rows) < 3 or not all(rows[0][:-1]) or not (first := text.iloc[1:, 0]).is_unique:
        return False
    if sheet.quoted or "" in wanted:
        return True
    if not matches(first, r"[1-9]\d{0,8}|0").all() or (j := _position(rows[0], key)) is None:
        return False
    ids = text.iloc[1:, j + 1]
    coded = matches(ids, r"\d{4,}").all() and ids.str.len().nunique() == 1
    named = not any(is_number(row[j + 1]) for row in rows[1:])
    counted = first.astype(int).diff().iloc[1:].eq(1).all() and int(first.iloc[0]) <= 1
    return bool(counted and (coded or named or ids.equals(first)))


def _header(
    rows: Sequence[Row], wanted: Sequence[str], key: str | None, marks: Sequence[str]
) -> Header:
    """Find the row of names, and those beside it that belong to the header too."""
    top, keys = find_header(rows[:EDGE_ROWS], wanted)[0], _keys(wanted)
    sample = rows[top + 1 : top + 51]
    numeric = [j for j in range(len(rows[top])) if _holds_numbers(sample, j)]
    id_column = _position(rows[top], key) or 0
    stop, doubt = top + 1, None
    if sample and _is_label_row(sample, numeric, id_column, marks):
        stop, row = top + 2, sample[0]
        words = [row[j] for j in numeric if row[j].strip("-–—:= ")]
        if words and row[id_column] and id_column not in numeric and "!!" not in " ".join(row):
            doubt = (
                f"({row[id_column]!r}, {words[0]!r}, ...) has no numbers, and was left out as a "
                f"second header row. If it is an area, give missing=[{words[0]!r}] (--missing on "
                "a command), or empty its cells that are not numbers."
            )

    def found(names: Row) -> int:
        counts = Counter(map(name_key, names))
        return sum(counts[each] == 1 for each in keys)

    # A name may be above or below the main row, where cells were merged.
    block = range(top, stop)
    names = _names(rows[top:stop], 0, keys)
    above = top > 0 and sum(map(bool, rows[top - 1][1:])) > 0
    if above and (found(names) < len(keys) or not all(names[1:])):
        block = range(top - 1, stop)
        names = _names(rows[top - 1 : stop], 1, keys)
    for first in range(top, max(top - 3, -1), -1):
        for last in range(stop, min(top + 3, len(rows)) + 1):
            if found(names) < len(keys) and all(_may_name(r, numeric) for r in rows[stop:last]):
                other = _names(rows[first:last], top - first, keys)
                if found(other) > found(names):
                    block, names = range(first, last), other
    if not keys & set(map(name_key, rows[top])) >= keys and found(names) == len(keys):
        doubt = None
    if stop > top + 1:  # Units, or a rule, may follow a second row of names.
        for row in rows[block.stop : top + 3]:
            if not row[id_column] and _is_label_row(rows[block.stop :], numeric, id_column, marks):
                block = range(block.start, block.stop + 1)
    return Header(block, names, [j for j in numeric if names[j]], doubt)


def _may_name(row: Row, numeric: Sequence[int]) -> bool:
    return not row[0] or not any(is_number(row[j]) for j in numeric)


def _names(block: Sequence[Row], main: int, keys: set[str]) -> list[str]:
    """Name each column of a header of several rows.

    A column answers to each of its own cells, and to its last cells joined with the headings that
    span it, such as "2022 Estimate". It gets the one of these that is asked for, if it alone does.
    """
    if len(block) == 1:
        return list(block[0])
    block = [[cell if cell.strip("-–—:= ") else "" for cell in row] for row in block]
    aliases, joined, spans = [], [], [""] * len(block)
    for cells in zip(*block, strict=True):
        for i, cell in enumerate(cells):
            spanned = any(cells[i + 1 :]) and not any(cells[:i])
            spans[i] = cell or (spans[i] if spanned else "")
        parts = list(dict.fromkeys(filter(None, spans)))
        tails = [" ".join(parts[k:]) for k in range(len(parts) - 1)]
        aliases.append({name_key(name): name for name in (*cells, *tails) if name})
        joined.append(" ".join(parts))
    own = list(block[main])
    counts = Counter(map(name_key, own))
    names = [x if x and counts[name_key(x)] == 1 else y for x, y in zip(own, joined, strict=True)]
    for key in sorted(keys):
        holders = [j for j, known in enumerate(aliases) if key in known]
        if counts[key] != 1 and len(holders) == 1:
            names[holders[0]] = aliases[holders[0]][key]
        elif counts[key] != 1:
            names = [joined[j] if j in holders else name for j, name in enumerate(names)]
    return names


def _holds_numbers(rows: Sequence[Row], j: int) -> bool:
    cells = [row[j] for row in rows]
    if all(cell.replace(".", "", 1).isdecimal() for cell in cells):
        return bool(cells)
    cells = [cell for cell in cells if not is_placeholder(cell)]
    return 2 * sum(is_number(cell.strip("()[]")) for cell in cells) > len(cells)


def _is_label_row(
    rows: Sequence[Row], numeric: Sequence[int], id_column: int, marks: Sequence[str]
) -> bool:
    """Tell whether the first of `rows` is a second header: words in the columns of numbers."""
    row, later = rows[0], rows[1:]
    if not any(cell.strip("-–—:= ") for cell in row):  # A rule, or dashes in place of units.
        return True
    words = {j: row[j] for j in numeric if not _is_mark(row[j], marks)}
    amount = re.compile(r"[-+.,\d\s]+|[<>≤≥] ?\d[\d.,]*%?")
    if not words or any(amount.fullmatch(word) or is_number(word) for word in words.values()):
        return False
    # It is an area if its id is like the others, or if its words stand for values in later rows.
    area, ids = row[id_column], [other[id_column] for other in later]
    shape = re.sub(r"\d", "0", area)
    if area and (area in ids or (shape != area and shape in (re.sub(r"\d", "0", x) for x in ids))):
        return False
    if area and list(words) == [id_column]:
        return not (shape != area or any(row[j] for j in numeric if j != id_column))
    return not (area and any(other[j] == words[j] for other in later for j in words))


def _numbers_the_columns(body: pd.DataFrame, id_column: int) -> bool:
    """Tell whether the first row reads 1, 2, 3, ... or A, 1, 2, ..., with an id like no other."""
    if len(body) < 5 or len(body.iat[0, id_column]) > 1:
        return False
    counted = list(dropwhile(lambda cell: len(cell) == 1 and cell.isalpha(), body.iloc[0]))
    if len(counted) < 3 or counted != [str(j + 1) for j in range(len(counted))]:
        return False
    return bool((body.iloc[1:, id_column].str.len() != 1).all())


def _start_of_notes(
    body: pd.DataFrame, numeric: Sequence[int], id_column: int | None, marks: Sequence[str]
) -> tuple[int, str | None]:
    """Find where footnotes begin. A row that might be an area without a sample is kept."""
    size = len(body)
    if id_column and size and not body.iat[-1, id_column]:
        # A query tool's notes stand alone in a column before that of the ids.
        only_notes = (body.iloc[:, 1:] == "").to_numpy(bool).all(axis=1)
        size -= int(np.argmin(only_notes[::-1]))
    measures = [j for j in numeric if j > 0]
    if size and sum(is_number(body.iat[size - 1, j]) for j in measures[:30]) >= max(
        2, min(len(measures), 30)
    ):
        return size, None
    tail = body.iloc[max(size - EDGE_ROWS, 0) : size]
    rows, lines = _rows(tail), tail.index
    longest = max((len(row[0]) for row in rows if any(row[j] for j in measures)), default=0)
    end, doubtful, above_marks = len(rows), False, False
    captions = [_CAPTION.match(next(filter(None, row))) is not None for row in rows]
    filled = [any(is_number(row[j]) for j in measures[:30]) for row in rows]
    captioned = any(a and b for a, b in zip(captions, filled, strict=True))
    for i in range(len(rows) - 1, 0, -1):
        first = next(cell for cell in rows[i] if cell)
        cells = [rows[i][j] for j in measures if rows[i][j]]
        numbers, words = sum(map(is_number, cells)), len(first.split())
        after_gap = lines[i] > lines[i - 1] + 1
        is_caption = captions[i] and not captioned and not numbers
        if above_marks and not numbers:  # Marks stand in an area's row, or else in their legend.
            end, doubtful = (i, True) if is_caption and after_gap else (end, doubtful)
        elif not above_marks and _NOTE.match(first) and numbers < max(2, len(measures)):
            end, doubtful = i, False
        elif numbers:
            break
        elif cells and all(_is_mark(cell, marks) for cell in cells):
            above_marks = True
        elif words >= 3 and (after_gap or len(first) > 2 * longest > 0):
            end, doubtful = i, not (after_gap and (words >= 6 or first.endswith(".")))
        elif is_caption:
            end, doubtful = i, True
    doubt = None
    if doubtful:
        doubt = (
            f"Row {lines[end]} ({next(cell for cell in rows[end] if cell)!r}) and what follows "
            "were left out as footnotes. If it is an area, move it above one with an estimate."
        )
    return size - len(rows) + end, doubt


def _without_totals(
    body: pd.DataFrame, id_column: int | None, account: Account
) -> tuple[pd.DataFrame, Account]:
    """Leave out the totals that have no id, and a first or last row that is labelled as one."""
    if id_column is not None and (totals := np.array(body.iloc[:, id_column] == "", bool)).any():
        totals[totals] = _labelled_as_total(body[totals])
        body, account = body[~totals], account.without(body.index[totals].tolist(), "totals")
    for position in (-1, 0):
        if len(body) < 3:
            break
        for j, cell in enumerate(body.iloc[position]):
            if _TOTAL.fullmatch(cell) and (body.iloc[:, j] == cell).sum() == 1:
                line = int(body.index[position])
                doubt = f"Row {line} ({cell!r}) is a total, not an area; it was left out."
                body, account = body.drop(index=line), account.without([line], "a total", doubt)
                break
    return body, account


def _labelled_as_total(rows: pd.DataFrame) -> Array:
    """Mark the rows whose first filled cell says "Total"."""
    first = rows.iloc[:, 0]
    for _, cells in rows.items():
        first = first.mask(first == "", cells)
    return matches(first, f"(?i){_TOTAL.pattern}")


def _check_overflow(body: pd.DataFrame, header: Row) -> None:
    """Refuse cells beyond the header: a stray separator has shifted that row's values."""
    width = max((j for j, name in enumerate(header) if name), default=-1) + 1
    if width < body.shape[1] and (beyond := (body.iloc[:, width:] != "").any(axis=1)).any():
        raise DataError(
            f"Row {beyond.index[beyond][0]} has more cells than the header has names ({width}). "
            "Put quotes around any value that holds the separator, such as a number with a "
            "comma, and give every column a name (from R, write with row.names = FALSE)."
        )


def _padded(table: pd.DataFrame, account: Account) -> tuple[pd.DataFrame, Account]:
    """Fill up the short rows of a text file, with a warning if a cell may have been lost.

    Some programs leave out every empty cell at the end of a row, so short rows count as such
    where most rows are short.
    """
    short = table.iloc[:, -1].isna().to_numpy()
    if not short.any():
        return table, account
    if 2 * short.sum() < len(table):
        account = account.doubting(
            f"{short.sum():,} row(s) have fewer cells than the header has names, first row "
            f"{table.index[short][0]}. The last cells are read as empty. Check that no cell is "
            "missing before them, which would shift the values, and that the file is complete."
        )
    return table.fillna(""), account
