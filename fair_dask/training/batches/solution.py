"""What least squares on class, batch and covariates gives for each gene."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fair_dask.kernels.adjustment import Effects
from fair_dask.kernels.moments import Moments


@dataclass(frozen=True)
class Precision:
    """How well each gene's differences between classes are known."""

    variance: np.ndarray
    """Of the residuals; NaN where the classes cannot be told from the batches that have the gene."""
    freedom: np.ndarray
    pattern: np.ndarray
    """Each gene's place in `covariances`."""
    covariances: np.ndarray
    """Shape (pattern, class, class): of the class effects, for a residual variance of 1."""

    def of_genes(self, genes: np.ndarray | slice) -> Precision:
        return Precision(self.variance[genes], self.freedom[genes], self.pattern[genes], self.covariances)

    def pair(self, first: int, second: int) -> Precision:
        both = slice(first, second + 1, second - first)
        return replace(self, covariances=self.covariances[:, both, both])

    @property
    def standard_error(self) -> np.ndarray:
        """Of the difference between the first two classes."""
        own = self.covariances
        factors = np.maximum(own[:, 0, 0] + own[:, 1, 1] - 2 * own[:, 0, 1], 0)
        return np.sqrt(factors[self.pattern] * self.variance)


@dataclass(frozen=True)
class Solution:
    moments: Moments
    """Shape (class, gene), of the adjusted values about the fitted class means."""
    precision: Precision
    effects: Effects
    """Of the training batches."""
    others: Moments
    """Of the cells beyond the design's, as they are."""

    @classmethod
    def joined(cls, parts: Sequence[Solution]) -> Solution:
        """From consecutive blocks of genes."""

        def beside(all_moments: Sequence[Moments]) -> Moments:
            return Moments(*map(np.hstack, zip(*(own.arrays for own in all_moments), strict=True)))

        known = [part.precision for part in parts]
        before = np.cumsum([0, *(len(own.covariances) for own in known)])
        precision = Precision(
            np.concatenate([own.variance for own in known]),
            np.concatenate([own.freedom for own in known]),
            np.concatenate([own.pattern + count for own, count in zip(known, before, strict=False)]),
            np.concatenate([own.covariances for own in known]),
        )
        effects = Effects(
            np.hstack([part.effects.shifts for part in parts]),
            np.hstack([part.effects.slopes for part in parts]),
        )
        moments = beside([part.moments for part in parts])
        return cls(moments, precision, effects, beside([part.others for part in parts]))
