"""Per gene, the few pairs of classes that can have the largest |t| or the least p.

A pair belongs to whichever of its classes has the larger standard error. That class's distance from the
farthest mean, over its own standard error, caps |t| of all its pairs, so most are never looked at.
"""

import numpy as np

from fair_dask.kernels.compiled import loop
from fair_dask.kernels.moments import Moments

_SLACK = 1e-12  # keeps a cap above the rounding of what it caps


class PairSearch:
    """Welch's t among moments of shape (class, gene), with SDs of at least `sd_floor` × the difference."""

    def __init__(self, moments: Moments, sd_floor: float) -> None:
        errors = moments.variance / np.maximum(moments.count, 1)
        arrays = moments.count, moments.origin, moments.offset, errors
        count, origin, offset, errors = (np.array(array.T, np.float64, order="C") for array in arrays)
        self._by_gene = count, origin, offset, errors
        self._caps = _caps(*self._by_gene)
        self._sd_floor = sd_floor

    def largest_t(self) -> np.ndarray:
        """Shape (2, gene): the first pair with the largest |t|, or classes 0 and 1 if none is usable."""
        return _largest_t(*self._by_gene, self._caps, self._sd_floor)

    def rivals(self, least_t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Genes, and pairs of shape (2, rival), that reach `least_t` and that no other pair beats twice.

        One pair beats another twice, and so has the smaller p, if it has both the larger |t| and more
        degrees of freedom.
        """
        found = _rivals(*self._by_gene, self._caps, self._sd_floor, least_t)
        return found[:, 0], found[:, 1:].T


@loop
def _caps(count: np.ndarray, origin: np.ndarray, offset: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Shape (gene, class); -1 for a class that has no usable pair of its own."""
    caps = np.full(count.shape, -1.0)
    for j in range(len(count)):
        reference = origin[j, count[j].argmax()]
        low, high, largest = np.inf, -np.inf, 0.0
        for k in range(count.shape[1]):
            if count[j, k] >= 2:
                shift = origin[j, k] - reference
                low, high = min(low, shift + offset[j, k]), max(high, shift + offset[j, k])
                largest = max(largest, abs(shift) + abs(offset[j, k]))
        for k in range(count.shape[1]):
            mean = (origin[j, k] - reference) + offset[j, k]
            gap = max(mean - low, high - mean) + _SLACK * largest
            if count[j, k] >= 2 and (gap > 0 or errors[j, k] > 0):
                caps[j, k] = gap / np.sqrt(errors[j, k])
    return caps


@loop
def _size_of_t(difference: float, error: float, count: float, other_count: float, sd_floor: float) -> float:
    """|t| to the last digit as `Comparison` has it, so that ties fall alike; -1 if it is not usable."""
    if difference == 0:
        return 0.0 if error > 0 else -1.0
    floor = sd_floor * difference
    return abs(difference) / np.sqrt(max(error, floor * floor * (1 / count + 1 / other_count)))


@loop
def _falls_short(difference: float, error: float, size: float) -> bool:
    """A quick test that |t| is below `size`."""
    return size > 0 and difference * difference <= size * size * error * (1 - _SLACK)


@loop
def _most_promising(caps: np.ndarray) -> int:
    """The class with the largest finite cap."""
    leader, largest = 0, 0.0
    for k in range(caps.size):
        if largest < caps[k] < np.inf:
            leader, largest = k, caps[k]
    return leader


@loop
def _largest_t(
    count: np.ndarray,
    origin: np.ndarray,
    offset: np.ndarray,
    errors: np.ndarray,
    caps: np.ndarray,
    sd_floor: float,
) -> np.ndarray:
    pairs = np.empty((2, len(count)), np.intp)
    for j in range(len(count)):
        n, error = count[j], errors[j]
        best, pair = -1.0, (0, 1)
        leader = _most_promising(caps[j])
        for turn in range(n.size):
            k = (leader + turn) % n.size
            if caps[j, k] < max(best, 0.0):
                continue
            for other in range(n.size):
                difference = (origin[j, k] - origin[j, other]) + (offset[j, k] - offset[j, other])
                if _falls_short(difference, error[k] + error[other], best):
                    continue
                if other == k or n[other] < 2 or error[other] > error[k]:
                    continue
                size = _size_of_t(difference, error[k] + error[other], n[k], n[other], sd_floor)
                this = (k, other) if k < other else (other, k)
                if size > best or (size == best and size >= 0 and this < pair):
                    best, pair = size, this
        pairs[0, j], pairs[1, j] = pair
    return pairs


@loop
def _freedom(error: float, other_error: float, count: float, other_count: float) -> float:
    total = error + other_error
    if total == 0:
        return count + other_count - 2
    return 1 / ((error / total) ** 2 / (count - 1) + (other_error / total) ** 2 / (other_count - 1))


@loop
def _admit(front: np.ndarray, n_kept: int, size: float, freedom: float, first: int, second: int) -> int:
    """Add a pair to those that none beats twice, unless one of them does. Gives their new number."""
    for at in range(n_kept):
        if front[at, 0] >= size and front[at, 1] >= freedom:
            return n_kept
    n_left = 0
    for at in range(n_kept):
        if front[at, 0] > size or front[at, 1] > freedom:
            for column in range(4):
                front[n_left, column] = front[at, column]
            n_left += 1
    front[n_left, 0], front[n_left, 1], front[n_left, 2], front[n_left, 3] = size, freedom, first, second
    return n_left + 1


@loop
def _rivals(
    count: np.ndarray,
    origin: np.ndarray,
    offset: np.ndarray,
    errors: np.ndarray,
    caps: np.ndarray,
    sd_floor: float,
    least_t: np.ndarray,
) -> np.ndarray:
    """Rows of a gene and two classes."""
    found = []
    front = np.empty((count.shape[1] ** 2, 4))
    for j in range(len(count)):
        n, error, n_kept = count[j], errors[j], 0
        for k in range(n.size):
            if not caps[j, k] >= least_t[j]:
                continue
            for other in range(n.size):
                difference = (origin[j, k] - origin[j, other]) + (offset[j, k] - offset[j, other])
                if _falls_short(difference, error[k] + error[other], least_t[j]):
                    continue
                if other == k or n[other] < 2 or error[other] > error[k]:
                    continue
                size = _size_of_t(difference, error[k] + error[other], n[k], n[other], sd_floor)
                if size >= least_t[j]:
                    freedom = _freedom(error[k], error[other], n[k], n[other])
                    n_kept = _admit(front, n_kept, size, freedom, min(k, other), max(k, other))
        for at in range(n_kept):
            found.append((j, int(front[at, 2]), int(front[at, 3])))
    rows = np.empty((len(found), 3), np.intp)
    for at, row in enumerate(found):
        rows[at, 0], rows[at, 1], rows[at, 2] = row
    return rows
