"""A frontier's regression, from a formula or a form."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod

import numpy as np
import pandas as pd

from pymc_regularity.base.columns import read_columns, require_full_rank
from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array
from pymc_regularity.calculus.derivatives import PolynomialCalculus
from pymc_regularity.economics.common.equations import Response, used_columns
from pymc_regularity.economics.common.form import Form
from pymc_regularity.estimation.formulas.matrices import (
    read_formula_columns,
    response_side,
    right_side,
)
from pymc_regularity.estimation.formulas.text import FormulaText
from pymc_regularity.estimation.layout import NEW_ROWS
from pymc_regularity.numerics.likelihoods.regression import Regression
from pymc_regularity.numerics.linear.stacks import triangular_factor

LARGEST_LOG = 50.0  # of a quantity of 5e21
WIDEST_LOG_ERROR = 4.0  # a standard deviation; the usual row would be off by a factor of 50


class Design(ABC):
    """``observed = offset + matrix @ beta + error``."""

    data: pd.DataFrame
    names: list[str]
    response_name: str
    observed: Array
    offset: Array
    matrix: Array
    unit_free: Array  # spans what ``matrix`` does, whatever the units of the data
    logged: bool  # whether the response is known to be a natural log
    unlike_a_log = ""  # what shows that it is not one, despite its name or its negative values

    @abstractmethod
    def regressors_at(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        """The offset and the matrix, for other rows."""

    @abstractmethod
    def observed_at(self, frame: pd.DataFrame) -> Array:
        """The response, for other rows."""

    @property
    def regression(self) -> Regression:
        """The same regression with normal errors, for least squares."""
        response = self.observed - self.offset
        return Regression(self.matrix[:, None, :].copy(), response[:, None], len(response))

    def _validate(self) -> None:
        rows, count = self.matrix.shape
        if rows <= count + 1:
            raise DataError(
                f"Too few rows: {rows} cannot determine the {count} coefficients {self.names} and "
                "the error law. Add rows or drop terms."
            )
        require_full_rank(self.matrix, self.names, "Drop one of them.")
        response = self.observed - self.offset
        left = triangular_factor(np.column_stack([self.matrix, response]))[-1, -1]
        if abs(left) <= 1e-12 * np.linalg.norm(response):
            raise DataError(
                "The regressors fit the response exactly. Check that it is not one of them."
            )


class FormulaDesign(Design):
    """From a formula's two sides."""

    def __init__(self, formula: FormulaText, frame: pd.DataFrame) -> None:
        response = formula.response
        if response is None:
            raise ValueError(f"The formula {formula.text!r} has no response. Write it as 'y ~ x'.")
        self.data = read_formula_columns(formula, frame)
        self._response = response_side(formula, response, self.data)
        self._terms = right_side(formula, self.data)
        if len(self._response.names) != 1 or not self._terms.names:
            raise ValueError(
                f"The formula {formula.text!r} must have one numeric response and at least "
                "one term."
            )
        self.names = self._terms.names
        self.response_name = response.label if response.is_column else response.source
        self.observed = self._response.matrix[:, 0]
        self.offset = np.zeros(len(self.observed))
        self.matrix = self.unit_free = self._terms.matrix
        self._validate()
        self.logged = response.is_log
        if response.is_column:
            # No output or cost is negative, so a column that is may be in logs. So may a profit.
            seems_logged = response.is_log or bool(self.observed.min() < 0)
            self.unlike_a_log = self._why_no_log() if seems_logged else ""
            self.logged = seems_logged and not self.unlike_a_log

    def _why_no_log(self) -> str:
        """Empty if the response's name, size and scatter are those that a natural log can have."""
        if re.match(r"(?i)log_?(10|2)(?![0-9])", self.response_name):
            return "by its name it is a log to another base"
        if (largest := np.abs(self.observed).max()) > LARGEST_LOG:
            return f"it reaches a size of {largest:,.0f}"
        residuals = self.observed - self.matrix @ np.linalg.lstsq(self.matrix, self.observed)[0]
        if residuals.std() > WIDEST_LOG_ERROR:
            return f"its residuals have a standard deviation of {residuals.std():.3g}"
        return ""

    def regressors_at(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        return np.zeros(len(frame)), self._terms.at(frame, NEW_ROWS)

    def observed_at(self, frame: pd.DataFrame) -> Array:
        return self._response.at(frame, NEW_ROWS)[:, 0]


class FormDesign(Design):
    """From a form. With no column as response it is homogeneous, and explains its numeraire."""

    logged = True

    def __init__(self, form: Form[object], frame: pd.DataFrame, response: Response) -> None:
        calculus = form.calculus
        if not (form.in_logs and isinstance(calculus, PolynomialCalculus)):
            raise ValueError(
                "A frontier needs a form that is linear in its coefficients in logs, such as "
                f"Translog or CobbDouglas, and {type(form).__name__} is not."
            )
        self._form = form
        self._terms = calculus.terms(((),))
        self._column = response.column or form.columns_of(str(form.homogeneous_in))[-1]
        self._sign = 1.0 if response.column else -1.0
        self.response_name = f"{'' if response.column else '-'}log({self._column})"
        self.names = form.coefficient_names
        self.offset, self.matrix = self.regressors_at(frame, "the data")
        self.observed = self.observed_at(frame, "the data")
        self.data = used_columns(form, frame, [self._column])
        self._validate()
        z = form.read(frame)
        logged = np.array(form.log_scaled)
        typical = np.exp(np.log(np.where(logged, z, 1.0)).mean(axis=0))
        unit_free = self._expand(np.where(logged, z / typical, z - z.mean(axis=0)))[:, 1:]
        # Restrictions can tie a form to its units; then the data are taken as they are.
        image = unit_free @ np.linalg.lstsq(unit_free, self.matrix)[0]
        same = np.allclose(image, self.matrix, rtol=0, atol=1e-8 * np.abs(self.matrix).max())
        self.unit_free = unit_free if same else self.matrix

    def _expand(self, z: Array) -> Array:
        return self._terms.features(z) @ self._terms.weights[:, 0]

    def regressors_at(self, frame: pd.DataFrame, owner: str = NEW_ROWS) -> tuple[Array, Array]:
        values = self._expand(self._form.read(frame, owner))
        moved = 0.0 if self._sign > 0 else self.observed_at(frame, owner)
        return values[:, 0] + moved, values[:, 1:]

    def observed_at(self, frame: pd.DataFrame, owner: str = NEW_ROWS) -> Array:
        advice = {self._column: "A frontier is fitted to its logarithm."}
        level = read_columns(frame, [self._column], [self._column], owner, advice=advice)
        return self._sign * np.log(level[:, 0])
