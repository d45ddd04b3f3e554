"""The price index of a constant elasticity of substitution."""

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from pymc_regularity.base.types import Graph


def log_ces_index(weights: Graph, log_prices: Graph, sigma: Graph) -> Graph:
    """``log(sum w p ** (1 - sigma)) / (1 - sigma)``, accurate through Cobb-Douglas at 1."""
    rho = 1 - sigma + pt.switch(pt.eq(sigma, 1), 1e-30, 0.0)
    powers = rho * log_prices
    used = weights > 0
    # Any constant may be taken out of the sum; the largest power keeps it from overflowing.
    top = disconnected_grad(pt.switch(used, powers, -np.inf).max())
    lowered = pt.switch(used, powers - top, 0.0)
    shortfall = (weights * pt.expm1(lowered)).sum()
    near_one = shortfall > -0.5
    log_sum = pt.switch(
        near_one,
        pt.log1p(pt.switch(near_one, shortfall, 0.0)),
        pt.log((weights * pt.exp(lowered)).sum()),
    )
    return (top + log_sum) / rho
