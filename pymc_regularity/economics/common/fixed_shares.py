"""Negativity at fixed shares: the curvature condition for a system whose shares are censored.

Write a share system's Slutsky matrix as ``K = C + w w' - diag(w)``. A latent share ``w_i`` may be
near or under zero, and ``K <= 0`` then forces ``C_ii`` there too, though no buyer has such a share.
So ``C + s s' - diag(s) <= 0`` is asked instead, at fixed positive shares ``s``. That is negativity
for a buyer of all the goods whose errors bring the shares to ``s``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_regularity.base.types import Array, Record
from pymc_regularity.regularity.conditions.theory import Theory

AT_FIXED_SHARES = "concave_at_fixed_shares"
MONOTONE, CONCAVE = "monotone_prices", "concave_prices"
SUM_TOLERANCE = 0.01  # for shares that were copied from a printed table


class Negativity(ABC):
    """A curvature condition in prices that can be asked at fixed shares too."""

    @abstractmethod
    def at_shares(self, shares: tuple[float, ...]) -> Theory:
        """The condition ``AT_FIXED_SHARES``, for these shares of all the goods."""


def share_curvature(shares: Array) -> Array:
    """``w w' - diag(w)``, with the goods on the last axis."""
    return shares[..., :, None] * (shares[..., None, :] - np.eye(shares.shape[-1]))


def read_shares(
    given: ArrayLike | Mapping[str, float] | pd.Series, goods: Sequence[str]
) -> tuple[float, ...]:
    """One for each good, in their order or by their labels. They must be positive and sum to 1."""
    if isinstance(given, Mapping | pd.Series):
        labelled = dict(given.items())
        if set(labelled) != set(goods):
            raise ValueError(
                f"The shares are labelled {list(labelled)}, but the goods are {list(goods)}. Use "
                "those labels, or give a list in their order."
            )
        given = [labelled[good] for good in goods]
    shares = np.asarray(given, dtype=float)
    if shares.shape != (len(goods),):
        raise ValueError(f"Give one share for each of {list(goods)}.")
    if not (np.all(shares > 0) and abs(shares.sum() - 1) < SUM_TOLERANCE):
        raise ValueError(f"The shares {shares.tolist()} must be positive, and sum to 1.")
    # Shares that add up already are left alone, so that a saved fit gets the same digits back.
    return tuple((shares if abs(shares.sum() - 1) < 1e-14 else shares / shares.sum()).tolist())


class FixedShares(NamedTuple):
    """The shares that a form carries, and what they are used for."""

    shares: tuple[float, ...]
    by_default: bool = True  # whether their condition takes the place of the two in prices
    often_zero: tuple[str, ...] = ()  # the goods for whose sake a fit chose that

    @staticmethod
    def from_record(record: Record, goods: Sequence[str]) -> FixedShares:
        """From the fields that a saved fit holds."""
        shares = read_shares(record["shares"], goods)
        often_zero = tuple(good for good in goods if good in record["often_zero"])
        return FixedShares(shares, bool(record["by_default"]), often_zero)

    def note(self, goods: Sequence[str], checked: Collection[str]) -> str:
        """For a report on the conditions named ``checked``; empty unless this is among them."""
        if AT_FIXED_SHARES not in checked:
            return ""
        pairs = zip(goods, self.shares, strict=True)
        note = (
            f"{AT_FIXED_SHARES} is negativity, at each point of the region, for a buyer of "
            f"everything in the shares {', '.join(f'{good} {s:.3g}' for good, s in pairs)}. It "
            "says nothing of other shares."
        )
        if self.often_zero and not {MONOTONE, CONCAVE} & set(checked):
            note += (
                f"\nBy default {MONOTONE} and {CONCAVE} are left out: the latent share of "
                f"{list(self.often_zero)} is near or under zero in part of the region, as that of "
                "a good that is often not bought must be."
            )
        return note
