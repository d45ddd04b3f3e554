"""Putting bytes in a file so that a failure leaves the old file whole."""

from __future__ import annotations

import os
import shutil
from contextlib import suppress
from pathlib import Path
from uuid import uuid4


def _write_over(path: Path, content: bytes) -> None:
    """Write into the existing file, so that it keeps its other names."""
    with path.open("rb+") as file:
        file.write(content)
        file.truncate()
        file.flush()
        os.fsync(file.fileno())


def _copy_permissions(source: Path, copy: Path) -> None:
    shutil.copymode(source, copy)
    if hasattr(os, "chown"):
        owner = source.stat()
        with suppress(PermissionError):
            os.chown(copy, owner.st_uid, owner.st_gid)


def _replace_linked(target: Path, content: bytes, spare: Path) -> None:
    """Renaming would leave the file's other names with the old fit, so it is written over."""
    old = target.read_bytes()
    _write_over(spare, old)
    try:
        _write_over(target, content)
    except BaseException:
        try:
            _write_over(target, old)
        except OSError:
            spare.replace(target)  # which needs no room
        raise


def replace_file(path: Path, content: bytes) -> None:
    """Write ``content`` to ``path``, so that a failure leaves any old file whole.

    A new file appears only when complete. One that is there keeps its mode, owner and links.
    """
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    exists = target.exists()
    if exists and not (target.is_file() or target.is_dir()):
        raise OSError(f"{target} is a device or a pipe. Give the name of a file.")
    if exists:
        target.open("rb+").close()  # a folder, or a file that may not be written, says so here
    spare = target.with_name(f".{uuid4().hex}.partial")  # the target's name may be at the limit
    try:
        spare.touch(0o600 if exists else 0o666)
        if exists:
            _copy_permissions(target, spare)
        if exists and target.stat().st_nlink > 1:
            _replace_linked(target, content, spare)
        else:
            _write_over(spare, content)
            spare.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        spare.unlink(missing_ok=True)
