"""`fair-dask demo`."""

import argparse
import tempfile
from contextlib import ExitStack
from pathlib import Path

from fair_dask.cli.evaluate import print_evaluation
from fair_dask.cli.fit import print_model

SUMMARY = "Simulate a cohort, fit it and evaluate it on a local cluster"
EXAMPLES = """\
  fair-dask demo
  fair-dask demo --out demo   # keep the store, the model and the reports
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", metavar="DIR", help="keep the results here (default: they are removed at the end)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier demo's results")


def run(args: argparse.Namespace) -> None:
    import fair_dask
    from fair_dask.files.staging import check_target
    from fair_dask.store.dataset import write_store

    with ExitStack() as stack:
        folder = Path(args.out or stack.enter_context(tempfile.TemporaryDirectory(prefix="fair-dask-demo-")))
        store, model_folder, evaluation = folder / "cohort.zarr", folder / "model", folder / "evaluation"
        check_target(store, overwrite=args.overwrite, kind="store")
        check_target(model_folder, overwrite=args.overwrite, kind="model")
        check_target(evaluation, overwrite=args.overwrite, kind="evaluation")
        client = stack.enter_context(fair_dask.connect("local", workers=2))
        print(f"Watch the work on the Dask dashboard: {client.dashboard_link}")

        print(
            "\n1. Simulating 1,000 samples × 12,000 genes, of which 2% differ a little by class.", flush=True
        )
        write_store(fair_dask.simulate(1000, 12_000, signal_scale=0.2), store, overwrite=args.overwrite)
        cohort = fair_dask.open_dataset(store)

        print("\n2. Fitting FAIR.\n", flush=True)
        model = fair_dask.fit(cohort, "class")
        model.save(model_folder, overwrite=args.overwrite)
        print_model(model)
        real = int((cohort["true_difference"].sel(gene=model.genes) != 0).sum())
        print(f"{real} of the {model.n_features} selected genes truly differ.")

        print("\n3. Comparing four methods on held-out samples.\n", flush=True)
        methods = ["fair", "fair-cv", "nsc", "ir"]
        splits = {"train_fraction": 0.6, "splits": 20, "out": evaluation, "overwrite": args.overwrite}
        print_evaluation(fair_dask.evaluate(cohort, "class", methods=methods, **splits))  # type: ignore[arg-type]
    if args.out:
        print(f"\nOpen {model_folder / 'report.html'} and {evaluation / 'report.html'}.")
    else:
        print("\nTo keep the results and their reports: fair-dask demo --out DIR")
