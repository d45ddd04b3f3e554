"""PyMC's flat priors, in a version that its model graph can draw.

``pm.model_to_graphviz`` finds each variable's shape by drawing it, which ``pm.Flat`` refuses. These
refuse too. But a function that needs only shapes from them is compiled without the draw.
"""

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph

from pymc_regularity.base.types import Graph
from pymc_regularity.model.compat import rewrite_in_every_mode
from pymc_regularity.model.graphs import depends_on


class GraphableFlatRV(FlatRV):
    """A flat variable of a known shape."""


class GraphableHalfFlatRV(HalfFlatRV):
    """A positive flat variable of a known shape."""


class Flat(pm.Flat):
    """``pm.Flat``, for a model that can be drawn as a graph."""

    rv_op = GraphableFlatRV()


class HalfFlat(pm.HalfFlat):
    """``pm.HalfFlat``, for a model that can be drawn as a graph."""

    rv_op = GraphableHalfFlatRV()


@rewrite_in_every_mode(GraphableFlatRV, GraphableHalfFlatRV)
def ones_where_only_the_shape_counts(graph: FunctionGraph, node: Apply) -> dict[Graph, Graph]:
    """Replace a flat variable by ones, if no output depends on its value."""
    rv = node.default_output()
    if None in rv.type.shape or any(depends_on(output, [rv]) for output in graph.outputs):
        return {}
    return {rv: pt.ones(rv.type.shape, dtype=rv.dtype)}


def is_improper(rv: Graph) -> bool:
    """Whether a random variable is flat, ours or PyMC's."""
    return rv.owner is not None and isinstance(rv.owner.op, FlatRV | HalfFlatRV)
