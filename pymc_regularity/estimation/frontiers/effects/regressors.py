"""What a panel must have for effects to be fitted, and the means that shift random ones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_regularity.base.columns import collinear_names
from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array
from pymc_regularity.estimation.frontiers.design import Design
from pymc_regularity.estimation.frontiers.effects.sample import has_level
from pymc_regularity.estimation.layout import Layout

DUST = 1e-5  # of a column's spread; a change so small is the rounding of a stored number
ROUNDING = 1e-11  # of a column's size
FEWEST_SPARE = 3  # rows or entities beyond a level's coefficients, for its spread and its skew


def means_by_row(layout: Layout, values: Array) -> Array:
    """Each row's entity's mean of each column."""
    return np.asarray(layout.sum_by_entity(values) / np.bincount(layout.codes)[:, None])[
        layout.codes
    ]


def _least_change(values: Array) -> Array:
    return np.asarray(DUST * values.std(axis=0) + ROUNDING * np.abs(values).max(axis=0))


def _within(layout: Layout, values: Array) -> Array:
    """Less the entities' means; exactly zero in a column that only rounding moves."""
    deviations = values - means_by_row(layout, values)
    return np.asarray(deviations * (deviations.std(axis=0) > _least_change(values)))


def _rank(matrix: Array) -> int:
    norms = np.linalg.norm(matrix, axis=0)
    used = matrix[:, norms > 0] / norms[norms > 0]
    return int(np.linalg.matrix_rank(used, tol=1e-9)) if used.size else 0


def name_entities(layout: Layout, chosen: Array) -> str:
    """The entities that a mask picks, for a message. At most 8 are listed."""
    labels = layout.labels[chosen]
    more = f" and {len(labels) - 8:,} more" if len(labels) > 8 else ""
    return f"{layout.entity!r} {', '.join(map(str, labels[:8]))}{more}"


def require_repeated(layout: Layout, owner: str) -> None:
    """For fixed effects."""
    if (once := np.bincount(layout.codes) == 1).any():
        raise DataError(
            f"In {owner}, {name_entities(layout, once)} {'is' if once.sum() == 1 else 'are'} seen "
            "only once. A fixed effect takes up all of a single row, which then says nothing and "
            "has no score. Drop such rows, or give effects='random'."
        )


def require_panel(design: Design, layout: Layout, law_parameters: int) -> None:
    """Refuse data with too little change within entities to tell a row's error from an effect."""
    if not 1 < layout.entities < layout.rows:
        found = "has one value" if layout.entities == 1 else "has each value only once"
        raise DataError(
            f"effects= needs several entities that are seen more than once, and {layout.entity!r} "
            f"{found}. Check entity=, or leave out effects=."
        )
    within = _within(layout, np.column_stack([design.matrix, design.observed - design.offset]))
    slopes = _rank(within[:, :-1])
    if (changes := layout.rows - layout.entities) < slopes + max(FEWEST_SPARE, law_parameters + 1):
        raise DataError(
            f"Too few entities are seen more than once: {changes} rows beyond their first cannot "
            f"determine {slopes} slopes and the law of the errors. Add periods or drop terms."
        )
    if _rank(within) == slopes:
        raise DataError(
            f"Within each value of {layout.entity!r} the regressors fit the response exactly, or "
            "it never changes. Check for repeated rows."
        )


def require_not_absorbed(design: Design, layout: Layout) -> None:
    """Refuse regressors that fixed effects leave nothing of, apart from the frontier's level."""
    rows = _within(layout, design.matrix)
    if has_level(design.matrix):
        rows = np.vstack([rows, design.matrix.mean(axis=0)])
    involved = collinear_names(rows, design.names)
    varying = {n for n, c in zip(design.names, design.matrix.T, strict=True) if np.ptp(c) > 0}
    if absorbed := [name for name in involved if name in varying]:
        raise DataError(
            f"Fixed effects absorb the regressors of {absorbed}: they, or a combination of them, "
            f"never change within a value of {layout.entity!r}. Drop them, or give "
            "effects='random'."
        )


def require_enough_entities(design: Design, layout: Layout, means: int) -> None:
    """For random effects, whose spread shows only in what the entities' means leave over."""
    between = means + len(design.names) - _rank(_within(layout, design.matrix))
    if layout.entities < between + FEWEST_SPARE:
        remedy = "leave out mundlak=" if means else "drop terms that never change within an entity"
        raise DataError(
            f"Too few entities: {layout.entities} values of {layout.entity!r} cannot determine "
            f"{between} coefficients that only differences between them show, and the spread of "
            f"their effects. Add entities, {remedy}, or give effects='fixed'."
        )


class Mundlak(NamedTuple):
    """The regressors whose entity means shift a random effect (Mundlak 1978)."""

    positions: list[int]  # among the frontier's
    centre: Array  # their mean in the fitted rows, so that the frontier is the average entity's

    @staticmethod
    def none() -> Mundlak:
        """No regressor shifts it."""
        return Mundlak([], np.zeros(0))

    @staticmethod
    def of(design: Design, layout: Layout) -> Mundlak:
        """All whose means say something new.

        A regressor that never changes within an entity is its own mean, and a balanced panel's
        trend has the same mean in all.
        """
        matrix = design.matrix
        means, least = means_by_row(layout, matrix), _least_change(matrix)
        centre = np.average(matrix, axis=0, weights=layout.weights)
        constant = [] if has_level(matrix) else [np.ones(len(matrix))]
        basis = np.linalg.qr(np.column_stack([matrix, *constant]))[0]
        positions = []
        for at, column in enumerate((means - centre).T):
            for _ in range(2):  # the second pass takes out the first one's rounding
                column = column - basis @ (basis.T @ column)
            if column.std() > least[at]:
                positions.append(at)
                basis = np.column_stack([basis, column / np.linalg.norm(column)])
        return Mundlak(positions, centre[positions])

    def at(self, matrix: Array, layout: Layout) -> Array:
        """By row, for rows with these regressors."""
        return means_by_row(layout, matrix[:, self.positions]) - self.centre
