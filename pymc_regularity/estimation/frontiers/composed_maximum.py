"""Maximum likelihood for composed errors, inside a domain and from several starts.

The maximum often lies on an edge of the error law, where no search arrives. So each edge's own
model is fitted too, and wins unless an interior point beats it.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from pymc_regularity.base.types import Array
from pymc_regularity.estimation.frontiers.composed_edges import (
    EXPONENTIAL_LIMIT,
    NO_INEFFICIENCY,
    NO_NOISE,
    on_the_edge_without_noise,
)
from pymc_regularity.estimation.frontiers.determinants import from_unit_terms
from pymc_regularity.estimation.frontiers.maximum import (
    LAW_STEP,
    VANISHED,
    FrontierPeak,
    highest_peak,
    normal_maximum,
)
from pymc_regularity.numerics.likelihoods.composed import Sample, cut_normal, evaluate
from pymc_regularity.numerics.walls.domain import Domain

FRACTIONS = (0.7, 0.3, 0.95)  # of the error's standard deviation that the starts give inefficiency
SHAPES = (0.0, 1.0, -1.5)  # and the normal's mean, in its own scale
TIE = 1e-5  # in log likelihood: an interior point this near an edge's height is on its way there


def noise_maximum(sample: Sample, domain: Domain) -> FrontierPeak:
    """With no inefficiency."""
    return normal_maximum(sample.columns.T, sample.response, sample.noise_terms, domain)


def _starts(sample: Sample, normal: FrontierPeak) -> list[Array]:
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


def composed_maximum(sample: Sample, domain: Domain, normal: FrontierPeak) -> FrontierPeak:
    """``normal`` is the ``noise_maximum``. On a boundary, the point is that of the model there."""
    count = len(sample.columns)

    def density(parameters: Array) -> tuple[float, Array]:
        result = evaluate(sample, parameters)
        return float(result.by_entity.sum()), result.gradient

    law_terms = sample.mean_terms, sample.scale_terms, sample.noise_terms
    decay = [[[1 / np.ptp(sample.lags)]]] if len(sample.lags) else []
    law_scale = LAW_STEP * block_diag(*map(from_unit_terms, law_terms), *decay)
    scale = block_diag(normal.coefficient_scale, law_scale)
    peak = highest_peak(density, _starts(sample, normal), scale, domain, count)
    if peak.height < normal.height + TIE:
        return normal._replace(boundary=NO_INEFFICIENCY)
    means, scales, _ = (terms.shape[1] for terms in law_terms)
    if means == scales == 1 and np.ptp(sample.mean_terms) == 0:
        exponential = sample._replace(mean_terms=sample.mean_terms[:, :0].copy(), exponential=True)
        limit = composed_maximum(exponential, domain, normal)
        if limit.height > peak.height - TIE:
            return limit._replace(boundary=EXPONENTIAL_LIMIT)
    noise = sample.noise_terms @ peak.point[count + means + scales :][: sample.noise_terms.shape[1]]
    total = sample.noise_terms @ normal.point[count:]
    if np.exp(np.mean(noise - total) / 2) < VANISHED:
        peak = on_the_edge_without_noise(sample, domain, peak, scale)
        return peak.without_curvature(NO_NOISE, normal)
    return peak
