"""The rule on a panel's genes, fitted to all training samples.

In a large cohort most samples lie far from any border, and say next to nothing about where it runs. So one
pass finds how much the discriminant doubts each sample. The doubtful ones are all taken, and the others by
chance, with weights that make up for it (local case-control sampling: Fithian and Hastie 2014).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from fair_dask.engine.scoring import score
from fair_dask.kernels.adjustment import Adjustment
from fair_dask.kernels.scores import LinearScorer
from fair_dask.rules.panel import logistic
from fair_dask.rules.panel.path import Whitened
from fair_dask.training.one_set import Training
from fair_dask.training.sampling import with_values
from fair_dask.training.sets import TrainingSets

STEPS = 30
"""Of the logistic regression. The later ones change few decisions."""
MOST_SAMPLES = 10_000
SAMPLES_PER_CLASS = 100

_LEAST_DOUBT = 0.01
_LEAST_PER_CLASS = 20


def most_samples(n_classes: int) -> int:
    return max(MOST_SAMPLES, SAMPLES_PER_CLASS * n_classes)


@dataclass(frozen=True)
class _Problem:
    panel: Whitened
    samples: np.ndarray
    labels: np.ndarray
    weights: np.ndarray
    """Like `labels`, one for each of the `samples`."""
    adjustment: Adjustment | None = None

    @property
    def genes(self) -> np.ndarray:
        return self.panel.candidates.genes


def _coefficients(values: np.ndarray, problem: _Problem) -> np.ndarray:
    panel = problem.panel
    z = panel.whiten(values, rough=problem.labels.size < panel.candidates.class_sizes.sum())
    found = logistic.refined(panel.means, z, problem.labels, problem.weights, panel.log_shares, STEPS)
    return np.vstack([panel.whitening @ found[:-1], found[-1]])


@dataclass(frozen=True)
class _BestClass:
    """From a sample's sums to the discriminant's class, and the chance that it is another."""

    intercepts: np.ndarray

    def __call__(self, sums: np.ndarray) -> np.ndarray:
        chances = softmax(sums + self.intercepts, axis=1)
        return np.column_stack([chances.argmax(axis=1), 1 - chances.max(axis=1)])


def _doubts(
    sets: TrainingSets, trainings: Sequence[Training], panels: Sequence[Whitened]
) -> list[np.ndarray]:
    """For each training sample, the chance that the discriminant gives to other classes; 1 if it errs."""
    jobs = []
    for training, panel in zip(trainings, panels, strict=True):
        start, genes = logistic.TRUST * logistic.discriminant(panel.means), panel.candidates
        scorer = LinearScorer.in_any_order(genes.genes, (panel.whitening @ start[:-1]).T, genes.centre)
        jobs.append(training.scoring(scorer, training.labels >= 0, _BestClass(start[-1] + panel.log_shares)))
    return [
        np.where(own[:, 0] == training.labels[job.samples], own[:, 1], 1.0)
        for own, training, job in zip(score(sets.matrix, jobs), trainings, jobs, strict=True)
    ]


def chances_of_drawing(doubts: np.ndarray, labels: np.ndarray, most: int) -> np.ndarray:
    """Per sample. They add up to about `most`, and leave no class without samples."""
    wishes = np.sqrt(np.maximum(doubts, 0)) + _LEAST_DOUBT
    least = (_LEAST_PER_CLASS / np.maximum(np.bincount(labels), 1))[labels]
    for _ in range(20):
        wishes *= most / np.minimum(wishes, 1).sum()
    return np.minimum(np.maximum(wishes, least), 1)


def _thinned(problem: _Problem, doubts: np.ndarray, lots: np.ndarray) -> _Problem:
    chances = chances_of_drawing(doubts, problem.labels, most_samples(len(problem.panel.means)))
    drawn = lots[problem.samples] < chances
    samples = problem.samples.copy()
    samples[samples] = drawn
    return replace(
        problem, samples=samples, labels=problem.labels[drawn], weights=chances.max() / chances[drawn]
    )


def final_coefficients(
    sets: TrainingSets, trainings: Sequence[Training], panels: Sequence[Whitened], order: np.ndarray
) -> list[np.ndarray]:
    """For each panel, shape (gene + 1, class): the weights of the centred genes, then the intercepts.

    They are without priors. `order` shuffles the samples.
    """
    problems = []
    for training, panel in zip(trainings, panels, strict=True):
        labels = training.labels[training.labels >= 0]
        problems.append(_Problem(panel, training.labels >= 0, labels, np.ones(labels.size)))
    large = [at for at, own in enumerate(problems) if own.labels.size > most_samples(len(sets.classes))]
    if large:
        lots = np.argsort(order) / order.size
        all_doubts = _doubts(sets, [trainings[at] for at in large], [panels[at] for at in large])
        for at, doubts in zip(large, all_doubts, strict=True):
            problems[at] = _thinned(problems[at], doubts, lots)
    for at, (training, problem) in enumerate(zip(trainings, problems, strict=True)):
        if training.adjustment is not None:
            problems[at] = replace(problem, adjustment=training.adjustment.of(problem.samples, problem.genes))
    return with_values(sets, _coefficients, problems)
