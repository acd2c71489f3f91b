"""HDF5's compression filters that come as plugins, such as zstd and Blosc."""

import importlib
from contextlib import suppress
from functools import cache
from typing import Any

from fair_dask.errors import InputError

_NAMES = {307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32008: "bitshuffle", 32015: "zstd", 32026: "Blosc2"}


@cache
def load_plugins() -> bool:
    """Whether hdf5plugin is installed. Importing it registers its filters in this process."""
    try:
        importlib.import_module("hdf5plugin")
    except ImportError:
        return False
    return True


def _missing_filter(_: str, node: Any) -> int | None:
    import h5py

    if not isinstance(node, h5py.Dataset):
        return None
    settings = node.id.get_create_plist()
    codes = [settings.get_filter(index)[0] for index in range(settings.get_nfilters())]
    return next((code for code in codes if not h5py.h5z.filter_avail(code)), None)


def refuse_missing_filter(root: Any, where: str) -> None:
    """After a failed read, name the filter that this process lacks, if there is one."""
    code = None
    with suppress(OSError, RuntimeError, KeyError):  # a damaged file cannot be walked
        code = root.visititems(_missing_filter)
    if code is None:
        return
    name = f"{_NAMES[code]} ({code})" if code in _NAMES else str(code)
    if load_plugins():
        remedy = "hdf5plugin lacks it. Name its folder in HDF5_PLUGIN_PATH, or save the file with gzip."
    else:
        remedy = "Install that here and on any workers with: pip install hdf5plugin"
    raise InputError(f"{where} is compressed with the HDF5 filter {name}, which needs a plugin. {remedy}")
