"""Random tables, written in the many ways that programs save them, read back as they were."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from fair_dask.data.ingest import ingest
from fair_dask.data.opening import open_dataset

ODD_NAMES = [
    "007",
    "NA",
    "1-Mar",
    "TRUE",
    "1e5",
    "a,b",
    "a;b",
    "5'UTR",
    'B" unit',
    "né",
    "x y",
    "a#1",
    "=1+1",
]


def zipped(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", data)
        archive.writestr("__MACOSX/._table.csv", b"\0")
    return buffer.getvalue()


COMPRESSIONS = [
    bytes,
    gzip.compress,
    bz2.compress,
    lzma.compress,
    zipped,
    lambda d: pa.compress(d, "zstd", True),
]


def pick(random, options):
    return options[random.integers(len(options))]


def random_table(random):
    n_samples, n_genes = random.integers(2, 25, 2)
    values = random.normal(size=(n_samples, n_genes)) * 10.0 ** random.integers(-8, 8, n_genes)
    values = pick(random, [values, values.round(2), values.round()])
    values[random.random(values.shape) < pick(random, [0, 0.1])] = np.nan
    samples = random.permutation(ODD_NAMES + [f"p{n}" for n in range(25)])[:n_samples]
    genes = random.permutation(ODD_NAMES + [f"q{n}" for n in range(25)])[:n_genes]
    return pd.DataFrame(values, pd.Index(samples, name="sample"), pd.Index(genes, name="gene"))


def saved(table, random):
    table = pick(random, [table, table.T])
    separator, decimal = pick(
        random, [(",", "."), ("\t", "."), (";", "."), (";", ","), ("\t", ","), ("|", ".")]
    )
    missing = pick(random, ["", "NA", "NaN", "null", "#N/A", "n/a"])
    rows = [[table.index.name, *table.columns]]
    for name, values in table.iterrows():
        rows.append([name, *(missing if np.isnan(v) else repr(v).replace(".", decimal) for v in values)])
    width = len(rows[0])
    if random.random() < 0.3:
        rows = [[*row, ""] for row in rows]
    if random.random() < 0.3:
        rows.insert(random.integers(1, len(rows) + 1), pick(random, [[], [""] * width]))
    rows = pick(random, [[], [], [["Table 1, all values"], []], [["Table 1"] + [""] * (width - 1)]]) + rows
    text = io.StringIO()
    ending, quoting = pick(random, ["\n", "\r\n", "\r"]), pick(random, [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    csv.writer(text, delimiter=separator, lineterminator=ending, quoting=quoting).writerows(rows)
    text = pick(random, [text.getvalue(), text.getvalue().rstrip("\r\n")])
    encoding = pick(random, ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
    return pick(random, COMPRESSIONS)(text.encode(encoding))


def assert_same(data, table):
    assert list(data["sample"].values) == list(table.index)
    assert list(data["gene"].values) == list(table.columns)
    assert np.array_equal(data.expression.values, table.to_numpy(), equal_nan=True)


@pytest.mark.parametrize("seed", range(100))
def test_a_table_reads_the_same_however_it_was_saved(read, seed):
    random = np.random.default_rng(seed)
    table = random_table(random)
    assert_same(read(saved(table, random), name="table.dat"), table)


@pytest.mark.parametrize("seed", range(100, 125))
def test_the_store_does_not_depend_on_where_blocks_end(write, tmp_path, small_buffers, seed):
    random = np.random.default_rng(seed)
    table = random_table(random)
    path = write(saved(table, random))
    assert_same(ingest(path, tmp_path / "s.zarr"), table)
    assert_same(open_dataset(path), table)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", ["xlsx", "parquet"])
def test_binary_tables(tmp_path, kind, seed):
    table = (
        random_table(np.random.default_rng(seed)).round(4).rename(index={"=1+1": "f"}, columns={"=1+1": "f"})
    )
    written = table.T if seed % 2 else table
    written.to_excel(tmp_path / "t.xlsx") if kind == "xlsx" else written.to_parquet(tmp_path / "t.parquet")
    assert_same(open_dataset((tmp_path / f"t.{kind}").rename(tmp_path / "t")), table)


def test_parquet_keeps_its_precision_and_its_labels(tmp_path):
    frame = pd.DataFrame(
        {"sample": ["a", "b"], "class": [0, 1], "x": np.float32([0.1, 2]), "z": np.float32([3, 4])}
    )
    frame.to_parquet(tmp_path / "t.parquet")
    data = open_dataset(tmp_path / "t.parquet")
    assert data.expression.dtype == np.float32
    assert np.array_equal(data.expression.values, frame[["x", "z"]])
    assert list(data["class"].values) == ["0", "1"]


def test_a_worksheet_can_be_chosen(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame(["Read me first"]).to_excel(book, sheet_name="notes", header=False, index=False)
        for title, value in (("first", 1), ("second", 2)):
            pd.DataFrame({"gene": ["x"], "a": value, "b": value}).to_excel(
                book, sheet_name=title, index=False, startrow=2
            )
    assert open_dataset(tmp_path / "t.xlsx").expression[0, 0] == 1
    assert open_dataset(tmp_path / "t.xlsx", worksheet="second").expression[0, 0] == 2


def test_another_code_page_is_asked_for(read, refusal):
    text = "gene,печень,b\nx,1,2\n".encode("cp1251")
    assert "`encoding`" in refusal(text)
    assert read(text, "sample,class\nпечень,t\n", encoding="cp1251")["class"].values[0] == "t"


def test_accents_and_spaces_have_one_spelling(read):
    data = read("gene,Mu\u0308ller\xa01,b\nx,1,2\n", "sample,class\nMüller 1,é".encode() + b"\xe9\nb,n\n")
    assert list(data["class"].values) == ["éé", "n"]
