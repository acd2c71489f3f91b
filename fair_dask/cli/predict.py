"""`fair-dask predict`."""

import argparse
import logging
from collections import Counter

from fair_dask.cli.class_output import class_records, print_classes
from fair_dask.cli.cluster_options import add_cluster_options, cluster_from
from fair_dask.cli.data_options import add_data_options, inputs_of, open_data
from fair_dask.cli.output import add_output_options, print_json, printable, short
from fair_dask.cli.rule_options import add_where_option, where_from
from fair_dask.wording import counted

SUMMARY = "Classify samples with a saved model"
EXAMPLES = """\
  fair-dask predict model new_samples.tsv --out predictions.csv
  fair-dask predict model cohort.zarr --where split=test --label class --out predictions.csv
"""

_log = logging.getLogger(__name__)

_MOST_COUNTS, _COMMONEST = 8, 5


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="the folder that fit wrote")
    parser.add_argument(
        "data", metavar="DATA", help="a store, or any file that ingest reads; genes match by name"
    )
    parser.add_argument(
        "--out", metavar="FILE.csv", required=True, help="class, score and probabilities per sample"
    )
    parser.add_argument("--label", metavar="COL", help="the true classes, to count errors")
    parser.add_argument(
        "--allow-missing", action="store_true", help="if some of the rule's genes are absent, use the others"
    )
    parser.add_argument(
        "--skip-transforms", action="store_true", help="the values are on the model's log scale already"
    )
    parser.add_argument(
        "--no-probabilities", action="store_true", help="write only the predicted class's, as confidence"
    )
    add_where_option(parser)
    add_output_options(parser)
    add_data_options(parser)
    add_cluster_options(parser)


def run(args: argparse.Namespace) -> None:
    from fair_dask.files.staging import check_target, refuse_input_as_output
    from fair_dask.measures.by_class import class_table, count_confusion, pair_table
    from fair_dask.model.calls import write_predictions
    from fair_dask.model.model import load_model

    refuse_input_as_output(args.out, inputs_of(args))
    check_target(args.out, overwrite=args.overwrite, kind="file")
    model = load_model(args.model)
    dataset = open_data(args, known_genes=model.all_genes)
    with cluster_from(args):
        result = model.predict(
            dataset,
            label=args.label,
            where=where_from(args),
            allow_missing=args.allow_missing,
            skip_transforms=args.skip_transforms,
            probabilities=not args.no_probabilities,
        )
    write_predictions(result, args.out, overwrite=args.overwrite)
    if not model.calibrated:
        _log.info(
            "The probabilities are uncalibrated and may be too sure; fit with --calibrate to rely on them."
        )
    found = Counter(result["predicted"].to_numpy())
    counts = {name: found[name] for name in model.classes}
    tables = None
    if args.label is not None and len(counts) > 2:
        confusion = count_confusion(result["label"].to_numpy(), result["predicted"].to_numpy(), model.classes)
        tables = class_table(confusion, model.classes), pair_table(confusion, model.classes)
    if args.json:
        record = {"n_samples": result.sizes["sample"], "predicted": counts, **result.attrs}
        print_json(record | (class_records(*tables) if tables else {}))
        return
    print(f"Predicted {result.sizes['sample']:,} samples: {_tally(counts)}. Saved to {args.out}.")
    if args.label is not None:
        print(f"Errors: {result.attrs['errors']:,} of {result.attrs['n_labelled']:,} labelled samples.")
    if tables:
        print_classes(*tables, "on the labelled samples")


def _tally(counts: dict[str, int]) -> str:
    """Every class's count, or of many classes the largest."""
    if len(counts) <= _MOST_COUNTS:
        return ", ".join(f"{printable(name)} {count:,}" for name, count in counts.items())
    found = [(name, count) for name, count in Counter(counts).most_common() if count]
    tally = ", ".join(f"{printable(short(name))} {count:,}" for name, count in found[:_COMMONEST])
    if rest := [count for _, count in found[_COMMONEST:]]:
        tally += f", and {sum(rest):,} in {counted(len(rest), 'other class', 'other classes')}"
    return tally
