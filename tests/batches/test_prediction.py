"""Rules on adjusted values: in splits, in a saved model, and on batches that are new."""

import numpy as np
import pytest
from scipy import sparse

import fair_dask
from fair_dask.engine.blocks import lazy_expression
from fair_dask.engine.sources import MemorySource
from fair_dask.rules.fitted import parts_of
from tests import plain
from tests.batches import pooled

BOTH = {"batch_key": "study", "covariates": ["age", "sex"]}
METHODS = ["fair", "ir", "nsc", "fair-lda", "fair-cv", "fair-panel"]
BY_STUDY = {"scheme": "leave-one-group-out", "group": "study"}


def with_gaps(data):
    x = data["expression"].values
    x[np.random.default_rng(0).random(x.shape) < 0.02] = np.nan
    x[data["study"].values == "study1", 3:6] = np.nan
    data["age"].values[::17] = ""
    return data


@pytest.mark.parametrize("design", [BY_STUDY, {"splits": 2, "train_fraction": 0.7}])
@pytest.mark.parametrize("gaps", [False, True])
def test_each_split_equals_fit_and_predict(design, gaps):
    data = pooled.cohort(0, p=30, classes="ABC", skew=0.3, scales=[1, 2, 0.5, 1])
    data = with_gaps(data) if gaps else data
    options = {**BOTH, "inner_folds": 3}
    results = fair_dask.evaluate(data.chunk(50), "class", methods=METHODS, **design, **options)
    for method in METHODS:
        own = results.sel(rule=method).isel(train_fraction=0, split=1)
        train = own["is_train"].values
        model = fair_dask.fit(
            data.isel(sample=train), "class", method=method, group=design.get("group"), **options
        )
        test = data.isel(sample=~train)
        true = model.predict(test)["probability"].sel({"class": test["class"].variable})
        assert sorted(model.genes) == sorted(data["gene"].values[own["selected"].values])
        assert -np.log(true.clip(1e-15)).mean() == pytest.approx(own["log_loss"].item(), rel=1e-5)


@pytest.mark.parametrize("layout", ["dense", "gaps", "sparse"])
def test_the_exact_m_is_found_on_the_adjusted_values(layout):
    data = pooled.cohort(0, n=200, p=1500, signal=0.15, scales=[1, 2, 0.5, 1])
    data = with_gaps(data) if layout == "gaps" else data
    x = data["expression"].values
    if layout == "sparse":
        data = data.assign(expression=lazy_expression(MemorySource.of(sparse.csr_array(x))))
    model = fair_dask.fit(data, "class", batch_key="study")
    parts, batch = parts_of(model), np.arange(200) // 50
    z = x * parts.pooled.batches.gains[batch, None] + parts.pooled.effects.shifts[batch]
    z = np.nan_to_num(z - parts.moments.mean[(data["class"].values == "B").astype(int)])
    np.testing.assert_allclose((z**2).sum(axis=0), parts.moments.squares.sum(axis=0))
    t = model.statistics["t"].values
    z = (z / np.linalg.norm(z, axis=0))[:, np.argsort(-abs(t))]
    curve, (n1, n2) = model.tuning_curve(), model.class_sizes
    for m in (model.n_features, 30, 300, 1500):
        total = np.sort(t**2)[-m:].sum()
        value = (
            200
            * (total + m * (n1 - n2) / 200) ** 2
            / (n1 * n2 * (m + total))
            / np.linalg.norm(z[:, :m], 2) ** 2
        )
        assert value * (1 - 1e-9) <= curve["criterion"][m - 1] <= curve["criterion"][model.n_features - 1]
        assert m != model.n_features or value == pytest.approx(curve["criterion"][m - 1])


def test_the_labels_of_test_samples_change_no_prediction():
    data = pooled.cohort(0)
    labels = data["class"].values.copy()
    labels[90:] = labels[90:][::-1]
    first, second = (
        fair_dask.evaluate(data, own, methods="fair,fair-lda", **BY_STUDY, **BOTH)["predicted"].sel(split=3)
        for own in ("class", labels)
    )
    assert (labels != data["class"].values).any()
    np.testing.assert_array_equal(first, second)


def test_a_pure_batch_effect_scores_chance_within_batches():
    data = pooled.cohort(0, n=400, p=200, signal=0, skew=0.7)
    options = {"methods": "fair,fair-lda", "splits": 6, "train_fraction": 0.5, "permutations": 0}
    assert fair_dask.evaluate(data, "class", **options)["balanced_error"].mean() < 0.3
    results = fair_dask.evaluate(data, "class", **options, **BOTH)
    wrong = (results["predicted"] != (results["label"] == "B")).where(~results["is_train"])
    cells = [(results["batch"] == f"study{b}") & (results["label"] == k) for b in range(4) for k in "AB"]
    assert np.mean([wrong.where(cell).mean() for cell in cells]) == pytest.approx(0.5, abs=0.06)
    panel = fair_dask.fit(data, "class", method="fair-panel", n_features=10, priors="equal", **BOTH)
    assert panel.by_class()["recall"].mean() < 0.7


def test_labels_are_shuffled_within_batches():
    data = pooled.cohort(0, skew=0.8, signal=0)
    options = {"methods": "ir", "splits": 3, "train_fraction": 0.8, "permutations": 19}
    assert fair_dask.evaluate(data, "class", **options)["permutation_p"] == 0.05
    assert fair_dask.evaluate(data, "class", batch_key="study", **options)["permutation_p"] > 0.05


