"""A benchmark for calibration: checked, and made consistent where it was rounded."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_regularity.base.columns import normalized_shares, rounding_unit
from pymc_regularity.base.errors import DataError, DataWarning, warn
from pymc_regularity.base.types import Array
from pymc_regularity.calculus.function import Function
from pymc_regularity.economics.common.duality import PRICES

PRINTED = 1e-3  # the last digit of an elasticity, unless it shows fewer
EXACT = 1e-10
# A vector or a matrix over the inputs: in their order, or labelled by them
ByInput: TypeAlias = ArrayLike | Mapping[str, float] | pd.Series | pd.DataFrame


class Benchmark(NamedTuple):
    """Unit costs, shares and Allen elasticities to be matched at one vector of prices.

    It holds several benchmarks at once, along the first axis of every field but ``prices``.
    """

    prices: Array
    cost: Array
    shares: Array
    allen: Array

    @property
    def curvature(self) -> Array:
        """``p_i p_j H_ij / cost``, which is each Allen elasticity times both shares."""
        return self.allen * self.shares[:, :, None] * self.shares[:, None, :]


def with_own_elasticities(allen: Array, shares: Array) -> Array:
    """``allen`` with the diagonal that homogeneity implies: ``sum_j s_j allen_ij = 0``."""
    identity = np.eye(shares.shape[-1])
    cross = np.where(identity, 0.0, allen)
    return cross - identity * (cross @ shares[..., None]) / shares[..., None]


def _by_input(form: Function, given: ByInput | None, what: str, ndim: int) -> Array:
    given = pd.Series(given) if isinstance(given, Mapping) else given
    if isinstance(given, pd.Series | pd.DataFrame):
        for labels in (form.block_labels[PRICES], form.columns_of(PRICES)):
            if all(set(axis) == set(labels) for axis in given.axes):
                given = given.loc[labels] if ndim == 1 else given.loc[labels, labels]
                break
    inputs = form.block_labels[PRICES]
    shape = (len(inputs),) * ndim
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"The {what} must be numbers, in shape {shape}.") from None
    if values.shape != shape and not (ndim == 2 and values.ndim == 0):
        raise DataError(f"The {what} must have shape {shape}, for {inputs}, not {values.shape}.")
    return np.broadcast_to(values, shape)


def read_shares(form: Function, shares: ByInput) -> Array:
    """Positive shares in the order of the form's inputs, scaled to sum to exactly 1."""
    given = _by_input(form, shares, "shares", 1)
    if not np.all(given > 0):
        bad = [
            label
            for label, share in zip(form.block_labels[PRICES], given, strict=True)
            if not share > 0
        ]
        raise DataError(
            f"Shares must be positive, and those of {bad} are not. Leave such inputs out."
        )
    return normalized_shares(given[None], pd.Index(["'benchmark'"]), "The shares")[0]


def _require_symmetric(form: Function, allen: Array, slack: Array, name: str) -> None:
    excess = np.abs(allen - allen.T) - slack - slack.T
    np.fill_diagonal(excess, -np.inf)
    i, j = np.unravel_index(excess.argmax(), excess.shape)
    if excess[i, j] > EXACT:
        inputs = form.block_labels[PRICES]
        raise DataError(
            f"The {name} are not symmetric: between {inputs[i]} and {inputs[j]} they "
            f"give Allen elasticities of {allen[i, j]:.4g} and {allen[j, i]:.4g}. Rows are inputs "
            "and columns prices; look for a typo or a transposed matrix."
        )


def _require_adding_up(form: Function, matrix: Array, unit: float) -> None:
    totals = matrix.sum(axis=1)
    if np.nan_to_num(np.diag(matrix)).any():
        worst = np.nan_to_num(np.abs(totals)).argmax()
        if abs(totals[worst]) > len(matrix) * unit / 2 + EXACT:
            label = form.block_labels[PRICES][worst]
            raise DataError(
                f"The price elasticities do not add up: the row of {label} sums to "
                f"{totals[worst]:.4g}, not 0. Correct it, or leave the diagonal as NaN."
            )


def _concave(allen: Array, shares: Array, slack: Array) -> Array:
    """``allen``, or the nearest concave matrix if only rounding keeps it from being one."""
    weights = np.outer(shares, shares)
    values, vectors = np.linalg.eigh(allen * weights)
    if values[-1] <= 1e-13 * np.abs(values).max():
        return allen
    spread = (vectors[:, -1, None] - vectors[:, -1]) ** 2 / 2
    if values[-1] > np.sum(slack * weights * spread):
        raise DataError(
            f"The elasticities are not concave at the benchmark: the Allen matrix has the positive "
            f"eigenvalue {np.linalg.eigvalsh(allen)[-1]:.4g}. Weaken the complementarities."
        )
    return with_own_elasticities((vectors * np.minimum(values, 0)) @ vectors.T / weights, shares)


def read_benchmark(
    form: Function,
    shares: ByInput,
    allen: ByInput | None,
    price_elasticities: ByInput | None,
    prices: ByInput | None,
    cost: float,
) -> Benchmark:
    """One benchmark from the arguments of ``CostForm.calibrate``.

    Printed figures miss symmetry, adding-up and concavity by their rounding. A miss that rounding
    explains is mended, with a warning. A larger one raises ``DataError``.
    """
    if (allen is None) == (price_elasticities is None):
        raise ValueError("Give either allen= or price_elasticities=.")
    prices = _by_input(
        form, np.ones(len(form.block_labels[PRICES])) if prices is None else prices, "prices", 1
    )
    if not np.all((np.append(prices, cost) > 0) & np.isfinite(np.append(prices, cost))):
        raise DataError(
            f"Benchmark prices and cost must be positive and finite, not {prices} and {cost}."
        )
    printed_shares = _by_input(form, shares, "shares", 1)
    theta = read_shares(form, shares)
    name = "price elasticities" if allen is None else "Allen elasticities"
    given = _by_input(form, price_elasticities if allen is None else allen, name, 2)
    cross = ~np.eye(len(theta), dtype=bool)
    if not np.isfinite(given[cross]).all():
        raise DataError(f"The {name} have missing values off the diagonal. Give the whole matrix.")
    divisor = theta if allen is None else np.ones(len(theta))
    unit = max(PRINTED, rounding_unit(given[cross]))
    implied = np.where(cross, given, 0.0) / divisor
    slack = np.broadcast_to(unit / 2 / divisor, implied.shape)
    share_slack = np.zeros(implied.shape)
    if allen is None:
        _require_adding_up(form, given, unit)
        share_slack = np.abs(implied) * rounding_unit(printed_shares) / 2 / divisor
    _require_symmetric(form, implied, slack + share_slack, name)
    # Of each pair, the entry that rounding harms less counts for more.
    weights = np.broadcast_to(divisor**2, implied.shape)
    symmetric = (implied * weights + (implied * weights).T) / (weights + weights.T)
    consistent = _concave(
        with_own_elasticities(symmetric, theta), theta, np.minimum(slack, slack.T) * PRINTED / unit
    )
    moved = np.abs(consistent * divisor - given)[cross].max(), np.abs(theta - printed_shares).max()
    if max(moved) > EXACT * max(1.0, np.abs(given[cross]).max()):
        warn(
            f"The benchmark was rounded, and has been made consistent: the {name} were adjusted "
            f"by up to {moved[0]:.2g} and the shares by up to {moved[1]:.2g}.",
            DataWarning,
        )
    return Benchmark(prices, np.array([float(cost)]), theta[None], consistent[None])
