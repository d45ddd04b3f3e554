"""Maximum likelihood for composed errors, inside a domain and from several starts.

The maximum often lies on an edge of the error law, where no search arrives. So each edge's own
model is fitted too, and wins unless an interior point beats it. The models that this one nests are
fitted first, and their maxima are starts.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from pymc_regularity.base.types import Array
from pymc_regularity.estimation.frontiers.composed_edges import (
    EXPONENTIAL_LIMIT,
    NO_INEFFICIENCY,
    NO_NOISE,
    has_edge_without_noise,
    law_parts,
    on_the_edge_without_noise,
    rough_edge_without_noise,
    running_off,
    vanished,
)
from pymc_regularity.estimation.frontiers.determinants import from_unit_terms
from pymc_regularity.estimation.frontiers.maximum import (
    CLEARLY_HIGHER,
    LAW_STEP,
    FrontierPeak,
    coefficients_of_one,
    highest_of,
    normal_maximum,
    peaks_from,
    with_rivals,
)
from pymc_regularity.numerics.likelihoods.composed import Sample, cut_normal, evaluate
from pymc_regularity.numerics.optimisation.densities import ROUGH
from pymc_regularity.numerics.optimisation.peaks import Peak
from pymc_regularity.numerics.walls.domain import Domain

FRACTIONS = (0.7, 0.3, 0.95)  # of the error's standard deviation that the starts give inefficiency
SHAPES = (0.0, 1.0, -1.5)  # and the normal's mean, in its own scale
TIE = 1e-5  # in log likelihood: an interior point this near an edge's height is on its way there
ROUGH_SHORTFALL = 1.5  # the most that a rough point with no noise loses, for each parameter of u
NO_LOG_VARIANCE = -30.0  # added to one, to stand for minus infinity
FAR_MEAN, ABSURD_MEAN = 40.0, 10.0  # standard deviations of the error: of a start, and of a peak
HIGHER_IF_ABSURD = (
    "The likelihood is higher still, by {lead:.2f} or more, where a huge decaying inefficiency "
    "bends the trend and every score is near 0. The frontier may need a squared trend."
)
FAR_DECAYS = (-0.1, 0.1)  # the log of inefficiency's change over the whole panel
ON_THE_RIDGE, FAR_ON_THE_RIDGE = -2.0, -4.0  # the normal's mean, in its own scale
NEARLY_EXPONENTIAL = 6.0  # scales by which a start's normal has its mean under zero
ALL_BUT_EXPONENTIAL = 50.0  # and one at which the slope toward that limit is taken


def noise_maximum(sample: Sample, domain: Domain) -> FrontierPeak:
    """With no inefficiency."""
    return normal_maximum(
        sample.columns.T, sample.response, sample.noise_terms, domain, sample.row_weights
    )


def _starts(sample: Sample, normal: FrontierPeak) -> list[Array]:
    """By the method of moments: each keeps the mean and the variance of least squares."""
    count = len(sample.columns)
    noise = normal.point[count:]
    variance = np.exp(sample.noise_terms @ noise).mean()
    intercept = coefficients_of_one(sample.columns.T)
    unit_mean = coefficients_of_one(sample.mean_terms)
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


def _far_starts(sample: Sample, near: Array, spread: float) -> list[Array]:
    """``near``, with a huge mean inefficiency that the intercept and a trend offset.

    Its decay then bends the frontier's trend, which can be the highest peak, though a useless one.
    """
    if not (len(sample.lags) and sample.mean_terms.shape[1]):
        return []
    unit_mean = coefficients_of_one(sample.mean_terms)
    starts = []
    for change in FAR_DECAYS:
        start = near.copy()
        start[-1] = change / np.ptp(sample.lags)
        start[law_parts(sample)[0]] += FAR_MEAN * spread * unit_mean
        added = FAR_MEAN * spread * np.exp(start[-1] * sample.lags[sample.periods])
        start[: len(sample.columns)] -= np.linalg.lstsq(sample.columns.T, added)[0]
        starts.append(start)
    return starts


def _density(sample: Sample, parameters: Array) -> tuple[float, Array]:
    result = evaluate(sample, parameters)
    return float(result.total), result.gradient


def natural_units(sample: Sample, normal: FrontierPeak) -> Array:
    """A metric of least squares' standard errors, and of unit changes in the law's terms."""
    spread = np.exp(np.mean(sample.noise_terms @ normal.point[len(sample.columns) :]) / 2)
    mean, *scales = map(
        from_unit_terms, (sample.mean_terms, sample.scale_terms, sample.noise_terms)
    )
    decay = [[[1 / np.ptp(sample.lags)]]] if len(sample.lags) else []
    return block_diag(normal.coefficient_scale, spread * mean, *scales, *decay)


def _has_constant_mean(sample: Sample) -> bool:
    return sample.mean_terms.shape[1] == 1 and np.ptp(sample.mean_terms) == 0


def _shape_at(sample: Sample, point: Array) -> float:
    """The normal's constant mean, in its own scale."""
    mean, scale, _ = law_parts(sample)
    sigma_u = np.exp(np.mean(sample.scale_terms @ point[scale]) / 2)
    return float(sample.mean_terms[0] @ point[mean] / sigma_u)


