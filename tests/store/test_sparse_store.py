import json
import pickle

import anndata
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import sparse

import fair_dask
from fair_dask.engine.blocks import source_of
from fair_dask.errors import DamagedDataError, InputError
from tests.store.cohorts import assert_same, names_in, sparse_cohort

pytestmark = pytest.mark.usefixtures("small_chunks")


@pytest.fixture
def store(tmp_path, small_chunks):
    fair_dask.ingest(sparse_cohort(), tmp_path / "s.zarr", sparse=True)
    return tmp_path / "s.zarr"


def as_anndata(data, layout):
    cells = anndata.AnnData(layout(data.expression.values))
    cells.obs_names, cells.var_names = data["sample"].values, data["gene"].values
    return cells


@pytest.mark.parametrize("kind", ["xarray", "masked", "csr", "csc", "text", "dense store", "sparse store"])
def test_any_source_gives_the_same_store(tmp_path, kind):
    data = source = sparse_cohort()
    data.expression[3, 4] = np.nan
    if kind == "masked":
        masked = np.ma.masked_equal(np.nan_to_num(data.expression.values, nan=7), 7)
        source = data.copy(data={"expression": da.from_array(masked, 5, asarray=False)})
    elif kind in ("csr", "csc"):
        as_anndata(data, getattr(sparse, f"{kind}_matrix")).write_h5ad(source := tmp_path / "cells.h5ad")
    elif kind == "text":
        data.expression.to_pandas().T.to_csv(source := tmp_path / "cells.csv", na_rep="NA")
    elif kind != "xarray":
        fair_dask.ingest(data, source := tmp_path / "first", sparse=kind == "sparse store")
    assert_same(fair_dask.ingest(source, tmp_path / "s", sparse=True), data)
    matrix = anndata.read_zarr(tmp_path / "s").X
    np.testing.assert_array_equal(matrix.toarray(), data.expression)
    assert matrix.nnz == np.count_nonzero(data.expression)


def test_any_rectangle_is_read_as_csr(store):
    source = pickle.loads(pickle.dumps(source_of(fair_dask.open_dataset(store).expression)))
    assert source.tile_shape[0] < 23
    assert source.tile_shape[1] == 17
    values = sparse_cohort().expression.values
    for part in np.s_[:, :], np.s_[5:6, 3:9], np.s_[7:7, :], np.s_[9:99, 16:], np.s_[23:, :]:
        block = source.read(*part)
        assert isinstance(block, sparse.csr_array)
        np.testing.assert_array_equal(block.toarray(), values[part])


def test_anndata_reads_the_annotations(tmp_path):
    extra = {
        "a/b": ("sample", np.arange(23)),
        "ok": ("sample", np.arange(23) > 4),
        "X": ("gene", np.ones(17)),
    }
    ours = fair_dask.ingest(sparse_cohort().assign_coords(extra), tmp_path / "s", sparse=True)
    cells = anndata.read_zarr(tmp_path / "s")
    assert list(cells.obs_names) == list(ours["sample"].values)
    assert list(cells.obs["class"]) == list(ours["class"].values)
    assert list(cells.obs["a_b"]) == list(ours["a/b"].values) == list(range(23))
    assert (cells.obs["ok"].sum(), cells.var["X"].sum()) == (18, 17)
    np.testing.assert_array_equal(cells[2:9, 1:4].X.toarray(), ours.expression[2:9, 1:4])
    assert cells.X.indptr.dtype == cells.X.indices.dtype  # SciPy fails on a mixture


def test_a_matrix_of_zeros(tmp_path, cli):
    zeros = sparse_cohort() * 0
    assert_same(fair_dask.ingest(zeros, tmp_path / "s", sparse=True), zeros)
    assert anndata.read_zarr(tmp_path / "s").X.nnz == 0
    assert cli("info", tmp_path / "s", "--verify", "--json").json["verified"]


def test_only_a_sparse_store_has_format_2(store, cli):
    cli("ingest", store, dense := store.with_name("dense"))
    for path, expected in (store, (True, 2)), (dense, (False, 1)):
        about = cli("info", path, "--verify", "--json").json
        assert (about["sparse"], about["format_version"]) == expected
        assert (
            json.loads((path / "zarr.json").read_bytes())["attributes"]["fair_dask_format_version"]
            == expected[1]
        )


@pytest.mark.parametrize("damage", ["missing", "cut"])
def test_damage_to_any_file_is_found(store, cli, damage):
    files = [file for file in store.rglob("*") if file.is_file()]
    assert len(files) > 20
    for file in files:
        content = file.read_bytes()
        file.unlink() if damage == "missing" else file.write_bytes(content[:-2])
        assert file.relative_to(store).as_posix() in cli("info", store, "--verify", status=2).err
        file.write_bytes(content)


