"""The check that a step's density and domain are the model's own."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import ParameterValueError
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_regularity.base.interrupts import call_uninterrupted
from pymc_regularity.base.types import Array, Graph
from pymc_regularity.calculus.interpreter import Interpreter
from pymc_regularity.model.compat import observed_variables
from pymc_regularity.model.target.vector import Point
from pymc_regularity.model.terms.indicator import indicator_of
from pymc_regularity.numerics.optimisation.peaks import HALVINGS

NEAR = (0.0, 0.2, 0.6)  # standard deviations from the start, at which densities are compared
FAR = (2.0, 5.0, 20.0, 100.0)  # and at which only the walls are
# In log density. The last part is relative, for the rounding in a sum over many rows.
TOLERANCE = {"float64": (2e-3, 1e-9), "float32": (5e-2, 1e-5)}


def model_state(model: pm.Model) -> list[object]:
    """A snapshot of a model, which changes when its data are set or terms are added."""
    observed = observed_variables(model)
    terms = [*model.free_RVs, *observed, *model.potentials]
    graphs = [*terms, *(model.rvs_to_values[rv] for rv in observed)]
    shared = [
        v
        for v in ancestors(graphs)
        if isinstance(v, SharedVariable) and isinstance(v, TensorVariable)
    ]
    values = (np.asarray(variable.get_value(borrow=True)) for variable in shared)
    return [len(terms), *((value.shape, value.tobytes()) for value in values)]


class _Terms:
    """Some of the model's log densities at a point, without compiling if that can be avoided."""

    def __init__(self, model: pm.Model, terms: Sequence[Graph]) -> None:
        self.inputs = model.value_vars
        self.graph = pt.stack([term.sum() for term in terms]) if terms else pt.zeros(0)
        self.function: Callable[..., Array] = Interpreter(self.inputs, self.graph)

    def __call__(self, point: Point) -> Array:
        values = [np.asarray(point[value.name]) for value in self.inputs]
        try:
            return call_uninterrupted(self.function, tuple(values))
        except (ParameterValueError, np.linalg.LinAlgError):
            return np.full(self.graph.type.shape, -np.inf)
        except Exception:
            if not isinstance(self.function, Interpreter):
                raise
            # Some operations can only be compiled.
            self.function = compile_graph(self.inputs, self.graph, on_unused_input="ignore")
            return self(point)


class ModelCheck:
    """Compares what a step samples with the model's own log density, at a few points."""

    def __init__(self, model: pm.Model, terms: Sequence[Graph]) -> None:
        """``terms`` are all of the model's log densities, as graphs of its value variables."""
        self._all = _Terms(model, terms)
        self._walls = _Terms(model, [term for term in terms if indicator_of(term)])

    def verify(
        self,
        log_density: Callable[[Array], float],
        contains: Callable[[Array], bool],
        point_at: Callable[[Array], Point],
        center: Array,
        scale: Array,
    ) -> None:
        """Raise ``ValueError`` if the step and the model disagree around ``center``.

        They must agree on which points are regular, and on the log density up to a constant.
        ``log_density`` is the step's, with the Jacobian that the model's has. ``point_at`` turns a
        flat vector into the model's point.
        """
        rng = np.random.default_rng(0)
        near, far = (
            [center + distance * scale @ rng.standard_normal(len(center)) for distance in distances]
            for distances in (NEAR, FAR)
        )
        with np.errstate(all="ignore"):
            # Another step's constraint may still be at its irregular start.
            ours = np.isfinite(self._walls(point_at(center)))
            for x in (*near, *far):
                point = point_at(x)
                in_range = all(np.isfinite(value).all() for value in point.values())
                if in_range and contains(x) != np.isfinite(self._walls(point)[ours]).all():
                    _refuse("the set of regular coefficients")
            # One regular point alone would always agree, as the density has a free constant.
            near = [_drawn_inside(x, center, contains) for x in near]
            theirs = np.array([self._all(point_at(x)) for x in near])
            heights = np.array([log_density(x) for x in near])
        counted = np.isfinite(theirs[0]) | np.isfinite(theirs).any(axis=0)
        compared = np.isfinite(heights) & [contains(x) for x in near]
        totals = theirs[compared][:, counted].sum(axis=1)
        absolute, relative = TOLERANCE[pytensor.config.floatX]
        if compared.any():
            size = np.abs(theirs[compared][:, counted]).sum(axis=1).max()
            if not np.ptp(totals - heights[compared]) <= absolute + relative * size:
                _refuse("the log density")


def _drawn_inside(x: Array, center: Array, contains: Callable[[Array], bool]) -> Array:
    """``x`` if it is regular, or else a regular point on its line through ``center``."""
    for fraction in 0.5 ** np.arange(HALVINGS):
        for point in (center + fraction * (x - center), center - fraction * (x - center)):
            if contains(point):
                return point
    return x


def _refuse(what: str) -> None:
    raise ValueError(
        f"This step and the model disagree on {what}, so its draws would be wrong. That happens if "
        "the log density is random, as with minibatches, or if a condition or an operation changes "
        "between calls. If neither is so, it is a fault of this package: please report it."
    )
