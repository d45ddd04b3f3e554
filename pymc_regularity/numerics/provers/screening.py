"""A quick test of many nodes at once, which proves most coefficient vectors and leaves the rest.

It asks that every node's matrix be positive definite with no allowance, by Gaussian elimination.
The nodes lie side by side in lanes, and only the terms that an entry has are summed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array, Fields
from pymc_regularity.numerics.linear.compiling import helper, kernel
from pymc_regularity.numerics.linear.lanes import ALL_LANES, WIDTH, get, in_blocks, put, repeated
from pymc_regularity.numerics.linear.products import multiply
from pymc_regularity.numerics.linear.symmetric import definite_lanes, entry_of
from pymc_regularity.numerics.provers.matrices import Claim


class Screen(NamedTuple):
    """A claim at some nodes. Its terms that are not zero are listed entry by entry."""

    size: int
    starts: Array  # where each packed entry's terms begin, and where the last one's end
    features: Array  # which feature each term multiplies
    weights: Array  # weights[term] @ [1, *beta] is its coefficient
    typical: Array  # the usual size of each feature
    blocks: Array  # of the nodes' features, and then of any chord errors

    @staticmethod
    def of(claim: Claim, features: Array, chord_errors: Array) -> Screen:
        """If ``chord_errors`` has rows, each node gives up its row, as in the proof on segments."""
        entries, used = np.nonzero(claim.weights.any(axis=2).T)
        return Screen(
            claim.size,
            np.searchsorted(entries, np.arange(claim.weights.shape[1] + 1)),
            used.copy(),
            claim.weights[used, entries],
            claim.typical,
            in_blocks(np.hstack([features, chord_errors]) if len(chord_errors) else features),
        )

    def passes(self, betas: Array) -> Array:
        """For each draw, whether every node passes."""
        return _passes(tuple(self), np.ascontiguousarray(betas))


@helper
def _fill_row_sums(screen: Screen, coefficients: Array, scales: Array, sums: Array) -> None:
    """``sum_j |C_ij| d_i / d_j`` for each feature's ``C``, which bounds it for any positive ``d``.

    Taking ``d`` from the diagonal keeps the bound tight in any units.
    """
    starts, features = screen.starts, screen.features
    for i in range(screen.size):
        total = 1e-150
        for term in range(starts[entry_of(i, i)], starts[entry_of(i, i) + 1]):
            total += screen.typical[features[term]] * abs(coefficients[term])
        scales[i] = np.sqrt(total)
    for i in range(screen.size):
        for feature in range(sums.shape[1]):
            sums[i, feature] = 0.0
        for j in range(screen.size):
            for term in range(starts[entry_of(i, j)], starts[entry_of(i, j) + 1]):
                sums[i, features[term]] += scales[i] / scales[j] * abs(coefficients[term])


@helper
def _all_definite(screen: Screen, coefficients: Array, sums: Array, packed: Array) -> bool:
    blocks, columns, _ = screen.blocks.shape
    for first in range(0, blocks * columns, columns):
        for entry in range(len(screen.starts) - 1):
            total = repeated(0.0)
            for term in range(screen.starts[entry], screen.starts[entry + 1]):
                total += coefficients[term] * get(screen.blocks, first + screen.features[term])
            put(packed, entry, total)
        for i in range(len(sums)):
            total = get(packed, entry_of(i, i))
            for feature in range(sums.shape[1]):
                total -= sums[i, feature] * get(screen.blocks, first + sums.shape[1] + feature)
            put(packed, entry_of(i, i), total)
        if definite_lanes(packed, screen.size) != ALL_LANES:
            return False
    return True


@kernel
def _passes(fields: Fields, betas: Array) -> Array:
    screen = Screen(*fields)
    has_chords = screen.blocks.shape[1] > len(screen.typical)
    passes = np.empty(len(betas), np.bool_)
    padded = np.empty(screen.weights.shape[1])
    coefficients = np.empty(len(screen.weights))
    scales = np.empty(screen.size)
    sums = np.empty((screen.size if has_chords else 0, len(screen.typical)))
    packed = np.empty((len(screen.starts) + 2 * screen.size, WIDTH))
    padded[0] = 1.0
    for draw in range(len(betas)):
        for k in range(betas.shape[1]):
            padded[k + 1] = betas[draw, k]
        multiply(screen.weights, padded, coefficients)
        if has_chords:
            _fill_row_sums(screen, coefficients, scales, sums)
        passes[draw] = _all_definite(screen, coefficients, sums, packed)
    return passes
