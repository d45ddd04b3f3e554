"""The decorators that compile the kernels."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial, update_wrapper
from typing import Any, TypeVar, cast

from numba import config, njit
from numba.core import event
from numba.core.dispatcher import Dispatcher
from numba.core.registry import cpu_target
from numba.extending import typeof_impl

from pymc_regularity.base.interrupts import call_uninterrupted, safe_point
from pymc_regularity.base.progress import activity
from pymc_regularity.numerics.linear.caching import keep_between_runs, stamp_of
from pymc_regularity.numerics.linear.subroutines import Subroutine, callable_in_kernels

Compiled = TypeVar("Compiled", bound=Callable[..., object])

# Sums may be reordered, for speed; NaN and infinity keep their meaning.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}


class Kernel:
    """A compiled function that Python can call with no risk from Ctrl-C.

    Python calls its ``dispatcher``. Other kernels link its ``subroutine`` in.
    """

    __qualname__: str

    def __init__(self, function: Callable[..., object], count_references: bool) -> None:
        update_wrapper(self, function)
        self.function = function
        self._options = _OPTIONS | {"_nrt": count_references}
        self._stamp = stamp_of(function)  # now, as the files may be replaced while we run
        self.subroutine = Subroutine(function, self._options)

    @cached_property
    def dispatcher(self) -> Dispatcher:
        """Made on first use, as most kernels are never called from Python."""
        dispatcher: Dispatcher = njit(self.function, no_cfunc_wrapper=True, **self._options)
        keep_between_runs(dispatcher, self._stamp)
        # Numba calls this for a new signature, whether it then compiles or loads.
        dispatcher.compile = activity("compiling, on first use only")(dispatcher.compile)  # type: ignore[method-assign]
        return dispatcher

    def __call__(self, *arguments: object, **named: object) -> object:
        function = partial(self.dispatcher, **named) if named else self.dispatcher
        return call_uninterrupted(function, arguments)

    @cached_property
    def in_kernels(self) -> object:
        """What stands for it in compiled code."""
        return callable_in_kernels(self.function, lambda kinds: self.subroutine)

    def __reduce__(self) -> str:
        return self.__qualname__  # by name, so that another process uses the cache


class ByFirstArgument:
    """One of several kernels, chosen by the class of the named tuple that it is given first."""

    def __init__(self, kernels: Mapping[type, Callable[..., Any]]) -> None:
        self._kernels = kernels

    def __call__(self, *arguments: object) -> Any:
        return self._kernels[type(arguments[0])](*arguments)

    @cached_property
    def in_kernels(self) -> object:
        """What stands for it in compiled code."""
        kernels = cast(Mapping[type, Kernel], self._kernels)
        like = next(iter(kernels.values())).function
        return callable_in_kernels(like, lambda kinds: kernels[kinds[0].instance_class].subroutine)


@typeof_impl.register(Kernel)
@typeof_impl.register(ByFirstArgument)
def _type_of_kernel(kernel: Kernel | ByFirstArgument, context: object) -> object:
    in_kernels = kernel.in_kernels
    cpu_target.typing_context.refresh()  # so that it knows of one that is new
    return cpu_target.typing_context.resolve_value_type(in_kernels)


class _BetweenPasses(event.Listener):
    """A first call compiles for many seconds. Ctrl-C need only wait for one pass of that."""

    def on_start(self, started: event.Event) -> None:
        safe_point()

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:run_pass", _BetweenPasses())


def _compile(function: Compiled, count_references: bool) -> Compiled:
    return function if config.DISABLE_JIT else cast(Compiled, Kernel(function, count_references))


def kernel(function: Compiled) -> Compiled:
    """Compile a function with Numba, cache it between runs, and guard its calls from Ctrl-C."""
    return _compile(function, count_references=True)  # or it would inherit a helper's setting


def helper(function: Compiled) -> Compiled:
    """As ``kernel``, for a function that neither allocates nor returns arrays.

    It counts no references, which would triple its time. Without the count, a returned view would
    be freed twice.
    """
    return _compile(function, count_references=False)
