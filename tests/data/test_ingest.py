import gzip
import inspect
import os
import subprocess
import sys
import threading

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from fair_dask.data.ingest import ingest
from fair_dask.data.opening import open_dataset
from fair_dask.engine.blocks import source_of
from fair_dask.errors import InputError

TABLE = "gene,a,b\nx,1,2\ny,3,4\n"


def test_plain_xarray_opens_the_store(cli, write, tmp_path):
    sheet, store = write("sample,class\nb,n\na,t\n", "sheet.csv"), tmp_path / "s.zarr"
    done = cli("ingest", write(TABLE), store, "--sample-sheet", sheet, "--dtype", "float32", "--json")
    assert done.json == {"store": str(store), "n_samples": 2, "n_genes": 2}
    data = xr.open_zarr(store)
    assert data.expression.dtype == np.float32
    assert data.expression.values.tolist() == [[1, 3], [2, 4]]
    assert list(data["class"].values) == ["t", "n"]


def test_a_store_is_replaced_only_when_asked_and_only_by_a_whole_one(cli, write, tmp_path):
    store = tmp_path / "s.zarr"
    cli("ingest", write(TABLE), store)
    assert "--overwrite" in cli("ingest", write(TABLE), store, status=2).err
    cli("ingest", write(TABLE + "z,5\n"), store, "--overwrite", status=2)
    assert open_dataset(store).sizes["gene"] == 2
    assert "3 genes" in cli("ingest", write(TABLE + "z,5,6\n"), store, "--overwrite").out


def test_a_file_for_each_sample(write, tmp_path):
    files = [
        write("x\t1\ny\t3\n__no_feature\t9\n", "a.counts.txt"),
        write(gzip.compress(b"y\t4\nx\t2\n"), "b.txt.gz"),
    ]
    sheet = write("fileName,class\nb.txt.gz,n\na.counts.txt,t\n", "sheet.csv")
    data = ingest(files, tmp_path / "s.zarr", sample_sheet=sheet)
    assert data.expression.values.tolist() == [[1, 3], [2, 4]]
    assert {name: list(data[name].values) for name in data.coords} == {
        "sample": ["a", "b"],
        "gene": ["x", "y"],
        "class": ["t", "n"],
    }


def test_batches_and_appending_align_genes_by_name(cli, write, tmp_path, small_buffers):
    store = tmp_path / "s.zarr"
    cli("ingest", write(TABLE, "one.csv"), write(",y,x\nc,6,5\n", "two.csv"), store)
    cli("ingest", write(",d\ny,8\nx,7\n", "three.csv"), store, "--append")
    assert "repeated" in cli("ingest", write(TABLE), store, "--append", status=2).err
    data = open_dataset(store)
    assert data.expression.values.tolist() == [[1, 3], [2, 4], [5, 6], [7, 8]]
    assert list(data.batch.values) == ["one.csv", "one.csv", "two.csv", "three.csv"]
    assert not list(tmp_path.glob(".*"))


def test_repeated_genes_are_all_kept(read, notes):
    data = read("gene,a,b\nx,1,2\nx#2,3,4\nx,5,6\n")
    assert list(data["gene"].values) == ["x", "x#2", "x#3"]
    assert data.expression.values.tolist() == [[1, 3, 5], [2, 4, 6]]
    assert "`duplicate_genes`" in notes.text


@pytest.mark.parametrize("how", ["mean", "sum", "max"])
@pytest.mark.parametrize("on_disk", [False, True])
def test_repeated_genes_are_merged_as_pandas_does(request, tmp_path, how, on_disk):
    if on_disk:
        request.getfixturevalue("small_buffers")
    random = np.random.default_rng(0)
    values = np.where(random.random((7, 40)) < 0.3, np.nan, random.normal(size=(7, 40)))
    genes = [f"g{n}" for n in random.integers(15, size=34)] + ["g1"] * 6
    array = xr.DataArray(values, {"sample": list("abcdefg"), "gene": genes}).chunk({"sample": 3, "gene": 5})
    groups = pd.DataFrame(values.T, genes).groupby(level=0, sort=False)
    expected = groups.sum(min_count=1) if how == "sum" else groups.agg(how)
    for data in (
        open_dataset(array, duplicate_genes=how),
        ingest(array, tmp_path / "s", duplicate_genes=how),
    ):
        assert list(data["gene"].values) == list(expected.index)
        np.testing.assert_allclose(data.expression.values, expected.T, rtol=1e-13)


def test_a_store_keeps_its_source_through_the_door(write, tmp_path):
    ingest(write(TABLE), tmp_path / "s.zarr")
    data = open_dataset(tmp_path / "s.zarr", sample_sheet=write("sample,class\na,t\n", "sheet.csv"))
    assert source_of(open_dataset(data).expression) is source_of(data.expression) is not None
    assert source_of(open_dataset(data.expression).expression) is not None
    assert open_dataset(data).attrs["source"] == str(tmp_path / "s.zarr")


