"""Applying a list of steps, such as a logarithm, to one tile. The steps are in `data/transforms.py`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import sparse

from fair_dask.kernels.moments import Moments
from fair_dask.kernels.tiles import (
    BadSamplesError,
    Tile,
    as_tile,
    in_rows,
    refuse,
    refuse_infinite,
    stored,
    with_stored,
)


class Values:
    """The stored values of a tile, as a step sees them."""

    moments: Moments
    """Of each sample over all genes, after the earlier steps. Only for a step that `needs_moments`."""

    def __init__(self, tile: Tile, used: np.ndarray) -> None:
        self._tile, self._used = tile, used
        self.data = stored(tile).astype(np.float64)
        if not used.all():
            np.copyto(self.data, 0.0, where=~self.spread(used))

    def spread(self, per_sample: np.ndarray) -> np.ndarray:
        """One number per sample, in a shape that fits `data`."""
        return in_rows(self._tile, per_sample)

    def refuse(self, bad: np.ndarray, problem: str) -> None:
        """Raise if a used sample has a bad value. Other samples' become 1, which any step can take."""
        if bad.any():
            refuse(self._tile, bad & self.spread(self._used), problem)
            self.data[bad] = 1.0

    def positive(self, per_sample: np.ndarray, problem: str) -> np.ndarray:
        """The numbers, safe to divide by. Raises if that of a used sample is not positive."""
        if (bad := self._used & ~(per_sample > 0)).any():
            raise BadSamplesError(np.flatnonzero(bad).tolist(), problem)
        return np.where(self._used, per_sample, 1.0)


class Step(Protocol):
    @property
    def keeps_zeros(self) -> bool:
        """Whether a sparse tile stays sparse."""

    @property
    def needs_moments(self) -> bool:
        """Whether it uses `Values.moments`, which cost a pass."""

    def apply(self, values: Values) -> None:
        """Change `values.data` in place."""


@dataclass(frozen=True)
class Transform:
    """The steps for one band of samples, each with the moments that it needs."""

    used: np.ndarray
    """The samples that matter. The others may hold anything."""
    steps: tuple[tuple[Step, Moments | None], ...] = ()

    def then(self, step: Step, moments: Moments | None = None) -> Transform:
        return replace(self, steps=(*self.steps, (step, moments)))

    def apply(self, tile: Tile) -> Tile:
        if not self.steps:
            return tile
        if sparse.issparse(tile) and not all(step.keeps_zeros for step, _ in self.steps):
            tile = tile.toarray()
        if np.isinf(stored(tile)).any():
            refuse_infinite(tile, np.flatnonzero(self.used))
        values = Values(tile, self.used)
        for step, moments in self.steps:
            if moments is not None:
                values.moments = moments
            step.apply(values)
        return as_tile(with_stored(tile, values.data))
