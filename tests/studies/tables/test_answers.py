"""Codes that are no answers, answers off the scale, and the log and standard axes."""

import math

import numpy as np
import pandas as pd
import pytest
import torch

import opinion_torch as ot
from opinion_torch.studies.crowding import crowding_warning

TRUST = {1: "Low", 2: "Middling", 3: "High", 4: "Can't choose", 5: "Prefer not to say"}


def twice(values, dtype=None):
    column = pd.Series(list(values), dtype=dtype)
    return pd.DataFrame({"a": column, "b": column})


def labelled(path, labels, values, **spss):
    frame = pd.DataFrame({"time": np.repeat([1, 2], len(values)), "answer": [*values] * 2})
    if path.suffix == ".dta":
        frame.to_stata(path, write_index=False, value_labels={"answer": labels})
    else:
        write = pytest.importorskip("pyreadstat").write_sav
        write(frame, str(path), variable_value_labels={"answer": labels}, **spss)
    return path


@pytest.mark.parametrize(
    ("scale", "codes"),
    [
        (range(0, 101, 10), "-8,-5,-1"),
        ((0, 10, 25, 40), "-9,-7"),
        (range(11), "-2,-1"),
        (range(11), "-9,-8,-2,-1,98,99"),
        (range(1, 6), "-1"),
        (range(1, 8), "-99,-4"),
        (range(-3, 4), "-9"),
        (range(-50, 51, 10), "-999,-99"),
        (np.linspace(0, 1, 9), "-1"),
    ],
)
def test_every_code_is_named_in_one_message(scale, codes):
    frame = twice([*scale, *map(int, codes.split(","))])
    with pytest.raises(ValueError, match=f"--missing {codes} "):
        ot.read_table(frame, waves="a,b")
    assert ot.read_table(frame, waves="a,b", missing=codes).sizes.tolist() == [[len(scale)] * 2]


@pytest.mark.parametrize(
    "scale",
    [
        range(-2, 3),
        (-2, -1, 1, 2),
        (-9, 0, 9),
        range(-10, 11),
        range(-4, 11),
        (-3, -1, 0, 2),
        (-1.5, 0, 1, 3, 6, 12, 20),
    ],
)
def test_the_negative_side_of_a_scale_is_no_code(scale):
    assert ot.read_table(twice(scale), waves="a,b").sizes.tolist() == [[len(scale)] * 2]


@pytest.mark.parametrize("suffix", [".dta", ".sav"])
def test_labelled_non_answers_are_refused(suffix, tmp_path):
    path = labelled(tmp_path / f"trust{suffix}", TRUST | {-1: "Skipped"}, [1, 2, 2, 3, 4, 5, -1])
    for options in ({}, {"scale": (1, 3), "off_scale": "clip"}):
        with pytest.raises(ValueError, match=r"Can't choose.*Prefer not to say.*--missing -1,4,5 "):
            ot.read_table(path, **options)
    for options in ({"missing": "-1,4,5"}, {"scale": (1, 3), "off_scale": "drop"}):
        assert ot.read_table(path, **options).shares[0, 0].tolist() == [0.25, 0.75]
    kept = ot.read_table(path, answers="Low,Middling,Can't choose,High", missing="5,-1")
    assert kept.shares[0, 0].tolist() == [0.2, 0.6, 0.8]


def test_no_opinion_may_be_the_middle_of_a_scale(tmp_path):
    labels = {1: "Rather not", 2: "Not sure", 3: "Rather yes"}
    assert ot.read_table(labelled(tmp_path / "a.dta", labels, [1, 2, 3])).answers == tuple(labels.values())


def test_ordered_categories_with_non_answers_are_refused():
    frame = twice(TRUST.values(), pd.CategoricalDtype(list(TRUST.values()), ordered=True))
    with pytest.raises(ValueError, match="include non-answers"):
        ot.read_table(frame, waves="a,b")
    assert ot.read_table(frame, waves="a,b", missing=[TRUST[4], TRUST[5]]).answers == (
        "Low",
        "Middling",
        "High",
    )


def test_spss_missing_values_hold_unless_asked_for(tmp_path, said):
    path = labelled(
        tmp_path / "a.sav", TRUST, [1, 2, 3, 3, 4, 5], missing_ranges={"answer": [{"lo": 4, "hi": 9}]}
    )
    data = ot.read_table(path)
    assert data.shares[0, 0].tolist() == [0.25, 0.5] and said(
        data, "marks \"Can't choose\", 'Prefer not to say'"
    )
    for answers in ("Low,Middling,Can't choose,High", "1,2,4,3"):
        assert ot.read_table(path, answers=answers).shares[0, 0].tolist() == [0.2, 0.4, 0.6]


