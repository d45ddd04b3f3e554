"""Forms, regions and conditions, as the plain values that a saved fit holds.

Forms and regions are found by their saved names, so a new kind needs nothing here.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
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
    HullInRowOrder,
    Points,
    Region,
    String,
    Union,
)
from pymc_regularity.results.file_limits import PastLimitError, require_at_most
from pymc_regularity.results.plain_values import to_json

_REGIONS = {
    kind.saved_name: kind
    for kind in (Points, String, Hull, HullInRowOrder, Box, BoxAround, Everywhere)
}

# A few bytes of a file can name a form whose coefficients alone would fill the memory.
# docs/saving.md states these limits.
MAX_FORM_COLUMNS = 60  # but for shifters, which do not multiply each other
MAX_SHIFTER_TERMS = 10_000
MAX_COEFFICIENTS = 5_000
MAX_NAME = 1_000  # characters; a name is repeated in those of many coefficients
MAX_RESTRICTIONS = 1_000
MAX_EQUALITY_CHARACTERS = 100_000
MAX_RESTRICTION_VALUES = 50_000_000
MAX_REGION_PARTS = 1_000
_TABLES_OF_REGIONS = ("frame", "center", "scenarios")


def require_short_names(names: Iterable[object]) -> None:
    longest = max((len(str(name)) for name in names), default=0)
    require_at_most(longest, MAX_NAME, "characters in the name of a column or level")


def _names_among(setting: object) -> list[object]:
    if isinstance(setting, dict):
        return [*setting, *setting.values()]
    return list(setting) if isinstance(setting, list | tuple) else [setting]


def _limit_settings(settings: Record, levels: Mapping[str, list[str]]) -> None:
    sizes = {k: len(v) for k, v in settings.items() if isinstance(v, list | dict | tuple)}
    shifters = max(sizes.pop("shifters", 0), sum(len(each) - 1 for each in levels.values()))
    columns = sum(size for key, size in sizes.items() if key != "weights")
    require_at_most(columns, MAX_FORM_COLUMNS, "prices, outputs and inputs in a form")
    require_at_most(max(1, columns) * shifters, MAX_SHIFTER_TERMS, "shifters times other columns")
    require_short_names(name for value in settings.values() for name in _names_among(value))


def _limit_restrictions(derivations: list[Record], coefficients: int) -> None:
    """Each restriction makes matrices with a row and a column for each coefficient."""
    equalities = [text for each in derivations for text in each.get("equalities", ())]
    count = len(derivations) + len(equalities)
    require_at_most(count, MAX_RESTRICTIONS, "restrictions")
    require_at_most(
        sum(map(len, equalities)), MAX_EQUALITY_CHARACTERS, "characters of restrictions"
    )
    require_at_most(
        count * coefficients**2, MAX_RESTRICTION_VALUES, "restrictions times squared coefficients"
    )


def _unwrapped(described: Record) -> tuple[Record, list[Record]]:
    """The form before any restrictions, and each that was derived from it in turn."""
    derivations: list[Record] = []
    while "restricted" in described:
        derivations.insert(0, described)
        described = described["restricted"]
    return described, derivations


def saved_levels(described: Record) -> dict[str, list[str]]:
    """Of each shifter of a saved form that holds categories."""
    return dict(_unwrapped(described)[0].get("levels", {}))


def _built_in_form(described: Record) -> Form[object]:
    original, derivations = _unwrapped(described)
    levels = saved_levels(described)
    _limit_settings(original["settings"], levels)
    form = Form.by_saved_name[original["class"]].from_settings(original["settings"])
    form.category_levels = levels
    require_at_most(form.n_coefficients, MAX_COEFFICIENTS, "coefficients")
    _limit_restrictions(derivations, form.n_coefficients)
    for derivation in derivations:
        form = form.derived(derivation)
    return form


def _as_a_fit_keeps_it(own: Form[object], described: Record) -> Iterator[Form[object]]:
    """The user's form with the saved dummies; and then with only what shares identify.

    Each gets any fixed shares that were saved.
    """
    levels = saved_levels(described)
    if levels and set(levels) <= set(own.shifters):
        own = own.with_levels(levels)
    fixed = {key: value for key, value in described.items() if key == "fixed_shares"}
    for derivations in ([], [{"for_shares": True}]):
        with suppress(KeyError, ValueError):
            form = own.derived(*derivations) if derivations else own
            yield form.derived(fixed) if fixed and form.fixed_shares is None else form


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
    fixed = {} if form.fixed_shares is None else {"fixed_shares": form.fixed_shares._asdict()}
    return {"own": form.title, "names": _names_in(form), "fingerprint": _fingerprint(form)} | fixed


def _own_form(described: Record, own: Form[object] | None) -> Form[object]:
    if own is None:
        raise PassAgainError(
            f"This fit uses your own form, {described['own']}. Pass it again: load(path, form=...)."
        )
    for form in _as_a_fit_keeps_it(own, described):
        is_named_alike = _names_in(form) == described["names"]
        fixed = to_json(form.fixed_shares and form.fixed_shares._asdict())
        is_alike = is_named_alike and fixed == to_json(described.get("fixed_shares"))
        if is_alike and np.allclose(_fingerprint(form), described["fingerprint"]):
            return form
    raise PassAgainError(
        f"That is not the {described['own']} that was saved, whose variables and coefficients "
        f"are {described['names']}. Pass the form as it was when fitted."
    )


def rebuild_form(described: Record, own: Form[object] | None) -> Form[object]:
    if "own" in described:
        return _own_form(described, own)
    try:
        return _built_in_form(described)
    except PastLimitError as error:
        for form in () if own is None else _as_a_fit_keeps_it(own, described):
            if to_json(describe_form(form)) == to_json(described):  # the order of columns counts
                return form
        raise PassAgainError(
            f"The saved form {error}. If it is your own, pass it again: load(path, form=...)."
        ) from None


def describe_region(region: Region, form: Form[object]) -> list[Record]:
    parts = getattr(region, "parts", [region])
    return [{"class": part.saved_name, "settings": part.settings(form)} for part in parts]


def _region_part(described: Record, form: Form[object]) -> Region:
    settings = described["settings"]
    for table in filter(None, map(settings.get, _TABLES_OF_REGIONS)):
        if not all(isinstance(column, list) for column in table.values()):
            raise ValueError("a table of the region has a column that is no list")
    part = _REGIONS[described["class"]](**settings)
    part.settings(form)  # reads its columns, which a region otherwise leaves until it is used
    return part


def rebuild_region(described: list[Record], form: Form[object]) -> Region:
    require_at_most(len(described), MAX_REGION_PARTS, "parts of a region")
    parts = [_region_part(part, form) for part in described]
    if not parts:
        raise ValueError("the region has no parts")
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
