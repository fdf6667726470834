import dataclasses
import math
from functools import partial

import numpy as np
import pytest
import torch

import opinion_torch as ot
from opinion_torch.studies.inference.search import checkpoint

CASES = [(n, [-1 / 3]) for n in (1, 2, 3, 4)] + [
    (1, [k / (3 * n) - 1 for k in range(1, n + 1)]) for n in (1, 2, 3, 4)
]
BINS = ot.PiecewiseConstantKernel([0, 0.7, 1.4, 2])
fit = partial(ot.fit, response_noise=0)  # response noise has tests of its own


@pytest.mark.parametrize(("populations", "thresholds"), CASES)
def test_the_paper_s_eight_cases(paper, populations, thresholds):
    result = fit(paper.data(populations, thresholds), ot.PiecewiseConstantKernel(paper.edges))
    assert result.converged
    assert ot.relative_error(result.kernel, paper.truth) < 1e-8


def test_share_loss_is_the_paper_s_formula_and_skips_gaps():
    grid, zero = ot.Grid(0, 1, 10), ot.PiecewiseConstantKernel([0, 1], [0])
    data = ot.Observations.from_shares(
        [[0.3, 0.5], [0.1, math.nan]], [0, 1], [0.3, 0.6], initial=grid.uniform(), grid=grid
    )
    loss = ot.share_loss(ot.ForwardSolver(zero, grid), data)
    loss.backward()
    assert loss.item() == pytest.approx((0 + 0.1**2 + 0.2**2) / 2 / 3)
    assert zero.values.grad.item() < 0


def test_populations_with_their_own_times_thresholds_and_gaps():
    grid, truth = ot.Grid(-1, 1, 30), ot.PiecewiseConstantKernel(BINS.edges, [0.9, 0.4, 0.1])
    f0 = [grid.uniform(), grid.uniform(-0.3, 1)]
    times = [[0.31, 1, 2.7], [0.5, 0.77]]
    cuts = [[-0.5, 0.2], [0, 0.3, 0.8]]
    shares = [grid.cdf(ot.ForwardSolver(truth, grid)(f, t), a).detach() for f, t, a in zip(f0, times, cuts)]
    shares[0][1, 0] = math.nan
    result = fit(ot.Observations.from_shares(shares, times, cuts, initial=f0, grid=grid), BINS)
    assert ot.relative_error(result.kernel, truth) < 1e-9


def test_a_survey_with_gaps_and_uneven_populations(survey):
    data = survey(size=20_000)
    shares, cuts = [wave.clone() for wave in data.shares], list(data.thresholds)
    shares[0], cuts[0] = shares[0][:, 1:], cuts[0][1:]
    shares[1][0], shares[2][0, 4], shares[3][2, 3:6] = math.nan, math.nan, math.nan
    result = fit(ot.Observations.from_shares(shares, data.times, cuts, scale=data.scale, sizes=data.sizes))
    assert result.kernel.values.tolist() == pytest.approx([0.5, 0.3, 0.1, 0, 0], abs=0.06)
    assert result.forecast([4]).groupby("population")["share"].sum().tolist() == pytest.approx([1] * 4)


def test_an_optimizer_instance_keeps_its_settings(small):
    kernel = ot.PiecewiseConstantKernel(BINS.edges)
    with pytest.warns(ot.FitWarning, match="did not converge"):
        result = fit(
            small(), kernel, optimizer=torch.optim.Adam(kernel.parameters(), lr=0.07, eps=0), max_iterations=1
        )
    assert result.kernel.values.tolist() == pytest.approx([0.93] * 3)
    assert (result.converged, result.reason) == (False, "it reached max_iterations=1")


def test_a_gradient_method_can_converge(survey):
    data = dataclasses.replace(survey(populations=1), sizes=None)
    result = fit(data, optimizer="spectral")
    assert result.converged
    assert result.loss == pytest.approx(fit(data).loss, rel=1e-4)


