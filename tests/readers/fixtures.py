import pytest

from fair_dask.data.opening import open_dataset
from fair_dask.errors import InputError


@pytest.fixture
def write(tmp_path):
    def save(content, name="matrix.txt"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def read(write):
    """Open a matrix, and a sheet, that are given by their content."""

    def open_it(content, sheet=None, name="matrix.txt", **options):
        return open_dataset(write(content, name), sample_sheet=sheet and write(sheet, "sheet.txt"), **options)

    return open_it


@pytest.fixture
def refusal(read):
    """The message with which a matrix is refused."""

    def message(*arguments, **options):
        with pytest.raises(InputError) as caught:
            read(*arguments, **options)
        return str(caught.value)

    return message


@pytest.fixture
def notes(caplog):
    caplog.set_level("INFO", "fair_dask")
    return caplog


@pytest.fixture
def small_buffers(monkeypatch):
    """Make a small file take the path of a huge one: many blocks, and values on disk."""
    monkeypatch.setattr("fair_dask.readers.text.lines.BLOCK_BYTES", 200)
    monkeypatch.setattr("fair_dask.readers.text.lines._PIECE_BYTES", 37)
    monkeypatch.setattr("fair_dask.readers.formats.table._SAMPLE_LINES", 12)
    monkeypatch.setattr("fair_dask.readers.formats.mtx.TILE_VALUES", 20)
    monkeypatch.setattr("fair_dask.store.spool.IN_MEMORY_BYTES", 100)
