"""Series of hundreds of polls, which are solved at fewer times and weighed in looser rounds."""

import numpy as np
import people
import pytest
import torch
from scenarios import as_counts

import opinion_torch as ot
from opinion_torch.studies.inference.likelihoods.shares import common
from opinion_torch.studies.inference.search import starts
from opinion_torch.studies.numerics.knots import Knots

FLAT = ot.PiecewiseConstantKernel([0, 11], [0.01])
OPTIONS = {"starts": 1, "response_noise": 0, "grid": ot.Grid(-0.5, 10.5, 22)}


@pytest.fixture(scope="module")
def tracker():
    """Agents who interact slowly, in 160 polls that each have a house effect."""
    rng = np.random.default_rng(0)
    views = people.sampled(rng, people.interacting(rng, lambda r: 0.005 + 0 * r, 2, 3000, 160), 2000)
    return as_counts(people.reported(rng, views + rng.normal(0, 0.25, (2, 160, 1)), 0), 10)


@pytest.mark.parametrize(("decay", "error"), [(1, 1e-8), (40, 1e-4), (400, 1e-2)])
def test_knots_follow_a_decay_however_early_it_ends(decay, error):
    elapsed = torch.rand(3, 500, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    elapsed[1, 200:], elapsed[2] = 0, 0  # a shorter series, and one with no later wave
    knots = Knots(elapsed)
    found = knots.interpolate(torch.exp(-decay * knots.times)[..., None])[..., 0]
    assert (found - torch.exp(-decay * elapsed)).abs().max() < error


def test_the_short_cuts_move_the_kernel_by_a_small_part_of_its_interval(tracker, monkeypatch):
    quick = ot.fit(tracker, FLAT, **OPTIONS)
    found = ot.intervals(quick)
    monkeypatch.setattr(common, "MANY_WAVES", 10**6)
    monkeypatch.setattr(starts, "MISFIT", np.inf)
    full = ot.fit(tracker, FLAT, **OPTIONS)
    wanted = ot.intervals(full)
    assert quick.solver.max_step > full.solver.max_step
    assert found.scatter > 4
    for part in ("values", "lower", "upper"):
        assert getattr(found, part) == pytest.approx(
            getattr(wanted, part), abs=0.01 * (wanted.upper[0] - wanted.lower[0])
        )


def test_a_fit_that_was_begun_with_a_step_for_each_wave_goes_on_with_it(tracker, tmp_path):
    begun = ot.fit(tracker, FLAT, **OPTIONS, max_step=1.0, checkpoint=tmp_path / "checkpoint.pt")
    resumed = ot.fit(tracker, FLAT, **OPTIONS, checkpoint=tmp_path / "checkpoint.pt")
    assert (resumed.solver.max_step, resumed.losses) == (1.0, begun.losses)
