"""`fair-dask download`."""

import argparse
from pathlib import Path

from fair_dask.cli.output import add_output_options, print_json

SUMMARY = "Get one of the paper's data sets as a CSV matrix and a sample sheet"
EXAMPLES = """\
  fair-dask download leukemia data
  fair-dask download lung data --data-dir published
"""


_NAMES = ("leukemia", "lung", "prostate")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", choices=_NAMES, help=", ".join(_NAMES))
    parser.add_argument("out", metavar="DIR", help="for NAME.csv and NAME_samples.csv")
    add_output_options(parser)
    group = parser.add_argument_group("the published files")
    group.add_argument("--data-dir", metavar="DIR", help="read them from here, and download nothing")
    group.add_argument("--mirror", metavar="URL", help="download from this folder instead of GitHub")
    group.add_argument("--cache-dir", metavar="DIR", help="keep downloads here (default: ~/.cache/fair-dask)")


def run(args: argparse.Namespace) -> None:
    import pandas as pd

    from fair_dask.files.folders import local_path
    from fair_dask.files.spreadsheet import write_csv
    from fair_dask.files.staging import check_target, staged
    from fair_dask.paper.download import files_of, find_files
    from fair_dask.paper.published import CREDITS, read_published

    local_path(args.out)  # refuses a URL, which Path would turn into a folder's name
    matrix = Path(args.out, f"{args.name}.csv")
    sheet = Path(args.out, f"{args.name}_samples.csv")
    for target in (matrix, sheet):
        check_target(target, overwrite=args.overwrite, kind="file")
    files = files_of(args.name)
    folder = find_files(files, data_dir=args.data_dir, cache_dir=args.cache_dir, mirror=args.mirror)
    data = read_published(args.name, folder)
    expression = pd.DataFrame(data["expression"].values.T, data.indexes["gene"], data.indexes["sample"])
    with (
        staged(matrix, overwrite=args.overwrite, kind="file") as new_matrix,
        staged(sheet, overwrite=args.overwrite, kind="file") as new_sheet,
    ):
        write_csv(expression.reset_index(), new_matrix)
        write_csv(data[["class", "split"]].to_dataframe().reset_index(), new_sheet)
    n_genes, n_samples = expression.shape
    credit = CREDITS[args.name]
    if args.json:
        paths = {"matrix": str(matrix), "sample_sheet": str(sheet)}
        print_json({**paths, "n_samples": n_samples, "n_genes": n_genes, "credit": credit})
        return
    print(f"{matrix}: {n_genes:,} genes in rows, {n_samples:,} samples in columns")
    print(f"{sheet}: each sample's class, and its split (train or test)")
    print(f"The data are by {credit}. Cite them if you use them.")
