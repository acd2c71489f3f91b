"""Marking the samples whose class should not be believed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fair_dask.data.transforms import Log2
from fair_dask.kernels.departures import DETECTED, OBSERVED, OUTSIDE, SQUARES, SUM, Departures
from fair_dask.model.transfer import Transfer
from fair_dask.rules.fitted import Parts
from fair_dask.rules.typical import WIDE_LIMITS, Limits, Typical, lack_and_excess, moments_of

FLAGS = ("", "failed", "missing_genes", "unlike_training")
"""A sample gets the first that applies."""

_LEAST_DETECTED = 0.1  # of the genes that the sparsest class detects
_ENOUGH_GENES = 10  # to judge a sample by how many it detects, or by their spread
_MOST_OUTSIDE = 0.25  # of a sample's genes


def _zero(transfer: Transfer) -> float:
    """What the transforms make of a count of 0, if that is the same in every sample."""
    last = transfer.steps[-1] if transfer.steps else None
    return float(np.log2(last.offset)) if isinstance(last, Log2) and last.offset > 0 else 0.0


@dataclass(frozen=True)
class Flagging:
    """From a sample's sums to its flag. It is small, so that every task can have it."""

    limits: Limits
    n_genes: int
    least_detected: float
    """The genes that a sound sample detects, if it has a value for all `n_genes`."""
    most_missing: float
    """Of the rule's genes that the data has."""

    def _failed(self, sums: np.ndarray) -> np.ndarray:
        observed = sums[:, OBSERVED]
        spread = sums[:, SQUARES] - sums[:, SUM] ** 2 / np.maximum(observed, 1)
        constant = (observed >= _ENOUGH_GENES) & (spread <= 1e-10 * sums[:, SQUARES])
        expected = self.least_detected * observed / self.n_genes
        empty = (expected >= _ENOUGH_GENES) & (sums[:, DETECTED] < _LEAST_DETECTED * expected)
        return (observed == 0) | constant | empty

    def columns(self, sums: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """Per sample, its place in `FLAGS`, its lack and its excess."""
        lack, excess = lack_and_excess(sums)
        unlike = (lack > self.limits.lack) | (excess > self.limits.excess)
        if self.limits == WIDE_LIMITS:
            unlike |= sums[:, OUTSIDE] > _MOST_OUTSIDE * sums[:, OBSERVED] + np.sqrt(sums[:, OBSERVED])
        flags = np.select([self._failed(sums), missing > self.most_missing, unlike], [1, 2, 3])
        return np.column_stack([flags, lack, excess])


def checks_over(genes: np.ndarray, parts: Parts, transfer: Transfer) -> tuple[Departures, Flagging]:
    """The scorer and its reading, on these training genes, which the data has. They include the rule's."""
    genes = genes[np.argsort(transfer.place[genes])]
    typical, zero, places = Typical(moments_of(parts.moments, genes)), _zero(transfer), transfer.place[genes]
    own = typical.departures(np.flatnonzero(np.isin(genes, transfer.rule.genes)), zero)
    markers = replace(own.markers, genes=places[own.markers.genes])
    departures = replace(own, genes=places[own.genes], markers=markers)
    absent = parts.rule.genes.size - transfer.rule.genes.size
    flagging = Flagging(
        parts.limits or WIDE_LIMITS,
        own.genes.size,
        float(Typical(typical.moments[:, own.genes]).detection(zero).sum(axis=1).min()),
        parts.rule.genes.size / 2 - absent,
    )
    return departures, flagging
