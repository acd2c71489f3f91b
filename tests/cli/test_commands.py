"""fit, predict and evaluate as a user meets them: files, messages and exit codes."""

import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fair_dask
from fair_dask.cli.main import COMMANDS
from fair_dask.store.dataset import write_store
from tests import plain


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, y = plain.cohort(0, n=30, p=40, signal=2)
    annotations = {
        "one": ["A"] * 30,
        "lonely": ["A"] * 29 + ["B"],
        "gaps": ["", "NA", "n/a", *y[3:]],
        "cases": ["a", *y[1:]],
        "spaces": [f"{label} " if i % 2 else label for i, label in enumerate(y)],
        "doses": ["10", "2"] * 15,
        "half": ["x", "y"] * 15,
    }
    write_store(plain.dataset(x, y, **annotations), "data.zarr")
    return "data.zarr"


def test_fit_saves_a_gene_table_and_predict_writes_a_row_per_sample(cli, store):
    shown = cli("fit", store, "--label", "class", "--out", "model")
    table, model = pd.read_csv("model/genes.csv"), fair_dask.load_model("model")
    assert list(table) == ["gene", "t", "p", "q", "mean_A", "mean_B", "weight", "rank", "selected"]
    assert table["rank"].tolist() == list(range(1, 41))
    assert table.query("selected")["gene"].tolist() == model.genes
    assert model.genes[0] in shown.out
    assert shown.err == ""
    found = cli(
        "predict", "model", store, "--out", "p.csv", "--label", "class", "--where", "half=x", "--json"
    )
    rows = pd.read_csv("p.csv")
    assert list(rows) == ["sample", "class", "score", "probability_A", "probability_B", "true_class", "flag"]
    assert found.json["n_samples"] == len(rows) == 15
    assert found.json["errors"] == (rows["class"] != rows["true_class"]).sum()
    assert ((rows["score"] > 0) == (rows["class"] == "A")).all()


@pytest.mark.parametrize("command", ["fit", "evaluate"])
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--label one", "only one class, 'A'"),
        ("--label lonely", "only one sample of class 'B'"),
        ("--label nope", "'gaps'"),
        ("--label cases", "differ only in how they are written"),
        ("--label class --classes A,C", "No chosen sample has the class 'C'"),
        ("--label class --where half=z", "Its values are 'x', 'y'"),
        ("--label class --where half", "expected COL=VALUE"),
        ("--label class --n-features 0", "at least 1"),
        ("--label class --n-features 41", "more than the 40 genes"),
        ("--label class --n-features many", "one of criterion, cv"),
        ("--label class --n-features 3 --t-threshold 2", "Give only one"),
        ("--label class --threshold 2", "use --t-threshold"),
        ("--label class --priors 1,2,3", "2 positive numbers"),
        ("--label class --seed -1", "--seed"),
        ("--label class --clip 3,1", "LOW below HIGH"),
        ("--label class --group gaps", "no group: 's0', 's1', 's2'"),
    ],
)
def test_a_mistake_exits_with_2_and_leaves_nothing(cli, store, tmp_path, command, flags, message):
    assert message in cli(command, store, "--out", "out", *flags.split(), status=2).err
    assert [path.name for path in tmp_path.iterdir()] == [store]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--train-fraction 0.1", "leaves 1 of the 10 samples of class 'A' for training"),
        ("--train-fraction 0.99", "for testing"),
        ("--train-fraction 60", "between 0 and 1"),
        ("--splits 0", "at least 1"),
        ("--methods fair,svm", "no method 'svm'"),
        ("--scheme leave-one-group-out", "needs --group"),
        ("--scheme kfold --splits 3", "is for --scheme random"),
        ("--group class", "spans several groups"),
    ],
)
def test_a_bad_design_is_refused(cli, store, tmp_path, flags, message):
    assert message in cli("evaluate", store, "--label", "class", "--out", "out", *flags.split(), status=2).err
    assert not (tmp_path / "out").exists()


def test_labels_are_tidied_and_unlabelled_samples_counted(cli, store):
    def fit(label):
        return cli("fit", store, "--label", label, "--out", label, "--json", "--no-report")

    gaps = fit("gaps")
    assert "Left out 3 unlabelled samples" in gaps.err
    assert gaps.json["n_samples"] == 27
    assert fit("spaces").json == fit("class").json
    assert fit("doses").json["classes"] == ["2", "10"]


def test_predict_names_missing_genes_and_foreign_labels(cli, store, tmp_path):
    genes = cli("fit", store, "--label", "class", "--out", "model", "--json", "--no-report").json["genes"]
    write_store(fair_dask.open_dataset(store).drop_sel(gene=genes[0]), "less.zarr")
    assert f"needs: '{genes[0]}'" in cli("predict", "model", "less.zarr", "--out", "p.csv", status=2).err
    assert (
        "model's classes are"
        in cli("predict", "model", store, "--out", "p.csv", "--label", "half", status=2).err
    )
    assert not (tmp_path / "p.csv").exists()


