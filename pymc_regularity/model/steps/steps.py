"""PyMC step methods for constrained models: thin adapters around the kernels' chains."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from rich.progress import TextColumn
from rich.table import Column

from pymc_regularity.base.arrays import Array
from pymc_regularity.base.errors import SamplerWarning
from pymc_regularity.model.target.target import Point, Target
from pymc_regularity.model.terms.constraint import is_claimed
from pymc_regularity.numerics.chains.accept_reject import AcceptRejectChain
from pymc_regularity.numerics.chains.chain import Chain, Statistics, scattered_start
from pymc_regularity.numerics.chains.random_walk import RULES, RandomWalkChain
from pymc_regularity.numerics.chains.reflection import ReflectingChain
from pymc_regularity.numerics.likelihoods.regression import Regression

SHARED_STATISTICS: dict[str, Any] = {"acceptance": (np.float64, []), "irregular": (np.int64, [])}


def require_count(name: str, value: int | None) -> None:
    if value is not None and (value != int(value) or value < 1):
        raise ValueError(f"{name} must be a whole number from 1 up, not {value!r}.")


def _shown(statistics: Statistics) -> Statistics:
    return {key: statistics[key] for key in SHARED_STATISTICS}


class ChainStep(BlockedStep):
    """Runs one ``Chain`` for each of PyMC's chains, from an interior start of its own."""

    needs_gradient = False
    _state_class = StepMethodState

    def __init__(
        self,
        vars: Any = None,
        *,
        model: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        rng: Any = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        vars = self._default_variables(model) if vars is None else vars
        self.vars = get_value_vars_from_user_vars(vars, model)
        if discrete := [v.name for v in self.vars if not v.dtype.startswith("float")]:
            raise ValueError(
                f"{type(self).__name__} cannot sample the discrete variables {discrete}. Leave "
                "them to PyMC."
            )
        self.rng, self.tune = get_random_generator(rng), True
        self.target = Target(
            model, self.vars, initial_point or model.initial_point(), compile_kwargs
        )
        self._prepare()
        self._chain: Chain | None = None
        # One move now compiles the kernels before processes fork, and lets errors surface here.
        self._new_chain().step(self.start.point.copy(), np.random.default_rng(0), True)

    def _default_variables(self, model: Any) -> list[Any]:
        claimed = [rv for rv in model.free_RVs if is_claimed(rv)]
        return claimed or [rv for rv in model.free_RVs if rv.dtype.startswith("float")]

    def _prepare(self) -> None:
        self.density = self.target.density(self.needs_gradient)
        self.start = self.target.start(self.density)

    def _problem(self) -> tuple[Any, ...]:
        return self.density, self.target.domain, self.start, bool(self.target.others)

    def _new_chain(self) -> Chain:
        raise NotImplementedError

    def _first_point(self, given: Array) -> Array:
        """The given point if it is well inside and plausible, as ``initvals`` may be; else ours."""
        domain, start = self.target.domain, self.start
        nudges = 1e-6 * np.vstack([start.scale.T, -start.scale.T])
        plausible = self.density(given)[0] > self.density(start.point)[0] - 10 * len(given)
        chosen = (
            given.any() and plausible and all(domain.contains(given + nudge) for nudge in nudges)
        )
        return given if chosen else scattered_start(start, domain, self.density, self.rng)

    def step(self, point: Point) -> tuple[Point, list[Statistics]]:
        x = self.target.ravel(point)
        if self._chain is None:
            self._chain, x = self._new_chain(), self._first_point(x)
        x, statistics = self._chain.step(x, self.rng, self.tune)
        return self.target.unravel(x, point), [statistics]

    def set_rng(self, rng: Any) -> None:
        """PyMC 5 begins each chain with this."""
        self.rng, self.tune, self._chain = get_random_generator(rng, copy=False), True, None

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """PyMC 6 begins each chain with this."""
        self.set_rng(rng)

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[Any], dict[str, list[float]]]:
        columns = [
            TextColumn("{task.fields[acceptance]:.2f}", table_column=Column("Accept", ratio=1)),
            TextColumn("{task.fields[irregular]:.0f}", table_column=Column("Irregular", ratio=1)),
        ]
        return columns, {key: [0] * n_chains for key in SHARED_STATISTICS}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[[Statistics], Statistics]]:
        return (_shown,)


