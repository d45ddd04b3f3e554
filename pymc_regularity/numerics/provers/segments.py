"""Deciding whether ``sum_m feature_m(z) C_m(beta)`` is positive semidefinite over a set of ``z``.

``weights[m, entry] @ [1, *beta]`` is an entry of ``C_m``. ``slack`` is added to the diagonal.
Each search returns HOLDS, FAILS with the place, or UNDECIDED when its budget runs out.
"""

import numpy as np

from pymc_regularity.base.arrays import Array
from pymc_regularity.numerics.linear.symmetric import failing_pivot, helper, inner, kernel

HOLDS, FAILS, UNDECIDED = 0, 1, 2
ROUNDING = 1e-13  # relative to the terms that were summed, so free of units
TINY = 1e-300
BLOCK = 512


@kernel
def _combine(weights: Array, beta: Array) -> Array:
    """Each ``C_m``, packed, with the rounding it may carry in a last column."""
    combined = np.zeros((weights.shape[0], weights.shape[1] + 1))
    for m in range(weights.shape[0]):
        for entry in range(weights.shape[1]):
            total = weights[m, entry, 0]
            magnitude = abs(total)
            for k in range(len(beta)):
                term = weights[m, entry, k + 1] * beta[k]
                total += term
                magnitude += abs(term)
            combined[m, entry] = total
            combined[m, -1] += ROUNDING * magnitude
    return combined


@kernel
def _evaluate(features: Array, combined: Array) -> Array:
    values = np.dot(features, combined)
    rounding = combined[:, -1].copy()
    for point in range(len(features)):
        total = TINY
        for m in range(len(rounding)):
            total += abs(features[point, m]) * rounding[m]
        values[point, -1] = total
    return values


@kernel
def search_points(
    weights: Array, size: int, features: Array, beta: Array, slack: float
) -> tuple[int, int]:
    combined, factor = _combine(weights, beta), np.empty((size, size))
    width = combined.shape[1]
    for first in range(0, len(features), BLOCK):
        values = _evaluate(features[first : first + BLOCK], combined).ravel()
        for at in range(0, len(values), width):
            if failing_pivot(values, at, size, slack + values[at + width - 1], factor) >= 0:
                return FAILS, first + at // width
    return HOLDS, -1


