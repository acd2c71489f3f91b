"""The store's format: its Zarr metadata, and the manifest that vouches for every file."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from fair_dask.engine.chunking import count_parts
from fair_dask.errors import DamagedDataError, InputError
from fair_dask.files.folders import Folder, LocalFolder
from fair_dask.files.ownership import STORE_OPENING
from fair_dask.store.codec import REMEDY, checksum, codecs_of
from fair_dask.wording import logger

_log = logger(__name__)

FORMAT_VERSION = 1
VERSION_ATTRIBUTE = "fair_dask_format_version"
ID_ATTRIBUTE = "fair_dask_id"
ROOT = "zarr.json"
MANIFEST_PREFIX = "expression/manifest-"  # inside an array, where Zarr does not look for members


def chunk_key(array: str, separator: str, *index: int) -> str:
    return f"{array}/" + separator.join(["c", *map(str, index)])


@dataclass(frozen=True)
class StoredArray:
    name: str
    key: str
    """The name as a file system can hold it."""
    dims: list[str]
    shape: list[int]
    chunks: list[int]
    dtype: str
    checksums: list[int]
    """Of each chunk, row by row."""

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(map(count_parts, self.shape, self.chunks))


@dataclass(frozen=True)
class Manifest:
    id: str
    separator: str
    """Between the numbers in a chunk's key."""
    attrs: dict[str, Any]
    arrays: list[StoredArray]
    """The expression matrix, then its coordinates."""
    documents: dict[str, list[int]]
    """The length and checksum of each Zarr metadata file."""

    @property
    def key(self) -> str:
        return manifest_key(self.id)

    def chunks_of(self, array: StoredArray) -> Iterator[tuple[str, int]]:
        """Each chunk's key and checksum."""
        keys = (chunk_key(array.key, self.separator, *index) for index in np.ndindex(array.grid))
        return zip(keys, array.checksums, strict=True)


def manifest_key(store_id: str) -> str:
    return f"{MANIFEST_PREFIX}{store_id}.json"


def _compact(document: object) -> bytes:
    return json.dumps(document, separators=(",", ":")).encode()


def _array_document(array: StoredArray, separator: str, attributes: dict[str, str]) -> dict[str, Any]:
    dtype = np.dtype(array.dtype)
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": array.shape,
        "data_type": "string" if dtype.kind == "O" else dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": array.chunks}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": separator}},
        "fill_value": {"O": "", "f": "NaN", "b": False}.get(dtype.kind, 0),
        "codecs": codecs_of(dtype),
        "attributes": attributes if array.name == array.key else {"long_name": array.name},
        "dimension_names": array.dims,
    }


def metadata_files(
    store_id: str, separator: str, attrs: dict[str, Any], arrays: list[StoredArray]
) -> dict[str, bytes]:
    """Every file of a store but its chunks, by key: the manifest first, and the root last."""
    # xarray lists coordinates in one text split at spaces, so it shows other names as plain variables
    listed = " ".join(a.key for a in arrays[1:] if a.key not in a.dims and len(a.key.split()) == 1)
    attributes = {"expression": {"coordinates": listed}} if listed else {}
    members = {a.key: _array_document(a, separator, attributes.get(a.key, {})) for a in arrays}
    root = {
        "attributes": {VERSION_ATTRIBUTE: FORMAT_VERSION, ID_ATTRIBUTE: store_id, **attrs},
        "zarr_format": 3,
        "node_type": "group",
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": members},
    }
    files = {f"{key}/{ROOT}": _compact(member) for key, member in members.items()} | {ROOT: _compact(root)}
    documents = {key: [len(content), checksum(content)] for key, content in files.items()}
    body = asdict(Manifest(store_id, separator, attrs, arrays, documents))
    return {manifest_key(store_id): _compact({"checksum": checksum(_compact(body)), "store": body}), **files}


def _damaged(folder: Folder, key: str, problem: str) -> DamagedDataError:
    return DamagedDataError(f"The file {key} of the store {folder.address} {problem}. {REMEDY}")


def _parsed(folder: Folder, key: str, content: bytes | None) -> dict[str, Any]:
    if content is None:
        raise _damaged(folder, key, "is missing, so the store is incomplete")
    try:
        return dict(json.loads(content))
    except (ValueError, TypeError):
        raise _damaged(folder, key, "is cut short or corrupt") from None


def load_manifest(folder: Folder, key: str) -> Manifest | None:
    if (content := folder.get(key)) is None:
        return None
    document = _parsed(folder, key, content)
    body = document.get("store", {})
    if document.get("checksum") != checksum(_compact(body)):
        raise _damaged(folder, key, "fails its checksum")
    return Manifest(**{**body, "arrays": [StoredArray(**array) for array in body["arrays"]]})


def is_as_written(folder: Folder, manifest: Manifest, key: str, content: bytes | None) -> bool:
    """False for a metadata file that another program has rewritten. Raises for a damaged one."""
    size, crc = manifest.documents[key]
    _parsed(folder, key, content)
    if content is None or len(content) != size:
        return False
    if checksum(content) != crc:
        raise _damaged(folder, key, "fails its checksum")
    return True


def _refuse_newer(folder: Folder, attributes: dict[str, Any]) -> None:
    version = attributes.get(VERSION_ATTRIBUTE, FORMAT_VERSION)
    if str(version) != str(FORMAT_VERSION):
        raise InputError(
            f"The store {folder.address} has format version {version}, which is newer than this "
            f"fair-dask reads ({FORMAT_VERSION}). Upgrade fair-dask."
        )


def _any_manifest(folder: Folder) -> Manifest | None:
    keys = (f"expression/{name}" for name in folder.names("expression"))
    return next((load_manifest(folder, key) for key in keys if key.startswith(MANIFEST_PREFIX)), None)


def read_manifest(folder: Folder) -> Manifest | None:
    """The manifest of one of our stores, or None for anything else.

    That includes a store that xarray or zarr has copied or changed, though it keeps our attributes.
    """
    root = folder.get(ROOT)
    attributes = {} if root is None else _parsed(folder, ROOT, root).get("attributes", {})
    _refuse_newer(folder, attributes)
    named = manifest_key(str(attributes.get(ID_ATTRIBUTE)))
    manifest = load_manifest(folder, named) if ID_ATTRIBUTE in attributes else None
    manifest = manifest or _any_manifest(folder)
    if manifest is None:
        if root is not None and root.startswith(STORE_OPENING):
            raise _damaged(folder, named, "is missing")
        return None
    # On S3 the root alone commits a store, and the arrays' own copies of its content follow it.
    members = [key for key in manifest.documents if key != ROOT and isinstance(folder, LocalFolder)]
    if is_as_written(folder, manifest, ROOT, root) and all(
        is_as_written(folder, manifest, key, folder.get(key)) for key in members
    ):
        return manifest
    _log.warning(
        "Another program has changed the store %s, so it is read as plain Zarr, in which a lost chunk "
        "goes unnoticed. `fair-dask ingest` makes a checked store of it again.",
        folder.address,
    )
    return None
