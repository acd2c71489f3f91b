"""Expression files into one store."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from fair_dask.data.combine import BATCH, append_samples, combine
from fair_dask.data.opening import as_dataset, name_of, opened, read_options, settled_names
from fair_dask.errors import InputError
from fair_dask.files.staging import check_target
from fair_dask.readers.names import refuse_repeated_samples
from fair_dask.readers.options import ReadOptions
from fair_dask.readers.sheets.join import join_sheet, warn_of_case
from fair_dask.readers.text.streams import is_url
from fair_dask.store.dataset import open_store, write_store
from fair_dask.store.label_frames import label_frame
from fair_dask.store.spool import FoundMatrix, Scratch
from fair_dask.store.stripes import Stripes


def _stream(data: Stripes, store: str, overwrite: bool, options: ReadOptions, where: str) -> None:
    """Write a file's stripes straight into the store."""
    if data.along == "gene":  # the samples are known, so a wrong sheet need not wait for the values
        refuse_repeated_samples(data.across, where)
        data = replace(data, across=join_sheet(data.across, options))
        options = replace(options, sample_sheet=None)

    def finish(samples: pd.DataFrame, genes: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        return settled_names(samples, genes, options, where)

    write_store(data, store, overwrite=overwrite, attrs={"source": where}, finish=finish)


def _stacked(sources: list[Any], options: ReadOptions, scratch: Scratch) -> xr.Dataset:
    """The sheet is joined to all the sources at once, but helps to tell which way round each is."""
    unjoined = replace(options, sample_sheet=None)
    parts: list[xr.Dataset] = []
    for source in sources:
        with opened(source, options, scratch) as (found, attrs):
            part = as_dataset(found, attrs, unjoined, scratch, name_of(source))
        if parts and part.indexes["gene"].equals(parts[0].indexes["gene"]):
            part = part.assign_coords(gene=parts[0].indexes["gene"])  # one copy of the names serves all
        parts.append(part)
        if options.known_genes is None:
            options = replace(options, known_genes=frozenset(part.indexes["gene"]))
    data = combine(parts)
    if data.sizes["sample"] == len(parts) and not any(BATCH in part.coords for part in parts):
        data = data.drop_vars(BATCH)  # a file for each sample makes no batches
    return as_dataset(FoundMatrix.of(data), data.attrs, options, scratch, "the data")


def _write(
    sources: list[Any], store: str, overwrite: bool, append: bool, options: ReadOptions, scratch: Scratch
) -> None:
    if len(sources) > 1:
        data = _stacked(sources, options, scratch)
    else:
        where = name_of(sources[0])
        with opened(sources[0], options, scratch) as (found, attrs):
            if isinstance(found, Stripes) and not append and options.duplicate_genes == "keep":
                return _stream(found, store, overwrite, options, where)
            data = as_dataset(found, attrs, options, scratch, where)
    if append:
        return append_samples(store, data, dtype=options.dtype)
    return write_store(data, store, overwrite=overwrite, dtype=options.dtype)


def ingest(
    sources: Any,
    store: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    append: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Write one source, or a list of them, to a store, and return the store opened.

    Sources and options are those of `open_dataset`. The samples of several sources are stacked, and with
    `append` added to the store's own; genes are aligned by name. The store appears whole or not at all.
    """
    sources, store = list(sources) if isinstance(sources, list | tuple) else [sources], os.fspath(store)
    if not sources:
        raise InputError("There is nothing to ingest. Give at least one file.")
    if append and overwrite:
        raise InputError("Give either --append or --overwrite, not both.")
    if append and options.get("known_genes") is None:
        options["known_genes"] = frozenset(open_store(store).indexes["gene"])
    elif not append:
        check_target(store, overwrite=overwrite, kind="store")
    # The temporary folder is often small or in memory, while the store's disk has room for the data.
    nearby = (
        None if is_url(store) else next(p for p in Path(store).expanduser().resolve().parents if p.is_dir())
    )
    scratch = Scratch(nearby)
    try:
        _write(sources, store, overwrite, append, read_options(options), scratch)
    finally:
        scratch.remove()
    data = open_store(store)
    warn_of_case(label_frame(data, "sample"))
    return data
