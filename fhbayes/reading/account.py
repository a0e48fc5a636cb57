"""What the reader found in a source, and what it passed over."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any


@dataclass(frozen=True)
class Account:
    """How a table was found. It holds plain values only, and is saved with the table.

    Attributes
    ----------
    source, kind : str
        The file's name, and its format in words. Both are empty for a DataFrame.
    header : tuple of int
        The rows that name the columns, in a text file or a sheet.
    left_out : tuple of (str, int, str)
        The rows that are not in the table: which they are, how many, and why.
    emptied : tuple of (column, str, int)
        The cells that `missing` emptied: their column, their text and their number.
    notes : tuple of str
        Anything else that was decided, as sentences.
    doubts : tuple of str
        The warnings that the user gets.
    has_row_names : bool
        Whether a first column without a name was left out.
    asked : tuple of str
        The columns that had to be there.
    options : mapping
        The keywords of reading that the user gave.
    """

    source: str = ""
    kind: str = ""
    header: tuple[int, ...] = ()
    left_out: tuple[tuple[str, int, str], ...] = ()
    emptied: tuple[tuple[Any, str, int], ...] = ()
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    has_row_names: bool = False
    asked: tuple[str, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)

    def without(self, rows: Iterable[Any], why: str, doubt: str | None = None) -> Account:
        """Record that `rows` were left out, with a warning if there is a `doubt`."""
        if not (rows := list(rows)):
            return self
        left_out = (*self.left_out, (row_ranges(rows), len(rows), why))
        return replace(self, left_out=left_out).doubting(doubt)

    def noting(self, note: str) -> Account:
        """Record a decision."""
        return replace(self, notes=(*self.notes, note))

    def doubting(self, doubt: str | None) -> Account:
        """Record a warning, if there is one."""
        return replace(self, doubts=(*self.doubts, doubt)) if doubt else self


def row_ranges(rows: Iterable[Any], most: int = 4) -> str:
    """Write the numbers of rows in brief.

    Examples
    --------
    >>> row_ranges([1, 2, 3, 7])
    '1-3, 7'
    """
    runs: list[list[Any]] = []
    for row in rows:
        if runs and isinstance(row, int) and runs[-1][1] == row - 1:
            runs[-1][1] = row
        elif len(runs) == most:
            return f"{_joined(runs)}, ..."
        else:
            runs.append([row, row])
    return _joined(runs)


def _joined(runs: list[list[Any]]) -> str:
    return ", ".join(str(first) if first is last else f"{first}-{last}" for first, last in runs)
