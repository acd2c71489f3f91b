import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

import fair_dask
from fair_dask.data.cohort import Cohort
from fair_dask.data.hazards import annotation_hazards, duplicate_hazards, duplicates
from fair_dask.data.matrices import open_matrix
from fair_dask.data.transforms import Transforms
from fair_dask.engine.blocks import lazy_expression
from fair_dask.engine.sources import MemorySource

N = 60
CLASSES = np.repeat(["ill", "well"], N // 2)
HALVES = np.repeat(["x", "y"], N // 2)
SKEWED = np.roll(HALVES, 3)
TRIPLES = np.arange(N) // 3


def dataset(columns, values=None):
    values = np.zeros((len(columns.get("class", CLASSES)), 1)) if values is None else values
    if sparse.issparse(values):
        expression = lazy_expression(MemorySource.of(values))
    else:
        expression = ("sample", "gene"), da.from_array(values, chunks=(25, 300))
    coords = {name: ("sample", column) for name, column in {"class": CLASSES, **columns}.items()}
    coords["sample"] = [f"S{i}" for i in range(values.shape[0])]
    coords["gene"] = [f"G{j}" for j in range(values.shape[1])]
    return xr.Dataset({"expression": expression}, coords)


def about_annotations(columns, handled=(), **options):
    return annotation_hazards(Cohort.of(dataset(columns), "class", **options), handled)


def about_copies(values, columns=None, transforms=None, **options):
    cohort = Cohort.of(dataset(columns or {}, values), "class", **options)
    matrix = open_matrix(cohort.dataset["expression"], transforms or Transforms(), cohort.used)
    return duplicate_hazards(cohort, matrix)


def noise(n_genes=700):
    return np.random.default_rng(0).normal(8, 1, (N, n_genes))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("batch", HALVES),
        ("batch", CLASSES),
        ("seqRun", np.arange(N) // 10),
        ("Tissue Source Site", HALVES),
        ("scan_date", np.datetime64("2020-01-01T00", "ns") + np.arange(N) * np.timedelta64(48, "m")),
        ("origin", np.repeat(["GSE12", "GSE345"], N // 2)),
        ("plate", np.where(np.arange(N) == 0, "y", HALVES)),
    ],
)
def test_a_batch_that_equals_the_class_cannot_be_told_from_it(name, values):
    (message,) = about_annotations({name: values})
    assert f"{name!r} cannot be told apart" in message
    assert "--batch-key" not in message


def test_a_skewed_study_should_be_adjusted_for():
    columns = {"study": SKEWED}
    (message,) = about_annotations(columns)
    assert "90% (chance is 50%)" in message
    assert "--batch-key 'study'" in message
    assert about_annotations({**columns, "platform": SKEWED}, ["study"]) == []
    assert about_annotations(columns, where={"study": "x"}) == []


def test_ordinary_annotations_are_quiet():
    alike = "status", "cell_type", "label2", "runx1", "tumor_site", "source_name_ch1", "study_group", "case"
    columns = dict.fromkeys(alike, HALVES) | {
        "cohort": CLASSES,
        "cluster": np.arange(N) // 10,
        "patient": np.arange(N),
        "subject": np.where(np.arange(N) < 10, "NA", np.arange(N).astype(str)),
        "patient_age": TRIPLES,
        "donor": np.arange(N) % 5,
        "individual": np.arange(N) % (N // 2),
        "run": np.arange(N),
        "batch": np.arange(N) % 3,
        "lab_value": TRIPLES + 0.5,
        "site": np.full(N, np.nan),
        "date": np.where(CLASSES == "ill", TRIPLES, np.nan),
    }
    assert about_annotations(columns) == []


def test_many_small_batches_raise_no_false_alarm():
    random = np.random.default_rng(0)
    columns = {f"plate_{i}": random.permutation(N) // (2 + i % 3) for i in range(60)}
    assert about_annotations(columns) == []


def test_a_lazy_annotation_is_loaded_only_for_its_name():
    def fail(block):
        raise AssertionError("loaded")

    lazy = da.zeros(N).map_blocks(fail, meta=np.array([], object))
    assert len(about_annotations({"notes": lazy, "batch": da.from_array(HALVES)})) == 1


@pytest.mark.parametrize("name", ["patient", "SubjectID", "donor id", "study_participant", "mouse.no"])
def test_a_repeated_patient_needs_a_group(name):
    (message,) = about_annotations({name: TRIPLES})
    assert "60 samples share 20 values" in message
    assert f"--group {name!r}" in message
    assert about_annotations({name: TRIPLES}, group=name) == []


@pytest.mark.parametrize("name", ["aml", "breast_er", "tuberculosis"])
def test_real_studies_warn_only_where_they_are_skewed(shared_data, name):
    sheet = pd.read_csv(shared_data / "studies" / name / "samples.csv").drop(columns="sample")
    columns = {column: values.to_numpy() for column, values in sheet.items()}
    assert about_annotations(columns) == []
    (message,) = about_annotations(columns, where={"skewed": "yes"})
    assert "--batch-key 'study'" in message


def test_the_simulated_atlas_is_quiet():
    cohort = Cohort.of(fair_dask.simulate(300, 200, n_classes=10, counts=True, n_batches=3), "class")
    assert annotation_hazards(cohort, []) == []
    assert (
        duplicate_hazards(cohort, open_matrix(cohort.dataset["expression"], Transforms(), cohort.used)) == []
    )


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_copies_are_named_whatever_odd_values_they_hold(layout):
    values = noise()
    values[1, :4] = np.nan, np.inf, 0.0, 1e300
    values[[2, 50]] = values[1]
    values[2, [0, 2]] = -np.nan, -0.0
    values[4] = values[3]
    values[4, -1] += 1e-12
    (message,) = about_copies(layout(values))
    assert message.startswith("3 samples are exact copies of each other: 'S1', 'S2', 'S50'.")
    assert "different classes ('S1', 'S50')" in message
    assert "--group" in message


def test_copies_are_found_before_the_transforms_and_among_the_used_samples():
    values = noise()
    values[1] = values[0]
    values[2] = 2 * values[0]
    (message,) = about_copies(values, transforms=Transforms(standardize_samples=True))
    assert message.startswith("2 samples")
    assert "different classes" not in message
    assert about_copies(values, {"keep": np.arange(N) > 0}, where={"keep": True}) == []


def test_a_group_must_keep_every_set_of_copies_together():
    values = noise()[TRIPLES]
    assert about_copies(values, {"patient": TRIPLES}, group="patient") == []
    (message,) = about_copies(values, {"patient": np.append(TRIPLES[:-1], 99)}, group="patient")
    assert "'S57', 'S58', 'S59'" in message


def test_samples_that_can_be_equal_by_chance_are_quiet():
    blank = noise()
    blank[:3] = 0
    blank[3:6] = np.nan
    blank[6:9] = 7
    scaled = np.where(noise(20) > 9, noise(20), -np.linspace(0.2, 0.9, 20))
    scaled[:6] = scaled.min(axis=0)
    for values in blank, scaled, noise(6)[TRIPLES], (noise() > 8).astype(float)[TRIPLES]:
        assert about_copies(values) == []


def test_the_work_is_bounded(monkeypatch):
    monkeypatch.setattr(duplicates, "_MOST_COMPARED_SAMPLES", 6)
    monkeypatch.setattr(duplicates, "_MOST_SPARSE_SAMPLES", N - 1)
    values = noise()[TRIPLES]
    assert about_copies(values)[0].startswith("At least ")
    assert about_copies(sparse.csr_array(values)) == []
