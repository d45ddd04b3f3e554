"""Questions about PyTensor graphs."""

from collections.abc import Collection, Iterable

import pymc as pm
from pytensor.graph.basic import Apply, equal_computations
from pytensor.graph.traversal import ancestors

from pymc_regularity.base.types import Graph


def free_parents(model: pm.Model, variables: Iterable[Graph]) -> list[Graph]:
    """The free random variables that these are functions of, themselves included."""
    found = set(ancestors(list(variables), blockers=model.basic_RVs))
    return [rv for rv in model.free_RVs if rv in found]


def is_continuous(variable: Graph) -> bool:
    """Whether a variable takes floats."""
    return bool(variable.dtype.startswith("float"))


def operation_name(node: Apply) -> str:
    """Of what it does to one element or block. Names hold still across PyTensor's versions."""
    op = getattr(node.op, "core_op", node.op)
    return type(op.scalar_op if type(op).__name__ == "Elemwise" else op).__name__


def depends_on(graph: Graph, sources: Collection[Graph]) -> bool:
    """On their values, not only on their shapes."""
    pending = [graph]
    seen = set()
    while pending:
        variable = pending.pop()
        if variable in sources:
            return True
        node = variable.owner
        if node is None or node in seen or operation_name(node) in ("Shape", "Shape_i"):
            continue
        seen.add(node)
        is_fill = operation_name(node) == "Second"
        pending += node.inputs[1:] if is_fill else node.inputs
    return False


def unwrapped(variable: Graph) -> Graph:
    """Without the copies that PyMC puts around a variable to give it a name."""
    while (node := variable.owner) is not None and operation_name(node) in ("Identity", "ViewOp"):
        variable = node.inputs[0]
    return variable


def are_the_same(first: Graph, second: Graph) -> bool:
    """Whether two graphs compute one thing, as ``beta[0]`` does each time that it is written."""
    return bool(equal_computations([unwrapped(first)], [unwrapped(second)]))
