import pytest

from fair_dask.engine import chunking, derived_sources
from fair_dask.readers.containers import sparse_source
from fair_dask.store import sparse_source as sparse_store
from fair_dask.store import write_matrix, write_sparse


@pytest.fixture
def small_chunks(monkeypatch):
    """Chunks of about 6 × 6, so that a tiny matrix has many."""
    monkeypatch.setattr(chunking, "_SIDE", 6)
    for module in (chunking, derived_sources, sparse_source, sparse_store):
        monkeypatch.setattr(module, "TILE_VALUES", 36)
    for module in (chunking, derived_sources, write_matrix, write_sparse):
        monkeypatch.setattr(module, "BAND_BYTES", 640)
    monkeypatch.setattr(sparse_source, "_BATCH_VALUES", 30)
    monkeypatch.setattr(write_sparse, "_CHUNK_VALUES", 16)
