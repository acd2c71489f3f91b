"""The panels of several sizes for one training set or fold, from the values of its candidates."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from fair_dask.engine.chunking import spans
from fair_dask.rules.panel import logistic, selection
from fair_dask.rules.panel.screening import Candidates

STEPS, STEPS_IN_A_FOLD = 30, 12
"""Of the logistic regression. The later ones change few decisions."""


@dataclass(frozen=True)
class Problem:
    candidates: Candidates
    classes: np.ndarray
    """The classes that it trains on. A fold may lack a rare one."""
    samples: np.ndarray
    """A mask of the samples whose values are needed."""
    labels: np.ndarray
    """For each of those, its place in `classes`, or -1 if it is held out."""
    log_priors: np.ndarray
    sizes: np.ndarray
    n_included: int
    wants_correlations: bool = False

    @property
    def genes(self) -> np.ndarray:
        return self.candidates.genes


@dataclass(frozen=True)
class Panels:
    """Genes in the order in which they were chosen, and the rule on the first so many."""

    places: np.ndarray
    """Among the candidates."""
    pairs: np.ndarray
    factor: np.ndarray | None
    """Of their within-class covariance, as in `Path`."""
    coefficients: list[np.ndarray]
    """For each size, shape (gene + 1, class): the weights of the centred genes, then the intercepts."""
    held_out: np.ndarray
    """Shape (size, sample, class): the log odds of the held-out samples, with the priors."""
    correlations: np.ndarray | None
    """Shape (chosen gene, candidate)."""


def fit_panels(values: np.ndarray, problem: Problem) -> Panels:
    """A missing value counts as the class's mean in the covariance, and as the centre in a score."""
    genes, trains = problem.candidates, problem.labels >= 0
    labels = problem.labels[trains]
    weights = genes.class_sizes / np.maximum(np.bincount(labels, minlength=genes.class_sizes.size), 1)
    weights = weights[labels] / weights[labels].mean()  # what a drawn sample stands for
    covariance = selection.within_class_covariance(genes, _residuals(values[trains], genes, labels, weights))
    size = min(problem.sizes.max(), genes.genes.size)
    shrunken = selection.shrunken(genes, covariance)
    path = selection.choose(genes, shrunken, problem.log_priors, size, problem.n_included)

    whitening = solve_triangular(path.factor, np.eye(size), lower=True).T
    z = np.nan_to_num(values[:, path.places] - genes.centre[path.places], copy=False) @ whitening
    means, log_shares = (
        genes.means[:, path.places] @ whitening,
        np.log(genes.class_sizes / genes.class_sizes.sum()),
    )
    coefficients, held_out, steps = [], [], STEPS if trains.all() else STEPS_IN_A_FOLD
    for m in np.minimum(problem.sizes, size):
        found = logistic.refined(means[:, :m], z[trains, :m], labels, weights, log_shares, steps)
        found[-1] += problem.log_priors
        held_out.append(z[~trains, :m] @ found[:-1] + found[-1])
        coefficients.append(np.vstack([whitening[:m, :m] @ found[:-1], found[-1]]))
    factor = path.factor if problem.wants_correlations else None
    correlations = (
        selection.total_correlations(genes, covariance, path.places) if problem.wants_correlations else None
    )
    return Panels(path.places, path.pairs, factor, coefficients, np.array(held_out), correlations)


def _residuals(values: np.ndarray, genes: Candidates, labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    for rows in spans(len(values), 64):  # a few at a time stay in the cache
        some = values[rows]
        some -= genes.centre
        some -= genes.means[labels[rows]]
        some *= np.sqrt(weights[rows, None])
        some[np.isnan(some)] = 0
    return values
