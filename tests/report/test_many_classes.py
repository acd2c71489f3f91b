"""Panels, several sizes and many classes, in tables, plots and pages."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import fair_dask
from fair_dask import plots
from fair_dask.report import style
from fair_dask.report.evaluation_page import evaluation_page
from fair_dask.report.evaluation_plots import gene_counts
from fair_dask.report.evaluation_tables import selecting
from fair_dask.report.model_page import fit_page

RELEASED = Path(__file__).parents[1] / "released"


@pytest.fixture
def ax():
    return Figure().subplots()


def texts(labels):
    return [label.get_text() for label in labels]


@pytest.fixture(scope="module")
def data(cohort):
    data = cohort(list("abcd"))
    return data.assign_coords(gene_symbol=("gene", [name.upper() for name in data["gene"].values]))


@pytest.fixture(scope="module")
def panel(data):
    return fair_dask.fit(data, "class", method="fair-panel", n_features=4)


@pytest.fixture(scope="module")
def sizes(data):
    options = {"n_features": [4, 1, 2], "splits": 3, "train_fraction": 0.6}
    return fair_dask.evaluate(data, "class", methods=["fair-panel", "ir"], **options)


def test_the_gene_table_says_what_each_panel_gene_is_for(panel, data):
    table, values = panel.gene_table(), data["expression"].to_pandas()
    means, correlations = values.groupby(data["class"].values).mean(), values.corr()
    for gene, row in table.head(4).iterrows():
        own = means[gene].sort_values(ascending=False)
        assert own[row["separates"]] > own[row["separates_from"]]
        assert row["high_in"] == "; ".join(own.index[own > (own.max() + own.min()) / 2])
        outside = correlations[gene].drop(panel.genes)
        for at, largest in enumerate(outside.nlargest(3), 1):
            other = row[f"substitute_{at}"]
            assert row[f"substitute_{at}_symbol"] == other.upper()
            assert outside[other] == pytest.approx(largest, abs=0.03)  # the variances are pooled
            assert row[f"substitute_{at}_correlation"] == pytest.approx(outside[other], abs=0.03)
    assert set(table[["separates", "high_in", "substitute_1"]][4:].to_numpy().ravel()) == {""}


def test_a_panel_of_all_genes_has_no_substitutes(data):
    model = fair_dask.fit(data.isel(gene=slice(3)), "class", method="fair-panel", n_features=3)
    assert model.gene_table()["substitute_1"].tolist() == [""] * 3
    assert "nan" not in model._repr_html_()


def test_the_curve_ends_at_a_given_size_and_does_not_claim_to_choose_it(panel):
    curve, page = panel.tuning_curve(), fit_page(panel)
    assert curve[["genes", "chosen"]].values.tolist() == [[1, False], [2, False], [3, False], [4, True]]
    classes = panel.by_class()
    assert classes.attrs["cross_validated"]
    assert curve["cross_validation_error"].iloc[-1] == pytest.approx(1 - classes["recall"].mean())
    assert "The options set the size" in page
    assert "marks the choice" not in page


def test_other_methods_have_their_curves_as_tables(model, data):
    assert list(model.tuning_curve()) == ["genes", "criterion", "chosen", "exact"]
    assert model.tuning_curve().query("chosen")["genes"].tolist() == [model.n_features]
    chosen = fair_dask.fit(data, "class").tuning_curve().query("chosen")
    assert (chosen["class"] + chosen["other"]).tolist() == ["ab", "ac", "ad", "bc", "bd", "cd"]
    with pytest.raises(fair_dask.InputError, match="not tuned"):
        fair_dask.fit(data, "class", method="ir").tuning_curve()


def test_dots_are_shares_and_means_in_blocks(panel, data, ax):
    (dots,) = plots.dot_plot(panel, ax=ax).collections
    genes = [name.split()[0].lower() for name in texts(ax.get_yticklabels())]
    classes, values = texts(ax.get_xticklabels()), data["expression"].to_pandas()[genes]
    shares = (values > values.mean()).groupby(data["class"].values).mean().loc[classes].to_numpy()
    means = values.groupby(data["class"].values).mean().loc[classes].to_numpy()
    column, row = np.asarray(dots.get_offsets(), int).T
    np.testing.assert_allclose(dots.get_sizes() / dots.get_sizes().max(), shares[column, row] / shares.max())
    np.testing.assert_allclose(dots.get_array(), ((means - means.min(0)) / np.ptp(means, 0))[column, row])
    assert (np.diff(means.argmax(axis=0)) >= 0).all()


def test_error_by_size_has_a_line_for_each_method(sizes, ax):
    panels, everything = plots.error_by_size(sizes, ax=ax).lines
    errors = sizes["error"].mean(["split", "train_fraction"]).to_series()
    np.testing.assert_allclose(panels.get_xydata(), [(m, errors[f"fair-panel:{m}"]) for m in (1, 2, 4)])
    np.testing.assert_allclose(everything.get_xydata(), [(40, errors["ir"])])


def test_sizes_look_different_and_only_neighbours_are_subtracted(sizes, ax):
    rules = sizes["rule"].values.tolist()
    assert len({look.color for look in style.rule_looks([*rules, "fair"]).values()}) == 5
    assert selecting(sizes) == rules[:3]
    assert texts(plots.differences(sizes, ax=ax).get_yticklabels()) == [
        "fair-panel:4 − fair-panel:2",
        "fair-panel:4 − ir",
        "fair-panel:1 − fair-panel:2",
    ]
    assert "test error against the number of genes" in evaluation_page(sizes)
    assert "held-out samples with" in sizes._repr_html_()


def test_sixty_classes_stay_legible(cohort):
    data = cohort([f"type{k}" for k in range(60)], each=5, n_genes=70)
    model = fair_dask.fit(data, "class", method="nsc", threshold=0.1)
    results = fair_dask.evaluate(data, "class", methods="nsc", threshold=0.1, splits=2, train_fraction=0.6)
    pages = [fit_page(model), evaluation_page(results)]
    assert not any(
        " vs " in text for text in (*pages, repr(model), model._repr_html_(), results._repr_html_())
    )
    assert max(map(len, pages)) < 800_000
    assert "genes kept most often. A gene near" not in pages[1]
    for plot in (plots.dot_plot, plots.heat_map, plots.centroids):
        assert len(plot(model, ax=Figure().subplots()).get_xticks()) == 50

    ax = plots.confusion(results, ax=Figure().subplots())
    shown, counts = texts(ax.get_yticklabels()), results["confusion"].sum(["rule", "train_fraction", "split"])
    assert len(shown) == 30
    assert shown[:2] == results.confused_pairs().iloc[0, :2].tolist()
    shares = (counts / counts.sum("predicted_class")).sel({"class": shown, "predicted_class": shown})
    np.testing.assert_allclose(ax.images[0].get_array(), shares)


def test_genes_are_counted_by_how_often_they_were_kept(sizes, ax):
    times = sizes["selected"].sel(rule="fair-panel:4").sum(["train_fraction", "split"]).values
    assert gene_counts(sizes, ax=ax).lines[0].get_ydata().tolist() == [(times >= k).sum() for k in (1, 2, 3)]


def test_the_options_are_short_and_only_those_that_were_set(data):
    page = fit_page(fair_dask.fit(data, "class", genes=[f"g{at}" for at in range(30)]))
    assert "g9 and 20 more</dd>" in page
    assert not any(text in page for text in ("not set", "<dt>fdr</dt>", "<dt>log_cpm</dt>"))


def test_a_released_model_has_a_dot_plot_but_no_counts_by_class(ax):
    model = fair_dask.load_model(next(RELEASED.glob("*/fair")))
    (dots,) = plots.dot_plot(model, ax=ax).collections
    assert len(dots.get_sizes()) == len(model.classes) * min(model.n_features, 50)
    with pytest.raises(fair_dask.InputError, match="Fit it again"):
        model.by_class()
