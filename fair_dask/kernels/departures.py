"""How far each sample of a tile departs from the training samples, as sums over its genes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from fair_dask.kernels.compiled import loop, summing_loop
from fair_dask.kernels.scores import WithMissingCount
from fair_dask.kernels.tiles import BadValueError, Tile, as_tile, take_columns, take_rows

OBSERVED, DETECTED, SUM, SQUARES, OUTSIDE, EXCESS, FIRST_LACK = range(7)
"""The columns of `Departures.apply`. From `FIRST_LACK` on there is one for each class."""


@dataclass(frozen=True)
class Markers:
    """Genes that a class expresses more than others do."""

    genes: np.ndarray
    """Ascending. One that serves several classes is repeated."""
    classes: np.ndarray
    means: np.ndarray
    weights: np.ndarray
    """Of the squared shortfall from the mean."""

    def only(self, kept: np.ndarray) -> Markers:
        return Markers(self.genes[kept], self.classes[kept], self.means[kept], self.weights[kept])


@dataclass(frozen=True)
class Departures:
    """A scorer. A value that is not finite adds nothing."""

    genes: np.ndarray
    ranges: np.ndarray
    """Shape (gene, 3): the lowest and the highest usual value, and one over the unit of an excess."""
    markers: Markers
    n_classes: int
    zero: float
    """The value of a gene that was not detected."""
    centre: float
    """What `SUM` and `SQUARES` are taken about."""

    @property
    def width(self) -> int:
        return FIRST_LACK + self.n_classes

    def part(self, span: slice) -> Departures:
        genes = self.genes[span]
        markers = self.markers.only(np.isin(self.markers.genes, genes))
        return replace(self, genes=genes, ranges=self.ranges[span], markers=markers)

    def apply(self, tile: Tile, rows: np.ndarray, columns: np.ndarray | None) -> np.ndarray:
        tile = take_columns(take_rows(tile, rows), columns)
        if not sparse.issparse(tile):
            return self._of_dense(tile)
        sums = np.tile(self._of_zeros, (rows.size, 1))
        markers, starts = self.markers, tile.indptr.astype(np.intp)
        terms = self._first_terms, FIRST_LACK + markers.classes, markers.means, markers.weights
        _replace_zeros(tile.data, tile.indices, starts, self.ranges, *terms, self.zero, self.centre, sums)
        return sums

    def _of_dense(self, tile: np.ndarray) -> np.ndarray:
        sums, markers = np.zeros((len(tile), self.width)), self.markers
        low, high, per_unit = self.ranges.T.copy()
        _sum_dense(tile, low, high, per_unit, self.zero, self.centre, sums)
        short = markers.means - tile[:, np.searchsorted(self.genes, markers.genes)]
        lacks = markers.weights * np.nan_to_num(short, posinf=0).clip(0) ** 2
        np.add.at(sums.T, FIRST_LACK + markers.classes, lacks.T)
        return sums

    @cached_property
    def _first_terms(self) -> np.ndarray:
        """Where each gene's entries start among the markers."""
        return np.append(np.searchsorted(self.markers.genes, self.genes), self.markers.genes.size)

    @cached_property
    def _of_zeros(self) -> np.ndarray:
        """The sums of a sample that is 0 throughout, which a sparse row's values then correct."""
        return self._of_dense(as_tile(np.zeros((1, self.genes.size))))


@summing_loop
def _sum_dense(
    tile: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    per_unit: np.ndarray,
    zero: float,
    centre: float,
    sums: np.ndarray,
) -> None:
    """All columns but the lacks."""
    for i in range(len(tile)):
        row = tile[i]
        observed = detected = outside = total = squares = excess = 0.0
        for j in range(row.size):
            value = np.float64(row[j])
            is_finite = abs(value) < np.inf
            centred = value - centre if is_finite else 0.0
            beyond = max(value - high[j], low[j] - value, 0.0) * per_unit[j] if is_finite else 0.0
            observed += 1.0 if is_finite else 0.0
            detected += 1.0 if is_finite & (value != zero) else 0.0
            outside += 1.0 if beyond > 0 else 0.0
            total += centred
            squares += centred * centred
            excess += (beyond * beyond) * (beyond * beyond)
        sums[i, :FIRST_LACK] = observed, detected, total, squares, outside, excess


@loop
def _replace_zeros(
    values: np.ndarray,
    places: np.ndarray,
    starts: np.ndarray,
    ranges: np.ndarray,
    first_terms: np.ndarray,
    targets: np.ndarray,
    means: np.ndarray,
    weights: np.ndarray,
    zero: float,
    centre: float,
    sums: np.ndarray,
) -> None:
    """Each stored value of sparse rows takes the place of a 0 that `sums` has counted."""
    for i in range(starts.size - 1):
        observed = detected = outside = 0
        total = squares = excess = 0.0
        for at in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            j = np.uint64(places[at])
            value, low, high = np.float64(values[at]), ranges[j, 0], ranges[j, 1]
            is_finite = abs(value) < np.inf
            for term in range(np.uint64(first_terms[j]), np.uint64(first_terms[j + np.uint64(1)])):
                lack = max(means[term] - value, 0.0) ** 2 if is_finite else 0.0
                lack -= max(means[term], 0.0) ** 2
                sums[i, np.uint64(targets[term])] += weights[term] * lack
            if low > 0 or high < 0:
                outside -= 1
                excess -= (max(low, -high) * ranges[j, 2]) ** 4
            if not is_finite:
                continue
            observed += 1
            detected += value != zero
            total += value - centre
            squares += (value - centre) ** 2
            if value > high or value < low:
                outside += 1
                excess += (max(value - high, low - value) * ranges[j, 2]) ** 4
        zeros = starts[i + 1] - starts[i]
        sums[i, OBSERVED] += observed - zeros
        sums[i, DETECTED] += detected - zeros * (zero != 0)
        sums[i, SUM] += total + zeros * centre
        sums[i, SQUARES] += squares - zeros * centre**2
        sums[i, OUTSIDE] += outside
        sums[i, EXCESS] += excess


@dataclass(frozen=True)
class WithDepartures:
    """A scorer's columns, and after them those of `departures`, whose genes include the scorer's."""

    scorer: WithMissingCount
    departures: Departures

    @property
    def genes(self) -> np.ndarray:
        return self.departures.genes

    @property
    def width(self) -> int:
        return self.scorer.width + self.departures.width

    def part(self, span: slice) -> WithDepartures:
        departures = self.departures.part(span)
        own = np.flatnonzero(np.isin(self.scorer.genes, departures.genes))
        return WithDepartures(
            self.scorer.part(slice(own[0], own[-1] + 1) if own.size else slice(0)), departures
        )

    def apply(self, tile: Tile, rows: np.ndarray, columns: np.ndarray | None) -> np.ndarray:
        tile, own = take_columns(tile, columns), np.searchsorted(self.genes, self.scorer.genes)
        scores = np.zeros((rows.size, self.scorer.width))
        if own.size:
            try:
                scores = self.scorer.apply(tile, rows, None if own.size == self.genes.size else own)
            except BadValueError as bad:
                raise bad.renamed(range(tile.shape[0]), own) from None
        return np.hstack([scores, self.departures.apply(tile, rows, None)])
