"""The null law of a test of inequalities on a regression, by the parametric bootstrap."""

import numpy as np
from scipy.stats import wishart

from pymc_regularity.base.arrays import Array, unpack, with_progress
from pymc_regularity.numerics.likelihoods.regression import Regression
from pymc_regularity.numerics.optimisation.densities import maximize_likelihood
from pymc_regularity.numerics.optimisation.projection import Projector
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.numerics.walls.motion import wall_size
from pymc_regularity.numerics.walls.wall_domain import WallDomain

PROBES = 40


def ratio_and_wald(regression: Regression, free: Array, restricted: Array) -> tuple[float, float]:
    ratio = 2 * (regression.log_likelihood(free) - regression.log_likelihood(restricted))
    scale = regression.least_squares(regression.scatter(free) / regression.rows)[1]
    return max(0.0, ratio), float(np.sum(np.linalg.solve(scale, free - restricted) ** 2))


def _modes_of(wall: Array) -> tuple[Array, Array, Array]:
    """At ``u = 0``: a wall's eigenvalues, eigenvectors, and its slopes in that basis."""
    matrices = unpack(wall.T, wall_size(wall))
    values, vectors = np.linalg.eigh(matrices[0])
    return values, vectors, vectors.T @ matrices[1:] @ vectors


def count_binding(walls: list[Array]) -> int:
    """How many independent restrictions hold with equality at ``u = 0``."""
    normals = []
    for values, _, slopes in map(_modes_of, walls):
        tight = np.flatnonzero(values < 1e-3)
        normals += [slopes[:, i, j] for i in tight for j in tight]
    return int(np.linalg.matrix_rank(np.array(normals), tol=1e-2)) if normals else 0


def nearby_walls(
    projector: Projector, mode: Array, scale: Array, rng: np.random.Generator
) -> list[Array]:
    """In ``u``, the walls that estimates scattered around the mode run into."""
    found = {}
    for _ in range(PROBES):
        for cut in projector.walls(mode, scale):
            found[cut.wall.tobytes()] = cut.wall
        projector.project(mode + 2 * scale @ rng.standard_normal(len(mode)), scale, 1e-3)
    return list(found.values())


def _drawn_in(wall: Array, threshold: float) -> Array:
    """Move a wall that is within ``threshold`` standard errors almost up to the estimate.

    The truth may lie on it, and a bootstrap from the estimate alone would then reject too often.
    This is the moment selection of Andrews and Soares (2010), for matrix inequalities.
    """
    values, vectors, slopes = _modes_of(wall)
    errors = np.linalg.norm(np.diagonal(slopes, axis1=1, axis2=2), axis=0)
    removed = np.where(values < threshold * errors, 0.95 * np.maximum(values, 0), 0.0)
    moved = wall.copy()
    moved[:, 0] -= ((vectors * removed) @ vectors.T)[np.tril_indices(len(values))]
    return moved


def simulate_statistics(
    regression: Regression, walls: list[Array], count: int, rng: np.random.Generator
) -> Array:
    """Likelihood ratio and Wald statistics on new data whose true coefficients are ``u = 0``."""
    design, rows = regression.design, regression.rows
    equations, origin = design.shape[1], np.zeros(design.shape[2])
    root = np.linalg.cholesky(regression.scatter(origin) / rows)
    domain = WallDomain([_drawn_in(wall, np.sqrt(np.log(rows))) for wall in walls])
    unseen = rows - len(design)  # rows that were rotated away matter only by their cross-products
    padded = np.concatenate([design, np.zeros((min(unseen, equations), *design.shape[1:]))])
    statistics = np.zeros((count, 2))
    for index in with_progress(range(count), "Bootstrap"):
        errors = rng.standard_normal(padded.shape[:2])
        if unseen > equations:
            scatter = wishart.rvs(unseen, np.eye(equations), random_state=rng)
            errors[-equations:] = np.linalg.cholesky(np.atleast_2d(scatter)).T
        sample = Regression(padded, errors @ root.T, rows)
        free = maximize_likelihood(sample, origin, Projector(Domain()))
        if not domain.contains(free):
            statistics[index] = ratio_and_wald(
                sample, free, maximize_likelihood(sample, free, Projector(domain))
            )
    return statistics
