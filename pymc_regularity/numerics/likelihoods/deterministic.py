"""The limit of the composed likelihood as the noise vanishes (Schmidt 1976).

Each row's error is then its inefficiency ``u``, which may not be negative. With ``s`` the scale of
its law and ``m`` the mean of the normal that is cut at zero, the row's log density is

    -log s - u / s                                                    (exponential)
    -log s - log(2 pi) / 2 - ((u - m) / s) ** 2 / 2 - log Phi(m / s)  (otherwise)

The parameters are those of ``composed.evaluate``, without the noise's.
"""

import numpy as np
from scipy.special import log_ndtr

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.likelihoods.composed import LOG_ROOT_TWO_PI, Sample


def density_without_noise(sample: Sample, parameters: Array) -> tuple[float, Array]:
    """The sum over the rows, and its gradient. The caller keeps every ``u`` positive."""
    ends = np.cumsum([len(sample.columns), sample.mean_terms.shape[1]])
    coefficients, of_mean, of_variance = np.split(parameters, ends)
    log_scale = sample.scale_terms @ of_variance / 2
    scale = np.exp(log_scale)
    u = (sample.response - coefficients @ sample.columns) / scale
    m = sample.mean_terms @ of_mean / scale
    # Both are now in units of the scale, and so are the slopes.
    if sample.exponential:
        heights, u_slope, m_slope = -u, -np.ones(len(u)), np.zeros(len(u))
    else:
        heights = -LOG_ROOT_TWO_PI - (u - m) ** 2 / 2 - log_ndtr(m)
        u_slope = m - u
        m_slope = u - m - np.exp(-LOG_ROOT_TWO_PI - m**2 / 2 - log_ndtr(m))
    weights = sample.weights if len(sample.weights) else 1.0
    gradient = [
        -sample.columns @ (weights * u_slope / scale),
        (weights * m_slope / scale) @ sample.mean_terms,
        -(weights * (1 + u * u_slope + m * m_slope)) @ sample.scale_terms / 2,
    ]
    return float(np.sum(weights * (heights - log_scale))), np.concatenate(gradient)
