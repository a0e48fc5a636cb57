"""A sample and its population table, brought to the same rows, ids and categories."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from fhbayes.data.population import blaming_population
from fhbayes.data.spelling import check_spelling
from fhbayes.reading import Table
from fhbayes.reading.cells import as_text
from fhbayes.reading.selection import Request, keep_rows, with_missing


def pair_tables(sample: Table, population: Table | None) -> tuple[Table, Table | None]:
    """Select from the population as from the sample, and check the spelling of the areas.

    Where one table has value labels and the other just the codes, the ids become those of the
    population, and its categories those of the sample.
    """
    if population is None:
        check_spelling(sample)
        return sample, None
    key = str(sample.key)
    for name in sample.value_labels:
        is_factor = isinstance(sample.raw(name).dtype, pd.CategoricalDtype)
        shared = (
            is_factor and population.has(name) and sample.position(name) != sample.position(key)
        )
        if shared and not _texts(population.raw(name)) & _texts(sample.raw(name)):
            population = _in_terms_of(population, sample, name, only_if_all=True)
    with blaming_population():
        population = _selected(population, sample)
        if len(population) > 1.5 * population.raw(key).nunique():
            check_spelling(population)
    labelled = sample.labels_of(key) or population.labels_of(key)
    if labelled and not _texts(sample.raw(key)) <= _texts(population.raw(key)):
        sample = _in_terms_of(sample, population, key)
    return sample, population


def _selected(population: Table, sample: Table) -> Table:
    """Apply the sample's `missing`, and its `where` to the columns that vary in the population."""
    options = sample.account.options
    where = {
        name: texts
        for name, texts in options.get("where", {}).items()
        if population.has(name) and len(_texts(population.raw(name))) > 1
    }
    if isinstance(missing := options.get("missing"), Mapping):
        missing = {name: texts for name, texts in missing.items() if population.has(name)}
    request = Request((), population.key, where=where, missing=missing)
    return keep_rows(with_missing(population, request), where)


def _texts(cells: pd.Series) -> set[str]:
    return set(as_text(pd.Series(cells.unique())))


def _in_terms_of(table: Table, other: Table, column: str, *, only_if_all: bool = False) -> Table:
    """Write `column` as its codes, and those with the labels that the `other` table shows."""
    cells, labels = table.codes(column), other.labels_of(column)
    if isinstance(other.raw(column).dtype, pd.CategoricalDtype):
        known = dict(zip(as_text(pd.Series(list(labels))), labels.values(), strict=True))
        named = as_text(cells).astype(object).map(known)
        if only_if_all and named.isna().any():
            return table
        cells = named.fillna(as_text(cells).astype(object))
    own = table.cells.columns[table.position(column)]
    kept = {name: each for name, each in table.value_labels.items() if name != own}
    if labels and only_if_all:
        kept[own] = labels
    return replace(table.with_column(column, cells), value_labels=kept)
