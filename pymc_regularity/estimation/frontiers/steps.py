"""The steps for the models of ``fit_frontier``, which use compiled densities of their own."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from scipy.linalg import block_diag

from pymc_regularity.base.types import Array
from pymc_regularity.estimation.frontiers.state_posterior import StatePosterior
from pymc_regularity.model.steps.base import SHARED_STATISTICS, ChainStep, StatisticTypes, Variables
from pymc_regularity.model.steps.steps import Reflect
from pymc_regularity.model.target.vector import FlatVector, Point
from pymc_regularity.numerics.chains.chain import Chain, Problem
from pymc_regularity.numerics.chains.frontier_gibbs import FrontierArrays, FrontierChain
from pymc_regularity.numerics.likelihoods.regression import Regression
from pymc_regularity.numerics.optimisation.likelihoods import nearest_peak
from pymc_regularity.numerics.optimisation.projection import Projector
from pymc_regularity.numerics.optimisation.starts import Start, start_near
from pymc_regularity.numerics.optimisation.survey import Place, Survey
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.numerics.walls.mapped import over_states
from pymc_regularity.numerics.walls.working_set import WorkingSet

SCALE_SPREAD = 0.3  # of the chains' first log omega and logit gamma


class FrontierGibbs(ChainStep):
    """All of beta, omega and gamma, in one compiled kernel."""

    name = "frontier_gibbs"
    takes_initvals = False
    stats_dtypes_shapes: ClassVar[StatisticTypes] = SHARED_STATISTICS | {"walls": (np.int64, [])}

    def __init__(
        self,
        vars: Variables,
        *,
        arrays: FrontierArrays,
        domain: Domain,
        survey: Survey,
        **kwargs: Any,
    ) -> None:
        self.survey = survey
        self.arrays = arrays
        self.domain = domain
        super().__init__(vars, **kwargs)

    def _prepare(self, point: Point) -> None:
        design, response = self.arrays[:2]
        normal = Regression(design[:, None, :].copy(), response[:, None].copy(), len(response))
        peak = nearest_peak(normal, normal.least_squares(np.eye(1))[0], Projector(self.domain))
        self.vector = FlatVector(self.model, self.vars, point)
        self.problem = Problem(normal, self.domain, start_near(normal, peak))
        self._log_omega = np.log(2 * np.sqrt(normal.covariance(self.problem.start.point).item()))

    def _checked_problem(self) -> Problem:
        beta, scale, _ = self.problem.start
        domain = over_states(self.domain, len(beta), len(beta) + 2)
        state = np.append(beta, [self._log_omega, 0.0])
        start = Start(state, block_diag(scale, SCALE_SPREAD * np.eye(2)), WorkingSet(domain))
        return Problem(self.arrays.log_posterior, domain, start)

    def _problem_at(self, place: Place) -> Problem:
        count = len(self.problem.start.point)
        start = self.problem.start._replace(point=place.point[:count])
        return self.problem._replace(start=start)

    def _new_chain(self, problem: Problem) -> Chain:
        return FrontierChain(self.arrays, problem)


class FrontierReflect(Reflect):
    """Moves the state of a ``StatePosterior``, which may be shifted from the model's variables."""

    takes_initvals = False

    def __init__(self, vars: Variables, *, posterior: StatePosterior, **kwargs: Any) -> None:
        self.posterior = posterior
        self._latest = (b"", np.zeros(0))
        super().__init__(vars, **kwargs)

    def _prepare(self, point: Point) -> None:
        self.vector = FlatVector(self.model, self.vars, point)
        self.problem = self.posterior.problem
        self.survey = self.posterior.survey

    def _state_of(self, point: Point) -> Array:
        flat = self.vector.ravel(point)
        # The way back is not exact in rounding, and a block of draws needs its own last state.
        return (
            self._latest[1]
            if flat.tobytes() == self._latest[0]
            else self.posterior.shifted(flat, -1.0)
        )

    def _point_at(self, x: Array, point: Point) -> Point:
        flat = self.posterior.shifted(x, 1.0)
        self._latest = flat.tobytes(), x
        return self.vector.unravel(flat, point)
