"""Saying what a call is doing, once it has taken three seconds.

Work is marked by nested activities, and the line names them all, as in
``Fitting: searching for the mode: other starts 40%, about 9 s left (14 s)``. A thread writes it,
because much of the time goes to code that is not ours. Only the main thread's work is shown.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from inspect import isfunction
from threading import Event, Thread, current_thread, main_thread
from time import monotonic
from typing import Any, TypeVar

from pymc_regularity.base.interrupts import safe_point
from pymc_regularity.base.status_line import StatusLine, new_status_line

Item = TypeVar("Item")

QUIET_SECONDS = 3.0
REFRESH_SECONDS = 0.25
WORTH_NAMING = 0.5  # seconds; inner activities that are shorter would only flicker


@dataclass(eq=False)
class Activity:
    """A piece of work. If it has a ``total``, its owner counts in ``done``."""

    description: str
    total: int = 0
    done: int = 0
    started: float = field(default_factory=monotonic)

    def __str__(self) -> str:
        # It may hold a user's name for a condition, and so anything.
        text = "".join(c if c.isprintable() else " " for c in self.description)
        if not (self.total and self.done):
            return text
        left = (monotonic() - self.started) * (self.total - self.done) / self.done
        return f"{text} {self.done / self.total:.0%}, about {left:.0f} s left"


class _Display:
    """Shows the activities of one outermost call."""

    def __init__(self, line: StatusLine | None) -> None:
        self.line = line
        self.activities: list[Activity] = []
        self._due = monotonic() + QUIET_SECONDS
        self._writer: tuple[Thread, Event] | None = None

    def refresh(self) -> None:
        now, activities = monotonic(), self.activities[:]
        if self.line is None or now < self._due or not activities:
            return
        self._due = now + REFRESH_SECONDS / 2
        first, *inner = activities
        named = [first, *(each for each in inner if now - each.started > WORTH_NAMING)]
        text = ": ".join(dict.fromkeys(map(str, named)))
        self.line.show(f"{text[0].upper()}{text[1:]} ({now - first.started:.0f} s)")

    def start(self) -> None:
        def write(stopped: Event) -> None:
            while not stopped.wait(REFRESH_SECONDS):
                self.refresh()

        if self.line is not None and self._writer is None:
            stopped = Event()
            self._writer = Thread(target=write, args=(stopped,), daemon=True), stopped
            self._writer[0].start()

    def stop(self) -> None:
        """End the thread, and clear the line."""
        if self._writer is not None:
            (thread, stopped), self._writer = self._writer, None
            stopped.set()
            thread.join()
        if self.line is not None:
            self.line.show("")


_display: _Display | None = None
_SILENT = _Display(None)


@contextmanager
def _showing(display: _Display) -> Iterator[None]:
    global _display
    outer = _display
    try:
        if outer is not None:
            outer.stop()
        _display = display
        yield
    finally:
        _display = outer
        display.stop()
        if outer is not None:
            outer.start()


@contextmanager
def activity(description: str, total: int = 0) -> Iterator[Activity]:
    """Mark a block as this work. It is also a decorator."""
    own = Activity(description, total)
    display = _display
    if current_thread() is not main_thread() or display is _SILENT:
        yield own
    elif display is None:
        display = _Display(new_status_line())
        display.activities.append(own)
        with _showing(display):
            display.start()
            yield own
    else:
        depth = len(display.activities)
        try:
            display.activities.append(own)
            yield own
        finally:
            del display.activities[depth:]


@contextmanager
def silenced() -> Iterator[None]:
    """Show nothing in a block: the user wants no progress, or something else shows it."""
    if current_thread() is main_thread():
        with _showing(_SILENT):
            yield
    else:
        yield


class Counter:
    """Counted work that refreshes its own line, with no thread, and so may fork or be abandoned."""

    def __init__(self, description: str, total: int) -> None:
        self._activity = Activity(description, total)
        self._display = _Display(new_status_line() if current_thread() is main_thread() else None)
        self._display.activities.append(self._activity)

    def advance(self) -> None:
        """Count one more, and show it if that is due."""
        self._activity.done += 1
        self._display.refresh()

    def close(self) -> None:
        """Clear the line."""
        self._display.stop()


def with_progress(items: Sequence[Item], description: str) -> Iterator[Item]:
    """Iterate as part of the activity under way, or else with a line of its own."""
    display = _display if current_thread() is main_thread() else _SILENT
    own = Activity(description, len(items))
    counter = Counter(description, len(items)) if display is None else None
    # An exception can leave a generator unfinished. The activity around it then takes this off.
    shown = [] if display is None or display is _SILENT else display.activities
    shown.append(own)
    try:
        for item in items:
            safe_point()
            yield item
            own.done += 1
            if counter is not None:
                counter.advance()
    finally:
        if own in shown:
            shown.remove(own)
        if counter is not None:
            counter.close()


class ShowsProgress:
    """A mixin that makes each public method of a class an activity, by the method's name."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, member in list(vars(cls).items()):
            if isfunction(member) and not name.startswith("_"):
                setattr(cls, name, activity(f"working on {name}()")(member))


def _before_fork() -> None:
    """A child would inherit any lock that the thread held."""
    if _display is not None:
        _display.stop()


def _in_child() -> None:
    if _display is not None:
        _display.line = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
