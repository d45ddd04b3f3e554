"""Seemingly unrelated regressions with the error covariance integrated out.

Under a Jeffreys prior on the covariance, the coefficients have density ``|E'E| ** (-rows / 2)``,
for the matrix of residuals ``E`` (Zellner 1971, chapter 8). Its gradient is
``rows * X' vec(E (E'E) ** -1)``. Rotating the rows leaves ``E'E`` alone, so a few rows can stand
for any number.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy.linalg import solve_triangular

from pymc_regularity.base.types import Array, Fields
from pymc_regularity.numerics.linear.compiling import helper, kernel
from pymc_regularity.numerics.linear.products import inner, multiply, multiply_transposed
from pymc_regularity.numerics.linear.routines import Routine
from pymc_regularity.numerics.linear.stacks import triangular_factor
from pymc_regularity.numerics.linear.symmetric import invert_positive

LOST_PIVOT = 1e-14  # of its diagonal entry, under which it is rounding
FLATTEST_CURVATURE = 0.05  # caps a Newton step at 20 plain ones, as the likelihood is not concave


class RegressionArrays(NamedTuple):
    """A regression, laid out so that the kernels read memory in order.

    Rotated rows are triangular, so an equation with few regressors has them in its first few rows.
    """

    columns: Array  # coefficient, then each equation's first ``lengths`` rows in turn
    lengths: Array
    response: Array  # equation, row
    rows: float  # the exponent's: how many rows these stand for
    known_variance: bool  # if so it is 1, and the density is normal


class Workspace(NamedTuple):
    """What an evaluation of the density writes to."""

    errors: Array  # equation, row
    weighted: Array  # the errors times ``rows (E'E) ** -1``
    scatter: Array  # E'E, then its inverse


@kernel
def new_workspace(equations: int, count: int) -> Workspace:
    """Scratch arrays for ``count`` rows, so that a trajectory allocates nothing."""
    shape = (equations, count)
    return Workspace(np.empty(shape), np.empty(shape), np.empty((equations, equations)))


@helper
def weigh_errors(rows: float, signs: Array, work: Workspace) -> float:
    """From ``work.errors``, the log density. Fills ``work.weighted``, its gradient in the fit.

    ``signs`` is empty, or gives each row's sign in the cross-products.
    """
    errors, weighted, scatter = work
    equations, count = errors.shape
    for a in range(equations):
        for b in range(a + 1):
            total = 0.0
            if len(signs):
                for row in range(count):
                    total += signs[row] * errors[a, row] * errors[b, row]
            else:
                total = inner(errors[a], errors[b])
            scatter[a, b] = scatter[b, a] = total
    log_determinant = invert_positive(scatter)
    for a in range(equations):
        multiply_transposed(errors, scatter[a], weighted[a])
        for row in range(count):
            weighted[a, row] *= rows
        for row in range(len(signs)):
            weighted[a, row] *= signs[row]
    return -0.5 * rows * log_determinant


@kernel
def density_of_errors(errors: Array, rows: float) -> tuple[float, Array]:
    """From errors by row and equation: the log density, and its gradient in the fit."""
    work = new_workspace(errors.shape[1], errors.shape[0])
    for a in range(errors.shape[1]):
        for row in range(errors.shape[0]):
            work.errors[a, row] = errors[row, a]
    height = weigh_errors(rows, np.empty(0), work)
    return height, np.ascontiguousarray(work.weighted.T)


@helper
def fill_errors(regression: RegressionArrays, x: Array, errors: Array) -> None:
    """Write the residuals at ``x`` into ``errors``, by equation and row."""
    flat = errors.reshape(errors.size)
    multiply_transposed(regression.columns, x, flat)
    equations, count = errors.shape
    end = regression.columns.shape[1]
    for a in range(equations - 1, -1, -1):  # from the back, as the fits spread out in place
        length = regression.lengths[a]
        end -= length
        for row in range(length, count):
            errors[a, row] = regression.response[a, row]
        for row in range(length - 1, -1, -1):
            errors[a, row] = regression.response[a, row] - flat[end + row]


@helper
def pull_back(regression: RegressionArrays, in_fit: Array, gradient: Array) -> None:
    """From a gradient in the fit, which is overwritten, to that in the coefficients."""
    flat = in_fit.reshape(in_fit.size)
    start = regression.lengths[0]
    for a in range(1, len(in_fit)):
        for row in range(regression.lengths[a]):
            flat[start + row] = in_fit[a, row]
        start += regression.lengths[a]
    multiply(regression.columns, flat, gradient)


@helper
def log_density(regression: RegressionArrays, x: Array, gradient: Array, work: Workspace) -> float:
    """The log density of the coefficients ``x``, up to a constant. Also fills ``gradient``."""
    fill_errors(regression, x, work.errors)
    if regression.known_variance:
        errors = work.errors.reshape(work.errors.size)
        height = -inner(errors, errors) / 2
        pull_back(regression, work.errors, gradient)
        return height
    height = weigh_errors(regression.rows, x[:0], work)
    pull_back(regression, work.weighted, gradient)
    return height


@kernel
def _value_and_gradient(fields: Fields, x: Array) -> tuple[float, Array]:
    regression = RegressionArrays(*fields)
    gradient = np.empty(len(x))
    work = new_workspace(*regression.response.shape)
    return log_density(regression, x, gradient, work), gradient


@kernel
def _routine(settings: Array, table: Array, x: Array, gradient: Array) -> float:
    """The table is the columns, and then the response. See ``Regression.as_routine``."""
    response = table[-1].reshape((int(settings[0]), -1))
    lengths = np.full(len(response), response.shape[1])
    regression = RegressionArrays(table[:-1], lengths, response, settings[1], settings[2] > 0)
    return log_density(regression, x, gradient, new_workspace(*response.shape))


def gaussian_log_likelihood(scatter: Array, rows: float) -> float:
    """At the best error covariance, ``scatter / rows``, constants included.

    Huge residuals in one row make the scatter singular in floating point. That is no good fit.
    """
    try:
        pivots = np.diag(np.linalg.cholesky(scatter)) ** 2
    except np.linalg.LinAlgError:
        return -np.inf
    if not np.all(pivots > LOST_PIVOT * np.diag(scatter)):
        return -np.inf
    return float(-0.5 * rows * np.sum(1 + np.log(2 * np.pi * pivots / rows)))


def inverse_wishart_root(scatter: Array, freedom: int, rng: np.random.Generator) -> Array:
    """A square root of one draw of the error covariance, by Bartlett's decomposition."""
    size = len(scatter)
    bartlett = np.tril(rng.standard_normal((size, size)), -1)
    bartlett += np.diag(np.sqrt(rng.chisquare(freedom - np.arange(size))))
    return np.linalg.cholesky(scatter) @ np.linalg.inv(bartlett).T


