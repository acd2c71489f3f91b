import re
import subprocess
import sys
from base64 import b64decode
from html import escape
from xml.etree import ElementTree

import matplotlib
import pytest

import fair_dask
from fair_dask.report.displays import evaluation_display, model_display
from fair_dask.report.evaluation_page import evaluation_page
from fair_dask.report.model_page import fit_page
from tests.browser import assert_self_contained, open_page


def labels(page):
    """The texts of each figure, which must be well-formed XML."""
    images = [ElementTree.fromstring(b64decode(data)) for data in re.findall(r'base64,([^"]+)"', page)]
    return [[text.text for text in image.iterfind(".//{*}text")] for image in images]


@pytest.mark.parametrize(
    ("n_classes", "options", "n_figures"),
    [
        (2, {"method": "fair-hc"}, 4),
        (2, {"method": "ir"}, 3),
        (2, {"method": "nsc", "threshold": 1000}, 1),
        (3, {"method": "nsc"}, 5),
        (3, {"method": "fair-lda"}, 5),
        (2, {"method": "fair-panel"}, 4),
        (3, {"method": "fair-panel", "n_features": 1}, 5),
        (20, {}, 4),
    ],
)
def test_a_fit_page_for_each_kind_of_model(cohort, n_classes, options, n_figures):
    model = fair_dask.fit(cohort([f"c{k}" for k in range(n_classes)]), "class", **options)
    page = fit_page(model)
    assert len(labels(page)) == n_figures
    assert ("keeps no gene" in page) == (model.n_features == 0)
    assert f"<dt>numpy</dt><dd>{model.versions['numpy']}</dd>" in page
    assert f"Genes kept: {model.n_features} of 40" in model_display(model)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"methods": "ir", "splits": 1, "train_fraction": 0.5}, "One split gives no interval"),
        ({"methods": "nsc", "threshold": 1000, "scheme": "kfold"}, "No method selected genes"),
        ({"scheme": "leave-one-group-out", "group": "batch"}, "each of 3 groups left out"),
    ],
)
def test_an_evaluation_page_for_each_design(cohort, options, words):
    results = fair_dask.evaluate(cohort(), "class", **options)
    page = evaluation_page(results)
    assert words in page
    assert ">nan" not in page
    assert f"{results.summary()['error'].iloc[0]:.1%}" in evaluation_display(results)


def test_a_full_evaluation_has_eight_figures(results):
    assert len(labels(evaluation_page(results))) == 8


def test_a_page_ignores_the_users_matplotlib_settings(model):
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "black"}):
        page = fit_page(model)
    assert page == fit_page(model)


def test_a_perfect_separator_and_a_constant_gene(cohort):
    data = cohort()
    data["expression"][:, 0], data["expression"][:, 1] = data["class"] == "a", 5
    assert "all 39 genes" in labels(fit_page(fair_dask.fit(data, "class")))[1]


def test_a_long_gene_table_is_capped(cohort):
    page = fit_page(fair_dask.fit(cohort(n_genes=20_000), "class", method="ir"))
    assert "The first 1,000 of 20,000 genes" in page
    assert len(page) < 700_000


def test_hostile_names_stay_text_in_a_panel(cohort, hostile):
    names = hostile[0]
    model = fair_dask.fit(cohort(names[:3], names), "class", method="fair-panel", n_features=4)
    for text in (fit_page(model), model_display(model)):
        assert f">{escape(names[0])}</td>" in text
        assert not re.search("<script>alert|<img src=x|<b>", text)


def test_hostile_names_stay_text(hostile):
    names, model, results = hostile
    pages = [fit_page(model), evaluation_page(results)]
    for text in (*pages, model_display(model), evaluation_display(results)):
        assert escape(names[0]) in text
        assert not re.search("<script>alert|<img src=x|<b>", text)
    for page in pages:
        assert {*names[2:5], names[0], r"a\x07b"} <= {text for figure in labels(page) for text in figure}


@pytest.mark.heavy
def test_a_display_needs_no_matplotlib_and_a_page_no_pyplot(model, tmp_path):
    model.save(tmp_path / "model", report=False)
    code = """
import sys, fair_dask
model = fair_dask.load_model(sys.argv[1])
display = model._repr_html_()
assert "matplotlib" not in sys.modules and "<style" not in display and "<script" not in display
model.save(sys.argv[1], overwrite=True)
assert "matplotlib.pyplot" not in sys.modules and "matplotlib" in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", code, tmp_path / "model"]).returncode == 0


@pytest.mark.heavy
def test_in_a_browser_names_are_text_and_tables_sort_and_search(hostile, tmp_path):
    names, model, results = hostile
    for text in (evaluation_page(results), fit_page(model)):
        (tmp_path / "report.html").write_text(text, encoding="utf-8")
        with open_page(tmp_path / "report.html") as page:
            assert_self_contained(page)
            table = page.locator(".sortable", has_text="TP53").first
            assert set(names) <= set(table.locator("td").all_text_contents())
            for _ in range(2):
                table.locator("th.n button").first.click()
            keys = table.locator("tbody tr").evaluate_all(
                "r => r.map(x => +x.querySelector('.n').dataset.key)"
            )
            assert keys == sorted(keys, reverse=True)
            table.get_by_role("searchbox").fill("tp53")
            assert table.locator("tbody tr:visible").count() == 1
