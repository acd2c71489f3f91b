"""The results of an evaluation as one labelled dataset, and its tables."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fair_dask.errors import InputError
from fair_dask.evaluation.study import PERMUTATION_SPLITS, Outcomes, Study
from fair_dask.measures.inference import (
    binomial_interval,
    corrected_mean,
    least_paired_half,
    permutation_p,
    stability,
)
from fair_dask.measures.metrics import N_BINS, confusion_metrics
from fair_dask.model.fitting import gene_labels

FORMAT, FORMAT_VERSION = "fair-dask evaluation", 1

# Not "method": `sel` keeps that keyword for itself, and would silently select nothing.
_SPLIT = ("rule", "train_fraction", "split")
_COLUMNS = (
    *("n_features", "test_errors", "n_test", "train_errors", "n_train"),
    *("error", "balanced_error", "sensitivity", "specificity", "auc", "log_loss", "brier"),
)
_MORE_DIMS = {
    "confusion": ("class", "predicted_class"),
    "predicted": ("sample",),
    "selected": ("gene",),
    **dict.fromkeys(("bin_count", "bin_confidence", "bin_correct"), ("bin",)),
}
_LACKS = {"is_train": ("rule",), "permutation_error": ("split",), "permutation_p": ("split",)}


class Evaluation(xr.Dataset):
    """An `xarray.Dataset` by `rule`, `train_fraction` and `split`; see docs/results.md."""

    __slots__ = ()

    def _is_whole(self) -> bool:
        dims = {name: (*_SPLIT, *_MORE_DIMS.get(name, ())) for name in (*_COLUMNS, *_MORE_DIMS)}
        return "is_train" in self and all(name in self and self[name].dims == dims[name] for name in dims)

    def _with_all_dimensions(self) -> Evaluation:
        """The results with the dimensions back that `sel(rule="fair")` or the like has dropped."""
        whole = self
        for dim in _SPLIT:
            if dim in self.coords and dim not in self.dims:
                along = [name for name in self.data_vars if dim not in _LACKS.get(str(name), ())]
                restored = whole[along].expand_dims(dim)
                whole = whole.drop_vars([dim, *along]).assign(restored.data_vars)
        whole = whole.transpose(*_SPLIT, "class", ..., missing_dims="ignore")
        if not whole._is_whole():
            raise InputError(
                "These results lack variables or dimensions of an evaluation. Select only along rule, "
                "train_fraction and split."
            )
        return whole

    def to_dataframe(self, dim_order: Sequence[Hashable] | None = None) -> pd.DataFrame:
        """One row per split, as in splits.csv. Variables by sample or gene convert one by one."""
        per_split = (
            [name for name in _COLUMNS if name in self] if {"sample", "gene"} <= set(self.dims) else []
        )
        frame = xr.Dataset.to_dataframe(self[per_split] if per_split else self, dim_order)
        return frame.rename_axis(index={"rule": "method"})

    def summary(self) -> pd.DataFrame:
        """By method and training fraction: the mean error, its 95% interval and other means.

        Sensitivity, specificity and balanced error come from the confusion matrix summed over the splits.
        """
        if not self._is_whole():
            return self._with_all_dimensions().summary()
        table = self[["error", "auc", "log_loss", "brier"]].mean("split")
        estimate = corrected_mean(self["error"].to_numpy(), self._test_to_train())
        low, high = binomial_interval(estimate.mean, self._n_tested())
        gaps = abs((self["bin_confidence"] - self["bin_correct"]).sum("split")).sum("bin")
        table["calibration_error"] = gaps / self["n_test"].sum("split")
        table["n_features"] = self["n_features"].median("split")
        table["error_sd"] = self["error"].std("split", ddof=min(1, self.sizes["split"] - 1))
        for name, values in {
            "error_low": np.clip(estimate.low, 0, low),
            "error_high": np.clip(estimate.high, high, 1),
            "stability": stability(self["selected"].to_numpy().mean(axis=2), self.sizes["split"]),
        }.items():
            table[name] = (_SPLIT[:2], values)
        extra = ["permutation_p"] if "permutation_p" in self else []
        frame = table.assign({name: self[name] for name in extra}).to_dataframe(_SPLIT[:2])
        confusions = self["confusion"].sum("split").to_numpy().reshape(len(frame), self.sizes["class"], -1)
        pooled = pd.DataFrame([confusion_metrics(confusion) for confusion in confusions], frame.index)
        order = ["error", "error_sd", "error_low", "error_high", *pooled, "auc", "log_loss", "brier"]
        return frame.join(pooled)[[*order, "calibration_error", "n_features", "stability", *extra]]

    def comparisons(self) -> pd.DataFrame:
        """Each method's error minus each later one's on the same splits, with 95% interval and p-value."""
        if not self._is_whole():
            return self._with_all_dimensions().comparisons()
        errors, methods, rows = self["error"].to_numpy(), self["rule"].to_numpy(), []
        for first, second in combinations(range(methods.size), 2):
            differences = errors[first] - errors[second]
            least = least_paired_half(differences.mean(-1), self._discordant(first, second), self._n_tested())
            found = corrected_mean(differences, self._test_to_train(), least)
            columns = zip(
                self["train_fraction"].to_numpy(), found.mean, found.low, found.high, found.p, strict=True
            )
            rows += [(methods[first], methods[second], *values) for values in columns]
        keys = ["method", "other", "train_fraction"]
        return pd.DataFrame(rows, columns=[*keys, "difference", "low", "high", "p"]).set_index(keys)

    def _n_tested(self) -> np.ndarray:
        """How many distinct samples were tested, at each training fraction."""
        return (~self["is_train"]).any("split").sum("sample").to_numpy()

    def _discordant(self, first: int, second: int) -> np.ndarray:
        """The share of tests that just one of two methods passed, at each training fraction."""
        predicted, tested = self["predicted"].to_numpy(), ~self["is_train"].to_numpy()
        truth = self.indexes["class"].get_indexer(self["label"].to_numpy())
        differ = (predicted[first] == truth) != (predicted[second] == truth)
        return (differ & tested).sum(axis=(1, 2)) / tested.sum(axis=(1, 2))

    def _test_to_train(self) -> np.ndarray:
        return (self["n_test"].sum("split") / self["n_train"].sum("split")).to_numpy()[0]

    def _repr_html_(self) -> str:
        if not self._is_whole():
            return super()._repr_html_()
        from fair_dask.report.pages import evaluation_display

        return evaluation_display(self)


def assemble(study: Study, batches: Iterable[Outcomes], attrs: Mapping[str, Any]) -> Evaluation:
    """Put each batch's outcomes in their places."""
    cohort, design = study.cohort, study.design
    shape = (len(study.recipes), len(design.fractions), design.n_splits)
    arrays: dict[str, np.ndarray] = {}
    is_train = np.zeros((*shape[1:], np.count_nonzero(cohort.used)), bool)
    shuffled = np.zeros((*shape[:2], study.permutations, min(shape[2], PERMUTATION_SPLITS)))
    for outcomes in batches:
        permutation, fraction, split = outcomes["job"].T
        if permutation[0]:
            shuffled[:, fraction, permutation - 1, split] = outcomes["error"].T
            continue
        is_train[fraction, split] = outcomes["is_train"]
        for name in (*_COLUMNS, "fell_short", *_MORE_DIMS):
            if name not in arrays:
                arrays[name] = np.zeros((*shape, *outcomes[name].shape[2:]), outcomes[name].dtype)
            arrays[name][:, fraction, split] = outcomes[name].swapaxes(0, 1)
    variables: dict[str, Any] = {
        name: ((*_SPLIT, *_MORE_DIMS.get(name, ())), values) for name, values in arrays.items()
    }
    variables["is_train"] = ((*_SPLIT[1:], "sample"), is_train)
    if study.permutations:
        observed, null = arrays["error"][..., :PERMUTATION_SPLITS].mean(axis=-1), shuffled.mean(axis=-1)
        variables["permutation_error"] = ((*_SPLIT[:2], "permutation"), null)
        variables["permutation_p"] = (_SPLIT[:2], permutation_p(observed, null))
    return Evaluation(
        variables, _coordinates(study), {"format": FORMAT, "format_version": FORMAT_VERSION, **attrs}
    )


def _coordinates(study: Study) -> dict[str, Any]:
    cohort, classes = study.cohort, np.array(study.cohort.classes, object)
    coords = {
        "rule": np.array([recipe.method for recipe in study.recipes], object),
        "train_fraction": np.array(study.design.fractions),
        "split": np.arange(study.design.n_splits),
        "class": classes,
        "predicted_class": classes,
        "bin": (np.arange(N_BINS) + 0.5) / N_BINS,
        "sample": cohort.dataset["sample"].to_numpy().astype(object)[cohort.used],
        "label": ("sample", classes[cohort.labels[cohort.used]]),
        **{name: ("gene", values) for name, values in gene_labels(cohort.dataset).items()},
    }
    if cohort.units.of_sample is not None:
        coords["group"] = ("sample", cohort.units.spread(cohort.units.names)[cohort.used])
    return coords
