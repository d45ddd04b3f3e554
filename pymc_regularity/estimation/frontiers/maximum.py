"""What the searches for a frontier's maximum share: their result, and the fit with noise alone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pymc_regularity.base.types import Array
from pymc_regularity.estimation.frontiers.determinants import from_unit_terms
from pymc_regularity.numerics.likelihoods.regression import Regression
from pymc_regularity.numerics.linear.stacks import triangular_factor
from pymc_regularity.numerics.optimisation.densities import EXACT, Futility, density_peaks
from pymc_regularity.numerics.optimisation.likelihoods import nearest_peak
from pymc_regularity.numerics.optimisation.peaks import Density, Peak
from pymc_regularity.numerics.optimisation.projection import Projector
from pymc_regularity.numerics.optimisation.survey import Survey, peak_places
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.numerics.walls.mapped import over_states
from pymc_regularity.numerics.walls.working_set import WorkingSet

VANISHED = 1e-3  # a ratio of two scales at which the smaller counts as none
# The edge with no noise is often a little above an interior peak, which is the consistent estimate
# and the one in print. So it must win by this much.
CLEARLY_HIGHER = 2.0
LAW_STEP = 0.1  # a first guess at the standard error of a law's parameter that has no units


class FrontierPeak(NamedTuple):
    """A maximum of the coefficients and then the law's parameters."""

    point: Array
    height: float
    scale: Array  # a square root of the inverse curvature
    coefficient_scale: Array  # and of its block for the coefficients
    known: WorkingSet  # the walls around it, in the coefficients alone
    converged: bool
    gradient: Array | None  # in the coefficients
    boundary: str = ""
    remark: str = ""  # on a higher edge that was passed over
    others: tuple[Array, ...] = ()  # lower peaks, and the maxima of nested models
    mass_elsewhere: float = 0.0  # as for a ``Maximum``

    @property
    def coefficients(self) -> Array:
        """The first part of the point."""
        return self.point[: len(self.coefficient_scale)]

    def without_curvature(self, boundary: str, normal: FrontierPeak) -> FrontierPeak:
        """On an edge where the likelihood has a cliff. Least squares lends it a metric."""
        return self._replace(
            boundary=boundary,
            mass_elsewhere=0.0,
            converged=True,
            gradient=None,
            coefficient_scale=normal.coefficient_scale,
        )


def coefficients_of_one(terms: Array) -> Array:
    """Those that make every row 1, or as near as least squares can with no intercept."""
    return np.asarray(np.linalg.lstsq(terms, np.ones(len(terms)))[0])


def peaks_from(
    density: Density,
    starts: Sequence[Array],
    scale: Array,
    domain: Domain,
    count: int,
    is_futile: Futility | None = None,
) -> list[Peak]:
    """Of a density whose first ``count`` arguments must lie in ``domain``; highest first."""
    projector = Projector(over_states(domain, count, len(scale)))
    return density_peaks(density, starts, scale, projector, tolerance=EXACT, is_futile=is_futile)


def highest_of(density: Density, peaks: Sequence[Peak], domain: Domain, count: int) -> FrontierPeak:
    """The first of some ``peaks_from``."""
    peak = peaks[0]
    return FrontierPeak(
        point=peak.point,
        height=peak.height,
        scale=peak.scale,
        coefficient_scale=triangular_factor(peak.scale[:count].T).T if count else np.eye(0),
        known=peak.projector.known.through(np.eye(len(peak.point), count), domain),
        converged=peak.converged,
        gradient=density(peak.point)[1][:count],
        others=tuple(other.point for other in peaks[1:]),
    )


def with_rivals(peak: FrontierPeak, density: Density, interior: Sequence[Peak]) -> FrontierPeak:
    """With the share of the mass on ``interior`` peaks past the first. An edge has none."""
    return peak._replace(mass_elsewhere=Survey(peak_places(density, interior)).mass_elsewhere)


def normal_maximum(
    design: Array, response: Array, noise_terms: Array, domain: Domain, weights: Array | None = None
) -> FrontierPeak:
    """With noise alone, whose log variance is linear in ``noise_terms``; the first is constant.

    The rows' ``weights`` have a mean of 1.
    """
    rows, count = design.shape
    weights = np.ones(rows) if weights is None else weights
    roots = np.sqrt(weights)[:, None]
    regression = Regression((roots * design)[:, None, :], roots * response[:, None], rows)
    peak = Peak(np.zeros(0), 0.0, np.eye(0), Projector(domain))
    if count:
        peak = nearest_peak(regression, regression.least_squares(np.eye(1))[0], peak.projector)
    log_variance = np.log(regression.covariance(peak.point).item())
    point = np.append(peak.point, log_variance * np.eye(noise_terms.shape[1])[0])
    scale = block_diag(peak.scale, from_unit_terms(noise_terms) * np.sqrt(2 / rows))
    if noise_terms.shape[1] == 1:
        height = regression.log_likelihood(peak.point)
        known, gradient = peak.projector.known, regression(peak.point)[1] if count else peak.point
        return FrontierPeak(point, height, scale, peak.scale, known, peak.converged, gradient)

    def density(x: Array) -> tuple[float, Array]:
        errors = response - design @ x[:count]
        log_variances = noise_terms @ x[count:]
        pulls = weights * errors * np.exp(-log_variances)
        height = -np.sum(weights * (np.log(2 * np.pi) + log_variances) + pulls * errors) / 2
        return height, np.append(pulls @ design, (pulls * errors - weights) @ noise_terms / 2)

    return highest_of(density, peaks_from(density, [point], scale, domain, count), domain, count)
