"""Which files in an output folder fair-dask wrote. No other file is ever removed.

Each kind of output is recognised by the first bytes of a file that only fair-dask writes that way, so that
a damaged output can be replaced, and another program's `run.json` or `zarr.json` is not taken for ours.
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Protocol

from fair_dask.errors import InputError, some_of

Kind = Literal["store", "model", "evaluation", "results", "reproduction", "file"]

_MANIFEST = r"manifest-[0-9a-f]{32}\.json"
_STAGING_LEFTOVER = r"(batches/)?\.[\w.-]+\.(lock|previous/.*|partial-[0-9a-f]{32}/.*)"


class Contents(Protocol):
    """A folder, local or remote."""

    @property
    def address(self) -> str: ...

    def get(self, key: str) -> bytes | None: ...

    def names(self, key: str) -> list[str]: ...


@dataclass(frozen=True)
class _LocalContents:
    address: str

    def get(self, key: str) -> bytes | None:
        file = Path(self.address, key)
        return file.read_bytes() if file.is_file() else None

    def names(self, key: str) -> list[str]:
        folder = Path(self.address, key)
        return [entry.name for entry in folder.iterdir()] if folder.is_dir() else []


def _begins(folder: Contents, key: str, opening: str) -> bool:
    """Whether a file begins with these characters, white space aside."""
    return b"".join((folder.get(key) or b"")[:1000].split()).startswith(opening.replace(" ", "").encode())


def _zarr_files(arrays: set[str]) -> list[str]:
    names = "|".join(map(re.escape, sorted(arrays)))
    return [r"zarr\.json", rf"({names})/(zarr\.json|c([/.]\d+)*/?)?"]


def _store(folder: Contents) -> list[str] | None:
    manifests = [name for name in folder.names("expression") if re.fullmatch(_MANIFEST, name)]
    our_root = (folder.get("zarr.json") or b"").startswith(b'{"attributes":{"fair_dask_format_version":')
    if not (manifests or our_root or "lease.json" in folder.names("expression")):
        return None
    arrays = {"expression"}
    for name in manifests:
        with suppress(ValueError, KeyError, TypeError):
            listed = json.loads(folder.get(f"expression/{name}") or b"")["store"]["arrays"]
            arrays |= {array["key"] for array in listed}
    others = []
    for name in set(folder.names("")) - arrays:
        document = folder.get(f"{name}/zarr.json")
        if document and document.startswith(b'{"zarr_format":3,"node_type":"array","shape":'):
            arrays.add(name)
        elif document:
            others.append(name)
    if others:  # left among the new arrays, these would describe other samples
        raise InputError(
            f"The store {folder.address} also holds the Zarr data {some_of(sorted(others))}, which fair-dask "
            "did not write. Move that out of it, or choose another name."
        )
    return [*_zarr_files(arrays), f"expression/({_MANIFEST})"]


def _model(folder: Contents) -> list[str] | None:
    if not _begins(folder, "model.json", '{"format": "fair-dask model"'):
        return None
    files = [r"model\.json", r"arrays\.npz", r"genes\.csv"]
    page = '<!doctype html><html lang="en"><head><meta charset="utf-8"><meta http-equiv="Content-Security'
    if _begins(folder, "report.html", page):
        files.append(r"report\.html")
    return files


def _results(folder: Contents, key: str = "") -> list[str]:
    try:
        chunks = json.loads(folder.get(f"{key}zarr.json") or b"")["attributes"]["chunks"]
        return _zarr_files({chunk.partition("/")[0] for chunk in chunks})
    except (ValueError, KeyError, TypeError):
        return _zarr_files({name for name in folder.names(key) if folder.get(f"{key}{name}/zarr.json")})


def _evaluation(folder: Contents, key: str = "") -> list[str] | None:
    opening = b"".join((folder.get(f"{key}run.json") or b"")[:200].split())
    if not re.match(rb'\{"format_version":\d+,"version":"[^"]*","options":\{"methods":', opening):
        return None
    files = [r"run\.json", r"(splits|summary)\.csv", r"report\.html", r"batches/(\d+-\d+-\d+\.npz)?"]
    files += [r"results\.zarr/({})?".format("|".join(_results(folder, f"{key}results.zarr/")))]
    files += [_STAGING_LEFTOVER]
    if not key and (replacement := _evaluation(folder, "replacement/")):
        files += ["replacement/({})?".format("|".join(replacement))]
    return files


def _reproduction(folder: Contents) -> list[str] | None:
    if not _begins(folder, "reproduction.json", '{"format": "fair-dask reproduction"'):
        return None
    files = [
        r"reproduction\.json",
        r"report\.html",
        r"(mean_differences|error_curves|simulations|draws)\.csv",
    ]
    if b'"tables": []' not in (folder.get("reproduction.json") or b""):
        files.append(r"(tables|splits)\.csv")
    return files


_OWN_FILES: dict[str, Callable[[Contents], list[str] | None]] = {
    "store": _store,
    "model": _model,
    "evaluation": _evaluation,
    "results": _results,
    "reproduction": _reproduction,
}


def own_files(folder: Contents | Path, kind: Kind) -> re.Pattern[str] | None:
    """A pattern for the keys that we wrote, or None if the folder is no such output. Folders end in "/"."""
    patterns = _OWN_FILES[kind](_LocalContents(str(folder)) if isinstance(folder, Path) else folder)
    return None if patterns is None else re.compile("|".join(patterns))


def other_files(folder: Path, kind: Kind) -> list[str]:
    """The files and whole subfolders that we did not write, relative to `folder`."""
    own = own_files(folder, kind)

    def search(prefix: str) -> Iterator[str]:
        for entry in sorted((folder / prefix).iterdir()):
            key = prefix + entry.name + ("/" if entry.is_dir() else "")
            if own is None or not own.fullmatch(key):
                yield prefix + entry.name
            elif entry.is_dir() and not entry.is_symlink():
                yield from search(key)

    return list(search(""))
