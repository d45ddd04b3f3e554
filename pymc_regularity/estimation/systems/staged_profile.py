"""The likelihood of ``stages`` in the coefficients alone, for the search for its peaks."""

from __future__ import annotations

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.equations import Equations
from pymc_regularity.estimation.systems.first_stages import FirstStages
from pymc_regularity.estimation.systems.rows import LinearRows, regression_of, tangent_rows
from pymc_regularity.estimation.systems.stages import (
    density_sum,
    fixed_features,
    rotated_beside,
    staged_parts,
    stages_of,
    volume_weights,
)
from pymc_regularity.estimation.systems.whitening import Whitening
from pymc_regularity.numerics.likelihoods.regression import (
    FLATTEST_CURVATURE,
    NormalDensity,
    Regression,
    gaussian_log_likelihood,
)

# Of the information without instruments. Irrelevant ones would leave a direction with none at all.
LEAST_INFORMATION = 1e-8


def _information(design: Array, errors: Array) -> Array:
    """Minus the Hessian of ``-log|E'E| / 2``, for ``E = errors - design @ x`` at zero.

    With whitened errors it is ``D'D - C'C / 2``, where ``C`` holds the changes in ``E'E``.
    """
    whiten = np.linalg.inv(np.linalg.cholesky(errors.T @ errors))
    design = whiten @ design
    crossed = np.tensordot(errors @ whiten.T, design, axes=(0, 0))
    flat, change = (
        each.reshape(-1, design.shape[2]) for each in (design, crossed + crossed.swapaxes(0, 1))
    )
    return flat.T @ flat - change.T @ change / 2


class StagedProfile:
    """With the first stages, the error covariance and any effects at their best.

    Least squares is not its metric, since the regressors depend on the errors. So ``linearize``
    gives a normal density with the exact gradient and nearly the observed curvature.
    """

    def __init__(
        self, equations: Equations, whitening: Whitening, first: FirstStages | None
    ) -> None:
        self.equations = equations
        self.whitening = whitening
        layout, size = whitening.layout, len(equations.names)
        self.basis = np.zeros((layout.rows, 0)) if first is None else first.basis
        self.stages = stages_of(first, whitening.freedom, integrated=False)
        parts = staged_parts(equations, whitening, self.basis, self.stages)
        self.density = density_sum(parts, equations.function.n_coefficients)
        self._constant = gaussian_log_likelihood(np.eye(size), layout.rows)
        self._constant += size * np.log(layout.weights).sum() / 2
        self._constant += 0.0 if first is None else first.log_likelihood
        self._first_errors = (
            slice(0, 0) if first is None else slice(first.width, self.basis.shape[1])
        )
        self._rotated: Array | None = None  # kept if the features are fixed
        self._has_fixed_features = fixed_features(equations) is not None
        self._latest: tuple[bytes, NormalDensity] | None = None  # a search asks twice for most

    def log_likelihood(self, x: Array) -> float:
        height = self.density(np.ascontiguousarray(x))[0]
        height = height * self.whitening.layout.rows / self.whitening.freedom + self._constant
        return float(height) if np.isfinite(height) else -np.inf

    def parameters_at(self, x: Array) -> dict[str, float]:
        return {}

    def tangent(self, x: Array) -> Regression:
        """The residuals to about first order. Its first rows are their parts along the basis."""
        equations = self.equations
        near = equations.approximate_tangent(x)
        rows = tangent_rows(equations, x) if near is None else LinearRows(*near, equations.observed)
        rotated = self._rotated
        if rotated is None:
            rotated = rotated_beside(self.basis, self.whitening(rows.columns))
            self._rotated = rotated if self._has_fixed_features else None
        return regression_of(rotated, rows.weights, self.whitening.freedom)

    def instrumented(self, tangent: Regression) -> Regression:
        """Its regressors without the first stages' errors: three-stage least squares."""
        design = tangent.design.copy()
        design[self._first_errors] *= np.sqrt(LEAST_INFORMATION)
        return Regression(design, tangent.response, tangent.rows)

    def linearize(self, x: Array) -> NormalDensity:
        if self._latest is not None and self._latest[0] == x.tobytes():
            return self._latest[1]
        tangent = self.tangent(x)
        scale = self.instrumented(tangent).least_squares(tangent.covariance(x))[1]
        design, errors = tangent.design @ scale, tangent.response - tangent.design @ x
        information = sum(
            sign * freedom * _information(design[count:], errors[count:])
            for sign, count, freedom in self.stages
        )
        if self.equations.is_implicit:  # the log of a Jacobian near zero is a steep barrier
            slopes = np.nan_to_num(self.equations.volume_gradients(x) @ scale)
            information = information + slopes.T * volume_weights(self.whitening) @ slopes
        values, vectors = np.linalg.eigh(information)
        scale = scale @ (vectors / np.sqrt(np.maximum(np.abs(values), FLATTEST_CURVATURE)))
        pull = self.density(np.ascontiguousarray(x))[1] @ scale
        self._latest = x.tobytes(), NormalDensity.around(x + scale @ pull, scale)
        return self._latest[1]
