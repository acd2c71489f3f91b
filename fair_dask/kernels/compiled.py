"""How loops are compiled, and the one array layout that they are compiled for."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _compile(function: _Function, flags: set[str]) -> _Function:
    options: dict[str, Any] = {"nogil": True, "fastmath": flags, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)  # type: ignore[return-value]
    except RuntimeError:  # no writable cache folder, as in a read-only container
        return numba.njit(**options)(function)  # type: ignore[return-value]


def loop(function: _Function) -> _Function:
    """Compile a serial loop that releases the GIL. Dask supplies the parallelism."""
    return _compile(function, {"contract"})


def summing_loop(function: _Function) -> _Function:
    """Like `loop`, but sums may be reordered so that they vectorise. NaN keeps its meaning."""
    return _compile(function, {"contract", "reassoc"})


def as_floats(values: np.ndarray) -> np.ndarray:
    """A read-only, C-ordered float32 or float64 view or copy, so that each loop is compiled only twice."""
    small = values.dtype.itemsize <= (4 if values.dtype.kind == "f" else 2)
    view = np.ascontiguousarray(values, np.float32 if small else np.float64).view()
    view.flags.writeable = False
    return view
