"""Terms of one's own, against closed forms and the built-in terms, and what a bad one is told."""

import doctest
import math

import pytest
import torch
from torch.autograd import gradcheck
from torch.nn.functional import dropout, pad

import opinion_torch as ot
from opinion_torch.dynamics import checkpointing
from opinion_torch.dynamics.linearize import linearize

GRID = ot.Grid(0, 1, 12)
ZERO = ot.PiecewiseConstantKernel([0, 1], [0])
F0, BASE = torch.stack([GRID.uniform(0, 0.5), GRID.uniform(0.25, 0.5)]), GRID.uniform(0.5, 1)


class Scaled(ot.Term):
    nonnegative = ("rate",)

    def __init__(self, formula, rate=1.0):
        super().__init__()
        self.formula, self.rate = formula, torch.nn.Parameter(torch.tensor(rate))

    def forward(self, density, time, grid):
        return self.rate * self.formula(density, time)


def laplacian(f, _=None):
    return pad(f.diff(), (1, 1)).diff() / GRID.dx**2


def selection(f, time):
    """The replicator equation with the fitness 2·t·x, whose solution is f0·exp(t²·x), normalised."""
    return 2 * time * f * (GRID.centers - GRID.mean(f)[:, None])


def solver(formula, rate=1.0, kernel=ZERO, **options):
    return ot.ForwardSolver(kernel, GRID, terms=[Scaled(formula, rate)], **options)


@pytest.mark.parametrize("start", [0, [0.5, -0.2]])
def test_a_nonlinear_term_that_depends_on_time(start):
    times = torch.tensor([[0.33, 1.0], [0.0, 0.75]]).double()
    first = torch.tensor(start).double().reshape(-1, 1)
    exact = GRID.normalize(
        F0[:, None] * torch.exp(((first + times) ** 2 - first**2)[..., None] * GRID.centers)
    )
    assert torch.allclose(solver(selection, max_step=0.1)(F0, times, start=start), exact, rtol=0, atol=1e-5)


def test_a_stiff_term_gets_a_stable_step():
    kernel = ot.ConfidenceBoundKernel(0.4)
    built_in = ot.ForwardSolver(kernel, GRID, terms=[ot.Diffusion(0.125)], max_step=0.001)(F0, [0.3])
    assert torch.allclose(solver(laplacian, 0.125, kernel)(F0, [0.3]), built_in, rtol=0, atol=1e-5)


@pytest.mark.parametrize("graph_bytes", [checkpointing.GRAPH_BYTES, 0])
def test_gradcheck_also_when_the_run_is_replayed(graph_bytes, monkeypatch):
    monkeypatch.setattr(checkpointing, "GRAPH_BYTES", graph_bytes)
    run = solver(selection, kernel=ot.PowerLawKernel())

    def shares(rate, times, start):
        return torch.func.functional_call(run, {"terms.0.rate": rate}, (F0, times), {"start": start})

    inputs = [
        torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (0.4, [0.1, 0.3], 0.5)
    ]
    assert gradcheck(shares, inputs, check_forward_ad=True, fast_mode=True, atol=1e-8)
    for transform in (torch.func.jacfwd, torch.func.jacrev):
        expected = torch.autograd.functional.jvp(lambda rate: shares(rate, *inputs[1:]), inputs[0])[1]
        assert torch.allclose(transform(shares)(*inputs), expected)


def test_it_is_bounded_and_enters_the_initial_rates():
    run = solver(lambda f, _: BASE - f, 0.25)
    assert ot.initial_rates(run, F0, [0.5]).flatten().tolist() == pytest.approx([-0.25, -0.25])
    run.terms[0].rate.data.fill_(-1)
    with pytest.raises(ValueError, match="Scaled: rate must be finite and nonnegative"):
        run(F0, [1])
    run.project_()
    assert torch.equal(run(F0, [1])[:, 0], F0)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda f, t: -0.01 * f, "Scaled changes the total mass by 0.01 per unit of time"),
        (lambda f, t: -0.01 * t * f, "Scaled changes the total mass by .* within the run"),
        (lambda f, t: f * f.log(), "Scaled gives NaN or infinity at f0"),
        (lambda f, t: (0.5 - t).sqrt() * (BASE - f), "became NaN or infinite under Scaled"),
        (lambda f, t: F0 - BASE, "became negative under Scaled"),
        (lambda f, t: t * laplacian(f), "max_step"),
        (lambda f, t: 18 * (t > 0.7) * 1.0 * (F0 - f), "speeds up to a rate of 18"),
        (lambda f, t: f.sum(-1), "must return a tensor of the density's shape"),
        (lambda f, t: laplacian(dropout(f + 1)), "Scaled gives two answers"),
    ],
)
def test_a_bad_term_is_told_why(formula, message):
    torch.manual_seed(0)
    with pytest.raises(ValueError, match=message):
        solver(formula)(F0, [1])


def test_linearize_checks_the_run_too():
    with pytest.raises(ValueError, match="within the run"):
        linearize(solver(lambda f, t: -0.01 * t * f), F0, [0.2], [0.5])
    with pytest.raises(ValueError, match="infinite or NaN derivative"):
        linearize(solver(lambda f, t: laplacian(f.abs().sqrt()), 0.0), F0, [0.2], [0.5])


def test_the_fused_backend_says_why_it_cannot():
    with pytest.raises(ValueError, match="cannot call the Python code of Scaled"):
        solver(selection, backend="fused")(F0, [1])


def test_float32_and_a_term_that_is_fast_only_later():
    run = solver(lambda f, t: 2 * t * (BASE - f)).float()
    assert GRID.cdf(run(F0, [1]), [0.5]).flatten().tolist() == pytest.approx([math.exp(-1)] * 2, rel=1e-3)


def test_the_built_in_terms_are_terms():
    assert all(isinstance(kind(), ot.Term) for kind in (ot.Resets, ot.Diffusion, ot.Drift, ot.Anchor))


@pytest.mark.parametrize("public", [ot.Term, ot.ForwardSolver])
def test_the_example_in_the_docstring(public):
    example = doctest.DocTestParser().get_doctest(public.__doc__, {}, public.__name__, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
