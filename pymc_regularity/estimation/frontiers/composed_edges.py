"""The edges of a composed error's law, on which its maximum often lies."""

from __future__ import annotations

from functools import partial

import numpy as np

from pymc_regularity.base.errors import InfeasibleError, LimitError
from pymc_regularity.base.types import Array
from pymc_regularity.estimation.frontiers.maximum import (
    FrontierPeak,
)
from pymc_regularity.numerics.likelihoods.composed import Sample
from pymc_regularity.numerics.likelihoods.deterministic import density_without_noise
from pymc_regularity.numerics.optimisation.densities import EXACT, ROUGH, ascend
from pymc_regularity.numerics.optimisation.peaks import MODE_MARGIN
from pymc_regularity.numerics.optimisation.projection import Projector
from pymc_regularity.numerics.walls.domain import Domain, Intersection
from pymc_regularity.numerics.walls.mapped import over_states
from pymc_regularity.numerics.walls.wall import Wall
from pymc_regularity.numerics.walls.wall_domain import WallDomain

MAX_ANCHORS = 30  # a round halves the distance that is left, or better

NO_INEFFICIENCY = "there is no inefficiency (sigma_u is 0), and the fit is that of least squares"
NO_NOISE = "there is no noise (sigma_v runs to 0), and the frontier is deterministic"
EXPONENTIAL_LIMIT = (
    "the truncated normal's mean runs to minus infinity, and the fit is that of "
    "errors='exponential'"
)


def on_the_edge_without_noise(
    sample: Sample, domain: Domain, peak: FrontierPeak, scale: Array
) -> FrontierPeak:
    """``peak``, moved to the maximum of the deterministic frontier beside it.

    A search stalls as the noise vanishes, since each row on the frontier becomes a cliff. Here
    those are walls. An entity of several rows has no such limit.

    The exponential law has no curvature in the coefficients, which Newton steps need. So each round
    is pulled toward the last one's result: the proximal point method (Rockafellar 1976).
    """
    if len(sample.starts) <= len(sample.response) or len(sample.lags):
        return peak
    count, size = len(sample.columns), len(peak.point) - sample.noise_terms.shape[1]
    errors = np.column_stack([sample.response, -sample.columns.T])
    envelope = WallDomain([Wall(row[None]) for row in errors], "the frontier")
    projector = Projector(over_states(Intersection([domain, envelope]), count, size))
    point, metric = peak.point[:size], scale[:size, :size]
    pull = np.linalg.inv(metric)[:count]

    def anchored(anchor: Array, x: Array) -> tuple[float, Array]:
        height, gradient = density_without_noise(sample, x)
        away = pull @ (x - anchor)
        return height - away @ away / 2, gradient - away @ pull

    try:
        with np.errstate(all="ignore"):
            for _ in range(MAX_ANCHORS):
                anchor = point
                point = ascend(partial(anchored, anchor), anchor, metric, projector, EXACT).point
                if np.linalg.norm(pull @ (point - anchor)) < MODE_MARGIN:
                    break
            height = density_without_noise(sample, point)[0]
    except (InfeasibleError, LimitError):  # without an intercept, no frontier may clear every row
        return peak
    if not height > peak.height - ROUGH:
        return peak
    return peak._replace(point=np.append(point, peak.point[size:]), height=height)
