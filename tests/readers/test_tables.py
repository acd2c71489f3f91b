"""Tables as the field's tools write them. Most hold the same two samples and three genes."""

# ruff: noqa: E501

import numpy as np
import pytest

VALUES = [[1, 3, 5], [2, 4, 6]]

SOFT = (
    "^DATABASE = Geo\n^DATASET = GDS1\n!dataset_title = A, B\n"
    "^SUBSET = GDS1_1\n!subset_description = ill, p = 2\n!subset_sample_id = GSM2\n!subset_type = disease state\n"
    "^SUBSET = GDS1_2\n!subset_description = well\n!subset_sample_id = GSM1\n!subset_type = disease state\n"
    "^SUBSET = GDS1_3\n!subset_description = 07\n!subset_sample_id = GSM1,GSM2\n!subset_type = age\n"
    "^DATASET = GDS1\n#ID_REF = Platform reference identifier\n!dataset_table_begin\n"
    "ID_REF\tIDENTIFIER\tGSM1\tGSM2\nx\tX\t1\t2\ny\tY\t3\t4\nz\tZ\t5\t6\n!dataset_table_end\n"
)

GENES_IN_ROWS = {
    "hand-typed": ("probe,a,b\nx,1,2\ny,3,4\nz,5,6", "a b", "x y z"),
    "numbered samples": ("ID_REF\t10\t20\nx\t1\t2\ny\t3\t4\nz\t5\t6\n", "10 20", "x y z"),
    "Entrez names": ("GeneID,a,b\n1,1,2\n2,3,4\n9,5,6\n", "a b", "1 2 9"),
    "as typed": ("gene,NA,007\n007,1,2\nNA,3,4\n1-Mar,5,6\n", "NA 007", "007 NA 1-Mar"),
    "write.table": ('"a" "b"\n"TP53" 1 2\n"y" 3 4\n"z" 5 6\n', "a b", "TP53 y z"),
    "write.table, numbered": ('"gene" "a" "b"\n"1" "x" 1 2\n"2" "y" 3 4\n"3" "z" 5 6\n', "a b", "x y z"),
    "write.csv, numbered": ('"","gene","a","b"\n"1","x",1,2\n"2","y",3,4\n"3","z",5,6\n', "a b", "x y z"),
    "write.csv, filtered": ('"","gene","a","b"\n"4","x",1,2\n"8","y",3,4\n"9","z",5,6\n', "a b", "x y z"),
    "write.csv2": ('"";"a";"b"\n"TP53";1,0;2,0\n"y";3;4\n"z";5;6\n', "a b", "TP53 y z"),
    "pandas, saved twice": (",Unnamed: 0,a,b\n0,TP53,1,2\n1,y,3,4\n2,z,5,6\n", "a b", "TP53 y z"),
    "pandas, two levels": ("sample,a,b\nclass,t,n\ngene,,\nx,1,2\ny,3,4\nz,5,6\n", "a b", "x y z"),
    "aligned": ("gene   a   b\nx      1   2\ny      3   4\nz      5   6\n", "a b", "x y z"),
    "Xena": ("sample\tTCGA-1\tTCGA-2\nx\t1\t2\ny\t3\t4\nz\t5\t6\n", "TCGA-1 TCGA-2", "x y z"),
    "Firehose": ("Hybridization REF\ta\tb\ngene_id\tnormalized_count\tnormalized_count\n?|1\t1\t2\nA|2\t3\t4\nB|3\t5\t6\n", "a b", "?|1 A|2 B|3"),
    "salmon merged": ("gene_id\tgene_name\ta\tb\nx\tX\t1\t2\ny\tY\t3\t4\nz\tZ\t5\t6\n", "a b", "x y z"),
    "RSEM merged": ("gene_id\ttranscript_id(s)\ta\tb\nx\tt1,t2\t1\t2\ny\tt3\t3\t4\nz\tt4,t5\t5\t6\n", "a b", "x y z"),
    "BED": ("#chr\tstart\tend\tgene_id\ta\tb\n1\t5\t6\tx\t1\t2\n1\t7\t8\ty\t3\t4\nX\t9\t10\tz\t5\t6\n", "a b", "x y z"),
    "header in a comment": ("# made today\n#Gene\ta\tb\nx\t1\t2\ny\t3\t4\nz\t5\t6\n", "a b", "x y z"),
    "DESeq2 results": ("gene,baseMean,log2FoldChange,padj,a,b\nx,1,1,.1,1,2\ny,1,1,NA,3,4\nz,1,1,.1,5,6\n", "a b", "x y z"),
    "limma results": ("gene,a,b,logFC,AveExpr,t,P.Value,adj.P.Val,B\nx,1,2,1,1,9,.1,.1,9\ny,3,4,1,1,9,.1,.1,9\nz,5,6,1,1,9,.1,.1,9\n", "a b", "x y z"),
    "edgeR results": ("gene,logCPM,LR,PValue,A,B\nx,1,9,.1,1,2\ny,1,9,.1,3,4\nz,1,9,.1,5,6\n", "A B", "x y z"),
    "a sample called B": ("gene,A,B,adj.P.Val\nx,1,2,.1\ny,3,4,.1\nz,5,6,.1\n", "A B", "x y z"),
    "BioMart": ("Gene stable ID,Gene % GC content,Transcript count,NCBI gene ID,a,b\nx,41.5,9,7,1,2\ny,42,9,8,3,4\nz,43,9,9,5,6\n", "a b", "x y z"),
    "each sample with its own SD": ("gene,Length,a,SD,b,SD\nx,9,1,.1,2,.1\ny,9,3,.1,4,.1\nz,9,5,.1,6,.1\n", "a b", "x y z"),
    "GEO DataSet": (SOFT, "GSM1 GSM2", "x y z"),
    "GEO DataSet, full": ("^DATASET = GDS1\n!DATASET_TABLE_BEGIN\nID_REF\tIDENTIFIER\tGSM1\tGSM2\tGI\nx\tX\t1\t2\t7\ny\tY\t3\t4\t\nz\tZ\t5\t6\t9\n!DATASET_TABLE_END\n", "GSM1 GSM2", "x y z"),
    "Illumina": ("ID_REF\ta\tDetection Pval\tb\tDetection Pval\nx\t1\t.1\t2\t0\ny\t3\t.1\t4\t0\nz\t5\t.1\t6\t0\n", "a b", "x y z"),
    "PCL": ("YORF\tNAME\tGWEIGHT\ta\tb\nEWEIGHT\t\t\t1\t1\nx\tX\t1\t1\t2\ny\tY\t1\t3\t4\nz\tZ\t1\t5\t6\n", "a b", "x y z"),
    "pamr, numeric classes": (",,a,b\n,,1,2\nx,X,1,2\ny,Y,3,4\nz,Z,5,6\n", "a b", "x y z"),
    "cBioPortal, no symbol": ("Hugo_Symbol\tEntrez_Gene_Id\ta\tb\nx\t7\t1\t2\n\t8\t3\t4\nz\t\t5\t6\n", "a b", "x 8 z"),
    "cBioPortal, no first symbol": ("Hugo_Symbol\tEntrez_Gene_Id\ta\tb\n\t1\t1\t2\ny\t8\t3\t4\nz\t9\t5\t6\n", "a b", "1 y z"),
    "HOMER": ("Transcript/RepeatID (cmd=x)\tchr\tstart\tend\tLength\tCopies\tAnnotation/Divergence\ta\tb\nx\tc\t1\t2\t1\t1\tX|\t1\t2\ny\tc\t1\t2\t1\t1\tY|\t3\t4\nz\tc\t1\t2\t1\t1\tZ|\t5\t6\n", "a b", "x y z"),
    "samples that sound like annotation": ("gene,neg,pos\nx,1,2\ny,3,4\nz,5,6\n", "neg pos", "x y z"),
    "names last": ("a,b,gene\n1,2,x\n3,4,y\n5,6,z\n", "a b", "x y z"),
    "merged cells above": (",ctl,\ngene,a,b\nx,1,2\ny,3,4\nz,5,6\n", "a b", "x y z"),
    "totals and a footnote": ("gene,a,b,Total\nx,1,2,3\ny,3,4,7\nz,5,6,11\nTotal,9,12,21\nSource: our lab,,,\n", "a b", "x y z"),
    "a line break in quotes": ('gene,note,a,b\nx,"one\ntwo, three",1,2\ny,,3,4\nz,,5,6\n', "a b", "x y z"),
    "a hash in a name": ("gene,a,b\nx,1,2\n# a remark\n#y,3,4\nz#,5,6\n", "a b", "x #y z#"),
    "a hash in the first name": ("gene,a,b\n#x,1,2\ny,3,4\nz,5,6\n", "a b", "#x y z"),
    "an empty first column": (",,,\n,gene,a,b\n,x,1,2\n,y,3,4\n,z,5,6\n", "a b", "x y z"),
    "a spacer column": ("gene,a,,b\nx,1,,2\ny,3,,4\nz,5,,6\n", "a b", "x y z"),
    "separators after the rows only": ("gene,a,b\nx,1,2,\ny,3,4,\nz,5,6,\n", "a b", "x y z"),
    "RES": ("Description\tAccession\ta\t\tb\t\n\tone\t\ttwo\n3\nX\tx\t1\tP\t2\tA\nY\ty\t3\tP\t4\tA\nZ\tz\t5\tM\t6\tA\n", "a b", "x y z"),
    "GTEx": ("#1.3\n3\t2\t2\t0\nid\tName\tDescription\ta\tb\n0\tx\tX\t1\t2\n1\ty\tY\t3\t4\n2\tz\tZ\t5\t6\n", "a b", "x y z"),
    "GCT 1.3, bare": ("#1.3\n3\t2\t0\t1\nid\ta\tb\ndose\t1\t-666\nx\t1\t2\ny\t3\t4\nz\t5\t6\n", "a b", "x y z"),
}  # fmt: skip

