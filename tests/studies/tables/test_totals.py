"""Counts or percentages, gaps in a poll, sizes, and rows to leave out."""

import pandas as pd
import pytest

import opinion_torch as ot

SHORT = {"answers": "a,b,c"}


@pytest.mark.parametrize(
    "table",
    [
        "time,a,b,c,lead,dk,refused\n1,15,25,20,5,37,3\n2,20,25,20,0,34,1\n",
        "q,2001,2002\na,15,20\nb,25,25\nc,20,20\nNet,40,45\nNo idea,40,35\n",
        "time,a,b,c\n1,19,37,20\n2,25,30,27\n",
    ],
    ids=["other columns", "other rows", "nothing else"],
)
def test_percentages_without_their_dont_know_are_not_people(table, read):
    data = read(table, **SHORT)
    assert data.sizes is None and data.shares[0, 0, 0] == 0.25
    assert read(table, size=1200, **SHORT).sizes.tolist() == [[1200, 1200]]
    assert read(table, size="sum", **SHORT).sizes[0, 0] in (60, 76)


@pytest.mark.parametrize(
    ("rows", "sizes"), [("1,20,30,25\n2,25,25,25", [75, 75]), ("1,9,20,11\n2,9,20,19", [40, 48])]
)
def test_small_counts_stay_counts(rows, sizes, read):
    assert read(f"time,a,b,c\n{rows}", **SHORT).sizes[0].tolist() == sizes


@pytest.mark.parametrize(
    ("table", "options", "named"),
    [
        (
            "time,a,b,c\n1,20,30,50\n2,22,,44\n",
            SHORT,
            "row 3 (time 2) has no value for the answer 'b' and adds up to 66",
        ),
        ("time,a,b,c,size\n1,.2,.3,.5,90\n2,.22,,.44,90\n", SHORT, "row 3"),
        ("time,a,b,c,size\n1,40,60,100,200\n2,110,,220,500\n", SHORT, "adds up to 330"),
        (
            "time,answer,share\n1,1,20\n1,2,30\n1,3,50\n2,1,22\n2,3,44\n",
            {},
            "at time 2 has no row for the answer '2'",
        ),
        ("q,2001,2002\na,20,22\nb,30,\nc,50,44\n", SHORT, "at time 2002 has no value"),
    ],
)
def test_one_gap_gets_the_rest_of_the_whole(table, options, named, read, said):
    data = read(table, **options)
    assert data.shares[0, 1].tolist() == pytest.approx([0.22, 0.56])
    assert said(data, named)


def test_a_gap_beside_a_dont_know_gets_only_its_own_part(read):
    data = read("time,a,b,c,dk\n1,20,30,30,20\n2,20,,40,20\n3,30,30,30,10\n4,20,,40,\n", **SHORT)
    assert data.times.tolist() == [[1, 2, 3]] and data.shares[0, 1].tolist() == [0.25, 0.5]


def test_a_short_poll_with_several_gaps_is_dropped_and_a_whole_one_is_kept(read, said):
    data = read("time,a,b,c\n1,20,30,50\n2,,,44\n3,45,,54\n", **SHORT)
    assert data.times.tolist() == [[1, 3]] and data.shares[0, 1].tolist() == [45 / 99] * 2
    assert said(data, "Dropped 1 poll too far from a whole: row 3")


def test_absent_counts_are_zero_and_named(read, said):
    rows = [f"{time},{answer},300" for time in range(6) for answer in (1, 2, 3) if time == 0 or answer != 2]
    data = read("\n".join(["time,answer,count", *rows]))
    assert data.sizes[0, 1] == 600
    assert said(data, "'all' at time 1 has no row for the answer '2'") and said(data, "; and 2 more")


def test_rows_with_a_size_each_are_not_polls_with_gaps(read):
    data = read("time,answer,share,size\n1,1,.1,10\n1,2,.3,30\n1,3,.6,60\n2,1,.2,20\n2,2,.3,30\n2,3,.5,50\n")
    assert data.shares[0].tolist() == [[0.1, 0.4], [0.2, 0.5]]


def test_a_population_without_sizes_is_dropped_for_that_reason_only(read):
    data = read(
        "population,time,a,b,size\nold,1,4,6,\nold,2,5,5,\nnew,1,3,7,80\nnew,2,2,8,90\n", answers="a,b"
    )
    dropped = [note.partition(".")[0] for note in data.notes if note.startswith("Dropped")]
    assert dropped == ["Dropped 2 polls with no size", "Dropped 1 population for lack of sizes: 'old'"]


@pytest.mark.parametrize(
    ("delimiter", "size"), [(";", "2.015"), (",", "2.015"), (";", "2,015"), ("\t", "2,015[b]")]
)
def test_nobody_polls_a_fraction_of_two_people(delimiter, size, read):
    table = "time,a,b,size\n1,40.5,59.5,{}\n2,41.5,58.5,980\n".replace(",", delimiter).format(size)
    assert read(table, answers="a,b").sizes.tolist() == [[2015, 980]]


def test_a_size_that_lost_its_thousands_is_refused():
    frame = pd.DataFrame({"time": [1, 2], "a": 40, "b": 60, "size": [2.015, 980]})
    with pytest.raises(ValueError, match=r"'2\.015' is not a number of people"):
        ot.read_table(frame, answers="a,b")


def test_one_size_for_all_yields_to_a_column_of_that_name(read):
    assert read("time,a,b,500\n1,4,6,70\n2,5,5,80\n", answers="a,b", size=500).sizes.tolist() == [[70, 80]]
    assert read("time,threshold,share\n1,0,.4\n2,0,.5\n", size="1,500").sizes.tolist() == [[1500, 1500]]
    with pytest.raises(ValueError, match="a number of people"):
        read("time,a,b\n1,4,6\n2,5,5\n", answers="a,b", size=0)


def test_the_column_named_population_can_be_switched_off(read):
    table = "population,time,a,b\nlv,1,4,6\nrv,2,5,5\nlv,3,6,4\n"
    assert read(table, answers="a,b").times.tolist() == [[1, 3]]
    assert read(table, answers="a,b", population="").times.tolist() == [[1, 2, 3]]


def test_rows_to_leave_out(read):
    table = "time,by,ok!,a,b\n1,x,y,4,6\n2,vote,y,5,5\n3,z,y,6,4\n4,w,y,6,4\n5,x,n,7,3\n"
    assert read(table, answers="a,b", where=["by!=vote", "by != W", "ok!=y"]).times.tolist() == [[1, 3]]
    with pytest.raises(ValueError, match="Did you mean 'vote'"):
        read(table, answers="a,b", where="by!=voet")


@pytest.mark.parametrize(
    "rows", [("20,30,50", "20,160,50", "25,25,50"), (".2,.3,.5", ".2,1.6,.5", ".25,.25,.5")]
)
def test_a_row_that_adds_up_to_far_too_much_is_dropped_and_named(rows, read, said):
    data = read("time,a,b,c,size\n" + "".join(f"{at},{row},900\n" for at, row in enumerate(rows)), **SHORT)
    assert data.times.tolist() == [[0, 2]] and said(data, "row 3 (time 1) adds up to 2")
