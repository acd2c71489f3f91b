"""The paper's three data sets, read from the R files in which they are published."""

from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from fair_dask.errors import optional_module

CREDITS = {
    "leukemia": "Golub et al. (1999), from the R package SIS",
    "lung": "Gordon et al. (2002), from the R package datamicroarray",
    "prostate": "Singh et al. (2002), from the R package SIS",
}

_SIS_CLASSES = {"leukemia": ("ALL", "AML"), "prostate": ("tumor", "normal")}  # coded 0 and 1
_LUNG_CLASSES = {"adenocarcinoma": "ADCA", "mesothelioma": "MPM"}
_LUNG_TRAINING = (  # the rows that match the training file of the Kent Ridge repository
    *(0, 1, 2, 4, 5, *range(12, 23)),
    *(44, 52, 64, 71, 86, 100, 115, 128, 133, 151, 161, 164, 171, 174, 177, 179),
)


def r_reader() -> ModuleType:
    return optional_module("rdata", "paper", "Reading the published data sets")


def _read(path: Path) -> Any:
    """The file's one object. A data frame comes as a dictionary of columns, which is much quicker."""
    rdata = r_reader()
    constructors = {**rdata.conversion.DEFAULT_CLASS_MAP, "data.frame": lambda columns, _: columns}
    (content,) = rdata.read_rda(path, constructor_dict=constructors).values()
    return content


def read_published(name: str, folder: Path) -> xr.Dataset:
    """One data set, with the annotations `class` and `split` ("train" or "test", as in the paper)."""
    if name == "lung":
        content = _read(folder / "gordon.RData")
        values = content["x"].to_numpy()
        genes = content["x"]["dim_1"].to_numpy()
        classes = [_LUNG_CLASSES[label] for label in content["y"]]
        train = np.isin(np.arange(len(values)), _LUNG_TRAINING)
    else:
        frames = [_read(folder / f"{name}.{part}.rda") for part in ("train", "test")]
        tables = [np.column_stack(list(frame.values())) for frame in frames]
        table = np.vstack(tables)
        genes = list(frames[0])[:-1]
        values = table[:, :-1]
        classes = [_SIS_CLASSES[name][int(code)] for code in table[:, -1]]
        train = np.arange(len(values)) < len(tables[0])
    coords = {
        "sample": np.array([f"S{number + 1:03}" for number in range(len(values))], object),
        "gene": np.array([str(gene) for gene in genes], object),
        "class": ("sample", np.array(classes, object)),
        "split": ("sample", np.where(train, "train", "test").astype(object)),
    }
    expression = ("sample", "gene"), np.ascontiguousarray(values, np.float64)
    return xr.Dataset({"expression": expression}, coords, {"source": CREDITS[name]})
