"""What a prediction says of each sample: as a labelled dataset, a table and a CSV file."""

import os
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from fair_dask.files.spreadsheet import write_csv
from fair_dask.files.staging import staged
from fair_dask.rules.rule import Rule, probabilities


def read_calls(rule: Rule, scores: np.ndarray, *, with_probabilities: bool) -> np.ndarray:
    """The columns are the class, its probability, the score, and perhaps every class's probability."""
    leaders = scores if rule.n_classes == 2 else -np.partition(-scores, 1, axis=1)
    chances = probabilities(scores)
    columns = [rule.classify(scores), chances.max(axis=1), leaders[:, 0] - leaders[:, 1]]
    return np.column_stack([*columns, chances] if with_probabilities else columns)


def labelled_calls(
    calls: np.ndarray, samples: np.ndarray, classes: Sequence[str], truth: np.ndarray | None
) -> xr.Dataset:
    names, predicted = np.array([*classes, ""], object), calls[:, 0].astype(np.intp)
    by_sample = {"predicted": names[predicted], "confidence": calls[:, 1], "score": calls[:, 2]}
    result = xr.Dataset(
        {name: ("sample", values) for name, values in by_sample.items()},
        {"sample": samples, "class": names[:-1]},
    )
    if calls.shape[1] > len(by_sample):
        result["probability"] = (("sample", "class"), calls[:, len(by_sample) :])
    if truth is not None:
        result["label"] = ("sample", names[truth])
        result.attrs["errors"] = int(np.count_nonzero((predicted != truth) & (truth >= 0)))
        result.attrs["n_labelled"] = int(np.count_nonzero(truth >= 0))
    return result


def _probability_columns(result: xr.Dataset) -> dict[str, np.ndarray]:
    if "probability" not in result:
        return {}
    by_class = zip(result["class"].to_numpy(), result["probability"].to_numpy().T, strict=True)
    return {f"probability_{name}": values for name, values in by_class}


def calls_frame(result: xr.Dataset) -> pd.DataFrame:
    columns = {name: values.to_numpy() for name, values in result.data_vars.items() if values.ndim == 1}
    frame = pd.DataFrame(columns | _probability_columns(result), result.indexes["sample"].rename(None))
    return frame.astype({"predicted": pd.CategoricalDtype(result["class"].to_numpy())})


def write_predictions(result: xr.Dataset, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    """The columns are sample, class, score, each probability_CLASS or else confidence, and any true_class."""
    names = {"sample": "sample", "class": "predicted", "score": "score"}
    columns = {column: result[name].to_numpy() for column, name in names.items()}
    columns |= _probability_columns(result) or {"confidence": result["confidence"].to_numpy()}
    if "label" in result:
        columns["true_class"] = result["label"].to_numpy()
    with staged(path, overwrite=overwrite, kind="file") as file:
        write_csv(pd.DataFrame(columns), file)
