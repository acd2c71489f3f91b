"""A fitted rule with the names, statistics and options that give it meaning."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fair_dask.errors import InputError
from fair_dask.kernels.moments import Moments
from fair_dask.rules.gene_table import statistics_dataset, with_rule
from fair_dask.rules.rule import Rule


@dataclass(frozen=True)
class Preview:
    """The first selected genes in some training samples, for a heat map."""

    samples: np.ndarray
    labels: np.ndarray
    values: np.ndarray
    """Shape (sample, gene), in standard deviations from each gene's mean; 0 where missing."""


@dataclass(frozen=True)
class ByClass:
    """How the fit went for each class."""

    confusion: np.ndarray
    """Counts of shape (true, predicted): the rule's cross-validated ones, or else those of training."""
    above_mean: np.ndarray
    """Shape (class, gene of the preview): the share of samples above the gene's overall mean."""


@dataclass(frozen=True)
class Parts:
    """What a model is made of. It is no part of the public interface."""

    rule: Rule
    moments: Moments
    gene_labels: Mapping[str, np.ndarray]
    preview: Preview
    by_class: ByClass | None = None
    """None in a model from before it was saved."""


@dataclass(frozen=True, eq=False, repr=False)
class Fitted:
    """All that a `Model` knows, without the means to predict or to save itself."""

    classes: tuple[str, ...]
    """In the model's order: with two, a positive score means the first."""
    class_sizes: tuple[int, ...]
    train_errors: int
    options: Mapping[str, Any]
    """Everything that was asked for, by the names of `fit`'s arguments."""
    source: str | None
    versions: Mapping[str, str]
    _parts: Parts

    @property
    def method(self) -> str:
        return str(self.options["method"])

    @property
    def genes(self) -> list[str]:
        """The selected genes in rank order."""
        return self._parts.gene_labels["gene"][self._parts.rule.genes].tolist()

    @property
    def all_genes(self) -> list[str]:
        """Every gene of the training data, in its order."""
        return self._parts.gene_labels["gene"].tolist()

    @property
    def calibrated(self) -> bool:
        """Whether the probabilities were scaled by cross-validation."""
        return self._parts.rule.calibrated

    @property
    def n_features(self) -> int:
        return self._parts.rule.genes.size

    @property
    def tuned(self) -> dict[str, float]:
        """Settings that the fit arrived at, such as NSC's threshold."""
        return dict(self._parts.rule.chosen)

    @cached_property
    def statistics(self) -> xr.Dataset:
        """What `class_statistics` returns, with every gene's `weight`, `rank` and `selected`."""
        return with_rule(
            statistics_dataset(self._parts.moments, self.classes, self._parts.gene_labels), self._parts.rule
        )

    def gene_table(self) -> pd.DataFrame:
        """All genes in rank order, as in the model's genes.csv."""
        columns: dict[str, np.ndarray] = dict(self._parts.gene_labels)
        for name in ("t", "p", "q", "mean", "weight", "rank", "selected"):
            values = self.statistics[name]
            if values.ndim == 1:
                columns[name] = values.to_numpy()
            else:
                keys = values[values.dims[0]].to_numpy()
                columns |= {f"{name}_{key}": row for key, row in zip(keys, values.to_numpy(), strict=True)}
        return pd.DataFrame(columns).set_index("gene").sort_values("rank")


def parts_of(model: Fitted) -> Parts:
    if not isinstance(model, Fitted):
        raise InputError(f"This takes what `fit` or `load_model` returns, not a {type(model).__name__}.")
    return model._parts
