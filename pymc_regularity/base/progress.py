"""Progress bars."""

import codecs
import sys
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from time import monotonic
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from pymc_regularity.base.interrupts import safe_point
from pymc_regularity.base.types import Options

Item = TypeVar("Item")

QUIET_SECONDS = 3.0
_STAND_INS = {"\N{THIN SPACE}": " ", "\N{HORIZONTAL ELLIPSIS}": "."}
_BAR_ERRORS = "pymc_regularity.progress"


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


def _output_is_unicode() -> bool:
    return (getattr(sys.stdout, "encoding", None) or "utf-8").lower().startswith("utf")


def without_unprintable_bar(sample_arguments: Options) -> Options:
    """Turn ``pm.sample``'s bar off if the output is not Unicode, as when Windows redirects it.

    The bar has characters that such output refuses, and the error would come after the sampling.
    """
    return sample_arguments if _output_is_unicode() else sample_arguments | {"progressbar": False}


def let_output_take_the_bar() -> None:
    """Let output that is not Unicode print the bar of a ``pm.sample`` that the user calls.

    We cannot turn that bar off, so its two special characters get plain stand-ins. Any other
    character is treated as it was.
    """
    before = getattr(sys.stdout, "errors", None) or "strict"
    if _output_is_unicode() or before == _BAR_ERRORS or not hasattr(sys.stdout, "reconfigure"):
        return

    def stand_in(error: Any) -> tuple[str | bytes, int]:
        if isinstance(error, UnicodeEncodeError) and error.object[error.start] in _STAND_INS:
            return _STAND_INS[error.object[error.start]], error.start + 1
        return codecs.lookup_error(before)(error)

    codecs.register_error(_BAR_ERRORS, stand_in)
    sys.stdout.reconfigure(errors=_BAR_ERRORS)
