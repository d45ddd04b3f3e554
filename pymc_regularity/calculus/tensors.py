"""Coefficients and points that a user gives as PyTensor variables, checked."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise

from pymc_regularity.base.columns import require_columns
from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array, Graph, Table
from pymc_regularity.calculus.function import Function

OWNER = "the points"


def coefficient_vector(function: Function, beta: Graph | ArrayLike) -> Graph:
    """``beta`` as a tensor, refused unless it is a vector of the function's length."""
    tensor = pt.as_tensor(beta)
    shape = tensor.type.shape
    if None in shape:
        shape = tuple(int(n) for n in tensor.shape.eval(mode="FAST_COMPILE"))
    if shape != (function.n_coefficients,):
        raise ValueError(
            f"{type(function).__name__} has {function.n_coefficients} coefficients, but the "
            f"coefficient vector has shape {shape}. Give it shape=form.n_coefficients."
        )
    return tensor


def _columns_of(function: Function, matrix: Graph) -> dict[str, Graph]:
    """A matrix's columns, named by its coordinates if it has any, and else by position."""
    if matrix.ndim != 2:
        raise DataError(f"A tensor of points needs the axes point and variable, not {matrix.ndim}.")
    model = pm.Model.get_context(error_if_none=False)
    dims = None if model is None else model.named_vars_to_dims.get(matrix.name)
    labels = model.coords.get(dims[1]) if dims else None
    if labels is not None and all(isinstance(label, str) for label in labels):
        return {label: matrix[:, j] for j, label in enumerate(labels)}
    count = len(function.variables)
    width = matrix.get_value().shape[1] if isinstance(matrix, SharedVariable) else count
    if width != count:
        raise DataError(
            f"The points have {width} columns. Give exactly {function.variables}, in that order, "
            "or a mapping from each name to its own pm.Data."
        )
    matrix = pt.specify_shape(matrix, (None, count))
    return {name: matrix[:, j] for j, name in enumerate(function.variables)}


def points_of(function: Function, at: Table | Graph) -> Array | Graph:
    """The function's variables at ``at``: point, variable.

    The result is an array if ``at`` is fixed, and a graph if it holds ``pm.Data``.
    """
    columns = _columns_of(function, at) if isinstance(at, Variable) else at
    if not isinstance(columns, Mapping) or not any(
        isinstance(column, Variable) for column in columns.values()
    ):
        return function.read(columns, OWNER)
    require_columns(columns, function.variables, OWNER)
    tensors = [
        pt.atleast_1d(pt.as_tensor(np.asarray(c) if isinstance(c, pd.Series) else c))
        for c in map(columns.get, function.variables)
    ]
    z = pt.stack(pt.broadcast_arrays(*tensors), axis=1).astype("float64")
    # The data can change after the model is built, so the graph itself must check them.
    positive = [function.variables.index(name) for name in function.positive]
    check = CheckAndRaise(DataError, f"{function.positive} must be positive, and not missing.")
    return check(z, pt.all(z[:, positive] > 0))


def symbolic_eigenvalues(matrices: Graph) -> Graph:
    """The ascending eigenvalues of each symmetric matrix in a stack, as a graph."""
    return pt.vectorize(lambda matrix: pt.linalg.eigh(matrix)[0], "(n,n)->(n)")(matrices)
