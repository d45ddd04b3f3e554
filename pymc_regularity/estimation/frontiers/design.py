"""A frontier's regression, from a formula or a form, and its prior."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError

from pymc_regularity.base.arrays import Array, triangular_factor
from pymc_regularity.base.columns import name_rows, read_columns, require_columns, require_full_rank
from pymc_regularity.base.errors import DataError
from pymc_regularity.calculus.derivatives import PolynomialCalculus
from pymc_regularity.economics.cost.form import Form
from pymc_regularity.numerics.chains.frontier_gibbs import FrontierArrays


@dataclass(frozen=True)
class FrontierPrior:
    """Nakatsuma's prior, as it enters his equation (13). The defaults are his.

    With ``b`` the coefficients and ``w`` the error's scale, the density is
    ``w ** -(shape + 1) * exp(-(sum(precision * (b - mean) ** 2) + rate) / (2 * w ** 2))``,
    and the skew parameter is uniform. ``mean`` and ``precision`` are numbers, or one for each
    coefficient. They refer to standardized data, unless ``standardized`` is False.
    """

    mean: Any = 0.0
    precision: Any = 0.001
    shape: float = 0.001
    rate: float = 0.001
    standardized: bool = True

    def __post_init__(self) -> None:
        scales = np.hstack([self.precision, self.shape, self.rate])
        if not (np.all(scales >= 0) and np.isfinite(np.hstack([scales, self.mean])).all()):
            raise ValueError("A prior's values must be finite, and all but its mean zero or more.")


class Design(NamedTuple):
    """``observed = offset + matrix @ beta + error``."""

    data: pd.DataFrame
    names: list[str]
    observed: Array
    offset: Array
    matrix: Array
    unit_free: Array  # spans what ``matrix`` does, whatever the units of the data


def _formula_columns(formula: Any, frame: pd.DataFrame) -> pd.DataFrame:
    names = sorted(str(name) for name in formula.required_variables)
    require_columns(list(frame.columns), names, "the data")
    columns = {}
    for name in names:
        column = frame[name]
        text = isinstance(column, pd.Series) and not pd.api.types.is_numeric_dtype(column)
        declared = text and (
            column.dtype == "category" or re.search(rf"\bC\(\W*{re.escape(name)}\b", str(formula))
        )
        # Numbers left as text would silently become one dummy each.
        if not text or (
            not declared and column.astype(str).str.fullmatch(r"[-+\d.,%\s]*\d[\d.,%\s]*").any()
        ):
            columns[name] = read_columns(frame, [name])[:, 0]
        elif column.isna().any():
            where = name_rows(frame.index, column.isna().to_numpy())
            raise DataError(
                f"Column {name!r} has missing values in {where}. Fill them in or drop those rows."
            )
        else:
            levels = pd.Categorical(column).remove_unused_categories()
            columns[name] = levels.rename_categories([str(level) for level in levels.categories])
    return pd.DataFrame(columns, index=frame.index)


def from_formula(text: str, frame: pd.DataFrame) -> Design:
    try:
        formula = Formula(text)
        if not hasattr(formula, "lhs"):
            raise ValueError(f"The formula {text!r} has no response. Write it as 'y ~ x'.")
        data = _formula_columns(formula, frame)
        with np.errstate(all="ignore"):
            response, matrix = formula.get_model_matrix(
                data.reset_index(drop=True), na_action="ignore"
            )
    except FormulaicError as error:
        raise ValueError(f"Cannot evaluate the formula {text!r}: {error}") from error
    if response.shape[1] != 1 or not matrix.shape[1]:
        raise ValueError(
            f"The formula {text!r} must have one numeric response and at least one term."
        )
    for name, column in [*response.items(), *matrix.items()]:
        if (bad := ~np.isfinite(column.to_numpy(dtype=float))).any():
            raise DataError(
                f"{name} is not finite in {name_rows(frame.index, bad)}: most likely the log of "
                "zero or of a negative number. Correct or drop those rows, or leave out the log."
            )
    names = [str(name) for name in matrix.columns]
    x, y = matrix.to_numpy(dtype=float), response.to_numpy(dtype=float)[:, 0]
    return _validated(Design(data, names, y, np.zeros(len(y)), x, x))


def from_form(form: Form, frame: pd.DataFrame, dependent: str) -> Design:
    if not (form.in_logs and isinstance(form.calculus, PolynomialCalculus)):
        raise ValueError(
            f"A frontier needs a form that is linear in its coefficients in logs, such as Translog "
            f"or CobbDouglas, and {type(form).__name__} is not."
        )
    z, level = form.read(frame), read_columns(frame, [dependent], [dependent])
    data = pd.DataFrame(np.hstack([z, level]), frame.index, [*form.variables, dependent])
    terms, logged = form.calculus.terms(((),)), np.array(form.log_scaled)
    typical = np.exp(np.log(np.where(logged, z, 1.0)).mean(axis=0))
    centered = np.where(logged, z / typical, z - z.mean(axis=0))
    x, unit_free = (terms.features(points) @ terms.weights[:, 0] for points in (z, centered))
    design = _validated(
        Design(
            data, form.coefficient_names, np.log(level[:, 0]), x[:, 0], x[:, 1:], unit_free[:, 1:]
        )
    )
    # Restrictions can tie a form to its units; then the data are taken as they are.
    image = design.unit_free @ np.linalg.lstsq(design.unit_free, design.matrix)[0]
    same = np.allclose(image, design.matrix, rtol=0, atol=1e-8 * np.abs(design.matrix).max())
    return design if same else design._replace(unit_free=design.matrix)


def _validated(design: Design) -> Design:
    rows, count = design.matrix.shape
    if rows <= count + 1:
        raise DataError(
            f"Too few rows: {rows} cannot determine the {count} coefficients {design.names} and "
            "the error law. Add rows or drop terms."
        )
    require_full_rank(design.matrix, design.names, "Drop one of them.")
    response = design.observed - design.offset
    left = triangular_factor(np.column_stack([design.matrix, response]))[-1, -1]
    if abs(left) <= 1e-12 * np.linalg.norm(response):
        raise DataError(
            "The regressors fit the response exactly. Check that it is not one of them."
        )
    return design


def frontier_arrays(design: Design, prior: FrontierPrior) -> FrontierArrays:
    """The regression and the prior, both in the user's units."""
    response, count = design.observed - design.offset, len(design.names)
    if any(np.shape(value) not in ((), (count,)) for value in (prior.mean, prior.precision)):
        raise ValueError(
            f"The prior's mean and precision must be numbers, or one for each of {design.names}."
        )
    constant = np.ptp(design.matrix, axis=0) == 0
    # standardized coefficients = (to_standard @ beta - shift) / spread
    to_standard, shift, spread = np.eye(count), np.zeros(count), 1.0
    if prior.standardized:
        x, spread = design.unit_free, response.std(ddof=1)
        centered = x - constant.any() * x.mean(axis=0)
        lengths = np.sqrt((centered**2).sum(axis=0) / (len(x) - 1))
        standard = np.where(constant, 1.0, centered / np.where(constant, 1.0, lengths))
        to_standard, shift = np.linalg.lstsq(standard, design.matrix)[0], constant * response.mean()
    root = np.sqrt(np.broadcast_to(prior.precision, count))
    offset = -root * (shift + spread * np.asarray(prior.mean))
    intercept = np.eye(count)[constant.argmax()]
    rate = float(prior.rate * spread**2)
    return FrontierArrays(
        design.matrix,
        response,
        root[:, None] * to_standard,
        offset,
        float(prior.shape),
        rate,
        intercept,
    )