def _least_squares(design: Array, response: Array) -> tuple[Array, Array]:
    flat = design.reshape(response.size, -1)
    r = triangular_factor(np.column_stack([flat, response.ravel()]))[: flat.shape[1]]
    scale = solve_triangular(r[:, :-1], np.eye(len(r)), check_finite=False)
    return scale @ r[:, -1], scale


@dataclass(frozen=True)
class Regression:
    """``response - design @ x`` has the same cross-products as the ``rows`` true residuals."""

    design: Array  # row, equation, coefficient
    response: Array  # row, equation
    rows: float
    known_variance: ClassVar[bool] = False

    @cached_property
    def arrays(self) -> RegressionArrays:
        """The regression as the kernels take it."""
        rows = np.arange(len(self.design))[:, None]
        lengths = np.where(self.design.any(axis=2), 1 + rows, 0).max(axis=0, initial=0)
        columns = np.ascontiguousarray(self.design.T[:, (rows < lengths).T])
        return RegressionArrays(
            columns, lengths, self.response.T.copy(), float(self.rows), self.known_variance
        )

    def __call__(self, x: Array) -> tuple[float, Array]:
        """The log density of the coefficients under flat priors, and its gradient."""
        return _value_and_gradient(tuple(self.arrays), x)

    def as_routine(self, to_argument: Array) -> Routine | None:
        """The same density, by a routine of ``to_argument @ [1, *x]``; None unless that fixes x."""
        offset, slopes = to_argument[:, 0], to_argument[:, 1:]
        back = np.linalg.pinv(slopes)
        if not np.allclose(back @ slopes, np.eye(len(back)), rtol=0, atol=1e-12):
            return None
        moved = self.substitute(-back @ offset, back)
        settings = np.array([self.response.shape[1], self.rows, self.known_variance], dtype=float)
        table = np.vstack(
            [moved.design.T.reshape(len(slopes), -1), moved.response.T.ravel()]
        ).copy()
        return Routine(_routine, settings, table, to_argument)

    def linearize(self, x: Array) -> Regression:
        """Itself, as it is linear already."""
        return self

    def scatter(self, x: Array) -> Array:
        """``E'E``, the cross-products of the residuals at ``x``."""
        errors = self.response - self.design @ x
        return errors.T @ errors

    def covariance(self, x: Array) -> Array:
        """The error covariance that is most likely at ``x``."""
        return self.scatter(x) / self.rows

    def log_likelihood(self, x: Array) -> float:
        """At the best error covariance, constants included."""
        return gaussian_log_likelihood(self.scatter(x), self.rows)

    def substitute(self, center: Array, scale: Array) -> Self:
        """The regression in ``u``, where ``x = center + scale @ u``."""
        return type(self)(self.design @ scale, self.response - self.design @ center, self.rows)

    def _whitened(self, covariance: Array) -> tuple[Array, Array]:
        whiten = solve_triangular(
            np.linalg.cholesky(covariance), np.eye(len(covariance)), lower=True
        )
        return whiten @ self.design, self.response @ whiten.T

    def least_squares(self, covariance: Array) -> tuple[Array, Array]:
        """The generalized least squares estimate, and a square root of its covariance."""
        return _least_squares(*self._whitened(covariance))

    def standard_errors(self, x: Array) -> Array:
        """A square root of the estimate's covariance, at the residuals of ``x``."""
        return self.least_squares(self.covariance(x))[1]

    def newton_step(self, x: Array) -> tuple[Array, Array]:
        """Like ``least_squares`` at the residuals of ``x``, but allowing for their change.

        In coordinates where least squares has unit information, the negative Hessian of the log
        likelihood is ``I - D'D / (2 rows)``. Column ``k`` of ``D`` is the change in the whitened
        cross-products along coordinate ``k``.
        """
        covariance = self.covariance(x)
        design, response = self._whitened(covariance)
        target, scale = _least_squares(design, response)
        crossed = np.tensordot(response - design @ x, design, axes=(0, 0)) @ scale
        change = (crossed + crossed.transpose(1, 0, 2)).reshape(-1, len(x))
        values, vectors = np.linalg.eigh(change.T @ change / (2 * self.rows))
        stretch = vectors / np.sqrt(np.maximum(1 - values, FLATTEST_CURVATURE))
        step = scale @ stretch @ stretch.T @ np.linalg.solve(scale, target - x)
        return x + step, scale @ stretch


class NormalDensity(Regression):
    """A normal density of the coefficients, as one equation whose errors have variance 1."""

    known_variance = True

    @classmethod
    def around(cls, mean: Array, root: Array) -> NormalDensity:
        """With the covariance ``root @ root.T``."""
        whiten = np.linalg.inv(root)
        return cls(whiten[:, None], (whiten @ mean)[:, None], len(mean))

    def covariance(self, x: Array) -> Array:
        """The known variance."""
        return np.eye(1)

    def log_likelihood(self, x: Array) -> float:
        """Minus half the squared distance from the mean, in standard deviations."""
        return -self.scatter(x).item() / 2

    def newton_step(self, x: Array) -> tuple[Array, Array]:
        """The log density is quadratic, so one step reaches the mean."""
        return self.least_squares(self.covariance(x))
