import logging
import pickle
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from fair_dask.engine.blocks import source_of
from fair_dask.engine.chunking import spans
from fair_dask.errors import DamagedDataError, InputError
from fair_dask.readers.containers import dense_source
from fair_dask.readers.containers.array_address import ArrayAddress
from fair_dask.readers.containers.opening import is_container, open_container
from fair_dask.readers.options import ReadOptions
from fair_dask.store.dataset import open_store, write_store
from tests.store.cohorts import assert_same, cohort

pytestmark = [pytest.mark.usefixtures("small_chunks"), pytest.mark.filterwarnings("ignore::UserWarning")]

SAVERS = {
    "zarr2": lambda data, path, **how: data.to_zarr(path, zarr_format=2, **how),
    "zarr3": lambda data, path, **how: data.to_zarr(path, zarr_format=3, **how),
    "netcdf4": lambda data, path, **how: data.to_netcdf(path, engine="h5netcdf", **how),
    "netcdf3": lambda data, path, **how: data.to_netcdf(path, engine="scipy", **how),
}
every_format = pytest.mark.parametrize("save", SAVERS.values(), ids=SAVERS)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


@every_format
@pytest.mark.parametrize("dtype", ["float32", "int16"])
def test_other_names_and_genes_in_rows(path, save, dtype):
    data = cohort(dtype=dtype).assign_coords(
        symbol=("gene", [f"É{j}" for j in range(17)]),
        day=("sample", pd.date_range("2020-01-01", periods=23)),
        treated=("sample", np.arange(23) > 0),
    )
    data["age"] = ("sample", np.arange(23))
    save(data.rename(expression="counts", sample="patient_id", gene="Probes").transpose(), path)
    assert is_container(path)
    opened = open_container(path)
    assert_same(opened, data)
    assert opened.expression.dtype == dtype
    assert list(opened["age"].values) == list(range(23))
    first = {name: opened[name].values[0] for name in ("gene_symbol", "class", "day", "treated")}
    assert first == {"gene_symbol": "É0", "class": "a", "day": "2020-01-01 00:00:00", "treated": False}
    source = pickle.loads(pickle.dumps(source_of(opened.expression)))
    np.testing.assert_array_equal(source.read(slice(3, 9), slice(2, 5)), data.expression[3:9, 2:5])


@every_format
@pytest.mark.parametrize(
    "encoding",
    [
        {"_FillValue": -999.0},
        {"dtype": "int16", "_FillValue": -32768, "scale_factor": 0.25, "add_offset": 8.0},
    ],
)
def test_fill_values_and_scales_are_applied(path, save, encoding):
    data = cohort().round()
    data.expression[2, 3], data.expression[0, 0] = np.nan, 0
    save(data, path, encoding={"expression": encoding})
    assert_same(open_container(path), data)


@every_format
@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning", "ignore:invalid value:RuntimeWarning")
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "int16", "_FillValue": 0},
        {"dtype": "int16", "_FillValue": 0, "scale_factor": 0.01, "add_offset": -5.0},
        {"dtype": "int8", "_Unsigned": "true", "_FillValue": -1, "scale_factor": 0.5},
        {"dtype": "uint8", "_Unsigned": "false", "_FillValue": 127, "add_offset": 50.0},
        {"dtype": "int64", "_FillValue": -(2**63) + 2},
        {"dtype": "float32", "_FillValue": None, "missing_value": -999.9},
    ],
)
def test_packed_values_are_those_that_xarray_reads(path, save, encoding):
    if save is SAVERS["netcdf3"] and encoding["dtype"] in ("uint8", "int64"):
        pytest.skip("NetCDF 3 lacks the type")
    data = cohort(2, 3).copy(data={"expression": [[1, 2, np.nan], [4, 100, 6]]})
    save(data, path, encoding={"expression": encoding})
    expected = xr.load_dataset(path, engine="zarr" if path.is_dir() else None).expression.values
    assert np.isnan(expected).sum() == 1
    np.testing.assert_allclose(open_container(path).expression, expected, rtol=1e-6)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT"])
@pytest.mark.parametrize("unlimited", [[], ["sample"]])
@pytest.mark.parametrize("labelled", [True, False])
def test_netcdf3_in_every_layout(path, form, unlimited, labelled):
    data = cohort(dtype="int16").assign_attrs(title="a study", sizes=[1.5, 2])
    written = data if labelled else data.drop_vars(["sample", "class"])
    written.to_netcdf(path, engine="scipy", format=form, unlimited_dims=unlimited)
    opened = open_container(path)
    np.testing.assert_array_equal(opened.expression, data.expression, strict=True)
    assert opened["sample"].values[-1] == ("s22" if labelled else "22")
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(DamagedDataError, match="cut short"):
        open_container(path)


def test_other_matrices_beside_expression_are_named(path, caplog):
    cohort().assign(counts=cohort().expression * 2).to_zarr(path)
    with caplog.at_level(logging.INFO, "fair_dask"):
        assert_same(open_container(path), cohort())
    assert "`variable` chooses another matrix: 'counts'" in caplog.text


