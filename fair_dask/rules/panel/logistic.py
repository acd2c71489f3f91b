"""One rule for all classes: the linear discriminant, refined by multinomial logistic regression.

Everything here is in whitened genes, whose shrunken within-class covariance is the identity. A last
coordinate of 1 carries the intercept. The penalty pulls toward the discriminant, so a small class keeps it,
while many samples can correct it for unequal variances and zeros.
"""

import numpy as np
from scipy.optimize import minimize

TRUST = 0.5
"""The factor on the discriminant, whose own odds are too sure."""

LARGE_COHORT = 5000  # samples
_LEAST_LOG_ODDS = -50  # smaller odds would be subnormal in single precision, and slow


def discriminant(means: np.ndarray) -> np.ndarray:
    """Shape (gene + 1, class): the score of class k is z·μ_k − |μ_k|² / 2."""
    return np.vstack([means.T, -(means**2).sum(axis=1) / 2])


def trust(n_samples: float) -> float:
    """The factor on the discriminant that the penalty pulls toward. A large cohort needs it less."""
    return float(TRUST * min(1, np.sqrt(LARGE_COHORT / n_samples)))


def penalty(n_genes: int) -> np.ndarray:
    """Per coordinate. More genes can overfit more; the intercept is nearly free."""
    return np.append(np.full(n_genes, 3.5 * np.sqrt(n_genes)), 1.0)[:, None]


def refined(
    means: np.ndarray,
    z: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
    log_shares: np.ndarray,
    n_samples: int,
    steps: int,
) -> np.ndarray:
    """The coefficients that maximise the penalised likelihood of weighted samples, without `log_shares`.

    `n_samples` is the size of the cohort. The products with `z` are in its own precision.
    """
    start = trust(n_samples) * discriminant(means)
    strength = penalty(means.shape[1])
    z = np.vstack([z.T, np.ones(len(z), z.dtype)])  # with samples last, sums over classes are quick
    own = labels, np.arange(labels.size)

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        change = flat.reshape(start.shape)
        coefficients = start + change
        coefficients[-1] += log_shares
        scores = coefficients.T.astype(z.dtype) @ z
        scores -= scores.max(axis=0)
        value = (strength * change**2).sum() / 2 - weights @ scores[own]
        odds = np.exp(np.maximum(scores, _LEAST_LOG_ODDS, out=scores), out=scores)
        totals = odds.sum(axis=0)
        odds *= (weights / totals).astype(z.dtype)
        odds[own] -= weights
        return value + weights @ np.log(totals), ((odds @ z.T).T + strength * change).ravel()

    limits = {"maxiter": steps, "ftol": 1e-14, "gtol": 1e-9}
    found = minimize(loss, np.zeros(start.size), jac=True, method="L-BFGS-B", options=limits)
    return start + found.x.reshape(start.shape)
