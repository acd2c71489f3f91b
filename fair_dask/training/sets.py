"""Training sets as masks over one matrix, which share each pass, and what a rule may ask of them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from fair_dask.data.units import Units
from fair_dask.engine import gathered, passes
from fair_dask.engine.gathered import Residuals
from fair_dask.engine.matrix import Matrix
from fair_dask.engine.runner import regroup
from fair_dask.errors import InputError
from fair_dask.kernels.moments import Moments
from fair_dask.kernels.residuals import Centring
from fair_dask.kernels.scores import Scorer
from fair_dask.training.budget import Shape

_Result = TypeVar("_Result")

_INNER_FOLDS_STREAM = 1


def pair_labels(labels: np.ndarray, first: int, second: int) -> np.ndarray:
    """0 for the first class, 1 for the second, -1 for the rest."""
    return 2 * (labels == second).view(np.int8) + (labels == first).view(np.int8) - np.int8(1)


@dataclass(frozen=True)
class Training:
    """One set of training samples."""

    labels: np.ndarray
    """Per sample of the matrix, its class, or -1 outside the set."""
    moments: Moments
    """Shape (class, gene)."""

    @cached_property
    def class_sizes(self) -> np.ndarray:
        if len(self.moments.count) == 2:  # quicker, for the many pairs of an evaluation
            return np.array([np.count_nonzero(self.labels == k) for k in range(2)])
        return np.bincount(self.labels[self.labels >= 0], minlength=len(self.moments.count))

    def pair(self, first: int, second: int) -> Training:
        """Two of the classes, `first` < `second`."""
        if len(self.moments.count) == 2:
            return self
        return Training(pair_labels(self.labels, first, second), self.pair_moments(first, second))

    def pair_moments(self, first: int, second: int) -> Moments:
        return self.moments[first : second + 1 : second - first]

    def residuals(self, genes: np.ndarray, scale: np.ndarray) -> Residuals:
        return Residuals(
            self.labels, Centring(genes, self.moments.origin[:, genes], self.moments.offset[:, genes], scale)
        )


@dataclass(frozen=True)
class Fold:
    """One round of the cross-validation inside a training set."""

    training: Training
    held_out: np.ndarray
    """Per sample of the matrix, its class if it is held out, else -1."""

    def pair(self, first: int, second: int) -> Fold:
        return Fold(self.training.pair(first, second), pair_labels(self.held_out, first, second))


@dataclass(frozen=True)
class HeldOut:
    """Every fold's scores of its held-out samples, one fold after another."""

    scores: np.ndarray
    """Shape (sample, setting), or what a summary kept of that."""
    labels: np.ndarray


