"""NetCDF 3 by plain reads. SciPy either loads a whole file or maps it, which crashes if it is cut short."""

import math
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np
import xarray as xr

UNDECODED: dict[str, Any] = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords"), False
)
"""xarray's keywords for values as they are stored."""

_TYPES = {1: "i1", 2: "S1", 3: ">i2", 4: ">i4", 5: ">f4", 6: ">f8"}


@dataclass(frozen=True)
class _Array:
    dims: list[str]
    shape: list[int]
    attrs: dict[str, Any]
    dtype: np.dtype[Any]
    start: int
    stride: int
    """Bytes from one row to the next."""

    def read(self, file: IO[bytes], rows: slice, columns: slice) -> np.ndarray:
        values = np.empty((rows.stop - rows.start, columns.stop - columns.start), self.dtype)
        if values.size and values[0].nbytes == self.stride:  # whole rows, with nothing between them
            file.seek(self.start + rows.start * self.stride)
            values[...] = np.frombuffer(_exactly(file, values.nbytes), self.dtype).reshape(values.shape)
            return values
        for number, row in enumerate(values, rows.start):
            file.seek(self.start + number * self.stride + columns.start * self.dtype.itemsize)
            row[:] = np.frombuffer(_exactly(file, row.nbytes), self.dtype)
        return values


def _exactly(file: IO[bytes], size: int) -> bytes:
    content = file.read(size)
    if len(content) != size:
        raise ValueError("the file is cut short")
    return content


class _Header:
    """The parts of the header, in the order in which the format has them."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        self.size = file.seek(0, 2)
        file.seek(0)
        self.offset_bytes = 4 * _exactly(file, 4)[3]
        self.n_records = self.number()
        self.dims = [(self.name(), self.number()) for _ in self.items()]
        self.attributes()

    def number(self, size: int = 4) -> int:
        return int.from_bytes(_exactly(self.file, size), "big")

    def items(self) -> range:
        self.number()  # says what kind of list follows
        return range(self.number())

    def padded(self, itemsize: int) -> bytes:
        size = self.number() * itemsize
        return _exactly(self.file, min(size + -size % 4, self.size))[:size]

    def name(self) -> str:
        return self.padded(1).rstrip(b"\0").decode(errors="replace")

    def value(self) -> Any:
        dtype = np.dtype(_TYPES[self.number()])
        return self.name() if dtype.kind == "S" else np.frombuffer(self.padded(dtype.itemsize), dtype)

    def attributes(self) -> dict[str, Any]:
        return {self.name(): self.value() for _ in self.items()}

    def array(self) -> _Array:
        dims = [self.dims[self.number()] for _ in range(self.number())]
        attrs = self.attributes()
        dtype = np.dtype(_TYPES[self.number()])
        self.number()  # its size, which overflows for a large one
        shape = [size for _, size in dims]
        stride = math.prod(shape[1:]) * dtype.itemsize
        return _Array([name for name, _ in dims], shape, attrs, dtype, self.number(self.offset_bytes), stride)


def _arrays(file: IO[bytes]) -> dict[str, _Array]:
    """Those whose first size is given as 0 are records: their rows take turns."""
    header = _Header(file)
    arrays = {header.name(): header.array() for _ in header.items()}
    records = {name: array for name, array in arrays.items() if array.shape[:1] == [0]}
    padded = sum(array.stride + -array.stride % 4 for array in records.values())
    for name, array in records.items():
        stride = padded if len(records) > 1 else array.stride
        arrays[name] = replace(array, shape=[header.n_records, *array.shape[1:]], stride=stride)
    last_rows = [
        array.start + (array.shape[0] - 1) * array.stride for array in arrays.values() if array.shape
    ]
    if max(last_rows, default=0) > header.size:
        raise ValueError("the file is cut short")
    return arrays


def read_netcdf3(file: IO[bytes], name: str, rows: slice, columns: slice) -> np.ndarray:
    return _arrays(file)[name].read(file, rows, columns)


def outline_netcdf3(file: IO[bytes]) -> xr.Dataset:
    """The names and annotations, not yet masked or scaled. Matrices have their shape but not their values."""
    variables = {}
    for name, array in _arrays(file).items():
        if len(array.shape) == 1 or (len(array.shape) == 2 and array.dtype.kind == "S"):
            values = array.read(file, slice(0, array.shape[0]), slice(0, math.prod(array.shape[1:])))
            variables[name] = xr.Variable(array.dims, values.reshape(array.shape), array.attrs)
        elif len(array.shape) == 2:
            zeros = np.broadcast_to(np.zeros((), array.dtype), array.shape)
            variables[name] = xr.Variable(array.dims, zeros, array.attrs)
    return xr.decode_cf(xr.Dataset(variables), **UNDECODED)
