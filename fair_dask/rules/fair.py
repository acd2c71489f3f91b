"""FAIR (4.2), the ways to choose its number of genes, and the independence rule on all genes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fair_dask.kernels.moments import Moments
from fair_dask.kernels.scores import LinearScorer
from fair_dask.rules.pairs import PairRule, Pairs, discriminant
from fair_dask.rules.recipe import Recipe
from fair_dask.rules.rule import Curve, Rule
from fair_dask.rules.statistics import Comparison, benjamini_hochberg, higher_criticism
from fair_dask.rules.tuning import pair_temperature, smoothed_error
from fair_dask.training import search
from fair_dask.training.sets import Batch, HeldOut, Training

DEFAULT_FDR = 0.05
CV_MOST_GENES = 4096
"""Cross-validation looks no further, unless `max_features` does."""


@dataclass(frozen=True)
class _Size:
    """How many genes to keep, and why."""

    m: int
    curve: Curve | None = None
    shortfall: str | None = None
    scale: float | None = None


def _ranking(moments: Moments) -> np.ndarray:
    return Comparison(moments).ranking()


def _size_from_statistics(recipe: Recipe, moments: Moments, order: np.ndarray) -> _Size:
    """By a threshold on |T|, a false discovery rate or higher criticism."""
    comparison = Comparison(moments)
    if recipe.n_features == "hc":
        objective = higher_criticism(comparison.p)[: order.size]
        m = int(objective.argmax()) + 1
        return _Size(m, Curve("genes", np.arange(1, objective.size + 1), "higher criticism", objective, m))
    if recipe.t_threshold is not None:
        size = np.abs(comparison.t)
        m = int((size > recipe.t_threshold).sum())
        lack = f"No gene has |T| above {recipe.t_threshold:g}; the largest is {size.max():.4g}."
    else:
        level, q = recipe.fdr or DEFAULT_FDR, benjamini_hochberg(comparison.p)
        m = int((q <= level).sum())
        lack = f"No gene passes a false discovery rate of {level:g}; the smallest q is {np.nanmin(q):.3g}."
    return _Size(min(m, order.size)) if m else _Size(1, shortfall=lack)


def _nested_rules(moments: Moments, sizes: np.ndarray, comparable: bool) -> LinearScorer:
    """(4.2) on the top m genes for each m in `sizes`. `comparable` puts the centroids at ±½ for every m."""
    comparison = Comparison(moments)
    genes = comparison.ranking()[: sizes.max()]
    top = comparison.of(genes)
    weights = top.weight * (np.arange(genes.size) < sizes[:, None])
    if comparable:
        weights /= np.maximum(weights @ top.difference, 1e-300)[:, None]
    return LinearScorer.in_any_order(genes, weights, top.centre)


def _held_out(pairs: Pairs, grids: Sequence[np.ndarray], *, comparable: bool) -> list[HeldOut]:
    folds = pairs.folds()
    work = [(fold.training.moments, grid) for run, grid in zip(folds, grids, strict=True) for fold in run]
    scorers = pairs.batch.map(
        "fold-rules", partial(_nested_rules, comparable=comparable), *zip(*work, strict=True)
    )
    return pairs.batch.held_out(folds, scorers)


def _size_by_cv(moments: Moments, order: np.ndarray, grid: np.ndarray, held: HeldOut) -> _Size:
    errors = smoothed_error(held)
    best = int(np.argmax(errors <= errors.min() + 1e-9))
    m = int(grid[best])
    top = Comparison(moments).of(order[:m])
    scale = pair_temperature(held.scores[:, best], held.labels) / max(
        float(top.weight @ top.difference), 1e-300
    )
    return _Size(m, Curve("genes", grid, "smoothed cross-validation error", errors, m), scale=scale)


def _sizes(pairs: Pairs, trainings: Sequence[Training], orders: Sequence[np.ndarray]) -> list[_Size]:
    recipe, batch, moments = pairs.recipe, pairs.batch, [training.moments for training in trainings]
    if recipe.method == "ir" or recipe.fixed_size is not None:
        return [_Size(order[: recipe.fixed_size].size) for order in orders]
    if recipe.n_features == "cv":
        steps = np.round(np.sqrt(2) ** np.arange(64)).astype(np.int64)
        grids = [
            np.unique(np.minimum(steps, order[: recipe.max_features or CV_MOST_GENES].size))
            for order in orders
        ]
        return batch.map(
            "choose-size", _size_by_cv, moments, orders, grids, _held_out(pairs, grids, comparable=True)
        )
    if not recipe.uses_criterion:
        return batch.map("choose-size", partial(_size_from_statistics, recipe), moments, orders)
    return [
        _Size(
            found.best,
            Curve(
                "genes",
                np.arange(1, found.gain.size + 1),
                "criterion (4.3)",
                found.ceiling,
                found.best,
                found.exact,
            ),
        )
        for found in search.maximise(batch.matrix, trainings, orders)
    ]


def _calibrated(size: _Size, held: HeldOut) -> _Size:
    return replace(size, scale=pair_temperature(held.scores[:, 0], held.labels))


def _independence_rule(moments: Moments, genes: np.ndarray, scale: float | None) -> PairRule:
    top = Comparison(moments).of(genes)
    return PairRule(discriminant(top, genes, top.weight, scale or 1.0))


def fit(batch: Batch, recipe: Recipe) -> list[Rule]:
    """FAIR, or with the method "ir" the independence rule, for each training set."""
    pairs = Pairs(batch, recipe)
    trainings = pairs.trainings()
    orders = pairs.rankings(trainings, _ranking)
    sizes = _sizes(pairs, trainings, orders)
    if recipe.calibrate and sizes[0].scale is None:
        held = _held_out(pairs, [np.array([size.m]) for size in sizes], comparable=False)
        sizes = batch.map("calibrate", _calibrated, sizes, held)
    kept = [order[: size.m].copy() for order, size in zip(orders, sizes, strict=True)]
    rules = batch.map(
        "weights", _independence_rule, [t.moments for t in trainings], kept, [s.scale for s in sizes]
    )
    explained = [
        replace(rule, curve=s.curve, shortfall=s.shortfall) for rule, s in zip(rules, sizes, strict=True)
    ]
    return pairs.rules(explained, calibrated=sizes[0].scale is not None)
