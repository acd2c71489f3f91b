"""Whatever is read in place, a change after it was opened is an error that says so."""

import os
import shutil

import anndata
import numpy as np
import pytest
import zarr
from scipy import sparse

from fair_dask.data.combine import append_samples
from fair_dask.engine.blocks import source_of
from fair_dask.errors import DamagedDataError
from fair_dask.readers.containers import anndata_container, xarray_container
from fair_dask.readers.containers.array_address import ArrayAddress
from fair_dask.readers.containers.opening import open_container
from fair_dask.store import dataset as store
from fair_dask.store.label_frames import label_frame
from fair_dask.store.verify import verify
from tests.store.cohorts import assert_same, cohort

pytestmark = [pytest.mark.usefixtures("small_chunks"), pytest.mark.filterwarnings("ignore::UserWarning")]

CHANGED = "has changed since it was opened.* run the command again"
REVERSED = cohort().isel(sample=slice(None, None, -1))


def annotated(data, layout=np.array):
    return anndata.AnnData(
        layout(data.expression.values), label_frame(data, "sample"), label_frame(data, "gene")
    )


SAVERS = {
    "h5ad": lambda data, path: annotated(data).write_h5ad(path),
    "h5ad-csr": lambda data, path: annotated(data, sparse.csr_matrix).write_h5ad(path),
    "h5ad-csc": lambda data, path: annotated(data, sparse.csc_matrix).write_h5ad(path),
    "anndata-zarr": lambda data, path: annotated(data).write_zarr(path),
    "anndata-zarr-csr": lambda data, path: annotated(data, sparse.csr_matrix).write_zarr(path),
    "zarr2": lambda data, path: data.to_zarr(path, mode="w", zarr_format=2),
    "zarr3": lambda data, path: data.to_zarr(path, mode="w", zarr_format=3),
    "netcdf4": lambda data, path: data.to_netcdf(path, engine="h5netcdf"),
    "netcdf3": lambda data, path: data.to_netcdf(path, engine="scipy"),
    "ours": lambda data, path: store.write_store(data, path, overwrite=True),
}
every_format = pytest.mark.parametrize("save", SAVERS.values(), ids=SAVERS)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


@every_format
@pytest.mark.parametrize("change", ["reordered", "smaller", "removed"])
def test_a_change_after_opening(path, save, change):
    save(cohort(), path)
    opened = open_container(path)
    if change == "removed":
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    else:
        save(REVERSED if change == "reordered" else cohort(5), path)
    for use in (opened.compute, lambda: verify(opened)):
        with pytest.raises(DamagedDataError, match=CHANGED):
            use()


@pytest.mark.parametrize("name", [name for name in SAVERS if name not in ("ours", "h5ad-csc")])
def test_a_change_during_a_later_read(path, name, monkeypatch):
    SAVERS[name](cohort(), path)
    opened, read = open_container(path), ArrayAddress._read
    assert_same(opened, cohort())

    def interrupted(address, parts):
        SAVERS[name](REVERSED, path)
        return read(address, parts)

    monkeypatch.setattr(ArrayAddress, "_read", interrupted)
    with pytest.raises(DamagedDataError, match=CHANGED):
        source_of(opened.expression).read(slice(0, 2), slice(0, 2))


@pytest.mark.parametrize(
    ("name", "module", "step"),
    [
        ("anndata-zarr", anndata_container, "_matrix"),
        ("zarr3", xarray_container, "_frame"),
        ("netcdf3", xarray_container, "choose_variable"),
        ("ours", store, "_read_labels"),
    ],
)
def test_a_change_while_opening(path, monkeypatch, name, module, step):
    SAVERS[name](cohort(), path)
    original = getattr(module, step)

    def interrupted(*arguments):
        SAVERS[name](REVERSED, path)
        return original(*arguments)

    monkeypatch.setattr(module, step, interrupted)
    with pytest.raises(DamagedDataError, match=CHANGED):
        open_container(path)


@pytest.mark.parametrize("shards", [None, (12, 12)])
@pytest.mark.parametrize("value", [1, np.nan], ids=["rewritten", "dropped as empty"])
def test_a_change_to_one_chunk(path, shards, value):
    cohort().to_zarr(path, encoding={"expression": {"chunks": (6, 6), "shards": shards}})
    opened = open_container(path)
    assert_same(opened, cohort())
    zarr.open_array(path / "expression")[12:18, 6:12] = value
    with pytest.raises(DamagedDataError, match=CHANGED):
        opened.compute()


def test_a_change_that_keeps_size_and_modification_time(path):
    SAVERS["netcdf3"](cohort(), path)
    opened, before = open_container(path), path.stat()
    SAVERS["netcdf3"](REVERSED, path)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size
    with pytest.raises(DamagedDataError, match=CHANGED):
        opened.compute()


@pytest.mark.parametrize("read_before", [False, True])
def test_an_append_is_not_called_damage(path, read_before):
    store.write_store(cohort(), path)
    opened = open_container(path)
    if read_before:
        opened.compute()
    append_samples(path, cohort(prefix="new"))
    for use in (opened.compute, lambda: verify(opened)):
        with pytest.raises(DamagedDataError, match=CHANGED) as caught:
            use()
        assert "Restore" not in str(caught.value)


def test_a_checked_chunk_outlives_its_file(path, monkeypatch):
    monkeypatch.undo()
    store.write_store(cohort(500, 500), path)
    packed = source_of(open_container(path).expression).read_chunk(0, 0)
    chunk = path / "expression/c/0/0"
    content = chunk.read_bytes()
    chunk.write_bytes(b"")
    assert packed.tobytes() == content[:-4]


@pytest.mark.parametrize("replace", [os.replace, shutil.copyfile])
def test_a_backed_object_whose_file_is_another_now(path, replace):
    SAVERS["h5ad"](cohort(), path)
    SAVERS["h5ad"](REVERSED, path.with_name("new"))
    backed = anndata.read_h5ad(path, backed="r")
    backed.obs_names = [f"renamed {name}" if name == "s0" else name for name in backed.obs_names]
    np.testing.assert_array_equal(open_container(backed).expression, cohort().expression)
    if replace is shutil.copyfile:
        backed.file.close()
    replace(path.with_name("new"), path)
    with pytest.raises(DamagedDataError, match=CHANGED):
        open_container(backed)
