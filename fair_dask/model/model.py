"""A fitted model: a rule with the names, statistics and options that give it meaning."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from fair_dask.data.cohort import (
    Where,
    annotation,
    as_dataset,
    class_codes,
    labels_among,
    refuse_lookalikes,
    select,
)
from fair_dask.data.gene_copies import pair_genes
from fair_dask.data.preprocessing import Preprocessing
from fair_dask.engine import passes
from fair_dask.engine.matrix import Matrix
from fair_dask.errors import InputError, some_of
from fair_dask.kernels.moments import Moments
from fair_dask.kernels.scores import LinearScorer, MissingCounter
from fair_dask.rules.rule import Rule, probabilities, stack
from fair_dask.rules.table import statistics_dataset, with_rule
from fair_dask.store.label_frames import label_frame
from fair_dask.wording import logger

_log = logger(__name__)


@dataclass(frozen=True)
class Preview:
    """The first selected genes in some training samples, for a heat map."""

    samples: np.ndarray
    labels: np.ndarray
    values: np.ndarray
    """Shape (sample, gene), in standard deviations from each gene's mean; 0 where missing."""


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A fitted classifier. Get one from `fair_dask.fit` or `fair_dask.load_model`, not by calling this."""

    classes: tuple[str, ...]
    """In the model's order: with two, a positive score means the first."""
    class_sizes: tuple[int, ...]
    train_errors: int
    options: Mapping[str, Any]
    """Everything that was asked for, by the names of `fit`'s arguments."""
    source: str | None
    versions: Mapping[str, str]
    _rule: Rule
    _moments: Moments
    _gene_labels: Mapping[str, np.ndarray]
    _preview: Preview

    @property
    def method(self) -> str:
        return str(self.options["method"])

    @property
    def genes(self) -> list[str]:
        """The selected genes in rank order."""
        return self._gene_labels["gene"][self._rule.genes].tolist()

    @property
    def all_genes(self) -> list[str]:
        """Every gene of the training data, in its order."""
        return self._gene_labels["gene"].tolist()

    @property
    def calibrated(self) -> bool:
        """Whether the probabilities were scaled by cross-validation."""
        return self._rule.calibrated

    @property
    def n_features(self) -> int:
        return self._rule.genes.size

    @property
    def tuned(self) -> dict[str, float]:
        """Settings that the fit arrived at, such as NSC's threshold."""
        return dict(self._rule.chosen)

    @cached_property
    def statistics(self) -> xr.Dataset:
        """What `class_statistics` returns, with every gene's `weight`, `rank` and `selected`."""
        return with_rule(statistics_dataset(self._moments, self.classes, self._gene_labels), self._rule)

    def gene_table(self) -> pd.DataFrame:
        """All genes in rank order, as in the model's genes.csv."""
        columns: dict[str, np.ndarray] = dict(self._gene_labels)
        for name in ("t", "p", "q", "mean", "weight", "rank", "selected"):
            values = self.statistics[name]
            if values.ndim == 1:
                columns[name] = values.to_numpy()
            else:
                keys = values[values.dims[0]].to_numpy()
                columns |= {f"{name}_{key}": row for key, row in zip(keys, values.to_numpy(), strict=True)}
        return pd.DataFrame(columns).set_index("gene").sort_values("rank")

    def predict(
        self, data: Any, *, label: str | ArrayLike | None = None, where: Where | None = None
    ) -> xr.Dataset:
        """Classify the samples of anything that `open_dataset` opens. Genes are matched by name.

        Returns `predicted(sample)`, `probability(sample, class)` and `score(sample)`: the log odds of
        the first class against the second or, with more classes, of the best against the next best.
        With `label` there is also `label(sample)`, and the attributes `errors` and `n_labelled`.
        """
        dataset = as_dataset(data, known_genes=self._gene_labels["gene"])
        chosen = select(dataset, where)
        truth = None if label is None else self._truth(annotation(dataset, label, "--label"), chosen)
        class_scores = self._class_scores(dataset["expression"], chosen)
        names, predicted = np.array([*self.classes, ""], object), self._rule.classify(class_scores)
        leaders = class_scores if len(self.classes) == 2 else -np.sort(-class_scores, axis=1)
        result = xr.Dataset(
            {
                "predicted": ("sample", names[predicted]),
                "score": ("sample", leaders[:, 0] - leaders[:, 1]),
                "probability": (("sample", "class"), probabilities(class_scores)),
            },
            {"sample": dataset["sample"].to_numpy()[chosen], "class": names[:-1]},
        )
        if truth is not None:
            result["label"] = ("sample", names[truth])
            result.attrs["errors"] = int(np.count_nonzero((predicted != truth) & (truth >= 0)))
            result.attrs["n_labelled"] = int(np.count_nonzero(truth >= 0))
        return result

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False, report: bool = True) -> None:
        """Write the model's folder, with genes.csv and report.html. It appears whole or not at all."""
        from fair_dask.files.staging import staged
        from fair_dask.model.folder import write_model

        with staged(path, overwrite=overwrite, kind="model") as folder:
            write_model(self, folder)
            if report:
                from fair_dask.report.pages import fit_page

                (folder / "report.html").write_text(fit_page(self), encoding="utf-8")

    def __repr__(self) -> str:
        return (
            f"<fair_dask.Model {self.method}: {' vs '.join(self.classes)}, {self.n_features:,} of "
            f"{self._gene_labels['gene'].size:,} genes, "
            f"{self.train_errors:,}/{sum(self.class_sizes):,} training errors>"
        )

    def _repr_html_(self) -> str:
        from fair_dask.report.pages import model_display

        return model_display(self)

    def _paired_names(self, new: pd.DataFrame, genes: np.ndarray) -> pd.Index:
        """The genes of new data, with each copy of a repeated one named as it was in training."""
        known = pd.DataFrame(dict(self._gene_labels), dtype=object).set_index("gene")
        pairing = pair_genes(known, new)
        pairing.check(set(known.index[genes]), "the new data")
        return pairing.names

    def _truth(self, values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        present, _ = labels_among(values, chosen)
        refuse_lookalikes(self.classes, present)
        truth = class_codes(values, self.classes, chosen)[chosen]
        if present and (truth < 0).all():
            raise InputError(
                f"The labels are {some_of(present)}, but the model's classes are {some_of(self.classes)}. "
                "Choose another --label, or leave it out."
            )
        if count := np.count_nonzero(truth < 0):
            _log.warning(
                "%s samples are unlabelled or of other classes: predicted, but not counted.", f"{count:,}"
            )
        return truth

    def _matched(
        self, expression: xr.DataArray, chosen: np.ndarray, genes: np.ndarray
    ) -> tuple[Matrix, np.ndarray]:
        """New data that has `genes`, transformed as in training, and each training gene's place in it."""
        steps, names = Preprocessing.from_options(self.options), self._gene_labels["gene"]
        needed = np.arange(names.size) if steps.needs_all_genes else genes
        new = label_frame(expression.coords.to_dataset(), "gene")
        place = np.full(names.size, -1)
        place[needed] = self._paired_names(new, genes).get_indexer(names[needed])
        if (absent := needed[place[needed] < 0]).size:
            why = " Its samples are normalised over all genes of the training data." * steps.needs_all_genes
            raise InputError(
                f"The data lacks {absent.size:,} of the {needed.size:,} genes that the model needs: "
                f"{some_of(names[absent].tolist())}.{why} Check that both name genes alike, "
                "or fit again on the genes that they share."
            )
        return steps.open(expression, chosen, np.sort(place[needed])), place

    def _class_scores(self, expression: xr.DataArray, chosen: np.ndarray) -> np.ndarray:
        """Log probabilities of the chosen samples, up to a constant each. All predictions come from here."""
        matrix, place = self._matched(expression, chosen, self._rule.genes)
        own = stack([self._rule], place.size)
        order = np.argsort(place[own.genes])
        scorer = LinearScorer(place[own.genes][order], own.weights[:, order], own.centres[:, order])
        sums, missing = passes.score(matrix, [scorer, MissingCounter(scorer.genes)], [chosen, chosen])
        note_missing_values(missing[:, 0], scorer.genes.size, matrix.sample_names[chosen])
        return self._rule.class_scores(sums)


def note_missing_values(missing: np.ndarray, n_genes: int, samples: np.ndarray) -> None:
    if missing.any():
        _log.warning(
            "%s values of the model's genes are missing; each adds 0 to its score.", f"{int(missing.sum()):,}"
        )
    if n_genes and (blank := missing == n_genes).any():
        _log.warning(
            "These samples lack all of the model's genes, so their class is a guess: %s.",
            some_of(samples[blank].tolist()),
        )
