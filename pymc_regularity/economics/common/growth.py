"""Productivity growth between two rows, and the parts that a function splits it into.

Let ``g`` be the function's logarithm, ``D`` the change between the rows, and ``<.>`` the mean of
their two values. If ``g`` is quadratic in its variables ``z``, then ``Dg = sum <g_z> Dz`` exactly
(Diewert's quadratic identity). What is observed is ``g`` plus an error, so its change splits into
a term for each block of variables, and the error's. docs/productivity.md has each kind's formulas.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_regularity.base.columns import name_rows
from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array
from pymc_regularity.calculus.derivatives import PolynomialCalculus
from pymc_regularity.calculus.function import SHIFTERS, Function
from pymc_regularity.calculus.jet import Jet, Site
from pymc_regularity.economics.common.duality import PRICES
from pymc_regularity.economics.common.form import TREND

TECHNICAL, SCALE, EFFICIENCY, PRICE = "technical", "scale", "efficiency", "price"
EFFECTS, REMAINDER, NOISE, RESIDUAL, TOTAL = "effects", "remainder", "noise", "residual", "total"
LARGEST_WEIGHTS = 5.0  # the summed sizes of weights that add up to 1; under monotonicity it is 1


class Orientation(NamedTuple):
    """How a kind of function measures productivity."""

    gain: float  # +1 if productivity rises with the function, and -1 if it falls
    scaled: str  # the block whose elasticities sum to returns to scale, or to their inverse
    side: float  # +1 if that block holds outputs, and -1 if inputs
    other: str | None = None  # a block of the other side, whose elasticities are its weights
    fixed: str | None = None  # inputs that the function takes as given, beside a cost


class Observations(NamedTuple):
    """What a function is fitted to, by row."""

    logs: Array  # of output or cost; zero for a distance
    shares: Array | None = None  # of cost: row, input


class Growth(NamedTuple):
    """Arrays by draw and pair."""

    parts: dict[str, Array]
    variable_share: Array  # of the whole cost, with fixed inputs at shadow prices; else 1


def is_log_quadratic(function: Function) -> bool:
    """Whether its logarithm is quadratic in its variables, or in the logs of those so scaled."""
    calculus = function.calculus
    if not (function.in_logs and isinstance(calculus, PolynomialCalculus)):
        return False
    for monomial in calculus.derivative().terms:
        factors = [(kind, key, power) for (kind, key), power in monomial if kind != "beta"]
        is_polynomial = all(
            kind != "sum" and (kind == "log") == function.log_scaled[key] and power in (1, 2)
            for kind, key, power in factors
        )
        if not is_polynomial or sum(power for *_, power in factors) > 2:
            return False
    return True


def _shares_of_sum(elasticities: Array) -> Array:
    """Along the last axis. One alone is the whole, whatever its value."""
    if elasticities.shape[-1] == 1:
        return np.ones_like(elasticities)
    return elasticities / elasticities.sum(axis=-1, keepdims=True)


def _nearly_cancel(elasticities: Array) -> Array:
    """Where several have a sum that is negative, or so small that their shares of it blow up."""
    is_clear = LARGEST_WEIGHTS * elasticities.sum(axis=-1) > np.abs(elasticities).sum(axis=-1)
    return ~is_clear & (elasticities.shape[-1] > 1)


class GrowthAccounts:
    """Splits the growth from the rows ``earlier`` to the rows ``later`` of the data."""

    def __init__(
        self,
        function: Function,
        orientation: Orientation,
        data: pd.DataFrame,
        observed: Observations,
        earlier: Array,
        later: Array,
    ) -> None:
        self._function = function
        self._orientation = orientation
        self._observed = observed
        self._earlier, self._later = earlier, later
        self._site = Site(function, function.read(data))
        self.is_paired = np.isin(np.arange(len(data)), [earlier, later])  # by row
        self._is_exact = is_log_quadratic(function)
        self._changes = {
            block: self._changes_of(block, data.index)
            for block, positions in function.block_positions.items()
            if positions
        }

    def _changes_of(self, block: str, index: pd.Index) -> Array:
        """Pair, variable: in logs, but for the trend and the shifters."""
        values = self._site.z[:, self._function.block_positions[block]]
        before, after = values[self._earlier], values[self._later]
        if block in (TREND, SHIFTERS):
            return after - before
        if (zeros := (values <= 0) & self.is_paired[:, None]).any():
            columns = np.array(self._function.columns_of(block))[zeros.any(axis=0)].tolist()
            rows = name_rows(index, zeros.max(axis=1))
            raise DataError(
                f"Growth is a change in logs, and {columns} hold zeros in {rows}. Add each to a "
                "related column, or fit without those rows."
            )
        return np.log(after / before)

    def _change(self, values: Array) -> Array:
        return values[..., self._later] - values[..., self._earlier]

    def _along(self, block: str, weights: Array) -> Array:
        """``sum <weights> Dz`` over a block, from weights by draw, row and variable."""
        ends = weights[:, self._earlier] + weights[:, self._later]
        return np.einsum("dpv,pv->dp", ends, self._changes[block]) / 2

    def _slopes(self, jet: Jet, block: str) -> Array:
        is_plain = block in (TREND, SHIFTERS)
        return jet.relative(jet.slopes(block)) if is_plain else jet.elasticities(block)

    def _scale_elasticities(self, jet: Jet) -> Array:
        """Signed so that theory makes them positive."""
        gain, scaled, side, *_ = self._orientation
        return -side * gain * jet.elasticities(scaled)

    def _shadow_costs(self, jet: Jet) -> Array:
        """Of the variable inputs together and of each fixed one, relative to variable cost."""
        variable, fixed = np.ones((*jet.shape, 1)), self._orientation.fixed
        if fixed is None or fixed not in self._changes:
            return variable
        return np.concatenate([variable, -jet.elasticities(fixed)], axis=-1)

    def growth(self, betas: Array) -> Growth:
        """The growth of each pair, for each of ``betas``.

        ``RESIDUAL`` is the part of the whole error. ``TOTAL`` is an index of the data, and not the
        parts' sum, though it equals that. All are NaN where a function in levels is not positive.
        """
        gain, scaled, side, other, fixed = self._orientation
        jet = Jet(self._site, betas)
        with np.errstate(all="ignore"):
            logs = jet.value if self._function.in_logs else np.log(jet.value)
            moves = {block: self._along(block, self._slopes(jet, block)) for block in self._changes}
            # With fixed inputs, a saving counts as a share of their shadow cost too.
            whole_cost = self._shadow_costs(jet).sum(axis=-1)
            variable_share = 2 / (whole_cost[:, self._earlier] + whole_cost[:, self._later])
            factor = np.where(np.isfinite(self._change(logs)), gain * variable_share, np.nan)
            index = scale = np.zeros_like(factor)
            if scaled in self._changes:
                weights = _shares_of_sum(self._scale_elasticities(jet)) * whole_cost[..., None]
                index = gain * side * self._along(scaled, weights)
                scale = index + moves[scaled]
            parts = {TECHNICAL: moves[TREND], SCALE: scale}
            if PRICES in moves:
                parts[PRICE] = np.zeros_like(factor)
                if (shares := self._observed.shares) is not None:
                    parts[PRICE] = moves[PRICES] - self._along(PRICES, shares[None])
            if SHIFTERS in moves:
                parts[SHIFTERS] = moves[SHIFTERS]
            if not self._is_exact:
                parts[REMAINDER] = self._change(logs) - sum(moves.values())
            parts[RESIDUAL] = self._change(self._observed.logs - logs)
            others = sum(moves[block] for block in (other, fixed) if block in moves)
            parts[TOTAL] = index + self._change(self._observed.logs) - others + parts.get(PRICE, 0)
            # Adding 0 keeps a zero from being printed with a minus sign.
            scaled_parts = {name: factor * values + 0.0 for name, values in parts.items()}
        return Growth(scaled_parts, gain * factor)

    def unstable_rows(self, betas: Array) -> Array:
        """By draw and row: where the weights of inputs or outputs divide by nearly nothing."""
        jet = Jet(self._site, betas)
        with np.errstate(all="ignore"):
            unstable = _nearly_cancel(self._shadow_costs(jet))
            if self._orientation.scaled in self._changes:
                unstable |= _nearly_cancel(self._scale_elasticities(jet))
        return unstable
