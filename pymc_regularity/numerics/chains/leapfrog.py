"""Hamiltonian trajectories that bounce off walls (Afshar and Domke 2015; Neal 2011).

With unit mass, a leapfrog step of size ``h`` is half a kick ``v += h / 2 * force``, a straight
drift for time ``h`` that reflects off the walls, and half a kick. It keeps volume and is
reversible, so accepting its end with probability ``exp(-change in energy)`` is exact.

A curved wall is not seen until a drift ends past it. The velocity is then mirrored between the
half kicks (Betancourt 2011). The mirror depends on the position alone, so the path stays
reversible. Positions outside do not count toward a trajectory's length, so it ends inside.

In a funnel no one step size serves. A trajectory whose energy strays too far is run again with
shorter steps. That choice must be the same from its other end, so the longer steps are tried from
there too, and the move is rejected unless they stray as well (delayed rejection, as in Modi,
Barnett and Carpenter 2024). Only a trajectory that strays with the shortest steps is divergent.

The density may be compiled or a Python function, so the integrator does not call it. It is a
generator, which pauses whenever it needs its ``Probe`` filled in.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.likelihoods.regression import (
    RegressionArrays,
    log_density,
    new_workspace,
)
from pymc_regularity.numerics.linear.compiling import helper, kernel, nested_generator
from pymc_regularity.numerics.linear.products import (
    add_multiple,
    copy_into,
    inner,
    multiply,
    multiply_transposed,
)
from pymc_regularity.numerics.walls.motion import Walls, drift, new_line, place

# The range of the energy along a trajectory, which is about 1 at the usual acceptance rate. Past
# this, hardly any would be accepted.
STRAYED = 8.0
REFINEMENT = 3  # each retry takes this many times the steps
RETRIES = 3
SPARE_STEPS = 10  # beyond twice its length; a trajectory longer past curved walls is rejected


class Metric(NamedTuple):
    """The density takes ``center + scale @ u``; or, if these are empty, ``u`` itself."""

    center: Array
    scale: Array


class Probe(NamedTuple):
    point: Array  # out: where the density is needed
    height: Array  # in: the log density, as the only entry
    gradient: Array  # in
    mirror: Array  # in: in u, the normal of a curved wall that the point is past; else zero


class Plan(NamedTuple):
    """The random choices of each move."""

    starts: Array  # one row: the moves follow each other. Else each has a start of its own
    velocities: Array  # move, dimension
    steps: Array
    step_sizes: Array
    thresholds: Array  # uniforms for the Metropolis test


class Outcome(NamedTuple):
    """What each move gave. It comes in as zeros."""

    ends: Array  # move, dimension
    acceptance: Array
    accuracy: Array  # the acceptance that the error of the usual step size alone would leave
    blocked: Array  # it met a point of zero density, such as a wall that we cannot see
    diverging: Array
    energy: Array
    bounces: Array
    gradients: Array


class Phase(NamedTuple):
    """A point of a trajectory. ``height`` has one entry."""

    position: Array
    velocity: Array
    force: Array
    height: Array


@kernel
def _new_phase(dimensions: int) -> Phase:
    return Phase(np.empty(dimensions), np.empty(dimensions), np.empty(dimensions), np.empty(1))


@helper
def _copy_phase(target: Phase, source: Phase, direction: float) -> None:
    for j in range(len(target.position)):
        target.position[j] = source.position[j]
        target.velocity[j] = direction * source.velocity[j]
        target.force[j] = source.force[j]
    target.height[0] = source.height[0]


@helper
def _energy(phase: Phase) -> float:
    return 0.5 * inner(phase.velocity, phase.velocity) - phase.height[0]


@helper
def _ask(metric: Metric, position: Array, probe: Probe) -> None:
    if len(metric.center):
        multiply(metric.scale, position, probe.point)
        add_multiple(probe.point, 1.0, metric.center)
    else:
        copy_into(probe.point, position)


@helper
def _read(metric: Metric, probe: Probe, phase: Phase) -> None:
    if len(metric.center):
        multiply_transposed(metric.scale, probe.gradient, phase.force)
    else:
        copy_into(phase.force, probe.gradient)
    phase.height[0] = probe.height[0]


def _trajectories(
    metric: Metric, walls: Walls, plan: Plan, probe: Probe, outcome: Outcome
) -> Iterator[None]:
    line = new_line(walls)
    current = _new_phase(plan.starts.shape[1])
    moving = _new_phase(plan.starts.shape[1])
    proposal = _new_phase(plan.starts.shape[1])
    for move in range(len(plan.steps)):
        if move < len(plan.starts):
            copy_into(current.position, plan.starts[move])
            _ask(metric, current.position, probe)
            yield None
            _read(metric, probe, current)
        copy_into(current.velocity, plan.velocities[move])
        outcome.energy[move] = _energy(current)
        # Forward, retries count up until one keeps its energy. Backward, they count down from it.
        retry = 0
        backward = False
        while True:
            _copy_phase(moving, proposal if backward else current, -1.0 if backward else 1.0)
            place(walls, moving.position, line)
            size = plan.step_sizes[move] / REFINEMENT**retry
            remaining = plan.steps[move] * REFINEMENT**retry
            lowest = highest = energy = _energy(moving)
            blocked = False
            strayed = False
            for _ in range(2 * remaining + SPARE_STEPS):
                add_multiple(moving.velocity, size / 2, moving.force)
                bounces = drift(walls, line, moving.position, moving.velocity, size)
                strayed = bounces < 0
                if strayed:
                    break
                _ask(metric, moving.position, probe)
                yield None
                _read(metric, probe, moving)
                outcome.gradients[move] += 1
                mirror_square = inner(probe.mirror, probe.mirror)
                blocked = moving.height[0] == -np.inf or np.isnan(mirror_square)
                if blocked:
                    break
                add_multiple(moving.velocity, size / 2, moving.force)
                if mirror_square > 0:
                    push = -2 * inner(probe.mirror, moving.velocity) / mirror_square
                    add_multiple(moving.velocity, push, probe.mirror)
                    bounces += 1
                outcome.bounces[move] += bounces
                energy = _energy(moving)
                lowest = min(lowest, energy)
                highest = max(highest, energy)
                strayed = not (highest - lowest < STRAYED and np.isfinite(energy))
                if strayed:
                    break
                remaining -= 0 if mirror_square > 0 else 1
                if remaining == 0:
                    break
            if not backward:
                chance = np.exp(min(0.0, outcome.energy[move] - energy))
                if retry == 0 and (remaining == 0 or blocked):
                    outcome.accuracy[move] = chance
                if strayed and retry < RETRIES:
                    retry += 1
                    continue
                outcome.blocked[move] = blocked
                outcome.diverging[move] = strayed
                outcome.acceptance[move] = chance if remaining == 0 else 0.0
                if not plan.thresholds[move] < outcome.acceptance[move]:
                    break
                _copy_phase(proposal, moving, 1.0)
                backward = True
            elif not strayed:
                outcome.acceptance[move] = 0.0
                break
            retry -= 1
            if retry < 0:
                _copy_phase(current, proposal, 1.0)
                outcome.energy[move] = _energy(current)
                break
        copy_into(outcome.ends[move], current.position)


trajectories = kernel(_trajectories)
_nested_trajectories = nested_generator(_trajectories)


@kernel
def run_regression(
    regression: RegressionArrays, walls: Walls, plan: Plan, outcome: Outcome
) -> None:
    """The trajectories of a regression that is already in ``u``, with no Python between steps."""
    dimensions = plan.starts.shape[1]
    probe = Probe(np.empty(dimensions), np.empty(1), np.empty(dimensions), np.zeros(dimensions))
    work = new_workspace(*regression.response.shape)
    unmapped = Metric(np.empty(0), np.empty((0, 0)))
    for _ in _nested_trajectories(unmapped, walls, plan, probe, outcome):
        probe.height[0] = log_density(regression, probe.point, probe.gradient, work)
