"""What a table reports of a function, written so that it serves one row and a total of rows alike.

A measure is a function of sums. The elasticity of total demand, say, is the sum of the rows'
responses over the sum of their quantities, and a row's own elasticity is that ratio for a sum of
one term. So no row's share is ever divided by.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.calculus.jet import Jet
from pymc_regularity.economics.common.form import TREND, Form
from pymc_regularity.economics.common.substitution import ElasticityKind

TableKind = Literal[
    ElasticityKind,
    "marshallian",
    "hicksian",
    "expenditure",
    "input",
    "output",
    "returns_to_scale",
    "technical_change",
    "shadow_price",
]
QUANTITY = "quantity"  # the level of a table's index that says what each row is of


class Total:
    """Weighted sums over runs of rows. Arrays have the axes draw and row, and then any others.

    Parameters
    ----------
    weights
        Of each row; with None, each row is left as it is.
    starts
        Where each run begins.
    costs
        Each row's observed cost, if the function has no level of its own and the data have one.
    """

    def __init__(
        self, weights: Array | None = None, starts: Sequence[int] = (), costs: Array | None = None
    ) -> None:
        self._weights = weights
        self._starts = starts
        self.costs = costs

    def __call__(self, values: Array) -> Array:
        """The sums, with the runs in place of the rows."""
        if self._weights is None:
            return values
        sums = self.outer(np.ones((1, len(self._weights), 1)), _flat(values))
        return sums.reshape(len(values), -1, *values.shape[2:])

    def outer(self, left: Array, right: Array) -> Array:
        """The sums of ``left_i right_j``, without forming that for each row."""
        if self._weights is None:
            return left[..., :, None] * right[..., None, :]
        weighted = np.swapaxes(left * self._weights[:, None], 1, 2)
        runs = [slice(*ends) for ends in pairwise([*self._starts, len(self._weights)])]
        return np.stack([weighted[..., run] @ right[:, run] for run in runs], axis=1)


def _flat(values: Array) -> Array:
    return values.reshape(*values.shape[:2], -1)


def ratio(above: Array, below: Array) -> Array:
    """``above / below``, where ``below`` may lack the last axes."""
    return above / below.reshape(below.shape + (1,) * (above.ndim - below.ndim))


def percent_change(before: Array, after: Array) -> Array:
    """From one quantity to another of the same sign."""
    return 100 * (after / before - 1)


class Measure(NamedTuple):
    """A quantity of one row, or of several together.

    Attributes
    ----------
    name
        What messages call it.
    axes
        The labels of the value's axes, after draw and row.
    sums
        Given a ``Total`` and a jet, the sums that the value needs. A change is given two jets,
        before and after.
    value
        From those sums; by default the first over the second.
    divisor
        What the value is unreliable without, such as the shares.
    outcome
        The shares that a change must not leave negative.
    """

    name: str
    axes: Mapping[str, Sequence[str]]
    sums: Callable[..., Sequence[Array]]
    value: Callable[..., Array] = ratio
    divisor: Measure | None = None
    outcome: Measure | None = None


def weighted_mean(
    name: str,
    values: Callable[[Jet], Array],
    axes: Mapping[str, Sequence[str]] | None = None,
    by_level: bool = False,
) -> Measure:
    """The mean of the rows' ``values``: draw, row, entry. With no ``axes`` there is one entry.

    ``by_level`` weights each row by the function too. The mean of a slope of the function's
    logarithm is then that slope for the rows' total.
    """

    def sums(total: Total, jet: Jet) -> tuple[Array, Array]:
        sizes = jet.level if by_level else np.ones(jet.shape)
        return total(values(jet) * sizes[..., None]), total(sizes)

    return Measure(name, axes or {QUANTITY: [name]}, sums)


class Measures(ABC):
    """The tables that one kind of function offers."""

    def __init__(self, form: Form[object]) -> None:
        self.form = form

    @abstractmethod
    def kinds(self) -> dict[str, Measure]:
        """Each value of ``kind`` that applies to the form. The first is the default."""

    @property
    def _shares(self) -> Measure:
        """Each good's share of the total, for the kinds of function that have shares."""
        raise ValueError(f"{self.form.title} has no table of shares.")

    def why_not(self, kind: str) -> str:
        """What the form lacks for ``kind``, as a clause; empty if there is nothing to add."""
        return "it has no trend" if kind == "technical_change" else ""

    def of_kind(self, kind: str | None) -> Measure:
        """One of ``kinds``, or an error that lists them."""
        kinds = self.kinds()
        if kind is None:
            return next(iter(kinds.values()))
        if kind not in kinds:
            cause = self.why_not(kind)
            raise ValueError(
                f"{self.form.title} has no table of kind={kind!r}{f': {cause}' if cause else ''}. "
                f"Choose from {list(kinds)}."
            )
        return kinds[kind]

    def scenario(self, changed: Collection[str]) -> Measure:
        """The percentage changes in quantities when the columns ``changed`` move."""
        raise ValueError(
            f"{self.form.title} has no prices, so no demands for a scenario to change. Fit a cost, "
            "profit or demand form."
        )

    def welfare(self, changed: Collection[str], summed: bool) -> Measure:
        """What that costs a consumer; if ``summed``, in total and on average."""
        raise ValueError(
            f"Welfare needs a demand system, and {self.form.title} is not one. For the change in "
            "cost or profit, use scenario()."
        )

    def _technical_change(self, sign: float, by_level: bool = True) -> dict[str, Measure]:
        """``sign`` times the trend's slope in the function's logarithm, if there is a trend."""
        if not self.form.block_positions[TREND]:
            return {}
        name = "technical_change"
        return {
            name: weighted_mean(
                name, lambda jet: sign * jet.relative(jet.slopes(TREND)), by_level=by_level
            )
        }
