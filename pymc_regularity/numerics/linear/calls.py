"""Calls out of a kernel, by address.

Numba compiles a kernel anew for each function that it is handed, and cannot cache the result. An
address is just an integer, so one cached kernel serves every model. The caller must keep the
function alive, and an address means nothing in another process. Exceptions pass through.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeAlias

from numba import types
from numba.core import cgutils
from numba.core.dispatcher import Dispatcher
from numba.extending import intrinsic

Llvm: TypeAlias = Any  # Numba's contexts, builders and values
Lowering = tuple[object, Callable[[Llvm, Llvm, Llvm, Llvm], Llvm]]


_VECTOR, _TABLE = types.float64[::1], types.float64[:, ::1]
ROUTINE_ARGUMENTS = (_VECTOR, _TABLE, _VECTOR, _VECTOR)  # see ``routines.Routine``


def _dimensions(kinds: object) -> list[int]:
    """The axes of each float array in nested tuples of Numba types; -1 for any other type."""
    if isinstance(kinds, tuple | types.BaseTuple):
        return [count for kind in kinds for count in _dimensions(kind)]
    is_floats = isinstance(kinds, types.Array) and kinds.dtype == types.float64  # type: ignore[attr-defined]
    return [kinds.ndim if is_floats else -1]  # type: ignore[attr-defined]


def _address(compiled: Llvm) -> int:
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def address_of(function: object, vectors: int) -> int | None:
    """The address that ``call_compiled`` takes, for a function of this many vectors.

    It is None unless Numba has compiled ``function`` with the signature that that needs.
    """
    for compiled in function.overloads.values() if isinstance(function, Dispatcher) else ():
        signature = compiled.signature
        if (
            not compiled.objectmode
            and _dimensions(signature.args) == [1] * vectors
            and _dimensions(signature.return_type) == [0] + [1] * (2 * vectors - 1)
        ):
            return _address(compiled)
    return None


@cache
def entry_point(function: Dispatcher, arguments: tuple[Llvm, ...]) -> int:
    """The address of a function for arguments of these types, compiled now if need be."""
    function.compile(arguments)
    return _address(function.overloads[arguments])


def _call(context: Llvm, builder: Llvm, result: Llvm, kinds: Llvm, values: Llvm) -> Llvm:
    """``values`` are an address, and a tuple of arguments whose types are ``kinds``."""
    convention = context.call_conv
    kind = convention.get_function_type(result, list(kinds))
    function = builder.inttoptr(values[0], kind.as_pointer())
    arguments = cgutils.unpack_tuple(builder, values[1])
    status, value = convention.call_function(builder, function, result, kinds, arguments)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return value


@intrinsic
def call_compiled(typing: Llvm, address: Llvm, vectors: Llvm) -> Lowering:
    """Call a function of ``n`` vectors. It gives an array of no axes, then ``2 n - 1`` vectors."""
    result = types.Tuple(
        [types.Array(types.float64, 0, "A"), *[types.float64[:]] * (2 * len(vectors) - 1)]
    )

    def lower(context: Llvm, builder: Llvm, signature: Llvm, values: Llvm) -> Llvm:
        return _call(context, builder, result, vectors, values)

    return result(types.int64, vectors), lower


@intrinsic
def call_routine(typing: Llvm, address: Llvm, arguments: Llvm) -> Lowering | None:
    """Call a function of ``ROUTINE_ARGUMENTS`` that gives a float."""

    def lower(context: Llvm, builder: Llvm, signature: Llvm, values: Llvm) -> Llvm:
        return _call(context, builder, types.float64, arguments, values)

    fits = tuple(arguments) == ROUTINE_ARGUMENTS
    return (types.float64(types.int64, arguments), lower) if fits else None


@intrinsic
def call_python(typing: Llvm, identity: Llvm) -> Lowering:
    """Call the Python function whose ``id`` this is, with no arguments."""

    def lower(context: Llvm, builder: Llvm, signature: Llvm, values: Llvm) -> Llvm:
        python = context.get_python_api(builder)
        result = python.call_function_objargs(builder.inttoptr(values[0], python.pyobj), ())
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, result)):
            context.call_conv.return_exc(builder)
        python.decref(result)
        return context.get_dummy_value()

    return types.none(types.int64), lower
