"""What real surveys do: gaps, weights, pooled polls, continuous answers and yes/no questions."""

import tracemalloc
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
import torch

import opinion_torch as ot

YES_NO = "population,time,no,yes,size\na,3,60,40,500\na,4,55,45,500\nb,5,30,70,500\nb,7,35,65,500\n"


def said(data, words):
    return any(words in note for note in data.notes)


def test_weights_give_the_kish_size_of_those_who_answered(read):
    data = read("time,answer,w\n1,1,1\n1,2,3\n1,,5\n1,77,5\n1,2,\n2,1,2\n2,2,2\n", weight="w", missing=[77])
    assert data.shares.tolist() == [[[0.25], [0.5]]]
    assert data.sizes.tolist() == [[1.6, 2]]
    assert said(data, "Dropped 2 rows with no answer: '(blank)', '77'")
    assert said(data, "Dropped 1 row where w is blank or zero")


@pytest.mark.parametrize(("answers", "noted"), [("No,Yes,Don't know", True), ("No,Don't know,Yes", False)])
def test_no_opinion_at_an_end_of_the_scale_is_pointed_out(read, answers, noted):
    data = read("time,No,Yes,Don't know\n1,40,500,60\n2,50,480,70\n", answers=answers)
    assert said(data, "an end of the scale") == noted


def test_a_missing_code_does_not_hide_a_count(read):
    data = read("time,answer,count\n1,1,77\n1,2,23\n1,77,9\n2,1,100\n2,2,300\n", missing="77")
    assert data.shares.tolist() == [[[0.77], [0.25]]]


def test_polls_on_one_day_are_rescaled_and_pooled_by_size(read):
    wide = read("time,a,b,size\n1,.485,.485,100\n1,.1,.9,300\n2,.3,.7,50\n", answers="a,b")
    long = read(
        "time,answer,share,size\n1,1,.485,100\n1,2,.485,100\n1,1,.1,300\n1,2,.9,300\n2,1,.3,50\n2,2,.7,50\n"
    )
    cumulative = read("time,threshold,share,size\n1,1.5,.5,100\n1,1.5,.1,300\n2,1.5,.3,50\n")
    for data in (wide, long, cumulative):
        assert data.shares.flatten().tolist() == pytest.approx([0.2, 0.3])
        assert data.sizes.flatten().tolist() == pytest.approx([400, 50])
        assert said(data, "Pooled several polls at one time by size in 1 wave")
    assert said(wide, "add up to 0.97 to 1")


def test_two_polls_of_one_size_both_count(read):
    data = read("time,answer,share,size\n1,1,.5,90\n1,2,.5,90\n1,1,.1,90\n1,2,.9,90\n2,1,1,50\n")
    assert data.sizes.tolist() == [[180, 50]]


def test_populations_keep_their_own_waves(read):
    rows = ["NA,2002,1,3", "NA,2004,0,0", "NA,2010,2,2", "late,2008,1,1", "LATE,2009,3,1", "once,2002,5,5"]
    data = read("\n".join(["population,time,0,1", *rows]), answers="0,1")
    assert data.populations == ("late", "NA")
    assert data.times.tolist() == [[2008, 2009], [2002, 2010]]
    assert data.start.tolist() == [2008, 2002]
    assert data.scale == (-0.5, 1.5)
    assert said(data, "Dropped 1 wave in which nobody answered")
    assert said(data, "Dropped 1 population with one wave only: 'once'")
    assert said(data, "Joined the spellings of 'late'")


def test_where_and_several_population_columns():
    frame = pd.MultiIndex.from_product(
        [["x", "y", "z"], [10, 2], [True, False], [0, 1], [1, 2]],
        names=["land", "age", "ok", "time", "answer"],
    ).to_frame(index=False)
    data = ot.read_table(frame, population="land,age", where={"land": ["X", "z"], "ok": True})
    assert data.populations == ("x / 2", "x / 10", "z / 2", "z / 10")
    assert (data.sizes == 2).all()
    assert said(data, "Dropped 16 rows where land is not 'X' or 'z'")


