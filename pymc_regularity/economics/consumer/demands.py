"""What every demand system yields at points, whatever its formula."""

from __future__ import annotations

from abc import ABC, abstractmethod
from types import ModuleType
from typing import Literal

import numpy as np

from pymc_regularity.base.types import Array, Graph
from pymc_regularity.calculus.function import Function
from pymc_regularity.economics.common.measures import Total

DemandElasticityKind = Literal["marshallian", "hicksian"]


class BaseDemands(ABC):
    """Of all the goods: as arrays, or as graphs. The last axes are the point and then the goods."""

    expenditure: Array
    _prices: Array

    @property
    @abstractmethod
    def shares(self) -> Array:
        """Each good's share of expenditure."""

    @property
    @abstractmethod
    def engel_slopes(self) -> Array:
        """``mu``: each share's slope in log expenditure."""

    @property
    @abstractmethod
    def slutsky(self) -> Array:
        """``K``: the Slutsky matrix, times both prices and over expenditure."""

    @abstractmethod
    def summed_price_slopes(self, total: Total, scales: Array) -> Array:
        """Sums over the points of ``scales_i d w_i / d log p_j``; for arrays alone."""

    @property
    @abstractmethod
    def utility(self) -> Array:
        """The log of indirect utility."""

    @abstractmethod
    def expenditure_for(self, utility: Array) -> Array:
        """The least spending that reaches a utility at these prices."""

    def with_effects(self, effects: Array) -> tuple[BaseDemands, Array]:
        """The system that gives an entity's slopes, and that entity's shares."""
        return self, self.shares + effects

    @property
    def demands(self) -> Array:
        """The Marshallian demands: the quantities bought at these prices and expenditure."""
        return self.shares * self.expenditure[:, None] / self._prices

    @property
    def expenditure_elasticities(self) -> Array:
        """``d log q_i / d log x``, which is ``1 + mu_i / w_i``."""
        return 1 + self.engel_slopes / self.shares

    def elasticities(self, kind: DemandElasticityKind = "marshallian") -> Array:
        """Price elasticities. Rows are the goods that respond, and columns the prices.

        The Hicksian one is ``K_ij / w_i``. The Marshallian one is that less ``e_i w_j``, where
        ``e_i`` is the expenditure elasticity.
        """
        if kind not in ("marshallian", "hicksian"):
            raise ValueError(
                f"Unknown kind of elasticity {kind!r}. Choose 'marshallian' or 'hicksian'."
            )
        hicksian = self.slutsky / self.shares[..., :, None]
        if kind == "hicksian":
            return hicksian
        return hicksian - self.expenditure_elasticities[..., :, None] * self.shares[..., None, :]


class IndirectUtility(Function):
    """A function of prices, expenditure and shifters, in that order, which yields demands."""

    @abstractmethod
    def demands_at(
        self, betas: Array | Graph, z: Array | Graph, library: ModuleType = np
    ) -> BaseDemands:
        """What it yields at the points ``z``. ``library`` is NumPy, or PyTensor for graphs."""
