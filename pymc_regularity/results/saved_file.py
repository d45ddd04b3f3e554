"""The netCDF file of a saved fit: writing it safely, and reading it only if it is whole."""

from __future__ import annotations

import hashlib
import json
import os
import shutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from uuid import uuid4

import h5py
import numpy as np
import xarray as xr

from pymc_regularity.base.errors import DataError

GROUP = "regularity"
CHECKSUMS = "checksums"
# HDF5's own references between variables, whose addresses change from copy to copy
_NOT_CONTENT = ("DIMENSION_LIST", "REFERENCE_LIST", "CLASS", "NAME", CHECKSUMS)


def _content(values: object) -> bytes:
    array = np.asarray(values)
    if array.dtype.kind in "OSU":
        texts = [item.decode() if isinstance(item, bytes) else str(item) for item in array.flat]
        return json.dumps(texts).encode()
    return array.astype(array.dtype.newbyteorder("<")).tobytes()


def _checksum(group: h5py.Group) -> str:
    """SHA-256 of a group's attributes and variables, as stored. docs/saving.md fixes the method."""
    digest = hashlib.sha256()
    for name, item in [("", group), *sorted(group.items())]:
        digest.update(name.encode())
        for key in sorted(item.attrs):
            if key not in _NOT_CONTENT and not key.startswith("_N"):
                digest.update(key.encode() + _content(item.attrs[key]))
        if isinstance(item, h5py.Dataset):
            digest.update(json.dumps(item.shape).encode() + _content(item[()]))
    return digest.hexdigest()


def _require_self_contained(group: h5py.Group, depth: int = 0) -> None:
    """HDF5 can name other files, which reading would open."""
    for name in group:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink) or depth > 8:
            raise ValueError(f"{name!r} is a link")
        item = group[name]
        if isinstance(item, h5py.Group):
            _require_self_contained(item, depth + 1)
        elif isinstance(item, h5py.Dataset) and (item.external or item.is_virtual):
            raise ValueError(f"{name!r} is stored in another file")


def _put_in_place(partial: Path, target: Path) -> None:
    if not target.exists():
        partial.replace(target)
        return
    existing = target.stat()
    if existing.st_nlink > 1:  # renaming would leave its other names with the old fit
        shutil.copyfile(partial, target)
        return
    shutil.copymode(target, partial)
    if hasattr(os, "chown"):
        with suppress(PermissionError):
            os.chown(partial, existing.st_uid, existing.st_gid)
    partial.replace(target)


def write_groups(datasets: Mapping[str, xr.Dataset], path: Path) -> None:
    """The file appears only when complete. One that is there keeps its mode, owner and links."""
    target = path.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    if target.exists():
        target.open("rb+").close()  # a folder, or a file that may not be written, says so here
    partial = target.with_name(f".{target.name}.{uuid4().hex}.partial")
    try:
        partial.touch(0o600 if target.exists() else 0o666)
        xr.DataTree.from_dict(dict(datasets)).to_netcdf(partial, engine="h5netcdf")
        with h5py.File(partial, "r+") as file:
            file[GROUP].attrs[CHECKSUMS] = json.dumps(
                {name: _checksum(file[name]) for name in datasets}
            )
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        _put_in_place(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def read_groups(path: Path, newest_version: int) -> tuple[dict[str, xr.Dataset], int]:
    """Also the format's version."""
    path.open("rb").close()  # a missing or forbidden file keeps its own error
    try:
        with h5py.File(path, "r") as file:
            _require_self_contained(file)
            if GROUP not in file or "format_version" not in file[GROUP].attrs:
                raise DataError(
                    f"{path} was not written by fit.save. For plain inference data, use "
                    "arviz.from_netcdf."
                )
            attributes = file[GROUP].attrs
            version = int(np.asarray(attributes["format_version"]).item())
            if version > newest_version:
                raise DataError(
                    f"{path} has format version {version}, which is newer than this release reads "
                    f"({newest_version}). Upgrade pymc_regularity."
                )
            if version != 1 or CHECKSUMS in attributes:
                expected = json.loads(attributes[CHECKSUMS])
                for name in dict.fromkeys([GROUP, *expected]):
                    if _checksum(file[name]) != expected[name]:
                        raise ValueError(f"the group {name!r} does not match its checksum")
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            return {name: node.to_dataset().load() for name, node in tree.children.items()}, version
    except DataError:
        raise
    except Exception as error:  # damage can surface as nearly any error of the libraries
        raise DataError(
            f"{path} is truncated, damaged, edited or not a netCDF file. Copy it again, or refit. "
            f"({error})"
        ) from error
