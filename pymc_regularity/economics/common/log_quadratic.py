"""Forms whose logarithm is a ``Quadratic`` in their variables."""

from collections.abc import Callable, Sequence

import pytensor.tensor as pt

from pymc_regularity.base.types import Graph
from pymc_regularity.economics.common.form import Bound, Form
from pymc_regularity.economics.common.quadratic import Implied, Quadratic


class LogQuadratic(Form[Bound]):
    """Its blocks that are scaled in logs must come first."""

    in_logs = True

    def _set_terms(
        self, homogeneous: Sequence[Sequence[int]], paired: Callable[[int, int], bool]
    ) -> None:
        labels = [label for block in self.block_labels.values() for label in block]
        self._quadratic = Quadratic(labels, homogeneous, paired)
        self.coefficient_names = self._quadratic.names

    def graph(self, beta: Graph, z: Graph) -> Graph:
        logged = sum(self.log_scaled)
        return self._quadratic.value(beta, pt.concatenate([pt.log(z[:logged]), z[logged:]]))

    def implied_coefficients(self) -> Implied:
        return self._quadratic.implied()
