import errno
import json
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from fair_dask.errors import InputError
from fair_dask.files import staging
from fair_dask.files.folders import LocalFolder
from fair_dask.files.staging import check_target, locked, staged
from fair_dask.readers.containers.opening import is_container
from fair_dask.store.dataset import open_store, write_store
from tests.store.cohorts import assert_same, cohort, names_in, stripes_of


def write_model(target, text, overwrite=False):
    with staged(target, overwrite=overwrite, kind="model") as path:
        path.mkdir()
        (path / "model.json").write_text(json.dumps({"format": "fair-dask model", "text": text}))


def model_text(target):
    return json.loads((target / "model.json").read_bytes())["text"]


def run_python(code, *arguments):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2], check=False)


@pytest.mark.parametrize("can_swap", [True, False])
@pytest.mark.parametrize("name", ["m", "a [1]*", "x" * 255], ids=["plain", "pattern", "long"])
def test_only_overwrite_replaces(tmp_path, monkeypatch, can_swap, name):
    if not can_swap:
        monkeypatch.setattr(staging, "_exchange", lambda *_: False)
    write_model(tmp_path / name, "old")
    with pytest.raises(InputError, match="overwrite=True"):
        write_model(tmp_path / name, "new")
    assert model_text(tmp_path / name) == "old"
    write_model(tmp_path / name, "new", overwrite=True)
    assert model_text(tmp_path / name) == "new"
    assert names_in(tmp_path) == [name]


def test_overwrite_spares_what_is_of_another_kind(tmp_path, monkeypatch):
    (tmp_path / "thesis.txt").write_text("years", encoding="utf-8")
    write_model(tmp_path / "model", "")
    monkeypatch.chdir(tmp_path / "model")
    for target, kind, message in [
        (tmp_path, "store", "no store"),
        (tmp_path / "model", "store", "no store"),
        (tmp_path / "thesis.txt", "store", "is a file"),
        (tmp_path / "thesis.txt" / "s", "store", "not a writable folder"),
        (tmp_path, "file", "is a folder"),
        (".", "model", "working folder"),
        ("s3://bucket/m", "model", "local path"),
    ]:
        with pytest.raises(InputError, match=message):
            check_target(target, overwrite=True, kind=kind)


def test_empty_folders_links_and_new_parents_are_fine(tmp_path):
    (tmp_path / "empty").mkdir()
    (tmp_path / "link").symlink_to(tmp_path / "empty")
    write_model(tmp_path / "link", "one")
    write_model(tmp_path / "new" / "deep", "two")
    assert (model_text(tmp_path / "empty"), model_text(tmp_path / "new" / "deep")) == ("one", "two")
    assert (tmp_path / "link").is_symlink()


def test_a_device_is_written_to_and_not_replaced():
    with staged("/dev/null", overwrite=False, kind="file") as path:
        assert path == Path("/dev/null")


def test_a_failure_keeps_the_old_file(tmp_path):
    (tmp_path / "f.csv").write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), staged(tmp_path / "f.csv", overwrite=True, kind="file") as path:
        path.write_bytes(b"half")
        raise KeyboardInterrupt
    assert (tmp_path / "f.csv").read_bytes() == b"old"
    assert names_in(tmp_path) == ["f.csv"]


def test_a_second_run_is_kept_off(tmp_path):
    code = "import sys; from fair_dask.files.staging import locked\nwith locked(sys.argv[1], 'model'): pass"
    with locked(tmp_path / "m", "model"), ThreadPoolExecutor(1) as pool:
        write_model(tmp_path / "m", "first")
        assert "Another run is writing" in run_python(code, tmp_path / "m").stderr
        with pytest.raises(InputError, match="Another run is writing"):
            pool.submit(write_model, tmp_path / "m", "second", True).result()
    assert model_text(tmp_path / "m") == "first"


def test_without_locks_a_run_warns_and_spares_leftovers(tmp_path, monkeypatch, caplog):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "no locks")

    monkeypatch.setattr("fcntl.flock", no_locks)
    (tmp_path / ".m.partial-other").mkdir()
    write_model(tmp_path / "m", "written")
    assert "has no locks" in caplog.text
    assert names_in(tmp_path) == [".m.partial-other", "m"]


