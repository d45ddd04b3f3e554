"""Which shares are zero, and whether a censored system can be fitted to them."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_regularity.base.columns import SHARE_DUST, name_rows
from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.duality import PRICES, with_last_share
from pymc_regularity.economics.common.equations import Equations, Observed
from pymc_regularity.economics.common.form import Form
from pymc_regularity.numerics.likelihoods.censored import ZeroRows

SHARES = "the shares"  # what such equations observe
OFTEN_ZERO = 0.05
LARGEST_CODE = 1.1e-3  # that people write for a zero share, so as to take its log


def require_prices_of_non_buyers(form: Form[Any], frame: pd.DataFrame, named: Observed) -> None:
    """Unit values are missing or zero where nothing was bought. Other faults are found later."""
    prices = form.columns_of(PRICES) if PRICES in form.block_positions else []
    for price, good in zip(prices, named.goods, strict=False):
        if [list(frame.columns).count(name) for name in (price, good)] != [1, 1]:
            continue
        values, amounts = (pd.to_numeric(frame[name], errors="coerce") for name in (price, good))
        lacking = frame[price].isna() | (values == 0)
        if (
            missing := (lacking & (amounts <= (0 if named.quantities else SHARE_DUST)))
            .fillna(False)
            .to_numpy(dtype=bool)
        ).any():
            raise DataError(
                f"The price {price!r} is missing or zero in {name_rows(frame.index, missing)}, "
                f"where {good!r} is zero too. A non-buyer needs the price that it faced, as that "
                "helps to explain the zero. Fill it in, for example with the median in the same "
                "place and period. Dropping those rows would bias the estimates."
            )


def require_censorable(equations: Equations, has_effects: bool) -> None:
    """Refuse what the censored likelihood cannot be combined with."""
    cause = ""
    if equations.is_implicit:
        cause = (
            f"{type(equations.function).__name__}, whose real expenditure depends on the shares, "
            "so that latent shares are not normal. Use AlmostIdeal, or broader goods"
        )
    elif equations.observable != SHARES:
        cause = (
            f"equations for {equations.observable}: it is for shares alone, which would not agree "
            "with an equation for cost or profit. For a cost function, give equations='shares'"
        )
    elif has_effects:
        cause = (
            "fixed effects, which in a censored model bias every estimate unless each entity has "
            "many rows. Give large groups as shifters, and small ones as cluster="
        )
    if cause:
        raise ValueError(f"zeros='censored' is not supported with {cause}.")


def shares_with_zeros(equations: Equations) -> Array:
    """Of all the goods. What is within rounding of zero is zero."""
    shares = with_last_share(equations.observed)
    return np.where(shares > SHARE_DUST, shares, 0.0)


def coded_zero_lines(equations: Equations, shares: Array) -> list[str]:
    """A warning for each good whose smallest share is tiny, and far commoner than the next."""
    lines = []
    for name, column in zip(equations.named.goods, shares.T, strict=True):
        least = column[column > 0].min()
        piled, beside = np.histogram(column, least * np.array([1, 1.05, 3.1]))[0].tolist()
        if least < LARGEST_CODE and piled > max(5, OFTEN_ZERO * len(column) / 5, 3 * beside):
            lines.append(
                f"The share of {name!r} is about {least:.1g} in {piled:,} rows, which are fitted "
                "as purchases. If that stands for none, make it 0, or the estimates are biased."
            )
    return lines


def require_enough_buyers(equations: Equations, shares: Array) -> None:
    """Only rows that buy a good beside another tell how far its latent share varies."""
    mixed = ((shares > 0) & ((shares > 0).sum(axis=1, keepdims=True) > 1)).sum(axis=0)
    needed = equations.function.n_coefficients // len(equations.names) + len(equations.names) + 1
    pairs = zip(equations.named.goods, mixed.tolist(), strict=True)
    if few := {name: count for name, count in pairs if count < needed}:
        raise DataError(
            f"Too few rows buy these goods beside another: {few}. A censored system of this size "
            f"needs at least {needed} for each. Merge such a good with another, or leave it out."
        )


def zero_rows(shares: Array, precisions: Array) -> tuple[Array, ZeroRows]:
    """Their positions, and what the kernels read. A row's least usual zeros come first.

    Those are the tightest cuts, which the integral takes most accurately at its start.
    """
    is_zero = shares == 0
    positions = np.flatnonzero(is_zero.any(axis=1))
    order = np.lexsort([-shares.mean(axis=0), is_zero.sum(axis=0)])
    zeros = order[np.argsort(~is_zero[positions][:, order], axis=1, kind="stable")]
    counts = is_zero[positions].sum(axis=1)
    return positions, ZeroRows(shares[positions], zeros, counts, precisions[positions])


def uncensored_zero_lines(equations: Equations) -> list[str]:
    """A warning for a system that fits many zeros like any other share."""
    if equations.observable != SHARES:
        return []
    zeros = (shares_with_zeros(equations) == 0).mean(axis=0)
    pairs = zip(equations.function.block_labels[PRICES], zeros, strict=True)
    if not (often := [f"{good} ({share:.0%})" for good, share in pairs if share > OFTEN_ZERO]):
        return []
    remedy = "AlmostIdeal with zeros='censored'" if equations.is_implicit else "zeros='censored'"
    return [
        f"Many rows buy none of {', '.join(often)}. Those zeros are fitted like any other share, "
        f"which biases the elasticities. Use {remedy}, or broader goods."
    ]
