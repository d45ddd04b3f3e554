"""Forms whose logarithm is a ``Quadratic`` in their variables."""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt

from pymc_regularity.base.types import Array, Graph
from pymc_regularity.economics.common.form import Bound, Form
from pymc_regularity.economics.common.quadratic import Implied, Quadratic
from pymc_regularity.regularity.conditions.theory import Monotone


class LogQuadratic(Form[Bound]):
    """A form whose logarithm is a ``Quadratic``, as in a translog or a Cobb-Douglas.

    The blocks that enter in logs must come before the others.
    """

    in_logs = True

    def _set_terms(
        self, homogeneous: Sequence[Sequence[int]], paired: Callable[[int, int], bool]
    ) -> None:
        labels = [label for block in self.block_labels.values() for label in block]
        self._quadratic = Quadratic(labels, homogeneous, paired)
        self.coefficient_names = self._quadratic.names

    def graph(self, beta: Graph, z: Graph) -> Graph:
        """The function's logarithm at one point."""
        logged = sum(self.log_scaled)
        return self._quadratic.value(beta, pt.concatenate([pt.log(z[:logged]), z[logged:]]))

    def regular_guess(self) -> Array:
        """A Cobb-Douglas with the signs of theory. A block's slopes sum to 1 if any is positive."""
        slopes: dict[str, float] = {}
        for condition in self.theory_conditions:
            if isinstance(condition, Monotone):
                labels = self.block_labels[condition.block]
                rising = np.broadcast_to(condition.signs, len(labels)) > 0
                share = (1 + np.sum(~rising) / 2) / max(1, int(rising.sum()))
                slopes |= zip(labels, np.where(rising, share, -0.5), strict=True)
        return np.array([slopes.get(name, 0.0) for name in self.coefficient_names])

    def implied_coefficients(self) -> Implied:
        """All the quadratic's coefficients, those of the numeraires too."""
        return self._quadratic.implied()
