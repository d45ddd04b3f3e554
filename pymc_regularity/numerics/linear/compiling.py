"""The decorators that compile the kernels."""

from collections.abc import Callable
from functools import partial, update_wrapper
from typing import TypeVar, cast

from numba import njit, typeof
from numba.core import event
from numba.core.dispatcher import Dispatcher
from numba.extending import typeof_impl

from pymc_regularity.base.interrupts import call_uninterrupted, safe_point
from pymc_regularity.numerics.linear.caching import keep_between_runs

Compiled = TypeVar("Compiled", bound=Callable[..., object])

# Sums may be reordered, for speed; NaN and infinity keep their meaning.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}


class Kernel:
    """A compiled function that Python can call with no risk from Ctrl-C.

    Other kernels see only its ``dispatcher``, and call that directly.
    """

    __qualname__: str

    def __init__(self, dispatcher: Dispatcher) -> None:
        update_wrapper(self, dispatcher.py_func)
        self.dispatcher = dispatcher

    def __call__(self, *arguments: object, **named: object) -> object:
        function = partial(self.dispatcher, **named) if named else self.dispatcher
        return call_uninterrupted(function, arguments)

    def __reduce__(self) -> str:
        return self.__qualname__  # by name, so that another process uses the cache


@typeof_impl.register(Kernel)
def _type_of_kernel(kernel: Kernel, context: object) -> object:
    return typeof(kernel.dispatcher)


class _BetweenPasses(event.Listener):
    """A first call compiles for many seconds. Ctrl-C need only wait for one pass of that."""

    def on_start(self, started: event.Event) -> None:
        safe_point()

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:run_pass", _BetweenPasses())


def _compile(function: Compiled, count_references: bool) -> Compiled:
    dispatcher = njit(function, _nrt=count_references, **_OPTIONS)
    if not isinstance(dispatcher, Dispatcher):  # NUMBA_DISABLE_JIT is set
        return function
    keep_between_runs(dispatcher)
    return cast(Compiled, Kernel(dispatcher))


def kernel(function: Compiled) -> Compiled:
    """Compile a function with Numba, cache it between runs, and guard its calls from Ctrl-C."""
    return _compile(function, count_references=True)  # or it would inherit a helper's setting


def helper(function: Compiled) -> Compiled:
    """As ``kernel``, for a function that neither allocates nor returns arrays.

    It counts no references, which would triple its time. Without the count, a returned view would
    be freed twice.
    """
    return _compile(function, count_references=False)
