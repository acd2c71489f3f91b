import gzip
import io
import lzma
import subprocess
import sys
import zipfile

import pyarrow as pa
import pytest

GCT = "#1.2\n{}\t{}\nName\tDescription\ta\tb\nx\tna\t1\t2\ny\tna\t3\t4\n"
GEO = '!Sample_geo_accession\t"a"\n!series_matrix_table_begin\n"ID_REF"\t"a"\n'
LONG = "gene,a,b\n" + "".join(f"g{n},{n * 7919 % 1009},{n}\n" for n in range(30_000))


def two_files():
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("a.csv", "1")
        archive.writestr("b.csv", "1")
    return buffer.getvalue()


BAD = {
    "text": ("gene,a,b\nx,1,2\n\ny,3,oops\n", "line 4 ('y'), column 'b': 'oops'"),
    "text in the first row": ("gene,a,b\nx,oops,2\ny,3,4\n", "line 2 ('x'), column 'a': 'oops'"),
    "text in the only row": ("gene,a,b\nx,oops,2\n", "'oops'"),
    "text in most rows": ("gene,a,b\nx,1,low\ny,3,low\nz,5,6\n", "line 2 ('x'), column 'b'"),
    "text far down": (LONG + "z,1,1O\n", "line 30002 ('z'), column 'b': '1O'"),
    "text at the top of a column": ("gene,a,b\n" + "x,1,low\n" * 1500 + "x,1,2\n" * 2000, "with text"),
    "text in a first count": ("A1BG\t#DIV/0!\nA2M\t3\n", "line 1"),
    "a late comma": (LONG.replace(",", "\t") + "z\t1,234\t2\n", "--decimal"),
    "a column of errors": ("gene,a,b\nx,#REF!,2\ny,#REF!,4\n", "'#REF!'"),
    "a percentage": ("gene,a,b\nx,1,2\ny,3%,4\n", "'3%'"),
    "infinite": ("gene,a,b\nx,1,2\ny,-Inf,4\n", "line 3: the value of sample 'a', gene 'y' is infinite"),
    "overflow": ("sample,x,y\na,1,1e999\n", "sample 'a', gene 'y' is infinite"),
    "empty": ("", "is empty"),
    "blank": ("\ufeff\n \n", "is empty"),
    "empty gzip": (gzip.compress(b""), "is empty"),
    "only a header": ("gene,a,b c 4\n", "no rows of values"),
    "only separators": (",,,\n,,,\n", "no rows of values"),
    "only comments": ("# a\n# b\n", "matrix.txt"),
    "one column": ("gene\nx\ny\n", "only one column"),
    "no numbers": ("sample,class\na,t\nb,n\n", "no column holds numbers"),
    "a short row": ("gene,a,b\nx,1,2\ny,3\nz,5,6\n", "line 3"),
    "a short first row": ("gene,a,b\nx,1\ny,3,4\nz,5,6\n", "line 2"),
    "a short last row": ("gene,a,b\nx,1,2\ny,3", "line 3"),
    "a long row": ("gene,a,b\nx,1,2\ny,3,4,5\nz,5,6\n", "line 3"),
    "a long last row": ("gene,a,b\nx,1,2\ny,3,4,5\n", "line 3"),
    "a long last row, no corner": ("S1,S2,S3\nx,1,2\ny,3,4,5\n", "line "),
    "a long and a short row": (LONG + "y,3,4,5\nz,5\n", "line 30002"),
    "a cell past the last name": ("gene,a,b,\nx,1,2,\ny,3,4,5\nz,5,6,\n", "column 4"),
    "an open quote": ('gene,a,b\nx,1,2\n"y,3\nz,5,6\n', "line 3"),
    "repeated samples": ("gene,a,b,a\nx,1,2,3\n", "'a' are repeated"),
    "repeated samples in rows": ("sample,x,z\na,1,2\na,3,4\n", "'a' are repeated"),
    "a sample with no name": ("sample,x,z\na,1,2\nb,1,2\n,3,4\n", "line 4"),
    "long form": ("sample,gene,value\na,x,1\na,y,2\n", "Pivot"),
    "cut gzip": (gzip.compress(LONG.encode())[:-5000], "cut short"),
    "gzip without its end": (gzip.compress(LONG.encode())[:-3], "cut short"),
    "cut xz": (lzma.compress(LONG.encode(), preset=0)[:-500], "cut short"),
    "cut zstd": (pa.compress(LONG.encode(), "zstd", True)[:-500], "cut short"),
    "cut zip": (two_files()[:-30], "cut short"),
    "cut Parquet": (b"PAR1\x15\x00abc", "Parquet"),
    "two files in a zip": (two_files(), "2 files"),
    "binary": (bytes(range(256)), "binary"),
    "a web page": ("<!DOCTYPE html>\n<html>", "web page"),
    "xls": (b"\xd0\xcf\x11\xe0" + bytes(100), ".xlsx"),
    "GCT with fewer rows": (GCT.format(3, 2), "line 5: the file ends after 2 rows, but line 2 declares 3"),
    "GCT with more rows": (GCT.format(1, 2), "line 5: there are more rows"),
    "GCT with other columns": (GCT.format(2, 3), "line 3: the header names 2 samples"),
    "GCT of absurd size": (GCT.format(10**30, 10**9), "line 2: the sizes"),
    "GCT without sizes": ("#1.2\nName\tDescription\ta\n", "line 2"),
    "cut GEO": (GEO + "x\t1\n", "line 4: the file ends without"),
    "GEO without values": (GEO + "!series_matrix_table_end\n", "--sample-sheet"),
    "CLS as the matrix": ("2 2 1\n# a b\n0 1\n", "--sample-sheet"),
}  # fmt: skip


