import pickle

import anndata
import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from fair_dask.engine.blocks import source_of
from fair_dask.engine.chunking import spans
from fair_dask.errors import DamagedDataError, InputError
from fair_dask.readers.containers.array_address import ArrayAddress
from fair_dask.readers.containers.opening import is_container, open_container
from fair_dask.readers.options import ReadOptions
from fair_dask.store.dataset import open_store, write_store

pytestmark = [pytest.mark.usefixtures("small_chunks"), pytest.mark.filterwarnings("ignore::UserWarning")]

VALUES = np.random.default_rng(0).poisson(0.4, (23, 17)).astype("float32")
VALUES[5], VALUES[:, :2] = 0, 0
LAYOUTS = {"dense": np.asarray, "csr": sparse.csr_matrix, "csc": sparse.csc_matrix}
every_layout = pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)


def cells(layout):
    obs = pd.DataFrame(
        {
            "type": pd.Categorical(["B", None, "T"] * 7 + ["B", "T"]),
            "age": pd.array([None, *range(22)], "Int64"),
            "ill": pd.array([None] + [True] * 22, "boolean"),
        },
        pd.Index([f"c{i}" for i in range(23)], dtype=object),
    )
    var = pd.DataFrame(
        {"feature_name": [f"S{j}" for j in range(17)]}, [f"E{j}" for j in range(17)], dtype=object
    )
    var.index = var.index.astype(object)
    whole = anndata.AnnData(layout(VALUES), obs, var, layers={"counts": layout(VALUES * 2)})
    whole.raw = anndata.AnnData(layout(VALUES[:, :9] * 3), var=var.iloc[:9])
    return whole


def saved(layout, folder):
    cells(layout).write_h5ad(folder / "cells.h5ad")
    return folder / "cells.h5ad"


def held(way, layout, folder):
    if way == "zarr":
        cells(layout).write_zarr(folder / "cells.zarr")
        return folder / "cells.zarr"
    if way == "memory":
        return cells(layout)
    return saved(layout, folder) if way == "h5ad" else anndata.read_h5ad(saved(layout, folder), backed="r")


@every_layout
@pytest.mark.parametrize("way", ["h5ad", "zarr", "memory", "backed"])
def test_matrices_and_annotations(tmp_path, layout, way):
    data = held(way, layout, tmp_path)
    assert is_container(data)
    for layer, expected in [("raw", VALUES[:, :9] * 3), ("counts", VALUES * 2), (None, VALUES)]:
        opened = open_container(data, ReadOptions(layer=layer))
        np.testing.assert_array_equal(opened.expression, expected, strict=True)
    assert list(opened["type"].values[:3]) == ["B", "", "T"]
    assert list(opened["age"].values[:2]) == ["", "0"]
    assert list(opened["ill"].values[:2]) == ["", "True"]
    assert (opened["gene"].values[3], opened["gene_symbol"].values[3]) == ("E3", "S3")
    write_store(opened, tmp_path / "s")
    np.testing.assert_array_equal(open_store(tmp_path / "s").expression, VALUES, strict=True)
    if layout is not np.asarray:
        tile = pickle.loads(pickle.dumps(source_of(opened.expression))).read(slice(4, 11), slice(1, 8))
        assert isinstance(tile, sparse.csr_array)
        np.testing.assert_array_equal(tile.toarray(), VALUES[4:11, 1:8])
    with pytest.raises(InputError, match="`layer`: 'X', 'raw', 'counts'"):
        open_container(data, ReadOptions(layer="absent"))


@every_layout
@pytest.mark.parametrize("way", ["memory", "backed"])
def test_views(tmp_path, layout, way):
    data, rows, columns = held(way, layout, tmp_path), [20, 3, 4, 11], [16, 2, 9]
    opened = open_container(data[rows, columns])
    np.testing.assert_array_equal(opened.expression, VALUES[np.ix_(rows, columns)])
    assert list(opened["sample"].values) == ["c20", "c3", "c4", "c11"]
    mask = np.arange(23) % 3 == 0
    np.testing.assert_array_equal(
        open_container(data[mask, 2:5], ReadOptions(layer="raw")).expression, VALUES[mask, :9] * 3
    )
    np.testing.assert_array_equal(open_container(data[3]).expression, VALUES[3:4])


@pytest.mark.parametrize("way", ["h5ad", "zarr", "memory", "backed"])
def test_a_layer_named_like_another_matrix_must_be_told_from_it(tmp_path, way):
    data, path = cells(np.asarray), tmp_path / "cells"
    data.layers["raw"], data.layers["X"] = VALUES * 5, VALUES * 7
    if way != "memory":
        data.write_zarr(path) if way == "zarr" else data.write_h5ad(path)
        data = anndata.read_h5ad(path, backed="r") if way == "backed" else path
    for layer in ("raw", "X"):
        with pytest.raises(InputError, match=f'has both .* layer="layers/{layer}"'):
            open_container(data, ReadOptions(layer=layer))
    for layer, factor in {None: 1, "layers/counts": 2, "raw/X": 3, "layers/raw": 5, "layers/X": 7}.items():
        np.testing.assert_array_equal(
            open_container(data, ReadOptions(layer=layer)).expression[:, :9], VALUES[:, :9] * factor
        )


