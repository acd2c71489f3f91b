"""`fair-dask fit`."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from fair_dask.cli.cluster_options import add_cluster_options, cluster_from
from fair_dask.cli.data_options import add_data_options, open_data
from fair_dask.cli.output import add_output_options, figure, print_json, print_table, printable
from fair_dask.cli.rule_options import METHODS_HELP, add_rule_options, rule_options

if TYPE_CHECKING:
    from fair_dask.model.model import Model

SUMMARY = "Select genes, fit a classifier and save it"
EXAMPLES = """\
  fair-dask fit cohort.zarr --label class --out model
  fair-dask fit counts.tsv --sample-sheet samples.csv --label disease --log-cpm --out model
  fair-dask fit cohort.zarr --label class --where split=train --method fair-lda --max-features 50 --out panel
"""

_MOST_MEANS = 6
_SHOWN = 15


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help="a store, or any file that ingest reads")
    parser.add_argument("--out", metavar="MODEL", required=True, help="the folder to write")
    parser.add_argument("--method", default="fair", help=f"{METHODS_HELP} (default: fair)")
    parser.add_argument("--no-report", action="store_true", help="leave out report.html")
    add_output_options(parser)
    add_rule_options(parser)
    add_data_options(parser)
    add_cluster_options(parser)


def run(args: argparse.Namespace) -> None:
    from fair_dask.files.staging import check_target
    from fair_dask.model.fitting import fit

    check_target(args.out, overwrite=args.overwrite, kind="model")
    dataset = open_data(args)
    with cluster_from(args):
        model = fit(dataset, method=args.method, **rule_options(args))
        model.save(args.out, overwrite=args.overwrite, report=not args.no_report)
    if args.json:
        shown = ("method", "classes", "class_sizes", "n_features", "genes", "train_errors", "tuned")
        print_json({name: getattr(model, name) for name in shown} | {"n_samples": sum(model.class_sizes)})
    else:
        print_model(model)
        print(
            f"Saved to {args.out}, with all genes in genes.csv"
            + ("." if args.no_report else " and plots in report.html.")
        )


def _short(name: str) -> str:
    """Classes often differ only at one end of a long name."""
    return name if len(name) <= 24 else f"{name[:11]}...{name[-10:]}"


def print_model(model: Model) -> None:
    classes = " vs ".join(
        f"{printable(name)} ({size:,})" for name, size in zip(model.classes, model.class_sizes, strict=True)
    )
    tuned = "".join(f", {name} {value:.3g}" for name, value in model.tuned.items())
    print(f"{model.method}: {classes}")
    print(f"Kept {model.n_features:,} of {model.statistics.sizes['gene']:,} genes{tuned}.")
    print(
        f"Training errors: {model.train_errors:,} of {sum(model.class_sizes):,} "
        "(for new samples, see `fair-dask evaluate`)."
    )
    top = model.gene_table().head(min(_SHOWN, model.n_features))
    texts = [name for name in ("gene_symbol", "gene_description") if name in top and top[name].any()]
    shown = model.classes if len(model.classes) <= _MOST_MEANS else ()
    means = [f"mean_{name}" for name in shown]
    rows = [
        [gene, figure(row["t"], ".2f"), figure(row["q"], ".2g")]
        + [figure(row[name], ".4g") for name in means]
        + [row[name][:48] for name in texts]
        for gene, row in top.iterrows()
    ]
    header = ["gene", "t", "q", *(f"mean {_short(name)}" for name in shown), *(name[5:] for name in texts)]
    print()
    print_table(header, rows, left=[0, *range(3 + len(means), len(header))])
    print(f"  and {model.n_features - _SHOWN:,} more\n" if model.n_features > _SHOWN else "")
