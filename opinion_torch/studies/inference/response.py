"""From opinions to answers, and back: the error with which people report what they think."""

import math
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, ClassVar, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..._support.derivatives import with_derivative_of
from ..._support.messages import InputError, option
from ...grid import Grid
from ...training.data.densities import completed, wave_sizes
from ...training.data.observations import Observations
from .densities import answer_moments, answer_shares

SHARPENING_STEPS = 30  # of Richardson and Lucy's iteration; what they leave unexplained is carried as it is
FLOOR = 1e-3  # a share added above and below each ratio of that iteration, so that empty answers stay smooth
NUDGE = 1e-6  # the step of every finite difference, in natural sizes
REACH = 8  # widths of the scale over which the error is tabulated
FINER = 4  # cells on which the error walks, to each cell of a person's opinion
# The parts of the first wave's variance that response noise may be: when it is fitted, and when it cannot be.
# A third is what Heise's formula gives for political views in the panels of the General Social Survey.
MOST_NOISE, USUAL_NOISE = 2 / 3, 1 / 3


class Response(nn.Module):
    """An answer is the opinion plus an error that is drawn afresh each time, and then perhaps rounded.

    The error is normal inverse Gaussian (Barndorff-Nielsen), which is normal when `tails` is zero. The end answers
    take the tails. Without rounding in the model, heaps that stay would pass for proof that answers are sharp, or
    for jumps of just the size that leads from one heap to the next.

    Attributes:
        variance: of the error. Unlike the SD, it has a derivative that does not vanish at zero.
        tails: a third of its excess kurtosis.
        heaped, rounded: the chances that an answer is rounded, each to the unit in `UNITS`.
        most: the largest variance that is thought possible. If `variance` is not fitted and lies below
            that, it is only an assumption, and the intervals allow for the whole range.
    """

    # In widths of the scale, counted from its middle. The coarsest rounding leaves only the midpoint.
    UNITS: ClassVar = {"heaped": 2.0, "rounded": 0.1}
    reported: ClassVar = {"rounded": "share of answers rounded"}
    most: Tensor

    def __init__(self, variance: float = 0.0, most: float | None = None, fitted: bool = False) -> None:
        super().__init__()
        self.variance, self.tails, self.heaped = (
            nn.Parameter(torch.tensor(value, dtype=torch.float64), fitted) for value in (variance, 0.0, 0.0)
        )
        self.rounded = nn.Parameter(torch.tensor(0.0, dtype=torch.float64), requires_grad=False)
        self.register_buffer("most", torch.tensor(variance if most is None else most, dtype=torch.float64))

    @classmethod
    def given(cls, sd: object, span: float) -> "Response | None":
        """The response for an SD that a user gave. None stands for answers without error."""
        if isinstance(sd, bool) or not (isinstance(sd, Real) and 0 <= float(sd) <= span / 2):
            raise InputError(
                f"{option.response_noise} must be an SD from 0 to {span / 2:g}, half the scale, not {sd!r}."
            )
        return cls(float(sd) ** 2) if sd else None

    @classmethod
    def named(cls, asked: object, data: Observations, visible: bool) -> "Response | None":
        """The response for a user's SD or "fit". By default the noise is fitted if it is `visible` in the data."""
        span = data.scale[1] - data.scale[0]
        if asked not in (None, "fit"):
            return cls.given(asked, span)
        variances = answer_moments(completed(data)[0], data)[1]
        variance = float(np.average(variances[:, 0], weights=wave_sizes(data)[:, 0]))
        if variance < 1e-12 * span**2:  # everyone gives one answer
            return None
        if asked == "fit" or visible:
            return cls(MOST_NOISE * variance / 8, MOST_NOISE * variance, fitted=True)
        return cls(0.0, USUAL_NOISE * variance)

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

    def limits(self, name: str, span: float = 0.0) -> tuple[float, float, float]:
        """A parameter's lower and upper bound, and its natural size."""
        most = {"variance": self.most.item(), "tails": 5.0, "heaped": 0.5, "rounded": 0.99}[name]
        return 0.0, most, most / 8

    def nudges(self) -> Tensor:
        """(fitted parameters, parameters): a small step in each, for derivatives by differences."""
        sizes = [NUDGE * self.limits(name)[2] for name, _ in self.named_parameters()]
        fitted = [parameter.requires_grad for parameter in self.parameters()]
        return self.most.new_tensor(sizes).diag()[fitted]

    def forward(self, grid: Grid, thresholds: Tensor, nudges: Tensor | None = None) -> Tensor:
        """(..., cells, thresholds), the chance that someone in each cell answers at or below each threshold.

        With `nudges` (variants, parameters), which are added to the parameters, it has a first axis for those.
        """
        values = torch.stack([self.variance, self.tails, self.heaped, self.rounded])
        variance, tails, heaped, rounded = (values if nudges is None else values + nudges).split(1, -1)
        hops, cuts = _hops(grid, variance, tails), _cuts(grid, thresholds.to(values.device))
        count = hops.shape[-1]
        place = cuts.clamp(0, 1) * grid.cells - torch.arange(grid.cells).to(cuts)[:, None, None] + count // 2
        whole = place.floor().long()
        below = hops.cumsum(-1)[..., whole - 1] + (place - whole).to(hops) * hops[..., whole]
        below = below.where((cuts > 0) & (cuts < 1), cuts.clamp(0, 1).to(below))
        rounded = (1 - heaped) * rounded
        chances = torch.cat([1 - heaped - rounded, heaped / 2, heaped / 2, rounded / 2, rounded / 2], -1)
        below = (below * chances.reshape(*chances.shape[:-1], *[1] * (whole.ndim - 1), -1)).sum(-1)
        # Only the last digits take it out of range, and a plain clamp would then drop the derivative in the heap.
        return with_derivative_of(below.detach().clamp(0, 1), below)

    def emission(self, grid: Grid, readout: "Readout") -> Tensor:
        """(answers, cells), the chance of each answer from each cell."""
        below = _hops(readout.fine, self.variance, self.tails).cumsum(0)
        below = below.index_select(0, readout.lags.to(below.device)).view(-1, FINER, grid.cells).mean(1)
        plain, to_middle, to_tenths = readout.weights.to(below)
        weights = plain.lerp(to_tenths, self.rounded).lerp(to_middle, self.heaped)
        chances = weights @ pad(below, (0, 0, 0, 1), value=1.0)
        return with_derivative_of(chances.detach().clamp(min=0), chances)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        state.setdefault(prefix + "rounded", torch.zeros(()))  # a state without it had no such answers
        super()._load_from_state_dict(state, prefix, *others)


