"""Forms, regions and conditions, as the plain values that a saved fit holds.

Forms and regions are found by their saved names, so a new kind needs nothing here.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from pymc_regularity.base.errors import PassAgainError
from pymc_regularity.base.types import Record
from pymc_regularity.economics.common.form import Form
from pymc_regularity.economics.common.restrictions import Restricted
from pymc_regularity.regularity.conditions.own import Condition
from pymc_regularity.regularity.conditions.shaped import Conditions, Requirement, resolve_conditions
from pymc_regularity.regularity.regions.box import Box, BoxAround
from pymc_regularity.regularity.regions.regions import (
    Everywhere,
    Hull,
    Points,
    Region,
    String,
    Union,
)

_REGIONS = {kind.saved_name: kind for kind in (Points, String, Hull, Box, BoxAround, Everywhere)}


def _fingerprint(form: Form[object]) -> list[float]:
    """Values at fixed coefficients and points, to recognise a user's form when it comes back."""
    beta = form.initial_coefficients() + 0.05 * np.sin(1 + np.arange(form.n_coefficients))
    z = 1.3 + 0.5 * np.cos(np.arange(3 * len(form.variables))).reshape(3, -1)
    return np.nan_to_num(form.calculus.evaluator(((),), z)(beta[None])).ravel().tolist()


def _names_in(form: Form[object]) -> list[str]:
    return [*form.variables, *form.coefficient_names]


def describe_form(form: Form[object]) -> Record:
    if isinstance(form, Restricted) and "own" not in (parent := describe_form(form.parent)):
        return {"restricted": parent, **form.derivation()}
    if form.is_built_in:
        return {
            "class": form.saved_name,
            "settings": form.settings(),
            "levels": dict(form.category_levels),
        }
    return {
        "own": type(getattr(form, "parent", form)).__name__,
        "names": _names_in(form),
        "fingerprint": _fingerprint(form),
    }


def rebuild_form(described: Record, own: Form[object] | None) -> Form[object]:
    if "restricted" in described:
        return rebuild_form(described["restricted"], None).derived(described)
    if "class" in described:
        form = Form.by_saved_name[described["class"]].from_settings(described["settings"])
        form.category_levels = dict(described.get("levels", {}))
        return form
    if own is None:
        raise PassAgainError(
            f"This fit uses your own form, {described['own']}. Pass it again: load(path, form=...)."
        )
    if _names_in(own) != described["names"]:
        with suppress(KeyError, ValueError):  # the fit may have kept only what shares identify
            own = own.derived({"for_shares": True})
    if _names_in(own) != described["names"] or not np.allclose(
        _fingerprint(own), described["fingerprint"]
    ):
        raise PassAgainError(
            f"That is not the {described['own']} that was saved, whose variables and coefficients "
            f"are {described['names']}. Pass the form as it was when fitted."
        )
    return own


def describe_region(region: Region, form: Form[object]) -> list[Record]:
    parts = getattr(region, "parts", [region])
    return [{"class": part.saved_name, "settings": part.settings(form)} for part in parts]


def rebuild_region(described: list[Record]) -> Region:
    parts = [_REGIONS[part["class"]](**part["settings"]) for part in described]
    return parts[0] if len(parts) == 1 else Union(*parts)


def describe_conditions(conditions: Sequence[Requirement]) -> list[Record]:
    described = []
    for condition in conditions:
        claim = condition.decided_at if isinstance(condition, Condition) else "grid"
        claim = dict(claim) if isinstance(claim, Mapping) else claim
        described.append(
            {"name": condition.name, "own": isinstance(condition, Condition), "decided_at": claim}
        )
    return described


def rebuild_conditions(
    described: list[Record], form: Form[object], given: Conditions
) -> list[str | Condition]:
    passed = [] if given is None else resolve_conditions(form, given)
    own = {condition.name: condition for condition in passed if isinstance(condition, Condition)}
    if missing := [c["name"] for c in described if c["own"] and c["name"] not in own]:
        raise PassAgainError(
            f"This fit uses your own conditions {missing}. Pass them again: load(path, "
            "conditions=[...])."
        )
    return [
        Condition(own[c["name"]].function, c["name"], c["decided_at"])
        if c["own"]
        else str(c["name"])
        for c in described
    ]
