"""Where a trajectory gets its density: a regression, routines, a model's machine code, or Python.

A trajectory is in ``u``. Each source gives the log density there, its gradient in ``u``, and the
normal of a curved wall that the point is past, or zero.
"""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.likelihoods.regression import RegressionArrays, Workspace, log_density
from pymc_regularity.numerics.linear.calls import call_compiled, call_python, call_routine
from pymc_regularity.numerics.linear.compiling import ByFirstArgument, helper, kernel
from pymc_regularity.numerics.linear.products import (
    add_multiple,
    copy_into,
    inner,
    multiply,
    multiply_transposed,
)
from pymc_regularity.numerics.linear.routines import RoutineCall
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


class RoutineSource(NamedTuple):
    """A routine for the density, and one for any curved walls. Both take the probe's point.

    The last three fields serve ``coasting``.
    """

    density: RoutineCall
    walls: RoutineCall
    probe: Probe
    pull: Array  # the force at ``u = 0``
    probe_pull: Array  # ``scale @ pull``
    probe_velocity: Array  # space to work in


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


Source = RegressionSource | RoutineSource | CompiledSource | PythonSource


@helper
def move_probe(probe: Probe, position: Array) -> None:
    """Set its point from a position in ``u``."""
    multiply(probe.scale, position, probe.point)
    add_multiple(probe.point, 1.0, probe.center)


@helper
def _from_regression(
    source: RegressionSource, position: Array, force: Array, normal: Array
) -> float:
    return log_density(source.regression, position, force, source.work)


@helper
def _call(routine: RoutineCall, probe: Probe) -> float:
    return call_routine(
        routine.address, (routine.settings, routine.table, probe.point, probe.gradient)
    )


@helper
def fill_normal(source: RoutineSource, normal: Array) -> bool:
    """Whether the probe's point is past a wall. If so, ``normal`` gets the way in, or NaN."""
    probe = source.probe
    if source.walls.address == 0 or _call(source.walls, probe) == 0:
        return False
    multiply_transposed(probe.scale, probe.gradient, normal)
    if inner(normal, normal) == 0:
        normal[0] = np.nan  # with no direction, the move is blocked
    return True


@helper
def _from_routines(source: RoutineSource, position: Array, force: Array, normal: Array) -> float:
    probe = source.probe
    move_probe(probe, position)
    height = _call(source.density, probe)
    multiply_transposed(probe.scale, probe.gradient, force)
    if not fill_normal(source, normal):
        for j in range(len(normal)):
            normal[j] = 0.0
    return height


@kernel
def _from_compiled(source: CompiledSource, position: Array, force: Array, normal: Array) -> float:
    probe = source.probe
    coefficient_normal = source.line.normal
    move_probe(probe, position)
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
    move_probe(source.probe, position)
    call_python(source.callback)
    multiply_transposed(source.probe.scale, source.probe.gradient, force)
    copy_into(normal, source.normal)
    return float(source.height[0])


# Gives the log density at a position. It fills the force, and the normal if the source has any.
evaluate = ByFirstArgument(
    {
        RegressionSource: _from_regression,
        RoutineSource: _from_routines,
        CompiledSource: _from_compiled,
        PythonSource: _from_python,
    }
)
