"""A sum of routines, which the integrator can call as one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.linear.calls import call_routine
from pymc_regularity.numerics.linear.compiling import kernel
from pymc_regularity.numerics.linear.products import add_multiple
from pymc_regularity.numerics.linear.routines import Routine, RoutineCall

FIELDS = 4  # of each part: its address, how many settings it has, and its table's shape


@kernel
def _sum_of_parts(settings: Array, table: Array, y: Array, gradient: Array) -> float:
    """The table's one row holds each part's settings and then its table."""
    flat = table[0]
    own = np.empty(len(y))
    gradient.fill(0.0)
    total = 0.0
    start = 0
    for at in range(0, len(settings), FIELDS):
        shape = int(settings[at + 2]), int(settings[at + 3])
        middle = start + int(settings[at + 1])
        end = middle + shape[0] * shape[1]
        arguments = flat[start:middle], flat[middle:end].reshape(shape), y, own
        total += call_routine(int(settings[at]), arguments)
        add_multiple(gradient, 1.0, own)
        start = end
    return total if total < np.inf else -np.inf


@dataclass(frozen=True)
class RoutineSum(Routine):
    """Of log densities that take the same argument. Where one is not finite, the density is 0."""

    parts: Sequence[Routine]

    @staticmethod
    def of(parts: Sequence[Routine]) -> RoutineSum:
        """All must have the first's ``to_argument``."""
        flat = np.concatenate([each.ravel() for p in parts for each in (p.settings, p.table)])
        return RoutineSum(_sum_of_parts, np.zeros(0), flat[None], parts[0].to_argument, parts)

    def __call__(self, x: Array) -> tuple[float, Array]:
        slopes = self.to_argument[:, 1:]
        y = self.to_argument[:, 0] + slopes @ x
        gradients = np.empty((len(self.parts), len(y)))
        pairs = zip(self.parts, gradients, strict=True)
        total = sum(part.function(part.settings, part.table, y, own) for part, own in pairs)
        return total if total < np.inf else -np.inf, gradients.sum(axis=0) @ slopes

    def as_call(self) -> RoutineCall | None:
        """The parts' addresses go in only now, as they mean nothing in another process."""
        whole = super().as_call()
        calls = [call for part in self.parts if (call := part.as_call()) is not None]
        if whole is None or len(calls) < len(self.parts):
            return None
        fields = [(call.address, len(call.settings), *call.table.shape) for call in calls]
        return whole._replace(settings=np.array(fields, dtype=float).ravel())
