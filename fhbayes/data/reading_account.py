"""The account of how a table was read, as the data show it."""

from __future__ import annotations

import textwrap
import warnings
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fhbayes.data.model_matrix import ModelFormula, read_covariate
from fhbayes.errors import DataError, FHBayesWarning
from fhbayes.outline import Block, Displayed, Heading, Outline
from fhbayes.reading import Table
from fhbayes.reading.account import row_ranges
from fhbayes.reading.cells import (
    CENSUS_CONTROLLED,
    CENSUS_UNAVAILABLE,
    Numerals,
    as_text,
    logical_values,
    split_pairs,
    without_brackets,
)
from fhbayes.reading.codes import with_exact_census_codes

_COLUMNS = ["read_as", "used", "missing", "remarks"]


class Reading(Displayed):
    """How a table was read; `AreaData.reading` and `UnitData.reading` give one.

    Attributes
    ----------
    source : str
        The file's name; empty for a DataFrame.
    header : tuple of int
        The rows that name the columns, counted from 1, in a text file or a sheet.
    population : Reading or None
        The same account of the population table, if there is one.

    Examples
    --------
    >>> import fhbayes as fb
    >>> fb.datasets.load("milk").reading.columns.loc["major_area", "read_as"]
    '4 categories'
    """

    def __init__(
        self, table: Table, formula: str, numeric: Iterable[Any], population: Table | None = None
    ) -> None:
        self._table, self._formula, numeric = table, formula, list(numeric)
        self._numeric = [name for name in numeric if isinstance(name, str) and table.has(name)]
        self.source, self.header = table.account.source, tuple(table.account.header)
        self.population = None if population is None else Reading(population, formula, numeric)

    @property
    def left_out(self) -> pd.DataFrame:
        """The `rows` that are not in the data, their `count` and the `reason`; not blank ones."""
        return pd.DataFrame(list(self._table.account.left_out), columns=["rows", "count", "reason"])

    @property
    def columns(self) -> pd.DataFrame:
        """By column: what it was `read_as`, whether it is `used`, and its `missing` cells."""
        names = self._table.cells.columns
        rows = [self._used.get(j) or self._describe(j, None) for j in range(len(names))]
        return pd.DataFrame(rows, names.rename("column"), _COLUMNS)

    def brief(self) -> str:
        """Sum the account up in a few sentences. A DataFrame that was taken whole needs none."""
        account, table = self._table.account, self._table
        sentences = []
        if account.source or account.left_out or account.emptied:
            plural = "s" * (len(self.header) > 1)
            header = f"; header in row{plural} {row_ranges(self.header)}" * bool(self.header)
            origin = f"{self.source} ({account.kind}{header})" if self.source else "a DataFrame"
            sentences.append(f"Read {len(table):,} rows from {origin}.")
            if left := [_rows(*each) for each in account.left_out]:
                sentences.append(f"Left out: {'; '.join(left)}.")
            kinds: dict[str, list[str]] = {}
            remarks = []
            for j, (kind, _, _, remark) in self._used.items():
                name = str(table.cells.columns[j]) or "the row names"
                kinds.setdefault(kind, []).append(name)
                remarks += [f"In {name}: {remark}."] * bool(remark)
            listed = (f"{_some(names, 8)} as {kind}" for kind, names in kinds.items())
            sentences += [f"Took {'; '.join(listed)}."] * bool(kinds) + remarks[:8]
            sentences += account.notes[:3]
        if self.population is not None and (more := self.population.brief()):
            sentences.append(f"Population: {more}")
        return " ".join(sentences)

    def below(self) -> str:
        """Return the brief account as lines to follow a heading."""
        text = "".join(x if x.isprintable() else " " for x in self.brief())
        return "".join(f"\n  {line}" for line in textwrap.wrap(text, 96, break_on_hyphens=False))

    def _outline(self) -> Outline:
        blocks: list[Block] = [self.brief() or "A DataFrame was taken whole."]
        blocks += [self.left_out.set_index("rows"), self.columns]
        if self.population is not None:
            blocks += [Heading("Population"), self.population.columns]
        return Outline("How the table was read", blocks)

    @cached_property
    def _used(self) -> dict[int, tuple[str, bool, int, str]]:
        """Describe the columns that the data use, by position. Covariates are read as for a fit."""
        table, kinds = self._table, dict[int, str]()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FHBayesWarning)
            for name in (*table.account.asked, *self._numeric):
                with suppress(DataError):
                    kinds[table.position(name)] = "numbers" * (name in self._numeric)
            with suppress(DataError):
                for name, roles in ModelFormula(self._formula).roles.items():
                    with suppress(DataError):
                        values = read_covariate(table, name, roles)
                        is_factor = values.dtype.kind not in "iuf" or "category" in roles
                        kind = f"{values.nunique():,} categories" if is_factor else "numbers"
                        kinds[table.position(name)] = kind
        if table.key is not None:
            kinds[table.position(table.key)] = "ids"
        for name in table.account.options.get("where", ()):
            if not kinds.get(table.position(name)):
                kinds.pop(table.position(name), None)
        return {j: self._describe(j, kind) for j, kind in kinds.items()}

    def _describe(self, position: int, kind: str | None) -> tuple[str, bool, int, str]:
        """Give a column's row of `columns`. `kind` is None if it is unused, and may be empty."""
        table = self._table
        cells = table.cells.iloc[:, position]
        used, remarks = kind is not None, []
        if not kind:
            typed = table.typed(position).dtype.kind
            kind = "numbers" if typed in "biuf" else "dates" if typed == "M" else "text"
        if kind == "numbers":
            is_text = used and cells.dtype.kind == "O"
            pairs = is_text and (split_pairs(cells, "error") or split_pairs(cells, "interval"))
            numerals = Numerals.of(pairs[0] if pairs else without_brackets(cells))
            coded = with_exact_census_codes(numerals.values["."])
            missing = numerals.missing | np.isin(coded, CENSUS_UNAVAILABLE)
            if numerals.unreadable.any() and (logical := logical_values(cells)) is not None:
                missing = np.isnan(logical)
            if numerals.flagged.any():
                example = as_text(cells[numerals.flagged]).iloc[0]
                remarks.append(f"a flag taken off {_cells(numerals.flagged.sum())} ({example!r})")
            if (coded == CENSUS_CONTROLLED).any():
                remarks.append(f"{_cells((coded == CENSUS_CONTROLLED).sum())} marked as controlled")
            if numerals.needing(",").any() or (table.decimal == "," and numerals.ambiguous.any()):
                remarks.append("a decimal comma")
        else:
            missing = (as_text(cells) == "").to_numpy(bool)
        if missing.any():
            texts = {x[:20] for x in as_text(cells[missing]).unique()} - {""}
            texts |= {text for name, text, _ in table.account.emptied if name == cells.name}
            shown = f" ({_some(map(repr, sorted(texts)), 5)})" * bool(texts)
            remarks.insert(0, f"{_cells(missing.sum())} taken as missing{shown}")
        return kind, used, int(missing.sum()), ", ".join(remarks)


def _rows(rows: str, count: int, why: str) -> str:
    which = f"{count:,} rows" if rows.endswith("...") else f"row{'s' * (count > 1)} {rows}"
    return f"{which} ({why})"


def _cells(count: int) -> str:
    return f"{count:,} cell{'s' * int(count > 1)}"


def _some(names: Iterable[str], most: int) -> str:
    listed = list(names)
    return ", ".join(listed[:most] + [f"{len(listed) - most:,} more"] * (len(listed) > most))
