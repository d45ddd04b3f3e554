"""Where an EASI system's base or order does not suit the data."""

import numpy as np

from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.duality import PRICES
from pymc_regularity.economics.consumer.easi.function import EasiFunction

FAR_BASE = 2.0  # a relative price that is off by this factor, and outside the data's range
WORST_CONDITION = 2e10  # of the powers of y; their coefficients then keep five digits


def doubts_of_base(function: EasiFunction, z: Array) -> list[str]:
    """Of a base whose relative prices are far from those of the points ``z``."""
    logs = function.split(z)[0]
    ratios = [logs - column[:, None] for column in logs.T]
    gaps = np.array([np.median(each, axis=0) * (each.min(axis=0) > 0) for each in ratios])
    if gaps.max() < np.log(FAR_BASE):
        return []
    columns = function.columns_of(PRICES)
    low, high = (columns[j] for j in np.unravel_index(gaps.argmax(), gaps.shape))
    return [
        f"The base prices are far from the data, where {high!r} over {low!r} is typically "
        f"{np.exp(gaps.max()):.3g} times what it is at the base. An EASI system's Engel curves "
        "are polynomials at its base, so these results depend on it. Give "
        f"base=data[{columns}].median()."
    ]


def _are_distinct(y: Array, order: int) -> bool:
    powers = np.vander(y, order + 1)
    lengths = np.linalg.norm(powers, axis=0) + 1e-300
    return len(y) > order and bool(np.linalg.cond(powers / lengths) < WORST_CONDITION)


def require_distinct_powers(function: EasiFunction, centred: Array, center: float) -> None:
    """Refuse powers of ``y`` that only the unit of money makes collinear."""
    order = function.sizes.order
    if _are_distinct(centred, order) and not _are_distinct(centred + center, order):
        column = function.variables[function.sizes.goods + 1]
        raise DataError(
            f"Log real expenditure is about {center:.1f} and varies little beside that, so its "
            f"powers up to {order} cannot be told apart in floating point. Divide {column!r} by "
            f"{np.exp(center):.0e}, which changes only the unit of money, or lower the order."
        )
