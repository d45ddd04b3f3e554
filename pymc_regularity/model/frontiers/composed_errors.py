"""Normal noise plus a one-sided inefficiency, half normal or exponential.

``excess`` is the error with the sign that makes inefficiency raise it.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import normal_lcdf
from scipy.special import log_ndtr, ndtri_exp

from pymc_regularity.base.arrays import Array

# The inefficiency's standard deviation, per unit of its scale sigma_u
SPREAD = {"half-normal": np.sqrt(1 - 2 / np.pi), "exponential": 1.0}


def log_density(law: str, excess: Any, sigma_u: Any, sigma_v: Any) -> Any:
    if law == "exponential":
        ratio = sigma_v / sigma_u
        return (
            ratio**2 / 2
            - excess / sigma_u
            - pt.log(sigma_u)
            + normal_lcdf(0, 1, excess / sigma_v - ratio)
        )
    total = pt.sqrt(sigma_u**2 + sigma_v**2)
    symmetric = 0.5 * np.log(2 / np.pi) - pt.log(total) - (excess / total) ** 2 / 2
    return symmetric + normal_lcdf(0, 1, excess * sigma_u / (sigma_v * total))


def observe(
    name: str, law: str, sign: float, mu: Any, sigma_u: Any, sigma_v: Any, **kwargs: Any
) -> Any:
    def draw(mu: Any, sigma_u: Any, sigma_v: Any, size: Any) -> Any:
        one_sided = (
            pm.HalfNormal.dist(size=size)
            if law == "half-normal"
            else pm.Exponential.dist(1.0, size=size)
        )
        return pm.Normal.dist(mu, sigma_v, size=size) + sign * sigma_u * one_sided

    def logp(value: Any, mu: Any, sigma_u: Any, sigma_v: Any) -> Any:
        return log_density(law, sign * (value - mu), sigma_u, sigma_v)

    return pm.CustomDist(name, mu, sigma_u, sigma_v, dist=draw, logp=logp, **kwargs)


def efficiency_given(
    law: str, excess: Array, sigma_u: Array, sigma_v: Array, uniform: Array
) -> tuple[Array, Array]:
    """The mean of ``exp(-u)`` given the error, and a draw of it. ``u`` is normal, cut at zero."""
    if law == "exponential":
        center, spread = excess - sigma_v**2 / sigma_u, sigma_v
    else:
        weight = sigma_u**2 / (sigma_u**2 + sigma_v**2)
        center, spread = weight * excess, np.sqrt(weight) * sigma_v
    kept = log_ndtr(center / spread)
    mean = np.exp(spread**2 / 2 - center + log_ndtr(center / spread - spread) - kept)
    draw = np.exp(spread * ndtri_exp(kept + np.log(uniform)) - center)
    return np.minimum(mean, 1.0), np.minimum(draw, 1.0)
