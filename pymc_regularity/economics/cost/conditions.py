"""What theory says of a cost function."""

from pymc_regularity.economics.common.duality import PRICES
from pymc_regularity.economics.cost.local import FIXED, OUTPUTS
from pymc_regularity.regularity.conditions.theory import (
    CONCAVE,
    CONVEX,
    FALLING,
    RISING,
    Curvature,
    Monotone,
)

PRICE_CONDITIONS = (
    Monotone("monotone_prices", PRICES, RISING),
    Curvature("concave_prices", PRICES, CONCAVE),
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
