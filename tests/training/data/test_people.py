"""What `Observations` carries beside its shares: people, a relative axis, and the warning about crowding."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import opinion_torch as ot
from opinion_torch.studies.crowding import crowding_warning
from opinion_torch.training.data.people import People
from opinion_torch.training.data.relative_axis import RelativeAxis

ANSWERS = torch.tensor([[0, 1, 2], [1, -1, -1], [2, 0, -1], [-1, 1, -1]])
PEOPLE = People(
    population=torch.tensor([0, 0, 1, 1]),
    answers=ANSWERS,
    values=(ANSWERS + 0.5).double().where(ANSWERS >= 0, math.nan),
    weights=(ANSWERS + 1).double(),
)
DATA = replace(
    ot.Observations.from_shares(
        [[[0.5, 1], [0, 1], [0, 0]], [[0, 0], [0.5, 1]]], [[0, 1, 2], [5, 6]], [1, 2], scale=(0, 3)
    ),
    people=PEOPLE,
    axis=RelativeAxis("standard", 3.0),
)


def test_people_follow_their_waves():
    kept = DATA.keep_waves(torch.tensor([[False, True, True], [True, False, True]]))
    assert kept.people.population.tolist() == [0, 1]
    assert kept.people.answers.tolist() == [[1, 2], [2, -1]]
    assert kept.people.weights.tolist() == [[2, 3], [3, 0]]
    np.testing.assert_array_equal(kept.people.values, [[1.5, 2.5], [2.5, np.nan]])
    late = DATA.keep_waves(DATA.times > 5.5)
    assert (late.people.population.tolist(), late.people.answers.tolist()) == ([0, 0], [[0], [1]])


def test_people_follow_repeated_populations():
    kept = DATA.keep_populations([1, 0, -1])
    assert kept.people.population.tolist() == [0, 0, 1, 1, 2, 2]
    assert kept.people.answers.equal(ANSWERS[[2, 3, 0, 1, 2, 3]])
    assert kept.axis == DATA.axis
    assert len(DATA.keep_populations([]).people) == 0


SHOWN = replace(
    PEOPLE,
    shown=(PEOPLE.values[..., None] + torch.tensor([0.25, math.nan])).index_fill(
        1, torch.tensor(0), math.nan
    ),
    person=torch.tensor([1, 0, 1, 2]),
    selected=torch.tensor([True, False, False, True]),
)


def test_what_was_shown_and_whose_row_it_is_follow_waves_and_populations():
    data = replace(DATA, people=SHOWN)
    kept = data.keep_waves(torch.tensor([[False, True, True], [True, False, True]])).people
    np.testing.assert_array_equal(kept.shown[..., 0], [[np.nan, 2.75], [np.nan, np.nan]])
    assert (kept.person.tolist(), kept.selected.tolist()) == ([1, 1], [True, False])
    kept = data.keep_populations([1, 1]).people
    np.testing.assert_array_equal(kept.shown, SHOWN.shown[[2, 3, 2, 3]])
    assert (kept.person.tolist(), kept.selected.tolist()) == ([1, 2] * 2, [False, True] * 2)


def test_optional_fields_are_saved_only_where_they_are_set():
    assert list(PEOPLE._to_json()) == ["population", "answers", "values", "weights"]
    again = People._from_json(json.loads(json.dumps(SHOWN._to_json(), allow_nan=False)))
    torch.testing.assert_close(vars(again), vars(SHOWN), rtol=0, atol=0, equal_nan=True)


def test_people_and_axes_survive_strict_json():
    again = People._from_json(json.loads(json.dumps(PEOPLE._to_json(), allow_nan=False)))
    torch.testing.assert_close(vars(again), vars(PEOPLE), rtol=0, atol=0, equal_nan=True)
    axis = RelativeAxis("log", math.log(4))
    assert RelativeAxis._from_json(json.loads(json.dumps(axis._to_json()))) == axis


@pytest.mark.parametrize(
    ("axis", "words"),
    [
        (RelativeAxis("log", math.log(4)), ["1 times", "1.4 times", "2 times", "3 times", "16 times"]),
        (RelativeAxis("log", math.log(1.004)), [f"{r} times" for r in (1, 1.001, 1.002, 1.003, 1.008)]),
        (RelativeAxis("standard", 4.0), ["0 SD", "1 SD", "2 SD", "3 SD", "8 SD"]),
    ],
)
def test_default_bins_have_round_edges_and_cover_the_axis(axis, words):
    assert [axis.describe_distance(edge) for edge in axis.default_edges()] == words
    assert axis.default_edges()[-1] == 2 * axis.reach


LOW, HIGH, EVEN = [0.9, 0.95, 0.97, 0.99], [0.01, 0.02, 0.05, 0.1], [0.2, 0.4, 0.6, 0.8]


@pytest.mark.parametrize(
    ("shares", "warning"),
    [
        ([[LOW, LOW]], "90% of the answers fall into one interval"),
        ([[LOW, LOW], [HIGH, HIGH]], "In each population"),
        ([[LOW, LOW], [EVEN, EVEN]], "In 1 of the 2 populations"),
        ([[LOW, LOW], [EVEN, EVEN], [EVEN, EVEN]], ""),
        ([[EVEN, *[[0, 0, 1, 1]] * 9]], ""),
        ([[[0.99], [0.98]]], ""),
        ([[[0.85, 0.9], [0.85, 0.9]]], ""),
    ],
    ids=["overall", "each", "half", "a few", "consensus", "yes or no", "a large majority"],
)
def test_crowding(shares, warning):
    _, waves, cuts = np.shape(shares)
    data = ot.Observations.from_shares(shares, range(waves), range(1, cuts + 1), scale=(0, 5), sizes=50)
    found = crowding_warning(data)
    assert found.startswith(warning) and bool(found) == bool(warning)