GENES_IN_COLUMNS = {
    "hand-typed": ("sample,x,y,z\na,1,3,5\nb,2,4,6\n", "a b", "x y z"),
    "numeric labels": ("id,class,age,x,y,z\na,0,50,1,3,5\nb,1,60,2,4,6\n", "a b", "x y z"),
    "CuMiDa": ("samples,type,x,y,z\n84,t,1,3,5\n85,n,2,4,6\n", "84 85", "x y z"),
    "no names": ("x,y,z,label\n1.0,3,5,t\n2.0,4,6,n\n", "1 2", "x y z"),
    "label first, no names": ("diagnosis,x,y,z\nt,1,3,5\nn,2,4,6\n", "1 2", "x y z"),
    "a target called y": (",g1,g2,g3,y\n0,1,3,5,1\n1,2,4,6,0\n", "0 1", "g1 g2 g3"),
    "genes that sound like annotation": ("sample,GC,MAX,SET\na,1,3,5\nb,2,4,6\n", "a b", "GC MAX SET"),
    "Entrez names": ("sample_id,1,2,9\na,1,3,5\nb,2,4,6\n", "a b", "1 2 9"),
    "genes that sound like units": ("sample,CPM,TPM,IDS\na,1,3,5\nb,2,4,6\n", "a b", "CPM TPM IDS"),
    "DepMap": (",TSPAN6 (7105),y,z\nACH-000001,1,3,5\nACH-000002,2,4,6\n", "ACH-000001 ACH-000002", None),
    "patient before sample": ("patient,sample,x,y,z\np,a,1,3,5\np,b,2,4,6\n", "a b", "x y z"),
}


