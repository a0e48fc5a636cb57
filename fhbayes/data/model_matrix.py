"""From a formula and a table to the model matrix."""

from __future__ import annotations

import ast
import math
import re
import sys
import unicodedata
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import islice
from types import FrameType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from fhbayes.arrays import Array
from fhbayes.data.formula import (
    Role,
    check_calls,
    columns_of,
    comparisons,
    expression,
    functions,
    hint_from_r,
    is_code,
    parse,
    quoted,
)
from fhbayes.data.spelling import plain_spelling
from fhbayes.errors import DataError, DataWarning, warn
from fhbayes.limits import check_model_size
from fhbayes.reading import Table
from fhbayes.reading.cells import (
    MISSING_LABELS,
    Numerals,
    as_text,
    holds_amounts,
    matches,
    resemble_amounts,
)
from fhbayes.reading.codes import is_no_answer
from fhbayes.reading.table import whole_if_possible


def read_covariate(table: Table, column: str, roles: set[Role]) -> pd.Series:
    """Return a complete column, numeric or categorical as its cells and its `roles` demand."""
    cells = table.raw(column)
    if cells.dtype.kind in "iuf" and "category" not in roles:
        values = table.complete_numbers(column)
        if roles == {"either"} and table.value_labels:
            _doubt_slope(table, column, values)
        return pd.Series(values)
    if isinstance(cells.dtype, pd.CategoricalDtype) and "number" not in roles:
        table.check_complete(column, cells.isna().to_numpy())
        levels = cells.cat.remove_unused_categories().reset_index(drop=True)
        if roles == {"either"}:
            _doubt_categories(column, levels)
        return levels
    if "number" in roles:
        return pd.Series(table.with_codes(column).complete_numbers(column))
    if pd.api.types.is_bool_dtype(cells):
        table.check_complete(column, cells.isna().to_numpy())
        return pd.Series(cells.to_numpy(bool))
    numerals = Numerals.of(cells)
    words = numerals.unreadable | numerals.withheld | numerals.flagged
    # A mistyped or withheld number must not turn a column into categories, unless C() asks.
    if not words.any() or (roles != {"category"} and holds_amounts(cells, numerals)):
        numbers = table.numbers(column, are_codes=roles == {"category"})
        table.check_complete(column, np.isnan(numbers))
        if "category" not in roles:
            return pd.Series(numbers)
        codes = pd.Series(whole_if_possible(numbers))
        # 1 and 1.0 are one code, but 1.1 and 1.10 are two.
        if codes.dtype.kind == "i" or codes.nunique() == as_text(cells).nunique():
            return codes
    levels = _categories(table, column)
    if roles == {"either"}:
        _doubt_categories(column, levels, may_be_dates=True)
    return levels


def _doubt_categories(column: str, values: pd.Series, *, may_be_dates: bool = False) -> None:
    """Warn where dates, or what may be amounts, enter as categories without being asked to."""
    levels = pd.Series(values.cat.categories)
    if may_be_dates and re.match(r"\d{4}-\d\d-\d\d\b", str(levels.iloc[0])):
        what, remedy = "dates", "For a trend, add a column of numbers, such as the year."
    elif len(levels) > 3 and (resemble_amounts(levels) or _are_mostly_single(values)):
        what = f"text such as {str(levels.iloc[0])[:40]!r} and {str(levels.iloc[-1])[:40]!r}"
        remedy = "For a slope, leave nothing but numbers in it."
    else:
        return
    warn(
        f"Column {column!r} holds {what}, and enters as {len(levels):,} categories. Write "
        f"C({quoted(column)}) if that is meant. {remedy}",
        DataWarning,
    )


def _are_mostly_single(values: pd.Series) -> bool:
    """Tell whether categories start with numbers, and are too many to be groups of the rows."""
    levels = as_text(pd.Series(values.cat.categories))
    return len(levels) > max(8, len(values) / 2) and bool(matches(levels, r"\D{0,4}\d.*").all())


def _doubt_slope(table: Table, column: str, values: Array) -> None:
    """Warn where one code that lacks its label makes a slope of what are categories."""
    labels, codes = table.labels_of(column), np.unique(values)
    bare = ~np.isin(values, list(labels))
    if bare.any() and 2 * np.isin(codes, list(labels)).sum() > len(codes):
        warn(
            f"Column {column!r} has value labels, but none for the code {values[bare][0]:.12g} of "
            f"{table.where(bare)}, so it enters as a number. Write C({quoted(column)}) for "
            f"categories, or I({quoted(column)}) for a slope.",
            DataWarning,
        )