@dataclass(frozen=True, eq=False)
class TrainingSets:
    """Several training sets on one matrix. A fit has one, and an evaluation one for each split."""

    matrix: Matrix
    labels: np.ndarray
    """Shape (training set, sample): the class, or -1 outside the set."""
    classes: tuple[str, ...]
    units: Units
    allowed: np.ndarray | None = None
    """Per gene, whether a rule may use it. To the rules, any other gene has no observed value."""
    included: tuple[int, ...] = ()
    """The genes that a panel must have."""
    explained: bool = False
    """Whether the rules will be shown, and so need their curves."""
    rankings: dict[object, list[np.ndarray]] = field(default_factory=dict)
    """By ranking function, so that methods which rank alike sort only once."""
    _moments: list[Moments] = field(default_factory=list)
    _folds: dict[tuple[int, int, bool], list[list[Fold]]] = field(default_factory=dict)

    @property
    def shape(self) -> Shape:
        return Shape(self.matrix.n_samples, self.matrix.gene_names.size, len(self.classes))

    def each(self, function: Callable[..., _Result], *columns: Iterable[Any]) -> list[_Result]:
        """Python's `map`, for work on the moments of many training sets."""
        name = getattr(function, "func", function).__name__.strip("_").replace("_", "-")
        return self.matrix.runner.local.map(name, function, *columns)

    def with_covariances(
        self,
        function: Callable[..., _Result],
        residuals: Sequence[Residuals],
        *columns: Sequence[Any],
        wanted_next: Sequence[np.ndarray] = (),
    ) -> list[_Result]:
        """`function(Z′Z, ...)` for each matrix Z of residuals. Genes that are `wanted_next` are read now."""
        genes, results = gathered.gather_for(self.matrix, residuals, wanted_next), []
        for run in gathered.runs_that_fit(residuals):
            products = gathered.products(genes, residuals[run])
            results += self.matrix.runner.map("discriminants", function, products, *(c[run] for c in columns))
        return results

    @property
    def moments(self) -> Moments:
        """Of all genes, allowed or not. Shape (training set, class, gene)."""
        if not self._moments:
            self._moments.append(passes.moments(self.matrix, self.labels, len(self.classes)))
        return self._moments[0]

    def _of_allowed(self, moments: Moments) -> Moments:
        if self.allowed is None:
            return moments
        return Moments(*(np.where(self.allowed, array, 0) for array in moments.arrays))

    @cached_property
    def trainings(self) -> list[Training]:
        moments = self._of_allowed(self.moments)
        return [Training(labels, moments[s]) for s, labels in enumerate(self.labels)]

    def folds(self, n_folds: int, least: int, *, only_one: bool = False) -> list[list[Fold]]:
        """Stratified folds of each training set, all from one pass. Each leaves `least` samples per class.

        With `least` 0, a small class does not lower the number of folds, and a fold may lack it.
        """
        key = n_folds, least, only_one
        if key not in self._folds:
            self.forget_folds()
            self._folds[key] = self._make_folds(n_folds, least, only_one)
        return self._folds[key]

    def forget_folds(self) -> None:
        """Free the folds' moments, which are kept for the next method otherwise."""
        self._folds.clear()

    def _make_folds(self, n_folds: int, least: int, only_one: bool) -> list[list[Fold]]:
        n_classes = len(self.classes)
        dealt = [self._deal(labels, n_folds, least, only_one) for labels in self.labels]
        n_cells = n_classes * max(int(fold.max()) + 1 for fold, _ in dealt)
        cells = np.empty(self.labels.shape, np.min_scalar_type(-n_cells))
        for row, labels, (fold, _) in zip(cells, self.labels, dealt, strict=True):
            row[:] = np.where(labels >= 0, fold * n_classes + labels, -1)
        moments = passes.moments(self.matrix, cells, n_cells).reshape(
            len(cells), n_cells // n_classes, n_classes, -1
        )
        if not self._moments:  # the folds' moments hold them
            self._moments.append(Moments(*(array.swapaxes(0, 1) for array in moments.arrays)).total())
        if self.allowed is not None:
            for array in moments.arrays:
                np.copyto(array, 0, where=~self.allowed)
        rests = [moments[s] for s in range(len(cells))]
        self.each(Moments.leave_each_out, rests)
        return [
            [
                Fold(Training(np.where(fold == f, -1, labels), rest[f]), np.where(fold == f, labels, -1))
                for f in usable
            ]
            for labels, (fold, usable), rest in zip(self.labels, dealt, rests, strict=True)
        ]

    def _deal(
        self, labels: np.ndarray, n_folds: int, least: int, only_one: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's fold, and the folds that can be spared."""
        if self.units.of_sample is None:
            units_per_class = np.bincount(labels[labels >= 0])
        else:
            units_per_class = np.count_nonzero(self.units.class_counts(labels), axis=0)
        most = units_per_class.min() if least else np.count_nonzero(self.units.strata(labels) >= 0)
        n_folds, n_classes = max(2, min(n_folds, int(most))), len(self.classes)
        fold, inside = self.units.deal(labels, n_folds, _INNER_FOLDS_STREAM), labels >= 0
        held = np.bincount(fold[inside] * n_classes + labels[inside], minlength=n_folds * n_classes)
        held = held.reshape(n_folds, n_classes)
        usable = np.flatnonzero((held.sum(axis=0) - held >= least).all(axis=1))
        if not held[usable].any(axis=0).all():
            smallest = int(units_per_class.argmin())
            what = "samples" if self.units.of_sample is None else "groups"
            raise InputError(
                f"Class {self.classes[smallest]!r} has only {units_per_class[smallest]} {what} for "
                f"training, too few to cross-validate: at least {least + 1} are needed. Train on more, or "
                "choose a method and a size that need no cross-validation."
            )
        if only_one:
            with_learnt_class = (held * (held < held.sum(axis=0))).sum(axis=1)
            best = usable[with_learnt_class[usable].argmax()]
            return np.where(inside, fold != best, -1), np.zeros(1, np.intp)
        return fold, usable

    def held_out(
        self,
        folds: Sequence[Sequence[Fold]],
        scorers: Sequence[Scorer],
        summaries: Sequence[passes.Summary] = (),
    ) -> list[HeldOut]:
        """One pass in which each fold's scorer, in a flat list, scores the samples that it did not see."""
        masks = [fold.held_out >= 0 for run in folds for fold in run]
        scores = regroup(passes.score(self.matrix, scorers, masks, summaries), folds)
        return [
            HeldOut(
                np.concatenate(parts), np.concatenate([fold.held_out[fold.held_out >= 0] for fold in run])
            )
            for parts, run in zip(scores, folds, strict=True)
        ]
