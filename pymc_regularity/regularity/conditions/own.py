"""Conditions of the user's own."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.calculus.jet import Local

EvaluationSet = Literal["grid", "vertices", "boundary", "shield"]
EVALUATION_SETS: tuple[EvaluationSet, ...] = get_args(EvaluationSet)
# Takes the ``Local`` of the form's own kind
MarginFunction = Callable[[Any], Array]


@dataclass(frozen=True)
class Condition:
    """An inequality of your own: ``function(local) >= 0`` at every point of the region.

    Parameters
    ----------
    function
        Takes what the form yields at points, as NumPy arrays, and returns an array with the axes
        draw, point and any others. NaN counts as a violation.
    name
        For reports; the function's name by default.
    decided_at
        Your claim about where on a box the function is smallest (Wolff, Heckelei and
        Mittelhammer 2004, Table 1). ``"grid"`` claims nothing. ``"vertices"``: it is
        quasi-concave (this also serves strings and hulls). ``"boundary"``: it is monotone in
        some variable. ``"shield"``: its sign is constant along rays of prices. A mapping such
        as ``{"pK": "low"}`` picks one side, or, if it names every variable, one vertex.

    Examples
    --------
    >>> cap = pr.Condition(lambda local: 3 - local.cost, "cap", decided_at="vertices")
    >>> technology = pr.CobbDouglas(["a", "b"]).bind([0, 0.5])
    >>> technology.check(pr.Box({"a": (1, 2), "b": (1, 2)}), [cap])["cap"].status
    'proved'
    """

    function: MarginFunction
    name: str = ""
    decided_at: EvaluationSet | Mapping[str, Literal["low", "high"]] = "grid"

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
        """The function's values, with the axes draw, point and entry."""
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
