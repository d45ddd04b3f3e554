"""The pieces that a model's density is put together from."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.model.compat import Unwrapped
from pymc_regularity.model.target.vector import Conditioned
from pymc_regularity.numerics.chains.forces import MachineCode
from pymc_regularity.numerics.linear.calls import address_of
from pymc_regularity.numerics.optimisation.peaks import Density
from pymc_regularity.numerics.walls.mapped import AffineMap


def _machine_code(compiled: Conditioned, coefficients: int) -> MachineCode | None:
    """A compiled graph's address for the kernels, or None.

    Only the Numba backend has one, and other variables or shared data need Python to pass them.
    """
    if compiled.names or not isinstance(compiled.function, Unwrapped):
        return None
    address = address_of(compiled.function.call, vectors=2 if coefficients else 1)
    return None if address is None else MachineCode(address, coefficients)


class CompiledDensity:
    """A log density and its gradient from one compiled graph.

    Where its linear algebra fails, the density counts as zero.
    """

    def __init__(self, compiled: Conditioned) -> None:
        self.compiled = compiled

    def __call__(self, x: Array) -> tuple[float, Array]:
        try:
            value, gradient = self.compiled(x)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(len(x))
        return float(value), gradient

    def machine_code(self) -> MachineCode | None:
        """The function for kernels to call by address, or None if they cannot."""
        return _machine_code(self.compiled, 0)


class CompiledDensityAndMap:
    """A density, and the coefficients that walls are put on, from one compiled function.

    It takes the flat vector and weights on the coefficients. It gives the log density, its
    gradient, the coefficients, and the gradient of their weighted sum. Calling it as a density
    leaves the coefficients ready for the walls, which ask for them next.
    """

    def __init__(self, compiled: Conditioned, count: int) -> None:
        self.compiled = compiled
        self.no_weights = np.zeros(count)
        self.latest = (b"", self.no_weights)

    def __call__(self, x: Array) -> tuple[float, Array]:
        try:
            value, gradient, coefficients, _ = self.compiled(x, self.no_weights)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(len(x))
        self.latest = x.tobytes(), coefficients
        return float(value), gradient

    def machine_code(self) -> MachineCode | None:
        """The function for kernels to call by address, or None if they cannot."""
        return _machine_code(self.compiled, len(self.no_weights))


class CompiledMap:
    """The map from the flat vector to the coefficients, in a ``CompiledDensityAndMap``."""

    def __init__(self, shared: CompiledDensityAndMap) -> None:
        self.shared = shared

    def __call__(self, x: Array) -> Array:
        shared = self.shared
        # With other variables, the same x can give other coefficients.
        if shared.compiled.names or shared.latest[0] != x.tobytes():
            shared.latest = b"", np.full_like(shared.no_weights, np.nan)
            shared(x)
        return shared.latest[1]

    def each(self, xs: Array) -> Array:
        """The coefficients for each row of ``xs``."""
        return np.array([self(x) for x in np.ascontiguousarray(xs)])

    def pull_back(self, x: Array, gradient: Array) -> Array:
        """A gradient in the coefficients, as a gradient in the flat vector at ``x``."""
        return self.shared.compiled(x, gradient)[3]

    def machine_code(self) -> MachineCode | None:
        """The function that it shares with the density, or None if kernels cannot call it."""
        return self.shared.machine_code()


class MappedDensity:
    """``density`` at ``mapping(x)``, with its gradient in ``x``."""

    def __init__(self, density: Density, mapping: AffineMap) -> None:
        self.density = density
        self.mapping = mapping

    def __call__(self, x: Array) -> tuple[float, Array]:
        height, gradient = self.density(self.mapping(x))
        return height, self.mapping.pull_back(x, gradient)


class SummedDensity:
    """The sum of several log densities, and of their gradients."""

    def __init__(self, parts: Sequence[Density]) -> None:
        self.parts = parts

    def __call__(self, x: Array) -> tuple[float, Array]:
        height = 0.0
        gradient = np.zeros(len(x))
        for part in self.parts:
            value, slope = part(x)
            height += value
            gradient += slope
        return height, gradient
