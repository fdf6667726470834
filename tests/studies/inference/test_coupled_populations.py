"""A term that couples the populations is fitted whole, and whatever would take them apart is refused."""

from dataclasses import replace

import pytest
import torch

import opinion_torch as ot

GRID, TIMES, THRESHOLDS = ot.Grid(-1, 1, 10), [0, 0.2, 0.4], [-0.6, -0.2, 0.2, 0.6]
F0 = torch.stack([GRID.uniform(-1 + 0.4 * k, -0.4 + 0.4 * k) for k in range(4)])
FLAT = ot.PiecewiseConstantKernel([0, 2], [0.3])


class Pool(ot.Term):
    nonnegative = ("rate",)

    def __init__(self, rate):
        super().__init__()
        self.rate = torch.nn.Parameter(torch.tensor(rate, dtype=torch.float64))

    def forward(self, density, time, grid):
        return self.rate * (density.mean(0) - density)


class ByRow(ot.Term):
    def forward(self, density, time, grid):
        return torch.arange(4)[:, None] * (grid.uniform() - density)


def observe(term, **start):
    shares = GRID.cdf(ot.ForwardSolver(FLAT, GRID, terms=[term])(F0, TIMES), THRESHOLDS).detach()
    return ot.Observations.from_shares(shares, TIMES, THRESHOLDS, grid=GRID, **start)


@pytest.fixture(scope="module")
def result():
    return ot.fit(
        observe(Pool(0.8), initial=F0), ot.PiecewiseConstantKernel([0, 2]), terms=[Pool(0.0)], starts=1
    )


def test_the_fit_its_intervals_and_its_plot_are_right(result):
    assert ot.intervals(result).parameters["pool rate"]["value"] == pytest.approx(0.8)
    assert result.kernel.values.item() == pytest.approx(0.3)
    curves = ot.plot_fit(result, population=result.data.populations[0]).get_lines()[::2]
    assert [line.get_ydata()[-1] for line in curves] == pytest.approx(result.data.shares[0, -1].tolist())


@pytest.mark.parametrize(
    "call",
    [
        ot.validate,
        ot.check_model,
        lambda result: ot.intervals(result, bootstrap=20, resample="populations"),
        lambda result: result.forecast([1]),
        lambda result: ot.analyze(result.data, FLAT, terms=result.terms),
        lambda result: ot.fit(result.data, FLAT, terms=[Pool(0.0)], penalty="tv"),
        lambda result: ot.intervals(
            replace(result, data=observe(Pool(0.8), sizes=100, panel=False), likelihood=None)
        ),
        lambda result: ot.share_loss(
            ot.ForwardSolver(FLAT, GRID, terms=[Pool(1.0), ot.Resets()]), observe(Pool(0.8))
        ),
    ],
)
def test_taking_the_populations_apart_is_refused(result, call):
    with pytest.raises(ValueError, match="Pool couples the populations"):
        call(result)


def test_a_term_with_a_rate_for_each_row_is_refused_too():
    with pytest.raises(ValueError, match="tells them apart by their rows"):
        ot.analyze(observe(ByRow(), initial=F0), FLAT, terms=[ByRow()])