@pytest.mark.parametrize("kind", ["plain", "nullable", "category", "widened", "labelled"])
def test_a_missing_code_matches_single_precision(kind, tmp_path):
    source = twice([0, 0.6, 0.9, 1], "float32")
    if kind == "labelled":
        source.to_stata(source := tmp_path / "a.dta", write_index=False, value_labels={"a": {0: "Never"}})
    else:
        source = source.astype(
            {"nullable": "Float32", "category": "category", "widened": float}.get(kind, "float32")
        )
    assert ot.read_table(source, waves="a,b", missing="0.9").sizes.tolist() == [[3, 3]]


def test_answers_off_the_scale_are_dropped_or_clipped_at_once(said):
    frame, options = twice([-4, 1, 2, 3, *range(50, 90)]), {"waves": "a,b", "scale": (1, 3)}
    with pytest.raises(ValueError, match=r"and 11 more\. Give --off-scale drop"):
        ot.read_table(frame, **options)
    dropped, clipped = (ot.read_table(frame, off_scale=way, **options) for way in ("drop", "clip"))
    assert dropped.shares[0, 0].tolist() == [1 / 3, 2 / 3] and said(dropped, "Dropped 82 cells")
    assert clipped.shares[0, 0].tolist() == [2 / 44, 3 / 44] and said(clipped, "and 33 more")
    assert clipped.people.values.unique().tolist() == [1, 2, 3]


def estimates(unit):
    first = np.array([0.3, 0.5, 0.7, 0.9, 1.1, 1.6, 3, 4000]) * unit
    return pd.DataFrame({"population": f"x{unit}", "a": first, "b": np.sqrt(first * unit)})


def test_a_log_axis_makes_questions_on_different_scales_alike(said):
    frame = pd.concat([estimates(1), estimates(500)])
    linear = ot.read_table(frame, waves="a,b", scale=(0, 2e6))
    assert crowding_warning(linear) in linear.notes and "--axis log" in crowding_warning(linear)
    data = ot.read_table(frame, waves="a,b", axis="log")
    assert not crowding_warning(data) and data.shares[0].equal(data.shares[1])
    assert data.scale == (-data.axis.reach, data.axis.reach) and data.axis.reach < math.log(50)
    wanted = np.log(estimates(1)[["a", "b"]].to_numpy()).clip(max=data.axis.reach)
    np.testing.assert_allclose(data.people.values, np.tile(wanted, (2, 1)), atol=1e-12)
    assert data.shares[0, 0, data.thresholds[0] == 0].tolist() == [0.5]
    assert said(data, "Put 4 far outliers in the end intervals")


def test_a_standard_axis_counts_in_robust_sds():
    values = np.array([-30.0, -10, 0, 10, 40])
    frame = pd.DataFrame({"population": np.repeat(["p", "q"], 5), "a": np.r_[values, 7 * values + 900]})
    data = ot.read_table(frame.assign(b=frame["a"]), waves="a,b", axis="standard")
    np.testing.assert_allclose(
        data.people.values[:, 0], np.tile(values / 14.826, 2).clip(*data.scale), atol=1e-12
    )
    assert (data.thresholds != 0).all()  # a fifth of the answers sit on the median


def test_the_median_is_that_of_people_not_of_rows(read):
    counts = read("time,answer,count\n1,10,1\n1,20,1\n1,80,5\n2,40,1\n2,80,1\n", axis="log")
    single = read("time,answer\n1,10\n1,20\n" + "1,80\n" * 5 + "2,40\n2,80\n", axis="log")
    assert any("(80)" in note for note in counts.notes)
    torch.testing.assert_close(counts.sizes, single.sizes)


def test_what_a_relative_axis_cannot_place(read, said):
    zeros = ot.read_table(twice([0, 4, 5, 6, 9]), waves="a,b", axis="log")
    assert zeros.people.answers[0].tolist() == [0, 0] and said(zeros, "zeros among them")
    data = read("population,a,b\nflat,3,1\nflat,3,2\nfine,1,2\nfine,5,4\n", waves="a,b", axis="standard")
    assert data.populations == ("fine",) and said(data, "first answers are all the same: 'flat'")
    with pytest.raises(ValueError, match="--axis does not apply"):
        read("time,No,Yes\n1,4,6\n2,5,5\n", answers="No,Yes", axis="log")
