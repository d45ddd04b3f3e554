"""Progress bars."""

from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from time import monotonic
from typing import TypeVar

from rich.console import Console
from rich.progress import track

Item = TypeVar("Item")

QUIET_SECONDS = 3.0


def with_progress(items: Sequence[Item], description: str) -> Iterator[Item]:
    """Iterate, and bring up a progress bar once the work proves long."""
    started = monotonic()
    for done, item in enumerate(items):
        if monotonic() - started > QUIET_SECONDS:
            console = Console(stderr=True)
            shown = bool(find_spec("ipywidgets")) if console.is_jupyter else console.is_terminal
            yield from track(
                items[done:], description, console=console, transient=True, disable=not shown
            )
            return
        yield item
