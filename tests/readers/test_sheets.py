import pandas as pd
import pytest

from fair_dask.data.annotations import annotation
from fair_dask.data.opening import open_dataset
from fair_dask.errors import InputError


def matrix(*samples):
    return f"gene,{','.join(samples)}\nx{',1' * len(samples)}\n"


ABC = matrix("a", "b", "c")
SHEETS = {
    "in another order": "sample,class\nc,u\na,t\nb,n\n",
    "key last": "class\tage\tid\nu\t1\tc\nt\t2\ta\nn\t3\tb\n",
    "write.table": '"class" "age"\n"c" "u" 1\n"a" "t" 2\n"b" "n" 3\n',
    "write.table, one column": '"class"\n"c" "u"\n"a" "t"\n"b" "n"\n',
    "write.csv": '"","sample","class"\n"1","c","u"\n"2","a","t"\n"3","b","n"\n',
    "no header": "c,u\na,t\nb,n\n",
    "across the top": "sample,c,a,b\nclass,u,t,n\n",
    "under a title": "Our cohort;\n;\nsample;class\nc;u\n;\na;t\nb;n\n",
    "under details": "Exported,2024\nsample,class,age\nc,u,1\na,t,2\nb,n,3\n",
    "header in a comment": "#SampleID\tclass\nc\tu\na\tt\nb\tn\n",
    "cBioPortal": "#Patient\tSample\tClass\nPATIENT_ID\tSAMPLE_ID\tclass\np\tc\tu\np\ta\tt\nq\tb\tn\n",
    "UTF-16 with padding": "sample , class\r\nc , u\r\na,t \r\nb,n\r\n".encode("utf-16"),
    "a line break in quotes": 'sample,class,note\nc,u,"one\nb,two"\na,t,\nb,n,\n',
    "a row given twice": "sample,class\nc,u\na,t\nb,n\na,t\n",
    "sections": "[Header],\nName,a\n,\n[Data],\nSample_Name,class\nc,u\na,t\nb,n\n[Other],\nb,x\n",
    "sections, unpadded": "[Header]\nA,1\nB,2\nC,3\nD,4\n[Cloud_Data]\nid,x,class\nc,1,u\na,1,t\nb,1,n\n",
    "under a form": "Project,x,y\nOwner,me,too\nSample_Name,class,age\nc,u,1\na,t,2\nb,n,3\n",
    "a row for each file": "sample,class,file\nc,u,1.fq\nc,u,2.fq\na,,3.fq\na,t,4.fq\nb,n,5.fq\nb,,6.fq\n",
    "no header, a row given twice": "c,u\nc,u\na,t\nb,n\n",
    "CLS by name": "3 3 1\n# n t u\nt n u\n",
    "CLS by code": "3 3 1\n# t n u\n0 1 2\n",
    "CLS from 1": "3\t3\t1\n#t\tn\tu\n1\t2\t3\n",
    "GEO": '!Series_title\t"x"\n!Sample_geo_accession\t"G1"\t"G2"\t"G3"\n!Sample_title\t"c"\t"a"\t"b"\n'
    '!Sample_characteristics_ch1\t"class: u"\t"age: 5"\t"class: n"\n'
    '!Sample_characteristics_ch1\t"age: 6"\t"class: t"\t""\n!series_matrix_table_begin\n',
}  # fmt: skip


@pytest.mark.parametrize("sheet", SHEETS.values(), ids=SHEETS)
def test_each_sample_gets_its_own_label(read, sheet):
    assert list(read(ABC, sheet)["class"].values) == ["t", "n", "u"]


@pytest.mark.parametrize("kind", ["frame", "series", "xlsx", "parquet"])
def test_other_kinds_of_sheet(write, tmp_path, kind):
    frame = pd.DataFrame({"class": [1, None, 0]}, pd.Index([30, 20, 10], name="id"))
    frame.to_excel(tmp_path / "s.xlsx")
    frame.to_parquet(tmp_path / "s.parquet")
    sheet = {"frame": frame, "series": frame["class"]}.get(kind, tmp_path / f"s.{kind}")
    data = open_dataset(write(matrix("10", "20", "30")), sample_sheet=sheet)
    assert list(data["class"].values) == ["0", "", "1"]


