import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import approx_fprime

import opinion_torch as ot
from opinion_torch.dynamics.fused import runner
from opinion_torch.kernels.piecewise import bin_weights
from opinion_torch.studies.inference.clock import Clock
from opinion_torch.studies.inference.likelihoods.people import averaging
from opinion_torch.studies.inference.likelihoods.people.blocks import Panel
from opinion_torch.studies.inference.likelihoods.people.following import Filter
from opinion_torch.studies.inference.model import Model, trainable
from opinion_torch.studies.inference.response import FINER, Readout, Response
from opinion_torch.studies.numerics.one_person import AnchoredRevision


def study():
    """Groups smaller and larger than the grid and than a block, with weights, gaps and repeated histories."""
    rng, sizes = np.random.default_rng(0), [2, 3, 5, 5, 8, 13, 30, 4, 90]
    answers = rng.integers(1, 6, (sum(sizes), 4)).astype(float)
    answers[-20:] = answers[-40:-20]
    answers[10:][rng.random((len(answers) - 10, 4)) < 0.15] = np.nan
    answers[:2, 3] = np.nan
    table = pd.DataFrame(answers, columns=list("abcd"))
    table["group"], table["weight"] = np.repeat(range(len(sizes)), sizes), rng.uniform(0.5, 2, len(table))
    return ot.read_table(table, population="group", waves="a,b,c,d", weight="weight")


def filters(cells, compromise, terms=()):
    """The compiled filter and the one in torch, for equal models."""
    data = study()
    for backend in ("auto", "torch"):
        kernel = ot.PiecewiseConstantKernel([0, 1, 3, 5], [0.6, 0.0, 0.3])
        solver = ot.ForwardSolver(
            kernel,
            ot.Grid(*data.scale, cells),
            compromise=torch.nn.Parameter(torch.tensor(compromise, dtype=torch.float64)),
            terms=terms,
            backend=backend,
        )
        model = Model(solver, Response(0.2, 1.0, fitted=True), Clock.of(data), AnchoredRevision(0.2, 0.5))
        yield Filter(model, Panel.of(data, solver.grid))


def loss_and_gradient(people):
    loss = people.loss()
    gradient = torch.autograd.grad(3 * loss, trainable(people.model))
    return torch.cat([loss.detach()[None], *(part.flatten() for part in gradient)])


@pytest.mark.parametrize(
    ("cells", "compromise", "terms"),
    [(10, 0.31, [ot.Resets(0.2), ot.Diffusion(0.02), ot.Drift(0.1)]), (10, 1.0, []), (35, 0.73, [])],
)
def test_the_compiled_filter_has_the_loss_gradient_and_scores_of_autograd(cells, compromise, terms):
    fused, plain = filters(cells, compromise, terms)
    assert fused._parts()[2] and not plain._parts()[2]
    torch.testing.assert_close(loss_and_gradient(fused), loss_and_gradient(plain), rtol=1e-9, atol=1e-9)
    with torch.no_grad():
        assert fused.loss().item() == pytest.approx(plain.loss().item(), rel=1e-12)
    bins = bin_weights([0, 2, 5], fused.model.solver.grid)
    torch.testing.assert_close(fused.scores(bins), plain.scores(bins), rtol=1e-9, atol=1e-9)


def test_the_gradient_is_the_same_on_any_number_of_threads(monkeypatch):
    fused, found = next(filters(10, 0.31)), []
    monkeypatch.setattr(runner, "WORK_PER_THREAD", 1)
    for threads in (1, 3):
        monkeypatch.setattr(runner, "allowed_threads", lambda threads=threads: threads)
        found.append(loss_and_gradient(fused))
    assert found[0].equal(found[1])


@pytest.mark.parametrize("answers", [5, 20, 21])
def test_the_emission_matrix_is_the_response_averaged_over_each_cell(answers):
    grid, edges, response = ot.Grid(0, 10, 21), ot.Grid(0, 10, answers).edges, Response(0.7)
    for parameter, value in ((response.tails, 1.5), (response.heaped, 0.1), (response.rounded, 0.3)):
        parameter.fill_(value)
    readout = Readout(grid, edges)
    expected = response(readout.fine, edges).unflatten(0, (-1, FINER)).mean(1).diff().T
    torch.testing.assert_close(response.emission(grid, readout), expected, rtol=0, atol=1e-12)


def test_the_averaging_baseline_has_the_gradient_of_its_loss_and_merges_without_changing_it():
    panel = Panel.of(study(), ot.Grid(0.5, 5.5, 10))
    answers, edges = averaging.Answers.of(panel), (panel.edges - 0.5) / 5
    answers = averaging.Answers(*(torch.cat([part, part]) for part in answers))
    row, values = torch.arange(len(answers.wave)), np.add(averaging.START, np.linspace(0.1, 0.5, 9))
    both, half = (averaging.Moves(answers, kept, edges) for kept in (row >= 0, row < len(row) // 2))
    loss, gradient = averaging._loss(values, both)
    assert len(both.gap) <= half.answers
    assert loss == pytest.approx(2 * averaging._loss(values, half)[0])
    slopes = approx_fprime(values, lambda point: averaging._loss(point, both)[0], 1e-7)
    assert gradient == pytest.approx(slopes, rel=1e-4, abs=1e-3)
