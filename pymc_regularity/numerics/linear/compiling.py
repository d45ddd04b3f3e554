"""The decorators that compile the kernels."""

from collections.abc import Callable
from typing import TypeVar, cast

from numba import njit

Compiled = TypeVar("Compiled", bound=Callable[..., object])

# Sums may be reordered, for speed; NaN and infinity keep their meaning.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def _cached_if_possible(function: Compiled, **options: bool) -> Compiled:
    try:
        return cast(Compiled, njit(function, cache=True, **_OPTIONS, **options))
    except RuntimeError:  # a read-only install with no writable home has nowhere for a cache
        return cast(Compiled, njit(function, **_OPTIONS, **options))


def kernel(function: Compiled) -> Compiled:
    return _cached_if_possible(function, _nrt=True)  # or it would inherit a helper's setting


def helper(function: Compiled) -> Compiled:
    """For kernels that neither allocate nor return arrays.

    Counting references would triple their time. Without the count, a returned view is freed twice.
    """
    return _cached_if_possible(function, _nrt=False)
