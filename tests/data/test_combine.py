import anndata
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from fair_dask.data.combine import append_samples, combine
from fair_dask.engine.blocks import source_of
from fair_dask.errors import DamagedDataError, InputError
from fair_dask.readers.containers.opening import open_container
from fair_dask.store.dataset import open_store, write_store
from tests.store.cohorts import assert_same, cohort, names_in

pytestmark = pytest.mark.usefixtures("small_chunks")


def as_sparse(data):
    obs, var = (pd.DataFrame(index=data[dim].values) for dim in ("sample", "gene"))
    return open_container(anndata.AnnData(sparse.csr_matrix(data.expression.values), obs, var))


@given(data=st.data())
def test_combining_equals_a_join_by_name(tmp_path, data):
    parts, tables = [], []
    for number in range(data.draw(st.integers(1, 3))):
        dtype = data.draw(st.sampled_from(["int16", "float32", "float64"]))
        order = data.draw(st.permutations([0, *data.draw(st.sets(st.integers(1, 16)))]))
        part = cohort(data.draw(st.integers(1, 14)), seed=number, dtype=dtype, prefix=f"b{number}-")
        part = part.isel(gene=list(order))
        tables.append(part.expression.to_pandas())
        write_store(part, tmp_path / f"{number}", overwrite=True)
        parts.append(data.draw(st.sampled_from([part, open_store(tmp_path / f"{number}"), as_sparse(part)])))
    expected = pd.concat(tables, join="outer")
    combined = combine(parts)
    write_store(combined, tmp_path / "all", overwrite=True)
    for found in (combined, open_store(tmp_path / "all")):
        table = found.expression.to_pandas()
        assert (list(table.index), sorted(table.columns)) == (list(expected.index), sorted(expected.columns))
        np.testing.assert_array_equal(table[expected.columns], expected)


def test_annotations_batches_and_the_note(caplog):
    first = cohort(2, 3).assign_coords(
        {"class": ("sample", [1.0, np.nan]), "gene_symbol": ("gene", ["A", "", "C"])}
    )
    second = cohort(1, 4, prefix="t").assign_coords(
        {"class": ("sample", ["1"]), "age": ("sample", [7]), "gene_symbol": ("gene", list("WXYZ"))}
    )
    combined = combine([first.assign_attrs(source="in/a.csv"), second.assign_attrs(source="in/b.csv")])
    assert list(combined["batch"].values) == ["a.csv", "a.csv", "b.csv"]
    assert list(combined["class"].values) == ["1", "", "1"]
    assert list(combined["age"].values) == ["", "", "7"]
    assert list(combined["gene_symbol"].values) == ["A", "X", "C", "Z"]
    assert "1 of 4 genes are not in every input" in caplog.text


def test_sparse_inputs_stay_sparse():
    second = cohort(prefix="t").isel(gene=slice(None, None, -1))
    assert source_of(combine([as_sparse(cohort()), as_sparse(second)]).expression).sparse


def test_what_cannot_be_combined():
    with pytest.raises(InputError, match="sample names are repeated: 's0'"):
        combine([cohort(), cohort(1)])
    with pytest.raises(InputError, match="No gene is in all"):
        combine([cohort(), cohort(2, 1, prefix="t").assign_coords(gene=["TP53"])])


@pytest.mark.parametrize("n_samples", [3, 12, 23])
def test_appending_twice(tmp_path, n_samples):
    parts = [cohort(n_samples), cohort(9, seed=1, prefix="t"), cohort(1, seed=2, prefix="u")]
    write_store(parts[0], tmp_path / "s")
    for name, part in zip(["t.csv", "u.csv"], parts[1:], strict=True):
        append_samples(tmp_path / "s", part.isel(gene=slice(None, None, -1)).assign_attrs(source=name))
    expected = xr.concat(parts, "sample")
    assert_same(open_store(tmp_path / "s"), expected)
    assert_same(xr.open_zarr(tmp_path / "s"), expected)
    assert list(open_store(tmp_path / "s")["batch"].values) == ["s"] * n_samples + ["t.csv"] * 9 + ["u.csv"]
    assert names_in(tmp_path) == ["s"]


def test_appending_does_not_rewrite_whole_chunks(tmp_path):
    write_store(cohort(), tmp_path / "s")
    before = (tmp_path / "s/expression/c/2/2").stat().st_ino
    append_samples(tmp_path / "s", cohort(4, 15, prefix="t"))
    assert (tmp_path / "s/expression/c/2/2").stat().st_ino == before
    assert np.isnan(open_store(tmp_path / "s").expression[23:, 15:]).all()


def test_appending_widens_the_type_and_adds_genes(tmp_path):
    write_store(cohort(dtype="int16"), tmp_path / "s")
    new = cohort(2, 19, prefix="t")
    append_samples(tmp_path / "s", new)
    stored = open_store(tmp_path / "s")
    assert_same(stored.isel(sample=slice(23, None)), new)
    assert np.isnan(stored.expression[:23, 17:]).all()


def test_a_failed_append_changes_nothing(tmp_path):
    write_store(cohort(), tmp_path / "s")
    with pytest.raises(InputError, match="repeated"):
        append_samples(tmp_path / "s", cohort(2))
    with pytest.raises(InputError, match="sample 't0' and gene 'g0' is infinite"):
        append_samples(tmp_path / "s", cohort(1, 1, prefix="t") * np.inf)
    assert_same(open_store(tmp_path / "s"), cohort())
    (tmp_path / "s/expression/c/0/1").write_bytes(b"rot")
    with pytest.raises(DamagedDataError, match="expression/c/0/1"):
        append_samples(tmp_path / "s", cohort(2, prefix="t"))
    assert names_in(tmp_path) == ["s"]


def test_appending_keeps_attributes_and_spares_other_files(tmp_path):
    with pytest.raises(InputError, match="no fair-dask store"):
        append_samples(tmp_path / "s", cohort())
    write_store(cohort(), tmp_path / "s", attrs={"unit": "TPM"})
    append_samples(tmp_path / "s", cohort(2, prefix="t"))
    assert open_store(tmp_path / "s").attrs["unit"] == "TPM"
    (tmp_path / "s/notes.txt").write_bytes(b"mine")
    append_samples(tmp_path / "s", cohort(2, prefix="u"))
    assert (tmp_path / "s/notes.txt").read_bytes() == b"mine"
