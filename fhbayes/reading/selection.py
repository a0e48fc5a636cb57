"""What the user asks for: which table of several, which of its rows, and which cells are empty."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fhbayes.arrays import Array
from fhbayes.errors import DataError
from fhbayes.reading.cells import as_text, name_key, replaced
from fhbayes.reading.table import Table

Cell: TypeAlias = str | float
Where: TypeAlias = Mapping[str, Any]
Missing: TypeAlias = Cell | Sequence[Cell] | Mapping[str, Cell | Sequence[Cell]]


@dataclass(frozen=True)
class Request:
    """The arguments of `read_table`, checked. Values of cells are lists of text."""

    wanted: Sequence[str]
    key: str | None = None
    sheet: str | int | None = None
    decimal: str | None = None
    encoding: str | None = None
    separator: str | None = None
    where: Mapping[str, list[str]] | None = None
    missing: Mapping[str, list[str]] | list[str] | None = None

    @classmethod
    def of(
        cls, columns: Iterable[str | None], key: str | None, where: Any, missing: Any, **rest: Any
    ) -> Request:
        """Check what the user gave."""
        if not isinstance(where, Mapping | None):
            raise DataError(
                f"where must map columns to values, as in where={{'year': 2022}}; got {where!r}."
            )
        where = where and {name: _texts(value, "where") for name, value in where.items()}
        if isinstance(missing, Mapping):
            missing = {name: _texts(value, "missing") for name, value in missing.items()}
        elif missing is not None:
            missing = _texts(missing, "missing")
        named = [column for column in (key, *columns, *(where or ())) if column is not None]
        for column in named:
            if not isinstance(column, str | int):
                raise DataError(f"Columns are given by name, not as a {type(column).__name__}.")
        if rest["decimal"] not in (None, ".", ","):
            raise DataError(f"decimal must be '.' or ','; got {rest['decimal']!r}.")
        wanted = list(dict.fromkeys(named))
        return cls(wanted, key, where=where or None, missing=missing or None, **rest)

    @property
    def marks(self) -> list[str]:
        """All the texts of `missing`, in lower case."""
        lists = self.missing.values() if isinstance(self.missing, Mapping) else [self.missing or []]
        return [text.casefold() for texts in lists for text in texts]

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that were given."""
        given = {each.name: getattr(self, each.name) for each in fields(self)[2:]}
        return {name: value for name, value in given.items() if value is not None}

    def choose(self, names: Sequence[str], count: Callable[[str], int], what: str) -> str:
        """Pick the sheet, or the like, that `sheet` names; or else the one with the columns."""
        if self.sheet is not None:
            numbered = {str(number): name for number, name in enumerate(names, start=1)}
            named = numbered | {name.strip().casefold(): name for name in names}
            lookup = numbered if isinstance(self.sheet, int) else named
            if (chosen := lookup.get(str(self.sheet).strip().casefold())) is None:
                raise DataError(
                    f"There is no {what} {self.sheet!r}. Give its number, counted from 1, or one "
                    f"of the names {_some(names, 30)}."
                )
            return chosen
        if len(names) == 1:
            return names[0]
        hits = {name: count(name) for name in names}
        best = [name for name in names if hits[name] == max(hits.values())]
        if len(best) > 1 and hits[best[0]] == len(set(map(name_key, self.wanted))) > 0:
            raise DataError(
                f"The {what}s {_some(best, 30)} all have the columns asked for. Choose one, as in "
                f"sheet={best[0]!r} (--sheet on a command)."
            )
        return best[0]


def _texts(given: Any, option: str) -> list[str]:
    values = list(given) if pd.api.types.is_list_like(given) else [given]
    if not all(map(pd.api.types.is_scalar, values)) or (option == "where" and not values):
        raise DataError(f"{option} takes a text or a number, or a list of them; got {given!r}.")
    return as_text(pd.Series(values, dtype=object)).tolist()


def _some(texts: Iterable[Any], most: int) -> str:
    listed = [repr(str(text)[:60]) for text in texts]
    return ", ".join(listed[:most] + ["..."] * (len(listed) > most))


def _is_among(table: Table, position: int, texts: Sequence[str], *, loosely: bool) -> Array:
    """Mark the cells that are one of `texts`: as written, or as a labelled code or its label.

    `loosely`, letter case does not count, and neither does how a number is written.
    """
    cells = table.cells.iloc[:, position]
    try:
        codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    except TypeError:  # Cells such as lists equal no text.
        return np.zeros(len(cells), dtype=bool)
    shown, wanted = as_text(pd.Series(distinct)), pd.Series(texts, dtype=object)
    labels = table.value_labels.get(cells.name, {})
    written = as_text(pd.Series(list(labels), dtype=object))
    twins = dict(zip(written, labels.values(), strict=True))
    twins |= {label: code for code, label in twins.items()}
    found = np.zeros(len(distinct), dtype=bool)
    for text in (shown, *([shown.map(twins).dropna()] if labels else [])):
        hits = text.isin(wanted)
        if loosely and len(text):
            plain = text.astype(str).str.casefold().str.removesuffix(" 00:00:00")
            hits = plain.isin(wanted.str.casefold().str.removesuffix(" 00:00:00"))
            numbers, asked = _numbers(plain), _numbers(wanted)
            if distinct.dtype.kind == "f":  # A code such as 99.9 may be stored in single precision.
                asked = np.append(asked, asked[np.abs(asked) < 1e4].astype(np.float32))
            hits |= np.isin(numbers, asked)
        found[text.index[hits.to_numpy(bool)]] = True
    return found[codes]