@pytest.mark.parametrize(
    ("rows", "sizes"),
    [
        ("1,.4,.6\n2,.5,.49", None),
        ("1,40,60\n2,50,49", None),
        ("1,40%,30%\n2,50,20", None),
        ("1,4,6\n2,5,9", [10, 14]),
    ],
)
def test_shares_are_not_taken_for_people(rows, sizes, read):
    data = read(f"time,a,b\n{rows}", answers="a,b")
    assert (data.sizes if sizes is None else data.sizes[0].tolist()) == sizes
    assert said(data, "The values are taken as")


def test_scale_adds_absent_answers(read):
    data = read("time,answer\n1,2\n1,4\n2,3\n2,4\n", scale=(0, 5))
    assert (data.scale, data.answers) == ((-0.5, 5.5), tuple("012345"))
    assert data.shares[0, 0].tolist() == [0, 0, 0.5, 0.5, 1]


def test_the_labels_of_intervals_far_from_zero_keep_their_digits():
    years = pd.DataFrame({"a": np.linspace(1891, 2009, 500), "b": np.linspace(1900, 2000, 500)})
    assert ot.read_table(years, waves="a,b").answers[5] == "1945 to 1955"


@pytest.mark.parametrize("unit", [0.01, 0.1, 3.7, 1000])
def test_continuous_thresholds_avoid_heaps_in_any_unit(unit):
    heaped = pd.DataFrame(5 * np.random.default_rng(0).integers(0, 21, (200, 2)), columns=["a", "b"])
    data = ot.read_table(heaped, waves="a,b", scale=(0, 100))
    scaled = ot.read_table(heaped * unit, waves="a,b", scale=(0, 100 * unit))
    assert data.scale == (0, 100) and data.thresholds.shape == (1, 10)
    assert ((data.thresholds + 2.5) % 5 - 2.5).abs().min() > 0.4
    assert data.shares[0, 1].tolist() == [(heaped["b"] <= cut).mean() for cut in data.thresholds[0].tolist()]
    assert scaled.shares.equal(data.shares)
    torch.testing.assert_close(scaled.thresholds, data.thresholds * unit)


def test_thresholds_move_where_elevenths_are_the_heaps():
    tens = np.arange(0, 111, 10)
    data = ot.read_table(pd.DataFrame({"a": tens, "b": tens}), waves="a,b")
    assert not np.isclose(data.thresholds.numpy().T, tens).any()


@pytest.mark.parametrize(
    ("first", "second", "unit", "days"),
    [
        ("2023-02", "2023-03", "month", 28),
        ("Sept 2023", "October 2023", "month", 30),
        ("2023 Q1", "Q2 2023", "month", 90),
        ("2022-06-01", "2023-06-01", "year", 365),
        ("2023-01-01 09:00", "2023-01-01 9:00 pm", "day", 0.5),
    ],
)
def test_the_time_unit_suits_the_gaps(first, second, unit, days, read):
    table = f"time,answer\n{second},1\n{first},2\n"
    assert read(table).calendar.unit == unit
    assert said(read(table), f"Time is in {unit}s")
    assert read(table, time_unit="day").times.tolist() == [[0, days]]


def test_numbered_waves_and_serial_dates(read):
    assert read("time,answer\nWave 10,1\nwave 2,2\n").times.tolist() == [[2, 10]]
    serial = "time,answer\n45292,1\n45299,2\n"
    assert said(read(serial), "serial dates")
    assert read(serial, time_unit="week").calendar.origin == datetime(2024, 1, 1)


def test_rows_left_out_still_settle_the_date_order(read):
    data = read("q,time,answer\na,01/02/2024,1\na,01/03/2024,2\nb,25/03/2024,2\n", where={"q": "a"})
    assert data.calendar.origin == datetime(2024, 2, 1)


def test_a_total_is_a_footnote_but_a_population_may_be_called_total(read):
    assert read("time,answer,count\n1,1,5\n1,2,5\n2,1,5\nTotal,,15\n").sizes.tolist() == [[10, 5]]
    data = read("population,time,a,b\nMen,1,4,5\nTotal,1,8,9\nMen,2,4,5\nTotal,2,8,9\n", answers="a,b")
    assert data.populations == ("Men", "Total")


