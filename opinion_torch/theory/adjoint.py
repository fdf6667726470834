"""The paper's adjoint problem and Fréchet derivative, written from its formulas.

`fit` does not use them: autograd gives it the exact gradient of the discrete scheme.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._support.derivatives import asks_for_gradient, between
from .._support.messages import InputError
from .._support.tensors import ArrayLike, as_tensor, largest
from ..dynamics.compromise import as_compromise, landing
from ..dynamics.solver import ForwardSolver, check_plain
from ..grid import as_density


def solve_adjoint(
    solver: ForwardSolver, f0: ArrayLike, threshold: float, time: float, *, steps: int | None = None
) -> tuple[Tensor, Tensor]:
    """Return the times τ (steps + 1,) from 0 to t, and the solution g(x, τ) (steps + 1, cells) of

    ∂g/∂τ = −∫ 2 f(y, τ) θ(x − y) [2g((x + y)/2) − g(x) − g(y)] dy,   g(x, t) = 1 for x ≤ a, else 0.

    g(x, τ) is the effect on M(a, t) of a little more mass at x at the time τ. With a compromise μ,
    here and in `frechet_derivative`, 2g((x + y)/2) becomes g(x + μ(y − x)) + g(y + μ(x − y)).
    Both record a graph if some input comes from a tensor that requires a gradient and is no `nn.Parameter`.

    Args:
        f0: one density (cells,).
        threshold, time: a and t.
        steps: an even number of RK4 steps; by default enough for the kernel's rates.
    """
    with _graph_if_asked(solver, f0, threshold, time):
        taus, _, g = _solve_both(solver, f0, threshold, time, steps)
    return taus, g


def frechet_derivative(
    solver: ForwardSolver, f0: ArrayLike, threshold: float, time: float, *, steps: int | None = None
) -> tuple[Tensor, Tensor]:
    """Return the distances r = 0, dx, 2dx… (cells,), and at each of them

    ∂M/∂θ(r) = ∫₀ᵗ ∫ 2 f(y + r) f(y) [2g(y + r/2) − g(y + r) − g(y)] dy dτ.

    The factor 2 counts r and −r together, so a change δθ moves M(a, t) by the integral of
    ∂M/∂θ(r)·δθ(r) over r > 0 alone. The arguments are those of `solve_adjoint`.
    """
    with _graph_if_asked(solver, f0, threshold, time):
        taus, f, g = _solve_both(solver, f0, threshold, time, steps)
        grid, change = solver.grid, _change_in_meetings(solver)
    simpson = [1, *[4, 2] * (len(taus) // 2 - 1), 4, 1]
    pairs = f.new_zeros(grid.cells, grid.cells)
    for weight, density, dual in zip(simpson, f, g):
        pairs = pairs + weight * 2 * torch.outer(density, density) * change(dual)
    by_distance = torch.stack([torch.diagonal(pairs, apart).sum() for apart in range(grid.cells)])
    distances = grid.dx * torch.arange(grid.cells, dtype=taus.dtype, device=taus.device)
    return distances, by_distance * grid.dx * taus[1] / 3


def _graph_if_asked(solver: ForwardSolver, *inputs: object) -> torch.set_grad_enabled:
    """Record a graph only if an input other than a parameter needs one, so that results are ready to plot."""
    check_plain(solver, "The paper's adjoint problem")
    inputs = (*inputs, solver.kernel.weights(solver.grid), solver.compromise)
    return torch.set_grad_enabled(any(map(asks_for_gradient, inputs)))


def _solve_both(
    solver: ForwardSolver, f0: ArrayLike, threshold: float, time: float, steps: int | None
) -> tuple[Tensor, Tensor, Tensor]:
    grid, weights = solver.grid, solver.kernel.weights(solver.grid)
    if solver.terms:
        raise InputError(
            "The paper's adjoint problem has no extra terms. Use a solver without them, or autograd."
        )
    if as_density(f0, grid, "f0").ndim != 1:
        raise InputError("f0 must be one density, of shape (cells,).")
    if not 0 < time < math.inf:
        raise InputError(f"time must be positive, not {time}.")
    end = as_tensor(time, "time").cpu()
    meetings = largest(end) * largest(weights)
    steps = 2 * max(4, math.ceil(2.5 * meetings)) if steps is None else steps
    if steps < 2 or steps % 2 or meetings > steps:
        raise InputError(f"steps must be even, and at least the top rate × time to be stable, not {steps}.")
    solver._refuse_if_too_large(1, steps, "")
    halves = end * torch.linspace(0, 1, 2 * steps + 1, dtype=torch.float64, device="cpu")
    f, step = solver(f0, halves), (end / steps).to(weights)
    cells = torch.arange(grid.cells, device=f.device)
    theta, change = weights[(cells[:, None] - cells).abs()], _change_in_meetings(solver)

    def rhs(g: Tensor, density: Tensor) -> Tensor:
        return 2 * (theta * change(g)) @ density * grid.dx

    edges = grid._edges(f)
    g = [(between(as_tensor(threshold, "threshold", f), edges[:-1], edges[1:]) - edges[:-1]) / edges.diff()]
    for late in range(2 * steps, 0, -2):
        k1 = rhs(g[-1], f[late])
        k2 = rhs(g[-1] + step / 2 * k1, f[late - 1])
        k3 = rhs(g[-1] + step / 2 * k2, f[late - 1])
        k4 = rhs(g[-1] + step * k3, f[late - 2])
        g.append(g[-1] + step / 6 * (k1 + 2 * k2 + 2 * k3 + k4))
    return halves[::2].to(f), f[::2], torch.stack(g[::-1])


def _change_in_meetings(solver: ForwardSolver) -> Callable[[Tensor], Tensor]:
    """Return the map from g to its sum over where a pair lands, less g(x) + g(y), for all pairs of cells."""
    compromise = as_compromise(solver.compromise, solver.kernel._like)
    cells = torch.arange(solver.grid.cells, device=compromise.device)
    near, far, chance = landing(cells[:, None], cells, compromise)

    def change(g: Tensor) -> Tensor:
        of_one = torch.lerp(g[near], g[far], chance) - g[:, None]
        return of_one + of_one.T

    return change
