"""One person in the mean field is a Markov chain, whose rates Q also carry the density: df/dt = f·Q(f).

From x they meet someone at y at the rate 2θ(|x − y|)·f(y), and land on x + μ(y − x).
"""

import math
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..._support.tensors import largest
from ...dynamics.compromise import landing
from ...dynamics.terms import Term
from ...grid import Grid

FEWEST_STEPS, MOST_DECAY = 2, 0.7  # RK4 steps between two waves; step × rate, at which it errs by 0.3%


class Rates(NamedTuple):
    """Q = Σ_j share_j · Q_j + alone, where Q_j is the generator for meeting and copying people in the cell j.

    Attributes:
        near: (cells,), how many cells a meeting at each distance takes a person, unless it takes them one further.
        meetings: (2, cells), the rates of those two moves.
        alone: (groups, cells, cells), the generator of all that does not depend on the others.
        redraws: the rate at which a person takes on the opinion of a random other.
    """

    near: Tensor
    meetings: Tensor
    alone: Tensor
    redraws: Tensor

    @torch.no_grad()
    def steps(self, spans: list[float]) -> list[int]:
        """How many RK4 steps each of these times needs."""
        moving = self.meetings[0] * (self.near > 0) + self.meetings[1]
        fastest = sum(map(largest, (moving, -self.alone.diagonal(dim1=1, dim2=2), self.redraws)))
        return [max(FEWEST_STEPS, math.ceil(span * fastest / MOST_DECAY)) for span in spans]

    def generators(self) -> Tensor:
        """(cells, cells × cells), each Q_j."""
        cell = torch.arange(len(self.near), device=self.near.device)
        gap, here = cell[:, None] - cell, torch.eye(len(cell)).to(self.meetings)
        near, (short, long) = cell + gap.sign() * self.near[gap.abs()], self.meetings[:, gap.abs(), None]
        moves = short * (here[near] - here) + long * (here[near + gap.sign()] - here)
        return (moves + self.redraws * (here[:, None] - here)).flatten(1)


def meeting_rates(weights: Tensor, compromise: Tensor) -> tuple[Tensor, Tensor]:
    """`Rates.near` and `Rates.meetings` from the kernel's grid weights. Neighbours count too: they may swap cells."""
    distance = torch.arange(len(weights), device=weights.device)
    near, _, chance = landing(distance[:1], distance, compromise)
    return near, 2 * weights * (distance > 0) * torch.stack([1 - chance, chance])


def propagate(probs: Tensor, rates: Rates, share: Tensor, others: Tensor, span: Tensor, steps: int) -> Tensor:
    """Return where people who start at `probs` (groups, rows, cells) are after the time `span` (groups,).

    `share` (groups, cells) is where the group starts. A person's own part of it lies at no distance and moves
    nobody, so the rest counts `others` (groups,) times as much: N / (N − 1) among N people. With the rows of the
    identity for `probs`, the result is the transition matrix.
    """
    groups, cells = share.shape
    meetings, step = rates.generators(), (span / steps)[:, None, None]
    alone = (rates.alone * step).flatten(1)

    def change(rows: Tensor) -> Tensor:
        return rows @ torch.addmm(alone, rows[:, 0], meetings).view(groups, cells, cells)

    # The group follows the same equation as each person, so it goes along as a first row.
    rows = torch.cat([(others[:, None] * share)[:, None] * step, probs], 1)
    for _ in range(steps):
        k1 = change(rows)
        k2 = change(rows.add(k1, alpha=0.5))
        k3 = change(rows.add(k2, alpha=0.5))
        k4 = change(rows + k3)
        rows = rows.add((k1 + k4).add(k2 + k3, alpha=2), alpha=1 / 6)
    return rows[:, 1:]


def generator_of(bands: Tensor, source: Tensor, dx: float) -> Tensor:
    """(groups, cells, cells), for the terms that add bands·f + source to df/dt."""
    hops = torch.diag(bands[1]) + torch.diag(bands[0, 1:], 1) + torch.diag(bands[2, :-1], -1)
    return hops + dx * source[:, None]


class Revision(Term):
    """People also change their minds alone. Without that, one odd move would have no chance at all.

    Attributes:
        rate, spread, shift: of jumps with a normal size. The end cells take the tails.
        redraws: the rate of taking on a random other's opinion, which leaves the density as it is.
    """

    nonnegative = ("rate", "spread", "redraws")
    _units: ClassVar = {"rate": (-1, 0), "spread": (0, 1), "shift": (0, 1), "redraws": (-1, 0)}
    reported: ClassVar = {"redraws": "copying a groupmate", "rate": "jumping alone"}
    NARROWEST: ClassVar = 0.03  # of the scale; most of a narrower jump would stay within its cell

    def __init__(self, rate: float, spread: float) -> None:
        super().__init__()
        self.rate, self.spread, self.shift, self.redraws = (
            nn.Parameter(torch.tensor(value, dtype=torch.float64)) for value in (rate, spread, 0.0, rate / 4)
        )

    def limits(self, name: str, span: float) -> tuple[float, float, float] | None:
        """The lower and upper bound and the natural size of a length, on a scale of this width. None for a rate."""
        return {"spread": (0.0, span / 2, span / 10), "shift": (-span / 2, span / 2, span / 10)}.get(name)

    def sd(self, grid: Grid) -> Tensor:
        """The SD of a jump."""
        return (self.spread.square() + (self.NARROWEST * (grid.high - grid.low)) ** 2).sqrt()

    def mean(self, grid: Grid) -> Tensor:
        """The mean of a jump: one number, or (cells, 1)."""
        return self.shift

    def jumps(self, grid: Grid) -> Tensor:
        """(cells, cells), the generator of the jumps."""
        gaps = (grid.edges[1:-1] - grid.centers[:, None]).to(self.rate)
        below = torch.special.ndtr((gaps - self.mean(grid)) / self.sd(grid))
        lands = pad(below, (0, 1), value=1.0) - pad(below, (1, 0))
        return self.rate * (lands - torch.eye(grid.cells).to(below))

    def forward(self, density: Tensor, time: Tensor, grid: Grid) -> Tensor:
        return density @ self.jumps(grid).to(density)


class AnchoredRevision(Revision):
    """Revising alone with jumps that go a `fraction` of the way to one position, which the shift then places."""

    _units: ClassVar = Revision._units | {"fraction": (0, 0)}

    def __init__(self, rate: float, spread: float) -> None:
        super().__init__(rate, spread)
        self.fraction = nn.Parameter(torch.tensor(0.3, dtype=torch.float64))

    def limits(self, name: str, span: float) -> tuple[float, float, float] | None:
        return (0.0, 1.0, 0.3) if name == "fraction" else super().limits(name, span)

    def mean(self, grid: Grid) -> Tensor:
        return self.shift + self.fraction * ((grid.low + grid.high) / 2 - grid.centers[:, None]).to(self.rate)
