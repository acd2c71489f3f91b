"""Tables with scores, tallies or several measures beside the values, and more words for missing."""

import numpy as np
import pandas as pd
import pytest

from fair_dask.data.opening import open_dataset
from fair_dask.errors import InputError
from fair_dask.readers.gene_lists import read_gene_list


def report(*headers):
    """Two proteins. Each column holds its own position."""
    cells = "\t".join(str(n) for n in range(len(headers)))
    return "\t".join(["Protein IDs", *headers]) + f"\nP1\t{cells}\nP2\t{cells}\n"


@pytest.mark.parametrize(
    "header",
    ["Score", "# PSMs", "Razor + unique peptides", "Mol. weight [kDa]", "Number of proteins", "MS/MS count",
     "Peptide counts (all)", "Sequence coverage [%]", "PG.Qvalue", "N.Sequences", "n_probes"],
)  # fmt: skip
def test_a_tally_beside_the_samples_is_annotation(read, header):
    data = read(report(header, "a", "b"))
    assert list(data["sample"].values) == ["a", "b"]
    assert data[header].dims == ("gene",)


@pytest.mark.parametrize(
    ("headers", "pattern", "positions"),
    [
        ("Score,iBAQ,iBAQ a,iBAQ b,LFQ intensity a,LFQ intensity b", "LFQ intensity *", [4, 5]),
        ("Intensity,Intensity a,Intensity b,Mass error", "Intensity *", [1, 2]),
        ("a Intensity,b Intensity,a MaxLFQ Intensity,b MaxLFQ Intensity", "*MaxLFQ Intensity", [2, 3]),
        ("[1] a.PG.Qvalue,[2] b.PG.Qvalue,[1] a.PG.Quantity,[2] b.PG.Quantity", "*PG.Quantity", [2, 3]),
        ("raw_count_a,raw_count_b,normalized_count_a,normalized_count_b", "raw_count_*", [0, 1]),
        ("expected_count,TPM,IsoPct", "TPM", [1]),
    ],
)
def test_the_offered_pattern_takes_one_measure(read, refusal, headers, pattern, positions):
    text = report(*headers.split(","))
    assert f"`value_columns` {pattern!r}" in refusal(text)
    assert read(text, value_columns=pattern).expression.values[:, 0].tolist() == positions


@pytest.mark.parametrize(
    ("others", "pattern"), [("count", "count"), ("Mascot score", "*score"), ("a_score,b_score", "*score")]
)
def test_a_measure_beside_plain_samples_needs_a_choice(read, refusal, others, pattern):
    text = report("a", "b", *others.split(","))
    assert f"`annotation_columns` {pattern!r}" in refusal(text)
    assert list(read(text, annotation_columns=pattern)["sample"].values) == ["a", "b"]


@pytest.mark.parametrize(
    "samples", ["N_count,T_count", "ALL_TPM,AML_TPM", "high_intensity_1,rest_1", "Peptide_1,DMSO_1", "score"]
)
def test_samples_may_sound_like_measures(read, samples):
    assert list(read(report(*samples.split(",")))["sample"].values) == samples.split(",")


def test_the_user_or_the_sheet_can_call_every_column_a_sample(read):
    text = report("CPM_1", "ctrl_1")
    assert read(text, value_columns="*").expression.shape == (2, 2)
    assert read(text, "sample,class\nCPM_1,t\nctrl_1,n\n").expression.shape == (2, 2)


def test_a_sheet_names_samples_without_their_measure(read):
    data = read(report("LFQ intensity a", "LFQ intensity b"), "sample,class\nb,n\na,t\n")
    assert list(data["class"].values) == ["t", "n"]


def test_more_words_and_numbers_for_missing(read, refusal):
    text = "gene,a,b\nx,Filtered,FILTERED\ny,filtered,-999.0\nz,Filtered,6\n"
    assert "`missing_values` 'Filtered'" in refusal("gene,a,b\nx,1,2\ny,Filtered,4\nz,5,6\n")
    for words in ("Filtered,-999", ["filtered", -999]):
        values = read(text, missing_values=words).expression.values
        np.testing.assert_array_equal(values, [[np.nan] * 3, [np.nan, np.nan, 6]])


def test_missing_words_in_parquet(tmp_path):
    path = tmp_path / "table.parquet"
    pd.DataFrame({"gene": list("xyz"), "a": [0, 1, 2], "b": ["3", "lost", "4"]}).to_parquet(path)
    values = open_dataset(path, missing_values="lost,0").expression.values
    np.testing.assert_array_equal(values, [[np.nan, 1, 2], [3, np.nan, 4]])


def test_a_gene_list_in_another_script_gets_advice_that_works(write):
    with pytest.raises(InputError, match="save the list as UTF-8"):
        read_gene_list(str(write("TP53,опухоль\n".encode("cp1251"))), {})
