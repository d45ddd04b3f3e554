"""The nested CES that reproduces a benchmark (Perroni and Rutherford 1995, 1998)."""

import numpy as np

from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array
from pymc_regularity.economics.cost.calibration.benchmark import Benchmark, with_own_elasticities
from pymc_regularity.economics.cost.local import CostLocal
from pymc_regularity.numerics.linear.stacks import smallest_eigenvalue

NEGLIGIBLE = 1e-11  # a share of an input, or an elasticity, that is only rounding


def _pivot(allen: Array) -> int:
    """The first input that can anchor a Leontief nest; the most elastic one always can."""
    tolerance = NEGLIGIBLE * max(1.0, np.abs(allen).max())
    for i, row in enumerate(allen):
        twins = np.abs(allen - row).max(axis=1) <= tolerance
        if np.all(twins | (row - row[i] > 1e-4 * (row.max() - row[i]))):
            return i
    return int(np.diag(allen).argmin())


def lower_triangular_nests(shares: Array, allen: Array) -> tuple[Array, Array]:
    """The share of each input in each nest, and the elasticity at each level.

    Each level splits off a Leontief nest that holds all of one input and as much of the others
    as their complementarity with it needs. What is left has one input fewer.
    """
    count = len(shares)
    nests = np.zeros((count, count))
    sigmas = np.zeros(count - 1)
    inputs = np.arange(count)
    left = shares
    for level in range(count):
        if len(inputs) <= 1:
            nests[level, inputs] = left
            break
        i = _pivot(allen)
        sigmas[level] = gamma = max(0.0, np.delete(allen[i], i).max())
        gaps = gamma - allen
        if gaps[i, i] > NEGLIGIBLE:
            taken = np.clip(gaps[i] / gaps[i, i], 0.0, 1.0)
            gaps = gaps - np.outer(gaps[i], gaps[i]) / gaps[i, i]
        else:  # this input substitutes for nothing, so it is a nest alone
            taken = np.eye(len(inputs))[i]
        taken = np.where(taken > 1 - NEGLIGIBLE, 1.0, np.where(taken < NEGLIGIBLE, 0.0, taken))
        nests[level, inputs] = taken * left
        stays = taken < 1
        rest = 1 - taken[stays]
        remainder = rest * left[stays]
        allen = gamma - remainder.sum() / left.sum() * gaps[np.ix_(stays, stays)] / np.outer(
            rest, rest
        )
        inputs = inputs[stays]
        left = remainder
    return nests, sigmas


def nested_coefficients(benchmark: Benchmark) -> Array:
    """The coefficients of ``NestedCES`` that reproduce each benchmark: draw, coefficient."""
    rows = []
    for cost, shares, allen in zip(*benchmark[1:], strict=True):
        nests, sigmas = lower_triangular_nests(shares, allen)
        rows.append(np.concatenate([benchmark.prices, cost * nests.ravel(), sigmas]))
    return np.array(rows)


def benchmark_at(local: CostLocal, prices: Array, output: float) -> Benchmark:
    """A technology at one point, for each draw, as a benchmark for one unit of output."""
    cost = local.cost[:, 0]
    shares = local.shares[:, 0]
    largest = -smallest_eigenvalue(-local.curvature[:, 0])
    bad = ~((cost > 0) & np.all(shares > 0, axis=1) & (largest < 1e-10))
    if bad.any():
        raise DataError(
            f"A nested CES needs positive shares and concavity at the benchmark, and {bad.sum()} "
            f"of {len(bad)} coefficient vectors lack them (smallest share {shares.min():.3g}, "
            f"largest eigenvalue {largest.max():.3g}). Fit with a region that includes this point."
        )
    allen = with_own_elasticities(local.elasticities("allen")[:, 0], shares)
    return Benchmark(prices, cost / output, shares, allen)
