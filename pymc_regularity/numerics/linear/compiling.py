"""The decorators that compile the kernels."""

from collections.abc import Callable
from typing import TypeVar, cast

from numba import njit
from numba.core.dispatcher import Dispatcher

from pymc_regularity.numerics.linear.caching import keep_between_runs

Compiled = TypeVar("Compiled", bound=Callable[..., object])

# Sums may be reordered, for speed; NaN and infinity keep their meaning.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def _compile(function: Compiled, count_references: bool) -> Compiled:
    dispatcher = njit(function, _nrt=count_references, **_OPTIONS)
    if not isinstance(dispatcher, Dispatcher):  # NUMBA_DISABLE_JIT is set
        return function
    keep_between_runs(dispatcher)
    return cast(Compiled, dispatcher)


def kernel(function: Compiled) -> Compiled:
    return _compile(function, count_references=True)  # or it would inherit a helper's setting


def helper(function: Compiled) -> Compiled:
    """For kernels that neither allocate nor return arrays.

    Counting references would triple their time. Without the count, a returned view is freed twice.
    """
    return _compile(function, count_references=False)
