"""Tables that record what each person was shown, or several trials or questions of one person."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy import nan
from numpy.testing import assert_allclose

import opinion_torch as ot
from opinion_torch.studies.tables.limits import LIMITS

ADVICE = "a,tip,b\n1,2.5,2\n2,,2\n4,3,3\n"
WIDE = {"waves": "a,b", "shown": "tip"}
LONG = {"person": "id", "shown": "tip"}


def test_a_fraction_or_nothing_may_be_shown_on_a_scale_of_whole_numbers(read, assert_same):
    data = read(ADVICE, **WIDE)
    assert_same(data, read(ADVICE, waves="a,b"))
    assert_allclose(data.people.shown, [[[nan], [2.5]], [[nan], [nan]], [[nan], [3]]])
    assert data.people.shown.dtype == torch.float64
    assert data.people.person is None and data.people.selected is None


def test_several_steps_and_several_opinions_at_once(read):
    table = "a,b,c,p,q,r,p+r\n1,2,3,2,4,5,1\n5,4,3,,3,1,2\n"
    shown = read(table, waves="a,b,c", shown="p + q,r").people.shown
    assert_allclose(shown[:, 1:], [[[2, 4], [5, nan]], [[nan, 3], [1, nan]]])
    assert_allclose(
        read(table, waves="a,b,c", shown=",p+r").people.shown[..., 0], [[nan, nan, 1], [nan, nan, 2]]
    )


def test_shown_values_are_read_like_answers(read):
    table = "a;tip;b\n1;2,5;2\n2;-9;2\n4;7;3\n"
    for off_scale, last in (("drop", nan), ("clip", 5)):
        data = read(table, **WIDE, missing=-9, scale=(1, 5), off_scale=off_scale)
        assert_allclose(data.people.shown[:, 1, 0], [2.5, nan, last])


def test_the_scale_holds_what_was_shown(read):
    assert read(ADVICE + "3,5.2,4\n", **WIDE).answers == tuple("123456")
    assert read("a,tip,b\n10.5,2.25,15\n20,31,25\n", **WIDE).scale == (2.25, 31)


def test_labels_and_means_of_labels(read):
    data = read("a,tip,b\nlo,HI,mid\nmid,1.5,lo\nhi,?,hi\n", **WIDE, answers="lo,mid,hi", missing="?")
    assert_allclose(data.people.shown[:, 1, 0], [3, 1.5, nan])
    data = read("a,tip,b\n0,75,50\n100,0,50\n", **WIDE, answers="0,50,100")
    assert_allclose(data.people.shown[:, 1, 0], [2.5, 1])


@pytest.mark.parametrize("codes", [(0, 1, 2), (3, 2, 1)])
def test_a_mean_of_labelled_answers_is_a_mean_of_their_codes(codes, tmp_path):
    lo, mid, hi = codes
    frame = pd.DataFrame({"a": codes, "tip": [(mid + hi) / 2, lo, mid], "b": codes})
    labels = dict(zip(codes, ["lo", "mid", "hi"]))
    frame.to_stata(tmp_path / "t.dta", value_labels={"a": labels, "b": labels})
    data = ot.read_table(tmp_path / "t.dta", **WIDE, answers="lo,mid,hi")
    assert_allclose(data.people.shown[:, 1, 0], [2.5, 1, 2])


def test_a_shown_label_has_the_place_of_the_same_answer(tmp_path):
    frame = pd.DataFrame(dict.fromkeys(["a", "tip", "b"], (1, 2, 3)))
    frame.to_stata(tmp_path / "t.dta", value_labels={name: {1: "0", 2: "1", 3: "2"} for name in frame})
    people = ot.read_table(tmp_path / "t.dta", **WIDE, answers="0,1,2").people
    assert people.shown[:, 1, 0].tolist() == people.values[:, 0].tolist() == [0, 1, 2]


@pytest.mark.parametrize("axis", ["log", "standard"])
def test_relative_axes_measure_it_from_the_first_answers(read, axis):
    table = "population,a,tip,b\nx,10,60,20\nx,20,20,20\nx,30,10,25\ny,100,600,200\ny,200,200,200\ny,300,100,250\n"
    tips = np.array([60, 20, 10] * 2)
    places = np.log(tips / 20) if axis == "log" else (tips - 20) / 14.826
    assert_allclose(read(table, **WIDE, axis=axis).people.shown[:, 1, 0], places)


def trials():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.integers(1, 3, (300, 4)), columns=["population", "a", "tip", "b"])
    return frame.assign(id=random.integers(0, 120, len(frame)), kind=random.choice(["x", "y"], len(frame)))


def test_trials_keep_their_people_but_no_trace_of_ids_or_order():
    frame = trials()
    people = ot.read_arms(frame, "kind", **WIDE, person="id")["x"].people
    other = frame.sample(frac=1, random_state=1).assign(id=lambda rows: "p" + (500 - rows["id"]).astype(str))
    again = ot.read_arms(other, "kind", **WIDE, person="id")["x"].people
    torch.testing.assert_close(vars(again), vars(people), rtol=0, atol=0, equal_nan=True)
    found = pd.DataFrame({"id": people.person, "tip": people.shown[:, 1, 0], "x": people.selected})
    totals = (
        rows.groupby("id")[["tip", "x"]].sum() for rows in (found, frame.assign(x=frame["kind"] == "x"))
    )
    assert sorted(next(totals).to_numpy().tolist()) == sorted(next(totals).to_numpy().tolist())


def test_long_and_wide_agree():
    wide = trials().drop_duplicates(["population", "id"])
    long = pd.concat([wide.assign(time=0, answer=wide["a"], tip=None), wide.assign(time=1, answer=wide["b"])])
    people = ot.read_table(long, **LONG).people
    torch.testing.assert_close(
        vars(people), vars(ot.read_table(wide, **WIDE, person="id").people), equal_nan=True
    )
    assert len(people.person.unique()) == wide["id"].nunique()
    assert ot.read_table(long, person="id").people.person is None


def test_what_comes_before_a_first_wave_is_left_out_with_a_note(read, said):
    data = read("id,time,answer,tip\n1,1,1,3\n1,2,2,3\n2,1,3,\n2,2,3,1\n", **LONG)
    assert data.people.shown[:, 0].isnan().all() and said(data, "before 1 answer of a first wave")


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (ADVICE, WIDE | {"shown": "tip,tip"}, "names 2 columns, but needs 1.*with \\+"),
        (ADVICE, WIDE | {"shown": "b"}, "'b' holds people's own answers"),
        (ADVICE, WIDE | {"shown": "tip+tipp"}, "no column 'tipp'"),
        (ADVICE, WIDE | {"shown": "+"}, "names no column"),
        (ADVICE, WIDE | {"shown": [["tip"], ["tip"]]}, "2 lists of columns.*1 question"),
        (ADVICE, WIDE | {"panel": False}, "same people before and after"),
        (ADVICE, WIDE | {"waves": None}, "Give --waves.*or --person"),
        (ADVICE + "3,99,4\n", WIDE, "Row 5, column 'tip': '99' is off the scale.*--missing 99"),
        (ADVICE + "3,4.5,4\n", WIDE | {"answers": "1,2,3,4"}, "'4.5' is neither in --answers nor a number"),
        ("a,tip,b\n1,,2\n2,NA,2\n", WIDE, "Nothing was shown in any row"),
        ("a,tip,b\n1,expert,2\n2,novice,2\n", WIDE, "'expert' is not a number.*--shown must name"),
        ("id,time,answer,tip\n1,1,1,2\n1,2,2,\n", LONG, "only before people's first answers.*one wave on"),
        ("id,a,b\n1,1,2\n1,2,2\n", {"waves": "a,b", "person": "id"}, "twice in one population.*--shown"),
    ],
)
def test_bad_input_is_refused_with_its_cure(read, table, options, message):
    with pytest.raises(ValueError, match=message):
        read(table, **options)


def test_too_many_trials_are_refused_rather_than_left_unfollowed(read, monkeypatch):
    monkeypatch.setitem(LIMITS, "shares", 50)
    with pytest.raises(ValueError, match="past the limit of 50"):
        read("a,tip,b,count\n1,2,2,20\n2,1,2,20\n", **WIDE)


@pytest.mark.parametrize(
    ("name", "hinted"), [("tip", True), ("peerMean_1", True), ("partner_id", False), ("multiple", False)]
)
def test_a_likely_column_of_advice_gets_a_hint(read, said, name, hinted):
    table = ADVICE.replace("tip", name)
    assert said(read(table, waves="a,b"), f"--shown {name} ") == hinted
    assert not said(read(table, waves="a,b", shown=name), "Did not use")


QUESTIONS = "room,tax_1,tax_2,s,war_1,war_2,war_3,t\nA,1,2,3,5,4,4,2\nA,3,3,1,4,4,3,\nB,2,2,2,1,2,3,4\n"
BOTH = [["tax_1", "tax_2"], ["war_1", "war_2", "war_3"]]


def test_each_question_has_populations_of_its_own_and_a_row_is_a_person(read):
    data = read(QUESTIONS, population="room", waves=BOTH, shown=[["s"], ["", "t"]])
    assert data.populations == ("A / tax", "A / war", "B / tax", "B / war")
    assert data.waves.tolist() == [2, 3, 2, 3]
    people = data.people
    assert people.values[:, 0].tolist() == [1, 3, 4, 5, 2, 1]
    assert pd.factorize(people.person.numpy())[0].tolist() == [0, 1, 1, 0, 2, 2]
    assert_allclose(people.shown[:, 1:, 0], [[3, nan], [1, nan], [nan, nan], [nan, 2], [2, nan], [nan, 4]])


def test_a_count_is_that_many_people_in_every_question(read):
    data = read("a,b,c,d,count\n1,2,2,1,3\n2,2,1,1,2\n", waves=[("a", "b"), ("c", "d")])
    assert data.populations == ("a", "c") and data.people.person.bincount().tolist() == [2] * 5


def test_a_question_needs_two_waves_and_columns_of_its_own(read):
    with pytest.raises(ValueError, match=r"one wave only.*Each list is a question"):
        read(QUESTIONS, waves=[["tax_1"], ["tax_2"]])
    with pytest.raises(ValueError, match="repeated name"):
        read(QUESTIONS, waves=[["tax_1", "tax_2"], ["tax_1", "war_2"]])


def test_the_truth_goes_with_each_question_and_onto_the_axis(read):
    table = "a,b,c,d,s,t,u\n10,20,40,40,30,15,80\n20,20,10,20,5,25,5\n40,30,20,20,20,45,10\n"
    options = {"waves": [["a", "b"], ["c", "d"]], "shown": [["s"], ["s"]], "scale": (0, 100)}
    people = read(table, truth="t,u", **options).people
    assert_allclose(people.truth[:, 1], [15, 25, 45, 5, 10, 80])
    assert_allclose(people.shown, read(table, **options).people.shown)
    assert_allclose(read(table, truth="t,u", axis="log", **options).people.truth[0, 1], np.log(15 / 20))
    with pytest.raises(ValueError, match="one column for each question"):
        read(table, truth="t", **options)
    with pytest.raises(ValueError, match="--truth is blank for 1 later answer"):
        read(table.replace(",80", ","), truth="t,u", **options)


def test_a_comma_in_what_was_shown_is_not_silently_a_decimal_mark(read, said):
    table = 'a,tip,b\n10,"50,90",30\n90,"10,50",70\n'
    with pytest.raises(ValueError, match=r"'50,90' could be two opinions or one.*P1\+P2.*--decimal"):
        read(table, **WIDE)
    assert read(table, decimal=",", scale=(0, 100), **WIDE).people.shown[0, 1].item() == 50.9
    assert said(
        read("a;tip;b\n10;50,90;30\n90;10,50;70\n", scale=(0, 100), **WIDE),
        "commas in 'tip' as decimal marks",
    )


def test_json_lines_are_read_whatever_the_order_and_the_gaps_of_their_keys(read):
    lines = '{"a": 1, "tip": 2.5, "b": 2}\n\n{"b": 2, "a": 2, "log": [1]}\n{"a": 4, "tip": 3, "b": "3"}\n'
    assert_allclose(read(lines, ".jsonl", **WIDE).people.shown, read(ADVICE, **WIDE).people.shown)
    with pytest.raises(ValueError, match="Line 5 is not one JSON object"):
        read(lines + '{"a": 1, "ti', ".jsonl", **WIDE)
    with pytest.raises(ValueError, match=r"Line 4, column 'tip': '\[3, 4\]' is not a number"):
        read(lines.replace('"tip": 3', '"tip": [3, 4]'), ".jsonl", **WIDE)


def test_ids_that_may_be_seats_get_a_note(read, said):
    table = "g,id,a,tip,b\n" + "".join(f"{g},{seat},{seat},3,2\n" for g in range(5) for seat in (1, 2))
    assert said(read(table, population="g", person="id", **WIDE), "If ids start anew")


def test_arms_are_limited_and_never_merged_by_their_joined_names():
    table = pd.DataFrame(
        {"a": 1, "tip": 3, "b": 2, "id": range(60), "x": ["p", "p / q"] * 30, "y": ["q / r", "r"] * 30}
    )
    with pytest.raises(ValueError, match="Two arms have the same name"):
        ot.read_arms(table, "x,y", **WIDE)
    with pytest.raises(ValueError, match="60 arms, but the limit is 50"):
        ot.read_arms(table, "id", **WIDE)


@pytest.mark.parametrize("codes", [[0, 1 / 3, 2 / 3, 1], [0, 0.33, 0.67, 1], [-150, -50, 50, 150]])
def test_a_few_answers_are_read_alike_however_they_are_coded(codes):
    answers = np.random.default_rng(0).integers(4, size=(60, 2))
    coded, rescaled = (
        ot.read_table(pd.DataFrame(np.take(own, answers), columns=["a", "b"]), waves="a,b")
        for own in ([1, 2, 3, 4], codes)
    )
    assert rescaled.shares.equal(coded.shares)
    one, other = (ot.observe(data).weights for data in (coded, rescaled))
    assert_allclose(other["values"], one["values"], atol=1e-9)
    assert_allclose(other["edges"], np.multiply(one["edges"], np.ptp(codes) / 3))