@pytest.mark.parametrize(
    ("samples", "keys", "labels"),
    [
        (["out/S1_sorted.bam", "out/S10_sorted.bam"], ["S10", "S1"], ["n", "t"]),
        (["GSM1_liver.CEL.gz", "GSM12_lung.CEL.gz"], ["GSM12", "GSM1"], ["n", "t"]),
        (["X1.a", "X2.a"], ["2-a", "1-a"], ["n", "t"]),
        (
            ["TCGA-A1-0001-01A-11R", "TCGA-A1-0001-11A-11R"],
            ["TCGA-A1-0001-11", "TCGA-A1-0001-01"],
            ["n", "t"],
        ),
        (["GSM1", "GSM12"], ["GSM12_lung", "GSM1_liver"], ["n", "t"]),
        (["TCGA-A1-0001", "TCGA-A1-0002"], ["TCGA-A1-0002-01A", "TCGA-A1-0001-01A"], ["n", "t"]),
        (["TCGA-A1-0001", "TCGA-A1-0002"], ["TCGA-A1-0001-11", "TCGA-A1-0001-01"], None),
        (["TCGA-A1-0001-01", "TCGA-A1-0002-01A"], ["TCGA-A1-0001-01", "TCGA-A1-0002-01"], ["t", "n"]),
        (["A" * 16, "C" * 16], [f"x_{'C' * 16}-1", f"x_{'A' * 16}-1"], ["n", "t"]),
        ([f"x_{'C' * 16}-1", f"x_{'A' * 16}-1"], ["A" * 16, "C" * 16], ["n", "t"]),
        (["A" * 16, "C" * 16], [f"x_{'C' * 16}", f"y_{'A' * 16}"], None),
        ([f"{'A' * 16}-1", f"{'C' * 16}-1"], [f"{'A' * 16}-2", f"{'C' * 16}-2"], None),
        (["a", "A"], ["A", "q"], ["", "t"]),
        (["007", "7"], ["7", "q"], ["", "t"]),
        (["S1", "S1_b"], ["S1", "S2"], ["t", ""]),
        (["A-", "B"], ["A+", "B"], ["", "n"]),
    ],
)
def test_respelled_names_are_joined_only_one_to_one(read, refusal, samples, keys, labels):
    sheet = f"sample,class\n{keys[0]},t\n{keys[1]},n\n"
    if labels is None:
        assert "names none of the samples" in refusal(matrix(*samples), sheet)
        return
    data = read(matrix(*samples), sheet)
    assert list(data["class"].values) == labels
    assert list(data["sample"].values) == samples


def test_missing_and_extra_samples_are_counted(read, notes):
    assert list(read(ABC, "sample,class\na,t\nq,n\nr,n\nc,NA\n")["class"].values) == ["t", "", "NA"]
    assert "1 of 3 samples are not in" in notes.text
    assert "2 extra rows" in notes.text


def test_a_column_in_which_a_samples_rows_differ_is_never_resolved_silently(read, refusal, notes):
    sheet = "sample,site,{}\na,x,t\nb,y,n\na,x,n\n"
    data = read(ABC, sheet.format("arm"))
    assert list(data["site"].values) == ["x", "y", ""]
    assert "arm" not in data.variables
    assert "lines 2 and 4 give the sample 'a' both 't' and 'n'" in notes.text
    assert "lines 2 and 4" in refusal(ABC, sheet.format("Disease"))


def test_aliquots_are_rows_of_one_sample(read, refusal):
    data = matrix("TCGA-ZZ-0001-01", "TCGA-ZZ-0001-11")
    sheet = "barcode,class\nTCGA-ZZ-0001-01A-11R,t\nTCGA-ZZ-0001-01B-11D,{}\n"
    assert list(read(data, sheet.format("t"))["class"].values) == ["t", ""]
    assert "lines 2 and 3" in refusal(data, sheet.format("n"))


def test_a_column_may_be_named_in_another_case(read):
    data = read(ABC, "ID,Class,Site,SITE\na,t,1,2\nb,n,1,2\nc,u,1,2\n", sheet_key="id")
    assert list(annotation(data, "class", "--label")) == ["t", "n", "u"]
    assert list(annotation(data, "SITE", "--group")) == ["2"] * 3
    for unclear in ("site", "Sample"):
        with pytest.raises(InputError, match="not a sample annotation"):
            annotation(data, unclear, "--group")


def test_row_numbers_are_not_taken_for_numbered_samples(read):
    data = read(matrix("1", "2", "3"), ",patient,class\n1,3,u\n2,1,t\n3,4,x\n")
    assert list(data["class"].values) == ["t", "", "u"]


def test_two_possible_keys_need_a_choice(read, refusal):
    sheet = "one,two,class\na,b,t\nb,c,n\nc,a,u\n"
    assert "`sheet_key`" in refusal(ABC, sheet)
    assert list(read(ABC, sheet, sheet_key="two")["class"].values) == ["u", "t", "n"]