@pytest.mark.parametrize(
    ("text", "samples", "genes"),
    [*GENES_IN_ROWS.values(), *GENES_IN_COLUMNS.values()],
    ids=[*GENES_IN_ROWS, *(f"{name}, turned" for name in GENES_IN_COLUMNS)],
)
def test_a_table_is_read_with_no_option(read, text, samples, genes):
    data = read(text)
    assert data.expression.values.tolist() == VALUES
    assert list(data["sample"].values) == samples.split()
    assert genes is None or list(data["gene"].values) == genes.split()


def test_annotations_are_kept_as_typed(read):
    data = read("gene_id,Length,gene_name,description,a,b\nx,010,TP53,tumor protein,1,2\ny,20,NA,,3,4\n")
    assert list(data.gene_symbol.values) == ["TP53", "NA"]
    assert list(data.gene_description.values) == ["tumor protein", ""]
    assert list(data.Length.values) == ["010", "20"]
    assert list(read(GENES_IN_ROWS["pamr, numeric classes"][0])["class"].values) == ["1", "2"]
    assert list(read(GENES_IN_ROWS["GCT 1.3, bare"][0]).dose.values) == ["1", ""]


def test_a_geo_datasets_subsets_are_annotations(read, refusal):
    data = read(SOFT)
    assert list(data["disease state"].values) == ["well", "ill, p = 2"]
    assert list(data["age"].values) == ["07", "07"]
    assert list(data.gene_symbol.values) == ["X", "Y", "Z"]
    assert "cut short" in refusal(SOFT.removesuffix("!dataset_table_end\n"))
    assert "ends before" in refusal(SOFT[:200])
    assert "'GSM3'" in refusal(SOFT.replace("GSM1,GSM2", "GSM1,GSM3"))
    assert "series matrix" in refusal("^DATABASE = GeoMiame\n^SERIES = GSE1\n")


