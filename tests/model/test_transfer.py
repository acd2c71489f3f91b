"""A model on data whose genes are spelled otherwise, or are partly absent."""

import json

import anndata
import numpy as np
import pandas as pd
import pytest

import fair_dask
from fair_dask import InputError
from fair_dask.store.dataset import write_store
from tests import plain

X, Y = plain.cohort(0, n=60, p=12, signal=2)
IDS = [f"ENSG{j:011}" for j in range(12)]
SYMBOLS = [f"Sym{j}" for j in range(12)]


def named(names, **annotations):
    columns = {title: ("gene", np.array(values, object)) for title, values in annotations.items()}
    return plain.dataset(X, Y).assign_coords(gene=np.array(names, object), **columns)


def chances(model, data, **options):
    return model.predict(data, **options)["probability"].values


@pytest.mark.parametrize(
    ("old", "new", "how"),
    [
        (named(IDS), named([f"{name}.7" for name in IDS]), "without Ensembl versions"),
        (
            named([f"{name}.1" for name in IDS]),
            named([f"{name}.2" for name in IDS]),
            "without Ensembl versions",
        ),
        (named(SYMBOLS), named([name.upper() for name in SYMBOLS]), "another letter case"),
        (named(IDS, gene_symbol=SYMBOLS), named(SYMBOLS), "the model's gene_symbol and the data's name"),
        (named(SYMBOLS), named(IDS, symbol=SYMBOLS), "the model's name and the data's"),
        (named(SYMBOLS, gene_ids=IDS), named([f"{name}.3" for name in IDS]), "the model's gene_ids"),
        (named(IDS), named(SYMBOLS, gene_ids=IDS), "the data's gene_ids"),
        (named(SYMBOLS), named([f"{name}|{j}" for j, name in enumerate(SYMBOLS)]), "first half"),
    ],
)
def test_other_spellings_are_matched_and_said(old, new, how, caplog, tmp_path):
    fair_dask.fit(old, "class", method="ir", standardize_samples=True).save(tmp_path / "m", report=False)
    model = fair_dask.load_model(tmp_path / "m")
    np.testing.assert_allclose(chances(model, new.isel(gene=slice(None, None, -1))), chances(model, old))
    assert "Matched 12 of the model's 12 genes: 0 by name, 12 " in caplog.text and how in caplog.text


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (named(["dl", "Dl", *SYMBOLS[2:]]), named(["DL", "other", *SYMBOLS[2:]])),
        (named(IDS, gene_symbol=["TWO", "TWO", *SYMBOLS[2:]]), named(["TWO", "other", *SYMBOLS[2:]])),
        (named(SYMBOLS), named(IDS, gene_symbol=["Sym0", "Sym0", *SYMBOLS[2:]])),
        (named(SYMBOLS, entrez_id=[str(j) for j in range(12)]), named([str(j) for j in range(12)])),
    ],
)
def test_a_doubtful_spelling_is_refused_with_names_from_both_sides(old, new):
    with pytest.raises(InputError, match="The data lacks") as refusal:
        fair_dask.fit(old, "class", method="ir").predict(new)
    assert all(repr(str(side["gene"].values[0])) in str(refusal.value) for side in (old, new))


@pytest.fixture(scope="module")
def counts():
    random, first = np.random.default_rng(0), np.arange(80) % 2 == 0
    levels = np.exp(random.normal(3, 1.5, 3000)) * np.where(first[:, None] & (np.arange(3000) < 30), 2, 1)
    values = random.poisson(levels * random.uniform(0.5, 2, (80, 1))).astype(float)
    values[:, -1] = 0
    return plain.dataset(values, np.where(first, "A", "B"))


@pytest.mark.parametrize(
    "options",
    [
        {"log_cpm": True},
        {"log2": 1, "standardize_samples": True},
        {"log_cpm": True, "standardize_samples": True},
    ],
    ids=str,
)
def test_genes_that_the_rule_does_not_use_may_be_absent(counts, options, caplog):
    model = fair_dask.fit(counts, "class", n_features=10, **options)
    scores = model.predict(counts)["score"].values
    found = model.predict(counts.isel(gene=slice(2000)))["score"].values
    assert np.abs(found - scores).mean() < 0.1 * np.abs(scores).mean()
    assert "lacks 1,000 of the 3,000 training genes" in caplog.text
    with pytest.raises(InputError, match=r"too much to normalise.*skip_transforms"):
        model.predict(counts.isel(gene=slice(40)))


def test_a_gene_without_counts_may_be_absent_with_no_change(counts):
    model = fair_dask.fit(counts, "class", n_features=10, log_cpm=True)
    np.testing.assert_allclose(
        model.predict(counts.isel(gene=slice(-1)))["score"], model.predict(counts)["score"]
    )


