"""A mistake or a request past a limit gives one message, and never a traceback."""

import signal
import sys
import time
from pathlib import Path

import pytest

import fair_dask
from fair_dask.evaluation.study import Study

DATA = Path(__file__).parents[1] / "released" / "format-1" / "cohort.zarr"


@pytest.mark.parametrize(
    "flags", [("--splits", 10**12), ("--permutations", 10**12), ("--scheme", "kfold", "--repeats", 10**30)]
)
def test_too_many_splits_are_refused_at_once(cli, tmp_path, flags):
    error = cli("evaluate", DATA, "--label", "class", "--out", tmp_path / "e", *flags, status=2).err
    assert "GiB of memory" in error


def test_too_large_a_simulation_is_refused_at_once(cli, tmp_path):
    assert "GiB" in cli("simulate", tmp_path / "s", "--n-samples", 10**12, "--n-genes", 5, status=2).err


def test_long_work_is_announced_before_it_starts(monkeypatch, caplog):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Study, "run", stop)
    with pytest.raises(KeyboardInterrupt):
        fair_dask.evaluate(DATA, "class", permutations=100_000)
    assert "fitted 3,000,300 times" in caplog.text


@pytest.mark.parametrize(
    "options", [{"train_fraction": "half"}, {"methods": 3}, {"splits": "9"}, {"scheme": None}, {"out": 3}]
)
def test_options_of_the_wrong_type_are_refused(options):
    with pytest.raises(fair_dask.InputError):
        fair_dask.evaluate(DATA, "class", **options)


def test_a_closed_standard_output_is_no_error(cli, monkeypatch):
    monkeypatch.setattr(sys, "stdout", None)
    assert cli("info", DATA).err == ""
    sys.stdout.close()


def test_endlessly_nested_json_is_called_damaged(cli, tmp_path):
    for name in ("model.json", "zarr.json"):
        (tmp_path / name).write_text("[" * 100_000)
    assert "damaged" in cli("predict", tmp_path, DATA, "--out", tmp_path / "p.csv", status=2).err
    with pytest.raises(fair_dask.DamagedDataError):
        fair_dask.load_evaluation(tmp_path)


def test_a_signal_that_arrives_during_a_finalizer_still_stops_the_run(cli, monkeypatch):
    class Finalized:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    def run(_):
        Finalized()
        time.sleep(30)

    monkeypatch.setattr("fair_dask.cli.info.run", run)
    assert "stopped" in cli("info", DATA, status=128 + signal.SIGTERM).err
