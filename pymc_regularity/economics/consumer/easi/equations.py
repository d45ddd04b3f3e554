"""An EASI system's equations, which have the observed shares on both sides.

In the notation of ``design``, utility follows from a row's observed shares ``w`` and Stone's index:

    y = (log x - w' log p + l'A(z) l / 2) / D,    D = 1 - l'B l / 2

The map from ``w`` to the errors then has the Jacobian ``J = N / D``, with ``N`` the slope of log
cost in ``y``.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_regularity.base.types import Array, Graph
from pymc_regularity.economics.common.equations import Observed
from pymc_regularity.economics.consumer.easi import densities
from pymc_regularity.economics.consumer.easi.design import Design
from pymc_regularity.economics.consumer.easi.doubts import doubts_of_base, require_distinct_powers
from pymc_regularity.economics.consumer.easi.function import EasiDemands, EasiFunction
from pymc_regularity.economics.consumer.easi.parameters import multipliers
from pymc_regularity.economics.consumer.shares import ShareEquations
from pymc_regularity.numerics.linear.routines import Routine
from pymc_regularity.numerics.linear.stacks import triangular_factor

REFITS = 3  # of the first guess, each with the utility that the last implies
HALVINGS = 30


class _Rows(NamedTuple):
    """The data under one coefficient vector."""

    mixes: Array
    y: Array
    denominators: Array  # D


class EasiShares(ShareEquations):
    """The equations for all budget shares but the last."""

    function: EasiFunction
    is_implicit = True

    def __init__(self, function: EasiFunction, frame: pd.DataFrame, named: Observed) -> None:
        super().__init__(function, frame, named)
        self._design = design = Design(function, self.z)
        self._stone = design.budgets - (self.observed * design.prices).sum(axis=1)
        require_distinct_powers(function, self._stone, design.center)
        zero = np.zeros(len(self.z))
        self._of_a, self._of_b = (design.of_prices(design.columns(zero, k)) for k in (0, 1))

    # At any points, from the utility that the budget buys

    def with_errors(self, betas: Array, z: Array, errors: Array) -> Array:
        """The shares at the points ``z`` that have these errors: draw, row, good."""
        of_all = np.concatenate([errors, -errors.sum(axis=-1, keepdims=True)], axis=-1)
        return EasiDemands(self.function, betas, z, np, of_all).shares[..., :-1]

    def fitted(self, betas: Array, z: Array) -> Array:
        """The shares at the points ``z`` with no errors: draw, row, good."""
        return EasiDemands(self.function, betas, z).shares[..., :-1]

    def symbolic(self, beta: Graph) -> Graph:
        """``fitted`` on the data, as a graph in ``beta``: row, good."""
        return EasiDemands(self.function, beta, pt.constant(self.z), pt).shares[:, :-1]

    def _solved(self, beta: Array, z: Array) -> tuple[Design, EasiDemands, Array]:
        """Where the budget buys no utility, the start of the search stands for it."""
        design, demands = Design(self.function, z), EasiDemands(self.function, beta, z)
        y = demands.utility - design.center
        return design, demands, design.columns(np.where(np.isnan(y), design.starts, y))

    def approximate_jacobian(self, beta: Array, z: Array) -> Array:
        """``jacobian`` with utility held fixed."""
        design, _, columns = self._solved(beta, z)
        return np.tensordot(columns, design.weights[:, :, 1:], axes=1)

    def jacobian(self, beta: Array, z: Array) -> Array:
        """Of ``fitted``: row, good, coefficient. A rise in log cost acts as a cut in the budget."""
        design, demands, columns = self._solved(beta, z)
        slopes = np.nan_to_num(demands.engel_slopes[:, :-1, None])
        direct = np.tensordot(columns, design.weights[:, :, 1:], axes=1)
        return np.asarray(direct - slopes * design.by_row(columns * design.halved)[:, None])

    # On the data, from the utility that the observed shares imply

    def _times_prices(self, columns: Array, mixes: Array) -> Array:
        return np.asarray(np.einsum("ij,ij->i", columns @ mixes, self._design.prices))

    def _rows(self, beta: Array) -> _Rows:
        mixes = self._design.mixes(beta)
        denominators = 1 - self._times_prices(self._of_b, mixes)
        y = (self._stone + self._times_prices(self._of_a, mixes)) / denominators
        return _Rows(mixes, y, denominators)

    def _cost_slopes(self, rows: _Rows) -> Array:
        design = self._design
        return 1 + self._times_prices(design.columns(rows.y, 1) * design.halved, rows.mixes)

    def _moving_utility(self, rows: _Rows) -> Array:
        """Columns whose ``by_row`` is the gradient of ``y``."""
        return (self._of_a + self._of_b * rows.y[:, None]) / rows.denominators[:, None]

    def residuals(self, betas: Array) -> Array:
        """Of the data, with any effects still in: draw, row, good."""
        fitted = [self._design.columns(rows.y) @ rows.mixes for rows in map(self._rows, betas)]
        return np.asarray(self.observed - np.array(fitted))

    def log_volumes(self, betas: Array) -> Array:
        """``log J``, or minus infinity where ``N`` or ``D`` is not positive: draw, row."""
        values = np.full((len(betas), len(self.z)), -np.inf)
        for row, rows in zip(values, map(self._rows, betas), strict=True):
            slopes = self._cost_slopes(rows)
            np.log(
                slopes / rows.denominators, out=row, where=(slopes > 0) & (rows.denominators > 0)
            )
        return values

    def volume_gradients(self, beta: Array, weights: Array | None = None) -> Array:
        """Of ``log_volumes`` in the coefficients: by row, or summed with the rows' ``weights``."""
        design, rows = self._design, self._rows(beta)
        bends = self._times_prices(design.columns(rows.y, 2), rows.mixes)
        of_slopes = design.columns(rows.y, 1) * design.halved
        of_slopes += bends[:, None] * self._moving_utility(rows)
        columns = of_slopes / self._cost_slopes(rows)[:, None]
        columns += self._of_b / rows.denominators[:, None]
        if weights is None:
            return design.by_row(columns)
        return design.pull_back(columns.T @ (weights[:, None] * design.prices))

    def pull_back(self, beta: Array, weights: Array, z: Array) -> Array:
        """The gradient of ``(weights * (observed - residuals)).sum()``. ``z`` is the data's."""
        design, rows = self._design, self._rows(beta)
        in_y = (design.columns(rows.y, 1) @ rows.mixes * weights).sum(axis=1, keepdims=True)
        through_y = self._moving_utility(rows).T @ (in_y * design.prices)
        return design.pull_back(design.columns(rows.y).T @ weights + through_y)

    def approximate_tangent(self, x: Array) -> tuple[Array, Array]:
        """With utility held fixed."""
        return self._design.columns(self._rows(x).y), self._design.weights

    def tangent(self, x: Array) -> tuple[Array, Array]:
        """That, and each matrix entry's effect on ``y`` times the shares' slopes in ``y``.

        The slopes span few directions, and each of those takes one set of features.
        """
        design, rows, sizes = self._design, self._rows(x), self.function.sizes
        slopes = design.columns(rows.y, 1) @ rows.mixes
        rank = sizes.order + sizes.shifters_by_utility + sizes.prices_by_utility * sizes.goods
        directions = np.linalg.svd(triangular_factor(slopes))[2][:rank]
        first, second = np.tril_indices(sizes.goods)
        moving = self._moving_utility(rows)[:, sizes.curves :].reshape(len(slopes), -1, sizes.goods)
        of_y = moving[:, :, first] * design.prices[:, None, second] * (2 - (first == second))
        changes = design.to_theta[sizes.curves * sizes.goods :].copy()  # from the entries at x
        changes[:, 0] = -changes[:, 1:] @ x
        features = (slopes @ directions.T)[:, :, None] * of_y.reshape(len(slopes), 1, -1)
        weights = directions[:, None, :, None] * changes[:, None]
        return (
            np.hstack([design.columns(rows.y), features.reshape(len(slopes), -1)]),
            np.vstack([design.weights, *weights]),
        )

    def weighted_density(self, roots: Array) -> Routine:
        """``|E'E| ** (-rows / 2)`` for errors times ``roots``, times the Jacobians."""
        design = self._design
        table = densities.rows_table(
            design.prices, design.shifters, self._stone, self.observed, roots
        )
        settings = np.array([*design.sizes, len(roots)], dtype=float)
        return Routine(densities.rows_density, settings, table, design.to_theta)

    def _graphs(self, beta: Graph, observed: Graph) -> tuple[Graph, Graph, Graph]:
        """The fitted shares, ``N`` and ``D``."""
        design, prices = self._design, self._design.prices
        mixes = (design.to_theta[:, 0] + pt.dot(design.to_theta[:, 1:], beta))[design.positions]

        def times_prices(columns: Graph) -> Graph:
            return (pt.dot(columns, mixes) * prices).sum(axis=1)

        def columns_of(powers: list[Graph]) -> Graph:
            curves, matrices = multipliers(design.sizes, powers, list(design.shifters.T))
            parts = [pt.stack(curves, axis=1), *(each[:, None] * prices for each in matrices)]
            return pt.concatenate(parts, axis=1)

        denominators = 1 - times_prices(self._of_b)
        stone = design.budgets - (pt.as_tensor(observed) * prices).sum(axis=1)
        y = (stone + times_prices(self._of_a)) / denominators
        powers = [pt.ones_like(y)]
        for _ in range(design.sizes.order):
            powers.append(powers[-1] * y)
        slopes = [pt.zeros_like(y), *(r * lower for r, lower in enumerate(powers[:-1], 1))]
        cost_slopes = 1 + times_prices(columns_of(slopes) * design.halved)
        return pt.dot(columns_of(powers), mixes), cost_slopes, denominators

    def symbolic_residuals(self, beta: Graph, observed: Graph) -> Graph:
        """Of any shares ``observed`` at the data's points, as a graph: row, good."""
        return observed - self._graphs(beta, observed)[0]

    def symbolic_log_volumes(self, beta: Graph, observed: Graph) -> Graph:
        """``log_volumes`` for any shares ``observed``, as a graph."""
        _, slopes, denominators = self._graphs(beta, observed)
        return pt.switch((slopes > 0) & (denominators > 0), pt.log(slopes / denominators), -np.inf)

    # The start

    def _least_squares(self, y: Array) -> Array:
        """Over the shares of all the goods, so that their order makes no difference."""
        design = self._design
        columns = design.columns(y)
        rotated = triangular_factor(np.hstack([columns, self.observed]))
        fitted = np.tensordot(rotated[:, : columns.shape[1]], design.weights, axes=1)
        fitted[:, :, 0] -= rotated[:, columns.shape[1] :]
        of_all = np.vstack([*fitted, fitted.sum(axis=1)])
        lengths = np.linalg.norm(of_all[:, 1:], axis=0) + 1e-300
        return np.asarray(
            np.linalg.lstsq(of_all[:, 1:] / lengths, -of_all[:, 0], 1e-14)[0] / lengths
        )

    def _is_possible(self, beta: Array) -> bool:
        with np.errstate(all="ignore"):
            return bool(np.isfinite(self.log_volumes(beta[None])).all())

    @cached_property
    def _first_guess(self) -> Array:
        guess = self._least_squares(self._stone)
        for _ in range(REFITS):
            if not np.all((rows := self._rows(guess)).denominators > 0):
                break
            guess = self._least_squares(rows.y)
        plain = self.function.initial_coefficients()
        for _ in range(HALVINGS):
            if self._is_possible(guess):
                break
            guess = (guess + plain) / 2
        return guess

    def first_guess(self) -> Array:
        """Least squares with Stone's index, drawn in until every row's ``J`` is positive."""
        return self._first_guess.copy()

    def doubts(self) -> list[str]:
        """Goods that hardly any row buys, and a base that is far from the data."""
        return super().doubts() + doubts_of_base(self.function, self.z)
