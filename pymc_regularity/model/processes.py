"""Whether chains can run in other processes.

On Windows and macOS a chain's process starts afresh and imports the user's script. With no
``if __name__ == "__main__":`` it then tries to start chains of its own and dies, and the first
process waits for it for ever. Such a script gets its chains one after another.
"""

from __future__ import annotations

import ast
import multiprocessing
import platform
import sys
from multiprocessing.context import BaseContext
from pathlib import Path
from threading import main_thread
from types import FrameType

from pymc_regularity.model.compat import FORKS_ON_APPLE_SILICON

_IMPORTED_SCRIPT = "__mp_main__"  # its name in a fresh process


def starts_afresh(context: str | BaseContext | None) -> bool:
    """Whether ``pm.sample(mp_ctx=context)`` starts processes in another way than by forking."""
    if isinstance(context, BaseContext):
        return context.get_start_method() != "fork"
    if context is None and platform.system() == "Darwin":
        return not (FORKS_ON_APPLE_SILICON and platform.processor() == "arm")
    chosen = context or multiprocessing.get_start_method(allow_none=True)
    return (chosen or multiprocessing.get_all_start_methods()[0]) != "fork"


def _script_frame() -> FrameType | None:
    """The top level of the script, which may be waiting for the thread that this call is in."""
    frame = sys._current_frames().get(main_thread().ident or 0)
    while frame is not None:
        is_script = frame.f_globals.get("__name__") in ("__main__", _IMPORTED_SCRIPT)
        if is_script and frame.f_code.co_name == "<module>":
            return frame
        frame = frame.f_back
    return None


def _is_guarded(file: str, line: int) -> bool:
    """Whether a line is inside an ``if`` that tests ``__name__``."""
    try:
        tree = ast.parse(Path(file).read_bytes())
    except (OSError, SyntaxError, ValueError):  # such as a script read from standard input
        return False
    return any(
        isinstance(node, ast.If)
        and "__name__" in ast.unparse(node.test)
        and node.body[0].lineno <= line <= (node.body[-1].end_lineno or 0)
        for node in ast.walk(tree)
    )


def script_is_unguarded() -> bool:
    """Whether a fresh process would reach this same call while it imports the script."""
    frame = _script_frame()
    if frame is None:
        return False
    if frame.f_globals["__name__"] == _IMPORTED_SCRIPT:
        return True
    module = getattr(frame.f_globals.get("__spec__"), "name", "")
    # A notebook or a prompt has no file, and a package's __main__ is never imported again.
    if "__file__" not in frame.f_globals or module.rpartition(".")[-1] == "__main__":
        return False
    return not _is_guarded(frame.f_code.co_filename, frame.f_lineno)
