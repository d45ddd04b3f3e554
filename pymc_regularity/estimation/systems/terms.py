"""Pieces of a system's PyMC model that any law of the errors can use."""

from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from pymc_regularity.base.types import Array, Graph
from pymc_regularity.model.compat import run_in_python_under_numba
from pymc_regularity.model.terms.flat import Flat
from pymc_regularity.model.terms.marks import ShapedLikeObservations

INTEGRATED, DRAWN = "integrated", "drawn"  # what may become of the error covariance
LARGEST_SEED = 2.0**52  # whole numbers up to here survive being floats


class Simulation(ShapedLikeObservations):
    """Calls ``simulate`` with a NumPy generator that its first input seeds, and its others."""

    def __init__(self, shape: tuple[int, ...], simulate: Callable[..., Array]) -> None:
        super().__init__(shape)
        self.simulate = simulate
        run_in_python_under_numba(Simulation)

    def draw(self, *inputs: Graph) -> Graph:
        """A random variable that has the simulation's law."""
        return self(pm.Uniform.dist(0.0, LARGEST_SEED), *inputs)

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Array]]) -> None:
        seed, *others = inputs
        outputs[0][0] = self.simulate(np.random.default_rng(int(seed)), *others)


def add_dimensions(name: str, rows: Array, equations: Sequence[str]) -> tuple[str, str]:
    """Give the model in context the axes of the observed variable ``name``; returns their names."""
    model = pm.modelcontext(None)
    prefix = model.name_for(name)
    model.add_coords({f"{prefix}_row": rows, f"{prefix}_equation": equations})
    return f"{prefix}_row", f"{prefix}_equation"


def add_observed(
    name: str,
    dims: tuple[str, str],
    mark: Graph,
    state: Graph,
    rows: Callable[[Graph, Graph], Graph],
    replicate: Callable[[np.random.Generator, Array, Array], Array],
    by_row: bool,
) -> Graph:
    """The observed variable of a system whose law depends on one vector, its ``state``.

    ``mark`` is its ``Observations``. Given some values and the state, ``rows`` is the log density
    of each row, and ``replicate`` draws new values. Unless ``by_row``, the densities are summed.
    """
    simulation = Simulation(mark.type.shape, replicate)

    def draw(data: Graph, state: Graph, size: Graph) -> Graph:
        return simulation.draw(data, state)

    def logp(value: Graph, data: Graph, state: Graph) -> Graph:
        return rows(value, state) if by_row else rows(value, state).sum()

    core = "(m)" if by_row else "(n,m)"
    return pm.CustomDist(
        name,
        mark,
        state,
        dist=draw,
        logp=logp,
        signature=f"{core},(k)->{core}",
        observed=mark.owner.op.system.equations.observed,
        dims=dims,
    )


def jeffreys_entries(name: str, size: int) -> Graph:
    """The variable ``{name}_root``, which gives a covariance ``R L L' R'`` a Jeffreys prior.

    It has the entries of a triangular L, with logs on its diagonal; R is any fixed matrix. For
    ``m`` equations the prior is ``prod L_ii ** -(m + 1)``, and the Jacobian
    ``prod L_ii ** (m - i + 1)``, with ``i`` from 0. A mode leaves that out.
    """
    rows, columns = np.tril_indices(size)
    packed = Flat(f"{name}_root", shape=len(rows))
    logs = packed[np.flatnonzero(rows == columns)]
    pm.Potential(f"{name}_jeffreys", -(size + 1) * logs.sum())
    pm.Potential(f"{name}_jacobian", (logs * (size + 1 - np.arange(size))).sum())
    return packed


def unpacked_root(packed: Graph, typical_root: Array) -> Graph:
    """``R L``, from those entries."""
    size = len(typical_root)
    rows, columns = np.tril_indices(size)
    to_matrix = np.eye(size**2)[:, rows * size + columns]
    entries = pt.switch(rows == columns, pt.exp(packed), packed)
    return typical_root @ (to_matrix @ entries).reshape((size, size))


def jeffreys_covariance(name: str, typical_root: Array, dimension: str) -> Graph:
    """The variable ``{name}_covariance``, with a Jeffreys prior."""
    root = unpacked_root(jeffreys_entries(name, len(typical_root)), typical_root)
    model = pm.modelcontext(None)
    other = f"{model.name_for(name)}_other_equation"
    model.add_coord(other, model.coords[dimension])
    return pm.Deterministic(f"{name}_covariance", root @ root.T, dims=(dimension, other))
