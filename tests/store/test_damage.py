import json
import re

import numpy as np
import pytest
import xarray as xr
import zarr

from fair_dask.engine.blocks import source_of
from fair_dask.errors import DamagedDataError, InputError
from fair_dask.readers.containers.opening import open_container
from fair_dask.store.dataset import write_store
from tests.store.cohorts import assert_same, cohort


def flip(path, position=None, bit=0):
    content = bytearray(path.read_bytes())
    content[len(content) // 2 if position is None else position] ^= 1 << bit
    path.write_bytes(content)


HARMS = {
    "deleted": lambda path: path.unlink(),
    "emptied": lambda path: path.write_bytes(b""),
    "zeroed": lambda path: path.write_bytes(bytes(4)),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-5]),
    "flipped": flip,
}
every_harm = pytest.mark.parametrize("harm", HARMS.values(), ids=HARMS)


@pytest.fixture
def store(tmp_path, small_chunks):
    write_store(cohort(), tmp_path / "s.zarr")
    return tmp_path / "s.zarr"


@every_harm
def test_harm_to_any_file_is_an_error_that_names_it(store, harm):
    files = [path for path in store.rglob("*") if path.is_file()]
    assert len(files) == 12 + 3 + 5 + 1
    for path in files:
        content = path.read_bytes()
        harm(path)
        with pytest.raises(DamagedDataError, match=re.escape(f" {path.relative_to(store).as_posix()} of")):
            open_container(store).load()
        path.write_bytes(content)


@every_harm
def test_every_way_of_reading_names_the_chunk(store, harm, cli):
    harm(store / "expression/c/2/1")
    with pytest.raises(DamagedDataError, match="expression/c/2/1"):
        source_of(open_container(store).expression).read(slice(12, 13), slice(0, 17))
    assert "expression/c/2/1" in cli("info", store, "--verify", status=2).err
    assert "expression/c/2/1" in cli("ingest", store, store.with_name("copy"), status=2).err


def test_no_flipped_bit_of_the_root_goes_unnoticed(store):
    root = store / "zarr.json"
    content = root.read_bytes()
    for position in range(0, len(content), 3):
        flip(root, position, position % 8)
        with pytest.raises(InputError):
            open_container(store)
        root.write_bytes(content)


def test_verify_lists_every_damaged_chunk(store, cli):
    assert "every chunk is there" in cli("info", store, "--verify").out
    flip(store / "expression/c/0/0")
    (store / "expression/c/3/2").unlink()
    assert "'expression/c/0/0', 'expression/c/3/2'" in cli("info", store, "--verify", status=2).err


def test_a_sound_chunk_in_the_wrong_place_is_an_error(store):
    (store / "expression/c/0/0").write_bytes((store / "expression/c/1/0").read_bytes())
    with pytest.raises(DamagedDataError, match=r"expression/c/0/0 .* not the one written"):
        open_container(store).load()


@pytest.mark.parametrize("read_before", [False, True])
def test_a_store_replaced_under_a_reader_gives_no_mixture(store, read_before):
    opened = open_container(store)
    if read_before:
        opened.compute()
    write_store(cohort(seed=1), store, overwrite=True)
    with pytest.raises(DamagedDataError, match="replaced"):
        opened.compute()


def test_a_newer_format_is_refused(store, cli):
    root = json.loads((store / "zarr.json").read_bytes())
    root["attributes"]["fair_dask_format_version"] = 3
    (store / "zarr.json").write_text(json.dumps(root), encoding="utf-8")
    assert re.search("format version 3.* newer.*Upgrade", cli("info", store, status=2).err)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_copy_by_xarray_is_a_plain_store(store):
    xr.open_zarr(store).isel(sample=slice(9)).drop_encoding().to_zarr(store.with_name("copy"))
    assert_same(open_container(store.with_name("copy")), cohort().isel(sample=slice(9)))


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_an_annotation_added_by_xarray_is_found(store, caplog):
    xr.Dataset(coords={"age": ("sample", np.arange(23))}).to_zarr(store, mode="a")
    opened = open_container(store)
    assert_same(opened, cohort())
    assert list(opened["age"].values) == list(range(23))
    assert "Another program has changed" in caplog.text


def test_plain_zarr_checks_the_checksums_too(store):
    flip(store / "expression/c/0/0")
    with pytest.raises(ValueError, match="checksum"):
        zarr.open_array(store / "expression")[:]


@pytest.mark.parametrize("native", [True, False])
def test_large_chunks_are_read_and_checked_alike(tmp_path, monkeypatch, native):
    if not native:
        monkeypatch.setattr("fair_dask.store.codec._extend_crc32c", None)
    write_store(cohort(500, 500), tmp_path / "s")
    assert_same(open_container(tmp_path / "s"), cohort(500, 500))
    flip(tmp_path / "s/expression/c/0/0")
    with pytest.raises(DamagedDataError, match="expression/c/0/0"):
        open_container(tmp_path / "s").load()
