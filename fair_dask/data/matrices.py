"""A dataset's values as the passes see them, and a look at whether they need a transform."""

import math
from dataclasses import replace

import numpy as np
import xarray as xr

from fair_dask.data.transforms import Transforms
from fair_dask.engine import passes
from fair_dask.engine.matrix import Matrix
from fair_dask.kernels.tiles import Tile, stored
from fair_dask.wording import logger

_log = logger(__name__)


def open_matrix(expression: xr.DataArray, transforms: Transforms, used: np.ndarray) -> Matrix:
    """The matrix with the transforms applied per tile, in tiles that stay small if zeros are filled in."""
    steps = transforms.steps()
    matrix = Matrix.of(expression, used, dense=not all(step.keeps_zeros for step in steps))
    return passes.transformed(matrix, steps)


def _looks_like_counts(tile: Tile) -> bool:
    values = stored(tile)
    values = values.ravel()[:: max(1, values.size // 100_000)]
    values = values[np.isfinite(values)]
    if values.size == 0 or values.min() < 0 or (values != np.round(values)).any():
        return False
    has_zeros = stored(tile).size < math.prod(tile.shape) or values.min() == 0
    return bool(has_zeros and values.max() >= max(30, 5 * values.mean()))


def note_raw_counts(matrix: Matrix, transforms: Transforms) -> None:
    """Warn if the first tile looks like raw counts and no logarithm was asked for."""
    if transforms.log_cpm or transforms.log2 is not None:
        return
    raw = replace(matrix, transforms={})
    graph = raw.graph("peek")
    first, _ = raw.row_bands(raw.used)[0]
    if raw.compute(graph, [raw.on_tile(graph, first, raw.bands[0], _looks_like_counts)])[0]:
        _log.warning(
            "The values look like raw counts, and no transform was chosen. "
            "Library sizes and skew will distort the t-statistics; consider --log-cpm."
        )
