"""From opinions to answers, and back: the error with which people report what they think."""

import math
from copy import deepcopy
from numbers import Real

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._messages import InputError, option
from ..grid import Grid

SHARPENING_STEPS = 30  # of Richardson and Lucy's iteration; what they leave unexplained is carried as it is
FLOOR = 1e-3  # a share added above and below each ratio of that iteration, so that empty answers stay smooth
MOST_TAILS, MOST_HEAPED = 5.0, 0.5
REACH = 8  # widths of the scale over which the error is tabulated


class Response(nn.Module):
    """An answer is the opinion plus an error, drawn afresh each time. The end answers take the tails.

    The error is normal inverse Gaussian (Barndorff-Nielsen), which is normal when `tails` is zero.

    Attributes:
        variance: of that error. Unlike the SD, it has a derivative that does not vanish at zero.
        tails: a third of its excess kurtosis.
        heaped: the share of answers that go to the midpoint whatever the opinion. Without it, a heap
            that stays would pass for proof that answers are sharp.
        most: the largest variance that is thought possible. If `variance` is not fitted and lies below
            that, it is only an assumption, and the intervals allow for the whole range.
    """

    most: Tensor

    def __init__(self, variance: float = 0.0, most: float | None = None, fitted: bool = False) -> None:
        super().__init__()
        self.variance, self.tails, self.heaped = (
            nn.Parameter(torch.tensor(value, dtype=torch.float64), fitted) for value in (variance, 0.0, 0.0)
        )
        self.register_buffer("most", torch.tensor(variance if most is None else most, dtype=torch.float64))

    @classmethod
    def given(cls, sd: object, span: float) -> "Response | None":
        """For an SD that a user gave. None stands for answers without error."""
        if isinstance(sd, bool) or not (isinstance(sd, Real) and 0 <= float(sd) <= span / 2):
            raise InputError(
                f"{option.response_noise} must be an SD from 0 to {span / 2:g}, half the scale, not {sd!r}."
            )
        return cls(float(sd) ** 2) if sd else None

    @property
    def sd(self) -> float:
        return math.sqrt(self.variance.item())

    @property
    def exact(self) -> bool:
        """Whether answers are just opinions, and no fit can change that."""
        return not any(parameter.requires_grad or parameter > 0 for parameter in self.parameters())

    @property
    def assumed(self) -> bool:
        return not self.variance.requires_grad and bool(self.variance < self.most)

    def copy(self) -> "Response":
        return deepcopy(self)

    def bounds(self, name: str) -> tuple[float, float]:
        """A parameter's upper bound, and its natural size."""
        most = {"variance": self.most.item(), "tails": MOST_TAILS, "heaped": MOST_HEAPED}[name]
        return most, most / 8

    def forward(self, grid: Grid, thresholds: Tensor) -> Tensor:
        """(..., cells, thresholds), the chance that someone in each cell answers at or below each threshold."""
        count, thresholds = REACH * grid.cells, thresholds.to(self.variance)[..., None, :]
        # A random walk between cells, whose variance is exact however small it is beside one.
        angles = torch.arange(count // 2 + 1).to(thresholds) * (2 * math.pi / count)
        spread = self.variance / grid.dx**2 * (1 - angles.cos())
        hops = torch.fft.irfft(torch.exp(-2 * spread / (1 + (1 + 2 * self.tails * spread).sqrt())), count)
        hops = hops.roll(count // 2)
        place = (thresholds - grid.edges[:-1, None].to(thresholds)) / grid.dx + count // 2
        whole = place.floor().long()
        below = hops.cumsum(0)[whole - 1] + (place - whole) * hops[whole]
        along = (thresholds - grid.low) / (grid.high - grid.low)
        below = (1 - self.heaped) * below + self.heaped * _past_middle(grid, thresholds)
        return below.where((along > 0) & (along < 1), along).clamp(0, 1)


class View:
    """How the populations' opinions show at their `thresholds` (rows, thresholds), with or without error."""

    def __init__(self, grid: Grid, thresholds: Tensor, response: Response | None) -> None:
        self.grid, self.thresholds, self.response, self.below = grid, thresholds, response, None
        if response is not None and not response.exact:
            alike = bool(
                (thresholds == thresholds[:1]).all()
            )  # one matrix is much faster than one for each row
            self.below = response(grid, thresholds[0] if alike else thresholds)

    def shares(self, density: Tensor) -> Tensor:
        """(rows, ..., cells) to the cumulative shares of the answers, (rows, ..., thresholds)."""
        if self.below is None:
            return self.grid.cdf(density, self.thresholds)
        return _times(density.movedim(0, -2), self.grid.dx * self.below.to(density)).movedim(-2, 0)

    def opinions(self, guess: Tensor, shares: Tensor) -> Tensor:
        """The densities (..., rows, cells) behind these cumulative shares, from the densities of the answers."""
        if self.below is None or self.response is None:
            return guess
        guess, shares = guess.to(self.below), shares.to(self.below)
        chances, answers = (pad(pad(x, (1, 0)), (0, 1), value=1.0).diff() for x in (self.below, shares))
        mass, back, answers = guess * self.grid.dx, chances.mT.contiguous(), answers + FLOOR
        # The iteration is slow to remove a spike, so the heap is taken out of its answer first.
        cuts = self.thresholds.to(mass)
        ends = pad(pad(cuts, (1, 0), value=self.grid.low), (0, 1), value=self.grid.high)
        heap = self.response.heaped * _past_middle(self.grid, ends).diff()
        kept = nn.functional.softplus(1 - heap / answers, beta=20)
        inside = torch.searchsorted(
            cuts.contiguous(), self.grid.centers.to(mass).expand(len(cuts), -1).contiguous()
        )
        mass = mass * kept.gather(-1, inside.expand_as(mass))
        for _ in range(SHARPENING_STEPS):
            mass = mass * _times(answers / (_times(mass, chances) + FLOOR), back)
        return mass / (mass.sum(-1, keepdim=True) * self.grid.dx)


def _past_middle(grid: Grid, places: Tensor) -> Tensor:
    """The part of the heap at or below each place. A threshold on the midpoint splits it."""
    return ((places - (grid.low + grid.high) / 2) / grid.dx * 1e4 + 0.5).clamp(0, 1)


def _times(rows: Tensor, matrix: Tensor) -> Tensor:
    """(..., rows, m) times one matrix (m, n), or one for each row."""
    return rows @ matrix if matrix.ndim == 2 else torch.einsum("...rm,rmn->...rn", rows, matrix)
