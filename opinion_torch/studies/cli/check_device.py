"""`opinion-torch check-device`."""

import time
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated

import typer

import opinion_torch as ot

if TYPE_CHECKING:
    from torch import Tensor

EDGES, RATES, TIMES = [0, 0.5, 1, 2], [1.0, 0.4, 0.1], [0.5, 1.0, 2.0]
THRESHOLDS = [-0.6, -0.3, 0.1, 0.4]
TOLERANCE = 1e-8  # far above rounding in float64, and below that in float32


def check_device(
    device: Annotated[str, typer.Argument(help="As torch names it, such as cuda or cuda:1.")] = "cuda",
    cells: Annotated[int, typer.Option(min=10, max=2_000, help="Cells of the grid.")] = 100,
    populations: Annotated[int, typer.Option(min=2, max=10_000, help="Populations solved at once.")] = 16,
) -> None:
    """Check a GPU against the CPU on simulated data, and time both. Exits with 1 if they disagree."""
    from ..._support.devices import choose_device

    chosen, agree = str(choose_device(device)), True
    print(f"{populations} simulated populations on {cells} cells. The CPU runs the fused backend.")
    print(f"{'':<20}{'difference':>12}{'cpu, s':>12}{chosen + ', s':>12}")
    for name, task in _tasks(ot.Grid(-1, 1, cells), populations).items():
        (wanted, on_cpu), (found, on_device) = _timed(task, "cpu", "fused"), _timed(task, chosen, "torch")
        difference = float((found - wanted).abs().max() / wanted.abs().max())
        agree &= difference <= TOLERANCE
        print(f"{name:<20}{difference:>12.1e}{on_cpu:>12.3g}{on_device:>12.3g}", flush=True)
    if not agree:
        print(f"The results differ by more than {TOLERANCE:g} of their size. Do not rely on {chosen}.")
        raise typer.Exit(1)
    print(f"The results agree to {TOLERANCE:g} of their size.")


def _tasks(grid: "ot.Grid", populations: int) -> dict[str, Callable[[str, str], "Tensor"]]:
    """Each takes a device and a backend."""
    f0 = [grid.uniform(-1 + 0.5 * k / populations, 1 - 0.8 * k / populations) for k in range(populations)]

    def shares(device: str, backend: str, **options: object) -> tuple["Tensor", "ot.ForwardSolver"]:
        kernel = ot.PiecewiseConstantKernel(EDGES, RATES)
        solver = ot.ForwardSolver(kernel, grid, backend=backend, **options).to(device)  # type: ignore[arg-type]
        return grid.cdf(solver(f0, TIMES), THRESHOLDS), solver

    def gradient(device: str, backend: str) -> "Tensor":
        found, solver = shares(device, backend, compromise=0.3, terms=[ot.Resets(0.1), ot.Drift(0.02)])
        found.square().sum().backward()
        return solver.kernel.values.grad  # type: ignore[return-value]

    def fit(device: str, backend: str) -> "Tensor":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ot.FitWarning)  # a fit that fails shows as a difference
            kernel = ot.PiecewiseConstantKernel(EDGES).to(device)
            return ot.fit(data, kernel, starts=1, backend=backend).kernel.averages(EDGES)

    data = ot.Observations.from_shares(shares("cpu", "fused")[0], TIMES, THRESHOLDS, initial=f0, grid=grid)
    return {"shares": lambda *where: shares(*where)[0], "gradient with terms": gradient, "fit": fit}


def _timed(task: Callable[[str, str], "Tensor"], device: str, backend: str) -> tuple["Tensor", float]:
    """The second call is timed, since the first compiles. Fetching the result waits for the device to finish."""
    task(device, backend).cpu()
    began = time.perf_counter()
    return task(device, backend).detach().cpu(), time.perf_counter() - began
