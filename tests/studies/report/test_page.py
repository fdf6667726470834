import dataclasses
import html
import re

import pytest
from matplotlib.figure import Figure

import opinion_torch as ot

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
