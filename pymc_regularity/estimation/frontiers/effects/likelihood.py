"""A composed-error frontier in which each entity also has an effect, fixed or random.

``numerics.likelihoods.heterogeneous`` gives the density. Its vector of parameters begins as that of
independent rows does, so all that concerns a row's own inefficiency is inherited.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import pandas as pd

from pymc_regularity.base.columns import missing_column
from pymc_regularity.base.errors import DataError
from pymc_regularity.base.result_table import ResultTable
from pymc_regularity.base.types import Array, Graph
from pymc_regularity.estimation.frontiers.clustered import ClusteredUnits
from pymc_regularity.estimation.frontiers.composed import (
    DRAWS_FOR_DOUBTS,
    SUMMARY_VALUES,
    Composed,
    leaves_intercept_free,
)
from pymc_regularity.estimation.frontiers.composed_errors import ComposedErrors
from pymc_regularity.estimation.frontiers.doubts import absurd_scores
from pymc_regularity.estimation.frontiers.effects import doubts, regressors
from pymc_regularity.estimation.frontiers.effects.forecasts import (
    EffectsForecast,
    draw_lasting,
    own_effects,
)
from pymc_regularity.estimation.frontiers.effects.least_squares import (
    normal_estimates,
    p_value_of_means,
)
from pymc_regularity.estimation.frontiers.effects.maximum import EffectsSearch
from pymc_regularity.estimation.frontiers.effects.model import MUNDLAK, add_heterogeneous
from pymc_regularity.estimation.frontiers.effects.posterior import EffectsPosterior
from pymc_regularity.estimation.frontiers.effects.regressors import Mundlak
from pymc_regularity.estimation.frontiers.effects.sample import (
    EFFECT,
    PERSISTENT,
    EffectsSample,
    PanelRows,
)
from pymc_regularity.estimation.frontiers.effects.scores import EffectsScorer
from pymc_regularity.estimation.frontiers.forecasts import NewErrors
from pymc_regularity.estimation.frontiers.frontier import FrontierLikelihood
from pymc_regularity.estimation.frontiers.inefficiency import ErrorLaw
from pymc_regularity.estimation.frontiers.maximum import FrontierPeak
from pymc_regularity.estimation.frontiers.options import FIXED
from pymc_regularity.estimation.frontiers.scorer import OVERALL, PERSISTENT_PART
from pymc_regularity.estimation.ids import has_column_or_level
from pymc_regularity.estimation.layout import NEW_ROWS, Layout
from pymc_regularity.estimation.likelihood import NO_CONDITIONS, Draws, SummaryParts
from pymc_regularity.numerics.walls.domain import Domain


class Heterogeneous(Composed):
    """True fixed effects, true random effects, or four components."""

    names = ()

    def _read_law(self, frame: pd.DataFrame) -> list[pd.DataFrame]:
        columns = super()._read_law(frame)
        design, layout = self.design, self.layout
        self.is_fixed = self.options.effects == FIXED
        self.mundlak = Mundlak.of(design, layout) if self.options.mundlak else Mundlak.none()
        if self.is_fixed:
            regressors.require_repeated(layout, "the data")
            self.why_no_loo = doubts.WITHIN_ONLY
        regressors.require_panel(design, layout, len(self.errors.law_names))
        if self.is_fixed:
            regressors.require_not_absorbed(design, layout)
        else:
            regressors.require_enough_entities(design, layout, len(self.mundlak.positions))
        if self.options.mundlak and not self.mundlak.positions:
            raise DataError(
                "mundlak=True needs a regressor that changes within entities, and whose mean "
                "differs between them. This frontier has none, so leave it out."
            )
        self.sample = self._sample_of(design.matrix, design.observed - design.offset)
        self._searches: dict[Domain, EffectsSearch] = {}
        return columns

    def _sample_of(
        self, matrix: Array, response: Array, mundlak: Mundlak | None = None
    ) -> EffectsSample:
        """Any regression on the fit's rows."""
        means = (mundlak or self.mundlak).at(self.design.matrix, self.layout)
        law = self.errors.rows._replace(groups=self.layout.codes)
        rows = PanelRows(law, matrix, means, response, self.layout.weights)
        return EffectsSample(rows, self.options, self.sign)

    def _read_units(self, frame: pd.DataFrame) -> ClusteredUnits:
        """Leverage is that in generalised least squares, which discounts the entities' means."""
        matrix, sizes = self.design.matrix, self.sample.sizes[self.layout.codes, None]
        means = regressors.means_by_row(self.layout, matrix)
        kept = means / np.sqrt(1 + sizes * normal_estimates(self.sample)[0].ratio ** 2)
        if self.is_fixed:
            kept = np.average(matrix, axis=0, weights=self.layout.weights)
        return super()._read_units(frame)._replace(informative=matrix - means + kept)

    @property
    def _plain_residuals(self) -> Array:
        return self.sample.as_given(self.sign * self.sample.within_residuals)

    # Between the names that users know and the kernel's vector

    @property
    def _lasting_names(self) -> list[str]:
        return [part for part in (EFFECT, PERSISTENT) if part in self.sample.parts]

    @property
    def _mean_names(self) -> list[str]:
        return [self.coefficient_names[at] for at in self.mundlak.positions]

    @property
    def parameters(self) -> dict[str, list[str]]:
        variables = super().parameters | {name: [name] for name in self._lasting_names}
        slopes = [f"{MUNDLAK}[{name}]" for name in self._mean_names]
        return variables | ({MUNDLAK: slopes} if slopes else {})

    @property
    def searched_names(self) -> list[str]:
        slopes = self.parameters.get(MUNDLAK, [])
        return [*super().searched_names, *self._lasting_names, *slopes]

    def vectors(self, draws: Draws) -> Array:
        lasting = [2 * np.log(draws[name]) for name in self._lasting_names]
        slopes = [draws[MUNDLAK]] if self._mean_names else []
        return np.hstack([super().vectors(draws), *lasting, *slopes])

    def _reported(self, peak: FrontierPeak, errors: Array) -> pd.DataFrame:
        point, errors = peak.point.copy(), errors.copy()
        for part, at in self.sample.parts.items():
            if self.sample.is_absent(part, peak.point):
                point[at] = np.nan
                point[at.start] = -np.inf
            if part in self._lasting_names:  # from a log variance, by the delta method
                point[at] = np.exp(point[at] / 2)
                errors[at] *= point[at] / 2
        return super()._reported(peak._replace(point=point), errors)

    # The maximum

    def _search_in(self, domain: Domain) -> EffectsSearch:
        if domain not in self._searches:
            self._searches[domain] = EffectsSearch(self.sample, domain)
        return self._searches[domain]

    def search(self, design: Array, response: Array, domain: Domain) -> FrontierPeak:
        if design is self.arrays.design and response is self.arrays.response:
            return self._search_in(domain).maximum(self.errors.law_names)
        search = EffectsSearch(self._sample_of(design, response), domain)
        return search.maximum(self.errors.law_names)

    def _errors_at(self, peak: FrontierPeak, rng: np.random.Generator) -> Array:
        return self._simulated(peak.point, rng)

    def _simulated(self, point: Array, rng: np.random.Generator) -> Array:
        own = ErrorLaw(self.errors, self.errors.rows, point[None]).draw(rng)[0]
        return own + draw_lasting(self.sample, point, rng)

    def _point_at(self, beta: Array) -> Array:
        """With the best values of all the other parameters."""
        for peak in self._plain_peaks.values():
            if np.array_equal(peak.coefficients, beta):
                return peak.point
        no_regressors = self.arrays.design[:, :0]
        found = self.search(no_regressors, self._errors_of(beta), NO_CONDITIONS)
        return np.append(beta, found.point)

    def mean_effects(self, vectors: Array) -> pd.DataFrame:
        """Given the errors, and averaged over the vectors."""
        effects = own_effects(self.sample, vectors)
        return ResultTable({self.design.response_name: effects}, self.layout.labels)

    def mean_residuals(self, vectors: Array) -> pd.DataFrame:
        """From each entity's own frontier, averaged over the vectors."""
        pooled = super().residuals(vectors[:, : self.sample.count].mean(axis=0))
        return pooled - self.mean_effects(vectors).to_numpy()[self.layout.codes]

    def effects(self, beta: Array) -> pd.DataFrame:
        return self.mean_effects(self._point_at(beta)[None])

    def residuals(self, beta: Array) -> pd.DataFrame:
        return self.mean_residuals(self._point_at(beta)[None])

    def error_covariance(self, beta: Array) -> pd.DataFrame:
        deviations = self.sample.within(self._errors_of(beta)[self.sample.order])
        variance = deviations @ deviations / (self.layout.rows - self.layout.entities)
        names = [self.design.response_name]
        return ResultTable([[variance]], names, names)

    # The test of no inefficiency

    @property
    def inefficiency_parameters(self) -> int:
        return super().inefficiency_parameters + self.options.persistent

    def null_peak(self, domain: Domain) -> FrontierPeak:
        return self._search_in(domain).without_inefficiency()

    def null_ratio(self, null: FrontierPeak, domain: Domain, rng: np.random.Generator) -> float:
        response = self.design.matrix @ null.coefficients + self._simulated(null.point, rng)
        search = EffectsSearch(self._sample_of(self.design.matrix, response), domain)
        height = search.maximum(self.errors.law_names).height
        return 2 * (height - search.without_inefficiency().height)

    # The posterior

    def _new_posterior(self, domain: Domain, restricted: Domain) -> EffectsPosterior:
        centred = leaves_intercept_free(restricted)
        maximum = partial(self._plain_peak, domain)
        return EffectsPosterior(self.sample, self.errors, self.arrays, domain, centred, maximum)

    def _add_terms(self) -> Graph:
        posterior = self._new_posterior(NO_CONDITIONS, NO_CONDITIONS)
        return add_heterogeneous(posterior, self.arrays, self._mean_names)

    def _by_unit(self, point: Array) -> Array:
        by_entity = self.sample.by_entity(point)
        return by_entity if self.units is None else by_entity + self.sample.level_shares(point)

    # Predictions

    def _forecast_for(self, frame: pd.DataFrame, codes: Array) -> EffectsForecast:
        entity, means = self.layout.entity, None
        if self.mundlak.positions and has_column_or_level(frame, entity):
            means = self.mundlak.at(self.design.regressors_at(frame)[1], Layout(frame, entity))
        return EffectsForecast(self.sample, self.errors, self.errors.rows_of(frame), codes, means)

    def _forecast(self, frame: pd.DataFrame) -> EffectsForecast:
        return self._forecast_for(frame, self.layout.entities_of(frame, NEW_ROWS))

    def _forecaster(
        self, draws: Draws, frame: pd.DataFrame
    ) -> Callable[[slice, np.random.Generator], Array]:
        forecast, vectors = self._forecast(frame), self.vectors(draws)
        return lambda part, rng: forecast.draw(part, vectors, rng)

    def _new_errors(self, domain: Domain, frame: pd.DataFrame) -> NewErrors:
        forecast = self._forecast(frame)
        return NewErrors(self.around_maximum(domain), forecast.moments, forecast.draw)

    def _own_frontiers(self, table: pd.DataFrame, frame: pd.DataFrame, vectors: Array) -> None:
        forecast = self._forecast_for(frame, self.layout.entities_if_known(frame, NEW_ROWS))
        table["frontier"] += forecast.own_effects(vectors)

    def predict(
        self, draws: Draws, frame: pd.DataFrame, interval: float, rng: np.random.Generator
    ) -> pd.DataFrame:
        table = super().predict(draws, frame, interval, rng)
        self._own_frontiers(table, frame, self.vectors(draws))
        return table

    def predict_without_draws(
        self, domain: Domain, frame: pd.DataFrame, interval: float, rng: np.random.Generator
    ) -> pd.DataFrame:
        table = super().predict_without_draws(domain, frame, interval, rng)
        self._own_frontiers(table, frame, self.peak(domain).point[None])
        return table

    # Scores

    def _new_sample(self, frame: pd.DataFrame) -> EffectsSample:
        entity, time = str(self.layout.entity), self.layout.time
        if not has_column_or_level(frame, entity):
            raise DataError(
                f"{missing_column(frame, entity, NEW_ROWS)} An entity's rows are scored together, "
                "since between them they show its effect."
            )
        layout = Layout(frame, entity)
        if self.is_fixed:
            regressors.require_repeated(layout, NEW_ROWS)
        if time is not None and has_column_or_level(frame, time):
            times = np.asarray(frame.reset_index(drop=time in frame)[time])
            self.errors.report_repeats(frame.index, layout.codes, times)
        offset, matrix = self.design.regressors_at(frame)
        law = self.errors.rows_of(frame)._replace(groups=layout.codes)
        response = self.design.observed_at(frame) - offset
        rows = PanelRows(law, matrix, self.mundlak.at(matrix, layout), response, layout.weights)
        return EffectsSample(rows, self.options, self.sign)

    def scorer(
        self,
        frame: pd.DataFrame | None = None,
        law: ComposedErrors | None = None,
        part: str = OVERALL,
    ) -> EffectsScorer:
        if part == PERSISTENT_PART and not self.options.persistent:
            raise ValueError(
                "This fit has no persistent inefficiency. Give effects='random' and "
                "persistent=True."
            )
        return EffectsScorer(self.sample if frame is None else self._new_sample(frame), part)

    def efficiency_at(self, peak: FrontierPeak) -> Array:
        return self.scorer().means(peak.point[None])

    def why_no_intervals(self, domain: Domain) -> str:
        is_weak = doubts.weak_parts(self._search_in(domain))
        weak = "the data hardly tell an inefficiency from none, so the estimate's law is not normal"
        return super().why_no_intervals(domain) or (weak if is_weak else "")

    def note_on_scores(self, domain: Domain) -> str:
        lines = self._doubts(domain) + doubts.weak_parts(self._search_in(domain))
        return "\n".join(lines + ([] if self.options.persistent else [doubts.NO_LASTING_PART]))

    # In words

    def describe_errors(self) -> str:
        options = self.options
        text = f"{super().describe_errors()}, {options.effects} effects by {options.entity!r}"
        text += " that move with its mean regressors" if options.mundlak else ""
        return text + (", persistent inefficiency" if options.persistent else "")

    def _doubts(self, domain: Domain) -> list[str]:
        search, kind = self._search_in(domain), str(self.statement.kind)
        remote = [] if self.is_fixed else doubts.remote_entities(self.sample, self.layout)
        return doubts.absent_parts(search, kind) + doubts.unskewed_parts(search, kind) + remote

    def _doubts_of_scores(self, domain: Domain, draws: Draws | None) -> list[str]:
        if self.why_no_scores():
            return []
        vectors = self.peak(domain).point[None] if draws is None else self.vectors(draws)
        return absurd_scores(self.scorer().means(vectors[:: 1 + len(vectors) // DRAWS_FOR_DOUBTS]))

    @cached_property
    def _doubts_of_effects(self) -> list[str]:
        """The test takes the entities as independent and of equal weight."""
        if self.is_fixed or self.options.mundlak or self.options.has_sandwich:
            return []
        if not (mundlak := Mundlak.of(self.design, self.layout)).positions:
            return []
        return doubts.related_effects(p_value_of_means(self._sample_of(*self.arrays[:2], mundlak)))

    def _remarks_on(self, peak: FrontierPeak) -> list[str]:
        within = [
            "It is the within likelihood, and compares only with that of other fixed effects."
        ]
        return within if self.is_fixed else []

    def _skew_in_words(self, draws: Draws) -> str:
        if cause := self.why_no_scores():
            return cause
        vectors = self.vectors(draws)
        vectors = vectors[:: 1 + len(vectors) * len(self.data) // SUMMARY_VALUES]
        means = {
            part: np.average(scores, weights=self.layout.sampling_weights)
            for part, scores in self.scorer().means_by_part(vectors).items()
        }
        overall = means.pop(OVERALL)
        split = ", ".join(f"{part} {mean:.3f}" for part, mean in means.items())
        split = f": {split}" if self.options.persistent else ""
        return f"Mean efficiency is {overall:.3f} (1 is the frontier){split}."

    def summary_parts(self, domain: Domain, draws: Draws | None) -> SummaryParts:
        parts = super().summary_parts(domain, draws)
        weak = doubts.weak_parts(self._search_in(domain))
        notes = [] if self.options.persistent else [doubts.NO_LASTING_PART]
        sigma = "" if draws is None else "sigma is the standard deviation of a row's own error; "
        return parts._replace(
            diagnostics=[*parts.diagnostics, *weak, *self._doubts_of_effects],
            notes=[*parts.notes, *notes],
            title=f"Estimates for the average entity ({sigma}OLS is pooled)",
        )


FrontierLikelihood.with_effects = Heterogeneous
