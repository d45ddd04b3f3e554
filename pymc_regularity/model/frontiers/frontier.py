"""The PyMC model of a linear stochastic frontier."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_regularity.base.arrays import Array
from pymc_regularity.model.frontiers import composed_errors
from pymc_regularity.model.frontiers.two_piece_normal import TwoPieceNormal
from pymc_regularity.model.terms.constraint import add_constraint
from pymc_regularity.numerics.chains.frontier_gibbs import FrontierArrays
from pymc_regularity.numerics.walls.wall_domain import WallDomain

TWO_PIECE = "two-piece"
ERROR_LAWS = (TWO_PIECE, *composed_errors.SPREAD)
# The likelihood degenerates with no inefficiency or no noise, so walls stand just short of both.
FRACTION_WALLS = [np.array([[-1e-4, 1.0]]), np.array([[1 - 1e-4, -1.0]])]


def add_frontier(
    arrays: FrontierArrays, observed: Array, offset: Array, errors: str, sign: float
) -> Any:
    """Add the variables to a model with the dims ``coefficient`` and ``row``. Returns ``beta``."""
    beta = pm.Flat("beta", shape=arrays.design.shape[1], dims="coefficient")
    mu, data = offset + pt.dot(arrays.design, beta), {"observed": observed, "dims": "row"}
    if errors == TWO_PIECE:
        scale = pm.HalfFlat("omega")
        TwoPieceNormal("y", mu, scale, pm.Beta("gamma", 1, 1), **data)
    else:
        # The intercept is nearly linear in this fraction, which a transform would spoil.
        scale = pm.HalfFlat("sigma")
        fraction = pm.Uniform("inefficiency_fraction", default_transform=None)
        add_constraint("fraction_bounds", WallDomain(FRACTION_WALLS), fraction[None])
        sigma_u = pm.Deterministic("sigma_u", scale * fraction / composed_errors.SPREAD[errors])
        sigma_v = pm.Deterministic("sigma_v", scale * pt.sqrt(1 - fraction**2))
        composed_errors.observe("y", errors, sign, mu, sigma_u, sigma_v, **data)
    squares = ((pt.dot(arrays.prior_rows, beta) + arrays.prior_offset) ** 2).sum() + arrays.rate
    pm.Potential("prior", -(arrays.shape + 1) * pt.log(scale) - squares / (2 * scale**2))
    return beta