def _runs_out(sample: Sample, summit: float, x: Array, peaks: Sequence[Peak]) -> bool:
    """Along the long ridge toward the exponential law, where one slow climb is enough.

    None is needed, far out and under the ``summit`` that the ridge is known to rise to.
    """
    if not (_has_constant_mean(sample) and (shape := _shape_at(sample, x)) < ON_THE_RIDGE):
        return False
    ahead = [peak.height for peak in peaks if _shape_at(sample, peak.point) < ON_THE_RIDGE]
    ahead += [summit] if shape < FAR_ON_THE_RIDGE else []
    return bool(ahead) and _density(sample, x)[0] < max(ahead)


def _nested(sample: Sample) -> Iterator[Sample]:
    """The models with one feature less."""
    if len(sample.lags):
        yield sample._replace(lags=sample.lags[:0], periods=0 * sample.periods)
    if means := sample.mean_terms.shape[1]:
        is_led_by_constant = means > 1 and np.ptp(sample.mean_terms[:, 0]) == 0
        yield sample._replace(mean_terms=sample.mean_terms[:, : int(is_led_by_constant)].copy())
    if sample.scale_terms.shape[1] > 1:
        yield sample._replace(scale_terms=sample.scale_terms[:, :1].copy())
    if sample.noise_terms.shape[1] > 1:
        yield sample._replace(noise_terms=sample.noise_terms[:, :1].copy())


def _embedded(
    peak: FrontierPeak, smaller: Sample, sample: Sample, depth: float = NEARLY_EXPONENTIAL
) -> Array:
    """A nested model's maximum as a point of this one, with zeros for what it lacks."""
    point = peak.point
    if peak.boundary == EXPONENTIAL_LIMIT:  # far out, u's mean is sigma_u ** 2 / -mu
        point = np.insert(point, len(smaller.columns), 0.0)
        mean, scale, _ = law_parts(smaller)
        typical = np.mean(smaller.scale_terms @ point[scale])
        point[mean] = -(depth**2) * np.exp(typical / 2) / smaller.mean_terms[0, 0]
        point[scale] /= 2
        point[scale.start] += typical / 2 + 2 * np.log(depth)
    pairs = zip(law_parts(smaller), law_parts(sample), strict=True)
    parts = [np.pad(point[a], (0, (b.stop - b.start) - (a.stop - a.start))) for a, b in pairs]
    decay = [point[-1] if len(smaller.lags) else 0.0] if len(sample.lags) else []
    return np.concatenate([point[: len(sample.columns)], *parts, decay])


