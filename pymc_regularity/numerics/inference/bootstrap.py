"""The null law of a test of inequalities, by the bootstrap.

Everything is in ``u``: standard errors from the regular mode, which stands for the truth.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import wishart

from pymc_regularity.base.progress import with_progress
from pymc_regularity.base.types import Array
from pymc_regularity.numerics.likelihoods.regression import Regression
from pymc_regularity.numerics.linear.stacks import pack
from pymc_regularity.numerics.optimisation.likelihoods import ONLY_FINE, Objective, nearest_peak
from pymc_regularity.numerics.optimisation.projection import Projector
from pymc_regularity.numerics.walls.binding import TIGHT, modes_of
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.numerics.walls.wall import Wall
from pymc_regularity.numerics.walls.wall_domain import WallDomain

Resampler = Callable[[np.random.Generator], Objective]
PROBES = 40  # estimates two standard errors from the mode, whose walls are collected
DRAWN_IN = 0.95  # not all the way, which could leave the walls with no interior


class Bootstrap(NamedTuple):
    """How a likelihood replicates a test."""

    # Draws a data set whose truth is u = 0, and tests on it whether u is in the domain.
    statistics: Callable[[Domain, np.random.Generator], tuple[float, float]]
    method: str
    independent_units: int  # walls within the root of its log, in standard errors, count as binding


def ratio_and_wald(
    likelihood: Objective, free: Array, restricted: Array, scale: Array
) -> tuple[float, float]:
    """Twice the gap in log likelihood, and the squared distance in units of ``scale``."""
    ratio = 2 * (likelihood.log_likelihood(free) - likelihood.log_likelihood(restricted))
    return max(0.0, ratio), float(np.sum(np.linalg.solve(scale, free - restricted) ** 2))


def nearby_walls(
    projector: Projector, mode: Array, scale: Array, rng: np.random.Generator
) -> list[Wall]:
    """The walls that estimates scattered around the mode run into."""
    found = {}
    for _ in range(PROBES):
        for cut in projector.known.linearized(mode, scale):
            found[cut.wall.rows.tobytes()] = cut.wall
        projector.project(mode + 2 * scale @ rng.standard_normal(len(mode)), scale, TIGHT)
    return list(found.values())


def _drawn_in(wall: Wall, threshold: float) -> Wall:
    """Move a wall that is within ``threshold`` standard errors almost up to the estimate.

    The truth may lie on it, and a bootstrap from the estimate alone would then reject too often.
    This is the moment selection of Andrews and Soares (2010), for matrix inequalities.
    """
    values, vectors, slopes = modes_of(wall)
    errors = np.linalg.norm(np.diagonal(slopes, axis1=1, axis2=2), axis=0)
    removed = np.where(values < threshold * errors, DRAWN_IN * np.maximum(values, 0), 0.0)
    rows = wall.rows.copy()
    rows[:, 0] -= pack((vectors * removed) @ vectors.T)
    return Wall(rows)


def normal_resampler(
    regression: Regression, covariance: Array
) -> Callable[[np.random.Generator], Regression]:
    """New normal errors around ``u = 0``.

    The rows that were rotated away matter only by their cross-products, which are Wishart.
    """
    count, equations, _ = regression.design.shape
    unseen = int(regression.rows) - count
    padding = np.zeros((max(0, min(unseen, equations)), *regression.design.shape[1:]))
    design = np.concatenate([regression.design, padding])
    root = np.linalg.cholesky(covariance)

    def resample(rng: np.random.Generator) -> Regression:
        errors = rng.standard_normal(design.shape[:2])
        if unseen > equations:
            scatter = wishart.rvs(unseen, np.eye(equations), random_state=rng)
            errors[-equations:] = np.linalg.cholesky(np.atleast_2d(scatter)).T
        return Regression(design, errors @ root.T, regression.rows)

    return resample


def refitted_statistics(
    resample: Resampler, coefficients: int, domain: Domain, rng: np.random.Generator
) -> tuple[float, float]:
    """``ratio_and_wald`` on one new data set, of a likelihood that is like a regression."""
    sample = resample(rng)
    free = nearest_peak(sample, np.zeros(coefficients), Projector(Domain()), ONLY_FINE).point
    if domain.contains(free):
        return 0.0, 0.0
    restricted = nearest_peak(sample, free, Projector(domain), ONLY_FINE).point
    return ratio_and_wald(sample, free, restricted, sample.linearize(free).standard_errors(free))


def simulate_statistics(
    bootstrap: Bootstrap, walls: list[Wall], count: int, rng: np.random.Generator
) -> Array:
    """The ratio and Wald's statistic, in a row for each of ``count`` new data sets."""
    if not walls:
        return np.zeros((count, 2))
    threshold = np.sqrt(np.log(bootstrap.independent_units))
    domain = WallDomain([_drawn_in(wall, threshold) for wall in walls])
    replications = with_progress(range(count), "Bootstrap")
    return np.array([bootstrap.statistics(domain, rng) for _ in replications])
