"""Arithmetic on ``WIDTH`` numbers at once, for kernels that do the same thing at many points.

Numba vectorises only long, plain loops. Factoring a small matrix has none, but the same steps
serve ``WIDTH`` matrices side by side. A ``Lanes`` is an LLVM vector of floats, which is split into
whatever registers the processor has. It takes ``+ - * /`` with another, or with a float. In plain
Python it is a NumPy vector.

Lanes are stored as the rows of a C-contiguous array whose last axis is ``WIDTH`` long.
"""

import operator
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.linear.calls import Llvm

WIDTH = 32
ALL_LANES = 2**WIDTH - 1  # as a mask, with a bit for each
Lanes: TypeAlias = Array
Lower: TypeAlias = Callable[[Llvm, Llvm, Llvm, Llvm], Llvm]

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_ALIGNMENT = 8  # a float's, which is all that NumPy promises
CACHE_LINE = 64
_STORAGE = types.float64, "C"


class _LanesType(types.Type):
    pass


_LANES = _LanesType("Lanes")
_OPERANDS = (_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)
_INSTRUCTIONS = {
    "fadd": (operator.add, operator.iadd),
    "fsub": (operator.sub, operator.isub),
    "fmul": (operator.mul, operator.imul),
    "fdiv": (operator.truediv,),
}


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Llvm, kind: Llvm) -> None:
        super().__init__(manager, kind, _VECTOR)


def _as_vector(context: Llvm, builder: Llvm, kind: Llvm, value: Llvm) -> Llvm:
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _row_pointer(context: Llvm, builder: Llvm, signature: Llvm, values: Llvm) -> Llvm:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    row = context.cast(builder, values[1], signature.args[1], types.intp)
    first = builder.mul(row, row.type(WIDTH))
    return builder.bitcast(builder.gep(data, [first]), _VECTOR.as_pointer())


def get(rows: Array, row: int) -> Lanes:
    """One row, counting through all the axes but the last."""
    return np.array(rows.reshape(-1, WIDTH)[row])


def put(rows: Array, row: int, lanes: Lanes) -> None:
    """Write one row, counting as ``get`` does."""
    rows.reshape(-1, WIDTH)[row] = lanes


def repeated(number: float) -> Lanes:
    """The same number in every lane."""
    return np.full(WIDTH, number)


def positive(lanes: Lanes) -> int:
    """A mask with a bit set for each lane that is over zero, which NaN is not."""
    return int((lanes > 0) @ 2 ** np.arange(WIDTH))


def if_positive(test: Lanes, chosen: Lanes, otherwise: Lanes) -> Lanes:
    """In each lane, ``chosen`` if ``test`` is over zero, which NaN is not."""
    return np.where(test > 0, chosen, otherwise)


def total(lanes: Lanes) -> float:
    """The sum over the lanes."""
    return float(lanes.sum())


def largest(lanes: Lanes) -> float:
    """The largest of the lanes, which may pass over a NaN."""
    return float(lanes.max())


def _compile_as(
    function: Callable[..., object], arguments: tuple[Llvm, ...], result: Llvm
) -> Callable[[Lower], Lower]:
    """Give kernels these instructions for a function, which costs no compiling of its own."""

    def register(lower: Lower) -> Lower:
        class Typing(AbstractTemplate):
            key = function

            def generic(self, given: tuple[Llvm, ...], named: object) -> Llvm:
                given = tuple(map(types.unliteral, given))
                fits = len(given) == len(arguments) and all(map(_fits, given, arguments))
                return result(*given) if fits else None

        infer_global(function)(Typing)
        lower_builtin(function, *arguments)(lower)
        return lower

    return register


def _fits(kind: Llvm, wanted: type) -> bool:
    if not isinstance(kind, wanted):
        return False
    return wanted is not types.Array or (vars(kind)["dtype"], vars(kind)["layout"]) == _STORAGE


@_compile_as(get, (types.Array, types.Integer), _LANES)
def _get(context: Llvm, builder: Llvm, signature: Llvm, values: Llvm) -> Llvm:
    return builder.load(_row_pointer(context, builder, signature, values), align=_ALIGNMENT)


@_compile_as(put, (types.Array, types.Integer, _LanesType), types.none)
def _put(context: Llvm, builder: Llvm, signature: Llvm, values: Llvm) -> Llvm:
    builder.store(values[2], _row_pointer(context, builder, signature, values), align=_ALIGNMENT)
    return context.get_dummy_value()


@_compile_as(repeated, (types.Number,), _LANES)
def _repeated(context: Llvm, builder: Llvm, signature: Llvm, values: Llvm) -> Llvm:
    return _as_vector(context, builder, signature.args[0], values[0])


@_compile_as(positive, (_LanesType,), types.int64)
def _positive(context: Llvm, builder: Llvm, signature: Llvm, values: Llvm) -> Llvm:
    bits = builder.fcmp_ordered(">", values[0], _VECTOR(None))
    return builder.zext(builder.bitcast(bits, ir.IntType(WIDTH)), ir.IntType(64))


@_compile_as(if_positive, (_LanesType,) * 3, _LANES)
def _if_positive(context: Llvm, builder: Llvm, signature: Llvm, values: Llvm) -> Llvm:
    return builder.select(builder.fcmp_ordered(">", values[0], _VECTOR(None)), *values[1:])


def _folded(builder: Llvm, vector: Llvm, combine: Callable[[Llvm, Llvm], Llvm]) -> Llvm:
    """Combine a vector's two halves, until one number is left."""
    while (half := vector.type.count // 2) > 0:
        kind = ir.VectorType(ir.IntType(32), half)
        positions = (kind(list(range(first, first + half))) for first in (0, half))
        vector = combine(*(builder.shuffle_vector(vector, vector, each) for each in positions))
    return builder.extract_element(vector, ir.IntType(32)(0))


@_compile_as(total, (_LanesType,), types.float64)
def _total(context: Llvm, builder: Llvm, signature: Llvm, values: Llvm) -> Llvm:
    return _folded(builder, values[0], builder.fadd)


@_compile_as(largest, (_LanesType,), types.float64)
def _largest(context: Llvm, builder: Llvm, signature: Llvm, values: Llvm) -> Llvm:
    return _folded(
        builder, values[0], lambda a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b)
    )


def _arithmetic(
    instruction: str, context: Llvm, builder: Llvm, signature: Llvm, values: Llvm
) -> Llvm:
    pairs = zip(signature.args, values, strict=True)
    vectors = [_as_vector(context, builder, *pair) for pair in pairs]
    return getattr(builder, instruction)(*vectors, flags=["contract"])


for _instruction, _operations in _INSTRUCTIONS.items():
    for _operation, _operands in product(_operations, _OPERANDS):
        _compile_as(_operation, _operands, _LANES)(partial(_arithmetic, _instruction))


def in_blocks(table: Array) -> Array:
    """Rows side by side: block, column, lane. The last row fills any lanes that are left over."""
    blocks = -(-len(table) // WIDTH)
    shape = blocks, table.shape[1], WIDTH
    # Rows that straddle the processor's cache lines take twice as long to read.
    spare = np.empty(np.prod(shape) + CACHE_LINE // 8)
    aligned = spare[-spare.ctypes.data % CACHE_LINE // 8 :][: np.prod(shape)].reshape(shape)
    rows = np.minimum(np.arange(blocks * WIDTH), len(table) - 1)
    aligned[:] = table[rows].reshape(blocks, WIDTH, table.shape[1]).transpose(0, 2, 1)
    return aligned
