"""From opinions to answers, and back: the error with which people report what they think."""

import math
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._derivatives import with_slope_of
from .._messages import InputError, option
from ..grid import Grid

SHARPENING_STEPS = 30  # of Richardson and Lucy's iteration; what they leave unexplained is carried as it is
FLOOR = 1e-3  # a share added above and below each ratio of that iteration, so that empty answers stay smooth
MOST_TAILS, MOST_HEAPED = 5.0, 0.5
NUDGE = 1e-6  # of a parameter's natural size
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
        lean: how far out the people in the two end answers are taken to be, for `leaning`. Only intervals vary it.
    """

    most: Tensor
    lean = 0.0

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

    def bounds(self, name: str) -> tuple[float, float]:
        """A parameter's upper bound, and its natural size."""
        most = {"variance": self.most.item(), "tails": MOST_TAILS, "heaped": MOST_HEAPED}[name]
        return most, most / 8

    def nudges(self) -> Tensor:
        """(fitted parameters, 3): a small step in each, for derivatives by differences."""
        sizes = [NUDGE * self.bounds(name)[1] for name, _ in self.named_parameters()]
        return self.most.new_tensor(sizes).diag()[
            [parameter.requires_grad for parameter in self.parameters()]
        ]

    def forward(self, grid: Grid, thresholds: Tensor, nudges: Tensor | None = None) -> Tensor:
        """(..., cells, thresholds), the chance that someone in each cell answers at or below each threshold.

        With `nudges` (variants, 3), which are added to the parameters, it has a first axis for those.
        """
        values = torch.stack([self.variance, self.tails, self.heaped])
        variance, tails, heaped = (values if nudges is None else values + nudges).split(1, -1)
        count, thresholds = REACH * grid.cells, thresholds.to(values)[..., None, :]
        # A random walk between cells, whose variance is exact however small it is beside one.
        angles = torch.arange(count // 2 + 1).to(thresholds) * (2 * math.pi / count)
        spread = variance / grid.dx**2 * (1 - angles.cos())
        hops = torch.fft.irfft(torch.exp(-2 * spread / (1 + (1 + 2 * tails * spread).sqrt())), count)
        hops = hops.roll(count // 2, -1)
        place = (thresholds - grid.edges[:-1, None].to(thresholds)) / grid.dx + count // 2
        whole = place.floor().long()
        below = hops.cumsum(-1)[..., whole - 1] + (place - whole) * hops[..., whole]
        along = (thresholds - grid.low) / (grid.high - grid.low)
        heaped = heaped.reshape(*heaped.shape[:-1], *[1] * whole.ndim)
        below = (1 - heaped) * below + heaped * _past_middle(grid, thresholds)
        below = below.where((along > 0) & (along < 1), along)
        # Only rounding takes it out of range, and a plain clamp would then drop the derivative in the heap.
        return with_slope_of(below.detach().clamp(0, 1), below)


class View:
    """How the populations' opinions show at their `thresholds` (rows, thresholds), with or without error.

    With `nudges`, as for `Response`, it is several views along a first axis, which only `opinions` may use.

    Attributes:
        below: (..., rows or 1, cells, thresholds), what the response gives; None for answers without error.
    """

    def __init__(
        self, grid: Grid, thresholds: Tensor, response: Response | None, nudges: Tensor | None = None
    ) -> None:
        self.grid, self.thresholds, self.below = grid, thresholds, None
        if response is not None and not response.exact:
            if (thresholds == thresholds[:1]).all():  # one matrix is much faster than one for each row
                self.thresholds = thresholds[:1]
            self.below = response(grid, self.thresholds, nudges)
            self.heaped = response.heaped if nudges is None else response.heaped + nudges[:, 2, None, None]

    def shares(self, density: Tensor) -> Tensor:
        """(rows, ..., cells) to the cumulative shares of the answers, (rows, ..., thresholds)."""
        if self.below is None:
            return self.grid.cdf(density, self.thresholds)
        return read_out(density, self.grid.dx * self.below)

    def opinions(self, guess: Tensor, shares: Tensor) -> Tensor:
        """The densities (..., rows, cells) behind these cumulative shares, from the densities of the answers."""
        if self.below is None:
            return guess
        guess, shares = guess.to(self.below), shares.to(self.below)
        chances, answers = (pad(pad(x, (1, 0)), (0, 1), value=1.0).diff() for x in (self.below, shares))
        mass, answers = guess * self.grid.dx, answers + FLOOR
        # The iteration is slow to remove a spike, so the heap is taken out of its answer first.
        cuts = self.thresholds.to(mass)
        ends = pad(pad(cuts, (1, 0), value=self.grid.low), (0, 1), value=self.grid.high)
        heap = self.heaped * _past_middle(self.grid, ends).diff()
        kept = nn.functional.softplus(1 - heap / answers, beta=20)
        inside = torch.searchsorted(
            cuts.contiguous(), self.grid.centers.to(mass).expand(len(cuts), -1).contiguous()
        )
        mass = mass * kept.gather(-1, inside.expand(*kept.shape[:-1], -1))
        shape, floor = mass.shape, mass.new_full((), FLOOR)
        if chances.shape[-3] > 1:  # each row has a matrix of its own
            chances = chances.expand(*shape[:-1], -1, -1)
        chances = chances.flatten(0, -3)
        mass, answers = (
            x.expand(*shape[:-1], -1).reshape(len(chances), -1, x.shape[-1]) for x in (mass, answers)
        )
        back = chances.mT.contiguous()
        for _ in range(SHARPENING_STEPS):
            mass = mass * (answers / floor.baddbmm(mass, chances)).bmm(back)
        mass = mass.reshape(shape)
        return mass / (mass.sum(-1, keepdim=True) * self.grid.dx)


class NoiseMoves(NamedTuple):
    """How each fitted parameter of a response moves a run's start, its base and its answers, by differences.

    Attributes:
        start, base: (rows, cells), the densities of opinion. `base` is None without resets to an average.
        in_start, in_base: (parameters, rows, cells). `in_base` is None without a base or a fitted parameter.
        readout: from densities to their shares, followed by the derivatives of those in each parameter.
    """

    start: Tensor
    base: Tensor | None
    in_start: Tensor
    in_base: Tensor | None
    readout: Callable[[Tensor], Tensor]

    @classmethod
    def of(
        cls, view: View, response: Response | None, opinions: Callable[[View], tuple[Tensor, Tensor | None]]
    ) -> "NoiseMoves":
        """`opinions` gives the start and the base under a view."""
        if response is None or not len(nudges := response.nudges()):
            start, base = opinions(view)
            return cls(start, base, start.new_zeros(0, *start.shape), None, view.shares)
        views = View(view.grid, view.thresholds, response, pad(nudges, (0, 0, 1, 0)))

        def split(values: Tensor) -> tuple[Tensor, Tensor]:
            values = values.expand(1 + len(nudges), *values.shape[-2:]) if values.ndim == 2 else values
            return values[0], (values[1:] - values[0]) / nudges.sum(1).reshape(-1, *[1] * (values.ndim - 1))

        starts, bases = opinions(views)
        (start, in_start), (below, in_below) = split(starts), split(cast(Tensor, views.below))
        base, in_base = (None, None) if bases is None else split(bases)
        return cls(
            start,
            base,
            in_start,
            in_base,
            partial(read_out, matrix=view.grid.dx * torch.cat([below, *in_below], -1)),
        )


def _past_middle(grid: Grid, places: Tensor) -> Tensor:
    """The part of the heap at or below each place. A threshold on the midpoint splits it."""
    return ((places - (grid.low + grid.high) / 2) / grid.dx * 1e4 + 0.5).clamp(0, 1)


def read_out(density: Tensor, matrix: Tensor) -> Tensor:
    """(rows, ..., cells) times a matrix (rows or 1, cells, k)."""
    flat = density.reshape(len(matrix), -1, density.shape[-1])
    return (flat @ matrix.to(density)).reshape(*density.shape[:-1], matrix.shape[-1])
