"""What a dataset holds, from its labels and metadata alone."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from fair_dask.engine.blocks import source_of
from fair_dask.files.folders import folder_at
from fair_dask.files.urls import is_web_url
from fair_dask.labels import factorize_labels
from fair_dask.readers.containers.array_address import ArrayAddress
from fair_dask.store.label_frames import label_frame
from fair_dask.store.manifest import DENSE_VERSION, SPARSE_VERSION
from fair_dask.store.verify import checked_chunks

_MOST_CLASSES = 50


@dataclass(frozen=True)
class Annotation:
    n_distinct: int
    n_unlabelled: int
    counts: dict[str, int] | None
    """Samples in each class, unless there are too many values for them to be classes."""


@dataclass(frozen=True)
class Contents:
    source: str
    n_samples: int
    n_genes: int
    dtype: str
    sparse: bool
    chunks: tuple[int, int] | None
    format_version: int | None
    """Of one of our stores."""
    bytes_dense: int
    bytes_stored: int | None
    annotations: dict[str, Annotation]
    gene_annotations: list[str]


def _annotation(values: np.ndarray) -> Annotation:
    codes, labels = factorize_labels(values)
    sizes = np.bincount(codes + 1, minlength=len(labels) + 1).tolist()
    counts = dict(zip(labels, sizes[1:], strict=True)) if len(labels) <= _MOST_CLASSES else None
    return Annotation(len(labels), sizes[0], counts)


def _is_read_in_place(dataset: xr.Dataset) -> bool:
    """False for a text file, whose values are in memory or in a temporary store."""
    source = source_of(dataset["expression"])
    if (chunks := checked_chunks(source)) is not None:
        return chunks.folder.address == folder_at(dataset.attrs.get("source", "")).address
    return isinstance(getattr(source, "address", None), ArrayAddress)


def contents_of(dataset: xr.Dataset) -> Contents:
    expression = dataset["expression"]
    name = str(dataset.attrs.get("source", ""))
    source = source_of(expression) if _is_read_in_place(dataset) else None
    files = folder_at(name).versions() if source and not is_web_url(name) else {}
    sparse = bool(source and source.sparse)
    version = SPARSE_VERSION if sparse else DENSE_VERSION
    return Contents(
        source=name,
        n_samples=dataset.sizes["sample"],
        n_genes=dataset.sizes["gene"],
        dtype=expression.dtype.name,
        sparse=sparse,
        chunks=getattr(source, "chunks", None),
        format_version=version if checked_chunks(source) else None,
        bytes_dense=expression.size * expression.dtype.itemsize,
        bytes_stored=sum(size for size, _ in files.values()) or None,
        annotations={str(n): _annotation(v.to_numpy()) for n, v in label_frame(dataset, "sample").items()},
        gene_annotations=[str(name) for name in label_frame(dataset, "gene").columns],
    )