def _categories(table: Table, column: str) -> pd.Series:
    labels = as_text(table.raw(column))
    table.check_complete(column, labels.isin(MISSING_LABELS).to_numpy(bool))
    levels = sorted(labels.unique(), key=_natural_order)
    spellings: dict[str, str] = {}
    for level in levels:
        plain = plain_spelling(level)
        other = spellings.setdefault(plain, level)
        if other != level and len(plain) > 2:
            rarer = min(other, level, key=lambda each: (labels == each).sum())
            message = (
                f"Column {column!r} has the categories {other!r} and {level!r}, which differ "
                f"only in spelling: see {table.where((labels == rarer).to_numpy(bool))}. "
                "Spell them alike, or rename one if they are different."
            )
            if table.from_file:
                raise DataError(message)
            warn(message, DataWarning)
    return pd.Series(pd.Categorical(labels.to_numpy(object), np.array(levels, dtype=object)))


def _response_numbers(table: Table, column: str) -> Array:
    """Read a column of the left side. If it holds answers such as Yes and No, say how to recode."""
    try:
        return table.numbers(column)
    except DataError:
        cells = table.raw(column)
        numerals = Numerals.of(cells)
        if 2 * numerals.unreadable.sum() <= (~numerals.missing).sum():
            raise
    if labelled := bool(table.labels_of(column)):
        table.with_codes(column).coded_numbers(column)  # A code for no answer is named first.
    answers = sorted(as_text(cells[numerals.unreadable]).unique())
    event = next((x for x in answers if x.casefold() in ("yes", "y", "true", "t")), answers[-1])
    raise DataError(
        f"Column {column!r} holds text ({_some(answers)}), and a response must be a number. For "
        f"the share of one answer, write I({quoted(column)} == {event[:40]!r}) on the left of the "
        "formula, with sampling='binomial' (--sampling binomial on a command)."
        + f" For its codes, write as.numeric({quoted(column)})."
        * labelled
    )


def _answers(table: Table, column: str, texts: Iterable[str]) -> Array:
    """Read a column of the left side as text, and refuse it if none of `texts` occurs."""
    answers = _categories(table, column)
    if not answers.isin(texts).any():
        raise DataError(
            f"The formula compares column {column!r} with {_some(texts)}, which no record has. "
            f"Spell it as the column does: {_some(answers.cat.categories)}."
        )
    if vague := [x for x in answers.cat.categories if is_no_answer(x) and x not in texts]:
        place = table.where(answers.isin(vague).to_numpy())
        warn(
            f"Column {column!r} has {_some(vague)} for {place}, which counts as an answer other "
            f"than {_some(texts)}. If it is no answer, keep the other records with where (--where "
            "on a command).",
            DataWarning,
        )
    return answers.to_numpy(object)


def _some(texts: Iterable[str]) -> str:
    shown = [repr(text[:40]) for text in islice(texts, 6)]
    return ", ".join(shown[:5] + ["..."] * (len(shown) > 5))


def _natural_order(label: str) -> tuple[list[tuple[int, str]], str]:
    """Sort as people do: 'zone 2' before 'Zone 10', and accents beside their letters."""
    parts = re.split("([0-9]+)", unicodedata.normalize("NFKD", label).casefold())
    digits = [part.lstrip("0") for part in parts]
    return [(len(digits[i]), digits[i]) if i % 2 else (0, p) for i, p in enumerate(parts)], label


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """A finite model matrix.

    Attributes
    ----------
    X : (n_rows, p) array
    names : tuple of str
        The coefficients: the intercept, main effects as written, then interactions.
    terms : dict
        The positions of each term's columns.
    categories : dict
        The values of each column that enters as categories.
    spec : formulaic.ModelSpec or None
        The levels and scalings, for the matrix of another table.
    """

    X: Array
    names: tuple[str, ...]
    terms: dict[str, list[int]]
    categories: dict[str, pd.Series]
    spec: Any


