"""Elasticities of substitution, from a unit-free Hessian and the shares."""

from typing import Literal, get_args

import numpy as np

from pymc_regularity.base.types import Array

ElasticityKind = Literal["price", "allen", "morishima", "shadow"]
ELASTICITY_KINDS: tuple[ElasticityKind, ...] = get_args(ElasticityKind)


def elasticities_from(curvature: Array, shares: Array, kind: ElasticityKind) -> Array:
    """Elasticities from ``curvature``, which is ``p_i p_j H_ij / cost``, and the shares.

    Rows are the inputs that respond, and columns the prices that change. The price elasticity is
    ``e_ij = curvature_ij / s_i``, Allen's is ``e_ij / s_j``, and Morishima's is
    ``m_ij = e_ij - e_jj``. The shadow elasticity is ``(s_i m_ij + s_j m_ji) / (s_i + s_j)``.
    """
    if kind not in ELASTICITY_KINDS:
        raise ValueError(f"Unknown kind of elasticity {kind!r}. Choose from {ELASTICITY_KINDS}.")
    row = shares[..., :, None]
    column = shares[..., None, :]
    with np.errstate(divide="ignore", invalid="ignore"):
        price = curvature / row
        if kind == "price":
            return price
        if kind == "allen":
            return price / column
        morishima = price - np.diagonal(price, axis1=-2, axis2=-1)[..., None, :]
        if kind == "morishima":
            return morishima
        return (row * morishima + column * np.swapaxes(morishima, -1, -2)) / (row + column)
