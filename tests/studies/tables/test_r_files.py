"""Files that R wrote, by r_files/make.R: each column is read as R shows it, or refused when it is used."""

from pathlib import Path

import pytest

import opinion_torch as ot
from opinion_torch.studies.tables.cells import text
from opinion_torch.studies.tables.files.sources import open_table
from opinion_torch.studies.tables.limits import LIMITS
from opinion_torch.studies.tables.options import Options

pytest.importorskip("rdata")

FOLDER = Path(__file__).parent / "r_files"
TYPES, FRAMES = FOLDER / "types.rds", FOLDER / "frames.rda"
SHOWN = {
    "1,2,4,2,2,3": ["named", "scaled", "as_is", "weeks", "odd", "last"],
    "1,2,2,2,3,4": ["sorted"],
    "6,5,4,3,2,1": ["down"],
    "1,,3,4,5,6": ["deferred"],
    "9007199254740993,,3,4,5,6": ["integer64"],
    "True,False,,True,True,True": ["logical"],
    "né,b,,b,b,€": ["text", "factor"],
    "né,né,né,né,né,né": ["latin1"],
    "lo,mid,Refused,mid,mid,hi": ["ordered", "haven", "bare", "foreign", "coded_factor"],
    "lo,mid,,mid,mid,hi": ["coded_text", "na_values", "na_range", "tagged"],
    ",".join(["2020-01-01"] * 3 + ["2020-07-01"] * 3): ["date", "idate", "tokyo", "no_zone"],
}


@pytest.mark.parametrize("file", ["types.rds", "ascii.rds"])
def test_columns_are_read_as_r_shows_them(file):
    expected = {name: cells for cells, names in SHOWN.items() for name in names}
    table = open_table(FOLDER / file, Options(population=tuple(expected)))
    assert {name: ",".join(table.column(name).each(text, object)) for name in expected} == expected


def test_columns_that_are_not_used_spoil_nothing():
    data = ot.read_table(TYPES)
    assert data.sizes.tolist() == [[3, 3]] and not any("Column" in note for note in data.notes)
    assert ot.read_table(TYPES, count="named").sizes.tolist() == [[7, 7]]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("list", "holds lists.*unlist"),
        ("packed", "holds lists"),
        ("code", "holds lists"),
        ("posixlt", "as.POSIXct"),
        ("matrix", "is a matrix"),
        ("period", "class 'Period'"),
        ("raw", "type raw"),
        ("complex", "type cplx"),
        ("mars", "unknown time zone"),
        ("native", "--encoding"),
    ],
)
def test_a_column_without_plain_values_is_refused_by_name(name, words):
    with pytest.raises(ValueError, match=f"Column '{name}' .*{words}"):
        ot.read_table(TYPES, population=name)


@pytest.mark.parametrize(
    ("name", "words"), [("odd", "class 'odd'"), ("weeks", "of weeks"), ("no_zone", "UTC")]
)
def test_a_reading_that_may_surprise_is_noted(name, words, said):
    assert said(ot.read_table(TYPES, time=name), words)


def test_options_on_encodings_and_logicals():
    assert ot.read_table(TYPES, population="native", encoding="cp1252").populations == ("né",)
    for value in ("TRUE", 1):
        assert ot.read_table(TYPES, where={"logical": value}).sizes.tolist() == [[1, 3]]


def test_kinds_of_data_frame():
    for name in ("grouped", "keyed"):
        assert ot.read_table(FRAMES, sheet=name).sizes.tolist() == [[3, 3]]
    assert ot.read_table(FRAMES, sheet="tracker", answers="a,b").shares.tolist() == [[[0.25], [0.5]]]
    for name, words in (("doubled", "2 columns"), ("stata", "'Refused' is no"), ("long", "20,000,000 rows")):
        with pytest.raises(ValueError, match=words):
            ot.read_table(FRAMES, sheet=name)


def test_objects_are_counted(monkeypatch):
    monkeypatch.setitem(LIMITS, "objects", 30)
    with pytest.raises(ValueError, match="objects, but the limit is 30"):
        ot.read_table(TYPES)
