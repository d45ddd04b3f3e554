"""Where a trajectory gets its density: a regression, a model's machine code, or Python.

A trajectory is in ``u``. Each source gives the log density there, its gradient in ``u``, and the
normal of a curved wall that the point is past, or zero.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

from numba import types
from numba.extending import overload

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.likelihoods.regression import RegressionArrays, Workspace, log_density
from pymc_regularity.numerics.linear.calls import call_compiled, call_python
from pymc_regularity.numerics.linear.compiling import helper, kernel
from pymc_regularity.numerics.linear.products import (
    add_multiple,
    copy_into,
    inner,
    multiply,
    multiply_transposed,
)
from pymc_regularity.numerics.walls.motion import Line, Walls, deepest_normal


class MachineCode(NamedTuple):
    """A compiled function from ``x`` to the log density and its gradient.

    If walls are put on some ``coefficients`` that are not affine in ``x``, it also takes a weight
    for each, and also gives them and the gradient of their weighted sum.
    """

    address: int
    coefficients: int


@runtime_checkable
class MayBeCompiled(Protocol):
    """A density or a map that kernels may be able to call without Python."""

    def machine_code(self) -> MachineCode | None:
        """Its compiled function, or None if it has none that can be called by address."""
        ...


class Probe(NamedTuple):
    """The density takes ``point = center + scale @ u``, and gives ``gradient``."""

    center: Array
    scale: Array
    point: Array
    gradient: Array


class RegressionSource(NamedTuple):
    """A regression's log density, which the kernels compute themselves."""

    regression: RegressionArrays  # already in u
    work: Workspace


class CompiledSource(NamedTuple):
    """A model's machine code, with any walls on coefficients that are nonlinear in ``x``.

    ``line`` and ``coefficients`` are space to work in.
    """

    code: MachineCode
    probe: Probe
    coefficient_walls: Walls
    line: Line
    coefficients: Array


class PythonSource(NamedTuple):
    """The callback reads the probe's point. It fills its gradient, ``height`` and ``normal``."""

    callback: int  # its id
    probe: Probe
    height: Array  # one entry
    normal: Array


Source = RegressionSource | CompiledSource | PythonSource


@helper
def _move_probe(probe: Probe, position: Array) -> None:
    multiply(probe.scale, position, probe.point)
    add_multiple(probe.point, 1.0, probe.center)


@helper
def _from_regression(
    source: RegressionSource, position: Array, force: Array, normal: Array
) -> float:
    return log_density(source.regression, position, force, source.work)


@kernel
def _from_compiled(source: CompiledSource, position: Array, force: Array, normal: Array) -> float:
    probe = source.probe
    coefficient_normal = source.line.normal
    _move_probe(probe, position)
    if not source.code.coefficients:
        height, gradient = call_compiled(source.code.address, (probe.point,))
    else:
        coefficient_normal[:] = 0.0
        normal[:] = 0.0
        height, gradient, found, _ = call_compiled(
            source.code.address, (probe.point, coefficient_normal)
        )
        copy_into(source.coefficients, found)
        if deepest_normal(source.coefficient_walls, source.coefficients, source.line):
            copy_into(
                probe.gradient,
                call_compiled(source.code.address, (probe.point, coefficient_normal))[3],
            )
            multiply_transposed(probe.scale, probe.gradient, normal)
            if inner(normal, normal) == 0:
                normal[0] = float("nan")  # with no direction, the move is blocked
    copy_into(probe.gradient, gradient)
    multiply_transposed(probe.scale, probe.gradient, force)
    return float(height.item())


@helper
def _from_python(source: PythonSource, position: Array, force: Array, normal: Array) -> float:
    _move_probe(source.probe, position)
    call_python(source.callback)
    multiply_transposed(source.probe.scale, source.probe.gradient, force)
    copy_into(normal, source.normal)
    return float(source.height[0])


def evaluate(source: Source, position: Array, force: Array, normal: Array) -> float:
    """For kernels: the log density. Fills ``force``, and ``normal`` if the source has any."""
    return _EVALUATORS[type(source)](source, position, force, normal)


_EVALUATORS: dict[type, Callable[..., float]] = {
    RegressionSource: _from_regression,
    CompiledSource: _from_compiled,
    PythonSource: _from_python,
}


@overload(evaluate, strict=False, inline="always")
def _choose_evaluator(
    source: types.BaseNamedTuple, position: object, force: object, normal: object
) -> Callable[..., float]:
    chosen = _EVALUATORS[source.instance_class]
    return lambda source, position, force, normal: chosen(source, position, force, normal)
