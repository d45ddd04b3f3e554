"""Economic quantities at points, from a form's derivatives there."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pymc_regularity.base.arrays import Array
from pymc_regularity.calculus.derivatives import Entries, Evaluator

if TYPE_CHECKING:
    from pymc_regularity.economics.cost.form import Form

ELASTICITY_KINDS = ("price", "allen", "morishima", "shadow")


class Site:
    """Fixed points of a form. It keeps what does not depend on the coefficients."""

    def __init__(self, form: Form, z: Array) -> None:
        self.form, self.z = form, z
        self._evaluators: dict[Entries, Evaluator] = {}

    def evaluate(self, entries: Entries, betas: Array) -> Array:
        if entries not in self._evaluators:
            self._evaluators[entries] = self.form.calculus.evaluator(entries, self.z)
        return self._evaluators[entries](betas)

    def __reduce__(self) -> tuple[type, tuple[Form, Array]]:
        return Site, (self.form, self.z)


class Local:
    """What a condition of your own is given: NumPy arrays with axes draw, point, then inputs.

    ``local["column"]`` is a variable's value at each point.
    """

    def __init__(self, site: Site, betas: Array) -> None:
        self._site, self._form, self._betas = site, site.form, betas
        self.shape = (len(betas), len(site.z))

    def __getitem__(self, column: str) -> Array:
        return self._site.z[:, self._form.variables.index(column)]

    def coefficient(self, name: str) -> Array:
        """One coefficient, shaped to broadcast over the points."""
        return self._betas[:, [self._form.coefficient_names.index(name)]]

    def _slopes(self, variables: Sequence[int]) -> Array:
        return self._site.evaluate(tuple((j,) for j in variables), self._betas)

    def _second(self, rows: Sequence[int], columns: Sequence[int]) -> Array:
        values = self._site.evaluate(tuple((i, j) for i in rows for j in columns), self._betas)
        return values.reshape(*values.shape[:2], len(rows), len(columns))

    @cached_property
    def cost(self) -> Array:
        """Cost; for a production function, output."""
        value = self._site.evaluate(((),), self._betas)[..., 0]
        return np.exp(value) if self._form.in_logs else value

    def _relative(self, slopes: Array) -> Array:
        return slopes if self._form.in_logs else slopes / self.cost[..., None]

    @cached_property
    def shares(self) -> Array:
        """Cost shares; for a production function, output elasticities."""
        return self._relative(self._slopes(self._form.input_positions))

    @property
    def demands(self) -> Array:
        slopes = self._slopes(self._form.input_positions)
        spending = slopes * self.cost[..., None] if self._form.in_logs else slopes
        return spending / self._site.z[:, self._form.input_positions]

    def _bend(self, variables: Sequence[int]) -> Array:
        """The Hessian; times both variables where they are log scaled; over cost, in logs."""
        second, slopes = self._second(variables, variables), self._slopes(variables)
        if self._form.in_logs:
            second = second + slopes[..., :, None] * slopes[..., None, :]
        if self._form.log_scaled[variables[0]]:
            second = second - slopes[..., None] * np.eye(len(variables))
        return second

    @cached_property
    def curvature(self) -> Array:
        """``p_i p_j H_ij / cost``: the price Hessian, free of units."""
        bend = self._bend(self._form.input_positions)
        return bend if self._form.in_logs else bend / self.cost[..., None, None]

    @property
    def hessian(self) -> Array:
        prices = self._site.z[:, self._form.input_positions]
        return self.curvature * self.cost[..., None, None] / prices[:, :, None] / prices[:, None, :]

    @property
    def cost_elasticities(self) -> Array:
        """The elasticity of cost with respect to each output."""
        outputs = self._form.output_positions
        slopes = self._relative(self._slopes(outputs))
        return slopes if self._form.in_logs else slopes * self._site.z[:, outputs]

    @property
    def output_curvature(self) -> Array:
        """``y_r y_s H_rs / cost``: the output Hessian, free of units."""
        outputs = self._form.output_positions
        if self._form.in_logs:
            return self._bend(outputs)
        y = self._site.z[:, outputs]
        return self._bend(outputs) * y[:, :, None] * y[:, None, :] / self.cost[..., None, None]

    @property
    def trend_slope(self) -> Array:
        """The change in log cost (log output) per unit of the trend."""
        return self._relative(self._slopes(self._form.trend_positions))[..., 0]

    @property
    def share_trends(self) -> Array:
        """The change in each share per unit of the trend."""
        cross = self._second(self._form.trend_positions, self._form.input_positions)[..., 0, :]
        if self._form.in_logs:
            return cross
        return self._relative(cross) - self.shares * self.trend_slope[..., None]

    def elasticities(self, kind: str = "price", shares: Array | None = None) -> Array:
        return elasticities_from(self.curvature, self.shares if shares is None else shares, kind)


def elasticities_from(curvature: Array, shares: Array, kind: str) -> Array:
    """Rows are the inputs that respond, columns the prices that change."""
    if kind not in ELASTICITY_KINDS:
        raise ValueError(f"Unknown kind of elasticity {kind!r}. Choose from {ELASTICITY_KINDS}.")
    row, column = shares[..., :, None], shares[..., None, :]
    with np.errstate(divide="ignore", invalid="ignore"):
        price = curvature / row
        if kind == "price":
            return price
        if kind == "allen":
            return price / column
        morishima = price - np.diagonal(price, axis1=-2, axis2=-1)[..., None, :]
        if kind == "morishima":
            return morishima
        return (row * morishima + column * np.swapaxes(morishima, -1, -2)) / (row + column)
