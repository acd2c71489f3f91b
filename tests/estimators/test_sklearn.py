"""The estimators among scikit-learn's tools."""

import os
import pickle
import subprocess
import sys

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import sklearn
import xarray as xr
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, StratifiedKFold, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from fair_dask import FAIRClassifier, InputError, NearestShrunkenCentroids

MAIN = [FAIRClassifier(), NearestShrunkenCentroids(), FAIRClassifier(method="ir")]
OTHERS = [
    FAIRClassifier(method="fair-lda"),
    FAIRClassifier(method="fair-panel", max_features=3),
    *(FAIRClassifier(size) for size in (5, "cv", "hc", "fdr")),
    NearestShrunkenCentroids(0.5, calibrate=True),
]


@pytest.mark.parametrize(
    "estimator", [*MAIN, *(pytest.param(e, marks=pytest.mark.heavy) for e in OTHERS)], ids=repr
)
def test_check_estimator(estimator):
    results = estimator_checks.check_estimator(estimator, on_skip=None)
    assert len(results) > 50
    assert {r["check_name"] for r in results if r["status"] != "passed"} <= {"check_array_api_input"}


@pytest.mark.heavy
def test_the_check_that_needs_a_setting_before_scipy_is_imported():
    code = """
import fair_dask
from sklearn.utils.estimator_checks import estimator_checks_generator
for estimator in fair_dask.FAIRClassifier(), fair_dask.NearestShrunkenCentroids():
    for instance, check in estimator_checks_generator(estimator):
        if check.func.__name__ == "check_array_api_input":
            check(instance)
            print("passed")
"""
    environment = {**os.environ, "SCIPY_ARRAY_API": "1"}
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, encoding="utf-8"
    )
    assert (done.returncode, done.stdout.split()) == (0, ["passed"] * 2), done.stderr


@pytest.mark.filterwarnings("ignore:X .* feature names")
@pytest.mark.parametrize("estimator", [FAIRClassifier(2), NearestShrunkenCentroids(0.1)], ids=repr)
@pytest.mark.parametrize(
    "check",
    [
        "check_dataframe_column_names_consistency",
        "check_get_feature_names_out_error",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
    ],
)
def test_the_checks_that_scikit_learn_runs_only_on_its_own(estimator, check):
    getattr(estimator_checks, check)(type(estimator).__name__, estimator)


def test_a_pipeline_passes_the_selected_genes_on(table, y):
    pipeline = make_pipeline(StandardScaler(), FAIRClassifier(3), LogisticRegression())
    pipeline.set_output(transform="pandas").fit(table, y)
    assert pipeline[-1].feature_names_in_.tolist() == ["g3", "g17", "g31"]
    assert pipeline[:-1].transform(table).index.equals(table.index)
    assert pipeline.score(table, y) > 0.9


@pytest.mark.parametrize(
    "wrap",
    [
        lambda table: table,
        lambda table: da.from_array(table.to_numpy(), (20, 15)),
        lambda table: xr.DataArray(table, dims=("sample", "gene")).chunk(20),
    ],
    ids=["pandas", "dask", "xarray"],
)
def test_cross_validation_and_grid_search(table, y, wrap):
    folds, x = StratifiedKFold(3), table.to_numpy()
    by_hand = [FAIRClassifier(2).fit(x[a], y[a]).score(x[b], y[b]) for a, b in folds.split(x, y)]
    assert cross_val_score(FAIRClassifier(2), wrap(table), y, cv=folds).tolist() == by_hand
    search = GridSearchCV(
        NearestShrunkenCentroids(),
        {"threshold": [100.0, 1.0]},
        scoring="roc_auc",
        cv=folds,
        error_score="raise",
    ).fit(wrap(table), y)
    assert search.best_params_ == {"threshold": 1.0}
    assert search.cv_results_["mean_test_score"][0] == 0.5 and search.best_score_ > 0.9


def test_groups_are_routed_to_the_inner_folds(table, y):
    with sklearn.config_context(enable_metadata_routing=True):
        estimator = FAIRClassifier("cv").set_fit_request(groups=True)
        options = {"cv": GroupKFold(2), "error_score": "raise"}
        found = cross_validate(estimator, table, y, params={"groups": np.arange(48) // 4}, **options)
        assert found["test_score"].min() > 0.7
        with pytest.raises(InputError, match="only 1 groups"):
            cross_validate(estimator, table, y, params={"groups": np.arange(48) // 24}, **options)


def test_a_pickle_holds_the_model_and_not_the_data():
    x = da.from_array(np.random.default_rng(0).normal(size=(4000, 200)), (1000, 100))
    fitted = FAIRClassifier(5).fit(x, np.arange(4000) % 2)
    expected = fitted.decision_function(x).compute()
    packed = pickle.dumps(fitted)
    assert len(packed) < x.nbytes / 100 and b"dask.array" not in packed
    np.testing.assert_array_equal(pickle.loads(packed).decision_function(x), expected)
    assert clone(fitted).get_params() == fitted.get_params() and not hasattr(clone(fitted), "model_")


def test_fitting_again_forgets_the_old_names(table, y):
    estimator = FAIRClassifier(1).fit(table, y).fit(table.to_numpy()[:, :5], y)
    assert estimator.get_feature_names_out().tolist() == estimator.model_.genes == ["x3"]


def test_more_features_than_genes_and_an_unmet_threshold_only_warn(table, y, caplog):
    assert FAIRClassifier(100).fit(table, y).get_support().all()
    assert FAIRClassifier(t_threshold=99).fit(table, y).get_support().sum() == 1
    assert "more than the 40 genes" in caplog.text and "best gene is used alone" in caplog.text


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (FAIRClassifier(method="nsc"), "method must be one of"),
        (FAIRClassifier(0), "at least 1"),
        (FAIRClassifier(3, method="ir"), "does not apply to ir"),
        (NearestShrunkenCentroids(-1), "at least 0"),
        (NearestShrunkenCentroids(priors=np.ones(3)), "2 positive numbers"),
    ],
)
def test_bad_parameters_are_refused_by_fit(table, y, estimator, message):
    with pytest.raises(InputError, match=message):
        estimator.fit(table, y)


@pytest.mark.parametrize(
    "pair",
    [
        (False, True),
        (-1, 1),
        (2, 10),
        (1.0, 2.0),
        ("10", "2"),
        ("A", "a"),
        ("a", "a "),
        ("1", "1.0"),
        ("NA", "x"),
    ],
)
@pytest.mark.parametrize("container", [np.array, list, pd.Series, pd.Categorical, da.from_array])
def test_labels_keep_their_type(table, pair, container):
    labels = np.array(pair * 24)
    fitted = FAIRClassifier(3).fit(table, container(labels))
    assert fitted.classes_.tolist() == list(pair) and len(set(fitted.model_.classes)) == 2
    predicted = fitted.predict(table)
    assert type(predicted.tolist()[0]) is type(pair[0]) and (predicted == labels).mean() > 0.9
    np.testing.assert_array_equal(fitted.decision_function(table) > 0, predicted == pair[1])


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["a", "b"] * 23 + ["", "a"], "no label for 1 of"),
        (["a", "b"] * 23 + [None, np.nan], "no label for 2 of"),
        ([0, 1] * 23 + [np.nan, 1], "contains NaN"),
        (["a", "b"] * 23 + ["c", "a"], "only one sample of class 'c'"),
        (["a"] * 48, "only one class"),
        (["a", "b"] * 20, "48 and 40"),
    ],
)
def test_bad_labels_are_refused(table, labels, message):
    with pytest.raises(ValueError, match=message):
        FAIRClassifier().fit(table, labels)
