import csv
import io
from dataclasses import replace
from datetime import date, datetime

import numpy as np
import pandas as pd
import pytest

import opinion_torch as ot
from opinion_torch.studies.tables import parse_times, to_frame, write_csv
from opinion_torch.training.data.calendar import Calendar

FORMULAS = ["=SUM(A1:A9)", "+1+1", "-2+3", "@home", "'=quoted", '=HYPERLINK("x", "y; z")']
WEEKS = Calendar(datetime(2024, 1, 1), "week")


def written(frame):
    file = io.StringIO()
    write_csv(frame, file)
    return file.getvalue()


def simulated(names, **options):
    rows = pd.MultiIndex.from_product([names, ["2024-01-03", "2024-02-07 12:30"], range(20)]).to_frame(
        index=False, name=["population", "time", "person"]
    )
    random = np.random.default_rng(0)
    rows = rows.assign(answer=random.integers(1, 6, len(rows)), w=random.random(len(rows)))
    return ot.read_table(rows, weight="w", **options)


def test_formulas_stay_text_and_survive_a_round_trip(read, assert_same):
    names = [*FORMULAS, "'t Gooi", "-5", "NA", "Total", "007"]
    data = simulated(names)
    assert set(data.populations) == set(names)
    text = written(to_frame(data))
    cells = {row[0] for row in csv.reader(io.StringIO(text))}
    assert cells >= {f"'{name}" for name in FORMULAS} and not cells & set(FORMULAS[:4])
    assert_same(read(text), data, tolerance=0)


def test_headers_are_escaped_and_numbers_are_not(tmp_path):
    write_csv(pd.DataFrame({"=é": [-0.1, 2.0], "b": pd.Categorical(["\tx", "y"])}), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text("utf-8") == "'=é,b\n-0.1,'\tx\n2,y\n"


@pytest.mark.parametrize("scale", [None, (0, 6), (0, 100), (-0.3, 1e3 / 7)])
def test_the_scale_survives_a_round_trip(scale, read, assert_same):
    data = simulated(["a", "b"], scale=scale)
    again = read(written(to_frame(data)))
    assert_same(again, data, tolerance=0)
    assert again.answers == data.answers


def test_gaps_and_own_thresholds_survive_a_round_trip(read, assert_same):
    data = ot.Observations.from_shares(
        [[[0.1, 0.5], [np.nan, 0.6], [0.2, 0.7]], [[1 / 3], [0.25]]],
        [[0, 0.1, 0.1 + 0.2], [1.125, 2]],
        [[-1 / 3, 0.2], [0.5]],
        scale=(-1, 1),
    )
    again = read(written(to_frame(data)))
    assert_same(again, data, tolerance=0)
    assert again.answers is None


def test_the_frame_has_iso_dates_and_interior_thresholds():
    data = ot.Observations.from_shares(
        [[0.2, 0.5], [0.3, 0.6]], [0, 2], [1.5, 2.5], scale=(0.5, 3.5), sizes=9
    )
    assert written(to_frame(replace(data, calendar=WEEKS))).splitlines()[::2] == [
        "population,time,threshold,share,size",
        "1,2024-01-01,2.5,0.5,9",
        "1,2024-01-15,2.5,0.6,9",
    ]


def test_parse_times():
    dates = [
        "2024-01-15",
        "15 Jan 2024",
        "15/01/2024",
        "20240115",
        date(2024, 1, 15),
        np.datetime64("2024-01-15"),
    ]
    assert parse_times([*dates, 2, " 2.0 ", np.int64(2)], WEEKS) == [2] * 9
    assert parse_times(["2030", -1.5], None) == [2030, -1.5]
    assert parse_times(["2030.0", 2030.0], WEEKS) == [2030, 2030]


@pytest.mark.parametrize(
    ("value", "calendar", "message"),
    [
        ("soon", WEEKS, "not a time"),
        (float("nan"), None, "not a time"),
        ("2024-01-15", None, "plain numbers"),
        ("01/02/2024", WEEKS, "day or the month first"),
        ("2030", WEEKS, "Write 2030-01-01"),
    ],
)
def test_unclear_times_are_refused(value, calendar, message):
    with pytest.raises(ValueError, match=message):
        parse_times([value], calendar)
