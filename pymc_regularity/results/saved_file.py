"""The netCDF file of a saved fit: building it, and reading it only if it is whole."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Mapping
from io import BytesIO
from typing import BinaryIO

import h5py
import numpy as np
import xarray as xr

from pymc_regularity.base.errors import DataError
from pymc_regularity.model.compat import ROOT
from pymc_regularity.results.file_limits import (
    PastLimitError,
    member,
    require_affordable,
    require_within_limits,
)
from pymc_regularity.results.heaps import require_whole_heaps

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


def _netcdf_of(datasets: Mapping[str, xr.Dataset]) -> BytesIO:
    image = BytesIO()
    for position, (name, dataset) in enumerate(datasets.items()):
        plain = dataset.drop_encoding()  # a group from another file remembers its compression
        plain.to_netcdf(image, "a" if position else "w", group=name, engine="h5netcdf")
    return image


def _parts_of(dataset: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    """Each attribute and variable by itself, with its description."""
    for key, value in dataset.attrs.items():
        yield f"the attribute {key!r}", xr.Dataset(attrs={key: value})
    for key, variable in dataset.variables.items():
        yield repr(key), xr.Dataset({key: variable})


def require_each_part_storable(draws: Mapping[str, xr.Dataset]) -> None:
    """After a failure, name its cause if that is one variable or attribute."""
    for name, dataset in draws.items():
        for described, part in _parts_of(dataset):
            try:
                xr.load_dataset(_netcdf_of({name: part}), group=name, engine="h5netcdf")
            except Exception as error:
                raise DataError(
                    f"This fit cannot be saved: netCDF cannot hold {described} of the group "
                    f"{name!r}. Change or remove it. ({error})"
                ) from error


def file_image(draws: Mapping[str, xr.Dataset], described: xr.Dataset) -> BytesIO:
    """The whole file, in memory. HDF5 never writes to disk, because it crashes if that fails."""
    for name in draws:
        if name == GROUP or "/" in name[1:]:
            raise DataError(
                f"This fit cannot be saved with a group {name!r} in its idata: the name "
                f"{GROUP!r} is taken, and groups may not lie inside groups. Rename it."
            )
    if loose := list(draws.get(ROOT, xr.Dataset()).variables):
        raise DataError(f"This fit cannot be saved with {loose} outside the groups of its idata.")
    datasets = {**draws, GROUP: described}
    try:
        image = _netcdf_of(datasets)
    except MemoryError:
        raise
    except Exception as error:
        require_each_part_storable(draws)
        raise DataError(f"This fit cannot be saved: {error}") from error
    with h5py.File(image, "r+") as file:
        file[GROUP].attrs[CHECKSUMS] = json.dumps(
            {name: _checksum(file[name]) for name in datasets}
        )
    return image


def _version_of(file: h5py.File, name: str, newest_version: int) -> int:
    if GROUP not in list(file) or "format_version" not in member(file, GROUP).attrs:
        raise DataError(
            f"{name} was not written by fit.save. For plain inference data, use arviz.from_netcdf."
        )
    version = int(np.asarray(file[GROUP].attrs["format_version"]).item())
    if version > newest_version:
        raise DataError(
            f"{name} has format version {version}, which is newer than this release reads "
            f"({newest_version}). Upgrade pymc_regularity."
        )
    return version


def _require_checksums(file: h5py.File) -> None:
    expected = json.loads(file[GROUP].attrs[CHECKSUMS])
    for name in dict.fromkeys([GROUP, *expected]):
        if name not in [ROOT, *file] or _checksum(file[name]) != expected[name]:
            raise ValueError(f"the group {name!r} does not match its checksum")


def read_groups(
    stream: BinaryIO, name: str, newest_version: int
) -> tuple[dict[str, xr.Dataset], int]:
    """The groups of a file that errors call ``name``, and the version of its format."""
    try:
        with h5py.File(stream, "r") as file:
            require_whole_heaps(stream)  # opening reads none of them
            version = _version_of(file, name, newest_version)
            require_within_limits(file, stream, GROUP)
            if version != 1 or CHECKSUMS in file[GROUP].attrs:
                _require_checksums(file)
        stream.seek(0)
        with xr.open_datatree(stream, engine="h5netcdf") as tree:
            require_affordable(tree.nbytes, stream)
            groups = {key: node.to_dataset().load() for key, node in tree.children.items()}
            return groups | ({ROOT: xr.Dataset(attrs=tree.attrs)} if tree.attrs else {}), version
    except DataError:
        raise
    except PastLimitError as error:
        raise DataError(f"{name} {error}, so it is not opened.") from None
    except Exception as error:  # damage can surface as nearly any error of the libraries
        raise DataError(
            f"{name} is truncated, damaged, edited or not a netCDF file. Copy it again, or refit. "
            f"({error})"
        ) from error
