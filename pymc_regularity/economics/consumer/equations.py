"""An almost ideal system's equations: all the budget shares but the last."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy.linalg import null_space

from pymc_regularity.base.types import Array, Graph
from pymc_regularity.economics.common.equations import (
    Observed,
)
from pymc_regularity.economics.consumer import densities, kernels
from pymc_regularity.economics.consumer.expansion import ShareExpansion
from pymc_regularity.economics.consumer.function import DemandFunction, Demands
from pymc_regularity.economics.consumer.shares import ShareEquations
from pymc_regularity.numerics.linear.routines import Routine
from pymc_regularity.numerics.walls.mapped import AffineMap

# Starts for the quadratic system: by how many standard deviations of the data's own shares the
# guessed beta is moved. Its peaks differ in beta, which deflates the quadratic term.
BETA_SPREADS = (0.1, 0.3, 1.0)
GUESSES_EACH = 4
ALPHA0_REACH = 3.0  # in logs, from the data: a subsistence twenty times too small or too large


class BudgetShares(ShareEquations):
    """Those of an almost ideal system, computed by compiled kernels."""

    function: DemandFunction

    def __init__(self, function: DemandFunction, frame: pd.DataFrame, named: Observed) -> None:
        super().__init__(function, frame, named)
        self._model = function.kernel_model
        self._fields = tuple(self._model)
        self._points = function.points(self.z)

    def _points_at(self, z: Array) -> Array:
        return self._points if z is self.z else self.function.points(z)

    def fitted(self, betas: Array, z: Array) -> Array:
        """The fitted shares at the points ``z``: draw, row, good."""
        points = self._points_at(z)
        return np.array(
            [kernels.shares_at(self._fields, t, points) for t in self.function.thetas(betas)]
        )

    def jacobian(self, beta: Array, z: Array) -> Array:
        """The fitted shares' derivatives in the coefficients: row, good, coefficient."""
        slopes = kernels.share_jacobian(self._model, self.function.thetas(beta), self._points_at(z))
        return slopes @ self.function.to_theta[:, 1:]

    def approximate_jacobian(self, beta: Array, z: Array) -> Array:
        """``jacobian`` with the price index held fixed, as Stone's index would hold it.

        The index acts on the shares only through beta and lambda, so those are set to zero.
        """
        theta = self.function.thetas(beta).copy()
        parameters = kernels.parameters_in(self._model, theta)
        parameters.beta[:] = 0.0
        parameters.lambdas[:] = 0.0
        slopes = kernels.share_jacobian(self._model, theta, self._points_at(z))
        return slopes @ self.function.to_theta[:, 1:]

    def pull_back(self, beta: Array, weights: Array, z: Array) -> Array:
        """The gradient in the coefficients of ``(weights * fitted).sum()``."""
        theta = self.function.thetas(beta)
        gradient = kernels.share_gradient(self._fields, theta, self._points_at(z), weights)
        return gradient @ self.function.to_theta[:, 1:]

    @cached_property
    def _expansion(self) -> ShareExpansion:
        return ShareExpansion(self.function, self._points)

    @property
    def expansion(self) -> ShareExpansion | None:
        """None for the quadratic system."""
        return None if self._model.quadratic else self._expansion

    def tangent(self, x: Array) -> tuple[Array, Array]:
        """The expansion's columns and weights, and beside them those of any quadratic term."""
        features, weights = self._expansion.columns, self._expansion.weights(x)
        if not self._model.quadratic:
            return features, weights
        more_features, more_weights = self._expansion.quadratic_tangent(x)
        return np.hstack([features, more_features]), np.vstack([weights, more_weights])

    def expanded_density(self, rotated: Array, freedom: float) -> Routine:
        """Of the system with no quadratic term, at a cost free of the rows."""
        table = densities.linear_table(self._model, rotated)
        settings = np.array([*self._model, freedom], dtype=float)
        return Routine(densities.linear_density, settings, table, self.function.to_theta)

    def weighted_density(self, roots: Array) -> Routine | None:
        """Of the quadratic system, which reads every row."""
        if not self._model.quadratic:
            return None
        table = densities.rows_table(self._points, self.observed, roots)
        settings = np.array([*self._model, len(roots)], dtype=float)
        return Routine(densities.rows_density, settings, table, self.function.to_theta)

    def symbolic(self, beta: Graph) -> Graph:
        """The fitted shares on the data, as a graph in ``beta``: row, good."""
        return Demands(self.function, beta, pt.constant(self.z), pt).shares[:, :-1]

    def _free_part(self, theta: Array) -> Array:
        to_theta = self.function.to_theta
        return np.linalg.lstsq(to_theta[:, 1:], theta - to_theta[:, 0])[0]

    def first_guess(self) -> Array:
        """The coefficients that hold every share at its mean."""
        theta = np.zeros(len(self.function.to_theta))
        theta[: self._model.goods] = self.observed.mean(axis=0)
        return self._free_part(theta)

    def other_guesses(self, estimate: Array) -> list[Array]:
        """Further starts for the quadratic system, whose likelihood has several peaks.

        Each has another beta, with alpha and lambda set to keep the mean shares and their slopes in
        real expenditure.
        """
        if not self._model.quadratic:
            return []
        rng = np.random.default_rng(0)
        features = kernels.features_at(
            self._model,
            kernels.parameters_in(self._model, self.function.thetas(self.first_guess())),
            self._points,
        )
        real = features[:, kernels.REAL]
        centred = real - real.mean()
        slopes = centred @ self.observed / (centred @ centred)
        guesses = []
        for spread in np.repeat(BETA_SPREADS, GUESSES_EACH):
            theta = np.zeros(len(self.function.to_theta))
            p = kernels.parameters_in(self._model, theta)
            p.beta[:] = slopes + spread * rng.standard_normal(len(slopes))
            deflated = np.mean(real * np.exp(-self._points[:, : len(slopes)] @ p.beta))
            p.lambdas[:] = (slopes - p.beta) / (2 * deflated)
            p.alpha[:] = self.observed.mean(axis=0) - (p.beta + p.lambdas * deflated) * real.mean()
            guesses.append(self._free_part(theta))
        return guesses

    def nested_embedding(self) -> AffineMap | None:
        """For the quadratic system, the coefficients at which every lambda is zero."""
        if not self._model.quadratic:
            return None
        lambdas = self.function.to_all_goods["lambda"][:, 1:] @ self.function.to_theta
        offset = np.linalg.lstsq(lambdas[:, 1:], -lambdas[:, 0])[0]
        axes = null_space(lambdas[:, 1:])
        return AffineMap(offset, axes) if 0 < axes.shape[1] < len(offset) else None

    def doubts(self) -> list[str]:
        """Goods that hardly any row buys, and an ``alpha0`` that does not suit the data."""
        return super().doubts() + self._doubts_of_alpha0()

    def _doubts_of_alpha0(self) -> list[str]:
        """An ``alpha0`` far from log expenditure over Stone's index, in the quadratic system."""
        goods = self._model.goods + 1
        real = np.log(self.z[:, goods]) - np.log(self.z[:, :goods]) @ self.all_shares.mean(axis=0)
        alpha0, low, high = self._model.alpha0, real.min(), real.max()
        if (
            not self._model.quadratic
            or low - ALPHA0_REACH < alpha0 < np.median(real) + ALPHA0_REACH
        ):
            return []
        return [
            f"alpha0={alpha0:g} is far from the data, whose log real expenditure runs from "
            f"{low:.2f} to {high:.2f}. The quadratic system depends on it, so these results would "
            f"change with the unit of money. Give alpha0={np.floor(10 * low - 1) / 10:g}."
        ]
