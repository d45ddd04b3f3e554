"""Equations that are not linear in the coefficients, under an error structure."""

from __future__ import annotations

import numpy as np
from scipy.linalg import qr, solve_triangular

from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.equations import Equations
from pymc_regularity.estimation.systems.errors.normal import Independent, Profile
from pymc_regularity.estimation.systems.rows import LinearRows, compress
from pymc_regularity.numerics.likelihoods.autoregression import SLOPE_STEP
from pymc_regularity.numerics.likelihoods.regression import Regression, density_of_errors
from pymc_regularity.numerics.optimisation.peaks import Density

NO_COEFFICIENTS = np.zeros(0)
REDUNDANT = 1e-12  # a direction this much smaller than the largest is rounding


def residuals_of(equations: Equations, x: Array) -> Array:
    return equations.observed - equations.fitted(x[None], equations.z)[0]


def tangent_rows(equations: Equations, x: Array) -> LinearRows:
    """Exact, whatever ``x``, if the equations are linear."""
    if (terms := equations.terms) is not None:
        return LinearRows(terms.features(equations.z), terms.weights, equations.observed)
    return LinearRows.from_jacobian(
        equations.jacobian(x, equations.z), residuals_of(equations, x), x
    )


class NonlinearProfile:
    """As a ``Profile``, but it goes back to the rows each time."""

    def __init__(self, equations: Equations, errors: Independent) -> None:
        self.equations = equations
        self.errors = errors

    def linearize(self, x: Array) -> Regression:
        return self.errors.profile(tangent_rows(self.equations, x)).linearize(x)

    def _at(self, x: Array) -> Profile | None:
        residuals = residuals_of(self.equations, x)
        finite = np.isfinite(residuals**2).all()
        return self.errors.profile(LinearRows.constant(residuals)) if finite else None

    def rho(self, x: Array, integrated: bool = False) -> float | None:
        profile = self._at(x)
        return None if profile is None else profile.rho(NO_COEFFICIENTS, integrated)

    def log_likelihood(self, x: Array) -> float:
        profile = self._at(x)
        return -np.inf if profile is None else profile.log_likelihood(NO_COEFFICIENTS)


class RowsDensity:
    """The posterior under flat priors, for equations that can pull a gradient back themselves."""

    def __init__(self, equations: Equations, errors: Independent) -> None:
        self.equations = equations
        self.errors = errors
        self._independent = errors.whitening()

    def _given(self, residuals: Array, logit: float | None) -> tuple[float, Array]:
        """The log density, and its gradient in the fitted values."""
        whitening = self._independent
        height = 0.0
        if logit is not None:
            rho = np.tanh(logit / 2)
            whitening = self.errors.whitening(rho)
            height = residuals.shape[1] * whitening.log_volume() + np.log1p(-(rho**2))
        fit, weights = density_of_errors(whitening(residuals), float(self.errors.freedom))
        return height + fit, whitening.times_precision(weights)

    def __call__(self, x: Array) -> tuple[float, Array]:
        beta, logit = (x[:-1], x[-1]) if self.errors.has_rho else (x, None)
        residuals = residuals_of(self.equations, beta)
        height, weights = self._given(residuals, logit)
        if not height < np.inf:
            return -np.inf, np.zeros(len(x))
        gradient = self.equations.pull_back(beta, weights, self.equations.z)
        if logit is not None:
            above, below = (self._given(residuals, logit + s * SLOPE_STEP)[0] for s in (1, -1))
            gradient = np.append(gradient, (above - below) / (2 * SLOPE_STEP))
        return float(height), gradient


class AnchoredDensity:
    """``RowsDensity`` with no rho, at a cost free of the rows.

    If fitted values are always a mix of ``k`` columns, those at ``k`` anchor rows determine the
    rest: ``fitted = B @ fitted(anchors)``. A pivoted QR picks anchors that keep ``B`` small. The
    rows of ``[B, observed]`` are then rotated into a few, as for a linear system.
    """

    def __init__(self, equations: Equations, errors: Independent, columns: Array) -> None:
        self.equations = equations
        self._freedom = float(errors.freedom)
        triangle, order = qr(columns.T, mode="r", pivoting=True)
        sizes = np.abs(np.diag(triangle))
        rank = int(np.sum(sizes > REDUNDANT * sizes[0]))
        mixes = np.empty((len(columns), rank))
        mixes[order] = solve_triangular(triangle[:rank, :rank], triangle[:rank]).T
        self._anchors = equations.z[order[:rank]]
        rotated = compress(errors.whitening()(np.hstack([mixes, equations.observed])))
        self._mixes = np.ascontiguousarray(rotated[:, :rank])
        self._observed = np.ascontiguousarray(rotated[:, rank:])

    def __call__(self, x: Array) -> tuple[float, Array]:
        fitted = self.equations.fitted(x[None], self._anchors)[0]
        height, weights = density_of_errors(self._observed - self._mixes @ fitted, self._freedom)
        if not height < np.inf:
            return -np.inf, np.zeros(len(x))
        return height, self.equations.pull_back(x, self._mixes.T @ weights, self._anchors)


def nonlinear_density(equations: Equations, errors: Independent) -> Density | None:
    """None if only compiling the equations' graph would make it fast."""
    if not equations.has_pull_back:
        return None
    columns = None if errors.has_rho else equations.spanning_columns()
    if columns is None or len(columns) < 2 * columns.shape[1]:
        return RowsDensity(equations, errors)
    return AnchoredDensity(equations, errors, columns)
