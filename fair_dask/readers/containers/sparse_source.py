"""Sparse matrices as CSR tiles, with work in proportion to their non-zeros."""

from __future__ import annotations

import tempfile
import threading
import weakref
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from fair_dask.engine.blocks import TILE_VALUES
from fair_dask.engine.chunking import Shape, bounded, length
from fair_dask.errors import DamagedDataError
from fair_dask.files.versions import digest
from fair_dask.readers.containers.array_address import ArrayAddress
from fair_dask.readers.containers.dense_source import LastResult

_MOST_ROWS = 50_000  # what a pass holds per sample must stay small, however few values there are
_BATCH_VALUES = 4 * TILE_VALUES


def _tile_shape(shape: Shape, stored_values: int) -> Shape:
    rows = TILE_VALUES * shape[0] // max(stored_values, 1)
    return max(1, min(rows, shape[0], _MOST_ROWS)), max(1, shape[1])


def _columns_of(block: sparse.csr_array, columns: slice) -> sparse.csr_array:
    columns = bounded(columns, block.shape[1])
    return block if length(columns) == block.shape[1] else block[:, columns]


class _Vector(Protocol):
    def read(self, *parts: slice) -> np.ndarray: ...


def _compressed_rows(
    data: _Vector, indices: _Vector, offsets: np.ndarray, width: int, dtype: np.dtype[Any]
) -> sparse.csr_array:
    """The rows that `offsets` delimit. SciPy trusts its indices, so they are checked first."""
    offsets = offsets.astype(np.int64)
    if offsets[0] < 0 or (np.diff(offsets) < 0).any():
        raise DamagedDataError(f"The sparse offsets of {data} are out of order. Save the matrix again.")
    stored = slice(int(offsets[0]), int(offsets[-1]))
    positions = indices.read(stored)
    if positions.size and not 0 <= positions.min() <= positions.max() < width:
        raise DamagedDataError(f"{indices} points outside the matrix. Save the matrix again.")
    small = np.int32 if max(length(stored), width) < 2**31 else np.int64
    parts = data.read(stored).astype(dtype, copy=False), positions.astype(small, copy=False)
    block = sparse.csr_array((*parts, (offsets - offsets[0]).astype(small)), (len(offsets) - 1, width))
    block.sum_duplicates()
    return block


@dataclass(frozen=True)
class CsrSource:
    """A `BlockSource` over a group with `data`, `indices` and `indptr`, one sample per row."""

    address: ArrayAddress
    shape: Shape
    dtype: np.dtype[Any]
    stored_values: int
    sparse = True

    @property
    def token(self) -> str:
        return digest(self.address.token, type(self).__name__)

    @property
    def tile_shape(self) -> Shape:
        return _tile_shape(self.shape, self.stored_values)

    def _lines(self, offsets: np.ndarray, width: int) -> Any:
        data, indices = self.address.child("data"), self.address.child("indices")
        return _compressed_rows(data, indices, offsets, width, self.dtype)

    def read(self, rows: slice, columns: slice) -> Any:
        rows = bounded(rows, self.shape[0])
        offsets = self.address.child("indptr").read(slice(rows.start, rows.stop + 1))
        return _columns_of(self._lines(offsets, self.shape[1]), columns)


class _Spool:
    """Vectors in a nameless temporary file, which goes with its process however that ends."""

    def __init__(self) -> None:
        self._file, self._lock = tempfile.TemporaryFile(), threading.Lock()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def add(self, values: np.ndarray) -> _SpooledVector:
        start = self._file.tell()
        self._file.write(np.ascontiguousarray(values).data)
        return _SpooledVector(self, start, values.dtype)

    def fill(self, out: np.ndarray, position: int) -> np.ndarray:
        with self._lock:
            self._file.seek(position)
            self._file.readinto(out.data)
        return out


@dataclass(frozen=True)
class _SpooledVector:
    spool: _Spool
    start: int
    dtype: np.dtype[Any]

    def read(self, *parts: slice) -> np.ndarray:
        (part,) = parts
        return self.spool.fill(
            np.empty(length(part), self.dtype), self.start + part.start * self.dtype.itemsize
        )


@dataclass(frozen=True)
class _Batch:
    """Some consecutive genes, turned into CSR."""

    width: int
    data: _SpooledVector
    indices: _SpooledVector
    indptr: _SpooledVector

    def read(self, rows: slice) -> sparse.csr_array:
        offsets = self.indptr.read(slice(rows.start, rows.stop + 1))
        return _compressed_rows(self.data, self.indices, offsets, self.width, self.data.dtype)


_turned: LastResult[list[_Batch]] = LastResult()


class CscSource(CsrSource):
    """One gene per line of the file. Each process turns it once, in batches, into a temporary file."""

    def _turn(self) -> list[_Batch]:
        n_samples, n_genes = self.shape
        offsets = self.address.child("indptr").read(slice(0, n_genes + 1))
        firsts = np.flatnonzero(np.diff(offsets[:-1] // _BATCH_VALUES, prepend=-1))
        spool, batches = _Spool(), []
        for start, stop in pairwise([*firsts.tolist(), n_genes]):
            turned = self._lines(offsets[start : stop + 1], n_samples).T.tocsr()
            batches.append(
                _Batch(stop - start, *map(spool.add, (turned.data, turned.indices, turned.indptr)))
            )
        return batches

    def read(self, rows: slice, columns: slice) -> Any:
        rows = bounded(rows, self.shape[0])
        parts = [batch.read(rows) for batch in _turned.get(self.token, self._turn)]
        return _columns_of(sparse.hstack(parts, format="csr"), columns)
