"""The paper's fixed splits, against its tables and against the R packages HiDimDA and pamr."""

import numpy as np
import pandas as pd
import pytest

import fair_dask

TRAIN, TEST = {"split": "train"}, {"split": "test"}


@pytest.fixture(scope="module")
def stores(shared_data, tmp_path_factory):
    folder, tidy = tmp_path_factory.mktemp("stores"), shared_data / "tidy"

    def store(name):
        if not (folder / name).exists():
            fair_dask.ingest(
                tidy / f"{name}.csv.gz", folder / name, sample_sheet=tidy / f"{name}_samples.csv"
            )
        return folder / name

    return store


@pytest.mark.parametrize(
    ("name", "standardize", "size", "expected"),
    [
        ("leukemia", True, 11, (11, 1, 1)),
        ("leukemia", True, None, (9, 0, 1)),
        ("lung", True, 31, (31, 0, 7)),
        ("lung", True, None, (54, 0, 4)),
        ("prostate", False, 2, (2, 10, 9)),
        ("prostate", False, None, (24, 7, 4)),
        ("prostate", True, 2, (2, 11, 2)),
        ("prostate", True, None, (18, 7, 1)),
    ],
)
def test_fair_genes_and_errors(cli, stores, tmp_path, name, standardize, size, expected):
    flags = ["--standardize-samples"] * standardize + (["--n-features", size] if size else [])
    common = [stores(name), "--label", "class", "--json", "--where"]
    fitted = cli("fit", *common, "split=train", "--out", tmp_path / "m", "--no-report", *flags).json
    tested = cli("predict", tmp_path / "m", *common, "split=test", "--out", tmp_path / "p.csv").json
    assert (fitted["n_features"], fitted["train_errors"], tested["errors"]) == expected


def test_gene_lists_equal_hidimda(cli, stores, shared_data, tmp_path):
    reference = pd.read_csv(shared_data / "reference" / "hidimda_fair.csv")
    assert len(reference) == 6
    for row in reference.itertuples():
        flags = ["--standardize-samples"] * row.standardize_samples
        out = ["--out", tmp_path / str(row.Index), "--no-report", "--json"]
        fitted = cli(
            "fit", stores(row.dataset), "--label", "class", "--where", "split=train", *out, *flags
        ).json
        assert (fitted["n_features"], fitted["genes"]) == (row.n_features, row.genes.split())


def _nsc(data, threshold, standardize):
    where = TRAIN if "split" in data.coords else None
    return fair_dask.fit(
        data, "class", method="nsc", threshold=threshold, where=where, standardize_samples=standardize
    )


@pytest.mark.parametrize("name", ["leukemia", "lung", "prostate", "srbct"])
def test_nsc_path_equals_pamr(stores, shared_data, name):
    data = fair_dask.open_dataset(stores(name)).load()
    path = pd.read_csv(shared_data / "reference" / "pamr_path.csv").query("dataset == @name")
    assert len(path) == 58
    for row in path.itertuples():
        model = _nsc(data, row.threshold, row.standardize_samples)
        assert (model.n_features, model.train_errors) == (row.n_features, row.train_errors), row
        if "split" in data.coords:
            assert model.predict(data, label="class", where=TEST).attrs["errors"] == row.test_errors, row


def test_nsc_probabilities_equal_pamr(stores, shared_data):
    reference = pd.read_csv(shared_data / "reference" / "pamr_posterior.csv")
    assert reference["dataset"].nunique() > 1
    for name, rows in reference.groupby("dataset"):
        data = fair_dask.open_dataset(stores(name))
        found = _nsc(data, 3, True).predict(data)["probability"].to_series()
        keys = list(zip(rows["sample"], rows["class"], strict=True))
        np.testing.assert_allclose(found.loc[keys], rows["probability"], atol=1e-8, rtol=0)
