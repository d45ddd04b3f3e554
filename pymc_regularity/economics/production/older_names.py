"""The names of a cost function's yields, which users' conditions on production may also use."""

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.substitution import ElasticityKind, elasticities_from
from pymc_regularity.economics.production.technology import ProductionLocal


class LocalWithOlderNames(ProductionLocal):
    cost = ProductionLocal.output
    shares = ProductionLocal.output_elasticities
    demands = ProductionLocal.marginal_products

    @property
    def cost_elasticities(self) -> Array:
        return np.zeros((*self.shape, 0))

    def elasticities(self, kind: ElasticityKind = "price") -> Array:
        """Of each marginal product, with respect to each input."""
        return elasticities_from(self.curvature, self.output_elasticities, kind)
