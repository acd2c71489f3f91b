"""The theorems of Fan & Fan (2008) as formulas, without their o(1) terms.

Each gives the chance of misclassifying a sample of class 1; for class 2, swap `n1` and `n2`.
`difference` is α = μ₁ − μ₂, one entry per gene. Theorems 4 and 5 assume Σ = I.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from fair_dask.checks import check_number, check_whole
from fair_dask.errors import InputError


def _noise(n1: int, n2: int) -> float:
    """n / (n₁n₂): the variance of one gene's α̂."""
    check_whole(n1, "n1", 1)
    check_whole(n2, "n2", 1)
    return 1 / n1 + 1 / n2


def _vector(difference: ArrayLike) -> np.ndarray:
    values = np.asarray(difference, np.float64)
    if values.ndim != 1 or values.size == 0 or not np.isfinite(values).all():
        raise InputError("The mean difference must be one finite number for each gene.")
    return values


def _strong(difference: ArrayLike, a: float) -> np.ndarray:
    """α over the set A = {j: |α_j| > a}."""
    check_number(a, "a", 0)
    values = np.abs(_vector(difference))
    if not (values > a).any():
        raise InputError(f"No gene has |α| above a = {a:g}; the largest is {values.max():.4g}. Lower a.")
    return values[values > a]


def _margin(signal: np.ndarray | float, m: np.ndarray | int, n1: int, n2: int) -> np.ndarray:
    """The argument of Φ in Theorem 4, for m genes whose α_j² add up to `signal`."""
    noise = _noise(n1, n2)
    return (signal + m * (n1 - n2) / (n1 * n2)) / (2 * np.sqrt(signal + m * noise))


def _margins(difference: ArrayLike, n1: int, n2: int) -> np.ndarray:
    squares = _vector(difference) ** 2
    return _margin(np.cumsum(squares), np.arange(1, squares.size + 1), n1, n2)


def gaussian_error(mean: float, variance: float) -> float:
    """(2.2): 1 − Φ(Ψ), the chance that a Gaussian score with this mean and variance is not positive."""
    return float(ndtr(-mean / math.sqrt(variance)))


def independence_bound(signal: float, n_genes: int, n1: int, n2: int, *, eigenvalue: float = 1.0) -> float:
    """Theorem 1 (i): an upper bound on the error of the independence rule with all genes.

    `signal` is α′D⁻¹α, and `eigenvalue` is λ_max of the correlation matrix. The theorem's fraction is that
    of Theorem 4 at m = p, divided by √λ_max.

    >>> round(independence_bound(45.0, 4500, 30, 30, eigenvalue=80.0), 3)
    0.446
    """
    check_number(signal, "signal", 0)
    check_number(eigenvalue, "eigenvalue", 1)
    check_whole(n_genes, "n_genes", 1)
    return float(ndtr(-_margin(signal, n_genes, n1, n2) / math.sqrt(eigenvalue)))


def worst_case_error(signal: float, n_genes: int, n1: int, n2: int, *, eigenvalue: float = 1.0) -> float:
    """Theorem 1 (ii): 1 − Φ(½ √(n₁n₂ / (p n b₀)) C_p), with `signal` as C_p and `eigenvalue` as b₀."""
    check_number(signal, "signal", 0)
    check_number(eigenvalue, "eigenvalue", 1)
    check_whole(n_genes, "n_genes", 1)
    return gaussian_error(signal / 2, n_genes * _noise(n1, n2) * eigenvalue)


def truncated_error(difference: ArrayLike, n1: int, n2: int) -> np.ndarray:
    """Theorem 4: the error of nearest centroids on the first m genes. Entry m − 1 is for m genes.

    >>> truncated_error([2.0, 1.0, 0.0], 10, 10).round(3)
    array([0.165, 0.141, 0.145])
    """
    return ndtr(-_margins(difference, n1, n2))


def ideal_size(difference: ArrayLike, n1: int, n2: int) -> int:
    """m₀ of Section 4: the m with the largest squared fraction in Theorem 4. From α̂ it gives m̂₀.

    >>> ideal_size([2.0, 1.0, 0.0], 10, 10)
    2
    """
    return int(np.argmax(_margins(difference, n1, n2) ** 2)) + 1


def oracle_error(difference: ArrayLike, n1: int, n2: int, *, a: float = 0.0) -> float:
    """(4.1): the error of nearest centroids on the genes whose true |α| is above `a`."""
    return float(truncated_error(_strong(difference, a), n1, n2)[-1])


def threshold_bound(difference: ArrayLike, n1: int, n2: int, *, b: float, a: float = 0.0) -> float:
    """Theorem 5: an upper bound on the error of hard thresholding at `b`, with A = {j: |α_j| > a}.

    The theorem needs `b` above every |α_j| outside A, by enough that noise does not cross it.
    """
    check_number(b, "b", 0)
    strong, everything = _strong(difference, a), np.abs(_vector(difference))
    if (weak := everything[everything <= a]).size and weak.max() >= b:
        raise InputError(f"Theorem 5 needs b above {weak.max():.4g}, the largest |α| outside A. Lower a.")
    spread = strong @ strong + strong.size * _noise(n1, n2)
    return gaussian_error((spread - strong.size * b**2) / 2, spread)