@pytest.mark.parametrize(("content", "cause"), BAD.values(), ids=BAD)
def test_a_bad_file_is_named_and_leaves_nothing(cli, write, tmp_path, content, cause):
    message = cli("ingest", write(content), tmp_path / "s.zarr", status=2).err.splitlines()[-1]
    assert "matrix.txt" in message
    assert cause in message
    assert [path.name for path in tmp_path.iterdir()] == ["matrix.txt"]


def test_a_cut_gzip_is_placed_near_its_end(refusal):
    message = refusal(gzip.compress(LONG.encode())[:-50])
    assert 24_000 < int(message.split("line ")[1].split(":")[0]) <= 30_001


def test_a_value_beyond_float32_is_not_made_infinite(refusal):
    assert 'dtype="float64"' in refusal("gene,a,b\nx,1e300,2\n", dtype="float32")


@pytest.mark.parametrize(
    "options",
    [{"genes_in": "up"}, {"dtype": "int8"}, {"dtype": "big"}, {"separator": "ab"}, {"encoding": "elvish"},
     {"header_line": 9}, {"name_column": "q"}, {"annotation_columns": "q"},
     {"input_format": "doc"}, {"layer": "raw"}],
)  # fmt: skip
def test_a_wrong_option_is_named(refusal, options):
    message = refusal("gene,a,b\nx,1,2\n", **options).replace("-", "_")
    assert next(iter(options)).removeprefix("input_") in message


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on a process's data")
@pytest.mark.parametrize(
    ("start", "piece", "repeats", "cause"),
    [
        (b"gene,a\nx,", b"1", 4000, "line 2: the line is longer"),
        (b"gene", b",a", 50, "limit of 5,000,000 columns"),
    ],
    ids=["an endless line", "endless columns"],
)
def test_a_bomb_is_refused_under_a_memory_cap(write, tmp_path, start, piece, repeats, cause):
    bomb = write(gzip.compress(start) + gzip.compress(piece * 2**20) * repeats)
    capped = (
        "import resource, sys; from fair_dask.cli.main import main; import fair_dask.data.ingest;"
        "used = int(open('/proc/self/statm').read().split()[5]) * resource.getpagesize();"
        "resource.setrlimit(resource.RLIMIT_DATA, (used + 2**30,) * 2); sys.exit(main(sys.argv[1:]))"
    )
    done = subprocess.run(
        [sys.executable, "-c", capped, "ingest", bomb, tmp_path / "s"], capture_output=True, text=True
    )
    assert (done.returncode, cause in done.stderr) == (2, True), done.stderr
