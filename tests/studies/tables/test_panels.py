"""Tables that say who is who, and tables split into arms."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

import opinion_torch as ot
from opinion_torch.studies.tables.limits import LIMITS
from opinion_torch.studies.tables.reader import read_arms

LONG = """population,id,time,answer,w
north,Kx71,2010,30,1
north,Kx71,2014,62.5,2
north,kx71,2014,100,3
north,kx71,2012,,1
south,Kx71,2014,0,1
south,Kx71,2012,40,1
"""


def test_each_persons_answers_line_up_with_their_populations_waves(read):
    data = read(LONG, person="id", weight="w")
    assert data.panel is True and data.times.tolist() == [[2010, 2014], [2012, 2014]]
    assert data.people.population.tolist() == [0, 0, 1]
    assert data.people.answers.tolist() == [[3, 6], [-1, 10], [4, 0]]
    assert data.people.weights.tolist() == [[1, 2], [0, 3], [1, 1]]
    np.testing.assert_array_equal(data.people.values, [[30, 62.5], [np.nan, 100], [40, 0]])
    assert read(LONG, person="id", panel=False).panel is False
    assert read(LONG).people is None


def test_long_and_wide_agree_with_each_other_and_with_the_shares(assert_same):
    random = np.random.default_rng(0)
    answers = np.where(random.random((100_000, 3)) < 0.2, np.nan, random.integers(1, 8, (100_000, 3)))
    wide = pd.DataFrame(answers).assign(
        population=random.integers(0, 4, len(answers)), w=random.integers(1, 4, len(answers))
    )
    long = wide.reset_index(names="id").melt(["id", "population", "w"], var_name="time", value_name="answer")
    data = ot.read_table(long.sample(frac=1, random_state=0), person="id", weight="w")
    other = ot.read_table(wide, waves=[0, 1, 2], weight="w")
    assert_same(data, other)
    torch.testing.assert_close(vars(data.people), vars(other.people), equal_nan=True)
    people = data.people
    weights = people.weights * (people.population == 2)[:, None]
    torch.testing.assert_close(
        (weights * (people.answers <= 3)).sum(0) / weights.sum(0), data.shares[2, :, 3]
    )
    assert len(people) == np.isfinite(answers).any(1).sum()


def test_a_row_with_a_count_is_that_many_people(read):
    data = read("a,b,count\nno,yes,2\nyes,yes,1\nno,no,0\n", waves="a,b", answers="no,yes")
    assert data.people.answers.tolist() == [[0, 1], [0, 1], [1, 1]]
    assert data.people.values.tolist() == [[1, 2], [1, 2], [2, 2]]


def test_too_many_people_leave_the_shares(read, monkeypatch, said):
    monkeypatch.setitem(LIMITS, "shares", 50)
    data = read("a,b,count\n1,2,20\n2,2,20\n", waves="a,b")
    assert data.people is None and data.sizes.tolist() == [[40, 40]] and said(data, "not followed")


def test_a_person_twice_in_one_wave_is_an_error(read):
    with pytest.raises(ValueError, match=r"Row 8.*twice in one wave\. Row 6 is the other.*--population"):
        read(LONG + "south,Kx71,2014,5,1\n", person="id")
    with pytest.raises(ValueError, match=r"Row 3.*twice in one population"):
        read("id,a,b\n7,1,2\n7,2,2\n", person="id", waves="a,b")
    with pytest.raises(ValueError, match="Nobody in 'id' answers in two waves"):
        read("id,time,answer\n1,1,1\n2,2,2\n", person="id")


def test_rows_without_an_id_are_different_people(read):
    data = read("id,time,answer\n7,1,1\n7,2,2\n,1,2\nNA,1,2\n,2,1\n", person="id")
    assert (data.people.answers >= 0).sum(1).tolist() == [2, 1, 1, 1]


def test_no_id_is_kept(read):
    long = read(LONG + "south,Kx99,2014,5,1\nKx55,,,,\n", person="id", where="id!=Kx99")
    wide = read("id,a,b\nKx1,1,2\nKx2,2,2\nKx3,2,1\nKx4,,\n", waves="a,b", where="id!=Kx2")
    for data in (long, wide):
        assert "kx" not in json.dumps([data.notes, data.populations, data.people._to_json()]).lower()


ARMS = pd.DataFrame(
    {
        "arm": ["talk"] * 4 + ["alone"] * 2,
        "population": ["g1", "g1", "g2", "g2", "g1", "g1"],
        "a": [1, 3, 2, 4, 5, 7],
        "b": [2, 2, 3, 3, 5, 6],
        "c": [2, 2, 3, 3, None, None],
    }
)


def test_arms_share_an_axis_and_may_share_names():
    arms = read_arms(ARMS, "arm", waves="a,b,c")
    assert {arm: data.populations for arm, data in arms.items()} == {"alone": ("g1",), "talk": ("g1", "g2")}
    for arm, data in arms.items():
        alone = ot.read_table(ARMS, waves="a,b,c", where={"arm": arm}, scale=(1, 7))
        assert data.scale == alone.scale and data.shares.equal(alone.shares) and data.panel
        torch.testing.assert_close(vars(data.people), vars(alone.people), equal_nan=True)


def test_arms_on_a_relative_axis_without_groups_and_among_the_groups():
    arms = read_arms(ARMS, "arm", waves="a,b", axis="log", population="")
    assert arms["alone"].axis == arms["talk"].axis and arms["alone"].populations == ("all",)
    assert arms["alone"].people.values[:, 0].exp().tolist() == pytest.approx([5 / 6, 7 / 6])
    assert read_arms(ARMS, "arm", waves="a,b", population="population,arm")["alone"].populations == (
        "g1 / alone",
    )
    with pytest.raises(ValueError, match="Only 'talk'"):
        read_arms(ARMS, "arm", waves="a,b", where="arm=talk")


def test_doubled_rows_count_once_if_they_agree(read, assert_same, said):
    wide = "id,a,b\n7,1,2\n8,2,2\n"
    for table, again, options in ((LONG, "south,Kx71,2014,0.0,1\n", {}), (wide, "7,1,2\n", {"waves": "a,b"})):
        data = read(table + again * 2, person="id", **options)
        assert_same(data, read(table, person="id", **options))
        assert said(data, "Dropped 2 rows in which a person comes again")
    with pytest.raises(ValueError, match="is the other, and differs"):
        read(LONG + "south,Kx71,2014,0,2\n", person="id", weight="w")
