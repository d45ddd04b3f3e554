"""The edges of a composed error's law, on which its maximum often lies."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.optimize import minimize, nnls

from pymc_regularity.base.errors import InfeasibleError, LimitError
from pymc_regularity.base.types import Array
from pymc_regularity.estimation.frontiers.maximum import (
    VANISHED,
    FrontierPeak,
    coefficients_of_one,
)
from pymc_regularity.numerics.likelihoods.composed import Sample
from pymc_regularity.numerics.likelihoods.deterministic import density_without_noise
from pymc_regularity.numerics.linear.threads import one_blas_thread
from pymc_regularity.numerics.optimisation.densities import EXACT, ROUGH, ascend
from pymc_regularity.numerics.optimisation.peaks import MODE_MARGIN, Peak
from pymc_regularity.numerics.optimisation.projection import Projector
from pymc_regularity.numerics.walls.domain import Domain, Intersection
from pymc_regularity.numerics.walls.mapped import over_states
from pymc_regularity.numerics.walls.wall import Wall
from pymc_regularity.numerics.walls.wall_domain import WallDomain

RUNS_OFF = 1e3  # a standard error, in a parameter's natural unit, that only an asymptote gives
UNREACHABLE = 1e-10  # a least distance program's residual when no point meets its constraints
CLEARANCE = 0.01  # standard deviations of the error, between a start and its nearest row
STAND_BACK = 1e-3  # standard errors from the walls, far more than the margin of a step
MAX_ANCHORS = 30  # a round about halves the distance that is left

NO_INEFFICIENCY = "there is no inefficiency (sigma_u is 0), and the fit is that of least squares"
NO_NOISE = "there is no noise (sigma_v runs to 0), and the frontier is deterministic"
SOME_WITHOUT_NOISE = (
    "noise_scale= takes all the noise from some rows, which the frontier then meets"
)
NO_SPREAD = "sigma_u runs to 0, and inefficiency is just its mean, or zero where that is negative"
EXPONENTIAL_LIMIT = (
    "the truncated normal's mean runs to minus infinity, and the fit is that of "
    "errors='exponential'"
)


def law_parts(sample: Sample) -> tuple[slice, slice, slice]:
    """Where a point has the parameters of the mean, and of the log variances of ``u`` and ``v``."""
    terms = sample.mean_terms, sample.scale_terms, sample.noise_terms
    ends = np.cumsum([len(sample.columns), *(each.shape[1] for each in terms)]).tolist()
    return slice(*ends[:2]), slice(*ends[1:3]), slice(*ends[2:])


def vanished(sample: Sample, point: Array, normal: FrontierPeak) -> str:
    """The edge on which one of the scales is nothing next to the whole error's, if any."""
    _, scale, noise = law_parts(sample)
    total = sample.noise_terms @ normal.point[len(sample.columns) :]
    floor = 2 * np.log(VANISHED)
    of_noise = sample.noise_terms @ point[noise] - total
    if of_noise.max() < floor:
        return NO_NOISE
    if of_noise.min() < floor:
        return SOME_WITHOUT_NOISE
    of_inefficiency = (sample.scale_terms @ point[scale]).mean() - total.mean()
    return NO_SPREAD if sample.mean_terms.shape[1] and of_inefficiency < floor else ""


def running_off(peak: FrontierPeak, units: Array) -> Array:
    """Whether each parameter is still on its way to infinity. ``units`` is a natural metric."""
    count = len(peak.coefficients)
    errors, natural = (np.linalg.norm(scale[count:], axis=1) for scale in (peak.scale, units))
    return np.append(np.zeros(count, dtype=bool), errors > RUNS_OFF * natural)


def has_edge_without_noise(sample: Sample) -> bool:
    """An entity of several rows has none, since one inefficiency cannot be all their errors."""
    return len(sample.starts) > len(sample.response) and not len(sample.lags)


