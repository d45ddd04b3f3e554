"""Cost forms that are linear in their coefficients in logs."""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt

from pymc_regularity.base.types import Array, Columns, Graph, Record
from pymc_regularity.calculus.function import SHIFTERS, positions_in
from pymc_regularity.economics.common.duality import PRICES
from pymc_regularity.economics.common.form import TREND
from pymc_regularity.economics.common.quadratic import Implied, Quadratic
from pymc_regularity.economics.cost.form import CostForm, Variables
from pymc_regularity.economics.cost.local import FIXED, OUTPUTS


def output_restrictions(form: CostForm, condition: str, position: int | None) -> Array | None:
    """Cost ``y ** e`` rises in its one output if ``e >= 0``, and is convex too if ``e >= 1``.

    ``position`` is that of ``e`` among the coefficients, or None if ``e`` is 1.
    """
    if len(form.outputs) != 1 or form.block_positions[FIXED] or not condition.endswith("_output"):
        return None
    if position is None:
        return np.zeros((0, 1 + form.n_coefficients))
    row = np.zeros((1, 1 + form.n_coefficients))
    row[0, 1 + position] = 1.0
    row[0, 0] = -1.0 if condition == "convex_output" else 0.0
    return row


class LogForm(CostForm):
    """Log cost as a ``Quadratic``. The last price is a numeraire; so may the last output be."""

    constant_returns: bool

    def _set_terms(self, paired: Callable[[int, int], bool]) -> None:
        homogeneous = [self.input_positions]
        if self.constant_returns and self.outputs:
            homogeneous.append(positions_in(self, [FIXED, OUTPUTS]))
        labels = [label for block in self.block_labels.values() for label in block]
        self._quadratic = Quadratic(labels, homogeneous, paired)
        self.coefficient_names = self._quadratic.names

    def log_cost(self, beta: Graph, x: Variables) -> Graph:
        """Log cost at one point."""
        parts = [pt.log(x.prices), pt.log(x.outputs)]
        parts += [pt.log(x.fixed)] if self.block_positions[FIXED] else []
        parts += [] if x.trend is None else [x.trend[None]]
        return self._quadratic.value(beta, pt.concatenate([*parts, x.shifters]))

    def implied_coefficients(self) -> Implied:
        """All the coefficients, with the numeraires', unless a subclass changed the formula."""
        if (
            self.claim_applies("implied_coefficients")
            and self.coefficient_names == self._quadratic.names
        ):
            return self._quadratic.implied()
        return super().implied_coefficients()

    def settings(self) -> Record:
        """The constructor's arguments, as a saved fit holds them."""
        return super().settings() | {"constant_returns": self.constant_returns}


class Translog(LogForm):
    """Translog cost: ``log C = log p_n + intercept + a'z + z'Bz / 2``.

    ``z`` holds ``log(p_i / p_n)``, log outputs, log fixed inputs and the trend; nothing is centred.
    ``"pK:pL"`` is ``B[K, L]``, and squares are halved. A shifter enters as it is, alone and times
    each log price (Christensen, Jorgenson and Lau 1973).

    Parameters
    ----------
    prices, output, trend, fixed, shifters
        Columns, as for ``CostForm``.
    constant_returns
        Make cost proportional to the outputs and fixed inputs together.
    neutral_trend
        Enter the trend as one linear term, so that it leaves the shares alone.

    Examples
    --------
    >>> pr.Translog(["pK", "pL"], output="y").coefficient_names
    ['intercept', 'pK', 'y', 'pK:pK', 'pK:y', 'y:y']
    """

    saved_name = "Translog"
    global_note = (
        "A translog is regular everywhere only with no second-order terms: use CobbDouglas for "
        "that. For concave_prices alone, the known restriction makes the second-order price "
        "coefficients negative semidefinite. It gives concavity only where the shares are "
        "non-negative, and forces own-price elasticities to be at most the share minus 1."
    )

    def __init__(
        self,
        prices: Columns,
        output: str | Sequence[str] | None = None,
        trend: str | None = None,
        *,
        constant_returns: bool = False,
        neutral_trend: bool = False,
        fixed: Sequence[str] = (),
        shifters: Sequence[str] = (),
    ) -> None:
        super().__init__(prices, output, trend, fixed=fixed, shifters=shifters)
        self.constant_returns = constant_returns
        self.neutral_trend = neutral_trend
        full = positions_in(self, [PRICES, OUTPUTS, FIXED, *([] if neutral_trend else [TREND])])
        shifting = self.block_positions[SHIFTERS]
        self._set_terms(
            lambda i, j: (i in full and j in full) or (i in self.input_positions and j in shifting)
        )

    def regular_coefficients(self, condition: str) -> Array | None:
        """No rows for a condition on output that constant returns ensure; otherwise None."""
        return output_restrictions(self, condition, None) if self.constant_returns else None

    def settings(self) -> Record:
        """The constructor's arguments, as a saved fit holds them."""
        return super().settings() | {"neutral_trend": self.neutral_trend}


class CobbDouglas(LogForm):
    """Cobb-Douglas cost: ``log C = log p_n + intercept + a'z``.

    ``z`` holds ``log(p_i / p_n)``, log outputs, log fixed inputs, the trend and the shifters. Every
    Allen elasticity of substitution is 1.

    Parameters
    ----------
    prices, output, trend, fixed, shifters
        Columns, as for ``CostForm``.
    constant_returns
        Make cost proportional to the outputs and fixed inputs together.

    Examples
    --------
    >>> pr.CobbDouglas(["a", "b"]).bind([0.0, 0.5]).cost({"a": 4, "b": 1}).item()
    2.0
    """

    saved_name = "CobbDouglas"
    global_note = "Non-negative shares make a Cobb-Douglas regular everywhere, at no further cost."

    def __init__(
        self,
        prices: Columns,
        output: str | Sequence[str] | None = None,
        trend: str | None = None,
        *,
        constant_returns: bool = False,
        fixed: Sequence[str] = (),
        shifters: Sequence[str] = (),
    ) -> None:
        super().__init__(prices, output, trend, fixed=fixed, shifters=shifters)
        self.constant_returns = constant_returns
        self._set_terms(lambda i, j: False)

    def regular_coefficients(self, condition: str) -> Array | None:
        """The bound on the output elasticity that a condition on output needs; else None."""
        return output_restrictions(
            self, condition, None if self.constant_returns else len(self.inputs)
        )
