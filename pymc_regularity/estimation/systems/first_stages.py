"""The regressions of the endogenous columns' logs, ``e = Z Pi + v``, and whether they identify."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_regularity.base.columns import name_rows
from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array
from pymc_regularity.calculus.function import SHIFTERS
from pymc_regularity.economics.common.duality import PRICES
from pymc_regularity.economics.common.equations import Equations
from pymc_regularity.economics.common.form import TREND, Form
from pymc_regularity.estimation.formulas.matrices import read_formula_columns, right_side
from pymc_regularity.estimation.formulas.text import FormulaText
from pymc_regularity.estimation.systems.whitening import Whitening
from pymc_regularity.numerics.likelihoods.regression import gaussian_log_likelihood

INTERCEPT, EXPENDITURE = "Intercept", "expenditure"
# Of a column's spread. Less than this beside the others is rounding, even in a file of float32s.
REPEATS = 1e-6
ROUNDING = 1e-12  # of a column's size
ROWS_TRIED = 20
Named = dict[str, Array]


def _loggable(form: Form[Any]) -> list[str]:
    """Prices, outputs, fixed inputs and expenditure."""
    blocks = (block for block in form.block_positions if block not in (TREND, SHIFTERS))
    return [column for block in blocks for column in form.columns_of(block)]


def _nominal(form: Form[Any]) -> list[str]:
    """The columns that are in money."""
    blocks = (block for block in (PRICES, EXPENDITURE) if block in form.block_positions)
    return [column for block in blocks for column in form.columns_of(block)]


def _has_only_ratios(equations: Equations, form: Form[Any]) -> bool:
    """Whether no regressor moves with the level of all money, as cost's do in a form in levels."""
    x, z = equations.first_guess(), equations.z[:ROWS_TRIED]
    dearer = z * np.where(np.isin(form.variables, _nominal(form)), 2.0, 1.0)
    before, after = equations.jacobian(x, z), equations.jacobian(x, dearer)
    return bool(np.all(np.abs(after - before) <= REPEATS * np.abs(before).max(axis=(0, 1))))


def _endogenous_logs(equations: Equations, values: pd.DataFrame, columns: Sequence[str]) -> Named:
    """A price is relative to the last, which needs no stage if only ratios of money matter."""
    form: Form[Any] = equations.function  # type: ignore[assignment]
    if unknown := [name for name in columns if name not in _loggable(form)]:
        raise ValueError(
            f"endogenous= takes the form's prices, outputs or expenditure, {_loggable(form)}, and "
            f"not {unknown}."
        )
    if len(set(columns)) < len(columns):
        raise ValueError(f"endogenous={list(columns)} names a column twice.")
    for name in columns:
        if (zero := values[name].to_numpy() <= 0).any():
            raise DataError(
                f"A first stage explains the log of {name!r}, which is not positive in "
                f"{name_rows(values.index, zero)}."
            )
    prices = form.columns_of(PRICES)
    last = prices[-1]
    nominal = _nominal(form)
    is_all = set(nominal) <= set(columns) and _has_only_ratios(equations, form)
    relative = set(nominal if is_all else prices) - {last}
    return {
        f"{name} / {last}" if name in relative else name: np.log(
            (values[name] / values[last] if name in relative else values[name]).to_numpy()
        )
        for name in columns
        if not (is_all and name == last)
    }


def _exogenous_regressors(form: Form[Any], values: pd.DataFrame, columns: Sequence[str]) -> Named:
    """An output that is sometimes zero has no log, and enters as it is."""
    regressors = {INTERCEPT: np.ones(len(values))}
    for name in form.variables:
        column = values[name].to_numpy()
        is_logged = name in _loggable(form) and column.min() > 0
        if name not in columns:
            regressors[f"log({name})" if is_logged else name] = (
                np.log(column) if is_logged else column
            )
    return regressors


class _Basis:
    """Orthonormal columns for the whitened span of the columns that were added, in their order."""

    def __init__(self, whitening: Whitening) -> None:
        self._whitening = whitening
        self.columns = np.zeros((whitening.layout.rows, 0))

    def _beside(self, whitened: Array, count: int) -> Array:
        known = self.columns[:, :count]
        return whitened - known @ (known.T @ whitened)

    def add(self, values: Array) -> bool:
        """Whether it is new. One that repeats the others is not added."""
        count = self.columns.shape[1]
        whitened = self._whitening(values[:, None])
        left = self._beside(self._beside(whitened, count), count)  # twice, against rounding
        floor = REPEATS * np.linalg.norm(self._beside(whitened, 1))
        floor += ROUNDING * np.linalg.norm(self._whitening.roots[:, 0] * values)
        if is_new := bool(np.linalg.norm(left) > floor):
            self.columns = np.hstack([self.columns, left / np.linalg.norm(left)])
        return is_new


