"""Normal errors that are correlated across equations, and independent across rows.

With a Jeffreys prior on their covariance and a flat one on any fixed effects, both integrate out.
The other normal laws build on this one.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.columns import row_labels
from pymc_regularity.base.types import Array, Graph
from pymc_regularity.estimation.estimate_law import EstimateLaw
from pymc_regularity.estimation.likelihood import BETA, Draws, Pointwise
from pymc_regularity.estimation.systems.densities import (
    joint_log_density,
    mixed_row_log_densities,
    row_log_densities,
)
from pymc_regularity.estimation.systems.nonlinear import nonlinear_density
from pymc_regularity.estimation.systems.prediction import Located
from pymc_regularity.estimation.systems.profile import LinearProfile, Profile
from pymc_regularity.estimation.systems.rows import LinearRows, residuals_of
from pymc_regularity.estimation.systems.system import OBSERVED, SystemLikelihood
from pymc_regularity.estimation.systems.terms import (
    INTEGRATED,
    Simulation,
    add_dimensions,
    jeffreys_covariance,
)
from pymc_regularity.estimation.systems.whitening import RHO, Whitening
from pymc_regularity.model.terms.marks import Observations
from pymc_regularity.numerics.inference.bootstrap import Resampler, normal_resampler
from pymc_regularity.numerics.likelihoods.regression import inverse_wishart_root
from pymc_regularity.numerics.optimisation.peaks import Density
from pymc_regularity.numerics.optimisation.starts import Start, start_near
from pymc_regularity.numerics.walls.domain import Domain


class _Rest(NamedTuple):
    """One draw of what was integrated out."""

    noise: Callable[[int], Array]  # gives that many rows of innovations
    of_entities: Array  # effects: entity, equation
    of_periods: Array  # period, equation; one row of zeros if they have none


class Normal(SystemLikelihood):
    """With residuals ``E`` on ``n`` rows, the coefficients have density ``|E'E| ** (-n / 2)``."""

    name = "independent"
    discount = 3.0
    _last_whitening: tuple[Mapping[str, float], Whitening] | None = None

    def _describe_law(self) -> str:
        return "errors independent across rows"

    @property
    def profile(self) -> Profile:
        return self.independent

    # What a step may use in place of the model's graph; see ``MarkedSystem``

    @cached_property
    def density(self) -> Density | None:
        """The posterior under flat priors. None if only compiling the equations would be fast."""
        if isinstance(self.profile, LinearProfile):
            return self.profile.density
        return self._nonlinear_density() if self.equations.has_pull_back else None

    def _nonlinear_density(self) -> Density:
        return nonlinear_density(self.equations, self.whitening(), self.independent)

    def start(self, domain: Domain, over_state: Domain) -> Start:
        """Inside the domain, near its highest peak."""
        peak = self.peaks(domain)[0]
        start = start_near(self.objective.linearize(peak.point), peak)
        return start._replace(known=start.known.through(np.eye(len(peak.point)), over_state))

    # The PyMC terms

    @cached_property
    def unit(self) -> Array:
        """Brings the residuals' cross-products near the identity, so determinants stay in range."""
        scatter = self.independent.linearize(self.estimate).scatter(self.estimate)
        return np.linalg.inv(np.linalg.cholesky(scatter))

    def _add_parameters(self, name: str) -> list[Graph]:
        """A scalar variable for each of ``parameters``, for the observed variable ``name``."""
        return []

    def _named(self, values: Sequence[Graph]) -> dict[str, Graph]:
        return dict(zip(self.parameters, values, strict=True))

    def joint_graph(
        self, beta: Graph, observed: Graph, parameters: Sequence[Graph], covariance: Graph | None
    ) -> Graph:
        """The log likelihood of all the rows. A covariance of None is integrated out."""
        shape = self.equations.observed.shape
        errors = pt.specify_shape(observed - self.equations.symbolic(beta), shape)
        whitening = self.whitening(self._named(parameters), pt)
        return joint_log_density(whitening, errors, self.unit, covariance)

    def add_terms(self, name: str, beta: Graph, covariance: str | Graph = INTEGRATED) -> Graph:
        equations = self.equations
        shape = equations.observed.shape
        dims = add_dimensions(name, row_labels(self.data.index), equations.names)
        integrated = isinstance(covariance, str) and covariance == INTEGRATED
        if integrated:
            covariance = np.eye(shape[1])  # never read
        elif isinstance(covariance, str):
            typical_root = np.linalg.inv(self.unit) / np.sqrt(self.freedom)
            covariance = jeffreys_covariance(name, typical_root, dims[1])
        covariance = pt.specify_shape(pt.as_tensor(covariance).astype("float64"), shape[1:] * 2)
        own = self._add_parameters(name)
        simulation = Simulation(shape, partial(self._simulate, integrated))

        def draw(mean: Graph, data: Graph, covariance: Graph, *own_and_size: Graph) -> Graph:
            return mean + simulation.draw(data - mean, covariance, *own_and_size[:-1])

        def logp(value: Graph, mean: Graph, data: Graph, covariance: Graph, *own: Graph) -> Graph:
            rows = row_log_densities(
                self.whitening(self._named(own), pt),
                pt.specify_shape(value - mean, shape),
                self.unit,
                None if integrated else covariance,
            ) + equations.log_jacobian(value)
            return rows.sum() if self.why_no_loo else rows

        arguments = (
            pt.specify_shape(equations.symbolic(beta), shape),
            Observations(self, integrated, pt.constant(equations.observed))(beta, *own),
            covariance,
            *own,
        )
        core = "(n,m)" if self.why_no_loo else "(m)"
        inputs = ",".join([core, core, "(m,m)", *("()" for _ in own)])
        observed = pm.CustomDist(
            name,
            *arguments,
            dist=draw,
            logp=logp,
            signature=f"{inputs}->{core}",
            observed=equations.observed,
            dims=dims,
        )
        # A row's term is given the others, so they do not add up to the likelihood; this mends it.
        joint = self.joint_graph(beta, observed, own, None if integrated else covariance)
        pm.Potential(f"{name}_joint", joint - logp(observed, *arguments).sum())
        return observed

    def pointwise(self) -> Pointwise:
        labels = row_labels(self.data.index)
        pointwise = Pointwise(OBSERVED, f"{OBSERVED}_row", labels, self._row_log_densities)
        return pointwise._replace(is_conditional=self.has_effects or "rho" in self.parameters)

    def _mixed_fit(self) -> tuple[Array, Callable[[Array], Array]] | None:
        """Features, and what gives each draw's mix of them, if the fitted values are such."""
        equations = self.equations
        if (terms := equations.terms) is not None:
            return terms.features(equations.z), terms.combine
        if (expansion := equations.expansion) is not None:
            return expansion.columns, partial(np.apply_along_axis, expansion.mixes, 1)
        return None

    def _row_log_densities(self, draws: Draws) -> Array:
        observed = self.equations.observed
        if self.parameters or (mixed := self._mixed_fit()) is None:
            values = self._log_densities_of_residuals(draws)
        else:
            features, mixes = mixed
            values = mixed_row_log_densities(
                self.whitening(), features, observed, mixes, draws[BETA]
            )
        values += self.equations.log_jacobian(observed)
        return values

    def _log_densities_of_residuals(self, draws: Draws) -> Array:
        equations = self.equations
        betas = draws[BETA]
        independent = self.whitening()
        values = np.empty((len(betas), len(self.data)))
        for part in chunks(len(betas), equations.observed.size):
            residuals = equations.observed - equations.fitted(betas[part], equations.z)
            if not (self.parameters or self.has_effects):  # many draws at once
                values[part] = row_log_densities(independent, residuals, self.unit)
                continue
            for draw, errors in enumerate(residuals, part.start):
                own = {name: draws[name][draw, 0] for name in self.parameters}
                whitening = self.whitening(own) if own else independent
                values[draw] = row_log_densities(whitening, errors, self.unit)
        return values

    # Simulation

    def _draw_the_rest(
        self,
        whitening: Whitening,
        errors: Array,
        covariance: Array | None,
        rng: np.random.Generator,
    ) -> _Rest:
        """A covariance that is not given is inverse Wishart."""
        size = errors.shape[1]
        if covariance is None:
            whitened = whitening(errors)
            root = inverse_wishart_root(whitened.T @ whitened, self.freedom, rng)
        else:
            root = np.linalg.cholesky(covariance)

        def noise(count: int) -> Array:
            return rng.standard_normal((count, size)) @ root.T

        layout = self.layout
        contrasts, of_periods = None, np.zeros((1, size))
        if not self.has_effects:
            return _Rest(noise, np.zeros((layout.entities, size)), of_periods)
        if self.periods is not None:
            spread = whitening.period_spread @ noise(self.periods.count)
            contrasts = whitening.best_contrasts(errors) + spread
            of_periods = self.periods.contrasts @ contrasts
        # A sampling weight adds nothing to what a row tells of its own entity.
        stands_for = np.bincount(layout.codes, layout.sampling_weights) / np.bincount(layout.codes)
        spread = noise(layout.entities) * np.sqrt(stands_for[:, None] / whitening.precisions)
        of_entities = whitening.best_effects(errors, contrasts) + whitening.centred(spread)
        return _Rest(noise, of_entities, of_periods)

    @property
    def _period_codes(self) -> Array:
        return np.zeros_like(self.layout.codes) if self.periods is None else self.periods.codes

    def _forecast_parameters(self, draw: Mapping[str, Array]) -> Mapping[str, float]:
        """Those of ``whitening``, for effects and new rows given one draw."""
        return {name: draw[name].item() for name in self.parameters}

    def _whitening_as_last(self, own: Mapping[str, float]) -> Whitening:
        """Draws often share their parameters, and effects of periods make it costly to build."""
        if self._last_whitening is None or self._last_whitening[0] != own:
            self._last_whitening = own, self.whitening(own)
        return self._last_whitening[1]

    def draw_entity_effects(self, draw: Mapping[str, Array], rng: np.random.Generator) -> Array:
        if not self.has_effects:
            return super().draw_entity_effects(draw, rng)
        whitening = self._whitening_as_last(self._forecast_parameters(draw))
        errors = residuals_of(self.equations, draw[BETA])
        return self._draw_the_rest(whitening, errors, None, rng).of_entities

    def _simulate(
        self,
        integrated: bool,
        rng: np.random.Generator,
        errors: Array,
        covariance: Array,
        *own: Array,
    ) -> Array:
        """New errors for the same rows, given the residuals of one draw. Effects are included."""
        whitening = self.whitening(self._named([value.item() for value in own]))
        rest = self._draw_the_rest(whitening, errors, None if integrated else covariance, rng)
        effects = rest.of_entities[self.layout.codes] + rest.of_periods[self._period_codes]
        return effects + whitening.colour(rest.noise(self.layout.rows))

    def forecast(
        self, errors: Array, draw: Mapping[str, Array], new: Located, rng: np.random.Generator
    ) -> Array:
        """An unknown entity or period borrows the effect of a known one, at random."""

        def effects_of(codes: Array, known: Array) -> Array:
            borrowed = rng.integers(len(known), size=len(codes))
            return known[np.where(codes < 0, borrowed, codes)]

        layout, rows = self.layout, new.rows
        own = self._forecast_parameters(draw)
        whitening = self._whitening_as_last(own)
        noise, of_entities, of_periods = self._draw_the_rest(whitening, errors, None, rng)
        effects = effects_of(rows.codes, of_entities)
        weighted = noise(len(effects))
        if (rho := own.get(RHO)) is not None:
            before = rows.previous
            latest = errors[before] - effects - of_periods[self._period_codes[before]]
            latest *= np.sqrt(layout.weights[before] / layout.sampling_weights[before])[:, None]
            carried = np.where(rows.gaps > 0, rho**rows.gaps, 0.0)[:, None]
            weighted = carried * latest + weighted * np.sqrt((1 - carried**2) / (1 - rho**2))
        if self.periods is not None:
            effects += effects_of(new.periods, of_periods)
        return effects + weighted / np.sqrt(rows.weights)[:, None]

    # With no draws

    def _large_sample_law(self, domain: Domain) -> EstimateLaw:
        return super().estimate_law(domain)

    def estimate_law(self, domain: Domain) -> EstimateLaw:
        """With ``p`` coefficients to each of ``m`` equations, a t with ``n - p - m + 1`` degrees.

        That is the posterior if all have the same regressors (Zellner 1971, chapter 8).
        """
        equations = len(self.equations.names)
        left = max(1.0, self.freedom - len(self.coefficient_names) / equations - equations + 1)
        widening = float(np.sqrt(self.freedom / left))
        return self._large_sample_law(domain)._replace(freedom=left, widening=widening)

    # The test of the conditions

    def small_sample_factors(self, binding: int) -> tuple[float, float]:
        """For ``k`` coefficients, ``m`` equations and ``q`` restrictions; see docs/results.md."""
        k, m, q = len(self.coefficient_names), len(self.equations.names), binding
        bartlett = (self.freedom - k / m - (m - q / m + 1) / 2) / self.layout.rows
        return bartlett, (1 - k / (self.freedom * m)) / max(1, q)

    def resampler(self, rows: LinearRows) -> tuple[Resampler, str]:
        profile = LinearProfile.of(self.whitening(), rows)
        _, equations, count = profile.regression.design.shape
        # The residuals understate the errors, by the coefficients that each equation has fitted.
        scatter = profile.regression.scatter(np.zeros(count))
        resample = normal_resampler(
            profile.regression, scatter / (self.freedom - count / equations)
        )

        def draw(rng: np.random.Generator) -> LinearProfile:
            return LinearProfile(resample(rng), profile.rows, 0.0)

        return draw, "parametric bootstrap"
