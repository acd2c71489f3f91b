"""fair-panel for many training sets and sizes. The whole of it, screening too, is redone in each fold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fair_dask.engine.runner import regroup
from fair_dask.errors import InputError
from fair_dask.memory import check_memory
from fair_dask.rules.method import Method, log_priors
from fair_dask.rules.panel.path import Panels, Problem, fit_panels
from fair_dask.rules.panel.screening import screen
from fair_dask.rules.panel.validation import Validation
from fair_dask.rules.recipe import Recipe
from fair_dask.rules.rule import Curve, Discriminant, Roles, Rule
from fair_dask.rules.statistics import rank
from fair_dask.training.budget import Need, Shape
from fair_dask.training.sampling import at_most, sampling_order, with_values
from fair_dask.training.sets import Training, TrainingSets

DEFAULT_FOLDS = 5
CANDIDATES = 1500
MOST_GENES = 500
"""The search for a size looks no further, unless `max_features` does."""
SIZES = np.array([1, 2, 3, 5, 7, *np.outer([1, 10, 100], [10, 15, 20, 30, 50, 70]).ravel()])
MOST_SAMPLES, SAMPLES_PER_CLASS = 10_000, 50
"""Correlations and the logistic fit take the larger number, and the folds half that. Moments take all."""
SUBSTITUTES = 3


def _largest_size(recipe: Recipe) -> int:
    return recipe.fixed_size or recipe.max_features or MOST_GENES


def _n_candidates(recipe: Recipe) -> int:
    return max(CANDIDATES, _largest_size(recipe))


def _most_samples(n_classes: int) -> int:
    return max(MOST_SAMPLES, SAMPLES_PER_CLASS * n_classes)


def _sizes(sets: TrainingSets, recipes: Sequence[Recipe]) -> np.ndarray:
    """Those to cross-validate."""
    sizes, least = [_largest_size(recipe) for recipe in recipes], len(sets.included)
    if recipes[0].fixed_size is None and recipes[0].max_features is None:
        sizes = [max(MOST_GENES, least)]
    if min(sizes) < least:
        raise InputError(f"--include names {least} genes, which a panel of {min(sizes)} cannot hold.")
    if recipes[0].fixed_size is None or sets.explained:
        sizes += [max(1, least), *SIZES[(least < SIZES) & (max(sizes) > SIZES)]]
    return np.unique(sizes)


@dataclass(frozen=True)
class _Plan:
    """What all problems of one fit share."""

    recipe: Recipe
    by_name: np.ndarray
    included: tuple[int, ...]

    def problem(self, training: Training, whole: Training, samples: np.ndarray, sizes: np.ndarray) -> Problem:
        classes = np.flatnonzero(training.class_sizes)
        moments = training.moments if classes.size == whole.class_sizes.size else training.moments[classes]
        candidates = screen(
            moments, training.class_sizes[classes], self.by_name, self.included, _n_candidates(self.recipe)
        )
        labels = training.labels[samples]
        labels = np.where(labels >= 0, np.searchsorted(classes, labels), -1)
        priors = log_priors(self.recipe, whole.class_sizes, "observed")[classes]
        return Problem(candidates, classes, samples, labels, priors, sizes, len(self.included))


def _validation(
    recipe: Recipe, whole: Training, problems: Sequence[Problem], folds: Sequence[Panels]
) -> Validation:
    """A held-out sample counts only if its fold has learnt its class."""
    scores, labels = [], []
    for problem, panels in zip(problems, folds, strict=True):
        truth = whole.labels[problem.samples][problem.labels < 0]
        learnt = np.isin(truth, problem.classes)
        own = np.full((problem.sizes.size, np.count_nonzero(learnt), whole.class_sizes.size), -np.inf)
        own[..., problem.classes] = panels.held_out[:, learnt]
        scores.append(own)
        labels.append(truth[learnt])
    if not sum(map(len, labels)):
        raise InputError("No sample can be cross-validated: each class lies within one group. Check --group.")
    priors = log_priors(recipe, whole.class_sizes, "observed")
    return Validation(np.concatenate(scores, axis=1), np.concatenate(labels), priors)


def _roles(problem: Problem, panels: Panels, m: int) -> Roles | None:
    if panels.correlations is None or panels.factor is None:
        return None
    outside = ~np.isin(np.arange(problem.genes.size), panels.places[:m])
    substitutes, correlations = np.full((m, SUBSTITUTES), -1), np.full((m, SUBSTITUTES), np.nan)
    for row, own in enumerate(panels.correlations[:m]):
        best = rank(own, outside & (own > 0))[:SUBSTITUTES]
        substitutes[row, : best.size], correlations[row, : best.size] = problem.genes[best], own[best]
    sizes, means = problem.candidates.class_sizes, problem.candidates.means[:, panels.places[:m]]
    covariance = None
    if m <= CANDIDATES:
        covariance = panels.factor[:m] @ panels.factor[:m].T + (means.T * sizes / sizes.sum()) @ means
    return Roles(panels.pairs[:m], substitutes, correlations, covariance)


def _rule(
    recipe: Recipe, sizes: np.ndarray, problem: Problem, panels: Panels, validation: Validation
) -> Rule:
    """The rule of the size that was asked for, or that cross-validation picks."""
    at = (
        int(np.searchsorted(sizes, recipe.fixed_size))
        if recipe.fixed_size
        else validation.smallest_good_size()
    )
    coefficients = panels.coefficients[int(np.searchsorted(problem.sizes, sizes[at]))]
    m, scale = len(coefficients) - 1, validation.scale(at)
    chosen = problem.candidates.only(panels.places[:m])
    intercepts = scale * coefficients[-1]
    discriminants = tuple(
        Discriminant(chosen.genes, weights, chosen.centre, scale, float(intercept))
        for weights, intercept in zip(coefficients[:-1].T.copy(), intercepts, strict=True)
    )
    rule = Rule(intercepts.size, False, discriminants, chosen.genes, calibrated=True)
    if not problem.wants_correlations:
        return rule
    shown, first = np.unique(np.minimum(sizes, problem.genes.size), return_index=True)
    curve = Curve("genes", shown, "cross-validation error", validation.errors[first], m)
    confusion = validation.confusion(at, chosen.class_sizes)
    return replace(
        rule,
        curves=(curve,),
        roles=_roles(problem, panels, m),
        confusion=confusion,
        cutoffs=validation.cutoffs(at, scale),
    )


def _rules(
    recipes: Sequence[Recipe],
    sizes: np.ndarray,
    whole: Training,
    problems: list[Problem],
    panels: list[Panels],
) -> list[Rule]:
    validation = _validation(recipes[0], whole, problems[1:], panels[1:])
    return [_rule(recipe, sizes, problems[0], panels[0], validation) for recipe in recipes]


def _problems(
    sets: TrainingSets, recipe: Recipe, wanted: np.ndarray, sizes: np.ndarray
) -> list[list[Problem]]:
    """For each training set: its own, at the `wanted` sizes, and then its folds'."""
    plan = _Plan(recipe, np.argsort(sets.matrix.gene_names.astype(str), kind="stable"), sets.included)
    order, most = sampling_order(sets.matrix.sample_names, sets.units.seed), _most_samples(len(sets.classes))
    all_folds, work = sets.folds(recipe.inner_folds or DEFAULT_FOLDS, least=0), []
    for whole, folds in zip(sets.trainings, all_folds, strict=True):
        samples, fewer = at_most(whole.labels, order, most), at_most(whole.labels, order, most // 2)
        useful = [fold.training for fold in folds if np.count_nonzero(fold.training.class_sizes) > 1]
        work.append([(whole, whole, samples, wanted), *((part, whole, fewer, sizes) for part in useful)])
    sets.forget_folds()
    problems = sets.each(plan.problem, *zip(*(row for own in work for row in own), strict=True))
    return [
        [replace(own, wants_correlations=sets.explained), *folds] for own, *folds in regroup(problems, work)
    ]


def fit_sizes(sets: TrainingSets, recipes: Sequence[Recipe]) -> list[list[Rule]]:
    """For each recipe, the rule of each training set. Fixed sizes come from one path."""
    fixed = [recipe.fixed_size or 0 for recipe in recipes]
    if len(recipes) > 1 and not all(0 < size <= CANDIDATES for size in fixed):
        return [fit(sets, recipe) for recipe in recipes]
    sizes = _sizes(sets, recipes)
    problems = _problems(sets, recipes[0], np.unique(fixed) if fixed[0] else sizes, sizes)
    panels = regroup(
        with_values(sets, fit_panels, [problem for own in problems for problem in own]), problems
    )
    rules = sets.each(partial(_rules, recipes, sizes), sets.trainings, problems, panels)
    return [list(same) for same in zip(*rules, strict=True)]


def fit(sets: TrainingSets, recipe: Recipe) -> list[Rule]:
    return fit_sizes(sets, [recipe])[0]


def _memory(recipe: Recipe, shape: Shape) -> Need:
    folds, n_sizes = recipe.inner_folds or DEFAULT_FOLDS, 1 if recipe.fixed_size else 16
    held_out_scores = 16 * n_sizes * min(shape.n_samples, _most_samples(shape.n_classes)) * shape.n_classes
    statistics = 40 * (folds + 1) * _n_candidates(recipe) * shape.n_classes
    folds_alone = shape.need(discriminants=1, folds=folds).working
    scores = 8 * shape.n_classes * (3 * shape.n_samples + 2 * min(shape.n_genes, 10 * _largest_size(recipe)))
    return Need(folds_alone + statistics + held_out_scores, scores)


def _check(recipe: Recipe, shape: Shape) -> None:
    n_genes = min(_n_candidates(recipe), shape.n_genes)
    covariances, values = 8 * n_genes**2, 4 * n_genes * min(shape.n_samples, _most_samples(shape.n_classes))
    check_memory(8 * (covariances + values), f"A panel of {n_genes:,} genes", "Ask for fewer.")


FAIR_PANEL = Method(
    fit,
    _memory,
    ("n_features", "max_features", "include"),
    ("cv",),
    tuning="Each panel holds the smaller ones. The default is the smallest that comes near the best.",
    check=_check,
    fit_sizes=fit_sizes,
)
