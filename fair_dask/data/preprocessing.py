"""What is done to the values before any statistic, and the passes that it needs."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from fair_dask.checks import as_numbers, check_switch, is_number
from fair_dask.engine.matrix import Matrix
from fair_dask.engine.passes import sample_moments
from fair_dask.errors import InputError, some_of
from fair_dask.kernels.moments import Moments
from fair_dask.kernels.tiles import Tile, stored
from fair_dask.kernels.transform import Transform
from fair_dask.wording import logger

_log = logger(__name__)


@dataclass(frozen=True)
class Preprocessing:
    """Steps that each sample undergoes alone, in this order, so that none leaks between samples."""

    clip: tuple[float, float] | None = None
    log_cpm: bool = False
    """log2(counts per million + 1); `log2` replaces the 1."""
    log2: float | None = None
    """The offset in log2(x + offset)."""
    standardize_samples: bool = False

    def __post_init__(self) -> None:
        if self.clip is not None:
            limits = as_numbers(self.clip)
            if len(limits) != 2 or not limits[0] < limits[1]:
                raise InputError(
                    f"--clip needs two numbers, LOW,HIGH with LOW below HIGH, not {self.clip!r}."
                )
            object.__setattr__(self, "clip", limits)
        if self.log2 is not None and not (is_number(self.log2) and math.isfinite(self.log2)):
            raise InputError(
                f"--log2 takes the offset to add before the logarithm, such as 1, not {self.log2!r}."
            )
        check_switch(self.log_cpm, "--log-cpm")
        check_switch(self.standardize_samples, "--standardize-samples")

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Preprocessing:
        return cls(**{option.name: options[option.name] for option in fields(cls)})

    @property
    def needs_all_genes(self) -> bool:
        """Whether a sample's values depend on which genes are there."""
        return self.log_cpm or self.standardize_samples

    def start(self, used: np.ndarray) -> Transform:
        """The steps that need no figure of the sample. `with_totals` and `with_spread` add the others."""
        offset = 1.0 if self.log_cpm and self.log2 is None else self.log2
        return Transform(used, self.clip, self.log_cpm, log2_offset=offset)

    def open(self, expression: xr.DataArray, used: np.ndarray, genes: np.ndarray | None = None) -> Matrix:
        """The matrix with these steps applied per tile. Per-sample figures run over `genes`, or all."""
        transform = self.start(used)
        matrix = Matrix.of(expression, used, dense=self.standardize_samples or not transform.keeps_zeros)
        if genes is not None:
            matrix = matrix.only(genes)
        if self.log_cpm:
            counts = sample_moments(matrix.transformed(replace(transform, log2_offset=None)))
            transform = with_totals(transform, counts, matrix.sample_names)
        if self.clip is not None or transform.log2_offset is not None:
            matrix = matrix.transformed(transform)
        if self.standardize_samples:
            matrix = matrix.transformed(with_spread(transform, sample_moments(matrix), matrix.sample_names))
        return matrix


def with_totals(transform: Transform, counts: Moments, samples: np.ndarray) -> Transform:
    """Add the scaling to counts per million, from each sample's moments before the logarithm."""
    problem = "no counts, so no counts per million"
    return replace(transform, factor=1e6 / _positive(counts.mean * counts.count, transform, samples, problem))


def with_spread(transform: Transform, spread: Moments, samples: np.ndarray) -> Transform:
    """Add the standardising, from each sample's moments after the other steps."""
    problem = "one value throughout, so they cannot be standardised"
    sd = np.sqrt(_positive(spread.variance, transform, samples, problem))
    return replace(transform, mean=np.nan_to_num(spread.mean), sd=sd)


def _positive(values: np.ndarray, transform: Transform, samples: np.ndarray, problem: str) -> np.ndarray:
    bad = transform.used & ~(values > 0)
    if bad.any():
        raise InputError(f"These samples have {problem}: {some_of(samples[bad].tolist())}. Leave them out.")
    return np.where(transform.used, values, 1.0)


def _looks_like_counts(tile: Tile) -> bool:
    values = stored(tile)
    values = values.ravel()[:: max(1, values.size // 100_000)]
    values = values[np.isfinite(values)]
    if values.size == 0 or values.min() < 0 or (values != np.round(values)).any():
        return False
    has_zeros = stored(tile).size < math.prod(tile.shape) or values.min() == 0
    return bool(has_zeros and values.max() >= max(30, 5 * values.mean()))


def note_raw_counts(matrix: Matrix, steps: Preprocessing) -> None:
    """Warn if the first tile looks like raw counts and no logarithm was asked for."""
    if steps.log_cpm or steps.log2 is not None:
        return
    raw = replace(matrix, transform=None)
    graph = raw.graph("peek")
    first, _ = raw.row_bands(raw.used)[0]
    if raw.compute(graph, [raw.on_tile(graph, first, raw.bands[0], _looks_like_counts)])[0]:
        _log.warning(
            "The values look like raw counts, and no transform was chosen. "
            "Library sizes and skew will distort the t-statistics; consider --log-cpm."
        )
