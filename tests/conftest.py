import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import opinion_torch as ot
from opinion_torch.studies.cli.main import main
from opinion_torch.studies.simulation.example import GRID, two_camps

os.environ.setdefault("MPLBACKEND", "Agg")
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real surveys, which are not shipped because several have no open licence."""
    folder = Path(os.environ.get("OPINION_TORCH_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "ess.csv").exists():
        pytest.skip("set OPINION_TORCH_DATA to the folder of real surveys")
    return folder


@pytest.fixture
def cli(capsys):
    """Run a command in this process and return (exit status, stdout, stderr)."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return (stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def paper():
    """The paper's experiment: its grid, times and binned true kernel, and data for any of its cases."""
    grid, times, edges = ot.Grid(-1, 1, 100), [0.2 * k for k in range(101)], [0.19 * k for k in range(12)]
    truth = ot.PiecewiseConstantKernel(edges, [1, 1] + [0] * 9)

    def data(populations=4, thresholds=(-1 / 3,)):
        f0 = [grid.uniform(-b, b) for b in (1.0, 0.9, 0.8, 0.7)[:populations]]
        shares = grid.cdf(ot.ForwardSolver(truth, grid)(f0, times), thresholds)
        return ot.Observations.from_shares(shares, times, thresholds, initial=f0, grid=grid)

    return SimpleNamespace(grid=grid, times=times, edges=edges, truth=truth, data=data)


@pytest.fixture(scope="session")
def survey():
    """Makes a simulated survey on a scale from 0 to 10, from a kernel in the default bins."""

    def make(values=(0.5, 0.3, 0.1, 0, 0), populations=4, waves=4, size=2000, terms=(), seed=0):
        solver = ot.ForwardSolver(ot.PiecewiseConstantKernel([0, 2, 4, 6, 8, 11], values), GRID, terms=terms)
        f0 = two_camps(populations, seed)
        return ot.simulate_survey(solver, f0, range(waves), np.arange(10) + 0.5, size=size, seed=seed)

    return make


@pytest.fixture(scope="session")
def analyzed(survey):
    """One full analysis, shared by the tests that only read it."""
    return ot.analyze(survey(), grid=ot.Grid(-0.5, 10.5, 44))


@pytest.fixture(scope="session")
def small():
    """Makes exact data on a grid so coarse that even plain torch fits it quickly."""
    grid, times, thresholds = ot.Grid(-1, 1, 16), [0.2, 0.4, 0.8], [-0.6, -0.3, 0.1, 0.5]
    f0 = [grid.uniform(), grid.uniform(-0.8, 0.4)]

    def make(kernel=None):
        kernel = kernel or ot.PiecewiseConstantKernel([0, 0.7, 1.4, 2], [0.9, 0.4, 0.1])
        shares = grid.cdf(ot.ForwardSolver(kernel, grid)(f0, times), thresholds)
        return ot.Observations.from_shares(shares, times, thresholds, initial=f0, grid=grid)

    return make
