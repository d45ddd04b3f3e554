"""Columns that move one parameter of a frontier's error law."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pymc_regularity.base.columns import require_full_rank
from pymc_regularity.base.types import Array
from pymc_regularity.estimation.formulas.matrices import (
    Side,
    Term,
    read_formula_columns,
    right_side,
)
from pymc_regularity.estimation.formulas.text import FormulaText

INTERCEPT = "Intercept"


class Determinants:
    """The terms of a right-hand formula; with no formula, a constant."""

    def __init__(self, role: str, text: str | None, frame: pd.DataFrame) -> None:
        self.role = role
        self.text = text
        self.data = frame[[]]
        self.names = [INTERCEPT]
        self.matrix = np.ones((len(frame), 1))
        self._side: Side | None = None
        if text is None:
            return
        formula = FormulaText(text, frame)
        if formula.response is not None:
            raise ValueError(
                f"{role}= takes a right-hand side, such as 'age + size', not {text!r}."
            )
        self.data = read_formula_columns(formula, frame)
        self._side = right_side(formula, self.data)
        self.names = self._side.names
        self.matrix = self._side.matrix
        if not self.names:
            raise ValueError(f"{role}={text!r} has no terms. Leave it out.")
        require_full_rank(self.matrix, self.names, f"Drop one of them from {role}=.")

    @property
    def terms(self) -> list[Term]:
        """All but the intercept."""
        return [] if self._side is None else self._side.terms

    def at(self, frame: pd.DataFrame, owner: str) -> Array:
        """The terms for other rows, which errors call ``owner``."""
        return np.ones((len(frame), 1)) if self._side is None else self._side.at(frame, owner)

    def with_column(self, frame: pd.DataFrame, owner: str, column: str, values: object) -> Array:
        """The terms for some rows, were one of their columns to hold other values."""
        matrix = self.at(frame, owner).copy()
        chosen = np.isin(
            self.names, [n for t in self.terms if column in t.columns for n in t.names]
        )
        if self._side is not None and chosen.any():
            moved = frame.copy()
            moved[column] = values  # type: ignore[call-overload]
            matrix[:, chosen] = self._side.at(moved, owner, chosen)
        return matrix

    def require_intercept(self) -> None:
        """Refuse a formula that leaves it out."""
        if self.names[0] != INTERCEPT:
            raise ValueError(
                f"{self.role}= is a log variance, which without an intercept would depend on the "
                f"response's units. Take the 0 or -1 out of {self.text!r}."
            )


def from_unit_terms(matrix: Array) -> Array:
    """Takes coefficients on uncorrelated terms of unit size to coefficients on ``matrix``.

    A prior on the former is free of units. If the first term is a constant, it stays one, and the
    others are centred. The transform is triangular, with a positive diagonal.
    """
    factor = np.linalg.qr(matrix / np.sqrt(len(matrix)), mode="r")
    return np.linalg.inv(factor * np.sign(np.diag(factor))[:, None])
