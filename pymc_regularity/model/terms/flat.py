"""PyMC's flat priors, in a version that its model graph can draw.

``pm.model_to_graphviz`` finds each variable's shape by drawing it, which ``pm.Flat`` refuses.
"""

import numpy as np
import pymc as pm
from pymc.distributions.continuous import FlatRV, HalfFlatRV

from pymc_regularity.base.types import Array, Graph
from pymc_regularity.model.callers import is_called_from


def _placeholder(size: tuple[int, ...] | None) -> Array:
    if not is_called_from("pymc.model_graph", "pymc.printing"):
        raise NotImplementedError("Cannot sample from flat variable")
    return np.ones(size or ())


class GraphableFlatRV(FlatRV):
    @classmethod
    def rng_fn(cls, rng: np.random.Generator, size: tuple[int, ...] | None) -> Array:
        return _placeholder(size)


class GraphableHalfFlatRV(HalfFlatRV):
    @classmethod
    def rng_fn(cls, rng: np.random.Generator, size: tuple[int, ...] | None) -> Array:
        return _placeholder(size)


class Flat(pm.Flat):
    rv_op = GraphableFlatRV()


class HalfFlat(pm.HalfFlat):
    rv_op = GraphableHalfFlatRV()


def is_improper(rv: Graph) -> bool:
    return rv.owner is not None and isinstance(rv.owner.op, FlatRV | HalfFlatRV)
