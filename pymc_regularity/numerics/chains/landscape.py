"""A density and its curved walls under one metric, wired to the integrator in the fastest way."""

from collections.abc import Sequence

import numpy as np

from pymc_regularity.base.interrupts import safe_point
from pymc_regularity.base.types import Array
from pymc_regularity.numerics.chains.forces import (
    CompiledSource,
    MachineCode,
    MayBeCompiled,
    Probe,
    PythonSource,
    RegressionSource,
    RoutineSource,
    Source,
)
from pymc_regularity.numerics.chains.leapfrog import Outcome, Plan, run_moves
from pymc_regularity.numerics.likelihoods.regression import Regression, new_workspace
from pymc_regularity.numerics.linear.routines import Routine, joined
from pymc_regularity.numerics.optimisation.peaks import Density
from pymc_regularity.numerics.walls.domain import NormalFunction
from pymc_regularity.numerics.walls.mapped import NonlinearWallNormal
from pymc_regularity.numerics.walls.motion import Walls, new_line


def _machine_code(function: object) -> MachineCode | None:
    return function.machine_code() if isinstance(function, MayBeCompiled) else None


def _run(source: Source, walls: Walls, plan: Plan) -> Outcome:
    outcome = Outcome(np.zeros(plan.velocities.shape), *np.zeros((7, len(plan.steps))))
    run_moves(source, walls, plan, outcome)
    return outcome


class Landscape:
    """A density and its curved walls, in the form that the integrator runs fastest.

    The density is that of ``center + scale @ u``, and trajectories are in ``u``. A regression,
    routines or a model's machine code run without Python. All else is called back at each step.
    """

    def __init__(
        self,
        density: Density,
        normal_functions: Sequence[NormalFunction],
        center: Array,
        scale: Array,
    ) -> None:
        self.density = density
        self.normal_functions = normal_functions
        self.probe = Probe(np.array(center), scale, *np.zeros((2, len(center))))
        self._without_python = (
            self._regression_source() or self._routine_source() or self._compiled_source()
        )

    def _regression_source(self) -> Source | None:
        if self.normal_functions or not isinstance(self.density, Regression):
            return None
        arrays = self.density.substitute(self.probe.center, self.probe.scale).arrays
        return RegressionSource(arrays, new_workspace(*arrays.response.shape))

    def _routine_source(self) -> Source | None:
        density: Density | None = self.density
        walls = joined(self.normal_functions)
        if isinstance(density, Regression) and walls is not None:
            density = density.as_routine(walls.to_argument)
        if not isinstance(density, Routine) or (walls is None and self.normal_functions):
            return None
        if walls is not None and not np.array_equal(walls.to_argument, density.to_argument):
            return None
        density_call, walls_call = density.as_call(), (walls or density).as_call()
        if density_call is None or walls_call is None:
            return None
        in_u = density.substitute(self.probe.center, self.probe.scale)
        center, scale = in_u.to_argument[:, 0].copy(), in_u.to_argument[:, 1:].copy()
        pull = in_u(np.zeros(scale.shape[1]))[1]
        pull = pull if np.isfinite(pull).all() else np.zeros(len(pull))
        return RoutineSource(
            density_call,
            walls_call._replace(address=0) if walls is None else walls_call,
            Probe(center, scale, *np.zeros((2, len(center)))),
            pull,
            scale @ pull,
            np.zeros(len(center)),
        )

    @property
    def takes_substeps(self) -> bool:
        """Whether its curved walls can be tested without the density."""
        return isinstance(self._without_python, RoutineSource) and bool(self.normal_functions)

    def _compiled_source(self) -> Source | None:
        code = _machine_code(self.density)
        if code is None:
            return None
        match self.normal_functions:
            case []:
                coefficient_walls = Walls.stack([], code.coefficients)
            case [NonlinearWallNormal() as only] if _machine_code(only.mapping) == code:
                coefficient_walls = only.walls
            case _:
                return None
        return CompiledSource(
            code,
            self.probe,
            coefficient_walls,
            new_line(coefficient_walls),
            np.empty(code.coefficients),
        )

    def _normal_at(self, x: Array) -> Array | float:
        for normal_function in self.normal_functions:
            normal = normal_function(x, self.probe.scale)
            if normal is not None:
                return normal if normal.any() else np.nan  # with no direction, the move is blocked
        return 0.0

    def _run_in_python(self, walls: Walls, plan: Plan) -> Outcome:
        density = self.density
        point = self.probe.point
        gradient = self.probe.gradient
        height = np.zeros(1)
        normal = np.zeros(len(point))

        def fill() -> None:
            safe_point()
            height[0], gradient[:] = density(point)
            if self.normal_functions and height[0] > -np.inf:
                normal[:] = self._normal_at(point)

        with np.errstate(all="ignore"):
            return _run(PythonSource(id(fill), self.probe, height, normal), walls, plan)

    def run(self, walls: Walls, plan: Plan) -> Outcome:
        """Make the moves of ``plan`` inside ``walls``, and say what each gave."""
        if self._without_python is not None:
            try:
                return _run(self._without_python, walls, plan)
            except np.linalg.LinAlgError:  # in Python, the density takes this for zero
                self._without_python = None
        return self._run_in_python(walls, plan)