class _Search:
    """The maxima of one regression under several laws. Each is found once."""

    def __init__(self, sample: Sample, domain: Domain, normal: FrontierPeak) -> None:
        self.domain = domain
        self._normals = {sample.noise_terms.shape[1]: normal}
        self._found: dict[tuple[object, ...], FrontierPeak] = {}

    def _normal(self, sample: Sample) -> FrontierPeak:
        if (terms := sample.noise_terms.shape[1]) not in self._normals:
            self._normals[terms] = noise_maximum(sample, self.domain)
        return self._normals[terms]

    def maximum(self, sample: Sample) -> FrontierPeak:
        law = (sample.exponential, len(sample.lags), *(part.stop for part in law_parts(sample)))
        if law not in self._found:
            self._found[law] = self._search(sample)
        return self._found[law]

    def _exponential(self, sample: Sample) -> FrontierPeak:
        return self.maximum(
            sample._replace(mean_terms=sample.mean_terms[:, :0].copy(), exponential=True)
        )

    def _summit(self, sample: Sample) -> float:
        """The exponential limit's height, if the ridge still rises there; else minus infinity."""
        if not _has_constant_mean(sample) or (limit := self._exponential(sample)).boundary:
            return -np.inf
        on_the_edge = limit._replace(boundary=EXPONENTIAL_LIMIT)
        near = _embedded(on_the_edge, sample, sample, ALL_BUT_EXPONENTIAL)
        return limit.height if _density(sample, near)[0] < limit.height else -np.inf

    def _search(self, sample: Sample) -> FrontierPeak:
        normal = self._normal(sample)
        count = len(sample.columns)
        nested = [(self.maximum(smaller), smaller) for smaller in _nested(sample)]
        inherited = [_embedded(p, s, sample) for p, s in nested if p.boundary != NO_INEFFICIENCY]
        floor = max([normal.height, *(peak.height for peak, _ in nested)]) - ROUGH
        moments = _starts(sample, normal)
        scale = natural_units(sample, normal)
        scale[count:] *= LAW_STEP
        density = partial(_density, sample)
        is_futile = partial(_runs_out, sample, self._summit(sample))
        spread = np.std(sample.response - normal.coefficients @ sample.columns)
        far = _far_starts(sample, (inherited + moments)[0], float(spread))
        peaks = peaks_from(density, moments + inherited + far, scale, self.domain, count, is_futile)
        top = peaks[0]
        mean = law_parts(sample)[0]
        near = [
            p for p in peaks if np.mean(sample.mean_terms @ p.point[mean]) < ABSURD_MEAN * spread
        ]
        peaks = near if far and near and near[0].height > floor else peaks
        peak = self._short_of_no_noise(sample, peaks)
        if top.height > peak.height + ROUGH and top is not peaks[0]:
            peak = peak._replace(remark=HIGHER_IF_ABSURD.format(lead=top.height - peak.height))
        edge = self._without_noise(sample, peaks[0], peak, scale, moments[len(FRACTIONS) - 1])
        if edge is not None:
            lead = edge.height - peak.height
            # With no coefficients there is no estimate to prefer, only a height to give.
            is_preferred = count and peak.boundary in ("", NO_INEFFICIENCY) and peak.height > floor
            if lead > (CLEARLY_HIGHER if is_preferred else -ROUGH):
                peak = edge
            elif lead > ROUGH:
                peak = peak._replace(
                    remark=f"With no noise at all the likelihood is higher still, by {lead:.2f}."
                )
        return peak._replace(others=(*peak.others, *inherited))

    def _short_of_no_noise(self, sample: Sample, peaks: list[Peak]) -> FrontierPeak:
        """The highest of the peaks that have some noise, and of the other edges."""
        normal = self._normal(sample)
        density = partial(_density, sample)
        edges = [vanished(sample, peak.point, normal) for peak in peaks]
        noisy = [peak for peak, edge in zip(peaks, edges, strict=True) if edge != NO_NOISE]
        peak = highest_of(density, noisy or peaks, self.domain, len(sample.columns))
        if peak.height < normal.height + TIE:
            return normal._replace(boundary=NO_INEFFICIENCY)
        if _has_constant_mean(sample):
            limit = self._exponential(sample)
            if limit.height > peak.height - TIE:
                return limit._replace(boundary=EXPONENTIAL_LIMIT, others=(), mass_elsewhere=0.0)
        if edge := vanished(sample, peak.point, normal):
            return peak.without_curvature(edge, normal)
        units, summit = natural_units(sample, normal), self._summit(sample)
        interior = [
            each
            for each, edge in zip(peaks, edges, strict=True)
            if not edge
            and not _runs_out(sample, summit, each.point, ())
            and each.height > normal.height + TIE
            and not running_off(peak._replace(scale=each.scale), units).any()
        ]
        return (
            with_rivals(peak, density, interior) if interior and interior[0] is noisy[0] else peak
        )

    def _without_noise(
        self, sample: Sample, highest: Peak, other: FrontierPeak, scale: Array, guess: Array
    ) -> FrontierPeak | None:
        """The maximum on that edge, if a search ran there or it may beat ``other``."""
        normal = self._normal(sample)
        count, noise = len(sample.columns), law_parts(sample)[2]
        start = highest_of(partial(_density, sample), [highest], self.domain, count)
        if vanished(sample, start.point, normal) != NO_NOISE:
            if not has_edge_without_noise(sample):
                return None
            point, height = rough_edge_without_noise(sample, guess, scale)
            if not height + ROUGH_SHORTFALL * (noise.start - count) > other.height:
                return None
            point[noise.start] += NO_LOG_VARIANCE
            start = start._replace(point=point, height=-np.inf)
        edge = on_the_edge_without_noise(sample, self.domain, start, scale, other.coefficients)
        return edge.without_curvature(NO_NOISE, normal) if edge.height > -np.inf else None


def composed_maximum(sample: Sample, domain: Domain, normal: FrontierPeak) -> FrontierPeak:
    """``normal`` is the ``noise_maximum``. On a boundary, the point is that of the model there."""
    return _Search(sample, domain, normal).maximum(sample)