class FirstStages:
    """Of some ``endogenous`` columns, with the formula ``text`` as their excluded instruments.

    Attributes
    ----------
    names, logs
        Of ``e``, which has a column for each first stage.
    regressor_names, regressors
        Of ``Z``: a constant, the form's other columns, and last the ``excluded`` instruments.
    basis
        Orthonormal columns that span the whitened ``Z``, and then ``e`` too.
    data
        The columns that the instruments are made from.
    """

    def __init__(
        self,
        equations: Equations,
        frame: pd.DataFrame,
        endogenous: Sequence[str],
        text: str,
        whitening: Whitening,
    ) -> None:
        form: Form[Any] = equations.function  # type: ignore[assignment]
        values = pd.DataFrame(equations.z, frame.index, form.variables)
        self.text = text
        self.whitening = whitening
        logs = _endogenous_logs(equations, values, endogenous)
        instruments = self._read_instruments(frame, equations, endogenous, list(logs))
        included = _exogenous_regressors(form, values, endogenous)
        needed = len(included) + len(instruments) + len(logs) + len(equations.names)
        if whitening.freedom <= needed:
            raise DataError(
                f"Too few rows: with {len(instruments)} instruments the first stages need more "
                f"than {needed}, beside any for fixed effects. Use fewer instruments."
            )
        basis = _Basis(whitening)
        included = {name: column for name, column in included.items() if basis.add(column)}
        effects = ", the fixed effects" if whitening.effects else ""
        if repeats := [name for name, column in instruments.items() if not basis.add(column)]:
            raise DataError(
                f"The instruments {repeats} repeat the regressors {list(included)}{effects} or the "
                "instruments before them, so they add nothing. Every first stage has those "
                "regressors already: list only the instruments that the equations exclude."
            )
        if exact := [name for name, column in logs.items() if not basis.add(column)]:
            raise DataError(
                f"The instruments and regressors{effects} fit the log of {exact} exactly, alone or "
                "with the other endogenous columns. An instrument may not repeat an endogenous "
                "regressor, and that regressor must vary."
            )
        self.basis = basis.columns
        self.names, self.logs = list(logs), np.column_stack(list(logs.values()))
        self.regressor_names = [*included, *instruments]
        self.regressors = np.column_stack([*included.values(), *instruments.values()])
        self.excluded = len(instruments)

    def _read_instruments(
        self, frame: pd.DataFrame, equations: Equations, endogenous: Sequence[str], logs: list[str]
    ) -> Named:
        formula = FormulaText(self.text, frame)
        if formula.response is not None:
            raise ValueError(
                f"instruments= takes a right-hand side, such as 'log(income)', not {self.text!r}."
            )
        outcomes = {*endogenous, *equations.named.columns}
        if used := sorted(formula.term_columns & outcomes):
            raise ValueError(
                f"The instruments use {used}, which the system explains or takes as endogenous. An "
                "instrument may not repeat such a regressor; for a lag, make a column of it."
            )
        self.data = read_formula_columns(formula, frame)
        side = right_side(formula, self.data)
        columns = dict(zip(side.names, side.matrix.T, strict=True))
        own = set(equations.function.table_columns())
        outside = [name for term in side.terms if set(term.columns) - own for name in term.names]
        if len(outside) < len(logs):
            repeats = [name for name in columns if name not in (INTERCEPT, *outside)]
            cause = f" {repeats} only repeat the form's regressors, or powers of them."
            raise ValueError(
                f"Too few instruments: {logs} need at least {len(logs)} from outside the form, and "
                f"{self.text!r} has {len(outside)}.{cause if repeats else ''}"
            )
        return {name: column for name, column in columns.items() if name != INTERCEPT}

    @property
    def count(self) -> int:
        """``q``: how many first stages there are."""
        return len(self.names)

    @property
    def width(self) -> int:
        """``k``: how many regressors each has."""
        return len(self.regressor_names)

    @cached_property
    def to_basis(self) -> Array:
        """The triangle ``T`` for which the whitened ``[Z, e]`` is ``basis @ T``."""
        return np.triu(self.basis.T @ self.whitening(np.hstack([self.regressors, self.logs])))

    @cached_property
    def least_squares(self) -> Array:
        """``Pi``, from these regressions alone: regressor, stage."""
        k = self.width
        return np.linalg.solve(self.to_basis[:k, :k], self.to_basis[:k, k:])

    @cached_property
    def residuals(self) -> Array:
        """``v`` at ``least_squares``, with any effects taken out: row, stage."""
        return self.whitening.without_effects(self.logs - self.regressors @ self.least_squares)

    @cached_property
    def log_likelihood(self) -> float:
        """Of these regressions alone, with its constants."""
        layout = self.whitening.layout
        root = self.to_basis[self.width :, self.width :]
        height = gaussian_log_likelihood(root.T @ root, layout.rows)
        return height + self.count * float(np.log(layout.weights).sum()) / 2

    def describe(self) -> str:
        """For a summary's heading."""
        return f"{', '.join(self.names)} instrumented by {self.text!r}"
