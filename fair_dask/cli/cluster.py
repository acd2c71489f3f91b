"""`fair-dask cluster`: check a cluster's config."""

import argparse
import logging

log = logging.getLogger(__name__)

SUMMARY = "check a cluster config and print its job script, without submitting anything"
EXAMPLES = """\
  fair-dask cluster cluster_configs/slurm.yaml
  fair-dask cluster cluster_configs/kubernetes.yaml --workers 20
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", metavar="FILE.yaml", help="the file that you would give to --cluster")
    parser.add_argument(
        "--workers", type=int, metavar="N", help="worker processes, in place of the file's size"
    )


def run(args: argparse.Namespace) -> None:
    from fair_dask.cluster.config import describe

    description = describe(args.config, args.workers)
    log.info("%s is valid: %s.", args.config, description.summary)
    print(description.text, end="")
