"""The Hit-and-Run step, and the Gibbs sampler for frontiers that is built on it."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from pymc_regularity.base.arrays import Array
from pymc_regularity.model.frontiers.two_piece_normal import TwoPieceNormalRV
from pymc_regularity.model.steps.steps import SHARED_STATISTICS, ChainStep
from pymc_regularity.model.target.target import Target
from pymc_regularity.model.terms.constraint import free_parents, is_claimed
from pymc_regularity.numerics.chains.chain import Chain, scattered_start
from pymc_regularity.numerics.chains.frontier_gibbs import FrontierArrays, FrontierChain
from pymc_regularity.numerics.chains.hit_and_run import HitAndRunChain, TwoPieceRegression
from pymc_regularity.numerics.likelihoods.regression import Regression
from pymc_regularity.numerics.optimisation.densities import start_near
from pymc_regularity.numerics.optimisation.projection import Projector
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.numerics.walls.mapped import affine_form


def _two_piece_observations(model: Any) -> list[Any]:
    return [rv for rv in model.observed_RVs if isinstance(rv.owner.op, TwoPieceNormalRV)]


class _ExactConditional:
    """A linear two-piece normal regression under normal or flat priors, at the current scales."""

    def __init__(
        self, target: Target, observed: Any, priors: list[Any], offset: Array, design: Array
    ) -> None:
        values = np.ravel(target.model.rvs_to_values[observed].eval())
        self.design, self.response = np.ascontiguousarray(design), values - offset
        self.scales = target.interpret(pt.stack([s.ravel()[0] for s in observed.owner.inputs[3:]]))
        gradient = pt.grad(
            target.log_density_graph(priors), target.flat, disconnected_inputs="ignore"
        )
        self.prior_gradient = target.compile([gradient])

    def __call__(self) -> TwoPieceRegression:
        origin = np.zeros(self.design.shape[1])
        [pull] = self.prior_gradient(origin)
        precision = np.array([pull - self.prior_gradient(axis)[0] for axis in np.eye(len(origin))])
        left, right = self.scales(origin) ** -2.0
        return TwoPieceRegression(self.design, self.response, left, right, precision, pull)

    @staticmethod
    def find(target: Target, dimensions: int) -> _ExactConditional | None:
        terms = target.terms()
        observations = [rv for rv in _two_piece_observations(target.model) if rv in terms]
        if len(observations) != 1:
            return None
        [observed] = observations
        mu, *scales = observed.owner.inputs[2:]
        priors = [term for term in terms if term is not observed]
        normal = all(
            term in target.rvs
            and type(term.owner.op).__name__ in ("NormalRV", "MvNormalRV")
            and not any(map(target.depends, term.owner.inputs))
            for term in priors
        )
        plain = all(target.model.rvs_to_transforms[rv] is None for rv in target.rvs)
        if not (normal and plain) or any(
            target.depends(s) or not all(s.broadcastable) for s in scales
        ):
            return None
        shape = target.model.rvs_to_values[observed].eval().shape
        mean = target.interpret(pt.broadcast_to(mu, shape).ravel())
        affine = None if mean.names else affine_form(mean, dimensions)
        return None if affine is None else _ExactConditional(target, observed, priors, *affine)


class HitAndRun(ChainStep):
    """Moves along random lines, one for each coefficient, whose directions adapt in tuning.

    For a linear ``TwoPieceNormal`` regression with normal or flat priors, each move is an exact
    draw from the conditional along its line (``exact`` is then True); elsewhere it is a slice
    move. With a ``RegularityConstraint`` it keeps to the regular chord. By default it takes a
    regression's coefficients, or constrained ones, and leaves other variables to PyMC.
    """

    name = "hit_and_run"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = SHARED_STATISTICS

    def _default_variables(self, model: Any) -> list[Any]:
        means = [rv.owner.inputs[2] for rv in _two_piece_observations(model)]
        parents = {
            rv for mean in means for rv in free_parents(model, mean) if rv.dtype.startswith("float")
        }
        chosen = [rv for rv in model.free_RVs if rv in parents or is_claimed(rv)]
        return chosen or super()._default_variables(model)

    def _prepare(self) -> None:
        super()._prepare()
        self._conditional = _ExactConditional.find(self.target, len(self.start.point))
        self.exact = self._conditional is not None

    def _new_chain(self) -> Chain:
        return HitAndRunChain(*self._problem(), self._conditional)  # type: ignore[call-arg]


class FrontierGibbs(ChainStep):
    """For the model of ``fit_frontier``: all of beta, omega and gamma, in one compiled kernel."""

    name = "frontier_gibbs"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = SHARED_STATISTICS | {"walls": (np.int64, [])}

    def __init__(self, vars: Any, *, arrays: FrontierArrays, domain: Domain, **kwargs: Any) -> None:
        self.arrays, self.domain = arrays, domain
        super().__init__(vars, **kwargs)

    def _prepare(self) -> None:
        design, response = self.arrays[:2]
        self.density = normal = Regression(
            design[:, None, :].copy(), response[:, None].copy(), len(response)
        )
        estimate = normal.least_squares(np.eye(1))[0]
        scale = normal.least_squares(normal.scatter(estimate) / normal.rows)[1]
        projector = Projector(self.domain)
        mode = projector.project(estimate, scale, 1e-4)
        if mode is None:
            raise projector.infeasible(estimate, scale)
        self._coefficients = start_near(normal, mode, scale, projector)
        omega = 2 * np.sqrt(normal.scatter(self._coefficients.point).item() / normal.rows)
        self.start = self._coefficients._replace(
            point=np.append(self._coefficients.point, [np.log(omega), 0.0])
        )

    def _first_point(self, given: Array) -> Array:
        beta = scattered_start(self._coefficients, self.domain, self.density, self.rng)
        return np.append(beta, self.start.point[-2:] + self.rng.uniform(-0.5, 0.5, 2))

    def _new_chain(self) -> Chain:
        return FrontierChain(self.arrays, self.density, self.domain, self._coefficients)