def test_xarray_objects_with_other_names():
    counts = xr.Dataset(
        {"n": (("probe", "cell"), [[1, 2], [3, 4], [5, 6]]), "kind": ("cell", ["t", "n"])}, {"cell": [7, 8]}
    )
    data = open_dataset(counts, dtype="float32")
    assert data.expression.chunks is not None
    assert data.expression.dtype == np.float32
    assert data.expression.values.tolist() == [[1, 3, 5], [2, 4, 6]]
    assert (list(data["sample"].values), list(data.kind.values)) == (["7", "8"], ["t", "n"])


def test_a_url_is_read():
    with fsspec.open("memory://readers/table.gz", "wb") as file:
        file.write(gzip.compress(TABLE.encode()))
    assert open_dataset("memory://readers/table.gz").expression.values.tolist() == [[1, 3], [2, 4]]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_read(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(
        target=(tmp_path / "pipe").write_bytes, args=[gzip.compress(TABLE.encode())], daemon=True
    ).start()
    assert open_dataset(tmp_path / "pipe").expression.values.tolist() == [[1, 3], [2, 4]]


def test_a_large_file_is_spooled_until_exit(write, tmp_path):
    (tmp_path / "tmp").mkdir()
    script = (
        "import os, sys, fair_dask; from fair_dask.store import spool; spool.IN_MEMORY_BYTES = 0;"
        "print(fair_dask.open_dataset(sys.argv[1]).expression.values.sum(), len(os.listdir(sys.argv[2])))"
    )
    environment = {**os.environ, "TMPDIR": str(tmp_path / "tmp")}
    said = subprocess.check_output(
        [sys.executable, "-c", script, write(TABLE), tmp_path / "tmp"], env=environment
    )
    assert said.split() == [b"10.0", b"1"]
    assert not list((tmp_path / "tmp").iterdir())


@pytest.fixture
def tenx(write):
    """Write a 10x folder of 9 genes and 14 cells, with its entries shuffled. Returns the true matrix."""

    def save(prefix="", genes="features.tsv", turned=False, change=lambda text: text):
        random = np.random.default_rng(0)
        counts = random.poisson(0.8, (14, 9))
        matrix = counts if turned else counts.T
        entries = [f"{i + 1} {j + 1} {matrix[i, j]}\n" for i, j in random.permutation(np.argwhere(matrix))]
        top = "%%MatrixMarket matrix coordinate integer general\n%\n"
        top += f"{len(matrix)} {len(matrix.T)} {len(entries)}\n"
        write(gzip.compress(change(top + "".join(entries)).encode()), f"run/{prefix}matrix.mtx.gz")
        write("".join(f"E{n}\tSYM{n // 2}\n" for n in range(9)), f"run/{prefix}{genes}")
        write("".join(f"c{n}\n" for n in range(14)), f"run/{prefix}barcodes.tsv")
        return counts

    return save


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize(
    ("source", "layout"),
    [
        ("run", {}),
        ("run/GSM1_matrix.mtx.gz", {"prefix": "GSM1_", "genes": "genes.tsv"}),
        ("run", {"turned": True}),
    ],
)
def test_10x(request, tenx, tmp_path, source, layout, on_disk):
    if on_disk:
        request.getfixturevalue("small_buffers")
    counts = tenx(**layout)
    for data in (open_dataset(tmp_path / source), ingest(tmp_path / source, tmp_path / "s.zarr")):
        assert np.array_equal(data.expression.values, counts)
        assert np.array_equal(data.expression[3:11, 2:5].values, counts[3:11, 2:5])
        assert (data["gene"].values[3], data.gene_symbol.values[3]) == ("E3", "SYM1")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text.rsplit("\n", 3)[0], "the file ends after"),
        (lambda text: text + "10 1 1\n", "outside the matrix"),
        (lambda text: text + "1 1\n", "has 2 cells"),
        (lambda text: text.replace("\n9 14 ", "\n9000000000 14000000000 "), "line 3"),
        (lambda text: text.replace("general", "symmetric"), "line 1"),
    ],
)
def test_a_bad_10x_matrix_is_refused(tenx, tmp_path, change, cause):
    tenx(change=change)
    with pytest.raises(InputError, match=cause):
        open_dataset(tmp_path / "run")


def test_what_is_not_there_is_named(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        open_dataset(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="is a folder"):
        open_dataset(tmp_path)


def test_none_means_the_default_of_every_keyword(write, tmp_path):
    path = write(TABLE)
    keywords = dict.fromkeys(list(inspect.signature(open_dataset).parameters)[1:])
    assert open_dataset(path, **keywords).equals(open_dataset(path))
    assert ingest(path, tmp_path / "s.zarr", **keywords).equals(open_dataset(path))


def test_the_name_column_may_be_given_as_a_number(write):
    data = open_dataset(write("x,id,a,b\nu,7,1,2\nv,9,3,4\n"), name_column=2, genes_in="rows")
    assert list(data["gene"].values) == ["7", "9"]