class ModelFormula:
    """A parsed formula.

    Attributes
    ----------
    text : str
    response : str or None
        The response's column; None if the left side is an expression.
    covariates, columns : tuple of str
        The columns of the right side, and those of both sides.
    roles : dict
        What each of the covariates has to hold.

    Examples
    --------
    >>> ModelFormula("y ~ log(`tax income`) + C(region)").columns
    ('y', 'tax income', 'region')
    """

    def __init__(self, text: str) -> None:
        self.text = text
        own = isinstance(text, str) and "factor(" in text and "factor" in _callers_functions()
        self._left, self._terms = parse(text, own_factor=own)
        factors = [factor for term in self._terms for factor in term.factors]
        self._scope = _callers_functions() if any(map(is_code, [self._left, *factors])) else {}
        check_calls([self._left, *factors], self._scope)
        self.roles = self._roles_in(factors)
        self.response: str | None = None if is_code(self._left) else self._left.expr
        self.covariates = tuple(self.roles)
        self.columns = tuple(dict.fromkeys((*self._roles_in([self._left]), *self.covariates)))
        if self.response in self.covariates:
            raise DataError(f"The response {self.response!r} is also a covariate. Remove it there.")
        _check_names(self._terms)

    @property
    def terms(self) -> list[tuple[str, ...]]:
        """The factors of each term but the intercept, as a formula writes them."""
        named = (
            [x for x in term.factors if x.eval_method.value != "literal"] for term in self._terms
        )
        return [tuple(map(_written, factors)) for factors in named if factors]

    def with_terms(self, terms: Iterable[tuple[str, ...]]) -> str:
        """Write the formula with other `terms`; the text is empty if no coefficient is left."""
        has_intercept, words = "1" in map(str, self._terms), [":".join(term) for term in terms]
        right = " + ".join(["0"] * (not has_intercept) + words) or "1"
        return "" if right == "0" else f"{_written(self._left)} ~ {right}"

    def response_values(self, table: Table) -> Array:
        """Return the left side, NaN where it is missing."""
        if self.response is not None:
            return _response_numbers(table, self.response)
        from formulaic import SimpleFormula
        from formulaic.parser.types import Term

        compared = comparisons(self._left)
        columns = pd.DataFrame(
            {
                c: _answers(table, c, compared[c])
                if compared.get(c)
                else _response_numbers(table.with_codes(c), c)
                for c in self._roles_in([self._left])
            }
        )
        matrix = self._evaluate(SimpleFormula([Term([self._left])]), columns)
        values, given = np.asarray(matrix, float), columns.notna().all(axis=1).to_numpy()
        _check_finite(np.where(given[:, None], values, 0.0), [self._left.expr], table)
        # A comparison would turn a missing value into 0.
        return np.where(columns.filter(list(compared)).isna().any(axis=1), np.nan, values[:, 0])

    def model_matrix(self, table: Table, like: ModelMatrix | None = None) -> ModelMatrix:
        """Evaluate the right side on `table`; with the levels and scalings of `like`, if given."""
        roles = dict(self.roles)
        if like is not None:
            roles = {c: {"category" if c in like.categories else "number"} for c in roles}
        for factor in (x for term in self._terms for x in term.factors if is_code(x)):
            for column, texts in comparisons(factor).items():
                if not texts and column in roles and table.labels_of(column):
                    roles[column] = roles[column] | {"number"}  # A number meets the codes.
        columns = {column: read_covariate(table, column, roles[column]) for column in roles}
        categories = {
            column: values
            for column, values in columns.items()
            if "category" in roles[column] or isinstance(values.dtype, pd.CategoricalDtype)
        }
        if like is None:
            self._check_size(len(table), categories)
        else:
            for column, known in like.categories.items():
                columns[column] = _in_known_levels(columns[column], known, column, table)
        if not categories and (plain := self._side_by_side(columns, len(table))):
            return plain
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(table)))
        matrix = self._evaluate(self._terms if like is None else like.spec, frame)
        spec = matrix.model_spec
        X, names = np.asarray(matrix, float), tuple(spec.column_names)
        if len(X) != len(table):
            raise DataError("The formula's terms give no value for each row. Name columns in them.")
        check_model_size(*X.shape)
        _check_finite(X, names, table)
        terms = {str(term): list(positions) for term, positions in spec.term_indices.items()}
        return ModelMatrix(X, names, terms, categories, spec)

    def _side_by_side(self, columns: Mapping[str, pd.Series], n_rows: int) -> ModelMatrix | None:
        """Build the matrix without formulaic, which is slow to start, if each term is a column."""
        factors = [factor for term in self._terms for factor in term.factors]
        constant = [factor.expr for factor in factors if not columns_of(factor)]
        plain = len(factors) == len(self._terms) > 0 and not any(map(is_code, factors))
        if not plain or constant not in ([], ["1"]):
            return None
        X = np.column_stack([*[np.ones(n_rows)] * len(constant), *columns.values()]).astype(float)
        terms = {term: [j] for j, term in enumerate([*constant, *columns])}
        return ModelMatrix(X, ("Intercept",) * len(constant) + tuple(columns), terms, {}, None)

    def _roles_in(self, factors: Iterable[Any]) -> dict[str, set[Role]]:
        roles: dict[str, set[Role]] = {}
        for factor in factors:
            for column, role in columns_of(factor):
                is_module = isinstance(self._scope.get(column), ModuleType)
                if not (is_module and f"{column}." in factor.expr):
                    roles.setdefault(column, set()).add(role)
        return roles

    def _check_size(self, n_rows: int, categories: Mapping[str, pd.Series]) -> None:
        """Count the coefficients, at the least, before the matrix takes any memory."""
        contrasts = {column: values.nunique() - 1 for column, values in categories.items()}
        for column, count in contrasts.items():
            if count + 1 == n_rows > 2:
                raise DataError(
                    f"Column {column!r} enters as categories, and each of the {n_rows:,} rows has "
                    f"its own (such as {str(categories[column].iloc[0])!r}), which leaves too few "
                    "areas for the coefficients. Make it numeric, or remove it from the formula."
                )
        widths = (
            math.prod(
                max((contrasts.get(c, 1) for c, _ in columns_of(factor)), default=1)
                if not is_code(factor) or factor.expr.startswith("C(")
                else 1
                for factor in term.factors
            )
            for term in self._terms
        )
        check_model_size(n_rows, sum(widths))

    def _evaluate(self, recipe: Any, columns: pd.DataFrame) -> Any:
        from formulaic.errors import DataMismatchWarning, FormulaicError
        from formulaic.transforms import TRANSFORMS

        own = {name: value for name, value in self._scope.items() if name not in TRANSFORMS}
        context = own | functions()
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                warnings.simplefilter("error", DataMismatchWarning)
                return recipe.get_model_matrix(
                    columns, context=context, na_action="ignore", output="numpy"
                )
        except DataMismatchWarning:
            raise DataError(
                f"The formula {self.text!r} lists levels, and the data have others too. List "
                "them all, or merge the categories in the data."
            ) from None
        except (FormulaicError, ValueError, TypeError, ArithmeticError) as error:
            reason = f"{str(error).rstrip('.')}.{hint_from_r(self.text)}"
            raise DataError(f"The formula {self.text!r} failed: {reason}") from error


