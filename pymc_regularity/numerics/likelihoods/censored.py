"""Shares that are cut at zero and scaled to add up (Wales and Woodland 1983), row by row.

Latent shares are ``w* = mu + eps``, with normal errors of precision ``P`` for all goods but the
last. What is seen is ``w = max(w*, 0) / t``, where ``t`` sums the positive ones. Take a row with
``k`` goods bought, and the latent shares ``z <= 0`` of the other ``d``. Then ``t = 1 - sum(z)``
and ``eps = w - mu + G z``, where column ``j`` of ``G`` is that good's unit vector less ``w``. So

    L = integral over z <= 0 of  t ** (k - 1) N(w - mu + G z; 0, P ** -1) dz

The power of ``t`` is the map's Jacobian. The rest is a normal in ``z``, with precision ``Q = G'PG``
and mean ``c = -Q ** -1 G'P (w - mu)``. The integral takes one ``z`` after another, each cut given
those before (Genz 1992). The last is in closed form, and a ``Rule`` has nodes for the others.
Each of those is tilted toward where the later cuts leave the mass (as in Botev 2017).
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, roots_hermitenorm
from scipy.stats import qmc

from pymc_regularity.base.arrays import product_grid
from pymc_regularity.base.types import Array, Fields
from pymc_regularity.numerics.likelihoods.normal_tails import (
    LOG_ROOT_TWO_PI,
    fill_moments,
    log_cdf,
    quantile,
)
from pymc_regularity.numerics.linear.compiling import helper, kernel

# Nodes along each axis, for 1, 2, ... axes; and the points of Sobol's sequence for more axes
Fineness = tuple[tuple[int, ...], int]
FINE: Fineness = ((14, 10, 6, 4), 256)
COARSE: Fineness = ((4, 3, 3), 32)  # for curvature and metrics
MEAN_SWEEPS = 3  # always as many, so that the integral is smooth in the parameters
NEGLIGIBLE_NODE = 1e-10  # of the total weight


class Rule(NamedTuple):
    """For ``d`` zeros, the nodes from ``starts[d - 1]`` to ``starts[d]``, on ``d - 1`` axes."""

    starts: Array
    log_fractions: Array  # node, axis: of the mass that the cut leaves
    log_weights: Array


@cache
def rule_for(most_zeros: int, fineness: Fineness) -> Rule:
    """Gauss and Hermite's nodes, as fractions of a normal's mass: exact where nothing is cut."""
    counts, points = fineness
    fractions, weights = [np.zeros((1, most_zeros))], [np.ones(1)]
    for axes in range(1, most_zeros):
        if axes <= len(counts):
            nodes, masses = roots_hermitenorm(counts[axes - 1])
            own = product_grid([masses / masses.sum()] * axes).prod(axis=1)
            logs = product_grid([log_ndtr(nodes)] * axes)[own > NEGLIGIBLE_NODE]
            own = own[own > NEGLIGIBLE_NODE]
        else:
            logs = np.log(qmc.Sobol(axes, scramble=False).random(points) + 0.5 / points)
            own = np.ones(points)
        fractions.append(np.pad(logs, ((0, 0), (0, most_zeros - axes))))
        weights.append(own / own.sum())
    starts = np.cumsum([0, *map(len, weights)])
    return Rule(starts, np.vstack(fractions), np.log(np.concatenate(weights)))


class ZeroRows(NamedTuple):
    """The rows that have zeros."""

    shares: Array  # row, good; the last good too
    zeros: Array  # row, position: the goods that are zero, and then the others
    counts: Array  # d
    weights: Array  # what multiplies each row's precision


class Work(NamedTuple):
    """One row's ``Q`` and ``G'P (w - mu)``, and space to find them in."""

    precision: Array
    pull: Array
    of_shares: Array  # P w, with a zero for the last good
    of_gaps: Array  # P (w - mu)


@kernel
def new_work(goods: int) -> Work:
    """For this many goods, the last among them."""
    return Work(np.empty((goods, goods)), np.empty(goods), np.zeros(goods), np.zeros(goods))


@helper
def fill_normal_of_zeros(
    rows: ZeroRows, row: int, means: Array, precision: Array, work: Work
) -> float:
    """Fill ``work`` for one row, and give ``(w - mu)' P (w - mu)``."""
    m, weight = len(precision), rows.weights[row]
    square = crossed = distance = 0.0
    for i in range(m):
        of_shares = of_means = 0.0
        for j in range(m):
            of_shares += precision[i, j] * rows.shares[row, j]
            of_means += precision[i, j] * means[row, j]
        work.of_shares[i], work.of_gaps[i] = of_shares, of_shares - of_means
        square += rows.shares[row, i] * of_shares
        crossed += rows.shares[row, i] * work.of_gaps[i]
        distance += (rows.shares[row, i] - means[row, i]) * work.of_gaps[i]
    for a in range(rows.counts[row]):
        i = rows.zeros[row, a]
        work.pull[a] = weight * (work.of_gaps[i] - crossed)
        for b in range(rows.counts[row]):
            j = rows.zeros[row, b]
            own = precision[i, j] if i < m and j < m else 0.0
            work.precision[a, b] = weight * (own - work.of_shares[i] - work.of_shares[j] + square)
    return weight * distance


@helper
def _fill_root(precision: Array, d: int, root: Array) -> None:
    """The lower ``R`` with ``Q = R'R``, so that each ``z`` depends only on those before it."""
    for j in range(d - 1, -1, -1):
        for i in range(j, -1, -1):
            total = precision[j, i]
            for later in range(j + 1, d):
                total -= root[later, j] * root[later, i]
            root[j, i] = np.sqrt(total) if i == j else total / root[j, j]


