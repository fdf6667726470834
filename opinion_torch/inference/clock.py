"""A pace of change for each step between waves, as a clock that runs at a learnable speed."""

import torch
from torch import Tensor, nn

from .._messages import InputError, option
from ..data.observations import Observations

MOST_STEPS = 24
FASTEST = 20.0  # times the first step's pace


class Clock(nn.Module):
    """The model's time for each of the table's. Rates are those of the first step, whose pace is 1.

    Attributes:
        times: of the waves, over all populations.
        pace: of each step after the first. The last one holds for all later times.
    """

    times: Tensor

    def __init__(self, times: Tensor) -> None:
        super().__init__()
        self.register_buffer("times", times.clone())
        self.pace = nn.Parameter(torch.ones(len(times) - 2, dtype=torch.float64))

    @classmethod
    def of(cls, data: Observations) -> "Clock | None":
        """None if there is only one step."""
        times = wave_times(data)
        if len(times) > MOST_STEPS + 1:
            raise InputError(
                f"{option('pace', 'free')} takes up to {MOST_STEPS} steps between waves, but the data has "
                f"{len(times) - 1}. Leave it out, or pool the waves."
            )
        return cls(times) if len(times) > 2 else None

    @classmethod
    def named(cls, pace: object, data: Observations) -> "Clock | None":
        """For a user's "steady" or "free"."""
        if pace not in ("steady", "free"):
            raise InputError(f"{option.pace} must be steady or free, not {pace!r}.")
        return cls.of(data) if pace == "free" else None

    def forward(self, start: Tensor, end: Tensor) -> Tensor:
        """The model's time that passes between the two."""
        spans = self.spans(start, end).to(self.pace)
        return spans[..., 0] + spans[..., 1:] @ self.pace

    def spans(self, start: Tensor, end: Tensor) -> Tensor:
        """(..., steps), how much of the time between the two lies in each step."""
        first, last = self.times[:-1].to(end), self.times[1:].to(end).clone()
        last[-1] = torch.inf
        return end[..., None].clamp(first, last) - start[..., None].clamp(first, last)


def wave_times(data: Observations) -> Tensor:
    """Every time at which some population starts or has a wave."""
    return torch.cat([data.start, data.times[data.times.isfinite()]]).unique()
