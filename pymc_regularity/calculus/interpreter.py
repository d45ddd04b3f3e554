"""Running a PyTensor graph without compiling it, on numbers or on polynomials.

Compiling a Hessian graph takes a minute or more; these graphs run only a few times.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from importlib import import_module
from typing import Any, TypeAlias

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort

from pymc_regularity.base.types import Array, Graph
from pymc_regularity.calculus.polynomial import NotPolynomialError, Polynomial

# What a node takes and gives: mostly arrays, but also slices, shapes and generators
Value: TypeAlias = Any

_ARITHMETIC: dict[str, Callable[..., Value]] = {
    "Add": lambda *values: reduce(operator.add, values),
    "Mul": lambda *values: reduce(operator.mul, values),
    "Sub": operator.sub,
    "Neg": operator.neg,
    "TrueDiv": operator.truediv,
    "Pow": operator.pow,
    "Sqr": lambda value: value**2,
    "Sqrt": lambda value: value**0.5,
    "Reciprocal": lambda value: 1.0 / value,
    "Identity": lambda value: value,
}
# Operations that only move or combine entries, so that their own code serves polynomials too
_STRUCTURAL = {
    "DimShuffle",
    "Subtensor",
    "AdvancedSubtensor",
    "AdvancedSubtensor1",
    "Reshape",
    "Shape",
    "Shape_i",
    "SpecifyShape",
}


def _perform(node: Apply, inputs: list[Value]) -> list[Value]:
    storage: list[list[Value]] = [[None] for _ in node.outputs]
    node.op.perform(node, inputs, storage)
    return [cell[0] for cell in storage]


def _on_numbers(node: Apply, inputs: list[Value]) -> list[Value]:
    # PyTensor's own fallback for these loops over the elements in Python.
    if type(node.op).__name__ == "Elemwise":
        scalar_op = node.op.scalar_op
        name = type(scalar_op).__name__
        dtype = node.outputs[0].dtype
        if name in _ARITHMETIC and len(node.outputs) == 1:
            return [np.asarray(_ARITHMETIC[name](*(np.asarray(v, dtype) for v in inputs)))]
        if name == "Second":
            return [np.broadcast_arrays(*inputs)[1]]
        if name == "Cast":
            return [np.asarray(inputs[0], dtype)]
        if spec := getattr(scalar_op, "nfunc_spec", None):
            module, _, function = spec[0].rpartition(".")
            return [np.asarray(getattr(import_module(module or "numpy"), function)(*inputs), dtype)]
        if len(node.outputs) == 1:  # PyTensor would compile the scalar's C code
            return [np.asarray(np.frompyfunc(scalar_op.impl, len(inputs), 1)(*inputs), dtype)]
    if isinstance(node.op, OpFromGraph):
        return [
            Interpreter(node.op.inner_inputs, output)(*inputs) for output in node.op.inner_outputs
        ]
    return _perform(node, inputs)


def _on_polynomials(node: Apply, inputs: list[Value]) -> list[Value]:
    op = getattr(node.op, "core_op", node.op)
    name = type(op).__name__
    if name in _STRUCTURAL and op is node.op:
        return _perform(node, inputs)
    if name == "Elemwise":
        scalar_name = type(op.scalar_op).__name__
        function = Polynomial.log if scalar_name == "Log" else _ARITHMETIC.get(scalar_name)
        if function is None:
            raise NotPolynomialError
        result = np.frompyfunc(function, len(inputs), 1)(*inputs)
    elif name in ("Sum", "Prod"):
        result = (np.sum if name == "Sum" else np.prod)(inputs[0], axis=op.axis)
    elif name == "Dot":
        result = np.matmul(*(value.astype(object) for value in inputs))
    elif name == "MakeVector":
        result = [np.asarray(value).item() for value in inputs]
    elif name == "Join":
        axis, parts = (op.axis, inputs) if hasattr(op, "axis") else (int(inputs[0]), inputs[1:])
        result = np.concatenate(parts, axis=axis)
    else:
        raise NotPolynomialError
    return [np.asarray(result, dtype=object)]


class Interpreter:
    """A callable from the values of ``inputs`` to the value of ``output``."""

    def __init__(self, inputs: Sequence[Graph], output: Graph) -> None:
        self.inputs = list(inputs)
        self.output = output
        # Each node's inputs are kept, since PyMC may later rewrite a model's nodes in place.
        self.steps = [(n, tuple(n.inputs)) for n in toposort([output], blockers=self.inputs)]
        self.last_use = {variable: node for node, needed in self.steps for variable in needed}

    def __call__(self, *arguments: Array) -> Array:
        known = dict(zip(self.inputs, arguments, strict=True))

        def value(variable: Graph) -> Value:
            if variable in known:
                return known[variable]
            return variable.data if isinstance(variable, Constant) else variable.get_value()

        with np.errstate(all="ignore"):
            for node, needed in self.steps:
                inputs = [value(variable) for variable in needed]
                symbolic = any(getattr(item, "dtype", None) == np.dtype(object) for item in inputs)
                outputs = (_on_polynomials if symbolic else _on_numbers)(node, inputs)
                known.update(zip(node.outputs, outputs, strict=True))
                for variable in needed:
                    if self.last_use[variable] is node:
                        known.pop(variable, None)
        return value(self.output)
