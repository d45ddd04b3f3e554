"""What a cost function yields at points: as arrays, and as graphs for a user's own model."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from pymc_regularity.base.types import Array, Graph
from pymc_regularity.calculus.function import Function
from pymc_regularity.calculus.jet import Jet, Local, SymbolicJet
from pymc_regularity.calculus.tensors import symbolic_eigenvalues
from pymc_regularity.economics.common.duality import PRICES
from pymc_regularity.economics.common.form import TREND
from pymc_regularity.economics.common.substitution import ElasticityKind, elasticities_from

OUTPUTS = "outputs"
FIXED = "fixed"
SHARES_ALONE = (
    "a fit of the shares alone does not identify the level of cost, nor how it moves with "
    "anything but prices"
)


def require_level(function: Function, what: str) -> None:
    """Refuse to give ``what`` for a form fitted to shares alone, which has no level of cost."""
    if getattr(function, "shares_alone", False):
        raise ValueError(
            f"Cannot give {what}: {SHARES_ALONE}. Fit again with cost= or quantities=."
        )


class CostLocal(Local):
    """What a cost function yields at points, and so what a user's own condition is given.

    Arrays have the axes draw and point, and then any over inputs or outputs.
    """

    def _jet_with_level(self, what: str) -> Jet:
        require_level(self.jet.function, what)
        return self.jet

    @property
    def cost(self) -> Array:
        """Total cost; with fixed inputs, variable cost."""
        return self._jet_with_level("cost").level

    @cached_property
    def shares(self) -> Array:
        """Each input's share of cost."""
        return self.jet.elasticities(PRICES)

    @property
    def demands(self) -> Array:
        """The gradient of cost in prices (Shephard's lemma)."""
        return self._jet_with_level("demands").gradient(PRICES)

    @cached_property
    def curvature(self) -> Array:
        """``p_i p_j H_ij / cost``: the price Hessian, free of units."""
        return self.jet.curvature(PRICES)

    @property
    def hessian(self) -> Array:
        """The second derivatives of cost in prices."""
        return self._jet_with_level("the Hessian").hessian(PRICES)

    @property
    def cost_elasticities(self) -> Array:
        """The elasticity of cost with respect to each output."""
        jet = self._jet_with_level("elasticities of cost")
        if not jet.function.block_positions[OUTPUTS]:
            return np.zeros((*self.shape, 0))
        return jet.elasticities(OUTPUTS)

    @property
    def output_curvature(self) -> Array:
        """``y_r y_s H_rs / cost``: the output Hessian, free of units."""
        return self._jet_with_level("the curvature in output").curvature(OUTPUTS)

    @property
    def shadow_prices(self) -> Array:
        """What a further unit of each fixed input would save."""
        return -self._jet_with_level("shadow prices").gradient(FIXED)

    @property
    def returns_to_scale(self) -> Array:
        """``(1 - e_fixed) / e_output``, from the summed elasticities of cost."""
        jet = self._jet_with_level("returns to scale")
        fixed = jet.elasticities(FIXED).sum(axis=-1) if jet.function.block_positions[FIXED] else 0.0
        return (1 - fixed) / self.cost_elasticities.sum(axis=-1)

    @property
    def trend_slope(self) -> Array:
        """The change in log cost per unit of the trend."""
        return self._jet_with_level("technical change").relative(self.jet.slopes(TREND))[..., 0]

    @property
    def share_trends(self) -> Array:
        """The change in each share per unit of the trend."""
        cross = self.jet.second(TREND, PRICES)[..., 0, :]
        if self.jet.function.in_logs:
            return cross
        return self.jet.relative(cross) - self.shares * self.trend_slope[..., None]

    def elasticities(self, kind: ElasticityKind = "price", shares: Array | None = None) -> Array:
        """Elasticities of one ``kind``, over the fitted shares unless others are given.

        Rows are the inputs that respond, and columns the prices that change.
        """
        return elasticities_from(self.curvature, self.shares if shares is None else shares, kind)


class Symbolic:
    """What a cost function yields, as graphs in the coefficients. The first axis is the point."""

    def __init__(self, jet: SymbolicJet) -> None:
        self._jet = jet

    def _jet_with_level(self, what: str) -> SymbolicJet:
        require_level(self._jet.function, what)
        return self._jet

    @property
    def cost(self) -> Graph:
        """Total cost; with fixed inputs, variable cost."""
        return self._jet_with_level("cost").level

    @property
    def log_cost(self) -> Graph:
        """The logarithm of ``cost``."""
        jet = self._jet_with_level("cost")
        return jet.value if jet.function.in_logs else pt.log(jet.value)

    @property
    def shares(self) -> Graph:
        """Each input's share of cost: point, input."""
        return self._jet.elasticities(PRICES)

    @property
    def demands(self) -> Graph:
        """The gradient of cost in prices."""
        return self._jet_with_level("demands").gradient(PRICES)

    @property
    def hessian(self) -> Graph:
        """Second derivatives of cost in prices: point, input, price."""
        return self._jet_with_level("the Hessian").hessian(PRICES)

    @property
    def eigenvalues(self) -> Graph:
        """The Hessian's eigenvalues, ascending. Homogeneity makes one of them zero."""
        return symbolic_eigenvalues(self.hessian)

    @property
    def elasticities(self) -> Graph:
        """Price elasticities of demand: point, input, price."""
        return self._jet.curvature(PRICES) / self.shares[:, :, None]
