"""A user's program, written against the first release. It leaves what it computed in `numbers`."""

import numpy as np
import torch

import opinion_torch as ot


class Bell(ot.Kernel):
    nonnegative = ("rate",)

    def __init__(self):
        super().__init__()
        self.rate = torch.nn.Parameter(torch.tensor(0.4, dtype=torch.float64))

    def forward(self, r):
        return self.rate * torch.exp(-(r**2))


grid, times, cuts = ot.Grid(-1.0, 1.0, cells=20), [0.5, 1.0, 2.0], [-0.6, -0.3, 0.1, 0.5]
truth = ot.PiecewiseConstantKernel([0, 0.7, 2], values=[0.9, 0.2])
f0 = torch.stack([grid.uniform(), grid.uniform(-0.8, 0.4)])
exact = ot.ForwardSolver(truth, grid)
shares = grid.cdf(exact(f0, times), cuts).detach()
data = ot.Observations.from_shares(shares, times, cuts, initial=f0, grid=grid)

kernel = Bell()
solver = ot.ForwardSolver(
    kernel, grid, terms=[ot.Resets(0.1), ot.Diffusion(0.01), ot.Drift(-0.1)], max_step=0.1
)
optimizer = ot.AdaptiveProjectedGradient(kernel.parameters(), lr=0.01, lr_min=0.003, lr_max=0.05)
with ot.TensorBoardLogger("events", truth) as logger:
    for step in range(3):
        optimizer.zero_grad()
        loss = ot.share_loss(solver, data)
        loss.backward()
        optimizer.step()
        solver.project_()
        logger.log(step, loss, kernel)

bound = ot.ConfidenceBoundKernel(bound=0.8, rate=0.5)
newton = ot.GaussNewton(bound.parameters())
newton.step(lambda: grid.cdf(ot.ForwardSolver(bound, grid)(f0, times), cuts) - shares)

stages = []
result = ot.fit(
    data, ot.PiecewiseConstantKernel([0, 0.7, 2]), callbacks=[lambda now: stages.append(now.stage)]
)
ot.write_report(ot.load_result(result.save("run")), "report.html", title="Mine")
poll = ot.simulate_survey(exact, f0, [0, 1], cuts, size=500, seed=1)
agents = ot.simulate_survey(exact, f0, [0, 1], cuts, size=50, agents=200, seed=1)
plan = ot.design_survey(
    ot.plausible_kernels([0, 0.7, 2], 0.5, count=2),
    f0,
    times,
    cuts,
    grid=grid,
    size=1000,
    first_wave_size=800,
    max_thresholds=2,
)
blocks = [ot.two_blocks(grid, 0.0, distance, 0.1) for distance in (0.4, 1.0)]
even = np.linspace(0, 1, 6)

numbers = {
    "shares": shares,
    "loop": [loss.item(), kernel.rate.item(), *(term.strength.item() for term in solver.terms)],
    "term": torch.cat([part.flatten() for part in solver.terms[1](grid, f0)]),
    "newton": [bound.bound.item(), bound.rate.item()],
    "fit": [*result.kernel.values.tolist(), ot.relative_error(result.kernel, truth), stages.index("start 1")],
    "forecast": result.forecast([3], level=0.8, size=400)["share"].tolist(),
    "polls": torch.cat([poll.shares, agents.shares]),
    "agents": ot.simulate_agents(truth, np.linspace(-1, 1, 6), [2], seed=3),
    "design": [*plan.thresholds, plan.expected_error],
    "adjoint": ot.solve_adjoint(exact, f0[0], -0.3, 1.0)[1][0],
    "frechet": ot.frechet_derivative(exact, f0[0], -0.3, 1.0)[1],
    "blocks": ot.kernel_from_two_blocks([0.4, 1.0], ot.initial_rates(exact, blocks, [0.0])).values,
    "uniform": ot.kernel_from_uniform(even, ot.initial_rates(exact, grid.uniform(), even)).values,
    "bound": [ot.stability_bound(0.01, 0.1, 2.0)],
}
numbers = {
    name: torch.as_tensor(value, dtype=torch.float64).flatten().tolist() for name, value in numbers.items()
}
