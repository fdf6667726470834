"""The likelihood of people who are followed, as a module for a training loop."""

from typing import cast

import torch
from torch import Tensor, nn

from ..._support.devices import on_host
from ..._support.messages import InputError
from ...dynamics.solver import ForwardSolver, check_plain
from ...kernels.piecewise import PiecewiseConstantKernel
from ...training.data.observations import Observations
from ..inference.clock import Clock
from ..inference.likelihoods import FollowedPeople, without_loners
from ..inference.likelihoods.people.blocks import Panel
from ..inference.likelihoods.people.following import model_losses
from ..inference.model import Model
from ..numerics.one_person import Revision


class PeopleLoss(nn.Module):
    """The log loss of each person's answers given their earlier ones, for a training loop of your own.

    Its own parameters, to be trained beside the solver's, are those of the error in answers and of the ways in
    which people revise alone. A solver of 21 cells is enough. Move both to one device with `.to()`.

    Args:
        data: from `read_table` with `person` or `waves`.
        response_noise: the SD of the error in each answer, or "fit".
        pace: "steady", or "free" for a learnable speed of each step after the first.

    Returns:
        Called on a `ForwardSolver`, the mean loss in nats an answer.

    Examples:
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
        likelihood, self._data = FollowedPeople(), without_loners(data)
        grid = likelihood.grid(self._data)
        self._panels: dict[object, Panel] = {None: Panel.of(self._data, grid)}  # refuses data without people
        model = Model(ForwardSolver(PiecewiseConstantKernel([0, grid.dx]), grid))
        likelihood.complete(model, self._data, response_noise)
        self.response, self.revision = model.response, cast(Revision, model.revision)
        self.clock = Clock.named(pace, self._data)

    @on_host
    def forward(self, solver: ForwardSolver) -> Tensor:
        check_plain(solver, "PeopleLoss")
        if (solver.grid.low, solver.grid.high) != self._data.scale:
            raise InputError(f"The solver's grid must span the scale of the data, {self._data.scale}.")
        for part in (self.revision, *solver.terms):
            part._check()  # type: ignore[operator]
        like = solver.kernel._tensor(0.0)
        key = solver.grid, like.dtype, like.device
        if key not in self._panels:
            self._panels[key] = Panel.of(self._data, solver.grid).to(like)
        losses = model_losses(Model(solver, self.response, self.clock, self.revision), self._panels[key])
        return losses.sum() / (self._panels[key].scored > 0).sum().clamp(min=1)

    @torch.no_grad()
    def project_(self) -> None:
        """Move its parameters back into their ranges. Call it after each step of an optimizer."""
        self.revision.project_()
        if (response := self.response) is not None:
            for name, parameter in response.named_parameters():
                parameter.clamp_(0, response.limits(name)[1] if parameter.requires_grad else None)
        if self.clock is not None:
            self.clock.pace.clamp_(min=0)
