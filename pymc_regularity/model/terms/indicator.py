"""The graph operation behind a constraint."""

from __future__ import annotations

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_regularity.base.errors import SamplerWarning, warn
from pymc_regularity.base.types import Array, Graph
from pymc_regularity.model.callers import is_called_from
from pymc_regularity.model.graphs import unwrapped
from pymc_regularity.regularity.regular_set import RegularSet

STUCK = 15  # irregular evaluations in a row; a regular chain evaluates its own point far sooner
MISUSES = {
    "pymc.variational": (
        "Variational inference cannot see a RegularityConstraint, and most of its draws may be "
        "irregular. Use pm.sample."
    ),
    "pymc.tuning": (
        "pm.find_MAP stops at the first wall of a RegularityConstraint, which is not the mode. "
        "Use pr.find_mode."
    ),
}


class Indicator(Op):
    """Zero where the coefficients are regular, minus infinity elsewhere."""

    def __init__(self, regular_set: RegularSet) -> None:
        self.regular_set = regular_set
        # Samplers of other variables ask about the same coefficients again and again.
        self._last = (b"", True)
        self._excusing = False
        self._excused = b""
        self._irregular_run = 0

    def excuse_start(self, excusing: bool) -> None:
        """Let a chain's initial coefficients pass, until our step has had its first turn.

        That step moves to a regular start. One that runs before it would otherwise meet a log
        density of minus infinity, and give up. The initial point is never stored.
        """
        self._excusing = excusing
        self._excused = b""

    def make_node(self, beta: Graph) -> Apply:
        return Apply(self, [pt.as_tensor(beta).astype("float64")], [pt.dscalar()])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Array]]) -> None:
        beta = np.array(inputs[0])
        key = beta.tobytes()
        last = self._last
        if key != last[0]:
            last = self._last = key, self.regular_set.contains(beta)
        if self._excusing:
            self._excused = self._excused or key
        passes = last[1] or key == self._excused
        self._irregular_run = 0 if passes else self._irregular_run + 1
        if not passes:
            self._warn_of_misuse()
        outputs[0][0] = np.array(0.0 if passes else -np.inf)

    def _warn_of_misuse(self) -> None:
        for module, message in MISUSES.items():
            if self._irregular_run in (1, STUCK) and is_called_from(module):
                warn(message, SamplerWarning)
        if self._irregular_run == 10 * STUCK and is_called_from("pymc.step_methods.arraystep"):
            warn(
                "A PyMC step is stuck at irregular coefficients, so its draws are irregular. Leave "
                "the coefficients to a bare pm.sample(), or start from pr.find_mode(model).",
                SamplerWarning,
            )

    def pullback(
        self, inputs: list[Graph], outputs: list[Graph], cotangents: list[Graph]
    ) -> list[Graph]:
        return [pt.zeros_like(inputs[0])]

    L_op = pullback


def indicator_of(potential: Graph) -> Apply | None:
    """The node of a ``RegularityConstraint``, or None for any other potential."""
    node = unwrapped(potential).owner
    return node if node is not None and isinstance(node.op, Indicator) else None


def constraints_of(model: pm.Model) -> list[Apply]:
    """The node of each of a model's ``RegularityConstraint`` terms."""
    return list(filter(None, map(indicator_of, model.potentials)))
