import dataclasses
import html
import re
import warnings

import advisees
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import opinion_torch as ot
from opinion_torch.studies.report.observed_plots import draw_gaps
from opinion_torch.training.axes import new_axes

HOSTILE = ("<script>alert(1)</script>", r"$\frac$ and $5", "_hidden & <b>", "=1+1")


@pytest.fixture
def labelled(analyzed):
    data = dataclasses.replace(
        analyzed.data, populations=HOSTILE, answers=HOSTILE + tuple("abcdefg"), notes=HOSTILE
    )
    return dataclasses.replace(analyzed, data=data)


def test_the_page_leads_with_the_verdict_needs_no_other_file_and_keeps_labels_as_text(labelled, tmp_path):
    page = ot.write_report(labelled, tmp_path / "report.html", title=HOSTILE[0]).read_text(encoding="utf-8")
    assert (
        page.index(labelled.check.verdict) < page.index("<img") == page.index('<img alt="The mean distance')
    )
    assert [source[:5] for source in re.findall(r'(?:src|href)="([^"]*)', page)] == ["data:"] * 6
    assert "<script" not in page
    assert "<b>" not in page
    assert all(label in html.unescape(page) for label in HOSTILE)
    with pytest.raises(FileExistsError):
        ot.write_report(labelled, tmp_path / "report.html")


def test_an_option_is_kept_on_one_line_and_as_text(analyzed, tmp_path):
    result = dataclasses.replace(analyzed, provenance={"command": "fit  a.csv --where=<b>"})
    page = ot.write_report(result, tmp_path / "report.html").read_text(encoding="utf-8")
    assert '<pre>fit  a.csv <span class="option">--where=&lt;b&gt;</span></pre>' in page


def test_a_plain_fit_has_a_page_too(small, tmp_path):
    page = ot.write_report(ot.fit(small(), "bound"), tmp_path / "report.html").read_text(encoding="utf-8")
    assert "has not been checked" in page


@pytest.mark.parametrize(
    "plot",
    [
        ot.plot_kernel,
        ot.plot_fit,
        ot.plot_density,
        ot.plot_validation,
        lambda result, ax: ot.plot_fit(result, ax, population=HOSTILE[1]),
        lambda result, ax: ot.plot_forecast(result, result.forecast([4, 6]), ax, population=HOSTILE[1]),
    ],
)
def test_plots_draw_into_the_given_axes_whatever_the_labels(labelled, plot):
    ax = Figure().add_subplot()
    assert plot(labelled, ax) is ax
    ax.figure.draw_without_rendering()
    assert ax.has_data()
    assert ax.get_xlabel()


def test_undetermined_ranges_are_greyed(analyzed):
    sure = dataclasses.replace(
        analyzed.intervals, determined=[True] * 4 + [False], upper=[1, 1, 1, 1, float("inf")]
    )
    ax = ot.plot_kernel(dataclasses.replace(analyzed, intervals=sure), Figure().add_subplot())
    assert "not determined" in ax.get_legend_handles_labels()[1]
    assert ax.get_ylim()[1] == pytest.approx(1.15)


def test_four_arms_with_long_or_chinese_names_get_one_banner_and_whole_plots(tmp_path):
    table, options = advisees.study(np.random.default_rng(0), size=(24, 4))
    names = ["对照组", *(f"Conservative / Progressive {k}" for k in range(3))]
    arms = ot.read_arms(table.assign(arm=np.take(names, table["person"] % 4)), "arm", **options)
    comparison = ot.compare(
        {name: ot.fit(arm, ot.PiecewiseConstantKernel([0, 100])) for name, arm in arms.items()}
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        page = ot.write_report(comparison, tmp_path / "report.html").read_text("utf-8")
    assert page.count('class="verdict"') == 1
    ax = ot.plot_kernel(
        dataclasses.replace(comparison, results=dict(list(comparison.results.items())[:3])), new_axes()
    )
    ax.figure.draw_without_rendering()
    assert ax.get_legend().get_window_extent().x1 <= ax.figure.bbox.x1
    assert min(ax.get_position().size) > 0.5


def test_each_gap_on_a_short_scale_is_one_point():
    first, tip = np.random.default_rng(0).integers(1, 8, (2, 600))
    data = ot.read_table(
        pd.DataFrame({"a": first, "tip": tip, "b": (first + tip) // 2}), waves="a,b", shown="tip"
    )
    ax = draw_gaps({"": ot.fit(data, starts=1)}, new_axes())
    assert list(ax.lines[-1].get_xdata()) == pytest.approx([gap for gap in range(-6, 7) if gap])
