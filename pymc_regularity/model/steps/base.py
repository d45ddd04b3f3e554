"""What our PyMC steps share: each runs one of the kernels' chains for each of PyMC's."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from pickle import PicklingError
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from rich.progress import TextColumn
from rich.table import Column

from pymc_regularity.base.errors import SamplerWarning, warn
from pymc_regularity.base.interrupts import call_uninterrupted
from pymc_regularity.base.progress import activity
from pymc_regularity.base.pymc_bar import let_output_take_the_bar
from pymc_regularity.base.types import Array, Graph, Options, Seed
from pymc_regularity.model.callers import is_called_from
from pymc_regularity.model.graphs import is_continuous
from pymc_regularity.model.processes import script_is_unguarded
from pymc_regularity.model.recorded import DATA_CHECKSUM, data_checksum
from pymc_regularity.model.target.claims import coefficient_variables
from pymc_regularity.model.target.model_check import ModelCheck, model_state
from pymc_regularity.model.target.target import Target
from pymc_regularity.model.target.vector import FlatVector, Point
from pymc_regularity.model.terms.indicator import Indicator
from pymc_regularity.numerics.chains.chain import Chain, Problem, Statistics
from pymc_regularity.numerics.chains.jumps import JUMPS, JumpingChain, Stepper, StretchingChain
from pymc_regularity.numerics.optimisation.starts import PLAUSIBLE, scattered_point
from pymc_regularity.numerics.optimisation.survey import Place, Survey, warn_of_other_peaks

StatisticTypes: TypeAlias = dict[str, tuple[type, list[int]]]
Variables: TypeAlias = Graph | Sequence[Graph] | None
# Each draw records it, so that a summary can still say so after the step and its warning are gone.
MASS_ELSEWHERE = "mass_elsewhere"
MOVED = "moved"  # likewise
SHOWN_STATISTICS: StatisticTypes = {"acceptance": (np.float64, []), "irregular": (np.int64, [])}
SHARED_STATISTICS: StatisticTypes = SHOWN_STATISTICS | {
    MASS_ELSEWHERE: (np.float64, []),
    JUMPS: (np.int64, []),
    MOVED: (np.float64, []),
    DATA_CHECKSUM: (np.int64, []),
}


def _shown(statistics: Statistics) -> Statistics:
    return {key: statistics[key] for key in SHOWN_STATISTICS}


class ChainStep(BlockedStep):
    """The base of the package's PyMC steps. A subclass says which ``Chain`` to run.

    Each chain starts at an interior point of its own, once the step is found to agree with the
    model. The arguments are those that PyMC's own steps take.
    """

    needs_gradient = False
    takes_initvals = True
    takes_further_moves = True  # between peaks, and along heavy tails
    stats_dtypes_shapes: ClassVar[StatisticTypes] = SHARED_STATISTICS
    _state_class = StepMethodState

    vector: FlatVector
    problem: Problem
    survey: Survey

    @property
    def mass_elsewhere(self) -> float:
        """The approximate share of the target that is on other peaks than the highest."""
        return self.survey.mass_elsewhere

    @activity("preparing the sampler")
    def __init__(
        self,
        vars: Variables = None,
        *,
        model: pm.Model | None = None,
        initial_point: Point | None = None,
        compile_kwargs: Options | None = None,
        rng: Seed = None,
        blocked: bool = True,
    ) -> None:
        self.model = model = pm.modelcontext(model).root
        chosen = self._default_variables(model) if vars is None else vars
        self.vars = get_value_vars_from_user_vars(chosen, model)
        if discrete := [value.name for value in self.vars if not is_continuous(value)]:
            raise ValueError(
                f"{type(self).__name__} cannot sample the discrete variables {discrete}. Leave "
                "them to PyMC."
            )
        self.rng = get_random_generator(rng)
        self.tune = True
        self.compile_kwargs = compile_kwargs
        self._chain: Stepper | None = None
        point = initial_point or call_uninterrupted(model.initial_point, ())
        self._read_model(point)
        # One move now compiles the kernels before processes fork, and lets errors surface here.
        self._verify(point)
        rng = np.random.default_rng(0)
        self._new_chain(self.problem).step(
            scattered_point(*self._checked_problem()[:3], rng), rng, True
        )

    def _default_variables(self, model: pm.Model) -> list[Graph]:
        return coefficient_variables(model) or [rv for rv in model.free_RVs if is_continuous(rv)]

    def _read_model(self, point: Point) -> None:
        self._state = model_state(self.model)
        self._indicators: list[Indicator] = []
        self._prepare(point)
        warn_of_other_peaks(self.mass_elsewhere)
        self._of_the_model = {
            MASS_ELSEWHERE: self.mass_elsewhere,
            JUMPS: 0,
            MOVED: self.survey.moved,
            DATA_CHECKSUM: data_checksum(self.model),
        }
        self._model_check = ModelCheck(self.model, self._model_terms())

    def _model_terms(self) -> list[Graph]:
        target = getattr(self, "target", None)
        return self.model.logp(sum=False) if target is None else target.all_terms

    def _prepare(self, point: Point) -> None:
        """Set ``vector``, ``problem`` and ``survey``."""
        arguments = self.model, self.vars, point, self.compile_kwargs, self.needs_gradient
        target = Target(*arguments)
        if steep := target.near_steep_bounds():
            target = Target(*arguments, transformed=steep)
        self.target = target
        self.vector = target.vector
        self.problem = target.problem
        self._indicators = [constraint.indicator for constraint in target.constraints]
        self.survey = target.survey

    @abstractmethod
    def _new_chain(self, problem: Problem) -> Chain:
        """A fresh chain, with nothing learned yet."""

    def _problem_at(self, place: Place) -> Problem:
        start = self.problem.start._replace(point=place.point, scale=place.scale)
        return self.problem._replace(start=start)

    def _new_stepper(self, home: int) -> Stepper:
        """For a chain that begins at the place ``home``, with any further moves that it needs."""
        places, heavy = self.survey.places, self.survey.heavy
        problems = [self.problem, *map(self._problem_at, places[1:])]
        # Another step's variables would move the ground under the chains that wait.
        jumps = len(problems) > 1 and not self.problem.conditional
        if not (self.takes_further_moves and (jumps or heavy)):
            return self._new_chain(problems[home])
        chains = [self._new_chain(problem) for problem in problems]
        for chain in chains:
            chain.draws_ahead = 1
        whole = self._checked_problem()
        stepper: Stepper = JumpingChain(whole, places, chains, home) if jumps else chains[home]
        return StretchingChain(whole, heavy, stepper) if heavy else stepper

    def _state_of(self, point: Point) -> Array:
        return self.vector.ravel(point)

    def _point_at(self, x: Array, point: Point) -> Point:
        return self.vector.unravel(x, point)

    def _checked_problem(self) -> Problem:
        """The problem over the whole state."""
        return self.problem

    def _verify(self, point: Point) -> None:
        density, domain, start, _ = self._checked_problem()
        self._model_check.verify(
            lambda x: density(x)[0] + self.vector.log_jacobian(self._point_at(x, point)),
            domain.contains,
            lambda x: self._point_at(x, point),
            start.point,
            start.scale,
        )

    def _can_start_at(self, given: Array) -> bool:
        """Whether it is well inside and plausible, as ``initvals`` may be."""
        density, domain, start, _ = self._checked_problem()
        plausible = density(given)[0] > density(start.point)[0] - 2 * PLAUSIBLE * len(given)
        nudged = given + 1e-6 * np.vstack([start.scale.T, -start.scale.T])
        return bool(given.any() and plausible and domain.contains_each(nudged).all())

    def _first_point(self, given: Array) -> tuple[Array, int]:
        """And its place. Ours is scattered around a place, drawn by its share of the mass."""
        density, domain, start, _ = self._checked_problem()
        places = self.survey.places
        if self.takes_initvals and self._can_start_at(given):
            gaps = [np.linalg.norm(np.linalg.solve(p.scale, given - p.point)) for p in places]
            return given, int(np.argmin(gaps)) if places else 0
        home = 0
        if places:
            shares = np.array([place.share for place in places])
            home = int(self.rng.choice(len(shares), p=shares / shares.sum()))
        if home and domain.contains(places[home].point):
            start = start._replace(point=places[home].point, scale=places[home].scale)
        return scattered_point(density, domain, start, self.rng), home

    def _begin_chain(self, point: Point) -> Array:
        for indicator in self._indicators:
            indicator.excuse_start(False)
        given = self._state_of(point) if self._state == model_state(self.model) else None
        density, domain, start, conditional = self.problem
        # The data have changed; or other variables have, and taken the walls with them.
        if given is None or (
            conditional and not (domain.contains(start.point) and density(start.point)[0] > -np.inf)
        ):
            self._read_model(point)
            given = self._state_of(point)
        self._verify(point)
        x, home = self._first_point(given)
        self._chain = self._new_stepper(home)
        return x

    def step(self, point: Point) -> tuple[Point, list[Statistics]]:
        """PyMC's next point after ``point``, and its statistics. The first call starts a chain."""
        x = self._begin_chain(point) if self._chain is None else self._state_of(point)
        assert self._chain is not None
        x, statistics = self._chain.step(x, self.rng, self.tune)
        return self._point_at(x, point), [self._of_the_model | statistics]

    def set_rng(self, rng: Seed) -> None:
        """PyMC 5 begins each chain with this."""
        self.rng = get_random_generator(rng, copy=False)
        self.tune = True
        self._chain = None
        for indicator in self._indicators:
            indicator.excuse_start(True)

    def setup_chain(self, rng: Seed, tune: int, draws: int) -> None:
        """PyMC 6 begins each chain with this."""
        self.set_rng(rng)

    def __getstate__(self) -> dict[str, Any]:
        if is_called_from("pymc.sampling.parallel") and script_is_unguarded():
            warn(
                "The chains will run one after another: other processes would run this script "
                'again. For parallel chains, put its work under if __name__ == "__main__":',
                SamplerWarning,
            )
            raise PicklingError("The script has no guard.")  # PyMC then samples in this process
        # A fresh process cannot build the log density of a CustomDist, so catch up here.
        if self._state != model_state(self.model):
            self._read_model(call_uninterrupted(self.model.initial_point, ()))
        return vars(self) | {"_chain": None}

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[TextColumn], dict[str, list[float]]]:
        let_output_take_the_bar()  # PyMC asks for the columns just before it draws one
        columns = [
            TextColumn("{task.fields[acceptance]:.2f}", table_column=Column("Accept", ratio=1)),
            TextColumn("{task.fields[irregular]:.0f}", table_column=Column("Irregular", ratio=1)),
        ]
        return columns, {key: [0] * n_chains for key in SHOWN_STATISTICS}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[[Statistics], Statistics]]:
        return (_shown,)
