"""10x runs that share barcodes."""

import pytest

from fair_dask.data.ingest import ingest
from fair_dask.errors import InputError

A, C, G = (base * 16 + "-1" for base in "ACG")


@pytest.fixture
def run(write):
    def save(name, barcodes, count):
        folder = f"{name}/outs/filtered_feature_bc_matrix"
        write("g1\tG1\n", f"{folder}/features.tsv")
        write("\n".join(barcodes), f"{folder}/barcodes.tsv")
        matrix = f"%%MatrixMarket matrix coordinate integer general\n1 2 2\n1 1 {count}\n1 2 {count + 1}\n"
        return write(matrix, f"{folder}/matrix.mtx").parent

    return save


def test_cells_are_named_after_their_run(run, write, tmp_path):
    sheet = write(f"cell,class\nstim_{A},t\nctrl_{A},n\n")
    data = ingest([run("ctrl", [A, C], 1), run("stim", [A, C], 3)], tmp_path / "s", sample_sheet=sheet)
    assert list(data["sample"].values) == [f"ctrl_{A}", f"ctrl_{C}", f"stim_{A}", f"stim_{C}"]
    assert list(data["class"].values) == ["n", "", "t", ""]
    assert data.expression.values.ravel().tolist() == [1, 2, 3, 4]


def test_appended_runs_are_named_and_none_is_taken_twice(run, write, tmp_path):
    store = tmp_path / "s"
    runs = [run("ctrl", [A, C], 1), run("stim", [A, G], 3), run("late", [G, C], 5)]
    sheet = write(f"cell,class\nctrl_{C},n\nlate_{G},t\n")
    ingest(runs[0], store)
    ingest(runs[1], store, append=True)
    data = ingest(runs[2], store, append=True, sample_sheet=sheet)
    assert list(data["sample"].values) == [A, C, f"stim_{A}", f"stim_{G}", f"late_{G}", f"late_{C}"]
    assert list(data["class"].values) == ["", "", "", "", "t", ""]
    assert len(set(data["batch"].values)) == 3
    for again in runs[:2]:
        with pytest.raises(InputError, match="repeated"):
            ingest(again, store, append=True)
