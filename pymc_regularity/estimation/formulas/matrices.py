"""From a formula to matrices, by the library formulaic."""

from __future__ import annotations

import ast
import re
import warnings

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError

from pymc_regularity.base.categories import as_categories, holds_categories, read_dummies
from pymc_regularity.base.columns import (
    name_rows,
    read_columns,
    require_columns,
    require_present,
    single_column,
)
from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array
from pymc_regularity.estimation.formulas.text import (
    ARITHMETIC,
    FormulaText,
    is_ordinary_expression,
)

_CONTEXT = {name: getattr(np, name) for name in ARITHMETIC}


def is_safe(formula: FormulaText) -> bool:
    """Whether evaluating it can only compute with columns.

    The text is checked first. Then so is each expression that the library found in it, in case the
    two read it differently. Parsing evaluates nothing.
    """
    if not formula.is_ordinary():
        return False
    columns = set(formula.aliases.values())
    try:
        sides = [Formula(side) for side in formula.sides if side.strip()]
        factors = [factor for side in sides for term in side for factor in term.factors]
        return all(
            is_ordinary_expression(ast.parse(factor.expr, mode="eval").body, columns)
            for factor in factors
        )
    except (FormulaicError, SyntaxError, TypeError, AttributeError):
        return False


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
    # Whole numbers stay numbers, for I(g == 1), unless the formula quotes them.
    is_quoted = set(named.categories) & set(formula.strings)
    return levels if pd.api.types.is_integer_dtype(levels.categories) and not is_quoted else named


def read_formula_columns(formula: FormulaText, frame: pd.DataFrame) -> pd.DataFrame:
    """A fresh copy of the columns that it uses: floats, and categories."""
    require_columns(frame, [*formula.missing, *formula.aliases], "the data")
    return pd.DataFrame(
        {n: _read_column(formula, frame, n) for n in sorted(formula.aliases)}, frame.index
    )


class Side:
    """One side of a formula on a data set. It remembers levels and centres, for new rows."""

    def __init__(self, formula: FormulaText, text: str, data: pd.DataFrame) -> None:
        self.formula = formula
        self._data = data
        self._columns = [
            column
            for column, alias in formula.aliases.items()
            if re.search(rf"(?<![\w.]){re.escape(alias)}(?!\w)", text)
        ]
        self._spec: ModelSpec | str = text
        self.names: list[str] = []
        self.matrix = self._evaluate(data)

    def _evaluate(self, data: pd.DataFrame) -> Array:
        aliased = data[self._columns].rename(columns=self.formula.aliases).reset_index(drop=True)
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                spec = ModelSpec.from_spec(self._spec, na_action="ignore")
                matrix = spec.get_model_matrix(aliased, context=_CONTEXT)
        except (FormulaicError, DataMismatchWarning) as error:
            cause = self.formula.label(str(error))
            raise ValueError(
                f"Cannot evaluate the formula {self.formula.text!r}: {cause}"
            ) from error
        self._spec = matrix.model_spec
        self.names = [self.formula.label(str(name)) for name in matrix.columns]
        values = matrix.to_numpy(dtype=float)
        for name, column in zip(self.names, values.T, strict=True):
            if (bad := ~np.isfinite(column)).any():
                raise DataError(
                    f"{name} is not finite in {name_rows(data.index, bad)}: most likely the log of "
                    "zero or of a negative number. Correct or drop those rows, or leave "
                    "out the log."
                )
        return values

    def at(self, frame: pd.DataFrame, owner: str) -> Array:
        """The same columns, for other rows."""
        columns = {}
        for name in self._columns:
            known = self._data[name]
            if known.dtype == "category":
                levels = list(as_categories(known).categories)
                dummies = read_dummies(single_column(frame, name, owner), levels, owner)
                codes = (dummies @ np.arange(1, len(levels))).astype(int)
                columns[name] = pd.Categorical.from_codes(codes, dtype=known.dtype)
            else:
                columns[name] = read_columns(frame, [name], owner=owner)[:, 0]
        return self._evaluate(pd.DataFrame(columns, frame.index))


def response_side(formula: FormulaText, data: pd.DataFrame) -> Side:
    """Operators on this side are arithmetic, as in R's ``lm``."""
    text = formula.sides[0].strip()
    is_one_term = isinstance(formula.tree(0), ast.Name | ast.Call)
    return Side(
        formula, f"0 + {text}" if is_one_term else f"0 + I({text.replace('^', '**')})", data
    )
