"""Formats that are read in place: our stores, other Zarr, NetCDF, h5ad and AnnData objects."""

from __future__ import annotations

import os
import sys
from pathlib import Path
from typing import Any

import xarray as xr

from fair_dask.errors import InputError, optional_module, some_of
from fair_dask.files.folders import Folder, LocalFolder, RemoteFolder, folder_at
from fair_dask.files.versions import unchanged
from fair_dask.readers.containers.array_address import (
    Kind,
    open_zarr,
    opened_file,
    opened_hdf5,
    path_or_stream,
    reading,
)
from fair_dask.readers.containers.netcdf3 import outline_netcdf3
from fair_dask.readers.containers.xarray_container import open_xarray_container
from fair_dask.store.dataset import open_if_ours

_ZARR_FILES = frozenset({"zarr.json", ".zgroup", ".zarray"})
_SIGNATURES: dict[bytes, Kind] = {b"\x89HDF\r\n\x1a\n": "hdf5", b"CDF\x01": "netcdf3", b"CDF\x02": "netcdf3"}
_UNDECODED: dict[str, Any] = {
    "chunks": None,
    "mask_and_scale": False,
    "decode_times": False,
    "decode_timedelta": False,
    "decode_coords": False,
    "create_default_indexes": False,
}


def _first_bytes(place: Folder) -> bytes:
    if isinstance(place, RemoteFolder):
        with place.connected() as system:
            return (
                bytes(system.cat_file(place.address, start=0, end=8)) if system.isfile(place.address) else b""
            )
    if not Path(place.address).is_file():  # reading a pipe would use up its start
        return b""
    with Path(place.address).open("rb") as file:
        return file.read(8)


def _kind_of(place: Folder) -> Kind | None:
    start = _first_bytes(place)
    if start:
        return next((kind for signature, kind in _SIGNATURES.items() if start.startswith(signature)), None)
    names = place.names("")
    ours_without_root = "expression" in names and "zarr.json" in place.names("expression")
    return "zarr" if ours_without_root or _ZARR_FILES.intersection(names) else None


def is_anndata_object(source: object) -> bool:
    return "anndata" in sys.modules and isinstance(source, sys.modules["anndata"].AnnData)


def is_container(path: Any) -> bool:
    """Whether `open_container` is the way to read this, judged by content."""
    if isinstance(path, str | os.PathLike):
        return _kind_of(folder_at(path)) is not None
    return is_anndata_object(path)


def _refuse_option(option: str, value: str | None, where: str, meant_for: str) -> None:
    if value is not None:
        raise InputError(f"{option} is for {meant_for}, which {where} is not. Leave it out.")


def _open_anndata(
    root: Any,
    kind: Kind,
    place: Folder,
    where: str,
    layer: str | None,
    variable: str | None,
    genes_in: str | None,
) -> xr.Dataset | None:
    from fair_dask.readers.containers.anndata_container import is_anndata, open_stored_anndata

    if not is_anndata(root):
        _refuse_option("--layer", layer, where, "AnnData")
        return None
    if variable is not None:
        raise InputError(f"{where} is AnnData, whose matrix is chosen with --layer, not --variable.")
    return open_stored_anndata(root, kind, place, where, layer=layer, transposed=genes_in == "rows")


def _open_zarr(
    place: Folder, where: str, layer: str | None, variable: str | None, genes_in: str | None
) -> xr.Dataset:
    import zarr

    unnamed = InputError(
        f"{where} is Zarr without names for its dimensions, samples and genes. Give a whole group as "
        "xarray's to_zarr or anndata's write_zarr writes it."
    )
    try:
        root = open_zarr(place)
    except (
        zarr.errors.ContainsArrayError,
        zarr.errors.GroupNotFoundError,
        zarr.errors.NodeTypeValidationError,
    ):
        raise unnamed from None
    if (found := _open_anndata(root, "zarr", place, where, layer, variable, genes_in)) is not None:
        return found
    try:
        dataset = xr.open_zarr(
            root.store, consolidated=False, zarr_format=root.metadata.zarr_format, **_UNDECODED
        )
    except KeyError as error:
        if "dimension" not in str(error).casefold():
            raise
        raise unnamed from None
    # xarray, which consolidates what it writes, sets a fill value only to mark missing values.
    fill_is_implied = root.metadata.zarr_format == 2 and place.version(".zmetadata") is None
    return open_xarray_container(
        dataset, "zarr", place, where, variable=variable, genes_in=genes_in, fill_is_implied=fill_is_implied
    )


def _open_file(
    kind: Kind, place: Folder, where: str, layer: str | None, variable: str | None, genes_in: str | None
) -> xr.Dataset:
    if kind == "hdf5":
        with opened_hdf5(place) as root:
            if (found := _open_anndata(root, kind, place, where, layer, variable, genes_in)) is not None:
                return found
            if not any("DIMENSION_LIST" in node.attrs for node in root.values()):
                raise InputError(
                    f"{where} is HDF5, but neither h5ad nor NetCDF: it holds {some_of(list(root))}. "
                    "Convert it to h5ad, for example with scanpy's read_10x_h5 or read_loom."
                )
        optional_module("h5netcdf", "netcdf", "Reading NetCDF")
    _refuse_option("--layer", layer, where, "AnnData")
    if kind == "netcdf3":
        with opened_file(place) as stream:
            outline = outline_netcdf3(stream)
        return open_xarray_container(outline, kind, place, where, variable=variable, genes_in=genes_in)
    with path_or_stream(place) as file, xr.open_dataset(file, engine="h5netcdf", **_UNDECODED) as dataset:  # type: ignore[arg-type]
        return open_xarray_container(dataset, kind, place, where, variable=variable, genes_in=genes_in)


def open_container(
    source: Any, *, layer: str | None = None, variable: str | None = None, genes_in: str | None = None
) -> xr.Dataset:
    """Open a container lazily and in place. Names come back as found, so they may be repeated.

    `layer` chooses AnnData's matrix ("raw" or "raw/X", "NAME" or "layers/NAME"), `variable` that of
    xarray data, and `genes_in` ("rows" or "columns") says how a matrix lies whose dimensions' names do not.
    """
    if genes_in not in (None, "rows", "columns"):
        raise InputError(f"--genes-in is rows or columns, not {genes_in!r}.")
    if is_anndata_object(source):
        from fair_dask.readers.containers.anndata_container import open_anndata_object

        _refuse_option("--variable", variable, "an AnnData object", "xarray data")
        return open_anndata_object(source, layer=layer, transposed=genes_in == "rows")
    place, where = folder_at(source), os.fspath(source)
    kind = _kind_of(place)
    if kind is None:
        there = Path(place.address).exists() if isinstance(place, LocalFolder) else place.names("")
        problem = "is no complete Zarr store, h5ad or NetCDF file" if there else "does not exist"
        raise InputError(f"{where} {problem}. Check the name.")
    if kind == "zarr" and (ours := open_if_ours(source)) is not None:
        _refuse_option("--layer", layer, where, "AnnData")
        if variable not in (None, "expression"):
            raise InputError(f"{where} has no matrix {variable!r}, only 'expression'. Leave out --variable.")
        return ours
    with unchanged(where, place.versions), reading(where):
        if kind == "zarr":
            return _open_zarr(place, where, layer, variable, genes_in)
        return _open_file(kind, place, where, layer, variable, genes_in)
