from collections import Counter

import numpy as np
import pandas as pd
import pytest

from fair_dask.data.opening import open_dataset

FILES = [
    ("broad_csv/data_set_ALL_AML_train.csv", "actual.csv", (38, 7129), 172753664, "cancer", [11, 27]),
    ("gct12/all_aml_train.gct", "all_aml_train.cls", (38, 7129), 172776501, "class", [11, 27]),
    ("gct12/all_aml_test.gct", "all_aml_test.cls", (35, 7129), 149943617, "class", [14, 21]),
    ("gct13/test_p100.gct", None, (96, 96), -16065.167181, "pert_type", None),
    ("geo/GSE27174_series_matrix.txt.gz", None, (8, 35557), 2009853.06048, "infection status", [4, 4]),
    ("featurecounts/gene_counts.txt", "samples.csv", (6, 7127), 85072498, "condition", None),
    ("rtable/SRP029880.raw_counts.tsv", "SRP029880.colData.tsv", (10, 19719), 56761629811, "group", [5, 5]),
    (
        "cbioportal/data_expression_median.txt",
        "data_clinical_samples.txt",
        (526, 6),
        808.535083,
        "SUBTYPE",
        None,
    ),
    ("h5ad/pbmc-small-x-csr.h5ad", None, (80, 20), 1096.417018, "groups", None),
    ("mtx10x", None, (1107, 507), 41549, None, None),
    ("xlsx/khan-missing.xlsx", None, (63, 198), -5023.875452, "class", [8, 12, 20, 23]),
]


@pytest.mark.parametrize(
    ("name", "sheet", "shape", "total", "label", "sizes"), FILES, ids=[f[0] for f in FILES]
)
def test_shape_sum_and_labels(cli, shared_data, tmp_path, name, sheet, shape, total, label, sizes):
    path = shared_data / "formats" / name
    cli("ingest", path, tmp_path / "s.zarr", *(["--sample-sheet", path.parent / sheet] if sheet else []))
    data = open_dataset(tmp_path / "s.zarr")
    values = data.expression.values.astype(float)
    assert values.shape == shape
    assert np.nansum(np.abs(values) if "h5ad" in name else values) == pytest.approx(total, abs=1e-5, rel=0)
    if label:
        assert data[label].dims == ("sample",)
        assert len(set(data[label].values)) > 1
    if sizes:
        assert sorted(Counter(data[label].values).values()) == sizes
    if sheet:
        assert np.array_equal(open_dataset(path).expression.values, values, equal_nan=True)


def test_bam_files_get_their_own_condition(shared_data):
    folder = shared_data / "formats/featurecounts"
    data = open_dataset(folder / "gene_counts.txt", sample_sheet=folder / "samples.csv")
    truth = pd.read_csv(folder / "samples.csv", index_col=0).condition
    assert list(data.condition.values) == [truth[name.split("_")[0]] for name in data["sample"].values]


def test_a_square_gct_is_not_transposed(shared_data):
    data = open_dataset(shared_data / "formats/gct13/test_p100.gct")
    assert data.expression[1, 0] == 1.03456789281821
    assert data.gene_symbol.values[0] == "DYRK1A"
    assert data.expression.isnull().sum() == 1


def test_tidy_text_is_read_as_pandas_reads_it_exactly(shared_data):
    data = open_dataset(shared_data / "tidy/srbct.csv.gz")
    truth = pd.read_csv(shared_data / "tidy/srbct.csv.gz", index_col=0, float_precision="round_trip")
    assert np.array_equal(data.expression.values, truth.to_numpy().T)


def test_a_model_of_the_training_gct_predicts_the_test_gct(cli, shared_data, tmp_path):
    def files(part):
        stem = shared_data / f"formats/gct12/all_aml_{part}"
        return f"{stem}.gct", "--sample-sheet", f"{stem}.cls", "--label", "class"

    cli("fit", *files("train"), "--out", tmp_path / "model")
    result = cli("predict", tmp_path / "model", *files("test"), "--out", tmp_path / "p.csv", "--json").json
    assert result["n_samples"] == 35
    assert result["errors"] < 14 / 2  # always saying ALL would make 14
