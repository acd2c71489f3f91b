"""An evaluation saves as it goes, resumes, and never mixes two runs."""

import numpy as np
import pytest
import xarray as xr
from scipy import sparse

import fair_dask
from fair_dask.engine.blocks import lazy_expression
from fair_dask.engine.sources import MemorySource
from fair_dask.evaluation.study import Study
from tests import plain

X, Y = plain.cohort(0, signal=0.5)
OPTIONS = {"splits": 6, "train_fraction": 0.5, "batch_size": 2, "permutations": 1}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Evaluate into one folder, interrupted before the batch `stop_at`. `run.jobs` is what was computed."""
    real = Study.run
    monkeypatch.setattr("fair_dask.report.evaluation_page.evaluation_page", repr)

    def evaluate(data=None, stop_at=None, **options):
        def counted(study, matrix, jobs):
            if len(evaluate.jobs) == stop_at:
                raise KeyboardInterrupt
            evaluate.jobs.append(jobs)
            return real(study, matrix, jobs)

        evaluate.jobs = []
        monkeypatch.setattr(Study, "run", counted)
        data = plain.dataset(X, Y) if data is None else data
        return fair_dask.evaluate(data, "class", **{"out": tmp_path / "out", **OPTIONS, **options})

    return evaluate


def test_an_interrupted_run_resumes(run, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run(stop_at=2)
    with pytest.raises(fair_dask.InputError, match="unfinished"):
        fair_dask.load_evaluation(tmp_path / "out")
    resumed = run(batch_size=100)
    assert [len(jobs) for jobs in run.jobs] == [2, 6]
    xr.testing.assert_allclose(resumed, run(out=None))
    xr.testing.assert_identical(run(), resumed)
    assert run.jobs == []


def test_a_damaged_batch_is_done_again(run, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run(stop_at=2)
    file = min((tmp_path / "out" / "batches").iterdir())
    file.write_bytes(file.read_bytes()[:500])
    xr.testing.assert_allclose(run(), run(out=None))


def test_other_data_or_options_are_refused_but_another_layout_is_not(run):
    with pytest.raises(KeyboardInterrupt):
        run(stop_at=1)
    nudged = X.copy()
    nudged[3, 5] = np.nextafter(X[3, 5], 9)
    for data in (
        plain.dataset(nudged, Y),
        plain.dataset(-X, Y),
        plain.dataset(X, Y[::-1]),
        plain.dataset(X[::-1], Y),
    ):
        with pytest.raises(fair_dask.InputError, match="in the data differ"):
            run(data)
    with pytest.raises(fair_dask.InputError, match="seed was 0"):
        run(seed=1)
    with pytest.raises(KeyboardInterrupt):
        run(plain.dataset(X, Y, (7, 11)), stop_at=1)
    run(plain.dataset(X, Y).assign(expression=lazy_expression(MemorySource.of(sparse.csr_array(X)))))
    assert len(run.jobs) == 4


def test_overwrite_keeps_the_old_results_until_the_new_are_complete(run, tmp_path):
    old = run()
    with pytest.raises(KeyboardInterrupt):
        run(seed=1, overwrite=True, stop_at=4)
    xr.testing.assert_identical(fair_dask.load_evaluation(tmp_path / "out"), old)
    new = run(seed=1, overwrite=True)
    assert len(run.jobs) == 2
    xr.testing.assert_identical(fair_dask.load_evaluation(tmp_path / "out"), new)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert not (tmp_path / "out" / "replacement").exists()


@pytest.mark.parametrize("damage", ["delete", "flip"])
def test_damaged_results_are_refused(run, tmp_path, damage):
    run()
    chunk = next(
        f for f in (tmp_path / "out" / "results.zarr" / "test_errors" / "c").rglob("*") if f.is_file()
    )
    content = chunk.read_bytes()
    chunk.unlink() if damage == "delete" else chunk.write_bytes(
        content[:9] + bytes([content[9] ^ 1]) + content[10:]
    )
    with pytest.raises(fair_dask.DamagedDataError):
        fair_dask.load_evaluation(tmp_path / "out")


def test_a_folder_of_other_files_is_never_used(run, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "notes.txt").write_text("mine")
    with pytest.raises(fair_dask.InputError, match="already exists"):
        run(overwrite=True)


@pytest.mark.parametrize("stranger", ["arrays", "another run"])
def test_a_batch_from_elsewhere_is_not_mixed_in(run, tmp_path, stranger):
    run(seed=1, out=tmp_path / "other")
    with pytest.raises(KeyboardInterrupt):
        run(stop_at=2)
    file = min((tmp_path / "out" / "batches").iterdir())
    if stranger == "arrays":
        np.savez(file, x=1)
    else:
        file.write_bytes((tmp_path / "other" / "batches" / file.name).read_bytes())
    xr.testing.assert_allclose(run(), run(out=None))


@pytest.mark.parametrize("name", ["summary.csv", "splits.csv", "report.html"])
def test_a_deleted_result_is_written_again_without_new_work(run, tmp_path, name):
    run()
    (tmp_path / "out" / name).unlink()
    run()
    assert run.jobs == []
    assert (tmp_path / "out" / name).is_file()
