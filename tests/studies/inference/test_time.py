"""The pull of the first step depends neither on the unit of time nor on when the later waves came."""

import dataclasses

import numpy as np
import people
import pytest
from scenarios import by_rows

import opinion_torch as ot

pytestmark = pytest.mark.filterwarnings("ignore::opinion_torch.FitWarning")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    return by_rows(people.interacting(rng, lambda r: 0.5 + 0 * r, 6, 20, 3, top=100, compromise=0.35))


def test_the_size_of_jumps_that_nobody_makes_does_not_change_an_interval(data):
    result, pulls = ot.fit(data, ot.PiecewiseConstantKernel([0, 100]), starts=1), []
    result._revision.rate.data.zero_()
    for spread, shift in ((0, -5), (20, 0)):
        result._revision.spread.data.fill_(spread)
        result._revision.shift.data.fill_(shift)
        pulls.append(ot.intervals(result).pull)
    assert pulls[0] == pytest.approx(pulls[1])


def test_a_late_last_wave_changes_only_its_own_pace(data, tmp_path):
    late = dataclasses.replace(data, times=data.times * data.times.new_tensor([1, 1, 25_000.5]))
    even, result = (ot.fit(one, ot.PiecewiseConstantKernel([0, 100], [0.3])) for one in (data, late))
    wanted, found = ot.intervals(even), ot.intervals(ot.load_result(result.save(tmp_path)))
    assert found.pull == pytest.approx(wanted.pull, rel=0.01)
    assert 50_000 * result.pace[1] == pytest.approx(even.pace[1], rel=0.01)
    slower = {end: pace / 50_000 for end, pace in wanted.parameters["pace of step 2"].items()}
    assert found.parameters["pace of step 2"] == pytest.approx(slower, rel=0.02)
