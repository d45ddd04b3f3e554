"""From a formula's terms to a matrix. formulaic codes the categories and forms the products."""

from __future__ import annotations

import ast
import re
import warnings
from collections.abc import Mapping
from math import prod
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic import FactorValues, Formula, ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor as LibraryFactor
from formulaic.transforms import TRANSFORMS
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval

from pymc_regularity.base.categories import as_categories, holds_categories, read_dummies
from pymc_regularity.base.columns import name_rows, read_columns, require_present, single_column
from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array
from pymc_regularity.estimation.formulas.expressions import (
    ARITHMETIC,
    BASES,
    Evaluator,
    States,
    UnlistedError,
    Value,
    dotted_name,
)
from pymc_regularity.estimation.formulas.saved import (
    MAX_COLUMNS,
    MAX_CROSSED_CATEGORIES,
    MAX_MATRIX_VALUES,
    SavedText,
    limit_if_saved,
    refuse_saved,
)
from pymc_regularity.estimation.formulas.terms import expand_terms
from pymc_regularity.estimation.formulas.text import Factor, FormulaText

_RESPONSE = "response"
ALL = slice(None)


def _read_column(formula: FormulaText, frame: pd.DataFrame, name: str) -> Array | pd.Categorical:
    column = single_column(frame, name)
    declared = re.search(rf"\bC\(\W*{re.escape(name)}\b", formula.text)
    is_text = not pd.api.types.is_numeric_dtype(column)
    # Digits left as text would silently become one dummy each, unless the formula asks for that.
    are_digits = is_text and column.dtype != "category" and column.astype(str).str.isdigit().all()
    if not (is_text and declared) and (are_digits or not holds_categories(column)):
        return read_columns(frame, [name])[:, 0]
    require_present(column)
    levels = pd.Categorical(column).remove_unused_categories()
    named = as_categories(column)
    values = levels.categories.tolist()
    # Whole numbers stay numbers, for I(g == 1), unless the formula quotes them.
    is_quoted = set(named.categories) & set(formula.strings)
    if is_quoted or not all(isinstance(value, int | float) and value % 1 == 0 for value in values):
        return named
    are_floats = all(isinstance(value, float) for value in values)
    return levels.rename_categories(int) if are_floats else levels


def read_formula_columns(formula: FormulaText, frame: pd.DataFrame) -> pd.DataFrame:
    """A fresh copy of the columns that it uses: floats, and categories."""
    return pd.DataFrame(
        {n: _read_column(formula, frame, n) for n in sorted(formula.aliases)}, frame.index
    )


def _run_as_python(
    formula: FormulaText, factor: Factor, columns: Mapping[str, pd.Series], states: States
) -> Value:
    """The only way to ``eval``, for a factor such as ``I(x.rank())`` that the user typed."""
    if isinstance(formula.text, SavedText):
        raise refuse_saved(
            formula.text,
            f"has {factor.source[:200]!r}, which is more than the listed functions of columns, "
            "and a file's text is never run as Python",
        )
    aliased = {formula.aliases[name]: column for name, column in columns.items()}
    # The layer that is called "data" is where Q looks.
    names = LayeredMapping(aliased, ARITHMETIC, TRANSFORMS, LayeredMapping(columns, name="data"))
    return stateful_eval(ast.unparse(factor.tree), names, None, states, None)


class _Width(NamedTuple):
    columns: int  # at most
    is_coded: bool  # whether one of its columns can be left out for the intercept


def _width_of(value: Value, longest_list: int) -> _Width:
    described = value.__formulaic_metadata__ if isinstance(value, FactorValues) else None
    plain = value.__wrapped__ if isinstance(value, FactorValues) else value
    if isinstance(plain, dict):
        return _Width(len(plain), bool(described and described.spans_intercept))
    is_declared = described is not None and described.kind is LibraryFactor.Kind.CATEGORICAL
    if is_declared or isinstance(getattr(plain, "dtype", None), pd.CategoricalDtype):
        return _Width(max(len(pd.Categorical(plain).categories), longest_list), True)
    return _Width(prod(np.shape(plain)[1:]), False)


class Term(NamedTuple):
    """One term of a formula, and the columns of the data that it is made from."""

    names: tuple[str, ...]  # of its columns in the matrix
    factors: tuple[str, ...]  # their labels
    columns: tuple[str, ...]
    categories: tuple[str, ...]  # those of the columns whose values are levels, not amounts
    has_basis: bool  # a polynomial or a spline, whose columns cannot move one at a time


