"""Making Ctrl-C wait for a moment at which it is safe.

Python runs a signal's handler in whatever Python code comes next. After a compiled function, that
is code which Numba itself calls to build the result, and Numba does not expect it to raise: the
process dies. LLVM and HDF5 call into Python in the same way. So around such work, handlers are
replaced by one that only takes a note, and the real ones run at the next safe point.
"""

from __future__ import annotations

import _signal  # signal's own wrappers would cost several times as much as a small kernel
import os
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from threading import get_ident, main_thread
from time import monotonic
from types import FrameType
from typing import TypeVar

Value = TypeVar("Value")
Handler = Callable[[int, FrameType | None], object]

# Ctrl-C, and the others whose handlers are commonly made to raise: time limits and shutdowns
_SIGNALS = [
    int(getattr(signal, name))
    for name in ("SIGINT", "SIGBREAK", "SIGALRM", "SIGTERM")
    if hasattr(signal, name)
]
# Where Python waits for another process. If Ctrl-C has ended that one, the wait may never end.
_WAITING_MODULES = ("multiprocessing.", "selectors")
PATIENCE_SECONDS = 3.0  # once a signal has waited this long, another one acts at once


@dataclass
class Hold:
    """One stretch of work in which signals wait.

    ``interrupted`` says whether a Ctrl-C has come in it. Set ``finishing`` when stopping would only
    lose work that is done: a Ctrl-C then raises nothing, and the caller must report it.
    """

    finishing: bool = False
    interrupted: bool = False
    waiting: dict[int, float] = field(default_factory=dict)  # when each signal came

    def run_handlers(self) -> None:
        """Run the real handler of each signal that is waiting."""
        while self.waiting:
            number, _ = self.waiting.popitem()
            try:
                _displaced[number](number, None)
            except KeyboardInterrupt:
                # What remains after one interrupt is to save the work.
                was_finishing, self.finishing, self.interrupted = self.finishing, True, True
                if not was_finishing:
                    raise


_displaced: dict[int, Handler] = {}
_hold: Hold | None = None  # of the main thread, which alone runs handlers
_main_thread = main_thread().ident


def _take_note(number: int, frame: FrameType | None) -> None:
    if _hold is None:  # the hold is just beginning or ending
        _displaced[number](number, frame)
    elif monotonic() - _hold.waiting.setdefault(number, monotonic()) > PATIENCE_SECONDS:
        del _hold.waiting[number]
        _hold.interrupted = True
        _displaced[number](number, frame)
    elif frame is not None and frame.f_globals.get("__name__", "").startswith(_WAITING_MODULES):
        safe_point()


def _begin(hold: Hold) -> None:
    global _hold
    for number in _SIGNALS:
        handler = _signal.getsignal(number)
        if callable(handler) and handler is not _take_note:
            _displaced[number] = handler
            try:
                _signal.signal(number, _take_note)
            except ValueError:  # an embedded Python, whose main thread is another
                break
    _hold = hold


def _end() -> None:
    global _hold
    _hold = None
    for number, handler in _displaced.items():
        if _signal.getsignal(number) is _take_note:
            _signal.signal(number, handler)


def _start_afresh_in_child() -> None:
    global _main_thread
    _main_thread = get_ident()
    _end()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh_in_child)


def safe_point() -> None:
    """Act on any signal that is waiting. Call it where an exception does no harm."""
    if _hold is not None and _hold.waiting and not _hold.finishing and get_ident() == _main_thread:
        _hold.run_handlers()


@contextmanager
def interrupts_held() -> Iterator[Hold]:
    """Signals wait for a ``safe_point``, or for the end of the block. It is also a decorator.

    That keeps a Ctrl-C from being lost, too: Python drops one that it raises in a finaliser.
    """
    if get_ident() != _main_thread:
        yield Hold()
        return
    is_outermost = _hold is None
    hold = _hold or Hold()
    was_finishing = hold.finishing
    try:
        if is_outermost:
            _begin(hold)
        yield hold
    finally:
        if is_outermost:
            _end()
        hold.run_handlers()
        hold.finishing = was_finishing


def call_uninterrupted(function: Callable[..., Value], arguments: tuple[object, ...]) -> Value:
    """Call a compiled function. It does what ``interrupts_held`` does, in less time."""
    if _hold is not None or get_ident() != _main_thread:
        safe_point()
        return function(*arguments)
    hold = Hold()
    try:
        _begin(hold)
        return function(*arguments)
    finally:
        _end()
        hold.run_handlers()
