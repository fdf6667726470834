import numpy as np
import pytest
import torch

import opinion_torch as ot
from opinion_torch.grid import regrid

GRID = ot.Grid(-1, 1, 50)


def test_uniform_has_the_closed_form_shares_and_moments():
    density = GRID.uniform(-0.6, 0.2)
    assert GRID.cdf(density, [-2, -0.6, -1 / 3, 0.2, 5]).tolist() == pytest.approx([0, 0, 1 / 3, 1, 1])
    assert GRID.mean(density) == pytest.approx(-0.2)
    assert GRID.variance(density) == pytest.approx((0.8**2 - GRID.dx**2) / 12)


def test_cdf_matches_numpy_interpolation_with_thresholds_per_population():
    rng = np.random.default_rng(0)
    density, thresholds = GRID.normalize(rng.random((3, 4, 50))), rng.uniform(-1, 1, (3, 5))
    shares = GRID.cdf(density, thresholds)
    for p, t in np.ndindex(3, 4):
        total = np.r_[0, density[p, t].numpy().cumsum() * GRID.dx]
        assert shares[p, t].numpy() == pytest.approx(np.interp(thresholds[p], GRID.edges, total))


def test_regrid_keeps_the_distribution():
    fine = ot.Grid(-1, 1, 150)
    assert torch.allclose(regrid(GRID.uniform(-0.6, 0.2), fine), fine.uniform(-0.6, 0.2))


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: ot.Grid(1, -1), "low"),
        (lambda: ot.Grid(0, 1, 2.5), "cells"),
        (lambda: GRID.uniform(-2, 0), "low"),
        (lambda: GRID.cdf(torch.ones(7), [0]), "density"),
        (lambda: GRID.cdf(GRID.uniform(), [float("nan")]), "thresholds"),
        (lambda: GRID.cdf(torch.ones(2, 50), torch.zeros(3, 1)), "thresholds"),
        (lambda: GRID.normalize(torch.zeros(50)), "heights"),
    ],
)
def test_bad_input_names_the_argument(call, name):
    with pytest.raises(ValueError, match=name):
        call()
