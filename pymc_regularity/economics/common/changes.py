"""A scenario's points: a table's rows, with some columns multiplied or set."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from pymc_regularity.base.columns import require_columns
from pymc_regularity.economics.common.form import Form
from pymc_regularity.economics.common.tabulation import POINTS


class Changes(NamedTuple):
    """By column, or by a good's label for its price."""

    factors: Mapping[str, float | str]  # to multiply by; for categories, the level to switch to
    values: Mapping[str, float | str]  # to set

    @staticmethod
    def of(
        factors: Mapping[str, float | str] | None, values: Mapping[str, float | str] | None
    ) -> Changes:
        """From a user's arguments, of which one at least must be given."""
        if factors is None and values is None:
            raise ValueError(
                "Say what changes, after the points: factors such as {'fuel': 1.1}, or values=."
            )
        return Changes({} if factors is None else factors, {} if values is None else values)


def _columns_by_name(form: Form[object]) -> dict[str, str]:
    columns = form.table_columns()
    labelled = {
        label: column
        for block in form.block_positions
        for label, column in form.labelled_columns(block).items()
        if column in columns
    }
    return labelled | {column: column for column in columns}


def changed_columns(form: Form[object], changes: Changes) -> list[str]:
    """The form's columns that the changes name. Refuses any other name, and a column in both."""
    columns = _columns_by_name(form)
    require_columns(columns, [name for names in changes for name, _ in names.items()], "the form")
    multiplied, assigned = ([columns[name] for name, _ in names.items()] for names in changes)
    if both := sorted(set(multiplied) & set(assigned)):
        raise ValueError(f"{both} are both multiplied and set. Give each in factors or in values.")
    return multiplied + assigned


def before_and_after(
    form: Form[object], frame: pd.DataFrame, changes: Changes
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The form's columns of ``frame``, and the same once they are changed."""
    columns = _columns_by_name(form)
    before = form.to_table(form.read(frame, POINTS), frame.index)
    after = before.copy()
    for name, factor in changes.factors.items():
        if columns[name] in form.category_levels:
            after[columns[name]] = factor
        elif isinstance(factor, str):
            raise ValueError(
                f"Column {name!r} holds numbers, so its factor must be one, not {factor!r}."
            )
        else:
            after[columns[name]] *= factor
    for name, value in changes.values.items():
        after[columns[name]] = value
    return before, form.to_table(form.read(after, "the scenario"), frame.index)