def test_a_yes_no_poll_asks_for_its_initial_distribution(read):
    data = read(YES_NO, answers="no,yes")
    assert data.initial is None and said(data, "Two answers cannot show a kernel") and said(data, "--initial")
    assert not said(data, "uniform")
    assert said(read("time,threshold,share\n1,3,0.4\n2,3,0.3\n", scale=(0, 10)), "--initial uniform")
    data = read(YES_NO, answers="no,yes", initial="uniform")
    assert said(data, "Two answers cannot show a kernel")
    assert data.start.tolist() == [3, 5] and data.grid is None
    torch.testing.assert_close(data.initial, torch.full((2, 200), 0.5, dtype=torch.float64))


@pytest.mark.parametrize(
    ("initial", "below"),
    [
        ({"answer": ["Yes", "No"], "count": [3, 1]}, [[0.125, 0.25]] * 2),
        ({"answer": [0.75, 1.25, 1.75, 2.25], "share": ["10%", "50%", "30%", "10%"]}, [[0.1, 0.6]] * 2),
        (
            {"population": list("abB"), "threshold": [1, 1, 1.5], "share": [0.4, 0.2, 0.3]},
            [[0.4, 0.6], [0.2, 0.3]],
        ),
    ],
)
def test_initial_distribution_from_a_table(initial, below, read, tmp_path):
    pd.DataFrame(initial).to_csv(tmp_path / "start.csv", index=False)
    for source in (pd.DataFrame(initial), tmp_path / "start.csv"):
        data = read(YES_NO, answers="no,yes", initial=source)
        shares = ot.Grid(*data.scale, data.initial.shape[1]).cdf(data.initial, [1, 1.5, 2.5])
        np.testing.assert_allclose(shares, [[*row, 1] for row in below])


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        ("unifrom", "--initial takes 'uniform' or a table"),
        (pd.DataFrame({"answer": [1, 7], "count": 1}), "Row 2.*not on the poll's axis"),
        (pd.DataFrame({"population": "a", "answer": [1, 2]}), "no rows for the population 'b'"),
        (pd.DataFrame({"time": [1, 2], "answer": [1, 2]}), "several times"),
        (pd.DataFrame({"answer": [1, 2], "count": 0}), "holds nobody"),
    ],
)
def test_a_faulty_initial_distribution(initial, message, read):
    with pytest.raises(ValueError, match=message):
        read(YES_NO, answers="no,yes", initial=initial)


def test_whole_numbers_with_decimal_commas(read):
    data = read("time;answer;count\n1;1,0;30,0\n1;2,0;10,0\n2;1,0;5,0\n2;77,000;5,0\n", missing=77)
    assert data.sizes.tolist() == [[40, 5]]


def test_row_names_do_not_make_a_tracker(read):
    assert read(",time,answer\na,2020,1\nb,2021,2\n").times.tolist() == [[2020, 2021]]


def test_a_tracker_with_numbered_answers_needs_no_options(read):
    data = read(",2020,2021,Change\n0,10,20,+10\n1,30,20,-10\n2,10,10,0\n")
    assert data.shares.tolist() == [[[0.2, 0.8], [0.4, 0.8]]]
    assert said(data, "not headed by a time: 'Change'")


def test_a_population_with_no_answers_is_named(read):
    data = read("population,time,answer\na,1,1\na,2,2\nb,1,\nb,2,\n")
    assert said(data, "Dropped 1 population with no answers: 'b'")


def test_a_million_respondents_take_memory_in_proportion():
    peaks = []
    for rows in (250_000, 1_000_000):
        person = np.arange(rows)
        frame = pd.DataFrame({"population": person % 25, "time": person // 25 % 10, "answer": person % 11})
        tracemalloc.start()
        data = ot.read_table(frame)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert (data.sizes == rows / 250).all()
    assert peaks[1] < 4.5 * peaks[0] and peaks[1] < 300 * rows
