"""What an HDF5 file declares, checked before any of its values is read.

HDF5 stores nothing for values that were never written, and it can name other files. So a small file
can claim any size, and reading one can open others. docs/saving.md states these limits.
"""

from __future__ import annotations

import os
import zlib
from math import prod
from typing import BinaryIO

import h5py
import numpy as np

MAX_ITEMS = 5_000  # groups and variables; and the attributes of any one
MAX_EXPANSION = 20  # bytes in memory, for each byte of the file
SPARE_BYTES = 100_000_000  # beyond that, so that no small file is refused for being compressed
_COMPRESSION = (h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_FLETCHER32)
# How HDF5 refers to each text of a variable: its length, and where it lies
_TEXT_REFERENCE = np.dtype([("length", "<u4"), ("address", "V12")])
_BYTES_PER_CHARACTER = 4  # in NumPy, which also pads each text to the longest


class PastLimitError(ValueError):
    """A file is past one of the limits. The message completes the sentence "The file ..."."""


def require_at_most(size: float, limit: int, what: str) -> None:
    """Raise ``PastLimitError`` if a file has more than ``limit`` of ``what``."""
    if size > limit:
        raise PastLimitError(f"is past the limit of {limit:,} {what}")


def require_affordable(declared_bytes: int, stream: BinaryIO) -> None:
    """Refuse a file whose values would take far more memory than its size suggests."""
    allowed = MAX_EXPANSION * stream.seek(0, os.SEEK_END) + SPARE_BYTES
    require_at_most(declared_bytes, allowed, "bytes of values for a file of its size")


def member(group: h5py.Group, name: str) -> h5py.Group | h5py.Dataset:
    """``group[name]``, unless that is a link, which could lead to another file."""
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise ValueError(f"{name!r} is a link")
    item = group[name]
    require_at_most(len(item.attrs), MAX_ITEMS, "attributes")
    return item


def _longest_text(variable: h5py.Dataset, stream: BinaryIO) -> int:
    """The bytes of a variable's longest text, found without reading any of the texts.

    All of its references could be to one long text.
    """
    offset = variable.id.get_offset()
    if offset is None:
        raise ValueError(f"the text of {variable.name!r} is not stored in one piece")
    stream.seek(offset)
    references = stream.read(variable.size * _TEXT_REFERENCE.itemsize)
    return int(np.frombuffer(references, _TEXT_REFERENCE)["length"].max())


def _declared_bytes(variable: h5py.Dataset, stream: BinaryIO) -> int:
    if variable.external or variable.is_virtual:
        raise ValueError(f"{variable.name!r} is stored in another file")
    count = max(prod(variable.shape), prod(variable.chunks or ()))
    text = h5py.check_string_dtype(variable.dtype)
    if text is None:
        if variable.dtype.kind not in "biufc":
            raise ValueError(f"{variable.name!r} holds neither numbers nor text")
        return count * variable.dtype.itemsize
    if text.length is not None or not variable.size:
        return count * _BYTES_PER_CHARACTER * (text.length or 1)
    require_affordable(count * _TEXT_REFERENCE.itemsize, stream)
    return count * _BYTES_PER_CHARACTER * _longest_text(variable, stream)


def _require_honest_chunks(variable: h5py.Dataset) -> None:
    """HDF5 inflates a chunk to whatever size it turns out to have."""
    settings = variable.id.get_create_plist()
    filters = [settings.get_filter(j)[0] for j in range(settings.get_nfilters())]
    if filters != [known for known in _COMPRESSION if known in filters]:
        raise ValueError(f"{variable.name!r} is compressed in a way that netCDF does not use")
    if h5py.h5z.FILTER_DEFLATE not in filters:
        return
    size = prod(variable.chunks) * variable.dtype.itemsize
    for index in range(variable.id.get_num_chunks()):
        skipped, stored = variable.id.read_direct_chunk(
            variable.id.get_chunk_info(index).chunk_offset
        )
        is_deflated = not skipped >> filters.index(h5py.h5z.FILTER_DEFLATE) & 1
        if is_deflated and len(zlib.decompressobj().decompress(stored, size + 1)) > size:
            raise ValueError(f"a chunk of {variable.name!r} is larger than it declares")


def _require_shape_of_its_dimensions(variable: h5py.Dataset) -> None:
    """A netCDF reader pads a variable to the lengths of its dimensions."""
    if "DIMENSION_LIST" in variable.attrs:
        scales = variable.attrs["DIMENSION_LIST"]
        lengths = tuple(variable.file[references[-1]].shape[0] for references in scales)
        if lengths != variable.shape:
            raise ValueError(f"{variable.name!r} does not have the shape of its dimensions")


def require_within_limits(file: h5py.File, stream: BinaryIO, data_group: str) -> None:
    """``stream`` has the bytes of ``file``, which must be groups of variables and no deeper.

    The numbers in ``data_group`` get no spare bytes, since a fit is built from them at many times
    their size.
    """
    require_at_most(len(file) + len(file.attrs), MAX_ITEMS, "groups and variables")
    groups = [member(file, name) for name in file]
    if not all(isinstance(group, h5py.Group) for group in groups):
        raise ValueError("a variable lies outside the groups")
    require_at_most(len(groups) + sum(map(len, groups)), MAX_ITEMS, "groups and variables")
    variables = [member(group, name) for group in groups for name in group]
    if not all(isinstance(variable, h5py.Dataset) for variable in variables):
        raise PastLimitError("has groups inside groups")
    require_affordable(sum(_declared_bytes(variable, stream) for variable in variables), stream)
    data_bytes = sum(variable.nbytes for variable in file[data_group].values())
    allowed = MAX_EXPANSION * stream.seek(0, os.SEEK_END)
    require_at_most(data_bytes, allowed, "bytes of data for a file of its size")
    for variable in variables:
        _require_shape_of_its_dimensions(variable)
        _require_honest_chunks(variable)
