"""The posterior of equations that are not linear in the coefficients, without compiling them.

The errors are normal and independent, and the equations can pull a gradient back themselves.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import qr, solve_triangular

from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.equations import Equations
from pymc_regularity.estimation.systems.rows import compress, residuals_of
from pymc_regularity.estimation.systems.whitening import Whitening
from pymc_regularity.numerics.likelihoods.regression import density_of_errors
from pymc_regularity.numerics.optimisation.peaks import Density

REDUNDANT = 1e-12  # a direction this much smaller than the largest is rounding


class RowsDensity:
    """``|E'E| ** (-n / 2)`` and its gradient, from all the rows."""

    def __init__(self, equations: Equations, whitening: Whitening) -> None:
        self.equations = equations
        self.whitening = whitening

    def __call__(self, x: Array) -> tuple[float, Array]:
        whitened = self.whitening(residuals_of(self.equations, x))
        height, weights = density_of_errors(whitened, float(self.whitening.freedom))
        if not height < np.inf:
            return -np.inf, np.zeros(len(x))
        in_the_fit = self.whitening.times_precision(weights)
        return float(height), self.equations.pull_back(x, in_the_fit, self.equations.z)


class AnchoredDensity:
    """``RowsDensity``, at a cost free of the rows.

    If fitted values are always a mix of ``k`` columns, those at ``k`` anchor rows determine the
    rest: ``fitted = B @ fitted(anchors)``. A pivoted QR picks anchors that keep ``B`` small. The
    rows of ``[B, observed]`` are then rotated into a few, as for a linear system.
    """

    def __init__(self, equations: Equations, whitening: Whitening, columns: Array) -> None:
        self.equations = equations
        self._freedom = float(whitening.freedom)
        triangle, order = qr(columns.T, mode="r", pivoting=True)
        sizes = np.abs(np.diag(triangle))
        rank = int(np.sum(sizes > REDUNDANT * sizes[0]))
        mixes = np.empty((len(columns), rank))
        mixes[order] = solve_triangular(triangle[:rank, :rank], triangle[:rank]).T
        self._anchors = equations.z[order[:rank]]
        rotated = compress(whitening(np.hstack([mixes, equations.observed])))
        self._mixes = np.ascontiguousarray(rotated[:, :rank])
        self._observed = np.ascontiguousarray(rotated[:, rank:])

    def __call__(self, x: Array) -> tuple[float, Array]:
        fitted = self.equations.fitted(x[None], self._anchors)[0]
        height, weights = density_of_errors(self._observed - self._mixes @ fitted, self._freedom)
        if not height < np.inf:
            return -np.inf, np.zeros(len(x))
        return height, self.equations.pull_back(x, self._mixes.T @ weights, self._anchors)


def nonlinear_density(equations: Equations, whitening: Whitening) -> Density:
    """By anchors, if that at least halves the rows."""
    columns = equations.spanning_columns()
    if columns is None or len(columns) < 2 * columns.shape[1]:
        return RowsDensity(equations, whitening)
    return AnchoredDensity(equations, whitening, columns)
