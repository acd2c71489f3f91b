"""Nearest shrunken centroids (Tibshirani et al. 2002), as the R package pamr computes it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fair_dask.errors import InputError
from fair_dask.kernels.moments import Moments
from fair_dask.kernels.scores import SoftThresholdScorer
from fair_dask.rules.method import Method, log_priors
from fair_dask.rules.recipe import Recipe
from fair_dask.rules.rule import Curve, Discriminant, Rule
from fair_dask.rules.statistics import SD_FLOOR, rank
from fair_dask.rules.tuning import temperature
from fair_dask.training.budget import Need, Shape
from fair_dask.training.sets import HeldOut, TrainingSets

DEFAULT_FOLDS = 10
N_THRESHOLDS = 30


def fudge(sd: np.ndarray, gaps: np.ndarray) -> float:
    """s₀, the median SD. If most genes are constant, that of the others; if all are, the variance floor."""
    if sd.size and (median := float(np.median(sd))) > 0:
        return median
    others = sd[sd > 0] if sd.any() else SD_FLOOR * np.abs(gaps[gaps != 0])
    return float(np.median(others)) if others.size else 1.0


@dataclass(frozen=True)
class Centroids:
    """Class centroids in pamr's terms: mean_k = overall + factor_k · sd · d_k."""

    overall: np.ndarray
    sd: np.ndarray
    """The pooled within-class SD plus s₀."""
    factor: np.ndarray
    """√(1/n_k − 1/n), shape (class, gene)."""
    d: np.ndarray
    """Shape (class, gene); 0 for a gene with too few values."""

    @classmethod
    def of(cls, moments: Moments) -> Centroids:
        sizes = moments.count.max(axis=1, keepdims=True)
        observed = (moments.count >= np.clip(sizes, 1, 2)).all(axis=0)
        # Without missing values, one column of counts serves every gene.
        count = np.maximum(sizes if (moments.count == sizes).all() else moments.count, 1)
        n = count.sum(axis=0)
        total = moments.total()
        overall = total.origin + total.offset
        gaps = (moments.origin + moments.offset - overall) * observed
        sd = np.sqrt(moments.squares.sum(axis=0) / np.maximum(n - len(count), 1))
        sd += fudge(sd[observed], gaps)
        factor = np.sqrt(1 / count - 1 / n)
        return cls(overall, sd, np.broadcast_to(factor, gaps.shape), gaps / (factor * sd))

    @property
    def strength(self) -> np.ndarray:
        """The threshold at which each gene drops out."""
        return np.abs(self.d).max(axis=0)

    def discriminants(self, genes: np.ndarray, threshold: float, priors: np.ndarray) -> list[Discriminant]:
        """Per class, −½ Σ ((x − shrunken centroid) / sd)² + log prior, less what all classes share."""
        d, sd = self.d[:, genes], self.sd[genes]
        shifts = self.factor[:, genes] * np.sign(d) * np.maximum(np.abs(d) - threshold, 0)
        return [
            Discriminant(genes, shift / sd, self.overall[genes] + shift * sd / 2, intercept=float(prior))
            for shift, prior in zip(shifts, priors, strict=True)
        ]

    def path(self, thresholds: np.ndarray) -> SoftThresholdScorer:
        """The discriminants, without priors, at every threshold. Two classes need only their difference."""
        signed = self.factor * np.sign(self.d)
        size, gain, drift = np.abs(self.d), signed / self.sd, signed * self.sd / 2
        if len(size) == 2:
            size, gain, drift = size[:1].copy(), gain[:1] - gain[1:], drift[:1] + drift[1:]
        return SoftThresholdScorer(
            np.arange(self.sd.size, dtype=np.int32), self.overall, size, gain, drift, thresholds
        )


def _threshold_keeping(strength: np.ndarray, most: int | None) -> float:
    """The least threshold that keeps at most so many genes."""
    if most is None or most >= strength.size:
        return 0.0
    return float(np.partition(strength, -most - 1)[-most - 1]) * (1 + 1e-10)


def _thresholds(recipe: Recipe, moments: Moments) -> np.ndarray:
    strength = Centroids.of(moments).strength
    if not strength.any():
        raise InputError("No gene can be used: none differs between the classes in the training samples.")
    least = _threshold_keeping(strength, recipe.fixed_size or recipe.max_features)
    if recipe.threshold is not None or recipe.fixed_size is not None:
        return np.array([max(least, recipe.threshold or 0.0)])
    return np.linspace(least, max(least, strength.max() * (1 + 1e-10)), N_THRESHOLDS)


def _path(moments: Moments, thresholds: np.ndarray) -> SoftThresholdScorer:
    return Centroids.of(moments).path(thresholds)


def _rule(
    recipe: Recipe, moments: Moments, priors: np.ndarray, thresholds: np.ndarray, held: HeldOut | None
) -> Rule:
    """The rule at the best threshold. `priors` are logarithms."""
    best, scale, curves = 0, 1.0, []
    if held is not None:
        scores = held.scores.reshape(held.labels.size, -1, thresholds.size)
        if priors.size == 2:
            scores = np.concatenate([scores, np.zeros(scores.shape)], axis=1)
        scores = scores + priors[:, None]
        errors = (scores.argmax(axis=1) != held.labels[:, None]).mean(axis=0)
        best = int(np.flatnonzero(errors == errors.min())[-1])
        if thresholds.size > 1:
            curves.append(
                Curve("threshold", thresholds, "cross-validation error", errors, float(thresholds[best]))
            )
        if recipe.calibrate:
            scale = temperature(scores[:, :, best], held.labels, balanced=False)
    centroids, threshold = Centroids.of(moments), float(thresholds[best])
    strength = centroids.strength
    genes = rank(strength, strength > threshold)
    discriminants = centroids.discriminants(genes, threshold, priors)
    scaled = tuple(replace(d, scale=scale, intercept=scale * d.intercept) for d in discriminants)
    return Rule(priors.size, False, scaled, genes, recipe.calibrate, {"threshold": threshold}, tuple(curves))


def fit(sets: TrainingSets, recipe: Recipe) -> list[Rule]:
    """NSC for each training set. Cross-validation picks the largest of the thresholds that err least."""
    moments = [training.moments for training in sets.trainings]
    priors = [log_priors(recipe, training.class_sizes, "observed") for training in sets.trainings]
    grids = sets.each(partial(_thresholds, recipe), moments)
    held: list[HeldOut] | list[None] = [None] * len(grids)
    if grids[0].size > 1 or recipe.calibrate:
        folds = sets.folds(recipe.inner_folds or DEFAULT_FOLDS, least=1)
        work = [(fold.training.moments, grid) for run, grid in zip(folds, grids, strict=True) for fold in run]
        held = sets.held_out(folds, sets.each(_path, *zip(*work, strict=True)))
    return sets.each(partial(_rule, recipe), moments, priors, grids, held)


def _memory(recipe: Recipe, shape: Shape) -> Need:
    tunes = recipe.threshold is None and recipe.fixed_size is None
    folds = (recipe.inner_folds or DEFAULT_FOLDS) if tunes or recipe.calibrate else 0
    scores = 1 if shape.n_classes == 2 else shape.n_classes
    return shape.need(discriminants=scores, folds=folds, settings=2 * N_THRESHOLDS)


NSC = Method(
    fit,
    _memory,
    ("n_features", "threshold", "max_features"),
    ("cv",),
    tuning="A higher threshold shrinks the centroids more, and keeps fewer genes.",
)
