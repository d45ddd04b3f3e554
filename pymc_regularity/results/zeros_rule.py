"""Which conditions a censored fit imposes by default.

A latent share is a buyer's share only where it is well above zero. Nearer zero, monotonicity would
forbid a good to be rare, and negativity would hold its price coefficient under a share that no
buyer has. docs/zero-shares.md measures the bias of both.
"""

from __future__ import annotations

from contextlib import suppress
from itertools import compress
from typing import Any

import numpy as np

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.errors import DataWarning, LimitError, warn
from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.duality import PRICES, with_last_share
from pymc_regularity.economics.common.fixed_shares import CONCAVE, MONOTONE, FixedShares
from pymc_regularity.economics.common.form import Form
from pymc_regularity.estimation.likelihood import NUDGE
from pymc_regularity.estimation.systems.errors.censored import Censored
from pymc_regularity.regularity.conditions.shaped import Conditions, resolve_conditions
from pymc_regularity.regularity.conditions.theory import Theory
from pymc_regularity.regularity.proofs.everywhere import declared_restrictions
from pymc_regularity.regularity.regions.regions import Points, Region, require_region
from pymc_regularity.regularity.regions.shapes import Orthant

# A latent share is well above zero if it clears both of these, all over the region.
STANDARD_ERRORS = 3.0  # of its estimate: monotonicity then cuts off next to nothing
ERROR_SPREADS = 1.0  # of the good's errors: five rows in six then buy it


def buyers_shares(system: Censored) -> Array:
    """Each good's mean share among those who buy it, scaled so that they sum to 1."""
    buyers = np.average(system.shares > 0, axis=0, weights=system.layout.sampling_weights)
    among_buyers = system.mean_shares / buyers
    return among_buyers / among_buyers.sum()


def _points_of(region: Region, form: Form[Any]) -> Array:
    points = []
    for shape in region.shapes(form):
        points.append(shape.spread())
        with suppress(LimitError):
            points += [] if isinstance(shape, Orthant) else [shape.vertices()]
    return np.unique(np.vstack(points), axis=0)


def _is_always_monotone(form: Form[Any]) -> bool:
    """As a CES is, whose latent shares are positive whatever the data say."""
    [condition] = resolve_conditions(form, MONOTONE)
    assert isinstance(condition, Theory)
    return declared_restrictions(form, condition) == []


def _low_shares(system: Censored, region: Region) -> tuple[Array, Array]:
    """For each good: is its unrestricted latent share ever negative, and ever near zero?"""
    negative, near = np.zeros((2, len(system.mean_shares)), dtype=bool)
    if _is_always_monotone(system.form):
        return negative, near
    free = system.maximum()
    root = system.latent_roots(system.best_state(free.coefficients)[None])[0]
    spreads = np.linalg.norm(np.vstack([root, root.sum(axis=0)]), axis=1)
    spreads /= np.sqrt(system.layout.weights.mean())
    betas = free.coefficients + NUDGE * np.vstack([np.zeros(len(free.scale)), free.scale.T])
    z = _points_of(region, system.form)
    for rows in chunks(len(z), len(betas) * len(spreads)):
        with np.errstate(all="ignore"):
            shares = with_last_share(system.equations.fitted(betas, z[rows]))
            errors = np.linalg.norm(shares[1:] - shares[0], axis=0) / NUDGE
        room = np.maximum(STANDARD_ERRORS * errors, ERROR_SPREADS * spreads)
        negative |= (shares[0] < 0).any(axis=0)
        near |= ~(shares[0] > room).all(axis=0)
    return negative, near


def choose_conditions(system: Censored, region: Region | None, conditions: Conditions) -> None:
    """Give the system's form its fixed shares, and the default conditions that suit the region.

    A form whose default is at fixed shares keeps those. Warns if ``conditions`` do not suit.
    """
    goods = system.form.block_labels[PRICES]
    where = Points(system.data) if region is None else require_region(region)
    negative, near = _low_shares(system, where)
    if not (system.form.fixed_shares and system.form.fixed_shares.by_default):
        shares = tuple(buyers_shares(system).tolist())
        fixed = FixedShares(shares, bool(near.any()), tuple(compress(goods, near)))
        # It has the same coefficients and formula, so all that the system has found stands.
        system.form = system.form.derived({"fixed_shares": fixed._asdict()})
    names = [condition.name for condition in resolve_conditions(system.form, conditions)]
    forced = [name for name in (MONOTONE, CONCAVE) if name in names]
    if forced and negative.any() and region is not None:
        warn(
            f"The latent share of {list(compress(goods, negative))} is negative in part of the "
            "region, as that of a good that most do not buy must be. Imposing "
            f"{' and '.join(forced)} there biases the estimates. Leave out conditions=, or give "
            "'concave_at_fixed_shares'.",
            DataWarning,
        )
