"""What a profit function yields at points, by Hotelling's lemma: as arrays or as graphs."""

from __future__ import annotations

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.calculus.jet import Jet, Local, SymbolicJet
from pymc_regularity.economics.common.duality import PRICES

FIXED = "fixed"


class ProfitYields:
    """The last axes run over the goods, outputs first."""

    def __init__(self, jet: Jet | SymbolicJet, outputs: int) -> None:
        self._jet = jet
        self._outputs = outputs

    @property
    def profit(self) -> Array:
        return self._jet.level

    @property
    def netputs(self) -> Array:
        """The gradient in prices: supplies, then minus the demands."""
        return self._jet.gradient(PRICES)

    @property
    def quantities(self) -> Array:
        """Supplies, then demands."""
        goods = np.arange(len(self._jet.function.block_positions[PRICES]))
        return self.netputs * np.where(goods < self._outputs, 1.0, -1.0)

    @property
    def supplies(self) -> Array:
        return self.netputs[..., : self._outputs]

    @property
    def demands(self) -> Array:
        return -self.netputs[..., self._outputs :]

    @property
    def shares(self) -> Array:
        """Of profit: positive for outputs, negative for inputs."""
        return self._jet.elasticities(PRICES)

    @property
    def hessian(self) -> Array:
        return self._jet.hessian(PRICES)

    @property
    def shadow_prices(self) -> Array:
        return self._jet.gradient(FIXED)

    def elasticities(self, netputs: Array | None = None) -> Array:
        """``d log q_i / d log p_j``, over the fitted quantities unless others are given."""
        prices = self._jet.variables(PRICES)[:, None, :]
        return self.hessian * prices / (self.netputs if netputs is None else netputs)[..., None]


class ProfitLocal(Local, ProfitYields):
    def __init__(self, jet: Jet, outputs: int) -> None:
        Local.__init__(self, jet)
        ProfitYields.__init__(self, jet, outputs)
