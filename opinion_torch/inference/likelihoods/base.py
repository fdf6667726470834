"""What every likelihood offers, with the paper's least squares as the default."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from torch import Tensor

from ..._messages import InputError
from ...data.observations import Observations
from ..model import Model
from .objective import Objective, Weights
from .runs import Runs, training_runs

MANY_GROUPS = 8  # of independent residuals: enough for their disagreement to measure the noise
FEWEST_TO_RESAMPLE = 4  # populations


@dataclass(frozen=True)
class Account:
    """A fit's errors under one account of the noise, which makes them independent and of one size.

    Attributes:
        residuals, slopes, seen: (rows, waves, thresholds[, columns]): the errors, their derivatives, and which exist.
        groups: (rows, waves), numbers the sets of errors that are independent whatever the account.
        counted: whether known sample sizes give the errors their unit.
        at_least_one: whether they cannot truly vary by less than that unit.
        false_information: (columns, columns), the part of slopesᵀ·slopes that is only noise in the slopes.
    """

    residuals: np.ndarray
    slopes: np.ndarray
    seen: np.ndarray
    groups: np.ndarray
    counted: bool = False
    at_least_one: bool = False
    false_information: np.ndarray | float = 0.0

    @classmethod
    def of(cls, objective: Objective, errors: Tensor, slopes: Tensor) -> "Account":
        """Under the objective's weights, with each population as a group."""
        runs, size = objective.runs, objective.count**0.5
        residuals, derivatives = (
            size * objective.weighted(x).reshape(x.shape).numpy() for x in (errors, slopes)
        )
        groups = np.broadcast_to(runs.population.numpy()[:, None], errors.shape[:2])
        return cls(residuals, derivatives, runs.seen.numpy(), groups)


class Likelihood:
    """How opinions became the data. A fit chooses one, and everything else asks it. It holds no state.

    A subclass defines `suits`, overrides what differs from least squares, and is listed in `LIKELIHOODS`.

    Attributes:
        agreeing_starts: how many starts must end at the best loss for the search to stop.
        reweighs: whether the weights depend on the fit, so that the search alternates with `reweighed`.
    """

    agreeing_starts: ClassVar[int] = 3
    reweighs: ClassVar[bool] = False

    @staticmethod
    def suits(data: Observations) -> bool:
        raise NotImplementedError

    def objective(self, model: Model, data: Observations) -> Objective:
        """What the search minimises first."""
        runs = training_runs(model, data)
        return Objective(runs, self.weights(runs), runs.first)

    def weights(self, runs: Runs) -> Weights:
        """Each wave by its size, which includes that of the wave that it is predicted from."""
        sizes = runs.sizes if runs.exact else 1 / (1 / runs.sizes + 1 / runs.first_size[:, None])
        by_size = (sizes / sizes[runs.seen.any(-1)].mean()).sqrt()[..., None, None]
        return lambda errors: (by_size * errors).flatten(1, 2)

    def reweighed(self, objective: Objective, stride: float) -> Objective:
        """With the weights moved this part of the way to those that the present fit calls for."""
        return objective

    def keeps_step(self, model: Model, data: Observations) -> bool:
        """Whether the data may be the solver's own output, which only the same time steps match exactly."""
        return model.solver.max_step is None and data.sizes is None

    def accounts(self, model: Model, data: Observations, initial: Tensor, bins: Tensor) -> list[Account]:
        """One for each account of the noise that the data leaves open. Intervals hold under all of them.

        The slopes are in the parameters and then along the grid weights `bins`. The fit started from `initial`.
        """
        objective = self.objective(model, data)
        linear = objective.runs.linearize(bins)
        return [Account.of(objective, objective.errors(linear.shares), linear.in_parameters)]

    def resampling_unit(self, data: Observations, asked: str | None) -> str:
        """What a bootstrap resamples. Raises if the data does not allow it."""
        count = len(data._changing)
        unit = asked or ("populations" if count >= MANY_GROUPS else "respondents")
        if unit == "populations" and count < FEWEST_TO_RESAMPLE:
            raise InputError(
                f"Resampling populations needs at least four, not {count}. Resample respondents."
            )
        if unit == "respondents" and data.sizes is None:
            raise InputError(
                "Resampling respondents needs each wave's size. Give sizes, or resample populations."
            )
        return unit

    def resampled(self, data: Observations, unit: str, rng: np.random.Generator) -> Observations:
        """One draw of the bootstrap."""
        return data.keep_populations(rng.choice(data._changing, len(data._changing)).tolist())

    def assumptions(self, data: Observations) -> list[str]:
        """What a reader of the verdict should know was assumed."""
        return []

    def warnings(self, objective: Objective, data: Observations) -> list[str]:
        """Reasons why this data does not suit it well."""
        return []

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"
