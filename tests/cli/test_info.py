import numpy as np

from fair_dask.store.dataset import write_store
from tests.store.cohorts import cohort


def test_info_on_a_store(tmp_path, cli, small_chunks):
    data = cohort(60, dtype="float32").assign_coords(age=("sample", np.arange(60)))
    data["class"].values[0] = "NA"
    write_store(data, tmp_path / "s")
    about = cli("info", tmp_path / "s", "--json", "--verify").json
    assert (about["n_samples"], about["n_genes"], about["dtype"], about["chunks"]) == (
        60,
        17,
        "float32",
        [6, 6],
    )
    assert about["annotations"]["class"] == {"n_distinct": 2, "n_unlabelled": 1, "counts": {"a": 29, "b": 30}}
    assert about["bytes_stored"] == sum(p.stat().st_size for p in (tmp_path / "s").rglob("*") if p.is_file())
    text = cli("info", tmp_path / "s").out
    for expected in ("60 samples × 17 genes", "a 29, b 30, unlabelled 1", "60 different values", "4.08 kB"):
        assert expected in text


def test_info_on_other_data(tmp_path, cli):
    (tmp_path / "m.csv").write_text("gene,s1,s2\ng1,1,2\ng2,3,4\ng3,5,6\n", encoding="utf-8")
    about = cli("info", tmp_path / "m.csv", "--json").json
    assert (about["n_samples"], about["n_genes"], about["format_version"]) == (2, 3, None)
    cohort().to_netcdf(tmp_path / "m.nc")
    assert "every value can be read" in cli("info", tmp_path / "m.nc", "--verify").out
    assert "absent" in cli("info", tmp_path / "absent", status=2).err
