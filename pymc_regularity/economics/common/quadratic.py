"""The polynomial behind every translog and Cobb-Douglas."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array, Graph


class Implied(NamedTuple):
    """Named coefficients, as ``matrix @ [1, *beta]``."""

    names: list[str]
    matrix: Array


class Quadratic:
    """``sum(numeraires) + intercept + a'r + r'Br / 2``, with ``B`` symmetric.

    The variables ``v`` come as they enter, which for most is in logs. Each of ``homogeneous`` lists
    variables in which the level is homogeneous of degree one. Its last is the numeraire, and the
    others enter ``r`` less it. ``paired(i, j)`` says which entries of ``B`` are free.
    """

    def __init__(
        self,
        labels: Sequence[str],
        homogeneous: Sequence[Sequence[int]],
        paired: Callable[[int, int], bool],
    ) -> None:
        self.labels = list(labels)
        relative = np.eye(len(labels))
        self._offset = np.zeros(len(labels))
        for *others, numeraire in homogeneous:
            relative[others, numeraire] = -1.0
            self._offset[numeraire] = 1.0
        kept = np.flatnonzero(self._offset == 0).tolist()
        self._relative = relative[kept]  # r = relative @ v
        self._pairs = [
            (a, b)
            for a, b in combinations_with_replacement(range(len(kept)), 2)
            if paired(kept[a], kept[b])
        ]
        products = (f"{labels[kept[a]]}:{labels[kept[b]]}" for a, b in self._pairs)
        self.names = ["intercept", *(labels[j] for j in kept), *products]

    def value(self, beta: Graph, variables: Graph) -> Graph:
        """The polynomial at one vector ``v``, as a graph."""
        count = len(self._relative)
        value = beta[0] + (self._offset * variables).sum()
        if not count:
            return value
        regressors = (self._relative * variables).sum(axis=1)
        value += (beta[1 : 1 + count] * regressors).sum()
        if self._pairs:
            first, second = np.array(self._pairs).T
            products = np.where(first == second, 0.5, 1.0) * regressors[first] * regressors[second]
            value += (beta[1 + count :] * products).sum()
        return value

    def implied(self) -> Implied:
        """The coefficients of the same polynomial in ``v``, the numeraires' among them."""
        count = len(self._relative)
        rows = np.eye(1 + len(self.names))
        linear = self._offset[:, None] * rows[0] + self._relative.T @ rows[2 : 2 + count]
        second = np.zeros((count, count, len(rows)))
        for (a, b), row in zip(self._pairs, rows[2 + count :], strict=True):
            second[a, b] = second[b, a] = row
        second = np.einsum("ai,abk,bj->ijk", self._relative, second, self._relative, optimize=True)
        pairs = combinations_with_replacement(range(len(self.labels)), 2)
        present = [(i, j) for i, j in pairs if second[i, j].any()]
        names = [
            "intercept",
            *self.labels,
            *(f"{self.labels[i]}:{self.labels[j]}" for i, j in present),
        ]
        return Implied(names, np.vstack([rows[1], linear, *(second[pair] for pair in present)]))
