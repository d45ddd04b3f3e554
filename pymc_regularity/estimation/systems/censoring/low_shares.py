"""Where latent shares are too low for the usual conditions in prices."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.errors import LimitError
from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.duality import with_last_share
from pymc_regularity.economics.common.equations import Equations
from pymc_regularity.economics.common.fixed_shares import MONOTONE
from pymc_regularity.economics.common.form import Form
from pymc_regularity.estimation.likelihood import NUDGE, Maximum
from pymc_regularity.regularity.conditions.shaped import resolve_conditions
from pymc_regularity.regularity.conditions.theory import Theory
from pymc_regularity.regularity.proofs.everywhere import declared_restrictions
from pymc_regularity.regularity.regions.regions import Region
from pymc_regularity.regularity.regions.shapes import Orthant

# A latent share is well above zero if it clears both of these, all over the region.
STANDARD_ERRORS = 3.0  # of its estimate: monotonicity then cuts off next to nothing
ERROR_SPREADS = 1.0  # of the good's errors: five rows in six then buy it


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


def low_shares(
    form: Form[Any], equations: Equations, free: Maximum, root: Array, region: Region
) -> tuple[Array, Array]:
    """For each good: is its unrestricted latent share ever negative, and ever near zero?

    ``root`` is that of the covariance of a typical row's latent errors.
    """
    negative, near = np.zeros((2, len(root) + 1), dtype=bool)
    if _is_always_monotone(form):
        return negative, near
    spreads = np.linalg.norm(np.vstack([root, root.sum(axis=0)]), axis=1)
    betas = free.coefficients + NUDGE * np.vstack([np.zeros(len(free.scale)), free.scale.T])
    z = _points_of(region, form)
    for rows in chunks(len(z), len(betas) * len(spreads)):
        with np.errstate(all="ignore"):
            shares = with_last_share(equations.fitted(betas, z[rows]))
            errors = np.linalg.norm(shares[1:] - shares[0], axis=0) / NUDGE
        room = np.maximum(STANDARD_ERRORS * errors, ERROR_SPREADS * spreads)
        negative |= (shares[0] < 0).any(axis=0)
        near |= ~(shares[0] > room).all(axis=0)
    return negative, near
