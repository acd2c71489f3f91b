import io
import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure

import fair_dask
from fair_dask import InputError, plots


@pytest.fixture
def ax():
    return Figure().subplots()


def rows(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_the_criterion_marks_only_solved_sizes_as_exact(model, ax):
    assert plots.tuning_curve(model, ax=ax) is ax
    (curve,), (_, solved, chosen) = model._parts.rule.curves, ax.lines
    assert solved.get_xdata().tolist() == curve.x[curve.exact].tolist()
    assert chosen.get_xydata().tolist() == [[model.n_features, curve.y[curve.exact].max()]]


def test_the_histogram_counts_every_gene(model, ax):
    everything, kept = plots.t_statistics(model, ax=ax).patches
    assert [np.floor(bars.get_data().values).sum() for bars in (everything, kept)] == [40, model.n_features]


def test_centroids_are_standardised_class_means(model, cohort, ax):
    values = cohort()["expression"].sel(gene=model.genes)
    expected = (values[::2].mean("sample") - values.mean("sample")) / values.std("sample", ddof=1)
    np.testing.assert_allclose(plots.centroids(model, ax=ax).lines[1].get_xdata(), expected)


def test_means_stand_in_the_rows_that_name_them(results, ax):
    named = dict(zip(plots.errors(results, ax=ax).get_yticks(), rows(ax), strict=True))
    shown = {named[place]: value for value, place in ax.lines[-1].get_xydata()}
    means = results.summary()["error"].items()
    assert shown == pytest.approx({f"{name}, {share:.0%} training": mean for (name, share), mean in means})


def test_the_mislabelled_sample_comes_first(results, ax):
    assert rows(plots.misclassified(results, ax=ax))[0] == "s0 (a)"
    assert [line.get_xdata()[0] for line in ax.lines] == [1, 1]


def test_gene_frequency_is_of_the_asked_fraction(results, ax):
    shares = results["selected"].sel({"rule": "fair", "train_fraction": 0.4}).mean("split").to_numpy()
    (line,) = plots.gene_frequency(results, train_fraction=0.4, ax=ax).lines
    assert line.get_xdata().tolist() == sorted(shares[shares > 0], reverse=True)[:25]


def test_confusion_rows_are_true_classes(results, ax):
    counts = results["confusion"].sel({"rule": "ir", "train_fraction": 0.6}).sum("split")
    (image,) = plots.confusion(results, method="ir", ax=ax).images
    np.testing.assert_allclose(image.get_array(), counts / counts.sum("predicted_class"))


def test_hostile_names_are_drawn_literally_and_without_warnings(hostile):
    _, model, results = hostile
    cases = [(plots.heat_map, model), (plots.centroids, model), (plots.misclassified, results)]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        drawn = [plot(subject, ax=Figure().subplots()) for plot, subject in cases]
        for ax in drawn:
            ax.figure.savefig(io.BytesIO(), format="png")
    assert {r"\$\nope{\$", r"\u57fa\u56e0", r"a\x07b"} <= set(rows(drawn[0]))
    assert "_under" in [text.get_text() for text in drawn[1].get_legend().get_texts()]


def test_without_axes_pyplot_gets_a_new_figure(results):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    assert plots.calibration(results).figure is pyplot.gcf()
    pyplot.close()


def test_what_cannot_be_plotted_is_refused(model, results, cohort, ax):
    for plot, subject, options, message in [
        (plots.errors, model, {}, "what `evaluate`"),
        (plots.heat_map, results, {}, "what `fit`"),
        (plots.errors, results.sel({"rule": "fair"}), {}, "select with lists"),
        (plots.differences, results.sel(rule=["fair"]), {}, "only one method"),
        (plots.confusion, results, {"method": "nsc"}, "no method 'nsc'"),
        (plots.calibration, results, {"train_fraction": 0.9}, "no train_fraction 0.9"),
        (plots.tuning_curve, fair_dask.fit(cohort(), "class", method="ir"), {}, "not tuned"),
    ]:
        with pytest.raises(InputError, match=message):
            plot(subject, ax=ax, **options)
