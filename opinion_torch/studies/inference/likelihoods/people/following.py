"""The chance of each person's next answer, from a hidden Markov filter."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding, pad, softplus

from ....._support.devices import move_together
from ....._support.messages import InputError, option
from .....dynamics.compromise import as_compromise
from .....dynamics.terms import LinearTerm, add_up
from .....grid import Grid
from ....numerics.one_person import Rates, generator_of, meeting_rates, propagate
from ...model import Model, trainable
from ...response import Readout, Response
from .blocks import Panel

if TYPE_CHECKING:
    from ....numerics.filter import FusedFilter

STRAY = 1e-6  # the chance of an answer that nothing explains
# Where a group starts: a normal law, with this much of an even one mixed in, and with the variance of this
# many people from all groups. From about OWN_FORM people on, the group's own form takes over.
EVEN, POOLED, OWN_FORM = 0.05, 5, 50


class Parts(NamedTuple):
    """All that the filter needs of a model.

    Attributes:
        resets: the rate of those resets whose base is the group's mean distribution so far.
        emission: (steps + 1, cells), the chance of each answer from each cell, and then ones for no answer.
        start: (groups, cells), where each group is thought to be before its first answers.
        spans: (groups, waves − 1), the time between waves on the model's clock.
    """

    rates: Rates
    resets: Tensor
    emission: Tensor
    start: Tensor
    spans: Tensor

    def tensors(self) -> list[Tensor]:
        return [*self.rates, *self[1:]]


class Geometry:
    """What `parts_of` needs of a panel and a grid, whatever the parameters.

    Attributes:
        squares: (groups, cells), minus half the squared distance from the mean of the first answers, in cells.
        variance: (groups, 1), of the first answers, in cells.
    """

    def __init__(self, panel: Panel, grid: Grid) -> None:
        first, sizes = panel.middles()[..., :1] / grid.dx, panel.sizes(0)[:, None]
        mean = panel.total(first, 0)
        within = sizes * (panel.total(first.square(), 0) - mean.square())
        pooled = POOLED * within.sum() / (sizes - 1).sum().clamp(min=1)
        self.readout = Readout(grid, panel.edges)
        self.squares = -(grid.centers.to(mean) / grid.dx - mean).square() / 2
        self.variance = (within + pooled) / (sizes - 1 + POOLED)


def parts_of(
    model: Model, panel: Panel, more_weights: Tensor | float = 0.0, geometry: Geometry | None = None
) -> Parts:
    """Return the model's `Parts`, with `more_weights` added to the kernel's grid weights."""
    solver, grid, response = model.solver, model.solver.grid, model.response or Response()
    weights = solver.kernel.weights(grid) + more_weights
    if own := solver._own_terms():
        raise InputError(
            f"{type(own[0]).__name__} says how the density changes, but not who moves where, so people cannot be "
            f"followed under it. Give {option('links', False)}."
        )
    nowhere = weights.new_zeros(1, grid.cells)
    alone, resets = torch.diag(nowhere[0])[None], nowhere.sum()
    if terms := [term for term in solver.terms if isinstance(term, LinearTerm)]:
        alone = generator_of(*add_up(terms, grid, nowhere), grid.dx)
        resets = -alone[0, 0].sum()  # what leaves with nowhere to go
    redraws = nowhere.sum()
    if model.revision is not None:
        alone = alone + model.revision.jumps(grid).to(weights)
        redraws = model.revision.redraws.to(weights, copy=True)
    rates = Rates(*meeting_rates(weights, as_compromise(solver.compromise, weights)), alone, redraws)

    geometry = geometry or Geometry(panel, grid)
    emission = response.emission(grid, geometry.readout).to(weights)
    emission = pad((1 - STRAY) * emission + STRAY / len(emission), (0, 0, 0, 1), value=1.0)
    spans = model.passed(panel.times, panel.times[:, 0], panel.times - panel.times[:, :1]).diff().to(weights)
    # The noise's variance is taken off the answers', or regression to the mean would pass for influence.
    variance = 0.25 + softplus(geometry.variance.sub(response.variance.to(weights), alpha=grid.dx**-2))
    start = (1 - EVEN) * torch.softmax(geometry.squares / variance, -1) + EVEN / grid.cells
    return Parts(rates, resets, emission, start, spans)


def step_counts(parts: Parts, max_step: float | None) -> list[int]:
    """Return how many RK4 steps to take between each two waves."""
    spans = parts.spans.detach().amax(0).tolist()
    asked = [math.ceil(span / (max_step or math.inf) - 1e-9) for span in spans]
    return list(map(max, parts.rates.steps(spans), asked))


def predictions(parts: Parts, panel: Panel, steps: list[int]) -> list[tuple[Tensor, Tensor]]:
    """For each wave after the first: where each person is thought to be before they answer, and their answer's chance.

    The two have the shapes (blocks, people, cells) and (blocks, people).
    """

    def answered(probs: Tensor, wave: int) -> tuple[Tensor, Tensor]:
        joint = probs * embedding(panel.answers[..., wave] % len(parts.emission), parts.emission)
        chance = joint.sum(-1)
        return joint * chance.reciprocal()[..., None], chance

    sizes, (blocks, width, _), cells = panel.sizes(0)[:, None], panel.answers.shape, parts.start.shape[1]
    own_form = panel.total(answered(parts.start[panel.group, None], 0)[0], 0)
    prior = (OWN_FORM * parts.start + sizes * own_form) / (OWN_FORM + sizes)
    filtered_probs, found, shares = answered(prior[panel.group, None], 0)[0], [], []
    for wave, count in enumerate(steps):
        shares.append(panel.total(filtered_probs, wave))
        rates, size = parts.rates, panel.sizes(wave)
        rates = rates._replace(alone=rates.alone + parts.resets * torch.stack(shares).mean(0)[:, None])
        group = rates, shares[-1], size / (size - 1).clamp(min=0.5), parts.spans[:, wave], count
        if blocks == len(size) and width <= cells:  # a small group has fewer people than its matrix has rows
            probs = propagate(filtered_probs, *group)
        else:
            transition_matrix = propagate(torch.eye(cells).to(size).expand(len(size), -1, -1), *group)
            probs = filtered_probs @ transition_matrix[panel.group]
        filtered_probs, chance = answered(probs := probs.clamp(min=0), wave + 1)
        found.append((probs, chance))
    return found


def model_losses(model: Model, panel: Panel, parts: Parts | None = None) -> Tensor:
    """(blocks, people, waves − 1): minus the log of each answer's chance given all earlier ones, times its weight."""
    parts = parts or parts_of(model, panel)
    steps, home = step_counts(parts, model.solver.max_step), parts.emission.device
    # All of it goes to the device of the time steps at once, which takes few transfers.
    moved = move_together([*parts.tensors(), *panel], model.solver._offloaded_to or home)
    parts, panel = Parts(Rates(*moved[:4]), *moved[4 : -len(panel)]), Panel(*moved[-len(panel) :])
    chances = torch.stack([chance for _, chance in predictions(parts, panel, steps)], -1)
    return (-panel.scored[..., 1:] * chances.log()).to(home)


