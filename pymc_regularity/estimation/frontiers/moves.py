"""How the terms of inefficiency's determinants move with each column of the data.

Each move is a row of ``marginal_effects``: a slope in a numeric column, or a category's change from
its base. Terms are worked out again at shifted data, so any function in a formula is followed.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_regularity.base.categories import level_name
from pymc_regularity.base.columns import read_columns
from pymc_regularity.base.types import Array
from pymc_regularity.estimation.formulas.matrices import Term
from pymc_regularity.estimation.frontiers.determinants import Determinants
from pymc_regularity.estimation.layout import NEW_ROWS

Matrices = dict[str, Array]  # by role: row, entry

RELATIVE_STEP = 1e-6
NEAR_ZERO = 1e-3  # of a column's usual size; a smaller value gets the step of this one
JUMP = 1e-3  # of an entry's standard deviation, which nothing smooth gains in one step


class Slope(NamedTuple):
    """The derivatives of the entries, at each row."""

    derivatives: Matrices


class Change(NamedTuple):
    """The entries, were every row at a level, and were it at the base."""

    level: Matrices
    base: Matrices


def _are_equal(first: Matrices, second: Matrices) -> bool:
    return all(np.array_equal(first[role], second[role]) for role in first)


def _steps(values: Array, fitted: Array) -> Array:
    """In proportion to each value, as a log needs, but never large next to the column's spread."""
    floor = 0.0 if fitted.min() > 0 else NEAR_ZERO * np.median(np.abs(fitted[fitted != 0]))
    sizes = np.minimum(np.maximum(np.abs(values), floor), fitted.std() or np.inf)
    return RELATIVE_STEP * np.where(sizes > 0, sizes, fitted.min())


