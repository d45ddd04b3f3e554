"""Perroni and Rutherford's comparison of forms over the regular cone of elasticities."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from pymc_regularity.base.arrays import product_grid, require_grid_within
from pymc_regularity.base.progress import activity, with_progress
from pymc_regularity.base.result_table import ResultTable
from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.substitution import ELASTICITY_KINDS
from pymc_regularity.economics.cost.calibration.benchmark import (
    Benchmark,
    ByInput,
    read_shares,
    with_own_elasticities,
)
from pymc_regularity.economics.cost.calibration.domains import OUTER_DOMAINS
from pymc_regularity.economics.cost.form import CostForm, NestedCES
from pymc_regularity.economics.cost.levels import GeneralizedLeontief, NormalizedQuadratic
from pymc_regularity.economics.cost.logs import Translog
from pymc_regularity.economics.cost.technology import Technology


class Comparison(NamedTuple):
    """The paper's Tables II, III and IV. Rows are forms; domains are percentages of the simplex."""

    outer: pd.DataFrame
    inner: pd.DataFrame
    correlation: pd.DataFrame


def cone_corner(shares: Array) -> Array:
    """The lowest regular Allen elasticities 13 and 23, when 12 is 1 and the largest."""
    return -shares[[1, 0]] / (1 - shares[[1, 0]])


def cone_slice(shares: Array, steps: int) -> Array:
    """The regular pairs of those two elasticities, among the centres of a uniform grid's cells."""
    require_grid_within(int(steps) ** 2)
    centers = (np.arange(steps) + 0.5) / steps
    pairs = product_grid(low + centers * (1 - low) for low in cone_corner(shares))
    a = shares[0] * shares[1]
    b, c = (pairs * shares[:2] * shares[2]).T
    return pairs[a * b + a * c + b * c > 0]


def calibrate_slice(form: CostForm, shares: Array, largest: float, pairs: Array) -> Technology:
    if len(form.inputs) != 3:
        raise ValueError(
            f"The cone is swept for three inputs, and {form!r} has {len(form.inputs)}."
        )
    cross = np.zeros((len(pairs), 3, 3))
    cross[:, 0, 1] = 1.0
    cross[:, :2, 2] = pairs
    theta = np.tile(shares, (len(pairs), 1))
    allen = with_own_elasticities(largest * (cross + cross.transpose(0, 2, 1)), theta)
    return form.calibrate_each(Benchmark(np.ones(3), np.ones(len(pairs)), theta, allen))


@activity("comparing forms")
def compare_forms(
    shares: ByInput,
    forms: Mapping[str, CostForm] | Sequence[CostForm] | None = None,
    *,
    largest: Sequence[float] = (0.5, 1.0, 2.0, 4.0),
    tolerance: float = 0.25,
    steps: int = 12,
    points: int = 576,
) -> Comparison:
    """Calibrate each form across the regular cone of Allen elasticities, and average its domains.

    Parameters
    ----------
    shares
        The three benchmark shares.
    forms
        Forms with three inputs, in a list or by name. By default the paper's four.
    largest
        The values of the elasticity between the first two inputs, which is the largest.
    tolerance
        Of the inner domain, as for ``Technology.domains``.
    steps, points
        The grid's size along each of the other two elasticities, and on the price simplex.

    Returns
    -------
    The tables ``outer``, ``inner`` and ``correlation``: Perroni and Rutherford's II, III and IV.

    Examples
    --------
    >>> nests = [pr.NestedCES(["a", "b", "c"])]
    >>> tables = pr.compare_forms([1 / 3] * 3, nests, largest=[1], steps=3)
    >>> tables.outer["outer"].round().to_numpy().tolist()
    [[100.0]]
    """
    if forms is None:
        prices = ["p1", "p2", "p3"]
        forms = [
            Translog(prices),
            GeneralizedLeontief(prices),
            NormalizedQuadratic(prices, weights="shares"),
            NestedCES(prices),
        ]
    named = (
        dict(forms) if isinstance(forms, Mapping) else {type(form).__name__: form for form in forms}
    )
    if len(named) != len(forms) or not named:
        raise ValueError("Give at least one form, and name forms of the same class with a mapping.")
    if min(largest) <= 0 or steps < 2:
        raise ValueError("The largest elasticities must be positive, and steps at least 2.")
    theta = read_shares(next(iter(named.values())), shares)
    if len(theta) != 3:
        raise ValueError(
            f"The cone is swept for three inputs, not {len(theta)}. For more, use "
            "Technology.domains."
        )
    pairs = cone_slice(theta, steps)
    records = {}
    for name, sigma in with_progress(
        [(name, sigma) for name in named for sigma in largest], "Comparing"
    ):
        found = calibrate_slice(named[name], theta, sigma, pairs).domains(
            tolerance=tolerance, points=points
        )
        outer = found["outer"].to_numpy()
        allen = found["inner"].sel(norm="allen").to_numpy()
        varies = np.ptp(outer) > 0 and np.ptp(allen) > 0
        means = [
            *(found[domain].mean().item() for domain in OUTER_DOMAINS),
            *found["inner"].mean("draw").to_numpy(),
        ]
        records[name, sigma] = [
            *(100 * np.array(means)),
            np.corrcoef(outer, allen)[0, 1] if varies else np.nan,
        ]
    long = ResultTable(
        list(records.values()),
        pd.MultiIndex.from_tuples(records, names=["form", "largest"]),
        [*OUTER_DOMAINS, *ELASTICITY_KINDS, "correlation"],
    )
    wide = cast(pd.DataFrame, long.unstack("largest")).loc[list(named)]
    correlation = cast(pd.DataFrame, wide["correlation"])  # a column for each largest elasticity
    return Comparison(wide[list(OUTER_DOMAINS)], wide[list(ELASTICITY_KINDS)], correlation)
