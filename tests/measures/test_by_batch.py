"""Errors by batch and effects by batch equal those counted plainly."""

import numpy as np
import pandas as pd
import pytest

import fair_dask
from fair_dask.kernels.moments import Moments
from fair_dask.measures.cautions import cautions
from fair_dask.measures.replication import replication
from tests.batches.pooled import cohort

SPLITS = {"methods": "ir", "splits": 5, "train_fraction": 0.6, "batch_key": "study"}


def test_errors_by_batch_equal_those_counted_from_the_predictions():
    data = cohort(0, classes="ABC", signal=0.4)
    data = data.isel(sample=((data["study"] != "study0") | (data["class"] == "A")).to_numpy())
    results = fair_dask.evaluate(data, "class", **SPLITS)
    rows = results[["predicted", "is_train"]].to_dataframe().query("not is_train")
    wrong = results["class"].to_numpy()[rows["predicted"]] != rows["label"]
    balanced = wrong.groupby([rows["batch"], rows["label"]]).mean().groupby("batch").mean()
    table = results.by_batch().loc["ir", 0.6]
    assert table["count"].to_dict() == rows["batch"].value_counts().to_dict()
    assert table["n_classes"].tolist() == [1, 3, 3, 3]
    np.testing.assert_allclose(table["error"], wrong.groupby(rows["batch"]).mean())
    np.testing.assert_allclose(table["balanced_error"], balanced)
    expected = [results.summary()["balanced_error"].item(), balanced[1:].mean(), 3]
    np.testing.assert_allclose(results.within_batches().iloc[0], expected)
    pd.testing.assert_frame_equal(results.sel(rule="ir").by_batch(), results.by_batch())


@pytest.mark.parametrize(("skew", "is_helped"), [(0.8, True), (0.0, False)])
def test_a_rule_that_only_knows_the_batch_gets_a_caution_if_that_helps(skew, is_helped):
    results = fair_dask.evaluate(cohort(1, n=200, p=10, signal=0, skew=skew), "class", **SPLITS)
    results["predicted"][:] = np.arange(200) // 50 % 2
    assert results.within_batches()["within_batches"].item() == pytest.approx(0.5)
    assert any("within batches" in note for note in cautions(results)) == is_helped


def test_groups_stand_for_batches_only_if_each_is_left_out():
    options = {"methods": "ir", "group": "study"}
    results = fair_dask.evaluate(cohort(0), "class", scheme="leave-one-group-out", **options)
    np.testing.assert_allclose(sorted(results.by_batch()["error"]), np.sort(results["error"], axis=None))
    with pytest.raises(fair_dask.InputError, match=r"no batches.*batch_key"):
        fair_dask.evaluate(cohort(0), "class", scheme="kfold", folds=2, **options).by_batch()


def _moments(counts, means):
    """Of one gene with a variance of 4."""
    counts = np.array(counts)[..., None]
    return Moments(counts, np.array(means, float)[..., None], 0.0 * counts, 4.0 * np.maximum(counts - 1, 0))


def test_an_effect_is_the_highest_class_against_the_rest_in_pooled_sds():
    by_batch = _moments([[4, 5, 12], [2, 9, 0], [6, 0, 6]], [[0, 9, 4], [3, 1, 0], [1, 0, 1]])
    found = replication(_moments([12, 14, 18], [1, 5, 1]), by_batch)
    np.testing.assert_allclose(found.effects[:, 0], [3, -1, np.nan])
    assert found.is_imprecise[:2, 0].tolist() == [False, True]
    assert (found.classes, found.overall, found.n_agreeing, found.n_compared) == (1, 2, 1, 2)


def test_of_two_classes_it_is_the_first_against_the_second():
    found = replication(_moments([5, 5], [1, 5]), _moments([[5, 5]], [[1, 5]]))
    assert (found.effects, found.n_agreeing) == (-2, 1)
