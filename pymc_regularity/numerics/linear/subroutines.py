"""How one kernel calls another: by linking its code in, to be optimised once with the caller's.

Numba's own way optimises each function and makes machine code of it, and then does both again in
each caller, at every level. A first fit spent most of its time on that. Numba has no public way to
leave it out, so pyproject.toml bounds its version.
"""

from collections.abc import Callable, Mapping
from inspect import Parameter, Signature, signature

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Flags, compile_extra
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from pymc_regularity.numerics.linear.calls import Llvm, Lowering


class _OnlyForLinking(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class Subroutine:
    """A function that is compiled, as far as LLVM's own code, for each signature that is called."""

    def __init__(self, function: Callable[..., object], options: Mapping[str, object]) -> None:
        self._function = function
        self._options = {"nopython": True, **options}
        self._compiled: dict[tuple[Llvm, ...], Llvm] = {}

    def _compile(self, kinds: tuple[Llvm, ...]) -> Llvm:
        flags = Flags()
        cpu_target.options.parse_as_flags(flags, self._options)
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        typing, target = cpu_target.typing_context, cpu_target.target_context
        library = _OnlyForLinking(target.codegen(), self._function.__qualname__)
        return compile_extra(typing, target, self._function, kinds, None, flags, {}, library)

    def lowering(self, kinds: tuple[Llvm, ...]) -> Lowering:
        """The signature of a call with arguments of these types, and what emits that call."""
        if kinds not in self._compiled:
            self._compiled[kinds] = self._compile(kinds)
        compiled = self._compiled[kinds]

        def lower(context: Llvm, builder: Llvm, called: Llvm, values: Llvm) -> Llvm:
            context.add_linking_libs([compiled.library])
            return context.call_internal(builder, compiled.fndesc, called, values)

        return compiled.signature.return_type(*kinds), lower


def callable_in_kernels(
    like: Callable[..., object], choose: Callable[[tuple[Llvm, ...]], Subroutine]
) -> object:
    """What Numba takes for a function with the arguments of ``like``, given by their position."""

    def typing(context: Llvm, *kinds: Llvm) -> Lowering:
        return choose(kinds).lowering(kinds)

    names = ["typing_context", *signature(like).parameters]
    parameters = [Parameter(name, Parameter.POSITIONAL_OR_KEYWORD) for name in names]
    vars(typing)["__signature__"] = Signature(parameters)
    typing.__name__ = like.__name__
    return intrinsic(typing)
