"""Faulty and ambiguous tables get a message with the cause and the cure."""

from datetime import datetime

import numpy as np
import pandas as pd
import pytest

import opinion_torch as ot
from opinion_torch.studies.tables.limits import LIMITS

COUNTS = "time,answer,count\n1,1,5\n1,2,6\n2,1,7\n2,2,8\n"
NAMED = "population,time,answer\n{0},1,1\n{0},2,2\n"


def answers(*values):
    return "time,answer\n" + "".join(f"{time},{value}\n" for time in (1, 2) for value in values)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ("time,answer,count\n", {}, "no rows under its header"),
        (b"\x89PNG\x01\x02", {}, "not a text table"),
        (b"PK\x03\x04\x14\x00", {}, "damaged"),
        ("text", {"suffix": ".xlsx"}, "damaged"),
        ("text", {"suffix": ".dta"}, "damaged"),
        ("text", {"suffix": ".numbers"}, r"Save .* as \.xlsx"),
        (COUNTS.replace("time", "year"), {}, "no column 'time'.*--time"),
        ("time,answer,answer\n1,1,1\n", {}, "2 columns are named 'answer'"),
        (COUNTS.replace("6", "inf"), {}, "Row 3, column 'count': 'inf' is not a number"),
        (COUNTS.replace("8", "about 8"), {}, "Row 5, column 'count'"),
        (COUNTS.replace("2,2,8", "two,2,8"), {}, "Row 5, column 'time'"),
        (COUNTS.replace("1,2,6", ",2,6"), {}, "Row 3, column 'time'.*merged cells"),
        (COUNTS.replace("6", "1,600"), {}, "Row 3 has more cells than the header"),
        (COUNTS.replace("6", '"6'), {}, "Row 3 has a quotation mark"),
        (COUNTS, {"where": {"answer": 3}}, "no row with '3'.*'1', '2'"),
        (COUNTS, {"time_unit": "day"}, "plain numbers"),
        (COUNTS, {"time_unit": "fortnight"}, "day, week, month, year"),
        (COUNTS, {"scale": (2, 1)}, "low then high"),
        (COUNTS, {"sheet": "a"}, "--sheet does not apply"),
        (COUNTS, {"encoding": "runes"}, "--encoding 'runes' is unknown"),
        (COUNTS, {"answers": "1,2,1"}, "repeated"),
        (COUNTS, {"waves": "answer,count", "time": "time"}, "--time does not apply"),
        (answers("Agree", "Disagree"), {}, "--answers.*Found: 'Agree', 'Disagree'"),
        (answers("Agree", "Disagre"), {"answers": "Disagree,Agree"}, "Row 3.*Did you mean 'Disagree'"),
        (answers(1, 2, 3, "Refused"), {}, "Row 5.*'Refused'.*--missing"),
        (answers(*range(11), 77, 88), {}, "Row 13.*'77' is off the scale of 0 to 10.*--missing 77,88 "),
        (answers(-9, *range(11)), {}, "'-9' is off the scale of 0 to 10"),
        (answers(*range(0, 101, 5), 999), {}, "'999' is off the scale of 0 to 100"),
        (answers(1, 5, 9), {"scale": (1, 5)}, "'9' is off the scale of 1 to 5"),
        (answers(3), {}, "only the answer 3"),
        ("time,threshold,share\n1,1,.2\n1,2,45\n2,1,.3\n", {}, "Row 3.*more than the whole"),
        ("time,answer\n13/01/2024,1\n14/01/2024,1\n01/15/2024,2\n", {}, "Row 4.*with the day first"),
        ("time,answer\n2024-01-05,1\n2024-02-30,2\n", {}, "Row 3.*not a time"),
        ("time,answer\n12-34 Jan 2024,1\n1-3 Feb 2024,2\n", {}, "Row 2.*not a time"),
        ("time,answer\nJan-20,1\nFeb-20,2\n", {}, "Row 2.*whole date"),
        ("q,01/02/2024,01/03/2024\na,1,2\nb,3,4\n", {"answers": "a,b"}, "In the header.*--date-order"),
        ("q,2020,2021\nno,1,2\nyes,3,4\n", {"answers": "no,yess"}, "no row 'yess'. Did you mean 'yes'"),
        ("q,2020,2021\nno,1,2\nyes,3,x\n", {"answers": "no,yes"}, "Row 3, column '2021'"),
        ("q,2020,2021\nno,1,2\nyes,3,4\nno,1,2\nyes.,3,4\n", {"answers": "no,yes"}, "Row 5.*nearly one of"),
        (",year,answer,count\na,1,1,5\nb,2,2,6\n", {}, "no column 'time'"),
        (NAMED.format("Süd").encode() + b"S\xfcd,3,1\n", {}, "Line 4.*--encoding"),
    ],
)
def test_faults(table, options, message, read):
    with pytest.raises(ValueError, match=message):
        read(table, **options)


