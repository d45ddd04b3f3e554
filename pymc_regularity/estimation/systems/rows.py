"""Residuals that are linear in the coefficients, and their compression."""

from __future__ import annotations

from math import prod
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.equations import Equations
from pymc_regularity.numerics.likelihoods.regression import Regression
from pymc_regularity.numerics.linear.stacks import triangular_factor

MANY_WEIGHTS, SPARSE = 100_000, 0.03  # with a smaller share not zero, a sparse product is faster


class LinearRows(NamedTuple):
    """The residuals are ``observed - features @ weights @ [1, *x]``."""

    features: Array  # row, feature
    weights: Array  # feature, equation, 1 + coefficient
    observed: Array  # row, equation

    @staticmethod
    def from_jacobian(jacobian: Array, residuals: Array, x: Array) -> LinearRows:
        """The tangent at ``x`` of fitted values that are not linear."""
        rows, equations, count = jacobian.shape
        weights = np.zeros((equations * count, equations, 1 + count))
        weights[:, :, 1:] = np.eye(equations * count).reshape(-1, equations, count)
        features = jacobian.reshape(rows, -1)
        used = features.any(axis=0)
        return LinearRows(features[:, used], weights[used], residuals + jacobian @ x)

    @staticmethod
    def constant(residuals: Array) -> LinearRows:
        """Rows that have these residuals, and no coefficients."""
        return LinearRows(residuals[:, :0], np.zeros((0, residuals.shape[1], 1)), residuals)

    @property
    def columns(self) -> Array:
        """The features beside the observations: all that a transform of the rows must act on."""
        return np.hstack([self.features, self.observed])

    def residuals(self, x: Array) -> Array:
        """Row, equation."""
        return self.observed - self.features @ (self.weights @ np.append(1.0, x))

    def substitute(self, center: Array, scale: Array) -> LinearRows:
        """In ``u``, where ``x = center + scale @ u``, with the residuals at 0 as observations."""
        slopes = self.weights[:, :, 1:] @ scale
        weights = np.concatenate([np.zeros((*slopes.shape[:2], 1)), slopes], axis=2)
        return LinearRows(self.features, weights, self.residuals(center))

    def regression(self, rotated: Array, rows: float) -> Regression:
        """From any matrix that has the cross-products of the transformed ``columns``."""
        return regression_of(rotated, self.weights, rows)


def regression_of(rotated: Array, weights: Array, rows: float) -> Regression:
    """``LinearRows.regression``, which needs of the rows only their ``weights``."""
    features, observed = np.hsplit(rotated, [len(weights)])
    flat = weights.reshape(len(weights), prod(weights.shape[1:]))
    if flat.size > MANY_WEIGHTS and (places := np.flatnonzero(flat != 0)).size < SPARSE * flat.size:
        flat = csr_array((flat.ravel()[places], np.divmod(places, flat.shape[1])), flat.shape)
    fitted = features @ flat
    # A regressor that cancels to rounding is zero; scaled up, it would pass for information.
    sizes = np.linalg.norm(features, axis=0) @ abs(flat)
    fitted[:, ~(np.sqrt(np.einsum("rk,rk->k", fitted, fitted)) > 1e-13 * sizes)] *= 0.0
    fitted = fitted.reshape(len(fitted), *weights.shape[1:])
    return Regression(fitted[:, :, 1:].copy(), observed - fitted[:, :, 0], rows)


def compress(columns: Array) -> Array:
    """Rotate the rows so that no more remain than there are columns."""
    rotated = columns[:0]
    for part in chunks(len(columns), columns.shape[1]):
        rotated = triangular_factor(np.vstack([rotated, columns[part]]))
    return rotated


def residuals_of(equations: Equations, x: Array) -> Array:
    """Observed less fitted, with any effects still in: row, equation."""
    return equations.residuals(x[None])[0]


def tangent_rows(equations: Equations, x: Array) -> LinearRows:
    """The residuals to first order around ``x``; exact, whatever ``x``, for linear equations."""
    if (terms := equations.terms) is not None:
        return LinearRows(terms.features(equations.z), terms.weights, equations.observed)
    if (tangent := equations.tangent(x)) is not None:
        return LinearRows(*tangent, equations.observed)
    return LinearRows.from_jacobian(
        equations.jacobian(x, equations.z), residuals_of(equations, x), x
    )
