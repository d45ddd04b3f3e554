"""A quick test of many coefficient vectors at once, which proves most and leaves the rest.

It asks that every node's matrix be positive definite with no allowance, by Gaussian elimination.
The draws are the inner loop, so the processor works on several matrices at a time.
"""

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.linear.compiling import helper, kernel
from pymc_regularity.numerics.linear.symmetric import entry_of
from pymc_regularity.numerics.provers.matrices import Claim

VALUES_AT_ONCE = 16_000  # they fit the processor's cache


@helper
def _count_failures(values: Array, gaps: Array, ratios: Array, failures: Array) -> None:
    """Add each draw's count of pivots that are not positive to ``failures``.

    ``values`` is node, entry, draw, and is overwritten. ``gaps``, which come off the diagonal, is
    node, row, draw, and may have no nodes.
    """
    size, count = gaps.shape[1:]
    for node in range(len(values)):
        for p in range(size):
            pivots = values[node, entry_of(p, p)]
            for draw in range(count if len(gaps) else 0):
                pivots[draw] -= gaps[node, p, draw]
            for draw in range(count):
                failures[draw] += 0.0 if pivots[draw] > 0.0 else 1.0
            for i in range(p + 1, size):
                column = values[node, entry_of(i, p)]
                for draw in range(count):
                    ratios[draw] = column[draw] / pivots[draw]
                for j in range(p + 1, i + 1):
                    target = values[node, entry_of(i, j)]
                    source = values[node, entry_of(j, p)]
                    for draw in range(count):
                        target[draw] -= ratios[draw] * source[draw]


@kernel
def _scaled_row_sums(claim: Claim, combined: Array, count: int) -> Array:
    """``sum_j |C_ij| d_i / d_j``, which bounds ``C`` for any positive ``d``.

    Taking ``d`` from the first draw's diagonal keeps the bound tight in any units.
    """
    scales = np.full(claim.size, 1e-150)
    for i in range(claim.size):
        for m in range(len(combined)):
            scales[i] += claim.typical[m] * abs(combined[m, entry_of(i, i) * count])
    sums = np.zeros((len(combined), claim.size * count))
    for i in range(claim.size):
        for j in range(claim.size):
            ratio = np.sqrt(scales[i] / scales[j])
            for m in range(len(combined)):
                source = combined[m, entry_of(i, j) * count :]
                target = sums[m, i * count :]
                for draw in range(count):
                    target[draw] += ratio * abs(source[draw])
    return sums


@kernel
def screen(claim: Claim, features: Array, chord_errors: Array, betas: Array) -> Array:
    """For each draw, whether every node passes.

    If ``chord_errors`` has rows, each node first gives up its row of them, as in the proof on
    segments.
    """
    count = len(betas)
    terms, entries, columns = claim.weights.shape
    padded = np.ones((columns, count))
    for k in range(columns - 1):
        for draw in range(count):
            padded[k + 1, draw] = betas[draw, k]
    combined = np.dot(claim.weights.reshape(-1, columns), padded).reshape(terms, entries * count)
    sums = np.zeros((terms, claim.size * count))
    if len(chord_errors):
        sums = _scaled_row_sums(claim, combined, count)
    failures = np.zeros(count)
    ratios = np.empty(count)
    block = 1 + VALUES_AT_ONCE // (entries * count)
    for first in range(0, len(features), block):
        values = np.dot(features[first : first + block], combined).reshape(-1, entries, count)
        gaps = np.dot(chord_errors[first : first + block], sums).reshape(-1, claim.size, count)
        _count_failures(values, gaps, ratios, failures)
    return failures == 0
