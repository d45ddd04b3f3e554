"""The tables of ``Fit.productivity``: growth by pair of rows, and its means with intervals."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.errors import DataWarning, warn
from pymc_regularity.base.progress import with_progress
from pymc_regularity.base.result_table import ResultTable, add_note
from pymc_regularity.base.types import Array
from pymc_regularity.calculus.function import SHIFTERS
from pymc_regularity.economics.common.growth import (
    EFFECTS,
    EFFICIENCY,
    NOISE,
    PRICE,
    REMAINDER,
    RESIDUAL,
    SCALE,
    TECHNICAL,
    TOTAL,
    Growth,
)
from pymc_regularity.economics.common.technology import tails_of
from pymc_regularity.estimation.frontiers.around_maximum import AroundMaximum
from pymc_regularity.estimation.frontiers.scorer import Scorer
from pymc_regularity.estimation.likelihood import FittedModel
from pymc_regularity.estimation.pairs import PairGroups
from pymc_regularity.estimation.tables import draws_table
from pymc_regularity.results.growth_model import GrowthModel
from pymc_regularity.results.uncertainty import Posterior, Uncertainty

PART = "part"  # the level of a table of means that names them
PARTS = (TECHNICAL, SCALE, EFFICIENCY, PRICE, SHIFTERS, EFFECTS, REMAINDER, NOISE, RESIDUAL, TOTAL)
MOST_KEPT = 20_000_000  # draws times means; past that the draws behind intervals are thinned
FEWEST_DRAWS = 500
DRAWS_AT_MAXIMUM = 2_000
NO_LOG = (
    "Some growth is missing, since fitted cost is not positive in some row, for the estimate or "
    "some draw, and so has no log. Impose monotone_prices on a region that holds every row, or "
    "fit a form in logs."
)

Split = Callable[[Array], Growth]  # from parameters by draw
Drawn = Callable[[Array], Array]  # from the same, to a draw of each row's inefficiency


def _affordable(draws: int, values_each: int) -> int:
    return min(draws, max(FEWEST_DRAWS, MOST_KEPT // values_each))


def _names_in(growth: Growth) -> list[str]:
    return [name for name in PARTS if name in growth.parts]


class Productivity:
    """One table of a fit. Its arguments are checked before anything is estimated."""

    def __init__(self, fitted: FittedModel, by: PairGroups | None, interval: float) -> None:
        self._tails = tails_of(interval)
        self._interval = interval
        self._model = GrowthModel(fitted)
        self._pairs = self._model.pairs
        self._means = None if by is None else self._pairs.means(by)

    def of_coefficients(self, uncertainty: Uncertainty) -> pd.DataFrame:
        """For a model with no inefficiency of its own: a system, or a two-piece frontier."""
        points, model = uncertainty.points, self._model
        own = (
            model.likelihood.parameters_at(points.mean(axis=0)) if model.has_moving_effects else {}
        )
        split = partial(model.without_inefficiency, own)
        if self._means is None:
            table = self._by_pair(split, points)
        elif isinstance(uncertainty, Posterior):
            table = self._means_of_draws(split, points)
        else:
            index = self._index(split(points))
            table = uncertainty.table(partial(self._all_means, split), index, self._interval)
        return self._with_notes(table, points)

    def with_inefficiency(
        self, scorer: Scorer, parameters: Array | AroundMaximum, rng: np.random.Generator
    ) -> pd.DataFrame:
        """For a composed error, from draws of its parameters or from around their maximum."""
        split = partial(self._model.with_inefficiency, scorer)
        drawn = partial(scorer.drawn_inefficiency, rng=rng)
        points = parameters.point[None] if isinstance(parameters, AroundMaximum) else parameters
        if self._means is None:
            table = self._by_pair(split, points)
        elif isinstance(parameters, AroundMaximum):
            table = self._means_around(split, parameters, drawn)
        else:
            table = self._means_of_draws(split, points, drawn)
        return self._with_notes(table, points)

    def _blocks(self, draws: int) -> Iterator[slice]:
        values_each = len(self._model.likelihood.data) * len(self._model.form.variables)
        return with_progress(chunks(draws, values_each), "Productivity")

    def _by_pair(self, split: Split, vectors: Array) -> pd.DataFrame:
        sums = dict.fromkeys(_names_in(split(vectors[:1])), np.zeros(len(self._pairs.index)))
        for block in self._blocks(len(vectors)):
            parts = split(vectors[block]).parts
            sums = {name: sums[name] + parts[name].sum(axis=0) for name in sums}
        return ResultTable(sums, self._pairs.index) / len(vectors)

    # Means over groups of pairs. Their values are by draw, and then by group and part in one axis.

    def _index(self, growth: Growth) -> pd.Index:
        assert self._means is not None
        parts, groups = pd.Index(_names_in(growth), name=PART), self._means.labels
        return parts if groups is None else pd.MultiIndex.from_product([groups, parts])

    def _group_means(self, growth: Growth) -> Array:
        assert self._means is not None
        means = np.stack([self._means(growth.parts[name]) for name in _names_in(growth)], axis=-1)
        return means.reshape(len(means), -1)

    def _all_means(self, split: Split, vectors: Array) -> Array:
        return np.vstack([self._group_means(split(vectors[b])) for b in self._blocks(len(vectors))])

    def _surprises(self, growth: Growth, inefficiency: Array) -> Array:
        """What drawn inefficiency adds to the means. Noise loses what efficiency change gains."""
        assert self._means is not None
        drawn = -growth.variable_share * self._pairs.change(inefficiency)
        signs = [{EFFICIENCY: 1.0, NOISE: -1.0}.get(name, 0.0) for name in _names_in(growth)]
        surprises = self._means(drawn - growth.parts[EFFICIENCY])[..., None] * signs
        return surprises.reshape(len(surprises), -1)

    def _means_of_draws(
        self, split: Split, vectors: Array, drawn: Drawn | None = None
    ) -> pd.DataFrame:
        """The mean is over every draw, with inefficiency at its mean given the errors."""
        index = self._index(split(vectors[:1]))
        count = _affordable(len(vectors), len(index))
        chosen = np.linspace(0, len(vectors) - 1, count).round().astype(int)
        sums, kept = np.zeros(len(index)), np.empty((count, len(index)))
        for block in self._blocks(len(vectors)):
            growth = split(vectors[block])
            values = self._group_means(growth)
            sums += values.sum(axis=0)
            if drawn is not None:
                values = values + self._surprises(growth, drawn(vectors[block]))
            inside = (block.start <= chosen) & (chosen < block.stop)
            kept[inside] = values[chosen[inside] - block.start]
        table = draws_table(kept, index, self._interval)
        table["mean"] = sums / len(vectors)
        table.attrs["uncertainty"] = Posterior.source
        return table

    def _means_around(self, split: Split, around: AroundMaximum, drawn: Drawn) -> pd.DataFrame:
        """Two independent errors add up: the estimate's, and that of inefficiency given it."""
        growth = split(around.point[None])
        index = self._index(growth)
        table = around.table(partial(self._all_means, split), index, self._interval)
        if around.cause:
            return table
        is_open = index.get_level_values(PART).isin([EFFICIENCY, NOISE])
        points = np.tile(around.point, (_affordable(DRAWS_AT_MAXIMUM, len(index)), 1))
        surprises = np.vstack(
            [
                self._surprises(growth, drawn(points[b]))[:, is_open]
                for b in self._blocks(len(points))
            ]
        )
        mean, error = table.loc[is_open, ["mean", "sd"]].to_numpy().T
        normals = ndtri((np.arange(len(points)) + 0.5) / len(points))  # even, for less noise
        draws = mean + np.outer(normals, error) + surprises
        table.loc[is_open, "sd"] = np.hypot(error, surprises.std(axis=0))
        table.loc[is_open, ["lower", "upper"]] = np.quantile(draws, self._tails, axis=0).T
        return table

    def _with_notes(self, table: pd.DataFrame, vectors: Array) -> pd.DataFrame:
        doubts = self._model.doubts(vectors)
        values = table if self._means is None else table[["mean"]]
        if values.isna().to_numpy().any():
            doubts.append(NO_LOG)
        for doubt in doubts:
            warn(doubt, DataWarning)
        for note in self._pairs.notes(self._means is not None) + self._model.assumptions() + doubts:
            add_note(table, note)
        return table
