"""Regularity conditions, as margins that must not be negative."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_regularity.base.arrays import Array, smallest_eigenvalue
from pymc_regularity.economics.cost.form import Form
from pymc_regularity.economics.cost.local import Local
from pymc_regularity.numerics.linear.symmetric import tangent_margins

EVALUATION_SETS = ("grid", "vertices", "boundary", "shield")
ROUNDING = 1e-10  # the built-in margins are free of units


@dataclass(frozen=True)
class Condition:
    """An inequality of your own: ``function(local) >= 0`` at every point of the region.

    Parameters
    ----------
    function
        Takes a ``Local`` and returns an array with axes draw, point and any others.
    name
        For reports; the function's name by default.
    decided_at
        Your claim about where on a box the function is smallest (Wolff, Heckelei and
        Mittelhammer 2004, Table 1). ``"grid"`` claims nothing. ``"vertices"``: it is
        quasi-concave (this also serves strings and hulls). ``"boundary"``: it is monotone in
        some variable. ``"shield"``: its sign is constant along rays of prices. A mapping such
        as ``{"pK": "low"}`` picks one side, or, if it names every variable, one vertex.
    """

    function: Callable[[Local], Array]
    name: str = ""
    decided_at: str | Mapping[str, str] = "grid"

    def __post_init__(self) -> None:
        if not self.name:
            object.__setattr__(self, "name", getattr(self.function, "__name__", "condition"))
        if isinstance(self.decided_at, Mapping):
            valid = set(self.decided_at.values()) <= {"low", "high"}
        else:
            valid = self.decided_at in EVALUATION_SETS
        if not valid:
            raise ValueError(
                f"decided_at must be one of {EVALUATION_SETS}, or map variables to 'low' or "
                f"'high', not {self.decided_at!r}."
            )

    def margins(self, local: Local) -> Array:
        """Draw, point, entry. NaN counts as a violation."""
        with np.errstate(all="ignore"):
            values = np.asarray(self.function(local))
        if values.dtype == bool:
            raise TypeError(
                f"Condition {self.name!r} returned True or False. Return a number that must not "
                "be negative: a - b for a >= b."
            )
        if values.ndim < 2 or any(
            n not in (1, m) for n, m in zip(values.shape, local.shape, strict=False)
        ):
            raise ValueError(
                f"Condition {self.name!r} returned shape {values.shape}, but its first axes must "
                f"be draw and point, {local.shape}. Index inputs on the last axis: [..., 0]."
            )
        return np.broadcast_to(values, (*local.shape, *values.shape[2:])).reshape(*local.shape, -1)


class BuiltIn(Condition):
    """A condition of economic theory, which a form's structure may let us prove."""


def _monotone(local: Local) -> Array:
    return local.shares * np.sign(local.cost)[..., None] + ROUNDING


def _concave(local: Local) -> Array:
    # Homogeneity makes the Hessian singular; without one price, rounding cannot decide the sign.
    reduced = local.curvature[..., :-1, :-1] * np.sign(local.cost)[..., None, None]
    return smallest_eigenvalue(-reduced) + ROUNDING


def _monotone_output(local: Local) -> Array:
    return local.cost_elasticities * np.sign(local.cost)[..., None] + ROUNDING


def _convex_output(local: Local) -> Array:
    curvature = local.output_curvature * np.sign(local.cost)[..., None, None]
    return smallest_eigenvalue(curvature) + ROUNDING


def _quasiconcave(local: Local) -> Array:
    """Positive where the Hessian is negative definite along the isoquant."""
    inputs = local.shares.shape[-1]
    normals, matrices = (
        local.shares.reshape(-1, inputs),
        local.curvature.reshape(-1, inputs, inputs),
    )
    return tangent_margins(normals, -matrices, ROUNDING).reshape(local.shape)


BUILT_IN = {
    condition.name: condition
    for condition in (
        BuiltIn(_monotone, "monotone_prices"),
        BuiltIn(_concave, "concave_prices"),
        BuiltIn(_monotone_output, "monotone_output"),
        BuiltIn(_convex_output, "convex_output"),
        BuiltIn(_monotone, "monotone_inputs"),
        BuiltIn(_quasiconcave, "quasiconcave_inputs"),
    )
}


def resolve_conditions(form: Form, conditions: Any) -> list[Condition]:
    """Conditions from None (the form's defaults), names, ``"all"`` and functions."""
    if conditions is None:
        conditions = form.default_conditions
    if isinstance(conditions, str) or not isinstance(conditions, Iterable):
        conditions = [conditions]
    resolved: dict[str, Condition] = {}
    for given in conditions:
        for item in form.all_conditions if given == "all" else [given]:
            condition = _resolve(form, item)
            name, count = condition.name, 1
            while name in resolved and resolved[name] != condition:
                name, count = f"{condition.name} ({count + 1})", count + 1
            renamed = type(condition)(condition.function, name, condition.decided_at)
            resolved[name] = condition if count == 1 else renamed
    if not resolved:
        raise ValueError("There are no conditions. Name at least one, or leave out the region.")
    return list(resolved.values())


def _resolve(form: Form, item: Any) -> Condition:
    if isinstance(item, Condition) and not isinstance(item, BuiltIn):
        return item
    if callable(item):
        return Condition(item)
    name = item.name if isinstance(item, BuiltIn) else item
    if name not in form.all_conditions:
        cause = (
            "needs a form with an output"
            if name in ("monotone_output", "convex_output")
            else "is unknown"
        )
        raise ValueError(
            f"Condition {name!r} {cause}. Choose from {list(form.all_conditions)}, 'all', or "
            "give a function."
        )
    return BUILT_IN[name]
