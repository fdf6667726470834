"""Tables that say who gave which answer: each person is followed from wave to wave."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from ..._devices import on_host
from ..._messages import InputError, option
from ...data.observations import Observations
from ...dynamics.one_person import Revision
from ...dynamics.solver import ForwardSolver
from ...grid import Grid
from ..clock import Clock
from ..model import Model, trainable
from ..scales import Scales
from .base import FEWEST_TO_RESAMPLE, MANY_GROUPS, ErrorModel, Likelihood
from .following import (
    CELLS,
    Panel,
    Parts,
    answer_steps,
    log_losses,
    model_losses,
    parts_of,
    step_counts,
    to_device,
)
from .objective import Objective
from .panel import PanelCounts

MOST_PACED_WAVES = 6
NUDGE = 1e-6  # of a parameter, relative
SAMPLE = 500  # people, in whole groups, whose scores give the search its curvature
AT_ONCE = 50_000  # people × directions in one batch
PAIRED = 2.0  # two who meet both move, so one meeting can count twice
SMALL_GROUP = 15


@dataclass(frozen=True, kw_only=True)
class PeopleObjective(Objective):
    """½‖r‖² is the log loss in nats an answer. r and its derivatives are laid out so that a Gauss–Newton step is
    one of Berndt, Hall, Hall and Hausman: the exact gradient, with the people's scores for the curvature.
    """

    panel: Panel
    sample: Panel

    @cached_property
    def count(self) -> int:
        return max(1, int((self.panel.scored > 0).sum()))

    @cached_property
    def independent(self) -> float:
        return self.count * self.no_change / 2  # a model reaches about half of that

    @cached_property
    def no_change(self) -> float:
        """Here, ‖r‖² for a blind guess among the answers."""
        return 2 * math.log(len(self.panel.edges) - 1)

    def residuals(self) -> Tensor:
        length = (2 * model_losses(self.runs.model, self.panel).sum() / self.count + 1e-300).sqrt()
        return nn.functional.pad(length[None], (0, sum(p.numel() for p in trainable(self.runs.model))))

    def linearize(self) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            residuals, parameters = self.residuals(), trainable(self.runs.model)
            jacobian = torch.autograd.grad(
                residuals[0], parameters, allow_unused=True, materialize_grads=True
            )
        each = (
            scores(self.runs.model, self.sample).flatten(0, 2)
            / max(1, int((self.sample.scored > 0).sum())) ** 0.5
        )
        root = torch.linalg.qr(nn.functional.pad(each, (0, 0, 0, each.shape[1])), mode="r").R
        return residuals.detach(), torch.cat([torch.cat([slope.flatten() for slope in jacobian])[None], root])


@torch.no_grad()
def scores(model: Model, panel: Panel, bins: Tensor | None = None) -> Tensor:
    """(blocks, people, waves − 1, columns): the derivatives of each log loss in the parameters, then along `bins`."""
    here = parts_of(model, panel)
    moved, nudges = [here], []
    for parameter in trainable(model):
        for entry in parameter.view(-1):
            before = entry.clone()
            nudges.append(NUDGE * (before.abs().item() or 1e-2))
            try:
                entry += nudges[-1]
                moved.append(parts_of(model, panel))
            finally:
                entry.copy_(before)
    for weights in () if bins is None else bins.to(here.emission):
        nudges.append(NUDGE / here.spans.max().item())
        moved.append(parts_of(model, panel, nudges[-1] * weights))
    steps, together = (
        step_counts(here, model.solver.max_step),
        max(1, AT_ONCE // panel.answers[..., 0].numel()),
    )
    stacked = Parts.of([torch.stack(each) for each in zip(*(parts.tensors() for parts in moved))])
    stacked, there = to_device(model, stacked, panel)
    losses = (
        torch.vmap(lambda parts: log_losses(parts, there, steps), chunk_size=together)(stacked)
        .cpu()
        .movedim(0, -1)
    )
    return (losses[..., 1:] - losses[..., :1]) / losses.new_tensor(nudges)


class FollowedPeople(Likelihood):
    """The chance of each answer, given the person's earlier ones and their group's. First answers are not scored."""

    agreeing_starts, folds, precision = 2, 2, 0.05
    least_squares = profiles_nuisance = False
    # A person's place within their cell is forgotten at each wave. Among 48,000 simulated people that made μ
    # and the pull a few percent too small, and hid some noise.
    form_error, hidden_noise = 0.04, 1 / 6

    @staticmethod
    def suits(data: Observations) -> bool:
        followed = data.people is not None and bool(((data.people.answers >= 0).sum(1) > 1).any())
        return followed and bool(data.panel) and data.initial is None

    def defaults(self, data: Observations) -> dict[str, object]:
        return {
            "compromise": "fit",
            "pace": "free" if data.waves.max() <= MOST_PACED_WAVES else "steady",
        }

    def grid(self, data: Observations) -> Grid:
        steps = len(answer_steps(data)) - 1
        return Grid(*data.scale, steps * math.ceil(CELLS / steps))

    def revision(self, data: Observations) -> Revision:
        scales = Scales.of(data)
        return Revision(0.2 / scales.gap, scales.span / 10)

    def shows_noise(self, model: Model, data: Observations) -> bool:
        """Noise is undone by the next answer, and a change of mind is not; that takes three waves to see."""
        return int(data.waves.max()) >= 3

    def panel(self, data: Observations) -> Panel:
        return Panel.of(data, answer_steps(data))

    def objective(self, model: Model, data: Observations) -> PeopleObjective:
        plain, panel, groups = super().objective(model, data), self.panel(data), data._changing
        every = max(1, min(panel.answers[..., 0].numel() // SAMPLE, len(groups) // MANY_GROUPS))
        sample = self.panel(data.keep_populations(groups[::every]))
        return PeopleObjective(plain.runs, plain.weights, plain.observed_first, panel=panel, sample=sample)

    def keeps_step(self, model: Model, data: Observations) -> bool:
        return True

    def error_models(
        self, model: Model, data: Observations, initial: Tensor, bins: Tensor
    ) -> Iterator[ErrorModel]:
        """A row for each person. People in a group are not independent, so the groups' disagreement counts."""
        panel = self.panel(data)
        answers = (panel.scored > 0).sum(-1).cpu()
        jacobian, kept = scores(model, panel, bins).sum(2).cpu()[answers > 0], answers > 0
        weights = (panel.scored.sum(-1).cpu()[kept] / answers[kept]).numpy()[:, None, None]
        groups = panel.group.cpu()[:, None].expand_as(kept)[kept].numpy()[:, None]
        root, few = np.sqrt(weights), len(np.unique(groups)) < MANY_GROUPS
        effect = np.square(weights).mean() / weights.mean() ** 2 * (PAIRED if few else 1.0)
        yield ErrorModel(
            root, jacobian.numpy()[:, None, None] / root[..., None], root > 0, groups, design_effect=effect
        )

    def for_rivals(self, data: Observations) -> tuple[Observations, Likelihood]:
        """The counts of those who answered first and last, so that dropping out cannot pass for drawing together."""
        people = data.people
        if people is None:
            return data, PanelCounts()
        given = people.answers >= 0
        stayed = given[:, 0] & given.gather(1, data.waves[people.population, None] - 1)[:, 0]
        weights, counts = (
            people.weights * stayed[:, None],
            data.shares.new_zeros(*data.times.shape, data.shares.shape[2] + 1),
        )
        waves = torch.arange(given.shape[1]).expand_as(given)
        counts.index_put_(
            (people.population[:, None].expand_as(given), waves, people.answers), weights, accumulate=True
        )
        totals = counts.sum(-1)
        sizes = totals.square() / torch.zeros_like(totals).index_add(0, people.population, weights.square())
        kept = replace(data, shares=counts.cumsum(-1)[..., :-1] / totals[..., None], sizes=sizes, people=None)
        return (kept.keep_waves(totals > 0) if stayed.any() else data), PanelCounts()

    def resampling_unit(self, data: Observations, asked: str | None) -> str:
        if asked == "respondents" or len(data._changing) < FEWEST_TO_RESAMPLE:
            raise InputError(
                "People in a group are not independent, so a bootstrap has to resample four or more groups."
            )
        return "populations"

    def assumptions(self, data: Observations) -> list[str]:
        return [
            f"Each person is followed from wave to wave. To fit the shares alone, give {option('links', False)}."
        ]

    def warnings(self, objective: Objective, data: Observations) -> list[str]:
        text = (
            f"Most groups have under {SMALL_GROUP} people. The model is one of large groups, so the intervals of "
            "single bins can be too narrow here. Go by the pull, and compare arms."
        )
        return [text] if data.sizes is not None and data.sizes[:, 0].median() < SMALL_GROUP else []


