"""The parameters of a censored system, as one vector with no bounds."""

from __future__ import annotations

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.estimation.systems.first_stages import FirstStages


class StateLayout:
    """The coefficients; the first stages' ``shifts``; and a root of the errors' covariance.

    The errors are those of ``m`` latent shares and then of ``q`` first stages. The latter are
    ``least_errors - regressors @ shifts``, for regressors that are uncorrelated and of unit size.
    The root is ``typical @ L``, and the state has L's lower triangle, with logs on the diagonal.
    So zeros stand for least squares.
    """

    def __init__(
        self, count: int, first: FirstStages | None, errors: Array, weights: Array
    ) -> None:
        rows, self.equations = errors.shape
        self.count = count
        self.least_errors = np.zeros((rows, 0))
        self.regressors = np.zeros((rows, 0))
        self._least_squares = self._to_first = np.zeros((0, 0))
        if first is not None:
            triangle = first.to_basis[: first.width, : first.width]
            self._least_squares = first.least_squares
            self._to_first = np.linalg.inv(triangle) * np.sqrt(weights.sum())
            self.least_errors, self.regressors = first.residuals, first.regressors @ self._to_first
        joint = np.hstack([errors, self.least_errors])
        self.typical = np.linalg.cholesky(joint.T * weights @ joint / rows)
        self.size = len(self.typical)
        self.lower = np.tril_indices(self.size)
        self.is_diagonal = self.lower[0] == self.lower[1]
        self.shifts = slice(count, count + self._least_squares.size)
        self.packed = slice(self.shifts.stop, self.shifts.stop + len(self.is_diagonal))

    @property
    def dimensions(self) -> int:
        """The length of a state."""
        return self.packed.stop

    def first_errors(self, state: Array) -> Array:
        """``v``: row, stage."""
        shifts = state[self.shifts].reshape(self._least_squares.shape)
        return self.least_errors - self.regressors @ shifts

    def factors(self, states: Array) -> Array:
        """``L``, on the last two axes."""
        packed = states[..., self.packed]
        factors = np.zeros((*packed.shape[:-1], self.size, self.size))
        factors[..., *self.lower] = np.where(
            self.is_diagonal, np.exp(self.is_diagonal * packed), packed
        )
        return factors

    def roots(self, states: Array) -> Array:
        """Cholesky factors of the covariance of all the errors."""
        return self.typical @ self.factors(states)

    def pack(self, covariances: Array) -> Array:
        """The part of a state that has each covariance."""
        entries = np.linalg.solve(self.typical, np.linalg.cholesky(covariances))[..., *self.lower]
        return np.log(entries, where=self.is_diagonal, out=entries)

    def pull_back(self, state: Array, in_covariance: Array) -> Array:
        """From gradients in the covariance, on the last two axes, to those in its packed root."""
        factor = self.factors(state)
        in_factor = 2 * self.typical.T @ in_covariance @ (self.typical @ factor)
        return in_factor[..., *self.lower] * np.where(self.is_diagonal, factor[self.lower], 1.0)

    @property
    def jeffreys_slopes(self) -> Array:
        """Jeffreys's log prior, with its Jacobian, is linear in the state: ``-i log L_ii``."""
        slopes = np.zeros(self.dimensions)
        slopes[self.packed] = -self.lower[0] * self.is_diagonal
        return slopes

    # What a posterior records

    @property
    def to_first_stage(self) -> tuple[Array, Array]:
        """``Pi``, flattened, is the first of these plus the second times the shifts."""
        stages = np.eye(self._least_squares.shape[1])
        return self._least_squares.ravel(), np.kron(self._to_first, stages)

    def recorded(self, states: Array) -> tuple[Array, Array]:
        """``Pi``, and the covariance's lower triangle, each on the last axis."""
        offset, matrix = self.to_first_stage
        roots = self.roots(states)
        return offset + states[..., self.shifts] @ matrix.T, (roots @ roots.mT)[..., *self.lower]

    def from_recorded(self, betas: Array, firsts: Array, triangles: Array) -> Array:
        """The states that have these: draw, entry."""
        offset, matrix = self.to_first_stage
        covariances = np.empty((len(betas), self.size, self.size))
        covariances[:, *self.lower] = covariances[:, *self.lower[::-1]] = triangles
        shifts = np.linalg.solve(matrix, (firsts - offset).T).T
        return np.hstack([betas, shifts, self.pack(covariances)])
