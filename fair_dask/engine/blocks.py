"""The contract between a stored matrix and the passes, and how it travels inside a Dataset."""

from dataclasses import dataclass
from typing import Any, Protocol

import dask.array as da
import numpy as np
import xarray as xr

TILE_VALUES = 4_000_000
"""How many values one task should hold: 2,000 × 2,000."""

_ENCODING_KEY = "fair_dask_blocks"


class BlockSource(Protocol):
    """A samples × genes matrix that any worker can read one rectangle of.

    A source is small, picklable and safe to share between threads: it holds an address, not open
    files or values.
    """

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    @property
    def tile_shape(self) -> tuple[int, int]:
        """The rectangle that one task should read: whole stored chunks, about `TILE_VALUES` values.

        A sparse source counts stored values, and its tiles span all genes.
        """

    @property
    def sparse(self) -> bool:
        """Whether `read` returns a `scipy.sparse.csr_array`, without repeated entries."""

    @property
    def token(self) -> str:
        """Differs between sources whose values differ, and is the same in every process."""

    def read(self, rows: slice, columns: slice) -> Any:
        """The values of any rectangle, with NaN for missing ones. The caller does not change them."""


@dataclass(frozen=True)
class _DenseView:
    """What Dask needs to treat a source as an array."""

    source: BlockSource
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    ndim: int = 2

    def __getitem__(self, key: tuple[Any, Any]) -> np.ndarray:
        spans = [range(size)[part] for part, size in zip(key, self.shape, strict=True)]
        steps = [span if isinstance(span, range) else range(span, span + 1) for span in spans]
        if not all(steps):
            block = np.empty([len(step) for step in steps], self.dtype)
        else:
            block = self.source.read(*(slice(min(s[0], s[-1]), max(s[0], s[-1]) + 1) for s in steps))
            block = (block.toarray() if self.source.sparse else block)[:: steps[0].step, :: steps[1].step]
        return block[tuple(slice(None) if isinstance(span, range) else 0 for span in spans)]


def _dask_name(source: BlockSource) -> str:
    return f"read-expression-{source.token}"


def dense_tile_shape(source: BlockSource) -> tuple[int, int]:
    """A tile of the source that is still small once its zeros are filled in."""
    rows, columns = source.tile_shape
    return (max(1, min(rows, TILE_VALUES // columns)), columns) if source.sparse else (rows, columns)


def lazy_expression(source: BlockSource) -> xr.Variable:
    """`expression(sample, gene)` as an ordinary dense Dask array that remembers its source."""
    array = da.from_array(
        _DenseView(source, source.shape, source.dtype),
        chunks=dense_tile_shape(source),
        name=_dask_name(source),
        meta=np.empty((0, 0), source.dtype),
        fancy=False,
    )
    return xr.Variable(("sample", "gene"), array, encoding={_ENCODING_KEY: source})


def source_of(expression: xr.DataArray) -> BlockSource | None:
    """The source behind `lazy_expression`, unless the array has been sliced or computed on since."""
    source = expression.encoding.get(_ENCODING_KEY)
    if source is None or expression.chunks is None or expression.data.name != _dask_name(source):
        return None
    return source
