"""What every likelihood offers, with the paper's least squares as the default."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from torch import Tensor

from ..._messages import InputError
from ...data.observations import Observations
from ...dynamics.compromise import HALFWAY
from ...dynamics.knots import Knots
from ...dynamics.one_person import Revision
from ...dynamics.terms import LinearTerm
from ...grid import Grid
from ..model import Model
from ..response import Response
from .densities import answer_moments, completed, default_grid
from .following import Panel
from .multinomial import wave_sizes
from .objective import Objective, Weights
from .runs import Runs, resets_to_average, training_runs

MANY_GROUPS = 8  # of independent residuals: enough for their disagreement to measure the noise
FEW_ANSWERS, MANY_WAVES = 7, 150
FEWEST_TO_RESAMPLE = 4  # populations
FEWEST_ANSWERS = 5  # to estimate response noise; fewer give a wave's mean and spread, and little else
FEWEST_TO_SHOW_NOISE = 10  # respondents an answer; with fewer, the form of a wave is mostly chance
# The parts of the first wave's variance that response noise may be: when it is fitted, and when it cannot be.
# A third is what Heise's formula gives for political views in the panels of the General Social Survey.
MOST_NOISE, USUAL_NOISE = 2 / 3, 1 / 3


@dataclass(frozen=True)
class ErrorModel:
    """A fit's errors under one error model, which makes them independent and of one size.

    Attributes:
        residuals, jacobian, seen: (rows, waves, thresholds[, columns]): the errors, their derivatives, and which exist.
        groups: (rows, waves), numbers the sets of errors that are independent whatever the error_model.
        counted: whether known sample sizes give the errors their unit.
        at_least_one: whether they cannot truly vary by less than that unit.
        tests: whether the test of θ = 0 has to pass under it, and not only the intervals.
        design_effect: how many times more the estimates vary, at least, than independent errors would make them.
        noise_information: (columns, columns), the part of slopesᵀ·jacobian that is only noise in the jacobian.
    """

    residuals: np.ndarray
    jacobian: np.ndarray
    seen: np.ndarray
    groups: np.ndarray
    counted: bool = False
    at_least_one: bool = False
    tests: bool = True
    design_effect: float = 1.0
    noise_information: np.ndarray | float = 0.0

    @classmethod
    def of(cls, objective: Objective, errors: Tensor, jacobian: Tensor) -> "ErrorModel":
        """Under the objective's weights, with each population as a group."""
        runs, size = objective.runs, objective.count**0.5
        residuals, derivatives = (
            size * objective.weighted(x).reshape(x.shape).numpy() for x in (errors, jacobian)
        )
        groups = np.broadcast_to(runs.population.numpy()[:, None], errors.shape[:2])
        return cls(residuals, derivatives, runs.seen.numpy(), groups)


