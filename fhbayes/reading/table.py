"""A table whose columns are read on demand, with errors that name the column and the area."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fhbayes.arrays import Array
from fhbayes.errors import DataError, DataWarning, name_areas, warn
from fhbayes.reading.account import Account
from fhbayes.reading.cells import (
    CENSUS_CONTROLLED,
    CENSUS_UNAVAILABLE,
    Numerals,
    Percentage,
    StaleZero,
    Uncalculated,
    as_text,
    holds_amounts,
    is_number,
    logical_values,
    matches,
    name_key,
    split_pairs,
)
from fhbayes.reading.codes import (
    is_no_answer,
    labelled_apart,
    suspect_codes,
    with_exact_census_codes,
)

_DECIMAL_REMEDY = "Name the decimal mark: decimal='.' or decimal=',' (--decimal on a command)."


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """The cells of a file or a DataFrame; `read_table` makes one.

    Attributes
    ----------
    cells : DataFrame
        As found. For a file, the index holds the number of each row in it.
    key : str, optional
        The column of area ids.
    from_file : bool
        Whether the labels are to be text.
    decimal : {".", ","}, optional
        The decimal mark, if the user named it.
    point_is_usual : bool
        Whether 1.234 may be taken at face value when no other cell shows the decimal mark.
    account : Account
        How the table was found in its source.
    value_labels : mapping
        By column, the label of each code. Where every code has one, the cells are the labels.
    time : str, optional
        In a panel, the column of periods. The ids are then pairs of area and period.
    """

    cells: pd.DataFrame
    key: str | None = None
    from_file: bool = False
    decimal: str | None = None
    point_is_usual: bool = True
    account: Account = field(default_factory=Account, kw_only=True)
    value_labels: Mapping[Any, Mapping[Any, str]] = field(default_factory=dict, kw_only=True)
    time: str | None = None

    def __len__(self) -> int:
        return len(self.cells)

    def has(self, column: str) -> bool:
        """Tell whether `column` is there, in any letter case and spacing."""
        return bool(self._positions(column))

    def require(self, columns: Iterable[str]) -> None:
        """Refuse the table unless it has each of `columns` once."""
        for column in columns:
            for name, cells in () if self.has(column) else self.cells.iloc[:5000, :50].items():
                if column and (as_text(cells) == column).sum() > 4:
                    raise DataError(
                        f"There is no column {column!r}: that is a value of column {name!r}. Give "
                        "each measure a column of its own, with DataFrame.pivot or a pivot table."
                    )
            self.position(column)

    def position(self, column: str) -> int:
        """Find `column`: under its exact name, or else in any letter case and spacing."""
        found = self._positions(column)
        if len(found) == 1:
            return found[0]
        names = [str(name) for name in self.cells.columns]
        if found:
            twins = " and ".join(repr(names[j]) for j in found[:5])
            raise DataError(f"Column {column!r} could be any of {twins}. Rename all but one.")
        keys = {name_key(name): name for name in names}
        close = difflib.get_close_matches(name_key(column), keys, n=1)
        hint = f" Did you mean {keys[close[0]]!r}?" if close else ""
        if dotted := next((name for name in names if name.startswith(f"{column}.")), None):
            hint = f" Within a function of the formula, write `{dotted}` in backticks."
        listed = ", ".join(repr(name[:40]) for name in names[:30])
        more = ", ..." if len(names) > 30 else ""
        if self.account.has_row_names and column == self.key:
            hint += " If the ids are the row names, which have no name, give area=''."
        raise DataError(f"There is no column {column!r}.{hint} The columns are {listed}{more}.")

    def raw(self, column: str) -> pd.Series:
        """Return the cells of `column` as found."""
        position = self.position(column)
        unique = self.cells.columns.is_unique  # By name is several times faster.
        cells = self.cells[self._names[position]] if unique else self.cells.iloc[:, position]
        if self.from_file and cells.dtype == object:
            self._check_calculated(column, cells)
        return cells

    def labels(self, column: str) -> pd.Series:
        """Return `column` as names: a file's as text, a DataFrame's in their own type."""
        cells = self.raw(column)
        return as_text(cells).astype(str) if self.from_file else cells

    @cached_property
    def ids(self) -> pd.Index:
        """The area of each row. Without a key: a DataFrame's index, or "1", "2", ... in a file."""
        if self.time is not None:
            areas, periods = replace(self, time=None).ids, self.column(self.time)
            return pd.MultiIndex.from_arrays([areas, periods], names=["area", "time"])
        if self.key is None:
            numbered = pd.RangeIndex(1, len(self) + 1)
            ids = numbered.astype(str) if self.from_file else self.cells.index.to_flat_index()
            return ids.rename("area")
        labels = self.labels(self.key)
        numeric = labels.dtype.kind in "iuf"
        empty = np.asarray(labels.array.isna() if numeric else as_text(labels) == "", dtype=bool)
        if empty.any():
            raise DataError(
                f"Column {self.key!r} has no area id in {empty.sum():,} row(s), first in row "
                f"{labels.index[empty][0]}. Fill in the id, or delete the row if it is no area."
            )
        return pd.Index(labels, name="area", copy=True)

    def check_unique_ids(self) -> None:
        """Refuse an id that stands in two rows, also if once as 1 and once as "1"."""
        ids = self.ids
        if self.time is not None:
            ids = pd.MultiIndex.from_frame(ids.to_frame().astype(str))
        elif ids.dtype == object:
            ids = ids.astype(str)
        if ids.has_duplicates:
            place = "The table's index" if self.key is None else f"Column {self.key!r}"
            needs = "one row" if self.time is None else "one row a period"
            hint = " If the rows are periods, name their column as time." * (self.time is None)
            hint += self._hint_of_where(np.asarray(ids.duplicated(keep=False)))
            raise DataError(
                f"{place} has duplicate ids: {self.where(ids.duplicated(keep=False))}. Each area "
                f"needs {needs}. Remove the repeats, or give as area a column that tells them "
                f"apart.{hint}"
            )

    def where(self, rows: Array) -> str:
        """Name the areas of the marked `rows` for a message, and their place in the table.

        A DataFrame's rows are named only where the area does not tell which is meant: by its
        index, or by position if that repeats too.
        """
        areas = name_areas(self.ids[rows].unique())
        if not self.from_file and self.ids.is_unique:
            return areas
        labelled = self.from_file or self.cells.index.is_unique
        lines = (self.cells.index if labelled else pd.RangeIndex(len(self)))[rows]
        listed = ", ".join(map(str, lines[:5])) + (", ..." if len(lines) > 5 else "")
        how = "" if self.from_file else " by the index" if labelled else " counted from 0"
        return f"{areas} (row{'s' if len(lines) > 1 else ''} {listed}{how})"

    def coded_numbers(self, column: str) -> Array:
        """Return `column` as floats with the US Census codes left in; NaN where it is missing."""
        cells = self.raw(column)
        typed = cells.dtype.kind in "biuf"
        values = cells.to_numpy(float, na_value=np.nan) if typed else self._parsed(column)
        self._refuse(column, np.isinf(values), "is not finite", "Correct it.")
        if typed and self.value_labels:
            self._check_labelled(column, values)
        if (stale := self._holding(column, StaleZero)).any():
            warn(
                f"Column {column!r} has a formula with the result 0 for {self.where(stale)}, which "
                "may never have been calculated, as the workbook was saved without that. Open it "
                "in a spreadsheet program, recalculate it and save it.",
                DataWarning,
            )
        return with_exact_census_codes(values)

    def numbers(self, column: str, *, are_codes: bool = False) -> Array:
        """Return `column` as floats, NaN where it is missing; refuse any other text.

        Unless they `are_codes` of categories, numbers that seem to mean "no answer" are doubted.
        """
        table = replace(self, value_labels={}) if are_codes and self.value_labels else self
        values = table.coded_numbers(column)
        if (values <= max(CENSUS_UNAVAILABLE)).any():
            values[np.isin(values, (CENSUS_CONTROLLED, *CENSUS_UNAVAILABLE))] = np.nan
        if not are_codes:
            self.doubt_codes(column, values)
        return values

    def doubt_codes(self, column: str, values: Array) -> None:
        """Warn of those `values` of `column` that look like codes for no answer."""
        if codes := suspect_codes(values):
            apart = "and no other negative value" if codes[0] < 0 else "far above its other values"
            listed = ", ".join(f"{code:.12g}" for code in codes)
            warn(
                f"Column {column!r} has {listed} for {self.where(np.isin(values, codes))}, "
                f"{apart}. It is used as a number. If it is a code for no value, empty the cell, "
                f"or give missing=[{listed}] (--missing on a command).",
                DataWarning,
            )

    def shown_in_percent(self, column: str) -> Array:
        """Mark the cells of a workbook that hold a fraction, but show it as a percentage."""
        return self._holding(column, Percentage)

    def _holding(self, column: str, kind: type) -> Array:
        if not self.from_file or (cells := self.raw(column)).dtype != object:
            return np.zeros(len(self), dtype=bool)
        return np.array([isinstance(cell, kind) for cell in cells], dtype=bool)

    def labels_of(self, column: str) -> Mapping[Any, str]:
        """Return the value labels of the codes that occur in `column`."""
        return self.value_labels.get(self._names[self.position(column)], {})

    def codes(self, column: str) -> pd.Series:
        """Return the cells of `column`, with the codes in the place of any value labels."""
        cells, labels = self.raw(column), self.labels_of(column)
        if not (labels and isinstance(cells.dtype, pd.CategoricalDtype)):
            return cells
        return cells.astype(object).map({label: code for code, label in labels.items()})

    def with_codes(self, column: str) -> Table:
        """Return this table with the codes of `column` in the place of any value labels."""
        if not (self.labels_of(column) and isinstance(self.raw(column).dtype, pd.CategoricalDtype)):
            return self
        return self.with_column(column, self.codes(column).to_numpy(float, na_value=np.nan))

    def complete_numbers(self, column: str) -> Array:
        """Return `column` as floats, and refuse a missing one."""
        values = self.numbers(column)
        self.check_complete(column, np.isnan(values))
        return values

    def check_complete(self, column: str, missing: Array) -> None:
        """Refuse the table if any row is marked as `missing` in `column`."""
        if missing.any():
            cell = as_text(self.raw(column)[missing].iloc[:1]).iloc[0]
            raise DataError(
                f"Column {column!r} has no value for {self.where(missing)}"
                f"{f', but {cell[:40]!r}' * bool(cell)}. No row is dropped "
                "silently: fill in the value, delete the row, or do without the column."
            )

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the table. In a file's, the columns that hold only numbers are numeric."""
        return (self._typed_frame if self.from_file else self.cells).copy()

    @cached_property
    def _typed_frame(self) -> pd.DataFrame:
        frame = pd.concat(map(self.typed, range(self.cells.shape[1])), axis=1)
        return frame.set_axis(self.cells.columns, axis=1).reset_index(drop=True)

    def column(self, name: str) -> pd.Series:
        """Return one column as `frame` has it."""
        return self.typed(self.position(name)) if self.from_file else self.raw(name).copy()

    def typed(self, position: int) -> pd.Series:
        """Return the column at `position`: as numbers if it holds nothing else."""
        cells = self.cells.iloc[:, position]
        if self.key is not None and position == self.position(self.key):
            return self.labels(self.key)
        if not (isinstance(cells.dtype, pd.StringDtype) or cells.dtype == object):
            return cells
        text, numerals = as_text(cells), Numerals.of(cells)
        amounts = not numerals.unreadable.any() and holds_amounts(cells, numerals)
        # As a number, a code would lose its leading zeros, or its digits beyond the fifteenth.
        if amounts and not matches(text, r"0\d.*|\d{16,}").any():
            mark = self.decimal or self._shown_mark(numerals)
            if mark and (np.isnan(numerals.values[mark]) == numerals.missing).all():
                return pd.Series(whole_if_possible(numerals.values[mark]), cells.index)
        return text.astype(str)

    def with_column(self, column: str, values: Array | pd.Series) -> Table:
        """Return this table with other `values` in `column`."""
        cells = self.cells.copy(deep=False)
        cells.isetitem(self.position(column), values)
        return replace(self, cells=cells)

    def to_state(self) -> dict[str, Any]:
        """Return what `from_state` needs, for storage."""
        names = ("cells", "key", "from_file", "decimal", "point_is_usual", "time")
        found = {"account": asdict(self.account), "value_labels": self.value_labels}
        return {name: getattr(self, name) for name in names} | found

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Table:
        """Rebuild a stored table."""
        return cls(**{**state, "account": Account(**state.get("account", {}))})

    @cached_property
    def _names(self) -> list[Any]:
        return self.cells.columns.tolist()

    def _positions(self, column: str) -> list[int]:
        names = self._names
        if exact := [j for j, name in enumerate(names) if name == column]:
            return exact
        return [j for j, name in enumerate(names) if name_key(name) == name_key(column)]

    def _refuse(self, column: str, rows: Array, fault: str, remedy: str) -> None:
        if rows.any():
            cell = str(self.raw(column)[rows].iloc[0])[:60]
            raise DataError(
                f"In column {column!r}, {cell!r} {fault}: see {self.where(rows)}. {remedy}"
            )

    def _hint_of_where(self, repeated: Array) -> str:
        """Suggest `where` for the columns in which each repeated area has the same few values."""
        rows, areas = self.cells[repeated].iloc[:20_000], self.ids[repeated][:20_000].factorize()[0]
        chosen, groups, most = {}, areas, np.bincount(areas).max()
        texts = [(name, as_text(cells)) for name, cells in rows.iloc[:, :200].items()]
        for name, text in sorted(texts, key=lambda each: each[1].nunique()):
            codes, distinct = text.factorize()
            finer = pd.factorize(groups * len(distinct) + codes)[0]
            if len(distinct) <= most and finer.max() > groups.max() > 0:
                chosen[name], groups = distinct[-1][:60], finer
        if not chosen:
            return ""
        return f" To keep some rows of a long table, give where={chosen!r} (--where on a command)."

    def _check_calculated(self, column: str, cells: pd.Series) -> None:
        formulas = np.array([isinstance(cell, Uncalculated) for cell in cells], dtype=bool)
        if formulas.any():
            is_id = self.key is None or self.position(column) == self.position(self.key)
            place = f"row {cells.index[formulas][0]}"
            raise DataError(
                f"In column {column!r}, {cells[formulas].iloc[0][:60]!r} is not a number but a "
                "formula that was never calculated: see "
                f"{place if is_id else replace(self, time=None).where(formulas)}. Open the "
                "workbook in a spreadsheet program, recalculate it and save it, or write values."
            )

    def _check_labelled(self, column: str, values: Array) -> None:
        """Refuse the numbers whose value labels say that they are no amounts; doubt the like."""
        labels = {k: x for k, x in self.labels_of(column).items() if (values == k).any()}
        refused = [code for code, label in labels.items() if is_no_answer(label)]
        if not (codes := refused or labelled_apart(values, labels)):
            return
        named = ", ".join(f"{code:.12g} ({labels[code][:40]!r})" for code in codes[:5])
        found = f"Column {column!r} has the labelled code {named} for "
        found += self.where(np.isin(values, codes))
        remedy = f"missing=[{', '.join(f'{code:.12g}' for code in codes)}] (--missing on a command)"
        if refused:
            raise DataError(
                f"{found}, which is no amount. Delete those rows or impute their values. An area "
                f"whose direct estimate is such a code counts as unsampled with {remedy}."
            )
        warn(f"{found}. It is used as an amount; if it is none, give {remedy}.", DataWarning)

    def _parsed(self, column: str) -> Array:
        cells = self.raw(column)
        numerals = Numerals.of(cells)
        if numerals.unreadable.any() or (numerals.missing.all() and self.labels_of(column)):
            labels = self.labels_of(column)
            is_binary = {k for k, x in labels.items() if not is_no_answer(x)} <= {0, 1}
            is_scale = 2 * sum(x.strip() == f"{k:g}" for k, x in labels.items()) > len(labels)
            if labels and (is_binary or is_scale):
                return self.with_codes(column).coded_numbers(column)
            if (logical := logical_values(cells)) is not None:
                return logical
        if (odd := numerals.unreadable).any():
            cell = str(cells[odd].iloc[0]).strip()[:60]
            fault = "is not a number"
            remedy = (
                f"Correct it. If it means that there is no value, give missing=[{cell!r}] "
                "(--missing on a command)."
            )
            if name_key(cell) == name_key(column):
                remedy = "That row repeats the header. Delete it, and any second table below it."
            elif is_number(cell) and re.search(r"\d \d|[¹²³⁰-⁹]", cell):
                remedy = "If its last digit marks a footnote, delete that digit."
            elif is_number(cell):
                fault = "is not a number in the unit of the others"
                remedy = "Write the sign of percent or currency on all of them, or on none."
            elif cell.startswith("(") and is_number(cell.strip("()")):
                remedy = (
                    "Brackets may mean a minus, or a value of low quality. Take them off, and "
                    "write any minus; or empty the cell."
                )
            elif any(split_pairs(pd.Series([cell]), kind) for kind in ("error", "interval")):
                remedy = (
                    "If it is an estimate with its error or its limits, name the same column as "
                    "the response and as se, as moe, or as both lower and upper."
                )
            self._refuse(column, odd, fault, remedy)
        mark = self.decimal or self._decimal_mark(column, numerals)
        values = numerals.values[mark]
        self._refuse(
            column,
            np.isnan(values) & ~numerals.missing,
            f"is not a number with the decimal mark {mark!r}",
            "Write all numbers with the same mark.",
        )
        return values

    def _decimal_mark(self, column: str, numerals: Numerals) -> str:
        mark = self._shown_mark(numerals)
        if mark is None:
            fault = "is ambiguous, as the mark may separate decimals or thousands"
            if (odd := numerals.needing(",")).any() and self.point_is_usual:
                fault = "has a decimal comma, which makes the other numbers ambiguous"
                self._refuse(column, odd, fault, _DECIMAL_REMEDY)
            self._refuse(column, numerals.ambiguous, fault, _DECIMAL_REMEDY)
        return mark or "."

    def _shown_mark(self, numerals: Numerals) -> str | None:
        """Return the decimal mark of a column, or None where the table leaves it open."""
        counts = {mark: numerals.needing(mark).sum() for mark in ".,"}
        if not numerals.ambiguous.any() or all(counts.values()):
            return max(counts, key=counts.__getitem__)
        own = {mark for mark, count in counts.items() if count}
        point, comma = (np.abs(numerals.values[mark]) for mark in ".,")
        written = {
            mark for mark, cells in ((".", point < comma), (",", comma < point)) if cells.any()
        }
        shown = own | (written & {"."} if self.point_is_usual else set())
        if shown != {"."}:
            shown |= self._marks_in_table
        # Where 534 stands beside 1.733, the mark may well separate thousands, whatever else says.
        whole = point[(point == comma) & (point == point.round())]
        hundreds = not own and ((whole >= 100) & (whole < 1000)).any()
        return shown.pop() if len(shown) == 1 and not (hundreds and shown <= written) else None

    @cached_property
    def _marks_in_table(self) -> set[str]:
        """The decimal marks that the table's columns of numbers show beyond doubt."""
        key = None if self.key is None else self.position(self.key)
        head = self.cells.iloc[:5000]
        columns = [Numerals.of(cells) for j, (_, cells) in enumerate(head.items()) if j != key]
        numeric = [column for column in columns if column.unreadable.mean() < 0.5]
        return {mark for mark in ".," for column in numeric if column.needing(mark).any()}


def whole_if_possible(values: Array) -> Array:
    """Return floats as integers if all of them are whole, so that codes print as codes."""
    whole = (np.abs(values) < 2**53).all() and (values == np.round(values)).all()
    return values.astype(np.int64) if whole else values