@pytest.mark.filterwarnings("ignore::opinion_torch.FitWarning")
def test_the_best_iterate_is_kept_when_an_optimizer_overshoots(small):
    result = fit(small(), BINS, optimizer=lambda p: torch.optim.Adam(p, lr=0.6), max_iterations=5)
    assert result.loss == pytest.approx(min(result.losses))
    assert result.loss < 0.5 * min(result.losses[0], result.losses[-1])


@pytest.mark.parametrize(
    ("f0", "threshold"), [((0.2, 0.3), 0.25), ((-0.6, 0.8), 0.1)], ids=["point mass", "symmetric"]
)
def test_the_paper_s_blind_cases_are_blind_and_fit_warns(f0, threshold):
    grid, times = ot.Grid(-1, 1, 20), [1, 2, 5]
    kernels = [ot.ConfidenceBoundKernel(0.3, 2), ot.PowerLawKernel()]
    runs = [
        grid.cdf(ot.ForwardSolver(kernel, grid)(grid.uniform(*f0), times), [threshold]) for kernel in kernels
    ]
    assert torch.allclose(*runs, rtol=0, atol=1e-14)
    data = ot.Observations.from_shares(runs[0], times, [threshold], initial=grid.uniform(*f0), grid=grid)
    with pytest.warns(ot.FitWarning, match="blind"):
        result = fit(data, BINS)
    assert ot.intervals(result).upper == [math.inf] * 3


def test_a_parameter_without_a_gradient_is_reported(small):
    class Step(ot.Kernel):
        def __init__(self):
            super().__init__()
            self.rate, self.reach = (torch.nn.Parameter(torch.tensor(1.0)) for _ in range(2))

        def forward(self, r):
            return self.rate * (r < self.reach)

    with pytest.warns(ot.FitWarning, match="no derivative in reach,"):
        fit(small(), Step(), starts=1)


def test_minima_of_equal_fit_are_reported():
    class Either(ot.Kernel):
        """Two shapes, between which one share cannot decide."""

        def __init__(self):
            super().__init__()
            self.x = torch.nn.Parameter(torch.tensor([0.5, 0.5]))

        def forward(self, r):
            return torch.where(r < 0.7, self.x[0], self.x[1]) ** 4 * 8

    grid = ot.Grid(-1, 1, 20)
    shares = [[[0.15]], [[0.16]]]
    data = ot.Observations.from_shares(shares, [1], [-0.5], initial=grid.uniform(), grid=grid)
    with pytest.warns(ot.FitWarning, match="fit equally well"):
        fit(data, Either(), starts=6)


@pytest.mark.parametrize(("penalty", "flat_jumps"), [("smooth", 0), ("tv", 2)])
def test_penalties_lower_the_roughness(survey, penalty, flat_jumps):
    data = survey([0.4, 0.4, 0.4, 0.05, 0.05], size=300)
    jumps = [
        fit(data, penalty=penalty, strength=s, starts=1).kernel.values.diff().abs() for s in (0, 0.003, 1e4)
    ]
    assert jumps[0].sum() > jumps[1].sum() > 0.05 > 0.001 > jumps[2].sum()
    assert (jumps[1] < 0.01).sum() >= flat_jumps


def test_cross_validation_smooths_a_flat_kernel_but_not_exact_data(survey):
    flat = fit(survey([0.2] * 5, populations=2, size=300, waves=4), penalty="smooth", starts=1)
    assert flat.settings.strength > 0
    sharp = fit(survey([0.6, 0, 0.6, 0, 0], populations=2, size=10**6, waves=3), penalty="smooth", starts=1)
    assert sharp.settings.strength <= 1e-3