def _numbers(text: pd.Series) -> Array:
    plain = text.str.replace("−", "-").str.replace(r",(\d\d?)$", r".\1", regex=True)
    return pd.to_numeric(plain.astype(object), errors="coerce").to_numpy(float)


def with_missing(table: Table, request: Request) -> Table:
    """Empty the cells that `missing` lists. A plain list spares the ids and what `where` names."""
    if isinstance(missing := request.missing, Mapping):
        listed = {table.position(name): texts for name, texts in missing.items()}
    elif missing:
        spared = [name for name in (request.key, *(request.where or ())) if name is not None]
        positions = set(range(table.cells.shape[1])) - set(map(table.position, spared))
        listed = dict.fromkeys(sorted(positions), missing)
    else:
        return table
    cells, emptied = table.cells.copy(deep=False), []
    for j, texts in listed.items():
        if (found := _is_among(table, j, texts, loosely=True)).any():
            column = cells.iloc[:, j]
            counts = as_text(column[found]).value_counts()
            emptied += [(column.name, str(text), int(n)) for text, n in counts.items()]
            cells.isetitem(j, column.mask(found))
    return replace(table, cells=cells, account=replace(table.account, emptied=tuple(emptied)))


def with_labels(table: Table) -> Table:
    """Put value labels in the place of the codes, in each column where every code has one.

    Codes that share a label stay apart: as "label (code)", or as codes if they are the ids.
    """
    cells, kept = table.cells.copy(deep=False), {}
    for name, labels in table.value_labels.items():
        if (column := cells[name]).ndim > 1:  # Two columns have this name.
            continue
        present = np.sort(column.dropna().unique()).tolist()
        kept[name] = own = {code: str(labels[code]) for code in present if code in labels}
        if not own or len(own) < len(present):
            continue
        twice = pd.Series(own).duplicated(keep=False) | (pd.Series(own).str.strip() == "")
        if twice.any() and table.key is not None and name_key(name) == name_key(table.key):
            del kept[name]
            continue
        own |= {code: f"{own[code]} ({code:.12g})".strip() for code in twice.index[twice]}
        codes = pd.Index(present).get_indexer(column)
        cells[name] = pd.Categorical.from_codes(codes, list(own.values()), ordered=True)
    return replace(table, cells=cells, value_labels={k: x for k, x in kept.items() if x})


def keep_rows(table: Table, where: Mapping[str, Sequence[str]]) -> Table:
    """Keep the rows that have one of the given values in each of the columns."""
    for column, texts in where.items():
        table.raw(column)
        position, kept = table.position(column), np.zeros(len(table), dtype=bool)
        for text in texts:
            found = _is_among(table, position, [text], loosely=False)
            found = found if found.any() else _is_among(table, position, [text], loosely=True)
            if not found.any():
                others = " that the other conditions leave" * (column != next(iter(where)))
                raise DataError(
                    f"where asks for {text!r} in column {column!r}, but no row{others} has it. "
                    f"The values are {_some(as_text(table.raw(column)).unique(), 12)}."
                )
            kept |= found
        why = f"{column} is not {' or '.join(texts)}"
        doubt = _doubt_of_rest(table, column, texts, kept)
        account = table.account.without(table.cells.index[~kept].tolist(), why, doubt)
        table = replace(table, cells=table.cells[kept], account=account)
    return table


def _doubt_of_rest(table: Table, column: str, texts: Sequence[str], kept: Array) -> str | None:
    """Name the first row that `where` leaves out although it may be meant.

    Its cell has a wanted value in another spelling or with a footnote's mark. Or else it is empty
    below a wanted value, as merged cells leave it, and its area is among none of the kept rows.
    """
    codes, distinct = as_text(table.raw(column)).factorize()
    bare = replaced(pd.Series(distinct), r" ?(?:[*†‡]+|[(\[][a-z][)\]])$", "").str.casefold()
    wanted = [text.casefold() for text in texts if len(text) > 1]
    odd = bare.isin(wanted).to_numpy(bool)[codes] & ~kept
    cell = f"{distinct[codes[odd.argmax()]]!r} or the like"
    remedy = "If such rows are meant, list that value in where too."
    if not odd.any() and table.key is not None and "" in distinct:
        empty, ids = codes == distinct.get_loc(""), as_text(table.raw(table.key))
        above = np.maximum.accumulate(np.where(empty, 0, np.arange(len(table))))
        odd = empty & kept[above] & ~ids.isin([*ids[kept].unique(), ""]).to_numpy(bool)
        cell, remedy = "empty", "If such a cell repeats the value above it, fill in that column."
    if not odd.any():
        return None
    return (
        f"The option where left out {odd.sum():,} row(s) in which column {column!r} is {cell}, "
        f"first row {table.cells.index[odd][0]}. {remedy}"
    )
