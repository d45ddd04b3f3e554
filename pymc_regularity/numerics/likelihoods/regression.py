"""Seemingly unrelated regressions with the error covariance integrated out.

Under a Jeffreys prior on the covariance, the coefficients have density ``|E'E| ** (-rows / 2)``.
Rotating the rows leaves ``E'E`` alone, so a few rows can stand for any number.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from pymc_regularity.base.arrays import Array, triangular_factor
from pymc_regularity.numerics.linear.symmetric import (
    helper,
    inner,
    invert_positive,
    kernel,
    multiply,
    multiply_transposed,
)


@kernel
def workspace(response: Array) -> tuple[Array, Array]:
    return np.empty((2, response.size)), np.empty((len(response), len(response)))


@helper
def log_density(
    columns: Array,
    response: Array,
    rows: int,
    x: Array,
    gradient: Array,
    work: Array,
    scatter: Array,
) -> float:
    """``response`` is equation by row; so is each regressor, flattened. Fills ``gradient``."""
    equations, count = response.shape
    multiply_transposed(columns, x, work[0])
    for a in range(equations):
        errors = work[0, a * count : (a + 1) * count]
        for row in range(count):
            errors[row] = response[a, row] - errors[row]
        for b in range(a + 1):
            scatter[a, b] = scatter[b, a] = inner(errors, work[0, b * count :])
    log_determinant = invert_positive(scatter)
    for a in range(equations):
        weights = work[1, a * count : (a + 1) * count]
        for row in range(count):
            weights[row] = 0.0
        for b in range(equations):
            errors, precision = work[0, b * count :], rows * scatter[a, b]
            for row in range(count):
                weights[row] += precision * errors[row]
    multiply(columns, work[1], gradient)
    return -0.5 * rows * log_determinant


@kernel
def _value_and_gradient(
    columns: Array, response: Array, rows: int, x: Array
) -> tuple[float, Array]:
    gradient = np.empty(len(x))
    work, scatter = workspace(response)
    return log_density(columns, response, rows, x, gradient, work, scatter), gradient


@kernel
def gibbs_sweeps(
    design: Array, response: Array, rows: int, x: Array, count: int, rng: np.random.Generator
) -> Array:
    """Unrestricted draws: the precision given the coefficients, then those given the precision."""
    equations, k = response.shape[1], len(x)
    crossed, pulls = np.zeros((equations, equations, k, k)), np.zeros((equations, equations, k))
    for row in range(len(response)):
        for a in range(equations):
            for b in range(equations):
                for i in range(k):
                    entry = design[row * equations + a, i]
                    pulls[a, b, i] += entry * response[row, b]
                    for j in range(k):
                        crossed[a, b, i, j] += entry * design[row * equations + b, j]
    draws, fitted = np.empty((count, k)), np.empty(response.size)
    for draw in range(count):
        multiply(design, x, fitted)
        errors = response - fitted.reshape(response.shape)
        inverse = errors.T @ errors
        invert_positive(inverse)
        bartlett = np.zeros((equations, equations))
        for a in range(equations):
            bartlett[a, a] = np.sqrt(rng.chisquare(rows - a))
            for b in range(a):
                bartlett[a, b] = rng.standard_normal()
        root = np.linalg.cholesky(inverse) @ bartlett
        precision = (root @ root.T).ravel()
        factor = np.linalg.cholesky((precision @ crossed.reshape(-1, k * k)).reshape(k, k))
        x = precision @ pulls.reshape(-1, k)
        for i in range(k):
            for j in range(i):
                x[i] -= factor[i, j] * x[j]
            x[i] /= factor[i, i]
        for i in range(k - 1, -1, -1):
            x[i] += rng.standard_normal()
            for j in range(i + 1, k):
                x[i] -= factor[j, i] * x[j]
            x[i] /= factor[i, i]
        for i in range(k):
            draws[draw, i] = x[i]
    return draws


def gaussian_log_likelihood(scatter: Array, rows: int) -> Array:
    """At the best error covariance, ``scatter / rows``, constants included."""
    constant = scatter.shape[-1] * (1 + np.log(2 * np.pi))
    return -0.5 * rows * (constant + np.linalg.slogdet(scatter / rows)[1])


@dataclass(frozen=True)
class Regression:
    """``response - design @ x`` has the same cross-products as the ``rows`` true residuals."""

    design: Array  # row, equation, coefficient
    response: Array  # row, equation
    rows: int

    @cached_property
    def arguments(self) -> tuple[Array, Array, int]:
        """In the layout of ``log_density``."""
        return (
            self.design.T.reshape(-1, self.response.size).copy(),
            self.response.T.copy(),
            self.rows,
        )

    def __call__(self, x: Array) -> tuple[float, Array]:
        return _value_and_gradient(*self.arguments, x)

    def linearize(self, x: Array) -> Regression:
        return self

    def scatter(self, x: Array) -> Array:
        errors = self.response - self.design @ x
        return errors.T @ errors

    def log_likelihood(self, x: Array) -> float:
        return float(gaussian_log_likelihood(self.scatter(x), self.rows))

    def substitute(self, center: Array, scale: Array) -> Regression:
        """The regression in ``u``, where ``x = center + scale @ u``."""
        return Regression(self.design @ scale, self.response - self.design @ center, self.rows)

    def _whitened(self, covariance: Array) -> tuple[Array, Array]:
        whiten = np.linalg.inv(np.linalg.cholesky(covariance))
        return whiten @ self.design, self.response @ whiten.T

    def least_squares(self, covariance: Array) -> tuple[Array, Array]:
        """The generalized least squares estimate, and a square root of its covariance."""
        design, response = self._whitened(covariance)
        flat = design.reshape(response.size, -1)
        r = triangular_factor(np.column_stack([flat, response.ravel()]))[: flat.shape[1]]
        scale = solve_triangular(r[:, :-1], np.eye(len(r)), check_finite=False)
        return scale @ r[:, -1], scale

    def newton_step(self, x: Array) -> tuple[Array, Array]:
        """Like ``least_squares`` at the residuals of ``x``, but allowing for their change."""
        covariance = self.scatter(x) / self.rows
        target, scale = self.least_squares(covariance)
        design, response = self._whitened(covariance)
        crossed = np.einsum("rak,rb->abk", design @ scale, response - design @ x)
        change = (crossed + crossed.transpose(1, 0, 2)).reshape(-1, len(x))
        values, vectors = np.linalg.eigh(change.T @ change / (2 * self.rows))
        stretch = vectors / np.sqrt(np.maximum(1 - values, 0.05))
        return x + scale @ stretch @ stretch.T @ np.linalg.solve(scale, target - x), scale @ stretch
