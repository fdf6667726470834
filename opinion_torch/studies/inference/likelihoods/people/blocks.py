"""The people of a study laid out in blocks, with their answers in the steps that the likelihood tells apart."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ....._support.messages import InputError, option
from .....grid import Grid
from .....training.data.observations import Observations
from ...densities import answer_edges

STEPS = 21  # on a fine scale; each twentieth of it, where answers heap, then lies inside a step of its own
BLOCK = 64  # people of one group in a row of the tensors, so that groups of any sizes waste little


def own_steps(data: Observations) -> int:
    """How many answers the table has, or 0 if people gave finer ones than its thresholds tell apart."""
    if (people := data.people) is None:
        return 0
    edges = answer_edges(data)[0]
    middles = (edges[1:] + edges[:-1]) / 2
    finer = (people.values - middles[people.answers]).abs() > 1e-9 * (edges[-1] - edges[0])
    return 0 if finer.any() else len(middles)


def _step_edges(data: Observations, grid: Grid) -> Tensor:
    if own_steps(data):
        return answer_edges(data)[0]
    # A step that straddles two cells would make people who keep their answer look as if they had moved.
    return Grid(*data.scale, STEPS - 1 if grid.cells % (STEPS - 1) == 0 else STEPS).edges


def _steps(values: Tensor, edges: Tensor) -> Tensor:
    """The step of each answer. One that lies on an edge goes toward the middle, so the scale has no direction."""
    middle = (edges[0] + edges[-1]) / 2
    return torch.bucketize(values + 1e-9 * (middle - values), edges[1:-1].contiguous())


class Panel(NamedTuple):
    """The people in blocks of one group each. Entries that stand for nobody have no answers and no weight.

    Attributes:
        edges: of the steps of the answers.
        group: (blocks,), the population.
        answers: (blocks, people, waves), the step, or -1.
        scored: (blocks, people, waves), the weight of each answer but a person's first, with a mean of 1.
        present: (blocks, people, waves), a person's share of their group, from their first answer to their last.
        times: (groups, waves), the last one repeated where a group has fewer.
    """

    edges: Tensor
    group: Tensor
    answers: Tensor
    scored: Tensor
    present: Tensor
    times: Tensor

    @classmethod
    def of(cls, data: Observations, grid: Grid) -> Self:
        people, edges = data.people, _step_edges(data, grid)
        if people is None:
            raise InputError(
                f"Following people needs to know who is who. Read the table with {option.person} or {option.waves}."
            )
        given = people.answers >= 0
        steps = _steps(people.values.nan_to_num(0.0), edges).where(given, -1)
        so_far, to_come = given.cumsum(1), given.flip(1).cumsum(1).flip(1)
        scored = people.weights * (so_far > 1) * (1 if people.selected is None else people.selected[:, None])
        latest = (given * torch.arange(given.shape[1])).cummax(1).values
        present = people.weights.gather(1, latest) * (to_come > 0)
        totals = torch.zeros_like(data.times).index_add(0, people.population, present)
        present = present / totals[people.population].clamp(min=1e-300)

        sizes = people.population.bincount(minlength=len(data.times))
        width, order = min(BLOCK, int(sizes.max())), people.population.argsort(stable=True)
        blocks = (sizes + width - 1) // width
        offsets = (width * (blocks.cumsum(0) - blocks) - (sizes.cumsum(0) - sizes)).repeat_interleave(sizes)

        def blocked(values: Tensor, nobody: float) -> Tensor:
            padded = values.new_full((int(blocks.sum()) * width, values.shape[1]), nobody)
            padded[torch.arange(len(order)) + offsets] = values[order]
            return padded.unflatten(0, (-1, width))

        scored = scored * (scored > 0).sum() / scored.sum().clamp(min=1e-300)
        times = data.times.nan_to_num(-math.inf).cummax(1).values
        group = torch.arange(len(sizes)).repeat_interleave(blocks)
        return cls(edges, group, blocked(steps, -1), blocked(scored, 0), blocked(present, 0), times)

    @staticmethod
    def shows_rounding(data: Observations, grid: Grid) -> bool:
        """Whether the steps are fine enough to tell the tenths of the scale from the answers between them."""
        return data.axis is None and not own_steps(data) and len(_step_edges(data, grid)) > STEPS

    @property
    def observations(self) -> int:
        """How many answers are scored."""
        return max(1, int((self.scored > 0).sum()))

    def to(self, like: Tensor) -> "Panel":
        """A copy with the dtype and on the device of `like`. The times stay in float64, since they may be dates."""
        moved = Panel(*(part.to(like) if part.is_floating_point() else part.to(like.device) for part in self))
        return moved._replace(times=self.times.to(like.device))

    def total(self, values: Tensor, wave: int) -> Tensor:
        """(blocks, people, k) to (groups, k): the mean over those who are present."""
        sums = (self.present[..., wave, None] * values).sum(1)
        return sums.new_zeros(len(self.times), sums.shape[1]).index_add(0, self.group, sums)

    def sizes(self, wave: int) -> Tensor:
        """(groups,), the effective number of people who are present."""
        return 1 / self.total(self.present[..., wave, None], wave)[:, 0].clamp(min=1e-12)

    def middles(self) -> Tensor:
        """(blocks, people, waves), the middle of each answer's step. It means nothing where there is no answer."""
        return ((self.edges[1:] + self.edges[:-1]) / 2)[self.answers]
