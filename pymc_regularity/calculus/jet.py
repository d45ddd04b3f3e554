"""A function's value, gradient and Hessian by block, at points, for many coefficient vectors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from pymc_regularity.base.types import Array, Graph
from pymc_regularity.calculus.derivatives import Entries, Evaluator
from pymc_regularity.calculus.function import Function


class Site:
    """Fixed points of a function. It keeps what does not depend on the coefficients."""

    def __init__(self, function: Function, z: Array) -> None:
        self.function = function
        self.z = z
        self._evaluators: dict[Entries, Evaluator] = {}

    def evaluate(self, entries: Entries, betas: Array) -> Array:
        """The derivatives in ``entries`` at these points: draw, point, entry."""
        if entries not in self._evaluators:
            self._evaluators[entries] = self.function.calculus.evaluator(entries, self.z)
        return self._evaluators[entries](betas)

    def __reduce__(self) -> tuple[type, tuple[Function, Array]]:
        return Site, (self.function, self.z)


class _Derivatives(ABC):
    """The formulas that arrays and graphs share. Blocks are on the last axes."""

    function: Function
    z: Array | Graph
    _exp: Callable[..., Array]

    @abstractmethod
    def _evaluate(self, entries: Entries) -> Array:
        """The derivatives in ``entries``, along the last axis."""

    @cached_property
    def value(self) -> Array:
        """What the graph gives: the function, or its logarithm."""
        return self._evaluate(((),))[..., 0]

    @cached_property
    def level(self) -> Array:
        """The function itself, even if its graph gives the logarithm."""
        return type(self)._exp(self.value) if self.function.in_logs else self.value

    def variables(self, block: str) -> Array:
        """The values of a block's variables: point, variable."""
        return self.z[:, self.function.block_positions[block]]

    def is_log_scaled(self, block: str) -> bool:
        """Whether derivatives in this block are taken in the logs of its variables."""
        return self.function.log_scaled[self.function.block_positions[block][0]]

    def slopes(self, block: str) -> Array:
        """The first derivatives of ``value``, in the block's variables or their logs."""
        return self._evaluate(tuple((j,) for j in self.function.block_positions[block]))

    def second(self, first: str, other: str) -> Array:
        """The second derivatives of ``value``, with rows in one block and columns in another."""
        rows = self.function.block_positions[first]
        columns = self.function.block_positions[other]
        flat = self._evaluate(tuple((i, j) for i in rows for j in columns))
        return flat.reshape((*tuple(flat.shape)[:-1], len(rows), len(columns)))

    def scaled_hessian(self, block: str) -> Array:
        """The level's Hessian; times both variables if log scaled; over the level if in logs.

        With slopes ``s`` and second derivatives ``G`` of the value, that is ``G``, plus ``s s'``
        for a function in logs, less ``diag(s)`` for variables in logs.
        """
        hessian = self.second(block, block)
        slopes = self.slopes(block)
        if self.function.in_logs:
            hessian = hessian + slopes[..., :, None] * slopes[..., None, :]
        if self.is_log_scaled(block):
            hessian = hessian - slopes[..., None] * np.eye(
                len(self.function.block_positions[block])
            )
        return hessian

    def relative(self, slopes: Array) -> Array:
        """Slopes of the value, as slopes of the level's logarithm."""
        return slopes if self.function.in_logs else slopes / self.level[..., None]

    def elasticities(self, block: str) -> Array:
        """``d log level / d log z_i``, for each variable of the block."""
        relative = self.relative(self.slopes(block))
        return relative if self.is_log_scaled(block) else relative * self.variables(block)

    def gradient(self, block: str) -> Array:
        """The first derivatives of ``level``, in the block's variables as they are."""
        slopes = self.slopes(block)
        slopes = slopes * self.level[..., None] if self.function.in_logs else slopes
        return slopes / self.variables(block) if self.is_log_scaled(block) else slopes

    def curvature(self, block: str) -> Array:
        """``z_i z_j H_ij / level``: the Hessian, free of units."""
        hessian = self.scaled_hessian(block)
        hessian = hessian if self.function.in_logs else hessian / self.level[..., None, None]
        z = self.variables(block)
        return hessian if self.is_log_scaled(block) else hessian * z[:, :, None] * z[:, None, :]

    def hessian(self, block: str) -> Array:
        """The second derivatives of ``level``, in the block's variables as they are."""
        hessian = self.scaled_hessian(block)
        hessian = hessian * self.level[..., None, None] if self.function.in_logs else hessian
        z = self.variables(block)
        return hessian / z[:, :, None] / z[:, None, :] if self.is_log_scaled(block) else hessian


class Jet(_Derivatives):
    """A function's value and derivatives at a ``Site``, each computed when first needed.

    They are arrays whose first axes are the draw, a row of ``betas``, and the point.
    """

    _exp = np.exp

    def __init__(self, site: Site, betas: Array) -> None:
        self.site = site
        self.function = site.function
        self.z = site.z
        self.betas = betas
        self.shape = (len(betas), len(site.z))
        self._known: dict[Entries, Array] = {}

    def _evaluate(self, entries: Entries) -> Array:
        if entries not in self._known:
            self._known[entries] = self.site.evaluate(entries, self.betas)
        return self._known[entries]


class SymbolicJet(_Derivatives):
    """A function's value and derivatives as graphs in ``beta``. The first axis is the point."""

    _exp = pt.exp

    def __init__(self, function: Function, beta: Graph, z: Array | Graph) -> None:
        self.function = function
        self.beta = beta
        self.z = z
        self._known: dict[Entries, Graph] = {}

    def _evaluate(self, entries: Entries) -> Graph:
        if entries not in self._known:
            self._known[entries] = self.function.calculus.symbolic(entries, self.beta, self.z)
        return self._known[entries]


class Local:
    """What a condition of your own is given: NumPy arrays with the axes draw and point first.

    ``local["column"]`` is a variable's value at each point. Each kind of function adds what it
    yields.
    """

    def __init__(self, jet: Jet) -> None:
        self.jet = jet
        self.shape = jet.shape

    def __getitem__(self, column: str) -> Array:
        return self.jet.z[:, self.jet.function.variables.index(column)]

    def coefficient(self, name: str) -> Array:
        """One coefficient, shaped to broadcast over the points."""
        return self.jet.betas[:, [self.jet.function.coefficient_names.index(name)]]