def test_cls_codes_that_programs_disagree_on_need_a_choice(read, refusal):
    sheet = "3 2 1\n# ALL AML\n1 0 1\n"
    assert 'cls_codes="index"' in refusal(ABC, sheet)
    assert list(read(ABC, sheet, cls_codes="index")["class"].values) == ["AML", "ALL", "AML"]
    assert list(read(ABC, sheet, cls_codes="order")["class"].values) == ["ALL", "AML", "ALL"]


@pytest.mark.parametrize(
    ("sheet", "cause"),
    [
        ("sample,class\nq,t\nr,n\n", "names none of the samples"),
        ("sample,class\na,t\nb,n\na,n\n", "lines 2 and 4"),
        ("sample,class\na,t\nb,n,x\nc,n\n", "line 3"),
        ('sample,class\na,"t\nb,n\nc,n\n', "line 2: a quote"),
        ("sample,class\n", "lists no samples"),
        ("\n", "is empty"),
        ("2 2 1\n# t n\n0 1\n", "2 labels for 3 samples"),
        ("4 2 1\n# t n\n0 1 1\n", "line 3: 3 labels, but line 1 declares 4"),
        ("3 2 1\n# t n\n0 1 2\n", "do not fit"),
        ("#numeric\n#age\n1 2 3\n", "continuous"),
    ],
)
def test_a_bad_sheet_is_refused(refusal, sheet, cause):
    assert cause in refusal(ABC, sheet)


def test_annotations_may_have_any_name(read):
    data = read(ABC, "id,gene,expression,sample,a/b,a/b\na,1,2,3,4,5\nb,1,2,3,4,5\n")
    names = ("sample_gene", "sample_expression", "sample_sample", "a/b", "a/b#2")
    assert [data[name].values[0] for name in names] == list("12345")


def test_labels_that_differ_only_in_case_are_pointed_out(cli, write, tmp_path):
    sheet = write("sample,class\na,Tumor\nb,tumor\nc,normal\n", "sheet.csv")
    assert (
        "differ only in case" in cli("ingest", write(ABC), tmp_path / "s.zarr", "--sample-sheet", sheet).err
    )


TISSUES = matrix(*(f"TCGA-ZZ-000{patient}-{tissue}" for patient in "12" for tissue in ("01", "11")))


def test_normal_tissue_does_not_get_the_row_of_a_tumour_sample(read, refusal):
    sheet = "Case ID,Sample ID,class\nTCGA-ZZ-0001,TCGA-ZZ-0001-01A,t\nTCGA-ZZ-0002,TCGA-ZZ-0002-11B,n\n"
    assert list(read(TISSUES, sheet)["class"].values) == ["t", "", "", "n"]
    assert "names none of the samples" in refusal(matrix("TCGA-ZZ-0001-11", "TCGA-ZZ-0002-01"), sheet)
    assert list(read(matrix("TCGA-ZZ-0002", "TCGA-ZZ-0001"), sheet)["class"].values) == ["n", "t"]


def test_a_join_on_the_patient_is_never_silent_about_normal_tissue(read, refusal, notes):
    assert list(read(TISSUES, "case,sex\nTCGA-ZZ-0001,f\nTCGA-ZZ-0002,m\n")["sex"].values) == list("ffmm")
    assert "normal tissue ('TCGA-ZZ-0001-11', 'TCGA-ZZ-0002-11')" in notes.text
    sheet = "case,class\nTCGA-ZZ-0001,Primary Tumor\nTCGA-ZZ-0002,Primary Tumor\n"
    assert "could be labelled 'Primary Tumor'" in refusal(TISSUES, sheet)
    assert set(read(TISSUES, sheet, sheet_key="case")["class"].values) == {"Primary Tumor"}


@pytest.mark.parametrize("classes", [("+ve", "-ve"), ("'-ve", "-ve"), ("'t", "''=1")])
def test_predictions_read_back_as_a_sheet(cli, write, tmp_path, classes):
    samples, labels = ["=a", "'=a", "'b", "@c"], [classes[0], classes[0], classes[1], classes[1]]
    data = write(f"gene,{','.join(samples)}\nTP53,1,2,8,9\nEGFR,1,2,2,1\n")
    sheet = write("sample,y\n" + "".join(f"{s},{y}\n" for s, y in zip(samples, labels, strict=True)), "y.csv")
    options, out = ("--sample-sheet", sheet, "--label", "y"), tmp_path / "p.csv"
    cli("fit", data, *options, "--no-report", "--out", tmp_path / "m")
    cli("predict", tmp_path / "m", data, *options, "--out", out)
    written = pd.read_csv(out)
    assert not written[["sample", "class", "true_class"]].stack().str.match("[-+=@]").any()
    for source in (out, written):
        found = open_dataset(data, sample_sheet=source)
        assert list(found["class"].values) == list(found["true_class"].values) == labels
