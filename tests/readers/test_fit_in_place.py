import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from fair_dask.store.dataset import write_store
from tests.store.cohorts import cohort


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_container_gives_the_fit_of_a_store(tmp_path, cli, small_chunks):
    data = cohort(30, 20).clip(min=0)
    data.expression[::2, :3] += 25
    write_store(data, tmp_path / "store")
    obs = pd.DataFrame({"class": data["class"].values}, data["sample"].values)
    for name, layout in [("csr", sparse.csr_matrix), ("csc", sparse.csc_matrix), ("dense", np.asarray)]:
        cells = anndata.AnnData(layout(data.expression.values), obs, pd.DataFrame(index=data["gene"].values))
        cells.write_h5ad(tmp_path / name)
    data.transpose().to_zarr(
        tmp_path / "by_gene", zarr_format=2, encoding={"expression": {"chunks": (1, 30)}}
    )

    def fit(name, status=0):
        out = tmp_path / f"model-{name}-{status}"
        return cli(
            "fit", tmp_path / name, "--label", "class", "--out", out, "--no-report", "--json", status=status
        )

    expected = fit("store").json
    for name in ("csr", "csc", "dense", "by_gene"):
        found = fit(name).json
        assert (found["genes"], found["train_errors"]) == (expected["genes"], expected["train_errors"])
    (tmp_path / "store/expression/c/1/1").unlink()
    assert "expression/c/1/1" in fit("store", status=2).err