@pytest.mark.parametrize("vector", ["data", "indices"])
def test_a_swapped_chunk_is_found_when_read(store, vector):
    (store / f"X/{vector}/c/1").write_bytes((store / f"X/{vector}/c/0").read_bytes())
    with pytest.raises(DamagedDataError, match=f"X/{vector}/c/1 .* not the one written"):
        fair_dask.open_dataset(store).expression.load()


def test_a_change_after_opening_is_found(store):
    opened = fair_dask.open_dataset(store)
    fair_dask.ingest(sparse_cohort(seed=1), store, sparse=True, overwrite=True)
    with pytest.raises(DamagedDataError, match="has changed"):
        opened.expression.load()


@pytest.mark.parametrize("layout", [np.array, sparse.csr_matrix])
def test_a_failed_write_names_the_value_and_leaves_the_old_store(store, layout):
    bad = sparse_cohort(seed=1)
    bad.expression[21, 15] = np.inf
    with pytest.raises(InputError, match="'s21' and gene 'g15' is infinite"):
        fair_dask.ingest(as_anndata(bad, layout), store, sparse=True, overwrite=True)
    assert_same(fair_dask.open_dataset(store), sparse_cohort())
    assert names_in(store.parent) == [store.name]


@pytest.mark.parametrize("stays_sparse", [True, False])
def test_overwriting_keeps_the_users_files_and_no_others(store, stays_sparse):
    notes = ["notes.txt", "obs/notes.txt", "X/data/notes.txt"]
    for name in notes:
        (store / name).write_text("mine", encoding="utf-8")
    small = sparse_cohort(4).drop_vars("class")
    for target in (store, fresh := store.with_name("fresh")):
        fair_dask.ingest(small, target, sparse=stays_sparse, overwrite=True)

    def files(folder):
        return {
            f.relative_to(folder).as_posix()
            for f in folder.rglob("*")
            if f.is_file() and "manifest" not in f.name
        }

    assert files(store) == files(fresh) | set(notes)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_column_added_by_anndata_is_found_and_never_overwritten(store, caplog):
    import zarr

    obs = zarr.open_group(store / "obs", mode="a", use_consolidated=False)
    anndata.io.write_elem(obs, "age", np.arange(23))
    obs.attrs["column-order"] = ["class", "age"]
    assert list(fair_dask.open_dataset(store)["age"].values) == list(range(23))
    assert "Another program has changed" in caplog.text
    with pytest.raises(InputError, match="obs/age"):
        fair_dask.ingest(sparse_cohort(), store, sparse=True, overwrite=True)


@pytest.mark.parametrize("layout", [np.array, sparse.csr_matrix])
def test_appending_links_the_full_chunks(store, layout):
    before = (store / "X/data/c/0").stat().st_ino
    more = sparse_cohort(9, seed=1, prefix="t")
    both = fair_dask.ingest(as_anndata(more.isel(gene=slice(None, None, -1)), layout), store, append=True)
    assert_same(both, xr.concat([sparse_cohort(), more], "sample"))
    assert (store / "X/data/c/0").stat().st_ino == before
    np.testing.assert_array_equal(anndata.read_zarr(store).X.toarray(), both.expression)


def test_appended_genes_are_missing_and_not_zero_in_the_other_samples(store):
    more = sparse_cohort(9, 20, seed=1, prefix="t").isel(gene=slice(2, None))
    both = fair_dask.ingest(as_anndata(more, sparse.csr_matrix), store, append=True)
    assert source_of(both.expression).sparse
    assert_same(both, xr.concat([sparse_cohort(), more], "sample", join="outer").sel(gene=both["gene"]))
    assert np.isnan(both.expression[:23, 17:]).all()


@pytest.mark.parametrize("was_sparse", [True, False])
def test_appending_widens_the_type_and_may_make_a_store_sparse(tmp_path, was_sparse):
    first, more = sparse_cohort(dtype="int16"), sparse_cohort(5, prefix="t")
    fair_dask.ingest(first, tmp_path / "s", sparse=was_sparse)
    both = fair_dask.ingest(more, tmp_path / "s", append=True, sparse=True)
    assert source_of(both.expression).sparse
    assert_same(both, xr.concat([first, more], "sample"))


def test_a_fit_equals_that_of_the_dense_values(store):
    found, expected = (fair_dask.fit(data, "class", n_features=5) for data in (store, sparse_cohort()))
    assert list(found.genes) == list(expected.genes)
