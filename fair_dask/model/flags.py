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


def _placed(departures: Departures, place: np.ndarray) -> Departures:
    """For data in which each gene has this place, or -1."""
    rows, terms = (
        np.argsort(place[departures.genes]),
        np.argsort(place[departures.markers.genes], kind="stable"),
    )
    rows = rows[place[departures.genes[rows]] >= 0]
    markers = departures.markers.only(terms[place[departures.markers.genes[terms]] >= 0])
    return replace(
        departures,
        genes=place[departures.genes[rows]],
        ranges=departures.ranges[rows],
        markers=replace(markers, genes=place[markers.genes]),
    )


def checks_over(genes: np.ndarray, parts: Parts, transfer: Transfer) -> tuple[Departures, Flagging]:
    """The scorer and its reading, on these training genes, which the data has. They include the rule's.

    Any other gene adds nothing to a departure, so that the limits hold whichever are absent.
    """
    zero, place = _zero(transfer), np.full(transfer.place.size, -1)
    place[genes] = transfer.place[genes]
    needed = parts.rule.genes if parts.rule.genes.size else genes[:1]  # a pass needs a gene
    departures = Typical(parts.moments).departures(needed, zero)
    watched = departures.genes[place[departures.genes] >= 0]
    absent = parts.rule.genes.size - transfer.rule.genes.size
    detected = Typical(moments_of(parts.moments, watched)).detection(zero).sum(axis=1)
    flagging = Flagging(
        parts.limits or WIDE_LIMITS, watched.size, float(detected.min()), parts.rule.genes.size / 2 - absent
    )
    return _placed(departures, place), flagging
