"""A proof along straight lines, from a bound on each feature's second derivative.

Over a fraction ``h`` of a line, a function strays from its chord by at most ``h ** 2 / 8`` times
its largest second derivative. Where both ends of a step clear that much, so does all between. The
step is halved until they do, and doubled after each success.
"""

from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.linear.compiling import helper, kernel
from pymc_regularity.numerics.linear.products import copy_into, inner
from pymc_regularity.numerics.provers.chebyshev import Expansions, tighten
from pymc_regularity.numerics.provers.matrices import (
    FAILS,
    HOLDS,
    UNDECIDED,
    Claim,
    add_term,
    choose_frame,
    clears,
    combine,
    evaluate,
    holds_at,
    new_workspace,
    row_sums,
)

STEPS_PER_SEGMENT = 100_000  # a fraction of a second; only a near tangency needs as many
SHORTEST_STEP = 1e-9  # its square is under the rounding allowance, so halving again gains nothing


class Segments(NamedTuple):
    """Straight lines between nodes, with the features' values and chord errors on them.

    Feature ``m`` is ``prod_j z_j ** powers[m, j] * log(z_j) ** logs[m, j]``. Its chord error bounds
    how far it lies from the straight line between its values at a segment's ends.
    """

    nodes: Array  # node, variable
    features: Array  # node, feature
    ends: Array  # segment, its two nodes
    chord_errors: Array  # segment, feature: an eighth of the largest second derivative
    powers: Array
    logs: Array
    expansions: Expansions  # for a tighter bound; they may have no segments


def chord_error_bounds(starts: Array, ends: Array, powers: Array, logs: Array) -> Array:
    """An eighth of the largest second derivative of each feature on each segment.

    Each factor and its two derivatives are largest in size at an end. The product rule combines
    those bounds.
    """

    def largest(weight: Array, base: Array, exponent: Array) -> Array:
        return (np.abs(weight) * base ** np.where(weight == 0, 0.0, exponent)).max(axis=0)

    value = np.ones((len(starts), len(powers)))
    slope = np.zeros_like(value)
    curve = np.zeros_like(value)
    for j in np.flatnonzero(powers.any(axis=0) | logs.any(axis=0)):
        sides = np.abs([starts[:, j], ends[:, j]])[:, :, None]
        speed = np.abs(ends[:, j] - starts[:, j])[:, None]
        a = powers[:, j]
        b = logs[:, j]
        factors = [
            (
                largest(np.ones_like(a), sides, a),
                largest(a, sides, a - 1) * speed,
                largest(a * (a - 1), sides, a - 2) * speed**2,
            )
        ]
        if b.any():
            log = np.abs(np.log(sides))
            rate = speed / sides.min(axis=0)
            first = largest(b, log, b - 1)
            second = largest(b * (b - 1), log, b - 2) + first
            factors.append((largest(np.ones_like(b), log, b), first * rate, second * rate**2))
        for factor, factor_slope, factor_curve in factors:
            curve = curve * factor + 2 * slope * factor_slope + value * factor_curve
            slope = slope * factor + value * factor_slope
            value = value * factor
    return curve / 8


@helper
def _evaluate_at(
    size: int, z: Array, log_z: Array, lines: Segments, combined: Array, packed: Array
) -> None:
    powers = lines.powers
    logs = lines.logs
    for entry in range(len(packed)):
        packed[entry] = 0.0
    for m in range(len(combined)):
        feature = 1.0
        exponent = 0.0  # of all the roots together, as one exp is far cheaper than several powers
        for j in range(len(z)):
            power = powers[m, j]
            if power == 1.0:
                feature *= z[j]
            elif power != int(power):
                exponent += power * log_z[j]
            elif power != 0.0:
                feature *= z[j] ** int(power)
            for _ in range(int(logs[m, j])):
                feature *= log_z[j]
        add_term(size, feature * np.exp(exponent) if exponent else feature, combined[m], packed)


@kernel
def search_segments(
    claim: Claim, lines: Segments, beta: Array, slack: float
) -> tuple[int, int, float]:
    """The verdict; and unless it holds, the segment and the fraction along it."""
    combined = combine(claim, beta)
    work = new_workspace(claim.size)
    values = evaluate(claim.size, lines.features, combined)
    for segment in range(len(lines.ends)):
        for end in range(2):
            if not holds_at(claim, values[lines.ends[segment, end]], slack, work):
                return FAILS, segment, float(end)

    sums = row_sums(claim.size, combined)
    gaps = np.empty(claim.size)
    left = np.empty(values.shape[1])
    right = np.empty(values.shape[1])
    z = np.empty(lines.nodes.shape[1])
    log_z = np.empty(len(z))
    outcome = HOLDS, -1, 0.0
    for segment in range(len(lines.ends)):
        first = lines.ends[segment, 0]
        last = lines.ends[segment, 1]
        for i in range(claim.size):
            gaps[i] = inner(lines.chord_errors[segment], sums[i])
        copy_into(left, values[first])
        choose_frame(claim, left, work)
        if clears(claim, left, gaps, 1.0, slack, work) and clears(
            claim, values[last], gaps, 1.0, slack, work
        ):
            continue
        if len(lines.expansions.coefficients):
            tighten(gaps, lines.expansions, segment, combined, sums)
        position = 0.0
        step = 0.5
        for _ in range(STEPS_PER_SEGMENT):
            if position == 1.0 or step < SHORTEST_STEP:
                break
            if not clears(claim, left, gaps, step * step, slack, work):
                step /= 2
                continue
            reach = min(1.0, position + step)
            for j in range(len(z)):
                z[j] = (1 - reach) * lines.nodes[first, j] + reach * lines.nodes[last, j]
                log_z[j] = np.log(z[j])  # unused where it is not a number
            _evaluate_at(claim.size, z, log_z, lines, combined, right)
            if clears(claim, right, gaps, step * step, slack, work):
                position = reach
                step *= 2
                copy_into(left, right)
                choose_frame(claim, left, work)
            elif holds_at(claim, right, slack, work):
                step /= 2
            else:
                return FAILS, segment, reach
        if position < 1.0:
            outcome = UNDECIDED, segment, position  # a later segment may still fail outright
    return outcome
