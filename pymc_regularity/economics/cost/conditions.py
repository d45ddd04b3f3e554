"""What theory says of a cost function."""

from dataclasses import dataclass

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.calculus.derivatives import PolynomialCalculus
from pymc_regularity.calculus.function import Function
from pymc_regularity.calculus.jet import Jet
from pymc_regularity.calculus.polynomial import Polynomial
from pymc_regularity.economics.common.duality import PRICES
from pymc_regularity.economics.common.fixed_shares import (
    AT_FIXED_SHARES,
    Negativity,
    share_curvature,
)
from pymc_regularity.economics.cost.local import FIXED, OUTPUTS
from pymc_regularity.numerics.linear.stacks import smallest_eigenvalue
from pymc_regularity.numerics.provers.matrices import ROUNDING
from pymc_regularity.regularity.conditions.theory import (
    CONCAVE,
    CONVEX,
    FALLING,
    RISING,
    Curvature,
    Matrix,
    Monotone,
    Theory,
)


@dataclass(frozen=True)
class ConcaveAtShares(Theory):
    """``C + s s' - diag(s) <= 0``, with ``C`` the shares' slopes in the log prices.

    Homogeneity makes the last input's row redundant.
    """

    shares: tuple[float, ...]

    @property
    def _room(self) -> Array:
        return -share_curvature(np.array(self.shares[:-1]))

    def margins(self, jet: Jet) -> Array:
        """The least eigenvalue of minus that matrix: draw, point, 1."""
        slopes = jet.second(PRICES, PRICES)[..., :-1, :-1]
        return smallest_eigenvalue(self._room - slopes)[..., None] + ROUNDING

    def matrices(self, function: Function, calculus: PolynomialCalculus) -> list[Matrix]:
        """Minus that matrix. A Cobb-Douglas has none, as its shares ignore the prices."""
        kept = function.block_positions[PRICES][:-1]
        rows, columns = np.tril_indices(len(kept))
        slopes = [calculus.derivative(kept[j], kept[i]) for i, j in zip(rows, columns, strict=True)]
        if not any(slope.terms for slope in slopes):
            return []
        pairs = zip(self._room[rows, columns].tolist(), slopes, strict=True)
        return [Matrix([Polynomial.of(room) - slope for room, slope in pairs])]


@dataclass(frozen=True)
class ConcaveInPrices(Curvature, Negativity):
    """Concavity at the function's own shares."""

    def at_shares(self, shares: tuple[float, ...]) -> Theory:
        """The same, at these."""
        return ConcaveAtShares(AT_FIXED_SHARES, PRICES, shares)


PRICE_CONDITIONS = (
    Monotone("monotone_prices", PRICES, RISING),
    ConcaveInPrices("concave_prices", PRICES, CONCAVE),
)
CONDITIONS = (
    *PRICE_CONDITIONS,
    Monotone("monotone_output", OUTPUTS, RISING),
    Curvature("convex_output", OUTPUTS, CONVEX),
    Monotone("monotone_fixed", FIXED, FALLING),
    Curvature("convex_fixed", FIXED, CONVEX),
)
# These rule out economies of scale, which many data sets have.
NOT_BY_DEFAULT = ("convex_output", "convex_fixed")
