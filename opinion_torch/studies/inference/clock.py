"""A pace of change for each step between waves, as a clock that runs at a learnable speed."""

from typing import Any

import torch
from torch import Tensor, nn

from ..._support.messages import InputError, option
from ...training.data.observations import Observations

MOST_STEPS = 24
FASTEST = 20.0  # times the pace of the first step


class Clock(nn.Module):
    """The model's time for each of the table's. Rates are those of the first step, whose pace is 1.

    Each population counts its own steps, so it does not matter on which date it began.

    Attributes:
        times: the usual time of each wave, which a saved run records.
        pace: the speed of each step after the first, over its `stretch`. The last one also holds after a
            population's last wave.
        stretch: for each of those steps, the speed at which it does as much as the first. Empty stands for ones.
    """

    times: Tensor
    stretch: tuple[float, ...] = ()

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

    def evened(self, data: Observations) -> "Clock":
        """Stretch each step to the length of the first, so that a fit does not depend on when later waves came."""
        first, *later = wave_times(data).diff().nanmedian(0).values.tolist()
        self.stretch = tuple(first / step for step in later) if set(later) != {first} else ()
        return self

    def stretched_waves(self, data: Observations) -> Tensor:
        """Return the model's time (populations, waves) of each wave since the start, at a pace of 1."""
        waves = wave_times(data)
        return self.spans(waves, data.start, waves - data.start[:, None]).sum(-1)

    @property
    def units(self) -> Tensor:
        """(steps,), the speed of each step, the first included, at a pace of 1."""
        return torch.tensor([1.0, *(self.stretch or [1.0] * len(self.pace))], dtype=torch.float64)

    def limits(self, name: str, span: float) -> tuple[float, float, float]:
        """The pace's lower and upper bound, and its natural size. A long step may do more, up to a point."""
        return 0.0, FASTEST * min(1 / self.units.min().item(), FASTEST), 1.0

    def forward(self, waves: Tensor, began: Tensor, elapsed: Tensor) -> Tensor:
        """The model's time for `elapsed` (rows, times) after `began` (rows,), given each row's `wave_times`."""
        spans = self.spans(waves, began, elapsed).to(self.pace)
        return spans[..., 0] + spans[..., 1:] @ self.pace

    def spans(self, waves: Tensor, began: Tensor, elapsed: Tensor) -> Tensor:
        """(rows, times, steps), how much of the elapsed time lies in each step, times its stretch."""
        steps = len(self.pace) + 1
        starts = waves.nan_to_num(-torch.inf).cummax(1).values - began[:, None]
        starts = starts[:, torch.arange(steps, device=waves.device).clamp(max=waves.shape[1] - 1)]
        after = (elapsed[..., None] - starts.clamp(min=0)[:, None]).clamp(min=0)
        return (after - nn.functional.pad(after[..., 1:], (0, 1))) * self.units.to(after)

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
