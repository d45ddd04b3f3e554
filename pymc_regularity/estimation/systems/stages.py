"""A system's density with its first stages, as three densities of the usual kind.

The structural errors ``E`` and the first stages' ``V = e - Z Pi`` are jointly normal, and the
Jacobian is 1, so the density is ``|[E V]'[E V]| ** (-n / 2)``. For ``q`` stages with ``k``
regressors, a flat prior lets ``Pi`` be integrated out exactly (Dreze 1976). With ``S(X)`` the
determinant of the cross-products of ``E`` once the columns ``X`` are projected out, that leaves

    S() ** (-(n - q) / 2)  S(Z) ** ((n - k - q) / 2)  S(Z, e) ** (-(n - k) / 2)

At the best ``Pi`` instead, every exponent has ``n``: limited-information maximum likelihood.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.equations import Equations
from pymc_regularity.estimation.systems.first_stages import FirstStages
from pymc_regularity.estimation.systems.rows import compress, regression_of, residuals_of
from pymc_regularity.estimation.systems.whitening import Whitening
from pymc_regularity.model.target.densities import SummedDensity
from pymc_regularity.numerics.likelihoods.regression import Regression, density_of_errors
from pymc_regularity.numerics.linear.routine_sums import RoutineSum
from pymc_regularity.numerics.linear.routines import Routine
from pymc_regularity.numerics.optimisation.peaks import Density

OWN_DUMMY = 1e-12  # of a row's weight: what is left of its precision if a column fits it exactly


class Stage(NamedTuple):
    """The factor ``S ** (-sign * freedom / 2)``, with ``projected`` columns of the basis out."""

    sign: float
    projected: int
    freedom: int


def stages_of(first: FirstStages | None, n: int, integrated: bool = True) -> list[Stage]:
    """With ``Pi`` integrated out, or else at its best. With no first stages there is one."""
    if first is None:
        return [Stage(1.0, 0, n)]
    k, q = first.width, first.count
    freedoms = (n - q, n - k - q, n - k) if integrated else (n, n, n)
    return [Stage(*each) for each in zip((1.0, -1.0, 1.0), (0, k, k + q), freedoms, strict=True)]


class Projected(Whitening):
    """A whitening of independent rows that also takes out one stage's columns of ``basis``."""

    def __init__(self, plain: Whitening, basis: Array, stage: Stage) -> None:
        super().__init__(plain.layout, plain.effects, None, plain.library, plain.periods)
        self.freedom = stage.freedom
        self._basis = basis[:, : stage.projected]

    def __call__(self, errors: Array) -> Array:
        whitened = super().__call__(errors)
        return whitened - self._basis @ (self._basis.T @ whitened) if self._basis.size else whitened

    def precision_diagonal(self) -> Array:
        taken = (self.times_precision(self._basis) ** 2).sum(axis=1, keepdims=True)
        return self.library.maximum(super().precision_diagonal() - taken, OWN_DUMMY * self.roots**2)


def volume_weights(whitening: Whitening) -> Array:
    """What each row's log Jacobian counts for.

    Integrating effects out leaves ``freedom`` rows of errors, and a Jacobian of all the rows would
    outweigh those and bias the estimate, as in Lee and Yu (2010).
    """
    return whitening.layout.sampling_weights * whitening.freedom / whitening.layout.rows


class StagedRows:
    """The density of some stages, and of any volumes, from all the rows."""

    def __init__(
        self, equations: Equations, whitening: Whitening, basis: Array, stages: Sequence[Stage]
    ) -> None:
        self.equations = equations
        self.whitening = whitening
        self.basis = basis
        self.stages = stages
        self.volume_weights = volume_weights(whitening)

    def __call__(self, x: Array) -> tuple[float, Array]:
        equations = self.equations
        whitened = self.whitening(residuals_of(equations, x))
        parts = self.basis.T @ whitened
        height, weights = 0.0, np.zeros_like(whitened)
        for sign, count, freedom in self.stages:
            left = whitened - self.basis[:, :count] @ parts[:count]
            own_height, own_weights = density_of_errors(left, sign * freedom)
            height += own_height
            weights += own_weights
        if equations.is_implicit:
            height += self.volume_weights @ equations.log_volumes(x[None])[0]
        if not np.isfinite(height):
            return -np.inf, np.zeros(len(x))
        gradient = equations.pull_back(x, self.whitening.times_precision(weights), equations.z)
        if equations.is_implicit:
            gradient = gradient + equations.volume_gradients(x, self.volume_weights)
        return float(height), gradient


def fixed_features(equations: Equations) -> Array | None:
    """The columns that the fitted values mix, whatever the coefficients, if there are such."""
    if equations.terms is not None:
        return equations.terms.features(equations.z)
    return None if equations.expansion is None else equations.expansion.columns


def rotated_beside(basis: Array, whitened: Array) -> Array:
    """Few rows with the cross-products of ``whitened``. The first are its parts along ``basis``."""
    parts = basis.T @ whitened
    return np.vstack([parts, compress(whitened - basis @ parts)])


def rotated_parts(equations: Equations, rotated: Array, stages: Sequence[Stage]) -> list[Density]:
    """Each stage's density, from ``rotated_beside`` of the fixed features and the observations."""
    sliced = [(rotated[count:], sign * freedom) for sign, count, freedom in stages]
    if (terms := equations.terms) is not None:
        return [regression_of(rows, terms.weights, exponent) for rows, exponent in sliced]
    return [equations.expanded_density(rows, exponent) for rows, exponent in sliced]


def staged_parts(
    equations: Equations, whitening: Whitening, basis: Array, stages: Sequence[Stage]
) -> list[Density]:
    """Densities whose sum is that of the stages: the fastest that the equations offer."""
    if (features := fixed_features(equations)) is not None:
        columns = whitening(np.hstack([features, equations.observed]))
        return rotated_parts(equations, rotated_beside(basis, columns), stages)
    is_plain = len(stages) == 1 and not whitening.effects
    is_plain &= whitening.layout.sampling_weight_column is None
    compiled = equations.weighted_density(whitening.roots[:, 0]) if is_plain else None
    return [compiled or StagedRows(equations, whitening, basis, stages)]


def as_part_of(regression: Regression, other: Density, count: int) -> Density:
    """A regression in ``count`` coefficients, as a routine that can be added to ``other``."""
    to_argument = other.to_argument if isinstance(other, Routine) else np.eye(1 + count)[1:]
    return regression.as_routine(to_argument) or regression


def density_sum(parts: Sequence[Density], count: int) -> Density:
    """Of densities of ``count`` coefficients; compiled, if they are regressions and routines."""
    if len(parts) == 1:
        return parts[0]
    parts = [as_part_of(p, parts[0], count) if isinstance(p, Regression) else p for p in parts]
    routines = [part for part in parts if isinstance(part, Routine)]
    return RoutineSum.of(routines) if len(routines) == len(parts) else SummedDensity(parts)