def test_a_category_does_not_name_the_genes(read):
    data = read("Code Class,Name,a,b\n" + "".join(f"Endogenous,ZNF{n},1,2\n" for n in range(4)))
    assert list(data.gene.values) == ["ZNF0", "ZNF1", "ZNF2", "ZNF3"]


def test_what_was_decided_is_said(read, notes):
    read("My title\nGeneid;Length;a;b\nx;10;1,5;2\n")
    (note,) = notes.messages
    for part in ("semicolon-separated", "decimal commas", "1 title line", "genes in rows", "'Length'"):
        assert part in note


NAMELESS = ",a,b\nx,1,2\ny,3,4\nz,5,6\n"


def test_orientation_is_never_guessed_from_nothing(read, refusal):
    assert 'genes_in="rows"' in refusal(NAMELESS)
    assert read(NAMELESS, genes_in="rows").expression.values.tolist() == VALUES
    assert read(NAMELESS, genes_in="columns").expression.shape == (3, 2)
    assert read(NAMELESS, known_genes=["z", "q"]).expression.shape == (2, 3)
    assert read(NAMELESS, known_genes=["a", "b"]).expression.shape == (3, 2)
    assert read(NAMELESS, "id,class\nb,t\na,n\n").expression.shape == (2, 3)
    assert read(NAMELESS, "id,class\nx,t\nz,n\n").expression.shape == (3, 2)


def test_a_corner_that_contradicts_the_names_is_not_believed(refusal):
    assert 'genes_in="rows"' in refusal("gene,TP53,EGFR\nGSM1,1,2\nGSM2,3,4\n")


def test_shape_alone_decides_only_with_a_warning(read, notes):
    data = read(",a,b\n" + "".join(f"q{n},1,2\n" for n in range(1500)))
    assert data.expression.shape == (2, 1500)
    assert any(r.levelname == "WARNING" and 'genes_in="columns"' in r.message for r in notes.records)


def test_a_first_row_of_numbers_is_not_taken_for_a_header(read, refusal):
    text = "TP53,1,2\ny,3,4\nz,5,6\n"
    assert "header_line=0" in refusal(text)
    assert read(text, header_line=0).expression.values.tolist() == VALUES
    assert read(text, header_line=1, genes_in="rows").expression.shape == (2, 2)


def test_a_first_count_may_be_missing(read):
    data = read("Our counts\t\nx\t\ny\t3\nz\t5\n")
    assert np.array_equal(data.expression.values, [[np.nan, 3, 5]], equal_nan=True)


def test_a_first_column_of_counts_is_not_taken_for_names(read, refusal):
    text = "TP53,y,z\n7,3,5\n2,4,6\n"
    assert "name_column=1" in refusal(text)
    assert read(text, name_column="0").expression.shape == (2, 3)
    assert list(read(text, name_column="1", genes_in="columns")["sample"].values) == ["7", "2"]


def test_a_sample_that_sounds_like_annotation_is_one_if_the_sheet_has_it(read):
    assert read("gene,total,b\nx,1,2\n", "sample,class\ntotal,t\nb,n\n").sizes["sample"] == 2


def test_an_unknown_numeric_annotation_is_pointed_out_and_can_be_named(read, notes):
    text = "gene,exons,a,b,c,d,e\n" + "".join(f"g{n},{n},.5,.5,.5,.5,.5\n" for n in range(12))
    read(text)
    assert "`annotation_columns`" in notes.text
    assert read(text, annotation_columns="ex*").exons.dims == ("gene",)


