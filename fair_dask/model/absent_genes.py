"""Doing without some genes: in normalising the samples, and in the rule."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fair_dask.data.transforms import ScaleToTotal, Standardize, Transforms
from fair_dask.kernels.moments import Moments
from fair_dask.rules.rule import Rule
from fair_dask.wording import logger

if TYPE_CHECKING:
    from fair_dask.kernels.transforms.step import Step

_log = logger(__name__)

_LEAST_SHARE = 0.5
_ENOUGH_GENES = 1000  # for a sample's mean and SD
_LARGEST_DRIFT = 0.1


def _share_of_counts(moments: Moments, present: np.ndarray, offset: float) -> np.ndarray:
    """Per class, the share of its counts that the present genes had in training.

    Only the logarithms' moments are known. Each gene is taken to be either zero or at one level, which is
    right for a rare gene and for a steady one.
    """
    floor = np.log2(offset) if offset > 0 else np.nanmin(moments.mean) - 1
    mean = np.maximum(np.nan_to_num(moments.mean - floor), 1e-12)
    level = np.minimum(mean + moments.squares / np.maximum(moments.count, 1) / mean, 60)
    counts = mean / level * np.expm1(level * np.log(2))
    return counts[:, present].sum(axis=1) / counts.sum(axis=1)


def _scaling(
    step: ScaleToTotal, transforms: Transforms, moments: Moments, present: np.ndarray
) -> Step | None:
    if transforms.standardize_samples:  # which undoes a wrong total, and hides the counts
        return step if present.mean() >= _LEAST_SHARE else None
    shares = _share_of_counts(moments, present, 1.0 if transforms.log2 is None else transforms.log2)
    if shares.min() < _LEAST_SHARE:
        return None
    if shares.max() > (1 + _LARGEST_DRIFT) * shares.min():
        _log.warning(
            "The absent genes held from %s to %s of a class's counts, so some classes are scaled wrongly.",
            f"{1 - shares.max():.0%}",
            f"{1 - shares.min():.0%}",
        )
    return replace(step, total=step.total * float(shares.mean()))


def _standardising(moments: Moments, present: np.ndarray) -> Step | None:
    if np.count_nonzero(present) < min(_ENOUGH_GENES, _LEAST_SHARE * present.size):
        return None
    genes = moments[:, present].total()
    count, means = genes.count, genes.origin + genes.offset
    mean = count @ means / count.sum()
    squares = genes.squares.sum() + count @ (means - mean) ** 2
    return Standardize(float(mean), float(np.sqrt(squares / (count.sum() - count.max()))))


def steps_over(present: np.ndarray, transforms: Transforms, moments: Moments) -> list[Step] | None:
    """Steps that give the present genes about the values that all genes would, or None if none can.

    A sample is scaled to the total, or the mean and SD, that these genes had in the training samples.
    """
    steps: list[Step] = []
    for step in transforms.steps():
        own: Step | None = step
        if step.needs_moments and not present.all():
            own = _scaling(step, transforms, moments, present) if isinstance(step, ScaleToTotal) else None
            own = _standardising(moments, present) if isinstance(step, Standardize) else own
        if own is None:
            return None
        steps.append(own)
    return steps


def _with_estimates(rule: Rule, covariance: np.ndarray, kept: np.ndarray) -> Rule:
    """Each absent gene is replaced by its regression on the present ones.

    An estimate lies nearer to the mean than the gene would, so the rule is less sure by about what was lost.
    """
    weights = np.array([discriminant.weights for discriminant in rule.discriminants])
    slopes = np.linalg.solve(covariance[np.ix_(kept, kept)], covariance[np.ix_(kept, ~kept)])
    discriminants = tuple(
        replace(d, genes=d.genes[kept], weights=own, centres=d.centres[kept])
        for d, own in zip(rule.discriminants, weights[:, kept] + weights[:, ~kept] @ slopes.T, strict=True)
    )
    return replace(rule, discriminants=discriminants, genes=rule.genes[kept], roles=None)


def rule_without(rule: Rule, present: np.ndarray) -> Rule:
    """The rule on its present genes. Without a covariance, the absent genes' terms are left out."""
    kept = present[rule.genes]
    if rule.roles is not None and rule.roles.covariance is not None:
        return _with_estimates(rule, rule.roles.covariance, kept)
    discriminants = tuple(
        replace(d, genes=d.genes[own], weights=d.weights[own], centres=d.centres[own])
        for d in rule.discriminants
        for own in [present[d.genes]]
    )
    return replace(rule, discriminants=discriminants, genes=rule.genes[kept], roles=None)