def _written(factor: Any) -> str:
    if not is_code(factor):
        return quoted(factor.expr)
    return factor.expr if isinstance(expression(factor)[0], ast.Call) else f"{{{factor.expr}}}"


def _check_names(terms: Iterable[Any]) -> None:
    """Refuse a column whose coefficient would share its name with another parameter."""
    names = [str(term) for term in terms]
    taken = ["effect_variance", "error_variance", *(["Intercept"] if "1" in names else [])]
    if clash := next((name for name in taken if name in names), None):
        remedy = (
            "Write 0 + before it if it is the constant" if clash == "Intercept" else "Rename it"
        )
        raise DataError(
            f"Column {clash!r} has the name of a parameter of the model. {remedy}, or write "
            f"I({clash})."
        )


def _callers_functions() -> dict[str, Any]:
    """Return the functions and modules in sight of the user's line, for the formula to call."""
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("fhbayes."):
        frame = frame.f_back
    names = {} if frame is None else {**frame.f_globals, **frame.f_locals}
    return {k: v for k, v in names.items() if callable(v) or isinstance(v, ModuleType)}


def _check_finite(X: Array, names: Iterable[str], table: Table) -> None:
    for name, finite in zip(names, np.isfinite(X).T, strict=True):
        if not finite.all():
            raise DataError(
                f"The term {name!r} has no finite value for {table.where(~finite)}, as happens "
                "with the logarithm of 0 or a division by 0. Change the term or the data."
            )


def _in_known_levels(values: pd.Series, known: pd.Series, column: str, table: Table) -> pd.Series:
    """Spell `values` as the `known` ones are, so that 1 and "1" are one level."""
    levels = known.drop_duplicates()
    codes, distinct = pd.factorize(values)
    positions = pd.Index(as_text(levels)).get_indexer(as_text(pd.Series(distinct)))[codes]
    listed = ", ".join(repr(str(x)) for x in levels.head(5)) + ", ..." * (len(levels) > 5)
    hint = f" The sample has {listed}; check that both tables code the categories alike."
    refuse_unseen_levels(values, positions < 0, column, table, hint)
    return levels.iloc[positions].reset_index(drop=True)


def refuse_unseen_levels(
    values: pd.Series, unseen: Array, column: str, table: Table, hint: str = ""
) -> None:
    """Refuse the rows marked `unseen`, whose category does not occur in the sample."""
    if unseen.any():
        raise DataError(
            f"In column {column!r}, the category {str(values[unseen].iloc[0])!r} does not occur "
            f"in the sample, so there is no coefficient for {table.where(unseen)}. Merge it "
            f"with a sampled category, or remove the column from the formula.{hint}"
        )