@pytest.mark.parametrize("values", [range(-5, 6), range(-50, 51, 10), (1, 2, 5), (0, 50, 100), (-1, 0, 1)])
def test_sparse_or_negative_scales_are_not_strays(values, read):
    assert read(answers(*values)).sizes.tolist() == [[len(values)] * 2]


def test_ambiguous_dates_take_an_option(read):
    table = "time,answer\n01/02/2024,1\n03/04/2024,2\n"
    with pytest.raises(ValueError, match=r"'01/02/2024'.*--date-order"):
        read(table)
    assert read(table, date_order="dmy").calendar.origin == datetime(2024, 2, 1)
    assert read(table, date_order="mdy").calendar.origin == datetime(2024, 1, 2)


@pytest.mark.parametrize(
    ("delimiter", "cell"), [(";", "1.200"), (";", "1,200"), (",", "1.200"), ("\t", "1,200")]
)
def test_ambiguous_numbers_take_an_option(delimiter, cell, read):
    table = COUNTS.replace(",", delimiter).replace("6", cell)
    with pytest.raises(ValueError, match=r"Row 3.*--decimal"):
        read(table)
    assert read(table, decimal=cell[1]).sizes[0, 0] == pytest.approx(6.2)
    assert read(table, decimal=",.".replace(cell[1], "")).sizes[0, 0] == 1205


@pytest.mark.parametrize("order", ["le", "be"])
def test_a_named_utf_16_needs_no_mark(order, read):
    assert read(NAMED.format("Süd").encode(f"utf-16-{order}"), encoding="utf-16").populations == ("Süd",)


def test_other_code_pages_take_an_option(read):
    table = NAMED.format("Север").encode("cp1251")
    with pytest.raises(ValueError, match="--encoding"):
        read(table)
    assert read(table, encoding="cp1251").populations == ("Север",)


@pytest.mark.parametrize(
    ("column", "limit"),
    [("population", "populations"), ("time", "distinct times"), ("answer", "distinct answers")],
)
def test_limits(column, limit):
    names = [f"x{number}" for number in range(LIMITS[limit] + 1)]
    with pytest.raises(ValueError, match=f"{limit}, but the limit is {LIMITS[limit]:,}"):
        ot.read_table(pd.DataFrame({"time": 1, "answer": 1, column: names}))


def test_padding_counts_toward_the_limit_on_shares():
    waves = pd.DataFrame({"population": "long", "time": np.arange(5000)})
    groups = pd.DataFrame({"population": np.arange(5000).repeat(2), "time": [0, 1] * 5000})
    with pytest.raises(ValueError, match="shares, but the limit"):
        ot.read_table(pd.concat([waves, groups]).assign(answer=1), scale=(1, 3))


@pytest.mark.parametrize("limit", ["bytes", "rows"])
def test_limits_on_files(limit, read, monkeypatch):
    monkeypatch.setitem(LIMITS, limit, 3)
    with pytest.raises(ValueError, match=f"{limit}, but the limit is 3"):
        read(COUNTS)


def test_parquet_rows_are_counted_before_they_are_unpacked(tmp_path, monkeypatch):
    pytest.importorskip("pyarrow")
    pd.DataFrame({"time": range(4)}).to_parquet(tmp_path / "big.parquet")
    monkeypatch.setitem(LIMITS, "rows", 3)
    monkeypatch.delattr(pd, "read_parquet")
    with pytest.raises(ValueError, match=r"^The table has 4 rows"):
        ot.read_table(tmp_path / "big.parquet")
