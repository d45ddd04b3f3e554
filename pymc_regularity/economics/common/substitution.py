"""Elasticities of substitution, from a unit-free Hessian and the shares."""

from typing import Literal, get_args

import numpy as np

from pymc_regularity.base.types import Array

ElasticityKind = Literal["price", "allen", "morishima", "shadow"]
ELASTICITY_KINDS: tuple[ElasticityKind, ...] = get_args(ElasticityKind)


def elasticities_from(curvature: Array, shares: Array, kind: ElasticityKind) -> Array:
    """Rows are the inputs that respond, columns the prices that change."""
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