def test_logs_are_taken_as_they_are_with_skip_transforms(counts, cli, tmp_path):
    model = fair_dask.fit(counts, "class", n_features=10, log_cpm=True)
    logs = np.log2(1 + 1e6 * counts / counts.sum("gene")).sel(gene=model.genes)
    model.save(tmp_path / "m", report=False)
    write_store(logs, tmp_path / "s")
    cli("predict", tmp_path / "m", tmp_path / "s", "--skip-transforms", "--out", tmp_path / "p.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "p.csv")["score"], model.predict(counts)["score"])


@pytest.mark.parametrize("options", [{"method": "ir"}, {"method": "fair", "n_features": 12}])
def test_an_independence_rule_without_a_gene_is_the_one_fitted_without(options):
    data = named(IDS)
    model, fewer = fair_dask.fit(data, "class", **options), data.isel(gene=slice(2, None))
    with pytest.raises(InputError, match="allow_missing=True"):
        model.predict(fewer)
    expected = chances(fair_dask.fit(fewer, "class", method="ir"), fewer)
    np.testing.assert_allclose(chances(model, fewer, allow_missing=True), expected)
    with pytest.raises(InputError, match="lacks 12 of the 12"):
        model.predict(named(SYMBOLS), allow_missing=True)


def test_a_panel_without_a_fifth_of_its_genes_errs_as_a_refit_and_knows_it(tmp_path):
    data = plain.dataset(*plain.cohort(0, n=4000, p=200, classes="ABCD", signal=0.4, factor=1))
    train, test = data.isel(sample=slice(1000)), data.isel(sample=slice(1000, None))
    fair_dask.fit(train, "class", method="fair-panel", n_features=20).save(tmp_path / "m", report=False)
    model = fair_dask.load_model(tmp_path / "m")
    kept = [gene for at, gene in enumerate(model.genes) if at % 5]
    refit = fair_dask.fit(train, "class", method="fair-panel", genes=kept, n_features=16)
    found = model.predict(test.sel(gene=kept), label="class", allow_missing=True)
    error = found.attrs["errors"] / 3000
    assert error == pytest.approx(refit.predict(test, label="class").attrs["errors"] / 3000, abs=0.015)
    assert 1 - found["confidence"].mean() == pytest.approx(error, abs=0.04)
    assert found["confidence"].mean() < model.predict(test)["confidence"].mean()


def test_a_frame_of_predictions_joins_obs(cli, tmp_path):
    adata = anndata.AnnData(X, pd.DataFrame({"class": Y}, [f"cell{60 - i}" for i in range(60)]))
    model = fair_dask.fit(adata, "class")
    joined = adata.obs.join(model.predict_frame(adata))
    assert (joined["predicted"].astype(str) != joined["class"]).sum() == model.train_errors
    np.testing.assert_array_equal(
        joined["confidence"], joined[["probability_A", "probability_B"]].max(axis=1)
    )
    assert not model.predict_frame(adata, probabilities=False).columns.str.startswith("probability").any()
    model.save(tmp_path / "m", report=False)
    adata.write_h5ad(tmp_path / "a.h5ad")
    cli("predict", tmp_path / "m", tmp_path / "a.h5ad", "--no-probabilities", "--out", tmp_path / "p.csv")
    assert list(pd.read_csv(tmp_path / "p.csv"))[:4] == ["sample", "class", "score", "confidence"]


@pytest.mark.parametrize("method", ["fair", "fair-panel"])
def test_an_anonymous_model_holds_no_name_or_value_of_a_sample(cli, tmp_path, method):
    x, y = plain.cohort(1, n=45, p=12, classes="ABC")
    data = plain.dataset(x, y).assign_coords(sample=[f"patient{i}" for i in range(45)])
    write_store(data, tmp_path / "patients.zarr")
    conditions = [f"--where=sample=patient{i}" for i in range(44)]
    for name, flags in (("whole", ()), ("shared", ("--anonymous",))):
        cli(
            "fit",
            tmp_path / "patients.zarr",
            "--label",
            "class",
            "--method",
            method,
            *conditions,
            *flags,
            "--out",
            tmp_path / name,
        )
    assert not any(b"patient" in file.read_bytes() for file in (tmp_path / "shared").iterdir())
    for name, has_values in (("whole", True), ("shared", False)):
        with np.load(tmp_path / name / "arrays.npz") as arrays:
            assert any(np.isin(array, x).any() for array in arrays.values()) == has_values
    whole, shared = (fair_dask.load_model(tmp_path / name) for name in ("whole", "shared"))
    np.testing.assert_array_equal(chances(shared, data), chances(whole, data))
    np.testing.assert_allclose(shared.statistics["t"], whole.statistics["t"])
    assert json.loads((tmp_path / "shared" / "model.json").read_bytes())["preview"]["samples"] == []
