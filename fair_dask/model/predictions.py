"""Predictions as a CSV file."""

import os

import pandas as pd
import xarray as xr

from fair_dask.files.spreadsheet import write_csv
from fair_dask.files.staging import staged


def write_predictions(result: xr.Dataset, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    """The columns are sample, class, score, probability_CLASS for each class and, if known, true_class."""
    names = {"sample": "sample", "class": "predicted", "score": "score"}
    columns = {column: result[name].to_numpy() for column, name in names.items()}
    for name, values in zip(result["class"].to_numpy(), result["probability"].to_numpy().T, strict=True):
        columns[f"probability_{name}"] = values
    if "label" in result:
        columns["true_class"] = result["label"].to_numpy()
    with staged(path, overwrite=overwrite, kind="file") as file:
        write_csv(pd.DataFrame(columns), file)
