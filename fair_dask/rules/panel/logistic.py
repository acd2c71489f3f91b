"""One rule for all classes: the linear discriminant, refined by multinomial logistic regression.

Everything here is in whitened genes, whose shrunken within-class covariance is the identity. A last
coordinate of 1 carries the intercept. The penalty pulls toward the discriminant, so a small class keeps it,
while many samples can correct it for unequal variances and zeros.
"""

import numpy as np
from scipy.optimize import minimize

TRUST = 0.5
"""The factor on the discriminant, whose own odds are too sure."""
_ITERATIONS = 30


def discriminant(means: np.ndarray) -> np.ndarray:
    """Shape (gene + 1, class): the score of class k is z·μ_k − |μ_k|² / 2."""
    return np.vstack([means.T, -(means**2).sum(axis=1) / 2])


def penalty(n_genes: int) -> np.ndarray:
    """Per coordinate. More genes can overfit more; the intercept is nearly free."""
    return np.append(np.full(n_genes, 3.5 * np.sqrt(n_genes)), 1.0)[:, None]


def refined(
    means: np.ndarray, z: np.ndarray, labels: np.ndarray, weights: np.ndarray, log_shares: np.ndarray
) -> np.ndarray:
    """The coefficients that maximise the penalised likelihood of weighted samples, without `log_shares`."""
    start, strength = TRUST * discriminant(means), penalty(means.shape[1])
    z, each = np.column_stack([z, np.ones(len(z))]), np.arange(len(z))

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        change = flat.reshape(start.shape)
        scores = z @ (start + change) + log_shares
        scores -= scores.max(axis=1, keepdims=True)
        own = scores[each, labels]
        odds = np.exp(scores, out=scores)
        totals = odds.sum(axis=1)
        odds *= (weights / totals)[:, None]
        odds[each, labels] -= weights
        value = weights @ (np.log(totals) - own) + (strength * change**2).sum() / 2
        return value, (z.T @ odds + strength * change).ravel()

    limits = {"maxiter": _ITERATIONS, "ftol": 1e-14, "gtol": 1e-9}
    found = minimize(loss, np.zeros(start.size), jac=True, method="L-BFGS-B", options=limits)
    return start + found.x.reshape(start.shape)
