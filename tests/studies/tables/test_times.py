"""Ranges of dates, short years, times in several columns, and waves named in words."""

from datetime import datetime

import pandas as pd
import pytest

import opinion_torch as ot
from opinion_torch.studies.tables import parse_times
from opinion_torch.studies.tables.times.dates import lacks_year, parse_date
from opinion_torch.training.data.calendar import Calendar


def dates(data):
    return [data.calendar.label(time) for time in data.times[0].tolist()]


def polls(header, *times):
    return "\n".join([f"{header},No,Yes", *(f"{time},{40 + k},{60 - k}" for k, time in enumerate(times))])


RANGES = {
    "2019-05-09": (
        *(
            "6-9 May 2019",
            "6–9 May 2019",
            "6th - 9th May, 2019",
            "6 to 9 May 19",
            "May 6-9, 2019",
            "May 6—9 '19",
        ),
        *("2019 May 6-9", "Mon 6 – Thu 9 May 2019", "2019-05-06 to 2019-05-09", "2019-05-06/2019-05-09"),
        *("6–9 May 2019[a]", "May 6-9, 2019*", "6–9 May 2019²", "2019 May 6-9 ^", "6–9 May[12] 2019 †"),
        *("28 Apr – 9 May 2019", "Apr. 28-May 9, 2019", "2019 Apr 28-May 9", "28-9 May 2019", "9 May 2019¹"),
    ),
    "2020-01-04": (
        *("30 Dec – 4 Jan 2020", "30 Dec 2019–4 Jan 2020", "Dec 30, 2019 - Jan 4, 2020", "2019 Dec 30-Jan 4"),
        *("2019 Dec 30-2020 Jan 4", "December 30 – January 4, 2020", "30-Dec-19 - 4-Jan-20"),
    ),
    "2019-03-01": ("Jan-Mar 2019", "Nov 2018 – March 2019", "2019M03"),
}


@pytest.mark.parametrize("end", RANGES)
def test_a_range_gives_its_last_day(end):
    for order in ("dmy", "mdy"):
        found = {cell: parse_date(cell, order) for cell in RANGES[end]}
        assert found == dict.fromkeys(RANGES[end], datetime.fromisoformat(end))


@pytest.mark.parametrize(
    "cells",
    [
        ("5/6 - 5/9/2019", "5/28-6/2/19"),
        ("5/6-9/2019", "5/28/2019-6/2/2019"),
        ("6.-9.5.2019", "28.05.–02.06.2019"),
        ("6-9/5/19", "28/5/19 - 2/6/19"),
    ],
)
def test_ranges_in_numbers_settle_their_own_order(cells, read, said):
    data = read(polls("time", *cells), answers="No,Yes")
    assert dates(data) == ["2019-05-09", "2019-06-02"]
    assert said(data, "placed at its last day")


@pytest.mark.parametrize(
    "cell", ["Oct 21-23", "21-23 Oct", "Oct 30-Nov 2", "10/21-23", "21-23/10", "10/21 - 10/23"]
)
def test_a_range_without_a_year_is_no_date_until_it_gets_one(cell, read):
    assert lacks_year(cell)
    with pytest.raises(ValueError, match=r"Row 2.*has no year.*--time when,Year "):
        read(polls("when,Year", f"{cell},2016", f"{cell},2017"), time="when", answers="No,Yes")
    data = read(polls("when,Year", f"{cell},2016", f"{cell},17"), time="when,Year", answers="No,Yes")
    assert dates(data) == [f"{year}-{'11-02' if 'Nov' in cell else '10-23'}" for year in (2016, 2017)]


@pytest.mark.parametrize(
    "cell", ["9 May 2019 - 6 May 2019", "30-31 Feb 2019", "May 29-2, 2019", "6-9 Mai 2019"]
)
def test_an_impossible_range_is_no_date(cell):
    assert parse_date(cell, "dmy") is parse_date(cell, "mdy") is None


def test_ranges_head_a_tracker(read):
    data = read("q,6-9 May 2019,28 May-2 Jun 2019\nNo,40,45\nYes,60,55\n", answers="No,Yes")
    assert dates(data) == ["2019-05-09", "2019-06-02"]
    with pytest.raises(ValueError, match="In the header, 'May 6-9' has no year"):
        read("q,May 6-9,Jun 1-2\nNo,40,45\nYes,60,55\n", answers="No,Yes")