@pytest.mark.parametrize(("version", "dtype"), list(product([2, 3], ["float64", "int32"])))
def test_zeros_stay_zeros_even_in_chunks_left_unwritten(path, version, dtype):
    values = cohort(dtype=dtype).expression.values
    values[:10] = 0
    group = zarr.open_group(path, zarr_format=version)
    for name, data, dims in [
        ("expression", values, ["sample", "gene"]),
        ("sample", np.arange(23), ["sample"]),
        ("class", np.arange(23) % 2, ["sample"]),
    ]:
        named = {"attributes": {"_ARRAY_DIMENSIONS": dims}} if version == 2 else {"dimension_names": dims}
        group.create_array(name, data=data, chunks=(5,) * data.ndim, fill_value=0, **named)
    assert not (path / "expression" / ("0.0" if version == 2 else "c/0/0")).exists()
    opened = open_container(path)
    np.testing.assert_array_equal(opened.expression, values)
    assert list(opened["class"].values[:2]) == [0, 1]
    assert (opened["sample"].values[0], opened["gene"].values[0]) == ("0", "0")


@pytest.mark.parametrize("version", [2, 3])
def test_stale_consolidated_metadata_hides_nothing(path, version):
    data = cohort()
    data.isel(sample=slice(10)).to_zarr(path, zarr_format=version, consolidated=True)
    summary = path / (".zmetadata" if version == 2 else "zarr.json")
    stale, old = summary.read_bytes(), source_of(open_container(path).expression).token
    data.isel(sample=slice(10, None)).to_zarr(path, append_dim="sample")
    summary.write_bytes(stale)
    assert_same(open_container(path), data)
    assert source_of(open_container(path).expression).token != old


@pytest.mark.parametrize(
    ("encoding", "tile"),
    [
        ({"chunks": (1, 17)}, (2, 17)),
        ({"chunks": (12, 1)}, (12, 3)),
        ({"chunks": (2, 3)}, (6, 6)),
        ({"chunks": (2, 3), "shards": (12, 9)}, (6, 6)),
    ],
)
def test_small_chunks_are_grouped_into_tiles(path, encoding, tile):
    cohort().to_zarr(path, encoding={"expression": encoding})
    opened = open_container(path)
    assert source_of(opened.expression).tile_shape == tile
    write_store(opened, path.with_name("ours"))
    assert_same(open_store(path.with_name("ours")), cohort())


def test_a_huge_chunk_is_decoded_once(path, monkeypatch):
    monkeypatch.setattr(dense_source, "_HUGE_CHUNK_VALUES", 100)
    reads, read = [], ArrayAddress.read
    monkeypatch.setattr(ArrayAddress, "read", lambda *arguments: reads.append(1) or read(*arguments))
    cohort().to_zarr(path, encoding={"expression": {"chunks": (23, 17)}})
    source = source_of(open_container(path).expression)
    tiles = list(product(*map(spans, source.shape, source.tile_shape)))
    with ThreadPoolExecutor(3) as pool:
        for tile, values in zip(tiles, pool.map(lambda tile: source.read(*tile), tiles), strict=True):
            np.testing.assert_array_equal(values, cohort().expression[tile])
    assert (len(tiles), len(reads)) == (12, 1)


@pytest.mark.parametrize(
    ("chunks", "noted"), [((1, 9000), True), ((9000, 1), True), ((9000, 9000), True), ((1000, 2000), False)]
)
def test_a_note_says_when_rechunking_pays(path, monkeypatch, caplog, chunks, noted):
    monkeypatch.undo()
    zarr.open_group(path).create_array(
        "expression", shape=(9000, 9000), chunks=chunks, dtype="f4", dimension_names=["sample", "gene"]
    )
    with caplog.at_level(logging.INFO, "fair_dask"):
        open_container(path)
    assert ("rechunking pays" in caplog.text) == noted


@every_format
def test_ambiguity_names_the_option_that_settles_it(path, save):
    data = cohort().rename(expression="raw", sample="x", gene="y")
    save(data.assign(scaled=data["raw"] * 2), path)
    with pytest.raises(InputError, match="`variable`: 'raw', 'scaled'"):
        open_container(path)
    with pytest.raises(InputError, match="genes_in=\"rows\" if it is 'x'"):
        open_container(path, ReadOptions(variable="scaled"))
    with pytest.raises(InputError, match="`layer` is for AnnData"):
        open_container(path, ReadOptions(layer="scaled"))
    assert_same(open_container(path, ReadOptions(variable="scaled", genes_in="columns")), cohort() * 2)


def test_a_broken_foreign_chunk_is_an_error(path):
    cohort().to_zarr(path, encoding={"expression": {"chunks": (6, 6)}})
    (path / "expression/c/1/0").write_bytes(b"broken")
    with pytest.raises(DamagedDataError, match=r"\[6:12, 0:6\] of expression"):
        open_container(path).load()


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_without_names_is_refused(path, version):
    zarr.open_group(path, zarr_format=version).create_array("x", data=np.ones((3, 3)))
    for place in (path, path / "x"):
        with pytest.raises(InputError, match="without names"):
            open_container(place)


def test_other_things_are_not_containers(tmp_path):
    (tmp_path / "text.h5ad").write_text("CDF,a\ng,1\n", encoding="utf-8")
    assert not any(map(is_container, [tmp_path, tmp_path / "text.h5ad", tmp_path / "absent", 3]))