@helper
def _clears(
    values: Array, at: int, gaps: Array, scale: float, slack: float, work: Array, factor: Array
) -> bool:
    """Whether a matrix stays positive definite when ``scale * gaps`` leaves its diagonal."""
    for entry in range(len(work)):
        work[entry] = values[at + entry]
    for i in range(len(gaps)):
        work[i * (i + 3) // 2] -= scale * gaps[i]
    return failing_pivot(work, 0, len(gaps), slack + values[at + len(work)], factor) < 0


@helper
def _evaluate_at(z: Array, powers: Array, logs: Array, combined: Array, out: Array) -> None:
    for entry in range(len(out)):
        out[entry] = 0.0
    for m in range(len(combined)):
        feature = 1.0
        for j in range(len(z)):
            power = powers[m, j]
            if power == 1.0:
                feature *= z[j]
            elif power == 0.5:
                feature *= np.sqrt(z[j])
            elif power != 0.0:
                feature *= z[j] ** power
            for _ in range(int(logs[m, j])):
                feature *= np.log(z[j])
        for entry in range(len(out) - 1):
            out[entry] += feature * combined[m, entry]
        out[-1] += abs(feature) * combined[m, -1] + TINY


@kernel
def search_segments(
    weights: Array,
    size: int,
    nodes: Array,
    features: Array,
    segments: Array,
    bends: Array,
    powers: Array,
    logs: Array,
    beta: Array,
    slack: float,
) -> tuple[int, int, float]:
    """Straight lines between nodes. Returns the verdict, the segment and the fraction along it.

    Over a step ``h``, a feature strays from its chord by at most ``bends * h ** 2``. Where both
    ends clear that much, so does all between; the step is halved until they do.
    """
    combined, factor = _combine(weights, beta), np.empty((size, size))
    width = combined.shape[1]
    values = _evaluate(features, combined).ravel()
    work, gaps = np.empty(width - 1), np.zeros(size)
    for segment in range(len(segments)):
        for end in range(2):
            at = segments[segment, end] * width
            if failing_pivot(values, at, size, slack + values[at + width - 1], factor) >= 0:
                return FAILS, segment, float(end)

    # A symmetric matrix is bounded by the diagonal matrix of its absolute row sums.
    row_sums = np.zeros((size, len(combined)))
    for m in range(len(combined)):
        for i in range(size):
            for j in range(size):
                row_sums[i, m] += abs(combined[m, _entry(i, j)])
    left, right, z = np.empty(width), np.empty(width), np.empty(nodes.shape[1])
    for segment in range(len(segments)):
        first, last = segments[segment, 0], segments[segment, 1]
        for i in range(size):
            gaps[i] = inner(bends[segment], row_sums[i])
        if _clears(values, first * width, gaps, 1.0, slack, work, factor) and _clears(
            values, last * width, gaps, 1.0, slack, work, factor
        ):
            continue
        for entry in range(width):
            left[entry] = values[first * width + entry]
        position, step, budget = 0.0, 0.5, 100_000
        while position < 1.0:
            budget -= 1
            if budget == 0 or step < 1e-9:
                return UNDECIDED, segment, position
            if not _clears(left, 0, gaps, step * step, slack, work, factor):
                step /= 2
                continue
            reach = min(1.0, position + step)
            for j in range(len(z)):
                z[j] = (1 - reach) * nodes[first, j] + reach * nodes[last, j]
            _evaluate_at(z, powers, logs, combined, right)
            if _clears(right, 0, gaps, step * step, slack, work, factor):
                position, step, left, right = reach, 2 * step, right, left
            elif _clears(right, 0, gaps, 0.0, slack, work, factor):
                step /= 2
            else:
                return FAILS, segment, reach
    return HOLDS, -1, 0.0


@helper
def _most_curved_axis(controls: Array, degrees: Array, strides: Array) -> int:
    best, chosen = -1.0, 0
    for axis in range(len(degrees)):
        stride, total = strides[axis], 0.0
        for block in range(0, len(controls), stride * (degrees[axis] + 1)):
            for at in range(block, block + stride * (degrees[axis] - 1)):
                total += abs(controls[at] - 2 * controls[at + stride] + controls[at + 2 * stride])
        if degrees[axis] > 1 and total > best:
            best, chosen = total, axis
    return chosen


@kernel
def _halve(controls: Array, degree: int, stride: int) -> Array:
    """De Casteljau's split along one axis: ``controls`` becomes the upper half."""
    lower = controls.copy()
    for block in range(0, len(controls), stride * (degree + 1)):
        for level in range(1, degree + 1):
            for at in range(block, block + stride * (degree + 1 - level)):
                controls[at] = 0.5 * (controls[at] + controls[at + stride])
            for at in range(block, block + stride):
                lower[at + level * stride] = controls[at]
    return lower


@kernel
def search_box(
    weights: Array,
    size: int,
    basis: Array,
    corners: Array,
    degrees: Array,
    beta: Array,
    slack: float,
) -> tuple[int, Array]:
    """A polynomial on the unit cube, from each feature's Bernstein coefficients in ``basis``.

    It lies in the convex hull of its control values, and equals them at the corners. So it holds
    if they all do, and fails if a corner does; otherwise the cube is halved.
    """
    combined, factor = _combine(weights, beta), np.empty((size, size))
    width, axes = combined.shape[1], len(degrees)
    strides = np.full(axes, width)
    for axis in range(axes - 2, -1, -1):
        strides[axis] = strides[axis + 1] * (degrees[axis + 1] + 1)
    pending = [(_evaluate(basis, combined).ravel(), np.zeros(axes), np.ones(axes))]
    verdict, doubtful, budget = (
        HOLDS,
        np.zeros(axes),
        200 + 200_000_000 // (len(basis) * width + 500),
    )
    while len(pending):
        controls, low, extent = pending.pop()
        proved = True
        for index in range(len(basis)):
            at = index * width
            if (proved or corners[index]) and (
                failing_pivot(controls, at, size, slack + controls[at + width - 1], factor) >= 0
            ):
                if corners[index]:
                    for axis in range(axes):
                        if (at // strides[axis]) % (degrees[axis] + 1):
                            low[axis] += extent[axis]
                    return FAILS, low
                proved = False
        if proved:
            continue
        budget -= 1
        if budget == 0:
            return UNDECIDED, low
        axis = _most_curved_axis(controls, degrees, strides)
        if extent[axis] < 1e-8:
            verdict, doubtful = UNDECIDED, low
            continue
        extent[axis] /= 2
        pending.append((_halve(controls, degrees[axis], strides[axis]), low.copy(), extent.copy()))
        low[axis] += extent[axis]
        pending.append((controls, low, extent))
    return verdict, doubtful


@kernel
def screen(weights: Array, size: int, features: Array, bends: Array, betas: Array) -> Array:
    """For many coefficient vectors at once: whether every node is positive definite.

    Nodes first give up ``bends``, if it has any rows, as in ``search_segments``. The draws are the
    inner loop, so the processor factors several matrices at a time.
    """
    count, (terms, entries, columns) = len(betas), weights.shape
    padded = np.ones((columns, count))
    for k in range(columns - 1):
        for draw in range(count):
            padded[k + 1, draw] = betas[draw, k]
    combined = np.dot(weights.reshape(-1, columns), padded).reshape(terms, entries * count)
    row_sums = np.zeros((terms, size * count))
    for m in range(terms if len(bends) else 0):
        for i in range(size):
            for j in range(size):
                source, target = combined[m, _entry(i, j) * count :], row_sums[m, i * count :]
                for draw in range(count):
                    target[draw] += abs(source[draw])
    failures, ratios, block = np.zeros(count), np.empty(count), 1 + 16_000 // (entries * count)
    for first in range(0, len(features), block):
        values = np.dot(features[first : first + block], combined).reshape(-1, entries, count)
        gaps = np.dot(bends[first : first + block], row_sums).reshape(-1, size, count)
        _count_failures(values, gaps, ratios, failures)
    return failures == 0


@helper
def _entry(i: int, j: int) -> int:
    return max(i, j) * (max(i, j) + 1) // 2 + min(i, j)


@helper
def _count_failures(values: Array, gaps: Array, ratios: Array, failures: Array) -> None:
    size, count = gaps.shape[1:]
    for node in range(len(values)):
        for p in range(size):
            pivots = values[node, _entry(p, p)]
            for draw in range(count if len(gaps) else 0):
                pivots[draw] -= gaps[node, p, draw]
            for draw in range(count):
                failures[draw] += 0.0 if pivots[draw] > 0.0 else 1.0
            for i in range(p + 1, size):
                column = values[node, _entry(i, p)]
                for draw in range(count):
                    ratios[draw] = column[draw] / pivots[draw]
                for j in range(p + 1, i + 1):
                    target, source = values[node, _entry(i, j)], values[node, _entry(j, p)]
                    for draw in range(count):
                        target[draw] -= ratios[draw] * source[draw]
