"""Progress bars."""

import sys
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from time import monotonic
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from pymc_regularity.base.interrupts import safe_point
from pymc_regularity.base.types import Options

Item = TypeVar("Item")

QUIET_SECONDS = 3.0


def _bar() -> Progress:
    console = Console(stderr=True)
    shown = bool(find_spec("ipywidgets")) if console.is_jupyter else console.is_terminal
    # A description may hold a user's name for a condition, and so square brackets.
    text = TextColumn("{task.description}", markup=False)
    columns = text, BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    return Progress(*columns, console=console, transient=True, disable=not shown)


def with_progress(items: Sequence[Item], description: str) -> Iterator[Item]:
    """Iterate, and bring up a progress bar once the work proves long."""
    started = monotonic()
    for done, item in enumerate(items):
        if monotonic() - started > QUIET_SECONDS:
            printable = "".join(c if c.isprintable() else " " for c in description)
            with _bar() as bar:
                for remaining in bar.track(items[done:], description=printable):
                    safe_point()
                    yield remaining
            return
        safe_point()
        yield item


def without_unprintable_bar(sample_arguments: Options) -> Options:
    """Turn ``pm.sample``'s bar off if the output is not Unicode, as when Windows redirects it.

    The bar has characters that such output refuses, and the error would come after the sampling.
    """
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    is_unicode = encoding.lower().startswith("utf")
    return sample_arguments if is_unicode else sample_arguments | {"progressbar": False}
