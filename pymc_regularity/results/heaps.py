"""A check of the one part of an HDF5 file on which damage makes the library loop for ever.

Text is kept in *global heaps*, which have no checksum. HDF5 steps through a heap by each object's
stated size, so a size of zero never ends, and Ctrl-C cannot stop it. The layout is that of the HDF5
File Format Specification, section III.E, with the 8-byte lengths that h5py writes.
"""

import os
import struct
from collections.abc import Iterator
from typing import BinaryIO

_SIGNATURE = b"GCOL\x01"
_HEADER = struct.Struct("<8xQ")  # the signature, then the heap's size with this header
_OBJECT = struct.Struct("<H6xQ")  # its index and size; index 0 is the free space, header and all
_ALIGNMENT = 8
_BLOCK_BYTES = 2**22


def _starts_of_heaps(stream: BinaryIO, length: int) -> Iterator[int]:
    for offset in range(0, length, _BLOCK_BYTES):
        stream.seek(offset)
        block = stream.read(_BLOCK_BYTES + len(_SIGNATURE) - 1)
        found = block.find(_SIGNATURE)
        while found >= 0:
            yield offset + found
            found = block.find(_SIGNATURE, found + 1)


def _is_whole(heap: bytes) -> bool:
    position = 0
    while position + _OBJECT.size <= len(heap):
        index, size = _OBJECT.unpack_from(heap, position)
        step = _OBJECT.size + size + -size % _ALIGNMENT if index else size
        if step < _OBJECT.size:
            return False
        position += step
    return position <= len(heap)


def require_whole_heaps(stream: BinaryIO) -> None:
    """Raise ``ValueError`` unless every global heap can be stepped through to its end."""
    length = stream.seek(0, os.SEEK_END)
    end = 0
    for start in _starts_of_heaps(stream, length):
        stream.seek(start)
        [size] = _HEADER.unpack(stream.read(_HEADER.size))
        is_in_bounds = end <= start and _HEADER.size <= size <= length - start
        if not (is_in_bounds and _is_whole(stream.read(size - _HEADER.size))):
            raise ValueError(f"the heap of text at byte {start:,} is broken")
        end = start + size