def test_nothing_is_overwritten_unasked(cli, store):
    fit = ("fit", store, "--label", "class", "--out", "model", "--no-report", "--n-features")
    cli(*fit, 3)
    assert "--overwrite" in cli(*fit, 4, status=2).err
    cli(*fit, 99, "--overwrite", status=2)
    assert fair_dask.load_model("model").n_features == 3
    cli(*fit, 4, "--overwrite")
    assert fair_dask.load_model("model").n_features == 4


@pytest.mark.parametrize("method", ["fair", "ir", "nsc", "fair-lda"])
@pytest.mark.parametrize("classes", ["AB", "ABC"])
def test_a_model_comes_back_whole(tmp_path, method, classes):
    data = plain.dataset(*plain.cohort(1, classes=classes))
    model = fair_dask.fit(data, "class", method=method, priors="observed", calibrate=True)
    model.save(tmp_path / "m", report=False)
    loaded = fair_dask.load_model(tmp_path / "m")
    xr.testing.assert_identical(loaded.predict(data), model.predict(data))
    xr.testing.assert_identical(loaded.statistics, model.statistics)
    assert (loaded.options, loaded.tuned, repr(loaded)) == (model.options, model.tuned, repr(model))


def test_a_damaged_or_newer_model_is_refused(cli, store, tmp_path):
    cli("fit", store, "--label", "class", "--out", "model", "--no-report")
    record, arrays = tmp_path / "model" / "model.json", tmp_path / "model" / "arrays.npz"
    text, packed = record.read_bytes(), arrays.read_bytes()
    for file, content, message in [
        (arrays, packed[:-9], "checksum"),
        (record, text.replace(b'"g1"', b'"g2"'), "checksum"),
        (record, text[:99], "damaged"),
        (record, json.dumps(json.loads(text) | {"format_version": 99}).encode(), "newer release"),
    ]:
        file.write_bytes(content)
        assert message in cli("predict", "model", store, "--out", "p.csv", status=2).err
        record.write_bytes(text)
        arrays.write_bytes(packed)


def test_names_never_become_formulas(cli, tmp_path):
    x, y = plain.cohort(0, p=5)
    genes = ["=1+1", "+cmd|x", "-2+3", "@SUM(A1)", "007"]
    data = plain.dataset(x, np.where(y == "A", "=A", "-1")).assign_coords(gene=np.array(genes, object))
    write_store(data, tmp_path / "s")
    cli("fit", tmp_path / "s", "--label", "class", "--out", tmp_path / "m", "--no-report")
    cli("predict", tmp_path / "m", tmp_path / "s", "--out", tmp_path / "p.csv")
    written = pd.read_csv(tmp_path / "m" / "genes.csv", dtype=str)["gene"]
    assert set(written) == {"'=1+1", "'+cmd|x", "'-2+3", "'@SUM(A1)", "007"}
    assert set(pd.read_csv(tmp_path / "p.csv", dtype=str)["class"]) == {"'=A", "-1"}
    assert fair_dask.load_model(tmp_path / "m").all_genes == genes


def test_evaluate_writes_its_folder(cli, store):
    shown = cli("evaluate", store, "--label", "gaps", "--out", "out", "--splits", 4, "--json")
    rows, results = pd.read_csv("out/splits.csv"), xr.open_zarr("out/results.zarr")
    assert list(rows)[:6] == ["method", "train_fraction", "split", "n_features", "test_errors", "n_test"]
    assert results["is_train"].sizes == {"train_fraction": 3, "split": 4, "sample": 27}
    np.testing.assert_array_equal(rows["test_errors"], results["test_errors"].values.ravel())
    assert shown.json["summary"][0]["error"] == pytest.approx(rows["error"][:4].mean())


def test_help_has_examples_and_imports_nothing_heavy():
    code = """if True:
        import contextlib, sys
        from fair_dask.cli.main import COMMANDS, main
        for command in [[], *([name] for name in COMMANDS)]:
            with contextlib.suppress(SystemExit):
                main([*command, "--help"])
        assert not {"numpy", "xarray", "dask", "zarr"} & set(sys.modules)
    """
    shown = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert shown.count("examples:") == shown.count("usage:") == len(COMMANDS) + 1


def test_long_and_foreign_class_names_print_in_any_locale(tmp_path):
    x, y = plain.cohort(0, n=12, p=5)
    write_store(plain.dataset(x, np.where(y == "A", "naïve", "treated " * 9 + "twice")), tmp_path / "d.zarr")
    command = [sys.executable, "-m", "fair_dask", "fit", "d.zarr", "--label=class", "--out=m", "--no-report"]
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    shown = subprocess.run(command, cwd=tmp_path, env=ascii_only, capture_output=True, text=True, check=True)
    assert "mean na\\xefve" in shown.stdout
    assert "mean treated tre...ated twice" in shown.stdout


def test_predictions_never_replace_an_input(cli, store, tmp_path):
    cli("fit", store, "--label", "class", "--out", "model", "--no-report")
    (tmp_path / "in.csv").write_text("kept")
    for inputs in (["in.csv"], [store, "--sample-sheet", "in.csv"]):
        assert (
            "is an input"
            in cli("predict", "model", *inputs, "--out", "./in.csv", "--overwrite", status=2).err
        )
    assert (tmp_path / "in.csv").read_text() == "kept"
