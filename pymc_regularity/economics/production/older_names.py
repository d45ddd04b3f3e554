"""The names of a cost function's yields, which users' conditions on production may also use."""

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.substitution import ElasticityKind, elasticities_from
from pymc_regularity.economics.production.technology import ProductionLocal


class LocalWithOlderNames(ProductionLocal):
    """A ``ProductionLocal`` that also answers to ``cost``, ``shares`` and ``demands``."""

    cost = ProductionLocal.output
    shares = ProductionLocal.output_elasticities
    demands = ProductionLocal.marginal_products

    @property
    def cost_elasticities(self) -> Array:
        """An empty array, as for a cost function with no outputs."""
        return np.zeros((*self.shape, 0))

    def elasticities(self, kind: ElasticityKind = "price") -> Array:
        """The elasticity of each marginal product (row) with respect to each input (column)."""
        return elasticities_from(self.curvature, self.output_elasticities, kind)
