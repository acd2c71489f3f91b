"""Tile × thin matrix: one number per sample and setting, summed over the tile's genes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
from scipy import sparse

from fair_dask.kernels.compiled import loop
from fair_dask.kernels.tiles import (
    Tile,
    common_shift,
    split_missing,
    stored,
    strips,
    take_columns,
    with_stored,
)


class Scorer(Protocol):
    """Scores that are sums over genes, so that tiles can be scored apart and added."""

    @property
    def genes(self) -> np.ndarray:
        """Positions in the matrix, ascending."""

    @property
    def width(self) -> int:
        """How many scores each sample gets."""

    def part(self, span: slice) -> Self:
        """The terms of `genes[span]`."""

    def apply(self, tile: Tile, rows: np.ndarray, columns: np.ndarray | None) -> np.ndarray:
        """Shape (rows, width). `columns` says where the genes are in the tile; None is all of it."""


@dataclass(frozen=True)
class LinearScorer:
    """Σ_j weight_j · (x_j − centre_j) for each of several settings. A missing value adds 0."""

    genes: np.ndarray
    weights: np.ndarray
    """Shape (setting, gene)."""
    centres: np.ndarray
    """Shape (setting, gene), NaN where a setting does not use the gene; or (1, gene) for all alike."""

    @classmethod
    def in_any_order(cls, genes: np.ndarray, weights: np.ndarray, centres: np.ndarray) -> LinearScorer:
        """For settings that share their centres, of shape (gene,)."""
        order = np.argsort(genes)
        return cls(genes[order], weights[:, order], centres[None, order])

    @property
    def width(self) -> int:
        return len(self.weights)

    def part(self, span: slice) -> LinearScorer:
        return LinearScorer(self.genes[span], self.weights[:, span], self.centres[:, span])

    def apply(self, tile: Tile, rows: np.ndarray, columns: np.ndarray | None) -> np.ndarray:
        shift = np.zeros(self.genes.size) if sparse.issparse(tile) else common_shift(self.centres)
        at_shift = self.weights * np.nan_to_num(shift - self.centres)
        scores = np.tile(at_shift.sum(axis=1), (rows.size, 1))
        if sparse.issparse(tile):
            values, missing = split_missing(tile, rows)
            scores += take_columns(values, columns) @ self.weights.T
            return scores if missing is None else scores - take_columns(missing, columns) @ at_shift.T
        for strip in strips(tile, rows, columns, shift):
            scores[strip.span] += strip.values @ self.weights.T
            if strip.missing is not None:
                scores[strip.span] -= strip.missing @ at_shift.T
        return scores


@dataclass(frozen=True)
class WithMissingCount:
    """A scorer's scores, and after them how many of its genes each sample lacks."""

    scorer: LinearScorer

    @property
    def genes(self) -> np.ndarray:
        return self.scorer.genes

    @property
    def width(self) -> int:
        return self.scorer.width + 1

    def part(self, span: slice) -> WithMissingCount:
        return WithMissingCount(self.scorer.part(span))

    def apply(self, tile: Tile, rows: np.ndarray, columns: np.ndarray | None) -> np.ndarray:
        tile = take_columns(tile, columns)
        counts = with_stored(tile, np.isnan(stored(tile))).sum(axis=1)
        return np.column_stack([self.scorer.apply(tile, rows, None), counts[rows]])


@dataclass(frozen=True)
class SoftThresholdScorer:
    """Linear scores along a whole soft-thresholding path, for about the cost of one of them.

    With h = max(size − threshold, 0), a gene has the weight `gain·h` and the centre `centre + drift·h`.
    `size`, `gain` and `drift` have the shape (score, gene); the result's columns run over
    (score, threshold).
    """

    genes: np.ndarray
    centre: np.ndarray
    size: np.ndarray
    gain: np.ndarray
    drift: np.ndarray
    thresholds: np.ndarray
    """Ascending."""

    @property
    def width(self) -> int:
        return len(self.size) * self.thresholds.size

    def part(self, span: slice) -> SoftThresholdScorer:
        per_gene = ("genes", "centre", "size", "gain", "drift")
        return replace(self, **{name: getattr(self, name)[..., span] for name in per_gene})

    def written_out(self) -> LinearScorer:
        """The same scores with every weight and centre listed."""
        height = np.maximum(self.size[:, None] - self.thresholds[:, None], 0.0)
        weights, centres = self.gain[:, None] * height, self.centre + self.drift[:, None] * height
        return LinearScorer(self.genes, weights.reshape(self.width, -1), centres.reshape(self.width, -1))

    def apply(self, tile: Tile, rows: np.ndarray, columns: np.ndarray | None) -> np.ndarray:
        if not sparse.issparse(tile):
            places = np.arange(self.genes.size) if columns is None else np.array(columns, np.intp)
            shared = np.array(rows, np.intp), places, np.array(self.centre), np.array(self.thresholds)
            paths = [
                _soft_path(tile, *shared, np.array(size), np.array(gain), np.array(drift))
                for size, gain, drift in zip(self.size, self.gain, self.drift, strict=True)
            ]
            scores = np.hstack(paths)
            if np.isfinite(scores).all():
                return scores
        return self.written_out().apply(tile, rows, columns)


@loop
def _soft_path(
    x: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    centre: np.ndarray,
    thresholds: np.ndarray,
    size: np.ndarray,
    gain: np.ndarray,
    drift: np.ndarray,
) -> np.ndarray:
    """Between two thresholds the same genes are active, and the score is a polynomial in the threshold.

    So genes are taken level by level from the strongest, and each is visited once.
    """
    level = np.searchsorted(thresholds, size)  # how many thresholds the gene survives
    ends = np.cumsum(np.bincount(level, minlength=thresholds.size + 1))
    free = ends.copy()
    order = np.empty(size.size, np.intp)
    for j in range(size.size - 1, -1, -1):
        free[level[j]] -= 1
        order[free[level[j]]] = j
    place, mid, slope = columns[order].astype(np.uint64), centre[order], gain[order]
    top, curve = size[order], slope * drift[order]
    lift = slope * top
    constant = np.zeros(thresholds.size)
    c0 = c1 = c2 = 0.0
    for t in range(thresholds.size - 1, -1, -1):
        for j in range(ends[t], ends[t + 1]):
            c0, c1, c2 = c0 + curve[j] * top[j] ** 2, c1 + curve[j] * top[j], c2 + curve[j]
        constant[t] = c0 - 2 * thresholds[t] * c1 + thresholds[t] ** 2 * c2
    scores = np.empty((rows.size, thresholds.size))
    for i in range(0, rows.size, 2):
        k = min(i + 1, rows.size - 1)
        first, second = x[rows[i]], x[rows[k]]
        a0 = b0 = a1 = b1 = 0.0
        for t in range(thresholds.size - 1, -1, -1):
            for j in range(np.uint64(ends[t]), np.uint64(ends[t + 1])):
                d0, d1 = first[place[j]] - mid[j], second[place[j]] - mid[j]
                a0, b0 = a0 + d0 * lift[j], b0 + d0 * slope[j]
                a1, b1 = a1 + d1 * lift[j], b1 + d1 * slope[j]
            scores[i, t] = a0 - thresholds[t] * b0 - constant[t]
            scores[k, t] = a1 - thresholds[t] * b1 - constant[t]
    return scores
