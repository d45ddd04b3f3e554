"""A form's quantities as PyTensor graphs, for a user's own model."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt

from pymc_regularity.base.arrays import Array

if TYPE_CHECKING:
    from pymc_regularity.economics.cost.form import Form


def coefficient_vector(form: Form, beta: Any) -> Any:
    """``beta`` as a tensor, refused unless it is a vector of the form's length."""
    beta = pt.as_tensor(beta)
    shape = beta.type.shape
    if None in shape:
        shape = tuple(int(n) for n in beta.shape.eval(mode="FAST_COMPILE"))
    if shape != (form.n_coefficients,):
        raise ValueError(
            f"{type(form).__name__} has {form.n_coefficients} coefficients, but the coefficient "
            f"vector has shape {shape}. Give it shape=form.n_coefficients."
        )
    return beta


class Symbolic:
    """Graphs in the coefficients, at fixed points. The first axis is the point."""

    def __init__(self, form: Form, beta: Any, z: Array) -> None:
        self._form, self._beta, self._z = form, coefficient_vector(form, beta), z
        self._inputs = form.input_positions
        self._prices = z[:, self._inputs]

    def _derive(self, *entries: tuple[int, ...]) -> Any:
        return self._form.calculus.symbolic(entries, self._beta, self._z)

    @cached_property
    def _value(self) -> Any:
        return self._derive(())[:, 0]

    @cached_property
    def _slopes(self) -> Any:
        return self._derive(*((j,) for j in self._inputs))

    @property
    def cost(self) -> Any:
        return pt.exp(self._value) if self._form.in_logs else self._value

    @property
    def log_cost(self) -> Any:
        return self._value if self._form.in_logs else pt.log(self._value)

    @property
    def shares(self) -> Any:
        return self._slopes if self._form.in_logs else self._slopes / self._value[:, None]

    @property
    def demands(self) -> Any:
        """The gradient of cost in prices."""
        spending = self._slopes * self.cost[:, None] if self._form.in_logs else self._slopes
        return spending / self._prices

    @cached_property
    def hessian(self) -> Any:
        """Second derivatives of cost in prices: point, input, price."""
        count, slopes = len(self._inputs), self._slopes
        second = self._derive(*((i, j) for i in self._inputs for j in self._inputs))
        bend = second.reshape((len(self._z), count, count)) - slopes[:, :, None] * np.eye(count)
        if self._form.in_logs:
            bend = (bend + slopes[:, :, None] * slopes[:, None, :]) * self.cost[:, None, None]
        return bend / (self._prices[:, :, None] * self._prices[:, None, :])

    @property
    def eigenvalues(self) -> Any:
        """Of the Hessian, ascending. Homogeneity makes one of them zero."""
        return pt.vectorize(lambda matrix: pt.linalg.eigh(matrix)[0], "(n,n)->(n)")(self.hessian)

    @property
    def elasticities(self) -> Any:
        """Price elasticities of demand: point, input, price."""
        return self.hessian * self._prices[:, None, :] / self.demands[:, :, None]
