"""Tables that say who gave which answer: each person is followed from wave to wave."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ....._support.messages import InputError
from .....grid import Grid
from .....kernels.piecewise import bin_weights
from .....optim.vectors import flatten
from .....training.data.observations import Observations
from ....numerics.one_person import AnchoredRevision, Revision
from ...densities import spanned
from ...folds import Fold
from ...model import Model, trainable
from ...observed.groups import PAIRED
from ...response import Response
from ...robust import FEWEST_CLUSTERS, enough
from ..base import ANCHOR_ALONE, NO_INTERACTION, Doubt, HeldOut, Likelihood, Objective
from ..errors import ErrorModel
from ..runs import held_out_runs
from .averaging import averaging_loss
from .blocks import STEPS, Panel, own_steps
from .following import Filter, model_losses

MOST_PACED_WAVES, SMALL_GROUP = 6, 15
SAMPLE = 500  # people, in whole groups, whose scores give the search its first curvature


@dataclass(frozen=True)
class PeopleObjective(Objective):
    """An objective whose ½‖r‖² is the log loss in nats an answer.

    r and its Jacobian are laid out so that a Gauss–Newton step is one of Berndt, Hall, Hall and Hausman: it has
    the exact gradient, and the people's scores for the curvature.
    """

    model: Model
    data: Observations
    least_squares = False

    @cached_property
    def panel(self) -> Panel:
        return Panel.of(self.data, self.model.solver.grid)

    @cached_property
    def filter(self) -> Filter:
        return Filter(self.model, self.panel)

    @cached_property
    def count(self) -> int:
        return self.panel.observations

    @property
    def independent(self) -> float:
        return self.count * self.no_change / 2  # a model reaches about half of that

    @property
    def no_change(self) -> float:
        """‖r‖² for a blind guess among the answers."""
        return 2 * math.log(len(self.panel.edges) - 1)

    def residuals(self) -> Tensor:
        length = (2 * self.filter.loss() / self.count + 1e-300).sqrt()
        return nn.functional.pad(length[None], (0, sum(p.numel() for p in trainable(self.model))))

    @torch.enable_grad()
    def linearize(self) -> tuple[Tensor, Tensor]:
        residuals, groups = self.residuals(), self.data._changing
        gradient = torch.autograd.grad(residuals[0], trainable(self.model), materialize_grads=True)
        people = self.panel.answers[..., 0].numel()
        every = max(1, min(people // SAMPLE, len(groups) // (2 * FEWEST_CLUSTERS)))
        sample = Panel.of(self.data.keep_populations(groups[::every]), self.model.solver.grid)
        each = Filter(self.model, sample).scores().flatten(0, 1) / sample.observations**0.5
        root = torch.linalg.qr(nn.functional.pad(each, (0, 0, 0, each.shape[1])), mode="r").R
        return residuals.detach(), torch.cat([flatten(gradient)[None], root])

    def felt(self, edges: list[float]) -> Tensor:
        return spanned(self.data, edges)


class FollowedPeople(Likelihood):
    """The chance of each answer, given the person's earlier ones and their group's. First answers are not scored."""

    fitted_to = "answers"
    agreeing_starts, folds, fold_starts = 2, 2, 1
    compromises = (Model.compromises[0], 0.8)  # near 1, a meeting is copying by another name
    reported = (NO_INTERACTION,)

    @staticmethod
    def suits(data: Observations) -> bool:
        followed = data.people is not None and bool(((data.people.answers >= 0).sum(1) > 1).any())
        return followed and bool(data.panel) and data.initial is None

    def options(self, data: Observations, given: dict[str, Any]) -> dict[str, Any]:
        pace = "free" if data.waves.max() <= MOST_PACED_WAVES else "steady"
        return {"compromise": "fit", "pace": pace} | given

    def grid(self, data: Observations) -> Grid:
        steps = own_steps(data) or STEPS
        return Grid(*data.scale, steps * math.ceil((STEPS - 1) / steps))

    def complete(self, model: Model, data: Observations, response_noise: object) -> None:
        scales = self.scales(model, data)
        model.revision = Revision(0.2 / scales.gap, scales.span / 10)
        # Noise is undone by the next answer, and a change of mind is not. That takes three waves to see.
        model.response = Response.named(response_noise, data, visible=int(data.waves.max()) >= 3)
        fitted = response_noise in (None, "fit")
        if model.response and fitted and Panel.shows_rounding(data, model.solver.grid):
            model.response.rounded.requires_grad_()

    def objective(self, model: Model, data: Observations) -> PeopleObjective:
        return PeopleObjective(model, data)

    def tolerance(self, objective: Objective, settled: float) -> float:
        return settled**2 / objective.independent

    def error_model(self, model: Model, data: Observations, edges: list[float]) -> ErrorModel:
        """A row for each person, whose scores make up the information. Their groups are the clusters."""
        panel = Panel.of(data, model.solver.grid)
        answers = (panel.scored > 0).sum(-1)
        kept = answers > 0
        each = Filter(model, panel).scores(bin_weights(edges, model.solver.grid))[kept].numpy()
        root = (panel.scored.sum(-1)[kept] / answers[kept]).sqrt().numpy()
        groups = panel.group[:, None].expand_as(kept)[kept].numpy()
        clusters, design_effect = (groups, 1.0) if enough(groups) else (np.arange(len(groups)), PAIRED)
        return ErrorModel(root, each / root[:, None], clusters, design_effect, least=1.0)

    def numerical_error(self, model: Model, data: Observations) -> float:
        """A person's place within their cell is forgotten at each wave, which makes μ and the pull too small."""
        return 0.04

    def resampling_unit(self, data: Observations, asked: str | None) -> str:
        if asked == "respondents" or len(data._changing) < FEWEST_CLUSTERS:
            raise InputError(
                "People in a group are not independent, so a bootstrap has to resample four or more groups."
            )
        return "populations"

    def doubts(self, model: Model, data: Observations) -> Iterator[Doubt]:
        if data.sizes is not None and data.sizes[:, 0].median() < SMALL_GROUP:
            yield "small groups", {}

    def held_out(self, model: Model, fold: Fold) -> HeldOut:
        """Models are compared by each person's log loss."""
        runs, panel = held_out_runs(model, fold), _test_panel(fold, model.solver.grid)
        kept = (panel.scored > 0).any(-1)
        groups = torch.tensor(fold.populations)[panel.group, None].expand_as(kept)
        error = float((runs.predict() - runs.target).square().nansum())
        return HeldOut(error, model_losses(model, panel).sum(-1)[kept], groups[kept])

    def baselines(self, model: Model, fold: Fold) -> dict[str, float]:
        train, test = Panel.of(fold.train, model.solver.grid), _test_panel(fold, model.solver.grid)
        of_answers = {"averaging": averaging_loss(train, test), "weight": float(test.scored.sum())}
        return super().baselines(model, fold) | of_answers

    def figures(self, losses: dict[str, float], baselines: dict[str, float]) -> dict[str, Any]:
        sums = {
            "model": losses["model"],
            "no_interaction": losses[NO_INTERACTION],
            "averaging": baselines["averaging"],
        }
        weight = baselines["weight"]
        return {"log_loss": {name: total / weight for name, total in sums.items()} if weight else None}

    def rivals(self, fitted: Model, data: Observations) -> dict[str, Model]:
        alone, anchored, scales = fitted.without_kernel(), fitted.without_kernel(), self.scales(fitted, data)
        alone.revision = Revision(0.5 / scales.gap, scales.span / 10)
        anchored.revision = AnchoredRevision(0.5 / scales.gap, scales.span / 10)
        # On a log or standard axis every group is centred on zero, so an anchor there is its own mean.
        return {NO_INTERACTION: alone} | ({} if data.axis else {ANCHOR_ALONE: anchored})


def _test_panel(fold: Fold, grid: Grid) -> Panel:
    """The people of the test data, of whom only the held-out answers are scored."""
    panel = Panel.of(fold.test, grid)
    if fold.origins is None:
        return panel
    return panel._replace(scored=panel.scored * fold.origins.roll(1, dims=1)[panel.group, None])