def test_hundreds_of_small_batches_cost_little(caplog):
    random, codes = np.random.default_rng(0), np.arange(1200) % 2
    clean = random.normal(size=(1200, 100)) + 0.7 * np.outer(codes, np.arange(100) < 10)
    plates, options = random.permutation(1200) // 4, {"methods": "fair", "scheme": "kfold"}
    least = fair_dask.evaluate(plain.dataset(clean, codes), "class", **options)["error"].mean()
    for sd, most in ((0.1, 0.015), (2, 0.08)):
        data = plain.dataset(clean + sd * random.normal(size=(300, 100))[plates], codes, plate=plates)
        assert fair_dask.evaluate(data, "class", batch_key="plate", **options)["error"].mean() < least + most
    assert "300 of the batches have fewer than 6 samples" in caplog.text
    with pytest.raises(fair_dask.InputError, match="takes at least 6, but these have fewer"):
        fair_dask.evaluate(data, "class", batch_key="plate", group="plate", scheme="leave-one-group-out")


@pytest.fixture(scope="module")
def studies():
    data = pooled.cohort(0, n=320, p=200, skew=0.2, scales=[1, 2, 0.5, 4])
    model = fair_dask.fit(data.isel(sample=slice(240)), "class", method="fair-lda", **BOTH)
    return data, model


def test_a_saved_model_classifies_one_sample_of_a_known_batch(studies, tmp_path):
    data, model = studies
    together = model.predict(data.isel(gene=slice(None, None, -1)), label="class")
    assert pooled.balanced_error(together) < 0.03 and (together["flag"] != "").mean() < 0.03
    for anonymous in (False, True):
        model.save(tmp_path / "model", overwrite=True, report=False, anonymous=anonymous)
        loaded = fair_dask.load_model(tmp_path / "model")
        assert loaded.predict(data.isel(sample=[100]))["score"].item() == pytest.approx(
            together["score"][100]
        )
        np.testing.assert_array_equal(loaded.statistics["t"], model.statistics["t"])


def test_a_new_batch_needs_enough_samples(studies, caplog):
    data, model = studies
    with pytest.raises(fair_dask.InputError, match=r"new to the model and small: 'study3'.*at least 6"):
        model.predict(data.isel(sample=slice(243)))
    with pytest.raises(fair_dask.InputError, match="names no batch, and has 1 sample"):
        model.predict(data.isel(sample=[0]).drop_vars("study"))
    new = data.isel(sample=slice(240, None))
    np.testing.assert_allclose(model.predict(new.drop_vars("study"))["score"], model.predict(new)["score"])
    assert "aligned as one new batch" in caplog.text


def test_the_expected_mix_mends_a_lopsided_batch(studies):
    data, model = studies
    new = data.isel(sample=slice(240, None))
    only_b = new.isel(sample=new["class"].values == "B")
    assert (model.predict(only_b)["predicted"] == "B").mean() < 0.8
    assert (model.predict(only_b, expected_mix=[0, 1])["predicted"] == "B").all()


def test_covariates_at_prediction(studies, caplog):
    data, model = studies
    with pytest.raises(fair_dask.InputError, match="adjusts for 'age', which the data lacks"):
        model.predict(data.drop_vars("age"))
    one = data.isel(sample=[0])
    unknown, empty = (model.predict(one.assign_coords(sex=("sample", [sex]))) for sex in ("other", ""))
    assert unknown["score"] == empty["score"] != model.predict(one)["score"]
    assert (
        "'sex' was never 'other' in training" in caplog.text and "'sex' is missing in 1 sample" in caplog.text
    )
    with pytest.raises(fair_dask.InputError, match="'age' should hold numbers, but also has 'old'"):
        model.predict(one.assign_coords(age=("sample", ["old"])))


def test_a_model_without_batches_is_carried_to_another_platform(tmp_path):
    x, y = plain.cohort(0, n=200, p=300)
    model = fair_dask.fit(plain.dataset(x[:100], y[:100]), "class", method="fair-panel", n_features=20)
    moved = 0.2 * x[100:] + np.random.default_rng(0).normal(7, 2, 300)
    new = plain.dataset(moved, y[100:], platform=["array"] * 100).drop_sel(gene=model.genes[-1:])
    options = {"label": "class", "allow_missing": True}
    assert pooled.balanced_error(model.predict(new, **options)) > 0.3
    found = model.predict(new, batch_key="platform", report=tmp_path / "report.html", **options)
    assert pooled.balanced_error(found) < 0.05 and "scale_warning" not in found.attrs
    linear = new.assign(expression=2 ** new["expression"])
    assert "linear values" in model.predict(linear, batch_key="platform", **options).attrs["scale_warning"]


def test_many_splits_at_once_equal_few_at_a_time():
    data = with_gaps(pooled.cohort(0, p=20))
    options = {"methods": "fair,ir", "splits": 70, "train_fraction": 0.7, **BOTH}
    together, apart = (fair_dask.evaluate(data, "class", batch_size=size, **options) for size in (70, 10))
    np.testing.assert_allclose(together["log_loss"], apart["log_loss"], rtol=1e-7)


def test_annotations_are_found_in_any_letter_case(studies, caplog):
    data, model = studies
    one = data.isel(sample=[0])
    assert model.predict(one.rename(study="Study", age="AGE"))["score"] == model.predict(one)["score"]
    other = fair_dask.fit(pooled.cohort(0, skew=0.8), "CLASS", n_features=5, batch_key="STUDY")
    assert other.options["batch_key"] == "study" and "alone predicts the class" not in caplog.text
