"""Normal errors in latent shares, which are seen cut at zero and scaled to add up.

``numerics.likelihoods.censored`` has the model. Its errors' covariance and any first stages do not
integrate out, so they join the coefficients in a *state*, which ``censoring.state`` lays out.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, partial
from itertools import compress

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise

from pymc_regularity.base.columns import row_labels
from pymc_regularity.base.errors import DataWarning, warn
from pymc_regularity.base.progress import with_progress
from pymc_regularity.base.result_table import ResultTable, add_note
from pymc_regularity.base.types import Array, Graph, Options
from pymc_regularity.economics.common.duality import PRICES, with_last_share
from pymc_regularity.economics.common.fixed_shares import CONCAVE, MONOTONE
from pymc_regularity.estimation.likelihood import (
    BETA,
    NO_CONDITIONS,
    Draws,
    Pointwise,
    SummaryParts,
)
from pymc_regularity.estimation.systems.censoring import zeros
from pymc_regularity.estimation.systems.censoring.completions import LatentShares
from pymc_regularity.estimation.systems.censoring.graphs import (
    FIRST_STAGE,
    SIGMA,
    RowDensities,
    add_state,
    first_stage_densities,
)
from pymc_regularity.estimation.systems.censoring.low_shares import low_shares
from pymc_regularity.estimation.systems.censoring.marginal import Marginal
from pymc_regularity.estimation.systems.censoring.state import StateLayout
from pymc_regularity.estimation.systems.censoring.step import AugmentedReflect
from pymc_regularity.estimation.systems.corrections import CENSORED, Corrections
from pymc_regularity.estimation.systems.diagnostics import ResidualChecks
from pymc_regularity.estimation.systems.errors.simultaneous import Simultaneous
from pymc_regularity.estimation.systems.prediction import Located, predict
from pymc_regularity.estimation.systems.rows import residuals_of
from pymc_regularity.estimation.systems.stages import stages_of
from pymc_regularity.estimation.systems.system import FORECAST_DRAWS
from pymc_regularity.estimation.systems.terms import INTEGRATED, add_dimensions, add_observed
from pymc_regularity.estimation.systems.variances import sandwich_lines
from pymc_regularity.estimation.tables import without_intervals
from pymc_regularity.model.steps.base import ChainStep
from pymc_regularity.model.steps.steps import Reflect
from pymc_regularity.model.terms.marks import Observations
from pymc_regularity.numerics.chains.augmented import Completion
from pymc_regularity.numerics.chains.chain import Problem
from pymc_regularity.numerics.likelihoods.censored import COARSE, FINE, Fineness
from pymc_regularity.numerics.linear.stacks import triangular_factor
from pymc_regularity.numerics.optimisation.peaks import Density, Peak
from pymc_regularity.numerics.optimisation.profiles import Profiled
from pymc_regularity.numerics.optimisation.starts import Start, start_near
from pymc_regularity.numerics.optimisation.survey import Survey, peak_places, with_pieces
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.numerics.walls.mapped import over_states
from pymc_regularity.numerics.walls.working_set import WorkingSet
from pymc_regularity.regularity.regions.regions import Region
from pymc_regularity.regularity.regular_set import RegularSet

QUICK_NODES = 30_000  # of the integrals, for one draw: a thousand draws then take a few seconds
SAME_CURVATURE = 0.04  # of the standard errors that one row would give
LATENT_RESIDUALS = "Residuals are of the latent shares: the errors' means, given what was seen."


def as_seen(latent: Array) -> Array:
    """The shares of all goods but the last that these latent ones give."""
    bought = np.maximum(with_last_share(latent), 0.0)
    return (bought / bought.sum(axis=-1, keepdims=True))[..., :-1]


class Censored(Simultaneous):
    """The covariance has Jeffreys's prior, and the coefficients the vague one of ``prior``.

    Attributes
    ----------
    mean_shares
        Of all the goods, as observed, by any sampling weights.
    """

    kind = CENSORED

    def _read_corrections(
        self, frame: pd.DataFrame, corrections: Corrections
    ) -> dict[str, pd.Series]:
        zeros.require_censorable(self.equations, self.has_effects)
        self.shares = zeros.shares_with_zeros(self.equations)
        zeros.require_enough_buyers(self.equations, self.shares)
        self.mean_shares = np.average(self.shares, 0, self.layout.sampling_weights)
        return super()._read_corrections(frame, corrections)

    def describe_errors(self) -> str:
        count = int((self.shares == 0).any(axis=1).sum())
        return f"{super().describe_errors()}, shares censored at zero (in {count:,} rows)"

    # The state

    @cached_property
    def marginal(self) -> Marginal:
        """The likelihood of a state."""
        errors = residuals_of(self.equations, self.start_of_search)
        count = len(self.coefficient_names)
        state = StateLayout(count, self.first_stages, errors, self.layout.weights)
        return Marginal(self.equations, self.layout, self.shares, state)

    @property
    def parameters(self) -> dict[str, list[str]]:
        first = self.first_stages
        names = self.equations.names + ([] if first is None else [f"log({n})" for n in first.names])
        sigma = {SIGMA: [f"{SIGMA}:{a}:{b}" for i, b in enumerate(names) for a in names[: i + 1]]}
        if first is None:
            return sigma
        pairs = [f"{FIRST_STAGE}:{e}:{z}" for z in first.regressor_names for e in first.names]
        return {FIRST_STAGE: pairs} | sigma

    def states(self, draws: Draws) -> Array:
        """Draw, entry."""
        betas = draws[BETA]
        firsts = betas[:, :0] if self.first_stages is None else draws[FIRST_STAGE]
        return self.marginal.state.from_recorded(betas, firsts, draws[SIGMA])

    def best_state(self, beta: Array) -> Array:
        """The likeliest that has these coefficients."""
        return self.profile.polished_state(np.ascontiguousarray(beta))

    def state_scale(self, domain: Domain) -> Array:
        """A root of the state's covariance around the maximum in a domain, were that interior."""
        return self._state_scale_at(self.mode(domain))

    def latent_roots(self, states: Array) -> Array:
        """Cholesky factors of the latent shares' error covariance, for a row of weight 1."""
        m = len(self.equations.names)
        return self.marginal.state.roots(states)[..., :m, :m]

    def low_shares(self, region: Region) -> tuple[Array, Array]:
        """Masks of the goods whose latent mean is negative in a region, and near or under zero."""
        root = self.latent_roots(self.best_state(self.estimate)) / np.sqrt(
            self.layout.weights.mean()
        )
        return low_shares(self.form, self.equations, self.maximum(), root, region)

    def warn_of_constraint(self, regular_set: RegularSet) -> None:
        """No rule picks the conditions in a user's model, so the usual ones may not suit."""
        super().warn_of_constraint(regular_set)
        forced = [each.name for each in regular_set.conditions if each.name in (MONOTONE, CONCAVE)]
        if forced and (near := self.low_shares(regular_set.region)[1]).any():
            goods = list(compress(self.form.block_labels[PRICES], near))
            warn(
                f"The latent share of {goods} is near or under zero in part of the region, so "
                f"imposing {' and '.join(forced)} there biases the estimates. Use "
                "form.at_shares([...]) throughout the model, with the shares of those who buy.",
                DataWarning,
            )

    # The maximum

    @cached_property
    def profile(self) -> Profiled:
        marginal, beta = self.marginal, self.start_of_search
        start = np.append(beta, np.zeros(marginal.state.dimensions - len(beta)))
        # The curvature changes on the scale of one row's errors, and a good's buyers tell most.
        buyers = (
            (marginal.zeros.shares > 0).sum(axis=0).min() + len(self.data) - len(marginal.positions)
        )
        reach = SAME_CURVATURE * np.sqrt(buyers)
        return Profiled(marginal, marginal.scale_at, start, len(beta), reach)

    def _find_peaks(self, domain: Domain) -> list[Peak]:
        if type(domain) is Domain:
            return self._free_peaks
        others = [peak.point for peak in self._free_peaks[1:]] + self._nested_maxima(domain)
        return self._search(self.objective, self.estimate, domain, others)

    def log_likelihood(self, beta: Array) -> float:
        return self.profile.best(np.ascontiguousarray(beta)).height

    @cached_property
    def _state_scales(self) -> dict[bytes, Array]:
        return {}

    def _state_scale_at(self, beta: Array) -> Array:
        if (key := beta.tobytes()) not in self._state_scales:
            self._state_scales[key] = self.marginal.scale_at(self.best_state(beta), FINE)
        return self._state_scales[key]

    def _observed_scale(self, x: Array) -> Array:
        return triangular_factor(self._state_scale_at(x)[: len(x)].T).T

    def _survey(self, domain: Domain) -> Survey:
        peaks = self.peaks(domain)
        # The search for pieces asks for hundreds of heights, so a normal law gives them.
        normal = self.objective.linearize(peaks[0].point)
        found = peak_places(self._log_density, peaks)
        found = with_pieces(found, normal, peaks[0], start_near(normal, peaks[0]))
        scale = self.state_scale(domain)
        states = [self.best_state(place.point) for place in found]
        pairs = zip(found, states, strict=True)
        return Survey(tuple(p._replace(point=x, centre=x, scale=scale) for p, x in pairs))

    def parameters_at(self, beta: Array) -> dict[str, float]:
        names = [name for entries in self.parameters.values() for name in entries]
        values = np.concatenate(self.marginal.state.recorded(self.best_state(beta)))
        return dict(zip(names, values.tolist(), strict=True))

    def _expected_errors(self, beta: Array) -> Array:
        """Of the latent shares, given what was seen."""
        return self.marginal.expected(self.best_state(beta)).errors[:, : len(self.equations.names)]

    def residuals(self, beta: Array) -> pd.DataFrame:
        table = ResultTable(self._expected_errors(beta), self.data.index, self.equations.names)
        add_note(table, LATENT_RESIDUALS)
        return table

    def error_covariance(self, beta: Array) -> pd.DataFrame:
        root, names = self.latent_roots(self.best_state(beta)), self.equations.names
        return ResultTable(root @ root.T, names, names)

    def _checks_at(self, beta: Array) -> ResidualChecks:
        equations = self.equations
        latent = equations.fitted(beta[None], equations.z)[0] + self._expected_errors(beta)
        completed = equations.with_observed(latent)
        return ResidualChecks(completed, self.form.trend, self.whitening(), beta)

    def _variance_lines(self, checks: ResidualChecks) -> list[str]:
        count, scale = len(self.estimate), self._state_scale_at(self.estimate)
        pulls = self.marginal.scores(self.best_state(self.estimate)) @ scale @ scale[:count].T
        return sandwich_lines(pulls / np.linalg.norm(scale[:count], axis=1), self.coefficient_names)

    @property
    def observable(self) -> str:
        return "the censored shares, in which a zero has a probability and not a density"

    def _zero_lines(self) -> list[str]:
        return zeros.coded_zero_lines(self.equations, self.shares) + self._unbounded_lines

    @cached_property
    def _unbounded_lines(self) -> list[str]:
        state = self.best_state(self.estimate)
        if not (hidden := self.marginal.hidden_coefficients(state)).any():
            return []
        return [
            f"NO FINITE ESTIMATE of {list(compress(self.coefficient_names, hidden))}: the rows "
            "that would tell are all zeros, as when a group never buys a good, or buys nothing "
            "else. Their intervals and chains mean nothing. Merge such a group with another."
        ]

    def summary_parts(self, domain: Domain, draws: Draws | None) -> SummaryParts:
        parts = super().summary_parts(domain, draws)
        return parts._replace(notes=[*parts.notes, LATENT_RESIDUALS])

    # The posterior

    @cached_property
    def density(self) -> Density | None:
        """That of the coefficients alone has no closed form."""
        return None

    def _posterior(self, state: Array, fineness: Fineness = FINE) -> tuple[float, Array]:
        count, slopes = len(self.estimate), self.marginal.state.jeffreys_slopes
        height, gradient = self.marginal(state, fineness)
        vague, pull = self.prior(state[:count].copy())
        gradient = gradient + slopes + np.append(pull, np.zeros(len(state) - count))
        return height + vague + slopes @ state, gradient

    def _of_its_own_data(self, observed: Graph, state: Graph) -> Graph:
        message = "A censored system is of the data that DemandSystem was given. Build it again."
        unchanged = pt.all(pt.eq(observed, self.equations.observed))
        return CheckAndRaise(ValueError, message)(state, unchanged)

    def _rows_graph(self, observed: Graph, state: Graph) -> Graph:
        """Given the first stages."""
        rows = RowDensities(self.marginal)(self._of_its_own_data(observed, state))
        return rows - first_stage_densities(self.marginal, state)

    def _rest_graph(self, state: Graph) -> Graph:
        """What the rows' densities and the covariance's prior leave of the posterior."""
        of_stages = first_stage_densities(self.marginal, state).sum()
        return of_stages + self._prior_graph(state[: len(self.coefficient_names)])

    def add_terms(self, name: str, beta: Graph, covariance: str | Graph = INTEGRATED) -> Graph:
        self._require_own_covariance(covariance)
        dims = add_dimensions(name, row_labels(self.data.index), self.equations.names)
        state, recorded = add_state(name, beta, self.marginal.state, self.parameters)
        mark = Observations(self, False, pt.constant(self.equations.observed))(beta, *recorded)
        by_row = not self.why_no_loo
        observed = add_observed(name, dims, mark, state, self._rows_graph, self._replicate, by_row)
        pm.Potential(f"{name}_joint", self._rest_graph(state))
        return observed

    def _completion(self) -> Completion:
        stages = stages_of(self.first_stages, self.freedom)
        return LatentShares(self.marginal, self.whitening(), self.staged.basis, stages, self.prior)

    def _start_state(self, beta: Array) -> Array:
        return self.best_state(beta)

    def _problems(self, domain: Domain) -> tuple[Problem, Problem]:
        """Of the state, and of the coefficients. The second has no density of its own."""
        inner = self.start(domain, domain)
        count, state = len(inner.point), self._start_state(inner.point)
        scale = triangular_factor(self.state_scale(domain).T).T
        scale[:, :count] = scale[:, :count] @ np.linalg.solve(scale[:count, :count], inner.scale)
        states = over_states(domain, count, len(state))
        whole = Problem(self._posterior, states, Start(state, scale, WorkingSet(states)))
        return whole, Problem(self.prior, domain, inner)

    def _point_at_mode(self, model: pm.Model, domain: Domain) -> dict[str, Array]:
        ends = np.cumsum([value.type.shape[0] for value in model.value_vars])
        parts = np.split(self.best_state(self.mode(domain)), ends[:-1])
        return {value.name: part for value, part in zip(model.value_vars, parts, strict=True)}

    def step(
        self, kind: type[ChainStep], model: pm.Model, domain: Domain, options: Options
    ) -> ChainStep:
        """The other samplers integrate the latent shares out at every move, which is far slower."""
        if kind is not Reflect:
            return super().step(kind, model, domain, options)
        whole, inner = self._problems(domain)
        return AugmentedReflect(
            model.free_RVs,
            whole=whole,
            inner=inner,
            completion=self._completion,
            survey=self.survey(domain),
            model=model,
            initial_point=self._point_at_mode(model, domain),
            **options,
        )

    def free_posterior(self, tested: Domain) -> Problem:
        whole = self._problems(NO_CONDITIONS)[0]
        return whole._replace(density=partial(self._posterior, fineness=COARSE))

    def heights(self, draws: Draws) -> Array:
        states = with_progress(list(self.states(draws)), "Likelihood")
        return np.array([self.marginal(state, COARSE)[0] for state in states])

    def pointwise(self) -> Pointwise:
        return super().pointwise()._replace(is_costly=self.marginal.nodes(FINE) > QUICK_NODES)

    def _row_log_densities(self, draws: Draws) -> Array:
        states = with_progress(list(self.states(draws)), "Likelihood")
        return np.array([self.marginal.expected(state).of_shares for state in states])

    # Simulation

    def _replicate(self, rng: np.random.Generator, data: Array, state: Array) -> Array:
        m, equations = len(self.equations.names), self.equations
        _, added, precision = self.marginal.given_first_stages(state)
        noise = rng.standard_normal(added.shape) @ np.linalg.inv(
            np.linalg.cholesky(precision[:m, :m])
        )
        means = equations.fitted(state[None, : len(self.estimate)], equations.z)[0] + added
        return as_seen(means + noise / np.sqrt(self.marginal.precisions)[:, None])

    def forecast(
        self, errors: Array, draw: Mapping[str, Array], new: Located, rng: np.random.Generator
    ) -> Array:
        root = self.latent_roots(draw["state"])
        noise = rng.standard_normal((len(new.rows.weights), len(root))) @ root.T
        return noise / np.sqrt(new.rows.weights)[:, None]

    def _predict_from(
        self,
        states: Array,
        frame: pd.DataFrame,
        interval: float,
        rng: np.random.Generator,
        around: Array | None = None,
    ) -> pd.DataFrame:
        draws = {BETA: np.ascontiguousarray(states[:, : len(self.estimate)]), "state": states}
        forecast = partial(self.forecast, rng=rng)
        return predict(
            self.equations, draws, frame, self._locate, forecast, interval, around, as_seen
        )

    def predict(
        self, draws: Draws, frame: pd.DataFrame, interval: float, rng: np.random.Generator
    ) -> pd.DataFrame:
        return self._predict_from(self.states(draws), frame, interval, rng)

    def predict_without_draws(
        self, domain: Domain, frame: pd.DataFrame, interval: float, rng: np.random.Generator
    ) -> pd.DataFrame:
        mode = self.mode(domain)
        states = np.tile(self.best_state(mode), (FORECAST_DRAWS, 1))
        if cause := self.maximum(domain).why_no_standard_errors():
            return without_intervals(self._predict_from(states, frame, interval, rng), cause)
        states += rng.standard_normal(states.shape) @ self.state_scale(domain).T
        return self._predict_from(states, frame, interval, rng, around=mode)
