"""The errors of fair-panel at each size: on cell types and tumour classes, and against fair-lda."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import f1_score

import fair_dask
from benchmarks.accuracy import SETS, open_set
from benchmarks.measure import Bench, header, row

COUNTS = {"log_cpm": True, "target_sum": 10_000}
MANY_CLASSES: dict[str, dict[str, Any]] = {
    "pbmc3k": COUNTS,
    "pancreas": COUNTS,
    "brain": {},
    "cord_blood": COUNTS,
    "glioma": {},
}


def _tested(bench: Bench, name: str) -> list[dict[str, Any]]:
    data, found = fair_dask.open_dataset(bench.data.parent / "classes" / f"{name}.h5ad"), []
    for split in (1, 2, 3):
        train, test = ({f"split_{split}": side} for side in ("train", "test"))
        for size in (10, 20, 50, 100, None):
            model = fair_dask.fit(
                data, "class", method="fair-panel", n_features=size, where=train, **MANY_CLASSES[name]
            )
            result = model.predict(data, label="class", where=test)
            truth, predicted = result["label"].to_numpy(), result["predicted"].to_numpy()
            found.append(
                {
                    **{
                        "dataset": name,
                        "split": split,
                        "size": str(size or "default"),
                        "genes": model.n_features,
                    },
                    "error": 100 * np.mean(truth != predicted),
                    "expected": 100 * float(1 - result["probability"].max("class").mean()),
                    "macro_f1": f1_score(truth, predicted, average="macro"),
                }
            )
    return found


def many_classes(bench: Bench) -> None:
    """Five sets of 6 to 46 classes, on their three fixed splits, beside the peers' recorded errors."""
    ours = pd.DataFrame([found for name in MANY_CLASSES for found in _tested(bench, name)])
    sizes = ours["size"].unique().tolist()

    def means(title: str, part: pd.DataFrame, column: str, form: str = ".1f") -> None:
        row(title, *(format(value, form) for value in part.groupby("size")[column].mean()[sizes]))

    header("Test error of fair-panel in %", ("", *sizes))
    for name, part in ours.groupby("dataset", sort=False):
        means(f"{name} (default sizes {part[part['size'] == 'default']['genes'].tolist()})", part, "error")
    means("mean", ours, "error", ".2f")
    means("split 1", ours[ours["split"] == 1], "error", ".2f")
    means("splits 2 and 3", ours[ours["split"] > 1], "error", ".2f")
    means("error that the probabilities expect", ours, "expected")
    means("macro F1", ours, "macro_f1", ".3f")
    peers = pd.read_csv(bench.data.parent / "reference" / "panels.csv", dtype={"genes": str})
    peers["size"], peers["error"] = peers["genes"].replace("all", "default"), 100 * peers["error"]
    by_set = peers.groupby(["dataset", "method", "size"])[["error", "macro_f1"]].mean()
    for column, form in (("error", ".1f"), ("macro_f1", ".3f")):
        for method, own in by_set[column].groupby(["method", "size"]).mean().unstack().iterrows():
            row(f"{method}, {column}", *(format(value, form) for value in own.reindex(sizes)))
    for name, own in by_set["error"].groupby(["dataset", "size"]).min().unstack().iterrows():
        row(f"{name}, best peer", *(f"{value:.1f}" for value in own.reindex(sizes)))


def two_classes(bench: Bench) -> None:
    """The six two-class sets: 50 splits, 60% for training, samples standardised."""
    common: dict[str, Any] = {"splits": 50, "train_fraction": 0.6, "standardize_samples": True}
    sizes, errors = [5, 10, 20], {}
    runs = [{"methods": "fair-panel", "n_features": sizes, "priors": priors} for priors in (None, "equal")]
    runs += [{"methods": "fair-lda", "max_features": size} for size in sizes]
    for name in SETS:
        data = open_set(bench, name)
        found = [fair_dask.evaluate(data, "class", **common, **run).summary()["error"] for run in runs]
        errors[name] = 100 * np.concatenate(found)
    methods = ("fair-panel", "fair-panel with equal priors", "fair-lda")
    names = [f"{method}, {size} genes" for method in methods for size in sizes]
    header("Test error in %", ("", *SETS, "mean"))
    for name, own in pd.DataFrame(errors, names).iterrows():
        row(name, *(f"{value:.1f}" for value in own), f"{own.mean():.2f}")
