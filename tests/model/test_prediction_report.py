"""The report of a prediction."""

import re

import numpy as np
import pytest

import fair_dask
from fair_dask import InputError
from fair_dask.model.explanation import contributions
from fair_dask.rules.fitted import parts_of
from fair_dask.store.dataset import write_store
from tests import plain


@pytest.mark.parametrize(("method", "classes"), [("fair", "AB"), ("fair-lda", "AB"), ("fair-panel", "ABC")])
def test_the_genes_contributions_add_up_to_the_score(method, classes):
    x, labels = plain.cohort(0, classes=classes, missing=0.05)
    model = fair_dask.fit(plain.dataset(x, labels), "class", method=method, n_features=5)
    result, rule = model.predict(plain.dataset(x, labels)), parts_of(model).rule
    intercepts = [d.intercept for d in rule.discriminants] if method == "fair-panel" else [0, 0]
    for values, name, score in zip(x, result["predicted"].values, result["score"].values, strict=True):
        given = classes.index(name)
        rival, added = contributions(rule, values[rule.genes], given)
        assert added.sum() + intercepts[given] - intercepts[rival] == pytest.approx(abs(score))


def test_the_page_explains_the_flagged_first_and_keeps_names_as_text(cli, tmp_path):
    x, labels = plain.cohort(0, n=150, classes="ABC")
    x[:, 7] += np.where(labels == "A", 30, 0)
    genes = np.array([f"<b>{j}" for j in range(x.shape[1])], object)
    model = fair_dask.fit(plain.dataset(x, labels).assign_coords(gene=genes), "class", n_features=3)
    model.save(tmp_path / "model", report=False)
    last = np.flatnonzero(labels == "A")[-1]
    x[last, 7] += 500
    write_store(
        plain.dataset(x, labels).assign_coords(gene=genes).isel(gene=slice(None, None, -1)), tmp_path / "s"
    )
    command = "predict", tmp_path / "model", tmp_path / "s", "--out", tmp_path / "p.csv"
    cli(*command, "--report", tmp_path / "p.html")
    page = (tmp_path / "p.html").read_text(encoding="utf-8")
    table = page[page.rindex("The genes behind each call") :]
    cells = re.findall(r"<td[^>]*>([^<]*)", table)
    assert [cells[0], cells[1], cells[3]] == [f"s{last}", "A", "unlike_training"]
    assert cells[5].startswith("&lt;b&gt;7 high") and "<b>7" not in page
    assert "100 of 150 samples" in table


def test_a_report_replaces_nothing_unasked(cli, tmp_path):
    data, path = plain.dataset(*plain.cohort(0)), tmp_path / "p.html"
    model = fair_dask.fit(data, "class", log2=100)
    path.write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        model.predict(data, report=path)
    model.predict(data.assign(expression=data["expression"] * np.nan), report=path, overwrite=True)
    assert "It has no values" in path.read_text(encoding="utf-8")
    both = "--out", tmp_path / "q.html", "--report", tmp_path / "q.html"
    assert "a file of its own" in cli("predict", "model", "data", *both, status=2).err
