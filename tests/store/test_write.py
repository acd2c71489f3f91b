import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from fair_dask.engine.blocks import source_of
from fair_dask.engine.chunking import BAND_BYTES, band_chunks, tile_of
from fair_dask.errors import InputError
from fair_dask.store.dataset import open_store, write_store
from tests.store.cohorts import assert_same, cohort, names_in, stripes_of

pytestmark = pytest.mark.usefixtures("small_chunks")

FORMS = {
    "numpy": lambda data: data,
    "dask": lambda data: data.chunk(sample=5, gene=4),
    "transposed": lambda data: data.transpose(),
    "samples": lambda data: stripes_of(data, "sample", 4),
    "genes": lambda data: stripes_of(data, "gene", 7),
}
every_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


@given(
    shape=st.tuples(st.integers(1, 30), st.integers(1, 30)),
    dtype=st.sampled_from(["float64", "float32", "int16"]),
    form=st.sampled_from(list(FORMS)),
    data=st.data(),
)
def test_any_rectangle_of_any_store_reads_back(tmp_path, shape, dtype, form, data):
    original = cohort(*shape, dtype=dtype)
    write_store(FORMS[form](original), tmp_path / "s", overwrite=True)
    stored = open_store(tmp_path / "s")
    assert_same(stored, original)
    assert stored.expression.dtype == dtype
    source = pickle.loads(pickle.dumps(source_of(stored.expression)))
    rows, columns = (slice(*sorted(data.draw(st.tuples(*[st.integers(0, n)] * 2)))) for n in shape)
    np.testing.assert_array_equal(source.read(rows, columns), original.expression.values[rows, columns])


@every_form
@pytest.mark.parametrize("consolidated", [None, False])
def test_plain_xarray_opens_it_without_warnings(tmp_path, form, consolidated):
    original = cohort()
    original.expression[:12] = 0
    original.expression[12:] = np.nan
    write_store(form(original), tmp_path / "s")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plain = xr.open_zarr(tmp_path / "s", consolidated=consolidated).load()
    assert_same(plain, original)
    assert plain.attrs["fair_dask_format_version"] == 1


def test_annotations_keep_their_names_and_values(tmp_path):
    names = ["a/b", "a_b", "infection status", "Class", "class", "zarr.json", "..", "__x", "größe", "x" * 300]
    samples = pd.DataFrame({name: [f"{i}", "", "007"] for i, name in enumerate(names)}, ["NA", "007", "é"])
    samples = samples.assign(
        gene=["u", "v", "w"],
        expression=[1.5, np.nan, 0],
        flag=[True, False, True],
        kind=pd.Categorical(["x", None, "y"]),
        count=pd.array([1, None, 3], "Int64"),
    )
    genes = pd.DataFrame({"kind": [0, 2]}, ["1-Mar", "TRUE"])
    write_store(cohort(3, 2), tmp_path / "s", finish=lambda *_: (samples, genes))
    stored = open_store(tmp_path / "s")
    for name in [*names, "flag"]:
        assert list(stored[name].values) == list(samples[name])
    assert list(stored["sample"].values) == ["NA", "007", "é"]
    assert list(stored["sample_gene"].values) == ["u", "v", "w"]
    np.testing.assert_array_equal(stored["sample_expression"], [1.5, np.nan, 0])
    assert list(stored["kind"].values) == ["x", "", "y"]
    assert list(stored["count"].values) == ["1", "", "3"]
    assert list(stored["gene_kind"].values) == [0, 2]
    plain = xr.open_zarr(tmp_path / "s").load()
    assert {"Class", "class_2", "flag"} <= set(plain.coords)
    assert list(plain["infection status"].values) == ["2", "", "007"]
    assert list(plain["flag"].values) == [True, False, True]


def test_long_coordinates_span_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr("fair_dask.store.draft._LABELS_PER_CHUNK", 5)
    write_store(cohort(), tmp_path / "s")
    assert_same(open_store(tmp_path / "s"), cohort())
    assert_same(xr.open_zarr(tmp_path / "s"), cohort())


@every_form
@pytest.mark.parametrize(
    ("value", "dtype", "message"),
    [
        (np.inf, None, "is infinite"),
        (-np.inf, "float32", "is infinite"),
        (1e300, "float32", "float32 cannot hold"),
        (0.5, "int32", "int32 cannot hold"),
        (np.nan, "int32", "is missing"),
        (40_000, "int16", "int16 cannot hold"),
        (2.0**63, "int64", "int64 cannot hold"),
    ],
)
def test_a_value_that_cannot_be_stored_is_named(tmp_path, form, value, dtype, message):
    data = cohort().round()
    data.expression[14, 9] = value
    with pytest.raises(InputError, match=f"sample 's14' and gene 'g9' .*{message}"):
        write_store(form(data), tmp_path / "s", dtype=dtype)
    assert names_in(tmp_path) == []


def test_float32_may_round_but_not_erase_the_data(tmp_path):
    data = cohort()
    with pytest.raises(InputError, match="float32 cannot hold"):
        write_store(data * 1e-60, tmp_path / "s", dtype="float32")
    data.expression[0, 0] = 1e-200
    write_store(data, tmp_path / "s", dtype="float32")
    assert_same(open_store(tmp_path / "s"), data.astype("float32"))


@every_form
@pytest.mark.parametrize("shape", [(0, 3), (3, 0)])
def test_an_empty_matrix_is_refused(tmp_path, form, shape):
    with pytest.raises(InputError, match="no samples or no genes"):
        write_store(form(cohort(*shape)), tmp_path / "s")


def test_repeated_names_are_refused(tmp_path):
    with pytest.raises(InputError, match="sample names are repeated: 'x'"):
        write_store(cohort(2).assign_coords(sample=["x", "x"]), tmp_path / "s")


def test_a_store_can_replace_itself_and_gets_a_new_token(tmp_path):
    write_store(cohort(), tmp_path / "s")
    before = open_store(tmp_path / "s")
    write_store(before, tmp_path / "s", overwrite=True, dtype="float32")
    after = open_store(tmp_path / "s")
    assert_same(after, cohort(dtype="float32"))
    assert source_of(after.expression).token != source_of(before.expression).token


@pytest.mark.parametrize("across", [100_000, 450_000, 5_000_000])
def test_wide_streams_fit_in_memory_and_still_give_square_tiles(monkeypatch, across):
    monkeypatch.undo()
    height, width = band_chunks(across, 8)
    assert height * across * 8 <= BAND_BYTES
    assert all(1_500 <= side <= 2_500 for side in tile_of((10_000, across), (height, width)))


def test_workers_write_the_chunks(tmp_path):
    from distributed import Client, get_task_stream

    bad = cohort()
    bad.expression[3, 4] = np.inf
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with Client(processes=False, n_workers=1, protocol="tcp://", **local):
        with get_task_stream() as stream:
            write_store(cohort().chunk(sample=5), tmp_path / "s")
        write_store(open_store(tmp_path / "s"), tmp_path / "copy")
        with pytest.raises(InputError, match="sample 's3' and gene 'g4'"):
            write_store(bad, tmp_path / "bad")
    assert sum("write-chunks" in str(task["key"]) for task in stream.data) == 12
    assert_same(open_store(tmp_path / "copy"), cohort())
    assert names_in(tmp_path) == ["copy", "s"]