class Filter:
    """The filter for one panel, for a search to call many times. On the CPU it is compiled, with first derivatives."""

    def __init__(self, model: Model, panel: Panel) -> None:
        self.model, self.panel, self.geometry = model, panel, Geometry(panel, model.solver.grid)

    @cached_property
    def _fused(self) -> "FusedFilter":
        from ....numerics.filter import FusedFilter  # numba takes a while to import.

        panel = self.panel
        sizes = torch.stack([panel.sizes(wave) for wave in range(panel.answers.shape[2])])
        own_form, others = sizes[0] / (OWN_FORM + sizes[0]), sizes / (sizes - 1).clamp(min=0.5)
        answers = panel.answers % len(panel.edges)
        return FusedFilter(panel.group, answers, panel.present, panel.scored, own_form, others)

    def _parts(self, more_weights: Tensor | float = 0.0) -> tuple[Parts, list[int], bool]:
        """The parts, their step counts, and whether the compiled filter can take them."""
        solver, parts = self.model.solver, parts_of(self.model, self.panel, more_weights, self.geometry)
        on_cpu = (solver._offloaded_to or parts.emission.device).type == "cpu"
        fused = on_cpu and solver.backend != "torch" and len(parts.rates.alone) == 1
        return parts, step_counts(parts, solver.max_step), fused

    def loss(self) -> Tensor:
        """The sum of the log losses."""
        parts, steps, fused = self._parts()
        if fused:
            return self._fused.loss(steps, *parts.tensors())
        return model_losses(self.model, self.panel, parts).sum()

    @torch.enable_grad()
    def scores(self, bins: Tensor | None = None) -> Tensor:
        """(blocks, people, columns): the gradient of each person's log loss in the parameters, then along `bins`."""
        inputs, more_weights = trainable(self.model), torch.zeros((), dtype=torch.float64)
        if bins is not None:
            inputs.append(bins.new_zeros(len(bins), requires_grad=True))
            more_weights = inputs[-1] @ bins
        parts, steps, fused = self._parts(more_weights)
        if fused:
            near, *values = parts.tensors()
            return self._fused.scores(steps, near, values, _tangents(values, inputs))
        losses = model_losses(self.model, self.panel, parts).sum(-1)
        return torch.stack([column for (column,) in _tangents([losses], inputs)], -1)


def _tangents(outputs: list[Tensor], inputs: list[Tensor]) -> Iterator[tuple[Tensor, ...]]:
    """The derivatives of the outputs in each entry of the inputs.

    The gradient of a weighted sum of the outputs is linear in the weights, so its derivative in them is a tangent.
    """
    weights = [torch.ones_like(output, requires_grad=True) for output in outputs]
    total = torch.stack([(weight * output).sum() for weight, output in zip(weights, outputs)]).sum()
    for part in torch.autograd.grad(total, inputs, create_graph=True, materialize_grads=True):
        for entry in part.flatten():
            yield torch.autograd.grad(entry, weights, retain_graph=True, materialize_grads=True)