class Reflect(ChainStep):
    """Hamiltonian Monte Carlo that bounces off the walls: what a bare ``pm.sample()`` uses.

    Parameters
    ----------
    vars
        By default, the variables that the constrained coefficients are built from.
    target_accept
        The acceptance rate that the step size is tuned to: by default 0.88, or 0.65 if some
        condition can only be evaluated at points.
    moves
        Trajectories for each stored draw. By default, enough for nearly independent draws.
    """

    name = "reflect"
    needs_gradient = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = SHARED_STATISTICS | dict.fromkeys(
        ("bounces", "gradients", "walls"), (np.int64, [])
    )

    def __init__(
        self,
        vars: Any = None,
        *,
        target_accept: float | None = None,
        moves: int | None = None,
        **kwargs: Any,
    ) -> None:
        if target_accept is not None and not 0 < target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept}.")
        require_count("moves", moves)
        self.target_accept, self.moves = target_accept, moves
        super().__init__(vars, **kwargs)

    def _new_chain(self) -> Chain:
        return ReflectingChain(*self._problem(), self.target_accept, self.moves)  # type: ignore[call-arg]

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Any:
        return Competence.IDEAL if is_claimed(var) and has_grad else Competence.INCOMPATIBLE


class MHARA(ChainStep):
    """The Metropolis-Hastings accept-reject algorithm of the papers: a random walk.

    Parameters
    ----------
    irregular
        What follows an irregular proposal. ``"reject"`` stays put. ``"redraw"`` draws again, with
        the correction that makes that exact. ``"redraw-uncorrected"`` is the rule as printed by
        Wolff, Heckelei and Mittelhammer (2004); it is biased.
    moves
        Proposals for each stored draw; by default, as many as there are coefficients.
    covariance
        A fixed covariance (or variance) of the proposals. By default it and its scale are tuned.
    """

    name = "mhara"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = SHARED_STATISTICS | {"scale": (np.float64, [])}

    def __init__(
        self,
        vars: Any = None,
        *,
        irregular: str = "reject",
        moves: int | None = None,
        covariance: Any = None,
        **kwargs: Any,
    ) -> None:
        if irregular not in RULES:
            raise ValueError(f"irregular must be one of {RULES}, not {irregular!r}.")
        require_count("moves", moves)
        if irregular == "redraw-uncorrected":
            warnings.warn(
                "The uncorrected redraw is biased away from the walls. Use irregular='reject' or "
                "'redraw' for inference.",
                SamplerWarning,
                stacklevel=2,
            )
        self.irregular, self.moves, self.covariance = irregular, moves, covariance
        super().__init__(vars, **kwargs)

    def _new_chain(self) -> Chain:
        density, domain, start, conditional = self._problem()
        count, adapt = len(start.point), self.covariance is None
        if not adapt:
            given = np.asarray(self.covariance, dtype=float)
            matrix = given * np.eye(count) if given.shape in ((), (count,)) else given
            if matrix.shape != (count, count) or not np.linalg.eigvalsh(matrix)[0] > 0:
                raise ValueError(
                    f"covariance must be a positive definite {count} by {count} matrix."
                )
            start = start._replace(scale=np.linalg.cholesky(matrix))
        return RandomWalkChain(
            density, domain, start, conditional, self.irregular, self.moves or count, adapt
        )

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Any:
        return Competence.IDEAL if is_claimed(var) and not has_grad else Competence.INCOMPATIBLE


class GibbsAcceptReject(ChainStep):
    """Terrell's (1996) sampler: unrestricted draws, with the irregular ones dropped.

    The draws are Gibbs sweeps for a linear ``DemandSystem`` with flat coefficients, and
    Hamiltonian moves otherwise. ``1 / (1 + irregular.mean())`` estimates the probability of
    regularity. It gives up after ``max_tries`` irregular draws in a row.
    """

    name = "gibbs_accept_reject"
    needs_gradient = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = SHARED_STATISTICS

    def __init__(self, vars: Any = None, *, max_tries: int = 25_000, **kwargs: Any) -> None:
        require_count("max_tries", max_tries)
        self.max_tries = max_tries
        super().__init__(vars, **kwargs)
        if isinstance(self.density, Regression):
            # The first sweeps stay near the regular start. A longer trial shows a hopeless case
            # here, rather than in another process.
            chain, x, rng = self._new_chain(), self.start.point, np.random.default_rng(0)
            for _ in range(30):
                x = chain.step(x, rng, True)[0]

    def _new_chain(self) -> Chain:
        return AcceptRejectChain(*self._problem(), self.max_tries)  # type: ignore[call-arg]


STEP_METHODS.extend([Reflect, MHARA])
