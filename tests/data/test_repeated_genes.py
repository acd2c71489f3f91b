"""Copies of a gene are paired by an identifier, by the order of like lists, or not at all."""

import numpy as np
import pytest
import xarray as xr

import fair_dask
from fair_dask import FAIRClassifier, InputError

LABELS = list("aaabbb")
GENES = {
    101: ("A", [5, 6, 5, 5, 6, 5]),
    202: ("A", [1, 2, 1, 9, 8, 9]),
    303: ("B", [3, 4, 3, 4, 3, 4]),
    404: ("C", [1, 2, 3, 1, 2, 3]),
    505: ("A", [7, 7, 8, 8, 7, 7]),
}


def data(*ids, entrez=False, prefix="s"):
    coords = {"gene": [GENES[n][0] for n in ids], "sample": [f"{prefix}{n}" for n in range(6)]}
    array = xr.DataArray(np.array([GENES[n][1] for n in ids], float).T, coords, ("sample", "gene"))
    return array.assign_coords(entrez_id=("gene", list(ids))) if entrez else array


def errors(model, new):
    return model.predict(new, label=LABELS).attrs["errors"]


@pytest.mark.parametrize("ids", [(303, 202, 101), (202, 101, 303), (202,), (505, 101, 202)])
def test_an_identifier_finds_the_copy(tmp_path, ids):
    fair_dask.fit(data(101, 202, 303, entrez=True), LABELS, n_features=1).save(tmp_path / "m", report=False)
    model = fair_dask.load_model(tmp_path / "m")
    assert errors(model, data(*ids, entrez=True)) == 0
    with pytest.raises(InputError, match="lacks 1 of the 1 genes"):
        errors(model, data(101, 505, entrez=True))


@pytest.mark.parametrize(
    ("trained", "new"),
    [
        ((101, 202, 303), (303, 202, 101)),
        ((101, 202, 303), (202, 101)),
        ((101, 202, 303), (505, 101, 202, 303)),
        ((202, 101, 303), (101, 303)),
        ((202, 303), (101, 202, 303)),
    ],
)
def test_a_copy_that_nothing_identifies_is_refused(trained, new):
    model = fair_dask.fit(data(*trained), LABELS, n_features=1)
    with pytest.raises(InputError, match="Cannot tell which gene of the new data is 'A"):
        errors(model, data(*new, entrez=True))


def test_the_same_list_is_paired_by_order(caplog):
    model = fair_dask.fit(data(101, 202, 303, entrez=True), LABELS, n_features=1)
    assert errors(model, data(101, 202, 303, entrez=True)) == 0
    assert "paired by their order" not in caplog.text
    assert errors(model, data(101, 202, 303).assign_coords(entrez_id=("gene", [101, 999, 303]))) == 0
    assert errors(model, data(101, 202, 404, 303)) == 0
    assert "paired by their order: 'A#2'" in caplog.text


def test_copies_that_the_model_does_not_use_may_be_in_any_order():
    def renamed(*ids):
        return data(*ids).assign_coords(gene=["D" if n == 202 else GENES[n][0] for n in ids])

    model = fair_dask.fit(renamed(101, 202, 505), LABELS, n_features=1, standardize_samples=True)
    assert model.genes == ["D"]
    xr.testing.assert_allclose(model.predict(renamed(202, 505, 101)), model.predict(renamed(101, 202, 505)))


def test_estimators_refuse_swapped_copies():
    fitted = FAIRClassifier(1).fit(data(101, 202, 303, entrez=True), LABELS)
    assert fitted.score(data(101, 202, 303), LABELS) == 1
    for method in (fitted.predict, fitted.transform, FAIRClassifier.from_model(fitted.model_).predict):
        with pytest.raises(InputError, match="other copies of a repeated gene"):
            method(data(202, 101, 303, entrez=True))


@pytest.mark.parametrize("append", [False, True])
def test_stacking(tmp_path, append):
    def stack(name, *parts):
        if not append:
            return fair_dask.ingest(list(parts), tmp_path / name)
        fair_dask.ingest(parts[0], tmp_path / name)
        return fair_dask.ingest(parts[1], tmp_path / name, append=True)

    found = stack("ids", data(101, 202, 303, entrez=True), data(505, 303, 202, entrez=True, prefix="t"))
    assert found["gene"].values.tolist() == ["A", "A#2", "B", "A#3"]
    assert found["entrez_id"].values.tolist() == [101, 202, 303, 505]
    expected = [[np.nan] * 6, GENES[202][1], GENES[303][1], GENES[505][1]]
    np.testing.assert_array_equal(found["expression"][6:].T, expected)
    same = stack("same", data(101, 202, 303), data(101, 202, 303, prefix="t"))["expression"].values
    np.testing.assert_array_equal(same[:6], same[6:])
    with pytest.raises(InputError, match="Cannot tell which gene"):
        stack("other", data(101, 202, 303), data(303, 202, 101, prefix="t"))
