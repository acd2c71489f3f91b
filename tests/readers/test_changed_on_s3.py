import pytest

from fair_dask import DamagedDataError, ingest
from fair_dask.files import versions
from fair_dask.readers.containers.opening import open_container
from fair_dask.readers.text.lines import TextFile
from tests.readers.test_changed_files import CHANGED, REVERSED, SAVERS
from tests.store.cohorts import assert_same, cohort
from tests.store.test_s3 import s3, url  # noqa: F401

# ruff: noqa: F811
pytestmark = [pytest.mark.heavy, pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.mark.parametrize(
    ("name", "files_per_request"),
    [("h5ad-csr", 0), ("netcdf3", 0), ("netcdf4", 0), ("zarr3", 0), ("zarr3", 100), ("ours", 0)],
)
def test_a_container_that_is_uploaded_again(s3, url, tmp_path, monkeypatch, name, files_per_request):
    monkeypatch.setattr(versions, "_FILES_LISTED_PER_REQUEST", files_per_request)

    def upload(data, path):
        SAVERS[name](data, path)
        for file in filter(lambda file: file.is_file(), [path, *path.rglob("*")]):
            s3.pipe_file(url + str(file).removeprefix(str(path)), file.read_bytes())

    upload(cohort(), tmp_path / "first")
    opened = open_container(url)
    assert_same(opened, cohort())
    upload(REVERSED, tmp_path / "second")
    with pytest.raises(DamagedDataError, match=CHANGED):
        opened.compute()


def test_a_table_that_is_uploaded_again_while_read(s3, url, tmp_path, monkeypatch):
    s3.pipe_file(url, b"gene,a,b\nTP53,1,2\nEGFR,3,4\n")
    assert ingest(url, tmp_path / "first").expression.shape == (2, 2)
    block = TextFile._block

    def interrupted(text, data):
        s3.pipe_file(url, b"gene,b,a\nTP53,2,1\nEGFR,4,3\n")
        return block(text, data)

    monkeypatch.setattr(TextFile, "_block", interrupted)
    with pytest.raises(DamagedDataError, match=CHANGED):
        ingest(url, tmp_path / "second")
