"""What the commands print for a panel, several sizes and many classes."""

import pandas as pd
import pytest
from sklearn.metrics import f1_score

import fair_dask
from fair_dask.store.dataset import write_store
from tests import plain

DATA = ("data.zarr", "--label", "class")


@pytest.fixture(autouse=True)
def store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, y = plain.cohort(0, n=240, p=30, signal=2, classes="ABCDEFGHIJKL")
    write_store(plain.dataset(x, [f"=t\x07{name}" for name in y]), "data.zarr")


def test_another_method_points_to_the_panel_and_predict_stays_short(cli):
    shown = cli("fit", *DATA, "--method", "ir", "--out", "model", "--no-report")
    assert "--method fair-panel" in shown.err
    assert shown.out.startswith("ir: 12 classes of ")
    assert "By class, on the training samples" in shown.out
    assert "separates" not in pd.read_csv("model/genes.csv")
    shown, rows = cli("predict", "model", *DATA, "--out", "p.csv"), pd.read_csv("p.csv")
    counts = rows["class"].value_counts()
    assert f"and {counts[5:].sum()} in {len(counts) - 5} other classes" in shown.out
    assert f"macro F1 {f1_score(rows['true_class'], rows['class'], average='macro'):.2f}" in shown.out
    assert "\x07" not in shown.out


def test_a_panel_shows_its_roles_and_its_curve(cli):
    fit = ("fit", *DATA, "--method", "fair-panel", "--n-features", 3, "--out", "model", "--no-report")
    shown, first = cli(*fit), pd.read_csv("model/genes.csv").iloc[0]
    assert "fair-panel" not in shown.err
    assert "By class, cross-validated" in shown.out
    assert f"{first['substitute_1']} ({first['substitute_1_correlation']:.2f})" in shown.out
    assert "\x07" not in shown.out
    assert first["separates"].startswith("'=t")
    assert first["high_in"].startswith("'=t")
    record, model = cli(*fit, "--overwrite", "--json").json, fair_dask.load_model("model")
    assert record["tuning_curve"] == model.tuning_curve().to_dict("records")
    assert record["cross_validated"]
    assert record["macro_f1"] == model.by_class()["f1"].mean()
    assert record["confused_pairs"] == model.confused_pairs().to_dict("records")


def test_several_sizes_print_few_differences(cli, monkeypatch):
    monkeypatch.setattr("fair_dask.report.evaluation_page.evaluation_page", repr)
    sizes = ("--methods", "fair-panel", "--n-features", "1,2,3,4", "--splits", 2, "--train-fraction", 0.6)
    shown = cli("evaluate", *DATA, *sizes, "--out", "out").out
    assert shown.startswith("12 classes: 240 samples")
    assert shown.count(" - fair-panel:") == 3
    assert "and 3 more in the report" in shown
    assert "macro_f1" not in pd.read_csv("out/summary.csv")
    record = cli("evaluate", *DATA, *sizes, "--out", "again", "--json").json
    f1 = pd.DataFrame(record["by_class"]).groupby("method")["f1"].mean()
    assert {row["method"]: row["macro_f1"] for row in record["summary"]} == pytest.approx(f1.to_dict())
    assert len(record["comparisons"]) == 6
