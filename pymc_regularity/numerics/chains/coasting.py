"""The part of a leapfrog step between its two half kicks.

A step past a curved wall must be short, or it may not find its way back in. But a gradient costs
several tests of the walls, and changes slowly. So where routines test the walls, a drift is made of
*substeps* that each test them: the multiple time steps of Tuckerman, Berne and Martyna (1992).

A density that presses on its walls would then lose energy at each bounce. So the substeps feel the
constant part of the force, ``pull``, and the kicks give only the rest. Leapfrog is exact for a
constant force, also with a reflection between two of its steps. Each piece keeps volume, and they
come in an order that reads the same backward, so the whole is reversible.
"""

from typing import get_args

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.chains.forces import RoutineSource, Source, fill_normal, move_probe
from pymc_regularity.numerics.linear.compiling import ByFirstArgument, helper
from pymc_regularity.numerics.linear.products import add_multiple, inner, multiply
from pymc_regularity.numerics.walls.motion import Line, Walls, drift


@helper
def _fall(position: Array, velocity: Array, pull: Array, time: float) -> None:
    for j in range(len(position)):
        position[j] += time * (velocity[j] + time / 2 * pull[j])
        velocity[j] += time * pull[j]


@helper
def _in_substeps(
    source: RoutineSource, normal: Array, position: Array, velocity: Array, time: float, count: int
) -> int:
    """The probe moves alongside, so that only a bounce needs a product with its scale."""
    probe = source.probe
    add_multiple(velocity, -time / 2, source.pull)
    move_probe(probe, position)
    multiply(probe.scale, velocity, source.probe_velocity)
    bounces = 0
    for _ in range(count - 1):
        _fall(position, velocity, source.pull, time / count)
        _fall(probe.point, source.probe_velocity, source.probe_pull, time / count)
        if fill_normal(source, normal):
            normal_square = inner(normal, normal)
            if np.isnan(normal_square):
                return -1
            add_multiple(velocity, -2 * inner(normal, velocity) / normal_square, normal)
            multiply(probe.scale, velocity, source.probe_velocity)
            bounces += 1
    _fall(position, velocity, source.pull, time / count)
    add_multiple(velocity, -time / 2, source.pull)
    return bounces


@helper
def _straight(
    source: Source,
    walls: Walls,
    line: Line,
    position: Array,
    velocity: Array,
    time: float,
    substeps: int,
) -> int:
    return drift(walls, line, position, velocity, time)


@helper
def _with_routines(
    source: RoutineSource,
    walls: Walls,
    line: Line,
    position: Array,
    velocity: Array,
    time: float,
    substeps: int,
) -> int:
    if substeps > 1:  # which a plan asks for only if there are no flat walls
        return _in_substeps(source, line.normal, position, velocity, time, substeps)
    return drift(walls, line, position, velocity, time)


# Moves a position and a velocity in place. It gives the bounces, or -1 if the path is trapped.
coast = ByFirstArgument(
    dict.fromkeys(get_args(Source), _straight) | {RoutineSource: _with_routines}
)
