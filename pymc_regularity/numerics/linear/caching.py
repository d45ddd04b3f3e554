"""Where the kernels' machine code is kept between runs.

Numba's own store has two faults that matter here. It stamps a kernel with its own file alone, so
after an upgrade it runs the old code of whatever the kernel calls in other files. And it numbers
a kernel's signatures through one index, so two processes that compile at once can each take the
other's file. Here each signature has a file of its own, named for all the sources it can reach.
"""

from __future__ import annotations

import hashlib
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from uuid import uuid4

import numba
import numpy as np
from numba.core.dispatcher import Dispatcher
from numba.core.serialize import dumps

_PACKAGE = __name__.partition(".")[0]
_ROOT = Path(__file__).parents[__name__.count(".")]  # the folder that holds the package
_IMPORT = re.compile(
    rf"^[ \t]*(?:from|import) ({_PACKAGE}[\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE
)
_DIGEST_BYTES = hashlib.sha256().digest_size


@cache
def _source(file: Path) -> str:
    return file.read_text(encoding="utf-8")


@cache
def _imported_by(file: Path) -> list[Path]:
    """The package's files that this one imports. A name after ``import`` may be a file too."""
    modules = []
    for module, names in _IMPORT.findall(_source(file)):
        modules += [module, *(f"{module}.{name}" for name in re.findall(r"\w+", names))]
    candidates = [_ROOT.joinpath(*module.split(".")).with_suffix(".py") for module in modules]
    return [candidate for candidate in candidates if candidate.is_file()]


def sources_of(file: Path) -> set[Path]:
    """A file, and all of the package that it imports, directly or not."""
    found = {file}
    unread = [file]
    while unread:
        new = set(_imported_by(unread.pop())) - found
        found |= new
        unread += new
    return found


def _short_hash(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:16]


@cache
def _stamp(file: Path) -> str:
    """Changes with anything that could change the machine code of a file's kernels."""
    sources = sorted(_source(source) for source in sources_of(file))
    return _short_hash([numba.__version__, np.__version__, *sources])


class _Entries:
    """One kernel's files. An entry that cannot be read or written is compiled again."""

    def __init__(self, folder: Path, kernel: str, stamp: str) -> None:
        self._folder = folder
        self._kernel = f"{kernel}.{sys.implementation.cache_tag}"
        self._current = f"{self._kernel}.{stamp}"

    def _file(self, key: object) -> Path:
        return self._folder / f"{self._current}.{_short_hash(key)}.nbc"

    def load(self, key: object) -> object | None:
        """The machine code stored for ``key``, Numba's signature and processor; else None."""
        try:
            stored = self._file(key).read_bytes()
        except OSError:
            return None
        digest, entry = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        if digest != hashlib.sha256(entry).digest():
            return None
        stored_key, code = pickle.loads(entry)
        return code if stored_key == key else None

    def save(self, key: object, code: object) -> None:
        entry = dumps((key, code))
        partial = self._folder / f"{uuid4().hex}.partial"
        try:
            partial.write_bytes(hashlib.sha256(entry).digest() + entry)
            partial.replace(self._file(key))
            for file in self._folder.glob(f"{self._kernel}.*.nbc"):
                if not file.name.startswith(self._current):
                    file.unlink()
        except OSError:  # a full disk must not end the fit that needed the kernel
            with suppress(OSError):
                partial.unlink()

    def flush(self) -> None:
        for file in self._folder.glob(f"{self._kernel}.*.nbc"):
            file.unlink(missing_ok=True)


def stamp_of(function: Callable[..., object]) -> str | None:
    """What names a kernel's machine code; None if its source cannot be read."""
    try:
        return _stamp(Path(function.__code__.co_filename))
    except OSError:
        return None


def keep_between_runs(dispatcher: Dispatcher, stamp: str | None) -> None:
    """Cache a kernel in the folder that Numba chooses, if there is one that can be written."""
    if stamp is None:
        return
    function = dispatcher.py_func
    file = Path(function.__code__.co_filename)
    try:
        dispatcher.enable_caching()
    except (OSError, RuntimeError):  # a read-only install with no writable home
        return
    # Numba has no public way to choose the store. pyproject.toml bounds its version for that.
    store = dispatcher._cache
    store._cache_file = _Entries(Path(store.cache_path), f"{file.stem}.{function.__name__}", stamp)
