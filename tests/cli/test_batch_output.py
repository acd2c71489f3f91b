"""What the commands print and save for a pooled cohort."""

import html
import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import fair_dask
from fair_dask.store.dataset import write_store
from tests.batches.pooled import cohort

DATA = ("data.zarr", "--label", "class", "--batch-key", "study", "--covariates", "age")
NAMES = [f"<b>$\\x{at}$\x07" for at in range(12)]


@pytest.fixture(autouse=True)
def store(tmp_path, monkeypatch):
    """Twelve batches with odd names, and patients who repeat."""
    monkeypatch.chdir(tmp_path)
    data = cohort(0, p=20, batches=12)
    patients = [f"{name}{at // 3}" for at, name in enumerate(data["class"].values)]
    write_store(
        data.assign_coords(study=("sample", np.repeat(NAMES, 10)), patient=("sample", patients)), "data.zarr"
    )


def page_of(folder):
    page = Path(folder, "report.html").read_text(encoding="utf-8")
    assert "<b>" not in page
    return html.unescape(page)


def test_fit_says_what_it_adjusted_for(cli):
    shown = cli("fit", *DATA, "--n-features", 2, "--out", "model")
    assert "Adjusted for 12 batches (study) and the covariate age.\n" in shown.out
    record = json.loads(cli("fit", *DATA, "--out", "other", "--no-report", "--json").out)
    assert record["adjusted_for"] == {"batch_key": "study", "batches": sorted(NAMES), "covariates": ["age"]}
    page = page_of("model")
    for text in (record["hazards"][0], NAMES[0], "optimistic for a new study", "Which genes replicate"):
        assert text in page


def test_evaluate_gives_errors_by_batch_and_resumes_whole(cli, monkeypatch):
    command = ("evaluate", *DATA, "--methods", "ir", "--splits", 2, "--train-fraction", 0.7, "--out", "out")
    shown = cli(*command, "--batch-size", 1)
    assert "The 10 hardest of 12:" in shown.out
    assert "within batches" in shown.out
    assert "\x07" not in shown.out
    first = fair_dask.load_evaluation("out")
    page = page_of("out")
    for text in (first.attrs["hazards"][0], NAMES[0], "Class by batch", "within batches"):
        assert text in page
    Path("out/splits.csv").unlink()
    max(Path("out/batches").iterdir()).unlink()
    monkeypatch.setattr("fair_dask.report.evaluation_page.evaluation_page", repr)
    resumed = cli(*command, "--json")
    assert "Resuming: 1 of 2" in resumed.err
    xr.testing.assert_identical(fair_dask.load_evaluation("out"), first)
    record = json.loads(resumed.out)
    assert record["by_batch"] == first.by_batch().reset_index().to_dict("records")
    assert record["cautions"][0] == first.attrs["hazards"][0]
