"""Reading an uncompressed HDF5 vector straight from its file, since h5py reads in one thread at a time."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from fair_dask.engine.chunking import length, overlaps


@dataclass(frozen=True)
class PlainVector:
    """Where the chunks of a vector lie in a local file."""

    path: str
    dtype: np.dtype[Any]
    size: int
    chunk_size: int
    addresses: np.ndarray

    @classmethod
    def of(cls, dataset: Any, path: str) -> PlainVector | None:
        """None unless the file at `path` holds every value just as NumPy does."""
        import h5py

        if not hasattr(os, "preadv") or dataset.ndim != 1 or dataset.size == 0:
            return None
        if dataset.dtype.kind not in "iuf" or dataset.id.get_type() != h5py.h5t.py_create(dataset.dtype):
            return None
        if dataset.file.filename != path or dataset.file.userblock_size:
            return None
        if dataset.is_virtual or dataset.external or dataset.id.get_create_plist().get_nfilters():
            return None
        addresses = _addresses(dataset)
        if (addresses < 0).any():
            return None
        return cls(path, dataset.dtype, dataset.size, (dataset.chunks or dataset.shape)[0], addresses)

    def read(self, part: slice) -> np.ndarray:
        if not 0 <= part.start <= part.stop <= self.size:
            raise ValueError("the array is shorter than it should be")
        values = np.empty(length(part), self.dtype)
        raw, itemsize = memoryview(values.view(np.uint8).data), self.dtype.itemsize
        with open(self.path, "rb", buffering=0) as file:  # noqa: PTH123
            for chunk, in_chunk, in_part in overlaps(part, self.chunk_size):
                address = int(self.addresses[chunk]) + in_chunk.start * itemsize
                _read_into(raw[in_part.start * itemsize : in_part.stop * itemsize], file.fileno(), address)
        return values


def _addresses(dataset: Any) -> np.ndarray:
    """Of each chunk, or -1 where it is not known."""
    if dataset.chunks is None:
        return np.array([dataset.id.get_offset() or -1])
    (step,) = dataset.chunks
    addresses = np.full(-(-dataset.size // step), -1, np.int64)

    def note(chunk: Any) -> None:
        addresses[chunk.chunk_offset[0] // step] = chunk.byte_offset

    if hasattr(dataset.id, "chunk_iter"):  # from HDF5 1.12.3
        dataset.id.chunk_iter(note)
    return addresses


def _read_into(target: memoryview, descriptor: int, address: int) -> None:
    while len(target):
        n_bytes = os.preadv(descriptor, [target], address)
        if n_bytes == 0:
            raise ValueError("the file ends too early")
        target, address = target[n_bytes:], address + n_bytes