def _hops(grid: Grid, variance: Tensor, tails: Tensor) -> Tensor:
    """The error as a random walk between cells, whose variance is exact however small it is beside one."""
    count = REACH * grid.cells
    angles = torch.arange(count // 2 + 1).to(variance) * (2 * math.pi / count)
    spread = variance * (-2 / grid.dx**2 * (1 - angles.cos()))
    return torch.fft.irfft(torch.exp(spread / (1 + (1 - tails * spread).sqrt())), count).roll(count // 2, -1)


def _cuts(grid: Grid, thresholds: Tensor) -> Tensor:
    """(..., 1, thresholds, 5), in widths of the scale: each threshold, then twice where it lies for each rounding."""
    along = ((thresholds - grid.low) / (grid.high - grid.low))[..., None, :]
    # A rounded answer is at or below a threshold if the answer was below the point halfway to the next
    # round one. A round answer that lies on a threshold is split between its two sides.
    cuts = [along] + [
        0.5 + unit * (((along - 0.5) / unit + side).floor() + 0.5)
        for unit in Response.UNITS.values()
        for side in (-1e-9, 1e-9)
    ]
    return torch.stack(cuts, -1).where(((along > 0) & (along < 1))[..., None], along[..., None])


class Readout:
    """The part of `Response.emission` that has no parameters.

    Attributes:
        fine: the grid on which the error walks. On wide cells its walk would be too peaked.
        lags: (fine edges × FINER × cells,), the longest hop from each fine cell that stays below each edge.
        weights: (3, answers, fine edges + 1), from the chances of staying below each edge, followed by a one, to
            those of each answer: as it is, and then rounded to each of the `Response.UNITS`.
    """

    def __init__(self, grid: Grid, edges: Tensor) -> None:
        self.fine = fine = Grid(grid.low, grid.high, FINER * grid.cells)
        edge, cuts = torch.arange(fine.cells + 1, device=edges.device), _cuts(fine, edges)[0].T[..., None]
        lags = edge[:, None, None] - edge[:-1].view(-1, FINER).T + REACH * fine.cells // 2 - 1
        self.lags = lags.flatten()
        hats = (1 - (cuts * fine.cells - edge).abs()).clamp(min=0) * ((cuts > 0) & (cuts < 1))
        weights = torch.cat([hats, (cuts >= 1).to(hats)], -1).diff(dim=1)
        self.weights = torch.cat([weights[:1], (weights[1::2] + weights[2::2]) / 2])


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
        chances, answers = answer_shares(self.below), answer_shares(shares)
        mass, answers = guess * self.grid.dx, answers + FLOOR
        # The iteration is slow to remove a spike, so the heap is taken out of its answer first.
        cuts = self.thresholds.to(mass)
        ends = pad(pad(cuts, (1, 0), value=self.grid.low), (0, 1), value=self.grid.high)
        heap = self.heaped * _past_middle(self.grid, ends).diff()
        kept = nn.functional.softplus(1 - heap / answers, beta=20)
        centers = self.grid.centers.to(mass).expand(len(cuts), -1)
        inside = torch.searchsorted(cuts.contiguous(), centers.contiguous())
        mass = mass * kept.gather(-1, inside.expand(*kept.shape[:-1], -1))
        shape, floor = mass.shape, mass.new_full((), FLOOR)
        if chances.shape[-3] > 1:  # each row has a matrix of its own
            chances = chances.expand(*shape[:-1], -1, -1)
        chances = chances.flatten(0, -3)
        mass = mass.reshape(len(chances), -1, shape[-1])
        answers = answers.expand(*shape[:-1], -1).reshape(len(chances), -1, answers.shape[-1])
        back = chances.mT.contiguous()
        for _ in range(SHARPENING_STEPS):
            mass = mass * (answers / floor.baddbmm(mass, chances)).bmm(back)
        mass = mass.reshape(shape)
        return mass / (mass.sum(-1, keepdim=True) * self.grid.dx)


class NoiseMoves:
    """How each fitted parameter of a response moves a run's start, its base and its answers, by differences.

    Attributes:
        start, base: (rows, cells), what `opinions` gives for the view. `base` is None without resets to an average.
        in_start, in_base: (parameters, rows, cells). `in_base` is None without a base or a fitted parameter.
        readout: from densities to their shares, followed by the derivatives of those in each parameter.
    """

    in_base: Tensor | None = None
    readout: Callable[[Tensor], Tensor]

    def __init__(
        self, view: View, response: Response | None, opinions: Callable[[View], tuple[Tensor, Tensor | None]]
    ) -> None:
        if response is None or not len(nudges := response.nudges()):
            self.start, self.base = opinions(view)
            self.in_start, self.readout = self.start.new_zeros(0, *self.start.shape), view.shares
            return
        views = View(view.grid, view.thresholds, response, pad(nudges, (0, 0, 1, 0)))

        def split(values: Tensor) -> tuple[Tensor, Tensor]:
            values = values.expand(1 + len(nudges), *values.shape[-2:]) if values.ndim == 2 else values
            return values[0], (values[1:] - values[0]) / nudges.sum(1).reshape(-1, *[1] * (values.ndim - 1))

        starts, bases = opinions(views)
        self.start, self.in_start = split(starts)
        self.base, self.in_base = (None, None) if bases is None else split(bases)
        below, in_below = split(cast(Tensor, views.below))
        self.readout = partial(read_out, matrix=view.grid.dx * torch.cat([below, *in_below], -1))


def _past_middle(grid: Grid, places: Tensor) -> Tensor:
    """The part of the heap at or below each place. A threshold on the midpoint splits it."""
    return ((places - (grid.low + grid.high) / 2) / grid.dx * 1e4 + 0.5).clamp(0, 1)


def read_out(density: Tensor, matrix: Tensor) -> Tensor:
    """(rows, ..., cells) times a matrix (rows or 1, cells, k)."""
    flat = density.reshape(len(matrix), -1, density.shape[-1])
    return (flat @ matrix.to(density)).reshape(*density.shape[:-1], matrix.shape[-1])
