"""Rows of a published table that are no small areas, but sums of them: a nation, or its states.

The mean of k areas is about as precise as all of them together, and lies among them. Small areas
can be so by chance, so a row is doubted only if its id, its name or its place says so too.
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from fhbayes.arrays import Array
from fhbayes.errors import DataWarning, warn
from fhbayes.reading import Table
from fhbayes.reading.cells import as_text, matches, name_key, replaced

_NAME = (
    r"(?:(?:grand |sub-?|state |national )?totals?|all (?:areas|counties|districts|regions|states"
    r"|provinces|municipalities|local authorities)|national|nationwide|statewide|overall|ensemble"
    r"|whole country|(?:ins)?gesamt|totaal|totale|totalt|riket"
    r"|(?:state |national )?(?:average|mean|median))(?: ?[:,(].*)?|.{2,40}[ ,]total"
    r"|total .{2,40}"
)
_NATION = (
    r"us|usa|u\.s\.(?:a\.)?|united states(?: of america)?|uk|united kingdom|great britain|england"
    r"(?: and wales)?|wales|scotland|ireland|canada|australia|new zealand|india|france|deutschland"
    r"|germany|italia|italy|españa|spain|nederland|brasil|brazil|méxico|mexico"
)
_LEVEL_COLUMN = re.compile(r"level|type|sumlev|nivel|niveau|ebene|^geography$", re.IGNORECASE)
_LARGE = (
    r"nation(?:al)?|country|states?|(?:government office )?regions?|provinces?|england|0?[1-4]0"
)
_SMALL = (
    r"(?:count(?:y|ies)|districts?|municipalit|local authorit|(?:census )?tracts?|cit(?:y|ies)).*"
    r"|0?50|140|160"
)
_EDGE = 3
"""The nation, a part of it and a state may all stand before the first area."""


def warn_of_aggregates(table: Table, y: Array, D: Array) -> None:
    """Warn of the rows that seem to sum up other rows. A panel is judged by its fullest period."""
    rows = np.flatnonzero(~np.isnan(y) & ~np.isnan(D))
    if table.time is not None:
        periods = table.ids.codes[1][rows]
        rows = rows[periods == np.bincount(periods).argmax()]
    if len(rows) < 5 or (table.key is None and not table.from_file and table.ids.dtype.kind == "i"):
        return
    ids = as_text(pd.Series(table.ids.get_level_values(0)[rows]))
    y, D = y[rows], D[rows]
    found = matches(ids, f"(?i){_NAME}") | _by_code(ids, y, D)
    found |= _named(table, rows, D)
    found |= _by_level(table, rows)
    found |= _by_place(y, D, found) | _most_precise(table, rows, ids, y, D)
    found[~found] = _by_blocks(y[~found], D[~found]) | _by_look(ids[~found], y[~found], D[~found])
    if found.any():
        marked = np.isin(np.arange(len(table)), rows[found])
        warn(
            f"The table seems to hold sums of its other rows, such as a nation or a state: "
            f"{table.where(marked)}. Fitted as small areas, they count the same sample twice and "
            "distort the model. If so, delete those rows, or keep the others with where (--where "
            "on a command).",
            DataWarning,
        )


def _sums_up(y: float, D: float, parts: Array, variances: Array, slack: float) -> bool:
    """Tell whether an estimate could be a weighted mean of its `parts`, of which few are exact."""
    variances = variances[variances > 0]
    if len(variances) < 2 or not parts.min() <= y <= parts.max():
        return False
    return bool(D * np.sum(1 / variances) <= slack and np.quantile(variances, 0.25) > D)


def _by_code(ids: pd.Series, y: Array, D: Array) -> Array:
    """Mark codes such as 06000 or "06" beside 06001, if most of their kind sum up their parts."""
    found = np.zeros(len(ids), dtype=bool)
    # The US Census Bureau writes the level before "US", and the code after it.
    ids = replaced(ids, r"^\d{7}US", "US")
    widths = ids.str.len().to_numpy(int)
    zeros = matches(ids, r"0+|.*000?")
    if not (zeros.any() or np.ptp(widths)) or not matches(ids, r"[A-Z]*[\d.-]*\w?").all():
        return found
    numbers = replaced(replaced(ids, r"\D", ""), "^$", "nan").astype("double[pyarrow]")
    if _count_rows(numbers.to_numpy(float, na_value=np.nan)):
        return found
    if digits := matches(ids, r"\d+").all():
        # A spreadsheet takes off a leading zero.
        ids = replaced(ids, rf"^(\d{{{min(widths.max() - 1, 99)}}})$", r"0\1")
        widths = ids.str.len().to_numpy(int)
    codes = ids.to_numpy(str)
    order = np.argsort(codes)
    ordered, kinds = codes[order], dict[tuple[int, int], list[tuple[int, bool, int]]]()
    for i in np.flatnonzero(zeros | (widths < widths.max()))[:5000]:
        stem = code = str(codes[i])
        if widths[i] == widths.max() or (digits and not code.strip("0")):
            stem = "" if not code.strip("0") else re.sub("000?$", "", code)
        first, last = np.searchsorted(ordered, [stem, stem + "\U0010ffff"])
        parts = order[first:last]
        parts = parts[(parts != i) & ~zeros[parts] & (widths[parts] == widths.max())]
        if len(parts) >= 2:
            passed = _sums_up(y[i], D[i], y[parts], D[parts], max(8, len(parts) / 4))
            kinds.setdefault((len(code), len(stem)), []).append((int(i), passed, len(parts)))
    for (width, shared), members in kinds.items():
        own, passed_each, n_parts = np.array(members).T
        # Some areas' codes end in 00 by chance, but then they do not head most of the table.
        by_chance = width == widths.max() == shared + 2 and 2 * n_parts.sum() < len(ids)
        found[own] |= passed_each.mean() > 0.5 and not by_chance
    return found


def _count_rows(numbers: Array) -> bool:
    given = numbers[~np.isnan(numbers)]
    if not len(given) or len(np.unique(given)) < len(given):
        return False
    return bool(given.min() < 10 and np.ptp(given) < 3 * len(numbers))


def _named(table: Table, rows: Array, D: Array) -> Array:
    """Mark the rows at either end that are more precise than most, and are named as a total."""
    found = np.zeros(len(rows), dtype=bool)
    ends = np.r_[:_EDGE, len(rows) - _EDGE : len(rows)]
    for i in ends[D[ends] < np.quantile(D, 0.1)]:
        for j, cell in enumerate(table.cells.iloc[rows[i], :50]):
            if isinstance(cell, str) and re.fullmatch(_NAME, cell.strip(), re.IGNORECASE):
                found[i] |= (table.cells.iloc[rows, j] == cell).sum() == 1
    return found


def _by_level(table: Table, rows: Array) -> Array:
    """Mark the rows that a column such as "Area type" calls states, if it calls most counties."""
    found = np.zeros(len(rows), dtype=bool)
    for j, name in enumerate(table.cells.columns):
        if _LEVEL_COLUMN.search(str(name)):
            levels = as_text(table.cells.iloc[rows, j])
            large, small = (matches(levels, f"(?i){words}") for words in (_LARGE, _SMALL))
            is_named = name_key(name) == "sumlev" or not matches(levels, r"\d+").any()
            found |= large & (is_named and 2 * small.sum() > len(rows))
    return found


def _most_precise(table: Table, rows: Array, ids: pd.Series, y: Array, D: Array) -> Array:
    """Mark the row that is as precise as all others together, if its id or a cell sets it apart.

    Such a cell is the sum of its column, or names a nation. A nation need not lie near one state's
    counties; but where all areas are nations, the name counts only near the mean.
    """
    i = int(D.argmin())
    found = np.arange(len(y)) == i
    parts = y[~found]
    if len(parts) < 10 or not _sums_up(parts[0], D[i], parts, D[~found], 2.5):
        return np.zeros_like(found)
    shapes, widths = replaced(replaced(ids, r"\d+", "0"), r"\pL", "a"), ids.str.len().to_numpy(int)
    if shapes[~found].nunique() == 1 and (
        shapes.nunique() == 2 or np.abs(widths[~found] - widths[i]).min() > 1
    ):
        return found
    last_words = replaced(ids, r"^.* ", "")
    if last_words[~found].nunique() == 1 < last_words.nunique():  # All others are a "County".
        return found
    for j, cell in enumerate(table.cells.iloc[rows[i], :50]):
        if (sizes := table.typed(j).to_numpy()[rows]).dtype.kind in "iuf":
            if sizes[~found].min() > 0 and 0.99 < sizes[i] / sizes[~found].sum() < 1.01:
                return found
        elif isinstance(cell, str) and re.fullmatch(f"{_NATION}|{_NAME}", cell.strip(), re.I):
            cells = as_text(table.cells.iloc[rows, j])
            if (cells == cell.strip()).sum() == 1 and (
                2 * cells.nunique() < len(cells) or _is_near(y[i], parts)
            ):
                return found
    return found & _is_near(y[i], parts) & matches(ids[found], rf"(?i){_NATION}|9{{2,}}|\d+999")[0]


def _is_near(y: float, parts: Array) -> bool:
    return bool(abs(y - parts.mean()) < 0.75 * parts.std())


def _is_mean(value: float, parts: Array, D: Array, within: float = 0.1) -> bool:
    """Tell whether `value` lies about between the plain mean of `parts` and that by precision."""
    given = D > 0
    means = parts.mean(), np.average(parts[given], weights=1 / D[given])
    return bool(min(means) - within * parts.std() < value < max(means) + within * parts.std())


def _by_blocks(y: Array, D: Array) -> Array:
    """Mark the most precise rows, if each stands above, or each below, the rows that it sums up."""
    found, best = list[int](), 0.0
    for rows in (np.arange(len(y)), np.arange(len(y))[::-1]):
        ranked = np.argsort(D[rows], kind="stable")[: min(len(y) // 4, 60)]
        for count in range(len(ranked), 2, -1):
            if (heads := np.sort(ranked[:count]))[0] > 0:
                break
            blocks = {
                int(head): parts
                for head, parts in ((x[0], x[1:]) for x in np.split(rows, heads[1:]))
                if _sums_up(y[head], D[head], y[parts], D[parts], 2.5)
                and _is_mean(y[head], y[parts], D[parts], 0.25)
            }
            covered = sum(len(parts) + 1 for parts in blocks.values()) / len(y)
            if len(blocks) >= max(3, 0.7 * count) and covered >= 0.8:
                # In the right division, all sums are alike in precision relative to their parts.
                ratios = [np.sum(D[i] / D[x][D[x] > 0]) for i, x in blocks.items()]
                if (score := covered * min(ratios) / max(*ratios, 1e-300)) > best:
                    found, best = list(blocks), score
    return np.isin(np.arange(len(y)), found)


def _by_look(ids: pd.Series, y: Array, D: Array) -> Array:
    """Mark a few ids of another look, if they are as precise as all others and have their mean.

    Regions are set in capitals, or their parts are indented with dots, or their codes start alike.
    """
    looks = [matches(ids, r"\P{Ll}*"), matches(ids, r"\pL.*")]
    if matches(ids, r"[A-Z]\d{3,}").all():
        starts = ids.str[:3]
        looks += [(starts == start).to_numpy(bool) for start in starts.unique()[:20]]
    for few in looks:
        if 2 <= few.sum() <= len(y) / 4 and (D[few] > 0).all():
            precision, parts = np.sum(1 / D[few]), (y[~few], D[~few])
            mean = np.sum(y[few] / D[few]) / precision
            precise = np.mean(D[few] < np.quantile(D[~few], 0.1)) > 0.75
            if precise and _sums_up(mean, 1 / precision, *parts, 2.5) and _is_mean(mean, *parts):
                return few
    return np.zeros(len(y), dtype=bool)


def _by_place(y: Array, D: Array, known: Array) -> Array:
    """Mark the rows at either end that are as precise as all the others, and near their mean."""
    found = np.zeros(len(y), dtype=bool)
    for end in (np.arange(len(y)), np.arange(len(y))[::-1]):
        for size in range(_EDGE, 0, -1):
            own, others = end[:size], end[size:][~known[end[size:]]]
            if len(others) < 10 or (D[own] == 0).all():
                continue
            parts, i = y[others], own[-1]
            is_total = _sums_up(y[i], D[i], parts, D[others], 2.5) and D[i] < D[others].min()
            if is_total and D[own].max() <= D[i] and _is_near(y[i], parts):
                found[own] = True
    return found
