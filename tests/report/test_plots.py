"""The plots: what they draw, and that they leave everything else alone."""

import io
from itertools import pairwise

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import stats

import fhbayes as fb
from fhbayes.report import style
from fhbayes.report.plots.effects import effect_density
from fhbayes.report.plots.marks import name_points
from tests.report import results

KINDS = ["intervals", "lengths", "shrinkage", "weights", "likelihood", "effects", "qq", "ranks"]


@pytest.fixture
def ax():
    return Figure().add_subplot()


def points(ax):
    """Return the x and y of each set of markers that is drawn."""
    return [
        line.get_xydata().T
        for line in ax.lines
        if line.get_marker() != "None" and len(line.get_xydata())
    ]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("kind", [*KINDS, "sensitivity"])
def test_a_plot_draws_on_the_callers_axes_and_touches_nothing_else(kind, ax):
    settings, figures = dict(matplotlib.rcParams), pyplot.get_fignums()
    assert results.milk().plot(kind, ax=ax) is ax
    assert ax.has_data()
    assert ax.figure.axes == [ax]
    assert (dict(matplotlib.rcParams), pyplot.get_fignums()) == (settings, figures)


@pytest.mark.parametrize("kind", KINDS)
def test_a_single_fit_has_every_plot(kind, ax):
    assert results.milk().fits["bayes-t"].plot(kind, ax=ax).has_data()


def test_without_axes_a_plot_makes_a_pyplot_figure():
    figure = results.milk().comparison.plot().figure
    assert figure is pyplot.gcf()
    pyplot.close(figure)


def test_intervals_are_those_of_the_fits(ax):
    comparison = results.milk().comparison
    comparison.plot(ax=ax, methods=["reml", "bayes-t"], areas=[7, "2"], sort=False)
    assert legend(ax) == ["reml", "bayes-t"]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["7", "2"]
    for lines, (_, centres), label in zip(ax.collections[:2], points(ax), legend(ax), strict=True):
        areas = comparison.fits[label].areas.loc[["7", "2"]]
        np.testing.assert_array_equal(
            np.array(lines.get_segments())[..., 1], areas[["lower", "upper"]]
        )
        np.testing.assert_array_equal(centres, areas["estimate"])


def test_of_many_areas_a_selection_is_drawn_and_says_so(ax):
    results.many().plot(ax=ax)
    assert ax.get_xlabel().startswith("36 of 3,144 areas")
    assert len({label.get_text() for label in ax.get_xticklabels()}) == 36


def test_weights_are_drawn_against_the_sampling_variance(ax):
    fit = results.milk().fits["reml"]
    ((D, weights),) = points(fit.plot("weights", ax=ax))
    np.testing.assert_allclose(weights, D / (0.01855033 + D), rtol=1e-6)


def test_lengths_are_ratios_to_the_reference(ax):
    comparison = results.milk().comparison
    ((ratios, _),) = points(comparison.plot("lengths", ax=ax, methods="reml"))
    np.testing.assert_allclose(ratios, comparison.fits["reml"].se / comparison.data.direct_se)


def test_each_likelihood_peaks_at_its_estimate(ax):
    comparison = results.milk().comparison
    comparison.plot("likelihood", ax=ax, methods=["reml", "aml", "mix", "pb"])
    curves = [line.get_xydata() for line in ax.lines if len(line.get_xydata()) > 50]
    peaks = [curve[curve[:, 1].argmax()] for curve in curves]
    expected = [(comparison.fits[label].effect_variance, 1) for label in ("reml", "aml", "pb")]
    np.testing.assert_allclose(peaks, expected)


@pytest.mark.parametrize("label", ["bayes-normal", "bayes-t", "bayes-skew"])
def test_a_posterior_density_has_mass_one_and_the_fitted_variance(label):
    fit, u = results.milk().fits[label], np.linspace(-3, 3, 601)
    density = effect_density(fit, u)
    assert np.trapezoid(density, u) == pytest.approx(1, abs=1e-3)
    # It averages 100 draws of a variance whose relative spread is about 0.4.
    assert np.trapezoid(u**2 * density, u) == pytest.approx(fit.effect_variance, rel=0.16)


def test_an_eblups_density_is_its_familys():
    fit, u = results.transformed().fits["pb-t"], np.linspace(-1, 1, 11)
    scale = np.sqrt(fit.effect_variance * 3 / 5)
    np.testing.assert_allclose(effect_density(fit, u), stats.t.pdf(u, 5, scale=scale), rtol=1e-3)


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize("kind", ["intervals", "lengths", "shrinkage"])
def test_ids_and_labels_are_not_read_as_mathematics(kind, ax):
    results.awkward().plot(kind, ax=ax)
    image = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(image, format="svg")
    assert "&lt;i&gt;$mine$&lt;/i&gt;" in image.getvalue()


def test_an_unconverged_fit_is_marked_or_left_out(ax):
    comparison = results.unconverged(results.milk().comparison, "bayes-t")
    assert "bayes-t (not converged)" in legend(comparison.plot(ax=ax))
    assert not any(
        "bayes-t" in name for name in legend(comparison.plot("effects", ax=ax.figure.add_subplot()))
    )


def test_methods_differ_in_colour_and_presets_keep_theirs():
    looks = style.looks(["mine", *fb.comparison.resolve_methods(None, fb.datasets.load("milk"))])
    assert len({look.color for look in looks.values()}) == 10
    assert looks["bayes-t"] == style.looks(["bayes-t"])["bayes-t"]


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("pie", {}, "no plot of the kind 'pie'. Choose from: .*intervals"),
        ("intervals", {"methods": ["rmel"]}, "no fit 'rmel'"),
        ("intervals", {"areas": ["x"]}, "lack area 'x'"),
        ("weights", {"methods": []}, "No method"),
        ("effects", {"methods": "direct"}, "None of these fits"),
        ("ranks", {"top": 99}, "top must be below"),
        ("sensitivity", {"varied": "prior"}, "varied must be"),
        ("map", {}, "needs a GeoJSON"),
    ],
)
def test_bad_options_are_refused(kind, options, message, ax):
    with pytest.raises(fb.DataError, match=message):
        results.transformed().plot(kind, ax=ax, **options)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("kind", ["intervals", "effects", "weights"])
def test_the_numbers_on_the_axes_can_be_read_in_any_unit(kind, unit):
    data = fb.AreaData.from_arrays(unit * np.arange(8.0), unit**2 * np.linspace(0.33, 1.58, 8))
    with style.detached():
        ax = fb.fit(data).plot(kind)
    ax.figure.draw_without_rendering()
    assert ax.yaxis.get_offset_text().get_text() == ""
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    inside = [box for box in boxes if ax.bbox.containsx((box.x0 + box.x1) / 2)]
    assert len(inside) > 1
    assert all(left.x1 < right.x0 for left, right in pairwise(inside))


def test_each_name_is_tied_to_its_point_and_covers_no_other():
    x, y = np.array([0.5, 0.53, 0.56, 0.47, 0, 1]), np.array([0.5, 0.5, 0.51, 0.49, 0, 1])
    with style.detached():
        ax = style.prepare_axes(None)
    ax.plot(x, y, "o")
    name_points(ax, x, y, [f"district {i}" for i in range(6)])
    ax.figure.draw_without_rendering()
    assert [text.xy for text in ax.texts] == list(zip(x, y, strict=True))
    assert all(text.arrow_patch is not None for text in ax.texts)
    boxes = [text.get_bbox_patch().get_window_extent() for text in ax.texts]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 6
    assert not any(box.count_contains(ax.transData.transform(np.c_[x, y])) for box in boxes)
