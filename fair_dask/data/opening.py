"""`open_dataset`: the one door for paths, URLs and objects in memory."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fair_dask.data.merge_genes import merge_genes
from fair_dask.errors import InputError, some_of
from fair_dask.readers.containers.opening import is_container, open_container
from fair_dask.readers.containers.xarray_container import choose_variable, has_genes_in_rows
from fair_dask.readers.names import refuse_repeated_samples, with_unique_genes
from fair_dask.readers.options import ReadOptions
from fair_dask.readers.sheets.join import join_sheet
from fair_dask.readers.sheets.reading import read_sheet
from fair_dask.store.dataset import store_chunks
from fair_dask.store.label_frames import dataset_of, label_columns
from fair_dask.store.spool import FoundMatrix, Scratch
from fair_dask.store.stripes import Stripes


def read_options(options: dict[str, Any]) -> ReadOptions:
    """Check the keywords, and read the sample sheet."""
    known = [field.name for field in fields(ReadOptions)]
    if unknown := [name for name in options if name not in known]:
        raise TypeError(f"unexpected keyword {some_of(unknown)}; the options are {', '.join(known)}")
    given = {name: value for name, value in options.items() if value is not None}
    if "sample_sheet" in given:
        given["sample_sheet"] = read_sheet(given["sample_sheet"], given.get("encoding"))
    return ReadOptions(**given)


def name_of(source: Any) -> str:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else "the data"


def _from_xarray(source: xr.Dataset | xr.DataArray, options: ReadOptions) -> xr.Dataset:
    data = source.to_dataset(name="expression") if isinstance(source, xr.DataArray) else source
    expression = data.variables[choose_variable(data, options.variable, "The data")]
    if has_genes_in_rows(expression.dims, options.genes_in, "the data"):
        expression = expression.transpose()
    if expression.chunks is None:
        expression = expression.chunk(
            dict(zip(expression.dims, store_chunks(*expression.shape), strict=True))
        )
    coords = {
        own if name == dim else name: (own, variable.values)
        for own, dim in zip(("sample", "gene"), expression.dims, strict=True)
        for name, variable in data.variables.items()
        if variable.dims == (dim,) and (name == dim or name not in ("sample", "gene", "expression"))
    }
    matrix = xr.Variable(("sample", "gene"), expression.data, encoding=expression.encoding)
    return xr.Dataset({"expression": matrix}, coords, source.attrs)


@contextmanager
def opened(
    source: Any, options: ReadOptions, scratch: Scratch
) -> Iterator[tuple[Stripes | FoundMatrix, dict[Any, Any]]]:
    """Any source with its names as found, and its attributes. Stripes must be read within the context."""
    if isinstance(source, xr.Dataset | xr.DataArray):
        yield FoundMatrix.of(_from_xarray(source, options)), dict(source.attrs)
    elif is_container(source):
        data = open_container(
            source, layer=options.layer, variable=options.variable, genes_in=options.genes_in
        )
        yield FoundMatrix.of(data), dict(data.attrs)
    elif isinstance(source, str | os.PathLike):
        from fair_dask.readers.registry import read_file

        if options.layer is not None or options.variable is not None:
            raise InputError(
                f"--layer and --variable are for AnnData, Zarr and NetCDF, which {source} is not."
            )
        with read_file(os.fspath(source), options, scratch) as found:
            yield found, {"source": os.fspath(source)}
    else:
        raise InputError(
            f"Cannot read a {type(source).__name__}. Give a path, a URL, an AnnData, or an xarray object "
            "such as xr.DataArray(table, dims=('sample', 'gene'))."
        )


def settled_names(
    samples: pd.DataFrame, genes: pd.DataFrame, options: ReadOptions, where: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Unique names, and the sheet's annotations."""
    refuse_repeated_samples(samples, where)
    return join_sheet(samples, options), with_unique_genes(genes, where)


def as_dataset(
    found: Stripes | FoundMatrix, attrs: dict[Any, Any], options: ReadOptions, scratch: Scratch, where: str
) -> xr.Dataset:
    matrix = scratch.keep(found) if isinstance(found, Stripes) else found
    if options.duplicate_genes != "keep":
        matrix = merge_genes(matrix, options.duplicate_genes, scratch, where)
    labels = settled_names(matrix.samples, matrix.genes, options, where)
    return dataset_of(matrix.expression, label_columns(*labels), attrs)


def open_dataset(source: Any, **options: Any) -> xr.Dataset:
    """Open expression data lazily, as `expression(sample, gene)` with its annotations as coordinates.

    Parameters
    ----------
    source
        The path or URL of a store or of any file that `fair-dask ingest` reads, an AnnData, or an xarray
        Dataset or DataArray. Zarr, NetCDF and h5ad are read in place. Other files are parsed now, into
        memory if small and else into a temporary store that is removed at exit.
    sample_sheet
        A table of samples and their labels (a file or a DataFrame), or a CLS file.
    genes_in
        "rows" or "columns". Like the format, it is worked out from the content unless given.
    dtype
        "float32" or "float64". By default text is float64, and other sources keep their precision.
    duplicate_genes
        "keep" (all copies, numbered), "mean", "sum" or "max".
    known_genes
        Names that are known to be genes, such as a model's. They tell which way round a table is.
    sheet_key, cls_codes, input_format, separator, decimal, encoding, header_line, name_column, \
annotation_columns, value_columns, worksheet, layer, variable
        As the command line's options of the same names.
    """
    settings, scratch = read_options(options), Scratch()
    try:
        with opened(source, settings, scratch) as (found, attrs):
            data = as_dataset(found, attrs, settings, scratch, name_of(source))
    except BaseException:
        scratch.remove()
        raise
    if settings.dtype is not None and data["expression"].dtype != np.dtype(settings.dtype):
        data["expression"] = data.variables["expression"].astype(settings.dtype)
    return data