class Moves:
    """The moves of some roles' determinants, at the rows of ``frame``.

    An *entry* is one column of a role's matrix; a term may have several.
    """

    def __init__(self, determinants: Mapping[str, Determinants], frame: pd.DataFrame) -> None:
        self._determinants = determinants
        self._terms = list(dict.fromkeys(t for each in determinants.values() for t in each.terms))
        self._fitted = pd.DataFrame(
            {n: c.array for each in determinants.values() for n, c in each.data.items()}
        )
        self._frame = frame[list(self._fitted)]
        self._entries = {
            name: values
            for each in determinants.values()
            for name, values in zip(each.names, each.matrix.T, strict=True)
        }

    def _at(self, frame: pd.DataFrame, column: str, values: object) -> Matrices:
        return {
            role: each.with_column(frame, NEW_ROWS, column, values)
            for role, each in self._determinants.items()
        }

    def _by_name(self, matrices: Matrices) -> dict[str, Array]:
        return {
            name: values
            for role, each in self._determinants.items()
            for name, values in zip(each.names, matrices[role].T, strict=True)
        }

    def _in_entry(self, name: str) -> Slope:
        """With all the other entries held fixed."""
        derivatives = {}
        for role, each in self._determinants.items():
            chosen = np.array(each.names) == name
            derivatives[role] = np.broadcast_to(1.0 * chosen, (len(self._frame), len(chosen)))
        return Slope(derivatives)

    def _in_column(self, frame: pd.DataFrame, column: str) -> Slope:
        """By central differences. At a jump, or an end of the data, it takes one side."""
        values = read_columns(frame, [column], owner=NEW_ROWS)[:, 0]
        fitted = self._fitted[column].to_numpy()
        steps = _steps(values, fitted)
        # Past the data's ends a spline or a root may have no value.
        high = np.where(values <= fitted.max(), fitted.max(), np.inf)
        low = np.where(values >= fitted.min(), fitted.min(), -np.inf)
        up = np.where(values + steps > high, values, values + steps)
        down = np.where(values - steps < low, values, values - steps)
        below, here, above = (self._at(frame, column, each) for each in (down, values, up))
        derivatives = {}
        for role, each in self._determinants.items():
            gains = np.array([here[role] - below[role], above[role] - here[role]])
            runs = np.array([values - down, up - values])[:, :, None]
            is_smooth = np.abs(gains) <= JUMP * each.matrix.std(axis=0)
            is_smooth |= np.abs(gains) <= 2 * np.abs(gains[::-1])  # steep on both sides
            run = (runs * is_smooth).sum(axis=0)
            derivatives[role] = (gains * is_smooth).sum(axis=0) / np.where(run > 0, run, 1.0)
        return Slope(derivatives)

    def _changes(self, column: str, rows: Array) -> Iterator[tuple[str, Change]]:
        """Between the values that a column has in these fitted rows, as its levels.

        The base is the level at which the column's own entries are all zero, or else the first.
        A level is then named by its dummy, if it has one.
        """
        own = [name for term in self._terms if term.columns == (column,) for name in term.names]
        patterns = np.array([self._entries[name][rows] for name in own]).reshape(-1, len(rows)).T
        levels = self._fitted[column].iloc[rows].tolist()
        is_blank = ~patterns.any(axis=1)
        base = levels[is_blank.argmax()]
        at_base = self._at(self._frame, column, base)
        for level, pattern in zip(levels, patterns, strict=True):
            if level == base or (not pattern.any() and self._is_as_base(column, level, base)):
                continue
            is_dummy = is_blank.any() & (pattern == 1) & (np.count_nonzero(patterns, axis=0) == 1)
            name = own[is_dummy.argmax()] if is_dummy.any() else f"{column}[T.{level_name(level)}]"
            yield name, Change(self._at(self._frame, column, level), at_base)

    def _classes(self, terms: list[Term]) -> Array:
        """A fitted row for each of the values that these terms take."""
        entries = [self._entries[name] for term in terms for name in term.names]
        return np.unique(entries, axis=1, return_index=True)[1]

    def _is_as_base(self, column: str, level: object, base: object) -> bool:
        return _are_equal(*(self._at(self._fitted, column, each) for each in (level, base)))

    def _is_alone(self, term: Term) -> bool:
        """Whether no other term uses any of its columns."""
        others = (other for other in self._terms if other != term)
        return not any(set(term.columns) & set(other.columns) for other in others)

    def _of_column(self, column: str) -> Iterator[tuple[str, Slope | Change]]:
        terms = [term for term in self._terms if column in term.columns]
        first = terms[0]
        is_single = len(first.names) == len(first.factors) == 1 and self._is_alone(first)
        if any(column in term.categories for term in terms):
            rows = np.unique(pd.Categorical(self._fitted[column]).codes, return_index=True)[1]
            if is_single and first.columns == (column,):  # I(zone != "b") takes two levels as one
                values = self._entries[first.names[0]][rows]
                rows = rows[np.sort(np.unique(values, return_index=True)[1])]
            yield from self._changes(column, rows)
            return
        if is_single:
            yield first.names[0], self._in_entry(first.names[0])
            return
        slopes = self._by_name(self._in_column(self._fitted, column).derivatives)
        steps = [t for t in terms if not any(slopes[name].any() for name in t.names)]
        own_steps = [term for term in steps if term.columns == (column,)]
        if len(steps) < len(terms):
            yield column, self._in_column(self._frame, column)
            for term in own_steps:
                if sum(set(term.factors) <= set(other.factors) for other in terms) == 1:
                    yield from ((name, self._in_entry(name)) for name in term.names)
        elif own_steps:  # it only sorts the rows into classes, as in I(age > 40)
            yield from self._changes(column, self._classes(own_steps))

    def __iter__(self) -> Iterator[tuple[str, Slope | Change]]:
        """Each move with its name, in the order of the formulas. One may come twice."""
        named = set()
        for column in dict.fromkeys(c for term in self._terms for c in term.columns):
            for name, move in self._of_column(column):
                named.add(name)
                yield name, move
        # A product or a contrast that shares its columns with nothing has a slope of its own.
        for term in self._terms:
            if self._is_alone(term) and not term.has_basis:
                yield from ((n, self._in_entry(n)) for n in term.names if n not in named)
