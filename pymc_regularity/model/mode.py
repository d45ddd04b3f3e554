"""The regular posterior mode of any model."""

import numpy as np
import pymc as pm

from pymc_regularity.base.errors import SamplerWarning, warn
from pymc_regularity.base.interrupts import interrupts_held
from pymc_regularity.base.progress import activity
from pymc_regularity.base.types import Array
from pymc_regularity.calculus.interpreter import Interpreter
from pymc_regularity.model.graphs import is_continuous
from pymc_regularity.model.target.model_check import ModelCheck
from pymc_regularity.model.target.target import Target
from pymc_regularity.model.terms.indicator import constraints_of
from pymc_regularity.numerics.optimisation.densities import EXACT, density_peaks
from pymc_regularity.numerics.optimisation.peaks import Peak
from pymc_regularity.numerics.optimisation.pressure import Load, loads_of, pushes_at
from pymc_regularity.numerics.optimisation.projection import Projector

SCATTERED_STARTS = 8


def _highest_peak(model: pm.Model) -> tuple[Target, Peak]:
    if discrete := [rv.name for rv in model.free_RVs if not is_continuous(rv)]:
        raise ValueError(
            f"The variables {discrete} are discrete, and have no gradient to follow. Fix them with "
            "pm.do, or sum them out."
        )
    initial = model.initial_point()
    target = Target(model, model.value_vars, initial, jacobian=False)
    guesses, scale = target.guesses()
    starts = [target.problem.start.point, *guesses, *(p.point for p in target.survey.places[1:])]
    projector = Projector(target.domain)
    peak = density_peaks(target.density, starts, scale, projector, SCATTERED_STARTS, EXACT)[0]
    ModelCheck(model, target.all_terms).verify(
        lambda x: target.density(x)[0],
        target.domain.contains,
        lambda x: target.vector.unravel(x, initial),
        *target.problem.start[:2],
    )
    if not peak.converged:
        warn(
            "The search for the mode did not converge; the result is the best point found. The "
            "density may have no maximum, as when the spread of a hierarchy can go to zero.",
            SamplerWarning,
        )
    return target, peak


@interrupts_held()
@activity("searching for the mode")
def loads_at_mode(model: pm.Model) -> list[Load]:
    """The walls that bind at ``find_mode``'s peak. A Newton step stands for the free peak."""
    if len(list(constraints_of(model))) > 1:
        raise ValueError(
            "binding() cannot tell the walls of several constraints apart. It needs a model with "
            "one, or a DemandSystem."
        )
    target, (x, _, scale, projector, _) = _highest_peak(model)
    pull = target.density(x)[1] @ scale
    return loads_of(pushes_at(x, scale, pull, projector.known), -pull)


@interrupts_held()
@activity("searching for the mode")
def find_mode(model: pm.Model | None = None) -> dict[str, Array]:
    """The highest peak of the posterior density that meets the model's constraints.

    Like ``pm.find_MAP``, it maximises the density of the variables as you wrote them, without the
    Jacobians of PyMC's transforms. Unlike it, it follows the walls, and searches from several
    starts. The search is deterministic. It warns if it does not converge, as in a centred
    hierarchy, whose density has no maximum.

    Parameters
    ----------
    model
        By default the one in context. Its free variables must be continuous.

    Returns
    -------
    An array for each variable, transformed variable and deterministic.

    Examples
    --------
    >>> form = pr.CobbDouglas(["a", "b"])
    >>> with pm.Model():
    ...     beta = pr.Coefficients("beta", form, mu=[2, -0.5], sigma=1)
    ...     regular = pr.RegularityConstraint("regular", form, beta, pr.Everywhere())
    ...     pr.find_mode()["beta"].round(4).tolist()
    [2.0, 0.0]
    """
    model = pm.modelcontext(model).root
    target, peak = _highest_peak(model)
    point = target.vector.unravel(peak.point, target.vector.initial_point)
    values = [np.asarray(point[value.name]) for value in model.value_vars]
    outputs = model.unobserved_value_vars
    return {
        graph.name: np.array(Interpreter(model.value_vars, graph)(*values)) for graph in outputs
    }
