"""The estimators, `fit` and the command line make and read the same models."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.base import clone
from sklearn.metrics import get_scorer

import fair_dask
from fair_dask import FAIRClassifier, InputError, NearestShrunkenCentroids


@pytest.fixture
def cohort(table, y):
    return fair_dask.open_dataset(
        xr.DataArray(table, dims=("sample", "gene")).assign_coords(kind=("sample", y))
    )


@pytest.mark.parametrize("method", ["fair", "fair-cv", "fair-lda", "fair-panel", "ir", "nsc"])
def test_an_estimator_is_the_model_of_fit(cohort, table, y, method):
    groups = np.arange(48) // 4
    model = fair_dask.fit(cohort, y, method=method, group=groups, calibrate=True, log2=1, seed=3)
    kind = NearestShrunkenCentroids if method == "nsc" else FAIRClassifier
    estimator = clone(kind.from_model(model)).fit(table, y, groups=groups)
    assert (estimator.random_state, estimator.log2) == (3, 1)
    assert estimator.model_.genes == model.genes and estimator.model_.options == model.options
    expected = model.predict(cohort)
    np.testing.assert_allclose(estimator.predict_proba(table), expected["probability"])
    np.testing.assert_allclose(estimator.decision_function(table), -expected["score"])


def test_the_command_line_reads_an_estimators_model(cli, tmp_path, table):
    fitted = FAIRClassifier(3).fit(table, [0, 1] * 24)
    fitted.model_.save(tmp_path / "model", report=False)
    table.iloc[:, ::-1].to_csv(tmp_path / "new.csv")
    cli("predict", tmp_path / "model", tmp_path / "new.csv", "--out", tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv")["class"].tolist() == fitted.predict(table).tolist()
    assert FAIRClassifier.from_model(tmp_path / "model").classes_.tolist() == ["0", "1"]
    again = FAIRClassifier.from_model(tmp_path / "model", classes=[1, 0])
    assert again.predict(table).tolist() == fitted.predict(table).tolist()
    with pytest.raises(InputError, match="classes are '0', '1', not '1', '2'"):
        FAIRClassifier.from_model(tmp_path / "model", classes=[1, 2])
    with pytest.raises(InputError, match="Use FAIRClassifier"):
        NearestShrunkenCentroids.from_model(tmp_path / "model")


def test_an_estimator_reads_the_command_lines_model(cli, tmp_path, cohort, table, y):
    fair_dask.ingest(cohort, tmp_path / "store")
    order = ("--classes", "tumour,healthy", "--priors", "0.2,0.8")
    cli("fit", tmp_path / "store", "--label", "kind", *order, "--out", tmp_path / "model")
    fitted = FAIRClassifier.from_model(tmp_path / "model")
    assert fitted.classes_.tolist() == ["healthy", "tumour"] and fitted.priors == [0.8, 0.2]
    assert get_scorer("roc_auc")(fitted, table, y) > 0.9


def test_classes_in_any_order_come_out_sorted(cohort, table):
    model = fair_dask.fit(cohort, list("abc") * 16, classes=list("bca"), n_features=4)
    fitted, expected = FAIRClassifier.from_model(model), model.predict(cohort)
    np.testing.assert_array_equal(fitted.predict(table), expected["predicted"])
    np.testing.assert_allclose(fitted.predict_proba(table), expected["probability"].sortby("class"))


def test_a_model_of_unnamed_genes_asks_for_no_names(table, y):
    model = FAIRClassifier(3).fit(table.to_numpy(), y).model_
    assert not hasattr(FAIRClassifier.from_model(model), "feature_names_in_")
