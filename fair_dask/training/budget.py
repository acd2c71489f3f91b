"""Roughly how much memory a training set takes while its rules are fitted and scored."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Need:
    """Bytes for one method and training set."""

    working: int
    """Held while the method is fitted."""
    kept: int
    """Held until all methods are scored."""


@dataclass(frozen=True)
class Shape:
    n_samples: int
    n_genes: int
    n_classes: int
    n_effects: int = 0
    """Batches and columns of covariates."""

    @property
    def moments(self) -> int:
        """The bytes of a count and three floats for each class and gene, and of an adjustment."""
        effects = 16 * self.n_effects * self.n_genes  # a copy is on its way from the workers
        return 28 * self.n_classes * self.n_genes + effects

    def need(self, *, discriminants: int, folds: int = 0, settings: int = 0, more: int = 0) -> Need:
        """For a rule of so many discriminants, each of which is cross-validated at so many settings."""
        rankings, masks = 50 * self.n_genes, 20 * self.n_samples
        working = discriminants * (rankings + masks) + more
        if folds:
            fold_moments = 2 * self.moments  # a copy is on its way from the workers
            fold_masks = 4 * discriminants * self.n_samples
            held_out_scores = 24 * discriminants * settings * self.n_samples
            working += folds * (fold_moments + fold_masks) + held_out_scores
        weights, scores = 30 * self.n_genes, 16 * self.n_samples
        return Need(working, discriminants * (weights + scores))

    def total(self, needs: Sequence[Need]) -> int:
        """For methods that are fitted one after another."""
        return self.moments + max(need.working for need in needs) + sum(need.kept for need in needs)
