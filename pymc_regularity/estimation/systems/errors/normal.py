"""Normal errors that are correlated across equations, and independent across rows.

With a Jeffreys prior on their covariance and a flat one on any fixed effects, both integrate out.
The other normal laws build on this one.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.columns import row_labels
from pymc_regularity.base.types import Array, Graph
from pymc_regularity.estimation.layout import NewRows
from pymc_regularity.estimation.likelihood import BETA, Draws, Pointwise
from pymc_regularity.estimation.systems.densities import joint_log_density, row_log_densities
from pymc_regularity.estimation.systems.nonlinear import nonlinear_density
from pymc_regularity.estimation.systems.profile import LinearProfile, Profile
from pymc_regularity.estimation.systems.rows import LinearRows, residuals_of
from pymc_regularity.estimation.systems.system import OBSERVED, SystemLikelihood
from pymc_regularity.estimation.systems.terms import (
    INTEGRATED,
    Simulation,
    add_dimensions,
    jeffreys_covariance,
)
from pymc_regularity.estimation.systems.whitening import Whitening
from pymc_regularity.model.terms.marks import Observations
from pymc_regularity.numerics.inference.bootstrap import Resampler, normal_resampler
from pymc_regularity.numerics.optimisation.peaks import Density
from pymc_regularity.numerics.optimisation.starts import Start, start_near
from pymc_regularity.numerics.walls.domain import Domain


class Normal(SystemLikelihood):
    """With residuals ``E`` on ``n`` rows, the coefficients have density ``|E'E| ** (-n / 2)``."""

    name = "independent"
    discount = 3.0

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
        return nonlinear_density(self.equations, self.whitening())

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
        return Pointwise(OBSERVED, f"{OBSERVED}_row", labels, self._row_log_densities)

    def _row_log_densities(self, draws: Draws) -> Array:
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
        return values + equations.log_jacobian(equations.observed)

    # Simulation

    def _noise_and_effects(
        self,
        whitening: Whitening,
        errors: Array,
        covariance: Array | None,
        rng: np.random.Generator,
    ) -> tuple[Callable[[int], Array], Array]:
        """Draw what was integrated out: a source of innovations, and each entity's effects.

        A covariance that is not given is inverse Wishart, by Bartlett's decomposition.
        """
        size = errors.shape[1]
        if covariance is None:
            whitened = whitening(errors)
            bartlett = np.tril(rng.standard_normal((size, size)), -1)
            bartlett += np.diag(np.sqrt(rng.chisquare(self.freedom - np.arange(size))))
            root = np.linalg.cholesky(whitened.T @ whitened) @ np.linalg.inv(bartlett).T
        else:
            root = np.linalg.cholesky(covariance)

        def noise(count: int) -> Array:
            return rng.standard_normal((count, size)) @ root.T

        if not self.has_effects:
            return noise, np.zeros((self.layout.entities, size))
        spread = noise(self.layout.entities) / np.sqrt(whitening.precisions)
        return noise, whitening.best_effects(errors) + whitening.centred(spread)

    def draw_entity_effects(self, draw: Mapping[str, Array], rng: np.random.Generator) -> Array:
        if not self.has_effects:
            return super().draw_entity_effects(draw, rng)
        whitening = self.whitening({name: draw[name].item() for name in self.parameters})
        errors = residuals_of(self.equations, draw[BETA])
        return self._noise_and_effects(whitening, errors, None, rng)[1]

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
        given = None if integrated else covariance
        noise, effects = self._noise_and_effects(whitening, errors, given, rng)
        return effects[self.layout.codes] + whitening.colour(noise(self.layout.rows))

    def _continue(
        self, latest: Array, fresh: Array, own: Mapping[str, float], gaps: Array
    ) -> Array:
        """New rows' weighted errors, from innovations and the errors ``gaps`` periods before."""
        return fresh

    def forecast(
        self, errors: Array, draw: Mapping[str, Array], new: NewRows, rng: np.random.Generator
    ) -> Array:
        """An unknown entity borrows the effect of a known one, at random."""
        own = {name: draw[name].item() for name in self.parameters}
        whitening = self.whitening(own)
        noise, effects = self._noise_and_effects(whitening, errors, None, rng)
        borrowed = rng.integers(self.layout.entities, size=len(new.codes))
        effects = effects[np.where(new.codes < 0, borrowed, new.codes)]
        latest = (errors[new.previous] - effects) * whitening.roots[new.previous]
        weighted = self._continue(latest, noise(len(effects)), own, new.gaps)
        return effects + weighted / np.sqrt(new.weights)[:, None]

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
