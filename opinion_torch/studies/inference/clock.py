"""A pace of change for each step between waves, as a clock that runs at a learnable speed."""

from typing import Any

import torch
from torch import Tensor, nn

from ..._support.messages import InputError, option
from ...training.data.observations import Observations

MOST_STEPS = 24


class Clock(nn.Module):
    """The model's time for each of the table's. Rates are those of the first step, whose pace is 1.

    Each population counts its own steps, so it does not matter on which date it began.

    Attributes:
        times: the usual time of each wave, which a saved run records.
        pace: the speed of each step after the first. The last one also holds after a population's last wave.
    """

    times: Tensor

    def __init__(self, times: Tensor) -> None:
        super().__init__()
        self.register_buffer("times", times.clone())
        self.pace = nn.Parameter(torch.ones(len(times) - 2, dtype=torch.float64))

    @classmethod
    def of(cls, data: Observations) -> "Clock | None":
        """A clock for the steps of this data, or None if there is only one."""
        times = wave_times(data).nanmedian(0).values
        if len(times) > MOST_STEPS + 1:
            raise InputError(
                f"{option('pace', 'free')} takes up to {MOST_STEPS} steps between waves, but the data has "
                f"{len(times) - 1}. Leave it out, or pool the waves."
            )
        return cls(times) if len(times) > 2 else None

    @classmethod
    def named(cls, pace: object, data: Observations) -> "Clock | None":
        """The clock for a user's "steady" or "free"."""
        if pace not in ("steady", "free"):
            raise InputError(f"{option.pace} must be steady or free, not {pace!r}.")
        return cls.of(data) if pace == "free" else None

    def limits(self, name: str, span: float) -> tuple[float, float, float]:
        """The pace's lower and upper bound, and its natural size."""
        return 0.0, 20.0, 1.0

    def forward(self, waves: Tensor, began: Tensor, elapsed: Tensor) -> Tensor:
        """The model's time for `elapsed` (rows, times) after `began` (rows,), given each row's `wave_times`."""
        spans = self.spans(waves, began, elapsed).to(self.pace)
        return spans[..., 0] + spans[..., 1:] @ self.pace

    def spans(self, waves: Tensor, began: Tensor, elapsed: Tensor) -> Tensor:
        """(rows, times, steps), how much of the elapsed time lies in each step."""
        steps = len(self.pace) + 1
        starts = waves.nan_to_num(-torch.inf).cummax(1).values - began[:, None]
        starts = starts[:, torch.arange(steps, device=waves.device).clamp(max=waves.shape[1] - 1)]
        after = (elapsed[..., None] - starts.clamp(min=0)[:, None]).clamp(min=0)
        return after - nn.functional.pad(after[..., 1:], (0, 1))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        """A stored clock brings its own number of steps."""
        for name in ("times", "pace"):
            if prefix + name in state:
                getattr(self, name).data = getattr(self, name).new_empty(state[prefix + name].shape)
        super()._load_from_state_dict(state, prefix, *others)


def wave_times(data: Observations) -> Tensor:
    """(populations, waves), each population's start and then its later waves, padded with NaN."""
    times = torch.cat([data.start[:, None], data.times.where(data.times > data.start[:, None], torch.nan)], 1)
    times = times.sort(1).values
    return times[:, : int(times.isfinite().sum(1).max())]
