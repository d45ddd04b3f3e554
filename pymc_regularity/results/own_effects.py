"""Tables of each entity's own function, whose intervals include the error of its fixed effects."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from pymc_regularity.base.categories import match_labels
from pymc_regularity.base.columns import name_rows
from pymc_regularity.base.errors import DataError
from pymc_regularity.base.progress import with_progress
from pymc_regularity.base.result_table import add_note
from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.effects import EntityEffects
from pymc_regularity.economics.common.tabulation import POINTS, Tabulation, Values
from pymc_regularity.economics.common.technology import tails_of
from pymc_regularity.estimation.ids import column_or_level, has_column_or_level, read_ids
from pymc_regularity.estimation.likelihood import BETA, Draws, FittedModel
from pymc_regularity.estimation.systems.system import SystemLikelihood
from pymc_regularity.results.uncertainty import Posterior, Uncertainty

MOST_EFFECTS = 20_000_000  # that are held at once; very many entities get fewer draws
FEWEST_DRAWS = 500
DRAWS_AT_MODE = 2_000
CLUSTERED = (
    "The error of an entity's own effects is that of independent rows. If its errors persist, "
    "these intervals are too narrow: fit with time=, and they allow for an AR(1)."
)


class OwnEffects:
    """The fixed effects of the entities that the rows of a frame belong to."""

    def __init__(self, fitted: FittedModel, frame: pd.DataFrame) -> None:
        system = fitted.built_in("own_effects=True")
        if not (isinstance(system, SystemLikelihood) and system.has_effects):
            raise ValueError(
                "own_effects=True needs fixed effects, and this fit has none. Fit a system with "
                "entity= and effects='fixed'."
            )
        if not (system.form.in_logs or system.equations.good_equations):
            raise ValueError(
                "An effect on cost alone, in levels, does not say which inputs it is spent on, so "
                "an entity has no function of its own. Fit the quantities, or a form in logs."
            )
        layout = system.layout
        if not has_column_or_level(frame, layout.entity):
            raise DataError(
                f"own_effects=True needs each row's entity, but {layout.entity!r} is missing from "
                f"{POINTS}. Add that column."
            )
        codes = match_labels(
            layout.labels, column_or_level(frame, str(layout.entity), POINTS), POINTS
        )
        if (unknown := codes < 0).any():
            ids = read_ids(frame, str(layout.entity), POINTS)[unknown].unique().tolist()
            raise DataError(
                f"The fit has no effects for {layout.entity!r} {ids[:8]}, in "
                f"{name_rows(frame.index, unknown)}. Drop those rows, or leave out own_effects for "
                "the average entity's function."
            )
        self._system = system
        self._entities, self._codes = np.unique(codes, return_inverse=True)
        self._best: dict[bytes, EntityEffects] = {}

    def _held(self, values: Sequence[Array]) -> EntityEffects:
        return EntityEffects(self._system.equations, self._codes, np.array(values))

    def _affordable(self, count: int) -> int:
        each = len(self._entities) * len(self._system.equations.names)
        return min(count, max(FEWEST_DRAWS, MOST_EFFECTS // each))

    def _drawn(self, draws: Draws, positions: Sequence[int]) -> EntityEffects:
        """With their own error. The seed is fixed, so that a fit always gives the same table."""
        rng = np.random.default_rng(0)
        rows = (
            {name: values[position] for name, values in draws.items()}
            for position in with_progress(positions, "Effects")
        )
        return self._held([self._system.draw_entity_effects(r, rng)[self._entities] for r in rows])

    def _best_at(self, betas: Array) -> EntityEffects:
        """The estimates given each of ``betas``. Every block of a table asks for the same ones."""
        if (key := betas.tobytes()) not in self._best:
            effects = map(self._system.effects, betas)
            self._best[key] = self._held([each.to_numpy()[self._entities] for each in effects])
        return self._best[key]

    def table(
        self,
        tabulation: Tabulation,
        uncertainty: Uncertainty,
        interval: float,
        name_one_point: bool,
    ) -> pd.DataFrame:
        """``mean``, ``sd``, ``lower`` and ``upper`` of a measure of the entities' own functions."""
        if isinstance(uncertainty, Posterior):
            table = self._of_posterior(tabulation, uncertainty, interval, name_one_point)
        else:
            table = self._around_mode(tabulation, uncertainty, interval, name_one_point)
        if self._system.name == "clustered" and not self._system.forecasts_carry_over:
            add_note(table, CLUSTERED)
        return table

    def _of_posterior(
        self, tabulation: Tabulation, posterior: Posterior, interval: float, name_one_point: bool
    ) -> pd.DataFrame:
        """Each draw of the parameters gets one draw of the effects."""
        draws = posterior.draws
        count = len(draws[BETA])
        chosen = np.linspace(0, count - 1, self._affordable(count)).round().astype(int)
        effects = self._drawn(draws, chosen.tolist())
        tabulation.warn_of_draws(draws[BETA][chosen], effects)

        def statistics(values: Values, index: pd.Index) -> pd.DataFrame:
            return posterior.table(lambda betas: values(betas[chosen], effects), index, interval)

        return tabulation.table(statistics, len(chosen), name_one_point)

    def _around_mode(
        self, tabulation: Tabulation, law: Uncertainty, interval: float, name_one_point: bool
    ) -> pd.DataFrame:
        """Two independent errors: the coefficients', and that of the effects given those.

        The estimated effects move with the coefficients in the first. Variances add, and so do the
        squared distances to each end of the interval.
        """
        mode = law.example[None]
        count = self._affordable(DRAWS_AT_MODE)
        parameters = self._system.parameters_at(mode[0])
        at_mode = {BETA: mode} | {name: np.array([[value]]) for name, value in parameters.items()}
        effects = self._drawn(at_mode, [0] * count)

        def statistics(probability: float, values: Values, index: pd.Index) -> pd.DataFrame:
            table = law.table(lambda betas: values(betas, self._best_at(betas)), index, probability)
            estimate = table["mean"].to_numpy()
            errors = values(np.repeat(mode, count, axis=0), effects) - estimate
            below, above = np.quantile(errors, tails_of(probability), axis=0)
            table["sd"] = np.hypot(table["sd"], errors.std(axis=0))
            table["lower"] = estimate - np.hypot(estimate - table["lower"], below)
            table["upper"] = estimate + np.hypot(table["upper"] - estimate, above)
            return table

        tabulation.warn_of_intervals(statistics, count)
        return tabulation.table(partial(statistics, interval), count, name_one_point)
