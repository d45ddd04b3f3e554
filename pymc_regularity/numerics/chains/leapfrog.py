"""Hamiltonian trajectories that bounce off walls (Afshar and Domke 2015; Neal 2011).

With unit mass, a leapfrog step of size ``h`` is half a kick ``v += h / 2 * force``, a straight
drift for time ``h`` that reflects off the walls, and half a kick. It keeps volume and is
reversible, so accepting its end with probability ``exp(-change in energy)`` is exact.

A curved wall is not seen until a drift ends past it. The velocity is then reflected between the
half kicks (Betancourt 2011). The normal depends on the position alone, so the path stays
reversible. Positions outside do not count toward a trajectory's length, so it ends inside.

In a funnel no one step size serves. A trajectory whose energy strays too far is run again with
shorter steps. That choice must be the same from its other end, so the longer steps are tried from
there too, and the move is rejected unless they stray as well (delayed rejection, as in Modi,
Barnett and Carpenter 2024). Only a trajectory that strays with the shortest steps is divergent.
"""

from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.chains.coasting import coast
from pymc_regularity.numerics.chains.forces import Source, evaluate
from pymc_regularity.numerics.linear.compiling import helper, kernel
from pymc_regularity.numerics.linear.products import add_multiple, copy_into, inner
from pymc_regularity.numerics.walls.motion import Line, Walls, new_line, set_position

# The range of the energy along a trajectory, which is about 1 at the usual acceptance rate. Past
# this, hardly any would be accepted.
STRAYED = 8.0
REFINEMENT = 3  # each retry takes this many times the steps
RETRIES = 3
SPARE_STEPS = 10  # beyond twice its length; a trajectory longer past curved walls is rejected


class Plan(NamedTuple):
    """The random choices of each move."""

    starts: Array  # one row: the moves follow each other. Else each has a start of its own
    velocities: Array  # move, dimension
    steps: Array
    step_sizes: Array
    thresholds: Array  # uniforms for the Metropolis test
    substeps: int  # in each step; see ``coasting``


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
    normal: Array  # of a curved wall that it is past, or zero


class Flight(NamedTuple):
    """How one trajectory went. It may also have been given up, lingering past a curved wall."""

    arrived: bool
    blocked: bool
    strayed: bool
    energy: float  # the last one found
    bounces: int
    gradients: int


@kernel
def _new_phase(size: int) -> Phase:
    return Phase(np.empty(size), np.empty(size), np.empty(size), np.empty(1), np.zeros(size))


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
def _fly(
    source: Source, walls: Walls, line: Line, phase: Phase, size: float, steps: int, substeps: int
) -> Flight:
    """Move ``phase`` along one trajectory."""
    position, velocity, force, height, normal = phase
    set_position(walls, position, line)
    lowest = highest = energy = _energy(phase)
    bounces = gradients = 0
    blocked = strayed = False
    for _ in range(2 * steps + SPARE_STEPS):
        add_multiple(velocity, size / 2, force)
        hits = coast(source, walls, line, position, velocity, size, substeps)
        strayed = hits < 0
        if strayed:
            break
        height[0] = evaluate(source, position, force, normal)
        gradients += 1
        normal_square = inner(normal, normal)
        blocked = height[0] == -np.inf or np.isnan(normal_square)
        if blocked:
            break
        add_multiple(velocity, size / 2, force)
        if normal_square > 0:
            add_multiple(velocity, -2 * inner(normal, velocity) / normal_square, normal)
            hits += 1
        bounces += hits
        energy = _energy(phase)
        lowest = min(lowest, energy)
        highest = max(highest, energy)
        strayed = not (highest - lowest < STRAYED and np.isfinite(energy))
        if strayed:
            break
        steps -= 0 if normal_square > 0 else 1
        if steps == 0:
            break
    return Flight(steps == 0, blocked, strayed, energy, bounces, gradients)


@kernel
def run_moves(source: Source, walls: Walls, plan: Plan, outcome: Outcome) -> None:
    """Make each move of ``plan``, with its retries and Metropolis test, and fill ``outcome``."""
    line = new_line(walls)
    current = _new_phase(plan.starts.shape[1])
    proposal = _new_phase(plan.starts.shape[1])
    returning = _new_phase(plan.starts.shape[1])
    for move in range(len(plan.steps)):
        if move < len(plan.starts):
            copy_into(current.position, plan.starts[move])
            current.height[0] = evaluate(source, current.position, current.force, current.normal)
        copy_into(current.velocity, plan.velocities[move])
        size = plan.step_sizes[move]
        steps = plan.steps[move]

        for retry in range(RETRIES + 1):
            finer = REFINEMENT**retry
            _copy_phase(proposal, current, 1.0)
            flight = _fly(source, walls, line, proposal, size / finer, steps * finer, plan.substeps)
            outcome.bounces[move] += flight.bounces
            outcome.gradients[move] += flight.gradients
            chance = np.exp(min(0.0, _energy(current) - flight.energy))
            if retry == 0 and (flight.arrived or flight.blocked):
                outcome.accuracy[move] = chance
            if not flight.strayed:
                break
        outcome.blocked[move] = flight.blocked
        outcome.diverging[move] = flight.strayed
        outcome.acceptance[move] = chance if flight.arrived else 0.0

        # From the other end, each longer step must stray too.
        while finer > 1 and plan.thresholds[move] < outcome.acceptance[move]:
            finer //= REFINEMENT
            _copy_phase(returning, proposal, -1.0)
            flight = _fly(
                source, walls, line, returning, size / finer, steps * finer, plan.substeps
            )
            outcome.bounces[move] += flight.bounces
            outcome.gradients[move] += flight.gradients
            if not flight.strayed:
                outcome.acceptance[move] = 0.0

        if plan.thresholds[move] < outcome.acceptance[move]:
            _copy_phase(current, proposal, 1.0)
        outcome.energy[move] = _energy(current)
        copy_into(outcome.ends[move], current.position)
