"""The paper's data: shares of unknown precision, from a known initial density."""

from dataclasses import dataclass

import numpy as np
import torch

from .....kernels.piecewise import bin_weights
from .....training.data.observations import Observations
from .....training.losses import share_loss as share_loss  # Earlier pickles look for it here.
from ...folds import Fold, is_long, later_waves
from ...model import Model
from ...robust import MANY_POPULATIONS, summing
from ..base import HeldOut
from ..errors import SeriesErrors
from ..runs import held_out_runs
from .common import Shares


class ExactShares(Shares):
    """Bare shares are no poll, so all errors are alike and their scatter alone sets the intervals."""

    agreeing_starts = 6  # data without noise has shallow minima that noise would drown

    @staticmethod
    def suits(data: Observations) -> bool:
        return data.sizes is None and data.initial is not None

    @torch.no_grad()
    def error_model(self, model: Model, data: Observations, edges: list[float]) -> SeriesErrors:
        objective = self.objective(model, data)
        linear = objective.runs.linearize(bin_weights(edges, model.solver.grid))
        return _ExactErrors(**objective.error_fields(linear), clustered=False, sized=False)

    def split(self, data: Observations) -> tuple[str, list[Fold]]:
        """Without noise, the late waves of a long series are test enough."""
        return later_waves(data, self.folds) if is_long(data) else super().split(data)

    def held_out(self, model: Model, fold: Fold) -> HeldOut:
        """Each share counts on its own, since no sampling error ties those of one wave together."""
        runs = held_out_runs(model, fold)
        squares = (runs.predict() - runs.target).square()
        clusters = torch.tensor(fold.populations)[runs.population, None, None].expand_as(squares)
        return HeldOut(float(squares.nansum()), squares[runs.seen], clusters[runs.seen])


@dataclass(frozen=True, kw_only=True)
class _ExactErrors(SeriesErrors):
    """Errors of the grid, which are no noise. They get the larger of a series' dispersion and the sandwich's."""

    def dispersions(self, residuals: np.ndarray, jacobian: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
        found = super().dispersions(residuals, jacobian, contrasts)
        count = len(np.unique(self.clusters[self.seen.ravel()]))
        if count < MANY_POPULATIONS:
            return found
        inverse = np.linalg.pinv(jacobian.T @ jacobian, hermitian=True) @ contrasts.T
        sandwich = np.square(summing(self.clusters) @ (residuals[:, None] * jacobian) @ inverse).sum(0)
        ratio = sandwich * count / (count - 1) / np.diag(contrasts @ inverse).clip(min=1e-300)
        return np.stack([np.maximum(found[:, 0], ratio), np.full(len(ratio), count - 1)], 1)
