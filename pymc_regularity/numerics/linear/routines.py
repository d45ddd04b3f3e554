"""Compiled functions with their data, which one cached integrator can call whatever they are."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_regularity.base.interrupts import call_uninterrupted
from pymc_regularity.base.types import Array
from pymc_regularity.numerics.linear.calls import ROUTINE_ARGUMENTS, entry_point
from pymc_regularity.numerics.linear.compiling import Kernel


class RoutineCall(NamedTuple):
    """A routine as a kernel takes it. An ``address`` of zero stands for none."""

    address: int
    settings: Array
    table: Array


@dataclass(frozen=True)
class Routine:
    """A function of ``x`` that gives a number and a gradient.

    ``function(settings, table, y, gradient)`` is a kernel that returns the number and fills in the
    gradient in ``y``, where ``y = to_argument @ [1, *x]``.
    """

    function: Callable[[Array, Array, Array, Array], float]
    settings: Array
    table: Array  # two axes, C-contiguous
    to_argument: Array

    def __call__(self, x: Array) -> tuple[float, Array]:
        slopes = self.to_argument[:, 1:]
        gradient = np.empty(len(slopes))
        y = self.to_argument[:, 0] + slopes @ x
        return self.function(self.settings, self.table, y, gradient), gradient @ slopes

    def substitute(self, center: Array, scale: Array) -> Routine:
        """The routine in ``u``, where ``x = center + scale @ u``."""
        offset, slopes = self.to_argument[:, 0], self.to_argument[:, 1:]
        return replace(
            self, to_argument=np.column_stack([offset + slopes @ center, slopes @ scale])
        )

    def as_call(self) -> RoutineCall | None:
        """For this process alone. None if Numba is switched off."""
        if not isinstance(self.function, Kernel):
            return None
        address = call_uninterrupted(entry_point, (self.function.dispatcher, ROUTINE_ARGUMENTS))
        return RoutineCall(address, self.settings, self.table)


@dataclass(frozen=True)
class RoutineNormal:
    """A ``NormalFunction``. Its routine counts the walls that fail, and gives the way back in.

    The walls are rows of the routine's table, so the tables of two such routines can be joined.
    """

    routine: Routine

    def __call__(self, x: Array, scale: Array) -> Array | None:
        failures, normal = self.routine(x)
        return normal @ scale if failures else None


def joined(normals: Sequence[object]) -> Routine | None:
    """One routine for all the walls of these normal functions, if they are of one kind."""
    routines = [normal.routine for normal in normals if isinstance(normal, RoutineNormal)]
    if not routines or len(routines) < len(normals):
        return None
    first = routines[0]
    if not all(
        other.function is first.function
        and np.array_equal(other.settings, first.settings)
        and np.array_equal(other.to_argument, first.to_argument)
        for other in routines[1:]
    ):
        return None
    return replace(first, table=np.vstack([routine.table for routine in routines]))
