"""Batches, kernels of both opinions, groups and signed kernels in a training loop: losses, optimizers and pictures."""

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import opinion_torch as ot

GRID, TIMES, CUTS = ot.Grid(-1, 1, 20), [0.5, 1, 2], np.linspace(-0.8, 0.8, 7)
F0 = torch.stack([GRID.uniform(-1, 0.2), GRID.uniform(-0.4, 1)])


class Firm(ot.PairKernel):
    nonnegative = ("numbers",)

    def __init__(self, *numbers):
        super().__init__()
        self.numbers = nn.Parameter(torch.tensor(numbers, dtype=torch.float64))

    def forward(self, x, y):
        return self.numbers[0] * (1 - x**2) + self.numbers[1] * x**2


def parties(across=0.3, within=1.0, firm=(0.8, 0.1), sizes=(0.7, 0.3)):
    flat = [ot.PiecewiseConstantKernel([0, 2], [rate]) for rate in (within, across)]
    return ot.GroupKernel([flat, [Firm(*firm), None]], sizes)


def shares_of(kernel, cells=20, f0=F0):
    fine = ot.Grid(-1, 1, cells)
    return fine.cdf(
        ot.ForwardSolver(kernel, fine)(f0.repeat_interleave(cells // 20, -1), TIMES), CUTS
    ).detach()


def observed(shares, times=TIMES, f0=F0):
    return ot.Observations.from_shares(shares, times, CUTS, initial=f0, grid=GRID)


def test_the_populations_are_the_groups_and_each_has_its_own_waves():
    solver, other = ot.ForwardSolver(parties(), GRID), shares_of(parties(across=1.0))
    errors = (shares_of(solver.kernel) - other).square() / 2
    assert ot.share_loss(solver, observed(other)).item() == pytest.approx(errors.mean().item(), rel=1e-10)
    waves = [[0, 2], [1, 2]]
    apart = observed(other[[[0], [1]], waves], np.array(TIMES)[waves])
    assert ot.share_loss(solver, apart).item() == pytest.approx(errors[[[0], [1]], waves].mean().item())


def test_a_batch_has_a_row_for_each_population_or_is_averaged_over_one():
    values = torch.tensor([[0.3], [0.9]])
    solver = ot.ForwardSolver(ot.PiecewiseConstantKernel([0, 2], values), GRID)
    data = observed(shares_of(Firm(1.0, 0.0)))
    alone = torch.tensor(
        [
            [
                ot.share_loss(ot.ForwardSolver(ot.PiecewiseConstantKernel([0, 2], row), GRID), one).item()
                for one in (data.keep_populations([0]), data.keep_populations([1]))
            ]
            for row in values
        ]
    )
    assert ot.share_loss(solver, data).item() == pytest.approx(alone.diag().mean().item())
    assert ot.share_loss(solver, data.keep_populations([1])).item() == pytest.approx(
        alone[:, 1].mean().item()
    )


@pytest.mark.parametrize(
    ("change", "terms", "words"),
    [
        (lambda data: data.keep_populations([0]), [], "needs as many populations, not 1"),
        (
            lambda data: ot.Observations.from_shares(data.shares, [[0, 1, 2], [1, 2, 3]], CUTS, grid=GRID),
            [],
            "one start",
        ),
        (
            lambda data: ot.Observations.from_shares(data.shares, TIMES, CUTS, grid=GRID),
            [ot.Resets(0.1)],
            "base=",
        ),
    ],
)
def test_data_that_does_not_suit_the_groups_is_refused(change, terms, words):
    with pytest.raises(ValueError, match=words):
        ot.share_loss(ot.ForwardSolver(parties(), GRID, terms=terms), change(observed(shares_of(parties()))))


@pytest.mark.parametrize("name", ["GaussNewton", "spectral", "Algorithm 1", "Adam"])
def test_every_optimizer_learns_groups_from_a_finer_grid(name):
    shares, kernel = shares_of(parties(), cells=80), parties(0.6, 0.6, (0.5, 0.5))
    solver, data = ot.ForwardSolver(kernel, GRID), observed(shares)
    before = ot.share_loss(solver, data).item()
    optimizer = {
        "GaussNewton": ot.GaussNewton,
        "spectral": lambda parameters: ot.AdaptiveProjectedGradient(parameters, lr_max=0.5, spectral=True),
        "Algorithm 1": lambda parameters: ot.AdaptiveProjectedGradient(parameters, lr=0.05),
        "Adam": lambda parameters: torch.optim.Adam(parameters, lr=0.03, eps=1e-14),
    }[name](kernel.parameters())

    def closure():
        if name == "GaussNewton":
            return GRID.cdf(solver(F0, TIMES), CUTS) - shares
        optimizer.zero_grad()
        (loss := ot.share_loss(solver, data)).backward()
        return loss

    losses = []
    for _ in range(6 if name == "GaussNewton" else 60):
        optimizer.step(closure)
        solver.project_()
        losses.append(ot.share_loss(solver, data).item())
    assert min(losses) < before / 3
    if name != "Algorithm 1":  # It doubles its step until it overshoots, so it does not settle.
        assert ot.relative_error(kernel, parties()) < 0.2


def test_the_sizes_of_groups_are_learned():
    kernel = parties(sizes=nn.Parameter(torch.tensor([0.5, 0.5], dtype=torch.float64)))
    solver, shares = ot.ForwardSolver(kernel, GRID), shares_of(parties(), cells=80)
    optimizer = ot.GaussNewton([kernel.sizes])
    for _ in range(6):
        optimizer.step(lambda: GRID.cdf(solver(F0, TIMES), CUTS) - shares)
        solver.project_()
    assert kernel.sizes.tolist() == pytest.approx([0.7, 0.3], abs=0.02)


def test_the_penalty_of_both_opinions_is_the_total_variation_along_each():
    # 1 − x² rises by one and falls by one. Each of the 63 jumps loses at most 0.01 to the rounding of |x|.
    assert ot.roughness(Firm(1.0, 0.0), rate=1e-4).item() == pytest.approx(2e4 * 31 / 32, rel=1e-3)
    steps = ot.PiecewiseConstantKernel([0, 1, 2], [[3, 1], [2, 1]])
    both = ot.roughness(ot.GroupKernel([[steps, None], [Firm(1.0, 0.0), steps]]), penalty="smooth")
    assert (both - ot.roughness(Firm(1.0, 0.0), penalty="smooth")).tolist() == pytest.approx([4, 1])


def test_both_opinions_are_drawn_as_a_heat_map_and_groups_as_panels():
    (image,) = ot.plot_kernel(Firm(1.0, 0.0), Figure().add_subplot()).images
    across, up = np.ptp(image.get_array(), axis=1).min(), np.ptp(image.get_array(), axis=0).max()
    assert across > 0.9 and up == 0  # The listener is on the horizontal axis.
    figure = ot.plot_kernel(parties(), Figure().add_subplot(), truth=parties(across=1.0)).figure
    panels = {ax.get_title(): ax for ax in figure.axes if ax.get_title()}
    assert [set(line.get_ydata()) for line in panels["group 0 hears 1"].lines] == [{0.3}, {1.0}]
    assert len(panels) == 4 and panels["group 1 hears 0"].images


def test_a_signed_kernel_is_drawn_below_zero():
    kernel = ot.PiecewiseConstantKernel([0, 1, 2], [-1, 2], signed=True)
    assert ot.plot_kernel(kernel, Figure().add_subplot()).get_ylim()[0] < -1


@pytest.mark.parametrize(
    ("kernel", "truth", "tag", "value"),
    [
        (Firm(2.0, 2.0), Firm(1.0, 1.0), "mean θ", 2),
        (parties(0.6, 2.0, (1.6, 0.2)), parties(), "mean θ as group 0 hears 1", 0.6),
        (*(ot.PiecewiseConstantKernel([0, 1], [rate], signed=True) for rate in (-2, -1)), "bin 1", -2),
    ],
)
def test_tensorboard_gets_the_error_the_rates_and_a_picture(kernel, truth, tag, value, tmp_path):
    with ot.TensorBoardLogger(tmp_path, truth) as logger:
        logger.log(0, 0.1, kernel)
    events = EventAccumulator(str(tmp_path)).Reload()
    (name,) = [name for name in events.Tags()["scalars"] if name.startswith(f"2 kernel/{tag}")]
    assert events.Scalars(name)[0].value == pytest.approx(value)
    assert events.Scalars("relative_error")[0].value == pytest.approx(1)
    assert events.Tags()["images"] == ["kernel"]


def test_a_member_is_loaded_from_a_stacked_ensemble():
    members = [ot.ForwardSolver(ot.NeuralKernel(), GRID) for _ in range(2)]
    parameters, buffers = torch.func.stack_module_state(members)
    members[0].load_state_dict({name: rows[1] for name, rows in (parameters | buffers).items()})
    assert ot.relative_error(members[0].kernel, members[1].kernel, 2) == 0


def test_a_wrapped_kernel_has_an_error_too():
    kernel, truth = ot.PiecewiseConstantKernel([0, 2], [1.5]), ot.PiecewiseConstantKernel([0, 2], [1])
    assert ot.relative_error(torch.optim.swa_utils.AveragedModel(kernel), truth, 2) == pytest.approx(0.5)


def test_the_legend_of_groups_names_the_truth_where_the_first_group_hears_nobody():
    kernel = ot.GroupKernel([[None, None], [ot.ConfidenceBoundKernel(), None]])
    first = ot.plot_kernel(kernel, Figure().add_subplot(), truth=kernel)
    assert [text.get_text() for text in first.get_legend().get_texts()] == ["fitted", "true"]


def test_a_kernel_that_was_trained_on_moves_is_drawn_over_their_scale():
    trials = pd.DataFrame({"first": [20, 40, 60, 80], "advice": [60, 20, 90, 70], "second": [40, 30, 75, 75]})
    kernel = ot.NeuralKernel(scale=50)
    ot.move_loss(kernel, ot.read_table(trials, waves="first,second", shown="advice", scale=(0, 100)))
    assert ot.plot_kernel(kernel, Figure().add_subplot()).get_xlim()[1] >= 100


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda solver: ot.share_loss(solver, [observed(shares_of(parties()))]), "must be Observations"),
        (lambda solver: ot.plot_kernel(solver.kernel, Figure().add_subplot(), truth=abs), "truth must be"),
        (lambda solver: ot.plot_kernel(solver.kernel, solver.kernel), "ax must be"),
        (lambda solver: ot.simulate_survey(solver, F0[None], TIMES, CUTS, size=10), "each place apart"),
    ],
)
def test_an_argument_of_the_wrong_kind_is_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call(ot.ForwardSolver(parties(), GRID))
