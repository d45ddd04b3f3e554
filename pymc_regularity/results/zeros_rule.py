"""Which conditions a censored fit imposes by default.

A latent share is a buyer's share only where it is well above zero. Nearer zero, monotonicity would
forbid a good to be rare, and negativity would hold its price coefficient under a share that no
buyer has. docs/zero-shares.md measures the bias of both.
"""

from __future__ import annotations

from itertools import compress

import numpy as np

from pymc_regularity.base.errors import DataWarning, warn
from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.duality import PRICES
from pymc_regularity.economics.common.fixed_shares import CONCAVE, MONOTONE, FixedShares
from pymc_regularity.estimation.systems.errors.censored import Censored
from pymc_regularity.regularity.conditions.shaped import Conditions, resolve_conditions
from pymc_regularity.regularity.regions.regions import Points, Region, require_region


def buyers_shares(system: Censored) -> Array:
    """Each good's mean share among those who buy it, scaled so that they sum to 1."""
    buyers = np.average(system.shares > 0, axis=0, weights=system.layout.sampling_weights)
    among_buyers = system.mean_shares / buyers
    return among_buyers / among_buyers.sum()


def choose_conditions(system: Censored, region: Region | None, conditions: Conditions) -> None:
    """Give the system's form its fixed shares, and the default conditions that suit the region.

    A form whose default is at fixed shares keeps those. Warns if ``conditions`` do not suit.
    """
    goods = system.form.block_labels[PRICES]
    where = Points(system.data) if region is None else require_region(region)
    negative, near = system.low_shares(where)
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
