"""A function with conditions on its shape, and the choice among them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.calculus.function import Function
from pymc_regularity.calculus.jet import Jet, Local
from pymc_regularity.regularity.conditions.decider import Walled
from pymc_regularity.regularity.conditions.own import Condition, MarginFunction
from pymc_regularity.regularity.conditions.theory import Theory
from pymc_regularity.regularity.regions.shapes import Shape

Requirement: TypeAlias = Condition | Theory
_One: TypeAlias = str | Requirement | MarginFunction
# What users pass: None for the defaults, names, "all", and functions or Conditions of their own
Conditions: TypeAlias = _One | Iterable[_One] | None


class Pilot(NamedTuple):
    """An early estimate, for a form whose walls are placed by one."""

    coefficients: Array
    scale: Array | None = None  # a root of its covariance; None if the estimate is only rough


class ShapedFunction(Function):
    """A function of which theory requires a shape, such as being rising and concave."""

    # The conditions that it has, and the names of those that hold unless the user chooses
    theory_conditions: tuple[Theory, ...]
    default_conditions: tuple[str, ...]
    # Curvature conditions that hold at all values of the homogeneous block if they hold at some
    price_free_conditions: tuple[str, ...] = ()
    # Whether ``regular_coefficients`` is necessary too, and so stands for any region
    exact_restrictions = False
    global_note = (
        "Every term of a condition must have the right sign alone. That is only sufficient, and "
        "rules out regular technologies."
    )

    @property
    def all_conditions(self) -> tuple[str, ...]:
        """The names of all the conditions that theory gives this function."""
        return tuple(condition.name for condition in self.theory_conditions)

    def regular_coefficients(self, condition: str) -> Array | None:
        """Rows ``r`` such that ``r @ [1, *beta] >= 0`` makes a condition hold everywhere."""
        return None

    def walls_for(
        self, conditions: Sequence[Theory], shape: Shape, pilot: Pilot | None
    ) -> Walled | None:
        """What imposes all these conditions on a piece, if not the deciders that check them."""
        return None

    def claim_applies(self, claim: str) -> bool:
        """Whether a claim about the formula, an attribute, was made for the formula as it is."""
        return True

    def local_view(self, jet: Jet) -> Local:
        """What a user's own conditions are given."""
        return Local(jet)

    def why_no_condition(self, name: str) -> str:
        """Why there is no condition ``name``, as the end of a sentence about it."""
        return "is unknown"

    def margins_of(self, condition: Requirement, jet: Jet) -> Array:
        """A condition's margins: draw, point, entry.

        It holds only where all of them are zero or more, so NaN counts as a violation.
        """
        with np.errstate(all="ignore"):
            if isinstance(condition, Theory):
                return condition.margins(jet)
            return condition.margins(self.local_view(jet))


def resolve_conditions(function: ShapedFunction, conditions: Conditions) -> list[Requirement]:
    """The conditions that a user's names and functions stand for, each under its own name."""
    chosen = function.default_conditions if conditions is None else conditions
    resolved: dict[str, Requirement] = {}
    for given in (
        [chosen] if isinstance(chosen, str) or not isinstance(chosen, Iterable) else chosen
    ):
        for item in function.all_conditions if given == "all" else [given]:
            condition = _resolve(function, item)
            name = condition.name
            count = 1
            while name in resolved and resolved[name] != condition:
                count += 1
                name = f"{condition.name} ({count})"
            resolved[name] = replace(condition, name=name)
    if not resolved:
        raise ValueError("There are no conditions. Name at least one, or leave out the region.")
    return list(resolved.values())


def _resolve(function: ShapedFunction, item: _One) -> Requirement:
    if isinstance(item, Condition):
        return item
    if callable(item):
        return Condition(item)
    name = item.name if isinstance(item, Theory) else item
    for condition in function.theory_conditions:
        if condition.name == name:
            return condition
    raise ValueError(
        f"Condition {name!r} {function.why_no_condition(name)}. Choose from "
        f"{list(function.all_conditions)}, 'all', or give a function."
    )