class Side:
    """Terms of a formula on a data set. It remembers levels and centres, for new rows.

    ``factors`` says what each placeholder in ``terms`` stands for. ``data`` has the columns that
    they use, and no others.
    """

    def __init__(
        self,
        formula: FormulaText,
        terms: SimpleFormula,
        factors: Mapping[str, Factor],
        data: pd.DataFrame,
    ) -> None:
        self.formula = formula
        self._data = data
        self._terms = [[f.expr for f in term.factors if f.expr in factors] for term in terms]
        self._factors = {name: factors[name] for term in self._terms for name in term}
        self._states: dict[str, States] = {name: {} for name in self._factors}
        self._uses_python = False
        self._spec = ModelSpec(terms, na_action="ignore")
        self.names, self.matrix = self._evaluate(data)

    def _factor_values(self, data: pd.DataFrame) -> dict[str, Value]:
        text = self.formula.text
        rows = data.reset_index(drop=True)
        columns = {name: rows[name] for name in rows.columns}
        values = {}
        widths: dict[str, _Width] = {}
        total = 0
        for name, factor in self._factors.items():
            evaluator = Evaluator(columns, self.formula.aliases, self._states[name])
            try:
                values[name] = evaluator.value_of(factor.tree)
            except UnlistedError:
                self._uses_python = True
                values[name] = _run_as_python(self.formula, factor, columns, self._states[name])
            if isinstance(text, SavedText):
                widths[name] = _width_of(values[name], evaluator.longest_list)
                total += widths[name].columns
                self._limit_columns(total, len(data))
        if isinstance(text, SavedText):
            self._limit_products(widths, len(data))
        return values

    def _limit_columns(self, count: int, rows: int) -> None:
        limit_if_saved(self.formula.text, count, MAX_COLUMNS, "columns")
        if rows <= len(self._data):  # new rows are the user's own
            limit_if_saved(self.formula.text, count * rows, MAX_MATRIX_VALUES, "rows times columns")

    def _limit_products(self, widths: Mapping[str, _Width], rows: int) -> None:
        for term in self._terms:
            crossed = sum(widths[name].is_coded for name in term)
            limit_if_saved(self.formula.text, crossed, MAX_CROSSED_CATEGORIES, "crossed categories")
        self._limit_columns(
            sum(prod(widths[name].columns for name in term) for term in self._terms), rows
        )

    def _label(self, text: str) -> str:
        if _RESPONSE in self._factors:
            return text.replace(_RESPONSE, self._factors[_RESPONSE].label, 1)
        return self.formula.with_labels(text)

    def _evaluate(self, data: pd.DataFrame) -> tuple[list[str], Array]:
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                rows = pd.DataFrame(index=range(len(data)))
                matrix = self._spec.get_model_matrix(rows, context=self._factor_values(data))
                values = matrix.to_numpy(dtype=float)
        except DataError:
            raise
        except Exception as error:  # a function can raise anything, given the wrong arguments
            cause = self.formula.with_labels(str(error))
            raise ValueError(
                f"Cannot evaluate the formula {self.formula.text!r}: {cause}"
            ) from error
        self._spec = matrix.model_spec
        named: dict[str, Array] = {}
        for name, column in zip(map(self._label, matrix.columns), values.T, strict=True):
            if (bad := ~np.isfinite(column)).any():
                raise DataError(
                    f"{name} is not finite in {name_rows(data.index, bad)}: most likely the log of "
                    "zero or of a negative number. Correct or drop those rows, or leave "
                    "out the log."
                )
            # A column of ones that is called Intercept is the intercept.
            if not np.array_equal(named.setdefault(name, column), column):
                raise DataError(
                    f"Two terms of {self.formula.text!r} are called {name!r}. Rename the column."
                )
        return list(named), np.transpose(list(named.values())).reshape(len(data), len(named))

    @property
    def terms(self) -> list[Term]:
        """All but the intercept."""
        described = []
        for term, _, names in self._spec.structure or []:
            factors = [self._factors[f.expr] for f in term.factors if f.expr in self._factors]
            columns = dict.fromkeys(c for f in factors for c in self.formula.columns_in(f.tree))
            calls = [n for f in factors for n in ast.walk(f.tree) if isinstance(n, ast.Call)]
            declared = [
                self.formula.column_named_by(call.args[0])
                for call in calls
                if dotted_name(call.func) == "C" and call.args
            ]
            categories = [c for c in columns if c in declared or self._data[c].dtype == "category"]
            if labels := [label for label in map(self._label, names) if label != "Intercept"]:
                described.append(
                    Term(
                        names=tuple(labels),
                        factors=tuple(factor.label for factor in factors),
                        columns=tuple(columns),
                        categories=tuple(categories),
                        has_basis=any(dotted_name(call.func) in BASES for call in calls),
                    )
                )
        return described

    def at(self, frame: pd.DataFrame, owner: str, chosen: Array | slice = ALL) -> Array:
        """The same columns, or the ``chosen`` ones of them, for other rows."""
        columns: dict[str, Array | pd.api.extensions.ExtensionArray] = {}
        for name in self._data.columns:
            known = self._data[name]
            if isinstance(known.dtype, pd.CategoricalDtype):
                levels = list(as_categories(known).categories)
                dummies = read_dummies(single_column(frame, name, owner), levels, owner)
                codes = (dummies @ np.arange(1, len(levels))).astype(int)
                columns[name] = pd.Categorical.from_codes(codes, dtype=known.dtype)
            else:
                columns[name] = read_columns(frame, [name], owner=owner)[:, 0]
        rows = pd.DataFrame(columns, frame.index)
        if self._uses_python:
            return self._beside_fitted_rows(rows, chosen)[:, chosen]
        return self._evaluate(rows)[1][:, chosen]

    def _beside_fitted_rows(self, rows: pd.DataFrame, chosen: Array | slice) -> Array:
        """Python can use a whole column, as ``x - x.mean()`` does. New rows must not move that."""
        if rows.reset_index(drop=True).equals(self._data.reset_index(drop=True)):
            return self.matrix
        fitted, new = np.split(self._evaluate(pd.concat([self._data, rows]))[1], [len(self._data)])
        moved = np.abs(fitted - self.matrix).max(axis=0) > 1e-9 * np.abs(self.matrix).max(axis=0)
        if names := np.array(self.names)[chosen][moved[chosen]].tolist():
            raise DataError(
                f"{names[0]} depends on all the rows, so it has no value at new "
                "ones. Use center() or scale(), which remember the data, or make it a column."
            )
        return new


def right_side(formula: FormulaText, data: pd.DataFrame) -> Side:
    return Side(formula, expand_terms(formula), formula.factors, data[sorted(formula.term_columns)])


def response_side(formula: FormulaText, response: Factor, data: pd.DataFrame) -> Side:
    used = data[sorted(formula.response_columns)]
    return Side(formula, Formula(f"0 + {_RESPONSE}"), {_RESPONSE: response}, used)