class PeopleLoss(nn.Module):
    """The log loss of each person's answers given their earlier ones, for a training loop of your own.

    Its own parameters, to be trained beside the solver's, are those of the error in answers and of the ways in
    which people revise alone. A solver of about 20 cells is enough. Move both to one device with `.to()`.

    Args:
        data: from `read_table` with `person` or `waves`.
        response_noise: the SD of the error in each answer, or "fit".
        pace: "steady", or "free" for a learnable speed of each step after the first.

    Returns:
        Called on a `ForwardSolver`, the mean loss in nats an answer.

    Example:
        >>> import pandas as pd
        >>> import opinion_torch as ot
        >>> data = ot.read_table(pd.DataFrame({"before": [1, 2, 4, 5], "after": [2, 2, 3, 4]}), waves="before,after")
        >>> solver = ot.ForwardSolver(ot.PiecewiseConstantKernel([0, 5], [0.01]), ot.Grid(*data.scale, 20))
        >>> ot.PeopleLoss(data, response_noise=0)(solver).backward()
        >>> bool(solver.kernel.values.grad < 0)  # more interaction would explain these moves better
        True
    """

    @on_host
    def __init__(
        self, data: Observations, *, response_noise: float | str = "fit", pace: str = "steady"
    ) -> None:
        super().__init__()
        likelihood, self._scale = FollowedPeople(), data.scale
        self._panel = Panel.of(data, answer_steps(data))
        self.response = likelihood.response(None, data, response_noise)
        self.revision, self.clock = likelihood.revision(data), Clock.named(pace, data)

    @on_host
    def forward(self, solver: ForwardSolver) -> Tensor:
        if (solver.grid.low, solver.grid.high) != self._scale:
            raise InputError(f"The solver's grid must span the scale of the data, {self._scale}.")
        for part in (self.revision, *solver.terms):
            part._check()  # type: ignore[operator]
        panel = self._panel.to(solver.kernel._tensor(0.0))
        losses = model_losses(Model(solver, self.response, self.clock, self.revision), panel)
        return losses.sum() / (panel.scored > 0).sum().clamp(min=1)

    @torch.no_grad()
    def project_(self) -> None:
        """Move its parameters back into their ranges. Call it after each step of an optimizer."""
        self.revision.project_()
        for name, parameter in self.response.named_parameters() if self.response else ():
            parameter.clamp_(
                0, self.response.bounds(name)[0] if self.response and parameter.requires_grad else None
            )
        if self.clock is not None:
            self.clock.pace.clamp_(min=0)
