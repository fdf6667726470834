import math

import pytest
import torch

import opinion_torch as ot

GRID = ot.Grid(0, 3, 30)
GOOD = {"shares": [[[0.2, 0.6], [0.1, 0.7]]], "times": [0, 1], "thresholds": [1, 2], "grid": GRID}


def test_populations_keep_their_own_times_thresholds_and_gaps():
    shares = [[[math.nan, math.nan], [0.2, 0.6], [math.nan, 0.7]], [[0.1, 0.2, 0.3], [0.1, 0.3, 0.4]]]
    data = ot.Observations.from_shares(
        shares, [[0, 1, 4], [2, 3]], [[1, 2], [0.5, 1, 2]], scale=(0, 3), sizes=9
    )
    assert data.times.tolist() == [[1, 4], [2, 3]]
    assert data.start.tolist() == [1, 2]
    assert data.shares.isfinite().sum((1, 2)).tolist() == [3, 6]
    late = data.keep_waves(data.times > 3.5)
    assert (late.populations, late.times.tolist(), late.sizes.tolist()) == (("1",), [[4]], [[9]])


def test_later_changes_to_the_input_do_not_reach_the_observations():
    times = torch.tensor([0.0, 1.0], dtype=torch.float64)
    data = ot.Observations.from_shares(**GOOD | {"times": times})
    times[1] = 5
    assert data.times.tolist() == [[0, 1]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"shares": [[[20, 60], [10, 70]]]}, r"shares must lie in \[0, 1\]"),
        ({"shares": [[[0.2, 0.1], [0.1, 0.7]]]}, "must not fall"),
        ({"shares": [0.2, 0.6]}, "shares must be"),
        ({"shares": [[[0.2, 0.6]]], "times": [0]}, "two points in time"),
        ({"times": [0, 1, 2]}, "times must have shape"),
        ({"times": [1, 1]}, "times must rise"),
        ({"times": [0, math.nan]}, "times must be finite"),
        ({"thresholds": [1, 4]}, "thresholds must lie on the scale"),
        ({"sizes": [10, 0]}, "sizes must be positive"),
        ({"initial": -GRID.uniform()}, "initial must be a nonnegative"),
        ({"initial": 2 * GRID.uniform()}, "initial must integrate to 1"),
        ({"initial": GRID.uniform().expand(2, -1)}, "initial has 2"),
        ({"grid": None}, "grid or scale"),
        ({"populations": ["a", "b"]}, "populations"),
    ],
)
def test_bad_input_names_the_argument(change, message):
    with pytest.raises(ValueError, match=message):
        ot.Observations.from_shares(**GOOD | change)


@pytest.mark.parametrize(
    "indices", [torch.tensor([0, 2]), [torch.tensor(0), -1], torch.tensor([True, False, True])]
)
def test_populations_are_kept_by_tensors_and_masks(indices):
    data = ot.Observations.from_shares([[[x], [x]] for x in (0.1, 0.2, 0.3)], [0, 1], [0.5], scale=(0, 1))
    kept = data.keep_populations(indices)
    assert (kept.populations, kept.shares[:, 0, 0].tolist()) == (("1", "3"), [0.1, 0.3])
    with pytest.raises(ValueError, match="below 3"):
        data.keep_populations([3])
