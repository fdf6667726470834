import dataclasses
import pickle

import opinion_torch as ot


def test_a_result_prints_its_verdict_and_its_table(analyzed):
    text, found = str(analyzed), analyzed.intervals
    assert (
        text
        == analyzed.summary()
        == repr(analyzed.summary())
        == pickle.loads(pickle.dumps(analyzed.summary()))
    )
    assert text.startswith(analyzed.check.verdict)
    row = next(line.split() for line in text.splitlines() if line.split()[:3] == ["2", "to", "4"])
    assert [float(row[k]) for k in (3, 4, 6)] == [
        float(f"{x[1]:.3g}") for x in (found.values, found.lower, found.upper)
    ]
    assert "--" not in text


def test_a_notebook_gets_tables_and_text_stays_text(analyzed):
    result = dataclasses.replace(analyzed, warnings=["<script>"], intervals=ot.intervals(analyzed, level=0.8))
    page = result._repr_html_()
    assert page == result.summary()._repr_html_()
    assert ("<th>80% interval</th>" in page, "&lt;script&gt;" in page, "<script>" in page) == (
        True,
        True,
        False,
    )
