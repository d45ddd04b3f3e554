"""Keeping BLAS to one thread. On small matrices its threads mostly wait for each other."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()  # finding them takes milliseconds


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread within a block. It is also a decorator."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield
