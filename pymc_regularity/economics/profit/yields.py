"""What a profit function yields at points, by Hotelling's lemma: as arrays or as graphs."""

from __future__ import annotations

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.calculus.jet import Jet, Local, SymbolicJet
from pymc_regularity.economics.common.duality import PRICES

FIXED = "fixed"


class ProfitYields:
    """What a profit function yields at a jet's points.

    The last axes run over the goods, of which the first ``outputs`` are the outputs.
    """

    def __init__(self, jet: Jet | SymbolicJet, outputs: int) -> None:
        self._jet = jet
        self._outputs = outputs

    @property
    def profit(self) -> Array:
        """Revenue less variable cost."""
        return self._jet.level

    @property
    def netputs(self) -> Array:
        """The gradient in prices: supplies, then minus the demands."""
        return self._jet.gradient(PRICES)

    @property
    def quantities(self) -> Array:
        """The supplies and then the demands, all as positive amounts where profit is regular."""
        goods = np.arange(len(self._jet.function.block_positions[PRICES]))
        return self.netputs * np.where(goods < self._outputs, 1.0, -1.0)

    @property
    def supplies(self) -> Array:
        """The gradient of profit in the output prices."""
        return self.netputs[..., : self._outputs]

    @property
    def demands(self) -> Array:
        """Minus the gradient of profit in the input prices."""
        return -self.netputs[..., self._outputs :]

    @property
    def shares(self) -> Array:
        """Each good's value as a share of profit: positive for outputs, negative for inputs."""
        return self._jet.elasticities(PRICES)

    @property
    def hessian(self) -> Array:
        """The second derivatives of profit in all the prices."""
        return self._jet.hessian(PRICES)

    @property
    def shadow_prices(self) -> Array:
        """What a further unit of each fixed input would earn."""
        return self._jet.gradient(FIXED)

    def elasticities(self, netputs: Array | None = None) -> Array:
        """``d log q_i / d log p_j``, over the fitted quantities unless others are given."""
        prices = self._jet.variables(PRICES)[:, None, :]
        return self.hessian * prices / (self.netputs if netputs is None else netputs)[..., None]


class ProfitLocal(Local, ProfitYields):
    """What a user's own condition is given of a profit function, as arrays."""

    def __init__(self, jet: Jet, outputs: int) -> None:
        Local.__init__(self, jet)
        ProfitYields.__init__(self, jet, outputs)