@helper
def _fill_powers(t: float, spread: float, moments: Array, power: int, sums: Array) -> None:
    """``E[(t + y) ** power * y ** p]`` for ``p`` up to 2, if ``y / spread`` has the moments."""
    sums[0] = sums[1] = sums[2] = 0.0
    term = t**power
    for i in range(power + 1):
        for p in range(3):
            sums[p] += term * moments[i + p]
        term *= spread / t * (power - i) / (i + 1)
    sums[1] *= spread
    sums[2] *= spread * spread


@kernel
def _tilts(root: Array, pulls: Array, d: int, power: int) -> Array:
    """The slope that the later variables and ``t ** power`` add to each one's log density.

    It is taken at rough means: each ``z`` in turn goes to its cut mean, given the others' means.
    """
    z, gaps, moments = np.zeros(d), pulls[:d].copy(), np.empty(2)  # gaps are R z + pulls
    t = 1.0
    for sweep in range(MEAN_SWEEPS * d if d > 1 else 0):
        j = sweep % d
        precision, slope = 0.0, power / t
        for later in range(j, d):
            precision += root[later, j] ** 2
            slope += root[later, j] * gaps[later]
        fill_moments((slope - precision * z[j]) / np.sqrt(precision), moments)
        move = -moments[1] / np.sqrt(precision) - z[j]
        z[j] += move
        t -= move
        for later in range(j, d):
            gaps[later] += root[later, j] * move
    for j in range(d - 1):
        z[j] = power / t
        for later in range(j + 1, d):
            z[j] += root[later, j] * gaps[later]
        z[j] /= root[j, j]
    return z


@kernel
def _integrate(rule: Rule, root: Array, pulls: Array, d: int, power: int, products: Array) -> float:
    """``log E[t ** power; z <= 0]``, where ``R z + pulls`` is a standard normal.

    ``products`` gets the lower triangle of the mean of ``[1, z] [1, z]'`` under that integrand.
    """
    z, log_masses, log_ratios = np.ones(d + 1), np.zeros(d), np.zeros(d)  # z has the 1 in front
    tilts = _tilts(root, pulls, d, power)
    moments, sums = np.empty(power + 3), np.empty(3)
    products.fill(0.0)
    top = -np.inf
    for node in range(rule.starts[d - 1], rule.starts[d]):
        same = 0  # the axes on which it agrees with the node before, whose work is kept
        while node > rule.starts[d - 1] and same < d - 1:
            if rule.log_fractions[node, same] != rule.log_fractions[node - 1, same]:
                break
            same += 1
        limit = 0.0
        for j in range(same, d):
            limit = pulls[j]
            for i in range(j):
                limit += root[j, i] * z[1 + i]
            if j < d - 1:
                limit += tilts[j]
                if j > same or node == rule.starts[d - 1]:
                    log_masses[j] = log_cdf(limit)
                drawn = quantile(log_masses[j] + rule.log_fractions[node, j])
                log_ratios[j] = tilts[j] * (drawn - tilts[j] / 2)
                z[1 + j] = min(0.0, (drawn - limit) / root[j, j])
        log_weight = rule.log_weights[node] + fill_moments(limit, moments)
        t = 1.0
        for j in range(d - 1):
            log_weight += log_masses[j] + log_ratios[j]
            t -= z[1 + j]
        if log_weight > top:
            products *= math.exp(top - log_weight)
            top = log_weight
        weight = math.exp(log_weight - top)
        _fill_powers(t, 1 / root[d - 1, d - 1], moments, power, sums)
        for j in range(d):
            products[d, j] -= weight * sums[1] * z[j]
            for i in range(j + 1):
                products[j, i] += weight * sums[0] * z[j] * z[i]
        products[d, d] += weight * sums[2]
    total = products[0, 0]
    products /= total
    return top + np.log(total)


@kernel
def integrate_rows(
    fields: Fields, nodes: Fields, means: Array, precision: Array
) -> tuple[Array, Array, Array]:
    """Each row's ``log L``, and its errors' mean and covariance given what was seen.

    The first lacks half the log determinant of the row's precision. ``fields`` are those of
    ``ZeroRows``, and ``nodes`` those of a ``Rule``.
    """
    rows, rule = ZeroRows(*fields), Rule(*nodes)
    count, m = means.shape
    heights, errors, spreads = np.empty(count), np.empty((count, m)), np.zeros((count, m, m))
    work = new_work(m + 1)
    root, pulls, products = np.zeros((m, m)), np.empty(m), np.empty((m + 1, m + 1))
    columns = np.empty((m, m))  # of G, each as a row
    for row in range(count):
        d = rows.counts[row]
        height = -fill_normal_of_zeros(rows, row, means, precision, work) / 2
        _fill_root(work.precision, d, root)
        for j in range(d - 1, -1, -1):
            pulls[j] = work.pull[j]
            for later in range(j + 1, d):
                pulls[j] -= root[later, j] * pulls[later]
            pulls[j] /= root[j, j]
            height += pulls[j] ** 2 / 2 - np.log(root[j, j])
        height += _integrate(rule, root, pulls, d, m - d, products)
        heights[row] = height - (m - d) * LOG_ROOT_TWO_PI
        for i in range(m):
            errors[row, i] = rows.shares[row, i] - means[row, i]
            for a in range(d):
                columns[a, i] = (rows.zeros[row, a] == i) - rows.shares[row, i]
                errors[row, i] += columns[a, i] * products[1 + a, 0]
        for a in range(d):
            for i in range(m):
                through = 0.0
                for b in range(d):
                    second = products[1 + max(a, b), 1 + min(a, b)]
                    through += (second - products[1 + a, 0] * products[1 + b, 0]) * columns[b, i]
                for j in range(m):
                    spreads[row, i, j] += through * columns[a, j]
    return heights, errors, spreads
