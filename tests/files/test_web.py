"""Whatever is read from disk is read from a web server, or else refused for the right reason."""

import gc
import gzip
import pickle

import numpy as np
import pytest
import xarray as xr

from fair_dask import DamagedDataError, InputError, ingest, open_dataset
from fair_dask.engine import chunking
from fair_dask.files.folders import folder_at
from fair_dask.readers.containers.array_address import opened_hdf5
from fair_dask.readers.gene_lists import read_gene_list
from fair_dask.readers.text import streams
from tests.files.web_server import site  # noqa: F401
from tests.readers.test_changed_files import CHANGED, REVERSED, SAVERS
from tests.readers.test_hdf5_formats import GCTX, cell_ranger, saved
from tests.readers.test_r_data import matrix, rds
from tests.store.cohorts import assert_same, cohort

# ruff: noqa: F811
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SIGNATURE = "key=a%2Fb%3D%7e&signature=hidden"
TABLE = b"gene,a,b\nTP53,1,2\nEGFR,3,4\n"
SHARDS = {"expression": {"chunks": (4, 4), "shards": (8, 8)}}
WRITERS = {
    **{name: SAVERS[name] for name in ("h5ad-csr", "netcdf3", "netcdf4", "zarr2", "anndata-zarr", "ours")},
    "sharded": lambda data, path: data.to_zarr(path, encoding=SHARDS),
    "cell ranger": lambda _, path: saved(path, cell_ranger()),
    "gctx": lambda _, path: saved(path, GCTX),
    "rds": lambda _, path: path.write_bytes(gzip.compress(rds(matrix()))),
    "xlsx": lambda data, path: data.expression.to_pandas().to_excel(path, engine="openpyxl"),
    "parquet": lambda data, path: data.expression.to_pandas().to_parquet(path),
}


@pytest.fixture
def table(site):
    (site.folder / "t.csv").write_bytes(TABLE)
    return site.url("t.csv")


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_with_and_without_ranges_and_signature(site, name):
    WRITERS[name](cohort(), site.folder / name)
    expected = open_dataset(site.folder / name).compute()
    for site.heeds_ranges, site.query in ((True, SIGNATURE), (False, "")):
        xr.testing.assert_equal(open_dataset(site.url(name)).compute(), expected)


@pytest.mark.parametrize("has_index", [True, False])
def test_a_10x_folder(site, has_index):
    site.has_index = has_index
    run = site.folder / "run"
    run.mkdir()
    (run / "matrix.mtx").write_text("%%MatrixMarket matrix coordinate integer general\n2 3 1\n2 1 7\n")
    (run / "genes.tsv").write_text("ENSG1\tTP53\nENSG2\tMYC\n")
    (run / "barcodes.tsv.gz").write_bytes(gzip.compress(b"AAAC-1\nAAAG-1\nAAAT-1\n"))
    for name in ("run", "run/matrix.mtx"):
        assert_same(open_dataset(site.url(name)), open_dataset(run))


def test_a_signed_sheet_and_gene_list(site, table):
    (site.folder / "sheet").write_text("sample,class\nb,ill\na,well\n")
    (site.folder / "genes").write_text("TP53\nEGFR\n")
    site.query = SIGNATURE
    data = open_dataset(site.url("t.csv"), sample_sheet=site.url("sheet"))
    assert list(data["class"].values) == ["well", "ill"]
    assert read_gene_list(site.url("genes"), {}) == ["TP53", "EGFR"]


def test_no_signature_is_saved(site, table, cli):
    (site.folder / "other.csv").write_bytes(TABLE.replace(b"a,b", b"c,d"))
    site.query = SIGNATURE
    for store, names in (("one", ["t.csv"]), ("two", ["t.csv", "other.csv"])):
        data = ingest([site.url(name) for name in names], site.folder / store)
        assert "hidden" not in str(data.to_dict()) + (site.folder / store / "zarr.json").read_text()
    about = cli("info", site.url("one"), "--json").json
    assert about["source"] == site.url("one").partition("?")[0]
    assert about["format_version"] == 1


def test_a_container_travels_with_its_signature_and_never_shows_it(site):
    SAVERS["h5ad"](cohort(), site.folder / "data")
    site.query = SIGNATURE
    data = open_dataset(site.url("data"))
    assert_same(pickle.loads(pickle.dumps(data)), cohort())
    assert "hidden" not in f"{data.attrs} {data.expression.encoding}"
    site.query = "renewed"
    with pytest.raises(InputError, match="may have expired") as refusal:
        data.compute()
    assert "hidden" not in str(refusal.value)