@pytest.mark.parametrize("form", ["11/15/{}", "15-Nov-{}", "Nov 15 '{}", "Nov 12-15 ’{}"])
def test_short_years_stay_in_order(form, read, said):
    data = read(polls("time", *map(form.format, ("48", "60", "76", "04"))), answers="No,Yes")
    assert dates(data) == [f"{year}-11-15" for year in (1948, 1960, 1976, 2004)]
    assert said(data, "Years of two digits")


def test_short_years_on_their_own(read):
    assert read(polls("time", "'56", "'80", "'08"), answers="No,Yes").times.tolist() == [[1956, 1980, 2008]]
    assert read(polls("year", "96", "00", "04"), time="year", answers="No,Yes").times.tolist() == [
        [1996, 2000, 2004]
    ]
    assert read(polls("year", "1", "2", "5"), time="year", answers="No,Yes").times.tolist() == [[1, 2, 5]]


def test_a_short_year_in_a_forecast_lies_ahead_of_the_data():
    for origin in (1940, 2040):
        assert parse_times(["1 Jan 44"], Calendar(datetime(origin, 1, 1), "year")) == [4]


@pytest.mark.parametrize(
    ("header", "times", "wanted"),
    [
        ("Jahr,Monat", ("2018,12", "2019,2"), ["2018-12-01", "2019-02-01"]),
        ("m,y", ("December,2018", "feb,2019"), ["2018-12-01", "2019-02-01"]),
        ("day,month,year", ("3,2,2018", "1,4,2018"), ["2018-02-03", "2018-04-01"]),
        ("year,month,days", ("2018,Feb,1-3", "2018,Apr,7-9"), ["2018-02-03", "2018-04-09"]),
        ("year,quarter", ("2018,4", "2019,1"), ["2018-10-01", "2019-01-01"]),
        ("year,week", ("2018,52", "2019,1"), ["2018-12-24", "2018-12-31"]),
        ("days,year", ("Dec 29-Jan 2,2019", "3 Feb 2019,2019"), ["2019-01-02", "2019-02-03"]),
    ],
)
def test_times_in_several_columns(header, times, wanted, read):
    assert dates(read(polls(header, *times), time=header.split(","), answers="No,Yes")) == wanted


def test_columns_that_make_no_date(read):
    with pytest.raises(ValueError, match="do not make a date"):
        read(polls("year,wave", "2018,1", "2018,2"), time="year,wave", answers="No,Yes")
    with pytest.raises(ValueError, match=r"Row 3.*'month 13 2018' is not a time"):
        read(polls("year,month", "2018,1", "2018,13"), time="year,month", answers="No,Yes")


def test_a_column_whose_name_has_a_comma_is_one_column(read):
    assert read(polls('"day, last"', 3, 8), time="day, last", answers="No,Yes").times.tolist() == [[3, 8]]


def test_waves_in_words(read):
    table = polls("time", "After", "follow-up", "before")
    data = read(table, answers="No,Yes", wave_order="Before,After,Follow-up")
    assert (data.times.tolist(), data.shares.flatten().tolist()) == ([[0, 1, 2]], [0.42, 0.4, 0.41])
    with pytest.raises(ValueError, match="--wave-order before,After,follow-up "):
        read(table, answers="No,Yes")
    across = read("q,late,early\nNo,30,40\nYes,70,60\n", answers="No,Yes", wave_order="early,late")
    assert across.shares.flatten().tolist() == [0.4, 0.3]


def test_a_first_column_without_a_name(read):
    assert dates(read(polls("", "2019 May 6-9", "2019 Jun 1-2"), answers="No,Yes")) == [
        "2019-05-09",
        "2019-06-02",
    ]
    frame = pd.DataFrame({"No": [4, 5], "Yes": [6, 5]}, pd.to_datetime(["2019-05-09", "2019-06-02"]))
    for time in (None, "index"):
        assert dates(ot.read_table(frame, time=time, answers="No,Yes")) == ["2019-05-09", "2019-06-02"]
    with pytest.raises(ValueError, match="no column 'time'"):
        read(polls("", 1, 2), answers="No,Yes")
