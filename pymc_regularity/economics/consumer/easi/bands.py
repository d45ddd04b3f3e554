"""Bands of utility that are meant to hold what each budget of a region buys.

A band is only a guess. The walls of ``walls`` prove that it is right.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.types import Array
from pymc_regularity.economics.consumer.easi.design import Design
from pymc_regularity.economics.consumer.easi.function import EasiFunction
from pymc_regularity.regularity.conditions.shaped import Pilot
from pymc_regularity.regularity.proofs.provers import Lines, short_segments
from pymc_regularity.regularity.regions.shapes import Cuboid, PointSet, Star

# An error in the shares moves y by at most half its absolute sum times the spread of log prices.
ROUGH_ERROR = 0.1  # in that spread, for a rough pilot
FINE_ERROR, STANDARD_ERRORS = 0.002, 6.0  # and for a maximum, beside this many of its own
DRAWS_FOR_BAND = 50
SLACK = 2e-4  # in y, so that a band has an interior even at the base prices
SEGMENT_RATIO = 1.3  # of prices or budgets at a segment's ends; y is then straight within 0.01
LAST_PART = 0.25  # of a line's last segment, which is split off
ROOM = 3.0  # in the logs' chord errors: what lets a quick screen prove that a band holds y
OVERSHOOT = 1.2  # between the points at which a bend is measured
FRACTIONS = np.linspace(0, 1, 5)[:, None, None]

Band = Callable[[Array], Array]  # from points to the least and the greatest y: point, end
Piece = PointSet | Lines | Cuboid


class Enclosure(NamedTuple):
    """A piece of a region in the variables of ``families``."""

    band: Piece
    path: Piece  # wider, to hold the start of the search for utility too


def _starts(function: EasiFunction, z: Array) -> Array:
    logs, budgets, _ = function.split(z)
    return np.asarray(budgets - logs.mean(axis=1))


def widest_band(function: EasiFunction, z: Array) -> Array:
    """From the budget over the highest price to the budget over the lowest."""
    logs, budgets, _ = function.split(z)
    return budgets[:, None] - np.column_stack([logs.max(axis=1) + SLACK, logs.min(axis=1) - SLACK])


def _errors_of_log_cost(function: EasiFunction, scale: Array, z: Array, y: Array) -> Array:
    errors = np.empty(len(z))
    for part in chunks(len(z), len(scale)):
        design = Design(function, z[part])
        gradients = design.by_row(design.columns(y[part] - design.center) * design.halved)
        errors[part] = np.linalg.norm(gradients @ scale, axis=1)
    return errors


def band_around_pilot(function: EasiFunction, pilot: Pilot, z: Array) -> Array:
    """A rough pilot's is wider where it has negative shares, which regular ones differ from."""
    demands = function.demands_at(pilot.coefficients, z)
    spread = np.ptp(function.split(z)[0], axis=1)
    if pilot.scale is None:
        half = spread * (ROUGH_ERROR - np.minimum(demands.shares, 0.0).sum(axis=1))
    else:
        errors = _errors_of_log_cost(function, pilot.scale, z, demands.utility)
        half = spread * FINE_ERROR + STANDARD_ERRORS * errors / demands.cost_slope
    band = demands.utility[:, None] + np.outer(np.minimum(half, spread) + SLACK, [-1.0, 1.0])
    return np.where(np.isnan(band), widest_band(function, z), band)


def band_of_draws(function: EasiFunction, betas: Array, z: Array) -> Array:
    """The range of their own utilities; or of many draws, twice the range of a few."""
    step = -(-len(betas) // DRAWS_FOR_BAND)
    few = betas[::step]
    band = np.full((len(z), 2), np.nan)
    for part in chunks(len(few), z.size):
        y = function.demands_at(few[part], z).utility
        band[:, 0] = np.fmin(band[:, 0], np.fmin.reduce(y))
        band[:, 1] = np.fmax(band[:, 1], np.fmax.reduce(y))
    # The slack is less than that of any band that is imposed.
    band += np.outer(SLACK + (step > 1) * np.ptp(band, axis=1), [-0.5, 0.5])
    return np.where(np.isnan(band), widest_band(function, z), band)


def _holding(band: Array, y: Array, slack: Array | float = 0.0) -> Array:
    return np.stack([np.minimum(band[..., 0], y - slack), np.maximum(band[..., 1], y + slack)], -1)


def _around_points(function: EasiFunction, z: Array, band: Band) -> Enclosure:
    ends = band(z)
    both = ends, _holding(ends, _starts(function, z))
    return Enclosure(*(PointSet(np.hstack([z, each])) for each in both))


def _around_box(function: EasiFunction, box: Cuboid, band: Band) -> Enclosure:
    """The variable ``a`` runs over the whole band."""
    vertices = box.vertices()
    ends = band(vertices)
    both = ends, _holding(ends, _starts(function, vertices))
    return Enclosure(
        *(
            Cuboid(np.r_[box.low, each.min(), each.max()], np.r_[box.high, each.max(), each.max()])
            for each in both
        )
    )


def _segments(star: Star, logged: Array, fineness: int) -> Array:
    """End, segment, variable. Conditions bind at the rows, so the bands are narrowest there."""
    nodes, pairs = short_segments(star, logged, SEGMENT_RATIO ** (1 / fineness))
    starts, ends = nodes[pairs.T]
    is_last = pairs[:, 1] <= len(star.ends)
    rows = ends[is_last]
    ends[is_last] += LAST_PART * (starts[is_last] - rows)
    return np.array([np.vstack([starts, ends[is_last]]), np.vstack([ends, rows])])


def _around_lines(function: EasiFunction, star: Star, band: Band, fineness: int) -> Enclosure:
    """On each short segment the band's ends are straight, so they lie outside its bends."""
    logged = np.arange(len(star.center)) <= function.sizes.goods + 1
    z = _segments(star, logged, fineness)
    along = (1 - FRACTIONS) * z[0] + FRACTIONS * z[1]
    measured = band(along.reshape(-1, len(logged))).reshape(len(FRACTIONS), -1, 2)
    bends = OVERSHOOT * (measured - (1 - FRACTIONS) * measured[0] - FRACTIONS * measured[-1])
    # Each log is within this of its chord, and so the start of the search is within their sum.
    errors = (np.ptp(z, axis=0)[:, logged] / z.min(axis=0)[:, logged]) ** 2 / 8
    slack = errors[:, :-1].max(axis=1) + errors[:, -1]
    room = ROOM * slack
    widening = [bends[..., 0].min(axis=0) - room, bends[..., 1].max(axis=0) + room]
    ends = measured[[0, -1]] + np.transpose(widening)
    both = ends, _holding(ends, np.array([_starts(function, end) for end in z]), slack)
    pairs = np.arange(2 * len(slack)).reshape(2, -1).T.copy()
    return Enclosure(*(Lines(np.vstack(list(np.dstack([z, each]))), pairs) for each in both))


def enclose(
    function: EasiFunction, shape: PointSet | Star | Cuboid, band: Band, fineness: int = 1
) -> Enclosure:
    """The piece with a band at each point. ``fineness`` divides the segments of lines."""
    if isinstance(shape, Star):
        return _around_lines(function, shape, band, fineness)
    if isinstance(shape, Cuboid):
        return _around_box(function, shape, band)
    return _around_points(function, shape.points, band)
