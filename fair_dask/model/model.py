"""A fitted model, which predicts, shows and saves itself."""

import os

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from fair_dask.data.cohort import Where, annotation, as_dataset, select
from fair_dask.data.opening import DataSource
from fair_dask.files.staging import staged
from fair_dask.measures.by_class import class_table, pair_table
from fair_dask.model.folder import read_model, write_model
from fair_dask.model.prediction import class_scores, true_classes
from fair_dask.report.tables import versus
from fair_dask.rules.fitted import Fitted, confusion_of, is_validated
from fair_dask.rules.rule import probabilities


class Model(Fitted):
    """A fitted classifier. Get one from `fair_dask.fit` or `fair_dask.load_model`, not by calling this."""

    def predict(
        self, data: DataSource, *, label: str | ArrayLike | None = None, where: Where | None = None
    ) -> xr.Dataset:
        """Classify the samples of anything that `open_dataset` opens. Genes are matched by name.

        Returns `predicted(sample)`, `probability(sample, class)` and `score(sample)`: the log odds of
        the first class against the second or, with more classes, of the best against the next best.
        With `label` there is also `label(sample)`, and the attributes `errors` and `n_labelled`.
        """
        dataset = as_dataset(data, known_genes=self._parts.gene_labels["gene"])
        chosen = select(dataset, where)
        truth = None if label is None else true_classes(self, annotation(dataset, label, "--label"), chosen)
        scores = class_scores(self, dataset["expression"], chosen)
        names, predicted = np.array([*self.classes, ""], object), self._parts.rule.classify(scores)
        leaders = scores if len(self.classes) == 2 else -np.sort(-scores, axis=1)
        result = xr.Dataset(
            {
                "predicted": ("sample", names[predicted]),
                "score": ("sample", leaders[:, 0] - leaders[:, 1]),
                "probability": (("sample", "class"), probabilities(scores)),
            },
            {"sample": dataset["sample"].to_numpy()[chosen], "class": names[:-1]},
        )
        if truth is not None:
            result["label"] = ("sample", names[truth])
            result.attrs["errors"] = int(np.count_nonzero((predicted != truth) & (truth >= 0)))
            result.attrs["n_labelled"] = int(np.count_nonzero(truth >= 0))
        return result

    def by_class(self) -> pd.DataFrame:
        """Each class's `count`, `recall`, `precision` and `f1`. The mean of `f1` is the macro F1.

        They are cross-validated for fair-panel. For other methods they are of the training samples, and so
        optimistic. `attrs["cross_validated"]` says which.
        """
        table = class_table(confusion_of(self), self.classes)
        table.attrs["cross_validated"] = is_validated(self)
        return table

    def confused_pairs(self, most: int = 20) -> pd.DataFrame:
        """The commonest mistakes: `class`, `mistaken_for`, their `count`, and its `share` of the class.

        They are counted as in `by_class`. Where a large class was sampled, a count may be fractional.
        """
        table = pair_table(confusion_of(self), self.classes, most)
        table.attrs["cross_validated"] = is_validated(self)
        return table

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False, report: bool = True) -> None:
        """Write the model's folder, with genes.csv and report.html. It appears whole or not at all."""
        with staged(path, overwrite=overwrite, kind="model") as folder:
            write_model(self, folder)
            if report:
                from fair_dask.report.model_page import fit_page

                (folder / "report.html").write_text(fit_page(self), encoding="utf-8")

    def __repr__(self) -> str:
        classes = " vs ".join(self.classes) if len(self.classes) == 2 else versus(self.classes)
        return (
            f"<fair_dask.Model {self.method}: {classes}, {self.n_features:,} of "
            f"{len(self.all_genes):,} genes, "
            f"{self.train_errors:,}/{sum(self.class_sizes):,} training errors>"
        )

    def _repr_html_(self) -> str:
        from fair_dask.report.displays import model_display

        return model_display(self)


def load_model(path: str | os.PathLike[str]) -> Model:
    """Open the folder that `fair-dask fit` or `Model.save` wrote. No code in it is ever run."""
    return Model(**read_model(path))
