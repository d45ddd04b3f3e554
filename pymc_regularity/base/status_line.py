"""One line of text that is rewritten in place, and leaves nothing behind."""

from __future__ import annotations

import multiprocessing
import os
import shutil
import sys
from contextlib import suppress
from typing import Any, Protocol, TextIO


class StatusLine(Protocol):
    """Where progress is shown."""

    def show(self, text: str) -> None:
        """Replace what it shows. An empty text clears it."""


class _TerminalLine:
    """The cursor stays at the start, so that a warning or a print writes over the line."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._length = 0

    def show(self, text: str) -> None:
        width = shutil.get_terminal_size().columns - 1  # a line that wraps cannot be rewritten
        text = text if len(text) <= width else "..." + text[3 - width :]
        text = text.encode("ascii", "replace").decode()  # any terminal takes these, one column each
        if text or self._length:
            with suppress(OSError, ValueError):  # a closed terminal must not end the work
                self._stream.write(f"\r{text.ljust(self._length)}\r")
                self._stream.flush()
        self._length = len(text)


class _NotebookLine:
    """Plain text in one output of the cell, which needs no widgets."""

    def __init__(self) -> None:
        self._handle: Any = None

    def show(self, text: str) -> None:
        if self._handle is not None:
            self._handle.update({"text/plain": text}, raw=True)
        elif text:
            display = sys.modules["IPython.display"].display
            self._handle = display({"text/plain": text}, raw=True, display_id=True)


def in_notebook() -> bool:
    """Whether this is a Jupyter kernel, as in JupyterLab, VS Code or Colab."""
    ipython = sys.modules.get("IPython")
    shell = ipython and getattr(ipython, "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") and "IPython.display" in sys.modules


def new_status_line() -> StatusLine | None:
    """None where nobody watches: in a worker process, or if the errors' stream is redirected."""
    if multiprocessing.parent_process() is not None:
        return None
    if in_notebook():
        return _NotebookLine()
    with suppress(AttributeError, OSError, ValueError):  # there may be no stream, or a closed one
        if sys.stderr.isatty() or os.environ.get("FORCE_COLOR"):
            return _TerminalLine(sys.stderr)
    return None