def test_numbers_inside_a_margin_of_text_are_annotation(read):
    data = read("sample,psa,clinic,t,u,v,w\na,1.5,north,1,2,3,4\nb,2.5,south,1,2,3,4\n")
    assert list(data["gene"].values) == list("tuvw")


def test_counts_and_tpm_are_not_mixed(read, refusal):
    text = "gene,a_count,a_TPM,b_count,b_TPM\nx,9,1,9,2\ny,9,3,9,4\nz,9,5,9,6\n"
    assert "'*TPM' (2 samples) or '*count' (2 samples)" in refusal(text)
    assert read(text, value_columns="*_TPM").expression.values.tolist() == VALUES


@pytest.mark.parametrize(
    ("name", "text", "column"),
    [
        ("liver.htseq.counts.txt", "x\t1\ny\t3\nz\t5\n__no_feature\t90\n__ambiguous\t2\n", None),
        ("liver.txt", "x\tX\t1\ny\tY\t3\nz\tZ\t5\n__no_feature\t\t90\n", None),
        ("liver/quant.sf", "Name\tLength\tEffectiveLength\tTPM\tNumReads\nx\t9\t8\t1\t7\ny\t9\t8\t3\t7\nz\t9\t8\t5\t7\n", "TPM"),
        ("liverReadsPerGene.out.tab", "N_unmapped\t9\t9\t9\nx\t1\t0\t0\ny\t3\t0\t0\nz\t5\t0\t0\n", "unstranded"),
        (
            "liver.tsv",
            "# gene-model: GENCODE v36\ngene_id\tgene_name\tunstranded\ttpm_unstranded\nN_unmapped\t\t9\t\n"
            "x\tX\t7\t1\ny\tY\t7\t3\nz\tZ\t7\t5\n",
            "tpm_unstranded",
        ),
    ],
)  # fmt: skip
def test_a_file_of_one_sample_gives_it_its_name(read, refusal, name, text, column):
    data = read(text, name=name, value_columns=column)
    assert data.expression.values.tolist() == [[1, 3, 5]]
    assert list(data["sample"].values) == ["liver"]
    assert column is None or "`value_columns`" in refusal(text, name=name)


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        ("1,234;1,5", {}, [1.234, 1.5]),
        ("1,234;2,500", {}, [1.234, 2.5]),
        ("1,234;5,678.5", {}, [1234, 5678.5]),
        ("1.234;5.678,5", {}, [1234, 5678.5]),
        ("1,234;1,000,000", {}, [1234, 1e6]),
        ("1 234,5;−2", {}, [1234.5, -2]),
        ("1,234;56", {"decimal": "point"}, [1234, 56]),
        ("1,234;56", {"decimal": "comma"}, [1.234, 56]),
        ("+1E3; .5 ", {}, [1000, 0.5]),
        ("9007199254740993;2.2250738585072011e-308", {}, [9007199254740992, 2.225073858507201e-308]),
    ],
)
def test_notations(read, cells, options, expected):
    assert read(f"gene;a;b\nx;{cells}\n", **options).expression.values.ravel().tolist() == expected


@pytest.mark.parametrize(
    "row", ["x;1,234;56", "x;1.234;56", "x\t1,234\t5,678", "x\t1.234\t56", 'x,"1,234",56', "x;1,234;0.5"]
)
def test_a_mark_that_may_part_thousands_is_never_guessed(refusal, row):
    assert 'decimal="comma"' in refusal(row[1].join(["gene", "a", "b"]) + f"\n{row}\n")


@pytest.mark.parametrize("spelling", ["", " ", "NA", "N/A", "n/a", "NaN", "nan", "null", "NULL", "None", "#N/A", "-", ".", "?", "<NA>", '"NA"'])  # fmt: skip
def test_spellings_of_missing(read, spelling):
    data = read(f"gene,a,b\nx,{spelling},{spelling}\ny,{spelling},4\nz,{spelling},6\n")
    assert np.array_equal(data.expression.values, [[np.nan] * 3, [np.nan, 4, 6]], equal_nan=True)