@one_blas_thread()
def rough_edge_without_noise(sample: Sample, guess: Array, scale: Array) -> tuple[Array, float]:
    """A point of that edge and its height, found quickly and with no conditions.

    The coefficients are least squares among the frontiers that clear every row: a least distance
    program, which non-negative least squares solves (Lawson and Hanson 1974, chapter 23).
    """
    count, size = len(sample.columns), law_parts(sample)[2].start
    q, r = np.linalg.qr(sample.columns.T)
    residuals = sample.response - q @ (q.T @ sample.response)
    unit = np.linalg.norm(residuals)
    dual, aim = -np.vstack([q.T, residuals / unit]), np.eye(count + 1)[-1]
    gap = dual @ nnls(dual, aim)[0] - aim
    if not gap[-1] < -UNREACHABLE:
        return guess, -np.inf
    coefficients = np.linalg.solve(r, q.T @ sample.response - unit * gap[:-1] / gap[-1])
    axes = scale[count:size, count:size]

    def at(u: Array) -> Array:
        return np.append(coefficients, guess[count:size] + axes @ u)

    def loss(u: Array) -> tuple[float, Array]:
        height, gradient = density_without_noise(sample, at(u))
        return -height, -gradient[count:] @ axes

    with np.errstate(all="ignore"):
        found = minimize(loss, np.zeros(size - count), jac=True, method="L-BFGS-B", tol=1e-5)
    return np.append(at(found.x), guess[size:]), -float(found.fun)


def _clear_of_every_row(sample: Sample, coefficients: Array) -> Array:
    """Those coefficients with another intercept, as in corrected least squares."""
    errors = sample.response - coefficients @ sample.columns
    intercept = coefficients_of_one(sample.columns.T)
    return np.asarray(coefficients + (errors.min() - CLEARANCE * errors.std()) * intercept)


def on_the_edge_without_noise(
    sample: Sample, domain: Domain, peak: FrontierPeak, scale: Array, regular: Array
) -> FrontierPeak:
    """``peak``, moved to the maximum of the deterministic frontier beside it.

    A search stalls as the noise vanishes, since each row on the frontier becomes a cliff. Here
    those are walls. ``peak`` comes back as it was if the edge is lower. Round curved walls there
    may be no way in from ``peak``; the search then starts from the ``regular`` coefficients.

    The exponential law has no curvature in the coefficients, which Newton steps need. So each round
    is pulled toward the last one's result: the proximal point method (Rockafellar 1976).
    """
    if not has_edge_without_noise(sample):
        return peak
    count, size = len(sample.columns), len(peak.point) - sample.noise_terms.shape[1]
    errors = np.column_stack([sample.response, -sample.columns.T])
    envelope = WallDomain([Wall(row[None]) for row in errors], "the frontier")
    inside = over_states(Intersection([domain, envelope]), count, size)
    metric = scale[:size, :size]
    pull = np.linalg.inv(metric)[:count]

    def anchored(anchor: Array, x: Array) -> tuple[float, Array]:
        height, gradient = density_without_noise(sample, x)
        away = pull @ (x - anchor)
        return height - away @ away / 2, gradient - away @ pull

    def climb(point: Array) -> Peak | None:
        projector = Projector(inside)
        try:
            # Steps keep a margin from the walls, so from a start that touches them every step
            # loses height. A first climb finds those walls, and the search stands back from them.
            point = ascend(partial(anchored, point), point, metric, projector, ROUGH).point
            if (clear := projector.project(point, metric, STAND_BACK, start=point)) is not None:
                point = clear
            for _ in range(MAX_ANCHORS):
                anchor = point
                point = ascend(partial(anchored, anchor), anchor, metric, projector, EXACT).point
                if np.linalg.norm(pull @ (point - anchor)) < MODE_MARGIN:
                    break
        except (InfeasibleError, LimitError):  # with no intercept, no frontier may clear every row
            return None
        return Peak(point, density_without_noise(sample, point)[0], metric, projector)

    with np.errstate(all="ignore"):
        edge = climb(peak.point[:size]) or climb(
            np.append(_clear_of_every_row(sample, regular), peak.point[count:size])
        )
    if edge is None or not edge.height > peak.height - ROUGH:
        return peak
    known = edge.projector.known.through(np.eye(size, count), domain)
    known.cuts = [cut for cut in known.cuts if cut.name != envelope.name]
    point = np.append(edge.point, peak.point[size:])
    return peak._replace(point=point, height=edge.height, known=known)