def test_a_dask_matrix_of_sparse_blocks():
    data = anndata.AnnData(da.from_array(VALUES, 8).map_blocks(sparse.csr_matrix))
    np.testing.assert_array_equal(open_container(data).expression, VALUES)


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_a_pass_reads_each_non_zero_once(tmp_path, monkeypatch, layout):
    source = source_of(open_container(saved(LAYOUTS[layout], tmp_path)).expression)
    counts, read = [], ArrayAddress.read

    def counted(address, *parts):
        values = read(address, *parts)
        counts.append(values.size * address.key.endswith("data"))
        return values

    monkeypatch.setattr(ArrayAddress, "read", counted)
    bands = spans(23, source.tile_shape[0])
    tiles = [source.read(rows, slice(0, 17)) for rows in bands]
    np.testing.assert_array_equal(sparse.vstack(tiles).toarray(), VALUES)
    assert len(bands) > 2
    assert sum(counts) == np.count_nonzero(VALUES)


def test_repeated_entries_are_summed_in_a_copy():
    matrix = sparse.csr_matrix(([1.0, 2.0, 4.0], [1, 0, 1], [0, 3]), (1, 2))
    tile = source_of(open_container(anndata.AnnData(matrix)).expression).read(slice(0, 1), slice(0, 2))
    assert list(tile.data) == [2, 5]
    assert list(matrix.data) == [1, 2, 4]


def test_offsets_beyond_32_bits(tmp_path):
    path, start = tmp_path / "far.h5ad", 2**31 + 5
    anndata.AnnData(sparse.csr_matrix((2, 3))).write_h5ad(path)
    with h5py.File(path, "r+") as file:
        for name, values in [("data", [7.0, 8.0]), ("indices", [0, 2])]:
            del file["X"][name]
            file["X"].create_dataset(name, (start + 2,), np.array(values).dtype, chunks=(2**16,))[start:] = (
                values
            )
        del file["X/indptr"]
        file["X/indptr"] = np.array([0, start, start + 2])
    tile = source_of(open_container(path).expression).read(slice(1, 2), slice(0, 3))
    assert tile.toarray().tolist() == [[7, 0, 8]]


def test_the_layout_before_anndata_0_7(tmp_path):
    matrix = sparse.csr_matrix(VALUES)
    with h5py.File(tmp_path / "old.h5ad", "w") as file:
        file["obs"] = np.array([(f"c{i}", i % 3 - 1, i) for i in range(23)], "S4,i1,i4").astype(
            [("index", "S4"), ("type", "i1"), ("n", "i4")]
        )
        file["var"] = file["raw.var"] = np.array([(f"g{j}",) for j in range(17)], [("index", "S4")])
        file["uns/type_categories"] = np.array([b"B", b"T"])
        file["X"] = VALUES * 2
        file.create_group("raw.X").attrs.update(h5sparse_format="csr", h5sparse_shape=matrix.shape)
        for name in ("data", "indices", "indptr"):
            file["raw.X"][name] = getattr(matrix, name)
    np.testing.assert_array_equal(open_container(tmp_path / "old.h5ad").expression, VALUES * 2)
    opened = open_container(tmp_path / "old.h5ad", ReadOptions(layer="raw"))
    np.testing.assert_array_equal(opened.expression, VALUES)
    assert list(opened["type"].values[:3]) == ["", "B", "T"]
    assert (opened["sample"].values[1], opened["n"].values[4]) == ("c1", 4)


def test_the_layout_of_anndata_0_7(tmp_path):
    text = h5py.string_dtype()
    with h5py.File(tmp_path / "old.h5ad", "w") as file:
        file["X"] = VALUES[:2, :2]
        for name, columns in [("obs", ["type"]), ("var", [])]:
            file.create_dataset(f"{name}/_index", data=["a", "b"], dtype=text)
            encoding = {"encoding-type": "dataframe", "encoding-version": "0.1.0", "_index": "_index"}
            file[name].attrs.update({**encoding, "column-order": np.array(columns, text)})
        categories = file.create_dataset("obs/__categories/type", data=["B", "T"], dtype=text)
        categories.attrs["ordered"] = False
        file.create_dataset("obs/type", data=[1, 0]).attrs["categories"] = categories.ref
    assert list(open_container(tmp_path / "old.h5ad")["type"].values) == ["T", "B"]


@pytest.mark.parametrize(("name", "value"), [("indices", 17), ("indices", -1), ("indptr", 10**6)])
def test_corrupt_sparse_structure_is_an_error(tmp_path, name, value):
    path = saved(sparse.csr_matrix, tmp_path)
    with h5py.File(path, "r+") as file:
        file["X"][name][3] = value
    with pytest.raises(DamagedDataError, match=r"cells\.h5ad"):
        open_container(path).load()


def test_cut_and_unknown_hdf5_files_are_refused(tmp_path):
    path = saved(np.asarray, tmp_path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(DamagedDataError, match="truncated"):
        open_container(path)
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["things"] = VALUES
    with pytest.raises(InputError, match="neither h5ad nor NetCDF"):
        open_container(tmp_path / "other.h5")


def test_the_real_h5ad(shared_data):
    opened = open_container(shared_data / "formats/h5ad/pbmc-small-x-csr.h5ad")
    assert opened.expression.shape == (80, 20)
    assert abs(opened.expression.values).sum() == pytest.approx(1096.417018, abs=1e-6)
    assert set(opened["groups"].values) == {"g1", "g2"}
