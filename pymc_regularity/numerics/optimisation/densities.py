"""Modes inside a domain, and where and in what metric a chain should start."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from pymc_regularity.base.arrays import Array, unpack
from pymc_regularity.base.errors import InfeasibleError, SamplerWarning
from pymc_regularity.numerics.likelihoods.regression import Regression
from pymc_regularity.numerics.optimisation.projection import Projector
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.numerics.walls.motion import normalize, substitute, wall_size

Density = Callable[[Array], tuple[float, Array]]  # the log density and its gradient
MODE_MARGIN = 1e-6  # standard errors


class Likelihood(Protocol):
    def linearize(self, x: Array) -> Regression: ...

    def log_likelihood(self, x: Array) -> float: ...


class Start(NamedTuple):
    point: Array
    scale: Array  # a square root of the guessed covariance
    walls: list[Array]


def _climb(
    value: Callable[[Array], float], x: Array, y: Array, projector: Projector
) -> Array | None:
    """The first of ``y`` and points nearer ``x`` that is regular and better than ``x``."""
    height = value(x)
    for fraction in 0.5 ** np.arange(25):
        point = x + fraction * (y - x)
        if value(point) > height and projector.domain.contains(point):
            return point
    return None


def maximize_likelihood(likelihood: Likelihood, x: Array, projector: Projector) -> Array:
    """Iterated seemingly unrelated regression from ``x``, each step projected on the domain."""
    feasible = projector.domain.contains(x)
    for iteration in range(1_000):
        regression = likelihood.linearize(x)
        # Plain steps first: the likelihood is not concave, and they keep to the nearest peak.
        if iteration < 5:
            target, scale = regression.least_squares(regression.scatter(x) / regression.rows)
        else:
            target, scale = regression.newton_step(x)
        y = projector.project(target, scale, MODE_MARGIN, start=x)
        if not feasible:
            if y is None:
                raise projector.infeasible(x, scale)
            x, feasible = y, True
            continue
        better = None if y is None else _climb(likelihood.log_likelihood, x, y, projector)
        if better is None and y is not None:
            return x
        if better is None:
            break
        gain = likelihood.log_likelihood(better) - likelihood.log_likelihood(x)
        x = better
        if gain < 1e-9:
            return x
    warnings.warn(
        "The search for the mode did not converge; the result is the best point found.",
        SamplerWarning,
        stacklevel=4,
    )
    return x


def curvature_scale(density: Density, x: Array, scale: Array, trust: float = 1.0) -> Array:
    """``scale``, moved toward the one that whitens the density's curvature at ``x``."""
    step = 1e-5
    changes = [density(x - step * axis)[1] - density(x + step * axis)[1] for axis in scale.T]
    hessian = np.array(changes) @ scale / (2 * step)
    if not np.isfinite(hessian).all():
        return scale / 10
    lengths = np.sqrt(np.abs(np.diag(hessian)))
    lengths = np.where(lengths > 1e-6, lengths, 1.0) if trust == 1 else np.ones(len(x))
    values, vectors = np.linalg.eigh((hessian + hessian.T) / (2 * np.outer(lengths, lengths)))
    # A direction with no curvature at all is left alone: only walls can bound it.
    values = np.where(np.abs(values) < 1e-11, 1.0, np.maximum(np.abs(values), 1e-4))
    return scale / lengths @ (vectors * values ** (-trust / 2))


def _ascend(density: Density, x: Array, scale: Array, projector: Projector) -> tuple[Array, Array]:
    """Projected Newton steps."""
    for _ in range(3 if np.isfinite(density(x)[0]) else 0):
        scale = curvature_scale(density, x, scale)
    if not projector.domain.contains(x) or not np.isfinite(density(x)[0]):
        x = projector.interior(x, scale)
    for _ in range(100 if np.isfinite(density(x)[0]) else 0):
        scale = curvature_scale(density, x, scale)
        height, gradient = density(x)
        y = projector.project(x + scale @ (gradient @ scale), scale, 1e-4, start=x)
        better = None if y is None else _climb(lambda point: density(point)[0], x, y, projector)
        if better is None:
            break
        x = better
        if density(x)[0] - height < 1e-3:
            break
    return x, scale


def maximize_density(
    density: Density, x: Array, scale: Array, projector: Projector
) -> tuple[Array, Array]:
    """A point near the mode of any smooth density, and its scale."""
    with np.errstate(all="ignore"):
        # A search along the walls stalls more easily, so start at the free mode if there is one.
        free, free_scale = _ascend(density, x, scale, Projector(Domain()))
        if np.linalg.norm(density(free)[1] @ free_scale) < 0.3:
            x, scale = free, free_scale
        x, scale = _ascend(density, x, scale, projector)
    if not np.isfinite(density(x)[0]):
        raise InfeasibleError(
            "The model's log density is not finite at the regular coefficients nearest its "
            "initial point. Check the priors' support, or give initvals."
        )
    return x, scale


def _barrier(walls: list[Array], u: Array) -> tuple[Array, Array]:
    """The gradient and the negated Hessian of the walls' summed log determinants."""
    gradient, hessian = np.zeros(len(u)), np.zeros((len(u), len(u)))
    for wall in walls:
        matrices = unpack(wall.T, wall_size(wall))
        whiten = np.linalg.inv(np.linalg.cholesky(matrices[0] + np.tensordot(u, matrices[1:], 1)))
        slopes = whiten @ matrices[1:] @ whiten.T
        gradient += np.trace(slopes, axis1=1, axis2=2)
        flat = slopes.reshape(len(u), -1)
        hessian += flat @ flat.T
    return gradient, hessian


def start_near(density: Density, mode: Array, scale: Array, projector: Projector) -> Start:
    """An interior start. Its metric allows for the walls that the density presses against.

    A density ``exp(-g w)`` on ``w > 0`` has its mean and its variance where and as a Laplace
    approximation of ``w exp(-g w)`` puts them. The same barrier serves for all binding walls.
    """
    pull = density(mode)[1] @ scale
    binding = [normalize(substitute(wall, mode, scale)) for wall in projector.binding]
    inside = projector.interior(mode, scale)
    u, precision = np.linalg.solve(scale, inside - mode), np.eye(len(mode))
    for _ in range(300 if binding else 0):
        try:
            gradient, hessian = _barrier(binding, u)
        except np.linalg.LinAlgError:
            break
        precision = np.eye(len(u)) + hessian
        step = np.linalg.solve(precision, pull - u + gradient)
        decrement = np.sqrt(step @ precision @ step)
        if decrement < 0.1:
            break
        u = u + step / (1 + decrement)
    narrowed = scale @ np.linalg.inv(np.linalg.cholesky(precision)).T
    point = projector.project(mode + scale @ u, narrowed, 0.05)
    return Start(inside if point is None else point, narrowed, [cut.wall for cut in projector.cuts])