def test_racing_writers_leave_one_whole_store(tmp_path, small_chunks):
    def attempt(seed):
        try:
            write_store(cohort(seed=seed), tmp_path / "s")
        except InputError:
            return None
        return seed

    with ThreadPoolExecutor(4) as pool:
        (winner,) = filter(None, pool.map(attempt, range(1, 9)))
    assert_same(open_store(tmp_path / "s"), cohort(seed=winner))


KILLED_AT_RENAME = """
import os, pathlib, signal, sys
from fair_dask.files import staging
staging._exchange = lambda *_: False
rename, left = pathlib.Path.rename, [int(sys.argv[2])]
def dying(*paths):
    moved = rename(*paths)
    left[0] -= 1
    if not left[0]:
        os.kill(os.getpid(), signal.SIGKILL)
    return moved
pathlib.Path.rename = dying
with staging.staged(sys.argv[1], overwrite=True, kind="store") as path:
    os.rename(sys.argv[3], path)
"""


@pytest.mark.parametrize(("renames", "survivor"), [(1, 0), (2, 0), (3, 0), (4, 1), (5, 1), (6, 1)])
def test_a_kill_between_renames_loses_nothing(tmp_path, renames, survivor):
    write_store(cohort(seed=0), tmp_path / "s")
    write_store(cohort(seed=1), tmp_path / "new")
    (tmp_path / "s" / "notes.txt").write_text("mine")
    killed = run_python(KILLED_AT_RENAME, tmp_path / "s", renames, tmp_path / "new")
    assert killed.returncode == -signal.SIGKILL
    assert_same(open_store(tmp_path / "s"), cohort(seed=survivor))
    with pytest.raises(InputError, match="already exists"):
        write_store(cohort(), tmp_path / "s")
    with locked(tmp_path / "s", "store"):
        pass
    assert names_in(tmp_path) == ["s"]
    assert (tmp_path / "s" / "notes.txt").read_text() == "mine"
    assert_same(open_store(tmp_path / "s"), cohort(seed=survivor))


WRITE = """
import os, resource, signal, sys
from fair_dask.store.dataset import write_store
from tests.store.cohorts import cohort
{trouble}
write_store(cohort(200, 200), sys.argv[1], overwrite=True)
"""
KILL = "import fair_dask.store.draft as d; d.metadata_files = lambda *_: os.kill(os.getpid(), signal.SIGKILL)"


def test_a_killed_write_leaves_no_store_and_the_next_clears_up(tmp_path):
    write_store(cohort(), tmp_path / "s")
    assert run_python(WRITE.format(trouble=KILL), tmp_path / "s").returncode == -signal.SIGKILL
    assert_same(open_store(tmp_path / "s"), cohort())
    (leftover,) = tmp_path.glob(".s.partial-*/s")
    assert not is_container(leftover)
    write_store(cohort(seed=2), tmp_path / "s", overwrite=True)
    assert names_in(tmp_path) == ["s"]


def test_a_file_size_limit_harms_nothing(tmp_path):
    write_store(cohort(), tmp_path / "s")
    limit = "resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))"
    assert (
        "File too large. Nothing was changed"
        in run_python(WRITE.format(trouble=limit), tmp_path / "s").stderr
    )
    assert_same(open_store(tmp_path / "s"), cohort())
    assert names_in(tmp_path) == ["s"]


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("full_at", ["expression/c/1/1", "gene/c/0", "zarr.json"])
def test_a_full_disk_harms_nothing(tmp_path, small_chunks, monkeypatch, streamed, full_at):
    write_store(cohort(), tmp_path / "s")
    put = LocalFolder.put

    def put_until_full(folder, key, *parts):
        if key == full_at:
            raise OSError(errno.ENOSPC, "full")
        put(folder, key, *parts)

    monkeypatch.setattr(LocalFolder, "put", put_until_full)
    new = stripes_of(cohort(seed=1), "gene", 3) if streamed else cohort(seed=1)
    with pytest.raises(InputError, match="No space left"):
        write_store(new, tmp_path / "s", overwrite=True)
    assert_same(open_store(tmp_path / "s"), cohort())
    assert names_in(tmp_path) == ["s"]