class Likelihood:
    """How opinions became the data. A fit chooses one, and everything else asks it. It holds no state.

    A subclass defines `suits`, overrides what differs from least squares, and is listed in `LIKELIHOODS`.

    Attributes:
        agreeing_starts: how many starts must end at the best loss for the search to stop.
        reweighs: whether the weights depend on the fit, so that the search alternates with `reweighed`.
        least_squares: whether the loss is a sum of squares, whose Jacobian is cheap and gives its curvature.
        profiles_nuisance: whether θ trades so freely against the noise and μ that a fit has to walk along them.
        precision: multiplies the search's tolerance, which is relative to the loss.
        folds: into which populations are split, for cross-validation.
        form_error: the relative error that its approximations leave in θ, μ and the pull. Intervals allow for it.
        hidden_noise: the variance of response noise, in squared cells, that it may take for the cells' own blur.
    """

    agreeing_starts: ClassVar[int] = 3
    reweighs: ClassVar[bool] = False
    least_squares: ClassVar[bool] = True
    profiles_nuisance: ClassVar[bool] = True
    precision: ClassVar[float] = 1.0
    folds: ClassVar[int] = 4
    # The start's form within each answer is a guess, which on exact shares moves θ by up to 2%.
    form_error: ClassVar[float] = 0.02
    hidden_noise: ClassVar[float] = 0.0

    @staticmethod
    def suits(data: Observations) -> bool:
        raise NotImplementedError

    def defaults(self, data: Observations) -> dict[str, object]:
        """For the options `compromise` and `pace`."""
        return {"compromise": HALFWAY, "pace": "steady"}

    def grid(self, data: Observations) -> Grid:
        return default_grid(data)

    def revision(self, data: Observations) -> Revision | None:
        """How people revise alone, at the values that a fit starts from, if the data can show that."""
        return None

    def panel(self, data: Observations) -> Panel | None:
        """The people who are followed, for the checks and plots that need them."""
        return None

    def for_rivals(self, data: Observations) -> "tuple[Observations, Likelihood]":
        """The data and the likelihood with which other explanations are tried."""
        return data, self

    def response(self, model: Model | None, data: Observations, asked: object) -> Response | None:
        """How answers err: as `asked` ("fit" or an SD), or by default as far as this data can tell."""
        if asked not in (None, "fit"):
            return Response.given(asked, data.scale[1] - data.scale[0])
        if asked is None and data.initial is not None:
            return None
        variance = float(
            np.average(answer_moments(completed(data)[0], data)[1][:, 0], weights=wave_sizes(data)[:, 0])
        )
        if variance < 1e-12 * (data.scale[1] - data.scale[0]) ** 2:  # everyone gives one answer
            return None
        if asked == "fit" or (model is not None and self.shows_noise(model, data)):
            return Response(MOST_NOISE * variance / 8, MOST_NOISE * variance, fitted=True)
        return Response(0.0, USUAL_NOISE * variance)

    def shows_noise(self, model: Model, data: Observations) -> bool:
        """It shows in how the form of the answers changes over a run, which takes many answers and people to see."""
        answers = data.thresholds.isfinite().sum(1, keepdim=True) + 1
        if data.sizes is None or answers.median() < FEWEST_ANSWERS or resets_to_average(model.solver):
            return False
        return bool((data.sizes / answers).nanmedian() >= FEWEST_TO_SHOW_NOISE)

    def guesses_ends(self, data: Observations) -> bool:
        """Whether the end answers are so wide that it matters where within them people are taken to start."""
        answers = data.thresholds.isfinite().sum(1).median() + 1
        return self.least_squares and data.initial is None and bool(answers <= FEW_ANSWERS)

    def objective(self, model: Model, data: Observations) -> Objective:
        """What the search minimises first."""
        runs = training_runs(model, data)
        if self.interpolates(data, model.solver.terms) and runs.elapsed.shape[1] > 1:
            runs = replace(runs, knots=Knots(runs.elapsed))
        return Objective(runs, self.weights(runs), runs.first)

    def interpolates(self, data: Observations, terms: Iterable[object]) -> bool:
        """Whether there are so many polls that the model hardly moves between them, and is solved at fewer times.

        Shares without sizes may be exact, and a user's term may change abruptly, so those are not.
        """
        polls = self.least_squares and data.sizes is not None and data.grid is None
        return (
            polls and data.times.shape[1] > MANY_WAVES and all(isinstance(term, LinearTerm) for term in terms)
        )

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

    def error_models(
        self, model: Model, data: Observations, initial: Tensor, bins: Tensor
    ) -> Iterator[ErrorModel]:
        """Each error model that the data leaves open, the main one first. Intervals hold under all.

        The jacobian are in the parameters and then along the grid weights `bins`. The fit started from `initial`.
        """
        objective = self.objective(model, data)
        linear = objective.runs.linearize(bins)
        yield ErrorModel.of(objective, objective.errors(linear.shares), linear.jacobian)

    def disagreement(
        self, model: Model, data: Observations, initial: Tensor, bins: Tensor
    ) -> Iterator[ErrorModel]:
        """A further error model where there are many populations: how much they disagree under the plain loss."""
        if len(data.populations) >= MANY_GROUPS:
            yield replace(next(Likelihood.error_models(self, model, data, initial, bins)), tests=False)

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
