"""Folding each small affine part of a graph into one matrix product.

Slicing, stacking and reshaping a form's results takes dozens of operations. On small data each
costs more to run, and far more to compile, than the arithmetic that it does.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import ancestors, toposort

from pymc_regularity.base.types import Array, Graph
from pymc_regularity.calculus.interpreter import Interpreter
from pymc_regularity.model.graphs import operation_name

LARGEST_MATRIX = 20_000  # entries; past this, the arithmetic outweighs the operations saved
LARGEST_ROOT = 400  # entries; finding the matrix takes one evaluation for each
# Slopes are differences over this step, a power of two so large that no offset rounds them.
STEP = 2.0**200

# Operations that are affine in all their float inputs together
_JOINTLY = {"Add", "Sub", "Neg", "Identity", "Join", "MakeVector", "IncSubtensor"}
# In their first input, given the others
_IN_THE_FIRST = {
    "TrueDiv",
    "Sum",
    "DimShuffle",
    "Reshape",
    "SpecifyShape",
    "Subtensor",
    "AdvancedSubtensor",
    "AdvancedSubtensor1",
    "ViewOp",
}
_IN_ANY_ONE = {"Mul", "Dot"}


class _Part(NamedTuple):
    """What is known of a variable that is affine in ``root``."""

    root: Graph
    has_product: bool  # without one, a matrix would be more work than it replaces


def _is_affine(node: Apply, varying: Sequence[int]) -> bool:
    """Whether a node is affine in its inputs at ``varying``, with the others constant."""
    moving = [*node.outputs, *(node.inputs[position] for position in varying)]
    if any(getattr(variable, "dtype", None) != "float64" for variable in moving):
        return False
    name = operation_name(node)
    return (
        name in _JOINTLY
        or (name in _IN_THE_FIRST and list(varying) == [0])
        or (name in _IN_ANY_ONE and len(varying) == 1)
    )


def _has_known_shape(variable: Graph) -> bool:
    return None not in getattr(variable.type, "shape", (None,))


def _parts_to_fold(graph: Graph) -> dict[Graph, Graph]:
    """The last variable of each affine part that has a matrix product, and its root."""
    constants = {variable for variable in ancestors([graph]) if isinstance(variable, Constant)}
    parts: dict[Graph, _Part] = {}
    ends = dict.fromkeys([graph])
    for node in toposort([graph]):
        varying = [index for index, item in enumerate(node.inputs) if item not in constants]
        if not varying:
            constants.update(node.outputs)
            continue
        inputs = [node.inputs[index] for index in varying]
        if operation_name(node) in ("Shape", "Shape_i") and _has_known_shape(inputs[0]):
            continue
        found = [parts.get(variable, _Part(variable, False)) for variable in inputs]
        if _is_affine(node, varying) and len({part.root for part in found}) == 1:
            has_product = operation_name(node) == "Dot" or any(part.has_product for part in found)
            parts[node.outputs[0]] = _Part(found[0].root, has_product)
        else:
            ends |= dict.fromkeys(inputs)
    return {end: parts[end].root for end in ends if end in parts and parts[end].has_product}


class _Product(NamedTuple):
    """``offset + matrix @ root.ravel()[used]``, in the shape of ``offset``."""

    root: Graph
    used: Array
    matrix: Array
    offset: Array

    def of(self, root: Graph) -> Graph:
        first = int(self.used[0])
        last = int(self.used[-1])
        is_run = last - first + 1 == len(self.used)
        entries = root.reshape((int(np.prod(self.root.type.shape)),))
        entries = entries[first : last + 1] if is_run else entries[self.used]
        return pt.dot(self.matrix, entries).reshape(self.offset.shape) + self.offset


def _as_one_product(end: Graph, root: Graph) -> _Product | None:
    """``end`` as one matrix product of ``root``; None if that is too large or not found."""
    if not _has_known_shape(root) or not 0 < (size := np.prod(root.type.shape)) <= LARGEST_ROOT:
        return None
    value = Interpreter([root], end)
    try:
        offset = np.array(value(np.zeros(root.type.shape)))
    except Exception:  # an operation on constants that only runs compiled, or a failing check
        return None
    if offset.size > LARGEST_MATRIX / 2:
        return None
    steps = (STEP * axis.reshape(root.type.shape) for axis in np.eye(int(size)))
    matrix = np.transpose([((value(step) - offset) / STEP).ravel() for step in steps])
    used = np.flatnonzero(matrix.any(axis=0))
    if not 0 < len(used) * offset.size <= LARGEST_MATRIX or not np.isfinite(matrix).all():
        return None
    return _Product(root, used, np.ascontiguousarray(matrix[:, used]), offset)


def fold_affine_parts(graph: Graph) -> Graph:
    """A graph with the same values, up to rounding."""
    with np.errstate(all="ignore"):
        products = {end: _as_one_product(end, root) for end, root in _parts_to_fold(graph).items()}
    rebuilt: dict[Graph, Graph] = {}
    for node in toposort([graph]):
        if product := products.get(node.outputs[0]):
            folded = product.of(rebuilt.get(product.root, product.root))
            rebuilt[node.outputs[0]] = node.outputs[0].type.filter_variable(folded)
        elif any(variable in rebuilt for variable in node.inputs):
            copy = node.clone_with_new_inputs([rebuilt.get(item, item) for item in node.inputs])
            rebuilt |= dict(zip(node.outputs, copy.outputs, strict=True))
    return rebuilt.get(graph, graph)
