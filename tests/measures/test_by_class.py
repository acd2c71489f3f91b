from collections import Counter

import numpy as np
import pytest
from sklearn.metrics import f1_score, precision_recall_fscore_support

import fair_dask
from fair_dask.measures.by_class import class_table, macro_f1, pair_table
from fair_dask.measures.sizes import main_pairs
from tests import plain


@pytest.fixture(scope="module")
def data():
    return plain.dataset(*plain.cohort(1, n=80, p=30, signal=0.5, classes="ABCD"))


def assert_as_in_sklearn(table, pairs, truth, predicted):
    expected = precision_recall_fscore_support(truth, predicted, zero_division=np.nan)
    np.testing.assert_allclose(table[["precision", "recall", "f1", "count"]].to_numpy().T, expected)
    assert macro_f1(table) == pytest.approx(f1_score(truth, predicted, average="macro"))
    mistakes = Counter((a, b) for a, b in zip(truth, predicted, strict=True) if a != b)
    assert mistakes
    assert pairs.set_index(["class", "mistaken_for"])["count"].to_dict() == mistakes
    assert pairs["count"].is_monotonic_decreasing
    np.testing.assert_allclose(pairs["share"], pairs["count"] / pairs["class"].map(Counter(truth)))


def test_a_models_tables_are_of_its_training_samples(data):
    model = fair_dask.fit(data, "class", n_features=1)
    predicted = model.predict(data)["predicted"].values
    assert_as_in_sklearn(model.by_class(), model.confused_pairs(), data["class"].values, predicted)
    assert model.by_class().attrs == {"cross_validated": False}
    assert len(model.confused_pairs(2)) == 2
    with pytest.raises(fair_dask.InputError, match="most"):
        model.confused_pairs(-1)


def test_an_evaluations_tables_pool_the_test_samples(data):
    results = fair_dask.evaluate(data, "class", splits=3, train_fraction=(0.4, 0.6))
    own = results.sel(rule="ir", train_fraction=0.4)
    split, sample = np.nonzero(~own["is_train"].values)
    truth, predicted = (
        own["label"].values[sample],
        own["class"].values[own["predicted"].values[split, sample]],
    )
    table, pairs = results.by_class().xs(("ir", 0.4)), results.confused_pairs()
    assert_as_in_sklearn(table, pairs.query("method == 'ir' and train_fraction == 0.4"), truth, predicted)
    assert own.by_class().droplevel([0, 1]).equals(table)


def test_fractional_counts_an_untested_class_and_one_never_predicted():
    confusion = np.array([[4.5, 0, 1.5], [2, 0, 0], [0, 0, 0]])
    table = class_table(confusion, list("abc"))
    expected = [[6, 0.75, 4.5 / 6.5, 0.72], [2, 0, np.nan, 0], [0, np.nan, 0, np.nan]]
    np.testing.assert_allclose(table, expected)
    assert macro_f1(table) == pytest.approx(0.36)
    assert pair_table(confusion, list("abc")).values.tolist() == [["b", "a", 2, 1], ["a", "c", 1.5, 0.25]]
    assert pair_table(np.eye(3), list("abc")).empty


def test_sizes_are_compared_with_their_neighbours_and_their_equals():
    assert main_pairs(["a:100", "a:5", "a:20", "b:5", "b:20"]) == [
        ("a:100", "a:20"),
        ("a:100", "b:20"),
        ("a:5", "a:20"),
        ("a:5", "b:5"),
        ("a:20", "b:20"),
        ("b:5", "b:20"),
    ]
    assert main_pairs(["a", "b", "c"]) == [("a", "b"), ("a", "c"), ("b", "c")]
