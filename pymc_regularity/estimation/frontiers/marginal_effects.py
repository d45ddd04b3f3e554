"""How mean inefficiency moves with each column of the data (Wang 2002), averaged over rows."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.types import Array
from pymc_regularity.estimation.frontiers.around_maximum import AroundMaximum
from pymc_regularity.estimation.frontiers.composed_errors import ComposedErrors, Rows
from pymc_regularity.estimation.frontiers.inefficiency import ErrorLaw
from pymc_regularity.estimation.frontiers.moves import Change, Matrices, Moves, Slope
from pymc_regularity.estimation.frontiers.options import MEAN, SCALE
from pymc_regularity.estimation.tables import draws_table


def _average_effect(
    errors: ComposedErrors, rows: Rows, weights: Array, move: Slope | Change, vectors: Array
) -> Array:
    """By draw, in one column. A slope is the chain rule through the mean and the log variance."""

    def law_at(part: slice, terms: Matrices) -> ErrorLaw:
        return ErrorLaw(errors, rows._replace(terms=rows.terms | terms).subset(part), vectors)

    total = np.zeros(len(vectors))
    for part in chunks(len(weights), len(vectors)):
        if isinstance(move, Change):
            level, base = (law_at(part, terms).mean_inefficiency() for terms in move)
            effects = level - base
        else:
            slopes = law_at(part, {}).slopes_of_mean()
            by_role = [
                slopes[role] * (vectors[:, errors.part(role)] @ derivatives[part].T)
                for role, derivatives in move.derivatives.items()
            ]
            effects = np.sum(by_role, axis=0)
        total += effects @ weights[part]
    return total[:, None] / weights.sum()


def average_marginal_effects(
    errors: ComposedErrors,
    rows: Rows,
    frame: pd.DataFrame,
    weights: Array,
    parameters: Array | AroundMaximum,
    interval: float,
) -> pd.DataFrame:
    """A row for each of the ``Moves``, at the ``rows`` that were read from ``frame``.

    ``parameters`` are draws, as the kernel takes them, or the law around the maximum.
    """
    determinants = {
        role: each for role, each in errors.determinants.items() if role in (MEAN, SCALE)
    }
    tables = {}
    for name, move in Moves(determinants, frame):
        effect = partial(_average_effect, errors, rows, weights, move)
        index = pd.Index([name], name="term")
        if isinstance(parameters, AroundMaximum):
            tables[name] = parameters.table(effect, index, interval)
        else:
            tables[name] = draws_table(effect(parameters), index, interval)
    if not tables:
        raise ValueError(
            "This fit has no determinants of inefficiency. Give inefficiency_mean= or "
            "inefficiency_scale=."
        )
    table = pd.concat(tables.values())
    return parameters.noted(table) if isinstance(parameters, AroundMaximum) else table