@pytest.mark.parametrize("optimizer", ["gauss-newton", "spectral", "adam"])
@pytest.mark.filterwarnings("ignore::opinion_torch.FitWarning")
def test_a_fit_stopped_at_any_step_resumes_to_the_same_end(survey, optimizer, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN_WRITES", 0)
    data = survey(populations=1, waves=13)
    options = {"optimizer": optimizer, "starts": 2, "max_iterations": 12}
    straight = fit(data, **options)
    for stop in range(0, len(straight.losses), 4):

        def interrupt(progress, stop=stop):
            if progress.step == stop:
                raise KeyboardInterrupt

        with pytest.raises(ot.Interrupted) as caught:
            fit(data, callbacks=[interrupt], checkpoint=tmp_path / "fit.pt", **options)
        assert caught.value.result.losses == straight.losses[: stop + 1]
        assert not caught.value.result.converged
    resumed = fit(data, checkpoint=tmp_path / "fit.pt", **options)
    assert (resumed.losses, resumed.kernel.values.tolist()) == (
        straight.losses,
        straight.kernel.values.tolist(),
    )


def test_an_interrupted_fit_holds_the_best_so_far(small):
    def interrupt(progress):
        if progress.step == 5:
            raise KeyboardInterrupt

    with pytest.raises(ot.Interrupted) as caught:
        fit(small(), BINS, optimizer=lambda p: torch.optim.Adam(p, lr=0.6), callbacks=[interrupt])
    assert caught.value.result.loss == pytest.approx(min(caught.value.result.losses))


def test_a_foreign_damaged_or_newer_checkpoint_is_refused(small, tmp_path):
    path = tmp_path / "fit.pt"
    fit(small(), BINS, checkpoint=path)
    with pytest.raises(ValueError, match="other data or options"):
        fit(small(ot.PowerLawKernel()), BINS, checkpoint=path)
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(ValueError, match="damaged"):
        fit(small(), BINS, checkpoint=path)
    torch.save({"format_version": 99}, path)
    with pytest.raises(ValueError, match="newer format"):
        fit(small(), BINS, checkpoint=path)


@pytest.mark.filterwarnings("ignore::opinion_torch.FitWarning")
@pytest.mark.parametrize(("lr", "bend"), [(0.2, 1), (0.1, 2)])
def test_a_checkpoint_knows_the_settings_of_your_own_optimizer_and_kernel(small, tmp_path, lr, bend):
    def losses(lr, bend):
        torch.manual_seed(0)
        kernel = ot.NeuralKernel(torch.nn.Sequential(torch.nn.Linear(1, 1), torch.nn.Softplus(bend)))
        options = {"optimizer": lambda p: torch.optim.Adam(p, lr), "max_iterations": 1}
        return fit(small(), kernel, checkpoint=tmp_path / "fit.pt", **options).losses

    assert losses(0.1, 1) == losses(0.1, 1)
    with pytest.raises(ValueError, match="other data or options"):
        losses(lr, bend)


def test_nothing_global_in_torch_changes(survey):
    data, state = survey(populations=1), torch.get_rng_state()
    with pytest.warns(ot.FitWarning):
        fit(data, "neural", max_iterations=1)
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "spline"},
        {"terms": ["noise"]},
        {"terms": ["drift", ot.Drift()]},
        {"optimizer": "newton"},
        {"optimizer": torch.optim.SGD([torch.nn.Parameter(torch.ones(1))], lr=1)},
        {"starts": 0},
        {"max_iterations": 2.5},
        {"penalty": "l1"},
        {"strength": 1.0},
        {"grid": ot.Grid(0, 5)},
        {"backend": "jax"},
    ],
)
def test_bad_options_are_named(small, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        fit(small(), **options)


def test_a_yes_no_poll_asks_for_its_initial_distribution():
    with pytest.raises(ValueError, match=r"two answers cannot show a kernel.*initial="):
        fit(ot.Observations.from_shares(np.array([[0.4], [0.3]]), [0, 1], [0.5], scale=(0, 1)))


@pytest.mark.parametrize("optimizer", ["gauss-newton", "adam"])
def test_a_bug_in_a_kernel_is_raised_and_not_taken_for_a_bad_step(small, optimizer):
    class Faulty(ot.Kernel):
        def __init__(self):
            super().__init__()
            self.rate = torch.nn.Parameter(torch.tensor(0.1).double())

        def forward(self, r):
            return self.rate + 0 * r if self.rate < 0.2 else int("a slip")

    with pytest.raises(ValueError, match="a slip"):
        ot.fit(small(), Faulty(), starts=1, optimizer=optimizer)
