"""What the search, the intervals and the checks ask of a likelihood."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....dynamics.compromise import HALFWAY
from ....dynamics.terms import Term
from ....grid import Grid
from ....training.data.observations import Observations
from ..densities import default_grid, spanned
from ..folds import Fold, fold_after, split
from ..model import Model
from ..scales import Scales
from .errors import ErrorModel
from .runs import from_start, held_out_runs, training_runs

NO_CHANGE, NO_INTERACTION, TERMS_ALONE = "no change", "no interaction", "terms alone"
ANCHOR_ALONE, ONE_WEIGHT = "anchor alone", "one weight"
FINE = 1e-9  # the usual tolerance of a search

# A doubt is a reason to distrust a fit: its kind, and the facts that its sentence needs.
Doubt = tuple[str, dict[str, Any]]


class Objective:
    """What a search minimises: residuals r of the `model`, with ½‖r‖² the loss.

    Attributes:
        count, independent: how many numbers are fitted, and how many independent errors they are worth.
        no_change: ‖r‖² for a prediction that knows nothing.
        least_squares: whether the Jacobian is cheap and gives the curvature, so that Gauss–Newton suits it.
    """

    model: Model
    least_squares: ClassVar[bool] = True

    @property
    def count(self) -> int:
        raise NotImplementedError

    @property
    def independent(self) -> float:
        return self.count

    @property
    def no_change(self) -> float:
        raise NotImplementedError

    def residuals(self) -> Tensor:
        raise NotImplementedError

    @torch.no_grad()
    def misfit(self) -> float:
        """Return ‖r‖²."""
        return float(self.residuals().square().sum())

    def linearize(self) -> tuple[Tensor, Tensor]:
        """The residuals, and their Jacobian (residuals, parameters)."""
        raise NotImplementedError

    def grid_error(self) -> float:
        """Return the squared change in the residuals on twice the cells, or 0 where that is not measured."""
        return 0.0

    def felt(self, edges: list[float]) -> Tensor:
        """(bins,), whether θ in each bin of distance changes the loss at all."""
        raise NotImplementedError


class HeldOut(NamedTuple):
    """A model's errors on one fold.

    Attributes:
        error: the sum of squared errors.
        losses, clusters: (rows,), the losses by which models are compared, and the cluster of each.
    """

    error: float
    losses: Tensor
    clusters: Tensor


class Likelihood:
    """How opinions became the data. A fit chooses one, and everything else asks it. It holds no state.

    Attributes:
        fitted_to: "shares", "answers" or "moves".
        agreeing_starts: how many starts must end at the best loss for the search to stop.
        folds, fold_starts: the most folds in cross-validation, and the starts of the fit to each.
        reweighs: whether the weights depend on the fit, so that the search alternates with `reweighed`.
        profiled: the parameters that trade so freely against θ that a fit has to follow their profiles.
        jumps: those among them that place a jump in the predictions, so that χ² is rough in them.
        compromises: the range of μ that the data can show.
        reported: the rivals whose held-out errors are part of a `Validation`.
    """

    fitted_to: ClassVar[str]
    agreeing_starts: ClassVar[int] = 3
    folds: ClassVar[int] = 4
    fold_starts: ClassVar[int] = 2
    reweighs: ClassVar[bool] = False
    profiled: ClassVar[tuple[str, ...]] = ()
    jumps: ClassVar[tuple[str, ...]] = ()
    compromises: ClassVar[tuple[float, float]] = Model.compromises
    reported: ClassVar[tuple[str, ...]] = ()

    @staticmethod
    def suits(data: Observations) -> bool:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    # The model

    def options(self, data: Observations, given: dict[str, Any]) -> dict[str, Any]:
        """The options of the model that were given, with this likelihood's defaults for the others."""
        return {"compromise": HALFWAY, "pace": "steady"} | given

    def grid(self, data: Observations) -> Grid:
        return default_grid(data)

    def max_step(self, data: Observations, terms: Sequence[Term]) -> float:
        """The solver's longest time step. One in the data's own unit makes the fit the same in any unit."""
        return Scales.of(data).gap

    def scales(self, model: Model, data: Observations) -> Scales:
        """Return the natural sizes of the model's parameters."""
        return Scales.of(data, model.clock.stretched_waves(data) if model.clock else None)

    def complete(self, model: Model, data: Observations, response_noise: object) -> None:
        """Give the model the further parts that this data calls for, at the values that a fit starts from."""

    # The search

    def objective(self, model: Model, data: Observations) -> Objective:
        raise NotImplementedError

    def reweighed(self, objective: Any, stride: float) -> Objective:
        """Return the objective with new weights, `stride` of the way to those that the present fit calls for."""
        return objective

    def warm_up(self, model: Model, data: Observations) -> Objective | None:
        """An easier objective for the first steps of a start, if there is one."""
        return None

    def tolerance(self, objective: Objective, settled: float) -> float:
        """The part of the loss that is not worth a further step, if `settled` standard errors are close enough."""
        return FINE

    def steady_step(self, objective: Any, template: Model, data: Observations) -> bool:
        """Set the solver's time step to one that will hold through a descent, and say whether it changed."""
        return False

    def resolution(self, data: Observations, distance: float) -> float:
        """Return how finely one of the `jumps` can be placed near this distance."""
        raise NotImplementedError

    def initial(self, objective: Any, data: Observations) -> Tensor:
        """(populations, cells), the densities of opinion that the fitted runs start from."""
        return from_start(objective.model, data).opinions()

    def loss(self, model: Model, data: Observations) -> float:
        """The loss that a result reports."""
        runs = training_runs(model, data)
        return float(runs.loss(runs.predict()))

    # The intervals

    def error_model(self, model: Model, data: Observations, edges: list[float]) -> ErrorModel:
        """The residuals, with their Jacobian in the parameters and then in the kernel's rate in each of these bins."""
        raise NotImplementedError

    def numerical_error(self, model: Model, data: Observations) -> float:
        """The relative error that approximations leave in θ, μ and the pull. Intervals allow for it."""
        return 0.0

    def possible_bias(self, model: Model, data: Observations, edges: list[float]) -> np.ndarray:
        """(bins,), by how much θ may be too high because of noise that the fit leaves out. Intervals allow for it."""
        return np.zeros(len(edges) - 1)

    def visible(self, model: Model, data: Observations, edges: list[float]) -> np.ndarray:
        """(bins,), whether the data can say anything of θ in each bin."""
        return spanned(data, edges).numpy()

    def resampling_unit(self, data: Observations, asked: str | None) -> str:
        """What a bootstrap resamples. Raises if the data does not allow it."""
        raise NotImplementedError

    def resampled(self, data: Observations, unit: str, rng: np.random.Generator) -> Observations:
        """One draw of the bootstrap."""
        return data.keep_populations(rng.choice(data._changing, len(data._changing)).tolist())

    # The checks

    def split(self, data: Observations) -> tuple[str, list[Fold]]:
        """The name of the scheme of cross-validation, and its folds."""
        return split(data, self.folds)

    def fold_after(self, data: Observations, first: float, last: float) -> Fold:
        """The one fold that predicts the waves from `first` to `last`."""
        return fold_after(data, first, last)

    def doubts(self, model: Model, data: Observations) -> Iterator[Doubt]:
        """Yield each way in which the data is too thin for this likelihood."""
        yield from ()

    def held_out(self, model: Model, fold: Fold) -> HeldOut:
        """The errors on a fold's test data of a model that was fitted to its training data."""
        raise NotImplementedError

    def baselines(self, model: Model, fold: Fold) -> dict[str, float]:
        """Sums over a fold that need no fit: `count`, the squared errors of `no_change`, and any others."""
        return held_out_runs(model, fold).baselines()

    def figures(self, losses: dict[str, float], baselines: dict[str, float]) -> dict[str, Any]:
        """Further fields of a `Validation`, from the summed losses of "model" and of the `reported` rivals."""
        return {}

    def rivals(self, fitted: Model, data: Observations) -> dict[str, Model]:
        """Other explanations by name, at the values from which they are fitted."""
        raise NotImplementedError

    def extensions(self, fitted: Model, data: Observations) -> dict[str, Model]:
        """The fitted model with each further term that is worth a try, by the term's name."""
        return {}