@pytest.mark.parametrize(
    ("status", "expected"), [(403, "denied .HTTP 403"), (404, "does not exist"), (202, "answered HTTP 202")]
)
def test_a_refusal_is_named(site, table, status, expected):
    site.failures = [status] * 100
    with pytest.raises(InputError, match=expected):
        open_dataset(table)


def test_an_outage_is_retried_but_not_for_ever(site, table):
    site.failures = [503] * 5
    with pytest.raises(InputError, match="after 3 tries: HTTP 503"):
        open_dataset(table)
    assert site.requests == 3
    assert open_dataset(table).expression.shape == (2, 2)


def test_a_transfer_that_is_cut_between_lines(site, table, caplog):
    first_row = TABLE.index(b"EGFR")
    site.cuts = [first_row]
    assert open_dataset(table).expression.shape == (2, 2)
    for site.tells_length_on in (("GET", "HEAD"), ("HEAD",)):
        site.cuts = [first_row] * 3
        with pytest.raises(InputError, match="cut short"):
            open_dataset(table)
    site.tells_length_on = ()
    site.heeds_ranges = False
    site.cuts = []
    open_dataset(table)
    assert "a cut transfer would not show" in caplog.text


def test_a_page_is_refused_but_a_table_that_is_called_one_is_not(site, table):
    site.content_type = "text/html"
    (site.folder / "login").write_text("<h1>Sign in</h1>\nTP53\n")
    with pytest.raises(InputError, match="is a web page"):
        read_gene_list(site.url("login"), {})
    assert open_dataset(table).expression.shape == (2, 2)


def test_another_range_is_refused(site, table):
    site.shift = 1
    with pytest.raises(InputError, match="other bytes than were asked for"):
        open_dataset(table)


@pytest.mark.parametrize("heeds_ranges", [True, False])
def test_a_file_that_is_replaced(site, heeds_ranges):
    site.heeds_ranges = heeds_ranges
    SAVERS["netcdf3"](cohort(), site.folder / "data")
    data = open_dataset(site.url("data"))
    SAVERS["netcdf3"](REVERSED, site.folder / "data")
    with pytest.raises(DamagedDataError, match=CHANGED):
        data.compute()
    assert_same(open_dataset(site.url("data")), REVERSED)


def test_zarr_that_cannot_be_listed_and_a_link_as_output(site, table):
    cohort().to_zarr(site.folder / "data", consolidated=False)
    with pytest.raises(InputError, match="without consolidated metadata"):
        open_dataset(site.url("data"))
    with pytest.raises(InputError, match="Cannot write to the web server"):
        ingest(table, site.url("new.zarr"))


def test_a_large_table_is_not_downloaded(site, monkeypatch):
    monkeypatch.setattr(streams, "_MOST_DOWNLOADED_BYTES", 0)
    file = site.folder / "t.csv.gz"
    cohort(100, 300).expression.to_pandas().to_csv(file)
    assert_same(open_dataset(site.url(file.name)), open_dataset(file))
    assert site.downloads == 0
    assert site.sent < 1.05 * file.stat().st_size


@pytest.mark.parametrize("dims", [("sample", "gene"), ("gene", "sample")])
@pytest.mark.parametrize(
    "layout",
    [
        {"engine": "scipy"},
        {"engine": "h5netcdf"},
        {"engine": "h5netcdf", "encoding": {"expression": {"chunksizes": (20, 100)}}},
    ],
)
def test_a_pass_fetches_a_file_about_once(site, monkeypatch, dims, layout):
    monkeypatch.setattr(chunking, "_SIDE", 500)
    monkeypatch.setattr(chunking, "TILE_VALUES", 500**2)
    data = cohort(1000, 1000).drop_vars("class")
    data.transpose(*dims).to_netcdf(site.folder / "data", **layout)
    opened = open_dataset(site.url("data")).expression
    site.sent = 0
    site.requests = 0
    np.testing.assert_array_equal(opened, data.expression)
    assert opened.data.npartitions > 3
    assert site.sent < 1.3 * data.expression.nbytes
    assert site.requests < 150


def test_no_other_thread_collects_garbage_while_h5py_may_wait_for_it(site):
    place = folder_at(site.url(saved(site.folder / "data", GCTX).name))
    with opened_hdf5(place):
        with pytest.raises(KeyError), opened_hdf5(place) as root:
            root["absent"]
        assert not gc.isenabled()
    assert gc.isenabled()


def test_without_ranges_all_passes_share_one_download(site, small_chunks):
    site.heeds_ranges = False
    SAVERS["h5ad"](cohort(), site.folder / "data")
    data = open_dataset(site.url("data"))
    assert_same(data, cohort())
    assert_same(data, cohort())
    assert site.downloads == 1
