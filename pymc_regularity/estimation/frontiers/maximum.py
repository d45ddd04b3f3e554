"""Maximum likelihood for frontiers, inside a domain and from several starts.

The maximum often lies on an edge of the error law, where no search arrives. So each edge's own
model is fitted too, and wins unless an interior point beats it.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pymc_regularity.base.types import Array
from pymc_regularity.estimation.frontiers.determinants import from_unit_terms
from pymc_regularity.numerics.likelihoods import two_piece
from pymc_regularity.numerics.likelihoods.composed import Sample, cut_normal, evaluate
from pymc_regularity.numerics.likelihoods.regression import Regression
from pymc_regularity.numerics.optimisation.densities import EXACT, density_peaks
from pymc_regularity.numerics.optimisation.likelihoods import nearest_peak
from pymc_regularity.numerics.optimisation.peaks import Density, Peak
from pymc_regularity.numerics.optimisation.projection import Projector
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.numerics.walls.mapped import AffineMap, Preimage

FRACTIONS = (0.7, 0.3, 0.95)  # of the error's standard deviation that the starts give inefficiency
SHAPES = (0.0, 1.0, -1.5)  # and the normal's mean, in its own scale
TIE = 1e-5  # in log likelihood: an interior point this near an edge's height is on its way there
VANISHED = 1e-3  # a ratio of two scales at which the smaller counts as none

NO_INEFFICIENCY = "there is no inefficiency (sigma_u is 0), and the fit is that of least squares"
NO_NOISE = "there is no noise (sigma_v runs to 0), and the frontier is deterministic"
EXPONENTIAL_LIMIT = (
    "the truncated normal's mean runs to minus infinity, and the fit is that of "
    "errors='exponential'"
)
ONE_SIDED = "gamma runs to 0 or 1, and all the errors have one sign"


class Maximum(NamedTuple):
    point: Array
    height: float
    scale: Array  # a square root of the inverse curvature
    converged: bool
    boundary: str = ""


def _search(
    density: Density, starts: Sequence[Array], scale: Array, domain: Domain, count: int
) -> Peak:
    over_all = Preimage(domain, AffineMap.selecting(slice(count), len(scale)))
    return density_peaks(density, starts, scale, Projector(over_all), tolerance=EXACT)[0]


def _regression_of(sample: Sample) -> Regression:
    return Regression(
        sample.columns.T[:, None, :].copy(), sample.response[:, None], len(sample.response)
    )


def normal_maximum(sample: Sample, domain: Domain) -> Maximum:
    """With noise alone. The point is the coefficients, then those of the noise's log variance."""
    regression = _regression_of(sample)
    peak = nearest_peak(regression, regression.least_squares(np.eye(1))[0], Projector(domain))
    terms = sample.noise_terms
    count = len(peak.point)
    log_variance = np.log(regression.covariance(peak.point).item()) * np.eye(terms.shape[1])[0]
    scale = block_diag(peak.scale, from_unit_terms(terms) * np.sqrt(2 / len(terms)))
    point = np.append(peak.point, log_variance)
    if terms.shape[1] == 1:
        return Maximum(point, peak.height, scale, peak.converged)

    def density(x: Array) -> tuple[float, Array]:
        errors = sample.response - x[:count] @ sample.columns
        log_variances = terms @ x[count:]
        weighted = errors * np.exp(-log_variances)
        height = -np.sum(np.log(2 * np.pi) + log_variances + weighted * errors) / 2
        return height, np.append(sample.columns @ weighted, (weighted * errors - 1) @ terms / 2)

    found = _search(density, [point], scale, domain, count)
    return Maximum(found.point, found.height, found.scale, found.converged)


def _starts(sample: Sample, normal: Maximum) -> list[Array]:
    """By the method of moments: each keeps the mean and the variance of least squares."""
    count = len(sample.columns)
    noise = normal.point[count:]
    variance = np.exp(sample.noise_terms @ noise).mean()
    ones = np.ones(len(sample.response))
    intercept = np.linalg.lstsq(sample.columns.T, ones)[0]
    unit_mean = np.linalg.lstsq(sample.mean_terms, ones[: len(sample.mean_terms)])[0]
    starts = []
    for shape in SHAPES if len(unit_mean) else SHAPES[:1]:
        _, mean, unit_variance = (0.0, 1.0, 1.0) if sample.exponential else cut_normal(shape)
        for fraction in FRACTIONS:
            sigma_u = fraction * np.sqrt(variance / unit_variance)
            parts = [
                normal.point[:count] - sigma_u * mean * intercept,
                shape * sigma_u * unit_mean,
                2 * np.log(sigma_u) * np.eye(sample.scale_terms.shape[1])[0],
                noise + np.log(1 - fraction**2) * np.eye(len(noise))[0],
                np.zeros(min(1, len(sample.lags))),
            ]
            starts.append(np.concatenate(parts))
    return starts


def composed_maximum(sample: Sample, domain: Domain, normal: Maximum) -> Maximum:
    """Of the parameters; on a boundary, of those of the model there."""
    count = len(sample.columns)

    def density(parameters: Array) -> tuple[float, Array]:
        result = evaluate(sample, parameters)
        return float(result.by_entity.sum()), result.gradient

    law_terms = sample.mean_terms, sample.scale_terms, sample.noise_terms
    decay = [[[1 / np.ptp(sample.lags)]]] if len(sample.lags) else []
    law_scale = 0.1 * block_diag(*map(from_unit_terms, law_terms), *decay)
    scale = block_diag(normal.scale[:count, :count], law_scale)
    peak = _search(density, _starts(sample, normal), scale, domain, count)
    if peak.height < normal.height + TIE:
        return normal._replace(boundary=NO_INEFFICIENCY)
    means, scales, _ = (terms.shape[1] for terms in law_terms)
    if means == scales == 1 and np.ptp(sample.mean_terms) == 0:
        limit = composed_maximum(exponential_limit(sample), domain, normal)
        if limit.height > peak.height - TIE:
            return limit._replace(boundary=EXPONENTIAL_LIMIT)
    noise = sample.noise_terms @ peak.point[count + means + scales :][: sample.noise_terms.shape[1]]
    total = sample.noise_terms @ normal.point[count:]
    boundary = NO_NOISE if np.exp(np.mean(noise - total) / 2) < VANISHED else ""
    return Maximum(peak.point, peak.height, peak.scale, peak.converged or bool(boundary), boundary)


def exponential_limit(sample: Sample) -> Sample:
    return sample._replace(mean_terms=sample.mean_terms[:, :0].copy(), exponential=True)


def two_piece_maximum(sample: Sample, domain: Domain, normal: Maximum) -> Maximum:
    """Of the coefficients, log omega and logit gamma. ``sample`` must have the sign +1."""
    count = len(sample.columns)
    density = partial(two_piece.log_likelihood, sample.columns.T, sample.response)
    log_omega = np.log(2) + normal.point[count] / 2
    starts = [np.append(normal.point[:count], [log_omega, logit]) for logit in (0.0, -1.5, 1.5)]
    scale = block_diag(normal.scale[:count, :count], 0.1 * np.eye(2))
    peak = _search(density, starts, scale, domain, count)
    boundary = ONE_SIDED if np.exp(-abs(peak.point[-1])) < VANISHED else ""
    return Maximum(peak.point, peak.height, peak.scale, peak.converged or bool(boundary), boundary)
